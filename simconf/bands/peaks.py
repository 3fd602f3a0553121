"""Where a band is furthest from zero, and its estimate there."""

from __future__ import annotations

import numpy as np

from simconf.bands.limits import Limits, largest
from simconf.bands.shapes.plain import Hyperbolic
from simconf.engine.arrays import Array
from simconf.formulas.variables import Points


def standardised(limits: Limits, points: Points) -> Array:
    """The constant at which the band would just touch zero, at each point."""
    below, above = limits.shares
    margins = (0.0 if above else -np.inf, 0.0 if below else np.inf)
    if isinstance(limits.shape, Hyperbolic):
        return limits.shortfall(margins, points)
    se = limits.target.evaluate(points)[1]
    width = limits.shape.width(limits.target, limits.domain, points, se)
    return limits.shortfall(margins, points) * se / width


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
