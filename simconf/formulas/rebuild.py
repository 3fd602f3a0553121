"""Check that a design gives back the fit's own model matrix, and say why if it does not."""

from __future__ import annotations

import numpy as np
import pandas as pd

from simconf.engine.arrays import Array
from simconf.errors import SimconfError
from simconf.formulas.design import Design, Term, matrix
from simconf.formulas.factor import Factor
from simconf.formulas.variables import Points, take

_MOST_CHECKED_CELLS = 2_000_000
_TOLERANCE = 2e-6
#: NumPy computes in half precision on these types, and in single precision on those.
_HALF, _SINGLE = ("int8", "uint8", "float16"), ("int16", "uint16", "float32")


def check_rebuild(design: Design, exog: Array, frame: pd.DataFrame) -> None:
    """Refuse a design whose fitted rows, alone or in a batch, are not the rows that were fitted."""
    if sum(term.width for term in design.terms) != exog.shape[1]:
        raise SimconfError(
            "The fit's columns cannot be matched with its formula's terms. Compute unusual terms "
            "as columns and refit without drop_cols, or use simconf.from_estimates."
        )
    which: Array | slice = slice(None)
    if exog.size > _MOST_CHECKED_CELLS:
        ends = [f(v.values) for v in design.variables.values() for f in (np.argmin, np.argmax)]
        spread = np.arange(0, len(exog), 16 * exog.size // _MOST_CHECKED_CELLS)
        which = np.concatenate([spread, np.array(ends, dtype=np.intp)])
    points, expected = take(design.fitted, which), np.asarray(exog[which], dtype=float)
    for factor in dict.fromkeys(f for term in design.terms for f in term.factors):
        if factor.expression is not None:
            _check_alone(factor, points)
    size = np.maximum(np.ptp(expected, axis=0), 0.25 * abs(expected).max(axis=0))
    rebuilt = matrix(design.terms, points)
    misfit = abs(rebuilt - expected).max(axis=0)
    for term in design.terms:
        own = slice(term.start, term.start + term.width)
        close = (misfit[own] <= _TOLERANCE * size[own]).all()
        if not (close or (misfit[own] <= _tolerance(term, frame) * size[own]).all()):
            raise _mismatch(term, rebuilt[:, own], expected[:, own])


def _tolerance(term: Term, frame: pd.DataFrame) -> float:
    """The rounding that the fit's own columns may have, from the types of the data."""
    types = {str(frame[n].dtype).lower().partition("[")[0] for n in term.variables if n in frame}
    if types.intersection(_HALF) and any(factor.expression for factor in term.factors):
        return 5e-3
    return 1e-4 if types.intersection(_SINGLE) else _TOLERANCE


def depends_on_other_rows(name: str) -> SimconfError:
    return SimconfError(
        f"{name} depends on which other rows it is computed with, so it would change at new "
        "points. Use center(x) or standardize(x), which remember the fitted data, or compute the "
        "column before fitting."
    )


def _check_alone(factor: Factor, points: Points) -> None:
    """A mean, a quantile or a rank moves most when only a variable's extremes are left."""
    together = factor.values(points)
    tolerance = 1e-9 * abs(together).max()
    for variable in factor.variables:
        order = np.argsort(points[variable.name], kind="stable")
        half = len(order) // 2
        for part in (order[:1], order[-1:], order[:half][-500:], order[half:][:500]):
            if not len(part):
                continue
            if not (abs(factor.values(take(points, part)) - together[part]) <= tolerance).all():
                raise depends_on_other_rows(factor.name)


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
