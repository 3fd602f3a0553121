"""The coverage of ratios, slopes and averages of means, mostly at 15 rows a coefficient.

    python tests/validation/effects.py [data sets] [part of a design's name] [part of a question]

Each data set is drawn afresh on fixed, lognormal covariates, and fitted as a user would. A curve
covers if it does so at 15 points over the whole range of x. Widths are medians over the data sets,
of the mean over those points, and for ratios of the upper limit over the lower. The delta method
has the same constant. A data set that simconf refuses, as separated, is left out.
"""

import sys

from studies import print_table  # isort: skip

import numpy as np
import pandas as pd
from scipy import special

import simconf as sc

POPULATION = {"others": "population", "rtol": 0.01}
#: The family, the formula's right side, and the true coefficients of 1, g, x, z and g:x.
DESIGNS = {
    "logistic, 45 rows": ("binomial", "x + z", [-1, 0, 0.7, 0.6, 0]),
    "logistic, 75 rows": ("binomial", "g * x + z", [-1, 0.7, 0.6, 0.5, -0.3]),
    "additive logistic, 400 rows": ("binomial", "g + x + z", [-2, 0.5, 1, 0.5, 0]),
    "gamma with the inverse link, 200 rows": ("gamma", "g + x + z", [0.3, 0.1, 0.5, 0.1, 0]),
    "Poisson, 60 rows": ("poisson", "g + x + z", [-0.5, 0.4, 0.25, 0.3, 0]),
    "logged response, 75 rows": (None, "g * x + z", [0, 0.5, 0.3, 0.3, 0.1]),
}


def compared(fit, *region, **options):
    result = fit.compare_groups("g", *region, **options)
    return result[next(iter(result))]


def questions(name, mean, z, x, g, grid):
    """For each question, the call that gives its band, and the true values."""

    def average(g, x, z=z):
        return np.mean(mean(g, np.asarray(x)[..., None] if x is grid else x, z), axis=-1)

    def slope(g, x, z):
        return (mean(g, x + 1e-6, z) - mean(g, x - 1e-6, z)) / 2e-6

    if name.startswith("logged"):
        one, other = (mean(level, grid, z.mean()) for level in (1, 0))
        return {
            "difference in original units, by x": (
                lambda f: compared(f, "x", scale="original", rtol=0.01),
                one - other,
            ),
            "effect size, by x": (
                lambda f: compared(f, "x", scale="standardized", rtol=0.01),
                np.log(one / other) / 0.5,
            ),
        }
    if name.startswith(("additive", "gamma")):
        # The effect is about two standard errors or less, and so is often estimated near zero.
        gap, few = mean(1, grid, 0) - mean(0, grid, 0), [0, 9, 11]
        options = {"scale": "response", "rtol": 0.01}
        return {
            "difference of means, by x": (
                lambda f: compared(f, {"x": None, "z": 0}, **options),
                gap,
            ),
            "difference of means, at three values": (
                lambda f: compared(f, {"x": list(grid[few]), "z": 0}, **options),
                gap[few],
            ),
        }
    found = {
        "average marginal effect": (
            lambda f: f.slope_band("x", scale="response", **POPULATION),
            slope(g, x, z).mean(),
        ),
        "population's slope, by x": (
            lambda f: f.slope_band("x", "x", scale="response", **POPULATION),
            slope(g, grid[:, None], z).mean(axis=1),
        ),
    }
    if "g" not in DESIGNS[name][1]:
        return found | {
            "population's mean": (lambda f: f.sim_band({"x": 1}, **POPULATION), average(g, 1.0)),
            "population's mean, by x": (lambda f: f.sim_band("x", **POPULATION), average(g, grid)),
        }
    found["marginal ratio"] = (
        lambda f: compared(f, scale="risk-ratio", **POPULATION),
        average(1, x) / average(0, x),
    )
    if name.startswith("Poisson"):
        return found
    return found | {
        "marginal difference": (
            lambda f: compared(f, scale="response", **POPULATION),
            average(1, x) - average(0, x),
        ),
        "marginal odds ratio": (
            lambda f: compared(f, scale="odds-ratio", **POPULATION),
            np.exp(special.logit(average(1, x)) - special.logit(average(0, x))),
        ),
        "marginal ratio, by x": (
            lambda f: compared(f, "x", scale="risk-ratio", **POPULATION),
            average(1, grid) / average(0, grid),
        ),
    }


def one_data_set(name, only, rng):
    """For each question: whether the limits cover and their width, and so for the delta method."""
    (family, right, beta), n = DESIGNS[name], int(name.split()[-2])
    fixed = np.random.default_rng(n)
    x, z, g = fixed.lognormal(0, 0.8, n), fixed.lognormal(0, 0.6, n) - 1.2, np.arange(n) % 2

    def mean(g, x, z):
        linear = beta[0] + beta[1] * g + beta[2] * x + beta[3] * z + beta[4] * g * x
        return {"binomial": special.expit, "gamma": np.reciprocal}.get(family, np.exp)(linear)

    data, truth = pd.DataFrame({"x": x, "z": z, "g": g}), mean(g, x, z)
    if family is None:
        fit = sc.ols(f"np.log(y) ~ {right}", data.assign(y=truth * rng.lognormal(0, 0.5, n)))
    elif family == "gamma":
        fit = sc.glm(f"y ~ {right}", data.assign(y=rng.gamma(2, truth / 2)), family)
    else:
        y = rng.binomial(1, truth) if family == "binomial" else rng.poisson(truth)
        fit = sc.glm(f"y ~ {right}", data.assign(y=y), family)
    grid, found = np.geomspace(x.min(), x.max(), 15).clip(x.min(), x.max()), {}
    for question, (ask, true) in questions(name, mean, z, x, g, grid).items():
        if only not in question:
            continue
        band = ask(fit)
        table = band.predict({"x": grid}) if "by x" in question else band.to_frame()
        estimate, se, lower, upper = table[["estimate", "se", "lower", "upper"]].to_numpy().T
        if ratio := "ratio" in question:
            se, true = se / estimate, np.log(true)
            estimate, lower, upper = np.log([estimate, lower, upper])
        half = band.critical_value * se
        widths = [np.mean(upper - lower), 2 * half.mean()]
        covers = ((lower <= true) & (true <= upper)).all(), (abs(estimate - true) <= half).all()
        found[question] = [*covers, *(np.exp(widths) if ratio else widths)]
    return found


def study(case):
    name, only, size = case
    rng, results = np.random.default_rng(24), []
    for _ in range(size):
        try:
            results.append(one_data_set(name, only, rng))
        except sc.SimconfError:
            continue
    rows = []
    for question in results[0]:
        each = np.array([result[question] for result in results], dtype=float)
        covers, widths = each[:, :2].mean(axis=0), np.median(each[:, 2:], axis=0)
        cells = (f"{cover:.1%} ({width:.3g})" for cover, width in zip(covers, widths))
        rows.append(" | ".join([name, question, str(len(results)), *cells]))
    return [" |\n| ".join(rows)]


if __name__ == "__main__":
    size, part, only = int([*sys.argv, 2000][1]), *[*sys.argv[2:], "", ""][:2]
    headings = ["Design", "Question", "Data sets", "simconf", "Delta method"]
    print_table(headings, study, [(name, only, size) for name in DESIGNS if part in name])
