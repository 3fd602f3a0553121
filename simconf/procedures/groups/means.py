"""The means of the groups in a comparison, which are also called least-squares means.

A difference lacks the terms that its groups share, so the means are a band of their own, over the
compared cells. The variables that cancel from the differences are held or averaged here.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from simconf.bands.family import Family
from simconf.errors import SimconfError, listed
from simconf.estimands.average import Average
from simconf.estimands.quantity import Transformed
from simconf.estimands.scales import curve_scale, is_ratio
from simconf.estimands.slope import Slope
from simconf.estimands.target import Target
from simconf.fits.links import Link
from simconf.formulas.variables import Points, count, take
from simconf.procedures.curves.band import Band
from simconf.procedures.curves.confidence import confidence_band, curve_target, slope_target
from simconf.procedures.groups.levels import Groups
from simconf.regions.domain import Domain
from simconf.regions.grids import spread_points
from simconf.regions.parts import Listed


def _held_values(family: Family) -> Points:
    """The values at which the groups were compared, which must be a single point."""
    domains = list(dict.fromkeys(domain for _, domain in family.members))
    if len({domain.identity for domain in domains}) > 1:
        raise SimconfError(
            "The differences have regions of their own, so a group has no one mean. Compare "
            "again at one point, without pair_regions= or 'overlap'."
        )
    if free := domains[0].varying:
        raise SimconfError(
            f"The differences vary with {listed(free)}, so a group has no one mean. Compare again "
            "with others='average', and with at most one value for each variable in the region. "
            "A factor may go in by= instead, and sim_band gives the groups' curves."
        )
    return Domain(domains[0].stated).fixed


def _curve(
    groups: Groups, first: Target, link: Link, region: pd.DataFrame, others: str
) -> tuple[Target, Link]:
    """What the differences are of, with all its terms, and the map to the scale of the means."""
    model = groups.model
    scale = "original" if first.step(Transformed) else "response" if first.of_means else "link"
    if slope := first.step(Slope):
        return slope_target(model, slope.name, scale, others), link
    model.check_has_level("A group's mean")
    if first.of_means or not is_ratio(link):
        return curve_target(model, region, others, scale)
    # A ratio is a difference on the link scale, so the means are averaged there and then mapped.
    target, _ = curve_target(model, region, others, "link")
    return target, curve_scale(model, "original" if model.link.is_identity else "response")


def means_band(
    groups: Groups, family: Family, link: Link, cells: Sequence[dict[str, float]]
) -> Band:
    """Two-sided intervals for the means of the `cells`, in their order."""
    first, variables = family.members[0][0], groups.model.design.variables
    names, table = list(cells[0]), np.array([list(cell.values()) for cell in cells])
    held = {name: np.repeat(x, len(cells)) for name, x in _held_values(family).items()}
    points = {**held, **dict(zip(names, table.T))}
    region = pd.DataFrame({name: variables[name].decode(x) for name, x in points.items()})
    others = "average" if groups.others == "observed" else groups.others
    if (average := first.step(Average)) and average.fitted:
        others = "population"  # a comparison from an earlier release does not record `others`
    target, link = _curve(groups, first, link, region, others)
    method = "pointwise" if family.settings.method == "pointwise" else "exact"
    settings = replace(family.settings, side="two-sided", method=method)
    band = confidence_band(target, region, others, "hyperbolic", settings, link)
    # The cells become a part of their own, so that a plot goes through them in this order.
    found = spread_points(band._limits.domain, 2, count(points))
    parts = [Listed(tuple(variables[name] for name in names), table)]
    for name, x in take(found, slice(1)).items():
        parts += [Listed((variables[name],), np.array([x]))] * (name not in names)
    return replace(
        band, _limits=replace(band._limits, domain=Domain(tuple(parts), asked=tuple(names)))
    )
