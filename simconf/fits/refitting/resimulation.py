"""Fit a model again, to data simulated from itself."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from simconf.engine.arrays import Array, unit
from simconf.errors import SimconfError
from simconf.fits.checks.soundness import checked_estimates
from simconf.fits.estimates import Estimates, side_by_side
from simconf.fits.links import Link
from simconf.fits.model import Model
from simconf.fits.refitting.likelihood import Likelihood, fit_negative_binomial
from simconf.fits.sample import Sample
from simconf.formulas.design import columns_of, matrix

_OWN_LOOP = "Simulate and refit in a loop of your own, and check each band with band.test(truth)."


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
        obstacles = [_obstacle(sample) for sample in model.samples] or ["a fit by from_estimates"]
        if obstacle := next(filter(None, obstacles), None):
            raise SimconfError(
                f"Data cannot be simulated from {obstacle}, which does not give the responses' "
                f"whole distribution. {_OWN_LOOP}"
            )
        self._model, self._parts = model, []
        for sample, rows, params in fitted_parts(model):
            if model.has_one_variance:
                sample = replace(sample, dispersion=model.estimates.sigma**2)
            sample, rows = _expanded(sample, rows)
            singular = np.linalg.svd(unit(rows.T), compute_uv=False)
            df = len(rows) - int((singular > 1e-12 * singular[0]).sum()) - sample.absorbed
            self._parts.append((sample, rows, params, df))

    def refit(self, rng: np.random.Generator) -> Model | None:
        """One refitted model, or None if its fit failed or would be refused."""
        model, estimates = self._model, []
        for sample, exog, params, df in self._parts:
            mean = model.link.mean(exog @ params + (0 if sample.offset is None else sample.offset))
            try:
                drawn = replace(sample, response=_draw(sample, mean, rng))
                estimates.append(fit_sample(drawn, model.link, exog, params, df, rng))
            except (ValueError, np.linalg.LinAlgError):
                return None
        if model.combined_by is None:
            return replace(model, estimates=estimates[0])
        return replace(model, estimates=side_by_side(estimates, model.has_one_variance))


def fit_sample(
    sample: Sample, link: Link, exog: Array, start: Array, df: float, rng: np.random.Generator
) -> Estimates:
    """Fit simulated responses in the way of the sample's first fit."""
    if sample.estimates_shape:
        params, cov = fit_negative_binomial(sample, link, exog, start)
        return checked_estimates(sample, link, exog, params, cov, df)
    likelihood, scale = Likelihood(sample, link, exog), 1.0
    params = likelihood.maximise(start)
    if not sample.counts:
        if df <= 0:
            raise ValueError("no residual degrees of freedom")
        # Effects that were taken out beforehand took their share of the residuals with them.
        scale = (
            sample.dispersion * rng.chisquare(df)
            if sample.absorbed
            else likelihood.pearson(likelihood.means(params))
        ) / df
    cov = likelihood.covariance(params, scale, df)
    return checked_estimates(replace(sample, dispersion=scale), link, exog, params, cov, df)


def _obstacle(sample: Sample) -> str:
    if sample.obstacle:
        return sample.obstacle
    if sample.cov_type != "nonrobust":
        return "a robust fit whose df_resid was set" if sample.absorbed else ""
    if sample.family == "Binomial":
        weights = sample.total_weights
        least = weights if sample.weights is None else np.minimum(weights, sample.weights)
        if ((least > 0) & (least < 1 - 1e-9)).any():
            # No proportion varies more than a single trial does.
            return "a binomial fit with weights below 1 and without cov_type='HC0'"
    return ""


def _expanded(sample: Sample, exog: Array) -> tuple[Sample, Array]:
    """Write out repeated rows, so that each gets a response of its own, and drop weightless ones.

    A fraction of a row is shared among the row's copies, as precision.
    """
    weights = sample.total_weights
    copies = (weights > 0).astype(int)
    if sample.frequencies is not None:
        copies *= np.floor(sample.frequencies + 1e-9).clip(1).astype(int)
    which = np.repeat(np.arange(len(exog)), copies)
    own = replace(sample.take(which), weights=weights[which] / copies[which], frequencies=None)
    return own, exog[which]


def _draw(sample: Sample, mean: Array, rng: np.random.Generator) -> Array:
    weights = sample.total_weights
    precision = weights / sample.dispersion
    if sample.family == "Gaussian":
        return rng.normal(mean, precision**-0.5)
    if sample.family == "Binomial":
        trials = _trials(weights, rng)
        return rng.binomial(trials, mean) / trials
    if sample.family == "Gamma":
        return rng.gamma(precision, mean / precision)
    if sample.family == "InverseGaussian":
        return rng.wald(mean, precision)
    if sample.shape is not None:
        mean = rng.gamma(weights / sample.shape, mean * sample.shape / weights)
    return rng.poisson(weights * mean) / weights


def _trials(weights: Array, rng: np.random.Generator) -> Array:
    """Whole numbers next to the weights, so chosen that a proportion has the weight's variance."""
    weights = weights.clip(1)
    fewer = np.floor(weights + 1e-9)
    if (weights - fewer > 1e-9).any():
        chance_of_fewer = fewer * (fewer + 1 - weights) / weights
        fewer += rng.random(len(weights)) >= chance_of_fewer
    return fewer.astype(int)
