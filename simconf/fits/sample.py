"""Holds a fit's responses, weights and options, so that it can be refitted without statsmodels.

A `Sample` serves the checks, the corrections and the plots. To simulate a fit's coverage, a `Truth`
draws new responses, which are then fitted as the sample says.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from simconf.engine.arrays import Array
from simconf.fits.corrections.mixed import MixedDesign
from simconf.fits.estimates import Estimates
from simconf.fits.families import Traits, traits_of
from simconf.fits.links import Link
from simconf.storage.schema import stored

#: The `obstacle` of a fit whose variances are known only up to an estimated factor.
QUASI_LIKELIHOOD = "a quasi-likelihood fit"
#: A smaller alpha is lost in rounding, and its negative binomial is a Poisson anyway.
_LEAST_SHAPE = 1e-8


class Refitter(ABC):
    """Extra data and its own way to refit, for a model that is no plain GLM, as Cox's or a GAM."""

    #: Whether its data are drawn as responses about their means, as survival times are not.
    draws_responses: ClassVar[bool] = True

    @abstractmethod
    def refit(self, truth: Truth, rng: np.random.Generator) -> Estimates:
        """Draw data from the truth and fit them. Raises ValueError if that fails."""


@stored("sample")
@dataclass(frozen=True, eq=False)
class Sample:
    """The responses behind one fit, and how that fit was made, so that it can be made again.

    `weights` are precisions; those of a binomial response include its numbers of `trials`.
    `frequencies` say how often each row was seen. `offset` includes the log of `exposure`.
    `dispersion` is the scale of a GLM, and `shape` the negative binomial's alpha. `obstacle` says
    why data cannot be simulated from the fit, if they cannot. `absorbed` is how far the user
    lowered the residual degrees of freedom, as for effects that were taken out beforehand.
    """

    family: str
    response: Array
    weights: Array | None = None
    frequencies: Array | None = None
    offset: Array | None = None
    dispersion: float = 1.0
    shape: float | None = None
    cov_type: str = "nonrobust"
    use_t: bool = True
    obstacle: str = ""
    absorbed: float = 0.0
    least_squares: bool = False
    #: Whether the covariance comes from the observed information, not the expected.
    observed_information: bool = False
    estimates_shape: bool = False
    #: Whether the dispersion was estimated, and whether the fit is Firth's.
    estimates_dispersion: bool = False
    bias_reduced: bool = False
    #: Each row's cluster, by number; whether a GEE took the rows of one as exchangeable; and a
    #: mixed model's random effects.
    cluster: Array | None = None
    exchangeable: bool = False
    mixed: MixedDesign | None = None
    #: A Cox model's times, or the penalty of smooths.
    refitter: Refitter | None = None
    exposure: Array | None = None
    #: Each row's successes plus failures, where a binomial response was given as the two counts.
    trials: Array | None = None

    @property
    def shift(self) -> Array | float:
        """What is added to the linear predictor: the offset, or zero."""
        return 0.0 if self.offset is None else self.offset

    @property
    def traits(self) -> Traits:
        return traits_of(self.family)

    @property
    def has_fractional_frequencies(self) -> bool:
        counts = self.frequencies
        return counts is not None and bool(abs(counts - counts.round()).max() > 1e-6)

    @property
    def has_sampling_weights(self) -> bool:
        """Whether a robust fit's frequencies cannot be counts of rows."""
        return self.cov_type != "nonrobust" and self.has_fractional_frequencies

    @property
    def size(self) -> float:
        """The number of responses that carry weight."""
        used = self.total_weights > 0
        if self.frequencies is None or self.has_sampling_weights:
            return float(used.sum())
        return float(self.frequencies[used].sum())

    def stands_for(self, link: Link) -> Array:
        """The rows that each stands for in a population, beyond its frequency and its trials."""
        rows = np.ones(len(self.response))
        if self.traits.binomial:
            return rows if self.exposure is None else self.exposure
        rows = rows if self.weights is None else self.weights
        return (
            rows * np.exp(self.shift)
            if link.name == "log" and not self.traits.hides_offset
            else rows
        )

    def take(self, which: Array) -> Sample:
        """The sample on some of its rows."""
        names = ("response", "weights", "frequencies", "offset", "cluster", "exposure", "trials")
        columns = {name: getattr(self, name) for name in names}
        return replace(self, **{n: c[which] for n, c in columns.items() if c is not None})

    def without_weightless(self, exog: Array) -> tuple[Sample, Array]:
        """The sample and its model matrix, on the rows that carry weight."""
        used = self.total_weights > 0
        return (self, exog) if used.all() else (self.take(used), exog[used])

    def expand_frequencies(self, exog: Array) -> tuple[Sample, Array]:
        """The sample and its model matrix, with an observation of frequency k repeated k times.

        The copies share its total weight, also for a fractional k. Sampling weights repeat nothing.
        """
        weights = self.total_weights
        if self.frequencies is None and (weights > 0).all():
            return self, exog
        copies = (weights > 0).astype(int)
        if self.frequencies is not None and not self.has_sampling_weights:
            copies *= np.floor(self.frequencies + 1e-9).clip(1).astype(int)
        which = np.repeat(np.arange(len(exog)), copies)
        shared = weights[which] / copies[which]
        return replace(self.take(which), weights=shared, frequencies=None), exog[which]

    @property
    def total_weights(self) -> Array:
        total = np.ones(len(self.response))
        for weights in (self.weights, self.frequencies):
            total = total if weights is None else total * weights
        return total

    def drawn(self, mean: Array, rng: np.random.Generator, scores: Array | None = None) -> Sample:
        """With new responses about these means: independent, or at given normal `scores`."""
        family, weights = self.traits, self.total_weights
        assert family.law is not None
        if family.binomial:
            weights = _whole_trials(weights, rng)
        precision = weights if family.counts else weights / self.dispersion
        law, *arguments = family.law(mean, precision, max(self.shape or 0, _LEAST_SHAPE))
        if scores is None:
            values = law.rvs(*arguments, size=len(mean), random_state=rng)
        else:
            values = law.ppf(special.ndtr(scores), *arguments)
        return replace(self, response=values / weights if family.counts else values)


def _whole_trials(weights: Array, rng: np.random.Generator) -> Array:
    """Round the weights up or down at random, so that a proportion has the weight's variance."""
    weights = weights.clip(1)
    fewer = np.floor(weights + 1e-9)
    if (weights - fewer > 1e-9).any():
        chance_of_fewer = fewer * (fewer + 1 - weights) / weights
        fewer += rng.random(len(weights)) >= chance_of_fewer
    return fewer.astype(int)


class Truth(NamedTuple):
    """A sample's model with the coefficients `params` taken as true, in place of those `fitted`."""

    sample: Sample
    link: Link
    exog: Array
    params: Array
    fitted: Array
    #: Whether refits get their small-sample correction.
    corrects: bool
    mean: Array = np.empty(0)
    df: float = np.inf
    #: The copula's correlation within a cluster, if the responses are clustered.
    correlation: float | None = None

    def draw(self, rng: np.random.Generator) -> Sample:
        """New responses. Those of a cluster are joined by an exchangeable Gaussian copula."""
        cluster, rho = self.sample.cluster, self.correlation
        if cluster is None or rho is None:
            return self.sample.drawn(self.mean, rng)
        shared = np.sqrt(rho) * rng.standard_normal(int(cluster.max()) + 1)[cluster]
        scores = shared + np.sqrt(1 - rho) * rng.standard_normal(len(cluster))
        return self.sample.drawn(self.mean, rng, scores)
