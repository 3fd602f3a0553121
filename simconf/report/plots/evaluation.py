"""Evaluate bands for plotting: along one variable for curves, or on a grid for contour maps.

For curves this also chooses the range of the horizontal axis, and labels the places at which the
estimate and the limits cross a given value. Those places come from the `Slice` itself and not from
the plotting grid, so they agree with `Band.invert`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage

from simconf.bands.limits.band import Limits
from simconf.bands.limits.profile import Profile
from simconf.bands.shapes.plain import Hyperbolic
from simconf.bands.slices import Slice
from simconf.engine.arrays import Array, product
from simconf.engine.search.extremes import Stretches
from simconf.errors import SimconfError
from simconf.estimands.sums import Reference
from simconf.formulas.variables import Points, show
from simconf.regions.parts import Interval
from simconf.report.plots.axis_scales import variable_scale
from simconf.report.plots.drawing.maps import Surface
from simconf.report.plots.drawing.plot_data import (
    AxisScale,
    CrossingMarks,
    Panel,
    Ribbon,
    ValueAxis,
)
from simconf.report.plots.observed import beyond_data, data_range, observations
from simconf.report.table import number
from simconf.report.wording.phrases import point_words

#: A label has enough digits to tell apart this many places across the plot.
_PLACES_IN_A_PLOT = 100
#: It also tells apart this many across a confidence set, however short.
_PLACES_IN_A_SET = 5
#: Over more days than this, a label gives the day of a crossing and not its time.
_DAYS_WITH_TIMES = 30

Window = tuple[float, float]


def _clipped(spans: Stretches, view: Window) -> list[Window]:
    low, high = view
    return [(max(a, low), min(b, high)) for a, b in spans if a <= high and b >= low]


class Crossing(NamedTuple):
    """Where the estimate equals a value, and where the band includes it."""

    value: float
    estimates: Sequence[float]
    stretches: Stretches

    def inner_ends(self, line: Slice) -> list[float]:
        """The ends of the set at which a limit crosses, and not the region ends."""
        edges = {*line.ends, *line.inner_ends}
        return [end for piece in self.stretches for end in piece if end not in edges]


def find_crossings(line: Slice, values: Sequence[float]) -> list[Crossing]:
    if not len(values) or line.axis.discrete:
        return []
    asked = np.array(values, dtype=float)
    return list(map(Crossing, values, line.meeting(asked), line.including(asked)))


def _crossing_marks(
    line: Slice, crossing: Crossing, scale: AxisScale, view: Window, with_set: bool
) -> CrossingMarks:
    """The part of a crossing that is in view, with its labels. `with_set` adds its set."""
    low, high = view
    estimates = [x for x in crossing.estimates if low <= x <= high]
    ends = [x for x in crossing.inner_ends(line) if low <= x <= high]
    spans, notes, named = _clipped(crossing.stretches, view), [], set()
    for first, last in spans:
        inside = [x for x in estimates if first <= x <= last]
        finest = (last - first) / _PLACES_IN_A_SET or np.inf

        def words(x: float, starts: bool = False, finest: float = finest) -> str:
            across = x if scale.log and x > 0 else high - low
            return _place_words(line, scale, x, min(across / _PLACES_IN_A_PLOT, finest), starts)

        if first in ends and last in ends and len(inside) == 1:
            notes.append(
                (inside[0], f"{words(inside[0])}\n({words(first, True)} to {words(last)})")
            )
        else:
            notes += [(x, f"estimate\nat {words(x)}") for x in inside]
            for x in (x for x in (first, last) if x in ends):
                which = _end_words(line, x, crossing.value, x == first, with_set)
                notes.append((x, f"{which} {words(x, x == first)}"))
        named.update(inside)
    # The estimate of a percentile, or of a tolerance limit, may lie outside its band.
    for x in (x for x in estimates if x not in named):
        notes.append(
            (x, f"estimate\nat {_place_words(line, scale, x, (high - low) / 1000, False)}")
        )
    return CrossingMarks(crossing.value, estimates, ends, spans * with_set, notes)


def _end_words(line: Slice, x: float, value: float, starts: bool, with_set: bool) -> str:
    """Which end of a set `x` is, or else which limit crosses the value there."""
    if with_set:
        return "from" if starts else "to"
    limits = line.limits
    _, _, lower, upper = limits.linear(line.points(np.array([x])))
    level = limits.link.linear(np.array([value]))
    is_lower = bool(abs(lower - level)[0] < abs(upper - level)[0])
    return f"{'lower' if is_lower == limits.link.increasing else 'upper'} limit\ncrosses at"


def _place_words(line: Slice, scale: AxisScale, x: float, within: float, starts: bool) -> str:
    """A place as `Band.invert` gives it, rounded."""
    clock = line.variable.clock
    if clock is None or scale.unit:
        x, within = x * scale.per_day, within * scale.per_day
        return number(round(x, -int(np.log10(within))) if within >= 100 else x, within)
    if clock.form == "date":
        return str(line.shown([(x, x + 1)])[0][0] if starts else clock.value(x))
    if np.ptp(line.axis.core) > _DAYS_WITH_TIMES:
        return str(pd.Timestamp(clock.value(x)).date())
    return line.variable.words(x, within)


#: A curve is evaluated at this many points, evenly spaced on the page.
_NODES = 301
#: This many more are evenly spaced in its own units, in case the user makes the axis linear.
_EVEN_NODES = 61
#: Limits that each take a search get this many times fewer.
_FEWER = 3
#: A crossing is kept in view up to this many ranges of the data beyond them.
_FOLLOW = 3
#: The axis goes on past the last crossing by this share of its length.
_PAST = 0.06


class Trace(NamedTuple):
    """A slice to draw, with its name in the legend."""

    label: str
    line: Slice
    crossings: Sequence[Crossing] = ()


@dataclass(frozen=True)
class Curves:
    """How to draw slices. With `sets`, the view keeps to the data and the crossings."""

    value_axis: ValueAxis
    pointwise: float | None = None
    data: bool = False
    sets: bool = False
    dose: bool = False

    def panels(self, titled: Sequence[tuple[str, Sequence[Trace]]]) -> list[Panel]:
        """Panels along the same variable get the same range and scale."""
        by_name: dict[str, list[Trace]] = {}
        for _, traces in titled:
            by_name.setdefault(traces[0].line.name, []).extend(traces)
        frames = {name: self._frame(traces) for name, traces in by_name.items()}
        panels = []
        for title, traces in titled:
            scale, window = frames[name := traces[0].line.name]
            ribbons = [self._ribbon(trace, scale, window) for trace in traces]
            panels.append(Panel(title, name, ribbons, scale))
        return panels

    def _frame(self, traces: Sequence[Trace]) -> tuple[AxisScale, Window]:
        first, cores = traces[0].line, [trace.line.axis.core for trace in traces]
        window = float(np.min(cores)), float(np.max(cores))
        seen = first.variable.range
        if self.sets and max(window[0], seen[0]) < min(window[1], seen[1]):
            window = max(window[0], seen[0]), min(window[1], seen[1])
        shown = [*window, *seen * self.data]
        scale = variable_scale(first.limits, first.name, min(shown), max(shown), self.dose)
        crossings = [(trace.line, one) for trace in traces for one in trace.crossings]
        places = [x for line, one in crossings for x in (*one.estimates, *one.inner_ends(line))]
        low, high = scale.forward(window)
        at, span = scale.forward(places), high - low
        at = at[(at >= low - _FOLLOW * span) & (at <= high + _FOLLOW * span)]
        if len(at):
            room = _PAST * (max(high, at.max()) - min(low, at.min()))
            wanted = scale.backward([at.min() - room, at.max() + room])
            ends = [trace.line.axis.breakpoints[[0, -1]] for trace in traces]
            wanted = wanted.clip(0 if scale.log else -np.inf).clip(np.min(ends), np.max(ends))
            window = min(window[0], float(wanted[0])), max(window[1], float(wanted[1]))
        return scale, window

    def _ribbon(self, trace: Trace, scale: AxisScale, window: Window) -> Ribbon:
        line, limits, null = trace.line, trace.line.limits, self.value_axis.reference
        # An unbounded end goes as far as the window.
        pieces = [
            (piece, ends)
            for piece in line.unbroken
            for ends in _clipped([piece.axis.breakpoints[[0, -1]].tolist()], window)
        ] or [(line, line.axis.core)]
        view, significant = (pieces[0][1][0], pieces[-1][1][1]), []
        if null is not None and not self.value_axis.margins:
            significant = _clipped(line.excluding(null), view)
        beyond = beyond_data(data_range(limits.target, line.name, line.held), view, scale, window)
        cuts = np.ravel([*significant, *beyond])
        nodes = [_nodes(piece, ends, scale, cuts) for piece, ends in pieces]
        x = np.concatenate([np.append(part, part[-1]) for part in nodes])[:-1]
        estimate, lower, upper = _curves(line, limits, nodes)
        assert estimate is not None
        pointwise = []
        if (c := self.pointwise) is not None:
            plain = pointwise_limits(limits, c)
            pointwise = [limit for limit in _curves(line, plain, nodes)[1:] if limit is not None]
        dots = observations(limits, line.name, line.held) if self.data else None
        marks = [_crossing_marks(line, one, scale, view, self.sets) for one in trace.crossings]
        curves = x, estimate, lower, upper, pointwise
        ribbon = Ribbon(trace.label, *curves, dots, significant, beyond, marks, line.axis.discrete)
        reference = reference_of(limits, line.name)
        if reference is None or not (line.axis.discrete or view[0] <= reference <= view[1]):
            return ribbon
        return replace(ribbon, reference=reference)


def pointwise_limits(limits: Limits, c: float) -> Limits:
    below, above = (share and 1.0 for share in limits.shares)
    return Limits(limits.target, limits.domain, Hyperbolic(), c, (below, above), limits.link)


def reference_of(limits: Limits, name: str) -> float | None:
    """A variable's value at the point of reference, if the band has one."""
    step = limits.target.step(Reference)
    return step.values.get(name) if step else None


