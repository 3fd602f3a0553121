"""Pooled fits, against Rubin's rules and Barnard and Rubin's degrees of freedom by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from model_support import quietly, refused
from scipy import stats
from statsmodels.imputation.bayes_mi import MI, BayesGaussMI
from statsmodels.imputation.mice import MICE, MICEData

import simconf as sc


def completed(m, n=90, seed=0):
    """Copies of one data set, with other values of x in its first half."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.uniform(0, 9, n), "g": rng.choice(list("abc"), n)})
    data["y"] = 0.3 * data["x"] + (data["g"] == "b") + rng.normal(size=n)
    data["event"] = 1 * (data["y"] + rng.logistic(size=n) > 1.7)
    data["time"], data["unit"] = rng.exponential(np.exp(-data["y"] / 3)), np.arange(n) % 15
    noise = rng.normal(0, 4, (m, n)) * (data.index < n // 2)
    return [data.assign(x=(data["x"] + row).clip(0, 9)) for row in noise]


COPIES = completed(6)


def by_hand(estimates, variances, complete_df):
    m = len(estimates)
    between = (1 + 1 / m) * np.var(estimates, ddof=1)
    total = np.mean(variances) + between
    share = between / total
    observed = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - share)
    df = 1 / (share**2 / (m - 1) + (1 / observed if np.isfinite(complete_df) else 0))
    return np.mean(estimates), np.sqrt(total), df


MODELS = {
    "ols": (lambda d: smf.ols("y ~ g + x", d).fit(), 86),
    "logit": (lambda d: smf.logit("event ~ g + x", d).fit(disp=0), np.inf),
    "cox": (lambda d: smf.phreg("time ~ g + x", d).fit(), np.inf),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_contrast_has_barnard_and_rubins_interval(name):
    make, complete_df = MODELS[name]
    fits = [make(data) for data in COPIES]
    weights = np.random.default_rng(1).normal(size=len(fits[0].params))
    each = [[weights @ f.params for f in fits], [weights @ f.cov_params() @ weights for f in fits]]
    estimate, se, df = by_hand(*each, complete_df)
    found = sc.pool(fits).sim_intervals(weights[None]).to_frame().iloc[0]
    wanted = [estimate, se, estimate + stats.t.isf(0.025, df) * se]
    np.testing.assert_allclose(found[["estimate", "se", "upper"]].astype(float), wanted, 1e-6)


def test_a_band_is_wider_than_for_a_known_covariance_and_than_any_one_point_needs():
    pooled = sc.pool(dict(enumerate(sc.ols("y ~ g + x", data) for data in COPIES)))
    known = sc.from_estimates(
        pooled.params, pooled.cov_params(), formula="y ~ g + x", data=COPIES[0], df=86
    )
    band = pooled.sim_band(rtol=0.01)
    assert band.critical_value > 1.01 * known.sim_band(rtol=0.003).critical_value
    assert band.critical_value > pooled.sim_band(method="pointwise").critical_value
    text = str(band.summary())
    assert "pooled over 6 imputations, 90 rows" in text and "Rubin" in text
    again = pickle.loads(pickle.dumps(band))
    pd.testing.assert_frame_equal(again.to_frame(), band.to_frame())


def test_an_average_is_over_the_rows_of_every_imputation():
    pooled = sc.pool(sc.ols("y ~ g + x", data) for data in COPIES)
    band = pooled.sim_band({"g": "a"}, others="population")
    wanted = pooled.params["Intercept"] + pooled.params["x"] * pd.concat(COPIES)["x"].mean()
    assert band.to_frame()["estimate"].iloc[0] == pytest.approx(wanted)


def test_few_clusters_keep_their_correction():
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}}
    fit = sc.ols("y ~ x", COPIES[0], **options)
    alone, pooled = (f.sim_intervals(["x"]) for f in (fit, sc.pool([fit] * 5)))
    assert pooled.to_frame()["se"].iloc[0] == pytest.approx(alone.to_frame()["se"].iloc[0])
    assert 1 < pooled.critical_value / alone.critical_value < 1.04


def test_nonlinear_and_combined_fits_are_pooled_too():
    curves = [sc.nls("y ~ a + exp(b * x)", d, {"a": 0, "b": 0.1}) for d in COPIES]
    a, b = np.mean([fit.params for fit in curves], axis=0)
    found = sc.pool(curves).sim_band({"x": 4}).to_frame()["estimate"].iloc[0]
    assert found == pytest.approx(a + np.exp(4 * b))
    joined = [sc.combine({g: sc.ols("y ~ x", rows) for g, rows in d.groupby("g")}) for d in COPIES]
    np.testing.assert_allclose(sc.pool(joined).params, np.mean([f.params for f in joined], axis=0))


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_categories_are_pooled_at_the_pooled_coefficients(cov_type):
    graded = [d.assign(grade=np.digitize(d["y"], [1, 2.5])) for d in COPIES[:3]]
    fits = [smf.mnlogit("grade ~ x", d).fit(disp=0, cov_type=cov_type) for d in graded]
    wanted = fits[0].model.predict(
        np.mean([fit.params for fit in fits], axis=0), np.array([[1, 4]])
    )
    found = sc.pool(fits).sim_band({"x": 4, "grade": None}, rtol=0.02).to_frame()
    np.testing.assert_allclose(found["estimate"], wanted[0], 1e-4)


