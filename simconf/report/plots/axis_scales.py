"""Choose the scale of an axis: dates, durations, or logarithms where a reader would expect them.

A variable gets a log axis if the formula uses it only through its logarithm, or if it is a dose
that spans decades. Values get one if they are ratios, or a logged response that spans decades.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from simconf.bands.limits.band import Limits
from simconf.engine.arrays import Array
from simconf.estimands.scales import Rescaling, is_ratio
from simconf.estimands.transforms import undone
from simconf.formulas.expression import names_in
from simconf.formulas.factor import Factor
from simconf.formulas.variables import Variable
from simconf.report.plots.drawing.plot_data import AxisScale
from simconf.report.plots.subject import level_values

_PER_DAY = {"days": 1, "hours": 24, "minutes": 1440, "seconds": 86_400}
_LOGARITHMS = ("log", "log2", "log10", "log1p", "ln")
#: Below this ratio of its ends, a log axis differs too little from a linear one.
_LOGGED_SPAN = 5
#: From this ratio on, a dose gets a log axis even if the formula does not log it.
_DOSE_SPAN = 100
#: Doses crowd on an even axis if half of them lie in this share of it.
_CROWDED = 0.15
#: A series of dilutions has no more distinct values than this.
_MOST_DILUTIONS = 24


class _WithoutLogarithms(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        called = getattr(node.func, "attr", getattr(node.func, "id", ""))
        return ast.Constant(0) if called in _LOGARITHMS else self.generic_visit(node)


def _only_logs(factor: Factor, name: str) -> bool:
    if factor.expression is None or factor.expression.code == name:
        return False
    code = re.sub(r"`([^`]*)`", lambda match: f"Q({match[1]!r})", factor.expression.code)
    rest = _WithoutLogarithms().visit(ast.parse(code.strip(), mode="eval"))
    return name not in names_in(ast.unparse(rest))


def _spans_decades(variable: Variable, high: float) -> bool:
    doses = variable.distinct[variable.distinct > 0]
    if len(doses) < 3 or min(high, doses[-1]) < _DOSE_SPAN * doses[0]:
        return False
    return bool(np.median(doses) <= _CROWDED * doses[-1])


def variable_scale(
    limits: Limits, name: str, low: float, high: float, dose: bool = False
) -> AxisScale:
    """The scale for a variable from `low` to `high`. With `dose`, it is known to be a dose."""
    model = limits.target.model
    variable = model.design.variables[name]
    if (clock := variable.clock) is not None:
        if clock.origin is not None:
            return AxisScale(np.datetime64(clock.origin, "us"), clock.zone)
        longest = max(map(abs, variable.range))
        unit = next((unit for unit, size in _PER_DAY.items() if longest * size >= 3), "seconds")
        return AxisScale(unit=unit, per_day=_PER_DAY[unit])
    factors = model.design.factors_of(name)
    logged = bool(factors) and all(_only_logs(factor, name) for factor in factors)
    diluted = not model.link.is_identity and len(variable.distinct) <= _MOST_DILUTIONS
    assay = bool(model.samples) and not (model.is_linear or model.predictors)
    decades = (logged or dose or diluted or assay) and _spans_decades(variable, high)
    if low < 0 or high < _LOGGED_SPAN * low or not (decades or (logged and low > 0)):
        return AxisScale()
    if low > 0:
        return AxisScale(log=True)
    smallest = variable.distinct[variable.distinct > 0][0]
    return AxisScale(log=True, linear_to=float(10 ** np.floor(np.log10(smallest))))


def level_scale(
    variable: Variable, levels: Sequence[float]
) -> tuple[AxisScale, dict[float, float]]:
    """The axis for some levels of a factor, and their places: at their values, or else evenly."""
    values = level_values(variable)
    x = np.array([values[int(i)] for i in levels] if values else range(len(levels)), dtype=float)
    return dose_scale(x, list(map(variable.words, levels))), dict(zip(levels, x.tolist()))


def dose_scale(x: Array, labels: Sequence[str]) -> AxisScale:
    """The axis for labelled places, which is logarithmic if they crowd as dilutions do."""
    scale = AxisScale(ticks=tuple(sorted(zip(x.tolist(), labels))))
    if x.min() < 0 or not _spans_decades(Variable("", x), x.max()):
        return scale
    linear_to = float(10 ** np.floor(np.log10(x[x > 0].min()))) if x.min() == 0 else 0.0
    return replace(scale, log=True, linear_to=linear_to)


def value_scale(limits: Limits, values: Sequence[float]) -> AxisScale:
    """Ratios get a log axis, and so does a response that was logged and spans decades."""
    link, samples = limits.link, limits.target.model.samples
    if is_ratio(link) or not (isinstance(link, Rescaling) and samples and limits.target.is_mean):
        return AxisScale(log=is_ratio(link))
    logged = link.range[0] == 0 and any(kind == "log" for kind, _ in link.operations)
    responses = undone(link.operations, np.concatenate([sample.response for sample in samples]))[0]
    wide = responses.max() >= _DOSE_SPAN * responses.min()
    return AxisScale(log=bool(logged and wide and all(value > 0 for value in values)))
