"""Error rates of weighted pairs under a noisy covariance, of separate bands, and of equivalence.

Run with ``python tests/validation/pairs.py``.
"""

from studies import print_table  # isort: skip

import itertools

import numpy as np
import pandas as pd
import patsy
from scipy import special

import simconf as sc


def weighted_pairs(size, weight, draws=40_000):
    """Three lines on their overlaps, with HC3 errors; all pairs but the first have the weight."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.resize([*"ABC"], size), "x": rng.lognormal(0, 0.5, size)})
    fit = sc.ols("y ~ x * g", data.assign(y=rng.normal(size=size)), cov_type="HC3")
    result = fit.compare_groups("g", "overlap", pair_weights={"C - A": weight, "C - B": weight})
    exog = patsy.dmatrix("x * g", data)
    solve, noise, missed = np.linalg.pinv(exog), rng.normal(size=(draws, size)), False
    left_out = 1 / (1 - np.diag(exog @ solve))
    squares = ((noise - noise @ (exog @ solve)) * left_out) ** 2
    for label in result:
        x, band = np.linspace(*result[label].region["x"], 40), result[label]
        later, earlier = (
            patsy.dmatrix(exog.design_info, {"x": x, "g": [g] * 40}) for g in label.split(" - ")
        )
        rows = (later - earlier) @ solve
        # The band's own covariance may be a multiple of HC3's.
        own = np.sqrt((fit.resid.to_numpy() * left_out) ** 2 @ rows.T**2)
        reach = band.critical_values[0] * band.predict({"x": x})["se"].to_numpy() / own
        missed |= (abs(noise @ rows.T) > reach * np.sqrt(squares @ rows.T**2)).any(axis=1)
    return f"{size} rows, HC3, overlap, weights 1, {weight} and {weight}", missed


def separate_bands(size, draws=4000):
    """Two logistic curves on the whole line; a grid stands for it."""
    rng, x = np.random.default_rng(0), np.linspace(-2, 2, size)
    exog, truth = np.column_stack([np.ones(size), x]), np.array([[0.0, 1.0], [0.5, 0.7]])
    data = pd.DataFrame(
        {"x": np.tile(x, 2), "g": np.repeat([*"AB"], size), "y": np.resize([0, 1, 1], 2 * size)}
    )
    c = sc.logit("y ~ x * g", data).compare_groups("g", "all", scale="response").critical_value
    places = np.column_stack([np.ones(201), np.sinh(np.linspace(-3.5, 3.5, 201))])
    limits = []
    for params in truth:
        y, b = rng.random((draws, size)) < special.expit(exog @ params), np.zeros((draws, 2))
        for _ in range(12):
            p = special.expit(b @ exog.T)
            cov = np.linalg.pinv(np.einsum("ni,ij,ik->njk", p * (1 - p), exog, exog))
            b += np.einsum("njk,nk->nj", cov, (y - p) @ exog)
        se = np.sqrt(np.einsum("ij,njk,ik->ni", places, cov, places))
        limits.append([special.expit(b @ places.T + s * c * se) for s in (-1, 1)])
    true = np.diff(special.expit(truth @ places.T), axis=0)
    missed = (true < limits[1][0] - limits[0][1] - 1e-12) | (
        true > limits[1][1] - limits[0][0] + 1e-12
    )
    return f"two logistic curves of {size} rows, whole line", missed.any(axis=1)


def equivalent_groups(means, draws=1500):
    """Groups of 30 with sigma 1, whose means are equal or just the margin apart."""
    rng, groups, missed = np.random.default_rng(0), np.repeat(range(len(means)), 30), []
    for _ in range(draws):
        fit = sc.ols("y ~ C(g)", {"g": groups, "y": rng.normal(np.array(means)[groups])})
        found = fit.equivalence_test(margin=1).groups()
        pairs = (pair for own in found for pair in itertools.combinations(own, 2))
        missed.append(any(abs(means[i] - means[j]) >= 1 for i, j in pairs))
    return f"groups() at means {means}, margin 1", np.array(missed)


def row(case):
    name, missed = case[0](*case[1:])
    return (
        name,
        f"{len(missed):,}",
        f"{missed.mean():.1%}",
        f"{missed.std() / len(missed) ** 0.5:.1%}",
    )


CASES = [
    *((weighted_pairs, size, weight) for size in (24, 60) for weight in (1, 1.3, 3)),
    (separate_bands, 40),
    (separate_bands, 400),
    (equivalent_groups, (0, 0, 1, 1)),
]

if __name__ == "__main__":
    print_table(["Case", "Data sets", "Error rate", "Its standard error"], row, CASES)
