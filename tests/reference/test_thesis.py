"""The values of Han 2014, through the public interface, against their recomputed values.

The table has every worked example and all of chapter 5. Of each table of width ratios in chapters
2 to 4 it has the rows (n, s) = (10, 0.1), (30, 1) and (100, 10), and those with a misprint.
Table 5.2 and the gains of asymmetric bands were recomputed by `han_by_quadrature`.
"""

import json
import re
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from han_by_quadrature import hans_shape, percent_gain, tolerance_width
from han_by_quadrature import mee_width as mee_by_quadrature
from scipy import optimize

import simconf as sc

ROWS = json.loads(Path(__file__).with_name("thesis_values.json").read_text())["rows"]

EXCLUDED = {
    "constant of Wilson's approximation, illegible and not recomputed": lambda row: (
        row["quantity"] == "Wilson hyperbola"
    ),
}

VARIABLES = {
    "han_blood_pressure": ("sbp", "age"),
    "han_rocket_orifice": ("speed", "orifice"),
    "han_drug_stability": ("content", "years"),
    "han_breathalyzer": ("breathalyzer", "blood_alcohol"),
}

RIVALS = {
    "Scheffe": {"method": "scheffe"},
    "Limam": {"method": "limam-thomas"},
    "Mee": {"method": "mee"},
    "ExactC": {"central": True},
}


class Found(NamedTuple):
    """A value from simconf, with the bound on its numerical error that simconf claims."""

    value: float
    error: float = 0.0

    def over(self, other):
        ratio = self.value / other.value
        return Found(ratio, ratio * (self.error / self.value + other.error / other.value))


def is_excluded(row):
    return any(rule(row) for rule in EXCLUDED.values())


@cache
def fit_of(design):
    """The fit to a named data set, or to `design` points with mean 0 and Sxx = 1."""
    if design in VARIABLES:
        return sc.ols("{} ~ {}".format(*VARIABLES[design]), sc.datasets.load(design))
    x = np.linspace(-1, 1, design)
    return sc.ols("y ~ x", {"x": x / np.linalg.norm(x), "y": np.cos(7 * x)})


def place_of(row):
    """The row's design and interval."""
    if "dataset" in row:
        interval = (-np.inf, np.inf) if row["interval"] == "all" else row["interval"]
        return row["dataset"], tuple(interval)
    return row["n"], tuple(row["s"] if "s" in row else np.divide(row["tau"], np.sqrt(row["n"])))


def region_of(design, interval):
    return {fit_of(design).model.exog_names[1]: interval}


@cache
def cached_percentile_band(design, interval, gamma, level, form, kind, rtol):
    options = {"a": {}, "o": {"side": "upper"}}.get(kind, {"symmetric": True})
    return fit_of(design).percentile_band(
        gamma,
        region_of(design, interval),
        form=form,
        alpha=1 - level,
        progress=False,
        rtol=rtol,
        **options,
    )


def percentile_band(row, name, rtol=None):
    """In the thesis's names, a is asymmetric, o one-sided, and c for the whole line."""
    form, kind = re.fullmatch("([A-Z]+)([aoc]?)", name).groups()
    design, interval = place_of(row)
    interval = (-np.inf, np.inf) if kind == "c" else interval
    return cached_percentile_band(design, interval, row["gamma"], row["level"], form, kind, rtol)


@cache
def cached_tolerance_band(design, interval, content, level, **options):
    return fit_of(design).tolerance_band(
        content, region_of(design, interval), alpha=1 - level, progress=False, **options
    )


def tolerance_band(row, **options):
    return cached_tolerance_band(*place_of(row), row["p"], row["level"], **options)


def constant(band):
    return Found(band.critical_value, band.critical_value_error)


def in_proportion(value, band):
    """A value that is proportional to the band's constant, or nearly so."""
    return Found(value, value * band.critical_value_error / band.critical_value)


def width(band):
    return in_proportion(band.average_width, band)


def percentile_width(row, name):
    if not name.endswith("c"):
        return width(percentile_band(row, name))
    # The whole line's band, measured on the interval, differs only in its constant.
    whole, own = percentile_band(row, name), percentile_band(row, name[:-1])
    return in_proportion(own.average_width * whole.critical_value / own.critical_value, whole)


def fit_statistic(row, _):
    fit = fit_of(row["dataset"])
    x = fit.model.exog[:, 1]
    statistics = {
        "xbar": x.mean(),
        "ybar": fit.model.endog.mean(),
        "Sxx": len(x) * x.var(),
        "intercept": fit.params.iloc[0],
        "slope": fit.params.iloc[1],
        "sigma_hat": np.sqrt(fit.scale),
        "r_squared": fit.rsquared,
    }
    return Found(statistics[row["name"]])


def asymmetric_constant(row, key):
    band = percentile_band(row, row["band"])
    if key == "percent_gain":
        # The default accuracy would hide a gain of a few hundredths of a per cent.
        rtol = 4e-5 if row["recomputed"][key] < 0.1 else None
        plain, own = (percentile_band(row, name, rtol) for name in (row["band"][:-1], row["band"]))
        ratio = constant(plain).over(constant(own))
        return Found(100 * (ratio.value - 1), 100 * ratio.error)
    lower, upper = band.critical_values
    return in_proportion({"c1": lower, "c2": upper, "c1_plus_c2": lower + upper}[key], band)


