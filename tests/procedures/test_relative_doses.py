"""Relative and placebo-adjusted doses, their ratios, linear terms and profile intervals."""

import pickle

import numpy as np
import pandas as pd
import pytest
from model_support import refused
from scipy import optimize, stats

import simconf as sc

ROW = np.arange(120)
TRIAL = pd.DataFrame(
    {
        "dose": np.array([0, 0.05, 0.2, 0.6, 1])[ROW % 5],
        "age": 20 + ROW * 37 % 51,
        "sex": np.where(ROW * 7 % 11 < 5, "F", "M"),
    }
).assign(
    y=lambda d: d.dose / (0.2 + d.dose) + 0.5 * (d.sex == "M") + 0.02 * d.age + 0.4 * np.sin(ROW**2)
)
CONC = np.r_[0, np.geomspace(0.3, 300, 7)].repeat(3)
LIMITS = ["lower", "upper"]
#: From R's confint, as in relative_doses_in_r.R.
CONFINT = [
    [-0.3081160978, 0.0940111501],
    [0.8473366800, 1.2556764943],
    [0.0792865786, 0.3997378578],
    [0.3578561529, 0.5652213642],
    [0.0185529760, 0.0255593398],
]


def sigmoid(x, ed50, hill):
    return 1 / (1 + (x / ed50) ** hill)


def plate(ed50s=(5, 20), hills=(1.5, 1), sd=4, seed=0):
    x, g = np.tile(CONC, len(ed50s)), np.arange(len(ed50s)).repeat(len(CONC))
    y = np.random.default_rng(seed).normal(10 + 90 * sigmoid(x, *np.take([ed50s, hills], g, 1)), sd)
    return pd.DataFrame({"x": x, "g": g, "y": y})


ONE = plate().query("g == 0")


@pytest.fixture(scope="module")
def adjusted():
    return sc.nls("y ~ emax(dose) + sex + age", TRIAL)


@pytest.fixture(scope="module")
def single():
    return sc.nls("y ~ sigmoid_emax(x)", ONE)


def test_linear_terms_agree_with_dosefinding_and_profile_limits_with_r(adjusted):
    assert list(adjusted.params.index) == ["e0", "emax", "ed50", "sex[T.M]", "age"]
    params = [-0.106450676, 1.023737939, 0.169321728, 0.461539272, 0.022056153]
    np.testing.assert_allclose(adjusted.params, params, rtol=1e-4)
    errors = [0.100542646, 0.092769343, 0.060643565, 0.052340810, 0.001768457]
    np.testing.assert_allclose(adjusted.bse, errors, rtol=1e-4)
    table = adjusted.sim_intervals(method="pointwise").to_frame()
    # R interpolates a coarse profile.
    assert (0.01 * np.array(errors) > abs(table[LIMITS].to_numpy() - CONFINT).T).all()
    target = adjusted.effective_dose(0.4, reference={"dose": 0}, rtol=0.01).to_frame()
    assert target["estimate"].item() == pytest.approx(0.108585171, rel=1e-4)


def test_a_placebo_adjusted_dose_inverts_the_band_against_placebo(adjusted):
    options = {"reference": {"dose": 0}, "method": "scheffe"}
    ends = adjusted.effective_dose(0.4, **options).sets[0][0]
    band = adjusted.sim_band(**options).predict({"dose": ends})
    np.testing.assert_allclose([band["upper"][0], band["lower"][1]], 0.4, rtol=1e-4)


def test_linear_terms_lose_nothing_against_the_curve_written_out():
    data = TRIAL.head(80).assign(w=1 + ROW[:80] % 3, age=lambda d: d.age.mask(d.index == 4))
    named = sc.nls("y ~ np.log(age) + emax(dose)", data, by="sex", weights="w")
    start = {"e0": 0, "emax": 1, "ed50": 0.2, "b": 0}
    formula = "y ~ e0 + emax * dose / (ed50 + dose) + b * np.log(age)"
    written = sc.nls(formula, data, start, by="sex", shared="b", weights="w")
    at = {"dose": [0, 0.1, 1], "age": [25, 40, 70], "sex": ["F", "M", "M"]}
    bands = [fit.sim_band(pd.DataFrame(at), method="scheffe") for fit in (named, written)]
    found = [pickle.loads(pickle.dumps(band)).predict(at) for band in bands]
    pd.testing.assert_frame_equal(*found, atol=1e-4)


