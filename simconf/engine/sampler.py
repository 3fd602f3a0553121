"""Directions for the simulation: one Sobol' sequence under independent random rotations.

A rotation makes any point set uniform on the sphere, so each one gives an unbiased replicate,
and the costly normal quantiles are computed once for all replicates.
"""

from __future__ import annotations

import inspect

import numpy as np
from scipy import special
from scipy.stats import qmc

from .pieces import Array, unit

REPLICATES = 32
#: Past this dimension Sobol' points are no more even than random ones, and rotations cost more.
_MOST_SOBOL_DIMENSIONS = 48
_RNG_KEYWORD = "rng" if "rng" in inspect.signature(qmc.Sobol).parameters else "seed"


def sobol(dimension: int, rng: np.random.Generator) -> qmc.Sobol:
    return qmc.Sobol(dimension, **{_RNG_KEYWORD: np.random.default_rng(rng.integers(2**63))})


def _on_sphere(uniform: Array, dimension: int) -> Array:
    """Map the unit cube to the sphere. Up to four dimensions a map by angles wastes no coordinate."""
    turn = 2 * np.pi * uniform[:, 0]
    circle = np.column_stack([np.cos(turn), np.sin(turn)])
    if dimension == 2:
        return circle
    if dimension == 3:
        height = 2 * uniform[:, 1:2] - 1
        return np.hstack([np.sqrt(1 - height**2) * circle, height])
    if dimension == 4:
        share = uniform[:, 1:2]
        return np.hstack(
            [np.sqrt(share) * circle, np.sqrt(1 - share) * _on_sphere(uniform[:, 2:], 2)]
        )
    return unit(special.ndtri(uniform[:, :dimension]))


class Sampler:
    """Unit directions, or with `radius` standard normal vectors. Unless `even`, plain random ones."""

    def __init__(self, dimension: int, radius: bool, rng: np.random.Generator, even: bool = True) -> None:
        self._dimension, self._radius, self._rng = dimension, radius, rng
        self._shifts = rng.random(REPLICATES)
        self._sequence = None
        if even and dimension <= _MOST_SOBOL_DIMENSIONS:
            self._sequence = sobol(dimension + radius, rng)
            turns, triangles = np.linalg.qr(rng.standard_normal((REPLICATES, dimension, dimension)))
            turns *= np.sign(np.einsum("ijj->ij", triangles))[:, None, :]
            self._rotations = np.hstack(list(turns)).astype(np.float32)

    def draw(self, count: int) -> Array:
        """The next `count` points of every replicate; row i belongs to replicate i % REPLICATES."""
        if self._sequence is None:
            normal = self._rng.standard_normal((count * REPLICATES, self._dimension), np.float32)
            return normal if self._radius else unit(normal)
        uniform = self._sequence.random(count) + 2.0**-32
        points = _on_sphere(uniform[:, int(self._radius) :], self._dimension).astype(np.float32)
        directions = (points @ self._rotations).reshape(-1, self._dimension)
        if self._radius:
            # Folding the shifted coordinate keeps the integrand continuous where it wraps round.
            level = abs(2 * ((uniform[:, :1] + self._shifts) % 1) - 1).clip(1e-16)
            directions *= np.sqrt(special.chdtri(self._dimension, level)).reshape(-1, 1)
        return directions
