"""Choose the kind of plot that some bands get, and the values on which it conditions.

The kind follows from the variables in ``along=``, or else from those that `subject` chooses. None
gives a forest plot, a factor gives joined intervals, and one number gives curves. Two give contour
maps, and more give a panel along each. Variables that are not on an axis are conditioned on: at the
values in ``at=``, or else at typical ones in the region.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from simconf.bands.limits.band import Limits
from simconf.bands.slices import Slice, check_not_averaged, free_variables, read_at
from simconf.engine.arrays import Array
from simconf.errors import SimconfError
from simconf.estimands.scales import is_ratio, no_effect
from simconf.formulas.variables import Points
from simconf.regions.ellipsoid import EllipsoidPart
from simconf.regions.parts import Interval, Listed
from simconf.report.plots.drawing.canvas import COLOURS, MOST_PANELS, check_panels
from simconf.report.plots.drawing.forest import plot_forest
from simconf.report.plots.drawing.maps import plot_surfaces
from simconf.report.plots.drawing.panels import plot_panels
from simconf.report.plots.drawing.plot_data import ValueAxis
from simconf.report.plots.evaluation import Curves, Trace, find_crossings, surface
from simconf.report.plots.levels import compared_levels, level_panels
from simconf.report.plots.rows import Shown, band_rows
from simconf.report.plots.subject import choose_axes, is_sequence, related, subject_factors
from simconf.report.wording.phrases import own_regions, point_words

#: The most levels that a single panel overlays: each colour twice, with different dashes.
_MOST_COLOURS = 2 * len(COLOURS)
#: The most where there is a small panel for each variable.
_MOST_IN_A_SLICE = 3
#: The most levels that get a contour map each.
_MOST_MAPS = 6


class _Plan(NamedTuple):
    """A band's cells that are each drawn, and the conditioning values of the rest."""

    band: Shown
    cells: list[Points]
    conditioning: Points


