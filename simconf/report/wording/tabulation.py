"""The table of a paper: a column for each result, with cells such as ``1.86 (1.21, 2.87)``.

A cell is one estimate with its limits. So a result over listed points or levels gets a row for each
of them, and one that varies over an interval is refused: its extremes belong to no one estimate.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simconf.bands.constant import Constant
from simconf.bands.limits.band import Limits, Values
from simconf.engine.rowmaps import combinations, grid
from simconf.engine.search.extremes import Stretches
from simconf.errors import SimconfError
from simconf.estimands.scales import is_ratio, no_effect
from simconf.estimands.sums import Reference
from simconf.formulas.variables import Variable, show
from simconf.regions.domain import Domain
from simconf.regions.parts import Listed
from simconf.report.table import Column, Report, Table, number
from simconf.report.wording import phrases

#: A column takes no more rows than this from the cells of regions.
MOST_ROWS = 10_000
#: The facts of a summary that a reader needs to tell what its numbers estimate.
_FACTS = ("Model", "Fit", "Region", "Averaged over", "Scale", "Slope", "Margin")
_REMARKS = {"cut_off": "cut off by the region", "extrapolated": "extrapolated"}

#: What names a row: the values of some variables, and under None its label if it has one.
Key = dict[str | None, Any]


class Entries(NamedTuple):
    """One result's cells, its level and family in words, and what it calls its labels."""

    keys: Sequence[Key]
    cells: Sequence[str]
    level: str
    label_name: str | None = "contrast"


def keys_of(index: pd.Index) -> list[Key]:
    """A key for each entry. The last level is the label, and those before it are variables."""
    names = [*index.names[:-1], None]
    return [dict(zip(names, key if len(names) > 1 else [key])) for key in index.tolist()]


def family_words(constant: Constant, kind: str = "confidence", family: str = "the column") -> str:
    """The level of the limits, and what they hold together over."""
    side = "" if constant.settings.two_sided else f"one-sided {constant.settings.side} "
    limits = f"{side}{phrases.level_words(constant)} {kind} limits"
    if constant.dimension == 1:
        return limits
    if constant.simultaneous:
        return f"{limits}, simultaneous over {family}"
    return f"{limits}, pointwise: they hold one at a time"


def _resolutions(values: Values, ratio: bool, alike: bool) -> list[float]:
    """A tenth of the standard error, with three digits at least, and two decimals for a ratio."""
    sizes = np.nan_to_num(np.abs([values.estimate, values.lower, values.upper]), posinf=0).max(0)
    each = np.fmin(np.where(values.se > 0, values.se / 10, np.nan), sizes / 100)
    if alike and (known := values.se > 0).any():
        each = np.where(
            known, np.minimum(np.median(each[known]), sizes / 10), np.median(each[known])
        )
    return list(np.minimum(each, 0.01) if ratio else each)


def _limit(value: float, resolution: float, marks: Iterable[float]) -> str:
    """A limit, with more digits where it would round to a value that decides a verdict."""
    gaps = (2 * abs(value - mark) for mark in marks if math.isfinite(mark))
    return number(value, min([resolution, *(gap for gap in gaps if gap > 1e-9 * resolution)]))


def _cell(estimate: float, found: Stretches, write: Callable[[float], str], point: str) -> str:
    pieces = " and ".join(f"({write(low)}, {write(high)})" for low, high in found)
    return f"{'no estimate' if math.isnan(estimate) else point} {pieces or '(empty set)'}"


def interval_cells(
    values: Values, ratio: bool = False, alike: bool = False, margins: Sequence[float] = ()
) -> list[str]:
    """Rows that are `alike` have one unit, and so the same decimals."""
    marks = (0.0, float(ratio), *margins)
    return [
        _cell(x, [(low, high)], partial(_limit, resolution=step, marks=marks), number(x, step))
        for x, _, low, high, step in zip(*values, _resolutions(values, ratio, alike))
    ]


def set_cells(
    frame: pd.DataFrame, sets: Sequence[Stretches], dose: Variable | None, ratio: bool = False
) -> list[str]:
    """Confidence sets as they are, in pieces or empty. `dose` writes those that are dates."""
    se = frame["se"] if "se" in frame else (frame["upper"] - frame["lower"]) / 4
    values = Values(
        *(np.asarray(c) for c in (frame["estimate"], se, frame["lower"], frame["upper"]))
    )
    flags = frame.filter(list(_REMARKS))
    cells = []
    for x, found, step, flagged in zip(
        values.estimate, sets, _resolutions(values, ratio, False), flags.to_numpy()
    ):
        write: Callable[[float], str] = partial(_limit, resolution=step, marks=(0.0, float(ratio)))
        point = number(x, step)
        if dose is not None and dose.clock is not None:
            write = partial(dose.words, within=step if se.notna().any() and step < np.inf else 0.0)
            point = "" if math.isnan(x) else write(x)
        remarks = [_REMARKS[name] for name in flags.columns[flagged]]
        cells.append(", ".join([_cell(x, found, write, point), *remarks]))
    return cells


