"""Limits for a difference or an average of means under a link, such as a risk difference.

The delta method takes the standard error at the estimate, where it is too small if a probability
came out near 0 or 1. So these limits are found on the link scale, where estimates are nearly
normal. With the inverse link m, the target is w1 m(eta1) - w2 m(eta2), and its limits are the
extremes of that over a confidence set for (eta1, eta2). They never leave the possible range.

- `Envelope` uses the ellipse of Mahalanobis radius c. This is only similar in spirit to Newcombe's
  (1998) interval for two independent proportions. Its c comes from the gradient, which weights each
  side by the slope of m at the estimate. On an unbounded region the error of eta grows without
  limit, so those weights may be wrong by any factor, and that c cannot be trusted.
- `SeparateBands` uses a box, with each group's predictor in a simultaneous band of its own (Liu
  2010, section 8.3). That is wider, but linearises nothing, and so holds on any region.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from simconf.bands.limits.protocol import PointLimits, Searched
from simconf.engine.arrays import Array, dots, norms, unit
from simconf.engine.brackets import bisect, zoom
from simconf.engine.rowmaps import ROUNDING
from simconf.estimands.quantity import Cell, Mean, Transformed, weighted_sum
from simconf.estimands.slope import Slope
from simconf.estimands.sums import Contrast, Difference
from simconf.estimands.target import Target
from simconf.formulas.variables import Points, count

#: Points on the ellipse's arc, enough to separate the peaks of a difference along it.
_ARC_POINTS = 17
#: Times that a nine-point grid is refined about the best point, for about six digits of the limit.
_ROUNDS = 5
#: A linear predictor at which every link has saturated.
_SATURATED = 1e6
#: A gap below this share of the means is rounding, as when both means are all but 1.
_ROUNDING_IN_MEANS = 1e-13
_TINY = float(np.finfo(float).tiny)


def has_envelope(target: Target) -> bool:
    """Whether the target is one weighted sum of means, whose limits are to bend with the link."""
    outer, *inner = target.quantity.steps()
    plain = not any(isinstance(s, Contrast | Difference | Slope | Transformed) for s in inner)
    return target.model.bends_with_link and target.of_means and plain and type(outer) is not Slope


def on_link_scale(target: Target) -> Target | None:
    """A linear target that is zero just where this one is, and has its sign; or None.

    For m(eta1) - m(eta2) that is eta1 - eta2, and for the slope of m(eta) it is that of eta.
    """
    outer, sign = target.quantity, 1
    cells = outer.cells if isinstance(outer, Contrast) else ()
    if not (isinstance(outer, Slope) or (len(cells) == 2 and cells[0][1] == -cells[1][1])):
        return None
    inner = list(outer.steps())[1]
    while isinstance(inner, Mean):
        sign *= 1 if inner.link_of(target.model).increasing else -1
        inner = inner.inner
    if not inner.additive:
        return None
    if isinstance(outer, Slope):
        inner, cells = Slope(inner, outer.name), (({}, 1.0),)
    return replace(target, quantity=Contrast(inner, tuple((c, sign * w) for c, w in cells)))


class Envelope(Searched):
    """The extremes of w1 m(eta1) - w2 m(eta2) over a confidence ellipse for (eta1, eta2).

    Side 1 is the means with positive weights, and side 2 the rest. A side's w is its total weight,
    and its eta the link of its weighted average. The edge of the ellipse is

        (eta1 + c se1 cos(t), eta2 - c se2 cos(angle - t)),

    where cos(angle) is the correlation of eta1 with -eta2. For a rising link, t = 0 makes eta1
    highest and t = angle makes eta2 lowest, so the upper limit is sought between those two.
    """

    note = "the limits follow the link's curvature, and so are not symmetric"

    @np.errstate(all="ignore")
    def __init__(self, target: Target, points: Points) -> None:
        super().__init__(target, points)
        self._link = link = target.model.link
        weights, parts = target.quantity.summands(target.model, points, target.terms)
        self._weights, self._centres = np.zeros(2), np.zeros((2, count(points)))
        rows = np.zeros((*self._centres.shape, target.root.shape[1]))
        for side, sign in enumerate((1, -1)):
            if not (which := [j for j, weight in enumerate(weights) if sign * weight > 0]):
                continue
            self._weights[side] = total = sum(sign * weights[j] for j in which)
            mean = weighted_sum(
                [sign * weights[j] / total for j in which], [parts[j] for j in which]
            )
            # A mean that rounds to 0 or 1 cannot be mapped back, so prefer its own predictor.
            first = mean.predictors[0] if mean.predictors else np.full(1, np.nan)
            centre = np.where(link.mean(first) == mean.value, first, link.linear(mean.value))
            self._centres[side] = centre.clip(-_SATURATED, _SATURATED)
            factor = np.exp(np.minimum(mean.log_factor - link.log_slope(self._centres[side]), 50))
            rows[side] = sign * factor[:, None] * (mean.rows @ target.root)
        first, second = self._directions = unit(rows)
        self._errors = norms(rows)
        self._angle = 2 * np.arctan2(norms(first - second), norms(first + second))

    def _difference(self, each: Array) -> Array:
        return self._weights[0] * each[0] - self._weights[1] * each[1]

    @np.errstate(all="ignore")
    def _search(self, c: Array, which: Array) -> tuple[Array, Array, Array]:
        """The limit for each c, its slope in c, and the t that gives it."""
        link, angle = self._link, self._angle[which]
        signs = np.array([1, -1] if link.increasing else [-1, 1])[:, None, None]

        def predictors(turns: Array) -> tuple[Array, Array]:
            rates = signs * self._errors[:, which, None] * np.cos([turns, angle[:, None] - turns])
            return self._centres[:, which, None] + c[:, None] * rates, rates

        def heights(turns: Array) -> Array:
            return np.sign(c)[:, None] * self._difference(link.mean(predictors(turns)[0]))

        step = angle / (_ARC_POINTS - 1)
        best = step * heights(step[:, None] * np.arange(_ARC_POINTS)).argmax(axis=1)
        turn = zoom(heights, best - step, best + step, 9, _ROUNDS)[1]
        linear, rates = predictors(turn[:, None])
        value, slope = link.mean(linear), link.slope(linear) * rates
        return self._difference(value)[:, 0], self._difference(slope)[:, 0], turn

    def extreme(self, c: Array, which: Array) -> tuple[Array, Array]:
        return self._search(c, which)[:2]

    def places(self, c: float) -> Array:
        (first, second), size = self._directions, len(self.se)
        turn = self._search(np.full(size, c), np.arange(size))[2][:, None]
        across = unit(second - dots(first, second)[:, None] * first, ROUNDING)
        sign = np.sign(c) * (1 if self._link.increasing else -1)
        return sign * (np.cos(turn) * first + np.sin(turn) * across)

    @np.errstate(all="ignore")
    def touching(self, value: Array | float) -> Array:
        link, weights, centres = self._link, self._weights, self._centres
        if np.ndim(value) == 0 and value == 0 and np.ptp(weights) < ROUNDING:
            # Two means are equal just where their predictors are, so this is a plain t statistic.
            (one, other), gap = self._errors, centres[1] - centres[0] + 0 * self.se
            se = np.sqrt((one - other) ** 2 + 4 * one * other * np.cos(self._angle / 2) ** 2)
            # Sides that are one and the same differ by rounding alone.
            se = np.maximum(se, ROUNDING * abs(centres).sum(axis=0) + 1e-150)
            return gap / se * (1 if link.increasing else -1)
        means = link.mean(centres)
        gap = value - self._difference(means) + 0 * self.se
        settled = np.isnan(gap) | (abs(gap) <= _ROUNDING_IN_MEANS * (weights @ means))
        least, most = self._difference(np.array([link.range, link.range[::-1]]))
        return self._reaching(value, gap, settled, (value <= least) | (value >= most))


def cell_predictor(target: Target, cell: Cell) -> Target:
    """For a contrast of means, one cell's curve on the link scale, times its weight."""
    predictor = target.contrasted_predictor
    assert predictor is not None
    place = target.model.design.describe({n: np.array([x]) for n, x in cell[0].items()}, 0)
    return Target(target.model, Contrast(predictor, (cell,)), f"The curve of {place}")


