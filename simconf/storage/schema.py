"""The stored format: the kinds of thing that a pickle holds, and the values that define each.

The format is this table, and not the layout of any class. A class says by `stored` which entry it
stands for. So it may be moved or renamed, rename its attributes, or gain some that it derives,
and every pickle still opens. Only a change of this table needs a new `FORMAT`, and a conversion in
`migrations`.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

FORMAT = 4

SCHEMA = {
    # The formula and the data that it read.
    "clock": "origin unit zone form pattern",
    "stairs": "tread phase",
    "product": "factors codings scale only",
    "term": "name products start",
    "design": "variables terms column_names",
    "expression": "code names state formulaic needs_series",
    "factor": "name variables width expression categories table stairs witness",
    "curve": (
        "name variables width expression categories table stairs witness estimates parameters "
        "slots by analytic denominators signs added dual"
    ),
    "predictors": (
        "name variables width expression categories table stairs witness estimates terms owners "
        "function options outcome"
    ),
    "spline-basis": "knots weights degree ends periodic",
    "variable": "name values levels categories ordered clock",
    # The fit.
    "jackknife": "root unwhiten rows starts lift sd shared bulk fixed fixed_df",
    "mixed-design": "inverse fixed random components pairs spare variances restricted",
    "imputations": "root between count complete to_complete",
    "one-scale": "root df",
    "side-by-side": "root parts",
    "components": "root slopes floor floor_slopes",
    "estimates": "params root df sigma noise null column_scale variances variability draws unseen",
    "link": "name range parameter custom",
    "mean-function": (
        "name variables width expression categories table stairs witness estimates link "
        "increments names"
    ),
    "model": (
        "design estimates link formula response kind accuracy samples notes cautions "
        "combined_by pooled dependent predicts joint shares one_scale untransformed "
        "small_sample baseline squares responses quantile retired_methods one_population "
        "uncorrected imputations absorbed retired_effects offset"
    ),
    "survival": "time entry stratum efron",
    "penalty": "roots",
    "sample": (
        "family response weights frequencies offset dispersion shape cov_type use_t obstacle "
        "absorbed least_squares observed_information estimates_shape estimates_dispersion "
        "bias_reduced cluster exchangeable mixed refitter exposure trials"
    ),
    "squares": "curve points means roots bounds labels fine_searches",
    "fit": "model source",
    # The question: a quantity, a region, a shape and the settings.
    "mean-claim": "family",
    "percentile-claim": "q",
    "content-claim": "content central",
    "family": "members basis shape settings all_contrasts groups weights",
    "separate-family": "members basis shape settings all_contrasts groups weights",
    "trend-family": "members basis shape settings all_contrasts groups weights doses candidates",
    "candidate": "label name bounds table",
    "effect-size-family": "members basis shape settings all_contrasts groups weights",
    "scatter": "weights",
    "spread": "scatter base slope floor",
    "reach": "content central",
    "settings": "alpha side method rtol seed enough",
    "hyperbolic": "",
    "constant-width": "",
    "users-width": "function",
    "extended": "inner inner_domain",
    "three-segment": "",
    "two-segment": "",
    "axis": "seeds core unbounded discrete marks",
    "average": "inner names fitted within",
    "hypotheses": "labels rows nulls",
    "predictor": "own_terms",
    "mean": "inner",
    "transformed": "inner link",
    "rescaling": "name range parameter custom operations subject first",
    "slope": "inner name",
    "contrast": "inner cells",
    "reference": "inner cells",
    "difference": "inner less",
    "held": "inner values",
    "target": "model quantity label",
    "domain": "parts idle named landmarks places asked",
    "region": "domain",
    "ellipsoid": "radius",
    "coordinate": "name factor nodes",
    "ellipsoid-part": "variables coordinates levels centres frames least_se radius seeded",
    "hull": "",
    "hull-part": "variables vertices centre frame facets",
    "sectioned-hull": "variables vertices centre frame facets order walls own_axes",
    "interval": "variables low high axis",
    "listed": "variables table",
    "union-of-intervals": "variables low high axis own_pieces",
    # The numbers: a constant with its distribution, and the limits that take it.
    "constant": (
        "critical settings df method dimension factor joint drawn cautions corrected conservative "
        "advice"
    ),
    "shifts": "scatter lower upper estimate reference se",
    "limits": "target domain shape c shares link shifts asked",
    "scaled": "inner factor",
    "nested-bound": "nested weights",
    "inflated": "known squares growth at_least",
    "separate-variances": "member known_member known_family",
    "student": "df two_sided count sidak",
    "normal-range": "groups df",
    "empirical": "values count",
    "tube": "df two_sided parts length area",
    "critical": "distribution value error draws",
    "radius-law": "dimension df",
    "scale-law": "dimension df",
    "mixture": "law draws weights",
    "tabulated": "scale segments",
    "percentile-law": "dimension df centre spread",
    "studentized-range": "groups df",
    "floored": "own at_least",
    # The results, and their summaries.
    "intervals": (
        "model constant labels index_names estimates whitened sd nulls places link working points "
        "functions"
    ),
    "confidence-ellipsoid": "model hypotheses constant",
    "coverage": "coverage se nominal pointwise n_sim failed facts notes",
    "study": "limits constant claim seed params",
    "band": "limits constant claim",
    "effective-dose": "found keys outer domain constant limits dose values ends",
    "inverse": "estimate se stretches cut_off extrapolated",
    "relative-potency": (
        "found keys outer domain constant groups pairs curve dose ratio fraction ends"
    ),
    "comparison": "groups family constant link keys later_strata at_means",
    "trend-test": "groups family constant",
    "equivalence-pair": "limits lower upper lower_at upper_at pvalue weakest_at",
    "equivalence": "pairs margin alternative constant notes keys by implied",
    "groups": "model variables cells compared not_estimable not_listed within scale others implied",
    "test": "statistic pvalue name null df_num df_denom simulated facts notes alpha",
    "joint-tests": "model labels tests reduced",
    "calibration": "limits constant content readings labels estimates ends counts replicates",
    "probability-set": "method dimension df rows",
    "set-width": "scatter reach chi scale constant",
    "plan-setup": "template points shares n step truths sigma_df subject notes least chosen",
    "plan": "setup",
    "plan-call": "name args kwargs",
    "plan-goal": "claim value power width assurance truths",
    "prospect": "setup call goal optimality",
    "optimality": "criterion region n efficiency rounded given minimum kept local for_trend",
    "power": "power error se n_sim failed words",
    "repetition": "setup call goal truth seed",
    "summary": "report",
    "tabulation": "report headings index_names rows",
    "column": "heading cells values",
    "table": "caption columns",
    "report": "title facts tables paragraphs",
}

_Class = TypeVar("_Class", bound=type)
CLASSES: dict[str, type] = {}
TAGS: dict[type, str] = {}
#: For each tag, the attribute that holds each of its stored values.
_ATTRIBUTES: dict[str, dict[str, str]] = {}


def stored(tag: str, /, **attributes: str) -> Callable[[_Class], _Class]:
    """Let a dataclass stand for an entry of the schema.

    A value is held by the attribute of its own name, private or not, or by the one given here, as
    in ``@stored("axis", seeds="breakpoints")``. A class whose fields are arranged otherwise offers
    the values as properties, and takes them back in a class method ``from_stored``.
    """

    def register(cls: _Class) -> _Class:
        known = {field.name.lstrip("_"): field.name for field in dataclasses.fields(cls)}
        for parent in reversed(cls.__mro__):
            known |= _ATTRIBUTES.get(TAGS.get(parent, ""), {})
        known |= {name.lstrip("_"): attribute for name, attribute in attributes.items()}
        CLASSES[tag], TAGS[cls] = cls, tag
        _ATTRIBUTES[tag] = {name: known.get(name, name) for name in SCHEMA[tag].split()}
        return cls

    return register


def values_of(thing: Any) -> dict[str, Any]:
    """What is stored of an object, by the schema's names."""
    return {name: getattr(thing, at) for name, at in _ATTRIBUTES[TAGS[type(thing)]].items()}


def build(tag: str, /, **values: Any) -> Any:
    """The object for some stored values. Those that the schema no longer has are dropped."""
    cls, attributes = CLASSES[tag], _ATTRIBUTES[tag]
    known = {attributes[name]: value for name, value in values.items() if name in attributes}
    return getattr(cls, "from_stored", cls)(**known)
