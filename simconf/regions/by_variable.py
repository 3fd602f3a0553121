"""Read a region that gives the values of each variable: a dict, a table of points, or "all".

For a number, two values are an interval, a list of pairs is a union of intervals, and a set or any
other count of values is a list. For a factor, values are levels. So ``{"age": (20, 60)}`` becomes
an `Interval`, and ``{"age": {20, 60}}`` a `Listed`. What could mean either is refused in words.
"""

from __future__ import annotations

import math
import reprlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simconf.engine.arrays import Array
from simconf.engine.rowmaps import Axis
from simconf.errors import SimconfError, is_number, listed
from simconf.estimands.target import Target
from simconf.formulas.dates import is_time
from simconf.formulas.design import Design, range_words
from simconf.formulas.variables import Points, Variable, as_frame
from simconf.regions.axes import days_instead, interval_axis, whole_steps
from simconf.regions.domain import Domain
from simconf.regions.parts import Interval, Listed, Part, UnionOfIntervals

MOST_POINTS = 100_000  # each listed point costs every draw of a simulation
MOST_BOXES = 256  # unions split a region into boxes, each of which is searched by itself
_LARGEST = 1e100  # for a finite end, so that low powers of it do not overflow


class ParsedRegion(NamedTuple):
    """The parts that the user's region has: `joint` ones, and one for each variable named.

    The variables that they leave out follow ``others``.
    """

    joint: Sequence[Part] = ()
    named: Mapping[str, Part] = {}


def numeric_variables(target: Target) -> list[str]:
    variables = target.model.design.variables
    return [name for name in target.variables if variables[name].choices is None]


def read_points(target: Target, data: Any, what: str, domain: Domain) -> tuple[Points, pd.Index]:
    """The user's table as points, filled in with what the domain holds fixed, and its index."""
    frame, design, defaults = as_frame(data, what), target.model.design, domain.fixed
    names = [*target.variables, *(part.names[0] for part in domain.unused[: domain.named])]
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


def read_table(region: Any, target: Target, others: str) -> ParsedRegion:
    frame, design = as_frame(region, "region"), target.model.design
    if not len(frame) or (design.variables and not set(design.variables) & set(frame.columns)):
        raise SimconfError(
            f"The region's table has no rows, or none of the variables {listed(design.variables)}. "
            "Give one row for each point."
        )
    points = encode_columns(design, frame, target.variables)
    if not points:
        return ParsedRegion()
    table = np.column_stack(list(points.values()))
    if not np.isfinite(table).all():
        raise SimconfError("The region's points have missing or infinite values. Drop those rows.")
    return ParsedRegion(
        [Listed(tuple(design.variables[name] for name in points), distinct_rows(table))]
    )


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


def _listed(variable: Variable, values: Any) -> Listed:
    return Listed((variable,), np.array(values, dtype=float).reshape(-1, 1))


def interval_part(target: Target, name: str, low: float, high: float) -> Part:
    design, variable = target.model.design, target.model.design.variables[name]
    if low == high:
        return _listed(variable, low)
    if name in target.variables:
        if (days := days_instead(design, target.terms, name, low, high, MOST_POINTS)) is not None:
            return _listed(variable, days)
        ends = whole_steps(design, target.terms, name, low, high)
        if ends[0] == ends[1]:
            ends = np.array([low, high])
        axis = interval_axis(design, target.terms, name, *ends.tolist())
    else:  # the target does not depend on it, so its axis serves only for plots
        ends = np.clip(variable.range, low, high)
        ends[1] += ends[0] == ends[1]
        axis = Axis.between(low, high) if np.isfinite(high - low) else Axis.between(*ends)
    return Interval((variable,), low, high, axis)


def union_part(target: Target, name: str, stretches: Sequence[tuple[float, float]]) -> Part:
    """The union of some intervals, which may overlap or be single values."""
    apart: list[tuple[float, float]] = []
    for low, high in sorted(stretches):
        if apart and low <= apart[-1][1]:
            low, high = apart[-1][0], max(apart.pop()[1], high)
        apart.append((low, high))
    if len(apart) > MOST_BOXES:
        raise SimconfError(
            f"{name!r} has {len(apart):,} separate intervals, and up to {MOST_BOXES} are taken. "
            "Join the nearest ones."
        )
    pieces = [interval_part(target, name, low, high) for low, high in apart]
    if len(pieces) == 1:
        return pieces[0]
    tables = [piece.table[:, 0] for piece in pieces if isinstance(piece, Listed)]
    if len(tables) == len(pieces):
        return Listed(pieces[0].variables, distinct_rows(np.concatenate(tables)[:, None]))
    if all(len(table) == 1 for table in tables):
        return UnionOfIntervals.of(pieces)
    # The formula lacks some days, so all the intervals become lists of theirs.
    whole = interval_part(target, name, apart[0][0], apart[-1][1])
    if not isinstance(whole, Listed):
        raise SimconfError(
            f"The formula is defined on only some days of the intervals for {name!r}. List the "
            "dates instead."
        )
    days = whole.table[:, 0]
    inside = np.any([(days >= low) & (days <= high) for low, high in apart], axis=0)
    return _listed(whole.variables[0], np.union1d(days[inside], np.ravel(apart)))


