"""Shapes of confidence bands: the width w(x) that the critical constant multiplies."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from simconf.engine.arrays import Array, norms
from simconf.engine.rowmaps import grid, probe_points
from simconf.errors import SimconfError, check_choice, listed
from simconf.estimands.target import Target
from simconf.formulas.variables import Points, count, floats
from simconf.regions.domain import Domain
from simconf.regions.parts.ellipsoid import EllipsoidPart
from simconf.regions.parts.interval import Interval
from simconf.regions.to_engine import Rows
from simconf.storage.tags import stored


def as_table(target: Target, points: Points) -> pd.DataFrame:
    """Points in the data's own columns."""
    size, variables = count(points), target.model.design.variables
    own = {n: np.array(np.broadcast_to(points[n], size)) for n in variables if n in points}
    return pd.DataFrame({n: variables[n].decode(x) for n, x in own.items()}, index=range(size))


def call_users(function: Callable[..., Any], role: str, target: Target, points: Points) -> Array:
    """The user's function of a table of points, as one number for each."""
    table = as_table(target, points)
    try:
        with np.errstate(all="ignore"):
            values = floats(function(table))
        return np.array(np.broadcast_to(values.reshape(-1), len(table)))
    except Exception as error:  # the user's code may raise anything
        raise SimconfError(
            f"The {role} function failed: {type(error).__name__}: {error}. It gets a DataFrame "
            f"with the columns {listed(table.columns)}, and must return one number for each row."
        ) from error


class Shape(ABC):
    name: str

    @abstractmethod
    def width(self, target: Target, domain: Domain, points: Points, se: Array) -> Array: ...

    def check(self, target: Target, domain: Domain) -> None:  # noqa: B027
        """Refuse a target or domain that the shape does not suit."""

    def rows(self, target: Target, domain: Domain) -> Rows:
        """The whitened rows over the width."""
        return Rows([target], target.root, partial(inverse_width, self, target, domain))


@stored("hyperbolic")
@dataclass(frozen=True)
class Hyperbolic(Shape):
    name = "hyperbolic"

    def width(self, target: Target, domain: Domain, points: Points, se: Array) -> Array:
        return se

    def rows(self, target: Target, domain: Domain) -> Rows:
        """The rows at any length, since the engine brings them to length one itself."""
        return Rows.directions(target)


@stored("constant-width")
@dataclass(frozen=True)
class ConstantWidth(Shape):
    name = "constant"

    def width(self, target: Target, domain: Domain, points: Points, se: Array) -> Array:
        for part in domain.parts:
            if isinstance(part, EllipsoidPart):
                return part.boundary_se(points) + 0 * se
        return target.model.estimates.sigma + 0 * se

    def check(self, target: Target, domain: Domain) -> None:
        check_bounded(domain, "A band of constant width")

    def rows(self, target: Target, domain: Domain) -> Rows:
        return Rows([target], target.root / target.model.estimates.sigma)


def check_bounded(domain: Domain, what: str) -> None:
    if not domain.bounded:
        raise SimconfError(
            f"{what} needs a bounded region, but this one is unbounded ({domain}). Give finite "
            "intervals, or use the hyperbolic shape on the link scale."
        )


def straight_line(target: Target, domain: Domain, what: str) -> Interval:
    """The domain's one interval, along which the target must be a straight line."""
    intervals = [part for part in domain.parts if isinstance(part, Interval)]
    if len(intervals) == domain.moving == 1:
        points = domain.points(grid(domain.axes, 33))
        start, edge, place = locate_on_line(target, intervals[0], points)
        rows, (low, high) = target.whitened(points), intervals[0].axis.core
        x = points[intervals[0].names[0]]
        on_line = norms(rows - start - place[:, None] * edge) <= 100 * target.noise * (
            norms(rows) + norms(edge)
        )
        if on_line.all() and (abs(place[(x >= low) & (x <= high)] - 0.5) <= 0.5 + 1e-9).all():
            return intervals[0]
    raise SimconfError(
        f"{what} needs a straight line over an interval of one variable, or of a transform of it. "
        "Hold the other numeric variables fixed, or use the hyperbolic or constant shape."
    )


