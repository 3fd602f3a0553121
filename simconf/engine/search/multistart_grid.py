"""Starting points for the search over a region, from a large table of its rows a(x).

For each of many directions u, we want the x with the highest *score*, usually a(x)'u / |a(x)|. The
best tabulated row gives a start for Newton's method, and its score is a rough value of the maximum.

This is maximum inner product search. As in an inverted file index for nearest neighbours, the N
rows are clustered into about 2 sqrt(N) *cells*. A direction is scored against each cell's central
row, and only the best cells are *opened*, that is, searched in full. The `RowMap` supplies a(x), as
a sum of *blocks*: terms that depend on separate groups of variables.
"""

from __future__ import annotations

import math
from functools import cached_property
from itertools import pairwise

import numpy as np

from simconf.engine import costs
from simconf.engine.arrays import (
    BATCH,
    Array,
    batch_size,
    farthest_points,
    in_batches,
    norms,
    product,
    unit,
)
from simconf.engine.rowmaps import RowMap, continuous
from simconf.engine.score import Score
from simconf.engine.search.grids import even_nodes, scatter, subdivided_grid

_TURN = 0.12  # radians between nodes, at which the nearest one is about 0.2% below a peak
_MOST_ELEMENTS = 5_000_000  # 20 MB in single precision
_LEAST_ROWS = 1000  # fewer would save no time
_MOST_ROWS = 20_000  # for several blocks, where coordinate ascent does better than a larger table
_MOST_ROWS_ALONE = 200_000  # for one block, where there is no coordinate ascent to supply starts
_CENTRE_CANDIDATES = 12_000  # rows among which centres are sought, which bounds that work
_MOST_IN_A_CELL = 400  # a larger cell is thinned, since a start need not be so precise
_ROUGH_CELLS = 7  # cells that `rough` opens on average; multilevel Monte Carlo removes its bias
_TRIALS = 64  # trial directions, from which `_threshold` and `slack` are roughly estimated
_PUSH = 2.0  # standard errors by which a trial is shifted toward a row, to resemble the tail
_THINNING = 8  # `slack` is what is lost by keeping only one row in this many


