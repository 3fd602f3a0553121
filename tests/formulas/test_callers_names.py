"""What a formula takes from its caller, and names that clash with the libraries' own."""

import pickle
import sys
import types

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula
import statsmodels.formula.api as smf

import simconf as sc

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {"x": RNG.uniform(1, 9, 60), "z": RNG.normal(size=60), "y": RNG.normal(size=60)}
)
KNOT = 3


def hinge(x):
    return np.maximum(x - KNOT, 0)


def assert_follows_the_fit(fit, right=None):
    found = fit.sim_band(method="scheffe").predict(fit.results.model.data.frame).estimate
    np.testing.assert_allclose(found, fit.fittedvalues if right is None else right, atol=1e-10)


def test_fits_made_in_a_loop_keep_their_own_knots():
    def inner(x):
        return np.maximum(x - knot, 0)

    def outer(x):
        return inner(x) ** options["power"] + x * settings.tilt

    fits, options, settings = [], {}, types.SimpleNamespace()
    for knot in (3, 5, 7):
        options["power"], settings.tilt = knot / 2, knot
        fits.append(sc.ols("y ~ outer(x)", DATA))
    for fit in fits:
        assert_follows_the_fit(fit)


def test_a_global_is_kept_and_a_pickle_notices_its_change(monkeypatch):
    fit = sc.ols("y ~ x + hinge(x)", DATA)
    stored = pickle.dumps(fit.sim_band(method="scheffe"))
    np.testing.assert_allclose(pickle.loads(stored).predict(DATA).estimate, fit.fittedvalues)
    monkeypatch.setattr(sys.modules[__name__], "KNOT", 7)
    assert_follows_the_fit(fit)
    with pytest.raises(sc.SimconfError, match="no longer gives"):
        pickle.loads(stored).predict(DATA)


def test_a_change_in_a_module_is_noticed():
    settings = types.ModuleType("settings")
    settings.knot = 3
    band = sc.ols("y ~ np.maximum(x, settings.knot)", DATA).sim_band()
    settings.knot = 4
    with pytest.raises(sc.SimconfError, match="no longer gives"):
        band.predict(DATA)


def test_a_ragged_list_of_knots():
    knots = [[3, 5], [0.0]]  # noqa: F841
    assert_follows_the_fit(sc.ols("y ~ bs(x, knots=knots[0]) + bs(z, knots=knots[1])", DATA))


@pytest.mark.parametrize("order", ["x", "z", "end"])
def test_log_of_a_difference_in_any_order_of_rows(order):
    data = DATA.assign(end=DATA.x + np.exp(DATA.z)).sort_values(order, ascending=False)
    band = sc.ols("y ~ np.log(end - x)", data).sim_band({"x": 2, "end": (4, 7)})
    right = sc.ols("y ~ np.log(gap)", data.assign(gap=data.end - data.x)).sim_band({"gap": (2, 5)})
    assert band.critical_value == pytest.approx(right.critical_value)


@pytest.mark.parametrize("name", ["Q", "C", "I", "bs"])
def test_a_column_named_like_one_of_patsys_functions(name):
    assert_follows_the_fit(sc.ols(f"y ~ np.log({name})", DATA.rename(columns={"x": name})))


def test_own_names_hide_formulaics_transforms(monkeypatch):
    pytest.importorskip("formulaic")
    if not hasattr(statsmodels.formula, "options"):
        pytest.skip("this statsmodels has only patsy")
    monkeypatch.setattr(statsmodels.formula.options, "formula_engine", "formulaic")

    def scale(x):
        return x / 10

    center = 4  # noqa: F841
    assert_follows_the_fit(sc.attach(smf.ols("y ~ scale(x) + I((z - center)**2)", DATA).fit()))
