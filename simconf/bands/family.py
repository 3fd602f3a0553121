"""A family of confidence bands that share one critical constant, and so hold all at once.

The constant is the upper alpha point of the largest |error| / width over all members and regions.
The family checks that its members can be estimated, and hands their rows to the fit's sampling law.
With separately estimated variances, each member has the degrees of freedom of Satterthwaite (1946).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import ClassVar

import numpy as np

from simconf.bands.constant import Constant, covariance_cautions
from simconf.bands.curvature import allowing_for_curvature
from simconf.bands.limits.means import cell_predictor
from simconf.bands.rowsets import Member, RegionRows, sample_rows, spanning
from simconf.bands.sampling_laws import law_of
from simconf.bands.settings import Settings
from simconf.bands.shapes.plain import Hyperbolic, Shape
from simconf.engine.arrays import Array, norms
from simconf.engine.distributions.adjusted import NestedBound, scaled
from simconf.engine.distributions.protocol import Critical
from simconf.errors import SimconfError
from simconf.estimands.slope import Slope
from simconf.estimands.target import Target
from simconf.fits.estimates import Estimates
from simconf.fits.model import Model
from simconf.regions.domain import Domain
from simconf.regions.grids import node_points
from simconf.regions.parse import check_estimable
from simconf.storage.schema import stored

#: For a constant of which only the checks and the degrees of freedom are wanted.
_ROUGH_RTOL = 0.05
#: Distinct weights that each get a constant under a noisy covariance; others are rounded down.
_MOST_WEIGHTS = 8


def smallest_df(estimates: Estimates, rows: Array, columns: Array) -> float:
    """The fit's df; with separate variances, the least over the rows of 1 / sum(share**2 / df)."""
    if not estimates.variances:
        return estimates.df
    shares, inverse = [], []
    for start, stop, df in estimates.variances:
        in_group = (columns >= start) & (columns < stop)
        shares.append(norms(rows[:, in_group] @ estimates.root[columns[in_group]]) ** 2)
        inverse.append(1 / df)
    variances = np.array(shares)
    weights = variances / variances.sum(axis=0).clip(1e-300)
    return float(1 / max((inverse @ weights**2).max(), 1e-300))


def _refitted(domain: Domain, target: Target) -> Domain:
    parts = tuple(part.refitted(target) for part in domain.parts)
    return domain if parts == domain.parts else replace(domain, parts=parts)


def member_df(target: Target, domain: Domain) -> float:
    estimates = target.model.estimates
    if not estimates.variances:
        return estimates.df
    return smallest_df(estimates, sample_rows(target, domain), target.columns)


def member_cautions(members: Sequence[Member]) -> tuple[str, ...]:
    """Those of `covariance_cautions`, for targets of the same terms over their domains."""
    first, nodes = members[0][0], cache(node_points)
    blocks = (target.directions(nodes(domain)) for target, domain in members)
    return covariance_cautions(first.model.estimates, blocks, first.columns)


def _limits_cautions(members: Sequence[Member]) -> tuple[str, ...]:
    """Those of `member_cautions`, and one if the region reaches an infinite slope."""
    (target, domain), found = members[0], member_cautions(members)
    if (slope := target.step(Slope)) is None or slope.name not in target.variables:
        return found
    return found + tuple(
        f"The slope is infinite at {slope.name} = {end:g}, so the numbers there mean nothing. "
        "Leave that value out of the region."
        for end in slope.infinite_at(target.model)
        if (node_points(domain)[slope.name] == end).any()
    )


