"""An equivalence test in a table and in words."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import pandas as pd

from simconf.bands.constant import Constant
from simconf.bands.limits import Limits
from simconf.estimands.scales import is_ratio, no_effect
from simconf.estimands.transforms import is_transformed
from simconf.formulas.variables import show
from simconf.report.table import Column, Report, Table, number, pvalue, resolution_for
from simconf.report.wording.phrases import (
    brief,
    constant_facts,
    level_words,
    model_facts,
    model_notes,
    setting_facts,
)
from simconf.report.wording.scales import (
    compared_words,
    difference_noun,
    estimand_notes,
    scale_words,
)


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
    return {"lower": f"above {low}", "upper": f"below {high}"}.get(
        side, f"between {low} and {high}"
    )


def equivalence_report(
    frame: pd.DataFrame, first: Limits, constant: Constant, outcome: Outcome, notes: Sequence[str]
) -> Report:
    model, place = first.target.model, outcome.place
    within = _within(outcome.margin, constant.settings.side)
    variables = model.design.variables
    where = ", ".join(
        f"{name} = {brief(first, name, variables[name].encode([value])[0])}"
        for name, value in place.items()
    )
    where = "; ".join(filter(None, [outcome.worst if len(frame) > 1 else "", where]))
    ratio, two_sided = is_ratio(first.link), constant.settings.two_sided
    as_written = is_transformed(model) and model.link.is_identity and not ratio
    noun, (low, high) = difference_noun(first), outcome.margin
    facts = [
        *model_facts(model),
        *setting_facts(first),
        ("Margin", within + f", in units of {model.response}" * as_written),
        ("Level", f"alpha = {constant.settings.alpha:g}"),
        *constant_facts(constant)[1:],
        ("p-value", pvalue(outcome.pvalue, False)),
    ]
    symmetric = two_sided and (math.isclose(low * high, 1) if ratio else low == -high)
    if symmetric or (not two_sided and outcome.smallest_margin != no_effect(first.link)):
        smallest = number(outcome.smallest_margin)
        if ratio:
            smallest = _within(
                (1 / outcome.smallest_margin, outcome.smallest_margin),
                constant.settings.side,
                number,
            )
        facts.append(("Smallest margin", smallest + (f" ({where})" if where else "")))
    resolution = resolution_for((frame["smallest_margin"] - no_effect(first.link)) / 10)
    shown = ["estimate"] * (not first.domain.axes) + ["lower", "upper"]
    columns: Sequence[Column] = [
        Column.of_text(noun, frame.index),
        *(Column.of_numbers(name, frame[name], resolution) for name in shown),
        Column.of_pvalues("p-value", frame["pvalue"], False),
        Column.of_flags("shown", frame["equivalent"]),
    ]
    caption = (
        "Extreme one-sided limits over the region" if first.domain.axes else "One-sided limits"
    ) + "; p-values adjusted by Holm's method" * (len(frame) > 1)
    subject = first.target.label if len(frame) == 1 else f"every {noun}"
    scale = "" if ratio else scale_words(first, " on the {}")
    claim = f"{subject} stays {within}{scale}" + " over the whole region" * bool(
        first.domain.stated
    )
    reason = f"with {level_words(constant)} confidence, {claim}."
    if not outcome.equivalent:
        reason = f"the data do not establish that {claim}. Nor does that show the opposite."
    paragraphs = [f"{outcome.verdict.capitalize()}: {reason}"]
    if outcome.equivalent and not frame["equivalent"].all():
        paragraphs.append(
            "That one claim covers every pair. The table's stricter verdicts are for picking "
            "out pairs when it fails."
        )
    paragraphs += [*notes, *estimand_notes(first), *model_notes(model, first)]
    title = f"{outcome.alternative.capitalize()} test for {compared_words(first)}"
    return Report(title, facts, [Table(caption, columns)], paragraphs)
