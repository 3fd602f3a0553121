"""Adjusted p-values, P(pivot > statistic), for a band whose constant was simulated.

They are read from a table of the tail, whose knots are a quarter apart in its normal quantile. That
is nearly linear in the statistic, and is interpolated by monotone cubics (PCHIP). The run that
found the constant gives the knots near alpha, as far as its error allows. Larger p-values come from
a further uniform run, and smaller ones from one importance sample. Past the last reliable knot, the
table holds an upper bound.

The further runs are made only when such a p-value is wanted, or the result is stored. Each has its
own seed, so no number depends on when that is.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import interpolate, special

from simconf.engine.arrays import Array
from simconf.engine.distributions.protocol import (
    APPROXIMATE_RTOL,
    DEFAULT_RTOL,
    Accuracy,
    Distribution,
    Mixture,
    Pivot,
)
from simconf.engine.simulation.multilevel import Simulation
from simconf.engine.simulation.pilot import Pilot
from simconf.engine.simulation.proposal import Proposal
from simconf.engine.threads import one_thread
from simconf.storage.schema import stored

_RELATIVE_ERROR = 0.012  # The relative standard error allowed; four of these are within 5%.
_ABSOLUTE_ERROR = 2.0  # The absolute one allowed, in units of `rtol`; it binds for large p-values.
_SMALL_WORK = 6e7  # If the critical value took more work, large p-values get fewer digits.
MOST_TRUSTED_ERROR = 0.06  # Past this relative standard error, the error itself is unreliable.
_LARGEST = 1 - 1e-5  # A larger p-value is as good as one.
_SMALLEST = 5e-13  # The least p-value simulated, near the reach of the proposal's steepest kernel.
_LAST = 1e-300  # The upper bound ends just before it would underflow.
_STEP = 0.25  # Between knots, in normal quantiles: close enough to interpolate.
_COARSE_STEP = 0.7  # Fewer knots are enough to plan a run.
_FAR_STEP = 2.0  # Fewer still are enough for the upper bound.
_MOST_TRIES = 120  # Evaluations in one `_walk`: twice what the whole range takes.
_FIRST_STRIDE = 0.1  # In asinh(value) for each normal quantile: short enough for the steepest tail.
_FARTHEST = 340  # The last asinh(value) at which the value can be squared.
_LEAST_MOVE = 0.2  # A knot that gains less than this share of a step would mostly add noise.
_NEAR_ONE = 10  # Within this many errors of one, a tail needs no further run to get there.
_BUDGET = 2e9  # The work for a further run: about 2 s.
_BIN_WIDTH = 4e-3  # The step of its histogram, which moves a tail by 0.2%.

#: Gives the tail beyond a value, and the standard errors of its independent terms.
Estimator = Callable[[float], tuple[float, Array]]


class _Knot(NamedTuple):
    value: float
    tail: float
    errors: Array

    @property
    def quantile(self) -> float:
        return -float(special.ndtri(self.tail))

    @property
    def error(self) -> float:
        return float(np.hypot.reduce(self.errors))


@stored("tabulated")
@dataclass(frozen=True)
class Tabulated(Distribution):
    """A table of the tail. Each segment holds ``asinh(value / scale)`` and normal quantiles."""

    scale: float
    segments: tuple[Array, ...]

    @cached_property
    def _curves(self) -> list[interpolate.PchipInterpolator]:
        return [interpolate.PchipInterpolator(*segment) for segment in self.segments]

    def covers(self, statistic: float) -> bool:
        place = np.arcsinh(statistic / self.scale)
        return bool(self.segments and self.segments[0][0, 0] <= place <= self.segments[-1][0, -1])

    def sf(self, statistic: float) -> float:
        place = np.arcsinh(statistic / self.scale)
        if place < self.segments[0][0, 0]:
            return 1.0
        for segment, curve in zip(self.segments, self._curves):
            if place <= segment[0, -1]:
                return float(special.ndtr(-curve(place)))
        return np.nan if np.isnan(place) else 0.0


class SimulatedTail(Distribution):
    """The tail of a pivot whose `simulation` put the tail `alpha` at `value`.

    If that was `loosened` to a relative error above the default, the p-values are loosened alike.
    """

    def __init__(
        self,
        pivot: Pivot,
        simulation: Simulation,
        value: float,
        alpha: float,
        accuracy: Accuracy,
        loosened: float,
    ) -> None:
        self._pivot, self._simulation, self._scale = pivot, simulation, simulation.size
        self._centre, self._seed = _Knot(value, alpha, np.zeros(1)), accuracy.seed
        costly = np.sqrt(max(simulation.work / _SMALL_WORK, 1))
        self._absolute_error = _ABSOLUTE_ERROR * max(accuracy.goal, DEFAULT_RTOL * costly, loosened)
        factor = np.clip(loosened / APPROXIMATE_RTOL, 1, MOST_TRUSTED_ERROR / 2 / _RELATIVE_ERROR)
        self._relative_error = _RELATIVE_ERROR * factor

    def sf(self, statistic: float) -> float:
        if self._near.covers(statistic):
            return self._near.sf(statistic)
        side = self._below if statistic < self._centre.value else self._above
        return side.sf(statistic) if side.segments else float(statistic < self._centre.value)

    @one_thread
    def as_stored(self) -> Tabulated:
        tables = (self._below, self._near, self._above)
        return Tabulated(self._scale, tuple(part for table in tables for part in table.segments))

    def _allowed(self, tail: Array | float) -> Array:
        return np.minimum(self._relative_error * tail, self._absolute_error)

    def _table(self, *runs: list[_Knot]) -> Tabulated:
        segments = (
            np.array([[np.arcsinh(k.value / self._scale), k.quantile] for k in knots]).T
            for knots in runs
            if len(knots) > 1
        )
        return Tabulated(self._scale, tuple(segments))

    def _walk(
        self, estimator: Estimator, start: _Knot, step: float, last: float = _SMALLEST
    ) -> Iterator[_Knot]:
        """Knots about `step` normal quantiles apart: toward larger values if that is positive."""
        least, most = self._pivot.at_least, self._pivot.at_most
        knot, place, stride = start, np.arcsinh(start.value / self._scale), _FIRST_STRIDE * step
        for _ in range(_MOST_TRIES):
            if knot.tail < last if step > 0 else knot.tail > _LARGEST:
                return
            value = float(self._scale * np.sinh(np.clip(place + stride, -_FARTHEST, _FARTHEST)))
            tail, errors = estimator(value)
            tail = min(tail, most.sf(value)) if most and value > 0 else tail
            found = _Knot(value, max(tail, least.sf(value)) if least else tail, errors)
            # The move, in units of `step`, decides whether to keep this knot or try another stride.
            moved = (found.quantile - knot.quantile) / step if 0 < found.tail < 1 else np.inf
            if moved > 2:
                stride /= min(moved, 4)
            elif moved < _LEAST_MOVE:  # too short a step, or a tail that noise has turned back
                stride *= 2
            else:
                place, stride, knot = place + stride, stride / max(moved, 0.5), found
                yield found

    @cached_property
    def _near_knots(self) -> list[_Knot]:
        sides: list[list[_Knot]] = [[], []]
        for knots, step in zip(sides, (-_STEP, _STEP)):
            for knot in self._walk(self._simulation.tail, self._centre, step):
                if knot.error > self._allowed(knot.tail):
                    break
                knots.append(knot)
        return [*sides[0][::-1], self._centre, *sides[1]]

    @cached_property
    def _near(self) -> Tabulated:
        return self._table(self._near_knots)

    @cached_property
    def _below(self) -> Tabulated:
        """The larger p-values."""
        first, simulation = self._near_knots[0], self._simulation
        if first.tail < 1 - _NEAR_ONE * self._absolute_error:
            simulation = self._further_run(first, -_COARSE_STEP)
        return self._table([first, *self._walk(simulation.tail, first, -_STEP)][::-1])

    @cached_property
    def _above(self) -> Tabulated:
        """The smaller p-values."""
        above, simulation = [self._near_knots[-1]], self._simulation
        if above[0].tail > _SMALLEST:
            simulation = self._further_run(above[0], _COARSE_STEP)
        for knot in self._walk(simulation.tail, above[0], _STEP):
            if knot.error > MOST_TRUSTED_ERROR * knot.tail:
                break
            above.append(knot)
        last = above[-1]
        beyond = [last, *self._walk(_continued(simulation.mixture, last), last, _FAR_STEP, _LAST)]
        return self._table(above, beyond)

    def _further_run(self, start: _Knot, step: float) -> Simulation:
        """A run for all the tails on one side of a knot: the smaller ones if `step` is positive."""
        pivot, smaller = self._pivot, step > 0
        rng = np.random.default_rng([self._seed, 2 + smaller])

        def knots(estimator: Estimator) -> list[_Knot]:
            return [*self._walk(estimator, start, step)] or [start]

        proposal, scheme = Proposal.of(), self._simulation.scheme
        if smaller:
            pilot = Pilot(pivot, _SMALLEST, rng)
            values, tails, _ = zip(*knots(lambda c: (pilot.mixture.sf(c), np.zeros(1))))
            allowed = self._allowed(np.array(tails))
            proposal = pilot.proposal_for_tails(np.array(values), allowed, tails[-1])
            # Far out, the coarsest geometries miss too much to be useful.
            fine = [level for level in scheme.levels if level.geometry.cost >= pivot.rough.cost]
            scheme = replace(scheme, levels=tuple(fine))
        widths = np.array([_BIN_WIDTH, *(step / 2 for step in pivot.law.other_steps)])
        simulation, more = Simulation(pivot, proposal, scheme, widths, rng), True
        while more:
            simulation.draw_as_planned()
            excess = (knot.errors / self._allowed(knot.tail) for knot in knots(simulation.tail))
            more, _ = simulation.plan(max(excess, key=np.hypot.reduce), _BUDGET)
        return simulation


def _continued(mixture: Mixture, last: _Knot) -> Estimator:
    """The tail past a knot, if it fell as slowly as that of the heaviest draw: an upper bound."""
    tails = mixture.law.tail(last.value, mixture.draws)
    heaviest = Mixture(mixture.law, mixture.draws[[tails.argmax()]], 1.0)
    return lambda c: (last.tail * heaviest.sf(c) / max(tails.max(), 1e-300), np.zeros(1))
