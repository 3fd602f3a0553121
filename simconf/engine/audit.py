"""A first look at a geometry: how far the rough support falls short, and what a search misses."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .distributions import Mixture
from .geometry import Geometry
from .laws import Law
from .pieces import Array
from .sampler import random_points

#: The supports of a batch of directions, at a given effort.
Support = Callable[[Array, int], Array]

_AUDITED, _HARDER, _MOST_EFFORT = 192, 5, 16


@dataclass(frozen=True)
class Audit:
    """The effort to search with, and factors for its supports and for the rough ones.

    `lift` makes up for the maxima that the search misses on average, and `error` bounds the
    relative error that is left.
    """

    effort: int = 1
    lift: float = 1.0
    rough_lift: float = 1.0
    error: float = 0.0
    #: A rough critical value, and the counted work that the audit took.
    value: float = 0.0
    work: float = 0.0


def first_guess(law: Law, size: float) -> float:
    """A critical value of the right order, for supports of this size."""
    return size * (1.0 if law.draws_radius else 1 + np.sqrt(law.dimension))


def audit(
    support: Support,
    geometry: Geometry,
    law: Law,
    alpha: float,
    rng: np.random.Generator,
    goal: float,
    most_work: float,
) -> Audit:
    """Raise a search's effort until a much harder search finds little more.

    Directions are audited in proportion to their pull on the critical value.
    """
    directions = random_points(
        1024 if geometry.searches else 256, law.dimension, law.draws_radius, rng
    )
    rough = support(directions, 0).astype(float)
    draws = law.draws(directions, rough)
    c = Mixture(law, draws, 1 / len(draws)).isf(
        alpha, first_guess(law, abs(rough).max()), rtol=1e-2
    )
    pull = abs(law.tail(c, law.draws(directions, 1.001 * rough)) - law.tail(c, draws)) + 1e-300
    picks = np.searchsorted(np.cumsum(pull) / pull.sum(), (np.arange(_AUDITED) + 0.5) / _AUDITED)
    picks, counts = np.unique(picks, return_counts=True)
    directions, rough, weights = directions[picks], rough[picks], counts / _AUDITED
    best = found = support(directions, 1)
    rough_lift = float((weights @ abs(found)) / max(weights @ abs(rough), 1e-300))
    effort, work = 1, 0.0
    while geometry.searches:
        best = np.maximum.reduce([best, found, support(directions, _HARDER * effort)])
        shortfall = (best - found) / np.maximum(abs(best), 1e-300)
        mean = float(weights @ shortfall)
        # The mean itself stands in for what even the harder search misses.
        error = mean + 3 * float(np.sqrt(weights**2 @ (shortfall - mean) ** 2))
        # Harder searches use every kind of start, which doubles their cost.
        work += effort * geometry.cost * len(picks) * (2 * _HARDER + 1)
        affordable = work * (3 if error > 3 * goal else 9) <= most_work
        if error <= goal / 3 or not affordable or effort >= _MOST_EFFORT:
            return Audit(effort, 1 + mean, rough_lift, error + goal / 10, c * rough_lift, work)
        effort *= 2
        found = support(directions, effort)
    return Audit(rough_lift=rough_lift, value=c * rough_lift)
