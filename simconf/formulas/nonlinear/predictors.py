"""A mean that is a function of several linear predictors, as a tangent on a link scale.

A zero-inflated mean, for example, is (1 - expit(z'g)) exp(x'b). Its log is a function of z'g and
x'b, so its gradient in (g, b) is the columns (z, x), each times the function's derivative in the
predictor that owns it. The probabilities of categories are one such function, of a further factor.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from simconf.engine.arrays import Array
from simconf.formulas.design import Design, Product, Term, matrix
from simconf.formulas.nonlinear.responses import RESPONSES, Differentiated
from simconf.formulas.nonlinear.tangent import Tangent
from simconf.formulas.variables import Points, Variable
from simconf.storage.schema import stored

#: The predictor of a threshold or of a dispersion.
CONSTANT = Design({}, (Term("Intercept", (Product((), ()),), 0),), ("Intercept",))


@stored("predictors")
@dataclass(frozen=True, eq=False)
class Predictors(Tangent):
    """The `function` of that name among the `RESPONSES`, with its `options`.

    The `terms` have a column for each coefficient, and `owners` says to which predictor it adds.
    `outcome` names the variable whose levels are the response's categories, if it has any.
    """

    terms: tuple[Term, ...] = ()
    owners: Array = field(default_factory=lambda: np.zeros(0, np.intp))
    function: str = ""
    options: tuple[Any, ...] = ()
    outcome: str | None = None

    @classmethod
    def of(
        cls,
        designs: Sequence[Design],
        estimates: Array,
        function: str,
        options: tuple[Any, ...],
        outcome: Variable | None = None,
    ) -> Predictors:
        """From each predictor's design, in the order of the estimates."""
        widths = [len(design.column_names) for design in designs]
        starts = np.cumsum([0, *widths]).tolist()
        variables = {name: v for design in designs for name, v in design.variables.items()}
        return cls(
            f"the {function} model",
            (*variables.values(), *filter(None, [outcome])),
            len(estimates) + 1,
            estimates=estimates,
            terms=tuple(
                replace(t, start=at + t.start) for d, at in zip(designs, starts) for t in d.terms
            ),
            owners=np.repeat(np.arange(len(designs)), widths),
            function=function,
            options=options,
            outcome=outcome.name if outcome else None,
        )

    def with_offset(self, term: Term) -> Predictors:
        """Add a last term, whose coefficient is 1, to the predictor that takes an offset."""
        return replace(
            self,
            variables=(*self.variables, *(v for f in term.factors for v in f.variables)),
            width=self.width + 1,
            estimates=np.append(self.estimates, 1.0),
            terms=(*self.terms, term),
            owners=np.append(self.owners, RESPONSES[self.function].offset_in),
        )

    @property
    def inner_terms(self) -> tuple[Term, ...]:
        return self.terms

    @cached_property
    def each(self) -> list[tuple[Term, ...]]:
        """The terms of each predictor."""
        owned = range(self.membership.shape[1])
        return [tuple(t for t in self.terms if self.owners[t.start] == k) for k in owned]

    @cached_property
    def membership(self) -> Array:
        """The matrix that adds up each predictor's columns."""
        return np.eye(self.owners.max() + 1)[self.owners]

    def added_terms(self, names: Collection[str]) -> tuple[Term, ...]:
        """The terms in some variables, if they only add to the link of the mean; otherwise none.

        That is so in the count part of a zero-inflated model, for terms with no other variable.
        """
        terms = tuple(term for term in self.terms if term.variables & set(names))
        added = all(self.owners[t.start] == 1 and t.variables <= set(names) for t in terms)
        return terms if added and self.function == "inflated" else ()

    def linked_mean(self, predictors: Array, category: Array | None) -> Differentiated:
        if category is not None:
            category = np.broadcast_to(category, len(predictors))
        return RESPONSES[self.function].linked_mean(predictors, category, *self.options)

    def tangent(self, points: Points, coefficients: Array) -> tuple[Array, Array]:
        columns = matrix(self.terms, points)
        predictors = (columns * coefficients) @ self.membership
        value, slopes = self.linked_mean(predictors, points[self.outcome] if self.outcome else None)
        return value, columns * slopes[:, self.owners]
