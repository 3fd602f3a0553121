"""Firth's (1993) bias-reduced fit of a binomial or Poisson model, which exists under separation.

Each step of Fisher scoring moves the working responses by half their leverage times the link's
curvature, as in Kosmidis and Firth (2009).
"""

from __future__ import annotations

import numpy as np

from simconf.engine.arrays import Array
from simconf.fits.corrections.protocol import whitening
from simconf.fits.links import Link
from simconf.fits.refitting.likelihood import Likelihood
from simconf.fits.sample import Sample

#: The name that a fit's ``method`` is given.
FIRTH = "Firth"
_MOST_STEPS, _CONVERGED = 500, 1e-9
#: The longest step in any linear predictor, beyond which the linearised model means nothing.
_LONGEST_STEP = 2.0
#: A link's derivatives overflow at the ends of its range, where a row has no leverage anyway.
_EDGE = 1e-12


@np.errstate(all="ignore")
def fit_firth(sample: Sample, link: Link, exog: Array) -> tuple[Array, Array]:
    """The coefficients and their covariance. Raises ValueError if they are not reached."""
    basis = whitening(exog)
    likelihood, weights = Likelihood(sample, link, exog @ basis), sample.total_weights
    start = (weights * sample.response + 0.5) / (weights + (sample.family == "Binomial"))
    offset = sample.shift
    params, damping, last = likelihood.exog.T @ (link.linear(start) - offset), 1.0, None
    for _ in range(_MOST_STEPS):
        rows, residuals = likelihood.linearised(params)
        covariance, means = np.linalg.inv(rows.T @ rows), likelihood.means(params)
        means = means.clip(link.range[0] + _EDGE, link.range[1] - _EDGE)
        bend = -link.function.deriv2(means) / link.function.deriv(means) ** 2
        leverage = np.einsum("ij,ij->i", rows @ covariance, rows)
        score = rows.T @ residuals + likelihood.exog.T @ (leverage * bend) / 2
        step = covariance @ score
        if step @ score < _CONVERGED**2:
            return basis @ params, basis @ covariance @ basis.T
        # Scoring ignores the adjustment's own slope, and so may overshoot where leverages are high.
        overshot = last is not None and step @ last < 0
        damping, last = damping / 2 if overshot else min(1.3 * damping, 1.0), score
        params = params + step * min(damping, _LONGEST_STEP / abs(likelihood.exog @ step).max())
    raise ValueError("Firth's equations have no solution that could be found")
