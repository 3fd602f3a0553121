"""Trend tests, against DoseFinding, plain formulas and brute force."""

import json
import math
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special, stats
from specimens import words

import simconf as sc

IN_R = json.loads((Path(__file__).parents[1] / "reference" / "trend_in_r.json").read_text())
DATA = pd.DataFrame(IN_R["data"]).assign(sex=["f", "m"] * 44, site=np.arange(88) % 11)
DOSES = np.array([0.0, 5, 20, 60, 150])
GUESSES = {
    "linear": None,
    "emax": [5, 40],
    "exponential": 60,
    "quadratic": -0.005,
    "sigmoid_emax": [30, 3],
    "logistic": [(50, 10), (10, 4)],
    "beta": lambda dose: (dose / 200) ** 0.33 * (1 - dose / 200) ** 2.31,
}
FEW = {"linear": None, "emax": (1, 200)}


def fit(right="C(dose) + base", data=DATA, **options):
    return sc.ols(f"y ~ {right}", data, **options)


def same(one, other):
    columns = ["statistic", "pvalue"]
    np.testing.assert_allclose(one.to_frame()[columns], other.to_frame()[columns], 1e-6, 5e-4)


@pytest.mark.parametrize(
    ("case", "make", "side"),
    [
        ("covariate", fit, "lower"),
        ("logistic", lambda: sc.logit("event ~ C(dose) + base", DATA, small_sample=False), "lower"),
        (
            "poisson",
            lambda: sc.glm("count ~ C(dose) + base", DATA, "poisson", small_sample=False),
            "two-sided",
        ),
        ("cox", lambda: sc.attach(smf.phreg("time ~ C(dose) + base", DATA).fit()), "lower"),
    ],
)
def test_against_dosefinding(case, make, side):
    trend = make().trend_test("dose", GUESSES, side=side)
    table = trend.to_frame()
    np.testing.assert_allclose(table["statistic"], np.abs(IN_R[case]["statistic"]), 1e-5)
    np.testing.assert_allclose(table["pvalue"], IN_R[case]["pvalue"], atol=5e-4)
    assert list(table.index[:4]) == ["linear", "emax1", "emax2", "exponential"]
    assert (trend.statistic, trend.pvalue) == (table["statistic"].max(), table["pvalue"].min())


PLAIN = {
    "emax": lambda a: DOSES / (a + DOSES),
    "exponential": lambda a: np.exp(DOSES / a),
    "quadratic": lambda a: DOSES + a * DOSES**2,
    "sigmoid_emax": lambda a, h: DOSES**h / (a**h + DOSES**h),
    "logistic": lambda a, width: special.expit((DOSES - a) / width),
}


@pytest.mark.parametrize(
    ("name", "given", "nodes"),
    [
        ("emax", (0.01, 1e4), [np.geomspace(0.01, 1e4, 400)]),
        ("exponential", (1, 1e3), [np.geomspace(1, 1e3, 400)]),
        ("quadratic", (-0.02, 0.01), [np.linspace(-0.02, 0.01, 900)]),
        ("sigmoid_emax", ((1, 200), 4), [np.geomspace(1, 200, 400), [4]]),
        ("logistic", ((1, 150), (1.5, 75)), [np.linspace(1, 150, 150), np.geomspace(1.5, 75, 16)]),
    ],
)
def test_a_range_against_a_grid_of_shapes(name, given, nodes):
    trend = fit("C(dose)").trend_test("dose", {name: given}, side="lower", alpha=0.1)
    cells = DATA.groupby("dose")["y"]
    n, sigma = cells.size().to_numpy(), np.sqrt(smf.ols("y ~ C(dose)", DATA).fit().scale)

    def contrasts(shapes):
        rows = (shapes - (shapes @ n / n.sum())[:, None]) * np.sqrt(n)
        return rows / np.linalg.norm(rows, axis=1, keepdims=True)

    rows = contrasts(PLAIN[name](*(x.reshape(-1, 1) for x in np.meshgrid(*nodes))))
    observed = cells.mean().to_numpy() * np.sqrt(n) / sigma
    assert -1e-9 <= trend.statistic - (rows @ observed).max() < 2e-3
    best = trend.to_frame().iloc[0][["ed50", "delta", "hill"]].dropna()
    assert contrasts(PLAIN[name](*best)[None]) @ observed == pytest.approx(trend.statistic)
    normal = stats.norm.ppf(stats.qmc.Sobol(5, seed=0).random(2**13))
    largest = np.concatenate([(z @ rows.T).max(axis=1) for z in np.split(normal, 16)]).clip(0)
    level = stats.chi2.cdf(83 * (largest / trend.critical_value) ** 2, 83).mean()
    assert level == pytest.approx(0.1, abs=2e-3)