def default_part(target: Target, name: str, others: str) -> Part:
    """The part for a variable that the region leaves out, as `others` directs."""
    design = target.model.design
    variable = design.variables[name]
    # What is averaged over makes no difference to the target, so any one value stands for it.
    if others == "average" and variable.choices is None:
        counts = target.model.row_counts(trials=False)  # as in emmeans
        mean = counts @ variable.values / counts.sum() if np.ptp(counts) else variable.typical
        return _listed(variable, float(np.clip(mean, *variable.range)))
    if others != "observed" and name != target.model.outcome:
        return _listed(variable, variable.typical)
    if variable.choices is not None:
        return _listed(variable, variable.choices)
    low, high = variable.range
    if target.model.combined_by is not None and name in target.variables:
        # Each fit's spline ends at its own data.
        valid = design.valid_range(name, target.terms)
        if valid[0] < valid[1]:
            low, high = max(low, valid[0]), min(high, valid[1])
    return interval_part(target, name, low, high)


def _whole_range(target: Target, name: str) -> tuple[float, float]:
    """The whole line, or the half of it on which a transform such as log is defined."""
    low, high = target.model.design.valid_range(name, target.terms)
    variable = target.model.design.variables[name]
    if np.isfinite(high - low) and high <= variable.bounds[1] - 1:
        raise SimconfError(
            "region='all' is out of reach: the formula is defined only for "
            f"{range_words(variable, low, high)}, as a bs() spline is between its knots. Give an "
            "interval in that range."
        )
    return low, high


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple | set | frozenset | range) or np.ndim(value) > 0


def _has_digits(level: Any) -> bool:
    return isinstance(level, str) and any(map(str.isdigit, level))


def _is_made_a_number(target: Target, variable: Variable) -> bool:
    """Whether the formula parses the levels, which are text or periods, as numbers."""
    if not all(is_time(v) or _has_digits(v) for v in variable.levels or ()):
        return False
    return any(
        f.categories is None and (f.table is None or len(np.unique(f.table, axis=0)) > 2)
        for f in target.model.design.factors_of(variable.name)
    )


def read_levels(variable: Variable, given: Any) -> Listed:
    """The levels that a region names for a factor, or for a bare 0/1 column."""
    values = list(given) if _is_sequence(given) else [given]
    levels, cure = variable.levels or (0, 1), "Give its levels as a list, or fit it as a number."
    asked = f"An interval was asked of {variable.name!r}, but the fit treats it as a factor"
    if any(isinstance(v, tuple | list) and len(v) == 2 and v not in levels for v in values):
        raise SimconfError(
            f"Intervals were asked of {variable.name!r}, but the fit treats it as a factor with "
            f"the levels {listed(levels)}. {cure}"
        )
    numbered = all(is_number(level) or isinstance(level, bool) for level in levels)
    two_numbers = len(values) == 2 and all(map(is_number, values))
    if two_numbers and (isinstance(given, tuple) or not numbered):
        if all(map(_has_digits, levels)):
            cure = (
                "Its numbers were read as text: convert the column, for example with "
                "pandas.to_numeric or read_csv(decimal=','), and refit."
            )
        raise SimconfError(f"{asked} with {len(levels)} levels: {listed(levels)}. {cure}")
    codes = variable.encode(values)
    if not len(codes) or np.isnan(codes).any():
        raise SimconfError(
            f"No level of {variable.name!r} was given. Choose from {listed(levels)}."
        )
    if isinstance(given, tuple) and len(codes) == 2 and all(map(is_time, levels)):
        first, last = sorted(levels[int(code)] for code in codes)
        if any(first < level < last for level in levels):
            raise SimconfError(f"{asked} with {len(levels)} levels. {cure}")
    return _listed(variable, np.unique(codes))


