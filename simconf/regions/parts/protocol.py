"""The parts of a region. A region is their product, and each part covers its own variables."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from simconf.engine.arrays import Array
from simconf.engine.rowmaps import Axis
from simconf.estimands.target import Target
from simconf.formulas.variables import Points, Variable

#: How far outside a part, relative to its size, a point may lie through rounding alone.
SLACK = 1e-9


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
    def pieces(self) -> tuple[Part, ...]:
        """The part split at its gaps."""
        return (self,)

    def along(self, axes: Sequence[Axis]) -> Part:
        """The part with its axes given more seeds, if it keeps any."""
        return self

    def refitted(self, target: Target) -> Part:
        """The part by the same rule for another fit of the design."""
        return self

    def as_given(self) -> Any:
        """How the user would write it: as entries of a dict, or as a whole region."""
        return {name: self.shown(name) for name in self.names}

    def shown(self, name: str) -> Any:
        """A variable's extent in the user's own values."""
        return self.variables[self.names.index(name)].shown(self.extent(name))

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
