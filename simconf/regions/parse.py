"""From the user's ``region=`` and ``others=`` to a domain on which the target can be bounded.

`parse_region` finds which of the `KINDS` the region is, and reads it into parts. A variable that it
leaves out ranges as observed, is held at a typical value, or is averaged over. The domain is then
refused if the formula is undefined or overflows on it, and otherwise resolved. The kinds that the
data shape are read here: a hull, an ellipsoid, and the box in which compared groups overlap.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simconf.engine.arrays import Array, norms, product
from simconf.engine.rowmaps import probe_points
from simconf.errors import SimconfError, check_choice, listed
from simconf.estimands.average import Average, with_average
from simconf.estimands.nesting import existing_cells, implied_by, parents_of
from simconf.estimands.population import typical_cell
from simconf.estimands.slope import Slope
from simconf.estimands.target import Target
from simconf.formulas.variables import Points, as_frame, count, take
from simconf.regions.axes import landmarks
from simconf.regions.by_variable import (
    ParsedRegion,
    default_part,
    interval_part,
    is_table,
    numeric_variables,
    read_all,
    read_dict,
    read_table,
)
from simconf.regions.domain import Domain, Region, joined
from simconf.regions.ellipsoid import Ellipsoid, EllipsoidPart
from simconf.regions.hull import Hull, HullPart
from simconf.regions.parts import Interval, Listed, Part
from simconf.regions.resolution import resolved

OTHERS = ("observed", "typical", "average", "population")
MOST_ELLIPSOIDS = 600  # each combination of levels has its own, and each costs every draw
_LARGEST_SE = 1e30  # in sigmas; the engine's single precision overflows at 3e38


def _varying(target: Target) -> list[str]:
    variables = target.model.design.variables
    return [name for name in numeric_variables(target) if np.ptp(variables[name].range) > 0]


def _read_hull(region: Hull, target: Target, others: str) -> ParsedRegion:
    varying = [target.model.design.variables[name] for name in _varying(target)]
    if len(varying) > 1:
        return ParsedRegion([HullPart.of(varying)])
    return ParsedRegion(named={v.name: interval_part(target, v.name, *v.range) for v in varying})


def _read_ellipsoid(region: Ellipsoid, target: Target, others: str) -> ParsedRegion:
    if not (names := _varying(target)):
        return ParsedRegion()
    rest = [default_part(target, name, others) for name in target.variables if name not in names]
    tables = [part.table[:, 0] for part in rest if isinstance(part, Listed)]
    if (cells := math.prod(map(len, tables))) > MOST_ELLIPSOIDS:
        raise SimconfError(
            f"Each of the {cells:,} combinations of levels would need its own ellipsoid, and up to "
            f"{MOST_ELLIPSOIDS} are taken. Use others='typical', or a box."
        )
    levels = Listed(tuple(part.variables[0] for part in rest), product(tables))
    return ParsedRegion([EllipsoidPart.of(target, names, levels, float(region.radius))])


def is_overlap(region: Any) -> bool:
    return isinstance(region, str) and region == "overlap"


def _shared(target: Target, name: str, groups: list[Array]) -> Part:
    """The range or the levels of one variable that every group's rows have."""
    variable = target.model.design.variables[name]
    if variable.choices is None:
        return interval_part(target, name, *_shared_range(target, name, groups))
    each = [variable.values[rows] for rows in groups]
    levels = [x for x in variable.choices if all(x in values for values in each)]
    if not levels:
        raise _no_overlap(target, name)
    return Listed((variable,), np.array(levels, dtype=float)[:, None])


def _shared_range(target: Target, name: str, groups: list[Array]) -> tuple[float, float]:
    each = [target.model.design.variables[name].values[rows] for rows in groups]
    low, high = max(x.min() for x in each), min(x.max() for x in each)
    if low > high:
        raise _no_overlap(target, name)
    return float(low), float(high)


def _no_overlap(target: Target, name: str) -> SimconfError:
    return SimconfError(
        f"The groups of {target.label} do not overlap in {name}. Leave that difference out of the "
        "contrasts, or give it a region in pair_regions=."
    )


