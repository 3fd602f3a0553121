"""A distribution, and a critical value with its error."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import optimize

from simconf.storage.tags import stored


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
