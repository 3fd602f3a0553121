"""What a result bounds, in the one form that its power and its simulation need.

A `Member` is one labelled band or interval. In a result on the planned model its estimate is the
truth, so its test statistic there is the noncentrality of the real one. For linear models that is
exact. For others it is the usual approximation, by the same kind of limits as the analysis uses.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from simconf.bands.limits.band import Limits, largest
from simconf.bands.limits.protocol import Standardised, Wald
from simconf.bands.methods import Rowset
from simconf.bands.shapes.plain import Hyperbolic
from simconf.engine.arrays import Array, norms
from simconf.engine.geometries.choose import choose_geometry
from simconf.engine.geometries.protocol import Geometry
from simconf.engine.rowmaps import combinations
from simconf.engine.score import HYPERBOLIC, LINEAR
from simconf.engine.span import canonical_basis, represent
from simconf.errors import SimconfError
from simconf.fits.links import Link
from simconf.fits.model import Model
from simconf.formulas.variables import Points, count, take
from simconf.procedures.coefficients.intervals import Intervals
from simconf.procedures.curves.band import Band
from simconf.procedures.doses.trend import TrendTest
from simconf.procedures.groups.comparison import Comparison
from simconf.procedures.groups.equivalence import Equivalence
from simconf.procedures.planning.chances import Event, Support
from simconf.regions.domain import joined
from simconf.regions.grids import node_points, spread_points

#: A true value within this many standard errors of another is equal to it, but for rounding.
NO_DIFFERENCE = 1e-6
_GEOMETRY_TOLERANCE, _NOISE = 1e-4, 1e-9
#: The even nodes along each axis, and in all, beside those that follow the region's breakpoints.
_PER_AXIS, _MOST_NODES = 65, 600
#: In a continuous region, a truth that is null at no more than this share only touches the null.
_TOUCHING = 0.03
#: A simulated statistic further than this from the constant, on the grid, needs no search.
_NEAR = 0.25


class Test(NamedTuple):
    """That the limits of the member at a `place` exclude a value, on one of some `sides`.

    `how` is "throughout" the region, "anywhere" in it, or "directed": where the truth does too.
    """

    place: int
    value: float
    sides: tuple[int, ...]
    how: str


class Member(ABC):
    """`sides` has 1 if there is a lower limit and -1 if an upper one, on the link scale.

    The `rows` are whitened and divided by the `widths`, at each point of a grid over the region.
    """

    label: Any
    sides: tuple[int, ...]
    c: float
    rows: Array
    widths: Array | float = 1.0
    null: float = 0.0
    link: Link = Link()
    #: The geometry of a continuous region, and the matrix that takes Z to its coordinates.
    region: tuple[Geometry, Array] | None = None
    #: Whether it is one test of many contrasts, whose rejection is the claim whatever the contrast.
    overall: bool = False

    @property
    @abstractmethod
    def is_exact(self) -> bool:
        """Whether its estimates are normal, with standard errors in proportion to s."""

    @abstractmethod
    def differences(self, value: float) -> Array:
        """The estimate less the value, on the grid."""

    def gaps(self, value: float) -> Array:
        return self.differences(value) / self.widths

    def effects(self, value: float) -> Array:
        """The differences in units that do not change with the covariance."""
        return self.differences(value)

    def true_value(self, node: int) -> float:
        return float(self.differences(0.0)[node])

    def place(self, node: int) -> str:
        """A node of the grid in words, to follow its value."""
        return ""

    def shifts(self, value: float) -> Array:
        """The noncentrality of the test of the value."""
        return self.gaps(value)

    def thresholds(self, value: float, side: int) -> Array:
        return np.full(len(self.rows), self.c)

    @abstractmethod
    def width(self, factor: float) -> float:
        """The mean width, if s / sigma is the factor."""

    def on(self, model: Model) -> Member | None:
        """The member on another fit of the same design, if that leaves the constant as it is."""
        return None

    def signs(self, value: float) -> Array:
        gaps = self.gaps(value)
        return np.sign(gaps) * (abs(gaps) > NO_DIFFERENCE)

    def event(self, test: Test, added: Array | float = 0.0) -> Event:
        """The event that a test is passed, with something `added` to the noncentrality."""
        value, sides, signs = test.value, test.sides, self.signs(test.value)
        shifts, directed = self.shifts(value) + added, test.how == "directed" and not self.overall
        if directed:
            sides = tuple(side for side in sides if side in signs)
            touches = self.region and (signs == sides[0]).mean() >= 1 - _TOUCHING
            directed = -sides[0] in signs or not (touches or (signs == sides[0]).all())

        def at(own: bool) -> Event:
            kept = [(signs == side) == own if directed else slice(None) for side in sides]
            parts = [
                (side * self.rows[k], side * shifts[k], self.thresholds(value, side)[k])
                for side, k in zip(sides, kept)
            ]
            rows, shifted, thresholds = map(np.concatenate, zip(*parts))
            return Event(rows, shifted, thresholds, test.how == "throughout")

        event = at(True)
        if self.region is None or np.ptp(event.thresholds):
            return event
        # The engine has the whole region's supremum if the shifts are the rows times some vector.
        (geometry, into), sign = self.region, sides[0]
        centre, _, exact = represent(self.rows @ into, shifts, _NOISE)
        rest = at(False) if directed else None
        support = Support(geometry, sign * into, sign * centre, len(sides) > 1, rest)
        return replace(event, support=support) if exact else event

    @abstractmethod
    def passes(self, test: Test, truth: Member) -> bool:
        """Whether this member of a real analysis passes a test."""


@dataclass(frozen=True, eq=False)
class Curve(Member):
    """A band, or the limits of an equivalence test."""

    limits: Limits
    label: Any

    def __post_init__(self) -> None:
        limits = self.limits
        sides = tuple(side for side, share in zip((1, -1), limits.shares) if share)
        self.__dict__.update(sides=sides, c=limits.c * limits.weight, link=limits.link)

    @cached_property
    def _grid(self) -> tuple[Points, Array, Array, Array]:
        """The nodes at which the estimate has any error, with its value, its se and the width."""
        target, domain = self.limits.target, self.limits.domain
        points = node_points(domain)
        if domain.n_continuous and domain.bounded:
            points = joined([points, spread_points(domain, _PER_AXIS, _MOST_NODES)])
        estimate, se = target.evaluate(points)
        width = self.limits.shape.width(target, domain, points, se)
        kept = (se > 1e-9 * np.median(se)) & (width > 0)
        return take(points, kept), estimate[kept], se[kept], width[kept]

    @cached_property
    def rows(self) -> Array:  # type: ignore[override]
        (points, _, se, width), target = self._grid, self.limits.target
        rows = target.directions(points) @ target.model.estimates.root[target.columns]
        return rows * (se / width / norms(rows))[:, None]

    @cached_property
    def region(self) -> tuple[Geometry, Array] | None:  # type: ignore[override]
        target, domain, shape = self.limits.target, self.limits.domain, self.limits.shape
        if not domain.n_continuous and count(node_points(domain)) == combinations(domain.axes):
            return None
        pieces = shape.pieces(target, domain)
        basis, score = (
            canonical_basis(pieces),
            HYPERBOLIC if isinstance(shape, Hyperbolic) else LINEAR,
        )
        geometry = choose_geometry([p.affine(basis) for p in pieces], score, _GEOMETRY_TOLERANCE)
        return geometry, target.model.rotation(target.terms).T @ basis

    @property
    def widths(self) -> Array:  # type: ignore[override]
        return self._grid[3]

    @property
    def _by_noncentral_t(self) -> bool:
        return issubclass(self.limits.kind, Standardised)

    @property
    def is_exact(self) -> bool:
        limits, target = self.limits, self.limits.target
        plain = limits.kind is Wald or self._by_noncentral_t
        # Limits in units of sigma are followed on a grid, which is fine enough in one variable.
        plain = plain and not (limits.in_sigmas and limits.domain.n_continuous > 1)
        return plain and target.linear and target.model.accuracy == "exact"

    @property
    def _unit(self) -> float:
        """What a value of 1 is on the link scale."""
        return self.limits.target.model.estimates.sigma if self.limits.in_sigmas else 1.0

    def differences(self, value: float) -> Array:
        return self._grid[1] - value * self._unit

    def true_value(self, node: int) -> float:
        return super().true_value(node) / self._unit

    def place(self, node: int) -> str:
        design = self.limits.target.model.design
        return f" at {design.describe(self._grid[0], node)}" * bool(self.limits.domain.parts)

    def _statistics(self, value: float, points: Points) -> Array:
        limits = self.limits._against_zero if value == 0 else self.limits
        with np.errstate(all="ignore"):
            return -limits.at(points).touching(value)

    @cached_property
    def _known(self) -> dict[Any, Array]:
        """The shifts by value, and the thresholds by value and side, where they are costly."""
        return {}

    def shifts(self, value: float) -> Array:
        if self.limits.kind is Wald or self._by_noncentral_t:
            return self.gaps(value if self.limits.kind is Wald else 0.0)
        if self.limits.asked == "separate":
            raise SimconfError(
                "The power of separate bands is not computed. Give a bounded region and leave "
                "method out, or use simulate."
            )
        if value not in self._known:
            found = np.nan_to_num(self._statistics(value, self._grid[0]))
            self._known[value] = found.clip(-1e6, 1e6)
        found, gaps = self._known[value], self.gaps(value)
        # A profile statistic can be the same all along a curve, and then does not vary with the
        # tangent's errors. The smaller of it and the tangent's avoids overstating the power.
        return (
            found
            if self.limits.target.model.is_linear
            else np.where(abs(gaps) < abs(found), gaps, found)
        )

    def thresholds(self, value: float, side: int) -> Array:
        if not self._by_noncentral_t:
            return super().thresholds(value, side)
        # The plain t statistic must pass a quantile of the noncentral t at that many sigmas.
        if (value, side) not in self._known:
            df, shifts = (
                self.limits.target.model.estimates.df,
                side * value * self._unit / self.widths,
            )
            shifts, back = np.unique(shifts.round(9), return_inverse=True)
            self._known[value, side] = stats.nct.ppf(special.ndtr(self.c), df, shifts)[back]
        return self._known[value, side]

    def width(self, factor: float) -> float:
        factor = 1.0 if self.limits.in_sigmas else factor
        return replace(self.limits, c=self.limits.c * factor).average_width()

    def on(self, model: Model) -> Member | None:
        target = self.limits.target
        if not self.is_exact or self.limits.asked == "effect size":
            return None
        moved = replace(target, model=replace(target.model, estimates=model.estimates))
        return Curve(replace(self.limits, target=moved), self.label)

    def passes(self, test: Test, truth: Member) -> bool:
        assert isinstance(truth, Curve)
        _, value, sides, how = test
        sign, true = -1 if how == "throughout" else 1, truth.limits.target

        def beyond(points: Points) -> Array:
            found = self._statistics(value, points)
            each = [side * found for side in sides]
            if how == "directed":
                estimate, se = true.evaluate(points)
                gaps = (estimate - value * truth._unit) / se.clip(1e-300)
                each = [np.where(s * gaps > NO_DIFFERENCE, t, -1e9) for s, t in zip(sides, each)]
            return sign * np.max(each, axis=0)

        most, domain = float(np.nanmax(beyond(truth._grid[0]))), truth.limits.domain
        unsure = domain.n_continuous > 1 or (domain.axes and most > sign * self.c - _NEAR)
        if most > sign * self.c or not unsure:
            return sign * most > self.c
        if how == "directed":
            if len(signs := set(truth.signs(value).tolist())) > 1:
                return largest(beyond, domain, self.limits.kind)[0] > self.c
            sides = tuple(signs)
        # A limit clears a value throughout if the opposite limit's statistic stays below -c.
        lower, upper = (1.0 if sign * side in sides else None for side in (1, -1))
        return sign * replace(self.limits, shares=(lower, upper)).statistic(value) > self.c


@dataclass(frozen=True, eq=False)
class Interval(Member):
    """One of several intervals."""

    intervals: Intervals
    index: int

    def __post_init__(self) -> None:
        intervals, i = self.intervals, self.index
        se = float(norms(intervals._whitened[i]))
        assert intervals._nulls is not None
        self.__dict__.update(
            label=intervals._labels[i],
            sides=sides_of(intervals._constant.settings.side),
            c=intervals.critical_value,
            rows=intervals._whitened[[i]] / se,
            widths=se,
            null=float(intervals._nulls[i]),
        )

    def differences(self, value: float) -> Array:
        return self.intervals._estimates[[self.index]] - value

    @property
    def is_exact(self) -> bool:
        return self.intervals._model.accuracy == "exact"

    def shifts(self, value: float) -> Array:
        found = self.intervals._functions.get(self.index)
        return np.array(found[2:]) if found and value == self.null else self.gaps(value)

    @cached_property
    def _ends(self) -> dict[int, float]:
        """The limit on each side."""
        _, _, lower, upper = self.intervals._values(self.c)
        return {side: float((lower if side > 0 else upper)[self.index]) for side in self.sides}

    def width(self, factor: float) -> float:
        return factor * sum(side * self.differences(end)[0] for side, end in self._ends.items())

    def passes(self, test: Test, truth: Member) -> bool:
        sides = (s for s in test.sides if test.how != "directed" or s in truth.signs(test.value))
        return any(side * (self._ends[side] - test.value) > 0 for side in sides)


@dataclass(frozen=True, eq=False)
class Trend(Member):
    """The optimal contrasts of a trend test, which have a standard error of 1."""

    test: TrendTest
    label = "trend"
    overall = True

    def __post_init__(self) -> None:
        sides = sides_of(self.test._constant.settings.side)
        self.__dict__.update(sides=sides, c=self.test.critical_value)

    @cached_property
    def _rowset(self) -> Rowset:
        return self.test._family.rowset(self.test._family.members)

    @cached_property
    def rows(self) -> Array:  # type: ignore[override]
        return np.vstack(self._rowset.nodes())

    @cached_property
    def region(self) -> tuple[Geometry, Array] | None:  # type: ignore[override]
        if len(self.rows) == len(self.test._family.candidates):
            return None
        pieces, _ = self._rowset.pieces("exact")
        return choose_geometry(pieces, HYPERBOLIC, _GEOMETRY_TOLERANCE), self._rowset.placement()

    def differences(self, value: float) -> Array:
        (values, rows), root = self.test._family.differences, self.test._family.model.estimates.root
        return self.rows @ represent(rows @ root, values, _NOISE)[0]

    def effects(self, value: float) -> Array:
        return self.test._family.differences[0]

    @property
    def is_exact(self) -> bool:
        return self.test._family.model.accuracy == "exact"

    def width(self, factor: float) -> float:
        raise SimconfError(
            "A trend test has no limits, and so no width. Plan compare_groups for the differences "
            "from placebo."
        )

    def on(self, model: Model) -> Member | None:
        moved = replace(self.test, _family=self.test._family.on(model))  # type: ignore[arg-type]
        return Trend(moved) if self.is_exact else None

    def passes(self, test: Test, truth: Member) -> bool:
        most = max((side * self.differences(0.0)).max() for side in self.sides)
        unsure = truth.region is not None and self.c - _NEAR < most <= self.c
        return bool((self.test.statistic if unsure else most) > self.c)


@dataclass(frozen=True, eq=False)
class EveryContrast(Member):
    """All the contrasts that some `pairs` span. It follows them in a list of members."""

    comparison: Comparison
    pairs: Sequence[Member]
    label = "some contrast"
    sides = (1, -1)
    overall = True

    def __post_init__(self) -> None:
        rows = np.vstack([pair.rows for pair in self.pairs])
        self.__dict__.update(c=self.comparison.critical_value, rows=rows)

    @cached_property
    def region(self) -> tuple[Geometry, Array]:  # type: ignore[override]
        family = self.comparison._family
        with family.settings.accuracy() as accuracy:
            rowset = family.rowset(family.members)
            return rowset.geometry("exact", accuracy)[0], rowset.placement()

    @property
    def is_exact(self) -> bool:
        return self.pairs[0].is_exact

    def differences(self, value: float) -> Array:
        gaps = np.concatenate([pair.gaps(value) for pair in self.pairs])
        return self.rows @ represent(self.rows, gaps, _NOISE)[0]

    def effects(self, value: float) -> Array:
        return np.concatenate([pair.effects(value) for pair in self.pairs])

    def width(self, factor: float) -> float:
        return float(np.mean([pair.width(factor) for pair in self.pairs]))

    def passes(self, test: Test, truth: Member) -> bool:
        return self.comparison.statistic > self.c


def sides_of(side: str) -> tuple[int, ...]:
    return {"lower": (1,), "upper": (-1,)}.get(side, (1, -1))


def members_of(result: Any) -> list[Member]:
    if isinstance(result, Band):
        return [Curve(result._limits, result._limits.target.label)]
    if isinstance(result, Comparison):
        pairs: list[Member] = list(map(Curve, result._limits, result))
        every = result._family.all_contrasts and isinstance(result._family.shape, Hyperbolic)
        return [*pairs, EveryContrast(result, pairs)] if every else pairs
    if isinstance(result, Equivalence):
        return list(map(Curve, result._bands, result._index))
    if isinstance(result, TrendTest):
        return [Trend(result)]
    return [Interval(result, i) for i in range(len(result._labels))]
