"""Add breakpoints to a region's axes, so that no later grid or search steps over anything.

With doses of 0, 1, 2 and 1000, a logistic curve may rise wholly within the first of 100 even steps.
So each axis is followed along a dozen lines through the region, and is refined adaptively. Every
later grid, for the constant, the extremes, the crossings or a plot, includes the breakpoints.

For a target, they are spaced by arc length in its features: the direction of its whitened row, the
log of its standard error, and its means. For a function that the user wrote, such as a band's shape
or a null hypothesis, they are chosen from a fine grid as by Douglas and Peucker (1973): the point
farthest from the chord between two breakpoints is added, until all are within a tolerance.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from simconf.engine.arrays import BATCH, Array, in_batches, norms, unit
from simconf.engine.rowmaps import Axis
from simconf.engine.search.grids import refined
from simconf.estimands.target import Target
from simconf.formulas.variables import Points, Variable, count
from simconf.regions.domain import Domain, joined
from simconf.regions.hull import HullPart, SectionedHull
from simconf.regions.parts import Interval, Part

_LINES = 12  # followed along each axis, since features may depend on the other variables
_MOST_TARGETS = 24  # of more comparisons, only enough are followed to include every group
_HINTS = 48  # quantiles of the data that are tried on each line, as even nodes miss skewed data
_BY_LOG_SE = 1 / 3  # growth of the standard error by exp(3) counts as a radian's turn of the row
_BY_PROBABILITY = 3.0  # so does a third of a probability's range
_BY_LOG_PREDICTOR = 2 / 3  # and so does growth by exp(1.5) of a large linear predictor
#: The most that a user's function may differ from a chord. For the log of a width, this bounds the
#: share of the constant that a missed feature could cost.
_TOLERANCE = 2e-3
_GRID_POINTS = 2**17  # in the fine grid on all the lines of an axis together, to bound the time
_MOST_ON_A_LINE = 2**15  # and on any one of them
_MOST_FITTED = 20_000  # fitted values that join the fine grid
_BEYOND = np.geomspace(1e-4, 1e2, 2000)  # its points on an unbounded side, in lengths of the core
_EVEN_NODES = 9  # every later grid has these anyway, so chords may start from them
_PASSES = 3  # over the fine grid; those after the first go only into steps that are still steep
_CUTS = 16  # parts into which a pass cuts each of those
_MOST_MARKS = 2000  # breakpoints added to an axis; each costs every later search
_MOST_STARTS = 1500  # and so does each extra start
_SCATTERED = 2**14  # points tried, to find features that lie off the lines
_EXTREMES = 3  # the lowest and the highest of those get lines of their own

PointFunction = Callable[[Points], Array]


def resolved(targets: Sequence[Target], domain: Domain) -> Domain:
    """The domain with breakpoints for all of the targets, which share their terms."""
    first = targets[0]
    domain = replace(domain, parts=tuple(_with_sections(part, first) for part in domain.parts))
    if not domain.n_continuous or first.affine:
        return domain
    followed, lines = _representatives(targets), _lines_through(domain)
    adaptive = [isinstance(p, Interval | SectionedHull) for p in domain.parts for _ in p.axes]
    axes = list(domain.axes)
    for column in np.flatnonzero(adaptive).tolist():
        axes[column] = _resolved_axis(followed, domain, lines, column)
    return domain.along(axes)


def resolved_line(target: Target, held: Points, variable: Variable, axis: Axis) -> Axis:
    """The axis of one variable, for the target with its other variables held."""
    if target.affine:
        return axis

    def features(x: Array) -> Array:
        return _features(target, {**held, variable.name: x}, len(x))[:, None]

    return refined(axis, features, variable.distinct[:: len(variable.distinct) // _HINTS + 1])


def _with_sections(part: Part, target: Target) -> Part:
    if type(part) is not HullPart or part.facets is None:
        return part
    return SectionedHull.from_hull(part, target)


def _representatives(targets: Sequence[Target]) -> list[Target]:
    if len(targets) <= _MOST_TARGETS:
        return list(targets)
    seen: set[tuple[float, ...]] = set()
    kept = []
    for target in targets:
        cells = {tuple(cell.values()) for cell, _ in target.cells}
        if not cells <= seen:
            kept.append(target)
            seen |= cells
    return kept


def _lines_through(domain: Domain) -> Array:
    """Coordinates to pass through: opposite corners, and fitted rows from middle to outskirts."""
    if len(domain.axes) == 1:
        return np.zeros((1, 1))
    rng = np.random.default_rng(0)
    lines = np.column_stack(
        [rng.permutation(np.resize(axis.core_nodes(5), 3 * _LINES)) for axis in domain.axes]
    )
    if domain.data is None:
        levels = max(len(axis.breakpoints) for axis in domain.axes if axis.discrete)
        return np.unique(lines * [axis.discrete for axis in domain.axes], axis=0)[: levels + _LINES]
    ranks = domain.data.argsort(axis=0).argsort(axis=0) / len(domain.data) - 0.5
    order = np.argsort(norms(ranks * [not axis.discrete for axis in domain.axes]))
    rows = order[np.linspace(0, len(order) - 1, _LINES - 2).astype(int)]
    return np.vstack([np.array([axis.core for axis in domain.axes]).T, domain.data[rows]])


def _nearest_to_data(part: Part, most: int) -> Array:
    """The part's coordinates nearest to the fitted rows, thinned to at most so many."""
    return part.nearest({v.name: v.values[:: len(v.values) // most + 1] for v in part.variables})


def _along(lines: Array, column: int, x: Array) -> Array:
    """The coordinates of each of the values `x` on each of the lines."""
    coordinates = np.tile(lines.astype(float), (len(x), 1))
    coordinates[:, column] = np.repeat(x, len(lines))
    return coordinates


def _resolved_axis(targets: Sequence[Target], domain: Domain, lines: Array, column: int) -> Axis:
    def features(x: Array) -> Array:
        points = domain.points(_along(lines, column, x))
        each = [_features(target, points, len(x) * len(lines)) for target in targets]
        width = max(found.shape[1] for found in each)
        padded = [np.pad(found, ((0, 0), (0, width - found.shape[1]))) for found in each]
        return np.hstack([p.reshape(len(x), len(lines), -1) for p in padded]).astype(np.float32)

    data = _data_on_axis(domain, column, 2000)
    hints = data[np.linspace(0, len(data) - 1, min(len(data), _HINTS)).astype(int)]
    size = 8 * BATCH // (len(lines) * len(targets[0].columns))
    return refined(domain.axes[column], lambda x: in_batches(features, x, size), hints)


def _data_on_axis(domain: Domain, column: int, most: int) -> Array:
    part, j = [(part, j) for part in domain.parts for j in range(len(part.axes))][column]
    return np.unique(_nearest_to_data(part, most)[:, j])


def _features(target: Target, points: Points, size: int) -> Array:
    """For each point, features whose Euclidean distance measures change; NaN if undefined."""
    # Toward a row of zeros, the log of the standard error would fall without end.
    least_se = 1e-3 * float(norms(target.root).min()) or 1e-300
    with np.errstate(all="ignore"):
        found = target.linearised(points)
        rows = found.rows @ target.root
        rows = np.where(np.isfinite(rows), rows, np.nan)
        features = [unit(rows), _BY_LOG_SE * np.log(norms(rows) + least_se)[:, None]]
        if found.predictors:
            link = target.model.link
            linear = np.column_stack(np.broadcast_arrays(*found.predictors))
            linear = np.where(np.isfinite(linear), linear, np.nan)
            features.append(_BY_LOG_PREDICTOR * np.arcsinh(linear / 2))
            if np.isfinite(link.range).all():
                features.append(_BY_PROBABILITY * link.mean(linear))
    return np.broadcast_to(np.hstack(features), (size, sum(f.shape[1] for f in features)))


def resolved_for(domain: Domain, function: PointFunction, relative: bool = False) -> Domain:
    """The domain with breakpoints for a function; `relative` scales it by its largest value."""
    if not domain.n_continuous:
        return domain

    def at(x: Array) -> Array:
        with np.errstate(all="ignore"):
            values = np.broadcast_to(function(domain.points(x)), len(x))
        return np.where(np.isfinite(values), values, np.nan)

    lines, axes, found = _lines_with_extremes(domain, at), list(domain.axes), []
    for column, axis in enumerate(domain.axes):
        if not axis.discrete:
            x = _fine_grid(axis, _data_on_axis(domain, column, _MOST_FITTED), len(lines))
            found.append(_off_chords(at, lines, column, axis, x, relative))
            axes[column] = axis.marked(np.unique(found[-1][:, column]))
    followed, places = domain.along(axes), np.vstack(found)
    if domain.n_continuous < 2 or not len(places):
        return followed
    points = domain.points(places[:: len(places) // _MOST_STARTS + 1])
    points = {name: np.array(np.broadcast_to(x, count(points))) for name, x in points.items()}
    return replace(followed, extra_starts=joined([points, *filter(None, [domain.extra_starts])]))


def _lines_with_extremes(domain: Domain, at: Callable[[Array], Array]) -> Array:
    """The usual lines, and some through the points at which the function is most extreme."""
    lines = _lines_through(domain)
    if len(domain.axes) == 1:
        return lines
    parts, spread = [part for part in domain.parts if part.axes], domain.sample(_SCATTERED)
    fitted = np.hstack([_nearest_to_data(part, _MOST_FITTED) for part in parts])
    x = np.vstack([fitted, np.hstack([part.nearest(spread) for part in parts])])
    values = at(x)
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    return np.vstack([lines, x[order[:_EXTREMES]], x[order[-_EXTREMES:]]])


def _fine_grid(axis: Axis, fitted: Array, lines: int) -> Array:
    (low, high), size = axis.core, min(_GRID_POINTS // lines, _MOST_ON_A_LINE)
    # Steps between the fitted values follow skewed data, where even ones would not.
    among = np.interp(np.linspace(0, len(fitted) - 1, size // 4), np.arange(len(fitted)), fitted)
    beyond = [low - (high - low) * _BEYOND, high + (high - low) * _BEYOND]
    x = np.concatenate([np.linspace(low, high, size), fitted, among, *beyond])
    # The outermost step toward infinity measures the limit there, and must not be split.
    first, last = axis.breakpoints[[int(axis.unbounded[0]), -1 - axis.unbounded[1]]]
    x = np.concatenate([x, axis.nodes(_EVEN_NODES)])
    return np.unique(x[(x >= first) & (x <= last)])


def _off_chords(
    at: Callable[[Array], Array], lines: Array, column: int, axis: Axis, x: Array, relative: bool
) -> Array:
    """The points on the lines to add as breakpoints, so that chords follow the function."""

    def tabulated(x: Array) -> Array:
        return in_batches(at, _along(lines, column, x), BATCH).reshape(len(x), -1)

    values, nodes, found = tabulated(x), axis.nodes(_EVEN_NODES), np.empty((0, lines.shape[1]))
    scale = (np.nan_to_num(abs(values)).max() or 1.0) if relative else 1.0
    for passes_left in reversed(range(_PASSES)):
        while len(found) < _MOST_MARKS:
            kept = np.isin(x, nodes) | np.isin(x, found[:, column])
            place, line = _worst_between(x, values / scale, kept)
            if not len(place):
                break
            found = np.vstack([found, lines[line]])
            found[-len(place) :, column] = x[place]
        steep = np.flatnonzero(kept[:-1] & kept[1:])
        steep = steep[(abs(values[steep + 1] - values[steep]) > _TOLERANCE * scale).any(axis=1)]
        if not (passes_left and len(steep) and len(found) < _MOST_MARKS):
            break
        closer = np.linspace(x[steep], x[steep + 1], _CUTS + 1)[1:-1].ravel()
        x, order = np.unique(np.concatenate([x, closer]), return_index=True)
        values = np.vstack([values, tabulated(closer)])[order]
    return found


def _worst_between(x: Array, values: Array, kept: Array) -> tuple[Array, Array]:
    """Between each two kept points, the point and line farthest from the chord, if too far."""
    ends = np.union1d(np.flatnonzero(kept), [0, len(x) - 1])
    cell = (np.searchsorted(ends, np.arange(len(x)), side="right") - 1).clip(max=len(ends) - 2)
    before, after = ends[cell], ends[cell + 1]
    share = ((x - x[before]) / (x[after] - x[before]))[:, None]
    off = abs(values - values[before] - share * (values[after] - values[before]))
    # A stretch on which the function is not finite is a feature too, and so are its two ends.
    missing = np.isnan(values)
    unlike = (missing != (missing[before] | missing[after])) & ~kept[:, None]
    off = np.where(np.isnan(off), unlike, off)
    worst = off.max(axis=1)
    tops = np.flatnonzero(
        (worst > _TOLERANCE) & (worst == np.maximum.reduceat(worst, ends[:-1])[cell])
    )
    _, first, ties = np.unique(cell[tops], return_index=True, return_counts=True)
    place = tops[first + ties // 2]
    return place, off[place].argmax(axis=1)