@dataclass(frozen=True)
class Figure:
    """How to draw bands. `heading` is given what they are: a "band", or one or more intervals."""

    bands: Sequence[Shown]
    heading: Callable[[str], str]
    value_axis: ValueAxis
    pointwise: float | None = None
    data: bool = False
    #: What follows the heading and the held values.
    note: str = ""

    def plot(self, ax: Any, along: Any, at: Any, panels: bool) -> Any:
        every = [band.limits for band in self.bands]
        conditioning = [read_at(limits, at) for limits in every]
        free = list(map(free_variables, every, conditioning))
        numeric = list(dict.fromkeys(name for continuous, _ in free for name in continuous))
        scattered = any(
            isinstance(part, Listed) and len(part.names) > 1 and part.axes
            for part in every[0].domain.parts
        )
        if along is None and scattered and len(numeric) > 1:
            return self._forest(ax, conditioning)
        factors = list(dict.fromkeys(name for _, by_level in free for name in by_level))
        names = self._axes(numeric, factors) if along is None else _read_along(every[0], along)
        if not names:
            # Beside nuisance covariates, the factors that are only adjusted for are held too.
            kept = subject_factors(every[0], factors) if numeric else factors
            held = [
                {**_typical_values(limits, [n for n in (*a, *b) if n not in kept]), **given}
                for limits, given, (a, b) in zip(every, conditioning, free)
            ]
            return self._forest(ax, held)
        by_level = _is_factor(every[0], names[0])
        nuisance: set[str] = set()
        others = [name for name in factors if name not in names]
        narrowed = (by_level or along is None) and bool(set(numeric) - set(names))
        crowded = by_level and not panels and _cell_count(every[0], others) > len(COLOURS)
        if crowded or (narrowed and len(others) > 1):
            nuisance = set(others) - related(every[0], [*names, *every[0].domain.asked])
        too_many = _cell_count(every[0], set(others) - nuisance) > _MOST_COLOURS
        if along is None and not numeric and too_many and not panels:
            return self._forest(ax, conditioning)
        as_maps = len(names) == 2 and not scattered and not self.value_axis.margins
        if as_maps and (along is None or own_regions(every)):
            extents = {n: [limits.domain.part_of(n).extent(n) for limits in every] for n in names}
            listed = [n for n in names if not all(isinstance(e, tuple) for e in extents[n])]
            as_maps = not listed
            if listed and not own_regions(every):
                # A few listed values are drawn as a factor's levels are, with a curve for each.
                few = min(listed, key=lambda name: len(extents[name][0]))
                if len(extents[few][0]) <= len(COLOURS):
                    names = [name for name in names if name != few]
                    free = [
                        ([n for n in continuous if n != few], [few, *rest])
                        for continuous, rest in free
                    ]
        most: float = _MOST_COLOURS if len(names) == 1 else _MOST_IN_A_SLICE
        most = (_MOST_MAPS if len(every) == 1 else 1) if as_maps else most
        plans, by_category = [], ax is None and len(names) == 1 and not (panels or by_level)
        for band, given, (continuous, levels) in zip(self.bands, conditioning, free):
            drawn = [
                name for name in levels if name not in nuisance and name not in names[:by_level]
            ]
            cells, rest = _split_levels(band.limits, drawn, np.inf if panels else most, by_category)
            rest += [name for name in levels if name in nuisance]
            typical = _typical_values(band.limits, continuous + rest)
            plans.append(_Plan(band, cells, {**typical, **given}))
        if by_level:
            return self._levels(ax, plans, names[0], panels)
        if panels and ax is None:
            check_panels(sum(len(plan.cells) for plan in plans) * (1 if as_maps else len(names)))
        note = " (the region goes on beyond the plot)" * any(not b.domain.bounded for b in every)
        if as_maps:
            return self._maps(ax, plans, names, note)
        if by_category:
            plans = [part for plan in plans for part in _by_category(plan)]
        return self._curves(ax, plans, names, note, panels)

    def _axes(self, numeric: Sequence[str], factors: Sequence[str]) -> list[str]:
        """What to go along by default. Differences at one point each may go along their visits."""
        every = [band.limits for band in self.bands]
        if not numeric and self.bands[0].key and not own_regions(every):
            for name in reversed(every[0].target.compared):
                variable = every[0].target.model.design.variables[name]
                levels = set(compared_levels(every, name) or ()) if is_sequence(variable) else ()
                if len(levels) > 1 and len(every) <= len(COLOURS) * len(levels):
                    return [name]
        names = choose_axes(every[0], numeric, factors)
        return [] if names and not numeric and len(every) > MOST_PANELS else names

    def _forest(self, ax: Any, conditioning: Sequence[Points]) -> Any:
        rows, names, ending = band_rows(self.bands, conditioning)
        heading = self.heading("interval" + "s" * (len(rows) > 1))
        return plot_forest(rows, names, self.value_axis, heading + ending + self.note, ax)

    def _levels(self, ax: Any, plans: Sequence[_Plan], name: str, apart: bool) -> Any:
        slices = [(band, cell, held) for band, cells, held in plans for cell in cells]
        panels = level_panels(slices, name, self.value_axis, self.pointwise, apart)
        _check_axes(ax, len(panels), apart)
        each = {_stated(band.limits, held, [name]) for band, _, held in plans}
        stated = each.pop() if len(each) == 1 else "typical values of each difference's region"
        heading = self.heading("intervals") + f", at {stated}" * bool(stated) + self.note
        return plot_panels(panels, self.value_axis, heading, ax)

    def _maps(self, ax: Any, plans: Sequence[_Plan], names: Sequence[str], note: str) -> Any:
        surfaces = [
            surface(band.title, band.limits, names, {**conditioning, **cell})
            for band, cells, conditioning in plans
            for cell in cells
        ]
        link, values = self.bands[0].limits.link, self.value_axis.values
        shaded = no_effect(link) if link.range[0] < 0 or is_ratio(link) else None
        for_a_mean = self.value_axis.reference is None
        if for_a_mean and len(values) == 1:
            shaded = values[0]
        elif for_a_mean and not any((grid.lower <= 0).any() for grid in surfaces):
            shaded = None  # that a mean is positive throughout is no news
        value_axis = replace(self.value_axis, reference=shaded)
        return plot_surfaces(surfaces, value_axis, self.heading("band") + note, ax)

    def _curves(
        self, ax: Any, plans: Sequence[_Plan], names: Sequence[str], note: str, apart: bool
    ) -> Any:
        # Bands in regions of their own may be conditioned differently, which their titles give.
        separate_regions = own_regions([band.limits for band in self.bands])
        titled = []
        for band, cells, conditioning in plans:
            by_name = {name: self._traces(band.limits, name, conditioning, cells) for name in names}
            levels = dict.fromkeys(trace.label for group in by_name.values() for trace in group)
            for level in levels if apart else [""]:
                for name, traces in by_name.items():
                    if apart:
                        traces = [t._replace(label="") for t in traces if t.label == level]
                    stated = _stated(band.limits, conditioning, [name])
                    title = [band.title, level, f"at {stated}" * bool(separate_regions and stated)]
                    titled += [(", ".join(filter(None, title)), traces)] * bool(traces)
        _check_axes(ax, len(titled), apart)
        separate = all(trace.line.axis.discrete for _, traces in titled for trace in traces)
        heading = self.heading("intervals" if separate else "band")
        first, several = plans[0], len(names) > 1
        titled_by = [first.band.limits.target.model.outcome or ""] * (len(plans) > len(self.bands))
        along = [*titled_by, *(() if several else names)]
        stated = _stated(first.band.limits, first.conditioning, along)
        if stated and not separate_regions:
            heading += f"; other variables held at {stated}" if several else f", at {stated}"
        panels = Curves(self.value_axis, self.pointwise, self.data).panels(titled)
        return plot_panels(panels, self.value_axis, heading + note, ax)

    def _traces(
        self, limits: Limits, name: str, conditioning: Points, cells: Sequence[Points]
    ) -> list[Trace]:
        traces, problem = [], None
        for cell in cells:
            try:
                line = Slice.through(limits, name, {**conditioning, **cell})
            except SimconfError as error:
                problem = error  # one level's ellipsoid may miss the slice
                continue
            crossings = find_crossings(line, self.value_axis.values)
            traces.append(Trace(point_words(limits, cell), line, crossings))
        if problem and not traces:
            raise problem
        return traces


