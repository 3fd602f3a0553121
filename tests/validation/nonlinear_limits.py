"""Nonlinear limits against brute force, on noisy data: the largest gaps in standard errors.

Run ``python tests/validation/nonlinear_limits.py [data sets]``. The oracle shares no code with
simconf: it fits the linear parameters at each node of a grid of the others, and then zooms in.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import simconf as sc

DOSES = np.array([0, 0.3, 1, 3, 10, 30, 100.0])
AT = np.array([0, 0.05, 0.5, 2, 7, 20, 60, 100.0])


def beside_a_dose(x, g, t):
    """A sigmoid whose ED50 lies t[0] widths from a dose, where a plain grid is too coarse."""
    dose, widths = np.log(DOSES[1:])[(t[0] // 20).astype(int).clip(0, 5)], t[0] % 20 - 10
    return sigmoid(x, g, [dose + widths / np.exp(t[1]), t[1]])


def emax(x, g, t):
    return [1 + 0 * x * t[0], x / (np.exp(t[0]) + x)]


def sigmoid(x, g, t):
    return [1 + 0 * x * t[0], 1 / (1 + np.exp(np.exp(t[1]) * (t[0] - np.log(x))))]


def exponential(x, g, t):
    return [1 + 0 * x * t[0], np.expm1(x * np.sinh(t[0]) / 1e4)]


def parallel(x, g, t):
    return emax(x, g, [np.where(g == 0, t[0], t[1])])


@np.errstate(all="ignore")
def reach(columns, t, data, places, allowed):
    """At each node `t`, the highest weighted sum over the places with squares within `allowed`."""
    t, y = t.T[:, :, None], data["y"].to_numpy()
    rows = np.stack(columns(data["dose"].to_numpy(), data["g"].to_numpy(), t), axis=2)
    goal = sum(w * np.stack(columns(np.array([x]), g, t), axis=2)[:, 0] for w, x, g in places)
    ones, u = goal[:, 0], rows[:, :, 1]
    centred = u - u.mean(axis=1, keepdims=True)
    spread, away = (centred**2).sum(axis=1), goal[:, 1] - ones * u.mean(axis=1)
    slope = centred @ y / spread
    room = allowed - len(y) * y.var() + slope**2 * spread
    top = ones * y.mean() + slope * away + np.sqrt(room * (ones**2 / len(y) + away**2 / spread))
    usable = (
        (room >= 0) & np.isfinite(top) & (spread > 1e-16 * (u**2).sum(axis=1)) & (spread > 1e-200)
    )
    return np.where(usable, top, -np.inf)


def highest(columns, ranges, data, places, allowed, nodes=(4001, 121)):
    axes = [np.linspace(*own, nodes[len(ranges) - 1]) for own in ranges]
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    heights, best = reach(columns, grid, data, places, allowed), -np.inf
    around = np.stack(np.meshgrid(*[np.linspace(-1, 1, 9)] * len(axes)), -1).reshape(-1, len(axes))
    for centre in grid[np.argsort(-heights)[[0, 3, 10, 30]]]:
        step = 2 * np.array([axis[1] - axis[0] for axis in axes])
        for _ in range(10):
            near = reach(columns, centre + step * around, data, places, allowed)
            centre, step, best = centre + step * around[near.argmax()], step / 2, max(best, *near)
    return best


def simulate(rng, mean, sd, groups=1):
    dose, g = np.tile(DOSES.repeat(3), groups), np.arange(groups).repeat(21)
    return pd.DataFrame({"dose": dose, "g": g, "y": rng.normal(mean(dose, g), sd)})


def gaps(fit, band, data, columns, ranges, places):
    """How far each limit is inside the oracle's, in standard errors."""
    table, allowed = band.predict({"dose": AT}), fit.ssr + band.critical_value**2 * fit.scale
    found = []
    for x, row in zip(AT, table.itertuples()):
        for sign, limit in ((1, row.upper), (-1, row.lower)):
            own = [(sign * w, at, g) for w, at, g in places(x)]
            if row.se > 0:
                best = highest(columns, ranges, data, own, allowed)
                if columns is sigmoid:
                    best = max(best, highest(beside_a_dose, [(0, 120), (0, 7)], data, own, allowed))
                found.append((best - sign * limit) / row.se)
    return found


