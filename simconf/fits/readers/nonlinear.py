"""The work behind `simconf.nls`: from a nonlinear formula and its data to a `Model`.

It parses the formula, gives each level of `by` its coefficients, and finds starts and bounds.
`refitting.nonlinear` then minimises sum(w * (y - f(x, b))**2). The rows are the gradients of f.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from simconf.engine.arrays import Array
from simconf.engine.threads import one_thread
from simconf.errors import SimconfError, is_number, listed, unknown, warn
from simconf.fits.checks import design_of
from simconf.fits.estimates import Estimates
from simconf.fits.links import Link
from simconf.fits.model import Model
from simconf.fits.poles import prepared, with_poles
from simconf.fits.refitting.nonlinear import cure_for_levels, fit_curve, further_start
from simconf.fits.sample import Sample
from simconf.fits.squares import Squares
from simconf.formulas.checks import not_finite
from simconf.formulas.design import Design, Term, columns_of, matrix
from simconf.formulas.evaluate import right_hand_side
from simconf.formulas.expression import Expression, names_in, sole_column
from simconf.formulas.nonlinear.curve import Curve
from simconf.formulas.nonlinear.named import starting_values
from simconf.formulas.nonlinear.parse import Parsed, parse_curve, split_linear_terms
from simconf.formulas.variables import Points, Variable, cell_numbers, floats, is_numeric

MOST_PARAMETERS = 500
#: The most times that a written-out curve starts afresh.
_RESTARTS = 4
#: A fall in the sum of squares, in error variances, that shows a fit to be a local minimum.
_BETTER = 1e-3
#: One that is significant, and so worth a warning if the better curve cannot be fitted.
_FAR_BETTER = 4.0
#: The linear terms get their starts from a regression within this many groups of doses.
_DOSE_GROUPS = 12


_DATES = "{!r} holds dates or durations. Give nls a column of days instead."
_LOCAL_MINIMUM = (
    "This fit is only a local minimum. Other curves fit clearly better, but run toward a pole, a "
    "jump or infinity. Look at the plot, and give bounds= or use another curve."
)
#: The data with the fitted curve, its estimates, and which of them are on a bound.
_Fitted = tuple[Squares, Estimates, Array]


@one_thread
def nonlinear_model(
    formula: Any,
    frame: pd.DataFrame,
    options: tuple[Any, Any, Any, Any],
    weights: Array | None,
    caller: Mapping[str, Any],
    small_sample: bool,
) -> Model:
    """`options` are the user's `start`, `by`, `shared` and `bounds`."""
    start, by, shared, bounds = options
    start = _by_name("start", start)
    alone, linear = split_linear_terms(formula, start, caller)
    parsed = parse_curve(alone, list(start), list(frame.columns), caller)
    if by is not None and not (isinstance(by, str) and by in frame):
        raise unknown("column for by:", by, frame.columns)
    used = [n for n in names_in(parsed.right.code) if n in frame and n not in parsed.parameters]
    used = list(dict.fromkeys([*used, *([] if by is None else [by])]))
    if not used:
        raise SimconfError("The right of the formula has no column of the data. Add the dose.")
    y = _evaluated(parsed.left, frame)
    kept = frame[used].notna().all(axis=1).to_numpy() & ~np.isnan(y)
    kept &= True if weights is None else weights > 0
    if linear and kept.any():
        named = [c for c in frame if re.search(rf"(?<![\w.]){re.escape(str(c))}(?![\w(])", linear)]
        kept &= frame[named].notna().all(axis=1).to_numpy()
    if linear and kept.any():
        complete = right_hand_side(linear, frame[kept], caller).index
        kept[kept] = np.isin(np.arange(kept.sum()), complete)
    frame, y, weights = frame[kept], y[kept], None if weights is None else weights[kept]
    sample = Sample("Gaussian", y, weights, least_squares=True)
    if len(y) <= len(parsed.parameters):
        raise _too_few(len(y), len(parsed.parameters))
    if not np.isfinite(y).all():
        raise not_finite(parsed.left.code)
    variables = {name: _variable(name, frame[name], name == by) for name in used}
    added = _linear_design(linear, frame, by, caller) if linear else Design({}, (), ())
    variables |= {name: v for name, v in added.variables.items() if name in variables}
    common = {*added.variables, *added.column_names} - set(parsed.parameters)
    slots, names = _slots(parsed.parameters, variables.get(by or ""), shared, common)
    curve = Curve(
        formula.partition("~")[2].strip(),
        tuple(variables.values()),
        len(names) + 1,
        parsed.right,
        parameters=parsed.parameters,
        slots=slots,
        by=by,
    )
    limits = _bounds(parsed, _by_name("bounds", bounds), slots)
    terms = [term for term in added.terms if term.factors]
    names += [added.column_names[j] for j in columns_of(terms)]
    if len(y) <= len(names):
        raise _too_few(len(y), len(names))
    if len(set(names)) < len(names):
        raise SimconfError(f"A linear term has a parameter's name, in {listed(names)}. Rename it.")
    slopes, rest = _linear_start(parsed, terms, added.fitted, curve, frame, sample)
    first = np.append(_start(parsed, start, curve, frame, rest).clip(*limits), slopes)
    if terms:
        curve = curve.plus(terms, added.variables.values())
        limits = np.hstack([limits, np.outer([-np.inf, np.inf], np.ones(len(slopes)))])
    labels = frame.index.to_numpy() if frame.index.dtype.kind == "i" else tuple(frame.index)
    data = replace(Squares.of(curve, y, sample.total_weights, limits), labels=labels)

    def fitted(start: Array) -> _Fitted:
        found = fit_curve(prepared(data, start, parsed), sample, start, names)
        return with_poles(found[0], limits, parsed), found[1], found[2]

    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    if parsed.named:
        try:
            squares, estimates, on_bound = fitted(first)
        except SimconfError:
            _check_near_zero(parsed, frame, curve.name)
            raise
    else:
        (squares, estimates, on_bound), notes, cautions = _from_several_starts(
            fitted, prepared(data, first, parsed), first, len(y) - len(names)
        )
    return Model(
        design=squares.curve.design(names),
        estimates=estimates,
        link=Link(),
        formula=formula,
        response=parsed.left.code,
        responses=(parsed.left.code,),
        kind="nonlinear least squares" + (f", by {by}" if by else ""),
        accuracy="approximate",
        samples=(replace(sample, dispersion=estimates.sigma**2),),
        notes=notes,
        cautions=cautions + _bound_cautions(names, squares.curve, on_bound, limits),
        pooled=True,
        untransformed=sole_column(parsed.left.code, frame),
        small_sample=small_sample,
        squares=squares,
    )


