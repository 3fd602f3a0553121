"""The base class of readers, which find in a statsmodels fit what `extract` needs for a `Model`.

The defaults suit a maximum likelihood fit with normal errors, so no member is abstract. A subclass
sets `family`, `_link` and `offsets` if they differ, and gives any weights in `_sample_fields`. If
its estimates do not solve a GLM's likelihood equations, it must override `shortfall` (the check of
convergence), `correction` and `_has_distribution` too. `glm.LogitReader` is the shortest one.

A statsmodels model keeps the keywords that it ignores, and some of its attributes are those of its
last fit. So a reader takes from the results what it can, and each keyword only where it counts.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import RegressionModel

from simconf.engine.arrays import Array
from simconf.fits.checks import checked_estimates
from simconf.fits.corrections.variability import Correction
from simconf.fits.estimates import Estimates
from simconf.fits.families import traits_of
from simconf.fits.links import Link
from simconf.fits.offsets import AT_ZERO
from simconf.fits.refitting.estimation import HETEROSCEDASTIC, correction_for
from simconf.fits.refitting.likelihood import Likelihood
from simconf.fits.sample import Sample
from simconf.formulas.design import Design
from simconf.formulas.variables import floats

#: A fit that does not report convergence has converged if within this many standard errors.
NEAR_ENOUGH = 3e-2


def optional(values: Any, neutral: float) -> Array | None:
    """The values as an array, or None if they make no difference."""
    return None if values is None or np.all(np.asarray(values) == neutral) else floats(values)


def numbered(labels: Any) -> Array:
    """Each label's number. Missing labels share one, as they do in statsmodels."""
    return pd.factorize(np.asarray(labels).ravel(), use_na_sentinel=False)[0]


