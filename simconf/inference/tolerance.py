"""Simultaneous tolerance bands (Han 2014, chapter 5).

Most methods are one formula. With k(x) a shape, the constant is the quantile of
``max reach(E(x)) / (U * k(x))``, where E is the fitted mean's error or a bound on it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special, stats

from ..engine.choose import choose_geometry
from ..engine.distributions import Critical, Mixture, scheffe
from ..engine.geometry import Transformed, union
from ..engine.laws import ScaleLaw
from ..engine.pieces import Array, gauss_rule, norms, product
from ..engine.pivot import Pivot
from ..engine.score import Score
from ..engine.simulate import simulate
from ..engine.span import represent
from ..errors import SimconfError, check_probability, is_number
from .band import Band
from .claims import ContentClaim
from .content import Reach
from .limits import Limits, Shifts
from .percentile import FORMS, ODEH_MEE, Problem, percentile_band, percentile_pivot
from .probability_sets import SETS, probability_set
from .result import computed_by
from .scatter import Spread, mean_scale
from .settings import check_flag
from .shapes import Shape, check_bounded


@dataclass(frozen=True)
class _Inputs:
    """What the shapes are made from; `centre` and `xi` are the UV percentile form's."""

    z: float
    centre: float
    xi: float
    kappa: float
    df: float
    dimension: int
    alpha: float


def _scheffes_shape(i: _Inputs) -> tuple[float, float, float]:
    least_scale = np.sqrt(2 * special.gammaincinv(i.df / 2, i.alpha) / i.df)
    return i.z / least_scale, scheffe(i.dimension, i.df).isf(i.alpha), 0.0


def _by_search(problem: Problem, shape: Spread, reach: Reach) -> Critical:
    """The fitted mean's own error, maximised over the region."""
    pieces, dimension = problem.pieces()
    with problem.settings.accuracy() as accuracy:
        geometry = choose_geometry(pieces, Score(shape.of_variance, reach), accuracy.tolerance(3))
        pivot = Pivot(geometry, ScaleLaw(dimension, problem.df), two_sided=False, even=True)
        return simulate(pivot, problem.settings.alpha, accuracy)


def _chi_rule(dimension: int, panels: int) -> tuple[Array, Array]:
    if dimension == 0:
        return np.zeros(1), np.ones(1)
    middle = np.sqrt(dimension)
    chi, weights = gauss_rule(np.linspace(max(middle - 8, 0), middle + 8, panels + 1))
    return chi, weights * stats.chi.pdf(chi, dimension)


def _by_bound(problem: Problem, shape: Spread, reach: Reach) -> Critical:
    """The Cauchy-Schwarz bound on the error. The reach is convex, so only its extremes matter."""
    dimension, errors = problem.pieces()[1], np.array(problem.error_range())
    chi, weights = _chi_rule(dimension, 400)
    supports = (reach(chi[:, None] * errors) / shape.of_variance(errors**2)).max(axis=1)
    return Critical.of(
        Mixture(ScaleLaw(dimension, problem.df), supports, weights), problem.settings.alpha, 1e-5
    )


def _on_whole_space(problem: Problem, shape: Spread, reach: Reach) -> Critical:
    """The central proportion's error over every row in the span, which has a closed form."""
    pieces, dimension = problem.pieces()
    rows = np.vstack([piece.spanning_rows for piece in pieces])
    intercept, _, has_intercept = represent(rows, np.ones(len(rows)), problem.target.noise)
    if not has_intercept:
        raise SimconfError(
            "method='lieberman-miller' needs an intercept and one weight for all points. Use "
            "method='exact'."
        )
    (along, first), (across, second) = _chi_rule(1, 24), _chi_rule(dimension - 1, 24)
    supports = norms(product([along + reach.z * norms(intercept), across]))
    mixture = Mixture(ScaleLaw(dimension, problem.df), supports, np.outer(first, second).ravel())
    return Critical.of(mixture, problem.settings.alpha, 1e-7)


@dataclass(frozen=True)
class _Method:
    """`shape` gives the base, slope and floor of a `Spread`. Some methods are always `central`."""

    name: str
    shape: Callable[[_Inputs], tuple[float, float, float]]
    critical: Callable[[Problem, Spread, Reach], Critical]
    central: bool = False


