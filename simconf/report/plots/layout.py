"""Lay a band out for tables and plots."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from simconf.bands.limits import Limits
from simconf.bands.shapes.plain import Hyperbolic
from simconf.bands.slices import Slice, free_variables, read_at
from simconf.engine.arrays import Array, product
from simconf.errors import SimconfError
from simconf.estimands.scales import is_ratio, no_effect
from simconf.formulas.variables import Points, count, show, take
from simconf.regions.grids import spread_points
from simconf.regions.parts.ellipsoid import EllipsoidPart
from simconf.regions.parts.interval import Interval
from simconf.regions.parts.listed import Listed
from simconf.report.plots.canvas import COLOURS
from simconf.report.plots.forest import plot_forest
from simconf.report.plots.maps import Surface, plot_surfaces
from simconf.report.plots.observations import observations
from simconf.report.plots.ribbons import Panel, Ribbon, plot_panels
from simconf.report.plots.ruler import Ruler
from simconf.report.wording.phrases import brief, own_regions

_CURVE_POINTS, _MAP_POINTS = 301, 201
_PER_DAY = {"days": 1, "hours": 24, "minutes": 1440, "seconds": 86_400}
_MOST_COLOURS, _MOST_MAPS = 2 * len(COLOURS), 6


def _central(limits: Limits, names: Sequence[str]) -> Points:
    """A typical value for each variable, inside the region."""
    held = {}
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
        held[name] = np.array([value])
    return held


def _beyond(limits: Limits) -> str:
    return "" if limits.domain.bounded else " (the region goes on beyond the plot)"


def _words(limits: Limits, held: Points) -> str:
    variables = limits.target.model.design.variables

    def written(name: str, x: float) -> str:
        variable = variables[name]
        if variable.clock and not isinstance(limits.domain.part_of(name), Listed):
            return brief(limits, name, x)
        return variable.words(x) if variable.levels or variable.clock else f"{x:.4g}"

    return ", ".join(f"{name} = {written(name, x[0])}" for name, x in held.items())


def _ruler(limits: Limits, name: str) -> Ruler:
    variable = limits.target.model.design.variables[name]
    if (clock := variable.clock) is None:
        return Ruler()
    if clock.origin is not None:
        return Ruler(np.datetime64(clock.origin, "us"), clock.zone)
    longest = max(map(abs, variable.range))
    unit = next((unit for unit, size in _PER_DAY.items() if longest * size >= 3), "seconds")
    return Ruler(unit=unit, per_day=_PER_DAY[unit])


@dataclass(frozen=True)
class Figure:
    """How to draw bands: each with its title, over the slices that `along` and `at` choose."""

    bands: Sequence[tuple[str, Limits]]
    heading: str
    ylabel: str
    reference: float | None = None
    margins: Sequence[float] = ()
    pointwise: float | None = None
    data: bool = False

    def plot(self, ax: Any, along: Any = None, at: Any = None) -> Any:
        if own_regions([limits for _, limits in self.bands]):
            return self._each_in_its_region(ax, along, at)
        first = self.bands[0][1]
        held = read_at(first, at)
        numeric, factors = free_variables(first, held)
        scattered = any(
            isinstance(p, Listed) and len(p.names) > 1 and p.axes for p in first.domain.parts
        )
        if along is None and (not numeric or (scattered and len(numeric) > 1)):
            return self._forest(ax, at)
        chosen = numeric if along is None else [along] if isinstance(along, str) else list(along)
        for name in chosen:
            first.target.model.design.variable(name)
        if len(chosen) == 2 and not scattered and not self.margins:
            return plot_surfaces(
                self._surfaces(
                    chosen, held, numeric, factors, _MOST_MAPS if len(self.bands) == 1 else 1
                ),
                self.heading + _beyond(first),
                ax,
            )
        centre = _central(first, numeric) if len(numeric) > 1 or chosen != numeric else {}
        coloured, rest = self._split(factors, _MOST_COLOURS if len(chosen) == 1 else 3)
        held = {**centre, **_central(first, rest), **held}
        panels = [
            self.panel(title, limits, n, held, coloured)
            for title, limits in self.bands
            for n in chosen
        ]
        heading = self.heading
        if len(chosen) > 1:
            heading += f"; other variables held at {_words(first, held)}"
        elif stated := _words(first, {n: x for n, x in held.items() if n not in chosen}):
            heading += f", at {stated}"
        return plot_panels(panels, heading + _beyond(first), ax)

    def _each_in_its_region(self, ax: Any, along: Any, at: Any) -> Any:
        """Bands that may differ in which variables are free, and in where the rest can be held."""
        free = [free_variables(limits, read_at(limits, at)) for _, limits in self.bands]
        names = list(dict.fromkeys(name for numeric, _ in free for name in numeric))
        if along is None and not names:
            return self._forest(ax, at)
        chosen = names if along is None else [along] if isinstance(along, str) else list(along)
        for name in chosen:
            self.bands[0][1].target.model.design.variable(name)
        as_maps = (
            len(chosen) == 2
            and not self.margins
            and all(
                isinstance(limits.domain.part_of(name).extent(name), tuple)
                for _, limits in self.bands
                for name in chosen
            )
        )
        panels, surfaces = [], []
        for (title, limits), (numeric, factors) in zip(self.bands, free):
            alone, held = replace(self, bands=[(title, limits)]), read_at(limits, at)
            if as_maps:
                surfaces += alone._surfaces(chosen, held, numeric, factors, 1)
                continue
            coloured, rest = alone._split(factors, _MOST_COLOURS if len(chosen) == 1 else 3)
            held = {**_central(limits, numeric + rest), **held}
            for name in chosen:
                stated = _words(limits, {n: x for n, x in held.items() if n != name})
                panels.append(
                    self.panel(
                        title + f", at {stated}" * bool(stated), limits, name, held, coloured
                    )
                )
        heading = self.heading + max(_beyond(limits) for _, limits in self.bands)
        return plot_surfaces(surfaces, heading, ax) if as_maps else plot_panels(panels, heading, ax)

    def _split(self, factors: Sequence[str], most: int) -> tuple[list[Points], list[str]]:
        """The cells of as many factors as can be shown, and the factors that must be held."""
        limits, rest = self.bands[0][1], []
        shown: dict[str, Array] = {}
        for name in factors:
            levels = limits.target.model.design.variables[name].encode(
                limits.domain.part_of(name).extent(name)
            )
            if len(levels) * math.prod(map(len, shown.values())) <= most:
                shown[name] = levels
            else:
                rest.append(name)
        cells = itertools.product(*shown.values())
        return [{n: np.array([x]) for n, x in zip(shown, cell)} for cell in cells], rest

    def panel(
        self, title: str, limits: Limits, name: str, held: Points, cells: Sequence[Points]
    ) -> Panel:
        ribbons, data_label, problem = [], "", None
        for cell in cells:
            try:
                line = Slice.through(limits, name, {**held, **cell})
            except SimconfError as error:
                problem = error  # one level's ellipsoid may miss the slice
                continue
            ribbon = self._ribbon(line, _words(limits, cell))
            if self.data and (seen := observations(limits, name, line.held, list(cell))):
                ribbon, data_label = replace(ribbon, data=seen[0]), seen[1]
            ribbons.append(ribbon)
        if problem and not ribbons:
            raise problem
        return Panel(
            title,
            name,
            self.ylabel,
            ribbons,
            self.reference,
            self.margins,
            data_label=data_label,
            ruler=_ruler(limits, name),
        )

    def _ribbon(self, line: Slice, label: str) -> Ribbon:
        if line.pieces:
            return Ribbon.joined([self._ribbon(own, label) for own in line.unbroken])
        limits, (low, high) = line.limits, line.axis.core
        x = line.axis.core_nodes(_CURVE_POINTS)
        x = line.variable.at(x) if line.axis.discrete else x
        estimate, _, lower, upper = limits.values(line.points(x))
        # An absent limit is not drawn, even where the response's range ends.
        shares = limits.shares if limits.link.increasing else limits.shares[::-1]
        lower, upper = (v if k else np.full(len(x), np.inf) for v, k in zip((lower, upper), shares))
        pointwise = None
        if self.pointwise is not None:
            below, above = (share and 1.0 for share in limits.shares)
            plain = Limits(
                limits.target,
                limits.domain,
                Hyperbolic(),
                self.pointwise,
                (below, above),
                limits.link,
            )
            own = plain.values(line.points(x))
            pointwise = own.lower, own.upper
        marked = []
        if self.reference is not None and not self.margins:
            marked = [(max(a, low), min(b, high)) for a, b in line.excluding(self.reference)]
            marked = [(a, b) for a, b in marked if a <= b]
        return Ribbon(label, x, estimate, lower, upper, pointwise, None, marked, line.axis.discrete)

    def _surfaces(
        self, names: Sequence[str], held: Points, numeric: list[str], factors: list[str], most: int
    ) -> list[Surface]:
        cells, rest = self._split(factors, most)
        surfaces = []
        for (title, limits), cell in itertools.product(self.bands, cells):
            fixed = {
                **_central(limits, [n for n in numeric + rest if n not in names]),
                **held,
                **cell,
            }
            x, y = (_span(limits, name) for name in names)
            grid = product([y, x])
            points = {**fixed, names[0]: grid[:, 1], names[1]: grid[:, 0]}
            outside = limits.domain.excess(points) > 0
            lower, upper = (
                np.where(outside, np.nan, v).reshape(len(y), -1) for v in limits.values(points)[2:]
            )
            words = ", ".join(
                filter(
                    None,
                    [title, _words(limits, {n: v for n, v in fixed.items() if n not in names})],
                )
            )
            surfaces.append(
                Surface(
                    words,
                    names[0],
                    names[1],
                    x,
                    y,
                    lower,
                    upper,
                    no_effect(limits.link)
                    if limits.link.range[0] < 0 or is_ratio(limits.link)
                    else None,
                    (_ruler(limits, names[0]), _ruler(limits, names[1])),
                )
            )
        return surfaces

    def _forest(self, ax: Any, at: Any) -> Any:
        labels, found, each = [], [], [read_at(limits, at) for _, limits in self.bands]
        # What every band holds at one value goes in the heading, and the rest in the labels.
        shared = {
            n: x
            for n, x in each[0].items()
            if all(np.array_equal(own.get(n, []), x) for own in each)
        }
        for (title, limits), held in zip(self.bands, each):
            points = spread_points(limits.domain, 2, 500)
            keep = np.ones(count(points), dtype=bool)
            for name, value in held.items():
                keep &= np.isclose(points[name], value)
            if not keep.any():
                raise SimconfError(
                    f"No point of the region ({limits.domain}) has {_words(limits, held)}."
                )
            points = take(points, keep)
            varying = {name: x for name, x in points.items() if name not in shared}
            for i in range(count(points)):
                words = _words(limits, take(varying, slice(i, i + 1)))
                labels.append(", ".join(filter(None, [title, words])) or limits.target.label)
            found.append(np.array(limits.values(points))[[0, 2, 3]])
        estimate, lower, upper = np.hstack(found)
        stated = _words(self.bands[0][1], shared)
        heading = self.heading + (f", at {stated}" if stated else "")
        return plot_forest(
            labels, (estimate, lower, upper), self.ylabel, heading, ax, self.reference, self.margins
        )


def _span(limits: Limits, name: str) -> Array:
    part = limits.domain.part_of(name)
    extent = part.axis.core if isinstance(part, Interval) else part.extent(name)
    if not isinstance(extent, tuple):
        raise SimconfError(f"A contour map needs an interval for {name!r}, not {show(extent)}.")
    return np.linspace(extent[0], extent[1], _MAP_POINTS)
