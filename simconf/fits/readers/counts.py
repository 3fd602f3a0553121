"""Readers for zero-inflated, hurdle and truncated counts. The curve is the model's whole mean."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.data import handle_data

from simconf.engine.arrays import Array, norms
from simconf.errors import SimconfError, listed
from simconf.fits.checks import check_separation
from simconf.fits.readers.predictors import PredictorsReader
from simconf.formulas.design import Design
from simconf.formulas.matching import matched_design
from simconf.formulas.nonlinear.predictors import CONSTANT
from simconf.formulas.nonlinear.responses import CountLaw
from simconf.formulas.variables import floats

#: The inflation's predictor may be on its way to infinity if Newton's next step, or its standard
#: error, is larger than these in some row.
_LARGEST_STEP, _LARGEST_ERROR = 0.2, 3.0
_MERGE = "Merge or drop the levels or terms in which the counts do not vary."


def _law(model: Any) -> CountLaw:
    """The law of one of statsmodels' plain models for counts."""
    if (name := type(model).__name__) == "Poisson":
        return "poisson", 1
    power = float(model.parameterization)
    return ("genpoisson", power + 1) if name == "GeneralizedPoisson" else ("negbin", power)


def _with_dispersion(design: Design, law: CountLaw) -> list[Design]:
    return [design] if law[0] == "poisson" else [design, CONSTANT]


class _CountsReader(PredictorsReader):
    family, _link, offsets = "Counts", "log", ("offset", "exposure")
    _other_causes = " If alpha is near zero, use the Poisson form of the model."

    @property
    def column_names(self) -> list[Any]:
        """The model's own list has the other parts' parameters too."""
        given = self.model.data.orig_exog
        return list(handle_data(np.zeros(len(given)), given, "none", None).xnames)

    def _check_counts(self, rows: Array | slice, least: int) -> None:
        """Refuse a direction in which the mean of some counts that are all the `least` vanishes."""
        y, exog = self.sample.response, floats(self.model.exog)
        if (y < 0).any():
            raise SimconfError("Some counts are negative. Correct or drop those rows, and refit.")
        mean = np.exp(self._predictors[rows, -1 if self._law[0] == "poisson" else -2])
        check_separation(exog[rows], y[rows] - least, mean, False, _MERGE)

    @property
    def _law(self) -> CountLaw:
        return _law(self.model.model_main)


class InflatedReader(_CountsReader):
    function = "inflated"
    _other_causes = (
        " If the chance of an excess zero is near 0 or 1 in some rows, drop terms from exog_infl, "
        f"or fit without inflation.{_CountsReader._other_causes}"
    )

    def completed(
        self, design: Design, rows: Callable[[], pd.DataFrame | None], caller: Mapping[str, Any]
    ) -> Design:
        given, frame = self.model.model_infl.data.orig_exog, rows()
        self._inflation = matched_design(given, "inflate_", design, frame, caller)
        named = {*design.variables, *(() if frame is None else frame)}
        self._untied = [name for name in self._inflation.variables if name not in named]
        return super().completed(design, rows, caller)

    def _designs(self, first: Design) -> list[Design]:
        return [self._inflation, *_with_dispersion(first, self._law)]

    @property
    def _options(self) -> tuple[Any, ...]:
        return self._law, "logistic" if self.model.inflation == "logit" else "norm"

    def _check_separation(self) -> None:
        self._check_counts(slice(None), 0)

    @property
    def notes(self) -> list[str]:
        untied = (
            f"In exog_infl, {listed(self._untied)} matched no other variable, and so can be set "
            "apart from them all."
        )
        whole = "The mean is that of all counts, excess zeros included."
        return [whole, *[untied] * bool(self._untied), *super().notes]

    @property
    def cautions(self) -> list[str]:
        size = self.model.k_inflate
        rows = self._columns[:, :size] @ self._root[:size]
        if abs(rows @ self._step).max() < _LARGEST_STEP and norms(rows).max() < _LARGEST_ERROR:
            return []
        return [
            "In some rows the chance of an excess zero is at or near 0 or 1, or is poorly "
            "determined, so the true coverage may be below the level. Consider fewer terms in "
            "exog_infl, or a model without inflation."
        ]


class TruncatedReader(_CountsReader):
    function, family = "truncated", "TruncatedCounts"

    def _designs(self, first: Design) -> list[Design]:
        if self.sample.exposure is not None and not np.allclose(
            self.model.model_main.exposure, self.model.exposure
        ):
            raise SimconfError(
                "statsmodels takes the logarithm of a truncated model's exposure twice, so the fit "
                "itself is wrong. Refit with offset=np.log(exposure) in its place."
            )
        return _with_dispersion(first, self._law)

    @property
    def _options(self) -> tuple[Any, ...]:
        return self._law, int(self.model.truncation)

    def _check_separation(self) -> None:
        self._check_counts(slice(None), self.model.truncation + 1)

    @property
    def _mispredicts(self) -> bool:
        """statsmodels' chance of a zero is that of p = 2, whatever the negative binomial's p."""
        return self._law[0] == "negbin" and self._law[1] != 2

    def _predicted(self) -> Array | None:
        return None if self._mispredicts else super()._predicted()

    @property
    def _meaning(self) -> str:
        cut = self.model.truncation
        return f"The mean is that of {'all counts' if cut < 0 else f'the counts above {cut}'}."

    @property
    def notes(self) -> list[str]:
        differs = "For this p, statsmodels' predict may not give the mean of the fitted law."
        return [self._meaning, *[differs] * self._mispredicts, *super().notes]


class HurdleReader(TruncatedReader):
    function = "hurdle"
    _meaning = "The mean is that of all counts, zeros included."

    @property
    def _law(self) -> CountLaw:
        return _law(self.model.model2.model_main)

    @property
    def _options(self) -> tuple[Any, ...]:
        return _law(self.model.model1.model_main), self._law

    def _designs(self, first: Design) -> list[Design]:
        return [design for law in self._options for design in _with_dispersion(first, law)]

    def _check_separation(self) -> None:
        positive, chance = self.sample.response > 0, -np.expm1(-np.exp(self._predictors[:, 0]))
        check_separation(floats(self.model.exog), 1.0 * positive, chance, True, _MERGE)
        self._check_counts(positive, 1)

    @property
    def _verdict(self) -> bool:
        parts = self.results.results_zero, self.results.results_count
        return all(np.all(getattr(p, "mle_retvals", {}).get("converged", True)) for p in parts)
