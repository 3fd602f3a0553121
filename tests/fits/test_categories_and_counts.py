"""Ordinal, multinomial, zero-inflated, hurdle, truncated and beta fits."""

import json
import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from model_support import each_engine, quietly, refused, using
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from specimens import words
from statsmodels.discrete.truncated_model import (
    HurdleCountModel,
    TruncatedLFNegativeBinomialP,
    TruncatedLFPoisson,
)
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import simconf as sc
from simconf.formulas.nonlinear.responses import RESPONSES

HERE = Path(__file__).parent
DATA = pd.read_csv(HERE / "categories.csv")
IN_R = json.loads((HERE / "categories_in_r.json").read_text())
FORMULA, DOSES = "rating ~ dose + z + arm + sex", [0.5, 2, 4]
X = sm.add_constant(DATA[["dose", "z"]])
POINTWISE = {"method": "pointwise"}
ZIP, ZINB = sm.ZeroInflatedPoisson, sm.ZeroInflatedNegativeBinomialP


def fitted(model, **options):
    with quietly():
        return model.fit(**{"method": "bfgs", "maxiter": 500, "gtol": 1e-7, "disp": 0} | options)


def inflation(formula, data=DATA):
    return patsy.dmatrix(formula, data, return_type="dataframe")


@cache
def fit(name):
    if name == "multinomial":
        return sc.attach(fitted(sm.MNLogit.from_formula(FORMULA, DATA), method="newton"))
    if name == "hurdle":
        return sc.attach(fitted(HurdleCountModel.from_formula("visits ~ dose + z + arm", DATA)))
    if name.startswith("inflated"):
        cls, options = {
            "inflated poisson": (ZIP, {"exposure": DATA["hours"]}),
            "inflated negbin": (ZINB, {"inflation": "probit"}),
            "inflated means": (ZIP, {}),
        }[name]
        second = inflation("z + sex + dose")
        return sc.attach(
            fitted(cls.from_formula("visits ~ dose + arm", DATA, exog_infl=second, **options))
        )
    distribution = stats.gumbel_l if name == "cloglog" else name
    return sc.attach(fitted(OrderedModel.from_formula(FORMULA, DATA, distr=distribution)))


def assert_as_in_r(table, name):
    assert_allclose(table["estimate"], IN_R[name]["estimate"], rtol=2e-4, atol=1e-5)
    assert_allclose(table["se"], IN_R[name]["se"], rtol=5e-4)


@pytest.mark.parametrize("name", ["logit", "probit", "cloglog", "multinomial"])
def test_probabilities_and_their_differences_are_those_of_emmeans(name):
    band = fit(name).sim_band({"dose": DOSES}, others="average", **POINTWISE)
    table = band.predict({"dose": np.repeat(DOSES, 4), "rating": [1, 2, 3, 4] * 3})
    assert_as_in_r(table, name)
    assert ((table["lower"] > 0) & (table["upper"] < 1)).all()
    options = {"by": "rating", "scale": "response", "others": "average", **POINTWISE}
    plain = sc.attach(fit(name), small_sample=False)
    assert_as_in_r(plain.compare_groups("arm", **options).to_frame(), f"{name} by")


@pytest.mark.parametrize("name", ["logit", "probit", "cloglog"])
def test_an_ordinal_comparison_without_the_response_is_latent(name):
    comparison = fit(name).compare_groups("arm", **POINTWISE)
    assert_as_in_r(comparison.to_frame(), f"{name} latent")
    assert "latent scale" in words(comparison)
    slope = fit(name).slope_band("dose").to_frame()
    assert_allclose(slope["estimate"], fit(name).params["dose"])
    change = fit(name).sim_band(reference={"dose": 1}).predict({"dose": [3]})
    assert_allclose(change["se"], 2 * fit(name).bse["dose"])


