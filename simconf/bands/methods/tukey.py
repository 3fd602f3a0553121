"""Tukey's and Kramer's constant for all pairwise differences."""

from __future__ import annotations

import numpy as np

from simconf.bands.methods.protocol import Found, Method, Rowset
from simconf.bands.settings import Settings
from simconf.engine.arrays import Array
from simconf.engine.distributions.classical import StudentizedRange
from simconf.engine.distributions.protocol import Critical
from simconf.errors import SimconfError

#: The relative error of the distribution's integral, and of solving for its quantile.
_ERROR, _RTOL = 1e-7, 1e-9


def _tukey(rowset: Rowset, settings: Settings, df: float) -> Found:
    name = settings.method
    groups = rowset.groups(name) or _groups_of_pairs(rowset.listed(name), rowset.dimension)
    if not (groups and settings.two_sided):
        raise SimconfError(
            "method='tukey' is for two-sided limits on all pairwise differences of some "
            "groups. Use method='exact', which suits any family and is never wider."
        )
    critical = Critical.of(StudentizedRange(groups, df), settings.alpha, _ERROR, _RTOL)
    return Found(critical, rowset.dimension, "Tukey-Kramer")


def _groups_of_pairs(whitened: Array, rank: int) -> int:
    """The number of groups if the rows are all their pairwise differences, else zero.

    Such a row is the sum or difference of two others in one way for each further group.
    """
    if len(whitened) != rank * (rank + 1) // 2:
        return 0
    marks = np.sort(abs(whitened @ np.random.default_rng(0).standard_normal(whitened.shape[1])))
    for mark in marks[:: len(marks) // 16 + 1]:
        wanted = np.concatenate([abs(marks - mark), marks + mark])
        nearest = marks[np.searchsorted(marks, wanted - 1e-9 * marks[-1]).clip(max=len(marks) - 1)]
        if np.count_nonzero(abs(nearest - wanted) <= 1e-9 * marks[-1]) < 2 * (rank - 1):
            return 0
    return rank + 1


TUKEY = Method(_tukey, for_regions=False, noise_of="each")
