"""Reads pyfixest's feols, with or without instruments, and its fepois.

The fit keeps formulaic's specification of its terms. Its own ``i(a, b)`` is written out as products
of indicators, so that a stored result does not need pyfixest.
"""

from __future__ import annotations

import ast
from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from simconf.errors import SimconfError
from simconf.fits.elsewhere import without_intercept
from simconf.fits.libraries.effects import EffectsReader, with_covariance
from simconf.fits.libraries.protocol import (
    Reading,
    check_same,
    class_name,
    described,
    fitted_matrix,
    given,
    wrong_data,
)
from simconf.fits.model import check_size
from simconf.fits.readers.protocol import optional
from simconf.fits.readers.refusals import ELSEWHERE
from simconf.fits.sample import Sample
from simconf.formulas.checks import check_rebuild
from simconf.formulas.design import Design
from simconf.formulas.expression import Expression
from simconf.formulas.translate import Layout, Operand, laid_out
from simconf.formulas.variables import floats

#: statsmodels' names for the library's kinds of covariance.
_COVARIANCES = {"iid": "nonrobust", "hetero": "HC1", "CRV": "cluster"}


def read(fit: Any, frame: pd.DataFrame | None, caller: Mapping[str, Any], _: bool) -> Reading:
    _check(fit)
    rows = _fitted_rows(fit, given(frame))
    design, response = _design(fit, "second_stage", rows), fit._Y_untransformed.loc[rows.index]
    response = floats(response)[:, 0]
    if fit._depvar in rows:
        check_same(rows[fit._depvar], response, "response")
    weights, offset = (
        None if t is None else floats(t)[:, 0] for t in (fit._weights_df, fit._offset_df)
    )
    poisson, counted = fit._method == "fepois", fit._weights_type == "fweights"
    sample = Sample("Poisson" if poisson else "Gaussian", response, offset=optional(offset, 0))
    sample = replace(sample, frequencies=weights) if counted else replace(sample, weights=weights)
    labels = fit._cluster_df[fit._clustervar].to_numpy() if fit._is_clustered else None
    if fit._vcov_type_detail == "DK" or (fit._vcov_type == "HAC" and fit._panel_id):
        labels = rows[fit._time_id if fit._vcov_type_detail == "DK" else fit._panel_id].to_numpy()
    kind = _COVARIANCES.get(fit._vcov_type, fit._vcov_type_detail)
    kind = fit._vcov_type_detail if fit._vcov_type_detail in ("HC2", "HC3") else kind
    sample, clusters = with_covariance(sample, kind, labels)
    reader = EffectsReader(
        fit._method + " with instruments" * fit._is_iv,
        fit._fml,
        fit._depvar,
        design,
        fit.coef(),
        fit._vcov,
        np.inf if poisson else float(fit._df_t),
        sample,
        floats(fit._Y_hat_link) if poisson else response - floats(fit.resid()),
        list(np.asarray(fit._fe).T) if fit._has_fixef else [],
        clusters,
        fitted_matrix(_design(fit, "first_stage", rows), len(rows)) if fit._is_iv else None,
    )
    if not (hasattr(fit, "_data") or fit._is_iv):
        check_same(reader.weighted(reader.exog[:, reader.kept]), fit._X, "columns", 1e-2)
    return reader, design, rows


def _design(fit: Any, stage: str, rows: pd.DataFrame) -> Design:
    # formulaic notes a factor's levels and a spline's knots once, with the second stage.
    spec, second = (fit._model_spec[name].rhs for name in (stage, "second_stage"))
    spec = spec.update(
        encoder_state=second.encoder_state | spec.encoder_state,
        transform_state=second.transform_state | spec.transform_state,
    )
    for name in spec.variables_by_source.get("data", ()):
        if (name := name if name in rows else name.partition(".")[0]) not in rows:
            raise wrong_data(f"it has no column {name!r}")
        own = getattr(fit, "_data", rows)[name]
        if rows[name].isna().any() or not np.array_equal(rows[name], own):
            raise wrong_data(f"its column {name!r} has other values")
    operands, layout = _written_out(spec, *described([spec], fit._context))
    check_size(len(spec.column_names))
    design = laid_out(operands, layout, spec.column_names, rows, np.ones(len(rows), dtype=bool))
    # The fit keeps its columns only with the effects taken out, and they are compared in that form.
    check_rebuild(design, fitted_matrix(design, len(rows)), rows)
    has_intercept = spec.column_names[0] == "Intercept"
    return without_intercept(design) if fit._drop_intercept and has_intercept else design


