"""The summary of a planned analysis, with a paragraph that could go into a study's protocol."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simconf.bands.constant import Constant
from simconf.bands.limits.band import Limits
from simconf.engine.arrays import Array
from simconf.errors import listed
from simconf.estimands.scales import is_ratio, no_effect
from simconf.fits.model import Model
from simconf.formulas.variables import show
from simconf.report.table import Column, Report, Table, number
from simconf.report.wording.advice import shown_argument
from simconf.report.wording.phrases import (
    caption_words,
    centre_words,
    compared_words,
    constant_facts,
    difference_noun,
    level_heading,
    percent,
    scale_words,
    setting_facts,
    subject_words,
)

_MOST_ROWS = 30
_APPROXIMATE = (
    "These figures are approximate: they take the estimates as normal, with the variances that "
    "they have at the truth. Check them with simulate(), above all if the study is small."
)


class Planned(NamedTuple):
    """What is said of a planned analysis. `call` has a method's name and its arguments."""

    model: Model
    constant: Constant
    bands: Sequence[Limits]
    labels: Sequence[Any]
    exact: bool
    call: tuple[str, tuple[Any, ...], Mapping[str, Any]]
    margin: tuple[float, float] | None
    n: int
    subjects: bool
    sigma_df: float
    #: The claim and its value, and any target: a power, or a width with its assurance.
    goal: Any

    @property
    def units(self) -> str:
        return "subjects" if self.subjects else "observations"


def _label(label: Any) -> str:
    return " | ".join(map(show, reversed(label))) if isinstance(label, tuple) else str(label)


def _sigma_words(planned: Planned) -> str:
    (sample,), df = planned.model.samples, planned.sigma_df
    if sample.traits.counts:
        return ""
    return f"{np.sqrt(sample.dispersion):.4g}" + f", estimated on {df:g} df" * bool(df < np.inf)


def plan_facts(planned: Planned) -> list[tuple[str, str]]:
    (name, args, kwargs), bands, sigma = planned.call, planned.bands, _sigma_words(planned)
    given = [*map(shown_argument, args), *(f"{k}={shown_argument(v)}" for k, v in kwargs.items())]
    return [
        ("Model", planned.model.formula),
        ("Fit", f"{planned.model.kind}, {planned.n:,} {planned.units}"),
        *[("Sigma", sigma)] * bool(sigma),
        ("Analysis", f"{name}({', '.join(given)})"),
        *(setting_facts(bands[0], bands) if bands else []),
    ]


def too_small_fact(n: int, larger: int) -> tuple[str, str]:
    cause = f"n = {n} leaves no degrees of freedom for the error"
    return "Note", f"{cause}, so this is for n = {larger}. Give n=, or ask for sample_size."


def _analysis_words(planned: Planned) -> str:
    name, settings = planned.call[0], planned.constant.settings
    sided = "two-sided" if settings.two_sided else "one-sided"
    if name == "trend_test":
        return f"a {sided} multiple contrast test at the {percent(settings.alpha)} level"
    if planned.margin is not None:
        tests = "two one-sided tests" if settings.two_sided else "a one-sided test"
        return f"{tests} at the {percent(settings.alpha)} level"
    if planned.constant.dimension == 1 and len(planned.labels) == 1:
        limits = "interval" if settings.two_sided else "limit"
        return f"a {sided} {percent(1 - settings.alpha)} confidence {limits}"
    return f"{level_heading(planned.constant)} confidence limits"


def _subject(limits: Limits) -> str:
    target, scale = limits.target, scale_words(limits, " on the {}")
    if is_ratio(limits.link):
        return f"the ratio {target.label}" if target.cells else subject_words(limits)
    if target.cells:
        return f"the difference {target.label} in {compared_words(limits)}{scale}"
    centre = f"the {centre_words(limits)} of " * target.is_mean
    return f"{centre}{subject_words(limits)}{scale}"


