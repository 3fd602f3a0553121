"""Corrected limits against closed forms, and against slow and plain simulations of their laws."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from model_support import quietly, refused
from scipy import stats

import simconf as sc
from simconf.fits.corrections import jackknife

FAMILIES = {"gaussian": sm.families.Gaussian(), "poisson": sm.families.Poisson()}


def clustered(formula, data, **options):
    return sc.ols(formula, data, cov_type="cluster", cov_kwds={"groups": "c"}, **options)


def untidy(seed, sizes):
    rng, c = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    x = rng.lognormal(size=len(c))
    y = rng.normal(size=len(sizes))[c] * (1 + x) + rng.standard_t(4, len(c))
    return pd.DataFrame({"c": c, "g": c % 2, "x": x, "y": y})


def split_plot():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"plot": np.repeat(np.arange(9), 4), "b": np.tile(list("wxyz"), 9)})
    data["a"] = (data["plot"] % 3).astype(str)
    data["y"] = 2 * rng.normal(size=9)[data["plot"]] + rng.normal(size=36)
    with quietly():
        results = smf.mixedlm("y ~ a + b", data, groups="plot").fit(gtol=1e-10)
    return data, sc.attach(results)


@pytest.mark.parametrize("factor", ["a", "b"])
def test_a_balanced_split_plot_gets_the_classical_answer(factor):
    data, fit = split_plot()
    means = data.groupby(["plot", "a"], as_index=False)["y"].mean()
    classical = sc.ols("y ~ a", means) if factor == "a" else sc.ols("y ~ C(plot) + b", data)
    found, expected = fit.compare_groups(factor), classical.compare_groups(factor)
    groups, df = {"a": (3, 6), "b": (4, 24)}[factor]
    assert found.df == pytest.approx(df, rel=1e-6)
    tukey = stats.studentized_range.isf(0.05, groups, df) / np.sqrt(2)
    assert found.critical_value == pytest.approx(tukey, rel=1e-3)
    assert found.pvalue == pytest.approx(expected.pvalue, rel=5e-3)
    assert found.f_test.pvalue == pytest.approx(expected.f_test.pvalue, rel=1e-4)


def test_the_mean_of_equal_clusters_is_the_t_interval_of_their_means():
    data = untidy(0, [5] * 7)
    found = clustered("y ~ 1", data).sim_intervals().to_frame().iloc[0]
    expected = stats.ttest_1samp(data.groupby("c")["y"].mean(), 0).confidence_interval()
    np.testing.assert_allclose(found[["lower", "upper"]].astype(float), expected)


def test_two_means_with_separate_variances_get_welchs_test():
    data = untidy(1, [6, 19])
    fits = {k: sc.ols("y ~ 1", own) for k, own in data.groupby("g")}
    found = sc.combine(fits, equal_var=False).compare_groups()
    expected = stats.ttest_ind(*(own["y"] for _, own in data.groupby("g")), equal_var=False)
    assert found.pvalue == pytest.approx(expected.pvalue)


@pytest.mark.parametrize("sizes", [[2, 3, 5, 8, 13, 21, 30], [3] * 500, [1] * 30, [1] * 900])
def test_the_covariance_is_that_of_leaving_each_cluster_out(sizes):
    data = untidy(2, sizes)
    x, y = np.column_stack([np.ones(len(data)), data["x"]]), data["y"].to_numpy()
    full = np.linalg.lstsq(x, y, rcond=None)[0]
    kept = (data["c"].to_numpy() != c for c in range(len(sizes)))
    moves = np.array([np.linalg.lstsq(x[k], y[k], rcond=None)[0] - full for k in kept])
    found = clustered("y ~ x", data).sim_intervals().to_frame()["se"]
    np.testing.assert_allclose(found, np.sqrt((moves**2).sum(axis=0)), rtol=1e-6)


def test_the_constant_is_the_quantile_of_the_studentised_supremum():
    """The oracle refits whole data sets, drawn with each group's estimated variance."""
    rng, grid = np.random.default_rng(4), np.column_stack([np.ones(60), np.linspace(0, 3, 60)])
    fits, errors, variances = {}, [], []
    for level, (n, sd) in enumerate([(6, 3), (8, 1), (20, 2)]):
        x = np.column_stack([np.ones(n), rng.lognormal(size=n)])
        fits[level] = sc.ols("y ~ x", pd.DataFrame({"x": x[:, 1], "y": sd * rng.normal(size=n)}))
        y, weights = np.sqrt(fits[level].scale) * rng.normal(size=(100_000, n)), np.linalg.pinv(x)
        errors.append(y @ (grid @ weights).T)
        squares = ((y - y @ x @ weights) ** 2).sum(axis=1) / (n - 2)
        variances.append(np.outer(squares, ((grid @ weights) ** 2).sum(axis=1)))
    pairs = [(0, 1), (0, 2), (1, 2)]
    each = [abs(errors[i] - errors[j]) / np.sqrt(variances[i] + variances[j]) for i, j in pairs]
    supremum = np.max(each, axis=(0, 2))
    for alpha in (0.2, 0.05, 0.01):
        found = sc.combine(fits, equal_var=False).compare_groups(region={"x": (0, 3)}, alpha=alpha)
        ranks = 1 - alpha + np.array([-3, 3]) * np.sqrt(alpha / len(supremum))
        low, high = np.quantile(supremum, ranks)
        assert low - found.critical_value_error <= found.critical_value
        assert found.critical_value <= high + found.critical_value_error


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 12), min_size=6, max_size=14), st.sampled_from([1e-6, 1.0, 1e7]))
def test_units_and_the_order_of_rows_make_no_difference(sizes, unit):
    data = untidy(5, sizes)
    other = data.sample(frac=1, random_state=0).assign(
        x=lambda d: d["x"] * unit, y=lambda d: d["y"] / unit, c=lambda d: "id " + d["c"].astype(str)
    )
    one, two = (clustered("y ~ x + g", own).sim_band(rtol=0.004) for own in (data, other))
    assert one.df == pytest.approx(two.df, rel=1e-3)
    slack = one.critical_value_error + two.critical_value_error
    assert one.critical_value == pytest.approx(two.critical_value, abs=1.5 * slack)


