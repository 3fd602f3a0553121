"""Coverage from raw data for models of categories, of counts with excess zeros, and of shares.

    python tests/validation/categories.py [data sets] [model ...]

Each data set has a skewed dose, two arms and a normal covariate. It is fitted by statsmodels, from
the true parameters, and goes through `attach`. The band is over doses from 0 to 3, in each category
and both arms, and is checked on a grid. The differences are between the arms' population means.
"""

import sys

from studies import print_table  # isort: skip (it limits NumPy's threads)

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel

import simconf as sc

TRUTHS = {
    "ordinal": np.array([0.6, 0.7, 0.4, 0.0, 0.1, 0.2]),
    "multinomial": np.array([-0.6, 0.5, 0.4, 0.3, -1.2, 0.7, -0.3, 0.5]),
    "inflated": np.array([-0.8, 0.6, 0.4, 0.3, 0.3, 0.2]),
    "beta": np.array([-1.0, 0.5, 0.4, 0.3, 2.0]),
}
GRID = pd.DataFrame({"dose": np.tile(np.linspace(0, 3, 31), 2), "arm": np.repeat([0, 1], 31)})


def means(name, table):
    """The true mean in each row: one column, or one for each category."""
    b, x = TRUTHS[name], np.column_stack([np.ones(len(table)), table[["dose", "arm", "z"]]])
    if name == "ordinal":
        cuts = np.cumsum([b[3], *np.exp(b[4:])])
        return np.diff(special.expit(cuts - x[:, 1:] @ b[:3, None]), prepend=0, append=1)
    if name == "multinomial":
        return special.softmax(x @ np.column_stack([0 * b[:4], b[:4], b[4:]]), axis=1)
    if name == "beta":
        return special.expit(x @ b[:4, None])
    return special.expit(-x[:, [0, 3]] @ b[:2, None]) * np.exp(x @ b[2:, None])


def model_of(name, table, rng):
    mean, exog = means(name, table), sm.add_constant(table)
    if name == "beta":
        return BetaModel(rng.beta(*np.exp(2) * np.hstack([mean, 1 - mean]).T), exog)
    if name == "inflated":
        counted = special.expit(0.8 - 0.6 * table["z"].to_numpy())
        y = rng.poisson(mean[:, 0] / counted) * (rng.random(len(table)) < counted)
        return sm.ZeroInflatedPoisson(y, exog, exog[["const", "z"]])
    y = (rng.random((len(table), 1)) > mean.cumsum(axis=1)).sum(axis=1)
    return OrderedModel(y, table, distr="logit") if name == "ordinal" else sm.MNLogit(y, exog)


def within(limits, truth):
    return ((limits["lower"] <= truth) & (truth <= limits["upper"])).all()


def trial(name, rows, rng):
    columns = {"dose": rng.gamma(2, 0.6, rows), "arm": np.arange(rows) % 2}
    table = pd.DataFrame({**columns, "z": rng.normal(size=rows)})
    model = model_of(name, table, rng)
    # attach finds the ordinal information itself, and sooner than statsmodels' differences do.
    fitting = {"method": "bfgs", "maxiter": 200, "gtol": 1e-4, "skip_hessian": name == "ordinal"}
    fit = sc.attach(model.fit(start_params=TRUTHS[name], disp=0, **fitting))
    truth, options = means(name, GRID.assign(z=0)), {"rtol": 0.02, "rng": rng}
    points = GRID.merge(pd.DataFrame({"y": range(truth.shape[1])}), how="cross")
    band = fit.sim_band({"dose": (0, 3), "arm": None, "z": 0}, **options)
    by = "y" if truth.shape[1] > 1 else None
    arms = fit.compare_groups("arm", by=by, scale="response", others="population", **options)
    gaps = (means(name, table.assign(arm=1)) - means(name, table.assign(arm=0))).mean(axis=0)
    return within(band.predict(points), truth.ravel()), within(arms.to_frame(), gaps)


def study(case):
    name, each, sets = case
    rng, found = np.random.default_rng(0), []
    for _ in range(sets):
        try:
            found.append(trial(name, each * len(TRUTHS[name]), rng))
        except sc.SimconfError:
            continue
    shares = (f"{100 * share:.1f}" for share in np.mean(found, axis=0))
    return name, str(each), *shares, str(sets - len(found))


if __name__ == "__main__":
    sets = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    cases = [(name, each, sets) for name in sys.argv[2:] or TRUTHS for each in (15, 50)]
    print_table(["Model", "Rows a parameter", "Band", "Differences", "Refused"], study, cases)
