"""The mean and the likelihood of categories and of counts, as functions of linear predictors.

The models for categories are the cumulative link model (McCullagh, 1980) and the multinomial logit.
Those for counts are zero-inflated (Lambert, 1992), have a hurdle (Mullahy, 1986), or are truncated.

Each function takes `eta`, with a row for each point and a column for each predictor in the order of
the fit's parameters. A threshold or a dispersion counts as a predictor that is constant. It returns
a value, and the derivatives of that in the predictors. Everything is done on the log scale, so that
a probability near 0 or 1 keeps its digits.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from simconf.engine.arrays import Array

#: A value for each point, and its derivative in each predictor.
Differentiated = tuple[Array, Array]
#: "poisson", "negbin" or "genpoisson", and the power p in the variance of the last two.
CountLaw = tuple[str, float]
#: A truncated tail below this share of the chance of a positive count is lost in rounding.
_LEAST_TAIL = 1e-9


def _log_complement(log_p: Array) -> Array:
    return np.where(log_p < -1, np.log1p(-np.exp(log_p)), np.log(-np.expm1(log_p)))


def _log_tails(x: Array, distribution: Any) -> tuple[Array, Array, Array]:
    """The logs of the lower tail, the upper tail and the density. SciPy's are given by name."""
    if distribution == "logistic":
        below, above = special.log_expit(x), special.log_expit(-x)
        return below, above, below + above
    if distribution == "norm":
        return special.log_ndtr(x), special.log_ndtr(-x), -(x**2 + np.log(2 * np.pi)) / 2
    law = getattr(stats, distribution) if isinstance(distribution, str) else distribution
    return law.logcdf(x), law.logsf(x), np.where(np.isinf(x), -np.inf, law.logpdf(x))


def thresholds(params: Array) -> Array:
    """From statsmodels' parameters, which are the first threshold and the logs of the gaps."""
    return np.concatenate([params[..., :1], np.exp(params[..., 1:])], axis=-1).cumsum(axis=-1)


def _ordinal(eta: Array, category: Array, distribution: Any) -> Differentiated:
    """The logit of the chance that the first predictor, plus an error, is in a category."""
    rows, k = np.arange(len(eta)), category.astype(np.intp)
    cuts = np.full((len(eta), eta.shape[1] + 1), np.inf)
    cuts[:, 0], cuts[:, 1:-1] = -np.inf, thresholds(eta[:, 1:])
    low, high = cuts[rows, k] - eta[:, 0], cuts[rows, k + 1] - eta[:, 0]
    below_low, above_low, at_low = _log_tails(low, distribution)
    below_high, above_high, at_high = _log_tails(high, distribution)
    # The difference is taken of the two smaller tails.
    upper = above_low < below_high
    outer, inner = np.where(upper, above_low, below_high), np.where(upper, above_high, below_low)
    inside, outside = outer + _log_complement(inner - outer), np.logaddexp(below_low, above_high)
    by_low, by_high = -np.exp(at_low - inside - outside), np.exp(at_high - inside - outside)
    # A parameter moves its own threshold and all those above it.
    j, k = np.arange(eta.shape[1]), k[:, None]
    slopes = by_low[:, None] * (j <= k) + by_high[:, None] * (j <= k + 1)
    slopes[:, 0] *= -1
    slopes[:, 2:] *= np.exp(eta[:, 2:])
    return inside - outside, slopes


def _multinomial(eta: Array, category: Array) -> Differentiated:
    """The logit of a category's probability. The first category's predictor is zero."""
    rows, k = np.arange(len(eta)), category.astype(np.intp)
    every = np.column_stack([np.zeros(len(eta)), eta])
    own, every[rows, k] = every[rows, k], -np.inf
    largest = every.max(axis=1)
    odds = np.exp(every - largest[:, None])
    total = odds.sum(axis=1)
    slopes = odds / -total[:, None]
    slopes[rows, k] = 1
    return own - largest - np.log(total), slopes[:, 1:]


def _log_probability(logit: Callable[..., Differentiated]) -> Callable[..., Differentiated]:
    def likelihood(eta: Array, y: Array, *options: Any) -> Differentiated:
        value, slopes = logit(eta, y, *options)
        return special.log_expit(value), slopes * special.expit(-value)[:, None]

    return likelihood


def _log_mass(eta: Array, y: Array | int, law: CountLaw) -> Differentiated:
    """The log probability of a count. The predictors are its log mean, and any dispersion."""
    (name, power), mean = law, np.exp(eta[:, 0])
    constant = -special.gammaln(y + 1)
    if name == "poisson":
        return y * eta[:, 0] - mean + constant, (y - mean)[:, None]
    alpha = eta[:, 1]
    if name == "negbin":
        size = mean ** (2 - power) / alpha
        log_share, total = -np.log1p(mean / size), size + mean
        value = special.gammaln(y + size) - special.gammaln(size) + constant
        value += size * log_share + y * (eta[:, 0] - np.log(total))
        by_size = special.psi(y + size) - special.psi(size) + log_share + (mean - y) / total
        by_mean = size * ((y - mean) / total + (2 - power) * by_size)
        return value, np.column_stack([by_mean, -size / alpha * by_size])
    rate = mean ** (power - 1)
    spread, shifted = 1 + alpha * rate, mean + alpha * rate * y
    value = eta[:, 0] + (y - 1) * np.log(shifted) - y * np.log(spread) - shifted / spread
    by_alpha = rate * ((y - 1) * y / shifted - y / spread - (y - mean) / spread**2)
    by_mean = 1 + (y - 1) * mean / shifted - mean / spread + (power - 1) * alpha * by_alpha
    return value + constant, np.column_stack([by_mean, by_alpha])


