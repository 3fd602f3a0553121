"""Simultaneous bands for differences between groups."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from simconf.bands.claims import MeanClaim, largest_contrast
from simconf.bands.constant import Constant
from simconf.bands.family import Family
from simconf.bands.limits import Limits
from simconf.bands.settings import Settings, check_flag
from simconf.bands.shapes import Hyperbolic, read_shape
from simconf.errors import SimconfError, check_choice, unknown
from simconf.estimands.sums import Contrast
from simconf.estimands.target import Target
from simconf.fits.model import Model
from simconf.options import AxesLike, Level, Seed, Workers
from simconf.procedures.coverage.study import Coverage
from simconf.procedures.curves.band import Band
from simconf.procedures.curves.confidence import SCALES
from simconf.procedures.groups.contrasts import Groups
from simconf.procedures.protocol import ResultWithConstant
from simconf.procedures.tests.hypothesis_test import HypothesisTest, family_law, wald_test
from simconf.regions.checks import check_estimable
from simconf.regions.domain import Domain
from simconf.regions.parse import parse_region
from simconf.regions.public import Region
from simconf.regions.to_engine import Rows
from simconf.report.plots.figures import comparison_figure
from simconf.report.table import Report
from simconf.report.wording.comparison import Overall, comparison_report
from simconf.storage.tags import stored


def compare_groups(
    model: Model,
    group: Any,
    region: Any,
    contrasts: Any,
    control: Any,
    scale: str,
    others: str,
    shape: Any,
    settings: Settings,
) -> Comparison:
    check_choice("scale", scale, SCALES)
    groups = Groups.read(model, group, region, scale).comparable(contrasts, region, others)
    weights = groups.contrasts(contrasts, control)
    pairs = all(sorted(own.values()) == [-1, 1] for own in weights.values())
    family = Family(
        members=tuple(groups.members(weights, region, others)),
        basis=tuple(groups.basis(weights)),
        shape=read_shape(shape),
        settings=settings,
        all_contrasts=isinstance(contrasts, str) and contrasts == "all",
        groups=len(set().union(*weights.values())) if pairs else 0,
    )
    return Comparison(groups, family, family.constant())


@stored("comparison")
@dataclass(frozen=True, eq=False, repr=False)
class Comparison(ResultWithConstant):
    """Bands for differences between groups, which all hold at once.

    ``result[label]`` is one difference's `Band`, and iterating gives the labels.

    Examples
    --------
    >>> fit = sc.ols("sbp ~ age * sex", sc.datasets.load("blood_pressure"))
    >>> comparison = fit.compare_groups("sex")
    >>> list(comparison)
    ['male - female']
    >>> comparison["male - female"].significant_region()
    [(17.0, 70.0)]
    """

    _groups: Groups
    _family: Family
    _constant: Constant

    @cached_property
    def _members(self) -> dict[str, tuple[Target, Domain]]:
        return {target.label: (target, domain) for target, domain in self._family.members}

    def _band(self, target: Target, domain: Domain, share: float = 1.0) -> Band:
        lower, upper = (k and k * share for k in Limits.shares_for(self._constant.settings.side))
        limits = Limits(target, domain, self._family.shape, self.critical_value, (lower, upper))
        return Band(limits, self._constant, MeanClaim(self._family))

    def __getitem__(self, label: str) -> Band:
        if isinstance(label, str) and label in self._members:
            return self._band(*self._members[label])
        # Two-sided bands cover each difference the other way round too.
        reversible = isinstance(label, str) and self._constant.settings.two_sided
        pairs = self._family.members if reversible and self._family.groups else ()
        found = [pair for pair in pairs if label in self._groups.reversed_labels(pair[0])]
        # A label that could be read as another pair too stands for neither.
        rivals = (pair for pair in pairs if pair not in found)
        if len(found) != 1 or any(label in self._groups.labels_of(own) for own, _ in rivals):
            raise unknown("difference", label, self._members)
        ((target, domain),) = found
        cells = tuple((cell, -weight) for cell, weight in target.cells)
        return self._band(
            Target(target.model, Contrast(self._groups.compared, cells), label), domain
        )

    def __iter__(self) -> Iterator[str]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)

    @cached_property
    def _limits(self) -> list[Limits]:
        return [self._band(*member)._limits for member in self._members.values()]

    @cached_property
    def _statistics(self) -> list[float]:
        return [limits.statistic(0.0) for limits in self._limits]

    @cached_property
    def _extremes(self) -> list[tuple[float, float]]:
        return [limits.extremes() for limits in self._limits]

    @property
    def region(self) -> Region:
        """Where the bands hold. Under an `Ellipsoid` it is the first difference's.

        Examples
        --------
        >>> comparison.region["age"]
        (17.0, 70.0)
        """
        return Region(self._family.members[0][1])

    @cached_property
    def statistic(self) -> float:
        """The largest standardised difference, over all contrasts in the family and all points.

        Examples
        --------
        >>> round(comparison.statistic, 3)
        6.183
        """
        if self._family.all_contrasts and isinstance(self._family.shape, Hyperbolic):
            return max(largest_contrast(self._family), *self._statistics)
        if self._family.all_contrasts:
            return max(replace(own, shares=(1.0, 1.0)).statistic(0.0) for own in self._limits)
        return max(self._statistics)

    @property
    def pvalue(self) -> float:
        """The p-value for no difference at all, anywhere in the region.

        Examples
        --------
        >>> f"{comparison.pvalue:.2e}"
        '2.45e-07'
        """
        self._constant.warn_unless_simultaneous()
        return self._constant.pvalue(self.statistic)

    @cached_property
    def f_test(self) -> HypothesisTest:
        """The partial F test, or the Wald test, that the compared groups share one curve.

        It concerns the coefficients, so it ignores the region, and says nothing of where or by
        how much the groups differ.

        Examples
        --------
        >>> comparison.f_test
        <F test: 19.11 on 2 and 65 df, p = 3.0e-07>
        """
        basis = [self._groups.on_link_scale(target) for target in self._family.basis]
        domain = parse_region(None, "observed", basis[0])
        try:
            for target in basis:
                check_estimable(target, domain)
        except SimconfError:
            domain = self._family.members[0][1]
        both = np.column_stack([basis[0].root, basis[0].params])
        rows = np.vstack([Rows([target], both).spanning_rows(domain) for target in basis])
        null = f"the compared levels of {self._groups.name} do not differ"
        law = family_law(basis, domain, self.df)
        return wald_test(self._groups.model, rows[:, :-1], rows[:, -1], law, null)

    def contrast(self, weights: Mapping[Any, float] | Sequence[float]) -> Band:
        """Return the band for any contrast, even one that the data suggested.

        This needs ``contrasts="all"``. With a shape other than the hyperbolic, the half width is
        that of a pair times the sum of the positive weights.

        Parameters
        ----------
        weights : dict or sequence
            By level, or in the order of the levels. They must sum to zero.

        Examples
        --------
        >>> fit = sc.ols("content ~ years * C(batch)", sc.datasets.load("drug_stability"))
        >>> every = fit.compare_groups("batch", {"years": (0, 2)}, contrasts="all")
        >>> np.round(every.contrast({1: 0.5, 2: 0.5, 6: -1}).significant_region(), 1).tolist()
        [[0.2, 1.1]]
        """
        if not self._family.all_contrasts:
            raise SimconfError(
                "These bands cover only the contrasts that were asked for. Compare again with "
                "contrasts='all' to choose one afterward."
            )
        own = self._groups.weights(weights, "the contrast")
        label = " ".join(f"{w:+.4g}*{self._groups.labels[i]}" for i, w in own.items()).removeprefix(
            "+"
        )
        hyperbolic = isinstance(self._family.shape, Hyperbolic)
        share = 1.0 if hyperbolic else sum(map(abs, own.values())) / 2
        return self._band(self._groups.target(own, label), self._family.members[0][1], share)

    def coverage(
        self,
        n_sim: int = 1000,
        *,
        workers: Workers = 1,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> Coverage:
        """Measure how often all the bands cover together. The arguments are `Band.coverage`'s.

        Examples
        --------
        >>> 0.9 < comparison.coverage(200) < 1
        True
        """
        band = self._band(*self._family.members[0])
        return band.coverage(n_sim, workers=workers, rng=rng, progress=progress)

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each difference, indexed by its label.

        Returns
        -------
        DataFrame
            ``statistic``; ``pvalue``, adjusted for the region and the other differences;
            ``reject``, whether the band excludes zero somewhere; and ``lower`` and ``upper``,
            the band's extreme limits over the region.

        Examples
        --------
        >>> comparison.to_frame().round(2)
                       statistic  pvalue  reject  lower  upper
        contrast
        male - female       6.18     0.0    True   1.47  24.86
        """
        statistics = np.array(self._statistics)
        lower, upper = np.array(self._extremes).T
        columns = {
            "statistic": statistics,
            "pvalue": [self._constant.pvalue(statistic) for statistic in statistics],
            "reject": statistics > self.critical_value,
            "lower": lower,
            "upper": upper,
        }
        return pd.DataFrame(columns, index=pd.Index(list(self), name="contrast"))

    def plot(
        self,
        ax: AxesLike = None,
        *,
        pointwise: bool = False,
        along: str | Sequence[str] | None = None,
        at: Mapping[str, Level] | None = None,
    ) -> Any:
        """Draw each difference with the zero line, and mark where its band excludes zero.

        Differences that depend on no covariate make a forest plot. The arguments are
        `Band.plot`'s; given one Axes for several differences, it draws them over each other.

        Examples
        --------
        >>> comparison.plot().get_ylabel()
        'difference in sbp'
        """
        pointwise = check_flag("pointwise", pointwise)
        figure = comparison_figure(self._limits, self._constant, self._groups.name, pointwise)
        return figure.plot(ax, along, at)

    def _report(self) -> Report:
        overall = self.pvalue if self._constant.simultaneous else None
        tests = Overall(
            overall, self.f_test.name, self.f_test._in_brief(), self._family.all_contrasts
        )
        return comparison_report(
            self._groups.name,
            self.to_frame(),
            self._limits,
            self._constant,
            tests,
            self._groups.notes(),
        )

    def __repr__(self) -> str:
        size = f"{len(self)} difference{'s' * (len(self) > 1)}"
        return f"<Comparison by {self._groups.name}: {size}, c = {self.critical_value:.5g}>"
