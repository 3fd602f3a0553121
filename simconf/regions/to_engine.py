"""Describe a target's whitened rows over a domain to the engine, in the cheapest exact form.

The constant depends on the region only through this set of rows. If they are linear in the
variables, an ellipsoid gives a `Ball` and a hull a `Polytope`, neither of which needs a search.
Anything else is a `RowMap`, from coordinates to rows. On the link scale it is a sum of blocks with
no variable in common: in ``y ~ bs(x) + z * w`` the engine moves x by itself, and z and w together.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from simconf.engine.arrays import Array, in_batches, norms
from simconf.engine.geometries.choose import in_closed_form
from simconf.engine.rowmaps import Ball, Block, Piece, Polytope, RowMap, combinations
from simconf.errors import SimconfError
from simconf.estimands.target import Target
from simconf.formulas.design import Term, columns_of
from simconf.formulas.variables import Points
from simconf.regions.domain import Domain
from simconf.regions.ellipsoid import EllipsoidPart, affine_rows
from simconf.regions.hull import HullPart
from simconf.regions.parts import NO_AXES, Part

#: By the number of continuous axes, the most combinations of levels that each get a geometry.
#: With more it is cheaper for one search to choose among the levels.
_MOST_CELLS = {1: 600, 2: 64}
_MOST_CELLS_OTHERWISE = 6  # with more axes, each geometry costs about as much as that search
#: More points than these would leave the processor's cache, and each would take longer.
_POINTS_AT_ONCE = 4096


@dataclass(frozen=True)
class Rows:
    """The rows of `targets`, which share their terms, each times `matrix` and side by side.

    `factor` gives a multiplier for each point. Without one, and on the link scale, the rows are
    sums over terms, which lets the engine move one block of variables at a time. With
    `any_length`, only their directions matter.
    """

    targets: Sequence[Target]
    matrix: Array
    factor: Callable[[Points], Array] | None = None
    any_length: bool = False

    @classmethod
    def directions(cls, target: Target) -> Rows:
        return cls([target], target.root / target.model.estimates.sigma, any_length=True)

    @property
    def _first(self) -> Target:
        return self.targets[0]

    @property
    def _additive(self) -> bool:
        return self.factor is None and self._first.additive

    def _function(self, terms: Sequence[Term]) -> Callable[[Points], Array]:
        matrix = self.matrix[np.searchsorted(self._first.columns, columns_of(terms))]

        def rows(points: Points) -> Array:
            each = (t.directions if self.any_length else t.rows for t in self.targets)
            parts = [evaluate(points, terms) @ matrix for evaluate in each]
            found = parts[0] if len(parts) == 1 else np.hstack(parts)
            return found if self.factor is None else found * self.factor(points)[:, None]

        return rows

    def pieces(self, domain: Domain) -> list[Piece]:
        """The rows as balls and polytopes where they are such, and otherwise as maps."""
        return [piece for box in domain.boxes() for piece in self._pieces(box)]

    def _pieces(self, domain: Domain) -> list[Piece]:
        if self._additive and len(self.targets) == 1:
            if any(isinstance(part, EllipsoidPart) for part in domain.parts):
                return [self._ball(cell) for cell in domain.cells()]
            hulls = [part for part in domain.parts if isinstance(part, HullPart)]
            rest = [axis for part in domain.parts if part not in hulls for axis in part.axes]
            if hulls and combinations(rest) <= 64:
                polytopes = [self._polytope(cell, hulls[0]) for cell in domain.cells()]
                if all(polytopes):
                    return [polytope for polytope in polytopes if polytope]
        return list(self.maps(domain))

    def maps(self, domain: Domain, searched: bool = False) -> list[RowMap]:
        """The rows as maps only. `searched` says that even a line or a curve will be searched."""
        check_searchable(domain)
        return [rowmap for box in domain.boxes() for rowmap in self._maps(box, searched)]

    def _maps(self, domain: Domain, searched: bool) -> list[RowMap]:
        """A map for each cell where that spares a search; else one search chooses the levels."""
        discrete = [part for part in domain.parts if combinations(part.axes) > 1]
        if not (discrete and domain.n_continuous):
            return [self._map(domain)]
        few = combinations(domain.axes) <= _MOST_CELLS.get(
            domain.n_continuous, _MOST_CELLS_OTHERWISE
        )
        if few and not searched:
            first, *cells = domain.cells(discrete)
            rowmap = self._map(first)
            if domain.n_continuous == 1 or in_closed_form(rowmap):
                return [rowmap, *map(self._map, cells)]
        # With g held at a level, the terms g:x and g:z fall into separate blocks.
        groups = self._groups(domain) if self._additive else []
        tied = [parts for parts, _ in groups if Domain(tuple(parts)).n_continuous > 1]
        discrete = [part for group in tied for part in group if part in discrete]
        if combinations(Domain(tuple(discrete)).axes) > _MOST_CELLS_OTHERWISE:
            discrete = []
        return [self._map(cell) for cell in domain.cells(discrete)]

    def has_few_pieces(self, domain: Domain) -> bool:
        """Whether `pieces` is cheap next to one search of the domain."""
        curved = any(isinstance(part, EllipsoidPart | HullPart) for part in domain.parts)
        return curved or combinations(domain.axes) <= _MOST_CELLS_OTHERWISE

    def spanning_rows(self, domain: Domain) -> Array:
        """Rows that span those of the domain, found at little cost."""
        return np.vstack([self._map(box).spanning_rows for box in domain.boxes()])

    def _groups(self, domain: Domain) -> list[tuple[list[Part], list[Term]]]:
        """The parts that vary, grouped where a term joins them, with the terms of each group."""
        groups: list[tuple[list[Part], list[Term]]] = [([p], []) for p in domain.parts if p.axes]
        if not self._additive:
            return [([parts[0] for parts, _ in groups], list(self._first.terms))] if groups else []
        for term in self._first.terms:
            names = self._first.variables_of(term)
            joined = [g for g in groups if any(names & set(p.names) for p in g[0])]
            for other in joined[1:]:
                groups.remove(other)
                joined[0][0].extend(other[0])
                joined[0][1].extend(other[1])
            if joined:
                joined[0][1].append(term)
        return groups

    def _map(self, domain: Domain) -> RowMap:
        fixed = domain.fixed
        width = self.matrix.shape[1] * len(self.targets)
        blocks, constant = [], list(self._first.terms)
        groups = self._groups(domain)
        for parts, terms in groups:
            constant = [term for term in constant if term not in terms]
            blocks.append(self._block(domain.within(parts), terms, fixed, width))
        offset = self._function(constant)(fixed)[0] if constant else np.zeros(width)
        data = domain.within(part for parts, _ in groups for part in parts).data
        return RowMap(offset, tuple(blocks), self._first.noise, data)

    def _block(self, group: Domain, terms: list[Term], fixed: Points, width: int) -> Block:
        function = self._function(terms)

        def some_rows(x: Array) -> Array:
            # The rows need not depend on every variable of the region.
            if not (len(x) and terms):
                return np.zeros((len(x), width))
            found = function({**fixed, **group.points(x)})
            return found if len(found) == len(x) else found.repeat(len(x), axis=0)

        def rows(x: Array) -> Array:
            return in_batches(some_rows, x, _POINTS_AT_ONCE)

        block = Block.probed(group.axes, rows, width, group.corners, group.data)
        if len(group.axes) > 1 or not (axis := group.axes[0]).discrete:
            return block
        # The first probes of a factor are its levels, so a search can look their rows up.
        levels, table = axis.breakpoints, block.probe_rows
        return replace(block, rows=lambda x: table.take(levels.searchsorted(x[:, 0]), axis=0))

    def _ball(self, cell: Domain) -> Ball:
        (part,) = cell.parts
        assert isinstance(part, EllipsoidPart)
        affine = affine_rows(self._first, part.coordinates, part.levels.points(NO_AXES))
        assert affine is not None
        base, middle, edges = affine
        centre, radii = base + (part.centres[0] - middle) @ edges, part.frames[0] @ edges
        return Ball(centre @ self.matrix, radii @ self.matrix, self._first.noise)

    def _polytope(self, cell: Domain, hull: HullPart) -> Polytope | None:
        """The rows at the hull's vertices, if mixtures of vertices give mixtures of rows."""
        function, noise = self._function(self._first.terms), self._first.noise

        def at(table: Array) -> Array:
            return function({**cell.fixed, **dict(zip(hull.names, table.T))})

        rows = at(hull.vertices)
        other = np.roll(np.arange(len(rows)), len(rows) // 2)
        share = np.linspace(0.1, 0.9, len(other))[:, None]
        mixed = hull.vertices + share * (hull.vertices[other] - hull.vertices)
        misfit = at(mixed) - (rows + share * (rows[other] - rows))
        # Chords between vertices could miss a bump deep inside, so the data are tried too.
        inner = np.column_stack([v.values[:2000] for v in hull.variables])
        halfway = at((inner + hull.centre) / 2) - (at(inner) + at(hull.centre[None])) / 2
        linear = max(norms(misfit).max(), norms(halfway).max()) <= 100 * noise * norms(rows).max()
        return Polytope(rows, noise) if linear else None


def check_searchable(domain: Domain) -> None:
    """Refuse to search inside a hull of which only the vertices are known."""
    for part in domain.parts:
        if isinstance(part, HullPart) and part.facets is None:
            raise SimconfError(
                f"Hull() in {len(part.names)} variables and {len(part.vertices):,} rows is too "
                "large to search. It serves hyperbolic and constant bands for formulas that are "
                "linear in the variables; otherwise use the default box, which contains it."
            )
