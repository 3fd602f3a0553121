"""Results warn, and choose their words, where a reader could be misled."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from specimens import words

import simconf as sc

MEN = sc.ols("sbp ~ age", sc.datasets.load("blood_pressure_men"))
SURVEY = sc.logit("agree + disagree ~ education * sex", sc.datasets.load("social_survey"))
SALES = sc.ols("sales ~ region", sc.datasets.load("meddicorp_sales"))


def drawn(rows):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"x": rng.normal(size=rows), "g": np.arange(rows) % 2, "id": np.arange(rows) // 6}
    )
    return data.assign(y=rng.normal(size=rows), event=1 * (rng.random(rows) < 0.5))


CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "id"}}


@pytest.mark.parametrize(
    ("make", "few", "enough", "reason"),
    [
        (lambda d: sc.logit("event ~ x", d, firth=True).sim_band(), 7, 30, "events for 2 coef"),
        (lambda d: sc.ols("y ~ x", d, cov_type="HC0").sim_band(), 18, 20, "18 rows for 2"),
        (lambda d: sc.ols("y ~ x", d, **CLUSTERED).sim_band(), 24, 30, "4 clusters"),
        (lambda d: sc.logit("event ~ x", d, **CLUSTERED).sim_band(), 54, 60, "9 clusters"),
        (lambda d: sc.attach(smf.quantreg("y ~ x", d).fit()).sim_band(), 30, 40, "30 rows for 2"),
        (
            lambda d: sc.logit("event ~ x * g", d).compare_groups(
                scale="response", others="population"
            ),
            60,
            400,
            "on the response scale",
        ),
        (
            lambda d: sc.ols("y ~ x", d, small_sample=False, **CLUSTERED).sim_band(),
            300,
            600,
            "50 clusters",
        ),
        (
            lambda d: sc.logit("event ~ x * g", d, small_sample=False).compare_groups(
                scale="response", rtol=0.01
            ),
            200,
            600,
            "scale='link' is safer",
        ),
    ],
)
def test_a_small_sample_earns_a_warning_in_the_summary(make, few, enough, reason):
    assert reason in words(make(drawn(few))).partition("Warning:")[2]
    assert "Warning:" not in words(make(drawn(enough)))


def test_an_exact_band_needs_no_warning():
    assert "Warning" not in words(sc.ols("y ~ x", drawn(4)).sim_band())


def test_a_pointwise_p_value_is_no_overall_test():
    result = SALES.compare_groups(method="pointwise")
    assert "Overall" not in words(result) and "unadjusted p-values" in words(result)
    with pytest.warns(sc.SimconfWarning, match="not adjusted"):
        assert result.pvalue == result.to_frame()["pvalue"].min()
    with pytest.warns(sc.SimconfWarning, match="not adjusted"):
        MEN.sim_band(method="pointwise").test(150)


def test_percentages_are_not_taken_for_probabilities():
    with pytest.raises(sc.SimconfError, match="exceeds any difference of probabilities"):
        SURVEY.equivalence_test(margin=20, scale="response")
    with pytest.raises(sc.SimconfError, match="not a percentage"):
        SURVEY.sim_band({"sex": "male"}).invert(50)


def test_a_one_sided_comparison_states_its_direction():
    text = words(SALES.compare_groups(side="upper", control="west"))
    assert "below 0" in text and "significantly below zero" in text and "estimate" in text


def test_one_claim_for_all_pairs_is_squared_with_the_table():
    fit = sc.ols("content ~ years * C(batch)", sc.datasets.load("drug_stability"))
    result = fit.equivalence_test("batch", {"years": (0, 2)}, margin=2.1)
    assert result.equivalent and not result.to_frame()["equivalent"].all()
    assert "That one claim covers every pair" in words(result)


def test_a_variable_that_was_given_stays_in_the_region():
    band = MEN.slope_band("age", {"age": (20, 30)})
    assert band.region["age"] == (20, 30)
    with pytest.warns(sc.SimconfWarning, match="1 of 2 points"):
        assert band.predict({"age": [25, 50]})["lower"].isna().tolist() == [False, True]


def test_summaries_name_their_subject_and_answer_their_question():
    assert "slope of logit P(agree)" in words(SURVEY.slope_band("education"))
    curve = sc.ols("sbp ~ age + I(age**2)", sc.datasets.load("blood_pressure_men"))
    assert "Excludes 0 at: age: [24.0" in words(curve.slope_band("age"))
    median = sc.attach(smf.quantreg("y ~ x", drawn(200)).fit(q=0.9))
    assert "the true 0.9 quantile of y lies" in words(median.sim_band())
    assert "is rejected" in words(MEN.sim_band().test(150))
    assert "not rejected, which does not show" in words(MEN.lack_of_fit_test())
    assert "wider than pointwise limits" in words(MEN.percentile_band(0.9))


def test_rows_keep_their_labels():
    assert list(MEN.calibrate(pd.Series([150, 160], index=["a", "b"])).to_frame().index) == [
        "a",
        "b",
    ]
    assert "0: age = 30" in words(MEN.prediction_intervals({"age": [30]}))


def test_dates_as_levels():
    data = drawn(12).assign(
        day=lambda d: pd.to_datetime("2020-01-01") + pd.to_timedelta(d["g"], unit="D")
    )
    fit = sc.ols("y ~ x * C(day)", data)
    assert list(fit.compare_groups(control="2020-01-02")) == ["2020-01-01 - 2020-01-02"]
    assert str(fit.sim_band({"day": "2020-01-02"}).region).startswith("day = 2020-01-02;")


def test_sentences_suit_a_plural_name():
    fit = sc.ols("content ~ years + C(batch)", sc.datasets.load("drug_stability"))
    assert "all the values of years in" in words(fit.effective_dose(98, {"batch": 1}))
    assert "the true value of years," in words(fit.calibrate(99, {"batch": 1, "years": (-5, 9)}))
    assert "at any value of years does" in words(fit.relative_potency(control=1))


def test_an_approximate_calibration_hedges_its_level():
    people = sc.datasets.load("blood_pressure")
    with pytest.warns(sc.SimconfWarning, match="same subjects"):
        fit = sc.combine(
            {
                k: sc.ols(f"{k} ~ age", people.assign(dbp=0.6 * people.sbp + people.index % 7))
                for k in ("sbp", "dbp")
            }
        )
    result = fit.calibrate(150, {"group": "sbp"})
    assert not result.method.startswith("exact")
    assert "With about 95% confidence" in words(result)


def test_sentences_follow_the_arguments_that_could_make_them_false():
    data = drawn(60).assign(y=lambda d: np.exp(d["y"]), w=np.linspace(1, 3, 60))
    units = words(sc.ols("I(y / 100) ~ x", data).sim_band(scale="original"))
    assert "the mean of y lies" in units
    assert "median" not in units
    logged = sc.ols("np.log(y) ~ x + w", data)
    assert "the median of y lies" in words(logged.sim_band({"w": 2}, scale="original"))
    averaged = logged.sim_band({"x": 0}, scale="original", others="population")
    assert "neither the mean nor the median" in words(averaged)
    assert "jointly" not in words(logged.sim_intervals("x", method="pointwise"))
    rates = sc.glm("event ~ x", data, sm.families.Poisson(), exposure=data["w"])
    assert "the mean of event per unit of exposure lies" in words(rates.sim_band())
    robust = sc.ols("y ~ g", data, cov_type="HC3").equivalence_test("g", margin=9)
    assert "with about 95% confidence" in words(robust)
    weighted = sc.wls("y ~ g", data, weights=data["w"])
    assert "at a weight of 1" in words(weighted.equivalence_test("g", margin=1, standardized=True))


def test_estimated_degrees_of_freedom_have_one_decimal():
    people = sc.datasets.load("blood_pressure")
    result = sc.ols("sbp ~ sex", people, cov_type="HC3").compare_groups("sex")
    assert result.df != round(result.df, 1)
    assert f"; {result.df:.1f} df)" in str(result.summary())


def test_a_band_that_is_listed_whole_is_not_called_some_points():
    fit = sc.ols("sbp ~ age + sex", sc.datasets.load("blood_pressure"))
    assert "some points" not in str(fit.sim_band("sex").summary())
    assert "some points" in str(fit.sim_band("age").summary())


def test_an_equivalence_plot_names_the_interval_as_its_summary_does():
    fit = sc.ols("sbp ~ age + sex", sc.datasets.load("blood_pressure"))
    assert "90% confidence interval" in fit.equivalence_test("sex", margin=25).plot().get_title()
