"""True coverage of nominal 95% asymptotic and approximate bands, against the size of the sample.

    python tests/validation/asymptotic.py

Each data set is drawn, fitted by statsmodels, attached, and its band tested against the truth.
A cell gives the coverage, then in brackets that of the pointwise band, and a star where most
summaries carry a small-sample warning. Data sets that simconf refuses are left out.
"""

import zlib

from studies import print_table  # isort: skip

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special, stats

import simconf as sc

N_SIM = 2000
ROWS = (20, 40, 100, 200, 500)
CLUSTERS = (5, 10, 20, 50, 100)
BINOMIAL, POISSON = sm.families.Binomial(), sm.families.Poisson()


def covariates(n, size=1):
    x = [np.linspace(-1, 1, n), *np.random.default_rng(0).uniform(-1, 1, (size - 1, n))]
    return pd.DataFrame({"const": 1.0, **{f"x{j}": column for j, column in enumerate(x)}})


def attached(results, intercept):
    """The band on the link scale, and the truth: the intercept, and a slope of one on x0."""
    band = sc.attach(results).sim_band(scale="link", rtol=0.01)
    return band, lambda points: intercept + points["x0"]


def logistic(intercept, size=1):
    def trial(n, rng):
        x = covariates(n, size)
        y = 1.0 * (rng.logistic(size=n) < intercept + x["x0"])
        return attached(sm.GLM(y, x, BINOMIAL).fit(), intercept)

    return trial


def probabilities(n, rng):
    data = pd.DataFrame(
        {"x": np.tile(np.linspace(-1, 1, n // 2), 2), "g": np.arange(n) // (n // 2)}
    )
    data["y"] = 1.0 * (rng.logistic(size=n) < data["x"] + 0.5 * data["g"])
    result = sc.glm("y ~ x * g", data, BINOMIAL).compare_groups(scale="response", rtol=0.01)
    return result["1 - 0"], lambda p: special.expit(p["x"] + 0.5) - special.expit(p["x"])


def poisson(n, rng):
    x = covariates(n)
    return attached(sm.GLM(rng.poisson(np.exp(x["x0"] - 1)), x, POISSON).fit(), -1)


def negative_binomial(n, rng):
    x = covariates(n)
    y = rng.poisson(rng.gamma(2, np.exp(1 + x["x0"]) / 2))
    return attached(sm.NegativeBinomial(y, x).fit(disp=0), 1)


def gamma(n, rng):
    x = covariates(n)
    family = sm.families.Gamma(sm.families.links.Log())
    return attached(sm.GLM(rng.gamma(3, np.exp(x["x0"]) / 3), x, family).fit(), 0)


def robust(cov_type):
    def trial(n, rng):
        x = covariates(n)
        y = x["x0"] + np.exp(x["x0"]) * rng.normal(size=n)
        return attached(sm.OLS(y, x).fit(cov_type=cov_type), 0)

    return trial


def heavy_tailed(model):
    def trial(n, rng):
        x = covariates(n)
        return attached(model(x["x0"] + rng.standard_t(4, n), x).fit(), 0)

    return trial


def clustered(fit):
    def trial(clusters, rng):
        groups = np.repeat(np.arange(clusters), 6)
        x = covariates(clusters).iloc[groups].reset_index(drop=True)
        x["x0"] = 0.7 * x["x0"] + 0.3 * np.tile(np.linspace(-1, 1, 6), clusters)
        y = x["x0"] + rng.normal(size=clusters)[groups] + rng.normal(size=len(x))
        return attached(fit(y, x, groups), 0)

    return trial


def unequal_variances(sds, sizes):
    def trial(_, rng):
        fits = {}
        for level, (sd, n) in enumerate(zip(sds, sizes)):
            x = covariates(n)
            fits[level] = sm.OLS(x["x0"] + sd * rng.normal(size=n), x).fit()
        return sc.combine(fits, equal_var=False).compare_groups(rtol=0.01), None

    return trial


BY_ROWS = {
    "logistic, half are events": logistic(0.0),
    "logistic, one in eight is an event": logistic(-2.0),
    "logistic, five coefficients": logistic(0.0, 4),
    "difference of probabilities": probabilities,
    "Poisson, mean 0.4": poisson,
    "negative binomial": negative_binomial,
    "gamma": gamma,
    "OLS with HC0": robust("HC0"),
    "OLS with HC3": robust("HC3"),
    "RLM": heavy_tailed(sm.RLM),
    "median regression": heavy_tailed(sm.QuantReg),
}
BY_CLUSTERS = {
    "OLS, clustered": clustered(
        lambda y, x, g: sm.OLS(y, x).fit(cov_type="cluster", cov_kwds={"groups": g})
    ),
    "GEE": clustered(lambda y, x, g: sm.GEE(y, x, g).fit()),
    "MixedLM": clustered(lambda y, x, g: sm.MixedLM(y, x, g).fit()),
}
UNEQUAL = {
    "10 and 30 rows, variances 9 and 1": unequal_variances((3, 1), (10, 30)),
    "10 and 30 rows, variances 1 and 9": unequal_variances((1, 3), (10, 30)),
    "10 and 30 rows, equal variances": unequal_variances((1, 1), (10, 30)),
    "10, 10, 30 and 30 rows, variances 9, 1, 9 and 1": unequal_variances(
        (3, 1, 3, 1), (10, 10, 30, 30)
    ),
}


def cell(name, trial, size, n_sim):
    rng, outcomes = np.random.default_rng([zlib.crc32(name.encode()), size]), []
    for _ in range(n_sim):
        try:
            result, truth = trial(size, rng)
        except (ValueError, np.linalg.LinAlgError):
            continue
        statistic = result.statistic if truth is None else result.test(truth).statistic
        warns = len(outcomes) < 21 and "Warning:" in result.summary().as_text()
        pointwise = stats.t.isf(0.025, min(result.df, 1e9))
        outcomes.append([statistic <= result.critical_value, statistic <= pointwise, warns])
    coverage, pointwise, _ = 100 * np.mean(outcomes, axis=0)
    star = r"\*" if np.sum(outcomes, axis=0)[2] > 10 else ""
    return f"{coverage:.1f}{star} ({pointwise:.0f})"


def run(name):
    if name in UNEQUAL:
        return [
            name,
            cell(
                name,
                UNEQUAL[name],
                0,
                5 * N_SIM if "and 30 rows, variances 9, 1" not in name else N_SIM,
            ),
        ]
    if name in BY_CLUSTERS:
        return [name, *(cell(name, BY_CLUSTERS[name], size, N_SIM // 2) for size in CLUSTERS)]
    n_sim = N_SIM // 4 if "five" in name else N_SIM
    return [name, *(cell(name, BY_ROWS[name], size, n_sim) for size in ROWS)]


if __name__ == "__main__":
    print_table(["Rows", *map(str, ROWS)], run, list(BY_ROWS))
    print_table(["Clusters of six rows", *map(str, CLUSTERS)], run, list(BY_CLUSTERS))
    print_table(["Unequal variances", "Coverage"], run, list(UNEQUAL))
