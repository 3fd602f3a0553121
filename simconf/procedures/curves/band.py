"""The band: the result of every procedure that bounds a function over a region."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from simconf.bands.claims import Claim, ContentClaim, MeanClaim
from simconf.bands.constant import Constant
from simconf.bands.limits.band import Limits, Values, limits_frame
from simconf.bands.settings import check_flag
from simconf.bands.slices import Slice
from simconf.errors import SimconfError, warn
from simconf.estimands.scales import no_effect
from simconf.formulas.variables import show
from simconf.options import AxesLike, Level, NamedValues, PointFunction, Seed, TableLike, Workers
from simconf.procedures.coverage import Coverage, simulate_coverage
from simconf.procedures.curves import criteria
from simconf.procedures.curves.cutoff import Surroundings
from simconf.procedures.curves.values import (
    check_value,
    read_thresholds,
    read_value,
    statistic_against,
)
from simconf.procedures.hypothesis_tests import HypothesisTest
from simconf.procedures.protocol import ResultWithConstant
from simconf.regions.by_variable import read_points
from simconf.regions.domain import Region
from simconf.regions.grids import spread_points
from simconf.report.plots.figures import band_figure
from simconf.report.table import Report
from simconf.report.wording.band import band_facts, band_null, band_report, claim_words
from simconf.report.wording.phrases import level_words, model_notes, warning_words
from simconf.report.wording.tabulation import Entries, Key, band_entries, family_words
from simconf.storage.schema import stored

_CHOOSE_A_SLICE = "Choose a slice, as in along={name!r}, at={{{held}}}."


@stored("band")
@dataclass(frozen=True, eq=False, repr=False)
class Band(ResultWithConstant):
    """Limits that hold at every point of a region at once.

    Bands come from `SimResults.sim_band`, `~SimResults.term_band`, `~SimResults.slope_band`,
    `~SimResults.percentile_band` and `~SimResults.tolerance_band`, and from a `Comparison`.

    Examples
    --------
    >>> fit = sc.ols("sbp ~ age", sc.datasets.load("blood_pressure_men"))
    >>> band = fit.sim_band({"age": (18, 70)})
    >>> band
    <Band for sbp: 95%, age in [18, 70], c = 2.5139>
    """

    _limits: Limits
    _constant: Constant
    _claim: Claim

    @property
    def region(self) -> Region:
        """Where the band holds."""
        return Region(self._limits.domain)

    @property
    def critical_values(self) -> tuple[float, float]:
        """The constants for the lower and for the upper limit; infinite for an absent limit.

        Under ``pair_weights=`` they are the weight times `critical_value`.
        They differ only in an asymmetric percentile band, whose `critical_value` is their mean.
        Their ratio is then a choice, and `critical_value_error` is for the ratio chosen.
        """
        shares = self._limits.mapped_shares
        lower, upper = (np.inf if k is None else k * self.critical_value for k in shares)
        return lower, upper

    @cached_property
    def average_width(self) -> float:
        """The mean distance between the limits over the region; infinite if that is unbounded.

        The mean is uniform in the data's own columns (on an `Ellipsoid`, in their transforms), with
        all levels alike. A one-sided band is measured from its estimate, and a one-sided
        percentile or tolerance band from the unbiased estimate of its percentile.
        """
        return self._limits.average_width()

    @cached_property
    def max_distance(self) -> float:
        """The largest distance from zero that the band's limits reach in the region."""
        return self._limits.max_distance()

    @cached_property
    def confidence_set_area(self) -> float:
        """For a straight line, the area of the intercepts and slopes whose lines fit in the band.

        Between shapes at one level, the smaller area admits fewer false lines (Liu 2010, 2.7.2).
        """
        return criteria.confidence_set_area(self._limits, self._claim)

    @cached_property
    def confidence_set_volume(self) -> float:
        """The volume of the coefficients whose curves fit in the band, in any dimension.

        Where the band depends on only some combinations of the coefficients, the volume is in
        those: for a difference, the differences of the groups' coefficients. From three dimensions
        on it is simulated, to about 0.1%, with a warning if the error exceeds 1%.
        """
        return criteria.confidence_set_volume(self._limits, self._claim)

    def weighted_width(self, weight: PointFunction | TableLike) -> float:
        """Return the mean distance between the limits, with some places counting for more.

        It is `average_width` under another measure (Liu 2010, equation 2.83), which may make it
        finite on an unbounded region.

        Parameters
        ----------
        weight : callable or DataFrame
            A density over the region, as a function of a DataFrame of points; it need not
            integrate to one. Or points of the region that count alike, such as the data.

        Examples
        --------
        >>> round(band.weighted_width(lambda p: np.exp(-(((p["age"] - 50) / 10) ** 2))), 2)
        7.53
        """
        return criteria.weighted_width(self._limits, weight)

    def predict(self, newdata: TableLike) -> pd.DataFrame:
        """Evaluate the band at some points.

        Parameters
        ----------
        newdata : DataFrame or dict
            A column for each variable that the band depends on, in the data's own units.
            A variable that the region holds at one value may be left out.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, on the index of `newdata`. Outside the
            region the band says nothing, so the limits there are NaN, with a warning.

        Examples
        --------
        >>> band.predict({"age": [30, 60]}).round(2)
           estimate    se   lower   upper
        0    138.88  2.05  133.74  144.02
        1    167.72  1.80  163.21  172.23
        """
        limits = self._limits
        points, index = read_points(limits.target, newdata, "newdata", limits.domain)
        table, outside = limits.tabulate(points, len(index))
        if outside:
            warn(
                f"{outside} of {len(index)} points lie outside the band's region "
                f"({limits.domain}), so their limits are NaN. Make the band on a wider region; "
                "the ends shown here are rounded, and band.region has them in full."
            )
        return pd.DataFrame(table.T, index=index, columns=list(Values._fields), copy=False)

    def test(self, null: float | PointFunction | None = None) -> HypothesisTest:
        """Test that the function equals `null` over the whole region.

        The p-value is below `alpha` exactly when the band excludes `null` somewhere.

        Parameters
        ----------
        null : float or callable, optional
            A constant, or a function from a DataFrame of points to values, on the band's scale.
            The default is 0, or 1 for a ratio.

        Returns
        -------
        HypothesisTest
            Its statistic is the constant at which the band would just touch `null`. It is negative
            when a one-sided band's estimate lies on the null's side everywhere.

        Examples
        --------
        >>> round(band.test(lambda points: 110 + points["age"]).pvalue, 3)
        0.379
        """
        limits = self._limits
        null = no_effect(limits.link) if null is None else null
        self._check_has_distribution("test")
        self._constant.warn_unless_simultaneous()
        if callable(null):
            value, statistic = None, statistic_against(limits, null)
        else:
            value = read_value(limits.link, "null", null)
            statistic = limits.statistic(float(limits.link.linear(np.array(value))))
        return HypothesisTest(
            statistic=statistic,
            pvalue=self._constant.pvalue(statistic),
            name="Band test",
            null=band_null(limits, self._constant, self._claim, value),
            _simulated=bool(self._constant.critical.draws),
            _facts=band_facts(limits, self._constant),
            _notes=(
                *model_notes(limits.target.model, limits),
                *warning_words(self._constant.cautions),
            ),
            _alpha=self.alpha,
        )

    def confidence_level(self, critical_value: float) -> float:
        """Return the confidence level that this band would have with another constant.

        Parameters
        ----------
        critical_value : float
            For example the pointwise t quantile, or a published constant.

        Examples
        --------
        >>> round(band.confidence_level(2.024), 3)  # pointwise 95% intervals, read as a band
        0.864
        """
        self._check_has_distribution("confidence_level")
        return 1 - self._constant.pvalue(check_value("critical_value", critical_value))

    def _check_has_distribution(self, what: str) -> None:
        if isinstance(self._claim, ContentClaim):
            raise SimconfError(
                f"A tolerance band bounds responses, not a function, so it has no {what}(). Use "
                "percentile_band for a quantile, or coverage() for the band's confidence."
            )

    def significant_region(
        self,
        value: float | None = None,
        *,
        along: str | None = None,
        at: Mapping[str, Level] | None = None,
    ) -> list[tuple[Any, Any]]:
        """Find where the band excludes a value.

        Parameters
        ----------
        value : float, optional
            On the band's scale. The default is 0, or 1 for a ratio.
        along : str, optional
            The numeric variable to go along; needed only if several vary.
        at : dict, optional
            One value for each other variable that varies over the region.

        Returns
        -------
        list of (low, high)
            In order, and empty if the band includes the value everywhere.

        Examples
        --------
        >>> np.round(band.significant_region(150), 1).tolist()
        [[18.0, 37.4], [45.1, 70.0]]
        """
        link = self._limits.link
        value = read_value(link, "value", no_effect(link) if value is None else value)
        along_line = Slice.choose(self._limits, along, at, _CHOOSE_A_SLICE)
        return along_line.shown(along_line.excluding(value))

    def invert(
        self, value: float, *, along: str | None = None, at: Mapping[str, Level] | None = None
    ) -> list[tuple[Any, Any]]:
        """Find where the band includes a value: a confidence set for where the curve meets it.

        The sets for any number of values hold together, such as those for ED50 and ED90.

        Parameters
        ----------
        value : float
            On the band's scale.
        along, at
            As for `significant_region`.

        Returns
        -------
        list of (low, high)
            The set as it is: it may be empty, in several pieces, or unbounded.

        Warns
        -----
        SimconfWarning
            If the region cuts the set off, or the set lies wholly beyond it. The warning names a
            region that holds the set.

        Examples
        --------
        >>> np.round(band.invert(150), 1).tolist()
        [[37.4, 45.1]]
        """
        values = np.array([read_value(self._limits.link, "value", value)])
        along_line = Slice.choose(self._limits, along, at, _CHOOSE_A_SLICE)
        (found,) = along_line.including(values)
        around = Surroundings(along_line, self._constant, isinstance(self._claim, MeanClaim))
        if trouble := around.trouble(found, values):
            warn(f"The set for {show(float(value))} {trouble}. {around.cure(values)}")
        return along_line.shown(found)

    def extend(self) -> Band:
        """Extend a straight line's band beyond its interval, at the same confidence level.

        A line inside the band cannot leave the lines through opposite corners of its two ends
        (Liu 2010, 2.6.2). This trusts the model to stay straight out there.

        Returns
        -------
        Band
            The same limits on the interval, and those lines beyond it.

        Examples
        --------
        >>> band.extend().predict({"age": [80]}).round(2)
           estimate   se   lower   upper
        0    186.95  3.3  178.03  195.86
        """
        return replace(self, _limits=criteria.extend(self._limits, self._claim))

    def coverage(
        self,
        n_sim: int = 1000,
        *,
        workers: Workers = 1,
        rng: Seed = None,
        progress: bool | None = None,
        params: NamedValues | None = None,
    ) -> Coverage:
        """Measure the band's true coverage, by refitting data simulated from the fitted model.

        A band from a comparison counts as covering only if all of its family do. A mixed model is
        simulated with its fitted variances, and other clusters as exchangeable.

        Parameters
        ----------
        n_sim : int, default 1000
            The number of data sets.
        workers : int or executor, default 1
            A number of processes (-1 for every core), or any `concurrent.futures` executor, such
            as Dask's ``client.get_executor()``. The result does not depend on it.
        rng : int or numpy.random.Generator, optional
            The default is a fixed seed.
        progress : bool, optional
            Show a progress bar; by default only once a run proves long.
        params : sequence or dict, optional
            The true coefficients, in place of the fitted ones; a dict may give only some.

        Returns
        -------
        Coverage

        Examples
        --------
        >>> 0.9 < band.coverage(200) < 1
        True
        """
        return simulate_coverage(
            self._limits, self._constant, self._claim, n_sim, workers, rng, progress, params
        )

    def to_frame(self) -> pd.DataFrame:
        """Return the band on a grid over its region: the variables, then the columns of `predict`.

        Where a grid would be too large, the points are scattered evenly over the region.

        Examples
        --------
        >>> band.to_frame().head(2).round(2)
             age  estimate    se  lower   upper
        0  18.00    127.34  2.96  119.9  134.79
        1  18.52    127.84  2.92  120.5  135.18
        """
        return limits_frame(self._limits, spread_points(self._limits.domain, 101, 10_000))

    def plot(
        self,
        ax: AxesLike = None,
        *,
        pointwise: bool = False,
        data: bool = True,
        along: str | Sequence[str] | None = None,
        at: Mapping[str, Level] | None = None,
        panels: bool = False,
        threshold: float | Collection[float] | None = None,
    ) -> Any:
        """Draw the band.

        One free numeric variable gives curves, with a colour for each level; two give a contour
        map of the limits; more give a slice along each, with the others held at stated values.
        With none it is a forest plot. The band is hatched where it goes beyond its level's data.

        Of several free variables, it goes along those that the region names; or else those in a
        spline or an interaction; or else a time or a dose. The others are held at stated values.
        Visits, event times and doses that are factors go along the axis too, as joined intervals.

        Ratios get a log axis. So does a variable that the formula only logs, and a dose that spans
        decades; ``set_xscale("linear")`` undoes that. Axes that hold a drawing keep their scales.

        Parameters
        ----------
        ax : matplotlib Axes or array of them, optional
        pointwise : bool, default False
            Add the pointwise limits as dashed lines.
        data : bool, default True
            Add the data to a band for the response; proportions, for a binomial fit. The
            intervals of a factor's levels are drawn without data.
        along : str or list of str, optional
            The variable for the horizontal axis, or two numeric ones for a map. A factor's levels
            are joined in their order, and lie at their values if they are numbers.
        at : dict, optional
            Values at which to hold other variables.
        panels : bool, default False
            Give each level a panel with its own data, on shared axes, instead of a colour.
        threshold : float or list of float, optional
            Draw a line at each value on the band's scale, and mark where the estimate and the
            limits cross it. The limits' crossings are the ends of `invert`'s set. A panel with
            more than eight labels shows only the marks.

        Returns
        -------
        matplotlib Axes, or an array of them

        Examples
        --------
        >>> band.plot(pointwise=True).get_xlabel()
        'age'
        >>> print(band.plot(threshold=150).texts[0].get_text())
        41.6
        (37.4 to 45.1)
        >>> by_sex = sc.ols("sbp ~ age * sex", sc.datasets.load("blood_pressure")).sim_band()
        >>> [ax.get_title() for ax in by_sex.plot(panels=True)]
        ['sex = female', 'sex = male']
        """
        if check_flag("pointwise", pointwise) and not isinstance(self._claim, MeanClaim):
            raise SimconfError("pointwise=True is for confidence bands for a mean. Leave it out.")
        data = check_flag("data", data)
        thresholds = read_thresholds(self._limits.link, threshold)
        figure = band_figure(self._limits, self._constant, self._claim, pointwise, data, thresholds)
        return figure.plot(ax, along, at, check_flag("panels", panels))

    def _entries(self) -> Entries:
        claim, target = self._claim, self._limits.target
        shared = isinstance(claim, MeanClaim) and len(claim.family.members) > 1
        family = "the whole comparison" if shared else "the column"
        level = family_words(self._constant, claim_words(claim, self._limits).kind, family)
        key: Key = {None: target.label} if target.compared else {}
        return band_entries([key], [self._limits], level)

    def _report(self) -> Report:
        return band_report(self._limits, self._constant, self._claim, self.critical_values)

    def __repr__(self) -> str:
        subject, region = claim_words(self._claim, self._limits).subject, self._limits.domain
        level = level_words(self._constant)
        return f"<Band for {subject}: {level}, {region}, c = {self.critical_value:.5g}>"
