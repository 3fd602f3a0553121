"""Ratios, slopes and averages of means, effect sizes and offsets, against plain oracles."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import simconf as sc

POPULATION = {"others": "population"}


def trial(n, seed=0):
    rng = np.random.default_rng(seed)
    x, z, t = rng.lognormal(0, 0.8, n), rng.lognormal(0, 0.6, n) - 1.2, rng.uniform(0.5, 3, n)
    data = pd.DataFrame({"x": x, "z": z, "t": t, "g": np.resize(["a", "b"], n)})
    linear = -1 + 0.7 * (data["g"] == "b") + 0.6 * x + 0.5 * z
    return data.assign(
        event=rng.binomial(1, special.expit(linear)),
        count=rng.poisson(t * np.exp(linear.clip(upper=4) / 2)),
        level=np.exp(linear / 4 + rng.normal(0, 0.4, n)),
    )


def only(comparison):
    return comparison[next(iter(comparison))]


def rows_at(data, right, **values):
    info = patsy.dmatrix(right, data).design_info
    return np.asarray(patsy.build_design_matrices([info], data.assign(**values))[0])


def over_the_ellipsoid(fit, function, c):
    """The least and the greatest value, from the best of many directions and then a polish."""
    params, root = fit.params.to_numpy(), np.linalg.cholesky(fit.cov_params())
    directions = np.random.default_rng(0).normal(size=(400, len(params)))
    found = []
    for sign in (1, -1):

        def height(u, sign=sign):
            return sign * function(params + c * root @ u / np.linalg.norm(u))

        starts = sorted(directions, key=height)[:2]
        found.append(sign * min(optimize.minimize(height, u, tol=1e-9).fun for u in starts))
    return found


def risk(data, **values):
    rows = rows_at(data, "g * x + z", **values)
    return lambda params: special.expit(rows @ params).mean()


def slope(data, x, **values):
    above, below = (risk(data, x=x + step, **values) for step in (1e-4, -1e-4))
    return lambda params: (above(params) - below(params)) / 2e-4


def pair(data, combine, **values):
    b, a = (risk(data, g=level, **values) for level in "ba")
    return lambda params: combine(b(params), a(params))


#: Each band, and at a value of x the plain function that it bounds.
EFFECTS = {
    "risk": (lambda f: f.sim_band("x", **POPULATION), lambda d, x: risk(d, x=x)),
    "risk difference": (
        lambda f: only(f.compare_groups("g", "x", scale="response", **POPULATION)),
        lambda d, x: pair(d, np.subtract, x=x),
    ),
    "risk ratio": (
        lambda f: only(f.compare_groups("g", "x", scale="risk-ratio", **POPULATION)),
        lambda d, x: pair(d, np.divide, x=x),
    ),
    "odds ratio": (
        lambda f: only(f.compare_groups("g", "x", scale="odds-ratio", **POPULATION)),
        lambda d, x: pair(d, lambda b, a: b * (1 - a) / (a * (1 - b)), x=x),
    ),
    "slope": (
        lambda f: f.slope_band("x", {"x": None, "g": "b", "z": 0}, scale="response"),
        lambda d, x: slope(d, x, g="b", z=0.0),
    ),
    "population's slope": (
        lambda f: f.slope_band("x", "x", scale="response", **POPULATION),
        slope,
    ),
}


@pytest.mark.parametrize(("n", "tolerance"), [(60, 1e-3), (400, 0.03)])
@pytest.mark.parametrize("name", EFFECTS)
def test_limits_are_the_extremes_over_the_ellipsoid(name, n, tolerance):
    """The larger population is sampled, which may cost this share of a limit's distance."""
    data, (ask, plain) = trial(n), EFFECTS[name]
    fit = sc.logit("event ~ g * x + z", data)
    band, places = ask(fit), [data["x"].min(), data["x"].quantile(0.9), data["x"].max()]
    for x, (estimate, _, *limits) in zip(places, band.predict({"x": places}).to_numpy()):
        function = plain(data, x)
        assert estimate == pytest.approx(function(fit.params.to_numpy()), rel=1e-6, abs=1e-9)
        expected = np.array(over_the_ellipsoid(fit, function, band.critical_value))
        assert_allclose(np.array(limits) - estimate, expected - estimate, tolerance, 1e-6)


