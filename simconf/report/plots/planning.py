"""The power or the width of a planned analysis, against the size of the study."""

from __future__ import annotations

from typing import Any

import pandas as pd

from simconf.report.plots.drawing.canvas import (
    COLOURS,
    GREY,
    add_legend,
    get_axes,
    set_heading,
    set_labels,
)
from simconf.report.wording.planning import Planned, aim_words


def plot_against_n(figures: pd.DataFrame, column: str, planned: Planned, ax: Any) -> Any:
    """`figures` has a row for each n and truth. The plan's own n gets a dot."""
    (axes,), goal = get_axes(ax, 1), planned.goal
    entries: dict[str, Any] = {}
    for i, (name, rows) in enumerate(figures.groupby(figures["truth"].map(str), sort=False)):
        colour, own = COLOURS[i % len(COLOURS)], rows[rows["n"] == planned.n]
        (line,) = axes.plot(rows["n"], rows[column], color=colour)
        axes.plot(own["n"], own[column], "o", color=colour)
        entries |= {str(name): line} if figures["truth"].notna().all() else {}
    entries[f"n = {planned.n:,}"] = axes.axvline(planned.n, color=GREY, lw=0.8, ls=":")
    if target := getattr(goal, column):
        entries[f"target {target:g}"] = axes.axhline(target, color=GREY, lw=0.8, ls="--")
    axes.set_xlim(left=0)
    axes.set_ylim(0, 1 if column == "power" else None)
    axes.xaxis.get_major_locator().set_params(integer=True)
    if column == "power":
        title = f"Power to {aim_words(planned)}"
    else:
        assured = f"Width with an assurance of {goal.assurance}"
        title = "Expected width of the limits" if goal.assurance is None else assured
    title += " (approximate)" * (not planned.exact)
    set_labels(axes, title, f"{planned.units} in all", column)
    set_heading([axes], "", ax is None)
    add_legend([axes], entries, ax is None)
    return axes
