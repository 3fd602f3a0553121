"""What the summary of a planned study says of its optimal design."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import pandas as pd

from simconf.report.table import Report
from simconf.storage.schema import stored

_OF_ESTIMATES = {
    "max": "the largest variance of the estimates that were asked for",
    "mean": "the mean variance of the estimates that were asked for",
    "D": "the volume of the joint confidence region for what was asked",
}
_OF_SHAPES = {
    "max": "the variance of the effect's size under the least favourable shape",
    "mean": "the mean variance of the effect's size over the shapes",
    "D": "the volume of the joint confidence region for the differences between doses",
}


@stored("optimality")
@dataclass(frozen=True)
class Optimality:
    """How a design was chosen for `n` runs, and three lower bounds on efficiency.

    They are for its shares, for its whole counts, and for the design that was `given`. If that one
    could not be bettered, it was `kept`. A `local` design is best only at the supposed truths.
    """

    criterion: str
    region: str
    n: int
    efficiency: float
    rounded: float
    given: float
    minimum: int
    kept: bool
    local: bool
    for_trend: bool


def _at_least(efficiency: float) -> str:
    return f"at least {math.floor(1000 * efficiency) / 10:g}%"


def _facts(found: Optimality) -> list[tuple[str, str]]:
    counted = f"{_at_least(found.rounded)} in whole counts at n = {found.n:,}"
    return [
        ("Optimal for", f"criterion {found.criterion!r}, with runs at {found.region}"),
        ("Efficiency", f"{_at_least(found.efficiency)} in shares, and {counted}"),
    ]


def _notes(found: Optimality, design: pd.DataFrame, coefficients: int) -> list[str]:
    aim = (_OF_SHAPES if found.for_trend else _OF_ESTIMATES)[found.criterion]
    notes = [
        f"The design minimises {aim}. Its efficiency is the share of its runs with which the best "
        "conceivable design in that region would do as well, and the equivalence theorem "
        "guarantees it."
    ]
    if found.kept:
        notes.append("No design has better shares, so the given one stands.")
    elif found.given < found.rounded:
        needed = math.ceil(found.n * found.rounded / found.given)
        notes.append(
            f"The given design has an efficiency of {100 * found.given:.1f}%: it would need about "
            f"{needed:,} runs to do as well as these {found.n:,}."
        )
    else:
        notes.append(
            f"With {found.n:,} runs, the given design does at least as well as these whole counts: "
            f"its efficiency is {100 * found.given:.1f}%."
        )
    if found.minimum:
        notes.append(
            f"Each of the given points keeps at least {found.minimum:,} of the runs, and the "
            "efficiency counts what that costs."
        )
    if spare := int((design["share"] == 0).sum()):
        notes.append(
            f"The best shares alone could not estimate the whole model, so {spare:,} "
            f"point{'s have' if spare > 1 else ' has'} a run but no share."
        )
    if spare or len(design) <= coefficients:
        notes.append(
            "This design leaves little or nothing with which to check the model. To keep runs at "
            "all the given points, pass minimum=."
        )
    if found.local:
        notes.append(
            "The design is locally optimal: it is best at the supposed truth. A dict of several "
            "truths gives a compromise between them."
        )
    return notes


def with_design(report: Report, found: Optimality, design: pd.DataFrame, size: int) -> Report:
    """A plan's report, with how its design was chosen. The model has `size` coefficients."""
    protocol, *rest = report.paragraphs
    paragraphs = [protocol, *_notes(found, design, size), *rest]
    return replace(report, facts=[*report.facts, *_facts(found)], paragraphs=paragraphs)
