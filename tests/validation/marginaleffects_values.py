"""Writes the population effects that marginaleffects gives, for the tests in tests/reference.

    python tests/validation/marginaleffects_values.py

It needs that package, and not simconf.
"""

import json
from pathlib import Path

import marginaleffects as me
import pandas as pd
import statsmodels.formula.api as smf

FOLDER = Path(__file__).parent.parent / "reference"
data = pd.read_csv(FOLDER / "trial.csv")
data = data.astype({"arm": "category", "site": "category"})
logistic = smf.logit("cured ~ arm * age + site + dose", data).fit(disp=0)
counts = smf.poisson("events ~ arm * age + site", data).fit(disp=0)


def at_ages(function, **options):
    grid = me.datagrid(model=logistic, age=[30.0, 60.0], grid_type="counterfactual")
    return function(logistic, newdata=grid, by="age", **options)


tables = {
    "risk differences": me.avg_comparisons(logistic, variables="arm"),
    "log risk ratios": me.avg_comparisons(logistic, variables="arm", comparison="lnratioavg"),
    "log odds ratios": me.avg_comparisons(logistic, variables="arm", comparison="lnoravg"),
    "log rate ratios": me.avg_comparisons(counts, variables="arm", comparison="lnratioavg"),
    "average marginal effect": me.avg_slopes(logistic, variables="age", eps_vcov=1e-6),
    "average marginal effect on counts": me.avg_slopes(counts, variables="age"),
    "slopes of dose at two ages": at_ages(me.avg_slopes, variables="dose", eps_vcov=1e-6),
}
found = {
    name: {"estimate": table["estimate"].to_list(), "se": table["std_error"].to_list()}
    for name, table in tables.items()
}
(FOLDER / "effects_in_marginaleffects.json").write_text(json.dumps(found, indent=1) + "\n")
