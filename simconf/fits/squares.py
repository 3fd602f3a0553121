"""The residuals sqrt(w) * (y - f(x, b)) of a nonlinear fit and their gradients, at any b.

Profile limits evaluate these many thousands of times. So replicates are replaced by their mean,
which changes the sum of squares by a constant, and in a large data set neighbours are merged too.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from simconf.engine.arrays import Array, norms
from simconf.fits.numerics import whitening
from simconf.formulas.design import matrix
from simconf.formulas.nonlinear.curve import Curve
from simconf.formulas.variables import Points, take
from simconf.storage.schema import stored

#: Rows that are kept at most. Beyond that, neighbours are merged, which loses a little information.
_MOST_ROWS = 96
#: How closely two gradients agree if they are the same.
_SAME = 1e-7


def tamed(x: Array, largest: float = 1e100) -> Array:
    """With zero for NaN, and nothing so large that its square would overflow."""
    tame = -largest <= x.min(initial=0) and x.max(initial=0) <= largest
    return x if tame else np.nan_to_num(x).clip(-largest, largest)


@stored("squares")
@dataclass(frozen=True, eq=False)
class Squares:
    """The data behind a `curve`, as mean responses at some `points` with their roots of weights.

    `bounds` has each coefficient's least and largest value, and `labels` the fitted rows' own.
    """

    curve: Curve
    points: Points
    means: Array
    roots: Array
    bounds: Array
    labels: Array | tuple[Any, ...] = ()
    #: Results of format 3 search on finer grids, which is slow, so as to keep their last digits.
    fine_searches: bool = True

    @classmethod
    def of(cls, curve: Curve, y: Array, weights: Array, bounds: Array) -> Squares:
        """With replicates joined, which changes the sum by a constant."""
        table = np.column_stack([variable.values for variable in curve.variables])
        table, cell = np.unique(table, axis=0, return_inverse=True)
        total = np.bincount(cell.ravel(), weights)
        points = {v.name: x.astype(float) for v, x in zip(curve.variables, table.T)}
        means = np.bincount(cell.ravel(), weights * y) / total
        return cls(curve, points, means, total**0.5, bounds, fine_searches=False)

    def of_levels(self, levels: tuple[int, ...]) -> tuple[Squares, Array]:
        """Some levels' rows and coefficients, or all if any is shared; and where those lie."""
        curve, rows = self.curve, np.arange(len(self.means))
        if curve.by is not None and not curve.has_shared:
            rows = np.flatnonzero(np.isin(self.points[curve.by], levels))
        points = take(self.points, rows)
        columns = np.unique(curve.slots_at(points))
        slots = np.searchsorted(columns, curve.slots)
        slots[~np.isin(curve.slots[:, 0], columns)] = slots[levels[0]]
        curve = replace(curve, slots=slots, estimates=curve.estimates[columns])
        data = points, self.means[rows], self.roots[rows], self.bounds[:, columns]
        return Squares(curve, *data, fine_searches=self.fine_searches), columns

    def _spread(self, coefficients: Array) -> tuple[Points, Array]:
        points = {name: np.tile(x, len(coefficients)) for name, x in self.points.items()}
        return points, np.repeat(coefficients, len(self.means), axis=0)

    @np.errstate(all="ignore")
    def residuals(self, coefficients: Array) -> Array:
        """The weighted residuals, for each row of coefficients."""
        value = self.curve.value(*self._spread(coefficients))
        return self.roots * (self.means - value.reshape(len(coefficients), -1))

    @np.errstate(all="ignore")
    def linearised(self, coefficients: Array) -> tuple[Array, Array]:
        """The weighted residuals, and the weighted gradients of the curve."""
        value, gradient = self.curve.tangents(self.points, coefficients)
        gradient *= np.outer(self.roots, np.ones(gradient.shape[2]))
        return self.roots * (self.means - value), gradient

    @cached_property
    def least(self) -> float:
        """The sum of squares at the estimates."""
        return float(norms(self.residuals(self.curve.estimates[None])[0]) ** 2)

    @cached_property
    def linear(self) -> Array:
        """Which coefficients are unbounded, and such that the curve is linear in them together."""
        estimates, found = self.curve.estimates, np.zeros(len(self.curve.estimates), bool)
        (_,), (rows,) = self.linearised(estimates[None])
        for j in np.flatnonzero(np.isinf(self.bounds).all(axis=0)):
            tried = found | (np.arange(len(found)) == j)
            moved = self.linearised(estimates[None] * (1 + 0.37 * tried))[1][0]
            if (abs(moved - rows) <= _SAME * abs(rows).max(axis=0))[:, tried].all():
                found = tried
        return found

    @cached_property
    @np.errstate(all="ignore")
    def linear_parameters(self) -> Array:
        """Which parameters are unbounded, and such that the curve is linear in them together.

        They are tried at values of either sign and of several sizes, so that a parameter in
        ``abs(a)``, or a break point between two doses, does not pass for a linear one.
        """
        curve, found = self.curve, np.zeros(self.curve.slots.shape[1], bool)
        steps = np.random.default_rng(0).normal(size=(12, len(curve.estimates)))
        steps *= np.geomspace(1e-3, 100, len(steps))[:, None] * (abs(curve.estimates) + 1e-3)
        for j in np.flatnonzero(np.isinf(self.bounds[:, curve.slots]).all(axis=(0, 1))):
            tried = found | (np.arange(len(found)) == j)
            moved = np.isin(np.arange(len(curve.estimates)), curve.slots[:, tried])
            at = curve.estimates + moved * steps
            offset, basis = curve.basis(self.points, curve.estimates[None], tried)
            terms = at[:, curve.slots_at(self.points)[:, tried]] * basis[:, 0].T
            gap = curve.value(*self._spread(at)).reshape(len(at), -1) - offset - terms.sum(axis=2)
            if (norms(gap) <= _SAME * norms(abs(offset) + abs(terms).sum(axis=2))).all():
                found = tried
        return found

    @cached_property
    def merged(self) -> Squares:
        """An approximation on fewer points, whose means are adjusted to keep the same minimiser."""
        curve, most = self.curve, _MOST_ROWS * len(self.curve.slots)
        if len(self.means) <= most and not curve.added:
            return self
        estimates, weights, own = curve.estimates[None], self.roots**2, curve.own_variables
        (residuals,), (rows,) = self.linearised(estimates)
        table = np.column_stack([self.points[v.name] for v in own])
        factors = np.array([v.choices is not None for v in own])
        cell = np.unique(table, axis=0, return_inverse=True)[1].ravel()
        if cell.max() >= most:
            bent = rows[:, : rows.shape[1] - sum(term.width for term in curve.added)]
            whitened = bent @ whitening(bent) / self.roots[:, None]
            cell = _neighbours(table, factors, whitened, weights, most)
        total = np.bincount(cell, weights)

        def averaged(columns: Array) -> Array:
            return np.array([np.bincount(cell, weights * x) / total for x in columns.T])

        centres = averaged(table)
        centres[factors] = centres[factors].round()
        points, roots = {v.name: x for v, x in zip(own, centres)}, np.sqrt(total)
        kept = np.bincount(cell, self.roots * residuals) / roots
        if curve.added:
            # As in an analysis of covariance, the regression within the cells has rows of its own.
            columns = matrix(curve.added, self.points)
            between = averaged(columns).T
            basis, within = np.linalg.qr(self.roots[:, None] * (columns - between[cell]))
            points = {name: np.pad(x, (0, len(within)), "edge") for name, x in points.items()}
            share = np.repeat([1.0, 0.0], [len(between), len(within)])
            points |= curve.added_columns(np.vstack([between, within]), share)
            inside = residuals - self.roots * (kept / roots)[cell]
            roots, kept = np.append(roots, np.ones(len(within))), np.append(kept, inside @ basis)
        value, gradient = curve.tangent(points, estimates)
        merged_rows = gradient * roots[:, None]
        inverse = whitening(merged_rows)
        kept += merged_rows @ inverse @ (inverse.T @ (rows.T @ residuals - merged_rows.T @ kept))
        return replace(self, points=points, means=value + kept / roots, roots=roots)


