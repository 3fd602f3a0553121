"""Intervals for smooth functions of the coefficients."""

import pickle

import numpy as np
import pandas as pd
import pytest
from model_support import refused, singular_on_purpose
from numpy.testing import assert_allclose
from scipy import special, stats
from specimens import words

import simconf as sc

LIMITS = ["lower", "upper"]
RATIO = {"ratio": lambda b: b["x"] / b["z"]}


def sample(seed=0, n=45):
    rng = np.random.default_rng(seed)
    x, z = rng.lognormal(0, 0.8, n), rng.normal(size=n)
    return pd.DataFrame({"x": x, "z": z + 0.3 * x, "y": rng.normal(0.6 * x + 0.5 * z)})


def given(params, cov):
    names = ["Intercept", "x", "z"]
    return sc.from_estimates(pd.Series(params, names), cov, formula="y ~ x + z", data=sample())


def fieller(params, cov, c):
    (a, b), ((aa, ab), (_, bb)) = params, cov
    leading = b**2 - c**2 * bb
    roots = np.sort(np.roots([leading, -2 * (a * b - c**2 * ab), a**2 - c**2 * aa]))
    return roots if leading > 0 else [-np.inf, np.inf]


@pytest.mark.parametrize("seed", range(30))
def test_a_ratio_has_fieller_s_limits(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(3, 3)) * 10.0 ** rng.integers(-4, 5, (3, 1))
    cov = root @ root.T
    t = np.array([1, 3 * rng.normal(), rng.choice([-5, -2, -1.9, 0.3, 1.95, 1.97, 3])])
    params = t * np.sqrt(np.diag(cov))
    result = given(params, cov).sim_intervals(RATIO)
    row = result.to_frame().iloc[0]
    assert_allclose(row[LIMITS], fieller(params[1:], cov[1:, 1:], result.critical_value), rtol=1e-4)
    assert (row["pvalue"] < 0.05) == (row["lower"] > 0 or row["upper"] < 0)
    if abs(t[1]) < abs(t[2]) and np.isfinite(row["upper"]):
        assert row["pvalue"] == pytest.approx(2 * stats.norm.sf(abs(t[1])), rel=2e-3)
    assert ("do not bound ratio" in words(result)) == np.isinf(row["upper"])


@pytest.mark.parametrize("side", ["two-sided", "lower", "upper"])
def test_a_monotone_function_maps_the_limits_of_its_contrast(side):
    fit = sc.ols("y ~ x + z", sample(), cov_type="HC3")
    asked = {"side": side, "method": "bonferroni"}
    linear = fit.sim_intervals(["x - z", "z"], **asked).to_frame()
    mixed = fit.sim_intervals({"a": lambda b: np.sinh(4 * (b["x"] - b["z"])), "b": "z"}, **asked)
    found = pickle.loads(pickle.dumps(mixed)).to_frame()
    assert_allclose(found.loc["a", LIMITS], np.sinh(4 * linear.loc["x - z", LIMITS]), rtol=1e-5)
    assert_allclose(found["pvalue"], linear["pvalue"], rtol=1e-3)
    assert_allclose(found.loc["b"], linear.loc["z"], rtol=1e-6)


@pytest.mark.parametrize(
    "function",
    [
        lambda b: b["x"] * b["z"],
        lambda b: b["x"] ** 2 + b["z"] ** 2,
        lambda b: special.expit(3 * b["x"]) - special.expit(b["z"]),
        lambda b: np.maximum(b["x"], b["z"]) - np.exp(b["z"]),
    ],
)
@pytest.mark.parametrize("params", [[0, 0.4, -0.2], [0, 3, 1.5]])
def test_limits_are_the_extremes_over_a_grid_of_the_ellipse(function, params):
    cov = np.array([[1, 0, 0], [0, 1, 0.3], [0, 0.3, 0.5]])
    result = given(params, cov).sim_intervals({"f": function})
    disc = np.outer(np.linspace(0, result.critical_value, 300), np.exp(np.linspace(0, 7j, 2000)))
    moves = np.linalg.cholesky(cov[1:, 1:]) @ [disc.real.ravel(), disc.imag.ravel()]
    values = function({"x": params[1] + moves[0], "z": params[2] + moves[1]})
    expected = [values.min(), values.max()]
    assert_allclose(result.to_frame().loc["f", LIMITS], expected, atol=1e-3 * np.ptp(values))