def one_curve(name, columns, ranges, mean, sd, **options):
    def run(rng):
        data = simulate(rng, mean, sd)
        fit = sc.nls(f"y ~ {name}(dose)", data)
        less = [(-1, options["reference"]["dose"], 0)] if options else []
        band = fit.sim_band(rtol=0.01, **options)
        return gaps(fit, band, data, columns, ranges, lambda x: [(1, x, 0), *less])

    return run


def two_curves(rng):
    data = simulate(rng, lambda x, g: x / (x + 5 + 10 * g), 0.3, 2)
    fit = sc.nls("y ~ emax(dose)", data, by="g", shared=["e0", "emax"])
    band = fit.compare_groups("g", rtol=0.01)["1 - 0"]
    return gaps(fit, band, data, parallel, [(-14, 16)] * 2, lambda x: [(1, x, 1), (-1, x, 0)])


def relative_doses(rng):
    """The ED10, ED50 and ED90: gaps on the log scale, from a grid in the dose and the slope."""
    data = simulate(rng, rising, rng.choice([0.05, 0.15]))
    fit = sc.nls("y ~ sigmoid_emax(dose)", data)
    doses = fit.effective_dose([0.1, 0.5, 0.9], relative=True, rtol=0.01)
    allowed, found = fit.ssr + doses.critical_value**2 * fit.scale, []
    for share, row in doses.to_frame().iterrows():
        for sign, limit in ((1, row["upper"]), (-1, row["lower"])):
            if 0 < limit < np.inf:
                steps = np.r_[-0.1, -0.01, 0, 0.003, 0.01, 0.03, np.geomspace(0.1, 30, 20)]
                logs = np.log(limit) + sign * steps * row["se"] / row["estimate"]
                logs, hill = np.meshgrid(logs, np.linspace(-3, 7, 1500))
                nodes = np.c_[
                    (logs - np.log(share / (1 - share)) / np.exp(hill)).ravel(), hill.ravel()
                ]
                fits = np.isfinite(reach(sigmoid, nodes, data, [(1, 0, 0)], allowed))
                found.append(steps[fits.reshape(logs.shape).any(axis=0)].max(initial=-1))
    return found


def rising(x, g):
    return x / (x + 8)


CASES = {
    "Emax, barely significant": one_curve("emax", emax, [(-20, 25)], rising, 0.7),
    "Emax against placebo": one_curve(
        "emax", emax, [(-20, 25)], rising, 0.5, reference={"dose": 0}
    ),
    "Exponential, nearly straight": one_curve(
        "exponential", exponential, [(-11, 11.001)], lambda x, g: np.expm1(x / 150), 0.2
    ),
    "Four parameters": one_curve("sigmoid_emax", sigmoid, [(-6, 12), (-4, 6)], rising, 0.05),
    "Four parameters, noisy": one_curve("sigmoid_emax", sigmoid, [(-6, 12), (-4, 6)], rising, 0.2),
    "Difference of parallel Emax curves": two_curves,
    "Relative doses": relative_doses,
}


def largest_gaps(case, seeds):
    found = []
    for seed in seeds:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sc.SimconfWarning)
            try:
                found.append(CASES[case](np.random.default_rng(seed)))
            except sc.SimconfError:
                continue
    return np.concatenate(found)


if __name__ == "__main__":
    print("| Case | Limits | Over 0.01 short | Most short | Most beyond |\n|---|---|---|---|---|")
    for case in CASES:
        found = largest_gaps(case, range(int(sys.argv[1]) if len(sys.argv) > 1 else 20))
        short = (found > 0.01).sum()
        print(f"| {case} | {len(found)} | {short} | {found.max():.3f} | {-found.min():.3f} |")
