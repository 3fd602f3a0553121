"""A quantity averaged over some variables: over their levels alike, or over the fitted rows.

The first gives estimated marginal means (Searle, Speed and Milliken, 1980), and the second
predictive margins, also called standardisation (Lane and Nelder, 1982). A linear predictor is
averaged term by term, once for all points. A mean under a link is averaged by quadrature, in
`compressed_mean`. Anything else is averaged as defined, over every row at every point.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from simconf.engine.arrays import Array, batch_slices, in_batches
from simconf.errors import SimconfError, listed
from simconf.estimands.compressed_mean import CompressedMean
from simconf.estimands.population import ENTRIES, Population, split
from simconf.estimands.quantity import Linearised, Mean, Predictor, Quantity, Step, Transformed
from simconf.estimands.slope import Slope
from simconf.estimands.sums import Contrast, Difference, Held
from simconf.fits.model import Model
from simconf.formulas.design import Term, columns_of, factors_in, matrix
from simconf.formulas.variables import Points, count, take
from simconf.storage.schema import stored

_Value = TypeVar("_Value")
#: Points times rows beyond which averaging as defined would take minutes.
_MOST_PAIRS = 50_000_000
#: Averages at up to this many points are remembered, since searches ask for them again.
_MOST_REMEMBERED = 256
#: Rows that stand for a larger population in the curvature of an average over many draws.
_SAMPLED_ROWS = 512
#: The fewest and the most rows that stand for a population in the curvature of its average, and
#: how many are taken for each unit by which the errors of the rows' predictors differ.
_REPRESENTATIVES = (12, 100)
_ROWS_PER_ERROR = 300
#: If those errors differ by less than this, the link of the average is all but linear.
_ALIKE_ERRORS = 0.15


@stored("average")
@dataclass(frozen=True, eq=False)
class Average(Step):
    """The mean over the variables `names`: as in the fitted rows, or else with levels alike."""

    names: tuple[str, ...]
    fitted: bool
    #: Factors that are not averaged, and within whose levels the nested ones are.
    within: tuple[str, ...] = ()

    @property
    def variables(self) -> frozenset[str]:
        return self.inner.variables - set(self.names) | set(self.within)

    @cached_property
    def _known(self) -> WeakKeyDictionary[Any, dict[Any, Any]]:
        return WeakKeyDictionary()

    @cached_property
    def _of_means(self) -> Average:
        return replace(self, inner=Mean(self.inner))

    def _once(self, owner: Any, key: Any, make: Callable[[], _Value]) -> _Value:
        known = self._known.setdefault(owner, {})
        if key not in known:
            known[key] = make()
        return known[key]

    def _population(self, model: Model, terms: Sequence[Term]) -> Population:
        names = tuple(name for name in self.names if any(name in t.variables for t in terms))
        if not names:
            return Population({}, np.ones(1))
        if self.fitted:
            return self._once(model.design, names, lambda: Population.fitted(model, names))
        return self._once(
            model.design, names, lambda: Population.balanced(model, names, self.within)
        )

    def rows(self, model: Model, points: Points, terms: Sequence[Term]) -> Array:
        if not self.additive:
            return super().rows(model, points, terms)
        each = [self._term_rows(model, points, term) for term in terms]
        return np.hstack(
            [np.broadcast_to(block, (count(points), block.shape[1])) for block in each]
        )

    def linearised(self, model: Model, points: Points, terms: Sequence[Term]) -> Linearised:
        if self.additive:
            return Linearised.of_rows(model, terms, self.rows(model, points, terms))
        all_terms = self.terms
        if mean := self._once(model, "compressed", lambda: self._compressed(model)):
            found = mean.linearised(model, points, self.inner.bounds(model))
        else:
            found = self._row_by_row(model, points, all_terms)
        if tuple(terms) == all_terms:
            return found
        placed = columns_of(all_terms)[:, None] == columns_of(terms)
        return found._replace(rows=found.rows @ placed)

    def under(self, model: Model, points: Points, params: Array) -> Array:
        """Of many rows a sample is averaged, with the exact tangent as a control variate.

        The sample's error is then of the second order in the change of the coefficients.
        """
        if self.additive:
            return super().under(model, points, params)
        terms, size = self.terms, count(points)
        points = {name: x for name, x in points.items() if name not in self.names}
        rows = whole = self._population(model, terms)
        if len(whole.shares) > _SAMPLED_ROWS:
            values = self.inner.linearised(model, whole.crossed(take(points, slice(1)), 1), terms)
            rows = whole.sampled(np.argsort(values.value), _SAMPLED_ROWS)
        crossed = rows.crossed(points, size)

        def averaged(some: Array) -> Array:
            each = self.inner.under(model, crossed, some)
            return each.reshape(len(some), size, -1) @ rows.shares

        found = in_batches(averaged, params, ENTRIES // (size * len(rows.shares)))
        if rows is whole:
            return found
        exact = self.linearised(model, points, terms)
        rough = self._summed(model, points, terms, rows)
        moves = (params - model.estimates.params)[:, columns_of(terms)]
        return found + exact.value - rough[:, 0] + moves @ (exact.gradient - rough[:, 2:]).T

    def _sample(self, model: Model) -> tuple[Population, float]:
        """Rows at even quantiles of the predictor, and the spread of their predictors' errors."""
        terms, (fewest, most) = self.terms, _REPRESENTATIVES
        rows, predictor = self._population(model, terms), Predictor(terms)
        typical = {name: np.array([v.typical]) for name, v in model.design.variables.items()}
        each = (typical | some.points for some in rows.batches(len(columns_of(terms))))
        order = np.argsort(np.concatenate([predictor.linearised(model, p, terms)[0] for p in each]))
        errors = predictor.rows(model, typical | rows.sampled(order, most).points, terms)
        spread = float(np.sqrt(np.nansum((errors @ model.root(terms)).var(axis=0))))
        size = int(np.clip(_ROWS_PER_ERROR * spread, fewest, most))
        return rows.sampled(order, size) if size < len(rows.shares) else rows, spread

    def representative(self, model: Model) -> tuple[Population, bool]:
        """Rows that give the average's curvature in the coefficients, and if they are a sample.

        If all rows' predictors had the same error, a few quantiles of the predictor would do. So
        the more their errors differ, the more rows are taken.
        """
        found = self._once(model, "sample", lambda: self._sample(model))[0]
        return found, found is not self._population(model, self.terms)

    def moves_as_one(self, model: Model) -> bool:
        """Whether the rows' predictors err so alike that the average's link is nearly linear."""
        return self._once(model, "sample", lambda: self._sample(model))[1] < _ALIKE_ERRORS

    def _term_rows(self, model: Model, points: Points, term: Term) -> Array:
        if not term.variables & set(self.names):
            return self.inner.rows(model, points, [term])
        if model.averages_means and isinstance(self.inner, Predictor):
            return _tangent_columns(model, self._of_means.linearised(model, points, [term]))
        found = self._once(model.design, term, lambda: self._term_mean(model, term))
        if found is None:
            return self._row_by_row(model, points, [term]).rows
        free = matrix([found[0]], points)
        # One of several combined fits may be undefined at rows of another.
        return np.where(free == 0, 0, free * found[1])

    def _term_mean(self, model: Model, term: Term) -> tuple[Term, Array] | None:
        """The term's free part and the mean of the rest, if it splits into their product."""
        slope = self.inner if isinstance(self.inner, Slope) else None
        plain = isinstance(slope.inner if slope else self.inner, Predictor)
        parts = (
            split(term, self.names) if plain and term in self.terms and not self.within else None
        )
        if parts is None:
            return None
        rest = Slope(Predictor(parts[1:]), slope.name) if slope else Predictor(parts[1:])
        batches = self._population(model, [term]).batches(term.width * (16 if slope else 1))
        return parts[0], np.sum(
            [b.shares @ rest.rows(model, b.points, parts[1:]) for b in batches], 0
        )

    def _compressed(self, model: Model) -> CompressedMean | None:
        return CompressedMean.of(model, self.inner, self.names, self._population(model, self.terms))

    def _row_by_row(self, model: Model, points: Points, terms: Sequence[Term]) -> Linearised:
        """The average over every row at every point, for terms that do not split."""
        size, rows = count(points), self._population(model, terms)
        used = set(rows.points).union(*(term.variables for term in terms))
        names = [name for name in points if name in used and name not in self.names]
        table = np.column_stack(
            [np.zeros(size), *(np.broadcast_to(points[n], size) for n in names)]
        )
        table, first, back = np.unique(table, axis=0, return_index=True, return_inverse=True)
        if len(first) * len(rows.shares) > _MOST_PAIRS:
            raise SimconfError(
                f"The average over {len(rows.shares):,} rows of {listed(rows.points)} would have "
                f"to be taken anew at each value of {listed(names)}, which would take too long. "
                "Hold those at a few values, use others='average', or write a product as x:z."
            )

        def make() -> Array:
            distinct = take({name: points[name] for name in names}, first)
            step = ENTRIES // (len(rows.shares) * len(columns_of(terms)))
            parts = (take(distinct, part) for part in batch_slices(len(first), step))
            return np.vstack([self._summed(model, part, terms, rows) for part in parts])

        key = (tuple(terms), tuple(names), table.tobytes())
        found = self._once(model, key, make) if len(first) <= _MOST_REMEMBERED else make()
        found = found[back.ravel()]
        return Linearised(found[:, 0], found[:, 2:], size=found[:, 1])

    def _summed(
        self, model: Model, points: Points, terms: Sequence[Term], rows: Population
    ) -> Array:
        """The value, the size and the gradient, side by side."""
        size, width = count(points), len(columns_of(terms))
        total = np.zeros((size, width + 2))
        for batch in rows.batches(width):
            found = self.inner.linearised(model, batch.crossed(points, size), terms)
            each = np.column_stack([*np.broadcast_arrays(found.value, found.size), found.gradient])
            each = np.broadcast_to(each, (size * len(batch.shares), width + 2))
            # A nested factor's levels count only at the points that have their parent.
            shares = np.tile(batch.shares, (size, 1))
            for parent in batch.points.keys() & self.within:
                shares *= points[parent][:, None] == batch.points[parent]
            total += (shares[:, None] @ each.reshape(size, len(batch.shares), -1))[:, 0]
        return total

    def places(self, points: Points) -> Iterator[Points]:
        factors = factors_in(self.terms)
        variables = {v.name: v for f in factors for v in f.variables if v.name in self.names}
        filled = {name: np.zeros(1) for name in self.names}  # the factor that joins combined fits
        for pick in (np.argmin, np.argmax):
            for variable in variables.values():
                row = [pick(variable.values)]
                filled |= {name: v.at(v.values[row].astype(float)) for name, v in variables.items()}
                yield from self.inner.places({**points, **filled})


