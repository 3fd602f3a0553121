"""Draw bands along one variable, in one panel or in small multiples.

`draw_ribbon` draws a band with its data, and `draw_crossings` marks where it crosses horizontal
lines. `plot_panels` calls both, and arranges the axes, the labels and the legend.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from simconf.engine.arrays import Array
from simconf.report.plots.drawing import canvas
from simconf.report.plots.drawing.canvas import ACCENT, COLOURS, GREY, INK
from simconf.report.plots.drawing.plot_data import (
    CrossingMarks,
    Panel,
    Ribbon,
    ValueAxis,
    View,
    ribbon_view,
)

_MARKERS = "os^DvP<X"
#: With the markers, these tell levels apart in greyscale. A repeated colour gets a new pattern.
_DASHES = ("-", (0, (4, 1.5)), (0, (5, 1.2, 1, 1.2)), (0, (9, 2)), (0, (4, 1, 1, 1, 1, 1)))
#: The opacity of one band. Several share it, so that they are no darker where they all overlap.
_FILL = 0.2
#: Bars along the foot show where a band is significant. Each gets this share of the axes' height.
_BAR_ROW = 0.03
#: All such bars together get no more than this.
_BAR_ROWS = 0.25
#: The points by which bands at the same places stand apart.
_DODGE = 9
#: All of them together take no more points than this.
_WIDEST_DODGE = 36
#: matplotlib overflows on numbers much larger than this.
_LARGEST = 1e100


@dataclass(frozen=True)
class Pen:
    """How to draw one of several bands. If any is `significant` somewhere, the rest is paler."""

    index: int
    among: int
    significant: bool = False
    skipped: int | None = None
    #: The points that the intervals at one place may take up between them.
    room: float = _WIDEST_DODGE

    @property
    def style(self) -> int:
        return self.index + (self.skipped is not None and self.index >= self.skipped)

    @property
    def colour(self) -> str:
        return COLOURS[self.style % len(COLOURS)]

    @property
    def marker(self) -> str:
        return _MARKERS[(self.style + self.style // len(COLOURS)) % len(_MARKERS)]

    @property
    def key_colour(self) -> str:
        """For a legend's entry that stands for all the bands."""
        return self.colour if self.among == 1 else GREY

    @property
    def fill(self) -> float:
        return _FILL / self.among**0.75

    @property
    def plain_fill(self) -> float:
        return self.fill * (0.6 if self.significant else 1)

    @property
    def strong_fill(self) -> float:
        return 2.2 * self.fill

    @property
    def dodge(self) -> float:
        """The points by which its intervals stand to the right of their places."""
        return min(_DODGE, self.room / self.among) * (self.index - (self.among - 1) / 2)

    @property
    def bar_row(self) -> float:
        return min(_BAR_ROW, _BAR_ROWS / self.among)

    @property
    def hatching(self) -> dict[str, Any] | None:
        """Hatches would cross where bands overlap, so those are left empty with dotted edges."""
        from matplotlib.colors import to_rgba

        if self.among > 1:
            return None
        face, lines = to_rgba(self.colour, _FILL / 5), to_rgba(self.colour, 1.7 * _FILL)
        return {"facecolor": face, "edgecolor": lines, "hatch": "///", "linewidth": 0}


