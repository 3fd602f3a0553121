"""Running records of a simulation's draws, kept apart by replicate."""

from __future__ import annotations

import numpy as np

from .pieces import Array
from .sampler import REPLICATES


class Histogram:
    """Supports shared between the two nearest points of an even grid, so that memory stays flat.

    Draws may come with controls, whose mean is known to be zero. The counts are then adjusted by
    regression on them, which serves every function of the support at once.
    """

    def __init__(self, step: float) -> None:
        # For each grid point: a count for each replicate, then the sum of the controls.
        self._step, self._first, self._table = step, 0, np.zeros((0, REPLICATES + 1))
        self._control_sums, self._control_squares = np.zeros(REPLICATES), 1e-300

    def add(self, supports: Array, sign: int, controls: Array | None = None) -> None:
        share = supports * supports.dtype.type(1 / self._step)
        below = np.floor(share)
        share -= below
        low, high = int(below.min()), int(below.max()) + 2
        window, size = self._window(low, high), high - low - 1
        point = below.astype(np.intp) - low
        cell = (point.reshape(-1, REPLICATES) * REPLICATES + np.arange(REPLICATES)).ravel()
        whole, upper = (
            sign * np.bincount(cell, weights, size * REPLICATES).reshape(size, REPLICATES)
            for weights in (None, share)
        )
        window[:-1, :-1] += whole - upper
        window[1:, :-1] += upper
        if controls is not None:
            window[:-1, -1] += np.bincount(point, controls * (1 - share), size)
            window[1:, -1] += np.bincount(point, controls * share, size)
            self._control_sums += controls.reshape(-1, REPLICATES).sum(axis=0, dtype=float)
            self._control_squares += float(np.square(controls, dtype=float).sum())

    def _window(self, low: int, high: int) -> Array:
        if not len(self._table):
            self._first = low
        before, after = max(self._first - low, 0), max(high - self._first - len(self._table), 0)
        if before or after:
            self._table = np.pad(self._table, ((before, after), (0, 0)))
            self._first -= before
        return self._table[low - self._first : high - self._first]

    def _counts(self) -> tuple[Array, Array]:
        used = np.flatnonzero(self._table.any(axis=1))
        adjustment = self._table[used, -1:] * (self._control_sums / self._control_squares)
        return used, self._table[used, :-1] - adjustment

    def pooled(self) -> tuple[Array, Array]:
        """The distinct draws, and how often each came."""
        used, counts = self._counts()
        return (self._first + used) * self._step, counts.sum(axis=1)

    def by_replicate(self, tails: Array) -> Array:
        """Each replicate's sum of a function, given at the pooled draws."""
        return tails @ self._counts()[1]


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
