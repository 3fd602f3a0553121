"""The data of a plot as plain arrays, and the scale and the range of its axes.

A `Panel` holds a `Ribbon` for each band. Limits may run to infinity, as near a pole or under
separation, so the range of the value axis is chosen here and not by matplotlib's autoscaling.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from typing import Any, NamedTuple

import numpy as np

from simconf.engine.arrays import Array

Spans = Sequence[tuple[float, float]]
#: In base 10 this makes the linear part of a symlog axis as long as one decade.
SYMLOG_LINSCALE = 0.9


@dataclass(frozen=True)
class AxisScale:
    """How numbers are laid along an axis: as they are, by logarithms, as dates or as durations.

    With `origin`, in UTC, they are days since then. With `unit`, they are days shown in that unit.
    A `log` axis with `linear_to` is linear from zero to there (symlog), to show a dose of zero.
    The axis of a factor has `ticks`, which are the places and the labels of its levels.
    """

    origin: np.datetime64 | None = None
    zone: tzinfo | None = None
    unit: str = ""
    per_day: float = 1.0
    log: bool = False
    linear_to: float = 0.0
    ticks: tuple[tuple[float, str], ...] = ()

    def place(self, values: Any) -> Any:
        """The values in matplotlib's own numbers, so that the user's dates can be added."""
        if self.origin is None:
            return np.asarray(values) * self.per_day
        from matplotlib import dates

        return np.asarray(values) + dates.date2num(self.origin)

    @property
    def _transform(self) -> Any:
        from matplotlib import scale, transforms

        if self.linear_to:
            return scale.SymmetricalLogTransform(10, self.linear_to, SYMLOG_LINSCALE)
        return scale.LogTransform(10, "mask") if self.log else transforms.IdentityTransform()

    def forward(self, values: Any) -> Array:
        """Positions on the page, up to a shift and a unit. On a log axis, zero is at -inf."""
        x = np.asarray(values, dtype=float)
        return self._transform.transform_non_affine(
            x.clip(0) if self.log and not self.linear_to else x
        )

    @np.errstate(over="ignore")
    def backward(self, positions: Any) -> Array:
        return self._transform.inverted().transform_non_affine(np.asarray(positions, dtype=float))

    def even(self, low: float, high: float, count: int) -> Array:
        """Values at even distances on the page, with exactly these ends."""
        first, last = self.forward([low, high])
        x = self.backward(np.linspace(first, last, count))
        return np.concatenate([[low], x[1:-1].clip(low, high), [high]])

    def label(self, name: str) -> str:
        return f"{name} ({self.unit})" if self.unit else name

    def mark(self, axis: Any, blank: bool) -> None:
        """Give an axis its scale and ticks. Only a `blank` one that is linear is made a log."""
        if self.log and blank and axis.get_scale() == "linear":
            from simconf.report.plots.drawing.ticks import set_log_scale

            set_log_scale(axis, self.linear_to)
        if self.ticks:
            from simconf.report.plots.drawing.ticks import set_levels

            set_levels(axis, self)
        if self.origin is None:
            return
        from matplotlib import dates

        axis.axis_date(self.zone)
        most = int(np.clip(axis.get_tick_space(), 5, 8))
        locator = dates.AutoDateLocator(self.zone, minticks=2 + (most > 6), maxticks=most)
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator, self.zone))


class Dots(NamedTuple):
    """The data, with the relative areas of their markers and what they are."""

    x: Array
    y: Array
    area: Array
    label: str


@dataclass(frozen=True)
class CrossingMarks:
    """A horizontal line, with the places at which the estimate and the limits cross it.

    `spans` are a confidence set to draw on it; an end that is no crossing goes on beyond the plot.
    """

    value: float
    estimates: Sequence[float]
    limit_crossings: Sequence[float]
    spans: Spans = ()
    notes: Sequence[tuple[float, str]] = ()

    def placed(self, scale: AxisScale) -> CrossingMarks:
        places = (
            scale.place(x).tolist() for x in (self.estimates, self.limit_crossings, self.spans)
        )
        notes = [(float(scale.place(x)), text) for x, text in self.notes]
        return replace(CrossingMarks(self.value, *places), notes=notes)


@dataclass(frozen=True)
class Ribbon:
    """One band, with NaN in its gaps and None for an absent limit.

    It excludes the null value on `significant`, and lacks data on `beyond`. Their ends are in `x`.
    A difference from a point of reference, or from a control, has that place as its `reference`.
    """

    label: str
    x: Array
    estimate: Array
    lower: Array | None
    upper: Array | None
    pointwise: Sequence[Array] = ()
    data: Dots | None = None
    significant: Spans = ()
    beyond: Spans = ()
    crossings: Sequence[CrossingMarks] = ()
    at_points_only: bool = False
    reference: float | None = None
    letters: Sequence[str] = ()
    #: A control's colour goes unused, so that the other groups keep those of the plot of means.
    skipped_style: int | None = None

    @property
    def limits(self) -> list[Array]:
        return [limit for limit in (self.lower, self.upper) if limit is not None]

    @property
    def among_data(self) -> Array:
        """Which of `x` have data. A stretch beyond them shares with them its inner end."""
        among = np.ones(len(self.x), dtype=bool)
        for low, high in self.beyond:
            among &= (self.x <= low) | (self.x >= high)
        return among

    def placed(self, scale: AxisScale) -> Ribbon:
        """The band in the numbers of its axis."""
        return replace(
            self,
            x=scale.place(self.x),
            data=self.data and self.data._replace(x=scale.place(self.data.x)),
            significant=scale.place(self.significant).tolist(),
            beyond=scale.place(self.beyond).tolist(),
            reference=None if self.reference is None else float(scale.place(self.reference)),
            crossings=[crossing.placed(scale) for crossing in self.crossings],
        )


@dataclass(frozen=True)
class Panel:
    """Bands on one pair of axes."""

    title: str
    xlabel: str
    ribbons: Sequence[Ribbon]
    scale: AxisScale = field(default_factory=AxisScale)


@dataclass(frozen=True)
class ValueAxis:
    """The axis of a band's values, and the lines across it. `noun` says what `values` are."""

    label: str
    scale: AxisScale = field(default_factory=AxisScale)
    reference: float | None = None
    margins: Sequence[float] = ()
    values: Sequence[float] = ()
    noun: str = "threshold"

    @property
    def lines(self) -> list[float]:
        return [*([] if self.reference is None else [self.reference]), *self.margins, *self.values]