def _rows_of_groups(target: Target) -> list[Array]:
    if not target.compared:
        raise SimconfError(
            "region='overlap' is where compared groups all have data, and no groups are compared "
            "here. Leave it out for the observed ranges, or use Hull()."
        )
    groups = [target.model.rows_in(cell) for cell, _ in target.cells]
    if not all(rows.any() for rows in groups):
        raise SimconfError(
            f"A group of {target.label} has no data, so there is no overlap. Leave that difference "
            "out of the contrasts, or give it a region in pair_regions=."
        )
    return groups


def overlap_beside(target: Target, named: Collection[str]) -> dict[str, Any]:
    """The overlap in the variables that are not `named`, as a region by variable."""
    variables = target.model.design.variables
    names = [name for name in target.variables if name not in (*named, target.model.outcome)]
    groups = _rows_of_groups(target) if names else []
    return {n: variables[n].shown(_shared(target, n, groups).extent(n)) for n in names}


def _read_overlap(region: Any, target: Target, others: str) -> ParsedRegion:
    variables, groups = target.model.design.variables, _rows_of_groups(target)
    # A covariate that cancels from the difference would still be extrapolated in.
    for name in (n for n, v in variables.items() if v.choices is None and n not in target.compared):
        _shared_range(target, name, groups)
    names = [n for n in target.variables if variables[n].choices is None or others == "observed"]
    names = [name for name in names if name != target.model.outcome]
    return ParsedRegion(named={name: _shared(target, name, groups) for name in names})


def read_names(region: Any, others: str | None, held: str = "average") -> tuple[Any, str]:
    """The region, with bare names as a dict of them, and `others` with its default filled in.

    Beside names the other variables are `held`; beside any other region they range as observed.
    """
    is_name = isinstance(region, str) and not any(kind.matches(region) for kind in KINDS)
    names = [region] if is_name else region
    if isinstance(names, list | tuple) and names and all(isinstance(n, str) for n in names):
        return dict.fromkeys(names), held if others is None else others
    return region, "observed" if others is None else others


def as_written(region: Any) -> Any:
    return region._domain.as_given() if isinstance(region, Region) else region


def names_given(given: Any) -> list[str]:
    """The names in an argument that has not been read yet: a name, a list of them, or a region."""
    given = as_written(given)
    given = as_frame(given, "region").columns if is_table(given) else given
    names = given if isinstance(given, Mapping | list | tuple | pd.Index) else [given]
    return [name for name in names if isinstance(name, str)]


def named_variables(region: Any, target: Target) -> list[str]:
    """The variables that the region restricts. A hull or the like restricts all numeric ones."""
    region = as_written(region)
    if isinstance(region, Mapping):
        return list(region)
    if is_table(region):
        return list(as_frame(region, "region").columns)
    return [] if region is None else numeric_variables(target)


def with_others_averaged(
    target: Target, region: Any, others: str, kept: Collection[str] = ()
) -> Target:
    """The target, averaged over the variables that are neither in the region nor `kept`."""
    check_choice("others", others, OTHERS)
    if others not in ("average", "population"):
        return target
    named, variables = [*named_variables(region, target), *kept], target.model.design.variables
    named += implied_by(target.model, named)
    names = [name for name in target.variables if name not in (*named, target.model.outcome)]
    if others == "average":
        names = [name for name in names if variables[name].choices is not None]
    fitted = others == "population"
    parents = {parent for name in names if not fitted for parent in parents_of(target.model, name)}
    within = tuple(name for name in dict.fromkeys(named) if name in parents)
    return replace(target, quantity=with_average(target.quantity, names, fitted, within))


class Kind(NamedTuple):
    """How a kind of region is written, how to tell one, and how to read it for a target."""

    written: str
    matches: Callable[[Any], bool]
    read: Callable[[Any, Target, str], ParsedRegion]


#: The ways to write a region. To add one, list its `Kind` here.
KINDS = (
    Kind("a dict by variable such as {example}", lambda r: isinstance(r, Mapping), read_dict),
    Kind("a DataFrame of points", is_table, read_table),
    Kind("Ellipsoid(radius)", lambda r: isinstance(r, Ellipsoid), _read_ellipsoid),
    Kind("Hull()", lambda r: isinstance(r, Hull), _read_hull),
    Kind("'all'", lambda r: isinstance(r, str) and r == "all", read_all),
    Kind("'overlap' in a comparison", is_overlap, _read_overlap),
    Kind("None for the observed ranges", lambda r: r is None, lambda *_: ParsedRegion()),
)


