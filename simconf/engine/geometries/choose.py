"""Find the geometry of a family of rows by evaluating them. In doubt, it is the general search."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from simconf.engine.arrays import norms, unit
from simconf.engine.geometries.closed_forms import Caps, PointSet, Sphere
from simconf.engine.geometries.compounds import Cylinder, Sum, Transformed, union
from simconf.engine.geometries.cones import Cone, Polygon
from simconf.engine.geometries.multistart import Search
from simconf.engine.geometries.protocol import Geometry
from simconf.engine.geometries.segments import Segment, as_segment, box_cone, flat_cone
from simconf.engine.geometries.tracing import Curve
from simconf.engine.rowmaps import (
    BEYOND_NOISE,
    Axis,
    Ball,
    Block,
    Piece,
    Polytope,
    RowMap,
    combinations,
    grid,
)
from simconf.engine.score import HYPERBOLIC, LINEAR, Score
from simconf.engine.span import frame, represent, short_length

#: Beyond this many combinations of levels, a search is quicker than a list.
_MOST_LISTED_POINTS = 20_000
#: A climb stops on a gain of this share of the tolerance, since slow steps add up.
_SEARCH_SHARE = 1 / 30


def choose_geometry(pieces: Sequence[Piece], score: Score, tolerance: float) -> Geometry:
    """The geometry of the pieces' union, with a relative error of at most about `tolerance`.

    A ball or a polytope takes only the hyperbolic and the linear score.
    """
    return union([_geometry(piece, score, max(tolerance, piece.noise)) for piece in pieces])


def in_closed_form(piece: Piece) -> bool:
    """Whether the piece is a ball, a polytope or a box, whose support needs no nodes."""
    if not isinstance(piece, RowMap):
        return True
    size = short_length(piece.spanning_rows)
    return all(as_segment(block, piece.noise, size) for block in piece.blocks)


def _geometry(piece: Piece, score: Score, tolerance: float) -> Geometry:
    if isinstance(piece, Ball):
        return _cap(piece, score)
    if isinstance(piece, Polytope):
        return PointSet(piece.spanning_rows) if score is LINEAR else _cone(piece)
    size = short_length(piece.spanning_rows)
    floor = BEYOND_NOISE * piece.noise * size
    piece = piece.only(
        [norms(b.probe_rows - b.probe_rows[b.anchor]).max() > floor for b in piece.blocks]
    )
    axes = piece.axes
    if score.numerator is None:
        if size == 0:
            return PointSet(piece.offset[None])
        if all(axis.discrete for axis in axes) and combinations(axes) <= _MOST_LISTED_POINTS:
            return PointSet(score.scaled(piece.rows(grid(axes, 0)), floor))
        if score is LINEAR and len(piece.blocks) > 1:
            each = np.eye(len(piece.blocks), dtype=bool).tolist()
            alone = [replace(piece.only(kept), offset=0 * piece.offset) for kept in each]
            parts = [_geometry(part, score, tolerance) for part in alone]
            return Sum([PointSet(piece.offset[None]), *parts])
    segments = [as_segment(block, piece.noise, size) for block in piece.blocks]
    straight = [segment for segment in segments if segment is not None]
    if score is LINEAR and straight:
        ends = np.array([[straight[0].low], [straight[0].high]])
        return PointSet(piece.centre + ends * straight[0].edge)
    if score is HYPERBOLIC:
        if any(segment.whole_line for segment in straight):
            return _cylinder(piece, segments, tolerance)
        if len(straight) == len(segments) and (
            box := box_cone(piece.centre, straight, piece.noise)
        ):
            return box
    basis = frame(piece.spanning_rows, piece.noise)
    if 0 < basis.shape[1] < len(basis):
        return Transformed(basis, _curve_or_search(piece.affine(basis), score, tolerance, floor))
    return _curve_or_search(piece, score, tolerance, floor)


def _curve_or_search(rowmap: RowMap, score: Score, tolerance: float, floor: float) -> Geometry:
    axes = rowmap.axes
    if len(axes) == 1 and not axes[0].discrete and score.numerator is None:
        return Curve(lambda x: score.scaled(rowmap.rows(x[:, None]), floor), axes[0], tolerance)
    if not axes:
        stay = Block.probed([Axis.counting(1)], lambda x: 0 * x * rowmap.offset, 1)
        return Search(RowMap(rowmap.offset, (stay,)), score, tolerance * _SEARCH_SHARE)
    return Search(rowmap, score, tolerance * _SEARCH_SHARE)


def _cap(ball: Ball, score: Score) -> Geometry:
    radius, height = norms(ball.radii[0]), norms(ball.centre)
    angle = np.array([np.arctan2(radius, height)])
    # The linear score is asked of a ball scaled so that its rim has length one.
    return Caps(unit(ball.centre)[None], unit(ball.radii)[:, None], angle, rim=score is LINEAR)


def _cylinder(rowmap: RowMap, segments: list[Segment | None], tolerance: float) -> Geometry:
    """Whole lines add their subspace to the cone; what is left is orthogonal to them."""
    whole = [segment is not None and segment.whole_line for segment in segments]
    lines = frame(np.array([s.edge for s, w in zip(segments, whole) if s and w]), rowmap.noise)
    rest = rowmap.only([not w for w in whole]).affine(np.eye(len(lines)) - lines @ lines.T)
    core_size = max(norms(rowmap.centre), norms(rest.centre))
    if norms(rest.spanning_rows).max() <= BEYOND_NOISE**2 * rowmap.noise * core_size:
        return Sphere(lines)
    if not rest.blocks:
        return Caps(unit(rest.offset)[None], lines.T[:, None], np.array([np.pi / 2]))
    return Cylinder(lines, _geometry(rest, HYPERBOLIC, tolerance))


def _cone(polytope: Polytope) -> Geometry:
    basis = frame(polytope.spanning_rows, polytope.noise)
    if basis.shape[1] <= 2:
        return flat_cone(polytope.spanning_rows, basis, polytope.noise)
    rows = polytope.spanning_rows @ basis
    inside, _, has_intercept = represent(rows, np.ones(len(rows)), polytope.noise)
    if basis.shape[1] == 3 and has_intercept:
        return Transformed(basis, Polygon.around(rows, inside))
    return Transformed(basis, Cone(rows))
