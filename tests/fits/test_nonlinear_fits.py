"""nls against R and against NIST's certified values, and the fits that it refuses."""

import json
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from model_support import refused
from scipy import optimize

import simconf as sc

DATA = pd.read_csv(Path(__file__).with_name("doses.csv"))
IN_R = json.loads(Path(__file__).with_name("nonlinear_in_r.json").read_text())
DOSED = DATA[DATA["dose"] > 0]
# From NIST's Statistical Reference Datasets: Misra1a (Misra 1978) and Rat43 (Ratkowsky 1983).
# fmt: off
MISRA = {
    "x": [77.6, 114.9, 141.1, 190.8, 239.9, 289.0, 332.8, 378.4, 434.8, 477.3, 536.8, 593.1, 689.1,
          760.0],
    "y": [10.07, 14.73, 17.94, 23.93, 29.61, 35.18, 40.02, 44.82, 50.76, 55.05, 61.01, 66.40, 75.47,
          81.78],
}
ONIONS = {
    "x": range(1, 16),
    "y": [16.08, 33.83, 65.80, 97.20, 191.55, 326.20, 386.87, 520.53, 590.03, 651.92, 724.93,
          699.56, 689.96, 637.56, 717.41],
}
CERTIFIED = {
    "b1 * (1 - exp(-b2 * x))": (
        MISRA, [(500, 1e-4), (250, 5e-4)],
        [2.3894212918e02, 5.5015643181e-04], [2.7070075241, 7.2668688436e-06],
    ),
    "b1 / (1 + exp(b2 - b3 * x)) ** (1 / b4)": (
        ONIONS, [(100, 10, 1, 1), (700, 5, 0.75, 1.3)],
        [6.9964151270e02, 5.2771253025, 7.5962938329e-01, 1.2792483859],
        [1.6302297817e01, 2.0828735829, 1.9566123451e-01, 6.8761936385e-01],
    ),
}
# fmt: on


@pytest.mark.parametrize("right", CERTIFIED)
def test_nists_certified_values_from_both_starts(right):
    data, starts, params, bse = CERTIFIED[right]
    for start in starts:
        fit = sc.nls(f"y ~ {right}", data, {f"b{j + 1}": x for j, x in enumerate(start)})
        np.testing.assert_allclose([fit.params, fit.bse], [params, bse], rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "argument", "data"),
    [
        ("emax", "dose", DATA),
        ("sigmoid_emax", "dose", DATA),
        ("logistic4", "np.log(dose)", DOSED),
        ("michaelis_menten", "dose", DOSED),
        ("exponential", "dose", DATA),
    ],
)
def test_named_curves_agree_with_r(name, argument, data):
    fit = sc.nls(f"y ~ {name}({argument})", data)
    np.testing.assert_allclose([fit.params, fit.bse], list(IN_R[name].values()), rtol=1e-4)


def test_shared_parameters_and_weights_agree_with_r():
    fit = sc.nls("y ~ emax(dose)", DATA, by="g", shared=["e0", "emax"], weights="w")
    assert list(fit.params.index) == ["e0", "emax", "ed50[a]", "ed50[b]"]
    np.testing.assert_allclose([fit.params, fit.bse], list(IN_R["shared"].values()), rtol=1e-5)
    assert fit.compare_groups().f_test.pvalue == pytest.approx(IN_R["f_test"][0], rel=1e-5)


def hill(x, e0, emax, ed50, h):
    return e0 + emax * np.abs(x) ** h / (ed50**h + np.abs(x) ** h)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e8])
@pytest.mark.parametrize(
    "right",
    [
        "e0 + emax / (1 + (ed50 / dose) ** h)",
        "e0 + emax / (1 + exp(h * (log(ed50) - log(dose))))",
        "hill(dose, e0, emax, ed50, h)",
    ],
)
def test_a_dose_of_zero_in_any_units_and_however_written(right, unit):
    start = {"e0": 1, "emax": 8, "ed50": 2 * unit, "h": 1}
    fit = sc.nls(f"y ~ {right}", DATA.assign(dose=DATA["dose"] * unit), start)
    named = sc.nls("y ~ sigmoid_emax(dose)", DATA)
    np.testing.assert_allclose(fit.bse, named.bse * [1, 1, unit, 1], rtol=1e-5)
    doses = np.array([0, 0.01, 5, 100])
    found, expected = fit.sim_band().predict({"dose": doses * unit}), named.sim_band()
    np.testing.assert_allclose(found, expected.predict({"dose": doses}), atol=2e-3)


def test_the_fit_reads_like_statsmodels_and_survives_a_pickle():
    data = DATA.set_axis([f"r{i}" for i in DATA.index]).assign(y=lambda d: d["y"].mask(d["w"] == 4))
    fit = pickle.loads(pickle.dumps(sc.nls("np.log(y + 1) ~ emax(dose)", data, by="g")))
    kept = data.dropna()
    pd.testing.assert_series_equal(fit.predict(kept), fit.fittedvalues)
    np.testing.assert_allclose(fit.resid + fit.fittedvalues, np.log(kept["y"] + 1))
    assert fit.ssr == pytest.approx((fit.resid**2).sum())
    np.testing.assert_allclose(np.diag(fit.cov_params()), fit.bse**2)
    table = sc.attach(fit, small_sample=False).sim_intervals(method="pointwise").to_frame()
    np.testing.assert_allclose(table[["lower", "upper"]], fit.conf_int())
    assert "ed50[b]" in fit.summary().as_text()
    assert fit.predict({"dose": [np.nan, 1], "g": "a"}).isna().tolist() == [True, False]


