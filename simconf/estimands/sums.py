"""Quantities that add up others with weights, or that hold some variables fixed.

The difference of two groups' curves is the contrast with the cells ({"g": 1}, +1) and
({"g": 0}, -1): each cell evaluates the inner quantity with its own values put into the points.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from simconf.engine.arrays import Array
from simconf.estimands.quantity import (
    Cell,
    Linearised,
    Quantity,
    Stencil,
    Step,
    Summands,
    weighted_sum,
)
from simconf.fits.model import Model
from simconf.formulas.design import Term
from simconf.formulas.variables import Points
from simconf.storage.schema import stored

#: Points within this share of the reference's size are taken as the reference itself, since their
#: differences from it would be rounding.
_SNAP = 1e-6
#: That tolerance stays between these shares of the distance to the nearest tenth of the data, over
#: which the curve may bend.
_SNAP_LIMITS = np.array([1e-5, 1e-4])


def _moved(points: Points, values: dict[str, float]) -> Points:
    return {**points, **{name: np.array([x]) for name, x in values.items()}}


def _summed_bounds(weights: Sequence[float], bounds: tuple[float, float]) -> tuple[float, float]:
    ends = np.outer(weights, bounds)
    return float(ends.min(axis=1).sum()), float(ends.max(axis=1).sum())


@stored("contrast")
@dataclass(frozen=True, eq=False)
class Contrast(Step):
    """A weighted sum of one quantity over `cells`; two of them give a difference of groups."""

    cells: tuple[Cell, ...]

    @property
    def weights(self) -> list[float]:
        return [weight for _, weight in self.cells]

    @property
    def variables(self) -> frozenset[str]:
        return self.inner.variables - set.intersection(*(set(cell) for cell, _ in self.cells))

    def rows(self, model: Model, points: Points, terms: Sequence[Term]) -> Array:
        if not self.additive:
            return super().rows(model, points, terms)
        each = (w * self.inner.rows(model, _moved(points, cell), terms) for cell, w in self.cells)
        return reduce(np.add, each)

    def linearised(self, model: Model, points: Points, terms: Sequence[Term]) -> Linearised:
        if self.additive:  # what the cells share cancels from the rows before it can cost digits
            return Linearised.of_rows(model, terms, self.rows(model, points, terms))
        return weighted_sum(*self.summands(model, points, terms))

    def under(self, model: Model, points: Points, params: Array) -> Array:
        each = (w * self.inner.under(model, _moved(points, cell), params) for cell, w in self.cells)
        return reduce(np.add, each)

    def moved(self, model: Model, points: Points) -> list[Points]:
        """The points at which each cell takes the inner quantity."""
        return [_moved(points, cell) for cell, _ in self.cells]

    def summands(self, model: Model, points: Points, terms: Sequence[Term]) -> Summands:
        each = [self.inner.linearised(model, at, terms) for at in self.moved(model, points)]
        return self.weights, each

    def bounds(self, model: Model) -> tuple[float, float]:
        return _summed_bounds(self.weights, self.inner.bounds(model))

    def places(self, points: Points) -> Iterator[Points]:
        for cell, _ in self.cells:
            yield from self.inner.places(_moved(points, cell))

    def stencil(self, model: Model, points: Points) -> Stencil:
        each = ((w, self.inner.stencil(model, _moved(points, cell))) for cell, w in self.cells)
        return [(weight * w, at) for weight, inner in each for w, at in inner]


@stored("reference")
@dataclass(frozen=True, eq=False)
class Reference(Contrast):
    """A quantity less its own value with some variables moved to a point of reference."""

    @classmethod
    def at(cls, inner: Quantity, values: dict[str, float]) -> Reference:
        return cls(inner, (({}, 1.0), (values, -1.0)))

    @property
    def values(self) -> dict[str, float]:
        return self.cells[1][0]

    def _snapped(self, model: Model, points: Points) -> Points:
        """The points, with those that are all but at the reference moved onto it."""
        snapped = dict(points)
        for name in self.values.keys() & points.keys():
            at, distinct = self.values[name], model.design.variables[name].distinct
            gaps = np.sort(abs(distinct[distinct != at] - at))
            local = gaps[len(gaps) // 10] if len(gaps) else 0.0
            tolerance = np.clip(_SNAP * abs(at), *_SNAP_LIMITS * local)
            if (near := (abs(points[name] - at) < tolerance) & (points[name] != at)).any():
                snapped[name] = np.where(near, at, points[name])
        return snapped

    def rows(self, model: Model, points: Points, terms: Sequence[Term]) -> Array:
        points = self._snapped(model, points)
        names = self.values.keys() & points.keys()
        apart = reduce(
            np.logical_or, (points[n] != self.values[n] for n in names), np.zeros(1, bool)
        )
        # One point evaluated in two batches need not round alike.
        return np.where(apart[:, None], super().rows(model, points, terms), 0.0)

    def moved(self, model: Model, points: Points) -> list[Points]:
        return super().moved(model, self._snapped(model, points))


@stored("difference")
@dataclass(frozen=True, eq=False)
class Difference(Step):
    """One quantity less the same quantity of a subset of its terms."""

    less: Quantity

    def linearised(self, model: Model, points: Points, terms: Sequence[Term]) -> Linearised:
        return weighted_sum(*self.summands(model, points, terms))

    def summands(self, model: Model, points: Points, terms: Sequence[Term]) -> Summands:
        return [1.0, -1.0], [q.linearised(model, points, terms) for q in (self.inner, self.less)]

    def bounds(self, model: Model) -> tuple[float, float]:
        return _summed_bounds([1.0, -1.0], self.inner.bounds(model))


@stored("held")
@dataclass(frozen=True, eq=False)
class Held(Step):
    """A quantity with `values` for variables that make no difference to it."""

    values: dict[str, float]

    @property
    def variables(self) -> frozenset[str]:
        return self.inner.variables - set(self.values)

    def linearised(self, model: Model, points: Points, terms: Sequence[Term]) -> Linearised:
        return self.inner.linearised(model, _moved(points, self.values), terms)

    def places(self, points: Points) -> Iterator[Points]:
        return self.inner.places(_moved(points, self.values))

    def stencil(self, model: Model, points: Points) -> Stencil:
        return self.inner.stencil(model, _moved(points, self.values))


def without_added(model: Model, quantity: Quantity, names: Collection[str]) -> Quantity:
    """Hold the variables whose linear terms beside a curve cancel from a change in `names`."""
    held = {n: model.design.variables[n].typical for n in model.added_variables(names)}
    return Held(quantity, held) if held else quantity