@pytest.mark.parametrize("term", ["bs(x, df=4)", "center(x)", "cr(x, df=3) - 1"])
def test_knots_and_centres_from_imputed_values_are_refused(term):
    with refused("differs among the fits.*as numbers"):
        sc.pool([sc.ols(f"y ~ {term}", data) for data in COPIES[:2]])


def test_knots_that_are_written_out_are_pooled():
    formula = "y ~ bs(x, knots=[3, 5], lower_bound=0, upper_bound=9)"
    fits = [smf.ols(formula, data).fit() for data in COPIES[:3]]
    band = sc.pool(fits).sim_band({"x": 4})
    wanted = np.mean([fit.predict({"x": [4]}) for fit in fits])
    assert band.to_frame()["estimate"].iloc[0] == pytest.approx(wanted)
    assert "only 3 imputations" in str(band.summary())


def test_fits_that_are_not_of_one_model_are_refused():
    one, two = COPIES[:2]
    fit, pooled = sc.ols("y ~ g + x", one), sc.pool([sc.ols("y ~ g + x", d) for d in (one, two)])
    for other, words in [
        (sc.ols("y ~ g + x", two.replace({"g": {"a": "A"}})), "levels differ, in 'g'"),
        (sc.ols("y ~ g * x", two), "terms or levels differ"),
        (sc.ols("time ~ g + x", two), "different models"),
        (sc.ols("y ~ g + x", two, cov_type="HC3"), "different models"),
        (pooled, "pooled again"),
    ]:
        with refused(words):
            sc.pool([fit, other])
    for given in (fit, [fit], one, None):
        with refused("two or more fits"):
            sc.pool(given)
    with refused("within each imputation"):
        sc.combine({"a": pooled, "b": fit})
    with pytest.warns(sc.SimconfWarning, match="different numbers of rows"):
        sc.pool([fit, sc.ols("y ~ g + x", two[5:])])


GAPS = COPIES[0][["y", "x", "time"]].mask(np.eye(90, 3).cumsum(axis=0).cumsum(axis=0) % 7 == 3)


def test_mice_gives_its_own_estimates_even_after_further_imputations():
    with quietly():
        data = MICEData(GAPS)
        mice = MICE("y ~ np.log(x + 1)", sm.OLS, data, n_skip=0)
        results = mice.fit(1, 5)
        data.update_all()
    fit = sc.attach(results)
    np.testing.assert_allclose(fit.params, results.params)
    np.testing.assert_allclose(fit.cov_params(), results.cov_params())
    each = np.transpose([[f.params.iloc[1], f.bse.iloc[1] ** 2] for f in mice.results_list])
    wanted = stats.t.isf(0.025, by_hand(*each, 88)[2])
    assert fit.sim_intervals([[0, 1]]).critical_value == pytest.approx(wanted)
    with quietly():
        mice.fit(0, 2)
    with refused("latest results"):
        sc.attach(results)


@pytest.mark.parametrize("keep", [None, lambda fit: fit])
def test_mi_gives_its_own_estimates_with_or_without_its_fits(keep):
    options = {"model_args_fn": lambda rows: [rows], "burn": 1, "nrep": 5, "skip": 0}
    with quietly():
        results, centred = (
            MI(BayesGaussMI(GAPS.copy()), sm.OLS, formula=formula, **options).fit(keep)
            for formula in ("y ~ x", "y ~ center(x)")
        )
    fit = sc.attach(results)
    np.testing.assert_allclose(fit.params, results.params)
    np.testing.assert_allclose(fit.cov_params(), results.cov_params())
    share = results.fmi[1] if keep else results.fmi.max()
    df = 1 / (share**2 / 4 + 91 / (88 * 89 * (1 - share)))
    assert fit.sim_intervals(["x"]).critical_value == pytest.approx(stats.t.isf(0.025, df))
    with refused("as numbers" if keep else "results_cb"):
        sc.attach(centred)


@pytest.mark.parametrize("offset", [0.5, "observed"])
def test_an_offset_keeps_the_rows_of_every_imputation(offset):
    rng = np.random.default_rng(0)
    own = rng.normal(0, 0.3, 90)
    counts = rng.poisson(np.exp(0.2 * COPIES[0]["x"] + own)) * (rng.random(90) < 0.7)
    copies = [data.assign(count=counts) for data in COPIES[:2]]
    models = (sm.ZeroInflatedPoisson.from_formula("count ~ g + x", d, offset=own) for d in copies)
    fits = [model.fit(disp=0, maxiter=200) for model in models]
    band = sc.pool(fits).sim_band({"g": "a"}, others="population", offset=offset)
    zero, level, *_, slope = np.mean([fit.params for fit in fits], axis=0)
    linear = np.array([level + slope * data["x"] for data in copies])
    means = np.exp(linear + (own if offset == "observed" else offset)) / (1 + np.exp(zero))
    # At one offset for all, each row stands for its own exposure.
    weights = np.ones(90) if offset == "observed" else np.exp(own)
    expected = np.average(means.mean(axis=0), weights=weights)
    assert band.to_frame()["estimate"].item() == pytest.approx(expected, rel=1e-6)
