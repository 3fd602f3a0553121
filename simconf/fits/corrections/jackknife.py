"""The jackknife covariance (HC3, or CR3 for clusters), and how it varies from sample to sample.

For the mean of four values with residuals -3, -1, 1 and 3, each leverage is 1/4. The plain sandwich
gives the variance 20/16. The jackknife first divides each residual by 1 - 1/4, and gives 2.22.
Under normal errors that estimate varies as a chi-squared on 3 degrees of freedom, and limits must
allow for it. In general, with H[g] the block of the hat matrix for cluster g, the estimate is

    (X'X)⁻¹ (sum of u[g] u[g]') (X'X)⁻¹,  where u[g] = X[g]' (I - H[g])⁻¹ e[g]

as in MacKinnon and White (1985) and Bell and McCaffrey (2002), but without their jackknives' factor
(n - 1) / n for n clusters. Each cluster is rotated into at most p orthogonal rows, which makes H[g]
diagonal. Clusters of little leverage, whose part of the sum hardly varies, are pooled. Many columns
that each belong to one cluster, such as unit effects, are first projected out of the others, which
by the Frisch-Waugh-Lovell theorem leaves those their jackknife (Pustejovsky and Tipton, 2018).

The estimate is a quadratic form in the errors, so its moments follow from a working model of them.
Bell and McCaffrey take independent errors of one variance. With random slopes and 10 clusters that
covers 88% to 92%. So here the model has a variance function and random coefficients, fitted to the
residuals, and covers 93% to 95%. The working model serves to find the constant.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from simconf.engine.arrays import Array, dots, in_batches, norms, unit
from simconf.fits.corrections.variability import (
    Correction,
    OneScale,
    SideBySide,
    Variability,
    scale_draws,
)
from simconf.fits.numerics import matrix_root, rows_by_group, whitening
from simconf.storage.schema import stored

#: A cluster of less leverage than this is pooled, and the pool then has at least 200 df.
_POOLED_LEVERAGE = 1 / 200
#: A leverage within this of 0 belongs to no row, and within this of 1 leaves no residual.
_ROUNDING = 1e-9
#: Steps of scoring in the variance regression, which needs to be only rough.
_VARIANCE_STEPS = 3
#: Each is shortened by this factor, since one large residual can make it overshoot.
_DAMPING = 0.8
#: No row's variance is taken to be more than exp(2.5), or 12, times above or below the typical one.
_LARGEST_LOG = 2.5
#: The share of a residual's variance that is taken to be its own, whatever else its cluster shares.
_INDEPENDENT_SHARE = 0.5
#: Directions in which the coefficients may vary among clusters; more could not be estimated.
_MOST_RANDOM = 8
#: Combinations of the random coefficients' moments that are this weakly determined are left at 0.
_UNDETERMINED = 1e-4
#: Fewer columns of single clusters than these cost too little to be worth projecting out.
_FEWEST_ABSORBED = 64
#: The entries of a temporary array, which then takes 16 MB.
_ELEMENTS_AT_ONCE = 2**21


def _rotated(basis: Array, columns: Array, cluster: Array) -> tuple[Array, Array, Array]:
    """Each cluster's orthogonal rows, the residuals and variances of those, and their starts."""
    found, sizes = [], []
    for members in rows_by_group(cluster):
        rows, (residuals, variances) = basis[members], columns[members].T
        if len(rows) < rows.shape[1]:
            leverage, left = np.linalg.eigh(rows @ rows.T)
            left = left[:, leverage > _ROUNDING * leverage[-1]]
        else:
            leverage, right = np.linalg.eigh(rows.T @ rows)
            kept = leverage > _ROUNDING * leverage[-1]
            left = rows @ (right[:, kept] / np.sqrt(leverage[kept]))
        found.append(np.column_stack([left.T @ rows, residuals @ left, variances @ left**2]))
        sizes.append(left.shape[1])
    table = np.vstack(found)
    return table[:, :-2], table[:, -2:], np.cumsum([0, *sizes[:-1]])