def test_the_overall_test_is_that_of_the_groups_coefficients():
    attached = fit("multinomial")
    comparison = attached.compare_groups("arm", by="rating", others="average", **POINTWISE)
    rows = np.eye(18)[[6 * k + j for k in range(3) for j in (1, 2)]]
    arms = rows @ attached.params.to_numpy().ravel(order="F")
    wald = arms @ np.linalg.solve(rows @ attached.cov_params().to_numpy() @ rows.T, arms)
    assert comparison.f_test.pvalue == pytest.approx(stats.chi2.sf(wald, 6))
    assert "on 6 df" in words(comparison)


def test_a_plot_shows_every_category():
    assert len(fit("logit").sim_band("dose", **POINTWISE).plot().get_legend().texts) == 4
    panels = np.ravel(fit("logit").sim_band(["dose", "sex"], **POINTWISE).plot())
    assert [panel.get_title() for panel in panels] == [f"rating = {k}" for k in range(1, 5)]


def test_each_ratio_has_its_own_name():
    cumulative = fit("logit").compare_groups("sex", scale="ratio")
    assert_allclose(cumulative.to_frame()["estimate"], np.exp(fit("logit").params["sex[T.m]"]))
    assert "cumulative odds ratio" in words(cumulative)
    with refused("scale='ratio'"):
        fit("probit").compare_groups("sex", scale="ratio")
    options = {"scale": "ratio", "others": "population", **POINTWISE}
    each = fit("multinomial").compare_groups("sex", by="rating", **options)
    women, men = (
        special.logit(fit("multinomial").predict(DATA.assign(sex=s)).mean()) for s in "fm"
    )
    assert_allclose(each.to_frame()["estimate"], np.exp(men - women), rtol=1e-6)
    assert "against all the others" in words(each)
    assert "conditional" not in words(each)
    assert "ratio of means" in words(fit("hurdle").compare_groups("arm", **options))


@pytest.mark.parametrize("name", ["inflated poisson", "inflated negbin", "hurdle"])
def test_counts_are_those_of_pscl(name):
    held = {"z": 0.5, "arm": "b"} | ({} if name == "hurdle" else {"sex": "m"})
    band = fit(name).sim_band({"dose": DOSES, **held}, **POINTWISE)
    assert_as_in_r(band.predict({"dose": DOSES}), name)
    assert ("computed anew" in words(band)) == (name == "inflated poisson")


@pytest.mark.parametrize("others", ["observed", "average", "population"])
def test_a_group_outside_the_inflation_has_one_ratio(others):
    attached = fit("inflated means")
    ratios = attached.compare_groups("arm", scale="ratio", others=others, **POINTWISE)
    assert_allclose(ratios.to_frame()["estimate"].iloc[0], np.exp(attached.params["arm[T.b]"]))
    means = ratios.means()["estimate"]
    assert_allclose(means["b"] / means["a"], ratios.to_frame()["estimate"].iloc[0])
    assert "on 2 df" in words(ratios)


def test_inflated_means_are_averaged_as_by_emmeans():
    assert_as_in_r(fit("inflated means").sim_band("arm", **POINTWISE).to_frame(), "inflated means")


@pytest.mark.parametrize("others", ["observed", "typical", "average", "population"])
def test_the_categories_are_never_held_or_averaged(others):
    band = fit("multinomial").sim_band("dose", others=others, **POINTWISE)
    assert band.region["rating"] == [1, 2, 3, 4]
    point = {"dose": 1} | ({"z": 0, "arm": "a", "sex": "f"} if others == "observed" else {})
    assert band.predict({**point, "rating": [1, 2, 3, 4]})["estimate"].sum() == pytest.approx(1)


