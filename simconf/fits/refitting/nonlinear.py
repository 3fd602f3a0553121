"""Minimises sum(w * (y - f(x, b))**2) for `nls` and its refits, and explains any failure.

The search is SciPy's trust-region method. The covariance is s**2 (J'J)**-1 for the Jacobian J at
the estimates, as in R's nls (Bates and Watts, 1988, chapter 2).
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import optimize

from simconf.engine.arrays import Array, norms
from simconf.engine.rowmaps import ROUNDING
from simconf.errors import SimconfError
from simconf.fits.estimates import Estimates
from simconf.fits.model import Model
from simconf.fits.sample import Sample
from simconf.fits.separable import Separable, separable, table
from simconf.fits.squares import Squares
from simconf.formulas.nonlinear.curve import Curve

#: Evaluations for each coefficient, after which a fit is taken to be drifting away.
_MOST_EVALUATIONS = 150
#: The share of the sum of squares that counts as no change, which is its rounding.
_TOLERANCE = 1e-15
#: A fit within this many standard errors of the minimum has converged.
_CONVERGED = 1e-2
#: A coefficient within this many of a bound is on it.
_ON_BOUND = 1e-6
#: The least singular value of the gradients, at unit length, that identifies the coefficients.
_IDENTIFIED = 1e-7
#: Powers of ten in a coefficient's scale, beyond which the squares in a search would overflow.
_DECADES = 80
#: The relative rounding in gradients by real differences.
_ROUGH = 1e-9


@np.errstate(all="ignore")
def minimise(squares: Squares, start: Array) -> Array:
    """The coefficients at which the search ends, for better or worse."""
    curve = squares.curve
    if not curve.has_shared and len(np.unique(curve.slots, axis=0)) > 1:
        # Levels that share nothing are fitted one by one, in a time that grows with their number.
        whole, found = replace(squares, curve=replace(curve, estimates=start)), start.astype(float)
        for level in np.unique(curve.slots, axis=0, return_index=True)[1]:
            alike = np.flatnonzero(curve.slots[:, 0] == curve.slots[level, 0])
            own, columns = whole.of_levels(tuple(alike))
            found[columns] = minimise(own, start[columns])
        return found
    found, converged = _descend(squares, start, np.ones(len(start), bool), lambda at: at)
    if converged:
        return found
    # A long, curved valley straightens once the linear coefficients are fitted at every step.
    ended = replace(squares, curve=replace(squares.curve, estimates=found))
    part = Separable(ended, np.arange(len(start)), ended.linear_parameters)
    free = ~np.isin(part.columns, part.linear_columns)
    if free.all() or not free.any():
        return found
    try:
        further, converged = _descend(squares, found, free, lambda at: part.fitted(at).coefficients)
    except ValueError:  # it met a curve that is undefined
        return found
    totals = norms(squares.residuals(np.array([found, further])))
    return further if converged and totals[1] < totals[0] else found


def _descend(
    squares: Squares, start: Array, free: Array, completed: Callable[[Array], Array]
) -> tuple[Array, bool]:
    """Where a search in the `free` coefficients ends, and whether it converged.

    `completed` fits the other coefficients. Their share is projected out of the Jacobian, as in
    Kaufman's (1975) form of variable projection.
    """
    size = norms(squares.roots * squares.means) or 1.0
    lengths = norms(np.nan_to_num(squares.linearised(start[None])[1][0]).T) / size
    scale = np.where(start != 0, abs(start), 1 / np.where(lengths > 0, lengths, 1.0))[free]
    low, high = squares.bounds[:, free] / scale

    def coefficients(t: Array) -> Array:
        at = start.astype(float)
        at[free] = scale * t
        return completed(at[None])

    def jacobian(t: Array) -> Array:
        rows = np.nan_to_num(squares.linearised(coefficients(t))[1][0])
        fitted = np.linalg.qr(rows[:, ~free])[0]
        return (rows[:, free] - fitted @ (fitted.T @ rows[:, free])) * scale / size

    found = optimize.least_squares(
        lambda t: -squares.residuals(coefficients(t))[0] / size,
        (start[free] / scale).clip(low, high),
        jacobian,
        bounds=(low, high),
        ftol=_TOLERANCE,
        xtol=_TOLERANCE,
        gtol=None,
        x_scale="jac",
        max_nfev=_MOST_EVALUATIONS * len(scale),
    )
    return coefficients(found.x)[0], bool(found.success)


def fit_curve(
    squares: Squares, sample: Sample, start: Array, names: Sequence[str]
) -> tuple[Squares, Estimates, Array]:
    """The data with the fitted curve, its tangent's estimates, and which are on a bound."""
    params = minimise(squares, start)
    curve, df = replace(squares.curve, estimates=params), sample.size - len(params)
    fitted = curve.value({v.name: v.values for v in curve.variables}, params[None])
    sigma = float(np.sqrt(sample.total_weights @ (sample.response - fitted) ** 2 / df))
    (residuals,), (rows,) = squares.linearised(params[None])
    if not np.isfinite(rows).all():
        name = names[int(np.isfinite(rows).all(axis=0).argmin())]
        raise SimconfError(
            f"The fit ended where the curve has no slope in {name}. Try another start."
        )

    def named(which: Array) -> str:
        return " and ".join(f"{names[j]} (at {params[j]:.4g})" for j in which.tolist())

    lengths = norms(rows.T).clip(1e-300)
    _, singular, right = np.linalg.svd(np.pad(rows / lengths, ((0, len(params)), (0, 0))), False)
    if singular[-1] <= _IDENTIFIED * singular[0]:
        tied = named(np.flatnonzero(abs(right[-1]) > 0.1))
        raise SimconfError(
            f"The data do not identify {tied}: other values fit as well. Use a "
            "simpler curve, share or bound those parameters, or add doses where the curve bends."
            + cure_for_levels(curve)
        )
    if len(extreme := np.flatnonzero(abs(np.log10(lengths / (sigma or 1))) > _DECADES)):
        raise SimconfError(
            f"The curve is too sensitive, or too little so, to {named(extreme)} for limits to be "
            "computed. Count its variable from the start of the data, as in (year - 1990)."
        )
    root = sigma * right.T / singular / lengths[:, None]
    on_bound = abs(params - squares.bounds).min(axis=0) * lengths <= _ON_BOUND * sigma
    free = rows[:, ~on_bound] / lengths[~on_bound]
    step = np.linalg.lstsq(free, residuals, rcond=None)[0]
    rounding = ROUNDING * norms(squares.roots * squares.means)
    if norms(free @ step) > _CONVERGED * sigma + rounding:
        moved = abs(step / lengths[~on_bound]) / abs(params[~on_bound]).clip(1e-300)
        worst = np.flatnonzero(~on_bound)[moved >= moved.max() / 2]
        raise SimconfError(
            f"The fit did not converge: {named(worst)} kept moving. Try other starting values, "
            "give bounds=, or use a simpler curve."
        )
    if sigma <= rounding / np.sqrt(sample.size) * 1e-4:
        raise SimconfError(
            "The curve fits the data exactly, so their scatter cannot be estimated. Fit real data."
        )
    noise = max(ROUNDING if curve.analytic else _ROUGH, 1e-14 * singular[0] / singular[-1])
    estimates = Estimates(params, root, df, sigma, noise).with_constant()
    return replace(squares, curve=curve), estimates, on_bound


