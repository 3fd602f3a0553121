"""A band's constant without simulation, where the shape of its set of rows allows that.

The tail E[P(R > c / h(u))] is an integral over one angle for any rows in a plane, and for a
spherical cap in any dimension, as for a line over an interval or a plane over an ellipsoid (Liu
2010, chapters 2 and 3). `integrate` does those by quadrature, to eight digits or more.

`tube` is the volume-of-tube formula, for unit rows that trace curves or surfaces on the sphere.
With Q_k the tail of the radius in k dimensions, the two-sided tail is about

    parts * Q_1 + length / pi * Q_2 + area / (2 * pi) * (Q_3 - Q_1).

On curves that is Naiman's (1986) upper bound. On surfaces, where `length` is half the boundary's,
it is Sun and Loader's (1994) approximation. Lengths and areas use Richardson extrapolation.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import legendre

from simconf.engine.arrays import Array, gauss_rule, norms, product, unit
from simconf.engine.distributions.protocol import (
    SPECIAL_FUNCTION_ERROR,
    Critical,
    Distribution,
    Mixture,
    RadiusLaw,
    radius_sf,
)
from simconf.engine.geometries.closed_forms import Caps, Sphere
from simconf.engine.geometries.protocol import Geometry
from simconf.engine.geometries.tracing import trace
from simconf.engine.rowmaps import BEYOND_NOISE, ROUNDING, Ball, Piece, RowMap, continuous, grid
from simconf.engine.score import HYPERBOLIC
from simconf.engine.search.grids import dense_nodes
from simconf.engine.span import short_length
from simconf.errors import SimconfError
from simconf.storage.schema import stored

_CIRCLE_STEPS = 2**15  # Midpoint nodes in half a turn. A kink in h then costs about 1e-9.
_CIRCLE_ERROR = 2e-9  # The circle rule's relative error, measured against adaptive quadrature.
_CAP_ERROR = 1e-10  # The cap rule's, measured in the same way.
_SMALL = 0.05  # Below this share of the largest support, a constant counts as near zero.
_WIDEST_PANEL = 0.13  # In radians: narrow enough for the sharpest tail.
_CLOSING_IN = 0.1 * 0.2 ** np.arange(1, 6)  # Panel edges, in radians from where h changes sign.
_CLOSING_ON_VALUES = 2 ** -(np.arange(1, 27) / 2)  # Relative panel edges for `condensed`.
_SURFACE_NODES = 13  # Even nodes on each axis of a surface, besides its breakpoints.
_HALVINGS = 4  # Halving every gap so many times then gives the area to about 1e-4.
_TRACED = 1e-8  # The error of a traced curve's rows, which gives its length to about 1e-7.


def integrate(geometry: Geometry, law: RadiusLaw, two_sided: bool, alpha: float) -> Critical | None:
    """The critical value, where it needs no simulation."""
    if (found := _rule(geometry, law, two_sided)) is None:
        return None
    mixture, error = found
    critical, size = Critical.of(mixture, alpha, error), abs(mixture.draws).max()
    if error < _CIRCLE_ERROR or law.dimension != 2 or abs(critical.value) > _SMALL * size:
        return critical
    # For c near zero the integrand is nearly a step, which the nodes may misplace by one spacing.
    return replace(critical, error=critical.error + size * np.pi / _CIRCLE_STEPS)


def _rule(geometry: Geometry, law: RadiusLaw, two_sided: bool) -> tuple[Mixture, float] | None:
    """The pivot's distribution and its relative error, where it needs no simulation."""
    if isinstance(geometry, Sphere):
        return Mixture(law, np.ones(1), 1.0), SPECIAL_FUNCTION_ERROR
    if law.dimension == 1:
        supports = geometry.support(np.array([[1.0], [-1.0]]), two_sided)
        return Mixture(law, supports, 0.5), SPECIAL_FUNCTION_ERROR + geometry.error
    if isinstance(geometry, Caps) and len(geometry.angles) == 1:
        return Mixture(law, *_cap_rule(geometry, law.dimension, two_sided)), _CAP_ERROR
    if law.dimension == 2 and not geometry.searches:
        steps = _CIRCLE_STEPS * (1 if two_sided else 2)
        angles = (np.arange(steps) + 0.5) * np.pi / _CIRCLE_STEPS
        supports = geometry.support(np.column_stack([np.cos(angles), np.sin(angles)]), two_sided)
        return Mixture(law, *condensed(supports)), _CIRCLE_ERROR + geometry.error
    return None


