"""An optimal design, drawn under the limits that it is expected to give."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from simconf.errors import SimconfError
from simconf.formulas.variables import is_numeric, show
from simconf.report.plots.drawing import canvas
from simconf.report.plots.drawing.canvas import COLOURS, LITERAL
from simconf.report.plots.drawing.panels import Pen

#: More points, or longer names, are numbered as in the design's table instead.
_MOST_NAMED, _LONGEST_NAME = 16, 24


def _labels(table: pd.DataFrame) -> list[str]:
    return [", ".join(map(show, row)) for row in table.astype(object).itertuples(index=False)]


def _draw_runs(axes: Any, design: pd.DataFrame, along: str | None) -> dict[str, Any]:
    """A stem for each point, and the legend's handles for the other variables' values."""
    from matplotlib.transforms import ScaledTranslation

    points, counts, entries = design.iloc[:, :-2], design["count"].to_numpy(), {}
    rest = points.drop(columns=[along] if along else points.columns)
    groups = np.array(_labels(rest) if rest.shape[1] else [""] * len(design))
    x = points[along].to_numpy(float) if along else np.arange(len(design))
    names = list(dict.fromkeys(groups.tolist()))
    for i, name in enumerate(names):
        pen, own = Pen(i, len(names)), groups == name
        shift = axes.transData + ScaledTranslation(pen.dodge / 72, 0, axes.figure.dpi_scale_trans)
        axes.vlines(x[own], 0, counts[own], color=pen.colour, linewidth=2, transform=shift)
        style = {"color": pen.colour, "marker": pen.marker, "ls": "", "transform": shift}
        (entries[f"{', '.join(rest)} = {name}"],) = axes.plot(x[own], counts[own], **style)
    axes.update_datalim([(x.min(), 0), (x.max(), counts.max())])
    axes.autoscale_view()
    axes.set_ylim(0, 1.15 * counts.max())
    axes.yaxis.get_major_locator().set_params(integer=True)
    labels = _labels(points)
    fit = len(x) <= _MOST_NAMED and max(map(len, labels)) <= _LONGEST_NAME
    if along is None and fit:
        slanted = {"rotation": 40, "ha": "right"} if len("".join(labels)) > 50 else {}
        axes.set_xticks(x, labels, **slanted, **LITERAL)
        axes.set_xlim(-0.5, len(x) - 0.5)
    named = along or (", ".join(points) if fit else "row of the design")
    canvas.set_labels(axes, "", named, "runs")
    return entries if len(names) > 1 else {}


def plot_design(
    design: pd.DataFrame, heading: str, draw_limits: Callable[[Any], Any] | None, ax: Any
) -> Any:
    """The limits go in the first of two Axes. One Axes that is given gets the runs alone."""
    import matplotlib.pyplot as plt

    axes = []
    if draw_limits is not None and ax is None:
        figure = plt.figure(figsize=(6.8, 5.8), layout="constrained")
        axes = list(figure.subplots(2, height_ratios=[2, 1]))
    elif draw_limits is not None and np.size(ax) > 1:
        axes = canvas.get_axes(ax, 2)
    if draw_limits is not None and axes:
        try:
            draw_limits(axes[0])
        except SimconfError:  # it needs several panels, or has too many rows
            plt.close(figure) if ax is None else None
            axes = []
    axes = axes or canvas.get_axes(ax, 1)
    numeric = [name for name in design.columns[:-2] if is_numeric(design[name])]
    along = max(numeric, key=lambda name: design[name].nunique(), default=None)
    if shared := len(axes) > 1 and axes[0].get_xlabel() in numeric:
        along = axes[0].get_xlabel()
    others = design.iloc[:, :-2].drop(columns=[along] * bool(along))
    if len(others.drop_duplicates()) > len(COLOURS) and others.shape[1]:
        along, shared = None, False
    if shared:
        if axes[0].get_xscale() != "linear":
            there = axes[0].xaxis.get_transform()
            axes[1].set_xscale("function", functions=(there.transform, there.inverted().transform))
        axes[1].sharex(axes[0])
    entries = _draw_runs(axes[-1], design, along)
    title = heading + "\nwith the limits to be expected" * (len(axes) > 1)
    axes[0].set_title(title, fontsize="medium", **LITERAL)
    canvas.add_legend(axes[-1:], entries, ax is None)
    return canvas.returned(axes)