def _neighbours(table: Array, factors: Array, rows: Array, weights: Array, most: int) -> Array:
    """Each point's cell, from splitting again and again the cell whose gradients vary most."""

    def scatter(which: Array) -> float:
        centre = weights[which] @ rows[which] / weights[which].sum()
        return float(weights[which] @ norms(rows[which] - centre) ** 2) if len(which) > 1 else 0.0

    def halves(which: Array, x: Array) -> list[Array]:
        below = x[which] <= np.clip(x[which].mean(), x[which].min(), None)
        return [half for half in (which[below], which[~below]) if len(half)]

    level = np.unique(table * factors, axis=0, return_inverse=True)[1].ravel()
    cells = [np.flatnonzero(level == k) for k in range(level.max() + 1)]
    scatters = list(map(scatter, cells))
    while len(cells) < most and max(scatters) > 0:
        worst = int(np.argmax(scatters))
        which, _ = cells.pop(worst), scatters.pop(worst)
        ways = [split for x in table.T if len(split := halves(which, x)) > 1]
        best = min(ways, key=lambda split: sum(map(scatter, split)))
        cells, scatters = cells + best, scatters + list(map(scatter, best))
    number = np.empty(len(table), np.intp)
    for k, which in enumerate(cells):
        number[which] = k
    return number
