"""The small-sample correction of a linear mixed model: Kenward and Roger's (1997) covariance.

The responses have covariance V = sum of theta[a] G[a], over the variance parameters theta. The
usual covariance of the fixed effects, C = (X'V⁻¹X)⁻¹, is too small when theta is estimated. With
P[a] = X'V⁻¹G[a]V⁻¹X, Q[a, b] = X'V⁻¹G[a]V⁻¹G[b]V⁻¹X and W the covariance of theta, theirs is

    C + 2 C (sum of W[a, b] (Q[a, b] - P[a] C P[b])) C.

To keep the matrices small, each group is projected onto the span of its fixed and random effects,
beyond which its responses are plain noise. The groups are then padded to one size, and stacked.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from simconf.engine.arrays import Array
from simconf.fits.corrections.variability import Correction, VarianceComponents
from simconf.fits.numerics import divisors, iterate, matrix_root, whitening
from simconf.storage.schema import stored

#: A simulated fit stops here, converged or not; scoring usually needs under ten steps.
_MOST_STEPS = 40
#: A squared step in the variances, in standard errors, that counts as none.
_TOLERANCE = 1e-6
#: Combinations of the variances with less information than this share are taken as known.
_UNIDENTIFIED = 1e-10
#: The least share of a variance's information that the fixed effects are taken to leave.
_LEAST_INFORMATION = 1e-4
_CONFOUNDED = (
    "The fixed effects leave no degrees of freedom for a variance of the random effects, as with "
    "one group for each treatment. Limits that involve it mean nothing."
)


class _Terms(NamedTuple):
    """The module's matrices at some variances."""

    inverse: Array  # V⁻¹
    weighted: Array  # V⁻¹X
    covariance: Array  # C
    products: Array  # G[a] V⁻¹X
    derivatives: Array  # P[a]
    information: Array  # W⁻¹
    traces: Array  # tr(V⁻¹G[a]), less tr(C P[a]) under REML
    #: Each variance's information before the fixed effects take their share.
    gross: Array


