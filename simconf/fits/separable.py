"""Tabulates the curves that fit nearly as well as the best, as starts for profile limits.

Most curves are linear in all but one or two parameters. In ``e0 + emax * x / (ed50 + x)``, each
value of the ED50 leaves a linear regression for the other two, as in variable projection (Golub and
Pereyra, 1973). If its sum of squares exceeds the least by e, in units of the error variance, then
the curves with that ED50 and an excess of at most c**2 form an ellipsoid of radius sqrt(c**2 - e).
The extremes of a curve over an ellipsoid are in closed form, so only the ED50 has to be searched.

The table holds such conditional fits for values of the nonlinear parameters that are spread over
their whole range, out to the bounds, and that lie closest together where the fit is good.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import stats

from simconf.engine.arrays import Array, dots, norms, unit
from simconf.engine.sampler import sobol
from simconf.fits.squares import Squares, tamed

#: The first sample's size, for one, two, and three or more nonlinear coefficients.
_SAMPLE_SIZES = (128, 1024, 2048)
#: Multiplications that one pass over the sample may take. A large fit gets a smaller sample.
_MOST_WORK = 3e7
#: Generations after the first sample, enough for a poor fit to descend to the good ones.
_GENERATIONS = 5
#: The size of a random step in ranks, about the spacing of the fits that are kept.
_JITTER = 0.04
#: Fits are in three grades of excess, divided at these multiples of t**2 at 95%. The first grade
#: holds the usual bands, and the last only starts the searches for tiny p-values.
_GRADES = np.array([3.0, 10.0])
#: The most fits of each grade that the table keeps.
_KEPT = np.array([512, 96, 64])
#: A fit whose sample had to be smaller than this cannot afford the search for ridges either.
_LEAST_FOR_RIDGES = 256
#: The ranks at which a coefficient is held in that search: where a curve is steep, and a step.
_FAR_RANKS = (0.02, 0.08, 0.92, 0.98)
#: The first points on each line of that search.
_LINE_NODES = 17
#: A change of the fitted values, in standard deviations, that a local search can bridge.
_LARGE_JUMP = 0.7
#: A change below this moves no limit visibly.
_SMALL_JUMP = 0.05
#: Enough to find a step that is a million times narrower than the fitted curve's rise.
_HALVINGS = 24
#: How near a coefficient comes to a bound, and how far it goes toward infinity, as natural logs.
_LOG_RANGE = 25.0
_CAUCHY = stats.cauchy.ppf(np.linspace(0, 1, 402)[1:-1], scale=1.3).clip(-_LOG_RANGE, _LOG_RANGE)
#: Directions of the linear coefficients that are weaker than this, relatively, are rounding.
_RCOND = 1e-6
#: A column that has shrunk to this share of its fitted length may hold nothing but rounding.
_VANISHED = 1e-8


class ConditionalFits(NamedTuple):
    """Least-squares fits of the linear coefficients, a row for each value of the others.

    `root` is a square root of the linear coefficients' covariance, and `lengths` are those of
    their columns in the model matrix.
    """

    coefficients: Array
    excess: Array
    root: Array
    lengths: Array
    residuals: Array

    def take(self, which: Array | slice) -> ConditionalFits:
        return ConditionalFits(*(part[which] for part in self))

    def joined(self, *others: ConditionalFits) -> ConditionalFits:
        return ConditionalFits(*map(np.concatenate, zip(self, *others)))


@dataclass(frozen=True, eq=False)
class Separable:
    """Some levels of a fit, which share no coefficient with the rest.

    `squares` has their rows alone, in units of the error variance, and `columns` says where its
    coefficients lie among the whole fit's. `linear` marks the parameters in which it is linear.
    """

    squares: Squares
    columns: Array
    linear: Array

    @cached_property
    def linear_columns(self) -> Array:
        return np.unique(self.squares.curve.slots[:, self.linear])

    @cached_property
    def _columns(self) -> tuple[Array, Array]:
        """Each linear coefficient's parameter, and the rows' roots of weights where it acts."""
        slots = self.squares.curve.slots_at(self.squares.points)[:, self.linear]
        acts = slots == self.linear_columns[:, None, None]
        return np.nonzero(acts.any(axis=1))[1], acts.any(axis=2) * self.squares.roots

    @cached_property
    def least_curvature(self) -> float:
        """The least eigenvalue of the normal equations, scaled to a unit diagonal."""
        rows = self.squares.linearised(self.squares.curve.estimates[None])[1][0]
        return float(np.linalg.svd(unit(rows.T), compute_uv=False)[-1] ** 2)

    @np.errstate(all="ignore")
    def fitted(self, coefficients: Array) -> ConditionalFits:
        """For each vector of coefficients, the best fit with its nonlinear ones held fixed."""
        squares, used = self.squares, self.linear_columns
        offset, basis = squares.curve.basis(squares.points, coefficients, self.linear)
        parameters, weights = self._columns
        columns = basis[parameters] * weights[:, None]
        y, lengths = squares.roots * (squares.means - offset), norms(columns).T
        usable = np.isfinite(norms(y) + lengths.sum(axis=1))
        y[~usable], columns[:, ~usable], lengths[~usable] = 0, 0, 1
        scale = lengths.clip(1e-150)
        columns /= scale.T[..., None]
        left, root = _orthonormal(columns, squares.fine_searches)
        root, effects = root / scale[..., None], dots(left, y).T
        residuals = y - np.einsum("jni,nj->ni", left, effects)
        residuals[~usable] = np.nan
        excess = np.where(usable, norms(residuals) ** 2 - squares.least, np.inf)
        best = np.array(coefficients)
        best[:, used] = np.einsum("nij,nj->ni", root, effects)
        return ConditionalFits(best, excess, root, lengths, residuals)


def _orthonormal(columns: Array, general: bool) -> tuple[Array, Array]:
    """For matrices with unit columns, an orthonormal basis of each span, and the map onto it.

    The `columns` and the basis are indexed by column, by matrix and by row.
    Two such columns, as most curves have, are spanned by their sum and their difference. Those are
    the singular vectors, at a small part of the cost of a general decomposition.
    """
    if len(columns) == 2 and not general:
        short, turn = (
            norms(columns).min(axis=0) < 1 - 1e-12,
            np.sqrt(0.5) * np.array([[1, 1], [1, -1]]),
        )
        left = (turn @ columns.reshape(2, -1)).reshape(columns.shape)
        left[:, short], right = columns[:, short], np.where(short[:, None, None], np.eye(2), turn)
        singular = norms(left).T
        left /= singular.T.clip(_RCOND)[..., None]
    else:
        left, singular, right = np.linalg.svd(columns.transpose(1, 2, 0), full_matrices=False)
        left = left.transpose(2, 0, 1)
    left[(singular <= _RCOND).T] = 0
    return left, right.transpose(0, 2, 1) * np.where(singular > _RCOND, 1 / singular, 0)[:, None]


@lru_cache(maxsize=512)
def separable(squares: Squares, sigma: float, levels: tuple[int, ...]) -> Separable:
    """The part of a fit that holds these levels; all of it, if the levels share a coefficient."""
    part, columns = squares.merged.of_levels(levels)
    return Separable(replace(part, roots=part.roots / sigma), columns, squares.linear_parameters)


def _quantiles(estimate: float, error: float, low: float, high: float) -> Array:
    """Ordered values for one coefficient, out to its bounds or all but infinity.

    They are the quantiles of a mixture of Cauchy distributions. One is centred on the estimate, and
    the others are on the log of the distance from each bound, and from zero, where a rate turns.
    """
    values = [estimate + error * np.sinh(_CAUCHY)]
    for origin in {low, high, 0.0} - {-np.inf, np.inf}:
        distances = max(abs(estimate - origin), min(error, high - low) / 100) * np.exp(_CAUCHY)
        both_sides = low < origin < high
        values += [origin - distances[:: 1 + both_sides], origin + distances[:: 1 + both_sides]]
    found = np.unique(np.concatenate(values))
    return found[(low < found) & (found < high)]


@lru_cache(maxsize=512)
@np.errstate(all="ignore")
def table(part: Separable, levels: tuple[int, ...], df: float) -> tuple[ConditionalFits, float]:
    """Conditional fits in order of their excess, which explore the coefficients of some levels.

    A first sample is followed by generations of children, as in an evolutionary search. Each
    coefficient is handled as u, its rank among its quantiles, from 0 to 1. Those of the other
    levels are nuisance parameters, and are kept near their best values.

    Also the least excess of a fit with a coefficient far from its estimate, as in a sudden step.
    """
    squares, estimates = part.squares, part.squares.curve.estimates
    best, rng = part.fitted(estimates[None]), np.random.default_rng(0)
    free = np.unique(squares.curve.slots[:, ~part.linear])
    explored = np.isin(free, squares.curve.slots[list(levels)])
    if not (dimension := int(explored.sum())):
        return best, np.inf
    rows = squares.linearised(estimates[None])[1][0]
    root = (np.linalg.pinv(rows / norms(rows.T), 1e-12) / norms(rows.T)[:, None])[free]
    quantiles = list(map(_quantiles, estimates[free], norms(root), *squares.bounds[:, free]))
    ranks = [np.linspace(0, 1, len(some)) for some in quantiles]

    def coefficients(u: Array) -> Array:
        return np.column_stack(list(map(np.interp, u.T, ranks, quantiles)))

    def fitted(u: Array) -> ConditionalFits:
        at = np.tile(estimates, (len(u), 1))
        at[:, free] = coefficients(u)
        found = part.fitted(at)
        small = found.lengths < _VANISHED * best.lengths
        found.excess[(found.lengths == 0).any(axis=1)] = np.inf
        if len(some := np.flatnonzero(small.any(axis=1) & np.isfinite(found.excess))):
            # A column that is only rounding, as 1 - exp(-tiny) is, does not feel a slight change.
            for factor in (1 - 1e-10, 1 + 1e-10):
                still = part.fitted(at[some] * factor).lengths == found.lengths[some]
                found.excess[some[(still & small[some]).any(axis=1)]] = np.inf
        return found

    affordable = 2 ** int(np.log2(_MOST_WORK / (rows.size * (rows.shape[1] + 10)) + 32))
    size = min(_SAMPLE_SIZES[min(dimension, 3) - 1], affordable)
    # A quarter of the first sample follows the estimates' own distribution, made twice as wide.
    moves = 2 * rng.normal(size=(size // 4, dimension)) @ np.linalg.qr(root[explored].T)[0].T
    moves = (moves @ root.T).clip(*0.9 * (squares.bounds[:, free] - estimates[free]))
    near = np.vstack([estimates[free], estimates[free] + moves])
    near = np.column_stack(list(map(np.interp, near.T, quantiles, ranks)))
    u = np.vstack([near, np.tile(near[0], (size, 1))])
    u[-size:, explored] = (1.04 * sobol(dimension, rng).random(size) - 0.02).clip(0, 1)
    found = best.joined(fitted(u[1:]))
    fine = squares.fine_searches
    very_good, childless = stats.t.isf(0.025, df) ** 2, np.ones(len(u), bool)
    for _ in range(_GENERATIONS):
        parents = _spread(
            u[:, explored], found.excess / very_good, childless, size // np.array([4, 8, 8]), fine
        )
        childless[parents], some = False, found.take(parents)
        # Damping in proportion to the excess keeps a step short, so that a poor fit ends at the
        # near edge of the good ones. A very good fit has its child at random instead.
        descends = (some.excess > very_good)[:, None]
        damping = np.where(explored, np.where(descends, 16 * some.excess[:, None], 1e9), 10.0)
        slopes = (coefficients(u[parents] + 2e-3) - coefficients(u[parents] - 2e-3)) / 4e-3
        step = _damped_step(squares, some.coefficients, free, slopes, damping).clip(-0.2, 0.2)
        step += _JITTER * rng.normal(size=step.shape) * (explored & ~descends)
        children = (u[parents] + step).clip(0, 1)
        u, childless = np.vstack([u, children]), np.append(childless, parents >= 0)
        found = found.joined(fitted(children))
    kept = np.union1d(0, _spread(u[:, explored], found.excess / very_good, True, _KEPT, fine))
    found, least_remote = found.take(kept), np.inf
    if dimension > 1 and size >= _LEAST_FOR_RIDGES:
        doses = _doses(squares)
        nodes = [np.interp(doses, *pair) for pair in zip(quantiles, ranks)]
        ends = _intervals(near[0], np.flatnonzero(explored), nodes)
        first, *rest = _ridges(ends, fitted, _GRADES[0] * very_good + squares.least)
        remote = first.joined(*rest)
        found, least_remote = found.joined(remote), remote.excess.min(initial=np.inf)
    order = np.argsort(found.excess, kind="stable")[: np.isfinite(found.excess).sum()]
    return found.take(order), float(least_remote)


def _doses(squares: Squares) -> Array:
    """Values at which a coefficient may put a step at a dose: the doses, and their logs."""
    numeric = (v for v in squares.curve.variables if v.levels is None)
    doses = np.concatenate([[], *(v.distinct[:: len(v.distinct) // 16 + 1] for v in numeric)])
    return np.concatenate([doses, np.log(doses[doses > 0]), np.log10(doses[doses > 0])])


def _intervals(centre: Array, explored: Array, nodes: list[Array]) -> Array:
    """The ends of intervals along each coefficient, with each other one far from its estimate."""
    ends = []
    for (along, held), rank in itertools.product(itertools.permutations(explored, 2), _FAR_RANKS):
        ranks = np.union1d(np.linspace(0, 1, _LINE_NODES), nodes[along])
        line = np.tile(centre, (len(ranks), 1))
        line[:, along], line[:, held] = ranks, rank
        ends.append([line[:-1], line[1:]])
    return np.concatenate(ends, axis=1)


def _ridges(
    ends: Array, fitted: Callable[[Array], ConditionalFits], allowed: float
) -> Iterator[ConditionalFits]:
    """The fits with a sum of squares below `allowed` at which the fitted values change abruptly.

    A steep curve's fitted values change only where its step passes a dose. The curves whose step is
    at or just beside a dose often set a limit, yet lie on a ridge too narrow for any sample to hit.
    So each interval is halved while the fitted values jump across it, and might fit well.
    """
    nodes, place = np.unique(np.concatenate(ends), axis=0, return_inverse=True)
    found = fitted(nodes)
    yield found.take(norms(found.residuals) ** 2 < allowed)
    residuals, earlier = found.residuals[place.reshape(2, -1)], np.zeros(ends.shape[:2])
    for _ in range(_HALVINGS):
        chord = residuals[1] - residuals[0]
        jump = norms(chord)
        share = np.nan_to_num(-(residuals[0] * chord).sum(axis=1) / jump**2).clip(0, 1)
        # Between its ends, the path of the residuals may stray from the chord.
        promising = norms(residuals[0] + share[:, None] * chord) - jump / 3 < np.sqrt(allowed)
        # Two halvings leave a quarter of a smooth change, and all of an abrupt one.
        abrupt = (jump > _LARGE_JUMP) | ((jump > _SMALL_JUMP) & (jump > 0.4 * earlier[0]))
        if not (halved := promising & abrupt).any():
            return
        ends, residuals = ends[:, halved], residuals[:, halved]
        earlier = np.tile([earlier[1, halved], jump[halved]], 2)
        found = fitted(middle := ends.mean(axis=0))
        changed = norms(found.residuals - residuals).min(axis=0) > _SMALL_JUMP / 100
        yield found.take(changed & (norms(found.residuals) ** 2 < allowed))
        ends, residuals = (
            np.array([np.vstack([old[0], new]), np.vstack([new, old[1]])])
            for old, new in ((ends, middle), (residuals, found.residuals))
        )


def _damped_step(squares: Squares, at: Array, free: Array, slopes: Array, damping: Array) -> Array:
    """A Levenberg-Marquardt step in coordinates in which the `free` coefficients have `slopes`."""
    residuals, rows = squares.linearised(at)
    factors = np.ones(at.shape)
    factors[:, free] = slopes
    rows *= factors[:, None]
    rows, residuals = tamed(rows), tamed(residuals, 1e308)
    normal = rows.transpose(0, 2, 1) @ rows
    normal[:, free, free] += damping
    lengths = np.sqrt(np.einsum("nii->ni", normal)).clip(1e-100)
    normal = normal / lengths[:, :, None] / lengths[:, None] + 1e-12 * np.eye(at.shape[1])
    pull = (residuals[:, None] @ rows)[:, 0] / lengths
    return np.nan_to_num(np.linalg.solve(normal, pull[..., None])[..., 0] / lengths)[:, free]


def _spread(u: Array, excess: Array, among: Array | bool, most: Array, fine: bool) -> Array:
    """At `most` so many fits of each grade, evenly spread: the best in each cell of a lattice."""
    order, chosen, mixing = np.argsort(excess), [], np.random.default_rng(0).random(u.shape[1])
    order = order[(np.isfinite(excess) & among)[order]]
    for kept, size in zip(np.split(order, np.searchsorted(excess[order], _GRADES)), most):
        # Narrower cells than these would leave about as many fits as there were.
        width = 1e-3 if fine else max(1e-3, 0.2 / size ** (1 / min(u.shape[1], 1.5)))
        while len(kept) > size:
            cells = np.floor(u[kept] / width) @ mixing
            kept = kept[np.sort(np.unique(cells, return_index=True)[1])]
            # The number of cells falls no faster than their volume grows.
            width *= 1.25 if fine else max(1.25, (len(kept) / size) ** (1 / u.shape[1]))
        chosen.append(kept)
    return np.concatenate(chosen)
