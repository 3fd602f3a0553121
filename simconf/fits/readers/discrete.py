"""statsmodels' own classes for binary responses and counts."""

from __future__ import annotations

from typing import Any

from simconf.fits.corrections.protocol import Correction
from simconf.fits.estimates import Estimates
from simconf.fits.readers.protocol import Reader
from simconf.formulas.variables import floats


class LogitReader(Reader):
    family_name, link_name, offsets = "Binomial", "logit", ("offset",)


class ProbitReader(Reader):
    family_name, link_name, offsets = "Binomial", "probit", ("offset",)

    def sample_fields(self) -> dict[str, Any]:
        return {"observed_information": True}


class _CountReader(Reader):
    link_name, offsets = "log", ("offset", "exposure")


class PoissonReader(_CountReader):
    family_name = "Poisson"


class GeneralizedPoissonReader(_CountReader):
    family_name, has_distribution = "GeneralizedPoisson", False

    def sample_fields(self) -> dict[str, Any]:
        return {"estimates_shape": True}


class NegativeBinomialReader(_CountReader):
    family_name = "NegativeBinomial"

    def sample_fields(self) -> dict[str, Any]:
        return {"shape": float(floats(self.results.params)[-1]), "estimates_shape": True}

    @property
    def _usual(self) -> bool:
        """Whether the variance is the mean plus alpha times its square."""
        power = getattr(self.model, "parameterization", None)
        return self.model.loglike_method == "nb2" if power is None else power == 2

    @property
    def obstacle(self) -> str:
        return super().obstacle if self._usual else "this form of the negative binomial"

    def correction(self, estimates: Estimates) -> Correction | None:
        geometric = getattr(self.model, "loglike_method", "") == "geometric"
        known = not geometric and (self._usual or self.cov_type == "nonrobust")
        return super().correction(estimates) if known else None
