"""A region given as names, and the advice where variables that were not named range freely."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from model_support import refused

import simconf as sc

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.normal(size=(120, 3)), columns=["age", "dose", "all"])
DATA = DATA.assign(arm=list("ab") * 60, site=list("uvw") * 40, hit=RNG.binomial(1, 0.4, 120))
DATA["y"] = DATA["age"] + DATA["dose"] + RNG.normal(size=120)
FIT = sc.ols("y ~ arm * age + I(age**2) + dose + site + all", DATA)
QUICK = {"rtol": 0.01}


@pytest.mark.parametrize(
    ("method", "first", "others"),
    [
        ("sim_band", (), "average"),
        ("slope_band", ("age",), "average"),
        ("term_band", ("age",), "average"),
        ("compare_groups", ("arm",), "average"),
        ("effective_dose", (0.5,), "average"),
        ("percentile_band", (0.9,), "typical"),
        ("tolerance_band", (0.9,), "typical"),
        ("calibrate", (0.5,), "typical"),
    ],
)
@pytest.mark.filterwarnings("ignore::simconf.SimconfWarning")
def test_a_name_asks_for_that_variable_with_the_others_held(method, first, others):
    ask = getattr(FIT, method)
    expected = ask(*first, {"age": None}, others=others, **QUICK).to_frame()
    pd.testing.assert_frame_equal(ask(*first, "age", **QUICK).to_frame(), expected)


def test_the_adjusted_curve_is_the_mean_over_a_balanced_grid():
    grid = pd.MultiIndex.from_product([list("ab"), list("uvw")], names=["arm", "site"]).to_frame()
    expected = FIT.predict(grid.assign(age=1.0, **DATA[["dose", "all"]].mean())).mean()
    assert FIT.sim_band("age").predict({"age": [1]})["estimate"].item() == pytest.approx(expected)


def test_lists_odd_names_and_a_given_others():
    assert FIT.sim_band(["arm", "site"], **QUICK).to_frame().shape[0] == 6
    assert FIT.sim_band(["all"]).region["all"] == (DATA["all"].min(), DATA["all"].max())
    assert FIT.sim_band("all", method="scheffe").region["all"] == (-np.inf, np.inf)
    assert FIT.sim_band("age", others="observed", method="scheffe").region["site"] == list("uvw")
    with refused("Did you mean 'age'"):
        FIT.sim_band("aeg")


def advised(result):
    text = " ".join(result.summary().as_text().split())
    found = re.search(r"= Note: (.*?) w\w+ not named.*?, call (.*?\))\. Model:", text)
    return found and (set(found[1].split(", ")), found[2])


def test_the_advice_is_a_call_that_gives_the_adjusted_answer():
    band = FIT.sim_band({"age": (-1, 1)}, alpha=0.1, method="scheffe")
    free, call = advised(pickle.loads(pickle.dumps(band)))
    assert free == {"arm", "dose", "site", "all"}
    adjusted = eval(f"FIT.{call}")
    assert advised(adjusted) is None
    expected = FIT.sim_band({"age": (-1, 1)}, alpha=0.1, method="scheffe", others="average")
    assert adjusted.critical_value == expected.critical_value < band.critical_value
    assert "region='age'" in advised(FIT.sim_band(method="scheffe"))[1]


def test_a_bare_difference_of_risks_is_advised_too():
    fit = sc.logit("hit ~ arm + age + dose + site", DATA, small_sample=False)
    free, call = advised(fit.compare_groups("arm", scale="response", method="scheffe"))
    assert free == {"age", "dose", "site"}
    assert not any(isinstance(extent, tuple) for extent in eval(f"fit.{call}").region.values())


def test_a_bare_comparison_in_a_factorial_model_is_advised():
    fit = sc.ols("y ~ arm * site * C(hit)", DATA)
    free, call = advised(fit.compare_groups("arm", method="scheffe"))
    assert free == {"site", "hit"}
    assert advised(eval(f"fit.{call}")) is None
    assert advised(fit.compare_groups("arm", by="site", method="scheffe")) is None


def test_what_was_plainly_meant_gets_no_advice():
    lines = sc.ols("y ~ arm * age", DATA)
    for result in (
        lines.sim_band(),
        lines.compare_groups("arm"),
        FIT.compare_groups("site"),
        FIT.sim_band({"age": (-1, 1)}, others="observed", method="scheffe"),
        FIT.sim_band(reference={"dose": 0}),
    ):
        assert advised(result) is None


def test_a_search_in_many_variables_says_so_in_its_progress_bar(capsys):
    FIT.sim_band({"arm": "a", "site": "u"}, progress=True, **QUICK)
    assert "searching 3 free variables" in capsys.readouterr().err
