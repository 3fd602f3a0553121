"""A fit is checked against its own data, and each of its arguments is honoured or refused."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from model_support import each_engine, make_data, quietly, refused, using
from scipy import stats
from specimens import words
from statsmodels.gam.api import BSplines, GLMGam
from statsmodels.genmod import families
from statsmodels.regression.mixed_linear_model import MixedLMParams

import simconf as sc
from simconf.fits.readers.protocol import Reader

RNG = np.random.default_rng(0)
DATA = make_data(120).assign(
    y=lambda d: d["y"] + 0.3 * d["unit"],
    subject=np.arange(120) % 30,
    t=np.arange(120) // 30,
    n=RNG.integers(20, 60, 120),
    hits=lambda d: RNG.binomial(d["n"], RNG.beta(4, 4, 120)),
)
COUNTS = "hits + I(n - hits) ~ x"
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": DATA["unit"]}}
pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.ModelWarning", "ignore::RuntimeWarning"
)


def intervals(results, **options):
    return sc.attach(results, **options).sim_intervals(method="pointwise")


def errors(results, **options):
    return intervals(results, **options).to_frame()["se"].to_numpy()


def left_out(refit, units):
    """The jackknife's standard errors, by leaving out each unit in turn."""
    whole = refit(np.ones(len(units), dtype=bool)).params
    return np.sqrt(sum((refit(units != own).params - whole) ** 2 for own in np.unique(units)))


# The fit is at its optimum


@pytest.mark.parametrize(
    "fit",
    [
        lambda tol: smf.glm("visits ~ x", DATA, family=families.Poisson()).fit(
            start_params=np.array([3.0, 0]), tol=tol
        ),
        lambda tol: smf.logit("event ~ x", DATA).fit(method="bfgs", gtol=tol, disp=0),
        lambda tol: smf.negativebinomial("visits ~ x", DATA).fit(
            start_params=[1, 0, 0.5], gtol=tol, disp=0
        ),
        lambda tol: smf.gee(
            "visits ~ x", "unit", DATA, family=families.Poisson(), update_dep=False
        ).fit(start_params=[3.0, 0], ctol=tol),
        lambda tol: smf.mixedlm("I(y + 2 * unit) ~ x", DATA, groups="unit").fit(gtol=tol),
    ],
)
def test_a_fit_that_stopped_early_and_reports_success(fit):
    with refused("did not converge, though it does not say so"):
        sc.attach(fit(1e9))
    assert "converge" not in words(intervals(fit(1e-6)))


def test_a_quantile_that_is_not_at_its_optimum():
    """statsmodels' tolerances are absolute, so it stops at once on a tiny response."""
    with quietly():
        tiny, rescaled = (smf.quantreg(f"I(y * {s}) ~ x", DATA).fit(0.8) for s in (1e-9, 1))
    assert abs(tiny.params * 1e9 - rescaled.params).max() > 0.1
    with pytest.warns(sc.SimconfWarning, match="rescale the variables and the response"):
        sc.attach(tiny)
    assert "converge" not in words(intervals(rescaled))


def test_responses_that_were_edited_after_the_fit():
    results = sm.OLS(DATA["y"].to_numpy(copy=True), sm.add_constant(DATA["x"])).fit(cov_type="HC1")
    results.model.endog += 3
    with refused("changed after the fit"):
        sc.attach(results)


@pytest.mark.filterwarnings("ignore:Random effects covariance is singular")
def test_a_mixed_model_whose_variance_ended_at_zero():
    model = smf.mixedlm("I(y + 50) ~ x", DATA, groups="unit")
    start = MixedLMParams.from_components(np.zeros(2), np.full((1, 1), 1e-14))
    stuck = model.fit(start_params=start, gtol=1e9)
    assert abs(stuck.params["Intercept"] - 50) > 10
    with refused("variance ends at zero.*method='nm'"):
        sc.attach(stuck)
    row = intervals(model.fit(method="nm", maxiter=2000)).to_frame().iloc[0]
    assert row["lower"] < 50 < row["upper"]


def test_variances_that_were_held_fixed_need_not_be_at_the_maximum():
    free, start = (MixedLMParams.from_components(np.ones(2), np.eye(1) * v) for v in (0, 0.01))
    results = smf.mixedlm("y ~ x", DATA, groups="unit").fit(free=free, start_params=start)
    assert "converge" not in words(intervals(results))


def test_a_correction_far_below_the_fits_own_errors_is_not_used(monkeypatch):
    right = Reader.correction

    def wrong(self, estimates):
        found = right(self, estimates)
        return found._replace(root=found.root / 4)

    monkeypatch.setattr(Reader, "correction", wrong)
    results = smf.ols("y ~ x", DATA).fit(cov_type="HC1")
    np.testing.assert_allclose(errors(results), results.bse)
    assert "far below the fit's own" in words(intervals(results))


