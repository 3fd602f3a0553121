"""Limits for nonlinear curves against a plain search over the one nonlinear parameter."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from model_support import refused
from scipy import special, stats
from validation import nonlinear_limits

import simconf as sc
from simconf.formulas.nonlinear.dual import Dual

DATA = pd.read_csv(Path(__file__).parents[1] / "fits" / "doses.csv")
DOSES = np.r_[0, np.geomspace(0.01, 100, 12)]


def envelope(data, doses, allowed):
    """The least sum of squares, and the limits of Emax curves within `allowed` of it."""
    ed50, x, y = (
        np.geomspace(1e-4, 1e6, 4001)[:, None],
        data["dose"].to_numpy(),
        data["y"].to_numpy(),
    )
    u = x / (ed50 + x)
    mean, spread = u.mean(axis=1, keepdims=True), len(y) * u.var(axis=1, keepdims=True)
    slope = ((u - mean) @ y)[:, None] / spread
    squares = len(y) * y.var() - slope**2 * spread
    room, away = squares.min() + allowed - squares, doses / (ed50 + doses) - mean
    reach = np.sqrt(room.clip(0) * (1 / len(y) + away**2 / spread))
    centre, inside = y.mean() + slope * away, room[:, 0] >= 0
    return (centre - reach)[inside].min(axis=0), (centre + reach)[inside].max(axis=0)


@settings(max_examples=6, deadline=None, derandomize=True, phases=[Phase.generate])
@given(st.integers(0, 1000), st.sampled_from([12, 30, 400]))
def test_the_band_is_the_envelope_of_the_curves_that_fit(seed, n):
    rng = np.random.default_rng(seed)
    x = np.r_[0, 100, np.minimum(rng.lognormal(2, 1.5, n - 2), 100)]
    data = pd.DataFrame({"dose": x, "y": 10 * x / (8 + x) + 0.2 * n**0.5 * rng.normal(size=n)})
    fit = sc.nls("y ~ emax(dose)", data)
    band = fit.sim_band()
    table = band.predict({"dose": DOSES})
    expected = envelope(data, DOSES, band.critical_value**2 * fit.scale)
    assert (
        abs(table[["lower", "upper"]].to_numpy().T - expected) <= 0.01 * table["se"].to_numpy()
    ).all()


def test_a_p_value_is_the_level_at_which_the_band_touches():
    fit = sc.nls("y ~ sigmoid_emax(dose)", DATA)
    points = pd.DataFrame({"dose": [0.5, 3, 20]})
    narrower, band = fit.sim_band(points, alpha=0.3), fit.sim_band(points)
    found = band.test(lambda points: narrower.predict(points)["upper"])
    assert found.statistic == pytest.approx(narrower.critical_value, rel=1e-3)


def test_a_curve_that_is_linear_gets_the_linear_models_band():
    found = sc.nls("y ~ a + b * dose", DATA, {"a": 0, "b": 0}, by="g")
    expected = sc.ols("y ~ dose * g", DATA)
    one, other = (
        fit.compare_groups()["b - a"].predict({"dose": DOSES}) for fit in (found, expected)
    )
    np.testing.assert_allclose(one, other, rtol=1e-5)
    for ask in (
        lambda fit: fit.slope_band("dose", {"dose": 5, "g": "a"}).to_frame()["upper"],
        lambda fit: fit.prediction_intervals({"dose": [7], "g": "b"}).to_frame(),
        lambda fit: fit.calibrate(9, {"g": "a"}).to_frame()[["lower", "upper"]],
        lambda fit: fit.lack_of_fit_test().pvalue,
        lambda fit: fit.equivalence_test(margin=3).pvalue,
    ):
        np.testing.assert_allclose(ask(found), ask(expected), rtol=1e-5)


def test_a_curve_with_no_linear_parameter():
    data = pd.DataFrame({"t": [1, 2, 4, 8, 16], "y": [0.8, 0.75, 0.4, 0.3, 0.02]})
    fit, rates = sc.nls("y ~ exp(-k * t)", data, {"k": 1}), np.linspace(0, 1, 100_001)[:, None]
    band, curves = fit.sim_band(), np.exp(-rates * data["t"].to_numpy())
    squares = ((curves - data["y"].to_numpy()) ** 2).sum(axis=1)
    inside = curves[squares <= fit.ssr + stats.f.isf(0.05, 1, 4) * fit.scale]
    np.testing.assert_allclose(band.predict(data)[["upper", "lower"]].T, inside[[0, -1]], atol=1e-4)


def test_without_the_correction_it_is_the_delta_method():
    fit = sc.nls("y ~ emax(dose)", DATA, small_sample=False)
    (_, top, ed50), band = fit.params, fit.sim_band()
    rows = np.column_stack(
        [1 + 0 * DOSES, DOSES / (ed50 + DOSES), -top * DOSES / (ed50 + DOSES) ** 2]
    )
    se = np.sqrt(np.diag(rows @ fit.cov_params().to_numpy() @ rows.T))
    table = band.predict({"dose": DOSES})
    np.testing.assert_allclose(table["upper"] - table["estimate"], band.critical_value * se)
    assert "delta method" in band.summary().as_text()


def test_the_potency_of_parallel_curves_is_the_ratio_of_their_ed50s():
    fit = sc.nls("y ~ emax(dose)", DATA, by="g", shared=["e0", "emax"])
    row = fit.relative_potency("g").to_frame().iloc[0]
    assert row["estimate"] == pytest.approx(fit.params["ed50[a]"] / fit.params["ed50[b]"])
    assert row["lower"] < row["estimate"] < row["upper"]
    with refused("parallel"):
        sc.nls("y ~ emax(dose)", DATA, by="g").relative_potency("g")


def test_effective_doses_invert_the_band():
    fit = sc.nls("y ~ emax(dose)", DATA)
    (e0, top, ed50), row = (
        fit.params,
        fit.effective_dose(7.0, {"dose": (0, 100)}).to_frame().iloc[0],
    )
    assert row["estimate"] == pytest.approx(ed50 * (7 - e0) / (top - 7 + e0))
    table = fit.sim_band().predict({"dose": [row["lower"], row["upper"]]})
    assert [table["upper"][0], table["lower"][1]] == pytest.approx([7, 7], abs=1e-3)


def test_regions_end_at_a_pole_and_before_infinity():
    fit = sc.nls("y ~ emax(dose)", DATA)
    with refused("valid for dose above"):
        fit.sim_band({"dose": (-50, 10)})
    with refused("bounded region"):
        fit.sim_band({"dose": (0, np.inf)})
    with refused("bounded region"):
        fit.calibrate(5, {"dose": (0, np.inf)})


def test_lack_of_fit_is_against_the_pure_error():
    fit = sc.nls("y ~ emax(dose)", DATA)
    pure, df = ((DATA["y"] - DATA.groupby("dose")["y"].transform("mean")) ** 2).sum(), len(DATA) - 7
    assert fit.lack_of_fit_test().statistic == pytest.approx((fit.ssr - pure) / 4 / (pure / df))


def test_what_rests_on_the_tangent_alone_or_has_no_curve_is_refused():
    fit = sc.nls("y ~ emax(dose)", DATA, by="g")
    with refused("OLS or WLS"):
        fit.equivalence_test(margin=1, standardized=True)
    with refused("params"):
        fit.sim_band().coverage(params={"ed50[a]": -1.0})


def test_an_exponential_that_may_be_straight_has_its_envelope():
    x, at = np.arange(31.0), np.array([0.0, 7, 15, 30])
    y = x + x**2 / 1000 + np.random.default_rng(0).normal(0, 0.5, 31)
    fit = sc.nls("y ~ exponential(x)", {"x": x, "y": y})
    band = fit.sim_band()
    most, ends = fit.ssr * (1 + band.critical_value**2 / fit.df_resid), {}
    for rate in np.linspace(-0.03, 0.03, 2000):
        rows, new = (np.column_stack([v**0, np.expm1(rate * v) / rate]) for v in (x, at))
        params, (squares,), *_ = np.linalg.lstsq(rows, y, rcond=None)
        if squares < most:
            spread = (new @ np.linalg.inv(rows.T @ rows) * new).sum(axis=1)
            ends[rate] = new @ params + np.outer([-1, 1], np.sqrt((most - squares) * spread))
    assert min(ends) < 0 < max(ends)
    width = np.ptp(band.predict({"x": at})[["lower", "upper"]].to_numpy(), axis=1)
    np.testing.assert_allclose(width, np.ptp(np.vstack(list(ends.values())), axis=0), rtol=2e-3)


@pytest.mark.parametrize("case", list(nonlinear_limits.CASES)[1:])
def test_limits_from_noisy_data_match_brute_force(case):
    assert nonlinear_limits.largest_gaps(case, [2]).max() < 0.01


@pytest.mark.parametrize(("seed", "ed50", "sd"), [(2, 15, 0.3), (5, 15, 0.3), (1, 30, 0.1)])
def test_parallel_curves_differ_at_a_dose_as_the_extra_sum_of_squares_says(seed, ed50, sd):
    dose, g = np.tile(np.repeat([0, 1, 3, 10, 30, 100.0], 3), 2), np.repeat(["a", "b"], 18)
    y = np.random.default_rng(seed).normal(1 + dose / (dose + np.where(g == "a", 5, ed50)), sd)
    data = pd.DataFrame({"dose": dose, "g": g, "y": y})
    fit = sc.nls("y ~ emax(dose)", data, by="g", shared=["e0", "emax"])
    row = fit.compare_groups("g", {"dose": 30}).to_frame().iloc[0]
    extra = (sc.nls("y ~ emax(dose)", data).ssr - fit.ssr) / fit.scale
    assert row["pvalue"] == pytest.approx(stats.f.sf(extra, 1, fit.df_resid), rel=0.02)
    assert row["reject"] == (row["upper"] < 0)


@pytest.mark.parametrize(
    ("formula", "start"),
    [("michaelis_menten(x)", None), ("a * (1 - exp(-k * x))", {"a": 5, "k": 2})],
)
def test_a_flat_curve_that_lies_on_a_bound_counts_as_no_rise(formula, start):
    y = np.random.default_rng(2).normal(5, 0.5, 24)
    fit = sc.nls(f"y ~ {formula}", {"x": np.repeat([1, 2, 4, 8, 16, 32.0], 4), "y": y}, start)
    band = fit.sim_band({"x": 32}, reference={"x": 1})
    assert band.test().statistic == pytest.approx(
        ((24 * y.var() - fit.ssr) / fit.scale) ** 0.5, 1e-3
    )
    assert (band.to_frame()["lower"].iloc[0] <= 0) == (band.test().pvalue > 0.05)


def test_a_band_does_not_depend_on_where_time_starts():
    years = np.arange(31.0)
    y = np.random.default_rng(0).normal(5 + 3 * np.exp(-years / 8), 0.3)
    near, far = (
        sc.nls("y ~ exponential(x)", {"x": first + years, "y": y})
        .sim_band(method="scheffe")
        .predict({"x": first + years})
        for first in (0, -1000)
    )
    assert (abs(near - far)[["lower", "upper"]].max(axis=1) < 0.01 * near["se"]).all()


def test_a_function_that_takes_only_flat_arrays_gets_the_same_band():
    def rise(x, ed50):
        return np.array([a / (a + b) for a, b in zip(x, ed50)])

    start, points = {"e0": 0, "top": 10, "ed50": 5}, pd.DataFrame({"dose": [0.5, 20]})
    own = sc.nls("y ~ e0 + top * rise(dose, ed50)", DATA, start, bounds={"ed50": (0, None)})
    named = sc.nls("y ~ emax(dose)", DATA)
    np.testing.assert_allclose(*(f.sim_band(points).predict(points) for f in (own, named)), 1e-4)


@pytest.mark.parametrize(("seed", "midpoint", "at"), [(29, -7.544, -7.482), (37, -8.498, -8.393)])
def test_a_sudden_step_beside_a_dose_is_in_the_band_if_it_fits(seed, midpoint, at):
    x, rng = np.log10(np.repeat(1e-9 * 3.0 ** np.arange(8), 2)), np.random.default_rng(seed)
    fall = [100, 40, 20][seed % 3] * special.expit((x + rng.uniform(6, 8)) / 0.45)
    y = 100 - fall + rng.normal(0, 10, 16)
    fit = sc.nls("y ~ logistic4(x)", {"x": x, "y": y})
    band = fit.sim_band()
    rows = np.column_stack([np.ones(17), special.expit((np.append(x, at) - midpoint) / 0.005)])
    step = sm.OLS(y, rows[:-1]).fit()
    room = fit.ssr + band.critical_value**2 * fit.scale - step.ssr
    lowest = rows[-1] @ step.params - np.sqrt(
        room * rows[-1] @ step.normalized_cov_params @ rows[-1]
    )
    row = band.predict({"x": [at]}).iloc[0]
    assert row["lower"] < lowest + 0.01 * row["se"]


@pytest.mark.parametrize(
    "code",
    [
        "a / (1 + (x / b) ** c)",
        "a / (1 + np.exp(c * (np.log(b) - np.log(x))))",
        "-a * np.expm1(-x / np.sqrt(b)) + np.log10(c + x) + 2**c",
    ],
)
def test_dual_numbers_agree_with_differences_even_at_a_dose_of_zero(code):
    at = {"a": np.float64(2), "b": np.float64(3), "c": np.float64(0.6)}

    def curve(parameters):
        with np.errstate(all="ignore"):
            return eval(code, {"np": np, "x": DOSES, **at, **parameters})

    found = curve({name: Dual(x, {j: 1}) for j, (name, x) in enumerate(at.items())})
    np.testing.assert_array_equal(found.value, curve({}))
    for j, (name, x) in enumerate(at.items()):
        expected = (curve({name: x + 1e-6}) - curve({name: x - 1e-6})) / 2e-6
        np.testing.assert_allclose(found.slopes[j], expected, atol=1e-8)


def test_a_limit_does_not_depend_on_the_points_asked_for_before():
    fit = sc.nls("y ~ emax(dose)", DATA)
    fresh, used = (fit.sim_band(method="pointwise") for _ in range(2))
    used.predict({"dose": DOSES[::3]})
    pd.testing.assert_frame_equal(*(band.predict({"dose": DOSES}) for band in (fresh, used)))
