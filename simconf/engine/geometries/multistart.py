"""The support h(u) by numerical search, for any band that no simpler geometry fits.

h(u) is the maximum over x of the score, usually a(x)'u / w(x), which may have many local maxima. A
grid or coordinate ascent (the *proposers*) gives starts, and Newton's method climbs the best few.
A missed maximum would make the band too narrow, so the simulation measures the shortfall against a
search of greater `effort`, and makes it up.

There are four levels for multilevel Monte Carlo, each far cheaper than the last: the full search,
one Newton step from its best start, the best of fewer starts unclimbed, and a surrogate of a few
rows that often win.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from simconf.engine import costs
from simconf.engine.arrays import BATCH, Array, dots, farthest_points, in_batches, norms, unit
from simconf.engine.geometries.closed_forms import PointSet
from simconf.engine.geometries.protocol import QUICK, SCATTERED, Geometry, Outline, margin
from simconf.engine.rowmaps import RowMap
from simconf.engine.sampler import random_points
from simconf.engine.score import Score
from simconf.engine.search.ascent import Climb, Race
from simconf.engine.search.coordinate_ascent import CoordinateAscent
from simconf.engine.search.multistart_grid import MultistartGrid, multistart_grid

_STARTS = 6  # proposed for each sign and unit of effort; a start costs far less than a climb
_CLIMBED = 2  # for each unit of effort; the best start does not always lead to the highest peak
_THOROUGH = 3  # from this effort on, a proposer that was dropped is used, at a third of the effort
_SLOW_STEPS = 10  # a climb that stops on a small gain may be this many such gains short
_BATCH_WORK = 2e8  # counted work in a batch, which keeps the memory of large problems flat
_MOST_AT_ONCE = 4096  # directions in a batch, which does the same for small ones
_TRIALS = 256  # directions in which the proposers are compared; that need only be rough
_USEFUL_GAIN = 1e-3  # the mean relative gain that pays for keeping a proposer
_SURROGATE_SHARE = 1 / 6  # the surrogate's cost, as a share of the proposers' cost
_LEAST_ROWS = 24  # in a surrogate; fewer would save no time
_MOST_ROWS = 1000  # bounds the work of choosing them
_TRIALS_PER_ROW = 6  # trial directions for each surrogate row, so that it has several to average
_ROUNDS = 2  # k-means iterations for the surrogate; the first ones gain most
_UNTRIED = 1.2  # a safety factor on the largest shortfall seen in the trial directions
_ERRORS = np.linspace(0, 12, 49)  # standard errors at which a score is tabulated, past any tail
_TAIL = 0.05  # the outline is made for the usual alpha

Proposer = MultistartGrid | CoordinateAscent


class ScoredPoints(Geometry):
    """Finitely many rows, whose score transforms the error a'u, as a tolerance band's does."""

    def __init__(self, rows: Array, score: Score) -> None:
        self.rows, self._score = rows.astype(np.float32), score
        self._weights = score.weight(norms(rows) ** 2).astype(np.float32)[:, None]
        self.footprint = 4 * len(rows)
        self.cost = len(rows) * costs.grid_row(rows.shape[1], True)

    def _support(self, directions: Array, two_sided: bool, effort: int) -> Array:
        errors = self.rows @ directions.T
        tops = self._score.numerator_at(errors)
        tops = np.maximum(tops, self._score.numerator_at(-errors)) if two_sided else tops
        return (tops * self._weights).max(axis=0)

    def outline(self, size: int = SCATTERED) -> Outline:
        """Unit rows, each divided by the standard errors needed for its score to be extreme."""
        usual = np.random.default_rng(0).standard_normal((256, self.rows.shape[1]), np.float32)
        high = np.quantile(self.support(usual, False), 1 - _TAIL)
        # The rows of an unbounded region may be too long to square in single precision.
        rows = self.rows.astype(float)
        scores = self._score.numerator_at(norms(rows)[:, None] * _ERRORS) * self._weights
        needed = np.array([np.interp(high, score, _ERRORS) for score in scores])
        return Outline(listed=(unit(rows) / np.maximum(needed, 1)[:, None],))


class BestStart(Geometry):
    """The best of a search's starts, unclimbed."""

    def __init__(
        self, proposers: Sequence[Proposer], grid: MultistartGrid, rowmap: RowMap, score: Score
    ) -> None:
        self._proposers, self._grid, self._map, self._score = proposers, grid, rowmap, score
        self.cost = sum(proposer.rough_cost for proposer in proposers)
        # A numerator slows the proposers and the surrogate alike.
        each = costs.grid_row(len(rowmap.offset), bool(score.numerator))
        self._count = int(np.clip(_SURROGATE_SHARE * self.cost / each, _LEAST_ROWS, _MOST_ROWS))

    def _support(self, directions: Array, two_sided: bool, effort: int) -> Array:
        single = directions.astype(np.float32, copy=False)
        return np.max([proposer.rough(single, two_sided) for proposer in self._proposers], axis=0)

    @cached_property
    def _trials(self) -> tuple[Array, Array, Array]:
        """Directions like the tail's, with their best score and its row."""
        u = self._grid.trials(_TRIALS_PER_ROW * self._count)
        found = np.hstack([proposer.propose(u, 2) for proposer in self._proposers])
        best = found[np.arange(len(u)), found[:, :, 0].argmax(axis=1)]
        return u, best[:, 0], self._map.rows(best[:, 1:])

    @cached_property
    def coarser(self) -> Geometry:  # type: ignore[override]
        """The surrogate, chosen among the trials' winning rows as in k-means (Lloyd 1982).

        Each trial is assigned to its best row, and each row replaced by the best for their mean.
        """
        (u, _, rows), score = self._trials, self._score
        weights = score.weight(norms(rows) ** 2)
        scaled = (rows * weights[:, None]).astype(np.float32)
        if score.numerator is None:
            rows, weights = scaled, np.ones(len(rows))

        def winners(directions: Array, among: Array) -> Array:
            columns, factors = np.ascontiguousarray(rows[among].T), weights[among]

            def best(some: Array) -> Array:
                scores = score.numerator_at(some @ columns)
                return (scores if score.numerator is None else scores * factors).argmax(axis=1)

            return in_batches(best, directions, BATCH // len(among))

        kept = farthest_points(scaled, self._count)
        for _ in range(_ROUNDS):
            owner = winners(u, kept)
            sums, counts = np.zeros((len(kept), u.shape[1]), u.dtype), np.bincount(owner)
            signs = np.sign(dots(u, rows[kept[owner]]))[:, None] if score.numerator else 1
            np.add.at(sums, owner, u * signs)
            served = np.flatnonzero(counts)
            means = sums[served] / counts[served, None].astype(u.dtype)
            kept[served] = winners(means, np.arange(len(rows)))
        rows = rows[np.unique(kept)]
        return PointSet(rows) if score.numerator is None else ScoredPoints(rows, score)

    @cached_property
    def slack(self) -> float:  # type: ignore[override]
        u, best, _ = self._trials
        shortfall = (best - self.coarser.support(u, False)) / norms(u)
        return _UNTRIED * float(shortfall.max(initial=0))

    def outline(self, size: int = SCATTERED) -> Outline:
        rows = self._grid.rows
        rows = rows if self._grid.complete else rows[:: len(rows) // (3 * size) + 1]
        rows = rows if self._score.numerator is None else unit(rows.astype(float))
        if self._grid.complete:
            return Outline(listed=(rows,))
        return Outline(scattered=(rows,), spans=(np.eye(rows.shape[1]),))


class Multistart(Geometry):
    """The full search: propose starts, drop the hopeless and the near copies, and climb."""

    searches = True
    coarser: BestStart

    def __init__(self, rowmap: RowMap, score: Score, tolerance: float) -> None:
        grid = multistart_grid(rowmap, score)
        self._all: list[Proposer] = [grid]
        if len(rowmap.blocks) > 1:
            self._all.append(CoordinateAscent(rowmap, score))
        self._useful = self._all[:1] if grid.gridded else _useful(self._all, len(rowmap.offset))
        self._climb = Climb(rowmap, score, tolerance)
        self.error = _SLOW_STEPS * tolerance
        self.cost = sum(3 * _STARTS * p.cost + _CLIMBED * self._climb.cost for p in self._useful)
        self.coarser, self.slack = BestStart(self._useful, grid, rowmap, score), grid.slack

    def outline(self, size: int = SCATTERED) -> Outline:
        return self.coarser.outline(size)

    def support(self, directions: Array, two_sided: bool, effort: int = 1) -> Array:
        size = min(int(_BATCH_WORK / (self.cost * (effort or 1 / 4))) + 1, _MOST_AT_ONCE)
        # Every batch pays for its slowest climb, so a small last one is shared among the others.
        size = math.ceil(len(directions) / max(round(len(directions) / size), 1))
        return in_batches(lambda u: self._support(u, two_sided, effort), directions, size)

    def _support(self, directions: Array, two_sided: bool, effort: int) -> Array:
        signs = np.array([1.0, -1.0] if two_sided else [1.0])
        signed = (directions[:, None, :] * signs[:, None]).reshape(-1, directions.shape[1])
        proposals, starts, owners = [], [], []
        doubt, quick, effort = margin(directions, effort), effort == QUICK, max(effort, 1)
        for proposer in self._useful if effort < _THOROUGH else self._all:
            its_effort = effort if proposer in self._useful else math.ceil(effort / _THOROUGH)
            found = proposer.propose(signed.astype(np.float32), _STARTS * its_effort)
            proposals.append(found.reshape(len(directions), -1, found.shape[2]))
        best_start = np.fmax.reduce(np.hstack([found[:, :, 0] for found in proposals]), axis=1)
        floor = (best_start - self.slack * doubt)[:, None]
        for found in proposals:
            x, each = found[:, :, 1:], found.shape[1] // len(signs)
            labels = np.repeat(signs, each)
            kept = self._climb.distinct(x, found[:, :, 0], labels, _CLIMBED * effort, floor)
            starts.append(x.reshape(-1, x.shape[2])[kept])
            owners.append(kept // each)
        owner = np.concatenate(owners)
        best = np.full(len(directions), -np.inf)
        size = np.inf if quick else len(directions) / effort
        race = Race(owner // len(signs), size, effort > 1)
        peaks = self._climb.run(np.vstack(starts), signed[owner], race, scans=not quick)
        np.maximum.at(best, race.direction_of, peaks)
        return best


def _useful(proposers: list[Proposer], dimension: int) -> list[Proposer]:
    """The proposers that beat the other in more than a few trial directions.

    Coordinate ascent suits many nearly independent variables, and the grid few or collinear ones.
    """
    if len(proposers) == 1:
        return proposers
    directions = random_points(_TRIALS, dimension, False, np.random.default_rng(0))
    values = np.array([proposer.rough(directions, True) for proposer in proposers])
    best = values.max(axis=0)
    gains = np.mean(best - values[::-1].clip(0), axis=1)  # over the other of the two
    useful = [p for p, gain in zip(proposers, gains) if gain > _USEFUL_GAIN * np.mean(best)]
    return useful or proposers[:1]