def test_marginal_effect_along_another_variable_in_a_large_population():
    data = trial(1500)
    fit = sc.logit("event ~ g * x + z", data)
    band = fit.slope_band("x", "z", scale="response", **POPULATION)
    estimate, se, *limits = band.predict({"z": [1.5]}).iloc[0]
    function, params = slope(data, data["x"], z=1.5), fit.params.to_numpy()
    gradient = optimize.approx_fprime(params, function, 1e-6)
    assert estimate == pytest.approx(function(params), rel=1e-6)
    assert se == pytest.approx(np.sqrt(gradient @ fit.cov_params() @ gradient), rel=1e-4)
    expected = over_the_ellipsoid(fit, function, band.critical_value)
    assert_allclose(limits, expected, atol=0.05 * se)


def test_marginal_effect_is_that_of_statsmodels():
    data = trial(200)
    plain = sm.Probit.from_formula("event ~ x + z", data).fit(disp=0)
    found = sc.attach(plain).slope_band("x", scale="response", **POPULATION).to_frame()
    margins = plain.get_margeff()
    assert_allclose(found[["estimate", "se"]].iloc[0], [margins.margeff[0], margins.margeff_se[0]])


def test_a_ratio_of_linear_means_has_fiellers_limits():
    fit = sc.ols("level ~ 0 + g", trial(20))
    (a, b), cov = fit.params, fit.cov_params().to_numpy()
    t = stats.t.isf(0.025, fit.df_resid)
    expected = np.sort(np.roots([a**2 - t**2 * cov[0, 0], -2 * a * b, b**2 - t**2 * cov[1, 1]]))
    result = fit.compare_groups("g", scale="mean-ratio")
    assert list(result) == ["b / a"]
    assert_allclose(result.to_frame()[["lower", "upper"]].iloc[0], expected, 1e-6)
    assert result.pvalue == pytest.approx(fit.compare_groups("g").pvalue)


def test_a_denominator_that_may_be_zero_gives_no_bound_or_a_refusal():
    data = pd.DataFrame({"g": list("aaabbb"), "y": [0, 0.1, 0.5, 2, 3, 5]})
    result = sc.ols("y ~ g", data).compare_groups(scale="mean-ratio")
    assert result.to_frame()["upper"].item() == np.inf
    for shift in (0.1, 1.0):
        with pytest.raises(sc.SimconfError, match="may be zero or negative"):
            sc.ols("y ~ g", data.assign(y=data["y"] - shift)).compare_groups(scale="mean-ratio")


def test_ratios_that_the_link_gives_are_its_own():
    data = trial(80)
    for fit, scale in [
        (sc.logit("event ~ g * x", data), "odds-ratio"),
        (sc.glm("count ~ g * x", data, "poisson"), "risk-ratio"),
        (sc.ols("np.log(level) ~ g * x", data), "mean-ratio"),
    ]:
        found, expected = (fit.compare_groups(scale=s).to_frame() for s in (scale, "ratio"))
        pd.testing.assert_frame_equal(found, expected)


def test_a_conditional_ratio_says_so():
    fit = sc.logit("event ~ g + x", trial(80))
    text = " ".join(str(fit.compare_groups(scale="ratio", **POPULATION).summary()).split())
    assert "conditional odds ratio" in text
    assert "scale='risk-ratio'" in text


def test_an_effect_size_inverts_the_noncentral_t():
    fit = sc.ols("level ~ g", trial(24))
    row = fit.compare_groups(scale="standardized").to_frame().iloc[0]
    tails = stats.nct.cdf(fit.tvalues.iloc[1], 22, row[["lower", "upper"]].astype(float) * 6**0.5)
    assert_allclose(tails, [0.975, 0.025], atol=1e-7)
    assert row["pvalue"] == pytest.approx(fit.pvalues.iloc[1])
    one, other = (
        fit.equivalence_test(margin=1.5, **options).to_frame()
        for options in ({"scale": "standardized"}, {"standardized": True})
    )
    pd.testing.assert_frame_equal(one, other)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
