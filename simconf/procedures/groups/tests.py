"""The tests that go with a comparison: the overall F test, and the max-t step-down.

The partial F or Wald test is that the groups share one curve (Liu 2010, 6.1). Its hypotheses span
all the differences on the link scale, over the range of the data if they are estimable there. The
summary of an averaged comparison tests the averages themselves instead, over the region.

The step-down (Westfall and Young 1993) takes the differences from the largest statistic down. Each
is referred to the distribution of the maximum over only those that could still be null. Without
constraints, those are the ones with no larger a statistic. With logical constraints (Westfall
1997), they are each maximal set that can be null while all with larger statistics are not. Once A -
B is rejected, for example, A - C and B - C cannot both be null.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from simconf.bands.constant import Constant
from simconf.bands.family import Family, member_cautions
from simconf.bands.rowsets import Member, spanning
from simconf.bands.sampling_laws import law_of
from simconf.bands.settings import progress_bar
from simconf.engine.arrays import Array, norms, unit
from simconf.engine.span import frame
from simconf.errors import SimconfError
from simconf.estimands.average import Average, with_average
from simconf.estimands.nesting import parents_of
from simconf.estimands.quantity import Predictor
from simconf.estimands.slope import Slope
from simconf.estimands.sums import Contrast, Held
from simconf.estimands.target import Target
from simconf.procedures.curves.confidence import varying_with
from simconf.procedures.groups.levels import Groups
from simconf.procedures.hypothesis_tests import HypothesisTest, one_curve_test, wald_test
from simconf.regions.domain import Domain
from simconf.regions.parse import check_estimable, parse_region
from simconf.regions.to_engine import Rows


def f_test(groups: Groups, family: Family, df: float) -> HypothesisTest:
    if test := one_curve_test(family.basis, groups.name):
        return test
    if groups.model.predictors:
        return _predictors_test(groups, family, df)
    basis = [_on_link_scale(groups, target) for target in family.basis]
    domain = parse_region(None, "observed", basis[0])
    try:
        for target in basis:
            check_estimable(target, domain)
        members: Sequence[Member] = [(target, domain) for target in basis]
    except SimconfError:
        spanned = spanning(family.members, family.basis)
        members = [(_on_link_scale(groups, target, True), region) for target, region in spanned]
    return _test_of(groups, members, df)


def _predictors_test(groups: Groups, family: Family, df: float) -> HypothesisTest:
    """The test that the groups share each of several linear predictors.

    The tangents to their differences span too much, as they become dependent only under the null.
    """
    model, names = groups.model, {variable.name for variable in groups.variables}
    assert model.predictors is not None
    if model.outcome in names:  # categories are in no predictor, so they are compared at one point
        basis = [_on_link_scale(groups, target) for target in family.basis]
        test = _test_of(groups, [(t, parse_region(None, "typical", t)) for t in basis], df)
        return replace(test, null=f"{test.null} at typical values of the other variables")
    members = []
    for terms in model.predictors.each:
        if varying := tuple(term for term in terms if term.variables & names):
            for target in family.basis:
                target = replace(target, quantity=Contrast(Predictor(varying), target.cells))
                members.append((target, parse_region(None, "observed", target)))

    def times(matrix: Array) -> Array:
        return np.vstack([Rows([t], matrix[t.columns]).spanning_rows(at) for t, at in members])

    rows = times(np.column_stack([model.estimates.root, model.estimates.params]))
    null = f"the compared levels of {groups.name} do not differ in any part of the model"
    law = law_of(model).over_span(times, df)
    return wald_test(model, rows[:, :-1], rows[:, -1], law, null, member_cautions(members))


def averaged_test(groups: Groups, family: Family, df: float) -> HypothesisTest | None:
    """The test that the averaged differences are zero over the region; None if there is none."""
    members = spanning(family.members, family.basis)
    first, varies = members[0][0], any(domain.axes for _, domain in members)
    if not (groups.within or varies) or (first.additive and not groups.model.predictors):
        return _test_of(groups, members, df)
    if first.step(Slope) or groups.model.predictors:
        return None
    # Differences of means have all but dependent gradients unless they are free on the link scale.
    linked = [(_on_link_scale(groups, target, True), domain) for target, domain in members]
    rows = np.vstack([Rows.directions(target).spanning_rows(domain) for target, domain in linked])
    if not varies and frame(unit(rows), first.noise).shape[1] == len(members):
        return _test_of(groups, members, df)
    # Two means are equal just where their predictors are, unless the means themselves are averaged.
    weights = ([weight for _, weight in target.cells] for target, _ in members)
    pairs, average = all(len(w) == 2 and not sum(w) for w in weights), first.step(Average)
    return _test_of(groups, linked, df) if pairs and not (average and average.fitted) else None


def _rows_and_values(target: Target, domain: Domain) -> Array:
    """Whitened rows that span the target over the domain, with its values as a last column."""
    if target.additive:
        return Rows([target], np.column_stack([target.root, target.params])).spanning_rows(domain)
    found = target.linearised(domain.fixed)
    return np.column_stack([found.gradient @ target.root, found.value])


def _test_of(groups: Groups, members: Sequence[Member], df: float) -> HypothesisTest:
    first = members[0][0]
    rows = np.vstack([_rows_and_values(*member) for member in members])
    null = f"the compared levels of {groups.name} do not differ"
    null += f" in their slope in {slope.name}" if (slope := first.step(Slope)) else ""

    def whitened_by(root: Array) -> Array:
        # Earlier releases took the first member's region for all of them.
        each = [(t, members[0][1]) for t, _ in members] if groups.model.retired_effects else members
        return np.vstack([Rows([t], root[first.columns]).spanning_rows(at) for t, at in each])

    law = law_of(groups.model).over_span(whitened_by, df)
    whitened = rows[:, :-1] @ groups.model.rotation(first.terms)
    return wald_test(groups.model, whitened, rows[:, -1], law, null, member_cautions(members))


def _on_link_scale(groups: Groups, target: Target, averaged: bool = False) -> Target:
    """The same contrast on the link scale, `averaged` alike or not."""
    slope, average = target.step(Slope), target.step(Average)
    # Groups differ in their parents too, and in the levels that are nested in them.
    names = {variable.name for variable in groups.variables} | groups.implied.keys()
    names |= {name for name in target.averaged if names & {*parents_of(groups.model, name)}}
    compared = varying_with(groups.model, names)
    # Slopes of means differ under a link even where the predictor's slopes do not.
    if slope and target.additive:
        compared = Slope(Predictor(target.terms), slope.name)
    if held := target.step(Held):
        compared = Held(compared, held.values)
    if averaged and average:
        compared = with_average(compared, average.names, average.fitted, average.within)
    return replace(target, quantity=Contrast(compared, target.cells))


#: Each step needs a constant of its own. This allows all pairs of 25 groups.
MOST_STEPS = 300
#: So does each set that can be null. This allows all pairs of 7 groups, which have 877.
MOST_NULL_SETS = 1000
#: A contrast of unit length is in the span of others if no more than this is left of it.
_ROUNDING = 1e-9


def _weights(family: Family) -> Array:
    """A row of unit length for each member, with a column for each cell."""
    each = [{(*c.values(),): w for c, w in target.cells} for target, _ in family.members]
    cells = dict.fromkeys(cell for weights in each for cell in weights)
    return unit(np.array([[weights.get(cell, 0.0) for cell in cells] for weights in each]))


def _projected_off(rows: Array, row: Array) -> Array:
    return rows - np.outer(rows @ row, row) / (row @ row)


def _independent(rows: Array) -> list[int]:
    kept = []
    for i in range(len(rows)):
        if norms(rows[i]) > _ROUNDING:
            kept.append(i)
            rows = _projected_off(rows, rows[i])
    return kept


def _null_sets(weights: Array) -> list[frozenset[int]]:
    """Every set of contrasts that can be zero while the rest are not: those closed under span."""
    found, todo = {frozenset[int]()}, [weights]
    while todo:
        left = todo.pop()
        for row in left[norms(left) > _ROUNDING]:
            rest = _projected_off(left, row)
            closed = frozenset(np.flatnonzero(norms(rest) <= _ROUNDING).tolist())
            if closed not in found:
                found.add(closed)
                todo.append(rest)
        if len(found) > MOST_NULL_SETS:
            raise SimconfError(
                f"logical=True takes families that can be null in up to {MOST_NULL_SETS:,} ways, "
                "such as all pairs of 7 groups. Use logical=False, which holds the same error rate."
            )
    return sorted(found, key=lambda null_set: (-len(null_set), sorted(null_set)))


def _maximal_sets(
    sets: Sequence[frozenset[int]], member: int, false: set[int]
) -> list[frozenset[int]]:
    kept: list[frozenset[int]] = []
    for null_set in sets:
        if (
            member in null_set
            and not null_set & false
            and not any(null_set < other for other in kept)
        ):
            kept.append(null_set)
    return kept


def _check_step_down(family: Family, constant: Constant, logical: bool) -> None:
    if family.all_contrasts:
        raise SimconfError("All contrasts have no last step. Use contrasts='pairwise'.")
    if not constant.simultaneous:
        raise SimconfError("method='pointwise' has no adjustment to step down. Use method='exact'.")
    if logical and not constant.settings.two_sided:
        raise SimconfError(
            "logical=True rests on constraints among equalities, and one-sided hypotheses are "
            "inequalities. Use logical=False, or side='two-sided'."
        )
    if logical and len({domain.identity for _, domain in family.members}) > 1:
        raise SimconfError(
            "logical=True needs one region for all the differences: A may equal B in one place and "
            "B equal C in another, while A differs from C. Use logical=False."
        )
    if len(family.members) > MOST_STEPS:
        raise SimconfError(
            f"A step-down takes up to {MOST_STEPS} differences, not {len(family.members):,}. Use "
            "the p-values of to_frame(), or fewer contrasts."
        )


def step_down(
    family: Family, constant: Constant, statistics: Sequence[float], logical: bool
) -> Array:
    """Adjusted p-values, none above the single step's."""
    _check_step_down(family, constant, logical)
    weights, size = _weights(family), len(statistics)
    sets = _null_sets(weights) if logical and len(_independent(weights)) < size else None
    # Tukey's distribution is for all pairs, so it does not serve for a subset of them.
    method = "exact" if family.settings.method == "tukey" else family.settings.method
    settings = replace(family.settings, method=method, progress=False)

    def pvalue(among: Sequence[int], statistic: float) -> float:
        if len(among) == size:
            return constant.pvalue(statistic)
        members = tuple(family.members[i] for i in among)
        basis = tuple(members[i][0] for i in _independent(weights[list(among)]))
        multiples = tuple(family.weights[i] for i in among if family.weights)
        subfamily = replace(
            family, members=members, basis=basis, settings=settings, groups=0, weights=multiples
        )
        # Curvature needs no allowance where the true differences are zero.
        return subfamily.tangent_constant().pvalue(statistic)

    order = np.argsort(-np.array(statistics), kind="stable").tolist()
    adjusted, so_far = np.empty(size), 0.0
    with progress_bar(family.settings.progress, "stepping down", total=size) as bar:
        for step, i in enumerate(order):
            single = constant.pvalue(statistics[i])
            for among in (
                [order[step:]] if sets is None else _maximal_sets(sets, i, set(order[:step]))
            ):
                if so_far < single:
                    so_far = max(so_far, min(single, pvalue(sorted(among), statistics[i])))
            adjusted[i] = so_far
            bar.update()
    return adjusted
