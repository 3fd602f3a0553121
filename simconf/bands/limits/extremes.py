"""Limits for ratios, slopes and population averages of means: their extremes over an ellipsoid.

They also serve the contrasts of means that an `Envelope` cannot follow.

The estimates are nearly normal on the link scale, so the coefficients within Mahalanobis distance c
of them form a confidence set, and the least and the greatest value of a quantity over that set are
its limits. For a ratio of two linear functions these are the limits of Fieller (1954). In general,
the c that touches a value is the minimum distance statistic of Newey and West (1987), which is the
same on whatever scale the quantity is written. The delta method is the first step of this search.

With whitened coefficients z, every quantity here is a weighted sum over cells of

    T( sum_i w_i m(eta_i + a_i'z) )    or    sum_i w_i m'(eta_i + a_i'z) (s_i + b_i'z),

where m is the inverse link, i runs over the rows of an average, s is the predictor's slope, and T
may be a logarithm or a back-transform. The search is a projected gradient ascent on the sphere
|z| = c, with the step lengths of Barzilai and Borwein (1988), from the best of several starts.
A quantity that rests on one coefficient may peak inside the sphere, and is searched along a line.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from simconf.bands.limits.protocol import Searched
from simconf.engine.arrays import Array, batch_slices, dots, norms, unit
from simconf.engine.brackets import zoom
from simconf.engine.rowmaps import ROUNDING
from simconf.estimands.average import Average
from simconf.estimands.population import ENTRIES, Population
from simconf.estimands.quantity import Mean, Transformed
from simconf.estimands.slope import Slope
from simconf.estimands.sums import Contrast, Difference
from simconf.estimands.target import Target
from simconf.fits.links import Link
from simconf.formulas.variables import Points, count, take

#: Where no predictor can move by more than this, the quantity is too nearly linear to need starts.
_NEARLY_LINEAR = 0.7
#: The directions of the starts in each plane that is likely to hold the extreme.
_ANGLES = np.arange(12) * np.pi / 6
_MOST_STEPS = 40
#: The angle between z and the gradient at which a search ends. A limit's error is its square.
_ALIGNED = 1e-3
#: Newton's steps that give the sampled rows the population's value, from which they differ little.
_MATCHING_STEPS = 4


def has_extremes(target: Target) -> bool:
    """Whether the target is such a quantity, and its limits are to be corrected."""
    model, average = target.model, target.step(Average)
    if not model.small_sample or model.retired_effects or target.step(Difference):
        return False
    if target.step(Transformed) or (target.step(Slope) and target.of_means):
        return not model.link.two_branches
    if average is None or average.additive:
        # An `Envelope` serves other contrasts of means, unless the link has a pole or an edge.
        if target.contrasted_predictor is None or model.link.two_branches:
            return False
        return not model.link.onto_its_range or _cancels_on_link_scale(target)
    if not model.link.onto_its_range:
        return False
    return not average.moves_as_one(model)  # otherwise an `Envelope` gives the same, sooner


def _cancels_on_link_scale(target: Target) -> bool:
    """Whether it does, as an interaction contrast in a model without that interaction.

    The contrast of means is then about a product of coefficients, which no tangent can follow.
    """
    return all(target.largest_total(term.variables) <= ROUNDING for term in target.terms)


class _Cell(NamedTuple):
    """One term of the sum. Its arrays are indexed by point, by row of the average, and by z."""

    weight: float
    link: Link
    outer: Link
    shares: Array
    eta: Array
    a: Array
    s: Array | None = None
    b: Array | None = None

    def take(self, which: Array) -> _Cell:
        s, b = (None if part is None else part[which] for part in (self.s, self.b))
        return self._replace(eta=self.eta[which], a=self.a[which], s=s, b=b)

    def values(self, z: Array) -> Array:
        """The term at several z for each point, which are the columns of its matrix."""
        eta = self.eta[..., None] + self.a @ z
        if self.s is None or self.b is None:
            return self.weight * self.outer.mean(self.shares @ self.link.mean(eta))
        slopes = self.link.slope(eta) * (self.s[..., None] + self.b @ z)
        return self.weight * (self.shares @ slopes)

    def inside(self, z: Array) -> tuple[Array, Array, Array]:
        """The sum over the rows and its gradient, at one z for each point; and the sum of w m'."""
        eta = self.eta + (self.a @ z[..., None])[..., 0]
        rates = self.shares * self.link.slope(eta)
        if self.s is None or self.b is None:
            return self.link.mean(eta) @ self.shares, (rates[:, None] @ self.a)[:, 0], rates.sum(1)
        slopes = rates * (self.s + (self.b @ z[..., None])[..., 0])
        gradient = (slopes * self.link.bend(eta))[:, None] @ self.a + rates[:, None] @ self.b
        return slopes.sum(axis=1), gradient[:, 0], rates.sum(axis=1)

    def linearised(self, z: Array) -> tuple[Array, Array]:
        value, gradient, _ = self.inside(z)
        factor = self.weight * self.outer.slope(value)
        return self.weight * self.outer.mean(value), factor[:, None] * gradient

    def matched(self, value: Array, gradient: Array) -> _Cell:
        """Shift the rows' predictors, or their slopes, to give this value and gradient at z = 0."""
        cell, (level, rows) = self, ("eta", "a") if self.s is None else ("s", "b")
        for _ in range(_MATCHING_STEPS if self.s is None else 1):
            rates = self.link.slope(cell.eta)
            found = (self.link.mean(cell.eta) if self.s is None else rates * self.s) @ self.shares
            shift = _finite((value - found) / (rates @ self.shares))
            cell = cell._replace(**{level: getattr(cell, level) + shift[:, None]})
        _, found, rate = cell.inside(np.zeros_like(gradient))
        shift = _finite((gradient - found) / rate[:, None])
        return cell._replace(**{rows: getattr(cell, rows) + shift[:, None]})


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


