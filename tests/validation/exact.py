"""Coverage of the exact procedures, from raw simulated responses through fit and band.

    python tests/validation/exact.py

It exits with an error if any case is more than three standard errors from 95%.
"""

import sys
import zlib

from studies import print_table  # isort: skip

import numpy as np
import pandas as pd
import statsmodels.api as sm

import simconf as sc

load = sc.datasets.load
N_SIM, N_SIM_SLOW = 10_000, 2000


def men():
    return sc.ols("sbp ~ age", load("blood_pressure_men"))


def infants(terms="birthweight + age"):
    return sc.ols("sbp ~ " + terms, load("infant_blood_pressure"))


def births(terms):
    return sc.ols("loglog_rate ~ " + terms, load("perinatal_mortality").query("group == 'black'"))


def batches(terms="years * C(batch)"):
    return sc.ols("content ~ " + terms, load("drug_stability"))


def longley():
    formula = "TOTEMP ~ GNPDEFL + GNP + UNEMP + ARMED + POP + YEAR"
    return sc.ols(formula, sm.datasets.longley.load_pandas().data)


def weighted():
    data = load("blood_pressure_men")
    return sc.wls("sbp ~ age", data, 1 / data["age"])


QUARTIC = "bs(birthweight, df=4, degree=4)"
BANDS = {
    "straight line": lambda: men().sim_band(),
    "line, one-sided": lambda: men().sim_band(side="lower"),
    "line, constant width": lambda: men().sim_band(shape="constant"),
    "line, three-segment": lambda: men().sim_band(shape="three-segment"),
    "line, two-segment, whole line": lambda: men().sim_band("all", shape="two-segment"),
    "line, Bowden's p = 4": lambda: men().sim_band(
        shape=lambda p: (1 + ((p["age"] - 47) / 15) ** 4) ** 0.25
    ),
    "line, weighted": lambda: weighted().sim_band(),
    "box": lambda: infants().sim_band(),
    "box, Longley's six covariates": lambda: longley().sim_band(),
    "ellipsoid": lambda: infants().sim_band(sc.Ellipsoid(1.3)),
    "hull": lambda: infants().sim_band(sc.Hull()),
    "points": lambda: infants().sim_band(load("infant_blood_pressure")),
    "quartic": lambda: births(QUARTIC).sim_band(),
    "spline, 10 df": lambda: births("bs(birthweight, df=10)").sim_band(),
    "line with a jump": lambda: births("birthweight * I(birthweight > 2)").sim_band(),
    "slope of a spline": lambda: births("bs(birthweight, df=6)").slope_band("birthweight"),
    "part of a model": lambda: infants().term_band(["birthweight", "age"]),
    "two groups": lambda: sc.ols("sbp ~ age * sex", load("blood_pressure")).compare_groups(),
    "six groups, additive": lambda: batches("years + C(batch)").compare_groups(),
    "percentile, asymmetric": lambda: men().percentile_band(0.9),
    "percentile, quartic, one-sided": lambda: births(QUARTIC).percentile_band(0.1, side="lower"),
    "tolerance": lambda: men().tolerance_band(0.9),
    "tolerance, central, quartic": lambda: births(QUARTIC).tolerance_band(0.9, central=True),
}
SLOW_BANDS = {
    "box, constant width": lambda: infants().sim_band(shape="constant"),
    "surface": lambda: infants("birthweight * age + I(birthweight**2)").sim_band(),
    "spline plus covariate": lambda: infants("bs(birthweight, df=3) + age").sim_band(),
    "six groups, all pairs": lambda: batches().compare_groups(),
    "six groups, control, one-sided": lambda: batches().compare_groups(control=1, side="upper"),
    "six groups, all contrasts": lambda: batches().compare_groups(contrasts="all"),
    "percentile, two covariates": lambda: infants().percentile_band(0.9),
    "tolerance, two covariates": lambda: infants().tolerance_band(0.9),
}

X = np.linspace(0, 1, 12)


def _line(rng):
    return sc.ols("y ~ x", {"x": X, "y": 10 * X + rng.normal(size=12)})


def _inside(table, values):
    return ((table["lower"] <= values) & (values <= table["upper"])).all()


def _prediction(rng):
    x = np.array([0.0, 0.5, 1.5])
    table = _line(rng).prediction_intervals({"x": x}, rtol=3e-3, rng=rng).to_frame()
    return _inside(table, 10 * x + rng.normal(size=3))


def _calibration(rng):
    (found,) = _line(rng).calibrate(3 + rng.normal(), "all").sets
    return any(low <= 0.3 <= high for low, high in found)


def _no_false_equivalence(rng):
    data = pd.DataFrame({"x": np.tile(X, 2), "g": np.repeat([0, 1], 12)})
    fit = sc.ols("y ~ x * g", data.assign(y=20 * data["x"] * data["g"] + rng.normal(size=24)))
    return not fit.equivalence_test(margin=20).equivalent


TRIALS = {
    "intervals for the coefficients": lambda rng: _inside(
        _line(rng).sim_intervals().to_frame(), [0, 10]
    ),
    "confidence ellipsoid": lambda rng: _line(rng).confidence_ellipsoid().contains([0, 10]),
    "three future responses": _prediction,
    "calibration of one reading": _calibration,
    "equivalence at the margin: no claim": _no_false_equivalence,
    "lack of fit: no rejection": lambda rng: (
        _line(rng).lack_of_fit_test("y ~ bs(x, df=4)").pvalue > 0.05
    ),
}


def run(name):
    seed = zlib.crc32(name.encode())
    if name in TRIALS:
        rng, n_sim, pointwise = np.random.default_rng(seed), 2 * N_SIM_SLOW, np.nan
        coverage = np.mean([TRIALS[name](rng) for _ in range(n_sim)])
    else:
        n_sim = N_SIM if name in BANDS else N_SIM_SLOW
        coverage = {**BANDS, **SLOW_BANDS}[name]().coverage(n_sim, rng=seed, progress=False)
        pointwise = coverage.pointwise
    z = (coverage - 0.95) / np.sqrt(0.95 * 0.05 / n_sim)
    beside = "" if np.isnan(pointwise) else f"{100 * pointwise:.1f}"
    return [name, f"{n_sim:,}", f"{100 * coverage:.1f}", f"{z:+.1f}", beside]


if __name__ == "__main__":
    headings = ["Procedure", "Data sets", "Coverage, %", "z", "Pointwise, %"]
    rows = print_table(headings, run, [*BANDS, *SLOW_BANDS, *TRIALS])
    sys.exit(any(abs(float(row[3])) > 3 for row in rows))
