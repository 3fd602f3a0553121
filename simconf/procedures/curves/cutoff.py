"""Tell when the region cuts off or hides a confidence set, and name a region that would hold it.

A band is inverted only within its region. A set that reaches an end of the region may go on, and an
empty one may lie wholly outside. To find out, the limits are extended over ever wider windows, as
far as the formula is defined. The advice uses Scheffé's constant where it can, since the wider
region's own constant will not exceed that. Nothing here changes a limit or a set.

Throughout, `side` is 0 for the low end and 1 for the high one, so ``2 * side - 1`` points outward.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from simconf.bands.constant import Constant
from simconf.bands.shapes.plain import Hyperbolic
from simconf.bands.slices import Slice
from simconf.engine.arrays import Array, norms
from simconf.engine.distributions.classical import scheffe
from simconf.engine.search.extremes import Stretches
from simconf.errors import SimconfError
from simconf.formulas.dates import is_time
from simconf.formulas.design import matrix
from simconf.formulas.factor import Factor
from simconf.formulas.variables import Variable
from simconf.regions.axes import interval_axis, nearest_pole

#: How far the windows go beyond the region, in units of its length or of the data's.
_WINDOWS = (1.0, 10.0, 1e3)
#: Room for the constant to grow with the region, where no bound on it is known.
_GROWTH = 1.5
#: The formula is tried at so many places in a gap of the region, to see if it is defined there.
_IN_A_GAP = 257


@dataclass(frozen=True)
class Surroundings:
    """A slice, and what lies beyond its ends as far as the formula is defined."""

    line: Slice
    constant: Constant
    #: Whether the band is for a mean, and not for single responses.
    for_a_mean: bool

    @cached_property
    def valid(self) -> tuple[float, float]:
        """As far as the formula is defined, and has no pole on the way."""
        line, target = self.line, self.line.limits.target
        valid = target.model.design.valid_range(line.name, target.terms)
        if line.variable.clock is not None or not any(f.expression for f in self._factors()):
            return valid
        span = max(np.ptp(line.axis.core), np.ptp(line.variable.range))
        low, high = (
            last if unbounded else nearest_pole(self._row_length, end, last, span)
            for end, last, unbounded in zip(line.axis.core, valid, line.axis.unbounded)
        )
        return low, high

    def trouble(self, found: Stretches, value: Array) -> str:
        """What the region does to one value's set, in words; nothing if the set is whole."""
        line = self.line
        if not found:
            beyond = f"is empty only because it lies beyond the region ({line.limits.domain})"
            return beyond if self.hidden(value)[0] else ""
        cut = list(map(line.variable.words, self.cut_ends(found)))
        return f"is cut off by the region's edge at {line.name} = {' and '.join(cut)}" * bool(cut)

    def cut_ends(self, found: Stretches) -> list[float]:
        """The ends of the region that a set reaches, but for those at which the variable ends."""
        ends = enumerate(self.line.ends if found else ())
        outer = [end for side, end in ends if found[-side][side] == end and self._goes_on(side)]
        return sorted(
            {*outer, *(e for e in self.line.inner_ends if any(e in piece for piece in found))}
        )

    def _goes_on(self, side: int) -> bool:
        if self.line.axis.unbounded[side]:
            return False
        return self._has_room(side) or self._at_last_knot(side)

    def _has_room(self, side: int) -> bool:
        room = (self.valid[side] - self.line.ends[side]) * (2 * side - 1)
        name = self.line.name
        step_days = [f.steps[name].days for f in self._factors() if f.steps and name in f.steps]
        return bool(room > max([1e-9 * np.ptp(self.line.variable.range), *step_days]))

    def _factors(self) -> list[Factor]:
        target = self.line.limits.target
        return target.model.design.factors_of(self.line.name, target.terms)

    def _at_last_knot(self, side: int) -> bool:
        """A spline refuses values that do exist, where a root or a logarithm has none."""
        return not self._has_room(side) and any(
            accepted[side] == self.valid[side]
            for factor in self._factors()
            for variable, accepted in zip(factor.variables, factor.accepted)
            if variable.name == self.line.name
        )

    def _windows(self) -> Iterator[Slice]:
        """Ever longer slices around the region's."""
        line, target = self.line, self.line.limits.target
        if target.model.has_profile:  # far out its envelope is slow, and this is only for advice
            target = replace(target, model=replace(target.model, small_sample=False))
            line = replace(line, limits=replace(line.limits, target=target))
        span = max(np.ptp(line.axis.core), np.ptp(line.variable.range))
        for multiple in _WINDOWS:
            ends = []
            for side, (end, last) in enumerate(zip(line.axis.core, self.valid)):
                step = min(multiple * span, abs(last - end) * (1 - 1e-3 / multiple**2))
                ends.append(float(end + (2 * side - 1) * step * self._has_room(side)))
            ends = np.clip(ends, *line.variable.bounds).tolist()
            axis = interval_axis(target.model.design, target.terms, line.name, *ends)
            yield replace(line, axis=axis, ends=(ends[0], ends[1]), pieces=())

    def hidden(self, values: Array) -> Array:
        """For values whose sets are empty, whether they lie beyond an end or in a gap."""
        hidden = np.zeros(len(values), dtype=bool)
        if self.line.pieces:
            with contextlib.suppress(SimconfError):  # the formula may be undefined in a gap
                filled = replace(self.line, pieces=()).including(values)
                hidden = np.array(list(map(bool, filled)))
        if hidden.all() or not any(map(self._goes_on, (0, 1))):
            return hidden
        low, high = self.line.ends
        with contextlib.suppress(SimconfError):  # the user's shape or weights may end sooner
            for window in self._windows():
                for i, found in zip(np.flatnonzero(~hidden), window.including(values[~hidden])):
                    hidden[i] = any(a < low or b > high for a, b in found)
                if hidden.all():
                    return hidden
        if knots := [side for side in (0, 1) if self._at_last_knot(side)]:
            # There is no looking past a knot, but the band may be heading for the value there.
            x = self.line.axis.core_nodes(257)
            _, _, lower, upper = self.line.limits.linear(self.line.points(x))
            linear = self.line.limits.link.linear(values)
            for side in knots:
                hidden |= (linear < lower[-side]) & (lower[-side] <= lower.min())
                hidden |= (linear > upper[-side]) & (upper[-side] >= upper.max())
        return hidden

    def cure(self, values: Array) -> str:
        """A sentence that names a region on which the values' sets are whole, if there is one."""
        line = self.line
        hyperbolic = isinstance(line.limits.shape, Hyperbolic)
        may_be_unbounded = line.limits.target.linear and (hyperbolic or not self.for_a_mean)
        ends = self._ends_needed(values, self._largest_constant())
        if np.isinf(ends).any() and not may_be_unbounded:
            ends = self._ends_needed(values, line.limits.c)
        if np.isinf(ends).any() and not may_be_unbounded:
            return "The set is unbounded, so no finite region holds all of it."
        if any(self._at_last_knot(side) and np.isnan(ends[side]) for side in (0, 1)):
            return (
                f"The formula ends there too, as a spline does. Refit with one that goes further "
                f"in {line.name}, such as bs() with a wider lower_bound and upper_bound."
            )
        variables = line.limits.target.model.design.variables
        written = [
            f"({', '.join(_code(line.variable, x) for x in interval)})"
            for interval in self._around_poles(ends)
        ]
        entries = [
            f"{line.name!r}: {written[0] if len(written) == 1 else '[' + ', '.join(written) + ']'}"
        ]
        entries += [f"{name!r}: {_code(variables[name], x[0])}" for name, x in line.held.items()]
        return f"Use region={{{', '.join(entries)}}}."

    def _around_poles(self, ends: list[float]) -> list[list[float]]:
        """The interval, less those of the region's gaps in which the formula breaks down."""
        kept, inner = [ends[0]], self.line.inner_ends
        for low, high in zip(inner[::2], inner[1::2]):
            undefined = np.isnan(self._row_length(np.linspace(low, high, _IN_A_GAP))).any()
            if undefined or nearest_pole(self._row_length, low, high, high - low) != high:
                kept += [low, high]
        kept.append(ends[1])
        return [kept[i : i + 2] for i in range(0, len(kept), 2)]

    def _row_length(self, x: Array) -> Array:
        """The length of the formula's own row."""
        target = self.line.limits.target
        with np.errstate(all="ignore"):
            each = [
                norms(matrix(target.terms, at))
                for at in target.quantity.places(self.line.points(x))
            ]
        return reduce(np.maximum, each, np.zeros(len(x)))

    def _largest_constant(self) -> float:
        """A constant that the wider region's will not exceed."""
        limits, constant = self.line.limits, self.constant
        if not constant.simultaneous:
            return limits.c
        if not isinstance(limits.shape, Hyperbolic):
            return _GROWTH * limits.c
        dimension = max(constant.dimension, limits.target.root.shape[1])
        return max(
            limits.c,
            scheffe(dimension, constant.df).isf(constant.settings.alpha) / min(limits.weight, 1),
        )

    def _ends_needed(self, values: Array, c: float) -> list[float]:
        """The ends of an interval around the region and the sets; NaN where a spline ends first."""
        ends, open_sides = list(self.line.ends), [False, False]
        with contextlib.suppress(SimconfError):
            for window in self._windows():
                sets = replace(window, limits=replace(window.limits, c=c)).including(values)
                ends = _spanning(sets, *self.line.ends)
                reached = [[found[-side][side] for found in sets if found] for side in (0, 1)]
                open_sides = [
                    window.ends[side] in reached[side]
                    and (ends[side] - window.ends[side]) * (2 * side - 1) >= 0
                    for side in (0, 1)
                ]
                if all(sets) and not any(open_sides):
                    break
            if not any(sets):
                open_sides = [self._at_last_knot(side) for side in (0, 1)]
        for side in (0, 1):
            if open_sides[side] and self._at_last_knot(side):
                ends[side] = np.nan
            elif open_sides[side]:
                ends[side] = self.valid[side]
            elif ends[side] != self.line.ends[side]:
                ends[side] = self._rounded_outward(ends[side], side)
        return self._with_open_ends(ends)

    def _with_open_ends(self, ends: list[float]) -> list[float]:
        """An end such as a logarithm's zero is taken only by an unbounded interval."""
        target = self.line.limits.target
        for side in (0, 1):
            if ends[side] == self.valid[side] and np.isfinite(ends[side]):
                rows = target.rows(self.line.points(np.array([ends[side]])), strict=False)
                if not np.isfinite(rows).all():
                    ends[1 - side] = self.valid[1 - side]
        return ends

    def _rounded_outward(self, end: float, side: int) -> float:
        sign, clock = 2 * side - 1, self.line.variable.clock
        distance = max(abs(end - self.line.ends[side]), 0.05 * np.ptp(self.line.axis.core))
        room = min(distance, abs(self.valid[side] - end)) / 4
        if clock is not None:
            return float(clock.rounded(np.array([end + sign * room]), room)[0])
        return round(end + sign * room, -math.floor(math.log10(room))) if room else end


def _spanning(sets: list[Stretches], low: float, high: float) -> list[float]:
    """The interval, widened to each set's nearest piece and to every piece that it then meets."""
    nearest = [min(found, key=lambda p: max(p[0] - high, low - p[1])) for found in sets if found]
    low, high = min([low, *(a for a, _ in nearest)]), max([high, *(b for _, b in nearest)])
    met = [(a, b) for found in sets for a, b in found if a <= high and b >= low]
    return [min([low, *(a for a, _ in met)]), max([high, *(b for _, b in met)])]


def _code(variable: Variable, point: float) -> str:
    """A value as it would be typed in a region."""
    if np.isinf(point):
        return "np.inf" if point > 0 else "-np.inf"
    value = variable.value(point)
    return repr(variable.words(point) if is_time(value) else value)