def least_squares_at(data, share, doses):
    """The least sum of squares, if each level has its given relative dose."""
    total = 0.0
    for (_, own), dose in zip(data.groupby("g"), doses):

        def left(hill, own=own, dose=dose):
            column = sigmoid(own["x"], dose * (1 / share - 1) ** (1 / hill), hill)
            return np.polyfit(column, own["y"], 1, full=True)[1][0]

        total += optimize.minimize_scalar(left, bounds=(0.3, 6), method="bounded").fun
    return total


def test_relative_doses_have_their_closed_form_and_end_where_the_profile_does(single):
    found = single.effective_dose([0.1, 0.5, 0.9], relative=True, rtol=0.01)
    frame, (_, _, ed50, hill) = found.to_frame(), single.params
    np.testing.assert_allclose(frame["estimate"], ed50 * 9.0 ** (np.array([-1, 0, 1]) / hill))
    assert frame["se"][0.5] == pytest.approx(single.bse["ed50"], rel=1e-5)
    for share, row in frame.iterrows():
        excess = [least_squares_at(ONE, share, [x]) - single.ssr for x in row[LIMITS]]
        np.testing.assert_allclose(excess, found.critical_value**2 * single.scale, rtol=2e-3)
    assert "ED90" in [label.get_text() for label in found.plot().get_yticklabels()]


@pytest.mark.parametrize(
    ("formula", "start"),
    [
        ("y ~ logistic4(np.log10(x))", None),
        ("y ~ a + b * x**h / (e**h + x**h)", {"a": 100, "b": -90, "e": 5, "h": 1}),
    ],
)
def test_a_relative_dose_does_not_depend_on_how_the_curve_is_written(single, formula, start):
    fits = single, sc.nls(formula, ONE, start)
    found = [fit.effective_dose(0.9, relative=True).to_frame() for fit in fits]
    pd.testing.assert_frame_equal(*found, rtol=1e-3)


def test_a_function_of_the_parameters_gets_the_same_profile_limits(single):
    functions = {
        "ed90": lambda p: p["ed50"] * 9 ** (1 / p["hill"]),
        "pole": lambda p: 1 / (p["e0"] - single.params["e0"] - 0.5),
    }
    found = single.sim_intervals(functions, method="pointwise").to_frame()[LIMITS]
    np.testing.assert_allclose(
        found.iloc[0], single.effective_dose(0.9, relative=True).sets[0][0], 1e-3
    )
    assert found.iloc[1].tolist() == [-np.inf, np.inf]


def test_without_the_correction_a_relative_dose_is_by_the_delta_method(single):
    plain = sc.attach(single, small_sample=False)
    found = plain.effective_dose(0.5, relative=True).to_frame()[LIMITS]
    np.testing.assert_allclose(found.iloc[0], single.conf_int().loc["ed50"], rtol=1e-5)
    table = plain.sim_intervals(method="pointwise").to_frame()
    np.testing.assert_allclose(table[LIMITS], single.conf_int())


def test_one_side_and_a_region_cut_the_set(single):
    low, high = single.effective_dose(0.9, relative=True, alpha=0.1).sets[0][0]
    lower = single.effective_dose(0.9, relative=True, side="lower").sets[0][0]
    assert lower == pytest.approx((low, np.inf), rel=1e-4)
    cut = single.effective_dose(0.9, {"x": (0, 0.99 * high)}, relative=True, alpha=0.1).to_frame()
    assert (cut["upper"].item(), cut["cut_off"].item()) == (0.99 * high, True)


