"""The multiple contrast test of MCP-Mod, for a dose-response of any of several shapes.

Each shape has the t statistic of its optimal contrast, and a range of shapes has the largest over
its range. All are referred to the distribution of their maximum when the dose has no effect (Bretz,
Pinheiro and Branson 2005).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simconf.bands.constant import Constant
from simconf.bands.family import Family
from simconf.bands.limits.band import Limits, Values
from simconf.bands.settings import Settings
from simconf.engine.arrays import Array, norms, unit
from simconf.engine.search.extremes import maximize
from simconf.errors import SimconfError
from simconf.fits.links import Link
from simconf.fits.model import Model
from simconf.options import AxesLike
from simconf.procedures.doses.candidates import Candidate, curve_doses
from simconf.procedures.doses.optimal_contrasts import TrendFamily, numeric_doses, trend_family
from simconf.procedures.groups.levels import Groups
from simconf.procedures.groups.means import means_band
from simconf.procedures.protocol import ResultWithConstant
from simconf.regions.domain import Region
from simconf.report.plots.trend import plot_trend
from simconf.report.table import Report, pvalue
from simconf.report.wording.trend import SHAPE_PARAMETERS, DoseMeans, trend_report
from simconf.storage.schema import stored


def trend_test(
    model: Model, dose: Any, shapes: Any, region: Any, others: str, settings: Settings
) -> TrendTest:
    groups, family = trend_family(model, dose, shapes, region, others, settings)
    return TrendTest(groups, family, family.constant())


class Best(NamedTuple):
    """A candidate's statistic, the coordinates at which it has it, and its direction as a sign."""

    statistic: float
    x: Array
    sign: int


def _best(family: TrendFamily, candidate: Candidate) -> Best:
    values, rows = family.differences
    whitened, found = rows @ family.model.estimates.root, []
    for sign in {"lower": [1], "upper": [-1]}.get(family.settings.side, [1, -1]):

        def t(x: Array, sign: int = sign) -> Array:
            weights = family.weights_of(candidate, x)
            return sign * (weights @ values) / norms(weights @ whitened).clip(1e-300)

        statistic, x = maximize(t, candidate.axes(family.doses), None, None)
        found.append(Best(statistic, x[None], sign))
    return max(found, key=lambda best: best.statistic)


