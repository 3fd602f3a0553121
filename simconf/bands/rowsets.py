"""Turns a family into the whitened rows from which `methods` computes its critical constant.

If an estimate has the gradient a in the coefficients, and their covariance is L L', then its error
is a'L z for a standard normal z. The *whitened row* a'L is all that the constant depends on. The
rows come from targets over regions, from a finite list, or from future responses.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from simconf.bands.limits.means import Envelope, has_envelope
from simconf.bands.methods import ENTRIES_AT_ONCE, Rowset
from simconf.bands.shapes.plain import Hyperbolic, Shape
from simconf.engine.arrays import Array, norms, unit
from simconf.engine.distributions.protocol import Accuracy
from simconf.engine.geometries.choose import choose_geometry, subspace_geometry
from simconf.engine.geometries.closed_forms import PointSet
from simconf.engine.geometries.compounds import Transformed, union
from simconf.engine.geometries.protocol import Geometry
from simconf.engine.rowmaps import Piece, Polytope, RowMap, combinations, probe_points
from simconf.engine.span import canonical_basis, frame, reduced
from simconf.errors import SimconfError
from simconf.estimands.target import Target
from simconf.formulas.variables import take
from simconf.regions.domain import Domain
from simconf.regions.ellipsoid import EllipsoidPart
from simconf.regions.grids import node_points
from simconf.regions.to_engine import Rows

#: The largest problems given an exact constant: curves times coefficients, and dimensions.
MOST_CURVE_CELLS = 1_500_000
MOST_CONTRAST_DIMENSIONS = 120
#: Beyond these combinations of levels, a search chooses among them, and the cost stops growing.
_MOST_CELLS = 600
#: What a single point costs, as a share of a curve.
_POINT = 0.1
#: In fewer dimensions than these, a curve costs no less.
_LEAST_DIMENSIONS = 50
#: The members that are looked at for the noise of a covariance.
_MOST_MEMBERS = 300

Member = tuple[Target, Domain]

#: The values of c at which an `Envelope` is tabulated, to interpolate the c that reaches a draw.
_CONSTANTS = np.sinh(np.arange(-120, 121) / 30)
#: The draws that choose the nodes to interpolate from, unless the nodes are this few.
_TRIAL_DRAWS, _FEW_NODES = 192, 16
#: The root mean square error allowed in that, in standard errors: far below a quantile's own.
_INTERPOLATED = 1e-3


def sample_rows(target: Target, domain: Domain) -> Array:
    """The directions of the target's rows at points spread over the domain."""
    each = (box.points(probe_points(box.axes, 1)) for box in domain.boxes())
    return np.vstack([target.directions(points) for points in each])


def spanning(members: Sequence[Member], basis: Sequence[Target]) -> Sequence[Member]:
    """As few members as span them all. The basis will do only where they share their region."""
    domain = members[0][1]
    return (
        [(target, domain) for target in basis]
        if all(other is domain for _, other in members)
        else members
    )


def _errors(target: Target, domain: Domain, draws: Array) -> Iterator[Array]:
    """At each node, the constant at which a limit reaches the target's value under each draw.

    These change smoothly from node to node. So some draws are taken at every node, to choose a few
    nodes of which the rest are all but linear combinations (an interpolative decomposition).
    """
    points, model = node_points(domain), target.model
    centre, se = target.evaluate(points)
    params, nodes = model.estimates.params + draws @ model.estimates.root.T, np.arange(len(se))
    limits = None
    if has_envelope(target):
        envelope = Envelope(target, points)
        limits = np.array([envelope.limit(c) if c else centre for c in _CONSTANTS]).T

    def at(some: Array, params: Array) -> Array:
        values = target.quantity.under(model, take(points, some), params)
        if limits is None:
            return (values - centre[some]) / se[some]
        found = np.array([np.interp(*each, _CONSTANTS) for each in zip(values.T, limits[some])]).T
        # Where the target is the same under every draw, it has no error.
        return np.where(abs(values - centre[some]) > 1e-9 * se[some], found, 0)

    size = max(ENTRIES_AT_ONCE // len(draws), 1)
    blocks = [nodes[start : start + size] for start in range(0, len(nodes), size)]
    if len(nodes) > _FEW_NODES and len(draws) > 2 * _TRIAL_DRAWS:
        # The trials run from the draw nearest to the estimate to the farthest, closest in the tail.
        span = frame(unit(target.directions(points) @ model.estimates.root[target.columns]), 1e-6)
        ranks = np.linspace(0, 1, _TRIAL_DRAWS) ** 2 * (len(draws) - _TRIAL_DRAWS)
        trials = np.argsort(-norms(draws @ span))[ranks.astype(np.intp) + np.arange(_TRIAL_DRAWS)]
        if found := _interpolation(at(nodes, params[trials])):
            errors = at(found[0], params)
            return (errors @ found[1][:, some] for some in blocks)
    return (at(some, params) for some in blocks)


def _interpolation(errors: Array) -> tuple[Array, Array] | None:
    """A few columns, and the weights that give all from them; None if few are not enough."""
    if not np.isfinite(errors).all():
        return None
    triangle, order = linalg.qr(errors, mode="r", pivoting=True)
    rank = np.count_nonzero(abs(np.diag(triangle)) > _INTERPOLATED * np.sqrt(len(errors)))
    if not 0 < rank <= min(len(errors) / 4, len(order) / 2):
        return None
    weights = linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank])
    return order[:rank], weights[:, np.argsort(order)]


