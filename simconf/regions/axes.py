"""The axis of one numeric variable, with a breakpoint wherever the formula has a feature.

An even grid over [0, 100] would step over the term ``I((x > 50) & (x < 50.1))``, and a band built
on it would not cover there. But the data have seen every feature that could be estimated, and those
rows have high leverage. So breakpoints go at values sampled in proportion to leverage, on both
sides of each jump, and wherever a column has moved by a share of its range. Every later grid
includes them. Toward an infinite end the grid is extended by ever more distant breakpoints, until
the rows have reached their limiting direction.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from simconf.engine.arrays import Array, norms, unit
from simconf.engine.brackets import zoom
from simconf.engine.rowmaps import Axis
from simconf.formulas.design import Design, Term, formula_terms, matrix
from simconf.formulas.factor import Factor
from simconf.formulas.variables import Points, Variable, take

_MOST_ROWS = 50_000  # larger data are thinned, to bound the time
_LANDMARKS = 500  # rows picked evenly, and as many again by leverage; each costs every search
_PER_COEFFICIENT = 3  # breakpoints per unit of leverage, so that each coefficient gets a few
_CHANGE = 0.4  # of a column's range; under a half, so that a bump gets points on both flanks
_GOLDEN = (np.sqrt(5) - 1) / 2  # an irrational step falls in with no period
#: Distances from the data, in units of their range. A power of x has all but reached its
#: limiting direction by 1e10; a logarithm needs the rest.
_EXTENSION = np.array([1, 3, 10, 30, 100, 1e3, 1e4, 1e6, 1e10, 1e20, 1e50, 1e100, 1e145, 1e290])
_LARGEST = 1e60  # the extension stops at this value of a factor, so that products do not overflow
_MOST_JUMPS = 500  # with more changes of level, listing days is cheaper than finding the jumps
_POLE_DISTANCES = np.geomspace(1e-9, 1e3, 3000)  # in ranges of the data, and 1% apart
_MOST_PEAKS = 64  # the nearest are tried as poles; a periodic term has no end of them
_POLE_GROWTH = 100  # no smooth peak grows this much as the search closes in on it
_POLE_PRECISION = 1e-9  # a pole is located to about this share of its distance


def _by_leverage(columns: Array, per_coefficient: float) -> Array:
    """A systematic sample of rows in proportion to leverage; it has all that fit exactly."""
    left, singular, _ = np.linalg.svd(unit(np.nan_to_num(columns).T).T, full_matrices=False)
    leverage = norms(left[:, singular > 1e-12 * singular[0]]) ** 2
    steps = np.floor(np.cumsum(leverage) * per_coefficient + 0.5)
    return np.flatnonzero(np.diff(steps, prepend=0))


def landmarks(design: Design, terms: Sequence[Term]) -> Array:
    """Fitted rows from which to start searches: an even sample, and rows of high leverage."""
    size = max(map(len, design.fitted.values()))
    rows = np.arange(0, size, size // _MOST_ROWS + 1)
    spread = rows[:: len(rows) // _LANDMARKS + 1]
    numeric = _numeric_products(terms, lambda variables: True)
    if not numeric:
        return spread
    columns = matrix(numeric, take(design.fitted, rows))
    return np.union1d(spread, rows[_by_leverage(columns, _LANDMARKS / columns.shape[1])])


def _numeric_products(terms: Sequence[Term], wanted: Callable[[set[str]], bool]) -> list[Term]:
    """The terms without their categorical or unwanted factors; none if no transform is left."""
    found = {}
    for product in (product for term in formula_terms(terms) for product in term.products):
        pairs = [
            (factor, coding)
            for factor, coding in zip(product.factors, product.codings)
            if factor.table is None and wanted({variable.name for variable in factor.variables})
        ]
        factors, codings = tuple(f for f, _ in pairs), tuple(c for _, c in pairs)
        found[factors] = replace(product, factors=factors, codings=codings, only=None)
    curved = any(factor.expression for factors in found for factor in factors)
    return [Term("", tuple(found.values()), 0)] if curved else []


def _features(design: Design, terms: Sequence[Term], name: str, low: float, high: float) -> Array:
    """Values in the interval that together show each feature of the terms in one variable."""
    variable = design.variables[name]
    first, last = variable.range
    numeric = _numeric_products(terms, lambda variables: name in variables)
    if not numeric:
        return np.array(variable.range)
    inside = np.flatnonzero((variable.values >= low) & (variable.values <= high))
    inside = inside[:: len(inside) // _MOST_ROWS + 1]
    fitted = {n: values for n, values in design.fitted.items() if n in numeric[0].variables}
    anywhere: Points = take(fitted, slice(0, 1))

    def columns(x: Array) -> Array:
        return np.nan_to_num(matrix(numeric, {**anywhere, name: x}), posinf=0, neginf=0)

    found = [np.array(variable.range)]
    if max(low, first) < min(high, last):
        observed = np.unique(variable.values[inside])
        x = np.union1d(observed, _jittered(max(low, first), min(high, last), 96))
        values = columns(x)
        found += [x[_by_leverage(values, _PER_COEFFICIENT)], _changes(columns, x, values)]
        found.append(_isolated(columns, observed[:: len(observed) // 2000 + 1], values))
    if len(fitted) > 1 and len(inside):
        # A feature in several variables shows only where the others take part in it.
        rows = inside[np.argsort(variable.values[inside], kind="stable")]
        picked = _by_leverage(matrix(numeric, take(fitted, rows)), _PER_COEFFICIENT)
        found.append(variable.values[rows[picked]])
    gap = (last - first) / min(len(variable.values), 5000) or np.inf
    for start, stop in ((low, min(high, first)), (max(low, last), high)):
        if start < stop:
            x = _jittered(start, stop, int(np.clip(2 * (stop - start) / gap, 64, _MOST_ROWS)))
            values = columns(x)
            if (abs(np.diff(values, axis=0)).sum(axis=0) > 1.5 * np.ptp(values, axis=0)).any():
                found.append(_changes(columns, x, values))  # a term that recurs beyond the data
    return np.unique(np.concatenate(found))


def _jittered(low: float, high: float, count: int) -> Array:
    """One point in each of `count` even strata, placed so as to alias no periodic term."""
    steps = np.arange(count)
    return low + (high - low) * (steps + (0.5 + _GOLDEN * steps**2) % 1) / count


def _changes(columns: Callable[[Array], Array], x: Array, values: Array) -> Array:
    """A point whenever a column has moved by `_CHANGE`, and one close on each side of a jump."""
    scale = np.ptp(values, axis=0) + 1e-9 * abs(values).max(axis=0) + 1e-300
    moves = (abs(np.diff(values, axis=0)) / scale).max(axis=1)
    gradual = x[1:][np.diff(np.cumsum(moves) // _CHANGE, prepend=0) > 0]
    steep = np.flatnonzero(moves > _CHANGE)
    low, high, below, above = x[steep], x[steep + 1], values[steep], values[steep + 1]
    for _ in range(28):  # bisect each steep step, for as long as it still looks like a jump
        if not len(low):
            break
        middle = (low + high) / 2
        found = columns(middle)
        left, right = ((abs(found - end) / scale).max(axis=1) for end in (below, above))
        first_half, jumps = left > right, np.maximum(left, right) > _CHANGE
        low = np.where(first_half, low, middle)[jumps]
        high = np.where(first_half, middle, high)[jumps]
        below = np.where(first_half[:, None], below, found)[jumps]
        above = np.where(first_half[:, None], found, above)[jumps]
    return np.concatenate([gradual, x[steep], x[steep + 1], low, high])


def _isolated(columns: Callable[[Array], Array], x: Array, values: Array) -> Array:
    """Observed values at which a term such as ``I(x % 2 == 0)`` differs from both sides."""
    if not len(x):
        return x
    step = 1e-9 * (x[-1] - x[0]) + 4 * np.spacing(abs(x))
    before, at, after = columns(np.concatenate([x - step, x, x + step])).reshape(3, len(x), -1)
    noticeable = 1e-3 * np.ptp(values, axis=0) + 1e-300
    left, right = ((abs(side - at) > noticeable).any(axis=1) for side in (before, after))
    return x[left & right]


def _factor_values(factors: Sequence[Factor], name: str, x: Array) -> Array:
    """The factors' values along one variable, with any others at their first fitted value."""
    others = {v.name: v.at(v.values[:1]) for factor in factors for v in factor.variables}
    return np.hstack([x[:, None][:, :0], *(f.values({**others, name: x}) for f in factors)])