def _nodes(piece: Slice, ends: Window, scale: AxisScale, cuts: Array) -> Array:
    if piece.axis.discrete:
        return piece.axis.breakpoints
    kind = piece.limits.kind
    fewer, x = _FEWER if kind.rough else 1, piece.axis.breakpoints
    even = scale.even(*ends, _NODES // fewer), np.linspace(*ends, _EVEN_NODES // fewer)
    if kind is Profile:
        # An inversion has found the limits at these nodes, so others only fill the gaps between.
        x, page = piece.axis.nodes(kind.even_nodes, 1), even[0]
        bare = np.diff(np.searchsorted(x, page[::2])) == 0
        even = page[1:-1:2][bare], np.array(ends)
    x = np.concatenate([x, cuts, *even])
    return np.unique(x[(x >= ends[0]) & (x <= ends[1])])


def _curves(line: Slice, limits: Limits, nodes: Sequence[Array]) -> list[Array | None]:
    """The estimate and the limits, with NaN after each piece so that no gap is drawn across."""
    each = []
    for x in nodes:
        at = line.variable.at(x) if line.axis.discrete or len(x) == 1 else x
        estimate, _, lower, upper = limits.values(line.points(at))
        found = np.array([np.broadcast_to(curve, len(x)) for curve in (estimate, lower, upper)])
        each.append(np.pad(found, ((0, 0), (0, 1)), constant_values=np.nan))
    # An absent limit is not drawn, even where the response's range ends.
    present = (1.0, *limits.mapped_shares)
    return [curve if there else None for curve, there in zip(np.hstack(each)[:, :-1], present)]


#: The grid's points along each axis, enough for smooth contours.
_MAP_NODES = 201
#: The points along each side of the square around a node, which place the region's edge.
_FINER = 8


def surface(title: str, limits: Limits, names: Sequence[str], conditioning: Points) -> Surface:
    conditioning = {name: x for name, x in conditioning.items() if name not in names}
    ends = [_ends(limits, name) for name in names]
    across, up = scales = [variable_scale(limits, name, *span) for name, span in zip(names, ends)]
    x, y = (scale.even(*span, _MAP_NODES) for scale, span in zip(scales, ends))

    def points_at(places: Array) -> Points:
        """From rows and columns of the grid, which may lie between its nodes."""
        row, column = (np.interp(position, nodes, axis) for position, axis in zip(places.T, (y, x)))
        return {**conditioning, names[0]: column, names[1]: row}

    def is_outside(places: Array) -> Array:
        return limits.domain.excess(points_at(places)) > 0

    nodes = np.arange(_MAP_NODES, dtype=float)
    grid = product([nodes, nodes])
    points, outside = points_at(grid), is_outside(grid)
    inside = _shares_inside(outside.reshape(_MAP_NODES, _MAP_NODES), is_outside)
    estimate, _, lower, upper = (
        np.where(outside, np.nan, values).reshape(len(y), -1) for values in limits.values(points)
    )
    seen = [data_range(limits.target, name, conditioning) for name in names]
    box = np.array(seen) if any(map(beyond_data, seen, ends, scales, ends)) else None
    title = ", ".join(filter(None, [title, point_words(limits, conditioning)]))
    if box is not None and (box[:, 0] > box[:, 1]).any():
        title, box = f"{title} (beyond the data)".strip(), None
    values = estimate, lower, upper
    return Surface(title, names[0], names[1], x, y, *values, inside, (across, up), box)


def _shares_inside(outside: Array, is_outside: Callable[[Array], Array]) -> Array:
    """How much of the square that reaches to each node's neighbours lies in the region."""
    shares = 1.0 - outside
    near_edge = ndimage.binary_dilation(outside) & ndimage.binary_dilation(~outside)
    if near_edge.any():
        offsets = product([(2 * np.arange(_FINER) + 1) / _FINER - 1] * 2)
        places = np.argwhere(near_edge)[:, None] + offsets
        found = is_outside(places.reshape(-1, 2)).reshape(places.shape[:2])
        shares[near_edge] = 1 - found.mean(axis=1)
    # Each node keeps its side, or a region thinner than a step would lose its outline.
    return np.where(outside, shares.clip(0, 0.49), shares.clip(0.51, 1))


def _ends(limits: Limits, name: str) -> tuple[float, float]:
    part = limits.domain.part_of(name)
    extent = part.axis.core if isinstance(part, Interval) else part.extent(name)
    if not isinstance(extent, tuple):
        raise SimconfError(f"A contour map needs an interval for {name!r}, not {show(extent)}.")
    return extent
