"""Least squares, instrumental and Poisson fits whose fixed effects may have been absorbed.

By the theorem of Frisch, Waugh and Lovell, such a fit is the regression on what is left of each
column once the effects are projected out. Those columns show whether the fit is at its optimum,
what a column that the library dropped leaves undetermined, and each cluster's leverage for the
jackknife. Effects within clusters stay absorbed for that (MacKinnon, Nielsen and Webb, 2023). Those
that cross clusters, as years cross firms, add to the leverage, and become columns if they are few.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.sparse.linalg import lsmr

from simconf.engine.arrays import Array, norms, unit
from simconf.errors import SimconfError, listed
from simconf.fits.checks import FEWEST_CLUSTERS, cautions_for, checked_estimates, constant_within
from simconf.fits.corrections.variability import Correction
from simconf.fits.elsewhere import without_intercept
from simconf.fits.estimates import Estimates
from simconf.fits.libraries.protocol import LibraryReader, fitted_matrix, wrong_data
from simconf.fits.links import Link
from simconf.fits.model import Model
from simconf.fits.numerics import divisors, whitening
from simconf.fits.readers.instrumental import STRUCTURAL, first_stage, weak_instruments
from simconf.fits.readers.protocol import numbered
from simconf.fits.refitting.estimation import correction_for
from simconf.fits.sample import Sample
from simconf.formulas.design import Design
from simconf.formulas.variables import floats

#: Effects that cross clusters become columns up to this many levels, and entries in all.
_MOST_LEVELS, _MOST_ENTRIES = 100, 400_000
#: A column that keeps less than this share of its length was absorbed.
_ABSORBED = 1e-7
#: The libraries absorb by iteration, which leaves errors of up to this share of the residuals.
_ROUGHNESS = 1e-3


def absorb(columns: Array, effects: Sequence[Array], weights: Array) -> Array:
    """The residuals of the columns from a weighted regression on the effects' levels."""
    if not effects or not columns.size:
        return columns
    roots, rows = np.sqrt(weights), np.arange(len(weights))
    levels = sparse.hstack(
        [sparse.csr_matrix((roots / np.bincount(e, weights)[e] ** 0.5, (rows, e))) for e in effects]
    ).tocsr()
    weighted = columns * roots[:, None]
    if len(effects) == 1:
        fitted = levels.T @ weighted
    else:
        fitted = np.transpose(
            [lsmr(levels, x, 0, 1e-14, 1e-14, 1e12, 10_000)[0] for x in weighted.T]
        )
    left = weighted - levels @ fitted
    return left / roots[:, None] * (norms(left.T) > _ABSORBED * norms(weighted.T))


