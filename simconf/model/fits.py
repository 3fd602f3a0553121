"""Read the estimates and the responses out of a statsmodels fit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..engine.pieces import Array
from ..errors import SimconfError, warn
from .cautions import cautions_for
from .convergence import converged
from .design import Design
from .estimates import Estimates, from_fit
from .finite import check_finite_model
from .likelihood import Likelihood
from .links import Link
from .model import Model, Sample, check_size
from .separation import check_separation
from .variables import floats

_LEAST_SQUARES = ("OLS", "WLS", "GLS")
#: The supported model classes, with the family and link of those that have no such attributes.
_CLASSES: dict[str, tuple[str, str | None]] = {
    **dict.fromkeys((*_LEAST_SQUARES, "RLM", "QuantReg", "MixedLM"), ("Gaussian", None)),
    **dict.fromkeys(("GLM", "GEE"), ("", None)),
    "Logit": ("Binomial", "logit"),
    "Probit": ("Binomial", "probit"),
    "Poisson": ("Poisson", "log"),
    "GeneralizedPoisson": ("GeneralizedPoisson", "log"),
    **dict.fromkeys(("NegativeBinomial", "NegativeBinomialP"), ("NegativeBinomial", "log")),
}
_RANGES = {"Gaussian": (-np.inf, np.inf), "Binomial": (0.0, 1.0)}
_NO_DISTRIBUTION = ("GLS", "RLM", "QuantReg", "MixedLM", "GEE", "GeneralizedPoisson")
_ELSEWHERE = "pass its coefficients and their covariance to simconf.from_estimates"


def check_supported(results: Any) -> None:
    """Refuse anything but an unpenalised fit of a supported class that still has its data."""
    model = getattr(results, "model", None)
    if model is None or not hasattr(results, "params"):
        hint = " Call .fit() on it first." if hasattr(results, "fit") else ""
        raise SimconfError(
            f"attach needs a fitted statsmodels model, not {type(results).__name__}.{hint} "
            f"For a model fitted elsewhere, {_ELSEWHERE}."
        )
    name = type(model).__name__
    if name not in _CLASSES or not type(model).__module__.startswith("statsmodels."):
        raise SimconfError(
            f"{name} models are not supported; those that are: {', '.join(_CLASSES)}. If its "
            f"estimates are about normal, {_ELSEWHERE}."
        )
    if _penalised(results, name):
        raise SimconfError(
            "A regularized (penalised) fit has no valid standard errors: the data chose its terms. "
            "Fit the model with fit(), on data that did not select it."
        )
    if getattr(model, "exog", None) is None:
        raise SimconfError(
            "The fit's data are missing, as after remove_data(), and regions are taken from them. "
            f"Attach before removing the data, or {_ELSEWHERE}."
        )
    check_size(model.exog.shape[1])
    check_finite_model(model, offsets_of(model))


def offsets_of(model: Any) -> tuple[str, ...]:
    """The offsets that the model's class uses. It keeps other keywords, and ignores them."""
    name = type(model).__name__
    if name in ("Logit", "Probit"):
        return ("offset",)
    return () if _CLASSES[name][0] == "Gaussian" else ("offset", "exposure")


def _penalised(results: Any, name: str) -> bool:
    if type(results).__name__.startswith(("L1", "Regularized")):
        return True
    # GEE and MixedLM leave no mark of a penalty, but omit something that fit() sets.
    if name == "GEE":
        return not hasattr(results, "cov_naive")
    if name == "MixedLM":
        # The model's fe_pen is that of its last fit. The optimiser's gradient leaves it out, so
        # a fit that converged is at or next to the unpenalised maximum.
        penalty = getattr(results.model, "fe_pen", None)
        return not hasattr(results, "reml") or (penalty is not None and not results.converged)
    return bool(getattr(results, "regularized", False))


