"""A table of points, as a region or as the places at which to evaluate a result."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from simconf.engine.arrays import Array
from simconf.errors import SimconfError, listed
from simconf.estimands.target import Target
from simconf.formulas.design import Design
from simconf.formulas.variables import Points, as_frame
from simconf.regions.domain import Domain
from simconf.regions.kinds.protocol import Kind, Reading
from simconf.regions.parts.listed import Listed

MOST_POINTS = 100_000


def read_points(target: Target, data: Any, what: str, domain: Domain) -> tuple[Points, pd.Index]:
    """The user's table as points, filled in with what the domain holds fixed, and its index."""
    frame, design, defaults = as_frame(data, what), target.model.design, domain.fixed
    names = [*target.variables, *(part.names[0] for part in domain.idle[: domain.named])]
    if missing := [name for name in target.variables if name not in frame and name not in defaults]:
        raise SimconfError(
            f"{what} lacks {listed(missing)}; it has {listed(frame.columns)}. Give a column for "
            f"each of {listed(target.variables)}."
        )
    return {**defaults, **encode_columns(design, frame, names)}, frame.index


def encode_columns(design: Design, frame: pd.DataFrame, names: Sequence[str]) -> Points:
    names = [name for name in names if name in frame]
    if repeated := [name for name in names if frame[name].ndim > 1]:
        raise SimconfError(f"Several columns are named {listed(repeated)}. Keep one of each.")
    return {name: design.variables[name].encode(frame[name]) for name in names}


def _read(region: Any, target: Target, others: str) -> Reading:
    frame, design = as_frame(region, "region"), target.model.design
    if not len(frame) or (design.variables and not set(design.variables) & set(frame.columns)):
        raise SimconfError(
            f"The region's table has no rows, or none of the variables {listed(design.variables)}. "
            "Give one row for each point."
        )
    points = encode_columns(design, frame, target.variables)
    if not points:
        return Reading()
    table = np.column_stack(list(points.values()))
    if not np.isfinite(table).all():
        raise SimconfError("The region's points have missing or infinite values. Drop those rows.")
    return Reading([Listed(tuple(design.variables[name] for name in points), distinct_rows(table))])


def distinct_rows(table: Array) -> Array:
    """Each row once, in order. The first rows alone often show that there are too many."""
    for rows in (table[: 2 * MOST_POINTS], table)[len(table) <= 2 * MOST_POINTS :]:
        distinct = rows[~pd.DataFrame(rows + 0.0).duplicated().to_numpy()]
        if len(distinct) > MOST_POINTS:
            raise SimconfError(
                f"The region has {len(table):,} points, and up to {MOST_POINTS:,} are taken. Use "
                "intervals or Hull(), which cover them all and cost far less."
            )
    return distinct


def is_table(region: Any) -> bool:
    return isinstance(region, pd.DataFrame) or hasattr(region, "to_pandas")


TABLE = Kind("a DataFrame of points", is_table, _read)
