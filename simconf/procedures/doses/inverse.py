"""Invert a band along the dose, as effective doses and relative potencies both do.

The confidence set for the dose at which a curve f meets a value y holds each x at which the band
includes y. For a straight line and a pointwise constant, that is Fieller's (1954) set. The estimate
solves f(x) = y, and its standard error by the delta method is se(f(x)) / |f'(x)|.

This module also finds which variable is the dose, how far it can go, and which side of the band
gives a one-sided limit for it.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from simconf.bands.constant import Constant
from simconf.bands.family import Family
from simconf.bands.limits.band import Limits
from simconf.bands.sampling_laws import law_of
from simconf.bands.settings import Settings
from simconf.bands.shapes.plain import Hyperbolic
from simconf.bands.slices import Slice
from simconf.engine.arrays import Array, norms
from simconf.engine.rowmaps import combinations
from simconf.engine.search.extremes import Stretches
from simconf.errors import SimconfError, listed
from simconf.estimands.slope import Slope
from simconf.estimands.sums import Contrast
from simconf.estimands.target import Target
from simconf.fits.model import Model
from simconf.formulas.variables import Points, count, take
from simconf.procedures.curves.values import single_roots
from simconf.procedures.groups.plan import keyed_index
from simconf.procedures.protocol import ResultWithConstant
from simconf.regions.axes import nearest_pole
from simconf.regions.by_variable import is_table, numeric_variables
from simconf.regions.domain import Domain, Region
from simconf.regions.ellipsoid import EllipsoidPart
from simconf.regions.grids import spread_points
from simconf.regions.parse import as_written, named_variables, parse_region
from simconf.regions.parts import Interval
from simconf.storage.schema import stored

#: The most combinations of levels, each of which needs an inversion of its own.
MOST_CELLS = 1000
#: How far inside an end at which the formula has a pole the dose stops, as a share of its range.
_INSIDE = 1e-9
#: How many times the data's range a nonlinear curve is followed beyond them.
_NONLINEAR_REACH = 2


def find_dose(target: Target, region: Any, others: str, groups: Collection[str] = ()) -> str:
    """The variable to which the region gives an interval, or else the one that it leaves out."""
    numeric = [name for name in numeric_variables(target) if name not in groups]
    named, written = named_variables(region, target), as_written(region)
    left_out = [name for name in numeric if name not in named]
    if isinstance(written, Mapping):
        for name in written:
            target.model.design.variable(name)
        entries = {name: written[name] for name in numeric if name in written}
        domain = parse_region(entries, "typical", target)
        free = [name for name in entries if isinstance(domain.part_of(name), Interval)]
    else:
        free = [] if is_table(written) else [name for name in numeric if name in named]
    if not free or others == "observed":
        free += left_out
    if not free:
        raise SimconfError(
            "No numeric variable is free to be the dose. Fit the dose as a number, and give it an "
            "interval in the region or leave it out."
        )
    if len(free) > 1:
        raise SimconfError(
            f"{listed(free)} are all free, and only the dose may be. Hold the others in the "
            f"region, as in {{{free[1]!r}: value}}; or give the dose an interval there, with "
            "others='average'."
        )
    return free[0]


def whole_extent(target: Target, name: str) -> tuple[Any, Any]:
    """As far as the formula is defined, as it would be written in a region."""
    design = target.model.design
    variable, ends = design.variables[name], np.array(design.valid_range(name, target.terms))
    if not target.model.is_linear:  # it has no band on an unbounded region, nor up to a pole
        low, high = variable.range
        far = np.array([low, high]) + _NONLINEAR_REACH * (high - low) * np.array([-1, 1])
        far = far.round(1 - int(np.floor(np.log10(high - low or 1.0))))  # reports state these ends
        first, last = far.clip(*np.where(ends == 0, 0, (ends + variable.range) / 2)).tolist()
        return (variable.value(first), variable.value(last)) if variable.clock else (first, last)
    if variable.clock is None and any(f.expression for f in design.factors_of(name, target.terms)):

        def size(x: Array) -> Array:
            return norms(target.rows({**take(design.fitted, slice(1)), name: x}, strict=False))

        span = float(np.ptp(variable.range)) or 1.0
        ends = np.array([nearest_pole(size, *side, span) for side in zip(variable.range, ends)])
    if variable.clock is not None:
        inside = (ends > variable.bounds[0] + 1) & (ends < variable.bounds[1] - 1)
        ends = np.where(inside, ends, [-np.inf, np.inf])
    elif np.isfinite(ends).all():
        rows = target.rows({**take(design.fitted, slice(1)), name: ends}, strict=False)
        ends += _INSIDE * np.ptp(ends) * np.array([1, -1]) * ~np.isfinite(rows).all(axis=1)
    low, high = (variable.value(end) if np.isfinite(end) else float(end) for end in ends)
    return low, high


def free_cells(domain: Domain, dose: str) -> tuple[list[str], list[Points]]:
    """The variables that vary beside the dose, and each point at which they are held."""
    dose_part = domain.part_of(dose)
    rest = replace(domain, parts=tuple(part for part in domain.parts if part is not dose_part))
    if isinstance(dose_part, EllipsoidPart):
        rest = replace(
            rest, parts=(*rest.parts, *[dose_part.levels] * bool(dose_part.levels.names))
        )
    elif not isinstance(dose_part, Interval) or rest.n_continuous:
        raise SimconfError(
            f"The region ({domain}) must give {dose!r} an interval, and hold the other numeric "
            "variables at one value or a few. Give it as a dict."
        )
    if (total := combinations(rest.axes)) > MOST_CELLS:
        raise SimconfError(
            f"The region has {total:,} combinations of levels, and up to {MOST_CELLS:,} are taken. "
            "Name fewer, or use others='average'."
        )
    points = spread_points(rest, 2, MOST_CELLS)
    return rest.varying, [take(points, slice(i, i + 1)) for i in range(count(points))]


def row_keys(
    model: Model, outer: Sequence[str], cells: Sequence[Points], labels: Sequence[Any]
) -> tuple[Any, ...]:
    """A key for each label in each cell, which starts with the levels of the `outer` factors."""
    variables = model.design.variables
    levels = ([variables[name].value(cell[name][0]) for name in outer] for cell in cells)
    return tuple((*own, label) if outer else label for own in levels for label in labels)


def band_settings(
    curve: Target, dose: str, cells: Sequence[Points], settings: Settings
) -> Settings:
    """The settings for the band. Its side follows from the dose's, and from the curve's trend."""
    if settings.two_sided:
        return settings
    design, nowhere, trends = curve.model.design, Domain(()), set()
    low, high = np.clip(design.variables[dose].range, *design.valid_range(dose, curve.terms))
    both = replace(settings, side="two-sided", method="pointwise")
    for cell in cells:
        conditioning = {name: float(x[0]) for name, x in cell.items()}
        ends = (({**conditioning, dose: high}, 1.0), ({**conditioning, dose: low}, -1.0))
        rise = replace(curve, quantity=Contrast(curve.quantity, ends))
        c = Family.of_one(rise, nowhere, Hyperbolic(), both).constant().critical.value
        found = Limits(rise, nowhere, Hyperbolic(), c, (1.0, 1.0)).linear({})
        trends.add(int(found.lower[0] > 0) - int(found.upper[0] < 0))
    if trends not in ({1}, {-1}):
        raise SimconfError(
            f"side={settings.side!r} needs curves that are all shown to rise, or all to fall, over "
            f"the data's range of {dose}. Use side='two-sided'. For a shelf life, or if you know "
            "the direction, read the crossing off a one-sided sim_band with significant_region."
        )
    # A rising curve can reach a value no sooner than its upper limit does.
    return replace(
        settings, side="upper" if (settings.side == "lower") == (1 in trends) else "lower"
    )


def conservative_method(model: Model, size: int, settings: Settings) -> str:
    """The method for a finite family whose correlations depend on where its unknown doses lie."""
    sidak_holds = settings.two_sided and law_of(model).normal_theory
    return "exact" if size == 1 else "sidak" if sidak_holds else "bonferroni"


@stored("inverse")
@dataclass(frozen=True)
class Inverse:
    """Where a curve meets a value: the estimate, its error by the delta method, and the set."""

    estimate: float
    se: float
    stretches: Stretches
    cut_off: bool = False
    extrapolated: bool = False


def meeting_places(line: Slice, values: Array) -> Array:
    """Where the fit meets each value on the band's scale; NaN unless that is one place."""
    return single_roots(line, line.limits.link.linear(values), [line.variable.range])


