"""The summary of the type III tests of a model's terms."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from simconf.fits.model import Model
from simconf.report.table import Column, Report, Table
from simconf.report.wording import phrases


def joint_tests_report(
    model: Model, frame: pd.DataFrame, reduced: Sequence[bool], notes: Sequence[str]
) -> Report:
    tested, variables = frame[frame["pvalue"].notna()], model.design.variables.values()
    drawn, exact = tested["df_num"].isna().all(), np.isfinite(tested["df_denom"])
    statistic = "F" if exact.all() else "statistic" if exact.any() or drawn else "chi-squared"
    dfs = {"df": "df_num"} if not drawn else {}
    dfs |= {"denominator df": "df_denom"} if exact.any() else {}
    columns = [
        Column.of_text("term", tested.index),
        Column.of_numbers(statistic, tested["statistic"], 1e-3),
        *(Column.of_text(h, map(phrases.degrees, tested[n])) for h, n in dfs.items()),
        Column.of_pvalues("p-value", tested["pvalue"], bool(drawn)),
    ]
    facts = phrases.model_facts(model)
    if not model.link.is_identity:
        facts.append(("Scale", f"link ({model.link.label})"))
    if means := [f"{v.name} = {v.words(v.typical)}" for v in variables if v.choices is None]:
        facts.append(("Means", ", ".join(means)))
    paragraphs = [
        "Each term is tested with the levels of the other factors weighted alike, and the other "
        "numbers at their means, so the coding makes no difference. A number's test is of its "
        "whole curve. The p-values are not adjusted for the number of terms."
    ]
    for which, words in (
        (frame["pvalue"].notna() & np.array(reduced), "only the estimable part is tested"),
        (frame["pvalue"].isna(), "nothing is estimable, so there is no test"),
    ):
        if which.any():
            paragraphs.append(
                f"Of {', '.join(frame.index[which])}, {words}: the design has empty cells or "
                "confounded terms."
            )
    table = Table("The test of each term", columns)
    return Report("Joint tests (type III)", facts, [table], [*paragraphs, *notes])
