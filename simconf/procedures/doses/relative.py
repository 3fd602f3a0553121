"""Relative effective doses: where a curve has gone a share p of the way from its start to its end.

The dose is the first root x of g = f(x) - (1 - p) f(start) - p f(end), so the errors of both ends
count, and by the implicit function theorem its gradient is that of g over -f'(x). An end is the
curve's limit as the dose goes as far as the formula allows, as in Ritz and others (2015).

For a fit by `nls`, the limits of a dose, or of a ratio of doses, are its extremes over the curves
that fit nearly as well as the best.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from simconf.bands.limits.profile_functions import FunctionProfile
from simconf.engine.arrays import Array, norms
from simconf.engine.brackets import bisect
from simconf.errors import SimconfError
from simconf.estimands.quantity import Mean
from simconf.estimands.sums import Contrast
from simconf.estimands.target import Target
from simconf.fits.separable import Separable
from simconf.formulas.variables import Points, Variable, take
from simconf.procedures.curves.values import read_numbers
from simconf.regions.domain import Domain
from simconf.regions.parse import as_written
from simconf.regions.parts import Interval

#: An end is approached by these multiples of the data's range, and the last at which the formula
#: does not overflow stands for it.
_FAR = 10.0 ** (2.0 ** np.arange(8))
#: A curve has levelled off if its last such step moves it by less than this share of its rise.
_LEVEL = 1e-3
#: A root is sought out to this multiple of the data's range, and as near to the start.
_REACH = 1e12
#: A limit that is this many times the estimate, or this many ranges from it, is unbounded.
_UNBOUNDED = 1e4
#: The step for the curve's slope, on the nearly logarithmic scale of that search.
_STEP = 1e-6
#: A relative standard error below this is rounding.
_ROUNDING = 1e-9


def read_fractions(name: str, given: Any, most: int) -> Array:
    found = read_numbers(name, given, most)
    if (outside := (found <= 0) | (found >= 1)).any():
        raise SimconfError(
            f"{name} must lie between 0 and 1 for a relative dose, not {found[outside][0]:g}. Give "
            "a share of the way between the curve's ends, such as 0.9 for the ED90."
        )
    return found


def _approach(variable: Variable, end: float, side: int) -> Array:
    """Doses ever nearer to an end; `side` is 1 for the upper one."""
    outward = (2 * side - 1) * np.ptp(variable.range)
    if np.isinf(end):
        return variable.range[side] + outward * _FAR
    return np.append(end - outward / _FAR, end)


def _along(mean: Callable[[Points], Array], held: Points, name: str, x: Array) -> Array:
    """The curve at doses that have a column for each of the `held` points."""
    points = {key: np.broadcast_to(values, x.shape).ravel() for key, values in held.items()}
    return np.broadcast_to(mean({**points, name: x.ravel()}), x.size).reshape(x.shape)


@dataclass(frozen=True)
class DoseResponse:
    """The `curve` along the dose `name`, from its `start` to its `end`, at each of some `cells`."""

    curve: Target
    name: str
    cells: Points
    size: int
    start: float = -np.inf
    end: float = np.inf

    @classmethod
    def of(
        cls, curve: Target, name: str, cells: Sequence[Points], given: Sequence[float] | None
    ) -> DoseResponse:
        """The curve between its asymptotes, or if it has none, between the `given` doses."""
        design = curve.model.design
        if design.variables[name].clock is not None:
            raise SimconfError(f"A relative dose needs numbers, and {name!r} has dates. Use days.")
        stacked = {key: np.concatenate([cell[key] for cell in cells]) for key in cells[0]}
        low, high = design.valid_range(name, curve.terms)
        # A curve such as 1 - exp(-x) has no limit below, and starts where doses do.
        tried = [(0.0 if abs(low) < 1e-100 else low, high)]
        tried += [(0.0, high)] * bool(low < 0 <= design.variables[name].range[0])
        for start, end in [*tried, *([given] if given else [])]:
            if (curves := cls(curve, name, stacked, len(cells), start, end))._has_ends():
                return curves
        raise SimconfError(
            f"The curve does not level off at two different heights as {name} runs from end to "
            "end, so there is no whole way to take a share of. Fit one that does, such as "
            f"sigmoid_emax({name}) by nls; or name the ends, as in "
            f"region={{{name!r}: (low, high)}}."
        )

    @property
    def variable(self) -> Variable:
        return self.curve.model.design.variables[self.name]

    @property
    def logged(self) -> bool:
        """Whether doses are positive, so that they are compared by their ratios."""
        return self.start >= 0

    @property
    def has_profile(self) -> bool:
        return self.curve.model.has_profile and not self.curve.averaged

    def mean(self, points: Points) -> Array:
        """NaN without a gradient, as at the log of a zero dose, so that a nearby dose stands in."""
        found = self.curve.linearised(points)
        return np.where(np.isfinite(found.rows).all(axis=1), found.value, np.nan)

    def along(self, cell: Array, x: Array) -> Array:
        """The fitted curves of some cells, at a column of doses each."""
        return _along(self.mean, take(self.cells, cell), self.name, x)

    def _ends(self, mean: Callable[[Points], Array], held: Points, size: int) -> Array:
        """For each end and point: the dose that stands for it, the mean, and its last change."""
        found, each = [], np.arange(size)
        for side, end in enumerate((self.start, self.end)):
            x = _approach(self.variable, end, side)
            y = _along(mean, held, self.name, np.tile(x[:, None], size))
            last = len(x) - 1 - np.isfinite(y)[::-1].argmax(axis=0)
            change = np.where(x[last] == end, 0, y[last, each] - y[last - 1, each])
            found.append([x[last], y[last, each], change])
        return np.transpose(found, (1, 0, 2))

    @cached_property
    @np.errstate(all="ignore")
    def fitted_ends(self) -> Array:
        return self._ends(self.mean, self.cells, self.size)

    def _has_ends(self) -> bool:
        _, heights, changes = self.fitted_ends
        rise = abs(heights[1] - heights[0])
        return bool((abs(changes) < _LEVEL * rise).all() and (rise > 1e-9 * abs(heights)).all())

    def _dose(self, t: Array) -> Array:
        """The dose at t, which runs from -1 to 1 on a scale that is logarithmic far out."""
        doses, span = self.variable.distinct, np.ptp(self.variable.range)
        if np.isinf(self.start):
            x = np.median(doses) + span * np.sinh(t * np.log(_REACH))
        else:
            nearest = (doses[doses > self.start] - self.start).min(initial=span) / _REACH
            furthest = min(span * _REACH, self.end - self.start)
            x = self.start + nearest * (furthest / nearest) ** ((t + 1) / 2)
        return np.minimum(x, self.end)

    @np.errstate(all="ignore")
    def _solve(
        self,
        mean: Callable[[Points], Array],
        gradient: Callable[[Points], Array],
        held: Points,
        p: Array,
    ) -> tuple[Array, Array]:
        """The doses, or their logs, with their gradients."""
        ends, (first, last), _ = self._ends(mean, held, len(p))

        def share(t: Array) -> Array:
            return (_along(mean, held, self.name, self._dose(t)) - first) / (last - first) - p

        t = bisect(lambda t: share(t) < 0, np.full(len(p), -1.0), 1.0, 32, 4)[1]
        around = t + _STEP * np.array([[-1], [0], [1]])
        (below, at, above), x = share(around), self._dose(around)
        value = np.log(x) if self.logged else x
        rate = np.where(abs(at) < above - below, (value[2] - value[0]) / (above - below), 0)
        here, at_start, at_end = (gradient({**held, self.name: where}) for where in (x[1], *ends))
        rows = here - (1 - p)[:, None] * at_start - p[:, None] * at_end
        return value[1] - at * rate, -(rate / (last - first))[:, None] * rows

    def estimates(self, cell: Array, p: Array) -> tuple[Array, Array]:
        """For some cells and a share for each: the doses or their logs, and their gradients."""
        curve, rows = self.curve, np.zeros((len(p), len(self.curve.model.estimates.params)))
        gradient = partial(curve.rows, strict=False)
        value, rows[:, curve.columns] = self._solve(self.mean, gradient, take(self.cells, cell), p)
        if not np.isfinite(rows).all():
            raise SimconfError(f"The curve has no slope at a relative {self.name}. Smooth it.")
        if not curve.model.estimates.estimable(rows, np.arange(rows.shape[1])).all():
            raise SimconfError(
                f"A relative {self.name} is not estimable: the design is singular, as with an "
                "empty cell. Leave that level out of the region."
            )
        size = 1.0 if self.logged else np.ptp(self.variable.range)
        if (norms(rows @ curve.model.estimates.root) < _ROUNDING * size).any():
            raise SimconfError(
                "The formula itself fixes where the curve has gone a share of its way along "
                f"{self.name}, as a straight line does, so there is nothing to estimate. Ask for "
                "the dose that gives a response, or fit a curve that bends."
            )
        return value, rows

    def limits(self, cells: Array, p: Array, value: Array, rows: Array, c: float) -> Array:
        """The limits of doses, or of differences of two doses if `cells` has two rows.

        They are profile limits where the fit has those, and otherwise by the delta method.
        """
        model = self.curve.model
        if not self.has_profile:
            return value + c * np.outer([-1, 1], norms(rows @ model.estimates.root))
        ((_, held),) = self.curve.quantity.stencil(model, self.cells)

        def functions(which: Array, part: Separable, at: Array) -> tuple[Array, Array]:
            curve, at = part.squares.curve, np.tile(at, (len(cells), 1))
            found = self._solve(
                lambda points: curve.value(points, at),
                lambda points: curve.tangent(points, at)[1],
                take(held, cells[:, which].ravel()),
                np.tile(p[which], len(cells)),
            )
            value, rows = (np.subtract.reduce(np.split(x, len(cells))) for x in found)
            return value, rows

        # A level's coefficients all count, even where the gradient in them is zero.
        assert model.squares is not None
        used, slots = np.zeros(rows.shape, bool), model.squares.curve.slots_at(held)
        for own in cells:
            np.put_along_axis(used, slots[own % len(slots)], True, axis=1)
        limits = FunctionProfile(model, functions, value, rows, used).limits(c)
        reach = np.log(_UNBOUNDED) if self.logged else _UNBOUNDED * np.ptp(self.variable.range)
        return np.where(abs(limits - value) > reach, [[-np.inf], [np.inf]], limits)

    def gap(self, cell: int, p: float) -> Target:
        """The quantity g, with the sign that makes it rise along the dose."""
        (start, end), (first, last), _ = self.fitted_ends[:, :, cell]
        weights = np.sign(last - first) * np.array([1, p - 1, -p])
        cells = tuple(zip([{}, {self.name: start}, {self.name: end}], weights.tolist()))
        return replace(self.curve, quantity=Contrast(self.curve.quantity, cells))

    def between_ends(self, domain: Domain) -> Domain:
        """The region with the dose running from end to end, as relative doses may."""
        if not isinstance(part := domain.part_of(self.name), Interval):
            return domain
        whole = replace(part, low=self.start, high=self.end)
        return replace(domain, parts=tuple(whole if p is part else p for p in domain.parts))

    @property
    def ends(self) -> tuple[float, float]:
        return float(self.start), float(self.end)


def on_response_scale(curve: Target) -> Target:
    plain = curve.of_means or curve.model.link.is_identity
    return curve if plain else replace(curve, quantity=Mean(curve.quantity))


def given_ends(region: Any, domain: Domain, dose: str) -> tuple[float, float] | None:
    """The dose's interval, if the region names one."""
    if not isinstance(written := as_written(region), Mapping) or dose not in written:
        return None
    part = domain.part_of(dose)
    return (float(part.low), float(part.high)) if isinstance(part, Interval) else None


def for_side(limits: Array, side: str) -> Array:
    """The limits, with an infinite one in place of any that the side leaves out."""
    return np.where([[side == "upper"], [side == "lower"]], [[-np.inf], [np.inf]], limits)