def direction(gradient: Array) -> Array:
    """Each gradient scaled to length one, even if its squares underflow."""
    return _finite(unit(gradient / abs(gradient).max(axis=1, keepdims=True)))


def first_direction(gradient: Array, c: Array, last: Array) -> Array:
    """Where the `last` search ended, if that is on the side of sign(c); else along the gradient."""
    steepest = direction(np.sign(c)[:, None] * gradient)
    return np.where(dots(steepest, last)[:, None] > 0, last, steepest)


def summed_rows(target: Target, even_if_additive: bool = False) -> tuple[Population, bool]:
    """The rows that are summed at each point, and whether they are only a sample."""
    if (average := target.step(Average)) and (even_if_additive or not average.additive):
        return average.representative(target.model)
    return Population({}, np.ones(1)), False


def _cells(target: Target, points: Points) -> Iterator[_Cell]:
    model, terms, size = target.model, target.terms, count(points)
    whole, places, weights = target.quantity, [points], [1.0]
    if isinstance(whole, Contrast):
        places, weights, whole = whole.moved(model, points), whole.weights, whole.inner
    outer = Link()
    if isinstance(whole, Transformed) and not whole.inner.additive:
        outer, whole = whole.link, whole.inner
    mean = next(step for step in whole.steps() if isinstance(step, Mean))
    slope = target.step(Slope)
    linear = [mean.inner, *([Slope(mean.inner, slope.name)] if slope else [])]
    rows, sampled = summed_rows(target)
    shape = (size, len(rows.shares))
    for weight, at in zip(weights, places):
        arrays = []
        for found in (part.linearised(model, rows.crossed(at, size), terms) for part in linear):
            both = np.column_stack([found.value, found.rows @ target.root])
            both = np.broadcast_to(both, (size * shape[1], both.shape[1])).reshape(*shape, -1)
            arrays += [both[..., 0], np.ascontiguousarray(both[..., 1:])]
        cell = _Cell(weight, mean.link_of(model), outer, rows.shares, *arrays)
        if sampled:
            exact = whole.linearised(model, at, terms)
            gradient = np.broadcast_to(exact.gradient @ target.root, (size, target.root.shape[1]))
            cell = cell.matched(exact.value, gradient)
        yield cell


