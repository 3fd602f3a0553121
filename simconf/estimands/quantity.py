"""What every quantity supplies: its estimate and its gradient in the coefficients, at any points.

A quantity is any smooth function of a fit's coefficients. The simplest is the linear predictor, and
each `Step` makes a new one from another by the chain rule, as `Mean` does by the inverse link. A
quantity holds no estimates itself, so it serves any fit of the same design.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from simconf.engine.arrays import Array
from simconf.fits.links import Link
from simconf.fits.model import Model
from simconf.formulas.design import Term, columns_of, matrix
from simconf.formulas.variables import Points, count
from simconf.storage.schema import stored

#: Values that a sum fixes for one of its parts, and that part's weight.
Cell = tuple[dict[str, float], float]
Stencil = list[tuple[Array | float, Points]]


class Linearised(NamedTuple):
    """A quantity near the estimates. Its gradient is ``rows * exp(log_factor)``.

    With the factor apart, the rows keep their direction where means saturate. `size` is that of
    the means that were added up, on which rounding depends, and `predictors` are those behind them.
    """

    value: Array
    rows: Array
    log_factor: Array = np.zeros(1)
    size: Array = np.zeros(1)
    predictors: tuple[Array, ...] = ()

    @classmethod
    def of_rows(cls, model: Model, terms: Sequence[Term], rows: Array) -> Linearised:
        """For a quantity that is linear in the terms' coefficients."""
        return cls(rows @ model.estimates.params[columns_of(terms)], rows)

    @property
    def gradient(self) -> Array:
        return self.rows * np.exp(self.log_factor)[:, None] if self.log_factor.any() else self.rows


Summands = tuple[Sequence[float], Sequence[Linearised]]


def weighted_sum(weights: Sequence[float], parts: Sequence[Linearised]) -> Linearised:
    largest = reduce(np.maximum, (part.log_factor for part in parts), np.full(1, -1e300))
    pairs = list(zip(weights, parts))
    return Linearised(
        reduce(np.add, (weight * part.value for weight, part in pairs)),
        reduce(np.add, ((w * np.exp(p.log_factor - largest))[:, None] * p.rows for w, p in pairs)),
        largest,
        reduce(np.add, (abs(weight) * part.size for weight, part in pairs)),
        tuple(predictor for part in parts for predictor in part.predictors),
    )


class Quantity(ABC):
    """Its methods give rows in the columns of the `terms` asked for: all of its own, or some."""

    @property
    @abstractmethod
    def terms(self) -> tuple[Term, ...]:
        """The terms on whose coefficients it depends."""

    @property
    @abstractmethod
    def variables(self) -> frozenset[str]:
        """The variables on which it depends."""

    @property
    @abstractmethod
    def additive(self) -> bool:
        """Whether it is a sum over its terms, as a predictor is and a mean under a link is not."""

    @abstractmethod
    def linearised(self, model: Model, points: Points, terms: Sequence[Term]) -> Linearised: ...

    def rows(self, model: Model, points: Points, terms: Sequence[Term]) -> Array:
        """The gradient alone. A step may give it more quickly where it is linear."""
        return self.linearised(model, points, terms).gradient

    def under(self, model: Model, points: Points, params: Array) -> Array:
        """The values under other coefficients: a row for each row of `params`."""
        if self.additive:
            return params[:, columns_of(self.terms)] @ self.rows(model, points, self.terms).T
        each = (model.at(replace(model.estimates, params=row)) for row in params)
        return np.array([self.linearised(moved, points, self.terms).value for moved in each])

    def summands(self, model: Model, points: Points, terms: Sequence[Term]) -> Summands:
        """The weights and the parts, if it is a sum of others."""
        return [1.0], [self.linearised(model, points, terms)]

    def bounds(self, model: Model) -> tuple[float, float]:
        """The values that it can take."""
        return -np.inf, np.inf

    def places(self, points: Points) -> Iterator[Points]:
        """Where the formula is evaluated for these points."""
        yield points

    def stencil(self, model: Model, points: Points) -> Stencil:
        """Weights and points such that a weighted sum of the predictor approximates it."""
        return [(1.0, points)]

    def steps(self) -> Iterator[Quantity]:
        """The quantity, and those that it is made from."""
        yield self


@dataclass(frozen=True, eq=False)
class Step(Quantity):
    """A quantity made from another. By default it has the properties of that one."""

    inner: Quantity

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.inner.terms

    @property
    def variables(self) -> frozenset[str]:
        return self.inner.variables

    @property
    def additive(self) -> bool:
        return self.inner.additive

    def bounds(self, model: Model) -> tuple[float, float]:
        return self.inner.bounds(model)

    def places(self, points: Points) -> Iterator[Points]:
        return self.inner.places(points)

    def stencil(self, model: Model, points: Points) -> Stencil:
        return self.inner.stencil(model, points)

    def steps(self) -> Iterator[Quantity]:
        yield self
        yield from self.inner.steps()


@stored("predictor", own_terms="summed")
@dataclass(frozen=True, eq=False)
class Predictor(Quantity):
    """The sum of some terms."""

    summed: tuple[Term, ...]

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.summed

    @property
    def variables(self) -> frozenset[str]:
        return frozenset().union(*(term.variables for term in self.summed))

    @property
    def additive(self) -> bool:
        return True

    @cached_property
    def _term_set(self) -> frozenset[Term]:
        return frozenset(self.summed)

    def rows(self, model: Model, points: Points, terms: Sequence[Term]) -> Array:
        if self._term_set.issuperset(terms):
            return matrix(terms, model.placed(points))
        included = np.repeat([t in self._term_set for t in terms], [t.width for t in terms])
        rows = np.zeros((count(points), len(included)))
        rows[:, included] = matrix([term for term in terms if term in self._term_set], points)
        return rows

    def linearised(self, model: Model, points: Points, terms: Sequence[Term]) -> Linearised:
        return Linearised.of_rows(model, terms, self.rows(model, points, terms))


@stored("mean")
@dataclass(frozen=True, eq=False)
class Mean(Step):
    """The inverse link of a quantity on the link scale."""

    @property
    def additive(self) -> bool:
        return False

    def link_of(self, model: Model) -> Link:
        return model.link

    def linearised(self, model: Model, points: Points, terms: Sequence[Term]) -> Linearised:
        link, inner = self.link_of(model), self.inner.linearised(model, points, terms)
        mean, rows = link.mean(inner.value), inner.rows if link.increasing else -inner.rows
        log_factor = inner.log_factor + link.log_slope(inner.value)
        return Linearised(mean, rows, log_factor, abs(mean), (inner.value,))

    def under(self, model: Model, points: Points, params: Array) -> Array:
        return self.link_of(model).mean(self.inner.under(model, points, params))

    def bounds(self, model: Model) -> tuple[float, float]:
        return self.link_of(model).range


@stored("transformed")
@dataclass(frozen=True, eq=False)
class Transformed(Mean):
    """A function of a mean, taken after any averaging: its logarithm, logit or back-transform.

    The function is the inverse of `link`. A ratio of means is a contrast of their logarithms.
    """

    link: Link

    def link_of(self, model: Model) -> Link:
        return self.link

    def linearised(self, model: Model, points: Points, terms: Sequence[Term]) -> Linearised:
        found = super().linearised(model, points, terms)
        (mean,) = found.predictors
        # The logarithm of a probability near 1 is tiny, but keeps the probability's rounding.
        size = found.size + abs(mean * self.link.slope(mean))
        # Adding zero times the value leaves the rows undefined wherever that is not finite.
        return found._replace(rows=found.rows + 0 * found.value[:, None], size=size)
