"""A transform on the left of a formula is undone only if the data bear the reading out."""

import numpy as np
import pandas as pd
import pytest
from model_support import refused

import simconf as sc

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {"g": list("ab") * 10, "y": RNG.lognormal(size=20), "t": RNG.lognormal(size=20)}
)


def test_a_square_of_signed_values_is_not_undone():
    with refused("cannot undo"):
        sc.ols("np.square(y) ~ g", DATA.assign(y=DATA["y"] - 2)).sim_band(scale="original")


def test_a_function_that_only_has_the_name_of_a_log_is_not_undone():
    log = np.log10  # noqa: F841
    with refused("cannot undo"):
        sc.ols("log(y) ~ g", DATA).sim_band(scale="original")


def test_combined_fits_with_different_logs_are_not_undone():
    fits = {"e": sc.ols("np.log(y) ~ t", DATA[:10]), "ten": sc.ols("np.log10(y) ~ t", DATA[10:])}
    with pytest.warns(sc.SimconfWarning), refused("cannot undo"):
        sc.combine(fits).sim_band(scale="original")


@pytest.mark.parametrize("left", ["np.log(y / t)", "I(np.log10(y) - np.log10(t))"])
def test_a_logged_change_gives_a_ratio_of_geometric_means(left):
    found = sc.ols(f"{left} ~ g", DATA).compare_groups(scale="ratio").to_frame()["estimate"]
    means = np.log(DATA["y"] / DATA["t"]).groupby(DATA["g"]).mean()
    assert found.item() == pytest.approx(np.exp(means["b"] - means["a"]))
