"""What each kind of result plots: its heading, its value axis, and its bands or intervals.

Bands, comparisons and equivalence tests give a `Figure`, which chooses its own layout. Intervals
and potencies are forest plots. Effective doses and calibrations show the band that they invert.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from simconf.bands.claims import Claim
from simconf.bands.constant import Constant
from simconf.bands.limits.band import Limits, Values
from simconf.bands.slices import Slice
from simconf.engine.arrays import Array
from simconf.engine.search.extremes import Stretches
from simconf.errors import SimconfError
from simconf.estimands.nesting import implied_by
from simconf.estimands.scales import Rescaling, is_ratio, no_effect
from simconf.estimands.slope import Slope
from simconf.estimands.target import Target
from simconf.fits.links import Link
from simconf.fits.model import Model
from simconf.formulas.variables import Points, show, take
from simconf.report.plots.axis_scales import value_scale, variable_scale
from simconf.report.plots.drawing.forest import Row, check_rows, plot_forest
from simconf.report.plots.drawing.panels import plot_panels
from simconf.report.plots.drawing.plot_data import AxisScale, ValueAxis
from simconf.report.plots.evaluation import Crossing, Curves, Trace
from simconf.report.plots.layout import Figure
from simconf.report.plots.observed import lies_beyond
from simconf.report.plots.rows import Key, Shown, intervals, labelled, marked_beyond
from simconf.report.wording import phrases
from simconf.report.wording.band import claim_words
from simconf.report.wording.doses import potency_words
from simconf.report.wording.groups import Outcome, interval_words
from simconf.report.wording.intervals import MOST_INTERVALS_SHOWN, intervals_title

_LEAST_PVALUE = 1e-6


def _ratio_label(limits: Limits) -> str:
    if not (isinstance(limits.link, Rescaling) and is_ratio(limits.link)):
        return ""
    slope = limits.target.step(Slope)
    return limits.link.subject + (f", per unit of {slope.name}" if slope else "")


def curve_label(limits: Limits) -> str:
    rate = "rate of " * (limits.target.is_mean and phrases.is_rate(limits.target.model))
    scale = phrases.scale_words(limits, " ({})") * limits.link.is_identity
    scale += ", in units of sigma" * limits.in_sigmas
    return (
        _ratio_label(limits)
        or rate + phrases.subject_words(limits) + phrases.offset_words(limits) + scale
    )


def band_figure(
    limits: Limits,
    constant: Constant,
    claim: Claim,
    pointwise: bool,
    data: bool,
    thresholds: Sequence[float],
) -> Figure:
    target, words = limits.target, claim_words(claim, limits)

    def heading(noun: str) -> str:
        subject = words.subject + phrases.offset_words(limits)
        return f"{phrases.level_heading(constant)} {words.kind} {noun} for {subject}"

    reference = None if target.is_mean else no_effect(limits.link)
    scale = value_scale(limits, thresholds)
    return Figure(
        [Shown(limits)],
        heading,
        ValueAxis(curve_label(limits), scale, reference, values=thresholds),
        pointwise=constant.pointwise if pointwise else None,
        data=data and target.is_mean,
    )


def means_figure(
    limits: Limits,
    constant: Constant,
    claim: Claim,
    letters: Sequence[str],
    by: Sequence[str],
    pointwise: bool,
    thresholds: Sequence[float],
) -> Figure:
    """The compared means. Any `letters` are in the order of the first part of their region."""
    figure = band_figure(limits, constant, claim, pointwise, False, thresholds)
    within = f", within each {' and '.join(by)}" * bool(by)
    note = f"\n(groups that share a letter are not shown to differ{within})" * bool(letters)
    return replace(figure, bands=[Shown(limits, letters=letters)], note=note)


def _difference_axis(first: Limits) -> ValueAxis:
    label = f"difference in {phrases.compared_words(first)}{phrases.offset_words(first)}"
    if first.in_sigmas:
        label += ", in units of sigma"
    else:
        label = _ratio_label(first) or label + phrases.scale_words(first, " ({})")
    return ValueAxis(label, AxisScale(log=is_ratio(first.link)), no_effect(first.link))


def _differences(bands: Sequence[Limits], index: pd.Index) -> list[Shown]:
    """Each difference, keyed by its level of ``by=`` and then by its label within that level."""
    first, by, shown = bands[0].target, index.names[:-1], []
    inner = [name for name in first.compared if name not in by]
    implied = {p for name in first.compared for p in implied_by(first.model, [name])}
    group = ":".join([name for name in inner if name not in implied] or inner)
    for limits, label in zip(bands, index.get_level_values(-1)):
        target, variables = limits.target, first.model.design.variables
        key = {name: variables[name].words(target.cells[0][0][name]) for name in by}
        shown.append(Shown(limits, target.label, {**key, group: label}))
    return shown


def comparison_figure(
    bands: Sequence[Limits],
    constant: Constant,
    name: str,
    index: pd.Index,
    pointwise: bool,
    thresholds: Sequence[float],
) -> Figure:
    def heading(noun: str) -> str:
        noun = noun if noun != "band" and constant.settings.two_sided else "limits"
        what = ("the {}" if noun == "interval" else "{}s").format(phrases.difference_noun(bands[0]))
        return f"{phrases.level_heading(constant)} {noun} for {what} by {name}"

    return Figure(
        _differences(bands, index),
        heading,
        replace(_difference_axis(bands[0]), values=thresholds),
        pointwise=constant.pointwise if pointwise else None,
    )


def equivalence_figure(
    bands: Sequence[Limits], constant: Constant, index: pd.Index, outcome: Outcome
) -> Figure:
    several = len(bands) > 1 or bool(bands[0].domain.axes)
    heading = f"{outcome.verdict.capitalize()}: {interval_words(constant)}{'s' * several}"
    margins = [margin for margin, share in zip(outcome.margin, bands[0].shares) if share]
    value_axis = replace(_difference_axis(bands[0]), margins=margins)
    return Figure(_differences(bands, index), lambda noun: heading, value_axis)


def joint_heading(constant: Constant) -> str:
    shadow = f" (shadow from {constant.dimension} dimensions)" * (constant.dimension > 2)
    return f"{phrases.level_words(constant)} joint confidence region{shadow}"


def plot_one_function(constant: Constant, label: str, values: Values, ax: Any) -> Any:
    """A joint region in one dimension."""
    rows = labelled([{"": label}], intervals(values, "two-sided")).rows
    heading = f"{phrases.level_words(constant)} confidence interval"
    return plot_forest(rows, "", ValueAxis("estimate"), heading, ax)


def plot_pvalues(pvalues: pd.Series, heading: str, ax: Any) -> Any:
    """A dot for each test. The smallest p-values would squeeze the rest, so they are cut off."""
    shown = pvalues.clip(lower=_LEAST_PVALUE)
    rows = [Row(str(label), p, [(p, 1.0)]) for label, p in shown.items()]
    heading += f", with p-values cut off at {_LEAST_PVALUE:g}" * bool((shown > pvalues).any())
    value_axis = ValueAxis("p-value", AxisScale(log=True), values=[0.05], noun="alpha")
    return plot_forest(rows, "term", value_axis, heading, ax)


def _keys(model: Model, labels: Sequence[Any], points: Points | None) -> list[Key]:
    """Each interval's label, or for a few future responses the values of their covariates."""
    if not points or len(labels) > MOST_INTERVALS_SHOWN:
        return [{"": str(label)} for label in labels]
    variables = model.design.variables
    columns = [map(variables[n].words, np.broadcast_to(x, len(labels))) for n, x in points.items()]
    rows = list(zip(*columns))
    if list(labels) == list(range(len(labels))) and len(set(rows)) == len(rows):
        return [dict(zip(points, row)) for row in rows]
    return [{"row": str(label), **dict(zip(points, row))} for label, row in zip(labels, rows)]


