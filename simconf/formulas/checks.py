"""Checks that a fit's model matrix is finite, and that our copy of its formula reproduces it.

A band evaluates the formula at new points, where nothing would reveal a wrong copy. So the copy is
first evaluated at the fitted rows and compared with the fit's own matrix. That catches data edited
after the fit, integer overflow, and terms such as ``I(x - x.mean())`` that depend on other rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from simconf.engine.arrays import Array
from simconf.errors import SimconfError, listed
from simconf.formulas.design import Design, Term, factors_in, matrix
from simconf.formulas.factor import Factor
from simconf.formulas.variables import Points, take

_MOST_CHECKED_CELLS = 2_000_000  # a larger matrix is checked on a sample of rows, for speed
_TOLERANCE = 2e-6  # relative to a column's size; it allows for storage in single precision
_HALF = ("int8", "uint8", "float16")  # NumPy's functions of these are in half precision
_SINGLE = ("int16", "uint16", "float32")  # and of these, in single precision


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
    for factor in factors_in(design.terms):
        if factor.expression is not None:
            _check_alone(factor, points)
    size = np.maximum(np.ptp(expected, axis=0), 0.25 * abs(expected).max(axis=0))
    rebuilt = matrix(design.terms, points)
    misfit = abs(rebuilt - expected).max(axis=0)
    for term in design.terms:
        columns = slice(term.start, term.start + term.width)
        close = (misfit[columns] <= _TOLERANCE * size[columns]).all()
        if not (close or (misfit[columns] <= _tolerance(term, frame) * size[columns]).all()):
            raise _mismatch(term, rebuilt[:, columns], expected[:, columns])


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
    """Refuse a factor that changes on subsets of the rows. Extreme subsets show that best."""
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
    # Integer overflow changes a value by a multiple of 2**8.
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


_CURE = (
    "Drop those rows, as in data[data['x'] > 0], or use a term that is finite in them, such as "
    "np.log(x + 1)."
)


def not_finite(what: str) -> SimconfError:
    """The error for a formula whose offending rows are not known."""
    return SimconfError(
        f"{what} is not finite in some rows, as the log of zero or a division by zero is. {_CURE}"
    )


def check_finite(values: Any, names: Sequence[Any], labels: Any, cure: str = _CURE) -> None:
    """Refuse the first of the named columns that is infinite or missing in some row."""
    values = np.asarray(values, dtype=float)
    finite = np.isfinite(values)
    if finite.all():
        return
    values, bad = values.reshape(len(values), -1), ~finite.reshape(len(values), -1)
    # An infinite column spreads NaN to its interactions, so it is the one to name.
    infinite = np.isinf(values).any(axis=0)
    column = int(np.argmax(infinite if infinite.any() else bad.any(axis=0)))
    rows = np.flatnonzero(bad[:, column])
    first = values[rows[0], column]
    where = rows.tolist() if labels is None else list(labels[rows])
    cause = "" if np.isnan(first) else ", as after the log of zero or a division by zero"
    raise SimconfError(
        f"{names[min(column, len(names) - 1)]} is not finite: it is {first}{cause}, in "
        f"{len(rows):,} of the {len(values):,} rows (index {listed(where)}). {cure}"
    )


def check_finite_model(model: Any, offsets: Sequence[str]) -> None:
    """Check a statsmodels model, fitted or not, and the named offsets of it."""
    labels = model.data.row_labels
    if labels is not None and len(labels) != len(model.exog):
        labels = None
    check_finite(model.exog, model.exog_names, labels)
    name = model.endog_names
    cure = (
        "Drop those rows, as missing='drop' does for missing values, or use a response that is "
        "finite in them, such as np.log(y + 1)."
    )
    response = f"The response {name if isinstance(name, str) else name[0]}"
    check_finite(model.endog, [response], labels, cure)
    for part in offsets:
        values: Any = getattr(model, part, None)
        if np.ndim(values):
            what = "The log of the exposure" if part == "exposure" else "The offset"
            check_finite(values, [what], labels, "Drop those rows.")
