"""The summaries of a comparison of groups and of an equivalence test.

A comparison's table depends on its region. A small finite region gets a row for each point. Along
one variable the table says where each difference is significant, and in several variables a second
table says where it is most so.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simconf.bands.constant import Constant
from simconf.bands.limits.band import Limits
from simconf.bands.widths import half_width_in_se
from simconf.engine.arrays import Array
from simconf.engine.rowmaps import combinations
from simconf.estimands.scales import is_ratio, no_effect
from simconf.estimands.transforms import is_transformed
from simconf.formulas.variables import Points, show
from simconf.regions.domain import Domain
from simconf.regions.parts import Listed
from simconf.report.table import Column, Report, Table, number, pvalue, resolution_for
from simconf.report.wording import phrases
from simconf.report.wording.tabulation import MOST_ROWS

#: A note names no more left-out cells than this.
_MOST_NAMED = 40
#: A note names no more sets of equivalent groups than this.
_MOST_SETS_SHOWN = 12
#: The labels of polynomial contrasts, which stop at the sixth degree, as emmeans' do.
TRENDS = ("linear", "quadratic", "cubic", "quartic", "degree 5", "degree 6")
_FINDING = {"two-sided": "differs", "lower": "above {}", "upper": "below {}"}
_SIGNIFICANT = {
    "two-sided": "significant",
    "lower": "significantly above {}",
    "upper": "significantly below {}",
}


class PointTest(NamedTuple):
    """The test of one difference at one point of a finite region."""

    point: Points
    statistic: float
    pvalue: float


class Details(NamedTuple):
    """For each difference: where it is most significant, and the tests at a few listed points."""

    peaks: Sequence[Points]
    cells: Sequence[Sequence[PointTest]]


def _resolution(lower: Array, upper: Array) -> float | None:
    return resolution_for((upper - lower) / 4) or resolution_for(np.append(lower, upper) / 4)


def _number_column(name: str, values: Any, resolution: float | None, first: Limits) -> Column:
    """Ratios may span decades, so each keeps at least three digits."""
    if is_ratio(first.link):
        return Column.of_numbers(
            name, values, np.fmin(resolution or np.nan, values / 100 + (values == 0))
        )
    return Column.of_numbers(name, values, resolution)


def _key_columns(index: pd.Index, first: Limits) -> list[Column]:
    """The levels of ``by=``, and the labels."""
    names = [*index.names[:-1], phrases.difference_noun(first)]
    return phrases.index_columns(index.set_names(names))


def _point_columns(bands: Sequence[Limits], points: Sequence[Points]) -> list[Column]:
    """For each band a point, and the estimate and the limits there."""
    first, variables = bands[0], bands[0].target.model.design.variables

    def written(name: str, x: float) -> str:
        listed = isinstance(first.domain.part_of(name), Listed)
        if listed or not np.isfinite(x) or variables[name].choices is not None:
            return variables[name].words(x)
        return phrases.brief(first, name, x) if variables[name].clock else number(x)

    names = first.domain.varying
    estimate, _, lower, upper = np.hstack([band.values(at) for band, at in zip(bands, points)])
    shown = {"estimate": estimate, "lower": lower, "upper": upper}
    resolution = _resolution(lower, upper)
    return [
        *(Column.of_text(name, (written(name, at[name][0]) for at in points)) for name in names),
        *(_number_column(name, column, resolution, first) for name, column in shown.items()),
    ]


def _test_columns(statistics: Any, pvalues: Any, constant: Constant) -> list[Column]:
    return [
        Column.of_numbers("statistic", statistics, 1e-3),
        Column.of_pvalues("p-value", pvalues, bool(constant.critical.draws)),
    ]


def _weight_columns(bands: Sequence[Limits]) -> list[Column]:
    weights = [band.weight for band in bands]
    return [] if set(weights) == {1} else [Column.of_text("weight", map(show, weights))]


def _layout(domain: Domain) -> tuple[Any, ...]:
    return tuple((part.names, part.axes[0].discrete) for part in domain.parts if part.axes)


def _tables(
    frame: pd.DataFrame, bands: Sequence[Limits], constant: Constant, details: Details
) -> list[Table]:
    first = bands[0]
    finding = _FINDING[constant.settings.side].format(f"{no_effect(first.link):g}")
    adjusted = f"with {'un' * (not constant.simultaneous)}adjusted p-values"
    if details.cells:
        each = len(details.cells[0])
        points, statistics, pvalues = zip(*(cell for cells in details.cells for cell in cells))
        columns = [
            *_key_columns(frame.index.repeat(each), first),
            *_weight_columns([band for band in bands for _ in range(each)]),
            *_point_columns([band for band in bands for _ in range(each)], points),
            *_test_columns(statistics, pvalues, constant),
            Column.of_flags(finding, np.array(statistics) > constant.critical.value),
        ]
        return [Table(f"Limits at each point of the region, {adjusted}", columns)]
    resolution = _resolution(frame["lower"].to_numpy(), frame["upper"].to_numpy())
    varies = any(band.domain.axes for band in bands)
    shown = ["estimate"] * (not varies) + ["lower", "upper"]
    keys = _key_columns(frame.index, first)
    columns = [
        *keys,
        *phrases.region_columns(bands),
        *_weight_columns(bands),
        *(_number_column(name, frame[name], resolution, first) for name in shown),
        *_test_columns(frame["statistic"], frame["pvalue"], constant),
    ]
    extreme = "Each band's extreme limits over the region" if varies else "Limits"
    tables = [Table(f"{extreme}, {adjusted}", columns)]
    # With regions of their own, the differences need not have the same free variables.
    alike = len({_layout(domain) for domain in {band.domain for band in bands}}) == 1
    if alike and (along := phrases.only_free_variable(first)):
        # Only bands that reject somewhere are searched for their crossings.
        where = (
            phrases.where_excluded(band) if reject else "nowhere"
            for band, reject in zip(bands, frame["reject"])
        )
        columns.append(Column.of_text(f"{finding} at {along}", where))
        return tables
    columns.append(Column.of_flags(finding + " somewhere" * varies, frame["reject"]))
    if alike and varies:
        caption = f"Where each {phrases.difference_noun(first)} is most significant"
        tables.append(Table(caption, [*keys, *_point_columns(bands, details.peaks)]))
    return tables


def _conclusions(rejected: pd.Series, bands: Sequence[Limits], constant: Constant) -> list[str]:
    first = bands[0]
    found, size, noun = int(rejected.sum()), len(rejected), phrases.difference_noun(first)
    null = "1" if is_ratio(first.link) else "zero"
    significant = _SIGNIFICANT[constant.settings.side].format(null)
    scale = "" if is_ratio(first.link) else phrases.scale_words(first, " on the {}")
    varies = any(band.domain.axes for band in bands)
    where = f" {'some' if found else 'any'}where in the region" * varies
    which = f"The {noun}" if size == 1 else f"{found} of the {size} {noun}s"
    verdict = f"{which}{scale} {'is' if found == 1 else 'are'} {significant}{where}"
    if not found:
        verdict = f"No {noun}{scale} is {significant}{where}"
    elif constant.simultaneous:
        rate = phrases.error_rate_words(first.target.model, constant)
        verdict += f"; the chance of any false claim is {rate}"
    paragraphs = [f"{verdict}."]
    if found < size:
        paragraphs.append(
            f"A {noun} that is not significant may still be as large as its limits; to show "
            "that groups are alike, use equivalence_test."
        )
    if _weight_columns(bands):
        return [*paragraphs, f"Each {noun}'s limits take the critical value times its weight."]
    return paragraphs + phrases.width_notes(constant, "The limits are", half_width_in_se(first))


def _cell_notes(bands: Sequence[Limits], indexed: bool = False) -> list[str]:
    """How to get the cells behind a row of extremes. An `indexed` result has a band for each."""
    parts = [part for band in bands for part in band.domain.parts if part.axes]
    names = dict.fromkeys(n for part in parts if isinstance(part, Listed) for n in part.names)
    calls = ["result[label].to_frame() has one row's"] * indexed
    finite = all(isinstance(part, Listed) for part in parts)
    if finite and sum(combinations(band.domain.axes) for band in bands) <= MOST_ROWS:
        calls.append("sc.table({'estimate': result}) lists them all")
    if not (names and calls):
        return []
    return [
        f"A row of to_frame() holds the extreme limits over all the cells of {' and '.join(names)}"
        f". For the limits in each cell, {', and '.join(calls)}."
    ]


def _by_words(index: pd.Index) -> str:
    by = index.names[:-1]
    return f", within {' and '.join(map(str, by))}" * bool(by)


def _contrast_notes(bands: Sequence[Limits], index: pd.Index) -> list[str]:
    """What the contrasts are, where their labels do not say it all."""
    pooled = any(abs(weight) != 1 for band in bands for _, weight in band.target.cells)
    note = "The weights are powers, so a mean of several groups is their geometric mean."
    return [*_trend_notes(bands, index), *[note] * (pooled and is_ratio(bands[0].link))]


def _trend_notes(bands: Sequence[Limits], index: pd.Index) -> list[str]:
    """The weights of polynomial contrasts, which show their units and the order of the levels."""
    written: dict[str, None] = {}
    for label, band in zip(index.get_level_values(-1), bands):
        if label in TRENDS and band.target.cells:
            name, cells = band.target.compared[0], band.target.cells
            variable = band.target.model.design.variables[name]
            terms = [f"{weight:+.4g} [{variable.words(cell[name])}]" for cell, weight in cells]
            written[f"{label} = {' '.join(terms).removeprefix('+')}"] = None
    if not written or len(bands[0].target.cells) > _MOST_SETS_SHOWN:
        return []
    return [f"The weights on the levels are: {'; '.join(list(written)[:_MOST_SETS_SHOWN])}."]


class Overall(NamedTuple):
    """What a comparison says of all its differences together."""

    pvalue: float | None
    test_name: str
    test: str
    test_pvalue: float
    all_contrasts: bool
    #: Whether the test is of the averaged differences, and not of the coefficients.
    of_averages: bool


def _disagreement(overall: Overall, rejects: bool, first: Limits, alpha: float) -> list[str]:
    """Why the test of the coefficients and the limits reach different verdicts, if they do."""
    if (overall.test_pvalue < alpha) == rejects:
        return []
    finds = (
        "finds no difference, though the limits do"
        if rejects
        else "finds a difference, though the limits do not"
    )
    ignored = ["the region"] * bool(first.domain.stated)
    ignored += ["the averaging"] * bool(first.target.averaged)
    tested = "the coefficients in which the groups could differ"
    if overall.of_averages:
        ignored, tested = [], "contrasts of the averages"
    ignored += ["the side"] * (None in first.shares)
    ignores = f"ignores {' and '.join(ignored)}, and " * bool(ignored)
    return [
        f"The {overall.test_name} {finds}. It {ignores}tests all {tested} at once, so it "
        "answers another question. The limits and their p-values hold without it."
    ]


def comparison_report(
    name: str,
    frame: pd.DataFrame,
    bands: Sequence[Limits],
    constant: Constant,
    overall: Overall,
    details: Details,
    notes: Sequence[str],
) -> Report:
    first, model = bands[0], bands[0].target.model
    facts = [
        *phrases.model_facts(model),
        ("Contrasts", "all; the pairs are shown" if overall.all_contrasts else str(len(bands))),
        *phrases.setting_facts(first, bands),
        *phrases.shape_facts(first),
        *phrases.constant_facts(constant),
    ]
    if overall.pvalue is not None:
        facts.append(("Overall p-value", pvalue(overall.pvalue, bool(constant.critical.draws))))
    tested = "the averages" if overall.of_averages else "the coefficients"
    unclear = overall.of_averages or bool(first.target.averaged or first.domain.fixed)
    facts.append((overall.test_name, overall.test + f", of {tested}" * unclear))
    alpha = constant.settings.alpha
    rejects = bool(frame["reject"].any() if overall.pvalue is None else overall.pvalue < alpha)
    paragraphs = [
        *_conclusions(frame["reject"], bands, constant),
        *_disagreement(overall, rejects, first, alpha),
        *_contrast_notes(bands, frame.index),
        *_cell_notes(bands, indexed=True),
        *notes,
        *phrases.band_notes(first, constant),
    ]
    title = f"Comparison of {phrases.compared_words(first)} by {name}{_by_words(frame.index)}"
    return Report(title, facts, _tables(frame, bands, constant, details), paragraphs)


def left_out_words(not_estimable: Sequence[str], not_listed: Sequence[str]) -> list[str]:
    """The cells that a comparison does not take, from their labels."""
    reasons = (
        (not_estimable, "empty or otherwise not estimable over the region"),
        (not_listed, "not listed in the region"),
    )
    return [f"Left out, as {reason}: {_first_few(labels)}." for labels, reason in reasons if labels]


def _first_few(labels: Sequence[str], most: int = _MOST_NAMED) -> str:
    rest = len(labels) - most
    return ", ".join(labels[:most]) + f" and {rest:,} more" * (rest > 0)


class Outcome(NamedTuple):
    """What the test found; `worst` is the difference that reaches furthest, at `place`."""

    alternative: str
    margin: tuple[float, float]
    equivalent: bool
    pvalue: float
    smallest_margin: float
    worst: str
    place: dict[str, Any]

    @property
    def verdict(self) -> str:
        return f"{self.alternative} is {'shown' if self.equivalent else 'not shown'}"


def _within(margin: tuple[float, float], side: str, write: Callable[[float], str] = show) -> str:
    low, high = map(write, margin)
    words = {"lower": f"above {low}", "upper": f"below {high}"}
    return words.get(side, f"between {low} and {high}")


def _level_words(level: Any) -> str:
    return ":".join(map(show, level)) if isinstance(level, tuple) else show(level)


def interval_words(constant: Constant) -> str:
    """Two one-sided limits at level alpha are the ends of a 1 - 2 alpha interval."""
    if constant.settings.two_sided:
        return f"{phrases.percent(1 - 2 * constant.settings.alpha)} confidence interval"
    return f"one-sided {phrases.level_words(constant)} confidence interval"


def equivalence_report(
    frame: pd.DataFrame,
    bands: Sequence[Limits],
    constant: Constant,
    outcome: Outcome,
    sets: Sequence[tuple[Any, ...]],
    notes: Sequence[str],
) -> Report:
    """`sets` are those of equivalent groups, where they are worth telling."""
    first, in_sigmas = bands[0], bands[0].in_sigmas
    varies = any(band.domain.axes for band in bands)
    model, place = first.target.model, outcome.place
    within = _within(outcome.margin, constant.settings.side)
    variables = model.design.variables
    where = ", ".join(
        f"{name} = {phrases.brief(first, name, variables[name].encode([value])[0])}"
        for name, value in place.items()
    )
    where = "; ".join(filter(None, [outcome.worst if len(frame) > 1 else "", where]))
    ratio, two_sided = is_ratio(first.link), constant.settings.two_sided
    as_written = is_transformed(model) and model.link.is_identity and not (ratio or in_sigmas)
    noun, (low, high) = phrases.difference_noun(first), outcome.margin
    facts = [
        *phrases.model_facts(model),
        *phrases.setting_facts(first, bands),
        ("Margin", within + f", in units of {model.response}" * as_written + " sigma" * in_sigmas),
        ("Level", f"alpha = {constant.settings.alpha:g}, by the {interval_words(constant)}"),
        *phrases.constant_facts(constant)[1 : 2 if in_sigmas else 3],
        ("p-value", pvalue(outcome.pvalue, False)),
    ]
    symmetric = two_sided and (math.isclose(low * high, 1) if ratio else low == -high)
    least, side = outcome.smallest_margin, constant.settings.side
    if symmetric or (not two_sided and least != no_effect(first.link)):
        smallest = _within((1 / least, least), side, number) if ratio else number(least)
        facts.append(("Smallest margin", smallest + (f" ({where})" if where else "")))
    resolution = resolution_for((frame["smallest_margin"] - no_effect(first.link)) / 10)
    shown = ["estimate"] * (not varies) + ["lower", "upper"]
    columns: Sequence[Column] = [
        *_key_columns(frame.index, first),
        *phrases.region_columns(bands),
        *(_number_column(name, frame[name], resolution, first) for name in shown),
        Column.of_pvalues("p-value", frame["pvalue"], False),
        Column.of_flags("shown", frame["equivalent"]),
    ]
    intervals = interval_words(constant) + "s" * (varies or len(frame) > 1)
    caption = f"Extremes of the {intervals} over the region" if varies else f"The {intervals}"
    caption += "; p-values adjusted by Holm's method" * (len(frame) > 1)
    subject = first.target.label if len(frame) == 1 else f"every {noun}"
    scale = "" if ratio else phrases.scale_words(first, " on the {}")
    scale = " sigma" if in_sigmas else scale
    whole = f" over {'its' if phrases.own_regions(bands) else 'the'} whole region"
    claim = f"{subject} stays {within}{scale}" + whole * bool(first.domain.stated)
    reason = f"{phrases.with_confidence(model, constant).lower()}, {claim}."
    if not outcome.equivalent:
        reason = f"the data do not establish that {claim}. Nor does that show the opposite."
    paragraphs = [f"{outcome.verdict.capitalize()}: {reason}"]
    if outcome.equivalent and not frame["equivalent"].all():
        paragraphs.append(
            "That one claim covers every pair. The table's stricter verdicts are for picking "
            "out pairs when it fails."
        )
    if several := [levels for levels in sets if len(levels) > 1]:
        written = ["{" + ", ".join(map(_level_words, levels)) + "}" for levels in several]
        named = _first_few(written, _MOST_SETS_SHOWN)
        paragraphs.append(
            f"The largest sets that are shown equivalent are {named}; the chance of any false "
            f"claim among them is {phrases.error_rate_words(model, constant)}."
        )
    paragraphs += [*_contrast_notes(bands, frame.index), *_cell_notes(bands), *notes]
    paragraphs += phrases.band_notes(first, constant)
    title = f"{outcome.alternative.capitalize()} test for {phrases.compared_words(first)}"
    return Report(title + _by_words(frame.index), facts, [Table(caption, columns)], paragraphs)
