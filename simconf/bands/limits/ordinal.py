"""Limits for differences and slopes of an ordinal model's probabilities, over an ellipsoid.

A middle category's probability rises and then falls along the latent scale. So an effect on it is
about the product of a coefficient and of the distance from that peak, and both may be near zero.
The delta method fails for such a product, and so does any method that keeps the tangent. Here the
probabilities themselves are followed over the confidence set, by the search of `extremes`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from simconf.bands.limits.extremes import Extremes, ascended, first_direction, summed_rows
from simconf.engine.arrays import Array, dots
from simconf.estimands.average import Average
from simconf.estimands.quantity import Transformed
from simconf.estimands.slope import Slope
from simconf.estimands.sums import Contrast, Held
from simconf.estimands.target import Target
from simconf.formulas.design import matrix
from simconf.formulas.variables import Points, count

#: The step of a slope's central difference, as a share of the variable's size or range.
_STEP = 1e-5


def is_ordinal_effect(target: Target) -> bool:
    """Whether the target is such a difference or slope, and its limits are to be corrected."""
    model = target.model
    return model.small_sample and model.is_ordinal and bool(target.cells or target.step(Slope))


def _places(target: Target, points: Points) -> list[tuple[Array | float, Points]]:
    """The weights and the points of the sum that the target's contrasts and slopes make."""
    design, places = target.model.design, list[tuple[Array | float, Points]]([(1.0, points)])
    for step in target.quantity.steps():
        if isinstance(step, Contrast | Held):
            cells = step.cells if isinstance(step, Contrast) else [(step.values, 1.0)]
            fixed = [(k, {name: np.array([x]) for name, x in cell.items()}) for cell, k in cells]
            places = [(weight * k, at | cell) for weight, at in places for k, cell in fixed]
        elif isinstance(step, Slope):
            span, valid = np.ptp(design.variables[step.name].range), design.valid_range(step.name)
            inner, places = places, []
            for weight, at in inner:
                x = np.asarray(at[step.name])
                h = _STEP * abs(x).clip(1e-3 * span, span)
                low, high = (x - h).clip(*valid), (x + h).clip(*valid)
                places += [(weight / (high - low), at | {step.name: high})]
                places += [(weight / (low - high), at | {step.name: low})]
    return places


class _Sum(NamedTuple):
    """The target as a function of the whitened coefficients z, with one z for each point.

    The arrays are indexed by point, by place in the sum, and by row of the average. Those rows may
    be a sample, so `value_error` and `gradient_error` are added to make the tangent at 0 exact.
    """

    target: Target
    weights: Array
    columns: Array
    categories: Array
    gradient: Array
    value_error: Array
    gradient_error: Array

    @classmethod
    def at(cls, target: Target, points: Points) -> _Sum:
        function, size = target.model.predictors, count(points)
        rows = summed_rows(target, even_if_additive=True)[0]
        assert function is not None and function.outcome is not None
        shape, each = (size, len(rows.shares)), []
        for weight, at in _places(target, rows.crossed(points, size)):
            parts = np.reshape(weight, (-1, 1)), matrix(function.terms, at), at[function.outcome]
            spread = (np.broadcast_to(x.T, (*x.shape[1:], size * shape[1])).T for x in parts)
            each.append([x.reshape(*shape, -1) for x in spread])
        weights, columns, categories = (np.stack(arrays, axis=1) for arrays in zip(*each))
        exact, zeros = target.linearised(points), np.zeros((size, target.root.shape[1]))
        whitened = exact.gradient @ target.root + zeros
        rough = cls(
            target, weights[..., 0], columns, categories[..., 0], whitened, zeros[:, 0], zeros
        )
        value, gradient = rough.linearised(zeros)
        return rough._replace(value_error=exact.value - value, gradient_error=whitened - gradient)

    def take(self, which: Array) -> _Sum:
        return _Sum(self.target, *(part[which] for part in self[1:]))

    def linearised(self, z: Array) -> tuple[Array, Array]:
        target, link, shape = self.target, self.target.model.link, self.weights.shape
        function, root = target.model.predictors, target.root[:-1]
        shares = summed_rows(target, even_if_additive=True)[0].shares
        assert function is not None
        owned = (target.params[:-1] + z @ root.T)[:, None, :, None] * function.membership
        predictors = (self.columns @ owned).reshape(-1, owned.shape[-1])
        logits, slopes = function.linked_mean(predictors, self.categories.ravel())
        values, rates, weights = logits.reshape(shape), np.ones(shape), self.weights * shares
        average, outer = target.step(Average), target.step(Transformed)
        averages_means = average is not None and not isinstance(average.inner, Slope | Held)
        if target.of_means or averages_means:
            values, rates = link.mean(values), link.slope(values)
        # A logarithm or a logit is taken after the average.
        if outer or (averages_means and not target.of_means):
            mean = (values @ shares)[..., None]
            values = outer.link.mean(mean) if outer else link.linear(mean)
            rates = rates * (outer.link.slope(mean) if outer else 1 / link.slope(values))
        slopes = (slopes * (weights * rates).reshape(-1, 1))[:, function.owners]
        gradient = (slopes.reshape(self.columns.shape) * self.columns).sum(axis=(1, 2)) @ root
        value = (weights * values).sum(axis=(1, 2))
        return value + self.value_error + dots(
            self.gradient_error, z
        ), gradient + self.gradient_error


class OrdinalExtremes(Extremes):
    def _cells_at(self, points: Points) -> list[_Sum]:
        return [_Sum.at(self._target, points)]

    def _search(self, cells: list[_Sum], c: Array, last: Array) -> tuple[Array, Array, Array]:
        return ascended(cells, c, first_direction(cells[0].gradient, c, last))
