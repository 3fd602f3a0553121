"""Reads the results of statsmodels' two tools for multiple imputation, MICE and MI.

Both impute into one DataFrame, in place, so only the last completed data set survives. It gives the
variables their ranges. Each fit still has its own model matrix and the state of its own formula.
MI keeps its fits only if told to; without them, one share of missing information serves for all.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import patsy

from simconf.engine.arrays import Array
from simconf.errors import SimconfError
from simconf.fits.estimates import covariance_root
from simconf.fits.joining.pool import by_rubins_rules, pooled_model
from simconf.fits.model import Model
from simconf.fits.readers.extract import read_model, reader_for
from simconf.fits.source import Source
from simconf.formulas.variables import floats

_LAST_ROWS = "Observed ranges, and averages over the rows, are those of the last imputation."


def is_imputed(results: Any) -> bool:
    names = (f"{cls.__module__}.{cls.__name__}" for cls in type(results).__mro__)
    return any(n.startswith("statsmodels.imputation.") and n.endswith("Results") for n in names)


def imputed_model(results: Any, caller: Mapping[str, Any], small_sample: bool) -> Model:
    params = floats(results.params)
    fits = results.results if hasattr(results, "mi") else results.model.results_list
    if len(fits) > 1 and all(hasattr(fit, "model") and hasattr(fit, "params") for fit in fits):
        if not np.allclose(np.mean([floats(fit.params) for fit in fits], axis=0), params, 1e-9, 0):
            raise SimconfError(
                "The imputed fits are no longer those of these results, as after a second call of "
                "fit(). Attach the latest results."
            )
        model = pooled_model([_read(fit, caller, small_sample) for fit in fits])
    elif hasattr(results, "mi") and results.mi.nrep > 1:
        model = replace(_without_fits(results, caller), small_sample=small_sample)
    else:
        raise SimconfError("Rubin's rules need two or more imputations. Make 20 or more.")
    return replace(model, notes=(*model.notes, _LAST_ROWS))


def _read(fit: Any, caller: Mapping[str, Any], small_sample: bool) -> Model:
    reader, source = reader_for(fit), Source(fit)

    def present(columns: Array) -> Array:
        """The columns that the fit's formula gives on the data as they now stand."""
        if source.frame is None:
            return columns
        try:
            by_patsy = isinstance(source.spec, patsy.DesignInfo)
            rows = source.frame.iloc[source.fitted]
            if by_patsy:
                return floats(patsy.dmatrix(source.spec, rows))
            return floats(source.spec.get_model_matrix(rows, context=caller))
        except Exception as error:  # the formula is the user's code, and may raise anything
            raise SimconfError(
                f"One imputation's formula cannot be evaluated on another's data: {error}. Give "
                "splines their knots and bounds as numbers, and refit."
            ) from error

    design = reader.design(lambda columns: source.design(present(columns), caller, reader))
    design = reader.completed(design, lambda: source.fitted_frame(caller), caller)
    return read_model(reader, design, small_sample)


def _without_fits(results: Any, caller: Mapping[str, Any]) -> Model:
    """MI keeps the last model, the total covariance, and each coefficient's share λ."""
    mi, keep = results.mi, "MI.fit(results_cb=lambda fit: fit)"
    data = mi.imp.data if mi.xfunc is None else mi.xfunc(mi.imp.data)
    last = _read(
        copy.copy(results.model).fit(*mi.fit_args(data), **mi.fit_kwds(data)), caller, False
    )
    for factor in (factor for term in last.design.terms for factor in term.factors):
        if factor.expression is not None and factor.expression.state:
            raise SimconfError(
                f"{factor.name} may have learned other knots or centres in each imputation, and MI "
                f"did not keep the fits to check that. Keep them, with {keep}."
            )
    size = len(last.estimates.params)
    if size != len(results.params) and not last.is_linear:
        raise SimconfError(f"This model needs the fit to each imputation. Keep them, with {keep}.")
    root, share = covariance_root(floats(results.cov_params())[:size, :size])[0], results.fmi.max()
    within, between = root * np.sqrt(1 - share), root * np.sqrt(share)
    model = by_rubins_rules([last], floats(results.params)[:size], [within], between, mi.nrep)
    note = f"MI kept no fits, so that share is used for every contrast. To keep them, use {keep}."
    return replace(model, notes=(model.notes[0], note, *model.notes[1:]))
