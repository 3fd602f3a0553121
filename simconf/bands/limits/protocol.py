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
#: A gap below this share of the standard error needs no search.
_NEGLIGIBLE = 1e-9
#: Newton's method converges in a few steps, and bisection, which backs it, within this many.
_MOST_STEPS = 60
#: After this many steps, every other one is a bisection, unless Newton's method is all but done.
_PATIENCE = 5
#: A constant past which every p-value is zero.
_LARGEST_CONSTANT = 1e4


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


class Searched(PointLimits):
    """Limits that are each the end of a search, which also gives their slope in c."""

    @abstractmethod
    def extreme(self, c: Array, which: Array) -> tuple[Array, Array]:
        """The limit at some of the points, each with a c of its own, and its slope in c."""

    @abstractmethod
    def places(self, c: float) -> Array:
        """The direction of the whitened coefficients that give each limit."""

    def limit(self, c: float) -> Array:
        size = len(self.se)
        # Adding zero times the error leaves NaN wherever the target is not estimable.
        return self.extreme(np.full(size, c), np.arange(size))[0] + 0 * self.se

    def _start(self, gap: Array) -> Array:
        """The constants from which the search for those that close these gaps starts."""
        return np.ones(len(gap))

    @np.errstate(all="ignore")
    def touching(self, value: Array | float) -> Array:
        gap = value - self.estimate
        return self._reaching(value, gap, ~(abs(gap) > _NEGLIGIBLE * self.se), np.isinf(gap))

    def _reaching(self, value: Array | float, gap: Array, settled: Array, never: Array) -> Array:
        """`touching` by a bracketed Newton's method: 0 where `settled`, infinite where `never`."""
        never = never | np.isinf(gap)
        sign, c = np.where(gap < 0, -1.0, 1.0), np.where(never, _LARGEST_CONSTANT, self._start(gap))
        low, high, value = np.zeros(len(gap)), np.full(len(gap), np.inf), value + np.zeros(len(gap))
        todo = np.flatnonzero(~settled & ~never)
        for step in range(_MOST_STEPS):
            if not len(todo):
                break
            reached, slope = self.extreme(sign[todo] * (now := c[todo]), todo)
            short = sign[todo] * (value[todo] - reached)
            low[todo[short > 0]], high[todo[short <= 0]] = now[short > 0], now[short <= 0]
            newton, top = now + short / slope, np.minimum(high[todo], 4 * now)
            halved = np.minimum((low[todo] + high[todo]) / 2, 4 * now)
            # On a limit that levels off exponentially, Newton's steps stay short.
            creeps = step >= _PATIENCE and step % 2
            inside = (newton >= low[todo]) & (newton <= top)
            inside &= (abs(newton - now) < 1e-3 * now) | (not creeps)
            c[todo] = np.where(inside, newton, halved)
            # After a Newton step, the error is about the square of that step.
            done = np.where(inside, 1e-4, 1e-7) * (1 + now)
            todo = todo[(abs(c[todo] - now) > done) & (c[todo] < _LARGEST_CONSTANT)]
        # Round off the solver's noise, which would keep a search over the region from converging.
        c = c.round(8)
        return np.where(settled, 0 * gap, sign * np.where(c < _LARGEST_CONSTANT, c, np.inf))


class Standardised(PointLimits):
    """Limits for the target in units of sigma, at the level whose normal quantile is c.

    The t statistic has the noncentrality (true value) / (true standard error). Inverting the
    noncentral t gives exact limits, which allow for the error of s (Steiger and Fouladi, 1997).
    """

    def __init__(self, target: Target, points: Points) -> None:
        (estimate, se), fit = target.evaluate(points), target.model.estimates
        self.estimate, self.se = estimate / fit.sigma, np.maximum(se / fit.sigma, _LEAST_ERROR)
        self._t, self._unit, self._df = self.estimate / self.se, self.se, fit.df

    def limit(self, c: float) -> Array:
        sign = np.copysign(1, c)
        return sign * self._unit * upper_noncentrality(sign * self._t, abs(c), self._df)

    def touching(self, value: Array | float) -> Array:
        return normal_score(self._t, value / self._unit, self._df)


class EffectSize(Standardised):
    """The same limits, with the error of s in the reported standard error too (Hedges, 1981)."""

    note = "the limits invert the noncentral t distribution, and so allow for the error of s"

    def __init__(self, target: Target, points: Points) -> None:
        super().__init__(target, points)
        self.se = np.hypot(self.se, self.estimate / np.sqrt(2 * self._df))


class DeltaEffectSize(Wald):
    """That estimate, plus or minus c of those standard errors."""

    def __init__(self, target: Target, points: Points) -> None:
        found = EffectSize(target, points)
        self.estimate, self.se, self._width = found.estimate, found.se, found.se
