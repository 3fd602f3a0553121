"""Follow a fine staircase in a date, such as ``(date - t0).dt.days``, as the curve that it counts.

The formula rounds the date down, so between two days it is flat and then jumps. Over an interval
that would give no slope, and thousands of jumps to trace. So there the steps are joined by
polynomials, which agree with the same formula on a numeric column of days. Each is built on the
side where the steps are smoother, so that kinks stay kinks and real jumps stay jumps.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from simconf.engine.arrays import Array
from simconf.formulas.dates.clock import DAY, TICKS, Clock
from simconf.storage.tags import stored

_DEGREE = 5
#: Where a step is sampled: clear of its edges, even after the clocks have changed.
_INSIDE = 0.25
#: A step below this share of the data's range is no more than rounding.
_FINEST = 1e-13
_PROBES = 128
_MOST_TABULATED = 50_000

#: A factor's values at some days, each with the other variables of the row that is numbered.
DayValues = Callable[[Array, Array], Array]


@stored("stairs")
@dataclass(frozen=True)
class Stairs:
    """Steps of `tread` nanoseconds, one of which starts `phase` nanoseconds after 1970 did.

    Steps that keep to a zone's clocks start up to an hour later in winter. The curve ignores that.
    """

    tread: int
    phase: int = 0

    @classmethod
    def find(cls, values: DayValues, clock: Clock, days: Array) -> Stairs | None:
        """The steps of a factor, from its values around the fitted `days`."""
        order = np.argsort(days, kind="stable")
        rows = order[np.unique(np.linspace(0, len(days) - 1, _PROBES).astype(int))]
        for tread in TICKS.values():
            if tread < max(TICKS[clock.unit], _FINEST * DAY * np.ptp(days)):
                break
            ladder = _sampled(values, days[rows], rows, np.arange(-2, 3) * tread / DAY)
            changes = _changes(ladder)
            # A jump now and then, as from month to month, is no staircase.
            climbing = changes[:, 1] & changes[:, 2] & (changes[:, 0] | changes[:, 3])
            if not climbing.any():
                climbing = _climbs_from_an_end(values, days[rows], rows, tread / DAY)
            if not climbing.any():
                continue
            if tread == TICKS[clock.unit]:
                return cls(tread)
            if found := cls._with_tread(values, clock, days[rows[climbing]], rows[climbing], tread):
                return found
        return None

    @classmethod
    def _with_tread(
        cls, values: DayValues, clock: Clock, days: Array, rows: Array, tread: int
    ) -> Stairs | None:
        """The stairs, if the factor changes just once in each tread."""
        row, low, width = rows[[len(rows) // 2]], days[[len(rows) // 2]], tread / DAY
        if not _changes(_sampled(values, low, row, np.array([0, width]))).any():
            low = low - width
        while width * DAY > 100:
            width /= 64
            changes = _changes(_sampled(values, low, row, np.arange(65) * width))[0]
            if changes.sum() != 1:
                if width * 64.5 * DAY > tread:
                    return None
                break
            low = low + width * changes.argmax()
        # Dates are rounded to the nearest microsecond, so the change comes half of one early.
        start = ((clock.origin or 0) + int(np.floor(low[0] * (DAY // 1000) + 0.75))) * 1000

        def flat_share(start: int, margin: float) -> float:
            starts = cls(tread, start % tread).floor(clock, days)
            across = np.linspace(margin, 1 - margin, 4) * tread / DAY
            return 1 - _changes(_sampled(values, starts, rows, across)).any(axis=1).mean()

        if clock.zone is not None and tread == DAY and flat_share(start, 0.01) < 1:
            ahead = clock.wall_shift(days).max() - clock.wall_shift(low + 1e-6)[0]
            start -= round(ahead * 86_400) * TICKS["s"]
        return cls(tread, start % tread) if flat_share(start, 0.05) > 0.7 else None

    @property
    def days(self) -> float:
        return self.tread / DAY

    def _locate(self, clock: Clock, days: Array) -> tuple[Array, Array]:
        """The day on which each one's step starts, and the share of the step that has passed."""
        start = (((clock.origin or 0) * 1000 - self.phase) % self.tread) / DAY
        place = (days + start) * (DAY // self.tread)
        step = np.floor(place + 4 * np.spacing(abs(place) + 1))
        return step / (DAY // self.tread) - start, np.maximum(place - step, 0)

    def floor(self, clock: Clock, days: Array) -> Array:
        return self._locate(clock, days)[0]

    def _inside(self, clock: Clock) -> float:
        return 0.0 if self.tread == TICKS[clock.unit] else _INSIDE

    def tabulated(
        self, values: DayValues, clock: Clock, span: tuple[float, float]
    ) -> Polynomials | None:
        """The polynomials of all steps around the data, for a factor of this variable alone."""
        size = int((span[1] - span[0]) / self.days) + 5
        if size > _MOST_TABULATED:
            return None
        start = float(self.floor(clock, np.array(span[:1]))[0]) - 2 * self.days
        days = start + (np.arange(-_DEGREE, size + _DEGREE) + self._inside(clock)) * self.days
        found = values(days, np.zeros(len(days), dtype=np.intp))
        steps = np.stack([found[i : i + size] for i in range(2 * _DEGREE + 1)], axis=1)
        return Polynomials.through(steps, start)

    def joined(
        self, values: DayValues, clock: Clock, days: Array, rows: Array, known: Polynomials | None
    ) -> Array:
        """The curve through the starts of the steps; the `known` ones need no evaluating."""
        starts, share = self._locate(clock, days)
        if known is not None:
            which = np.rint((starts - known.start) / self.days)
            found = (which >= 0) & (which < len(known.heights))
            result = known.at(np.where(found, which, 0).astype(np.intp), share)
            if not found.all():
                result[~found] = self.joined(values, clock, days[~found], rows[~found], None)
            return result
        cells, which = np.unique(starts + 1j * rows, return_inverse=True)
        around = (np.arange(-_DEGREE, _DEGREE + 1) + self._inside(clock)) * self.days
        steps = _sampled(values, cells.real, cells.imag.astype(np.intp), around)
        return Polynomials.through(steps).at(which, share)


@dataclass(frozen=True)
class Polynomials:
    """A polynomial for each of some steps, in Newton's form. The first step is at `start`."""

    heights: Array
    form: list[tuple[Array, Array]]
    start: float

    @classmethod
    def through(cls, steps: Array, start: float = 0.0) -> Polynomials:
        with np.errstate(all="ignore"):
            return cls(steps[:, _DEGREE].copy(), _newton_form(steps), start)

    def at(self, which: Array, share: Array) -> Array:
        result, weight = self.heights[which], np.ones(len(share))
        with np.errstate(all="ignore"):
            for degree, (node, difference) in enumerate(self.form, start=1):
                weight = weight * (share - node[which]) / degree
                result += weight[:, None] * difference[which]
        return result


def _sampled(values: DayValues, days: Array, rows: Array, offsets: Array) -> Array:
    """The values at each offset from each day, indexed [day, offset, column]."""
    found = values((days[:, None] + offsets).ravel(), np.repeat(rows, len(offsets)))
    return found.reshape(len(days), len(offsets), -1)


def _changes(samples: Array) -> Array:
    with np.errstate(invalid="ignore"):
        return np.asarray((abs(np.diff(samples, axis=1)) > 0).any(axis=2))


def _climbs_from_an_end(values: DayValues, days: Array, rows: Array, tread: float) -> Array:
    """A spline is defined on one side only of its first and its last day."""
    sides = (_sampled(values, days, rows, sign * np.arange(4) * tread) for sign in (-1, 1))
    before, after = (_changes(side).all(axis=1) for side in sides)
    return np.asarray(before | after)


def _newton_form(steps: Array) -> list[tuple[Array, Array]]:
    """For each degree, the node last taken in and the difference, from the middle step outward."""
    each = np.arange(len(steps))
    steps = np.where(np.isfinite(steps), steps, np.nan)
    steps[_jumps(steps), _DEGREE + 1 :] = np.nan
    first, node, form = np.full(len(steps), _DEGREE), np.zeros(len(steps)), []
    for degree in range(1, _DEGREE + 1):
        steps = np.diff(steps, axis=1)
        left, right = (
            np.nan_to_num(abs(steps[each, i]).sum(axis=1), nan=np.inf) for i in (first - 1, first)
        )
        # The curve must reach the next step, unless a jump lies before it.
        leftward = np.isinf(right) | ((left < right) & (degree > 1))
        first = first - leftward
        form.append((node, np.nan_to_num(steps[each, first])))
        node = first - _DEGREE + np.where(leftward, 0, degree)
    return form


def _jumps(steps: Array) -> Array:
    """Whether the rise after the middle step is out of line with the rises on both sides."""
    far_left, left, own, right, far_right = np.moveaxis(
        np.diff(steps[:, _DEGREE - 2 : _DEGREE + 4], axis=1), 1, 0
    )
    beyond = np.maximum(own - np.maximum(left, right), np.minimum(left, right) - own).max(axis=1)
    usual = (abs(left - far_left) + abs(far_right - right)).max(axis=1)
    return beyond > 4 * usual + 1e-13 * abs(steps[:, _DEGREE]).max(axis=1)
