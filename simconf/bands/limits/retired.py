"""An older way to find profile limits, kept so that stored results keep their numbers.

As in `profile`, a limit is the extreme value of any curve with RSS <= least RSS + c**2 s**2. Here
the curves that make each parameter or some fitted means extreme are found first, and each point's
local search starts from the best of those. It may miss the optimum, so no new result uses it.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from simconf.bands.limits.ascent import Goal, Highest, Nearest
from simconf.bands.limits.profile import Profile, gaps
from simconf.bands.limits.protocol import PointLimits
from simconf.engine.arrays import Array, in_batches, norms
from simconf.estimands.target import Target
from simconf.fits.model import Model
from simconf.fits.squares import Squares
from simconf.formulas.nonlinear.tangent import COEFFICIENTS
from simconf.formulas.variables import Points, count, take

#: The fitted rows of each level whose extreme means give starts.
_PROBED_ROWS = 8
#: Elements in the largest array of one batch of searches.
_ELEMENTS_AT_ONCE = 2**18
#: How far inside its bound a search starts, in standard errors.
_INSIDE = 1e-3
#: How far apart starts must be to be kept, in standard errors or in their logs.
_APART = 0.2
#: A statistic beyond which it is only extrapolated from the band: such searches are slow.
_FAR = 12.0


@np.errstate(all="ignore")
def _ellipsoids(squares: Squares, at: Array, c: float) -> tuple[Array, Array]:
    """For each start, the centre (as a step) and axes of its linear coefficients' ellipsoid."""
    residuals, rows = squares.linearised(np.vstack([squares.curve.estimates, at]))
    rows = np.nan_to_num(rows[1:] * squares.linear)
    lengths = norms(rows.transpose(0, 2, 1)).clip(1e-300)
    axes = (
        np.linalg.pinv(rows / lengths[:, None], 1e-9)
        / lengths[:, :, None]
        * squares.linear[:, None]
    )
    down = np.einsum("kpm,km->kp", axes, residuals[1:])
    left = norms(residuals[1:] - np.einsum("kmp,kp->km", rows, down)) ** 2
    radius = np.sqrt((norms(residuals[0]) ** 2 + c**2 - left).clip(0))
    return down, np.asarray(np.linalg.qr(axes.transpose(0, 2, 1), mode="r")).transpose(
        0, 2, 1
    ) * radius[:, None, None]


class _Nearest(Nearest):
    @np.errstate(all="ignore")
    def constants(self, start: Array) -> Array:
        """They are infinite where the function does not depend on the coefficients."""
        tangent = self._tangent(self._state(np.arange(len(start)), self.run(start)), 1e3)
        square = tangent.floor + self._radius(tangent, self.wanted) ** 2
        return np.where(np.isnan(square), np.inf, np.sqrt(square.clip(0)))


@lru_cache(maxsize=8)
def _starts(data: Squares, sigma: float, c: float) -> tuple[Squares, Array, Array, Array]:
    """The squares in units of sigma, the coefficients to start from, and their `_ellipsoids`."""
    squares = replace(data.merged, roots=data.merged.roots / sigma)
    estimates, (low, high) = squares.curve.estimates, squares.bounds
    places = np.linspace(0, len(squares.means) - 1, _PROBED_ROWS * len(squares.curve.slots))
    probed = np.unique(places.astype(int))
    kinds = len(estimates) + len(probed)

    def goal(which: Array, at: Array) -> tuple[Array, Array]:
        sign, kind = np.where(which < kinds, 1, -1), which % kinds
        fitted = {name: x[probed[kind % len(probed)]] for name, x in squares.points.items()}
        value, gradient = squares.curve.tangent(fitted, at)
        plain = kind >= len(probed)
        gradient[plain] = np.eye(len(estimates))[kind[plain] - len(probed)]
        return sign * np.where(plain, (gradient * at).sum(axis=1), value), sign[:, None] * gradient

    errors = 1 / norms(squares.linearised(estimates[None])[1][0].T)
    inside = _INSIDE * np.minimum(errors, high - low)
    first = estimates.clip(low + inside, high - inside)
    found = Highest(squares, goal, np.full(2 * kinds, c)).run(np.tile(first, (2 * kinds, 1)))
    # Those that differ only in the linear coefficients have the same ellipsoid.
    place = np.arcsinh((found - first) / errors)[:, ~squares.linear] / _APART
    with np.errstate(divide="ignore"):
        room = np.log(abs(found - squares.bounds[:, None]).min(axis=0)).clip(-700, 700)
    keys = np.round(np.hstack([place, room[:, ~squares.linear] / _APART]))
    kept = np.vstack([first, found[np.sort(np.unique(keys, axis=0, return_index=True)[1])]])
    return squares, kept, *_ellipsoids(squares, kept, c)


