"""Newton's method with step halving, whitening and matrix roots, which all the refits share.

statsmodels' own loops do not serve for refits. They warn as they go, and a warning can be muted
only for the whole process, which is not safe among threads. They need a statsmodels model, which a
stored result no longer has. And none of them solves Firth's equations.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from simconf.engine.arrays import Array

#: Below this ratio of its eigenvalues, X'X has lost too many digits, and X itself is decomposed.
_WELL_CONDITIONED = 1e-6
#: A singular value or an eigenvalue below this share of the largest is rounding.
SINGULAR = 1e-12
#: A step that has been halved this often is a billionth of itself, and changes nothing.
_MOST_HALVINGS = 30


def iterate(
    step_from: Callable[[Array], Array | None],
    params: Array,
    most_steps: int,
    loss: Callable[[Array], float] | None = None,
    negligible: Callable[[float], float] = lambda loss: 1e-10 * (1 + abs(loss)),
    until_flat: bool = False,
) -> tuple[Array, bool]:
    """Newton's method or Fisher scoring, with step halving: where it ends, and if it converged.

    `step_from` gives the full step, or None at the solution. A step is halved until it raises the
    `loss` by no more than is `negligible`. With `until_flat`, so small a change ends the fit.
    """
    before = loss(params) if loss else np.nan
    for _ in range(most_steps):
        if (step := step_from(params)) is None:
            return params, True
        after = before
        for _ in range(_MOST_HALVINGS):
            trial = params + step
            if loss is None:
                break
            after = loss(trial)
            if -np.inf < after <= before + negligible(before) or not np.isfinite(before):
                break
            step = step / 2
        if until_flat and np.isfinite(after) and abs(before - after) <= negligible(after):
            return trial, True
        params, before = trial, after
    return params, False


def divisors(sizes: Array) -> Array:
    """Sizes to scale by. A column of zeros, as for an empty cell, is left as it is."""
    return np.where(sizes > 0, sizes, 1.0)


def rows_by_group(groups: Array) -> list[Array]:
    """The positions of each group's rows, in the order of the groups' numbers."""
    order = np.argsort(groups, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)


def whitening(rows: Array, sizes: Array | None = None) -> Array:
    """The matrix B that makes the columns of ``rows @ B`` orthonormal, and drops redundant ones.

    Rounding is judged against the columns' lengths, or their `sizes` before a subtraction.
    """
    gram = rows.T @ rows
    scale = divisors(np.sqrt(np.diag(gram)) if sizes is None else sizes)
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    if values[0] < _WELL_CONDITIONED * values[-1]:  # the product has lost half the digits
        _, singular, right = np.linalg.svd(
            np.linalg.qr(rows / scale, mode="r"), full_matrices=False
        )
        kept = singular > SINGULAR * singular[0]
        values, vectors = singular[kept] ** 2, right[kept].T
    return vectors / np.sqrt(values) / scale[:, None]


def triangular_factor(rows: Array) -> Array:
    """R with R'R = X'X: by Cholesky's method, which copies no rows, unless that loses digits."""
    gram = rows.T @ rows
    scale = divisors(np.sqrt(np.diag(gram)))
    values = np.linalg.eigvalsh(gram / np.outer(scale, scale))
    if values[0] > _WELL_CONDITIONED * values[-1]:
        return np.linalg.cholesky(gram).T
    return np.asarray(np.linalg.qr(rows, mode="r"))


def matrix_root(matrix: Array) -> Array:
    """A root of a symmetric matrix's positive part, without null columns."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > SINGULAR * abs(values).max(initial=0)
    return vectors[:, kept] * np.sqrt(values[kept])
