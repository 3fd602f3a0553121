"""Readers for least squares (OLS, WLS, GLS and GLSAR) and for linear mixed models.

A mixed model's groups and random effects become a `MixedDesign`. That gives Kenward and Roger's
correction, and shows whether statsmodels' optimiser reached the maximum.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from simconf.engine.arrays import Array
from simconf.errors import SimconfError
from simconf.fits.checks import NEGLIGIBLE, checked_estimates
from simconf.fits.corrections.mixed import MixedDesign
from simconf.fits.estimates import Estimates
from simconf.fits.readers.protocol import Reader
from simconf.fits.sample import Sample
from simconf.formulas.variables import floats


class OLSReader(Reader):
    cure = "Drop redundant terms, or centre and scale the variables, and refit."

    def _sample_fields(self) -> dict[str, Any]:
        return {"least_squares": True}

    def estimates(self) -> Estimates:
        sample, results = self.sample, self.results
        whitened = floats(self.model.wexog), floats(self.model.wendog)
        usual = np.isclose(sample.dispersion * results.df_resid, results.ssr, 1e-9, 0)
        parts = (sample, self.link, self.exog, self.params, self._covariance, self.df)
        return checked_estimates(*parts, False, whitened, bool(sample.absorbed) or not usual)


class WLSReader(OLSReader):
    def _sample_fields(self) -> dict[str, Any]:
        weights = np.broadcast_to(floats(self.model.weights), len(self.exog)).copy()
        return {**super()._sample_fields(), "weights": weights}


class GLSReader(OLSReader):
    _has_distribution = False

    @property
    def _equations(self) -> tuple[Sample, Array]:
        return replace(self.sample, response=floats(self.model.wendog)), floats(self.model.wexog)


class AutoregressiveReader(GLSReader):
    """GLS for autoregressive errors, on the rows that have all their lags."""

    #: Taking the autocorrelation as known needs this many independent rows a coefficient.
    _FEWEST_ROWS = 20
    cure = "Attach the model's latest fit, since iterative_fit changes the model."
    # iterative_fit seldom meets its own tolerance, and each of its steps is a valid estimate.
    converged = True

    def _absorbed(self, sample: Sample) -> float:
        return 0.0

    @property
    def shortfall(self) -> float:
        return self._likelihood.shortfall(self.params)

    @property
    def kind(self) -> str:
        return f"{self.name} (errors of order {self.model.order})"

    @property
    def cautions(self) -> list[str]:
        rho, found = floats(self.model.rho), []
        rows = len(self.exog) * min((1 - rho.sum()) / max(1 + rho.sum(), 1e-9), 1)
        if not rho.any():
            found.append("rho is 0, so the errors are taken as independent. Use iterative_fit().")
        elif rows < self._FEWEST_ROWS * len(self.params):
            found.append(
                f"The series is worth only about {max(rows, 0):.0f} independent rows, and its "
                "autocorrelation is taken as known: the true coverage may be well below the level."
            )
        dropped = np.sort(getattr(self.model.data, "missing_row_idx", None) or [])
        if not np.isin(dropped - np.arange(len(dropped)), (0, len(self.exog))).all():
            found.append("Rows were dropped within the series, and the lags ignore those gaps.")
        return found


class MixedReader(Reader):
    #: Elements past which the groups' covariances are not formed: about 300 MB with their products.
    _MOST_ELEMENTS = 8_000_000
    #: statsmodels takes a variance below this share of the errors' as infinite, not as zero.
    _SINGULAR = 1e-10
    #: An error in the variances costs about as much coverage as this share of it in a coefficient.
    _WEIGHT_OF_VARIANCES = 0.2
    covariance_is_estimated = True
    cure = "Refit with a larger maxiter and method='nm', or rescale the variables."

    def _sample_fields(self) -> dict[str, Any]:
        return {"mixed": self._reduced and self._reduced[0]}

    @cached_property
    def _residuals(self) -> Array:
        return floats(self.model.endog) - self.exog @ self.params

    @cached_property
    def _reduced(self) -> tuple[MixedDesign, Array] | None:
        """The design and the residuals in its rows, unless they would take too much memory."""
        model, results = self.model, self.results
        sets = [model.exog_vc.mats[j] for j in range(model.k_vc)]
        sizes = np.array([len(model.row_indices[label]) for label in model.group_labels])
        independent = sum(np.array([z.shape[1] for z in blocks]) for blocks in sets)
        widths = self.exog.shape[1] + model.k_re + independent
        count = model.k_re2 + model.k_vc + 1
        if count * len(sizes) * np.minimum(sizes, widths).max() ** 2 > self._MOST_ELEMENTS:
            return None
        groups = []
        for i, label in enumerate(model.group_labels):
            random = model.exog_re_li[i] if model.k_re else np.zeros((sizes[i], 0))
            blocks = [z[i].toarray() if sparse.issparse(z[i]) else floats(z[i]) for z in sets]
            groups.append((model.row_indices[label], floats(random), blocks))
        covariance, free = floats(results.cov_re).reshape(model.k_re, model.k_re), results.freepat
        estimated = np.ones_like(covariance) if free is None else free.cov_re
        pairs = np.argwhere(np.tril((estimated != 0) | (covariance != 0)))
        variances = np.concatenate(
            [covariance[tuple(pairs.T)], floats(results.vcomp), [results.scale]]
        )
        return MixedDesign.of(
            self.exog, self._residuals, groups, pairs, variances, bool(results.reml)
        )

    @cached_property
    def _shortfalls(self) -> tuple[float, float]:
        """How many standard errors the fixed effects, and the variances, are from the maximum."""
        if self._reduced is None:
            results = self.results
            variances = np.append(np.linalg.eigvalsh(floats(results.cov_re)), results.vcomp)
            return np.inf if (variances < self._SINGULAR * results.scale).any() else 0.0, 0.0
        design, within = self._reduced
        return design.shortfalls(within, self._residuals @ self._residuals - (within**2).sum())

    def estimates(self) -> Estimates:
        if np.isfinite(self.params).all() and self._shortfalls[0] > NEGLIGIBLE:
            raise SimconfError(
                "The fixed effects are not the best ones for the fit's own variances. statsmodels "
                "gets them wrong when a variance ends at zero, or a correlation at 1 or -1. Refit "
                "with another method, such as method='nm' with maxiter=2000; if that ends there "
                "too, drop that random effect, or fit by ols with cov_type='cluster'."
            )
        return super().estimates()

    @property
    def shortfall(self) -> float:
        # Variances that were penalised or held fixed are not meant to be at the maximum.
        results, free = self.results, self.results.freepat
        fixed = free is not None and (
            floats(results.cov_re)[free.cov_re == 0].any() or not np.all(free.vcomp)
        )
        if fixed or results.cov_pen is not None:
            return 0.0
        return self._WEIGHT_OF_VARIANCES * self._shortfalls[1]

    @property
    def _obstacle(self) -> str:
        return "a mixed model with so many random effects" if self._reduced is None else ""

    @property
    def penalised(self) -> bool:
        # A regularized fit omits `reml`. The model's fe_pen is that of its last fit; the
        # optimiser's gradient leaves it out, so a fit that converged is next to the plain maximum.
        stalled = getattr(self.model, "fe_pen", None) is not None and not self._verdict
        return super().penalised or not hasattr(self.results, "reml") or stalled

    @property
    def clusters(self) -> int:
        return len(self.model.group_labels)

    @property
    def notes(self) -> list[str]:
        note = "Limits are for the fixed effects: the mean with random effects at zero."
        return [*super().notes, note]
