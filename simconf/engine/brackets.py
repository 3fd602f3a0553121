"""Bisection and maximisation in one variable, to find the crossings and peaks of a band's limits.

Evaluating a model's formula costs about as much at many points as at one. So both methods narrow
many brackets (intervals that hold an answer) in each call, which SciPy's scalar solvers cannot.
Neither assumes smoothness: the functions may have kinks, jumps and infinite values.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from simconf.engine.arrays import Array, Function

_WIDE = 64  # ends whose ratio exceeds this are halved faster on the log scale
_FLAT = 1e-11  # a peak within this relative height of its neighbours is refined no further
_LEAST_ROUNDS = 2  # a maximum that is still at an end after so many rounds is taken to be there
_CROWD = np.outer([-1, 1], 4.0 ** -np.arange(2, 9)).ravel()  # about a root, in shares of a bracket
_EVEN = np.arange(1, 8) / 8
_MOST_CALLS = 7  # the even points alone then narrow a bracket a millionfold


def _is_wide(low: Array, high: Array) -> Array:
    small, large = np.minimum(abs(low), abs(high)), np.maximum(abs(low), abs(high))
    return (np.sign(low) == np.sign(high)) & (large > _WIDE * small)


def midpoint(low: Array, high: Array) -> Array:
    """The middle of each interval; on the log scale where it spans orders of magnitude."""
    geometric = np.sign(low) * np.sqrt(abs(low)) * np.sqrt(abs(high))
    return np.where(_is_wide(low, high), geometric, low / 2 + high / 2)


def bisect(
    holds: Callable[[Array], ArrayLike],
    inside: ArrayLike,
    outside: ArrayLike,
    halvings: int = 52,
    at_once: int = 1,
) -> tuple[Array, Array]:
    """Narrow each bracket to where a condition stops holding, and return its two new ends.

    The condition is taken to hold at `inside` and not at `outside`, which may lie on either side.
    By default there is one halving for each bit of a float. If `at_once` exceeds 1, each call makes
    that many, and `holds` gets a column of ``2**at_once - 1`` points for each bracket.
    """
    inside, outside = np.broadcast_arrays(np.asarray(inside, float), np.asarray(outside, float))
    wide, shares = _is_wide(inside, outside).any(), np.arange(2**at_once + 1)[:, None] / 2**at_once
    for _ in range(halvings // at_once if inside.size else 0):
        if at_once == 1:
            middle = midpoint(inside, outside) if wide else (inside + outside) / 2
            held = holds(middle)
            inside, outside = np.where(held, middle, inside), np.where(held, outside, middle)
        else:
            x = inside + (outside - inside) * shares
            x[-1] = outside
            for step in 2 ** np.arange(at_once, 0, -1) if wide else ():
                x[step // 2 :: step] = midpoint(x[:-1:step], x[step::step])
            last = np.logical_and.accumulate(holds(x[1:-1])).sum(axis=0)
            inside, outside = x[[last, last + 1], np.arange(len(last))]
    return inside, outside


def false_position(
    function: Function, ends: Array, heights: Array, share: float
) -> tuple[Array, Array]:
    """Narrow each bracket to this share of itself, about where ``function <= 0`` changes.

    `ends` and their `heights` have a column for each bracket. The points of a call crowd about the
    root of the chord, so a smooth function takes two or three calls. Even ones serve any other.
    """
    each, wanted = np.arange(ends.shape[1]), share * abs(ends[1] - ends[0])
    for _ in range(_MOST_CALLS):
        if (abs(ends[1] - ends[0]) <= wanted).all():
            break
        with np.errstate(all="ignore"):
            root = np.nan_to_num(heights[0] / (heights[0] - heights[1]), nan=0.5)
        shares = np.vstack([root + _CROWD[:, None], np.outer(_EVEN, np.ones(len(each)))])
        x = ends[0] + (ends[1] - ends[0]) * np.sort(shares.clip(0, 1), axis=0)
        x, y = np.vstack([ends[0], x, ends[1]]), np.vstack([heights[0], function(x), heights[1]])
        last = np.logical_and.accumulate((y[1:-1] <= 0) == (y[0] <= 0)).sum(axis=0)
        ends, heights = x[[last, last + 1], each], y[[last, last + 1], each]
    return ends[0], ends[1]


def zoom(
    function: Function, low: Array, high: Array, points: int = 33, rounds: int = 8
) -> tuple[Array, Array]:
    """The maximum in each bracket and its place, by a grid search that is refined around its best.

    The function gets `points` even steps across each bracket, and the neighbours of the best
    become the next bracket. 33 points narrow it sixteenfold, and a smooth peak takes four rounds.
    """
    steps, ends = np.arange(points) / (points - 1), (low, high)
    around = (np.arange(points) + np.array([[-1], [0], [1]])).clip(0, points - 1)
    firsts = points * np.arange(len(low))
    for done in range(1, rounds + 1):
        x = np.minimum(low[:, None] + (high - low)[:, None] * steps, high[:, None])
        values = function(x)
        best = firsts + around.take(values.argmax(axis=1), axis=1)
        (low, place, high), (before, top, after) = x.take(best), values.take(best)
        if _LEAST_ROUNDS <= done < rounds:
            with np.errstate(invalid="ignore"):
                flat = top - np.minimum(before, after) <= _FLAT * abs(top)
            if (flat | (place == ends[0]) | (place == ends[1])).all():
                break
    return top, place
