"""Follow the advice of the commonest errors and warnings, and see that it works."""

import re

import numpy as np
import pandas as pd
import pytest
from model_support import singular_on_purpose
from scipy import optimize, special, stats

import simconf as sc

pytestmark = singular_on_purpose

RNG = np.random.default_rng(0)
T0 = pd.Timestamp("2021-01-01")
CELLS = [(a, b, f"{a}{b}") for a in "pqr" for b in "uvw"][:-1]
DATA = pd.DataFrame(CELLS * 5, columns=["a", "b", "room"]).assign(
    x=RNG.uniform(1, 9, 40), z=RNG.lognormal(size=40), k=np.arange(40) % 3
)
DATA["y"] = DATA.x + RNG.normal(0, 0.5, 40)
DATA["date"] = T0 + pd.to_timedelta((100 * DATA.x).round(), "D")
DOSES = pd.DataFrame({"dose": [1, 2, 4, 8, 16.0], "n": 20, "dead": [3, 8, 13, 18, 20]})
KILL = sc.logit("dead + I(n - dead) ~ np.log(dose)", DOSES)


def advice(call, pattern, **names):
    """What an error proposes, as the value that it spells."""
    with pytest.raises(sc.SimconfError, match=pattern) as caught:
        call()
    return eval(re.search(pattern, str(caught.value))[1], {"data": DATA, **names})


def named_region(call, words):
    with pytest.warns(sc.SimconfWarning, match=words) as caught:
        call()
    return eval(re.search(r"region=(\{.*\})", str(caught[0].message))[1])


def test_an_empty_cell_in_a_band():
    fit = sc.ols("y ~ a * b", DATA)
    assert len(fit.sim_band(advice(fit.sim_band, r"region=(.*) does")).to_frame()) == 8


def test_an_empty_cell_in_a_comparison():
    fit = sc.ols("y ~ a * b", DATA)
    assert len(fit.compare_groups(advice(lambda: fit.compare_groups("a"), r"group=(\[.*\])"))) == 28
    place = advice(lambda: fit.compare_groups("a"), r"at b = (\w+).*Leave that place", w="w")
    assert len(fit.compare_groups("a", {"b": [b for b in "uvw" if b != place]})) == 3


def test_groups_with_others_nested_in_them():
    fit = sc.ols("y ~ a + room", DATA)
    group = advice(lambda: fit.equivalence_test("a", "room", margin=1), r"group=(\[.*\])")
    assert len(fit.equivalence_test(group, margin=1).to_frame()) == 28


def test_a_slice_that_needs_several_values():
    fit = sc.ols("y ~ x + z + a", DATA)
    band = fit.sim_band(method="scheffe")
    at = advice(lambda: band.invert(5), r"at=(\{.*\})", value=None)
    assert len(band.invert(5, along="x", at={name: DATA[name][0] for name in at})) == 1
    held = advice(lambda: fit.calibrate(5), r"as in (\{.*\})", value=None)
    assert fit.calibrate(5, {name: DATA[name][0] for name in held}).sets[0]
    assert fit.calibrate(5, {"x": (1, 9)}, others="typical").sets[0]


@pytest.mark.parametrize(("name", "ends"), [("x", (5, 2)), ("date", ("2022-06-01", "2022-01-01"))])
def test_a_reversed_interval(name, ends):
    fit = sc.ols(f"y ~ {'x' if name == 'x' else 'I((date - T0).dt.days)'}", DATA)
    written = advice(lambda: fit.sim_band({name: ends}), r"Write (\(.*\))")
    assert written == ends[::-1]
    assert fit.sim_band({name: written}).critical_value > 2


@pytest.mark.parametrize("too_wide", ["all", "wide"])
@pytest.mark.parametrize(
    ("name", "term", "ends"), [("x", "x", (0, 20)), ("date", "(date - T0).dt.days", (T0, "2030"))]
)
def test_the_range_named_for_a_spline_is_taken(name, term, ends, too_wide):
    fit = sc.ols(f"y ~ bs({term}, df=4)", DATA)
    with pytest.raises(sc.SimconfError) as caught:
        fit.sim_band("all" if too_wide == "all" else {name: ends})
    named = re.search(r"between (.+?) and (.+?)(?:\. |, )", str(caught.value)).groups()
    region = {name: tuple(map(float, named)) if name == "x" else named}
    assert fit.sim_band(region, method="scheffe").predict(DATA).estimate.notna().all()


def test_a_number_as_a_group():
    with pytest.raises(sc.SimconfError) as caught:
        sc.ols("y ~ k", DATA).compare_groups("k")
    term = re.search(r"Refit with (\S+),", str(caught.value))[1]
    assert len(sc.ols(f"y ~ {term}", DATA).compare_groups("k", method="tukey")) == 3


