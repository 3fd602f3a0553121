"""Fit a model again: to data simulated from itself, or with a larger design."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.discrete import discrete_model
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.regression.linear_model import WLS

from ..engine.pieces import Array
from ..errors import SimconfError
from .design import columns_of, matrix
from .estimates import side_by_side
from .fits import read_estimates
from .links import Link
from .model import Model, Sample


def _family(sample: Sample, link: Link) -> Any:
    """The sample's distribution as a statsmodels family."""
    extra = {} if sample.shape is None else {"alpha": sample.shape}
    return getattr(families, sample.family)(link=link.function, check_link=False, **extra)


def fit_sample(sample: Sample, link: Link, exog: Array) -> Any:
    """Fit the sample on a model matrix, in the way of its first fit."""
    options = {"cov_type": sample.cov_type, "use_t": sample.use_t}
    y, weights = sample.response, sample.weights
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        if sample.model_class in ("OLS", "WLS"):
            return WLS(y, exog, 1.0 if weights is None else weights).fit(**options)
        if sample.model_class == "GLM":
            own = {"var_weights": weights, "freq_weights": sample.frequencies}
            return GLM(y, exog, _family(sample, link), sample.offset, **own).fit(**options)
        cls = getattr(discrete_model, sample.model_class)
        return cls(y, exog, offset=sample.offset).fit(disp=0, maxiter=100, **options)


def fitted_means(sample: Sample, link: Link, exog: Array) -> Array:
    """The means that another model matrix fits to the sample."""
    if sample.model_class not in ("OLS", "WLS"):
        sample = replace(sample, model_class="GLM")
    try:
        return np.asarray(fit_sample(sample, link, exog).fittedvalues)
    except (ValueError, np.linalg.LinAlgError) as error:
        raise SimconfError(
            f"The larger model cannot be fitted: {error}. Try a smaller one."
        ) from error


def deviance(sample: Sample, link: Link, means: Array) -> float:
    """The sample's unscaled deviance; for normal errors, its residual sum of squares."""
    with np.errstate(all="ignore"):
        family = _family(sample, link)
        return float(
            family.deviance(
                sample.response,
                np.maximum(means, 1e-300) if link.range[0] == 0 else means,
                sample.total_weights,
            )
        )


def fitted_parts(model: Model) -> list[tuple[Sample, Array, Array]]:
    """Each of the model's samples, with its model matrix and its coefficients."""
    parts = []
    for level, sample in enumerate(model.samples):
        terms, points = list(model.design.terms), model.design.fitted
        if model.combined_by is not None:
            terms = [t for t in terms if t.products[0].only == (model.combined_by, level)]
            own = points[model.combined_by] == level
            points = {name: values[own] for name, values in points.items()}
        rows = matrix(terms, points)
        rows = np.broadcast_to(rows, (len(sample.response), rows.shape[1]))
        parts.append((sample, rows, model.estimates.params[columns_of(terms)]))
    return parts


class Resimulator:
    """Fits the model to responses drawn from itself, at the fitted rows."""

    def __init__(self, model: Model) -> None:
        obstacles = [s.obstacle for s in model.samples] or ["a fit by from_estimates"]
        if obstacle := next(filter(None, obstacles), None):
            raise SimconfError(
                f"Data cannot be simulated from {obstacle}, which does not give the responses' "
                "whole distribution. Simulate and refit in a loop of your own, and check each "
                "band with band.test(truth)."
            )
        self._model = model
        self._parts = [(*_expanded(s, rows), params) for s, rows, params in fitted_parts(model)]

    def refit(self, rng: np.random.Generator) -> Model | None:
        """One refitted model, or None if its fit failed or would be refused."""
        model, estimates = self._model, []
        for sample, exog, params in self._parts:
            mean = model.link.mean(exog @ params + (0 if sample.offset is None else sample.offset))
            if model.accuracy == "exact":
                sample = replace(sample, dispersion=model.estimates.sigma**2)
            try:
                sample = replace(sample, response=_draw(sample, mean, rng))
                results = fit_sample(sample, model.link, exog)
                estimates.append(read_estimates(results, sample, model.link))
            except (ValueError, np.linalg.LinAlgError):
                return None
        if model.combined_by is None:
            return replace(model, estimates=estimates[0])
        return replace(model, estimates=side_by_side(estimates, model.accuracy == "exact"))


def _expanded(sample: Sample, exog: Array) -> tuple[Sample, Array]:
    """Write out repeated rows, so that each gets a response of its own."""
    if sample.frequencies is None:
        return sample, exog
    which = np.repeat(np.arange(len(exog)), np.rint(sample.frequencies).astype(int))
    weights, offset = (None if a is None else a[which] for a in (sample.weights, sample.offset))
    response = sample.response[which]
    return replace(
        sample, response=response, weights=weights, offset=offset, frequencies=None
    ), exog[which]


def _draw(sample: Sample, mean: Array, rng: np.random.Generator) -> Array:
    weights = sample.total_weights
    precision = weights / sample.dispersion
    if sample.family == "Gaussian":
        return rng.normal(mean, precision**-0.5)
    if sample.family == "Binomial":
        trials = np.maximum(np.rint(weights), 1).astype(int)
        return rng.binomial(trials, mean) / trials
    if sample.family == "Gamma":
        return rng.gamma(precision, mean / precision)
    if sample.family == "InverseGaussian":
        return rng.wald(mean, precision)
    if sample.shape is not None:
        mean = rng.gamma(weights / sample.shape, mean * sample.shape / weights)
    return rng.poisson(weights * mean) / weights
