"""Whether a statsmodels fit reached its solution. Not every class says so."""

from __future__ import annotations

from typing import Any

import numpy as np

from .likelihood import Likelihood
from .links import Link
from .model import Sample
from .variables import floats

#: The largest last step, in standard errors, of an iteration that counts as finished.
_SETTLED = 3e-3


def converged(results: Any, sample: Sample, link: Link) -> bool:
    if sample.model_class == "RLM":
        return _settled(results.fit_history["params"][1:], results)
    if sample.model_class == "QuantReg":
        return _settled(results.history["params"], results)
    if getattr(results, "score_norm", 0) < 0:  # GEE gave up before its first step
        return False
    # A constrained fit is a shell, not iterated, around the fit of the free coefficients.
    inner = getattr(results, "results_constrained", results)
    record = getattr(inner, "mle_retvals", None) or {}
    verdict = getattr(inner, "converged", record.get("converged"))
    if verdict is None and sample.model_class == "GLM" and not sample.obstacle:
        used = sample.total_weights > 0
        likelihood = Likelihood(sample.take(used), link, floats(results.model.exog)[used])
        return likelihood.shortfall(floats(results.params)) <= 10 * _SETTLED
    return verdict is None or bool(verdict)


def _settled(steps: list[Any], results: Any) -> bool:
    """Judge by the last step, since the fit keeps neither its tolerance nor its limit."""
    if len(steps) < 2:
        return False
    se = np.sqrt(np.diag(floats(results.cov_params())).clip(0))
    return bool((abs(floats(steps[-1]) - floats(steps[-2])) <= _SETTLED * se)[se > 0].all())
