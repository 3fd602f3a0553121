"""The interface from which every band takes both its constant and its p-values, so they agree.

The pivot is the largest standardised error over a family. For a band it is R * h(u), where u is a
uniform direction in d dimensions, h is the support of the rows (a geometry), and R**2 / d has the F
distribution independently of u. Conditioning on u gives

    P(pivot > c) = E[P(R > c / h(u))],

the spherical-radial form of a multivariate t probability (Genz and Bretz 2009). A `Law` is the
conditional tail, which is known exactly, and a `Mixture` is its mean over weighted directions.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import ClassVar

import numpy as np
from scipy import optimize, special

from simconf.engine import costs
from simconf.engine.arrays import Array
from simconf.engine.geometries.protocol import Geometry
from simconf.storage.schema import stored

DEFAULT_RTOL = 3e-4  # This moves the coverage of a 95% band by about 0.0001.
APPROXIMATE_RTOL = 1e-3  # This moves it by about 0.0004, far less than a normal approximation does.
_SHARE_OF_OTHER = 0.2  # Adding this share to another error is not worth a long run to avoid.
_GEOMETRY_SHARE = 1 / 12  # The share of the error goal for h(u), which is cheap to make accurate.
_QUADRATURE_TOLERANCE = 5e-10  # In a plane nothing is simulated, and eight digits can be had.
_GUESS = 2.5  # A typical critical value, from which root finding starts.
_STEP = 0.1  # The first relative step away from the guess, in bracketing the root.
_RTOL = 1e-13  # A root is solved to rounding.
SPECIAL_FUNCTION_ERROR = 1e-11  # The relative error allowed for SciPy's special functions.
_NEAR_ZERO = 1e-3  # A value nearer to zero than this gets an absolute error, not a relative one.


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
    xtol = _NEAR_ZERO * rtol * abs(stride)
    return float(optimize.brentq(function, near, far, xtol=xtol, rtol=rtol))


class Distribution(ABC):
    """The distribution of the largest standardised error over a family."""

    @abstractmethod
    def sf(self, statistic: float) -> float:
        """The probability of a larger value."""

    def isf(
        self, alpha: float, guess: float = _GUESS, step: float = _STEP, rtol: float = _RTOL
    ) -> float:
        """The value exceeded with probability `alpha`."""
        return solve_decreasing(
            lambda c: np.log(max(self.sf(c), 1e-300) / alpha), guess, step, rtol
        )


@stored("critical")
@dataclass(frozen=True)
class Critical:
    """A critical value, a 99% bound on its numerical error, and the distribution behind it."""

    distribution: Distribution
    value: float
    error: float
    draws: int = 0  # Directions simulated, or 0 if the value is deterministic.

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


def radius_sf(radius: Array | float, dimension: float, df: float) -> Array:
    """P(R > radius), where R**2 / dimension has the F distribution, or R**2 the chi-squared."""
    with np.errstate(over="ignore"):
        square = np.square(radius)
    if np.isinf(df):
        return special.chdtrc(dimension, square)
    if dimension == 2:
        return np.exp(-df / 2 * np.log1p(square / df))
    return special.fdtrc(dimension, df, square / dimension)


def scale_log_density(scale: Array, df: float) -> Array:
    """The log density of U = s / sigma, where df * U**2 has the chi-squared distribution."""
    constant = np.log(2) + df / 2 * np.log(df / 2) - special.gammaln(df / 2)
    return constant + special.xlogy(df - 1, scale) - df * scale**2 / 2


def _product_tail(survival: Callable[[Array], Array], c: float, factors: Array) -> Array:
    """P(R * factor > c) for a positive R with the given survival function."""
    same_sign = factors > 0 if c >= 0 else factors < 0
    beyond = np.zeros(len(factors))
    with np.errstate(over="ignore"):
        beyond[same_sign] = survival(c / factors[same_sign])
    return beyond if c >= 0 else 1 - beyond


@dataclass(frozen=True)
class Law(ABC):
    """The conditional tail of a pivot in `dimension` dimensions, given a draw."""

    dimension: int
    df: float
    #: Whether a draw is a standard normal vector, not a unit direction.
    draws_radius: ClassVar[bool] = False
    #: If the tail depends on more of a draw than its support, the bin width for each such number.
    other_steps: ClassVar[tuple[float, ...]] = ()

    @abstractmethod
    def tail(self, c: float, draws: Array, /) -> Array: ...

    def draws(self, directions: Array, supports: Array) -> Array:
        """The numbers on which the tail depends, for each direction: here just h(u)."""
        return supports

    def shift(self, c: float) -> Array:
        """What to add to the rows, for the tail beyond c to depend mainly on their support."""
        return np.zeros(1)


@stored("radius-law")
class RadiusLaw(Law):
    """A confidence band's pivot is R * h(u), for a unit direction u."""

    def tail(self, c: float, supports: Array) -> Array:
        return _product_tail(lambda r: radius_sf(r, self.dimension, self.df), c, supports)


@stored("scale-law")
class ScaleLaw(Law):
    """A tolerance band's pivot is h(N) / U, for a normal vector N and U = s / sigma."""

    draws_radius = True

    def tail(self, c: float, supports: Array) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            return _product_tail(lambda r: special.chdtr(self.df, self.df / r**2), c, supports)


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


@dataclass(frozen=True)
class Accuracy:
    """The relative error wanted, the seed, and a callback for work done and work planned.

    Without an `rtol`, a run that proves long may stop at the larger error that is `enough`,
    or at a share of the `other_error`: the relative error that a correction will add to a value.
    """

    rtol: float | None = None
    seed: int = 0
    report: Callable[[float, float], None] | None = None
    enough: float = 0.0
    other_error: Callable[[float], float] | None = None

    @property
    def goal(self) -> float:
        return DEFAULT_RTOL if self.rtol is None else self.rtol

    def loosest(self, value: float) -> float:
        """The relative error that must be reached, for a constant of about this value."""
        if self.rtol is not None:
            return self.rtol
        other = self.other_error(value) if self.other_error else 0.0
        return max(DEFAULT_RTOL, self.enough, _SHARE_OF_OTHER * other)

    def tolerance(self, dimension: int) -> float:
        """The relative error allowed in a geometry."""
        if dimension <= 2:
            return _QUADRATURE_TOLERANCE
        return min(self.goal, DEFAULT_RTOL) * _GEOMETRY_SHARE


@dataclass(frozen=True)
class Pivot:
    """The largest standardised error of a family, given by its support h and its `law`.

    `even` says that h(-u) = h(u). Its tail is known to lie between `at_least`'s and `at_most`'s.
    """

    geometry: Geometry
    law: Law
    two_sided: bool
    even: bool = False
    at_least: Distribution | None = None
    at_most: Distribution | None = None

    @cached_property
    def geometries(self) -> list[Geometry]:
        """The geometry, then ever coarser ones."""
        geometries = [self.geometry]
        while coarser := geometries[-1].coarser:
            geometries.append(coarser)
        return geometries

    @property
    def rough(self) -> Geometry:
        """The finest geometry that needs no search."""
        return next(geometry for geometry in self.geometries if not geometry.searches)

    @property
    def overhead(self) -> float:
        """The work for a draw apart from its support: rotating it, and binning it."""
        return costs.draw(self.law.dimension, 1 + len(self.law.other_steps))

    def first_guess(self, size: float) -> float:
        """A critical value of the right order, for supports of this size."""
        return size * (1.0 if self.law.draws_radius else 1 + np.sqrt(self.law.dimension))