class EffectsReader(LibraryReader):
    """`linear` is the fit's linear predictor with its effects, and `df` that of its own tests.

    `params` lacks the columns that the library dropped. `clusters` is their least number in any one
    way of clustering. `instruments` include the exogenous columns.
    """

    cure = "Refit with a smaller tolerance or more iterations."

    def __init__(
        self,
        name: str,
        formula: str | None,
        response: str,
        design: Design,
        params: pd.Series,
        cov: Array,
        df: float,
        sample: Sample,
        linear: Array,
        effects: Sequence[Any] = (),
        clusters: int | None = None,
        instruments: Array | None = None,
    ) -> None:
        self._effects, self._clusters = [numbered(effect) for effect in effects], clusters
        if self._effects and design.terms and not design.terms[0].factors:
            design = without_intercept(design)
        self.used_design, self._raw, self._df = design, fitted_matrix(design, len(linear)), df
        self.family, self._link = sample.family, "log" if sample.traits.counts else None
        # Near its estimates, a Poisson fit is a linear one with its means for weights.
        slope = np.exp(linear) if sample.traits.counts else np.ones(len(linear))
        self._residuals = (sample.response - self.link.mean(linear)) / slope
        self._precision = slope * (1 if sample.weights is None else sample.weights)
        self._weights, self._linear = slope * sample.total_weights, linear
        self._instruments = None if instruments is None else self._absorb(instruments)
        exog, values = self._absorb(self._raw), self._take_estimates(params, floats(cov))
        levels = sum(int(effect.max()) for effect in self._effects) + bool(self._effects)
        self._keep_independent(self.weighted(exog))
        spare, squares = sample.size - self.kept.sum() - levels, self._weights @ self._residuals**2
        obstacle = "a fit with absorbed effects" if levels else sample.obstacle
        self.sample = replace(
            sample,
            absorbed=levels,
            obstacle=obstacle if instruments is None else "an instrumental fit",
            use_t=bool(df < np.inf),
            dispersion=1.0 if sample.traits.counts else squares / max(spare, 1),
            least_squares=sample.traits.normal and instruments is None,
        )
        more = {"df_resid": spare, "cov_type": sample.cov_type, "use_t": self.sample.use_t}
        super().__init__(name, formula, response, exog, values, **more)
        gaps = self._absorb((linear - sample.shift - self._raw @ values)[:, None])[:, 0]
        allowed = _ROUGHNESS**2 * squares + 1e-20 * self._weights @ linear**2
        if not self._weights @ gaps**2 <= allowed:
            raise wrong_data("it does not give the fit's predictions")

    def _take_estimates(self, params: pd.Series, cov: Array) -> Array:
        """The coefficients in the design's order, with 0 for a column that was dropped."""
        order = params.index.get_indexer(list(self.used_design.column_names))
        self._dropped, self._cov = order < 0, np.pad(cov, (0, 1))[np.ix_(order, order)]
        return np.append(floats(params), 0)[order]

    def _keep_independent(self, rows: Array) -> None:
        """Choose columns that span the rest. linearmodels keeps a constant beside the effects."""
        own = np.flatnonzero(~self._dropped & rows.any(axis=0))
        if not len(own):
            raise SimconfError("The fit has only absorbed effects. Refit with a term that varies.")
        triangle, order = linalg.qr(unit(rows[:, own].T).T, mode="r", pivoting=True)
        rank = int((abs(np.diag(triangle)) > _ABSORBED).sum())
        self.kept = np.isin(np.arange(rows.shape[1]), own[order[:rank]])
        self._placed, inverse = np.eye(len(self.kept))[:, self.kept], whitening(rows[:, self.kept])
        #: Each column as a combination of those that are kept.
        self._aliases = self._placed.T.copy()
        self._aliases[:, ~self.kept] = (
            inverse @ (rows[:, self.kept] @ inverse).T @ rows[:, ~self.kept]
        )

    def _absorb(self, columns: Array) -> Array:
        return absorb(columns, self._effects, self._weights)

    def weighted(self, columns: Array) -> Array:
        return columns * np.sqrt(self._weights)[:, None]

    @cached_property
    def _rows(self) -> Array:
        """The weighted columns to which the residuals are orthogonal."""
        rows = self.weighted(self.exog[:, self.kept])
        if self._instruments is None:
            return rows
        return first_stage(rows, self.weighted(self._instruments))

    @property
    def df(self) -> float:
        return self._df

    @property
    def clusters(self) -> int | None:
        return self._clusters

    @property
    def shortfall(self) -> float:
        residuals = self._residuals * np.sqrt(self._weights)
        step = residuals @ self._rows @ whitening(self._rows)
        return float(norms(step) / np.sqrt(residuals @ residuals / self.sample.size))

    def estimates(self) -> Estimates:
        params, cov = self._aliases @ self.params, self._aliases @ self._cov @ self._aliases.T
        # The effects are an offset to the checks, and the covariance is taken as it is.
        sample = self.sample
        exog = (self._raw if sample.traits.counts else self.exog)[:, self.kept]
        checked = replace(sample, offset=self._linear - exog @ params, least_squares=False)
        found = checked_estimates(checked, self.link, exog, params, cov, self.df)
        sigma = np.sqrt(sample.dispersion) if sample.least_squares else 1.0
        found = Estimates(self.params, self._placed @ found.root, found.df, sigma, found.noise)
        if self.kept.all():
            return found
        scale = divisors(norms(self._raw.T))
        null = (np.eye(len(scale)) - self._placed @ self._aliases)[:, ~self.kept] * scale[:, None]
        return replace(found, null=np.linalg.qr(null)[0] / scale[:, None], column_scale=scale)

    def correction(self, estimates: Estimates) -> Correction | None:
        sample, rows = self.sample, self._rows / np.sqrt(self._weights)[:, None]
        if self.cov_type == "nonrobust":
            root = self._placed @ whitening(self._rows) * np.sqrt(sample.dispersion)
            usual = np.allclose(norms(root), norms(estimates.root), 1e-5, 0)
            if sample.traits.counts or (usual and self.df == self.df_resid):
                return None
            words = "the residual degrees of freedom, in the covariance and in Student's t"
            return Correction(root, words, self.df_resid)
        residuals = self._residuals
        if sample.cluster is None and self._clusters and self.df > self._clusters - 1:
            words = "Student's t on the clusters' degrees of freedom"
            return Correction(estimates.root, words, max(self._clusters - 1, 1))
        if sample.cluster is not None:
            rows, residuals = self._with_crossing_effects(rows, sample.cluster)
        linearised = replace(
            sample, family="Gaussian", response=residuals, weights=self._precision, offset=None
        )
        found = correction_for(linearised, Link(), rows, replace(estimates, params=0 * rows[0]))
        if found is None:
            return None
        assert found.variability is not None and found.unseen is not None
        back = self._placed @ np.eye(self.kept.sum(), rows.shape[1])
        variability = replace(found.variability, root=back @ found.variability.root)  # type: ignore[type-var]
        return found._replace(
            root=back @ found.root, variability=variability, unseen=back @ found.unseen
        )

    def _with_crossing_effects(self, rows: Array, cluster: Array) -> tuple[Array, Array]:
        """The jackknife's rows and residuals, allowing for effects that are not within clusters."""
        nested: list[Array] = []
        crossing: list[Array] = []
        for effect in self._effects:
            within = (cluster == cluster[np.unique(effect, return_index=True)[1]][effect]).all()
            (nested if within else crossing).append(effect)
        levels, size = sum(int(effect.max()) + 1 for effect in crossing), self.sample.size
        if not 0 < levels <= min(_MOST_LEVELS, _MOST_ENTRIES / len(rows)):
            return rows, self._residuals * np.sqrt(size / max(size - levels, 1))
        dummies = np.hstack([np.eye(effect.max() + 1)[effect] for effect in crossing])
        dummies = absorb(dummies, nested, self._weights)
        values, vectors = np.linalg.eigh(self.weighted(dummies).T @ self.weighted(dummies))
        independent = dummies @ vectors[:, values > _ABSORBED**2 * 1e3 * values[-1]]
        return np.hstack([rows, independent]), self._residuals

    def baseline(self, design: Design) -> tuple[str, ...] | None:
        return () if self._effects else None

    def as_model(self, design: Design, small_sample: bool) -> Model:
        model = super().as_model(self.used_design, small_sample)
        plain = self.sample.least_squares and self.cov_type == "nonrobust"
        exact = plain and (small_sample or self.correction(model.estimates) is None)
        absorbed = tuple(constant_within(model.design, effect) for effect in self._effects)
        return replace(model, accuracy="exact" if exact else "asymptotic", absorbed=absorbed)

    @property
    def kind(self) -> str:
        return self.name + f" ({self.sample.absorbed:,} effects absorbed)" * bool(self._effects)

    @property
    def notes(self) -> list[str]:
        notes = [] if self._effects else super().notes
        if dropped := np.array(self.used_design.column_names)[self._dropped].tolist():
            notes.append(f"The fit dropped {listed(dropped)}, as absorbed or redundant.")
        return notes + [STRUCTURAL] * (self._instruments is not None)

    @property
    def cautions(self) -> list[str]:
        found, cluster = [], self.sample.cluster
        if cluster is None and (self._clusters or np.inf) < FEWEST_CLUSTERS:
            found += cautions_for(self.sample, self._clusters, len(self.params), "be below")
        if self._instruments is not None:
            if cluster is None and self.cov_type != "nonrobust":
                cluster = np.arange(len(self.exog))
            exog = self.weighted(self.exog[:, self.kept])
            found += weak_instruments(exog, self.weighted(self._instruments), cluster)
        return found


def with_covariance(sample: Sample, cov_type: str, labels: Any = None) -> tuple[Sample, int | None]:
    """The sample under a covariance, whose `labels` have a column for each way of clustering."""
    ways = (
        [] if labels is None else [numbered(way) for way in np.reshape(labels, (len(labels), -1)).T]
    )
    cluster = ways[0] if len(ways) == 1 and cov_type == "cluster" else None
    known = cluster is not None or cov_type in ("nonrobust", "HC1")
    obstacle = "" if known else f"a fit with a {cov_type} covariance"
    clusters = min((int(way.max()) + 1 for way in ways), default=None)
    if clusters == 1:
        raise SimconfError("The fit's rows form a single cluster. Refit with several.")
    return replace(sample, cov_type=cov_type, cluster=cluster, obstacle=obstacle), clusters
