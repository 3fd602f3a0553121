"""Readers for generalised linear models: GLM, and statsmodels' classes for binary data and counts.

Most of the work is to find what a GLM does not record: whether its scale was estimated or given,
and whether its family still has the usual variance function. Both are found by computing them anew.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.genmod import families

from simconf.engine.arrays import Array
from simconf.fits.checks import check_reproduced
from simconf.fits.corrections.variability import Correction
from simconf.fits.estimates import Estimates
from simconf.fits.families import traits_of
from simconf.fits.readers.protocol import NEAR_ENOUGH, Reader, optional
from simconf.fits.refitting.likelihood import FIRTH
from simconf.fits.sample import QUASI_LIKELIHOOD, Sample
from simconf.formulas.variables import floats


class FamilyReader(Reader):
    """A class that takes any of statsmodels' families."""

    offsets = ("offset", "exposure")

    def __init__(self, results: Any) -> None:
        super().__init__(results)
        # A user's family counts as the nearest of statsmodels', which gives the response's range.
        classes = type(self.model.family).__mro__
        known = (cls for cls in classes if cls.__module__ == families.Family.__module__)
        self.family, self._link = next(known, classes[0]).__name__, self.model.family.link
        self._traits = traits_of(self.family)

    @cached_property
    def _usual_variance(self) -> bool:
        """Whether the family is one that simconf knows, and has that family's variance function."""
        if self._traits.law is None:
            return False
        family, means = self.model.family, np.array([0.01, 0.3, 0.9])
        shape = {"alpha": family.alpha} if self._traits.has_shape else {}
        usual = getattr(families, self.family)(**shape)
        return bool(np.allclose(family.variance(means), usual.variance(means)))

    @property
    def _family_words(self) -> str:
        changed = self._traits.law is not None and not self._usual_variance
        return type(self.model.family).__name__ + " with its own variance function" * changed

    @property
    def kind(self) -> str:
        return f"{self.name} ({self._family_words}, {self.link.label} link)"

    @property
    def _obstacle(self) -> str:
        if not self._usual_variance:
            return f"a fit by {self.name} of the family {self._family_words}"
        return super()._obstacle

    def _fields(self, weights: Any) -> dict[str, Any]:
        trials = None
        if self._traits.binomial:
            trials = optional(getattr(self.model, "n_trials", None), 1)
            weights = (1 if weights is None else weights) * (1 if trials is None else trials)
        shape = float(self.model.family.alpha) if self._traits.has_shape else None
        return {"weights": optional(weights, 1), "shape": shape, "trials": trials}

    @cached_property
    def _means(self) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self.model.predict(self.params))

    @cached_property
    def _pearson(self) -> Array:
        """Each row's term in statsmodels' scale="X2", which leaves out the binomial trials."""
        model, means = self.model, self._means
        with np.errstate(all="ignore"):
            return model.iweights * (model.endog - means) ** 2 / model.family.variance(means)

    def _scale_is_from(self, statistic: float) -> bool:
        """Whether the scale is this statistic over the df; `scaletype` may be a later fit's."""
        dfs = np.array([self.results.df_resid, self.model.df_resid])
        return bool(np.isclose(self.results.scale * dfs, statistic, 1e-6, 0).any())

    @property
    def _estimates_dispersion(self) -> bool:
        """Whether the scale came from the residuals, and was not given."""
        if self.results.scale == 1:
            return False
        if self._scale_is_from(self._pearson.sum()):
            return True
        # A binomial family holds the trials of the last model that was given it.
        model, family = self.model, copy.copy(self.model.family)
        family.n = model.n_trials
        with np.errstate(all="ignore"):
            return self._scale_is_from(family.deviance(model.endog, self._means, model.iweights))


