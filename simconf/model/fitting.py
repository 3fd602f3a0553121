"""Fit a formula with statsmodels, sending each keyword to the model or to its ``fit``."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.discrete.discrete_model import Logit
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.regression.linear_model import OLS, WLS

from ..errors import SimconfError, unknown, warn
from .variables import as_frame

_COLUMN_KEYWORDS = ("weights", "offset", "exposure", "freq_weights", "var_weights")
_MODEL_KEYWORDS = ("subset", "missing", "hasconst", "eval_env")
_FIT_KEYWORDS = ("cov_type", "cov_kwds", "use_t", "method")
_ITERATION_KEYWORDS = ("start_params", "maxiter", "tol", "scale", "disp", "atol", "rtol")
_ITERATION_KEYWORDS += ("full_output", "max_start_irls", "wls_method", "tol_criterion", "gtol")
_FAMILIES = {
    "gaussian": families.Gaussian,
    "binomial": families.Binomial,
    "poisson": families.Poisson,
    "gamma": families.Gamma,
    "inverse_gaussian": families.InverseGaussian,
}
#: statsmodels counts frames from its own caller: `fit_formula`, the public function, the user.
_USER_FRAME = 3


def fit_formula(kind: str, formula: Any, data: Any, keywords: dict[str, Any]) -> Any:
    """Fit by "ols", "wls", "logit" or "glm". Call this directly from the public function."""
    if not isinstance(formula, str) or "~" not in formula:
        raise SimconfError(f"formula must be a string such as 'y ~ x', not {formula!r}.")
    frame = as_frame(data, "data")
    for_model, for_fit = _sort_keywords(kind, frame, keywords)
    try:
        cls = {"ols": OLS, "wls": WLS}.get(kind, GLM)
        with np.errstate(invalid="ignore"):
            model = cls.from_formula(formula, frame, **for_model)
        if cls is GLM and (empty := np.isnan(model.endog)).any():
            frame, for_model = _without_empty_cells(model, frame, for_model, empty)
            model = GLM.from_formula(formula, frame, **for_model)
        if kind == "logit" and isinstance(names := model.endog_names, list):
            if names[0].endswith("]") and (model.n_trials == 1).all():
                warn(f"The response is not numeric, so the model is for P({names[0]}).")
        elif kind == "logit" and not {"freq_weights", "var_weights", "scale"} & set(keywords):
            del for_model["family"]
            model, for_fit = Logit.from_formula(formula, frame, **for_model), {"disp": 0, **for_fit}
        return model.fit(**for_fit)
    except SimconfError:
        raise
    except Exception as error:  # the formula is the user's code, and may raise anything
        raise _fit_error(formula, frame, error) from error


def _sort_keywords(
    kind: str, frame: pd.DataFrame, keywords: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    iterative = kind in ("logit", "glm")
    columns = _COLUMN_KEYWORDS[1:] if iterative else _COLUMN_KEYWORDS[: kind == "wls"]
    of_fit = _FIT_KEYWORDS + (_ITERATION_KEYWORDS if iterative else ())
    for_model, for_fit = {"eval_env": _USER_FRAME}, {}
    for name, value in keywords.items():
        if name in of_fit:
            for_fit[name] = value
        elif name in columns and isinstance(value, str):
            if value not in frame:
                raise unknown(f"column for {name}:", value, frame.columns)
            for_model[name] = frame[value]
        elif name in (*columns, *_MODEL_KEYWORDS) or (name, kind) == ("family", "glm"):
            for_model[name] = value
        else:
            raise unknown("keyword", name, (*columns, *_MODEL_KEYWORDS, *of_fit))
    if isinstance(depth := keywords.get("eval_env"), int) and depth > 0:
        for_model["eval_env"] = depth + _USER_FRAME - 1
    if iterative:
        for_model["family"] = _family(keywords.get("family", "binomial"))
    return for_model, for_fit


def _family(family: Any) -> Any:
    if isinstance(family, str) and family.lower() in _FAMILIES:
        return _FAMILIES[family.lower()]()
    if isinstance(family, type) and issubclass(family, families.Family):
        return family()
    if not isinstance(family, families.Family):
        raise unknown("family (a statsmodels family will do too)", family, _FAMILIES)
    return family


def _without_empty_cells(
    model: Any, frame: pd.DataFrame, for_model: dict[str, Any], empty: Any
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Drop binomial rows with no trials: they say nothing, and statsmodels cannot fit them."""
    if len(empty) != len(frame):
        raise SimconfError("Some rows have no trials. Drop them from the data.")
    own = {k: np.asarray(v)[~empty] for k, v in for_model.items() if k in _COLUMN_KEYWORDS}
    return frame.iloc[~empty], {**for_model, **own}


def _fit_error(formula: str, frame: pd.DataFrame, error: Exception) -> SimconfError:
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, NameError):
        cause = cause.__cause__ or cause.__context__
    if name := getattr(cause, "name", None):
        return unknown("name in the formula:", name, frame.columns)
    singular = isinstance(error, np.linalg.LinAlgError) or "Separation" in type(error).__name__
    cure = "Look for redundant terms or separation." if singular else "Check it against the data."
    return SimconfError(f"statsmodels could not fit {formula!r}: {error}\n{cure}")
