"""Coverage of 95% bands for pooled fits, and for fits that are read with a warning or a correction.

    python tests/validation/other_fits.py pooled|statsmodels|libraries [data sets]

Every data set is fitted by its own library and attached. A band is over the box from -2 to 2 in
each covariate, and covers if it holds the truth on a grid.
"libraries" needs lifelines and pyfixest.
"""

import sys

from studies import print_table  # isort: skip (it limits NumPy's threads)

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import signal, special
from statsmodels.discrete.conditional_models import ConditionalLogit
from statsmodels.sandbox.regression.gmm import IV2SLS

import simconf as sc

BOX = {"x": (-2, 2), "z": (-2, 2)}
GRID = np.array([(1, x, z) for x in np.linspace(-2, 2, 41) for z in np.linspace(-2, 2, 41)])
TRUTH = pd.Series({"const": 0.0, "x": 0.5, "z": 0.5})


def covariates(n, rng):
    z = rng.normal(size=n)
    return pd.DataFrame({"const": 1.0, "x": 0.4 * z + 0.9 * rng.normal(size=n), "z": z})


def imputed(column, given, lost, rng):
    """A draw from the normal linear model's posterior predictive distribution."""
    inverse = np.linalg.inv(given[~lost].T @ given[~lost])
    fitted = inverse @ given[~lost].T @ column[~lost]
    squares = np.sum((column - given @ fitted)[~lost] ** 2)
    sigma = np.sqrt(squares / rng.chisquare((~lost).sum() - len(fitted)))
    drawn = fitted + sigma * np.linalg.cholesky(inverse) @ rng.normal(size=len(fitted))
    return np.where(lost, given @ drawn + sigma * rng.normal(size=len(lost)), column)


def pooled(rng, n, m, logistic=False):
    """Half of x is missing, more often where z is high."""
    exog = covariates(n, rng)
    y = exog @ TRUTH + (rng.logistic(size=n) if logistic else rng.normal(size=n))
    y, lost = 1.0 * (y > 0) if logistic else y, rng.random(n) < special.expit(exog["z"].to_numpy())
    given = np.column_stack([np.ones(n), y, exog["z"]])
    copies = (exog.assign(x=imputed(exog["x"].to_numpy(), given, lost, rng)) for _ in range(m))
    return sc.pool(sm.Logit(y, c).fit(disp=0) if logistic else sm.OLS(y, c).fit() for c in copies)


def autoregressive(rng, n, rho):
    exog = covariates(n, rng).assign(x=np.linspace(-2, 2, n))
    errors = signal.lfilter([1], [1, -rho], rng.normal(size=n + 50))[50:]
    return sc.attach(sm.GLSAR(exog @ TRUTH + errors, exog, 1).iterative_fit())


def instrumental(rng, n, count, strength):
    """x shares a correlation of 0.8 with the errors, and its first-stage F is about `strength`."""
    exog, instruments, shared = covariates(n, rng), rng.normal(size=(n, count)), rng.normal(size=n)
    exog["x"] = instruments.sum(axis=1) * np.sqrt((strength - 1) / n) + shared
    y = exog @ TRUTH + 0.8 * shared + 0.6 * rng.normal(size=n)
    return sc.attach(IV2SLS(y, exog, np.hstack([exog[["const", "z"]], instruments])).fit())


def matched(rng, sets):
    exog, groups = covariates(3 * sets, rng), np.arange(3 * sets) // 3
    risk = exog @ TRUTH + rng.gumbel(size=3 * sets)
    case = 1 * (risk == risk.groupby(groups).transform("max"))
    return sc.attach(ConditionalLogit(case, exog[["x", "z"]], groups=groups).fit())


def panel(rng, firms, treated):
    """A difference in differences over 8 years, with errors that persist and vary among firms."""
    import pyfixest

    data = covariates(8 * firms, rng)
    data["firm"], data["year"] = np.divmod(np.arange(8 * firms), 8)
    data["x"] = 1.0 * ((data["firm"] < treated) & (data["year"] >= 4))
    errors = signal.lfilter([1], [1, -0.7], rng.normal(size=(firms, 8)))
    data["y"] = data[TRUTH.index] @ TRUTH + (errors * rng.lognormal(0, 0.3, (firms, 1))).ravel()
    return sc.attach(pyfixest.feols("y ~ x + z | firm + year", data, {"CRV1": "firm"}), data=data)


def weibull(rng, n):
    import lifelines

    data = covariates(n, rng)
    time, end = np.exp(data @ TRUTH) * rng.weibull(1.5, n), rng.exponential(2, n)
    data = data[["x", "z"]].assign(time=np.minimum(time, end), died=time <= end)
    return sc.attach(lifelines.WeibullAFTFitter().fit(data, "time", "died"), data=data)


CASES = {
    "pooled": [
        *((f"OLS, {n} rows, {m} imputations", pooled, n, m) for n in (45, 150) for m in (5, 20)),
        *((f"Logit, {n} rows, 5 imputations", pooled, n, 5, True) for n in (45, 150)),
    ],
    "statsmodels": [
        *((f"GLSAR, {n} rows, rho 0.6", autoregressive, n, 0.6) for n in (45, 150, 300)),
        *(
            (f"IV2SLS, {k} instruments, F {f}", instrumental, 300, k, f)
            for k, f in [(1, 18), (1, 50), (5, 42), (5, 100)]
        ),
        ("ConditionalLogit, 15 sets of 3", matched, 15),
    ],
    "libraries": [
        *((f"feols, {g} clusters, {k} treated", panel, g, k) for g, k in [(6, 3), (20, 3)]),
        ("WeibullAFTFitter, 45 rows", weibull, 45),
    ],
}


def coverage(case):
    (name, make, *arguments), sets = case
    rng, found = np.random.default_rng(0), []
    for _ in range(sets):
        try:
            fit = make(rng, *arguments)
        except (sc.SimconfError, np.linalg.LinAlgError):
            continue
        params = fit.params.rename({"Intercept": "const"})
        rows, origin = pd.DataFrame(GRID, columns=TRUTH.index)[params.index], None
        if "const" not in params:
            rows, origin = rows[rows.any(axis=1)], {"x": 0, "z": 0}
        c = fit.sim_band(BOX, reference=origin, scale="link", rtol=0.1).critical_value
        se = np.sqrt(np.einsum("ij,jk,ik->i", rows, fit.cov_params(), rows))
        covers = (abs(rows @ (params - TRUTH[params.index])) <= c * se).all()
        found.append([covers, bool(fit._model.cautions)])
    return [name, str(len(found)), *(f"{100 * share:.1f}" for share in np.mean(found, axis=0))]


if __name__ == "__main__":
    sets = int(sys.argv[2]) if len(sys.argv) > 2 else 1000
    cases = [(case, sets) for case in CASES[sys.argv[1]]]
    print_table(["Fit", "Data sets", "Coverage, %", "Warned, %"], coverage, cases)
