"""The part of a pivot that is integrated out: its tail, given what was drawn."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import ndimage, special

from ..storage import stored
from .pieces import Array


def _product_tail(survival: Callable[[Array], Array], c: float, factors: Array) -> Array:
    """P(R * factor > c) for a positive R with the given survival function."""
    same_sign = factors > 0 if c >= 0 else factors < 0
    beyond = np.zeros(len(factors))
    with np.errstate(over="ignore"):
        beyond[same_sign] = survival(c / factors[same_sign])
    return beyond if c >= 0 else 1 - beyond


def radius_sf(radius: Array | float, dimension: float, df: float) -> Array:
    """P(R > radius), where R**2 / dimension has the F distribution, or R**2 the chi-squared."""
    square = np.square(radius)
    if np.isinf(df):
        return special.chdtrc(dimension, square)
    if dimension == 2:
        return np.exp(-df / 2 * np.log1p(square / df))
    return special.fdtrc(dimension, df, square / dimension)


def t_sf(statistic: Array | float, df: float) -> Array:
    """The upper tail of Student's t, or of the normal distribution if `df` is infinite."""
    flipped = np.negative(statistic)
    return special.ndtr(flipped) if np.isinf(df) else special.stdtr(df, flipped)


def scale_log_density(scale: Array, df: float) -> Array:
    """The log density of the estimated over the true error standard deviation."""
    constant = np.log(2) + df / 2 * np.log(df / 2) - special.gammaln(df / 2)
    return constant + special.xlogy(df - 1, scale) - df * scale**2 / 2


@stored("radius-law")
@dataclass(frozen=True)
class RadiusLaw:
    """A confidence band's pivot is R * h(u), for a unit direction u."""

    dimension: int
    df: float
    draws_radius: ClassVar[bool] = False

    def tail(self, c: float, supports: Array) -> Array:
        return _product_tail(lambda r: radius_sf(r, self.dimension, self.df), c, supports)

    def draws(self, directions: Array, supports: Array) -> Array:
        return supports


@stored("scale-law")
@dataclass(frozen=True)
class ScaleLaw:
    """A tolerance band's pivot is h(N) / U, for a normal vector N and the scale ratio U."""

    dimension: int
    df: float
    draws_radius: ClassVar[bool] = True

    def tail(self, c: float, supports: Array) -> Array:
        with np.errstate(divide="ignore"):
            return _product_tail(lambda r: special.chdtr(self.df, self.df / r**2), c, supports)

    def draws(self, directions: Array, supports: Array) -> Array:
        return supports


_ANGLES, _RADII = 97, 385


@stored("percentile-law")
@dataclass(frozen=True)
class PercentileLaw:
    """A percentile band's pivot is h(W) / U, for ``W = (N, (U / centre - 1) / spread)``.

    W is nearly spherical, and along each of its rays the pivot exceeds c beyond one radius.
    So directions are drawn as for any band, and the mass beyond that radius, which depends on
    the direction's angle to the last axis, is read from a table.
    """

    dimension: int
    df: float
    centre: float
    spread: float
    draws_radius: ClassVar[bool] = False

    @property
    def _radius_step(self) -> float:
        return (np.sqrt(self.dimension) + 11) / (_RADII - 1)

    @cached_property
    def _table(self) -> Array:
        """Spline coefficients of the mass beyond each radius, for each angle."""
        tilt = np.cos(np.linspace(0, np.pi, _ANGLES))[:, None, None]
        last = 1 / np.maximum(-self.spread * tilt, 1e-9)  # where U reaches zero
        edges = np.minimum(self._radius_step * np.arange(_RADII + 1)[:, None], last)
        half = np.diff(edges, axis=1) / 2
        radius = edges[:, :-1] + half * (1 + np.array([-1, 1]) / np.sqrt(3))
        scale = np.maximum(self.centre * (1 + self.spread * radius * tilt), 1e-300)
        log_density = scale_log_density(scale, self.df) - radius**2 * (1 - tilt**2) / 2
        log_density += (self.dimension - 1) * np.log(radius / np.sqrt(2 * np.pi))
        log_density += self.dimension / 2 * np.log(np.pi) - special.gammaln(self.dimension / 2)
        mass = 2 * self.centre * self.spread * (half * np.exp(log_density)).sum(axis=2)
        return ndimage.spline_filter(np.cumsum(mass[:, ::-1], axis=1)[:, ::-1], mode="mirror")

    def _beyond(self, radius: Array, angle: Array) -> Array:
        place = [
            angle * ((_ANGLES - 1) / np.pi),
            np.minimum(radius / self._radius_step, _RADII - 1),
        ]
        mass = ndimage.map_coordinates(self._table, place, mode="mirror", prefilter=False)
        return np.maximum(mass, 0)

    def tail(self, c: float, draws: Array) -> Array:
        supports, tilt = draws.T.astype(float)
        slope, angle = supports - c * self.centre * self.spread * tilt, np.arccos(tilt.clip(-1, 1))
        crosses = slope > 0 if c >= 0 else slope < 0
        beyond = np.zeros(len(slope))
        beyond[crosses] = self._beyond(c * self.centre / slope[crosses], angle[crosses])
        return beyond if c >= 0 else self._beyond(0 * slope, angle) - beyond

    def draws(self, directions: Array, supports: Array) -> Array:
        return np.column_stack([supports, directions[:, -1]]).astype(np.float32)


Law = RadiusLaw | ScaleLaw | PercentileLaw