# Degenerate fits


def two_arms(y):
    return pd.DataFrame({"y": y, "arm": np.arange(len(y)) % 2})


@pytest.mark.parametrize(
    ("make", "chances"),
    [
        (smf.quantreg, [0.1, 0.2, 0.4, 0.2, 0.1]),
        (smf.quantreg, [0.2, 0.3, 0.3, 0.1, 0.1]),
        (smf.rlm, [0.02, 0.08, 0.8, 0.08, 0.02]),
    ],
)
def test_ratings_are_refused_until_their_ties_are_broken(make, chances):
    rng = np.random.default_rng(39)
    ratings = rng.choice(5, 400, p=chances) + 1.0
    with refused("tied.*uniform noise"):
        sc.attach(make("y ~ arm", two_arms(ratings)).fit())
    cured = make("y ~ arm", two_arms(ratings + rng.uniform(-0.5, 0.5, 400))).fit()
    assert sc.attach(cured).compare_groups("arm").pvalue > 0.05


def test_a_trace_of_noise_does_not_break_ties():
    rng = np.random.default_rng(0)
    ratings = np.repeat([1, 2, 3, 4], 100) + rng.normal(0, 1e-4, 400)
    with refused("tied"):
        sc.attach(smf.quantreg("y ~ arm", two_arms(rng.permutation(ratings))).fit())


def test_a_median_next_to_many_zeros_is_refused_and_light_rounding_is_not():
    rng = np.random.default_rng(0)
    with refused("tied"):
        sc.attach(
            smf.quantreg("y ~ arm", two_arms(rng.gamma(2, size=200) * (np.arange(200) > 89))).fit()
        )
    rounded = smf.quantreg("y ~ arm", two_arms(rng.normal(120, 15, 400).round())).fit()
    assert errors(rounded)[1] == pytest.approx(15 * np.sqrt(np.pi / 200), rel=0.3)


def test_ordinary_rounding_brings_a_caution_for_a_quantile_and_nothing_for_an_m_estimate():
    data = two_arms(np.random.default_rng(0).normal(120, 15, 1500).round())
    assert "tied at the quantile" in words(intervals(smf.quantreg("y ~ arm", data).fit()))
    assert "tied" not in words(intervals(smf.rlm("y ~ arm", data).fit()))
    assert "tied" not in words(intervals(smf.quantreg("y ~ arm", data[:200]).fit()))


def test_a_line_that_tilts_from_one_rating_to_the_next_is_refused():
    data = pd.DataFrame({"x": np.linspace(0, 1, 400), "y": np.tile([1, 2, 2, 2, 3, 3, 3, 4], 50)})
    data.loc[[4, 393], "y"] = 2, 3
    with refused("tied"):
        sc.attach(smf.quantreg("y ~ x", data).fit())


def test_a_quantile_with_few_rows_beyond_it():
    with refused("Too few of the 60 rows lie beyond the 0.95 quantile"):
        sc.attach(smf.quantreg("y ~ x", DATA[:60]).fit(0.95))
    assert "about 6 rows lie beyond" in words(intervals(smf.quantreg("y ~ x", DATA).fit(0.95)))


def test_perfect_fits_whose_coefficients_have_rounding_errors():
    x = np.arange(21.0)
    data = pd.DataFrame({"x": x, "y": np.polyval([4, 3, 3, 2, 2, 1, 1], x)})
    terms = " + ".join(f"I(x**{k})" for k in range(1, 7))
    with refused("perfectly"):
        sc.ols(f"y ~ {terms}", data)
    with refused("perfectly"):
        sc.glm("hits + I(n - hits) ~ C(x)", DATA[:4], "binomial", cov_type="HC0")
    noisy = data.assign(y=data["y"] + np.random.default_rng(0).normal(0, 0.01, 21))
    assert sc.ols(f"y ~ {terms}", noisy).scale == pytest.approx(1e-4, rel=0.8)


def test_a_gamma_fit_with_a_negative_mean():
    rng = np.random.default_rng(0)
    x = rng.lognormal(size=30)
    data = pd.DataFrame({"x": x, "y": rng.gamma(2, x)})
    results = smf.glm("y ~ x", data, family=families.Gamma()).fit()
    assert results.mu.min() < 0
    with refused("negative mean.*log link"):
        sc.attach(results)


@pytest.mark.parametrize("by_attach", [False, True])
def test_logit_with_an_empty_cell(by_attach):
    data = DATA.query("g != 'c' or d == 0")
    formula = "event ~ g * C(d)"
    with quietly():
        own = smf.logit(formula, data).fit(method="bfgs", maxiter=200, disp=0)
        fit = sc.attach(own) if by_attach else sc.logit(formula, data)
    found = fit.sim_band({"g": "a", "d": 1}, scale="link").to_frame().iloc[0]
    events = data.query("g == 'a' and d == 1")["event"]
    yes, no = events.sum(), (1 - events).sum()
    expected = [np.log(yes / no), np.sqrt(1 / yes + 1 / no)]
    assert [found["estimate"], found["se"]] == pytest.approx(expected, abs=1e-3)


