"""Separate fits joined into one."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from model_support import RTOL, array_fit, assert_same_band, each_engine, make_data, ols, refused
from oracles import grid
from scipy import stats
from statsmodels.genmod import families

import simconf as sc

DATA = make_data(150)
PARTS = dict(list(DATA.groupby("g")))
A, B = PARTS["a"], PARTS["b"]
POINTS = grid(x=np.linspace(2, 8, 5), d=[0, 1], g=["a", "b", "c"])
REGION = {"x": (2, 8)}


def assert_like_joint(combined, joint, rtol=1e-7):
    assert_same_band(*(f.sim_band(REGION, rtol=RTOL) for f in (combined, joint)), POINTS, rtol=rtol)
    one, other = (f.compare_groups("g", REGION, rtol=RTOL) for f in (combined, joint))
    assert_same_band(one["c - a"], other["c - a"], POINTS, rtol=rtol)
    assert one.f_test.pvalue == pytest.approx(other.f_test.pvalue, rel=100 * rtol)


@each_engine
@pytest.mark.parametrize("terms", ["x", "x + I(x**2)", "center(x) + d"])
def test_least_squares_fits_equal_the_joint_fit(engine, terms):
    combined = sc.combine({g: ols(f"y ~ {terms}", rows, engine) for g, rows in PARTS.items()}, "g")
    assert_like_joint(combined, sc.ols(f"y ~ ({terms}) * g", DATA))
    assert combined.sim_band(others="typical").method.startswith("exact")


def test_array_weighted_and_formula_fits_mix():
    fits = {
        "a": array_fit(A, "x"),
        "b": sc.wls("y ~ x", B, "w"),
        "c": sc.ols("y ~ standardize(x)", PARTS["c"]),
    }
    joint = sc.wls("y ~ x * g", DATA, DATA["w"].where(DATA["g"] == "b", 1))
    assert_like_joint(sc.combine(fits, "g"), joint)


@pytest.mark.parametrize(("response", "family"), [("event", "binomial"), ("visits", "poisson")])
def test_glms_equal_the_joint_fit(response, family):
    fits = {g: sc.glm(f"{response} ~ x", rows, family, tol=1e-12) for g, rows in PARTS.items()}
    joint = sc.glm(f"{response} ~ x * g", DATA, family, tol=1e-12)
    assert_like_joint(sc.combine(fits, "g"), joint, rtol=1e-6)


def test_levels_may_be_ordered_and_coded_differently():
    data = DATA.assign(d=np.array(["p", "q", "r"], dtype=object)[DATA["unit"] % 3])
    orders = {"a": "pqr", "b": "rpq", "c": "qrp"}
    fits = {
        g: sc.ols(
            "y ~ C(d, Sum) + I(x * (d == 'p'))",
            rows.assign(d=pd.Categorical(rows["d"], list(orders[g]))),
        )
        for g, rows in data.groupby("g")
    }
    found = sc.combine(fits, "g").sim_band(method="scheffe").predict(data)
    expected = sc.ols("y ~ (d + I(x * (d == 'p'))) * g", data).get_prediction()
    np.testing.assert_allclose(found["estimate"], expected.predicted_mean)
    np.testing.assert_allclose(found["se"], expected.se_mean)


def test_each_spline_keeps_its_own_knots():
    a, b = ols("y ~ bs(x, df=5)", A.query("x < 8")), ols("y ~ bs(x, df=4)", B.query("x > 2"))
    combined = sc.combine({"a": a, "b": b}, equal_var=False)
    band = combined.compare_groups(rtol=RTOL)["b - a"]
    shared = B.query("x > 2")["x"].min(), A.query("x < 8")["x"].max()
    assert band.region["x"] == shared
    points = grid(x=np.linspace(*shared, 9))
    found, first, second = band.predict(points), a.get_prediction(points), b.get_prediction(points)
    np.testing.assert_allclose(found["estimate"], second.predicted_mean - first.predicted_mean)
    np.testing.assert_allclose(found["se"], np.hypot(first.se_mean, second.se_mean))
    assert band.method.startswith("approximate")
    with refused(r"bs\(x, df=4\) is undefined at x = 1.5"):
        combined.compare_groups(region={"x": (1.5, 5)})
    with refused(r"bs\(x, df=4\) is undefined at x = 0.5"):
        combined.sim_band({"x": (0.5, 5), "group": "b"})


def test_splines_without_a_common_range_are_refused():
    fits = {k: ols("y ~ bs(x, df=3)", DATA.query(q)) for k, q in (("a", "x < 4"), ("b", "x > 6"))}
    with refused("undefined"):
        sc.combine(fits).compare_groups()


def test_a_singular_fit_among_them():
    one, other = (
        sc.combine({"a": ols(f"y ~ {i} + cr(x, df=3)", A), "b": ols("y ~ x", B)}) for i in "10"
    )
    assert_same_band(*(f.compare_groups(rtol=RTOL)["b - a"] for f in (one, other)), POINTS)


def test_estimates_from_elsewhere_and_numbered_levels():
    a, b = sc.logit("event ~ x", A), sc.logit("event ~ x", B)
    given = sc.from_estimates(b.params, b.cov_params(), formula="event ~ x", data=B, link="logit")
    one, other = (sc.combine({2020: a, 2010: f}, "year") for f in (b, given))
    assert_same_band(*(f.compare_groups()["2010 - 2020"] for f in (one, other)), POINTS)


def test_fits_of_different_responses_say_so():
    with pytest.warns(sc.SimconfWarning, match="on one scale"):
        combined = sc.combine({"a": ols("positive ~ x", A), "b": ols("np.log(positive) ~ x", B)})
    assert "different responses" in combined.compare_groups().summary().as_text()


def cdf_fit(rows, distribution):
    family = families.Binomial(families.links.CDFLink(distribution))
    return smf.glm("event ~ x", rows, family=family).fit()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda a, b: sc.combine([a, b]), "needs a dict"),
        (lambda a, b: sc.combine({"a": a}), "two or more"),
        (lambda a, b: sc.combine({"a": a, "b": None}), "needs a fitted"),
        (lambda a, b: sc.combine({"a": a, "b": b}, "x"), "already have a variable 'x'"),
        (lambda a, b: sc.combine({"a": a, "b": b}, equal_var="no"), "equal_var"),
        (lambda a, b: sc.combine({"a": a, "b": ols("y ~ x + I(x**2)", A)}), "not independent"),
        (lambda a, b: sc.combine({"a": a, "b": ols("y ~ x", A[::-1])}), "not independent"),
        (lambda a, b: sc.combine({"a": a, "b": ols("y ~ z", B)}), "same variables"),
        (lambda a, b: sc.combine({"a": a, "b": sc.logit("event ~ x", B)}), "different links"),
        (
            lambda a, b: sc.combine({"a": cdf_fit(A, stats.t(3)), "b": cdf_fit(B, stats.norm)}),
            "different links",
        ),
        (lambda a, b: sc.combine({"a": a, "b": sc.combine({1: a, 2: b})}), "combined again"),
    ],
)
def test_mistakes(call, words):
    with refused(words):
        call(ols("y ~ x", A), ols("y ~ x", B))
