"""The simulation itself: it draws directions, and estimates the tail P(pivot > c) for every c.

The support over a curve, say, is costly, while the maximum over a few of its points is cheap and
nearly the same. Multilevel Monte Carlo (Giles 2008) uses a series of such approximations, its
*levels*, from the coarsest (0) to the exact one (L). With T_l the tail given a direction under l,

    E[T_L] = E[T_0] + E[T_1 - T_0] + ... + E[T_L - T_(L-1)].

Each term has an independent run. The differences vary little and need few draws, and the sum is
unbiased however coarse level 0 is. Standard errors come from the replicates of each run.

The draws are kept as a weighted histogram of their supports, so that memory stays flat, and the
tail can be evaluated at any c afterwards.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from simconf.engine.arrays import Array
from simconf.engine.distributions.protocol import Mixture, Pivot
from simconf.engine.geometries.protocol import Geometry
from simconf.engine.sampler import REPLICATES, Sampler
from simconf.engine.simulation.proposal import Proposal

_COLLINEAR = 1e-10  # Controls that depend on each other this closely count as one.
_SPARE = 8  # Grid points to spare when a histogram grows, so that it seldom does.
_FINER = 4  # Refining divides a bin's width by this, and the error at a kink by its square.
_BATCH_COORDINATES = 2**18  # A batch of about this size stays in the cache.
_BATCH_WORK = 3e8  # A batch takes at most about 0.3 s, so that progress is seen.
_BATCH_POINTS = (8, 512)  # The least and most points in a batch, for each replicate.
_FIRST_RUN = (4e4, 32, 512)  # A replicate's first work, and its least and most first points.
_FIRST_DIFFERENCE = (2e4, 16, 128)  # The same for a term T_l - T_(l-1), which varies less.
_MARGIN = 1.1  # Aiming this far beyond the forecast variance usually saves a further round.
_MOST_GROWTH = 32  # A forecast is not trusted beyond this many times the draws that it rests on.
_SEARCH_GROWTH = 4  # The same for a search, whose variance one rare draw can much overstate.
_QUICK_SHARE = 0.2  # Measured: the share of a search's cost that it has at the least effort.
_SEARCH_CALL = 5e6  # The work of calling a search at all.
_BEST_RATE = 1.6  # Measured: in few dimensions, n Sobol' points have a variance of n**-1.6.
_FEW_DIMENSIONS = 5  # Measured: that rate holds up to this dimension, if n is a power of two.
_MANY_DIMENSIONS = 10  # Measured: from this dimension on, n need not be near a power of two.


@dataclass(frozen=True)
class Level:
    """One level of multilevel Monte Carlo. `factor` corrects its support's mean shortfall."""

    geometry: Geometry
    effort: int = 1
    factor: float = 1.0

    @property
    def cost(self) -> float:
        return self.geometry.cost * (self.effort or _QUICK_SHARE)

    def support(self, directions: Array, two_sided: bool) -> Array:
        supports = self.geometry.support(directions, two_sided, self.effort)
        return supports if self.factor == 1 else supports * supports.dtype.type(self.factor)


@dataclass(frozen=True)
class Scheme:
    """The Monte Carlo levels, coarsest first; a search's relative error; the work to check it."""

    levels: tuple[Level, ...]
    error: float = 0.0
    work: float = 0.0


