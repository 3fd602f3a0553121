"""Calibration: the values of a covariate that could lie behind observed responses."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..engine.crossings import Stretches, roots
from ..engine.distributions import Critical, Student
from ..engine.pieces import Array
from ..errors import SimconfError, warn
from ..model.axes import interval_axis
from ..model.region import Region
from ..model.variables import floats
from ..report.curves import plot_panels
from ..report.table import Column, Report, Table, resolution_for
from ..storage import stored
from .cutoff import Surroundings
from .limits import Limits, Shifts
from .percentile import Problem
from .result import Constant, ResultWithConstant, model_facts, model_notes, percent
from .scatter import Spread
from .slices import Slice
from .tolerance import tolerance_band
from .views import Figure

MOST_READINGS = 1_000_000
_MOST_SHOWN, _MOST_DRAWN = 40, 25
_HOLD_THE_REST = (
    "Hold the others in the region, as in {{{held}}}; or give {name!r} an interval "
    "there, with others='typical'."
)


def calibrate(problem: Problem, y: Any, content: Any) -> Calibration:
    try:
        readings = np.atleast_1d(floats(y))
    except (TypeError, ValueError):
        readings = np.array([np.nan])
    if (
        readings.ndim != 1
        or not 0 < len(readings) <= MOST_READINGS
        or not np.isfinite(readings).all()
    ):
        raise SimconfError(
            f"y must be a number or a list of up to {MOST_READINGS:,} numbers, none missing or "
            "infinite."
        )
    settings = problem.settings
    shape = Spread(problem.scatter, 0.0, 1.0, 1.0)
    limits = Limits(
        problem.target,
        problem.domain,
        shape,
        0.0,
        Limits.shares_for(settings.side),
        shifts=Shifts(problem.scatter),
    )
    line = Slice.choose(limits, None, None, _HOLD_THE_REST)
    if content is not None:
        band = tolerance_band(problem, content, False)
        limits, constant = band._limits, band._constant
    elif settings.method != "exact":
        raise SimconfError(
            f"method={settings.method!r} chooses a tolerance band, so it needs content=."
        )
    else:
        problem.pieces()  # refuses weights that are not positive
        critical = Critical.of(
            Student(problem.df, settings.two_sided, len(readings)), settings.alpha
        )
        words = (
            "exact, from the t distribution" if len(readings) == 1 else "Bonferroni (conservative)"
        )
        limits, constant = replace(limits, c=critical.value), problem.constant(critical, words, 1)
    line = replace(line, limits=limits)
    sets = line.including(readings)
    ends = np.array([stretch for own in sets for stretch in own], dtype=float).reshape(-1, 2)
    counts = np.array([len(own) for own in sets])
    share = None if content is None else float(content)
    labels = tuple(y.index.tolist()) if isinstance(y, pd.Series) else None
    estimates = _estimates(line, readings)
    _warn_of_hidden_sets(Surroundings.of(line, constant, False), readings, counts == 0)
    return Calibration(limits, constant, share, readings, labels, estimates, ends, counts)


def _outermost(readings: Array) -> Array:
    """Few readings, whose sets reach as far as those of all."""
    return np.unique(np.quantile(readings, np.linspace(0, 1, 17), method="nearest"))


def _warn_of_hidden_sets(around: Surroundings, readings: Array, empty: Array) -> None:
    """A set that is cut off is marked in the table, but an empty one would not be."""
    if empty.any() and around.hidden(_outermost(readings[empty])).any():
        which = "The set is" if len(empty) == 1 else f"{empty.sum():,} of {len(empty):,} sets are"
        warn(
            f"{which} empty within the region ({around.line.limits.domain}), though values beyond "
            f"it could give such a reading. {around.cure(_outermost(readings))}"
        )


def _estimates(line: Slice, readings: Array) -> Array:
    """The one place at which the fit meets each reading: in the region, or else beyond it."""
    target = line.limits.target
    design = target.model.design
    axis = interval_axis(
        design, target.terms, line.name, *design.valid_range(line.name, target.terms)
    )
    places, which = roots(lambda x: target.evaluate(line.points(x))[0], axis, readings)
    estimates = np.full(len(readings), np.nan)
    for candidates in (
        np.ones(len(places), dtype=bool),
        (places >= line.ends[0]) & (places <= line.ends[1]),
    ):
        single = candidates & (np.bincount(which[candidates], minlength=len(readings))[which] == 1)
        estimates[which[single]] = places[single]
    return estimates


@stored("calibration")
@dataclass(frozen=True, eq=False, repr=False)
class Calibration(ResultWithConstant):
    """For each reading, the values of the covariate that could have given it.

    Examples
    --------
    >>> fit = sc.ols("breathalyzer ~ blood_alcohol", sc.datasets.load("han_breathalyzer"))
    >>> calibration = fit.calibrate([0.05, 0.1])
    >>> calibration
    <Calibration of blood_alcohol: 2 readings at 95%>
    """

    _limits: Limits
    _constant: Constant
    _content: float | None
    _readings: Array
    _labels: tuple[Any, ...] | None
    _estimates: Array
    #: The ends of all the sets' pieces, and how many pieces each reading has.
    _ends: Array
    _counts: Array

    @property
    def sets(self) -> list[list[tuple[Any, Any]]]:
        """For each reading a list of ``(low, high)``: it may be empty, disconnected or unbounded.

        Examples
        --------
        >>> np.round(calibration.sets, 3).tolist()
        [[[0.008, 0.088]], [[0.064, 0.141]]]
        """
        return list(map(self._line.shown, self._sets))

    @property
    def _sets(self) -> list[Stretches]:
        pairs = list(map(tuple, self._ends.tolist()))
        stops = np.cumsum(self._counts).tolist()
        return [pairs[stop - count : stop] for stop, count in zip(stops, self._counts.tolist())]

    @property
    def region(self) -> Region:
        """Where the covariate was sought.

        Examples
        --------
        >>> calibration.region["blood_alcohol"]
        (0.006, 0.18)
        """
        return Region(self._limits.domain)

    @property
    def _line(self) -> Slice:
        return Slice.choose(self._limits, None, None, "")

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each reading.

        Returns
        -------
        DataFrame
            ``y``; ``estimate``, where the fit meets the reading, or NaN if it does so nowhere or
            more than once; ``lower`` and ``upper``, the set's outer ends, NaN if it is empty;
            ``pieces``; and ``cut_off``, whether the set reaches a finite end of the region.
            Among dates, an infinite end is NaT.

        Examples
        --------
        >>> calibration.to_frame().round(3)
              y  estimate  lower  upper  pieces  cut_off
        0  0.05     0.051  0.008  0.088       1    False
        1  0.10     0.103  0.064  0.141       1    False
        """
        frame, clock = self._frame(), self._line.variable.clock
        if clock is None:
            return frame
        if clock.form == "date":
            frame["lower"] = np.minimum(np.ceil(frame["lower"] - 1e-9), frame["upper"])
        for name in ("estimate", "lower", "upper"):
            frame[name] = pd.Series(clock.column(frame[name].to_numpy())).set_axis(frame.index)
        return frame

    def _frame(self) -> pd.DataFrame:
        """The table, with dates as days."""
        stops, some = np.cumsum(self._counts), self._counts > 0
        lower, upper = np.full((2, len(some)), np.nan)
        lower[some], upper[some] = (
            self._ends[(stops - self._counts)[some], 0],
            self._ends[stops[some] - 1, 1],
        )
        finite_ends = [end for end in self._line.ends if np.isfinite(end)]
        cut_off = np.isin(lower, finite_ends) | np.isin(upper, finite_ends)
        columns = {"y": self._readings, "estimate": self._estimates, "lower": lower, "upper": upper}
        return pd.DataFrame(
            {**columns, "pieces": self._counts, "cut_off": cut_off},
            self._labels and list(self._labels),
            copy=True,
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw the band with the data, and each reading with its set; at most 25 readings.

        Examples
        --------
        >>> calibration.plot().get_xlabel()
        'blood_alcohol'
        """
        line, response = self._line, self._limits.target.model.response
        kind = (
            "prediction limits"
            if self._content is None
            else f"tolerance limits for {percent(self._content)} of readings"
        )
        heading = f"Calibration by {self._constant.level} {kind}"
        heading += "" if self._limits.domain.bounded else " (sets may go on beyond the plot)"
        figure = Figure([("", self._limits)], heading, response, data=True)
        shown = np.unique(np.linspace(0, len(self._readings) - 1, _MOST_DRAWN).round().astype(int))
        sets, (low, high) = self._sets, line.axis.core
        readings = [
            (
                float(self._readings[i]),
                [(max(a, low), min(b, high)) for a, b in sets[i] if a <= high and b >= low],
            )
            for i in np.argsort(self._readings)[shown]
        ]
        held = self._limits.target.model.design.describe(line.held, 0)
        panel = figure.panel(f"at {held}" if held else "", self._limits, line.name, line.held, [{}])
        return plot_panels([replace(panel, readings=readings)], heading, ax)

    def _report(self) -> Report:
        frame, line, model = self._frame(), self._line, self._limits.target.model
        name = line.name
        shown, level = frame.head(_MOST_SHOWN), self._constant.level
        resolution = resolution_for((frame["upper"] - frame["lower"]) / 4)
        sets = [line.words(own, resolution) if own else "empty" for own in self._sets[:_MOST_SHOWN]]
        estimates = Column.of_numbers("estimate", shown["estimate"], resolution)
        if line.variable.clock is not None:
            within = 10 * (resolution or 0.0)
            dates = (
                "" if np.isnan(x) else line.variable.words(x, within) for x in shown["estimate"]
            )
            estimates = Column.of_text("estimate", dates)
        columns = [
            Column.of_numbers(model.response, shown["y"]),
            estimates,
            Column.of_text(f"set for {name}", sets),
            Column.of_flags("cut off", shown["cut_off"]),
        ]
        caption = (
            "Readings"
            if len(frame) <= _MOST_SHOWN
            else f"The first {_MOST_SHOWN} of {len(frame):,} readings"
        )
        claim = "the set contains" if len(frame) == 1 else "every set contains"
        if self._content is not None:
            claim = (
                f"at least {percent(self._content)} of the sets for any number of readings contain"
            )
        paragraphs = [
            f"With {level} confidence, {claim} the true {name}, if that lies in the region."
        ]
        for flags, words in (
            (frame["cut_off"], "cut off by the region: values beyond it were not looked at"),
            (frame["pieces"] == 0, "empty: no value in the region explains the reading"),
            (frame["pieces"] > 1, "in several pieces: the curve turns, or its slope is uncertain"),
            (np.isinf(frame["upper"] - frame["lower"]), "unbounded"),
        ):
            if count := int(flags.sum()):
                paragraphs.append(
                    f"{count:,} of {len(frame):,} sets {'is' if count == 1 else 'are'} {words}."
                    if len(frame) > 1
                    else f"The set is {words}."
                )
        around = Surroundings.of(line, self._constant, False)
        if any(map(around.cut_ends, self._sets[:_MOST_SHOWN])):
            paragraphs.append(around.cure(_outermost(self._readings)))
        facts = [*model_facts(model), ("Region", str(self._limits.domain)), *self._constant.facts()]
        notes = [*self._constant.notes(), *model_notes(model)]
        return Report(
            f"Calibration of {name} from {model.response}",
            facts,
            [Table(caption, columns)],
            paragraphs + notes,
        )

    def __repr__(self) -> str:
        size = f"{len(self._readings)} reading{'s' * (len(self._readings) > 1)}"
        return f"<Calibration of {self._line.name}: {size} at {self._constant.level}>"
