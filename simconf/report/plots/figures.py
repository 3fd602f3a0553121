"""What each kind of result shows, and under which heading."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from simconf.bands.claims import Claim
from simconf.bands.constant import Constant
from simconf.bands.limits import Limits, Values
from simconf.bands.slices import Slice
from simconf.engine.arrays import Array
from simconf.engine.search.crossings import Stretches
from simconf.fits.model import Model
from simconf.report.plots.forest import plot_forest
from simconf.report.plots.layout import Figure
from simconf.report.plots.ribbons import plot_panels
from simconf.report.wording.band import claim_words
from simconf.report.wording.equivalence import Outcome
from simconf.report.wording.intervals import intervals_title
from simconf.report.wording.phrases import level_heading, level_words, percent, scale_words

_MOST_READINGS_DRAWN = 25


def band_figure(
    limits: Limits, constant: Constant, claim: Claim, pointwise: bool, data: bool
) -> Figure:
    target, words = limits.target, claim_words(claim, limits.target)
    return Figure(
        bands=[("", limits)],
        heading=f"{level_heading(constant)} {words.title} for {words.subject}",
        ylabel=target.label + (scale_words(limits, " ({})") if limits.link.is_identity else ""),
        reference=None if target.is_mean else 0.0,
        pointwise=constant.pointwise if pointwise else None,
        data=data and target.is_mean,
    )


def _differences(bands: Sequence[Limits], heading: str) -> Figure:
    ylabel = f"difference in {bands[0].target.model.response}{scale_words(bands[0], ' ({})')}"
    return Figure([(own.target.label, own) for own in bands], heading, ylabel, reference=0.0)


def comparison_figure(
    bands: Sequence[Limits], constant: Constant, name: str, pointwise: bool
) -> Figure:
    figure = _differences(bands, f"{level_heading(constant)} limits for differences by {name}")
    return replace(figure, pointwise=constant.pointwise if pointwise else None)


def equivalence_figure(bands: Sequence[Limits], constant: Constant, outcome: Outcome) -> Figure:
    heading = f"{outcome.verdict.capitalize()}: one-sided {level_words(constant)} limits"
    margins = [margin for margin in outcome.margin if np.isfinite(margin)]
    return replace(_differences(bands, heading), margins=margins)


def joint_heading(constant: Constant) -> str:
    shadow = f" (shadow from {constant.dimension} dimensions)" * (constant.dimension > 2)
    return f"{level_words(constant)} joint confidence region{shadow}"


def plot_intervals(
    model: Model,
    constant: Constant,
    labels: Sequence[str],
    values: Values,
    nulls: Array | None,
    ax: Any,
) -> Any:
    xlabel = model.response if nulls is None else "estimate"
    heading = f"{level_words(constant)} {intervals_title(constant, nulls).lower()}"
    zero = None if nulls is None or nulls.any() else 0.0
    return plot_forest(
        labels, (values.estimate, values.lower, values.upper), xlabel, heading, ax, zero
    )


def plot_calibration(
    line: Slice,
    constant: Constant,
    content: float | None,
    readings: Array,
    sets: Sequence[Stretches],
    ax: Any,
) -> Any:
    limits, model, (low, high) = line.limits, line.limits.target.model, line.axis.core
    kind = (
        "prediction limits"
        if content is None
        else f"tolerance limits for {percent(content)} of readings"
    )
    heading = f"Calibration by {level_words(constant)} {kind}"
    heading += "" if limits.domain.bounded else " (sets may go on beyond the plot)"
    figure = Figure([("", limits)], heading, model.response, data=True)
    shown = np.unique(np.linspace(0, len(readings) - 1, _MOST_READINGS_DRAWN).round().astype(int))
    drawn = [
        (
            float(readings[i]),
            [(max(a, low), min(b, high)) for a, b in sets[i] if a <= high and b >= low],
        )
        for i in np.argsort(readings)[shown]
    ]
    held = model.design.describe(line.held, 0)
    panel = figure.panel(f"at {held}" if held else "", limits, line.name, line.held, [{}])
    return plot_panels([replace(panel, readings=drawn)], heading, ax)
