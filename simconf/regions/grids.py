"""Finite sets of points over a domain: for tables, for simulations, and for integrals.

`spread_points` gives the even grid of a table, and `node_points` one that follows the breakpoints.
`rule_for` integrates against a density, by a product of Gauss-Legendre rules on panels that double
in length toward an infinite end. Where that has too many nodes it uses adaptive importance sampling
with a histogram on each axis, as in VEGAS (Lepage, 1978), on Sobol' points.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from simconf.engine.arrays import Array, gauss_rule, product
from simconf.engine.rowmaps import Axis, combinations
from simconf.engine.sampler import sobol
from simconf.engine.search.grids import dense_nodes, scatter
from simconf.formulas.variables import Points, Variable, take
from simconf.regions.domain import Domain, joined
from simconf.regions.parts import NO_AXES, Interval, Listed

_CURVE_NODES = 64  # along one axis, beside the data; few, as each simulated fit visits them all
_MOST_NODES = 5000  # a larger grid gives way to scattered nodes
_SCATTERED_NODES = 1000  # beside the corners and the landmarks
_PANELS = 64  # of ten Gauss nodes each, when there is one continuous axis
_PANELS_EACH = 9  # when there are several, whose numbers of nodes multiply
_MOST_GAUSS_NODES = 1_000_000  # a larger product rule gives way to importance sampling
_DOUBLINGS = 2.0 ** np.arange(-4, 34)  # edges of panels beyond the core, in its lengths; past _FAR
_SPLITS = 128  # parts of each such panel on a single axis, to find a density far from the data
_FAR = 1e8  # an integral that still grows this many lengths out has no limit
_LOG_POINTS = 16  # Sobol' points are balanced in powers of two
_ROUNDS = 5  # in which the histograms adapt to the density
_DEFENSIVE = 0.05  # the share of points kept even over all panels, which bounds the weights


def is_a_box(domain: Domain) -> bool:
    return all(isinstance(part, Interval | Listed) for part in domain.parts)


def node_points(domain: Domain) -> Points:
    """Points that follow the domain: a grid along one axis, else the data and a scatter."""
    axes, dimension = domain.axes, domain.n_continuous
    if len(boxes := domain.boxes()) > 1:
        return joined([node_points(box) for box in boxes])
    if not axes:
        return domain.points(NO_AXES)
    if dimension <= 1 and combinations(axes) * _CURVE_NODES**dimension <= _MOST_NODES:
        columns = [
            a.breakpoints if a.discrete else dense_nodes(a, _CURVE_NODES // 4, 1) for a in axes
        ]
        for j, part in enumerate(p for p in domain.parts for _ in p.axes):
            if not axes[j].discrete and len(part.axes) == 1:  # even nodes miss skewed data
                variable, held = part.variables[0], part.points(columns[j][:1, None])
                data = part.nearest({**held, variable.name: variable.distinct})[:, 0]
                columns[j] = np.union1d(columns[j], data[:: len(data) // _CURVE_NODES + 1])
        return domain.points(product(columns))
    nodes = [axis.nodes(_CURVE_NODES) for axis in axes]
    return domain.points(scatter(nodes, axes, _SCATTERED_NODES, domain.corners, domain.data))


def spread_points(domain: Domain, per_axis: int, most: int) -> Points:
    """A grid over the domain or, where that would exceed `most`, points scattered over it."""
    boxes = domain.boxes()
    per_box = max(-(-per_axis // max((len(part.pieces) for part in domain.parts), default=1)), 2)
    points = joined([_in_box(box, per_box, max(most // len(boxes), 1)) for box in boxes])
    if len(boxes) > 1:  # joining forgets that dates are `Instants`
        points = {v.name: v.at(points[v.name]) for part in domain.parts for v in part.variables}
    table = np.column_stack(np.broadcast_arrays(*points.values())) if points else np.zeros((1, 1))
    return take(points, np.sort(np.unique(table, axis=0, return_index=True)[1]))


def _in_box(domain: Domain, per_axis: int, most: int) -> Points:
    points = _spread(domain, per_axis, most)
    for part in domain.parts:
        for variable in part.variables:
            if variable.clock is not None and not isinstance(part, Listed):
                points = on_round_dates(points, variable, domain, per_axis)
    return points


def on_round_dates(points: Points, variable: Variable, domain: Domain, per_axis: int) -> Points:
    """The points moved to whole days, hours or the like, where that keeps them in the domain."""
    assert variable.clock is not None
    name, part = variable.name, domain.part_of(variable.name)
    days = points[name]
    if isinstance(part, Interval) and not any(part.axis.unbounded):
        days = np.interp(days, part.axis.core, (part.low, part.high))
    moved = variable.clock.rounded(days, np.ptp(days) / (per_axis - 1))
    kept = (part.excess({**points, name: moved}) > 0) | np.isin(days, part.extent(name))
    points = {**points, name: variable.at(np.where(kept, days, moved))}
    if isinstance(part, Interval):
        return points
    # A date stands for the start of its day or step, which may lie beyond a slanted or round edge.
    inside = part.excess({**points, name: variable.encode(variable.decode(points[name]))}) <= 0
    return take(points, inside) if inside.any() else points


def _spread(domain: Domain, per_axis: int, most: int) -> Points:
    axes, total = domain.axes, combinations(domain.axes)
    if is_a_box(domain):
        room = (most / total) ** (1 / max(domain.n_continuous, 1))
        if room >= (2 if domain.n_continuous else 1):
            size = min(per_axis, int(room + 1e-9))
            columns = [a.breakpoints if a.discrete else np.linspace(*a.core, size) for a in axes]
            order = np.argsort([not axis.discrete for axis in axes], kind="stable")
            return domain.points(product([columns[j] for j in order])[:, np.argsort(order)])
        if not domain.n_continuous and total < 2**53:
            picks = np.linspace(0, total - 1, most).round().astype(np.int64)
            sizes = [len(axis.breakpoints) for axis in axes]
            return domain.points(np.column_stack(np.unravel_index(picks, sizes)).astype(float))
    points = domain.sample(most)
    variables = [variable for part in domain.parts for variable in part.variables]
    keys = [points[v.name] for v in sorted(variables, key=lambda v: v.choices is None)[::-1]]
    return take(points, np.lexsort(np.broadcast_arrays(*keys)))


class Quadrature(NamedTuple):
    """Points, the mass that each stands for, and which of them are practically at infinity."""

    points: Points
    masses: Array
    far: Array


def rule_for(domain: Domain, density: Callable[[Points], Array]) -> Quadrature:
    """Nodes and masses, on a domain resolved for the density. Isolated values have no mass."""
    if not (domain.n_continuous and domain.is_rectangular):
        points, sizes = domain.quadrature()
        masses = sizes * density(points)
        return Quadrature(points, masses, np.zeros(len(masses), dtype=bool))
    boxes = [box for box in domain.boxes() if box.n_continuous == domain.n_continuous]
    places, *columns = zip(*(_rule_in_box(box, density) for box in boxes))
    return Quadrature(joined(places), *map(np.concatenate, columns))


def _edges(axis: Axis, panels: int, splits: int) -> Array:
    if axis.discrete:
        return np.arange(len(axis.breakpoints) + 1.0)
    (low, high), edges = axis.core, axis.nodes(panels)
    steps = np.arange(0, len(_DOUBLINGS) - 0.999, 1 / splits)
    beyond = (high - low) * np.interp(steps, np.arange(len(_DOUBLINGS)), _DOUBLINGS)
    first, last = low - beyond, high + beyond
    edges = np.union1d(edges[(edges > first[-1]) & (edges < last[-1])], [*first, *last])
    return edges[(edges >= axis.breakpoints[0]) & (edges <= axis.breakpoints[-1])]


def _rule_in_box(box: Domain, density: Callable[[Points], Array]) -> Quadrature:
    axes, fineness = box.axes, (_PANELS, _SPLITS) if box.n_continuous == 1 else (_PANELS_EACH, 1)
    edges = [_edges(axis, *fineness) for axis in axes]
    rules = [
        (axis.breakpoints, np.ones(len(axis.breakpoints))) if axis.discrete else gauss_rule(cuts)
        for axis, cuts in zip(axes, edges)
    ]
    if math.prod(len(nodes) for nodes, _ in rules) <= _MOST_GAUSS_NODES:
        x, sizes = map(product, zip(*rules))
        masses = sizes.prod(axis=1) * density(box.points(x))
    else:
        x, masses = _by_importance(box, edges, density)
    middles, lengths = np.array([[np.mean(a.core), np.ptp(a.core)] for a in axes]).T
    return Quadrature(box.points(x), masses, (abs(x - middles) > _FAR * lengths).any(axis=1))


def _by_importance(
    box: Domain, edges: list[Array], density: Callable[[Points], Array]
) -> tuple[Array, Array]:
    """Sobol' points, drawn on each axis in proportion to the mass found in its panels so far."""
    uniform = sobol(len(edges), np.random.default_rng(0)).random_base2(_LOG_POINTS).T
    shares = [np.full(len(cuts) - 1, 1 / (len(cuts) - 1)) for cuts in edges]
    for _ in range(_ROUNDS):
        cdfs = [np.append(0, np.cumsum(share)) for share in shares]
        panels = [np.searchsorted(cdf[1:-1], u, side="right") for cdf, u in zip(cdfs, uniform)]
        x = np.column_stack(list(map(np.interp, uniform, cdfs, edges)))
        x = np.where([axis.discrete for axis in box.axes], np.column_stack(panels), x)
        sizes = [(np.diff(cuts) / share)[i] for cuts, share, i in zip(edges, shares, panels)]
        masses = np.prod(sizes, axis=0) * density(box.points(x)) / len(x)
        if not masses.any():
            break
        found = (np.bincount(i, masses, len(s)) / masses.sum() for i, s in zip(panels, shares))
        shares = [(1 - _DEFENSIVE) * share + _DEFENSIVE / len(share) for share in found]
    return x, masses
