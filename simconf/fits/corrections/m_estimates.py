"""Corrections for M-estimates and quantile regression.

Their precision depends on the errors' density, which statsmodels takes to be the same in every row.
Here each row has a scale of its own, from the working model's variance function.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special, stats

from simconf.engine.arrays import Array
from simconf.fits.corrections.protocol import Correction, whitening
from simconf.fits.corrections.sandwich import jackknife
from simconf.fits.corrections.working_model import variance_function

#: The scales at which the mean slope of the influence function is tabulated, and the most
#: residuals that each mean is taken over.
_SCALES, _MOST_RESIDUALS = 9, 20_000
#: Residuals count toward the scale function up to this many times their median size.
_TRIMMED = 4.0


def _row_scales(exog: Array, residuals: Array) -> Array:
    sizes = abs(residuals - np.median(residuals))
    trimmed = np.minimum(sizes, _TRIMMED * (np.median(sizes) or sizes.mean()))
    return variance_function(exog @ whitening(exog), trimmed)


def m_estimate(exog: Array, residuals: Array, scale: float, norm: Any) -> Correction:
    """The jackknife of the estimating equations of a statsmodels `norm`."""
    scales = _row_scales(exog, residuals)
    standard = (residuals / scales)[:: len(scales) // _MOST_RESIDUALS + 1]
    nodes = np.geomspace(scales.min(), scales.max(), _SCALES)
    slopes = [np.mean(norm.psi_deriv(node * standard / scale)) for node in nodes]
    roots = np.sqrt(np.interp(scales, nodes, slopes).clip(0.1 * max(slopes)))
    return jackknife(exog * roots[:, None], scale * norm.psi(residuals / scale) / roots, None)


def quantile_correction(exog: Array, residuals: Array, q: float) -> Correction | None:
    """The density at the quantile from a spacing of the residuals, and that spacing's own df."""
    inverse = whitening(exog)
    basis, rank = exog @ inverse, inverse.shape[1]
    # The fit passes through as many rows as it has coefficients; all but one would crowd the rest.
    free = np.argsort(abs(residuals), kind="stable")[rank - 1 :]
    scales = _row_scales(exog[free], residuals[free])
    logs = np.linalg.lstsq(
        np.column_stack([basis[free], np.ones(len(free))]), np.log(scales), rcond=None
    )[0]
    scales = np.exp(basis @ logs[:-1] + logs[-1]).clip(scales.min(), scales.max())
    ordered, size = np.sort((residuals / scales)[free]), len(free)
    z, density = special.ndtri(q), stats.norm.pdf(special.ndtri(q))
    width = (1.96**2 * 1.5 * density**2 / (2 * z**2 + 1) / size) ** (1 / 3)
    low, high = (
        np.rint((size + 1) * (q + sign * width)).clip(1, size).astype(int) for sign in (-1, 1)
    )
    if high <= low or ordered[high - 1] <= ordered[low - 1]:
        return None
    # Measured against the same spacing of a normal sample, which takes out most of its bias.
    expected = np.diff(special.ndtri((np.array([low, high]) - 3 / 8) / (size + 1 / 4)))[0]
    sparsity = (ordered[high - 1] - ordered[low - 1]) / expected / density
    root = inverse @ np.linalg.inv((basis.T / scales) @ basis) * sparsity * np.sqrt(q * (1 - q))
    words = "standard errors from a spacing of the residuals, with its own degrees of freedom"
    return Correction(root, words, float(high - low))
