"""combine warns of fits on the same subjects, and not of groups that share a design."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from model_support import RTOL
from specimens import words

import simconf as sc


def patients(n=40, seed=0, rho=0.0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"age": rng.integers(18, 70, n), "mass": rng.lognormal(size=n)})
    data["arm"], data["dose"] = np.resize(["p", "q"], n), np.resize([1, 2, 4, 8, 16], n)
    own = rng.normal(size=n)
    for name in "ab":
        data[name] = rho**0.5 * own + (1 - rho) ** 0.5 * rng.normal(size=n)
        data[f"{name}_yes"] = (data[name] > 0).astype(int)
    return data


def shuffled(data):
    return data.sample(frac=1, random_state=1).reset_index(drop=True)


def as_y(data, name, *columns):
    return data[[name, *columns]].rename(columns={name: "y"})


D, CLOSE = patients(), patients(60, rho=0.8)
BINARY = D[["a_yes", "b_yes", "arm"]]
NAMED = D.set_axis([f"patient {i}" for i in range(40)])
WITH_ID = CLOSE.assign(id=np.arange(60))
GAPS = D.assign(a=D["a"].mask(D.index < 6), b=D["b"].mask(D.index > 33))
SAME = {
    "one frame": (sc.ols, "a ~ age", D, "b ~ age", D),
    "reordered": (sc.ols, "a ~ age", D, "b ~ age", shuffled(D)),
    "missing": (sc.ols, "a ~ dose", GAPS, "b ~ dose", GAPS),
    "means": (sc.ols, "a ~ 1", D[["a", "b"]][:6], "b ~ 1", D[["a", "b"]][:6]),
    "factor": (sc.ols, "a ~ arm", D[["a", "arm"]], "b ~ arm", D[["b", "arm"]]),
    "logit": (sc.logit, "a_yes ~ 1", BINARY, "b_yes ~ 1", BINARY[5:]),
    "logit reordered": (sc.logit, "a_yes ~ arm", BINARY, "b_yes ~ arm", shuffled(BINARY)),
    "long": (sc.ols, "y ~ age", as_y(D, "a", "age"), "y ~ age", shuffled(as_y(D, "b", "age"))),
    "long, in part": (
        *(sc.ols, "y ~ mass", as_y(D, "a", "mass")[:34]),
        *("y ~ mass", shuffled(as_y(D, "b", "mass")[6:])),
    ),
    "overlapping subsets": (sc.ols, "a ~ dose", D[:30], "a ~ dose", D[10:]),
    "labels": (sc.ols, "y ~ 1", as_y(NAMED, "a"), "y ~ 1", as_y(NAMED, "b")[::-1]),
    "residuals": (
        sc.ols,
        "y ~ dose",
        as_y(CLOSE, "a", "dose"),
        "y ~ dose",
        as_y(CLOSE, "b", "dose"),
    ),
    "residuals by id": (
        *(sc.ols, "y ~ arm", as_y(WITH_ID, "a", "arm", "id")),
        *("y ~ arm", shuffled(as_y(WITH_ID, "b", "arm", "id"))),
    ),
}


@pytest.mark.parametrize("case", SAME)
def test_the_same_subjects_are_flagged(case):
    fit, *given = SAME[case]
    fits = {"one": fit(*given[:2]), "other": fit(*given[2:])}
    with pytest.warns(sc.SimconfWarning, match="'one' and 'other' look like the same subjects"):
        combined = sc.combine(fits)
    text = words(combined.compare_groups("group", rtol=RTOL))
    assert "same subjects" in text
    assert "exact" not in text


def test_array_fits_and_loaded_fits_are_flagged():
    arrays = {k: sm.OLS(D[k].to_numpy(), sm.add_constant(D["mass"].to_numpy())).fit() for k in "ab"}
    loaded = {k: pickle.loads(pickle.dumps(sc.ols(f"{k} ~ age", D))) for k in "ab"}
    for fits in (arrays, loaded):
        with pytest.warns(sc.SimconfWarning, match="same subjects"):
            sc.combine(fits)


def test_flagged_fits_keep_their_numbers_and_their_methods():
    with pytest.warns(sc.SimconfWarning, match="same subjects"):
        combined = sc.combine({k: sc.ols(f"{k} ~ age", D) for k in "ab"})
    long = D.melt("age", ["a", "b"], "group", "y")
    point = {"age": [30], "group": "a"}
    found, joint = (
        f.prediction_intervals(point) for f in (combined, sc.ols("y ~ age * group", long))
    )
    pd.testing.assert_frame_equal(found.to_frame(), joint.to_frame())
    assert found.method.startswith("approximate")
    with pytest.warns(sc.SimconfWarning, match="simulated as independent"):
        assert "not show the true coverage" in words(combined.compare_groups().coverage(5))


def test_the_cure_gives_the_paired_standard_error():
    long = WITH_ID.melt("id", ["a", "b"], "group", "y")
    fit = sc.ols("y ~ group", long, cov_type="cluster", cov_kwds={"groups": "id"})
    se = fit.compare_groups()["b - a"].to_frame()["se"].item()
    assert se == pytest.approx((CLOSE["a"] - CLOSE["b"]).sem(), rel=0.01)


GRIDS = {
    "doses": np.repeat([0, 1, 2, 4, 8.0], 8),
    "unbalanced": np.repeat([0, 0.3, 1, 3, 10], [20, 6, 6, 5, 3]),
    "times": np.arange(60.0),
    "tenths": np.linspace(0, 1, 47),
    "geometric": np.geomspace(0.01, 10, 25),
    "sampling times": np.array([0, 0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24, 36, 48]),
    "weekdays": np.array([day for day in range(70) if day % 7 in (0, 2, 4)], dtype=float),
    "replicated": np.repeat(np.random.default_rng(0).lognormal(size=15), 4),
}


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("lost", [0, 0.15])
def test_groups_on_one_design_are_not_flagged(grid, lost):
    rng, x, fits = np.random.default_rng(1), GRIDS[grid], {}
    for group in "abc":
        # The groups share a gross misfit of the line.
        y = 20 * np.sin(3 * x / x.max()) + rng.normal(size=len(x))
        data = pd.DataFrame({"x": x, "y": y, "id": np.arange(len(x))})
        fits[group] = sc.ols("y ~ x", data[rng.random(len(x)) >= lost])
    assert sc.combine(fits).sim_band({"x": 1, "group": "a"}).method.startswith("exact")


@pytest.mark.parametrize(
    ("fit", "formulas", "columns", "order"),
    [
        (sc.ols, ("a ~ age", "a ~ age"), slice(None), None),
        (sc.ols, ("a ~ age", "b ~ age"), slice(None), None),
        (sc.ols, ("a ~ 1", "a ~ 1"), ["a"], None),
        (sc.ols, ("a ~ 1", "b ~ 1"), ["a", "b"], None),
        (sc.ols, ("a ~ arm", "a ~ arm"), ["a", "arm"], ["arm", "a"]),
        (sc.logit, ("a_yes ~ dose",) * 2, ["a_yes", "dose"], None),
        (sc.logit, ("a_yes ~ dose",) * 2, ["a_yes", "dose"], ["dose", "a_yes"]),
    ],
)
def test_other_patients_with_a_default_index_are_not_flagged(fit, formulas, columns, order):
    fits = {}
    for seed, formula in enumerate(formulas):
        data = patients(200, seed).loc[:, columns]
        fits[seed] = fit(formula, data.sort_values(order, ignore_index=True) if order else data)
    assert "same subjects" not in words(sc.combine(fits).sim_intervals(method="bonferroni"))


@pytest.mark.parametrize(
    ("name", "labels", "warns"),
    [
        ("patient", np.arange(40), True),
        ("SubjectID", np.arange(40) // 2, True),
        ("code", [f"K{i}" for i in range(40)], True),
        ("replicate", np.arange(40), False),
    ],
)
def test_a_long_table_with_a_column_that_names_the_subjects(name, labels, warns):
    rows = pd.DataFrame({name: labels, "dose": np.arange(40) % 4})
    long = pd.concat([rows.assign(test=test) for test in "ab"], ignore_index=True)
    long["y"] = np.random.default_rng(0).normal(size=80)
    fits = {test: sc.ols("y ~ dose", own) for test, own in long.groupby("test")}
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        method = sc.combine(fits).compare_groups().method
    assert (len(seen), method.startswith("exact")) == (warns, not warns)
