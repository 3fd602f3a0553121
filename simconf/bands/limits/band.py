"""Evaluates a band once its constant is known: its limits, extremes, widths and test statistic.

`Limits` gets the limits at given points from a `PointLimits`, and optimises them over the region.
The statistic against a null curve is the largest constant at which the band would still miss that
curve somewhere. For Wald limits it is the supremum of |estimate - null| / width.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simconf.bands.limits.extremes import Extremes, has_extremes
from simconf.bands.limits.means import Envelope, SeparateBands, has_envelope, on_link_scale
from simconf.bands.limits.ordinal import OrdinalExtremes, is_ordinal_effect
from simconf.bands.limits.protocol import (
    DeltaEffectSize,
    EffectSize,
    PointLimits,
    Searched,
    Standardised,
    Wald,
)
from simconf.bands.limits.retired import LocalProfile, profile_for
from simconf.bands.scatter import Scatter
from simconf.bands.shapes.plain import Hyperbolic, Shape, as_table
from simconf.engine.arrays import Array
from simconf.engine.geometries.choose import choose_geometry, in_closed_form
from simconf.engine.score import HYPERBOLIC
from simconf.engine.search.extremes import maximize
from simconf.engine.span import represent
from simconf.estimands.target import Target
from simconf.fits.links import Link
from simconf.formulas.variables import Points, take
from simconf.regions.domain import Domain
from simconf.regions.to_engine import Rows
from simconf.storage.schema import stored

Function = Callable[[Points], Array]
#: Points that are evaluated together, which keeps memory flat.
_POINTS_AT_ONCE = 2**15
#: A limit that still grows by this share at the far end of an unbounded axis grows without end.
_STILL_GROWING = 1e-3


class Values(NamedTuple):
    estimate: Array
    se: Array
    lower: Array
    upper: Array


def largest(
    function: Function, domain: Domain, kind: type[PointLimits] = Wald, may_diverge: bool = False
) -> tuple[float, Points]:
    """The function's supremum over the domain, and where it lies, which may be at infinity."""
    if len(boxes := domain.boxes()) > 1:
        return max(
            (largest(function, box, kind, may_diverge) for box in boxes), key=lambda pair: pair[0]
        )

    @np.errstate(all="ignore")
    def at(x: Array) -> Array:
        return np.broadcast_to(function(domain.points(x)), len(x))

    value, x = maximize(at, domain.axes, domain.corners, domain.data, kind.rough, kind.even_nodes)
    points = domain.points(x[None])
    if domain.bounded:
        return value, points
    # The last breakpoint of an unbounded axis stands for infinity.
    ends = [
        axis.breakpoints[[int(axis.unbounded[0]), -1 - axis.unbounded[1]]] for axis in domain.axes
    ]
    inner = x.clip(*np.transpose(ends))[None]
    if may_diverge and np.isfinite(value):
        before = at(inner)[0]
        value = np.inf if value - before > _STILL_GROWING * abs(before) else value
    for name, (finite,) in domain.points(inner).items():
        if points[name][0] != finite:
            side = int(points[name][0] > finite)
            points[name] = np.array([domain.part_of(name).extent(name)[side]])
    return value, points


@stored("shifts")
@dataclass(frozen=True)
class Shifts:
    """Offsets from the fitted mean for percentile and tolerance bands, in a response's sd.

    `lower` and `upper` are added to the limits, and `estimate` to the reported estimate. Widths of
    one-sided bands are measured from `reference`. `se` is the error that s adds to the estimate.
    """

    scatter: Scatter = field(default_factory=Scatter)
    lower: float = 0.0
    upper: float = 0.0
    estimate: float = 0.0
    reference: float = 0.0
    se: float = 0.0


