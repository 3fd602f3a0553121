"""Intervals along the levels of a factor, such as visits, with a line for each group.

The factor may vary over a band's region, or be the ``by=`` of a comparison, or be its group, if all
levels are compared with one control. So the points are gathered from all bands, and then joined.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from simconf.bands.limits.band import Limits
from simconf.engine.arrays import Array
from simconf.errors import SimconfError
from simconf.formulas.variables import Points, take
from simconf.report.plots.axis_scales import level_scale
from simconf.report.plots.drawing.canvas import COLOURS
from simconf.report.plots.drawing.plot_data import Panel, Ribbon, ValueAxis
from simconf.report.plots.evaluation import pointwise_limits, reference_of
from simconf.report.plots.observed import lies_beyond
from simconf.report.plots.rows import Shown
from simconf.report.wording.phrases import point_words


class Mark(NamedTuple):
    """One interval. Its `values` are the estimate, the limits, and any pointwise limits."""

    level: float
    values: Array
    beyond_data: bool = False
    letters: str = ""


def control_of(bands: Sequence[Limits], name: str) -> dict[str, float] | None:
    """If each band compares a level of `name` with the same control, the first's control cell."""
    cells = [sorted(limits.target.cells, key=lambda cell: cell[1]) for limits in bands]
    if any([weight for _, weight in pair] != [-1, 1] for pair in cells):
        return None
    return cells[0][0][0] if len({pair[0][0][name] for pair in cells}) == 1 else None


def compared_levels(bands: Sequence[Limits], name: str) -> list[float] | None:
    """The level of `name` to which each difference belongs; None if one spans two levels."""
    each = [{cell[name] for cell, _ in limits.target.cells} for limits in bands]
    if all(len(levels) == 1 for levels in each):
        return [min(levels) for levels in each]
    if control_of(bands, name) is None:
        return None
    return [max(limits.target.cells, key=lambda cell: cell[1])[0][name] for limits in bands]


def _control_place(bands: Sequence[Limits], name: str) -> int | None:
    """Where the control comes among the groups, if each line along `name` is compared with it."""
    groups = [other for other in bands[0].target.compared if other != name]
    if len(groups) != 1 or (control := control_of(bands, groups[0])) is None:
        return None
    levels = {cell[groups[0]] for limits in bands for cell, _ in limits.target.cells}
    return sorted(levels).index(control[groups[0]]) if len(levels) <= len(COLOURS) else None


def _series(band: Shown, name: str) -> str:
    """What tells a difference from the others at its level of `name`."""
    if not band.key:
        return ""
    *by, group = band.key
    cells = band.limits.target.cells
    if len({cell.get(name) for cell, _ in cells}) <= 1:
        return ", ".join([*(f"{n} = {band.key[n]}" for n in by if n != name), band.key[group]])
    cell = max(cells, key=lambda cell: cell[1])[0]
    return point_words(band.limits, {n: np.array([x]) for n, x in cell.items() if n != name})


def _marks(
    band: Shown, name: str, held: Points, level: float | None, c: float | None
) -> list[Mark]:
    limits, points = band.limits, held
    levels = np.array([level])
    if level is None:
        variable = limits.target.model.design.variables[name]
        levels = np.asarray(variable.choices)
        levels = levels[
            np.broadcast_to(limits.domain.excess({**held, name: levels}) <= 0, len(levels))
        ]
        points = {**held, name: levels}
    if not len(levels) or (limits.domain.excess(points) > 0).any():
        return []
    estimate, _, *ends = limits.values(points)
    ends += [] if c is None else pointwise_limits(limits, c).values(points)[2:]
    table = np.column_stack(np.broadcast_arrays(levels, estimate, *ends))
    each = (take(points, slice(i, i + 1)) for i in range(len(levels)))
    return [
        Mark(row[0], row[1:], lies_beyond(limits.target, point), band.letters_at(point))
        for row, point in zip(table, each)
    ]


def level_panels(
    slices: Sequence[tuple[Shown, Points, Points]],
    name: str,
    value_axis: ValueAxis,
    pointwise: float | None,
    apart: bool,
) -> list[Panel]:
    """Each slice is a band, a cell of other factors that gets a line, and the held values."""
    every = [band.limits for band, _, _ in slices]
    first, variable = every[0], every[0].target.model.design.variables[name]
    levels: Sequence[float | None] | None = [None] * len(every)
    reference = reference_of(first, name)
    if name in first.target.compared:
        if (levels := compared_levels(every, name)) is None:
            raise SimconfError(
                f"A difference between two levels of {name!r} has no one place along it. Compare "
                "again with control=, or leave along= out."
            )
        if any(len({cell[name] for cell, _ in b.target.cells}) > 1 for b in every):
            reference = (control_of(every, name) or {})[name]
    lines: dict[tuple[str, str], list[Mark]] = {}
    for (band, cell, held), level in zip(slices, levels or ()):
        if marks := _marks(band, name, {**held, **cell}, level, pointwise):
            lines.setdefault((_series(band, name), point_words(first, cell)), []).extend(marks)
    if not lines:
        place = point_words(first, {n: x for n, x in slices[0][2].items() if n != name})
        raise SimconfError(
            f"The slice at {place} lies outside the region ({first.domain}). Move it inside."
        )
    shown = {mark.level for marks in lines.values() for mark in marks} | {reference}
    scale, places = level_scale(variable, sorted(x for x in shown if x is not None))
    # Differences get panels if colours are needed for another factor, or would be too many.
    several = len({series for series, _ in lines}) > 1
    split = several and (any(cell for _, cell in lines) or len(lines) > len(COLOURS))
    panels: dict[str, list[Ribbon]] = {}
    origin = None if reference is None else places[reference]
    skipped = _control_place(every, name) if several and not (split or apart) else None
    for (series, colour), marks in lines.items():
        whole = ", ".join(filter(None, [series, colour]))
        title, label = (whole, "") if apart else (series, colour) if split else ("", whole)
        ribbon = _ribbon(label, marks, places, first, value_axis)
        panels.setdefault(title, []).append(
            replace(ribbon, reference=origin, skipped_style=skipped)
        )
    return [Panel(title, name, ribbons, scale) for title, ribbons in panels.items()]


def _ribbon(
    label: str, marks: list[Mark], places: dict[float, float], limits: Limits, value_axis: ValueAxis
) -> Ribbon:
    marks = sorted(marks, key=lambda mark: places[mark.level])
    x = np.array([places[mark.level] for mark in marks])
    estimate, lower, upper, *pointwise = np.array([mark.values for mark in marks]).T
    below, above = (k is not None for k in limits.mapped_shares)
    excludes = np.zeros(len(x), dtype=bool)
    if (null := value_axis.reference) is not None and not value_axis.margins:
        excludes = (below & (lower > null)) | (above & (upper < null))
    beyond = x[[mark.beyond_data for mark in marks]]
    return Ribbon(
        label,
        x,
        estimate,
        lower if below else None,
        upper if above else None,
        [limit for limit, there in zip(pointwise, (below, above)) if there],
        significant=[(place, place) for place in x[excludes]],
        beyond=list(zip(np.nextafter(beyond, -np.inf), np.nextafter(beyond, np.inf))),
        at_points_only=True,
        letters=[mark.letters for mark in marks],
    )
