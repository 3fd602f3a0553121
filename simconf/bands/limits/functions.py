"""Limits for a smooth function of the coefficients: its extremes over their confidence ellipsoid.

The ellipsoid's radius is the constant c. For a ratio this is Fieller's (1954) interval, and for a
monotone function of one contrast it is that contrast's interval, mapped. Unlike those of the delta
method, the limits do not depend on the scale on which the function is written. They are infinite if
the function has a pole in the ellipsoid, or ceases to be defined there.

In whitened coordinates the ellipsoid is a ball, in which projected gradient ascent finds a limit.
A user's function may peak or have a pole anywhere in it, so the search of `extremes` will not do.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

from simconf.engine.arrays import Array, norms, unit
from simconf.estimands.smooth_functions import SmoothFunction
from simconf.fits.mean_function import one_sided_slopes

#: The step of a difference, in standard errors.
_STEP = 1e-5
#: A search ends once its tangent predicts a further gain below this share of the gain so far.
_CONVERGED = 1e-7
#: A predicted gain of this many times the gain so far shows a pole.
_POLE = 1e3
_MOST_STEPS = 60
#: Random directions, beside the coefficients' own, from the best of which a search starts.
_DIRECTIONS = 12
#: Further starts cut the radius along the gradient into this many parts, to find an inner peak.
_INSIDE = 6
#: The draws at either end that are looked at for a pole.
_EXTREME_DRAWS = 8
#: A radius beyond which every p-value is negligible.
_FAR = 40.0


class Found(NamedTuple):
    """A function's limits, and its signed statistic against zero."""

    lower: float
    upper: float
    statistic: float


class _Ellipsoids:
    """The highest value of `sign` times a function, over confidence ellipsoids of any radius."""

    def __init__(self, function: SmoothFunction) -> None:
        self._function, self._used = function, function.used
        value, right, left = function.tangent
        self._root = np.asarray(np.linalg.qr(function.root[self._used].T, mode="r")).T
        gradient, size = (right + left)[self._used] / 2 @ self._root, self._root.shape[1]
        self.estimate, self.se = float(value), float(norms(gradient))
        random = np.random.default_rng(0).normal(size=(_DIRECTIONS // 2 * (size > 1), size))
        directions = unit(np.vstack([gradient, self._root, random]))
        inside = np.linspace(0, 1, _INSIDE, endpoint=False)[1:, None] * directions[0]
        self._directions = np.vstack([np.zeros(size), directions, -directions, inside, -inside])

    def _at(self, whitened: Array) -> Array:
        coefficients = np.tile(self._function.params, (len(whitened), 1))
        coefficients[:, self._used] += whitened @ self._root.T
        return self._function.at(coefficients)

    @np.errstate(all="ignore")
    def highest(self, sign: float, radius: float, enough: float = np.inf) -> float:
        """The search may stop early at a value that is `enough`."""
        starts = radius * self._directions
        values = sign * self._at(starts)
        at, value, length = starts[np.nanargmax(values)], np.nanmax(values), 100 * radius
        for _ in range(_MOST_STEPS):
            if value >= enough:
                return value
            _, right, left = one_sided_slopes(self._at, at, np.full(len(at), _STEP))
            gradient, so_far = sign * (right + left) / 2, value - sign * self.estimate + self.se
            # The most that the tangent gains in the ball, which is zero at a maximum.
            predicted = radius * norms(gradient) - gradient @ at
            if not predicted < _POLE * so_far:
                return np.inf
            while predicted > _CONVERGED * so_far and length > _CONVERGED * radius:
                moved = at + length * unit(gradient)
                moved *= min(1, radius / norms(moved))
                gain = sign * self._at(moved[None])[0] - value
                if gain > gradient @ (moved - at) / 3:
                    at, value, length = moved, value + gain, min(2 * length, 100 * radius)
                    break
                length /= 4
            else:
                break
        # A search that ends early, as on a kink, thus errs on the wide side.
        return value + predicted


def over_confidence_set(function: SmoothFunction, c: float) -> Found:
    """The limits, and the least radius at which they would take in zero."""
    sets = _Ellipsoids(function)
    highest, estimate, se = sets.highest, sets.estimate, sets.se
    sign, radius = -np.copysign(1, estimate), abs(c)
    near, far = highest(sign, radius), highest(-sign, radius)
    # Past a pole the function comes back from the other side, so neither limit holds.
    unbounded = not np.isfinite(near + far)

    def beyond_zero(tried: float) -> float:
        if tried in (0, radius):
            return -1.0 if tried == 0 else 1.0 if unbounded else min(near / abs(estimate), 1.0)
        if unbounded and np.isinf(highest(-sign, tried)):
            return 1.0
        return min(highest(sign, tried, abs(estimate)) / abs(estimate), 1.0)

    bracket = (0.0, radius)
    if not unbounded and near < 0:
        bracket = (radius, max(4 * abs(estimate) / se, 2 * radius, _FAR))
    touching = 0.0 if estimate == 0 else np.inf
    if estimate and beyond_zero(bracket[1]) >= 0:
        touching = optimize.brentq(beyond_zero, *bracket, xtol=1e-2 if unbounded else 1e-4)
    ends = (-np.inf, np.inf) if unbounded else sorted([sign * near, -sign * far], reverse=c < 0)
    return Found(ends[0], ends[1], -sign * touching)


def normal_scores(values: Array) -> Array:
    """Draws as standardised errors that have the same order, and so suit any monotone scale."""
    return stats.norm.ppf((stats.rankdata(values) - 0.5) / len(values))


def over_draws(function: SmoothFunction, c: float) -> Found:
    """The draws whose normal scores are -c and c: for one function, equal-tailed limits."""
    draws, values = function.draws
    order = np.argsort(values)
    scores = normal_scores(values)[order]
    lower, upper = np.interp([-c, c], scores, values[order])
    statistic = -float(np.interp(0, values[order], scores, -_FAR, _FAR))
    # If draws lie on both sides of a pole, the way back from some extreme one leads through it.
    extreme = order[np.arange(-_EXTREME_DRAWS, _EXTREME_DRAWS)]
    halfway = function.at((draws[extreme] + function.params) / 2)
    monotone = ((halfway - values[extreme]) * (halfway - function.tangent[0]) <= 0).all()
    if not monotone and np.isinf((found := over_confidence_set(function, c)).upper):
        return found
    return Found(lower, upper, statistic)
