"""Plots of effective doses on their band, and of relative potencies."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from simconf.bands.constant import Constant
from simconf.bands.limits import Limits
from simconf.bands.slices import Slice
from simconf.engine.arrays import Array
from simconf.engine.search.crossings import Stretches
from simconf.errors import SimconfError
from simconf.formulas.variables import show
from simconf.regions.kinds.by_variable import union_part
from simconf.regions.parts.interval import Interval
from simconf.report.plots.forest import plot_forest
from simconf.report.plots.layout import Figure
from simconf.report.plots.ribbons import plot_panels
from simconf.report.wording.doses import potency_words
from simconf.report.wording.phrases import level_heading
from simconf.report.wording.scales import scale_words, subject_words

_MOST_PANELS, _MOST_VALUES_DRAWN = 24, 25
#: How far beyond the data a plot follows a set's end and an estimate, in ranges of the data.
_TO_AN_END, _TO_AN_ESTIMATE = 2, 10


def _in_view(line: Slice, sets: Sequence[Stretches], estimates: Sequence[float]) -> Limits:
    """The limits, on as much of an unbounded region as holds the data and the doses."""
    limits, (low, high) = line.limits, line.axis.core
    part = limits.domain.part_of(line.name)
    if limits.domain.bounded or not isinstance(part, Interval):
        return limits
    ends = [end for own in sets for stretch in own for end in stretch if end not in line.ends]
    seen = [low, high]
    for places, reach in ((ends, _TO_AN_END), (estimates, _TO_AN_ESTIMATE)):
        seen += [
            x for x in places if low - reach * (high - low) <= x <= high + reach * (high - low)
        ]
    cut = [(max(own.ends[0], min(seen)), min(own.ends[1], max(seen))) for own in line.unbroken]
    view = union_part(limits.target, line.name, cut)
    parts = tuple(view if own is part else own for own in limits.domain.parts)
    return replace(limits, domain=replace(limits.domain, parts=parts))


def plot_effective_doses(
    lines: Sequence[Slice],
    constant: Constant,
    values: Array,
    sets: Sequence[Stretches],
    estimates: Sequence[float],
    ax: Any,
) -> Any:
    """`sets` run through the values for each line in turn."""
    if len(lines) > _MOST_PANELS:
        raise SimconfError(
            f"A plot takes up to {_MOST_PANELS} levels, not {len(lines):,}. Plot a part of "
            "to_frame() instead."
        )
    limits, name = _in_view(lines[0], sets, estimates), lines[0].name
    heading = f"Effective doses from a {level_heading(constant)} band"
    heading += "" if lines[0].limits.domain.bounded else " (sets may go on beyond the plot)"
    ylabel = subject_words(limits) + (scale_words(limits, " ({})") * limits.link.is_identity)
    figure, panels = Figure([("", limits)], heading, ylabel, data=True), []
    for i, line in enumerate(lines):
        title = limits.target.model.design.describe(line.held, 0)
        panel = figure.panel(title, limits, name, line.held, [{}])
        low, high = panel.ribbons[0].x[[0, -1]]
        drawn = [
            (value, [(max(a, low), min(b, high)) for a, b in own if a <= high and b >= low])
            for value, own in zip(values.tolist(), sets[i * len(values) :])
        ]
        step = len(drawn) // (_MOST_VALUES_DRAWN + 1) + 1
        panels.append(replace(panel, readings=drawn[::step], reading_label="value"))
    return plot_panels(panels, heading, ax)


def plot_potencies(
    frame: pd.DataFrame,
    sets: Sequence[Stretches],
    dose: str,
    ratio: bool,
    constant: Constant,
    ax: Any,
) -> Any:
    """A set in several pieces has a line for each."""
    labels, rows = [], []
    for key, estimate, own in zip(frame.index, frame["estimate"], sets):
        label = ", ".join(map(show, key)) if frame.index.nlevels > 1 else key
        for i, (low, high) in enumerate(own):
            labels.append(label + f" (piece {i + 1})" * (len(own) > 1))
            rows.append((estimate if low <= estimate <= high else np.nan, low, high))
    estimates, lower, upper = np.array(rows).reshape(-1, 3).T
    heading = f"{level_heading(constant)} limits for relative potency"
    xlabel = potency_words(dose, ratio)
    return plot_forest(labels, (estimates, lower, upper), xlabel, heading, ax, float(ratio))
