"""Directions for the simulation: one Sobol' sequence under independent random rotations.

A rotation makes any point set uniform on the sphere, so each one gives an unbiased replicate,
and the costly normal quantiles are computed once for all replicates.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable

import numpy as np
from scipy import special
from scipy.stats import qmc

from simconf.engine.arrays import Array, unit

#: Enough to know the error to an eighth of itself, and few enough to keep each sequence long.
REPLICATES = 32
#: Past this dimension Sobol' points are no more even than random ones, and rotations cost more.
_MOST_SOBOL_DIMENSIONS = 48
#: Up to here a map by angles, which wastes no coordinate, beats normal quantiles.
_MOST_ANGLE_DIMENSIONS = 8
#: By dimension, one coordinate of a uniform direction from a uniform number between -1 and 1.
_HEIGHTS: dict[int, Callable[[Array], Array]] = {
    1: np.sign,
    3: np.positive,
    5: lambda uniform: 2 * np.sin(np.arcsin(uniform) / 3),
}
_RNG_KEYWORD = "rng" if "rng" in inspect.signature(qmc.Sobol).parameters else "seed"


def sobol(dimension: int, rng: np.random.Generator) -> qmc.Sobol:
    return qmc.Sobol(dimension, **{_RNG_KEYWORD: np.random.default_rng(rng.integers(2**63))})


def _on_sphere(uniform: Array, dimension: int, half: bool) -> Array:
    """Map the unit cube to the sphere, or to one half of it."""
    columns = iter(uniform.T)
    first = next(columns) / (1 + half)
    if dimension > _MOST_ANGLE_DIMENSIONS or (dimension % 2 and dimension not in _HEIGHTS):
        return unit(special.ndtri(np.column_stack([first, *columns])))
    # A height if the dimension is odd, then circles that share out the rest of the length.
    parts, left = [], np.ones(len(uniform))
    if dimension % 2:
        parts.append(_HEIGHTS[dimension](2 * first - 1))
        left -= parts[0] ** 2
    for later in reversed(range(dimension // 2)):
        turn = (2 * np.pi * (next(columns) if parts else first)).astype(np.float32)
        kept = next(columns) ** (1 / later) if later else 0
        radius, left = np.sqrt(left * (1 - kept)), left * kept
        parts += [radius * np.cos(turn), radius * np.sin(turn)]
    return np.column_stack(parts)


def random_points(count: int, dimension: int, radius: bool, rng: np.random.Generator) -> Array:
    """Independent unit directions, or with `radius` standard normal vectors."""
    normal = rng.standard_normal((count, dimension), np.float32)
    return normal if radius else unit(normal)


class Sampler:
    """Unit directions, or with `radius` standard normal vectors.

    For a function `symmetric` in u and -u, the points fill half the sphere twice as densely.
    """

    def __init__(
        self, dimension: int, radius: bool, rng: np.random.Generator, symmetric: bool = False
    ) -> None:
        self._dimension, self._radius, self._rng, self._half = dimension, radius, rng, symmetric
        self._shifts = rng.random(REPLICATES)
        self._sequence = None
        if dimension <= _MOST_SOBOL_DIMENSIONS:
            self._sequence = sobol(dimension + radius, rng)
            turns, triangles = np.linalg.qr(rng.standard_normal((REPLICATES, dimension, dimension)))
            turns *= np.sign(np.einsum("ijj->ij", triangles))[:, None, :]
            self._rotations = np.hstack(list(turns)).astype(np.float32)

    def draw(self, count: int) -> Array:
        """The next `count` points of every replicate; row i belongs to replicate i % REPLICATES."""
        if self._sequence is None:
            return random_points(count * REPLICATES, self._dimension, self._radius, self._rng)
        uniform = self._sequence.random(count) + 2.0**-32
        points = _on_sphere(uniform[:, int(self._radius) :], self._dimension, self._half)
        directions = (points.astype(np.float32) @ self._rotations).reshape(-1, self._dimension)
        if self._radius:
            # Folding the shifted coordinate keeps the integrand continuous where it wraps round.
            level = abs(2 * ((uniform[:, :1] + self._shifts) % 1) - 1).clip(1e-16)
            directions *= np.sqrt(special.chdtri(self._dimension, level)).reshape(-1, 1)
        return directions
