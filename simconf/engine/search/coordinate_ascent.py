"""Starting points for maximising a score, such as a(x)'u / |a(x)|, over many additive terms.

With ten factors of five levels, a grid would have ten million rows. But each row is a sum of the
form a = centre + m_1 + ... + m_10, with one *move* m for each block of variables. In block
coordinate ascent, each block in turn takes its best tabulated move, with the rest r held fixed:

    a'u = r'u + m'u,        |a|**2 = |r|**2 + 2 r'm + |m|**2.

For all the moves and directions, these are two matrix products in single precision. That is quick
but rough, and can stall on a ridge, so `ascent` finishes the climb by Newton's method.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from simconf.engine import costs
from simconf.engine.arrays import (
    LEAST_BATCH,
    Array,
    batch_size,
    consecutive_slices,
    in_batches,
    norms,
    product,
)
from simconf.engine.rowmaps import Block, RowMap
from simconf.engine.score import HYPERBOLIC, Score
from simconf.engine.search.grids import even_nodes, scatter
from simconf.engine.span import frame

_MOST_TABLE_NODES = 384  # for one block; every sweep reads them all
_TABLE_TURN = 0.08  # radians between nodes, close enough for a parabola to place the peak
_FARTHEST = 300  # rows this many times the usual length would swamp the rest in single precision
_FLAT = 1e-7  # dimensions with a smaller share of a block's moves are lost in single precision
_RIVALS = 32  # each start is the best of this many random points, which one product scores
_SWEEPS = 3  # after these, few blocks still move
_TRIES = (1, 3, 12)  # for `_Table.near`, start by start; more tries keep nearer to the data


@dataclass(frozen=True)
class _Table:
    """A block's nodes `x`, and how far each moves the row from the centre: ``moves @ basis``.

    An `inner` node lies between its neighbours in the table, on the block's one continuous axis.
    """

    x: Array
    moves: Array
    basis: Array
    inner: Array

    @classmethod
    def of(cls, rowmap: RowMap, block: Block, size: float) -> _Table:
        """The block's grid, or if that is too large a scatter; `size` is a usual row's length."""
        nodes = [even_nodes(rowmap, block, j, _TABLE_TURN) for j in range(len(block.axes))]
        moving = np.array([not axis.discrete for axis in block.axes])
        if gridded := len(nodes) == 1 or math.prod(map(len, nodes)) <= _MOST_TABLE_NODES:
            x = product(nodes)
            x = x[np.lexsort(x.T[np.argsort(~moving)])]
        else:
            x = scatter(nodes, block.axes, _MOST_TABLE_NODES, block.corners, None)
        x = np.vstack([x, block.probes[block.anchor]])
        rows = block.rows(x) - block.anchor_row
        near = norms(rows) <= _FARTHEST * size
        near[-1] = not near[:-1].any()
        joined = ~np.diff(x[near][:, ~moving], axis=0).any(axis=1) & (gridded and moving.sum() == 1)
        inner = np.append(joined, False) & np.append(False, joined)
        basis = frame(rows[near], _FLAT).T
        return cls(x[near], rows[near] @ basis.T, basis, inner)

    @cached_property
    def columns(self) -> Array:
        return np.ascontiguousarray(self.moves.T)

    @cached_property
    def to_errors(self) -> Array:
        """The matrix that gives each node's a'u from ``(basis @ u, r'u)``."""
        return np.column_stack([self.moves, np.ones(len(self.x))]).astype(np.float32)

    @cached_property
    def to_variances(self) -> Array:
        """The matrix that gives each node's variance from ``(basis @ r, |r|**2, 1)``."""
        columns = [2 * self.moves, np.ones(len(self.x)), norms(self.moves) ** 2]
        return np.column_stack(columns).astype(np.float32)

    def near(self, centre: Array, tries: Array, rng: np.random.Generator) -> Array:
        """Random nodes, each distributed as the one with the shortest row among `tries` picks."""
        order = np.argsort(norms(centre + self.moves @ self.basis))
        return order[(len(order) * rng.beta(1, tries)).astype(np.intp)]

    def toward_peak(self, values: Array, best: Array) -> Array:
        """How far from each column's best node the parabola through its neighbours peaks."""
        size = values.shape[1]
        at = best * size + np.arange(size)
        left, middle, right = (values.take(at + move, mode="wrap") for move in (-size, 0, size))
        bend = 2 * middle - left - right
        peaked = self.inner.take(best) & (bend > 0) & (bend < np.inf)
        offset = np.divide(right - left, 2 * bend, out=np.zeros_like(bend), where=peaked)
        return offset.clip(-0.5, 0.5)


def _between(columns: Array, node: Array, offset: Array) -> Array:
    """The nodes' columns, moved along the chords to their neighbours."""
    here, neighbour = columns.take(node, axis=1), node + np.sign(offset).astype(np.intp)
    return here + (columns.take(neighbour, axis=1) - here) * abs(offset)


def _fast_argmax(values: Array) -> Array:
    """Each column's argmax, found by storing each entry's index in the values' last bits.

    Along the first axis this is several times faster than ``argmax``.
    """
    mask = (1 << len(values).bit_length()) - 1
    bits = values.view(np.int32)
    bits &= ~mask
    bits |= np.arange(len(values), dtype=np.int32)[:, None]
    return np.minimum(values.max(axis=0).view(np.int32) & mask, len(values) - 1)


class _Pool(NamedTuple):
    """Random points to start from, indexed last, except in `rows` and `weights`."""

    nodes: Array
    states: Array
    variances: Array
    rows: Array
    weights: Array


class CoordinateAscent:
    """Proposes starts. A *state* is a row stored as each block's move, then a 1 for the centre."""

    def __init__(self, rowmap: RowMap, score: Score) -> None:
        size = float(np.quantile(norms(rowmap.spanning_rows), 0.25)) or 1.0
        self._score, self._centre = score, rowmap.centre
        self._tables = [_Table.of(rowmap, block, size) for block in rowmap.blocks]
        self._bases = np.vstack([*(table.basis for table in self._tables), self._centre])
        self._gram = self._bases @ self._bases.T
        self._places = consecutive_slices(len(table.basis) for table in self._tables)
        self._pools: dict[int, _Pool] = {}
        counts, width = [len(table.x) for table in self._tables], len(rowmap.offset)
        general = score is not HYPERBOLIC
        self.cost = _SWEEPS * costs.table_sweep(sum(counts), len(counts), width, general)
        self.rough_cost, self._footprint = 2 * self.cost, max(*counts, 2 * width)

    def _pool(self, starts: int) -> _Pool:
        if starts not in self._pools:
            rng = np.random.default_rng(0)
            tries = np.resize(np.resize(_TRIES, starts), starts * _RIVALS)
            nodes = np.array([table.near(self._centre, tries, rng) for table in self._tables])
            moves = (table.columns[:, node] for table, node in zip(self._tables, nodes))
            states = np.vstack([*moves, np.ones(len(tries))])
            rows = states.T @ self._bases
            variances = norms(rows) ** 2
            single = (a.astype(np.float32) for a in (rows, self._score.weight(variances)))
            self._pools[starts] = _Pool(nodes, states, variances, *single)
        return self._pools[starts]

    def _sweeps(self, directions: Array, starts: int) -> tuple[Array, Array, Array]:
        """For each start and direction: the score, and each block's node and offset from it."""
        pool, score = self._pool(starts), self._score
        values = score.numerator_at(pool.rows @ directions.T) * pool.weights[:, None]
        by_rival = values.astype(np.float32, copy=False).reshape(_RIVALS, -1)
        start = np.repeat(np.arange(starts), len(directions))
        chosen = _fast_argmax(by_rival) * starts + start
        nodes, state, variance = (field.take(chosen, axis=-1) for field in pool[:3])
        basis_errors = np.tile(self._bases @ directions.T, starts)
        error = np.einsum("ij,ij->j", state, basis_errors)
        offsets = np.zeros(nodes.shape, np.float32)
        for sweep in range(_SWEEPS):
            for j, (table, place) in enumerate(zip(self._tables, self._places)):
                # Take this block out of the row, score all its nodes, and put the best one in.
                move, basis_error = state[place], basis_errors[place]
                overlap = self._gram[place] @ state - move
                error -= np.einsum("ij,ij->j", move, basis_error)
                variance -= np.einsum("ij,ij->j", move, 2 * overlap + move)
                rest = np.ones((len(move) + 2, len(start)), np.float32)
                rest[:-2], rest[-2] = basis_error, error
                errors = table.to_errors @ rest[:-1]
                rest[:-2], rest[-2] = overlap, variance
                values = score.in_single_precision(errors, table.to_variances @ rest)
                # Each start begins with another block, or all would follow the first to one peak.
                moves = slice(None) if sweep or starts == 1 else start % len(nodes) <= j
                nodes[j, moves] = _fast_argmax(values)[moves]
                if sweep == _SWEEPS - 1 and table.inner.any():
                    offsets[j] = table.toward_peak(values, nodes[j])
                    move[:] = _between(table.columns, nodes[j], offsets[j])
                else:
                    table.columns.take(nodes[j], axis=1, out=move, mode="clip")
                error += np.einsum("ij,ij->j", move, basis_error)
                variance += np.einsum("ij,ij->j", move, 2 * overlap + move)
        return score(error, variance).reshape(starts, -1), nodes, offsets

    def _batch(self, starts: int) -> int:
        return max(batch_size(self._footprint) // starts, LEAST_BATCH)

    def rough(self, directions: Array, two_sided: bool) -> Array:
        """The score that one start reaches in each direction."""

        def best(u: Array) -> Array:
            signs = (u, -u) if two_sided else (u,)
            return np.vstack([self._sweeps(signed, 1)[0] for signed in signs]).max(axis=0)

        return in_batches(best, directions, self._batch(1))

    def propose(self, directions: Array, starts: int) -> Array:
        """For each direction and start, the score and then the coordinates."""

        def states(u: Array) -> Array:
            values, *places = self._sweeps(u, starts)
            x = (_between(table.x.T, *place).T for table, *place in zip(self._tables, *places))
            found = np.column_stack([values.ravel(), *x])
            return found.reshape(starts, len(u), -1).transpose(1, 0, 2)

        return in_batches(states, directions, self._batch(starts))
