"""Make a `Model` of a statsmodels fit: choose its reader, check it, and correct it.

A user's subclass gets its parent's reader. simconf corrects and refits by the parent's formulas,
which would be wrong for a subclass that estimates or predicts differently. So one that overrides a
method is fitted once more as its parent, and must agree with that fit.
"""

from __future__ import annotations

import copy
import inspect
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.base.model import Model as StatsmodelsModel
from statsmodels.regression.linear_model import RegressionModel

from simconf.errors import SimconfError
from simconf.fits.checks import (
    FAR_BELOW,
    FEWEST_CORRECTED_EVENTS,
    UNCORRECTED,
    cautions_for,
    cautions_once_corrected,
    check_sample,
    convergence_cautions,
    few_events_cautions,
    is_far_below,
)
from simconf.fits.corrections.jackknife import unseen_by_sandwich
from simconf.fits.corrections.variability import Correction
from simconf.fits.estimates import Estimates
from simconf.fits.model import Model, check_size, left_side
from simconf.fits.readers import READERS
from simconf.fits.readers.predictors import PredictorsReader
from simconf.fits.readers.protocol import Reader
from simconf.fits.readers.refusals import ELSEWHERE, PENALISED, unsupported
from simconf.formulas.checks import check_finite_model
from simconf.formulas.design import Design
from simconf.formulas.variables import floats

#: Two runs of one optimiser agree within this share of a standard error.
_SAME = 1e-2


def reader_for(results: Any) -> Reader:
    """Refuse anything but an unpenalised fit of a supported class that still has its data."""
    model: Any = getattr(results, "model", None)
    fitted = model is not None and not isinstance(results, StatsmodelsModel)
    parent = _statsmodels_parent(type(model if fitted else results))
    if parent is None or parent.__name__ not in READERS:
        raise unsupported(results)
    name = type(model if fitted else results).__name__
    if not fitted:
        raise SimconfError(f"This {name} model is not fitted. Call .fit() on it first.")
    if not hasattr(results, "params"):
        raise unsupported(results)
    reader = READERS[parent.__name__](results)
    if reader.penalised:
        raise SimconfError(PENALISED)
    if getattr(model, "exog", None) is None:
        raise SimconfError(
            "The fit's data are missing, as after remove_data(), and regions are taken from them. "
            f"Attach before removing the data, or {ELSEWHERE}."
        )
    check_size(model.exog.shape[1])
    check_finite_model(model, reader.offsets)
    if np.ndim(model.endog) != 1:
        raise SimconfError("The fit has several responses. Fit and attach one at a time.")
    if not _behaves_as(parent, results):
        raise SimconfError(
            f"{name} overrides methods of {parent.__name__}, and a refit by {parent.__name__} does "
            "not give its estimates, covariance or predictions, so it cannot be read as one. If "
            f"its estimates are about normal, {ELSEWHERE}."
        )
    return reader


def _check_df(reader: Reader) -> None:
    results, (rows, size) = reader.results, reader.exog.shape
    if results.use_t and reader.df <= 0 and reader.df_resid > 0:
        raise SimconfError(
            "The fit's rows form a single cluster, so its covariance has no degrees of "
            "freedom. Give groups that tell the clusters apart."
        )
    needs_df = results.use_t or not reader.sample.traits.events
    if needs_df and reader.df_resid <= 0 and rows > size and reader.sample.frequencies is not None:
        raise SimconfError(
            f"The freq_weights count as rows, and sum to too few for {size} coefficients. Rescale "
            "them to sum to the number of rows."
        )
    if needs_df and reader.df_resid <= 0:
        raise SimconfError(
            f"The fit has no residual degrees of freedom ({rows} rows for {size} "
            "coefficients), so the error variance is unknown. Add rows or drop terms."
        )


def _cautions(
    reader: Reader, estimates: Estimates, correction: Correction | None, small_sample: bool
) -> tuple[str, ...]:
    size, sample, predicts = len(estimates.params), reader.sample, reader.response[1]
    known_spread = (
        sample.traits.counts and sample.cov_type == "nonrobust" and sample.dispersion == 1
    )
    if correction is None and small_sample and known_spread and sample.shape is None:
        cautions = few_events_cautions(sample, size, FEWEST_CORRECTED_EVENTS)
    elif correction is None:
        effect = "differ from" if predicts == "quantile" else "be below"
        cautions = cautions_for(sample, reader.clusters, size, effect)
    else:
        linear = sample.traits.normal and reader.link.is_identity and predicts == "mean"
        cautions = cautions_once_corrected(sample, reader.clusters, size, linear)
        cautions += correction.cautions
    return tuple(dict.fromkeys([*cautions, *reader.cautions]))


def _with_unseen(reader: Reader, estimates: Estimates, relative: bool) -> Estimates:
    """Record the variance that a sandwich misses at a leverage of one, unless already done.

    A `relative` fit, such as Cox's, has an unknown baseline in place of an intercept.
    """
    clustered = reader.cov_type.lower().startswith("cluster")
    singular = estimates.degenerate and reader.covariance_is_estimated
    if (estimates.unseen is not None and not relative) or not (clustered or singular):
        return estimates
    options, labels = getattr(reader.results, "cov_kwds", None) or {}, reader.sample.cluster
    if labels is None:
        labels = options.get("time" if reader.cov_type.lower() == "hac-groupsum" else "groups")
    exog, root = reader.exog, estimates.root
    if relative:
        exog = np.column_stack([exog - exog.mean(axis=0), np.ones(len(exog))])
        root = np.pad(root, ((0, 1), (0, 0)))
    return replace(estimates, unseen=unseen_by_sandwich(exog, root, labels)[: len(estimates.root)])


