"""Coverage and width of intervals for functions of the coefficients, beside the delta method's.

Run with ``python tests/validation/functions.py``. Each data set has 15 rows a coefficient, and a
lognormal covariate that is drawn anew.
"""

from studies import print_table  # isort: skip

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special

import simconf as sc

TRUTH = pd.Series({"const": -0.5, "x": 0.6, "g": 1.0})
FUNCTIONS = {
    "ratio": lambda b: b["g"] / b["x"],
    "exponential": lambda b: np.exp(2 * b["g"]),
    "product": lambda b: b["g"] * b["x"],
    "risk difference": lambda b: special.expit(b["const"] + b["g"]) - special.expit(b["const"]),
}
CASES = [
    ("OLS", ["ratio"], ["exponential"], ["product"], ["ratio", "exponential", "product"]),
    ("Logit", ["ratio"], ["risk difference"]),
]


def fitted(kind, rng, size=45):
    exog = pd.DataFrame({"const": 1.0, "x": rng.lognormal(0, 0.8, size), "g": np.arange(size) % 2})
    if kind == "OLS":
        return sc.attach(sm.OLS(rng.normal(exog @ TRUTH), exog).fit())
    return sc.attach(sm.Logit(rng.binomial(1, special.expit(exog @ TRUTH)), exog).fit(disp=0))


def measured(fit, labels):
    """Whether the limits cover, and the first one's width; then the same for the delta method."""
    result = fit.sim_intervals({label: FUNCTIONS[label] for label in labels}, rtol=0.01)
    estimate, se, lower, upper = result.to_frame().to_numpy().T[:4]
    true, reach = np.array([FUNCTIONS[n](TRUTH) for n in labels]), result.critical_value * se
    covered = ((lower <= true) & (true <= upper)).all()
    return covered, (upper - lower)[0], (abs(estimate - true) <= reach).all(), 2 * reach[0]


def study(case, data_sets=2000):
    (kind, *families), rng, found = case, np.random.default_rng(0), []
    while len(found) < data_sets:
        try:
            fit = fitted(kind, rng)
        except sc.SimconfError:  # separated data have no estimates
            continue
        found.append([measured(fit, labels) for labels in families])
    cells = [
        f"{' and '.join(labels)}: {covered.mean():.1%}, width {np.median(width):.3g}, "
        f"{np.isinf(width).mean():.0%} unbounded (delta {delta.mean():.1%}, {np.median(own):.3g})"
        for labels, (covered, width, delta, own) in zip(families, np.transpose(found, (1, 2, 0)))
    ]
    return [kind, "; ".join(cells)]


if __name__ == "__main__":
    print_table(["Fit", "Coverage, with the median width"], study, CASES)
