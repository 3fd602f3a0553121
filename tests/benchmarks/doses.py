"""Time dose-response analyses of a plate, each from the fit to its summary and its drawn figure.

    python tests/benchmarks/doses.py [compounds [question ...]]

The plate has four-parameter curves, with 10 concentrations in triplicate. Times are CPU seconds.
To time another version, put it first in PYTHONPATH.
"""

import contextlib
import sys
import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import simconf as sc

IC50 = [30, 8, 120, 45, 400, 15]


def plate(compounds):
    names = [f"c{k:02}" for k in range(compounds)]
    conc = np.tile(np.repeat(10000 / 3.0 ** np.arange(10), 3), compounds)
    ic50 = np.repeat(np.resize(IC50, compounds), 30)
    viability = np.random.default_rng(3).normal(5 + 95 / (1 + (conc / ic50) ** 1.1), 5)
    return pd.DataFrame({"compound": np.repeat(names, 30), "conc": conc, "viability": viability})


def fit(data, **options):
    return sc.nls("viability ~ sigmoid_emax(conc)", data, by="compound", **options)


QUESTIONS = {
    "curves": lambda data: fit(data).sim_band(),
    "doses": lambda data: fit(data).effective_dose(50),
    "potencies": lambda data: fit(data, shared=["e0", "emax", "hill"]).relative_potency(
        "compound", control="c00"
    ),
    "comparison": lambda data: fit(data.head(60)).compare_groups("compound"),
    "slopes": lambda data: fit(data).slope_band("conc"),
    "relative doses": lambda data: fit(data).effective_dose([0.5, 0.9], relative=True),
    "ratios of doses": lambda data: fit(data).relative_potency(
        "compound", control="c00", fraction=0.5
    ),
}


def seconds(question, data):
    """The time for the result and its summary, and that for its figure."""
    start = time.process_time()
    result = question(data)
    str(result.summary())
    middle = time.process_time()
    with contextlib.suppress(sc.SimconfError):  # the doses of many compounds have no figure
        result.plot()
        plt.gcf().canvas.draw()
    plt.close("all")
    return middle - start, time.process_time() - middle


if __name__ == "__main__":
    plt.switch_backend("Agg")
    warnings.simplefilter("ignore")
    data = plate(int(sys.argv[1]) if sys.argv[1:] else 6)
    seconds(lambda data: sc.ols("viability ~ conc", data).sim_band(), data)
    for name in sys.argv[2:] or QUESTIONS:
        numbers, figure = seconds(QUESTIONS[name], data)
        print(f"{name:16}{numbers + figure:7.2f}   of which the figure {figure:.2f}", flush=True)
