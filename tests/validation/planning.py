"""Computed powers against the real analysis of simulated studies, with the CPU time of each call.

    python tests/validation/planning.py [studies] [part of a case's name]

Cases whose analysis is slow get a fraction of the studies. The times include the plan's own call.
"""

import sys
import time
import zlib
from functools import partial

from studies import print_table  # isort: skip

import numpy as np
import pandas as pd

import simconf as sc

ARMS, DOSES = {"g": ["A", "B"]}, {"dose": [0, 10, 25, 50, 100, 150]}
FOUR = sc.plan("y ~ g", {"g": list("ABCD")}, 80, [0, 0, 0.6, 0.9])
TEN = sc.plan("y ~ 0 + g", {"g": list("ABCDEFGHIJ")}, 200, np.arange(10) / 10)
LINES = sc.plan("y ~ x * g", {"x": [0, 2.5, 5, 10], **ARMS}, 40, [9, 0.2, -0.1, 0.05], sigma=0.8)
SPLINES = sc.plan(
    "y ~ bs(x, df=4) * g",
    {"x": np.linspace(0, 1, 9), "g": list("ABC")},
    108,
    lambda p: (p["g"] == "B") * (2 * p["x"] ** 2 - 0.5),
)
CROSSOVER = sc.plan(
    "np.log(y) ~ C(subject) + period + drug",
    pd.DataFrame({"subject": [1, 1, 2, 2], "period": [1, 2] * 2, "drug": list("RTTR")}),
    15,
    {"drug[T.T]": np.log(0.95)},
    sigma=0.25,
    subject="subject",
)
PILOT = sc.plan("y ~ g", ARMS, 128, [0, 0.5], sigma=1, sigma_df=10)
SHAPES = sc.plan("y ~ C(dose)", DOSES, 120, lambda p: 0.7 * p["dose"] / (25 + p["dose"]))
COUNTS = sc.plan("y ~ g", ARMS, 40, [1, 0.4], family="poisson")


def events(n, effect):
    return sc.plan(
        "y ~ g + x", {"x": [-1, 0, 1], **ARMS}, n, [-0.8, effect, 0.5], family="binomial"
    )


def emax(n, sigma):
    return sc.plan("y ~ emax(dose)", DOSES, n, {"e0": 0, "emax": 1, "ed50": 25}, sigma=sigma)


#: Name: (the call, its claim, the share of the studies).
CASES = {
    "Dunnett, all": (lambda: FOUR.compare_groups(control="A"), {"claim": "all"}, 1),
    "Tukey, ten groups": (TEN.compare_groups, {}, 0.25),
    "two lines": (lambda: LINES.compare_groups("g"), {}, 1),
    "three splines that cross": (lambda: SPLINES.compare_groups("g"), {}, 0.5),
    "slope": (lambda: LINES.slope_band("x"), {}, 1),
    "intervals": (lambda: LINES.sim_intervals(["x", "x:g[T.B]"]), {}, 0.5),
    "band above a value": (lambda: LINES.sim_band(side="lower"), {"value": 7.2}, 1),
    "equivalent lines": (lambda: LINES.equivalence_test("g", margin=1.7), {}, 1),
    "equivalent in sigmas": (
        lambda: LINES.equivalence_test("g", margin=2, standardized=True),
        {},
        0.5,
    ),
    "crossover": (lambda: CROSSOVER.equivalence_test("drug", margin=1.25, scale="ratio"), {}, 1),
    "pilot": (PILOT.compare_groups, {}, 1),
    "trend": (lambda: SHAPES.trend_test("dose", {"linear": None, "emax": (5, 99)}), {}, 1),
    "effect sizes": (lambda: FOUR.compare_groups(scale="standardized"), {}, 0.25),
    "Poisson, 40": (lambda: COUNTS.compare_groups(scale="ratio"), {}, 0.5),
    "odds ratio, 48": (lambda: events(48, 1.6).compare_groups("g"), {}, 0.5),
    "odds ratio, 300": (lambda: events(300, 0.6).compare_groups("g"), {}, 0.5),
    "non-inferior risks, 300": (
        lambda: events(300, 0).equivalence_test(
            "g", margin=0.12, alternative="non-inferiority", scale="response", others="population"
        ),
        {},
        0.125,
    ),
    "Emax above placebo": (lambda: emax(60, 0.9).sim_band(reference={"dose": 0}), {}, 0.06),
    "Emax above a value": (
        lambda: emax(60, 0.3).sim_band({"dose": (50, 150)}, side="lower"),
        {"value": 0.5},
        0.06,
    ),
}


def timed(call):
    start = time.process_time()
    return call(), time.process_time() - start


def row(name, studies):
    call, claim, share = CASES[name]
    power, seconds = timed(lambda: call().power(**claim))
    _, for_size = timed(lambda: call().sample_size(0.9, **claim))
    found = call().simulate(round(share * studies), rng=zlib.crc32(name.encode()), **claim)
    figures = [power, found, found.se, (found - power) / found.se, seconds, for_size]
    return [name, *(f"{x:.3f}" for x in figures), f"{found.failed} of {found.n_sim}"]


if __name__ == "__main__":
    studies, part = int(sys.argv[1]) if sys.argv[1:] else 4000, "".join(sys.argv[2:])
    headings = ["case", "computed", "simulated", "se", "z", "power, s", "size, s", "failed"]
    print_table(headings, partial(row, studies=studies), [name for name in CASES if part in name])