class GLMReader(FamilyReader):
    def _sample_fields(self) -> dict[str, Any]:
        return {
            **self._fields(self.model.var_weights),
            "frequencies": optional(self.model.freq_weights, 1),
            "dispersion": float(self.results.scale) * self._trials_factor,
            "estimates_dispersion": self._estimates_dispersion,
            "bias_reduced": self._bias_reduced,
        }

    @cached_property
    def _trials_factor(self) -> float:
        """What the scale must be multiplied by, if it was estimated without the trials."""
        trials = self.model.n_trials
        if (trials == 1).all() or not self._scale_is_from(self._pearson.sum()):
            return 1.0
        return float(trials @ self._pearson / self._pearson.sum())

    @property
    def _bias_reduced(self) -> bool:
        return getattr(self.results, "method", "") == FIRTH

    @property
    def kind(self) -> str:
        return super().kind + " with Firth's bias reduction" * self._bias_reduced

    @property
    def _obstacle(self) -> str:
        counts = self._traits.counts
        usual = self.results.scale == 1 if counts else self._scale_is_from(self._pearson.sum())
        return super()._obstacle or ("" if usual else QUASI_LIKELIHOOD)

    @property
    def _equations(self) -> tuple[Sample, Array]:
        sample = self.sample
        if self._usual_variance:
            return sample, self.exog
        # Any variance function gives the equations of normal errors, weighted by its inverse.
        with np.errstate(all="ignore"):
            weights = 1 / self.model.family.variance(self._means)
        weights = weights if sample.weights is None else weights * sample.weights
        return replace(sample, family="Gaussian", weights=weights, shape=None), self.exog

    @property
    def _covariance(self) -> Array:
        if self.cov_type != "nonrobust":
            return super()._covariance
        return self._unless_singular(super()._covariance * self._trials_factor)

    @property
    def converged(self) -> bool:
        return self.shortfall <= NEAR_ENOUGH if self._verdict is None else super().converged

    @property
    def notes(self) -> list[str]:
        sample, notes = self.sample, super().notes
        if self._trials_factor != 1 and self.cov_type == "nonrobust":
            notes.append(
                f"The dispersion is {sample.dispersion:.3g}, from Pearson's statistic with each "
                "row's number of trials. statsmodels' scale and standard errors leave those out."
            )
        if sample.has_fractional_frequencies and sample.cluster is None:
            notes.append(
                "The freq_weights are not whole numbers. They count as numbers of rows, except in "
                "the corrected covariance for cov_type='HC0' to 'HC3', which takes them as "
                "sampling weights."
            )
        return notes


class _DiscreteReader(Reader):
    @property
    def _covariance(self) -> Array:
        given = super()._covariance
        return given if np.isfinite(given).all() else self._unless_singular(given)


class LogitReader(_DiscreteReader):
    family, _link, offsets = "Binomial", "logit", ("offset",)


class ProbitReader(_DiscreteReader):
    family, _link, offsets = "Binomial", "probit", ("offset",)

    def _sample_fields(self) -> dict[str, Any]:
        return {"observed_information": True}


class PoissonReader(_DiscreteReader):
    family, _link, offsets = "Poisson", "log", ("offset", "exposure")


class _DispersedReader(PoissonReader):
    """Counts whose last parameter, alpha, says how far their variance exceeds their mean."""

    def _sample_fields(self) -> dict[str, Any]:
        return {"estimates_shape": True}

    @property
    def shortfall(self) -> float:
        inverse = self.results.normalized_cov_params
        if self._constrained or inverse is None or not self.sample.estimates_shape:
            return super().shortfall
        with np.errstate(all="ignore"):
            score = floats(self.model.score(floats(self.results.params)))
        # An alpha that would go lower may be at its bound, and can only widen the limits.
        score[-1] = max(score[-1], 0)
        return float(np.sqrt(abs(score @ floats(inverse) @ score)))


class GeneralizedPoissonReader(_DispersedReader):
    family, _has_distribution = "GeneralizedPoisson", False


class NegativeBinomialReader(_DispersedReader):
    family = "NegativeBinomial"

    def _sample_fields(self) -> dict[str, Any]:
        if getattr(self.model, "loglike_method", "") == "geometric":
            return {"shape": 1.0, "observed_information": True}
        return {**super()._sample_fields(), "shape": float(floats(self.results.params)[-1])}

    @property
    def _usual(self) -> bool:
        """Whether the variance is the mean plus alpha times its square."""
        power = getattr(self.model, "parameterization", None)
        return self.model.loglike_method != "nb1" if power is None else power == 2

    @property
    def _obstacle(self) -> str:
        return super()._obstacle if self._usual else "this form of the negative binomial"

    def correction(self, estimates: Estimates) -> Correction | None:
        known = self._usual or self.cov_type == "nonrobust"
        return super().correction(estimates) if known else None


class BetaReader(Reader):
    """The mean is a linear predictor under a link, whatever the model of the precision."""

    family, _has_distribution = "Beta", False

    def __init__(self, results: Any) -> None:
        super().__init__(results)
        self._link = self.model.link

    def estimates(self) -> Estimates:
        own = self.model.predict(floats(self.results.params))
        check_reproduced(self.link.mean(self.exog @ self.params), own, "predictions")
        return super().estimates()

    def correction(self, estimates: Estimates) -> Correction | None:
        """Maximum likelihood divides by the number of rows, as it does for a normal variance."""
        if self.cov_type != "nonrobust":
            return None
        rows, size = self.exog.shape
        words = "the variance over the residual degrees of freedom, and Student's t"
        return Correction(estimates.root * np.sqrt(rows / (rows - size)), words, self.df)

    @property
    def shortfall(self) -> float:
        score = floats(self.model.score(floats(self.results.params)))
        return float(np.sqrt(abs(score @ floats(self.results.normalized_cov_params) @ score)))
