"""A quantity of one model, with a label: what the rest of the package bounds.

Its estimate is the quantity at the fitted coefficients, and its standard error is by the delta
method: the length of its gradient times a square root of the coefficients' covariance.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from simconf.engine.arrays import BATCH, Array, batch_slices, norms
from simconf.errors import SimconfError
from simconf.estimands.average import Average
from simconf.estimands.quantity import Cell, Linearised, Mean, Predictor, Quantity, Transformed
from simconf.estimands.slope import Slope
from simconf.estimands.sums import Contrast, Held, Reference, without_added
from simconf.fits.model import Model
from simconf.formulas.design import Term, columns_of, matrix
from simconf.formulas.variables import Points, count, take
from simconf.storage.schema import stored

_Step = TypeVar("_Step", bound=Quantity)
#: The least relative rounding in rows that are finite differences.
_SLOPE_NOISE = 3e-8
#: How many times such a difference magnifies the rounding in the rows that it is taken of.
_MAGNIFIED = 300
#: Two probabilities that both round to 1 differ by this share of them, whatever their variance.
_ROUNDING_IN_MEANS = 1e-12


@stored("target")
@dataclass(frozen=True, eq=False)
class Target:
    """The *rows* of a target are its gradient in the coefficients of its terms."""

    model: Model
    quantity: Quantity
    label: str

    @classmethod
    def mean(cls, model: Model) -> Target:
        return cls(model, Predictor(model.design.terms), model.response)

    @classmethod
    def derivative(cls, model: Model, name: str, terms: Sequence[Term] | None = None) -> Target:
        """The slope of the linear predictor, or of some of its terms."""
        design = model.design
        variable = design.variable(name)
        if variable.levels is not None:
            raise SimconfError(f"{name!r} is a factor, so it has no slope. Use compare_groups.")
        slope = Slope(
            Predictor(tuple(t for t in terms or design.terms if name in t.variables)), name
        )
        linear = (
            model.response if model.link.is_identity else f"{model.link.label} {model.response}"
        )
        target = cls(model, without_added(model, slope, [name]), f"slope of {linear} in {name}")
        # In y ~ x * z the slope in x does not depend on x, which then need not be given.
        points = take(design.fitted, np.arange(len(variable.distinct)) % len(variable.values))
        moved = target.whitened({**points, name: variable.distinct})
        fixed = target.whitened({**points, name: np.array([variable.typical])})
        if not moved.any() and not any(f.categories is None for f in design.factors_of(name)):
            raise SimconfError(
                f"The model has only steps in {name!r}, so its slope is zero. Use sim_band or "
                "term_band."
            )
        if norms(moved - fixed).max() <= 10 * target.noise * norms(moved).max():
            return replace(target, quantity=Held(target.quantity, {name: variable.typical}))
        return target

    def step(self, kind: type[_Step]) -> _Step | None:
        """The outermost step of a kind, if the quantity has one."""
        return next((step for step in self.quantity.steps() if isinstance(step, kind)), None)

    @property
    def is_mean(self) -> bool:
        """Whether this is the regression function itself, or an average of it."""
        plain = all(isinstance(step, Predictor | Average | Mean) for step in self.quantity.steps())
        return plain and self.terms == self.model.design.terms and self.model.has_level

    @property
    def averaged(self) -> tuple[str, ...]:
        """The variables over which it is averaged."""
        return average.names if (average := self.step(Average)) else ()

    @property
    def additive(self) -> bool:
        """Whether it is a sum over the terms, so that its value is its rows times the estimates."""
        return self.quantity.additive

    @property
    def linear(self) -> bool:
        """Whether it is linear in the coefficients, so that the rows do not depend on them."""
        return self.additive and self.model.is_linear

    @cached_property
    def affine(self) -> bool:
        """Whether the rows are linear in the variables; then no grid is needed to find anything."""
        products = [product for term in self.terms for product in term.products]
        numeric = [[f for f in product.factors if f.table is None] for product in products]
        plain = all(
            len(factors) <= 1 and not any(f.expression for f in factors) for factors in numeric
        )
        return plain and self.linear

    @property
    def of_means(self) -> bool:
        """Whether it is made of means, and so is on the response's scale already."""
        return self.step(Mean) is not None

    @property
    def contrasted_predictor(self) -> Quantity | None:
        """Where this is a contrast of plain means, what they are the means of on the link scale."""
        outer = self.quantity
        if isinstance(outer, Contrast) and type(outer.inner) is Mean and outer.inner.inner.additive:
            return outer.inner.inner
        return None

    @property
    def cells(self) -> tuple[Cell, ...]:
        """The cells that it compares; none if it is no contrast."""
        return self.quantity.cells if isinstance(self.quantity, Contrast) else ()

    @property
    def compared(self) -> list[str]:
        """The variables whose values make those cells."""
        return list(self.cells[0][0]) if self.cells else []

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.quantity.terms

    @cached_property
    def variables(self) -> tuple[str, ...]:
        """The variables on which the target depends, in the design's order."""
        used = self.quantity.variables
        return tuple(name for name in self.model.design.variables if name in used)

    def variables_of(self, term: Term) -> frozenset[str]:
        """Those on which one term's part depends: its own, and any that it is averaged within."""
        average = self.step(Average)
        averaged = average is not None and term.variables & set(average.names)
        return term.variables.union(average.within) if average and averaged else term.variables

    @cached_property
    def columns(self) -> Array:
        return columns_of(self.terms)

    @property
    def root(self) -> Array:
        return self.model.root(self.terms)

    @property
    def params(self) -> Array:
        return self.model.estimates.params[self.columns]

    @property
    def noise(self) -> float:
        """The relative rounding in a whitened row."""
        noise = self.model.estimates.noise
        return (
            max(_SLOPE_NOISE, _MAGNIFIED * noise)
            if self.step(Slope) or self.step(Reference)
            else noise
        )

    def linearised(self, points: Points) -> Linearised:
        with np.errstate(all="ignore"):
            return self.quantity.linearised(self.model, points, self.terms)

    def rows(
        self, points: Points, terms: Sequence[Term] | None = None, strict: bool = True
    ) -> Array:
        """The rows in the columns of some or all terms. If `strict`, they must be defined."""
        terms = self.terms if terms is None else terms
        with np.errstate(all="ignore"):
            rows = self.quantity.rows(self.model, points, terms)
        if strict and not np.isfinite(rows).all():
            raise self._undefined(points, terms, rows)
        return rows

    def directions(self, points: Points, terms: Sequence[Term] | None = None) -> Array:
        """The rows up to a positive factor each, which stay nonzero where means saturate."""
        if self.additive:
            return self.rows(points, terms)
        rows = self.linearised(points).rows
        if not np.isfinite(rows).all():
            raise self._undefined(points, self.terms, rows)
        return rows

    def _undefined(self, points: Points, terms: Sequence[Term], rows: Array) -> SimconfError:
        design = self.model.design
        for at in self.quantity.places(points):
            defined = np.isfinite(matrix(terms, at)).all(axis=1)
            if not defined.all():
                return design.undefined(terms, at, int(defined.argmin()))
        place = design.describe(points, int(np.isfinite(rows).all(axis=1).argmin()))
        where = f" at {place}" * bool(place)
        average = self.step(Average)
        if average and not average.additive and not self.model.link.onto_its_range:
            return SimconfError(
                f"{self.label} is not finite{where}: with those values set, some fitted rows have "
                f"no valid mean under the {self.model.link.label} link. Use others='average', a "
                "narrower region, or the log link."
            )
        if self.step(Transformed):
            return SimconfError(
                f"{self.label} is not finite{where}: a mean of {self.model.response} may be "
                "zero or negative there, or at the end of its range. Compare differences, "
                "with scale='response', or choose a narrower region."
            )
        return SimconfError(f"{self.label} is not finite{where}. Choose a narrower region.")

    def whitened(self, points: Points) -> Array:
        return self.rows(points) @ self.root

    def evaluate(self, points: Points) -> tuple[Array, Array]:
        """The estimate and its standard error; NaN where undefined or not estimable."""
        result = np.empty((2, count(points)))
        size = max(4 * BATCH // len(self.columns), 256)
        for part in batch_slices(count(points), size):
            found = self.linearised(take(points, part))
            with np.errstate(all="ignore"):
                rows = found.gradient
                known = self.model.estimates.estimable(rows, self.columns)
                least_se = 0.0 if self.additive else _ROUNDING_IN_MEANS * found.size + 1e-150
                se = np.maximum(norms(rows @ self.root), least_se)
                result[:, part] = np.where(
                    known & np.isfinite(found.value), [found.value, se], np.nan
                )
        return result[0], result[1]

    def check_within_strata(self) -> None:
        """Refuse a change between strata with unknown baselines, or between fits on two scales."""
        cells = [cell for cell, _ in self.cells]
        moved = [n for cell in cells for n in cell if cells[0].get(n) != cell[n]]
        self.model.check_one_scale([*self.averaged, *moved])
        for names in self.model.strata:
            self._check_within(names)

    def largest_total(self, names: Collection[str]) -> float:
        """The largest size of a sum of the weights of cells that agree in some variables."""
        totals: dict[tuple[float | None, ...], float] = {}
        for cell, weight in self.cells:
            stratum = tuple(map(cell.get, names))
            totals[stratum] = totals.get(stratum, 0.0) + weight
        return max(map(abs, totals.values()), default=0.0)

    def _check_within(self, names: tuple[str, ...]) -> None:
        crossed = []
        if self.largest_total(names) > 1e-9:
            crossed = [n for n in names if len({cell.get(n) for cell, _ in self.cells}) > 1]
        if slope := self.step(Slope):
            crossed = [n for n in names if n == slope.name]
        if crossed:
            raise SimconfError(
                f"{self.label} is not estimable: {crossed[0]!r} changes only between strata, and "
                "each has a baseline of its own. Compare slopes, or refit without those strata."
            )

    def check_estimable(self, points: Points, cure: Callable[[Target], str] | None = None) -> None:
        """Refuse points at which the data do not determine the target."""
        estimable = self.model.estimates.estimable(self.rows(points), self.columns)
        if not estimable.all():
            used = {name: points[name] for name in self.variables}
            place = (
                self.model.design.describe(used, int(estimable.argmin())) if used else "any point"
            )
            advice = cure(self) if cure else "Leave that place out of the region, or drop the term."
            raise SimconfError(
                f"{self.label} is not estimable at {place}: the design is singular, as with an "
                f"empty cell or a redundant term. {advice}"
            )
