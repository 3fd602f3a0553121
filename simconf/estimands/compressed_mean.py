"""A mean under a link, or its slope, averaged over many rows by the quadrature of `compression`.

The mean may be a function of several linear predictors. It depends on a row only through the row's
share of each, and those shares have few dimensions, so one quadrature serves them all.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from simconf.engine.arrays import batch_slices
from simconf.estimands.compression import Columns, Nodes, compressed, either_side
from simconf.estimands.population import ENTRIES, Population, split
from simconf.estimands.quantity import Linearised, Mean, Predictor, Quantity
from simconf.estimands.slope import Slope
from simconf.fits.model import Model
from simconf.formulas.design import Term, columns_of, formula_terms, matrix
from simconf.formulas.variables import Points, count, take

#: The least number of points at which the free part of the formula is evaluated.
_PROBES = 512
#: The change in the predictor over which a link is as smooth as the logit over one.
_SMOOTH_OVER = {"logit": 1.0, "log": 1.0, "probit": 0.5, "cloglog": 0.4, "loglog": 0.4}
#: Other links have a pole or an edge at zero: they are that smooth over this share of the way.
_OF_DISTANCE = 0.2
#: The largest move of the predictor in the central difference for a slope, relative to that change.
_STEP = 1e-4


class CompressedMean(NamedTuple):
    """The free part of each term, and the nodes that stand for the averaged part."""

    free: Sequence[Term]
    nodes: Nodes

    @classmethod
    def of(
        cls, model: Model, quantity: Quantity, names: Collection[str], rows: Population
    ) -> CompressedMean | None:
        """The average over `names`; None unless it is of a mean or a slope whose terms split."""
        slope = quantity if isinstance(quantity, Slope) else None
        mean, variables = slope.inner if slope else quantity, model.design.variables
        # The nodes apply the model's link, which is not that of a `Transformed` mean.
        if not (type(mean) is Mean and isinstance(mean.inner, Predictor)):
            return None
        left = [v for name, v in variables.items() if name in quantity.variables - set(names)]
        if slope and all(v.choices is not None for v in left):
            return None  # there are few points, and the average at each is cached
        written = formula_terms(quantity.terms)
        parts = [pair for term in written if (pair := split(term, names))]
        if len(parts) < len(written):
            return None
        free, averaged = zip(*parts)
        size, rng = _PROBES + 4 * len(columns_of(quantity.terms)), np.random.default_rng(0)
        probes = {
            v.name: rng.permutation(np.resize(v.distinct if v.choices is None else v.choices, size))
            for v in left
        }
        effects = matrix(free, probes) * model.estimates.params[columns_of(free)]
        effects = effects[np.isfinite(effects).all(axis=1)]
        outermost = [pick(x) for x in rows.points.values() for pick in (np.argmin, np.argmax)]
        some = np.append(outermost, np.arange(0, len(rows.shares), len(rows.shares) // size + 1))
        some_rows = take(rows.points, some.astype(np.intp))
        predictors = effects @ matrix(averaged, some_rows).T
        if not predictors.size or not np.isfinite(predictors).all():
            return None
        nearest = min(float(abs(predictors).min()), 1.0)
        unit = _SMOOTH_OVER.get(model.link.name, _OF_DISTANCE * nearest)
        columns: Columns = partial(matrix, averaged)
        if slope:
            rates = partial(Slope(Predictor(averaged), slope.name).rows, model, terms=averaged)
            step = _STEP * unit / abs(effects @ rates(some_rows).T).max()
            if not 0 < step < np.inf:
                return None
            columns, rows = either_side(columns, rates, rows, step)
        if model.predictors:
            effects = np.vstack([effects * own for own in model.predictors.membership.T])
        return cls(free, compressed(averaged, columns, rows, effects, unit))

    def linearised(self, model: Model, points: Points, bounds: tuple[float, float]) -> Linearised:
        function, link, nodes, size = model.predictors, model.link, self.nodes, count(points)
        params, columns = model.estimates.params[columns_of(self.free)], matrix(self.free, points)
        category = np.broadcast_to(points[model.outcome] if model.outcome else 0, size)
        (value, factor, centre), rows = np.empty((3, size)), np.empty_like(columns)
        footprint = len(nodes.shares) * (4 * function.membership.shape[1] if function else 1)
        for part in batch_slices(size, ENTRIES // footprint):
            if function:
                owned = function.membership.T
                each = [(columns[part] * (params * own)) @ nodes.columns.T for own in owned]
                linear, slopes = function.linked_mean(
                    np.reshape(each, (len(owned), -1)).T, category[part].repeat(len(nodes.shares))
                )
                linear = linear.reshape(-1, len(nodes.shares))
            else:
                linear = (columns[part] * params) @ nodes.columns.T
            value[part], centre[part] = link.mean(linear) @ nodes.shares, linear @ nodes.shares
            rates = link.log_slope(linear)
            factor[part] = rates.max(axis=1)
            rates = np.exp(rates - factor[part, None])
            if function:
                for own, slope in zip(owned > 0, slopes.T):
                    summed = (rates * slope.reshape(rates.shape)) @ nodes.weighted[:, own]
                    rows[part, own] = columns[part, own] * summed
            else:
                rows[part] = columns[part] * (rates @ nodes.weighted)
        if function:  # a tangent's last coefficient has no error, so its column may be zero
            rows = np.pad(rows, ((0, 0), (0, 1)))
        value = value.clip(*bounds)
        return Linearised(value, rows if link.increasing else -rows, factor, abs(value), (centre,))
