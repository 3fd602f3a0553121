"""Relative potency: how far apart parallel curves lie along the dose (Finney 1978).

Take curves a + b x for the baseline and a + d + b x for another level. The level at a dose x0 does
as much as the baseline at x0 + d / b, so the potency is the shift d / b, or exp(d / b) if x is a
log dose. The *gap*, which is the baseline's curve less the level's value at x0, is zero there.
Inverting its band at zero gives Fieller's (1954) set for the ratio.

Each band has to cover at that one place only, so several potencies form a finite family. Their
correlations depend on the unknown places, and Šidák's (1967) constant holds whatever they are.

Curves that are not parallel are compared at one share of the way, by their relative doses.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from simconf.bands.constant import Constant
from simconf.bands.family import Family
from simconf.bands.limits.band import Limits
from simconf.bands.settings import Settings
from simconf.bands.shapes.plain import Hyperbolic
from simconf.bands.slices import Slice
from simconf.engine.arrays import Array, norms
from simconf.errors import SimconfError
from simconf.estimands.scales import as_approximate
from simconf.estimands.sums import Contrast
from simconf.estimands.target import Target
from simconf.fits.model import Model
from simconf.formulas.variables import Points
from simconf.options import AxesLike
from simconf.procedures.coefficients.intervals import constant_for_rows
from simconf.procedures.curves.confidence import curve_target, varying_with
from simconf.procedures.curves.values import check_value
from simconf.procedures.doses.inverse import (
    MOST_CELLS,
    Inverse,
    InverseResult,
    band_settings,
    conservative_method,
    find_dose,
    free_cells,
    invert,
    meeting_places,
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
from simconf.procedures.groups.contrasts import read_contrasts
from simconf.procedures.groups.levels import Groups, Question
from simconf.procedures.groups.plan import is_pair, pair_columns
from simconf.regions.domain import Domain
from simconf.regions.parse import parse_region, with_others_averaged
from simconf.report.plots.figures import plot_potencies
from simconf.report.table import Report
from simconf.report.wording.doses import potency_report
from simconf.report.wording.phrases import level_words
from simconf.report.wording.tabulation import Entries, family_words, keys_of, set_cells
from simconf.storage.schema import stored

#: The number of doses at which curves are checked to be parallel.
_CHECKED = 64
#: A relative departure from parallel that is smaller than this is rounding.
_ROUNDING = 1e-6


_Answer = tuple[list[Inverse], Constant, bool]


def _curve(groups: Groups, region: Any, others: str, whole: bool) -> tuple[Target, str]:
    """The terms in the groups and in the dose, with any averaging; and the dose."""
    model, names = groups.model, [variable.name for variable in groups.variables]
    dose = find_dose(Target.mean(model), region, others, [*names, *model.added_variables()])
    curve = Target(model, varying_with(model, [*names, dose]), model.response)
    if whole and (model.predictors or not model.link.is_identity):  # no term cancels from a mean
        return curve_target(model, region, others, "response", [*names, dose])[0], dose
    return with_others_averaged(curve, region, others, [*names, dose]), dose


def _gap(curve: Target, pair: Target, dose: str, conditioning: Points, start: float) -> Target:
    """The baseline's curve in the dose, less the level's value at `start`."""
    (baseline, _), (level, _) = sorted(pair.cells, key=lambda cell: cell[1])
    numbers = {name: float(x[0]) for name, x in conditioning.items()}
    cells = (({**numbers, **baseline}, 1.0), ({**numbers, **level, dose: start}, -1.0))
    return replace(pair, quantity=Contrast(curve.quantity, cells))


def _at(gap: Target, dose: str, x: float) -> Target:
    assert isinstance(gap.quantity, Contrast)
    (baseline, weight), level = gap.cells
    cells = (({**baseline, dose: x}, weight), level)
    return replace(gap, quantity=replace(gap.quantity, cells=cells))


def _line(gap: Target, dose: str) -> Slice:
    """The gap along the whole of the dose, with limits that have no width yet."""
    domain = parse_region({dose: whole_extent(gap, dose)}, "typical", gap)
    return Slice.through(Limits(gap, domain, Hyperbolic(), 0.0, (1.0, 1.0)), dose, {})


def _parallel(gap: Target, dose: str, start: float, ratio: bool) -> bool:
    """Whether the two curves differ by a shift along the dose, or with `ratio` along its log."""
    x = gap.model.design.variables[dose].distinct
    x = np.linspace(x[x > 0].min(initial=start) if ratio else x[0], x[-1], _CHECKED)
    if ratio and x[0] <= 0:
        return False
    assert isinstance(gap.quantity, Contrast)
    curve, cells = replace(gap, quantity=gap.quantity.inner), [cell for cell, _ in gap.cells]

    def along(cell: dict[str, float], doses: Array) -> Points:
        return {**{name: np.array([value]) for name, value in cell.items()}, dose: doses}

    if gap.linear:  # for any coefficients, both must be one straight line
        t = np.log(x / x[0]) if ratio else x - x[0]
        rows = np.array([curve.rows(along(cell, x), strict=False) @ gap.root for cell in cells])
        rises = rows - rows[:, :1]
        misfit = rises - (t / t[-1])[:, None] * rises[0, -1]
        return bool(norms(misfit).max() <= _ROUNDING * norms(rises[0, -1]))
    (closes,) = meeting_places(_line(gap, dose), np.zeros(1))
    moved = x * closes / start if ratio else x + closes - start
    values = [curve.linearised(along(cell, doses)).value for cell, doses in zip(cells, (moved, x))]
    return bool(abs(values[0] - values[1]).max() <= _ROUNDING * np.ptp(values[1]))


def _is_ratio(gaps: Sequence[Target], dose: str, start: float) -> bool:
    for ratio in (True, False):
        if all(_parallel(gap, dose, start, ratio) for gap in gaps):
            return ratio
    raise SimconfError(
        f"A relative potency needs curves that are parallel in {dose} or in its logarithm, as in "
        f"y ~ np.log({dose}) + group, and those of {gaps[0].model.formula} are not. Give "
        "fraction=0.5 for ratios of ED50s, which need no parallel curves. Or make them parallel if "
        "the data allow it: drop the interaction or the bend, or in nls name all the parameters "
        "but the ED50 in shared=."
    )


def _as_potency(found: Inverse, start: float, ratio: bool, span: float) -> Inverse:
    def moved(x: float) -> float:
        return x / start if ratio else x - start

    estimate = moved(found.estimate)
    with np.errstate(all="ignore"):
        apart = bool(abs(np.log(estimate) if ratio else estimate) > span)
    stretches = [(moved(low), moved(high)) for low, high in found.stretches]
    return Inverse(estimate, found.se / (start if ratio else 1), stretches, False, apart)


def relative_potency(
    model: Model, asked: Question, settings: Settings, fraction: Any = None
) -> RelativePotency:
    if fraction is not None:
        (fraction,) = read_fractions("fraction", check_value("fraction", fraction), 1).tolist()
        model = as_approximate(model)  # a ratio of relative doses has no exact limits
    region, contrasts, control, others = asked.region, asked.contrasts, asked.control, asked.others
    groups = Groups.read(model, asked).comparable(asked)
    weights = read_contrasts(groups, contrasts, control)
    pairs = [groups.target(contrast, label) for label, contrast in weights.items()]
    if not all(map(is_pair, pairs)) or asked.all_contrasts:
        raise SimconfError(
            "A relative potency is for pairs of groups. Use contrasts='pairwise', 'control' or "
            "'successive', or list the pairs."
        )
    curve, dose = _curve(groups, region, others, bool(fraction))
    difference = replace(curve, quantity=Contrast(curve.quantity, pairs[0].cells))
    domain = parse_region(region, others, difference, {dose: None})
    outer, cells = free_cells(domain, dose)
    if len(cells) * len(pairs) > MOST_CELLS:
        raise SimconfError(
            f"There are {len(cells) * len(pairs):,} potencies, and up to {MOST_CELLS:,} are taken. "
            "Use contrasts='control'."
        )
    answer, ends = None, None
    if fraction:
        curves, compared = _compared_curves(
            curve, dose, cells, pairs, given_ends(region, domain, dose)
        )
        answer, ends = _by_doses(curves, compared, fraction, settings), curves.ends
        domain = curves.between_ends(domain)
    elif model.has_profile and not curve.averaged:
        answer = _by_halfway_doses(curve, dose, cells, pairs, settings)
    found, constant, ratio = answer or _by_gaps(curve, dose, cells, pairs, settings)
    shown = replace(groups, scale="ratio" if ratio else "link")
    labels = list(read_contrasts(shown, contrasts, control))
    keys = row_keys(model, outer, cells, labels)
    shared = (tuple(found), keys, tuple(outer), domain, constant, groups)
    return RelativePotency(*shared, tuple(pairs) * len(cells), curve, dose, ratio, fraction, ends)


def _compared_curves(
    curve: Target,
    dose: str,
    cells: Sequence[Points],
    pairs: Sequence[Target],
    given: tuple[float, float] | None = None,
) -> tuple[DoseResponse, Array]:
    """The curves that are compared, and which is the baseline and which the level of each pair."""
    places: dict[tuple[tuple[str, float], ...], int] = {}
    compared = []
    for cell, pair in itertools.product(cells, pairs):
        numbers = {name: x[0] for name, x in cell.items()}
        sides = (numbers | side for side, _ in sorted(pair.cells, key=lambda cell: cell[1]))
        compared.append([places.setdefault(tuple(side.items()), len(places)) for side in sides])
    held = [{name: np.array([x]) for name, x in place} for place in places]
    return DoseResponse.of(on_response_scale(curve), dose, held, given), np.transpose(compared)


def _by_doses(
    curves: DoseResponse, compared: Array, fraction: float, settings: Settings, sidak: bool = False
) -> _Answer:
    """The ratio of the baseline's relative dose to the level's, or their difference."""
    model, shares = curves.curve.model, np.full(compared.shape[1], fraction)
    doses, gradients = curves.estimates(np.arange(curves.size), np.full(curves.size, fraction))
    value, rows = np.subtract(*doses[compared]), np.subtract(*gradients[compared])
    se = norms(rows @ model.estimates.root)
    if (se <= _ROUNDING * norms(gradients @ model.estimates.root).max()).any():
        raise SimconfError(
            f"The formula gives two groups the same relative {curves.name}, so there is nothing to "
            "compare. Let their curves differ in position, or leave out fraction=."
        )
    if sidak:
        settings = replace(settings, method=conservative_method(model, len(value), settings))
    constant = constant_for_rows(model, rows, settings)
    limits = curves.limits(compared, shares, value, rows, constant.critical.value)
    limits, low, high = for_side(limits, settings.side), *curves.variable.range
    if curves.logged:
        doses, value, limits = np.exp(doses), np.exp(value), np.exp(limits)
        se = se * value
    beyond = np.logical_or(*((doses < low) | (doses > high))[compared])
    each = zip(value.tolist(), se.tolist(), limits.T.tolist(), beyond.tolist())
    found = [Inverse(x, error, [(a, b)], False, far) for x, error, (a, b), far in each]
    return found, constant, curves.logged


def _by_halfway_doses(
    curve: Target, dose: str, cells: Sequence[Points], pairs: Sequence[Target], settings: Settings
) -> _Answer | None:
    """Parallel curves that level off are as far apart as their ED50s, which need no inversion."""
    try:
        curves, compared = _compared_curves(curve, dose, cells, pairs)
        doses = curves.estimates(np.arange(curves.size), np.full(curves.size, 0.5))[0]
    except SimconfError:
        return None
    apart, x = np.subtract(*doses[compared]), curves.variable.distinct[:, None]
    x = x[:: len(x) // _CHECKED + 1] + 0 * apart
    moved = x * np.exp(apart) if curves.logged else x + apart
    baseline, level = (curves.along(*side) for side in zip(compared, (moved, x)))
    if not (abs(baseline - level) <= _ROUNDING * np.ptp(level, axis=0)).all() or not apart.all():
        return None
    found, constant, ratio = _by_doses(curves, compared, 0.5, settings, sidak=True)
    beyond = (abs(apart) > _span(curves.variable.distinct, ratio)).tolist()
    return [replace(row, extrapolated=far) for row, far in zip(found, beyond)], constant, ratio


def _span(doses: Array, ratio: bool) -> float:
    return float(np.ptp(np.log(doses[doses > 0]) if ratio else doses))


def _by_gaps(
    curve: Target, dose: str, cells: Sequence[Points], pairs: Sequence[Target], settings: Settings
) -> _Answer:
    doses = curve.model.design.variables[dose].distinct
    start = float(np.median(doses))
    gaps = [_gap(curve, pair, dose, cell, start) for cell in cells for pair in pairs]
    for gap in gaps:
        gap.check_estimable({dose: np.array([start])})
    ratio = _is_ratio(gaps, dose, start)
    first = {name: np.array([x]) for name, x in pairs[0].cells[0][0].items()}
    of_band = band_settings(curve, dose, [{**cell, **first} for cell in cells], settings)
    lines = [_line(gap, dose) for gap in gaps]
    constant = _family(lines, start, of_band).constant()
    c, shares = constant.critical.value, Limits.shares_for(of_band.side)
    lines = [replace(line, limits=replace(line.limits, c=c, shares=shares)) for line in lines]
    span = _span(doses, ratio)
    found = [_as_potency(invert(line, np.zeros(1))[0], start, ratio, span) for line in lines]
    return found, replace(constant, settings=replace(constant.settings, side=settings.side)), ratio


def _family(lines: Sequence[Slice], start: float, settings: Settings) -> Family:
    """Each gap at the place where it is estimated to close."""
    places = np.nan_to_num([meeting_places(line, np.zeros(1))[0] for line in lines], nan=start)
    closed = tuple(_at(line.limits.target, line.name, x) for line, x in zip(lines, places))
    method = conservative_method(closed[0].model, len(lines), settings)
    members = tuple((target, Domain(())) for target in closed)
    return Family(members, closed, Hyperbolic(), replace(settings, method=method))


@stored("relative-potency")
@dataclass(frozen=True, eq=False, repr=False)
class RelativePotency(InverseResult):
    """For each pair of groups, the dose of the baseline that does as much as a dose of the level.

    It is a ratio ``"B / A"`` if the formula logs the dose: one unit of B does as much as that many
    units of A. Otherwise it is a shift ``"B - A"``: B at x does as much as A at x plus the shift.

    Examples
    --------
    >>> fit = sc.ols("sbp ~ age + sex", sc.datasets.load("blood_pressure"))
    >>> potency = fit.relative_potency("sex")
    >>> potency
    <Relative potency by sex: 1 shift in age at 95%>
    """

    _groups: Groups
    _pairs: tuple[Target, ...]
    _curve: Target
    _dose: str
    _ratio: bool
    #: If relative doses are compared, their share of the way between the doses `_ends`.
    _fraction: float | None = None
    _ends: tuple[float, float] | None = None

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each pair, under each level of any other factor that matters.

        Returns
        -------
        DataFrame
            The columns of `EffectiveDose.to_frame`, then ``level`` and ``baseline``. A potency is
            ``extrapolated`` if it exceeds the whole range of the doses, or with `fraction` if
            either dose lies beyond the data. A shift of dates is in days.

        Examples
        --------
        >>> potency.to_frame()[["estimate", "se", "lower", "upper"]].round(2)
                       estimate    se  lower  upper
        contrast
        male - female     14.13  2.56   9.31  19.68
        """
        return self._frame("contrast").assign(**pair_columns(self._pairs, [*self._groups.implied]))

    def plot(self, ax: AxesLike = None) -> Any:
        """Draw the potencies with their sets, as a forest plot.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            By default that of a new figure.

        Examples
        --------
        >>> potency.plot().get_xlabel()
        'shift in age'
        """
        frame = self._frame("contrast")
        return plot_potencies(
            frame, self._sets, self._groups.name, self._dose, self._ratio, self._constant, ax
        )

    def _entries(self) -> Entries:
        frame = self._frame("contrast")
        cells = set_cells(frame, self._sets, None, self._ratio)
        return Entries(keys_of(frame.index), cells, family_words(self._constant))

    def _report(self) -> Report:
        about = (self._curve, self._domain, self._groups.name, self._dose, self._ratio)
        rest = self._constant, self._groups.notes(), self._fraction, self._ends
        return potency_report(self._frame("contrast"), self._sets, *about, *rest)

    def __repr__(self) -> str:
        size = len(self._found)
        kind = f"ratio{'s' * (size > 1)} of" if self._ratio else f"shift{'s' * (size > 1)} in"
        level = level_words(self._constant)
        return f"<Relative potency by {self._groups.name}: {size} {kind} {self._dose} at {level}>"
