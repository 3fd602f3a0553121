"""Profile limits for smooth functions of a nonlinear fit's coefficients, such as an ED50.

The limits are the function's extremes over the coefficients whose residual sum of squares is within
c**2 s**2 of the least. For one parameter that is the profile t interval of Bates and Watts (1988,
chapter 6), as from R's confint. The searches and their table are those of `profile`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from simconf.bands.limits.functions import Found, over_confidence_set
from simconf.bands.limits.profile import Conditional, TableSearch, profile_statistics
from simconf.engine.arrays import Array, dots, norms
from simconf.estimands.linear_functions import Hypotheses
from simconf.estimands.smooth_functions import SmoothFunction
from simconf.fits.model import Model
from simconf.fits.separable import ConditionalFits, Separable

#: For some of the functions, a part of the fit, and a row of that part's coefficients for each
#: function: their values, and their gradients in those coefficients.
Functions = Callable[[Array, Separable, Array], tuple[Array, Array]]
#: Functions that are searched together, which bounds the memory.
_AT_ONCE = 16
#: The table stops short of infinity. A limit that is this many times the estimate and its standard
#: error away has run out to there.
_UNBOUNDED = 1e4
#: A linear coefficient that has grown by this factor makes up for a column that is about to
#: underflow, which ends a search. A function that is `_FAR` from its estimate there is unbounded.
_OVERGROWN, _FAR = 1e50, 10
#: The relative step of a central difference.
_STEP = 1e-5


class _OfFunctions(TableSearch):
    """Some of the functions."""

    _RESTARTS = (1, 0.85, 0.6, 0)

    def __init__(
        self, model: Model, functions: Functions, some: Array, levels: tuple[int, ...], sign: Array
    ) -> None:
        super().__init__(model, levels, sign)
        self._functions, self._some = functions, some
        self._fitted = self._whole.squares.curve.estimates
        self._root = model.estimates.root[self._whole.columns]

    def _goal(self, which: Array, at: Array) -> tuple[Array, Array]:
        value, gradient = self._functions(self._some[which % len(self._some)], self._whole, at)
        return self._sign[which] * value, self._sign[which, None] * gradient

    def _tabulated(
        self, levels: tuple[int, ...], part: Separable, fits: ConditionalFits
    ) -> tuple[Array, Array]:
        own, size = np.searchsorted(self._whole.columns, part.columns), len(self._some)
        at = np.tile(self._fitted, (len(fits.excess) + 1, 1))
        at[1:, own] = fits.coefficients
        value, gradient = self._functions(
            self._some.repeat(len(at)), self._whole, np.tile(at, (size, 1))
        )
        value, gradient = value.reshape(size, -1), gradient.reshape(size, *at.shape)
        # The parts' changes are added up, and so each has only its share of the estimate.
        value = value[:, 1:] - value[:, :1] * (1 - 1 / len(self._parts))
        whitened = np.einsum("fni,nij->fnj", gradient[:, 1:, own[part.linear_columns]], fits.root)
        return value, norms(whitened) ** 2

    def _exactly(self, *coefficients: Array) -> Conditional:
        """A function may bend in the linear coefficients, so its tangent is taken where it is."""
        part, size, at = self._whole, len(self._sign), np.vstack(coefficients)
        fits, linear = part.fitted(at), part.linear_columns
        value, gradient = self._goal(np.arange(len(at)) % size, at)
        value = value + dots(gradient[:, linear], (fits.coefficients - at)[:, linear])
        whitened = np.einsum("ni,nij->nj", gradient[:, linear], fits.root)
        # The first are a search's starts, from which that tangent could overshoot.
        step = np.zeros((size, at.shape[1]))
        step[:, linear] = np.einsum("nij,nj->ni", fits.root[:size], whitened[:size])
        errors = norms(whitened)
        if errors[:size].any():
            further = at[:size] + step / errors[:size, None].clip(1e-300)
            bend = self._goal(np.arange(size), further)[0] - value[:size] - errors[:size]
            errors[:size] *= abs(bend) <= 1e-4 * errors[:size]
        usual = abs(self._fitted) + norms(self._root)
        if len(
            out := np.flatnonzero(
                (abs(fits.coefficients) > _OVERGROWN * usual)[:, linear].any(axis=1)
            )
        ):
            estimate, rows = self._goal(out % size, np.tile(self._fitted, (len(out), 1)))
            far = value[out] - estimate > _FAR * (abs(estimate) + norms(rows @ self._root))
            value[out[far]] = np.inf
        return Conditional(*(x.reshape(-1, size).T for x in (value, errors**2, fits.excess)))


@dataclass(frozen=True)
class FunctionProfile:
    """`rows` are the functions' gradients at the estimates, and `used` their coefficients."""

    model: Model
    functions: Functions
    estimate: Array
    rows: Array
    used: Array

    @property
    def se(self) -> Array:
        return norms(self.rows @ self.model.estimates.root)

    def _batches(self, sign: Array, wanted: Array) -> Iterator[tuple[Array, _OfFunctions]]:
        assert self.model.squares is not None
        slots = self.model.squares.curve.slots
        own = slots[:, (slots != slots[0]).any(axis=0)]
        involved = np.asarray(self.used[:, own].any(axis=2))
        for kind in np.unique(involved[wanted], axis=0):
            which = np.flatnonzero(wanted & (involved == kind).all(axis=1))
            levels = tuple(np.flatnonzero(kind).tolist()) or (0,)
            for some in np.array_split(which, -(-len(which) // _AT_ONCE)):
                yield some, _OfFunctions(self.model, self.functions, some, levels, sign[:, some])

    @np.errstate(all="ignore")
    def limits(self, c: float) -> Array:
        """The lower limits, and the upper ones."""
        se, found = self.se, np.tile(self.estimate, (2, 1))
        sign = np.outer([-1, 1], np.ones(len(se))) * np.sign(c)
        for which, batch in self._batches(sign, np.isfinite(self.estimate + se) & (c != 0)):
            highest = batch.limit(abs(c), np.tile(se[which], 2))
            found[:, which] = sign[:, which] * highest.reshape(2, -1)
        far = abs(found - self.estimate) > _UNBOUNDED * (se + abs(self.estimate))
        return np.where(far, sign * np.inf, found)

    def touching(self, value: Array) -> Array:
        return profile_statistics(self._batches, value, self.estimate, self.se)


def profile_intervals(
    model: Model,
    hypotheses: Hypotheses,
    users: Mapping[int, SmoothFunction],
    values: Array,
    c: float,
) -> list[tuple[float, ...]]:
    """For each row, or the user's function in its place: two limits, and a signed statistic."""
    rows, errors = hypotheses.rows, norms(model.estimates.root)

    def functions(which: Array, part: Separable, at: Array) -> tuple[Array, Array]:
        gradient = rows[:, part.columns][which]
        value = dots(gradient, at)
        for row in users.keys() & set(which.tolist()):
            own = which == row
            value[own], gradient[own] = _differenced(users[row], part, at[own], errors)
        return value, gradient

    used = rows != 0
    for row, function in users.items():
        used[row, function.used] = True
    profile = FunctionProfile(model, functions, values, rows, used)
    limits = profile.limits(c)
    # A search that ends on a parameter's bound gives a limit just beyond it.
    assert model.squares is not None
    for row in set(np.flatnonzero((rows != 0).sum(axis=1) == 1).tolist()) - users.keys():
        (j,) = np.flatnonzero(rows[row])
        limits[:, row] = limits[:, row].clip(*np.sort(rows[row, j] * model.squares.bounds[:, j]))
    found = list(map(tuple, np.vstack([limits, -profile.touching(hypotheses.nulls)]).T))
    for row, function in users.items():
        found[row] = _across_a_pole(function, c) or found[row]
    return found


def _across_a_pole(function: SmoothFunction, c: float) -> Found | None:
    """Unbounded limits if the linear coefficients can reach a pole, which the table cannot see."""
    squares = function.model.squares
    assert squares is not None
    linear = np.isin(
        np.arange(len(function.params)), squares.curve.slots[:, squares.linear_parameters]
    )
    held = replace(function, function=lambda p: function.function(p.where(linear, function.params)))
    if linear[function.used].any() and np.isinf((found := over_confidence_set(held, c)).upper):
        return found
    return None


def _differenced(
    function: SmoothFunction, part: Separable, at: Array, errors: Array
) -> tuple[Array, Array]:
    """A user's function and its central differences, whose steps stay within the bounds."""

    def value(own: Array) -> Array:
        everything = np.tile(function.params, (len(own), 1))
        everything[:, part.columns] = own
        return function.at(everything)

    room, gradient = abs(at - part.squares.bounds[:, None]).min(axis=0), np.zeros_like(at)
    steps = _STEP * np.minimum(np.maximum(abs(at), errors[part.columns]), room)
    for j in np.flatnonzero(np.isin(part.columns, function.used)):
        step = steps * (np.arange(at.shape[1]) == j)
        gradient[:, j] = (value(at + step) - value(at - step)) / (2 * steps[:, j]).clip(1e-300)
    return value(at), gradient
