"""A factor of a formula, such as ``bs(age, df=4)``: its values, and where it is defined.

"Factor" has patsy's meaning here: anything that a term multiplies, numeric or categorical. Its code
is the user's, and may raise, return NaN or round a date. Searches need a plain function, so a point
at which it fails gives NaN, the steps of a date are interpolated, and the range on which it is
defined is found by stepping outward from the data and then bisecting.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import PPoly

from simconf.engine.arrays import Array
from simconf.engine.brackets import bisect
from simconf.errors import SimconfError
from simconf.formulas.dates import DayValues, Polynomials, Steps
from simconf.formulas.expression import Expression
from simconf.formulas.variables import Instants, Points, Variable, floats
from simconf.storage.schema import stored

_TINY = 1e-290  # tells an open end at zero, as a logarithm has, from a closed one
_REFERENCE_ROWS = 64  # for each variable; few, since they are evaluated again at every call
_CACHED_BATCHES = 8  # the groups of a comparison ask for the same few batches in turn
_MOST_CACHED = 20_000  # elements in a cached batch, which bounds the memory
_HEAD = 512  # the first values of a batch, which are enough to tell whether it repeats itself
_PIECE_POINTS = 9  # between two knots: four give the cubic, and the rest check it
_ROUNDING = 1e-14  # the misfit allowed in that check, relative to the largest value


def edge_of(defined: Callable[[float], bool], inside: float, step: float) -> float:
    """The last value beyond `inside`, on the side of `step`, at which something is defined."""
    if not defined(inside + 1e-12 * (abs(inside) + abs(step)) * np.sign(step)):
        return inside
    # Overflow far out is no edge, so the search ends at a moderate distance.
    for distance in (1, 10, 100):
        outside = inside + distance * step
        if inside * outside < 0 and not defined(0.0):
            outside = 0.0
        if not defined(outside):
            break
        inside = outside
    else:
        if np.sign(step) == np.sign(inside) or defined(-abs(step) * np.sign(inside)):
            return float(np.sign(step) * np.inf)
        outside = -abs(step) * np.sign(inside)
    if inside * outside <= 0 and defined(np.sign(inside) * _TINY) != defined(0.0):
        return 0.0
    inside = float(bisect(lambda x: defined(float(x)), inside, outside, halvings=80)[0])
    return 0.0 if abs(inside) < 1e-15 * abs(step) else inside


def _mostly_repeats(x: Array) -> bool:
    """Whether values repeat, as on a grid. Sorting them then costs less than a basis would."""
    return len(x) > _HEAD and 2 * len(np.unique(x[:_HEAD])) < _HEAD


@stored("factor", stairs="steps", witness="reference")
@dataclass(frozen=True, eq=False)
class Factor:
    """One operand of a formula's terms, such as ``age``, ``bs(age, df=4)`` or ``C(sex)``.

    Its values are the variable's own, or come from `table` by level, or from `expression`. With
    `categories` they are positions among those. `steps` says, by variable, how the expression
    rounds a date. `reference` has its values at some fitted rows, to detect changes in user code.
    """

    name: str
    variables: tuple[Variable, ...]
    width: int = 1
    expression: Expression | None = None
    categories: tuple[Any, ...] | None = None
    table: Array | None = None
    steps: dict[str, Steps] | None = None
    reference: Array | None = None

    def values(self, points: Points) -> Array:
        """A row for each point, NaN where the factor is undefined."""
        if self.expression is None:
            given = points[self.variables[0].name]
            return given[:, None] if self.table is None else self.table[given.astype(np.intp)]
        self._check_unchanged()
        inputs = np.broadcast_arrays(*(points[variable.name] for variable in self.variables))
        interpolated = [n for n in self.steps or () if not isinstance(points[n], Instants)]
        result = self._interpolated(inputs, interpolated)
        if self._linear_extension is not None:
            (low, high), (start, slope) = self.variables[0].bounds, self._linear_extension
            beyond = (inputs[0] < low) | (inputs[0] > high)
            result[beyond] = start + inputs[0][beyond, None] * slope
        return result

    @property
    def inner_terms(self) -> tuple[Any, ...]:
        """The terms of the linear predictors that it is a function of, if it is one of any."""
        return ()

    def along(self, j: int, inputs: Sequence[Array], interpolated: Sequence[str] = ()) -> DayValues:
        """The values as a function of one variable, with the others at rows of `inputs`."""

        def values(days: Array, rows: Array) -> Array:
            return self._interpolated(
                [days if i == j else x[rows] for i, x in enumerate(inputs)], interpolated
            )

        return values

    def _interpolated(self, inputs: Sequence[Array], names: Sequence[str]) -> Array:
        """The values, with the steps in the named variables interpolated."""
        if not names or not len(inputs[0]):
            return self._as_written(inputs)
        j = [variable.name for variable in self.variables].index(names[0])
        clock, rows = self.variables[j].clock, np.arange(len(inputs[j])) * (len(inputs) > 1)
        assert clock is not None and self.steps is not None
        days = np.nan_to_num(inputs[j], nan=np.inf).clip(clock.bounds[0] - 1, clock.bounds[1] + 1)
        values = self.along(j, inputs, names[1:])
        return self.steps[names[0]].interpolated(values, clock, days, rows, self._tabulated)

    @cached_property
    def _tabulated(self) -> Polynomials | None:
        variable, *others = self.variables
        if others or self.steps is None or variable.clock is None:
            return None
        values = self.along(0, [variable.values])
        return self.steps[variable.name].tabulated(values, variable.clock, variable.range)

    @cached_property
    def _linear_extension(self) -> tuple[Array, Array] | None:
        """The intercept and slope of a factor linear in a date, to go beyond the last date."""
        variable = self.variables[0]
        if len(self.variables) > 1 or variable.clock is None or self.categories is not None:
            return None
        low, high = variable.bounds
        x = np.concatenate([np.linspace(low, high, 8), variable.distinct[::32]])
        found = self._interpolated([x], list(self.steps or ()))
        with np.errstate(all="ignore"):
            slope = (found[7] - found[0]) / (high - low)
            start = found[8] - x[8] * slope
            misfit = abs(start + x[:, None] * slope - found)
            straight = (misfit <= 1e-6 * abs(slope) * (high - low)).all()
        return (start, slope) if straight else None

    def at_reference_rows(self) -> Array:
        return self._as_written(self._reference_rows)

    @cached_property
    def _reference_rows(self) -> list[Array]:
        """Fitted rows from across the range of each variable."""
        ranks = np.linspace(0, len(self.variables[0].values) - 1, _REFERENCE_ROWS).astype(int)
        rows = np.concatenate([np.argsort(v.values, kind="stable")[ranks] for v in self.variables])
        return [variable.values[rows] for variable in self.variables]

    def _check_unchanged(self) -> None:
        if self.reference is None:
            return
        found, rounding = self._attempt(self._reference_rows), 1e-9 * np.nanmax(abs(self.reference))
        if found is None or not np.allclose(found, self.reference, 0, rounding, equal_nan=True):
            raise SimconfError(
                f"{self.name} no longer gives the values that were fitted: a function in it, or a "
                "name that the function reads, has changed. Change that back, or refit."
            )

    def _as_written(self, inputs: Sequence[Array]) -> Array:
        """The values without interpolation, and NaN at points that the expression refuses."""
        if (cubics := self._cubics) is not None and not np.isnan(found := cubics(inputs[0])).any():
            return found
        dated = [(x, v.clock.bounds) for x, v in zip(inputs, self.variables) if v.clock]
        if dated and not (held := np.all([(x >= a) & (x <= b) for x, (a, b) in dated], 0)).all():
            values = np.full((len(held), self.width), np.nan)
            if held.any():
                values[held] = self._as_written([x[held] for x in inputs])
            return values
        result = self._cached(inputs)
        if result is None:
            # A spline refuses a whole batch for one point past its knots.
            inside = np.all(
                [(x >= a) & (x <= b) for x, (a, b) in zip(inputs, self.accepted)], axis=0
            )
            result = np.full((len(inside), self.width), np.nan)
            if inside.any():
                result[inside] = self._in_parts([x[inside] for x in inputs], bool(dated))
        return result

    @cached_property
    def _cubics(self) -> PPoly | None:
        """A spline as one cubic between each pair of knots, and NaN beyond the last ones.

        A search evaluates a basis hundreds of times, and this is many times as fast as patsy's.
        """
        variable, *others = self.variables
        if self.expression is None or self.reference is not None or others or variable.clock:
            return None
        knots = self.expression.knots_in(variable.name)
        if not variable.is_number or len(knots) < 2:
            return None
        gaps = np.diff(knots)
        values = self._attempt([np.linspace(knots[:-1], knots[1:], _PIECE_POINTS).ravel()])
        if values is None:
            return None
        values, shares = values.reshape(_PIECE_POINTS, -1), np.linspace(0, 1, _PIECE_POINTS)
        powers, rises = np.vander(shares, 4)[:, :3], values - values[0]
        fitted = np.linalg.pinv(powers) @ rises
        if not abs(powers @ fitted - rises).max() <= _ROUNDING * abs(values).max():
            return None  # as for a higher degree
        # A last piece holds only the last knot, so that the values at all the knots are exact.
        table = np.zeros((4, len(knots), self.width))
        table[:3, :-1] = fitted.reshape(3, len(gaps), -1) / (gaps ** np.c_[[3, 2, 1]])[:, :, None]
        table[3] = np.append(values[0], values[-1, -self.width :]).reshape(len(knots), -1)
        return PPoly(table, np.append(knots, knots[-1]), extrapolate=False)

    def _cached(self, inputs: Sequence[Array]) -> Array | None:
        """`_attempt`, but evaluated once for values that repeat within or between batches."""
        if len(inputs) == 1 < self.width and _mostly_repeats(inputs[0]):
            distinct, place = np.unique(inputs[0], return_inverse=True)
            found = self._cached([distinct])
            return None if found is None else found.take(place, axis=0)
        if len(inputs[0]) * self.width > _MOST_CACHED:
            return self._attempt(inputs)
        found = self._recent(*(np.asarray(x, float).tobytes() for x in inputs))
        return None if found is None else found.copy()

    @cached_property
    def _recent(self) -> Callable[..., Array | None]:
        return lru_cache(_CACHED_BATCHES)(
            lambda *inputs: self._attempt([np.frombuffer(x) for x in inputs])
        )

    def _in_parts(self, inputs: Sequence[Array], halve: bool) -> Array:
        """A spline in the day of the year may refuse some days of each year, and not the rest."""
        found, size = self._attempt(inputs), len(inputs[0])
        if found is not None:
            return found
        if size == 1 or not halve:
            return np.full((size, self.width), np.nan)
        halves = slice(size // 2), slice(size // 2, None)
        return np.vstack([self._in_parts([x[half] for x in inputs], True) for half in halves])

    def convert(self, raw: Any) -> Array:
        """An expression's result as this factor's values."""
        if self.categories is None:
            return floats(raw).reshape(-1, self.width)
        codes, found = pd.factorize(raw if isinstance(raw, pd.Series) else pd.Series(raw))
        place = {category: i for i, category in enumerate(self.categories)}
        return np.array([*(place.get(v, np.nan) for v in found.tolist()), np.nan])[codes, None]

    def _attempt(self, inputs: Sequence[Array]) -> Array | None:
        assert self.expression is not None
        columns = {
            v.name: np.array(x, dtype=float) if v.is_number else pd.Series(v.decode(x))
            for v, x in zip(self.variables, inputs)
        }
        try:
            result = self.convert(self.expression(columns))
        except Exception:  # the user's code may raise anything
            return None
        return result if len(result) == len(inputs[0]) else None

    @cached_property
    def accepted(self) -> list[tuple[float, float]]:
        """For each variable, the range on which the expression does not raise."""
        return [self._range(v, lambda values: values is not None) for v in self.variables]

    def valid_range(self, variable: Variable) -> tuple[float, float]:
        """The range around the data on which the factor is defined."""
        if self._linear_extension is not None:
            return -np.inf, np.inf
        # Dates come in ticks, so a logarithm has a first one, and no open end.
        undefined = np.isnan if variable.clock is None else lambda v: ~np.isfinite(v)
        return self._range(variable, lambda v: v is not None and not undefined(v).any())

    def _range(self, variable: Variable, good: Callable[[Any], bool]) -> tuple[float, float]:
        if self.expression is None or variable.levels is not None:
            return -np.inf, np.inf

        def edge(row: int, step: float) -> float:
            """The other variables stay as in the extreme row, where the factor is defined."""

            def defined(value: float) -> bool:
                if not variable.bounds[0] <= value <= variable.bounds[1]:
                    return False
                inputs = [
                    np.array([value]) if v is variable else v.values[[row]] for v in variables
                ]
                return good(self._attempt(inputs))

            end = edge_of(defined, float(variable.values[row]), step)
            if variable.clock is None:
                return end
            last = variable.bounds[step > 0]
            end = last if np.isinf(end) and defined(last) else end
            return float(variable.encode([variable.value(end)])[0])

        variables, step = self.variables, float(np.ptp(variable.range)) or 1.0
        return edge(int(variable.values.argmin()), -step), edge(int(variable.values.argmax()), step)