def test_one_shape_is_a_t_test():
    trend = fit("C(dose)", DATA[DATA["dose"] < 20]).trend_test(
        "dose", {**FEW, "quadratic": (-1, 0)}
    )
    expected = stats.ttest_ind(*(DATA["y"][DATA["dose"] == dose] for dose in (0, 5)))
    assert trend.pvalue == pytest.approx(expected.pvalue, abs=1e-6)


def test_shapes_that_are_all_but_a_step_or_a_line():
    extreme = {"emax": [1e-30, 1e30], "exponential": [1e-3, 1e30], "logistic": [-900, 1]}
    step, last = (lambda d: d > 0), (lambda d: d == 150)
    limits = {"limit": [step, abs, last, abs, lambda d: -math.exp(-d)]}
    same(fit().trend_test("dose", extreme), fit().trend_test("dose", limits))


def test_the_ways_to_write_two_parameters():
    ways = [[30, 3], (30, 3), np.array([[30, 3]]), {"hill": 3, "ed50": 30}, ((30, 30), 3)]
    found = [fit().trend_test("dose", {"sigmoid_emax": way}).statistic for way in ways]
    assert found == pytest.approx([IN_R["covariate"]["statistic"][5]] * 5)


def test_order_coding_and_units_do_not_matter():
    expected = fit().trend_test("dose", FEW)
    shuffled = DATA.assign(dose=pd.Categorical(DATA["dose"], [60, 0, 150, 5, 20]))
    same(fit("C(dose, Sum) + base", shuffled).trend_test("dose", FEW), expected)
    same(fit("0 + dose + base", DATA.astype({"dose": str})).trend_test("dose", FEW), expected)
    molar = DATA.assign(dose=DATA["dose"] * 1e-9, y=DATA["y"] * 1e6)
    same(fit(data=molar).trend_test("dose", {"linear": None, "emax": (1e-9, 2e-7)}), expected)


@pytest.mark.filterwarnings("ignore:The InversePower")
def test_a_fall_mirrors_a_rise_and_follows_the_response():
    rise = fit().trend_test("dose", FEW, side="lower")
    same(fit(data=DATA.assign(y=-DATA["y"])).trend_test("dose", FEW, side="upper"), rise)
    assert fit().trend_test("dose", FEW, side="upper").pvalue > 0.9
    inverse = sc.glm("I(y + 9) ~ C(dose)", DATA, "gamma").trend_test("dose", FEW, side="lower")
    assert inverse.statistic > 0
    curve = inverse.plot().lines[-1].get_ydata()
    assert curve[-1] < curve[0]


def test_an_interaction_is_averaged_or_held():
    both = fit("C(dose) * sex")
    for region, at in [(None, "0.5"), ({"sex": "m"}, "1")]:
        centred = fit(f"C(dose) * I((sex == 'm') - {at})")
        names = [name for name in centred.params.index if "dose" in name and ":" not in name]
        b, cov = centred.params[names], centred.cov_params().loc[names, names]
        weights = np.linalg.solve(cov, DOSES[1:])
        found = both.trend_test("dose", {"linear": None}, region).statistic
        assert found == pytest.approx(abs(weights @ b) / np.sqrt(weights @ DOSES[1:]))


def test_a_region_leaves_out_an_active_control():
    data = DATA.assign(dose=DATA["dose"].astype(str).replace("60", "active"))
    with pytest.raises(sc.SimconfError, match="not all numbers"):
        fit(data=data).trend_test("dose", FEW)
    found = fit(data=data).trend_test("dose", FEW, {"dose": ["0", "5", "20", "150"]})
    same(found, fit().trend_test("dose", FEW, {"dose": [0, 5, 20, 150]}))


def test_ordered_labels_are_equal_steps():
    steps = DATA["dose"].rank(method="dense").astype(int) - 1
    labels = pd.Categorical.from_codes(steps, ["none", "low", "<b>", "$x$", "top"], ordered=True)
    with pytest.warns(sc.SimconfWarning, match="not numbers"):
        trend = fit(data=DATA.assign(dose=labels)).trend_test("dose", {"emax": 1})
    same(trend, fit(data=DATA.assign(dose=steps)).trend_test("dose", {"emax": 1}))
    assert "none = 0, low = 1" in words(trend)
    assert "<b>" not in trend.summary().as_html()


