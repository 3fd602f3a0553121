"""Holds a fit's coefficients b, a square root R of their covariance, and what is estimable.

The standard error of a'b is the length of a'R, and the engine works with those vectors. Where the
covariance is ill conditioned, R is taken from the singular value decomposition of the design, which
keeps twice the digits. That also gives the null space of a singular design: a'b is estimable only
if a is orthogonal to it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from simconf.engine.arrays import Array, norms
from simconf.engine.rowmaps import ROUNDING
from simconf.errors import SimconfError
from simconf.fits.corrections.variability import Correction, OneScale, SideBySide, Variability
from simconf.fits.numerics import SINGULAR, divisors, triangular_factor
from simconf.storage.schema import stored

_EPSILON = float(np.finfo(float).eps)
_ROWS_AT_ONCE = 2**15
_CENTRE = (
    "Centre and scale the variables, for example with center(x) or standardize(x) inside each "
    "power, and refit."
)


@stored("estimates")
@dataclass(frozen=True, eq=False)
class Estimates:
    """What the engine needs of a fit. The covariance is ``root @ root.T``.

    A row a is estimable if ``a @ null`` is negligible next to the length of ``a / column_scale``.
    `noise` is the relative rounding error in ``a @ root``. `variances` has, for fits combined with
    a variance each, the first and last column and the degrees of freedom of each.
    """

    params: Array
    root: Array
    df: float
    sigma: float = 1.0
    noise: float = ROUNDING
    null: Array | None = None
    column_scale: Array | None = None
    variances: tuple[tuple[int, int, float], ...] = ()
    #: How the covariance itself varies, where `df` does not say it all.
    variability: Variability | None = None
    #: Posterior or bootstrap draws, a row each, whitened: they stand for ``params + root @ row``.
    draws: Array | None = None
    #: Under a robust covariance, a root of the part that no residual shows, because a row or a
    #: cluster has a leverage of one. It may have no columns.
    unseen: Array | None = None

    def corrected(self, correction: Correction | None) -> Estimates:
        if correction is None:
            return self
        found = replace(
            self, root=correction.root, df=correction.df, variability=correction.variability
        )
        return found if correction.unseen is None else replace(found, unseen=correction.unseen)

    def with_constant(self) -> Estimates:
        """With a last coefficient that is known to be 1, as a tangent or an offset has."""

        def padded(rows: Any) -> Any:
            return None if rows is None else np.pad(rows, ((0, 1), (0, 0)))

        varying: Any = self.variability
        scale = self.column_scale
        return replace(
            self,
            params=np.append(self.params, 1.0),
            root=padded(self.root),
            null=padded(self.null),
            column_scale=None if scale is None else np.append(scale, np.inf),
            variability=varying and replace(varying, root=padded(varying.root)),
            unseen=padded(self.unseen),
        )

    @property
    def degenerate(self) -> bool:
        """Whether some estimable function has a variance of zero."""
        unknown = 0 if self.null is None else self.null.shape[1]
        return self.root.shape[1] + unknown < len(self.params)

    def estimable(self, rows: Array, columns: Array) -> Array:
        if self.null is None or self.column_scale is None:
            return np.ones(len(rows), dtype=bool)
        size = norms(rows / self.column_scale[columns])
        allowed = max(1e-7, 10 * self.noise) * size + 1e-14 * size.max(initial=0)
        return norms(rows @ self.null[columns]) <= allowed


def _noise(condition: float) -> float:
    """The relative rounding error in a'R, for a design with this condition number."""
    return max(ROUNDING, 30 * _EPSILON * condition)


def _triangle(rows: Array, scale: Array) -> Array:
    """R of the scaled rows' QR decomposition, taken in blocks so as not to copy many rows."""
    found = rows[:0]
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        block = np.vstack([found, rows[start : start + _ROWS_AT_ONCE] / scale])
        found = np.asarray(np.linalg.qr(block, mode="r"))
    return found