@stored("mixed-design")
@dataclass(frozen=True, eq=False)
class MixedDesign:
    """A model whose covariance is linear in `variances`: the random effects', then the errors'.

    `fixed` (group, row, column) is in an orthonormal basis, from which `inverse` leads back.
    `random` holds the correlated effects, and `components` the cross-products of each set of
    independent ones. `pairs` lists the entries of the former's covariance that were estimated.
    `spare` counts the rows that were cut off, less those that pad.
    """

    inverse: Array
    fixed: Array
    random: Array
    components: Array
    pairs: Array
    spare: float
    variances: Array
    restricted: bool

    @classmethod
    def of(
        cls,
        exog: Array,
        residuals: Array,
        groups: Sequence[tuple[Array, Array, Sequence[Array]]],
        pairs: Array,
        variances: Array,
        restricted: bool,
    ) -> tuple[MixedDesign, Array]:
        """The design, and each group's residuals in its rows.

        A group is its rows' positions, its correlated effects, and its other sets of effects.
        """
        inverse, cut = whitening(exog), []
        for which, random, sets in groups:
            parts = [exog[which] @ inverse, random, *sets, residuals[which, None]]
            both = np.hstack(parts)
            if len(both) >= both.shape[1]:
                both = np.asarray(np.linalg.qr(both, mode="r"))[:-1]
            cut.append(np.hsplit(both, np.cumsum([part.shape[1] for part in parts])[:-1]))
        size = max(len(group[0]) for group in cut)
        padded = [
            [np.pad(part, ((0, size - len(part)), (0, 0))) for part in group] for group in cut
        ]
        fixed, random, y = (np.array([group[j] for group in padded]) for j in (0, 1, -1))
        components = np.array([[z @ z.T for z in group[2:-1]] for group in padded]).reshape(
            len(cut), -1, size, size
        )
        spare = float(len(exog) - len(cut) * size)
        fields = (fixed, random, components.swapaxes(0, 1), pairs, spare, variances, restricted)
        return cls(inverse, *fields), y[:, :, 0]

    @cached_property
    def _slopes(self) -> Array:
        """The matrices G[a], by group."""
        one, other = (self.random[:, :, self.pairs[:, j]].transpose(2, 0, 1) for j in (0, 1))
        outer = one[:, :, :, None] * other[:, :, None, :]
        apart = (self.pairs[:, 0] != self.pairs[:, 1])[:, None, None, None]
        groups, size, _ = self.fixed.shape
        noise = np.broadcast_to(np.eye(size), (1, groups, size, size))
        return np.concatenate([outer + apart * outer.swapaxes(2, 3), self.components, noise])

    def _terms(self, variances: Array, restricted: bool) -> _Terms:
        inverse = np.linalg.inv(np.tensordot(variances, self._slopes, 1))
        weighted, both = inverse @ self.fixed, ((0, 1), (0, 1))
        covariance = np.linalg.inv(np.tensordot(self.fixed, weighted, both))
        products, turned = self._slopes @ weighted, inverse @ self._slopes
        derivatives = np.array([np.tensordot(weighted, each, both) for each in products])
        information = np.tensordot(turned, turned, ((1, 2, 3), (1, 3, 2)))
        traces = np.einsum("agii->a", turned)
        information[-1, -1] += self.spare / variances[-1] ** 2
        traces[-1] += self.spare / variances[-1]
        gross = np.diag(information) / 2
        if restricted:
            scaled = covariance @ derivatives
            information -= 2 * np.tensordot(
                products @ covariance, inverse @ products, ((1, 2, 3),) * 2
            )
            information += np.einsum("aij,bji->ab", scaled, scaled)
            traces -= np.einsum("aii->a", scaled)
        return _Terms(
            inverse, weighted, covariance, products, derivatives, information / 2, traces, gross
        )

    def _admissible(self, variances: Array) -> Array:
        """The nearest variances that make a positive semi-definite covariance."""
        count, (i, j) = len(self.pairs), self.pairs.T
        scale = divisors(np.sqrt((self.random**2).sum(axis=(0, 1))))
        matrix = np.zeros((len(scale), len(scale)))
        matrix[i, j] = matrix[j, i] = variances[:count]
        root = matrix_root(matrix * np.outer(scale, scale)) / scale[:, None]
        least = 1e-3 * min(self.variances[-1], abs(variances[-1]))
        return np.concatenate(
            [(root @ root.T)[i, j], variances[count:-1].clip(0), [max(variances[-1], least)]]
        )

    def plain_root(self, variances: Array) -> Array:
        return self.inverse @ np.linalg.cholesky(self._terms(variances, False).covariance)

    def correction(self, variances: Array) -> Correction:
        terms = self._terms(variances, True)
        if not self.restricted:  # one scoring step takes out the bias of maximum likelihood
            bias = np.einsum("ij,aji->a", terms.covariance, terms.derivatives) / 2
            variances = self._admissible(variances + _inverted(terms.information) @ bias)
            terms = self._terms(variances, True)
        scale = np.sqrt(terms.gross).clip(1e-150)
        values, vectors = np.linalg.eigh(terms.information / np.outer(scale, scale))
        vectors, covariance = vectors / scale[:, None], terms.covariance
        noise = (vectors / values.clip(_LEAST_INFORMATION)) @ vectors.T
        unknown = vectors[:, values < _LEAST_INFORMATION].T
        effects = np.einsum("ka,aii->k", unknown, covariance @ terms.derivatives)
        cautions = (_CONFOUNDED,) * bool((abs(effects) > _LEAST_INFORMATION**0.5).any())
        mixed = terms.inverse @ np.tensordot(noise, terms.products, 1)
        inner = np.tensordot(terms.products, mixed, ((0, 1, 2),) * 2)
        inner -= (terms.derivatives @ covariance @ np.tensordot(noise, terms.derivatives, 1)).sum(
            axis=0
        )
        root = np.linalg.cholesky(covariance)
        adjusted = root @ matrix_root(np.eye(len(root)) + root.T @ (inner + inner.T) @ root)
        variability = VarianceComponents.of(
            self.inverse @ root, root.T @ terms.derivatives @ root, noise, variances[-1]
        )
        words = "Kenward and Roger's covariance, with a critical value that allows for its error"
        return Correction(
            self.inverse @ adjusted, words, float(len(self.fixed)), variability, cautions
        )

    def refitted(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """The coefficients' errors and the variances that a simulated data set gives."""
        variances = self.variances
        noise = rng.standard_normal(self.fixed.shape[:2])
        # Padding has nothing but noise, so it is left at zero and counted among the spare rows.
        real = self._slopes[:-1].any(axis=(0, 3)) | self.fixed.any(axis=2)
        root = np.linalg.cholesky(np.tensordot(variances, self._slopes, 1))
        y = (root @ noise[:, :, None])[:, :, 0] * real
        spare = self.spare + np.count_nonzero(~real)
        squares = variances[-1] * rng.chisquare(spare) if spare > 0 else 0.0
        errors = np.empty(0)

        def step_from(at: Array) -> Array | None:
            nonlocal errors
            terms, errors, score = self._scores(at, y, squares)
            step = self._scoring_step(at, score, terms.information)
            return None if step @ terms.information @ step < _TOLERANCE else step

        variances, _ = iterate(step_from, variances, _MOST_STEPS)
        return self.inverse @ errors, variances

    def _scores(self, variances: Array, y: Array, squares: float) -> tuple[_Terms, Array, Array]:
        """The generalised least squares coefficients, and the score of the variances.

        `squares` is the sum of squares of the responses that were cut off.
        """
        terms = self._terms(variances, self.restricted)
        errors = terms.covariance @ np.tensordot(y, terms.weighted, 2)
        scaled = (terms.inverse @ (y - self.fixed @ errors)[:, :, None])[:, :, 0]
        score = np.einsum("gi,agij,gj->a", scaled, self._slopes, scaled) - terms.traces
        score[-1] += squares / variances[-1] ** 2
        return terms, errors, score / 2

    def shortfalls(self, residuals: Array, squares: float) -> tuple[float, float]:
        """How many standard errors one more iteration moves the coefficients, and the variances."""
        terms, errors, score = self._scores(self.variances, residuals, squares)
        step = self._scoring_step(self.variances, score, terms.information)
        # At a boundary a step can be long and gain nothing, so it is measured by its gain.
        gain = 2 * step @ score - step @ terms.information @ step
        fixed = errors @ np.linalg.solve(terms.covariance, errors)
        return float(np.sqrt(fixed)), float(np.sqrt(max(gain, 0)))

    def _scoring_step(self, variances: Array, score: Array, information: Array) -> Array:
        """Fisher scoring's step; variances that would cross a boundary are held on it."""
        step = _inverted(information) @ score
        allowed = self._admissible(variances + step) - variances
        free = abs(allowed - step) <= 1e-9 * abs(variances + step).max()
        if free.any() and not free.all():
            rest = score[free] - information[np.ix_(free, ~free)] @ allowed[~free]
            allowed[free] = _inverted(information[np.ix_(free, free)]) @ rest
        return self._admissible(variances + allowed) - variances


def _inverted(information: Array) -> Array:
    scale = np.sqrt(abs(np.diag(information))).clip(1e-150)
    scales = np.outer(scale, scale)
    return np.linalg.pinv(information / scales, _UNIDENTIFIED, hermitian=True) / scales
