"""A user's subclass is read as its statsmodels parent, unless it fits or predicts differently."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.base._penalized import PenalizedMixin
from statsmodels.sandbox.regression.penalized import TheilGLS

import simconf as sc

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.uniform(0, 2, 120), "unit": np.arange(120) // 6})
DATA["y"] = 5 + DATA["x"] + RNG.normal(size=120) + RNG.normal(size=20)[DATA["unit"]]
DATA["n"] = RNG.negative_binomial(2, 2 / (2 + np.exp(1 + DATA["x"] / 2)))
DATA["b"] = (DATA["y"] > 6).astype(int)
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": DATA["unit"]}}


class Labelled(sm.OLS):
    def label(self):
        return "mine"


def overriding_fit(parent, change=lambda results: None):
    class Mine(parent):
        def fit(self, **options):
            results = super().fit(**options)
            change(getattr(results, "_results", results))
            return results

    return Mine


def limits(results):
    return sc.attach(results).sim_intervals().to_frame()


def test_a_subclass_that_only_adds_is_its_parent():
    fit = sc.attach(Labelled.from_formula("y ~ x", DATA).fit())
    band = pickle.loads(pickle.dumps(fit)).sim_band()
    pd.testing.assert_frame_equal(band.to_frame(), sc.ols("y ~ x", DATA).sim_band().to_frame())


CASES = [
    (sm.OLS, "y", {}, {}),
    (sm.OLS, "y", {}, {"cov_type": "HC1"}),
    (sm.OLS, "y", {}, CLUSTERED),
    (sm.WLS, "y", {"weights": 1 + DATA["x"]}, {}),
    (sm.GLM, "n", {"family": sm.families.Poisson()}, {"scale": "X2"}),
    (sm.Logit, "b", {}, {"disp": 0, **CLUSTERED}),
    (sm.NegativeBinomial, "n", {}, {"disp": 0}),
    (sm.RLM, "y", {}, {}),
    (sm.QuantReg, "y", {}, {"q": 0.4}),
    (sm.MixedLM, "y", {"groups": "unit"}, {"reml": False}),
    (sm.GEE, "y", {"groups": "unit", "cov_struct": sm.cov_struct.Exchangeable()}, {}),
    (sm.PHReg, "y", {}, {}),
]


@pytest.mark.parametrize(("parent", "response", "of_model", "of_fit"), CASES)
def test_an_overridden_fit_is_read_only_if_it_changes_nothing(parent, response, of_model, of_fit):
    def fitted(cls):
        return cls.from_formula(f"{response} ~ x", data=DATA, **of_model).fit(**of_fit)

    def shrink(results):
        results.params = 0.97 * results.params

    def inflate(results):
        results.cov_params_default = 2 * results.cov_params()

    pd.testing.assert_frame_equal(limits(fitted(overriding_fit(parent))), limits(fitted(parent)))
    for change in (shrink, inflate):
        with pytest.raises(sc.SimconfError, match="Mine overrides.*from_estimates"):
            sc.attach(fitted(overriding_fit(parent, change)))


def test_other_predictions_or_other_whitening_are_refused():
    class Exponentiated(sm.OLS):
        def predict(self, params, exog=None):
            return np.exp(super().predict(params, exog))

    class Differenced(sm.OLS):
        def whiten(self, x):
            return x - 0.5 * np.roll(x, 1, axis=0)

    for cls in (Exponentiated, Differenced):
        with pytest.raises(sc.SimconfError, match="overrides methods of OLS"):
            sc.attach(cls.from_formula("y ~ x", DATA).fit())


@pytest.mark.parametrize("bases", [(TheilGLS,), (PenalizedMixin, sm.GLM)])
def test_a_subclass_of_an_unsupported_model_is_refused_whatever_its_name(bases):
    model = type("OLS", bases, {})(DATA["y"], sm.add_constant(DATA["x"]))
    with pytest.raises(sc.SimconfError, match="not supported"):
        sc.attach(model.fit())
