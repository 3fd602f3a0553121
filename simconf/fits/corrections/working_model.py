"""A rough model of the errors, fitted to the residuals, under which a sandwich's noise is found.

The limits rest on the sandwich, not on this model: it says only which rows or clusters carry each
estimate's variance, and so how many of them there effectively are. Under independent errors of one
variance that number is too large just where a sandwich is needed: with random slopes, 10 clusters
then cover 88% to 92% where this model gives 93% to 95%.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from simconf.engine.arrays import Array, norms, unit
from simconf.fits.corrections.protocol import matrix_root

#: Steps of the variance regression, their damping, and the largest log ratio that it may reach.
_STEPS, _DAMPING, _LARGEST_LOG = 3, 0.8, 2.5
#: The share of a residual's variance that is taken to be its own, whatever else its cluster shares.
OWN_SHARE = 0.5
#: Directions in which the coefficients may vary among clusters; more could not be estimated.
_MOST_RANDOM = 8
#: Combinations of the random coefficients' moments that are this weakly determined are left at 0.
_UNDETERMINED = 1e-4


def variance_function(basis: Array, squares: Array) -> Array:
    """Each row's variance, as the exponential of a linear function in an orthonormal basis.

    It is shrunk toward one variance by James and Stein's rule, so that noise alone leaves it flat.
    """
    relative, logs = squares / max(squares.mean(), 1e-300), np.zeros(len(squares))
    longest = np.sqrt(len(squares) / 2)
    for _ in range(_STEPS):
        step = basis.T @ (relative * np.exp(-logs) - 1)
        logs = (logs + _DAMPING * basis @ step.clip(-longest, longest)).clip(-30, 30)
    logs -= logs.mean()
    noise = (basis.shape[1] - 1) * np.var(relative * np.exp(-logs))
    logs *= max(1 - noise / max(logs @ logs, 1e-300), 0)
    shape = np.exp(logs.clip(-_LARGEST_LOG, _LARGEST_LOG))
    return shape * np.mean(squares / shape)


def random_coefficients(
    rows: Array, residuals: Array, variances: Array, starts: Array, constant: Array
) -> Array:
    """A root of the coefficients' covariance among clusters, by least squares on their moments.

    The rows of each cluster are orthogonal, and `constant` is the direction of an intercept.
    """
    leverage = norms(rows) ** 2
    scores = np.add.reduceat(rows * residuals[:, None], starts)
    leading = np.linalg.svd(scores, full_matrices=False)[2][: _MOST_RANDOM - 1]
    frame = np.eye(rows.shape[1])
    if len(frame) > _MOST_RANDOM:
        frame = linalg.orth(np.vstack([unit(constant), leading]).T)
    z, size = rows @ frame, frame.shape[1]

    def summed(weights: Array) -> Array:
        return np.add.reduceat(weights[:, None, None] * z[:, :, None] * z[:, None, :], starts)

    weights, design = np.add.reduceat(leverage, starts) ** -2.0, summed(leverage)
    pulls = np.add.reduceat((leverage * residuals)[:, None] * z, starts)
    excess = pulls[:, :, None] * pulls[:, None, :] - OWN_SHARE * summed(leverage**2 * variances)
    flat = design.reshape(len(design), -1)
    normal = ((flat.T * weights) @ flat).reshape((size,) * 4).transpose(0, 2, 1, 3)
    right = np.tensordot(weights, excess, 1).ravel()
    found = np.linalg.lstsq(normal.reshape(size**2, -1), right, rcond=_UNDETERMINED)[0]
    return frame @ matrix_root(found.reshape(size, size))
