"""Reads conditional logistic and Poisson fits, as of matched sets or of repeated counts.

Conditioning on a group's total removes its intercept (Chamberlain, 1980), so the fit has no level,
and determines only what varies within groups. The information is found again in those directions,
from the model's own score: a factor without an intercept makes statsmodels' matrix singular.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from simconf.engine.arrays import Array, norms
from simconf.errors import SimconfError
from simconf.fits.checks import NEGLIGIBLE, constant_within
from simconf.fits.estimates import Directions, Estimates
from simconf.fits.numerics import rows_by_group
from simconf.fits.readers.protocol import NEAR_ENOUGH, Reader, numbered
from simconf.formulas.design import Design
from simconf.formulas.variables import floats

#: The step of a difference, in the linear predictors' length.
_STEP = 1e-6
#: Information below this has vanished, as at infinity.
_VANISHED = 1e-6
#: Below this many informative groups or events a coefficient, Wald's limits are rough.
_FEWEST_EVENTS = 5


class ConditionalLogitReader(Reader):
    family, _link, offsets, _has_distribution = "Binomial", "logit", ("offset",), False
    cure = "Refit with method='newton' or a larger maxiter, or rescale the variables."

    @cached_property
    def _groups(self) -> Array:
        return numbered(self.model.groups)

    @cached_property
    def _informative(self) -> list[Array]:
        """The rows of the groups that statsmodels uses: those in which the response varies."""
        response = self.sample.response
        found = [rows for rows in rows_by_group(self._groups) if np.ptp(response[rows])]
        used = [floats(own) for own in self.model._endog_grp]
        if not np.array_equal(np.concatenate([[], *used]), response[np.concatenate(found)]):
            raise SimconfError(
                "statsmodels matched the groups with the wrong rows, as it does when values are "
                "missing, so the fit itself is wrong. Drop the incomplete rows first, and refit."
            )
        return found

    def _sample_fields(self) -> dict[str, Any]:
        return {"dispersion": 1.0}

    @cached_property
    def _maximum(self) -> tuple[Estimates, float]:
        """The estimates, and their distance from the maximum in standard errors."""
        within = np.vstack([self.exog[g] - self.exog[g].mean(axis=0) for g in self._informative])
        directions = Directions.of(within, norms(self.exog.T))
        if not (basis := directions.basis).size:
            raise SimconfError("No term varies within the groups. Refit with terms that do.")
        with np.errstate(all="ignore"):
            moves = np.vstack([0 * self.params, _STEP * basis.T])
            score, *moved = (floats(self.model.score(self.params + m)) @ basis for m in moves)
        information = np.nan_to_num((score - np.array(moved)) / _STEP)
        values, vectors = np.linalg.eigh((information + information.T) / 2)
        root = vectors / np.sqrt(values.clip(_VANISHED))
        step = score @ root
        # Toward infinity each step moves some odds by a factor of e, though it gains nothing.
        runs_off = np.ptp(within @ basis @ root @ step) > 0.5 and norms(step) < NEGLIGIBLE
        if values[0] < _VANISHED or runs_off:
            raise SimconfError(
                "The conditional likelihood has no maximum, or the fit diverged: a coefficient is "
                "infinite, as when a level has no events. Merge such levels or drop the term, "
                "centre the variables, and refit."
            )
        return directions.estimates(self.params, root), float(norms(step))

    def estimates(self) -> Estimates:
        return self._maximum[0]

    @property
    def shortfall(self) -> float:
        return self._maximum[1]

    @property
    def converged(self) -> bool:
        return self.shortfall <= NEAR_ENOUGH

    @property
    def df_resid(self) -> float:
        return np.inf

    def baseline(self, design: Design) -> tuple[str, ...]:
        return constant_within(design, self._groups)

    @property
    def kind(self) -> str:
        return f"{self.name} ({len(self._informative):,} informative groups)"

    @property
    def response(self) -> tuple[str, str]:
        return f"P({self.response_name})", "probability"

    @property
    def notes(self) -> list[str]:
        return ["Each group has a baseline of its own, so effects are those within a group."]

    @property
    def cautions(self) -> list[str]:
        ignored = [
            name for name in ("exposure", "weights", "freq_weights") if name in vars(self.model)
        ]
        found = [
            f"statsmodels ignored {name}=, which a conditional model does not take."
            + " Give its log as offset=." * (name == "exposure")
            for name in ignored
        ]
        events = sum(self.sample.response[rows].sum() for rows in self._informative)
        if events < _FEWEST_EVENTS * len(self.params):
            found.append(
                f"The informative groups have only {events:.0f} events for {len(self.params)} "
                "coefficients: the true coverage may differ from the level."
            )
        return found


class ConditionalPoissonReader(ConditionalLogitReader):
    family, _link = "Poisson", "log"

    @property
    def response(self) -> tuple[str, str]:
        return self.response_name, "mean"

    @property
    def cautions(self) -> list[str]:
        sizes, totals = np.bincount(self._groups), np.bincount(self._groups, self.sample.response)
        if not (lost := ((sizes > 1) & (totals > 0)).sum() - len(self._informative)):
            return super().cautions
        return [
            *super().cautions,
            f"statsmodels left out {lost:,} groups whose counts are equal and positive, which "
            "exaggerates the effects. A Poisson GLM with a term for the groups keeps them.",
        ]