def test_a_cox_term_that_is_a_function_of_time():
    rng, rows = np.random.default_rng(3), []
    for new in [0, 1] * 40:
        end = rng.exponential(1 + 0.4 * new)
        for start, stop in [(0, 0.3), (0.3, 1), (1, 99)]:
            rows += [(new, start, min(stop, end), int(end <= stop))] * (end > start)
    data = pd.DataFrame(rows, columns=["new", "start", "stop", "died"])
    asked = {"data": data, "status": "died", "entry": "start"}
    plain = smf.phreg("stop ~ new + new:start", **asked).fit(method="bfgs")
    try:
        aliased = smf.phreg("stop ~ new * start", **asked).fit(method="bfgs")
    except ValueError:
        pytest.skip("this statsmodels cannot finish a fit whose information is singular")
    comparison = sc.attach(aliased).compare_groups("new", {"start": [0, 1]})
    found, rows = comparison["1 - 0"].predict({"start": [0, 1]}), np.array([[1, 0], [1, 1]])
    np.testing.assert_allclose(found["estimate"], rows @ plain.params, atol=1e-3)
    np.testing.assert_allclose(found["se"] ** 2, np.diag(rows @ plain.cov_params() @ rows.T), 1e-3)
    assert "same at all times" not in words(comparison)
    with refused("estimable"):
        sc.attach(aliased).sim_intervals()


# Arguments


@pytest.mark.parametrize("scale", ["X2", "dev"])
@pytest.mark.parametrize("small_sample", [True, False])
def test_quasi_binomial_counts_agree_with_weighted_shares(scale, small_sample):
    counts = smf.glm(COUNTS, DATA, family=families.Binomial()).fit(scale=scale)
    shares = smf.glm("I(hits / n) ~ x", DATA, family=families.Binomial(), var_weights=DATA["n"])
    found = intervals(counts, small_sample=small_sample)
    np.testing.assert_allclose(found.to_frame()["se"], shares.fit(scale=scale).bse, 1e-5)
    assert found.df == (118 if small_sample else np.inf)


def own_variance():
    family = families.Poisson()
    family.variance = families.varfuncs.Power(2)
    return family


@pytest.mark.parametrize("family", [own_variance, lambda: families.Tweedie(var_power=2)])
@pytest.mark.parametrize("options", [{"cov_type": "HC0"}, CLUSTERED])
def test_the_correction_uses_the_familys_own_variance(family, options):
    found, gamma = (
        smf.glm("positive ~ x", DATA, family=own).fit(**options)
        for own in (family(), families.Gamma(families.links.Log()))
    )
    np.testing.assert_allclose(errors(found), errors(gamma), 1e-3)
    with refused("cannot be simulated"):
        sc.attach(found).sim_band({"x": 3}).coverage(2)


def test_a_probit_link_with_another_distribution():
    family = families.Binomial(families.links.Probit(dbn=stats.t(2)))
    results = smf.glm("event ~ x", DATA, family=family).fit()
    found = sc.attach(results).sim_band({"x": 9}).to_frame()["estimate"]
    np.testing.assert_allclose(found, results.predict(pd.DataFrame({"x": [9]})))


@pytest.mark.parametrize("size", [0.1, 1.5, 1e5])
def test_fractional_frequencies_are_sampling_weights_under_a_sandwich(size):
    results = smf.glm("y ~ x", DATA, freq_weights=size * DATA["w"]).fit(cov_type="HC0")
    expected = smf.wls("y ~ x", DATA, weights=DATA["w"]).fit(cov_type="HC3").bse
    np.testing.assert_allclose(errors(results), expected, 1e-6)
    assert "sampling weights" in words(intervals(results))


@pytest.mark.parametrize(
    "fit",
    [
        lambda f: smf.poisson("visits ~ x", DATA).fit(
            cov_type="HC0", cov_kwds={"scaling_factor": f}, disp=0
        ),
        lambda f: smf.gee("y ~ x", "subject", DATA).fit(scaling_factor=f),
    ],
)
def test_a_scaling_factor_is_kept(fit):
    np.testing.assert_allclose(errors(fit(9.0)), 3 * errors(fit(1.0)))


def test_a_constrained_fit_keeps_its_covariance_type():
    model = smf.glm("visits ~ x + z", DATA, family=families.Poisson())
    band = sc.attach(model.fit_constrained("z = 0", **CLUSTERED)).sim_band({"x": 3, "z": 0})
    assert "only 8 clusters" in words(band)


