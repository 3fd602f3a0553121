"""The family of a trend test: for each candidate shape, the contrast with the most power for it.

Let the estimated differences from the first dose have the covariance S, and let a shape give them
the values m. The contrast with the largest noncentrality then has the weights S^-1 m (Pinheiro,
Bornkamp, Glimm and Bretz 2014). A guess gives one such row, and a range of shapes gives a curve or
a surface of rows, whose largest error the engine bounds as it does a band's. Only the covariance
enters, so a planned study has this family too.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from simconf.bands.constant import Constant
from simconf.bands.family import Family, smallest_df
from simconf.bands.methods import Rowset
from simconf.bands.rowsets import ListedRows, Member
from simconf.bands.sampling_laws import law_of
from simconf.bands.settings import Settings
from simconf.bands.shapes.plain import Hyperbolic
from simconf.engine.arrays import Array, norms, unit
from simconf.engine.rowmaps import Block, Piece, RowMap, grid
from simconf.engine.span import RANK_NOISE, canonical_basis
from simconf.errors import SimconfError, listed, warn
from simconf.fits.model import Model
from simconf.procedures.doses.candidates import Candidate, read_candidates
from simconf.procedures.groups.levels import Groups, Question
from simconf.procedures.groups.plan import make_plan
from simconf.regions.parse import check_estimable
from simconf.storage.schema import stored

#: The nodes along each range, for the rules that look at finitely many rows.
_NODES = 33
#: Shapes that differ by less than this share give the same contrast.
_SHAPE_NOISE = 1e-9


@stored("trend-family")
@dataclass(frozen=True, eq=False)
class TrendFamily(Family):
    """The optimal contrasts of the `candidates`. The members, which span them, are the differences
    of the later `doses` from the first."""

    doses: Array = field(default_factory=lambda: np.empty(0))
    candidates: tuple[Candidate, ...] = ()

    @cached_property
    def differences(self) -> tuple[Array, Array]:
        """Their estimates and their rows, with the sign that makes a rise of the mean positive."""
        values, rows = np.zeros(len(self.members)), []
        for i, (target, domain) in enumerate(self.members):
            found = target.linearised(domain.fixed)
            rows.append(np.zeros(len(self.model.estimates.params)))
            values[i], rows[i][target.columns] = found.value[0], found.gradient[0]
        sign = 1 if self.model.link.increasing else -1
        return sign * values, sign * np.array(rows)

    def _root(self) -> Array:
        """A root of the covariance of the differences, for which the contrasts are to be optimal.

        Weights that followed the noise of a robust covariance would favour the doses whose variance
        came out too small, and so reject too often. They come from the model-based one instead, and
        from the groups' sizes if each dose has a fit and a variance of its own.
        """
        model, rows = self.model, self.differences[1]
        if (variability := model.estimates.variability) is None:
            return rows @ model.estimates.root
        if (name := model.independent_by) not in self.basis[0].compared:
            return rows @ variability.root @ variability.to_model_based
        sizes = np.bincount(model.design.variable(name).values, model.row_counts())
        weights = np.zeros((len(rows), len(sizes)))
        for row, (target, _) in zip(weights, self.members):
            for cell, weight in target.cells:
                row[int(cell[str(name)])] = weight
        return weights / np.sqrt(sizes)

    @cached_property
    def _whitening(self) -> Array:
        """The matrix that gives the differences unit covariance, from the right."""
        whitened = self._root()
        left, singular, _ = np.linalg.svd(unit(whitened), full_matrices=False)
        if len(singular) < len(whitened) or singular[-1] <= RANK_NOISE * singular[0]:
            raise SimconfError(
                "The covariance of the doses' means is singular, as with no more clusters than "
                "doses, so they have no optimal contrast. Use compare_groups with contrasts= of "
                "your own, or another covariance."
            )
        return left / singular / norms(whitened)[:, None]

    def effects(self, candidate: Candidate, x: Array) -> Array:
        """The shape's differences from the first dose, at coordinates `x` in its range."""
        values = candidate.values(self.doses, x)
        return values[:, 1:] - values[:, :1]

    def weights_of(self, candidate: Candidate, x: Array) -> Array:
        """The optimal weights on the differences, scaled to give the contrast a variance of one."""
        effects = self.effects(candidate, x)
        effects = effects / abs(effects).max(axis=1, keepdims=True).clip(1e-300)
        return unit(effects @ self._whitening) @ self._whitening.T

    def rowset(self, members: Sequence[Member]) -> ContrastRows:  # type: ignore[override]
        return ContrastRows(self, self.model.estimates.root)

    def _constant(self) -> Constant:
        estimates, law = self.model.estimates, law_of(self.model)
        rows = np.vstack(ContrastRows(self, np.eye(len(estimates.params))).nodes())
        df = smallest_df(estimates, rows, np.arange(rows.shape[1]))
        weakest = ListedRows(np.ones((1, 1))) if law.separate_variances else None
        return law.constant(self.rowset(self.members), self.settings, df, weakest)