def _pooled_scores(basis: Array, residuals: Array, cluster: Array | None, leverage: Array) -> Array:
    """The jackknife's scores where leverages are small, by (I - H)⁻¹ = I + H + H² nearly."""
    if cluster is None:
        return basis * (residuals / (1 - leverage))[:, None]
    sums = sparse.csc_matrix((np.ones(len(cluster)), cluster, np.arange(len(cluster) + 1)))
    adjusted = residuals
    for _ in range(2):
        scores = sums @ (basis * adjusted[:, None])
        adjusted = residuals + np.einsum("ij,ij->i", basis, scores[cluster])
    return np.asarray(sums @ (basis * adjusted[:, None]))


def _absorbed(rows: Array, cluster: Array | None) -> tuple[Any, Array, Array]:
    """An orthonormal basis in two parts, and the matrix that leads from it to the coefficients.

    The first part is sparse, and spans the columns that are zero outside one cluster.
    """
    own = np.zeros(rows.shape[1], bool)
    if cluster is not None and len(own) > _FEWEST_ABSORBED:
        used = rows != 0
        owner = cluster[used.argmax(axis=0)]
        own = used.any(axis=0) & ~(used & (cluster[:, None] != owner)).any(axis=0)
        own &= owner != owner[own.argmax()]  # one cluster keeps its columns, so that some are left
    if cluster is None or own.sum() < _FEWEST_ABSORBED:
        inverse = whitening(rows)
        return sparse.csc_matrix((len(rows), 0)), rows @ inverse, inverse
    groups = [np.flatnonzero(own & (owner == each)) for each in np.unique(owner[own])]
    blocks = [rows[np.ix_(cluster == owner[columns[0]], columns)] for columns in groups]
    each = [whitening(block) for block in blocks]
    members = np.concatenate([np.flatnonzero(cluster == owner[columns[0]]) for columns in groups])
    stacked = sparse.block_diag([block @ matrix for block, matrix in zip(blocks, each)], "coo")
    effects = sparse.csc_matrix(
        (stacked.data, (members[stacked.row], stacked.col)), (len(rows), stacked.shape[1])
    )
    others = rows[:, ~own]
    within = others - effects @ (between := effects.T @ others)
    inverse, to_own = whitening(within, norms(others.T)), linalg.block_diag(*each)
    back = linalg.block_diag(to_own, inverse)
    back[: len(to_own), to_own.shape[1] :] = -to_own @ between @ inverse
    order = np.argsort(np.concatenate([*groups, np.flatnonzero(~own)]))
    return effects, within @ inverse, back[order]