def _tangent_columns(model: Model, mean: Linearised) -> Array:
    """The columns of the tangent to the link of a mean, as a `Tangent` has them."""
    link, params = model.link, model.estimates.params[:-1]
    # A mean that rounds to 0 or 1 cannot be mapped back, so its mean predictor stands in.
    linear = link.linear(mean.value)
    if mean.predictors:
        linear = np.where(np.isinf(linear), mean.predictors[0], linear)
    gradient = mean.rows[:, :-1] * np.exp(mean.log_factor - link.log_slope(linear))[:, None]
    return np.column_stack([gradient, linear - gradient @ params])


def with_average(
    quantity: Quantity, names: Collection[str], fitted: bool, within: tuple[str, ...] = ()
) -> Quantity:
    """The quantity with an `Average` inserted among its steps.

    Contrasts and transforms stay outside. Levels are averaged on the link scale, and fitted rows on
    the quantity's own.
    """
    used = tuple(name for name in names if name in quantity.variables)
    if not used:
        return quantity
    if isinstance(quantity, Difference):
        return Difference(
            *(with_average(q, used, fitted, within) for q in (quantity.inner, quantity.less))
        )
    commutes = isinstance(quantity, Contrast | Held | Transformed) or (
        isinstance(quantity, Slope) and quantity.name not in used
    )
    if isinstance(quantity, Step) and (commutes or (isinstance(quantity, Mean) and not fitted)):
        return replace(quantity, inner=with_average(quantity.inner, used, fitted, within))
    if within and isinstance(quantity, Slope) and not quantity.additive:
        raise SimconfError(
            f"The slope of a mean in {quantity.name!r} cannot be averaged over both its own two "
            f"values and the levels nested in {listed(within)}. Name {quantity.name!r} in the "
            "region, or use scale='link'."
        )
    return Average(quantity, used, fitted, within)
