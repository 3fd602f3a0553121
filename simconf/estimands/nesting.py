"""Factors nested in others, as schools are in districts, and the cells that then exist."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np

from simconf.engine.arrays import Array
from simconf.fits.model import Model
from simconf.formulas.variables import Points, cell_numbers, count


def lies_within(model: Model, inner: str, outer: str) -> bool:
    """Whether each level of one factor occurs with a single level of a coarser one."""
    one, other = (model.design.variables[name] for name in (inner, outer))
    if one.choices is None or other.choices is None or len(one.choices) <= len(other.choices):
        return False
    pairs = cell_numbers([one.values, other.values], len(one.values)).max() + 1
    return bool(pairs == len(np.unique(one.values)) > len(np.unique(other.values)) > 1)


def is_nested(model: Model, inner: str, outer: str) -> bool:
    """Whether each level of one factor belongs to one level of another, as a school to a district.

    As in emmeans, that is read from the data, or from a formula such as ``outer / inner``.
    """
    one, other = (model.design.variables[name] for name in (inner, outer))
    if one.choices is None or other.choices is None or inner == outer:
        return False
    kinds = {(inner in term.variables, outer in term.variables) for term in model.design.terms}
    written = kinds >= {(True, True), (False, True)} and (True, False) not in kinds
    return lies_within(model, inner, outer) or (written and not lies_within(model, outer, inner))


def parents_of(model: Model, name: str) -> list[str]:
    """The factors in which one is nested, directly or not; none unless the design is singular."""
    variables = model.design.variables
    found = [name] if model.estimates.null is not None and not model.retired_methods else []
    for inner in found:
        found += [n for n in variables if n not in found and is_nested(model, inner, n)]
    return [other for other in variables if other in found[1:]]


def implied_by(model: Model, names: Collection[str]) -> dict[str, str]:
    """The other factors whose level follows from that of one of these, each with that one."""
    return {
        parent: name
        for name in names
        if name in model.design.variables
        for parent in parents_of(model, name)
        if parent not in names and lies_within(model, name, parent)
    }


def with_parents(model: Model, values: Mapping[str, float]) -> dict[str, float]:
    """Some variables' values, and those of the parents that follow from them."""
    variables, found = model.design.variables, dict(values)
    for parent, child in implied_by(model, values).items():
        rows = variables[child].values == values[child]
        found[parent] = float(variables[parent].values[rows.argmax()])
    return found


def existing(model: Model, points: Points) -> Array:
    """Which points put no level of a nested factor under parents that do not have it."""
    variables, size = model.design.variables, count(points)
    found = np.ones(size, bool)
    for name in points:
        if above := [parent for parent in parents_of(model, name) if parent in points]:
            both = [np.append(points[n], variables[n].values) for n in (name, *above)]
            cell = cell_numbers(both, len(both[0]))
            found &= np.isin(cell[:size], cell[size:])
    return found


def existing_cells(model: Model, levels: Mapping[str, Array]) -> Points:
    """The combinations of some variables' values that nesting allows; the last changes fastest."""
    cells = Points()
    for name, values in levels.items():
        row, level = np.indices((count(cells), len(values))).reshape(2, -1)
        cells = {**{n: x[row] for n, x in cells.items()}, name: values[level]}
        kept = existing(model, cells)
        cells = {n: x[kept] for n, x in cells.items()}
    return cells
