"""Read the estimates and the responses out of a statsmodels fit."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import SimconfError, warn
from .cautions import cautions_for
from .design import Design
from .estimates import Estimates, from_fit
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


def _penalised(results: Any, name: str) -> bool:
    if type(results).__name__.startswith(("L1", "Regularized")):
        return True
    # GEE and MixedLM leave no mark of a penalty, but omit something that fit() sets.
    if name == "GEE":
        return not hasattr(results, "cov_naive")
    if name == "MixedLM":
        return not hasattr(results, "reml") or getattr(results.model, "fe_pen", None) is not None
    return bool(getattr(results, "regularized", False))


def read_estimates(results: Any, sample: Sample, link: Link) -> Estimates:
    """The regression coefficients, without extra parameters, if they can be trusted."""
    model = results.model
    exog = np.asarray(model.exog, dtype=float)
    size = exog.shape[1]
    least_squares = sample.model_class in _LEAST_SQUARES
    df = float(getattr(results, "df_resid_inference", results.df_resid))
    if df <= 0 and (results.use_t or sample.family not in ("Binomial", "Poisson")):
        raise SimconfError(
            f"The fit has no residual degrees of freedom ({len(exog)} rows for {size} "
            "coefficients), so the error variance is unknown. Add rows or drop terms."
        )
    params = floats(results.params)[:size]
    if sample.family not in ("Gaussian", "Gamma", "InverseGaussian") and np.isfinite(params).all():
        linear = exog @ params + (0 if sample.offset is None else sample.offset)
        used = slice(None) if (sample.total_weights > 0).all() else sample.total_weights > 0
        mean = link.mean(linear[used])
        check_separation(exog[used], sample.response[used], mean, sample.family == "Binomial")
    cov = _covariance(results, exog)
    if sample.family == "Gaussian" and link.is_identity:
        _check_residuals(sample, exog @ params)
    sigma = float(np.sqrt(results.scale)) if least_squares else 1.0
    plain = least_squares and sample.cov_type == "nonrobust" and results.use_t
    df = df if results.use_t else np.inf
    if plain:
        return from_fit(params, cov, df, sigma, floats(model.wexog), floats(model.wendog))
    return from_fit(params, cov, df, sigma, exog, None)


def _covariance(results: Any, exog: Any) -> Any:
    size = exog.shape[1]
    try:
        cov = floats(results.cov_params())[:size, :size]
    except (ValueError, AttributeError, np.linalg.LinAlgError):
        cov = np.full((size, size), np.nan)
    variances = np.diag(cov)
    if not np.isfinite(cov).all() or (variances < -1e-12 * abs(variances).max()).any():
        raise SimconfError(
            "The fit's standard errors are missing or not finite: it did not converge, its design "
            "is singular, or it was penalised. Drop redundant terms, rescale, and refit with fit()."
        )
    idle = variances <= 0
    constrained = getattr(results, "constraints", None) is not None
    if idle.any() and exog[:, idle].any() and not constrained:
        raise SimconfError(
            "Some standard errors are zero, as after fit_regularized or a perfect fit, so no band "
            "would be valid. Fit the model with fit(), to data that have noise."
        )
    return cov


def _check_sample(sample: Sample) -> None:
    if not np.isfinite(sample.response).all():
        raise SimconfError(
            "The response has missing or infinite values. Drop those rows, as missing='drop' does "
            "for missing ones, and refit."
        )
    if sample.family == "Binomial" and (abs(sample.response - 0.5) > 0.5).any():
        raise SimconfError(
            "A binomial response must lie between 0 and 1. Code it as 0 and 1, or give counts as "
            "in 'successes + failures ~ x', and refit."
        )
    counts = sample.family in ("Binomial", "Poisson", "NegativeBinomial")
    if sample.weights is not None and (sample.weights <= 0).any() and not counts:
        raise SimconfError(
            "Some weights are zero or negative, and statsmodels still counts those rows as degrees "
            "of freedom. Drop them from the data and refit."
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
    weights: Any = model.weights if name == "WLS" else getattr(model, "var_weights", None)
    if family == "Binomial" and name in ("GLM", "GEE"):
        weights = weights * getattr(model, "n_trials", 1)
    # statsmodels keeps the exposure as its logarithm.
    offsets = [getattr(model, part, None) for part in ("offset", "exposure")]
    offset = sum((floats(part) for part in offsets if part is not None), np.zeros(len(model.endog)))
    shape = None
    if family == "NegativeBinomial":
        shape = float(
            model.family.alpha if hasattr(model, "var_weights") else floats(results.params)[-1]
        )
    cov_type = str(getattr(results, "cov_type", None) or "nonrobust")
    return Sample(
        model_class=name,
        family=family,
        response=floats(model.endog),
        weights=np.broadcast_to(floats(weights), offset.shape).copy()
        if name == "WLS"
        else _optional(weights, 1),
        frequencies=_optional(getattr(model, "freq_weights", None), 1),
        offset=_optional(offset, 0),
        dispersion=float(getattr(results, "scale", 1.0)),
        shape=shape,
        cov_type=cov_type,
        use_t=bool(results.use_t),
        obstacle=_obstacle(results, name, family, cov_type),
    )


def _obstacle(results: Any, name: str, family: str, cov_type: str) -> str:
    model = results.model
    families = ("Gaussian", "Binomial", "Poisson", "Gamma", "InverseGaussian", "NegativeBinomial")
    if name in _NO_DISTRIBUTION or family not in families:
        return f"a fit by {name}" + (f" of the {family} family" if name == "GLM" else "")
    if name == "NegativeBinomialP" or getattr(model, "loglike_method", "nb2") != "nb2":
        return "this form of the negative binomial"
    if cov_type.upper() not in ("NONROBUST", "HC0", "HC1", "HC2", "HC3"):
        return f"a fit with a {cov_type} covariance"
    if getattr(model, "scaletype", None) is not None:
        return "a quasi-likelihood fit"
    return "a constrained fit" if getattr(results, "constraints", None) is not None else ""


def _converged(results: Any) -> bool:
    # A constrained fit is a shell, not iterated, around the fit of the free coefficients.
    results = getattr(results, "results_constrained", results)
    record = getattr(results, "mle_retvals", None) or {}
    return bool(getattr(results, "converged", record.get("converged", True)))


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
    if not _converged(results):
        cautions.append("The fit did not converge, so its estimates and this result may be wrong.")
        warn(cautions[-1] + " Refit with a larger maxiter, or rescale the variables.")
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
