"""Raises the constant of limits that are extremes over an ellipsoid, where gradients understate it.

The engine finds a constant from a quantity's gradients at the estimates. Those can all point one
way by accident: if a logistic slope is estimated as zero, the slope of the probability has one
gradient along the whole curve, and the constant is the pointwise one. What decides coverage is
where the limits touch the ellipsoid, and those directions still vary. So the largest error is
simulated at some nodes for both sets of directions, and a ratio above one scales the constant.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from simconf.bands.constant import Constant
from simconf.bands.limits.band import Limits
from simconf.bands.limits.extremes import Extremes, direction
from simconf.bands.rowsets import Member
from simconf.bands.shapes.plain import Shape
from simconf.engine.arrays import Array
from simconf.engine.distributions.adjusted import scaled
from simconf.regions.grids import spread_points

#: The radius and the tail at which the directions are compared. They are fixed, so that p-values do
#: not depend on alpha.
_RADIUS, _TAIL = 2.5, 0.1
_MOST_MEMBERS, _NODES_PER_AXIS, _MOST_NODES = 6, 15, 60
_BATCHES, _DRAWS = 8, 1000
#: A smaller ratio changes no coverage that a study could measure.
_NEGLIGIBLE = 1.01


@np.errstate(all="ignore")
def allowing_for_curvature(constant: Constant, members: Sequence[Member], shape: Shape) -> Constant:
    limits = Limits(*members[0], shape, _RADIUS, (1.0, 1.0))
    # In more variables the gradients already point every way.
    if constant.settings.method != "exact" or limits.domain.n_continuous not in (1, 2):
        return constant
    if not issubclass(limits.kind, Extremes):
        return constant
    touching, gradients = [], []
    for target, domain in members[:: -(-len(members) // _MOST_MEMBERS)]:
        points = spread_points(domain, _NODES_PER_AXIS, _MOST_NODES)
        extremes, rows = limits.kind(target, points), target.directions(points) @ target.root
        touching += [extremes.places(_RADIUS), extremes.places(-_RADIUS)]
        gradients += [direction(rows), -direction(rows)]
    normal = np.random.default_rng(0).standard_normal((_BATCHES, _DRAWS, rows.shape[1]))

    def tail_mean(directions: list[Array]) -> Array:
        # With their negatives, the draws serve a set and its mirror image alike.
        errors = normal @ np.vstack(directions).T
        largest = np.sort(np.hstack([errors.max(axis=2), -errors.min(axis=2)]))
        return largest[:, -int(2 * _TAIL * _DRAWS) :].mean(axis=1)

    ratios = tail_mean(touching) / tail_mean(gradients)
    ratio = float(ratios.mean())
    if not ratio > _NEGLIGIBLE:
        return constant
    critical = scaled(constant.critical, ratio)
    error = 3 * critical.value * float(ratios.std(ddof=1)) / np.sqrt(_BATCHES)
    return replace(constant, critical=replace(critical, error=critical.error + error))