class Histogram:
    """Weighted draws on a grid with the given `steps`, kept apart by replicate.

    Each draw is shared among the three nearest points of each coordinate, so that the mean of any
    parabola is exact (quadratic binning). Control variates adjust the weights by regression, which
    serves every function of the draws at once. Each half of the replicates takes its slopes from
    the other half (cross-fitting), so the adjustment has no bias.
    """

    def __init__(self, steps: Array, controls: int) -> None:
        self._steps, self._first = steps, np.zeros(len(steps), np.intp)
        # For each grid point: a weight for each replicate, then each half's products with controls.
        self._table = np.zeros((0,) * len(steps) + (REPLICATES + 2 * controls,))
        self._sums = np.zeros((controls, REPLICATES))
        self._squares = np.zeros((2, controls, controls))

    def add(self, draws: Array, weights: Array | float, controls: Array | None = None) -> None:
        """Draw i belongs to replicate i % REPLICATES. Each of the `controls` has mean zero."""
        offsets = np.divide(draws.reshape(len(draws), -1).T, self._steps[:, None], order="C")
        nearest = np.rint(offsets)
        offsets -= nearest
        self._make_room(nearest.min(axis=1) - 1, nearest.max(axis=1) + 2)
        strides = np.array(self._table.strides[:-1]) // self._table.itemsize
        cell = sum(map(np.multiply, strides, nearest)) - strides @ self._first
        cell, flat = cell.astype(np.intp).reshape(-1, REPLICATES), self._table.reshape(-1)
        # Each neighbour's place, counted from the lowest one, and its share of the weights.
        neighbours = [(0, weights)]
        for stride, offset in zip(strides, offsets):
            neighbours = [
                (place + k * stride, share)
                for place, whole in neighbours
                for k, share in enumerate(_quadratic_shares(whole, offset))
            ]
        at = (cell + (np.arange(REPLICATES) - strides.sum())).ravel()
        for place, share in neighbours:
            np.add.at(flat[place:], at, share)
        if controls is not None:
            at = (cell + (REPLICATES + np.arange(REPLICATES) % 2 * len(controls))).ravel()
            for j, control in enumerate(controls):
                np.add.at(flat[j:], at, weights * control)
            by_replicate = controls.reshape(len(controls), -1, REPLICATES)
            self._sums += np.ones(by_replicate.shape[1]) @ by_replicate
            for half, squares in enumerate(self._squares):
                in_half = np.ascontiguousarray(controls[:, half::2])
                squares += in_half @ in_half.T

    def _make_room(self, low: Array, high: Array) -> None:
        if not self._table.size:
            self._first = low.astype(np.intp)
        grid = self._table.shape[:-1]
        before = np.maximum(self._first - low, 0).astype(np.intp)
        after = np.maximum(high - self._first - grid, 0).astype(np.intp)
        if before.any() or after.any():
            before, after = before + _SPARE * (before > 0), after + _SPARE * (after > 0)
            self._table = np.pad(self._table, [*zip(before, after), (0, 0)])
            self._first = self._first - before

    def adjusted(self) -> tuple[Array, Array]:
        """The grid points that were reached, and each replicate's adjusted weight at each."""
        used = np.nonzero(self._table.any(axis=-1))
        columns = [REPLICATES, REPLICATES + len(self._sums)]
        weights, *products = np.hsplit(self._table[used], columns)
        for half in range(2 if self._sums.size else 0):
            squares, sums = self._squares[1 - half], self._sums[:, half::2]
            sizes = np.sqrt(np.diag(squares) + 1e-300)[:, None]
            solved = np.linalg.lstsq(squares / sizes / sizes.T, sums / sizes, rcond=_COLLINEAR)[0]
            weights[:, half::2] -= products[1 - half] @ (solved / sizes)
        return (np.column_stack(used) + self._first) * self._steps, weights


def _quadratic_shares(weights: Array | float, offset: Array) -> tuple[Array, Array, Array]:
    """The weights times Lagrange's polynomials for the points -1, 0 and 1."""
    half = offset * (weights / 2)
    square = half * offset
    return square - half, weights - 2 * square, square + half


@dataclass
class _Run:
    """One term of the multilevel sum: T at `level`, less T at the `coarser` one, if any."""

    level: Level
    coarser: Level | None
    cost: float  # Of one point in every replicate. `planned` and `done` count such points.
    sampler: Sampler
    planned: int
    done: int = 0
    histogram: Histogram | None = None


