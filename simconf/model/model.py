"""A fitted model as simconf holds it: plain data, independent of the fit that it came from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..engine.pieces import Array
from ..errors import SimconfError
from ..storage import stored
from .design import Design, Term, columns_of
from .estimates import Estimates
from .links import Link

MOST_COEFFICIENTS = 2000


def check_size(coefficients: int) -> None:
    if coefficients > MOST_COEFFICIENTS:
        raise SimconfError(
            f"The model has {coefficients:,} coefficients, and simconf takes up to "
            f"{MOST_COEFFICIENTS:,}. Pass the coefficients of interest and their block of the "
            "covariance to simconf.from_estimates, with a formula for those terms alone."
        )


@stored("sample")
@dataclass(frozen=True, eq=False)
class Sample:
    """The responses behind one fit, and how that fit was made, so that it can be made again.

    `weights` are precisions, which for a binomial response are numbers of trials. `dispersion`
    is the scale of a GLM, and `shape` the negative binomial's alpha. `obstacle` says why data
    cannot be simulated from the fit, if they cannot.
    """

    model_class: str
    family: str
    response: Array
    weights: Array | None = None
    frequencies: Array | None = None
    offset: Array | None = None
    dispersion: float = 1.0
    shape: float | None = None
    cov_type: str = "nonrobust"
    use_t: bool = True
    obstacle: str = ""

    @property
    def total_weights(self) -> Array:
        total = np.ones(len(self.response))
        for weights in (self.weights, self.frequencies):
            total = total if weights is None else total * weights
        return total


@stored("model")
@dataclass(frozen=True, eq=False)
class Model:
    """A design with estimates.

    `accuracy` is "exact" for the normal linear model, else "asymptotic" or "approximate". `notes`
    say how to read a result, and `cautions` why to doubt it. A combined model has one of `samples`
    for each level of the factor `combined_by`.
    """

    design: Design
    estimates: Estimates
    link: Link
    formula: str
    response: str
    kind: str
    accuracy: str
    samples: tuple[Sample, ...] = ()
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    combined_by: str | None = None

    @cached_property
    def _roots(self) -> dict[tuple[Term, ...], Array]:
        return {}

    def root(self, terms: Sequence[Term]) -> Array:
        """A square root of the covariance of the terms' coefficients, no wider than it is tall."""
        key = tuple(terms)
        if key not in self._roots:
            root = self.estimates.root[columns_of(terms)]
            if len(root) < root.shape[1]:
                root = np.asarray(np.linalg.qr(root.T, mode="r")).T
            self._roots[key] = root
        return self._roots[key]

    def check_normal_errors(self, what: str) -> None:
        """Refuse a procedure for single responses unless they are normal with one variance."""
        if self.accuracy != "exact":
            raise SimconfError(
                f"{what} needs normal errors with one variance, and this fit is {self.kind}. Fit "
                "by OLS or WLS with the default covariance, transforming the response if need be; "
                "or use sim_band, which is for the mean."
            )
