"""Effective doses, such as the ED50: the doses at which the curve reaches given values.

Their confidence sets come from inverting one simultaneous band. Whenever the band covers the curve,
every set holds its true dose, so the sets hold together for any number of values.

A relative dose needs its limits to hold at one place only, so several form a finite family.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from simconf.bands.family import Family, family_for
from simconf.bands.limits.band import Limits
from simconf.bands.settings import Settings
from simconf.bands.shapes.plain import Hyperbolic, check_bounded
from simconf.bands.slices import Slice
from simconf.engine.arrays import Array, norms
from simconf.engine.search.extremes import Stretches
from simconf.errors import SimconfError, warn
from simconf.estimands.target import Target
from simconf.fits.links import Link
from simconf.fits.model import Model
from simconf.formulas.variables import Points
from simconf.options import AxesLike
from simconf.procedures.coefficients.intervals import constant_for_rows
from simconf.procedures.curves.confidence import curve_target, reference_target, varying_with
from simconf.procedures.curves.cutoff import Surroundings
from simconf.procedures.curves.values import read_numbers
from simconf.procedures.doses.inverse import (
    Inverse,
    InverseResult,
    band_settings,
    conservative_method,
    find_dose,
    free_cells,
    invert,
    row_keys,
    whole_extent,
)
from simconf.procedures.doses.relative import (
    DoseResponse,
    for_side,
    given_ends,
    on_response_scale,
    read_fractions,
)
from simconf.regions.domain import Domain
from simconf.regions.parse import named_variables, parse_region, with_others_averaged
from simconf.regions.parts import Interval, ends_of
from simconf.report.plots.figures import plot_effective_doses, plot_relative_doses
from simconf.report.table import Report
from simconf.report.wording.doses import effective_dose_report, never_reached_words
from simconf.report.wording.phrases import level_words
from simconf.report.wording.tabulation import Entries, family_words, keys_of, set_cells
from simconf.storage.schema import stored

#: The most values, each of which needs an inversion of its own.
MOST_VALUES = 1000
#: The most sets over all values and levels, which bounds the time and the memory.
MOST_SETS = 100_000
#: The most relative doses, each of which is a member of one finite family.
MOST_RELATIVE = 1000


def _read_values(values: Any, target: Target, link: Link) -> Array:
    found = read_numbers("values", values, MOST_VALUES)
    low, high = target.quantity.bounds(target.model) if link.is_identity else link.range
    if (outside := (found <= low) | (found >= high)).any():
        raise SimconfError(
            f"The curve stays between {low:g} and {high:g}, so it never reaches "
            f"{found[outside][0]:g}. Give values of the response"
            + (": proportions such as 0.5, not percentages." if (low, high) == (0, 1) else ".")
        )
    return found


def _domain(
    target: Target, dose: str, region: Any, others: str, named: Collection[str] = ()
) -> Domain:
    # An average of means has no band on an unbounded region.
    given = dose in named_variables(region, target) or target.of_means
    extent = None if given else whole_extent(target, dose)
    domain = parse_region(region, others, target, {**dict.fromkeys(named), dose: extent})
    if target.of_means:
        check_bounded(domain, "A difference or an average on the response scale")
    return domain


def _keys(
    model: Model, outer: Sequence[str], cells: Sequence[Points], values: Array, most: int
) -> tuple[Any, ...]:
    if (count := len(cells) * len(values)) > most:
        reason = ": simultaneous sets hold together however many are asked for"
        raise SimconfError(
            f"{len(values):,} values at {len(cells):,} combinations of levels make {count:,} sets, "
            f"and up to {most:,} are taken. Give the values in parts{reason * (most == MOST_SETS)}."
        )
    return row_keys(model, outer, cells, values.tolist())


def effective_dose(
    model: Model,
    values: Any,
    region: Any,
    scale: str,
    others: str,
    settings: Settings,
    relative: bool = False,
    reference: Any = None,
) -> EffectiveDose:
    if relative and reference is not None:
        raise SimconfError(
            "A relative dose is measured from the curve's own start, so it takes no reference. "
            "Give relative=True or reference=, not both."
        )
    if relative:
        return _relative_doses(model, values, region, scale, others, settings)
    named: Collection[str] = ()
    if reference is None:
        dose = find_dose(Target.mean(model), region, others)
        target, link = curve_target(model, region, others, scale, [dose])
    else:
        target, link, named = reference_target(model, reference, scale, others)
        dose = find_dose(target, region, others)
        target = with_others_averaged(target, region, others, [*named, dose])
    values = _read_values(values, target, link)
    domain = _domain(target, dose, region, others, named)
    kind = family_for(scale, settings.method)
    return _inverted(target, link, dose, domain, values, settings, kind)


def _inverted(
    target: Target,
    link: Link,
    dose: str,
    domain: Domain,
    values: Array,
    settings: Settings,
    kind: type[Family] = Family,
) -> EffectiveDose:
    outer, cells = free_cells(domain, dose)
    keys = _keys(target.model, outer, cells, values, MOST_SETS)
    of_band = band_settings(target, dose, cells, settings)
    constant = kind.of_one(target, domain, Hyperbolic(), of_band).constant()
    shares = Limits.shares_for(of_band.side)
    limits = Limits(
        target, domain, Hyperbolic(), constant.critical.value, shares, link, asked=kind.asked
    )
    found, surroundings = [], []
    for cell in cells:
        around = Surroundings(Slice.through(limits, dose, cell), constant, True)
        found += _invert_and_flag(around, values)
        surroundings.append(around)
    _warn_if_never_reached(surroundings, values, found)
    constant = replace(constant, settings=replace(constant.settings, side=settings.side))
    return EffectiveDose(tuple(found), keys, tuple(outer), domain, constant, limits, dose, values)


def _relative_doses(
    model: Model, values: Any, region: Any, scale: str, others: str, settings: Settings
) -> EffectiveDose:
    shares = read_fractions("values", values, MOST_VALUES)
    dose = find_dose(Target.mean(model), region, others, model.added_variables())
    target, link = curve_target(model, region, others, scale, [dose])
    if scale == "original" and not link.is_identity:
        raise SimconfError(
            f"A relative dose is a share of the way in {model.response}, as it was fitted. Use "
            "scale='response', or fit the original response."
        )
    if link.is_identity and not (target.of_means or model.predictors):
        # Terms without the dose move the curve and both its ends alike.
        target = replace(target, quantity=varying_with(model, [dose]))
        target = with_others_averaged(target, region, others, [dose])
    domain = _domain(target, dose, region, others)
    (outer, cells), given = free_cells(domain, dose), given_ends(region, domain, dose)
    keys = _keys(model, outer, cells, shares, MOST_RELATIVE)
    curves = DoseResponse.of(
        target if link.is_identity else on_response_scale(target), dose, cells, given
    )
    # A probability that runs from 0 to 1 has ends without error, and so its doses are absolute.
    for first, last in (link.range, link.range[::-1]):
        if (abs(curves.fitted_ends[1].T - [first, last]) < 1e-6).all():
            found = _inverted(target, link, dose, domain, first + shares * (last - first), settings)
            return replace(found, _keys=keys, _ends=curves.ends)
    if settings.method == "tube":
        raise SimconfError(
            "method='tube' is for a band, and relative doses need none. Use 'exact'."
        )
    cell, p = np.arange(len(cells)).repeat(len(shares)), np.tile(shares, len(cells))
    value, rows = curves.estimates(cell, p)
    if model.is_linear and settings.method == "exact":
        settings = replace(settings, method=conservative_method(model, len(p), settings))
    constant = constant_for_rows(model, rows, settings)
    limits = Limits(target, domain, Hyperbolic(), constant.critical.value, (1.0, 1.0), link)
    estimates = np.exp(value) if curves.logged else value
    se = norms(rows @ model.estimates.root) * (estimates if curves.logged else 1)
    if curves.has_profile or not (model.small_sample or model.is_linear):
        ends = estimates + limits.c * np.outer([-1, 1], se)
        if curves.has_profile:
            ends = curves.limits(cell[None], p, value, rows, limits.c)
            ends = np.exp(ends) if curves.logged else ends
        ends = for_side(ends, settings.side)
        ends = ends.clip(*curves.ends) if curves.has_profile else ends
        sets = [[(low, high)] for low, high in ends.T.tolist()]
        if given is None:
            domain = curves.between_ends(domain)
            limits = replace(limits, domain=domain)
    else:
        # The gap rises, so it can reach zero no sooner than its upper limit does.
        below, above = Limits.shares_for(settings.side)
        each = (
            replace(limits, target=curves.gap(k, share), shares=(above, below), link=Link())
            for k, share in zip(cell.tolist(), p.tolist())
        )
        sets = [
            Slice.through(gap, dose, cells[k]).including(np.zeros(1))[0]
            for gap, k in zip(each, cell)
        ]
    rows_found = tuple(
        _within(Inverse(*row), curves, domain, given is not None)
        for row in zip(estimates.tolist(), se.tolist(), sets)
    )
    fields = keys, tuple(outer), domain, constant, limits, dose, shares, curves.ends
    return EffectiveDose(rows_found, *fields)


def _within(row: Inverse, curves: DoseResponse, domain: Domain, named: bool) -> Inverse:
    """The row with its flags, and cut to the region if that names the dose."""
    part, (first, last) = domain.part_of(curves.name), curves.variable.range
    row = replace(row, extrapolated=not first <= row.estimate <= last)
    if not isinstance(part, Interval):
        return row
    pieces = list(map(ends_of, part.pieces))
    if named:
        kept = [(max(a, low), min(b, high)) for a, b in row.stretches for low, high in pieces]
        row = replace(row, stretches=[(float(a), float(b)) for a, b in kept if a <= b])
        if not any(low <= row.estimate <= high for low, high in pieces):
            row = replace(row, estimate=np.nan, se=np.nan)
    edges = {x for x in np.ravel(pieces) if curves.start < x < curves.end}
    return replace(row, cut_off=bool(edges.intersection(np.ravel(row.stretches))))


def _invert_and_flag(around: Surroundings, values: Array) -> list[Inverse]:
    line, marked = around.line, []
    low, high = line.variable.range
    for row in invert(line, values):
        among = any(a <= high and b >= low for a, b in row.stretches) or not row.stretches
        among = among if np.isnan(row.estimate) else low <= row.estimate <= high
        cut_off = bool(around.cut_ends(row.stretches))
        marked.append(replace(row, cut_off=cut_off, extrapolated=not among))
    empty = values[[not row.stretches for row in marked]]
    if len(empty) and (hidden := around.hidden(empty)).any():
        warn(
            f"The set for {empty[hidden][0]:g} is empty only because it lies beyond the region "
            f"({line.limits.domain}). {around.cure(empty[hidden])}"
        )
    return marked


def _warn_if_never_reached(
    surroundings: Sequence[Surroundings], values: Array, found: Sequence[Inverse]
) -> None:
    """Warn of a value that no level's curve reaches, or that looks meant as a relative dose."""
    missing = np.isnan([row.estimate for row in found]).reshape(len(surroundings), -1)
    target = surroundings[0].line.limits.target
    wide = any(np.ptp(sample.response) > 1 for sample in target.model.samples)
    share = (values > 0) & (values < 1) & (wide and target.model.link.range[1] > 1)
    for j in np.flatnonzero(missing.all(axis=0) | (share & missing.any(axis=0)))[:1]:
        around = surroundings[int(missing[:, j].argmax())]
        # A set that the region hides has had its own warning.
        hidden = not found[j].stretches and not share[j] and around.hidden(values[[j]])[0]
        if not hidden and not around.line.meeting(values[[j]])[0]:
            warn(never_reached_words(values[j], around.line, len(surroundings) == 1))


