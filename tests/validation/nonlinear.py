"""True coverage of nominal 95% bands for nonlinear curves, and the size of their equivalence test.

    python tests/validation/nonlinear.py [data sets]

A band is checked against the truth at 31 doses. In brackets is the delta method, and last the share
of data sets whose fit was refused. "Size" is for two curves whose largest difference is the margin.
"""

import sys
import zlib

from studies import print_table  # isort: skip

import numpy as np
import pandas as pd

import simconf as sc

N_SIM = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
FIVE, EIGHT = np.array([0, 0.05, 0.2, 0.6, 1]), np.r_[0, np.geomspace(0.001, 1, 7)]
GRID = np.r_[0, np.geomspace(0.0005, 1, 30)]


def curve(dose, ed50, hill=1.0):
    return dose**hill / (ed50**hill + dose**hill)


CASES = {
    "Emax, 5 doses, 25 rows, sd 0.15": ("emax", FIVE, 5, 0.15, (0.2,)),
    "Emax, 5 doses, 500 rows, sd 1": ("emax", FIVE, 100, 1.0, (0.2,)),
    "Four parameters, 8 doses, 24 rows, sd 0.07": ("sigmoid_emax", EIGHT, 3, 0.07, (0.03, 1.2)),
    "Size: two Emax curves, 50 rows each, sd 0.1": ("emax", FIVE, 10, 0.1, (0.2,)),
}


def covers(fit, truth):
    table = fit.sim_band(rtol=0.005).predict({"dose": GRID})
    return ((table["lower"] <= curve(GRID, *truth)) & (curve(GRID, *truth) <= table["upper"])).all()


def equivalent(fit, truth):
    doses = np.sqrt(2) * truth[0] * np.array([0.25, 0.5, 1, 2])
    margin = (curve(doses, truth[0]) - curve(doses, 2 * truth[0])).max()
    return fit.equivalence_test(margin=margin, region={"dose": doses}).equivalent


def run(name):
    right, doses, repeats, sd, truth = CASES[name]
    data = pd.DataFrame({"dose": np.repeat(doses, repeats), "g": 0})
    mean, by, ask = curve(data["dose"], *truth), None, covers
    if name.startswith("Size"):
        mean = np.r_[mean, curve(data["dose"], 2 * truth[0])]
        data, by, ask = pd.concat([data, data.assign(g=1)]), "g", equivalent
    rng, found = np.random.default_rng(zlib.crc32(name.encode())), []
    for _ in range(N_SIM):
        try:
            fit = sc.nls(f"y ~ {right}(dose)", data.assign(y=rng.normal(mean, sd)), by=by)
        except sc.SimconfError:
            continue
        found.append([ask(own, truth) for own in (fit, sc.attach(fit, small_sample=False))])
    envelope, delta = 100 * np.mean(found, axis=0)
    return [name, f"{envelope:.1f} ({delta:.1f})", f"{100 * (1 - len(found) / N_SIM):.1f}"]


if __name__ == "__main__":
    print_table(["Curve", "Per cent", "Refused"], run, list(CASES))