@stored("limits")
@dataclass(frozen=True, eq=False)
class Limits:
    """A target's limits for the constant `c`, found on the link scale and then mapped by `link`.

    `shares` multiply c for the link scale's lower and upper limit, and are None where there is no
    such limit. `asked` is "separate", "standardised" or "effect size" for a kind the user chose.
    """

    target: Target
    domain: Domain
    shape: Shape
    c: float
    shares: tuple[float | None, float | None]
    link: Link = field(default_factory=Link)
    shifts: Shifts = field(default_factory=Shifts)
    asked: str | None = None

    @staticmethod
    def shares_for(side: str, link: Link | None = None) -> tuple[float | None, float | None]:
        """The `shares` for a side. Under a decreasing link, a lower limit needs an upper one."""
        shares = (None if side == "upper" else 1.0, None if side == "lower" else 1.0)
        return shares if link is None or link.increasing else (shares[1], shares[0])

    @property
    def mapped_shares(self) -> tuple[float | None, float | None]:
        """The `shares` of the lower and the upper limit on the band's own scale."""
        return self.shares if self.link.increasing else (self.shares[1], self.shares[0])

    @property
    def _about_the_fit(self) -> bool:
        return isinstance(self.shape, Hyperbolic) and not (self.shifts.lower or self.shifts.upper)

    @cached_property
    def kind(self) -> type[PointLimits]:
        """How the limits at a point are made."""
        target = self.target
        if self.asked == "effect size":
            return EffectSize if target.model.small_sample else DeltaEffectSize
        if self.asked:
            return {"separate": SeparateBands, "standardised": Standardised}[self.asked]
        if self._about_the_fit and is_ordinal_effect(target):
            return OrdinalExtremes
        if self._about_the_fit and has_extremes(target):
            return Extremes
        if self._about_the_fit and target.model.has_profile and not target.averaged:
            return profile_for(target.model)
        return Envelope if self._about_the_fit and has_envelope(target) else Wald

    def at(self, points: Points) -> PointLimits:
        alike = self._is_point and points.keys() == self.domain.fixed.keys()
        if alike and all(np.array_equal(points[n], x) for n, x in self.domain.fixed.items()):
            return self._at_only_point
        return self._at(points)

    @cached_property
    def _is_point(self) -> bool:
        return not self.domain.axes and len(self.domain.boxes()) == 1

    @cached_property
    def _at_only_point(self) -> PointLimits:
        """Kept, since a table asks each of its many intervals for several numbers."""
        return self._at(self.domain.fixed)

    def _at(self, points: Points) -> PointLimits:
        if self.kind is Wald:
            width = partial(self.shape.width, self.target, self.domain, points)
            return Wald(self.target, points, width)
        if self.kind is LocalProfile:
            return LocalProfile(self.target, points, self.c)
        return self.kind(self.target, points)

    def _sides(self) -> list[tuple[int, float, float]]:
        """The sign, the shift and the share of each limit that there is."""
        sides = zip((-1, 1), (self.shifts.lower, self.shifts.upper), self.shares)
        return [(sign, shift, share) for sign, shift, share in sides if share is not None]

    @np.errstate(all="ignore")
    def linear(self, points: Points, only: int = 0) -> Values:
        """The values on the link scale. If `only` is 1 or -1, the other limit is left infinite."""
        found, shifts = self.at(points), self.shifts
        estimate, sd = found.estimate, shifts.scatter.sd(self.target, points)
        limits = {sign: estimate + sign * np.inf for sign in (-1, 1)}
        for sign, shift, share in self._sides():
            if sign != -only:
                limits[sign] = found.limit(sign * self.c * share) + shift * sd
        se = np.hypot(found.se, shifts.se * sd) if shifts.se else found.se
        estimate = estimate + shifts.estimate * sd if shifts.estimate else estimate
        return Values(estimate, se, limits[-1], limits[1])

    @property
    def in_sigmas(self) -> bool:
        return self.asked in ("standardised", "effect size")

    def limit(self, points: Points, upper: bool) -> Array:
        """One limit on the link scale, which halves the work where limits are searched for."""
        return self.linear(points, 1 if upper else -1)[2 + upper]

    def values(self, points: Points) -> Values:
        """The values on the band's own scale; the standard error by the delta method."""
        estimate, se, lower, upper = self.linear(points)
        with np.errstate(all="ignore"):
            se = se * abs(self.link.slope(estimate))
        return Values(self.link.mean(estimate), se, *self._mapped(lower, upper))

    def estimate_at(self, point: Points) -> tuple[float, float]:
        """The estimate and its standard error on the band's scale; NaN at an infinite end."""
        if not all(np.isfinite(x).all() for x in point.values()):
            return np.nan, np.nan
        values = self.values(point)
        return float(values.estimate[0]), float(values.se[0])

    def tabulate(self, points: Points, size: int) -> tuple[Array, int]:
        """`values` at the user's points, and how many of those lie outside the region.

        Such points get NaN for limits, and points with a missing value get NaN throughout.
        """
        table, outside = np.full((len(Values._fields), size), np.nan), 0
        for start in range(0, size, _POINTS_AT_ONCE):
            part = slice(start, start + _POINTS_AT_ONCE)
            batch, window = take(points, part), table[:, part]
            complete = np.ones(window.shape[1], dtype=bool)
            for values in batch.values():
                complete &= np.isfinite(values)
            if complete.any():
                batch, rows = take(batch, complete), np.flatnonzero(complete)
                window[:, rows] = np.broadcast_arrays(*self.values(batch))
                beyond = rows[np.broadcast_to(self.domain.excess(batch) > 0, len(rows))]
                window[2:, beyond] = np.nan
                outside += len(beyond)
        return table, outside

    def _mapped(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        lower, upper = self.link.limits(lower, upper)
        low, high = self.target.quantity.bounds(self.target.model)
        return lower.clip(low, high), upper.clip(low, high)

    @property
    def _convex(self) -> bool:
        """Whether the upper limit is convex in the variables, and the lower one concave."""
        return self._about_the_fit and self.target.affine and self.c >= 0 and self.kind is Wald

    def _furthest_limit(self, upper: bool, sign: int) -> tuple[float, Points]:
        """One limit's maximum over the region, or for a negative `sign` its minimum, and where."""
        domain = self.domain
        if (sign > 0) == upper and self._convex and (corners := domain.box_corners) is not None:
            values = sign * self.limit(domain.points(corners), upper)
            if np.isfinite(values).all():
                return sign * float(values.max()), domain.points(corners[[values.argmax()]])
        value, where = largest(lambda p: sign * self.limit(p, upper), domain, self.kind, True)
        return sign * value, where

    def extreme(self, upper: bool) -> tuple[float, Points]:
        """The largest upper or the smallest lower limit on the link scale, and where it lies."""
        sign = 1 if upper else -1
        return (
            (sign * np.inf, {}) if self.shares[upper] is None else self._furthest_limit(upper, sign)
        )

    def extremes(self) -> tuple[float, float]:
        """The smallest lower and the largest upper limit."""
        lower, upper = self._mapped(*(np.array([self.extreme(side)[0]]) for side in (False, True)))
        return float(lower[0]), float(upper[0])

    def max_distance(self) -> float:
        """The largest absolute value of the limits that the band gives."""
        if None not in self.shares:
            return max(map(abs, self.extremes()))
        upper = self.shares[0] is None
        ends = np.array([[self._furthest_limit(upper, sign)[0]] for sign in (-1, 1)])
        return float(abs(np.concatenate(self._mapped(*ends))).max())

    def average_width(self) -> float:
        if not self.domain.bounded:
            return np.inf
        points, weights = self.domain.quadrature()
        widths = self.widths(points)
        return np.inf if np.isinf(widths).any() else float(np.sum(weights * widths))

    def widths(self, points: Points) -> Array:
        """The distance between the limits; for one limit, its distance from the estimate."""
        _, _, lower, upper = self.values(points)
        if None in self.shares:
            fit, sd = self.target.evaluate(points)[0], self.shifts.scatter.sd(self.target, points)
            middle = self.link.mean(fit + self.shifts.reference * sd)
            has_upper = (self.shares[1] is not None) == self.link.increasing
            lower, upper = (middle, upper) if has_upper else (lower, middle)
        with np.errstate(invalid="ignore"):
            return np.where(np.isinf(lower) | np.isinf(upper), np.inf, upper - lower)

    @property
    def weight(self) -> float:
        """The multiple of the constant that a band for a mean or a difference takes."""
        return self.shares[0] or self.shares[1] or 1.0

    def statistic(self, null: float | Function) -> float:
        """The constant at which the band would just touch `null`, given on the link scale."""
        if callable(null):
            return self._furthest(null)[0]
        limits = self._against_zero if null == 0 else self
        if (exact := limits._statistic_by_geometry(null)) is not None:
            return exact / self.weight
        return (self._furthest_from_zero if null == 0 else self._furthest(null))[0]

    @property
    def peak(self) -> Points:
        """The point at which the statistic against zero is most extreme."""
        return self._furthest_from_zero[1] if self.domain.axes else self.domain.fixed

    @property
    def _against_zero(self) -> Limits:
        """Limits on the link scale in place of searched ones, if they touch zero at the same c."""
        searched = issubclass(self.kind, Searched) and self.kind is not OrdinalExtremes
        linear = on_link_scale(self.target) if searched else None
        return replace(self, target=linear) if linear else self

    @cached_property
    def _furthest_from_zero(self) -> tuple[float, Points]:
        return self._against_zero._furthest(0.0)

    def _furthest(self, null: float | Function) -> tuple[float, Points]:
        """The statistic and its place, by a search."""

        def beyond(points: Points) -> Array:
            found, sd = self.at(points), self.shifts.scatter.sd(self.target, points)
            value, sides = null(points) if callable(null) else null, self._sides()
            shifts = {shift for _, shift, _ in sides}
            c = {shift: found.touching(value - shift * sd if shift else value) for shift in shifts}
            return np.max([sign * c[shift] / share for sign, shift, share in sides], axis=0)

        return largest(beyond, self.domain, self.kind)

    @np.errstate(all="ignore")
    def shortfall(self, margins: tuple[float, float], points: Points) -> Array:
        """For equivalence tests: minus the largest c whose limits stay within the margins."""
        found = self.at(points)
        each = [sign * found.touching(m) for sign, m in zip((1, -1), margins) if np.isfinite(m)]
        return np.max(each, axis=0)

    def _statistic_by_geometry(self, null: float) -> float | None:
        """The statistic without a search, where the engine has the supremum in closed form.

        If the estimates less the null are the whitened rows times some vector, the statistic is the
        support function of the rows at that vector.
        """
        target = self.target
        if self.kind is not Wald or not target.additive:
            return None
        if found := self.shape.vertices(target, self.domain):
            beyond = (found[0] @ target.params - null) / found[1]
            return float(max((s * beyond).max() for s, k in zip((1, -1), self.shares) if k))
        if not isinstance(self.shape, Hyperbolic) or np.isinf(null):
            return None
        if self._is_point and self._at_only_point.se[0] > 0:
            return None  # at one point, there is nothing to search
        if not Rows.directions(target).has_few_pieces(self.domain):
            return None
        size = target.root.shape[1]
        pieces = Rows([target], np.column_stack([target.root, target.params])).pieces(self.domain)
        rows = np.vstack([piece.spanning_rows for piece in pieces])
        whitened = [piece.affine(np.eye(size + 1, size)) for piece in pieces]
        if not all(map(in_closed_form, whitened)):
            return None
        direction, _, exact = represent(rows[:, :size], rows[:, size] - null, target.noise)
        if not exact:
            return None
        sign = -1 if self.shares[0] is None else 1
        geometry = choose_geometry(whitened, HYPERBOLIC, 1e-6)
        if geometry.searches:
            return None
        return float(geometry.support(sign * direction[None], None not in self.shares)[0])

    def place(self, points: Points) -> dict[str, Any]:
        """One point in the user's own values."""
        variables = self.target.model.design.variables
        return {name: variables[name].value(x[0]) for name, x in points.items()}


def limits_frame(limits: Limits, points: Points) -> pd.DataFrame:
    """The points in the data's own columns, with the values there."""
    table = as_table(limits.target, points).rename(
        columns={name: f"{name}_" for name in Values._fields}
    )
    return table.assign(**limits.values(points)._asdict())