class SeparateBands(PointLimits):
    """The extremes of a contrast of means, with each predictor within c standard errors."""

    def __init__(self, target: Target, points: Points) -> None:
        super().__init__(target, points)
        each = [cell_predictor(target, (cell, 1.0)).evaluate(points) for cell, _ in target.cells]
        self._link, (self._centres, self._errors) = target.model.link, np.array(each).swapaxes(0, 1)
        self._weights = np.array([[weight] for _, weight in target.cells])

    @np.errstate(all="ignore")
    def limit(self, c: Array | float) -> Array:
        link, weights, centres, errors = self._link, self._weights, self._centres, self._errors
        low, high = link.limits(centres - abs(c) * errors, centres + abs(c) * errors)
        total = (weights * np.where(weights * c > 0, high, low)).sum(axis=0)
        if len(weights) > 2:
            return np.where(np.isnan(total) & ~np.isnan(centres[0]), np.sign(c) * np.inf, total)
        # Where both means saturate, the predictors still say which is the larger.
        order = np.sign(self._predictors_gap() + c * errors.sum(axis=0))
        return np.where(total == 0, order * _TINY, np.where(np.isnan(total), order * np.inf, total))

    def _predictors_gap(self) -> Array:
        gap = (np.sign(self._weights) * self._centres).sum(axis=0)
        return gap if self._link.increasing else -gap

    @np.errstate(all="ignore")
    def touching(self, value: Array | float) -> Array:
        if np.ndim(value) == 0 and value == 0 and len(self._weights) == 2:
            return -self._predictors_gap() / self._errors.sum(axis=0)
        terms = self._weights * self._link.mean(self._centres)
        sign = np.sign(value - terms.sum(axis=0))
        rounding = _ROUNDING_IN_MEANS / 10 * abs(terms).sum(axis=0) + 2 * _TINY

        def too_short(arcsinh_c: Array) -> Array:
            return sign * (value - self.limit(sign * np.sinh(arcsinh_c))) > rounding

        # On this scale, 36 halvings find any constant up to a million to nine digits.
        low, high = bisect(too_short, np.zeros(len(sign)), top := np.arcsinh(1e6), 36)
        return sign * np.where(high < top, np.sinh(low), np.inf)