def _linearised(cells: list[_Cell], z: Array) -> tuple[Array, Array]:
    values, gradients = zip(*(cell.linearised(z) for cell in cells))
    return np.sum(values, axis=0), np.sum(gradients, axis=0)


def _circle(one: Array, other: Array, angles: Array) -> Array:
    """Directions in the plane of two vectors, as columns, at these angles from the first."""
    one = unit(one)
    other = unit(unit(other) - dots(unit(other), one)[:, None] * one, 1e-9)
    return one[..., None] * np.cos(angles)[:, None] + other[..., None] * np.sin(angles)[:, None]


def _starts(cells: list[_Cell], c: Array) -> list[Array]:
    """Directions that move the predictors and their slopes, even where the gradient has none.

    Where a probability is estimated near 0 or 1, its gradient says nothing of the coefficients
    that would bring it back, and those give one of the limits.
    """
    around, starts = _ANGLES[None], []
    for cell in cells:
        if cell.b is not None:
            # A probability is steepest where its predictor is about zero.
            a = cell.shares @ cell.a
            steepest = np.arccos(np.clip(-(cell.eta @ cell.shares) / (abs(c) * norms(a)), -1, 1))
            angles = np.column_stack([around.repeat(len(c), axis=0), steepest, -steepest])
            starts.append(_circle(a, cell.shares @ cell.b, angles))
    sides = [[cell for cell in cells if sign * cell.weight > 0] for sign in (1, -1)]
    if all(sides):
        each = ([k.weight * k.shares @ (k.a if k.b is None else k.b) for k in s] for s in sides)
        one, other = (np.sum(rows, axis=0) for rows in each)
        starts.append(_circle(one, other, around))
    return starts


def ascended(cells: list[Any], c: Array, u: Array) -> tuple[Array, Array, Array]:
    """The limit for each c, its slope in c, and its direction, by an ascent from those in u."""
    size, sign = len(c), np.sign(c)
    best, slope, step = np.full(size, -np.inf), np.zeros(size), np.ones(size)
    place, pull, todo = u.copy(), np.zeros_like(u), np.arange(size)
    for turn in range(_MOST_STEPS):
        value, gradient = _linearised(cells, abs(c[todo, None]) * u)
        value, gradient = sign[todo] * value, sign[todo, None] * gradient
        toward = direction(gradient)
        toward -= dots(toward, u)[:, None] * u
        moved, change = u - place[todo], toward - pull[todo]
        secant = -dots(moved, change) / dots(change, change)
        better = value > best[todo]
        longer = np.where(secant > 0, secant.clip(max=4), 2 * step[todo] if turn else 1).clip(max=4)
        step[todo] = np.where(better, longer, np.fmin(step[todo] / 2, longer))
        at = todo[better]
        best[at], slope[at] = value[better], dots(gradient, u)[better]
        place[at], pull[at] = u[better], toward[better]
        left = norms(pull[todo])
        going = (left > _ALIGNED) & (step[todo] * left > _ALIGNED / 100) & np.isfinite(best[todo])
        if not going.any():
            break
        if not going.all():
            todo, cells = todo[going], [cell.take(going) for cell in cells]
        u = unit(place[todo] + step[todo, None] * pull[todo])
    return sign * best, slope, place