def _read_values(variable: Variable, given: Any) -> Array:
    """One value or several, of a numeric variable."""
    if isinstance(given, np.ndarray | pd.Series | pd.Index) and given.ndim == 1:
        column = pd.Series(given)
    else:
        column = pd.Series(list(given) if _is_sequence(given) else [given], dtype=object)
    if variable.clock is not None:
        valid = column.dtype != object or not any(map(_is_sequence, column))
    else:
        flags = bool | np.bool_ if variable.choices is not None else ()
        valid = column.dtype.kind in "iuf" or all(
            is_number(value) or isinstance(value, flags) for value in column
        )
    values = np.asarray(variable.encode(column)) if valid else np.empty(0)
    if not len(values) or np.isnan(values).any():
        kind = variable.clock.what if variable.clock else "numbers"
        raise SimconfError(
            f"The region for the numeric variable {variable.name!r} must be a {kind[:-1]} or "
            f"(low, high), or a list of three or more {kind}, with no NaN, not "
            f"{reprlib.repr(given)}. An end may be numpy.inf; for two separate values give a set."
        )
    return values


def _checked_ends(variable: Variable, low: float, high: float) -> tuple[float, float]:
    name = variable.name
    if low > high:
        write = repr if variable.clock else str
        first, second = (write(variable.words(end)) for end in (low, high))
        raise SimconfError(
            f"The interval for {name!r} is reversed: ({first}, {second}). "
            f"Write ({second}, {first})."
        )
    if any(_LARGEST < abs(end) < np.inf for end in (low, high)):
        raise SimconfError(f"An end for {name!r} is beyond {_LARGEST:g}. Write it as numpy.inf.")
    if low == high and np.isinf(low):
        raise SimconfError(f"{name!r} cannot be held at {low}. Give a finite value or an interval.")
    return low, high


def _is_union(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim == 2 and value.shape[1] == 2 and len(value) > 0
    return isinstance(value, list | tuple | set | frozenset) and any(map(_is_sequence, value))


def _read_union(variable: Variable, given: Any) -> list[tuple[float, float]]:
    stretches = []
    for pair in given:
        if _is_sequence(pair) and (len(pair) != 2 or isinstance(pair, set | frozenset)):
            raise SimconfError(
                f"Each interval for {variable.name!r} must be (low, high), not "
                f"{reprlib.repr(pair)}. Write a union as [(low, high), (low, high)]."
            )
        ends = _read_values(variable, pair).tolist()
        stretches.append(_checked_ends(variable, ends[0], ends[-1]))
    return stretches


def _given(target: Target, name: str, value: Any) -> Part:
    variable = target.model.design.variables[name]
    if value is None:
        return default_part(target, name, "observed")
    if variable.levels is not None:
        pair = isinstance(value, tuple | list) and len(value) == 2 < len(variable.levels)
        if pair and _is_made_a_number(target, variable):
            raise SimconfError(
                f"An interval was asked of {name!r}, which can be evaluated only at its "
                f"{len(variable.levels)} fitted values. Convert the column to dates or numbers, as "
                "with pandas.to_datetime, and refit. For just these two values, give a set."
            )
        return read_levels(variable, value)
    if _is_union(value):
        return union_part(target, name, _read_union(variable, value))
    values = _read_values(variable, value)
    binary = variable.choices is not None and not isinstance(value, tuple)
    if binary and np.isin(values, (0, 1)).all():
        return _listed(variable, np.unique(values))
    if len(values) != 2 or isinstance(value, set | frozenset | range):
        for x in values[np.isinf(values)]:
            _checked_ends(variable, x, x)  # refuses it
        return Listed((variable,), distinct_rows(np.sort(values)[:, None]))
    return interval_part(target, name, *_checked_ends(variable, *values.tolist()))


def read_dict(region: Any, target: Target, others: str) -> ParsedRegion:
    given = {target.model.design.variable(name).name: value for name, value in region.items()}
    free = (name for name in given if name not in target.compared)
    named = {name: _given(target, name, given[name]) for name in free}
    if (boxes := math.prod(len(part.pieces) for part in named.values())) > MOST_BOXES:
        raise SimconfError(
            f"The unions make {boxes:,} boxes, and up to {MOST_BOXES} are taken. Join the nearest "
            "intervals."
        )
    return ParsedRegion(named=named)


def read_all(region: Any, target: Target, others: str) -> ParsedRegion:
    names = numeric_variables(target)
    return ParsedRegion(
        named={n: interval_part(target, n, *_whole_range(target, n)) for n in names}
    )
