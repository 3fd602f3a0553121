"""A comparison in a table and in words."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from simconf.bands.constant import Constant
from simconf.bands.limits import Limits
from simconf.bands.widths import half_width_in_se
from simconf.report.table import Column, Report, Table, pvalue, resolution_for
from simconf.report.wording.phrases import (
    constant_facts,
    constant_notes,
    model_facts,
    model_notes,
    price_words,
    scale_facts,
    scale_words,
    where_excluded,
)

_MOST_NAMED = 40
_FINDING = {"two-sided": "differs", "lower": "above 0", "upper": "below 0"}
_SIGNIFICANT = {
    "two-sided": "significant",
    "lower": "significantly above zero",
    "upper": "significantly below zero",
}


def _table(frame: pd.DataFrame, bands: Sequence[Limits], constant: Constant) -> Table:
    domain, finding = bands[0].domain, _FINDING[constant.settings.side]
    limits = frame[["lower", "upper"]].to_numpy()
    resolution = resolution_for(np.diff(limits).ravel() / 4) or resolution_for(limits.ravel() / 4)
    columns = [Column.of_text("difference", frame.index)]
    if not domain.axes:
        estimates = [band.values(domain.fixed).estimate[0] for band in bands]
        columns.append(Column.of_numbers("estimate", estimates, resolution))
    columns += [
        *(Column.of_numbers(name, frame[name], resolution) for name in ("lower", "upper")),
        Column.of_numbers("statistic", frame["statistic"], 1e-3),
        Column.of_pvalues("p-value", frame["pvalue"], bool(constant.critical.draws)),
    ]
    if first := where_excluded(bands[0]):
        found = [
            where_excluded(band) if reject else None for band, reject in zip(bands, frame["reject"])
        ]
        columns.append(
            Column.of_text(f"{finding} at {first[0]}", (f[1] if f else "nowhere" for f in found))
        )
    else:
        columns.append(Column.of_flags(finding, frame["reject"]))
    extreme = "Each band's extreme limits over the region" if domain.axes else "Limits"
    return Table(f"{extreme}, with {'un' * (not constant.simultaneous)}adjusted p-values", columns)


def _conclusions(rejected: pd.Series, first: Limits, constant: Constant) -> list[str]:
    found, size = int(rejected.sum()), len(rejected)
    significant, scale = _SIGNIFICANT[constant.settings.side], scale_words(first, " on the {}")
    where = " somewhere in the region" if first.domain.axes else ""
    which = "The difference" if size == 1 else f"{found} of the {size} differences"
    verdict = f"{which}{scale} {'is' if found == 1 else 'are'} {significant}{where}"
    if not found:
        verdict = f"No difference{scale} is {significant}{where.replace('some', 'any')}"
    elif constant.simultaneous:
        bound = "at most" if first.target.model.accuracy == "exact" else "about"
        verdict += f"; the chance of any false claim is {bound} {constant.settings.alpha:.6g}"
    paragraphs = [f"{verdict}."]
    if found < size:
        paragraphs.append(
            "A difference that is not significant may still be as large as its limits; to show "
            "that groups are alike, use equivalence_test."
        )
    ratio = half_width_in_se(first)
    return paragraphs + price_words(
        constant, "The limits are" + " on average" * (ratio is not None), ratio
    )


class Overall(NamedTuple):
    """What a comparison says of all its differences together."""

    pvalue: float | None
    test_name: str
    test: str
    all_contrasts: bool


def comparison_report(
    name: str,
    frame: pd.DataFrame,
    bands: Sequence[Limits],
    constant: Constant,
    overall: Overall,
    notes: Sequence[str],
) -> Report:
    first, model = bands[0], bands[0].target.model
    facts = [
        *model_facts(model),
        ("Contrasts", "all; the pairs are shown" if overall.all_contrasts else str(len(bands))),
        ("Region", str(first.domain)),
        *scale_facts(first),
        ("Shape", first.shape.name),
        *constant_facts(constant),
    ]
    if overall.pvalue is not None:
        facts.append(("Overall p-value", pvalue(overall.pvalue, bool(constant.critical.draws))))
    facts.append((overall.test_name, overall.test))
    paragraphs = [
        *_conclusions(frame["reject"], first, constant),
        *notes,
        *constant_notes(constant),
    ]
    paragraphs += model_notes(model, first.target.of_means)
    title = f"Comparison of {model.response} by {name}"
    return Report(title, facts, [_table(frame, bands, constant)], paragraphs)


def left_out_words(not_estimable: Sequence[str], not_listed: Sequence[str]) -> list[str]:
    """The cells that a comparison does not take, from their labels."""
    reasons = (
        (not_estimable, "empty or otherwise not estimable over the region"),
        (not_listed, "not listed in the region"),
    )
    return [f"Left out, as {reason}: {_first_few(own)}." for own, reason in reasons if own]


def _first_few(labels: Sequence[str]) -> str:
    rest = len(labels) - _MOST_NAMED
    return ", ".join(labels[:_MOST_NAMED]) + f" and {rest:,} more" * (rest > 0)