class Extremes(Searched):
    """The module's limits. For other terms, a subclass replaces `_cells_at` and `_search`."""

    note = "the limits are extremes over the coefficients' confidence set, and are not symmetric"
    rough, even_nodes = True, 30

    def __init__(self, target: Target, points: Points) -> None:
        super().__init__(target, points)
        self._target, self._points = target, points
        rows = max(len(summed_rows(target)[0].shares), len(_ANGLES))
        self._batch = max(ENTRIES // (rows * len(target.columns) * (len(target.cells) or 1)), 1)
        #: Where each point's last search ended, which is a good start for a nearby constant.
        self._last = np.zeros((len(self.se), target.root.shape[1]))

    @cached_property
    def _all_cells(self) -> list[Any]:
        return self._cells_at(self._points)

    def _cells_at(self, points: Points) -> list[Any]:
        return list(_cells(self._target, points))

    def _search(self, cells: list[Any], c: Array, last: Array) -> tuple[Array, Array, Array]:
        return _extreme(cells, c, last)

    @np.errstate(all="ignore")
    def extreme(self, c: Array, which: Array) -> tuple[Array, Array]:
        found = np.empty((2, len(which)))
        for part in batch_slices(len(which), self._batch):
            some = which[part]
            if len(self.se) <= self._batch:
                cells = [cell.take(some) for cell in self._all_cells]
            else:
                cells = self._cells_at(take(self._points, some))
            found[0, part], found[1, part], self._last[some] = self._search(
                cells, c[part], self._last[some]
            )
        return found[0], found[1]

    def limit(self, c: float) -> Array:
        self._last[:] = 0
        return super().limit(c) if c else self.estimate

    def places(self, c: float) -> Array:
        self.limit(c)
        return self._last.copy()

    def _start(self, gap: Array) -> Array:
        return np.nan_to_num(abs(gap) / self.se, nan=1.0).clip(1e-3, 3.0)


def _extreme(cells: list[_Cell], c: Array, last: Array) -> tuple[Array, Array, Array]:
    sign = np.sign(c)
    centre, gradient = _linearised(cells, 0 * last)
    first, unbounded = first_direction(gradient, c, last), np.zeros(len(c), bool)
    reach = abs(c) * np.max([norms(cell.shares @ cell.a) for cell in cells], axis=0)
    # A link with a pole or an edge may bend sharply over however short a move.
    if (bent := (reach > _NEARLY_LINEAR) | (not cells[0].link.onto_its_range)).any():
        some, at = [cell.take(bent) for cell in cells], c[bent]
        steepest = direction(sign[bent, None] * gradient[bent])
        starts = [steepest[..., None], last[bent, :, None], *_starts(some, at)]
        every = _finite(np.concatenate(starts, axis=2))
        values = np.sum([cell.values(abs(at)[:, None, None] * every) for cell in some], axis=0)
        # A ratio of two means that are both zero, or a difference of infinite ones, has no bound.
        unbounded[bent] = np.isnan(values).any(axis=1) & np.isfinite(centre[bent])
        best = np.where(np.isnan(values), -np.inf, sign[bent, None] * values).argmax(axis=1)
        first[bent] = every[np.arange(len(at)), :, best]
    found, slope, place = ascended(cells, c, first)
    # The value falls outward, or no place on the sphere was as good as a start inside it.
    if (inside := (slope < 0) | (norms(place) < 1 - _ALIGNED)).any():
        peak = _on_diameter([cell.take(inside) for cell in cells], c[inside], place[inside])
        found[inside], slope[inside] = sign[inside] * np.fmax((sign * found)[inside], peak), 0
    return np.where(unbounded, sign * np.inf, found), slope, place


def _on_diameter(cells: list[_Cell], c: Array, place: Array) -> Array:
    """The highest value of sign(c) times the sum, on the diameter through each place."""
    end = (abs(c)[:, None] * unit(place))[..., None]

    def heights(shares: Array) -> Array:
        values = np.sign(c)[:, None] * sum(cell.values(end * shares[:, None]) for cell in cells)
        return np.where(np.isnan(values), -np.inf, values)

    return zoom(heights, -np.ones(len(c)), np.ones(len(c)), rounds=3)[0]
