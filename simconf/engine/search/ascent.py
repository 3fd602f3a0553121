"""The last stage of a search over a region: climbing from starting points to local maxima.

For a direction u, the objective is the score of the row a(x), as x ranges over a box:

    f(x) = n(a(x)'u) / width(|a(x)|**2),    which is usually a(x)'u / |a(x)|.

`Newton` is a projected Newton method (as in Bertsekas 1982), with finite differences and a line
search; coordinates that press on a bound are held there. `Climb` alternates it with *scans*, which
try every node of each axis in turn, and so can change a factor's level or jump to a higher peak.
All the starts move together, since a simulation has thousands and SciPy takes one a call.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from simconf.engine import costs
from simconf.engine.arrays import BATCH, Array, Function, batch_slices, dots, norms, solve_batched
from simconf.engine.rowmaps import Axis, Block, RowMap, combinations, continuous, grid
from simconf.engine.score import Score

STENCIL = 3e-3  # the usual finite difference, as a share of the local spacing of nodes
_SPACING_NODES = 17  # even nodes that, with the breakpoints, define that spacing
_LONGEST_STEP = 16.0  # in local spacings: about the whole of an evenly divided axis
_MOST_STEPS = 60  # Newton steps; a smooth peak takes a handful, but bounds and kinks take more
_SHORTER = (1, 4, 32, 512)  # divisors for a step that failed, all tried in one call
_PAST_BOUND = 1 + 1e-9  # lands a step on a bound despite rounding
_BESIDE = 1e-6  # a breakpoint within this share of a step is where the step starts
_ERROR_STEP = 4e-3  # the least step for differencing n, which spans two steps of n's own table
_ERROR_SHARE = 1e-3  # that step grows by this share of |a'u|, to stay above rounding
_VARIANCE_SHARE = 1e-4  # the relative step in differencing a width, which is smooth
_FLAT = 1e-6  # a floor on the curvature along an axis, so that a flat one gives a finite step
_LEAST_CURVATURE = 1e-9  # likewise for the eigenvalues of the scaled Hessian
_SMALL_GAIN = 500  # Newton's quadratic model is trusted once a gain is below this many tolerances
_SAFETY = 10  # allows for the remaining gain being this many times what that model estimates
_GAINS_BEHIND = 8  # a start is dropped if this many more steps like its last would not make it lead
_SCAN_NODES = 13  # even nodes that a scan tries, beside the breakpoints; Newton does the rest
_MOST_TABULATED = 4096  # a block with more nodes is scanned one axis at a time
_MOST_SCANS = 6  # a safe limit, since even a third scan is rare
_NEIGHBOURHOODS = 6  # starts within a sixth of every axis are taken to climb the same peak
_ROUNDING = 1e-12  # a smaller relative gain is no gain


class Race(NamedTuple):
    """A rule for stopping early, when only the best start in each direction matters.

    Start i belongs to direction ``direction_of[i]``. A simulation needs the maxima to be right only
    on average. So each unfinished climb's last gain is divided by its tolerance, and all stop when
    these ratios sum to less than `size`. Unless `thorough`, only each direction's leader is
    scanned.
    """

    direction_of: Array
    size: float
    thorough: bool

    def has_a_chance(self, value: Array, which: Array, pace: Array | float) -> Array:
        best = np.full(self.direction_of.max() + 1, -np.inf)
        np.fmax.at(best, self.direction_of, value)
        return value[which] + _GAINS_BEHIND * pace >= best[self.direction_of[which]]


def _spacing(axis: Axis) -> tuple[Array, Array]:
    nodes = axis.nodes(_SPACING_NODES)
    padded = np.pad(nodes, 2, mode="edge")
    return nodes, (padded[4:] - padded[:-4]) / 4


class Newton:
    """Climbs to the nearest local maximum.

    The rows, not the score, are differenced: that is exact for linear terms, however collinear.
    At a kink the second difference is huge, which holds that coordinate still while the others
    go on.
    """

    def __init__(self, rowmap: RowMap, score: Score, stencil: float) -> None:
        self._map, self._score, self._stencil = rowmap, score, stencil
        axes = rowmap.axes
        self.moving = np.array(continuous(axes), dtype=int)
        self._spacings = [_spacing(axes[j]) for j in self.moving]
        self._breakpoints = [axes[j].breakpoints for j in self.moving]
        self._low, self._high = (np.array([x[end] for x in self._breakpoints]) for end in (0, -1))

    def climb(
        self, x: Array, value: Array, todo: Array, u: Array, tolerance: float, race: Race | None
    ) -> None:
        """Move the starts `todo` uphill in `x`, for directions `u`, and record their `value`."""
        rows = np.empty(u.shape)
        rows[todo] = self._map.rows(x[todo])
        value[todo] = self._score.at(rows[todo], u[todo])
        for _ in range(_MOST_STEPS if len(self.moving) else 0):
            before = value[todo]
            with np.errstate(all="ignore"):
                step, predicted = self._newton_step(x[todo], rows[todo], u[todo])
                least = tolerance * abs(before)
                worthwhile = predicted > least
                todo, step, before = todo[worthwhile], step[worthwhile], before[worthwhile]
                predicted, least = predicted[worthwhile], least[worthwhile]
                if not len(todo):
                    break
                cut_short = self._line_search(todo, step, x, rows, value, u)
                gain = value[todo] - before
                going = cut_short | (gain > least)
                if race:
                    # On an exact quadratic, a Newton step gains half of `predicted`. The gain still
                    # to come is about misfit**2 / gain, and a climb ends if that is negligible.
                    misfit = gain - predicted / 2
                    landed = (gain < _SMALL_GAIN * least) & (_SAFETY * misfit**2 < gain * least)
                    going &= cut_short | ~landed
                    going &= race.has_a_chance(value, todo, np.maximum(gain, predicted))
                    if np.sum((np.where(cut_short, predicted, gain) / least)[going]) < race.size:
                        break
            if not len(todo := todo[going]):
                break

    def _line_search(
        self, todo: Array, step: Array, x: Array, rows: Array, value: Array, u: Array
    ) -> Array:
        """Take the step, or the best shorter one; say which starts a bound or kink stopped."""
        start = x[todo][:, self.moving]

        def take_best(among: Array, lengths: Array) -> tuple[Array, Array]:
            """Which starts gained, and which of the trial `lengths` was best."""
            which = todo[among]
            trial = np.tile(x[which], (len(lengths), 1))
            moved = start[among] + lengths[:, :, None] * step[among]
            trial[:, self.moving] = moved.clip(self._low, self._high).reshape(len(trial), -1)
            found = self._map.rows(trial)
            values = self._score.at(found, np.tile(u[which], (len(lengths), 1)))
            choice = np.fmax(values, -np.inf).reshape(len(lengths), -1).argmax(axis=0)
            best = choice * len(among) + np.arange(len(among))
            gains = values[best] > value[which]
            taken, best = which[gains], best[gains]
            x[taken], rows[taken], value[taken] = trial[best], found[best], values[best]
            return gains, choice

        to_bound = _first_reached(np.where(step > 0, self._high, self._low) - start, step)
        gains = take_best(np.arange(len(todo)), np.ones((1, len(todo))))[0]
        cut_short, left = gains & (to_bound <= 1), np.flatnonzero(~gains)
        if len(left):
            # Clipping ruins a step along a narrow valley, so it stops at the first bound. A step
            # that fails may also have crossed a kink, and known kinks are breakpoints.
            short = np.minimum(to_bound[left], 0.5)
            to_kink = self._to_next_breakpoint(start[left], step[left])
            lengths = np.array([np.minimum(to_kink, 1), *(short / divisor for divisor in _SHORTER)])
            gains, choice = take_best(left, lengths)
            ended = lengths[choice, np.arange(len(left))]
            cut_short[left] = gains & ((ended >= to_bound[left]) | (choice == 0))
        return cut_short

    def _to_next_breakpoint(self, start: Array, step: Array) -> Array:
        ahead = [
            places.take(np.searchsorted(places, x + _BESIDE * move) - (move < 0), mode="clip")
            for places, x, move in zip(self._breakpoints, start.T, step.T)
        ]
        return _first_reached(np.column_stack(ahead) - start, step)

    def _newton_step(self, x: Array, rows: Array, u: Array) -> tuple[Array, Array]:
        """The step, and the gain that the gradient predicts for it."""
        here = x[:, self.moving]
        spacing = np.column_stack([np.interp(c, *s) for c, s in zip(here.T, self._spacings)])
        gradient, hessian = self._derivatives(x, rows, u, self._stencil * spacing)
        outward = (here >= self._high).astype(float) - (here <= self._low)
        free = outward * gradient <= 0
        step = _uphill(gradient, hessian, free)
        for _ in range(3):  # also hold those whose step points outward
            again = np.flatnonzero((outward * step > 0).any(axis=1))
            if not len(again):
                break
            free &= outward * step <= 0
            step[again] = _uphill(gradient[again], hessian[again], free[again])
        step /= np.maximum(abs(step).max(axis=1, keepdims=True) * self._stencil / _LONGEST_STEP, 1)
        return step * self._stencil * spacing, (step * gradient).sum(axis=1)

    def _derivatives(self, x: Array, rows: Array, u: Array, delta: Array) -> tuple[Array, Array]:
        """The gradient and Hessian in units of `delta`, by the chain rule.

        The score is n(e) * w(v), where e = a'u, v = a'a, and w is one over the width.
        """
        e, v = dots(rows, u), norms(rows) ** 2
        n, n1, n2 = _differences(self._score.numerator_at, e, _ERROR_STEP + _ERROR_SHARE * abs(e))
        w, w1, w2 = _differences(self._score.weight, v, _VARIANCE_SHARE * v)
        by_row = (n1 * w)[:, None] * u + (2 * n * w1)[:, None] * rows
        tangents, hessian = self._row_derivatives(x, delta, by_row)
        if self._score.width is not None:
            de, dv = (tangents @ u[:, :, None]), 2 * (tangents @ rows[:, :, None])
            by_ee, by_ev, by_vv, by_v = np.array([n2 * w, n1 * w1, n * w2, n * w1])[..., None, None]
            hessian += 2 * by_v * (tangents @ tangents.transpose(0, 2, 1))
            hessian += (by_ee * de + by_ev * dv) * de.transpose(0, 2, 1)
            hessian += (by_ev * de + by_vv * dv) * dv.transpose(0, 2, 1)
        gradient = (tangents @ by_row[:, :, None])[:, :, 0]
        usable = np.isfinite(hessian).all(axis=(1, 2)) & np.isfinite(gradient).all(axis=1)
        gradient[~usable], hessian[~usable] = 0, 0
        return gradient, hessian

    def _row_derivatives(self, x: Array, delta: Array, by_row: Array) -> tuple[Array, Array]:
        """The derivatives of a(x), and the Hessian of its inner product with `by_row`."""
        count, size = delta.shape
        here = x[:, self.moving]
        # Two neighbours on each axis: one each side, or both inward at a bound.
        near = np.where(here + delta > self._high, -1.0, 1.0)
        far = np.where((here - delta < self._low) | (near < 0), 2 * near, -1.0)
        tangents = np.empty((count, size, by_row.shape[1]))
        hessian = np.zeros((count, size, size))
        for block, columns in zip(self._map.blocks, self._map.columns):
            axes = np.flatnonzero((self.moving >= columns.start) & (self.moving < columns.stop))
            if not (k := len(axes)):
                continue
            first, second = np.nonzero(axes[:, None] < axes)
            each = np.eye(columns.stop - columns.start)[self.moving[axes] - columns.start]
            steps = delta[:, axes].T[:, :, None] * each[:, None, :]
            a, b = near[:, axes].T[:, :, None], far[:, axes].T[:, :, None]
            to_near, to_far = a * steps, b * steps
            moves = np.vstack([0 * to_near[:1], to_near, to_far, to_near[first] + to_near[second]])
            found = block.rows((x[:, columns] + moves).reshape(-1, each.shape[1]))
            found = found.reshape(len(moves), count, -1)
            change = found[1:] - found[0]
            # Divided differences give the parabola through the point and its two neighbours.
            slope_near, slope_far = change[:k] / a, change[k : 2 * k] / b
            bend = (slope_far - slope_near) / (b - a)
            tangents[:, axes] = (slope_near - a * bend).transpose(1, 0, 2)
            hessian[:, axes, axes] = 2 * np.einsum("knd,nd->nk", bend, by_row)
            along = np.einsum("knd,nd->nk", change, by_row)
            mixed = along[:, 2 * k :] - along[:, first] - along[:, second]
            mixed *= near[:, axes[first]] * near[:, axes[second]]
            hessian[:, axes[first], axes[second]] = hessian[:, axes[second], axes[first]] = mixed
        return tangents, hessian


def _first_reached(gaps: Array, step: Array) -> Array:
    """The fraction of each step at which some coordinate has first moved by its gap."""
    shares = gaps / step
    return np.where(shares > 0, shares, np.inf).min(axis=1, initial=np.inf) * _PAST_BOUND


def _differences(function: Function, at: Array, step: Array) -> tuple[Array, Array, Array]:
    """The value, and its first two derivatives by central differences."""
    below, value, above = function(np.array([at - step, at, at + step]))
    step = np.where(step > 0, step, 1)
    return value, (above - below) / (2 * step), (above - 2 * value + below) / step**2


def _uphill(gradient: Array, hessian: Array, free: Array) -> Array:
    """Newton's step in the free coordinates, with the Hessian's eigenvalues made negative."""
    # Scale the Hessian to a unit diagonal. Only where it is not negative definite are its
    # eigenvalues needed.
    scale = np.sqrt(np.maximum(abs(np.einsum("ijj->ij", hessian)), _FLAT * abs(gradient)))
    scale = free / np.where(scale > 0, scale, np.inf)
    bends, slope = -hessian * scale[:, :, None] * scale[:, None, :], gradient * scale
    held = np.eye(free.shape[1]) * (scale == 0)[:, None]
    solved, usual = solve_batched((bends + held).T, slope.T, _FLAT)
    step, unusual = solved.T, ~usual
    if unusual.any():
        curvature, vectors = np.linalg.eigh(bends[unusual])
        along = (slope[unusual, None, :] @ vectors)[:, 0]
        along /= np.maximum(abs(curvature), _LEAST_CURVATURE)
        step[unusual] = (vectors @ along[:, :, None])[:, :, 0]
    return step * scale


def _table(block: Block) -> tuple[Array, Array] | None:
    """The block's grid and rows, unless it has two continuous axes or too many nodes."""
    moving = len(continuous(block.axes))
    nodes = combinations(block.axes) * (2 * _SCAN_NODES) ** moving
    if moving > 1 or (len(block.axes) > 1 and nodes > _MOST_TABULATED):
        return None
    x = grid(block.axes, _SCAN_NODES)
    return x, block.rows(x)


