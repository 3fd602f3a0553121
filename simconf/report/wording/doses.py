"""The summaries of effective doses, relative potencies and calibrations.

Each reports confidence sets that come from inverting a band. Such a set may be empty, unbounded, in
several pieces or cut off by the region, and the notes say which and why.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice

import numpy as np
import pandas as pd

from simconf.bands.constant import Constant
from simconf.bands.slices import Slice
from simconf.engine.search.extremes import Stretches
from simconf.estimands.target import Target
from simconf.regions.domain import Domain
from simconf.report.table import Column, Report, Table, resolution_for, stretches
from simconf.report.wording import phrases

#: A summary lists no more doses or potencies than this; `to_frame` has them all.
_MOST_SHOWN = 200
#: Readings may be very many, and are summarised more briefly.
MOST_READINGS_SHOWN = 40
_RELATIVE = "For a share of the way from the curve's start to its other end, use relative=True."


def _dose_table(frame: pd.DataFrame, estimates: Column, sets: Column) -> Table:
    shown = frame.head(_MOST_SHOWN)
    columns = [
        *phrases.index_columns(shown.index),
        estimates,
        Column.of_numbers("se", shown["se"], resolution_for(frame["se"])),
        sets,
        *(
            Column.of_flags(name.replace("_", " "), shown[name])
            for name in ("cut_off", "extrapolated")
            if frame[name].any()
        ),
    ]
    caption = phrases.caption_words("estimates", len(frame), _MOST_SHOWN)
    return Table(f"{caption} and confidence sets", columns)


def _confidence(target: Target, constant: Constant, size: int, bound: bool = True) -> str:
    """`bound` says that the constant covers more than the rows themselves."""
    conservative = bound and constant.simultaneous and constant.dimension > 1
    which = "the set" if size == 1 else "every set" if constant.simultaneous else "any one set"
    return f"{phrases.with_confidence(target.model, constant, conservative)}, {which} contains"


def never_reached_words(value: float, line: Slice, everywhere: bool) -> str:
    """`everywhere` says that it holds at all the levels, and not only at that of the line."""
    limits = line.limits
    at = "" if everywhere else f" at {limits.target.model.design.describe(line.held, 0)}"
    words = (
        f"The fitted curve{at} never reaches {value:g} in the region ({limits.domain}), so that "
        f"dose has no estimate. The values are those of {phrases.subject_words(limits)}."
    )
    return f"{words} {_RELATIVE}" if limits.target.is_mean and 0 < value < 1 else words


def _ends_words(dose: str, ends: tuple[float, float]) -> str:
    def at(x: float) -> str:
        far = f"as {dose} {'falls' if x < 0 else 'grows'} without end"
        return f"at {dose} = {x:g}" if np.isfinite(x) else far

    return f"of the way from its value {at(ends[0])} to its value {at(ends[1])}"


def effective_dose_report(
    frame: pd.DataFrame,
    found: Sequence[Stretches],
    line: Slice,
    constant: Constant,
    ends: tuple[float, float] | None = None,
) -> Report:
    """Relative doses have `ends`, between which their shares are taken."""
    limits, name, (low, high) = line.limits, line.name, line.variable.range
    target, resolution = limits.target, resolution_for(frame["se"])
    estimates, sets = _set_columns(line, frame.head(_MOST_SHOWN), found, resolution)
    fieller = "; for a straight line, pointwise sets are Fieller's" * target.linear
    paragraphs = [
        f"{_confidence(target, constant, len(frame))} all the values of {name} in the region at "
        "which the true curve meets the value in its row.",
        "That holds for any number of values, even ones chosen afterward. For one value chosen "
        f"beforehand, method='pointwise' is enough{fieller}."
        if constant.simultaneous
        else f"The sets hold one at a time, not together{fieller}.",
    ]
    notes = phrases.band_notes(limits, constant)
    if ends:
        paragraphs = [
            f"{_confidence(target, constant, len(frame), False)} the {name} at which the true "
            f"curve has gone its row's share {_ends_words(name, ends)}.",
            "The errors of both ends count. The sets hold for the values asked for, and no others.",
        ]
        if not target.model.is_linear:
            profiled = target.model.has_profile and not target.averaged
            notes = phrases.interval_notes(target.model, constant, profiled)
    paragraphs += _set_notes(frame, "empty: the curve reaches the value nowhere in the region")
    if (frame["estimate"].isna() & (frame["pieces"] > 0)).any():
        paragraphs.append("An estimate is missing unless the fit meets the value exactly once.")
    values = frame.index.get_level_values(-1)[frame["estimate"].isna()]
    if target.is_mean and not ends and any(0 < value < 1 for value in values):
        paragraphs.append(_RELATIVE)
    if frame["extrapolated"].any() or (frame["lower"] < low).any() or (frame["upper"] > high).any():
        seen = " to ".join(map(line.variable.words, (low, high)))
        paragraphs.append(
            f"The data have {name} from {seen}. Estimates and limits beyond that are extrapolated, "
            "and rest on the formula alone."
        )
    facts = phrases.curve_facts(target, limits.domain)
    kind = "Relative effective" if ends else "Effective"
    return Report(
        f"{kind} doses of {name} for {phrases.subject_words(limits)}",
        [*facts, *phrases.scale_facts(limits), *phrases.constant_facts(constant)],
        [_dose_table(frame, estimates, sets)],
        paragraphs + notes,
    )


def potency_words(dose: str, ratio: bool) -> str:
    return f"ratio of equally effective values of {dose}" if ratio else f"shift in {dose}"


def potency_report(
    frame: pd.DataFrame,
    found: Sequence[Stretches],
    curve: Target,
    domain: Domain,
    group: str,
    dose: str,
    ratio: bool,
    constant: Constant,
    notes: Sequence[str],
    fraction: float | None = None,
    ends: tuple[float, float] | None = None,
) -> Report:
    """With a `fraction` of the way between some `ends`, it compares relative effective doses."""
    resolution, model = resolution_for(frame["se"]), curve.model
    sets = [stretches(one, resolution) if one else "empty" for one in found[:_MOST_SHOWN]]
    estimates = Column.of_numbers("estimate", frame["estimate"].head(_MOST_SHOWN), resolution)
    moved = "times the ratio" if ratio else "plus the shift"
    stronger = f"Above {int(ratio)}, the first is the more potent."
    fieller = "are Fieller's, and " * curve.linear
    paragraphs = [
        f"{_confidence(curve, constant, len(frame))} the true {'ratio' if ratio else 'shift'}. The "
        f"sets {fieller}take the curves to be parallel, as the formula makes them.",
        f"The first level of a contrast at any value of {dose} does as much as the second at "
        f"that value {moved}. {stronger}",
    ]
    closing = [*phrases.constant_notes(constant), *phrases.model_notes(model)]
    if fraction and ends:
        paragraphs = [
            f"{_confidence(curve, constant, len(frame), False)} the true "
            f"{'ratio' if ratio else 'shift'}. The curves need not be parallel.",
            f"Each curve's ED{100 * fraction:g} is the {dose} at which it has gone {fraction:g} "
            f"{_ends_words(dose, ends)}. A potency is the ED{100 * fraction:g} of its "
            f"contrast's second level {'over' if ratio else 'less'} that of its first. {stronger}",
        ]
        profiled = model.has_profile and not curve.averaged
        closing = phrases.interval_notes(model, constant, profiled)
        if not profiled:
            paragraphs.append(f"The limits are by the delta method{', on the log' * ratio}.")
    unbounded = np.isinf(frame["upper"] - frame["lower"]) | (ratio & (frame["lower"] == 0))
    if constant.settings.two_sided and unbounded.any():
        paragraphs.append(f"A set is unbounded: the data allow a curve that is flat in {dose}.")
    if frame["extrapolated"].any() and fraction:
        paragraphs.append(f"A potency is extrapolated if either {dose} lies beyond the data.")
    elif frame["extrapolated"].any():
        paragraphs.append(
            f"A potency is extrapolated if it exceeds the data's whole range of {dose}, so that "
            "the two groups' fitted responses do not overlap."
        )
    units = " (days)" * (model.design.variables[dose].clock is not None)
    facts = phrases.curve_facts(curve, domain)
    return Report(
        f"Relative potency by {group}" + (f", at the ED{100 * fraction:g}" if fraction else ""),
        [*facts, ("Scale", potency_words(dose, ratio) + units), *phrases.constant_facts(constant)],
        [_dose_table(frame, estimates, Column.of_text("set", sets))],
        [*paragraphs, *notes, *closing],
    )


def _set_columns(
    line: Slice, shown: pd.DataFrame, found: Sequence[Stretches], resolution: float | None
) -> tuple[Column, Column]:
    """The estimates and the sets of the rows that are `shown`, as numbers or as dates."""
    words = (phrases.stretch_words(line, one, resolution) if one else "empty" for one in found)
    sets = Column.of_text(f"set for {line.name}", islice(words, len(shown)))
    if line.variable.clock is None:
        return Column.of_numbers("estimate", shown["estimate"], resolution), sets
    within = 10 * (resolution or 0.0)
    dates = ("" if np.isnan(x) else line.variable.words(x, within) for x in shown["estimate"])
    return Column.of_text("estimate", dates), sets


def _set_notes(frame: pd.DataFrame, empty: str) -> list[str]:
    """A sentence for each way in which some sets are not plain intervals."""
    notes = []
    pieces = "in several pieces: the curve turns, its slope is uncertain, or the region has gaps"
    for flags, words in (
        (frame["cut_off"], "cut off by the region: values beyond it were not looked at"),
        (frame["pieces"] == 0, empty),
        (frame["pieces"] > 1, pieces),
        (np.isinf(frame["upper"] - frame["lower"]), "unbounded"),
    ):
        if count := int(flags.sum()):
            notes.append(
                f"{count:,} of {len(frame):,} sets {'is' if count == 1 else 'are'} {words}."
                if len(frame) > 1
                else f"The set is {words}."
            )
    return notes


def calibration_report(
    frame: pd.DataFrame,
    found: Sequence[Stretches],
    line: Slice,
    constant: Constant,
    content: float | None,
    cure: str,
    replicates: int,
) -> Report:
    """`found` has the sets of the readings shown, and `cure` a region that holds them whole."""
    name, model = line.name, line.limits.target.model
    shown = frame.head(MOST_READINGS_SHOWN)
    resolution = resolution_for((frame["upper"] - frame["lower"]) / 4)
    response = phrases.subject_words(line.limits)
    columns = [
        Column.of_numbers(response, shown["y"]),
        *_set_columns(line, shown, found, resolution),
        Column.of_flags("cut off", shown["cut_off"]),
    ]
    caption = phrases.caption_words("readings", len(frame), MOST_READINGS_SHOWN)
    claim = "the set contains" if len(frame) == 1 else "every set contains"
    if content is not None:
        share = phrases.percent(content)
        claim = f"at least {share} of the sets for any number of readings contain"
    opening = phrases.with_confidence(model, constant)
    paragraphs = [f"{opening}, {claim} the true value of {name}, if that lies in the region."]
    if not constant.settings.two_sided:
        paragraphs.append(f"The side is that of the limit for {response}, not for {name}.")
    if replicates > 1:
        paragraphs.append(
            f"The {replicates:,} readings are of one unknown. The table has their mean in units of "
            f"{model.response}{', transformed back' * (response != model.response)}, and their "
            "scatter is pooled with the fit's error variance."
        )
    paragraphs += _set_notes(frame, "empty: no value in the region explains the reading")
    paragraphs += [cure] * bool(cure)
    facts = [*phrases.model_facts(model), *phrases.setting_facts(line.limits)]
    facts += phrases.constant_facts(constant)
    title = f"Calibration of {name} from {response}"
    paragraphs += phrases.interval_notes(model, constant)
    return Report(title, facts, [Table(caption, columns)], paragraphs)
