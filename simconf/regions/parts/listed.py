"""Finitely many points: a fixed value, some levels, or the rows of a table."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import spatial

from simconf.engine.arrays import Array
from simconf.engine.rowmaps import Axis
from simconf.errors import SimconfError
from simconf.formulas.variables import Points, Variable
from simconf.regions.parts.protocol import SLACK, Part
from simconf.storage.tags import stored

_MOST_SHOWN = 8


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

    def as_given(self) -> Any:
        if len(self.names) > 1 and self.axes:
            raise SimconfError("A region of points cannot be reused. Pass its DataFrame again.")
        # In a list, two numbers would be an interval.
        separate = self.axes and self.variables[0].choices is None
        return {name: set(own) if separate else own for name, own in super().as_given().items()}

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
