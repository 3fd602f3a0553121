"""The covariance between fits to the same subjects, for `combine` with ``independent=False``.

Each fit is linearised as least squares, and rows are matched by their index. A few normal linear
fits take the errors of every subject to have one covariance, as in multivariate regression. Other
fits are stacked, and get the jackknife with subjects as clusters. Without a small-sample
correction, the correlations come from the subjects' stacked scores, as in multiple marginal models.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from simconf.engine.arrays import Array, norms, unit
from simconf.errors import SimconfError, warn
from simconf.fits.checks import FEWEST_ROWS_PER_COEFFICIENT
from simconf.fits.corrections.jackknife import jackknife
from simconf.fits.corrections.variability import Correction, VarianceComponents
from simconf.fits.estimates import Estimates, side_by_side
from simconf.fits.model import Model
from simconf.fits.numerics import matrix_root, whitening
from simconf.fits.refitting.likelihood import Likelihood
from simconf.fits.refitting.resimulation import fitted_parts
from simconf.fits.sample import QUASI_LIKELIHOOD
from simconf.formulas.variables import Variable, is_numeric

#: Fits past which the residuals' covariance has too many entries to follow the noise of each.
_MOST_WITH_ONE_CORRELATION = 20
#: The jackknife stacks the fits' rows, and holds several copies of that matrix.
MOST_STACKED_ENTRIES = 30_000_000
_STACK = (
    "Fit one model to the stacked rows, with cov_type='cluster' and the subjects as its groups."
)


class _Linear(NamedTuple):
    """A fit linearised as least squares, scaled to unit residuals; and each row's subject."""

    rows: Array
    residuals: Array
    subject: Array


def joint_estimates(
    models: Mapping[Any, Model], indexes: Mapping[Any, pd.Index], small_sample: bool
) -> tuple[Estimates, Array, str]:
    """The estimates with their joint covariance, each row's share in its subject, and a note."""
    for level, model in models.items():
        _check(level, model, indexes.get(level))
    first, *others = (indexes[level].to_flat_index() for level in models)
    codes, labels = first.append(others).factorize(use_na_sentinel=False)
    if len(labels) == len(codes):
        raise SimconfError(
            "The fits' data have no index label in common, so no subjects can be matched. Give "
            "each subject one label in all the tables, or leave independent=True."
        )
    subjects = np.split(codes, np.cumsum([len(indexes[level]) for level in models])[:-1])
    parts = list(models.values())
    _check_pairs(models, indexes)
    fits = [_linear(*pair) for pair in zip(parts, subjects)]
    apart = side_by_side([part.estimates for part in parts], False, False)
    plain = all(part.accuracy == "exact" for part in parts)
    if not small_sample:
        found = _rescaled_sandwich(fits, norms(apart.root), len(labels))
    elif plain and len(parts) <= _MOST_WITH_ONE_CORRELATION:
        found = _one_correlation(fits, [part.estimates.df for part in parts], len(labels))
    elif len(codes) * len(apart.params) <= MOST_STACKED_ENTRIES:
        rows, residuals, subject = zip(*fits)
        found = jackknife(linalg.block_diag(*rows), *map(np.concatenate, (residuals, subject)))
    elif all(len(fit.rows) >= FEWEST_ROWS_PER_COEFFICIENT * fit.rows.shape[1] for fit in fits):
        found = _rescaled_sandwich(fits, norms(apart.root), len(labels))._replace(df=apart.df)
    else:
        raise SimconfError(
            f"{len(parts):,} fits with {len(codes):,} rows and {len(apart.params):,} coefficients "
            "in all are too many for a small-sample correction of their joint covariance. Use each "
            "fit by itself, with alpha divided by the number of fits."
        )
    everywhere = int((np.bincount(codes) == len(parts)).sum())
    words = (
        f"The fits share subjects, matched by index: {everywhere:,} of {len(labels):,} are in all "
        f"of them. Their joint covariance is {found.words}."
    )
    return replace(apart, variances=()).corrected(found), 1 / np.bincount(codes)[codes], words


def _check(level: Any, model: Model, index: pd.Index | None) -> None:
    if index is None:
        raise SimconfError(
            f"The fit {level!r} has no rows of its own, so its subjects cannot be matched. Give "
            "from_estimates all the coefficients with their joint covariance."
        )
    sample = model.samples[0]
    if sample.cluster is not None or sample.mixed or sample.frequencies is not None:
        raise SimconfError(f"In the fit {level!r}, a row is not one subject. {_STACK}")
    obstacle = f"a fit by {model.kind}" if sample.refitter else sample.obstacle
    if obstacle and (sample.refitter or obstacle != QUASI_LIKELIHOOD):
        raise SimconfError(
            f"independent=False cannot find the joint covariance of {obstacle}. Use each "
            "fit by itself, with alpha divided by the number of fits."
        )
    if not index.is_unique:
        raise SimconfError(
            f"The data of the fit {level!r} have the index label {index[index.duplicated()][0]!r} "
            "twice, so its subjects cannot be matched. Set an index that names each subject once."
        )


