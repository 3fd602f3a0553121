"""The general geometry: multi-start ascent, for surfaces and for sums of curves and factors."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .geometry import BATCH, Geometry, in_batches
from .newton import Ascent
from .pieces import Array, Block, RowMap, combinations, grid, norms, product
from .score import Score

_NODES = 13
_MOST_TABULATED = 4096
_MOST_CORNER_AXES = 12
_SWEEPS, _ROUNDS = 4, 6


@dataclass(frozen=True)
class Plan:
    """How hard to look: `starts` winners among `rivals` each, of which `kept` are climbed."""

    starts: int
    rivals: int
    kept: int
    tolerance: float


@dataclass(frozen=True)
class _Table:
    """A block's rows at all of its nodes."""

    x: Array
    rows: Array
    squares: Array


def _tabulate(block: Block) -> _Table | None:
    """Tabulate a block that has at most one continuous axis and not too many levels."""
    continuous = sum(not axis.discrete for axis in block.axes)
    nodes = combinations(block.axes) * (2 * _NODES) ** continuous
    if continuous > 1 or (len(block.axes) > 1 and nodes > _MOST_TABULATED):
        return None
    x = grid(block.axes, _NODES)
    rows = block.rows(x)
    return _Table(x, rows, norms(rows) ** 2)