def test_a_curve_that_may_be_straight_has_no_upper_limit():
    data = TRIAL.assign(y=TRIAL["dose"] / (5 + TRIAL["dose"]) + 0.05 * np.sin(ROW**2))
    fit = sc.nls("y ~ emax(dose)", data)
    low, high = fit.effective_dose(0.5, relative=True).sets[0][0]
    row = fit.sim_intervals("ed50").to_frame().iloc[0]
    assert low > 0
    assert (row["lower"], row["upper"]) == pytest.approx((low, np.inf), rel=1e-3)
    assert high == np.inf


def test_a_ratio_of_ed90s_ends_where_the_profile_does():
    data = plate()
    fit = sc.nls("y ~ sigmoid_emax(x)", data, by="g")
    with refused("fraction=0.5.*shared="):
        fit.relative_potency("g")
    row = fit.relative_potency("g", fraction=0.9).to_frame().loc["1 / 0"]
    doses = [fit.params[f"ed50[{g}]"] * 9 ** (1 / fit.params[f"hill[{g}]"]) for g in (0, 1)]
    assert row["estimate"] == pytest.approx(doses[0] / doses[1])
    for ratio in row[LIMITS]:
        least = optimize.minimize_scalar(
            lambda x, ratio=ratio: least_squares_at(data, 0.9, [x, x / ratio]),
            bounds=(doses[0] / 2, doses[0] * 2),
            method="bounded",
            options={"xatol": 0.01},
        ).fun
        statistic = np.sqrt((least - fit.ssr) / fit.scale)
        assert statistic == pytest.approx(stats.t.isf(0.025, fit.df_resid), abs=0.005)


def test_a_decay_that_differs_by_a_factor_is_a_shift_though_its_ed50s_are_equal():
    data = TRIAL.assign(
        y=(1 + (TRIAL["sex"] == "M")) * np.exp(-2 * TRIAL["dose"]) + np.sin(ROW**2) / 9
    )
    fit = sc.nls("y ~ a * np.exp(-k * dose)", data, {"a": 1, "k": 2}, by="sex", shared="k")
    shift = np.log(fit.params["a[F]"] / fit.params["a[M]"]) / fit.params["k"]
    assert fit.relative_potency("sex").to_frame()["estimate"].item() == pytest.approx(shift)
    with refused("the same relative dose"):
        fit.relative_potency("sex", fraction=0.5)


def test_a_probability_that_runs_from_one_to_zero_has_its_absolute_doses():
    flies = sc.datasets.load("fruit_fly_toxicity")
    fit = sc.logit("I(total - killed) + killed ~ log_concentration", flies)
    np.testing.assert_allclose(
        fit.effective_dose(0.9, relative=True).sets, fit.effective_dose(0.1).sets
    )


def test_potency_without_parallel_lines_is_the_delta_method_on_the_log():
    mice = sc.datasets.load("analgesic_mice").eval("dose = exp(log_dose)")
    mice = mice[mice["compound"].isin(["amidone", "morphine"])]
    fit = sc.logit("responded + I(total - responded) ~ np.log(dose) * compound", mice)
    doses = fit.effective_dose(0.5, method="pointwise").to_frame()
    log, se = -np.diff(np.log(doses["estimate"])), np.hypot(*(doses["se"] / doses["estimate"]))
    found = fit.relative_potency("compound", fraction=0.5)
    np.testing.assert_allclose(
        found.sets[0][0], np.exp(log + found.critical_value * se * np.array([-1, 1])), 1e-5
    )


def test_a_relative_dose_of_a_linear_model_inverts_its_contrast():
    fit = sc.ols("y ~ dose + I(dose**2) + age", TRIAL)
    with refused("name the ends"):
        fit.effective_dose(0.5, {"age": 40}, relative=True)
    for x in fit.effective_dose(0.5, {"dose": (0, 0.6), "age": 40}, relative=True).sets[0][0]:
        test = fit.t_test([0, x - 0.3, x**2 - 0.18, 0])
        assert float(test.pvalue) == pytest.approx(0.05)


def test_a_straight_line_has_no_relative_dose_to_estimate():
    with refused("nothing to estimate"):
        sc.ols("y ~ dose", TRIAL).effective_dose(0.5, {"dose": (0, 1)}, relative=True)


