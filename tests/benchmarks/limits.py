"""Large problems under a cap of 4 GB: each is answered, or refused at once.

    python tests/benchmarks/limits.py [--seconds 120] [word ...]

Each case runs in a process of its own, on Linux. The time is the CPU time of the last call, without
that of making its data or its fit. Words pick the cases whose names contain them. A name that
starts with "x10" is ten times a documented limit, and one with "cure" is what a refusal advises.
"""

import argparse
import multiprocessing
import resource
import time
import warnings
from functools import partial

import matplotlib
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import simconf as sc

matplotlib.use("Agg")
CAP = 4_000_000 * 1024
rng = np.random.default_rng(0)


def table(rows, **levels):
    """Covariates x0 to x7, a response, and factors whose levels are evenly filled."""
    data = pd.DataFrame(rng.uniform(1, 9, (rows, 8))).add_prefix("x")
    data["y"] = data["x0"] + rng.normal(size=rows)
    data["hit"] = 1 * (data["y"] + rng.normal(0, 3, rows) > 5)
    for name, count in levels.items():
        data[name] = rng.permutation([f"{name}{i % count}" for i in range(rows)])
    return data


def ols(formula="y ~ x0", rows=200, **levels):
    return sc.ols(formula, table(rows, **levels))


def endpoints(count, rows=200, logit=False, **options):
    data = table(rows, arm=2)
    noise = rng.normal(size=(rows, count)) + rng.normal(size=(rows, 1))
    fitter = sc.logit if logit else sc.ols
    columns = 1 * (noise.T > 0) if logit else noise.T
    return {i: fitter("y ~ arm + x0", data.assign(y=y), **options) for i, y in enumerate(columns)}


def joint(count, *sizes, **options):
    fits = endpoints(count, *sizes, **options)
    return lambda: sc.combine(fits, "endpoint", independent=False).compare_groups("arm").summary()


def separate(count):
    fits = {i: ols(rows=30) for i in range(count)}
    return lambda: sc.combine(fits).compare_groups(contrasts="control", method="scheffe")


def shown(call, *arguments, **options):
    return lambda: call(*arguments, **options).summary()


def intervals(count, **options):
    return shown(ols("y ~ x0 + x1 + x2").sim_intervals, rng.normal(size=(count, 4)), **options)


def strings(count):
    return shown(ols().sim_intervals, [f"Intercept + {i} * x0" for i in range(count)])


def points(count):
    return pd.DataFrame(rng.uniform(1, 9, (count, 2)), columns=["x0", "x1"])


def groups(count, formula="y ~ g", **options):
    return shown(ols(formula, 4 * count, g=count).compare_groups, "g", **options)


def drawn(count, size=2):
    data = table(200, g=size)
    draws = rng.normal(size=(count, size + 1))
    return lambda: sc.from_draws(draws, formula="y ~ g + x0", data=data).sim_band().summary()


def given(levels):
    data = table(2 * levels, g=levels)
    return partial(sc.from_estimates, [0, 1], np.eye(2), formula="y ~ g", data=data)


def clustered(count, rows):
    data = table(rows, g=count)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": pd.factorize(data["g"])[0]}}
    fit = smf.ols("y ~ x0 + x1", data).fit(**options)
    return lambda: sc.attach(fit).sim_band().summary()


def stretches(count):
    return [(1 + 8 * i / count, 1 + 8 * (i + 0.5) / count) for i in range(count)]


def spread(count):
    return np.linspace(2, 8, count)


