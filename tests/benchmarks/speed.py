"""CPU time and error on four problems, beside R's multcomp.

    python tests/benchmarks/speed.py

It needs Rscript with multcomp (Debian: r-cran-multcomp).
"""

import subprocess
import time
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy import integrate, optimize, stats

import simconf as sc

load = sc.datasets.load
RUNS = 41
QUARTIC = "birthweight + I(birthweight**2) + I(birthweight**3) + I(birthweight**4)"
PROBLEMS = {
    "straight line": smf.ols("sbp ~ age", load("blood_pressure_men")).fit(),
    "infant box": smf.ols("sbp ~ birthweight + age", load("infant_blood_pressure")).fit(),
    "quartic": smf.ols(
        "loglog_rate ~ " + QUARTIC, load("perinatal_mortality").query("group == 'black'")
    ).fit(),
    "six batches": smf.ols("content ~ years * C(batch)", load("drug_stability")).fit(),
}


def ours(name, **options):
    """The user's whole call, from the statsmodels fit. simconf keeps no cache between calls."""
    fit = sc.attach(PROBLEMS[name])
    if name == "six batches":
        return fit.compare_groups("batch", {"years": (0, 2)}, **options).critical_value
    return fit.sim_band(**options).critical_value


def true_constant(name):
    if name != "straight line":
        return ours(name, rtol=1.5e-5, rng=12345, progress=False)
    ends = np.array([[1, 18], [1, 70]])
    cov = ends @ PROBLEMS[name].cov_params().to_numpy() @ ends.T
    angle = np.arccos(cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1]))

    def tail(c):
        def beyond(t):
            return stats.f.sf((c / np.cos(t)) ** 2 / 2, 2, 38)

        return (
            angle * beyond(0) + 2 * integrate.quad(beyond, 0, (np.pi - angle) / 2, epsabs=1e-14)[0]
        ) / np.pi

    return optimize.brentq(lambda c: tail(c) - 0.05, 2, 3, xtol=1e-14)


def multcomp():
    folder = Path(sc.datasets.__file__).parent / "data"
    script = Path(__file__).with_name("multcomp.R")
    output = subprocess.run(
        ["Rscript", script, folder], check=True, capture_output=True, text=True
    ).stdout
    return {
        name: (float(t), float(c))
        for name, t, c in (line.split("\t") for line in output.splitlines())
    }


def main():
    peer, table = multcomp(), []
    for name in PROBLEMS:
        truth, times, values = true_constant(name), [], []
        for seed in range(RUNS):
            start = time.process_time()
            values.append(ours(name, rng=seed))
            times.append(time.process_time() - start)
        seconds = np.median(times)
        table.append(
            {
                "Problem": name,
                "simconf": f"{1e3 * seconds:.1f} ms",
                "Largest error": f"{np.abs(np.array(values) - truth).max():.1e}",
                "multcomp": f"{peer[name][0]:.2f} s",
                "Its error": f"{abs(peer[name][1] - truth):.1e}",
                "Speed-up": f"{peer[name][0] / seconds:.0f}x",
            }
        )
    frame = pd.DataFrame(table)
    for row in [frame.columns, ["---"] * frame.shape[1], *frame.to_numpy()]:
        print("| " + " | ".join(row) + " |")


if __name__ == "__main__":
    main()
