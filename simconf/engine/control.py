"""A control variate for long curves: a function of the direction that moves with the tail."""

from __future__ import annotations

import numpy as np

from .geometry import BATCH, Geometry, in_batches
from .pieces import Array, norms

#: In fewer dimensions Sobol' points integrate so smooth a function well by themselves, and on
#: more rows it costs as much as it saves.
_LEAST_DIMENSION, _MOST_ROWS = 10, 600


class Control:
    """The sum of the eighth powers of the rows' products with u, less its known mean.

    On a spline with 20 degrees of freedom it cuts the variance tenfold.
    """

    def __init__(self, rows: Array) -> None:
        rows, dimension = rows / norms(rows).max(), rows.shape[1]
        self._rows = rows.astype(np.float32)
        self._mean = (norms(rows) ** 8).sum() * 105 / np.prod(dimension + np.arange(0.0, 8, 2))
        self.cost = len(rows) * (0.6 + 0.02 * dimension)

    @classmethod
    def of(cls, geometry: Geometry) -> Control | None:
        rows = geometry.outline
        if rows is None or rows.shape[1] < _LEAST_DIMENSION or len(rows) > _MOST_ROWS:
            return None
        return cls(rows)

    def __call__(self, directions: Array) -> Array:
        def powers(u: Array) -> Array:
            squares = np.square(self._rows @ u.T)
            squares *= squares
            return np.einsum("ij,ij->j", squares, squares)

        return in_batches(powers, directions, BATCH // len(self._rows)) - self._mean