@pytest.mark.parametrize("formula", ["rating ~ dose * sex + z", "rating ~ I(dose * z) + dose"])
@pytest.mark.parametrize("cls", [OrderedModel, sm.MNLogit])
def test_a_population_average_is_the_mean_of_the_predictions(cls, formula):
    data = pd.concat([DATA] * 4, ignore_index=True)
    data["z"] += np.random.default_rng(0).normal(0, 0.1, len(data))
    results = fitted(cls.from_formula(formula, data))
    rows = np.asarray(patsy.dmatrix(formula.split("~")[1], data.assign(dose=3.0)))
    rows, shape = rows[:, int(cls is OrderedModel) :], results.params.shape

    def mean(params):
        return results.model.predict(params.reshape(shape, order="F"), rows).mean(axis=0)

    params = results.params.to_numpy().ravel(order="F")
    gradient = approx_fprime(params, mean, centered=True)
    table = sc.attach(results).sim_band({"dose": 3}, others="population", **POINTWISE).to_frame()
    assert_allclose(table["estimate"], mean(params), rtol=1e-6)
    variances = np.diag(gradient @ results.cov_params().to_numpy() @ gradient.T)
    assert_allclose(table["se"] ** 2, variances, rtol=1e-4)


LAWS = [("poisson", 1), ("negbin", 1), ("negbin", 2), ("genpoisson", 1), ("genpoisson", 2)]


@pytest.mark.parametrize(
    ("function", "options", "size"),
    [
        *(("ordinal", (law,), 4) for law in ("logistic", "norm", "gumbel_r", stats.t(4))),
        ("multinomial", (), 3),
        *(("inflated", (law, "norm"), 3 - (law[0] == "poisson")) for law in LAWS),
        *(("truncated", (law, k), 2 - (law[0] == "poisson")) for law in LAWS for k in (-1, 0, 2)),
        ("hurdle", (("negbin", 2), ("negbin", 1)), 4),
    ],
)
def test_each_function_agrees_with_its_law_and_its_differences(function, options, size):
    eta = np.random.default_rng(size).uniform(0.05, 0.3, size)
    categories = function in ("ordinal", "multinomial")
    y = np.arange(4) if categories else np.arange(400)
    y = y[options[1] + 1 :] if function == "truncated" else y
    with np.errstate(all="ignore"):
        for part in RESPONSES[function][:2]:

            def at(point, part=part):
                return part(np.tile(point, (4, 1)), y[:4], *options)

            numerical = approx_fprime(eta, lambda point: at(point)[0], 1e-5, centered=True)
            assert_allclose(at(eta)[1], numerical.reshape(4, size), rtol=1e-6, atol=1e-8)
        mean, mass = (
            part(np.tile(eta, (len(y), 1)), y, *options)[0] for part in RESPONSES[function][:2]
        )
    assert np.exp(mass).sum() == pytest.approx(1)
    assert categories or np.exp(mass) @ y == pytest.approx(np.exp(mean[0]))


def test_limits_stay_in_range_far_beyond_the_data():
    for name in ("probit", "multinomial"):
        table = fit(name).sim_band({"dose": (-200, 200)}, others="average", rtol=0.03).to_frame()
        assert ((table["lower"] >= 0) & (table["lower"] <= table["estimate"])).all()
        assert ((table["upper"] <= 1) & (table["upper"] >= table["estimate"])).all()


@each_engine
def test_labels_their_order_and_missing_rows_are_the_fits_own(engine):
    labels = ["poor", "fair", "good", "<great>"]
    data = DATA.assign(
        rating=pd.Categorical.from_codes(DATA["rating"] - 1, labels, ordered=True),
        z=DATA["z"].mask(DATA.index % 17 == 3),
    )
    with using(engine):
        results = fitted(OrderedModel.from_formula("rating ~ np.log(dose) + z + arm", data))
        expected = results.predict(pd.DataFrame({"dose": [2.0], "z": 1.0, "arm": "c"}))
    attached = pickle.loads(pickle.dumps(sc.attach(results)))
    table = attached.sim_band({"dose": 2, "z": 1, "arm": "c"}, **POINTWISE).to_frame()
    assert list(table["rating"]) == labels
    assert_allclose(table["estimate"], expected.iloc[0])
    with using(engine):
        assert_allclose(attached.predict(data.iloc[:2]), results.predict()[:2])
    with refused(r"np.log\(dose\) is undefined"):
        attached.sim_band({"dose": (-1, 2)})
    array = sc.attach(fitted(sm.MNLogit(data["rating"], X), method="newton"))
    assert array.sim_band("dose", **POINTWISE).region["rating"] == labels
    assert list(array.sim_intervals(**POINTWISE).to_frame().index[:2]) == [
        "fair:const",
        "fair:dose",
    ]


