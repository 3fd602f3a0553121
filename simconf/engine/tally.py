"""Running records of a simulation's draws, kept apart by replicate."""

from __future__ import annotations

import numpy as np

from .pieces import Array
from .sampler import REPLICATES


class Histogram:
    """Supports shared between the two nearest points of an even grid, so that memory stays flat."""

    def __init__(self, step: float) -> None:
        self._step, self._first, self._counts = step, 0, np.zeros((0, REPLICATES))

    def add(self, supports: Array, sign: int) -> None:
        place = supports * supports.dtype.type(1 / self._step)
        below = np.floor(place)
        place -= below
        low, high = int(below.min()), int(below.max()) + 2
        if not len(self._counts):
            self._first = low
        before, after = max(self._first - low, 0), max(high - self._first - len(self._counts), 0)
        if before or after:
            self._counts = np.pad(self._counts, ((before, after), (0, 0)))
            self._first -= before
        cell = below.astype(np.intp).reshape(-1, REPLICATES)
        cell *= REPLICATES
        cell += np.arange(REPLICATES) - low * REPLICATES
        size = (high - low - 1) * REPLICATES
        whole = sign * np.bincount(cell.ravel(), None, size).reshape(-1, REPLICATES)
        upper = sign * np.bincount(cell.ravel(), place, size).reshape(-1, REPLICATES)
        window = self._counts[low - self._first : high - self._first]
        window[:-1] += whole - upper
        window[1:] += upper

    def pooled(self) -> tuple[Array, Array]:
        """The distinct draws, and how often each came."""
        used = np.flatnonzero(self._counts.any(axis=1))
        return (self._first + used) * self._step, self._counts[used].sum(axis=1)

    def by_replicate(self, tails: Array) -> Array:
        """Each replicate's sum of a function, given at the pooled draws."""
        return tails @ self._counts[self._counts.any(axis=1)]


class Record:
    """Every draw as it came, for a law that needs more of it than the support."""

    def __init__(self) -> None:
        self._draws: list[Array] = []
        self._signs: list[Array] = []

    def add(self, draws: Array, sign: int) -> None:
        self._draws.append(draws)
        self._signs.append(np.full(len(draws), sign, np.int8))

    def pooled(self) -> tuple[Array, Array]:
        self._draws, self._signs = [np.concatenate(self._draws)], [np.concatenate(self._signs)]
        return self._draws[0], self._signs[0]

    def by_replicate(self, tails: Array) -> Array:
        return (tails * self._signs[0]).reshape(-1, REPLICATES).sum(axis=0)