def jackknife(
    rows: Array,
    residuals: Array,
    cluster: Array | None,
    variances: Array | None = None,
    back: Array | None = None,
) -> Correction:
    """The correction for estimating equations ``rows' residuals = 0``, whose slope is rows' rows.

    `cluster` numbers each row's cluster. `variances` are the rows' own up to a factor, where the
    residuals cannot tell them. `back` leads to the coefficients, if the rows are in another basis.
    """
    own, basis, inverse = _absorbed(rows, cluster)
    size, leverage, absorbed = basis.shape[1], norms(basis) ** 2, own.shape[1]
    total = leverage if cluster is None else np.bincount(cluster, leverage)[cluster]
    kept = total >= _POOLED_LEVERAGE
    rest = ~kept if kept.any() else slice(None)
    pooled, remainder_df = np.zeros((size, 0)), float(max(len(rows) - size - absorbed, 1))
    own_df = remainder_df
    if not kept.all():
        labels = None if cluster is None else cluster[rest]
        scores = _pooled_scores(basis[rest], residuals[rest], labels, leverage[rest])
        pooled = matrix_root(scores.T @ scores)
        # A cluster that its absorbed effects fit exactly, as one of a single row, has no leverage.
        if squares := leverage[rest] @ total[rest]:
            remainder_df = min(size * leverage[rest].sum() / squares, remainder_df)
    rotated, errors, starts = np.zeros((0, size)), np.zeros((0, 2)), np.zeros(0, np.intp)
    own_sd = np.zeros(0)
    if kept.any():
        whole = sparse.hstack([own, sparse.csc_matrix(basis)]) if absorbed else basis
        share = 1 - leverage - own.power(2) @ np.ones(absorbed)
        variances = _row_variances(whole, residuals, share, variances)
        own_sd = np.sqrt(own.power(2).T @ variances)
        rotated, errors = basis[kept], np.column_stack([residuals, variances])[kept]
        starts = np.arange(len(rotated))
        if cluster is not None:
            rotated, errors, starts = _rotated(rotated, errors, cluster[kept])
    residual_share = 1 - norms(rotated) ** 2
    adjustment = np.where(residual_share > _ROUNDING, 1 / np.maximum(residual_share, _ROUNDING), 0)
    sd, shared = np.sqrt(errors[:, 1]), np.zeros((len(rotated), 0))
    if cluster is not None and kept.any():
        adjusted = np.where(adjustment > 0, errors[:, 0] * np.sqrt(adjustment), sd)
        # Each absorbed effect is one more row of its cluster, with a leverage of one.
        labels = np.unique(cluster[kept]).repeat(np.diff(starts, append=len(rotated)))
        own_shared, shared = np.vsplit(
            _shared_errors(
                sparse.block_diag([sparse.identity(absorbed), rotated], "csr")
                if absorbed
                else rotated,
                np.append(np.ones(absorbed), norms(rotated) ** 2),
                np.append(own_sd, adjusted),
                np.append(own_sd, sd) ** 2,
                np.append(cluster[own.indices[own.indptr[:-1]]], labels),
                whole.T @ np.ones(len(rows)),
            ),
            [absorbed],
        )
        sd = sd * np.sqrt(_INDEPENDENT_SHARE)
        own_sd = np.hypot(own_sd * np.sqrt(_INDEPENDENT_SHARE), norms(own_shared))
    to_own, inverse = np.hsplit(inverse if back is None else back @ inverse, [absorbed])
    root, variability = _assembled(
        inverse, rotated, errors[:, 0], starts, adjustment, sd, shared, pooled, remainder_df
    )
    units = len(rows) if cluster is None else int(cluster.max()) + 1
    name = "HC3" if cluster is None else "CR3"
    words = f"the jackknife ({name}) covariance, with a critical value that allows for its error"
    unseen = inverse @ (rotated.T * np.hypot(sd, norms(shared)))[:, adjustment == 0]
    found = Correction(root, words, float(max(units - 1, 1)), variability, unseen=unseen)
    if not absorbed:
        return found
    # A cluster's own effects leave no residual, so the working model's variance stands in.
    alone = OneScale(to_own * own_sd, own_df)
    both = SideBySide(np.hstack([variability.root, alone.root]), (variability, alone))
    root, unseen = np.hstack([root, alone.root]), np.hstack([unseen, alone.root])
    return found._replace(root=root, variability=both, unseen=unseen)


def _row_variances(basis: Any, residuals: Array, share: Array, shape: Array | None) -> Array:
    """Each row's variance, of which its residual has a `share`; `shape` is them up to a factor."""
    free = share > _ROUNDING
    squares = np.where(free, residuals**2 / np.where(free, share, 1), np.nan)
    squares = np.where(free, squares, np.nanmean(squares))
    shape = variance_function(basis, squares) if shape is None else shape
    return shape * np.mean(squares / shape)


def unseen_by_sandwich(exog: Array, root: Array, labels: Array | None) -> Array:
    """A root of the covariance that a sandwich misses, as a leverage of one leaves no residual.

    `root` is the sandwich's own, whose mean variance gives the scale. `labels` name each row's
    cluster, in a column for each way of clustering.
    """
    inverse = whitening(exog)
    basis = exog @ inverse
    parts = [basis]
    if labels is not None:
        parts, leverage = [basis[:0]], norms(basis) ** 2
        for way in np.reshape(labels, (len(exog), -1)).T:
            cluster = pd.factorize(way)[0].clip(0)
            if (large := np.bincount(cluster, leverage)[cluster] >= 1 - _ROUNDING).any():
                parts.append(_rotated(basis[large], np.zeros((large.sum(), 2)), cluster[large])[0])
    alone = np.vstack([rows[1 - norms(rows) ** 2 <= _ROUNDING] for rows in parts])
    variance = np.sum((basis.T @ exog @ root) ** 2) / max(basis.shape[1] - len(alone), 1)
    return inverse @ alone.T * np.sqrt(variance)


def _summed(values: Array, starts: Array) -> Array:
    return values if len(starts) == len(values) else np.add.reduceat(values, starts)


