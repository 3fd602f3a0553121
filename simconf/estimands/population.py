"""The rows over which a quantity is averaged, and terms split into their free and averaged parts.

A column of the model matrix is a product of factors. Where each factor is either free or averaged,
the column is a(x) * b(row), so the rows can be summed once for every x.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from simconf.engine.arrays import Array, batch_slices
from simconf.estimands.nesting import existing, parents_of
from simconf.fits.model import Model
from simconf.formulas.design import Product, Term
from simconf.formulas.factor import Factor
from simconf.formulas.variables import Points, cell_numbers, take

#: The entries of a matrix that is made at once, which keeps memory flat.
ENTRIES = 2**19


class Population(NamedTuple):
    """Distinct rows of some variables, and their shares, which sum to one."""

    points: Points
    shares: Array

    @classmethod
    def balanced(cls, model: Model, names: Collection[str], within: Collection[str]) -> Population:
        """Every combination of the factors' levels, all alike; or alike within their parents.

        The parents named in `within` stay in the points, and the shares then sum to one within each
        of their combinations. Other parents are averaged too.
        """
        variables = model.design.variables
        parents = {name: parents_of(model, name) for name in names}
        further = dict.fromkeys(p for name in names for p in parents[name] if p not in parents)
        parents |= {name: parents_of(model, name) for name in further}
        points, shares = Points(), np.ones(1)
        for name in sorted(parents, key=lambda name: len(parents[name])):
            levels, values = np.asarray(variables[name].choices), variables[name].values
            exists = np.ones((len(shares), len(levels)), bool)
            if above := [parent for parent in parents[name] if parent in points]:
                both = [np.append(points[m], variables[m].values) for m in above]
                cell = cell_numbers(both, len(shares) + len(values))
                seen = np.zeros((cell.max() + 1, len(levels)), bool)
                seen[cell[len(shares) :], np.searchsorted(levels, values)] = True
                exists = seen[cell[: len(shares)]]
                # A cell without any level stays, so that the average is refused as not estimable.
                exists |= ~exists.any(axis=1, keepdims=True)
            row, level = np.nonzero(exists)
            points = {**{n: x[row] for n, x in points.items()}, name: levels[level]}
            shares = (shares if name in within else shares / exists.sum(axis=1))[row]
        return cls({n: x for n, x in points.items() if n in names or n in within}, shares)

    @classmethod
    def fitted(cls, model: Model, names: Collection[str]) -> Population:
        variables = [model.design.variables[name] for name in names]
        counts = model.population_weights()
        kind = cell_numbers((variable.values for variable in variables), len(counts))
        shares = np.bincount(kind, counts) / counts.sum()
        example = np.empty(len(shares), dtype=np.intp)
        example[kind] = np.arange(len(kind))
        example = example[shares > 0]
        points = {v.name: v.at(v.values[example].astype(float)) for v in variables}
        return cls(points, shares[shares > 0])

    def take(self, which: Array | slice) -> Population:
        return Population(take(self.points, which), self.shares[which])

    def sampled(self, order: Array, size: int) -> Population:
        """A systematic sample along the given order of the rows, in proportion to their shares."""
        picks = np.searchsorted(np.cumsum(self.shares[order]), (np.arange(size) + 0.5) / size)
        return Population(take(self.points, order[picks]), np.full(size, 1 / size))

    def batches(self, width: int) -> Iterator[Population]:
        return map(self.take, batch_slices(len(self.shares), ENTRIES // width))

    def crossed(self, points: Points, size: int) -> Points:
        """Each of `size` points with each row; the rows change fastest."""
        row = np.tile(np.arange(len(self.shares)), size)
        return {**take(points, np.arange(size).repeat(len(self.shares))), **take(self.points, row)}


def typical_cell(model: Model, names: Collection[str]) -> dict[str, float]:
    """The commonest cell of nested factors, if their commonest levels never occur together."""
    variables = model.design.variables
    pairs = [(n, p) for n in names for p in parents_of(model, n) if p in names]
    nested = {name: np.array([variables[name].typical]) for pair in pairs for name in pair}
    if existing(model, nested).all():
        return {}
    cells = Population.fitted(model, nested)
    return {name: float(x[cells.shares.argmax()]) for name, x in cells.points.items()}


@dataclass(frozen=True, eq=False)
class _Ones(Factor):
    """Columns of ones, in place of a factor that belongs to the other part of a split term."""

    def values(self, points: Points) -> Array:
        return np.ones((1, self.width))


def _part(whole: Product, names: Collection[str], averaged: bool) -> Product:
    factors, codings = list(whole.factors), list(whole.codings)
    for i, (factor, coding) in enumerate(zip(whole.factors, whole.codings)):
        if any(variable.name in names for variable in factor.variables) != averaged:
            width = factor.width if coding is None else coding.shape[1]
            factors[i], codings[i] = _Ones(factor.name, (), width), None
    only = whole.only if whole.only and (whole.only[0] in names) == averaged else None
    return Product(tuple(factors), tuple(codings), 1.0 if averaged else whole.scale, only)


def split(term: Term, names: Collection[str]) -> tuple[Term, Term] | None:
    """The free and the averaged term whose columns multiply to this one's, if there are such."""
    if any(len({v.name in names for v in factor.variables}) > 1 for factor in term.factors):
        return None
    free, averaged = (
        replace(term, products=tuple(_part(whole, names, side) for whole in term.products))
        for side in (False, True)
    )
    return free, averaged
