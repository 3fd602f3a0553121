"""The fitting behind `simconf.ols`, `wls`, `logit` and `glm`: statsmodels does the fit itself.

The user gives one set of keywords, which are checked and split between the model and its ``fit``.
Weights, offsets and clusters are cut to the rows that are fitted. If the fit fails, the error names
the likely cause.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.discrete.discrete_model import Logit
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM, GLMResults, GLMResultsWrapper
from statsmodels.regression.linear_model import OLS, WLS

from simconf.engine.arrays import Array
from simconf.errors import SimconfError, listed, unknown, warn
from simconf.fits.families import traits_of
from simconf.fits.model import check_size
from simconf.fits.readers import READERS
from simconf.fits.refitting.likelihood import FIRTH, fit_firth
from simconf.fits.source import fitted_rows
from simconf.formulas.checks import check_finite_model, not_finite
from simconf.formulas.evaluate import (
    caused_by,
    hidden_infinity,
    least_columns,
    power_cure,
    right_hand_side,
    undefined_name,
)
from simconf.formulas.nonlinear.parse import looks_nonlinear
from simconf.formulas.variables import as_frame, floats

_USE_NLS = "For a curve that is nonlinear in its parameters, use simconf.nls."
_COLUMN_KEYWORDS = ("weights", "offset", "exposure", "freq_weights", "var_weights")
_MODEL_KEYWORDS = ("subset", "missing", "hasconst", "eval_env")
_FIT_KEYWORDS = ("cov_type", "cov_kwds", "use_t", "method")
_ITERATION_KEYWORDS = (
    *("start_params", "maxiter", "tol", "scale", "disp", "atol", "rtol", "full_output"),
    *("max_start_irls", "wls_method", "tol_criterion", "gtol"),
)
_FAMILIES = {
    "gaussian": families.Gaussian,
    "binomial": families.Binomial,
    "poisson": families.Poisson,
    "gamma": families.Gamma,
    "inverse_gaussian": families.InverseGaussian,
}
#: statsmodels counts frames from its own caller: `fit_formula`, the public function, the user.
_USER_FRAME = 3


def fit_formula(
    kind: str,
    formula: Any,
    data: Any,
    keywords: dict[str, Any],
    caller: Mapping[str, Any],
    firth: bool = False,
) -> Any:
    """Fit by "ols", "wls", "logit" or "glm". Call this directly from the public function."""
    if not isinstance(formula, str) or "~" not in formula:
        raise SimconfError(f"formula must be a string such as 'y ~ x', not {formula!r}.")
    frame = as_frame(data, "data")
    for_model, for_fit = _sort_keywords(kind, frame, keywords)
    model, rows = None, np.arange(len(frame))
    try:
        cls, rows = {"ols": OLS, "wls": WLS}.get(kind, GLM), _subset_rows(frame, for_model)
        rows = _rows_with_weight(rows, frame, for_model, for_fit)
        check_size(least_columns(formula, frame, rows), at_least=True)
        with np.errstate(all="ignore"):
            model = cls.from_formula(formula, **_on_rows(rows, frame, for_model))
            if cls is GLM and (empty := np.isnan(model.endog)).any():
                # Binomial rows with no trials say nothing, and statsmodels cannot fit them.
                rows = np.delete(rows, np.flatnonzero(fitted_rows(model, frame.iloc[rows]))[empty])
                model = GLM.from_formula(formula, **_on_rows(rows, frame, for_model))
        check_finite_model(model, READERS[type(model).__name__].offsets)
        if kind == "logit" and isinstance(names := model.endog_names, list):
            if names[0].endswith("]") and (model.n_trials == 1).all():
                warn(f"The response is not numeric, so the model is for P({names[0]}).")
        elif (
            kind == "logit"
            and not firth
            and not {"freq_weights", "var_weights", "scale"} & set(keywords)
            and model.df_model + 1 == model.exog.shape[1]  # Logit cannot fit a singular design
        ):
            del for_model["family"]
            model = Logit.from_formula(formula, **_on_rows(rows, frame, for_model))
            for_fit = {"disp": 0, **for_fit}
        if firth:
            return _firth(model, for_fit)
        if options := for_fit.get("cov_kwds"):
            kept = rows[fitted_rows(model, frame.iloc[rows])]
            for_fit["cov_kwds"] = _covariance_options(options, frame, kept)
        return model.fit(**for_fit)
    except SimconfError:
        raise
    except Exception as error:  # the formula is the user's code, and may raise anything
        if model is None and (cause := _non_finite(formula, frame.iloc[rows], caller, error)):
            raise cause from error
        raise _fit_error(formula, frame, error) from error


def _firth(model: GLM, for_fit: dict[str, Any]) -> Any:
    """The bias-reduced fit, as statsmodels' own results."""
    family = type(model.family).__name__
    if not traits_of(family).events:
        raise SimconfError(
            f"firth=True is for binomial and Poisson models, not {family}. Leave it out."
        )
    if extra := [name for name in for_fit if name not in ("disp", "maxiter")]:
        raise SimconfError(f"firth=True has its own fit and covariance. Leave out {listed(extra)}.")
    model.scaletype = None
    shell = GLMResults(model, np.zeros(model.exog.shape[1]), None, 1.0)
    reader = READERS["GLM"](shell)
    sample, exog = reader.sample.without_weightless(reader.exog)
    params, covariance = fit_firth(sample, reader.link, exog)
    results = GLMResults(model, params, covariance, 1.0)
    results.method, results.converged, results.fit_history = FIRTH, True, {"iteration": 0}
    return GLMResultsWrapper(results)


