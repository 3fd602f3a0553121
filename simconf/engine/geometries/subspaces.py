"""All contrasts at once: at each point the rows fill a subspace, not a ray.

The support is the length of u's projection onto the best subspace. Its square, ``u'P(x)u``, is
linear in the projector P(x), so curves and searches find it with projectors as their rows.
"""

from __future__ import annotations

import numpy as np

from simconf.engine.arrays import Array, unit
from simconf.engine.geometries.choose import choose_geometry
from simconf.engine.geometries.closed_forms import Sphere
from simconf.engine.geometries.compounds import Compound, union
from simconf.engine.geometries.outline import COARSER, SCATTERED, SPACING, Outline, thinned
from simconf.engine.geometries.protocol import Geometry
from simconf.engine.rowmaps import BEYOND_NOISE, Block, RowMap
from simconf.engine.score import LINEAR
from simconf.engine.span import frame

#: More subspaces would cost more to aim at than their support does.
_MOST_SPANS = 200


class Subspaces(Compound):
    """The geometry of a map whose rows are `count` spanning rows side by side."""

    def __init__(self, stacked: RowMap, count: int, tolerance: float) -> None:
        self._count, self._noise = count, stacked.noise
        self._upper = np.triu_indices(len(stacked.offset) // count)
        self._weights = np.where(self._upper[0] == self._upper[1], 1, np.sqrt(2))
        size = len(self._weights)
        block = Block.probed(stacked.axes, lambda x: self._projectors(stacked.rows(x)), size)
        projectors = RowMap(np.zeros(size), (block,), BEYOND_NOISE * stacked.noise, stacked.data)
        super().__init__([choose_geometry([projectors], LINEAR, tolerance)])
        self.footprint = size // 8 + 1
        self.cost += 3 * size

    def _projectors(self, stacked_rows: Array) -> Array:
        rows = unit(stacked_rows.reshape(len(stacked_rows), self._count, -1))
        _, singular, basis = np.linalg.svd(rows, full_matrices=False)
        basis *= (singular > BEYOND_NOISE * self._noise)[:, :, None]
        return (basis.transpose(0, 2, 1) @ basis)[:, self._upper[0], self._upper[1]] * self._weights

    def outline(self, size: int = SCATTERED) -> Outline:
        own = self.parts[0].outline(size)
        rows, spacing = np.vstack([*own.listed, *own.scattered]), SPACING * np.sqrt(2)
        while (kept := thinned(rows, spacing, _MOST_SPANS)) is None:
            spacing *= COARSER
        projectors = np.zeros((len(kept), *(self._upper[0][-1] + 1,) * 2))
        projectors[:, self._upper[1], self._upper[0]] = kept / self._weights
        values, vectors = np.linalg.eigh(projectors)
        return Outline(spans=tuple(own.T[v > 0.5] for v, own in zip(values, vectors)))

    def _support(self, directions: Array, two_sided: bool, effort: int) -> Array:
        outer = directions[:, self._upper[0]] * directions[:, self._upper[1]]
        outer *= self._weights.astype(outer.dtype)
        return np.sqrt(np.maximum(self.parts[0].support(outer, False, effort), 0))


def subspace_geometry(stacked: list[RowMap], count: int, tolerance: float) -> Geometry:
    """The geometry of every combination of `count` rows, at each point of the maps."""
    return union(
        [
            Subspaces(rowmap, count, tolerance)
            if rowmap.blocks
            else Sphere(frame(rowmap.offset.reshape(count, -1), rowmap.noise))
            for rowmap in stacked
        ]
    )
