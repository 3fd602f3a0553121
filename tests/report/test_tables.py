"""Several results side by side, and results in a notebook."""

import csv
import io
import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from specimens import HOSTILE, specimen, words

import simconf as sc
from simconf.bands.limits.band import Values
from simconf.report.wording.tabulation import interval_cells

PEOPLE = sc.datasets.load("blood_pressure").eval("older = age > 45")
LINES = sc.ols("sbp ~ age * sex", PEOPLE)


def cells(result):
    return sc.table({"a": result}).to_frame()["a"]


def text(table):
    return " ".join(table.as_text().split())


def assert_rounded(shown, expected):
    """Each number is the expected one, to its last digit."""
    found = [re.findall(r"-?(?:[\d.]+|inf)", cell) for cell in shown]
    assert np.shape(found) == np.shape(expected)
    for digits, value in zip(np.ravel(found), np.ravel(expected)):
        assert float(digits) == round(value, len(digits.partition(".")[2]))


def test_odds_ratios_are_those_of_statsmodels():
    data, results, expected = PEOPLE.eval("high = 1 * (sbp > 145)"), {}, []
    for name, formula in {"Crude": "high ~ sex", "Adjusted": "high ~ sex + age"}.items():
        fit = smf.logit(formula, data).fit(disp=0)
        results[name] = sc.attach(fit, small_sample=False).compare_groups("sex", scale="ratio")
        ratios = np.exp([fit.params["sex[T.male]"], *fit.conf_int().loc["sex[T.male]"]])
        expected.append("{:.2f} ({:.2f}, {:.2f})".format(*ratios))
    table = sc.table(results)
    assert table.to_frame().loc["male / female"].to_dict() == dict(zip(results, expected))
    assert "Estimates with 95% confidence limits. The table adjusts nothing" in text(table)


def test_listed_points_get_their_own_limits_and_never_the_extremes():
    ages = {"age": {30, 60}}
    fit = smf.ols("sbp ~ age * sex", PEOPLE).fit()
    tested = fit.t_test([[0, 1, 0, 30], [0, 1, 0, 60]])
    comparison = LINES.compare_groups("sex", ages, method="bonferroni")
    assert list(cells(comparison).index) == [("male - female", 30), ("male - female", 60)]
    assert_rounded(cells(comparison), np.c_[tested.effect, tested.conf_int(0.025)])
    assert cells(comparison["male - female"]).equals(cells(comparison))
    equivalence = LINES.equivalence_test("sex", ages, margin=25)
    assert_rounded(cells(equivalence), np.c_[tested.effect, tested.conf_int(0.1)])
    parallel = sc.ols("sbp ~ age + sex", PEOPLE).compare_groups("sex", ages)
    table = sc.table({"A": comparison, "B": equivalence, "C": parallel})
    assert table.to_frame().shape == (2, 3)
    assert "A: estimates with 95% confidence limits, simultaneous over the column" in text(table)
    assert "B: estimates with 90% confidence intervals" in text(table)


def test_rows_are_matched_by_label_and_level():
    fit = sc.ols("sbp ~ sex * older", PEOPLE)
    within = fit.compare_groups("sex", by="older")
    results = {"all": fit.compare_groups("sex", others="average"), "by": within}
    frame = sc.table({**results, "region": fit.compare_groups("sex")}).to_frame()
    assert frame.index.names == ["contrast", "older"]
    assert (frame != "").to_numpy().tolist() == [[1, 0, 0], [0, 1, 1], [0, 1, 1]]
    assert frame["by"].tolist() == frame["region"].tolist()
    assert cells(within).index.equals(within.to_frame().index)


def test_a_pair_at_a_point_of_its_own_says_where():
    fit = sc.ols("content ~ years * C(batch)", sc.datasets.load("drug_stability").query("batch<4"))
    apart = fit.compare_groups(
        "batch", {"years": 0}, control=1, pair_regions={"3 - 1": {"years": 2}}
    )
    assert list(cells(apart).index) == [("2 - 1", 0), ("3 - 1", 2)]


@pytest.mark.parametrize(
    "kind",
    [
        "points",
        "one point",
        "factor only",
        "intervals",
        "prediction",
        "effective doses",
        "potency",
        "calibration",
        "non-inferiority",
        "by",
    ],
)
def test_cells_agree_with_the_result_and_pickle(kind):
    result = specimen(kind)
    assert_rounded(cells(result), result.to_frame()[["estimate", "lower", "upper"]].to_numpy())
    table = sc.table({1: result})
    restored = pickle.loads(pickle.dumps(table))
    assert restored.as_latex() == table.as_latex()
    pd.testing.assert_series_equal(restored.to_frame()[1], cells(result), check_names=False)


