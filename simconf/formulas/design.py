"""The design of a model, which turns points in the data's variables into model matrix rows.

The structure is patsy's. In ``y ~ C(sex) * bs(age, df=4)``, the variables are sex and age, the
factors are ``C(sex)`` and ``bs(age, df=4)``, and their interaction is one of four terms. A term's
columns are row-wise Kronecker products of its factors' values, each coded by its contrast matrix.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from simconf.engine.arrays import Array
from simconf.errors import SimconfError, unknown
from simconf.formulas.factor import Factor
from simconf.formulas.variables import Points, Variable, count, take
from simconf.storage.schema import stored


@stored("product")
@dataclass(frozen=True, eq=False)
class Product:
    """Columns that multiply coded factors; the first factor's columns change fastest.

    With `only`, the columns are zero except where that variable takes that level.
    """

    factors: tuple[Factor, ...]
    codings: tuple[Array | None, ...]
    scale: float = 1.0
    only: tuple[str, int] | None = None

    @cached_property
    def width(self) -> int:
        widths = [f.width if c is None else c.shape[1] for f, c in zip(self.factors, self.codings)]
        return int(np.prod(widths))

    def columns(self, values: Callable[[Factor], Array]) -> Array:
        result = None
        for factor, coding in zip(self.factors, self.codings):
            coded = values(factor)
            if coding is not None:
                coded = coded @ coding if factor.categories is None else _coded(coded[:, 0], coding)
            if result is not None:
                coded = coded[:, :, None] * result[:, None, :]
            result = coded.reshape(len(coded), -1)
        if result is None:
            return np.full((1, 1), self.scale)
        return result if self.scale == 1 else self.scale * result


def _coded(codes: Array, coding: Array) -> Array:
    undefined = np.isnan(codes)
    if not undefined.any():
        return coding.take(codes.astype(np.intp), axis=0)
    return np.where(undefined[:, None], np.nan, coding[np.nan_to_num(codes).astype(np.intp)])


@stored("term")
@dataclass(frozen=True, eq=False)
class Term:
    """A term of the formula, and where its columns start."""

    name: str
    products: tuple[Product, ...]
    start: int

    @cached_property
    def width(self) -> int:
        return sum(product.width for product in self.products)

    @cached_property
    def columns(self) -> Array:
        return np.arange(self.start, self.start + self.width)

    @cached_property
    def factors(self) -> list[Factor]:
        return list(dict.fromkeys(f for product in self.products for f in product.factors))

    @cached_property
    def variables(self) -> frozenset[str]:
        names = {variable.name for factor in self.factors for variable in factor.variables}
        return frozenset(names | {product.only[0] for product in self.products if product.only})


def columns_of(terms: Iterable[Term]) -> Array:
    """The positions of the terms' columns in the model matrix."""
    return np.concatenate([np.empty(0, np.intp), *(term.columns for term in terms)])


def factors_in(terms: Iterable[Term]) -> list[Factor]:
    """The terms' factors, each once and in order."""
    return list(dict.fromkeys(factor for term in terms for factor in term.factors))


def formula_terms(terms: Iterable[Term]) -> list[Term]:
    """The terms as written: a function of linear predictors is replaced by their terms."""
    found = []
    for term in terms:
        found += [inner for factor in term.factors for inner in factor.inner_terms] or [term]
    return found


def matrix(terms: Sequence[Term], points: Points) -> Array:
    """The terms' columns at the points; not finite where a factor is undefined."""
    rows = np.zeros((count(points), sum(term.width for term in terms)))
    known: dict[Factor, Array] = {}

    def values(factor: Factor) -> Array:
        if factor not in known:
            known[factor] = factor.values(points)
        return known[factor]

    start = 0
    with np.errstate(all="ignore"):
        for product in (product for term in terms for product in term.products):
            where = slice(start, start + product.width)
            start += product.width
            if product.only is None:
                rows[:, where] = product.columns(values)
            elif (at_level := points[product.only[0]] == product.only[1]).any():
                rows[:, where] = np.where(at_level[:, None], product.columns(values), 0)
    return rows


def _end_words(variable: Variable, end: float, side: int) -> str:
    """An end of a valid range as text, never rounded outward; `side` is 1 for the upper end."""
    if variable.clock is not None:
        return variable.words(end)
    short = f"{end:.15g}"
    return short if (end - float(short)) * side >= 0 else repr(float(end))


def range_words(variable: Variable, low: float, high: float) -> str:
    first, last = _end_words(variable, low, -1), _end_words(variable, high, 1)
    if np.isinf(low):
        return "" if np.isinf(high) else f"{variable.name} below {last}"
    if np.isinf(high):
        return f"{variable.name} above {first}"
    return f"{variable.name} between {first} and {last}"


@stored("design")
@dataclass(frozen=True, eq=False)
class Design:
    """The variables and terms of a model, and the names of its columns."""

    variables: dict[str, Variable]
    terms: tuple[Term, ...]
    column_names: tuple[str, ...]

    def variable(self, name: Any) -> Variable:
        if isinstance(name, str) and name in self.variables:
            return self.variables[name]
        for factor in factors_in(formula_terms(self.terms)):
            if factor.name == name and len(factor.variables) == 1:
                raise SimconfError(
                    f"{name!r} is a term of the formula, not a variable. Use the data's own "
                    f"column {factor.variables[0].name!r}, in its own units."
                )
        raise unknown("variable", name, self.variables)

    @property
    def fitted(self) -> Points:
        return {name: variable.at(variable.values) for name, variable in self.variables.items()}

    def factors_of(self, name: str, terms: Sequence[Term] | None = None) -> list[Factor]:
        found = factors_in(t for t in formula_terms(terms or self.terms) if name in t.variables)
        return [f for f in found if any(v.name == name for v in f.variables)]

    def valid_range(self, name: str, terms: Sequence[Term] | None = None) -> tuple[float, float]:
        """The range of a numeric variable on which the terms are defined."""
        ranges = [
            factor.valid_range(next(v for v in factor.variables if v.name == name))
            for factor in self.factors_of(name, terms)
        ]
        lows, highs = zip((-np.inf, np.inf), *ranges)
        return max(lows), min(highs)

    def describe(self, points: Points, index: int) -> str:
        """One of the points, in words."""
        point = take(points, np.array([index]))
        return ", ".join(f"{n} = {self.variables[n].words(x[0])}" for n, x in point.items())

    def undefined(self, terms: Sequence[Term], points: Points, index: int) -> SimconfError:
        """The error for a point at which the terms are undefined."""
        point = take(points, np.array([index]))
        products = (product for term in formula_terms(terms) for product in term.products)
        active = [p for p in products if p.only is None or point[p.only[0]][0] == p.only[1]]
        for factor in (factor for product in active for factor in product.factors):
            if np.isfinite(factor.values(point)).all():
                continue
            inputs = {variable.name: point[variable.name] for variable in factor.variables}
            limits = [range_words(v, *factor.valid_range(v)) for v in factor.variables]
            limits = list(filter(None, limits))
            valid = f" It is valid for {' and '.join(limits)}." if limits else ""
            return SimconfError(
                f"{factor.name} is undefined at {self.describe(inputs, 0)}.{valid} "
                "Choose a region on which the formula is defined."
            )
        return SimconfError(
            f"The formula overflows at {self.describe(point, 0)}. Choose a narrower region."
        )
