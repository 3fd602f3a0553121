"""The general geometry: multi-start ascent, for surfaces and for sums of curves and factors."""

from __future__ import annotations

import numpy as np

from .climb import Climb
from .geometry import Geometry, in_batches
from .pieces import Array, RowMap
from .score import Score
from .starts import Atlas, Tables

#: For each unit of effort: the starts proposed for each sign, and the best that are climbed.
_STARTS, _CLIMBED = 6, 2


class Search(Geometry):
    """Whatever maxima it misses, the simulation measures against a harder search."""

    searches = True

    def __init__(self, rowmap: RowMap, score: Score, tolerance: float) -> None:
        self._guesses = (Atlas if len(rowmap.blocks) == 1 else Tables)(rowmap, score)
        self._climb = Climb(rowmap, score, tolerance)
        self.error = 10 * tolerance
        self.cost = 3 * _STARTS * self._guesses.cost + _CLIMBED * self._climb.cost
        self.saving = self.cost - self._guesses.rough_cost

    def support(self, directions: Array, two_sided: bool, effort: int = 1) -> Array:
        if effort == 0:
            return self._guesses.rough(directions.astype(np.float32, copy=False), two_sided)
        size = min(int(2e8 / (self.cost * effort)) + 1, 4096)
        return in_batches(lambda u: self._support(u, two_sided, effort), directions, size)

    def _support(self, directions: Array, two_sided: bool, effort: int) -> Array:
        signs = np.array([1.0, -1.0] if two_sided else [1.0])
        signed = (directions[:, None, :] * signs[:, None]).reshape(-1, directions.shape[1])
        found = self._guesses.propose(signed.astype(np.float32), _STARTS * effort)
        each = found.shape[1]
        found = found.reshape(len(directions), each * len(signs), -1)
        x, values = found[:, :, 1:], found[:, :, 0]
        kept = self._climb.distinct(x, values, np.repeat(signs, each), _CLIMBED * effort)
        climbed = self._climb.run(x.reshape(-1, x.shape[2])[kept], signed[kept // each])
        best = np.full(len(directions), -np.inf)
        np.maximum.at(best, kept // found.shape[1], climbed)
        return best
