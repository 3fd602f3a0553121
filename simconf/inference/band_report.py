"""A band in a table and in words."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special, stats

from ..model.parts import Listed
from ..model.variables import Points, count
from ..report.table import Column, Report, Table, number, resolution_for
from .claims import Claim, MeanClaim, PercentileClaim
from .limits import Limits, Values
from .result import Constant, change_words, model_facts, model_notes
from .shapes import Hyperbolic, as_table
from .slices import Slice, free_variables, read_at
from .views import is_a_box, spread_points

WHERE = {
    "two-sided": "between the limits",
    "lower": "above the lower limit",
    "upper": "below the upper limit",
}


def scale_words(limits: Limits, layout: str = "{}") -> str:
    """The band's scale, where there is more than one."""
    link = limits.target.model.link
    if link.is_identity:
        return ""
    on_link = limits.link.is_identity and not limits.target.of_means
    return layout.format(f"{link.label} scale" if on_link else "response scale")


def scale_facts(limits: Limits) -> list[tuple[str, str]]:
    words = scale_words(limits)
    if not words:
        return [("Scale", "response")]
    if limits.target.of_means:
        return [("Scale", "response, by the delta method")]
    if limits.link.is_identity:
        return [("Scale", f"link ({limits.target.model.link.label})")]
    return [("Scale", f"response, mapped from the {limits.link.label} link")]


def limits_frame(limits: Limits, points: Points) -> pd.DataFrame:
    table = as_table(limits.target, points).rename(
        columns={name: f"{name}_" for name in Values._fields}
    )
    return table.assign(**limits.values(points)._asdict())


def limits_columns(values: Values, each: bool = False) -> list[Column]:
    """Estimates and limits, to the digits that their errors warrant: `each` row or all alike."""
    resolution = values.se / 100 if each else resolution_for(values.se)
    return [
        Column.of_numbers(name, column, resolution) for name, column in values._asdict().items()
    ]


def _table(limits: Limits) -> Table:
    small_box = limits.domain.moving <= 2 and is_a_box(limits.domain)
    points = spread_points(limits.domain, 5, 20 if small_box else 8)
    columns = []
    for name, variable in limits.target.model.design.variables.items():
        if name not in points or name in limits.domain.fixed:
            continue
        values = np.broadcast_to(points[name], count(points))
        if variable.levels is not None or variable.clock is not None:
            columns.append(Column.of_text(name, map(variable.words, values)))
        else:
            # Listed values may crowd together, and must still print apart.
            listed = isinstance(limits.domain.part_of(name), Listed)
            gap = np.diff(np.unique(values)).min(initial=np.inf) if listed else np.inf
            whole = (values == values.round()).all()
            columns.append(
                Column.of_numbers(name, values, 1 if whole else min(np.ptp(values) / 100, gap))
            )
    caption = "The band at some points of the region" if count(points) > 1 else "The limits"
    return Table(caption, [*columns, *limits_columns(limits.values(points))])


def where_excluded(limits: Limits) -> tuple[str, str] | None:
    """If one variable is free, its name, and in words where along it the band excludes zero."""
    numeric, factors = free_variables(limits, read_at(limits, None))
    if len(numeric) != 1 or factors or not limits.domain.moving:
        return None
    line = Slice.choose(limits, None, None, "")
    return line.name, line.words(line.excluding(0.0), np.ptp(line.axis.core) / 1000)


def _percentile_price(limits: Limits, constant: Constant, q: float) -> str:
    """The band's mean width against that of the noncentral t limits for one point."""
    points = limits.domain.sample(64)
    fit, se = limits.target.evaluate(points)
    sd, alpha = limits.shifts.scatter.sd(limits.target, points), constant.settings.alpha
    tail = alpha / 2 if constant.settings.two_sided else alpha
    se = np.maximum(se, 1e-3 * sd)
    shift = special.ndtri(q) * sd / se
    ends = [fit + se * stats.nct.ppf(p, constant.df, shift) for p in (tail, 1 - tail)]
    middle, own = fit + limits.shifts.reference * sd, limits.linear(points)[2:]
    given = [i for i, share in enumerate(limits.shares) if share]
    widths = [sum(abs(pair[i] - middle).sum() for i in given) for pair in (own, ends)]
    return f"The band is on average {change_words(widths[0] / widths[1])} pointwise limits."


def half_width_in_se(limits: Limits) -> float | None:
    """The mean half width over the mean standard error, for shapes whose constant is not that."""
    if isinstance(limits.shape, Hyperbolic):
        return None
    points, weights = limits.domain.quadrature()
    se = limits.target.evaluate(points)[1]
    width = limits.shape.width(limits.target, limits.domain, points, se)
    return float(limits.c * np.sum(weights * width) / np.sum(weights * se))


def band_report(
    limits: Limits, constant: Constant, claim: Claim, constants: tuple[float, float]
) -> Report:
    model, together = limits.target.model, constant.simultaneous
    unequal = np.isfinite(constants).all() and constants[0] != constants[1]
    value = f"{number(constants[0])} lower, {number(constants[1])} upper" if unequal else None
    facts = [*model_facts(model), ("Region", str(limits.domain)), *scale_facts(limits)]
    if limits.target.slope and model.design.variables[limits.target.slope].clock:
        facts.append(("Slope", "per day"))
    where = WHERE[constant.settings.side] + scale_words(limits, " ({})")
    where += (
        " at every point of the region at once"
        if together
        else " at any one point chosen beforehand"
    )
    about = "" if model.accuracy == "exact" else "about "
    least = "at least " if "conservative" in constant.method and not about else about
    paragraphs = [f"With {least}{constant.level} confidence, {claim.sentence(limits, where)}."]
    if isinstance(claim, MeanClaim):
        facts.append(("Shape", limits.shape.name))
        ratio = half_width_in_se(limits)
        opening = "The band is" if limits.link.is_identity else "On the link scale the band is"
        paragraphs += constant.price(opening + " on average" * (ratio is not None), ratio)
        if len(claim.family.members) > 1 and together:
            paragraphs.append("That confidence holds jointly with the comparison's other bands.")
        if not limits.target.is_mean and (found := where_excluded(limits)):
            facts.append(("Excludes 0 at", f"{found[0]}: {found[1]}"))
    else:
        facts.append(("Average width", number(limits.average_width())))
    if isinstance(claim, PercentileClaim) and limits.domain.axes:
        paragraphs.append(_percentile_price(limits, constant, claim.q))
    title = (
        f"{'Simultaneous' if together else 'Pointwise'} {claim.title} for {claim.subject(limits)}"
    )
    paragraphs += [*constant.notes(), *model_notes(model, limits.target.of_means)]
    return Report(title, [*facts, *constant.facts(value)], [_table(limits)], paragraphs)
