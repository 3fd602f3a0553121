"""Geometries in closed form, and the ways to combine geometries.

A geometry supplies the support ``h(u) = sup a'u / w`` of its rows a for a batch of directions u.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from .outline import SCATTERED, SPACING, Outline
from .pieces import Array, norms, unit

#: Elements in the largest temporary array of a batch; small enough to stay in the cache.
BATCH = 2**17


def in_batches(function: Callable[[Array], Array], rows: Array, size: int) -> Array:
    """Apply a function to `size` rows at a time, so that memory stays flat."""
    size = max(size, 1)
    if len(rows) <= size:
        return function(rows)
    return np.concatenate([function(rows[i : i + size]) for i in range(0, len(rows), size)])


class Geometry(ABC):
    """The support function of a set of rows."""

    #: Counted work for one direction, in units of about a nanosecond.
    cost: float
    #: The work saved by the rough support, which is what an `effort` of zero asks for.
    saving: float = 0.0
    #: Elements of temporary arrays for one direction.
    footprint: int = 8
    #: Bound on the support's relative error, apart from maxima that a search may miss.
    error: float = 0.0
    #: Whether the support comes from a search, which more `effort` can improve.
    searches: bool = False

    def support(self, directions: Array, two_sided: bool, effort: int = 1) -> Array:
        """h(u) for each row u, or the larger of h(u) and h(-u)."""
        size = max(BATCH // self.footprint, 64)
        return in_batches(lambda u: self._support(u, two_sided, effort), directions, size)

    @abstractmethod
    def _support(self, directions: Array, two_sided: bool, effort: int) -> Array: ...

    @abstractmethod
    def outline(self, size: int = SCATTERED) -> Outline:
        """Where the rows lie, with about `size` scattered ones if they cannot be listed."""


class Points(Geometry):
    """Finitely many rows."""

    def __init__(self, rows: Array) -> None:
        self.rows = rows
        self.footprint = len(rows)
        self.cost = len(rows) * (0.25 + 0.02 * rows.shape[1])

    def _support(self, directions: Array, two_sided: bool, effort: int) -> Array:
        errors = self.rows.astype(directions.dtype, copy=False) @ directions.T
        return (np.abs(errors, out=errors) if two_sided else errors).max(axis=0)

    def outline(self, size: int = SCATTERED) -> Outline:
        return Outline(listed=(self.rows,))


class Sphere(Geometry):
    """Every direction in a subspace: Scheffé's geometry."""

    def __init__(self, frame: Array) -> None:
        self.frame = frame
        self.footprint = frame.shape[1]
        self.cost = 10 + 0.05 * frame.size

    def _support(self, directions: Array, two_sided: bool, effort: int) -> Array:
        return norms(directions @ self.frame)

    def outline(self, size: int = SCATTERED) -> Outline:
        return Outline(spans=(self.frame.T,))


def cap_support(along: Array, across: Array, cos: Array, sin: Array, rim: bool) -> Array:
    """A cap's support, squared with its sign kept, from u's parts along and across its axis."""
    at_rim = along * cos
    at_rim += across * sin
    at_rim *= abs(at_rim)
    if not rim:
        inside = across * cos
        inside -= along * sin
        np.minimum(inside, 0, out=inside)
        inside *= inside
        at_rim += inside
    return at_rim


def signed_root(squares: Array) -> Array:
    return np.copysign(np.sqrt(abs(squares)), squares)


class Caps(Geometry):
    """Spherical caps of at most a hemisphere; with one normal each they are arcs.

    `axes` is (caps, d) and `normals` is (normals, caps, d). With `rim`, only the caps' rims count,
    which is the geometry of a constant band on an ellipsoid.
    """

    def __init__(self, axes: Array, normals: Array, angles: Array, rim: bool = False) -> None:
        self.axes, self.normals, self.angles, self.rim = axes, normals, angles, rim
        stacked = np.vstack([axes, *normals])
        parts = (stacked, np.cos(angles)[:, None], np.sin(angles)[:, None])
        self._parts = {kind: [a.astype(kind) for a in parts] for kind in (np.float32, np.float64)}
        self.footprint = len(stacked)
        self.cost = 2.5 * len(axes) + 0.025 * stacked.size

    @classmethod
    def arc(cls, start: Array, end: Array) -> Caps:
        """The shorter arc between two unit vectors."""
        angle = np.arctan2(norms(end - start), norms(end + start))
        return cls(unit(end + start)[None], unit(end - start)[None, None], np.array([angle]))

    def _support(self, directions: Array, two_sided: bool, effort: int) -> Array:
        stacked, cos, sin = self._parts[directions.dtype.type]
        parts = (stacked @ directions.T).reshape(-1, len(self.axes), len(directions))
        along = np.abs(parts[0], out=parts[0]) if two_sided else parts[0]
        if len(parts) == 2:
            across = np.abs(parts[1], out=parts[1])
        else:
            across = np.sqrt(np.einsum("kij,kij->ij", parts[1:], parts[1:]))
        return signed_root(cap_support(along, across, cos, sin, self.rim).max(axis=0))

    def outline(self, size: int = SCATTERED) -> Outline:
        spans = tuple(np.concatenate([self.axes[None], self.normals]).transpose(1, 0, 2))
        if len(self.normals) == 1:
            counts = np.ceil(2 * self.angles / SPACING).astype(int) + 1
            cap = np.repeat(np.arange(len(counts)), counts)
            share = np.concatenate([np.linspace(-1, 1, count) for count in counts])
            share, outward = np.sign(share) if self.rim else share, self.normals[0, cap]
        else:
            rng, cap = np.random.default_rng(0), np.arange(size) % len(self.axes)
            share = rng.random(size) ** (0 if self.rim else 1 / len(self.normals))
            mixture = rng.standard_normal((len(self.normals), size))
            outward = unit(np.einsum("ki,kij->ij", mixture, self.normals[:, cap]))
        angle = (share * self.angles[cap])[:, None]
        rows = np.cos(angle) * self.axes[cap] + np.sin(angle) * outward
        if len(self.normals) == 1:
            return Outline(listed=(rows,), spans=spans)
        return Outline(scattered=(rows,), spans=spans, centres=(self.axes,))