@pytest.mark.parametrize(
    "options", [{"cov_type": "HC3"}, {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}]
)
def test_a_robust_fit_has_fixed_contrasts_and_the_correction(options):
    robust = fit("C(dose)", **options)
    trend = robust.trend_test("dose", {"linear": None})
    weights = list(DATA.groupby("dose").size() * (DOSES - DATA["dose"].mean()))
    expected = robust.compare_groups("dose", contrasts={"linear": weights})
    assert trend.statistic == pytest.approx(expected.statistic)
    assert trend.critical_value == pytest.approx(expected.critical_value)


def test_separate_variances_give_satterthwaites_df():
    fits = {d: sc.ols("y ~ 1", DATA[DATA["dose"] == d], small_sample=False) for d in (0, 5)}
    welch = stats.ttest_ind(*(DATA["y"][DATA["dose"] == dose] for dose in fits), equal_var=False)
    joined = sc.combine(fits, name="dose", equal_var=False)
    assert joined.trend_test("dose", FEW).pvalue == pytest.approx(welch.pvalue, abs=1e-6)


def test_separate_fits_are_weighted_by_their_sizes():
    fits = {dose: sc.ols("y ~ 1", own) for dose, own in DATA.groupby("dose")}
    trend = sc.combine(fits, name="dose", equal_var=False).trend_test("dose", {"linear": None})
    cells = DATA.groupby("dose")["y"]
    weights = cells.size() * (DOSES - DATA["dose"].mean())
    se = np.sqrt(weights**2 @ (cells.var() / cells.size()))
    assert trend.statistic == pytest.approx(weights @ cells.mean() / se)


def test_the_plot_has_the_least_squares_curve():
    trend = fit("C(dose)").trend_test("dose", {"emax": (1, 200)})
    ed50, (means, curve) = trend.to_frame()["ed50"].iloc[0], trend.plot().lines
    expected = smf.ols(f"y ~ I(dose / ({ed50} + dose))", DATA).fit()
    np.testing.assert_allclose(
        curve.get_ydata(), expected.predict(pd.DataFrame({"dose": curve.get_xdata()}))
    )
    np.testing.assert_allclose(means.get_ydata(), DATA.groupby("dose")["y"].mean())


def test_a_cox_fit_shows_differences_and_a_lambda_is_pickled():
    cox = sc.attach(smf.phreg("time ~ C(dose)", DATA).fit())
    trend = cox.trend_test("dose", {"own": lambda d: {0: 0, 5: 1, 20: 2}.get(d, 2.5)})
    assert words(pickle.loads(pickle.dumps(trend))) == words(trend)
    assert "differences from dose = 0" in words(trend)
    np.testing.assert_allclose(trend.plot().lines[0].get_ydata(), [0, *cox.params])


@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        ({}, "must be a dict"),
        (["linear"], "must be a dict"),
        ({"sigEmax": [1, 2]}, "Did you mean 'sigmoid_emax'"),
        ({"linear": 3}, "no parameter"),
        ({"emax": None}, "Give a guess such as 37.5"),
        ({"emax": "big"}, "Give a guess"),
        ({"emax": (1, 2, 3)}, "a list of guesses"),
        ({"emax": []}, "at least one guess"),
        ({"emax": range(1, 999)}, "up to 200"),
        ({"emax": (0, 5)}, "positive"),
        ({"emax": (9, 5)}, r"\(low, high\)"),
        ({"quadratic": np.inf}, "finite"),
        ({"logistic": 50}, "'ed50', 'delta'"),
        ({"log": np.log}, "not defined at all the doses"),
        ({"flat": lambda d: 0 * d + 1}, "the same at all the doses"),
        ({"broken": lambda d: d["dose"]}, "failed"),
    ],
)
def test_bad_shapes_are_refused(shapes, message):
    with pytest.raises(sc.SimconfError, match=message):
        fit().trend_test("dose", shapes)


@pytest.mark.filterwarnings("ignore:The design matrix")
def test_bad_questions_are_refused():
    few_clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "sex"}, "small_sample": False}
    for ask, message in [
        (lambda: fit("dose").trend_test("dose", FEW), r"Refit with C\(dose\)"),
        (lambda: fit().trend_test(FEW, "dose"), "name of one factor"),
        (lambda: fit("C(dose) * base").trend_test("dose", FEW, {"base": (0, 1)}), "no one trend"),
        (lambda: fit(data=DATA.assign(base=DATA["dose"])).trend_test("dose", FEW), "not estimable"),
        (lambda: fit(**few_clusters).trend_test("dose", FEW), "singular"),
        (lambda: fit(data=DATA.eval("dose = dose - 1")).trend_test("dose", FEW), "not defined"),
    ]:
        with pytest.raises(sc.SimconfError, match=message):
            ask()
