"""Wall time on everyday models.

    python tests/benchmarks/everyday.py [words of a problem's name]

Each problem runs in a process of its own, with default settings and default threads. A time is the
median over the seeds, `attach` included. Memory is the peak that Python and NumPy allocate, traced
in a further run because tracing slows the code.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import tracemalloc
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

ROOT = Path(__file__).parents[2]
#: Seeds are tried until a problem has taken so many seconds.
MOST_SEEDS, ENOUGH_SECONDS = 9, 6


def data(rows=300, levels=4):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(
        {
            "x": rng.uniform(0, 10, rows),
            "z": rng.normal(5, 2, rows),
            "height": rng.uniform(1, 4, rows),
            "weight": rng.uniform(2, 9, rows),
            "income": rng.lognormal(0, 1.2, rows),
            "dose": rng.lognormal(1, 1.5, rows),
            "g": [f"g{i % levels:02}" for i in range(rows)],
            "sex": rng.choice(["f", "m"], rows),
            "site": rng.choice(list("abc"), rows, p=[0.5, 0.3, 0.2]),
        }
    )
    signal = np.sin(frame.x / 2) + 0.2 * (frame.z - 5) + 0.4 * (frame.sex == "m")
    return frame.assign(
        y=signal + rng.normal(size=rows), event=(signal > rng.logistic(size=rows)).astype(int)
    )


def band(fit, **options):
    return fit.sim_band(**options)


def hull(fit, **options):
    import simconf as sc

    return fit.sim_band(sc.Hull(), **options)


def pairs(fit, **options):
    return fit.compare_groups("g", **options)


def percentile(fit, **options):
    return fit.percentile_band(0.9, **options)


ADDITIVE = "y ~ bs(x, df=4) + bs(z, df=4)"
#: Name: (formula, levels of g, call).
PROBLEMS = {
    "quadratic surface": ("y ~ x * z + I(x**2) + I(z**2)", 1, band),
    "four 5-df splines, all pairs": ("y ~ bs(x, df=5) * g", 4, pairs),
    "hull of two logged covariates": ("y ~ np.log(height) + np.log(weight)", 1, hull),
    "the same, skewed": ("y ~ np.log(income) + np.log(dose)", 1, hull),
    "two additive splines": (ADDITIVE, 1, band),
    "their tolerance band": (ADDITIVE, 1, lambda fit, **own: fit.tolerance_band(0.9, **own)),
    "logistic, differences of probabilities": (
        "event ~ x + z + sex + site",
        1,
        lambda fit, **own: fit.compare_groups("site", scale="response", **own),
    ),
    "15-df spline, alpha 1e-4": (
        "y ~ bs(x, df=15)",
        1,
        lambda fit, **own: fit.sim_band(alpha=1e-4, **own),
    ),
    "25 lines, all pairs": ("y ~ x * g", 25, pairs),
    "percentile band, spline and 15 levels": ("y ~ bs(x, df=5) + g", 15, percentile),
    "the same, 30 levels": ("y ~ bs(x, df=5) + g", 30, percentile),
}


def fitted(name):
    formula, levels, _ = PROBLEMS[name]
    frame = data(levels=levels)
    if formula.startswith("event"):
        return smf.logit(formula, frame).fit(disp=0)
    return smf.ols(formula, frame).fit()


def measure(name):
    import simconf as sc

    results = fitted(name)

    def call(seed):
        start = time.perf_counter()
        result = PROBLEMS[name][2](sc.attach(results), rng=seed, progress=False)
        wall = time.perf_counter() - start
        result.summary()
        error = result.critical_value_error / result.critical_value
        whole = time.perf_counter() - start
        return {"wall": wall, "whole": whole, "error": error}

    sc.ols("y ~ x + z", data(20)).sim_band()  # SciPy reads its Sobol' tables on first use
    runs = []
    while len(runs) < MOST_SEEDS and sum(run["whole"] for run in runs) < ENOUGH_SECONDS:
        runs.append(call(len(runs)))
    found = pd.DataFrame(runs).median().to_dict() | {"error": max(run["error"] for run in runs)}
    if "--memory" in sys.argv:
        tracemalloc.start()
        call(0)
        found["memory"] = tracemalloc.get_traced_memory()[1]
    return found


@contextmanager
def checkout(commit):
    """A temporary folder that holds the package as it was at a commit."""
    archive = subprocess.check_output(["git", "archive", commit, "simconf"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder)
        yield folder


def print_row(row, first):
    if first:
        print("| " + " | ".join(row) + " |\n|" + "---|" * len(row))
    print("| " + " | ".join(row.values()) + " |", flush=True)


def measured_in(folder, script, name, *flags):
    command = [sys.executable, script, "--one", name, *flags]
    env = {**os.environ, "PYTHONPATH": str(folder)}
    return json.loads(subprocess.run(command, env=env, check=True, capture_output=True).stdout)


def main(words):
    chosen = [name for name in PROBLEMS if all(word in name for word in words)]
    for name in chosen:
        found = measured_in(ROOT, __file__, name, "--memory")
        row = {
            "Problem": name,
            "Time, s": f"{found['wall']:.2f}",
            "With summary, s": f"{found['whole']:.2f}",
            "Relative error": f"{found['error']:.1e}",
            "Peak MB": f"{found['memory'] / 1e6:.0f}",
        }
        print_row(row, first=name == chosen[0])


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        warnings.simplefilter("ignore")
        print(json.dumps(measure(sys.argv[2])))
    else:
        main(sys.argv[1:])
