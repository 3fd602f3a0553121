"""Reasons to refuse a fit or to doubt it, whatever its class.

A fit is refused if no normal limits could be valid: it is separated, fits perfectly, has no usable
covariance, or is far from its optimum. It gets a caution, which every summary repeats, if it has
too few rows, events or clusters for its level. Those thresholds come from the coverage studies in
docs/coverage.md. Last, a small-sample correction is compared with the fit's own covariance.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from simconf.engine.arrays import Array, norms, unit
from simconf.errors import SimconfError, warn
from simconf.fits.corrections.variability import Correction
from simconf.fits.estimates import Directions, Estimates, from_fit
from simconf.fits.links import Link
from simconf.fits.model import Model, check_size
from simconf.fits.numerics import whitening
from simconf.fits.sample import Sample
from simconf.formulas.checks import check_rebuild
from simconf.formulas.design import Design
from simconf.formulas.evaluate import hidden_infinity, least_columns, right_hand_side
from simconf.formulas.translate import formula_design

#: A fitted mean this near to an observed 0 or 1 may be on its way there. An optimiser can stop
#: early, so this is generous: it only saves work, and never makes a sound fit look separated.
_SATURATED = 0.1
#: The linear program starts with this many rows, and adds those that its solution violates.
_CONSTRAINTS_AT_ONCE = 2000
#: Below these three, limits without a small-sample correction may fall short.
FEWEST_EVENTS_PER_COEFFICIENT = 10
FEWEST_ROWS_PER_COEFFICIENT = 50
FEWEST_CLUSTERS = 100
#: The delta method needs far more events a coefficient than the link scale does.
FEWEST_EVENTS_FOR_DIFFERENCES = 50
#: Corrected limits need this many clusters in a linear model, and twice as many in any other.
FEWEST_CORRECTED_CLUSTERS = 5
#: They need this many rows a coefficient, or twice as many if one dispersion serves all rows.
FEWEST_CORRECTED_ROWS = 10
#: They need this many events a coefficient on the link scale.
FEWEST_CORRECTED_EVENTS = 2
#: An average of means needs more, as it rests on the delta method.
FEWEST_EVENTS_FOR_AVERAGES = 15
UNCORRECTED = "These are large-sample limits: the fit lacks what a small-sample correction needs."
#: A fit this many standard errors from its optimum costs a 95% interval 0.1 points of coverage.
NEGLIGIBLE = 0.1
#: At this distance it costs 3 points.
_TOO_FAR = 0.5
#: Enough fitted rows at which to compare two covariances.
_MOST_ROWS = 500
_UNCONVERGED = "The fit did not converge, so its estimates and this result may be wrong."
FAR_BELOW = (
    "The small-sample correction gave standard errors far below the fit's own, for no known "
    "reason, so the fit's own are used."
)


def checked_estimates(
    sample: Sample,
    link: Link,
    exog: Array,
    params: Array,
    cov: Array,
    df: float,
    constrained: bool = False,
    whitened: tuple[Array, Array] | None = None,
    keep_scale: bool = False,
) -> Estimates:
    """Estimates that can be trusted. `whitened` is a least squares fit's design and response."""
    sample, exog = sample.without_weightless(exog)
    linear = exog @ params + sample.shift
    if not (sample.traits.continuous or sample.bias_reduced) and np.isfinite(params).all():
        check_separation(exog, sample.response, link.mean(linear), sample.traits.binomial)
    _check_covariance(cov, exog, constrained)
    if ((linear < link.domain[0]) & (not link.increasing)).any():
        raise SimconfError(
            f"Under the {link.label} link the fit gives some rows a negative mean, which the "
            "response cannot have. Refit with the log link."
        )
    if not sample.traits.counts or sample.estimates_dispersion or sample.cov_type != "nonrobust":
        _check_residuals(sample, link, exog, params)
    sigma = float(np.sqrt(sample.dispersion)) if sample.least_squares else 1.0
    if not (sample.least_squares and sample.cov_type == "nonrobust" and sample.use_t):
        return from_fit(params, cov, df if sample.use_t else np.inf, sigma, exog, None)
    if whitened is None:
        roots = np.sqrt(sample.total_weights)
        whitened, keep_scale = (exog * roots[:, None], sample.response * roots), True
    return from_fit(params, cov, df, sigma, *whitened, keep_scale)