def read_estimates(results: Any, sample: Sample, link: Link) -> Estimates:
    """The regression coefficients, without extra parameters, if they can be trusted."""
    model = results.model
    exog = np.asarray(model.exog, dtype=float)
    size, df = exog.shape[1], _inference_df(results)
    if (results.use_t and df <= 0) or (
        results.df_resid <= 0 and sample.family not in ("Binomial", "Poisson")
    ):
        if results.df_resid > 0:
            raise SimconfError(
                "The fit's rows form a single cluster, so its covariance has no degrees of "
                "freedom. Give groups that tell the clusters apart."
            )
        raise SimconfError(
            f"The fit has no residual degrees of freedom ({len(exog)} rows for {size} "
            "coefficients), so the error variance is unknown. Add rows or drop terms."
        )
    try:
        cov = floats(results.cov_params())[:size, :size]
    except (ValueError, AttributeError, np.linalg.LinAlgError):
        cov = np.full((size, size), np.nan)
    params, whitened, keep_scale = floats(results.params)[:size], None, False
    scored = getattr(results, "method", "") == "IRLS" and sample.cov_type == "nonrobust"
    if scored and not sample.obstacle and results.df_model + 1 < size and np.isfinite(cov).all():
        # On a singular design, statsmodels may have inverted a singular value that is rounding.
        used = sample.total_weights > 0
        likelihood = Likelihood(sample.take(used), link, exog[used])
        cov = likelihood.covariance(params, sample.dispersion, df)
    if sample.least_squares:
        whitened = floats(model.wexog), floats(model.wendog)
        usual = np.isclose(sample.dispersion * results.df_resid, results.ssr, 1e-9, 0)
        keep_scale = bool(sample.absorbed) or not usual
    return checked_estimates(
        sample, link, exog, params, cov, df, _constrained(results), whitened, keep_scale
    )


def _inference_df(results: Any) -> float:
    df = getattr(results, "df_resid_inference", None)
    if df is not None and str(results.cov_type).lower() == "hac-groupsum":
        time = np.asarray(results.cov_kwds["time"])
        # statsmodels counts the units by where time starts again, as if they came one by one.
        if df <= 0 or (time[1:] == time[:-1]).any():
            df = np.unique(time, return_counts=True)[1].max() - 1 or None
    return float(results.df_resid if df is None else df)


def _constrained(results: Any) -> bool:
    own = getattr(results, "constraints", None)
    return own is not None or getattr(results.model, "constraint", None) is not None


def checked_estimates(
    sample: Sample,
    link: Link,
    exog: Array,
    params: Array,
    cov: Array,
    df: float,
    constrained: bool = False,
    whitened: tuple[Array, Array] | None = None,
    keep_scale: bool = False,
) -> Estimates:
    """Estimates that can be trusted. `whitened` is a least squares fit's design and response."""
    if not (used := sample.total_weights > 0).all():
        sample, exog = sample.take(used), exog[used]
    linear = exog @ params + (0 if sample.offset is None else sample.offset)
    if sample.family not in ("Gaussian", "Gamma", "InverseGaussian") and np.isfinite(params).all():
        check_separation(exog, sample.response, link.mean(linear), sample.family == "Binomial")
    _check_covariance(cov, exog, constrained)
    if sample.family == "Gaussian" and link.is_identity:
        _check_residuals(sample, linear)
    sigma = float(np.sqrt(sample.dispersion)) if sample.least_squares else 1.0
    if not (sample.least_squares and sample.cov_type == "nonrobust" and sample.use_t):
        return from_fit(params, cov, df if sample.use_t else np.inf, sigma, exog, None)
    if whitened is None:
        roots = np.sqrt(sample.total_weights)
        whitened, keep_scale = (exog * roots[:, None], sample.response * roots), True
    return from_fit(params, cov, df, sigma, *whitened, keep_scale)


def _check_covariance(cov: Array, exog: Array, constrained: bool) -> None:
    variances = np.diag(cov)
    if not np.isfinite(cov).all() or (variances < -1e-12 * abs(variances).max()).any():
        raise SimconfError(
            "The fit's standard errors are missing or not finite: it did not converge, its design "
            "is singular, or it was penalised. Drop redundant terms, rescale, and refit with fit()."
        )
    idle = variances <= 0
    if idle.any() and exog[:, idle].any() and not constrained:
        raise SimconfError(
            "Some standard errors are zero, as after fit_regularized or a perfect fit, so no band "
            "would be valid. Fit the model with fit(), to data that have noise."
        )