def invert(line: Slice, values: Array) -> list[Inverse]:
    """For each value on the band's scale, where the band along a slice includes it."""
    limits, target = line.limits, line.limits.target
    sigma = target.model.estimates.sigma if limits.in_sigmas else 1.0
    estimates = meeting_places(line, sigma * values)
    slope, se = replace(target, quantity=Slope(target.quantity, line.name)), estimates.copy()
    if (met := ~np.isnan(estimates)).any():
        at = line.points(estimates[met])
        with np.errstate(all="ignore"):
            error = sigma * limits.at(at).se if limits.in_sigmas else target.evaluate(at)[1]
            se[met] = error / abs(slope.linearised(at).value)
    return list(map(Inverse, estimates.tolist(), se.tolist(), line.including(values)))


@dataclass(frozen=True, eq=False, repr=False)
class InverseResult(ResultWithConstant):
    """Confidence sets, a row each. `_outer` names the free factors, whose levels lead each key."""

    _found: tuple[Inverse, ...]
    _keys: tuple[Any, ...]
    _outer: tuple[str, ...]
    _domain: Domain
    _constant: Constant

    @property
    def sets(self) -> list[list[tuple[Any, Any]]]:
        """For each row a list of ``(low, high)``: it may be empty, disconnected or unbounded.

        Examples
        --------
        >>> np.round(doses.sets, 2).tolist()
        [[[-1.64, -1.31]]]
        """
        return list(map(self._shown, self._sets))

    @property
    def _sets(self) -> list[Stretches]:
        return [row.stretches for row in self._found]

    @property
    def region(self) -> Region:
        """Where the dose ranged, and where the other variables were held."""
        return Region(self._domain)

    def _shown(self, stretches: Stretches) -> list[tuple[Any, Any]]:
        return list(stretches)

    def _frame(self, name: str) -> pd.DataFrame:
        found = self._found
        columns = {
            "estimate": [row.estimate for row in found],
            "se": [row.se for row in found],
            "lower": [row.stretches[0][0] if row.stretches else np.nan for row in found],
            "upper": [row.stretches[-1][1] if row.stretches else np.nan for row in found],
            "cut_off": [row.cut_off for row in found],
            "pieces": [len(row.stretches) for row in found],
            "extrapolated": [row.extrapolated for row in found],
        }
        return pd.DataFrame(columns, keyed_index(self._keys, self._outer, name))