def _check_covariance(cov: Array, exog: Array, constrained: bool) -> None:
    variances = np.diag(cov)
    if not np.isfinite(cov).all() or (variances < -1e-12 * abs(variances).max()).any():
        raise SimconfError(
            "The fit's standard errors are missing or not finite: it did not converge, its design "
            "is singular, it was penalised, or a variance such as alpha ended at zero. Drop "
            "redundant terms or that variance, rescale, and refit with fit()."
        )
    idle = variances <= 0
    if idle.any() and exog[:, idle].any() and not constrained:
        raise SimconfError(
            "Some standard errors are zero, as after fit_regularized or a perfect fit, so no band "
            "would be valid. Fit the model with fit(), to data that have noise."
        )


def check_sample(sample: Sample, counts_every_row: bool) -> None:
    """`counts_every_row` says that the fit took rows of no weight as degrees of freedom."""
    if sample.traits.binomial and (abs(sample.response - 0.5) > 0.5).any():
        raise SimconfError(
            "A binomial response must lie between 0 and 1. Code it as 0 and 1, or give counts as "
            "in 'successes + failures ~ x', and refit."
        )
    weights, frequencies = (
        np.ones(1) if w is None else w for w in (sample.weights, sample.frequencies)
    )
    if not all(((w >= 0) & np.isfinite(w)).all() for w in (weights, frequencies)):
        raise SimconfError(
            "Some weights are negative or not finite. Correct them, or drop those rows, and refit."
        )
    if not counts_every_row:
        return
    if (weights == 0).any() and not (sample.traits.counts and sample.dispersion == 1):
        raise SimconfError(
            "Some weights are zero, and statsmodels still counts those rows as degrees of "
            "freedom. Drop them from the data and refit, as simconf.wls and simconf.glm do."
        )
    if (frequencies == 0).any() and sample.cov_type.upper().startswith("H"):
        raise SimconfError(
            "Some weights are zero, and statsmodels divides by them in a robust covariance. Drop "
            "those rows from the data and refit, as simconf.glm does."
        )


def _check_residuals(sample: Sample, link: Link, exog: Array, params: Array) -> None:
    """Refuse residuals that are only rounding, where the variance is estimated from them."""
    linear, size = exog @ params + sample.shift, abs(sample.response).max()
    residuals = sample.response - link.mean(linear)
    if not abs(residuals).max() <= 1e-4 * size:
        return
    # The coefficients have rounding errors too, which one more step of the fit takes out.
    rows = exog * link.slope(linear)[:, None]
    basis = rows @ whitening(rows)
    residuals = residuals - basis @ (residuals @ basis)
    if abs(residuals).max() <= 2e-14 * max(size, (abs(rows) @ abs(params)).max()):
        raise SimconfError(
            "The model fits the data perfectly, so the error variance is zero and a band has no "
            "meaning. Check that the response is not computed from the covariates."
        )


def check_reproduced(found: Array, own: Array, what: str) -> None:
    """Refuse a fit whose `own` values are not those `found` from its estimates."""
    if not np.allclose(found, own, 1e-5, 1e-9):
        raise SimconfError(
            f"simconf cannot reproduce the fit's {what} from its estimates. If the model or its "
            "data were changed after the fit, fit it again."
        )


