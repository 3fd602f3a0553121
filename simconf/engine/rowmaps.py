"""How a band describes its rows to the engine: as a function of x, a ball or a polytope.

A row is the gradient a(x) of an estimate with respect to the coefficients. It is whitened when the
coefficients are transformed to unit covariance, so that its length is the standard error.

A `RowMap` is the function a(x) = offset + a_1(x_1) + ... + a_k(x_k). Each term is a `Block`, and
each variable has an `Axis`. For ``y ~ age + dose * sex``, the blocks are age and (dose, sex), and
the offset is the intercept. A family is a list of such *pieces*, say one for each pair of groups.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from simconf.engine.arrays import Array, consecutive_slices, product
from simconf.engine.brackets import midpoint
from simconf.storage.schema import stored

ROUNDING = 1e-11  # a smaller relative difference between well-conditioned rows is rounding
BEYOND_NOISE = 10  # rounding adds up, so a real difference must be this many times the noise
_CROWDED = 0.3  # an even node within this share of a step from a breakpoint is dropped
_PROBE_NODES = 33  # even probes (points at which rows are sampled to find their span) on an axis
_MOST_PROBES = 20_000  # keeps the singular value decomposition of their rows quick
_LEAST_PROBES = 256  # fewer would save no time
_PROBES_PER_COLUMN = 8  # random probes must meet each column's nonzero stretch several times
_PROBES_PER_CELL = 16  # they must also meet each combination of factor levels several times


@stored("axis", seeds="breakpoints")
@dataclass(frozen=True)
class Axis:
    """One coordinate of a region.

    `breakpoints` are sorted values that every grid includes: the two ends, and places where the
    rows change fast. An unbounded end is stood in for by ever more distant breakpoints beyond the
    finite `core`. `marks` are breakpoints at which the rows' length changes sharply, which a search
    must keep even if their direction does not. A discrete axis takes its breakpoints only.
    """

    breakpoints: Array
    core: tuple[float, float]
    unbounded: tuple[bool, bool] = (False, False)
    discrete: bool = False
    marks: Array | None = None

    @classmethod
    def between(cls, low: float, high: float) -> Axis:
        return cls(np.array([low, high], dtype=float), (low, high))

    @classmethod
    def counting(cls, count: int) -> Axis:
        return cls(np.arange(count, dtype=float), (0, count - 1), discrete=True)

    def nodes(self, count: int, halvings: int = 0) -> Array:
        """The breakpoints and `count` even steps over the core, with every gap then halved."""
        fixed = self.breakpoints
        if self.discrete:
            return fixed
        if (count, halvings) not in self._grids:
            if halvings:
                nodes = self.nodes(count, halvings - 1)
                nodes = np.union1d(nodes, midpoint(nodes[:-1], nodes[1:]))
            else:
                even = np.linspace(*self.core, count)
                after = np.searchsorted(fixed, even).clip(1, len(fixed) - 1)
                gap = np.minimum(abs(fixed[after] - even), abs(even - fixed[after - 1]))
                nodes = np.sort(np.append(fixed, even[gap > _CROWDED * (even[1] - even[0])]))
            nodes.flags.writeable = False
            self._grids[count, halvings] = nodes
        return self._grids[count, halvings]

    @cached_property
    def _grids(self) -> dict[tuple[int, int], Array]:
        """A cache, since all the members of a family ask for the same grids."""
        return {}

    @cached_property
    def densest_half(self) -> tuple[float, float]:
        """The middle and length of the shortest half of the breakpoints, which locates the data."""
        x = _between(self.breakpoints, *self.core)
        stride = len(x) // 2
        lengths = x[stride:] - x[:-stride]
        first = int(lengths.argmin())
        return float(x[first] / 2 + x[first + stride] / 2), float(lengths[first])

    def marked(self, marks: Array) -> Axis:
        marks = marks if self.marks is None else np.union1d(self.marks, marks)
        return replace(self, breakpoints=np.union1d(self.breakpoints, marks), marks=marks)

    def cut_to(self, piece: Axis) -> Axis:
        """A piece of this axis, with the breakpoints and the marks that lie in it."""
        ends = piece.breakpoints[[0, -1]]
        marks = None if self.marks is None else _between(self.marks, *ends)
        return replace(piece, breakpoints=_between(self.breakpoints, *ends), marks=marks)

    def core_nodes(self, count: int) -> Array:
        return _between(self.nodes(count), *self.core)


def _between(x: Array, low: float, high: float) -> Array:
    return x[(x >= low) & (x <= high)]


def continuous(axes: Sequence[Axis]) -> list[int]:
    """The indices of the continuous axes."""
    return [j for j, axis in enumerate(axes) if not axis.discrete]


def combinations(axes: Sequence[Axis]) -> int:
    """The number of combinations of the discrete axes' values."""
    return math.prod(len(axis.breakpoints) for axis in axes if axis.discrete)


def grid(axes: Sequence[Axis], count: int) -> Array:
    return product([axis.nodes(count) for axis in axes])


