"""The interface by which a band gets its limits at given points, and two closed-form kinds.

At each point, the limits for larger and larger constants c are nested intervals. So two questions
describe them: what the limit is for a given c, and at what c a limit first reaches a given value.
The second is a test statistic, which is why a verdict always agrees with its limits.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from simconf.engine.arrays import Array
from simconf.engine.distributions.classical import normal_score, upper_noncentrality
from simconf.estimands.target import Target
from simconf.formulas.variables import Points

#: It stands for a standard error of zero, as at the origin of a term.
_LEAST_ERROR = 1e-100
#: A gap below this is rounding, which must not count as missing a band that has no width.
_ROUNDING = 1e-12


class PointLimits(ABC):
    """The limits of a target at some points, for any constant."""

    #: What a summary says about limits of this kind, if they need a word.
    note = ""
    #: Whether each limit is the end of a search, so that searches among them should stop early.
    rough = False
    #: The even steps that such a search adds to an axis's breakpoints, before it halves the gaps.
    even_nodes = 100

    def __init__(self, target: Target, points: Points) -> None:
        self.estimate, self.se = target.evaluate(points)

    @abstractmethod
    def limit(self, c: float) -> Array:
        """The upper limit for the constant c; with -c, the lower one."""

    @abstractmethod
    def touching(self, value: Array | float) -> Array:
        """The c at which `limit` is the value: positive for one above the estimate."""


class Wald(PointLimits):
    """``estimate + c * width``, where the width is the standard error or a function of it."""

    def __init__(self, target: Target, points: Points, width: Callable[[Array], Array]) -> None:
        super().__init__(target, points)
        self._width = width(self.se)

    def limit(self, c: float) -> Array:
        return self.estimate + c * self._width

    def touching(self, value: Array | float) -> Array:
        gap = value - self.estimate
        return np.where((self._width == 0) & (abs(gap) < _ROUNDING), np.nan, gap / self._width)


class Standardised(PointLimits):
    """Limits for the target in units of sigma, at the level whose normal quantile is c.

    The t statistic has the noncentrality (true value) / (true standard error). Inverting the
    noncentral t gives exact limits, which allow for the error of s (Steiger and Fouladi, 1997).
    """

    def __init__(self, target: Target, points: Points) -> None:
        (estimate, se), fit = target.evaluate(points), target.model.estimates
        self.estimate, self.se = estimate / fit.sigma, np.maximum(se / fit.sigma, _LEAST_ERROR)
        self._t, self._df = self.estimate / self.se, fit.df

    def limit(self, c: float) -> Array:
        sign = np.copysign(1, c)
        return sign * self.se * upper_noncentrality(sign * self._t, abs(c), self._df)

    def touching(self, value: Array | float) -> Array:
        return normal_score(self._t, value / self.se, self._df)
