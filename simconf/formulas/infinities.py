"""Refuse a model matrix, a response or an offset that is not finite, and say where it is not."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from simconf.errors import SimconfError, listed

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