def test_with_few_clusters_only_the_corrected_band_holds_its_level():
    data = untidy(6, [4, 4, 5, 6, 8, 8, 10, 12])
    corrected, plain = (
        clustered("y ~ x", data, small_sample=own).sim_band().coverage(250) for own in (True, False)
    )
    assert 0.92 < corrected < 0.99
    assert plain < 0.88
    assert "exchangeable" in corrected.summary().as_text()


def test_coverage_at_other_params():
    data = untidy(7, [1] * 40).assign(y=lambda d: d.index % 3 % 2)
    band = sc.logit("y ~ x", data).sim_band()
    rare = band.coverage(60, params={"Intercept": -5.0})
    assert rare.failed > 30 > band.coverage(60).failed
    assert "given params" in rare.summary().as_text()
    line = sc.ols("y ~ x", data).sim_band()
    assert line.coverage(200, params=[1e3, -40]) == line.coverage(200)
    with refused("finite number for each"):
        band.coverage(params=[1.0])
    with refused("Intercept"):
        band.coverage(params={"intercept": 1.0})


def test_fits_that_cannot_be_corrected_say_so():
    data = untidy(8, [1] * 40)
    hac = smf.ols("y ~ x", data).fit(cov_type="HAC", cov_kwds={"maxlags": 2})
    given_ = sc.from_estimates(hac.params, hac.cov_params(), formula="y ~ x", data=data)
    plain = sc.attach(hac, small_sample=False).sim_band()
    for fit in (sc.attach(hac), given_):
        assert fit.sim_band().critical_value == pytest.approx(plain.critical_value)
        assert "large-sample limits" in fit.sim_band().summary().as_text()


