"""Prepares a curve for `nls`: bounds that keep it from its poles, and a way to differentiate it.

In ``a * x / (b + x)`` a negative b can put a pole among the doses, so a coefficient is bounded at 0
if its other sign would flip a denominator. Gradients are taken by the complex step, which is exact
to rounding, where the formula allows complex numbers, and otherwise by differences.
"""

from __future__ import annotations

from dataclasses import replace
from numbers import Real

import numpy as np

from simconf.engine.arrays import Array
from simconf.errors import SimconfError
from simconf.fits.squares import Squares
from simconf.formulas.design import Design
from simconf.formulas.expression import Expression, names_in
from simconf.formulas.nonlinear.curve import Curve
from simconf.formulas.nonlinear.parse import Parsed, denominators
from simconf.formulas.variables import Points, count, take


def prepared(squares: Squares, start: Array, parsed: Parsed) -> Squares:
    """With the way to take derivatives, and with bounds that keep the fit away from poles."""
    curve, points = replace(squares.curve, dual=False), squares.points
    try:
        value, rough = curve.tangent(points, start[None])
    except Exception as error:  # the formula is the user's code, and may raise anything
        raise SimconfError(
            f"{curve.name} cannot be evaluated: {error}\n"
            "Make what varies by row a column of the data."
        ) from error
    if not np.isfinite(value).all():
        place = Design({v.name: v for v in curve.variables}, (), ()).describe(
            points, int(np.isfinite(value).argmin())
        )
        raise SimconfError(
            f"At the starting values, {curve.name} is not finite at {place}. Choose another start, "
            "or rewrite the formula for that point."
        )
    _check_row_by_row(curve, points, start)
    analytic = _is_exact(replace(curve, analytic=True), points, start, rough)
    dual = analytic and _is_exact(replace(curve, dual=True), points, start, rough)
    curve = replace(curve, analytic=analytic, dual=dual)
    return _with_signs(replace(squares, curve=curve), start, parsed, denominators(parsed.right))


def _with_signs(
    squares: Squares, start: Array, parsed: Parsed, below: tuple[Expression, ...]
) -> Squares:
    """With a bound at zero for each coefficient whose other sign would flip one of `below`."""
    curve, bounds, points = squares.curve, squares.bounds.copy(), squares.points
    poles = replace(curve, denominators=below)
    signs = poles.denominator_signs(points, start[None])
    for j in np.flatnonzero(start):
        flipped = np.where(np.arange(len(start)) == j, -1e-12 * start, start)[None]
        name = curve.parameters[np.argwhere(curve.slots == j)[0, 1]]
        crosses = (poles.denominator_signs(points, flipped) * signs < 0).any()
        mirrored = np.where(np.arange(len(start)) == j, -start, start)[None]
        undefined = not any(
            np.isfinite(curve.value(points, at)).all() for at in (flipped, mirrored)
        )
        if crosses or undefined or (parsed.named and name in parsed.named.positive):
            side = int(start[j] < 0)
            bounds[side, j] = (max, min)[side](bounds[side, j], 0.0)
    return replace(squares, bounds=bounds)


def _check_row_by_row(curve: Curve, points: Points, start: Array) -> None:
    at, size = np.where(start == 0, 0.37, start)[None], count(points)
    rows = np.unique([0, size // 2, size - 1])
    try:
        alone = np.concatenate([curve.value(take(points, rows[[i]]), at) for i in range(len(rows))])
    except ValueError:
        alone = np.full(len(rows), np.inf)
    if not np.allclose(alone, curve.value(points, at)[rows], 1e-9, 0, equal_nan=True):
        raise SimconfError(
            f"{curve.name} gives a row a value that depends on the other rows, as through a mean "
            "or a maximum. Compute that first, and write it as a number or a column."
        )


def _is_exact(curve: Curve, points: Points, start: Array, rough: Array) -> bool:
    """Whether the curve has only NumPy's functions, and a gradient that agrees with differences."""
    assert curve.expression is not None
    if not all(v is np or isinstance(v, np.ufunc | Real) for v in curve.expression.names.values()):
        return False
    try:
        exact = curve.tangent(points, start[None])[1]
    except (TypeError, ValueError, AttributeError):
        return False
    return bool((abs(exact - rough) <= 1e-3 * abs(rough).max(axis=0) + 1e-300).all())


def with_poles(squares: Squares, bounds: Array, parsed: Parsed) -> Squares:
    """The fit within the user's `bounds`, with the denominators that keep one sign in the data.

    A denominator without data, such as delta in ``exp(x / delta)``, puts no pole among them. A fit
    cannot pass from one of its signs to the other, but the curves of both belong in a band.
    """
    names = {variable.name for variable in squares.curve.variables}
    below = tuple(d for d in denominators(parsed.right) if names & set(names_in(d.code)))
    squares = _with_signs(replace(squares, bounds=bounds), squares.curve.estimates, parsed, below)
    curve = replace(squares.curve, denominators=below)
    signs = curve.denominator_signs(squares.points, curve.estimates[None])
    level = squares.points[curve.by] if curve.by else np.zeros(len(squares.means))
    levels = [level == k for k in range(len(curve.slots))]
    for denominator, sign in zip(curve.denominators, signs):
        flips = any(sign[rows].min() < 0 < sign[rows].max() for rows in levels)
        if flips and set(names_in(denominator.code)) & set(curve.parameters):
            raise SimconfError(
                f"The fit ended with a pole among the data, where {denominator.code} is zero. Try "
                "other starting values, or give bounds=."
            )
    kept = {
        denominator: s[0]
        for denominator, s in zip(curve.denominators, signs)
        if (s == s[0]).all() and s[0]
    }
    curve = replace(curve, denominators=tuple(kept), signs=tuple(map(float, kept.values())))
    return replace(squares, curve=curve)
