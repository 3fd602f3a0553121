"""The original and the ratio scale, reference points, and the units that summaries name."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from specimens import words

import simconf as sc

RNG = np.random.default_rng(3)
DATA = pd.DataFrame({"x": RNG.uniform(1, 9, 60), "g": np.repeat(["R", "T"], [35, 25])})
DATA["y"] = np.exp(3 + 0.15 * DATA.x + 0.1 * (DATA.g == "T") + RNG.normal(0, 0.15, 60))
DATA["event"] = RNG.binomial(1, 1 / (1 + np.exp(2 - 0.4 * DATA.x)))
POINTS = pd.DataFrame({"x": [2.0, 5.0, 8.0]})
UNDONE = {
    "np.log(y)": np.exp,
    "np.log10(y + 2)": lambda t: 10**t - 2,
    "np.log2(y / 4)": lambda t: 4 * 2**t,
    "np.log1p(y)": np.expm1,
    "np.sqrt(Q('y') - 0.5)": lambda t: t**2 + 0.5,
    "I(y ** (1 / 3))": lambda t: t**3,
    "I((y**-0.5 - 1) / -0.5)": lambda t: (1 - t / 2) ** -2,
    "I(1 / y)": lambda t: 1 / t,
    "np.power(y, -0.25)": lambda t: t**-4,
    "I(-np.log(y))": lambda t: np.exp(-t),
}


@pytest.mark.parametrize("left", UNDONE)
def test_the_original_scale_undoes_the_transform(left):
    fit, undo = sc.ols(f"{left} ~ x", DATA), UNDONE[left]
    written = fit.sim_band().predict(POINTS)
    band = pickle.loads(pickle.dumps(fit.sim_band(scale="original")))
    found = band.predict(POINTS)
    assert_allclose(found["estimate"], undo(written["estimate"]))
    assert_allclose(found[["lower", "upper"]], np.sort(undo(written[["lower", "upper"]])))
    slope = (undo(written["estimate"] + 1e-7) - undo(written["estimate"] - 1e-7)) / 2e-7
    assert_allclose(found["se"], abs(slope) * written["se"], rtol=1e-5)
    assert band.invert(found["upper"][1])[0][0] == pytest.approx(5)
    assert "the median of y lies" in words(band)
    lower = fit.sim_band(scale="original", side="lower").predict(POINTS)
    assert ((found["lower"] < lower["lower"]) & (lower["lower"] < found["estimate"])).all()
    assert np.isposinf(lower["upper"]).all()


@pytest.mark.parametrize("left", ["np.log(y)", "I(1 / y)"])
def test_single_responses_on_the_original_scale(left):
    fit, undo, rising = sc.ols(f"{left} ~ x", DATA), UNDONE[left], "log" in left
    side, end, q = ("upper", "upper", 0.9) if rising else ("lower", "lower", 0.1)
    band = fit.percentile_band(0.9, side="upper", scale="original", rtol=0.01)
    written = fit.percentile_band(q, side=side, rtol=0.01).predict(POINTS)
    assert_allclose(band.predict(POINTS)["upper"], undo(written[end]))
    assert "the 0.9 quantile of y lies below the upper limit" in words(band)
    band = fit.tolerance_band(0.9, side="upper", scale="original", rtol=0.01)
    assert_allclose(band.predict(POINTS)["upper"], undo(written[end]))
    intervals = fit.prediction_intervals(POINTS, side="upper", scale="original")
    written = fit.prediction_intervals(POINTS, side=side).to_frame()
    assert_allclose(intervals.to_frame()["upper"], undo(written[end]))
    assert "future value of y" in words(intervals)
    reading = fit.fittedvalues.mean()
    found = fit.calibrate(undo(reading), "all", scale="original")
    assert_allclose(found.sets, fit.calibrate(reading, "all").sets)
    assert found.to_frame()["estimate"].item() == pytest.approx(DATA.x.mean())


@pytest.mark.parametrize("left", ["np.sin(y)", "I(y / x)", "np.sqrt(y + x)", "I((y - 50) ** 3)"])
def test_other_transforms_are_refused(left):
    with pytest.raises(sc.SimconfError, match="cannot undo"):
        sc.ols(f"{left} ~ x", DATA).sim_band(scale="original")


@pytest.mark.parametrize("left", ["np.log(y)", "np.log10(y)", "I(100 * np.log2(y))"])
def test_bioequivalence_is_the_ninety_percent_interval_of_the_geometric_ratio(left):
    natural = sc.ols("np.log(y) ~ x + g", DATA)
    limits = np.exp(natural.conf_int(0.1).loc["g[T.T]"])
    result = sc.ols(f"{left} ~ x + g", DATA).equivalence_test(margin=(0.8, 1.25), scale="ratio")
    frame = result.to_frame()
    assert list(frame.index) == ["T / R"]
    assert_allclose([result.lower, result.upper, result.smallest_margin], [*limits, limits[1]])
    assert frame["estimate"].item() == pytest.approx(np.exp(natural.params["g[T.T]"]))
    assert result.equivalent == (limits[1] < 1.25) == (result.pvalue < 0.05)
    assert "ratio of geometric means of y" in words(result)


def test_a_quantile_regression_stays_one_on_the_original_scale():
    fit = sc.attach(smf.quantreg("np.log(y) ~ x + g", DATA).fit(0.75))
    band = fit.sim_band({"g": "R"}, scale="original")
    assert_allclose(band.predict(POINTS)["estimate"], np.exp(fit.predict(POINTS.assign(g="R"))))
    assert "0.75 quantile of y lies" in words(band) and "median" not in words(band)
    assert "ratio of 0.75 quantiles of y" in words(fit.compare_groups(scale="ratio"))


def test_a_transform_in_braces_is_undone(monkeypatch):
    pytest.importorskip("formulaic")
    if not hasattr(statsmodels.formula, "options"):
        pytest.skip("this statsmodels has patsy only")
    expected = sc.ols("I(1 / y) ~ x", DATA).sim_band(scale="original").predict(POINTS)
    monkeypatch.setattr(statsmodels.formula.options, "formula_engine", "formulaic")
    band = sc.attach(smf.ols("{1 / y} ~ x", DATA).fit()).sim_band(scale="original")
    assert_allclose(band.predict(POINTS), expected)


def test_ratio_margins():
    fit = sc.ols("np.log(y) ~ x + g", DATA)
    assert fit.equivalence_test(margin=1.25, scale="ratio").margin == (0.8, 1.25)
    worse = fit.equivalence_test(margin=0.9, scale="ratio", alternative="non-inferiority")
    assert worse.margin == (0.9, np.inf) and worse.equivalent
    better = fit.equivalence_test(margin=1.5, scale="ratio", alternative="non-superiority")
    assert (better.lower, better.equivalent) == (0, True)
    for margin in (0.2, 1, (-0.2, 0.2), "wide"):
        with pytest.raises(sc.SimconfError, match="two positive ratios"):
            fit.equivalence_test(margin=margin, scale="ratio")


def test_ratios_have_the_tests_of_their_differences():
    fit = sc.ols("np.log(y) ~ x * g", DATA)
    ratios, differences = fit.compare_groups(scale="ratio"), fit.compare_groups()
    ends = ["estimate", "lower", "upper"]
    assert_allclose(ratios.to_frame()[ends], np.exp(differences.to_frame()[ends]))
    assert ratios["T / R"].test().pvalue == pytest.approx(differences.pvalue)
    assert_allclose(ratios["R / T"].significant_region(), differences["T - R"].significant_region())
    with pytest.raises(sc.SimconfError, match="No difference is a ratio of 1"):
        ratios["T / R"].test(0)


def test_a_straight_lines_odds_ratios_need_only_the_slopes_interval():
    fit = sc.logit("event ~ x + g", DATA)
    band = fit.sim_band(reference={"x": 5}, scale="ratio", others="typical")
    assert band.critical_value == pytest.approx(stats.norm.isf(0.025))
    found = band.predict({"x": [5, 7]})
    assert_allclose(found[["lower", "upper"]], [[1, 1], np.exp(2 * fit.conf_int().loc["x"])], 1e-5)
    assert "odds ratio" in words(band) and "Excludes 1 at" in words(band)


@pytest.mark.parametrize(
    ("formula", "at"),
    [
        ("y ~ bs(x, df=4) + g", DATA.x.min()),
        ("y ~ cr(x, df=3, constraints='center') + g", 5.0),
        ("event ~ x + g", 5.0),
    ],
)
def test_the_constant_beside_a_reference_is_that_of_a_fine_grid(formula, at):
    fit = (sc.logit if formula.startswith("event") else sc.ols)(formula, DATA)
    band = fit.sim_band({"g": "R"}, reference={"x": at})
    grid = pd.DataFrame({"x": np.linspace(DATA.x.min() + 1e-4, DATA.x.max(), 400), "g": "R"})
    on_grid = fit.sim_band(grid, reference={"x": at})
    assert band.critical_value == pytest.approx(on_grid.critical_value, rel=1e-3)
    assert band.test().statistic == pytest.approx(on_grid.test().statistic, rel=1e-3)
    expected = fit.predict(grid) - fit.predict(grid.assign(x=at))
    assert_allclose(band.predict(grid)["estimate"], expected, atol=1e-9)


def test_a_reference_among_calendar_years():
    def constant(origin):
        fit = sc.ols("y ~ x + I(x**2)", DATA.assign(x=DATA.x + origin))
        return fit.sim_band(reference={"x": origin + 5}).critical_value

    assert constant(2000) == pytest.approx(constant(0), rel=1e-4)


def test_a_reference_on_the_response_scale_gives_differences_of_probabilities():
    fit = sc.logit("event ~ x", DATA)
    band = fit.sim_band(reference={"x": 5})
    expected = fit.predict(POINTS) - fit.predict(POINTS.assign(x=5))
    assert_allclose(band.predict(POINTS)["estimate"], expected, atol=1e-12)
    assert 1.96 < band.critical_value < np.sqrt(stats.chi2.isf(0.05, 2))


def test_transformed_units_are_named_and_warned_of():
    fit = sc.ols("np.log10(y) ~ x + g", DATA)
    assert "between -5 and 5, in units of np.log10(y)" in words(fit.equivalence_test(margin=5))
    assert "in units of np.log10(y)" in words(fit.compare_groups())
    with pytest.warns(sc.SimconfWarning, match="scale='ratio'"):
        fit.equivalence_test(margin=5, scale="response")
    with pytest.warns(sc.SimconfWarning, match=r"units of np.log10\(y\)"):
        fit.compare_groups(scale="response")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": "ratio"}, "reference="),
        ({"scale": "ratio", "reference": {"x": 2}}, "needs a log or logit link"),
        ({"reference": 2}, "must be a dict"),
        ({"reference": {"x": (2, 3)}}, "one finite value"),
        ({"reference": {"age": 2}}, "Unknown variable"),
    ],
)
def test_scales_that_do_not_suit(options, message):
    with pytest.raises(sc.SimconfError, match=message):
        sc.ols("np.sqrt(y) ~ x", DATA).sim_band(**options)


def test_a_slope_averaged_over_its_own_two_values_is_in_the_original_units():
    fit = sc.ols("np.log(y) ~ x + event", DATA)
    table = fit.slope_band("event", POINTS, scale="original", others="average").to_frame()
    means = [np.exp(fit.predict(POINTS.assign(event=value))) for value in (0, 1)]
    assert_allclose(table["estimate"], fit.params["event"] * np.mean(means, axis=0), rtol=1e-7)
    assert table["estimate"].between(table["lower"], table["upper"]).all()
