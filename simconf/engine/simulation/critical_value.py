"""The constant of a band: the c that its largest standardised error exceeds with chance alpha.

That error is the *pivot*. `critical_value` solves P(pivot > c) = alpha by quadrature where it can,
as for rows in a plane or one spherical cap. Otherwise `simulate` draws directions in rounds. After
each round the estimated tail is solved for c, and the tail's standard error is divided by the
density to give that of c (the delta method). The reported 99% bound on the error is

    3.22 * standard error + binning error + error of the geometry and its search + rounding.

Drawing stops when that meets the goal, or, if no `rtol` was given, when a budget of work is spent.
Where the model is only approximate, a goal that would take long gives way to a looser one.
If too few draws reach the tail, or c falls below the pointwise constant, Scheffé's conservative
constant is returned; where that is no bound for the pivot, an error is raised. Edwards and Berry
(1987) also simulate such constants, but as a sample quantile of the pivot.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from simconf.engine.distributions.classical import Student, scheffe
from simconf.engine.distributions.geometric import integrate
from simconf.engine.distributions.protocol import DEFAULT_RTOL, Accuracy, Critical, Pivot, RadiusLaw
from simconf.engine.geometries.protocol import Geometry
from simconf.engine.simulation.multilevel import Level, Scheme, Simulation
from simconf.engine.simulation.pilot import Pilot, needs_proposal
from simconf.engine.simulation.proposal import Proposal
from simconf.engine.simulation.pvalues import MOST_TRUSTED_ERROR, SimulatedTail
from simconf.errors import SimconfError

BUDGET = 1.3e10  # The work after which a default run stops early: about 13 s (see `costs`).
_SEARCH_BUDGET = 5e9  # A search gets less, since wide models are everyday use.
_SMALL_BUDGET = 1.5e8  # Up to this work, the goal is sought even if a larger error is enough.
_MOST_WORK = 4e12  # An `rtol` that needs more than this, about an hour, is refused.
_CHECK_WORK = _MOST_WORK / 100  # Checking a search for a given `rtol` takes under a minute.
#: Student's two-sided 99.7% point on the 31 df of the replicates. It exceeds the 99% point because
#: stopping at the first small estimate of the error biases that estimate downward.
_ERROR_FACTOR = 3.22
_ROUNDING = 2e-7  # Supports are in single precision.
_BINNING_SHARE = 1 / 30  # The share of the error goal for binning; small, as fine bins are cheap.
_BINNING_MARGIN = 4  # A finer grid means starting again, so binning may overrun by this factor.
_MOST_REFINEMENTS = 2  # Restarts with finer bins. Any binning error left is then reported.
_NUDGE = 1e-4  # The relative step of the numerical derivative that gives the density.
_GUESS_STEP = 0.06  # About how far the root lies from the first guess, relative to it.
_RESUMED_STEP = 0.01  # The same, from the previous round's root.
_INTERIM_RTOL = 1e-3  # A root this accurate is enough to plan the next round.
_FINAL_RTOL = 1e-11  # The last is solved to rounding, since p-values must agree with it.
_BASE_POWER = 16  # The constant term in the rule of thumb for bin widths, in `_prepare`.
_POWER_PER_ROOT = 3  # That rule's coefficient of sqrt(dimension), or of sqrt(2 df).


def critical_value(
    geometry: Geometry,
    law: RadiusLaw,
    two_sided: bool,
    alpha: float,
    accuracy: Accuracy,
    unit_rows: bool,
) -> Critical:
    """A confidence band's critical value: by quadrature if there is one, else by simulation.

    With `unit_rows` it must lie between the pointwise constant and Scheffé's.
    """
    pivot = Pivot(geometry, law, two_sided)
    pointwise, widest = Student(law.df, two_sided), scheffe(law.dimension, law.df)
    if unit_rows:
        pivot = replace(pivot, at_least=pointwise, at_most=widest)
    critical = integrate(geometry, law, two_sided, alpha) or simulate(pivot, alpha, accuracy)
    if not unit_rows or pointwise.sf(critical.value + 2 * critical.error) <= alpha * (1 + _NUDGE):
        return critical
    # No true constant is below the pointwise one, so the geometry must have missed some rows.
    return _safe_bound(pivot, alpha, pointwise.isf(alpha))


def simulate(pivot: Pivot, alpha: float, accuracy: Accuracy) -> Critical:
    """Draw until the error bound meets the goal, or the default budget of work is spent."""
    geometry, goal, asked = pivot.geometry, accuracy.goal, accuracy.rtol is not None
    budget = _SEARCH_BUDGET if geometry.searches else BUDGET
    allowance = min(goal, DEFAULT_RTOL) * _BINNING_SHARE
    check_work = _CHECK_WORK if asked else budget
    simulation, value = _prepare(pivot, alpha, accuracy, allowance, check_work)
    budget = _MOST_WORK if asked else max(budget - simulation.scheme.work, budget / 2)
    fixed = geometry.error + simulation.scheme.error + allowance + _ROUNDING
    step, refinements, binning, more = _GUESS_STEP, _MOST_REFINEMENTS, np.array([np.inf]), True
    while more:
        simulation.draw_as_planned(accuracy.report)
        start = value or pivot.first_guess(simulation.size)
        value, step = simulation.mixture.isf(alpha, start, step, rtol=_INTERIM_RTOL), _RESUMED_STEP
        scale = max(abs(value), simulation.size)  # a one-sided constant may be near zero
        tail, errors = simulation.tail(value)
        slope = max((tail - simulation.mixture.sf(value + _NUDGE * scale)) / _NUDGE, 1e-100)
        # Measure the binning error again only if it was appreciable, or if c has moved.
        moved = abs(value - start) > _RESUMED_STEP * scale
        if moved or binning.sum() > allowance / _BINNING_MARGIN:
            binning = simulation.binning_errors(value) / slope
        if (coarse := binning > _BINNING_MARGIN * allowance).any() and refinements:
            simulation, refinements = simulation.on_a_finer_grid(coarse), refinements - 1
            continue
        bias = fixed + max(float(binning.sum()) - allowance, 0)
        for aim, most_work in (
            (goal, min(_SMALL_BUDGET, budget)),
            (accuracy.loosest(value), budget),
        ):
            # The Monte Carlo error gets what the bias leaves of the aim. Without an `rtol` it gets
            # at least half the bias, since more draws would then hardly lower the total.
            allowed = max(aim - bias, 1e-100 if asked else max(aim / 3, bias / 2))
            # However loose the aim, the tail must be known well enough to trust its error.
            excess = errors / min(allowed * slope / _ERROR_FACTOR, alpha * MOST_TRUSTED_ERROR / 2)
            more, affordable = simulation.plan(excess, most_work)
            if affordable:
                break
        if asked and not affordable:
            raise SimconfError(
                f"rtol={goal:g} is out of reach for this problem: it would take hours, or more "
                "digits than the search has. Use a larger rtol, or leave it at its default."
            )
    tail_error = float(np.hypot.reduce(errors))
    value = simulation.mixture.isf(alpha, value, _INTERIM_RTOL, rtol=_FINAL_RTOL)
    error = (_ERROR_FACTOR * tail_error / slope + bias) * scale
    if tail_error > alpha * MOST_TRUSTED_ERROR:  # too few draws reached the tail
        return _safe_bound(pivot, alpha, value - error)
    value = _within_bounds(pivot, alpha, value, error)
    loosened = min(error / scale, accuracy.loosest(value)) * (not asked)
    distribution = SimulatedTail(pivot, simulation, value, alpha, accuracy, loosened)
    return Critical(distribution, value, error, simulation.draws)


def _prepare(
    pivot: Pivot, alpha: float, accuracy: Accuracy, allowance: float, check_work: float
) -> tuple[Simulation, float]:
    """A simulation with its proposal and geometries chosen, and a guess at c (0 for none)."""
    law, rng = pivot.law, np.random.default_rng(accuracy.seed)
    proposal, scheme, guess = Proposal.of(), Scheme(tuple(map(Level, pivot.geometries[::-1]))), 0.0
    if (weighted := needs_proposal(pivot, alpha)) or pivot.geometry.searches:
        pilot = Pilot(pivot, alpha, rng)
        guess = pilot.critical_value
        proposal = pilot.proposal_for_critical_value() if weighted else proposal
        if pivot.geometry.coarser:
            scheme = pilot.scheme(accuracy, check_work, pivot.overhead + proposal.cost)
    # Supports h are binned. If the tail given h is proportional to h**k, bins of relative width s
    # move c by at most k**2 * s**3 / 16, which is set to `allowance`. The `power` k is a generous
    # guess: -2 log(alpha) is about c**2 for one normal statistic, and the other terms are tuned,
    # not derived. A poor guess is safe, since `simulate` measures the binning error afterwards.
    root = np.sqrt(2 * law.df) if law.draws_radius else np.sqrt(law.dimension)
    extra = _POWER_PER_ROOT * root * max(np.sqrt(-np.log(alpha) / 3), 1)
    power = _BASE_POWER + extra - 2 * np.log(alpha)
    widths = np.array([np.cbrt(16 * allowance / power**2), *law.other_steps])
    return Simulation(pivot, proposal, scheme, widths, rng), guess


def _within_bounds(pivot: Pivot, alpha: float, value: float, error: float) -> float:
    """Move a simulated c back, if noise took it past the pointwise constant or Scheffé's."""
    least, most = pivot.at_least, pivot.at_most
    if least and least.sf(value) > alpha:
        return min(least.isf(alpha, value), value + error)
    return most.isf(alpha, value) if most and value > 0 and most.sf(value) < alpha else value


def _safe_bound(pivot: Pivot, alpha: float, least: float) -> Critical:
    """Scheffé's constant, with an error that reaches down to the lower bound `least`."""
    if pivot.at_most is None:
        raise SimconfError(
            f"alpha={alpha:g} is too far out in the tail to simulate for this problem. Use a "
            "larger alpha, or hold some variables fixed."
        )
    value = pivot.at_most.isf(alpha)
    return Critical(pivot.at_most, value, value - min(least, value))
