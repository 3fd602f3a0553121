"""The best design for the question that a plan was asked.

The question's own rows make the criterion: those of a band over its region, of each difference, or
of each interval. They are taken on the scale that was asked for, and at the supposed truth where
they depend on it, which gives a locally optimal design (Chernoff 1953). For the largest variance of
the difference of two curves, this is the criterion of Dette and Schorning (2016).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, get_args

import numpy as np

from simconf.bands.limits.band import Limits, largest
from simconf.engine.arrays import Array, norms, product, unit
from simconf.engine.rowmaps import combinations
from simconf.engine.span import RANK_NOISE, principal_rows
from simconf.errors import SimconfError, check_choice, is_number
from simconf.estimands.target import Target
from simconf.fits.model import Model
from simconf.fits.planned import information_rows
from simconf.formulas.variables import Points, count, take
from simconf.options import DesignCriterion
from simconf.procedures.coefficients.intervals import Intervals
from simconf.procedures.doses.optimal_contrasts import TrendFamily
from simconf.procedures.doses.trend import TrendTest
from simconf.procedures.planning import optimal
from simconf.procedures.planning.criteria import Criterion, information
from simconf.procedures.planning.designs import distinct, pattern_size
from simconf.procedures.planning.optimal import SPREAD, Space, grid_nodes
from simconf.procedures.planning.questions import Answer
from simconf.procedures.planning.setups import Setup
from simconf.regions.domain import Domain, joined
from simconf.regions.grids import node_points, on_round_dates
from simconf.regions.parse import parse_region, read_names
from simconf.regions.parts import Interval
from simconf.report.wording.designs import Optimality

#: The nodes over the question's regions: in all, and at most along one axis.
_NODES, _NODES_ON_AXIS = 4000, 2001
#: The bands whose largest variance is sought between the nodes too.
_SEARCHED = 4
#: Designs whose log criteria differ by less than this are equally good.
_SAME = 2e-5


def _band_rows(limits: Limits, model: Model, points: Points) -> Array:
    """The gradient of what a band shows. Ratios and undone transforms stay on the link scale."""
    target = replace(limits.target, model=model)
    found, rows = target.linearised(points), np.zeros((count(points), len(model.estimates.params)))
    rows[:, target.columns] = found.gradient * limits.weight
    if not limits.link.is_identity and limits.link.name == model.link.name:
        rows *= abs(limits.link.slope(found.value))[:, None]
    return np.nan_to_num(rows[:, : len(model.coefficient_names)])


def _interval_rows(intervals: Intervals) -> Array:
    """The rows that the intervals keep only in whitened form. They are estimable."""
    estimates, size = intervals._model.estimates, len(intervals._model.coefficient_names)
    null = np.zeros((size, 0)) if estimates.null is None else estimates.null
    columns = np.hstack([estimates.root[:size], null])
    scale, known = norms(columns), np.pad(intervals._whitened, ((0, 0), (0, null.shape[1])))
    return known @ np.linalg.pinv(columns / scale[:, None]) / scale


def _trend_shapes(family: TrendFamily) -> tuple[Array, Array]:
    """Each shape's differences from the first dose, with a range of one, and its weight."""
    each = [
        family.effects(candidate, product(grid_nodes(candidate.axes(family.doses), 1000, 201)))
        for candidate in family.candidates
    ]
    shapes = np.vstack(each)
    weights = np.concatenate([np.full(len(own), 1 / len(own) / len(each)) for own in each])
    size = shapes.max(axis=1).clip(0) - shapes.min(axis=1).clip(max=0)
    return shapes[size > 0] / size[size > 0, None], weights[size > 0]


