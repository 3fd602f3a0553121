"""Detect separation, under which a maximum likelihood estimate is infinite."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from ..engine.pieces import Array, norms, unit
from ..errors import SimconfError

#: A fitted mean this near to an observed 0 or 1 may be on its way there.
_SATURATED = 2e-3
_MOST_CONSTRAINTS = 20_000


def check_separation(exog: Array, response: Array, mean: Array, binomial: bool) -> None:
    """Refuse a fit whose likelihood rises for ever along some direction of the coefficients.

    Such a direction leaves every ordinary row alone and pushes the saturated rows further out.
    The standard errors are no guide: under a robust covariance they look innocent.
    """
    low = (response == 0) & (mean < _SATURATED)
    high = (response == 1) & (mean > 1 - _SATURATED) & binomial
    saturated = low | high
    if not saturated.any():
        return
    _, singular, right = np.linalg.svd(np.linalg.qr(exog / norms(exog.T).clip(1e-300), mode="r"))
    rank = int((singular > 1e-12 * singular[0]).sum())
    whitened = exog @ (right[:rank] / singular[:rank, None] / norms(exog.T).clip(1e-300)).T
    values, vectors = np.linalg.eigh(whitened[~saturated].T @ whitened[~saturated])
    unconstrained = vectors[:, values < 1e-13]
    if not unconstrained.size:
        return
    pushed = (whitened[saturated] @ unconstrained) * np.where(high[saturated], 1, -1)[:, None]
    pushed = np.unique(unit(pushed, 1e-9).round(9), axis=0)
    pushed = pushed[:: len(pushed) // _MOST_CONSTRAINTS + 1]
    best = optimize.linprog(-pushed.sum(axis=0), -pushed, np.zeros(len(pushed)), bounds=(-1, 1))
    if best.success and best.fun < -1e-6:
        raise SimconfError(
            "The data show complete or quasi-complete separation: the model fits "
            f"{saturated.sum()} rows perfectly, so a coefficient is infinite and the normal "
            "approximation fails. Merge or drop the levels or terms in which the response does "
            "not vary, or fit by a penalised likelihood and use simconf.from_estimates."
        )