def draw_ribbon(
    axes: Any, ribbon: Ribbon, pen: Pen, view: View, null: float | None
) -> tuple[Any, dict[str, Any]]:
    """Return what stands for the band in a legend, and handles by label for the rest."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    ribbon, keys = _drawable(ribbon, view, axes.get_yscale() == "log"), dict[str, Any]()
    if ribbon.at_points_only:
        handles = _draw_joined(axes, ribbon, pen, null)
    else:
        handles = _draw_curves(axes, ribbon, pen)
    style: dict[str, Any] = {"ls": "--", "lw": 0.9}
    for limit in ribbon.pointwise:
        style = {"ls": "", "marker": "x", "ms": 6} if ribbon.at_points_only else style
        shift = _dodged(axes, pen) if ribbon.at_points_only else axes.transData
        axes.plot(ribbon.x, limit, color=pen.colour, transform=shift, **style)
        keys["pointwise"] = Line2D([], [], color=pen.key_colour, **style)
    if ribbon.data is not None:
        dots = _draw_data(axes, ribbon, pen)
        if pen.among > 1 and not ribbon.at_points_only:
            handles.append(dots)
        else:
            keys[ribbon.data.label] = dots
    for span in ribbon.significant:
        height = [pen.bar_row * (pen.index + 0.7)] * 2
        axes.plot(
            span,
            height,
            transform=axes.get_xaxis_transform(),
            color=pen.colour,
            linewidth=5 * pen.bar_row / _BAR_ROW,
            solid_capstyle="butt" if span[0] < span[1] else "projecting",
            marker="" if span[0] < span[1] else "s",
            markersize=4,
        )
    if ribbon.beyond:
        dotted = Line2D([], [], color=pen.key_colour, linestyle=":", linewidth=1.2)
        hatching = None if ribbon.at_points_only else pen.hatching
        keys["beyond the data"] = Patch(**hatching) if hatching else dotted
    return tuple(handles), keys


def _draw_data(axes: Any, ribbon: Ribbon, pen: Pen) -> Any:
    assert ribbon.data is not None
    x, y, area, _ = ribbon.data
    few = len(x) * pen.among < 300
    return axes.scatter(
        x,
        y,
        s=(24 if few else 10) * area,
        color=pen.colour,
        marker=pen.marker,
        alpha=0.85 if few and not ribbon.at_points_only else 0.35,
        edgecolors="white",
        linewidths=0.4 * few,
        zorder=3,
    )


def _drawable(ribbon: Ribbon, view: View, log: bool) -> Ribbon:
    """The band with what no axis can hold, such as an infinite limit, just out of the view."""
    reach = view.high - view.low
    low, high = (
        (abs(view.low) / 10, view.high * 10) if log else (view.low - reach, view.high + reach)
    )

    def in_reach(values: Array) -> Array:
        least = 1 / _LARGEST if log else -_LARGEST
        return np.where(values > _LARGEST, high, np.where(values < least, low, values))

    return replace(
        ribbon,
        estimate=in_reach(ribbon.estimate),
        lower=None if ribbon.lower is None else in_reach(ribbon.lower),
        upper=None if ribbon.upper is None else in_reach(ribbon.upper),
        pointwise=list(map(in_reach, ribbon.pointwise)),
    )


def _edges(ribbon: Ribbon) -> list[Array]:
    """An absent limit leaves the shading to end at the estimate."""
    return [ribbon.estimate if limit is None else limit for limit in (ribbon.lower, ribbon.upper)]


def _room(axes: Any, panel: Panel) -> float:
    """Most of the least gap between places, so that the intervals of one do not reach the next."""
    places = np.unique([x for ribbon in panel.ribbons if ribbon.at_points_only for x in ribbon.x])
    if len(places) < 2:
        return _WIDEST_DODGE
    gaps = np.diff(axes.xaxis.get_transform().transform(places))
    width = axes.get_window_extent().width * 72 / axes.figure.dpi
    return float(np.clip(0.7 * width * gaps.min() / gaps.sum(), _WIDEST_DODGE / 4, _WIDEST_DODGE))


def _dodged(axes: Any, pen: Pen) -> Any:
    from matplotlib.transforms import ScaledTranslation

    return axes.transData + ScaledTranslation(pen.dodge / 72, 0, axes.figure.dpi_scale_trans)


def _draw_intervals(axes: Any, ribbon: Ribbon, pen: Pen, which: Any = slice(None)) -> list[Any]:
    """The limits at single points. The estimate points the way in which they have no end."""
    x, estimate = ribbon.x[which], ribbon.estimate[which]
    lower, upper = (edge[which] for edge in _edges(ribbon))
    style = {"color": pen.colour, "transform": _dodged(axes, pen)}
    dashes = ["-" if among else ":" for among in ribbon.among_data[which]]
    axes.vlines(x, lower, upper, linewidth=2, linestyles=dashes, **style)
    axes.update_datalim(np.column_stack([np.tile(x, 2), np.append(lower, upper)]))
    for limit in ribbon.limits:
        axes.plot(x, limit[which], linestyle="", marker="_", ms=8, mew=1.5, **style)
    marker = "v" if ribbon.lower is None else "^" if ribbon.upper is None else pen.marker
    return axes.plot(x, estimate, ls="", marker=marker, mfc="white", mew=1.5, zorder=4, **style)


def _draw_joined(axes: Any, ribbon: Ribbon, pen: Pen, null: float | None) -> list[Any]:
    """Intervals with a line through their estimates and the reference, and any letters above."""
    handles, shift = _draw_intervals(axes, ribbon, pen), _dodged(axes, pen)
    dashes = _DASHES[pen.style % len(_DASHES)]
    x, estimate = ribbon.x, ribbon.estimate
    if ribbon.reference is not None and null is not None and ribbon.reference not in x:
        place = np.searchsorted(x, ribbon.reference)
        x, estimate = np.insert(x, place, ribbon.reference), np.insert(estimate, place, null)
    line = axes.plot(x, estimate, color=pen.colour, lw=1.2, ls=dashes, transform=shift)
    # Shifted artists do not count toward the limits of the axes.
    axes.update_datalim(np.column_stack([ribbon.x, ribbon.estimate]))
    style = {"textcoords": "offset points", "ha": "center", "color": pen.colour, "zorder": 6}
    for at, top, letters in zip(ribbon.x, _edges(ribbon)[1], ribbon.letters):
        if letters:
            axes.annotate(letters, (at, top), (pen.dodge, 3), fontsize="small", **style)
    return [*line, *handles]


def _draw_curves(axes: Any, ribbon: Ribbon, pen: Pen) -> list[Any]:
    from matplotlib.patches import Patch

    x, (lower, upper) = ribbon.x, _edges(ribbon)
    missing = np.pad(np.isnan(ribbon.estimate), 1, constant_values=True)
    if (alone := ~missing[1:-1] & missing[:-2] & missing[2:]).any():
        _draw_intervals(axes, ribbon, pen, alone)

    def fill(span: tuple[float, float], **style: Any) -> Any:
        inside = (x >= span[0]) & (x <= span[1])
        return axes.fill_between(x[inside], lower[inside], upper[inside], **style)

    shade: dict[str, Any] = {"color": pen.colour, "linewidth": 0}
    axes.fill_between(x, lower, upper, ribbon.among_data, alpha=pen.plain_fill, **shade)
    for span in ribbon.significant:
        fill(span, alpha=pen.strong_fill - pen.plain_fill, **shade)
    for span in ribbon.beyond if pen.hatching else ():
        fill(span, **pen.hatching or {})
    for limit in ribbon.limits:
        if ribbon.beyond and not pen.hatching:
            axes.plot(x, limit, color=pen.colour, linewidth=1, linestyle=":")
            limit = np.where(ribbon.among_data, limit, np.nan)
        axes.plot(x, limit, color=pen.colour, linewidth=0.9)
    dashes = _DASHES[pen.style % len(_DASHES)]
    key = Patch(alpha=pen.plain_fill, **shade)
    return [key, *axes.plot(x, ribbon.estimate, color=pen.colour, lw=1.8, linestyle=dashes)]


#: More labels than this, or more lines down to the axis, would hide a panel's bands.
_MOST_NOTES = 8
_MOST_DROPS = 6
#: More horizontal lines than this are drawn lightly.
_FEW_LINES = 6


def draw_crossings(axes: Any, ribbons: Sequence[tuple[Ribbon, Pen]]) -> dict[str, Any]:
    """Mark where the bands cross horizontal lines, and return the legend's handles by label."""
    from matplotlib.lines import Line2D

    from simconf.report.plots.drawing.notes import Drop, add_notes

    keys, notes, drops = {}, [], []
    for ribbon, pen in ribbons:
        colour, key = (INK, INK) if pen.among == 1 else (pen.colour, pen.key_colour)
        weight = 1.0 if len(ribbon.crossings) <= _FEW_LINES else 0.4
        for crossing in ribbon.crossings:
            marks = {"estimate crosses": (crossing.estimates, "white", "o")}
            if crossing.spans:
                bar = ACCENT if pen.among == 1 else colour
                _draw_set(axes, crossing, bar, weight)
                keys["confidence set"] = Line2D([], [], color=bar if pen.among == 1 else key, lw=3)
            else:
                marks["limit crosses"] = crossing.limit_crossings, colour, "D"
                drops += [(x, crossing.value, colour) for x in crossing.limit_crossings]
            for label, (x, face, marker) in marks.items():
                if len(x):
                    style: dict[str, Any] = {"ls": "", "marker": marker, "mew": 1.2 * weight**0.5}
                    style["ms"] = 5.5 * weight**0.5
                    axes.plot(x, [crossing.value] * len(x), mec=colour, mfc=face, zorder=5, **style)
                    face = key if face == colour else face
                    keys[label] = Line2D([], [], mec=key, mfc=face, **style)
            notes += [(x, crossing.value, text, colour) for x, text in crossing.notes]
    for drop in drops if len(drops) <= _MOST_DROPS else ():
        axes.add_artist(Drop(axes, *drop))
    add_notes(axes, sorted(notes) if len(notes) <= _MOST_NOTES else [])
    return keys


