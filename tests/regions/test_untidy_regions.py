"""On skewed and far-flung covariates, under every link, nothing in a region is stepped over.

The oracle is a dense sample of the region, evaluated with patsy and statsmodels alone. To try many
more cases, set SIMCONF_EXAMPLES.
"""

import itertools
import os
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st
from oracles import design_rows, plain_constant, whiten
from scipy import spatial, special

import simconf as sc

LINKS = sm.families.links
FAMILIES = {
    "identity": sm.families.Gaussian(),
    "log": sm.families.Poisson(),
    **{
        link.__name__: sm.families.Binomial(link())
        for link in (LINKS.Logit, LINKS.Probit, LINKS.CLogLog, LINKS.LogLog, LINKS.Cauchy)
    },
}
ONE = ["v", "np.log(v)", "np.log(v) + I(np.log(v)**2)", "np.sqrt(v)", "I(v / (1 + v))"]
SEVERAL = [
    "v + w",
    "np.log(v) + np.log(w)",
    "np.log(v) * np.log(w) + I(np.log(v)**2) + I(np.log(w)**2)",
    "bs(np.log(v), df=4) + np.log(w)",
    "np.log(v) + np.log(w) + I(np.log(w)**2) + np.log(z) + I(np.log(z)**2)",
]


def seeded(examples):
    count = int(os.environ.get("SIMCONF_EXAMPLES", examples))
    return settings(
        max_examples=count,
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
        phases=["generate"],
    )


@st.composite
def fits(draw, terms, links=tuple(FAMILIES)):
    """A fit of two groups' curves, and its numeric variables."""
    rng, size = (
        np.random.default_rng(draw(st.integers(0, 10**6))),
        draw(st.sampled_from([150, 2500])),
    )
    spread, far = draw(st.sampled_from([(1, 1), (2, 1), (3, 1), (0.7, 1e3), (0.7, 1e5)]))
    data = pd.DataFrame(rng.lognormal(0, spread, (size, 3)), columns=list("vwz"))
    data.loc[:1, "v"] *= far
    data["g"] = np.resize(["a", "b"], size)
    own, link = draw(st.sampled_from(terms)), draw(st.sampled_from(links))
    slope = np.where(data["g"] == "a", 1.0, 1.6)
    if link == "identity":
        data["y"] = slope * np.sin(np.log(data["v"])) + rng.normal(size=size)
    elif link == "log":
        data["y"] = rng.poisson(np.exp(1 - slope * data["v"].clip(upper=30) / 2))
    else:
        data["y"] = rng.binomial(1, special.expit(slope * (data["v"] - 1.2)))
    formula = f"y ~ g * ({own})"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = (
            smf.ols(formula, data)
            if link == "identity"
            else smf.glm(formula, data, family=FAMILIES[link])
        )
        try:
            fit = sc.attach(model.fit(), small_sample=False)  # the oracle is the delta method
            assume(getattr(fit, "converged", True))
        except ValueError:  # the fit failed, or is separated
            assume(False)
    return fit, data[[name for name in "vwz" if name in own.replace("np.", "")]]