def _non_finite(
    formula: str, frame: pd.DataFrame, caller: Mapping[str, Any], error: Exception
) -> SimconfError | None:
    """The error to raise if statsmodels failed because a term has infinite values; or None."""
    try:
        right_hand_side(formula, frame, caller)
    except SimconfError as found:
        if found.__cause__ is None:
            return found
    for side in formula.split("~", 1):
        if found_in_side := hidden_infinity(side, frame, caller):
            return found_in_side
    return not_finite(f"A term of {formula!r}") if "contains inf" in str(error) else None


def _fit_error(formula: str, frame: pd.DataFrame, error: Exception) -> SimconfError:
    cause = caused_by(error, NameError)
    by_formulaic = re.search(r"`([^`]*)` is not present", str(error))
    if name := by_formulaic[1] if by_formulaic else getattr(cause, "name", None):
        found = undefined_name(name, formula, frame.columns)
        return SimconfError(f"{found} {_USE_NLS}") if looks_nonlinear(formula, name) else found
    singular = isinstance(error, np.linalg.LinAlgError) or "Separation" in type(error).__name__
    cure = (
        "Look for redundant terms or empty cells; under separation, pass firth=True."
        if singular
        else power_cure(formula) or "Check it against the data."
    )
    cure += f" {_USE_NLS}" * (not singular and looks_nonlinear(formula, ""))
    return SimconfError(f"statsmodels could not fit {formula!r}: {error}\n{cure}")