def _log_tail(eta: Array, law: CountLaw, cut: int, moment: int = 0) -> Differentiated:
    """The log of P(y > cut), or with a `moment` of 1, of the partial mean E[y; y > cut]."""
    if moment:
        whole = np.exp(eta[:, 0])
        slopes = whole[:, None] * np.eye(1, eta.shape[1])
    elif cut < 0:
        return np.zeros(len(eta)), np.zeros_like(eta)
    else:
        at_zero, slopes = _log_mass(eta, 0, law)
        whole, slopes = -np.expm1(at_zero), -np.exp(at_zero)[:, None] * slopes
    tail = whole
    for y in range(1, cut + 1):
        value, by = _log_mass(eta, y, law)
        part = y**moment * np.exp(value)
        tail, slopes = tail - part, slopes - part[:, None] * by
    return np.log(np.where(tail > _LEAST_TAIL * whole, tail, np.nan)), slopes / tail[:, None]


def _less(one: Differentiated, other: Differentiated) -> Differentiated:
    return one[0] - other[0], one[1] - other[1]


def _truncated(eta: Array, _: Any, law: CountLaw, cut: int) -> Differentiated:
    """The log of the mean of the counts above `cut`."""
    return _less(_log_tail(eta, law, cut, 1), _log_tail(eta, law, cut))


def _truncated_likelihood(eta: Array, y: Array, law: CountLaw, cut: int) -> Differentiated:
    return _less(_log_mass(eta, y, law), _log_tail(eta, law, cut))


def _inflated(eta: Array, _: Any, law: CountLaw, distribution: str) -> Differentiated:
    """The log of the whole mean. The first predictor gives the chance of an excess zero."""
    counted, density = _log_tails(eta[:, 0], distribution)[1:]
    slopes = np.zeros_like(eta)
    slopes[:, 0], slopes[:, 1] = -np.exp(density - counted), 1
    return counted + eta[:, 1], slopes


def _inflated_likelihood(eta: Array, y: Array, law: CountLaw, distribution: str) -> Differentiated:
    excess, counted, density = _log_tails(eta[:, 0], distribution)
    mass, slopes = _log_mass(eta[:, 1:], y, law)
    value = np.where(y == 0, np.logaddexp(excess, counted + mass), counted + mass)
    by_excess = np.where(y == 0, np.exp(density - value), 0) - np.exp(density + mass - value)
    return value, np.column_stack([by_excess, slopes * np.exp(counted + mass - value)[:, None]])


def _parts(eta: Array, zeros: CountLaw) -> list[Array]:
    return np.hsplit(eta, [1 if zeros[0] == "poisson" else 2])


def _hurdle(eta: Array, _: Any, zeros: CountLaw, law: CountLaw) -> Differentiated:
    """The log of the whole mean: one law's chance of a positive count, times another's mean."""
    first, second = _parts(eta, zeros)
    chance, by_first = _log_tail(first, zeros, 0)
    mean, by_second = _truncated(second, _, law, 0)
    return chance + mean, np.hstack([by_first, by_second])


def _hurdle_likelihood(eta: Array, y: Array, zeros: CountLaw, law: CountLaw) -> Differentiated:
    (first, second), positive = _parts(eta, zeros), y > 0
    none, by_none = _log_mass(first, 0, zeros)
    chance, by_first = _log_tail(first, zeros, 0)
    mass, by_second = _truncated_likelihood(second, y, law, 0)
    slopes = np.hstack([by_first, by_second]), np.hstack([by_none, 0 * second])
    return np.where(positive, chance + mass, none), np.where(positive[:, None], *slopes)


class Response(NamedTuple):
    """Functions of the predictors, a category or a response, and the model's options."""

    #: The logit of a category's probability, or the log of a count's mean.
    linked_mean: Callable[..., Differentiated]
    log_likelihood: Callable[..., Differentiated]
    #: The predictor to which an offset adds.
    offset_in: int = 0


RESPONSES = {
    "ordinal": Response(_ordinal, _log_probability(_ordinal)),
    "multinomial": Response(_multinomial, _log_probability(_multinomial)),
    "inflated": Response(_inflated, _inflated_likelihood, offset_in=1),
    "hurdle": Response(_hurdle, _hurdle_likelihood),
    "truncated": Response(_truncated, _truncated_likelihood),
}
