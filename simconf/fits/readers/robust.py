"""M-estimates and quantile regression."""

from __future__ import annotations

from typing import Any

import numpy as np

from simconf.engine.arrays import Array
from simconf.fits.corrections.m_estimates import m_estimate, quantile_correction
from simconf.fits.corrections.protocol import Correction
from simconf.fits.estimates import Estimates
from simconf.fits.readers.protocol import Reader
from simconf.formulas.variables import floats

#: The largest last step, in standard errors, of an iteration that counts as finished.
_SETTLED = 3e-3


class RLMReader(Reader):
    has_distribution = False

    @property
    def converged(self) -> bool:
        return _settled(self.results.fit_history["params"][1:], self.covariance)

    def correction(self, estimates: Estimates) -> Correction:
        residuals = self.sample.response - self.exog @ self.params
        return m_estimate(self.exog, residuals, float(self.results.scale), self.model.M)


class QuantileReader(Reader):
    has_distribution = False
    iteration_limit, few_rows_effect = "max_iter", "differ from"

    @property
    def converged(self) -> bool:
        return _settled(self.results.history["params"], self.covariance)

    @property
    def covariance_is_estimated(self) -> bool:
        return True

    def correction(self, estimates: Estimates) -> Correction | None:
        residuals = self.sample.response - self.exog @ self.params
        return quantile_correction(self.exog, residuals, float(self.results.q))

    @property
    def response(self) -> tuple[str, str]:
        return f"{self.results.q:g} quantile of {super().response[0]}", "quantile"


def _settled(steps: list[Any], covariance: Array) -> bool:
    """Judge by the last step, since the fit keeps neither its tolerance nor its limit."""
    if len(steps) < 2:
        return False
    se = np.sqrt(np.diag(covariance).clip(0))
    return bool((abs(floats(steps[-1]) - floats(steps[-2])) <= _SETTLED * se)[se > 0].all())
