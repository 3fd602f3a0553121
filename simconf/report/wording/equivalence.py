"""An equivalence test in a table and in words."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simconf.bands.constant import Constant
from simconf.bands.limits import Limits
from simconf.formulas.variables import show
from simconf.report.table import Column, Report, Table, number, pvalue, resolution_for
from simconf.report.wording.phrases import (
    brief,
    constant_facts,
    level_words,
    model_facts,
    model_notes,
    scale_facts,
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


def _within(margin: tuple[float, float], side: str) -> str:
    low, high = map(show, margin)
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
    facts = [
        *model_facts(model),
        ("Region", str(first.domain)),
        *scale_facts(first),
        ("Margin", within),
        ("Level", f"alpha = {constant.settings.alpha:g}"),
        *constant_facts(constant)[1:],
        ("p-value", pvalue(outcome.pvalue, False)),
    ]
    if outcome.margin[0] == -outcome.margin[1] or (
        np.isinf(outcome.margin).any() and outcome.smallest_margin
    ):
        facts.append(
            ("Smallest margin", number(outcome.smallest_margin) + (f" ({where})" if where else ""))
        )
    resolution = resolution_for(frame["smallest_margin"] / 10)
    columns: Sequence[Column] = [
        Column.of_text("difference", frame.index),
        *(Column.of_numbers(name, frame[name], resolution) for name in ("lower", "upper")),
        Column.of_pvalues("p-value", frame["pvalue"], False),
        Column.of_flags("shown", frame["equivalent"]),
    ]
    caption = (
        "Extreme one-sided limits over the region"
        + "; p-values adjusted by Holm's method" * (len(frame) > 1)
    )
    subject = first.target.label if len(frame) == 1 else "every difference"
    claim = f"{subject} stays {within}{scale_words(first, ' on the {}')} over the whole region"
    reason = f"with {level_words(constant)} confidence, {claim}."
    if not outcome.equivalent:
        reason = f"the data do not establish that {claim}. Nor does that show the opposite."
    paragraphs = [f"{outcome.verdict.capitalize()}: {reason}"]
    if outcome.equivalent and not frame["equivalent"].all():
        paragraphs.append(
            "That one claim covers every pair. The table's stricter verdicts are for picking "
            "out pairs when it fails."
        )
    paragraphs += [*notes, *model_notes(model, first.target.of_means)]
    title = f"{outcome.alternative.capitalize()} test for {model.response}"
    return Report(title, facts, [Table(caption, columns)], paragraphs)
