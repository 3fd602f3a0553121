"""The shares and the points that minimise a criterion, and whole counts for them.

Multiplicative updates on a grid (Silvey, Titterington and Torsney 1978) show where the runs belong.
Each peak of the shares becomes one point, and a quasi-Newton search moves the points and their
shares together. A point is added wherever the sensitivity shows that one is missing (Fedorov 1972).

The best design may be singular, as when a dose does nothing for the question. So a small share is
always spread over the whole grid, and is lowered in stages. That keeps the criterion smooth, and
leads to the generalised inverse that the equivalence theorem needs.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize

from simconf.engine.arrays import Array, norms, product
from simconf.engine.rowmaps import Axis, combinations, continuous
from simconf.engine.search.extremes import maximize
from simconf.errors import SimconfError
from simconf.procedures.planning.criteria import Assessment, Criterion, information
from simconf.procedures.planning.designs import efficient_rounding

MOST_GRID_POINTS = 60_000
#: The order of the norm that stands in for a maximum, and the share that is spread, by stage.
_STAGES = ((30.0, 1e-3), (300.0, 1e-4), (3e3, 1e-5), (1e5, 1e-7))
SPREAD = _STAGES[-1][1]
#: The order and the number of the multiplicative updates, which need only show the peaks.
_ROUGH_ORDER, _UPDATES = 4.0, 150
#: The most points that are moved together, and the times in a stage that more are added.
_MOST_SUPPORT, _ADDITIONS = 1500, 4
#: The multiplications that one search may take, which is about a third of a second.
_WORK = 5e8
#: A share below this multiple of the largest is what is left of a point that was not needed.
_NEGLIGIBLE = 1e-4
#: Exchanges of one run for another, and the points on either side that each of them tries.
_EXCHANGES, _TRIED = 60, 5
#: The starts that exchanges get where there are fewer runs than points.
_STARTS = 12
#: The relative gain for which counts may differ from the rounded shares.
_CLEAR_GAIN = 0.01


def grid_nodes(axes: Sequence[Axis], total: float, most: int) -> list[Array]:
    """Nodes on each axis for a grid of about `total` points, with 3 to `most` on an interval."""
    each = (total / combinations(axes)) ** (1 / max(len(continuous(axes)), 1))
    size, found = int(np.clip(each, 3, most)) | 1, []
    for axis in axes:
        nodes = axis.nodes(size, int(size == most and len(axis.breakpoints) > 2))
        if not axis.discrete and size < most:
            nodes = nodes[np.linspace(0, len(nodes) - 1, size).round().astype(int)]
        found.append(nodes)
    return found


@dataclass(frozen=True, eq=False)
class Space:
    """Where runs may go. `unscaled` gives the rows f(x) at coordinates on the `axes`."""

    axes: Sequence[Axis]
    unscaled: Callable[[Array], Array]

    @cached_property
    def nodes(self) -> list[Array]:
        size = combinations(self.axes) * 3 ** len(continuous(self.axes))
        if size > MOST_GRID_POINTS:
            raise SimconfError(
                f"The region has {size:,} combinations of levels, ends and middles, and a design "
                f"is sought among up to {MOST_GRID_POINTS:,}. Give some variables a list of "
                "values or one value, or give a DataFrame of the points that can be run."
            )
        return grid_nodes(self.axes, 3000, 101)

    @cached_property
    def grid(self) -> Array:
        return product(self.nodes)

    @cached_property
    def _on_grid(self) -> Array:
        return self.unscaled(self.grid)

    @cached_property
    def bases(self) -> tuple[Array, Array]:
        """To coefficients in which equal shares on the grid have unit information, and back.

        Those that no run in the region informs get zeros.
        """
        rows = self._on_grid / np.sqrt(len(self.grid))
        scale = norms(rows.swapaxes(1, 2))[:, :, None]
        informed, scale = (scale > 0).swapaxes(1, 2), np.where(scale > 0, scale, 1)
        _, singular, right = np.linalg.svd(
            np.linalg.qr(rows / scale.swapaxes(1, 2), mode="r"), False
        )
        right, kept = right * informed, singular > 1e-11 * singular[:, :1]
        into = right.swapaxes(1, 2) / scale / np.where(kept, singular, np.inf)[:, None]
        return into, (right * (singular * kept)[:, :, None]) * scale.swapaxes(1, 2)

    @cached_property
    def grid_rows(self) -> Array:
        return self._on_grid @ self.bases[0]

    def rows(self, x: Array) -> Array:
        return self.unscaled(x) @ self.bases[0]

    def spread(self, share: float) -> Array:
        return share * np.eye(self.grid_rows.shape[2])

    def gaps(self, x: Array) -> Array:
        """The grid's step beside each coordinate; zero on a discrete axis."""
        gaps = np.zeros(x.shape)
        for j in continuous(self.axes):
            gaps[:, j] = np.interp(x[:, j], self.nodes[j], np.gradient(self.nodes[j]))
        return gaps

    def peaks(self, values: Array) -> Array:
        """For each grid point, the one that is reached by going uphill along fine axes."""
        index = np.arange(len(values)).reshape([len(nodes) for nodes in self.nodes])
        heights, above = values * (1 + 1e-10 * index.ravel() / len(values)), index.ravel()
        for j in (j for j in continuous(self.axes) if len(self.nodes[j]) > 9):
            for step in (-1, 1):
                beside = index.take(np.arange(index.shape[j]) + step, j, mode="clip").ravel()
                above = np.where(heights[beside] > heights[above], beside, above)
        while (above[above] != above).any():
            above = above[above]
        return above

    def merged(self, x: Array, shares: Array) -> tuple[Array, Array]:
        """The design without points of no account, and with neighbours joined into one."""
        kept = np.argsort(-shares, kind="stable")[:_MOST_SUPPORT]
        kept = kept[shares[kept] > _NEGLIGIBLE * shares.max()]
        x, shares, owner = x[kept], shares[kept], np.arange(len(kept))
        for i, reach in enumerate(self.gaps(x) / 2):
            if owner[i] == i:
                owner[i:][(abs(x[i:] - x[i]) <= reach).all(axis=1)] = i
        first, owner = np.unique(owner, return_inverse=True)
        total, moves = np.bincount(owner, shares), np.zeros(x[first].shape)
        np.add.at(moves, owner, (x - x[first][owner]) * shares[:, None])
        return x[first] + moves / total[:, None], total / total.sum()

    def clipped(self, x: Array) -> Array:
        return x.clip(*np.array([nodes[[0, -1]] for nodes in self.nodes]).reshape(-1, 2).T)

    def rounded(self, x: Array) -> Array:
        """The coordinates without the digits that are far finer than the grid."""
        gaps = self.gaps(x)
        digits = -np.floor(np.log10(np.where(gaps > 0, gaps / 199, 1))).astype(int)
        short = np.reshape(list(map(round, x.ravel().tolist(), digits.ravel().tolist())), x.shape)
        return self.clipped(np.where(self.clipped(x + gaps / 199) == x, x, short) + 0.0)