def _assembled(
    inverse: Array,
    rows: Array,
    residuals: Array,
    starts: Array,
    adjustment: Array,
    sd: Array,
    shared: Array,
    pooled: Array,
    remainder_df: float,
) -> tuple[Array, Jackknife]:
    """A root of the estimated covariance, and its variability."""

    # An observation of leverage one has no residual, so the working model's variance stands in.
    alone = adjustment == 0
    remainder = np.hstack([pooled, rows[alone].T * np.hypot(sd, norms(shared))[alone]])
    scores = _summed(rows * (adjustment * residuals)[:, None], starts)
    estimate = matrix_root(scores.T @ scores + remainder @ remainder.T)
    true = pooled @ pooled.T + (rows.T * sd**2) @ rows
    for column in shared.T:
        effects = _summed(rows * column[:, None], starts)
        true += effects.T @ effects
    working = np.linalg.cholesky(true + _ROUNDING**2 * np.trace(true) * np.eye(len(true)))
    fields = (
        rows,
        starts,
        adjustment,
        sd,
        shared,
        pooled,
        matrix_root(remainder @ remainder.T),
        remainder_df,
    )
    return inverse @ estimate, Jackknife(inverse @ working, np.linalg.inv(working), *fields)


def variance_function(basis: Array, squares: Array) -> Array:
    """Each row's variance, as the exponential of a linear function in an orthonormal basis.

    It is shrunk toward one variance by James and Stein's rule, so that noise alone leaves it flat.
    """
    relative, logs = squares / max(squares.mean(), 1e-300), np.zeros(len(squares))
    longest = np.sqrt(len(squares) / 2)
    for _ in range(_VARIANCE_STEPS):
        step = basis.T @ (relative * np.exp(-logs) - 1)
        logs = (logs + _DAMPING * (basis @ step.clip(-longest, longest))).clip(-30, 30)
    logs -= logs.mean()
    noise = (basis.shape[1] - 1) * np.var(relative * np.exp(-logs))
    logs *= max(1 - noise / max(logs @ logs, 1e-300), 0)
    shape = np.exp(logs.clip(-_LARGEST_LOG, _LARGEST_LOG))
    return shape * np.mean(squares / shape)


def _shared_errors(
    rows: Any, leverage: Array, residuals: Array, variances: Array, cluster: Array, constant: Array
) -> Array:
    """The rows times a root of the coefficients' covariance among clusters, fitted to moments.

    The rows of each cluster are orthogonal, and `constant` is the direction of an intercept.
    """
    cluster = pd.factorize(cluster)[0]

    def summed(weights: Array, values: Any) -> Array:
        found = sparse.csc_matrix((weights, cluster, np.arange(len(cluster) + 1))) @ values
        return found.toarray() if sparse.issparse(found) else found

    frame = np.eye(min(rows.shape[1], _MOST_RANDOM))
    if rows.shape[1] > _MOST_RANDOM:
        leading = np.linalg.svd(summed(residuals, rows), full_matrices=False)[2][: _MOST_RANDOM - 1]
        frame = linalg.orth(np.vstack([unit(constant), leading]).T)
    z, size = rows @ frame, frame.shape[1]
    outer = (z[:, :, None] * z[:, None, :]).reshape(len(z), -1)
    weights, flat = np.bincount(cluster, leverage) ** -2.0, summed(leverage, outer)
    moments = summed(leverage * residuals, z)
    excess = (moments[:, :, None] * moments[:, None, :]).reshape(flat.shape)
    excess -= _INDEPENDENT_SHARE * summed(leverage**2 * variances, outer)
    normal = ((flat.T * weights) @ flat).reshape((size,) * 4).transpose(0, 2, 1, 3)
    found = np.linalg.lstsq(normal.reshape(size**2, -1), weights @ excess, rcond=_UNDETERMINED)[0]
    return z @ matrix_root(found.reshape(size, size))


