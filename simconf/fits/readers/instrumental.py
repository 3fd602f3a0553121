"""Reads two-stage least squares, and judges whether its instruments are strong enough.

With weak instruments the estimates lean toward those of ordinary least squares, and are far from
normal. Strength is the first-stage F statistic of the combination of regressors that is predicted
worst (Cragg and Donald, 1993). Under robust errors it is the effective F of Montiel Olea and
Pflueger (2013).
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from simconf.engine.arrays import Array, norms
from simconf.errors import SimconfError
from simconf.fits.numerics import whitening
from simconf.fits.readers.protocol import Reader
from simconf.fits.sample import Sample
from simconf.formulas.variables import floats

STRUCTURAL = "The curve is the structural one: the mean if the regressors were set to those values."
#: A regressor whose share outside the instruments' span is below this is exogenous.
_EXOGENOUS = 1e-7


def first_stage(exog: Array, instruments: Array) -> Array:
    """The regressors as the instruments predict them."""
    basis = instruments @ whitening(instruments)
    return basis @ (basis.T @ exog)


def weak_instruments(exog: Array, instruments: Array, cluster: Array | None = None) -> list[str]:
    """A caution if they are weak. For robust errors, `cluster` numbers each row's cluster."""
    x, z = exog @ whitening(exog), instruments @ whitening(instruments)
    left, cosines, right = np.linalg.svd(z.T @ x)
    exogenous = int((cosines > 1 - _EXOGENOUS).sum())
    if exogenous == x.shape[1]:
        return []
    excluded, residuals = z @ left[:, exogenous:], (x - z @ (z.T @ x)) @ right[-1]
    noise = excluded.shape[1] * residuals @ residuals / len(x)
    if cluster is not None:
        noise = sum(norms(np.bincount(cluster, column * residuals)) ** 2 for column in excluded.T)
    strength = cosines[-1] ** 2 / noise * (1 - z.shape[1] / len(x))
    # The bias, in standard errors, is up to the root of the instruments' number over F.
    if strength >= (needed := 20 + 10 * excluded.shape[1]):
        return []
    return [
        f"The instruments are weak: the first-stage F statistic is {strength:.1f}, and should be "
        f"above {needed}. The true coverage may be far below the level."
    ]


class InstrumentalReader(Reader):
    _has_distribution = False
    cure = "Drop redundant terms or instruments, or centre and scale the variables, and refit."

    def __init__(self, results: object) -> None:
        super().__init__(results)
        if self.cov_type != "nonrobust":
            raise SimconfError(
                "statsmodels' robust covariances do not allow for the first stage of IV2SLS. "
                "Attach the plain fit, or fit by linearmodels' IV2SLS, which has them."
            )

    @cached_property
    def _equations(self) -> tuple[Sample, Array]:
        predicted = first_stage(self.exog, floats(self.model.instrument))
        response = self.sample.response - (self.exog - predicted) @ self.params
        return replace(self.sample, response=response), predicted

    @property
    def notes(self) -> list[str]:
        return [STRUCTURAL]

    @property
    def cautions(self) -> list[str]:
        return weak_instruments(self.exog, floats(self.model.instrument))
