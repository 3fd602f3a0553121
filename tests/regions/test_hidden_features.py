"""Features that an even grid, or a fixed step, would miss."""

import numpy as np
import pandas as pd
import pytest
from oracles import assert_constant, design_rows, grid, whiten
from scipy import special

import simconf as sc

WEEKLY = "np.sin(2 * np.pi * t / 7) + np.cos(2 * np.pi * t / 7)"


def series(length):
    return pd.DataFrame(
        {"t": np.arange(float(length)), "y": np.random.default_rng(0).normal(size=length)}
    )


def assert_same_constant(one, other, slack=0.0):
    assert (
        abs(one.critical_value - other.critical_value)
        <= one.critical_value_error + other.critical_value_error + slack
    )


@pytest.mark.parametrize(
    "terms",
    [
        "t * I(t < 20)",
        "t * I(t < 3)",
        "t * I(t >= 500) + t * I(t >= 520)",
        "(t + I((t - 990)**2)) * I(t >= 980)",
        "t + np.maximum(t - 990, 0) + I(np.maximum(t - 990, 0)**2)",
    ],
)
def test_a_short_segment_keeps_its_dimensions(terms):
    fit = sc.ols("y ~ " + terms, series(1000))
    breaks = np.add.outer([3, 20, 500, 520, 980], [-1e-7, 0]).ravel()
    points = np.concatenate(
        [np.arange(0, 999.1, 0.5), breaks, np.linspace(0, 20, 801), np.linspace(979, 999, 801)]
    )
    assert_same_constant(fit.sim_band(), fit.sim_band(pd.DataFrame({"t": points})), 5e-4)


@pytest.mark.parametrize("start", [358, 364])
def test_narrow_recurring_windows_are_seen(start):
    data = pd.concat([series(1095).assign(g=g) for g in "ab"], ignore_index=True)
    data["y"] = np.random.default_rng(1).normal(size=2190) + 5 * (data["g"] == "b") * (
        data["t"] % 365 >= start
    )
    fit = sc.ols(f"y ~ g * (t + I(t % 365 >= {start}))", data)
    for ends in ((400, 1000), (1100, 1600)):
        assert fit.equivalence_test("g", {"t": ends}, margin=1).smallest_margin > 4
        result = fit.compare_groups("g", {"t": ends})
        assert result.pvalue < 1e-4
        assert_same_constant(
            result, fit.compare_groups("g", pd.DataFrame({"t": np.arange(*ends, 0.5)})), 1e-3
        )


@pytest.mark.parametrize("ends", [(365, 365 + 7 * 32), (365, 365 + 7 * 16), (0, 224)])
def test_a_periodic_term_is_not_met_at_one_phase(ends):
    fit = sc.ols("y ~ " + WEEKLY, series(365))
    assert_same_constant(fit.sim_band({"t": ends}), fit.sim_band({"t": (0, 7)}))
    trend = sc.ols("y ~ t + " + WEEKLY, series(365))
    band, points = trend.sim_band({"t": ends}), pd.DataFrame({"t": np.linspace(*ends, 3001)})
    assert_constant(band, whiten(trend, design_rows(trend, points)), draws=30_000)
    table = band.predict(points)
    assert band.test().statistic == pytest.approx(
        abs(table["estimate"] / table["se"]).max(), abs=2e-3
    )


@pytest.mark.parametrize(
    "term", ["np.maximum(x - 9.5, 0):np.maximum(z - 9.5, 0)", "I((x > 9.5) & (z > 9.5))"]
)
def test_a_small_corner_of_a_surface(term):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(0, 10, (3000, 2)), columns=["x", "z"]).assign(
        y=rng.normal(size=3000)
    )
    fit = sc.ols("y ~ x + z + " + term, data)
    nodes = np.concatenate([np.linspace(0.01, 9.5, 50), 9.5 + np.geomspace(1e-6, 0.49, 70)])
    band = fit.sim_band({"x": (0.01, 9.99), "z": (0.01, 9.99)}, rtol=1e-3)
    assert_same_constant(band, fit.sim_band(grid(x=nodes, z=nodes), rtol=1e-3), 1e-3)


@pytest.mark.parametrize("side", [1e-5, 1e-3])
def test_a_thin_box_at_the_origin_spans_the_same_cone(side):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 4)), columns=list("xzvy"))
    fit = sc.ols("y ~ 0 + x + z + v", data)
    assert_same_constant(
        *(fit.sim_band({"x": (0, end), "z": (0, 1), "v": (0, 1)}) for end in (side, 1))
    )


def test_slopes_follow_a_skewed_variable_on_its_own_scale():
    rng = np.random.default_rng(0)
    x = np.round(np.exp(10 + 1.5 * rng.normal(size=500))) * (np.arange(500) >= 50)
    data = pd.DataFrame({"x": x, "y": np.log1p(x) + rng.normal(size=500)})
    at = np.array([0, 10, 100, 1e5])
    fit = sc.ols("y ~ np.log1p(x)", data)
    np.testing.assert_allclose(
        fit.slope_band("x").predict({"x": at})["estimate"], fit.params.iloc[1] / (1 + at), rtol=1e-6
    )
    fit = sc.ols("y ~ np.log(x)", data.iloc[50:])
    found = fit.slope_band("x", {"x": (1e-8, 5)}).predict({"x": [1e-8, 1]})
    np.testing.assert_allclose(found["se"], fit.bse.iloc[1] / np.array([1e-8, 1]), rtol=1e-6)
    fit, points = sc.ols("y ~ bs(x, df=8)", data), pd.DataFrame({"x": at[1:]})
    rows = (design_rows(fit, points + 1e-2) - design_rows(fit, points - 1e-2)) / 2e-2
    np.testing.assert_allclose(
        fit.slope_band("x", rtol=0.01).predict(points)["estimate"], rows @ fit.params, rtol=1e-5
    )


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("seed", range(4))
def test_saturated_probabilities_do_not_differ_by_rounding(seed, sign):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"x": np.exp(1.3 * rng.normal(size=3000)), "g": rng.choice(list("ab"), 3000)}
    )
    fit = sc.logit(
        "y ~ g + x", data.assign(y=1 * (rng.random(3000) < special.expit(sign * (data["x"] - 2))))
    )
    result = fit.compare_groups("g", {"x": (0, 1000)}, scale="response", rtol=0.01)
    assert result.statistic == pytest.approx(abs(fit.tvalues["g[T.b]"]), abs=0.1)