class Directions(NamedTuple):
    """The directions of the coefficients that some rows determine, and those that they do not.

    The rows times `basis` have orthonormal columns. `scale` has the size of each column.
    """

    basis: Array
    null: Array
    scale: Array
    noise: float

    @classmethod
    def of(cls, rows: Array, scale: Array) -> Directions:
        scale = divisors(scale)
        _, singular, right = np.linalg.svd(_triangle(rows, scale))
        rank = int((singular > SINGULAR * max(singular[0], 1)).sum())
        basis, null = right[:rank].T / singular[:rank], right[rank:].T
        noise = _noise(singular[0] / singular[rank - 1]) if rank else ROUNDING
        return cls(basis / scale[:, None], null / scale[:, None], scale, noise)

    def without(self, rotation: Array, dropped: Array) -> Directions:
        """With the basis rotated, and some of its columns then taken as undetermined."""
        basis, scale = self.basis @ rotation, self.scale[:, None]
        null = np.linalg.qr(np.hstack([self.null, basis[:, dropped]]) * scale)[0]
        return self._replace(basis=basis[:, ~dropped], null=null / scale)

    def coordinates(self, params: Array) -> Array:
        """The determined part of the coefficients, in the basis."""
        scaled = self.basis * self.scale[:, None]
        return (params * self.scale) @ scaled / norms(scaled.T) ** 2

    def estimates(self, params: Array, root: Array, df: float = np.inf) -> Estimates:
        """`root` is in the basis."""
        found = Estimates(params, self.basis @ root, df, noise=self.noise)
        return replace(found, null=self.null, column_scale=self.scale) if self.null.size else found


def covariance_root(cov: Array) -> tuple[Array, Array]:
    """A square root without null columns, and the eigenvalues of the correlations."""
    se = np.sqrt(np.diag(cov))
    safe = divisors(se)
    values, vectors = np.linalg.eigh(cov / np.outer(safe, safe))
    kept = values > 4 * _EPSILON * len(values) * values[-1]
    return se[:, None] * vectors[:, kept] * np.sqrt(values[kept]), values


def _check_semidefinite(eigenvalues: Array) -> None:
    if eigenvalues[0] < -1e-6 * eigenvalues[-1]:
        raise SimconfError(
            "The covariance matrix is not positive semi-definite, so some combination of the "
            "coefficients has a negative variance. Use another covariance estimator, or pass the "
            "matrix with all its digits."
        )


def from_covariance(params: Array, cov: Array, df: float) -> Estimates:
    root, values = covariance_root(cov)
    _check_semidefinite(values)
    return Estimates(params, root, df, noise=_noise(np.sqrt(values[-1] / values[-root.shape[1]])))


def from_fit(
    params: Array,
    cov: Array,
    df: float,
    sigma: float,
    exog: Array,
    response: Array | None,
    keep_scale: bool = False,
) -> Estimates:
    """Estimates from a fit. `response` is given for plain least squares, whitened like `exog`.

    A well-conditioned covariance is taken as it is. Otherwise the design is decomposed, to tell
    a singular design from one that is only badly scaled. Least squares is then done again, and so
    are `df` and `sigma` unless `keep_scale` says that the user set them.
    """
    if (np.diag(cov) > 0).all():
        root, values = covariance_root(cov)
        if values[0] > 1e-6 * values[-1]:
            return Estimates(params, root, df, sigma)
    size = exog.shape[1]
    scale = divisors(norms(exog.T))
    if response is None:
        triangle = triangular_factor(exog)
    else:
        triangle = np.asarray(np.linalg.qr(np.column_stack([exog, response]), mode="r"))
    left, singular, right = np.linalg.svd(triangle[:, :size] / scale)
    rank = int((singular > SINGULAR * singular[0]).sum())
    unscaled = np.linalg.svd(triangle[:, :size], compute_uv=False)
    if unscaled[rank - 1] <= max(1e-15, size * _EPSILON) * unscaled[0]:
        raise SimconfError(
            "The design is so badly scaled that statsmodels fitted it at too low a rank, as "
            f"happens with powers of calendar years, so the fit itself is wrong. {_CENTRE}"
        )
    inverse = right[:rank].T / singular[:rank] / scale[:, None]
    noise = _noise(singular[0] / singular[rank - 1])
    if response is None:
        forward = singular[:rank, None] * right[:rank] * scale
        root = inverse @ _orthogonal_root(forward, cov, rank < size)
    else:
        rotated = left.T @ triangle[:, size]
        params = inverse @ rotated[:rank]
        if not keep_scale:
            df = float(len(exog) - rank)
            sigma = float(norms(rotated[rank:]) / np.sqrt(df))
        root = sigma * inverse
    if rank == size:
        return Estimates(params, root, df, sigma, noise)
    return Estimates(params, root, df, sigma, noise, right[rank:].T / scale[:, None], scale)


