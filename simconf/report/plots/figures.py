"""What each kind of result shows, and under which heading."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from simconf.bands.claims import Claim
from simconf.bands.constant import Constant
from simconf.bands.derived.standardised import StandardisedLimits
from simconf.bands.limits import Limits, Values
from simconf.bands.slices import Slice
from simconf.engine.arrays import Array
from simconf.engine.search.crossings import Stretches
from simconf.estimands.scales import Rescaling, is_ratio, no_effect
from simconf.estimands.slope import Slope
from simconf.fits.links import Link
from simconf.fits.model import Model
from simconf.report.plots.forest import plot_forest
from simconf.report.plots.layout import Figure
from simconf.report.plots.ribbons import plot_panels
from simconf.report.wording.band import claim_words
from simconf.report.wording.equivalence import Outcome
from simconf.report.wording.intervals import intervals_title
from simconf.report.wording.phrases import level_heading, level_words, percent
from simconf.report.wording.scales import (
    compared_words,
    difference_noun,
    response_name,
    scale_words,
    subject_words,
)

_MOST_READINGS_DRAWN = 25


def _ratio_label(limits: Limits) -> str:
    if not (isinstance(limits.link, Rescaling) and is_ratio(limits.link)):
        return ""
    slope = limits.target.step(Slope)
    return limits.link.subject + (f", per unit of {slope.name}" if slope else "")


def band_figure(
    limits: Limits, constant: Constant, claim: Claim, pointwise: bool, data: bool
) -> Figure:
    target, words = limits.target, claim_words(claim, limits)
    return Figure(
        bands=[("", limits)],
        heading=f"{level_heading(constant)} {words.title} for {words.subject}",
        ylabel=_ratio_label(limits)
        or subject_words(limits) + scale_words(limits, " ({})") * limits.link.is_identity,
        reference=None if target.is_mean else no_effect(limits.link),
        pointwise=constant.pointwise if pointwise else None,
        data=data and target.is_mean,
    )


def _differences(bands: Sequence[Limits], heading: str) -> Figure:
    first = bands[0]
    ylabel = (
        _ratio_label(first) or f"difference in {compared_words(first)}{scale_words(first, ' ({})')}"
    )
    if isinstance(first, StandardisedLimits):
        ylabel = f"difference in {compared_words(first)}, in units of sigma"
    titled = [(own.target.label, own) for own in bands]
    return Figure(titled, heading, ylabel, reference=no_effect(first.link))


def comparison_figure(
    bands: Sequence[Limits], constant: Constant, name: str, pointwise: bool
) -> Figure:
    figure = _differences(
        bands, f"{level_heading(constant)} limits for {difference_noun(bands[0])}s by {name}"
    )
    return replace(figure, pointwise=constant.pointwise if pointwise else None)


def equivalence_figure(bands: Sequence[Limits], constant: Constant, outcome: Outcome) -> Figure:
    heading = f"{outcome.verdict.capitalize()}: one-sided {level_words(constant)} limits"
    margins = [margin for margin, share in zip(outcome.margin, bands[0].shares) if share]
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
    link: Link,
    ax: Any,
) -> Any:
    xlabel = response_name(model, link) if nulls is None else "estimate"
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
    figure = Figure([("", limits)], heading, subject_words(limits), data=True)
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
