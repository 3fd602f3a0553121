"""A fitted model as simconf holds it: plain data, independent of the fit that it came from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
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
    cannot be simulated from the fit, if they cannot. `absorbed` is how far the user lowered the
    residual degrees of freedom, as for effects that were taken out beforehand.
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
    absorbed: float = 0.0

    @property
    def least_squares(self) -> bool:
        return self.model_class in ("OLS", "WLS", "GLS")

    @property
    def counts(self) -> bool:
        """Whether the family's variance follows from its mean."""
        return self.family in ("Binomial", "Poisson", "NegativeBinomial")

    @property
    def size(self) -> float:
        """The number of responses that carry weight."""
        used = self.total_weights > 0
        return float(used.sum() if self.frequencies is None else self.frequencies[used].sum())

    def take(self, which: Array) -> Sample:
        """The sample on some of its rows."""
        names = ("response", "weights", "frequencies", "offset")
        columns = {name: getattr(self, name) for name in names}
        return replace(self, **{n: c[which] for n, c in columns.items() if c is not None})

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
    for each level of the factor `combined_by`; it is `pooled` if they have one error variance, and
    `dependent` if they look like the same subjects.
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
    pooled: bool = False
    dependent: bool = False

    @property
    def has_one_variance(self) -> bool:
        """Whether the errors are taken as normal, with one variance."""
        return self.accuracy == "exact" or self.pooled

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
        if not self.has_one_variance:
            raise SimconfError(
                f"{what} needs normal errors with one variance, and this fit is {self.kind}. Fit "
                "by OLS or WLS with the default covariance, transforming the response if need be; "
                "or use sim_band, which is for the mean."
            )