EIGHT = "y ~ " + " + ".join(f"x{i}" for i in range(8))
CASES = {
    "20 joint endpoints": lambda: joint(20),
    "100 joint endpoints": lambda: joint(100),
    "100 joint endpoints, logistic": lambda: joint(100, logit=True),
    "100 joint endpoints, uncorrected": lambda: joint(100, small_sample=False),
    "600 joint endpoints": lambda: joint(600),
    "x10 stacked entries": lambda: joint(100, 10_000),
    "too many stacked entries, few rows": lambda: joint(600, 140),
    "most stacked entries": lambda: joint(100, 1000),
    "100 joint endpoints, their band": lambda: shown(
        sc.combine(endpoints(100), independent=False).sim_band
    ),
    "100 joint endpoints, every coefficient": lambda: shown(
        sc.combine(endpoints(100), independent=False).sim_intervals
    ),
    "300 separate fits": lambda: separate(300),
    "100,000 intervals": lambda: intervals(100_000),
    "100,000 intervals of 30 coefficients": lambda: shown(
        ols("y ~ g", g=30).sim_intervals, rng.normal(size=(100_000, 30))
    ),
    "100,000 intervals, clustered": lambda: shown(
        sc.ols(EIGHT, table(300, g=20), cov_type="cluster", cov_kwds={"groups": "g"}).sim_intervals,
        rng.normal(size=(100_000, 9)),
    ),
    "100,000 intervals, one-sided Sidak": lambda: intervals(100_000, method="sidak", side="lower"),
    "100,000 intervals, plotted": lambda: ols().sim_intervals(rng.normal(size=(100_000, 2))).plot,
    "100,000 future responses": lambda: shown(ols().prediction_intervals, points(100_000)),
    "100,001 intervals": lambda: intervals(100_001),
    "x10 intervals": lambda: intervals(1_000_000),
    "x10 intervals, as strings": lambda: strings(1_000_000),
    "10,000 intervals, as strings": lambda: strings(10_000),
    "x10 coefficients, by formula": lambda: partial(sc.ols, "y ~ g", table(40_000, g=20_000)),
    "x10 coefficients, crossed": lambda: partial(sc.ols, "y ~ g * h", table(40_000, g=200, h=100)),
    "x10 coefficients, given": lambda: given(20_000),
    "x10 differences": lambda: groups(1000),
    "x10 differences, cure": lambda: groups(1000, contrasts="control", method="bonferroni"),
    "x10 differences of lines": lambda: groups(316, "y ~ g * x0"),
    "x10 dimensions of all contrasts": lambda: shown(
        ols("y ~ g * bs(x0, df=11)", 20_000, g=101).compare_groups, "g", contrasts="all"
    ),
    "x10 cells": lambda: shown(
        ols("y ~ g + h + k", 2000, g=80, h=80, k=80).compare_groups, ["g", "h", "k"]
    ),
    "x10 strata": lambda: shown(
        ols("y ~ g + h + k", 2000, g=11, h=100, k=100).compare_groups, "g", by=["h", "k"]
    ),
    "x10 steps": lambda: ols("y ~ g", 400, g=78).compare_groups("g").step_down,
    "x10 null sets": lambda: partial(ols("y ~ g", g=12).compare_groups().step_down, logical=True),
    "x10 points": lambda: shown(ols("y ~ x0 + x1").sim_band, points(1_000_000)),
    "100,000 points": lambda: shown(ols("y ~ x0 + x1").sim_band, points(100_000)),
    "x10 listed values": lambda: shown(ols().sim_band, {"x0": list(spread(1_000_000))}),
    "long lists, crossed": lambda: shown(
        ols("y ~ x0 + x1").sim_band, {"x0": list(spread(5000)), "x1": list(spread(5000))}
    ),
    "many levels, crossed": lambda: shown(ols("y ~ g + h", 3000, g=300, h=300).sim_band),
    "x10 boxes": lambda: shown(ols().sim_band, {"x0": stretches(2560)}),
    "x10 ellipsoids": lambda: shown(
        ols("y ~ x0 + g + h", 1000, g=80, h=75).sim_band, sc.Ellipsoid(radius=1)
    ),
    "x10 hull rows": lambda: shown(ols(EIGHT, 200_000).sim_band, sc.Hull()),
    "x10 nodes": lambda: shown(ols("y ~ np.sin(200000 * x0)").sim_band),
    "x10 future responses": lambda: shown(ols().prediction_intervals, points(10_000)),
    "x10 future responses, cure": lambda: shown(
        ols().prediction_intervals, points(10_000), method="bonferroni"
    ),
    "1,000,000 future responses": lambda: shown(
        ols().prediction_intervals, points(1_000_000), method="bonferroni"
    ),
    "x10 readings": lambda: shown(ols().calibrate, spread(10_000_000)),
    "1,000,000 readings": lambda: shown(ols().calibrate, spread(1_000_000)),
    "x10 doses": lambda: shown(ols().effective_dose, spread(10_000)),
    "x10 cells of doses": lambda: shown(
        ols("y ~ x0 + g + h", 1000, g=100, h=100).effective_dose, 5
    ),
    "doses by cells": lambda: shown(ols("y ~ x0 + g", 1000, g=100).effective_dose, spread(1000)),
    "x10 sets of doses": lambda: shown(
        ols("y ~ x0 + g", 4000, g=1000).effective_dose, spread(1000)
    ),
    "x10 potencies": lambda: shown(ols("y ~ x0 + g", 1000, g=142).relative_potency),
    "x10 data sets": lambda: partial(ols().sim_band().coverage, 100_000_000),
    "x10 thresholds": lambda: partial(ols().sim_band().plot, threshold=spread(250)),
    "x10 panels": lambda: ols("y ~ g * x0", 400, g=37).compare_groups(method="scheffe").plot,
    "x10 forest": lambda: ols("y ~ g", 400, g=101).compare_groups(method="scheffe").plot,
    "x10 nonlinear parameters": lambda: partial(
        sc.nls, "y ~ emax(x0)", table(20_000, g=1667), by="g"
    ),
    "x10 lack of fit": lambda: ols("y ~ x0", 20_000).lack_of_fit_test,
    "1,000,000 draws": lambda: drawn(1_000_000),
    "100,000 draws of 100": lambda: drawn(100_000, 100),
    "100,000 clusters": lambda: clustered(100_000, 300_000),
    "ellipsoid of 100,000 functions": lambda: shown(
        ols().confidence_ellipsoid, rng.normal(size=(100_000, 2))
    ),
}


def run(name, seconds):
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    warnings.simplefilter("ignore", sc.SimconfWarning)
    call = CASES[name]()
    start = time.process_time()
    resource.setrlimit(resource.RLIMIT_CPU, (int(start) + seconds + 1,) * 2)
    try:
        call()
        outcome = "answered"
    except sc.SimconfError as error:
        outcome = f"refused: {error}"
    except MemoryError as error:
        outcome = f"FAILED: {error!r}"
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{name:36} {time.process_time() - start:6.1f} s {peak:5.0f} MB  {outcome}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--seconds", type=int, default=120)
    asked = parser.parse_args()
    for name in (name for name in CASES if any(word in name for word in asked.words)):
        process = multiprocessing.get_context("fork").Process(
            target=run, args=(name, asked.seconds)
        )
        process.start()
        process.join()
        if process.exitcode:
            print(f"{name:36} FAILED: exit code {process.exitcode}", flush=True)
