"""Which cells of several factors can be compared, and which ones a table of points lists."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from simconf.formulas.design import Design
from simconf.formulas.variables import Variable, as_frame
from simconf.regions.kinds.points import encode_columns, is_table

Cell = tuple[float, ...]
_MOST_TRIED = 20


def listed_cells(
    design: Design, names: Sequence[str], cells: Sequence[Cell], region: Any
) -> set[Cell]:
    """The cells that agree with some row of a table; none if the region names no group so."""
    if not is_table(region):
        return set()
    given = encode_columns(design, as_frame(region, "region"), names)
    rows = set(zip(*(column.tolist() for column in given.values())))
    places = [names.index(name) for name in given]
    return {cell for cell in cells if tuple(cell[j] for j in places) in rows}


def comparable_cells(
    variables: Sequence[Variable], cells: Sequence[Cell], estimable: Callable[[int, int], bool]
) -> list[Cell]:
    """The cells whose differences are estimable, in the set of such that has most cells with data.

    If two cells can each be compared with a third, they can with each other.
    """
    sizes = Counter(zip(*(variable.values.tolist() for variable in variables)))
    observed = {i for i, cell in enumerate(cells) if sizes[cell]}
    left, best = sorted(range(len(cells)), key=lambda i: -sizes[cells[i]]), set[int]()
    for _ in range(_MOST_TRIED):
        if len(observed.intersection(left)) <= len(best & observed):
            break
        linked = {left[0], *(i for i in left[1:] if estimable(i, left[0]))}
        best = max(best, linked, key=lambda own: len(own & observed))
        left = [i for i in left if i not in linked]
    return [cells[i] for i in sorted(best)]
