"""Optimal designs, against closed forms, a plain search, and the analysis itself."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from specimens import words

import simconf as sc
from simconf.procedures.planning.designs import efficient_rounding

FIVE = {"x": [-1, -0.5, 0, 0.5, 1]}
QUADRATIC, CUBIC = "y ~ x + I(x**2)", "y ~ x + I(x**2) + I(x**3)"
THIRDS, ROOT = [1 / 3] * 3, 5**-0.5


def band(formula=QUADRATIC, n=60, region=None):
    return sc.plan(formula, FIVE, n=n).sim_band(region)


def logistic(scale):
    plan = sc.plan("y ~ x", {"x": [-3, 0, 3]}, n=100, family="binomial", truth=[0, 1])
    return plan.sim_band(scale=scale)


def emax(*ed50):
    truths = {f"at {x}": {"e0": 0, "emax": 1, "ed50": x} for x in ed50}
    return sc.plan("y ~ emax(x)", {"x": [0, 10, 50, 150]}, n=60, truth=truths, sigma=0.1)


def groups(n=80, size=4):
    return sc.plan("y ~ C(x)", {"x": list(range(size))}, n=n)


@pytest.mark.parametrize(
    ("ask", "criterion", "points", "shares"),
    [
        (band, "max", [-1, 0, 1], THIRDS),
        (band, "D", [-1, 0, 1], THIRDS),
        (band, "mean", [-1, 0, 1], [0.25, 0.5, 0.25]),
        (lambda: band(CUBIC), "max", [-1, -ROOT, ROOT, 1], [0.25] * 4),
        (lambda: band(CUBIC, 10**7), "D", [-1, -ROOT, ROOT, 1], [0.25] * 4),
        (lambda: logistic("link"), "D", [-1.543405, 1.543405], [0.5, 0.5]),
        (lambda: logistic("link"), "max", [-1.913651, 1.913651], [0.5, 0.5]),
        (lambda: logistic("response"), "max", [-1.197428, 1.197428], [0.5, 0.5]),
        (lambda: emax(25).sim_band(), "max", [0, 18.75, 150], THIRDS),
        (lambda: emax(25).sim_band(), "D", [0, 18.75, 150], THIRDS),
        (lambda: emax(25).sim_intervals("ed50"), "max", [0, 18.75, 150], [0.25, 0.5, 0.25]),
        (lambda: band("y ~ x", region={"x": 2}), "max", [-1, 1], [0.25, 0.75]),
        (
            lambda: groups().compare_groups("x", control=0),
            "max",
            [0, 1, 2, 3],
            np.array([3**0.5, 1, 1, 1]) / (3 + 3**0.5),
        ),
    ],
)
def test_known_designs(ask, criterion, points, shares):
    given = ask()
    best = given.best_design(criterion=criterion)
    np.testing.assert_allclose(best.design["x"], points, atol=1e-4)
    np.testing.assert_allclose(best.design["share"], shares, atol=1e-4)
    assert 0.9999 < best.efficiency <= 1
    assert best.design["count"].sum() == best.n == given.n
    assert given.efficiency is None


def test_the_difference_of_two_curves():
    """The values are from a separate search, with three points in each group."""
    formula = "y ~ (1 - g) * (a + b * x / (c + x)) + g * (d + e * np.exp(x / f))"
    truth = {"a": 0, "b": 1, "c": 0.2, "d": 0, "e": 0.02, "f": 0.28}
    plan = sc.plan(formula, {"g": [0, 1], "x": [0, 0.25, 0.5, 0.75, 1]}, n=1000, truth=truth)
    best = plan.compare_groups("g", {"x": (0, 1)}).best_design()
    np.testing.assert_allclose(best.design["x"], [0, 0.14635, 1, 0, 0.74564, 1], atol=1e-3)
    shares = [0.15909, 0.14085, 0.19918, 0.20259, 0.13702, 0.16126]
    np.testing.assert_allclose(best.design["share"], shares, atol=1e-3)
    assert best._optimality.given == pytest.approx(11.22174918 / 16.92717309, abs=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_the_efficiencies_are_true_bounds(seed):
    """SLSQP finds the best shares on a few random points, for a band that reaches beyond them."""
    rng = np.random.default_rng(seed)
    x, (low, high) = np.sort(rng.lognormal(size=7)), np.sort(rng.uniform(0, 6, 2))
    ask = sc.plan(QUADRATIC, {"x": list(x)}, n=21).sim_band({"x": (low, high)})
    best, rows = ask.best_design({"x": list(x)}), np.vander(np.linspace(low, high, 301), 3)

    def variances(shares, at=x):
        inverse = np.linalg.inv(np.vander(at, 3).T * np.array(shares) @ np.vander(at, 3))
        return np.log(((rows @ inverse) * rows).sum(axis=1))

    conditions = [
        {"type": "ineq", "fun": lambda v: v[-1] - variances(v[:-1])},
        {"type": "eq", "fun": lambda v: v[:-1].sum() - 1},
    ]
    bounds, start = [(1e-9, 1)] * 7 + [(None, None)], [1 / 7] * 7 + [9]
    least = optimize.minimize(lambda v: v[-1], start, bounds=bounds, constraints=conditions).fun
    at, shares, counts = best.design.to_numpy().T
    found = best._optimality
    for stated, runs in [(found.efficiency, (shares, at)), (found.rounded, (counts / 21, at))]:
        assert -1e-4 < np.exp(least - variances(*runs).max()) - stated < 1e-3
    assert found.given == pytest.approx(np.exp(least - variances([1 / 7] * 7).max()), abs=1e-3)
    assert best.efficiency > 0.999


def test_a_response_surface_has_the_known_largest_variance():
    plan = sc.plan("y ~ a * b + I(a**2) + I(b**2)", {"a": [-1, -0.3, 1], "b": [-1, 0.4, 1]}, n=480)
    design = plan.sim_band(rtol=0.01).best_design().design
    assert design[["a", "b"]].to_numpy().tolist() == [
        *map(list, itertools.product([-1, 0, 1], repeat=2))
    ]
    np.testing.assert_allclose(design["share"][[0, 1, 4]], [0.1458, 0.0802, 0.0962], atol=1e-4)


def test_glm_groups_get_neymans_allocation():
    plan = sc.plan(
        "y ~ g", {"g": ["a", "b"]}, n=80, family="binomial", truth=[-np.log(9), np.log(9)]
    )
    for scale, counts in [("response", [30, 50]), ("ratio", [50, 30])]:
        assert (
            plan.compare_groups("g", scale=scale).best_design().design["count"].tolist() == counts
        )


def test_several_truths_give_a_compromise():
    def mean_log_determinant(middle):
        x = np.array([0, middle, 150])
        rows = [np.column_stack([x**0, x / (e + x), x / (e + x) ** 2]) for e in (15, 40)]
        return -np.linalg.slogdet(rows)[1].sum()

    expected = optimize.minimize_scalar(mean_log_determinant, bounds=(1, 99), method="bounded").x
    best = emax(15, 40).sim_intervals().best_design(criterion="D")
    np.testing.assert_allclose(best.design["x"], [0, expected, 150], atol=2e-3)
    assert "locally optimal" in words(best)


def test_a_trend_design_raises_the_least_noncentrality():
    doses = np.array([0.0, 1, 3, 6, 10])
    plan = sc.plan("y ~ C(x)", {"x": list(doses)}, n=200, truth=lambda p: 0.05 * p["x"])
    ask = plan.trend_test("x", {"linear": None, "quadratic": -0.1}, side="lower")
    best, shapes = ask.best_design(), np.array([doses / 10, (doses - 0.1 * doses**2) / 2.4])

    def least(shares):
        return np.min(shares @ shapes.T**2 - (shares @ shapes.T) ** 2, axis=-1)

    tried = least(np.random.default_rng(0).dirichlet([0.3] * 5, 100_000)).max()
    assert tried <= least(best.design["share"].to_numpy()) < 1.01 * tried
    assert best.design["count"].min() == 1
    assert best.power() > ask.power()
    assert best.plot().get_xlabel() == "x"


def test_a_singular_design_keeps_a_run_for_the_model():
    best = sc.plan(QUADRATIC, FIVE, n=41, truth=[0, 0.4, 1]).slope_band("x", {"x": 0}).best_design()
    assert best.design.to_numpy().tolist() == [[-1, 0.5, 20], [0, 0, 1], [1, 0.5, 20]]
    assert best.efficiency > 0.9999
    assert "at least 97.5% in whole counts" in words(best)
    assert "1 point has a run but no share" in words(best)
    assert best.sample_size(power=0.99).design["count"][1] == 1
    simulated = best.simulate(100)
    assert simulated.failed == 0
    assert abs(simulated - best.power()) < 3 * simulated.se


def test_a_minimum_is_kept_and_its_cost_is_told():
    best = band("y ~ x", 40).best_design(minimum=4)
    assert best.design["count"].tolist() == [14, 4, 4, 4, 14]
    assert best.efficiency == pytest.approx(2 / (1 + 1 / 0.75), abs=1e-4)
    assert best.sample_size(width=best.width() * 1.2).design["count"].min() == 4


def test_a_design_that_is_already_best_stands():
    plan = sc.plan("y ~ x + g", {**FIVE, "g": ["a", "b"]}, n=40)
    best = plan.compare_groups("g").best_design()
    pd.testing.assert_frame_equal(best.design, plan.design)
    assert "the given one stands" in words(best)


def test_a_small_given_design_may_beat_the_rounded_one():
    best = band(CUBIC, 5).best_design()
    assert best.design["share"].tolist() == [0.25] * 4
    assert "does at least as well as these whole counts: its efficiency is 81.2%" in words(best)


def test_nested_factors_keep_their_cells():
    cells = pd.DataFrame({"site": list("aabbb"), "lot": list("pqrst")})
    ask = sc.plan("y ~ site + site:lot", cells, n=24).compare_groups("site", others="average")
    assert ask.best_design().design["count"].tolist() == [6, 6, 4, 4, 4]


def test_fewer_runs_than_corners_give_a_fraction():
    given = pd.DataFrame(np.vstack([np.eye(5), -np.eye(5)])[:8], columns=list("abcde"))
    ask = sc.plan("y ~ a + b + c + d + e", given).sim_intervals(rtol=0.01)
    design = ask.best_design(dict.fromkeys("abcde", (-1, 1)), criterion="D").design
    rows = design[list("abcde")].assign(one=1).to_numpy()
    np.testing.assert_allclose(rows.T @ rows, 8 * np.eye(6), atol=1e-9)


def test_counts_leave_the_shares_for_a_clear_gain():
    design = groups(300, 30).compare_groups("x", control=0, rtol=0.01).best_design().design
    assert design["count"].tolist() == [39] + [9] * 29


def test_efficient_rounding_against_every_apportionment():
    rng, n = np.random.default_rng(0), 11
    every = np.array([c for c in itertools.product(range(1, n), repeat=4) if sum(c) == n])
    for shares in rng.dirichlet([0.7] * 4, 30):
        counts = efficient_rounding(shares, n, np.zeros(4, int))
        assert counts.sum() == n
        assert (counts / shares).min() == pytest.approx((every / shares).min(axis=1).max())


def test_runs_keep_to_gaps_and_to_scale():
    assert band().best_design({"x": [(-1, -0.4), (0.4, 1)]}).design["x"].tolist() == [
        -1,
        -0.4,
        0.4,
        1,
    ]
    logged = sc.plan("y ~ np.log(x) + I(np.log(x)**2)", {"x": [1e-9, 1e-8, 1e-3]}, n=30)
    best = logged.sim_band().best_design(criterion="D")
    np.testing.assert_allclose(best.design["x"], [1e-9, 1e-6, 1e-3], 1e-3)
    limits, runs = best.plot()
    places = [axes.transData.transform([(1e-6, 1)])[0, 0] for axes in (limits, runs)]
    assert places[0] == pytest.approx(places[1])


def test_it_is_reported_drawn_and_pickled():
    plan = sc.plan("y ~ x * g", {"x": [0, 5, 10], "g": ["$a$", "<b>"]}, n=60, truth=[0, 0.2, 0, 0])
    ask = plan.equivalence_test("g", margin=1.2)
    best = ask.best_design({"x": (0, 10)})
    assert best.power() > ask.power()
    assert "it would need about 75 runs to do as well as these 60" in words(best)
    assert words(pickle.loads(pickle.dumps(best))) == words(best)
    limits, runs = best.plot()
    assert limits.has_data()
    assert [line.get_ydata().tolist() for line in runs.lines] == [[15, 15]] * 2


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: band().best_design(criterion="G"), "Unknown criterion"),
        (lambda: band().best_design(minimum=12), "leaves none"),
        (lambda: band().best_design(minimum=0.5), "whole number"),
        (lambda: band().best_design({"x": (0, np.inf)}), "finite intervals"),
        (lambda: band().best_design({"x": {0, 1}}), "No design in that region"),
        (lambda: band(region="all").best_design(), "criterion='D'"),
        (lambda: groups().compare_groups("x").best_design({"x": [0, 1, 2]}), "every level"),
        (lambda: groups().compare_groups("x", contrasts="williams").best_design(), "changes with"),
    ],
)
def test_refusals(ask, message):
    with pytest.raises(sc.SimconfError, match=message):
        ask()


def test_a_level_that_no_run_has_does_not_stop_a_design():
    arms = pd.Categorical(list("PLH") * 2, list("PLHU"))
    rows = pd.DataFrame({"arm": arms, "age": [25.3, 31, 38.7, 44, 52.1, 58]})
    ask = sc.plan("y ~ arm * age", rows, 60).compare_groups("arm", {"age": (20, 60)})
    assert ask.best_design({"age": (20, 60)}).design["count"].tolist() == [10] * 6


def test_an_offset_scales_a_rate_and_leaves_its_design():
    plan = sc.plan("y ~ x", {"x": [0, 1, 2]}, 60, [0, 0.4], family="poisson")
    found = [plan.sim_band(offset=offset).best_design().design for offset in (0, 1)]
    pd.testing.assert_frame_equal(*found, atol=1e-4)


def test_a_singular_design_is_certified():
    """The groups are best compared at the one x where p is a half, which gives no curve."""
    rows, truth = {"x": [0.3, 1, 2, 4, 6, 9], "g": list("abc")}, [-2.1, 0.4, 0.4, 1.5, 4, 0.7, 3.2]
    plan = sc.plan("y ~ bs(x, knots=[2]) + g", rows, 180, truth, family="binomial")
    ask = plan.compare_groups("g", {"x": 2}, contrasts=[("c", "a")])
    assert ask.best_design(criterion="mean").efficiency > 0.99
