"""The derivative of a quantity in one variable, by finite differences of second order.

The difference is central, (f(x + h) - f(x - h)) / 2h, except beside a kink or the end of the
formula's range, where it is one-sided.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from simconf.engine.arrays import Array, norms
from simconf.estimands.quantity import Linearised, Mean, Predictor, Stencil, Step
from simconf.fits.model import Model
from simconf.formulas.design import Term
from simconf.formulas.variables import Points, Variable, count, take
from simconf.storage.schema import stored

#: The first step, as a share of the data's range, which balances rounding against curvature.
_STEP = 2.5e-5
#: The second difference that a step may leave, relative to the first. Its square is about the
#: relative error of the derivative.
_BEND = 3e-4
#: A step shrinks sixteenfold at a time, so these cover all the digits of a float.
_SHRINKS = 14
#: A slope is infinite where the formula ends if it is this many times that at this share of the
#: range inside. So many of the rows at that end are tried.
_STEEPER, _INSIDE, _ROWS_TRIED = 10, 1e-4, 50


@stored("slope")
@dataclass(frozen=True, eq=False)
class Slope(Step):
    """The derivative in the variable `name`."""

    name: str

    def linearised(self, model: Model, points: Points, terms: Sequence[Term]) -> Linearised:
        variable = model.design.variables[self.name]
        if self.additive:
            varies = [self.name in term.variables for term in terms]
            rows = np.zeros((count(points), sum(term.width for term in terms)))
            if moving := list(itertools.compress(terms, varies)):
                columns = partial(self.inner.rows, model, terms=moving)
                found = _derivatives(columns, points, variable, model.root(moving))
                rows[:, np.repeat(varies, [term.width for term in terms])] = found
            return Linearised.of_rows(model, terms, rows)
        if isinstance(self.inner, Mean) and self.inner.inner.additive:
            # The chain rule keeps the digits and the direction where the mean saturates.
            link, predictor = self.inner.link_of(model), self.inner.inner
            level = predictor.linearised(model, points, terms)
            slope = Slope(predictor, self.name).linearised(model, points, terms)
            rows = slope.rows + (link.bend(level.value) * slope.value)[:, None] * level.rows
            value, factor = link.slope(level.value) * slope.value, link.log_slope(level.value)
            return Linearised(value, rows if link.increasing else -rows, factor)

        def with_value(at: Points) -> Array:
            found = self.inner.linearised(model, at, terms)
            return np.column_stack([found.gradient, found.value])

        both = _derivatives(
            with_value, points, variable, np.pad(model.root(terms), ((0, 1), (0, 0)))
        )
        return Linearised(both[:, -1], both[:, :-1])

    def bounds(self, model: Model) -> tuple[float, float]:
        return -np.inf, np.inf

    def infinite_at(self, model: Model) -> list[float]:
        """The ends of the data at which the slope is infinite, as that of a square root is at 0."""
        design, found = model.design, []
        variable, slope = design.variables[self.name], Slope(Predictor(self.terms), self.name)
        inward = _INSIDE * np.ptp(variable.range)
        for end, edge, step in zip(
            variable.range, design.valid_range(self.name), (inward, -inward)
        ):
            rows = np.flatnonzero(variable.values == end)[:_ROWS_TRIED]
            if len(rows) and abs(end - edge) < _INSIDE * inward:
                points = take(design.fitted, rows)
                with np.errstate(all="ignore"):
                    there, inside = (
                        norms(slope.rows(model, at, self.terms) @ model.root(self.terms))
                        for at in (points, {**points, self.name: points[self.name] + step})
                    )
                found += [float(end)] * bool((there > _STEEPER * inside).any() and inside.any())
        return found

    def stencil(self, model: Model, points: Points) -> Stencil:
        """A forward difference, since a dose cannot go below zero."""
        x, distinct = points[self.name], model.design.variables[self.name].distinct
        step = _STEP * np.clip(abs(x), np.diff(distinct).min() / 100, np.ptp(distinct))
        ends = ((-1 / step, points), (1 / step, {**points, self.name: x + step}))
        return [(sign * w, at) for sign, end in ends for w, at in self.inner.stencil(model, end)]


def _derivatives(
    columns: Callable[[Points], Array], points: Points, variable: Variable, root: Array
) -> Array:
    """The columns' derivatives in one variable; `root` whitens them.

    Each point's step shrinks until the columns are all but straight across it, so a logarithm
    near zero, or a spline whose knots crowd together, is followed on its own scale.
    """
    name, (low, high) = variable.name, variable.range
    x = np.broadcast_to(points[name], count(points))
    step = _STEP * np.maximum(high - low or 1.0, abs(x - low) / 100)
    shortest = np.maximum(1e-8 * abs(x), 1e-290)
    result, todo = np.empty((len(x), len(root))), np.arange(len(x))
    for _ in range(_SHRINKS):
        exact_step = (x[todo] + np.maximum(step[todo], shortest[todo])) - x[todo]
        rise, bend = _differences(columns, {**take(points, todo), name: x[todo]}, name, exact_step)
        result[todo] = rise / exact_step[:, None]
        straight = norms(bend @ root) <= _BEND * norms(rise @ root)
        todo = todo[~straight & (step[todo] > shortest[todo])]
        if not len(todo):
            break
        step /= 16
    return result


def _differences(
    columns: Callable[[Points], Array], points: Points, name: str, step: Array
) -> tuple[Array, Array]:
    """The rise over a step, and the bend; one-sided where the other side has a kink or ends."""
    a, b, c, d, e = (columns({**points, name: points[name] + k * step}) for k in range(-2, 3))
    bends = np.array([a - 2 * b + c, b - 2 * c + d, c - 2 * d + e])
    left, middle, right = np.nan_to_num(abs(bends), nan=np.inf)
    rounding = 1e-14 * abs(c)
    stencil = np.where(
        middle > 4 * np.minimum(left, right) + rounding, np.where(left < right, 0, 2), 1
    )
    rise = np.choose(stencil, [a - 4 * b + 3 * c, d - b, 4 * d - 3 * c - e]) / 2 + 0 * c
    bend = np.choose(stencil, bends)
    return rise, np.where(abs(bend) <= rounding, 0, bend)
