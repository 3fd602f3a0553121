"""What ``others=`` makes of the variables that a region leaves out."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from simconf.errors import check_choice
from simconf.estimands.average import with_average
from simconf.estimands.target import Target
from simconf.formulas.variables import as_frame
from simconf.regions.kinds.points import is_table
from simconf.regions.kinds.protocol import numeric_variables
from simconf.regions.public import Region

OTHERS = ("observed", "typical", "average", "population")


def as_written(region: Any) -> Any:
    return region._domain.as_given() if isinstance(region, Region) else region


def named_variables(region: Any, target: Target) -> list[str]:
    """The variables of which the region speaks. A shape speaks of all the numeric ones."""
    region = as_written(region)
    if isinstance(region, Mapping):
        return list(region)
    if is_table(region):
        return list(as_frame(region, "region").columns)
    return [] if region is None else numeric_variables(target)


def with_others_averaged(
    target: Target, region: Any, others: str, kept: Collection[str] = ()
) -> Target:
    """The target, averaged over the variables that are neither in the region nor `kept`."""
    check_choice("others", others, OTHERS)
    if others not in ("average", "population"):
        return target
    named, variables = [*named_variables(region, target), *kept], target.model.design.variables
    names = [name for name in target.variables if name not in named]
    if others == "average":
        names = [name for name in names if variables[name].choices is not None]
    return replace(target, quantity=with_average(target.quantity, names, others == "population"))