def _extension(factors: Sequence[Factor], variable: Variable, distant: Array) -> Array:
    """Those of the `distant` points that are needed, and at which the factors stay finite."""
    size = abs(_factor_values(factors, variable.name, distant)).max(axis=1, initial=0)
    usual = np.nanmax(abs(_factor_values(factors, variable.name, variable.distinct)), initial=0)
    usable = np.cumprod((size < _LARGEST) & (np.diff(distant, prepend=np.nan) != 0)).astype(bool)
    arrived = (_EXTENSION[: len(distant)] >= 1e10) & (size > 1e5 * usual)
    return distant[usable & (np.cumsum(arrived) - arrived == 0)]


def interval_axis(
    design: Design, terms: Sequence[Term], name: str, low: float, high: float
) -> Axis:
    """The axis from `low` to `high`. If one is infinite, the other may be open, like log's zero."""
    variable, factors = design.variables[name], design.factors_of(name, terms)
    first, last = variable.range
    span = last - first or abs(first) or 1.0
    found = np.empty(0)
    ends, open_ends = [low, high], [False, False]
    if np.isinf(high - low):
        inner = min(first, high - span), max(last, low + span)
        for side, (end, sign) in enumerate(zip((low, high), (-1, 1))):
            if np.isinf(end):
                with np.errstate(over="ignore"):
                    distant = inner[side] + sign * span * _EXTENSION
            elif np.isinf(_factor_values(factors, name, np.array([end]))).any():
                distant = end + (inner[side] - end) / _EXTENSION[1:]
            else:
                continue
            ends[side], open_ends[side] = inner[side], True
            found = np.concatenate([found, _extension(factors, variable, distant)])
    else:
        found = np.concatenate([found, first - span * _EXTENSION[:9], last + span * _EXTENSION[:9]])
    found = np.concatenate([found, _features(design, terms, name, ends[0], ends[1])])
    margin = 1e-9 * min(ends[1] - ends[0], span)
    clear = (found > low) & (found < high) & (abs(found[:, None] - ends).min(axis=1) > margin)
    if any(open_ends):
        clear |= ((found < ends[0]) & open_ends[0]) | ((found > ends[1]) & open_ends[1])
    found = np.unique(np.concatenate([ends, found[clear]]))
    return Axis(found, (ends[0], ends[1]), (open_ends[0], open_ends[1]))


