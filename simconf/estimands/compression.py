"""A quadrature rule of a few hundred nodes, which stands for any number of rows in an average.

The population average of a probability at x is the mean over the rows of expit(eta(x) + u), where u
is a row's own share of the linear predictor. As a function of u this is smooth, so on a short
interval of u it is all but a polynomial. The rows in that interval can then be replaced by a few
Chebyshev nodes, weighted to have the same polynomial moments, as in an interpolatory quadrature.

Where terms join a free variable x to an averaged one, a column is a(x) * b(row), and u has a few
coordinates. The intervals are then boxes. A box with few rows keeps them.

An average slope is the same sum over two copies of each row, a short step apart, with shares of
opposite signs.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from simconf.engine.arrays import Array
from simconf.estimands.population import Population
from simconf.formulas.design import Term
from simconf.formulas.variables import Points, cell_numbers

#: Up to this many rows are cheaper to keep than to compress.
_FEW_ROWS = 200
#: The most nodes in one box, which lowers the degree in several dimensions.
_MOST_NODES = 60
#: A higher degree would allow boxes wider than the data usually are.
_HIGHEST_DEGREE = 8
#: The worst error of interpolation that is allowed.
_TOLERANCE = 1e-8
#: Each degree multiplies that error by a box's width over this, as the logistic curve has poles at
#: a distance of pi from the real line.
_CONVERGENCE = 4 * np.pi
#: Variances below this share of the largest are rounding.
_ROUNDING = 1e-14
#: The key under which a copy of a row says on which side of a central difference it lies.
_SIDE = "\0side"


class Nodes(NamedTuple):
    """Columns b at each node, the nodes' shares, and the shares of b for which they stand."""

    columns: Array
    shares: Array
    weighted: Array


#: From some rows to their columns b.
Columns = Callable[[Points], Array]


def either_side(
    columns_at: Columns, slopes_at: Columns, rows: Population, step: float
) -> tuple[Columns, Population]:
    """The columns and the rows whose sum is the central difference of the rows' average."""
    signs = np.repeat([1.0, -1.0], len(rows.shares))
    twice = rows.take(np.tile(np.arange(len(rows.shares)), 2))

    def stepped(points: Points) -> Array:
        return columns_at(points) + step * points[_SIDE][:, None] * slopes_at(points)

    return stepped, Population({**twice.points, _SIDE: signs}, twice.shares * signs / (2 * step))


def _kept(columns_at: Columns, rows: Population) -> Nodes:
    columns = columns_at(rows.points)
    return Nodes(columns, rows.shares, columns * rows.shares[:, None])


def _coordinates(
    terms: Sequence[Term], columns_at: Columns, rows: Population, effects: Array
) -> tuple[Array, ...]:
    """The mean of b, and maps from b to coordinates and back; a unit moves the predictor by one."""
    width = effects.shape[1]
    varies = np.repeat([bool(t.variables) for t in terms], [t.width for t in terms])
    size = abs(effects).max(axis=0) * varies
    scaled = np.divide(effects, size, out=np.zeros_like(effects), where=size > 0)
    left, values, right = np.linalg.svd(scaled, full_matrices=False)
    rank = int((values**2 > _ROUNDING**2 * values[0] ** 2 * effects.size).sum())
    onto = size[:, None] * right[:rank].T * values[:rank]
    origin = columns_at(rows.take(slice(1)).points)[0]
    mean, squares = np.zeros(width), np.zeros((rank, rank))
    for batch in rows.batches(width):
        columns = columns_at(batch.points) - origin
        mean += abs(batch.shares) @ columns
        squares += (projected := columns @ onto).T @ projected
    mean /= abs(rows.shares).sum()
    variances, axes = np.linalg.eigh(squares)
    axes = axes[:, variances > _ROUNDING * variances.max(initial=0)]
    reach = abs(left[:, :rank] @ axes).max(axis=0)
    back = (right[:rank].T / values[:rank]) @ axes / np.where(size > 0, size, np.inf)[:, None]
    return origin + mean, onto @ axes * reach, (back / reach).T


class _Interpolation:
    """Polynomials of one total degree on the unit box, and nodes at which they are well posed."""

    def __init__(self, dimension: int) -> None:
        degrees = range(1, _HIGHEST_DEGREE + 1)
        fitting = [d for d in degrees if math.comb(dimension + d, d) <= _MOST_NODES]
        self.degree = max(fitting, default=1)
        picks = itertools.combinations_with_replacement(range(dimension + 1), self.degree)
        self.powers = np.array([np.bincount(p, minlength=dimension + 1)[1:] for p in picks])
        angles = np.random.default_rng(0).uniform(0, np.pi, (40 * len(self.powers), dimension))
        order = linalg.qr(self.basis(np.cos(angles)).T, mode="r", pivoting=True)[1]
        self.nodes = np.cos(angles)[order[: len(self.powers)]]
        self.inverse = np.linalg.inv(self.basis(self.nodes))

    @property
    def width(self) -> float:
        return float(_CONVERGENCE * _TOLERANCE ** (1 / (self.degree + 1)))

    def basis(self, x: Array) -> Array:
        values = np.ones((len(x), len(self.powers)))
        for column, powers in zip(x.T, self.powers.T):
            values *= np.polynomial.chebyshev.chebvander(column, self.degree)[:, powers]
        return values


def compressed(
    terms: Sequence[Term], columns_at: Columns, rows: Population, effects: Array, unit: float
) -> Nodes:
    """Nodes for the averaged `terms`. `effects` has a(x) times the coefficients at many x.

    `unit` is a change in the predictor over which the link is as smooth as the logit over one.
    """
    if len(rows.shares) <= _FEW_ROWS or not unit > 0:
        return _kept(columns_at, rows)
    width = effects.shape[1]
    mean, onto, back = _coordinates(terms, columns_at, rows, effects)
    if not len(back):
        weighted = np.sum(
            [some.shares @ columns_at(some.points) for some in rows.batches(width)], 0
        )
        return Nodes(mean[None], rows.shares.sum(keepdims=True), weighted[None])
    rule = _Interpolation(len(back))
    side = rule.width * unit
    places = np.vstack([(columns_at(some.points) - mean) @ onto for some in rows.batches(width)])
    box = cell_numbers(np.floor(places.T / side), len(places))
    sizes, order = np.bincount(box), np.argsort(box, kind="stable")
    full, stops = sizes > len(rule.nodes), np.cumsum(sizes)
    parts = [_kept(columns_at, rows.take(~full[box]))] if not full.all() else []
    for stop, size in zip(stops[full], sizes[full]):
        some = order[stop - size : stop]
        low, high = places[some].min(axis=0), places[some].max(axis=0)
        centre, half = (low + high) / 2, np.maximum((high - low) / 2, _TOLERANCE * side)
        moments = np.zeros((len(rule.nodes), width + 1))
        for batch in rows.take(some).batches(width + len(rule.nodes)):
            columns = columns_at(batch.points)
            basis = rule.basis(((columns - mean) @ onto - centre) / half) * batch.shares[:, None]
            moments += np.column_stack([basis.sum(axis=0), basis.T @ columns])
        weights = rule.inverse.T @ moments
        parts.append(
            Nodes(mean + (centre + half * rule.nodes) @ back, weights[:, 0], weights[:, 1:])
        )
    return Nodes(*map(np.concatenate, zip(*parts)))
