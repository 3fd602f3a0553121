"""Agreement with emmeans and multcomp. from_r.R makes the data and the numbers."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import simconf as sc

HERE = Path(__file__).parent
R = json.loads((HERE / "from_r.json").read_text(encoding="utf-8"))
TRIAL = pd.read_csv(HERE / "trial.csv")
ARMS = {"arm": None}
CROSSED, LOGGED = (
    "y ~ arm * site + age + np.log(dose)",
    "np.log10(level) ~ arm + site + np.log(dose)",
)
LOGISTIC, PLAIN = "cured ~ arm + site + age + np.log(dose)", "y ~ arm + age"


@cache
def fit(formula):
    family = {"cured": "binomial", "events": "poisson"}.get(formula.split()[0])
    return sc.glm(formula, TRIAL, family, small_sample=False) if family else sc.ols(formula, TRIAL)


def against_a(formula, **options):
    return fit(formula).compare_groups("arm", control="a", **{"others": "average", **options})


EMMEANS = {
    "marginal means": lambda: fit(CROSSED).sim_band(ARMS, others="average"),
    "marginal differences": lambda: against_a(CROSSED),
    "by": lambda: against_a(CROSSED, by="site"),
    "slopes": lambda: against_a("y ~ arm * age + site", slope="age"),
    "slopes at 50": lambda: against_a(
        "y ~ arm * (age + I(age**2))", slope="age", region={"age": 50}
    ),
    "medians": lambda: fit(LOGGED).sim_band(ARMS, others="average", scale="original"),
    "geometric ratios": lambda: against_a(LOGGED, scale="ratio"),
    "roots": lambda: fit("np.sqrt(level) ~ arm + site").sim_band(
        ARMS, others="average", scale="original"
    ),
    "probabilities": lambda: fit(LOGISTIC).sim_band(ARMS, others="average"),
    "odds ratios": lambda: against_a(LOGISTIC, scale="ratio"),
    "risk differences": lambda: against_a(LOGISTIC, scale="response"),
    "odds ratios by age": lambda: fit(LOGISTIC).sim_band(
        {"age": [30, 60, 80]}, reference={"age": 40}, scale="ratio"
    ),
    "rate ratios": lambda: against_a("events ~ arm * site + age", scale="ratio"),
    "standardised risks": lambda: fit(LOGISTIC).sim_band(ARMS, others="population"),
    "standardised differences": lambda: against_a(LOGISTIC, scale="response", others="population"),
}
MATRIX = pd.DataFrame([[-3, -1, 1, 3], [1, -1, -1, 1]], ["linear", "quadratic"], list("abcd"))
MULTCOMP = {
    "GrandMean": lambda: fit(PLAIN).compare_groups(contrasts="grand-mean"),
    "Williams": lambda: fit(PLAIN).compare_groups(contrasts="williams"),
    "Changepoint": lambda: fit(PLAIN).compare_groups(contrasts="changepoint"),
    "Williams greater": lambda: fit(PLAIN).compare_groups(contrasts="williams", side="lower"),
    "matrix": lambda: fit(PLAIN).compare_groups(contrasts=MATRIX.iloc[:, ::-1]),
    "sandwich": lambda: sc.attach(
        smf.ols(PLAIN, TRIAL).fit(cov_type="HC0", use_t=True), small_sample=False
    ).compare_groups(control="a"),
}


@pytest.mark.parametrize("name", [*EMMEANS, *MULTCOMP])
def test_estimates_limits_and_pvalues(name):
    result, expected = {**EMMEANS, **MULTCOMP}[name](), R[name]
    frame = result.to_frame()
    assert_allclose(frame["estimate"], expected["estimate"], rtol=1e-5)
    assert_allclose(frame["se"], expected["se"], rtol=1e-4)
    # R's quantiles are found to about 0.002.
    assert result.critical_value == pytest.approx(abs(expected["c"][0]), abs=3e-3)
    if "pvalue" in frame:
        assert_allclose(frame["pvalue"], expected["pvalue"], atol=2e-3)
    if "lower" in expected:
        width = np.subtract(expected["upper"], expected["lower"])
        for end in ("lower", "upper"):
            assert (abs(frame[end] - expected[end]) < 5e-3 * width).all()


def test_bioequivalence():
    result = fit(LOGGED).equivalence_test("arm", margin=1.5, control="a", scale="ratio")
    assert_allclose(result.to_frame()["pvalue_unadjusted"], R["bioequivalence"]["pvalue"], 1e-6)


@pytest.mark.parametrize(
    ("name", "method", "logical", "tolerance"),
    [
        ("free", "exact", False, 1e-3),
        ("Westfall", "exact", True, 1e-3),
        ("holm", "bonferroni", False, 1e-8),
        ("Shaffer", "bonferroni", True, 1e-8),
    ],
)
def test_step_downs(name, method, logical, tolerance):
    found = fit(PLAIN).compare_groups(method=method).step_down(logical)
    assert_allclose(found["pvalue"], R[name]["pvalue"], atol=tolerance)


def test_letters():
    def shared(letters):
        return [[bool(set(one) & set(other)) for other in letters] for one in letters]

    found = fit("y ~ C(dose) + arm + age").compare_groups("dose").letters()
    assert list(found.index) == [1, 2, 5, 10, 30]
    assert shared(found) == shared(R["letters"]["letters"])
    assert set("".join(found)) == set("".join(R["letters"]["letters"]))
