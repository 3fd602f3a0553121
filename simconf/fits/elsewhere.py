"""The work behind `from_estimates` and `from_draws`: a `Model` of a fit made by other software.

The formula and data give the rows a(x), and the coefficients are matched to its columns by name.
Draws give their mean and covariance as estimates, and are kept, whitened, to find the constant.
"""

from __future__ import annotations

from collections.abc import Mapping, Sized
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from simconf.engine.arrays import Array
from simconf.engine.threads import one_thread
from simconf.errors import SimconfError, is_number, listed
from simconf.fits.checks import UNCORRECTED, design_of
from simconf.fits.coefficient_names import expected, is_intercept, order_of
from simconf.fits.estimates import Estimates, from_covariance
from simconf.fits.links import Link
from simconf.fits.mean_function import variables_of, with_mean
from simconf.fits.model import Model, check_size, left_side
from simconf.formulas.design import Design
from simconf.formulas.variables import as_frame, floats

_NO_INTERCEPT = (
    "The coefficients have no intercept, as those of a Cox or an ordinal model, so only slopes and "
    "differences are determined."
)
_DRAWN = (
    "On the link scale, estimates and standard errors are the means and standard deviations of "
    "the draws; on any other, they are the value at the mean coefficients and its delta method "
    "error. The level is the share of the draws that the limits hold: for a posterior, a "
    "probability given the model and the prior."
)


@one_thread
def external_model(
    params: Any,
    cov: Any,
    formula: Any,
    data: Any,
    df: Any,
    link: Any,
    mean: Any,
    caller: Mapping[str, Any],
) -> Model:
    if not (is_number(df) and df > 0):
        raise SimconfError(f"df must be positive, or numpy.inf for normal estimates, not {df!r}.")
    params = pd.Series(params) if isinstance(params, Mapping) else params
    frame = as_frame(data, "data")
    notes = (UNCORRECTED,) * bool(np.isinf(df))
    if mean is not None:
        names = _names_of(params, cov)
        estimates = from_covariance(*_in_given_order(params, cov, names), float(df))
        design, estimates = with_mean(
            mean, variables_of(formula, frame), estimates, names, Link.of(link)
        )
        return _model(design, estimates, link, formula, "given estimates and mean function", notes)
    whole = design_of(formula, frame, caller)
    design = without_intercept(whole) if _lacks_intercept(whole, params, cov) else whole
    estimates = from_covariance(*_aligned(params, cov, design, frame), float(df))
    notes += _order_note(design, params, cov, cov.T if isinstance(cov, pd.DataFrame) else None)
    model = _model(design, estimates, link, formula, "given estimates", notes)
    return model if design is whole else _relative(model)


@one_thread
def drawn_model(draws: Any, formula: Any, data: Any, link: Any, caller: Mapping[str, Any]) -> Model:
    frame = as_frame(data, "data")
    whole, (values, labels) = design_of(formula, frame, caller), _read_draws(draws)
    mean = pd.Series(values.mean(axis=0), labels)
    design = without_intercept(whole) if _lacks_intercept(whole, mean, None) else whole
    names = design.column_names
    if values.shape[1] != len(names):
        raise SimconfError(
            f"The formula has {len(names)} coefficients, but draws has shape {values.shape}. Give "
            "a row for each draw, leave out extra parameters such as sigma, and check that data "
            f"holds every level. {expected(design)}"
        )
    values = values[:, order_of(mean.index, design, frame)] if _labelled(mean) else values
    if len(values) <= len(names):
        raise SimconfError(
            f"{len(values)} draws are too few for {len(names)} coefficients. Give some thousands."
        )
    if not (varies := np.ptp(values, axis=0) > 0).all():
        raise SimconfError(
            f"The draws of {names[int(varies.argmin())]} are all the same. Drop from the formula "
            "any term that was not estimated."
        )
    params = values.mean(axis=0)
    errors, sd = values - params, values.std(axis=0, ddof=1)
    estimates = from_covariance(params, errors.T @ errors / (len(errors) - 1), np.inf)
    whitened = np.linalg.lstsq(estimates.root / sd[:, None], (errors / sd).T, rcond=None)[0].T
    kind, notes = f"{len(values):,} given draws", (_DRAWN, *_order_note(design, mean))
    model = _model(design, replace(estimates, draws=whitened), link, formula, kind, notes)
    model = replace(model, accuracy="approximate")
    return model if design is whole else _relative(model)


def _read_draws(draws: Any) -> tuple[Array, Any]:
    """The draws as an array, and the labels of its columns if it has any."""
    draws = as_frame(draws, "draws") if isinstance(draws, Mapping) else draws
    try:
        values = floats(draws)
    except (TypeError, ValueError) as error:
        raise SimconfError(f"draws must hold numbers only: {error}.") from error
    if values.ndim != 2 or not values.size:
        raise SimconfError(
            f"draws must have a row for each draw and a column for each coefficient, not shape "
            f"{values.shape}. Put several chains one after another."
        )
    if bad := int((~np.isfinite(values)).any(axis=1).sum()):
        raise SimconfError(
            f"{bad:,} of the {len(values):,} draws are missing or infinite, as after failed fits. "
            "Drop them if they are few; the limits then ignore them."
        )
    return values, list(draws.columns) if hasattr(draws, "columns") else None