def _draw_set(axes: Any, crossing: CrossingMarks, colour: str, weight: float) -> None:
    """A bar for each piece, with an arrow where the plot or the region cuts it off."""
    style = {"color": colour, "zorder": 2.5, "ms": 9 * weight, "mew": 1.4 * weight}
    for span in crossing.spans:
        axes.plot(span, [crossing.value] * 2, lw=3 * weight, solid_capstyle="butt", **style)
        for end, arrow in zip(span, "<>"):
            axes.plot(
                end, crossing.value, "|" if end in crossing.limit_crossings else arrow, **style
            )


#: The room above and below the bands, as a share of their range.
_PAD = 0.05
#: The room beside the outer levels of a factor, for intervals that stand apart.
_BESIDE_LEVELS = 0.09
#: More thresholds than this would make their legend entry too long.
_MOST_VALUES_LISTED = 4
#: Among more panels, the minor ticks of log axes are crowded, and take most of the time to draw.
_MOST_WITH_MINOR_TICKS = 3
#: Keys that a reader can do without, where a legend would hide the drawing.
_OBVIOUS = ("estimate and limits", "data", "estimate crosses", "limit crosses")


def plot_panels(panels: Sequence[Panel], value_axis: ValueAxis, heading: str, ax: Any) -> Any:
    """Small multiples. Given one Axes for several panels, it draws them over each other."""
    if len(panels) > 1 and ax is not None and np.ndim(ax) == 0:
        panels = [_overlaid(panels)]
    panels = [replace(p, ribbons=[r.placed(p.scale) for r in p.ribbons]) for p in panels]
    variables = len({panel.xlabel for panel in panels})
    axes = canvas.get_axes(
        ax, len(panels), columns=variables if 1 < variables < len(panels) else None
    )
    if ax is None:
        _share(axes, panels)
    blank = list(map(canvas.is_blank, axes))
    for subplot, panel, is_new in zip(axes, panels, blank):
        panel.scale.mark(subplot.xaxis, is_new)
        value_axis.scale.mark(subplot.yaxis, is_new)
        if is_new and len(panels) > _MOST_WITH_MINOR_TICKS:
            subplot.minorticks_off()
        if is_new and panel.scale.ticks:
            subplot.set_xmargin(_BESIDE_LEVELS)
    ribbons = [ribbon for panel in panels for ribbon in panel.ribbons]
    # A level keeps its colour in a panel that lacks another.
    labels = list(dict.fromkeys(ribbon.label for ribbon in ribbons))
    significant = any(ribbon.significant for ribbon in ribbons)
    skipped = ribbons[0].skipped_style
    traits = len(labels), significant, skipped, min(map(_room, axes, panels))
    pens = {label: Pen(i, *traits) for i, label in enumerate(labels)}
    pad = _PAD + significant * 1.5 * len(pens) * pens[labels[0]].bar_row
    pad += _PAD * any(any(ribbon.letters) for ribbon in ribbons)
    view = ribbon_view(ribbons, value_axis, pad)
    bands, keys = dict[str, Any](), dict[str, Any]()
    for subplot, panel in zip(axes, panels):
        handles = _draw(subplot, panel, value_axis, view, pens)
        bands, keys = bands | handles[0], keys | handles[1]
        title = panel.title if len(panels) > 1 else f"{heading}\n{panel.title}".strip()
        first_column = ax is not None or subplot.get_subplotspec().is_first_col()
        canvas.set_labels(
            subplot, title, panel.scale.label(panel.xlabel), value_axis.label * first_column
        )
    for subplot in (
        subplot for subplot, is_new in zip(axes, blank) if is_new and subplot.get_autoscaley_on()
    ):
        subplot.set_ymargin(pad)
        if view.cut:
            subplot.set_ylim(view.low, view.high)
    if significant:
        separate = all(ribbon.at_points_only for ribbon in ribbons)
        keys[f"excludes {value_axis.reference:g}"] = _significant_key(pens[labels[0]], separate)
    stretches = blank[0] and axes[0].get_autoscaley_on()
    canvas.add_legend(axes, bands | keys, ax is None, stretches, _OBVIOUS)
    canvas.set_heading(axes, heading, ax is None)
    return canvas.returned(axes)