@pytest.mark.parametrize(("response", "family"), [("count", "poisson"), ("event", "binomial")])
def test_offsets(response, family, cov_type):
    data = trial(90).assign(o=lambda d: np.log(d["t"]))
    fit = sc.glm(f"{response} ~ g + x", data, family, offset="o", cov_type=cov_type)
    points = pd.DataFrame({"g": "b", "x": [0.5, 2.0]})
    found = fit.sim_band(offset=0.7, method="scheffe").predict(points)
    expected = fit.get_prediction(points, offset=np.full(2, 0.7))
    assert_allclose(found["estimate"], expected.predicted_mean)
    observed = fit.compare_groups("g", scale="response", offset="observed", **POPULATION)
    means = [fit.predict(data.assign(g=level), offset=data["o"]).mean() for level in "ab"]
    assert_allclose(observed.means()["estimate"], means)
    assert observed.to_frame()["estimate"].item() == pytest.approx(means[1] - means[0])
    loaded = pickle.loads(pickle.dumps(observed))
    assert str(loaded.summary()) == str(observed.summary())


def test_coverage_does_not_depend_on_the_offset():
    fit = sc.glm("count ~ x", trial(40), "poisson", exposure="t")
    assert fit.sim_band(offset=2).coverage(30).coverage == fit.sim_band().coverage(30).coverage


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("level ~ g + x", {"scale": "odds-ratio"}, "is for probabilities"),
        ("level ~ g * x", {"scale": "mean-ratio", "slope": "x"}, "by their differences"),
        ("level ~ g + x", {"scale": "standardized", "contrasts": "all"}, "listed contrasts"),
        ("event ~ g + x", {"scale": "standardized"}, "normal errors"),
        ("event ~ g + x", {"scale": "risk-ratio", "region": "all"}, "bounded|finite"),
        ("level ~ g + x", {"offset": 1}, "no offset"),
        ("count ~ g + x", {"offset": "observed"}, "others='population'"),
        ("count ~ g + x", {"offset": np.nan}, "finite number"),
        ("count ~ g + x", {"offset": 1000}, "its logarithm"),
    ],
)
def test_refusals(formula, options, message):
    data = trial(60)
    fit = {
        "level": lambda: sc.ols(formula, data),
        "event": lambda: sc.logit(formula, data),
        "count": lambda: sc.glm(formula, data, "poisson", exposure="t"),
    }[formula.split()[0]]()
    with pytest.raises(sc.SimconfError, match=message):
        fit.compare_groups("g", **options)


def test_the_delta_method_warns_where_the_predictor_is_poorly_known():
    data = trial(1000)
    fit = sc.logit("event ~ g + x", data)
    given = sc.from_estimates(
        fit.params, fit.cov_params(), formula="event ~ g + x", data=data, link="logit"
    )
    for region, warns in [({"x": (0.5, 2)}, False), ({"x": (0.5, 15)}, True)]:
        text = str(given.slope_band("x", region, scale="response").summary())
        assert ("too poorly known" in " ".join(text.split())) == warns


def test_a_ratio_pools_groups_by_their_geometric_mean():
    fit = sc.logit("event ~ g + x", trial(90))
    result = fit.compare_groups("g", contrasts="grand-mean", scale="risk-ratio", **POPULATION)
    risks = result.means()["estimate"]
    assert_allclose(result.to_frame()["estimate"], risks / stats.gmean(risks))
    assert "their geometric mean" in " ".join(str(result.summary()).split())


def test_an_offset_is_not_counted_as_a_coefficient():
    fit = sc.glm("count ~ g + x", trial(20), "poisson", exposure="t", small_sample=False)
    text = str(fit.sim_band("g", offset="observed", **POPULATION).summary())
    assert set(re.findall(r"for\s+(\d+)\s+coefficients", text)) == {"3"}


@pytest.mark.filterwarnings("ignore:The InversePower link")
def test_a_population_past_the_pole_of_a_link_is_refused():
    fit = sc.glm("level ~ x + z", trial(60), "gamma")
    with pytest.raises(sc.SimconfError, match="no valid mean under the inverse link"):
        fit.sim_band({"x": 100}, **POPULATION)