def dense(data, hull):
    """The fitted rows, and points of their box or hull that are dense on every scale."""
    rng, rows, size = np.random.default_rng(0), data.to_numpy(), 20_000
    if hull:
        ends = rows[spatial.ConvexHull(rows / rows.std(axis=0)).vertices]
        pools = (ends, rows)
        one, other = (
            np.vstack([own[rng.integers(len(own), size=size // 2)] for own in pair])
            for pair in (pools, (ends, ends))
        )
        points = one + 10 ** rng.uniform(-9, 0, (size, 1)) * (other - one)
    else:
        low, high = np.log(rows.min(axis=0)), np.log(rows.max(axis=0))
        points = np.exp(low + (high - low) * rng.uniform(-0.1, 1.1, (size, rows.shape[1])))
    points = np.vstack([rows, points.clip(rows.min(axis=0), rows.max(axis=0))])
    return pd.DataFrame(points, columns=data.columns)


def differences(fit, points):
    """The difference of the groups' means, and its whitened gradient."""
    link = getattr(fit.model, "family", FAMILIES["identity"]).link
    a, b = (design_rows(fit, points.assign(g=level)) for level in "ab")
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        linear = [rows @ fit.params.to_numpy() for rows in (a, b)]
        slopes = [np.nan_to_num(link.inverse_deriv(own))[:, None] for own in linear]
        gradient = whiten(fit, slopes[1] * b - slopes[0] * a)
        return link.inverse(linear[1]) - link.inverse(linear[0]), gradient


def assert_nothing_beats_the_extremes(fit, data, hull):
    region = sc.Hull() if hull else None
    estimate, gradient = differences(fit, dense(data, hull))
    se = np.linalg.norm(gradient, axis=1)
    assume(np.isfinite(se).all() and se.max() < 1e12)
    result = fit.equivalence_test("g", region, margin=0.3, scale="response")
    reach = np.array([estimate - result.critical_value * se, estimate + result.critical_value * se])
    if isinstance(getattr(fit.model, "family", None), sm.families.Binomial):
        reach = reach.clip(-1, 1)
    slack = 1e-6 * np.ptp(reach)
    assert result.lower <= reach.min() + slack
    assert result.upper >= reach.max() - slack
    assert result.equivalent == (result.pvalue < result.alpha)
    comparison = fit.compare_groups("g", region, scale="response", method="scheffe")
    assert comparison.statistic >= (abs(estimate) / np.maximum(se, 1e-9)).max() * (1 - 1e-6)
    return comparison


@seeded(25)
@given(fits(ONE))
def test_no_point_of_a_curve_beats_its_extremes_or_escapes_its_significant_region(case):
    fit, data = case
    comparison = assert_nothing_beats_the_extremes(fit, data, hull=False)
    points = dense(data, hull=False)
    estimate, gradient = differences(fit, points)
    excess = abs(estimate) / np.maximum(np.linalg.norm(gradient, axis=1), 1e-9)
    found = np.zeros(len(points), dtype=bool)
    for low, high in comparison["b - a"].significant_region():
        found |= points["v"].between(low, high).to_numpy()
    assert found[excess > comparison.critical_value * (1 + 1e-6)].all()


@seeded(20)
@given(fits(SEVERAL), st.booleans())
def test_no_point_of_a_box_or_a_hull_beats_its_extremes(case, hull):
    assert_nothing_beats_the_extremes(*case, hull)


def assert_constant_covers(result, gradient):
    rows = gradient[np.isfinite(gradient).all(axis=1)][::10]
    least, se = plain_constant(
        rows / abs(rows).max(axis=1, keepdims=True).clip(1e-300), result.df, draws=8000
    )
    assert result.critical_value + result.critical_value_error > least - 4 * se


@seeded(12)
@given(fits(ONE))
def test_a_longer_interval_never_lowers_the_constant_or_an_extreme(case):
    fit, data = case
    results = [
        fit.compare_groups("g", {"v": tuple(data["v"].quantile(ends))}, scale="response", rtol=1e-3)
        for ends in ([0.3, 0.6], [0.1, 0.9], [0, 1])
    ]
    for small, large in itertools.pairwise(results):
        assert_no_lower(small, large)
    assert_constant_covers(results[-1], differences(fit, dense(data, hull=False))[1])


def assert_no_lower(small, large):
    errors = small.critical_value_error + large.critical_value_error
    assert large.critical_value >= small.critical_value - errors
    assert large.statistic >= small.statistic * (1 - 1e-6)


@seeded(4)
@given(fits(SEVERAL))
def test_the_box_needs_more_than_the_hull_and_the_hull_more_than_its_points(case):
    fit, data = case
    points = dense(data, hull=True)
    assume(np.isfinite(differences(fit, dense(data, hull=False))[1]).all())
    results = [
        fit.compare_groups("g", region, scale="response", rtol=5e-3, progress=False)
        for region in (points[::10], sc.Hull(), None)
    ]
    for small, large in itertools.pairwise(results):
        assert_no_lower(small, large)


@seeded(8)
@given(fits(ONE[1:3] + SEVERAL[1:4]))
def test_a_log_in_the_formula_is_a_logged_column(case):
    fit, data = case
    logged = fit.model.data.frame.assign(**np.log(data))
    formula = fit.model.formula.replace("np.log", "")
    family = getattr(fit.model, "family", None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        twin = sc.glm(formula, logged, family) if family else sc.ols(formula, logged)
        twin = sc.attach(twin, small_sample=False)
    options = {"scale": "response", "rtol": 3e-3, "progress": False}
    one, other = fit.compare_groups("g", **options), twin.compare_groups("g", **options)
    assert_no_lower(one, other)
    assert_no_lower(other, one)
    one, other = (own.equivalence_test("g", margin=0.3, scale="response") for own in (fit, twin))
    assert (one.lower, one.upper) == pytest.approx((other.lower, other.upper), rel=1e-5)


def doses(top, trials=200):
    x = np.tile([0, 0.5, 1, 1.5, 2, 2.5, 3, 4, top], 2)
    data = pd.DataFrame({"x": x, "g": np.repeat(["a", "b"], 9)})
    share = special.expit(np.where(data["g"] == "a", 2 * (x - 1.5), 3 * (x - 1.2)))
    data["dead"] = np.round(trials * share)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return sc.logit(f"dead + I({trials} - dead) ~ g * x", data, small_sample=False)


@pytest.mark.parametrize("top", [3000, 10_000, 1e5])
def test_one_far_dose_hides_nothing(top):
    """The values are from a grid of 10,001 doses between 0 and 8."""
    fit = doses(top)
    result = fit.equivalence_test("g", margin=0.2, scale="response")
    assert result.upper == pytest.approx(0.2598, abs=1e-4)
    assert not result.equivalent
    comparison = fit.compare_groups("g", scale="response")
    assert 2.5262 < comparison.critical_value + comparison.critical_value_error < 2.7
    assert any(low < 1 and high > 5 for low, high in comparison["b - a"].significant_region())


def test_a_far_dose_is_not_taken_for_separation():
    assert doses(1e7).params["x"] == pytest.approx(2, abs=0.05)


def skewed(seed, size):
    rng = np.random.default_rng(seed)
    v, w = np.exp(rng.normal(0, 3, (2, size)))
    return pd.DataFrame(
        {"v": v, "w": w, "g": np.resize(["a", "b"], size), "y": rng.normal(size=size)}
    )


def test_a_hull_over_decades_reaches_its_dense_subset():
    band = sc.ols("y ~ np.log(v) + np.log(w)", skewed(0, 200)).sim_band(sc.Hull())
    # By quadrature over 60,000 directions, with 400 rows along each edge of the hull.
    assert band.critical_value == pytest.approx(2.794435, abs=band.critical_value_error)
    data = skewed(1, 1000)
    a, b = np.log(data["v"]) / 3, np.log(data["w"]) / 3
    bump = 3 - 0.1 * (a + 1.5) ** 2 - 0.1 * (b + 1.5) ** 2
    data["y"] = 0.1 * data["y"] + (data["g"] == "b") * bump
    result = sc.ols(f"y ~ g * ({SEVERAL[2]})", data).equivalence_test("g", sc.Hull(), margin=3)
    assert 3.0558 < result.upper < 3.057
    assert not result.equivalent


def test_every_piece_of_200_daily_cycles_is_found():
    t = np.arange(200 * 24.0)
    y = 10 + np.sin(2 * np.pi * t / 24) + np.random.default_rng(0).normal(size=len(t))
    cycle = "np.sin(2 * np.pi * t / 24) + np.cos(2 * np.pi * t / 24)"
    band = sc.ols(f"y ~ t + {cycle}", pd.DataFrame({"t": t, "y": y})).sim_band(method="scheffe")
    grid = band.predict({"t": np.linspace(0, t[-1], 300_000)})
    outside = ((grid["lower"] > 10.837) | (grid["upper"] < 10.837)).to_numpy().astype(int)
    assert len(band.significant_region(10.837)) == (np.diff(outside, prepend=0) == 1).sum() == 388
    assert 0 <= band.max_distance - grid["upper"].max() < 1e-6


def test_the_tube_of_a_surface_does_not_depend_on_where_the_log_is_taken():
    data = skewed(0, 200)
    logged = data.assign(v=np.log(data["v"]), w=np.log(data["w"]))
    one = sc.ols("y ~ np.log(v) * np.log(w)", data).sim_band(method="tube")
    other = sc.ols("y ~ v * w", logged).sim_band(method="tube")
    assert one.critical_value == pytest.approx(other.critical_value, abs=one.critical_value_error)