def _orthogonal_root(forward: Array, cov: Array, singular: bool) -> Array:
    """The covariance's root for an orthonormal design, if rounding has left enough digits."""
    inner = forward @ cov @ forward.T
    inner = (inner + inner.T) / 2
    rounding = _EPSILON * np.einsum("ij,ij->i", abs(forward) @ abs(cov), abs(forward))
    values, vectors = np.linalg.eigh(inner)
    if values[0] <= 100 * rounding.sum() <= 1e-8 * values[-1]:
        # The covariance itself is singular, as a clustered one is with a dummy for each cluster.
        _check_semidefinite(values)
        kept = values > 100 * rounding.sum()
        return vectors[:, kept] * np.sqrt(values[kept])
    if not (rounding <= 1e-2 * np.diag(inner)).all():
        cure = "Drop the redundant term; with cr(), pass constraints='center'."
        raise SimconfError(
            f"The design is {'singular' if singular else 'nearly singular'}, and rounding has "
            f"spoilt the fit's covariance. {cure if singular else _CENTRE}"
        )
    root, values = covariance_root(inner)
    _check_semidefinite(values)
    return root


def side_by_side(parts: Sequence[Estimates], pooled: bool, small_sample: bool) -> Estimates:
    """Estimates from independent fits, with their error variances pooled or each kept."""
    df, sigma = min(part.df for part in parts), 1.0
    if any(part.sigma != 1 for part in parts):
        weights = [part.df if np.isfinite(part.df) else 1.0 for part in parts]
        sigma = float(np.sqrt(np.average([part.sigma**2 for part in parts], weights=weights)))
    roots = [part.root * (sigma / part.sigma if pooled else 1) for part in parts]
    params = np.concatenate([part.params for part in parts])
    joined = Estimates(params, linalg.block_diag(*roots), df, sigma, max(p.noise for p in parts))
    if any(part.null is not None for part in parts):
        nulls = [np.zeros((len(p.params), 1)) if p.null is None else p.null for p in parts]
        scales = [1 / norms(p.root) if p.column_scale is None else p.column_scale for p in parts]
        joined = replace(
            joined, null=linalg.block_diag(*nulls), column_scale=np.concatenate(scales)
        )
    if any(part.unseen is not None for part in parts):
        unseen = (p.root[:, :0] if p.unseen is None else p.unseen for p in parts)
        joined = replace(joined, unseen=linalg.block_diag(*unseen))
    if pooled:
        return replace(joined, df=sum(part.df for part in parts))
    if np.isinf(df):
        return joined
    if small_sample:
        each = [part.variability or OneScale(part.root, part.df) for part in parts]
        return replace(joined, variability=SideBySide.of(each))
    ends = np.cumsum([len(part.params) for part in parts]).tolist()
    variances = tuple((end - len(p.params), end, p.df) for end, p in zip(ends, parts))
    return replace(joined, variances=variances)
