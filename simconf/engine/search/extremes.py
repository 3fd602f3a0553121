"""Answers that are read off a finished band: its extremes, and where it crosses given values.

`maximize` finds max f(x) over a region, for a test statistic or a limit f. Factors are enumerated.
With one continuous axis, a dense grid brackets the peaks and `zoom` refines them. With more, it is
a multistart search: Newton's method climbs from the best points of random groups, and from the best
fitted rows. That could miss a narrow peak, though in the property tests no dense sample beats it.

`enclosing` finds {x: lower(x) <= y <= upper(x)} and `roots` solves f(x) = y, for calibration sets
and effective doses. A curve is monotone between its turning points, so once those are found, each
crossing can be bisected in a bracket of its own. A set may be empty, or in several pieces.

A function is `rough` if it is itself the end of a search, and so costly and good to few digits. Its
brackets are then narrowed less far.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from simconf.engine.arrays import Array, Function, in_batches
from simconf.engine.brackets import bisect, false_position, zoom
from simconf.engine.rowmaps import Axis, Block, RowMap, combinations, continuous, grid
from simconf.engine.score import LINEAR
from simconf.engine.search.ascent import STENCIL, Climb
from simconf.engine.search.grids import dense_nodes, scatter

_MOST_LISTED = 240_000  # the most combinations of factor levels that are enumerated
_MOST_GRIDS = 600  # the most combinations of factor levels that each get a dense grid
_PEAKS = 12  # peaks that are always refined, since a grid may rank them wrongly
_MOST_BRACKETS = 2048  # peaks that may be refined, which bounds the memory
_TIE = 1e-9  # peaks whose relative heights differ by less are equally high
_STARTS = 48  # groups of random points, each of which gives a start
_GROUP_SIZE = 192  # a point costs far less than a climb, so each start is the best of many
_DATA_STARTS = 6  # the best fitted rows are starts too, so that none can beat the maximum
_SCATTER_NODES = 48  # even nodes on an axis, between which the random points are spread
_FINE_STENCIL = STENCIL / 30  # a finite difference small enough for a narrow ridge
_CONVERGED = 1e-13  # the relative gain that ends a climb, just above rounding
_ROUGHLY_CONVERGED = 1e-6  # the same for a rough function, which has no more digits
_HUGE = 1e150  # stands for infinity, and can still be squared
_FEW_BRACKETS = 16  # with so few brackets, the overhead of a call outweighs its points
_HALVINGS_AT_ONCE = 4  # each call then makes this many halvings, from 15 points in a bracket
_FINE = 100  # a caller that asks for fewer even nodes wants fewer digits of a rough peak too
_OVERSHOOT = 10  # a peak exceeds its best node by less than this many falls to a neighbour
_ROUGH_SHARE = 2e-6  # the share of a cell to which the crossing of a rough function is found
_TURNS_AT_ONCE = 1024  # keeps memory flat

Stretches = list[tuple[float, float]]


def maximize(
    function: Function,
    axes: Sequence[Axis],
    corners: Array | None,
    data: Array | None,
    rough: bool = False,
    even: int = 100,
) -> tuple[float, Array]:
    """The function's largest value over the axes, NaN aside, and its coordinates."""

    def finite(x: Array) -> Array:
        return np.nan_to_num(function(x), nan=-_HUGE).clip(-_HUGE, _HUGE)

    moving = continuous(axes)
    if not moving and (len(axes) <= 1 or combinations(axes) <= _MOST_LISTED):
        x = grid(axes, 0)
        values = finite(x)
    elif len(moving) == 1 and combinations(axes) <= _MOST_GRIDS:
        values, x = _along_one_axis(finite, axes, moving[0], rough, even)
    else:
        values, x = _multistart(finite, axes, corners, data, rough and even < _FINE)
    best = values.argmax()
    return float(values[best] if abs(values[best]) < _HUGE else values[best] * np.inf), x[best]


