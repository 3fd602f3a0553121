"""Simultaneous bands for differences between groups' curves (Liu 2010, chapters 5 and 6).

Each band is difference(x) -/+ c * se(x), where c is the 1 - alpha quantile of the largest
standardised error over all the differences and the whole region. Without covariates, this is
Tukey's method for all pairs, Dunnett's for a control, and Scheffé's for all contrasts.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from simconf.bands.claims import MeanClaim, largest_contrast
from simconf.bands.constant import Constant
from simconf.bands.family import Family, family_for
from simconf.bands.limits.band import Limits, Values
from simconf.bands.sampling_laws import law_of
from simconf.bands.settings import Settings, check_flag
from simconf.bands.shapes import read_shape
from simconf.bands.shapes.plain import Hyperbolic, Shape, check_bounded
from simconf.engine.rowmaps import combinations
from simconf.errors import SimconfError, unknown
from simconf.estimands.scales import is_ratio, read_effect, warn_of_transformed_units
from simconf.estimands.target import Target
from simconf.fits.links import Link
from simconf.fits.model import Model
from simconf.formulas.variables import Points
from simconf.options import AxesLike, Level, NamedValues, Seed, Workers
from simconf.procedures.coverage import Coverage
from simconf.procedures.curves.band import Band
from simconf.procedures.curves.confidence import check_ratio_is_bounded
from simconf.procedures.curves.values import read_thresholds
from simconf.procedures.groups.alike import compact_letters
from simconf.procedures.groups.contrasts import read_contrast
from simconf.procedures.groups.levels import Groups, Question
from simconf.procedures.groups.means import means_band
from simconf.procedures.groups.plan import Plan, is_pair, keyed_index, make_plan, pair_columns
from simconf.procedures.groups.tests import averaged_test, f_test, step_down
from simconf.procedures.hypothesis_tests import HypothesisTest
from simconf.procedures.protocol import ResultWithConstant
from simconf.regions.domain import Domain, Region
from simconf.regions.parse import named_variables
from simconf.report.plots.figures import comparison_figure, means_figure
from simconf.report.table import Report
from simconf.report.wording.groups import Details, Overall, PointTest, comparison_report
from simconf.report.wording.phrases import own_regions
from simconf.report.wording.tabulation import Entries, band_entries, family_words, keys_of
from simconf.storage.schema import stored

#: The most rows for which a summary shows each point of a finite region.
_MOST_CELLS_SHOWN = 200


def compare_groups(model: Model, asked: Question, shape: Any, settings: Settings) -> Comparison:
    model, link, _ = read_effect(model, asked.scale, asked.others)
    plan = make_plan(model, asked)
    if asked.scale == "response":
        warn_of_transformed_units(model)
    targets = [target for target, _ in plan.members]
    cells = {(*cell.values(),) for target in targets for cell, _ in target.cells}
    shape = read_shape(shape)
    domains = {domain: target for target, domain in plan.members}
    followed = {domain: shape.resolved(target, domain) for domain, target in domains.items()}
    settings = _checked_for_means(plan, asked, shape, settings)
    family = family_for(asked.scale, settings.method)(
        members=tuple((target, followed[domain]) for target, domain in plan.members),
        basis=plan.basis,
        shape=shape,
        settings=settings,
        all_contrasts=asked.all_contrasts,
        # Pairs in several strata are among those of all their cells.
        groups=len(cells) if all(map(is_pair, targets)) else 0,
        weights=plan.weights,
    )
    first, *rest = plan.strata
    named = named_variables(asked.region, targets[0])
    at_means = asked.others == "average" and any(n not in named for n in targets[0].variables)
    found = Comparison(first, family, family.constant(), link, plan.keys, tuple(rest), at_means)
    for limits in found._limits if is_ratio(link) and targets[0].of_means else ():
        check_ratio_is_bounded(limits)
    return found


def _checked_for_means(plan: Plan, asked: Question, shape: Shape, settings: Settings) -> Settings:
    """Check the method. Means under a link have only "separate" limits on an unbounded region."""
    first = plan.members[0][0]
    unbounded = next(
        (domain for _, domain in plan.members if first.of_means and not domain.bounded), None
    )
    if (
        first.contrasted_predictor is None
        or not isinstance(shape, Hyperbolic)
        or asked.all_contrasts
        or plan.weights
        or not law_of(first.model).normal_theory
    ):
        if settings.method == "separate":
            raise SimconfError(
                "method='separate' is for differences of means under a link, with scale='response' "
                "and the hyperbolic shape. It takes no slope=, pair_weights=, contrasts='all', "
                "others='population' or fit from draws. Use method='exact'"
                + ("." if unbounded is None else ", and give finite intervals.")
            )
        if unbounded is not None:
            check_bounded(unbounded, "This comparison on the response scale")
    if unbounded is None:
        return settings
    if settings.method not in ("exact", "separate"):
        raise SimconfError(
            f"On the response scale, method={settings.method!r} needs a bounded region, not "
            f"{unbounded}. Give finite intervals, or use method='separate'."
        )
    return replace(settings, method="separate")


@stored("comparison")
@dataclass(frozen=True, eq=False, repr=False)
class Comparison(ResultWithConstant):
    """Bands for differences between groups, which all hold at once.

    ``result[label]`` is one difference's `Band`, and iterating gives the labels. Under
    ``by=``, each is ``(level, label)``.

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
    _link: Link = field(default_factory=Link)
    #: What each member is looked up by, and the groups within the further levels of ``by=``.
    _keys: tuple[Any, ...] = ()
    _later_strata: tuple[Groups, ...] = ()
    #: Whether ``others="average"`` holds numbers at their means, which no target records.
    _at_means: bool = False

    @cached_property
    def _members(self) -> dict[Any, tuple[Target, Domain]]:
        members = self._family.members
        return dict(zip(self._keys or [target.label for target, _ in members], members))

    @property
    def _strata(self) -> tuple[Groups, ...]:
        return self._groups, *self._later_strata

    @property
    def _index(self) -> pd.Index:
        return keyed_index(list(self), list(self._groups.within), "contrast")

    @cached_property
    def _weights(self) -> dict[Target, float]:
        return {member[0]: w for member, w in zip(self._family.members, self._family.weights)}

    def _band(self, target: Target, domain: Domain, share: float | None = None) -> Band:
        share = share or self._weights.get(target, 1.0)
        lower, upper = (k and k * share for k in Limits.shares_for(self._constant.settings.side))
        shape, c = self._family.shape, self.critical_value
        limits = Limits(
            target, domain, shape, c, (lower, upper), self._link, asked=self._family.asked
        )
        return Band(limits, self._constant, MeanClaim(self._family))

    def _within(self, groups: Groups) -> dict[str, tuple[Target, Domain]]:
        """One stratum's members, by their own labels."""
        if not groups.within:
            return self._members
        stratum = groups.stratum
        return {key[-1]: member for key, member in self._members.items() if key[:-1] == stratum}

    def __getitem__(self, label: str | tuple[Any, ...]) -> Band:
        stratum, name = (
            (label[:-1], label[-1]) if isinstance(label, tuple) and label else ((), label)
        )
        groups = next((groups for groups in self._strata if groups.stratum == stratum), None)
        if groups is None or not isinstance(name, str):
            raise unknown("difference", label, self._members)
        members = self._within(groups)
        if name in members:
            return self._band(*members[name])
        # Two-sided bands cover each difference the other way round too.
        pairs = members if self._constant.settings.two_sided and self._family.groups else {}
        found = [key for key, pair in pairs.items() if groups.is_reversal(name, pair[0], key)]
        # A label that could be read as another pair too stands for neither.
        rivals = (target for key, (target, _) in pairs.items() if key not in found)
        if len(found) != 1 or any(name in groups.labels_of(target) for target in rivals):
            raise unknown("difference", label, self._members)
        target, domain = pairs[found[0]]
        weights = {groups.place_of(cell): -weight for cell, weight in target.cells}
        return self._band(groups.target(weights, name), domain, self._weights.get(target))

    def __iter__(self) -> Iterator[Any]:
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

    @cached_property
    def _peaks(self) -> list[Points]:
        return [limits.peak for limits in self._limits]

    @property
    def region(self) -> Region:
        """Where the bands hold. If each difference has a region of its own, it is the first's."""
        return Region(self._family.members[0][1])

    @cached_property
    def statistic(self) -> float:
        """The largest standardised difference, over all contrasts in the family and all points."""
        if self._family.all_contrasts and isinstance(self._family.shape, Hyperbolic):
            return max(largest_contrast(self._family), *self._statistics)
        if self._family.all_contrasts:
            return max(replace(limits, shares=(1.0, 1.0)).statistic(0.0) for limits in self._limits)
        return max(self._statistics)

    @property
    def pvalue(self) -> float:
        """The p-value for no difference at all, anywhere in the region."""
        self._constant.warn_unless_simultaneous()
        return self._constant.pvalue(self.statistic)

    @cached_property
    def f_test(self) -> HypothesisTest:
        """The partial F test, or the Wald test, that the compared groups share one curve.

        It concerns the coefficients, so it ignores the region, and says nothing of where or by
        how much the groups differ. It ignores any averaging too, whereas the summary of an
        averaged comparison tests the averages. With ``slope=`` on the link scale, it tests that
        the groups share their slope.
        """
        return f_test(self._groups, self._family, self._test_df)

    @property
    def _test_df(self) -> float:
        """The constant of effect sizes is on the normal scale, whatever the fit's df."""
        return self._family.model.estimates.df if self._limits[0].in_sigmas else self.df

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
        read = read_contrast(self._groups, weights, "the contrast")
        terms = (f"{w:+.4g}*{self._groups.labels[i]}" for i, w in read.items())
        label = " ".join(terms).removeprefix("+")
        hyperbolic = isinstance(self._family.shape, Hyperbolic)
        share = 1.0 if hyperbolic else sum(map(abs, read.values())) / 2
        return self._band(self._groups.target(read, label), self._family.members[0][1], share)

    def coverage(
        self,
        n_sim: int = 1000,
        *,
        workers: Workers = 1,
        rng: Seed = None,
        progress: bool | None = None,
        params: NamedValues | None = None,
    ) -> Coverage:
        """Measure how often all the bands cover together.

        Parameters
        ----------
        n_sim, workers, rng, progress, params
            As for `Band.coverage`.

        Returns
        -------
        Coverage

        Examples
        --------
        >>> 0.9 < comparison.coverage(200) < 1
        True
        """
        band = self._band(*self._family.members[0])
        return band.coverage(n_sim, workers=workers, rng=rng, progress=progress, params=params)

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each difference, indexed by its label.

        Returns
        -------
        DataFrame
            ``statistic``; ``pvalue``, adjusted for the region and the other differences;
            ``reject``, whether the band excludes zero somewhere; and ``lower`` and ``upper``,
            the band's extreme limits over the region. Then ``estimate`` and ``se``, where the
            statistic is most extreme (NaN if that is at infinity); and ``level`` and
            ``baseline``, the groups of a pair, or None for another contrast.

        Examples
        --------
        >>> comparison.to_frame().iloc[:, :7].round(2)
                       statistic  pvalue  reject  lower  upper  estimate    se
        contrast
        male - female       6.18     0.0    True   1.47  24.86     13.52  2.19
        """
        statistics = np.array(self._statistics)
        lower, upper = np.array(self._extremes).T
        estimate, se = np.array(list(map(Limits.estimate_at, self._limits, self._peaks))).T
        columns = {
            "statistic": statistics,
            "pvalue": [self._constant.pvalue(statistic) for statistic in statistics],
            "reject": statistics > self.critical_value,
            "lower": lower,
            "upper": upper,
            "estimate": estimate,
            "se": se,
            **pair_columns(
                [limits.target for limits in self._limits],
                [*self._groups.within, *self._groups.implied],
            ),
        }
        return pd.DataFrame(columns, index=self._index)

    def step_down(self, logical: bool = False) -> pd.DataFrame:
        """Test the differences by the max-t step-down, which finds more than the bands do.

        The familywise error is held whichever differences are real, for curves too. The tests
        have no limits to go with them: a band may include zero where they reject.

        Parameters
        ----------
        logical : bool, default False
            Use the constraints among the contrasts too, such as that A = B and B = C imply A = C
            (Westfall 1997). It is for two-sided families up to all pairs of 7 groups.

        Returns
        -------
        DataFrame
            ``pvalue`` and ``reject``, on the index of `to_frame`, for up to 300 differences.
            With ``method="bonferroni"`` they are Holm's, or if `logical` Shaffer's.

        Examples
        --------
        >>> fit = sc.ols("sales ~ advertising + region", sc.datasets.load("meddicorp_sales"))
        >>> fit.compare_groups("region").step_down().round(3)
                         pvalue  reject
        contrast
        south - midwest     0.0    True
        west - midwest      0.0    True
        west - south        0.1   False
        """
        logical = check_flag("logical", logical)
        pvalues = step_down(self._family, self._constant, self._statistics, logical)
        reject = (pvalues < self.alpha) | (np.array(self._statistics) > self.critical_value)
        return pd.DataFrame({"pvalue": pvalues, "reject": reject}, index=self._index)

    def letters(self) -> pd.Series:
        """Give each level letters, so that two share one exactly when they are not shown to differ.

        Sharing a letter does not show that levels are alike. This needs two-sided limits on all
        pairs. Under ``by=``, letters are comparable within one of its levels only.

        Returns
        -------
        Series
            From level to letters, which start at "a" with the first level.

        Examples
        --------
        >>> comparison.letters().to_dict()
        {'female': 'a', 'male': 'b'}
        """
        if self._letters is None:
            raise SimconfError(
                "Letters need a two-sided verdict on every pair. Compare again with "
                "contrasts='pairwise' and side='two-sided'."
            )
        every = [(groups, i) for groups in self._strata for i in range(len(groups.cells))]
        return pd.Series(self._letters, self._level_index(every), name="letters")

    @cached_property
    def _letters(self) -> list[str] | None:
        """The letters of all cells in all strata, if every pair has a two-sided verdict."""
        by_target = {limits.target: found for limits, found in zip(self._limits, self._statistics)}
        letters = []
        for groups in self._strata:
            statistics = np.where(np.eye(len(groups.cells)), 0, np.nan)
            for target, _ in self._within(groups).values():
                if is_pair(target):
                    i, j = (groups.place_of(cell) for cell, _ in target.cells)
                    statistics[i, j] = statistics[j, i] = by_target[target]
            if np.isnan(statistics).any() or not self._constant.settings.two_sided:
                return None
            letters += compact_letters(statistics <= self.critical_value)
        return letters

    def _level_index(self, cells: Sequence[tuple[Groups, int]]) -> pd.Index:
        keys = [(*g.stratum, g.levels[i]) if g.within else g.levels[i] for g, i in cells]
        return keyed_index(keys, list(self._groups.within), self._groups.name)

    @cached_property
    def _means(self) -> tuple[Band, pd.DataFrame]:
        """The band over the cells that enter some difference, and its table."""
        used = {(*cell.values(),) for target, _ in self._family.members for cell, _ in target.cells}
        every = [(groups, i) for groups in self._strata for i in range(len(groups.cells))]
        kept = [k for k, (g, i) in enumerate(every) if (*g.values_at(i).values(),) in used]
        chosen, outer = [every[k] for k in kept], [*self._groups.implied, *self._groups.within]
        cells = [dict.fromkeys(outer, 0.0) | groups.values_at(i) for groups, i in chosen]
        band = means_band(self._groups, self._family, self._link, cells)
        points = {name: np.array([cell[name] for cell in cells]) for name in cells[0]}
        values = band._limits.values({**band._limits.domain.fixed, **points})
        frame = pd.DataFrame(dict(zip(Values._fields, values)), self._level_index(chosen))
        if self._letters is not None:
            frame["letters"] = [self._letters[k] for k in kept]
        return band, frame

    def means(self) -> pd.DataFrame:
        """Return the means that were compared, with their limits and letters.

        The differences must be at one point of the covariates, or averaged over them. A variable
        that cancels from the differences is held where the region holds it. Otherwise it is
        treated as ``others`` says, with "average" in the place of "observed".

        The limits are two-sided, and hold for all the means at once, as those of `sim_band` do;
        with ``method="pointwise"`` they are pointwise. Whether two of them overlap is no test of
        the difference: read that from the letters.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper`` by level, on the comparison's scale. For
            ratios they are on the response's original scale, and with ``slope=`` they are slopes.
            Then ``letters``, as from `letters`, if all pairs have two-sided limits.

        Examples
        --------
        >>> fit = sc.ols("sales ~ advertising + region", sc.datasets.load("meddicorp_sales"))
        >>> fit.compare_groups("region").means()[["estimate", "se", "letters"]].round()
                 estimate    se letters
        region
        midwest    1424.0  27.0       a
        south      1134.0  31.0       b
        west       1194.0  23.0       b
        """
        return self._means[1].copy()

    def plot(
        self,
        ax: AxesLike = None,
        *,
        pointwise: bool = False,
        along: str | Sequence[str] | None = None,
        at: Mapping[str, Level] | None = None,
        panels: bool = False,
        threshold: float | Collection[float] | None = None,
        means: bool = False,
    ) -> Any:
        """Draw each difference with the zero line, and mark where its band excludes zero.

        Differences that depend on no covariate make a forest plot, but go along visits, event
        times or doses if those are the levels of ``by=``, or are compared with a control. A band
        is hatched where its groups' data do not overlap.

        Parameters
        ----------
        ax : matplotlib Axes or array of them, optional
            Given one Axes for several differences, it draws them over each other.
        pointwise, along, at
            As for `Band.plot`.
        panels : bool, default False
            Give each difference a panel for each level of another factor, instead of a colour.
        threshold : float or list of float, optional
            A difference or a ratio that matters. Its crossings are marked as by `Band.plot`.
        means : bool, default False
            Draw the groups' `means` with their letters, instead of the differences.

        Returns
        -------
        matplotlib Axes, or an array of them

        Examples
        --------
        >>> comparison.plot().get_ylabel()
        'difference in sbp'
        >>> comparison.plot(threshold=10).get_legend().get_texts()[1].get_text()
        'threshold 10'
        """
        pointwise = check_flag("pointwise", pointwise)
        if check_flag("means", means):
            band, frame = self._means
            thresholds = read_thresholds(band._limits.link, threshold)
            letters, by = list(frame.get("letters", ())), list(self._groups.within)
            figure = means_figure(
                band._limits, band._constant, band._claim, letters, by, pointwise, thresholds
            )
        else:
            thresholds = read_thresholds(self._link, threshold)
            figure = comparison_figure(
                self._limits, self._constant, self._groups.name, self._index, pointwise, thresholds
            )
        return figure.plot(ax, along, at, check_flag("panels", panels))

    def _point_tests(self) -> list[list[PointTest]]:
        """For each difference, the points of a small finite region, each with its own test."""
        domain = self._family.members[0][1]
        size = len(self) * combinations(domain.axes)
        if (
            domain.n_continuous
            or not domain.axes
            or size > _MOST_CELLS_SHOWN
            or own_regions(self._limits)
        ):
            return []

        def tested(limits: Limits, cell: Domain) -> PointTest:
            statistic = replace(limits, domain=cell).statistic(0.0)
            return PointTest(cell.fixed, statistic, self._constant.pvalue(statistic))

        return [[tested(limits, cell) for cell in domain.cells()] for limits in self._limits]

    def _entries(self) -> Entries:
        family = "all contrasts" if self._family.all_contrasts else "the column"
        level = family_words(self._constant, family=family)
        return band_entries(keys_of(self._index), self._limits, level)

    def _report(self) -> Report:
        overall = self.pvalue if self._constant.simultaneous else None
        wanted = self._at_means or self._limits[0].target.averaged
        averaged = averaged_test(self._groups, self._family, self._test_df) if wanted else None
        test, every = averaged or self.f_test, self._family.all_contrasts
        tests = Overall(overall, test.name, test._in_brief(), test.pvalue, every, bool(averaged))
        return comparison_report(
            self._groups.name,
            self.to_frame(),
            self._limits,
            self._constant,
            tests,
            Details(self._peaks, self._point_tests()),
            [note for groups in self._strata for note in groups.notes()],
        )

    def __repr__(self) -> str:
        size = f"{len(self)} difference{'s' * (len(self) > 1)}"
        return f"<Comparison by {self._groups.name}: {size}, c = {self.critical_value:.5g}>"
