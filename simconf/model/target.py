"""What a band is for: a function of the variables whose error is linear in the coefficients'."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..engine.geometry import BATCH
from ..engine.pieces import Array, norms
from ..errors import SimconfError
from ..storage import stored
from .derivative import derivatives
from .design import Term, columns_of, matrix
from .model import Model
from .variables import Points, count, take

Cell = tuple[dict[str, float], float]


@stored("target")
@dataclass(frozen=True, eq=False)
class Target:
    """A weighted sum of the `terms` over `cells`, each of which fixes some variables.

    One cell that fixes nothing gives the regression function; two give a difference of groups.
    With `slope` the sum is differentiated in that variable, and with `of_means` it is a sum of
    means, whose rows are its gradient. `held` fixes variables that make no difference. The second
    of two cells leaves out the terms in `without`.
    """

    model: Model
    terms: tuple[Term, ...]
    label: str
    cells: tuple[Cell, ...] = (({}, 1.0),)
    slope: str | None = None
    of_means: bool = False
    held: dict[str, float] = field(default_factory=dict)
    without: tuple[Term, ...] = ()

    @classmethod
    def mean(cls, model: Model) -> Target:
        return cls(model, model.design.terms, model.response)

    @classmethod
    def derivative(cls, model: Model, name: str) -> Target:
        design = model.design
        variable = design.variable(name)
        if variable.levels is not None:
            raise SimconfError(f"{name!r} is a factor, so it has no slope. Use compare_groups.")
        terms = tuple(term for term in design.terms if name in term.variables)
        linear = (
            model.response if model.link.is_identity else f"{model.link.label} {model.response}"
        )
        target = cls(model, terms, f"slope of {linear} in {name}", slope=name)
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
            return replace(target, held={name: variable.typical})
        return target

    @property
    def is_mean(self) -> bool:
        """Whether this is the regression function itself."""
        return len(self.cells) == 1 and self.slope is None and self.terms == self.model.design.terms

    def as_change_of_mean(self) -> Target:
        """What these terms add to the mean: the mean with them, less the mean without."""
        cells: tuple[Cell, ...] = (({}, 1.0), ({}, -1.0))
        every = self.model.design.terms
        return replace(self, terms=every, cells=cells, of_means=True, without=self.terms)

    @cached_property
    def variables(self) -> tuple[str, ...]:
        """The variables on which the target depends."""
        used = set().union(*(term.variables for term in self.terms)) - {
            *self.cells[0][0],
            *self.held,
        }
        return tuple(name for name in self.model.design.variables if name in used)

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
        """The relative rounding in a whitened row; finite differences add to it."""
        noise = self.model.estimates.noise
        return noise if self.slope is None else max(3e-8, 300 * noise)

    def _cell_points(self, points: Points, cell: dict[str, float]) -> Points:
        return {**points, **{name: np.array([x]) for name, x in {**self.held, **cell}.items()}}

    def _evaluated(self, points: Points, terms: Sequence[Term]) -> tuple[Array, Array, Array]:
        """The rows, the estimates, and the least error that rounding leaves in those."""
        link, params = self.model.link, self.model.estimates.params[columns_of(terms)]
        rows: Array | float = 0.0
        means = []
        with np.errstate(all="ignore"):
            for own, (_, weight) in zip(self._cell_rows(points, terms), self.cells):
                if self.of_means:
                    means.append(weight * link.mean(own @ params))
                    own *= link.slope(own @ params)[:, None]
                rows = own if len(self.cells) == 1 and weight == 1 else rows + weight * own
            if not self.of_means:
                return np.asarray(rows), np.asarray(rows) @ params, np.zeros(1)
            # Two probabilities that both round to 1 differ by rounding, whatever their variance.
            return (
                np.asarray(rows),
                np.sum(means, axis=0),
                1e-12 * np.abs(means).sum(axis=0) + 1e-150,
            )

    def predictors(self, points: Points) -> Array:
        """The linear predictor of each cell, in a column each."""
        return np.column_stack([rows @ self.params for rows in self._cell_rows(points, self.terms)])

    def directions(self, points: Points, strict: bool = True) -> Array:
        """The rows up to a positive factor each, so that they last where means saturate."""
        if not self.of_means:
            return self.rows(points, strict=strict)
        with np.errstate(all="ignore"):
            cells = np.array(np.broadcast_arrays(*self._cell_rows(points, self.terms)))
            logs = self.model.link.log_slope(cells @ self.params)
            slopes = np.exp(logs - np.maximum(logs.max(axis=0), -1e300))
            weights = np.array([weight for _, weight in self.cells])[:, None]
            rows = np.einsum("ci,cij->ij", weights * slopes, cells)
        if strict and not np.isfinite(rows).all():
            return self.rows(points)
        return rows if self.model.link.increasing else -rows

    def _cell_rows(self, points: Points, terms: Sequence[Term]) -> Iterator[Array]:
        for i, (cell, _) in enumerate(self.cells):
            own = self._columns(terms, self._cell_points(points, cell))
            if i and self.without:
                own[:, columns_of(self.without)] = 0
            yield own

    def _columns(self, terms: Sequence[Term], points: Points) -> Array:
        if self.slope is None:
            return matrix(terms, points)
        variable = self.model.design.variables[self.slope]
        return derivatives(terms, points, variable, self.model.root(terms))

    def rows(
        self, points: Points, terms: Sequence[Term] | None = None, strict: bool = True
    ) -> Array:
        """The rows in the columns of some or all terms. If `strict`, they must be defined."""
        terms = self.terms if terms is None else terms
        rows = self._evaluated(points, terms)[0]
        if strict and not np.isfinite(rows).all():
            for cell, _ in self.cells:
                at = self._cell_points(points, cell)
                defined = np.isfinite(matrix(terms, at)).all(axis=1)
                if not defined.all():
                    raise self.model.design.undefined(terms, at, int(defined.argmin()))
            place = self.model.design.describe(points, int(np.isfinite(rows).all(axis=1).argmin()))
            raise SimconfError(f"{self.label} is not finite at {place}. Choose a narrower region.")
        return rows

    def whitened(self, points: Points) -> Array:
        return self.rows(points) @ self.root

    def evaluate(self, points: Points) -> tuple[Array, Array]:
        """The estimate and its standard error; NaN where undefined or not estimable."""
        result = np.empty((2, count(points)))
        size = max(4 * BATCH // len(self.columns), 256)
        for start in range(0, result.shape[1], size):
            part = slice(start, start + size)
            rows, estimates, least_se = self._evaluated(take(points, part), self.terms)
            with np.errstate(all="ignore"):
                known = self.model.estimates.estimable(rows, self.columns) & np.isfinite(estimates)
                se = np.maximum(norms(rows @ self.root), least_se)
                result[:, part] = np.where(known, [estimates, se], np.nan)
        return result[0], result[1]

    def check_estimable(self, points: Points) -> None:
        """Refuse points at which the data do not determine the target."""
        estimable = self.model.estimates.estimable(self.rows(points), self.columns)
        if not estimable.all():
            own = {name: points[name] for name in self.variables}
            place = self.model.design.describe(own, int(estimable.argmin())) if own else "any point"
            raise SimconfError(
                f"{self.label} is not estimable at {place}: the design is singular, as with an "
                "empty cell or a redundant term. Leave that place out of the region, or drop "
                "the term."
            )
