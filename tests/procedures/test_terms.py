"""Trends, interaction contrasts, joint tests, equivalence within levels, and nested groups."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from model_support import refused, singular_on_purpose
from numpy.testing import assert_allclose
from specimens import words

import simconf as sc

pytestmark = singular_on_purpose
QUICK = {"method": "bonferroni"}


def trial(seed=0, n=160):
    rng = np.random.default_rng(seed)
    levels = {"a": list("ABC"), "b": list("uv"), "c": list("pqr")}
    data = pd.DataFrame({name: rng.choice(values, n) for name, values in levels.items()})
    data = data.assign(x=rng.lognormal(size=n), z=rng.uniform(1, 3, n), unit=np.arange(n) % 20)
    return data.assign(y=rng.normal(np.log(data["x"]) + (data["a"] == "B") * data["z"] / 3))


def trend_weights(levels):
    """The weights, read off as the contrasts of responses that mark one level each."""
    data = pd.DataFrame({"g": pd.Categorical(levels * 2, levels)})
    noise = np.repeat([1, -1], len(levels))
    fits = (sc.ols("y ~ g", data.assign(y=(data["g"] == level) + noise)) for level in levels)
    each = [fit.compare_groups(contrasts="polynomial", **QUICK).to_frame() for fit in fits]
    return np.column_stack([table["estimate"] for table in each])


@pytest.mark.parametrize("levels", [list("dbca"), [0.1, 0.2, 0.3, 0.4], [0, 5, 10, 15]])
def test_equally_spaced_trends_have_the_tabulated_weights(levels):
    assert_allclose(trend_weights(levels), [[-3, -1, 1, 3], [1, -1, -1, 1], [-1, 3, -3, 1]])


@pytest.mark.parametrize("days", [False, True])
def test_trends_follow_the_values_in_any_order(days):
    values = np.array([30, 0, 1, 1000, 3])
    levels = pd.Timestamp("2020-01-01") + pd.to_timedelta(values, "D") if days else values
    q, r = np.linalg.qr(np.vander(values / 1000, increasing=True))
    assert_allclose(trend_weights(list(levels)), (q * np.sign(np.diag(r))).T[1:], atol=1e-7)


def test_a_trend_keeps_the_place_of_a_level_that_a_stratum_lacks():
    data = trial().assign(g=np.resize(list("klmn"), 160)).query("g != 'm' or b == 'u'")
    result = sc.ols("y ~ g * b", data).compare_groups("g", by="b", contrasts="polynomial", **QUICK)
    means = data.query("b == 'v'").groupby("g")["y"].mean()
    assert result.to_frame().loc[("v", "linear"), "estimate"] == pytest.approx(
        means @ [-4, -1, 5] / 42**0.5
    )
    assert "linear = -3 [k] -1 [l] +1 [m] +3 [n]" in words(result)


def test_interactions_against_a_cell_are_the_coefficients_of_treatment_coding():
    fit = sc.ols("y ~ a * b * c + a * x", trial())
    asked = {"contrasts": "interaction", "control": ("A", "u", "p"), **QUICK}
    result = fit.compare_groups(["a", "b", "c"], **asked)
    expected = [f"a[T.{a}]:b[T.v]:c[T.{c}]" for a, c in itertools.product("BC", "qr")]
    assert_allclose(
        result.to_frame()[["estimate", "se"]].T, [fit.params[expected], fit.bse[expected]]
    )
    assert next(iter(result)) == "(B - A):(v - u):(q - p)"
    assert len(sc.table({"x cancels": result}).to_frame()) == 4
    assert result.f_test.pvalue == pytest.approx(fit.joint_tests().to_frame()["pvalue"]["a:b:c"])


def test_interactions_of_slopes_and_over_a_region():
    fit, asked = sc.ols("y ~ a * b * x", trial()), {"contrasts": "interaction", "rtol": 0.01}
    shift, slope = fit.params[["a[T.B]:b[T.v]", "a[T.B]:b[T.v]:x"]]
    slopes = fit.compare_groups(["a", "b"], slope="x", **asked).to_frame()
    assert slopes["estimate"].iloc[0] == pytest.approx(slope)
    curve = fit.compare_groups(["a", "b"], "x", **asked)["(B - A):(v - u)"].to_frame()
    assert_allclose(curve["estimate"], shift + slope * curve["x"])


def test_interactions_leave_out_an_empty_cell():
    fit = sc.ols("y ~ a * b", trial().query("a != 'C' or b != 'v'"))
    result = fit.compare_groups(["a", "b"], contrasts="interaction")
    assert list(result) == ["(B - A):(v - u)"]
    assert "C:v" in words(result)


@pytest.mark.parametrize(
    ("group", "options", "cause"),
    [
        (["a", "b"], {"contrasts": "polynomial"}, "one factor"),
        ("a", {"contrasts": "polynomial", "control": "A"}, "control= goes with"),
        ("a", {"contrasts": "interaction"}, "several factors"),
        (["a", "c"], {"contrasts": "interaction"}, "no a:c interaction"),
        (["a", "b"], {"contrasts": "interaction", "control": "A"}, "control cell"),
        (["a", "b"], {"contrasts": "interaction", "region": {"b": "u"}}, "No difference of"),
    ],
)
def test_contrasts_that_mean_nothing_are_refused(group, options, cause):
    with refused(cause):
        sc.ols("y ~ a * b + c", trial()).compare_groups(group, **options)


def test_equivalence_within_levels_is_each_level_s_own_test():
    fit = sc.ols("y ~ a * b + a * z", trial())
    result = fit.equivalence_test("a", margin=2.5, by="b")
    each = {b: fit.equivalence_test("a", {"b": b}, margin=2.5) for b in "uv"}
    expected = pd.concat({b: own.to_frame() for b, own in each.items()}, names=["b"])
    same = ["lower", "upper", "pvalue_unadjusted", "level", "baseline"]
    pd.testing.assert_frame_equal(result.to_frame()[same], expected[same])
    assert result.pvalue == pytest.approx(max(own.pvalue for own in each.values()))
    wide = fit.equivalence_test("a", {"z": 2}, margin=50, by="b")
    assert wide.groups() == [tuple((b, a) for a in "ABC") for b in "uv"]
    assert sc.table({"y": wide}).to_frame().index.equals(expected.index)
    with refused("not both"):
        fit.equivalence_test(terms="z", margin=1, by="b")


@pytest.mark.parametrize("seed", range(3))
def test_joint_tests_are_those_of_sum_coding_and_centred_numbers(seed):
    data = trial(seed)
    plain = smf.ols("y ~ C(a, Sum) * C(b, Sum) * center(x) + center(x) * center(z)", data).fit()
    expected = plain.wald_test_terms(scalar=True).table.drop("Intercept")
    labels = expected.index.str.replace(r"C\(|center\(|, Sum|\)", "", regex=True)
    found = sc.ols("y ~ a * b * x + x * z", data).joint_tests().to_frame()
    assert set(found.index) == set(labels)
    assert_allclose(
        found.loc[labels],
        expected[["statistic", "df_constraint", "df_denom", "pvalue"]].astype(float),
    )


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("a * b", "0 + a:b"),
        ("a * x", "a / x"),
        ("a * (x + I(x**2))", "C(a, Poly) * bs(x, df=2, degree=2)"),
        ("x * z", "x + z + I(x * z)"),
        ("x + z", "x + z + I(2 * z)"),
    ],
)
def test_one_model_has_one_set_of_joint_tests(one, other):
    first, second = (sc.ols(f"y ~ {f}", trial()).joint_tests().to_frame() for f in (one, other))
    pd.testing.assert_frame_equal(first, second, rtol=1e-7)


@pytest.mark.parametrize(
    ("term", "label"),
    [
        ("bs(x, df=6)", "x"),
        ("I(x / z**2)", "I(x / z ** 2)"),
        ("np.maximum(x - 6, 0) + I(x > 1)", "x"),
        ("C(np.digitize(x, [0.5, 1, 2]))", "x"),
    ],
)
def test_a_number_is_tested_by_its_whole_curve(term, label):
    full, less = (smf.ols(f"y ~ a * b{more}", trial()).fit() for more in (f" + {term}", ""))
    found = sc.attach(full).joint_tests().to_frame().loc[label]
    assert_allclose(found[["statistic", "pvalue", "df_num"]], full.compare_f_test(less), rtol=1e-6)


def test_joint_tests_take_the_correction_of_the_fit():
    fit = sc.ols("y ~ a * b", trial(), cov_type="cluster", cov_kwds={"groups": "unit"})
    expected = fit.confidence_ellipsoid(["a[T.B]:b[T.v]", "a[T.C]:b[T.v]"]).test()
    found = fit.joint_tests().to_frame().loc["a:b"]
    assert_allclose(found[["df_denom", "pvalue"]], [expected.df_denom, expected.pvalue], rtol=1e-3)


def test_combined_fits_are_crossed_with_their_factor():
    data = trial()
    joined = sc.combine({a: sc.ols("y ~ b + x", own) for a, own in data.groupby("a")}, name="a")
    expected = sc.ols("y ~ b * a + x * a", data).joint_tests().to_frame()
    assert_allclose(sorted(joined.joint_tests().to_frame()["pvalue"]), sorted(expected["pvalue"]))


def test_what_joint_tests_cannot_test():
    data = trial().assign(twin=lambda d: 2 * d["z"])
    result = sc.ols("y ~ a + z + twin", data).joint_tests()
    assert result.to_frame()["df_num"].to_dict() == {"a": 2, "z": 0, "twin": 0}
    assert "Of z, twin, nothing is estimable" in words(result)
    with refused("no term"):
        sc.ols("y ~ 1", data).joint_tests()
    with refused("linear predictor"):
        sc.nls("y ~ k * z**p", data, {"k": 1, "p": 1}).joint_tests()


def nested():
    data = trial().assign(district=lambda d: d["unit"] // 7, state=lambda d: d["unit"] // 14)
    return data, sc.ols("y ~ C(state) + C(district) + C(unit)", data)


def test_nested_levels_are_compared_across_their_parents():
    data, fit = nested()
    means = data.groupby("unit")["y"].mean()
    result = fit.compare_groups("unit", control=0, **QUICK)
    assert_allclose(result.to_frame()["estimate"], means.iloc[1:] - means[0])
    assert result.to_frame()["level"].to_list() == list(range(1, 20))
    assert_allclose(result.means()["estimate"], means)
    some = fit.compare_groups("unit", {"state": 1}, control=14, **QUICK).to_frame()
    assert_allclose(some["estimate"], means.iloc[15:] - means[14])
    districts = means.groupby(means.index // 7).mean()
    found = fit.compare_groups("district", control=0, **QUICK).to_frame()
    assert_allclose(found["estimate"], districts.iloc[1:] - districts[0])


def test_the_f_test_of_nested_groups_is_of_their_means():
    data, fit = nested()
    one_way = smf.ols("y ~ C(unit)", data).fit()
    assert fit.compare_groups("unit", **QUICK).f_test.statistic == pytest.approx(one_way.fvalue)
    expected = fit.joint_tests().to_frame()["statistic"]
    assert fit.compare_groups("state").f_test.statistic == pytest.approx(expected["state"])
    within = fit.compare_groups("district", by="state", **QUICK)
    assert within.f_test.statistic == pytest.approx(expected["state:district"])


def test_a_typical_nested_level_does_not_hide_the_other_parents():
    with refused("not estimable"):
        nested()[1].sim_band("district", others="typical")


def test_typical_nested_levels_are_a_cell_that_exists():
    data = nested()[0].query("unit > 4")
    data = pd.concat([data, data.query("unit == 5")])
    fit = sc.ols("y ~ C(district) + C(unit) + z", data)
    found = fit.sim_band({"z": 2}, others="typical").to_frame()["estimate"]
    assert_allclose(found, fit.predict(data.query("unit == 5").head(1).assign(z=2)))


@pytest.mark.parametrize("scale", ["link", "mean-ratio"])
@pytest.mark.parametrize(("name", "level"), [("unit", 8), ("district", 1), ("state", 1)])
def test_a_reference_among_nested_levels(name, level, scale):
    data = nested()[0].eval("y = y + 10")
    fit = sc.ols("y ~ C(state) + C(district) + C(unit)", data)
    means = data.groupby(["state", "district", "unit"])["y"].mean()
    if name != "unit":
        means = means.groupby(["state", "district"]).mean()
    means = means.groupby(name).mean()
    band = fit.sim_band(name, reference={name: level}, scale=scale, rtol=0.01)
    expected = means - means[level] if scale == "link" else means / means[level]
    assert_allclose(band.to_frame()["estimate"], expected, atol=1e-10)
    pair = fit.compare_groups(name, contrasts=[(level, 0)], scale=scale, others="average")
    assert band.to_frame()["se"].iloc[0] == pytest.approx(pair.to_frame()["se"].item())


def test_a_population_cannot_be_moved_to_another_parent():
    with refused("'unit' is nested in 'state', 'district'"):
        nested()[1].sim_band("district", others="population")


def test_trends_read_numbers_that_are_written_as_text():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"dose": np.repeat([5, 10, 20], 6), "y": rng.normal(size=18)})
    found, expected = (
        sc.ols("y ~ C(dose)", rows).compare_groups(contrasts="polynomial").to_frame()["estimate"]
        for rows in (data.astype({"dose": str}), data)
    )
    np.testing.assert_allclose(found, expected)
