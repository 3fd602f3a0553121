"""Equivalence, non-inferiority and non-superiority by the intersection-union test."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from simconf.bands.constant import Constant
from simconf.bands.family import intersection_union_constant
from simconf.bands.limits import Limits, largest
from simconf.bands.rowsets import Member
from simconf.bands.settings import Settings
from simconf.bands.shapes import Hyperbolic
from simconf.engine.arrays import Array
from simconf.errors import SimconfError, check_choice, is_number
from simconf.estimands.target import Target
from simconf.fits.model import Model
from simconf.options import AxesLike, Level
from simconf.procedures.curves.confidence import SCALES, change_of_mean, term_target
from simconf.procedures.groups.contrasts import Groups
from simconf.procedures.protocol import ResultWithConstant
from simconf.regions.checks import check_estimable
from simconf.regions.parse import parse_region
from simconf.regions.public import Region
from simconf.report.plots.figures import equivalence_figure
from simconf.report.table import Report
from simconf.report.wording.equivalence import Outcome, equivalence_report
from simconf.storage.tags import stored

_SIDES = {"equivalence": "two-sided", "non-inferiority": "lower", "non-superiority": "upper"}


def _read_margin(margin: Any, side: str) -> tuple[float, float]:
    if is_number(margin) and 0 < margin < np.inf:
        low, high = -float(margin), float(margin)
    elif np.ndim(margin) == 1 and len(margin) == 2 and all(map(is_number, margin)):
        low, high = map(float, margin)
        needed = [end for end, unused in ((low, "upper"), (high, "lower")) if side != unused]
        if not (low < high and np.isfinite(needed).all()):
            raise SimconfError(
                f"margin=({low:g}, {high:g}) must be finite, with its low end below its high end. "
                "For one end alone, use alternative='non-inferiority' or 'non-superiority'."
            )
    else:
        raise SimconfError(
            f"margin must be a positive, finite number or (low, high), not {margin!r}. It is the "
            "largest difference that would not matter in practice."
        )
    return -np.inf if side == "upper" else low, np.inf if side == "lower" else high


def _check_probability_margin(target: Target, margins: tuple[float, float]) -> None:
    reach = max(map(abs, target.quantity.bounds(target.model)))
    finite = [abs(margin) for margin in margins if np.isfinite(margin)]
    if min(finite) > reach:
        raise SimconfError(
            f"margin={min(finite):g} exceeds any difference of probabilities. Give a proportion, "
            "such as 0.1 for ten points."
        )


def _read_members(
    model: Model,
    group: Any,
    region: Any,
    terms: Any,
    contrasts: Any,
    control: Any,
    scale: Any,
    others: str,
) -> tuple[list[Member], list[str]]:
    """The differences to test, and notes on the cells that were left out."""
    if scale is None and not model.link.is_identity:
        raise SimconfError(
            f"The model has a {model.link.label} link, so the margin needs a scale: "
            "scale='response' for a difference of means or probabilities, or scale='link'."
        )
    check_choice("scale", "link" if scale is None else scale, SCALES)
    if terms is None:
        if isinstance(contrasts, str) and contrasts == "all":
            raise SimconfError(
                "No margin bounds all contrasts, which have any size. Use 'pairwise'."
            )
        groups = Groups.read(model, group, region, scale).comparable(contrasts, region, others)
        return groups.members(groups.contrasts(contrasts, control), region, others), groups.notes()
    if group is not None or control is not None:
        raise SimconfError(
            "Give either a group to compare or terms to test against zero, not both."
        )
    if scale == "response" and not model.link.is_identity:
        target = change_of_mean(term_target(model, terms))
    else:
        target = term_target(model, terms)
    return [(target, parse_region(region, others, target))], []


def equivalence_test(
    model: Model,
    group: Any,
    region: Any,
    margin: Any,
    terms: Any,
    alternative: str,
    contrasts: Any,
    control: Any,
    scale: Any,
    others: str,
    alpha: Any,
) -> Equivalence:
    check_choice("alternative", alternative, _SIDES)
    settings = Settings.read(alpha, _SIDES[alternative])
    if settings.alpha >= 0.5:
        raise SimconfError(
            f"alpha={alpha} would claim equivalence on no evidence. Use one below 0.5."
        )
    margins = _read_margin(margin, settings.side)
    members, notes = _read_members(model, group, region, terms, contrasts, control, scale, others)
    _check_probability_margin(members[0][0], margins)
    constant = intersection_union_constant(members, settings)
    pairs = []
    for target, domain in members:
        check_estimable(target, domain)
        limits = Limits(
            target, domain, Hyperbolic(), constant.critical.value, Limits.shares_for(settings.side)
        )
        pairs.append(_test_pair(limits, margins, constant))
    return Equivalence(tuple(pairs), margins, alternative, constant, tuple(notes))


@stored("equivalence-pair")
@dataclass(frozen=True)
class _Pair:
    limits: Limits
    lower: float
    upper: float
    lower_at: dict[str, Any]
    upper_at: dict[str, Any]
    pvalue: float

    @property
    def smallest_margin(self) -> float:
        sides = zip((-self.lower, self.upper), self.limits.shares)
        return max(0.0, *(reach for reach, share in sides if share))


def _test_pair(limits: Limits, margins: tuple[float, float], constant: Constant) -> _Pair:
    ends = [limits.extreme(False), limits.extreme(True)]

    shortfall = partial(limits.shortfall, margins)
    weakest, weakest_at = largest(shortfall, limits.domain)
    # Each search tries what the others found, so the verdict and the p-value cannot disagree.
    if limits.domain.bounded:
        with np.errstate(all="ignore"):
            weakest = float(np.nanmax([weakest, *(shortfall(at)[0] for _, at in ends if at)]))
        for side, there in enumerate(limits.linear(weakest_at)[2:]):
            if (there[0] > ends[side][0]) if side else (there[0] < ends[side][0]):
                ends[side] = float(there[0]), weakest_at
    (lower, lower_at), (upper, upper_at) = ends
    places = limits.place(lower_at), limits.place(upper_at)
    return _Pair(limits, lower, upper, *places, constant.pvalue(-weakest))


def _holm(pvalues: Array) -> Array:
    order = np.argsort(pvalues, kind="stable")
    adjusted = np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)[np.argsort(order)]


@stored("equivalence")
@dataclass(frozen=True, eq=False, repr=False)
class Equivalence(ResultWithConstant):
    """Whether every difference stays within a margin over the whole region.

    The claim needs every point and every pair to pass, so each is judged by its own one-sided
    limit with no adjustment: `critical_value` is the plain t quantile.

    Attributes
    ----------
    margin : (float, float)
        The margins; the one that a one-sided alternative lacks is infinite.
    alternative : str

    Examples
    --------
    >>> fit = sc.ols("sbp ~ age * sex", sc.datasets.load("blood_pressure"))
    >>> equivalence = fit.equivalence_test("sex", margin=25)
    >>> equivalence.equivalent, round(equivalence.smallest_margin, 2)
    (True, 21.06)
    """

    _pairs: tuple[_Pair, ...]
    margin: tuple[float, float]
    alternative: str
    _constant: Constant
    _notes: tuple[str, ...] = ()

    @property
    def equivalent(self) -> bool:
        """Whether the alternative is shown. False means not shown; it does not mean different.

        Examples
        --------
        >>> equivalence.equivalent
        True
        """
        return bool(self.margin[0] < self.lower or np.isinf(self.margin[0])) and bool(
            self.upper < self.margin[1] or np.isinf(self.margin[1])
        )

    @property
    def pvalue(self) -> float:
        """The p-value against a difference that reaches the margin somewhere.

        Examples
        --------
        >>> round(equivalence.pvalue, 4)
        0.0074
        """
        return max(pair.pvalue for pair in self._pairs)

    @property
    def lower(self) -> float:
        """The smallest one-sided lower limit over the region and the pairs.

        Examples
        --------
        >>> round(equivalence.lower, 2)
        5.27
        """
        return min(pair.lower for pair in self._pairs)

    @property
    def upper(self) -> float:
        """The largest one-sided upper limit over the region and the pairs.

        Examples
        --------
        >>> round(equivalence.upper, 2)
        21.06
        """
        return max(pair.upper for pair in self._pairs)

    @property
    def smallest_margin(self) -> float:
        """The symmetric margin above which the test would succeed.

        Examples
        --------
        >>> round(equivalence.smallest_margin, 2)
        21.06
        """
        return max(pair.smallest_margin for pair in self._pairs)

    def _worst(self) -> tuple[_Pair, dict[str, Any]]:
        pair = max(self._pairs, key=lambda own: own.smallest_margin)
        below, above = pair.limits.shares
        return pair, pair.lower_at if not above or (
            below and -pair.lower > pair.upper
        ) else pair.upper_at

    @property
    def extreme_at(self) -> dict[str, Any]:
        """The point at which a limit reaches `smallest_margin`.

        Examples
        --------
        >>> equivalence.extreme_at
        {'age': 17.0}
        """
        return dict(self._worst()[1])

    @property
    def region(self) -> Region:
        """Where the claim holds.

        Examples
        --------
        >>> equivalence.region["age"]
        (17.0, 70.0)
        """
        return Region(self._pairs[0].limits.domain)

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each pair, indexed by its label.

        Returns
        -------
        DataFrame
            ``lower``, ``upper`` and ``smallest_margin``; ``pvalue``, adjusted by Holm's method,
            and ``equivalent``, which picks out pairs with the familywise error held;
            ``pvalue_unadjusted``; and ``lower_at`` and ``upper_at``, where the extremes lie.

        Examples
        --------
        >>> equivalence.to_frame()[["lower", "upper", "equivalent"]].round(2)
                       lower  upper  equivalent
        contrast
        male - female   5.27  21.06        True
        """
        pairs, raw = self._pairs, np.array([pair.pvalue for pair in self._pairs])
        columns = {
            **{
                name: [getattr(p, name) for p in pairs]
                for name in ("lower", "upper", "smallest_margin")
            },
            "pvalue": _holm(raw),
            "equivalent": _holm(raw) < self.alpha,
            "pvalue_unadjusted": raw,
            **{name: [dict(getattr(p, name)) for p in pairs] for name in ("lower_at", "upper_at")},
        }
        return pd.DataFrame(
            columns, index=pd.Index([p.limits.target.label for p in pairs], name="contrast")
        )

    def plot(
        self,
        ax: AxesLike = None,
        *,
        along: str | None = None,
        at: Mapping[str, Level] | None = None,
    ) -> Any:
        """Draw each difference with its one-sided limits and the margins.

        The arguments are `Band.plot`'s. With several numeric variables it draws slices, which
        may miss the extremes.

        Examples
        --------
        >>> equivalence.plot().get_xlabel()
        'age'
        """
        bands = [pair.limits for pair in self._pairs]
        return equivalence_figure(bands, self._constant, self._outcome).plot(ax, along, at)

    @property
    def _outcome(self) -> Outcome:
        worst, place = self._worst()
        found = (self.equivalent, self.pvalue, self.smallest_margin)
        return Outcome(self.alternative, self.margin, *found, worst.limits.target.label, place)

    def _report(self) -> Report:
        first = self._pairs[0].limits
        return equivalence_report(
            self.to_frame(), first, self._constant, self._outcome, self._notes
        )

    def __repr__(self) -> str:
        margin = f"smallest margin {self.smallest_margin:.4g}"
        return f"<Equivalence test: {self._outcome.verdict}, p = {self.pvalue:.3g}, {margin}>"
