"""Link functions, and how limits on the link scale become limits on the response's.

A link is monotone, so the inverse link of each limit has the same coverage as the limit. This wraps
statsmodels' links so that they also hold at the ends of their range, and can be stored by name.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.genmod.families import links

from simconf.engine.arrays import Array
from simconf.errors import SimconfError, unknown
from simconf.storage.schema import stored

_BY_NAME = {
    "identity": (links.Identity, (-np.inf, np.inf)),
    "log": (links.Log, (0.0, np.inf)),
    "logit": (links.Logit, (0.0, 1.0)),
    "probit": (links.Probit, (0.0, 1.0)),
    "cloglog": (links.CLogLog, (0.0, 1.0)),
    "loglog": (links.LogLog, (0.0, 1.0)),
    "cauchy": (links.Cauchy, (0.0, 1.0)),
    "logc": (links.LogC, (0.0, 1.0)),
    "power": (links.Power, (0.0, np.inf)),
    "negativebinomial": (links.NegativeBinomial, (0.0, np.inf)),
}
#: The log of the inverse link's slope, in forms that do not underflow.
_LOG_SLOPES: dict[str, Callable[[Array], Array]] = {
    "log": np.positive,
    "logc": np.positive,
    "logit": lambda x: -abs(x) - 2 * np.log1p(np.exp(-abs(x))),
    "probit": lambda x: -(x**2) / 2 - np.log(2 * np.pi) / 2,
    # Past 600 the exponential goes on as a line, which keeps the order and cannot overflow.
    "cloglog": lambda x: x - np.exp(np.minimum(x, 600)) * np.maximum(x - 599, 1),
    "loglog": lambda x: -x - np.exp(np.minimum(-x, 600)) * np.maximum(-x - 599, 1),
}
_POWERS = {"inverse": -1.0, "inverse_squared": -2.0, "sqrt": 0.5}
#: The relative step of a central difference, which balances rounding against curvature.
_STEP = 1e-5


@stored("link")
@dataclass(frozen=True, eq=False)
class Link:
    """A monotone link on the response's `range`; `custom` holds one that statsmodels lacks."""

    name: str = "identity"
    range: tuple[float, float] = (-np.inf, np.inf)
    parameter: float | None = None
    custom: Any = None

    @classmethod
    def of(cls, link: Any, within: tuple[float, float] = (-np.inf, np.inf)) -> Link:
        """From a name or a statsmodels link, for a response that lies `within` a range."""
        link = _statsmodels_link(link)
        name, parameter = type(link).__name__.lower(), None
        standard = type(link).__module__ == links.__name__
        if standard and isinstance(link, links.Power):
            name, parameter = ("identity", None) if link.power == 1 else ("power", link.power)
        elif standard and isinstance(link, links.NegativeBinomial):
            name, parameter = "negativebinomial", link.alpha
        if isinstance(link, links.CDFLink):  # Probit takes any distribution, and keeps its name
            usual = _BY_NAME[name][0]() if name in ("probit", "cauchy") else link
            standard &= bool(np.isclose(link(0.1), usual(0.1)))
        if not standard or name not in _BY_NAME:
            return cls(type(link).__name__, within, custom=link)
        # The plain inverse is the one power that reaches negative means.
        low, high = within if parameter == -1 else _BY_NAME[name][1]
        return cls(name, (max(low, within[0]), min(high, within[1])), parameter)

    @cached_property
    def function(self) -> Any:
        if self.custom is not None:
            return self.custom
        return _BY_NAME[self.name][0](*([] if self.parameter is None else [self.parameter]))

    @property
    def is_identity(self) -> bool:
        return self.name == "identity"

    @property
    def label(self) -> str:
        names = {power: name.replace("_", " ") for name, power in _POWERS.items()}
        if self.name == "power":
            return names.get(self.parameter or 0, f"power {self.parameter:g}")
        return self.name

    @cached_property
    def increasing(self) -> bool:
        return bool(np.all(self.function.deriv(np.array([0.4])) > 0))

    @property
    def two_branches(self) -> bool:
        """Whether the means jump from minus to plus infinity, as under the inverse link."""
        return self.parameter == -1 and self.range[0] < 0

    @property
    def onto_its_range(self) -> bool:
        """Whether every value of the linear predictor gives a mean, with no pole on the way."""
        return self.name not in ("power", "negativebinomial", "logc")

    @cached_property
    def domain(self) -> tuple[float, float]:
        """The values of the linear predictor that give a mean."""
        if self.name == "power" and not self.two_branches:
            return 0.0, np.inf
        return (-np.inf, -0.0) if self.name == "negativebinomial" else (-np.inf, np.inf)

    def mean(self, linear: Array) -> Array:
        """The mean that a linear predictor gives."""
        if self.is_identity:
            return linear
        with np.errstate(all="ignore"):
            mean = self.function.inverse(np.clip(linear, *self.domain) + 0.0)
        if self.name == "negativebinomial":
            return np.where(linear >= 0, np.inf, mean)
        return np.asarray(mean, dtype=float)

    def slope(self, linear: Array) -> Array:
        """The derivative of the mean."""
        if self.is_identity:
            return np.ones_like(linear)
        with np.errstate(all="ignore"):
            # The logistic slope is even, and overflows on one side only.
            at = abs(linear) * -1 if self.name == "logit" else np.clip(linear, *self.domain)
            slope = self.function.inverse_deriv(at)
        return np.where(np.isnan(slope) & ~np.isnan(linear), 0, slope)

    def log_slope(self, linear: Array) -> Array:
        """The log of the derivative's size, even where that underflows."""
        with np.errstate(all="ignore"):
            formula = _LOG_SLOPES.get(self.name) if self.custom is None else None
            return formula(linear) if formula else np.log(abs(self.slope(linear)))

    def bend(self, linear: Array) -> Array:
        """The second derivative of the mean over its first, by a central difference."""
        # Beside a pole or an edge at zero, the step must shrink with the distance from it.
        step = _STEP * np.maximum(abs(linear), float(self.onto_its_range))
        with np.errstate(all="ignore"):
            found = (self.log_slope(linear + step) - self.log_slope(linear - step)) / (2 * step)
        return np.where(np.isfinite(found), found, 0.0)

    def linear(self, mean: Array) -> Array:
        """The linear predictor that gives a mean; infinite for means that none gives."""
        if self.is_identity:
            return mean
        low, high = _BY_NAME.get(self.name, (None, self.range))[1]
        with np.errstate(all="ignore"):
            if self.two_branches:
                return 1 / mean
            linear = np.log(mean) if self.name == "log" else self.function(np.clip(mean, low, high))
        beyond = np.inf if self.increasing else -np.inf
        return np.where(mean <= low, -beyond, np.where(mean >= high, beyond, linear))

    def limits(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Limits for the mean, from limits for the linear predictor."""
        low, high = self.mean(lower), self.mean(upper)
        if not self.increasing:
            low, high = high, low
        if self.two_branches:
            pole = (lower <= 0) & (upper >= 0)
            low = np.where(pole | np.isinf(upper), -np.inf, low)
            high = np.where(pole | np.isinf(lower), np.inf, high)
        if self.is_identity:
            return low, high
        return np.clip(low, *self.range), np.clip(high, *self.range)


def _statsmodels_link(link: Any) -> Any:
    if link is None:
        return links.Identity()
    if isinstance(link, str):
        names = [*list(_BY_NAME)[:-2], *_POWERS]
        if link.lower() not in names:
            raise unknown("link", link, names)
        link = link.lower()
        return links.Power(_POWERS[link]) if link in _POWERS else _BY_NAME[link][0]()
    if isinstance(link, type) and issubclass(link, links.Link):
        return link()
    if not isinstance(link, links.Link):
        raise SimconfError(
            f"link must be a name such as 'logit' or a statsmodels link, not {type(link).__name__}."
        )
    return link