def _listed_domain(limits: Limits) -> Domain:
    """The region's cells, with those of a variable that the user listed though it has no effect."""
    domain = limits.domain
    if ranging := [p for p in domain.parts if not all(axis.discrete for axis in p.axes)]:
        names = [name for part in ranging for name in part.names]
        variables = limits.target.model.design.variables
        at = {
            name: np.sort(variables[name].values)[len(variables[name].values) // 2]
            for name in names
        }
        values = {name: variables[name].value(x) for name, x in at.items()}
        region = {n: v if isinstance(v, int | float) else show(v) for n, v in values.items()}
        raise SimconfError(
            f"it varies with {' and '.join(names)}, so it has no one estimate for a cell. Ask "
            f"again at a value, as in region={region!r}, or at a set of values for a row each. "
            "For a variable that the region leaves out, others='average' or 'population' averages."
        )
    return Domain(tuple(part for part in domain.stated if isinstance(part, Listed)))


def band_entries(
    keys: Sequence[Key], bands: Sequence[Limits], level: str, margins: Sequence[float] = ()
) -> Entries:
    """A row for each band, at each point of its region."""
    domains = [_listed_domain(limits) for limits in bands]
    if (size := sum(combinations(domain.axes) for domain in domains)) > MOST_ROWS:
        raise SimconfError(
            f"it has {size:,} rows, and up to {MOST_ROWS:,} are taken. List fewer points or "
            "levels in the region."
        )
    # A value that all the rows share is left to the note.
    first, apart, rows, found = bands[0], phrases.own_regions(bands), [], []
    for key, limits, domain in zip(keys, bands, domains):
        x = grid(domain.axes, 2) if domain.axes else np.zeros((1, 0))
        points = domain.points(x)
        free = [v for part in domain.parts if part.axes or apart for v in part.variables]
        at = {v.name: np.broadcast_to(points[v.name], len(x)) for v in free}
        places = [{v.name: v.value(at[v.name][i]) for v in free} for i in range(len(x))]
        rows += [{**key, **place} or {None: phrases.subject_words(limits)} for place in places]
        found.append([np.broadcast_to(column, len(x)) for column in limits.values(points)])
    values = Values(*np.hstack(found))
    cells = interval_cells(values, is_ratio(first.link), True, margins)
    if first.target.step(Reference):
        null = no_effect(first.link)
        fixed = (values.se == 0) & (values.estimate == null)
        cells = [f"{null:g} (reference)" if same else cell for same, cell in zip(fixed, cells)]
    return Entries(rows, cells, level, "contrast" if first.target.compared else None)


def _notes(levels: Mapping[str, str], reports: Mapping[str, Report]) -> list[str]:
    """The level and the family, what each column estimates, and its summary's warnings."""
    notes = []
    for level in dict.fromkeys(levels.values()):
        names = [name for name in levels if levels[name] == level]
        which = "Estimates" if len(names) == len(levels) else f"{', '.join(names)}: estimates"
        notes.append(f"{which} with {level}.")
    notes += ["The table adjusts nothing further."] * (len(levels) > 1)
    notes = [" ".join(notes)]
    for name, report in reports.items():
        facts = [f"{fact}: {value}." for fact, value in report.facts if fact in _FACTS]
        warnings = [words for words in report.paragraphs if words.startswith("Warning:")]
        notes.append(" ".join([f"{name}: {report.title}.", *facts, *warnings]))
    return notes


def _by_group(columns: Mapping[str, Entries]) -> Mapping[str, Entries]:
    """Columns such as ED50 and ED90 share a row for each group, and the note has their values."""
    values = [{key.get(None) for key in column.keys} for column in columns.values()]
    grouped = all(c.label_name == "value" and len(c.keys[0]) > 1 for c in columns.values())
    if not grouped or max(map(len, values)) > 1 or len(set.union(*values)) == 1:
        return columns
    return {
        heading: column._replace(
            keys=[{name: x for name, x in key.items() if name is not None} for key in column.keys],
            level=f"{column.level}; the value is {show(value)}",
        )
        for (heading, column), (value,) in zip(columns.items(), values)
    }


def tabulation_report(
    columns: Mapping[str, Entries], reports: Mapping[str, Report]
) -> tuple[Report, list[str | None], list[tuple[Any, ...]]]:
    """The table, and the names and the entries of its index. Rows keep their first order."""
    columns = _by_group(columns)
    names = list(dict.fromkeys(n for column in columns.values() for k in column.keys for n in k))
    cells: dict[str, dict[tuple[Any, ...], str]] = {name: {} for name in columns}
    for heading, column in columns.items():
        for key, cell in zip(column.keys, column.cells):
            row = tuple(key.get(name, "") for name in names)
            if cells[heading].setdefault(row, cell) != cell:
                raise SimconfError(
                    f"{heading!r} has different rows labelled {', '.join(map(show, key.values()))}"
                    ", and rows are matched by label. Give each a label of its own."
                )
    rows = list(dict.fromkeys(row for column in cells.values() for row in column))
    label, *rivals = {c.label_name for c in columns.values() if None in c.keys[0]} or {None}
    names = [name if name is not None or rivals else label for name in names]
    shown = [Column.of_text(name or "", map(show, x)) for name, x in zip(names, zip(*rows))]
    shown += [Column.of_text(name, (c.get(row, "") for row in rows)) for name, c in cells.items()]
    notes = _notes({name: column.level for name, column in columns.items()}, reports)
    return Report("", [], [Table("Estimates and limits", shown)], notes), names, rows
