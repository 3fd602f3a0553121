"""A region as the package holds it, `Domain`, and as the user sees it, `Region`.

A domain is a product of parts, and its axes are theirs in order. So a row of coordinates, with one
entry for each axis, gives a point of the region.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from simconf.engine.arrays import Array, consecutive_slices, gauss_rule, product
from simconf.engine.rowmaps import Axis, combinations, grid
from simconf.engine.sampler import sobol
from simconf.formulas.variables import Points, count
from simconf.regions.parts import NO_AXES, Interval, Listed, Part
from simconf.storage.schema import stored
from simconf.storage.tree import Immutable

_SAMPLE_SIZE = 2**15  # Sobol' points in an average over a domain too large for a grid
_MOST_CORNERS = 2**14  # more corners take longer to list than a search does


def joined(each: Sequence[Points]) -> Points:
    """Several sets of points, one after another."""
    if len(each) == 1:
        return each[0]
    return {
        name: np.concatenate([np.broadcast_to(points[name], count(points)) for points in each])
        for name in each[0]
    }


def _rule(part: Part, panels: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights on an interval, gaps left out; equal weights on a list."""
    if not isinstance(part, Interval):
        return part.axes[0].breakpoints, np.ones(len(part.axes[0].breakpoints))
    each = [gauss_rule(p.axis.nodes(panels)) for p in part.pieces if isinstance(p, Interval)]
    nodes, weights = np.hstack(each)
    return nodes, weights