class Search(Geometry):
    """Starts from the best of many points, moves block by block over nodes, then climbs.

    Levels of additive factors are chosen one factor at a time, so their combinations are never
    listed. Whatever maxima it misses, the simulation measures against a harder search.
    """

    searches = True

    def __init__(self, rowmap: RowMap, score: Score, tolerance: float) -> None:
        self._map, self._score, self._tolerance = rowmap, score, tolerance
        self._ascent = Ascent(rowmap, score)
        self._nodes = [axis.nodes(_NODES) for axis in rowmap.axes]
        self._tables = [_tabulate(block) for block in rowmap.blocks]
        self._pools: dict[tuple[int, int], tuple[Array, Array, Array]] = {}
        self.error = 10 * tolerance
        self.cost = self._count_work(self._plan(1))

    def _plan(self, effort: int) -> Plan:
        if any(table is None for table in self._tables):
            return Plan(8 * effort, 256, 2 * effort, self._tolerance)
        return Plan(6 * effort, 24, 2 * effort, self._tolerance)

    def _count_work(self, plan: Plan) -> float:
        width, moving = len(self._map.offset), len(self._ascent.moving)
        row = 40.0 + 4 * width
        tabulated = sum((4 + 0.1 * width) * len(t.x) + 4 * width for t in self._tables if t)
        evaluated = 0
        for block, table, columns in zip(self._map.blocks, self._tables, self._map.columns):
            evaluated += 4 * (3 + 2 * len(block.axes) + math.comb(len(block.axes), 2))
            evaluated += 0 if table else 2 * sum(map(len, self._nodes[columns]))
        climb = evaluated * row + 400 * moving**2
        return 2 * plan.starts * (plan.rivals * 2 + 3 * tabulated) + plan.kept * climb

    def support(self, directions: Array, two_sided: bool, effort: int = 1) -> Array:
        size = min(int(2e8 / (self.cost * effort)) + 1, 4096)
        return in_batches(lambda u: self._support(u, two_sided, effort), directions, size)

    def _support(self, directions: Array, two_sided: bool, effort: int) -> Array:
        return self.locate(directions.astype(float), two_sided, self._plan(effort))[0]

    def locate(self, directions: Array, two_sided: bool, plan: Plan) -> tuple[Array, Array]:
        """The largest score in each direction, and the coordinates that give it."""
        count = len(directions)
        signs = np.repeat([1.0, -1.0] if two_sided else [1.0], plan.starts)
        signed = directions[:, None, :] * signs[:: plan.starts, None]
        x = self._starts(signed.reshape(-1, directions.shape[1]), plan)
        u = (directions[:, None, :] * signs[:, None]).reshape(len(x), -1)
        # With one block every start would move to the same node.
        value = self._scan(x, u, everywhere=False, sweeps=_SWEEPS * (len(self._tables) > 1))
        kept = self._distinct_best(x.reshape(count, len(signs), -1), signs, value, plan.kept)
        x, u = x[kept], u[kept]
        value = self._ascent.climb(x, u, plan.tolerance)
        todo = np.arange(len(x))
        for _ in range(_ROUNDS):
            moved = x[todo]
            scanned = self._scan(moved, u[todo], everywhere=True, sweeps=2)
            gains = scanned - value[todo] > plan.tolerance * abs(scanned)
            todo, moved = todo[gains], moved[gains]
            if not len(todo):
                break
            value[todo] = self._ascent.climb(moved, u[todo], plan.tolerance)
            x[todo] = moved
        order = np.lexsort((-value, kept // len(signs)))
        winners = order[np.searchsorted(kept[order] // len(signs), np.arange(count))]
        return value[winners], x[winners]

    def _pool(self, plan: Plan) -> tuple[Array, Array, Array]:
        """Points to start from: spread over the nodes, with a growing share of coordinates at ends."""
        if (plan.starts, plan.rivals) not in self._pools:
            rng = np.random.default_rng(0)
            size = plan.starts * plan.rivals
            at_ends = rng.random((size, len(self._nodes))) < rng.random((size, 1))
            columns = []
            for axis, at_end in zip(self._map.axes, at_ends.T):
                inner = rng.choice(axis.nodes(4 * _NODES), size)
                ends = inner if axis.discrete else rng.choice(axis.seeds[[0, -1]], size)
                columns.append(np.where(at_end, ends, inner))
            x = np.column_stack(columns)
            if len(self._nodes) <= _MOST_CORNER_AXES:
                self._plant(x, slice(None), product([n[[0, -1]] for n in self._nodes]), rng)
            for block, where in zip(self._map.blocks, self._map.columns):
                if block.corners is not None:
                    self._plant(x, where, block.corners, rng)
            rows = self._map.rows(x)
            self._pools[plan.starts, plan.rivals] = x, rows, self._score.weight(norms(rows) ** 2)
        return self._pools[plan.starts, plan.rivals]

    @staticmethod
    def _plant(x: Array, where: slice, corners: Array, rng: np.random.Generator) -> None:
        """Put the corners in the pool, as far as they fit into half of it."""
        corners = rng.permutation(corners)[: len(x) // 2]
        x[rng.choice(len(x), len(corners), replace=False), where] = corners

    def _starts(self, directions: Array, plan: Plan) -> Array:
        x, rows, weights = self._pool(plan)

        def winners(u: Array) -> Array:
            values = self._score.top(u @ rows.T) * weights
            return values.reshape(len(u), plan.starts, plan.rivals).argmax(axis=2)

        chosen = in_batches(winners, directions, BATCH // len(x))
        return x[(chosen + plan.rivals * np.arange(plan.starts)).ravel()]

    def _distinct_best(self, x: Array, signs: Array, value: Array, kept: int) -> Array:
        """Flat indices of each direction's best states, skipping near copies of better ones."""
        count, states, _ = x.shape
        place = np.empty((count, states, len(self._nodes) + 1))
        place[:, :, -1] = signs
        for j, (axis, nodes) in enumerate(zip(self._map.axes, self._nodes)):
            rank = np.searchsorted(nodes, x[:, :, j])
            place[:, :, j] = rank if axis.discrete else rank * 6 / len(nodes)
        value = np.nan_to_num(value, nan=-1e300, neginf=-1e300).reshape(count, states)
        each, chosen = np.arange(count), []
        for _ in range(kept):
            best = value.argmax(axis=1)
            chosen.append((each * states + best)[value[each, best] > -np.inf])
            value[abs(place - place[each, best][:, None]).max(axis=2) < 1] = -np.inf
        return np.concatenate(chosen)

    def _scan(self, x: Array, u: Array, everywhere: bool, sweeps: int) -> Array:
        """Move each block in turn to its best node, in place, and return the scores.

        Blocks without a table cost a formula evaluation a node, and move only with `everywhere`.
        """
        blocks = list(zip(self._map.blocks, self._map.columns, self._tables))
        shares = np.array([block.rows(x[:, columns]) for block, columns, _ in blocks])
        value = self._score.at(self._map.offset + shares.sum(axis=0), u)
        todo = np.arange(len(x))
        for _ in range(sweeps):
            own_x, own_u, own_shares, best = x[todo], u[todo], shares[:, todo], value[todo]
            # Summing the other shares, unlike subtracting one's own, survives huge far-off rows.
            later = [np.zeros(1)]
            for share in own_shares[:0:-1]:
                later.append(later[-1] + share)
            earlier = np.broadcast_to(self._map.offset, own_u.shape)
            for (block, columns, table), share in zip(blocks, own_shares):
                state = _State(own_x[:, columns], share, best, earlier + later.pop(), own_u)
                if table is not None:
                    self._move_in_table(table, state)
                elif everywhere:
                    for j, nodes in enumerate(self._nodes[columns]):
                        self._move_along(block, j, nodes, state)
                earlier = earlier + share
            gains = best > value[todo]
            x[todo], shares[:, todo], value[todo] = own_x, own_shares, best
            todo = todo[gains]
            if not len(todo):
                break
        return value

    def _move_in_table(self, table: _Table, state: _State) -> None:
        size = max(BATCH // (4 * len(table.x)), 16)
        for part in (state.part(i, i + size) for i in range(0, len(state.x), size)):
            error = part.u @ table.rows.T
            error += np.einsum("ij,ij->i", part.rest, part.u)[:, None]
            variance = part.rest @ (2 * table.rows.T)
            variance += table.squares
            variance += (norms(part.rest) ** 2)[:, None]
            gains, node = part.accept(self._score(error, variance))
            part.x[gains], part.share[gains] = table.x[node], table.rows[node]

    def _move_along(self, block: Block, axis: int, nodes: Array, state: _State) -> None:
        size = max(4 * BATCH // (len(nodes) * state.u.shape[1]), 1)
        for part in (state.part(i, i + size) for i in range(0, len(state.x), size)):
            trial = np.repeat(part.x, len(nodes), axis=0)
            trial[:, axis] = np.tile(nodes, len(part.x))
            shares = block.rows(trial).reshape(len(part.x), len(nodes), -1)
            rows = shares + part.rest[:, None, :]
            error = np.einsum("inj,ij->in", rows, part.u)
            gains, node = part.accept(self._score(error, norms(rows) ** 2))
            part.x[gains, axis], part.share[gains] = nodes[node], shares[gains, node]


@dataclass(frozen=True)
class _State:
    """Views of one block's coordinates and share, the scores, and the rest of each row."""

    x: Array
    share: Array
    value: Array
    rest: Array
    u: Array

    def part(self, start: int, stop: int) -> _State:
        return _State(*(array[start:stop] for array in vars(self).values()))

    def accept(self, values: Array) -> tuple[Array, Array]:
        """Record the best of each state's trial values where it gains: which states, which trial."""
        node = values.argmax(axis=1)
        best = values[np.arange(len(node)), node]
        gains = np.flatnonzero(best - self.value > 1e-12 * abs(best))
        self.value[gains] = best[gains]
        return gains, node[gains]