@stored(
    "jackknife",
    lift="adjustment",
    bulk="pooled",
    fixed="remainder",
    fixed_df="remainder_df",
    unwhiten="to_basis",
)
@dataclass(frozen=True, eq=False)
class Jackknife(Variability):
    """The working model: errors are ``sd * noise + shared @ effects``, with effects by cluster.

    `rows` are those of the clusters that were not pooled, in an orthonormal basis, and each
    cluster's begin at one of `starts`. A residual is multiplied by its `adjustment`, 1 / (1 -
    leverage). `pooled` is a root of the pooled clusters' covariance. `remainder` is a root of that
    plus the covariance of rows with leverage 1: the part of the estimate that these rows' residuals
    do not give.
    """

    root: Array
    to_basis: Array
    rows: Array
    starts: Array
    adjustment: Array
    sd: Array
    shared: Array
    pooled: Array
    remainder: Array
    remainder_df: float

    @property
    def to_model_based(self) -> Array:
        return self.to_basis

    @cached_property
    def _cluster(self) -> Array:
        return np.repeat(np.arange(len(self.starts)), np.diff(self.starts, append=len(self.rows)))

    @cached_property
    def _by_size(self) -> list[tuple[Array, Array]]:
        """The clusters of each size, and the positions of their rows."""
        sizes = np.diff(self.starts, append=len(self.rows))
        alike = (np.flatnonzero(sizes == size) for size in np.unique(sizes))
        return [
            (clusters, self.starts[clusters, None] + np.arange(sizes[clusters[0]]))
            for clusters in alike
        ]

    def _crossed(self, left: Array, right: Array) -> Array:
        """Each cluster's ``left.T @ right``, without an outer product for every row."""
        if len(self.starts) == len(self.rows):
            return left[:, :, None] * right[:, None, :]
        found = np.empty((len(self.starts), left.shape[1], right.shape[1]))
        for clusters, places in self._by_size:
            found[clusters] = left[places].transpose(0, 2, 1) @ right[places]
        return found

    @cached_property
    def _true(self) -> Array:
        """The true covariance in the orthonormal basis."""
        root = np.linalg.inv(self.to_basis)
        return root @ root.T

    def _weights(self, rows: Array) -> Array:
        """The weight of each residual in the score of each of the rows."""
        return (self.rows @ (rows @ self.to_basis).T) * self.adjustment[:, None]

    @cached_property
    def _unclustered(self) -> tuple[Array, Array]:
        """For clusters of one row: v and P in the residuals' covariance diag(v) + R P' + P R'."""
        variances = self.sd**2 + norms(self.shared) ** 2
        return variances, self.rows @ self._true / 2 - variances[:, None] * self.rows

    def _pieces(self, rows: Array) -> tuple[Array, Array, Array, Array]:
        """What the covariance of the clusters' scores is made of, for each of the rows.

        These are the weights on the independent errors and on the shared ones, and K and P such
        that using residuals in place of errors adds ``K P' + P K'``.
        """
        weights = self._weights(rows)
        independent = weights * self.sd[:, None]
        shared = self._crossed(weights, self.shared)
        k = self._crossed(weights, self.rows)
        with_errors = independent * self.sd[:, None]
        with_errors += np.einsum("imq,iq->im", shared[self._cluster], self.shared)
        p = np.tensordot(k, self._true / 2, 1) - self._crossed(with_errors, self.rows)
        return independent, shared, k, p

    def _kept_moments(self, rows: Array) -> Array:
        """tr(S) and 2 tr(S²), the moments of a sum of squared scores whose covariance is S."""
        independent, shared, k, p = self._pieces(rows)
        diagonal = _summed(independent**2, self.starts) + (shared**2).sum(axis=2)
        cross = np.einsum("gmr,gmr->gm", k, p)
        k, p = k.transpose(1, 0, 2), p.transpose(1, 0, 2)
        if k.shape[1] < k.shape[2]:
            product = k @ p.transpose(0, 2, 1)
            low_rank = ((product + product.transpose(0, 2, 1)) ** 2).sum(axis=(1, 2))
        else:
            kk, pp, kp = (a.transpose(0, 2, 1) @ b for a, b in ((k, k), (p, p), (k, p)))
            low_rank = 2 * (kk * pp + kp * kp.transpose(0, 2, 1)).sum(axis=(1, 2))
        squares = (diagonal * (diagonal + 4 * cross)).sum(axis=0) + low_rank
        return np.column_stack([(diagonal + 2 * cross).sum(axis=0), 2 * squares])

    def _unclustered_moments(self, rows: Array) -> Array:
        """The same for many rows at once, from the covariance V of the residuals: S is WVW."""
        squares, (variances, p) = self._weights(rows) ** 2, self._unclustered
        left, right = np.hstack([self.rows, p]), np.hstack([p, self.rows])

        def of_low_rank(some: Array) -> Array:
            return (left[some] @ right.T) ** 2 @ squares

        cross = dots(left, right)
        summed = in_batches(of_low_rank, np.arange(len(p)), _ELEMENTS_AT_ONCE // len(p))
        summed += (variances * (variances + 2 * cross))[:, None] * squares
        return np.column_stack([(variances + cross) @ squares, 2 * dots(squares.T, summed.T)])

    def moments(self, rows: Array) -> tuple[Array, Array]:
        mean = norms(rows @ self.to_basis @ self.remainder) ** 2
        variance = 2 * mean**2 / self.remainder_df
        if not len(self.rows):
            return mean, variance
        each = len(self.starts) * self.rows.shape[1] + self.shared.size + len(self.rows)
        (size, rank), count = self.rows.shape, len(rows)
        # The two ways take these numbers of multiplications for each fitted row.
        if size == len(self.starts) and size * (2 * rank + count) < 4 * rank**2 * count:
            kept = in_batches(self._unclustered_moments, rows, _ELEMENTS_AT_ONCE // size)
        else:
            kept = in_batches(self._kept_moments, rows, _ELEMENTS_AT_ONCE // each)
        return mean + kept[:, 0], variance + kept[:, 1]

    def mean(self, rows: Array) -> Array:
        remainder = rows @ self.to_basis @ self.remainder
        mean, both = remainder @ remainder.T, ((0, 2), (0, 2))
        if len(self.starts) == len(self.rows):
            weights, (variances, p) = self._weights(rows), self._unclustered
            return mean + (weights.T * (variances + 2 * dots(self.rows, p))) @ weights
        step = max(4 * _ELEMENTS_AT_ONCE // (len(rows) * self.rows.shape[1]), 1)
        for first in range(0, len(self.starts), step):
            independent, shared, k, p = self._of_clusters(first, first + step)._pieces(rows)
            cross = np.tensordot(k, p, both)
            mean += (
                independent.T @ independent + np.tensordot(shared, shared, both) + cross + cross.T
            )
        return mean

    def _of_clusters(self, first: int, stop: int) -> Jackknife:
        kept = slice(*np.searchsorted(self._cluster, [first, stop]))
        fields = {
            name: getattr(self, name)[kept] for name in ("rows", "adjustment", "sd", "shared")
        }
        return replace(self, starts=self.starts[first:stop] - self.starts[first], **fields)

    def draws(self, rows: Array, count: int, rng: np.random.Generator) -> Array:
        remainder = rows @ self.to_basis @ self.remainder
        found = scale_draws(self.remainder_df, count, rng)[:, None, None] * (
            remainder @ remainder.T
        )
        weights = self._weights(rows)
        size = max(_ELEMENTS_AT_ONCE // 8 // max(weights.size, 1), 8)
        for start in range(0, count if len(self.rows) else 0, size):
            residuals = self._residuals(min(size, count - start), rng)
            scores = np.ascontiguousarray(self._crossed(weights, residuals).transpose(2, 1, 0))
            found[start : start + size] += scores @ scores.transpose(0, 2, 1)
        return found

    def _residuals(self, count: int, rng: np.random.Generator) -> Array:
        errors = self.sd[:, None] * rng.standard_normal((len(self.rows), count), np.float32)
        for column in self.shared.T:
            effects = rng.standard_normal((len(self.starts), count), np.float32)
            errors += column[:, None] * effects[self._cluster]
        pooled = self.pooled @ rng.standard_normal((self.pooled.shape[1], count))
        return errors - self.rows @ (self.rows.T @ errors + pooled)

    def cost(self, rows: int) -> float:
        per_row = 12 + 3 * (rows + self.shared.shape[1]) + self.rows.shape[1] / 5
        return 100 + len(self.rows) * per_row + rows**2 * (3 + len(self.starts) / 10)
