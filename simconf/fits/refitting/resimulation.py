"""The parametric bootstrap of a whole fit, from which `coverage` counts how often a band holds.

Each of a model's samples becomes a `Truth`. One refit draws data from every truth, estimates as the
user's fit did, and joins the estimates as the user's fits were joined.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from simconf.engine.arrays import Array, norms
from simconf.errors import SimconfError
from simconf.fits.checks import checked_estimates
from simconf.fits.estimates import Directions, Estimates, side_by_side
from simconf.fits.links import Link
from simconf.fits.model import Model
from simconf.fits.refitting.estimation import fit_sample, within_correlation
from simconf.fits.refitting.likelihood import Likelihood
from simconf.fits.refitting.nonlinear import with_responses
from simconf.fits.sample import Sample, Truth
from simconf.formulas.design import columns_of, matrix

_OWN_LOOP = "Simulate and refit in a loop of your own, and check each band with band.test(truth)."
#: The largest correlation within clusters that is simulated, as 1 would make their rows alike.
_LARGEST_CORRELATION = 0.99
#: Responses drawn to find the copula's correlation, which they give to about 1%.
_CALIBRATION_ROWS = 20_000


def fitted_parts(model: Model) -> list[tuple[Sample, Array, Array]]:
    """Each of the model's samples, with its model matrix and its coefficients."""
    parts = []
    for level, sample in enumerate(model.samples):
        terms, points = list(model.design.terms), model.design.fitted
        terms = terms if model.offset is None else terms[:-1]
        if model.combined_by is not None:
            terms = [t for t in terms if t.products[0].only == (model.combined_by, level)]
            at_level = points[model.combined_by] == level
            points = {name: values[at_level] for name, values in points.items()}
        rows = matrix(terms, model.placed(points))
        params = model.estimates.params[columns_of(terms)]
        rows = np.broadcast_to(rows, (len(sample.response), rows.shape[1]))
        if model.squares:
            sample, rows, params = replace(sample, offset=rows[:, -1]), rows[:, :-1], params[:-1]
        parts.append((sample, rows, params))
    return parts


class Resimulator:
    """Fits the model to responses drawn from itself at the fitted rows, or from other `params`."""

    def __init__(self, model: Model, params: Array | None = None) -> None:
        origin = "from_estimates" if model.estimates.draws is None else "from_draws"
        obstacles = [_obstacle(sample) for sample in model.samples] or [f"a fit by {origin}"]
        if model.joint:
            obstacles.insert(0, "fits that were combined with independent=False")
        if obstacle := next(filter(None, obstacles), None):
            raise SimconfError(
                f"Data cannot be simulated from {obstacle}, which does not give the responses' "
                f"whole distribution. {_OWN_LOOP}"
            )
        self.truth = model if params is None else model.at(replace(model.estimates, params=params))
        parts = fitted_parts(self.truth)
        fitted = np.split(model.estimates.params, np.cumsum([len(true) for *_, true in parts]))
        self._parts = [_truth(model, *part, estimates) for part, estimates in zip(parts, fitted)]

    @property
    def correlations(self) -> list[float]:
        """The copula's correlation within clusters, for each clustered sample."""
        return [part.correlation for part in self._parts if part.correlation is not None]

    def refit(self, rng: np.random.Generator) -> Model | None:
        """One refitted model, or None if its fit failed or would be refused."""
        model = self.truth
        try:
            if model.squares:
                (part,) = self._parts
                return with_responses(model, part.draw(rng).response, part.params)
            estimates = [_refit(part, rng) for part in self._parts]
        except (ValueError, np.linalg.LinAlgError):
            return None
        found = estimates[0]
        if model.combined_by is not None:
            found = side_by_side(estimates, model.has_one_variance, model.small_sample)
        return replace(model, estimates=found if model.offset is None else found.with_constant())


def _refit(truth: Truth, rng: np.random.Generator) -> Estimates:
    sample, link, exog = truth.sample, truth.link, truth.exog
    if sample.refitter is not None:
        return sample.refitter.refit(truth, rng)
    if sample.mixed is None:
        return fit_sample(truth.draw(rng), link, exog, truth.params, truth.df, truth.corrects, rng)
    errors, variances = sample.mixed.refitted(rng)
    root = sample.mixed.plain_root(variances)
    plain = checked_estimates(sample, link, exog, truth.params + errors, root @ root.T, truth.df)
    return plain.corrected(sample.mixed.correction(variances) if truth.corrects else None)


def _truth(model: Model, sample: Sample, exog: Array, true: Array, fitted: Array) -> Truth:
    link, corrects = model.link, model.small_sample
    if sample.refitter is not None and not sample.refitter.draws_responses:
        return Truth(sample, link, exog, true, fitted, corrects)
    if model.has_one_variance:
        sample = replace(sample, dispersion=model.estimates.sigma**2)
    # An observation of frequency k needs k independent new responses.
    sample, exog = sample.expand_frequencies(exog)
    mean = link.mean(exog @ true + sample.shift)
    if not (np.isfinite(mean) & (mean >= link.range[0]) & (mean <= link.range[1])).all():
        raise SimconfError(
            "These params give some rows a mean that the response cannot have. Choose others."
        )
    df = len(exog) - Directions.of(exog, norms(exog.T)).basis.shape[1] - sample.absorbed
    correlation = _copula_correlation(sample, link, exog, fitted)
    return Truth(sample, link, exog, true, fitted, corrects, mean, df, correlation)


def _copula_correlation(sample: Sample, link: Link, exog: Array, params: Array) -> float | None:
    """The normal scores' correlation at which responses are as correlated as the fit's residuals.

    Responses that are not normal keep only a share of a small correlation between their scores.
    That share is the squared correlation of a response with its score, which is simulated.
    """
    if sample.cluster is None:
        return None
    likelihood, rng = Likelihood(sample, link, exog), np.random.default_rng(0)
    seen = within_correlation(likelihood.linearised(params)[1], sample.cluster)
    rows = np.resize(np.arange(len(exog)), max(len(exog), _CALIBRATION_ROWS))
    scores = rng.standard_normal(len(rows))
    drawn = sample.take(rows).drawn(likelihood.means(params)[rows], rng, scores)
    residuals = Likelihood(drawn, link, exog[rows]).linearised(params)[1]
    share = np.corrcoef(residuals, scores)[0, 1] ** 2
    return float(np.clip(np.nan_to_num(seen / share), 0, _LARGEST_CORRELATION))


def _obstacle(sample: Sample) -> str:
    if sample.obstacle:
        return sample.obstacle
    if sample.cov_type != "nonrobust":
        return "a robust fit whose df_resid was set" if sample.absorbed else ""
    if sample.traits.binomial:
        weights = sample.total_weights
        least = weights if sample.weights is None else np.minimum(weights, sample.weights)
        if ((least > 0) & (least < 1 - 1e-9)).any():
            # No proportion varies more than a single trial does.
            return "a binomial fit with weights below 1 and without cov_type='HC0'"
    return ""
