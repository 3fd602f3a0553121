"""The user's own functions of the coefficients, with their gradients by central differences."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from simconf.engine.arrays import Array, norms
from simconf.errors import SimconfError, listed
from simconf.fits.mean_function import difference_steps, kinks, one_sided_slopes
from simconf.fits.model import Model

#: A change below this share of the standard error is rounding.
_ROUNDING = 1e-6
#: A coefficient matters if moving it by so many standard errors, either way, changes the function.
_FAR = 1e3


@dataclass(frozen=True, eq=False)
class SmoothFunction:
    """A function of a model's coefficients, which it gets as a Series."""

    model: Model
    label: Any
    function: Callable[[pd.Series], Any]

    @cached_property
    def _names(self) -> pd.Index:
        return pd.Index(self.model.coefficient_names)

    @property
    def params(self) -> Array:
        return self.model.estimates.params[: len(self._names)]

    @property
    def root(self) -> Array:
        return self.model.estimates.root[: len(self._names)]

    def _value(self, coefficients: Array) -> float:
        # The function gets a copy, since it may change what it is given.
        found = np.asarray(self.function(pd.Series(coefficients.copy(), self._names)))
        if found.size != 1 or found.dtype.kind not in "fiu":
            raise TypeError(f"it returned {found.tolist()!r:.60}")
        return float(found.item())

    @np.errstate(all="ignore")
    def at(self, coefficients: Array) -> Array:
        """The value for each row of coefficients; NaN where the function is undefined."""
        found = np.full(len(coefficients), np.nan)
        for i, row in enumerate(coefficients):
            try:
                found[i] = self._value(row)
            except Exception:  # the function is the user's code, and may raise anything
                continue
        return found

    @cached_property
    def tangent(self) -> tuple[Array, Array, Array]:
        """The value at the estimates, and the slopes to their right and left."""
        return one_sided_slopes(self.at, self.params, difference_steps(self.params, self.root))

    @cached_property
    def used(self) -> Array:
        """The coefficients on which it depends, if only far away, as a maximum may."""
        errors = norms(self.root)
        beside = self.params + 1e-3 * errors
        _, right, left = one_sided_slopes(
            self.at, beside, difference_steps(beside, self.root, _FAR)
        )
        return np.flatnonzero((right != 0) | (left != 0) | (self.tangent[1] != 0))

    @cached_property
    def draws(self) -> tuple[Array, Array]:
        """The coefficients' draws, and the function's value at each."""
        whitened = self.model.estimates.draws
        assert whitened is not None
        draws = self.params + whitened @ self.root.T
        if lost := int((~np.isfinite(values := self.at(draws))).sum()):
            raise SimconfError(
                f"The function for {self.label!r} is not finite at {lost:,} of the {len(draws):,} "
                "draws. Ask for one that is defined wherever the coefficients may lie."
            )
        return draws, values

    @np.errstate(all="ignore")
    def gradient(self) -> Array:
        """The gradient at the estimates, once the function is seen to be smooth and estimable."""
        try:
            self._value(self.params)
        except Exception as error:
            raise SimconfError(
                f"The function for {self.label!r} failed with {type(error).__name__}: {error}. "
                f"It gets a Series indexed by {listed(self._names)}, and must return one number."
            ) from error
        value, right, left = self.tangent
        gradient, estimates = (right + left) / 2, self.model.estimates
        if not np.isfinite(value + norms(gradient @ self.root) ** 2):
            raise SimconfError(
                f"The function for {self.label!r} is not finite at the estimates or beside "
                "them, or its variance overflows. Ask for one that is defined there."
            )
        if (kinked := kinks(right[None], left[None], self.root)).any():
            raise SimconfError(
                f"The function for {self.label!r} has a kink, a jump or a turning point in "
                f"{self._names[kinked.argmax()]} at the estimates, so it has no standard error. "
                "Ask for its smooth parts, such as a difference in place of its absolute value."
            )
        if not (se := norms(gradient @ self.root)):
            raise SimconfError(
                f"The function for {self.label!r} does not change with params at the estimates. "
                "Compute it smoothly from its argument, and not from the fit's own params."
            )
        if estimates.null is None or estimates.column_scale is None:
            return gradient
        # Moves that leave every fitted value as it is must leave the function so too.
        scale, null = (x[: len(gradient)] for x in (estimates.column_scale, estimates.null))
        moved = self.at(self.params + null.T * norms(norms(self.root) * scale))
        if not (abs(moved - value) <= _ROUNDING * se + 1e-12 * abs(value)).all():
            raise SimconfError(
                f"Not estimable: {self.label!r}. The design is singular, so the data do not "
                "determine it. Ask for a function of differences of levels, or drop the redundant "
                "terms."
            )
        return gradient - gradient @ null @ null.T * scale**2