@np.errstate(all="ignore")
def further_start(squares: Squares, sigma: float, df: float) -> tuple[Array, float]:
    """The best of the tables of conditional fits, and the fall in RSS / sigma**2 that it gives."""
    start, gains, shared = squares.curve.estimates.copy(), [0.0], squares.curve.has_shared
    for level in range(len(squares.curve.slots)):
        part = separable(squares, sigma, (0 if shared else level,))
        fits = table(part, (level,), df)[0]
        if len(fits.excess) and -fits.excess[0] > (max(gains) if shared else 0):
            start[part.columns] = fits.coefficients[0]
            gains.append(-float(fits.excess[0]))
    return start, max(gains)


def with_responses(model: Model, y: Array, start: Array) -> Model:
    """The model fitted to other responses. Raises SimconfError where a user's fit would."""
    old, sample = model.squares, replace(model.samples[0], response=y)
    assert old is not None
    squares = Squares.of(old.curve, y, sample.total_weights, old.bounds)
    squares, estimates, _ = fit_curve(squares, sample, start, model.design.column_names)
    return replace(model.at(estimates), squares=squares, samples=(sample,))


@lru_cache(maxsize=256)
def one_curve(squares: Squares, levels: tuple[int, ...]) -> tuple[Array, float, int]:
    """The fit in which some levels share one curve.

    Returns its coefficients, the rise in the sum of squares, and how many coefficients were lost.
    """
    slots, params = squares.curve.slots.copy(), squares.curve.estimates
    least, best = np.inf, params.copy()
    for level in levels:
        slots[list(levels)] = squares.curve.slots[level]
        kept, renumbered = np.unique(slots, return_inverse=True)
        curve = replace(squares.curve, slots=renumbered.reshape(slots.shape))
        tied = replace(squares, curve=curve, bounds=squares.bounds[:, kept])
        with contextlib.suppress(ValueError):  # it may be undefined at another level's doses
            found = minimise(tied, params[kept])
            if (total := float(norms(tied.residuals(found[None])[0])) ** 2) < least:
                least, best[squares.curve.slots] = total, found[curve.slots]
    excess = least - squares.least
    return best, max(float(excess), 0.0), len(params) - len(kept)


def extra_sum_of_squares(model: Model, by: str, levels: Sequence[int]) -> tuple[float, int] | None:
    """The rise in RSS if some levels share one curve, and its df; None unless fitted `by` them."""
    squares = model.squares
    return one_curve(squares, tuple(levels))[1:] if squares and squares.curve.by == by else None


def cure_for_levels(curve: Curve) -> str:
    """To follow the cures for a curve that the data do not determine."""
    return f" If a level of {curve.by!r} has no response, leave its rows out." * bool(curve.by)
