"""The design: from points in the data's own columns to rows of the model matrix."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..engine.pieces import Array, midpoint
from ..errors import SimconfError, unknown
from ..storage import stored
from .expression import Expression
from .variables import Points, Variable, count, floats, show, take

_FARTHEST = 1e290


def edge_of(defined: Callable[[float], bool], inside: float, step: float) -> float:
    """The last value beyond `inside`, on the side of `step`, at which something is defined."""
    if not defined(inside + 1e-12 * (abs(inside) + abs(step)) * np.sign(step)):
        return inside
    # Overflow far out is no edge, so the look ends at a moderate distance.
    for distance in (1, 10, 100):
        outside = inside + distance * step
        if inside * outside < 0 and not defined(0.0):
            outside = 0.0
        if not defined(outside):
            break
        inside = outside
    else:
        if np.sign(step) == np.sign(inside) or defined(-abs(step) * np.sign(inside)):
            return float(np.sign(step) * np.inf)
        outside = -abs(step) * np.sign(inside)
    if inside * outside <= 0 and defined(np.sign(inside) / _FARTHEST) != defined(0.0):
        return 0.0
    for _ in range(80):
        middle = float(midpoint(np.array(inside), np.array(outside)))
        inside, outside = (middle, outside) if defined(middle) else (inside, middle)
    return 0.0 if abs(inside) < 1e-15 * abs(step) else inside


@stored("factor")
@dataclass(frozen=True, eq=False)
class Factor:
    """One operand of a formula's terms, such as ``age``, ``bs(age, df=4)`` or ``C(sex)``.

    Its values are the variable's own, or come from `table` by level, or from `expression`. With
    `categories` they are positions among those.
    """

    name: str
    variables: tuple[Variable, ...]
    width: int = 1
    expression: Expression | None = None
    categories: tuple[Any, ...] | None = None
    table: Array | None = None

    def values(self, points: Points) -> Array:
        """A row for each point, NaN where the factor is undefined."""
        if self.expression is None:
            given = points[self.variables[0].name]
            return given[:, None] if self.table is None else self.table[given.astype(np.intp)]
        own = np.broadcast_arrays(*(points[variable.name] for variable in self.variables))
        result = self._attempt(own)
        if result is None:
            # A spline refuses a whole batch for one point past its knots.
            inside = np.all([(x >= a) & (x <= b) for x, (a, b) in zip(own, self._accepted)], axis=0)
            result = np.full((len(inside), self.width), np.nan)
            found = self._attempt([x[inside] for x in own]) if inside.any() else None
            result[inside] = np.nan if found is None else found
        return result

    def convert(self, raw: Any) -> Array:
        """An expression's result as this factor's values."""
        if self.categories is None:
            return floats(raw).reshape(-1, self.width)
        codes, found = pd.factorize(raw if isinstance(raw, pd.Series) else pd.Series(raw))
        place = {category: i for i, category in enumerate(self.categories)}
        return np.array([*(place.get(v, np.nan) for v in found.tolist()), np.nan])[codes, None]

    def _attempt(self, own: Sequence[Array]) -> Array | None:
        assert self.expression is not None
        columns = {
            v.name: np.array(x, dtype=float) if v.levels is None else pd.Series(v.decode(x))
            for v, x in zip(self.variables, own)
        }
        try:
            result = self.convert(self.expression(columns))
        except Exception:  # the user's code may raise anything
            return None
        return result if len(result) == len(own[0]) else None

    @cached_property
    def _accepted(self) -> list[tuple[float, float]]:
        """For each variable, the range on which the expression does not raise."""
        return [
            self._range(variable, lambda values: values is not None) for variable in self.variables
        ]

    def valid_range(self, variable: Variable) -> tuple[float, float]:
        """The range around the data on which the factor is defined."""
        return self._range(variable, lambda v: v is not None and not np.isnan(v).any())

    def _range(self, variable: Variable, good: Callable[[Any], bool]) -> tuple[float, float]:
        if self.expression is None or variable.levels is not None:
            return -np.inf, np.inf

        def defined(value: float) -> bool:
            own = [np.array([value]) if v is variable else v.values[:1] for v in self.variables]
            return good(self._attempt(own))

        low, high = variable.range
        step = high - low or 1.0
        return edge_of(defined, low, -step), edge_of(defined, high, step)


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
            own = values(factor)
            if coding is not None:
                own = own @ coding if factor.categories is None else _coded(own[:, 0], coding)
            if result is not None:
                own = own[:, :, None] * result[:, None, :]
            result = own.reshape(len(own), -1)
        if result is None:
            return np.full((1, 1), self.scale)
        return result if self.scale == 1 else self.scale * result


def _coded(codes: Array, coding: Array) -> Array:
    undefined = np.isnan(codes)
    if not undefined.any():
        return coding[codes.astype(np.intp)]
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
    def factors(self) -> list[Factor]:
        return list(dict.fromkeys(f for product in self.products for f in product.factors))

    @cached_property
    def variables(self) -> frozenset[str]:
        names = {variable.name for factor in self.factors for variable in factor.variables}
        return frozenset(names | {product.only[0] for product in self.products if product.only})


def columns_of(terms: Iterable[Term]) -> Array:
    """The positions of the terms' columns in the model matrix."""
    return np.array([j for t in terms for j in range(t.start, t.start + t.width)], dtype=np.intp)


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
            elif (own := points[product.only[0]] == product.only[1]).any():
                rows[:, where] = np.where(own[:, None], product.columns(values), 0)
    return rows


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
        for factor in (factor for term in self.terms for factor in term.factors):
            if factor.name == name and len(factor.variables) == 1:
                raise SimconfError(
                    f"{name!r} is a term of the formula, not a variable. Use the data's own "
                    f"column {factor.variables[0].name!r}, in its own units."
                )
        raise unknown("variable", name, self.variables)

    @property
    def fitted(self) -> Points:
        return {name: variable.values for name, variable in self.variables.items()}

    def factors_of(self, name: str, terms: Sequence[Term] | None = None) -> list[Factor]:
        found = (f for t in terms or self.terms if name in t.variables for f in t.factors)
        return [f for f in dict.fromkeys(found) if any(v.name == name for v in f.variables)]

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
        return ", ".join(f"{n} = {show(self.variables[n].value(x[0]))}" for n, x in point.items())

    def undefined(self, terms: Sequence[Term], points: Points, index: int) -> SimconfError:
        """The error for a point at which the terms are undefined."""
        point = take(points, np.array([index]))
        products = (product for term in terms for product in term.products)
        active = [p for p in products if p.only is None or point[p.only[0]][0] == p.only[1]]
        for factor in (factor for product in active for factor in product.factors):
            if np.isfinite(factor.values(point)).all():
                continue
            own = {variable.name: point[variable.name] for variable in factor.variables}
            ranges = [(v.name, *factor.valid_range(v)) for v in factor.variables]
            limits = [f"{n} between {a:.15g} and {b:.15g}" for n, a, b in ranges if b - a < np.inf]
            limits += [f"{n} above {a:.15g}" for n, a, b in ranges if -np.inf < a < b == np.inf]
            limits += [f"{n} below {b:.15g}" for n, a, b in ranges if -np.inf == a < b < np.inf]
            valid = f" It is valid for {' and '.join(limits)}." if limits else ""
            return SimconfError(
                f"{factor.name} is undefined at {self.describe(own, 0)}.{valid} "
                "Choose a region on which the formula is defined."
            )
        return SimconfError(
            f"The formula overflows at {self.describe(point, 0)}. Choose a narrower region."
        )
