"""The base class of readers for a fit whose mean is a function of several linear predictors.

A subclass names one of the `RESPONSES` and lists its predictors. That function must give the fit's
own predictions and log likelihood. Its scores then show whether the fit is at its optimum, and
their differences give the observed information. statsmodels' Hessian is taken only if it agrees
with that: it is wrong for the zero-inflated Poisson, and elsewhere it is numerical, with steps that
do not suit a covariate in large units.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import linalg

from simconf.engine.arrays import Array, norms
from simconf.errors import SimconfError
from simconf.fits.checks import check_reproduced
from simconf.fits.corrections.variability import Correction
from simconf.fits.estimates import Directions, Estimates, covariance_root, from_covariance
from simconf.fits.model import check_size
from simconf.fits.readers.protocol import Reader
from simconf.formulas.design import Design, matrix
from simconf.formulas.nonlinear.predictors import Predictors
from simconf.formulas.nonlinear.responses import RESPONSES, Differentiated
from simconf.formulas.variables import Variable, floats

#: The step in a predictor for the differences of the scores.
_STEP = 1e-5
#: Two covariances agree if no variance differs by more than this share.
_SAME_VARIANCE = 2e-3


class PredictorsReader(Reader):
    _has_distribution = False
    cure = (
        "Refit with a larger maxiter, with start_params, or with another method, such as 'bfgs' or "
        "'nm'; or centre and scale the covariates."
    )
    function: ClassVar[str]
    #: Why else the fit may lack a covariance, and what to do then.
    _other_causes: ClassVar[str] = ""
    _tangent: Predictors

    def _designs(self, first: Design) -> list[Design]:
        """Each predictor's design, given that of the formula."""
        raise NotImplementedError

    @property
    def _options(self) -> tuple[Any, ...]:
        return ()

    @property
    def _outcome(self) -> Variable | None:
        return None

    def _predicted(self) -> Array | None:
        """The fit's own mean for each row, or its probability of the row's category."""
        return floats(self.model.predict(self._given))

    def _check_separation(self) -> None:
        raise NotImplementedError

    def completed(
        self, design: Design, rows: Callable[[], pd.DataFrame | None], caller: Mapping[str, Any]
    ) -> Design:
        if (outcome := self._outcome) and outcome.name in design.variables:
            raise SimconfError(
                f"The response and a covariate are both named {outcome.name!r}. Rename one."
            )
        check_size(len(self.params))
        self._first, designs = design, self._designs(design)
        self._tangent = Predictors.of(designs, self.params, self.function, self._options, outcome)
        return self._tangent.design(self._names)

    def term_names(self, design: Design) -> list[str]:
        return super().term_names(self._first)

    @property
    def _names(self) -> list[str]:
        return list(map(str, self.model.exog_names))

    @property
    def _given(self) -> Array:
        return floats(self.results.params)

    @property
    def params(self) -> Array:
        return self._given.ravel(order="F")

    @cached_property
    def _columns(self) -> Array:
        fitted = {v.name: v.at(v.values) for v in self._tangent.variables}
        columns = matrix(self._tangent.terms, fitted)
        return np.broadcast_to(columns, (len(self.model.endog), columns.shape[1]))

    @cached_property
    def _predictors(self) -> Array:
        predictors = (self._columns * self.params) @ self._tangent.membership
        predictors[:, RESPONSES[self.function].offset_in] += self.sample.shift
        return predictors

    @np.errstate(all="ignore")
    def _likelihood_at(self, predictors: Array) -> Differentiated:
        likelihood = RESPONSES[self.function].log_likelihood
        return likelihood(predictors, self.sample.response, *self._options)

    @cached_property
    def exog(self) -> Array:
        """Each row's score, which shows the parameters that the row informs."""
        return self._columns * self._likelihood_at(self._predictors)[1][:, self._tangent.owners]

    @cached_property
    def _root(self) -> Array:
        """A root of the inverse of the observed information, found in orthonormal columns."""
        blocks = [self._columns[:, owned > 0] for owned in self._tangent.membership.T]
        bases = [Directions.of(x, norms(x.T)).basis if x.size else x[:0] for x in blocks]
        if any(basis.shape[1] < len(basis) for basis in bases):
            raise self._no_covariance()
        basis, owners, rows = linalg.block_diag(*bases), self._tangent.owners, []
        columns = self._columns @ basis
        for k, step in enumerate(_STEP * np.eye(len(blocks))):
            above, below = (self._likelihood_at(self._predictors + s)[1] for s in (step, -step))
            rows.append(columns[:, owners == k].T @ (columns * (below - above)[:, owners]))
        information = np.vstack(rows) / (2 * _STEP)
        if not (np.isfinite(information).all() and (np.diag(information) > 0).all()):
            raise self._no_covariance()
        root, values = covariance_root((information + information.T) / 2)
        if values[0] < 1e-9:
            raise self._no_covariance()
        return basis @ np.linalg.inv(root).T

    def _no_covariance(self) -> SimconfError:
        return SimconfError(
            "The fit has no valid standard errors. If its design is singular, as with an empty "
            f"cell, drop the redundant terms.{self._other_causes} Otherwise it did not converge. "
            + self.cure
        )

    @cached_property
    def _repair(self) -> Array | None:
        """The matrix that takes statsmodels' inverse Hessian to the right one, if they differ."""
        given, root = self._inner.normalized_cov_params, self._root
        if given is None or not np.isfinite(given := floats(given)).all():
            return np.full(root.shape, np.nan)
        whitened = np.linalg.solve(root, np.linalg.solve(root, given).T)
        if abs(np.linalg.eigvalsh(whitened) - 1).max() <= _SAME_VARIANCE:
            return None
        return root @ np.linalg.pinv(whitened) @ np.linalg.inv(root)

    @np.errstate(all="ignore")
    def _check_rebuild(self) -> None:
        y, predicted = self.sample.response, self._predicted()
        mean = self.link.mean(self._tangent.linked_mean(self._predictors, y)[0])
        found, own = self._likelihood_at(self._predictors)[0].sum(), self.model.loglike(self._given)
        if not (np.isfinite(found) and np.isfinite(own)):
            raise self._no_covariance()
        check_reproduced(found, own, "log likelihood")
        if predicted is not None:
            check_reproduced(mean, predicted, "predictions")

    def estimates(self) -> Estimates:
        if not np.isfinite(self.params).all():
            raise SimconfError(
                "The fit's estimates are not finite: its optimiser diverged, as it may on "
                f"covariates in large units or on redundant terms. {self.cure}"
            )
        self._check_separation()
        self._check_rebuild()
        df, repair = self.df if self.sample.use_t else np.inf, self._repair
        if repair is not None and not self.covariance_is_estimated:
            return Estimates(self.params, self._root * self._cov_options.get("scale", 1) ** 0.5, df)
        covariance = self._covariance
        if repair is not None:  # only the sandwich's two inverse Hessians change
            covariance = repair @ covariance @ repair.T
        if not np.isfinite(covariance).all():
            raise self._no_covariance()
        inverse = np.linalg.inv(self._root)
        inner = from_covariance(self.params, inverse @ covariance @ inverse.T, df)
        return Estimates(self.params, self._root @ inner.root, df)

    def correction(self, estimates: Estimates) -> Correction | None:
        return None

    @cached_property
    def _step(self) -> Array:
        """Newton's next step, in standard errors."""
        return self.exog.sum(axis=0) @ self._root

    @property
    def shortfall(self) -> float:
        return float(norms(self._step))

    @property
    def notes(self) -> list[str]:
        repaired = (
            "The standard errors are from the observed information, computed anew. statsmodels' "
            "own differ, as its Hessian for this fit is inexact."
        )
        return super().notes + [repaired] * (self._repair is not None)
