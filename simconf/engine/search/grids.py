"""Where the searches evaluate rows: breakpoints, grids, and random points over a region.

Even steps in a variable's own units could step over a short stretch in which the rows change fast,
as with a skewed covariate, and so miss a maximum. So nodes are spaced by arc length: by the angle
through which the whitened row turns, whose cosine is the correlation of neighbouring estimates.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from simconf.engine.arrays import Array, Function, norms, product, unit
from simconf.engine.brackets import midpoint
from simconf.engine.rowmaps import Axis, Block, RowMap, continuous

_MOST_CHANGE = 0.6  # radians between breakpoints; a dense grid splits that at least in four
_ROUNDS = 24  # each round splits coarse stretches in four; this many reach a float's last digit
_EVEN_NODES = 17  # a first look can be coarse, since it is refined
_MOST_NODES = 100_000  # bounds the time spent on a rough function
_LAST_DIGITS = 1e-13  # a change within a stretch of this relative length is a jump
_FINE_NODES = 400  # nodes of the polygon by which arc length is measured
_HALVINGS = 5  # the most times that a grid's step is halved, since at a jump it would never end
_MOST_CORNER_AXES = 12  # up to 4096 corners of a box are candidates
_BOX_SIZES = (0.25, 1.5)  # as shares of the region; those above 1 put points on its faces
_LARGE_BOX_SIZES = (1.5, 6)  # these put a third to five sixths of the coordinates on a bound
_NEAR_DATA = ([-1, -3], [0.5, -0.5])  # log10 of the least and most move along and across the data


def dense_nodes(axis: Axis, even: int = 100, halvings: int = 2) -> Array:
    """A grid fine enough to separate a smooth function's turning points."""
    return axis.nodes(even, halvings)


def refined(axis: Axis, features: Function, hints: Array) -> Axis:
    """The axis with enough breakpoints to follow some features, by adaptive subdivision.

    The features have the shape (places, lines through the region, features), and the line that
    changes most counts. `hints` are further places for the first look.
    """
    low, high = axis.core
    x = np.union1d(axis.core_nodes(_EVEN_NODES), hints[(hints > low) & (hints < high)])
    x = np.union1d(x, midpoint(x[:-1], x[1:]))
    values = features(x)
    starts, ends, before, after = x[:-1], x[1:], values[:-1], values[1:]
    places, changes = [x[:1]], [np.zeros(1)]
    for remaining in reversed(range(_ROUNDS)):
        change = np.nan_to_num(norms(after - before)).max(axis=1)
        coarse = (change > _MOST_CHANGE / 2) & (ends - starts > _LAST_DIGITS * abs(ends))
        coarse &= remaining > 0 and sum(map(len, places)) + 4 * len(ends) < _MOST_NODES
        places.append(ends[~coarse])
        changes.append(change[~coarse])
        if not coarse.any():
            break
        starts, ends = starts[coarse], ends[coarse]
        middle = midpoint(starts, ends)
        inner = np.concatenate([midpoint(starts, middle), middle, midpoint(middle, ends)])
        values = features(inner)
        starts, ends = np.concatenate([starts, inner]), np.concatenate([inner, ends])
        before, after = np.vstack([before[coarse], values]), np.vstack([values, after[coarse]])
    x = np.concatenate(places)
    order = np.argsort(x, kind="stable")
    x, change = x[order], np.concatenate(changes)[order]
    added = x[_needed(change, np.isin(x, axis.breakpoints))]
    return replace(axis, breakpoints=np.union1d(axis.breakpoints, added))


def _needed(change: Array, present: Array) -> list[int]:
    """The fewest places that keep the change since the last breakpoint within bounds."""
    needed, since = [], 0.0
    for i, (step, is_present) in enumerate(zip(change.tolist(), present.tolist())):
        if since and since + step > _MOST_CHANGE:
            needed.append(i - 1)
            since = 0.0
        since = 0.0 if is_present else since + step
    return needed


