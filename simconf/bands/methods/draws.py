"""Constants as quantiles over draws of the coefficients (Liu 2.9).

The whitened draws take the place of normal errors, on the same geometries. A method that rests on
the normal distribution itself has no counterpart here.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from simconf.bands.methods.protocol import Found, Rowset
from simconf.bands.settings import Settings
from simconf.engine.arrays import Array, norms, unit
from simconf.engine.distributions.empirical import Empirical, check_enough, quantile_of_draws
from simconf.engine.distributions.protocol import Critical
from simconf.engine.span import frame
from simconf.errors import SimconfError, warn

#: With fewer draws to a dimension, their covariance is fitted to their own noise.
_DRAWS_PER_DIMENSION = 10
_CELLS_AT_ONCE = 2**21
#: Above the rounding in rows that are slopes or differences.
_NOISE = 1e-7
#: A search runs this hard at once, since few directions are wanted and none is audited.
_EFFORT = 3
#: The rows at which a summary's pointwise constant is sought.
_ROWS_FOR_REFERENCE = 32


def _sided(errors: Array, side: str) -> Array:
    return {"upper": errors, "lower": -errors}.get(side, abs(errors))


def _linear_errors(rows: Array, draws: Array) -> Iterable[Array]:
    """Standardised errors, a row for each draw, in blocks of columns."""
    rows, size = unit(rows[rows.any(axis=1)]), max(_CELLS_AT_ONCE // len(draws), 1)
    return (draws @ rows[start : start + size].T for start in range(0, len(rows), size))


def _errors(rowset: Rowset, draws: Array) -> Iterable[Array]:
    return rowset.curved_errors(draws) or _linear_errors(np.vstack(rowset.nodes()), draws)


def _envelope(blocks: Iterable[Array], size: int, side: str) -> tuple[Array, Array]:
    """Each quantile of one row's error where it is largest; and one row's errors in order.

    Draws need not be elliptical, so one constant for every point must serve the worst.
    """
    worst, chain = np.full(size, -np.inf), np.zeros(size)
    for block in blocks:
        errors = _sided(block, side)
        worst, chain = np.maximum(worst, np.sort(errors, axis=0).max(axis=1)), errors[:, 0]
    return worst, chain


def lengths_in_span(rows: Array, draws: Array) -> Array:
    """Each draw's Mahalanobis distance, in the functions that the whitened rows span."""
    return norms(draws @ frame(rows, _NOISE))


def over_span(rows: Array, draws: Array, alpha: float) -> Critical:
    """Scheffé's constant for the rows' span."""
    return _quantile(lengths_in_span(rows, draws), alpha)


def _quantile(pivots: Array, alpha: float) -> Critical:
    return quantile_of_draws(Empirical(np.sort(pivots)), pivots, alpha)


def _largest_errors(rowset: Rowset, settings: Settings, draws: Array) -> Array:
    two_sided = settings.two_sided or rowset.all_contrasts
    with settings.accuracy() as accuracy:
        geometry, _ = rowset.geometry(settings.method, accuracy)
    errors = draws @ rowset.placement() * (-1 if settings.side == "lower" else 1)
    lengths = norms(errors)
    directions = np.where(lengths[:, None] > 0, unit(errors), np.eye(errors.shape[1])[0])
    largest = lengths * geometry.support(directions, two_sided, _EFFORT if geometry.searches else 1)
    curved = rowset.curved_errors(draws)
    if curved is None:
        return largest
    if not rowset.hyperbolic or rowset.all_contrasts:
        raise _only_linear("This shape, or contrasts='all',")
    # The linear part tells how much lies between the nodes.
    straight = _linear_errors(np.vstack(rowset.nodes()), draws)
    on_nodes = [
        np.max([_sided(block, settings.side).max(axis=1) for block in blocks], axis=0)
        for blocks in (curved, straight)
    ]
    return on_nodes[0] + (largest - on_nodes[1]).clip(0)


def _only_linear(what: str) -> SimconfError:
    return SimconfError(
        f"{what} cannot follow draws through the link. Use the defaults, or scale='link'."
    )


def from_the_draws(rowset: Rowset, settings: Settings, draws: Array) -> Found:
    name, alpha, size = settings.method, settings.alpha, len(draws)
    check_enough(size, alpha)
    if size < _DRAWS_PER_DIMENSION * rowset.dimension:
        raise SimconfError(
            f"{size:,} draws are too few for limits in {rowset.dimension} dimensions. Give "
            f"{_DRAWS_PER_DIMENSION * rowset.dimension:,} or more."
        )
    words = f"by a quantile of {size:,} draws"
    if name == "exact":
        critical = _quantile(_largest_errors(rowset, settings, draws), alpha)
    elif name == "scheffe":
        if rowset.curved_errors(draws):
            raise _only_linear("method='scheffe'")
        critical = _quantile(norms(draws @ rowset.placement()), alpha)
        words = f"Scheffé (conservative), {words}"
    elif name in ("pointwise", "bonferroni"):
        count = rowset.count(name) if name == "bonferroni" else 1
        worst, chain = _envelope(_errors(rowset, draws), size, settings.side)
        critical = quantile_of_draws(Empirical(worst, count), chain, alpha)
        own = "pointwise (not simultaneous)" if name == "pointwise" else "Bonferroni (conservative)"
        words = f"{own}, {words}"
    else:
        raise SimconfError(
            f"method={name!r} is for normal estimates, and this fit has draws. Use method='exact'."
        )
    if settings.rtol is not None and critical.error > settings.rtol * abs(critical.value):
        warn(f"{size:,} draws fix the constant only to {critical.error:.1e}. For rtol, give more.")
    return Found(critical, rowset.dimension, words)


def references(rowset: Rowset, settings: Settings, draws: Array) -> tuple[float, float]:
    """The pointwise constant and Scheffé's, between which a summary places a band."""
    rows = np.vstack(rowset.nodes())
    rows = rows[rows.any(axis=1)]
    few = _linear_errors(rows[:: len(rows) // _ROWS_FOR_REFERENCE + 1], draws)
    each, lengths = _envelope(few, len(draws), settings.side)[0], lengths_in_span(rows, draws)
    return Empirical(each).isf(settings.alpha), Empirical(np.sort(lengths)).isf(settings.alpha)


def for_either_side(rowset: Rowset, settings: Settings, draws: Array) -> Critical:
    """The one-sided constant that serves each point, on each side that the settings bound."""
    sides = ("lower", "upper") if settings.two_sided else (settings.side,)
    signed = (_sided(block, side) for block in _errors(rowset, draws) for side in sides)
    worst, chain = _envelope(signed, len(draws), "upper")
    return quantile_of_draws(Empirical(worst), chain, settings.alpha)