@pytest.mark.parametrize(
    "second",
    [
        inflation("np.log(hours) + sex * dose"),
        inflation("hours + sex + I(dose**2) + arm").to_numpy(),
        pd.get_dummies(DATA[["hours", "arm", "sex"]], dtype=float).drop(columns="sex_f"),
    ],
)
def test_the_inflation_moves_with_the_datas_own_columns(second):
    results = fitted(ZIP.from_formula("visits ~ dose + I(dose**2) + arm", DATA, exog_infl=second))
    band = sc.attach(results).sim_band(DATA, **POINTWISE)
    assert set(band.region) == {"dose", "hours", "arm", "sex"}
    assert_allclose(band.predict(DATA)["estimate"], results.predict())


def test_an_inflation_that_cannot_be_tied_is_its_own_or_refused():
    data = DATA.iloc[np.argsort((DATA["z"] + DATA["hours"]).to_numpy())]

    def attached(column):
        second = pd.DataFrame({"const": 1.0, **column}, index=data.index)
        return sc.attach(fitted(ZIP.from_formula("visits ~ dose + sex", data, exog_infl=second)))

    band = attached({"score": DATA["z"] + DATA["hours"]}).sim_band("score", **POINTWISE)
    assert "'score' matched no other variable" in words(band)
    with refused("is a function of dose.*patsy.dmatrix"):
        attached({"root": np.sqrt(DATA["dose"])})
    with refused("differs from the data's own"):
        attached({"dose": DATA["dose"].to_numpy()[::-1]})
    arrays = fitted(ZIP(DATA["visits"].to_numpy(), X.to_numpy()[:, :2], X.to_numpy()))
    assert set(sc.attach(arrays).sim_band(**POINTWISE).region) == {"x1", "inflate_column_2"}


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "cluster"])
def test_the_inflated_poisson_gets_the_right_information(cov_type):
    groups = np.arange(len(DATA)) // 5
    options = (
        {"cov_kwds": {"groups": groups, "use_correction": False}} if cov_type == "cluster" else {}
    )
    results = fitted(ZIP(DATA["visits"], X, X), cov_type=cov_type, **options)
    params = results.params.to_numpy()
    bread = np.linalg.inv(-approx_hess(params, results.model.loglike))
    scores = pd.DataFrame(results.model.score_obs(params))
    scores = (scores.groupby(groups).sum() if options else scores).to_numpy()
    covariance = bread if cov_type == "nonrobust" else bread @ scores.T @ scores @ bread
    found = sc.attach(results, small_sample=False).sim_intervals(**POINTWISE).to_frame()
    assert_allclose(found["se"], np.sqrt(np.diag(covariance)), rtol=1e-4)


def test_a_covariate_in_large_units_changes_nothing():
    small = fitted(OrderedModel(DATA["rating"], DATA[["dose"]]))
    start = small.params.to_numpy() * [1e-5, 1, 1, 1]
    large = fitted(OrderedModel(DATA["rating"], DATA[["dose"]] * 1e5), start_params=start, gtol=1e9)
    found = sc.attach(large).sim_intervals(**POINTWISE).to_frame()
    assert_allclose(found["se"], small.bse * [1e-5, 1, 1, 1], rtol=1e-4)


