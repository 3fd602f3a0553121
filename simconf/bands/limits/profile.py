"""Profile limits for a nonlinear least-squares curve (Bates and Watts, 1988, chapter 6).

The upper limit at a point is the highest value there of any curve whose *excess*, e = (RSS - least
RSS) / s**2, is at most c**2. That set of curves may have several lobes, or run out to a bound, so a
local search alone would end in the wrong place.

So `fits.separable` tabulates *conditional fits*, which hold the nonlinear coefficients on a grid
and solve for the linear ones. Each gives the quantity a value and a standard error, and by moving
its linear coefficients reaches ``value + sqrt(c**2 - e) * error``. The one that reaches furthest
starts a search in `ascent`, and the better of the start and the end gives the limit.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from simconf.bands.limits.ascent import Highest, Nearest
from simconf.bands.limits.protocol import PointLimits
from simconf.engine.arrays import Array, norms
from simconf.engine.rowmaps import ROUNDING
from simconf.estimands.slope import Slope
from simconf.estimands.target import Target
from simconf.fits.model import Model
from simconf.fits.refitting.nonlinear import one_curve
from simconf.fits.separable import ConditionalFits, Separable, separable, table
from simconf.formulas.nonlinear.tangent import COEFFICIENTS
from simconf.formulas.variables import Points, take

#: Elements in the largest array of one batch of points.
_ELEMENTS_AT_ONCE = 2**18
#: Every conditional fit gets at least this share of the tangent's standard error. Then a value
#: that the curve only approaches, as a parameter goes to its bound, counts as reached.
_LEAST_ERROR = 1e-3
#: A value's allowed gap between tabulated fits, as a share of its distance from the estimate.
_BETWEEN_ROWS = 0.05
#: A statistic beyond which every p-value is tiny.
_FAR = 8.0
#: The share by which a local search may overstep the bound on the excess.
_OVERSTEP = 1e-3
#: Where groups share no coefficient, only each group's best fits at these values of c are paired.
_RADII = np.array([0.4, 0.9, 1.4, 1.8, 2.2, 2.6, 3.1, 4, 6, 12, 1e3])
#: For each target that is still in use, both its limits at the points that were last asked for.
_RECENT: WeakKeyDictionary[Target, dict[Any, list[float]]] = WeakKeyDictionary()
_MOST_RECENT = 10_000


class Conditional(NamedTuple):
    """What some conditional fits give a quantity: a row for each point, a column for each fit."""

    value: Array
    variance: Array
    excess: Array

    def limit(self, c: float, least_error: Array | float = 0.0) -> Array:
        fits = self.excess <= c**2 * (1 + _OVERSTEP) + ROUNDING
        found = self.variance + least_error**2
        found *= np.where(fits, (c**2 - self.excess).clip(0), np.nan)
        np.sqrt(found, out=found)
        found += self.value
        return np.fmax(found, -np.inf, out=found)

    def touching(self, wanted: Array, least_error: Array) -> Array:
        """The least c at which `limit` reaches the wanted value."""
        short = (wanted - self.value).clip(0) ** 2 / (self.variance + least_error**2 + 1e-300)
        return np.sqrt(np.nan_to_num(self.excess + short, nan=np.inf, posinf=np.inf).clip(0))

    def take(self, columns: Array) -> Conditional:
        each = np.broadcast_arrays(*self)
        return Conditional(*(np.take_along_axis(part, columns, axis=1) for part in each))

    def leaders(self) -> Array:
        """For each point, the fit that gives the highest limit at each c in `_RADII`."""
        error, found = np.sqrt(self.variance), []
        value = np.where(np.isnan(self.value + error), -np.inf, self.value)
        error, least = np.nan_to_num(error), self.excess.min(axis=0)
        for radius in _RADII:
            # A table is in order of excess, so a small radius needs only its first rows.
            first = slice(np.flatnonzero(least <= radius**2).max(initial=0) + 1)
            room = radius**2 - self.excess[:, first]
            heights = error[:, first] * np.sqrt(room.clip(0))
            heights += value[:, first]
            if (room < 0).any():
                heights += np.where(room < 0, -np.inf, 0)
            found.append(heights.argmax(axis=1))
        return np.column_stack(found)


class _Candidates(NamedTuple):
    """A `Conditional`, with the row of each level's table that each of its entries comes from."""

    fits: Conditional
    rows: tuple[Array, ...]

    def take(self, columns: Array) -> _Candidates:
        rows = (np.broadcast_to(in_table, self.fits.value.shape) for in_table in self.rows)
        taken = (np.take_along_axis(in_table, columns, axis=1) for in_table in rows)
        return _Candidates(self.fits.take(columns), tuple(taken))

    def at(self, columns: Array) -> _Candidates:
        """The same columns for every point."""
        found = Conditional(*(part[:, columns] for part in self.fits))
        return _Candidates(found, tuple(in_table[:, columns] for in_table in self.rows))

    def plus(self, other: _Candidates) -> _Candidates:
        """For independent levels, the values, the variances and the excesses all add up."""
        pairs = np.indices((len(_RADII), len(_RADII))).reshape(2, -1)
        one, two = (side.take(side.fits.leaders()).at(j) for side, j in zip((self, other), pairs))
        return _Candidates(Conditional(*map(np.add, one.fits, two.fits)), one.rows + two.rows)