def test_a_fit_on_its_bound_says_which():
    with pytest.warns(sc.SimconfWarning, match="ed50 ended on its bound, 2"):
        fit = sc.nls("y ~ emax(dose)", DATA, bounds={"ed50": (None, 2)})
    assert "ended on its bound" in " ".join(fit.sim_band().summary().as_text().split())


@pytest.mark.parametrize("delta", [4, -8])
@pytest.mark.parametrize(("first", "cure"), [(1990, "x - 1990"), (-2020, "x + 2020")])
def test_an_exponential_far_from_zero_is_refused_with_a_cure_that_works(first, cure, delta):
    years = np.arange(31.0)
    data = {"x": first + years, "y": 5 + 3 * np.exp(years / delta) + 0.01 * np.cos(2 * years)}
    with refused(re.escape(f"as in exponential({cure})")):
        sc.nls("y ~ exponential(x)", data)
    fit = sc.nls(f"y ~ exponential({cure})", data)
    np.testing.assert_allclose(fit.params, [8, 3, delta], rtol=1e-2)


BENT_UP = DATA.assign(y=DATA["dose"] ** 1.2 + DATA["y"] % 1)
STEP = DATA.assign(y=5 * (DATA["dose"] > 0) + (DATA["dose"] == 0.3) + DATA["y"] % 0.5)


@pytest.mark.parametrize(
    ("formula", "data", "options", "words"),
    [
        ("y ~ emax(dose)", BENT_UP, {}, r"ed50 \(at"),
        ("y ~ emax(dose)", STEP, {}, "ed50 = 0"),
        ("y ~ (a + b) * dose", DATA, {"start": {"a": 1, "b": 2}}, "do not identify a .* and b"),
        ("y ~ emax(dose)", DATA[DATA["dose"] < 1], {}, "do not identify"),
        ("y ~ a * dose / (b + dose)", DATA, {"start": {"a": 1}}, "needs a starting value"),
        ("y ~ a * dose ^ b", DATA, {"start": {"a": 1, "b": 1}}, r"\*\*"),
        ("y ~ a * log(dose)", DATA, {"start": {"a": 1}}, "not finite at dose = 0"),
        ("y ~ emax(np.log(dose))", DOSED, {}, "logistic4"),
        ("y ~ emax(dose)", DATA, {"shared": "e0"}, "by="),
        ("y ~ emax(dose)", DATA, {"bounds": {"ec50": (0, 1)}}, "ed50"),
        ("y ~ emax(dose)", DATA, {"bounds": {"ed50": (1, 1)}}, "low < high"),
        ("y ~ a + b * dose / dose.max()", DATA, {"start": {"a": 0, "b": 0}}, "the other rows"),
        ("y ~ a + b * dose / (c + dose)", DATA, {"start": {"a": 2, "b": 1, "c": -15}}, "a pole"),
        ("y ~ w * dose", DATA, {"start": {"w": 1}}, "both a parameter and a column"),
        ("y ~ emax(dose)", DATA[:3], {}, "no degrees of freedom"),
    ],
)
def test_what_cannot_be_fitted_is_refused_in_words(formula, data, options, words):
    with refused(words):
        sc.nls(formula, data, **options)


@pytest.mark.parametrize("formula", ["y ~ emax(dose)", "y ~ e0 + top * dose / (ed50 + dose)"])
def test_ols_points_a_nonlinear_formula_here(formula):
    with refused("simconf.nls"):
        sc.ols(formula, DATA)


def test_a_long_curved_valley_is_followed_to_its_minimum():
    """This is the curve of NIST's Bennett5, against a search that may take as long as it needs."""
    x, start = np.linspace(7, 12, 120), {"a": -1500, "b": 40, "c": 0.85}
    y = np.random.default_rng(0).normal(-2000 * (45 + x) ** (-1 / 0.95), 0.002)
    options = {"method": "lm", "max_nfev": 20_000, "xtol": 1e-14, "ftol": 1e-14}
    best = optimize.least_squares(
        lambda p: p[0] * (p[1] + x) ** (-1 / p[2]) - y, list(start.values()), **options
    )
    fit = sc.nls("y ~ a * (b + x)**(-1 / c)", {"x": x, "y": y}, start)
    np.testing.assert_allclose(fit.params, best.x, rtol=1e-3)


def test_a_named_curve_times_another_term_is_to_be_written_out():
    data = DATA.assign(age=DATA.index % 7)
    with refused(re.escape("'y ~ e0 + emax * dose / (ed50 + dose) + b * age'")):
        sc.nls("y ~ emax(dose) * age", data)
    start = {"e0": 0, "emax": 5, "ed50": 5, "b": 0}
    assert (
        sc.nls("y ~ e0 + emax * dose / (ed50 + dose) + b * age", data, start).df_resid
        == len(data) - 4
    )


def test_a_missing_import_is_not_a_misspelt_parameter():
    with refused("import scipy"):
        sc.nls("y ~ a * scipy.special.expit(dose)", DATA, {"a": 1})


def test_parameters_are_not_said_to_be_in_the_units_of_the_response():
    assert "units of y" not in sc.nls("y ~ emax(dose)", DATA).sim_intervals().summary().as_text()