@stored("effective-dose")
@dataclass(frozen=True, eq=False, repr=False)
class EffectiveDose(InverseResult):
    """For each value of the response and each free level, the doses at which the curve reaches it.

    Examples
    --------
    >>> flies = sc.datasets.load("fruit_fly_toxicity")
    >>> fit = sc.logit("killed + I(total - killed) ~ log_concentration", flies)
    >>> doses = fit.effective_dose(0.5)
    >>> doses
    <Effective doses of log_concentration: 1 at 95%>
    """

    _limits: Limits
    _dose: str
    _values: Array
    #: For relative doses, the doses at the curve's start and at its other end.
    _ends: tuple[float, float] | None = None

    def _lines(self) -> Iterator[Slice]:
        cells = free_cells(self._domain, self._dose)[1]
        return (Slice.through(self._limits, self._dose, cell) for cell in cells)

    @cached_property
    def _first_line(self) -> Slice:
        """The first slice, which serves to write doses as numbers or dates."""
        return next(self._lines())

    def _shown(self, stretches: Stretches) -> list[tuple[Any, Any]]:
        return list(self._first_line.shown(stretches))

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each value, under each level of the factors that are free.

        Returns
        -------
        DataFrame
            ``estimate``, NaN if the fit meets the value nowhere or more than once; ``se``, by the
            delta method; ``lower`` and ``upper``, the set's outer ends, NaN if it is empty;
            ``cut_off``, whether the region ends the set; ``pieces``; and ``extrapolated``, whether
            the estimate lies beyond the data. Among dates, ``se`` is in days, and an infinite end
            is NaT.

        Examples
        --------
        >>> doses.to_frame().round(2)
               estimate    se  lower  upper  cut_off  pieces  extrapolated
        value
        0.5        -1.47  0.06  -1.64  -1.31    False       1         False
        """
        return self._first_line.dated(self._frame("value"))

    def plot(self, ax: AxesLike = None) -> Any:
        """Draw the band with each value and its set, in a panel for each level.

        The view keeps to the data and the sets. A set that goes on beyond it ends in an arrow.
        Relative doses are drawn as a forest plot.

        Parameters
        ----------
        ax : matplotlib Axes or array of them, optional
            One for each level; by default those of a new figure.

        Examples
        --------
        >>> doses.plot().get_xlabel()
        'log_concentration'
        """
        if self._ends:
            frame = self._frame("value")
            return plot_relative_doses(frame, self._sets, self._first_line, self._constant, ax)
        estimates = [row.estimate for row in self._found]
        lines = list(self._lines())
        return plot_effective_doses(lines, self._constant, self._values, self._sets, estimates, ax)

    def _entries(self) -> Entries:
        frame = self._frame("value")
        cells = set_cells(frame, self._sets, self._first_line.variable)
        level = family_words(self._constant)
        if not self._ends:
            level = family_words(self._constant, family="the column and any other values")
        return Entries(keys_of(frame.index), cells, level, "value")

    def _report(self) -> Report:
        return effective_dose_report(
            self._frame("value"), self._sets, self._first_line, self._constant, self._ends
        )

    def __repr__(self) -> str:
        size, level = len(self._found), level_words(self._constant)
        return f"<Effective doses of {self._dose}: {size} at {level}>"
