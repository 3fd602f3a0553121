"""What simconf needs to know of each family of responses, and how to draw from it.

A `Sample` stores only its family's name. Other code asks for that family's traits here, and never
compares names. A family that is not listed has positive responses and none of the traits.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from simconf.engine.arrays import Array


class Traits(NamedTuple):
    #: SciPy's distribution and its arguments, from the mean m, the precision w and the negative
    #: binomial's alpha. For counts it is that of w times the response.
    law: Callable[[Array, Array, float], tuple[Any, ...]] | None = None
    range: tuple[float, float] = (0.0, np.inf)
    normal: bool = False
    binomial: bool = False
    #: No response can lie at an end of the range, so the data cannot be separated.
    continuous: bool = False
    #: The variance follows from the mean, with no dispersion to estimate.
    counts: bool = False
    #: The variance has a parameter alpha besides.
    has_shape: bool = False
    #: The mean is a rate, in proportion to the exposure.
    rate: bool = False
    #: An offset does not simply add to the link of the mean, so it cannot be taken off a response.
    hides_offset: bool = False
    #: The excess kurtosis at a dispersion of 1, as a function of the mean.
    kurtosis: Callable[[Array], Array] = np.zeros_like

    @property
    def events(self) -> bool:
        """Whether the mean gives the whole distribution, as for binomial and Poisson events."""
        return self.counts and not self.has_shape


_FAMILIES = {
    "Gaussian": Traits(
        lambda m, w, _: (stats.norm, m, w**-0.5), (-np.inf, np.inf), normal=True, continuous=True
    ),
    "Gamma": Traits(
        lambda m, w, _: (stats.gamma, w, 0, m / w), continuous=True, kurtosis=lambda m: 6 + 0 * m
    ),
    "InverseGaussian": Traits(
        lambda m, w, _: (stats.invgauss, m / w, 0, w), continuous=True, kurtosis=lambda m: 15 * m
    ),
    "Binomial": Traits(lambda m, w, _: (stats.binom, w, m), (0.0, 1.0), binomial=True, counts=True),
    "Poisson": Traits(lambda m, w, _: (stats.poisson, w * m), counts=True, rate=True),
    "NegativeBinomial": Traits(
        lambda m, w, a: (stats.nbinom, w / a, 1 / (1 + a * m)),
        counts=True,
        has_shape=True,
        rate=True,
    ),
    "Beta": Traits(range=(0.0, 1.0), continuous=True),
    "Categorical": Traits(hides_offset=True),
    "TruncatedCounts": Traits(hides_offset=True),
    "Tweedie": Traits(rate=True),
}


def traits_of(name: str) -> Traits:
    return _FAMILIES.get(name, Traits())
