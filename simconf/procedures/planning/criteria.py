"""What an optimal design minimises, and the bound that certifies it.

A run at x adds f(x) f(x)' to the information, so a design with the shares w has M = sum w f f' for
each run, and a row a of the question has the variance a' M^-1 a / n. A criterion is the largest of
those variances, their mean, or the generalised variance of the rows' span. Moving a share to x
lowers its log in proportion to the *sensitivity* f(x)' G f(x), which averages 1 over the design.
By the equivalence theorem, no design is better by more than the largest sensitivity, as a factor
(Kiefer and Wolfowitz 1960; Pukelsheim 2006). That holds whatever design G was taken at.

Every array has a first axis for the supposed truths, over which a criterion is taken too.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from simconf.engine.arrays import Array, dots


def information(rows: Array, shares: Array) -> Array:
    return rows.swapaxes(1, 2) @ (rows * shares[:, None])


class Assessment(NamedTuple):
    """The log of a criterion, and the matrix G of its sensitivity.

    No design has a log criterion below `base` less the log of the largest sensitivity.
    """

    value: float
    base: float
    gradient: Array

    def sensitivity(self, rows: Array) -> Array:
        return dots(rows @ self.gradient, rows).sum(axis=0)


@dataclass(frozen=True, eq=False)
class Criterion:
    """The criterion "max", "mean" or "D" of some `rows`. The mean has `weights`.

    For a trend test, the rows are differences between doses and `shapes` are their values under
    each shape. The variances are then those of the shapes' sizes, by the design's own optimal
    contrasts, and so are inverse to the squared noncentralities.
    """

    name: str
    rows: Array
    weights: Array | float = 1.0
    shapes: Array | None = None

    def _rows_for(self, inverse: Array) -> Array:
        if self.shapes is None:
            return self.rows
        weights = self.shapes @ np.linalg.inv(self.rows @ inverse @ self.rows.swapaxes(1, 2))
        return weights / dots(weights, self.shapes)[:, :, None] @ self.rows

    def value(self, matrix: Array) -> float:
        """The log criterion of a design with this information."""
        return self.assess(matrix, 1e12).value

    def assess(self, matrix: Array, order: float) -> Assessment:
        """The largest variance has corners, so a norm of high `order` stands in for it."""
        inverse = np.linalg.inv(matrix)
        rows = self._rows_for(inverse)
        solved = rows @ inverse
        if self.name == "D":
            covariance, size = solved @ rows.swapaxes(1, 2), rows.shape[0] * rows.shape[1]
            value = float(np.linalg.slogdet(covariance)[1].sum() / size)
            gradient = solved.swapaxes(1, 2) @ np.linalg.solve(covariance, solved) / size
            return Assessment(value, value, gradient)
        variances = dots(solved, rows).clip(1e-300)
        largest = variances.max()
        if self.name == "mean":
            order, terms = 1.0, self.weights * variances / largest / len(rows)
        else:
            terms = np.exp((order * np.log(variances / largest)).clip(-60))
        measure = terms / terms.sum() / variances
        measure[variances < 1e-30 * largest] = 0
        gradient = solved.swapaxes(1, 2) @ (solved * measure[:, :, None])
        value = np.log(largest) + np.log(terms.sum()) / order
        return Assessment(value, -np.log(measure.sum()) if order > 1 else value, gradient)
