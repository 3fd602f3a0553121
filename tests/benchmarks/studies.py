"""CPU time of the slowest calls in realistic studies, beside an earlier commit in the same run.

    python tests/benchmarks/studies.py [--against COMMIT] [words of a call's name]

Each version runs once, in a process of its own. A time includes `attach`, the summary and the drawn
figure, and a call is stopped after two minutes. Memory is the peak resident size of the whole
process, with its libraries and the statsmodels fit.
"""

import argparse
import json
import os
import resource
import signal
import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from everyday import ROOT, checkout, measured_in, print_row

import simconf as sc

BASELINE, MOST_SECONDS = "5ee7efa", 120
SURVEY = (
    "y ~ cr(yrs_married, df=4, constraints='center') + kids + age + rate_marriage"
    " + C(religious) + educ + C(occupation) + C(occupation_husb)"
)


def survey(draws=0):
    """A logistic fit to Fair's survey of 6,366 rows, or draws from its normal approximation."""
    data = sm.datasets.fair.load_pandas().data
    data = data.assign(y=(data.affairs > 0) * 1, kids=np.where(data.children > 0, "yes", "no"))
    results, rng = smf.logit(SURVEY, data).fit(disp=0), np.random.default_rng(0)
    if not draws:
        return lambda: sc.attach(results)
    drawn = rng.multivariate_normal(results.params, results.cov_params(), draws)
    return lambda: sc.from_draws(drawn, formula=SURVEY, data=data, link="logit")


def event_study(units):
    """Leads and lags over 20 years, with unit and year effects and errors clustered by unit."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"unit": np.arange(units).repeat(20), "year": np.tile(range(20), units)})
    start = rng.integers(6, 15, units)[data.unit]
    data["rel"] = np.where(data.unit < 0.6 * units, (data.year - start).clip(-5, 5), -1)
    data["x"] = rng.normal(size=len(data))
    noise = rng.normal(size=units)[data.unit] + rng.normal(0, 0.5, len(data))
    data["y"] = 0.3 * data.x + 0.5 * (data.rel >= 0) + noise
    model = smf.ols("y ~ C(rel, Treatment(-1)) + x + C(unit) + C(year)", data)
    results = model.fit(cov_type="cluster", cov_kwds={"groups": data.unit})
    return lambda: sc.attach(results)


def many_groups():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(100).repeat(10), "y": rng.normal(size=1000)})
    results = smf.ols("y ~ C(g)", data).fit(cov_type="HC1")
    return lambda: sc.attach(results)


def population_curve(fit):
    return fit.sim_band({"yrs_married": None}, others="population")


#: Name: (what prepares the fit, the call).
CALLS = {
    "logistic band, 8 covariates free": (
        survey,
        lambda fit: fit.sim_band({"yrs_married": (0.5, 23)}),
    ),
    "difference of risks, 7 covariates free": (
        survey,
        lambda fit: fit.compare_groups("kids", scale="response"),
    ),
    "band by event time, 50 units, clustered": (
        lambda: event_study(50),
        lambda fit: fit.sim_band({"rel": None}),
    ),
    "leads and lags, 500 unit effects": (
        lambda: event_study(500),
        lambda fit: fit.sim_band({"rel": None}, reference={"rel": -1}),
    ),
    "population curve, 4,000 draws": (lambda: survey(4000), population_curve),
    "population curve, 40,000 draws": (lambda: survey(40_000), population_curve),
    "all pairs of 100 groups, HC1, no figure": (many_groups, lambda fit: fit.compare_groups("g")),
}


def give_up(*_):
    unknown = dict.fromkeys(["value", "error", "peak", "before"], np.nan)
    print(json.dumps({"cpu": MOST_SECONDS, **unknown}), flush=True)
    os._exit(0)


def measure(name):
    prepare, call = CALLS[name]
    attach = prepare()
    # The first call reads SciPy's Sobol' tables and Matplotlib's fonts.
    line = pd.DataFrame({"x": np.arange(9.0), "y": np.sin(np.arange(9))})
    sc.ols("y ~ x + I(x**2)", line).sim_band().plot().figure.canvas.draw()
    peak, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    signal.signal(signal.SIGPROF, give_up)
    signal.setitimer(signal.ITIMER_PROF, MOST_SECONDS)
    result = call(attach())
    str(result.summary())
    if not name.endswith("no figure"):
        np.ravel(result.plot())[0].figure.canvas.draw()
    return {
        "cpu": time.process_time() - start,
        "value": result.critical_value,
        "error": result.critical_value_error / result.critical_value,
        "peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3,
        "before": peak / 1e3,
    }


def main(commit, words):
    gains = []
    with checkout(commit) as folder:
        for name in (name for name in CALLS if all(word in name for word in words)):
            old, new = (measured_in(tree, __file__, name) for tree in (folder, ROOT))
            row = {
                "Call": name,
                commit: "over " * (old["cpu"] == MOST_SECONDS) + f"{old['cpu']:.2f} s",
                "Now": f"{new['cpu']:.2f} s",
                "Speed-up": f"{old['cpu'] / new['cpu']:.1f}x",
                "Error then, now": f"{old['error']:.1e}, {new['error']:.1e}",
                "Constant moved": f"{new['value'] / old['value'] - 1:+.0e}",
                "Peak memory before the call, after": f"{new['before']:.0f}, {new['peak']:.0f} MB",
            }
            print_row(row, first=not gains)
            gains.append(old["cpu"] / new["cpu"])
    print(f"\nGeometric mean of the speed-ups: {np.exp(np.log(gains).mean()):.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("words", nargs="*")
    parser.add_argument("--against", default=BASELINE)
    parser.add_argument("--one", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.one:
        warnings.simplefilter("ignore")
        plt.switch_backend("Agg")
        print(json.dumps(measure(arguments.one)))
    else:
        main(arguments.against, arguments.words)
