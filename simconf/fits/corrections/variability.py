"""The sampling distribution of an estimated covariance, for which a corrected constant allows.

In the normal linear model the estimate is the true covariance times chi-squared over its degrees of
freedom, which leads to Student's t (`OneScale`). Otherwise each contrast has degrees of freedom of
its own, 2 mean² / variance of its estimated variance (Satterthwaite, 1946). A `Variability` gives
those moments, and draws whole matrices for a simultaneous constant. `SideBySide` is for separate
fits, as in Welch's test, and `VarianceComponents` for a mixed model or a multivariate regression.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from simconf.engine.arrays import Array, norms
from simconf.fits.numerics import divisors, matrix_root
from simconf.storage.schema import stored


class Variability(ABC):
    """How an estimated covariance varies, under a working model of the errors.

    The true covariance is then ``root @ root.T``. Rows are given times `root`, so that their
    lengths are their true standard errors.
    """

    root: Array

    @abstractmethod
    def moments(self, rows: Array) -> tuple[Array, Array]:
        """The mean and the variance of each row's estimated variance."""

    @abstractmethod
    def mean(self, rows: Array) -> Array:
        """The mean of the rows' estimated covariance."""

    @abstractmethod
    def draws(self, rows: Array, count: int, rng: np.random.Generator) -> Array:
        """Estimated covariances of the rows, one for each of `count` samples."""

    def cost(self, rows: int) -> float:
        """The time for one draw, in about nanoseconds."""
        return 3.0 * rows**2

    @property
    def to_model_based(self) -> Array:
        """Takes `root` to a root of the fit's model-based covariance, up to a factor."""
        return np.eye(self.root.shape[1])


class Correction(NamedTuple):
    """A root of the covariance to use, and its degrees of freedom or its whole variability.

    `words` name the correction, and `cautions` say where it may still fall short. `unseen` is
    as in `Estimates`.
    """

    root: Array
    words: str
    df: float = np.inf
    variability: Variability | None = None
    cautions: tuple[str, ...] = ()
    unseen: Array | None = None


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

    @property
    def to_model_based(self) -> Array:
        return linalg.block_diag(*(part.to_model_based for part in self.parts))

    def _split(self, rows: Array) -> Iterator[tuple[Variability, Array]]:
        ends = np.cumsum([part.root.shape[1] for part in self.parts])
        return zip(self.parts, np.hsplit(rows, ends[:-1]))

    def moments(self, rows: Array) -> tuple[Array, Array]:
        mean, variance = np.sum([part.moments(block) for part, block in self._split(rows)], axis=0)
        return mean, variance

    def mean(self, rows: Array) -> Array:
        return reduce(np.add, (part.mean(block) for part, block in self._split(rows)))

    def draws(self, rows: Array, count: int, rng: np.random.Generator) -> Array:
        return reduce(np.add, (part.draws(block, count, rng) for part, block in self._split(rows)))

    def cost(self, rows: int) -> float:
        return sum(part.cost(rows) for part in self.parts)


@stored("components")
@dataclass(frozen=True, eq=False)
class VarianceComponents(Variability):
    """A covariance that is linear in a few estimated variances.

    Each of `slopes` is its change for one standard error of an independent combination of them.
    Where they cannot be negative, it is never less than `floor`, the part that the last one makes,
    whose relative changes are `floor_slopes`.
    """

    root: Array
    slopes: Array
    floor: Array | None = None
    floor_slopes: Array | None = None

    @classmethod
    def of(
        cls, root: Array, slopes: Array, covariance: Array, last: float | None = None
    ) -> VarianceComponents:
        """From the slopes in the variances, their covariance, and for a floor the last of them."""
        scale = divisors(np.sqrt(np.diag(covariance)))
        mixing = scale[:, None] * matrix_root(covariance / np.outer(scale, scale))
        floor = () if last is None else (last * slopes[-1], mixing[-1] / last)
        return cls(root, np.einsum("ak,aij->kij", mixing, slopes), *floor)

    def moments(self, rows: Array) -> tuple[Array, Array]:
        changes = np.einsum("kmj,mj->km", rows @ self.slopes, rows)
        return norms(rows) ** 2, (changes**2).sum(axis=0)

    def mean(self, rows: Array) -> Array:
        return rows @ rows.T

    def draws(self, rows: Array, count: int, rng: np.random.Generator) -> Array:
        left, singular, right = np.linalg.svd(rows, full_matrices=False)
        slopes = right @ self.slopes @ right.T
        normal = rng.standard_normal((count, len(slopes)))
        noise = np.tensordot(normal, slopes, 1)
        # Normal noise could make a variance negative, so each eigenvalue becomes the chi-squared
        # variable of the same spread and rank. In the strata of a balanced design that is exact.
        values, vectors = np.linalg.eigh(noise)
        spread = (vectors * ((slopes @ slopes).sum(axis=0) @ vectors)).sum(axis=1).clip(1e-12)
        half_df = np.maximum(1 / spread, 0.5)
        values = special.gammaincinv(half_df, special.ndtr(values / np.sqrt(spread))) / half_df
        found = _composed(values, vectors)
        if self.floor is not None and self.floor_slopes is not None:
            factor = (1 + normal @ self.floor_slopes).clip(0)
            floor = factor[:, None, None] * (right @ self.floor @ right.T)
            values, vectors = np.linalg.eigh(found - floor)
            found = floor + _composed(values.clip(0), vectors)
        return (left * singular) @ found @ (left * singular).T

    def cost(self, rows: int) -> float:
        return 3000 * rows + rows**2 * (300 + len(self.slopes) + rows)


def _composed(values: Array, vectors: Array) -> Array:
    return (vectors * values[:, None, :]) @ vectors.transpose(0, 2, 1)
