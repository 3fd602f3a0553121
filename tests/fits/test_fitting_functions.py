"""ols, wls, logit and glm: their keywords, the caller's names, and their errors."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from model_support import each_engine, make_data, quietly, refused, using
from statsmodels.genmod import families

import simconf as sc

DATA = make_data(80).assign(yes=lambda d: d["visits"].clip(0, 4), no=lambda d: 4 - d["yes"])
GAPS = DATA.assign(x=DATA["x"].mask(DATA.index % 9 == 4)).set_axis(DATA.index[::-1])
POWER = 2


def assert_same_fit(fit, results):
    assert type(fit.results.model) is type(results.model)
    np.testing.assert_allclose(fit.params, results.params, rtol=1e-6)
    np.testing.assert_allclose(fit.cov_params(), results.cov_params(), rtol=1e-6)


@each_engine
def test_keywords_reach_the_model_or_its_fit(engine):
    w, poisson = DATA["w"], families.Poisson()
    with using(engine):
        pairs = [
            (sc.ols("y ~ x", DATA, cov_type="HC3"), smf.ols("y ~ x", DATA).fit(cov_type="HC3")),
            (sc.wls("y ~ x", DATA, "w"), smf.wls("y ~ x", DATA, weights=w).fit()),
            (sc.wls("y ~ x", DATA, list(w)), smf.wls("y ~ x", DATA, weights=w).fit()),
            (
                sc.logit("event ~ x", DATA, offset="w", maxiter=50),
                smf.logit("event ~ x", DATA, offset=w).fit(),
            ),
            (
                sc.glm("visits ~ x", DATA, "Poisson", exposure="w", scale="X2"),
                smf.glm("visits ~ x", DATA, family=poisson, exposure=w).fit(scale="X2"),
            ),
            (
                sc.glm("visits ~ x", DATA, families.Poisson, offset=w, var_weights="w"),
                smf.glm("visits ~ x", DATA, family=poisson, offset=w, var_weights=w).fit(),
            ),
        ]
    for fit, results in pairs:
        assert_same_fit(fit, results)


@each_engine
@pytest.mark.parametrize("by_name", [True, False])
@pytest.mark.parametrize("subset", [GAPS["d"] == 1, GAPS.index[GAPS["d"] == 1][::-1]])
def test_weights_and_clusters_lose_the_rows_that_the_fit_drops(engine, by_name, subset):
    weights, groups = ("w", "unit") if by_name else (GAPS["w"], GAPS["unit"].to_numpy())
    rows = GAPS.query("d == 1").dropna()
    with using(engine):
        fit = sc.wls(
            "y ~ x", GAPS, weights, subset=subset, cov_type="cluster", cov_kwds={"groups": groups}
        )
    model = smf.wls("y ~ x", rows, weights=rows["w"])
    assert_same_fit(fit, model.fit(cov_type="cluster", cov_kwds={"groups": rows["unit"]}))


@each_engine
@pytest.mark.parametrize("data", [DATA, GAPS])
def test_rows_without_trials_are_left_out(engine, data):
    data = data.copy()
    data.loc[[0, 5, 6], ["yes", "no"]] = 0
    rows = data.drop(index=[0, 5, 6]).dropna()
    with using(engine):
        fit = sc.logit("yes + no ~ x", data, offset="w")
    model = smf.glm("yes + no ~ x", rows, family=families.Binomial(), offset=rows["w"])
    assert_same_fit(fit, model.fit())


@each_engine
@pytest.mark.parametrize("kind", ["ols", "wls", "logit", "counts", "glm", "attach", "estimates"])
def test_formulas_see_the_callers_locals_and_globals(engine, kind):
    def inside(shift):
        def bend(x):
            return x - shift

        terms = "I(bend(x) ** POWER / shift)"
        if kind == "ols":
            return sc.ols(f"y ~ {terms}", DATA)
        if kind == "wls":
            return sc.wls(f"y ~ {terms}", DATA, "w")
        if kind in ("logit", "counts"):
            return sc.logit(f"{'event' if kind == 'logit' else 'yes + no'} ~ {terms}", DATA)
        if kind == "glm":
            return sc.glm(f"visits ~ {terms}", DATA, "poisson")
        if kind == "attach":
            return sc.attach(smf.ols(f"y ~ {terms}", DATA).fit())
        return sc.from_estimates([1, 2], np.eye(2), formula=f"y ~ {terms}", data=DATA)

    with using(engine):
        fit = inside(3.0)
    found = fit.sim_band(scale="link").predict({"x": [3, 6]})["estimate"]
    np.testing.assert_allclose(found, np.array([[1, 0], [1, 3]]) @ fit.params)


@each_engine
def test_simconfs_own_locals_do_not_shadow_the_callers(engine):
    data, formula, frame, kind, rows = 1.0, 2.0, 3.0, 4.0, 5.0
    with using(engine):
        fit = sc.ols("y ~ I(x * (data + formula + frame + kind + rows))", DATA)
    total = data + formula + frame + kind + rows
    assert fit.params.iloc[1] * total == pytest.approx(sc.ols("y ~ x", DATA).params["x"])


def test_eval_env_counts_frames_as_statsmodels_does():
    def wrapper(function):
        return function("y ~ I(x - shift)", DATA, eval_env=2)

    shift = 4.0  # noqa: F841
    assert_same_fit(wrapper(sc.ols), wrapper(smf.ols).fit())


@each_engine
def test_attach_away_from_the_formulas_names(engine):
    def make():
        shift = 3.0  # noqa: F841
        with using(engine):
            return smf.ols("y ~ I(x - shift)", DATA).fit()

    results = make()
    if engine == "patsy":
        found = sc.attach(results).sim_band().predict(DATA)["estimate"]
        np.testing.assert_allclose(found, results.fittedvalues)
    else:
        with refused("call attach where the formula's names are defined"):
            sc.attach(results)


@each_engine
@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: sc.ols("y ~ visit", DATA), "'visit'. Did you mean 'visits'"),
        (lambda: sc.ols("y ~ x +", DATA), "could not fit"),
        (lambda: sc.ols("g ~ x", DATA), "could not fit"),
        (lambda: sc.ols("y ~ x", DATA.iloc[:0]), "could not fit"),
        (lambda: sc.ols("x", DATA), "formula must be a string"),
        (lambda: sc.ols(DATA, "y ~ x"), "formula must be a string"),
        (lambda: sc.ols("y ~ x", DATA.to_numpy()), "must be a DataFrame"),
        (lambda: sc.ols("y ~ x", DATA, covtype="HC3"), "Did you mean 'cov_type'"),
        (lambda: sc.ols("y ~ x", DATA, weights="w"), "Unknown keyword 'weights'"),
        (lambda: sc.ols("y ~ x", DATA, cov_type="cluster"), "needs the clusters"),
        (lambda: sc.ols("y ~ x", GAPS, missing="raise"), "missing|null"),
        (
            lambda: sc.ols("y ~ z", GAPS, cov_type="cluster", cov_kwds={"groups": "x"}),
            "groups is missing",
        ),
        (lambda: sc.wls("y ~ x", DATA, "ww"), "Did you mean 'w'"),
        (lambda: sc.wls("y ~ x", DATA, "g"), "a number for each row"),
        (lambda: sc.wls("y ~ x", DATA, None), "a number for each row"),
        (lambda: sc.wls("y ~ x", DATA, "z"), "negative"),
        (lambda: sc.wls("y ~ x", DATA, [1, 2]), "2 values, but the data have 80 rows"),
        (lambda: sc.wls("y ~ x", DATA, DATA["w"].sort_values()), "another order"),
        (lambda: sc.logit("visits ~ x", DATA), "unit interval"),
        (lambda: sc.glm("visits ~ x", DATA, "poison"), "Did you mean 'poisson'"),
        (lambda: sc.glm("visits ~ x", DATA, "binomial"), "between 0 and 1"),
    ],
)
def test_mistakes(engine, call, words):
    with using(engine), quietly(), refused(words):
        call()


def test_the_data_are_not_changed():
    data = GAPS.copy()
    sc.glm("visits ~ x", data, "poisson", exposure="w", subset=data["d"] == 1)
    pd.testing.assert_frame_equal(data, GAPS)
