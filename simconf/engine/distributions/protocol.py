"""A distribution, and a critical value with its error."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import optimize

from simconf.storage.tags import stored

#: A usual constant, and a first relative step that brackets most others at once.
_GUESS, _STEP = 2.5, 0.1
#: A root is solved to rounding, which leaves the error of SciPy's special functions.
_RTOL, SPECIAL_FUNCTION_ERROR = 1e-13, 1e-11
#: Near zero an error is relative to this much of the usual size, not to the value.
_NEAR_ZERO = 1e-3


def solve_decreasing(
    function: Callable[[float], float], guess: float, step: float = _STEP, rtol: float = _RTOL
) -> float:
    """The root of a decreasing function, bracketed by ever longer steps from the guess."""
    function = cache(function)
    stride = step * (abs(guess) or 1.0) * (1 if function(guess) > 0 else -1)
    near, far = guess, guess + stride
    while function(far) * stride > 0 and abs(stride) < 1e300:
        stride *= 3
        near, far = far, far + stride
    return float(
        optimize.brentq(function, near, far, xtol=_NEAR_ZERO * rtol * abs(stride), rtol=rtol)
    )


class Distribution(ABC):
    """The distribution of the largest standardised error over a family."""

    @abstractmethod
    def sf(self, statistic: float) -> float:
        """The probability of a larger value."""

    def isf(
        self, alpha: float, guess: float = _GUESS, step: float = _STEP, rtol: float = _RTOL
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
        cls,
        distribution: Distribution,
        alpha: float,
        error: float = SPECIAL_FUNCTION_ERROR,
        rtol: float = _RTOL,
    ) -> Critical:
        """The critical value of a deterministic distribution with the given relative error."""
        value = distribution.isf(alpha, rtol=rtol)
        return cls(distribution, value, error * max(abs(value), _NEAR_ZERO))
