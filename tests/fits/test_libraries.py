"""Fits of lifelines, linearmodels and pyfixest, against their own numbers and statsmodels'.

These skip without the libraries. .ci/run installs those in an environment of their own.
"""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from model_support import quietly, refused

import simconf as sc

lifelines, lm, pf = map(pytest.importorskip, ["lifelines", "linearmodels", "pyfixest"])


def panel(firms=14, years=8, seed=0):
    rng, n = np.random.default_rng(seed), firms * years
    d = pd.DataFrame({"firm": np.arange(n) // years, "year": 2000 + np.arange(n) % years})
    d[["z", "u", "noise"]] = rng.normal(size=(n, 3))
    d["x"], d["g"] = rng.lognormal(1, 0.4, n), rng.choice(list("abc"), n)
    d["big"], d["w"], d["copies"] = (
        1.0 * (d["firm"] % 3 == 0),
        rng.uniform(1, 3, n),
        rng.integers(1, 4, n),
    )
    d["dose"] = d["z"] + d["u"] / 2
    signal = 0.2 * d["x"] + 0.4 * (d["g"] == "b") + rng.normal(0, 0.3, firms)[d["firm"]]
    d["y"], d["count"] = (
        signal + d["dose"] + d["u"] + rng.normal(size=n),
        rng.poisson(np.exp(signal)),
    )
    d["time"], d["died"] = 20 * rng.weibull(1.5, n) * np.exp(-signal), rng.binomial(1, 0.8, n)
    d["weeks"], d["entry"] = np.ceil(d["time"]), np.floor(d["time"] * rng.random(n) / 2)
    return d.sample(frac=1, random_state=1).set_axis(3 * np.arange(n)[::-1])


DATA = panel()
GAPS = DATA.assign(y=DATA["y"].mask(DATA["noise"] > 1.5), z=DATA["z"].mask(DATA["noise"] < -1.5))
INDEXED = GAPS.set_index(["firm", "year"], drop=False)


def errors(fit):
    return np.sqrt(np.diag(fit.cov_params()))


def words(result):
    return " ".join(str(result.summary()).split())


def agrees(fit, data, params, se, rtol=1e-5):
    attached = sc.attach(fit, data=data, small_sample=False)
    np.testing.assert_allclose(attached.params[params.index], params, rtol)
    np.testing.assert_allclose(
        pd.Series(errors(attached), attached.params.index)[params.index], se, rtol
    )
    corrected = sc.attach(fit, data=data)
    assert corrected.slope_band("x", {"x": 3}, rtol=0.01).to_frame()["se"].min() > 0
    return corrected


def cox(formula="g + x", data=DATA, time="weeks", **options):
    return lifelines.CoxPHFitter().fit(data, time, "died", formula=formula, **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"formula": "x * g + bs(z, df=4)", "strata": ["big"]},
        {"formula": None, "data": DATA[["weeks", "died", "x", "big"]]},
        {"entry_col": "entry", "strata": ["big", "year"]},
        {"weights_col": "copies"},
        {"weights_col": "w", "robust": True},
        {"cluster_col": "firm", "strata": "big"},
    ],
)
def test_cox_gives_lifelines_numbers(options):
    fit = cox(**options)
    agrees(fit, DATA.sort_values("x"), fit.params_, fit.standard_errors_, 1e-4)


def test_cox_has_the_knots_of_its_fit_and_the_correction_of_phreg():
    fit, points = cox("bs(x, df=4) + g"), pd.DataFrame({"x": [3, 2, 4.5], "g": "a"})
    band = sc.attach(fit, data=DATA).sim_band("x", reference={"x": 3}, scale="ratio", rtol=0.01)
    hazards = fit.predict_partial_hazard(points).to_numpy()
    np.testing.assert_allclose(band.predict(points[["x"]])["estimate"], hazards / hazards[0])
    twin = smf.phreg("weeks ~ g + x", DATA, status="died", ties="efron").fit(
        groups=DATA["firm"].to_numpy()
    )
    found = sc.attach(cox(cluster_col="firm"), data=DATA)
    np.testing.assert_allclose(errors(found), errors(sc.SimResults(sc.attach(twin)._model)), 1e-4)


def test_the_weighted_sandwich_is_lifelines_own_without_ties():
    fit = cox(time="time", weights_col="w", robust=True, entry_col="zero", data=DATA.assign(zero=0))
    found = sc.attach(fit, data=DATA, small_sample=False)
    np.testing.assert_allclose(errors(found), fit.standard_errors_, 1e-4)


