"""A nonlinear fit's own summary."""

from __future__ import annotations

from simconf.bands.limits import Values
from simconf.engine.arrays import Array
from simconf.fits.model import Model
from simconf.report.table import Column, Report, Table, number
from simconf.report.wording.phrases import limits_columns, model_facts, model_notes, tangent_notes


def nonlinear_report(model: Model, values: Values, pvalues: Array) -> Report:
    estimates = model.estimates
    scatter = f"{number(estimates.sigma)} on {estimates.df:g} degrees of freedom"
    columns = [
        Column.of_text("", model.coefficient_names),
        *limits_columns(values, each=True),
        Column.of_pvalues("p-value", pvalues, False),
    ]
    return Report(
        "Nonlinear least squares",
        [*model_facts(model), ("Residual standard deviation", scatter)],
        [Table("Parameters, with 95% limits for each by itself", columns)],
        [*model_notes(model), *tangent_notes(model)],
    )
