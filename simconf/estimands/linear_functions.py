"""Finitely many linear functions of the coefficients, from a matrix or from strings."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from simconf.engine.arrays import Array
from simconf.errors import SimconfError, listed, unknown
from simconf.fits.model import Model
from simconf.formulas.design import matrix
from simconf.formulas.evaluate import linear_constraint
from simconf.formulas.variables import distinct_labels, floats
from simconf.storage.schema import stored

MOST_FUNCTIONS = 100_000


@stored("hypotheses")
@dataclass(frozen=True, eq=False)
class Hypotheses:
    """The functions ``rows @ coefficients``, and the values that they are tested against."""

    labels: tuple[str, ...]
    rows: Array
    nulls: Array


def default_coefficients(model: Model) -> tuple[str, ...]:
    """All of them; but if the fit itself dropped columns, only those that it still determines."""
    names, estimates = model.coefficient_names, model.estimates
    estimable = estimates.estimable(np.eye(len(names)), np.arange(len(names)))
    held = (estimates.params == 0) | ~estimates.root.any(axis=1)
    dropped = ~estimable & held[: len(names)]
    if not (dropped.any() and estimable.any()):
        return names
    # An empty cell's coefficient is held at zero too, but it had no column to drop.
    filled = matrix(model.design.terms, model.design.fitted)[:, : len(names)].any(axis=0)
    return tuple(compress(names, estimable)) if (dropped & filled).any() else names


def read_hypotheses(model: Model, contrasts: Any) -> Hypotheses:
    """The functions, each checked to be estimable."""
    names = model.coefficient_names
    if isinstance(contrasts, Mapping | list | tuple) or len(getattr(contrasts, "shape", ())):
        _check_count(len(contrasts))  # before any is parsed or labelled
    if contrasts is None:
        labels = default_coefficients(model)
        rows = np.eye(len(names))[np.isin(names, labels)]
        found = Hypotheses(labels, rows, np.zeros(len(rows)))
    elif isinstance(contrasts, Mapping):
        parts = [_read(names, _one_row(value)) for value in contrasts.values()]
        if any(len(part.rows) != 1 for part in parts):
            raise SimconfError("Each label in contrasts needs exactly one row or one expression.")
        found = _joined(
            parts, tuple(distinct_labels([*map(str, contrasts)], [*map(repr, contrasts)]))
        )
    else:
        found = _told_apart(_read(names, contrasts))
    _check_count(len(found.rows))
    estimable = model.estimates.estimable(found.rows, np.arange(len(names)))
    if not estimable.all():
        raise SimconfError(
            f"Not estimable: {listed(np.array(found.labels)[~estimable].tolist())}. The design is "
            "singular, so the data do not determine them. Ask for functions that the data do "
            "determine, such as differences of levels, or drop the redundant terms."
        )
    if (zero := ~found.rows.any(axis=1)).any():
        raise SimconfError(f"Contrast {int(zero.argmax())} is all zeros. Leave it out.")
    fixed = len(model.estimates.params) - len(names)
    return replace(found, rows=np.pad(found.rows, ((0, 0), (0, fixed))))


def _check_count(count: int) -> None:
    if count > MOST_FUNCTIONS:
        raise SimconfError(
            f"There are {count:,} contrasts, and up to {MOST_FUNCTIONS:,} are taken. Give them in "
            "parts to sim_intervals, with alpha divided by the number of parts. Or call "
            "confidence_ellipsoid() without them: its critical value holds for every contrast."
        )


def _told_apart(found: Hypotheses) -> Hypotheses:
    """The hypotheses, with different labels for different rows."""
    if len(set(found.labels)) == len(found.labels):
        return found
    keys = [(label, (row + 0.0).tobytes()) for label, row in zip(found.labels, found.rows)]
    plain = [label for label, _ in dict.fromkeys(keys)]
    labels = dict(zip(dict.fromkeys(keys), distinct_labels(plain, plain)))
    return replace(found, labels=tuple(labels[key] for key in keys))


def _one_row(value: Any) -> Any:
    return pd.DataFrame([value]) if isinstance(value, Mapping) else value


def _joined(parts: Sequence[Hypotheses], labels: tuple[str, ...] | None = None) -> Hypotheses:
    if not parts:
        raise SimconfError("contrasts is empty. Give at least one, or None for all coefficients.")
    labels = labels or tuple(label for part in parts for label in part.labels)
    return Hypotheses(
        labels, np.vstack([p.rows for p in parts]), np.hstack([p.nulls for p in parts])
    )


def _read(names: Sequence[str], contrasts: Any) -> Hypotheses:
    if any(map(callable, contrasts if isinstance(contrasts, list | tuple) else [contrasts])):
        raise SimconfError(
            "A function of params is taken by sim_intervals, in a dict that labels it, as in "
            "sim_intervals({'ratio': lambda params: params['a'] / params['b']})."
        )
    if isinstance(contrasts, str):
        return _parse(names, contrasts)
    if isinstance(contrasts, list | tuple | pd.Index) and all(
        isinstance(c, str) for c in contrasts
    ):
        return _joined([_parse(names, text) for text in contrasts])
    labels = None
    if isinstance(contrasts, pd.Series):
        contrasts = contrasts.to_frame().T
    if isinstance(contrasts, pd.DataFrame):
        if contrasts.index.inferred_type == "string":
            labels = tuple(contrasts.index)
        if contrasts.columns.inferred_type == "string":
            for name in contrasts.columns.difference(names):
                raise unknown("coefficient", name, names)
            contrasts = contrasts.reindex(columns=names, fill_value=0.0)
    try:
        rows = np.atleast_2d(floats(contrasts))
    except (TypeError, ValueError):
        rows = np.empty((0, 0))
    if (
        rows.ndim != 2
        or rows.shape[1] != len(names)
        or not rows.size
        or not np.isfinite(rows).all()
    ):
        raise SimconfError(
            f"contrasts must be strings, or a finite matrix with {len(names)} columns, one for "
            f"each of {listed(names)}."
        )
    return Hypotheses(
        labels or tuple(_label(names, row) for row in rows), rows, np.zeros(len(rows))
    )


def _parse(names: Sequence[str], text: str) -> Hypotheses:
    if len(set(names)) < len(names):
        raise SimconfError("Some coefficients share a name, so give contrasts as a matrix.")
    try:
        if not text.strip():
            raise ValueError("it is empty")
        rows, nulls = linear_constraint(names, text)
    except ValueError as error:
        raise SimconfError(
            f"The contrast {text!r} cannot be read: {str(error).splitlines()[0]}. Write it in the "
            f"coefficients' names: {listed(names)}."
        ) from error
    if len(rows) == 1 and "=" not in text and not nulls.any():
        return Hypotheses((text.strip(),), rows, nulls)
    return Hypotheses(tuple(_label(names, row) for row in rows), rows, nulls)


def _label(names: Sequence[str], row: Array) -> str:
    terms = []
    for sign, used in (("+", np.flatnonzero(row > 0)), ("-", np.flatnonzero(row < 0))):
        for j, size in zip(used.tolist(), abs(row[used]).tolist()):
            terms.append(f"{sign} {names[j]}" if size == 1 else f"{sign} {size:.4g} {names[j]}")
    return " ".join(terms).removeprefix("+ ")