@dataclass(frozen=True, eq=False)
class _Question:
    """The planned analysis under each truth that matters, and the name of a criterion."""

    answers: Sequence[Answer]
    name: str

    @property
    def result(self) -> Any:
        return self.answers[0].result

    @property
    def models(self) -> list[Model]:
        """Those that the bands are of, which have a further term if an offset was asked for."""
        return [each.bands[0].target.model if each.bands else each.model for each in self.answers]

    @cached_property
    def bands(self) -> list[Limits]:
        if isinstance(self.result, TrendTest):
            family = self.result._family
            return [Limits(*member, family.shape, 1.0, (1.0, 1.0)) for member in family.members]
        return self.answers[0].bands

    def rows_at(self, limits: Limits, points: Points) -> Array:
        return np.array([_band_rows(limits, model, points) for model in self.models])

    def _nodes(self, domain: Domain) -> Points:
        size = combinations(domain.axes) * 3**domain.n_continuous
        if not domain.bounded or size > optimal.MOST_GRID_POINTS:
            return node_points(domain)
        return domain.points(
            product(grid_nodes(domain.axes, _NODES / len(self.bands), _NODES_ON_AXIS))
        )

    @cached_property
    def parts(self) -> list[Array]:
        """The rows of each band or interval. For a mean, the squares of those add up to it."""
        if not self.bands:
            rows = np.array([_interval_rows(answer.result) for answer in self.answers])
            return np.split(rows, rows.shape[1], axis=1)
        found = []
        for limits in self.bands:
            if self.name != "D" and not limits.domain.bounded:
                raise SimconfError(
                    f"The variance has no {self.name} over {limits.domain}, which is unbounded. "
                    "Ask over a bounded region, or use criterion='D'."
                )
            if self.name == "mean" and limits.domain.axes:
                points, weights = limits.domain.quadrature()
                rows = self.rows_at(limits, points) * np.sqrt(weights)[:, None]
                found.append(np.asarray(np.linalg.qr(rows, mode="r")))
            else:
                found.append(self.rows_at(limits, self._nodes(limits.domain)))
        return found

    def is_same(self, other: _Question) -> bool:
        """Whether a question that was put to another design has the same estimates and regions."""
        if len(self.bands) != len(other.bands):
            return False
        for mine, theirs in zip(self.bands, other.bands):
            nodes = [node_points(limits.domain) for limits in (mine, theirs)]
            if max(theirs.domain.excess(nodes[0]).max(), mine.domain.excess(nodes[1]).max()) > 1e-6:
                return False
            few = take(nodes[0], slice(None, None, count(nodes[0]) // 8 + 1))
            before, after = self.rows_at(mine, few), other.rows_at(theirs, few)
            if (abs(after - before) > 1e-4 * abs(before).max(axis=(0, 1)) + 1e-12).any():
                return False
        return True

    def criterion(self, space: Space) -> Criterion:
        raw, (into, back) = np.concatenate(self.parts, axis=1), space.bases
        rows, scale = raw @ into, norms(back.swapaxes(1, 2)).clip(1e-150)[:, None]
        if (norms((rows @ back - raw) / scale) > 1e-5 * norms(raw / scale).max(axis=0)).any():
            raise SimconfError(
                "No design in that region can estimate what was asked. Widen the region, so that "
                "it has every level in the question and enough values of each variable."
            )
        if self.name == "D":
            spans = [
                principal_rows(unit(own, 1e-12 * norms(own).max()), RANK_NOISE) for own in rows
            ]
            return Criterion("D", np.array([unit(span[: min(map(len, spans))]) for span in spans]))
        if isinstance(self.result, TrendTest):
            shapes, weights = _trend_shapes(self.result._family)
            return Criterion(self.name, rows, weights, shapes)
        return Criterion(self.name, rows, 1 / len(self.parts))

    def sharpened(self, criterion: Criterion, space: Space, matrix: Array) -> Criterion:
        """The criterion with the points at which this design's variances are truly largest."""
        if self.name != "max" or not any(limits.domain.n_continuous for limits in self.bands):
            return criterion
        into = space.bases[0]
        root = into @ np.linalg.inv(np.linalg.cholesky(matrix)).swapaxes(1, 2)
        tops, rows = [-norms(part @ root).max() for part in self.parts], [criterion.rows]
        for limits in (self.bands[i] for i in np.argsort(tops)[:_SEARCHED]):

            def se(points: Points, limits: Limits = limits) -> Array:
                return norms(self.rows_at(limits, points) @ root).max(axis=0)

            rows.append(self.rows_at(limits, largest(se, limits.domain)[1]) @ into)
        return replace(criterion, rows=np.concatenate(rows, axis=1))


def _simple(shares: Array) -> Array:
    """The shares as fractions such as 1/3, if they are that but for the search's own error."""
    fractions = [Fraction(share).limit_denominator(100) for share in shares.tolist()]
    near = np.array(fractions, dtype=float)
    return near if sum(fractions) == 1 and abs(near - shares).max() < _SAME else shares


def _read_minimum(minimum: Any, setup: Setup) -> int:
    if not (is_number(minimum) and 0 <= minimum < np.inf and minimum == int(minimum)):
        raise SimconfError(
            f"minimum must be a whole number of runs for each given point, not {minimum!r}."
        )
    if minimum * (size := len(setup.shares)) >= setup.n:
        raise SimconfError(
            f"minimum={minimum} at each of the plan's {size:,} points leaves none of its "
            f"{setup.n:,} runs to place. Use a smaller minimum, fewer points or a larger n."
        )
    return int(minimum)


@dataclass(frozen=True, eq=False)
class _Search:
    """The plan, and the region in which its runs may be placed."""

    setup: Setup
    models: Sequence[Model]
    domain: Domain

    def _unscaled(self, points: Points) -> Array:
        return np.array([information_rows(model, points) for model in self.models])

    def points(self, x: Array) -> Points:
        found = self.domain.points(x)
        return {
            name: np.broadcast_to(found[name], len(x)).astype(float) for name in self.setup.points
        }

    def runnable(self, x: Array) -> Points:
        """The points, with dates moved to whole days or hours."""
        points = self.points(x)
        for part in self.domain.parts:
            if isinstance(part, Interval) and part.variables[0].clock:
                points = on_round_dates(points, part.variables[0], self.domain, 21)
        return {name: np.array(values) for name, values in points.items()}

    @cached_property
    def space(self) -> Space:
        return Space(self.domain.axes, lambda x: self._unscaled(self.points(x)))

    def rows(self, points: Points) -> Array:
        return self._unscaled(points) @ self.space.bases[0]

    def information(self, points: Points, runs: Array) -> Array:
        return information(self.rows(points), runs / runs.sum()) + self.space.spread(SPREAD)

    def counted(self, criterion: Criterion, points: Points, shares: Array, least: Array) -> Setup:
        """The plan with these shares in whole counts, and the runs that its model needs besides."""
        n, more = self.setup.n, optimal.completing(self.space, self.rows(points))
        points = joined([points, self.points(more)]) if len(more) else points
        shares, least = np.pad(shares, (0, len(more))), np.append(least, np.ones(len(more), int))
        counts = optimal.whole_runs(criterion, self.rows(points), shares, n, least)
        if np.maximum(least, 1).sum() > n:  # with fewer runs than points, the runs are the pattern
            kept = counts > 0
            points = {name: x[kept] for name, x in points.items()}
            counts, shares, least = counts[kept], counts[kept] / n, least[kept]
        step = 1 if least.any() else pattern_size(shares)
        order = np.lexsort([points[name] for name in reversed(points)])
        moved = replace(self.setup, points=take(points, order), shares=shares[order], step=step)
        return replace(moved, least=least[order], chosen=counts[order])


def best_setup(
    setup: Setup, ask: Callable[[Setup], Sequence[Answer]], region: Any, name: str, minimum: Any
) -> tuple[Setup, Optimality]:
    """The plan with the best design, and how good that is. `ask` puts the question to a plan."""
    check_choice("criterion", name, get_args(DesignCriterion))
    if setup.subject is not None or not setup.points:
        raise SimconfError(
            "best_design places single runs by the formula's variables, and this plan has "
            f"{'whole subjects' if setup.subject else 'no variable'}. Compare a few designs by "
            "their width or power instead."
        )
    minimum, answers = _read_minimum(minimum, setup), ask(setup)
    local = setup.template.accuracy != "exact" or answers[0].has_functions
    question = _Question(answers if local else answers[:1], name)
    models = [answer.model for answer in question.answers]
    domain = parse_region(read_names(region, None)[0], "observed", Target.mean(models[0]))
    if not domain.bounded:
        raise SimconfError(f"Runs cannot be placed over {domain}. Give finite intervals.")
    search = _Search(setup, models, domain)
    space, criterion = search.space, question.criterion(search.space)

    def value(points: Points, runs: Array) -> float:
        matrix = search.information(points, runs)
        return question.sharpened(criterion, space, matrix).value(matrix) + SPREAD

    for _ in range(2):
        x, shares, bound = optimal.best_shares(space, criterion)
        matrix = search.information(search.points(x), shares)
        on_nodes, criterion = criterion.value(matrix), question.sharpened(criterion, space, matrix)
        if criterion.value(matrix) < on_nodes + 10 * _SAME:
            break
    if name == "max" and domain.n_continuous > 1:
        # For a whole surface the D-optimal design is best too, and it needs no grid of the band.
        other = optimal.best_shares(space, replace(question, name="D").criterion(space))
        if value(search.points(other.x), other.shares) < criterion.value(matrix) + _SAME:
            x, shares = other.x, other.shares
    points, shares = distinct(search.runnable(x), shares)
    least, size = np.zeros(len(shares), int), len(setup.shares)
    if minimum:
        rest, floor = setup.n - minimum * size, np.full(size, minimum)
        fixed = information(search.rows(setup.points), floor / rest)
        x, shares, _ = optimal.best_shares(space, criterion, fixed)
        both = joined([setup.points, search.runnable(x)])
        points, shares = distinct(both, np.append(floor, rest * shares) / setup.n)
        least = np.pad(floor, (0, len(shares) - size))
    best = search.counted(criterion, points, _simple(shares), least)
    values = value(best.points, best.shares), value(best.points, best.counts)
    given = value(setup.points, setup.counts)
    inside = bool((domain.excess(setup.points) <= 0).all())
    if kept := inside and int(setup.counts.min()) >= minimum and bool(given < values[0] + _SAME):
        best, values = setup, (given, given)
    if not question.is_same(_Question(ask(best)[: len(models)], name)):
        raise SimconfError(
            "The question itself changes with the design, as it does under others='population', a "
            "region that the data shape, or contrasts that pool groups by their sizes. Ask with "
            "others='average', intervals for the region, and contrasts with their weights given."
        )
    efficiency, rounded = (min(float(np.exp(bound - v)), 1.0) for v in values)
    return best, Optimality(
        name,
        str(domain),
        setup.n,
        efficiency,
        rounded,
        given=float(np.exp(bound - given)),
        minimum=minimum,
        kept=kept,
        local=local,
        for_trend=isinstance(question.result, TrendTest),
    )
