"""A critical constant, and the choice of how to get it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from simconf.bands.methods import METHODS
from simconf.bands.methods.protocol import Rowset
from simconf.bands.settings import Settings
from simconf.engine.distributions.classical import SeparateVariances, Student, scheffe
from simconf.engine.distributions.protocol import Critical
from simconf.errors import SimconfError, warn
from simconf.fits.model import Model
from simconf.storage.tags import stored


@stored("constant")
@dataclass(frozen=True)
class Constant:
    """A critical value, how it was found, and the dimension of the family that it is for."""

    critical: Critical
    settings: Settings
    df: float
    method: str
    dimension: int

    def pvalue(self, statistic: float) -> float:
        return self.critical.distribution.sf(statistic)

    @property
    def simultaneous(self) -> bool:
        return self.settings.method != "pointwise"

    @property
    def pointwise(self) -> float:
        return Student(self.df, self.settings.two_sided).isf(self.settings.alpha)

    @property
    def widest(self) -> float:
        """Scheffé's constant, which no hyperbolic band in this dimension exceeds."""
        return scheffe(self.dimension, self.df).isf(self.settings.alpha)

    def warn_unless_simultaneous(self) -> None:
        if not self.simultaneous and self.dimension > 1:
            warn(
                "With method='pointwise' this p-value is not adjusted for the region, and is too "
                "small for an overall test. Use method='exact'."
            )


def find_constant(
    rowset: Rowset, settings: Settings, model: Model, df: float, weakest: Rowset | None = None
) -> Constant:
    """The constant by the settings' method.

    Where the rows have separately estimated variances, `weakest` are those with the fewest `df`.
    """
    name, method = settings.method, METHODS[settings.method]
    if not (method.exact or rowset.hyperbolic):
        raise SimconfError(f"method={name!r} is for the hyperbolic shape. Use method='exact'.")
    if rowset.all_contrasts and not method.for_all_contrasts:
        raise SimconfError(f"method={name!r} cannot cover all contrasts. Use method='exact'.")
    if weakest is None or not method.exact:
        critical, dimension, words = method.find(rowset, settings, df)
    else:
        family, dimension, words = method.find(rowset, settings, np.inf)
        member, known = (method.find(weakest, settings, own).critical for own in (df, np.inf))
        critical = _with_separate_variances(member, known, family, settings.alpha)
    # Only the normal linear model's results are ever called exact.
    if method.exact or model.accuracy != "exact":
        words = f"{model.accuracy}, {words}"
    return Constant(critical, settings, df, words, dimension)


def _with_separate_variances(
    member: Critical, known: Critical, family: Critical, alpha: float
) -> Critical:
    """Join one member's tail, with and without a known variance, to the whole family's."""
    distribution = SeparateVariances(member.distribution, known.distribution, family.distribution)
    value = distribution.isf(alpha, member.value)
    relative = sum(part.error / abs(part.value) for part in (member, known, family))
    return Critical(distribution, value, 2 * relative * abs(value), family.draws)
