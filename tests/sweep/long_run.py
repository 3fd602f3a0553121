"""Every fit with every procedure, under every check. It takes about seven minutes on two cores.

    python -m pytest -n 2 --dist worksteal tests/sweep/long_run.py

Set SWEEP_SEED to a whole number to draw other cases.
"""

import os

import pytest
from sweep.invariants import ALWAYS, BY_ASKING_AGAIN, sweep
from sweep.plans import PILOTS, PLANNED, sweep_plan
from sweep.tables import FITS, FORMULAS, PROCEDURES


@pytest.mark.parametrize("procedure", PROCEDURES)
@pytest.mark.parametrize("fit", FITS)
@pytest.mark.filterwarnings("ignore::simconf.SimconfWarning")
def test_sweep(fit, procedure):
    seed = int(os.environ.get("SWEEP_SEED", 1))
    sweep(fit, procedure, seed, FORMULAS, ALWAYS + BY_ASKING_AGAIN)


@pytest.mark.parametrize("procedure", PLANNED)
@pytest.mark.parametrize("fit", PILOTS)
@pytest.mark.filterwarnings("ignore::simconf.SimconfWarning")
def test_plans(fit, procedure):
    sweep_plan(fit, procedure, int(os.environ.get("SWEEP_SEED", 1)), FORMULAS, n_sim=30)