def test_without_small_sample_it_is_the_delta_method():
    plain = sc.ols("y ~ x + z", sample(), small_sample=False)
    _, a, b = plain.params
    gradient = np.array([0, 1 / b, -a / b**2])
    se = np.sqrt(gradient @ plain.cov_params() @ gradient)
    outside = sc.attach(given(plain.params, plain.cov_params()), small_sample=False)
    for fit, c in ((plain, stats.t.ppf(0.975, 42)), (outside, stats.norm.ppf(0.975))):
        result = fit.sim_intervals(RATIO)
        expected = [a / b, se, a / b - c * se, a / b + c * se]
        assert_allclose(result.to_frame().iloc[0, :4], expected, rtol=1e-6)
        assert "by the delta method" in words(result)
        assert "exact" not in result.method


def drawn(mean):
    draws = np.random.default_rng(0).normal(mean, 1, (1000, 3))
    draws[:, 1] = np.exp(draws[:, 1])
    return draws, sc.from_draws(draws, formula="y ~ x + z", data=sample())


def test_draws_give_quantiles_that_hold_together():
    draws, fit = drawn([0, 0, 5])
    ratios = draws[:, 2] / draws[:, 1]
    asked = {"ratio": lambda b: b["z"] / b["x"]}
    row = fit.sim_intervals(asked).to_frame().iloc[0]
    assert_allclose([(ratios < row["lower"]).mean(), (ratios > row["upper"]).mean()], 0.025, 0.1)
    table = fit.sim_intervals({"level": "Intercept", **asked}).to_frame()
    values = np.column_stack([draws[:, 0], ratios])
    inside = (table["lower"].to_numpy() <= values) & (values <= table["upper"].to_numpy())
    assert inside.all(axis=1).mean() == pytest.approx(0.95, abs=0.002)


def test_draws_on_both_sides_of_a_pole():
    fit = drawn([0, 0, 1])[1]
    assert np.isinf(fit.sim_intervals(RATIO).to_frame()[LIMITS]).all(axis=None)
    for seed in range(4):
        draws = np.random.default_rng(seed).normal(0.3, 1, (1000, 3))
        both = sc.from_draws(draws, formula="y ~ x + z", data=sample()).sim_intervals(RATIO)
        assert np.isinf(both.to_frame()[LIMITS]).all(axis=None)
    with refused("not finite at .* of the 1,000 draws"):
        fit.sim_intervals({"log": lambda b: np.log(b["z"])})


@pytest.mark.parametrize("function", [np.log, np.sqrt, lambda z: z**-2, lambda z: np.exp(1 / z)])
def test_a_function_that_breaks_down_nearby_is_unbounded(function):
    result = given([0, 0, 1.5], np.eye(3)).sim_intervals({"f": lambda b: function(b["z"])})
    assert result.to_frame().loc["f", LIMITS].to_list() == [-np.inf, np.inf]


@pytest.mark.parametrize(
    ("asked", "cause"),
    [
        ({"f": lambda b: abs(b["x"])}, "kink"),
        ({"f": lambda b: 1 / b["x"]}, "not finite"),
        ({"f": lambda b: float(b["z"] > 0)}, "does not change"),
        ({"f": lambda b: b["w"]}, "KeyError.*indexed by"),
        ({"f": lambda b: b}, "one number"),
        ({"f": lambda b: None}, "one number"),
        (lambda b: b["x"], "dict that labels"),
        ([lambda b: b["x"]], "dict that labels"),
    ],
)
def test_refusals(asked, cause):
    with refused(cause):
        given([0, 0, 1.5], np.eye(3)).sim_intervals(asked)


@singular_on_purpose
def test_a_singular_design_takes_only_estimable_functions():
    data = sample().eval("twin = 1000 * z")
    fit, asked = sc.ols("y ~ x + z + twin", data), lambda b: b["x"] / (b["z"] + 1000 * b["twin"])
    expected = sc.ols("y ~ x + z", data).sim_intervals(RATIO).to_frame()
    assert_allclose(fit.sim_intervals({"ratio": asked}).to_frame(), expected, rtol=1e-4)
    with refused("Not estimable"):
        fit.sim_intervals(RATIO)


def test_a_function_may_change_its_argument():
    def doubled(params):
        params *= 2
        return params["x"]

    fit = sc.ols("y ~ x + z", sample())
    assert_allclose(
        fit.sim_intervals({"f": doubled}).to_frame(), fit.sim_intervals("2 * x").to_frame(), 1e-3
    )


def test_a_function_that_turns_back_reaches_its_peaks():
    fit = sc.ols("sbp ~ age", sc.datasets.load("blood_pressure"))
    centre, se = fit.params["age"], fit.bse["age"]
    for phase in np.arange(6) + 0.1:
        wave = {"f": lambda b, phase=phase: np.sin(7.3 * (b["age"] - centre) / se + phase)}
        found = fit.sim_intervals(wave).to_frame()[["lower", "upper"]]
        assert found.to_numpy()[0] == pytest.approx([-1, 1], abs=1e-4)
