"""Models that are added from outside the package, by its public names alone."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from model_support import refused
from scipy import optimize, special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import simconf as sc

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.uniform(0, 10, 300), "arm": RNG.choice(["a", "b"], 300)})
DATA["y"] = RNG.normal(8 * np.exp(-0.3 * DATA["x"]) + (DATA["arm"] == "b"), 0.5)
DATA["rating"] = np.digitize(0.3 * DATA["x"] + RNG.logistic(size=300), [0.5, 2])


def decay(params, points):
    return params[0] * np.exp(-params[1] * points["x"]) + params[2] * (points["arm"] == "b")


def given(mean=decay, **options):
    params, cov = optimize.curve_fit(lambda _, *p: decay(p, DATA), DATA["x"], DATA["y"], [5, 1, 0])
    asked = {"params": params, "cov": cov, "formula": "y ~ x + arm", "data": DATA, "df": 297}
    return sc.from_estimates(**{**asked, **options}, mean=mean)


def test_a_mean_function_gives_what_the_same_nonlinear_fit_does():
    start = {"a": 5, "k": 1, "d": 0}
    fitted = sc.nls("y ~ a * exp(-k * x) + d * (arm == 'b')", DATA, start, small_sample=False)
    points = {"x": [0.5, 4, 9], "arm": ["a", "b", "b"]}
    for ask in (
        lambda fit: fit.sim_band({"arm": "a"}).predict({"x": [1, 7]}),
        lambda fit: fit.slope_band("x").predict(points),
        lambda fit: fit.sim_band({"arm": None}, others="population").to_frame().iloc[:, 1:],
        lambda fit: fit.compare_groups("arm").to_frame()[["upper", "statistic"]],
        lambda fit: fit.effective_dose(3.0, {"arm": "a"}).to_frame()[["lower", "upper"]],
        lambda fit: fit.sim_intervals(method="bonferroni").to_frame()[["lower", "upper"]],
    ):
        np.testing.assert_allclose(ask(given()), ask(fitted), rtol=1e-4)


def test_its_results_are_reported_and_pickled():
    fit = pickle.loads(pickle.dumps(given()))
    assert list(fit.params.index) == list(fit.cov_params()) == [f"params[{j}]" for j in range(3)]
    band = fit.sim_band({"arm": "a"})
    assert "delta method" in " ".join(band.summary().as_text().split())
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(band)).to_frame(), band.to_frame())


@pytest.mark.parametrize(
    "mean",
    [decay, lambda p, points: p["top"] * np.exp(-p.k * points.x) + p.iloc[2] * (points.arm == "b")],
)
def test_named_parameters_keep_their_order_and_their_covariance_follows(mean):
    plain, names = given(), ["top", "k", "d"]
    cov = pd.DataFrame(plain.cov_params().to_numpy(), names, names).iloc[::-1, ::-1]
    named = given(mean, params=dict(zip(names, plain.params)), cov=cov)
    one, other = (fit.sim_band({"x": 3, "arm": "b"}).to_frame() for fit in (named, plain))
    pd.testing.assert_frame_equal(one, other)
    assert named.sim_intervals("k").to_frame()["estimate"].item() == plain.params.iloc[1]


@pytest.mark.parametrize(
    ("mean", "words"),
    [
        (3, "must be a function"),
        (lambda p, points: p[0] * points["dose"], "KeyError.*'x'"),
        (lambda p, points: p[:2], "a number for each row"),
        (lambda p, points: p[0] * (points["x"] - points["x"].mean()), "other rows"),
        (lambda p, points: p[0] * np.log(points["x"] - 1), "not finite at"),
        (lambda p, points: points["x"], "does not depend on params"),
        (lambda p, points: p[0] + abs(p[1] - 0.5) * points["x"], r"kink or a jump in params\[1\]"),
    ],
)
def test_a_function_that_is_no_smooth_mean_is_refused(mean, words):
    with refused(words):
        given(mean, params=[1, 0.5, 0], cov=np.eye(3) / 100)


def test_a_mean_function_has_no_unbounded_region_and_may_change_its_arguments():
    def careless(params, points):
        params[0] += 1
        points["x"] += 1
        return decay([params[0] - 1, *params[1:]], points.assign(x=points["x"] - 1))

    one, other = (given(f).sim_band({"x": [2, 3, 4], "arm": "a"}) for f in (careless, decay))
    pd.testing.assert_frame_equal(one.to_frame(), other.to_frame())
    with refused("bounded region"):
        given().sim_band({"x": (0, np.inf)})


def test_sigma_can_be_a_parameter():
    """The mean of a lognormal response is exp(mu + sigma**2 / 2), whose log has Cox's variance."""
    n, mu, variance = 40, 1.0, 0.6
    cov = np.diag([variance / n, 2 * variance**2 / (n - 1)])
    fit = sc.from_estimates(
        [mu, variance],
        cov,
        formula="y ~ x",
        data=DATA,
        link="log",
        mean=lambda p, points: np.exp(p[0] + p[1] / 2),
    )
    row, se = fit.sim_band({"x": 1}).to_frame().iloc[0], np.sqrt(cov[0, 0] + cov[1, 1] / 4)
    expected = np.exp(mu + variance / 2 + stats.norm.isf(0.025) * se * np.array([-1, 1]))
    assert [row["lower"], row["upper"]] == pytest.approx(expected)


