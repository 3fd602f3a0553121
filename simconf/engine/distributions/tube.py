"""The length and area that the rows trace on the unit sphere, for the tube formula."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from simconf.engine.arrays import Array, norms, product, unit
from simconf.engine.distributions.laws import radius_sf
from simconf.engine.distributions.protocol import Distribution
from simconf.engine.geometries.tracing import trace
from simconf.engine.rowmaps import BEYOND_NOISE, Ball, Piece, RowMap, grid
from simconf.engine.score import HYPERBOLIC
from simconf.engine.search.extremes import dense_nodes
from simconf.engine.span import short_length
from simconf.errors import SimconfError
from simconf.storage.tags import stored

#: Even nodes on each axis, and halvings of every gap, which give a surface's area to about 1e-4.
_SURFACE_NODES, _HALVINGS = 13, 4
#: The error of a traced curve's rows, which gives its length to about 1e-7.
_TRACED = 1e-8


@stored("tube")
@dataclass(frozen=True)
class Tube(Distribution):
    """The volume-of-tube formula, from the rows' Euler characteristic, length and area.

    On curves it is Naiman's upper bound; on surfaces, where `length` is half the boundary's, it
    is Sun and Loader's approximation.
    """

    df: float
    two_sided: bool
    parts: float
    length: float
    area: float

    def sf(self, statistic: float) -> float:
        if statistic <= 0:
            return 1.0
        tails = [radius_sf(statistic, dimension, self.df) for dimension in (1, 2, 3)]
        tail = self.parts * tails[0] + self.length / np.pi * tails[1]
        tail += self.area / (2 * np.pi) * (tails[2] - tails[0])
        return min(float(tail) / (2 - self.two_sided), 1.0)


def tube(pieces: Sequence[Piece], df: float, two_sided: bool) -> Tube:
    """The tube formula for the pieces; their probabilities are added."""
    parts, length, area = np.sum([_measure(piece) for piece in pieces], axis=0)
    return Tube(df, two_sided, float(parts), float(length), float(area))


def _measure(piece: Piece) -> tuple[float, float, float]:
    if isinstance(piece, Ball) and len(piece.radii) <= 2:
        angle = float(np.arctan2(norms(piece.radii[0]), norms(piece.centre)))
        if len(piece.radii) == 1:
            return 1, 2 * angle, 0
        return 1, np.pi * np.sin(angle), 2 * np.pi * (1 - np.cos(angle))
    if isinstance(piece, RowMap):
        moving = sum(not axis.discrete for axis in piece.axes)
        if moving == 0:
            return len(grid(piece.axes, 0)), 0, 0
        if moving == len(piece.axes) <= 2:
            return _curve(piece) if moving == 1 else _surface(piece)
    raise SimconfError(
        "method='tube' covers intervals, boxes and ellipsoids in one or two numeric variables, "
        "for a modest number of levels. Hold the other variables fixed, or use method='exact'."
    )


def _path_length(points: Array) -> float:
    return float(_arcs(points[:-1], points[1:]).sum())


def _arcs(start: Array, end: Array) -> Array:
    return 2 * np.arctan2(norms(end - start), norms(end + start))


def _curve(rowmap: RowMap) -> tuple[float, float, float]:
    floor = BEYOND_NOISE * rowmap.noise * short_length(rowmap.spanning_rows)
    nodes, smooth = trace(
        lambda x: HYPERBOLIC.scaled(rowmap.rows(x[:, None]), floor),
        rowmap.axes[0],
        max(_TRACED, rowmap.noise),
    )
    first, middle, last = nodes[:-2:2], nodes[1::2], nodes[2::2]
    whole = smooth & (np.minimum(norms(first), norms(last)) > 0)
    fine, coarse = _arcs(first, middle) + _arcs(middle, last), _arcs(first, last)
    stretches = int(np.count_nonzero(np.diff(whole.astype(int), prepend=0) == 1))
    return max(stretches, 1), float((fine + (fine - coarse) / 3)[whole].sum()), 0


def _surface(rowmap: RowMap) -> tuple[float, float, float]:
    first, second = (dense_nodes(axis, _SURFACE_NODES, _HALVINGS) for axis in rowmap.axes)
    points = unit(rowmap.rows(product([first, second]))).reshape(len(first), len(second), -1)
    fine, coarse = _length_and_area(points), _length_and_area(points[::2, ::2])
    length, area = fine + (fine - coarse) / 3
    return 1, float(length), float(area)


def _length_and_area(points: Array) -> Array:
    """Half the boundary and the area of a grid of unit rows, with errors as the squared step."""
    boundary = sum(map(_path_length, (points[0], points[-1], points[:, 0], points[:, -1])))
    # A quadrilateral's area is half that of the parallelogram of its diagonals.
    one, other = points[1:, 1:] - points[:-1, :-1], points[1:, :-1] - points[:-1, 1:]
    squares = (norms(one) * norms(other)) ** 2 - np.einsum("ijk,ijk->ij", one, other) ** 2
    return np.array([boundary, np.sqrt(np.maximum(squares, 0)).sum()]) / 2