def weibull(method="fit", ends=("time", "died"), data=DATA, formula="g + x", **options):
    return getattr(lifelines.WeibullAFTFitter(), method)(data, *ends, formula=formula, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "x + bs(z, df=3)", "ancillary": "big", "entry_col": "entry"},
        {"formula": None, "data": DATA[["time", "died", "x", "copies"]], "weights_col": "copies"},
        {"robust": True, "data": DATA[:50]},
        {"method": "fit_left_censoring"},
        {
            "method": "fit_interval_censoring",
            "ends": ("entry", "weeks"),
            "data": DATA.assign(weeks=DATA["weeks"] + 1),
        },
    ],
)
def test_weibull_gives_lifelines_numbers(options):
    fit, data = weibull(**options), options.get("data", DATA)
    found = agrees(fit, data, fit.params_["lambda_"], fit.standard_errors_["lambda_"])
    if "method" not in options:
        band = found.sim_band(data[list(found._model.design.variables)][:3], rtol=0.01)
        wanted = fit.predict_percentile(data[:3], p=np.exp(-1))
        np.testing.assert_allclose(band.predict(data[:3])["estimate"], wanted)


@pytest.mark.parametrize(
    ("formula", "model", "fitting"),
    [
        ("y ~ 1 + g + x", {}, {}),
        ("y ~ 1 + bs(x, df=4) + g + EntityEffects", {"weights": INDEXED["w"]}, {"debiased": False}),
        ("y ~ x + z + EntityEffects + TimeEffects", {"singletons": False}, {"cov_type": "robust"}),
        ("y ~ x + EntityEffects", {"other_effects": INDEXED["g"]}, {"cov_type": "kernel"}),
        (
            "y ~ x + TimeEffects",
            {},
            {"cov_type": "clustered", "cluster_entity": True, "cluster_time": True},
        ),
        ("y ~ 1 + x * big + EntityEffects", {"drop_absorbed": True}, {"cov_type": "clustered"}),
    ],
)
def test_panel_gives_linearmodels_numbers(formula, model, fitting):
    fit = lm.PanelOLS.from_formula(formula, INDEXED, **model).fit(**fitting)
    kept = fit.params.index.drop(["Intercept"] * ("Effects" in formula), errors="ignore")
    for data in (INDEXED, GAPS):
        found = agrees(fit, data, fit.params[kept], fit.std_errors[kept])
    if fitting.get("cov_type") == "kernel" or "cluster_time" in fitting:
        assert "With only 8 clusters" in words(found.sim_intervals(["x"]))


@pytest.mark.parametrize(
    "fitting",
    [
        {},
        {"cov_type": "unadjusted"},
        {"cov_type": "kernel", "debiased": True},
        {"cov_type": "clustered", "clusters": DATA["firm"]},
    ],
)
def test_instruments_give_linearmodels_numbers(fitting):
    data = DATA if "clusters" in fitting else GAPS
    model = lm.IV2SLS.from_formula("y ~ 1 + bs(x, df=4) + g + [dose ~ z]", data, weights=data["w"])
    fit = model.fit(**fitting)
    found = agrees(fit, data, fit.params, fit.std_errors).sim_intervals(["dose"])
    assert "weak" not in words(found)


def test_arrays_need_no_data_and_weak_instruments_are_doubted():
    fit = lm.IV2SLS(DATA["y"], DATA[["x"]].assign(const=1), DATA["dose"], DATA["noise"]).fit()
    assert "instruments are weak" in words(sc.attach(fit).sim_intervals(["dose"]))


