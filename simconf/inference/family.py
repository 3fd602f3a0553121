"""A family of confidence bands with one critical constant: the step from rows to the engine."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..engine.choose import choose_geometry
from ..engine.distributions import Critical
from ..engine.laws import RadiusLaw
from ..engine.pieces import Array, Piece, RowMap, combinations, probe_points
from ..engine.score import HYPERBOLIC, LINEAR
from ..engine.simulate import critical_value
from ..engine.span import canonical_basis, frame, reduced
from ..engine.subspaces import subspace_geometry
from ..engine.tube import tube
from ..errors import SimconfError
from ..model.ellipsoid import EllipsoidPart
from ..model.model import Model
from ..model.region import Domain
from ..model.region_parser import check_estimable
from ..model.rows import Rows
from ..model.target import Target
from ..storage import stored
from .finite import finite_critical, rule_of_thumb, smallest_df, with_separate_variances
from .result import Constant, method_words
from .settings import Settings
from .shapes import ConstantWidth, Hyperbolic, Shape, inverse_width

BAND_METHODS = ("exact", "scheffe", "tube", "pointwise")
#: Limits for an exact constant: on curves times coefficients, and on all contrasts.
MOST_CURVE_CELLS = 1_500_000
MOST_CONTRAST_DIMENSIONS = 120

Member = tuple[Target, Domain]


def sample_rows(target: Target, domain: Domain) -> Array:
    """The directions of the target's rows at points spread over the domain."""
    x = probe_points(domain.axes, 1) if domain.axes else np.empty((1, 0))
    return target.directions(domain.points(x))


def member_df(target: Target, domain: Domain) -> float:
    estimates = target.model.estimates
    if not estimates.variances:
        return estimates.df
    return smallest_df(estimates, sample_rows(target, domain), target.columns)