def _overlaid(panels: Sequence[Panel]) -> Panel:
    """Panels along different variables cannot be overlaid, so only the first variable's are."""
    panels = [panel for panel in panels if panel.xlabel == panels[0].xlabel]
    if len(panels) == 1:
        return panels[0]
    ribbons = [
        replace(ribbon, label=", ".join(filter(None, [panel.title, ribbon.label])))
        for panel in panels
        for ribbon in panel.ribbons
    ]
    return replace(panels[0], title="", ribbons=ribbons)


def _share(axes: list[Any], panels: Sequence[Panel]) -> None:
    """One vertical scale, and one for each variable; each is labelled at the grid's edge."""
    columns, first = axes[0].get_gridspec().ncols, dict[str, Any]()
    for i, (subplot, panel) in enumerate(zip(axes, panels)):
        if i:
            subplot.sharey(axes[0])
        if first.setdefault(panel.xlabel, subplot) is not subplot:
            subplot.sharex(first[panel.xlabel])
        subplot.tick_params(labelleft=i % columns == 0)
        if i + columns < len(panels) and panels[i + columns].xlabel == panel.xlabel:
            subplot.xaxis.label.set_visible(False)


def _significant_key(pen: Pen, at_points_only: bool) -> Any:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    if at_points_only:
        return Line2D([], [], color=pen.key_colour, linestyle="", marker="s", markersize=4)
    bar = Line2D([], [], color=pen.key_colour, linewidth=3, solid_capstyle="butt")
    return bar if pen.among > 1 else Patch(color=pen.colour, alpha=pen.strong_fill, linewidth=0)