@dataclass(frozen=True, eq=False)
class RegionRows(Rowset):
    """Targets over their domains. `basis` holds as few targets as span them.

    With `weights`, each member's standardised errors are divided by its weight.
    """

    members: Sequence[Member]
    basis: Sequence[Target]
    shape: Shape
    all_contrasts: bool = False
    paired_groups: int = 0
    weights: Sequence[float] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "hyperbolic", isinstance(self.shape, Hyperbolic))

    @property
    def working(self) -> RegionRows:
        model = self.basis[0].model.working
        members = [(replace(target, model=model), domain) for target, domain in self.members]
        return replace(self, members=members, basis=[replace(t, model=model) for t in self.basis])

    @cached_property
    def _domain(self) -> Domain:
        """The members' domain; of several, that with most continuous variables, then most cells."""
        domains = dict.fromkeys(domain for _, domain in self.members)
        return max(domains, key=lambda each: (each.n_continuous, combinations(each.axes)))

    @cached_property
    def dimension(self) -> int:
        rows = [
            Rows.directions(t).spanning_rows(domain)
            for t, domain in spanning(self.members, self.basis)
        ]
        return self._checked(frame(np.vstack(rows), self.basis[0].noise).shape[1])

    def _checked(self, dimension: int) -> int:
        if dimension == 0:
            raise SimconfError(
                f"The model makes {self.members[0][0].label} exactly zero over {self._domain}, so "
                "there is nothing to bound. Choose another region."
            )
        return dimension

    def _check_finite(self, method: str, varies: bool) -> None:
        if varies:
            raise SimconfError(
                f"method={method!r} is for finitely many differences, but these vary over "
                f"{self._domain}. Hold those variables fixed, or use method='exact'."
            )

    def listed(self, method: str) -> Array:
        self._check_finite(method, bool(self._domain.n_continuous))
        return np.vstack([sample_rows(*member) @ member[0].root for member in self.members])

    def count(self, method: str) -> int:
        self._check_finite(method, bool(self._domain.n_continuous))
        return sum(combinations(domain.axes) for _, domain in self.members)

    def groups(self, method: str) -> int:
        self._check_finite(method, bool(self._domain.axes))
        return self.paired_groups

    @property
    def fills_spans(self) -> bool:
        return self._domain.n_continuous > 1 or (self.all_contrasts and len(self.basis) > 1)

    def nodes(self) -> list[Array]:
        first, step = self.basis[0], len(self.members) // _MOST_MEMBERS + 1
        # A member that weighs a group's variance most is the likeliest to have few df.
        basis = {target.label for target in self.basis if step > 1}
        members = [
            *self.members[::step],
            *(pair for pair in self.members if pair[0].label in basis),
        ]
        whiten = first.root @ first.model.rotation(first.terms)
        points = {domain: node_points(domain) for domain in {pair for _, pair in members}}

        def rows(target: Target, domain: Domain) -> Array:
            corners = self.shape.vertices(target, domain) if target.additive else None
            return corners[0] if corners else target.directions(points[domain])

        found = [rows(*member) @ whiten for member in members]
        return [np.vstack(found)] if self.all_contrasts else found

    def _check_size(self, method: str) -> None:
        domain = self._domain
        each = min(combinations(domain.axes), _MOST_CELLS) if domain.n_continuous else _POINT
        dimensions = max(self.basis[0].root.shape[1], _LEAST_DIMENSIONS)
        if len(self.members) * each * dimensions > MOST_CURVE_CELLS:
            raise SimconfError(
                f"{len(self.members):,} differences over {domain} are too many for "
                f"method={method!r}. Use contrasts='control', fewer levels, or method='scheffe'."
            )

    @cached_property
    def _whole_pieces(self) -> list[list[Piece]]:
        """Each member's pieces, cached so that `pieces` and `placement` share one basis."""
        return [self.shape.pieces(*member) for member in self.members]

    def pieces(self, method: str) -> tuple[list[Piece], int]:
        pieces, dimension, _ = self._owned_pieces(method)
        return pieces, dimension

    def _owned_pieces(self, method: str) -> tuple[list[Piece], int, Array]:
        """The pieces, their dimension, and the member that each belongs to."""
        self._check_size(method)
        each = self._whole_pieces
        pieces, dimension = reduced([piece for of_member in each for piece in of_member])
        owners = np.repeat(np.arange(len(each)), [len(of_member) for of_member in each])
        return pieces, self._checked(dimension), owners

    def _weighted(self, method: str, accuracy: Accuracy) -> tuple[Geometry, int]:
        pieces, dimension, owners = self._owned_pieces(method)
        weights = np.array(self.weights)[owners]
        parts: list[Geometry] = []
        for weight in np.unique(weights):
            alike = [pieces[i] for i in np.flatnonzero(weights == weight)]
            geometry = choose_geometry(alike, self.score, accuracy.tolerance(dimension))
            parts.append(Transformed(np.eye(dimension) / weight, geometry))
        return union(parts), dimension

    @property
    def _stacked(self) -> bool:
        """Whether every contrast at a point is covered through the span of the basis' rows."""
        return self.all_contrasts and self.hyperbolic and len(self.basis) > 1

    def placement(self) -> Array:
        basis = (
            self._joint_basis
            if self._stacked
            else canonical_basis([piece for of_member in self._whole_pieces for piece in of_member])
        )
        return self.basis[0].model.rotation(self.basis[0].terms).T @ basis

    def curved_errors(self, draws: Array) -> Iterator[Array] | None:
        blocks = (block for member in self.members for block in _errors(*member, draws))
        return None if self.basis[0].additive else blocks

    @cached_property
    def _joint_basis(self) -> Array:
        return canonical_basis(
            [m for t in self.basis for m in Rows.directions(t).maps(self._domain)]
        )

    def geometry(self, method: str, accuracy: Accuracy) -> tuple[Geometry, int]:
        if len(set(self.weights)) > 1:
            return self._weighted(method, accuracy)
        if not self._stacked:
            return super().geometry(method, accuracy)
        self._check_size(method)
        stacked, dimension = self._stacked_maps()
        return subspace_geometry(stacked, len(self.basis), accuracy.tolerance(dimension)), dimension

    def _stacked_maps(self) -> tuple[list[RowMap], int]:
        """Maps of the basis' rows side by side, each in the coordinates of their joint span."""
        domain, root = self._domain, self.basis[0].root
        if any(isinstance(part, EllipsoidPart) for part in domain.parts):
            raise SimconfError(
                "Each contrast has an Ellipsoid of its own, so contrasts='all' has no one region. "
                "Use a box or Hull(), or list the contrasts."
            )
        basis = self._joint_basis
        if domain.axes and self._checked(basis.shape[1]) > MOST_CONTRAST_DIMENSIONS:
            raise SimconfError(
                f"All contrasts span {basis.shape[1]} dimensions, and an exact constant is "
                f"computed for up to {MOST_CONTRAST_DIMENSIONS}. Use method='scheffe' or "
                "contrasts='pairwise'."
            )
        return Rows(self.basis, root @ basis, any_length=True).maps(domain), basis.shape[1]


