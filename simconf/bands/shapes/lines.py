"""Places along a straight line, and its band continued beyond the region."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from simconf.bands.shapes.protocol import Shape
from simconf.engine.arrays import Array, norms
from simconf.engine.rowmaps import grid
from simconf.errors import SimconfError
from simconf.estimands.target import Target
from simconf.formulas.variables import Points
from simconf.regions.domain import Domain
from simconf.regions.parts.interval import Interval
from simconf.regions.parts.union import ends_of
from simconf.storage.tags import stored


def straight_line(target: Target, domain: Domain, what: str) -> Interval:
    """The domain's one interval, along which the target must be a straight line."""
    intervals = [part for part in domain.parts if isinstance(part, Interval)]
    if len(intervals) == domain.moving == 1:
        points = domain.points(grid(domain.axes, 33))
        start, edge, place = locate_on_line(target, intervals[0], points)
        rows, (low, high) = target.whitened(points), intervals[0].axis.core
        x = points[intervals[0].names[0]]
        on_line = norms(rows - start - place[:, None] * edge) <= 100 * target.noise * (
            norms(rows) + norms(edge)
        )
        if on_line.all() and (abs(place[(x >= low) & (x <= high)] - 0.5) <= 0.5 + 1e-9).all():
            return intervals[0]
    raise SimconfError(
        f"{what} needs a straight line over an interval of one variable, or of a transform of it. "
        "Hold the other numeric variables fixed."
    )


def locate_on_line(target: Target, line: Interval, points: Points) -> tuple[Array, Array, Array]:
    """The whitened row at the core's start, the step to its end, and each point's share of that."""
    start, end = (target.whitened({**points, line.names[0]: np.array([x])}) for x in line.axis.core)
    rows = target.rows(points, strict=False) @ target.root
    with np.errstate(all="ignore"):
        return (
            start,
            end - start,
            ((rows - start) * (end - start)).sum(axis=1) / norms(end - start) ** 2,
        )


def _line_of(domain: Domain) -> Interval:
    return next(part for part in domain.parts if isinstance(part, Interval))


@stored("extended")
@dataclass(frozen=True)
class Extended(Shape):
    """A straight line's band, continued by the lines through opposite corners of its ends.

    Across a gap in the region, its limits are joined by chords.
    """

    inner: Shape
    inner_domain: Domain
    name = "extended by straight lines"

    def width(self, target: Target, domain: Domain, points: Points, se: Array) -> Array:
        line = _line_of(self.inner_domain)
        name, x = line.names[0], points[line.names[0]]

        def at(value: Array) -> tuple[Array, Array]:
            own = {**points, name: value}
            width = self.inner.width(target, self.inner_domain, own, target.evaluate(own)[1])
            return locate_on_line(target, line, own)[2], width

        def through(*ends: float) -> Array:
            (start, first), (stop, last) = (at(np.array([end])) for end in ends)
            share = (place - start) / (stop - start)
            return abs(1 - share) * first + abs(share) * last

        place, inside = locate_on_line(target, line, points)[2], x.clip(*line.axis.core)
        width = np.where(
            x == inside, at(line.nearest({name: x})[:, 0])[1], through(line.low, line.high)
        )
        for (_, low), (high, _) in itertools.pairwise(map(ends_of, line.pieces)):
            width = np.where((x > low) & (x < high), through(low, high), width)
        return width
