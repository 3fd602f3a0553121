"""From the user's ``region=`` and ``others=`` to a domain."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..engine.pieces import Array, Axis, norms, probe_points, product
from ..errors import SimconfError, check_choice, is_number, listed
from .axes import interval_axis
from .clock import is_time
from .dated_regions import days_instead, whole_steps
from .design import Design, end_words
from .ellipsoid import Ellipsoid, EllipsoidPart
from .features import landmarks
from .hull import Hull, HullPart
from .parts import Interval, Listed, Part
from .region import Domain, Region
from .resolution import resolved
from .target import Target
from .variables import Points, Variable, as_frame, take

MOST_POINTS = 100_000
MOST_ELLIPSOIDS = 600
#: The largest finite end of an interval, and the largest standard error there, in sigmas.
_LARGEST, _LONGEST = 1e100, 1e30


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


def parse_region(region: Any, others: str, target: Target) -> Domain:
    check_choice("others", others, ("observed", "typical"))
    design = target.model.design
    if isinstance(region, Region):
        region = _as_given(region)
    parts: list[Part] = []
    given: dict[str, Any] = {}
    spans: dict[str, tuple[float, float]] = {}
    numeric = [n for n in target.variables if design.variables[n].choices is None]
    varying = [n for n in numeric if np.ptp(design.variables[n].range) > 0]
    if isinstance(region, Mapping):
        given = {design.variable(name).name: value for name, value in region.items()}
    elif isinstance(region, pd.DataFrame) or hasattr(region, "to_pandas"):
        parts = _points(as_frame(region, "region"), target)
    elif isinstance(region, str) and region == "all":
        spans = {name: _whole_range(target, name) for name in numeric}
    elif isinstance(region, Hull):
        if len(varying) > 1:
            parts = [HullPart.of([design.variables[name] for name in varying])]
        else:
            spans = {name: design.variables[name].range for name in varying}
    elif isinstance(region, Ellipsoid):
        parts = [_ellipsoid(target, varying, others, region.radius)] if varying else []
    elif region is not None:
        raise SimconfError(
            f"region cannot be {region!r}. Give a dict by variable such as "
            f"{{{(numeric or ['x'])[0]!r}: (low, high)}}, a DataFrame of points, "
            "Ellipsoid(radius), Hull(), 'all', or None for the observed ranges."
        )
    covered = {name for part in parts for name in part.names} | set(target.cells[0][0])
    idle: list[Part] = []
    for name in (name for name in design.variables if name not in covered):
        if name in spans:
            part = _interval(target, name, *spans[name])
        elif name in given:
            part = _given(target, name, given[name])
        else:
            part = _default(target, name, others)
        (parts if name in target.variables else idle).append(part)
    # Of the variables that make no difference, one that the user named makes the best axis.
    named = {*given, *spans}
    idle.sort(key=lambda part: part.names[0] not in named)
    domain = Domain(tuple(parts), tuple(idle), sum(part.names[0] in named for part in idle))
    if domain.moving > 1:
        domain = replace(domain, landmarks=landmarks(design, target.terms))
    _check_defined(target, domain)
    _check_reach(target, domain)
    return resolved([target], domain)


def _as_given(region: Region) -> Any:
    """A result's region as it could have been written."""
    parts = region._domain.parts
    for part in parts:
        if isinstance(part, EllipsoidPart | HullPart):
            return Ellipsoid(part.radius) if isinstance(part, EllipsoidPart) else Hull()
    if any(isinstance(p, Listed) and len(p.names) > 1 and p.axes for p in parts):
        raise SimconfError("A region of points cannot be reused. Pass its DataFrame again.")
    given = {}
    for part in region._domain.stated:
        for variable in part.variables:
            extent = variable.shown(part.extent(variable.name))
            # In a list, two numbers would be an interval.
            separate = isinstance(extent, list) and variable.choices is None
            given[variable.name] = set(extent) if separate else extent
    return given


def _listed(variable: Variable, values: Any) -> Listed:
    return Listed((variable,), np.array(values, dtype=float).reshape(-1, 1))


def _interval(target: Target, name: str, low: float, high: float) -> Part:
    design = target.model.design
    if low == high:
        return _listed(design.variables[name], low)
    if name in target.variables:
        if (days := days_instead(design, target.terms, name, low, high, MOST_POINTS)) is not None:
            return _listed(design.variables[name], days)
        ends = whole_steps(design, target.terms, name, low, high)
        if ends[0] == ends[1]:
            ends = np.array([low, high])
        axis = interval_axis(design, target.terms, name, *ends.tolist())
    else:
        ends = np.clip(design.variables[name].range, low, high)
        axis = Axis.between(
            *((low, high) if np.isfinite(high - low) else ends + np.array([0, ends[0] == ends[1]]))
        )
    return Interval((design.variables[name],), low, high, axis)


