"""Every public method on every supported model class, and the refusal of the others."""

import functools
import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from model_support import RTOL, assert_constant, make_data, quietly, refused, rows_of
from oracles import grid
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.genmod import families
from statsmodels.iolib.summary2 import summary_col

import simconf as sc

DATA = make_data(120).assign(y=lambda d: d["y"] + 0.3 * d["unit"])
POINTS = grid(x=np.linspace(1, 9, 21), d=[0, 1])
SERIAL = 0.3 ** abs(np.subtract.outer(np.arange(120), np.arange(120)))
MODELS = {
    "OLS": lambda: smf.ols("y ~ x * d", DATA),
    "WLS": lambda: smf.wls("y ~ x * d", DATA, weights=DATA["w"]),
    "GLS": lambda: smf.gls("y ~ x * d", DATA, sigma=SERIAL),
    "RLM": lambda: smf.rlm("y ~ x * d", DATA),
    "QuantReg": lambda: smf.quantreg("y ~ x * d", DATA),
    "MixedLM": lambda: smf.mixedlm("y ~ x * d", DATA, groups="unit"),
    "GLM": lambda: smf.glm("positive ~ x * d", DATA, family=families.Gamma()),
    "GEE": lambda: smf.gee("visits ~ x * d", "unit", DATA, family=families.Poisson()),
    "Logit": lambda: smf.logit("event ~ x * d", DATA),
    "Probit": lambda: smf.probit("event ~ x * d", DATA),
    "Poisson": lambda: smf.poisson("visits ~ x * d", DATA),
    "NegativeBinomial": lambda: smf.negativebinomial("visits ~ x * d", DATA),
    "NegativeBinomialP": lambda: sm.NegativeBinomialP.from_formula("visits ~ x * d", DATA),
    "GeneralizedPoisson": lambda: sm.GeneralizedPoisson.from_formula("visits ~ x * d", DATA),
}
NORMAL = ("OLS", "WLS")
each_class = pytest.mark.parametrize("name", MODELS)


@functools.cache
def fitted(name):
    """The fit, attached as it is and not at all, with its coefficients and their covariance."""
    with quietly():
        results = MODELS[name]().fit()
    params, cov = np.asarray(results.params)[:4], np.asarray(results.cov_params())[:4, :4]
    return sc.attach(results, small_sample=False), results, params, cov


@functools.cache
def corrected(name):
    return sc.attach(fitted(name)[1])


def assert_rows(found, name, rows):
    _, _, params, cov = fitted(name)
    np.testing.assert_allclose(found["estimate"], rows @ params, rtol=1e-6, atol=1e-12)
    np.testing.assert_allclose(found["se"], np.sqrt(np.diag(rows @ cov @ rows.T)), rtol=1e-6)


def assert_reports(result):
    summary = result.summary()
    assert len(result.to_frame())
    assert summary.as_text() == str(summary)
    assert "nan" not in summary.as_text().split()


def difference_rows(x):
    return np.column_stack([0 * x, 0 * x, 1 + 0 * x, x])


@each_class
def test_sim_band(name):
    fit, results, _, _ = fitted(name)
    band = fit.sim_band(rtol=RTOL)
    assert band.method.startswith("exact" if name in NORMAL else "asymptotic")
    assert band.df == (116 if results.use_t else np.inf)
    np.testing.assert_allclose(band.predict(POINTS)["estimate"], results.predict(POINTS))
    on_link = fit.sim_band(scale="link", method="scheffe")
    assert_rows(on_link.predict(POINTS), name, rows_of(results, POINTS))
    assert_constant(band, results, POINTS)
    assert_reports(band)


@each_class
@pytest.mark.filterwarnings("ignore:.* the region:simconf.SimconfWarning")
def test_members_of_a_band(name):
    band = corrected(name).sim_band({"d": 1})
    table = band.predict({"x": np.linspace(1, 9, 801)})
    value = table["estimate"].iloc[400]
    assert band.average_width == pytest.approx((table["upper"] - table["lower"]).mean(), rel=3e-3)
    assert band.max_distance == pytest.approx(table[["lower", "upper"]].abs().max(axis=None))
    assert band.confidence_level(band.critical_value) == pytest.approx(0.95)
    assert band.critical_values == (band.critical_value,) * 2
    covered = ((table["lower"] <= value) & (value <= table["upper"])).mean()
    assert sum(b - a for a, b in band.invert(value)) / 8 == pytest.approx(covered, abs=3e-3)
    assert sum(b - a for a, b in band.significant_region(value)) / 8 == pytest.approx(
        1 - covered, abs=3e-3
    )
    assert (band.test(value).pvalue < 0.05) == (covered < 1)
    assert band.test(lambda points: band.predict(points)["estimate"]).pvalue > 0.999
    np.testing.assert_allclose(band.extend().predict({"x": [5]}), table.iloc[[400]])
    assert band.confidence_set_area > 0