def test_references_and_odd_sets_say_what_they_are():
    men = sc.ols("sbp ~ age", PEOPLE)
    assert cells(men.sim_band({"age": {30, 40}}, reference={"age": 40}))[40] == "0 (reference)"
    assert cells(specimen("calibration"))[175].endswith("70.0), cut off by the region")
    bent = sc.ols("I(sbp + (age - 45) ** 2) ~ age + I(age ** 2)", PEOPLE)
    twice, never = cells(bent.effective_dose([300, 0]))
    assert re.fullmatch(r"no estimate \([\d., ]+\) and \([\d., ]+\)", twice)
    assert never == "no estimate (empty set)"


def test_dates_are_written_as_dates():
    data = PEOPLE.assign(seen=pd.Timestamp("2020-01-01") + pd.to_timedelta(30 * PEOPLE.age, "D"))
    fit = sc.ols("sbp ~ I((seen - seen.min()).dt.days)", data)
    for result in fit.effective_dose(150), fit.calibrate([150]):
        assert len(re.findall(r"202\d-\d\d-\d\d", cells(result).item())) == 3
    with pytest.raises(sc.SimconfError) as refusal:
        cells(fit.sim_band())
    (day,) = re.findall(r"'seen': '(.*?)'", str(refusal.value))
    assert len(cells(fit.sim_band({"seen": day}))) == 1


def test_rounding_hides_no_verdict():
    values = Values(*np.array([[1.86, 0.4, 1.003, 2.87], [1.1, 0.2, 0.9, 1.2504]]).T)
    found = interval_cells(values, ratio=True, margins=(0.8, 1.25))
    assert found == ["1.86 (1.003, 2.87)", "1.10 (0.90, 1.2504)"]


@pytest.mark.parametrize(
    ("results", "message"),
    [
        (lambda: {"a": specimen("two groups")}, r"'a' .* varies with age.*region={'age': 47"),
        (lambda: {"a": specimen("line")}, "varies with age"),
        (lambda: {"a": specimen("equivalence")}, "varies with years"),
        (lambda: {"a": specimen("test")}, "HypothesisTest is not a list of estimates"),
        (lambda: {"a": LINES}, "not the result of a procedure"),
        (lambda: [specimen("by")], "dict of results by heading, not list"),
        (dict, "not an empty one"),
        (lambda: {1: specimen("by"), "1": specimen("by")}, "Two columns"),
        (
            lambda: {"a": LINES.prediction_intervals(PEOPLE.head(2).set_axis(["p", "p"]))},
            "different rows labelled p",
        ),
    ],
)
def test_refusals(results, message):
    with pytest.raises(sc.SimconfError, match=message):
        sc.table(results())


def test_headings_and_labels_stay_text():
    result = LINES.sim_intervals(dict(zip(HOSTILE[1:5], np.eye(4))), method="bonferroni")
    table = sc.table(dict.fromkeys(HOSTILE, result))
    assert "<b>" not in table.as_html() + table.as_markdown() + table.as_latex()
    assert table.as_html().count("<table") == table.as_latex().count(r"\begin{tabular}") == 1
    assert max(map(len, table.as_text().splitlines())) <= 80
    rows = list(csv.reader(io.StringIO(table.as_csv())))
    assert rows[0][1:5] == HOSTILE[:4]
    assert not any(cell.startswith(("=", "-")) for row in rows for cell in row)


def test_warnings_reach_the_note():
    result = specimen("weighted robust pairs")
    assert re.search("Warning: .*?short", words(result))[0] in text(sc.table({"a": result}))


@pytest.mark.parametrize("kind", ["line", "by", "joint", "test", "coverage", "potency"])
def test_a_notebook_shows_the_summary(kind):
    assert specimen(kind)._repr_html_() == specimen(kind).summary().as_html()


def test_columns_of_one_dose_each_share_a_row_for_each_group():
    fit = sc.ols("sbp ~ age + sex", sc.datasets.load("blood_pressure"))
    doses = {"low": fit.effective_dose(140), "high": fit.effective_dose(150)}
    table = sc.table(doses)
    assert table.to_frame().index.tolist() == ["female", "male"]
    for name, result in doses.items():
        assert table.to_frame()[name].tolist() == sc.table({name: result}).to_frame()[name].tolist()
    assert "the value is 140" in " ".join(str(table).split())
    assert len(sc.table({**doses, "both": fit.effective_dose([140, 150])}).to_frame()) == 4


def test_the_note_says_how_many_rows_were_fitted():
    fit = sc.ols("sbp ~ sex", sc.datasets.load("blood_pressure"))
    assert "Fit: OLS, 69 rows." in " ".join(str(sc.table({"a": fit.compare_groups()})).split())
