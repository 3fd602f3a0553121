"""The summaries of finitely many intervals, of a joint ellipsoid, and of a nonlinear fit.

Intervals for future responses test nothing, and so have None for their `nulls`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from simconf.bands.constant import Constant
from simconf.bands.limits.band import Values
from simconf.engine.arrays import Array
from simconf.errors import listed
from simconf.estimands.linear_functions import default_coefficients
from simconf.estimands.scales import Rescaling
from simconf.fits.links import Link
from simconf.fits.model import Model
from simconf.report.table import Column, Report, Table, number
from simconf.report.wording import phrases

#: A summary lists no more rows than this; `to_frame` has them all.
MOST_INTERVALS_SHOWN = 200
_PROFILE = "sim_intervals() gives profile limits, which follow the curve itself."


def intervals_title(constant: Constant, nulls: Array | None) -> str:
    kind = "Simultaneous" if constant.simultaneous else "Pointwise"
    return f"{kind} {'prediction' if nulls is None else 'confidence'} intervals"


def _estimate_columns(labels: Sequence[str], values: Values) -> list[Column]:
    return [Column.of_text("", labels), *phrases.limits_columns(values, each=True)]


def _function_notes(model: Model, functions: Mapping[str, Sequence[float] | None]) -> list[str]:
    """How nonlinear functions got their limits, which are None under the delta method."""
    if not functions:
        return []
    how = "its extremes over the confidence set of the coefficients, as Fieller's are for a ratio"
    if model.has_draws:
        how = "quantiles of its draws"
    elif not any(functions.values()):
        how = "by the delta method, and may cover less often than stated where it is curved"
    notes = [
        f"The limits of a function of params are {how}. Its p-value is against zero, so subtract "
        "any other null value in the function."
    ]
    if open_ended := [
        label for label, found in functions.items() if found and np.isinf(found[:2]).all()
    ]:
        notes.append(
            f"The data do not bound {', '.join(open_ended)}: they allow coefficients at which it "
            "is infinite or undefined, as where a denominator may be zero."
        )
    return notes


def intervals_report(
    model: Model,
    constant: Constant,
    labels: Sequence[str],
    frame: pd.DataFrame,
    nulls: Array | None,
    methods: pd.DataFrame | None,
    link: Link,
    functions: Mapping[str, Sequence[float] | None],
) -> Report:
    shown = Values(*(frame[name].to_numpy()[:MOST_INTERVALS_SHOWN] for name in Values._fields))
    columns = _estimate_columns(labels[:MOST_INTERVALS_SHOWN], shown)
    caption = phrases.caption_words("intervals", len(labels), MOST_INTERVALS_SHOWN)
    if nulls is not None:
        pvalues = frame["pvalue"].iloc[:MOST_INTERVALS_SHOWN]
        if nulls.any():
            columns.append(Column.of_numbers("null", nulls[:MOST_INTERVALS_SHOWN]))
        columns.append(Column.of_pvalues("p-value", pvalues, bool(constant.critical.draws)))
        caption += ", with adjusted p-values" * constant.simultaneous
    tables = [Table(caption, columns)]
    if methods is not None and not any(functions.values()):
        names = [model.accuracy if name == "exact" else name for name in methods.index]
        numbers = [Column.of_numbers(str(n).replace("_", " "), c) for n, c in methods.items()]
        tables.append(
            Table("The methods side by side", [Column.of_text("method", names), *numbers])
        )
    response = phrases.response_name(model, link)
    things = f"future value of {response}" if nulls is None else "true value"
    scale = f"response, {phrases.written_units(model)}"
    if not model.link.is_identity:
        scale = f"link ({model.link.label})"
    if not model.is_linear and nulls is not None:
        scale = "each parameter's own"
    scale = phrases.rescaled_words(model, link) if isinstance(link, Rescaling) else scale
    scale = "each function's own" if functions else scale
    which = "every" if constant.simultaneous else "any one"
    sentence = (
        f"{phrases.with_confidence(model, constant)}, {which} {things} lies "
        f"{phrases.WHERE[constant.settings.side]} of its row."
    )
    profiled = model.has_profile and bool(functions)
    notes = _function_notes(model, {} if profiled else functions)
    notes = notes or phrases.width_notes(constant, "The intervals are")
    notes += phrases.interval_notes(model, constant, profiled)
    if tuple(labels) == default_coefficients(model):
        left_out = [name for name in model.coefficient_names if name not in labels]
        notes += [f"Left out, as not estimable: {listed(left_out)}."] if left_out else []
    facts = [*phrases.model_facts(model), ("Scale", scale), *phrases.constant_facts(constant)]
    return Report(intervals_title(constant, nulls), facts, tables, [sentence, *notes])


def joint_report(
    model: Model,
    constant: Constant,
    labels: Sequence[str],
    values: Values,
    tested: Sequence[tuple[str, str]],
    rejected: bool,
) -> Report:
    dimensions = ("Dimensions", str(constant.dimension))
    facts = [*phrases.model_facts(model), dimensions, *phrases.constant_facts(constant), *tested]
    sentence = (
        f"{phrases.with_confidence(model, constant)} the true values lie in the ellipsoid "
        f"together; the null hypothesis lies {'outside' if rejected else 'inside'} it."
    )
    table = Table("The ellipsoid's extent in each function", _estimate_columns(labels, values))
    paragraphs = [sentence, *phrases.interval_notes(model, constant)]
    return Report("Joint confidence ellipsoid", facts, [table], paragraphs)


def nonlinear_report(model: Model, values: Values, pvalues: Array) -> Report:
    estimates = model.estimates
    scatter = f"{number(estimates.sigma)} on {estimates.df:g} degrees of freedom"
    columns = _estimate_columns(model.coefficient_names, values)
    columns.append(Column.of_pvalues("p-value", pvalues, False))
    return Report(
        "Nonlinear least squares",
        [*phrases.model_facts(model), ("Residual standard deviation", scatter)],
        [Table("Parameters, with 95% limits for each by itself", columns)],
        [
            *phrases.model_notes(model),
            *phrases.tangent_notes(model),
            *[_PROFILE] * model.has_profile,
        ],
    )
