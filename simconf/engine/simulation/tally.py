"""A simulation's weighted draws on a grid, kept apart by replicate, so that memory stays flat.

Each draw is shared among the three nearest grid points of each coordinate, in the way that is
exact for a parabola. Draws may come with controls, whose mean is known to be zero. The weights are
then adjusted by regression on them, which serves every function of the draws at once.
"""

from __future__ import annotations

import numpy as np

from simconf.engine.arrays import Array
from simconf.engine.sampler import REPLICATES

#: Controls that depend on each other this closely count as one.
_COLLINEAR = 1e-10


class Tally:
    """`steps` has the grid's step in each coordinate of a draw."""

    def __init__(self, steps: Array, controls: int) -> None:
        self._steps, self._first = steps, np.zeros(len(steps), np.intp)
        # For each grid point: a weight for each replicate, then its product with each control.
        self._table = np.zeros((0,) * len(steps) + (REPLICATES + controls,))
        self._sums = np.zeros((REPLICATES, controls))
        self._squares = np.zeros((controls, controls))

    def add(self, draws: Array, weights: Array, controls: Array) -> None:
        """Draw i belongs to replicate i % REPLICATES."""
        places = draws.reshape(len(draws), -1).T / self._steps[:, None]
        nearest = np.rint(places)
        self._make_room(nearest.min(axis=1) - 1, nearest.max(axis=1) + 2)
        strides = np.array(self._table.strides[:-1]) // self._table.itemsize
        cell = (strides @ (nearest - self._first[:, None])).astype(np.intp)
        flat = self._table.reshape(-1)
        for j, control in enumerate(controls.T):
            np.add.at(flat, cell + (REPLICATES + j), weights * control)
        shares = [((cell.reshape(-1, REPLICATES) + np.arange(REPLICATES)).ravel(), weights)]
        for stride, offset in zip(strides, places - nearest):
            half, square = offset / 2, offset * offset / 2
            sides = ((-stride, square - half), (0, 1 - 2 * square), (stride, square + half))
            shares = [(at + move, own * share) for at, own in shares for move, share in sides]
        for at, own in shares:
            np.add.at(flat, at, own)

    def add_controls(self, controls: Array) -> None:
        """Note a batch's controls, once however many sets of draws share them."""
        self._sums += controls.reshape(len(controls) // REPLICATES, REPLICATES, -1).sum(axis=0)
        self._squares += controls.T @ controls

    def _make_room(self, low: Array, high: Array) -> None:
        if not self._table.size:
            self._first = low.astype(np.intp)
        before = np.maximum(self._first - low, 0).astype(np.intp)
        after = np.maximum(high - self._first - self._table.shape[:-1], 0).astype(np.intp)
        if before.any() or after.any():
            self._table = np.pad(self._table, [*zip(before, after), (0, 0)])
            self._first -= before

    def pooled(self) -> tuple[Array, Array]:
        """The grid points that were reached, and each replicate's adjusted weight at each."""
        used = np.nonzero(self._table.any(axis=-1))
        weights, products = np.hsplit(self._table[used], [REPLICATES])
        if self._squares.size:
            weights -= products @ np.linalg.lstsq(self._squares, self._sums.T, rcond=_COLLINEAR)[0]
        return (np.column_stack(used) + self._first) * self._steps, weights