def _check(fit: Any) -> None:
    name = class_name(fit, "pyfixest")
    if name == "FixestMulti":
        raise SimconfError("These are several fits. Attach one, such as fit.fetch_model(0).")
    method = getattr(fit, "_method", name)
    if name not in ("Feols", "Feiv", "Fepois") or method not in ("feols", "fepois"):
        raise SimconfError(
            f"Of pyfixest, attach reads feols and fepois, and not {name} by {method}. If its "
            f"estimates are about normal, {ELSEWHERE}."
        )
    if fit._lean:
        raise SimconfError("A lean fit has dropped its residuals. Refit with lean=False.")


def _fitted_rows(fit: Any, frame: pd.DataFrame) -> pd.DataFrame:
    """The fit numbers the rows of its own part of the data."""
    if (split := fit._sample_split_var) is not None:
        if split not in frame:
            raise wrong_data(f"it has no column {split!r}")
        whole = type(fit._sample_split_value).__module__.startswith("pyfixest")
        frame = frame[frame[split].notna() if whole else frame[split] == fit._sample_split_value]
    used = fit._Y_untransformed.index.drop(fit.na_index)  # the second are those that are separated
    if len(frame) == len(used):  # just the fitted rows will do
        return frame.set_axis(used)
    if len(frame) <= used.max():
        raise wrong_data("it has too few rows")
    return frame.reset_index(drop=True).loc[used]


def _written_out(
    spec: Any, operands: list[Operand], layout: Layout
) -> tuple[list[Operand], Layout]:
    """The terms, with each column of ``i(a)`` or ``i(a, b)`` as a product of its own."""
    found, terms = {operand.name: operand for operand in operands}, []
    for (name, products), structure in zip(layout, spec.structure):
        calls = [n for names, _, _ in products for n in names if n.startswith("i(")]
        if not calls:
            terms.append((name, products))
            continue
        call: Any = ast.parse(calls[0].replace("`", "'")).body[0]
        keywords = {keyword.arg: keyword.value for keyword in call.value.keywords}
        arguments = [*call.value.args, *(keywords[k] for k in ("data", "var2") if k in keywords)]
        variables = [getattr(argument, "id", "") for argument in arguments]
        if calls != [name] or not all(variables) or keywords.keys() & {"bin", "bin2"}:
            raise SimconfError(
                f"{name} cannot be read: i() must stand alone, on plain columns and without bins. "
                "Compute those as columns, or write the term with C(), and refit."
            )
        choices, factors = [], []
        for variable in variables:
            levels = (
                spec.encoder_state[name][1].get(f"__contrasts_{variable}__", {}).get("categories")
            )
            factors.append(variable if levels is None else f"i({variable})")
            code = None if levels is None else Expression(variable, {}, {})
            found[factors[-1]] = Operand(
                factors[-1], [variable], {}, code, levels and tuple(levels)
            )
            indicators = np.eye(len(levels or ()))[:, :, None]
            labels = (f"{variable}::{level}" for level in levels or ())
            choices.append(dict(zip(labels, indicators)) or {variable: None})
        cells = {
            ":".join(cell): [c[k] for c, k in zip(choices, cell)] for cell in product(*choices)
        }
        terms.append((name, [(factors, cells[column], 1.0) for column in structure.columns]))
    used = dict.fromkeys(n for _, products in terms for names, _, _ in products for n in names)
    return [found[name] for name in used], terms