def probe_points(axes: Sequence[Axis], width: int) -> Array:
    """Coordinates enough to reveal the span of rows that have `width` columns."""
    cells = combinations(axes)
    if len(axes) == 1 or (len(continuous(axes)) <= 1 and cells * _PROBE_NODES <= _MOST_PROBES):
        return grid(axes, _PROBE_NODES)
    rng = np.random.default_rng(0)
    wanted = max(_LEAST_PROBES, _PROBES_PER_COLUMN * width, _PROBES_PER_CELL * cells)
    count = min(_MOST_PROBES, wanted)
    columns = [np.resize(axis.core_nodes(_PROBE_NODES), count) for axis in axes]
    return np.column_stack([rng.permutation(column) for column in columns])


@dataclass(frozen=True)
class Block:
    """Axes that act together, and their additive contribution to the row.

    `probes` are coordinates at which it has been evaluated, enough to reveal its span. `corners`
    are coordinates that a search must try because a grid would miss them.
    """

    axes: tuple[Axis, ...]
    rows: Callable[[Array], Array]
    probes: Array
    probe_rows: Array
    corners: Array | None = None

    @classmethod
    def probed(
        cls,
        axes: Sequence[Axis],
        rows: Callable[[Array], Array],
        width: int,
        corners: Array | None = None,
        data: Array | None = None,
    ) -> Block:
        probes = np.vstack([probe_points(axes, width), *([] if data is None else [data])])
        return cls(tuple(axes), rows, probes, rows(probes), corners)

    @cached_property
    def anchor(self) -> int:
        """The index of a probe near the data, where differences of rows keep their digits."""
        distance = np.zeros(len(self.probes))
        for j in continuous(self.axes):
            middle, length = self.axes[j].densest_half
            distance += np.log1p(abs(self.probes[:, j] - middle) / length)
        return int(distance.argmin())

    @property
    def anchor_row(self) -> Array:
        return self.probe_rows[self.anchor]

    def mapped(self, function: Callable[[Array], Array]) -> Block:
        rows = self.rows
        return replace(self, rows=lambda x: function(rows(x)), probe_rows=function(self.probe_rows))


@dataclass(frozen=True)
class RowMap:
    """Rows that are an offset plus a contribution from each block.

    `data` are coordinates of fitted rows. Among collinear variables the rows turn fastest in the
    thin cloud of the data, which points spread over the region would miss.
    """

    offset: Array
    blocks: tuple[Block, ...]
    noise: float = ROUNDING
    data: Array | None = None

    @property
    def axes(self) -> list[Axis]:
        return [axis for block in self.blocks for axis in block.axes]

    @cached_property
    def columns(self) -> list[slice]:
        """Where each block's axes stand among the coordinates."""
        return consecutive_slices(len(block.axes) for block in self.blocks)

    def rows(self, coordinates: Array) -> Array:
        total = np.tile(self.offset, (len(coordinates), 1))
        for block, columns in zip(self.blocks, self.columns):
            total += block.rows(coordinates[:, columns])
        return total

    @cached_property
    def centre(self) -> Array:
        """The row with every block at its anchor."""
        return self.offset + sum(block.anchor_row for block in self.blocks)

    @cached_property
    def spanning_rows(self) -> Array:
        """Rows of the set that span it: the centre, and its moves along each block in turn."""
        moves = [self.centre + (b.probe_rows - b.anchor_row) for b in self.blocks]
        return np.vstack([self.centre, *moves])

    def affine(self, matrix: Array, shift: Array | float = 0.0) -> RowMap:
        blocks = tuple(block.mapped(lambda rows: rows @ matrix) for block in self.blocks)
        return replace(self, offset=self.offset @ matrix + shift, blocks=blocks)

    def only(self, kept: Sequence[bool]) -> RowMap:
        """The map with the other blocks held at their anchors."""
        if all(kept):
            return self
        held = sum(b.anchor_row for b, keep in zip(self.blocks, kept) if not keep)
        blocks = tuple(block for block, keep in zip(self.blocks, kept) if keep)
        columns = np.repeat(kept, [len(block.axes) for block in self.blocks])
        data = None if self.data is None else self.data[:, columns]
        return RowMap(self.offset + held, blocks, self.noise, data)


@dataclass(frozen=True)
class Ball:
    """The rows ``centre + y @ radii`` for ``|y| <= 1``.

    Once whitened, the radii are equally long and orthogonal to each other and to the centre.
    """

    centre: Array
    radii: Array
    noise: float = ROUNDING

    @property
    def spanning_rows(self) -> Array:
        return np.vstack([self.centre, self.centre + self.radii])

    def affine(self, matrix: Array, shift: Array | float = 0.0) -> Ball:
        return Ball(self.centre @ matrix + shift, self.radii @ matrix, self.noise)


@dataclass(frozen=True)
class Polytope:
    """The convex hull of the given rows."""

    spanning_rows: Array
    noise: float = ROUNDING

    def affine(self, matrix: Array, shift: Array | float = 0.0) -> Polytope:
        return Polytope(self.spanning_rows @ matrix + shift, self.noise)


Piece = RowMap | Ball | Polytope
