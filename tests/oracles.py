"""Slow, plain references that share no code with simconf."""

import itertools

import numpy as np
import pandas as pd
import patsy
from scipy import optimize, stats


def design_rows(fit, frame):
    """The model matrix at new points, by patsy."""
    data = fit.model.data
    spec = getattr(data, "model_spec", None) or data.design_info
    return np.asarray(patsy.build_design_matrices([spec], frame)[0])


def grid(**columns):
    return pd.DataFrame(list(itertools.product(*columns.values())), columns=list(columns))


def unit(rows):
    length = np.linalg.norm(rows, axis=-1, keepdims=True)
    return rows / np.where(length > 0, length, np.inf)


def grid_support(rows, directions, two_sided):
    """The largest product of any row with each direction."""
    best = []
    for part in np.array_split(directions, len(directions) * len(rows) // 2_000_000 + 1):
        products = part @ rows.T
        best.append((abs(products) if two_sided else products).max(axis=1))
    return np.concatenate(best)


def cone_support(generators, directions, two_sided):
    """The largest cosine over the cone of the generators, by non-negative least squares."""
    generators = unit(generators)

    def one(u):
        if (generators @ u).max() <= 0:
            return (generators @ u).max()
        return np.linalg.norm(generators.T @ optimize.nnls(generators.T, u, maxiter=10_000)[0])

    return np.array([max(one(u), one(-u)) if two_sided else one(u) for u in directions])


def plain_constant(whitened, df, alpha=0.05, two_sided=True, widths=None, draws=100_000):
    """The critical constant over finitely many rows, and its standard error.

    Directions are plain random ones; only the radius is integrated out.
    """
    rows = unit(whitened) if widths is None else whitened / np.asarray(widths)[:, None]
    size = rows.shape[1]
    h = grid_support(rows, unit(np.random.default_rng(1).normal(size=(draws, size))), two_sided)
    law = stats.chi2(size, scale=1 / size) if np.isinf(df) else stats.f(size, df)

    def tails(c):
        return law.sf((c / np.maximum(h, 1e-100)) ** 2 / size)

    c = optimize.brentq(lambda c: tails(c).mean() - alpha, 1e-3 * h.max(), 100 * h.max())
    slope = (tails(c).mean() - tails(1.001 * c).mean()) / (0.001 * c)
    return c, tails(c).std() / np.sqrt(draws) / slope


def whiten(fit, rows):
    values, vectors = np.linalg.eigh(np.asarray(fit.cov_params()))
    return rows @ vectors * np.sqrt(values.clip(0))


def assert_constant(result, whitened, **options):
    """The result's constant is the oracle's, within both their errors."""
    c, se = plain_constant(whitened, result.df, result.alpha, **options)
    assert abs(result.critical_value - c) < 4 * se + result.critical_value_error


def refits(fit, rows, size, seed=0):
    """For an OLS fit, with its estimates as the truth: errors at the rows, and estimated sigmas.

    Both are in units of the true sigma, and come from raw normal responses.
    """
    exog = fit.model.exog
    noise = np.random.default_rng(seed).normal(size=(size, len(exog)))
    errors = noise @ np.linalg.pinv(exog).T
    scale = np.sqrt(((noise - errors @ exog.T) ** 2).sum(axis=1) / fit.df_resid)
    return errors @ rows.T, scale[:, None]
