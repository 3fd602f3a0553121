"""The data sets of the worked examples in Liu (2010) and Han (2014)."""

from __future__ import annotations

from importlib import resources

import pandas as pd

from simconf.errors import check_choice

__all__ = ["load", "names"]

_LIU = "Liu, Simultaneous Inference in Regression (2010)"
_HAN = "Han, PhD thesis, University of Southampton (2014)"
_KLEINBAUM = "Kleinbaum, Kupper, Muller and Nizam (1998)"

#: By name: what the data are, and who is to be credited.
_CATALOGUE = {
    "aerobic_fitness": (
        "Oxygen uptake of 31 adults, with age, weight, time for a run, and pulse rates.",
        f"SAS/STAT User's Guide (1990), p. 1443; as in {_LIU}, Table 4.1",
    ),
    "analgesic_mice": (
        "Mice that responded to four pain relievers, by log dose.",
        f"{_LIU}, Table 8.3",
    ),
    "blood_pressure": (
        "Systolic blood pressure (mm Hg) and age of 69 women and men.",
        f"Adapted from {_KLEINBAUM}, pp. 49 and 192; as in {_LIU}, Table 5.1",
    ),
    "blood_pressure_men": (
        "The 40 men of blood_pressure.",
        f"{_KLEINBAUM}, p. 192; as in {_LIU}, Table 2.1",
    ),
    "drug_stability": (
        "Drug content (% of label) of six batches over years in storage.",
        f"Ruberg and Stegeman (1991); as in {_LIU}, Table 6.1",
    ),
    "fruit_fly_toxicity": (
        "Fruit flies killed at seven log concentrations of a poison.",
        f"Myers, Montgomery and Vining (2002), p. 114; as in {_LIU}, Table 8.1",
    ),
    "han_blood_pressure": (
        "Systolic blood pressure (mm Hg) and age of 40 men.",
        f"{_KLEINBAUM}; as in {_HAN}, Table 2.1",
    ),
    "han_breathalyzer": (
        "Blood alcohol (%) of 15 people, from the laboratory and from a breathalyzer.",
        f"Krishnamoorthy et al. (2001); as in {_HAN}, Table 5.4",
    ),
    "han_drug_stability": (
        "Drug content (% of label) of one batch over years in storage.",
        f"Ruberg and Hsu (1992); as in {_HAN}, section 3.4",
    ),
    "han_rocket_orifice": (
        "Speed (mph) of 15 rockets against the orifice of the fuel valve (inches).",
        f"Lieberman and Miller (1963); as in {_HAN}, Table 2.3",
    ),
    "house_prices": (
        "Prices of 30 houses in two locations, with their bedrooms and age.",
        f"Adapted from {_KLEINBAUM}, p. 356; as in {_LIU}, Table 5.2",
    ),
    "infant_blood_pressure": (
        "Systolic blood pressure (mm Hg) of 17 infants, with birth weight (oz) and age (days).",
        f"{_LIU}, Table 1.1",
    ),
    "meddicorp_sales": (
        "Sales of 25 territories in three regions, with spending on advertising and bonuses.",
        f"Adapted from Dielman (2001), Table 7.2; as in {_LIU}, Table 6.2",
    ),
    "perinatal_mortality": (
        "log(-log(mortality rate)) by birth weight (kg): a higher value is a lower mortality. "
        "The group 'other' is simulated.",
        f"Selvin (1998), p. 224; as in {_LIU}, Tables 7.1 to 7.3",
    ),
    "social_survey": (
        "Answers to a survey question by sex and years of education. One row has no respondents.",
        f"Collett (2003), Table 1.8; as in {_LIU}, Table 8.2",
    ),
}


def names() -> list[str]:
    """List the data sets.

    Returns
    -------
    list of str

    Examples
    --------
    >>> sc.datasets.names()[:3]
    ['aerobic_fitness', 'analgesic_mice', 'blood_pressure']
    """
    return list(_CATALOGUE)


def load(name: str) -> pd.DataFrame:
    """Load a data set.

    Parameters
    ----------
    name : str
        One of `names`.

    Returns
    -------
    DataFrame
        A fresh copy. Its ``attrs`` hold a ``description`` and the ``credit``.

    Examples
    --------
    >>> data = sc.datasets.load("drug_stability")
    >>> list(data), data.attrs["credit"][:26]
    (['batch', 'years', 'content'], 'Ruberg and Stegeman (1991)')
    """
    check_choice("data set", name, _CATALOGUE)
    with (resources.files(__name__) / "data" / f"{name}.csv").open("rb") as stream:
        data = pd.read_csv(stream)
    data.attrs.update(zip(("description", "credit"), _CATALOGUE[name]))
    return data