def _draw(
    axes: Any, panel: Panel, value_axis: ValueAxis, view: View, pens: dict[str, Pen]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the legend's handles by label: those for the bands, and the rest."""
    bands, keys = dict[str, Any](), dict[str, Any]()
    for ribbon in panel.ribbons:
        handle, more_keys = draw_ribbon(
            axes, ribbon, pens[ribbon.label], view, value_axis.reference
        )
        bands.setdefault(ribbon.label or "estimate and limits", handle)
        keys |= more_keys
    if value_axis.reference is not None:
        axes.axhline(value_axis.reference, color=GREY, linewidth=0.9)
        for x in {ribbon.reference for ribbon in panel.ribbons} - {None}:
            style = {"color": INK, "ms": 11, "mew": 0, "zorder": 5}
            (keys["reference"],) = axes.plot(x, value_axis.reference, "*", **style)
    for margin in value_axis.margins:
        keys["margin"] = axes.axhline(margin, color=ACCENT, linestyle="--", linewidth=1.3)
    listed = ", ".join(f"{value:g}" for value in value_axis.values)
    label = value_axis.noun + "s" * (len(value_axis.values) > 1)
    label += f" {listed}" * (len(value_axis.values) <= _MOST_VALUES_LISTED)
    width = 0.7 if len(value_axis.values) <= _FEW_LINES else 0.2
    for value in value_axis.values:
        keys[label] = axes.axhline(value, color=INK, linestyle=(0, (5, 3)), linewidth=width)
    keys |= draw_crossings(axes, [(ribbon, pens[ribbon.label]) for ribbon in panel.ribbons])
    return bands, keys
