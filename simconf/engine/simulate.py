"""Critical values by simulation, with the error measured and brought under a tolerance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..errors import SimconfError
from .distributions import Critical, Distribution, Mixture
from .geometry import Geometry
from .laws import Law, PercentileLaw, RadiusLaw
from .pieces import Array
from .quadrature import integrate
from .sampler import REPLICATES, Sampler

DEFAULT_RTOL = 3e-4
#: Counted work, in units of about a nanosecond, after which the default accuracy stops early.
BUDGET = 2e10
#: Counted work past which a requested accuracy is refused.
MOST_WORK = 4e12
#: Student's 99.75% point for the replicates. The margin over 99% pays for stopping at the first
#: estimate of the error that is small enough.
_ERROR_FACTOR = 3.022
_AUDITED, _AUDIT_EFFORT, _MOST_EFFORT = 192, 6, 16

Support = Callable[[Array, int], Array]


@dataclass(frozen=True)
class Accuracy:
    """How accurately to simulate, from which seed, and whom to tell of (work done, work planned)."""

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

    return simulate(support, geometry, law, alpha, accuracy, at_least)


class _Histogram:
    """Each replicate's supports, shared between the two nearest points of an even grid."""

    def __init__(self, step: float) -> None:
        self._step, self._first, self._counts = step, 0, np.zeros((0, REPLICATES))

    def add(self, supports: Array) -> None:
        place = supports / np.float64(self._step)
        below = np.floor(place)
        share = place - below
        low, high = int(below.min()), int(below.max()) + 2
        if not len(self._counts):
            self._first = low
        before, after = max(self._first - low, 0), max(high - self._first - len(self._counts), 0)
        if before or after:
            self._counts = np.pad(self._counts, ((before, after), (0, 0)))
            self._first -= before
        cell = (below.astype(np.intp) - low).reshape(-1, REPLICATES) * REPLICATES
        cell += np.arange(REPLICATES)
        whole, upper = (
            np.bincount(cell.ravel(), weights, (high - low - 1) * REPLICATES).reshape(
                -1, REPLICATES
            )
            for weights in (None, share)
        )
        window = self._counts[low - self._first : high - self._first]
        window[:-1] += whole - upper
        window[1:] += upper

    def pooled(self, law: Law) -> Mixture:
        total = self._counts.sum(axis=1)
        self._used = np.flatnonzero(total > 0)
        return Mixture(
            law, (self._first + self._used) * self._step, total[self._used] / total.sum()
        )

    def by_replicate(self, tails: Array) -> Array:
        return tails @ self._counts[self._used] * (REPLICATES / self._counts.sum())


class _Record:
    """Every draw as it came, for a law that needs more of it than the support."""

    def __init__(self) -> None:
        self._draws: list[Array] = []

    def add(self, draws: Array) -> None:
        self._draws.append(draws)

    def pooled(self, law: Law) -> Mixture:
        self._draws = [np.concatenate(self._draws)]
        return Mixture(law, self._draws[0], 1 / len(self._draws[0]))

    def by_replicate(self, tails: Array) -> Array:
        return tails.reshape(-1, REPLICATES).mean(axis=0)


def simulate(
    support: Support,
    geometry: Geometry,
    law: Law,
    alpha: float,
    accuracy: Accuracy,
    at_least: Distribution | None = None,
) -> Critical:
    """Draw until the error bound meets the goal, or the default budget of work is spent."""
    rng = np.random.default_rng(accuracy.seed)
    effort, lift, search_error = 1, 1.0, 0.0
    if geometry.searches:
        effort, lift, search_error = _audit(support, geometry, law, alpha, accuracy, rng)
    fixed_error = geometry.error + search_error + min(accuracy.goal / 30, 1e-5) + 2e-7
    keeps_draws = isinstance(law, PercentileLaw)
    cost = (
        geometry.cost * effort + 15 + law.dimension * (1 + law.dimension / 48) + 3e3 * keeps_draws
    )
    sampler = Sampler(law.dimension, law.draws_radius, rng)
    batch = 2 ** int(np.log2(np.clip(min(2**13 / law.dimension, 3e8 / REPLICATES / cost), 8, 512)))
    done, planned = 0, 2 ** int(np.log2(np.clip(1e6 / cost, 32, 128)))
    tally: _Histogram | _Record | None = None
    value = 0.0
    while True:
        while done < planned:
            count = min(batch, planned - done)
            directions = sampler.draw(count)
            supports = support(directions, effort) * lift
            if tally is None:
                size = float(np.sqrt(np.mean(np.square(supports, dtype=float))))
                tally = _Record() if keeps_draws else _Histogram(size * _bin_width(law, accuracy))
            tally.add(law.draws(directions, supports))
            done += count
            if accuracy.report:
                accuracy.report(done * REPLICATES * cost, planned * REPLICATES * cost)
        assert tally is not None
        mixture = tally.pooled(law)
        guess = (value, 0.004) if value else (_rough_value(law, size), 0.1)
        value = mixture.isf(alpha, *guess, rtol=1e-5)
        scale = max(abs(value), size)
        noise = _sampling_error(mixture, tally, value, scale) / scale
        allowed = accuracy.goal - fixed_error
        if noise <= allowed:
            break
        planned = _next_size(done, noise / max(allowed, accuracy.goal / 3), law.dimension)
        if accuracy.rtol is None:
            planned = min(planned, int(BUDGET / (cost * REPLICATES)))
            if planned < 1.1 * done or noise <= accuracy.goal / 3:
                break
        elif allowed <= 0 or planned * REPLICATES * cost > MOST_WORK:
            raise SimconfError(
                f"rtol={accuracy.rtol:g} is out of reach for this problem, whose relative error "
                f"is {noise + fixed_error:.1g} so far. Use a larger rtol, or leave it at its default."
            )
        elif (noise / allowed) ** (2 / _rate(law.dimension)) * done * REPLICATES * cost > MOST_WORK:
            fixed_error = accuracy.goal  # refuse at the next look rather than hours from now
    mixture = replace(mixture, at_least=at_least)
    value = mixture.isf(alpha, value, 1e-4)
    return Critical(mixture, value, (noise + fixed_error) * scale, done * REPLICATES)