@pytest.mark.parametrize("cut", [0, 1])
def test_a_truncated_fit_keeps_only_its_own_rows(cut):
    results = fitted(TruncatedLFPoisson.from_formula("visits ~ dose + arm", DATA, truncation=cut))
    band = sc.attach(results).sim_band({"dose": 1}, others="population", **POINTWISE)
    expected = results.predict(DATA[DATA["visits"] > cut].assign(dose=1)).mean()
    assert_allclose(band.to_frame()["estimate"], expected)
    assert f"the counts above {cut}" in words(band)


@pytest.mark.parametrize("cls", [OrderedModel, ZIP, TruncatedLFPoisson])
def test_an_offset_goes_into_its_own_predictor(cls):
    data = DATA if cls is ZIP else DATA[DATA["visits"] > 0]
    formula = "rating ~ dose" if cls is OrderedModel else "visits ~ dose"
    results = fitted(cls.from_formula(formula, data, offset=np.log(data["hours"])))
    attached, rows = sc.attach(results), results.model.exog.copy()
    rows[:, -1] = 2
    for offset, each in [(0, 0.0), (0.7, 0.7), ("observed", np.log(data["hours"].to_numpy()))]:
        band = attached.sim_band({"dose": 2}, others="population", offset=offset, **POINTWISE)
        expected = results.model.predict(results.params.to_numpy(), rows, offset=each)
        assert_allclose(band.to_frame()["estimate"], expected.mean(axis=0))
        assert offset or ("visits per unit of exposure" in words(band)) == (cls is ZIP)


@pytest.mark.parametrize("scale", ["response", "link", "risk-ratio"])
def test_ordinal_effects_have_their_extremes_over_the_confidence_set(scale):
    results = fitted(OrderedModel.from_formula("rating ~ sex + dose", DATA.iloc[:120]), gtol=1e-5)
    comparison = sc.attach(results).compare_groups("sex", {"dose": 1.5}, by="rating", scale=scale)
    root = comparison.critical_value * np.linalg.cholesky(results.cov_params())
    link = {"response": np.positive, "link": special.logit, "risk-ratio": np.log}[scale]

    def effect(u, sign):
        params = results.params.to_numpy() + root @ u / np.linalg.norm(u)
        women, men = link(results.model.predict(params, [[0, 1.5], [1, 1.5]])[:, 1])
        return sign * (men - women)

    starts = np.random.default_rng(0).normal(size=(3, 5))
    ends = [s * min(optimize.minimize(effect, u, s).fun for u in starts) for s in (1, -1)]
    found = comparison.to_frame()[["lower", "upper"]].iloc[1]
    assert_allclose(found, np.exp(ends) if "ratio" in scale else ends, rtol=1e-3)


def test_a_truncated_mean_is_that_of_the_fitted_law():
    model = TruncatedLFNegativeBinomialP(DATA["visits"], X[["const", "dose"]], p=1)
    results = fitted(model, method="nm", start_params=[0.7, 0.3, 1.0])
    mean, alpha = np.exp(results.params["const"]), results.params["alpha"]
    expected = mean / stats.nbinom(mean / alpha, 1 / (1 + alpha)).sf(0)
    assert_allclose(sc.attach(results).sim_band({"dose": 0}).to_frame()["estimate"], expected)


def test_a_beta_mean_is_a_linear_predictor():
    mean = special.expit(0.4 * DATA["dose"] - 1)
    data = DATA.assign(share=np.random.default_rng(0).beta(9 * mean, 9 * (1 - mean)))
    options = {"exog_precision_formula": "z", "link": sm.families.links.Probit()}
    results = fitted(BetaModel.from_formula("share ~ dose", data, **options))
    plain = sc.attach(results, small_sample=False).sim_band("all", scale="link")
    assert_allclose(plain.predict({"dose": 0})["se"], results.bse["Intercept"])
    band = sc.attach(results).sim_band()
    assert_allclose(band.predict(data)["estimate"], results.predict())
    assert band.df == len(data) - 4


