"""Averages of a mean that is a function of several linear predictors, over many rows.

Such a mean depends on a row only through the row's share of each predictor. Those shares have few
dimensions, so the quadrature of `compression` serves for all the predictors at once.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from simconf.engine.arrays import Array
from simconf.estimands.compression import Columns, Nodes, compressed
from simconf.estimands.population import ENTRIES, Population
from simconf.estimands.quantity import Linearised
from simconf.fits.model import Model
from simconf.formulas.design import Term, matrix
from simconf.formulas.variables import Points, count

#: The change in a predictor over which these means are as smooth as the logit over one.
_SMOOTH_OVER = 1.0


class PredictorNodes(NamedTuple):
    """The free part of each term, and the nodes that stand for the averaged part."""

    free: Sequence[Term]
    nodes: Nodes

    @classmethod
    def of(
        cls,
        model: Model,
        free: Sequence[Term],
        averaged: Sequence[Term],
        columns_at: Columns,
        rows: Population,
        effects: Array,
    ) -> PredictorNodes:
        """The arguments are those of `compressed`."""
        function = model.predictors
        assert function is not None
        each = np.vstack([effects * owned for owned in function.membership.T])
        return cls(free, compressed(averaged, columns_at, rows, each, _SMOOTH_OVER))

    def mean(self, model: Model, points: Points, bounds: tuple[float, float]) -> Linearised:
        function, link, nodes = model.predictors, model.link, self.nodes
        assert function is not None
        params, owned, size = model.estimates.params[:-1], function.membership.T, count(points)
        columns = matrix(self.free, points)
        category = np.broadcast_to(points[function.outcome] if function.outcome else 0, size)
        (value, factor, centre), rows = np.empty((3, size)), np.empty_like(columns)
        step = max(ENTRIES // (4 * len(owned) * len(nodes.shares)), 1)
        for part in (slice(at, at + step) for at in range(0, size, step)):
            each = [(columns[part] * (params * own)) @ nodes.columns.T for own in owned]
            predictors = np.reshape(each, (len(owned), -1)).T
            linear, slopes = function.linked_mean(
                predictors, category[part].repeat(len(nodes.shares))
            )
            linear = linear.reshape(-1, len(nodes.shares))
            value[part], centre[part] = link.mean(linear) @ nodes.shares, linear @ nodes.shares
            rates = link.log_slope(linear)
            factor[part] = rates.max(axis=1)
            rates = np.exp(rates - factor[part, None])
            for own, slope in zip(owned > 0, slopes.T):
                summed = (rates * slope.reshape(rates.shape)) @ nodes.weighted[:, own]
                rows[part, own] = columns[part, own] * summed
        value = value.clip(*bounds)
        # The last coefficient has no error, so its column makes no difference to a mean.
        return Linearised(value, np.pad(rows, ((0, 0), (0, 1))), factor, abs(value), (centre,))


def on_link_scale(model: Model, mean: Linearised) -> Array:
    """The columns of the tangent to the link of a mean, as a `Tangent` has them."""
    link, params = model.link, model.estimates.params[:-1]
    # A mean that rounds to 0 or 1 cannot be mapped back, so its mean predictor stands in.
    linear = link.linear(mean.value)
    if mean.predictors:
        linear = np.where(np.isinf(linear), mean.predictors[0], linear)
    gradient = mean.rows[:, :-1] * np.exp(mean.log_factor - link.log_slope(linear))[:, None]
    return np.column_stack([gradient, linear - gradient @ params])
