"""Reads a study's design: its distinct points, their shares, and whole counts for any total."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from simconf.engine.arrays import Array
from simconf.errors import SimconfError, is_number, listed, unknown
from simconf.formulas.design import Design
from simconf.formulas.variables import Points, as_frame, cell_numbers, floats
from simconf.regions.by_variable import encode_columns

MOST_RUNS = 10**9
MOST_POINTS = 100_000
#: A pattern such as 1:3 is repeated whole. One with larger numbers, such as 29:40, is rounded.
_MOST_IN_PATTERN = 10
#: A numeric variable with more values than this was observed, rather than set.
_MOST_SETTINGS = 12


def read_rows(design: Any, allocation: Any) -> tuple[pd.DataFrame, Array]:
    """The design's rows, with the weight that each has."""
    if isinstance(design, Mapping):
        frame = _crossed(design)
    else:
        frame = as_frame(design, "design").reset_index(drop=True)
    if not len(frame) or frame.columns.has_duplicates:
        raise SimconfError("The design needs at least one row, and one column for each variable.")
    if allocation is None and {"share", "count"} <= set(frame.columns):
        allocation = "count"  # it is the design of another plan
    weights = np.ones(len(frame)) if allocation is None else _read_allocation(allocation, frame)
    return frame[weights > 0].reset_index(drop=True), weights[weights > 0]


def _crossed(design: Mapping[Any, Any]) -> pd.DataFrame:
    columns = {
        name: pd.Series(values if pd.api.types.is_list_like(values) else [values])
        for name, values in design.items()
        if not isinstance(values, set | Mapping)
    }
    if len(columns) < len(design):
        raise SimconfError("The design must give each variable a list of its values, in order.")
    sizes = [len(column) for column in columns.values()]
    if (total := math.prod(sizes)) > MOST_POINTS:
        raise SimconfError(
            f"Crossing the design's lists gives {total:,} points, and up to {MOST_POINTS:,} are "
            "taken. If the lists are the columns of a table, pass a DataFrame."
        )
    picks = np.indices(sizes).reshape(len(sizes), total)
    crossed = {name: x.iloc[pick].array for (name, x), pick in zip(columns.items(), picks)}
    return pd.DataFrame(crossed, index=range(total))


def _read_allocation(allocation: Any, frame: pd.DataFrame) -> Array:
    if isinstance(allocation, str):
        if allocation not in frame:
            raise unknown("column for allocation:", allocation, frame.columns)
        allocation = frame[allocation]
    size = len(frame)
    weights = _by_level(allocation, frame) if isinstance(allocation, Mapping) else allocation
    if ((weights := _numbers(weights, size)) >= 0).all() and 0 < weights.sum() < np.inf:
        return weights
    raise SimconfError(
        f"allocation must be a non-negative number for each of the design's {size} rows, or "
        "for each level of a variable, as in {'arm': {'placebo': 1, 'drug': 2}}."
    )


def _numbers(given: Any, size: int) -> Array:
    """That many numbers, or NaNs if they are not."""
    with contextlib.suppress(TypeError, ValueError):
        if (numbers := floats(given)).shape == (size,):
            return numbers
    return np.full(size, np.nan)


def _by_level(allocation: Mapping[Any, Any], frame: pd.DataFrame) -> Array:
    if all(map(is_number, allocation.values())):  # the levels say which variable is meant
        named = [name for name in frame if set(frame[name]) == set(allocation)]
        if len(named) != 1:
            return np.empty(0)
        allocation = {named[0]: allocation}
    weights = np.ones(len(frame))
    for name, given in allocation.items():
        if name not in frame:
            raise unknown("variable in allocation:", name, frame.columns)
        codes, levels = pd.factorize(frame[name])
        if hasattr(given, "keys"):
            for level in (level for level in given.keys() if level not in list(levels)):  # noqa: SIM118
                raise unknown(f"level of {name!r} in allocation:", level, levels.tolist())
            given = [given.get(level, np.nan) for level in levels]
        weights = weights * _numbers(given, len(levels))[codes]
    return weights