EMPTY = pd.Series(pd.Categorical(DATA["rating"], range(1, 6), ordered=True), name="rating")
SEPARATED = DATA.assign(
    rating=DATA["rating"].mask(DATA["arm"] == "c", 4), visits=DATA["visits"] * (DATA["arm"] != "c")
)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: OrderedModel.from_formula("rating ~ arm", SEPARATED), "separation"),
        (lambda: sm.MNLogit.from_formula("rating ~ arm", SEPARATED), "separation"),
        (lambda: ZIP.from_formula("visits ~ arm", SEPARATED), "separation"),
        (
            lambda: HurdleCountModel(
                DATA["visits"] + (DATA["z"] > 1), X.assign(z=1.0 * (X["z"] > 1))
            ),
            "separation",
        ),
        (lambda: sm.MNLogit(EMPTY, X), "No fitted row has rating = 5"),
        (lambda: sm.MNLogit(np.tile([0.2, 0.3, 0.5], (len(X), 1)), X), "just one category"),
        (lambda: OrderedModel.from_formula("rating ~ z + I(2 * z)", DATA), "singular"),
        (lambda: TruncatedLFPoisson(DATA["visits"], X, exposure=DATA["hours"] + 2), "twice"),
    ],
)
def test_unsound_fits_are_refused(model, message):
    results = fitted(model(), maxiter=60)
    with refused(message):
        sc.attach(results)


def test_doubtful_fits_are_warned_of():
    results = fitted(OrderedModel.from_formula(FORMULA, DATA), method="nm", maxiter=100)
    with pytest.warns(sc.SimconfWarning, match="did not converge"):
        sc.attach(results)
    no_excess = np.random.default_rng(0).binomial(4, 0.4, len(X))
    boundary = sc.attach(fitted(ZIP(no_excess, X), gtol=1e-5))
    assert "at or near 0 or 1" in words(boundary.sim_band("dose", **POINTWISE))
    assert "at or near 0 or 1" not in words(fit("inflated means").sim_band("dose", **POINTWISE))
    with quietly():
        penalised = sm.MNLogit(DATA["rating"], X).fit_regularized(alpha=1, disp=0)
    with refused("regularized"):
        sc.attach(penalised)


def test_what_needs_one_linear_predictor_is_refused():
    with refused("cannot be combined"):
        sc.combine({"one": fit("hurdle"), "other": fit("hurdle")})
    with refused("no term has one contribution"):
        fit("multinomial").term_band("dose")
    with refused("cannot be simulated"):
        fit("logit").sim_band({"dose": 1}, others="average", **POINTWISE).coverage(10)
    with refused("needs a baseline"):
        fit("logit").compare_groups("sex").means()


@pytest.mark.parametrize("partner", [DATA["hours"], 1.0 * (DATA["sex"] == "m")])
def test_a_product_in_the_inflation_moves_with_its_variables(partner):
    second = pd.DataFrame({"const": 1.0, "product": DATA["dose"] * partner})
    results = fitted(ZIP.from_formula("visits ~ dose + sex", DATA, exog_infl=second))
    effect = sc.attach(results).slope_band("dose", scale="response", others="population")
    moved = results.predict(
        DATA.assign(dose=DATA["dose"] + 1e-6),
        exog_infl=second.assign(product=(DATA["dose"] + 1e-6) * partner),
    )
    assert_allclose(effect.to_frame()["estimate"], np.mean(moved - results.predict()) / 1e-6, 1e-4)


def test_a_truncated_fit_that_dropped_rows_refuses_a_lack_of_fit_test_in_words():
    results = fitted(TruncatedLFPoisson.from_formula("visits ~ dose", DATA))
    with refused("lack-of-fit test compares likelihoods"):
        sc.attach(results).lack_of_fit_test(against="visits ~ dose + z")


def test_estimates_that_diverged_are_called_so():
    results = ZIP(DATA["visits"], X).fit(disp=0, maxiter=200)
    results._results.params[:] = np.nan
    with refused("not finite: its optimiser diverged"):
        sc.attach(results)
