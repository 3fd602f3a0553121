"""CPU time, error reached and peak memory on large problems, at the default accuracy.

    python tests/benchmarks/scale.py

Each problem is timed once, `attach` included. Memory is the peak that Python
and NumPy allocate beyond the fit, traced in a second run because tracing slows the code.
"""

import sys
import time
import tracemalloc

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import simconf as sc

WIDE = "bs(age, df=5) + bmi * C(sex) + np.log(income) + C(region) + C(education) + "


def data(rows, covariates=6):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(rows, covariates))).add_prefix("x")
    return frame.assign(
        age=rng.uniform(18, 80, rows),
        bmi=rng.normal(26, 4, rows),
        income=rng.lognormal(10, 0.6, rows),
        sex=rng.choice(["f", "m"], rows),
        region=rng.choice(list("abcde"), rows),
        education=rng.integers(0, 4, rows),
        row=np.arange(rows),
        y=rng.normal(size=rows),
        **{f"f{i}": rng.integers(0, 10, rows) for i in range(4)},
        event=lambda own: (
            (own.age / 30 + own.bmi / 8 - np.log(own.income) / 2 > rng.logistic(size=rows)) * 1
        ),
    )


def plus(count, layout="x{}"):
    return " + ".join(layout.format(i) for i in range(count))


def band(fit):
    return fit.sim_band(progress=False)


def pairs(fit):
    return fit.compare_groups("g", progress=False)


def predicting(rows):
    def call(fit):
        result = fit.sim_band()
        result.predict({"age": np.linspace(20, 70, rows)})
        return result

    return call


#: Name: (terms, rows, groups, call).
PROBLEMS = {
    "box, 2 covariates": (plus(2), 2000, 1, band),
    "box, 20 covariates": (plus(20), 2000, 1, band),
    "box, 50 covariates": (plus(50), 2000, 1, band),
    "all pairs, 5 groups": ("age * C(g)", 2000, 5, pairs),
    "all pairs, 20 groups": ("age * C(g)", 2000, 20, pairs),
    "all pairs, 50 groups": ("age * C(g)", 2000, 50, pairs),
    "spline, 5 df": ("bs(age, df=5)", 2000, 1, band),
    "spline, 20 df": ("bs(age, df=20)", 2000, 1, band),
    "spline, 50 df": ("bs(age, df=50)", 2000, 1, band),
    "quadratic surface, 2 variables": (
        f"({plus(2)})**2 + {plus(2, 'I(x{}**2)')}",
        2000,
        1,
        band,
    ),
    "quadratic surface, 5 variables": (
        f"({plus(5)})**2 + {plus(5, 'I(x{}**2)')}",
        2000,
        1,
        band,
    ),
    "wide model, every variable free": (WIDE + plus(6), 2000, 1, band),
    "wide model, age alone": (
        WIDE + plus(6),
        2000,
        1,
        lambda f: f.sim_band({"age": (20, 70)}, others="typical"),
    ),
    "two groups beside a 500-level factor": (
        "age * sex + C(g)",
        5000,
        500,
        lambda f: f.compare_groups("sex"),
    ),
    "fit on 100,000 rows": ("age * sex + bmi", 100_000, 1, band),
    "fit on 1,000,000 rows": ("age * sex + bmi", 1_000_000, 1, band),
    "numeric fit on 1,000,000 rows": ("age + bmi", 1_000_000, 1, band),
    "predict on 100,000 rows": ("age + I(age**2)", 2000, 1, predicting(100_000)),
    "predict on 1,000,000 rows": ("age + I(age**2)", 2000, 1, predicting(1_000_000)),
    "average over 10,000 combinations of levels": (
        "bs(age, df=4) * C(f0) + C(f1) * C(f2) + C(f3)",
        20_000,
        1,
        lambda f: f.sim_band({"age": None}, others="average"),
    ),
    "average over 1,000,000 rows": (
        "bs(age, df=4) * bmi + sex + np.log(income)",
        1_000_000,
        1,
        lambda f: f.sim_band({"age": None}, others="population"),
    ),
    "average of risks over 1,000,000 rows, two groups": (
        "event ~ sex * age + bmi + np.log(income) + region",
        1_000_000,
        1,
        lambda f: f.compare_groups("sex", scale="response", others="population"),
    ),
    "average of risks over 1,000,000 rows, a curve": (
        "event ~ bs(age, df=4) + age:bmi + sex + np.log(income) + region",
        1_000_000,
        1,
        lambda f: f.sim_band({"age": None}, others="population"),
    ),
    "percentile band, line": ("age", 20, 1, lambda f: f.percentile_band(0.95)),
    "percentile band, two covariates": (
        "age + bmi",
        20,
        1,
        lambda f: f.percentile_band(0.95),
    ),
    "tolerance band, line": ("age", 20, 1, lambda f: f.tolerance_band(0.9)),
    "tolerance band, two covariates": ("age + bmi", 20, 1, lambda f: f.tolerance_band(0.9)),
    "spline, 300 rows in 12 clusters": ("bs(age, df=5) + sex", 300, 12, band),
    "1,000,000 rows in 1,000 clusters": ("age + bmi + sex", 10**6, 1000, band),
    "numeric fit, the same clusters": ("age + bmi", 10**6, 1000, band),
    "calibration, 10,000 readings": (
        "age",
        20,
        1,
        lambda f: f.calibrate(np.linspace(-2, 2, 10_000), content=0.9),
    ),
}


def timed(call):
    start = time.process_time()
    return call(), time.process_time() - start


def measure(name):
    terms, rows, groups, call = PROBLEMS[name]
    frame = data(rows, 50 if "x19" in terms else 6).assign(g=np.arange(rows) % groups)
    logistic = terms.startswith("event ~")
    clusters = (
        {"cov_type": "cluster", "cov_kwds": {"groups": frame["g"]}} if "clusters" in name else {}
    )
    results = (
        smf.logit(terms, frame).fit(disp=0)
        if logistic
        else smf.ols("y ~ " + terms, frame).fit(**clusters)
    )
    result, seconds = timed(lambda: call(sc.attach(results)))
    tracemalloc.start()
    call(sc.attach(results))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    error = result.critical_value_error / result.critical_value
    return [name, f"{seconds:.2f} s", f"{error:.1e}", f"{peak / 1e6:.0f} MB"]


if __name__ == "__main__":
    band(sc.ols("y ~ x0 + x1", data(20)))  # SciPy reads its Sobol' tables on first use
    print("| Problem | Time | Relative error | Peak memory |\n|" + "---|" * 4)
    for name in PROBLEMS:
        if all(word in name for word in sys.argv[1:]):
            print("| " + " | ".join(measure(name)) + " |", flush=True)
