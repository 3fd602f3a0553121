"""Ratios, slopes, effect sizes and offsets agree with emmeans and marginaleffects.

effects_in_emmeans.R and tests/validation/marginaleffects_values.py made the numbers.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import simconf as sc

HERE = Path(__file__).parent
TRIAL = pd.read_csv(HERE / "trial.csv")
EMMEANS, MARGINAL = (
    json.loads((HERE / f"effects_in_{package}.json").read_text(encoding="utf-8"))
    for package in ("emmeans", "marginaleffects")
)
LOGISTIC = "cured ~ arm + site + age + np.log(dose)"
BY_AGE = "cured ~ arm * age + site + dose"


def fit(formula, family=None, **options):
    family = family or {"cured": "binomial", "events": "poisson"}.get(formula.split()[0])
    if family is None:
        return sc.ols(formula, TRIAL, small_sample=False)
    return sc.glm(formula, TRIAL, family, small_sample=False, tol=1e-13, **options)


def against_a(fit, scale, others="average"):
    return fit.compare_groups("arm", control="a", scale=scale, others=others, method="pointwise")


AS_EMMEANS = {
    "risk ratios": lambda: against_a(fit(LOGISTIC), "risk-ratio"),
    "odds ratios under a probit": lambda: against_a(
        fit(LOGISTIC, sm.families.Binomial(sm.families.links.Probit())), "odds-ratio"
    ),
    "ratios of means": lambda: against_a(fit("y ~ arm + site + age"), "mean-ratio"),
    "original differences": lambda: against_a(
        fit("np.log10(level) ~ arm + site + np.log(dose)"), "original"
    ),
    "effect sizes": lambda: against_a(fit("y ~ arm + site + age"), "standardized"),
    "slopes of probabilities": lambda: fit(LOGISTIC).slope_band(
        "age", {"arm": None, "site": "west"}, scale="response", others="average", method="pointwise"
    ),
    "offset": lambda: fit("events ~ arm + age", exposure="dose").sim_band(
        "arm", offset=np.log(1000), method="pointwise"
    ),
}
POPULATION = {"scale": "response", "others": "population"}
AS_MARGINALEFFECTS = {
    "risk differences": lambda: against_a(fit(BY_AGE), **POPULATION),
    "log risk ratios": lambda: against_a(fit(BY_AGE), "risk-ratio", "population"),
    "log odds ratios": lambda: against_a(fit(BY_AGE), "odds-ratio", "population"),
    "log rate ratios": lambda: against_a(
        fit("events ~ arm * age + site"), "mean-ratio", "population"
    ),
    "average marginal effect": lambda: fit(BY_AGE).slope_band("age", **POPULATION),
    "average marginal effect on counts": lambda: fit("events ~ arm * age + site").slope_band(
        "age", **POPULATION
    ),
    "slopes of dose at two ages": lambda: fit(BY_AGE).slope_band(
        "dose", pd.DataFrame({"age": [30, 60]}), **POPULATION
    ),
}


@pytest.mark.parametrize("name", EMMEANS)
def test_as_emmeans(name):
    found = AS_EMMEANS[name]().to_frame()
    for column, expected in EMMEANS[name].items():
        assert_allclose(found[column], expected, rtol=1e-5, err_msg=column)


@pytest.mark.parametrize("name", MARGINAL)
def test_as_marginaleffects(name):
    estimate, se = AS_MARGINALEFFECTS[name]().to_frame()[["estimate", "se"]].to_numpy().T
    if name.startswith("log"):
        estimate, se = np.log(estimate), se / estimate
    assert_allclose(estimate, MARGINAL[name]["estimate"], rtol=1e-5)
    # That package takes its gradients by differences, which leaves about four digits.
    assert_allclose(se, MARGINAL[name]["se"], rtol=1e-3)