def _read(region: Any, target: Target, others: str) -> ParsedRegion:
    for kind in KINDS:
        if kind.matches(region):
            return kind.read(region, target, others)
    *first, last = (kind.written for kind in KINDS)
    example = f"{{{(numeric_variables(target) or ['x'])[0]!r}: (low, high)}}"
    ways = f"{', '.join(first)}, or {last}".format(example=example)
    raise SimconfError(f"region cannot be {region!r}. Give {ways}; or variables' names.")


def parse_region(
    region: Any, others: str, target: Target, defaults: Mapping[str, Any] | None = None
) -> Domain:
    """The resolved domain. `defaults` is a dict's entries, which take the place of `others`."""
    check_choice("others", others, OTHERS)
    design = target.model.design
    joint, named = _read(as_written(region), target, others)
    left = {name: given for name, given in (defaults or {}).items() if name not in named}
    named = {**_read(left, target, others).named, **named}
    parts, unused = list(joint), list[Part]()
    covered = {name for part in parts for name in part.names} | set(target.compared)
    implied = implied_by(target.model, [name for name in named if name in target.variables])
    held = [name for name in target.variables if name not in (*covered, *named, *implied)]
    cell = typical_cell(target.model, held) if others == "typical" else {}
    for name in (name for name in design.variables if name not in covered):
        rule = "observed" if name in implied else others
        part = named[name] if name in named else default_part(target, name, rule)
        if name in cell:
            part = Listed((design.variables[name],), np.array([[cell[name]]]))
        (parts if name in target.variables else unused).append(part)
    free = design.variables if others == "observed" else [*named, *implied]
    parts[len(joint) :] = _without_absent_cells(target, parts[len(joint) :], free)
    # Of the variables that make no difference, one that the user named makes the best axis.
    unused.sort(key=lambda part: part.names[0] not in named)
    domain = Domain(tuple(parts), tuple(unused), sum(part.names[0] in named for part in unused))
    asked = [*([] if is_overlap(region) else named_variables(region, target)), *left]
    domain = replace(domain, asked=tuple(name for name in design.variables if name in asked))
    if not (domain.bounded or target.model.is_linear):
        raise SimconfError(
            f"A nonlinear curve needs a bounded region, not {domain}. Give finite intervals."
        )
    if domain.n_continuous > 1:
        domain = replace(domain, landmarks=landmarks(design, target.terms))
    anywhere = domain.points(np.array([[axis.core[0] for axis in domain.axes]]))
    _check_defined(target, domain, anywhere)
    _check_overflow(target, domain, anywhere)
    return resolved([target], domain)


def _without_absent_cells(target: Target, parts: list[Part], free: Collection[str]) -> list[Part]:
    """The parts, with those of nested factors joined into one that lists the cells that exist.

    The model may determine the target in other cells too, and those then stay. A factor that is
    not `free`, but held at a typical level, must not decide which cells are shown.
    """
    model = target.model
    levels = {p.names[0]: p for p in parts if isinstance(p, Listed) and p.names[0] in free}
    families = ([n, *(p for p in parents_of(model, n) if p in levels)] for n in levels)
    nested = {name for family in families if len(family) > 1 for name in family}
    if not nested:
        return parts
    chosen = [part for name, part in levels.items() if name in nested]
    cells = existing_cells(model, {part.names[0]: part.table[:, 0] for part in chosen})
    if not count(cells):
        return parts  # the check of estimability will name the cell
    whole = Domain(tuple(parts))
    rows = target.rows(probes(target, whole), strict=False)
    if model.estimates.estimable(rows, target.columns).all():
        return parts
    variables = tuple(part.variables[0] for part in chosen)
    joint = Listed(variables, np.column_stack(list(cells.values())))
    return [joint if part is chosen[0] else part for part in parts if part not in chosen[1:]]