def aim_words(planned: Planned) -> str:
    """What the study is to do, to follow "a power of 80% to"."""
    goal, bands, labels = planned.goal, planned.bands, planned.labels
    if goal.width is not None:
        return f"give limits of a mean width of at most {goal.width:g}"
    if planned.call[0] == "trend_test":
        return "find that the dose has an effect"
    compares = bool(bands and bands[0].target.cells)
    noun = difference_noun(bands[0]) if compares else "effect"
    varies = bool(bands and bands[0].domain.axes)
    claim = labels[0] if len(labels) == 1 else goal.claim
    if claim in labels:
        what = _subject(bands[labels.index(claim)]) if bands else _label(claim)
    else:
        what = f"{'some' if claim in ('any', 'global') and not planned.margin else 'every'} {noun}"
    throughout = " times sigma" * any(band.in_sigmas for band in bands)
    throughout += " throughout the region" * varies
    if planned.margin is not None:
        (low, high), side = planned.margin, planned.constant.settings.side
        bounds = {"lower": f"above {low:g}", "upper": f"below {high:g}"}
        where = bounds.get(side, f"between {low:g} and {high:g}")
        return f"show that {what} lies {where}{throughout}"
    if goal.value is not None:
        side = "above" if planned.constant.settings.side == "lower" else "below"
        return f"show that {what} lies {side} {goal.value:g}{throughout}"
    somewhere = " somewhere in the region" * varies
    if goal.claim == "global":
        return f"reject the hypothesis of no {noun}, rightly or wrongly"
    if claim not in labels:
        count = "every" if claim == "all" else "at least one"
        noun = "difference" if compares else noun
        return f"find {count} true {noun}{somewhere}, in its true direction"
    null = f"{no_effect(bands[0].link):g}" if bands else "its null value"
    return f"show that {what} differs from {null}{somewhere}, in its true direction"


def _share(chance: float) -> str:
    return "over 99.9%" if chance > 0.999 else f"{100 * chance:.1f}%"


def _reached_words(planned: Planned, rows: pd.DataFrame, column: str) -> str:
    """The power or the width at one n, over any named truths."""
    found, write = rows[column].dropna(), _share if column == "power" else number
    if found.max() - found.min() <= 1e-9 * found.max():
        names = rows["truth"][found.index] if len(found) < len(rows) else ()
        return write(found.iloc[0]) + f" under {listed(names)}" * bool(len(names))
    spread = f"{write(found.min())} to {write(found.max())}"
    if planned.goal.truths == "worst":
        return f"{spread} over the {len(found)} truths"
    return f"{write(found.mean())} on average over the {len(found)} truths ({spread})"


def _protocol(planned: Planned, figures: pd.DataFrame, truth: str) -> str:
    goal, own = planned.goal, figures["n"] == planned.n
    rows, fewer, sentences = figures[own], figures[~own], []
    sigma = _sigma_words(planned)
    spread = "a standard deviation" if planned.model.samples[0].traits.normal else "a sigma"
    assumed = [truth] * bool(truth) + [f"{spread} of {sigma}"] * bool(sigma)
    sentences.append(
        f"The study has {planned.n:,} {planned.units}. The model {planned.model.formula} will be "
        f"fitted by {planned.model.kind}, and the analysis will use {_analysis_words(planned)}. "
        f"The plan assumes {' and '.join(assumed)}."
    )
    if rows["power"].notna().any() and goal.width is None:
        power = "an expected power" if planned.sigma_df < np.inf else "a power"
        about = "about " * (not planned.exact)
        reached = _reached_words(planned, rows, "power")
        sentences.append(f"It then has {power} of {about}{reached} to {aim_words(planned)}.")
    if np.isfinite(rows["width"]).all() and (planned.margin is None or goal.width):
        width = _reached_words(planned, rows, "width")
        measure = (
            "full width"
            if planned.constant.settings.two_sided or planned.margin
            else "distance from the estimate"
        )
        sentences.append(
            f"The limits' mean {measure} is expected to be {width}."
            if goal.assurance is None
            else f"With probability {goal.assurance:g}, the mean {measure} is at most {width}."
        )
    if goal.power or goal.width:
        column = "power" if goal.power else "width"
        target = percent(goal.power) if goal.power else f"{goal.width:g}"
        below = "a smaller one cannot be analysed"
        if len(fewer):
            reached = _reached_words(planned, fewer, column)
            same = reached.startswith(_share(goal.power) if goal.power else number(goal.width))
            just = ("just under " if goal.power else "just over ") * same
            below = f"{fewer['n'].iloc[0]:,} would give {just}{reached}"
        sentences.append(
            f"This is the least study in these proportions that reaches a {column} of {target}; "
            f"{below}."
        )
    return " ".join(sentences)


