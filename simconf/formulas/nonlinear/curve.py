"""A nonlinear curve, as the factor of its tangent."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from simconf.engine.arrays import Array
from simconf.formulas.expression import Expression
from simconf.formulas.factor import Factor
from simconf.formulas.variables import Points, Variable, count
from simconf.storage.tags import stored

#: The key under which points may bring their own coefficients, a row each. No column is so named.
COEFFICIENTS = "\0coefficients"
#: The imaginary step, which gives derivatives to rounding, and the real one where it cannot.
_IMAGINARY_STEP, _REAL_STEP = 1e-30, 6e-6


@stored("curve")
@dataclass(frozen=True, eq=False)
class Curve(Factor):
    """Its columns are the gradient in the coefficients, and then what that leaves of the value.

    So the columns times the coefficients and a 1 give the curve itself. Each level of the variable
    `by` has a row of `slots`: the coefficient that it takes for each of the `parameters`. Without
    coefficients in the points, they are `estimates`. `signs` are those that `denominators` keep in
    the data, as the curve is not followed past a pole.
    """

    parameters: tuple[str, ...] = ()
    slots: Array = field(default_factory=lambda: np.zeros((1, 0), np.intp))
    by: str | None = None
    estimates: Array = field(default_factory=lambda: np.zeros(0))
    #: Whether the formula takes complex numbers and stays analytic in them, as abs() would not.
    analytic: bool = False
    denominators: tuple[Expression, ...] = ()
    signs: tuple[float, ...] = ()

    def _inputs(self, points: Points, coefficients: Array) -> tuple[Points, Array]:
        """The formula's columns, parameters among them, and where those lie in the coefficients."""
        size = max(count(points), len(coefficients))
        columns = {}
        for variable in self.variables:
            own = points[variable.name]
            own = own if variable.levels is None else np.asarray(variable.decode(own))
            columns[variable.name] = np.broadcast_to(own, size)
        level = np.zeros(1, np.intp) if self.by is None else points[self.by].astype(np.intp)
        slots = self.slots[np.broadcast_to(level, size)]
        own = coefficients[np.arange(size)[:, None] % len(coefficients), slots]
        return columns | dict(zip(self.parameters, own.T)), slots

    def _evaluate(self, columns: Points) -> Array:
        assert self.expression is not None
        return np.broadcast_to(self.expression(columns), len(columns[self.parameters[0]]))

    def value(self, points: Points, coefficients: Array) -> Array:
        return np.asarray(self._evaluate(self._inputs(points, coefficients)[0]), dtype=float)

    def _moved(self, columns: Points, steps: Array) -> Array:
        """A row of values for each parameter, when it alone is moved by its row of the steps."""
        each = len(self.parameters)
        stacked = {name: np.tile(own, each) for name, own in columns.items()}
        for j, name in enumerate(self.parameters):
            stacked[name] = (columns[name] + np.eye(each)[j, :, None] * steps[j]).ravel()
        return self._evaluate(stacked).reshape(each, -1)

    @np.errstate(all="ignore")
    def tangent(self, points: Points, coefficients: Array) -> tuple[Array, Array]:
        """The value and the gradient, for coefficients with one row, or one for each point."""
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
            own, steps = (
                {name: x[left] for name, x in columns.items()},
                _REAL_STEP * scales[:, left],
            )
            slopes[:, left] = (self._moved(own, steps) - self._moved(own, -steps)) / (2 * steps)
        gradient = np.zeros((len(value), coefficients.shape[1]))
        gradient[np.arange(len(value))[:, None], slots] = slopes.T
        return value, gradient

    def denominator_signs(self, points: Points, coefficients: Array) -> Array:
        columns, slots = self._inputs(points, coefficients)
        each = [np.broadcast_to(own(columns), len(slots)) for own in self.denominators]
        return np.sign(np.reshape(each, (len(each), len(slots))))

    @np.errstate(all="ignore")
    def values(self, points: Points) -> Array:
        coefficients = points.get(COEFFICIENTS, self.estimates[None])
        value, gradient = self.tangent(points, coefficients)
        columns = np.column_stack([gradient, value - (gradient * coefficients).sum(axis=1)])
        if self.denominators:
            past = (self.denominator_signs(points, coefficients).T * self.signs < 0).any(axis=1)
            columns[past] = np.nan
        return columns

    def _attempt(self, own: Sequence[Array]) -> Array | None:
        return self.values({variable.name: x for variable, x in zip(self.variables, own)})

    def valid_range(self, variable: Variable) -> tuple[float, float]:
        """Doses, which have a pole somewhere below zero, end at zero."""
        low, high = super().valid_range(variable)
        return (0.0 if -np.inf < low < 0 <= variable.range[0] else low), high
