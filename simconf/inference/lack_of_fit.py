"""Tests of a model's form, against pure error or against a larger formula."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..engine.pieces import Array, norms, unit
from ..errors import SimconfError
from ..model.external import right_hand_side
from ..model.model import MOST_COEFFICIENTS, Model, Sample, check_size
from ..model.refit import deviance, fitted_means, fitted_parts
from ..model.variables import floats
from .hypothesis import HypothesisTest, variance_ratio_test

_KNOWN_DISPERSION = ("Binomial", "Poisson", "NegativeBinomial")
_FEWEST_PER_CELL = 5


def lack_of_fit_test(
    model: Model, against: Any, frame: pd.DataFrame | None, caller: Mapping[str, Any]
) -> HypothesisTest:
    sample = _checked_sample(model)
    ((_, exog, params),) = fitted_parts(model)
    basis = _orthonormal(exog)
    if against is None:
        means, size = _cell_means(model, sample)
        alternative = "a separate mean at each distinct point"
    else:
        larger = _larger_basis(model, against, frame, caller, basis)
        means, size = fitted_means(sample, model.link, larger), larger.shape[1]
        alternative = against if isinstance(against, str) else "the larger fit"
    linear = exog @ params + (0 if sample.offset is None else sample.offset)
    small, large = (deviance(sample, model.link, mean) for mean in (model.link.mean(linear), means))
    extra = size - basis.shape[1]
    df = float(len(exog) if sample.frequencies is None else sample.frequencies.sum()) - size
    if extra <= 0:
        raise SimconfError(
            f"The model already has as many coefficients as {alternative}, so it cannot lack fit. "
            "Test against a larger formula, or collect data at more points."
        )
    if sample.family in _KNOWN_DISPERSION:
        square, df = small - large, np.inf
    elif df <= 0 or large <= 1e-12 * small:
        raise SimconfError(
            f"Under {alternative} no error is left to test against: no point has replicates that "
            "vary. Test against a larger formula, as in against='y ~ bs(x, df=5)'."
        )
    else:
        square = (small - large) / (large / df)
    names = ("Lack-of-fit F test", "Lack-of-fit likelihood ratio test")
    null = f"the model fits as well as {alternative}"
    return variance_ratio_test(model, names, null, max(square, 0.0), extra, df)


def _checked_sample(model: Model) -> Sample:
    sample = model.samples[0] if len(model.samples) == 1 else None
    if (
        sample is None
        or sample.obstacle
        or sample.cov_type != "nonrobust"
        or sample.model_class == "NegativeBinomial"
    ):
        raise SimconfError(
            f"A lack-of-fit test compares likelihoods of independent rows, which this fit "
            f"({model.kind}) does not have. Fit the larger model, and test its extra terms with "
            "term_band or confidence_ellipsoid."
        )
    return replace(sample, use_t=False)


def _orthonormal(exog: Array) -> Array:
    left, singular, _ = np.linalg.svd(unit(exog.T).T, full_matrices=False)
    return left[:, singular > 1e-12 * singular[0]]


def _cell_means(model: Model, sample: Sample) -> tuple[Array, int]:
    """The means when each distinct point has its own, and their number."""
    columns = [*model.design.fitted.values(), np.zeros(len(sample.response))]
    cell = np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel()
    size, weights = int(cell.max()) + 1, sample.total_weights
    counted = weights.sum() if sample.family == "Binomial" else (weights * sample.response).sum()
    if sample.family in _KNOWN_DISPERSION and counted < _FEWEST_PER_CELL * size:
        raise SimconfError(
            f"The {size} distinct points have too few replicates for the chi-squared "
            "approximation. Test against a larger formula, as in against='y ~ bs(x, df=5)'."
        )
    if sample.offset is None:
        return (np.bincount(cell, weights * sample.response) / np.bincount(cell, weights))[
            cell
        ], size
    if size > MOST_COEFFICIENTS:
        raise SimconfError(f"With an offset, {size:,} distinct points are too many. Pass against=.")
    return fitted_means(sample, model.link, np.eye(size)[cell]), size


def _larger_basis(
    model: Model, against: Any, frame: pd.DataFrame | None, caller: Mapping[str, Any], basis: Array
) -> Array:
    results = getattr(against, "results", against)
    if hasattr(getattr(results, "model", None), "exog"):
        larger = floats(results.model.exog)
        if not np.array_equal(floats(results.model.endog), model.samples[0].response):
            raise SimconfError("The larger fit has other responses. Fit both to the same rows.")
    else:
        response, tilde, _ = str(against).partition("~")
        if tilde and "".join(response.split()) not in (
            "",
            "".join(model.formula.partition("~")[0].split()),
        ):
            raise SimconfError(f"against must have the model's response, not {response.strip()!r}.")
        frame = pd.DataFrame(model.design.fitted) if frame is None else frame
        larger = right_hand_side(against, frame, caller).to_numpy()
        if len(larger) != len(basis):
            raise SimconfError(
                "The larger formula is missing on some fitted rows. Drop those rows and refit the "
                "smaller model, so that both use the same ones."
            )
    check_size(larger.shape[1])
    larger = _orthonormal(larger)
    if norms((basis - larger @ (larger.T @ basis)).T).max() > 1e-5:
        raise SimconfError(
            "The model is not nested in the larger one. Add the model's own terms to against."
        )
    return larger * np.sqrt(len(larger))