def _default(target: Target, name: str, others: str) -> Part:
    design = target.model.design
    variable = design.variables[name]
    if others == "typical":
        return _listed(variable, variable.typical)
    if variable.choices is not None:
        return _listed(variable, variable.choices)
    low, high = variable.range
    if target.model.combined_by is not None and name in target.variables:
        # Each fit's spline ends at its own data.
        valid = design.valid_range(name, target.terms)
        if valid[0] < valid[1]:
            low, high = max(low, valid[0]), min(high, valid[1])
    return _interval(target, name, low, high)


def _whole_range(target: Target, name: str) -> tuple[float, float]:
    """The whole line, or the half of it on which a transform such as log is defined."""
    low, high = target.model.design.valid_range(name, target.terms)
    variable = target.model.design.variables[name]
    to_the_last_date = variable.clock is not None and high > variable.clock.reach[1] - 1
    if np.isfinite(high - low) and not to_the_last_date:
        raise SimconfError(
            f"region='all' is out of reach: the formula is defined only for {name} between "
            f"{end_words(variable, low, -1)} and {end_words(variable, high, 1)}, as a bs() spline "
            "is between its knots. Give an interval in that range."
        )
    return low, high


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple | set | frozenset | range) or np.ndim(value) > 0


def read_levels(variable: Variable, given: Any) -> Listed:
    """The levels that a region names for a factor, or for a bare 0/1 column."""
    values = list(given) if _is_sequence(given) else [given]
    levels = variable.levels or (0, 1)
    numbered = all(is_number(level) or isinstance(level, bool) for level in levels)
    two_numbers = len(values) == 2 and all(map(is_number, values))
    if two_numbers and (isinstance(given, tuple) or not numbered):
        as_text = all(isinstance(v, str) and any(map(str.isdigit, v)) for v in levels)
        cure = (
            "Its numbers were read as text: convert the column, for example with "
            "pandas.to_numeric or read_csv(decimal=','), and refit."
            if as_text
            else "Give its levels as a list, or fit it as a number."
        )
        raise SimconfError(
            f"An interval was asked of {variable.name!r}, but the fit treats it as a factor "
            f"with {len(levels)} levels: {listed(levels)}. {cure}"
        )
    codes = variable.encode(values)
    if not len(codes) or np.isnan(codes).any():
        raise SimconfError(
            f"No level of {variable.name!r} was given. Choose from {listed(levels)}."
        )
    if isinstance(given, tuple) and len(codes) == 2 and all(map(is_time, levels)):
        first, last = sorted(levels[int(code)] for code in codes)
        if any(first < level < last for level in levels):
            raise SimconfError(
                f"An interval was asked of {variable.name!r}, but the fit treats it as a factor "
                f"with {len(levels)} levels. Give its levels as a list, or fit it as a number."
            )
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


def _given(target: Target, name: str, value: Any) -> Part:
    variable = target.model.design.variables[name]
    if variable.levels is not None:
        return read_levels(variable, value)
    values = _read_values(variable, value)
    binary = variable.choices is not None and not isinstance(value, tuple)
    if binary and np.isin(values, (0, 1)).all():
        return _listed(variable, np.unique(values))
    if len(values) != 2 or isinstance(value, set | frozenset | range):
        if np.isinf(values).any():
            raise SimconfError(
                f"{name!r} cannot be held at {values[np.isinf(values)][0]}. Give a finite value "
                "or an interval."
            )
        return Listed((variable,), _distinct_rows(np.sort(values)[:, None]))
    low, high = values.tolist()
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
    return _interval(target, name, low, high)


def _points(frame: pd.DataFrame, target: Target) -> list[Part]:
    design = target.model.design
    if not len(frame) or (design.variables and not set(design.variables) & set(frame.columns)):
        raise SimconfError(
            f"The region's table has no rows, or none of the variables {listed(design.variables)}. "
            "Give one row for each point."
        )
    points = encode_columns(design, frame, target.variables)
    if not points:
        return []
    table = np.column_stack(list(points.values()))
    if not np.isfinite(table).all():
        raise SimconfError("The region's points have missing or infinite values. Drop those rows.")
    return [Listed(tuple(design.variables[name] for name in points), _distinct_rows(table))]


def _distinct_rows(table: Array) -> Array:
    """Each row once, in order. The first rows alone often show that there are too many."""
    for rows in (table[: 2 * MOST_POINTS], table)[len(table) <= 2 * MOST_POINTS :]:
        distinct = rows[~pd.DataFrame(rows + 0.0).duplicated().to_numpy()]
        if len(distinct) > MOST_POINTS:
            raise SimconfError(
                f"The region has {len(table):,} points, and up to {MOST_POINTS:,} are taken. Use "
                "intervals or Hull(), which cover them all and cost far less."
            )
    return distinct


