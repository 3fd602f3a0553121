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
from simconf.formulas.nonlinear.dual import Dual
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
    #: Whether the formula takes dual numbers, which are the quickest way to its gradient.
    dual: bool = False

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

    @cached_property
    def _one_curve(self) -> bool:
        return bool((self.slots == self.slots[0]).all())

    def _parameters(self, points: Points, coefficients: Array) -> tuple[Array, Points]:
        """Each parameter's slot, or its row of slots if those differ by point; and its values."""
        levels = self.levels_at(points)
        if self._one_curve or len(levels) == 1:
            slots = self.slots[0 if self._one_curve else levels[0]]
            return slots, {name: coefficients[..., j] for name, j in zip(self.parameters, slots)}
        slots, (rows, width) = self.slots.T.take(levels, axis=1), coefficients.shape[-2:]
        places = slots if rows == 1 else slots + width * (np.arange(len(levels)) % rows)
        flat = coefficients.reshape(*coefficients.shape[:-2], -1)
        return slots, {name: flat.take(j, axis=-1) for name, j in zip(self.parameters, places)}

    def _inputs(self, points: Points, coefficients: Array) -> tuple[Points, Array]:
        """The formula's columns, parameters among them, and where those lie in the coefficients."""
        size = max(count(points), len(coefficients))
        slots, values = self._parameters(points, coefficients)
        if 1 < len(coefficients) < size:  # the rows of coefficients take turns
            values = {name: np.tile(x, size // len(x)) for name, x in values.items()}
        columns = (self._data(points) | values).items()
        return {name: np.broadcast_to(x, size) for name, x in columns}, slots.T

    def basis(self, points: Points, coefficients: Array, linear: Array) -> tuple[Array, Array]:
        """The curve as an offset and a column for each `linear` parameter; NaN past a pole.

        Each has a row for every row of the coefficients, and a column for every point.
        """
        levels = self.levels_at(points)
        slots = self.slots[levels[:1] if (levels == levels[0]).all() else levels]
        values = list(coefficients[:, slots].transpose(2, 0, 1))
        columns = self._data(points) | dict(zip(self.parameters, values))
        moved = [self.parameters[j] for j in np.flatnonzero(linear)]
        found = np.empty((len(moved) + 1, len(coefficients), count(points)))
        assert self.expression is not None
        if self.dual and moved:
            zeros = {name: Dual(np.float64(0), {j: 1}) for j, name in enumerate(moved, 1)}
            line = self.expression(columns | zeros)
            for j, column in {0: line.value, **line.slopes}.items():
                found[j] = column
        else:
            # Steps of the estimates' own size are not lost in the rounding of the offset.
            steps = abs(self.estimates[self.slots[:, linear]]).max(axis=0)
            steps = np.where(steps > 0, steps, 1.0)
            units = np.eye(len(steps), len(steps) + 1, 1) * np.append(0, steps)
            stepped = columns | dict(zip(moved, units[:, :, None, None]))
            found[:] = self._crossed(self.expression, stepped, found.shape)
            found[1:] = (found[1:] - found[0]) / steps[:, None, None]
        for denominator, sign, names in zip(self.denominators, self.signs, self._names_below):
            if names.isdisjoint(moved):
                past = sign * self._crossed(denominator, columns, found.shape[1:]) < 0
                if past.any():
                    found[:, past] = np.nan
        return found[0], found[1:]

    @cached_property
    def _names_below(self) -> list[set[str]]:
        return [set(names_in(denominator.code)) for denominator in self.denominators]

    def _crossed(self, expression: Expression, columns: Points, shape: tuple[int, ...]) -> Array:
        if self.dual or self._broadcasts:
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

    def _by_dual_numbers(self, points: Points, coefficients: Array) -> tuple[Array, Array]:
        """The coefficients lie along the last axis, and the others broadcast against the points."""
        assert self.expression is not None
        slots, values = self._parameters(points, coefficients)
        duals = {name: Dual(x, {j: 1}) for j, (name, x) in enumerate(values.items())}
        found = self.expression(self._data(points) | duals)
        shape = np.broadcast_shapes(coefficients.shape[:-1], (count(points),))
        value, gradient = np.empty(shape), np.zeros((*shape, coefficients.shape[-1]))
        value[...], where = found.value, np.arange(shape[-1]) if slots.ndim > 1 else slice(None)
        for j, slope in found.slopes.items():
            gradient[..., where, slots[j]] = slope
        return value, gradient

    def tangents(self, points: Points, coefficients: Array) -> tuple[Array, Array]:
        """The `tangent` at all the points, for each row of the coefficients in turn."""
        if self.dual:
            return self._by_dual_numbers(points, coefficients[:, None])
        shape = (len(coefficients), count(points), -1)
        tiled = {name: np.tile(x, shape[0]) for name, x in points.items()}
        value, gradient = self.tangent(tiled, np.repeat(coefficients, shape[1], axis=0))
        return value.reshape(shape[:2]), gradient.reshape(shape)

    @np.errstate(all="ignore")
    def tangent(self, points: Points, coefficients: Array) -> tuple[Array, Array]:
        if self.dual:
            return self._by_dual_numbers(points, coefficients)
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
        found = np.empty((len(self.denominators), max(count(points), len(coefficients))))
        if self.dual:  # NumPy's own functions broadcast their arguments
            columns = self._data(points) | self._parameters(points, coefficients)[1]
        else:
            columns = self._inputs(points, coefficients)[0]
        for row, below in zip(found, self.denominators):
            row[:] = below(columns)
        return np.sign(found)

    def past_a_pole(self, points: Points, coefficients: Array) -> Array:
        signs = self.denominator_signs(points, coefficients)
        return np.asarray((signs * np.array(self.signs)[:, None] < 0).any(axis=0))

    @np.errstate(all="ignore")
    def values(self, points: Points) -> Array:
        columns = super().values(points)
        columns[self.past_a_pole(points, points.get(COEFFICIENTS, self.estimates[None]))] = np.nan
        return columns

    def valid_range(self, variable: Variable) -> tuple[float, float]:
        """Doses, which have a pole somewhere below zero, end at zero."""
        low, high = super().valid_range(variable)
        return (0.0 if -np.inf < low < 0 <= variable.range[0] else low), high
