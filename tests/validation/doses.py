"""True coverage of 95% limits for a four-parameter curve: its band, ED50, ED90 and their ratios.

    python tests/validation/doses.py [data sets]

Two curves have 8 doses in triplicate. Each question is asked by itself. The limits enclose every
curve whose residual sum of squares is within c**2 s**2 of the least. So where a grid finds a curve
well inside that bound which has the true value, the data set counts as covered without a search.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import simconf as sc

DOSES, GRID = np.r_[0, np.geomspace(0.001, 1, 7)].repeat(3), np.r_[0, np.geomspace(0.0005, 1, 30)]
ED50, HILL, SD = np.array([0.02, 0.05]), np.array([1.2, 1.0]), 0.07
HILLS, MOVES = np.geomspace(0.4, 5, 40)[:, None, None], np.geomspace(1 / 3, 3, 25)[:, None]
#: How far inside the constant a statistic must be for the search to be skipped.
MARGIN = 0.25


def curve(dose, ed50, hill):
    return dose**hill / (ed50**hill + dose**hill)


def squares(y, share, dose):
    """The least sum of squares among the curves that have each of these relative doses."""
    rows = curve(DOSES, dose * (1 / share - 1) ** (1 / HILLS), HILLS)
    rows = rows - rows.mean(axis=-1, keepdims=True)
    return (len(y) * y.var() - (rows @ y) ** 2 / (rows**2).sum(axis=-1)).min(axis=0)


def holds(frame, truth):
    return bool(((frame["lower"] <= truth) & (truth <= frame["upper"])).all())


def covers(y):
    data = pd.DataFrame({"dose": np.tile(DOSES, 2), "g": np.repeat([0, 1], 24), "y": y.ravel()})
    fit = sc.nls("y ~ sigmoid_emax(dose)", data, by="g")
    first = y[0] - curve(DOSES, ED50[0], HILL[0])
    other, t = (fit.resid[24:] ** 2).sum(), stats.t.isf(0.025, fit.df_resid)

    def inside(total, c):
        return total - fit.ssr < (c - MARGIN) ** 2 * fit.scale

    band = fit.sim_band({"dose": None, "g": 0}, rtol=0.01)
    found = [
        inside(first @ first + other, band.critical_value)
        or holds(band.predict({"dose": GRID, "g": 0}), curve(GRID, ED50[0], HILL[0]))
    ]
    for share in (0.5, 0.9):
        true = ED50 * (share / (1 - share)) ** (1 / HILL)
        own = [squares(y[k], share, true[k] * MOVES) for k in (0, 1)]
        found += [
            inside(own[0][len(MOVES) // 2] + other, t)
            or holds(fit.effective_dose(share, {"g": 0}, relative=True).to_frame(), true[0]),
            inside((own[0] + own[1]).min(), t)
            or holds(fit.relative_potency("g", fraction=share).to_frame(), true[0] / true[1]),
        ]
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", sc.SimconfWarning)
    rng, found, size = np.random.default_rng(0), [], int(sys.argv[1]) if sys.argv[1:] else 2000
    for _ in range(size):
        try:
            found.append(covers(rng.normal(curve(DOSES, ED50[:, None], HILL[:, None]), SD)))
        except sc.SimconfError:
            continue
    names = ["Band", "ED50", "Ratio of ED50s", "ED90", "Ratio of ED90s"]
    print(pd.Series(100 * np.mean(found, axis=0), names).round(1).to_string())
    print(f"Refused: {size - len(found)} of {size}")