@stored("family")
@dataclass(frozen=True, eq=False)
class Family:
    """Targets with their domains, to be covered together.

    `basis` holds as few targets as span them. With `all_contrasts`, every combination of those
    is covered too. `groups` counts the groups if all members are differences of pairs. With
    `weights`, each member's limits take that multiple of the constant.
    """

    members: tuple[Member, ...]
    basis: tuple[Target, ...]
    shape: Shape
    settings: Settings
    all_contrasts: bool = False
    groups: int = 0
    weights: tuple[float, ...] = ()
    #: The kind of limits that its constant is for, as in `Limits.asked`.
    asked: ClassVar[str | None] = None

    @classmethod
    def of_one(cls, target: Target, domain: Domain, shape: Shape, settings: Settings) -> Family:
        return cls(((target, domain),), (target,), shape, settings)

    @property
    def model(self) -> Model:
        return self.basis[0].model

    def refitted(self, model: Model) -> Family:
        """The same family on another fit of the same design."""
        moved = self.on(model)
        members = tuple((target, _refitted(domain, target)) for target, domain in moved.members)
        return replace(moved, members=members)

    def on(self, model: Model) -> Family:
        """The same family, regions and all, with other estimates."""
        members = tuple((replace(target, model=model), domain) for target, domain in self.members)
        basis = tuple(replace(target, model=model) for target in self.basis)
        return replace(self, members=members, basis=basis)

    def constant(self) -> Constant:
        tangent, rtol = self.tangent_constant(), self.settings.rtol
        constant = allowing_for_curvature(tangent, self.members, self.shape)
        if rtol and constant.misses_rtol and not (tangent.misses_rtol or self.settings.rough):
            # The allowance has an error of its own, for which the first constant left no room.
            finer = replace(self, settings=replace(self.settings, rtol=rtol / 2)).tangent_constant()
            finer = replace(finer, settings=tangent.settings)
            constant = allowing_for_curvature(finer, self.members, self.shape)
        return replace(constant, cautions=_limits_cautions(spanning(self.members, self.basis)))

    def tangent_constant(self) -> Constant:
        """The constant for the members' gradients at the estimates."""
        if self.weights:
            return self._weighted_constant()
        for member in spanning(self.members, self.basis):
            check_estimable(*member)
        for member in self.members:
            self.shape.check(*member)
        law, df, weakest = law_of(self.model), self.model.estimates.df, None
        if law.separate_variances:
            members = self._members_by_variance()
            df, fewest = min((member_df(*member), i) for i, member in enumerate(members))
            if len(members) > 1 and not self.all_contrasts:
                weakest = self.rowset([members[fewest]])
        settings, free = self.settings, self.members[0][1].n_continuous
        if free > 2:
            activity = f"searching {free} free variables (others='average' holds any not named)"
            settings = replace(settings, activity=activity)
        return law.constant(self.rowset(self.members), settings, df, weakest)

    def mirrored_constant(self) -> Constant:
        """The constant for the opposite side, as a decreasing map needs: draws may be skewed."""
        side = {"lower": "upper", "upper": "lower"}.get(self.settings.side, self.settings.side)
        mirrored = replace(self, settings=replace(self.settings, side=side))
        return replace(mirrored.constant(), settings=self.settings)

    def _weighted_constant(self) -> Constant:
        if self.settings.method != "exact":
            raise SimconfError(
                f"method={self.settings.method!r} gives every difference the same constant, so it "
                "takes no pair_weights. Use method='exact'."
            )
        law, least = law_of(self.model), min(self.weights)
        if not law.has_one_tail:
            return self._bound_by_weight()
        rough = replace(self.settings, rtol=_ROUGH_RTOL, rough=True)
        plain = replace(self, weights=(), settings=rough).tangent_constant()
        # With a least weight of 1, the constant lies between the pointwise one and Scheffé's.
        rowset = replace(self.rowset(self.members), weights=[w / least for w in self.weights])
        found = law.constant(rowset, self.settings, plain.df)
        return replace(found, critical=scaled(found.critical, 1 / least))

    def _bound_by_weight(self) -> Constant:
        """A conservative constant for weighted members whose errors differ in distribution.

        For each weight, the members up to it form an unweighted family; `NestedBound` joins those.
        """
        steps = np.unique(self.weights)
        steps = steps[:: -(-len(steps) // _MOST_WEIGHTS)].tolist()
        each = []
        for following in [*steps[1:], np.inf]:
            members = tuple(m for m, w in zip(self.members, self.weights) if w < following)
            basis = tuple(target for target, _ in members)
            each.append(replace(self, members=members, basis=basis, weights=()).tangent_constant())
        bound = NestedBound(tuple(plain.critical.distribution for plain in each), tuple(steps))
        value = bound.isf(self.settings.alpha, each[0].critical.value / steps[0])
        error = max(plain.critical.error / abs(plain.critical.value) for plain in each) * abs(value)
        critical = Critical(bound, value, error, sum(plain.critical.draws for plain in each))
        method = each[-1].method + ", with a conservative bound for the weights" * (len(steps) > 1)
        return replace(each[-1], critical=critical, method=method, conservative=len(steps) > 1)

    def rowset(self, members: Sequence[Member]) -> RegionRows:
        return RegionRows(members, self.basis, self.shape, self.all_contrasts, self.groups)

    def _members_by_variance(self) -> Sequence[Member]:
        """The members, split where one spans several separately estimated variances."""
        name, (target, domain) = self.model.combined_by, self.members[0]
        if (
            len(self.members) == 1
            and name in target.variables
            and len(domain.part_of(name).names) == 1
        ):
            return [(target, cell) for cell in domain.cells([domain.part_of(name)])]
        return self.members


@stored("separate-family")
@dataclass(frozen=True, eq=False)
class SeparateFamily(Family):
    """Differences whose constant is the one at which all their groups' bands hold together."""

    asked = "separate"

    def constant(self) -> Constant:
        curves, rising = {}, self.model.link.increasing
        for target, domain in self.members:
            for cell, weight in target.cells:
                # One limit of a difference needs opposite limits of its two sides.
                sign = 1.0 if self.settings.two_sided or (weight > 0) == rising else -1.0
                key = (*cell.values(), sign, domain)
                curves[key] = cell_predictor(target, (cell, sign)), domain
        members = tuple(curves.values())
        basis = tuple(target for target, _ in members)
        return Family(members, basis, self.shape, self.settings).constant()


@stored("effect-size-family")
@dataclass(frozen=True, eq=False)
class EffectSizeFamily(Family):
    """Differences in units of sigma, whose errors are correlated through that of s too.

    The coefficients over s have about the covariance V / s**2 + b b' / (2 df s**2). The noncentral
    t makes each point's error exactly normal, and this gives their correlations.
    """

    asked = "effect size"

    def constant(self) -> Constant:
        if self.all_contrasts or not isinstance(self.shape, Hyperbolic):
            raise SimconfError(
                "scale='standardized' has limits of its own, for listed contrasts. Leave out "
                "shape= and contrasts='all'."
            )
        model, fit = self.model, self.model.estimates
        root = np.column_stack([fit.root, -fit.params / np.sqrt(2 * fit.df)])
        estimates = replace(fit, root=root, df=np.inf if model.small_sample else fit.df)
        return Family.constant(self.on(replace(model, estimates=estimates)))


def family_for(scale: str, method: str) -> type[Family]:
    if method == "separate":
        return SeparateFamily
    return EffectSizeFamily if scale == "standardized" else Family


def intersection_union_constant(members: Sequence[Member], settings: Settings) -> Constant:
    """The one-sided pointwise constant, which suffices for a claim that every point must pass."""
    model = members[0][0].model
    rowset = RegionRows(members, [target for target, _ in members], Hyperbolic())
    df = min(member_df(*member) for member in members)
    critical, law = law_of(model).at_each_point(rowset, settings, df)
    words = f"{model.accuracy}, " * (model.accuracy != "exact") + "intersection-union test"
    cautions = _limits_cautions(members)
    return Constant(critical, settings, law.df, words, 1, law.factor, cautions=cautions)
