"""Lines through a region, along which a band is inverted and drawn.

A slice lets one numeric variable x run and holds the rest. Inverting the band along it gives {x:
lower(x) <= y <= upper(x)} for a response y, as for an effective dose or a calibration. That set is
a list of intervals, or *stretches*, whose ends are found as roots of the limits minus y.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from simconf.bands.limits.band import Limits
from simconf.engine.arrays import Array
from simconf.engine.rowmaps import Axis
from simconf.engine.search.extremes import Stretches, complement, enclosing, roots
from simconf.errors import SimconfError, listed
from simconf.formulas.variables import Points, Variable
from simconf.regions.axes import interval_axis
from simconf.regions.parts import Interval, Listed, axis_of, ends_of
from simconf.regions.resolution import resolved_line


def free_variables(limits: Limits, held: Points) -> tuple[list[str], list[str]]:
    """Of the variables that vary over the region and are not held: the numeric, and the factors."""
    numeric: list[str] = []
    factors: list[str] = []
    for part in (part for part in limits.domain.parts if part.axes):
        for variable in part.variables:
            extent = part.extent(variable.name)
            if variable.name not in held and isinstance(extent, tuple | list):
                by_level = isinstance(extent, list) and variable.choices is not None
                (factors if by_level else numeric).append(variable.name)
    return numeric, factors


def check_not_averaged(limits: Limits, name: str) -> None:
    if name in limits.target.averaged:
        raise SimconfError(
            f"The band is averaged over {name!r}, so it has no slice at or along it. Name it in "
            f"the region, as in {{{name!r}: None}}."
        )


def read_at(limits: Limits, at: Any) -> Points:
    """The values that choose a slice, and those that the region itself fixes."""
    if at is not None and not isinstance(at, Mapping):
        raise SimconfError(f"at must be a dict of one value for each variable, not {at!r}.")
    design, held = limits.target.model.design, {}
    for part in limits.domain.parts:
        for variable in part.variables:
            if not isinstance(extent := part.extent(variable.name), tuple | list):
                held[variable.name] = variable.encode([extent])
    for name, value in (at or {}).items():
        point = design.variable(name).encode([value]) if np.ndim(value) == 0 else np.array([np.nan])
        if not np.isfinite(point).all():
            raise SimconfError(f"at must give {name!r} one finite value, not {value!r}.")
        check_not_averaged(limits, name)
        if name in limits.target.variables:
            held[name] = point
    return held


def unused_axis(limits: Limits) -> str | None:
    """A variable to plot against when the band is constant over the region, if there is one."""
    return next((p.names[0] for p in limits.domain.unused if isinstance(p, Interval)), None)


@dataclass(frozen=True)
class Slice:
    """One numeric variable from `ends[0]` to `ends[1]`, with the rest `held`.

    If it has gaps, `pieces` are the axis and the ends of each stretch between them.
    """

    limits: Limits
    name: str
    held: Points
    axis: Axis
    ends: tuple[float, float]
    pieces: tuple[tuple[Axis, tuple[float, float]], ...] = ()

    @classmethod
    def choose(cls, limits: Limits, along: Any, at: Any, cure: str) -> Slice:
        """The slice that the user asked for; `cure` says how to name one."""
        held = read_at(limits, at)
        numeric, factors = free_variables(limits, held)
        if along is None:
            along = numeric[0] if numeric else unused_axis(limits)
            if along is None:
                raise SimconfError(
                    f"No numeric variable varies over the region ({limits.domain}). Give one an "
                    "interval, or read the limits from to_frame()."
                )
        if others := [name for name in numeric + factors if name != along]:
            limits.target.model.design.variable(along)
            example = ", ".join(f"{name!r}: value" for name in others)
            raise SimconfError(
                f"The band varies with {listed(others)} as well as with {along!r}, so it has no "
                f"one set of intervals. {cure.format(name=along, held=example)}"
            )
        return cls.through(limits, along, held)

    @classmethod
    def through(cls, limits: Limits, name: str, held: Points) -> Slice:
        target, domain = limits.target, limits.domain
        variable = target.model.design.variable(name)
        check_not_averaged(limits, name)
        if variable.levels is not None or name in target.compared:
            raise SimconfError(f"{name!r} is a factor, and along= needs a numeric variable.")
        part, held = domain.part_of(name), {n: x for n, x in held.items() if n != name}

        def outside(x: Array) -> Array:
            return np.broadcast_to(domain.excess({**held, name: x}), len(x))

        if isinstance(part, Interval):
            if outside(np.array(part.axis.core[:1]))[0] <= 0:
                axes = [axis_of(piece) for piece in part.pieces]
                if held:
                    axes = [
                        a if a.discrete else resolved_line(target, held, variable, a) for a in axes
                    ]
                if len(axes) == 1:
                    return cls(limits, name, held, axes[0], (part.low, part.high))
                pieces = tuple(zip(axes, map(ends_of, part.pieces)))
                return cls(limits, name, held, part.axis, (part.low, part.high), pieces)
        elif isinstance(part, Listed):
            x = np.unique(part.table[:, part.names.index(name)])
            if len(x := x[outside(x) <= 0]):
                return cls(limits, name, held, Axis(x, (x[0], x[-1]), discrete=True), (x[0], x[-1]))
        else:
            ends = part.extent(name)  # a hull of skewed data is thin, but holds its own rows
            span = Axis(np.union1d(ends, variable.distinct.clip(*ends)), ends)
            for low, high in enclosing(outside, lambda x: 0 * x + np.inf, span, np.zeros(1))[0][:1]:
                if low < high:
                    axis = interval_axis(target.model.design, target.terms, name, low, high)
                    axis = resolved_line(target, held, variable, axis)
                    return cls(limits, name, held, axis, (low, high))
        place = target.model.design.describe(held, 0)
        raise SimconfError(
            f"The slice at {place} lies outside the region ({domain}). Move it inside."
        )

    @property
    def variable(self) -> Variable:
        return self.limits.target.model.design.variables[self.name]

    @property
    def unbroken(self) -> list[Slice]:
        """The slice split at its gaps."""
        return [replace(self, axis=a, ends=ends, pieces=()) for a, ends in self.pieces] or [self]

    @property
    def inner_ends(self) -> list[float]:
        """The ends of the gaps."""
        return [float(end) for _, ends in self.pieces for end in ends][1:-1]

    def shown(self, found: Stretches) -> list[tuple[Any, Any]]:
        """Stretches in the user's values. Whole dates run from the first inside to the last."""
        clock = self.variable.clock
        if clock is None:
            return found
        if clock.form == "date":
            found = [(min(np.ceil(low - 1e-9), high), high) for low, high in found]
        return [(clock.value(low), clock.value(high)) for low, high in found]

    def dated(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A table of sets, with its estimates and ends as dates if the variable has such."""
        if (clock := self.variable.clock) is None:
            return frame
        if clock.form == "date":
            frame["lower"] = np.minimum(np.ceil(frame["lower"] - 1e-9), frame["upper"])
        for name in ("estimate", "lower", "upper"):
            frame[name] = pd.Series(clock.column(frame[name].to_numpy())).set_axis(frame.index)
        return frame

    def points(self, x: Array) -> Points:
        return {**self.held, self.name: x}

    def including(self, values: Array) -> list[Stretches]:
        """For each value, where the band includes it."""
        if self.pieces:
            each = zip(*(part.including(values) for part in self.unbroken))
            return [[stretch for found in part for stretch in found] for part in each]
        values = self.limits.link.linear(values)
        if self.axis.discrete:
            x = self.axis.breakpoints
            _, _, lower, upper = self.limits.linear(self.points(self.variable.at(x)))
            return [[(p, p) for p in x[(lower <= v) & (v <= upper)].tolist()] for v in values]
        found = enclosing(
            lambda x: self.limits.limit(self.points(x), False),
            lambda x: self.limits.limit(self.points(x), True),
            self.axis,
            values,
            self.limits.kind.rough,
            self.limits.kind.even_nodes,
        )
        ends = dict(zip(self.axis.breakpoints[[0, -1]].tolist(), map(float, self.ends)))
        # The axis may start a little early, with the day in which the region starts.
        low = float(self.ends[0])
        return [
            [(max(ends.get(a, a), low), max(ends.get(b, b), low)) for a, b in part]
            for part in found
        ]

    def meeting(self, values: Array) -> list[list[float]]:
        """For each value, the places at which the band's estimate crosses it."""
        limits, found = replace(self.limits, shares=(None, None)), [list[float]() for _ in values]
        for part in (part for part in self.unbroken if not part.axis.discrete):
            places, which = roots(
                lambda x: np.broadcast_to(limits.linear(self.points(x)).estimate, len(x)),
                part.axis,
                limits.link.linear(values),
            )
            for x, i in zip(places.tolist(), which):
                found[i].append(x)
        return found

    def excluding(self, value: float) -> Stretches:
        """Where the band excludes the value."""
        if self.pieces:
            return [stretch for part in self.unbroken for stretch in part.excluding(value)]
        (included,) = self.including(np.array([value], dtype=float))
        if self.axis.discrete:
            return [(x, x) for x in self.axis.breakpoints.tolist() if (x, x) not in included]
        return complement(included, float(self.ends[0]), float(self.ends[1]))