def _check_sample(sample: Sample) -> None:
    if sample.family == "Binomial" and (abs(sample.response - 0.5) > 0.5).any():
        raise SimconfError(
            "A binomial response must lie between 0 and 1. Code it as 0 and 1, or give counts as "
            "in 'successes + failures ~ x', and refit."
        )
    weights, frequencies = (
        np.ones(1) if own is None else own for own in (sample.weights, sample.frequencies)
    )
    if not all(((own >= 0) & np.isfinite(own)).all() for own in (weights, frequencies)):
        raise SimconfError(
            "Some weights are negative or not finite. Correct them, or drop those rows, and refit."
        )
    if sample.model_class == "GEE":
        return
    if (weights == 0).any() and not (sample.counts and sample.dispersion == 1):
        raise SimconfError(
            "Some weights are zero, and statsmodels still counts those rows as degrees of "
            "freedom. Drop them from the data and refit, as simconf.wls and simconf.glm do."
        )
    if (frequencies == 0).any() and sample.cov_type.upper().startswith("H"):
        raise SimconfError(
            "Some weights are zero, and statsmodels divides by them in a robust covariance. Drop "
            "those rows from the data and refit, as simconf.glm does."
        )


def _check_residuals(sample: Sample, fitted: Any) -> None:
    if abs(sample.response - fitted).max() <= 2e-14 * abs(sample.response).max():
        raise SimconfError(
            "The model fits the data perfectly, so the error variance is zero and a band has no "
            "meaning. Check that the response is not computed from the covariates."
        )


def read_link(results: Any) -> tuple[str, Link]:
    """The name of the response's family, and its link."""
    model = results.model
    family, link = _CLASSES[type(model).__name__]
    if not family:
        family, link = type(model.family).__name__, model.family.link
    return family, Link.of(link, _RANGES.get(family, (0.0, np.inf)))


def _optional(values: Any, neutral: float) -> Any:
    """The values as an array, or None if they make no difference."""
    return None if values is None or np.all(np.asarray(values) == neutral) else floats(values)


def read_sample(results: Any, family: str) -> Sample:
    model = results.model
    name = type(model).__name__
    if np.ndim(model.endog) != 1:
        raise SimconfError("The fit has several responses. Fit and attach one at a time.")
    # A model keeps the keywords that it ignores, so each is read only where it counts.
    source = {"WLS": "weights", "GEE": "weights", "GLM": "var_weights"}.get(name)
    weights: Any = getattr(model, source) if source else None
    if family == "Binomial" and name in ("GLM", "GEE"):
        weights = (1 if weights is None else weights) * getattr(model, "n_trials", 1)
    # statsmodels keeps the exposure as its logarithm.
    offsets = [getattr(model, part, None) for part in offsets_of(model)]
    offset = sum((floats(part) for part in offsets if part is not None), np.zeros(len(model.endog)))
    shape = None
    if family == "NegativeBinomial":
        shape = float(model.family.alpha if name in ("GLM", "GEE") else floats(results.params)[-1])
    cov_type = str(getattr(results, "cov_type", None) or "nonrobust")
    sample = Sample(
        model_class=name,
        family=family,
        response=floats(model.endog),
        weights=np.broadcast_to(floats(weights), offset.shape).copy()
        if name == "WLS"
        else _optional(weights, 1),
        frequencies=_optional(model.freq_weights, 1) if name == "GLM" else None,
        offset=_optional(offset, 0),
        dispersion=float(getattr(results, "scale", 1.0)),
        shape=shape,
        cov_type=cov_type,
        use_t=bool(results.use_t),
        obstacle=_obstacle(results, name, family, cov_type),
    )
    if sample.obstacle and not sample.least_squares:
        return sample
    return replace(sample, absorbed=_absorbed(results, sample))


