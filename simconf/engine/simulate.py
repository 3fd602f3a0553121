"""Critical values by simulation, with the error measured and brought under a tolerance.

Where a geometry has a much cheaper rough support, most draws use that, and a smaller run of its
own estimates the difference to the full support. The sum is unbiased however rough the first is.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..errors import SimconfError
from .audit import Audit, Support, audit, first_guess
from .control import Control
from .distributions import Critical, Distribution, Mixture
from .geometry import Geometry
from .laws import Law, PercentileLaw, RadiusLaw
from .pieces import Array
from .quadrature import integrate
from .sampler import REPLICATES, Sampler
from .tally import Histogram, Record

DEFAULT_RTOL = 3e-4
#: Counted work, in units of about a nanosecond, after which the default accuracy stops early.
#: A search gets less, since wide models are everyday use.
BUDGET, SEARCH_BUDGET = 1.3e10, 3e9
#: Counted work past which a requested accuracy is refused.
MOST_WORK = 4e12
#: Student's two-sided 99.7% point for the replicates. The margin over 99% pays for stopping at
#: the first estimate of the error that is small enough.
_ERROR_FACTOR = 3.22


@dataclass(frozen=True)
class Accuracy:
    """How accurately to simulate, from which seed, and whom to tell of work done and planned."""

    rtol: float | None = None
    seed: int = 0
    report: Callable[[float, float], None] | None = None

    @property
    def goal(self) -> float:
        return DEFAULT_RTOL if self.rtol is None else self.rtol

    def tolerance(self, dimension: int) -> float:
        """The share of the error that a geometry may take up."""
        return 5e-10 if dimension <= 2 else min(self.goal, DEFAULT_RTOL) / 12


def critical_value(
    geometry: Geometry,
    law: RadiusLaw,
    two_sided: bool,
    alpha: float,
    accuracy: Accuracy,
    at_least: Distribution | None = None,
) -> Critical:
    """A confidence band's critical value: by quadrature if there is one, else by simulation."""
    if integral := integrate(geometry, law, two_sided):
        return Critical.of(integral[0], alpha, integral[1])

    def support(directions: Array, effort: int) -> Array:
        return geometry.support(directions, two_sided, effort)

    return simulate(
        support, geometry, law, alpha, accuracy, at_least, two_sided, Control.of(geometry)
    )


#: The sign of a support's tail, the effort of the support, and a factor for it.
_Part = tuple[int, int, float]


@dataclass
class _Run:
    """Draws whose tails are added up for each of `parts`."""

    parts: tuple[_Part, ...]
    cost: float
    sampler: Sampler
    planned: int
    done: int = 0
    control: Control | None = None
    tally: Histogram | Record | None = None

    def work(self, count: int) -> float:
        return count * REPLICATES * self.cost

    def pooled(self) -> tuple[Array, Array]:
        assert self.tally is not None
        draws, counts = self.tally.pooled()
        return draws, counts / (self.done * REPLICATES)

    def spread(self, tails: Array) -> float:
        """The standard error of the run's share of the tail."""
        assert self.tally is not None
        return float(self.tally.by_replicate(tails).std(ddof=1) / self.done / np.sqrt(REPLICATES))


