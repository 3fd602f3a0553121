"""Formulas as people write them: learned state, undefined places, jumps and codings."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from model_support import (
    FORMULAIC,
    RTOL,
    array_fit,
    assert_constant,
    assert_predicts,
    assert_same_band,
    each_engine,
    make_data,
    needs_formulaic,
    ols,
    refused,
)
from oracles import grid

import simconf as sc

DATA = make_data().assign(
    n=lambda d: d["x"].round().astype(int),
    flag=lambda d: d["d"] == 1,
    grade=lambda d: pd.Categorical(
        d["g"].map({"a": "low", "b": "mid", "c": "high"}), ["low", "mid", "high"], ordered=True
    ),
    **{"body mass": lambda d: d["x"]},
)
LINE = grid(x=np.linspace(1, 9, 7))


def hinge(values, knot):
    return np.maximum(values - knot, 0)


def assert_fitted_rows(results, data):
    """The band passes through the fitted values, whether points come together or in pairs."""
    band = sc.attach(results).sim_band(method="pointwise")
    found, expected = band.predict(data), results.get_prediction()
    np.testing.assert_allclose(found["estimate"], expected.predicted_mean, atol=1e-8)
    np.testing.assert_allclose(found["se"], expected.se_mean, atol=1e-8)
    assert found.notna().all(axis=None)
    pairs = pd.concat([band.predict(data.iloc[i : i + 2]) for i in (0, 2, 4)])
    np.testing.assert_allclose(pairs, found.iloc[:6], atol=1e-9)


@each_engine
@pytest.mark.parametrize(
    "terms",
    [
        "1",
        "0 + x",
        "0 + x:g",
        "g / x",
        "(x + z + g)**2",
        "k + C(k):x",
        "flag * x",
        "np.log(Q('body mass'))",
        "bs(x, df=4):g",
        "bs(center(x), df=4)",
        "I(center(x)**2) + center(x)",
        "x + hinge(x, 4)",
        "x.clip(2, 7)",
        "pd.cut(x, [0, 3, 6, 10])",
        "C(n // 3)",
        "C(n % 2)",
        "I(x * (g == 'a'))",
        "I(x * (grade > 'low'))",
        "I(x * grade.cat.codes)",
        "g.str.upper()",
        "C(k, levels=[10, 15, 20, 25, 30])",
        "np.column_stack([x, z])",
    ],
)
def test_terms_of_every_kind_give_the_fitted_rows(engine, terms):
    assert_fitted_rows(ols(f"y ~ {terms}", DATA, engine), DATA)


@pytest.mark.parametrize(
    ("engine", "terms"),
    [
        ("patsy", "0 + te(cr(x, df=3), cr(z, df=3))"),
        ("patsy", "cc(x, df=3, constraints='center')"),
        *(
            pytest.param("formulaic", terms, marks=needs_formulaic)
            for terms in ("poly(x, 3)", "np.log(`body mass`)", "{x + 1}", "2:x", "scale(x) * g")
        ),
    ],
)
def test_each_librarys_own_terms(engine, terms):
    assert_fitted_rows(ols(f"y ~ {terms}", DATA, engine), DATA)


@pytest.mark.parametrize("engine", ["patsy", FORMULAIC, "array"])
def test_every_kind_of_fit_gives_one_band(engine):
    results = array_fit(DATA) if engine == "array" else ols("y ~ x + z", DATA, engine)
    band, reference = (sc.attach(r).sim_band(rtol=RTOL) for r in (results, ols("y ~ x + z", DATA)))
    assert_same_band(band, reference, DATA)


def test_unnamed_array_columns_are_the_variables():
    results = sm.OLS(DATA["y"].to_numpy(), sm.add_constant(DATA[["x"]].to_numpy())).fit()
    band = sc.attach(results).sim_band()
    assert dict(band.region) == {"x1": (1, 9)}
    assert_same_band(band, sc.ols("y ~ x", DATA).sim_band(), {"x1": LINE["x"]}, LINE)


@each_engine
@pytest.mark.parametrize(
    "terms", ["center(x)", "standardize(x)", "bs(x, df=5)", "cr(x, df=3, constraints='center')"]
)
def test_state_learned_from_dropped_rows_is_reused(engine, terms):
    data = DATA.assign(y=DATA["y"].mask(DATA["x"] > 7))
    results = ols(f"y ~ {terms}", data, engine)
    band = sc.attach(results).sim_band(rtol=RTOL)
    assert band.region["x"] == (1, data.dropna()["x"].max())
    assert_predicts(band, results, grid(x=[1, 2.5, 6]))


@each_engine
@pytest.mark.parametrize(
    "terms",
    [
        "I(x - x.mean())",
        "I(x / x.max())",
        "I(x - np.min(x))",
        "C(x > x.median())",
        "I(x * (z > z.median()))",
        "I(k * (z > z.mean()))",
        "I(x * (w < w.quantile(0.1)))",
        "x.rank()",
        "x.shift(1)",
        "np.cumsum(x)",
        "I(x.groupby(g).transform('mean'))",
        "pd.qcut(x, 3)",
        "pd.cut(x, 3)",
    ],
)
def test_terms_that_depend_on_other_rows_are_refused(engine, terms):
    with refused(r"depends on which other rows.*center\(x\)"):
        sc.attach(ols(f"y ~ {terms}", DATA, engine))


def test_a_term_that_bypasses_the_data_is_refused():
    with refused("reads no column"):
        sc.attach(ols("y ~ DATA['x']", DATA))


@needs_formulaic
def test_a_term_of_unknown_width_is_refused():
    with refused("cannot be matched"):
        sc.attach(ols("y ~ hashed(g, levels=5)", DATA, "formulaic"))


@each_engine
def test_an_array_outside_the_frame_is_a_variable(engine):
    dose = DATA["x"].to_numpy().copy()
    band = sc.attach(ols("y ~ np.log(dose)", DATA, engine)).sim_band()
    dose[:] = 1
    assert_same_band(band, sc.ols("y ~ np.log(x)", DATA).sim_band(), {"dose": LINE["x"]}, LINE)


@each_engine
@pytest.mark.parametrize(
    ("terms", "region", "valid"),
    [
        ("bs(x, df=4)", (0, 5), "x between 1 and 9"),
        ("bs(x, df=4)", (3, np.inf), "x between 1 and 9"),
        ("bs(x, df=4)", 20, "x between 1 and 9"),
        ("np.log(x)", (-1, 5), "x above 0"),
        ("np.log(x)", (0, 5), "x above 0"),
        ("np.log(x + 2)", (-np.inf, np.inf), "x above -2"),
        ("np.sqrt(12 - x)", (1, 15), "x below 12"),
        ("I(1 / x)", (-1, 5), "undefined at x = 0"),
    ],
)
def test_an_undefined_place_is_named_with_the_valid_range(engine, terms, region, valid):
    fit = sc.attach(ols(f"y ~ {terms}", DATA, engine))
    with refused(valid):
        fit.sim_band({"x": region})


@pytest.mark.parametrize(
    ("terms", "low", "high"),
    [
        ("x * I(x > 3)", 1, 9),
        ("x + I(x > 3)", 3, 5),
        ("x + C(x >= 3)", 1, 3),
        ("x + I(x > 3) + I(x > 3.3)", 1, 9),
        ("x + np.where(x > 3, x, 0)", 1, 9),
    ],
)
def test_the_supremum_is_found_across_a_jump(terms, low, high):
    results = ols(f"y ~ {terms}", DATA)
    x = np.concatenate([np.linspace(low, high, 100), np.add.outer([3, 3.3], [-1e-9, 0, 1e-9]).flat])
    band = sc.attach(results).sim_band({"x": (low, high)}, rtol=RTOL)
    assert_constant(band, results, grid(x=x.clip(low, high)))


@pytest.mark.parametrize("terms", ["n + I(n == 4)", "n * n.isin([2, 4, 8])", "n * I(n % 2 == 0)"])
def test_isolated_values_are_covered(terms):
    data = DATA.assign(n=DATA["n"] * 1.0)
    results = ols(f"y ~ {terms}", data)
    band = sc.attach(results).sim_band({"n": (0.7, 9.9)}, rtol=RTOL)
    assert_constant(band, results, grid(n=[*range(1, 10), *np.linspace(0.7, 9.9, 100)]))


@each_engine
@pytest.mark.parametrize("terms", ["g", "C(g)", "x:g", "I(x * (g == 'a'))"])
def test_an_unseen_level_is_refused_with_the_levels(engine, terms):
    fit = sc.attach(ols(f"y ~ x + {terms}", DATA, engine))
    unseen = {"x": [2.0], "g": ["q"]}
    for call in (
        fit.sim_band(method="scheffe").predict,
        fit.prediction_intervals,
        lambda points: fit.sim_band(pd.DataFrame(points)),
        lambda points: fit.sim_band({"g": "q"}),
    ):
        with refused("Unknown level of 'g': 'q'.*'a', 'b', 'c'"):
            call(unseen)


@pytest.mark.parametrize(
    ("engine", "factor"),
    [
        *(("patsy", f) for f in ("C(k)", "grade", "C(g, Sum)", "C(grade, Poly)", "C(g, Helmert)")),
        ("patsy", "C(g, Treatment('b'))"),
        ("patsy", "C(Q('g'), levels=['c', 'a', 'b'])"),
        *(
            pytest.param("formulaic", factor, marks=needs_formulaic)
            for factor in ("g", "C(k)", "grade", "C(g, contr.sum)", "C(g, contr.poly)")
        ),
    ],
)
def test_every_coding_gives_the_same_band(engine, factor):
    fit = sc.attach(ols(f"y ~ Q('body mass') * {factor}", DATA, engine))
    reference = sc.ols("y ~ x * g", DATA)
    assert_same_band(fit.sim_band(rtol=RTOL), reference.sim_band(rtol=RTOL), DATA)
    found, expected = (
        np.sort(f.compare_groups(rtol=RTOL).to_frame()["statistic"]) for f in (fit, reference)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("engine", ["patsy", FORMULAIC, "array"])
@pytest.mark.parametrize("group", ["d", "flag"])
def test_two_groups_may_be_a_bare_column(engine, group):
    if engine == "array":
        results = array_fit(DATA.astype({group: float}), ["x", group])
    else:
        results = ols(f"y ~ x + {group}", DATA, engine)
    fit, reference = sc.attach(results), sc.ols("y ~ x + C(d)", DATA)
    assert_same_band(fit.sim_band(rtol=RTOL), reference.sim_band(rtol=RTOL), DATA)
    assert fit.compare_groups(group).pvalue == pytest.approx(reference.pvalues["C(d)[T.1]"])


@each_engine
@pytest.mark.parametrize("interval", [(1, 5), [1, 5], (1.5, 4.5)])
def test_numbers_read_as_text_are_pointed_out(engine, interval):
    data = DATA.assign(dose=[f"{n},5" for n in DATA["n"]]).astype({"dose": object})
    with refused("read as text"):
        sc.attach(ols("y ~ dose", data, engine)).sim_band({"dose": interval})
