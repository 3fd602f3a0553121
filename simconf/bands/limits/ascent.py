"""The local optimisers behind the profile limits of a nonlinear fit, run for many points at once.

Let g(b) be the quantity at a point, and e(b) = (RSS(b) - least RSS) / s**2 the *excess* of the
coefficients b. `Highest` maximises g subject to e <= c**2, which gives a limit. `Nearest` minimises
e subject to g taking a given value, which gives a test statistic.

Each step solves that problem in closed form for the linearised curve, with Levenberg-Marquardt
damping, and is kept if it raises a merit function that penalises the constraint, as in sequential
quadratic programming. The step is then solved again in the linear coefficients alone, where it is
exact, which keeps the search on the floor of a curved valley.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from simconf.engine.arrays import Array, dots
from simconf.fits.squares import Squares, tamed

#: A search from a good start takes a few steps, and one along a valley gains little after these.
_MOST_STEPS = 30
#: The gain, in standard errors, below which a search ends.
_CONVERGED = 3e-5
#: A damping that keeps the equations solvable, and is otherwise negligible.
_LEAST_DAMPING = 1e-11
#: The damping that all but holds the nonlinear coefficients in the second solve.
_HOLDING = 1e3
#: The merit function's penalty on the constraint, as a multiple of the Lagrange multiplier.
_PENALTY = 1.5
#: One step changes the distance from a bound by a factor of at most exp of this.
_LARGEST_LOG = 3.0

#: For some of the searches, and coefficients for each: the values and their gradients.
Goal = Callable[[Array, Array], tuple[Array, Array]]


class _State(NamedTuple):
    at: Array
    value: Array
    gradient: Array
    residuals: Array
    rows: Array


class _Steps(NamedTuple):
    """Two steps that solve the linearised problem, as ``down + radius * up``.

    `down` is the Gauss-Newton step, after which the excess is `floor` and g is `centre`. Then each
    unit of the radius raises g by its standard error `spread`, and the excess rises by radius**2.
    """

    down: Array
    up: Array
    floor: Array
    centre: Array
    spread: Array


def _within(start: Array, step: Array, bounds: Array) -> Array:
    """A step toward a bound closes the distance geometrically, and so never gets there."""
    ends = np.array([start - bounds[0], bounds[1] - start]).clip(1e-300)
    ahead, behind = np.where(step < 0, ends, ends[::-1])
    slowed = -ahead * np.expm1(-(abs(step) / ahead).clip(max=_LARGEST_LOG))
    length = np.where(np.isfinite(ahead), slowed, abs(step))
    return start + np.sign(step) * np.minimum(length, behind * np.exp(_LARGEST_LOG))


@dataclass(frozen=True)
class ConstrainedSearch(ABC):
    """`squares` are in units of the errors' variance; `wanted` has a number for each search."""

    squares: Squares
    goal: Goal
    wanted: Array
    first_damping: float = 1e-3

    @abstractmethod
    def _radius(self, tangent: _Steps, wanted: Array) -> Array:
        """The multiple of `tangent.up` that solves the linearised problem."""

    @abstractmethod
    def _merit(
        self, value: Array, excess: Array, wanted: Array, rate: Array, spread: Array
    ) -> Array:
        """What a step must raise, in standard errors; `rate` is the radius of that step."""

    def _state(self, which: Array, at: Array) -> _State:
        return _State(at, *self.goal(which, at), *self.squares.linearised(at))

    def _excess(self, state: _State) -> Array:
        return dots(state.residuals, state.residuals) - self.squares.least

    def _tangent(self, state: _State, damping: Array | float) -> _Steps:
        rows, gradient = tamed(state.rows), state.gradient
        normal = rows.transpose(0, 2, 1) @ rows
        low, high = self.squares.bounds
        room = np.minimum(abs(state.at - low), abs(high - state.at)).clip(1e-100)
        scale = np.sqrt(np.einsum("nii->ni", normal) + 1 / room**2).clip(1e-100)
        normal /= scale[:, :, None] * scale[:, None, :]
        ridge = np.where(self.squares.linear, 0, np.reshape(damping, (-1, 1))) + _LEAST_DAMPING
        np.einsum("nii->ni", normal)[:] += ridge
        pull = (state.residuals[:, None] @ rows)[:, 0]
        sides = np.stack([pull, gradient], axis=2) / scale[:, :, None]
        down, up = np.linalg.solve(tamed(normal), sides).transpose(2, 0, 1) / scale
        spread = np.sqrt(dots(gradient, up))
        floor = self._excess(state) - dots(pull, down)
        centre = state.value + dots(gradient, down)
        return _Steps(down, up / spread[:, None], floor, centre, spread)

    def _stepped(self, which: Array, state: _State, tangent: _Steps) -> _State:
        step = tangent.down + self._radius(tangent, self.wanted[which])[:, None] * tangent.up
        return self._state(which, _within(state.at, tamed(step, 1e308), self.squares.bounds))

    def _prospects(self, which: Array, state: _State, tangent: _Steps) -> Array:
        """The merit of a state, and the merit that the tangent's step promises."""
        wanted, spread = self.wanted[which], tangent.spread
        radius = self._radius(tangent, wanted)
        value = np.array([state.value, tangent.centre + radius * spread])
        excess = np.array([self._excess(state), tangent.floor + radius**2])
        return self._merit(value, excess, wanted, abs(radius).clip(1e-3), spread)

    @np.errstate(all="ignore")
    def run(self, start: Array, roughness: Array | float = 1.0) -> Array:
        """The coefficients at which each search ends; `roughness` multiplies its tolerance."""
        tolerance = np.broadcast_to(_CONVERGED * roughness, len(start))
        todo, damping = np.arange(len(start)), np.full(len(start), self.first_damping)
        best = self._state(todo, start)
        if self.squares.linear.any():
            best = self._stepped(todo, best, self._tangent(best, _HOLDING))
        best = _State(*map(np.array, best))
        todo = todo[np.isfinite(best.value + best.gradient.sum(axis=1)) & best.gradient.any(axis=1)]
        for _ in range(_MOST_STEPS):
            old = _State(*(part[todo] for part in best))
            tangent = self._tangent(old, damping[todo])
            before, promised = self._prospects(todo, old, tangent)
            # Results of format 3 take the last, negligible step too.
            going = (promised - before > tolerance[todo]) | self.squares.fine_searches
            if not going.any():
                break
            if not going.all():
                todo, before, promised = todo[going], before[going], promised[going]
                old, tangent = (
                    _State(*(x[going] for x in old)),
                    _Steps(*(x[going] for x in tangent)),
                )
            new = self._stepped(todo, old, tangent)
            new = self._stepped(todo, new, self._tangent(new, _HOLDING))
            after = self._prospects(todo, new, tangent)[0]
            good = (after > before) & np.isfinite(
                new.gradient.sum(axis=1) + new.rows.sum(axis=(1, 2))
            )
            for kept, moved in zip(best, new):
                kept[todo[good]] = moved[good]
            poor = after - before < (promised - before) / 4
            # Marquardt's rule damps more after a bad step, and less after a good one.
            damping[todo] *= np.where(good, np.where(poor, 3.0, 0.1), 10.0)
            todo = todo[(promised - before > tolerance[todo]) & (damping[todo] < _HOLDING)]
        return best.at


class Highest(ConstrainedSearch):
    """Maximises g subject to an excess of at most c**2; `wanted` holds each search's c."""

    def _radius(self, tangent: _Steps, wanted: Array) -> Array:
        return np.sqrt((wanted**2 - tangent.floor).clip(0))

    def _merit(
        self, value: Array, excess: Array, wanted: Array, rate: Array, spread: Array
    ) -> Array:
        return value / spread - _PENALTY * (excess - wanted**2).clip(0) / (2 * rate)


class Nearest(ConstrainedSearch):
    """Minimises the excess subject to g equalling `wanted`."""

    def _radius(self, tangent: _Steps, wanted: Array) -> Array:
        return (wanted - tangent.centre) / tangent.spread

    def _merit(
        self, value: Array, excess: Array, wanted: Array, rate: Array, spread: Array
    ) -> Array:
        return -excess / (2 * rate.clip(0.1)) - _PENALTY * abs(value - wanted) / spread
