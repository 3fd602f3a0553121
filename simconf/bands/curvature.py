"""Raises the constant of limits that are extremes over an ellipsoid, where gradients understate it.

The engine finds a constant from a quantity's gradients at the estimates. Those can all point one
way by accident: if a logistic model's treatment coefficient is estimated as zero, the difference of
risks has one gradient at every age, and the constant is the pointwise one. What decides coverage is
where the limits touch the ellipsoid, and those directions still vary. So each set of directions, at
some nodes, gets a constant of its own, and a ratio above one scales that of the band.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from simconf.bands.constant import Constant
from simconf.bands.limits.band import Limits
from simconf.bands.limits.extremes import direction
from simconf.bands.limits.protocol import Searched
from simconf.bands.methods import METHODS
from simconf.bands.noisy_covariance import USUAL_ALPHA
from simconf.bands.rowsets import ListedRows, Member
from simconf.bands.settings import Settings
from simconf.bands.shapes.plain import Shape
from simconf.engine.arrays import Array, norms
from simconf.engine.distributions.adjusted import scaled
from simconf.regions.grids import spread_points

#: The radius at which the directions are compared. It is fixed, as is their alpha, so that p-values
#: do not depend on the caller's alpha.
_RADIUS = 2.5
_MOST_MEMBERS, _NODES_PER_AXIS = 6, 15
#: The nodes of a member with up to two free variables, and of one with more.
_NODES, _MORE_NODES = 60, 750
#: The accuracy of a first look at the ratio; and the default and the finest for one that matters.
_ROUGH_RTOL, _RTOL, _LEAST_RTOL = 5e-3, 4e-3, 5e-5
#: A smaller ratio changes no coverage that a study could measure.
_NEGLIGIBLE = 1.01
#: The other methods are bounds that hold for any directions.
_BY_GRADIENTS = ("exact", "tube")


@np.errstate(all="ignore")
def allowing_for_curvature(constant: Constant, members: Sequence[Member], shape: Shape) -> Constant:
    """The constant for some bands, from the one for their gradients."""
    limits = Limits(*members[0], shape, _RADIUS, (1.0, 1.0))
    alone, kind = len(members) == 1 and not limits.domain.axes, limits.kind
    if alone or constant.settings.method not in _BY_GRADIENTS or not issubclass(kind, Searched):
        return constant
    touching, gradients = [], []
    for target, domain in members[:: -(-len(members) // _MOST_MEMBERS)]:
        most = _NODES if domain.n_continuous <= 2 else _MORE_NODES
        points = spread_points(domain, _NODES_PER_AXIS, most)
        extremes, rows = kind(target, points), target.directions(points) @ target.root
        # At a point of reference the effect is zero, and its directions are only rounding.
        kept = norms(rows) > target.noise * norms(rows).max()
        touching += [extremes.places(radius)[kept] for radius in (_RADIUS, -_RADIUS)]
        gradients += [direction(sign * rows[kept]) for sign in (1, -1)]
    both = [rows[norms(rows) > 0] for rows in (np.vstack(touching), np.vstack(gradients))]
    if not all(map(len, both)):
        return constant
    ratio, error = _ratio(both, _ROUGH_RTOL)
    if not ratio > _NEGLIGIBLE:
        return constant
    if error > (rtol := (constant.settings.rtol or _RTOL) / 2):
        ratio, error = _ratio(both, max(rtol / 2, _LEAST_RTOL))
    critical = scaled(constant.critical, ratio)
    error = critical.error + error * abs(critical.value)
    return replace(constant, critical=replace(critical, error=error))


def _ratio(sets: Sequence[Array], rtol: float) -> tuple[float, float]:
    """The ratio of the two sets' one-sided constants, and its relative error."""
    settings = Settings(USUAL_ALPHA, "lower", "exact", rtol, 0, progress=False)
    one, other = (
        METHODS["exact"].find(ListedRows(rows), settings, np.inf).critical for rows in sets
    )
    return one.value / other.value, one.error / one.value + other.error / other.value