class TableSearch(ABC):
    """Searches for some quantities that involve the same levels, each times its `sign`.

    That has a row for each side that is wanted.
    """

    #: Where remote curves fit, the shares of c whose leaders in the table each start a search.
    _RESTARTS: tuple[float, ...] = (1, 0.5)

    def __init__(self, model: Model, levels: tuple[int, ...], sign: Array) -> None:
        squares, estimates = model.squares, model.estimates
        assert squares is not None
        self._sign, (self._sides, self._size) = sign.ravel(), sign.shape
        self._curve, shared = squares.curve, squares.curve.has_shared
        self._whole = separable(squares, estimates.sigma, (0,) if shared else levels)
        # More damping than the weakest direction's curvature would end a search before it began.
        self._damping = min(self._whole.least_curvature / 10, 1e-3)
        self._parts, self._least_remote = [], np.inf
        for together in [levels] if shared else [(level,) for level in levels]:
            part = self._whole if shared else separable(squares, estimates.sigma, together)
            fits, least_remote = table(part, together, estimates.df)
            self._parts.append((together, part, fits))
            self._least_remote = min(self._least_remote, least_remote)

    @abstractmethod
    def _goal(self, which: Array, at: Array) -> tuple[Array, Array]:
        """Some of the quantities and their gradients, each at its own coefficients."""

    @abstractmethod
    def _tabulated(
        self, levels: tuple[int, ...], part: Separable, fits: ConditionalFits
    ) -> tuple[Array, Array]:
        """What one part adds to each quantity at each of its fits, and the variance of that.

        The quantities are those of one side, without their signs.
        """

    @abstractmethod
    def _exactly(self, *coefficients: Array) -> Conditional:
        """What these coefficients give, which have a row for each quantity."""

    def _candidates(self, c: float = np.inf) -> Iterator[_Candidates]:
        """For each side, the tabulated fits that may matter for constants up to c."""
        found = []
        for levels, part, fits in self._parts:
            if not part.squares.fine_searches:
                # A part that fits better than the estimates would leave the others more room.
                least = sum(other.excess[0] for *_, other in self._parts)
                allowed = c**2 * (1 + _OVERSTEP) + ROUNDING - min(least, 0)
                fits = fits.take(slice(max(np.count_nonzero(fits.excess <= allowed), 1)))
            found.append((*self._tabulated(levels, part, fits), fits.excess[None]))
        for sign in self._sign.reshape(self._sides, -1, 1):
            each = (
                _Candidates(Conditional(sign * value, variance, e), (np.arange(e.size)[None],))
                for value, variance, e in found
            )
            yield reduce(_Candidates.plus, each)

    def _start(self, candidates: _Candidates, scores: Array) -> Array:
        """For each point, the coefficients of the candidate with the highest score."""
        columns = self._whole.columns
        start = np.tile(self._curve.estimates[columns], (len(scores), 1))
        chosen = candidates.take(scores.argmax(axis=1)[:, None])
        for (_, part, fits), rows in zip(self._parts, chosen.rows):
            start[:, np.searchsorted(columns, part.columns)] = fits.coefficients[rows[:, 0]]
        return start

    def limit(self, c: float, se: Array) -> Array:
        # A remote curve may lead the table and yet not be the best once refined. The leader for a
        # smaller constant lies nearer the estimates.
        radii = c * np.array(self._RESTARTS if self._least_remote < c**2 else [1])
        sides = [
            [self._start(side, side.fits.limit(r)) for r in radii] for side in self._candidates(c)
        ]
        starts = list(map(np.vstack, zip(*sides)))
        search = Highest(self._whole.squares, self._goal, np.full(len(se), c), self._damping)
        tried = self._exactly(starts[0], *map(search.run, starts))
        found = tried.limit(c, _LEAST_ERROR * se[:, None]).max(axis=1)
        # Where neither curve is defined at the point, as beside a pole, there is no limit.
        return np.where(found > -np.inf, found, np.inf)

    def touching(self, wanted: Array, estimate: Array, se: Array) -> Array:
        # The table is sparse among the poor fits that a distant value needs, so the search starts
        # from the fit that is best once its standard error is widened to bridge the gaps.
        between = np.clip(_BETWEEN_ROWS * abs(wanted - estimate), se / 10, se)
        (candidates,) = self._candidates()
        proven, likely = (
            candidates.fits.touching(wanted[:, None], error[:, None])
            for error in (_LEAST_ERROR * se, between)
        )
        search, start = (
            Nearest(self._whole.squares, self._goal, wanted, self._damping),
            self._start(candidates, -likely),
        )
        tried = [
            self._start(candidates, -proven),
            search.run(start, _roughness(likely.min(axis=1))),
        ]
        if self._curve.has_shared and len(levels := self._parts[0][0]) > 1 and not wanted.any():
            # One curve for all the levels is known to give no difference.
            tried.append(np.tile(one_curve(self._whole.squares, levels)[0], (len(start), 1)))
        found = self._exactly(*tried).touching(wanted[:, None], _LEAST_ERROR * se[:, None])
        return found.min(axis=1)