@pytest.mark.parametrize(
    ("method", "formula", "options"),
    [
        ("feols", "y ~ g + bs(x, df=4)", {"weights": "w", "vcov": "HC3"}),
        ("feols", "y ~ g * x + big | firm", {"weights": "copies", "weights_type": "fweights"}),
        ("feols", "y ~ log(x) + i(year, big, ref=2003) | firm + year", {"vcov": {"CRV1": "firm"}}),
        ("feols", "y ~ x + i(g, ref='b') + i(copies, g) | firm^big", {"vcov": "hetero"}),
        ("feols", "y ~ x + z | year", {"vcov": {"CRV1": "firm + year"}}),
        (
            "feols",
            "y ~ x | firm",
            {"vcov": "DK", "vcov_kwargs": {"time_id": "year", "panel_id": "firm", "lag": 1}},
        ),
        ("feols", "y ~ x | firm | dose ~ z", {"vcov": {"CRV1": "firm"}, "weights": "w"}),
        ("feols", "y ~ x + g", {"drop_intercept": True, "store_data": False}),
        ("fepois", "count ~ x + g", {"offset": "w", "vcov": "iid"}),
        (
            "fepois",
            "I(count * (firm > 1)) ~ x + z + I(2 * z) | firm + year",
            {"vcov": {"CRV1": "firm"}, "weights": "w"},
        ),
    ],
)
def test_pyfixest_gives_its_own_numbers(method, formula, options):
    fit = getattr(pf, method)(formula, GAPS, **options)
    agrees(fit, GAPS, fit.coef(), fit.se())


def test_each_part_of_a_split_fit_is_read():
    several = pf.feols("y ~ x | year", GAPS, fsplit="big")
    with refused("several fits"):
        sc.attach(several, data=GAPS)
    for fit in several.to_list():
        agrees(fit, GAPS, fit.coef(), fit.se())


@pytest.mark.parametrize("clustered", [False, True])
def test_absorbed_effects_give_the_limits_of_dummies(clustered):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}} if clustered else {}
    wanted = sc.ols("y ~ g + x + C(firm) + C(year)", DATA, **options).sim_intervals(["x"])
    by_panel = lm.PanelOLS.from_formula(
        "y ~ 1 + g + x + EntityEffects + TimeEffects", DATA.set_index(["firm", "year"])
    )
    for fit in (
        by_panel.fit(
            **{"cov_type": "clustered", "cluster_entity": True}
            if clustered
            else {"debiased": False}
        ),
        pf.feols("y ~ g + x | firm + year", DATA, vcov={"CRV1": "firm"} if clustered else "iid"),
    ):
        found = sc.attach(fit, data=DATA).sim_intervals(["x"])
        np.testing.assert_allclose(found.to_frame()["se"], wanted.to_frame()["se"], 1e-5)
        # The two working models of the jackknife's noise differ a little.
        ratio = found.critical_value / wanted.critical_value
        assert 0.98 < ratio < 1.06 if clustered else ratio == pytest.approx(1)
        assert found.method == wanted.method


def test_what_the_effects_absorb_is_refused():
    fit = sc.attach(pf.feols("y ~ x * big + z + I(2 * z) | firm + year", DATA), data=DATA)
    with refused("needs a baseline"):
        fit.sim_band()
    with refused("not estimable"):
        fit.compare_groups("big")
    slopes = fit.compare_groups("big", slope="x").to_frame()["estimate"]
    assert abs(slopes.iloc[0]) == pytest.approx(abs(fit.params["x:big"]))
    assert fit.slope_band("z").to_frame()["estimate"].iloc[0] == pytest.approx(fit.params["z"])


def test_a_constant_among_the_columns_gives_no_level_either():
    data = DATA.set_index(["firm", "year"])
    results = lm.PanelOLS.from_formula("y ~ x + g + EntityEffects + TimeEffects", data).fit()
    fit, twin = sc.attach(results, data=data), sc.ols("y ~ x + g + C(firm) + C(year)", DATA)
    found, wanted = (f.compare_groups("g").to_frame()[["se", "upper"]] for f in (fit, twin))
    np.testing.assert_allclose(found, wanted, 1e-6)
    with refused("Not estimable"):
        fit.sim_intervals([[0, 1, 0, 0]])


def test_a_difference_of_differences_is_free_of_crossed_effects():
    results = pf.feols("y ~ i(year, big, ref=2000) | firm + year", DATA[DATA["year"] < 2003])
    fit = sc.attach(results, data=DATA[DATA["year"] < 2003])
    found = fit.compare_groups(["big", "year"], contrasts="interaction", control=(0, 2000))
    np.testing.assert_allclose(
        found.to_frame()[["estimate", "se"]].T, [results.coef(), results.se()]
    )
    with refused("only between strata"):
        fit.compare_groups("big", by="year")


