"""The distribution of a pivot that is known only by its values at given draws."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from simconf.engine.arrays import Array
from simconf.engine.distributions.protocol import Critical, Distribution
from simconf.errors import SimconfError
from simconf.storage.tags import stored

#: The fewest draws beyond a quantile. With about half as many, it has no 99% upper bound at all.
FEWEST_BEYOND = 10
_ERROR_TAIL = 0.005


@stored("empirical")
@dataclass(frozen=True, eq=False)
class Empirical(Distribution):
    """`values` are sorted. With `count`, the tail is Bonferroni's bound for that many such pivots.

    A statistic counts as one more draw, so that no p-value is zero.
    """

    values: Array
    count: int = 1

    def sf(self, statistic: float) -> float:
        beyond = len(self.values) - int(np.searchsorted(self.values, statistic))
        return min(self.count * (beyond + 1) / (len(self.values) + 1), 1.0)

    def rank(self, alpha: float) -> int:
        """The place of the value past which, and only past which, a p-value is below `alpha`."""
        size = len(self.values)
        chances = self.count * np.arange(1, size + 1) / (size + 1)
        return size - max(int(np.searchsorted(chances, alpha)), 1)

    def isf(self, alpha: float, *_: float, **__: float) -> float:
        return float(self.values[self.rank(alpha)])


def correlation_time(chain: Array) -> float:
    """How many successive values count as one, by Geyer's initial positive sequence."""
    size = len(chain)
    covariances = np.fft.irfft(abs(np.fft.rfft(chain - chain.mean(), 2 * size)) ** 2)[:size]
    if covariances[0] <= 0:
        return 1.0
    pairs = covariances[: size // 2 * 2].reshape(-1, 2).sum(axis=1) / covariances[0]
    return max(2 * float(pairs[: np.argmax(np.append(pairs, 0) <= 0)].sum()) - 1, 1.0)


def check_enough(draws: int, tail: float) -> None:
    needed = int(np.ceil(round(FEWEST_BEYOND / tail, 6)))
    if draws < needed:
        raise SimconfError(
            f"{draws:,} draws are too few for a tail of {tail:.3g}: at least {FEWEST_BEYOND} must "
            f"lie beyond the constant. Give {needed:,} draws or more, or use a larger alpha."
        )


def quantile_of_draws(distribution: Empirical, chain: Array, alpha: float) -> Critical:
    """The critical value, with an error from the order statistics around it.

    `chain` has the pivot in the order of the draws, which may be correlated.
    """
    values, tail = distribution.values, alpha / distribution.count
    check_enough(len(values), tail)
    value = distribution.isf(alpha)
    effective = len(values) / correlation_time(1.0 * (chain > np.quantile(chain, 1 - tail)))
    beyond = tail * effective
    # The true tail beyond an order statistic has a beta distribution.
    shares = special.betaincinv(beyond, effective + 1 - beyond, [_ERROR_TAIL, 1 - _ERROR_TAIL])
    if beyond < FEWEST_BEYOND / 2:
        raise SimconfError(
            f"The {len(values):,} draws are so correlated that they count as about "
            f"{effective:,.0f}, too few for a tail of {tail:.3g}. Run the chains for longer."
        )
    ends = np.quantile(values, 1 - shares)
    return Critical(distribution, value, float(abs(ends - value).max()), len(values))
