"""What an interval of dates covers, where the formula goes by whole days or by the calendar."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from simconf.engine.arrays import Array
from simconf.formulas.design import Design, Term
from simconf.formulas.factor import Factor
from simconf.formulas.variables import Variable

#: Beyond this many changes of level, the days are cheaper to list than the jumps are to find.
_MOST_JUMPS = 500


def _values(factors: Sequence[Factor], variable: Variable, days: Array) -> Array:
    """The factors along a date, with any other variables at their first row."""
    points = {v.name: v.at(v.values[:1]) for factor in factors for v in factor.variables}
    return np.hstack([f.values({**points, variable.name: days}) for f in factors])


def whole_steps(design: Design, terms: Sequence[Term], name: str, low: float, high: float) -> Array:
    """The ends, each moved to the start of its step if the formula cannot tell the difference."""
    variable, factors = design.variables[name], design.factors_of(name, terms)
    ends = np.array([low, high], dtype=float)
    stairs = [f.stairs[name] for f in factors if f.stairs and name in f.stairs]
    if not stairs or variable.clock is None:
        return ends
    coarsest = max(stairs, key=lambda own: own.tread)
    for side in np.flatnonzero(np.isfinite(ends)):
        # Where the clocks change, an end may belong to the step before.
        starts = coarsest.floor(variable.clock, ends[[side]]) - np.array([0, coarsest.days])
        written = _values(factors, variable, variable.at(ends[[side]]))
        same = starts[(_values(factors, variable, starts) == written).all(axis=1)]
        if len(same) and ends[side] - same[0] > 1e-9 * coarsest.days:
            ends[side] = same[0]
    return ends


def days_instead(
    design: Design, terms: Sequence[Term], name: str, low: float, high: float, most: int
) -> Array | None:
    """The interval's days or hours, if the formula lacks some, or changes level very often."""
    variable = design.variables[name]
    factors = [f for f in design.factors_of(name, terms) if len(f.variables) == 1]
    if (clock := variable.clock) is None or not factors:
        return None
    daily = np.allclose(clock.rounded(variable.distinct, 1), variable.distinct, 0, 1e-9)
    step = 1 if daily else 1 / 24
    observed = np.unique(variable.values[(variable.values >= low) & (variable.values <= high)])
    if not (high - low) / step < most:
        return None
    days = clock.rounded(np.arange(low, high + step, step), 1.01 * step)
    days = np.concatenate([observed, days[(days > low) & (days < high)], [low, high]])
    days = days[np.unique(days.round(9), return_index=True)[1]]
    values = _values(factors, variable, variable.at(days))
    defined = np.asarray(~np.isnan(values).any(axis=1))
    levels = values[:, np.repeat([bool(f.categories) for f in factors], [f.width for f in factors])]
    jumps = np.diff(levels, axis=0).any(axis=1).sum()
    # An end at which the formula is undefined is the user's to hear of.
    if (defined.all() and jumps <= _MOST_JUMPS) or not defined[[0, -1]].all() or len(days) > most:
        return None
    return days[defined]