def condensed(values: Array) -> tuple[Array, Array]:
    """A few nodes and weights that average any tail as the many `values` do, to about 1e-10.

    On each panel, Gauss's nodes are weighted to match the values' Legendre moments. A tail turns
    fastest near zero, and far out near the ends, so the panels close in on those.
    """
    values = np.sort(values)
    low, high = values[[0, -1]]
    if high - low <= ROUNDING * abs(high):
        return values[-1:], np.ones(1)
    gaps = max(-low, high) * _CLOSING_ON_VALUES
    edges = np.concatenate([[0], gaps, -gaps, low + gaps * (low < 0), high - gaps])
    # Rounding the inner edges leaves no panel too thin to hold its nodes apart.
    edges = np.rint(edges / gaps[-1]) * gaps[-1]
    inner = edges[(edges > low + gaps[-1] / 4) & (edges < high - gaps[-1] / 4)]
    edges = np.unique([low, *inner, high])
    nodes, weights = np.reshape(gauss_rule(edges), (2, len(edges) - 1, -1))
    panel = np.searchsorted(edges[1:-1], values, "right")
    used, starts = np.unique(panel, return_index=True)
    centres, halves = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
    orders = np.arange(nodes.shape[1])

    def polynomials(x: Array, panels: Array) -> Array:
        return legendre.legvander(((x - centres[panels]) / halves[panels]).clip(-1, 1), orders[-1])

    moments = np.add.reduceat(polynomials(values, panel), starts) * (orders + 0.5)
    density = np.einsum("ijk,ik->ij", polynomials(nodes[used], used[:, None]), moments)
    return nodes[used].ravel(), (density * weights[used] / halves[used, None]).ravel() / len(values)


def _cap_rule(cap: Caps, dimension: int, two_sided: bool) -> tuple[Array, Array]:
    """Supports and weights for quadrature over the angle between u and the cap's axis."""
    half_angle = float(cap.angles[0])
    end = np.pi / 2 if two_sided else np.pi
    # The integrand turns sharply near the angle at which the support changes sign.
    breaks = half_angle + np.concatenate([[0], np.pi / 2 + np.r_[0, _CLOSING_IN, -_CLOSING_IN]])
    panels = int(end / min(_WIDEST_PANEL, 1 / np.sqrt(dimension))) + 1
    edges = np.unique(np.concatenate([np.linspace(0, end, panels + 1), breaks[breaks < end]]))
    angle, weights = gauss_rule(edges)
    weights = weights * np.sin(angle) ** (dimension - 2)
    parts = np.array([[np.cos(angle)], [np.sin(angle)]])
    return cap.support_from(parts, two_sided), weights / weights.sum()


@stored("tube")
@dataclass(frozen=True)
class Tube(Distribution):
    """The tube formula. `parts` is the Euler characteristic: the number of separate pieces."""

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
    """The parts, length and area of one piece."""
    if isinstance(piece, Ball) and len(piece.radii) <= 2:
        angle = float(np.arctan2(norms(piece.radii[0]), norms(piece.centre)))
        if len(piece.radii) == 1:
            return 1, 2 * angle, 0
        return 1, np.pi * np.sin(angle), 2 * np.pi * (1 - np.cos(angle))
    if isinstance(piece, RowMap):
        moving = len(continuous(piece.axes))
        if moving == 0:
            return len(grid(piece.axes, 0)), 0, 0
        if moving == len(piece.axes) <= 2:
            return _curve(piece) if moving == 1 else _surface(piece)
    raise SimconfError(
        "method='tube' covers intervals, boxes and ellipsoids in one or two numeric variables, "
        "for a modest number of levels. Hold the other variables fixed, or use method='exact'."
    )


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
    sides = (points[0], points[-1], points[:, 0], points[:, -1])
    boundary = sum(_arcs(side[:-1], side[1:]).sum() for side in sides)
    # A quadrilateral's area is half that of the parallelogram of its diagonals.
    one, other = points[1:, 1:] - points[:-1, :-1], points[1:, :-1] - points[:-1, 1:]
    squares = (norms(one) * norms(other)) ** 2 - np.einsum("ijk,ijk->ij", one, other) ** 2
    return np.array([boundary, np.sqrt(np.maximum(squares, 0)).sum()]) / 2