@pytest.mark.parametrize(("share", "words"), [(0.05, "lies beyond"), (0.1, "cut off.* dose = 1")])
def test_a_low_effective_dose(share, words):
    def gap(dose, sign):
        row = np.array([1, np.log(dose)])
        reach = stats.norm.ppf(0.975) * np.sqrt(row @ KILL.cov_params() @ row)
        return row @ KILL.params + sign * reach - special.logit(share)

    region = named_region(lambda: KILL.sim_band(method="pointwise").invert(share), words)
    fieller = [optimize.brentq(gap, 0.01, 50, args=(sign,)) for sign in (1, -1)]
    np.testing.assert_allclose(KILL.sim_band(region, method="pointwise").invert(share), [fieller])


@pytest.mark.parametrize(
    ("make", "region", "value"),
    [
        (KILL.sim_band, None, 1e-4),
        (KILL.sim_band, None, 0.99),
        (KILL.sim_band, {"dose": [1, 2, 4]}, 0.1),
        (lambda r: KILL.sim_band(r, side="lower"), None, 0.5),
        (sc.ols("y ~ x + a", DATA).sim_band, {"x": (4, 5), "a": "p"}, 12),
        (sc.ols("y ~ x + I(x**2)", DATA).sim_band, None, 9),
        (sc.ols("y ~ z", DATA).sim_band, None, 5),
        (sc.ols("y ~ I((date - T0).dt.days)", DATA).sim_band, None, 0),
        (lambda r: sc.ols("y ~ x", DATA).sim_band(r, shape="constant"), None, 10),
        (lambda r: sc.ols("y ~ x", DATA).percentile_band(0.1, r), None, 9),
    ],
)
def test_the_named_region_holds_the_set(make, region, value):
    assert make(named_region(lambda: make(region).invert(value), "region")).invert(value)


def test_a_set_in_a_hull():
    fit, at = sc.ols("y ~ x + z", DATA), {"z": 1.0}
    region = named_region(lambda: fit.sim_band(sc.Hull()).invert(10, at=at), "beyond")
    assert fit.sim_band(region).invert(10, at=at)


def test_a_whole_or_truly_empty_set_does_not_warn():
    assert KILL.sim_band().invert(0.5)
    assert KILL.sim_band().significant_region(0.1)[-1][1] == 16
    root = sc.ols("y ~ np.sqrt(x)", DATA)
    assert root.sim_band({"x": (0, 9)}).invert(root.params.iloc[0])[0][0] == 0
    assert (
        sc.ols("y ~ I((x - 5)**2)", DATA.eval("y = y + 3 * (x - 5)**2")).sim_band().invert(-50)
        == []
    )


@pytest.mark.parametrize("value", [DATA.x.min(), -1])
def test_a_set_past_the_last_knot(value):
    with pytest.warns(sc.SimconfWarning, match="wider lower_bound"):
        sc.ols("y ~ bs(x, df=3)", DATA).sim_band().invert(value)
    wider = sc.ols("y ~ bs(x, df=3, lower_bound=-20, upper_bound=30)", DATA)
    assert wider.sim_band({"x": (-20, 30)}).significant_region(value)


def test_a_reading_beyond_the_standards():
    fit = sc.ols("y ~ x", DATA)
    region = named_region(lambda: fit.calibrate([5, 15]), "1 of 2 sets are empty")
    frame = fit.calibrate([5, 15], region).to_frame()
    assert frame.pieces.tolist() == [1, 1]
    assert not frame.cut_off.any()
    text = " ".join(str(fit.calibrate(9).summary()).split())
    assert not fit.calibrate(9, eval(re.search(r"region=(\{.*\})", text)[1])).to_frame().cut_off[0]


SURVEY = sc.logit("agree + disagree ~ education * sex", sc.datasets.load("social_survey"))
DRAWN = sc.from_draws(
    np.random.default_rng(0).multivariate_normal(SURVEY.params, SURVEY.cov_params(), 400),
    formula="agree ~ education * sex",
    data=sc.datasets.load("social_survey"),
    link="logit",
)


@pytest.mark.parametrize(
    ("fit", "options"),
    [
        (SURVEY, {"shape": "constant"}),
        (SURVEY, {"slope": "education"}),
        (SURVEY, {"contrasts": "all"}),
        (SURVEY, {"pair_weights": {"male - female": 2}}),
        (DRAWN, {}),
    ],
)
def test_separate_bands_are_not_proposed_where_they_are_refused(fit, options):
    def compare(region, method):
        return fit.compare_groups("sex", region, scale="response", method=method, **options)

    with pytest.raises(sc.SimconfError, match="Give finite intervals") as caught:
        compare("all", "exact")
    assert "separate" not in str(caught.value)
    method = advice(lambda: compare("all", "separate"), r"Use method=(\S+), and give finite")
    assert compare({"education": (0, 20)}, method).critical_value > 0


def test_separate_bands_are_proposed_where_they_help():
    def compare(method):
        return SURVEY.compare_groups("sex", "all", scale="response", method=method, rtol=0.01)

    assert (
        "separate bands" in compare(advice(lambda: compare("tube"), r"use method=(\S+)\.")).method
    )