@pytest.mark.parametrize("name", ["GLS", "RLM", "QuantReg", "GeneralizedPoisson"])
def test_coverage_is_refused_without_a_distribution_to_draw_from(name):
    with refused("cannot be simulated"):
        corrected(name).sim_band({"d": 1}).coverage(10)


@each_class
def test_a_correction_is_named_and_keeps_the_estimates(name):
    bands = [fit.sim_band({"d": 1}) for fit in (corrected(name), fitted(name)[0])]
    new, old = (band.to_frame() for band in bands)
    np.testing.assert_array_equal(new["estimate"], old["estimate"])
    needs_none = name in (*NORMAL, "GLS", "Logit", "Probit", "Poisson")
    assert new.equals(old) == needs_none
    assert ("Small-sample correction" in bands[0].summary().as_text()) != needs_none
    assert "Small-sample correction" not in bands[1].summary().as_text()


@pytest.mark.parametrize(
    ("name", "scale"), [*((name, "link") for name in MODELS), ("GEE", "response")]
)
def test_corrected_limits_and_p_values_agree(name, scale):
    fit, options = corrected(name), {"scale": scale}
    comparison = fit.compare_groups("d", **options)
    band, limits = comparison["1 - 0"], comparison["1 - 0"].predict({"x": np.linspace(1, 9, 9)})
    touching = band.test(lambda points: band.predict(points)["lower"])
    assert touching.pvalue == pytest.approx(0.05, rel=1e-5)
    assert (comparison.pvalue < 0.05) == (limits["lower"] * limits["upper"] > 0).any()
    margin = fit.equivalence_test("d", margin=0.5, **options).smallest_margin
    assert fit.equivalence_test("d", margin=margin, **options).pvalue == pytest.approx(0.05)
    one = fit.sim_intervals(["d + 5 * x:d"])
    at_a_point = fit.compare_groups("d", {"x": 5})
    assert at_a_point.critical_value == pytest.approx(one.critical_value)
    assert at_a_point.pvalue == pytest.approx(
        fit.confidence_ellipsoid(["d + 5 * x:d"]).f_test.pvalue
    )
    assert one.critical_value <= fit.compare_groups("d").critical_value
    assert_reports(comparison)


@each_class
def test_term_and_slope_bands(name):
    fit, x = fitted(name)[0], np.linspace(1, 9, 5)
    part = fit.term_band(["d", "x:d"], {"d": 1})
    assert_rows(part.predict({"x": x}), name, difference_rows(x))
    slope = fit.slope_band("x", rtol=RTOL)
    assert_rows(slope.predict({"d": [0, 1]}), name, np.array([[0, 1, 0, 0], [0, 1, 0, 1.0]]))
    assert_reports(slope)


@each_class
def test_comparisons_and_equivalence(name):
    (fit, results, params, cov), x = fitted(name), np.linspace(1, 9, 5)
    comparison = fit.compare_groups("d")
    assert_rows(comparison["1 - 0"].predict({"x": x}), name, difference_rows(x))
    wald = params[2:] @ np.linalg.solve(cov[2:, 2:], params[2:])
    law = stats.f(2, 116, scale=2) if results.use_t else stats.chi2(2)
    assert comparison.f_test.pvalue == pytest.approx(law.sf(wald))
    assert_reports(comparison)

    means = fit.compare_groups("d", scale="response", rtol=RTOL)["1 - 0"].predict({"x": x})
    one, zero = (results.predict(grid(x=x, d=[d])) for d in (1, 0))
    np.testing.assert_allclose(means["estimate"], one - zero)

    equivalence = fit.equivalence_test("d", margin=50, scale="link")
    rows = difference_rows(np.array([1.0, 9.0]))
    quantile = (stats.t(116) if results.use_t else stats.norm).isf(0.05)
    reach = abs(rows @ params) + quantile * np.sqrt(np.diag(rows @ cov @ rows.T))
    assert equivalence.smallest_margin == pytest.approx(reach.max())
    assert equivalence.equivalent
    assert_reports(equivalence)