def _multistart(
    function: Function, axes: Sequence[Axis], corners: Array | None, data: Array | None, rough: bool
) -> tuple[Array, Array]:
    # Each value of a rough function is a search, and a plane needs fewer starts than a larger box.
    starts = _STARTS // 4 if rough and len(axes) <= 2 else _STARTS
    converged = _ROUGHLY_CONVERGED if rough else _CONVERGED
    size = max(_GROUP_SIZE, 0 if corners is None else 2 * len(corners) // starts + 1)
    nodes = [axis.nodes(_SCATTER_NODES) for axis in axes]
    pool = scatter(nodes, axes, starts * size, corners, data)
    values = function(pool)
    winners = values.reshape(starts, size).argmax(axis=1) + size * np.arange(starts)
    # `Climb` maximises a(x)'u, which is the function itself if a(x) = [f(x)] and u = [1].
    block = Block(tuple(axes), lambda x: function(x)[:, None], pool, values[:, None])
    rowmap, x = RowMap(np.zeros(1), (block,)), pool[winners]
    if data is not None:
        x = np.vstack([x, data[np.argsort(-function(data))[:_DATA_STARTS]]])
    # Small differences suit narrow ridges, and larger ones a function with rounding in it.
    for stencil in (_FINE_STENCIL, STENCIL):
        tops = Climb(rowmap, LINEAR, converged, stencil).run(x, np.ones((len(x), 1)))
        leaders = np.argsort(-tops, kind="stable")[:_PEAKS]
        tops, x = tops[leaders], x[leaders]
    return tops, x


def _along_one_axis(
    function: Function, axes: Sequence[Axis], moving: int, rough: bool, even: int
) -> tuple[Array, Array]:
    """The highest nodes of a dense grid, before and after closing in on their peaks."""
    nodes = dense_nodes(axes[moving], even)
    cells = np.insert(grid([axis for axis in axes if axis.discrete], 0), moving, 0, axis=1)

    def along(cells: Array, x: Array) -> Array:
        points = np.repeat(cells, x.shape[1], axis=0)
        points[:, moving] = x.ravel()
        return function(points).reshape(x.shape)

    values = along(cells, np.tile(nodes, (len(cells), 1)))
    padded = np.pad(values, ((0, 0), (1, 1)), constant_values=-np.inf)
    peaks = np.flatnonzero((values >= padded[:, :-2]) & (values > padded[:, 2:]))
    heights, edged = values.ravel()[peaks], np.pad(values, ((0, 0), (1, 1)), mode="edge")
    # A peak can exceed its best node by at most about the `fall` from there to a neighbour.
    fall = (values - np.minimum(edged[:, :-2], edged[:, 2:])).ravel()[peaks]
    contenders = np.count_nonzero(heights + fall > heights.max() + _TIE * abs(heights.max()))
    count = min(max(contenders, 2 if rough else _PEAKS), _MOST_BRACKETS)
    order = np.argsort(-(heights + fall), kind="stable")[:count]
    peaks = peaks[np.union1d(order, heights.argmax())]
    cell, node = np.divmod(peaks, len(nodes))
    low, high = nodes[np.maximum(node - 1, 0)], nodes[np.minimum(node + 1, len(nodes) - 1)]
    rounds = 8 if not rough else 2 if even >= _FINE else 1
    tops, places = zoom(lambda x: along(cells[cell], x), low, high, rounds=rounds)
    x = np.vstack([cells[cell], cells[cell]])
    x[:, moving] = np.concatenate([nodes[node], places])
    return np.concatenate([values[cell, node], tops]), x


def enclosing(
    lower: Function,
    upper: Function,
    axis: Axis,
    values: Array,
    rough: bool = False,
    even: int = 100,
) -> list[Stretches]:
    """For each value, the stretches of the axis on which ``lower <= value <= upper``."""
    nodes = dense_nodes(axis, even)
    above_lower, events = _crossings(lower, nodes, values, rough)
    below_upper, more = _crossings(lambda x: -upper(x), nodes, -values, rough)
    which, place = np.concatenate([events[0], more[0]]), np.concatenate([events[1], more[1]])
    limit = np.repeat([0, 1], [len(events[0]), len(more[0])])
    order = np.lexsort((place, which))
    # Each crossing flips one of a value's two conditions. A stretch lasts while both hold.
    state = np.column_stack([above_lower, below_upper]).tolist()
    ends = [[float(nodes[0])] if all(both) else [] for both in state]
    for i, side, x in zip(which[order].tolist(), limit[order].tolist(), place[order].tolist()):
        state[i][side] = not state[i][side]
        if all(state[i]) != len(ends[i]) % 2:
            ends[i].append(x)
    return [list(zip(x[::2], [*x[1::2], float(nodes[-1])])) for x in ends]


def roots(curve: Function, axis: Axis, values: Array) -> tuple[Array, Array]:
    """Every place at which the curve meets one of the values, and the index of that value."""
    which, places = _crossings(curve, dense_nodes(axis), values)[1]
    return places, which


def complement(stretches: Stretches, low: float, high: float) -> Stretches:
    """The stretches between `low` and `high` that the given ones leave out."""
    ends = [low, *(end for stretch in stretches for end in stretch), high]
    return [(a, b) for a, b in zip(ends[::2], ends[1::2]) if a < b]


def _with_turning_points(
    curve: Function, nodes: Array, values: Array, rough: bool
) -> tuple[Array, Array]:
    heights = curve(nodes)
    if not np.isfinite(heights).any():
        return nodes, heights
    with np.errstate(invalid="ignore"):
        rise = np.sign(np.diff(heights))
        # A peak that two nodes straddle at one height is a turn too.
        rise = rise[np.maximum.accumulate(np.where(rise != 0, np.arange(len(rise)), 0))]
        turns = np.flatnonzero(rise[:-1] * rise[1:] < 0)
        if rough:  # a turn matters only if it may pass a value that its best node falls short of
            top, sign = heights[turns + 1], rise[turns]
            fall = np.maximum(abs(top - heights[turns]), abs(top - heights[turns + 2]))
            short = sign[:, None] * (values - top[:, None])
            turns = turns[((short >= 0) & (short <= _OVERSHOOT * fall[:, None])).any(axis=1)]
    if not len(turns):
        return nodes, heights

    def places(batch: Array) -> Array:
        def upward(x: Array) -> Array:
            return rise[batch, None] * curve(x.ravel()).reshape(x.shape)

        return zoom(upward, nodes[batch], nodes[batch + 2], rounds=2 if rough else 8)[1]

    added = in_batches(places, turns, _TURNS_AT_ONCE)
    nodes, first = np.unique(np.append(nodes, added), return_index=True)
    return nodes, np.append(heights, curve(added))[first]


def _crossings(
    curve: Function, nodes: Array, values: Array, rough: bool = False
) -> tuple[Array, tuple[Array, Array]]:
    """Whether ``curve <= value`` at the start, and (value's index, x) where that changes."""
    nodes, heights = _with_turning_points(curve, nodes, values, rough)
    order = np.argsort(values)
    # List each pair of a grid cell and a value that lies between the heights at the cell's ends.
    rank = np.searchsorted(values[order], heights)
    first, counts = np.minimum(rank[:-1], rank[1:]), abs(rank[1:] - rank[:-1])
    cell = np.repeat(np.arange(len(counts)), counts)
    which = order[first[cell] + np.arange(len(cell)) - (np.cumsum(counts) - counts)[cell]]
    target = values[which]
    starts_below = heights[cell] <= target

    def unchanged(x: Array) -> Array:
        return (curve(x.ravel()).reshape(x.shape) <= target) == starts_below

    def above(x: Array) -> Array:
        return curve(x.ravel()).reshape(x.shape) - target

    few, ends = len(cell) <= _FEW_BRACKETS, np.array([cell, cell + 1])
    if rough and few:
        low, high = false_position(above, nodes[ends], heights[ends] - target, _ROUGH_SHARE)
    else:
        at_once = _HALVINGS_AT_ONCE if few else 1
        low, high = bisect(unchanged, nodes[cell], nodes[cell + 1], 20 if rough else 52, at_once)
    return heights[0] <= values, (which, np.where(starts_below, low, high))