def check_separation(
    exog: Array, response: Array, mean: Array, binomial: bool, cure: str = ""
) -> None:
    """Refuse a fit whose likelihood rises for ever along some direction of the coefficients.

    Such a d has x'd >= 0 at each response of 1, x'd <= 0 at each 0, and x'd = 0 at the rest
    (Albert and Anderson, 1984). A linear program looks for one. The standard errors are no guide:
    under a robust covariance they look innocent.
    """
    high = (response == 1) & binomial
    extreme = high | (response == 0)
    if not extreme.any():
        return
    # Only the rows' signs matter, and at its own length one far dose would swamp the rest.
    columns = exog[:: len(exog) // 999 + 1].T
    usual = np.array([np.median(abs(x[x != 0])) if x.any() else 1.0 for x in columns])
    lengths = norms(exog / usual).clip(1e-300)
    whitened = exog / lengths[:, None]
    whitened = whitened @ Directions.of(whitened, norms(whitened.T)).basis
    outward, residual = np.where(high, 1, -1), np.nan_to_num(response - mean)
    # An optimiser may stop early on a small level, so see where one more Newton step would go.
    curvature = (whitened.T * (abs(residual) * lengths**2)) @ whitened
    score = (residual * lengths) @ whitened
    step = lengths * (whitened @ np.linalg.lstsq(curvature, score, rcond=None)[0])
    saturated = extreme & ((abs(residual) < _SATURATED) | (outward * step > 0.5))
    if not saturated.any():
        return
    values, vectors = np.linalg.eigh((whitened.T * ~saturated) @ whitened)
    unconstrained = vectors[:, values < 1e-13]
    if not unconstrained.size:
        return
    pushed = (whitened[saturated] @ unconstrained) * outward[saturated, None]
    if perfect := _most_pushed_out(unit(pushed, 1e-9)):
        rows_fitted = "some rows" if cure else f"{perfect} or more rows"
        cure = cure or (
            "Fit by simconf.logit or simconf.glm with firth=True, or merge or drop the levels or "
            "terms in which the response does not vary."
        )
        raise SimconfError(
            f"The data show complete or quasi-complete separation: the model fits {rows_fitted} "
            f"perfectly, so a coefficient is infinite and the normal approximation fails. {cure}"
        )


def _most_pushed_out(rows: Array) -> int:
    """How many of the rows have x'd > 0, for the d that maximises their sum with none below 0."""
    active = rows[:: len(rows) // _CONSTRAINTS_AT_ONCE + 1]
    while True:
        best = optimize.linprog(-rows.sum(axis=0), -active, np.zeros(len(active)), bounds=(-1, 1))
        if not best.success:
            return 0
        moves = rows @ best.x
        worst = np.argsort(moves)[:_CONSTRAINTS_AT_ONCE]
        if moves[worst[0]] >= -1e-6 or len(active) > 2 * len(rows):
            return int((moves > 1e-5).sum())
        active = np.vstack([active, rows[worst[moves[worst] < 0]]])


def constant_within(design: Design, groups: Array) -> tuple[str, ...]:
    """The variables that change only between the groups, if there are several."""
    if not groups.any():
        return ()
    first = np.unique(groups, return_index=True)[1][groups]
    return tuple(n for n, v in design.variables.items() if (v.values == v.values[first]).all())


def _events(sample: Sample) -> float | None:
    """The count that carries the information of a binomial or Poisson sample."""
    total = float(sample.total_weights @ sample.response)
    if sample.traits.binomial:
        return min(total, float(sample.total_weights.sum()) - total)
    return total if sample.traits.events else None


def _too_few(count: float, things: str, coefficients: int, effect: str) -> str:
    return (
        f"The sample is small, with {count:.0f} {things} for {coefficients} coefficients: {effect}."
    )


def few_events_cautions(
    sample: Sample, coefficients: int, fewest: int = FEWEST_EVENTS_PER_COEFFICIENT
) -> list[str]:
    events = _events(sample)
    if events is None or events >= fewest * coefficients:
        return []
    return [_too_few(events, "events", coefficients, "the true coverage may differ from the level")]


def cautions_for(sample: Sample, clusters: int | None, coefficients: int, effect: str) -> list[str]:
    """Reasons to doubt the fit's normal approximation; `effect` is that of too few rows."""
    plain = sample.cov_type == "nonrobust"
    if plain and sample.use_t and sample.least_squares:
        return []
    if clusters is not None and clusters < FEWEST_CLUSTERS:
        return [f"With only {clusters} clusters, the true coverage may be well below the level."]
    if few := few_events_cautions(sample, coefficients):
        return few
    events, rows = _events(sample), sample.size
    known_spread = events is not None and plain and sample.dispersion == 1
    if not known_spread and rows < FEWEST_ROWS_PER_COEFFICIENT * coefficients:
        return [_too_few(rows, "rows", coefficients, f"the true coverage may {effect} the level")]
    return []


def cautions_once_corrected(
    sample: Sample, clusters: int | None, coefficients: int, linear: bool
) -> list[str]:
    """Reasons to doubt limits that have had their small-sample correction."""
    effect = "the true coverage may be a few points short"
    if clusters == 1 and sample.mixed:  # crossed effects, which statsmodels puts in one group
        return []
    if clusters is not None and clusters < FEWEST_CORRECTED_CLUSTERS * (1 if linear else 2):
        return [f"With only {clusters} clusters, {effect}."]
    # One dispersion for all observations fits their variances less well, and so needs more data.
    rough = not linear and sample.cov_type.upper()[:2] != "HC" and not sample.estimates_shape
    if (
        clusters is None
        and sample.size < FEWEST_CORRECTED_ROWS * (2 if rough else 1) * coefficients
    ):
        return [_too_few(sample.size, "rows", coefficients, effect)]
    return []


def delta_method_cautions(model: Model, averaged: bool = False) -> list[str]:
    """Reasons to doubt limits for a difference of means, or corrected ones that are `averaged`."""
    fewest = FEWEST_EVENTS_FOR_AVERAGES if averaged else FEWEST_EVENTS_FOR_DIFFERENCES
    events, coefficients = list(map(_events, model.samples)), len(model.coefficient_names)
    total = sum(count or 0 for count in events) / (model.imputations or 1)
    if not events or None in events or total >= fewest * coefficients:
        return []
    effect = "on the response scale the true coverage may be below the level"
    effect += "; scale='link' is safer" * (not averaged)
    return [_too_few(total, "events", coefficients, effect)]


def convergence_cautions(converged: bool, shortfall: float, cure: str) -> list[str]:
    """Warn of a fit that is not at its optimum, and refuse one that is far off and hides it."""
    if converged and shortfall > _TOO_FAR:
        raise SimconfError(
            "The fit did not converge, though it does not say so: it is far from the optimum for "
            f"its data. {cure} If the model or its data were changed after the fit, fit it again."
        )
    if converged and not shortfall > NEGLIGIBLE:
        return []
    warn(f"{_UNCONVERGED} {cure}")
    return [_UNCONVERGED]


def _spread_rows(exog: Array) -> Array:
    """A few hundred of the fitted rows, at which two covariances can be compared."""
    return exog[np.linspace(0, len(exog) - 1, min(len(exog), _MOST_ROWS)).astype(int)]


def is_far_below(correction: Correction, root: Array, exog: Array, ratio: float) -> bool:
    """Whether the corrected errors are under `ratio` times those from `root`, and not by chance.

    They are compared over the fitted values and over the deviations of those from their mean, so
    that neither the coding of the terms nor a large error of the intercept decides.
    """
    half_df = min(correction.df, 100) / 2
    least = min(ratio, np.sqrt(special.gammaincinv(half_df, 1e-3) / half_df))
    rows = _spread_rows(exog)
    return any(
        norms((compared @ correction.root).ravel()) < least * norms((compared @ root).ravel())
        for compared in (rows, rows - rows.mean(axis=0))
    )


def common_factor(covariance: Array, root: Array, exog: Array) -> float | None:
    """The factor by which a covariance exceeds that of `root`, if it is the same in every row."""
    rows = _spread_rows(exog)
    given, found = np.einsum("ij,ij->i", rows @ covariance, rows), norms(rows @ root) ** 2
    factor = float(given.sum() / max(found.sum(), 1e-300))
    return factor if np.allclose(given, factor * found, 0.02, 1e-4 * abs(given.mean())) else None


def design_of(formula: Any, frame: pd.DataFrame, caller: Mapping[str, Any]) -> Design:
    """The design of a formula's terms on the complete rows, checked against patsy's own."""
    check_size(least_columns(formula, frame), at_least=True)
    rows = right_hand_side(formula, frame, caller)
    if not rows.shape[1]:
        raise SimconfError(f"The formula {formula!r} has no terms. Give the model's own formula.")
    if rows.empty:
        raise hidden_infinity(formula, frame, caller) or SimconfError(
            "data has no complete row. Give rows that show the levels and ranges."
        )
    check_size(rows.shape[1])
    fitted = np.isin(np.arange(len(frame)), rows.index)
    design = formula_design(rows.design_info, frame, fitted, caller)
    check_rebuild(design, rows.to_numpy(), frame)
    return design