@stored("domain", idle="unused", places="extra_starts")
@dataclass(frozen=True, eq=False)
class Domain:
    """The points at which a target is bounded.

    `unused` covers the model's other variables, on which the target does not depend. They play no
    part in a band, but give it an axis to be drawn along. The user gave the first `named` of them.
    Searches start from the fitted rows `landmarks`, and from `extra_starts`.
    """

    parts: tuple[Part, ...]
    unused: tuple[Part, ...] = ()
    named: int = 0
    landmarks: Array | None = None
    extra_starts: Points | None = None
    #: The variables that the user named, of which a plot takes its axis.
    asked: tuple[str, ...] = ()

    @property
    def stated(self) -> tuple[Part, ...]:
        """The parts that the user sees."""
        return (*self.parts, *self.unused[: self.named])

    @cached_property
    def axes(self) -> list[Axis]:
        return [axis for part in self.parts for axis in part.axes]

    @property
    def varying(self) -> list[str]:
        """The variables that take more than one value."""
        return [name for part in self.parts if part.axes for name in part.names]

    @property
    def bounded(self) -> bool:
        return not any(any(axis.unbounded) for axis in self.axes)

    @property
    def n_continuous(self) -> int:
        return sum(not axis.discrete for axis in self.axes)

    @cached_property
    def corners(self) -> Array | None:
        """Coordinates at each part's corners, with the other axes at their ends."""
        if all(part.corners is None for part in self.parts):
            return None
        tables = [grid(p.axes, 2) if p.corners is None else p.corners for p in self.parts]
        picks = product([np.arange(len(table)) for table in tables])[:100_000].astype(np.intp)
        return np.hstack([table[pick] for table, pick in zip(tables, picks.T)])

    @cached_property
    def _columns(self) -> list[slice]:
        return consecutive_slices(len(part.axes) for part in self.parts)

    def points(self, x: Array) -> Points:
        points: Points = {}
        for part, columns in zip(self.parts, self._columns):
            points.update(part.points(x[:, columns]))
        return points

    @cached_property
    def fixed(self) -> Points:
        """The variables that are held at one value."""
        return Domain(tuple(part for part in self.parts if not part.axes)).points(NO_AXES)

    def excess(self, points: Points) -> Array:
        """Positive outside the domain, and at most zero inside."""
        excess = np.full(1, -1.0)
        for part in self.stated:
            if part in self.parts or part.names[0] in points:
                excess = np.maximum(excess, part.excess(points))
        return excess

    def cells(self, among: Collection[Part] | None = None) -> list[Domain]:
        """The domain split along the discrete axes of all its parts, or of some."""
        split = [p.cells() if among is None or p in among else [p] for p in self.parts]
        return [replace(self, parts=parts) for parts in itertools.product(*split)]

    @cached_property
    def _boxes(self) -> list[Domain]:
        split = itertools.product(*(part.pieces for part in self.parts))
        return [replace(self, parts=parts) for parts in split]

    def boxes(self) -> list[Domain]:
        """The domain split at the gaps in its parts."""
        return self._boxes if any(len(part.pieces) > 1 for part in self.parts) else [self]

    @property
    def is_rectangular(self) -> bool:
        """Whether each continuous axis is a variable's interval, or its union of intervals."""
        return sum(isinstance(part, Interval) for part in self.parts) == self.n_continuous

    @cached_property
    def box_corners(self) -> Array | None:
        """For a bounded box with few enough corners: their coordinates, at every level."""
        columns = [a.breakpoints if a.discrete else a.breakpoints[[0, -1]] for a in self.axes]
        few = math.prod(map(len, columns)) <= _MOST_CORNERS
        boxed = self.bounded and self.n_continuous and self.is_rectangular
        return product(columns) if boxed and few else None

    def along(self, axes: Sequence[Axis]) -> Domain:
        """The domain with its axes given more breakpoints."""
        each = zip(self.parts, self._columns)
        return replace(self, parts=tuple(part.along(axes[columns]) for part, columns in each))

    def part_of(self, name: str) -> Part:
        return next(part for part in (*self.parts, *self.unused) if name in part.names)

    @cached_property
    def data(self) -> Array | None:
        """The coordinates nearest to the landmarks and the extra starts."""
        parts = [part for part in self.parts if part.axes]
        if self.landmarks is None or self.n_continuous < 2:
            return None
        points = {v.name: v.values[self.landmarks] for part in parts for v in part.variables}
        if self.extra_starts is not None:
            points = {name: np.append(x, self.extra_starts[name]) for name, x in points.items()}
        return np.hstack([part.nearest(points) for part in parts])

    def as_given(self) -> Any:
        """The region as it could have been written."""
        written = [part.as_given() for part in self.stated]
        whole = next((form for form in written if not isinstance(form, dict)), None)
        return whole or {name: value for form in written for name, value in form.items()}

    @cached_property
    def identity(self) -> tuple[Any, ...]:
        """What two domains share if they are one region, though resolved for different targets."""
        intervals = [(p.low, p.high) for p in self.stated if isinstance(p, Interval)]
        tables = [p.table.tobytes() for p in self.stated if isinstance(p, Listed)]
        return str(self), *intervals, *tables

    def within(self, parts: Iterable[Part]) -> Domain:
        """The domain of some of the parts, in the given order."""
        return Domain(tuple(parts), landmarks=self.landmarks, extra_starts=self.extra_starts)

    def quadrature(self) -> tuple[Points, Array]:
        """Points and weights for an average over the domain, in which all levels count alike."""
        small = (
            self.n_continuous <= 2 and combinations(self.axes) * 100**self.n_continuous <= 200_000
        )
        if small and self.is_rectangular:
            panels = 64 if self.n_continuous == 1 else 9
            rules = [_rule(part, panels) for part in self.parts if part.axes]
            weights = product([rule[1] / rule[1].sum() for rule in rules]).prod(axis=1)
            return self.points(product([rule[0] for rule in rules])), weights
        return self.sample(_SAMPLE_SIZE), np.full(_SAMPLE_SIZE, 1 / _SAMPLE_SIZE)

    def sample(self, size: int) -> Points:
        """Points spread evenly over the domain; always the same ones."""
        rng = np.random.default_rng(0)
        uniform = sobol(len(self.parts), rng).random_base2(int(size - 1).bit_length())[:size]
        points: Points = {}
        for part, column in zip(self.parts, uniform.T):
            points.update(part.sample(column, rng))
        return points

    def __str__(self) -> str:
        return "; ".join(map(str, self.stated)) or "any values of the covariates"


@stored("region")
@dataclass(frozen=True, eq=False, repr=False)
class Region(Immutable, Mapping[str, Any]):
    """Where a result holds, as ``result.region`` gives it.

    It maps each variable that was given, or on which the result depends, to ``(low, high)``, a list
    of values or of such intervals, or one value. For an ellipsoid, a hull or a table of points
    these are the variables' extents, and `str` describes the region itself.

    Examples
    --------
    >>> fit = sc.ols("sbp ~ age * sex", sc.datasets.load("blood_pressure"))
    >>> region = fit.sim_band({"age": (20, 60)}).region
    >>> region["age"], region["sex"]
    ((20.0, 60.0), ['female', 'male'])
    >>> print(region)
    sex in {female, male}; age in [20, 60]
    """

    _domain: Domain

    def __getitem__(self, name: str) -> Any:
        if name not in list(self):
            raise KeyError(name)
        return self._domain.part_of(name).shown(name)

    def __iter__(self) -> Iterator[str]:
        return (name for part in self._domain.stated for name in part.names)

    def __len__(self) -> int:
        return sum(len(part.names) for part in self._domain.stated)

    def __str__(self) -> str:
        return str(self._domain)

    def __repr__(self) -> str:
        return f"<Region: {self}>"