_METHODS = {
    "exact": _Method("Han's shape", lambda i: (i.z / i.centre, 2.0, i.z**2 * i.xi), _by_search),
    "constant": _Method("constant width", lambda i: (1.0, 0.0, 0.0), _by_search),
    "mee": _Method("Mee, Eberhardt and Reeve", lambda i: (i.z, i.kappa, 0.0), _by_bound),
    "mee-exact": _Method("Mee, Eberhardt and Reeve", lambda i: (i.z, i.kappa, 0.0), _by_search),
    "lieberman-miller": _Method(
        "Lieberman and Miller", lambda i: (0.0, 1.0, 0.0), _on_whole_space, True
    ),
    "scheffe": _Method("Scheffé", _scheffes_shape, _by_bound, True),
}
_SET_NAMES = {
    "limam-thomas": "Limam and Thomas",
    **dict(zip(SETS, ("Wilson", "modified Wilson", "Chvosteková's likelihood-ratio set"))),
}
TOLERANCE_METHODS = (*_METHODS, *_SET_NAMES, "odeh-mee")


def tolerance_band(problem: Problem, content: Any, central: Any, kappa: Any = None) -> Band:
    content, central = check_probability("content", content, 0.9), check_flag("central", central)
    method, settings = problem.settings.method, problem.settings
    if kappa is not None and not (
        method.startswith("mee") and is_number(kappa) and 0 < kappa < np.inf
    ):
        raise SimconfError(
            f"kappa is a positive number for method='mee' or 'mee-exact', not {kappa!r} for "
            f"{method!r}."
        )
    if not settings.two_sided or method == "odeh-mee":
        return _one_sided(problem, content, central)
    if method == "constant":
        check_bounded(problem.domain, "A band of constant width")
    reach, df, dimension = Reach(content, central), problem.df, problem.pieces()[1]
    centre, xi = FORMS["UV"](df, mean_scale(df))
    shifts, exact = Shifts(problem.scatter), True
    shape: Shape
    if method in _SET_NAMES:
        rows = sum(len(sample.response) for sample in problem.target.model.samples)
        critical, shape = probability_set(
            method, problem.scatter, reach, dimension, df, rows, settings.alpha
        )
        name, exact = _SET_NAMES[method], False
    elif method == "exact" and central:
        critical, name = _central(problem, reach.z, centre, xi), "central proportion"
        shape = Spread(problem.scatter, 0.0, 1.0, reach.z**2 * xi)
        shifts = replace(shifts, lower=-reach.z / centre, upper=reach.z / centre)
    else:
        row = _METHODS[method]
        inputs = _Inputs(
            reach.z, centre, xi, kappa or np.sqrt(dimension + 2), df, dimension, settings.alpha
        )
        shape = Spread(problem.scatter, *map(float, row.shape(inputs)))
        critical = row.critical(problem, shape, Reach(content, central or row.central))
        name, exact = row.name, row.critical is _by_search
    words = f"{'exact' if exact else 'conservative'}, {name}, {computed_by(critical)}"
    limits = Limits(
        problem.target, problem.domain, shape, critical.value, (1.0, 1.0), shifts=shifts
    )
    return Band(
        limits, problem.constant(critical, words, dimension), ContentClaim(content, central)
    )


def _central(problem: Problem, z: float, centre: float, xi: float) -> Critical:
    """Both percentiles at once: the larger of two one-sided pivots that share the scale."""
    with problem.settings.accuracy() as accuracy:
        geometry, law = percentile_pivot(problem, -z, centre, xi, accuracy)
        mirror = np.diag(np.append(np.full(law.dimension - 1, -1.0), 1))
        pivot = Pivot(union([geometry, Transformed(mirror, geometry)]), law, two_sided=False)
        return simulate(pivot, problem.settings.alpha, accuracy)


def _one_sided(problem: Problem, content: float, central: bool) -> Band:
    """A one-sided tolerance band is the one-sided band for a percentile."""
    settings = problem.settings
    if settings.two_sided or central or settings.method not in ("exact", "odeh-mee"):
        raise SimconfError(
            "A one-sided tolerance band takes method='exact' or 'odeh-mee', and no central=True; "
            "and 'odeh-mee' needs side='lower' or 'upper'."
        )
    q = content if settings.side == "upper" else 1 - content
    exact = replace(problem, settings=replace(settings, method="exact"))
    band = percentile_band(exact, q, "UV" if settings.method == "exact" else ODEH_MEE, True)
    shifts = replace(band._limits.shifts, estimate=0.0, se=0.0)
    return Band(replace(band._limits, shifts=shifts), band._constant, ContentClaim(content, False))
