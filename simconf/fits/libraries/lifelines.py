"""Reads lifelines' CoxPHFitter and WeibullAFTFitter.

A Cox fit is read as statsmodels' is, from its partial likelihood. A Weibull fit has the cumulative
hazard H = (t / lambda)^rho, and its curve is lambda: the time by which 63% have had the event,
whatever the shape rho. Its scores are computed here, to check the fit and for a robust covariance,
since lifelines' own leaves the weights out of them.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from simconf.engine.arrays import Array, norms
from simconf.errors import SimconfError
from simconf.fits.checks import check_separation, few_events_cautions
from simconf.fits.corrections.variability import Correction
from simconf.fits.elsewhere import without_intercept
from simconf.fits.estimates import Estimates, covariance_root, from_covariance
from simconf.fits.libraries.protocol import (
    LibraryReader,
    Reading,
    check_same,
    class_name,
    described,
    design_on,
    evaluating,
    fitted_matrix,
    given,
    rows_at,
)
from simconf.fits.model import SURVIVAL_TIME, Model
from simconf.fits.numerics import whitening
from simconf.fits.readers.cox import CoxReader
from simconf.fits.readers.protocol import optional
from simconf.fits.readers.refusals import ELSEWHERE
from simconf.fits.sample import Sample
from simconf.formulas.design import Design
from simconf.formulas.translate import array_design
from simconf.formulas.variables import floats


def read(
    fit: Any, frame: pd.DataFrame | None, caller: Mapping[str, Any], corrects: bool
) -> Reading:
    name = class_name(fit, "lifelines")
    if name not in ("CoxPHFitter", "WeibullAFTFitter"):
        instead = "To use covariates, fit one of those."
        if name == "CoxTimeVaryingFitter":
            instead = "CoxPHFitter fits the same model, with the start of each row as entry_col=."
        elif name.endswith("AFTFitter"):
            instead = f"For the block of its first parameter, {ELSEWHERE}, with link='log'."
        raise SimconfError(
            f"Of lifelines, attach reads CoxPHFitter and WeibullAFTFitter, and not {name}. "
            + instead
        )
    if not hasattr(fit, "params_"):
        raise SimconfError(f"This {name} is not fitted. Call .fit() on it first.")
    fit = vars(fit).get("_model", fit)
    if np.any(fit.penalizer):
        raise SimconfError(
            "A penalised fit has shrunken estimates, whose standard errors give no valid limits. "
            "Refit with penalizer=0."
        )
    if name == "CoxPHFitter" and type(fit).__name__ != "SemiParametricPHFitter":
        raise SimconfError(
            "attach reads a Cox model whose baseline is left free. Refit with the default, "
            "baseline_estimation_method='breslow'."
        )
    weights = floats(fit.weights)
    robust = bool(fit.robust or getattr(fit, "cluster_col", None))
    if not robust and (weights != weights.round()).any():
        raise SimconfError(
            "The weights are not whole numbers, so they cannot count subjects, and the fit's "
            "standard errors are wrong for sampling weights. Refit with robust=True."
        )
    rows = rows_at(given(frame), fit.event_observed.index)
    for column, fitted in [("duration_col", "durations"), ("event_col", "event_observed")]:
        if (label := getattr(fit, column, None)) in rows:
            own = getattr(fit, fitted)
            with evaluating():
                check_same(rows[label].astype(own.dtype), own, "times and events")
    if name == "WeibullAFTFitter":
        design = _design(fit, "lambda_", rows, caller)
        return WeibullReader(fit, design, rows), design, rows
    design = _design(fit, "beta_", rows, caller)
    if design.column_names[:1] == ("Intercept",):
        design = without_intercept(design)
    if not design.terms:
        raise SimconfError("The fit has no covariates. Refit with some.")
    return LifelinesCoxReader(fit, design, corrects), design, rows


def _columns(fit: Any, parameter: str, rows: pd.DataFrame) -> pd.DataFrame:
    mapping = fit.regressors.mappings[parameter]
    with evaluating():
        if isinstance(mapping, list):
            return rows.assign(Intercept=1.0)[mapping].astype(float)
        return pd.DataFrame(mapping.get_model_matrix(rows, na_action="raise"))


def _design(fit: Any, parameter: str, rows: pd.DataFrame, caller: Mapping[str, Any]) -> Design:
    mapping, columns = fit.regressors.mappings[parameter], _columns(fit, parameter, rows)
    if isinstance(mapping, list):
        return array_design(floats(columns), columns.columns)
    return design_on(rows, *described([mapping], {}), columns)


def _formula(response: str, mapping: Any) -> str:
    terms = mapping if isinstance(mapping, list) else mapping.formula
    return (
        f"{response} ~ {' + '.join(t for t in map(str, terms) if t not in ('1', 'Intercept')) or 1}"
    )


class LifelinesCoxReader(LibraryReader, CoxReader):
    cure = "Refit with a smaller step_size in fit_options, or centre and scale the variables."

    def __init__(self, fit: Any, design: Design, corrects: bool) -> None:
        self._fit, size = fit, len(fit.durations)
        exog, table = fitted_matrix(design, size), fit._predicted_partial_hazards_
        check_same(exog.std(axis=0, ddof=1)[None], [fit._norm_std], "columns")
        check_same(np.exp((exog - floats(fit._norm_mean)) @ fit.params_), table["P"], "hazards")
        self._groups = fit._clusters if fit.cluster_col else np.arange(size)
        kind = "cluster" if fit.cluster_col else "robust" if fit.robust else "nonrobust"
        formula = _formula(fit.duration_col, fit.regressors.mappings["beta_"])
        super().__init__("CoxPHFitter", formula, fit.duration_col, exog, fit.params_, cov_type=kind)
        # A row is at risk only after its entry, and in statsmodels from it.
        entry = np.full(size, -np.inf) if fit.entries is None else floats(fit.entries)
        vars(self.model).update(
            endog=floats(fit.durations),
            status=fit.event_observed,
            entry=None
            if fit.entries is None and fit.durations.min() >= 0
            else np.nextafter(entry, np.inf),
            strata=pd.factorize(table.index)[0] if fit.strata else None,
            ties="efron",
        )
        self._own_sandwich = kind != "nonrobust" and fit.entries is None and not corrects

    @property
    def _obstacle(self) -> str:
        return "a weighted Cox fit" if (self._fit.weights != 1).any() else super()._obstacle

    def _sample_fields(self) -> dict[str, Any]:
        return {**super()._sample_fields(), "frequencies": optional(self._fit.weights, 1)}

    def estimates(self) -> Estimates:
        found, fit = super().estimates(), self._fit
        if not self._own_sandwich:
            return found
        # lifelines' sandwich ignores ties, and it keeps only the diagonal.
        table = fit._predicted_partial_hazards_
        standard = (
            pd.DataFrame(self.exog, table.index, fit.params_.index) - fit._norm_mean
        ) / fit._norm_std
        cov = fit._compute_sandwich_estimator(standard, table["T"], table["E"], table["W"])
        return replace(found, root=covariance_root(cov)[0])


class WeibullReader(LibraryReader):
    family, _link = "Weibull", "log"
    cure = "Refit with the times and the variables scaled to be near 1."

    def __init__(self, fit: Any, design: Design, rows: pd.DataFrame) -> None:
        exog, shape = fitted_matrix(design, len(rows)), floats(_columns(fit, "rho_", rows))
        self._all = floats(fit.params_)
        params, of_shape = np.split(self._all, [exog.shape[1]])
        name = getattr(fit, "duration_col", "time")
        formula = _formula(name, fit.regressors.mappings["lambda_"])
        kind = "robust" if fit.robust else "nonrobust"
        super().__init__("WeibullAFTFitter", formula, name, exog, params, cov_type=kind)
        self._fit, self._shape, self._rho = fit, shape, np.exp(shape @ of_shape)
        if hasattr(fit, "_predicted_median"):
            median = exog @ params + np.log(np.log(2)) / self._rho
            check_same(
                np.exp(median - np.log(floats(fit._predicted_median))),
                np.ones(len(rows)),
                "medians",
            )
        self._event = floats(fit.event_observed) == 1
        if fit._censoring_type.value == "interval":
            self._ends = floats(fit.lower_bound), floats(fit.upper_bound)
        else:
            time, left = floats(fit.durations), fit._censoring_type.value == "left"
            open_end = np.where(self._event, time, 0 if left else np.inf)
            self._ends = (open_end, time) if left else (time, open_end)
        self._inverse = floats(fit.variance_matrix_)

    @cached_property
    def sample(self) -> Sample:
        ended, counts = 1.0 * np.isfinite(self._ends[1]), optional(self._fit.weights, 1)
        return Sample(
            "Poisson",
            ended,
            None,
            counts,
            cov_type=self.cov_type,
            use_t=False,
            obstacle="a fit by WeibullAFTFitter",
        )

    @np.errstate(all="ignore")
    def _hazard(self, time: Array) -> tuple[Array, Array]:
        """H, and the gradient of its log in log lambda and log rho."""
        logs = (self._rho * (np.log(time) - self.exog @ self.params)).clip(-300, 300)
        return np.exp(logs), np.array([-self._rho, logs])

    @cached_property
    @np.errstate(all="ignore")
    def _scores(self) -> Array:
        """Each row's weighted gradient of the log likelihood."""
        (low, of_low), (high, of_high), (entry, of_entry) = map(
            self._hazard, (*self._ends, floats(self._fit.entry))
        )
        censored = (high * of_high - low * of_low) / np.expm1(high - low)
        slopes = np.where(self._event, of_low + np.array([[0], [1]]), censored)
        slopes = (slopes - low * of_low + entry * of_entry) * self.sample.total_weights
        return np.hstack([self.exog * slopes[0, :, None], self._shape * slopes[1, :, None]])

    def estimates(self) -> Estimates:
        cov, size = self._inverse, len(self.params)
        if whitening(self.exog).shape[1] < size or not (np.diag(cov) > 0).all():
            raise SimconfError(
                "The fit's covariance is singular, or has negative variances. Drop redundant "
                "terms, centre and scale the variables, and refit."
            )
        try:
            check_separation(self.exog, self.sample.response, self._hazard(self._ends[0])[0], False)
        except SimconfError:
            raise SimconfError(
                "The likelihood has no maximum: a coefficient is infinite, as when a level has no "
                "events. Merge such levels or drop the term, and refit."
            ) from None
        if self.cov_type != "nonrobust":
            cov = cov @ self._scores.T @ self._scores @ cov
        return from_covariance(self.params, cov[:size, :size], np.inf)

    def correction(self, estimates: Estimates) -> Correction:
        """Maximum likelihood takes too small a spread, as it does in a linear model."""
        sample = self.sample
        events = (
            sample.response.sum() if self._fit.robust else sample.total_weights @ sample.response
        )
        df = max(events - len(self._all), 1)
        words = "the events' degrees of freedom, in the covariance and in Student's t"
        return Correction(estimates.root * np.sqrt(max(events, 1) / df), words, df)

    @property
    def shortfall(self) -> float:
        return float(norms(self._scores.sum(axis=0) @ covariance_root(self._inverse)[0]))

    def as_model(self, design: Design, small_sample: bool) -> Model:
        # Only the checks take the events as counts.
        sample = replace(self.sample, family=self.family, response=self._ends[0])
        return replace(super().as_model(design, small_sample), samples=(sample,))

    @property
    def kind(self) -> str:
        return f"{self.name} ({self.sample.response.sum():,.0f} events)"

    @property
    def response(self) -> tuple[str, str]:
        return f"63rd percentile of {self.response_name}", SURVIVAL_TIME

    @property
    def notes(self) -> list[str]:
        note = "The curve is Weibull's scale, lambda: the time by which 63% have had the event. "
        if np.ptp(self._rho):
            return [note + "The shape varies too, so other percentiles have other ratios."]
        return [note + "Its ratios hold for every percentile, and for the mean."]

    @property
    def cautions(self) -> list[str]:
        return few_events_cautions(self.sample, len(self.params), 50 if self._fit.robust else 5)
