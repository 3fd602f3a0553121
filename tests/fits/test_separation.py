"""Infinite estimates are refused; large but finite ones are not."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from model_support import make_data, quietly, refused
from scipy import special
from statsmodels.genmod import families

import simconf as sc

DATA = make_data(120)
BINARY = {
    "glm": lambda f, d: smf.glm(f, d, family=families.Binomial()).fit(),
    "robust": lambda f, d: smf.glm(f, d, family=families.Binomial()).fit(cov_type="HC0"),
    "cloglog": lambda f, d: smf.glm(f, d, family=families.Binomial(families.links.CLogLog())).fit(),
    "logit": lambda f, d: smf.logit(f, d).fit(disp=0, method="bfgs", maxiter=200),
    "probit": lambda f, d: smf.probit(f, d).fit(disp=0, method="bfgs", maxiter=200),
}
COUNTS = {
    "glm": lambda f, d: smf.glm(f, d, family=families.Poisson()).fit(),
    "poisson": lambda f, d: smf.poisson(f, d).fit(disp=0),
    "negative binomial": lambda f, d: smf.negativebinomial(f, d).fit(disp=0, maxiter=200),
}


def assert_separated(fit, formula, data):
    with quietly():
        results = fit(formula, data)
    with refused("separation.*normal approximation fails"):
        sc.attach(results)


def assert_accepted(fit, formula, data):
    with quietly():
        results = fit(formula, data)
    found = sc.attach(results, small_sample=False).sim_intervals(method="pointwise").to_frame()
    np.testing.assert_allclose(found["se"], results.bse[: len(found)])


@pytest.mark.parametrize("fit", BINARY.values(), ids=BINARY)
@pytest.mark.parametrize(
    ("terms", "event"),
    [
        ("x + g", DATA["event"].where(DATA["g"] != "c", 0)),
        ("x + g", DATA["event"].where(DATA["g"] != "a", 1)),
        ("x", DATA["x"] > 5),
        ("x + z", DATA["x"] + 2 * DATA["z"] > 5),
        ("k", DATA["event"].where(DATA["k"] == 20, DATA["k"] > 20)),
        ("x * g", DATA["event"].where(DATA["g"] != "b", DATA["x"] > 5)),
    ],
    ids=["no events", "all events", "complete", "oblique", "tie at the border", "in one group"],
)
def test_separated_binary_data(fit, terms, event):
    assert_separated(fit, f"event ~ {terms}", DATA.assign(event=event.astype(int)))


@pytest.mark.parametrize("fit", COUNTS.values(), ids=COUNTS)
def test_a_level_without_counts(fit):
    assert_separated(fit, "visits ~ x + g", DATA.assign(visits=DATA["visits"] * (DATA["g"] != "b")))


def test_separated_counts_of_trials_and_array_fits():
    data = pd.DataFrame({"x": [1, 2, 3, 4], "yes": [0, 0, 4, 10], "no": [10, 10, 6, 0]})
    assert_separated(BINARY["glm"], "yes + no ~ x", data)
    exog = sm.add_constant(data["x"])
    assert_separated(
        lambda *_: sm.GLM(data[["yes", "no"]], exog, families.Binomial()).fit(), "", data
    )
    assert_accepted(BINARY["glm"], "yes + no ~ x", data.assign(yes=[0, 1, 4, 10]))


def test_an_optimiser_that_stops_early_hides_nothing():
    data = make_data(40_000).assign(rare=np.arange(40_000) < 1)
    data.loc[data["rare"], "event"] = 0
    assert_separated(
        lambda f, d: smf.logit(f, d).fit(disp=0, method="bfgs", maxiter=200),
        "event ~ x + rare",
        data,
    )


def test_a_row_without_weight_hides_nothing():
    cells = pd.DataFrame({"g": list("aabb"), "event": [0, 1, 0, 1], "n": [5, 7, 9, 0]})
    assert_separated(
        lambda f, d: smf.glm(f, d, family=families.Binomial(), freq_weights=d["n"]).fit(),
        "event ~ g",
        cells,
    )


@pytest.mark.parametrize("fit", BINARY.values(), ids=BINARY)
def test_a_steep_curve_with_one_overlap_is_accepted(fit):
    x = np.arange(30.0) / 10
    event = (x > 1.45).astype(int)
    event[[14, 15]] = 1, 0
    assert_accepted(fit, "event ~ x", pd.DataFrame({"x": x, "event": event}))


@pytest.mark.parametrize("events", [1, 2, 12])
@pytest.mark.parametrize("fit", [BINARY["glm"], COUNTS["glm"]], ids=["binomial", "poisson"])
def test_rare_events_are_accepted(fit, events):
    data = make_data(6000).assign(event=0)
    data.loc[data.index[data["z"].abs() < 1][2 : 2 + events], "event"] = 1
    assert_accepted(fit, "event ~ x + z", data)


def test_one_row_among_thousands_can_make_the_estimate_finite():
    x = np.linspace(0, 1, 6001)
    data = pd.DataFrame({"x": x, "event": (x == x[-2]).astype(int)})
    assert_accepted(BINARY["glm"], "event ~ x", data)


def test_a_wide_range_of_doses_is_accepted():
    x = np.linspace(-60, 60, 600)
    event = np.random.default_rng(0).binomial(1, special.expit(x))
    assert_accepted(BINARY["glm"], "event ~ x", pd.DataFrame({"x": x, "event": event}))
