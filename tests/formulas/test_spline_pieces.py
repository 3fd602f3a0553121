"""A spline is evaluated as a cubic between each pair of knots, where that gives patsy's values."""

import numpy as np
import pandas as pd
import patsy
import pytest

import simconf as sc


@pytest.mark.parametrize(
    ("term", "in_pieces"),
    [
        ("bs(x, df=6)", True),
        ("bs(x, knots=(1, 2), degree=1)", True),
        ("cr(x, df=4, constraints='center')", True),
        ("cc(x, df=4, constraints='center')", True),
        ("bs(x, df=4, degree=0)", False),
        ("bs(x, df=7, degree=5)", False),
        ("bs(x, knots=(1, 1), degree=1)", False),
        ("bs(np.log(x), df=4)", False),
    ],
)
def test_a_spline_keeps_its_values(term, in_pieces):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.lognormal(size=80), "y": rng.normal(size=80)})
    (factor,) = sc.ols(f"y ~ {term}", data)._model.design.terms[-1].factors
    assert (factor._cubics is not None) == in_pieces
    info = patsy.dmatrix(f"0 + {term}", data).design_info
    inside = np.concatenate([data["x"], [1, 2], rng.uniform(*data["x"].agg(["min", "max"]), 200)])
    for x in [inside, *[np.append(inside, [-1, 99])] * term.startswith("c")]:
        expected = patsy.dmatrix(info, {"x": x})
        np.testing.assert_allclose(factor.values({"x": x}), expected, rtol=0, atol=1e-13)
