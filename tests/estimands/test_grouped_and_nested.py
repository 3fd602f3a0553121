"""Averages and comparisons where rows stand for many, factors are nested, or the fit is draws."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from model_support import refused
from scipy import stats
from scipy.special import expit

import simconf as sc

pytestmark = pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")

CELLS = pd.DataFrame(
    {
        "arm": list("AAABBB"),
        "site": list("uvwuvw"),
        "years": [900.5, 40, 60, 880, 50, 70],
        "events": [45, 20, 25, 70, 28, 44],
    }
)
POISSON = {"family": sm.families.Poisson()}


def population(fit):
    band = sc.attach(fit, small_sample=False).sim_band({"arm": None}, others="population")
    return band.to_frame()["estimate"].to_list()


@pytest.mark.parametrize(
    "model",
    [
        smf.glm("events ~ arm + site", CELLS, exposure=CELLS["years"], **POISSON),
        smf.glm("events ~ arm + site", CELLS, offset=np.log(CELLS["years"]), **POISSON),
        smf.glm("I(events / years) ~ arm + site", CELLS, var_weights=CELLS["years"], **POISSON),
        smf.poisson("events ~ arm + site", CELLS, exposure=CELLS["years"]),
    ],
)
def test_a_population_rate_counts_the_exposure_however_it_was_given(model):
    fit = model.fit(disp=0)
    rates = np.exp(np.add.outer([0, fit.params.iloc[1]], [0, *fit.params.iloc[2:]]))
    years = CELLS.groupby("site")["years"].sum()
    expected = np.exp(fit.params.iloc[0]) * rates @ years / years.sum()
    assert population(fit) == pytest.approx(expected)


def test_means_of_cells_give_the_population_mean_of_their_rows():
    rows = CELLS.loc[CELLS.index.repeat(CELLS["events"])]
    rows = rows.assign(y=np.random.default_rng(0).normal(3 * (rows["site"] == "u")))
    cells = rows.groupby(["arm", "site"])["y"].agg(y="mean", n="size").reset_index()
    grouped = smf.wls("y ~ arm + site", cells, weights=cells["n"]).fit()
    assert population(grouped) == pytest.approx(population(smf.ols("y ~ arm + site", rows).fit()))
    rescaled = smf.wls("y ~ arm + site", cells, weights=cells["n"] / 7).fit()
    assert population(rescaled) == pytest.approx(population(grouped))


def test_joint_endpoints_need_one_population():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"arm": list("AB") * 40, "age": rng.normal(size=80)})
    data = data.assign(years=np.exp(data["age"]), a=rng.poisson(3, 80), b=rng.poisson(5, 80))

    def rates(*exposures):
        fits = {
            y: sc.glm(f"{y} ~ arm + age", data, exposure=t, **POISSON)
            for y, t in zip("ab", exposures)
        }
        joint = sc.combine(fits, name="endpoint", independent=False)
        band = joint.sim_band({"endpoint": "b", "arm": None}, others="population", rtol=0.05)
        return band.to_frame()["estimate"].to_list(), population(fits["b"].results)

    together, alone = rates(data["years"], data["years"])
    assert together == pytest.approx(alone)
    with refused("no one population"):
        rates(data["years"], 1 + data["years"])


def schools():
    each = {"north": ["n1", "n2"], "south": ["s1", "s2", "s3"], "west": ["w1"]}
    rows = [(district, school) for district in each for school in each[district]]
    data = pd.DataFrame(rows * 4, columns=["district", "school"])
    return data.assign(y=np.random.default_rng(0).normal(5.0 * (data["school"] == "n2")))


@pytest.mark.parametrize("terms", ["district + school", "district / school", "school + district"])
def test_nested_levels_are_compared_within_their_own_parent(terms):
    data = schools()
    fit, means = sc.ols(f"y ~ {terms}", data), data.groupby("school")["y"].mean()
    table = fit.compare_groups("school", by="district", rtol=0.01).to_frame()
    pairs = [
        ("north", "n2", "n1"),
        *(("south", *own.split()) for own in ["s2 s1", "s3 s1", "s3 s2"]),
    ]
    expected = {(d, f"{a} - {b}"): means[a] - means[b] for d, a, b in pairs}
    assert table["estimate"].to_dict() == pytest.approx(expected)
    cells = fit.compare_groups(["district", "school"], method="bonferroni").to_frame()
    assert set(cells["level"]) | set(cells["baseline"]) == set(
        zip(data["district"], data["school"])
    )


@pytest.mark.parametrize("terms", ["order + subject", "order / subject", "order / C(number)"])
def test_a_crossover_averages_its_subjects_within_each_sequence(terms):
    rng, rows = np.random.default_rng(4), []
    for order, size in (("RT", 7), ("TR", 5)):
        for number, level in enumerate(rng.normal(5, 0.4, size)):
            rows += [(order, f"{order}{number}", number, *own, level) for own in enumerate(order)]
    data = pd.DataFrame(rows, columns=["order", "subject", "number", "period", "drug", "y"])
    data["y"] = rng.normal(data["y"], 0.1)
    fit = sc.ols(f"y ~ {terms} + C(period) + drug", data)
    expected = data.groupby(["drug", "order"])["y"].mean().groupby("drug").mean()
    table = fit.sim_band({"drug": None}, others="average").to_frame()
    assert table["estimate"].to_list() == pytest.approx(expected.to_list())


def test_the_cure_for_an_empty_cell_leaves_the_dose_free():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"g": list("aabbc") * 8, "h": list("uvuvu") * 8, "x": rng.uniform(1, 9, 40)}
    )
    fit = sc.ols("y ~ x + g * h", data.assign(y=rng.normal(data["x"], 0.3)))
    with refused(r"region=data\[\['g', 'h'\]\].dropna\(\).drop_duplicates\(\)"):
        fit.effective_dose(5)
    doses = fit.effective_dose(5, data[["g", "h"]].dropna().drop_duplicates(), rtol=0.01)
    at_zero = fit.predict(data[["g", "h"]].drop_duplicates().assign(x=0))
    assert doses.to_frame()["estimate"].to_list() == pytest.approx(
        list((5 - at_zero) / fit.params["x"])
    )


@pytest.mark.parametrize("side", ["two-sided", "lower", "upper"])
def test_limits_for_rare_risks_from_draws_follow_their_skew(side):
    x = np.linspace(-1, 1, 30)
    data = pd.DataFrame({"arm": np.tile(["a", "b"], 15), "x": x, "y": 0})
    draws = np.random.default_rng(0).normal([-4.2, 1.0, 0.8], [0.5, 0.4, 0.3], (2000, 3))
    a, b = (
        expit(draws[:, [0]] + k * draws[:, [1]] + draws[:, [2]] * x).mean(axis=1) for k in (0, 1)
    )
    fit, asked = (
        sc.from_draws(draws, formula="y ~ arm + x", data=data, link="logit"),
        {"side": side},
    )
    risk = fit.sim_band({"arm": "a"}, others="population", **asked)
    difference = fit.compare_groups("arm", scale="response", others="population", **asked)
    expected = {"two-sided": [0.025, 0.025], "lower": [0.05, 0], "upper": [0, 0.05]}[side]
    for result, values in ((risk, a), (difference, b - a)):
        row = result.to_frame().iloc[0]
        tails = [(values < row["lower"]).mean(), (values > row["upper"]).mean()]
        assert tails == pytest.approx(expected, abs=0.008)
        assert sum(tails) == pytest.approx(0.05, abs=0.001)


@pytest.mark.parametrize("terms", ["district + school", "district / school"])
def test_a_parent_is_the_mean_of_its_own_levels(terms):
    data = schools().iloc[1:]
    fit = sc.ols(f"y ~ {terms}", data)
    cells = data.groupby(["district", "school"])["y"].agg(["mean", "size"])
    means = cells["mean"].groupby("district").mean()
    variances = fit.scale * (1 / cells["size"]).groupby("district").agg(lambda x: x.mean() / len(x))
    band = fit.sim_band({"district": None}, others="average", rtol=0.01)
    np.testing.assert_allclose(band.to_frame()[["estimate", "se"]].T, [means, variances**0.5])
    # The means are independent, so their largest t is a studentised maximum modulus.
    largest = stats.multivariate_t(shape=np.eye(3), df=fit.df_resid, seed=0)
    c = np.full(3, band.critical_value)
    assert largest.cdf(c, lower_limit=-c) == pytest.approx(0.95, abs=0.004)
    table = fit.compare_groups("district", control="north", others="average", rtol=0.01).to_frame()
    np.testing.assert_allclose(table["estimate"], means.iloc[1:] - means["north"])


def test_an_effect_within_a_parent_is_averaged_over_its_own_levels():
    data = schools().assign(arm=np.repeat(["a", "b"], 12))
    fit = sc.ols("y ~ district + school * arm", data)
    cells = data.pivot_table("y", ["district", "school"], "arm")
    effects = (cells["b"] - cells["a"]).groupby("district").mean()
    for asked, expected in (
        ({"by": "district"}, effects),
        ({"region": {"district": "south"}}, effects["south"]),
        ({}, effects.mean()),
    ):
        result = fit.compare_groups("arm", others="average", rtol=0.01, **asked)
        np.testing.assert_allclose(result.to_frame()["estimate"], expected)
        assert result.summary().as_text()


def test_by_brings_the_parents_of_its_own_levels():
    data = schools()
    data["state"] = np.where(data["district"] == "south", "s", "n")
    fit = sc.ols("y ~ state / district / school", data)
    one, both = (
        fit.compare_groups("school", by=by, rtol=0.01).to_frame()["estimate"]
        for by in ("district", ["state", "district"])
    )
    assert len(one) == 4
    assert one.to_dict() == pytest.approx(both.droplevel("state").to_dict())


def test_the_slope_of_a_mean_in_a_dummy_needs_its_values_beside_nested_levels():
    data = schools().assign(t=np.repeat([0, 1], 12), y=np.random.default_rng(0).poisson(9, 24))
    results = smf.glm("y ~ t + district + school", data, **POISSON).fit()
    fit, options = sc.attach(results), {"others": "average", "scale": "response", "rtol": 0.01}
    with refused("Name 't' in the region"):
        fit.slope_band("t", {"district": None}, **options)
    table = fit.slope_band("t", {"district": None, "t": 0}, **options).to_frame()
    logs = np.log(results.predict(data.assign(t=0))).groupby(data["district"]).mean()
    assert table["estimate"].to_list() == pytest.approx(list(results.params["t"] * np.exp(logs)))