class Optimum(NamedTuple):
    """The points' coordinates, their shares, and a bound below the log criterion of any design."""

    x: Array
    shares: Array
    bound: float


def _multiplicative(space: Space, criterion: Criterion, fixed: Array) -> Array:
    # Where the criterion does not mind, starting from the leverages favours the ends of a range.
    rows, order = space.grid_rows, _ROUGH_ORDER if criterion.name == "max" else 1.0
    shares = (rows**2).sum(axis=(0, 2))
    for _ in range(int(np.clip(_WORK / 2 / _cost(criterion, len(shares)), 10, _UPDATES))):
        shares /= shares.sum()
        found = criterion.assess(fixed + information(rows, shares), order)
        shares *= found.sensitivity(rows).clip(1e-12) ** (1 / (1 + order))
        shares[shares < 1e-100] = 1e-100
    return shares


def _cost(criterion: Criterion, points: int) -> float:
    truths, rows, size = criterion.rows.shape
    rows += 0 if criterion.shapes is None else len(criterion.shapes)
    return truths * (2 * (points + rows + size) * (size**2 + 50))


def _moved(
    space: Space,
    assess: Callable[[Array], Assessment],
    x: Array,
    shares: Array,
    moving: list[int],
    steps: int,
) -> tuple[Array, Array]:
    """The design after a search in its shares and its `moving` coordinates, by L-BFGS-B."""
    size = len(x)
    # In these units, the criterion is about as curved in a point as in a share.
    gaps = space.gaps(x)[:, moving]
    units = gaps * [len(space.nodes[j]) / 3 for j in moving]
    nudges = np.zeros((len(moving), *x.shape))
    for k, j in enumerate(moving):
        nudges[k, :, j] = 1e-4 * gaps[:, k]
    still = None if moving else space.rows(x)

    def unpacked(free: Array) -> tuple[Array, Array]:
        moved = x.copy()
        moved[:, moving] += free[size:].reshape(units.shape) * units
        return space.clipped(moved), free[:size] / max(free[:size].sum(), 1e-300)

    def objective(free: Array) -> tuple[float, Array]:
        at, weights = unpacked(free)
        above, below = space.clipped(at + nudges), space.clipped(at - nudges)
        rows = space.rows(np.vstack([at, *above, *below])) if still is None else still
        found = assess(information(rows[:, :size], weights))
        here, *beside = found.sensitivity(rows).reshape(-1, size)
        rises = np.reshape(beside, (2, len(moving), size))
        slopes = ((rises[0] - rises[1]) / (above - below).sum(axis=2)).T
        by_share = (here @ weights - here) / max(free[:size].sum(), 1e-12)
        return found.value, np.append(by_share, -weights[:, None] * slopes * units)

    ends = ((space.clipped(x + end) - x)[:, moving] / units for end in (-np.inf, np.inf))
    low, high = (np.append(np.full(size, share), end) for share, end in zip((0, np.inf), ends))
    start = np.append(shares, np.zeros(units.size))
    options = {"maxfun": steps, "ftol": 1e-15, "gtol": 1e-8, "maxcor": 20, "maxls": 40}
    found = optimize.minimize(
        objective,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(low, high),
        options=options,
    )
    return unpacked(found.x)


