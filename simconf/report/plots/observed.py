"""What a plot shows of the fitted data: the observations, and where a band extrapolates.

Observations are drawn only where they can fairly be compared with the band. A band counts as
extrapolated outside the range of its own level's data, or for a difference, outside the range that
all the compared groups share.
"""

from __future__ import annotations

import numpy as np

from simconf.bands.limits.band import Limits
from simconf.engine.arrays import Array
from simconf.estimands.scales import Rescaling
from simconf.estimands.sums import Reference
from simconf.estimands.target import Target
from simconf.estimands.transforms import undone
from simconf.formulas.variables import Points, take
from simconf.report.plots.drawing.plot_data import AxisScale, Dots

#: More observations than this are thinned.
_MOST_SHOWN = 3000
#: Binary responses are shown as proportions in up to this many bins.
_BINS = 12


def observations(limits: Limits, name: str, conditioning: Points) -> Dots | None:
    """One cell's rows on the band's scale and at its offset; None if they cannot be put there.

    Where other numeric variables are conditioned on, the points are partial residuals: the curve
    plus each row's residual. That needs an identity link.
    """
    model, link = limits.target.model, limits.link
    on_link = link.is_identity and not model.link.is_identity and not limits.target.of_means
    if not model.has_observations or on_link:
        return None
    operations = link.operations if isinstance(link, Rescaling) else ()
    fitted = model.design.fitted
    y = np.concatenate([sample.response for sample in model.samples])
    weights = np.concatenate([sample.total_weights for sample in model.samples])
    offset = np.concatenate(
        [0 * s.response + (0 if s.offset is None else s.offset) for s in model.samples]
    )
    offset = offset - (model.offset if isinstance(model.offset, float) else 0)
    matched = [n for n in conditioning if model.design.variables[n].choices is not None]
    moved = [n for n in conditioning if n not in matched] + list(limits.target.averaged)
    if (moved and not model.link.is_identity) or (
        offset.any()
        and (model.link.name not in ("identity", "log") or model.samples[0].traits.hides_offset)
    ):
        return None
    rows = np.flatnonzero(model.rows_in({n: conditioning[n] for n in matched}) & (weights > 0))
    if not len(rows):
        return None
    x = fitted[name][rows]
    y = y * np.exp(-offset) if model.link.name == "log" else y - offset
    if model.outcome:
        y = 1.0 * (y == conditioning[model.outcome])
    if model.samples[0].traits.binomial or model.outcome:
        return Dots(*_proportions(x, y[rows], weights[rows]), "observed proportion")
    rows, x = (values[:: len(rows) // _MOST_SHOWN + 1] for values in (rows, x))
    y, area, label = y[rows], np.ones(len(x)), "data"
    if model.has_offset and model.link.name == "log":
        # A rate from little exposure is noisy, and should not catch the eye.
        area, label = (
            _areas(np.exp(offset[rows] - offset.max())),
            "observed rate (size by exposure)",
        )
    if moved:
        at_rows = Target.mean(model).evaluate(take(fitted, rows))[0]
        y = y + (limits.target.evaluate({**conditioning, name: x})[0] - at_rows)
        label += f", adjusted to the {'average' if limits.target.averaged else 'held values'}"
    return Dots(x, undone(operations, y)[0], area, label)


def _proportions(x: Array, y: Array, trials: Array) -> tuple[Array, Array, Array]:
    """Proportions at each value, or in bins where the values have few trials each."""
    values, cell = np.unique(x, return_inverse=True)
    if len(values) > _BINS and (trials.sum() < 5 * len(values) or len(values) > 200):
        bins = int(np.clip(trials.sum() // 10, 3, _BINS))
        edges = np.quantile(x, np.arange(1, bins) / bins)
        cell = np.unique(np.searchsorted(edges, x), return_inverse=True)[1]
    total = np.bincount(cell, trials)
    means = [np.bincount(cell, trials * column) / total for column in (x, y)]
    return means[0], means[1], _areas(total)


def _areas(sizes: Array) -> Array:
    return 0.4 + 2.2 * sizes / sizes.max()


#: A stretch under this share of an axis is not marked: any sample ends a little short.
_SLIVER = 0.05
#: The range of no data, which everything lies beyond.
_NOWHERE = (np.inf, -np.inf)


def _rows_of_groups(target: Target, conditioning: Points) -> list[Array] | None:
    """Each group's fitted rows at the given levels; None if one has none near the given numbers."""
    variables = target.model.design.variables
    groups = []
    levels = {n: x[0] for n, x in conditioning.items() if variables[n].choices is not None}
    for cell in [cell for cell, _ in target.cells if not target.step(Reference)] or [{}]:
        # Without responses, the table only gave the variables' ranges.
        fixed = {**levels, **cell} if target.model.samples else {}
        rows = target.model.rows_in(fixed)
        if not rows.any():
            return None
        for name in conditioning.keys() - levels.keys():
            seen = variables[name].values[rows]
            slack = _SLIVER * np.ptp(variables[name].range)
            if not seen.min() - slack <= conditioning[name][0] <= seen.max() + slack:
                return None
        groups.append(rows)
    return groups


def lies_beyond(target: Target, point: Points) -> bool:
    return _rows_of_groups(target, point) is None


def data_range(target: Target, name: str, conditioning: Points) -> tuple[float, float]:
    """The range of a variable in which every group of a slice has data; reversed if none."""
    variable = target.model.design.variables[name]
    others = {n: x for n, x in conditioning.items() if n != name}
    if (groups := _rows_of_groups(target, others)) is None:
        return _NOWHERE
    each = [variable.values[rows] for rows in groups]
    return float(max(x.min() for x in each)), float(min(x.max() for x in each))


def beyond_data(
    seen: tuple[float, float],
    ends: tuple[float, float],
    scale: AxisScale,
    view: tuple[float, float],
) -> list[tuple[float, float]]:
    """The stretches outside the range `seen` that a band between `ends` reaches well into.

    Their outer ends are infinite. A sliver is judged on the page, against the whole `view`.
    """
    if seen[0] > seen[1]:
        return [(-np.inf, np.inf)]
    least = _SLIVER * np.ptp(scale.forward(view))
    below, above = (scale.forward(ends) - scale.forward(seen)) * [-1, 1] > least
    return [(-np.inf, seen[0])] * int(below) + [(seen[1], np.inf)] * int(above)
