"""Where a band is furthest from zero, and what it says at each point of a finite region."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from simconf.bands.limits import Limits, largest
from simconf.engine.arrays import Array
from simconf.formulas.variables import Points


def standardised(limits: Limits, points: Points) -> Array:
    """The estimate over its distance from each limit that the band gives; the larger of them."""
    estimate, _, lower, upper = replace(limits, c=1.0).linear(points)
    with np.errstate(all="ignore"):
        sides = estimate / (estimate - lower), -estimate / (upper - estimate)
    return np.max([own for own, share in zip(sides, limits.shares) if share], axis=0)


def peak(limits: Limits) -> Points:
    """The point at which the statistic against zero is most extreme."""
    if not limits.domain.axes:
        return limits.domain.fixed
    return largest(lambda points: standardised(limits, points), limits.domain)[1]


def estimate_at(limits: Limits, point: Points) -> tuple[float, float]:
    """The estimate and its standard error on the band's scale; NaN at an infinite end."""
    if not all(np.isfinite(x).all() for x in point.values()):
        return np.nan, np.nan
    values = limits.values(point)
    return float(values.estimate[0]), float(values.se[0])
