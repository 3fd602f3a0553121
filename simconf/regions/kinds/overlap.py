"""The box in which all the groups of a contrast have data."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from simconf.engine.arrays import Array
from simconf.errors import SimconfError
from simconf.estimands.population import row_counts
from simconf.estimands.target import Target
from simconf.regions.kinds.by_variable import interval_part
from simconf.regions.kinds.protocol import Kind, Reading
from simconf.regions.parts.listed import Listed
from simconf.regions.parts.protocol import Part


def is_overlap(region: Any) -> bool:
    return isinstance(region, str) and region == "overlap"


def _shared(target: Target, name: str, groups: list[Array]) -> Part:
    """The range or the levels of one variable that every group's rows have."""
    variable = target.model.design.variables[name]
    if variable.choices is None:
        return interval_part(target, name, *_shared_range(target, name, groups))
    each = [variable.values[rows] for rows in groups]
    levels = [x for x in variable.choices if all((own == x).any() for own in each)]
    if not levels:
        raise _apart(target, name)
    return Listed((variable,), np.array(levels, dtype=float)[:, None])


def _shared_range(target: Target, name: str, groups: list[Array]) -> tuple[float, float]:
    each = [target.model.design.variables[name].values[rows] for rows in groups]
    low, high = max(own.min() for own in each), min(own.max() for own in each)
    if low > high:
        raise _apart(target, name)
    return float(low), float(high)


def _apart(target: Target, name: str) -> SimconfError:
    return SimconfError(
        f"The groups of {target.label} do not overlap in {name}. Leave that difference out of the "
        "contrasts, or give it a region in pair_regions=."
    )


def _rows_of_groups(target: Target) -> list[Array]:
    if not target.compared:
        raise SimconfError(
            "region='overlap' is where compared groups all have data, and no groups are compared "
            "here. Leave it out for the observed ranges, or use Hull()."
        )
    variables, used = target.model.design.variables, row_counts(target.model) > 0
    groups = [
        np.all([variables[name].values == x for name, x in cell.items()], axis=0) & used
        for cell, _ in target.cells
    ]
    if not all(rows.any() for rows in groups):
        raise SimconfError(
            f"A group of {target.label} has no data, so there is no overlap. Leave that difference "
            "out of the contrasts, or give it a region in pair_regions=."
        )
    return groups


def overlap_beside(target: Target, named: Collection[str]) -> dict[str, Any]:
    """The overlap in the variables that are not `named`, as a region by variable."""
    names, variables = (
        [n for n in target.variables if n not in named],
        target.model.design.variables,
    )
    groups = _rows_of_groups(target) if names else []
    return {n: variables[n].shown(_shared(target, n, groups).extent(n)) for n in names}


def _read(region: Any, target: Target, others: str) -> Reading:
    variables, groups = target.model.design.variables, _rows_of_groups(target)
    # A covariate that cancels from the difference would still be extrapolated in.
    for name in (n for n, v in variables.items() if v.choices is None and n not in target.compared):
        _shared_range(target, name, groups)
    names = [n for n in target.variables if variables[n].choices is None or others == "observed"]
    return Reading(named={name: _shared(target, name, groups) for name in names})


OVERLAP = Kind("'overlap' in a comparison", is_overlap, _read)