def plot_intervals(
    model: Model,
    constant: Constant,
    labels: Sequence[Any],
    points: Points | None,
    values: Values,
    nulls: Array | None,
    link: Link,
    ax: Any,
) -> Any:
    check_rows(len(labels))
    side = constant.settings.side
    rows, names, same = labelled(_keys(model, labels, points), intervals(values, side))
    if points:
        each = (take(points, slice(i, i + 1)) for i in range(len(rows)))
        rows = marked_beyond(rows, (lies_beyond(Target.mean(model), point) for point in each))
    heading = f"{phrases.level_words(constant)} {intervals_title(constant, nulls).lower()}"
    heading += f", {side} limits" * (not constant.settings.two_sided)
    heading += ", at " * bool(same) + ", ".join(f"{name} = {x}" for name, x in same.items())
    zero = None if nulls is None or nulls.any() else 0.0
    label = phrases.response_name(model, link) if nulls is None else "estimate"
    return plot_forest(rows, names, ValueAxis(label, reference=zero), heading, ax)


#: More panels of effective doses than this would be too small to read.
_MOST_PANELS = 24
#: More horizontal lines than this would hide the band.
_MOST_VALUES_DRAWN = 25


def _crossings(
    values: Array, sets: Sequence[Stretches], estimates: Sequence[float] | Array
) -> list[Crossing]:
    """The crossings to draw. Of too many values, it takes some from across their range."""
    ranks = np.unique(np.linspace(0, len(values) - 1, _MOST_VALUES_DRAWN).round().astype(int))
    return [Crossing(float(values[i]), [estimates[i]], sets[i]) for i in np.argsort(values)[ranks]]