def _from_several_starts(
    fitted: Callable[[Array], _Fitted], squares: Squares, first: Array, df: int
) -> tuple[_Fitted, tuple[str, ...], tuple[str, ...]]:
    """The fit from the user's start, unless another does better; with its notes and cautions."""
    notes: tuple[str, ...] = ()
    try:
        best = fitted(first)
    except SimconfError as error:
        squares = replace(squares, curve=replace(squares.curve, estimates=first))
        try:
            best = fitted(further_start(squares, np.sqrt(squares.least / df) or 1.0, df)[0])
        except (SimconfError, ValueError):  # numpy's LinAlgError is a ValueError too
            raise error from None
        notes = ("The fit failed from the given start, and is from a further one.",)
    for _ in range(_RESTARTS):
        start, gain = further_start(best[0], best[1].sigma, df)
        if gain < _BETTER:
            break
        try:
            other = fitted(start)
        except SimconfError:
            other = best
        if other[1].sigma >= best[1].sigma:
            if gain > _FAR_BETTER:
                warn(_LOCAL_MINIMUM)
                return best, notes, (_LOCAL_MINIMUM,)
            break
        best, notes = other, ("The given start led to a local minimum. This fit is better.",)
    return best, notes, ()


def _linear_design(
    formula: str, frame: pd.DataFrame, by: str | None, caller: Mapping[str, Any]
) -> Design:
    frame = frame.copy(deep=False)
    for column in frame.select_dtypes("category"):
        frame[column] = frame[column].cat.remove_unused_categories()
    design = design_of(formula, frame, caller)
    for name, variable in design.variables.items():
        if variable.clock is not None:
            raise SimconfError(_DATES.format(name))
        if name == by and variable.levels is None:
            raise SimconfError(
                f"{by!r} is by= and in a linear term too. Make it a categorical column."
            )
    return design