@each_class
def test_intervals_and_ellipsoid(name):
    fit, results, params, _ = fitted(name)
    pointwise = fit.sim_intervals(method="pointwise").to_frame()
    np.testing.assert_allclose(pointwise[["lower", "upper"]], np.asarray(results.conf_int())[:4])
    intervals = fit.sim_intervals(["x", "x + x:d"], rtol=RTOL)
    assert_rows(intervals.to_frame(), name, np.array([[0, 1, 0, 0], [0, 1, 0, 1.0]]))
    ellipsoid = fit.confidence_ellipsoid()
    assert ellipsoid.contains(params)
    assert not ellipsoid.contains(params + 4 * pointwise["se"].to_numpy())
    assert_reports(intervals)
    assert_reports(ellipsoid)


@each_class
def test_lack_of_fit_is_tested_or_refused(name):
    fit, results, _, _ = fitted(name)
    against = results.model.formula + " + z"
    if name not in (*NORMAL, "GLM", "Logit", "Probit", "Poisson"):
        with refused("term_band"):
            fit.lack_of_fit_test(against)
        return
    extra = {"WLS": {"weights": DATA["w"]}, "GLM": {"family": families.Gamma()}}.get(name, {})
    with quietly():
        larger = type(results.model).from_formula(against, DATA, **extra).fit()
    if name in NORMAL:
        expected = larger.compare_f_test(results)[1]
    elif name == "GLM":
        expected = stats.f.sf((results.deviance / larger.deviance - 1) * 115, 1, 115)
    else:
        expected = stats.chi2.sf(2 * (larger.llf - results.llf), 1)
    assert fit.lack_of_fit_test(against).pvalue == pytest.approx(expected, rel=1e-5)


@each_class
def test_limits_for_responses_need_normal_errors(name):
    fit, results, _, _ = fitted(name)
    options = {"weights": 1.0} if name == "WLS" else {}
    calls = [
        lambda: fit.prediction_intervals(POINTS[:2], method="pointwise", **options),
        lambda: fit.percentile_band(0.9, {"d": 1}, symmetric=True, rtol=RTOL, **options),
        lambda: fit.tolerance_band(0.9, {"d": 1}, method="lieberman-miller", **options),
        lambda: fit.calibrate(1.0, {"d": 1}, **options),
    ]
    if name not in NORMAL:
        for call in calls:
            with refused("needs normal errors.*sim_band"):
                call()
        return
    prediction, percentile, tolerance, calibration = (call() for call in calls)
    limits = results.get_prediction(POINTS[:2], weights=1.0).conf_int(obs=True)
    np.testing.assert_allclose(prediction.to_frame()[["lower", "upper"]], limits)
    point = pd.DataFrame({"x": [5.0], "d": [1]})
    quantile = results.predict(point).item() + stats.norm.ppf(0.9) * np.sqrt(results.scale)
    assert percentile.predict(point)["estimate"].item() == pytest.approx(quantile, rel=5e-3)
    assert tolerance.predict(point)["upper"].item() > quantile
    assert calibration.sets == [[(1, 9)]]


@each_class
def test_the_fits_own_attributes_and_a_pickle(name):
    fit, results, _, _ = fitted(name)
    assert fit.params is results.params or fit.params.equals(results.params)
    assert {"sim_band", "params", "summary", "predict"} <= set(dir(fit))
    assert name in repr(fit)
    assert not hasattr(fit, "no_such_attribute")
    loaded = pickle.loads(pickle.dumps(fit))
    np.testing.assert_array_equal(loaded.predict(POINTS), results.predict(POINTS))


@pytest.mark.parametrize("name", ["OLS", "Logit", "GLM", "MixedLM", "GEE", "NegativeBinomial"])
def test_array_fits_of_other_classes(name):
    fit, results = corrected(name), fitted(name)[1]
    options = {"groups": DATA["unit"]} if name in ("MixedLM", "GEE") else {}
    options |= {"family": results.model.family} if name in ("GLM", "GEE") else {}
    exog = pd.DataFrame(results.model.exog, columns=["const", "x", "d", "xd"])
    with quietly():
        on_arrays = sc.attach(type(results.model)(results.model.endog, exog, **options).fit())
    points = POINTS.assign(xd=POINTS["x"] * POINTS["d"])
    one, other = (f.sim_band(points, method="scheffe").predict(points) for f in (fit, on_arrays))
    np.testing.assert_allclose(one, other, rtol=1e-6)


