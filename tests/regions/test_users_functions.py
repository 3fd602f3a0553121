"""A user's function may do anything anywhere, even where the formula is a straight line."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from oracles import assert_constant, design_rows, grid, whiten

import simconf as sc

RNG = np.random.default_rng(0)
EVEN = pd.DataFrame({"x": np.linspace(0, 1000, 50), "z": RNG.uniform(0, 1000, 50)})
EVEN["y"] = RNG.normal(size=50)
SKEWED = pd.DataFrame(RNG.lognormal(0, 3, (300, 2)), columns=["x", "z"]).assign(
    y=RNG.normal(size=300)
)


def window(points):
    return np.where(abs(points["x"] - 412.3) < 0.3, 0.1, 1.0)


def dip(points):
    return 1 - 0.9 * np.exp(-(((points["x"] - 412.3) / 0.3) ** 2))


def check(fit, band, points, shape):
    widths = np.sqrt(fit.scale) * shape(points)
    assert_constant(band, whiten(fit, design_rows(fit, points)), widths=widths, draws=40_000)


@pytest.mark.parametrize("shape", [window, dip])
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + I(x**2)", "y ~ x + z"])
def test_a_narrow_feature_of_a_shape_is_found(formula, shape):
    fit = sc.ols(formula, EVEN)
    points = grid(x=[0, 412.3, 1000], z=[EVEN["z"].min(), EVEN["z"].max()])
    check(fit, fit.sim_band(shape=shape, rtol=3e-3), points, shape)


@pytest.mark.parametrize("region", [sc.Hull(), sc.Ellipsoid(1)], ids=["hull", "ellipsoid"])
def test_so_it_is_in_a_hull_and_an_ellipsoid(region):
    fit = sc.ols("y ~ x + z", EVEN)
    band, points = fit.sim_band(region, shape=window, rtol=3e-3), grid(x=[412.3], z=range(1000))
    with pytest.warns(sc.SimconfWarning, match="outside"):
        inside = band.predict(points)["lower"].notna()
    check(fit, band, points[inside].iloc[[0, -1]], window)


def test_a_smooth_shape_over_a_box_of_lognormal_covariates():
    def shape(points):
        return 1 + np.log(points["x"]) ** 2

    fit, (low, high) = sc.ols("y ~ x + z", SKEWED), SKEWED[["x", "z"]].quantile([0, 1]).to_numpy()
    x = np.r_[np.geomspace(low[0], high[0], 20), np.geomspace(0.5, 2, 21)]
    check(fit, fit.sim_band(shape=shape, rtol=3e-3), grid(x=x, z=[low[1], high[1]]), shape)


def test_a_narrow_stretch_of_negative_width_is_refused():
    with pytest.raises(sc.SimconfError, match="must be positive over the region"):
        sc.ols("y ~ x", EVEN).sim_band(shape=lambda points: window(points) - 0.5)


def test_a_comparison_follows_its_shape_too():
    fit = sc.ols("y ~ x * g", EVEN.assign(g=np.resize([*"ab"], 50)))
    found, there = (fit.compare_groups("g", r, shape=window) for r in (None, {"x": 412.3}))
    assert found.critical_value == pytest.approx(there.critical_value, rel=2e-3)


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + z"])
def test_a_narrow_feature_of_a_null_is_found(formula):
    band = sc.ols(formula, EVEN).sim_band()
    there = band.predict(grid(x=[412.3], z=np.linspace(EVEN["z"].min(), EVEN["z"].max(), 200)))
    statistic = band.test(lambda points: 5.0 * (window(points) < 1)).statistic
    assert statistic == pytest.approx(((5 - there["estimate"]) / there["se"]).max(), rel=1e-3)


def test_a_narrow_feature_of_the_weights_is_found():
    fit, options = sc.ols("y ~ x", EVEN), {"weights": lambda p: window(p) ** -3, "rtol": 3e-3}
    listed = pd.DataFrame({"x": [*np.linspace(0, 1000, 21), 412.3]})
    found, expected = (
        fit.tolerance_band(0.9, r, method="constant", **options) for r in (None, listed)
    )
    assert found.critical_value == pytest.approx(expected.critical_value, rel=6e-3)


@pytest.mark.parametrize("pole", [0, -2, 1 / 3])
def test_the_region_that_invert_proposes_crosses_no_pole(pole):
    x = np.linspace(1, 10, 30)
    fit = sc.ols(f"y ~ I(1 / (x - {pole}))", {"x": x, "y": 2 * x + np.cos(9 * x)})
    band, cures = fit.sim_band(), []
    for value in (-300, -20, 15, 21, 40):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            band.invert(value)
        cures += [c for own in caught for c in re.findall(r"Use region=(.*)\.$", str(own.message))]
    assert len(cures) >= 3
    for region in (eval(cure, {"np": np}) for cure in cures):
        assert region["x"][0] >= pole
        assert fit.sim_band(region).critical_value >= band.critical_value
