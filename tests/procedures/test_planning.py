"""Plans: their designs and truths, their powers against real analyses, and what they refuse."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from model_support import refused
from scipy import special, stats
from specimens import HOSTILE, words

import simconf as sc
from simconf.fits.refitting.resimulation import Resimulator

ARMS = {"g": ["A", "B"]}
LINES = {"x": [0, 2.5, 5, 10], **ARMS}
CROSSOVER = pd.DataFrame({"subject": [1, 1, 2, 2], "period": [1, 2] * 2, "drug": list("RTTR")})


def two(n=40, difference=0.5, **options):
    return sc.plan("y ~ g", ARMS, n, [0, difference], **options)


def rows_of(plan):
    design = plan.design
    return design.loc[design.index.repeat(design["count"])].reset_index(drop=True)


def brute_force(plan, formula, mean, points, size=40_000):
    """Estimates at the points, and their standard errors, in many studies fitted by NumPy."""
    import patsy

    data, rng = rows_of(plan), np.random.default_rng(1)
    x = patsy.dmatrix(formula, data)
    rows = [np.asarray(patsy.dmatrix(x.design_info, points.assign(g=g))) for g in "AB"]
    rows, x = rows[1] - rows[0], np.asarray(x)
    y = np.asarray(mean(data))[:, None] + rng.standard_normal((len(x), size))
    params, squares, rank, _ = np.linalg.lstsq(x, y, rcond=None)
    unit = np.linalg.norm(rows @ np.linalg.pinv(x), axis=1)
    return rows @ params, unit[:, None] * np.sqrt(squares / (len(x) - rank))


def test_a_curved_difference_that_changes_sign_against_brute_force():
    def mean(p):
        return (p["g"] == "B") * (0.03 * (p["x"] - 5) ** 2 - 0.25)

    formula, points = "(x + I(x**2)) * g", pd.DataFrame({"x": np.linspace(0, 10, 61)})
    plan = sc.plan(f"y ~ {formula}", LINES, 48, mean, allocation={"A": 1, "B": 2})
    estimate, se = brute_force(plan, formula, mean, points)
    c = sc.ols(f"y ~ {formula}", rows_of(plan).assign(y=np.sin(np.arange(48)))).compare_groups("g")
    t, signs = estimate / se, np.sign(mean(points.assign(g="B")).to_numpy())[:, None]
    one_sided = stats.t.ppf(0.95, 42) * se
    pairs = [
        (plan.compare_groups("g").power(), (signs * t).max(axis=0) > c.critical_value),
        (plan.compare_groups("g").power("global"), abs(t).max(axis=0) > c.critical_value),
        (plan.equivalence_test("g", margin=2).power(), (abs(estimate) + one_sided).max(0) < 2),
        (
            plan.compare_groups("g", side="upper", method="pointwise").power(value=1.8),
            (estimate + one_sided).max(axis=0) < 1.8,
        ),
    ]
    for power, made in pairs:
        assert power == pytest.approx(made.mean(), abs=3 * made.std() / 200 + 1e-3)
    wrongly = pairs[1][1].mean() - pairs[0][1].mean()
    assert pairs[1][0] - pairs[0][0] == pytest.approx(wrongly, rel=0.5)


@pytest.mark.parametrize("seed", range(4))
def test_one_difference_has_the_noncentral_t_distribution(seed):
    rng = np.random.default_rng(seed)
    counts, (difference, sigma) = rng.integers(2, 40, 2), rng.uniform(0.2, 2, 2)
    ask = two(None, -difference, sigma=sigma, allocation=counts).compare_groups(alpha=0.1)
    df, shift = counts.sum() - 2, difference / sigma / np.sqrt((1 / counts).sum())
    assert ask.power() == pytest.approx(stats.nct.sf(stats.t.ppf(0.95, df), df, shift), abs=1e-7)
    assert ask.design["count"].tolist() == counts.tolist()


FOUR = sc.plan("y ~ g", {"g": list("ABCD")}, 60, [0, 0, 0.5, 0.9])
LINE = sc.plan("y ~ x * g", LINES, 40, [9, 0.2, -0.1, 0.05], sigma=0.8)
EVENTS = sc.plan("y ~ g + x", {"x": [-1, 0, 1], **ARMS}, 300, [-0.8, 0.6, 0.5], family="binomial")
QUESTIONS = {
    "all": lambda: (FOUR.compare_groups(control="A", side="lower"), {"claim": "all"}),
    "weights": lambda: (FOUR.compare_groups(control="A", pair_weights={"D - A": 0.8}), {}),
    "every contrast": lambda: (FOUR.compare_groups(contrasts="all"), {}),
    "lines": lambda: (LINE.compare_groups("g", shape="constant"), {}),
    "value": lambda: (LINE.sim_band(side="lower"), {"value": 7.2}),
    "slope": lambda: (LINE.slope_band("x"), {}),
    "intervals": lambda: (LINE.sim_intervals(["x", "x:g[T.B]"]), {"claim": "x"}),
    "equivalence": lambda: (LINE.equivalence_test("g", margin=1.7), {}),
    "in sigmas": lambda: (two(60, 0.1).equivalence_test(margin=0.7, standardized=True), {}),
    "pilot": lambda: (two(128, sigma=1, sigma_df=3).compare_groups(), {}),
    "trend": lambda: (
        sc.plan("y ~ C(x)", {"x": [0, 1, 4]}, 45, [0, 0.5, 0.8]).trend_test(
            "x", {"emax": (0.1, 4)}
        ),
        {},
    ),
    "risks": lambda: (EVENTS.compare_groups("g", scale="risk-ratio", others="population"), {}),
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_the_real_analysis_has_the_computed_power(name):
    ask, claim = QUESTIONS[name]()
    power, simulated = ask.power(**claim), ask.simulate(60, rng=1, **claim)
    assert 0.15 < power < 0.85
    assert abs(simulated - power) < 3 * np.sqrt(power * (1 - power) / 60)
    assert ("approximate" in repr(power)) == (name == "risks")


def test_a_simulation_is_the_same_on_any_workers_and_counts_refusals_as_failures():
    ask = sc.plan("y ~ g", ARMS, 16, [-1.5, 3], family="binomial").compare_groups()
    with ThreadPoolExecutor(2) as pool:
        one, other = (ask.simulate(30, workers=workers) for workers in (1, pool))
    assert one.to_frame().equals(other.to_frame())
    assert 0 < one.failed <= 30 * (1 - one)
    assert "count as failures" in words(one)
    assert two().compare_groups().simulate(20, workers=2) == two().compare_groups().simulate(20)


def test_assurance_is_the_share_of_studies_within_the_width():
    found = LINE.compare_groups("g").sample_size(width=1.2, assurance=0.7)
    assert found.width(0.7) <= 1.2 < found.to_frame()["width"][1]
    assert found.simulate(100, width=found.width(0.7)) == pytest.approx(0.7, abs=0.14)
    uncertain = two(sigma=1, sigma_df=6).compare_groups()
    assert uncertain.simulate(100, width=uncertain.width(0.7)) == pytest.approx(0.7, abs=0.14)
    factor = stats.chi(6).expect(lambda x: 6**0.5 / x)
    assert uncertain.width() == pytest.approx(factor * two().compare_groups().width())


def test_a_glm_has_the_information_of_its_true_means():
    def ask(difference, n=200):
        truth = lambda p: special.expit(-1 + difference * (p["g"] == "B"))  # noqa: E731
        return sc.plan("y ~ g", ARMS, n, truth, family="binomial").compare_groups()

    p = special.expit([-1, -0.2])
    se = np.sqrt((1 / (100 * p * (1 - p))).sum())
    assert ask(0.8).power() == pytest.approx(stats.norm.cdf(0.8 / se - stats.norm.isf(0.025)))
    assert ask(0.8 * ask(0.8).detectable(0.9)).power() == pytest.approx(0.9)
    assert "approximate" in words(ask(0.8))


@pytest.mark.parametrize("options", [{"family": "poisson"}, {"family": "gamma", "sigma": 0.3}])
def test_a_simulated_glm_is_analysed_as_a_real_one(options):
    plan, rng = sc.plan("y ~ g", ARMS, 12, [1, 0.4], **options), np.random.default_rng
    simulator = Resimulator(plan._setup.model(row_each=True))
    data = rows_of(plan).assign(y=simulator._parts[0].draw(rng(0)).response)
    real, own = sc.glm("y ~ g", data, options["family"]), sc.SimResults(simulator.refit(rng(0)))
    pd.testing.assert_frame_equal(own.sim_band().to_frame(), real.sim_band().to_frame(), rtol=1e-4)


def test_a_nonlinear_plan_has_the_limits_of_a_fit_that_finds_the_truth():
    doses, truth = {"dose": [0, 5, 20, 100]}, {"e0": 0, "emax": 1, "ed50": 7}
    forms = [truth, [0, 1, 7], lambda p: p["dose"] / (7 + p["dose"])]
    plans = [sc.plan("y ~ emax(dose)", doses, 16, form, sigma=0.1) for form in forms]
    plans.append(sc.plan("y ~ e0 + emax * dose / (ed50 + dose)", doses, 16, truth, sigma=0.1))
    data = rows_of(plans[0])
    # These residuals make s equal to its expectation.
    data["y"] = forms[2](data) + 0.1 * stats.chi.mean(13) / 4 * np.tile([-1, 1], 8)
    fit = sc.nls("y ~ emax(dose)", data)
    band = fit.sim_band({"dose": 10}).to_frame()
    for plan in plans:
        width = plan.sim_band({"dose": 10}).width()
        assert width == pytest.approx((band["upper"] - band["lower"]).item(), rel=1e-3)
    assert fit.plan(n=32).sim_band().width() < fit.plan().sim_band().width()


def test_a_width_that_varies_with_the_estimates_has_no_assurance():
    logged = sc.plan("np.log(y) ~ g", ARMS, 40, [3, 0.3])
    curve = sc.plan("y ~ emax(x)", {"x": [0, 5, 20, 100]}, 16, [0, 1, 7], sigma=0.1)
    with refused("scale='link'"):
        logged.compare_groups(scale="ratio").sample_size(width=1, assurance=0.9)
    half = stats.t.isf(0.025, 38) * np.sqrt(stats.chi2.ppf(0.9, 38) / 38 / 10)
    assert logged.compare_groups(scale="link").width(0.9) == pytest.approx(2 * half)
    quotient = logged.sim_intervals({"share": lambda b: b.iloc[1] / b.iloc[0]})
    for ask in (logged.sim_band(scale="original"), quotient, curve.sim_intervals("ed50")):
        with refused("varies with the estimates"):
            ask.width(assurance=0.9)


def test_the_power_of_a_ratio_warns_only_if_its_denominator_is_in_doubt():
    def ratio(denominator):
        plan = sc.plan("y ~ g", ARMS, 40, [denominator, 0.7])
        return plan.sim_intervals({"ratio": lambda b: b.iloc[1] / b.iloc[0]})

    for call in (lambda ask: ask.power(), lambda ask: ask.sample_size(0.8)):
        with pytest.warns(sc.SimconfWarning, match="far too high"):
            call(ratio(0.5))
    assert "far too high" in words(ratio(0.5))
    assert ratio(5).power() == pytest.approx(two(40, 0.7).compare_groups().power(), abs=1e-3)


def test_detectable_is_the_multiple_with_that_power():
    four = FOUR.compare_groups(control="A")
    means = np.array([0, 0, 0.5, 0.9]) * four.detectable(0.9, claim="all")
    moved = sc.plan("y ~ g", {"g": list("ABCD")}, 60, means).compare_groups(control="A")
    assert moved.power("all") == pytest.approx(0.9, abs=1e-3)
    multiple = two(200, 0.1).equivalence_test(margin=0.5).detectable(0.8)
    assert two(200, 0.1 * multiple).equivalence_test(margin=0.5).power() == pytest.approx(0.8)


@pytest.mark.parametrize(
    "allocation", [[1, 2], [0.2, 0.4], {"A": 1, "B": 2}, {"g": [1, 2]}, {"g": {"B": 2, "A": 1}}]
)
def test_a_sample_size_keeps_the_allocation(allocation):
    found = two(None, allocation=allocation).compare_groups().sample_size(0.8)
    assert found.design["count"].tolist() == [48, 96]
    assert found.to_frame()["n"].tolist() == [144, 141]
    again = sc.plan("y ~ g", found.design, truth=[0, 0.5])
    assert again.compare_groups().power() == found.power()


def test_other_shares_are_rounded_and_stay_in_balance():
    found = two(allocation=[1, 2**0.5]).compare_groups().sample_size(0.8).to_frame()
    assert found["n"][0] - found["n"][1] == 1 and found["power"][0] >= 0.8 > found["power"][1]
    for n in (1, 2, 4, 6, 11, 29):
        counts = sc.plan("y ~ x * g", LINES, n).design.groupby("g")["count"].sum()
        assert counts.sum() == n and np.ptp(counts.to_numpy()) <= 1


def test_a_huge_study_has_the_normal_formula():
    exact = 4 * ((stats.norm.isf(0.025) + stats.norm.isf(0.2)) / 0.001) ** 2
    assert two(None, 0.001).compare_groups().sample_size(0.8).n == pytest.approx(exact, abs=6)


def test_knots_are_those_of_the_planned_rows_and_a_pilot_keeps_its_own():
    formula, design = "y ~ bs(x, df=5)", {"x": [0, 1, 2, 4, 8, 16]}
    plan = sc.plan(formula, design, allocation=[6, 2, 2, 2, 3, 6])
    pilot = sc.ols(formula, rows_of(plan).assign(y=np.sin(np.arange(21))))
    band, median = pilot.sim_band(rtol=0.01), stats.chi2.cdf(15, 15)
    width = plan.sim_band(rtol=0.01).width(median) * pilot.scale**0.5
    assert width == pytest.approx(band.average_width, rel=1e-2)
    assert pilot.plan().design.equals(plan.design)
    with refused("undefined at x = 20"):
        pilot.plan({"x": [0, 20]})


def test_named_truths():
    truths = {"small": [0, 0.4], "large": {"g[T.B]": 0.6}}
    ask = sc.plan("y ~ g", ARMS, 40, truths).compare_groups()
    each = {name: two(40, d).compare_groups() for name, d in (("small", 0.4), ("large", 0.6))}
    assert ask.power().to_dict() == pytest.approx({n: one.power() for n, one in each.items()})
    worst = ask.sample_size(0.8, truths="worst").n
    assert ask.sample_size(0.8).n < worst == each["small"].sample_size(0.8).n
    with_null = sc.plan("y ~ g", ARMS, 40, {**truths, "null": [0, 0]}).compare_groups()
    assert with_null.power("global")["null"] == pytest.approx(0.05)
    with pytest.warns(sc.SimconfWarning, match="'null' there is nothing to find"):
        assert with_null.power().isna().tolist() == [False, False, True]


def test_a_truth_that_the_formula_only_comes_near_is_reported():
    for design in ([0, 1, 2], [0, 2]):
        with pytest.warns(sc.SimconfWarning, match="cannot represent"):
            plan = sc.plan("y ~ x", {"x": design}, 12, lambda p: p["x"] + 0.02 * p["x"] ** 2)
        assert "nearest curve" in words(plan.slope_band("x"))


def test_more_runs_on_the_same_subjects_get_a_warning():
    ask = sc.plan("y ~ C(subject) + drug", CROSSOVER, truth=[0, 0, 1]).compare_groups("drug")
    with pytest.warns(sc.SimconfWarning, match="subject='subject'"):
        ask.sample_size(0.8)


def test_a_pilot_crossover_grows_by_subjects():
    data = pd.concat([CROSSOVER.eval(f"subject = subject + {2 * i}") for i in range(6)])
    formula, truth = "y ~ C(subject) + period + drug", {"drug[T.T]": 0.5}
    pilot = sc.ols(formula, data.assign(y=np.sin(np.arange(24) ** 2)))
    with pytest.warns(sc.SimconfWarning, match="subject='subject'"):
        repeated = pilot.plan(truth=truth).compare_groups("drug").sample_size(0.8)
    assert "repeat the same levels" in words(repeated)
    sigma = pilot.plan()._setup.template.samples[0].dispersion ** 0.5
    same = sc.plan(formula, CROSSOVER, 40, truth, sigma=sigma, sigma_df=10, subject="subject")
    ask = pilot.plan(n=40, truth=truth, subject="subject").compare_groups("drug")
    assert ask.power() == pytest.approx(same.compare_groups("drug").power())
    assert ask.design["count"].tolist() == [20] * 4


def test_the_summary_of_an_equivalence_test_has_its_own_level_and_no_idle_coefficients():
    plan = sc.plan("y ~ C(subject) + drug", CROSSOVER, 12, {"drug[T.T]": 0.1}, subject="subject")
    text = words(plan.equivalence_test("drug", margin=1))
    assert "Level: two one-sided tests at the 5% level" in text
    assert "drug[T.T]" in text
    assert "C(subject)[" not in text
    assert "coefficients of zero" in words(two(difference=0).equivalence_test("g", margin=1))


def test_a_near_miss_is_not_rounded_to_the_target():
    found = sc.plan("y ~ x * g", {"x": [0, 5, 10], **ARMS}).compare_groups("g")
    assert "156 would give just over 1.000" in words(found.sample_size(width=1, assurance=0.9))


@pytest.mark.parametrize("n", [400, 40_000])
def test_the_detectable_size_of_a_curve_s_parameter_is_near_wald_s(n):
    plan = sc.plan("y ~ emax(d)", {"d": [0, 5, 25, 100]}, n, [0, 1, 10], sigma=0.3)
    ask = plan.sim_intervals("emax")
    se = ask.width() / (2 * stats.norm.ppf(0.975))
    assert ask.detectable(0.8) == pytest.approx(stats.norm.ppf([0.975, 0.8]).sum() * se, rel=0.1)


def crossover(formula="y ~ C(subject) + drug"):
    return sc.plan(formula, CROSSOVER, 12, subject="subject")


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda: two(40, 0).compare_groups().power(), "nothing to find"),
        (lambda: two(40, 0).compare_groups().sample_size(0.8, claim="global"), "nothing to find"),
        (lambda: two().compare_groups(side="upper").sample_size(0.8), "wrong side"),
        (lambda: two().equivalence_test(margin=0.4).power(), "0.5, which is not below the margin"),
        (lambda: two().equivalence_test(margin=0.5).sample_size(0.8), "not below the margin"),
        (lambda: LINE.sim_band(side="lower").power(value=8.5), "is 8 at .*x = 10"),
        (lambda: two(40, 1e-5).compare_groups().sample_size(0.8), "No study of up to"),
        (lambda: two(20, 0.1).equivalence_test(margin=0.5).detectable(), "larger study"),
        (lambda: sc.plan("y ~ x + I(x**2)", {"x": [0, 2]}, 20).sim_band(), "not estimable"),
        (lambda: sc.plan("y ~ emax(x)", {"x": [0, 2]}, 20, [0, 1, 1]), "even to the true means"),
        (lambda: sc.plan("y ~ emax(x)", LINES), "'e0', 'emax', 'ed50'"),
        (lambda: sc.plan("y ~ x", LINES, 20, lambda p: p["x"] ** 2), "cannot represent"),
        (lambda: sc.plan("y ~ x", LINES, 20, lambda p: p["z"]), "truth function failed"),
        (lambda: sc.plan("y ~ g", ARMS, 20, {"B": 1}), "Unknown coefficient"),
        (lambda: sc.plan("y ~ g", ARMS, 20, family="binomial"), "Give truth="),
        (lambda: sc.plan("y ~ g", ARMS, 20, lambda p: 2, family="binomial"), "between 0 and 1"),
        (lambda: sc.plan("y ~ g", ARMS, 20).compare_groups().power(), "with truth="),
        (lambda: two(None).compare_groups().power(), "no degrees of freedom"),
        (lambda: two([10, 20]), "It is the total"),
        (lambda: two(allocation=[1, -1]), "non-negative"),
        (lambda: two(sigma=0), "positive"),
        (lambda: two().compare_groups().power("A - B"), "Did you mean 'B - A'"),
        (lambda: two().compare_groups().power(value=0), "side='lower'"),
        (lambda: two().compare_groups().sample_size(0.8, width=1), "one target"),
        (lambda: EVENTS.sim_band().width(assurance=0.9), "simulate"),
        (lambda: crossover().sim_band(), "within subjects"),
        (lambda: crossover("y ~ subject + drug"), r"Write C\(subject\)"),
        (lambda: sc.wls("y ~ x", {"x": [1, 2, 3], "y": [1, 3, 2]}, [1, 2, 3]).plan(), "no weights"),
    ],
)
def test_what_cannot_be_planned_gets_its_reason(call, reason):
    with refused(reason):
        call()


def test_plans_pickle_with_a_lambda_and_do_not_follow_the_users_objects():
    region, design = {"x": (0, 5)}, {"x": [0, 5, 10], "g": HOSTILE[:2]}
    plan = sc.plan("y ~ x * g", design, 60, lambda p: (p["g"] == "<b>") * (0.2 + 0.1 * p["x"]))
    ask = plan.compare_groups("g", region)
    found = ask.sample_size(0.8, claim="all")
    region["x"], design["x"][0] = (0, 10), 3
    assert ask.sample_size(0.8, claim="all").n == found.n
    assert pickle.loads(pickle.dumps(found)).to_frame().equals(found.to_frame())
    assert pickle.loads(pickle.dumps(plan)).design.equals(ask.design)
    assert "<b>" not in found.summary().as_html()


def test_the_summary_and_the_plot_state_the_size_and_the_step_below():
    found = two(None).compare_groups().sample_size(0.8)
    assert "power of 80.1%" in words(found) and "126 would give 79.5%" in words(found)
    assert "so this is for n = 4" in words(two(None).compare_groups())
    n, power = found.plot().get_lines()[0].get_data()
    assert (np.diff(power) > 0).all() and power[list(n).index(128)] == pytest.approx(found.power())
    assert LINE.sim_band().plot().get_ylabel() == "width"