@stored("trend-test")
@dataclass(frozen=True, eq=False, repr=False)
class TrendTest(ResultWithConstant):
    """A test that the dose has no effect, against several shapes of dose-response at once.

    Examples
    --------
    >>> response = [1, 3, 2, 4, 3, 6, 5, 7, 5, 6, 8, 5]
    >>> fit = sc.ols("y ~ C(dose)", {"dose": np.repeat([0, 10, 30, 100], 3), "y": response})
    >>> trend = fit.trend_test("dose", {"linear": None, "emax": (1, 100)}, side="lower")
    >>> trend
    <TrendTest along dose: 2 shapes, p = 0.0026>
    """

    _groups: Groups
    _family: TrendFamily
    _constant: Constant

    @cached_property
    def _found(self) -> dict[Candidate, Best]:
        return {candidate: _best(self._family, candidate) for candidate in self._family.candidates}

    @property
    def region(self) -> Region:
        """Where the variables that interact with the dose are held."""
        return Region(self._family.members[0][1])

    @property
    def statistic(self) -> float:
        """The largest t statistic over all the shapes, in the direction that was asked for."""
        return max(best.statistic for best in self._found.values())

    @property
    def pvalue(self) -> float:
        """The p-value for no effect of the dose, adjusted for all the shapes."""
        return self._constant.pvalue(self.statistic)

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each guess or range, indexed by its shape.

        Returns
        -------
        DataFrame
            ``statistic``, the largest over a range; ``pvalue``, adjusted for all the shapes;
            ``reject``; and ``direction``, "rise" for the shape as it is and "fall" for it upside
            down. Then ``ed50``, ``delta`` and ``hill``: the guess, or the best value in the range,
            and NaN where the shape has no such parameter.

        Examples
        --------
        >>> trend.to_frame()["reject"].to_dict()
        {'linear': True, 'emax': True}
        """
        rows = [
            {
                "statistic": best.statistic,
                "pvalue": self._constant.pvalue(best.statistic),
                "reject": best.statistic > self.critical_value,
                "direction": "rise" if best.sign > 0 else "fall",
                **dict.fromkeys(SHAPE_PARAMETERS, np.nan),
                **dict(zip(candidate.form.parameters, candidate.parameters(best.x)[0])),
            }
            for candidate, best in self._found.items()
        ]
        return pd.DataFrame(rows, pd.Index([c.label for c in self._found], name="shape"))

    @cached_property
    def _means(self) -> DoseMeans:
        """The means on the link scale or, if the fit gives none, their differences."""
        family, groups = self._family, self._groups
        settings = replace(family.settings, side="two-sided", method="pointwise")
        plain = Family(family.members, family.basis, family.shape, settings)
        codes = np.array(groups.cells)[:, 0]
        try:
            cells = [{groups.name: code} for code in codes.tolist()]
            limits = means_band(groups, plain, Link(), cells)._limits
            values = limits.values({**limits.domain.fixed, groups.name: codes})
        except SimconfError:
            c = plain.constant().critical.value
            each = [Limits(*member, family.shape, c, (1.0, 1.0)) for member in family.members]
            limits, found = each[0], [np.ravel(one.values(one.domain.fixed)) for one in each]
            values = Values(*np.transpose([np.zeros(4), *found]))
        return DoseMeans(groups.name, groups.labels, family.doses, values, limits)

    def _best_curve(self) -> tuple[str, Array, Array]:
        """The best shape's label, and its least-squares fit to the means at many doses."""
        family, means = self._family, self._means
        candidate, best = max(self._found.items(), key=lambda item: item[1].statistic)
        doses = curve_doses(family.doses)
        curve = candidate.values(doses, best.x)[0]
        at_doses = curve[np.searchsorted(doses, family.doses)]
        weights, (estimate, se, *_) = family.weights_of(candidate, best.x)[0], means.values
        size = weights @ (estimate[1:] - estimate[0]) / (weights @ (at_doses[1:] - at_doses[0]))
        precision = se == 0 if (se == 0).any() else se**-2.0
        level = np.average(estimate - size * at_doses, weights=precision)
        return candidate.label, doses, level + size * curve

    def plot(self, ax: AxesLike = None) -> Any:
        """Draw the means by dose and the shape with the largest statistic, and return the Axes.

        The means are on the link scale, and their limits hold one at a time. A fit that has no
        baseline, such as a Cox model, gives their differences from the first dose.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            By default that of a new figure.

        Examples
        --------
        >>> trend.plot().get_xlabel()
        'dose'
        """
        return plot_trend(self._means, self._constant, self.to_frame(), *self._best_curve(), ax)

    def _report(self) -> Report:
        family, contrasts = self._family, []
        for candidate, best in self._found.items():
            weights = family.weights_of(candidate, best.x)[0] * best.sign
            weights = weights if family.model.link.increasing else -weights
            contrasts.append(unit(np.append(-weights.sum(), weights)))
        asked = [str(candidate) for candidate in self._found]
        ranged = [bool(candidate.free.any()) for candidate in self._found]
        scored = numeric_doses(self._groups) is None
        table = self.to_frame().assign(asked=asked, ranged=ranged, contrast=contrasts)
        first = Limits(*family.members[0], family.shape, self.critical_value, (1.0, 1.0))
        return trend_report(first, self._constant, self._means, table, scored)

    def __repr__(self) -> str:
        size = f"{len(self._found)} shape{'s' * (len(self._found) > 1)}"
        p = pvalue(self.pvalue, bool(self._constant.critical.draws), equals=True)
        return f"<TrendTest along {self._groups.name}: {size}, p {p}>"