def best_shares(space: Space, criterion: Criterion, fixed: Array | float = 0.0) -> Optimum:
    """The best design. `fixed` is the information of other runs, for each run that is placed."""
    shares = _multiplicative(space, criterion, base := fixed + space.spread(_STAGES[1][1]))
    # Where the best design is singular, shares that are spread over the grid may certify more.
    found = criterion.assess(
        base + information(space.grid_rows, shares / shares.sum()), _ROUGH_ORDER
    )
    certificates = [(found.base - np.log(found.sensitivity(space.grid_rows).max()), found)]
    peaks = np.unique(space.peaks(shares))
    x, shares = space.merged(space.grid[peaks], shares[peaks])
    for order, spread in _STAGES:

        def assess(matrix: Array, order: float = order, spread: float = spread) -> Assessment:
            return criterion.assess(fixed + space.spread(spread) + matrix, order)

        for left in reversed(range(_ADDITIONS)):
            cost = _cost(criterion, len(x) * (1 + 2 * len(continuous(space.axes))))
            steps = int(np.clip(_WORK / cost, 20, 250))
            # Of equally good designs, settling the shares first finds one that keeps to the grid.
            for moving in [[], continuous(space.axes)][: 1 + bool(continuous(space.axes))]:
                x, shares = space.merged(*_moved(space, assess, x, shares, moving, steps))
            rows = space.rows(x)
            found = assess(information(rows, shares))
            own, on_grid = found.sensitivity(rows), found.sensitivity(space.grid_rows)
            certificates.append((found.base - np.log(max(on_grid.max(), own.max())), found))
            peaks = np.unique(space.peaks(on_grid))
            peaks = peaks[on_grid[peaks] > own.max() * (1 + 3 * spread)]
            if not (left and len(peaks)) or spread == SPREAD:
                break
            peaks = peaks[np.argsort(-on_grid[peaks])[: len(x) + 4]]
            x = np.vstack([x, space.grid[peaks]])
            shares = np.append(shares, np.full(len(peaks), spread / len(peaks)))
    # A point beside a jump in the formula must not be rounded across it.
    short = space.rounded(x)
    if assess(information(space.rows(short), shares)).value < found.value + 1e-4:
        x = short
    on_grid, found = max(certificates, key=lambda pair: pair[0])
    top, _ = maximize(lambda at: found.sensitivity(space.rows(at)), space.axes, None, x)
    return Optimum(x, shares, min(on_grid, found.base - np.log(top)))


