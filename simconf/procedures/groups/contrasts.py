"""Turn ``contrasts=`` into weights on the groups, and pick as few contrasts as span the rest.

The named families are all pairs (Tukey's), each level against a control (Dunnett's), successive
levels, and three that compare means of levels, weighted by the groups' sizes. For four levels:

    grand-mean     each level - mean(1, 2, 3, 4)
    williams       4 - 1,  mean(3, 4) - 1,  mean(2, 3, 4) - 1                    (Bretz 2006)
    changepoint    mean(2, 3, 4) - 1,  mean(3, 4) - mean(1, 2),  4 - mean(1, 2, 3)

"polynomial" gives the orthogonal polynomials in the levels, and "interaction" the products of one
difference from each factor, which for two factors are the tetrad differences.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg
from scipy.cluster.hierarchy import DisjointSet

from simconf.engine.arrays import Array, unit
from simconf.errors import SimconfError, check_choice, is_number, listed
from simconf.estimands.target import Target
from simconf.formulas.dates import is_time
from simconf.formulas.variables import distinct_labels
from simconf.procedures.groups.levels import MOST_CONTRASTS, Groups, Weights, is_named
from simconf.report.wording.groups import TRENDS


def read_contrasts(groups: Groups, contrasts: Any, control: Any) -> dict[str, Weights]:
    """The contrasts by label. For "all" they are the pairs, which stand for the rest."""
    if control is not None and is_named(contrasts, "pairwise"):
        contrasts = "control"
    if control is not None and not any(is_named(contrasts, n) for n in ("control", "interaction")):
        raise SimconfError(
            "control= goes with contrasts='control' or 'interaction'. Leave one of them out."
        )
    rows = list(contrasts.items()) if isinstance(contrasts, Mapping) else []
    if isinstance(contrasts, pd.DataFrame | np.ndarray) and contrasts.ndim == 2:
        rows = _matrix_rows(contrasts)
    if rows:
        labels = distinct_labels(*([write(key) for key, _ in rows] for write in (str, repr)))
        return {
            label: read_contrast(groups, given, f"contrast {key!r}")
            for label, (key, given) in zip(labels, rows)
        }
    if isinstance(contrasts, str):
        check_choice("contrasts", contrasts, _NAMED)
        if contrasts in _POOLED_FAMILIES:
            return _pooled_contrasts(groups, contrasts)
        if contrasts == "polynomial":
            return _trends(groups)
        if contrasts == "interaction":
            return _interactions(groups, control)
        pairs = _named_pairs(groups, contrasts, control)
    else:
        pairs = _listed_pairs(groups, contrasts)
    labels = distinct_labels(*zip(*(groups.pair_labels(*pair) for pair in pairs)))
    return {label: {b: 1.0, a: -1.0} for label, (b, a) in zip(labels, pairs)}


def _matrix_rows(matrix: Any) -> list[tuple[Any, Any]]:
    """The label and the weights of each row of a table with a column for each level."""
    if isinstance(matrix, pd.DataFrame):
        return list(matrix.astype(object).iterrows())
    return list(enumerate(matrix.tolist()))


def read_contrast(groups: Groups, given: Any, label: str) -> Weights:
    """The user's weights, by level or in the levels' order, checked to be a contrast."""
    if hasattr(given, "items"):
        pairs = [(groups.position(level), weight) for level, weight in given.items()]
    elif np.ndim(given) == 1 and len(given) == len(groups.cells):
        pairs = list(enumerate(given))
    else:
        raise SimconfError(
            f"{label} must be a dict of weights by level, such as "
            f"{{{groups.levels[0]!r}: -1, {groups.levels[1]!r}: 1}}."
        )
    if not all(is_number(weight) and np.isfinite(weight) for _, weight in pairs):
        raise SimconfError(f"The weights of {label} must be finite numbers.")
    if len(dict(pairs)) < len(pairs):
        raise SimconfError(f"The weights of {label} name a level twice. Give each one once.")
    weights = {position: float(weight) for position, weight in pairs if weight}
    total, size = sum(weights.values()), sum(map(abs, weights.values()))
    if not weights or abs(total) > 1e-9 * size:
        raise SimconfError(
            f"The weights of {label} are no contrast: they sum to {total:.6g}. They must sum "
            "to zero, and not all be zero; write thirds as 1/3."
        )
    return weights


def _named_pairs(groups: Groups, family: str, control: Any) -> list[tuple[int, int]]:
    """The position of each level, and of the one that is taken from it."""
    size = len(groups.cells)
    if family == "control":
        base = 0 if control is None else groups.position(control, "control level")
        return [(i, base) for i in range(size) if i != base]
    if family == "successive":
        return [(i + 1, i) for i in range(size - 1)]
    if math.comb(size, 2) > MOST_CONTRASTS:
        raise SimconfError(
            f"{size} groups make {math.comb(size, 2):,} pairs, and up to {MOST_CONTRASTS:,} are "
            "taken. Use contrasts='control' or 'successive', or list the pairs of interest."
        )
    return [(j, i) for i, j in itertools.combinations(range(size), 2)]


def _listed_pairs(groups: Groups, pairs: Any) -> list[tuple[int, int]]:
    """Each pair (A, B) stands for B - A, as in the pairwise family."""
    listed_pairs = isinstance(pairs, list | tuple) and len(pairs) > 0
    if not listed_pairs or not all(isinstance(p, list | tuple) and len(p) == 2 for p in pairs):
        raise SimconfError(
            f"contrasts must be one of {listed(_NAMED)}, a list of pairs of levels, a dict "
            f"{{label: {{level: weight}}}}, or a DataFrame with a column for each level, not "
            f"{pairs!r}."
        )
    found = [(groups.position(b), groups.position(a)) for a, b in pairs]
    if any(a == b for a, b in found):
        raise SimconfError("A pair compares a level with itself. Give two different levels.")
    return list(dict.fromkeys(found))


def spanning_targets(groups: Groups, contrasts: dict[str, Weights]) -> list[Target]:
    """As few contrasts as span them all: a spanning forest of pairs, or else by a pivoted QR."""
    labels = list(contrasts)
    if all(len(weights) == 2 for weights in contrasts.values()):
        linked = DisjointSet(range(len(groups.cells)))
        kept = [label for label, pair in contrasts.items() if linked.merge(*pair)]
    else:
        matrix = np.zeros((len(groups.cells), len(labels)))
        for j, weights in enumerate(contrasts.values()):
            matrix[list(weights), j] = list(weights.values())
        triangle, order = linalg.qr(matrix / abs(matrix).max(axis=0), mode="r", pivoting=True)
        kept = [labels[j] for j in sorted(order[: np.count_nonzero(abs(np.diag(triangle)) > 1e-9)])]
    return [groups.target(contrasts[label], label) for label in kept]


#: The positions of the levels whose mean is taken, and of those whose mean is taken from it.
Sides = tuple[range, range]
#: A mean of more levels than this is named by its ends.
_MOST_NAMED = 3
#: The sides of each contrast, for n levels.
_POOLED_FAMILIES: dict[str, Callable[[int], list[Sides]]] = {
    "grand-mean": lambda n: [(range(i, i + 1), range(n)) for i in range(n)],
    "williams": lambda n: [(range(i, n), range(1)) for i in range(n - 1, 0, -1)],
    "changepoint": lambda n: [(range(i, n), range(i)) for i in range(1, n)],
}
_NAMED = (
    "pairwise",
    "control",
    "successive",
    "all",
    *_POOLED_FAMILIES,
    "polynomial",
    "interaction",
)


def _mean_label(side: range, labels: Sequence[str]) -> str:
    named = [labels[i] for i in side]
    if len(named) in (1, len(labels)):
        return named[0] if len(named) == 1 else "mean"
    return (
        f"mean({', '.join(named) if len(named) <= _MOST_NAMED else f'{named[0]} to {named[-1]}'})"
    )


def _pooled_contrasts(groups: Groups, family: str) -> dict[str, Weights]:
    labels, sizes, names, found = groups.labels, groups.sizes, [], []
    for sides in _POOLED_FAMILIES[family](len(labels)):
        weights = dict.fromkeys([*sides[0], *sides[1]], 0.0)
        for direction, side in zip((1, -1), sides):
            counts = sizes[side] if len(side) > 1 else sizes[side] * 0 + 1
            if not counts.any():
                raise SimconfError(
                    f"contrasts={family!r} weights groups by their sizes, and "
                    f"{_mean_label(side, labels)} has no data. Leave those levels out of the "
                    "region, or give the weights."
                )
            for i, share in zip(side, (counts / counts.sum()).tolist()):
                weights[i] += direction * share
        names.append(groups.sign.join(_mean_label(side, labels) for side in sides))
        found.append({i: weight for i, weight in weights.items() if weight})
    return dict(zip(distinct_labels(names, names), found))


def _scores(groups: Groups) -> Array:
    """Where the levels lie: at their values if they are numbers or times, or else in order."""
    levels = groups.levels
    if all(is_time(level) and not isinstance(level, pd.Period) for level in levels):
        return np.array([(level - min(levels)) / (max(levels) - min(levels)) for level in levels])
    if all(is_number(level) and np.isfinite(level) for level in levels):
        return np.array(levels, dtype=float)
    if all(isinstance(level, str) for level in levels):
        # Text such as "5", "10" and "20" would otherwise be in the order of the alphabet.
        read = pd.to_numeric(pd.Series(levels), errors="coerce").to_numpy(float)
        if np.isfinite(read).all() and len(set(read)) == len(read):
            return read
    # A level that one stratum lacks keeps its place.
    every = sorted(groups.cells + groups.not_estimable)
    return np.array([every.index(cell) for cell in groups.cells], dtype=float)


def _trends(groups: Groups) -> dict[str, Weights]:
    """Orthogonal polynomials, by Gram-Schmidt in exact fractions, since doses may span decades.

    Equally spaced levels get the smallest whole numbers, and any others weights of unit length.
    """
    if len(groups.variables) > 1:
        first, *rest = (variable.name for variable in groups.variables)
        raise SimconfError(
            f"contrasts='polynomial' follows the levels of one factor. Name that as the group and "
            f"the rest in by=, as in group={first!r}, by={rest!r}."
        )
    scores = _scores(groups)
    gaps = np.diff(np.sort(scores))
    even = np.allclose(gaps, gaps[0], rtol=1e-6, atol=0)
    x = np.array([Fraction(s) for s in (scores.argsort().argsort() if even else scores).tolist()])
    lower, found = [np.full(len(x), Fraction(1))], {}
    for label in TRENDS[: len(x) - 1]:
        raised = x * lower[-1]
        lower.append(raised - sum(p * (raised @ p) / (p @ p) for p in lower[-2:]))
        exact = lower[-1] / abs(lower[-1]).max()
        weights = exact * math.lcm(*(w.denominator for w in exact)) if even else exact
        scaled = weights.astype(float) if even else unit(weights.astype(float))
        found[label] = {i: weight for i, weight in enumerate(scaled.tolist()) if weight}
    return found


def _interactions(groups: Groups, control: Any) -> dict[str, Weights]:
    """The products of a pair of levels from each factor, where all their cells are there."""
    if len(groups.variables) < 2:
        raise SimconfError(
            "contrasts='interaction' takes differences of differences, so it needs several "
            f"factors. List them as the group, as in group=[{groups.name!r}, 'other']."
        )
    base = None if control is None else groups.cells[groups.position(control, "control cell")]
    each = []
    for j, variable in enumerate(groups.variables):
        levels = sorted({cell[j] for cell in groups.cells})
        factor = replace(groups, variables=(variable,), cells=tuple((x,) for x in levels))
        pairs = (
            _named_pairs(factor, "pairwise", None)
            if base is None
            else _named_pairs(factor, "control", variable.value(base[j]))
        )
        each.append([(levels[b], levels[a], factor.pair_labels(b, a)[1]) for b, a in pairs])
    if (total := math.prod(map(len, each))) > MOST_CONTRASTS:
        raise SimconfError(
            f"There are {total:,} interaction contrasts, and up to {MOST_CONTRASTS:,} are taken. "
            "Give control=, or list fewer levels in the region."
        )
    places = {cell: i for i, cell in enumerate(groups.cells)}
    signs = [math.prod(s) for s in itertools.product((1.0, -1.0), repeat=len(each))]
    names, found = [], []
    for chosen in itertools.product(*each):
        corners = list(itertools.product(*(pair[:2] for pair in chosen)))
        if all(cell in places for cell in corners):
            names.append(":".join(f"({label})" for _, _, label in chosen))
            found.append({places[cell]: sign for cell, sign in zip(corners, signs)})
    return dict(zip(distinct_labels(names, names), found))