MOST_EXACT_PREDICTIONS = 1000


@dataclass(frozen=True, eq=False)
class ListedRows(Rowset):
    """Finitely many whitened rows; under a correction, also as its working model whitens them."""

    whitened: Array
    in_working_model: Array | None = None

    @property
    def working(self) -> ListedRows:
        assert self.in_working_model is not None
        return ListedRows(self.in_working_model)

    @cached_property
    def _basis(self) -> Array:
        basis = canonical_basis([Polytope(unit(self.whitened), 1e-9)])
        if not basis.shape[1]:
            raise SimconfError("The estimates have no variance. Ask for others.")
        return basis

    @property
    def dimension(self) -> int:
        return self._basis.shape[1]

    def listed(self, method: str) -> Array:
        return self.whitened

    def pieces(self, method: str) -> tuple[list[Piece], int]:
        return [RowMap(row, ()) for row in self.whitened @ self._basis], self.dimension

    def geometry(self, method: str, accuracy: Accuracy) -> tuple[Geometry, int]:
        return PointSet(unit(self.whitened) @ self._basis), self.dimension

    def placement(self) -> Array:
        return self._basis


@dataclass(frozen=True, eq=False)
class FutureRows(Rowset):
    """Prediction errors: each is its fitted mean's error plus independent noise of size `sd`."""

    whitened: Array
    sd: Array

    @property
    def dimension(self) -> int:
        return len(self.sd)

    def count(self, method: str) -> int:
        return len(self.sd)

    def listed(self, method: str) -> Array:
        if len(self.sd) > MOST_EXACT_PREDICTIONS:
            raise SimconfError(
                f"method={method!r} takes up to {MOST_EXACT_PREDICTIONS:,} future responses, not "
                f"{len(self.sd):,}. Use method='bonferroni', or tolerance_band for any number of "
                "them."
            )
        return np.hstack([self.whitened, np.diag(self.sd)])

    def pieces(self, method: str) -> tuple[list[Piece], int]:
        return ListedRows(self.listed(method)).pieces(method)

    def geometry(self, method: str, accuracy: Accuracy) -> tuple[Geometry, int]:
        return ListedRows(self.listed(method)).geometry(method, accuracy)
