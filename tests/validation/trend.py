"""The level of trend tests, in data sets where the dose has no effect.

    python tests/validation/trend.py [data sets] [part of a case's name]

The five doses have unequal groups, and the covariate is skewed. Each test is one-sided at 5%.
"""

import sys
import zlib

from studies import print_table  # isort: skip

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy import special

import simconf as sc

SHAPES = {"linear": None, "emax": (0.01, 1.5), "exponential": 0.28, "quadratic": -0.85}
FORMULA = "y ~ C(dose) + x"


def design(copies, rng):
    dose = np.repeat([0, 0.05, 0.2, 0.6, 1], copies * np.array([3, 2, 1, 2, 2]))
    site = rng.permutation(len(dose)) % 12
    return pd.DataFrame({"dose": dose, "x": rng.lognormal(0, 0.5, len(dose)) - 1, "site": site})


def normal(data, rng):
    return sc.ols(FORMULA, data.assign(y=rng.normal(data["x"])))


def robust(data, rng):
    y = rng.normal(data["x"], 1 + 2 * data["dose"])
    return sc.ols(FORMULA, data.assign(y=y), cov_type="HC3")


def _in_sites(data, rng):
    return data.assign(y=rng.normal(data["x"] + rng.normal(size=12)[data["site"]]))


def clustered(data, rng):
    return sc.ols(FORMULA, _in_sites(data, rng), cov_type="cluster", cov_kwds={"groups": "site"})


def mixed(data, rng):
    return sc.attach(smf.mixedlm(FORMULA, _in_sites(data, rng), groups="site").fit())


def logistic(data, rng):
    return sc.logit(FORMULA, data.assign(y=rng.binomial(1, special.expit(data["x"] - 1))))


def poisson(data, rng):
    return sc.glm(FORMULA, data.assign(y=rng.poisson(np.exp(0.5 + data["x"] / 2))), "poisson")


def cox(data, rng):
    time = rng.exponential(np.exp(-data["x"]))
    return sc.attach(smf.phreg(FORMULA, data.assign(y=time.clip(max=1.5)), time < 1.5).fit())


#: The fit, and its rows in tens.
CASES = {
    "OLS": (normal, 2),
    "HC3, unequal variances": (robust, 5),
    "12 clusters": (clustered, 10),
    "Mixed, 12 groups": (mixed, 5),
    "Logistic": (logistic, 15),
    "Poisson": (poisson, 10),
    "Cox": (cox, 10),
}


def level(case):
    name, n_sim = case
    (make, copies), rng = CASES[name], np.random.default_rng(zlib.crc32(name.encode()))
    data, rejected = design(copies, rng), []
    for _ in range(n_sim):
        try:
            trend = make(data, rng).trend_test("dose", SHAPES, side="lower", rtol=0.02)
        except sc.SimconfError:  # as under separation
            continue
        rejected.append(trend.statistic > trend.critical_value)
    return [name, str(len(data)), str(len(rejected)), f"{100 * np.mean(rejected):.1f}"]


if __name__ == "__main__":
    n_sim, part = int((sys.argv[1:] or [1000])[0]), "".join(sys.argv[2:])
    cases = [(name, n_sim) for name in CASES if part in name]
    print_table(["Fit", "Rows", "Data sets", "Rejected, %"], level, cases)
