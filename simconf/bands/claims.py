"""The coverage event of each kind of band, which a simulation study of coverage counts.

A coverage study draws data from the fitted model, refits, and asks the claim whether the new band
holds the old curve, its quantile, or a share of its responses, at every point of the region.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from simconf.bands.constant import Constant
from simconf.bands.family import Family
from simconf.bands.limits.band import Limits, largest
from simconf.bands.shapes.plain import Hyperbolic, Shape
from simconf.bands.shapes.segments import Extended
from simconf.engine.arrays import Array
from simconf.estimands.target import Target
from simconf.fits.model import Model
from simconf.formulas.variables import Points
from simconf.storage.schema import stored

#: Each refit's constant needs little accuracy, since its errors average out over the refits.
_REFIT_RTOL = 5e-3


class Claim(ABC):
    @abstractmethod
    def holds(self, limits: Limits, constant: Constant, refit: Model) -> tuple[bool, bool | None]:
        """Whether the band, made on a refit of data from its own model, covers that model.

        The second answer is for pointwise limits, where there are any to compare.
        """


@stored("mean-claim")
@dataclass(frozen=True)
class MeanClaim(Claim):
    """The band covers its target, along with the rest of its family."""

    family: Family

    def holds(self, limits: Limits, constant: Constant, refit: Model) -> tuple[bool, bool | None]:
        family = self.family.refitted(refit)
        if refit.accuracy != "exact":
            # The constant depends on the estimates, so each refit needs its own.
            settings = replace(family.settings, rtol=_REFIT_RTOL, progress=False, rough=True)
            constant = replace(family, settings=settings).constant()
        shape = limits.shape.inner if isinstance(limits.shape, Extended) else limits.shape
        limits = replace(limits, c=constant.critical.value)
        errors = [
            self._largest_errors(family, each_shape, limits)
            for each_shape in dict.fromkeys([shape, Hyperbolic()])
        ]
        covers = bool((errors[0] / (family.weights or 1.0)).max() <= constant.critical.value)
        if limits.asked == "separate":
            return covers, None
        return covers, bool(errors[-1].max() <= constant.pointwise)

    def _largest_errors(self, refitted: Family, shape: Shape, limits: Limits) -> Array:
        """For each member, the constant at which its limits would just cover."""
        truth = self.family.on(limits.target.model)
        if refitted.all_contrasts and isinstance(shape, Hyperbolic):
            return np.array([largest_contrast(refitted, truth)])
        below, above = (share and 1.0 for share in limits.shares)
        pairs = zip(refitted.members, truth.members)
        return np.array(
            [
                _error(Limits(*member, shape, limits.c, (below, above), asked=limits.asked), true)
                for member, (true, _) in pairs
            ]
        )


def _error(limits: Limits, truth: Target) -> float:
    """The least c at which a refit's band covers the true curve over the whole region."""
    if limits.in_sigmas:
        sigma = truth.model.estimates.sigma
        return limits.statistic(lambda points: truth.evaluate(points)[0] / sigma)
    if not truth.linear:
        return limits.statistic(lambda points: truth.evaluate(points)[0])
    model = limits.target.model
    errors = replace(model.estimates, params=model.estimates.params - truth.model.estimates.params)
    return _on_refit(limits, replace(model, estimates=errors)).statistic(0.0)


def largest_contrast(family: Family, truth: Family | None = None) -> float:
    """The largest |estimate - truth| / se of any contrast at any point; the truth defaults to 0."""

    def length(points: Points) -> Array:
        rows = np.stack([target.whitened(points) for target in family.basis], axis=1)
        values = np.stack([target.evaluate(points)[0] for target in family.basis], axis=1)
        if truth is not None:
            values -= np.stack([target.evaluate(points)[0] for target in truth.basis], axis=1)
        return np.linalg.norm(np.linalg.pinv(rows, 1e-10) @ values[:, :, None], axis=(1, 2))

    return largest(length, family.members[0][1])[0]


def _on_refit(limits: Limits, refit: Model) -> Limits:
    return replace(limits, target=replace(limits.target, model=refit))


@stored("percentile-claim")
@dataclass(frozen=True)
class PercentileClaim(Claim):
    """The band covers the response's `q`-quantile."""

    q: float

    def holds(self, limits: Limits, constant: Constant, refit: Model) -> tuple[bool, bool | None]:
        def quantile(points: Points) -> Array:
            sd = limits.shifts.scatter.sd(limits.target, points)
            return limits.target.evaluate(points)[0] + special.ndtri(self.q) * sd

        return _on_refit(limits, refit).statistic(quantile) <= limits.c, None


@stored("content-claim")
@dataclass(frozen=True)
class ContentClaim(Claim):
    """The band holds a share `content` of the responses; with `central`, the middle one."""

    content: float
    central: bool

    def holds(self, limits: Limits, constant: Constant, refit: Model) -> tuple[bool, bool | None]:
        band = _on_refit(limits, refit)

        def left_out(points: Points) -> Array:
            mean = limits.target.evaluate(points)[0]
            sd = limits.shifts.scatter.sd(limits.target, points)
            _, _, lower, upper = band.linear(points)
            below, above = special.ndtr((lower - mean) / sd), special.ndtr((mean - upper) / sd)
            return 2 * np.maximum(below, above) if self.central else below + above

        return largest(left_out, limits.domain)[0] <= 1 - self.content, None
