"""One numeric variable between two ends."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from simconf.engine.arrays import Array
from simconf.engine.rowmaps import Axis
from simconf.formulas.variables import Points, Variable
from simconf.regions.parts.protocol import SLACK, Part
from simconf.storage.tags import stored


@stored("interval")
@dataclass(frozen=True, eq=False)
class Interval(Part):
    """One numeric variable between two ends."""

    variables: tuple[Variable, ...]
    low: float
    high: float
    axis: Axis

    @property
    def axes(self) -> tuple[Axis, ...]:
        return (self.axis,)

    def along(self, axes: Sequence[Axis]) -> Interval:
        return replace(self, axis=axes[0])

    def points(self, x: Array) -> Points:
        return {self.names[0]: x[:, 0]}

    def nearest(self, points: Points) -> Array:
        return points[self.names[0]].clip(*self.axis.seeds[[0, -1]])[:, None]

    def excess(self, points: Points) -> Array:
        x = points[self.names[0]]
        slack = SLACK * (self.axis.core[1] - self.axis.core[0])
        with np.errstate(invalid="ignore"):
            # The axis starts with the step in which a date lies, where the band is the same.
            return np.maximum(min(self.low, self.axis.core[0]) - x, x - self.high) - slack

    def sample(self, uniform: Array, rng: np.random.Generator) -> Points:
        low, high = self.axis.core
        return {self.names[0]: (low + uniform * (high - low)).clip(low, high)}

    def extent(self, name: str) -> Any:
        return self.low, self.high

    @property
    def bracketed(self) -> str:
        opening, closing = "[("[self.axis.unbounded[0]], "])"[self.axis.unbounded[1]]
        low, high = map(self.variables[0].words, (self.low, self.high))
        return f"{opening}{low}, {high}{closing}"

    def __str__(self) -> str:
        return f"{self.names[0]} in {self.bracketed}"
