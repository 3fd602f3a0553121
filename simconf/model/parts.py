"""The parts of a region. A region is their product, and each part covers its own variables."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import spatial

from ..engine.pieces import Array, Axis
from ..storage import stored
from .variables import Points, Variable

#: How far outside a part, relative to its size, a point may lie through rounding alone.
SLACK = 1e-9
_MOST_SHOWN = 8


class Part(ABC):
    """A set of values for some variables, with coordinates in which the engine can search it."""

    variables: tuple[Variable, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(variable.name for variable in self.variables)

    @property
    def corners(self) -> Array | None:
        """Coordinates that a grid would miss."""
        return None

    def cells(self) -> list[Part]:
        """The part split along its discrete axes."""
        return [self]

    @property
    @abstractmethod
    def axes(self) -> tuple[Axis, ...]: ...

    @abstractmethod
    def points(self, x: Array) -> Points:
        """The points at the given coordinates."""

    @abstractmethod
    def nearest(self, points: Points) -> Array:
        """Coordinates in the part that lie near the points."""

    @abstractmethod
    def excess(self, points: Points) -> Array:
        """Positive outside the part, and at most zero inside."""

    @abstractmethod
    def sample(self, uniform: Array, rng: np.random.Generator) -> Points:
        """Points spread evenly over the part, one for each of the `uniform` numbers."""

    @abstractmethod
    def extent(self, name: str) -> Any:
        """A variable's range ``(low, high)`` as points, or the user's one or listed values."""

    @abstractmethod
    def __str__(self) -> str: ...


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

    def __str__(self) -> str:
        opening, closing = "[("[self.axis.unbounded[0]], "])"[self.axis.unbounded[1]]
        low, high = map(self.variables[0].words, (self.low, self.high))
        return f"{self.names[0]} in {opening}{low}, {high}{closing}"


@stored("listed")
@dataclass(frozen=True, eq=False)
class Listed(Part):
    """The rows of a table: one fixed value, some levels of a factor, or the user's points."""

    variables: tuple[Variable, ...]
    table: Array

    @property
    def axes(self) -> tuple[Axis, ...]:
        return (Axis.counting(len(self.table)),) if len(self.table) > 1 else ()

    def cells(self) -> list[Part]:
        return [replace(self, table=row[None]) for row in self.table]

    def points(self, x: Array) -> Points:
        rows = self.table[x[:, 0].astype(np.intp)] if x.shape[1] else self.table
        return {v.name: v.at(column) for v, column in zip(self.variables, rows.T)}

    @cached_property
    def _scale(self) -> Array:
        return np.array([np.ptp(v.range) + 1e-6 * abs(v.range[1]) or 1.0 for v in self.variables])

    def locate(self, points: Points) -> tuple[Array, Array]:
        """Each point's distance from the nearest row, and that row."""
        if not self.variables:
            return np.zeros(1), np.zeros(1, dtype=np.intp)
        given = np.column_stack(np.broadcast_arrays(*(points[name] for name in self.names)))
        given = np.nan_to_num(given / self._scale, nan=1e100).clip(-1e100, 1e100)
        return spatial.KDTree(self.table / self._scale).query(given, p=np.inf)

    def nearest(self, points: Points) -> Array:
        return self.locate(points)[1][:, None].astype(float)

    def excess(self, points: Points) -> Array:
        return self.locate(points)[0] - SLACK

    def sample(self, uniform: Array, rng: np.random.Generator) -> Points:
        return self.points((uniform * len(self.table))[:, None])

    def extent(self, name: str) -> Any:
        j = self.names.index(name)
        values = [self.variables[j].value(x) for x in np.unique(self.table[:, j])]
        return values[0] if len(values) == 1 else values

    def __str__(self) -> str:
        if len(self.table) == 1:
            return ", ".join(
                f"{v.name} = {v.words(x)}" for v, x in zip(self.variables, self.table[0])
            )
        if len(self.names) == 1 and len(self.table) <= _MOST_SHOWN:
            values = map(self.variables[0].words, np.unique(self.table))
            return f"{self.names[0]} in {{{', '.join(values)}}}"
        kind = (
            "points" if len(self.names) > 1 else "levels" if self.variables[0].levels else "values"
        )
        return f"{len(self.table)} {kind} of {', '.join(self.names)}"