def one_subject_each(
    frame: pd.DataFrame, weights: Array, subject: Any
) -> tuple[pd.DataFrame, Array]:
    """The first subject with each sequence of rows, weighted for all those who have it."""
    if not (isinstance(subject, str) and subject in frame):
        raise unknown("column for subject:", subject, frame.columns)
    kinds = cell_numbers((frame[name] for name in frame if name != subject), len(frame))
    first: dict[tuple[int, ...], Array] = {}
    total = np.zeros(len(frame))
    for rows in frame.groupby(subject, sort=False, observed=True).indices.values():
        if np.ptp(weights[rows]):
            raise SimconfError("allocation must give all the rows of one subject the same share.")
        total[first.setdefault(tuple(np.sort(kinds[rows])), rows)] += weights[rows]
    return frame[total > 0].reset_index(drop=True), total[total > 0]


def encoded(design: Design, frame: pd.DataFrame) -> Points:
    if missing := [name for name in design.variables if name not in frame]:
        raise SimconfError(f"The design has no values for {listed(missing)}. Add them.")
    points = encode_columns(design, frame, [name for name in frame if name in design.variables])
    if bad := [name for name, x in points.items() if not np.isfinite(x).all()]:
        raise SimconfError(f"The design has missing or infinite values of {listed(bad)}.")
    return {name: np.array(x, dtype=float) for name, x in points.items()}


def distinct(points: Points, weights: Array) -> tuple[Points, Array]:
    """The distinct points in order of appearance, with their total weights."""
    cells = cell_numbers(points.values(), len(weights))
    first = np.unique(cells, return_index=True)[1]
    return {name: x[first] for name, x in points.items()}, np.bincount(cells, weights)


def pattern_size(shares: Array) -> int:
    """The least total at which the shares are small whole numbers, or 1 if there is none."""
    ratios = [Fraction(x).limit_denominator(_MOST_IN_PATTERN) for x in shares / shares.max()]
    total = math.lcm(*(ratio.denominator for ratio in ratios))
    counts = shares / shares.max() * total
    whole = total <= _MOST_IN_PATTERN and np.allclose(counts, counts.round(), 1e-9, 0)
    return round(counts.sum()) if whole else 1


def is_observed(design: Design) -> bool:
    """Whether a covariate has so many values that whole copies of the rows are too coarse."""
    numeric = (variable for variable in design.variables.values() if variable.levels is None)
    return any(len(variable.distinct) > _MOST_SETTINGS for variable in numeric)


def whole_counts(shares: Array, n: int, order: Array | None = None) -> Array:
    """Counts that sum to n, each within one of its share of it.

    The running total is rounded, so any stretch of points in the given order gets its share too.
    """
    order = np.arange(len(shares)) if order is None else order
    running = np.floor(np.cumsum(shares[order]) / shares.sum() * n + 0.5 + 1e-6)
    return np.diff(running, prepend=0).astype(np.int64)[np.argsort(order)]


def efficient_rounding(shares: Array, n: int, least: Array) -> Array:
    """Counts that sum to n, and make the least of count / share as large as can be.

    This is the rule of Pukelsheim and Rieder (1992), with no count below `least`.
    """
    used = shares > 0
    counts = np.maximum(np.ceil((n - used.sum() / 2) * shares - 1e-9), least).astype(np.int64)
    with np.errstate(divide="ignore", invalid="ignore"):
        while counts.sum() < n:
            counts[np.where(used, counts / shares, np.inf).argmin()] += 1
        while (excess := counts.sum() - n) > 0:
            spare = np.where(counts > least, (counts - 1) / shares - 1e-9 * shares, -np.inf)
            i = spare.argmax()
            counts[i] -= min(max(excess // (2 * len(counts)), 1), counts[i] - least[i])
    return counts


def read_total(n: Any, default: float) -> int:
    if n is None:
        return round(default)
    if not (is_number(n) and 1 <= n <= MOST_RUNS and n == int(n)):
        raise SimconfError(
            f"n must be a whole number from 1 to {MOST_RUNS:,}, not {n!r}. It is the total; for "
            "unequal groups, give allocation= too."
        )
    return int(n)
