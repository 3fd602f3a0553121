"""CPU time of trends, interactions, joint tests, nested factors and functions, on 10,000 rows.

Run with ``python tests/benchmarks/terms.py``. The fits are made beforehand.
"""

import time
import warnings

import numpy as np
import pandas as pd

import simconf as sc

FUNCTIONS = {"ratio": lambda b: b["z"] / b["x"], "exponential": lambda b: np.exp(b["x"])}


def calls(rows=10_000):
    rng = np.random.default_rng(0)
    levels = {"a": list("ABCD"), "b": list("uvw"), "school": np.arange(60)}
    data = pd.DataFrame({name: rng.choice(values, rows) for name, values in levels.items()})
    data = data.assign(x=rng.lognormal(size=rows), z=rng.normal(size=rows))
    data = data.assign(district=data["school"] // 6, y=rng.normal(0.1 * data["x"]))
    robust = sc.ols("y ~ a * b + x + z", data, cov_type="HC3")
    nested = sc.ols("y ~ C(district) + C(school) + x", data)
    return {
        "trends": lambda: robust.compare_groups("a", contrasts="polynomial", by="b"),
        "interactions": lambda: robust.compare_groups(["a", "b"], contrasts="interaction"),
        "equivalence": lambda: robust.equivalence_test("a", by="b", margin=1),
        "joint tests": robust.joint_tests,
        "functions": lambda: robust.sim_intervals(FUNCTIONS),
        "nested means": lambda: nested.sim_band("district"),
        "nested levels": lambda: nested.compare_groups("school", control=0),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, call in calls().items():
        start = time.process_time()
        call().to_frame()
        print(f"{name}: {time.process_time() - start:.2f} s")
