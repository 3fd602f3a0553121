"""Overlaps, and sets of equivalent groups, where a plain reading would mislead."""

import numpy as np
import pandas as pd
import pytest
from model_support import refused

import simconf as sc

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.normal(size=(30, 3)), columns=list("xyz")).assign(g=list("ABC") * 10)


def test_groups_must_overlap_in_a_covariate_that_cancels():
    apart = DATA.assign(x=DATA["x"] + 100 * (DATA["g"] == "C"))
    with refused("do not overlap in x"):
        sc.ols("y ~ g + x", apart).compare_groups(region="overlap")


def test_a_pairs_region_leaves_the_other_variables_on_the_overlap():
    fit, options = sc.ols("y ~ g * (x + z)", DATA), {"region": "overlap", "method": "scheffe"}
    own = fit.compare_groups(pair_regions={"B - A": {"z": (0, 1)}}, **options)["B - A"].region
    assert own["x"] == pytest.approx(fit.compare_groups(**options)["B - A"].region["x"])
    with refused("already fixes"):
        fit.compare_groups(pair_regions={"B - A": {"g": "C"}})


def test_sets_of_groups_need_a_symmetric_margin():
    with refused("symmetric"):
        sc.ols("y ~ g", DATA).equivalence_test(margin=(-1, 9)).groups()


def test_a_weight_far_from_the_data_is_not_stepped_over():
    band = sc.ols("y ~ x", DATA).sim_band("all")
    found = band.weighted_width(
        lambda p: np.exp(-(((p["x"] - 2000) / 10) ** 2)) + np.exp(-((p["x"] / 10) ** 2))
    )
    ends = [
        band.weighted_width(pd.DataFrame({"x": RNG.normal(at, 50**0.5, 10**5)})) for at in (0, 2000)
    ]
    assert found == pytest.approx(np.mean(ends), rel=1e-3)