def test_summary_col_takes_attached_fits():
    attached, plain = zip(*(fitted(name)[:2] for name in ("OLS", "WLS", "Logit")))
    assert summary_col(list(attached)).as_text() == summary_col(list(plain)).as_text()


def test_anova_takes_attached_fits():
    fit, results, _, _ = fitted("OLS")
    pd.testing.assert_frame_equal(sm.stats.anova_lm(fit, typ=2), sm.stats.anova_lm(results, typ=2))


def test_attaching_twice_changes_nothing():
    fit = fitted("OLS")[0]
    assert sc.attach(fit) is fit


def test_save_keeps_working():
    fit, stream = fitted("OLS")[0], io.BytesIO()
    fit.save(stream)
    pd.testing.assert_series_equal(pickle.loads(stream.getvalue()).params, fit.params)


@pytest.mark.parametrize("constraint", ["x = 0.2", "x = z"])
def test_a_constrained_fit(constraint):
    results = smf.glm("visits ~ x + z", DATA, family=families.Poisson()).fit_constrained(constraint)
    band = sc.attach(results).sim_band("all", scale="link")
    assert band.critical_value == pytest.approx(np.sqrt(stats.chi2.isf(0.05, 2)))
    rows = results.model.exog
    variances = np.diag(rows @ np.asarray(results.cov_params()) @ rows.T)
    np.testing.assert_allclose(band.predict(DATA)["se"] ** 2, variances)


@pytest.mark.parametrize(
    ("name", "model"),
    [
        (
            "GenericLikelihoodModel",
            lambda: GenericLikelihoodModel(DATA["y"], DATA[["x"]], lambda b: -b @ b),
        ),
    ],
)
def test_other_classes_are_refused_by_name(name, model):
    with quietly():
        results = model().fit()
    with refused(f"{name} models are not supported.*from_estimates"):
        sc.attach(results)


@pytest.mark.parametrize(
    ("thing", "words"),
    [(smf.ols("y ~ x", DATA), r"Call \.fit\(\)"), (DATA, "DataFrame"), (None, "None")],
)
def test_what_is_no_fit_is_refused(thing, words):
    with refused(words):
        sc.attach(thing)


@pytest.mark.parametrize(
    "fit",
    [
        lambda: smf.ols("y ~ x + z + d", DATA).fit_regularized(alpha=0.2),
        lambda: smf.ols("y ~ x + z + d", DATA).fit_regularized(alpha=0.5, refit=True),
        lambda: smf.ols("y ~ x + z", DATA).fit_regularized(alpha=1e-4, refit=True),
        lambda: smf.ols("y ~ x + z", DATA).fit_regularized(alpha=0.1, L1_wt=0),
        lambda: smf.glm("y ~ x + z", DATA).fit_regularized(alpha=0.01, refit=True),
        lambda: smf.logit("event ~ x + z + d", DATA).fit_regularized(alpha=8),
        lambda: smf.poisson("visits ~ x", DATA).fit_regularized(alpha=0.01),
        lambda: smf.gee("y ~ x + z", "unit", DATA).fit_regularized(0.01),
        lambda: sm.MixedLM(
            DATA["y"].to_numpy(), DATA[["x", "z"]].to_numpy(), DATA["unit"]
        ).fit_regularized(alpha=0.1),
    ],
)
def test_penalised_fits_are_refused(fit):
    with quietly():
        results = fit()
    with refused("penalised"):
        sc.attach(results)


@pytest.mark.parametrize(
    "model",
    [MODELS["OLS"], MODELS["Logit"], lambda: sm.OLS(DATA["y"], sm.add_constant(DATA[["x", "d"]]))],
)
def test_remove_data(model):
    results = model().fit()
    fit = sc.attach(results)
    before = fit.sim_band({"d": 1}).to_frame()
    results.remove_data()
    with refused(r"remove_data\(\).*Attach before"):
        sc.attach(results)
    loaded = pickle.loads(pickle.dumps(fit))
    for kept in (fit, loaded):
        pd.testing.assert_frame_equal(kept.sim_band({"d": 1}).to_frame(), before)
        np.testing.assert_array_equal(kept.params, results.params)
