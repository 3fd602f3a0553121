"""Student's, Scheffé's and Tukey's distributions, and mixtures of a law."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from simconf.engine.arrays import Array, gauss_rule
from simconf.engine.distributions.laws import Law, RadiusLaw, scale_log_density, t_sf
from simconf.engine.distributions.protocol import Distribution
from simconf.storage.tags import stored

#: Beyond these degrees of freedom the density of the scale loses more digits than it adds.
_AS_GOOD_AS_NORMAL = 1e9
#: In standard deviations: where a normal density has vanished, and where a peak's even panels end.
_REACH, _PEAK_REACH = 9, 5
#: Panels that agree with SciPy to 1e-10 for 300 groups; then ever longer ones, as the tail in the
#: log of the scale is exponential.
_NORMAL_PANELS, _SCALE_PANELS, _DOUBLING = 24, 32, 1.5 * 2.0 ** np.arange(5, -1, -1)


@stored("mixture")
@dataclass(frozen=True)
class Mixture(Distribution):
    """A law's tail averaged over weighted draws, from quadrature or from simulation."""

    law: Law
    draws: Array
    weights: Array | float

    def sf(self, statistic: float) -> float:
        if np.isinf(statistic):
            return float(statistic < 0)
        return float(np.clip(np.sum(self.weights * self.law.tail(statistic, self.draws)), 0, 1))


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
        offset, weights = gauss_rule(np.linspace(-_REACH, _REACH, _NORMAL_PANELS + 1))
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
        top = min(peak + np.log1p(self.groups / df) / 2, 0.0) + np.log1p(_REACH * spread)
        core = np.linspace(peak - _PEAK_REACH * spread, top, _SCALE_PANELS + 1)
        below = core[0] - _DOUBLING / max(df, 1 / spread)
        log_scale, weights = gauss_rule(np.concatenate([below, core]))
        scale = np.exp(log_scale)
        density = np.exp(scale_log_density(scale, df) + log_scale)
        return min(float(weights @ (density * self._range_tail(width * scale))), 1.0)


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