class Compound(Geometry):
    """A geometry made of others."""

    def __init__(self, parts: Sequence[Geometry]) -> None:
        self.parts = list(parts)
        self.cost = sum(part.cost + 2 for part in parts)
        self.saving = sum(part.saving for part in parts)
        self.error = max(part.error for part in parts)
        self.searches = any(part.searches for part in parts)


class Union(Compound):
    """The rows of any of the parts."""

    def outline(self, size: int = SCATTERED) -> Outline:
        each = max(4 * size // max(len(self.parts), 4), 32)
        return Outline.joined([part.outline(each) for part in self.parts])

    def _support(self, directions: Array, two_sided: bool, effort: int) -> Array:
        best = np.full(len(directions), -np.inf)
        for part in self.parts:
            np.maximum(best, part.support(directions, two_sided, effort), out=best)
        return best


def union(parts: Sequence[Geometry]) -> Geometry:
    """The union, with like parts stacked so that one product serves them all."""
    points = [part.rows for part in parts if isinstance(part, Points)]
    merged = [part for part in parts if not isinstance(part, Points | Caps)]
    caps = defaultdict(list)
    for part in parts:
        if isinstance(part, Caps):
            caps[len(part.normals), part.rim].append(part)
    for (_, rim), like in caps.items():
        axes, angles = np.vstack([c.axes for c in like]), np.concatenate([c.angles for c in like])
        merged.append(Caps(axes, np.hstack([c.normals for c in like]), angles, rim))
    if points:
        merged.append(Points(np.vstack(points)))
    return merged[0] if len(merged) == 1 else Union(merged)


class Sum(Compound):
    """Sums of one row from each part. At constant width the parts are maximised one by one."""

    def __init__(self, parts: Sequence[Geometry]) -> None:
        super().__init__(parts)
        # Each part is asked for both signs, and its answers are stacked.
        self.cost, self.saving = 2 * self.cost + 20 * len(parts), 2 * self.saving

    def _support(self, directions: Array, two_sided: bool, effort: int) -> Array:
        signs = (directions, -directions) if two_sided else (directions,)
        shares = [[part.support(u, False, effort) for part in self.parts] for u in signs]
        return np.sum(shares, axis=1).max(axis=0)

    def outline(self, size: int = SCATTERED) -> Outline:
        # The best rows for random directions: they are the long ones, where the tail lies.
        outlines = [part.outline(size) for part in self.parts]
        tables = [np.vstack([*own.listed, *own.scattered]) for own in outlines]
        u = np.random.default_rng(0).standard_normal((size, tables[0].shape[1]))
        best = np.sum([rows[(u @ rows.T).argmax(axis=1)] for rows in tables], axis=0)
        return Outline(scattered=(best,))


class Transformed(Compound):
    """A geometry that sees directions times a matrix, such as the basis of the span it lives in."""

    def __init__(self, frame: Array, part: Geometry) -> None:
        super().__init__([part])
        self.frame = frame
        self.cost += 0.03 * frame.size

    def outline(self, size: int = SCATTERED) -> Outline:
        return self.parts[0].outline(size).mapped(lambda rows: rows @ self.frame.T)

    def _support(self, directions: Array, two_sided: bool, effort: int) -> Array:
        local = directions @ self.frame.astype(directions.dtype)
        return self.parts[0].support(local, two_sided, effort)


class Cylinder(Compound):
    """A hyperbolic geometry plus whole lines, spanned by `frame` and orthogonal to it."""

    def __init__(self, frame: Array, part: Geometry) -> None:
        super().__init__([part, Sphere(frame)])
        self._lines = frame.T

    def outline(self, size: int = SCATTERED) -> Outline:
        own = self.parts[0].outline(size)
        rows = [row[None] for rows in (*own.listed, *own.centres) for row in rows if row.any()]
        return Outline(spans=tuple(np.vstack([self._lines, span]) for span in own.spans or rows))

    def _support(self, directions: Array, two_sided: bool, effort: int) -> Array:
        rest, lines = (part.support(directions, two_sided, effort) for part in self.parts)
        return np.hypot(np.maximum(rest, 0), lines)


class Shifted(Compound):
    """A geometry with one more coordinate, in which every direction has the value one."""

    def __init__(self, part: Geometry) -> None:
        super().__init__([part])

    def _support(self, directions: Array, two_sided: bool, effort: int) -> Array:
        longer = np.pad(directions, ((0, 0), (0, 1)), constant_values=1)
        return self.parts[0].support(longer, two_sided, effort)

    def outline(self, size: int = SCATTERED) -> Outline:
        own = self.parts[0].outline(size)
        return Outline(own.listed, own.scattered).mapped(lambda rows: unit(rows[:, :-1]))