def _absorbed(results: Any, sample: Sample) -> float:
    """How far the fit's df_resid is below what statsmodels would have made it."""
    model = results.model
    if sample.counts and not sample.use_t:
        return 0.0
    rows = len(model.exog) if sample.frequencies is None else sample.frequencies.sum()
    spent = float(rows - results.df_resid)
    if abs(spent - getattr(model, "rank", model.exog.shape[1])) < 1e-6:
        return 0.0
    absorbed = spent - int(np.linalg.matrix_rank(model.exog))
    return absorbed if abs(absorbed) > 1e-6 else 0.0


def _obstacle(results: Any, name: str, family: str, cov_type: str) -> str:
    model = results.model
    families = ("Gaussian", "Binomial", "Poisson", "Gamma", "InverseGaussian", "NegativeBinomial")
    if name in _NO_DISTRIBUTION or family not in families:
        return f"a fit by {name}" + (f" of the {family} family" if name == "GLM" else "")
    if name == "NegativeBinomialP" or getattr(model, "loglike_method", "nb2") != "nb2":
        return "this form of the negative binomial"
    if cov_type.upper() not in ("NONROBUST", "HC0", "HC1", "HC2", "HC3"):
        return f"a fit with a {cov_type} covariance"
    if _constrained(results):
        return "a constrained fit"
    return "a quasi-likelihood fit" if name == "GLM" and _own_scale(results, family) else ""


def _own_scale(results: Any, family: str) -> bool:
    """Whether a GLM's scale is not the default. The model's note of that is of its last fit."""
    if family in ("Binomial", "Poisson", "NegativeBinomial"):
        return bool(results.scale != 1)
    model = results.model
    with np.errstate(all="ignore"):
        mean = model.predict(floats(results.params))
        pearson = model.iweights @ ((model.endog - mean) ** 2 / model.family.variance(mean))
    dfs = np.array([results.df_resid, model.df_resid])
    return not np.isclose(results.scale * dfs, pearson, 1e-7, 0).any()


def read_model(results: Any, design: Design) -> Model:
    """The fit as a model, with the words that describe it."""
    family, link = read_link(results)
    sample = read_sample(results, family)
    _check_sample(sample)
    estimates = read_estimates(results, sample, link)
    name = sample.model_class
    exact = name in ("OLS", "WLS") and sample.cov_type == "nonrobust" and sample.use_t
    kind = f"{name} ({family}, {link.label} link)" if name in ("GLM", "GEE") else name
    if sample.cov_type != "nonrobust":
        kind += f" with {sample.cov_type} covariance"
    response, notes = _response(results, sample)
    cautions = cautions_for(results, sample, len(estimates.params))
    if estimates.degenerate and sample.cov_type != "nonrobust":
        cautions.append(
            "The covariance is singular, as with no more clusters than coefficients. Limits that "
            "involve the intercept or effects of the clusters may be far too narrow."
        )
    if not converged(results, sample, link):
        cautions.append("The fit did not converge, so its estimates and this result may be wrong.")
        limit = "max_iter" if name == "QuantReg" else "maxiter"
        warn(f"{cautions[-1]} Refit with a larger {limit}, or rescale the variables.")
    formula = getattr(results.model, "formula", None)
    if not isinstance(formula, str):
        formula = f"{response} ~ {' + '.join(term.name for term in design.terms)}"
    accuracy = "exact" if exact else "asymptotic"
    return Model(
        design,
        estimates,
        link,
        formula,
        response,
        kind,
        accuracy,
        (sample,),
        notes,
        tuple(cautions),
    )


def _response(results: Any, sample: Sample) -> tuple[str, tuple[str, ...]]:
    """The response's name, and notes on what its mean stands for."""
    name, notes = results.model.endog_names, []
    if isinstance(name, list):
        notes.append(f"The model is for the probability of {name[0]}, as against {name[1]}.")
        name = name[0]
    if sample.family == "Binomial":
        name = f"P({name})"
    if sample.offset is not None:
        notes.append("Limits are at offset 0; with an exposure, they are rates per unit of it.")
    if sample.model_class == "MixedLM":
        notes.append("Limits are for the fixed effects: the mean with random effects at zero.")
    if sample.model_class == "QuantReg":
        name = f"{results.q:g} quantile of {name}"
    return str(name), tuple(notes)