def whole_steps(design: Design, terms: Sequence[Term], name: str, low: float, high: float) -> Array:
    """The ends of an interval of dates, rounded down as far as the formula itself rounds them."""
    variable, factors = design.variables[name], design.factors_of(name, terms)
    ends = np.array([low, high], dtype=float)
    each = [f.steps[name] for f in factors if f.steps and name in f.steps]
    if not each or variable.clock is None:
        return ends
    coarsest = max(each, key=lambda steps: steps.length)
    for side in np.flatnonzero(np.isfinite(ends)):
        # Where the clocks change, an end may belong to the step before.
        starts = coarsest.floor(variable.clock, ends[[side]]) - np.array([0, coarsest.days])
        written = _factor_values(factors, name, variable.at(ends[[side]]))
        same = starts[(_factor_values(factors, name, starts) == written).all(axis=1)]
        if len(same) and ends[side] - same[0] > 1e-9 * coarsest.days:
            ends[side] = same[0]
    return ends


def days_instead(
    design: Design, terms: Sequence[Term], name: str, low: float, high: float, most: int
) -> Array | None:
    """The days or hours to list in an interval, if the formula lacks some or jumps too often."""
    variable = design.variables[name]
    factors = [f for f in design.factors_of(name, terms) if len(f.variables) == 1]
    if (clock := variable.clock) is None or not factors:
        return None
    daily = np.allclose(clock.rounded(variable.distinct, 1), variable.distinct, 0, 1e-9)
    step = 1 if daily else 1 / 24
    observed = np.unique(variable.values[(variable.values >= low) & (variable.values <= high)])
    if not (high - low) / step < most:
        return None
    days = clock.rounded(np.arange(low, high + step, step), 1.01 * step)
    days = np.concatenate([observed, days[(days > low) & (days < high)], [low, high]])
    days = days[np.unique(days.round(9), return_index=True)[1]]
    values = _factor_values(factors, name, variable.at(days))
    defined = np.asarray(~np.isnan(values).any(axis=1))
    levels = values[:, np.repeat([bool(f.categories) for f in factors], [f.width for f in factors])]
    jumps = np.diff(levels, axis=0).any(axis=1).sum()
    # An undefined end is not dropped: the interval is kept, and refused later in words.
    if (defined.all() and jumps <= _MOST_JUMPS) or not defined[[0, -1]].all() or len(days) > most:
        return None
    return days[defined]


def nearest_pole(size: Callable[[Array], Array], start: float, last: float, span: float) -> float:
    """The first pole of `size` from `start` toward `last`, as at 0 in ``I(1 / x)``; else `last`.

    A pole that is not a round number is given from just before it.
    """
    sign = np.sign(last - start)
    away = np.append(0, span * _POLE_DISTANCES[abs(last - start) > span * _POLE_DISTANCES])

    def sizes(distance: Array) -> Array:
        with np.errstate(all="ignore"):
            values = size(start + sign * distance.ravel())
        return np.nan_to_num(values, nan=np.inf, posinf=np.inf).reshape(distance.shape)

    values = sizes(away)
    peaks = np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] > values[2:]))[:_MOST_PEAKS]
    if not len(peaks):
        return last
    tops, places = zoom(sizes, away[peaks], away[peaks + 2])
    poles = places[tops / _POLE_GROWTH > np.maximum(values[peaks], values[peaks + 2])]
    if not len(poles):
        return last
    rounded = (
        round(float(start + sign * poles[0]), -int(np.log10(_POLE_PRECISION * poles[0]))) + 0.0
    )
    if np.isinf(sizes(np.array([abs(rounded - start)]))[0]):
        return rounded
    return float(start + sign * poles[0] * (1 - _POLE_PRECISION))