def read_model(reader: Reader, design: Design, small_sample: bool) -> Model:
    """The fit as a model, with the words that describe it."""
    check_sample(reader.sample, reader.counts_every_row)
    _check_df(reader)
    estimates, (response, predicts) = reader.estimates(), reader.response
    doubts = convergence_cautions(reader.converged, reader.shortfall, reader.cure)
    correction, notes = reader.correction(estimates) if small_sample else None, reader.notes
    if correction is not None and reader.cov_type != "nonrobust":
        correction = correction._replace(root=correction.root * np.sqrt(reader.covariance_factor))
    if correction and is_far_below(correction, estimates.root, reader.exog, reader.least_ratio):
        correction, doubts = None, [*doubts, FAR_BELOW]
    elif correction is not None:
        notes.append(f"Small-sample correction: {correction.words}.")
    elif small_sample and reader.covariance_is_estimated:
        notes.append(UNCORRECTED)
    baseline = reader.baseline(design)
    relative = baseline is not None and not reader.sample.absorbed
    estimates = _with_unseen(reader, estimates.corrected(correction), relative)
    formula = getattr(reader.model, "formula", None)
    if not isinstance(formula, str):
        formula = f"{response} ~ {' + '.join(reader.term_names(design))}"
    covariance = f" with {reader.cov_type} covariance" * (reader.cov_type != "nonrobust")
    sample = reader.sample
    exact = sample.least_squares and sample.use_t and not (covariance or sample.obstacle)
    return Model(
        design=design,
        # A tangent has one more column than the fit has parameters.
        estimates=estimates.with_constant() if isinstance(reader, PredictorsReader) else estimates,
        link=reader.link,
        formula=formula,
        response=response,
        kind=reader.kind + covariance,
        accuracy="exact" if exact else "asymptotic",
        samples=(sample,),
        notes=tuple(notes),
        cautions=(*_cautions(reader, estimates, correction, small_sample), *doubts),
        small_sample=small_sample,
        predicts=predicts,
        responses=(left_side(reader.response_name, formula),),
        quantile=reader.results.q if predicts == "quantile" else None,
        baseline=baseline,
    )


def _statsmodels_parent(cls: type) -> type | None:
    """The nearest of statsmodels' own models; None if more of statsmodels is mixed in with it."""
    bases = [base for base in cls.__mro__ if base.__module__.startswith("statsmodels.")]
    parent = next((base for base in bases if issubclass(base, StatsmodelsModel)), None)
    return parent if parent and set(bases) <= set(parent.__mro__) else None


def _behaves_as(parent: type, results: Any) -> bool:
    """Whether the fit has the estimates, covariance and predictions that `parent` would give."""
    added = (vars(base) for base in type(results.model).__mro__ if base not in parent.__mro__)
    overridden = {name for names in added for name in names if hasattr(parent, name)}
    if all(name.startswith("__") or name == "from_formula" for name in overridden):
        return True
    try:
        refit, exog = _fit_as(parent, results), results.model.exog
        predictions = (
            results.predict(exog=exog, transform=False),
            refit.model.predict(floats(results.params), exog=exog),
        )
        given, usual = (floats(getattr(p, "predicted_values", p)) for p in predictions)
        se = np.sqrt(np.diag(refit.cov_params()))
        gaps = floats(results.cov_params()) - floats(refit.cov_params())
        return bool(
            np.allclose(given, usual)
            and (abs(floats(results.params) - floats(refit.params)) <= _SAME * se).all()
            and (abs(gaps) <= _SAME * np.outer(se, se)).all()
        )
    except Exception:  # the subclass is the user's code, and may raise anything
        return False


def _fit_as(parent: Any, results: Any) -> Any:
    """The parent's fit to the same data, with the options that the results record."""
    twin = object.__new__(parent)
    for name, value in vars(results.model).items():
        is_bound = inspect.ismethod(value) and value.__self__ is results.model
        vars(twin)[name] = getattr(twin, value.__name__) if is_bound else value
    if isinstance(twin, RegressionModel):  # it keeps its whitened data and their decomposition
        for name in ("pinv_wexog", "exog_Q"):
            vars(twin).pop(name, None)
        twin.initialize()
    if hasattr(twin, "cov_struct"):  # fitting changes a GEE's working correlation
        twin.cov_struct = copy.deepcopy(twin.cov_struct, {id(twin.cov_struct.model): twin})
    recorded = {name: getattr(results, name, None) for name in ("q", "reml", "cov_type")}
    recorded |= {"disp": 0, "scale": getattr(twin, "scaletype", None)}
    recorded |= {"groups": getattr(twin, "groups", None)}
    accepted = inspect.signature(parent.fit).parameters
    options = {k: v for k, v in recorded.items() if k in accepted and v is not None}
    if recorded["cov_type"] not in (None, "nonrobust") and accepted.keys() & {"cov_kwds", "kwargs"}:
        given = getattr(results, "cov_kwds", None) or {}
        unread = ("description", "use_t", "adjust_df")
        options["cov_type"] = recorded["cov_type"]
        options["cov_kwds"] = {k: v for k, v in given.items() if k not in unread}
    return twin.fit(**options)
