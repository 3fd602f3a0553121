"""Constants as quantiles over posterior or bootstrap draws."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from model_support import refused
from numpy.testing import assert_allclose
from scipy import signal, special, stats
from scipy.special import expit

import simconf as sc
from simconf.bands import rowsets

DATA = sc.datasets.load("blood_pressure").groupby("sex").head(7)
DATA = DATA.assign(g=np.resize([*"abc"], len(DATA)))
X = {"x": [0.0, 3.0]}


def posterior(formula, size=100_000):
    """A linear model, and the same from its flat-prior posterior."""
    fit, rng = sc.ols(formula, DATA), np.random.default_rng(0)
    errors = rng.multivariate_normal(0 * fit.params, fit.cov_params(), size)
    errors /= np.sqrt(rng.chisquare(fit.df_resid, (size, 1)) / fit.df_resid)
    draws = pd.DataFrame(fit.params.to_numpy() + errors, columns=fit.params.index)
    return fit, sc.from_draws(draws.iloc[:, ::-1], formula=formula, data=DATA)


def skewed(size=2000, columns=2):
    rng = np.random.default_rng(3)
    return rng.exponential(size=(size, columns)) @ np.triu(rng.uniform(0.1, 0.5, (columns,) * 2))


def share_inside(limits, curves):
    return ((curves >= limits["lower"].values) & (curves <= limits["upper"].values)).all(1).mean()


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.sim_band(),
        lambda fit: fit.sim_band(method="scheffe"),
        lambda fit: fit.sim_band(method="pointwise", side="lower"),
        lambda fit: fit.compare_groups("g"),
        lambda fit: fit.compare_groups("g", contrasts="all"),
        lambda fit: fit.sim_intervals(),
        lambda fit: fit.sim_intervals(method="bonferroni"),
        lambda fit: fit.confidence_ellipsoid(),
    ],
)
def test_the_flat_prior_posterior_gives_the_exact_constant(ask):
    fit, drawn = posterior("sbp ~ age + g")
    found, sd = ask(drawn), np.sqrt(fit.df_resid / (fit.df_resid - 2))
    assert found.critical_value * sd == pytest.approx(ask(fit).critical_value, rel=0.02)
    assert "100,000 draws" in str(found.summary())


def test_it_gives_the_exact_band_and_tests():
    fit, drawn = posterior("sbp ~ age * sex")
    bands = [own.sim_band({"sex": DATA["sex"].iloc[0]}).predict(DATA[:5]) for own in (fit, drawn)]
    assert (abs(bands[0] - bands[1])[["lower", "upper"]].max(axis=1) < 0.06 * bands[0]["se"]).all()
    for ask in (
        lambda own: own.compare_groups("sex").f_test,
        lambda own: own.equivalence_test("sex", {"age": (20, 25)}, margin=35),
        lambda own: own.confidence_ellipsoid(["age"]).test([0.1]),
    ):
        assert ask(drawn).pvalue == pytest.approx(ask(fit).pvalue, abs=0.006)
    doses = [own.effective_dose(115, {"sex": DATA["sex"].iloc[0]}) for own in (fit, drawn)]
    assert_allclose(*(dose.to_frame()["estimate"] for dose in doses), 0.02)


def test_potencies_and_the_step_down_follow_the_draws():
    fit, drawn = posterior("sbp ~ age + g")
    potency, df = drawn.relative_potency("g"), fit.df_resid
    bonferroni = stats.t.isf(0.05 / 6, df) / stats.t.std(df)
    assert abs(potency.critical_value - bonferroni) <= potency.critical_value_error < 0.06
    steps = (own.compare_groups("g").step_down()["pvalue"] for own in (fit, drawn))
    assert_allclose(*steps, atol=0.006)


@pytest.mark.parametrize("side", ["two-sided", "lower", "upper"])
@pytest.mark.parametrize(
    ("shape", "link"), [("hyperbolic", None), ("constant", None), ("hyperbolic", "inverse_squared")]
)
def test_a_band_holds_its_share_of_skewed_curves(side, shape, link):
    formula, draws = "y ~ x + I(x**2)", skewed(columns=3) + np.array([5, 0, 0])
    x = np.linspace(0, 3, 600)
    band = sc.from_draws(draws, formula=formula, data=X, link=link).sim_band(side=side, shape=shape)
    curves = draws @ np.vander(x, 3, True).T
    inside = share_inside(band.predict({"x": x}), curves**-0.5 if link else curves)
    assert inside == pytest.approx(0.95, abs=0.0011)


def test_a_part_of_the_model_and_several_variables():
    data, draws = {"x": [0.0, 3], "z": [1.0, 2], "w": [2.0, 5]}, skewed(columns=4)
    fit = sc.from_draws(draws, formula="y ~ w + x + z", data=data)
    grid = pd.DataFrame(np.mgrid[0:3:60j, 1:2:60j].reshape(2, -1).T, columns=["x", "z"])
    limits = fit.term_band(["x", "z"], side="upper").predict(grid)
    assert share_inside(limits, draws[:, 2:] @ grid.to_numpy().T) == pytest.approx(0.95, abs=0.0011)


def test_differences_of_probabilities_follow_the_draws_through_the_link():
    data = pd.DataFrame({"x": [0.0, 3], "g": ["a", "b"]})
    draws = np.random.default_rng(0).normal([-2, 1, 0.5], [1, 1, 0.3], (600, 3))
    fit = sc.from_draws(draws, formula="y ~ g + x", data=data, link="logit")
    x = np.linspace(0, 3, 300)
    a, b = (
        special.expit(draws @ patsy.dmatrix("g + x", {"g": 0 * x + g, "x": x}).T) for g in (0, 1)
    )
    limits = fit.compare_groups("g", scale="response")["b - a"].predict({"x": x})
    assert share_inside(limits, b - a) == pytest.approx(0.95, abs=0.004)
    with refused("through the link"):
        fit.compare_groups("g", scale="response", method="scheffe")


def test_pointwise_limits_hold_at_every_point():
    draws, x = skewed(), np.linspace(0, 3, 31)
    band = sc.from_draws(draws, formula="y ~ x", data=X).sim_band(method="pointwise", side="upper")
    below = (draws @ np.vander(x, 2, True).T <= band.predict({"x": x})["upper"].values).mean(0)
    assert below.min() == pytest.approx(0.95, abs=0.002)


def test_the_error_bound_counts_the_draws_and_their_correlation():
    rng, exact = np.random.default_rng(0), special.ndtri(0.975)

    def constant(size, correlation=0.0):
        chain = signal.lfilter([1], [1, -correlation], rng.normal(size=size))
        found = sc.from_draws(chain[:, None], formula="y ~ 1", data=X).sim_intervals()
        return found.critical_value, found.critical_value_error

    few, many, slow = (
        np.array([constant(*case) for _ in range(40)]).T for case in [(400,), (6400,), (6400, 0.9)]
    )
    assert all((abs(c - exact) <= error).mean() >= 0.95 for c, error in (few, many, slow))
    assert 3.5 < few[1].mean() / many[1].mean() < 6
    assert slow[1].mean() > 1.8 * many[1].mean()


@pytest.mark.parametrize("size", [399, 400])
def test_a_verdict_agrees_with_its_p_value(size):
    found = sc.from_draws(skewed(size), formula="y ~ x", data=X).sim_intervals(["x"])
    fit, (estimate, se) = (
        sc.from_draws(skewed(size), formula="y ~ x", data=X),
        found.to_frame().iloc[0, :2],
    )
    nulls = [estimate + found.critical_value * se * nudge for nudge in (1 - 1e-9, 1 + 1e-9)]
    inside, outside = (
        fit.sim_intervals([f"x = {n:.17f}"]).to_frame()["pvalue"].item() for n in nulls
    )
    assert outside < 0.05 <= inside


def test_pickles_plots_and_draws_without_an_intercept():
    fit = sc.from_draws(skewed(columns=1), formula="t ~ x", data=X, link="log")
    band = fit.sim_band(reference={"x": 1}, scale="ratio")
    again = pickle.loads(pickle.dumps(fit)).sim_band(reference={"x": 1}, scale="ratio")
    assert str(pickle.loads(pickle.dumps(band)).summary()) == str(again.summary())
    assert "hazard ratio" in band.plot(pointwise=True).get_ylabel()


def test_refusals():
    draws = skewed()
    fit = sc.from_draws(draws, formula="y ~ x", data=X)
    for words, ask in {
        "Give 10,000 draws": lambda: fit.sim_band(alpha=0.001),
        "too few for a tail": lambda: fit.confidence_ellipsoid(alpha=0.001),
        "normal estimates": lambda: fit.sim_band(method="tube"),
        "from_draws": lambda: fit.sim_band().coverage(10),
        "lose the draws": lambda: sc.combine({"a": fit, "b": fit}),
        "normal errors": lambda: fit.prediction_intervals(X),
    }.items():
        with refused(words):
            ask()
    for words, given in {
        "a row for each draw": draws.T,
        "one after another": draws.reshape(4, -1, 2),
        "missing or infinite": np.where(draws > 2, np.nan, draws),
        "all the same": draws * [1, 0],
        "are named": pd.DataFrame(draws, columns=["Intercept", "sigma"]),
        "numbers only": [["a", "b"]],
        "so correlated": np.repeat(draws[:40], 50, axis=0),
    }.items():
        with refused(words):
            sc.from_draws(given, formula="y ~ x", data=X).sim_band()


def test_a_curve_averaged_over_many_rows_holds_its_share_of_the_drawn_curves():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.uniform(0, 4, 1500), "z": rng.lognormal(0, 0.7, 1500), "y": 0})
    draws = rng.normal([-3, 0.4, 0.5], [0.4, 0.1, 0.15], (1000, 3))
    fit, x = sc.from_draws(draws, formula="y ~ x + z", data=data, link="logit"), np.arange(9) / 2
    table = fit.sim_band({"x": list(x)}, others="population").to_frame()
    b = draws.T[:, :, None]
    risks = np.array(
        [expit(b[0] + b[1] * at + b[2] * data["z"].to_numpy()).mean(axis=1) for at in x]
    )
    inside = (table["lower"].to_numpy() <= risks.T) & (table["upper"].to_numpy() >= risks.T)
    assert inside.all(axis=1).mean() == pytest.approx(0.95, abs=0.003)


@pytest.mark.parametrize("link", ["logit", "log", "cloglog"])
@pytest.mark.parametrize("scale", [0.1, 0.5])
def test_interpolating_between_nodes_keeps_the_constant_and_the_p_value(monkeypatch, link, scale):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.lognormal(0, 0.5, 40), "z": rng.normal(size=40)})
    draws = [-1, 0.3, 0.5, 0.2] + scale * rng.standard_t(5, (1500, 4)) * [1, 0.5, 1, 0.3]
    fit = sc.from_draws(draws, formula="y ~ x * z", data=data, link=link)
    quick = fit.sim_band("x", others="population")
    monkeypatch.setattr(rowsets, "_FEW_NODES", np.inf)
    full = fit.sim_band("x", others="population")
    assert quick.critical_value == pytest.approx(full.critical_value, rel=1e-3)
    assert quick.test(0.5).pvalue == pytest.approx(full.test(0.5).pvalue, abs=2e-3)
