"""A domain as the user sees it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from simconf.regions.domain import Domain
from simconf.storage.tags import stored
from simconf.storage.tree import Immutable


@stored("region")
@dataclass(frozen=True, eq=False, repr=False)
class Region(Immutable, Mapping[str, Any]):
    """Where a result holds, as ``result.region`` gives it.

    It maps each variable that was given, or on which the result depends, to ``(low, high)``, a list
    of values or of such intervals, or one value. For an ellipsoid, a hull or a table of points
    these are the variables' extents, and `str` describes the region itself.

    Examples
    --------
    >>> fit = sc.ols("sbp ~ age * sex", sc.datasets.load("blood_pressure"))
    >>> region = fit.sim_band({"age": (20, 60)}).region
    >>> region["age"], region["sex"]
    ((20.0, 60.0), ['female', 'male'])
    >>> print(region)
    sex in {female, male}; age in [20, 60]
    """

    _domain: Domain

    def __getitem__(self, name: str) -> Any:
        if name not in list(self):
            raise KeyError(name)
        return self._domain.part_of(name).shown(name)

    def __iter__(self) -> Iterator[str]:
        return (name for part in self._domain.stated for name in part.names)

    def __len__(self) -> int:
        return sum(len(part.names) for part in self._domain.stated)

    def __str__(self) -> str:
        return str(self._domain)

    def __repr__(self) -> str:
        return f"<Region: {self}>"