class _Simulation:
    def __init__(
        self,
        support: Support,
        geometry: Geometry,
        law: Law,
        alpha: float,
        accuracy: Accuracy,
        symmetric: bool,
        control: Control | None,
    ) -> None:
        self.support, self.law, self.alpha, self.accuracy = support, law, alpha, accuracy
        self.budget = SEARCH_BUDGET if geometry.searches else BUDGET
        rng = np.random.default_rng(accuracy.seed)
        # A kept draw is evaluated at every step of the root finding, and stored with the result.
        overhead = (
            10 + law.dimension * (0.4 + law.dimension / 24) + 2e3 * isinstance(law, PercentileLaw)
        )
        rough_cost = geometry.cost - geometry.saving + overhead
        two_runs = geometry.saving > 2 * rough_cost
        samplers = [
            Sampler(law.dimension, law.draws_radius, rng, symmetric) for _ in range(1 + two_runs)
        ]
        found = Audit()
        if two_runs or geometry.searches:
            most_work = self.budget if accuracy.rtol is None else MOST_WORK / 100
            found = audit(support, geometry, law, alpha, rng, accuracy.goal, most_work)
        self.budget = max(self.budget - found.work, self.budget / 2)
        self.fixed_error = geometry.error + found.error + min(accuracy.goal / 30, 1e-5) + 2e-7
        full, full_cost = (1, found.effort, found.lift), geometry.cost * found.effort + overhead
        plans: list[tuple[tuple[_Part, ...], float]] = [((full,), full_cost)]
        if two_runs:
            rough, less_rough = (1, 0, found.rough_lift), (-1, 0, found.rough_lift)
            plans = [((rough,), rough_cost), ((full, less_rough), full_cost + rough_cost)]
        self.runs = [
            _Run(parts, cost, sampler, _first_count(cost, correction=len(parts) > 1))
            for (parts, cost), sampler in zip(plans, samplers)
        ]
        if control is not None:
            self.runs[0].control = control
            self.runs[0].cost += control.cost
        self.size, self.value, self.guess = 0.0, 0.0, found.value

    def draw_as_planned(self) -> None:
        for run in self.runs:
            batch = _power_of_two(min(2**15 / self.law.dimension, 3e8 / run.work(1)), 8, 1024)
            while run.done < run.planned:
                count = min(batch, run.planned - run.done)
                self._add(run, run.sampler.draw(count))
                run.done += count
                if self.accuracy.report:
                    done = sum(own.work(own.done) for own in self.runs)
                    self.accuracy.report(done, sum(own.work(own.planned) for own in self.runs))

    def _add(self, run: _Run, directions: Array) -> None:
        for sign, effort, lift in run.parts:
            supports = self.support(directions, effort)
            supports = supports if lift == 1 else supports * supports.dtype.type(lift)
            self.size = self.size or float(np.sqrt(np.mean(np.square(supports, dtype=float))))
            if run.tally is None:
                step = self.size * _bin_width(self.law, self.accuracy.goal)
                run.tally = Record() if isinstance(self.law, PercentileLaw) else Histogram(step)
            if run.control is not None and isinstance(run.tally, Histogram):
                run.tally.add(supports, sign, run.control(directions))
            else:
                run.tally.add(self.law.draws(directions, supports), sign)

    def estimate(self) -> tuple[Mixture, Array]:
        """The distribution so far, and each run's bound on the critical value's relative error."""
        pooled = [run.pooled() for run in self.runs]
        draws, weights = (np.concatenate(parts) for parts in zip(*pooled))
        where = np.arange(len(draws))
        if draws.ndim == 1:  # the runs' histograms share their grid
            draws, where = np.unique(draws, return_inverse=True)
            weights = np.bincount(where, weights)
        mixture = Mixture(self.law, draws, weights)
        guess = (
            (self.value, 0.01)
            if self.value
            else (self.guess or first_guess(self.law, self.size), 0.06)
        )
        self.value = mixture.isf(self.alpha, *guess, rtol=1e-3)
        tails = self.law.tail(self.value, draws)
        slope = (weights @ tails - mixture.sf(self.value + 1e-4 * self.scale)) / 1e-4
        own_tails = np.split(tails[where], np.cumsum([len(part[0]) for part in pooled])[:-1])
        spreads = np.array([run.spread(own) for run, own in zip(self.runs, own_tails)])
        return mixture, _ERROR_FACTOR * spreads / max(slope, 1e-100)

    @property
    def scale(self) -> float:
        """What the error is relative to: the critical value, unless that is near zero."""
        return max(abs(self.value), self.size)

    def plan(self, noises: Array) -> bool:
        """Share out more draws where they cut the error most; say whether there are any."""
        goal, noise = self.accuracy.goal, float(np.hypot.reduce(noises))
        allowed = goal - self.fixed_error
        if self.accuracy.rtol is None:
            allowed = max(allowed, goal / 3, self.fixed_error / 2)
        if noise <= allowed:
            return False
        roots = np.sqrt([run.work(run.done) for run in self.runs])
        growth = noises / roots * (noises @ roots) / max(allowed, 1e-100) ** 2
        growth = np.minimum(growth, 1e30) ** (1 / _rate(self.law.dimension))
        if self.accuracy.rtol is not None and growth @ roots**2 > MOST_WORK:
            raise SimconfError(
                f"rtol={goal:g} is out of reach for this problem: it would take hours, or more "
                "digits than the search has. Use a larger rtol, or leave it at its default."
            )
        affordable = self.budget / (growth @ roots**2) if self.accuracy.rtol is None else np.inf
        for run, factor in zip(self.runs, np.minimum(growth * min(affordable, 1.1), 32)):
            if affordable < 1.1:
                run.planned = int(run.done * factor) if factor > 1.15 else run.done
            elif factor > 1:
                run.planned = _round_up(run.done * factor, self.law.dimension)
        return any(run.planned > run.done for run in self.runs)


def simulate(
    support: Support,
    geometry: Geometry,
    law: Law,
    alpha: float,
    accuracy: Accuracy,
    at_least: Distribution | None = None,
    symmetric: bool = False,
    control: Control | None = None,
) -> Critical:
    """Draw until the error bound meets the goal, or the default budget of work is spent.

    `symmetric` says that the pivot is the same in opposite directions.
    """
    simulation = _Simulation(support, geometry, law, alpha, accuracy, symmetric, control)
    while True:
        simulation.draw_as_planned()
        mixture, noises = simulation.estimate()
        if not simulation.plan(noises):
            break
    mixture = replace(mixture, at_least=at_least)
    value = mixture.isf(alpha, simulation.value, 1e-3, rtol=1e-11)
    error = (float(np.hypot.reduce(noises)) + simulation.fixed_error) * simulation.scale
    return Critical(mixture, value, error, sum(run.done for run in simulation.runs) * REPLICATES)


def _first_count(cost: float, correction: bool) -> int:
    """Points a replicate to begin with: enough to judge the error, in about a millisecond."""
    return _power_of_two(2e4 / cost, 16, 128) if correction else _power_of_two(4e4 / cost, 32, 512)


def _power_of_two(value: float, least: int, most: int) -> int:
    return 2 ** int(np.log2(np.clip(value, least, most)))


def _bin_width(law: Law, goal: float) -> float:
    """The grid step, relative to the supports, at which binning costs a thirtieth of the goal."""
    sharpness = np.sqrt(2 * law.df) if law.draws_radius else 4 + np.sqrt(law.dimension)
    return float(np.sqrt(min(goal, DEFAULT_RTOL) * 0.4 / (3 * sharpness + 10)))


def _rate(dimension: int) -> float:
    """How fast the variance falls with the number of Sobol' points, as a power."""
    return 1.6 if dimension <= 5 else 1 + 2 / dimension


def _round_up(count: float, dimension: int) -> int:
    """A number of points that suits a Sobol' sequence; in few dimensions, a power of two."""
    quantum = 2 ** max(
        int(np.log2(count)) - (0 if dimension < 6 else 2 if dimension < 10 else 4), 0
    )
    return int(np.ceil(count / quantum)) * quantum