class Simulation:
    """One run for each term. `widths` are the bin widths; the first is relative to `size`."""

    def __init__(
        self,
        pivot: Pivot,
        proposal: Proposal,
        scheme: Scheme,
        widths: Array,
        rng: np.random.Generator,
    ) -> None:
        self.scheme, self._pivot, self._proposal = scheme, pivot, proposal
        self._widths, self._rng, self._runs = widths, rng, []
        self.size = 0.0  # The root mean square of the first supports.
        law, quasi = pivot.law, not proposal.groups
        symmetric = (pivot.two_sided or pivot.even) and not law.other_steps  # in u and -u
        for coarser, level in zip([None, *scheme.levels], scheme.levels):
            cost = level.cost + (coarser.cost if coarser else 0) + pivot.overhead + proposal.cost
            sampler = Sampler(law.dimension, law.draws_radius, rng, symmetric, quasi)
            work, least, most = _FIRST_DIFFERENCE if coarser else _FIRST_RUN
            first = _power_of_two(work / cost, least, most)
            self._runs.append(_Run(level, coarser, cost * REPLICATES, sampler, first))

    @property
    def draws(self) -> int:
        return sum(run.done for run in self._runs) * REPLICATES

    @property
    def work(self) -> float:
        return sum(run.done * run.cost for run in self._runs)

    @property
    def _steps(self) -> Array:
        return np.concatenate([self.size * self._widths[:1], self._widths[1:]])

    def draw_as_planned(self, report: Callable[[float, float], None] | None = None) -> None:
        """Make the planned draws, and update `mixture`, the estimated distribution."""
        in_cache = _BATCH_COORDINATES / self._pivot.law.dimension / REPLICATES
        for run in self._runs:
            batch = _power_of_two(min(in_cache, _BATCH_WORK / run.cost), *_BATCH_POINTS)
            while run.done < run.planned:
                count = min(batch, run.planned - run.done)
                self._add(run, run.sampler.draw(count))
                run.done += count
                if report:
                    report(self.work, sum(each.planned * each.cost for each in self._runs))
        self._pool()

    def _add(self, run: _Run, directions: Array) -> None:
        pivot, proposal = self._pivot, self._proposal
        weights, controls = 1.0, None
        if proposal.groups:
            proposal.transform(directions, self._rng)
            densities = proposal.densities(directions)
            weights = 1 / (proposal.shares @ densities)
            controls = None if run.coarser else proposal.controls(densities)
        supports = run.level.support(directions, pivot.two_sided)
        self.size = self.size or float(np.sqrt(np.mean(np.square(supports, dtype=float))))
        if run.histogram is None:
            run.histogram = Histogram(self._steps, 0 if controls is None else len(controls))
        run.histogram.add(pivot.law.draws(directions, supports), weights, controls)
        if run.coarser:
            supports = run.coarser.support(directions, pivot.two_sided)
            run.histogram.add(pivot.law.draws(directions, supports), -weights)

    def _pool(self) -> None:
        points, weights = zip(*(run.histogram.adjusted() for run in self._runs if run.histogram))
        draws, where = np.vstack(points), np.arange(sum(map(len, points)))
        if len(points) > 1:  # the runs share their grid, so equal points are merged
            # Two coordinates are packed as one complex number, which `unique` can sort.
            keys = draws @ np.array([1, 1j])[: draws.shape[1]]
            _, first, where = np.unique(keys, return_index=True, return_inverse=True)
            draws = draws[first]
        self._weights = [total / run.done for total, run in zip(weights, self._runs)]
        self._places = np.split(where, np.cumsum(list(map(len, points)))[:-1])
        pooled = np.bincount(where, np.concatenate([w.mean(axis=1) for w in self._weights]))
        draws = draws[:, 0] if draws.shape[1] == 1 else draws
        self.mixture = Mixture(self._pivot.law, draws, pooled)

    def tail(self, c: float) -> tuple[float, Array]:
        """The tail beyond c, and the standard error of each run's term."""
        tails = self._pivot.law.tail(c, self.mixture.draws)
        terms = np.array([tails[at] @ weights for at, weights in zip(self._places, self._weights)])
        return float(terms.mean(axis=1).sum()), terms.std(axis=1, ddof=1) / np.sqrt(REPLICATES)

    def binning_errors(self, c: float) -> Array:
        """For each coordinate, the error in the tail if all draws lay between grid points."""
        draws, errors = self.mixture.draws, []
        for half in np.diag(self._steps / 2):
            shifted = [replace(self.mixture, draws=draws + k * half).sf(c) for k in range(-2, 3)]
            # A parabola through the even points, less the truth at the odd ones, on both sides.
            errors.append(abs(np.dot(shifted, [1 / 8, -1 / 2, 3 / 4, -1 / 2, 1 / 8])))
        return np.array(errors)

    def on_a_finer_grid(self, which: Array) -> Simulation:
        """A fresh start, for a tail that is too steep for the grid in some coordinates."""
        widths = np.where(which, self._widths / _FINER, self._widths)
        return Simulation(self._pivot, self._proposal, self.scheme, widths, self._rng)

    def plan(self, excess: Array, budget: float) -> tuple[bool, bool]:
        """Plan more draws, given each run's standard error over the one allowed for their sum.

        The run that removes most variance for its work takes the next step, and so on. Says whether
        any draws were planned, and whether the `budget` of work is enough to reach the goal.
        """
        if np.hypot.reduce(excess) <= 1:
            return False, True
        dimension = np.inf if self._proposal.groups else self._pivot.law.dimension
        rate = _BEST_RATE if dimension <= _FEW_DIMENSIONS else 1 + 2 / dimension  # measured
        counts, variances, work = [run.done for run in self._runs], (excess**2).tolist(), self.work
        while sum(variances) * _MARGIN > 1:
            steps = []
            for i, (run, count) in enumerate(zip(self._runs, counts)):
                resumed = run.level.geometry.searches and count == run.done
                more = 2 * count if resumed else _next_count(count, dimension)
                gain = variances[i] * (1 - (count / more) ** rate)
                cost = (more - count) * run.cost + _SEARCH_CALL * resumed
                steps.append((gain / cost, i, more, gain, cost))
            _, i, more, gain, cost = max(steps)
            if (work := work + cost) > budget:
                break
            counts[i], variances[i] = more, variances[i] - gain
        for run, count in zip(self._runs, counts):
            growth = _SEARCH_GROWTH if run.level.geometry.searches else _MOST_GROWTH
            run.planned = min(count, growth * run.done)
        return any(run.planned > run.done for run in self._runs), work <= budget


def _power_of_two(value: float, least: int, most: int) -> int:
    return 2 ** int(np.log2(np.clip(value, least, most)))


def _next_count(count: int, dimension: float) -> int:
    """The next number of points that suits a Sobol' sequence; in few dimensions, a power of two."""
    # Each doubling of the count is split into 2**free_bits equal steps.
    free_bits = 0 if dimension <= _FEW_DIMENSIONS else 2 if dimension < _MANY_DIMENSIONS else 3
    quantum = 2 ** max(count.bit_length() - 1 - free_bits, 0)
    return (count // quantum + 1) * quantum