#: From signs, a row for each side, and a mask of quantities: their positions and search, by batch.
Batches = Callable[[Array, Array], Iterator[tuple[Array, TableSearch]]]


class _AtPoints(TableSearch):
    """A target at some points."""

    def __init__(
        self, target: Target, points: Points, levels: tuple[int, ...], sign: Array
    ) -> None:
        super().__init__(target.model, levels, sign)
        self._target, self._points = target, points
        self._stencil = target.quantity.stencil(target.model, points)
        # All the stencil's places in one array, since a call of the formula costs more than a row.
        weights, places = zip(*self._stencil)
        self._weights = np.array([np.broadcast_to(w, self._size) for w in weights])
        self._places = {
            v.name: np.array([np.broadcast_to(at[v.name], self._size) for at in places])
            for v in self._curve.variables
        }

    def _goal(self, which: Array, at: Array) -> tuple[Array, Array]:
        if self._whole.squares.fine_searches:
            return self._exact_goal(which, at)
        point = which % self._size
        weights = self._sign[which] * self._weights[:, point]
        places = {name: x[:, point].ravel() for name, x in self._places.items()}
        curve, at = self._whole.squares.curve, np.concatenate([at] * len(weights))
        value, gradient = curve.tangent(places, at)
        if (past := curve.past_a_pole(places, at)).any():
            value, gradient[past] = np.where(past, np.nan, value), np.nan
        gradient = np.einsum("sn,snj->nj", weights, gradient.reshape(*weights.shape, -1))
        return (weights * value.reshape(weights.shape)).sum(axis=0), gradient

    def _exact_goal(self, which: Array, at: Array) -> tuple[Array, Array]:
        """From the target itself, of which a slope's stencil is only an approximation."""
        everything = np.tile(self._curve.estimates, (len(at), 1))
        everything[:, self._whole.columns] = at
        points = {**take(self._points, which % self._size), COEFFICIENTS: everything}
        rows = self._sign[which, None] * self._target.rows(points, strict=False)
        return (rows[:, :-1] * everything).sum(axis=1) + rows[:, -1], rows[:, self._whole.columns]

    def _tabulated(
        self, levels: tuple[int, ...], part: Separable, fits: ConditionalFits
    ) -> tuple[Array, Array]:
        curve, shape = part.squares.curve, (len(fits.excess), self._size)
        value, gradients = np.zeros(shape), dict[int, Array]()
        for weight, points in self._stencil:
            if (level := curve.levels_at(points)[0]) in levels:
                offset, basis = curve.basis(points, fits.coefficients, part.linear)
                value += weight * offset
                for slot, column in zip(curve.slots[level, part.linear], basis):
                    gradients[slot] = gradients.get(slot, 0) + weight * column
        if not gradients:
            return value.T, np.zeros(shape).T
        slots = list(gradients)
        gradient = np.stack([np.broadcast_to(gradients[j], shape) for j in slots], axis=1)
        value += (fits.coefficients[:, None, slots] @ gradient)[:, 0]
        root = fits.root[:, np.searchsorted(part.linear_columns, slots)]
        whitened = root.transpose(0, 2, 1) @ gradient
        return value.T, np.einsum("nij,nij->nj", whitened, whitened).T

    def _exactly(self, *coefficients: Array) -> Conditional:
        """The conditional fits at these nonlinear coefficients, computed afresh for each point."""
        part, size = self._whole, len(self._sign)
        fits = part.fitted(np.vstack(coefficients))
        goal = self._exact_goal if self._target.step(Slope) else self._goal
        value, gradient = goal(np.arange(len(fits.excess)) % size, fits.coefficients)
        variance = norms(np.einsum("ni,nij->nj", gradient[:, part.linear_columns], fits.root)) ** 2
        return Conditional(
            *(column.reshape(-1, size).T for column in (value, variance, fits.excess))
        )