def scatter(
    nodes: Sequence[Array],
    axes: Sequence[Axis],
    size: int,
    corners: Array | None,
    data: Array | None,
    to_faces: bool = False,
) -> Array:
    """Random coordinates, even between each axis's nodes, in boxes of many sizes about the middle.

    Plain uniform points in several dimensions would all be far out. The largest boxes overflow
    onto the faces, where maxima often lie. Half the points are moved near the `data`. With
    `to_faces`, the boxes grow much larger, which also fills the edges where faces meet.
    """
    rng = np.random.default_rng(0)
    scale, columns = rng.uniform(*_BOX_SIZES, size), []
    if to_faces:
        scale[::4] = rng.uniform(*_LARGE_BOX_SIZES, len(scale[::4]))
    for values, axis in zip(nodes, axes):
        if axis.discrete:
            columns.append(rng.choice(values, size))
        else:
            share = scale * rng.uniform(-1, 1, size)
            columns.append(np.interp(share, np.linspace(-1, 1, len(values)), values))
    ends = [values[[0, -1]] for values in nodes]
    x = np.column_stack(columns)
    if data is not None:
        moving = np.array([not axis.discrete for axis in axes])
        base, one, other = data[rng.integers(len(data), size=(3, size // 2))]
        along, across = 10 ** rng.uniform(*_NEAR_DATA, (size // 2, 2)).T[:, :, None]
        outward = (x[::2][: size // 2] - base).clip(-np.ptp(data, axis=0), np.ptp(data, axis=0))
        near = base + moving * (along * (one - other) + across * outward)
        x[1::2] = near.clip(*np.array(ends).T)
    if corners is None and len(axes) <= _MOST_CORNER_AXES:
        corners = product(ends)
    if corners is not None:
        corners = rng.permutation(corners)[: size // 2]
        x[rng.choice(size, len(corners), replace=False)] = corners
    return x


def evenly_spaced(steps: Array, spacing: float) -> Array:
    """The indices of a polygon's vertices that lie about `spacing` apart, given its `steps`."""
    travelled = np.append(0, np.cumsum(steps))
    even = np.linspace(0, travelled[-1], int(travelled[-1] / spacing) + 2)[1:-1]
    inner = np.rint(np.interp(even, travelled, np.arange(len(travelled)))).astype(np.intp)
    return np.union1d([0, len(steps)], inner)


def even_nodes(rowmap: RowMap, block: Block, j: int, turn: float) -> Array:
    """Nodes on one axis between which the row turns by about the angle `turn`."""
    nodes = block.axes[j].nodes(_FINE_NODES)
    if block.axes[j].discrete:
        return nodes
    x = np.tile(block.probes[block.anchor], (len(nodes), 1))
    x[:, j] = nodes
    rows = rowmap.centre + block.rows(x) - block.anchor_row
    # At a typical point the other variables lengthen the row, so that it turns more slowly. An
    # extra constant coordinate imitates that.
    others = np.sqrt(len(rowmap.axes) - 1) * (norms(rowmap.centre) or np.median(norms(rows)))
    turns = norms(np.diff(unit(np.pad(rows, ((0, 0), (0, 1)), constant_values=others)), axis=0))
    kept = nodes[evenly_spaced(turns + 4 * turn / len(turns), turn)]  # four steps at least
    return kept if (marks := block.axes[j].marks) is None else np.union1d(kept, marks)


def subdivided_grid(rowmap: RowMap, nodes: Sequence[Array], turn: float, most: int) -> Array:
    """The nodes' grid, halved wherever neighbours' rows are over `turn` apart, to `most` points.

    Nodes are placed along lines through the data. Elsewhere the rows may turn far faster.
    """
    x = product(nodes)
    rows, index = unit(rowmap.rows(x)), np.arange(len(x)).reshape(list(map(len, nodes)))
    lines = [np.moveaxis(index, j, 0) for j in continuous(rowmap.axes)]
    steps = (np.array([line[:-1].ravel(), line[1:].ravel()]) for line in lines)
    ends = np.hstack([np.empty((2, 0), np.intp), *steps])
    for _ in range(_HALVINGS):
        gaps = norms(rows[ends[0]] - rows[ends[1]])
        ends = ends[:, np.argsort(-gaps)[: min(np.count_nonzero(gaps > turn), most - len(x))]]
        if not ends.size:
            break
        middles, new = midpoint(*x[ends]), len(x) + np.arange(ends.shape[1])
        x, rows = np.vstack([x, middles]), np.vstack([rows, unit(rowmap.rows(middles))])
        ends = np.hstack([[ends[0], new], [new, ends[1]]])
    return x
