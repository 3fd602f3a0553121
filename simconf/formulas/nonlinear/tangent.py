"""A mean that is not linear in its coefficients, as a factor whose columns are its tangent.

Near the estimates b, a smooth mean f(x, beta) is about g(x)' beta + r(x), where g is its gradient
at b and r = f(x, b) - g(x)' b is the rest. So the columns g and r, with coefficients beta and 1,
make a linear model that has the same estimates and, by the delta method, the same standard errors.
Every contrast, slope and average of a linear model then works on it unchanged.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from simconf.engine.arrays import Array, dots
from simconf.formulas.design import Design, Product, Term
from simconf.formulas.factor import Factor
from simconf.formulas.variables import Points

#: The key under which points may bring their own coefficients, a row each. No column is so named.
COEFFICIENTS = "\0coefficients"
#: The name of the last column, whose coefficient is 1.
_REST = "(rest of the curve)"


@dataclass(frozen=True, eq=False)
class Tangent(Factor):
    """The tangent at the `estimates`, or at coefficients that the points hold."""

    estimates: Array = field(default_factory=lambda: np.zeros(0))

    def tangent(self, points: Points, coefficients: Array) -> tuple[Array, Array]:
        """The value and the gradient, for coefficients with one row, or one for each point."""
        raise NotImplementedError

    @np.errstate(all="ignore")
    def values(self, points: Points) -> Array:
        coefficients = points.get(COEFFICIENTS, self.estimates[None])
        value, gradient = self.tangent(points, coefficients)
        return np.column_stack([gradient, value - dots(gradient, coefficients)])

    def _attempt(self, columns: Sequence[Array]) -> Array | None:
        return self.values({variable.name: x for variable, x in zip(self.variables, columns)})

    def design(self, names: Sequence[str]) -> Design:
        """The design that has this as its one term, for coefficients with these names."""
        term = Term(self.name, (Product((self,), (None,)),), 0)
        return Design({v.name: v for v in self.variables}, (term,), (*names, _REST))