def _by_category(plan: _Plan) -> list[_Plan]:
    """A plan for each category of the response, if other factors need the colours."""
    band, cells, conditioning = plan
    name = band.limits.target.model.outcome
    if name not in cells[0] or len(cells[0]) == 1:
        return [plan]
    parts = []
    for _, group in itertools.groupby(cells, key=lambda cell: cell[name][0]):
        own = list(group)
        level = {name: own[0][name]}
        title = ", ".join(filter(None, [band.title, point_words(band.limits, level)]))
        rest = [{n: x for n, x in cell.items() if n != name} for cell in own]
        parts.append(_Plan(band._replace(title=title), rest, conditioning | level))
    return parts


def _is_factor(limits: Limits, name: str) -> bool:
    """A column of two numbers counts as a factor where it forms the groups."""
    target = limits.target
    return target.model.design.variables[name].levels is not None or name in target.compared


def _read_along(limits: Limits, along: Any) -> list[str]:
    names = list(along) if isinstance(along, Iterable) and not isinstance(along, str) else [along]
    variables = [limits.target.model.design.variable(name) for name in names or [along]]
    for variable in variables:
        check_not_averaged(limits, variable.name)
        if _is_factor(limits, variable.name) and len(names) > 1:
            raise SimconfError(
                f"{variable.name!r} is a factor, so it must be alone in along=. Give "
                f"along={variable.name!r}, or only numeric variables."
            )
    return names


def _check_axes(ax: Any, count: int, apart: bool) -> None:
    if apart and count > 1 and ax is not None and np.ndim(ax) == 0:
        raise SimconfError(
            f"panels=True needs {count} matplotlib Axes in ax, or None for a new figure."
        )
    if ax is None:
        check_panels(count)


def _stated(limits: Limits, conditioning: Points, along: Sequence[str]) -> str:
    """The conditioning values in words, but for the variables that the plot goes `along`."""
    return point_words(limits, {n: x for n, x in conditioning.items() if n not in along})


def _typical_values(limits: Limits, names: Sequence[str]) -> Points:
    """A typical value for each variable, inside the region."""
    conditioning = {}
    for name in names:
        part = limits.domain.part_of(name)
        variable, extent = part.variables[part.names.index(name)], part.extent(name)
        if isinstance(extent, list):
            values = variable.encode(extent)
            value = values[abs(values - variable.typical).argmin()]
        elif isinstance(part, Interval):
            inside = extent[0] <= variable.typical <= extent[1]
            value = variable.typical if inside else np.mean(part.axis.core)
            value = part.nearest({name: np.array([value])})[0, 0]
        elif isinstance(part, EllipsoidPart):
            value = part.points(np.zeros((1, len(part.axes))))[name][0]
        else:
            value = variable.typical
        conditioning[name] = np.array([value])
    return conditioning


def _cell_count(limits: Limits, factors: Iterable[str]) -> int:
    extents = (limits.domain.part_of(name).extent(name) for name in factors)
    return math.prod(len(extent) for extent in extents if isinstance(extent, list))


def _split_levels(
    limits: Limits, factors: Sequence[str], most: float, by_category: bool
) -> tuple[list[Points], list[str]]:
    """The cells of as many factors as can be shown, and the factors left to condition on."""
    shown: dict[str, Array] = {}
    outcome = limits.target.model.outcome
    for name in sorted(factors, key=lambda name: name != outcome):
        variable = limits.target.model.design.variables[name]
        levels = variable.encode(limits.domain.part_of(name).extent(name))
        # Every category is shown. Each has a panel to itself if there are further factors.
        beside = (len(x) for n, x in shown.items() if n != outcome or not by_category)
        if name == outcome or len(levels) * math.prod(beside) <= most:
            shown[name] = levels
    cells = itertools.product(*shown.values())
    rest = [name for name in factors if name not in shown]
    return [{n: np.array([x]) for n, x in zip(shown, cell)} for cell in cells], rest
