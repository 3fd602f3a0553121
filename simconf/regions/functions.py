"""Resolve a region for a function that the user wrote: a shape, weights or a null hypothesis.

Nothing is known of such a function, and it may do anything even where the formula is a straight
line. So it is tabulated along lines through the region, at every fitted value and on a fine grid.
An axis gets a mark wherever the function strays from the chord between the seeds on either side.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from simconf.engine.arrays import BATCH, Array, in_batches
from simconf.engine.rowmaps import Axis
from simconf.formulas.variables import Points, count
from simconf.regions.domain import Domain, joined
from simconf.regions.parts.protocol import Part
from simconf.regions.resolution import lines_through

#: The most that a profile may stray unmarked. In the log of a width, it bounds the share of the
#: constant that a missed feature could cost, were it the only place that mattered.
_STRAY = 2e-3
#: Points of the fine grid on all the lines of an axis together, and on one at most; then the most
#: fitted values, and the points beyond the data on an unbounded side, in lengths of the core.
_GRID_POINTS, _MOST_ON_A_LINE, _MOST_FITTED = 2**17, 2**15, 20_000
_BEYOND = np.geomspace(1e-4, 1e2, 2000)
#: Even nodes that every later grid has anyway.
_EVEN_NODES = 9
#: Looks at the steps of the grid that are still too long, and the parts that each cuts them in.
_LOOKS, _CUTS = 3, 16
#: Marks on an axis, and places for searches to start from, at most; each costs every later search.
_MOST_MARKS, _MOST_PLACES = 2000, 1500
#: Points scattered to find what lies off the lines, and the extreme ones that get lines of theirs.
_SCATTERED, _EXTREMES = 2**14, 3

Profile = Callable[[Points], Array]


def following(domain: Domain, profile: Profile, relative: bool = False) -> Domain:
    """The domain with axes that follow the profile; if `relative`, as a share of its largest."""
    if not domain.moving:
        return domain

    def at(x: Array) -> Array:
        with np.errstate(all="ignore"):
            values = np.broadcast_to(profile(domain.points(x)), len(x))
        return np.where(np.isfinite(values), values, np.nan)

    lines, axes, found = _lines(domain, at), list(domain.axes), []
    owners = [(part, j) for part in domain.parts for j in range(len(part.axes))]
    for column, (axis, owner) in enumerate(zip(domain.axes, owners)):
        if not axis.discrete:
            x = _fine_grid(axis, _fitted(*owner), len(lines))
            found.append(_straying(at, lines, column, axis, x, relative))
            axes[column] = axis.marked(np.unique(found[-1][:, column]))
    followed, places = domain.along(axes), np.vstack(found)
    if domain.moving < 2 or not len(places):
        return followed
    points = domain.points(places[:: len(places) // _MOST_PLACES + 1])
    points = {name: np.array(np.broadcast_to(x, count(points))) for name, x in points.items()}
    return replace(followed, places=joined([points, *filter(None, [domain.places])]))


def _rows(part: Part) -> Array:
    """The part's coordinates nearest to the fitted rows."""
    return part.nearest(
        {v.name: v.values[:: len(v.values) // _MOST_FITTED + 1] for v in part.variables}
    )


def _fitted(part: Part, j: int) -> Array:
    return np.unique(_rows(part)[:, j])


def _lines(domain: Domain, at: Callable[[Array], Array]) -> Array:
    """The usual lines, and some through the points at which the profile is most extreme."""
    lines = lines_through(domain)
    if len(domain.axes) == 1:
        return lines
    parts, spread = [part for part in domain.parts if part.axes], domain.sample(_SCATTERED)
    x = np.vstack(
        [np.hstack(list(map(_rows, parts))), np.hstack([p.nearest(spread) for p in parts])]
    )
    values = at(x)
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    return np.vstack([lines, x[order[:_EXTREMES]], x[order[-_EXTREMES:]]])


def _fine_grid(axis: Axis, fitted: Array, lines: int) -> Array:
    (low, high), size = axis.core, min(_GRID_POINTS // lines, _MOST_ON_A_LINE)
    # Steps between the fitted values follow skewed data, where even ones would not.
    among = np.interp(np.linspace(0, len(fitted) - 1, size // 4), np.arange(len(fitted)), fitted)
    beyond = [low - (high - low) * _BEYOND, high + (high - low) * _BEYOND]
    x = np.concatenate([np.linspace(low, high, size), fitted, among, *beyond])
    # The last two rungs of a ladder must stay as they are.
    first, last = axis.seeds[[int(axis.unbounded[0]), -1 - axis.unbounded[1]]]
    x = np.concatenate([x, axis.nodes(_EVEN_NODES)])
    return np.unique(x[(x >= first) & (x <= last)])


def _straying(
    at: Callable[[Array], Array], lines: Array, column: int, axis: Axis, x: Array, relative: bool
) -> Array:
    """Coordinates on the lines, such that chords between them and the seeds follow the profile."""

    def placed(line: Array, x: Array) -> Array:
        coordinates = lines[line].astype(float)
        coordinates[:, column] = x
        return coordinates

    def tabulated(x: Array) -> Array:
        each = placed(np.tile(np.arange(len(lines)), len(x)), np.repeat(x, len(lines)))
        return in_batches(at, each, BATCH).reshape(len(x), -1)

    values, nodes, found = tabulated(x), axis.nodes(_EVEN_NODES), np.empty((0, lines.shape[1]))
    scale = (np.nan_to_num(abs(values)).max() or 1.0) if relative else 1.0
    for look in reversed(range(_LOOKS)):
        while len(found) < _MOST_MARKS:
            kept = np.isin(x, nodes) | np.isin(x, found[:, column])
            place, line = _worst_between(x, values / scale, kept)
            if not len(place):
                break
            found = np.vstack([found, placed(line, x[place])])
        steep = np.flatnonzero(kept[:-1] & kept[1:])
        steep = steep[(abs(values[steep + 1] - values[steep]) > _STRAY * scale).any(axis=1)]
        if not (look and len(steep) and len(found) < _MOST_MARKS):
            break
        closer = np.linspace(x[steep], x[steep + 1], _CUTS + 1)[1:-1].ravel()
        x, order = np.unique(np.concatenate([x, closer]), return_index=True)
        values = np.vstack([values, tabulated(closer)])[order]
    return found


def _worst_between(x: Array, values: Array, kept: Array) -> tuple[Array, Array]:
    """Between each two kept places, the place and the line that stray most, if too far."""
    ends = np.union1d(np.flatnonzero(kept), [0, len(x) - 1])
    cell = (np.searchsorted(ends, np.arange(len(x)), side="right") - 1).clip(max=len(ends) - 2)
    before, after = ends[cell], ends[cell + 1]
    share = ((x - x[before]) / (x[after] - x[before]))[:, None]
    off = abs(values - values[before] - share * (values[after] - values[before]))
    # A stretch on which the profile is not finite is a feature too, and so are its two ends.
    missing = np.isnan(values)
    unlike = (missing != (missing[before] | missing[after])) & ~kept[:, None]
    off = np.where(np.isnan(off), unlike, off)
    worst = off.max(axis=1)
    tops = np.flatnonzero((worst > _STRAY) & (worst == np.maximum.reduceat(worst, ends[:-1])[cell]))
    _, first, ties = np.unique(cell[tops], return_index=True, return_counts=True)
    place = tops[first + ties // 2]
    return place, off[place].argmax(axis=1)
