"""Simultaneous bands for differences between groups."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..errors import SimconfError, check_choice, unknown
from ..model.model import Model
from ..model.region import Domain, Region
from ..model.region_parser import check_estimable, parse_region
from ..model.rows import Rows
from ..model.target import Target
from ..report.table import Report, pvalue
from ..storage import stored
from .band import Band
from .band_report import scale_facts, scale_words
from .claims import MeanClaim, largest_contrast
from .comparison_report import comparison_conclusions, comparison_table
from .confidence import SCALES
from .coverage import Coverage
from .family import Family
from .groups import Groups
from .hypothesis import HypothesisTest, wald_test
from .limits import Limits
from .result import Constant, ResultWithConstant, model_facts, model_notes
from .settings import Settings, check_flag
from .shapes import Hyperbolic, read_shape
from .views import Figure

COMPARISON_METHODS = ("exact", "scheffe", "tube", "pointwise", "bonferroni", "sidak", "tukey")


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
        return self._band(replace(target, cells=cells, label=label), domain)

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
        on_link = replace(self._groups, of_means=False)
        basis = [replace(t, terms=on_link.terms, of_means=False) for t in self._family.basis]
        domain = parse_region(None, "observed", basis[0])
        try:
            for target in basis:
                check_estimable(target, domain)
        except SimconfError:
            domain = self._family.members[0][1]
        both = np.column_stack([basis[0].root, basis[0].params])
        rows = np.vstack([Rows([target], both).spanning_rows(domain) for target in basis])
        null = f"the compared levels of {self._groups.name} do not differ"
        return wald_test(self._groups.model, rows[:, :-1], rows[:, -1], self.df, null)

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
        self, n_sim: int = 1000, *, workers: Any = 1, rng: Any = None, progress: bool | None = None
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
        ax: Any = None,
        *,
        pointwise: bool = False,
        along: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
    ) -> Any:
        """Draw each difference with the zero line, and mark where its band excludes zero.

        Differences that depend on no covariate make a forest plot. The arguments are
        `Band.plot`'s; given one Axes for several differences, it draws them over each other.

        Examples
        --------
        >>> comparison.plot().get_ylabel()
        'difference in sbp'
        """
        scale = scale_words(self._limits[0], " ({})")
        figure = Figure(
            bands=[(limits.target.label, limits) for limits in self._limits],
            heading=f"{self._constant.heading} limits for differences by {self._groups.name}",
            ylabel=f"difference in {self._groups.model.response}{scale}",
            reference=0.0,
            pointwise=self._constant.pointwise if check_flag("pointwise", pointwise) else None,
        )
        return figure.plot(ax, along, at)

    def _report(self) -> Report:
        frame, first, constant = self.to_frame(), self._limits[0], self._constant
        model = self._groups.model
        facts = [
            *model_facts(model),
            (
                "Contrasts",
                "all; the pairs are shown" if self._family.all_contrasts else str(len(self)),
            ),
            ("Region", str(first.domain)),
            *scale_facts(first),
            ("Shape", first.shape.name),
            *constant.facts(),
        ]
        if constant.simultaneous:
            facts.append(("Overall p-value", pvalue(self.pvalue, bool(constant.critical.draws))))
        facts.append((self.f_test.name, self.f_test._in_brief()))
        paragraphs = comparison_conclusions(frame["reject"], first, constant)
        paragraphs += self._groups.notes()
        paragraphs += [*constant.notes(), *model_notes(model, self._groups.of_means)]
        title = f"Comparison of {model.response} by {self._groups.name}"
        return Report(title, facts, [comparison_table(frame, self._limits, constant)], paragraphs)

    def __repr__(self) -> str:
        size = f"{len(self)} difference{'s' * (len(self) > 1)}"
        return f"<Comparison by {self._groups.name}: {size}, c = {self.critical_value:.5g}>"