def test_a_share_that_is_taken_for_a_response_is_pointed_out(single):
    with pytest.warns(sc.SimconfWarning, match="never reaches 0.5.*relative=True"):
        single.effective_dose(0.5, method="scheffe")
    with refused("between 0 and 1"):
        single.effective_dose(90, relative=True)
    with refused("not both"):
        single.effective_dose(0.5, relative=True, reference={"x": 0})


def test_further_starts_leave_a_local_minimum():
    x = np.linspace(0, 10, 40)
    y = 3 * np.exp(-((x - 7) ** 2)) + np.exp(-((x - 2) ** 2)) + np.sin(ROW[:40] ** 2) / 10
    fit = sc.nls("y ~ a * np.exp(-(x - m)**2 / v)", {"x": x, "y": y}, {"a": 1, "m": 2, "v": 1})
    assert fit.params["m"] == pytest.approx(7, abs=0.05)
    assert "local minimum" in fit.summary().as_text()


def test_a_whole_plate_is_fitted_as_its_compounds_are_alone():
    data = plate([5, 20] * 48, [1.5, 1] * 48)
    fit = sc.nls("y ~ sigmoid_emax(x)", data, by="g")
    alone = sc.nls("y ~ sigmoid_emax(x)", data.query("g == 95"))
    np.testing.assert_allclose(fit.params.filter(like="[95]"), alone.params, rtol=1e-6)


@pytest.mark.parametrize("region", [{"dose": (0, 1)}, None])
def test_a_standardized_effect_over_placebo_is_in_units_of_sigma(region):
    fit = sc.ols("y ~ dose + sex + age", TRIAL)
    asked = {"reference": {"dose": 0}, "scale": "standardized"}
    doses, band = fit.effective_dose(1, region, **asked), fit.sim_band({"dose": (0, 1)}, **asked)
    row, slope = doses.to_frame().iloc[0], fit.params["dose"] / fit.scale**0.5
    assert row["estimate"] == pytest.approx(1 / slope)
    se = band.predict({"dose": [row["estimate"]]})["se"].item()
    assert row["se"] == pytest.approx(se / slope)
    assert doses.sets[0][0] == pytest.approx(band.invert(1)[0], rel=1e-5)
    assert "in units of sigma" in " ".join(doses.summary().as_text().split())
    assert "sigma" in doses.plot().get_ylabel()


def test_a_ratio_of_relative_doses_is_not_called_exact():
    fit = sc.ols("y ~ (dose + I(dose**2)) * sex", TRIAL)
    potency = fit.relative_potency("sex", {"dose": (0, 1)}, fraction=0.5)
    assert potency.method.startswith("approximate")
    assert "With about 95% confidence" in potency.summary().as_text()


def test_reports_state_where_the_doses_were_sought():
    conc = np.tile(np.repeat(10000 / 4.0 ** np.arange(8), 2), 2)
    y = 100 / (1 + conc / np.repeat([30, 120], 16)) + 3 * np.sin(np.arange(32) ** 2)
    wells = pd.DataFrame({"conc": conc, "y": y, "g": np.repeat(["A", "B"], 16)})
    fit = sc.nls("y ~ emax(conc)", wells, by="g")
    assert "conc in [0, 30000]" in str(fit.effective_dose(50, rtol=0.01).region)
    potency = fit.relative_potency("g", control="B", fraction=0.5)
    text = " ".join(str(potency.summary()).split())
    assert "conc in [0, inf]" in text
    assert "ED50 of its contrast's second level over that of its first" in text
    assert "B / A" not in text
    ratio = fit.params["ed50[B]"] / fit.params["ed50[A]"]
    assert potency.to_frame().loc["A / B", "estimate"] == pytest.approx(ratio)


def test_a_named_curve_cannot_lose_its_constant():
    with pytest.raises(sc.SimconfError, match="write it out"):
        sc.nls("y ~ emax(dose) + age - 1", TRIAL)
    assert len(sc.nls("y ~ michaelis_menten(dose) + sex - 1", TRIAL).params) == 4


