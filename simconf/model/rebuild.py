"""Check that a design gives back the fit's own model matrix, and say why if it does not."""

from __future__ import annotations

import numpy as np

from ..engine.pieces import Array
from ..errors import SimconfError
from .design import Design, Factor, Term, matrix
from .variables import Points, count, take

_MOST_CHECKED_CELLS = 2_000_000
#: Wide enough for columns that were computed in single precision.
_TOLERANCE = 2e-6


def check_rebuild(design: Design, exog: Array) -> None:
    """Refuse a design whose fitted rows, alone or in a batch, are not the rows that were fitted."""
    if len(design.column_names) != exog.shape[1]:
        raise SimconfError(
            "The fit's columns are not those of its formula. Refit without drop_cols, or use "
            "simconf.from_estimates."
        )
    which: Array | slice = slice(None)
    if exog.size > _MOST_CHECKED_CELLS:
        ends = [f(v.values) for v in design.variables.values() for f in (np.argmin, np.argmax)]
        spread = np.arange(0, len(exog), exog.size // _MOST_CHECKED_CELLS * 8)
        which = np.union1d(spread, np.array(ends, dtype=np.intp))
    points, expected = take(design.fitted, which), np.asarray(exog[which], dtype=float)
    for factor in dict.fromkeys(f for term in design.terms for f in term.factors):
        if factor.expression is not None:
            _check_alone(factor, points)
    tolerance = _TOLERANCE * np.maximum(np.ptp(expected, axis=0), 0.25 * abs(expected).max(axis=0))
    rebuilt = matrix(design.terms, points)
    wrong = ~(abs(rebuilt - expected) <= tolerance).all(axis=0)
    for term in design.terms:
        own = slice(term.start, term.start + term.width)
        if wrong[own].any():
            raise _mismatch(term, rebuilt[:, own], expected[:, own])


def _check_alone(factor: Factor, points: Points) -> None:
    together = factor.values(points)
    first = points[factor.variables[0].name]
    for i in {int(first.argmin()), int(first.argmax()), count(points) // 2}:
        alone = factor.values(take(points, slice(i, i + 1)))[0]
        if not (abs(alone - together[i]) <= 1e-9 * abs(together).max()).all():
            raise SimconfError(
                f"{factor.name} depends on which other rows it is computed with, so it would change "
                "at new points. Use center(x) or standardize(x), which remember the fitted data, "
                "or compute the column before fitting."
            )


def _mismatch(term: Term, rebuilt: Array, expected: Array) -> SimconfError:
    wrapped = (rebuilt - expected) / 2.0**8
    large = abs(wrapped) >= 1
    if (expected == expected.round()).all() and large.any():
        whole = abs(wrapped - wrapped.round()) <= 1e-12 * abs(rebuilt)
        if whole.all():
            return SimconfError(
                f"{term.name} overflowed its integer type when the model was fitted, so the fit "
                "itself is wrong. Convert the column with .astype(float), and refit."
            )
    return SimconfError(
        f"The data no longer give the fitted values of {term.name}. If the DataFrame was edited, "
        "sorted or filtered in place after the fit, refit, or attach before editing."
    )
