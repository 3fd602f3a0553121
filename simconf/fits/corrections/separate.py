"""Covariances that vary by one factor, and those of independent fits side by side."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import linalg

from simconf.engine.arrays import Array, norms
from simconf.fits.corrections.protocol import Variability
from simconf.storage.tags import stored


@stored("one-scale")
@dataclass(frozen=True, eq=False)
class OneScale(Variability):
    """The true covariance times a chi-squared variable over its `df`."""

    root: Array
    df: float

    def moments(self, rows: Array) -> tuple[Array, Array]:
        mean = norms(rows) ** 2
        return mean, 2 * mean**2 / self.df

    def mean(self, rows: Array) -> Array:
        return rows @ rows.T

    def draws(self, rows: Array, count: int, rng: np.random.Generator) -> Array:
        return scale_draws(self.df, count, rng)[:, None, None] * (rows @ rows.T)


def scale_draws(df: float, count: int, rng: np.random.Generator) -> Array:
    return np.ones(count) if np.isinf(df) else rng.chisquare(df, count) / df


@stored("side-by-side")
@dataclass(frozen=True, eq=False)
class SideBySide(Variability):
    """Parts that vary independently."""

    root: Array
    parts: tuple[Variability, ...]

    @classmethod
    def of(cls, parts: Sequence[Variability]) -> SideBySide:
        return cls(linalg.block_diag(*(part.root for part in parts)), tuple(parts))

    def _split(self, rows: Array) -> Iterator[tuple[Variability, Array]]:
        ends = np.cumsum([part.root.shape[1] for part in self.parts])
        return zip(self.parts, np.hsplit(rows, ends[:-1]))

    def moments(self, rows: Array) -> tuple[Array, Array]:
        mean, variance = np.sum([part.moments(own) for part, own in self._split(rows)], axis=0)
        return mean, variance

    def mean(self, rows: Array) -> Array:
        return reduce(np.add, (part.mean(own) for part, own in self._split(rows)))

    def draws(self, rows: Array, count: int, rng: np.random.Generator) -> Array:
        return reduce(np.add, (part.draws(own, count, rng) for part, own in self._split(rows)))

    def cost(self, rows: int) -> float:
        return sum(part.cost(rows) for part in self.parts)
