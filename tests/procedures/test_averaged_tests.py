"""The overall test in the summary of averaged means under a link, and names as pairs' regions."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from model_support import refused
from scipy.special import expit

import simconf as sc

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {name: RNG.choice(list(of), 600) for name, of in {"g": "ABC", "s": "fm"}.items()}
)
DATA = DATA.assign(site=RNG.choice(list("uvw"), 600), x=RNG.normal(size=600))
DATA["y"] = 1 * (RNG.random(600) < expit(0.6 * (DATA.g == "B") + 0.5 * DATA.x))


def wald_line(results, rows, function):
    """The Wald test of `function` of the coefficients, by central differences."""
    params, steps = results.params.to_numpy(), 1e-6 * np.eye(len(results.params))
    slopes = np.array([function(params + h) - function(params - h) for h in steps]).T / 2e-6
    value, covariance = function(params), slopes @ results.cov_params().to_numpy() @ slopes.T
    return f"{value @ np.linalg.solve(covariance, value):#.4g} on {rows} df"


def summary_of(results, others):
    found = sc.attach(results).compare_groups("g", by="s", scale="response", others=others)
    return " ".join(str(found.summary()).split())


@pytest.mark.parametrize("others", ["average", "population"])
def test_the_summary_tests_the_means_in_each_stratum(others):
    results = smf.logit("y ~ g * s + g * site + x", DATA).fit(disp=0)
    rows = (
        DATA if others == "population" else pd.DataFrame({"site": list("uvw"), "x": DATA.x.mean()})
    )

    def differences(params):
        def mean(g, s):
            linear = cells[g, s] @ params
            return expit(linear).mean() if others == "population" else expit(linear.mean())

        return np.array([mean(g, s) - mean("A", s) for s in "fm" for g in "BC"])

    cells = {(g, s): design(results, rows.assign(g=g, s=s)) for g in "ABC" for s in "fm"}
    summary = summary_of(results, others)
    assert wald_line(results, 4, differences) in summary and "of the averages" in summary


def design(results, rows):
    info = patsy.dmatrix(results.model.formula.split("~")[1], DATA).design_info
    return np.asarray(patsy.build_design_matrices([info], rows)[0])


def test_the_region_may_have_a_variable_that_cancels_on_the_link_scale():
    results = smf.logit("y ~ g * s + x", DATA).fit(disp=0)
    fit, names = sc.attach(results), list(results.params.index)
    rows = np.zeros((2, len(names)))
    for row, level in zip(rows, "BC"):
        row[[names.index(f"g[T.{level}]"), names.index(f"g[T.{level}]:s[T.m]")]] = 1, 0.5
    options = {"scale": "response", "rtol": 0.05}
    text = fit.compare_groups("g", "x", others="average", **options).summary().as_text()
    assert wald_line(results, 2, lambda b: rows @ b) in text
    assert (
        "Wald" in fit.compare_groups("g", "x", others="population", **options).summary().as_text()
    )


def test_strata_that_share_the_effect_add_no_degrees_of_freedom():
    results = smf.logit("y ~ s + g * site + x", DATA).fit(disp=0)
    rows = pd.DataFrame({"site": list("uvw"), "x": 0.0, "s": "f"})
    a, b, c = (design(results, rows.assign(g=g)).mean(axis=0) for g in "ABC")
    expected = wald_line(results, 2, lambda params: np.array([b - a, c - a]) @ params)
    assert expected in summary_of(results, "average")
    assert "of the coefficients" in summary_of(results, "population")


@pytest.mark.parametrize("names", ["x", ["x"]])
def test_a_name_is_a_region_for_one_pair(names):
    fit = sc.ols("y ~ g * x + g * site", DATA)

    def compared(region):
        return fit.compare_groups("g", {"x": 0}, others="average", pair_regions={"B - A": region})

    pd.testing.assert_frame_equal(compared(names).to_frame(), compared({"x": None}).to_frame())
    with refused("Name it in region= too"):
        compared("site")
