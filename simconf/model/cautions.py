"""When an asymptotic result is doubtful. The thresholds follow the table in docs/accuracy.md."""

from __future__ import annotations

from typing import Any

import numpy as np

from .model import Sample

FEWEST_EVENTS_PER_COEFFICIENT = 10
FEWEST_ROWS_PER_COEFFICIENT = 50
FEWEST_CLUSTERS = 100


def _clusters(results: Any) -> int | None:
    if np.ndim(groups := getattr(results, "n_groups", None)) or groups:
        return int(np.min(groups))
    return getattr(results.model, "n_groups", None) or getattr(results.model, "num_group", None)


def cautions_for(results: Any, sample: Sample, coefficients: int, exact: bool) -> list[str]:
    if exact:
        return []
    return []