def crossing(row, _):
    band = percentile_band(row, row["band"])
    ((low, high),) = band.invert(row["threshold"])
    return Found((low, high)[row["end"]], in_proportion(high - low, band).error)


def width_ratio(row, name):
    return percentile_width(row, name).over(percentile_width(row, row["base"]))


def width_ratio_at_level(row, level):
    return width_ratio({**row, "level": float(level), "base": "UVo"}, "OMo")


def mee_width(row, key):
    # The default must be the thesis's kappa = 2.
    options = {"kappa": row["kappa"]} if key == "AW_kappa" else {}
    sigma = np.sqrt(fit_of(row["n"]).scale)
    return width(tolerance_band(row, method="mee", **options)).over(Found(sigma))


def tolerance_width_ratio(row, _):
    return width(tolerance_band(row, **RIVALS[row["band"]])).over(width(tolerance_band(row)))


def tolerance_limit(row, _):
    band = tolerance_band(row)
    at = band.predict({VARIABLES[row["dataset"]][1]: [row["x"]]}).iloc[0]
    return Found(at["upper"], in_proportion(at["upper"] - at["estimate"], band).error)


COMPUTE = {
    "fit": fit_statistic,
    "constant": lambda row, _: constant(percentile_band(row, row["band"])),
    "constants": asymmetric_constant,
    "widths": percentile_width,
    "width ratios": width_ratio,
    "width ratios by level": width_ratio_at_level,
    "crossing": crossing,
    "Mee widths": mee_width,
    "tolerance width ratio": tolerance_width_ratio,
    "tolerance constant": lambda row, _: constant(tolerance_band(row)),
    "tolerance limit": tolerance_limit,
}


def entry(row, field, key):
    return row[field] if key is None else row[field][key]


def accuracy(row, key):
    """How far the recomputed value may be from the truth."""
    if row["quantity"] == "fit":
        return max(5.1e-7, 5.1e-7 * abs(row["recomputed"]))
    if key == "percent_gain":
        return 1e-3
    if row.get("by") == "quadrature":
        return 5e-5
    # A row's tolerance is three standard errors of 100,000 draws. Allow 4.5 of the recomputation's,
    # as there are hundreds of values and the standard errors are themselves estimates.
    return entry(row, "tolerance", key) * 1.5 * np.sqrt(100_000 / row["draws"])


CASES = [
    pytest.param(row, key, id=row["id"] if key is None else f"{row['id']}-{key}")
    for row in ROWS
    if not is_excluded(row)
    for key in (row["recomputed"] if isinstance(row["recomputed"], dict) else [None])
]


@pytest.mark.parametrize(("row", "key"), CASES)
def test_value(row, key):
    found = COMPUTE[row["quantity"]](row, key)
    expected = entry(row, "recomputed", key)
    gap = accuracy(row, key) + found.error
    assert found.value == pytest.approx(expected, abs=gap)
    assert gap < 0.6 * abs(expected), "the check could hardly fail"


def test_the_stored_gains_come_from_the_quadrature():
    row = next(row for row in ROWS if row["id"] == "han-t3.1-TBEa-18to70-0.9")
    ends = (np.array(row["interval"]) - 46.925) / np.sqrt(8624.775)
    assert percent_gain(40, ends, 0.75, 0.9, "TBE") == pytest.approx(
        row["recomputed"]["percent_gain"], abs=1e-4
    )


@pytest.mark.parametrize(
    ("n", "tau", "method", "printed"),
    [(100, 2, "mee", (1.0, 4.6530)), (10, 4, "mee", (1.8, 10.1459)), (15, 3, "scheffe", None)],
)
def test_the_best_kappa(n, tau, method, printed):
    row = {"n": n, "tau": (-tau, tau), "p": 0.95, "level": 0.95}
    band = tolerance_band(row, method=method, kappa="best")
    found = (
        float(re.search(r"kappa = ([\d.]+)", band.method)[1]),
        band.average_width / np.sqrt(fit_of(n).scale),
    )
    best = optimize.minimize_scalar(
        lambda kappa: mee_by_quadrature(*row.values(), kappa, central=method == "scheffe"),
        bounds=(0.5, 3),
        options={"xatol": 1e-3},
    )
    assert found == (pytest.approx(best.x, abs=0.01), pytest.approx(best.fun, rel=2e-5))
    if printed:
        assert found == (pytest.approx(printed[0], abs=0.1), pytest.approx(printed[1], rel=5e-4))


def test_what_the_manual_says_of_table_5_3():
    def ratio(tau, **options):
        row = {"n": 15, "tau": tau, "p": 0.75, "level": 0.95}
        return tolerance_band(row, **options).average_width / tolerance_band(row).average_width

    assert ratio((-4, 4), method="scheffe") == pytest.approx(1.258, abs=1e-3)
    assert ratio((-4, 4), central=True) == pytest.approx(1.234, abs=1e-3)
    for tau, expected in (((-4, 4), 1.198), ((3, 4), 1.202), ((8, 10), 1.097)):
        central, plain = (
            tolerance_width(15, tau, 0.75, 0.95, hans_shape(15, 0.75), False, own)
            for own in (True, False)
        )
        assert central / plain == pytest.approx(expected, abs=1e-3)


def test_each_row_is_either_tested_or_excluded_by_a_rule():
    assert len({row["id"] for row in ROWS}) == len(ROWS) == 193
    for row in ROWS:
        assert is_excluded(row) != (row["quantity"] in COMPUTE), row["id"]
    assert sum(map(is_excluded, ROWS)) == 2
