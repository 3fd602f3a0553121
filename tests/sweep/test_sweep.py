"""A short run of the sweep, which takes each fit once. long_run.py crosses them all."""

import inspect
from itertools import cycle

import pytest
from sweep import invariants
from sweep.cases import Case, Setting
from sweep.invariants import ALWAYS, BY_ASKING_AGAIN, sweep
from sweep.plans import PLANNED, sweep_plan
from sweep.tables import FITS, FOR_EVERY_FIT, FORMULAS, PROCEDURES, options_of

import simconf as sc
from simconf.fits.readers import READERS

pytestmark = pytest.mark.filterwarnings("ignore::simconf.SimconfWarning")
PAIRS = [*zip([fit for fit in FITS if "nls" not in fit], cycle(FOR_EVERY_FIT))]
PAIRS += [("nls, delta method", "sim_intervals")]
PAIRS += [("OLS", procedure) for procedure in PROCEDURES if procedure not in FOR_EVERY_FIT]
PLAIN = Setting("OLS", "x * {g}", 0)


@pytest.mark.parametrize(
    ("fit", "procedure", "check"), [(*pair, c) for pair, c in zip(PAIRS, cycle(BY_ASKING_AGAIN))]
)
def test_sweep(fit, procedure, check):
    sweep(fit, procedure, 0, FORMULAS[:2], [*ALWAYS, check])


@pytest.mark.parametrize("procedure", PLANNED)
def test_plans(procedure):
    sweep_plan("OLS", procedure, 0, FORMULAS[:2], n_sim=20)


def test_a_nonlinear_band():
    """Most calls on such a fit are slow, so this one is not drawn at random."""
    case = Case(Setting("nls", "x", 0), "sim_band", {"region": "{'x': (X, 5 * X), 'g': 'b'}"})
    band = case.ask()
    for check in ALWAYS:
        check(case, band)


def test_the_tables_lack_no_class_procedure_or_option():
    methods = inspect.getmembers(sc.SimResults, inspect.isfunction)
    assert {*PROCEDURES, "plan"} == {name for name, _ in methods if not name.startswith("_")}
    assert all(values for procedure in PROCEDURES for values in options_of(procedure).values())
    assert set(READERS) <= {name.split(",")[0] for name in FITS}


@pytest.mark.parametrize(
    ("check", "fault"),
    [
        (invariants.no_option_is_ignored, lambda case: case.given(side=None)),
        (invariants.row_order_does_not_matter, lambda case: case.written(data_seed=1)),
        (invariants.units_do_not_matter, lambda case: case.given(region="{'x': (1, 5)}")),
        (invariants.pvalues_do_not_depend_on_alpha, lambda case: case.given(method="'scheffe'")),
    ],
)
def test_a_planted_fault_is_found(check, fault, monkeypatch):
    case = Case(PLAIN, "compare_groups", {"group": "'g'", "region": "{'x': (X, 5 * X)}"})
    case, ask = case.given(side="'lower'"), Case.ask
    result = ask(fault(case)) if check is invariants.no_option_is_ignored else ask(case)
    monkeypatch.setattr(Case, "ask", lambda own: ask(own if "nonsense" in str(own) else fault(own)))
    with pytest.raises(AssertionError):
        check(case, result)