def completing(space: Space, rows: Array) -> Array:
    """The coordinates of further points, as few as let every coefficient be estimated."""
    chosen: list[int] = []
    for own, grid in zip(rows, space.grid_rows):
        _, singular, right = np.linalg.svd(np.linalg.qr(np.vstack([own, grid[chosen]]), mode="r"))
        left = grid @ right[np.count_nonzero(singular > 1e-3 * min(singular[0], 1)) :].T
        while (lengths := norms(left)).max() > 1e-2:
            chosen.append(int(lengths.argmax()))
            direction = left[chosen[-1]] / lengths.max()
            left = left - np.outer(left @ direction, direction)
    return space.grid[chosen]


def _exchanged(
    criterion: Criterion, rows: Array, counts: Array, low: Array, high: Array, order: float = 1e4
) -> Array:
    """The counts after single runs have been moved, within bounds, for as long as that helps."""
    tiny, size = SPREAD * np.eye(rows.shape[2]), np.eye(len(counts), dtype=np.int64)

    def assessed(trial: Array) -> Assessment:
        return criterion.assess(information(rows, trial / trial.sum()) + tiny, order)

    def rank(trial: Array) -> int:
        return int(np.sum(np.linalg.matrix_rank(rows[:, trial > 0], 1e-3)))

    most = int(np.clip(_WORK / _TRIED**2 / _cost(criterion, len(counts)), 2, _EXCHANGES))
    for _ in range(most):
        now, needed = assessed(counts), rank(counts)
        ranked = np.argsort(now.sensitivity(rows), kind="stable")
        givers, takers = ranked[(counts > low)[ranked]], ranked[(counts < high)[ranked]]
        # The point with most runs misses one least, though its sensitivity does not show that.
        givers = np.union1d(givers[:_TRIED], givers[np.argsort(-counts[givers])[:1]])
        trials = [counts - size[i] + size[j] for i in givers for j in takers[-_TRIED:]]
        better = [(v, t) for t in trials if (v := assessed(t).value) < now.value - 1e-9]
        better = [pair for pair in better if rank(pair[1]) >= needed]
        if not better:
            break
        counts = min(better, key=lambda pair: pair[0])[1]
    return counts


def whole_runs(criterion: Criterion, rows: Array, shares: Array, n: int, least: Array) -> Array:
    """Counts for the shares, which stray from them by more than a run only for a clear gain."""
    if np.maximum(least, 1).sum() > n:
        # An exchange ends at a local optimum, so the first few runs are drawn anew several times.
        least, rng = least * (shares > 0), np.random.default_rng(0)
        tries = int(np.clip(_WORK / 20 / n / _cost(criterion, len(shares)), 1, _STARTS))
        drawn = rng.multinomial(min(rows.shape[2], n - least.sum()) // 2, shares, tries)
        starts = [_one_by_one(criterion, rows, least + first, n) for first in drawn]
    else:
        counts, low = efficient_rounding(shares, n, least), np.maximum(np.floor(n * shares), least)
        starts = [_exchanged(criterion, rows, counts, low, np.ceil(n * shares))]

    def freed(counts: Array) -> Array:
        # Where several variances tie for the largest, no one move helps, but a lower norm falls.
        for order in (_STAGES[0][0], 1e4):
            counts = _exchanged(criterion, rows, counts, least, np.full(len(counts), n), order)
        return counts

    def value(counts: Array) -> float:
        return criterion.value(information(rows, counts / n) + SPREAD * np.eye(rows.shape[2]))

    best = min(map(freed, starts), key=value)
    return best if value(best) < value(starts[0]) - _CLEAR_GAIN else starts[0]


def _one_by_one(criterion: Criterion, rows: Array, counts: Array, n: int) -> Array:
    """The counts with runs added up to n, each where the sensitivity is largest (Wynn 1970)."""
    counts, size = counts.copy(), rows.shape[2]
    for _ in range(n - counts.sum()):
        matrix = information(rows, counts / n) + SPREAD * np.eye(size)
        found = criterion.assess(matrix, _STAGES[0][0]).sensitivity(rows)
        # A run that the model cannot be fitted without comes first.
        leverages = ((rows @ np.linalg.inv(matrix)) * rows).sum(axis=(0, 2))
        counts[(leverages if leverages.max() > 1e-3 / SPREAD else found).argmax()] += 1
    return counts