class Ratings(OrderedModel):
    """A class of the tests' own, so that statsmodels' stays unregistered."""


class FineRatings(Ratings):
    pass


@sc.register(Ratings)
def read_ratings(fit):
    def probability(params, points):
        cuts, k = fit.model.transform_threshold_params(params), points["rating"].to_numpy(int)
        latent = params[0] * points["x"]
        return special.expit(cuts[k + 1] - latent) - special.expit(cuts[k] - latent)

    return sc.from_estimates(
        fit.params,
        fit.cov_params(),
        formula="p ~ x + C(rating)",
        data=DATA,
        link="logit",
        mean=probability,
    )


@pytest.mark.parametrize("cls", [Ratings, FineRatings])
def test_a_registered_model_may_have_a_linear_predictor_for_each_category(cls):
    fitted = cls(DATA["rating"], DATA[["x"]], distr="logit").fit(method="bfgs", disp=0)
    table = sc.attach(fitted).sim_band(rtol=0.01).predict({"x": 4, "rating": [0, 1, 2]})
    np.testing.assert_allclose(table["estimate"], fitted.predict(np.array([[4.0]]))[0])
    gradients = sm.tools.numdiff.approx_fprime(
        fitted.params.to_numpy(), lambda p: fitted.model.predict(p, np.array([[4.0]]))[0]
    )
    errors = np.sqrt(np.diag(gradients @ fitted.cov_params().to_numpy() @ gradients.T))
    np.testing.assert_allclose(table["se"], errors, rtol=1e-5)
    assert ((table["lower"] > 0) & (table["upper"] < 1)).all()


def test_keywords_reach_the_function_that_takes_them():
    class Plain: ...

    class Needy: ...

    @sc.register(Plain)
    def plain(fit):
        return given()

    @sc.register(Needy)
    def needy(fit, data, small_sample, df=5):
        return given(data=data, df=df if small_sample else np.inf)

    assert sc.attach(Plain(), data=DATA, small_sample=False).params.size == 3
    for options, df in (({}, 5), ({"df": 9}, 9), ({"small_sample": False}, np.inf)):
        assert sc.attach(Needy(), data=DATA, **options).sim_intervals("params[0]").df == df
    with refused("missing a required argument: 'data'"):
        sc.attach(Needy())
    with refused("unexpected keyword argument 'df'"):
        sc.attach(Plain(), df=3)
    with refused("takes no 'data'"):
        sc.attach(sc.ols("y ~ x", DATA).results, data=DATA)
    sc.register(Plain)(lambda fit: fit)
    with refused("returned Plain"):
        sc.attach(Plain())
    with refused("needs a class"):
        sc.register(plain)


def test_dates_are_continuous_and_missing_rows_are_left_out():
    start, day = pd.Timestamp("2022-01-01"), pd.Timedelta(days=1)
    days = pd.DataFrame({"day": [*pd.date_range(start, periods=20, freq="7D"), pd.NaT]})

    def fit(elapsed):
        def mean(p, points):
            return p[0] * -np.expm1(-p[1] * elapsed(points["day"] - start))

        cov = np.diag([0.1, 1e-6])
        return sc.from_estimates([10, 0.02], cov, formula="y ~ day", data=days, mean=mean)

    smooth = fit(lambda time: time / day)
    slope = smooth.slope_band("day").predict({"day": ["2022-01-08"]})["estimate"].item()
    assert slope == pytest.approx(0.2 * np.exp(-0.14), rel=1e-6)
    dose = smooth.effective_dose(5).to_frame()["estimate"].item()
    assert (dose - start) / day == pytest.approx(np.log(2) / 0.02)
    with refused("rounds 'day'"):
        fit(lambda time: time.dt.days)


def test_a_registered_function_can_ask_for_the_usual_reading():
    class Mine(sm.OLS): ...

    sc.register(Mine)(lambda fit: sc.attach(fit))
    fit = sc.attach(Mine.from_formula("y ~ x", DATA).fit())
    assert fit.sim_band().critical_value == sc.ols("y ~ x", DATA).sim_band().critical_value


def test_combine_and_pool_read_a_registered_class_by_its_function():
    class Inflated(sm.OLS): ...

    @sc.register(Inflated)
    def read(fit):
        return sc.from_estimates(fit.params, 4 * fit.cov_params(), formula="y ~ x", data=DATA)

    fits = {arm: Inflated.from_formula("y ~ x", rows).fit() for arm, rows in DATA.groupby("arm")}
    attached = {arm: sc.attach(fit) for arm, fit in fits.items()}
    for join in (sc.combine, sc.pool):
        pd.testing.assert_frame_equal(join(fits).cov_params(), join(attached).cov_params())