@pytest.mark.parametrize(
    ("right", "cure"),
    [
        ("emax(dose) + age**2", r"Write I\(age\*\*2\)"),
        ("emax(dose) + sex * (age + np.log(age)**2)", r"Write I\(np.log\(age\)\*\*2\)"),
        ("emax(dose) + np.log(age)^2", r"as in I\(x\*\*2\)"),
        ("emax(dose)**2 + age", "write it out"),
    ],
)
def test_a_power_beside_a_named_curve_is_not_dropped(right, cure):
    with pytest.raises(sc.SimconfError, match=cure):
        sc.nls(f"y ~ {right}", TRIAL)


def test_powers_that_patsy_reads_rightly_stand_beside_a_named_curve():
    squared = sc.nls("y ~ emax(dose) + square", TRIAL.assign(square=TRIAL["age"] ** 2))
    assert sc.nls("y ~ emax(dose) + I(age**2)", TRIAL).ssr == pytest.approx(squared.ssr)
    assert len(sc.nls("y ~ emax(dose) + (sex + age)**2", TRIAL).params) == 6


def test_a_ratio_along_a_linear_term_has_a_summary():
    fit = sc.nls("y ~ emax(dose) + sex + age", TRIAL.assign(y=TRIAL["y"] + 10))
    found = fit.compare_groups("sex", "age", scale="mean-ratio", others="average", rtol=0.05)
    assert "age in [" in found.summary().as_text()


@pytest.mark.parametrize("fraction", [0.5, 0.9])
def test_parallel_logit_lines_have_one_potency_at_every_fraction(fraction):
    mice = sc.datasets.load("analgesic_mice").eval("dose = exp(log_dose)")
    fit = sc.logit("responded + I(total - responded) ~ np.log(dose) + compound", mice)
    plain = fit.relative_potency(control="morphine").to_frame()["estimate"]
    found = fit.relative_potency(control="morphine", fraction=fraction).to_frame()["estimate"]
    np.testing.assert_allclose(found, plain, rtol=1e-6)
    doses = fit.effective_dose(fraction, relative=True).to_frame()["estimate"]
    np.testing.assert_allclose(doses, fit.effective_dose(fraction).to_frame()["estimate"], 1e-6)


def test_a_level_without_a_response_is_named_with_a_cure():
    flat = np.tile([-0.1, 0, 0.1], 8)
    data = pd.DataFrame({"x": np.tile(CONC, 2), "g": np.repeat(["active", "inert"], 24)})
    data["y"] = np.append(CONC / (10 + CONC) + flat, flat)
    with refused(r"\[inert\].* level of 'g' has no response"):
        sc.nls("y ~ sigmoid_emax(x)", data, by="g", shared="e0")


def test_a_limit_stops_at_its_parameters_bound():
    x = np.r_[0, 0.3, 1, 3, 10, 30, 100].repeat(3)
    y = (x > 0) * (1 - 0.2 / (1 + x)) + 0.2 * np.sin(np.arange(21) ** 2)
    fit = sc.nls("y ~ emax(x)", pd.DataFrame({"x": x, "y": y}))
    assert fit.sim_intervals(rtol=0.01).to_frame().loc["ed50", "lower"] == 0


def test_a_midpoint_is_unbounded_if_the_curves_lower_tail_alone_fits():
    x = np.r_[0, 0.3, 1, 3, 10, 30, 100].repeat(3)
    y = 1 - 1 / (1 + (x / 40) ** 0.6) + 0.08 * np.sin(np.arange(21) ** 2)
    data = pd.DataFrame({"x": x, "y": y})
    fit = sc.nls("y ~ logistic4(np.log(x))", data)
    found = fit.sim_intervals(method="pointwise")
    tail = sc.nls("y ~ a + b * x**h", data, start={"a": 0, "b": 0.1, "h": 0.4})
    assert tail.ssr < fit.ssr + found.critical_value**2 * fit.scale
    assert found.to_frame().loc["midpoint", "upper"] == np.inf
    bounded = sc.nls("y ~ logistic4(np.log(x))", data, bounds={"midpoint": (None, 5000)})
    assert bounded.sim_intervals(method="pointwise").to_frame().loc["midpoint", "upper"] == 5000
