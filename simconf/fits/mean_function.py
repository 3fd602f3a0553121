"""Supports ``from_estimates(mean=...)``, where the mean is any smooth function of the user's.

Its gradient is taken by central differences, and its limits by the delta method on the scale of the
link. The function may combine several linear predictors, as an ordinal or a zero-inflated model
does, and may use parameters that are no regression coefficients, such as a standard deviation.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from simconf.engine.arrays import Array, norms
from simconf.errors import SimconfError, unknown
from simconf.fits.estimates import Estimates
from simconf.fits.links import Link
from simconf.formulas.checks import not_finite
from simconf.formulas.dates import Clock
from simconf.formulas.design import Design
from simconf.formulas.expression import Expression, names_in
from simconf.formulas.nonlinear.tangent import Tangent
from simconf.formulas.variables import Points, Variable, count, decoded, floats, is_numeric, take
from simconf.storage.schema import stored

#: The step of a difference, in standard errors of the parameter.
_STEP = 1e-4
#: The relative error that such differences leave in a gradient.
_NOISE = 1e-8
#: Slopes to the left and right of the estimate that differ by this share show a kink or a jump.
_KINK = 0.05
#: The rows of the data at which the function is checked.
_CHECKED_ROWS = 200


def difference_steps(params: Array, root: Array, share: float = _STEP) -> Array:
    """Steps of a `share` of each standard error, which are exact once added to the parameters."""
    steps = (params + np.maximum(share * norms(root), 1e-9 * abs(params))) - params
    return np.where(steps > 0, steps, share)


@np.errstate(all="ignore")
def one_sided_slopes(
    function: Callable[[Array], Array], at: Array, steps: Array
) -> tuple[Array, Array, Array]:
    """A function of rows of coefficients: its value, and its slopes to the right and the left."""
    found = function(at + np.vstack([0 * steps, np.diag(steps), -np.diag(steps)]))
    value, (above, below) = found[0], np.split(found[1:], 2)
    return value, (above - value).T / steps, (value - below).T / steps


def kinks(right: Array, left: Array, root: Array) -> Array:
    """The coefficients in which the two slopes disagree, given a row of each for some points."""
    errors = norms(root)
    return (abs(right - left) * errors).max(axis=0) > _KINK * (abs(right + left) * errors).max()


@stored("mean-function")
@dataclass(frozen=True, eq=False)
class MeanFunction(Tangent):
    """The link of the user's mean. With `names`, the function gets its parameters as a Series."""

    link: Link = field(default_factory=Link)
    increments: Array = field(default_factory=lambda: np.zeros(0))
    names: tuple[Any, ...] | None = None

    def at(self, points: Points, coefficients: Array) -> Array:
        """The values on the link scale: a row for each row of coefficients."""
        assert self.expression is not None
        size, mean = count(points), self.expression.names["mean"]
        table, index = decoded(self.variables, points), self.names and pd.Index(self.names)
        # The function gets copies, since it may change what it is given.
        each = (
            row.copy() if self.names is None else pd.Series(row.copy(), index)
            for row in coefficients
        )
        found = (np.broadcast_to(floats(mean(params, table.copy())), size) for params in each)
        return self.link.linear(np.array(list(found)))

    def differences(self, points: Points, coefficients: Array) -> tuple[Array, Array, Array]:
        return one_sided_slopes(partial(self.at, points), coefficients, self.increments)

    def tangent(self, points: Points, coefficients: Array) -> tuple[Array, Array]:
        try:
            value, right, left = self.differences(points, coefficients[0])
        except (ValueError, ArithmeticError, NotImplementedError):
            # A function may refuse a whole batch for one point, as a spline does past its knots.
            if (size := count(points)) == 1:
                return np.full(1, np.nan), np.full((1, len(self.increments)), np.nan)
            halves = (take(points, part) for part in (slice(size // 2), slice(size // 2, None)))
            values, gradients = zip(*(self.tangent(half, coefficients) for half in halves))
            return np.concatenate(values), np.vstack(gradients)
        return value, (right + left) / 2


def variables_of(formula: Any, frame: pd.DataFrame) -> Design:
    """The columns that the right of a formula names, on complete rows. ``C(x)`` makes a factor."""
    if not isinstance(formula, str):
        raise SimconfError(f"formula must be a string such as 'y ~ x + group', not {formula!r}.")
    right = formula.rpartition("~")[2]
    try:
        named = names_in(right.replace(":", "+"))
    except SyntaxError as error:
        raise SimconfError(
            f"{formula!r} cannot be read. Write it as in 'y ~ x + group'."
        ) from error
    for name in re.findall(r"(?:^|\+)\s*([^\W\d]\w*)\s*(?=\+|$)", right):
        if name not in frame:
            raise unknown("name in the formula:", name, frame.columns)
    rows, variables = frame[[n for n in dict.fromkeys(named) if n in frame]].dropna(), {}
    if rows.empty:
        raise SimconfError(
            "The formula names no column of data that has values. List those that mean uses, as "
            "in 'y ~ x + group', and give rows that show their levels and ranges."
        )
    for name, column in ((name, rows[name]) for name in rows.columns):
        as_factor = re.search(rf"\bC\(\s*(Q\(.)?{re.escape(name)}\b", right)
        clock = None if as_factor else Clock.of(column)
        if clock is not None and clock.form != "text":
            # Microseconds let a slope take a small step in time.
            clock = replace(clock, unit="us", form="array")
            variables[name] = Variable(name, clock.days(column), clock=clock)
        elif as_factor or not is_numeric(column):
            variables[name] = Variable.factor(name, column)
        elif np.isfinite(values := floats(column)).all():
            variables[name] = Variable(name, values)
        else:
            raise not_finite(name)
    return Design(variables, (), ())


def with_mean(
    mean: Any, variables: Design, estimates: Estimates, names: Sequence[Any] | None, link: Link
) -> tuple[Design, Estimates]:
    """The design and estimates of the function's tangent, in the variables of another design."""
    if not callable(mean):
        raise SimconfError(f"mean must be a function such as mean(params, points), not {mean!r}.")
    params = estimates.params
    steps = difference_steps(params, estimates.root)
    expression = Expression("mean(params, points)", {"mean": mean}, {})
    used = tuple(variables.variables.values())
    function = MeanFunction(
        "mean", used, len(params) + 1, expression, estimates=params, link=link, increments=steps
    )
    size = count(variables.fitted)
    points = take(variables.fitted, np.unique(np.linspace(0, size - 1, _CHECKED_ROWS).astype(int)))
    function = _callable_form(function, points, names)
    labels = (
        [f"params[{j}]" for j in range(len(params))] if names is None else list(map(str, names))
    )
    design = function.design(labels)
    _check_smooth(function, points, design, estimates.root)
    return design, replace(estimates.with_constant(), noise=max(estimates.noise, _NOISE))


@np.errstate(all="ignore")
def _callable_form(
    function: MeanFunction, points: Points, names: Sequence[Any] | None
) -> MeanFunction:
    """The function with its parameters as an array, or else by name, whichever it takes."""
    for form in [function] if names is None else [function, replace(function, names=tuple(names))]:
        try:
            form.at(points, form.estimates[None])
        except Exception as error:  # the function is the user's code, and may raise anything
            failure = error
        else:
            return form
    raise SimconfError(
        f"mean(params, points) failed with {type(failure).__name__}: {failure}. It gets the "
        "parameters in the order given, and a DataFrame of the formula's variables, "
        f"{list(points)}, and must return a number for each row of that."
    ) from failure


@np.errstate(all="ignore")
def _check_smooth(function: MeanFunction, points: Points, design: Design, root: Array) -> None:
    value, right, left = function.differences(points, function.estimates)
    if not (finite := np.isfinite(value + (right + left).sum(axis=1))).all():
        scale = "" if function.link.is_identity else f" on the {function.link.label} scale"
        raise SimconfError(
            f"mean is not finite{scale} at {design.describe(points, int(finite.argmin()))}, at the "
            "estimates or beside them. Leave such rows out of data"
            + ", or leave out link=" * bool(scale)
            + "."
        )
    alone = function.at(take(points, np.array([len(value) - 1])), function.estimates[None])[0, 0]
    if not np.isclose(alone, value[-1], 1e-9, 1e-9 * abs(value).max()):
        raise SimconfError(
            "mean gives a row a value that depends on the other rows, as through their mean or the "
            "knots of a spline. Compute that once from the data, outside the function."
        )
    if (kinked := kinks(right, left, root)).any():
        raise SimconfError(
            f"mean has a kink or a jump in {design.column_names[int(kinked.argmax())]} at the "
            "estimates, so the delta method does not hold. Use a smooth function."
        )
    for name in (variable.name for variable in function.variables if variable.clock):
        # The shifts are 17 and 18 seconds, and then a day.
        shifted = ({**points, name: points[name] + days} for days in (2e-4, 2.1e-4, 1.0))
        soon, sooner, later = (function.at(at, function.estimates[None])[0] for at in shifted)
        if (soon == sooner).all() and (soon != later).mean() > 0.5:
            raise SimconfError(
                f"mean rounds {name!r} to whole days or hours, so it would have no slope. Count "
                f"time without rounding, as in (points[{name!r}] - start) / pd.Timedelta(days=1)."
            )
    if not (right + left).any():
        raise SimconfError("mean does not depend on params. Compute it from its first argument.")
