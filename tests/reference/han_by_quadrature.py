"""Han's bands for a straight line by quadrature, with no code from simconf.

The covariate is t, with mean 0 and Sxx = 1. The fitted mean's error is a + b * t, where a has the
variance 1 / n and b the variance 1, and u is the ratio of s to sigma.
"""

import numpy as np
from scipy import optimize, special, stats


def _rule(law, size):
    """Nodes and weights on even steps of the normal score, which suit smooth integrands."""
    scores = np.linspace(-6.5, 6.5, size)
    weights = stats.norm.pdf(scores)
    return law.ppf(special.ndtr(scores)), weights / weights.sum()


def _scale(df):
    return stats.chi(df, scale=df**-0.5)


def percent_gain(n, ends, gamma, level, form):
    """How much larger the symmetric band's two constants are than the least sum of two."""
    df, z, m = n - 2, stats.norm.ppf(gamma), _scale(n - 2).mean()
    theta, xi = {
        "TBE": ((df - 1) / (df * m), 0),
        "UV": (m, 1 / m**2 - 1),
        "TT": (1 - 1 / (4 * df), 1 / (2 * df)),
    }[form]
    (u, by_u), (b, by_b), floor = _rule(_scale(df), 61), _rule(stats.norm, 601), 1 / n + z**2 * xi
    u = u[:, None]

    def room(c, slope):
        """The least over t of ``c * u * sqrt(floor + t**2) - slope * t``."""
        t = slope * np.sqrt(floor / np.maximum((c * u) ** 2 - slope**2, 1e-200))
        return c * u * np.sqrt(floor + t.clip(*ends) ** 2) - slope * t.clip(*ends)

    def covered(lower, upper):
        shift = z * (u / theta - 1)
        high, low = (np.sqrt(n) * (own - shift) for own in (room(lower, b), -room(upper, -b)))
        return by_u @ np.maximum(special.ndtr(high) - special.ndtr(low), 0) @ by_b

    def mean(share):
        return optimize.brentq(lambda c: covered(c * share, c * (2 - share)) - level, 1.5, 12)

    return 100 * (mean(1) / optimize.minimize_scalar(mean, bounds=(0.7, 1.1)).fun - 1)


def _reach(errors, content):
    """The half width about a mean, off by the errors, that holds the content."""
    offsets = np.linspace(0, 12, 1201)
    excess = np.sqrt(stats.ncx2.ppf(content, 1, offsets**2 + 1e-14)) - offsets
    return abs(errors) + np.interp(abs(errors), offsets, excess)


def tolerance_width(n, tau, content, level, shape, bounded, central):
    """The average width, over s, of ``c * shape(d)``; with `bounded`, by Cauchy and Schwarz."""
    df, t = n - 2, np.linspace(*tau, 2001) / np.sqrt(n)
    d, z = np.sqrt(1 / n + t**2), stats.norm.ppf((1 + content) / 2)
    if bounded:
        chi, weights = _rule(stats.chi(2), 801)
        sizes = np.array([d.min(), d.max()])
        errors = chi[:, None] * sizes
    else:
        (normal, weights), sizes = _rule(stats.norm, 121), d[::20]
        errors = (normal[:, None, None] / np.sqrt(n) + normal[:, None] * t[::20]).reshape(-1, 101)
        weights = np.outer(weights, weights).ravel()
    needed = ((abs(errors) + z if central else _reach(errors, content)) / shape(sizes)).max(axis=1)
    c = optimize.brentq(lambda c: weights @ _scale(df).sf(needed / c) - level, 0.01, 50)
    return 2 * c * (shape(d[1:]) + shape(d[:-1])).mean() / 2


def mee_width(n, tau, content, level, kappa, central=False):
    z = stats.norm.ppf((1 + content) / 2)
    return tolerance_width(n, tau, content, level, lambda d: z + kappa * d, True, central)


def hans_shape(n, content):
    z, m = stats.norm.ppf((1 + content) / 2), _scale(n - 2).mean()
    return lambda d: z / m + 2 * np.sqrt(d**2 + z**2 * (1 / m**2 - 1))
