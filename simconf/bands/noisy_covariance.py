"""Widens a critical constant to allow for the sampling noise of an estimated covariance.

A sandwich covariance from few clusters varies much from sample to sample, so the standardised error
has heavier tails than a normal one. A `Variability` says how it varies under a working model, and
rows are in that model's coordinates. There are three cases:

- At one point, the variance is matched to a scaled chi-squared by its mean and variance, which
  gives a t distribution (Satterthwaite, 1946; Bell and McCaffrey, 2002).
- Over a whole subspace, the covariance is matched to a scaled Wishart matrix in the same way, which
  gives an F distribution, as for Hotelling's T-squared (Pustejovsky and Tipton, 2018).
- Over a region, the largest standardised error on a grid is simulated twice with the same random
  numbers: with the covariance estimated, and with it known. The ratio of their quantiles inflates
  the engine's constant for the whole region, so the grid's coarseness largely cancels.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from simconf.bands.settings import Settings
from simconf.engine.arrays import Array, in_batches, norms, unit
from simconf.engine.distributions.adjusted import Inflated, growth_at, scaled
from simconf.engine.distributions.protocol import DEFAULT_RTOL, Critical, Distribution, radius_sf
from simconf.engine.geometries.protocol import thinned
from simconf.engine.span import RANK_NOISE, frame
from simconf.fits.corrections.variability import Variability

#: The most rows in the grid, since each costs a variance for every covariance drawn.
_MOST_NODES = 256
#: Rows within this angle in radians have all but the same error, so one of them is enough.
_SPACING = 0.04
#: The members of a family whose whole spans are simulated too.
_MOST_SPANS = 6
#: The rows that are looked through for the one with the fewest degrees of freedom.
_MOST_CANDIDATES = 4096
#: The level at which the worst point is chosen, so that no p-value depends on alpha.
USUAL_ALPHA = 0.05
#: At this level and below, no constant is less than the one for a known covariance.
_LARGEST_ALPHA = 0.2
#: The tails at which the two suprema are matched. Further out too few draws would reach.
_LEVELS = np.array([0.8, 0.5, 0.25, 0.1, 0.05, 0.02, 0.005])
#: Independent batches of draws, from whose spread the jackknife gives the error.
_BATCHES = 16
#: Student's two-sided 99% point for that many batches.
_ERROR_FACTOR = 2.95
#: Errors drawn for each covariance, which costs more to draw than they do.
_DIRECTIONS = 8
#: Multiplications to spend at the default accuracy, about a fifth of a second.
_WORK = 2e8
#: Fewer covariances than these would leave the tail unseen.
_LEAST_DRAWS = 128
#: With these, the simulation's error is already far below that of the working model.
_MOST_DRAWS = 8192
#: An `rtol` changes the number of draws by at most this factor, either way.
_MOST_EFFORT = 16
#: An error within this factor of a loose `rtol` is reduced by further draws.
_NEAR_MISS = 1.4
#: The width of a bin in the histogram of the log supports.
_STEP = 0.02
#: The log of the largest support in it, which a variance near zero would exceed.
_LARGEST = 7.0
#: The df that a subspace keeps where there are no more clusters than it has dimensions.
_LEAST_DF = 0.5
#: More df than this are as good as infinite, and SciPy's F quantile would lose its digits.
_MOST_DF = 1e6
#: A subspace's constant is at least this multiple of the constant of its worst single row.
_BEYOND_ONE_ROW = 1.1
#: Covariances this alike have one shape, given how roughly a mixed model's optimiser ends.
_SAME_SHAPE = 1e-4
#: Rows that are still too many at this spacing are sampled instead.
_WIDEST_SPACING = 0.7
#: A quantile below this is too near zero for a ratio.
_LEAST_QUANTILE = 0.2


class TLaw(NamedTuple):
    """A statistic's law as `factor` times that of a t or F statistic on `df` degrees of freedom."""

    factor: float
    df: float
    #: The relative error that simulating these two leaves in the constant.
    error: float = 0.0

    def applied(self, critical: Critical) -> Critical:
        """The constant, from the one that was found on these degrees of freedom."""
        found = scaled(critical, self.factor)
        return replace(found, error=found.error + self.error * abs(found.value))


