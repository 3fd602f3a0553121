"""Set-up shared by the tests and by the examples in docstrings."""

import gc
import os

# Two test processes on two cores gain nothing from threads, and plots need no screen.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import matplotlib.pyplot as plt
import numpy as np
import pytest

import simconf as sc


def pytest_collection_finish():
    """The garbage collector would go through all that was imported, again and again."""
    gc.freeze()
    gc.set_threshold(10_000)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session", autouse=True)
def _docstring_names(doctest_namespace):
    """A member's example goes on from the example of its class."""
    men = sc.ols("sbp ~ age", sc.datasets.load("blood_pressure_men"))
    fit = sc.ols("sbp ~ age * C(sex)", sc.datasets.load("blood_pressure"))
    breath = sc.ols("breathalyzer ~ blood_alcohol", sc.datasets.load("han_breathalyzer"))
    flies = sc.logit(
        "killed + I(total - killed) ~ log_concentration", sc.datasets.load("fruit_fly_toxicity")
    )
    parallel = sc.ols("sbp ~ age + sex", sc.datasets.load("blood_pressure"))
    dosed = {"dose": np.repeat([0, 10, 30, 100], 3), "y": [1, 3, 2, 4, 3, 6, 5, 7, 5, 6, 8, 5]}
    plan = sc.plan("y ~ arm", {"arm": ["control", "drug"]}, n=40, truth=[0, 0.5], sigma=1)
    doctest_namespace.update(
        np=np,
        plan=plan,
        ask=plan.compare_groups("arm"),
        sc=sc,
        fit=fit,
        band=men.sim_band({"age": (18, 70)}),
        comparison=fit.compare_groups("sex"),
        equivalence=fit.equivalence_test("sex", margin=25),
        intervals=men.sim_intervals(),
        ellipsoid=men.confidence_ellipsoid(),
        calibration=breath.calibrate([0.05, 0.1]),
        doses=flies.effective_dose(0.5),
        trend=sc.ols("y ~ C(dose)", dosed).trend_test(
            "dose", {"linear": None, "emax": (1, 100)}, side="lower"
        ),
        potency=parallel.relative_potency("sex"),
    )