FITS = {
    "cox": lambda: cox("g + np.log(x)"),
    "weibull": weibull,
    "panel": lambda: lm.PanelOLS.from_formula(
        "y ~ 1 + g + x + EntityEffects", DATA.set_index(["firm", "year"])
    ).fit(),
    "instruments": lambda: lm.IV2SLS.from_formula("y ~ 1 + g + x + [dose ~ z]", DATA).fit(),
    "feols": lambda: pf.feols("y ~ i(g) + log(x) | firm", DATA, store_data=False),
    "fepois": lambda: pf.fepois("count ~ g + x | firm", DATA),
}


@pytest.mark.parametrize("name", FITS)
def test_other_data_are_refused(name):
    fit = FITS[name]()
    with refused("data=frame"):
        sc.attach(fit)
    for wrong in (
        panel(seed=1),
        DATA[5:],
        DATA.drop(columns="x"),
        DATA.assign(x=DATA["x"] + 1),
        DATA.assign(x=DATA["x"].mask(DATA["z"] > 2)),
    ):
        with quietly(), refused("not the table that was fitted"):
            sc.attach(fit, data=wrong)


def test_results_open_without_the_libraries():
    fits = [sc.attach(make(), data=DATA) for make in FITS.values()]
    script = (
        "import pickle, sys\n"
        "sys.modules.update(lifelines=None, linearmodels=None, pyfixest=None)\n"
        "for fit in pickle.load(sys.stdin.buffer):\n"
        "    print(fit.slope_band('x', {'x': 2}).to_frame()['upper'].iloc[0])"
    )
    run = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(fits), capture_output=True, check=True
    )
    wanted = [fit.slope_band("x", {"x": 2}).to_frame()["upper"].iloc[0] for fit in fits]
    np.testing.assert_allclose(list(map(float, run.stdout.split())), wanted)


REFUSED = {
    r"Call \.fit": lifelines.CoxPHFitter,
    "PanelOLS model is not fitted": lambda: lm.PanelOLS.from_formula("y ~ x", INDEXED),
    "penalizer=0": lambda: lifelines.CoxPHFitter(penalizer=0.1).fit(DATA, "time", formula="x"),
    "breslow": lambda: lifelines.CoxPHFitter("spline", n_baseline_knots=2).fit(
        DATA, "time", formula="x"
    ),
    "robust=True": lambda: cox(weights_col="w"),
    "no maximum": lambda: cox("x + never", DATA.assign(never=(1 - DATA["died"]) * DATA["big"])),
    "infinite": lambda: weibull(
        formula="x + never", data=DATA.assign(never=(1 - DATA["died"]) * DATA["big"])
    ),
    "KaplanMeierFitter": lambda: lifelines.KaplanMeierFitter().fit(DATA["time"]),
    "MixedLM": lambda: lm.RandomEffects.from_formula("y ~ 1 + x", INDEXED).fit(),
    "lean=False": lambda: pf.feols("y ~ x", DATA, lean=True),
    "Felogit": lambda: pf.feglm("died ~ x", DATA, "logit"),
    "without bins": lambda: pf.feols("y ~ i(g, bin={'ab': ['a', 'b']})", DATA),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refusals_name_their_cause(cause):
    with quietly():
        fit = REFUSED[cause]()
    with refused(cause):
        sc.attach(fit, data=DATA.assign(never=(1 - DATA["died"]) * DATA["big"]))


@pytest.mark.parametrize("terms", ["g", "C(year) + g:x", "bs(x, df=4) + g"])
def test_pyfixest_takes_factors_and_splines_beside_instruments(terms):
    results = pf.feols(f"y ~ {terms} | firm | dose ~ z", DATA)
    fit = sc.attach(results, data=DATA, small_sample=False)
    found = fit.sim_intervals(method="pointwise").to_frame().loc[results.coef().index]
    np.testing.assert_allclose(found[["lower", "upper"]], results.confint(), 1e-5)


def test_the_default_intervals_leave_out_what_a_fit_does_not_determine():
    results = pf.feols("y ~ x * big + z + I(2 * z) | firm + year", DATA)
    fit = sc.attach(results, data=DATA)
    intervals, twin = fit.sim_intervals(), sc.ols("y ~ x + x:big + z + C(firm) + C(year)", DATA)
    wanted = twin.sim_intervals(["x", "x:big"]).to_frame()
    pd.testing.assert_frame_equal(intervals.to_frame(), wanted, rtol=1e-4, atol=1e-6)
    assert "Left out, as not estimable: 'big', 'z', 'I(2 * z)'." in words(intervals)
    assert list(fit.confidence_ellipsoid().to_frame().index) == ["x", "x:big"]