def worst_candidates(rows: Array) -> Array:
    """Unit rows to search for the fewest df: all of them, or a well-spread subset if many."""
    rows = unit(rows[norms(rows) > 0])
    if len(rows) <= _MOST_NODES:
        return rows
    kept = thinned(rows[:: len(rows) // _MOST_CANDIDATES + 1], 2 * _SPACING)
    assert kept is not None
    # Back to the rows themselves, since thinning rounds them out of their span.
    nearest = in_batches(lambda block: (block @ rows.T).argmax(axis=1), kept[: 4 * _MOST_NODES], 64)
    return rows[nearest]


def _least_factor(dimension: int, df: Array | float) -> Array:
    """The factor that takes Scheffé's constant on `df` down to the one for a known covariance.

    A factor discounts the upward bias that the working model expects of the covariance. That model
    is rough, so it is not trusted to make an estimated covariance better than a known one.
    """
    known = special.chdtri(dimension, _LARGEST_ALPHA) / dimension
    estimated = special.fdtri(dimension, np.minimum(df, _MOST_DF), 1 - _LARGEST_ALPHA)
    return np.sqrt(known / estimated)


def at_worst_point(variability: Variability, rows: Array, tail: float) -> TLaw:
    """Satterthwaite's scaled t, for the row at which its upper `tail` point is largest."""
    rows = unit(rows[norms(rows) > 0])
    if not len(rows):
        return TLaw(1.0, np.inf)
    mean, variance = variability.moments(rows)
    with np.errstate(divide="ignore"):
        df = np.maximum(2 * mean**2 / np.maximum(variance, 0), 1)
    factors = np.maximum(1 / np.sqrt(np.maximum(mean, 1e-300)), _least_factor(1, df))
    worst = np.argmax(factors * stats.t.isf(min(tail, 0.25), np.minimum(df, 1e10)))
    return TLaw(float(factors[worst]), float(df[worst].round(9)))


def _basis(rows: Array) -> Array:
    return frame(rows, RANK_NOISE).T


def moves_as_one(variability: Variability, rows: Array) -> bool:
    """Whether the rows' estimated covariance is a fixed matrix times one random scalar."""
    if len(basis := _basis(rows)) <= 1:
        return True
    draws = variability.draws(basis, 3, np.random.default_rng(0))
    shapes = draws / np.einsum("nii->n", draws)[:, None, None]
    return bool(abs(shapes - np.eye(len(basis)) / len(basis)).max() < _SAME_SHAPE / len(basis))


def over_subspace(variability: Variability, rows: Array) -> TLaw:
    """The law of the supremum over the rows' span, from the moments of the covariance's noise.

    The noise is matched by one factor times a Wishart matrix, for each of which the law is exact.
    """
    basis = _basis(rows)
    size = len(basis)
    if moves_as_one(variability, basis):
        return at_worst_point(variability, basis[:1], USUAL_ALPHA / 2)
    mean = variability.mean(basis)
    whitened = np.linalg.inv(np.linalg.cholesky(mean + RANK_NOISE * np.eye(size))) @ basis
    count = int(np.clip(_WORK / 4 / variability.cost(size), _LEAST_DRAWS / 4, _MOST_DRAWS))
    noise = variability.draws(whitened, count, np.random.default_rng(0)) - np.eye(size)
    moments = np.column_stack([np.einsum("nii->n", noise) ** 2, (noise**2).sum(axis=(1, 2))])
    # The moments are taken from all the draws, and then without each batch, to find their error.
    batch = np.arange(count) % _BATCHES
    of_trace, in_all = np.transpose([moments[batch != i].mean(axis=0) for i in range(-1, _BATCHES)])
    wishart = np.maximum((in_all - of_trace / size) / ((size + 2) * (size - 1)), 1e-300)
    common = np.maximum(of_trace / (2 * size**2) - wishart / size, 0)
    hotelling = np.maximum(1 / wishart - size + 1, _LEAST_DF)
    bias = np.trace(np.linalg.inv(mean + RANK_NOISE * np.eye(size))) / size
    df = 1 / (common + 1 / hotelling)
    usual = np.sqrt(size * special.fdtri(size, np.minimum(df, _MOST_DF), 1 - USUAL_ALPHA))
    # Moments miss one row with far fewer df than the rest, which the whole span must also cover.
    one = at_worst_point(variability, worst_candidates(rows), USUAL_ALPHA / 2)
    least = _BEYOND_ONE_ROW * one.factor * stats.t.isf(USUAL_ALPHA / 2, min(one.df, 1e10))
    least = np.maximum(least / usual, _least_factor(size, df))
    factor = np.maximum(np.sqrt(bias / wishart / hotelling), least)
    return TLaw(float(factor[0]), float(df[0]), _batch_error(np.log(factor * usual)[1:]))


def _batch_error(without_each: Array | Sequence[float]) -> float:
    """The jackknife's 99% bound on an estimate's error, from its values without each batch."""
    return float(_ERROR_FACTOR * np.std(without_each) * np.sqrt(_BATCHES - 1))


class _Nodes(NamedTuple):
    """Unit rows in the coordinates of `basis`, and orthonormal rows for some parts' spans."""

    basis: Array
    rows: Array
    spans: list[Array]


def _nodes(parts: Sequence[Array], with_spans: bool) -> _Nodes:
    rng = np.random.default_rng(0)
    if with_spans and len(parts) > _MOST_SPANS:
        parts = [parts[i] for i in rng.choice(len(parts), _MOST_SPANS, replace=False)]
    rows = unit(np.vstack(parts))
    rows = rng.permutation(rows[norms(rows) > 0])[: _MOST_NODES * 16]
    spacing, kept = _SPACING, None
    # Rows that stand apart, as those of many groups do, are sampled and not thinned.
    while kept is None and spacing < _WIDEST_SPACING:
        kept, spacing = thinned(rows, spacing, _MOST_NODES), spacing * 1.5
    kept = unit((rows[:_MOST_NODES] if kept is None else kept).astype(float))
    spans = [_basis(part) for part in parts if part.any()] if with_spans else []
    basis = _basis(
        np.vstack([rows if len(rows) <= _MOST_NODES or spacing < _WIDEST_SPACING else kept, *spans])
    )
    return _Nodes(basis, unit(kept @ basis.T), [span @ basis.T for span in spans])


def _supports(nodes: _Nodes, covariances: Array, directions: Array, two_sided: bool) -> Array:
    """The supports with the covariance known and estimated: on the nodes, then on the spans."""
    errors = directions @ nodes.rows.T
    errors = abs(errors) if two_sided else errors
    if len(nodes.basis) < 12:
        outer = (nodes.rows[:, :, None] * nodes.rows[:, None, :]).reshape(len(nodes.rows), -1)
        variances = covariances.reshape(len(covariances), -1) @ outer.T
    else:
        variances = np.einsum("nmj,mj->nm", nodes.rows @ covariances, nodes.rows)
    scales = np.maximum(variances, np.exp(-2 * _LARGEST))[:, None, :] ** -0.5
    found = [errors.max(axis=2), (errors * scales).max(axis=2)]
    if nodes.spans:
        squares = []
        for span in nodes.spans:
            in_span = directions @ span.T
            inner = span @ covariances @ span.T + np.exp(-2 * _LARGEST) * np.eye(len(span))
            solved = np.linalg.solve(inner, in_span.transpose(0, 2, 1)).transpose(0, 2, 1)
            squares.append([(in_span**2).sum(axis=2), abs((in_span * solved).sum(axis=2))])
        found += list(np.sqrt(np.max(squares, axis=0)))
    return np.array(found).reshape(len(found), -1)


def _log_quantiles(supports: Array, dimension: int) -> Array:
    """The pivot's log quantile at each of the levels: from all the batches, and without each."""
    logs = np.log(supports.clip(np.exp(-_LARGEST), np.exp(_LARGEST))) / _STEP
    first = int(np.floor(logs.min()))
    below, size = np.floor(logs).astype(np.intp) - first, int(logs.max()) - first + 2
    share, cell = logs - first - below, below + size * np.arange(_BATCHES)[:, None]
    counts = np.bincount(cell.ravel(), 1 - share.ravel(), size * _BATCHES)
    counts += np.bincount(cell.ravel() + 1, share.ravel(), size * _BATCHES)
    counts = counts.reshape(_BATCHES, size)
    weights = np.vstack([counts.sum(axis=0), counts.sum(axis=0) - counts])
    # On a grid in the logs, averaging the radius' tail over the supports is a convolution.
    radii = np.arange(-_LARGEST / _STEP / 2, np.log(np.sqrt(dimension) + 8) / _STEP + 1)
    radial = np.concatenate(
        [np.ones(size - 1), radius_sf(np.exp(_STEP * radii), dimension, np.inf)]
    )
    places = _STEP * (first + radii[0] + np.arange(len(radii) + size - 1))
    tails = (np.convolve(row / row.sum(), radial)[size - 1 :] for row in weights)
    wanted = special.ndtri(1 - _LEVELS)
    return np.array(
        [np.interp(wanted, -special.ndtri(row.clip(1e-12, 1 - 1e-12)), places) for row in tails]
    )


class Inflation:
    """The simulated ratio of the quantiles with the covariance estimated, and with it known.

    `parts` are the nodes of each member of the family. In several dimensions no nodes come near
    every point, so `with_spans` the ratio is interpolated between theirs and that of their spans.
    """

    def __init__(
        self,
        variability: Variability,
        parts: Sequence[Array],
        settings: Settings,
        two_sided: bool,
        with_spans: bool,
    ) -> None:
        self._variability, self._settings, self._two_sided = variability, settings, two_sided
        self._nodes, self._rtol = _nodes(parts, with_spans), settings.rtol or DEFAULT_RTOL
        self._effort = np.clip((DEFAULT_RTOL / self._rtol) ** 2, 1 / _MOST_EFFORT, _MOST_EFFORT)
        self._simulate(self._effort)

    def _simulate(self, effort: float) -> None:
        """Find the log quantiles, from `effort` times the default number of draws."""
        nodes, variability = self._nodes, self._variability
        size, rng = len(nodes.basis), np.random.default_rng([self._settings.seed, 3])
        cost = variability.cost(size) + len(nodes.rows) * (size**2 / 8 + 4 * _DIRECTIONS)
        cost += sum(500 + len(span) * size**2 for span in nodes.spans)
        count = int(max(min(_WORK / cost, _MOST_DRAWS) * effort, _LEAST_DRAWS)) // _BATCHES
        batches = []
        for _ in range(_BATCHES):
            covariances = variability.draws(nodes.basis, count, rng)
            directions = unit(rng.standard_normal((count, _DIRECTIONS, size)))
            batches.append(_supports(nodes, covariances, directions, self._two_sided))
        self._logs = [_log_quantiles(column, size) for column in np.array(batches).swapaxes(0, 1)]
        self._draws = count * _BATCHES * _DIRECTIONS

    def _growth(self, usual: float) -> tuple[Array, Array]:
        """Squared quantiles, and their log ratios from all the batches and without each.

        `usual` is the known covariance's constant at the usual alpha.
        """
        logs = self._logs
        usable = logs[0][0] > np.log(_LEAST_QUANTILE)
        squares, growth = np.exp(2 * logs[0][0]), logs[1] - logs[0]
        if self._nodes.spans and logs[3][0, -1] < _LARGEST / 2 + logs[2][0, -1]:
            wide, level = np.exp(2 * logs[2][0]), int(np.flatnonzero(_LEVELS == USUAL_ALPHA)[0])
            share = np.clip(
                (usual**2 - squares[level]) / max(wide[level] - squares[level], 1e-9), 0, 1
            )
            squares = squares + share * (wide - squares)
            growth = growth + share * (logs[3] - logs[2] - growth)
        return squares[usable], growth[:, usable].clip(0)

    def error(self, value: float, usual: float | None = None) -> float:
        """The relative error that this simulation leaves in a known covariance's `value`."""
        squares, growth = self._growth(value if usual is None else usual)
        return _batch_error([growth_at(value**2, squares, column) for column in growth[1:]])

    def applied(self, known: Critical, pointwise: Distribution) -> Critical:
        """The critical value that allows for the noise, from the one for a known covariance."""
        found = self._inflated(known, pointwise)
        if (
            self._effort >= 1
            or self._settings.rough
            or found.error <= self._rtol * abs(found.value)
        ):
            return found
        # A loose rtol saves draws only if it is met without them, and a near miss is worth more.
        self._simulate(1.0)
        found = self._inflated(known, pointwise)
        if 1 < found.error / (self._rtol * abs(found.value)) < _NEAR_MISS:
            self._simulate(2 * _NEAR_MISS**2)
            return self._inflated(known, pointwise)
        return found

    def _inflated(self, known: Critical, pointwise: Distribution) -> Critical:
        alpha, usual = self._settings.alpha, known.value
        if self._nodes.spans and alpha != USUAL_ALPHA:
            usual = known.distribution.isf(USUAL_ALPHA)
        squares, growth = self._growth(usual)
        # `growth` is the log ratio of quantiles. Limit its fall, so inflated quantiles still rise.
        rising = np.maximum.accumulate(growth[0] + np.log(squares) / 4) - np.log(squares) / 4
        distribution = Inflated(known.distribution, squares, rising, pointwise)
        value = distribution.inflate(known.value)
        noise = self.error(known.value, usual) * abs(value)
        error = noise + distribution.inflate(known.value + known.error) - value
        value = max(value, pointwise.isf(alpha))
        return Critical(distribution, value, error, known.draws + self._draws)