def _sort_keywords(
    kind: str, frame: pd.DataFrame, keywords: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those for the model, and those for its ``fit``."""
    iterative = kind in ("logit", "glm")
    columns = _COLUMN_KEYWORDS[1:] if iterative else _COLUMN_KEYWORDS[: kind == "wls"]
    of_fit = _FIT_KEYWORDS + (_ITERATION_KEYWORDS if iterative else ())
    for_model: dict[str, Any] = {"eval_env": _USER_FRAME}
    for_fit = {}
    for name, value in keywords.items():
        if name in of_fit:
            for_fit[name] = value
        elif name in columns:
            for_model[name] = _checked(name, _column(name, value, frame))
        elif name in _MODEL_KEYWORDS or (name, kind) == ("family", "glm"):
            for_model[name] = value
        else:
            raise unknown("keyword", name, (*columns, *_MODEL_KEYWORDS, *of_fit))
    if isinstance(depth := keywords.get("eval_env"), int) and depth > 0:
        for_model["eval_env"] = depth + _USER_FRAME - 1
    if keywords.get("cov_type") == "cluster" and "groups" not in (keywords.get("cov_kwds") or ()):
        raise SimconfError("cov_type='cluster' needs the clusters: add cov_kwds={'groups': ...}.")
    if iterative:
        for_model["family"] = read_family(keywords.get("family", "binomial"))
    return for_model, for_fit


def read_family(family: Any) -> Any:
    if isinstance(family, str) and family.lower() in _FAMILIES:
        return _FAMILIES[family.lower()]()
    if isinstance(family, type) and issubclass(family, families.Family):
        return family()
    if not isinstance(family, families.Family):
        raise unknown("family (a statsmodels family will do too)", family, _FAMILIES)
    return family


def _column(name: str, value: Any, frame: pd.DataFrame) -> Any:
    """A keyword's value for each row, which statsmodels matches with the rows by position."""
    if isinstance(value, str):
        if value not in frame:
            raise unknown(f"column for {name}:", value, frame.columns)
        return frame[value]
    labelled = isinstance(value, pd.Series) and len(value) == len(frame)
    if labelled and not value.index.equals(frame.index) and value.index.isin(frame.index).all():
        raise SimconfError(
            f"The index of {name} has the data's labels in another order. Reorder it with "
            ".reindex(data.index), or pass .to_numpy() if its rows are in the data's order."
        )
    return value


def _checked(name: str, value: Any) -> Any:
    if value is None and name != "weights":
        return None
    try:
        numbers = floats(value)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if np.isnan(numbers).all() or numbers.ndim > 1:
        raise SimconfError(f"{name} must be a number for each row, or the name of such a column.")
    if np.isinf(numbers).any():
        raise SimconfError(
            f"{name} is not finite in some rows, as after the log of zero or a division by zero. "
            "Drop those rows."
        )
    if name != "offset" and (numbers < 0).any():
        raise SimconfError(f"{name} has negative values. Correct them, or drop those rows.")
    return numbers if numbers.ndim else value


def row_weights(weights: Any, frame: pd.DataFrame) -> Array | None:
    """The user's weights, if there are any, for every row."""
    if weights is None:
        return None
    given = {"weights": _checked("weights", _column("weights", weights, frame))}
    return np.broadcast_to(_on_rows(np.arange(len(frame)), frame, given)["weights"], len(frame))


def _subset_rows(frame: pd.DataFrame, for_model: dict[str, Any]) -> Array:
    """The positions of the rows that `subset` selects."""
    rows = pd.Series(np.arange(len(frame)), frame.index)
    subset = for_model.get("subset")
    if callable(subset):
        subset = subset(frame)
    return (rows if subset is None else rows.loc[subset]).to_numpy()


def _rows_with_weight(
    rows: Array, frame: pd.DataFrame, for_model: dict[str, Any], for_fit: dict[str, Any]
) -> Array:
    """The rows, without those of weight zero wherever statsmodels would mishandle them."""
    counts = families.Binomial | families.Poisson | families.NegativeBinomial
    names = ["weights"]
    if not isinstance(for_model.get("family"), counts) or for_fit.get("scale") is not None:
        names.append("var_weights")
    if for_fit.get("cov_type", "nonrobust") != "nonrobust":
        names.append("freq_weights")
    given, kept = _on_rows(rows, frame, for_model), np.ones(len(rows), dtype=bool)
    for name in (name for name in names if name in given):
        kept &= np.asarray(given[name]) != 0
    if len(rows) and not kept.any():
        raise SimconfError("Every weight is zero, so no row is left to fit. Correct the weights.")
    if not kept.all():
        for name in _COLUMN_KEYWORDS:
            if np.ndim(given.get(name, 0)) and len(for_model[name]) != len(frame):
                for_model[name] = given[name][kept]
    return rows[kept]


def _on_rows(rows: Array, frame: pd.DataFrame, for_model: dict[str, Any]) -> dict[str, Any]:
    """The model's arguments for some rows; statsmodels would cut the data and not the weights."""
    cut = {name: value for name, value in for_model.items() if name != "subset"}
    for name in (name for name in _COLUMN_KEYWORDS if np.ndim(cut.get(name, 0))):
        if len(cut[name]) == len(frame):
            cut[name] = cut[name][rows]
        elif len(cut[name]) != len(rows):
            raise SimconfError(
                f"{name} has {len(cut[name])} values, but the data have {len(frame)} rows. Give "
                "one for each row."
            )
    whole = np.array_equal(rows, np.arange(len(frame)))
    return {"data": frame if whole else frame.iloc[rows], **cut}


def _covariance_options(options: Any, frame: pd.DataFrame, kept: Array) -> dict[str, Any]:
    """The options of a robust covariance, with clusters and times for the fitted rows only."""
    options = dict(options)
    for name in {"groups", "time"} & set(options):
        value = _column(name, options[name], frame)
        if np.shape(value)[:1] == (len(frame),):
            value = np.asarray(value)[kept]
        if pd.isna(np.asarray(value)).any():
            raise SimconfError(f"{name} is missing in some fitted rows. Drop those rows.")
        options[name] = value
    return options