@stored("family")
@dataclass(frozen=True, eq=False)
class Family:
    """Targets with their domains, to be covered together.

    `basis` holds as few targets as span them. With `all_contrasts`, every combination of those
    is covered too. `groups` counts the groups if all members are differences of pairs.
    """

    members: tuple[Member, ...]
    basis: tuple[Target, ...]
    shape: Shape
    settings: Settings
    all_contrasts: bool = False
    groups: int = 0

    @classmethod
    def of_one(cls, target: Target, domain: Domain, shape: Shape, settings: Settings) -> Family:
        return cls(((target, domain),), (target,), shape, settings)

    @property
    def model(self) -> Model:
        return self.basis[0].model

    def refitted(self, model: Model) -> Family:
        """The same family on another fit of the same design."""
        members = []
        for target, domain in self.members:
            target = replace(target, model=model)
            parts = [
                p.refitted(target) if isinstance(p, EllipsoidPart) else p for p in domain.parts
            ]
            members.append((target, replace(domain, parts=tuple(parts))))
        basis = tuple(replace(target, model=model) for target in self.basis)
        return replace(self, members=tuple(members), basis=basis)

    def constant(self) -> Constant:
        settings, domain = self.settings, self.members[0][1]
        self._check()
        members = self._members_by_variance()
        dfs = [member_df(*member) for member in members]
        df, method = min(dfs), settings.method
        if method in ("bonferroni", "sidak", "tukey"):
            rows = np.vstack([sample_rows(*member) @ member[0].root for member in self.members])
            critical, dimension = finite_critical(rows, settings, df, groups=self.groups)
        elif method in ("scheffe", "pointwise"):
            rows = np.vstack(
                [Rows.directions(target).spanning_rows(domain) for target in self.basis]
            )
            dimension = self._checked(frame(rows, self.basis[0].noise).shape[1])
            critical = rule_of_thumb(settings, df, 1, dimension)
        elif method == "tube":
            pieces, dimension = reduced(self.pieces(self.members))
            distribution = tube(pieces, df, settings.two_sided)
            critical = Critical.of(
                distribution, settings.alpha, 1e-4 if distribution.area else 1e-7
            )
            method = (
                "Sun and Loader's tube approximation"
                if distribution.area
                else "Naiman's tube bound"
            )
        elif len(members) > 1 and self.model.estimates.variances and not self.all_contrasts:
            weakest = [members[int(np.argmin(dfs))]]
            family, dimension = self._exact(self.members, np.inf)
            member, known = (self._exact(weakest, own)[0] for own in (df, np.inf))
            critical = with_separate_variances(member, known, family, settings.alpha)
        else:
            critical, dimension = self._exact(self.members, df)
        return Constant(
            critical, settings, df, method_words(method, self.model, critical), dimension
        )

    def _check(self) -> None:
        method, (_, domain) = self.settings.method, self.members[0]
        if method != "exact" and not isinstance(self.shape, Hyperbolic):
            raise SimconfError(
                f"method={method!r} is for the hyperbolic shape. Use method='exact'."
            )
        if method in ("bonferroni", "sidak", "tukey") and (
            domain.moving or (method == "tukey" and domain.axes)
        ):
            raise SimconfError(
                f"method={method!r} is for finitely many differences, but these vary over "
                f"{domain}. Hold those variables fixed, or use method='exact'."
            )
        if self.all_contrasts and method not in ("exact", "scheffe", "pointwise"):
            raise SimconfError(f"method={method!r} cannot cover all contrasts. Use method='exact'.")
        if method in ("exact", "tube"):
            curves = len(self.members) * (
                min(combinations(domain.axes), 600) if domain.moving else 0.1
            )
            if curves * max(self.basis[0].root.shape[1], 50) > MOST_CURVE_CELLS:
                raise SimconfError(
                    f"{len(self.members):,} differences over {domain} are too many for "
                    f"method={method!r}. Use contrasts='control', fewer levels, or "
                    "method='scheffe'."
                )
        for target in self.basis:
            check_estimable(target, domain)
        for member in self.members:
            self.shape.check(*member)

    def _checked(self, dimension: int) -> int:
        if dimension == 0:
            target, domain = self.members[0]
            raise SimconfError(
                f"The model makes {target.label} exactly zero over {domain}, so there is nothing "
                "to bound. Choose another region."
            )
        return dimension

    def _members_by_variance(self) -> Sequence[Member]:
        """The members, split where one spans several separately estimated variances."""
        name, (target, domain) = self.model.combined_by, self.members[0]
        if not self.model.estimates.variances:
            return self.members[:1]
        if (
            len(self.members) == 1
            and name in target.variables
            and len(domain.part_of(name).names) == 1
        ):
            return [(target, cell) for cell in domain.cells([domain.part_of(name)])]
        return self.members

    def pieces(self, members: Sequence[Member]) -> list[Piece]:
        pieces = []
        for target, domain in members:
            if isinstance(self.shape, Hyperbolic):
                rows = Rows.directions(target)
            elif isinstance(self.shape, ConstantWidth):
                rows = Rows([target], target.root / target.model.estimates.sigma)
            else:
                rows = Rows(
                    [target], target.root, partial(inverse_width, self.shape, target, domain)
                )
            pieces += rows.pieces(domain)
        return pieces

    def _exact(self, members: Sequence[Member], df: float) -> tuple[Critical, int]:
        settings, hyperbolic = self.settings, isinstance(self.shape, Hyperbolic)
        # A contrast's negative is a contrast too, so all contrasts have no one-sided gain.
        two_sided = settings.two_sided or self.all_contrasts
        with settings.accuracy() as accuracy:
            if self.all_contrasts and hyperbolic and len(self.basis) > 1:
                stacked, dimension = self._stacked_maps()
                geometry = subspace_geometry(
                    stacked, len(self.basis), accuracy.tolerance(dimension)
                )
            else:
                pieces, dimension = reduced(self.pieces(members))
                score = HYPERBOLIC if hyperbolic else LINEAR
                geometry = choose_geometry(
                    pieces, score, accuracy.tolerance(self._checked(dimension))
                )
            law = RadiusLaw(dimension, df)
            return critical_value(
                geometry, law, two_sided, settings.alpha, accuracy, hyperbolic
            ), dimension

    def _stacked_maps(self) -> tuple[list[RowMap], int]:
        """Maps of the basis' rows side by side, each in the coordinates of their joint span."""
        domain, root = self.members[0][1], self.basis[0].root
        if any(isinstance(part, EllipsoidPart) for part in domain.parts):
            raise SimconfError(
                "Each contrast has an Ellipsoid of its own, so contrasts='all' has no one region. "
                "Use a box or Hull(), or list the contrasts."
            )
        basis = canonical_basis(
            [m for target in self.basis for m in Rows.directions(target).maps(domain)]
        )
        if domain.axes and self._checked(basis.shape[1]) > MOST_CONTRAST_DIMENSIONS:
            raise SimconfError(
                f"All contrasts span {basis.shape[1]} dimensions, and an exact constant is "
                f"computed for up to {MOST_CONTRAST_DIMENSIONS}. Use method='scheffe' or "
                "contrasts='pairwise'."
            )
        return Rows(self.basis, root @ basis, any_length=True).maps(domain), basis.shape[1]