def test_a_slope_estimated_as_zero_does_not_get_the_pointwise_constant():
    """Its gradients then coincide, though the curves within its limits vary in two coefficients."""
    data = pd.DataFrame({"x": np.repeat([0.0, 1, 2, 4], 10), "y": np.resize([0, 1], 40)})
    band = sc.logit("y ~ x", data).slope_band("x", scale="response")
    assert 2.1 < band.critical_value < np.sqrt(stats.chi2.isf(0.05, 2))


@pytest.mark.parametrize("right", ["0 + x", "0 + x:g"])
def test_an_effect_that_rests_on_one_coefficient_may_peak_inside_its_interval(right):
    fit = sm.Logit.from_formula(f"event ~ {right}", trial(120)).fit(disp=0)
    b, se, level = fit.params.iloc[0], fit.bse.iloc[0], {"g": "a"} if "g" in right else {}
    # The slope b * p * (1 - p) is greatest in b where b * x = 1.54.
    x = np.array([0.5, 1.2, 1.54, 1.7, 5]) / b
    band = sc.attach(fit).slope_band("x", {"x": list(x), **level}, scale="response", rtol=0.01)
    each = b + band.critical_value * se * np.linspace(-1, 1, 100_001)[:, None]
    slopes, found = each * stats.logistic.pdf(each * x), band.to_frame()
    assert_allclose(found["lower"], slopes.min(axis=0), rtol=1e-5)
    assert_allclose(found["upper"], slopes.max(axis=0), rtol=1e-5)


def test_weights_of_one_leave_a_curved_effect_its_constant():
    data = trial(120).assign(g=np.resize(list("abc"), 120), x=lambda d: d["z"].rank() / 30 - 2)
    data["event"] = np.random.default_rng(3).binomial(1, 0.2, 120)
    fit = sc.logit("event ~ g * x", data, cov_type="HC0")
    options = {"contrasts": "control", "slope": "x", "scale": "response", "rtol": 0.05}
    plain, weighted = (
        fit.compare_groups("g", "x", pair_weights=weights, **options).critical_value
        for weights in (None, {"b - a": 1.0, "c - a": 1 + 1e-9})
    )
    assert weighted == pytest.approx(plain, rel=0.01)


def constant_at(fit, function, params):
    """The constant for a function's gradients at some coefficients, by plain simulation."""
    steps = 1e-6 * np.eye(len(params))
    rows = np.array([function(params + h) - function(params - h) for h in steps]).T
    rows = rows @ np.linalg.cholesky(fit.cov_params())
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    errors = np.random.default_rng(0).normal(size=(100_000, len(params))) @ rows.T
    return np.quantile(abs(errors).max(axis=1), 0.95)


@pytest.mark.parametrize(
    ("region", "options"),
    [
        ({"x": (-2, 2), "z": 0, "w": 0}, {"scale": "response"}),
        ({"x": (-2, 2), "z": 0, "w": 0}, {"scale": "response", "method": "tube"}),
        ({"x": [-2, 0, 2], "z": 0, "w": 0}, {"scale": "response"}),
        ({"x": (-2, 2), "z": (-2, 2), "w": (-2, 2)}, {"scale": "response"}),
        ({"x": [-2, 0, 2], "z": 0, "w": 0}, {"scale": "risk-ratio"}),
    ],
)
def test_an_effect_estimated_as_zero_gets_the_constant_of_those_at_its_limits(region, options):
    """Its gradients then coincide, and would give 1.96 however much the true effect varied."""
    rng = np.random.default_rng(0)
    half = pd.DataFrame(rng.uniform(-2, 2, (100, 3)), columns=["x", "z", "w"])
    half["y"] = rng.binomial(1, special.expit(half["x"] + half["z"] / 2))
    fit = sc.logit("y ~ g + x + z + w", pd.concat([half.assign(g=g) for g in "ab"]))
    axes = (np.linspace(*at, 7) if isinstance(at, tuple) else at for at in region.values())
    points = np.column_stack([x.ravel() for x in np.meshgrid(*axes)])

    def effect(b):
        risks = special.expit(b[0] + np.array([[0], [b[1]]]) + points @ b[2:])
        return np.diff(risks if options["scale"] == "response" else np.log(risks), axis=0)[0]

    # Limits fail to cover where the true coefficient is two or three standard errors away.
    step = fit.cov_params().to_numpy()[1] / fit.bse.iloc[1]
    near, far = (
        np.mean([constant_at(fit, effect, fit.params.to_numpy() + k * step) for k in (-z, z)])
        for z in (1.5, 3.5)
    )
    assert 2 < near < fit.compare_groups("g", region, **options).critical_value < far
    for rtol in (1e-3, 2e-3, 5e-3):
        found = fit.compare_groups("g", region, rtol=rtol, **options)
        assert found.critical_value_error <= rtol * found.critical_value


