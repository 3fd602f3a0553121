"""Linear mixed models."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from simconf.fits.corrections.mixed import MixedDesign
from simconf.fits.readers.protocol import Reader
from simconf.formulas.variables import floats


class MixedReader(Reader):
    #: Elements past which the groups' covariances are not formed: about 300 MB with their products.
    _MOST_ELEMENTS = 8_000_000

    def sample_fields(self) -> dict[str, Any]:
        return {"mixed": self._design}

    @cached_property
    def _design(self) -> MixedDesign | None:
        model, results = self.model, self.results
        sets = [model.exog_vc.mats[j] for j in range(model.k_vc)]
        sizes = np.array([len(model.row_indices[label]) for label in model.group_labels])
        widths = (
            self.exog.shape[1]
            + model.k_re
            + sum(np.array([z.shape[1] for z in own]) for own in sets)
        )
        count = model.k_re2 + model.k_vc + 1
        if count * len(sizes) * np.minimum(sizes, widths).max() ** 2 > self._MOST_ELEMENTS:
            return None
        groups = []
        for i, label in enumerate(model.group_labels):
            random = model.exog_re_li[i] if model.k_re else np.zeros((sizes[i], 0))
            own = [z[i].toarray() if sparse.issparse(z[i]) else floats(z[i]) for z in sets]
            groups.append((model.row_indices[label], floats(random), own))
        covariance, free = floats(results.cov_re).reshape(model.k_re, model.k_re), results.freepat
        estimated = np.ones_like(covariance) if free is None else free.cov_re
        pairs = np.argwhere(np.tril((estimated != 0) | (covariance != 0)))
        variances = np.concatenate(
            [covariance[tuple(pairs.T)], floats(results.vcomp), [results.scale]]
        )
        return MixedDesign.of(self.exog, groups, pairs, variances, bool(results.reml))

    @property
    def obstacle(self) -> str:
        return "a mixed model with so many random effects" if self._design is None else ""

    @property
    def covariance_is_estimated(self) -> bool:
        return True

    @property
    def penalised(self) -> bool:
        # A regularized fit omits `reml`. The model's fe_pen is that of its last fit; the
        # optimiser's gradient leaves it out, so a fit that converged is next to the plain maximum.
        stalled = getattr(self.model, "fe_pen", None) is not None and not self.verdict
        return super().penalised or not hasattr(self.results, "reml") or stalled

    @property
    def clusters(self) -> int:
        return len(self.model.group_labels)

    @property
    def notes(self) -> list[str]:
        own = "Limits are for the fixed effects: the mean with random effects at zero."
        return [*super().notes, own]