def _linear_start(
    parsed: Parsed,
    terms: Sequence[Term],
    points: Points,
    curve: Curve,
    frame: pd.DataFrame,
    sample: Sample,
) -> tuple[Array, Sample]:
    """The linear terms' coefficients among like doses, and the responses less those terms."""
    if not terms or parsed.argument is None:
        return np.zeros(0), sample
    ranks = np.unique(_evaluated(parsed.argument, frame), return_inverse=True)[1]
    levels = [v.values for v in curve.variables if v.name == curve.by]
    cell = cell_numbers([ranks * _DOSE_GROUPS // (ranks.max() + 1), *levels], len(frame))
    rows = matrix(terms, points)
    both = pd.DataFrame(np.column_stack([rows, sample.response]))
    within = (both - both.groupby(cell).transform("mean")).to_numpy()
    within, scale = np.sqrt(sample.total_weights)[:, None] * within, abs(rows).max(axis=0) + 1e-300
    slopes = np.linalg.lstsq(within[:, :-1] / scale, within[:, -1], 1e-8)[0] / scale
    return slopes, replace(sample, response=sample.response - rows @ slopes)


def _check_near_zero(parsed: Parsed, frame: pd.DataFrame, name: str) -> None:
    """Blame a failed fit on an argument whose distance from 0 exceeds its range."""
    if not (parsed.named and parsed.named.from_zero and parsed.argument):
        return
    x, code = _evaluated(parsed.argument, frame), parsed.argument.code
    if abs(x).min() > np.ptp(x) > 0:
        shifted = f"{name.partition('(')[0]}({code} {'+-'[int(x.min() > 0)]} {abs(x.min()):.12g})"
        raise SimconfError(
            f"{name} cannot be fitted: its parameters describe the curve at {code} = 0, far from "
            f"the data ({x.min():g} to {x.max():g}). Count from their start, as in {shifted}, "
            "which gives the same curves."
        )


def _too_few(rows: int, parameters: int) -> SimconfError:
    return SimconfError(
        f"{rows} complete rows leave no degrees of freedom for {parameters} parameters. Collect "
        "more data, or fit fewer parameters."
    )


def _by_name(what: str, given: Any) -> dict[str, Any]:
    if given is not None and not hasattr(given, "items"):
        raise SimconfError(f"{what} must be a dict by the parameters' names, not {given!r}.")
    return {} if given is None else dict(given.items())


def _evaluated(expression: Expression, frame: pd.DataFrame) -> Array:
    try:
        columns = {name: frame[name] for name in names_in(expression.code) if name in frame}
        return np.broadcast_to(floats(expression(columns)), len(frame))
    except Exception as error:  # the formula is the user's code, and may raise anything
        raise SimconfError(f"{expression.code} is not a number for each row: {error}") from error


def _variable(name: str, column: pd.Series, is_group: bool) -> Variable:
    if column.dtype.kind in "mM" and not is_group:
        raise SimconfError(_DATES.format(name))
    if is_group or not is_numeric(column):
        return Variable.factor(name, column)
    if not np.isfinite(values := floats(column)).all():
        raise not_finite(name)
    return Variable(name, values)


def _slots(
    parameters: Sequence[str], by: Variable | None, shared: Any, common: Collection[str]
) -> tuple[Array, list[str]]:
    """For each level the coefficient of each parameter, and the coefficients' names.

    The linear terms are `common` to all levels, whether or not `shared` names them.
    """
    shared = list(shared) if isinstance(shared, list | tuple | set) else [shared]
    shared = [name for name in shared if name not in list(common)]
    for name in (name for name in shared if name not in parameters):
        raise unknown("parameter in shared:", name, parameters)
    if shared and by is None:
        raise SimconfError("shared= names what the levels of by= have in common. Give by= too.")
    if by is not None and set(shared) == set(parameters):
        raise SimconfError("Every parameter is shared, so the levels cannot differ. Leave by= out.")
    keys = [
        [
            (j, name if by is None or name in shared else f"{name}[{level}]")
            for j, name in enumerate(parameters)
        ]
        for level in (by.labels if by else [""])
    ]
    order = sorted(
        dict.fromkeys(key for of_level in keys for key in of_level), key=lambda key: key[0]
    )
    if len(order) > MOST_PARAMETERS:
        raise SimconfError(
            f"The model has {len(order):,} parameters, and nls takes up to {MOST_PARAMETERS}. "
            "Share some, or fit fewer levels."
        )
    return np.array([list(map(order.index, of_level)) for of_level in keys]), [
        name for _, name in order
    ]


def _bounds(parsed: Parsed, given: dict[str, Any], slots: Array) -> Array:
    bounds = np.outer([-np.inf, np.inf], np.ones(slots.max() + 1))
    for name, pair in given.items():
        if name not in parsed.parameters:
            raise unknown("parameter in bounds:", name, parsed.parameters)
        ends = list(pair) if isinstance(pair, list | tuple) and len(pair) == 2 else ["", ""]
        ends = [far if end is None else end for end, far in zip(ends, (-np.inf, np.inf))]
        if not all(isinstance(end, Real) for end in ends) or not ends[0] < ends[1]:
            raise SimconfError(
                f"The bounds of {name} must be a pair (low, high) with low < high, not {pair!r}. "
                "None leaves a side open; to fix a parameter, write its value in the formula."
            )
        bounds[:, slots[:, parsed.parameters.index(name)]] = np.array(ends)[:, None]
    return bounds


def _start(
    parsed: Parsed, given: dict[str, Any], curve: Curve, frame: pd.DataFrame, sample: Sample
) -> Array:
    by = curve.variables[[v.name for v in curve.variables].index(curve.by)] if curve.by else None
    each = np.zeros(curve.slots.shape)
    if parsed.named and parsed.argument:
        x, level = _evaluated(parsed.argument, frame), by.values if by else np.zeros(len(frame))
        if np.isnan(x).any() or (parsed.named.of_dose and (x < 0).any()):
            raise SimconfError(
                f"{parsed.argument.code} is negative or undefined in some rows, and {curve.name} "
                "takes a dose. Give the dose itself, or use logistic4 for its logarithm."
            )
        for k in range(len(each)):
            item = (values[level == k] for values in (x, sample.response, sample.total_weights))
            each[k] = starting_values(parsed.named, *item)
    for name, value in given.items():
        values = (
            [value.get(k) for k in by.levels or ()] if by and hasattr(value, "get") else [value]
        )
        if not all(is_number(item) and np.isfinite(item) for item in values):
            raise SimconfError(
                f"The start of {name} must be a finite number, or with by= a dict of one for each "
                f"level, not {value!r}."
            )
        each[:, parsed.parameters.index(name)] = values
    return np.array([np.median(each[curve.slots == j]) for j in range(curve.width - 1)])


def _bound_cautions(
    names: Sequence[str], curve: Curve, on_bound: Array, given: Array
) -> tuple[str, ...]:
    params, cautions = curve.estimates, []
    for j in np.flatnonzero(on_bound).tolist():
        if abs(params[j]) < abs(params[j] - given[:, j]).min() / 2:
            raise SimconfError(
                f"The fit runs toward {names[j]} = 0, where the curve has a pole or a jump. Bound "
                "it away from zero, use a simpler curve, or add doses where the curve bends."
                + cure_for_levels(curve)
            )
        cautions.append(
            f"{names[j]} ended on its bound, {params[j]:.4g}. Its standard error means little, and "
            "the limits hold only if the true value is within the bounds."
        )
        warn(cautions[-1])
    return tuple(cautions)
