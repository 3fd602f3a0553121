"""Reads linearmodels' PanelOLS and IV2SLS.

Its models keep their matrices, but not their formulas' knots and centres. So the library's own
parser is run on `data` again, and must give those matrices. A fit to arrays needs no data.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from simconf.errors import SimconfError
from simconf.fits.libraries.effects import EffectsReader, with_covariance
from simconf.fits.libraries.protocol import (
    Reading,
    check_same,
    class_name,
    described,
    design_on,
    evaluating,
    given,
    rows_at,
    wrong_data,
)
from simconf.fits.readers.protocol import optional
from simconf.fits.readers.refusals import ELSEWHERE
from simconf.fits.sample import Sample
from simconf.formulas.design import Design
from simconf.formulas.translate import array_design
from simconf.formulas.variables import floats

#: statsmodels' names for the library's classes of covariance.
_COVARIANCES = {
    "HomoskedasticCovariance": "nonrobust",
    "HeteroskedasticCovariance": "HC1",
    "ClusteredCovariance": "cluster",
    "DriscollKraay": "Driscoll-Kraay",
}
_INSTEAD = {
    "PooledOLS": "PanelOLS without effects is the same model.",
    "RandomEffects": "statsmodels' MixedLM fits random effects too.",
}


def read(fit: Any, frame: pd.DataFrame | None, caller: Mapping[str, Any], _: bool) -> Reading:
    model = getattr(fit, "model", fit)
    name = class_name(fit if isinstance(model, str) else model, "linearmodels")
    if name not in ("PanelOLS", "IV2SLS"):
        instead = _INSTEAD.get(name, f"For a fit of one linear equation, {ELSEWHERE}.")
        raise SimconfError(
            f"Of linearmodels, attach reads PanelOLS and IV2SLS, and not {name}. {instead}"
        )
    if model is fit:
        raise SimconfError(f"This {name} model is not fitted. Call .fit() on it first.")
    return (_panel if name == "PanelOLS" else _instrumental)(fit, frame, caller)


def _panel(fit: Any, frame: pd.DataFrame | None, caller: Mapping[str, Any]) -> Reading:
    from linearmodels.panel.model import PanelFormulaParser

    model, estimator = fit.model, fit._deferred_cov.__self__
    exog, response, parts = model.exog.dataframe, model.dependent.dataframe, []
    if model.formula:
        frame = given(frame)
        if frame.index.nlevels != 2 and set(exog.index.names) <= set(frame):
            frame = frame.set_index(exog.index.names, drop=False)
        with evaluating():
            parser = PanelFormulaParser(model.formula, frame.copy(), context={"_": None, **caller})
        frame, parts = parser._data.dataframe, [(parser._rhs, True)]
    design, rows = _design(exog, response, parts, frame, caller)
    kind = _COVARIANCES.get(type(estimator).__name__, "kernel")
    ids = {"Driscoll-Kraay": model.dependent.time_ids, "kernel": model.dependent.entity_ids}
    sample = Sample("Gaussian", floats(response)[:, 0], optional(model.weights.values2d[:, 0], 1))
    sample, clusters = with_covariance(sample, kind, getattr(estimator, "_clusters", ids.get(kind)))
    df = fit.df_resid if fit._debiased else np.inf
    linear, effects = sample.response - floats(fit.resids), list(model._collect_effects().T)
    named = ("PanelOLS", model.formula, str(response.columns[0]))
    reader = EffectsReader(
        *named, design, fit.params, fit.cov, df, sample, linear, effects, clusters
    )
    return reader, design, rows


def _instrumental(fit: Any, frame: pd.DataFrame | None, caller: Mapping[str, Any]) -> Reading:
    from linearmodels.iv._utility import IVFormulaParser

    model, response, parts = fit.model, fit.model.dependent.pandas, []
    exog = pd.DataFrame(model._x, response.index, fit.params.index)
    if model.formula:
        frame = given(frame)
        text = IVFormulaParser(model.formula, frame, context={"_": None}).components
        parts = [(text["exog"], True), (f"0 + {text['endog']}", False)]
    design, rows = _design(exog, response, parts, frame, caller, ~model._drop_locs)
    kind = _COVARIANCES.get(type(fit._cov_estimator).__name__, "kernel")
    sample = Sample("Gaussian", floats(response)[:, 0], optional(model.weights.ndarray[:, 0], 1))
    sample, clusters = with_covariance(sample, kind, fit.cov_config.get("clusters"))
    df, linear = fit.df_resid if fit.debiased else np.inf, model._x @ floats(fit.params)
    named = ("IV2SLS", model.formula or None, str(response.columns[0]))
    instruments = model._z if model.endog.shape[1] else None
    reader = EffectsReader(
        *named, design, fit.params, fit.cov, df, sample, linear, (), clusters, instruments
    )
    return reader, design, rows


def _design(
    exog: pd.DataFrame,
    response: pd.DataFrame,
    parts: Sequence[tuple[str, bool]],
    frame: pd.DataFrame | None,
    caller: Mapping[str, Any],
    used: Any = None,
) -> tuple[Design, pd.DataFrame]:
    """`parts` are the formula's, each with whether it is coded at full rank."""
    from formulaic import Formula

    if frame is None or not parts:
        return array_design(floats(exog), exog.columns), exog
    options = {"context": caller, "na_action": "ignore"}
    with evaluating():
        made = [Formula(p).get_model_matrix(frame, ensure_full_rank=f, **options) for p, f in parts]
    both = [frame, pd.concat([pd.DataFrame(columns) for columns in made], axis=1)]
    if used is not None and len(used) == len(frame) and not frame.index.is_unique:
        both = [table[used] for table in both]
    rows, columns = (rows_at(table, exog.index) for table in both)
    if not set(exog) <= set(columns):
        raise wrong_data("it gives other columns or levels")
    check_same(columns[exog.columns], exog, "columns")
    if response.columns[0] in rows:
        check_same(rows[response.columns], response, "response")
    specs = [part.model_spec for part in made]
    return design_on(rows, *described(specs, caller), columns), rows