def _check_pairs(models: Mapping[Any, Model], indexes: Mapping[Any, pd.Index]) -> None:
    """Refuse a fit that is there twice, and doubt an index that only numbers a table's rows."""
    seen: dict[bytes, Any] = {}
    for level, model in models.items():
        if (one := seen.setdefault(model.estimates.params.tobytes(), level)) is not level:
            raise SimconfError(f"The fits {one!r} and {level!r} are the same. Leave one out.")
    # Fits with the same covariates need to be compared with the others only once.
    numbered: dict[Any, tuple[Any, int, dict[str, Array]]] = {}
    for level, model in models.items():
        if indexes[level].equals(pd.RangeIndex(size := len(indexes[level]))):
            columns = {n: _hashes(v) for n, v in model.design.variables.items()}
            key = (size, *((n, hashes.tobytes()) for n, hashes in columns.items()))
            numbered.setdefault(key, (level, size, columns))
    for (one, m, a), (other, n, b) in combinations(numbered.values(), 2):
        agree = [np.array_equal(a[name][:n], b[name][:m]) for name in a if name in b]
        if not all(agree) or (not agree and m != n):
            warn(
                f"The rows of {one!r} and {other!r} are numbered from 0, and differ in their "
                "covariates or their count, as after reset_index. Rows with the same number are "
                "taken as one subject; if they are not, make the subjects the index."
            )
            return


def _hashes(variable: Variable) -> Array:
    """A number for each row's value, whatever the coding that its fit gave it."""
    values = pd.Series(variable.decode(variable.values))
    values = values.astype(float if is_numeric(values) else str)
    return pd.util.hash_pandas_object(values, index=False).to_numpy()


def _linear(model: Model, subject: Array) -> _Linear:
    ((sample, exog, params),) = fitted_parts(model)
    used = sample.total_weights > 0
    rows, residuals = Likelihood(sample.take(used), model.link, exog[used]).linearised(params)
    size = np.sqrt(np.mean(residuals**2))
    return _Linear(rows / size, residuals / size, subject[used])


def _by_subject(fit: _Linear, values: Array, subjects: int) -> Array:
    spread = np.zeros((subjects, *values.shape[1:]))
    spread[fit.subject] = values
    return spread


def _rescaled_sandwich(fits: Sequence[_Linear], errors: Array, subjects: int) -> Correction:
    """Pipper, Ritz and Bisgaard's (2012) multiple marginal models."""
    influences = []
    for fit in fits:
        inverse = whitening(fit.rows)
        influence = (fit.rows @ inverse * fit.residuals[:, None]) @ inverse.T
        influences.append(_by_subject(fit, influence, subjects))
    root = np.asarray(np.linalg.qr(np.hstack(influences), mode="r")).T
    words = "the sandwich's correlations, with each fit's own standard errors"
    return Correction(errors[:, None] * unit(root), words)


def _one_correlation(fits: Sequence[_Linear], dfs: Sequence[float], subjects: int) -> Correction:
    """For least squares, where every subject's errors have one covariance, as in a MANOVA."""
    inverses, count = [whitening(fit.rows) for fit in fits], len(fits)
    bases = [_by_subject(f, f.rows @ b, subjects) for f, b in zip(fits, inverses)]
    residuals = np.array([_by_subject(fit, fit.residuals, subjects) for fit in fits])
    present = np.array([_by_subject(fit, np.ones(len(fit.subject)), subjects) for fit in fits])
    owner = np.repeat(np.arange(count), [basis.shape[1] for basis in bases])
    member, overlap = np.eye(count)[owner], np.hstack(bases).T @ np.hstack(bases)
    # Each pair's df: the expected product of its residuals, over the covariance of its errors.
    lost = np.array([norms(basis) ** 2 for basis in bases]) @ present.T
    free = (present @ present.T - lost - lost.T + member.T @ overlap**2 @ member).clip(1)
    np.fill_diagonal(free, dfs)
    moments = residuals @ residuals.T / free
    sd = np.sqrt(np.diag(moments))
    # With subjects missing, the moments need not be a covariance.
    factor = sd[:, None] * unit(matrix_root(moments / np.outer(sd, sd)))
    sigma = factor @ factor.T
    root = matrix_root(sigma[np.ix_(owner, owner)] * overlap)
    # The covariance of the estimated entries of sigma, as for a Wishart matrix.
    j, k = np.triu_indices(count)
    both, whiten = present[j] * present[k], np.linalg.pinv(root)
    scale = np.sqrt(both.sum(axis=1).clip(1) * free[j, k])
    noise = sigma[j][:, j] * sigma[k][:, k] + sigma[j][:, k] * sigma[k][:, j]
    noise *= both @ both.T / np.outer(scale, scale)
    blocks = (np.outer(owner == a, owner == b) for a, b in zip(j, k))
    slopes = np.array([whiten @ ((at | at.T) * overlap) @ whiten.T for at in blocks])
    root = linalg.block_diag(*inverses) @ root
    words = "from the residuals' covariance, with a critical value that allows for its error"
    return Correction(root, words, min(dfs), VarianceComponents.of(root, slopes, noise))