def _model(
    design: Design, estimates: Estimates, link: Any, formula: str, kind: str, notes: tuple[str, ...]
) -> Model:
    response = (formula.partition("~")[0].strip() if "~" in formula else "") or "response"
    checked_link = Link.of(link)
    kind += "" if checked_link.is_identity else f" ({checked_link.label} link)"
    model = Model(design, estimates, checked_link, formula, response, kind, "asymptotic", (), notes)
    return replace(model, responses=(left_side(response, formula),))


def _lacks_intercept(design: Design, params: Any, cov: Any) -> bool:
    """Whether the formula has one coefficient more than were given, and that is its intercept."""
    names = design.column_names
    given = len(params) if isinstance(params, Sized) and getattr(params, "shape", None) != () else 0
    if names[0] != "Intercept" or not 0 < given == len(names) - 1:
        return False
    labels = [label for table in (params, cov) if _labelled(table) for label in table.index]
    return not any(is_intercept(label, names) for label in labels)


def without_intercept(design: Design) -> Design:
    """The other terms, with their factors coded as they were."""
    terms = tuple(replace(term, start=term.start - 1) for term in design.terms[1:])
    return Design(design.variables, terms, design.column_names[1:])


def _relative(model: Model) -> Model:
    """Mark a model as lacking an intercept; under the log link, as one of proportional hazards."""
    model = replace(model, baseline=(), notes=(_NO_INTERCEPT, *model.notes))
    if model.link.name != "log":
        return model
    return replace(model, response="hazard", predicts="relative hazard")


def _aligned(params: Any, cov: Any, design: Design, frame: pd.DataFrame) -> tuple[Array, Array]:
    """The coefficients and their covariance as arrays, in the order of the design's columns."""
    names = design.column_names
    values, matrix = _numbers(params, cov)
    if values.shape != (len(names),) or matrix.shape != (len(names), len(names)):
        raise SimconfError(
            f"The formula has {len(names)} coefficients, but params has shape {values.shape} and "
            f"cov {matrix.shape}. Leave out extra parameters, and check that data holds every "
            f"level. {expected(design)}"
        )
    tables: list[Any] = [params, cov, cov.T if isinstance(cov, pd.DataFrame) else None]
    labels = [order_of(item.index, design, frame) if _labelled(item) else None for item in tables]
    # What has no names is taken to be in the order of what has.
    shared = next((item for item in labels if item is not None), np.arange(len(names)))
    order, rows, columns = labels
    order = shared if order is None else order
    rows = (shared if columns is None else columns) if rows is None else rows
    columns = rows if columns is None else columns
    values, matrix = values[order], matrix[np.ix_(rows, columns)]
    return _checked(values, matrix)


def _names_of(params: Any, cov: Any) -> list[Any] | None:
    return next((list(table.index) for table in (params, cov) if _labelled(table)), None)


def _in_given_order(params: Any, cov: Any, names: list[Any] | None) -> tuple[Array, Array]:
    """The parameters of a mean function as they come, with their covariance in the same order."""
    values, matrix = _numbers(params, cov)
    if values.ndim != 1 or not values.size or matrix.shape != values.shape * 2:
        raise SimconfError(
            f"params has shape {values.shape} and cov {matrix.shape}. Give a flat list of the "
            "parameters, and a square matrix with a row for each."
        )
    check_size(len(values))
    if names and _labelled(cov) and not names == list(cov.index) == list(cov.columns):
        if not (len(set(names)) == len(names) and set(names) == set(cov.index) == set(cov.columns)):
            raise SimconfError(
                f"params has the names {listed(names)}, and cov has {listed(cov.index)}. Give both "
                "the same names, or give cov as an array in the order of params."
            )
        matrix = floats(cov.loc[names, names])
    return _checked(values, matrix)


def _numbers(params: Any, cov: Any) -> tuple[Array, Array]:
    try:
        return floats(params), floats(cov)
    except (TypeError, ValueError) as error:
        raise SimconfError(f"params and cov must hold numbers only: {error}.") from error


def _checked(values: Array, matrix: Array) -> tuple[Array, Array]:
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
    """Whether the rows have names. Any index but one of numbers counts, so none is ignored."""
    return isinstance(table, pd.Series | pd.DataFrame) and not all(map(is_number, table.index))


def _order_note(design: Design, *tables: Any) -> tuple[str, ...]:
    """Nothing can check the order of coefficients without names, so the summary states it."""
    if any(map(_labelled, tables)) or sum(bool(term.factors) for term in design.terms) < 2:
        return ()
    names = listed(design.column_names)
    return (f"The coefficients had no names, and were taken in this order: {names}.",)
