"""Rubin's (1987) rules for multiple imputation, and how the covariance that they give varies.

From m fits with mean covariance U, and covariance B among their estimates, the total covariance is
T = U + (1 + 1/m) B. The second part is a share λ of a contrast's variance, and rests on only m - 1
degrees of freedom. If complete data would have n, Barnard and Rubin (1999) give the contrast df,

    1 / df = λ² / (m - 1) + (n + 3) / (n (n + 1) (1 - λ)).

A band has many contrasts, each with its own λ, so its constant needs whole matrices. B is drawn
from a Wishart distribution, and U as it varies in a fit to complete data.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from simconf.engine.arrays import Array, norms, unit
from simconf.fits.corrections.variability import Variability, scale_draws
from simconf.fits.numerics import SINGULAR, divisors, matrix_root
from simconf.storage.schema import stored


@stored("imputations")
@dataclass(frozen=True, eq=False)
class Imputations(Variability):
    """The total covariance is ``root @ root.T``, and `between` is a root of the shares λ.

    `complete` is the variability of one fit, to whose coordinates `to_complete` leads.
    """

    root: Array
    between: Array
    count: int
    complete: Variability
    to_complete: Array

    @classmethod
    def of(
        cls, within: Sequence[Array], between: Array, count: int, complete: Variability
    ) -> Imputations:
        """From roots of the fits' covariances, and a root of (1 + 1/m) B."""
        both = np.hstack([*(root / np.sqrt(len(within)) for root in within), between])
        scale = divisors(norms(both))[:, None]
        left, singular, _ = np.linalg.svd(both / scale, full_matrices=False)
        kept = singular > SINGULAR * singular[0]
        root = scale * (left * singular)[:, kept]
        inverse = (left[:, kept] / singular[kept] / scale).T
        # The nearest rotation, since only the relative noise of the one fit is wanted.
        left, _, right = np.linalg.svd(inverse @ complete.root, full_matrices=False)
        return cls(root, inverse @ between, count, complete, left @ right)

    def shares(self, rows: Array) -> Array:
        """The share λ of each row's variance that is due to the missing values."""
        return (norms(unit(rows) @ self.between) ** 2).clip(0, 1 - 1e-9)

    def _of_complete(self, rows: Array, shares: Array) -> tuple[Array, Array, Array]:
        """Each row's bias in one fit, and 1 / df for complete data and for the observed data."""
        mean, variance = self.complete.moments(unit(rows) @ self.to_complete)
        noise = variance / (2 * divisors(mean) ** 2)
        return mean, noise, noise * (1 + 3 * noise) / (1 + noise) / (1 - shares)

    def moments(self, rows: Array) -> tuple[Array, Array]:
        shares = self.shares(rows)
        bias, _, observed = self._of_complete(rows, shares)
        mean = norms(rows) ** 2 * (shares + (1 - shares) * bias)
        return mean, 2 * mean**2 * (shares**2 / (self.count - 1) + observed)

    @cached_property
    def _parts(self) -> tuple[Array, Array]:
        """Roots of the two parts of the covariance, from which to draw them.

        Few imputations show B in only m - 1 directions, and miss its noise in all the others. So
        the shares are shrunk toward their mean, which Li, Raghunathan and Rubin (1991) use alone.
        """
        values, vectors = np.linalg.eigh(self.between @ self.between.T)
        weight = (self.count - 1) / (self.count - 1 + len(values))
        values = (weight * values + (1 - weight) * values.mean()).clip(0, 1)
        within = (vectors * np.sqrt(1 - values)) @ vectors.T @ self.to_complete
        return within, vectors * np.sqrt(values)

    def mean(self, rows: Array) -> Array:
        within, between = (rows @ part for part in self._parts)
        return self.complete.mean(within) + between @ between.T

    def draws(self, rows: Array, count: int, rng: np.random.Generator) -> Array:
        within, between = (rows @ part for part in self._parts)
        between = matrix_root(between @ between.T)
        errors = between @ rng.standard_normal((count, between.shape[1], self.count - 1))
        found = errors @ errors.transpose(0, 2, 1) / (self.count - 1)
        found += self.complete.draws(within, count, rng)
        # The observed data have fewer degrees of freedom than complete ones.
        shares = self.shares(rows)
        _, complete, observed = self._of_complete(rows, shares)
        rest = float(np.mean(observed - (1 - shares) ** 2 * complete))
        return (
            found * scale_draws(max(1 / rest, 1) if rest > 0 else np.inf, count, rng)[:, None, None]
        )

    def cost(self, rows: int) -> float:
        return self.complete.cost(rows) + self.count * rows * (15 + rows)
