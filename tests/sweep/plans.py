"""What must hold of a plan, for a call that the sweep drew on its pilot."""

import contextlib
from functools import partial

import numpy as np
import pytest
from sweep.cases import attached, draw
from sweep.invariants import is_reported_and_pickled

import simconf as sc

PILOTS = ["OLS", "OLS of logs", "Logit", "GLM, binomial counts", "nls, linear terms"]
PLANNED = [name for name in vars(sc.Plan) if hasattr(sc.SimResults, name) and name[0] != "_"]


def unless_refused(call):
    with contextlib.suppress(sc.SimconfError):
        return call()


def sweep_plan(fit, procedure, seed, formulas, n_sim):
    """The pilot is repeated, so the plan must take every call that the pilot answered."""
    if (drawn := draw(fit, procedure, seed, formulas)) is None:
        return
    case, result = drawn
    print(case)
    given = {name: case.value(name) for name in case.arguments}
    given |= {} if procedure == "equivalence_test" else {"rtol": 0.01}
    ask = getattr(attached(case.setting).plan(), procedure)(**given)
    if "lambda" in str(case):  # a prospect stores its call, and pickle cannot store a lambda
        ask.summary()
    else:
        is_reported_and_pickled(case, ask)
    exact = "approximate" not in ask.summary().as_text()
    # With two equal df, s has even odds of being below the pilot's.
    if exact and isinstance(result, sc.Band) and result._limits.link.is_identity:
        assert ask.width(assurance=0.5) == pytest.approx(result.average_width, rel=0.03)
    if (power := unless_refused(ask.power)) is not None:
        simulated = ask.simulate(n_sim, rng=seed)
        slack = 3.5 * np.sqrt(max(power * (1 - power), 2 / n_sim) / n_sim) + 0.15 * (not exact)
        assert simulated == pytest.approx(power, abs=slack)
        if (found := unless_refused(partial(ask.sample_size, 0.8))) is not None:
            reached, *fewer = found.to_frame()["power"]
            assert reached >= 0.8
            assert not any(each >= 0.8 for each in fewer)
            assert found.design["count"].sum() == found.n
        assert (unless_refused(ask.detectable) or 1) > 0
    criterion = ("max", "mean", "D")[seed % 3]
    if (best := unless_refused(partial(ask.best_design, criterion=criterion))) is not None:
        assert 0.9 < best.efficiency <= 1
        assert best.design["count"].sum() == ask.n
        assert "Efficiency" in best.summary().as_text()