@dataclass(frozen=True, eq=False)
class ContrastRows(Rowset):
    """The rows of the optimal contrasts, whitened by `root`."""

    family: TrendFamily
    root: Array

    @property
    def working(self) -> ContrastRows:
        return replace(self, root=self.family.model.working.estimates.root)

    @cached_property
    def _whitened(self) -> Array:
        return self.family.differences[1] @ self.root

    def rows(self, candidate: Candidate, x: Array) -> Array:
        return self.family.weights_of(candidate, x) @ self._whitened

    def _map(self, candidate: Candidate) -> RowMap:
        rows, width = partial(self.rows, candidate), self.root.shape[1]
        noise = max(_SHAPE_NOISE, self.family.basis[0].noise)
        if axes := candidate.axes(self.family.doses):
            return RowMap(np.zeros(width), (Block.probed(axes, rows, width),), noise)
        return RowMap(rows(np.empty((1, 0)))[0], (), noise)

    @cached_property
    def _maps(self) -> list[RowMap]:
        return list(map(self._map, self.family.candidates))

    @cached_property
    def _basis(self) -> Array:
        return canonical_basis(self._maps)

    @property
    def dimension(self) -> int:
        return self._basis.shape[1]

    def nodes(self) -> list[Array]:
        family = self.family
        return [self.rows(c, grid(c.axes(family.doses), _NODES)) for c in family.candidates]

    def listed(self, method: str) -> Array:
        if any(rowmap.blocks for rowmap in self._maps):
            raise SimconfError(f"method={method!r} is for guesses at shapes, and not for ranges.")
        return np.vstack(self.nodes())

    def pieces(self, method: str) -> tuple[list[Piece], int]:
        return [rowmap.affine(self._basis) for rowmap in self._maps], self.dimension

    def placement(self) -> Array:
        return self._basis


def numeric_doses(groups: Groups) -> Array | None:
    """The levels as numbers, if they are such or are text that reads as such."""
    try:
        doses = np.array([float(level) for level in groups.levels])
    except (TypeError, ValueError):
        return None
    return doses if np.isfinite(doses).all() else None


def trend_family(
    model: Model, dose: Any, shapes: Any, region: Any, others: str, settings: Settings
) -> tuple[Groups, TrendFamily]:
    if not isinstance(dose, str):
        raise SimconfError(f"dose must be the name of one factor in the model, not {dose!r}.")
    plan = make_plan(model, Question(dose, region, "control", None, "link", others))
    (groups,), domain = plan.strata, plan.members[0][1]
    if free := domain.varying:
        raise SimconfError(
            f"The effect of {groups.name} varies with {listed(free)}, so there is no one trend. "
            "Give each of those one value in the region, or leave it out and use others='average'."
        )
    for member in plan.members:
        check_estimable(*member)
    numbers = numeric_doses(groups)
    if numbers is None and not groups.variables[0].ordered:
        raise SimconfError(
            f"The levels of {groups.name!r}, {listed(groups.levels)}, are not all numbers, so a "
            "shape has no value at them. Refit with the doses as numbers, as in C(dose), or as an "
            "ordered Categorical for equal steps. A region can leave out a level that is no dose."
        )
    doses = np.array(groups.cells)[:, 0] if numbers is None else numbers
    candidates = read_candidates(shapes, doses)
    if numbers is None and any(candidate.name != "linear" for candidate in candidates):
        warn(
            f"The levels of {groups.name!r} are not numbers, so the shapes take them as the doses "
            f"{listed(doses.astype(int).tolist())}. For others, refit with those as the levels."
        )
    family = TrendFamily(
        plan.members, plan.basis, Hyperbolic(), settings, doses=doses, candidates=candidates
    )
    return groups, family