def _ellipsoid(target: Target, names: list[str], others: str, radius: float) -> Part:
    rest = [_default(target, name, others) for name in target.variables if name not in names]
    tables = [part.table[:, 0] for part in rest if isinstance(part, Listed)]
    if (cells := math.prod(map(len, tables))) > MOST_ELLIPSOIDS:
        raise SimconfError(
            f"Each of the {cells:,} combinations of levels would need its own ellipsoid, and up to "
            f"{MOST_ELLIPSOIDS} are taken. Use others='typical', or a box."
        )
    levels = Listed(tuple(part.variables[0] for part in rest), product(tables))
    return EllipsoidPart.of(target, names, levels, float(radius))


def _check_defined(target: Target, domain: Domain) -> None:
    """Look at the ends, and at zero, where a grid would step over a pole."""
    anywhere = domain.points(np.array([[axis.core[0] for axis in domain.axes]]))
    for part in domain.parts:
        if not isinstance(part, Interval):
            continue
        name, ends = part.names[0], (part.low, part.high)
        if any(f.expression for f in target.model.design.factors_of(name, target.terms)):
            # A ladder stops short where a spline ends, so an infinite end is tried too.
            reach = 2 * (part.axis.core[1] - part.axis.core[0])
            beyond = [end + sign * reach for end, sign in zip(part.axis.core, (-1, 1))]
            tried = [x for x, end in zip(beyond, ends) if np.isinf(end)]
            tried += [0.0] * (part.low < 0 < part.high)
            target.rows({**anywhere, name: np.array([*part.axis.seeds[[0, -1]], *tried])})


def _check_reach(target: Target, domain: Domain) -> None:
    """Refuse finite values so far out that the rows would overflow in single precision."""
    anywhere = domain.points(np.array([[axis.core[0] for axis in domain.axes]]))
    for part in domain.parts:
        if isinstance(part, Interval):
            own = {part.names[0]: np.array(part.axis.core)}
        elif isinstance(part, Listed):
            own = dict(zip(part.names, part.table.T))
        else:
            continue
        beyond = [
            v.name
            for v in part.variables
            if np.ptp(np.append(own[v.name], v.range)) > np.ptp(v.range)
        ]
        if beyond:
            with np.errstate(over="ignore", invalid="ignore"):
                se = norms(target.rows({**anywhere, **own}, strict=False) @ target.root)
            if se.max() > _LONGEST * target.model.estimates.sigma:
                raise SimconfError(
                    f"The region reaches too far beyond the data in {listed(beyond)} for floating "
                    "point. Use nearer values or, on the link scale, an end at numpy.inf."
                )


def probes(target: Target, domain: Domain) -> Points:
    """Points enough to show whether the target is estimable over the domain."""
    axes = domain.axes
    return domain.points(probe_points(axes, len(target.columns)) if axes else np.empty((1, 0)))


def check_estimable(target: Target, domain: Domain) -> None:
    """Refuse a region with places at which the data do not determine the target."""
    model = target.model
    if model.estimates.null is None:
        return
    points = probes(target, domain)
    estimable = model.estimates.estimable(target.rows(points), target.columns)
    if estimable.all():
        return
    own = {name: points[name] for name in target.variables}
    place = model.design.describe(own, int(estimable.argmin())) if own else "any point"
    raise SimconfError(
        f"{target.label} is not estimable at {place}: the design is singular, as with an empty "
        f"cell or a redundant term. {_estimable_cure(target)}"
    )


def _estimable_cure(target: Target) -> str:
    """What would help, from whether the target is estimable at the fitted rows."""
    design, groups = target.model.design, list(target.cells[0][0])
    size = max(map(len, design.fitted.values()), default=1)
    fitted = take(design.fitted, slice(None, None, size // 2000 + 1))
    known = target.model.estimates.estimable(target.rows(fitted, strict=False), target.columns)
    names = [*target.variables]
    if known.all() and names:
        return (
            f"Leave that place out of the region, as region=data[{names!r}].dropna() does, or "
            "drop the term."
        )
    factors = [n for n, v in design.variables.items() if v.choices is not None and n not in groups]
    cures = ["leave that place out of the region"] * bool(known.any() and names)
    if len(groups) > 1:
        cures.append("leave the empty cell out of the contrasts or the region")
    elif groups and factors:
        cures.append(f"compare the cells that have data, with group={groups + factors!r}")
    text = ", or ".join([*cures, "drop the redundant term"])
    return f"{text[0].upper()}{text[1:]}."
