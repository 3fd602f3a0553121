"""Regions that the data shape: an ellipsoid around them, or their hull."""

from __future__ import annotations

import math

import numpy as np

from simconf.engine.arrays import product
from simconf.errors import SimconfError
from simconf.estimands.target import Target
from simconf.regions.kinds.by_variable import default_part, interval_part
from simconf.regions.kinds.protocol import Kind, Reading, numeric_variables
from simconf.regions.parts.ellipsoid import Ellipsoid, EllipsoidPart
from simconf.regions.parts.hull import Hull, HullPart
from simconf.regions.parts.listed import Listed

MOST_ELLIPSOIDS = 600


def _varying(target: Target) -> list[str]:
    variables = target.model.design.variables
    return [name for name in numeric_variables(target) if np.ptp(variables[name].range) > 0]


def _read_hull(region: Hull, target: Target, others: str) -> Reading:
    varying = [target.model.design.variables[name] for name in _varying(target)]
    if len(varying) > 1:
        return Reading([HullPart.of(varying)])
    return Reading(named={v.name: interval_part(target, v.name, *v.range) for v in varying})


def _read_ellipsoid(region: Ellipsoid, target: Target, others: str) -> Reading:
    if not (names := _varying(target)):
        return Reading()
    rest = [default_part(target, name, others) for name in target.variables if name not in names]
    tables = [part.table[:, 0] for part in rest if isinstance(part, Listed)]
    if (cells := math.prod(map(len, tables))) > MOST_ELLIPSOIDS:
        raise SimconfError(
            f"Each of the {cells:,} combinations of levels would need its own ellipsoid, and up to "
            f"{MOST_ELLIPSOIDS} are taken. Use others='typical', or a box."
        )
    levels = Listed(tuple(part.variables[0] for part in rest), product(tables))
    return Reading([EllipsoidPart.of(target, names, levels, float(region.radius))])


ELLIPSOID = Kind("Ellipsoid(radius)", lambda r: isinstance(r, Ellipsoid), _read_ellipsoid)
HULL = Kind("Hull()", lambda region: isinstance(region, Hull), _read_hull)