def _batches(
    target: Target, points: Points, sign: Array, wanted: Array
) -> Iterator[tuple[Array, _AtPoints]]:
    """The `wanted` points, in batches that each involve one set of levels."""
    squares = target.model.squares
    assert squares is not None
    places = [some for _, some in target.quantity.stencil(target.model, points)]
    levels = np.column_stack(
        [np.broadcast_to(squares.curve.levels_at(some), len(wanted)) for some in places]
    )
    for kind in np.unique(levels[wanted], axis=0):
        which = np.flatnonzero(wanted & (levels == kind).all(axis=1))
        involved = tuple(np.unique(kind).tolist())
        shared = squares.curve.has_shared
        whole = separable(squares, target.model.estimates.sigma, (0,) if shared else involved)
        each = max(len(whole.squares.means) * len(whole.columns), 512)
        for some in np.array_split(which, -(-len(which) * each // _ELEMENTS_AT_ONCE)):
            if len(some):
                yield some, _AtPoints(target, take(points, some), involved, sign[:, some])


class Profile(PointLimits):
    note = "the limits enclose every curve that fits nearly as well as the best"
    rough, even_nodes = True, 20

    def __init__(self, target: Target, points: Points) -> None:
        super().__init__(target, points)
        self._target, self._points = target, points

    @np.errstate(all="ignore")
    def limit(self, c: float) -> Array:
        # Both limits come from one look at the table. A summary and a plot ask for them again.
        recent, size = _RECENT.get(self._target, {}), len(self.se)
        names = tuple(sorted(self._points))
        columns = (np.broadcast_to(self._points[name], size).tolist() for name in names)
        keys = list(zip([(abs(c), names)] * size, *columns))
        found = np.reshape([recent.get(key, [np.nan] * 2) for key in keys], (size, 2)).T
        if (new := np.isnan(found[0])).any():
            found[:, new], sign = self.estimate[new], np.outer([-1, 1], np.ones(size))
            wanted = new & np.isfinite(self.estimate) & (c != 0)
            for which, batch in _batches(self._target, self._points, sign, wanted):
                highest = batch.limit(abs(c), np.tile(self.se[which], 2))
                found[:, which] = sign[:, which] * highest.reshape(2, -1)
            kept = recent if len(recent) < _MOST_RECENT else {}
            kept.update(zip(keys, found.T.tolist()))
            _RECENT[self._target] = kept
        return found[int(c > 0)]

    def touching(self, value: Array | float) -> Array:
        batches = partial(_batches, self._target, self._points)
        return profile_statistics(batches, value, self.estimate, self.se)


@np.errstate(all="ignore")
def profile_statistics(batches: Batches, value: Array | float, estimate: Array, se: Array) -> Array:
    """The c at which a limit is the value: positive for one above the estimate."""
    sign, found, apart = gaps(value, estimate, se)
    for which, batch in batches(sign[None], apart):
        found[which] = batch.touching(*(x[which] for x in (sign * value, sign * estimate, se)))
    return sign * found


def gaps(value: Array | float, estimate: Array, se: Array) -> tuple[Array, Array, Array]:
    """The side on which each value lies, the statistic if no search is needed, and where one is."""
    gap = value - estimate
    apart = np.isfinite(gap) & (abs(gap) > ROUNDING * (se + abs(estimate)) + 1e-300)
    return np.where(gap < 0, -1.0, 1.0), np.where(np.isinf(gap), np.inf, 0 * gap), apart


def _roughness(statistic: Array) -> Array:
    """How many times less accurate a statistic may be, since a tiny p-value needs few digits."""
    return np.clip(1e3 * (statistic - _FAR), 1, 1e5)