def multistart_grid(rowmap: RowMap, score: Score) -> MultistartGrid:
    """A tensor grid where that is affordable, and random points if several axes are continuous."""
    nodes = [even_nodes(rowmap, b, j, _TURN) for b in rowmap.blocks for j in range(len(b.axes))]
    single, wanted = len(rowmap.blocks) == 1, math.prod(map(len, nodes))
    most = min(_MOST_ELEMENTS // len(rowmap.offset), _MOST_ROWS_ALONE if single else _MOST_ROWS)
    if len(nodes) == 1 or (len(continuous(rowmap.axes)) <= 1 and wanted <= most):
        return MultistartGrid(rowmap, score, product(nodes), gridded=True)
    room = min(most, _MOST_ROWS) - wanted
    even = [subdivided_grid(rowmap, nodes, 2 * _TURN, room)] if wanted <= room else []
    size = min(max((1 if even else 4) * wanted, _LEAST_ROWS), most)
    corners = rowmap.blocks[0].corners if single else None
    # The fitted rows are tabulated too, so that the maximum found is at least their best score.
    data = [] if rowmap.data is None else [rowmap.data]
    x = np.vstack([*even, scatter(nodes, rowmap.axes, size, corners, rowmap.data, single), *data])
    return MultistartGrid(rowmap, score, x, gridded=bool(even))


class MultistartGrid:
    """The rows at coordinates `x`, in cells; `gridded` says that they include a tensor grid."""

    def __init__(self, rowmap: RowMap, score: Score, x: Array, gridded: bool) -> None:
        self.gridded, width = gridded, len(rowmap.offset)
        #: Whether at most one variable is continuous, so that the grid follows every row closely.
        self.complete = gridded and len(continuous(rowmap.axes)) <= 1
        rows = in_batches(rowmap.rows, x, BATCH // 16)
        # Scaled first, since the rows themselves may be too long for single precision.
        weights = score.weight(norms(rows) ** 2)
        if score.numerator is None:
            rows, weights = rows * weights[:, None], np.ones(len(rows))
        rows = rows.clip(-1e30, 1e30).astype(np.float32)
        cells = _cells(rows * weights.astype(np.float32)[:, None])
        # Sorted by cell, with each cell's centre first.
        order, starts = np.concatenate(cells), np.cumsum([0, *map(len, cells)])
        self._score, self._x = score, x[order]
        self.rows, self._weights = rows[order], weights[order].astype(np.float32)
        self._centres, self._cells = starts[:-1], [slice(*at) for at in pairwise(starts.tolist())]
        per_row = costs.grid_row(width, bool(score.numerator))
        self.cost = costs.grid_cell(per_row * len(order) / len(cells), len(cells))
        opened = costs.opening(len(cells), _ROUGH_CELLS, len(order) / len(cells), per_row)
        self._exhaustive = len(order) * per_row < opened
        self.rough_cost = min(len(order) * per_row, opened)

    @cached_property
    def _threshold(self) -> np.float32:
        """A cell is opened if its centre scores within this, times |u|, of the best centre."""
        u = self.trials(_TRIALS)
        values = self._values(u, self._centres)
        gaps = np.sort(((values.max(axis=0) - values) / norms(u)).ravel())
        return gaps[min(_ROUGH_CELLS * _TRIALS, len(gaps) - 1)]

    def trials(self, count: int) -> Array:
        """Normal vectors shifted toward random rows, to resemble draws with a large pivot."""
        rng = np.random.default_rng(0)
        push = _PUSH * unit(self.rows[rng.integers(len(self.rows), size=count)].astype(float))
        return (rng.standard_normal(push.shape) + push).astype(np.float32)

    @property
    def slack(self) -> float:
        """A generous estimate of what Newton's method can gain over the best row."""
        u, few = self.trials(_TRIALS), slice(None, None, _THINNING)
        short = self.rough(u, False) - self._values(u, few).max(axis=0)
        return max(float(np.max(short / norms(u))), 0.0)

    def _values(self, directions: Array, which: Array | slice) -> Array:
        values = self.rows[which] @ directions.T
        if self._score.numerator is None:
            return values
        scores = self._score.numerator(values) * self._weights[which, None]
        return scores.astype(np.float32, copy=False)

    def rough(self, directions: Array, two_sided: bool) -> Array:
        """The best score in the cells whose centres come near the best centre."""
        columns = np.ascontiguousarray(directions.T)

        def sizes(u: Array, which: Array | slice) -> Array:
            values = self._values(u.T, which)
            if two_sided and self._score.numerator:
                return np.maximum(values, self._values(-u.T, which))
            return np.abs(values, out=values) if two_sided else values

        size = batch_size(len(self.rows if self._exhaustive else self._cells))
        batches = [slice(start, start + size) for start in range(0, len(directions), size)]
        if self._exhaustive:
            return np.concatenate([sizes(columns[:, b], slice(None)).max(axis=0) for b in batches])
        chosen = np.empty((len(self._cells), len(directions)), bool)
        threshold = self._threshold * norms(directions)
        for batch in batches:
            values = sizes(columns[:, batch], self._centres)
            np.greater_equal(values, values.max(axis=0) - threshold[batch], out=chosen[:, batch])
        best = np.full(len(directions), -np.inf, np.float32)
        for cell, opened in zip(self._cells, chosen):
            if len(which := opened.nonzero()[0]):
                found = sizes(columns.take(which, axis=1), cell).max(axis=0)
                best[which] = np.maximum(best[which], found)
        return best

    def propose(self, directions: Array, starts: int) -> Array:
        """For each direction, the best score and its coordinates in each promising cell."""
        count = min(2 * starts, len(self._cells))

        def promising(u: Array) -> Array:
            values, each = np.ascontiguousarray(self._values(u, self._centres).T), np.arange(len(u))
            found = np.empty((len(u), count), np.intp)
            for cell in found.T:
                cell[:] = values.argmax(axis=1)
                values[each, cell] = -np.inf
            return found

        chosen = in_batches(promising, directions, BATCH // len(self._cells)).ravel()
        order = np.argsort(chosen.astype(np.int16), kind="stable")
        u = directions[order // count]
        stops = np.cumsum(np.bincount(chosen, minlength=len(self._cells))).tolist()
        rows, best = np.empty(len(u), np.intp), np.empty(len(u), np.float32)
        for cell, start, stop in zip(self._cells, [0, *stops], stops):
            if start < stop:
                values = self._values(u[start:stop], cell)
                rows[start:stop] = cell.start + values.argmax(axis=0)
                best[start:stop] = values.max(axis=0)
        found = np.empty((len(u), 1 + self._x.shape[1]))
        found[order] = np.column_stack([best, self._x[rows]])
        return found.reshape(len(directions), count, -1)


def _cells(rows: Array) -> list[Array]:
    """Each cell's indices: a centre, then the rows nearest to it, thinned if they are many."""
    sample = np.arange(0, len(rows), len(rows) // _CENTRE_CANDIDATES + 1)
    points, squares = rows[sample], norms(rows[sample]) ** 2
    centres = farthest_points(points, int(2 * np.sqrt(len(rows))))
    columns, halves = np.ascontiguousarray(points[centres].T), squares[centres] / 2

    def nearest(part: Array) -> Array:
        nearness = part @ columns
        nearness -= halves
        return nearness.argmax(axis=1)

    cell = in_batches(nearest, rows, BATCH // len(centres))
    cell[sample[centres]] = np.arange(len(centres))
    # Sort by cell. A centre has an even key, which puts it ahead of the rest of its cell.
    keys = 2 * cell + 1
    keys[sample[centres]] -= 1
    order = np.argsort(keys.astype(np.int16), kind="stable")
    members = np.split(order, np.cumsum(np.bincount(cell))[:-1])
    return [member[:: len(member) // _MOST_IN_A_CELL + 1] for member in members]