#: Limits are shown in full if they go no further than this many ranges beyond the main part.
_FOLLOW = 5
#: The same where the band only serves to read confidence sets off, which need the room.
_FOLLOW_FOR_SETS = 0.5
#: The share of a curve, at either extreme, that may belong to a pole.
_NEAR_A_POLE = 0.1
#: Ratios beyond so many powers of ten come from separation, and say nothing.
_MOST_DECADES = 8
#: The margin beside a forest plot's intervals, as a share of their range.
_ROOM = 0.06
#: The margin where an interval is cut off, so that its arrow has a shaft.
_ROOM_FOR_ARROWS = 0.16


class View(NamedTuple):
    """The ends of an axis, and whether they leave anything out."""

    low: float
    high: float
    cut: bool


def _joined(scale: AxisScale, each: Iterable[Any]) -> Array:
    found = scale.forward(np.concatenate([[], *map(np.ravel, each)]))
    return found[~np.isnan(found)]


def _usable(value_axis: ValueAxis, distances: Array) -> Array:
    ratios = value_axis.scale.log and value_axis.reference is not None
    return distances[abs(distances) < (_MOST_DECADES if ratios else 1e150)]


def _padded(scale: AxisScale, shown: Array, pads: Array | float, cut: bool) -> View:
    ends = np.array([shown.min(), shown.max()]) if len(shown) else np.zeros(2)
    room = pads * np.array([-1, 1]) * (np.ptp(ends) or abs(ends[0]) or 1.0)
    low, high = scale.backward(ends + room).tolist()
    return View(low, high, cut)


def ribbon_view(ribbons: Sequence[Ribbon], value_axis: ValueAxis, pad: float) -> View:
    """The range for some bands: their lines, data and main parts, and their limits if near."""
    scale, needed = value_axis.scale, [value_axis.lines, *(r.data.y for r in ribbons if r.data)]
    for_sets = any(crossing.spans for ribbon in ribbons for crossing in ribbon.crossings)
    for ribbon in ribbons:
        among = ribbon.among_data
        curves = [c[among] if among.any() else c for c in (ribbon.estimate, *ribbon.limits)]
        for curve in curves + [ribbon.estimate] * (not for_sets):
            if len(finite := curve[np.isfinite(curve)]):
                needed.append(np.quantile(finite, [_NEAR_A_POLE, 1 - _NEAR_A_POLE]))
    core = _usable(value_axis, _joined(scale, needed))
    every = np.append(core, _joined(scale, (c for r in ribbons for c in (r.estimate, *r.limits))))
    shown = _usable(value_axis, every)
    if len(core) and (span := np.ptp(core)):
        reach = span * (_FOLLOW_FOR_SETS if for_sets else _FOLLOW)
        # Limits that cannot be followed to their end are left soon.
        low = shown.min() if shown.min() >= core.min() - reach else core.min() - span / 2
        high = shown.max() if shown.max() <= core.max() + reach else core.max() + span / 2
        shown = shown.clip(low, high)
    cut = bool(len(shown)) and bool(every.min() < shown.min() or every.max() > shown.max())
    return _padded(scale, shown, pad, cut)


def forest_view(estimates: Array, ends: Array, value_axis: ValueAxis) -> View:
    """The range for intervals, whose `ends` have a row each. Far ends are left out."""
    scale = value_axis.scale
    core = _usable(value_axis, _joined(scale, [estimates, value_axis.lines]))
    shown = _usable(value_axis, _joined(scale, [ends]))
    with np.errstate(invalid="ignore"):
        widths = np.diff(scale.forward(ends)).ravel()
    if len(core) and len(widths := widths[np.isfinite(widths)]):
        reach = _FOLLOW * (np.ptp(core) + np.quantile(widths, 0.5, method="lower"))
        shown = shown[(shown >= core.min() - reach) & (shown <= core.max() + reach)]
    shown, every = np.append(core, shown), _joined(scale, [ends])
    cut = np.array(
        [(every < shown.min(initial=np.inf)).any(), (every > shown.max(initial=-np.inf)).any()]
    )
    return _padded(scale, shown, np.where(cut, _ROOM_FOR_ARROWS, _ROOM), bool(cut.any()))
