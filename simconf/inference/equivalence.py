"""Equivalence, non-inferiority and non-superiority by the intersection-union test."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..engine.distributions import Critical, Student
from ..engine.pieces import Array
from ..errors import SimconfError, check_choice, is_number
from ..model.model import Model
from ..model.region import Region
from ..model.region_parser import check_estimable, parse_region
from ..model.target import Target
from ..model.variables import Points, show
from ..report.table import Column, Report, Table, number, pvalue, resolution_for
from ..storage import stored
from .band_report import scale_facts, scale_words
from .confidence import SCALES, term_target
from .family import Member, member_df
from .groups import Groups
from .limits import Limits, largest
from .result import Constant, ResultWithConstant, model_facts, model_notes
from .settings import Settings
from .shapes import Hyperbolic
from .slices import brief
from .views import Figure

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
    reach = sum(abs(weight) for _, weight in target.cells) / 2
    finite = [abs(margin) for margin in margins if np.isfinite(margin)]
    if target.of_means and target.model.link.range == (0, 1) and min(finite) > reach:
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
        target = term_target(model, terms).as_change_of_mean()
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
    df = min(member_df(*member) for member in members)
    critical = Critical.of(Student(df, two_sided=False), settings.alpha)
    kind = "intersection-union test"
    constant = Constant(
        critical,
        settings,
        df,
        kind if model.accuracy == "exact" else f"{model.accuracy}, {kind}",
        1,
    )
    pairs = []
    for target, domain in members:
        check_estimable(target, domain)
        limits = Limits(
            target, domain, Hyperbolic(), critical.value, Limits.shares_for(settings.side)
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

    def shortfall(points: Points) -> Array:
        estimate, se = limits.target.evaluate(points)
        return np.maximum(margins[0] - estimate, estimate - margins[1]) / se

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
        self, ax: Any = None, *, along: str | None = None, at: Mapping[str, Any] | None = None
    ) -> Any:
        """Draw each difference with its one-sided limits and the margins.

        The arguments are `Band.plot`'s. With several numeric variables it draws slices, which
        may miss the extremes.

        Examples
        --------
        >>> equivalence.plot().get_xlabel()
        'age'
        """
        first = self._pairs[0].limits
        figure = Figure(
            bands=[(pair.limits.target.label, pair.limits) for pair in self._pairs],
            heading=f"{self._verdict().capitalize()}: one-sided {self._constant.level} limits",
            ylabel=f"difference in {first.target.model.response}{scale_words(first, ' ({})')}",
            reference=0.0,
            margins=[margin for margin in self.margin if np.isfinite(margin)],
        )
        return figure.plot(ax, along, at)

    def _verdict(self) -> str:
        return f"{self.alternative} is {'shown' if self.equivalent else 'not shown'}"

    def _within(self) -> str:
        low, high = map(show, self.margin)
        words = {"lower": f"above {low}", "upper": f"below {high}"}
        return words.get(self._constant.settings.side, f"between {low} and {high}")

    def _report(self) -> Report:
        frame, first = self.to_frame(), self._pairs[0].limits
        model, (worst, place) = first.target.model, self._worst()
        variables = model.design.variables
        where = ", ".join(
            f"{name} = {brief(first, name, variables[name].encode([value])[0])}"
            for name, value in place.items()
        )
        where = "; ".join(
            filter(None, [worst.limits.target.label if len(frame) > 1 else "", where])
        )
        facts = [
            *model_facts(model),
            ("Region", str(first.domain)),
            *scale_facts(first),
            ("Margin", self._within()),
            ("Level", f"alpha = {self.alpha:g}"),
            *self._constant.facts()[1:],
            ("p-value", pvalue(self.pvalue, False)),
        ]
        if self.margin[0] == -self.margin[1] or (
            np.isinf(self.margin).any() and self.smallest_margin
        ):
            facts.append(
                ("Smallest margin", number(self.smallest_margin) + (f" ({where})" if where else ""))
            )
        resolution = resolution_for(frame["smallest_margin"] / 10)
        columns: Sequence[Column] = [
            Column.of_text("difference", frame.index),
            *(Column.of_numbers(name, frame[name], resolution) for name in ("lower", "upper")),
            Column.of_pvalues("p-value", frame["pvalue"], False),
            Column.of_flags("shown", frame["equivalent"]),
        ]
        caption = (
            "Extreme one-sided limits over the region"
            + "; p-values adjusted by Holm's method" * (len(frame) > 1)
        )
        subject = first.target.label if len(frame) == 1 else "every difference"
        claim = (
            f"{subject} stays {self._within()}{scale_words(first, ' on the {}')} over the whole "
            "region"
        )
        reason = f"with {self._constant.level} confidence, {claim}."
        if not self.equivalent:
            reason = f"the data do not establish that {claim}. Nor does that show the opposite."
        paragraphs = [f"{self._verdict().capitalize()}: {reason}"]
        if self.equivalent and not frame["equivalent"].all():
            paragraphs.append(
                "That one claim covers every pair. The table's stricter verdicts are for picking "
                "out pairs when it fails."
            )
        paragraphs += [*self._notes, *model_notes(model, first.target.of_means)]
        title = f"{self.alternative.capitalize()} test for {model.response}"
        return Report(title, facts, [Table(caption, columns)], paragraphs)

    def __repr__(self) -> str:
        margin = f"smallest margin {self.smallest_margin:.4g}"
        return f"<Equivalence test: {self._verdict()}, p = {self.pvalue:.3g}, {margin}>"