def _plot_sets(
    titled: Sequence[tuple[str, Sequence[Trace]]], noun: str, heading: str, dose: bool, ax: Any
) -> Any:
    first = titled[0][1][0]
    values = [crossing.value for crossing in first.crossings]
    label, scale = curve_label(first.line.limits), value_scale(first.line.limits, values)
    value_axis = ValueAxis(label, scale, values=values, noun=noun)
    panels = Curves(value_axis, data=True, sets=True, dose=dose).panels(titled)
    return plot_panels(panels, value_axis, heading, ax)


def plot_effective_doses(
    lines: Sequence[Slice],
    constant: Constant,
    values: Array,
    sets: Sequence[Stretches],
    estimates: Sequence[float],
    ax: Any,
) -> Any:
    """`sets` and `estimates` run through the values for each line in turn."""
    if len(lines) > _MOST_PANELS:
        raise SimconfError(
            f"A plot takes up to {_MOST_PANELS} levels, not {len(lines):,}. Plot a part of "
            "to_frame() instead."
        )
    design, titled = lines[0].limits.target.model.design, []
    for i, line in enumerate(lines):
        rows = slice(i * len(values), (i + 1) * len(values))
        trace = Trace("", line, _crossings(values, sets[rows], estimates[rows]))
        titled.append((design.describe(line.held, 0), [trace]))
    # One side is that of the dose, and the band's may be the other.
    words = "from a {} band" if constant.settings.two_sided else "with {} limits"
    heading = "Effective doses " + words.format(phrases.level_heading(constant))
    return _plot_sets(titled, "value", heading, True, ax)


def plot_calibration(
    line: Slice,
    constant: Constant,
    content: float | None,
    readings: Array,
    sets: Sequence[Stretches],
    estimates: Array,
    ax: Any,
) -> Any:
    kind = "prediction limits"
    if content is not None:
        kind = f"tolerance limits for {phrases.percent(content)} of readings"
    at = line.limits.target.model.design.describe(line.held, 0)
    trace = Trace("", line, _crossings(readings, sets, estimates))
    heading = f"Calibration by {phrases.level_words(constant)} {kind}"
    return _plot_sets([(f"at {at}" if at else "", [trace])], "reading", heading, False, ax)


def plot_potencies(
    frame: pd.DataFrame,
    sets: Sequence[Stretches],
    group: str,
    dose: str,
    ratio: bool,
    constant: Constant,
    ax: Any,
) -> Any:
    names = [*frame.index.names[:-1], group]
    keys = [dict(zip(names, map(show, key if len(names) > 1 else [key]))) for key in frame.index]
    value_axis = ValueAxis(potency_words(dose, ratio), AxisScale(log=ratio), float(ratio))
    return _forest_of_sets(frame, keys, sets, "relative potency", constant, value_axis, ax)


def plot_relative_doses(
    frame: pd.DataFrame, sets: Sequence[Stretches], line: Slice, constant: Constant, ax: Any
) -> Any:
    """A forest plot, in which the levels go under each share."""
    order = np.argsort(pd.factorize(frame.index.get_level_values(-1))[0], kind="stable")
    frame, sets, names = frame.iloc[order], [sets[i] for i in order], frame.index.names[:-1]
    keys = [
        {"share": f"ED{100 * share:g}"} | (dict(zip(names, map(show, key))) if names else {})
        for share, key in zip(frame.index.get_level_values(-1), frame.index)
    ]
    logged = variable_scale(line.limits, line.name, *line.variable.range, True).log
    value_axis = ValueAxis(line.name, AxisScale(log=logged and not (frame["lower"] < 0).any()))
    return _forest_of_sets(frame, keys, sets, "relative doses", constant, value_axis, ax, "share")


def _forest_of_sets(
    frame: pd.DataFrame,
    keys: Sequence[Key],
    sets: Sequence[Stretches],
    subject: str,
    constant: Constant,
    value_axis: ValueAxis,
    ax: Any,
    obvious: str = "",
) -> Any:
    """The axis of the rows gets no label if that would be the `obvious` one."""
    rows, label, same = labelled(keys, list(zip(frame["estimate"], sets)))
    noun = "interval" if constant.settings.two_sided else "limit"
    heading = f"{phrases.level_heading(constant)} {noun}{'s' * (len(rows) > 1)} for {subject}"
    heading += "".join(f"\n{words}" for words in same.values())
    rows = marked_beyond(rows, frame["extrapolated"])
    return plot_forest(rows, "" if label == obvious else label, value_axis, heading, ax)
