"""Finds the least sample size, and the smallest effect, at which a study reaches its goal.

The normal quantile of a power is nearly linear in the square root of n, and so is the reciprocal of
a width. The secant method on those scales needs about five evaluations, whatever the answer.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import optimize

from simconf.engine.arrays import Array
from simconf.errors import SimconfError
from simconf.formulas.design import columns_of
from simconf.procedures.planning.members import Curve
from simconf.procedures.planning.questions import Answer, Call, Goal

_MOST_SECANT_STEPS = 12
#: The factor by which a multiple of the effect grows until the power is bracketed, and how often.
_GROWTH, _MOST_GROWTH = 1.6, 45


def least_size(
    score: Callable[[int], float], target: float, at_zero: float, start: int, most: int
) -> int | None:
    """The k up to `most` at which the score reaches the target, and at k - 1 does not.

    A size that cannot be analysed has the score NaN. `at_zero` is a guess at the score of no study.
    """
    low, high, k, last, steps = 0, most + 1, start, (0.0, at_zero), 0
    while high - low > 1:
        found, steps = score(k), steps + 1
        low, high = (low, k) if found >= target else (k, high)
        slope = (found - last[1]) / (np.sqrt(k) - last[0])
        if 0 < slope < np.inf and steps <= _MOST_SECANT_STEPS:
            last = np.sqrt(k), found
            guess = min(max(np.sqrt(k) + (target - found) / slope, 0) ** 2, 1000 * k)
        else:
            guess = 4 * low if high > most else np.sqrt(max(low, high / 16) * high)
        k = int(np.clip(np.ceil(guess), low + 1, high - 1))
    return high if high <= most else None


def detectable(answer: Answer, call: Call, goal: Goal, power: float) -> float:
    """The multiple of the effect at which the power is as given."""
    tests = [test for group in answer.tests(goal, strictly=True)[0] for test in group]
    centres = {test.place: answer.centre(test) for test in tests}
    model, rising = answer.model, answer.margins is None

    def size(found: Answer) -> float:
        return max(abs(found.members[i].effects(centre)).max() for i, centre in centres.items())

    if not any(answer.members[i].signs(centre).any() for i, centre in centres.items()):
        raise SimconfError(
            "The true difference is zero, and so is any multiple of it. Suppose one that is not."
        )
    replans = model.is_linear and model.accuracy != "exact"
    step = _effect(answer, centres) if replans else 0.0

    @cache
    def at(multiple: float) -> tuple[float, float]:
        """The power less its target, and the multiple of the effect that was reached."""
        if not replans:
            return answer.power(goal, multiple)[0] - power, multiple
        # A GLM's variances change with its means.
        params = model.estimates.params + (multiple - 1) * step
        moved = Answer.of(answer.setup, call, answer.setup.model(params))
        try:
            return moved.power(goal)[0] - power, size(moved) / size(answer)
        except SimconfError:  # the truth has left the margin
            return -power, multiple

    near = 1.0
    factor = _GROWTH if (at(near)[0] < 0) == rising else 1 / _GROWTH
    with contextlib.suppress(SimconfError):  # the means have left their range
        # A thousandth of a difference is as good as none for showing equivalence.
        for _ in range(_MOST_GROWTH if rising or factor > 1 else _MOST_GROWTH // 3):
            if at(near)[0] * at(near * factor)[0] <= 0:
                root = optimize.brentq(lambda m: at(m)[0], near, near * factor, rtol=1e-7)
                return float(at(root)[1])
            near *= factor
    smaller = "Choose a power above alpha" + ", or suppose a smaller effect" * replans
    raise SimconfError(
        f"No multiple of the true effect gives a power of {power:g} with n = {answer.setup.n:,}. "
        + (f"{smaller}." if rising and factor < 1 else "Plan a larger study.")
    )


def _effect(answer: Answer, centres: dict[int, float]) -> Array:
    """The least change in the coefficients that would double the effect, to first order.

    A comparison moves only the terms that have its factors, so the first level stays as it is.
    """
    model, first = answer.model, answer.members[0]
    compared = set(first.limits.target.compared if isinstance(first, Curve) else ())
    free = columns_of(t for t in model.design.terms if t.variables & compared or not compared)
    rows = np.vstack([answer.members[i].rows for i in centres]) @ np.linalg.pinv(
        model.estimates.root
    )
    gaps = np.concatenate([answer.members[i].gaps(centre) for i, centre in centres.items()])
    step = np.zeros(len(model.estimates.params))
    step[free] = np.linalg.lstsq(rows[:, free], gaps, rcond=1e-9)[0]
    return step
