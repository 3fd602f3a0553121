"""The summary of a trend test."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from simconf.bands.constant import Constant
from simconf.bands.limits.band import Limits, Values
from simconf.engine.arrays import Array
from simconf.report.table import Column, Report, Table
from simconf.report.wording import phrases

SHAPE_PARAMETERS = ("ed50", "delta", "hill")
_LOOKS_FOR = {"lower": "a rise", "upper": "a fall", "two-sided": "a rise or a fall"}


class DoseMeans(NamedTuple):
    """The estimates at each dose, with pointwise limits, and a band that says what they are of."""

    name: str
    labels: Sequence[str]
    doses: Array
    values: Values
    limits: Limits

    @property
    def words(self) -> str:
        differences = self.limits.target.cells
        return f"differences from {self.name} = {self.labels[0]}" if differences else "means"


def parameter_words(row: pd.Series) -> str:
    return ", ".join(f"{n} = {row[n]:.4g}" for n in SHAPE_PARAMETERS if not np.isnan(row[n]))


def _tables(constant: Constant, means: DoseMeans, frame: pd.DataFrame) -> list[Table]:
    best = [parameter_words(row) * row["ranged"] for _, row in frame.iterrows()]
    shapes = [
        Column.of_text("shape", frame.index),
        *[Column.of_text("parameters", frame["asked"])] * any(frame["asked"]),
        *[Column.of_text("best at", best)] * any(best),
        *[Column.of_text("direction", frame["direction"])] * constant.settings.two_sided,
        Column.of_numbers("statistic", frame["statistic"], 1e-3),
        Column.of_pvalues("p-value", frame["pvalue"], bool(constant.critical.draws)),
        Column.of_flags("reject", frame["reject"]),
    ]
    order = np.argsort(means.doses)
    doses = Column.of_text(means.name, (means.labels[i] for i in order))
    estimates = phrases.limits_columns(Values(*(column[order] for column in means.values)))[:2]
    contrasts = [Column.of_numbers(str(n), c[order], 1e-3) for n, c in frame["contrast"].items()]
    return [
        Table("Shapes, with adjusted p-values", shapes),
        Table(f"The {means.words}, and each shape's contrast", [doses, *estimates, *contrasts]),
    ]


def trend_report(
    first: Limits, constant: Constant, means: DoseMeans, frame: pd.DataFrame, scored: bool
) -> Report:
    """`first` is a difference of two doses. The doses are `scored` if they were not numbers."""
    model, settings = first.target.model, constant.settings
    best, response = frame.loc[frame["statistic"].idxmax()], phrases.compared_words(first)
    simulated = bool(constant.critical.draws)
    facts = [
        *phrases.model_facts(model),
        *phrases.setting_facts(first),
        ("Looks for", f"{_LOOKS_FOR[settings.side]} in {response} with {means.name}"),
        *phrases.constant_facts(constant)[1:],
        ("Largest t", phrases.statistic_words(best["statistic"], [], best["pvalue"], simulated)),
    ]
    level = (
        f"At {'about ' * (model.accuracy != 'exact')}the {phrases.percent(settings.alpha)} level"
    )
    if best["reject"]:
        at = f" ({parameter_words(best)})" * bool(parameter_words(best))
        verdict = (
            f"{level}, {means.name} has an effect on {response}. The strongest evidence is for a "
            f"{best['direction']} of the shape {best.name}{at}. Contrasts of different shapes are "
            "correlated, so this does not show that the curve has that shape."
        )
    else:
        verdict = (
            f"{level}, no shape shows {_LOOKS_FOR[settings.side]} in {response} with "
            f"{means.name}. That does not show that there is none."
        )
    notes = [verdict]
    if scored:
        steps = ", ".join(f"{label} = {x:g}" for label, x in zip(means.labels, means.doses))
        notes.append(f"The levels are not numbers, and were taken in equal steps: {steps}.")
    if frame["ranged"].any():
        notes.append(
            "The p-values allow for the search over each range. Against a few guesses, ranges "
            "lose a little power if a guess is right, and gain if none is."
        )
    if (
        constant.corrected
        and len(means.doses) > 2
        and not any(s.mixed is not None for s in model.samples)
    ):
        notes.append(
            "The contrasts are chosen by the design, so that they do not follow the noise of the "
            "estimated variances."
        )
    notes += phrases.interval_notes(model, constant)
    return Report(
        "Multiple contrast test for a trend", facts, _tables(constant, means, frame), notes
    )