def _rough_value(law: Law, size: float) -> float:
    return size * (1.0 if law.draws_radius else 1 + np.sqrt(law.dimension))


def _bin_width(law: Law, accuracy: Accuracy) -> float:
    """The grid step, relative to the supports, at which binning costs a thirtieth of the goal."""
    sharpness = np.sqrt(2 * law.df) if law.draws_radius else 4 + np.sqrt(law.dimension)
    return float(np.sqrt(min(accuracy.goal, DEFAULT_RTOL) * 0.4 / (3 * sharpness + 10)))


def _sampling_error(mixture: Mixture, tally: _Histogram | _Record, c: float, scale: float) -> float:
    """The spread of the replicates' tails at c, turned into an error of c by the tail's slope."""
    tails = tally.by_replicate(mixture.law.tail(c, mixture.draws))
    slope = (tails.mean() - mixture.sf(c + 1e-4 * scale)) / (1e-4 * scale)
    return float(_ERROR_FACTOR * tails.std(ddof=1) / np.sqrt(REPLICATES) / max(slope, 1e-300))


def _rate(dimension: int) -> float:
    """How fast the variance falls with the number of Sobol' points, as a power."""
    return 1 + 1.5 / max(dimension - 1, 2)


def _next_size(done: int, excess: float, dimension: int) -> int:
    """Points a replicate that should cut the error by `excess`, in steps that suit Sobol' points."""
    wanted = done * min(1.1 * min(excess, 1e3) ** (2 / _rate(dimension)), 16)
    quantum = 2 ** max(int(np.log2(wanted)) - (0 if dimension < 5 else 2), 0)
    return int(np.ceil(wanted / quantum)) * quantum


def _audit(
    support: Support,
    geometry: Geometry,
    law: Law,
    alpha: float,
    accuracy: Accuracy,
    rng: np.random.Generator,
) -> tuple[int, float, float]:
    """Measure what a search misses against a harder one, and raise its effort until that is little.

    Returns the effort, the factor that makes up for the mean shortfall, and a bound on the
    relative error left. Directions are audited in proportion to their pull on the critical value.
    """
    directions = Sampler(law.dimension, law.draws_radius, rng).draw(16)
    supports = support(directions, 1)
    draws = law.draws(directions, supports)
    c = Mixture(law, draws, 1 / len(draws)).isf(alpha, _rough_value(law, abs(supports).max()))
    pull = abs(law.tail(c, law.draws(directions, 1.001 * supports)) - law.tail(c, draws)) + 1e-300
    picks = np.searchsorted(np.cumsum(pull) / pull.sum(), (np.arange(_AUDITED) + 0.5) / _AUDITED)
    picks, weights = np.unique(picks, return_counts=True)
    directions, found, weights = directions[picks], supports[picks], weights / _AUDITED
    best, effort = found, 1
    most_work = BUDGET / 4 if accuracy.rtol is None else MOST_WORK / 100
    while True:
        best = np.maximum.reduce([best, found, support(directions, _AUDIT_EFFORT * effort)])
        shortfall = (best - found) / np.maximum(abs(best), 1e-300)
        mean = float(weights @ shortfall)
        # The mean itself stands in for what even the harder search misses.
        error = mean + 3 * float(np.sqrt(weights**2 @ (shortfall - mean) ** 2))
        too_dear = 2 * effort * geometry.cost * 2048 > most_work
        if error <= accuracy.goal / 3 or too_dear or effort >= _MOST_EFFORT:
            return effort, 1 + mean, error + accuracy.goal / 10
        effort *= 2
        found = support(directions, effort)