def test_an_infinite_slope_is_not_averaged_and_a_summary_warns_of_it():
    data = trial(200).assign(x=lambda d: d["x"] * (d["z"] > -0.5))
    fit = sc.logit("event ~ np.sqrt(x):g + z", data)
    with pytest.raises(sc.SimconfError, match="slope is infinite at x = 0"):
        fit.slope_band("x", scale="response", **POPULATION)
    for ask in (
        fit.slope_band,
        lambda x: fit.equivalence_test("g", x, margin=1, slope=x, scale="link"),
    ):
        assert "Warning: The slope is infinite at x = 0" in ask("x").summary().as_text()
    found = fit.slope_band("x", {"x": {0.25, 1}, "g": "a"}, scale="link").to_frame()
    assert_allclose(found["estimate"], fit.params["np.sqrt(x):g[a]"] * np.array([1, 0.5]), 1e-6)
    smooth = sc.ols("level ~ I(x**1.5)", data)
    slope = smooth.slope_band("x", **POPULATION).to_frame()["estimate"].item()
    assert slope == pytest.approx(1.5 * smooth.params.iloc[1] * np.sqrt(data["x"]).mean())


@pytest.mark.parametrize("link", ["inverse", "sqrt"])
def test_a_difference_under_a_power_link_has_its_extremes_over_the_ellipsoid(link):
    data, families = trial(60), sm.families
    family = families.Gamma() if link == "inverse" else families.Poisson(families.links.Sqrt())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # statsmodels warns that these links have an edge
        results = sm.GLM.from_formula("level ~ g + z", data, family=family).fit()
    band = only(sc.attach(results).compare_groups("g", {"z": 1}, scale="response"))

    def difference(b):
        return np.diff(family.link.inverse(b[0] + b[2] + np.array([0, b[1]]))).item()

    expected = over_the_ellipsoid(results, difference, band.critical_value)
    assert_allclose(band.to_frame()[["lower", "upper"]].iloc[0], expected, rtol=1e-4)
    if link == "inverse":
        plain = sc.attach(results, small_sample=False)
        far = plain.compare_groups("g", {"z": (0, 6)}, scale="response").summary().as_text()
        assert "too poorly known" in " ".join(far.split())


def test_an_interaction_contrast_without_the_interaction_follows_both_coefficients():
    data = trial(200).assign(s=np.resize(list("ffmm"), 200))
    fit = sc.logit("event ~ g + s + x", data)
    found = fit.compare_groups(["g", "s"], {"x": 2}, contrasts="interaction", scale="response")

    def contrast(b):
        return special.expit(b[0] + 2 * b[3] + np.array([0, b[1], b[2], b[1] + b[2]])) @ signs

    signs, limits = np.array([1, -1, -1, 1]), found.to_frame()[["lower", "upper"]].iloc[0]
    assert_allclose(limits, over_the_ellipsoid(fit, contrast, found.critical_value), rtol=1e-4)
    logged = sc.ols("np.log(level) ~ g + s + x", data)
    found = logged.compare_groups(["g", "s"], {"x": 2}, contrasts="interaction", scale="original")
    assert (found.f_test.df_num, found.f_test.pvalue) == (0, 1)
    assert "0 on 0 and 196 df" in found.summary().as_text()


@pytest.mark.parametrize("coding", ["g", "C(g, Sum)"])
def test_a_point_of_reference_adds_nothing_to_the_constant(coding):
    fit = sc.logit(f"event ~ {coding} + x", trial(100))
    band = fit.sim_band({"g": None, "x": 1}, reference={"g": "a"}, scale="response")
    assert band.critical_value == pytest.approx(stats.norm.isf(0.025))