class Reader:
    #: The response's family, and its link by name or as statsmodels' object.
    family: str = "Gaussian"
    _link: Any = None
    #: The model's attributes that add to the linear predictor.
    offsets: ClassVar[tuple[str, ...]] = ()
    #: Whether the class gives the responses' whole distribution, so that they can be simulated.
    _has_distribution: ClassVar[bool] = True
    #: Whether rows of no weight still count as degrees of freedom.
    counts_every_row: ClassVar[bool] = True
    #: How to make the fit converge.
    cure: ClassVar[str] = (
        "Refit with a larger maxiter, a smaller tolerance or another method, or rescale."
    )

    def __init__(self, results: Any) -> None:
        self.results, self.model = results, results.model
        self.name = type(self.model).__name__
        # A constrained fit only wraps the fit of its free coefficients, which has the details.
        self._inner = getattr(results, "results_constrained", None) or results
        self.cov_type = str(getattr(self._inner, "cov_type", None) or "nonrobust")
        self._cov_options = getattr(self._inner, "cov_kwds", None) or {}

    @property
    def penalised(self) -> bool:
        by_class = type(self.results).__name__.startswith(("L1", "Regularized"))
        return by_class or bool(getattr(self.results, "regularized", False))

    @property
    def _constrained(self) -> bool:
        constraints = getattr(self.results, "constraints", None)
        return constraints is not None or getattr(self.model, "constraint", None) is not None

    @cached_property
    def link(self) -> Link:
        return Link.of(self._link, traits_of(self.family).range)

    @property
    def kind(self) -> str:
        """The kind of fit in words, without its covariance."""
        return self.name

    @property
    def _obstacle(self) -> str:
        """Why responses cannot be simulated from the fit, if they cannot."""
        if not self._has_distribution:
            return f"a fit by {self.name}"
        if self.cov_type.upper() not in ("NONROBUST", *HETEROSCEDASTIC) and self._cluster is None:
            return f"a fit with a {self.cov_type} covariance"
        return "a constrained fit" if self._constrained else ""

    def _sample_fields(self) -> dict[str, Any]:
        """The fields of the `Sample` that are particular to the class."""
        return {}

    @cached_property
    def sample(self) -> Sample:
        # statsmodels keeps the exposure as its logarithm.
        offsets = (getattr(self.model, part, None) for part in self.offsets)
        zeros = np.zeros(len(self.model.endog))
        exposure = getattr(self.model, "exposure", None) if "exposure" in self.offsets else None
        sample = Sample(
            family=self.family,
            response=floats(self.model.endog),
            offset=optional(sum((floats(o) for o in offsets if o is not None), zeros), 0),
            dispersion=float(getattr(self.results, "scale", 1.0)),
            cov_type=self.cov_type,
            use_t=bool(self._inner.use_t),
            obstacle=self._obstacle,
            cluster=self._cluster,
            exposure=None if exposure is None else optional(np.exp(zeros + floats(exposure)), 1),
        )
        sample = replace(sample, **self._sample_fields())
        if (sample.obstacle and not sample.least_squares) or (
            sample.traits.counts and not sample.use_t
        ):
            return sample
        return replace(sample, absorbed=self._absorbed(sample))

    def _absorbed(self, sample: Sample) -> float:
        """How far the fit's df_resid is below what statsmodels would have made it."""
        exog = self.model.exog
        rows = len(exog) if sample.frequencies is None else sample.frequencies.sum()
        spent = float(rows - self.results.df_resid)
        if abs(spent - getattr(self.model, "rank", exog.shape[1])) < 1e-6:
            return 0.0
        absorbed = spent - int(np.linalg.matrix_rank(exog))
        return absorbed if abs(absorbed) > 1e-6 else 0.0

    @cached_property
    def exog(self) -> Array:
        return np.asarray(self.model.exog, dtype=float)

    def design(self, design_of: Callable[[Array], Design]) -> Design:
        """The model's design, given a way to find that of the columns which its formula made."""
        return design_of(self.model.exog)

    @property
    def column_names(self) -> list[Any]:
        """The names that begin with those of the model's own columns."""
        return list(self.model.exog_names)

    def completed(
        self, design: Design, rows: Callable[[], pd.DataFrame | None], caller: Mapping[str, Any]
    ) -> Design:
        """The design of the whole mean, where that is more than the formula's linear predictor.

        `rows` gives the fitted rows of a formula's data, and `caller` the names in sight.
        """
        return design

    def term_names(self, design: Design) -> list[str]:
        """The right of the formula, for a fit that has none."""
        return [term.name for term in design.terms]

    def baseline(self, design: Design) -> tuple[str, ...] | None:
        """None if the intercept is identified; else, as for Cox, the variables that mark strata."""
        return None

    @property
    def params(self) -> Array:
        """The regression coefficients, without extra parameters."""
        return floats(self.results.params)[: self.exog.shape[1]]

    @property
    def _equations(self) -> tuple[Sample, Array]:
        """A sample and a model matrix whose likelihood equations the estimates solve."""
        return self.sample, self.exog

    @cached_property
    def _likelihood(self) -> Likelihood:
        sample, exog = self._equations
        sample, exog = sample.without_weightless(exog)
        return Likelihood(sample, self.link, exog)

    @property
    def _covariance(self) -> Array:
        size = self.exog.shape[1]
        try:
            return floats(self.results.cov_params())[:size, :size]
        except (ValueError, AttributeError, np.linalg.LinAlgError):
            return np.full((size, size), np.nan)

    def _unless_singular(self, covariance: Array) -> Array:
        """The covariance, computed afresh for a singular design, where statsmodels' is unusable."""
        sample, singular = self.sample, self.results.df_model + 1 < len(covariance)
        plain = self.cov_type == "nonrobust" and not (self._constrained or sample.estimates_shape)
        if singular and plain and np.isfinite(self.params).all():
            return self._likelihood.covariance(self.params, sample.dispersion, self.df)
        return covariance

    @property
    def covariance_factor(self) -> float:
        """What the user had the covariance multiplied by, as for a finite population."""
        return float(self._cov_options.get("scaling_factor") or 1)

    @property
    def df_resid(self) -> float:
        return float(self.results.df_resid)

    @property
    def df(self) -> float:
        df = getattr(self._inner, "df_resid_inference", None)
        if df is not None and self.cov_type.lower() == "hac-groupsum":
            time = np.asarray(self._cov_options["time"])
            # statsmodels counts the units by where time starts again, as if they came one by one.
            if df <= 0 or (time[1:] == time[:-1]).any():
                df = np.unique(time, return_counts=True)[1].max() - 1 or None
        return float(self.df_resid if df is None else df)

    def estimates(self) -> Estimates:
        parts = (self.sample, self.link, self.exog, self.params, self._covariance, self.df)
        return checked_estimates(*parts, self._constrained)

    def correction(self, estimates: Estimates) -> Correction | None:
        """The small-sample correction; None if the fit needs none, or lacks what one needs."""
        if self._constrained and self.cov_type != "nonrobust":
            return None
        sample, exog = self._equations
        return correction_for(sample, self.link, exog, estimates)

    @property
    def least_ratio(self) -> float:
        """The least credible ratio of corrected errors to the fit's own, or 0 if none is known."""
        return 0.0 if self.sample.has_sampling_weights else 0.5

    @property
    def covariance_is_estimated(self) -> bool:
        """Whether the covariance is noisier than t allows for, so that it needs a correction."""
        return self.cov_type not in ("nonrobust", "fixed scale", "fixed_scale")

    @cached_property
    def _cluster(self) -> Array | None:
        """Each row's cluster by number, under a covariance that is clustered one way."""
        if not self.cov_type.lower().startswith("cluster"):
            return None
        labels = np.asarray(self._cov_options["groups"])
        return numbered(labels) if labels.size == len(labels) else None

    @property
    def clusters(self) -> int | None:
        """The number of clusters, from the fit's options, since its ``n_groups`` may be stale."""
        options, kind = self._cov_options, self.cov_type.lower()
        if kind == "hac-panel" and options.get("groups") is None:
            return int((np.diff(np.asarray(options["time"])) < 0).sum()) + 1
        if self._cluster is not None:
            return int(self._cluster.max()) + 1
        # Driscoll and Kraay's covariance sums within periods.
        labels = options.get("time" if kind == "hac-groupsum" else "groups")
        if labels is None:
            return None
        return min(len(pd.unique(way)) for way in np.asarray(labels).reshape(len(labels), -1).T)

    @property
    def _verdict(self) -> bool | None:
        """Whether the fit says that it converged, if it says."""
        record = getattr(self._inner, "mle_retvals", None) or {}
        return getattr(self._inner, "converged", record.get("converged"))

    @property
    def converged(self) -> bool:
        return self._verdict is None or bool(self._verdict)

    @property
    def shortfall(self) -> float:
        """About how many standard errors the estimates are from those that a refit would give."""
        # Plain least squares is done again anyway, wherever rounding could have spoilt it.
        direct = isinstance(self.model, RegressionModel) and self.cov_type == "nonrobust"
        if direct or self._constrained or self.sample.bias_reduced:
            return 0.0
        return self._likelihood.shortfall(self.params)

    @property
    def response_name(self) -> str:
        name = self.model.endog_names
        return str(name[0] if isinstance(name, list) else name)

    @property
    def response(self) -> tuple[str, str]:
        """The name of what the curve gives, and whether that is a mean, a probability or so on."""
        name = self.response_name
        return (f"P({name})", "probability") if traits_of(self.family).binomial else (name, "mean")

    @property
    def notes(self) -> list[str]:
        """How to read a result."""
        name, notes = self.model.endog_names, []
        if isinstance(name, list):
            notes.append(f"The model is for the probability of {name[0]}, as against {name[1]}.")
        if self.sample.offset is not None:
            notes.append(AT_ZERO)
        return notes

    @property
    def cautions(self) -> list[str]:
        """Reasons to doubt a result that are particular to the class."""
        return []