def _check_defined(target: Target, domain: Domain, anywhere: Points) -> None:
    """Evaluate the target at each interval's ends and at zero, which raises if undefined."""
    for part in (piece for whole in domain.parts for piece in whole.pieces):
        if not isinstance(part, Interval):
            continue
        name, ends = part.names[0], (part.low, part.high)
        if any(f.expression for f in target.model.design.factors_of(name, target.terms)):
            # The grid stops short of an infinite end where a spline ends, so try beyond it too.
            distance = 2 * (part.axis.core[1] - part.axis.core[0])
            beyond = [end + sign * distance for end, sign in zip(part.axis.core, (-1, 1))]
            tried = [x for x, end in zip(beyond, ends) if np.isinf(end)]
            tried += [0.0] * (part.low < 0 < part.high)
            target.rows({**anywhere, name: np.array([*part.axis.breakpoints[[0, -1]], *tried])})


def _check_overflow(target: Target, domain: Domain, anywhere: Points) -> None:
    """Refuse finite values so far out that the rows would overflow in single precision."""
    for part in domain.parts:
        if isinstance(part, Interval):
            tried = {part.names[0]: np.array(part.axis.core)}
        elif isinstance(part, Listed):
            tried = dict(zip(part.names, part.table.T))
        else:
            continue
        spans = {v: np.ptp(np.append(tried[v.name], v.range)) for v in part.variables}
        beyond = [v.name for v, span in spans.items() if span > np.ptp(v.range)]
        if beyond:
            with np.errstate(over="ignore", invalid="ignore"):
                se = norms(target.rows({**anywhere, **tried}, strict=False) @ target.root)
            if se.max() > _LARGEST_SE * target.model.estimates.sigma:
                raise SimconfError(
                    f"The region reaches too far beyond the data in {listed(beyond)} for floating "
                    "point. Use nearer values or, on the link scale, an end at numpy.inf."
                )


def probes(target: Target, domain: Domain) -> Points:
    """Points enough to show whether the target is estimable over the domain."""
    width = len(target.columns)
    return joined([box.points(probe_points(box.axes, width)) for box in domain.boxes()])


def check_estimable(target: Target, domain: Domain) -> None:
    """Refuse a region with places at which the data do not determine the target."""
    target.check_within_strata()
    slope, average = target.step(Slope), target.step(Average)
    if slope and average and average.fitted and slope.name in average.names:
        for end in slope.infinite_at(target.model):
            raise SimconfError(
                f"The slope is infinite at {slope.name} = {end:g}, where some rows lie, and so is "
                f"its average. Name {slope.name!r} in the region, at other values than that."
            )
    if target.model.estimates.null is not None:
        target.check_estimable(probes(target, domain), _estimable_cure)


def _estimable_cure(target: Target) -> str:
    """What would help, from whether the target is estimable at the fitted rows."""
    design, groups = target.model.design, target.compared
    if average := target.step(Average):
        for name in average.names if average.fitted else ():
            if moved := [p for p in parents_of(target.model, name) if p not in average.names]:
                return (
                    f"{name!r} is nested in {listed(moved)}, so a fitted row cannot be given "
                    "another level of that. Use others='average', which averages within it."
                )
        return (
            f"The average over {listed(average.names)} needs all their levels. Name those "
            "variables in the region, at levels that have data, or drop the interaction. If one "
            "factor is nested in another, write them as outer / inner."
        )
    size = max(map(len, design.fitted.values()), default=1)
    fitted = take(design.fitted, slice(None, None, size // 2000 + 1))
    known = target.model.estimates.estimable(target.rows(fitted, strict=False), target.columns)
    names = [*target.variables]
    if known.all() and names:
        # If the numbers may range freely in each cell that has data, only the cells need listing.
        cells = [n for n in names if design.variables[n].choices is not None]
        rng = np.random.default_rng(0)
        mixed = {n: x if n in cells else rng.permutation(x) for n, x in fitted.items()}
        free = target.model.estimates.estimable(target.rows(mixed, strict=False), target.columns)
        table = f"data[{cells if cells and free.all() else names!r}].dropna().drop_duplicates()"
        return f"Leave that place out of the region, as region={table} does, or drop the term."
    factors = [n for n, v in design.variables.items() if v.choices is not None and n not in groups]
    cures = ["leave that place out of the region"] * bool(known.any() and names)
    if len(groups) > 1:
        cures.append("leave the empty cell out of the contrasts or the region")
    elif groups and factors:
        cures.append(f"compare the cells that have data, with group={groups + factors!r}")
    text = ", or ".join([*cures, "drop the redundant term"])
    return f"{text[0].upper()}{text[1:]}."
