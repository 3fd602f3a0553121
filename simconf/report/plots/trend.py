"""The plot of a trend test: the means by dose, and the shape that suits them best."""

from __future__ import annotations

from typing import Any

import pandas as pd

from simconf.bands.constant import Constant
from simconf.engine.arrays import Array
from simconf.report.plots.axis_scales import dose_scale
from simconf.report.plots.drawing import canvas
from simconf.report.plots.figures import curve_label
from simconf.report.table import pvalue
from simconf.report.wording import phrases
from simconf.report.wording.trend import DoseMeans, parameter_words


def plot_trend(
    means: DoseMeans,
    constant: Constant,
    frame: pd.DataFrame,
    best: str,
    doses: Array,
    curve: Array,
    ax: Any,
) -> Any:
    (axes,) = canvas.get_axes(ax, 1)
    dose_scale(means.doses, means.labels).mark(axes.xaxis, canvas.is_blank(axes))
    (estimate, _, lower, upper), colour = means.values, canvas.COLOURS[0]
    axes.vlines(means.doses, lower, upper, color=colour, linewidth=2)
    (dots,) = axes.plot(means.doses, estimate, "o", color=colour, mfc="white", mew=1.5, zorder=4)
    (line,) = axes.plot(doses, curve, color=canvas.ACCENT, linewidth=1.8)
    row, label = frame.loc[best], curve_label(means.limits)
    if means.limits.target.cells:
        label = f"difference in {phrases.compared_words(means.limits)}"
        label += phrases.scale_words(means.limits, " ({})")
    p = pvalue(row["pvalue"], bool(constant.critical.draws), equals=True)
    canvas.set_labels(axes, f"Trend test: adjusted p {p}", means.name, label)
    entries = {
        f"{means.words}, with {phrases.level_words(constant)} pointwise limits": dots,
        ", ".join(filter(None, [f"best shape: {best}", parameter_words(row)])): line,
    }
    canvas.add_legend([axes], entries, ax is None)
    return axes