def test_a_dummy_for_each_cluster_leaves_the_slope_its_jackknife():
    data = untidy(9, [3, 4, 5, 6, 8, 8, 10, 12])
    within = data.assign(**(data[["x", "y"]] - data.groupby("c")[["x", "y"]].transform("mean")))
    found = clustered("y ~ x + C(c)", data).sim_intervals(["x"]).to_frame()
    expected = clustered("y ~ 0 + x", within).sim_intervals().to_frame()
    assert found["se"].item() == pytest.approx(expected["se"].item())


@pytest.mark.parametrize("terms", ["x + C(c)", "x + g + C(c)", "x + t * C(c)"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_absorbing_many_cluster_effects_keeps_the_jackknife(monkeypatch, terms, family):
    data = untidy(4, [5, 9, 6, 7] * 4).sample(frac=1, random_state=0)
    data = data.assign(t=np.sin(np.arange(len(data))), y=np.round(abs(data["y"]) + 1))
    options = {"cov_type": "cluster", "cov_kwds": {"groups": data["c"].to_numpy()}}
    with quietly():
        results = smf.glm(f"y ~ {terms}", data, family=FAMILIES[family]).fit(**options)
    found = []
    for fewest in (1000, 4):
        monkeypatch.setattr(jackknife, "_FEWEST_ABSORBED", fewest)
        with quietly():
            fit = pickle.loads(pickle.dumps(sc.attach(results)))
            level = fit.sim_band(data[[n for n in "xcgt" if n in terms]], method="pointwise")
        assert "rests on one row or cluster" in " ".join(str(level.summary()).split())
        found.append((fit.sim_intervals(["x"]).to_frame(), level.to_frame()))
    (slope, level), (absorbed_slope, absorbed_level) = found
    np.testing.assert_allclose(absorbed_slope["se"], slope["se"], rtol=1e-7)
    np.testing.assert_allclose(absorbed_slope["upper"], slope["upper"], rtol=0.02)
    # A cluster's own variance is the working model's guess, which is firm only on average.
    assert absorbed_level["se"].mean() == pytest.approx(level["se"].mean(), rel=0.1)


def test_pooled_clusters_without_leverage_leave_degrees_of_freedom():
    rng, cluster = np.random.default_rng(0), np.arange(70).repeat([4] * 69 + [1])
    rows = np.column_stack([np.eye(70)[cluster], rng.normal(size=(len(cluster), 8))])
    found = jackknife.jackknife(rows, rng.normal(size=len(rows)), cluster).variability
    assert found.parts[0].remainder_df == len(rows) - rows.shape[1]


def test_the_moments_of_many_unclustered_rows_are_those_of_each_alone():
    rng = np.random.default_rng(0)
    rows = rng.lognormal(size=(30, 8))
    noise = jackknife.jackknife(rows, rows[:, 0] * rng.normal(size=30), None).variability
    some = rng.normal(size=(40, 8))
    expected = noise._kept_moments(some)
    np.testing.assert_allclose(noise._unclustered_moments(some), expected)
    np.testing.assert_allclose(np.diag(noise.mean(some)), expected[:, 0])


def test_scheffes_constant_covers_the_group_with_the_fewest_rows():
    data = untidy(10, [20, 20, 2])
    fit = sc.ols("y ~ C(c)", data, cov_type="HC3")
    assert fit.sim_band(method="scheffe").critical_value > fit.sim_band().critical_value


def test_a_treatment_that_is_confounded_with_its_group_is_flagged():
    with quietly():
        fit = sc.attach(smf.mixedlm("y ~ C(c)", untidy(11, [5] * 6), groups="c").fit())
    comparison = fit.compare_groups("c", rtol=0.01)
    assert comparison.df == 1
    assert "no degrees of freedom" in " ".join(comparison.summary().as_text().split())
