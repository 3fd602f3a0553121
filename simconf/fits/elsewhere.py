"""A model from estimates that were made elsewhere."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from simconf.engine.arrays import Array
from simconf.errors import SimconfError, is_number, listed
from simconf.fits.checks.cautions import UNCORRECTED
from simconf.fits.estimates import from_covariance
from simconf.fits.links import Link
from simconf.fits.model import Model, check_size
from simconf.formulas.design import Design
from simconf.formulas.evaluate import hidden_infinity, right_hand_side
from simconf.formulas.rebuild import check_rebuild
from simconf.formulas.translate import formula_design
from simconf.formulas.variables import as_frame, floats


def external_model(
    params: Any, cov: Any, formula: Any, data: Any, df: Any, link: Any, caller: Mapping[str, Any]
) -> Model:
    if not (is_number(df) and df > 0):
        raise SimconfError(f"df must be positive, or numpy.inf for normal estimates, not {df!r}.")
    frame = as_frame(data, "data")
    rows = right_hand_side(formula, frame, caller)
    if not rows.shape[1]:
        raise SimconfError(f"The formula {formula!r} has no terms. Give the model's own formula.")
    if rows.empty:
        raise hidden_infinity(formula, frame, caller) or SimconfError(
            "data has no complete row. Give rows that show the levels and ranges."
        )
    check_size(rows.shape[1])
    fitted = np.isin(np.arange(len(frame)), rows.index)
    design = formula_design(rows.design_info, frame, fitted, caller)
    check_rebuild(design, rows.to_numpy(), frame)
    estimates = from_covariance(*_aligned(params, cov, design), float(df))
    response = formula.partition("~")[0].strip() if "~" in formula else ""
    own_link = Link.of(link)
    kind = "given estimates" + ("" if own_link.is_identity else f" ({own_link.label} link)")
    notes = (UNCORRECTED,) * bool(np.isinf(df))
    response = response or "response"
    return Model(design, estimates, own_link, formula, response, kind, "asymptotic", (), notes)


def _aligned(params: Any, cov: Any, design: Design) -> tuple[Array, Array]:
    """The coefficients and their covariance as arrays, in the order of the design's columns."""
    names = design.column_names
    params = pd.Series(params) if isinstance(params, Mapping) else params
    try:
        values, matrix = floats(params), floats(cov)
    except (TypeError, ValueError) as error:
        raise SimconfError(f"params and cov must hold numbers only: {error}.") from error
    if values.shape != (len(names),) or matrix.shape != (len(names), len(names)):
        raise SimconfError(
            f"The formula has {len(names)} coefficients ({listed(names)}), but params has shape "
            f"{values.shape} and cov {matrix.shape}. Leave out extra parameters, and check that "
            "data holds every level."
        )
    tables: list[Any] = [params, cov, cov.T if isinstance(cov, pd.DataFrame) else None]
    labels = [_order(table.index, names) if _labelled(table) else None for table in tables]
    # What has no names is taken to be in the order of what has.
    shared = next((own for own in labels if own is not None), np.arange(len(names)))
    order, rows, columns = labels
    order = shared if order is None else order
    rows = (shared if columns is None else columns) if rows is None else rows
    columns = rows if columns is None else columns
    values, matrix = values[order], matrix[np.ix_(rows, columns)]
    if not (
        np.isfinite(values).all() and np.isfinite(matrix).all() and (np.diag(matrix) > 0).all()
    ):
        raise SimconfError(
            "params and cov must be finite, with positive variances. Drop from the formula any "
            "term that was not estimated."
        )
    if (abs(matrix - matrix.T) > 1e-6 * np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))).any():
        raise SimconfError("cov is not symmetric. Pass the whole covariance matrix.")
    return values, (matrix + matrix.T) / 2


def _labelled(table: Any) -> bool:
    return isinstance(table, pd.Series | pd.DataFrame) and table.index.inferred_type == "string"


def _plain_name(name: str) -> frozenset[str]:
    """A coefficient's name without what differs between patsy and R."""
    name = re.sub(r"\b(?:C|factor|as\.factor)\(([^(),]+)\)|\[(?:T\.)?([^\]]*)\]", r"\1\2", name)
    name = name.replace("np.", "").replace("**", "^").replace(" ", "").lower()
    return frozenset(name.replace("(intercept)", "intercept").split(":"))


def _order(labels: Sequence[str], names: Sequence[str]) -> Array:
    for key in (str, _plain_name):
        place = {key(label): i for i, label in enumerate(labels)}
        if set(place) == set(map(key, names)) and len(place) == len(names):
            return np.array([place[key(name)] for name in names])
    raise SimconfError(
        f"The coefficients are named {listed(labels)}, but the formula's are {listed(names)}. "
        "Rename them, or pass plain arrays in the formula's order."
    )
