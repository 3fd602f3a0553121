"""A comparison in a table and in words."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..report.table import Column, Table, resolution_for
from .band_report import half_width_in_se, scale_words, where_excluded
from .limits import Limits
from .result import Constant

_FINDING = {"two-sided": "differs", "lower": "above 0", "upper": "below 0"}
_SIGNIFICANT = {
    "two-sided": "significant",
    "lower": "significantly above zero",
    "upper": "significantly below zero",
}


def comparison_table(frame: pd.DataFrame, bands: Sequence[Limits], constant: Constant) -> Table:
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


def comparison_conclusions(rejected: pd.Series, first: Limits, constant: Constant) -> list[str]:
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
    return paragraphs + constant.price(
        "The limits are" + " on average" * (ratio is not None), ratio
    )
