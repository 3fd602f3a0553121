"""Nodes and weights for an integral over a region, bounded or not, against a density."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from simconf.engine.arrays import Array, gauss_rule, product
from simconf.engine.rowmaps import Axis
from simconf.engine.sampler import sobol
from simconf.formulas.variables import Points
from simconf.regions.domain import Domain, joined
from simconf.regions.parts.interval import Interval

#: Even panels on one axis and on each of more; and the largest grid that is evaluated whole.
_PANELS, _PANELS_EACH, _MOST_NODES = 64, 9, 1_000_000
#: Panels on an unbounded side double in length, from a share of the core's to many times that.
_DOUBLINGS = 2.0 ** np.arange(-4, 34)
#: Along a single axis, the parts into which each of those is cut, for mass far from the data.
_SPLITS = 128
#: An integral that still grows this many cores out has no limit.
_FAR = 1e8
#: Where there is no grid: the points as a power of two, the rounds in which each axis learns where
#: the density lies, and the share of points that stay spread over all its panels.
_LOG_POINTS, _ROUNDS, _SPREAD = 16, 5, 0.05


class Rule(NamedTuple):
    """Points, the mass that each stands for, and which of them lie as good as at infinity."""

    points: Points
    masses: Array
    far: Array


def rule_for(domain: Domain, density: Callable[[Points], Array]) -> Rule:
    """The rule for a domain whose axes follow the density. A union's single values have no mass."""
    if (
        sum(isinstance(part, Interval) for part in domain.parts) != domain.moving
        or not domain.moving
    ):
        points, sizes = domain.quadrature()
        masses = sizes * density(points)
        return Rule(points, masses, np.zeros(len(masses), dtype=bool))
    each = [_in_box(box, density) for box in domain.boxes() if box.moving == domain.moving]
    places, *columns = zip(*each)
    return Rule(joined(places), *map(np.concatenate, columns))


def _edges(axis: Axis, panels: int, splits: int) -> Array:
    if axis.discrete:
        return np.arange(len(axis.seeds) + 1.0)
    (low, high), edges = axis.core, axis.nodes(panels)
    first, last = low - (high - low) * _DOUBLINGS, high + (high - low) * _DOUBLINGS
    first, last = (
        np.interp(np.arange(0, len(own) - 0.999, 1 / splits), np.arange(len(own)), own)
        for own in (first, last)
    )
    edges = np.union1d(edges[(edges > first[-1]) & (edges < last[-1])], [*first, *last])
    return edges[(edges >= axis.seeds[0]) & (edges <= axis.seeds[-1])]


def _in_box(box: Domain, density: Callable[[Points], Array]) -> Rule:
    axes = box.axes
    edges = [
        _edges(axis, *((_PANELS, _SPLITS) if box.moving == 1 else (_PANELS_EACH, 1)))
        for axis in axes
    ]
    rules = [
        (axis.seeds, np.ones(len(axis.seeds))) if axis.discrete else gauss_rule(own)
        for axis, own in zip(axes, edges)
    ]
    if math.prod(len(nodes) for nodes, _ in rules) <= _MOST_NODES:
        x, sizes = (product(own) for own in zip(*rules))
        masses = sizes.prod(axis=1) * density(box.points(x))
    else:
        x, masses = _by_importance(box, edges, density)
    middles, lengths = np.array([[np.mean(a.core), np.ptp(a.core)] for a in axes]).T
    return Rule(box.points(x), masses, (abs(x - middles) > _FAR * lengths).any(axis=1))


def _by_importance(
    box: Domain, edges: list[Array], density: Callable[[Points], Array]
) -> tuple[Array, Array]:
    """Sobol' points, drawn on each axis in proportion to the mass that its panels have shown."""
    uniform = sobol(len(edges), np.random.default_rng(0)).random_base2(_LOG_POINTS).T
    shares = [np.full(len(own) - 1, 1 / (len(own) - 1)) for own in edges]
    for _ in range(_ROUNDS):
        steps = [np.append(0, np.cumsum(own)) for own in shares]
        panels = [np.searchsorted(s[1:-1], u, side="right") for s, u in zip(steps, uniform)]
        x = np.column_stack([np.interp(*own) for own in zip(uniform, steps, edges)])
        x = np.where([axis.discrete for axis in box.axes], np.column_stack(panels), x)
        sizes = [(np.diff(e) / s)[own] for e, s, own in zip(edges, shares, panels)]
        masses = np.prod(sizes, axis=0) * density(box.points(x)) / len(x)
        if not masses.any():
            break
        found = (np.bincount(own, masses, len(s)) / masses.sum() for own, s in zip(panels, shares))
        shares = [(1 - _SPREAD) * own + _SPREAD / len(own) for own in found]
    return x, masses
