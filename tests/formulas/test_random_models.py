"""Random formulas, codings, types, gaps and regions, against statsmodels and a slow oracle."""

import numpy as np
import pandas as pd
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from model_support import (
    HAS_FORMULAIC,
    RTOL,
    assert_constant,
    assert_predicts,
    make_data,
    quietly,
    rows_of,
    using,
)
from oracles import grid
from statsmodels.formula import api as smf
from statsmodels.genmod import families

import simconf as sc

CURVES = [
    "x",
    "center(x)",
    "np.log(x)",
    "x + I(x**2)",
    "x + np.sqrt(x)",
    "x + I(x > 41.5)",
    "x + np.maximum(x - 50, 0)",
    "bs(x, df=4)",
    "cr(x, df=3, constraints='center')",
]
CODINGS = {
    "patsy": ["g", "C(g)", "C(g, Sum)", "C(g, Helmert)"],
    "formulaic": ["g", "C(g)", "C(g, contr.sum)", "C(g, contr.helmert)"],
}
FACTOR_TYPES = {
    "text": lambda g: g,
    "ordered": lambda g: pd.Categorical(g, ["c", "a", "b"], ordered=True),
    "integer": lambda g: g.map({"a": 7, "b": 3, "c": 5}).astype(int),
    "flag": lambda g: g == "a",
}


@st.composite
def fits(draw):
    """A statsmodels fit, and the rows that it fitted."""
    engine = draw(st.sampled_from(list(CODINGS)[: 1 + HAS_FORMULAIC]))
    data = make_data(100, draw(st.integers(0, 1000)))
    data["x"] = (
        (10 * data["x"]).round().astype(draw(st.sampled_from(["float64", "int64", "int32"])))
    )
    kind = draw(st.sampled_from(list(FACTOR_TYPES)))
    data["g"] = FACTOR_TYPES[kind](data["g"])
    factor = draw(st.sampled_from(CODINGS[engine][kind == "integer" :]))
    curve = draw(st.sampled_from(CURVES))
    layouts = [
        curve,
        f"{curve} + {factor}",
        f"{curve} + z",
        f"{curve} + x:{factor}",
        f"x * z + {factor}",
    ]
    terms = draw(st.sampled_from(layouts[:3] + layouts[3 + (not curve.startswith("x")) :]))
    response = draw(st.sampled_from(["y", "y", "visits"]))
    used = [response, *(name for name in "zg" if name in terms.replace("np.log", ""))]
    for name in draw(st.sets(st.sampled_from([response, "z"]))):
        data[name] = data[name].mask(data.index.isin(draw(st.sets(st.integers(0, 99), max_size=8))))
    if engine == "patsy" and draw(st.booleans()):
        data.index //= 3
    options = draw(st.sampled_from([{}, {"cov_type": "HC1"}]))
    with using(engine), quietly():
        if response == "y":
            model = smf.ols(f"y ~ {terms}", data)
        else:
            model = smf.glm(f"visits ~ {terms}", data, family=families.Poisson())
        return model.fit(**options), data.dropna(subset=used)[["x", *used[1:]]]


@st.composite
def regions(draw, rows):
    """A region, and the extent that it gives each variable."""
    region, extents = {}, {}
    for name in rows:
        kind = draw(st.sampled_from(["observed", "some", "one"]))
        if name == "g":
            levels = sorted(rows[name].unique().tolist())
            extents[name] = levels[: {"observed": 3, "some": 2, "one": 1}[kind]]
        else:
            low, high = float(rows[name].min()), float(rows[name].max())
            start, end = draw(st.integers(0, 4)), draw(st.integers(5, 10))
            ends = np.linspace(low, high, 11)[[start, start if kind == "one" else end]]
            extents[name] = (low, high) if kind == "observed" else tuple(ends.tolist())
        if kind != "observed":
            region[name] = extents[name]
    return region, extents


def dense_grid(extents):
    values = {
        name: np.unique(np.linspace(*extent, 21 if name == "z" else 61)) if name != "g" else extent
        for name, extent in extents.items()
    }
    jump = np.clip([41.5, 41.5 + 1e-9, 50], *extents["x"])
    return grid(**{**values, "x": np.union1d(values["x"], jump)})


@settings(
    max_examples=60,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
@given(st.data())
def test_a_band_agrees_with_statsmodels_and_the_oracle(source):
    results, rows = source.draw(fits())
    region, extents = source.draw(regions(rows))
    alpha = source.draw(st.sampled_from([0.05, 0.01, 0.2]))
    fit = sc.attach(results, small_sample=False)
    band = fit.sim_band(region, scale="link", alpha=alpha, rtol=RTOL)
    for name, extent in extents.items():
        assert set(np.ravel(band.region[name]).tolist()) == set(extent)

    points = dense_grid(extents)
    if "g" in points:
        points["g"] = points["g"].astype(rows["g"].dtype)
    if hasattr(results, "family"):
        expected = results.get_prediction(rows_of(results, points), transform=False).linpred
        found = band.predict(points)
        np.testing.assert_allclose(found["estimate"], expected.predicted_mean, atol=1e-7)
        np.testing.assert_allclose(found["se"], expected.se_mean, rtol=1e-6)
    else:
        assert_predicts(band, results, points)
    assert_constant(band, results, points, grid_bias=3e-3)