def test_the_geometric_model_has_an_alpha_of_one():
    found = smf.negativebinomial("visits ~ x", DATA, loglike_method="geometric")
    expected = smf.glm("visits ~ x", DATA, family=families.NegativeBinomial(alpha=1.0))
    np.testing.assert_allclose(errors(found.fit(disp=0)), expected.fit(method="newton").bse, 1e-4)


def test_missing_cluster_labels_form_one_cluster():
    groups = DATA["unit"].where(DATA["unit"] > 0)
    results = smf.ols("y ~ x", DATA).fit(cov_type="cluster", cov_kwds={"groups": groups})
    expected = left_out(lambda kept: smf.ols("y ~ x", DATA[kept]).fit(), DATA["unit"])
    np.testing.assert_allclose(errors(results), expected)


def test_an_m_quantile_is_not_called_a_mean():
    norms = sm.robust.norms
    results = smf.rlm("y ~ x", DATA, M=norms.MQuantileNorm(0.9, norms.HuberT())).fit()
    assert "0.9 M-quantile of y" in words(sc.attach(results).sim_band({"x": 3}))


# State that belongs to a later fit


@pytest.mark.parametrize("kind", ["Exchangeable", "Stationary", "Unstructured"])
@pytest.mark.filterwarnings("ignore:grid=True")
def test_a_working_correlation_that_served_a_later_model(kind):
    def fit(formula, rows):
        return smf.gee(formula, "subject", rows, time=rows["t"].to_numpy(), cov_struct=shared).fit()

    shared = getattr(sm.cov_struct, kind)()
    first = fit("y ~ x", DATA)
    before = errors(first)
    fit("z ~ x", DATA.query("t < 3"))
    adjusted = len(shared.cov_adjust)
    np.testing.assert_allclose(errors(first), before)
    assert len(shared.cov_adjust) == adjusted


def gam(formula, alpha=5.0, **options):
    smoother = BSplines(DATA[["x"]], df=[6], degree=[3])
    return GLMGam.from_formula(formula, DATA, smoother=smoother, alpha=alpha, **options)


@pytest.mark.parametrize(
    ("first", "later"),
    [
        ({"weights": np.full(120, 10.0)}, {}),
        ({}, {"weights": DATA["w"].to_numpy()}),
        ({"scale": 9.0}, {}),
    ],
)
def test_a_later_fit_of_a_gam_changes_nothing(first, later):
    model = gam("I(hits / n) ~ z", family=families.Binomial())
    results = model.fit(**first)
    model.fit(**later)
    np.testing.assert_allclose(errors(results, small_sample=False), results.bse, 1e-3)


def test_a_gam_whose_weights_are_lost_is_refused():
    model = gam("y ~ z")
    results = model.fit(weights=DATA["w"].to_numpy())
    model.fit()
    with refused("fitted again with other weights"):
        sc.attach(results)


def test_a_gam_without_a_penalty_is_not_said_to_be_smoothed():
    results = gam("y ~ z", 0.0).fit()
    assert "smoothing" not in words(intervals(results)).lower()
    np.testing.assert_allclose(errors(results), results.bse)


# Other libraries and names


def test_a_gee_with_missing_values_and_a_repeated_index():
    data = DATA.rename(columns={"x": "dosage", "z": "age"})
    data.loc[[3, 9], "dosage"], data.loc[[4, 10], "age"] = np.nan, np.nan
    found, expected = (
        errors(smf.gee("y ~ dosage", "subject", rows).fit())
        for rows in (data.set_index(data["t"].to_numpy()), data.dropna(subset="dosage"))
    )
    np.testing.assert_allclose(found, expected)


def test_only_a_statsmodels_model_is_told_to_call_fit():
    with refused(r"Call \.fit\(\)"):
        sc.attach(smf.ols("y ~ x", DATA))
    with refused(r"not Estimator\. For a model fitted elsewhere"):
        sc.attach(type("Estimator", (), {"fit": None})())


@each_engine
@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("np.log(x)", "Add `import numpy as np`"),
        ("pd.cut(x, 3)", "Add `import pandas as pd`"),
        ("sqrt(x)", r"Write np\.sqrt"),
        ("mine(x)", "Define or import that function"),
        ("visit", "Did you mean 'visits'"),
        ("visit.clip(1)", "Did you mean 'visits'"),
    ],
)
def test_a_name_that_is_not_in_sight(engine, term, advice):
    with using(engine):
        if engine == "formulaic" and term == "np.log(x)":  # formulaic supplies numpy itself
            assert len(eval("sc.ols('y ~ np.log(x)', DATA)", {"sc": sc, "DATA": DATA}).params) == 2
            return
        with refused(advice):
            eval("sc.ols(formula, DATA)", {"sc": sc, "DATA": DATA, "formula": f"y ~ {term}"})
