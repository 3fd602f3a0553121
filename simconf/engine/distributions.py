"""Distributions of pivots. Critical values and p-values come from one object, so they agree."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import optimize, special

from ..storage import stored
from .laws import Law, RadiusLaw, radius_sf, scale_log_density, t_sf
from .pieces import Array, gauss_rule

#: Beyond these degrees of freedom the density of the scale loses more digits than it adds.
_AS_GOOD_AS_NORMAL = 1e9


def solve_decreasing(
    function: Callable[[float], float], guess: float, step: float = 0.1, rtol: float = 1e-13
) -> float:
    """The root of a decreasing function, bracketed by ever longer steps from the guess."""
    function = cache(function)
    stride = step * (abs(guess) or 1.0) * (1 if function(guess) > 0 else -1)
    near, far = guess, guess + stride
    while function(far) * stride > 0 and abs(stride) < 1e300:
        stride *= 3
        near, far = far, far + stride
    return float(optimize.brentq(function, near, far, xtol=1e-3 * rtol * abs(stride), rtol=rtol))


class Distribution(ABC):
    """The distribution of the largest standardised error over a family."""

    @abstractmethod
    def sf(self, statistic: float) -> float:
        """The probability of a larger value."""

    def isf(
        self, alpha: float, guess: float = 2.5, step: float = 0.1, rtol: float = 1e-13
    ) -> float:
        """The value exceeded with probability `alpha`."""

        def excess(c: float) -> float:
            return float(np.log(max(self.sf(c), 1e-300) / alpha))

        return solve_decreasing(excess, guess, step, rtol)


@stored("mixture")
@dataclass(frozen=True)
class Mixture(Distribution):
    """A law's tail averaged over weighted draws, from quadrature or from simulation.

    `at_least` is a distribution known to have the lighter tail.
    """

    law: Law
    draws: Array
    weights: Array | float
    at_least: Distribution | None = None

    def sf(self, statistic: float) -> float:
        if np.isinf(statistic):
            return float(statistic < 0)
        tail = float(np.sum(self.weights * self.law.tail(statistic, self.draws)))
        return min(max(tail, self.at_least.sf(statistic) if self.at_least else 0.0), 1.0)


def scheffe(dimension: int, df: float) -> Mixture:
    """The pivot's distribution over all of a space."""
    return Mixture(RadiusLaw(dimension, df), np.ones(1), 1.0)


@stored("student")
@dataclass(frozen=True)
class Student(Distribution):
    """The largest of `count` t statistics, by Bonferroni's or Šidák's bound; pointwise for one."""

    df: float
    two_sided: bool
    count: int = 1
    sidak: bool = False

    def sf(self, statistic: float) -> float:
        single = min(float(t_sf(statistic, self.df)) * (1 + self.two_sided), 1.0)
        if self.sidak:
            return float(-special.expm1(self.count * special.log1p(-single)))
        return min(self.count * single, 1.0)


@stored("normal-range")
@dataclass(frozen=True)
class StudentizedRange(Distribution):
    """Tukey's distribution, on the scale of a t statistic.

    SciPy's is one minus an integral, which has no digits left far out; this integrates the tail.
    """

    groups: int
    df: float

    def _range_tail(self, width: Array) -> Array:
        """P(range > width): the largest is at z, and another lies more than `width` below it."""
        offset, weights = gauss_rule(np.linspace(-9, 9, 25))
        z = width[:, None] / 2 + offset
        top, others = special.log_ndtr(z), self.groups - 1
        with np.errstate(divide="ignore"):
            none_below = np.log1p(
                -np.exp(np.minimum(special.log_ndtr(z - width[:, None]) - top, 0))
            )
        density = self.groups * np.exp(others * top - z**2 / 2) / np.sqrt(2 * np.pi)
        return (density * -np.expm1(others * none_below)) @ weights

    def sf(self, statistic: float) -> float:
        if not 0 < statistic < 1e150:
            return float(statistic <= 0)
        width, df = statistic * np.sqrt(2), self.df
        if df > _AS_GOOD_AS_NORMAL:
            return min(float(self._range_tail(np.array([width]))[0]), 1.0)
        # In the log of the scale, one pair's tail peaks here, and more pairs move that up.
        peak, spread = -np.log1p(statistic**2 / df) / 2, 1 / np.sqrt(2 * df)
        top = min(peak + np.log1p(self.groups / df) / 2, 0.0) + np.log1p(9 * spread)
        core = np.linspace(peak - 5 * spread, top, 33)
        below = core[0] - 2.0 ** np.arange(5, -1, -1) / max(df, 1 / spread) * 1.5
        log_scale, weights = gauss_rule(np.concatenate([below, core]))
        scale = np.exp(log_scale)
        density = np.exp(scale_log_density(scale, df) + log_scale)
        return min(float(weights @ (density * self._range_tail(width * scale))), 1.0)


@stored("tube")
@dataclass(frozen=True)
class Tube(Distribution):
    """The volume-of-tube formula, from the rows' Euler characteristic, length and area.

    On curves it is Naiman's upper bound; on surfaces, where `length` is half the boundary's, it
    is Sun and Loader's approximation.
    """

    df: float
    two_sided: bool
    parts: float
    length: float
    area: float

    def sf(self, statistic: float) -> float:
        if statistic <= 0:
            return 1.0
        tails = [radius_sf(statistic, dimension, self.df) for dimension in (1, 2, 3)]
        tail = self.parts * tails[0] + self.length / np.pi * tails[1]
        tail += self.area / (2 * np.pi) * (tails[2] - tails[0])
        return min(float(tail) / (2 - self.two_sided), 1.0)


@stored("separate-variances")
@dataclass(frozen=True)
class SeparateVariances(Distribution):
    """A family whose members each have their own variance estimate, approximately.

    One member's tail is taken with estimated variance (`member`), and the members depend on each
    other as they would with known variances (`known_member` and `known_family`).
    """

    member: Distribution
    known_member: Distribution
    known_family: Distribution

    def sf(self, statistic: float) -> float:
        single = self.member.sf(statistic)
        if not 1e-250 < single < 1 - 1e-9:
            return single
        return max(self.known_family.sf(self.known_member.isf(single, statistic)), single)


@stored("critical")
@dataclass(frozen=True)
class Critical:
    """A critical value, a 99% bound on its numerical error, and the distribution behind it."""

    distribution: Distribution
    value: float
    error: float
    #: Directions simulated, or 0 if the value is deterministic.
    draws: int = 0

    @classmethod
    def of(
        cls, distribution: Distribution, alpha: float, error: float = 1e-11, rtol: float = 1e-13
    ) -> Critical:
        """The critical value of a deterministic distribution with the given relative error."""
        value = distribution.isf(alpha, rtol=rtol)
        return cls(distribution, value, error * max(abs(value), 1e-3))
