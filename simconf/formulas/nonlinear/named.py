"""Curves that have a name, and so can find their own starting values."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from simconf.engine.arrays import Array, norms, product
from simconf.formulas.expression import Expression

_GRID = 25


class Named(NamedTuple):
    """`template` is linear in the first parameters, and `grid` gives values to try for the rest."""

    template: str
    parameters: tuple[str, ...]
    grid: Callable[[Array], list[Array]]
    positive: tuple[str, ...] = ()
    #: Whether the argument is a dose, which cannot be negative.
    of_dose: bool = True
    #: Whether the parameters describe the curve at 0, though the argument may be counted otherwise.
    from_zero: bool = False


def _doses(x: Array) -> Array:
    positive = x[x > 0] if (x > 0).any() else np.ones(1)
    return np.geomspace(positive.min() / 4, positive.max() * 4, _GRID)


def _across(x: Array) -> list[Array]:
    x = np.unique(x[np.isfinite(x)])
    places = np.quantile(x, np.linspace(0, 1, _GRID))
    return [places, (np.ptp(x) or 1.0) * np.geomspace(1 / 300, 1, 9)]


def _growth(x: Array) -> list[Array]:
    return [(abs(x).max() or 1.0) * np.outer([-1, 1], np.geomspace(0.01, 20, _GRID)).ravel()]


NAMED = {
    "emax": Named(
        "e0 + emax * {x} / (ed50 + {x})", ("e0", "emax", "ed50"), lambda x: [_doses(x)], ("ed50",)
    ),
    # Written so that neither a dose of zero nor a steep curve divides infinity by infinity.
    "sigmoid_emax": Named(
        "e0 + emax * (1 - 1 / (1 + ({x} / ed50) ** hill))",
        ("e0", "emax", "ed50", "hill"),
        lambda x: [_doses(x), np.geomspace(0.3, 6, 6)],
        ("ed50", "hill"),
    ),
    "logistic4": Named(
        "left + (right - left) / (1 + np.exp((midpoint - {x}) / scale))",
        ("left", "right", "midpoint", "scale"),
        _across,
        ("scale",),
        of_dose=False,
    ),
    # Limits for a nearly straight curve reach a huge delta, where exp() - 1 would be rounding.
    "exponential": Named(
        "e0 + e1 * np.expm1({x} / delta)",
        ("e0", "e1", "delta"),
        _growth,
        of_dose=False,
        from_zero=True,
    ),
    "michaelis_menten": Named(
        "vmax * {x} / (km + {x})", ("vmax", "km"), lambda x: [_doses(x)], ("km",)
    ),
}


@np.errstate(all="ignore")
def starting_values(named: Named, x: Array, y: Array, weights: Array) -> Array:
    """The best of the grid, with the linear parameters fitted at each of its points."""
    step = len(x) // 500 + 1
    x, y, roots = x[::step], y[::step], np.sqrt(weights[::step])
    tried = product(named.grid(x))
    expression = Expression(named.template.format(x="x"), {"np": np}, {})
    linear = len(named.parameters) - tried.shape[1]
    values = [*np.eye(linear)[:, None, None, :], *tried.T[:, :, None, None]]
    columns = expression({"x": x[:, None], **dict(zip(named.parameters, values))}) * roots[:, None]
    columns = np.where(np.isfinite(columns).all(axis=(1, 2), keepdims=True), columns, 0)
    lengths = abs(columns).max(axis=1).clip(1e-300)
    fitted = np.linalg.pinv(columns / lengths[:, None], 1e-9) @ (roots * y) / lengths
    best = norms(np.einsum("gij,gj->gi", columns, fitted) - roots * y).argmin()
    return np.concatenate([fitted[best], tried[best]])
