"""What all results share: a summary, and for most a critical constant."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ..engine.distributions import Critical, Student, scheffe
from ..engine.pivot import DEFAULT_RTOL
from ..errors import warn
from ..model.cautions import delta_method_cautions
from ..model.model import Model
from ..report.summary import Summary
from ..report.table import Report, number
from ..storage import Immutable, stored
from .settings import Settings

_METHODS = {
    "scheffe": "Scheffé (conservative)",
    "bonferroni": "Bonferroni (conservative)",
    "sidak": "Šidák (conservative)",
    "tukey": "Tukey-Kramer",
    "tube": "tube formula",
    "pointwise": "pointwise (not simultaneous)",
}


def percent(share: float) -> str:
    return f"{100 * share:.{6 if 1e-3 < share < 0.9999 else 12}g}%"


def computed_by(critical: Critical) -> str:
    return f"by simulation of {critical.draws:,} directions" if critical.draws else "by quadrature"


def method_words(method: str, model: Model, critical: Critical) -> str:
    """The method in words. Only the normal linear model's are ever called exact."""
    if method == "exact":
        return f"{model.accuracy}, {computed_by(critical)}"
    name = _METHODS.get(method, method)
    return name if model.accuracy == "exact" else f"{model.accuracy}, {name}"


def model_facts(model: Model) -> list[tuple[str, str]]:
    rows = sum(len(sample.response) for sample in model.samples)
    return [("Model", model.formula), ("Fit", model.kind + (f", {rows:,} rows" if rows else ""))]


def model_notes(model: Model, delta_method: bool = False) -> list[str]:
    cautions = [*(delta_method_cautions(model) if delta_method else ()), *model.cautions]
    return [*model.notes, *(f"Warning: {caution}" for caution in cautions)]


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
    def level(self) -> str:
        return percent(1 - self.settings.alpha)

    @property
    def heading(self) -> str:
        """Such as "95% simultaneous", with the side if there is but one."""
        side = "" if self.settings.two_sided else f" {self.settings.side}"
        return f"{self.level} {'simultaneous' if self.simultaneous else 'pointwise'}{side}"

    @property
    def simultaneous(self) -> bool:
        return self.settings.method != "pointwise"

    @property
    def pointwise(self) -> float:
        return Student(self.df, self.settings.two_sided).isf(self.settings.alpha)

    def warn_unless_simultaneous(self) -> None:
        if not self.simultaneous and self.dimension > 1:
            warn(
                "With method='pointwise' this p-value is not adjusted for the region, and is too "
                "small for an overall test. Use method='exact'."
            )

    def facts(self, value: str | None = None) -> list[tuple[str, str]]:
        side = {"two-sided": "two-sided"}.get(self.settings.side, f"{self.settings.side} limits")
        critical = self.critical
        value = value or number(critical.value, abs(critical.value) / 1e4)
        df = "normal" if np.isinf(self.df) else f"{self.df:.6g} df"
        return [
            ("Level", f"{self.level}, {side}"),
            ("Method", self.method),
            ("Critical value", f"{value} (error at most {critical.error:.1e}; {df})"),
        ]

    def price(self, what: str, half_width: float | None = None) -> list[str]:
        """How a half width, in standard errors, stands between pointwise and Scheffé."""
        if not self.simultaneous:
            return [
                "The limits hold one at a time, not together: jointly their confidence is lower."
            ]
        width = self.critical.value if half_width is None else half_width
        if min(width, self.pointwise) <= 0:
            return []
        widest = scheffe(self.dimension, self.df).isf(self.settings.alpha)
        changes = [change_words(width / self.pointwise), change_words(width / widest)]
        return [f"{what} {changes[0]} pointwise intervals and {changes[1]} Scheffé's."]

    def notes(self) -> list[str]:
        relative = self.critical.error / max(abs(self.critical.value), 1e-300)
        if self.critical.draws and self.settings.rtol is None and relative > 1.5 * DEFAULT_RTOL:
            return [
                f"The simulation stopped at a relative error of {relative:.1e}; set rtol for less."
            ]
        return []


def change_words(ratio: float) -> str:
    if abs(ratio - 1) < 5e-4:
        return "as wide as"
    size = 100 * abs(ratio - 1)
    return f"{size:.{int(size < 10)}f}% {'wider' if ratio > 1 else 'narrower'} than"


class Result(Immutable, ABC):
    """A result that can be summarised."""

    @abstractmethod
    def _report(self) -> Report: ...

    def summary(self) -> Summary:
        """Summarise the result: what was asked, the table, and what may be concluded.

        Returns
        -------
        Summary
            It prints as text, and converts to HTML, LaTeX, Markdown and CSV.

        Examples
        --------
        >>> "Critical value: 2.5139" in band.summary().as_text()
        True
        """
        return Summary(self._report())


class ResultWithConstant(Result):
    """A result that rests on a critical constant."""

    _constant: Constant

    @property
    def critical_value(self) -> float:
        """The critical constant c: for hyperbolic limits, the half width in standard errors.

        Examples
        --------
        >>> round(band.critical_value, 4)
        2.5139
        """
        return self._constant.critical.value

    @property
    def critical_value_error(self) -> float:
        """A 99% bound on the numerical error of `critical_value`, search error included.

        Examples
        --------
        >>> band.critical_value_error < 1e-8
        True
        """
        return self._constant.critical.error

    @property
    def method(self) -> str:
        """How the constant was found, and whether it is exact, in words.

        Examples
        --------
        >>> band.method
        'exact, by quadrature'
        """
        return self._constant.method

    @property
    def alpha(self) -> float:
        """The error rate: one minus the confidence level.

        Examples
        --------
        >>> band.alpha
        0.05
        """
        return self._constant.settings.alpha

    @property
    def df(self) -> float:
        """The degrees of freedom; infinite where the estimates are taken as normal.

        Examples
        --------
        >>> band.df
        38.0
        """
        return self._constant.df
