"""A curve that is written as a formula, with its values and gradients at any coefficients."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from simconf.engine.arrays import Array
from simconf.formulas.design import Term, matrix
from simconf.formulas.expression import Expression, names_in
from simconf.formulas.nonlinear.tangent import COEFFICIENTS, Tangent
from simconf.formulas.variables import Points, Variable, count
from simconf.storage.schema import stored

#: A step along the imaginary axis gives derivatives to rounding (Squire and Trapp, 1998).
_IMAGINARY_STEP = 1e-30
#: Where that fails, central differences take about the cube root of the rounding as their step.
_REAL_STEP = 6e-6
#: How the formula names the added terms' coefficients and columns, and the curve's multiplier.
_COEFFICIENT, _COLUMN, _SHARE = "_added_b", "_added_x", "_curve_share"


@stored("curve")
@dataclass(frozen=True, eq=False)
class Curve(Tangent):
    """A formula in some `parameters`, of which each level of the variable `by` may have its own.

    Each level has a row of `slots`, which says what coefficient it takes for each parameter.
    `signs` are those that the `denominators` keep in the data, as the curve is not followed past a
    pole.
    """

    parameters: tuple[str, ...] = ()
    slots: Array = field(default_factory=lambda: np.zeros((1, 0), np.intp))
    by: str | None = None
    #: Whether the formula takes complex numbers and stays analytic in them, as abs() would not.
    analytic: bool = False
    denominators: tuple[Expression, ...] = ()
    signs: tuple[float, ...] = ()
    #: Linear terms that are added to a named curve. Their coefficients are the last parameters.
    added: tuple[Term, ...] = ()

    def plus(self, terms: Sequence[Term], variables: Iterable[Variable]) -> Curve:
        """The curve with linear terms added, whose coefficients all levels share."""
        assert self.expression is not None
        each = range(sum(term.width for term in terms))
        code = "".join(f" + {_COEFFICIENT}{j} * {_COLUMN}{j}" for j in each)
        slots = np.tile(self.width - 1 + np.array(each), (len(self.slots), 1))
        return replace(
            self,
            variables=tuple({v.name: v for v in (*self.variables, *variables)}.values()),
            width=self.width + len(each),
            expression=replace(self.expression, code=f"{_SHARE} * ({self.expression.code}){code}"),
            parameters=(*self.parameters, *(f"{_COEFFICIENT}{j}" for j in each)),
            slots=np.hstack([self.slots, slots]),
            added=tuple(terms),
        )

    @property
    def own_variables(self) -> list[Variable]:
        """The variables of the curve itself, without those that are only in the added terms."""
        return [v for v in self.variables if v.name in self._levels or v.name == self.by]

    @staticmethod
    def added_columns(rows: Array, share: Array) -> Points:
        """Points that give the added terms' columns directly, in place of their variables.

        `share` multiplies the curve, so that a zero makes a row of those terms alone.
        """
        return {_SHARE: share, **{f"{_COLUMN}{j}": x for j, x in enumerate(rows.T)}}

    @property
    def has_shared(self) -> bool:
        """Whether the levels have a coefficient in common."""
        return len(self.slots) > 1 and bool((self.slots == self.slots[0]).all(axis=0).any())

    def levels_at(self, points: Points) -> Array:
        return np.zeros(1, np.intp) if self.by is None else points[self.by].astype(np.intp)

    def slots_at(self, points: Points) -> Array:
        return self.slots[np.broadcast_to(self.levels_at(points), count(points))]

    def _data(self, points: Points) -> Points:
        each = ((name, points[name], levels) for name, levels in self._levels.items())
        own = {name: x if at is None else at[x.astype(np.intp)] for name, x, at in each}
        if _SHARE in points:
            return {name: x for name, x in points.items() if name != COEFFICIENTS} | own
        if self.added:
            used = {name: points[name] for term in self.added for name in term.variables}
            own |= self.added_columns(matrix(self.added, used), np.ones(1))
        return own

    @cached_property
    def _levels(self) -> dict[str, Array | None]:
        """The variables that the formula itself uses, each with its levels if it has any."""
        assert self.expression is not None
        used = (v for v in self.variables if v.name in names_in(self.expression.code))
        return {
            v.name: None if v.levels is None else np.asarray(v.decode(np.arange(len(v.levels))))
            for v in used
        }

    def _inputs(self, points: Points, coefficients: Array) -> tuple[Points, Array]:
        """The formula's columns, parameters among them, and where those lie in the coefficients."""
        size = max(count(points), len(coefficients))
        columns = {name: np.broadcast_to(x, size) for name, x in self._data(points).items()}
        slots = self.slots[np.broadcast_to(self.levels_at(points), size)]
        first = coefficients.shape[1] * (np.arange(size) % len(coefficients))
        return columns | dict(zip(self.parameters, coefficients.take(first + slots.T))), slots

    def basis(self, points: Points, coefficients: Array, linear: Array) -> tuple[Array, Array]:
        """The curve as an offset and a column for each `linear` parameter; NaN past a pole.

        Each has a row for every row of the coefficients, and a column for every point.
        """
        levels = self.levels_at(points)
        slots = self.slots[levels[:1] if (levels == levels[0]).all() else levels]
        values = list(coefficients[:, slots].transpose(2, 0, 1))
        # Steps of the estimates' own size are not lost in the rounding of the offset.
        steps = abs(self.estimates[self.slots[:, linear]]).max(axis=0)
        steps = np.where(steps > 0, steps, 1.0)
        for j, unit in zip(np.flatnonzero(linear), np.eye(len(steps), len(steps) + 1, 1)):
            values[j] = (unit * np.append(0, steps))[:, None, None]
        columns = self._data(points) | dict(zip(self.parameters, values))
        shape = (len(steps) + 1, len(coefficients), count(points))
        assert self.expression is not None
        found = self._crossed(self.expression, columns, shape)
        moved = {self.parameters[j] for j in np.flatnonzero(linear)}
        for denominator, sign, names in zip(self.denominators, self.signs, self._names_below):
            if not moved & names:
                past = sign * self._crossed(denominator, columns, shape)[0] < 0
                found = np.where(past, np.nan, found) if past.any() else found
        return found[0], (found[1:] - found[0]) / steps[:, None, None]

    @cached_property
    def _names_below(self) -> list[set[str]]:
        return [set(names_in(denominator.code)) for denominator in self.denominators]

    def _crossed(self, expression: Expression, columns: Points, shape: tuple[int, ...]) -> Array:
        if self._broadcasts:
            return np.broadcast_to(expression(columns), shape)
        flat = {name: np.broadcast_to(x, shape).ravel() for name, x in columns.items()}
        return np.broadcast_to(np.asarray(expression(flat), float), math.prod(shape)).reshape(shape)

    @cached_property
    def _broadcasts(self) -> bool:
        """Whether the formula takes arrays of different shapes, as a user's function may not."""
        assert self.expression is not None
        points = {v.name: v.values[[0, len(v.values) // 2, -1]] for v in self.variables}
        values = np.outer(self.estimates[self.slots[0]], [1.0, 1.01])
        columns = self._data(points) | {
            name: x.reshape(2, *[1] * (1 + j % 2))
            for j, (name, x) in enumerate(zip(self.parameters, values))
        }
        flat = {name: np.broadcast_to(x, (2, 2, 3)).ravel() for name, x in columns.items()}
        try:
            crossed = np.broadcast_to(self.expression(columns), (2, 2, 3)).ravel()
            return np.allclose(crossed, self.expression(flat), 1e-12, 0, equal_nan=True)
        except Exception:  # the formula is the user's code, and may raise anything
            return False

    def _evaluate(self, columns: Points) -> Array:
        assert self.expression is not None
        return np.broadcast_to(self.expression(columns), len(columns[self.parameters[0]]))

    def value(self, points: Points, coefficients: Array) -> Array:
        return np.asarray(self._evaluate(self._inputs(points, coefficients)[0]), dtype=float)

    def _moved(self, columns: Points, steps: Array) -> Array:
        """A row of values for each parameter, when it alone is moved by its row of the steps."""
        # One at a time, so that only what depends on that parameter takes complex arithmetic.
        moved = ({name: columns[name] + step} for name, step in zip(self.parameters, steps))
        return np.array([self._evaluate(columns | column) for column in moved])

    @np.errstate(all="ignore")
    def tangent(self, points: Points, coefficients: Array) -> tuple[Array, Array]:
        columns, slots = self._inputs(points, coefficients)
        value = np.asarray(self._evaluate(columns), dtype=float)
        scales = abs(np.array([columns[name] for name in self.parameters]))
        scales = np.where(scales > 0, scales, 1.0)
        slopes = np.full(scales.shape, np.nan)
        if self.analytic:
            steps = _IMAGINARY_STEP * scales
            slopes = self._moved(columns, 1j * steps).imag / steps
        # Complex arithmetic has no limit at infinity, where the log of a dose of zero lies.
        if (left := np.isfinite(value) & ~np.isfinite(slopes).all(axis=0)).any():
            remaining = {name: x[left] for name, x in columns.items()}
            steps = _REAL_STEP * scales[:, left]
            rise = self._moved(remaining, steps) - self._moved(remaining, -steps)
            slopes[:, left] = rise / (2 * steps)
        gradient = np.zeros((len(value), coefficients.shape[1]))
        gradient[np.arange(len(value))[:, None], slots] = slopes.T
        return value, gradient

    def denominator_signs(self, points: Points, coefficients: Array) -> Array:
        columns, slots = self._inputs(points, coefficients)
        each = [np.broadcast_to(below(columns), len(slots)) for below in self.denominators]
        return np.sign(np.reshape(each, (len(each), len(slots))))

    @np.errstate(all="ignore")
    def values(self, points: Points) -> Array:
        columns = super().values(points)
        if self.denominators:
            coefficients = points.get(COEFFICIENTS, self.estimates[None])
            past = (self.denominator_signs(points, coefficients).T * self.signs < 0).any(axis=1)
            columns[past] = np.nan
        return columns

    def valid_range(self, variable: Variable) -> tuple[float, float]:
        """Doses, which have a pole somewhere below zero, end at zero."""
        low, high = super().valid_range(variable)
        return (0.0 if -np.inf < low < 0 <= variable.range[0] else low), high