class Climb:
    """Climbs until neither a Newton step nor a jump of one block or axis to a node gains."""

    def __init__(
        self, rowmap: RowMap, score: Score, tolerance: float, stencil: float = STENCIL
    ) -> None:
        self._map, self._score, self._tolerance = rowmap, score, tolerance
        self._newton = Newton(rowmap, score, stencil)
        self._nodes = [axis.nodes(_SCAN_NODES) for axis in rowmap.axes]
        self._tables = [_table(block) for block in rowmap.blocks]

    @property
    def cost(self) -> float:
        """The predicted work for one start. The counts of evaluations are rough guesses."""
        evaluated = 0
        for block, table, columns in zip(self._map.blocks, self._tables, self._map.columns):
            moving = len(continuous(block.axes))
            evaluated += 4 * (3 + 2 * moving + math.comb(moving, 2))
            evaluated += len(table[0]) // 8 if table else sum(map(len, self._nodes[columns]))
        return costs.climb(evaluated, len(self._map.offset), len(self._newton.moving))

    def distinct(self, x: Array, values: Array, labels: Array, kept: int, floor: Array) -> Array:
        """Flat indices of the `kept` best starts for each direction, skipping near copies.

        Starts with different `labels` are never copies. Those below the `floor` are left out.
        """
        owner, start = np.nonzero(~(values < floor))
        order = np.lexsort((-values[owner, start], owner))
        owner, start = owner[order], start[order]
        place = [labels[start]]
        for axis, nodes, coordinate in zip(self._map.axes, self._nodes, x[owner, start].T):
            rank = np.searchsorted(nodes, coordinate)
            place.append(rank if axis.discrete else rank * _NEIGHBOURHOODS / len(nodes))
        places, flat, chosen = np.array(place), owner * values.shape[1] + start, [owner[:0]]
        while len(owner) and len(chosen) <= kept:
            leads = np.diff(owner, prepend=-1) > 0
            chosen.append(flat[leads])
            apart = abs(places - places[:, leads][:, np.cumsum(leads) - 1]).max(axis=0) >= 1
            owner, flat, places = owner[apart], flat[apart], places[:, apart]
        return np.concatenate(chosen)

    def run(self, x: Array, u: Array, race: Race | None = None, scans: bool = True) -> Array:
        """Move the coordinates to maxima in place, and return the scores there."""
        value, todo = np.full(len(x), -np.inf), np.arange(len(x))
        self._newton.climb(x, value, todo, u, self._tolerance, race)
        if race and not race.thorough:
            todo = todo[race.has_a_chance(value, todo, 0.0)]
        for _ in range(_MOST_SCANS * scans):
            moved = x[todo]
            scanned = self._scan(moved, u[todo], value[todo])
            gains = scanned - value[todo] > self._tolerance * abs(scanned)
            todo, moved = todo[gains], moved[gains]
            if not len(todo):
                break
            x[todo] = moved
            self._newton.climb(x, value, todo, u, self._tolerance, race)
        return value

    def _scan(self, x: Array, u: Array, value: Array) -> Array:
        """One sweep of block coordinate ascent over the nodes, in place."""
        blocks = list(zip(self._map.blocks, self._map.columns, self._tables))
        terms = [block.rows(x[:, columns]) for block, columns, _ in blocks]
        # The other terms are summed afresh: subtracting a huge term from the total would lose
        # digits.
        later = [np.zeros(1)]
        for term in terms[:0:-1]:
            later.append(later[-1] + term)
        earlier = np.broadcast_to(self._map.offset, u.shape)
        for (block, columns, table), term in zip(blocks, terms):
            rest, nodes = earlier + later.pop(), self._nodes[columns]
            footprint = len(table[0]) if table else max(map(len, nodes)) * u.shape[1] // 4
            for part in batch_slices(len(x), max(BATCH // max(footprint, 1), 8)):
                scan = _Scan(x[part, columns], term[part], rest[part], u[part], value[part])
                if table:
                    scan.move_in_table(self._score, *table)
                else:
                    for j, trials in enumerate(nodes):
                        scan.move_along(self._score, block, j, trials)
            earlier = earlier + term
        return value


class _Scan(NamedTuple):
    """One block's coordinates `x`, its `term` in the row, and the `rest` of the row, by start."""

    x: Array
    term: Array
    rest: Array
    u: Array
    value: Array

    def move_in_table(self, score: Score, nodes: Array, terms: Array) -> None:
        error = self.u @ terms.T + dots(self.rest, self.u)[:, None]
        variance = self.rest @ (2 * terms.T) + norms(terms) ** 2 + (norms(self.rest) ** 2)[:, None]
        gains, node = self._accept(score(error, variance))
        self.x[gains], self.term[gains] = nodes[node], terms[node]

    def move_along(self, score: Score, block: Block, j: int, nodes: Array) -> None:
        trial = np.repeat(self.x, len(nodes), axis=0)
        trial[:, j] = np.tile(nodes, len(self.x))
        terms = block.rows(trial).reshape(len(self.x), len(nodes), -1)
        rows = terms + self.rest[:, None, :]
        gains, node = self._accept(score((rows @ self.u[:, :, None])[:, :, 0], norms(rows) ** 2))
        self.x[gains, j], self.term[gains] = nodes[node], terms[gains, node]

    def _accept(self, scores: Array) -> tuple[Array, Array]:
        """Record each start's best score where it gains; return which starts, and which nodes."""
        node = scores.argmax(axis=1)
        best = scores[np.arange(len(node)), node]
        gains = np.flatnonzero(best - self.value > _ROUNDING * abs(best))
        self.value[gains] = best[gains]
        return gains, node[gains]
