"""Conditional, autoregressive and instrumental fits, and the classes that stay refused."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from model_support import quietly, refused
from statsmodels.discrete.conditional_models import (
    ConditionalLogit,
    ConditionalMNLogit,
    ConditionalPoisson,
)
from statsmodels.regression.rolling import RollingOLS
from statsmodels.sandbox.regression.gmm import IV2SLS, LinearIVGMM

import simconf as sc

RNG, N = np.random.default_rng(3), 120
DATA = pd.DataFrame(RNG.normal(size=(N, 4)), columns=["x", "z", "u", "noise"])
DATA["set"], DATA["g"] = np.arange(N) // 3, RNG.choice(list("abc"), N)
DATA["old"] = DATA["set"] % 2 * 1.0
RISK = DATA["x"] + RNG.gumbel(size=N)
DATA["case"] = 1 * (RISK.groupby(DATA["set"]).transform("max") == RISK)
DATA["count"] = RNG.poisson(np.exp(3 + 0.3 * DATA["x"] + 0.2 * DATA["u"] + DATA["old"]))
DATA["dose"] = DATA["z"] + DATA["u"] / 2
DATA["y"] = DATA["dose"] + DATA["x"] + DATA["u"] + RNG.normal(size=N)
DATA["k"] = RNG.integers(0, 3, N)
EXOG = sm.add_constant(DATA[["x", "dose"]])


def conditional(model, formula, data=DATA, fitting=None, **keywords):
    with quietly():
        return model.from_formula(formula, data, groups="set", **keywords).fit(**fitting or {})


def numbers(result):
    return result.to_frame()[["estimate", "se"]].to_numpy()


@pytest.mark.skipif(sm.__version__.startswith("0.14"), reason="it cannot skip the Hessian")
def test_one_case_a_set_is_a_stratified_cox_model_even_with_a_singular_factor():
    fit = sc.attach(
        conditional(ConditionalLogit, "case ~ 0 + g + x + x:old", fitting={"skip_hessian": True})
    )
    cox = smf.phreg("one ~ g + x + x:old", DATA.assign(one=1), status="case", strata="set").fit()
    found, wanted = (f.compare_groups("g", rtol=0.01) for f in (fit, sc.attach(cox)))
    np.testing.assert_allclose(numbers(found), numbers(wanted), atol=1e-3)
    band = pickle.loads(pickle.dumps(copy.deepcopy(fit))).sim_band(
        {"old": 0}, reference={"x": 0}, scale="ratio"
    )
    assert "odds ratio" in str(band.summary())
    with refused("needs a baseline"):
        fit.sim_band()
    with refused("only between strata"):
        fit.compare_groups("old")


def test_conditional_poisson_is_poisson_with_a_term_for_the_groups():
    offset = 0.2 * DATA["u"]
    results = conditional(ConditionalPoisson, "count ~ 0 + x + z", offset=offset)
    glm = smf.poisson("count ~ C(set) + x + z", DATA, offset=offset).fit(disp=0)
    found = numbers(sc.attach(results).sim_intervals())
    np.testing.assert_allclose(found.T, [results.params, results.bse], 1e-4)
    np.testing.assert_allclose(found.T, [glm.params[-2:], glm.bse[-2:]], atol=1e-5)


def test_what_statsmodels_drops_or_ignores_is_warned_of():
    data = DATA.assign(count=DATA["count"].mask(DATA["set"] < 2, 5))
    results = conditional(ConditionalPoisson, "count ~ 0 + x", data, exposure=DATA["old"] + 1)
    text = " ".join(str(sc.attach(results).sim_intervals().summary()).split())
    assert "left out 2 groups" in text and "ignored exposure=" in text


def test_a_conditional_fit_must_be_at_a_finite_maximum():
    rare = DATA.assign(rare=1.0 * ((DATA["case"] == 0) & (DATA["z"] > 1.2)))
    with refused("no maximum"):
        sc.attach(conditional(ConditionalLogit, "case ~ 0 + x + rare", rare))
    with pytest.warns(sc.SimconfWarning, match="did not converge"):
        sc.attach(conditional(ConditionalLogit, "case ~ 0 + x + z", fitting={"maxiter": 1}))
    with quietly():
        penalised = ConditionalLogit(DATA["case"], DATA[["x"]], groups=DATA["set"]).fit_regularized(
            alpha=0.1
        )
    with refused("penalised"):
        sc.attach(penalised)


@pytest.mark.parametrize("order", [1, 2])
def test_glsar_gives_its_own_limits(order):
    data = DATA.assign(y=DATA["x"] + DATA["noise"].ewm(alpha=0.3).mean())
    model = smf.glsar("y ~ x", data, rho=order)
    first = model.fit()
    assert "rho is 0" in str(sc.attach(first).sim_intervals().summary())
    results = model.iterative_fit()
    found = sc.attach(results).sim_intervals(method="pointwise")
    np.testing.assert_allclose(found.to_frame()[["lower", "upper"]], results.conf_int())
    assert "independent rows" in " ".join(str(found.summary()).split())


def test_two_stage_least_squares_gives_its_own_limits_and_doubts_weak_instruments():
    results = IV2SLS(DATA["y"], EXOG, sm.add_constant(DATA[["x", "z"]])).fit()
    found = pickle.loads(pickle.dumps(sc.attach(results))).sim_intervals(method="pointwise")
    np.testing.assert_allclose(found.to_frame()[["lower", "upper"]], results.conf_int())
    assert "weak" not in str(found.summary())
    weak = IV2SLS(DATA["y"], EXOG, sm.add_constant(DATA[["x", "noise", "k"]])).fit()
    strength = smf.ols("dose ~ x + noise + k", DATA).fit().f_test("noise = k = 0").fvalue
    text = " ".join(str(sc.attach(weak).sim_intervals(["dose"]).summary()).split())
    assert f"F statistic is {float(strength):.1f}," in text


SMALL = DATA[:30]
REFUSED = {
    "own past": lambda: sm.tsa.AutoReg(DATA["y"], 1).fit(),
    "GLSAR": lambda: sm.tsa.ARIMA(DATA["y"], order=(1, 0, 0)),
    "HAC": lambda: sm.tsa.VAR(DATA[["y", "x"]]).fit(1),
    "each date": lambda: sm.RecursiveLS(DATA["y"], EXOG).fit(),
    "period": lambda: RollingOLS(DATA["y"], EXOG, 20).fit(),
    "posterior": lambda: sm.BinomialBayesMixedGLM.from_formula(
        "case ~ x", {"s": "0 + g"}, SMALL
    ).fit_vb(),
    "binomial GEE": lambda: smf.ordinal_gee("k ~ 0 + x", "set", SMALL).fit(),
    "one category": lambda: smf.nominal_gee("k ~ x", "set", SMALL).fit(),
    "ConditionalLogit": lambda: conditional(ConditionalMNLogit, "k ~ 0 + x", SMALL),
    "moment": lambda: LinearIVGMM(DATA["y"], EXOG, EXOG).fit(),
    "independent=False": lambda: sm.MANOVA.from_formula("y + u ~ x", DATA).mv_test(),
    "directions": lambda: sm.PCA(DATA[["x", "y"]]),
    "GLMGam": lambda: sm.nonparametric.KernelReg(SMALL["y"], SMALL["x"], "c", bw=[1]),
    "PHReg": lambda: sm.SurvfuncRight(DATA["count"], DATA["case"]),
}


@pytest.mark.parametrize("words", REFUSED)
def test_a_refusal_says_why_and_never_sends_such_a_fit_to_fit_again(words):
    with quietly():
        thing = REFUSED[words]()
    with refused(f"not supported.*{words}") as error:
        sc.attach(thing)
    assert ".fit()" not in str(error.value)
