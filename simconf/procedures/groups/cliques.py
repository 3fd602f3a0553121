"""The largest sets of levels in which every two are alike."""

from __future__ import annotations

import numpy as np

from simconf.engine.arrays import Array
from simconf.errors import SimconfError

#: The sets can be exponentially many, and more than this are no summary.
MOST_SETS = 10_000


def largest_sets(alike: Array) -> list[list[int]]:
    """Every set to which no level can be added, the larger first; by Bron and Kerbosch's search."""
    near = [set(np.flatnonzero(row).tolist()) - {i} for i, row in enumerate(alike)]
    found: list[list[int]] = []
    todo = [(set[int](), set(range(len(alike))), set[int]())]
    while todo:
        chosen, open_to, done = todo.pop()
        if not open_to:
            found += [sorted(chosen)] * (not done)
            continue
        pivot = max(open_to | done, key=lambda i: len(near[i] & open_to))
        for i in sorted(open_to - near[pivot]):
            todo.append((chosen | {i}, open_to & near[i], done & near[i]))
            open_to, done = open_to - {i}, done | {i}
        if len(found) > MOST_SETS:
            raise SimconfError(
                f"The levels form over {MOST_SETS:,} overlapping sets. Read the pairs from "
                "to_frame() instead."
            )
    return sorted(found, key=lambda own: (-len(own), own))