class FineProfile(Profile):
    """Profile limits as in format 3, whose extremes were sought on a finer grid."""

    even_nodes = 100


class LocalProfile(FineProfile):
    """A target's limits at some points; `c` is the constant that the band itself has."""

    rough = False

    def __init__(self, target: Target, points: Points, c: float) -> None:
        assert target.model.squares is not None
        super().__init__(target, points)
        self._size = count(points)
        self._c, model = abs(c) or 1.0, target.model
        kept = _starts(model.squares, model.estimates.sigma, self._c)
        self._squares, self._starts, self._down, self._axes = kept
        each = (len(self._squares.means) + len(self._starts)) * self._starts.shape[1]
        self._at_once = _ELEMENTS_AT_ONCE // each

    def _goal(self, which: Array, at: Array) -> tuple[Array, Array]:
        rows = self._target.rows({**take(self._points, which), COEFFICIENTS: at}, strict=False)
        return (rows[:, :-1] * at).sum(axis=1) + rows[:, -1], rows[:, :-1]

    @cached_property
    def _at_starts(self) -> Array:
        """For each point and start: the value at its ellipsoid's centre, and the rise."""

        def values(which: Array) -> Array:
            at = np.tile(self._starts, (len(which), 1))
            value, gradient = self._goal(np.repeat(which, len(self._starts)), at)
            gradient = gradient.reshape(len(which), *self._starts.shape)
            centre = value.reshape(len(which), -1) + (gradient * self._down).sum(axis=2)
            return np.stack([centre, norms(gradient.transpose(1, 0, 2) @ self._axes).T], axis=2)

        return in_batches(values, np.arange(self._size), self._at_once)

    def _best_starts(self, sign: Array) -> tuple[Array, Array]:
        heights = sign[:, None] * self._at_starts[:, :, 0] + self._at_starts[:, :, 1]
        heights = np.nan_to_num(heights, nan=-np.inf)
        return self._starts[heights.argmax(axis=1)], heights.max(axis=1)

    def _signed(self, which: Array, sign: Array) -> Goal:
        def goal(some: Array, at: Array) -> tuple[Array, Array]:
            value, gradient = self._goal(which[some], at)
            return sign[which[some]] * value, sign[which[some], None] * gradient

        return goal

    def limit(self, c: float) -> Array:
        if c == 0:
            return self.estimate
        sign = np.full(self._size, np.sign(c))
        starts = self._best_starts(sign)[0]

        def some(which: Array) -> Array:
            search = Highest(self._squares, self._signed(which, sign), np.full(len(which), abs(c)))
            end = search.run(starts[which] if abs(c) >= self._c else self._starts[0 * which])
            return search.goal(np.arange(len(which)), end)[0]

        return sign * in_batches(some, np.arange(self._size), self._at_once) + 0 * self.se

    @np.errstate(invalid="ignore")
    def touching(self, value: Array | float) -> Array:
        estimate, se = self.estimate, self.se
        gap, (sign, found, apart) = value - estimate, gaps(value, estimate, se)
        wanted, (starts, heights) = sign * value, self._best_starts(sign)
        # A start that passes the value shows that the band's own constant is enough.
        passed = heights > wanted
        starts[passed] = self._starts[0]

        def some(which: Array) -> Array:
            return _Nearest(self._squares, self._signed(which, sign), wanted[which]).constants(
                starts[which]
            )

        guess = self._c * abs(gap) / (heights - sign * estimate).clip(1e-150)
        far = apart & (guess > max(_FAR, 3 * self._c)) & (abs(gap) > _FAR * se)
        found[far] = np.minimum(guess, abs(gap) / se.clip(1e-150))[far]
        if len(near := np.flatnonzero(apart & ~far)):
            found[near] = in_batches(some, near, self._at_once)
        return sign * np.where(passed, np.minimum(found, self._c), found)


def profile_for(model: Model) -> type[PointLimits]:
    """Today's profile limits, or those of the release that stored the model."""
    assert model.squares is not None
    if model.retired_methods:
        return LocalProfile
    return FineProfile if model.squares.fine_searches else Profile
