"""A test in words."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from simconf.report.table import number, pvalue
from simconf.report.wording.phrases import percent


def statistic_words(
    statistic: float, dfs: Sequence[float | None], p: float, simulated: bool
) -> str:
    finite = [df for df in dfs if df is not None and np.isfinite(df)]
    on = f" on {' and '.join(f'{df:.6g}' for df in finite)} df" if finite else ""
    shown = pvalue(p, simulated)
    return f"{number(statistic)}{on}, p {'' if shown[0] == '<' else '= '}{shown}"


def verdict_words(p: float, alpha: float) -> str:
    verdict = "rejected" if p < alpha else "not rejected, which does not show that it holds"
    return f"At the {percent(alpha)} level the null hypothesis is {verdict}."