def locate_on_line(target: Target, line: Interval, points: Points) -> tuple[Array, Array, Array]:
    """The whitened row at the core's start, the step to its end, and each point's share of that."""
    start, end = (target.whitened({**points, line.names[0]: np.array([x])}) for x in line.axis.core)
    rows = target.rows(points, strict=False) @ target.root
    with np.errstate(all="ignore"):
        return (
            start,
            end - start,
            ((rows - start) * (end - start)).sum(axis=1) / norms(end - start) ** 2,
        )


def _line_of(domain: Domain) -> Interval:
    return next(part for part in domain.parts if isinstance(part, Interval))


@stored("three-segment")
@dataclass(frozen=True)
class ThreeSegment(Shape):
    """Straight limits through the hyperbolic band's at the two ends."""

    name = "three-segment"

    def width(self, target: Target, domain: Domain, points: Points, se: Array) -> Array:
        start, edge, place = locate_on_line(target, _line_of(domain), points)
        return (1 - place) * norms(start) + place * norms(start + edge)

    def check(self, target: Target, domain: Domain) -> None:
        check_bounded(domain, "A three-segment band")
        straight_line(target, domain, "A three-segment band")


@stored("two-segment")
@dataclass(frozen=True)
class TwoSegment(Shape):
    """The standard error where it is least, plus the slope's times the distance from there."""

    name = "two-segment"

    def width(self, target: Target, domain: Domain, points: Points, se: Array) -> Array:
        start, edge, place = locate_on_line(target, _line_of(domain), points)
        waist = -(start * edge).sum(axis=1) / norms(edge) ** 2
        return norms(start + waist[:, None] * edge) + abs(place - waist) * norms(edge)

    def check(self, target: Target, domain: Domain) -> None:
        straight_line(target, domain, "A two-segment band")


@stored("users-width")
@dataclass(frozen=True)
class UsersWidth(Shape):
    function: Callable[..., Any]
    name = "given by a function"

    def width(self, target: Target, domain: Domain, points: Points, se: Array) -> Array:
        return target.model.estimates.sigma * call_users(self.function, "shape", target, points)

    def check(self, target: Target, domain: Domain) -> None:
        if domain.bounded:
            return
        # The last rungs of each ladder show whether the width keeps up with the error.
        middle = probe_points(domain.axes, 1)[:1]
        for j, axis in enumerate(domain.axes):
            for unbounded, rungs in zip(axis.unbounded, (axis.seeds[1::-1], axis.seeds[-2:])):
                x = np.repeat(middle, 2, axis=0)
                x[:, j] = rungs
                points = domain.points(x)
                se = target.evaluate(points)[1]
                width = self.width(target, domain, points, se)
                if unbounded and se[1] * width[0] > 1.5 * se[0] * width[1]:
                    raise SimconfError(
                        "On this unbounded region the shape grows more slowly than the standard "
                        "error, so no constant makes the band cover. Give finite intervals."
                    )


def inverse_width(shape: Shape, target: Target, domain: Domain, points: Points) -> Array:
    """One over the width, which may vanish only where the error does."""
    se = target.evaluate(points)[1]
    width = shape.width(target, domain, points, se)
    valid = (width > 0) | ((width == 0) & (se == 0))
    if not valid.all():
        place = target.model.design.describe(points, int(valid.argmin()))
        raise SimconfError(
            f"The shape must be positive over the region, but is not at "
            f"{place}. Change the function or the region."
        )
    return 1 / np.where(width > 0, width, np.inf)


@stored("extended")
@dataclass(frozen=True)
class Extended(Shape):
    """A straight line's band, continued by the lines through opposite corners of its ends."""

    inner: Shape
    inner_domain: Domain
    name = "extended by straight lines"

    def width(self, target: Target, domain: Domain, points: Points, se: Array) -> Array:
        line = _line_of(self.inner_domain)
        name, place = line.names[0], locate_on_line(target, line, points)[2]
        inside = points[name].clip(*line.axis.core)
        at = [{**points, name: x} for x in (np.array([line.low]), np.array([line.high]), inside)]
        first, last, own = (
            self.inner.width(target, self.inner_domain, p, target.evaluate(p)[1]) for p in at
        )
        return np.where(points[name] == inside, own, abs(1 - place) * first + abs(place) * last)


_NAMED = {
    shape.name: shape for shape in (Hyperbolic(), ConstantWidth(), ThreeSegment(), TwoSegment())
}


def read_shape(shape: Any) -> Shape:
    if callable(shape):
        return UsersWidth(shape)
    check_choice("shape", shape, _NAMED)
    return _NAMED[shape]
