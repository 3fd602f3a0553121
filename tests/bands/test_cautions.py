"""What a corrected constant says of itself: its floor, its factor, its error and its cautions."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from specimens import words

import simconf as sc

BATCHES = sc.ols(
    "content ~ years",
    sc.datasets.load("drug_stability"),
    cov_type="cluster",
    cov_kwds={"groups": "batch"},
)


def panel(treated, **options):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"unit": np.repeat(np.arange(12), 6), "year": np.tile(np.arange(6), 12)})
    data["post"] = 1 * ((data["unit"] < treated) & (data["year"] > 2))
    data["y"] = rng.normal(size=(12, 6)).cumsum(axis=1).ravel()
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}}
    return sc.ols("y ~ post + C(unit) + C(year)", data, **clustered, **options)


@pytest.mark.parametrize("small_sample", [True, False])
@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.compare_groups("post"),
        lambda fit: fit.sim_intervals("post"),
        lambda fit: fit.confidence_ellipsoid("post"),
        lambda fit: fit.equivalence_test("post", margin=1),
    ],
)
def test_only_limits_that_rest_on_one_cluster_are_doubted(ask, small_sample):
    assert "too narrow" not in words(ask(panel(5, small_sample=small_sample)))
    with pytest.warns(sc.SimconfWarning, match="one row or cluster alone"):
        result = ask(panel(1, small_sample=small_sample))
    assert "far too narrow" in words(result)
    pointwise = stats.norm.isf(0.05 if hasattr(result, "margin") else 0.025)
    assert result.critical_value + result.critical_value_error >= pointwise


def test_a_constant_below_the_t_of_its_df_is_explained():
    result = BATCHES.sim_intervals("years")
    t = stats.t.isf(0.025, result.df)
    assert stats.norm.isf(0.025) < result.critical_value < t
    assert f"{result.critical_value / t:.3f} times Student's t" in words(result)


def test_a_given_rtol_is_met_or_flagged():
    default = BATCHES.sim_band()
    with pytest.warns(sc.SimconfWarning, match="rtol=0.001 was not met"):
        missed = BATCHES.sim_band(rtol=1e-3)
    assert "was not met" in words(missed)
    assert missed.critical_value_error < 1.1 * default.critical_value_error
    rtol = 1.2 * default.critical_value_error / default.critical_value
    with warnings.catch_warnings():
        warnings.simplefilter("error", sc.SimconfWarning)
        met = BATCHES.sim_band(rtol=rtol)
    assert met.critical_value_error <= rtol * met.critical_value


def test_the_error_of_a_corrected_scheffe_constant_covers_a_change_of_coding():
    rng, i = np.random.default_rng(0), np.arange(90)
    data = pd.DataFrame({"g": rng.choice(list("abc"), 90), "c": i // 10, "y": rng.normal(size=90)})
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "c"}}
    one, other = (
        sc.ols(f"y ~ C(g, {coding})", data, **clustered).compare_groups(method="scheffe")
        for coding in ("Treatment", "Sum")
    )
    errors = one.critical_value_error + other.critical_value_error
    assert abs(one.critical_value - other.critical_value) <= errors < 0.1 * one.critical_value


@pytest.mark.parametrize(("kind", "treated"), [("two-way", 1), ("Cox", 1), ("Cox", 14)])
def test_one_cluster_in_an_arm_under_other_clustered_covariances(kind, treated):
    rng, unit = np.random.default_rng(1), np.repeat(np.arange(15), 8)
    data = pd.DataFrame({"arm": 1 * (unit < treated), "x": rng.normal(size=120)})
    data["y"] = rng.normal(size=15)[unit] + rng.normal(size=120)
    ways = {"groups": np.column_stack([unit, np.arange(120) % 8])}
    fit = sc.attach(
        smf.phreg("np.exp(y) ~ arm + x", data).fit(groups=unit)
        if kind == "Cox"
        else smf.ols("y ~ arm + x", data).fit(cov_type="cluster", cov_kwds=ways)
    )
    assert "too narrow" not in words(fit.sim_intervals("x"))
    with pytest.warns(sc.SimconfWarning, match="one row or cluster alone"):
        fit.sim_intervals("arm")
