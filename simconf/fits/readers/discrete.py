"""statsmodels' own classes for binary responses and counts."""

from __future__ import annotations

from typing import Any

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


class NegativeBinomialReader(_CountReader):
    family_name = "NegativeBinomial"

    def sample_fields(self) -> dict[str, Any]:
        return {"shape": float(floats(self.results.params)[-1]), "estimates_shape": True}

    @property
    def obstacle(self) -> str:
        usual = getattr(self.model, "loglike_method", "") == "nb2"
        has_power = hasattr(self.model, "parameterization")
        return super().obstacle if usual and not has_power else "this form of the negative binomial"