def _design_table(design: pd.DataFrame, subjects: bool) -> Table:
    shown = design.iloc[:_MOST_ROWS]
    columns = [
        Column.of_text(str(name), map(show, shown[name].tolist())) for name in shown.columns[:-2]
    ]
    columns += [
        Column.of_numbers("share", shown["share"], 1e-3),
        Column.of_numbers("count", shown["count"], 1),
    ]
    caption = caption_words("design points", len(design), _MOST_ROWS)
    return Table(caption + ", where each subject stands for its count" * subjects, columns)


def _truth_tables(model: Model, truths: Mapping[Any, Array]) -> list[Table]:
    """The coefficients that are not zero, if there are any."""
    # What is left of a zero after a function was fitted is rounding.
    sizes = [np.where(abs(p) > 1e-11 * abs(p).max(), p, 0.0) for p in truths.values()]
    if not len(kept := np.flatnonzero(np.any(sizes, axis=0))):
        return []
    names, shown = model.coefficient_names, kept[:_MOST_ROWS]
    columns = [Column.of_text("coefficient", (names[i] for i in shown))]
    for name, params in zip(truths, sizes):
        values = tuple(params[shown].tolist())
        columns.append(
            Column("value" if name is None else str(name), tuple(map(show, values)), values)
        )
    noun = "true coefficients" + " that are not zero" * (len(kept) < len(names))
    return [Table(caption_words(noun, len(kept), _MOST_ROWS), columns)]


def prospect_report(
    planned: Planned,
    design: pd.DataFrame,
    truths: Mapping[Any, Array],
    figures: pd.DataFrame,
    by_claim: Sequence[tuple[Any, Array]],
    notes: Sequence[str],
) -> Report:
    tables, exact = [_design_table(design, planned.subjects)], planned.exact
    tables += _truth_tables(planned.model, truths)
    truth = "the true coefficients above" if len(tables) > 1 else "true coefficients of zero"
    columns = [Column.of_numbers("n", figures["n"], 1)]
    columns += [Column.of_text("truth", figures["truth"])] if "truth" in figures else []
    columns += [
        Column.of_numbers(name, figures[name], resolution)
        for name, resolution in (("power", 1e-4), ("width", None))
        if figures[name].notna().any()
    ]
    tables.append(Table("Prospects", columns))
    if known := [(claim, powers) for claim, powers in by_claim if np.isfinite(powers).any()]:
        headings = ["power" if name is None else str(name) for name in truths]
        each = zip(headings, np.transpose([powers for _, powers in known]))
        labels = Column.of_text("claim", (_label(claim) for claim, _ in known))
        tables.append(
            Table("Power by claim", [labels, *(Column.of_numbers(*c, 1e-4) for c in each)])
        )
    paragraphs = [_protocol(planned, figures, truth * bool(truths))]
    if planned.sigma_df < np.inf:
        paragraphs.append(
            "Sigma is only an estimate, so the figures are averaged over the values that it may "
            "truly have."
        )
    if not exact:
        paragraphs.append(_APPROXIMATE)
    elif figures["power"].notna().any():
        error = figures["error"].max()
        paragraphs.append(f"The power is exact for normal errors, to within {error:.1e}.")
    level, *method = constant_facts(planned.constant)
    if planned.margin is not None or planned.call[0] == "trend_test":
        level = "Level", _analysis_words(planned)
    facts = [*plan_facts(planned), level, *method]
    return Report("Plan of a study", facts, tables, [*paragraphs, *notes])


def power_report(row: pd.Series, facts: Sequence[tuple[str, str]], aim: str, exact: bool) -> Report:
    chance = f"The study has a chance of {_share(row['power'])} to {aim}"
    if row["n_sim"]:
        failed = f" The {row['failed']:,.0f} whose analysis was refused count as failures."
        words = [
            f"{chance}, judging by {row['n_sim']:,.0f} simulated studies."
            + failed * bool(row["failed"])
        ]
    else:
        words = [f"{chance}."] + [_APPROXIMATE] * (not exact)
    figures = ("power", "se") if row["n_sim"] else ("power", "error")
    columns = [
        Column.of_numbers(name, [row[name]], 1e-4 if name != "error" else None) for name in figures
    ]
    return Report("Power of a planned study", facts, [Table("Power", columns)], words)
