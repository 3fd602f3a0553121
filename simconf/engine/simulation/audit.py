"""How far the rough support falls short, and what a search misses."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from simconf.engine.simulation.pilot import Pilot

#: Directions audited; how many times harder the audit searches; and the most effort in a run.
_AUDITED, _HARDER, _MOST_EFFORT = 192, 5, 16
#: The change in a support by which its pull is measured; and the share of the goal that is kept
#: for misses too rare for the audit to see.
_NUDGE, _UNSEEN_SHARE = 1.001, 0.1


@dataclass(frozen=True)
class Audit:
    """The effort to search with, and factors for its supports and for the rough ones.

    `lift` makes up for the maxima that the search misses on average, and `error` bounds the
    relative error that is left. `work` is the counted work that the audit took.
    """

    effort: int = 1
    lift: float = 1.0
    rough_lift: float = 1.0
    error: float = 0.0
    work: float = 0.0


def audit(pilot: Pilot, c: float, goal: float, most_work: float) -> Audit:
    """Raise a search's effort until a much harder search finds little more.

    The pilot's directions are audited in proportion to their pull on the tail at `c`.
    """
    pivot, directions, rough = pilot.pivot, pilot.directions, pilot.rough
    law, geometry = pivot.law, pivot.geometry
    moved = law.tail(c, law.draws(directions, _NUDGE * rough)) - law.tail(c, pilot.mixture.draws)
    pull = abs(moved) * pilot.weights + 1e-300
    picks = np.searchsorted(np.cumsum(pull) / pull.sum(), (np.arange(_AUDITED) + 0.5) / _AUDITED)
    picks, counts = np.unique(picks, return_counts=True)
    directions, rough, weights = directions[picks], rough[picks], counts / _AUDITED
    best = found = pivot.support(directions, 1)
    rough_lift = float((weights @ abs(found)) / max(weights @ abs(rough), 1e-300))
    effort, work = 1, 0.0
    while geometry.searches:
        best = np.maximum.reduce([best, found, pivot.support(directions, _HARDER * effort)])
        shortfall = (best - found) / np.maximum(abs(best), 1e-300)
        mean = float(weights @ shortfall)
        # The mean itself stands in for what even the harder search misses.
        error = mean + 3 * float(np.sqrt(weights**2 @ (shortfall - mean) ** 2))
        # Harder searches use every kind of start, which doubles their cost.
        work += effort * geometry.cost * len(picks) * (2 * _HARDER + 1)
        # Another round triples the work, and leaves room for the run unless it is sorely needed.
        affordable = work * (3 if error > 3 * goal else 9) <= most_work
        if error <= goal / 3 or not affordable or effort >= _MOST_EFFORT:
            return Audit(effort, 1 + mean, rough_lift, error + goal * _UNSEEN_SHARE, work)
        effort *= 2
        found = pivot.support(directions, effort)
    return Audit(rough_lift=rough_lift)
