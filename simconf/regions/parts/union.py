"""One numeric variable in any of several intervals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from simconf.engine.arrays import Array
from simconf.engine.rowmaps import Axis
from simconf.formulas.variables import Points
from simconf.regions.parts.interval import Interval
from simconf.regions.parts.listed import Listed
from simconf.regions.parts.protocol import Part
from simconf.storage.tags import stored


def axis_of(piece: Part) -> Axis:
    """A piece's axis in the variable's own values."""
    if isinstance(piece, Interval):
        return piece.axis
    assert isinstance(piece, Listed)
    x = piece.table[:, 0]
    return Axis(x, (x[0], x[-1]), discrete=True)


def ends_of(piece: Part) -> tuple[float, float]:
    return (piece.low, piece.high) if isinstance(piece, Interval) else axis_of(piece).core


@stored("union-of-intervals")
@dataclass(frozen=True, eq=False)
class UnionOfIntervals(Interval):
    """Intervals and single values, apart and in order, within the interval that they span.

    A coordinate in a gap stands for the nearer end, so no grid leaves the region. What must be
    exact goes through the `pieces`, as `Domain.boxes` gives them.
    """

    own_pieces: tuple[Part, ...]

    @classmethod
    def of(cls, pieces: Sequence[Part]) -> UnionOfIntervals:
        first, *_, last = axes = list(map(axis_of, pieces))
        axis = Axis(
            np.unique(np.concatenate([axis.seeds for axis in axes])),
            (first.core[0], last.core[1]),
            (first.unbounded[0], last.unbounded[1]),
        )
        low, high = ends_of(pieces[0])[0], ends_of(pieces[-1])[1]
        return cls(pieces[0].variables, low, high, axis, tuple(pieces))

    @cached_property
    def pieces(self) -> tuple[Part, ...]:
        """Each with the seeds that the whole axis has gained in it."""
        return tuple(
            piece.along([self.axis.cut_to(piece.axis)]) if isinstance(piece, Interval) else piece
            for piece in self.own_pieces
        )

    @cached_property
    def _reaches(self) -> Array:
        return np.array([axis_of(piece).seeds[[0, -1]] for piece in self.own_pieces]).T

    def _snapped(self, x: Array) -> Array:
        lows, highs = self._reaches
        piece = np.searchsorted(highs[:-1] / 2 + lows[1:] / 2, x)
        return np.clip(x, lows[piece], highs[piece])

    def points(self, x: Array) -> Points:
        return {self.names[0]: self._snapped(x[:, 0])}

    def nearest(self, points: Points) -> Array:
        return self._snapped(points[self.names[0]])[:, None]

    def excess(self, points: Points) -> Array:
        return np.min([piece.excess(points) for piece in self.own_pieces], axis=0)

    def sample(self, uniform: Array, rng: np.random.Generator) -> Points:
        lows, highs = np.array([axis_of(piece).core for piece in self.own_pieces]).T
        lengths = np.cumsum(highs - lows)
        piece = np.searchsorted(lengths, uniform * lengths[-1])
        x = highs[piece] - (lengths[piece] - uniform * lengths[-1])
        return {self.names[0]: x.clip(lows[piece], highs[piece])}

    def shown(self, name: str) -> Any:
        return [self.variables[0].shown(tuple(map(float, ends_of(p)))) for p in self.own_pieces]

    def __str__(self) -> str:
        variable = self.variables[0]
        each = (
            own.bracketed if isinstance(own, Interval) else f"{{{variable.words(ends_of(own)[0])}}}"
            for own in self.own_pieces
        )
        return f"{variable.name} in {' or '.join(each)}"
