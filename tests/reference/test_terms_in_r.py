"""Trends, interactions, joint tests and nested factors against emmeans; see terms_in_r.R."""

import json
from pathlib import Path

import numpy as np  # noqa: F401 (for the formulas)
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from model_support import singular_on_purpose
from numpy.testing import assert_allclose

import simconf as sc

pytestmark = singular_on_purpose
HERE = Path(__file__).parent
R = json.loads((HERE / "terms_in_r.json").read_text(encoding="utf-8"))
TRIAL, SCHOOLS, CROSSOVER = (
    pd.read_csv(HERE / f"{name}.csv") for name in ("trial", "schools", "crossover")
)
CELLS = {"group": ["arm", "site"], "contrasts": "interaction", "control": ("a", "north")}
QUICK = {"method": "bonferroni", "others": "average"}
NESTINGS = [
    "state + district + school",
    "school + state + district",
    "state / district / school",
    "state + district + district:own_school",
    "state / own_district / own_school",
    "state / own_district + school",
]


def crossed(**options):
    return sc.ols("y ~ arm * site + age", TRIAL, **options)


def counts():
    return sc.glm("events ~ arm * site + age", TRIAL, "poisson", small_sample=False)


def crossover():
    return sc.ols("np.log(auc) ~ sequence + C(subject) + C(period) + trt", CROSSOVER)


def agrees(table, name, order=slice(None)):
    for column in ("estimate", "se"):
        assert_allclose(table[column].to_numpy()[order], R[name][column], rtol=2e-6)


ESTIMATES = {
    "trend": lambda: crossed().compare_groups("arm", contrasts="polynomial", **QUICK),
    "trend by": lambda: crossed().compare_groups("arm", contrasts="polynomial", by="site", **QUICK),
    "trend at doses": lambda: sc.ols("y ~ C(dose) + arm", TRIAL).compare_groups(
        "dose", contrasts="polynomial", **QUICK
    ),
    "geometric means": lambda: crossover().sim_band("trt", scale="original"),
    "sequences": lambda: crossover().compare_groups("sequence", scale="ratio"),
}


@pytest.mark.parametrize("name", ESTIMATES)
def test_estimates(name):
    agrees(ESTIMATES[name]().to_frame(), name)


@pytest.mark.parametrize(
    ("name", "fit", "scale"),
    [
        ("tetrads", crossed, "link"),
        ("ratios of ratios", counts, "ratio"),
        ("tetrads of rates", counts, "response"),
    ],
)
def test_interactions(name, fit, scale):
    # In emmeans the first factor changes fastest.
    agrees(fit().compare_groups(**CELLS, scale=scale, **QUICK).to_frame(), name, [0, 2, 4, 1, 3, 5])


@pytest.mark.parametrize("terms", NESTINGS)
def test_nested_means_however_written(terms):
    fit = sc.ols(f"y ~ {terms} + arm", SCHOOLS)
    district = ["state", "own_district"] if "own_district" in terms else ["district"]
    school = [*district, "own_school"] if "own_school" in terms else ["school"]
    for name, region in {
        "state": "state",
        "district": district,
        "school": school,
        "arm": "arm",
    }.items():
        agrees(fit.sim_band(region, method="pointwise").to_frame(), name)
    found = fit.joint_tests().to_frame().sort_values("pvalue")
    assert_allclose(found["pvalue"], sorted(R["nested"]["pvalue"]), rtol=1e-6)


TESTS = {
    "crossed": crossed,
    "slopes": lambda: sc.ols("y ~ arm * C(site, Helmert) * age + dose", TRIAL),
    "two numbers": lambda: sc.ols("y ~ arm + age * dose", TRIAL),
    "counts": counts,
    "sandwich": lambda: crossed(cov_type="HC3", use_t=True, small_sample=False),
    "empty cell": lambda: sc.ols(
        "y ~ arm * site + age", TRIAL.query("arm != 'b' or site != 'west'")
    ),
    "cox": lambda: sc.attach(
        smf.phreg("level ~ arm * site + age", TRIAL, status="cured").fit(), small_sample=False
    ),
    "nested": lambda: sc.ols("y ~ state + district + school + arm", SCHOOLS),
    "crossover": crossover,
}


@pytest.mark.parametrize("name", TESTS)
def test_joint_tests(name):
    found = TESTS[name]().joint_tests().to_frame()
    assert found["df_num"].to_dict() == R[name]["df"]
    assert_allclose(found["pvalue"][list(R[name]["df"])], R[name]["pvalue"], rtol=1e-5)
