"""A small first run on rough supports, which chooses how to tilt the directions."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from simconf.engine import costs
from simconf.engine.arrays import Array
from simconf.engine.distributions.classical import Mixture
from simconf.engine.geometries.outline import Outline
from simconf.engine.rowmaps import ROUNDING
from simconf.engine.sampler import REPLICATES, Sampler, random_points
from simconf.engine.simulation.pivot import Pivot
from simconf.engine.simulation.tilt import POWERS, Hubs, Tilt, hubs_of

#: Draws for each part of the mixture, and in all where nothing is tilted.
_DRAWS_A_PART, _LEAST_DRAWS = 192, 1024
#: The least share of uniform draws and of any power, which bounds the weights and the controls.
_LEAST_UNIFORM, _LEAST_SHARE = 0.08, 0.02
#: Scattered hubs that can always be afforded: at a usual level, and far out in the tail.
_FEW_HUBS, _MANY_HUBS, _FAR = 200, 2500, 1e-3
#: Rounds of choosing shares, after which the variance is within a few per cent of its least.
_ROUNDS = 12
#: The dimension in which Sobol' points just halve the variance; their gain goes as its cube.
_SOBOL_DOUBLES = 16
#: What a family adds to one statistic's c**2; the factor by which powers beyond that are tried;
#: and how well a pilot's constant is worth solving for.
_FAMILY_SQUARE, _POWER_MARGIN, _RTOL = 5, 3, 1e-2


def sobol_gain(dimension: int, level: float) -> float:
    """About how many times Sobol' points cut the variance of a uniform run of the usual size."""
    return 1 + (_SOBOL_DOUBLES / dimension) ** 3 if level >= _FAR else 1.0


def _powers(pivot: Pivot, level: float) -> list[int]:
    """The tail moves as the support to a power of about c**2, and of at most df."""
    highest = min(_POWER_MARGIN * (_FAMILY_SQUARE - 2 * np.log(level)), 2 * pivot.law.df)
    return [k for k in POWERS if k <= max(highest, POWERS[0])]


@dataclass(frozen=True)
class Pilot:
    """Draws from an even mixture of every tilt that might serve."""

    pivot: Pivot
    tilt: Tilt
    directions: Array
    densities: Array
    rough: Array

    @classmethod
    def run(cls, pivot: Pivot, level: float, rng: np.random.Generator, tilted: bool) -> Pilot:
        """`level` is the smallest tail that matters."""
        law, hubs = pivot.law, []
        if tilted:
            affordable = pivot.rough_cost / costs.hubs(1, 1, law.dimension, len(POWERS))
            most = max(affordable, _FEW_HUBS if level >= _FAR else _MANY_HUBS)
            powers, signed = _powers(pivot, level), not (pivot.two_sided or pivot.even)
            hubs = hubs_of(pivot.geometry.outline(), powers, signed, most)
            if law.other_steps:  # a small scale alone can make the pivot large
                last = -np.eye(law.dimension)[-1:]
                hubs += hubs_of(Outline(centres=(last,)), powers, True, most)
        tilt = Tilt.even(hubs, law.draws_radius)
        count = max(_DRAWS_A_PART * len(tilt.shares), _LEAST_DRAWS)
        directions = random_points(count, law.dimension, law.draws_radius, rng)
        tilt.apply(directions, rng)
        rough = pivot.support(directions, 0).astype(float)
        return cls(pivot, tilt, directions, tilt.densities(directions), rough)

    def sample(self, count: int, alpha: float, rng: np.random.Generator) -> tuple[Array, Array]:
        """About `count` directions that suit the tail `alpha`, and their weights."""
        law, c = self.pivot.law, np.array([self.critical_value(alpha)])
        tilt = self.best_tilt(c, np.array([alpha]), sobol_gain(law.dimension, alpha))
        each = 2 ** int(np.log2(count / REPLICATES))
        directions = Sampler(law.dimension, law.draws_radius, rng).draw(each)
        tilt.apply(directions, rng)
        return directions, 1 / (tilt.densities(directions) @ tilt.shares) / len(directions)

    @cached_property
    def weights(self) -> Array:
        weights = 1 / (self.densities @ self.tilt.shares)
        return weights / weights.sum()

    @cached_property
    def mixture(self) -> Mixture:
        law = self.pivot.law
        return Mixture(law, law.draws(self.directions, self.rough), self.weights)

    def critical_value(self, alpha: float) -> float:
        return self.mixture.isf(alpha, self.pivot.first_guess(abs(self.rough).max()), rtol=_RTOL)

    def best_tilt(self, values: Array, allowed: Array, gain: float) -> Tilt:
        """The tilt that soonest brings the tails at `values` to the `allowed` standard errors.

        Uniform draws have their variance cut `gain` times by Sobol' points.
        """
        law, hubs = self.pivot.law, self.tilt.hubs
        tails = np.column_stack([law.tail(c, self.mixture.draws) for c in values]) / allowed
        starts = np.cumsum([1, *(len(own.powers) for own in hubs)]).tolist()
        each = [[i] for i in range(len(hubs))]
        best, least = Tilt.even([], law.draws_radius), np.inf
        for chosen in [[], *each, *([list(range(len(hubs)))] * (len(hubs) > 1))]:
            columns = [0, *(j for i in chosen for j in range(starts[i], starts[i + 1]))]
            shares, variance = _best_shares(self.densities[:, columns], self.weights, tails)
            tilt = _pruned(Tilt(tuple(hubs[i] for i in chosen), shares, law.draws_radius))
            work = variance * (self.pivot.rough_cost + tilt.cost) / (1 if chosen else gain)
            if work < least:
                best, least = tilt, work
        return best


def _best_shares(densities: Array, weights: Array, tails: Array) -> tuple[Array, float]:
    """The shares that make the tails' summed variance least, after regression on the densities."""
    count = densities.shape[1]
    shares = np.full(count, 1 / count)
    floors = np.array([_LEAST_UNIFORM, *[_LEAST_SHARE] * (count - 1)])
    for _ in range(_ROUNDS if count > 1 else 1):
        mixed = densities @ shares
        scaled = densities * (weights / mixed)[:, None]
        slopes = np.linalg.lstsq(scaled.T @ densities, scaled.T @ tails, rcond=ROUNDING)[0]
        squares = np.square(tails - densities @ slopes).sum(axis=1)
        shares = shares * np.sqrt((squares / mixed) @ scaled + 1e-300)
        shares = np.maximum(shares / shares.sum(), floors)
        shares /= shares.sum()
    return shares, float(squares @ (weights / mixed))


def _pruned(tilt: Tilt) -> Tilt:
    """The tilt without its top powers where they would get next to no draws."""
    hubs: list[Hubs] = []
    shares, first = [tilt.shares[:1]], 1
    for own in tilt.hubs:
        own_shares, first = tilt.shares[first : first + len(own.powers)], first + len(own.powers)
        used = np.flatnonzero(own_shares > _LEAST_SHARE)
        if len(used):  # the next power still serves as a control
            hubs.append(own.up_to(2 * own.powers[used[-1]]))
            shares.append(own_shares[: len(hubs[-1].powers)])
    kept = np.concatenate(shares)
    return replace(tilt, hubs=tuple(hubs), shares=kept / kept.sum())
