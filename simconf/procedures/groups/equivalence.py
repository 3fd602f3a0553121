"""Equivalence, non-inferiority and non-superiority over a region (Liu 2010, 5.5).

The null hypothesis is that some difference reaches the margin somewhere. It is a union, so by the
intersection-union principle (Berger 1982) it is rejected at level alpha if each point's own
one-sided t tests all reject, with no adjustment. The p-value is the largest of theirs. At a single
point, these are the two one-sided tests of Schuirmann (1987).

Picking out the pairs that are equivalent is a multiple test, and takes Holm's (1979) adjustment.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from simconf.bands.constant import Constant
from simconf.bands.family import intersection_union_constant
from simconf.bands.limits.band import Limits, largest
from simconf.bands.settings import Settings, check_flag
from simconf.bands.shapes.plain import Hyperbolic, check_bounded
from simconf.engine.arrays import Array
from simconf.engine.distributions.classical import Student
from simconf.engine.distributions.protocol import Critical
from simconf.errors import SimconfError, check_choice, is_number, warn
from simconf.estimands.scales import (
    check_has_sigma,
    is_ratio,
    read_effect,
    warn_of_transformed_units,
)
from simconf.estimands.target import Target
from simconf.estimands.transforms import is_transformed
from simconf.fits.model import Model
from simconf.formulas.variables import Points
from simconf.options import AxesLike, Level
from simconf.procedures.curves.confidence import change_of_mean, check_ratio_is_bounded, term_target
from simconf.procedures.groups.alike import largest_sets
from simconf.procedures.groups.levels import Question, is_named
from simconf.procedures.groups.plan import Plan, is_pair, keyed_index, make_plan, pair_columns
from simconf.procedures.protocol import ResultWithConstant
from simconf.regions.domain import Region
from simconf.regions.parse import check_estimable, parse_region, with_others_averaged
from simconf.report.plots.figures import equivalence_figure
from simconf.report.table import Report
from simconf.report.wording.groups import Outcome, equivalence_report, interval_words
from simconf.report.wording.tabulation import Entries, band_entries, keys_of
from simconf.storage.schema import stored

_SIDES = {"equivalence": "two-sided", "non-inferiority": "lower", "non-superiority": "upper"}


def _read_plan(model: Model, asked: Question, terms: Any) -> Plan:
    """The differences to test. Those for `terms` have no groups."""
    if terms is None:
        if asked.all_contrasts:
            raise SimconfError(
                "No margin bounds all contrasts, which have any size. Use 'pairwise'."
            )
        plan = make_plan(model, asked)
        for target, domain in plan.members:
            if target.of_means:
                check_bounded(domain, "A difference on the response scale")
        return plan
    if any(given is not None for given in (asked.group, asked.control, asked.slope, asked.by)):
        raise SimconfError(
            "Give either a group to compare or terms to test against zero, not both. "
            "control=, slope= and by= go with a group."
        )
    if not is_named(asked.contrasts, "pairwise"):
        raise SimconfError("contrasts is for groups, and terms are tested against zero. Drop it.")
    if asked.pair_regions is not None:
        raise SimconfError("pair_regions is for groups, and terms have one region. Use region=.")
    target = term_target(model, terms)
    if asked.scale not in ("link", "response", "ratio"):
        raise SimconfError(
            f"scale={asked.scale!r} compares the means of groups, and terms are tested against "
            "zero. Use scale='link', 'response' or 'ratio'."
        )
    if asked.scale == "response" and not model.link.is_identity:
        target = change_of_mean(target)
    target = with_others_averaged(target, asked.region, asked.others)
    return Plan((), ((target, parse_region(asked.region, asked.others, target)),), (), (), ())


def equivalence_test(
    model: Model,
    asked: Question,
    margin: Any,
    terms: Any,
    alternative: str,
    alpha: Any,
    standardized: Any,
) -> Equivalence:
    check_choice("alternative", alternative, _SIDES)
    settings = Settings.read(alpha, _SIDES[alternative])
    if settings.alpha >= 0.5:
        raise SimconfError(
            f"alpha={alpha} would claim equivalence on no evidence. Use one below 0.5."
        )
    standardized = check_flag("standardized", standardized)
    if isinstance(asked.scale, str) and asked.scale == "standardized":
        asked, standardized = asked._replace(scale="link"), True
    if asked.scale is None and not model.link.is_identity:
        raise SimconfError(
            f"The model has a {model.link.label} link, so the margin needs a scale: "
            "scale='response' for a difference of means or probabilities, scale='risk-ratio', "
            "'mean-ratio' or 'odds-ratio' for their ratio, or scale='link'."
        )
    unstated = asked.scale is None
    asked = asked._replace(scale="link") if unstated else asked
    model, link, _ = read_effect(model, asked.scale, asked.others)
    if standardized:
        _check_has_sigma(model, asked.scale)
    margins = (_read_ratio_margin if is_ratio(link) else _read_margin)(margin, settings.side)
    if unstated and is_transformed(model) and 0 < margins[0] < 1 < margins[1] < np.inf:
        warn(
            f"The margins are read in units of {model.response}, and so exclude zero. "
            "If they are ratios, pass scale='ratio'; scale='link' gives no warning."
        )
    strata, members, keys, _, _ = _read_plan(model, asked, terms)
    _check_probability_margin(members[0][0], margins)
    if asked.scale == "response":
        warn_of_transformed_units(model)
    constant = intersection_union_constant(members, settings)
    if standardized:
        normal = Critical.of(Student(np.inf, two_sided=False), settings.alpha)
        constant = replace(
            constant, critical=normal, method=f"{constant.method}, by the noncentral t"
        )
    kind, c, pairs = "standardised" if standardized else None, constant.critical.value, []
    for target, domain in members:
        check_estimable(target, domain)
        shares = Limits.shares_for(settings.side)
        limits = Limits(target, domain, Hyperbolic(), c, shares, link, asked=kind)
        check_ratio_is_bounded(limits)
        pairs.append(_test_pair(limits, margins, constant))
    notes = tuple(note for groups in strata for note in groups.notes())
    outer = (tuple(strata[0].within), tuple(strata[0].implied)) if strata else ()
    return Equivalence(tuple(pairs), margins, alternative, constant, notes, keys, *outer)


@stored("equivalence-pair")
@dataclass(frozen=True)
class _Pair:
    """One difference, with its extreme limits on the link scale."""

    limits: Limits
    lower: float
    upper: float
    lower_at: dict[str, Any]
    upper_at: dict[str, Any]
    pvalue: float
    #: Where the evidence is weakest; results stored before format 4 search for it again.
    weakest_at: Points | None = None

    @property
    def smallest_margin(self) -> float:
        sides = zip((-self.lower, self.upper), self.limits.shares)
        return self.shown(max(0.0, *(distance for distance, share in sides if share)))

    def shown(self, linear: float) -> float:
        return float(self.limits.link.mean(np.array(linear)))


def _shortfall(limits: Limits, margins: tuple[float, float]) -> Callable[[Points], Array]:
    """Minus the t statistic against the nearer margin, which is largest at the weakest point."""
    low, high = limits.link.linear(np.array(margins)).tolist()
    return partial(limits.shortfall, (low, high))


def _test_pair(limits: Limits, margins: tuple[float, float], constant: Constant) -> _Pair:
    ends = [limits.extreme(False), limits.extreme(True)]
    shortfall = _shortfall(limits, margins)
    weakest, weakest_at = largest(shortfall, limits.domain, limits.kind)
    # Each search tries what the others found, so the verdict and the p-value cannot disagree.
    if limits.domain.bounded:
        with np.errstate(all="ignore"):
            weakest = float(np.nanmax([weakest, *(shortfall(at)[0] for _, at in ends if at)]))
        for side, there in enumerate(limits.linear(weakest_at)[2:]):
            if (there[0] > ends[side][0]) if side else (there[0] < ends[side][0]):
                ends[side] = float(there[0]), weakest_at
    (lower, lower_at), (upper, upper_at) = ends
    places = limits.place(lower_at), limits.place(upper_at)
    return _Pair(limits, lower, upper, *places, constant.pvalue(-weakest), weakest_at)


def _holm(pvalues: Array) -> Array:
    """The i-th smallest of n is multiplied by n - i + 1, and the results are made monotone."""
    order = np.argsort(pvalues, kind="stable")
    adjusted = np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)[np.argsort(order)]


@stored("equivalence")
@dataclass(frozen=True, eq=False, repr=False)
class Equivalence(ResultWithConstant):
    """Whether every difference stays within a margin over the whole region.

    The claim needs every point and every pair to pass, so each is judged by its own one-sided
    limit with no adjustment: `critical_value` is the plain t quantile. With
    ``standardized=True`` the margin, the estimates and the limits are in units of sigma, and
    `critical_value` is the normal quantile that each point's noncentral t must pass.

    Attributes
    ----------
    margin : (float, float)
        The margins; the one that a one-sided alternative lacks is infinite, or for a ratio 0.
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
    #: What each pair is indexed by, the factors of ``by=``, and the parents of nested factors.
    _keys: tuple[Any, ...] = ()
    _by: tuple[str, ...] = ()
    _implied: tuple[str, ...] = ()

    @property
    def _index(self) -> pd.Index:
        keys = self._keys or [band.target.label for band in self._bands]
        return keyed_index(keys, self._by, "contrast")

    @property
    def _bands(self) -> list[Limits]:
        return [pair.limits for pair in self._pairs]

    @property
    def equivalent(self) -> bool:
        """Whether the alternative is shown. False means not shown; it does not mean different."""
        (low, high), (below, above) = self.margin, self._pairs[0].limits.shares
        return bool((not below or low < self.lower) and (not above or self.upper < high))

    @property
    def pvalue(self) -> float:
        """The p-value against a difference that reaches the margin somewhere."""
        return max(pair.pvalue for pair in self._pairs)

    @property
    def lower(self) -> float:
        """The smallest one-sided lower limit over the region and the pairs."""
        return min(pair.shown(pair.lower) for pair in self._pairs)

    @property
    def upper(self) -> float:
        """The largest one-sided upper limit over the region and the pairs."""
        return max(pair.shown(pair.upper) for pair in self._pairs)

    @property
    def smallest_margin(self) -> float:
        """The symmetric margin above which the test would succeed; a ratio m means (1/m, m)."""
        return max(pair.smallest_margin for pair in self._pairs)

    def _worst(self) -> tuple[_Pair, dict[str, Any]]:
        pair = max(self._pairs, key=lambda pair: pair.smallest_margin)
        below, above = pair.limits.shares
        lower_is_worse = not above or (below and -pair.lower > pair.upper)
        return pair, pair.lower_at if lower_is_worse else pair.upper_at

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
        """Where the claim holds. Where each pair has a region of its own, it is the first's."""
        return Region(self._pairs[0].limits.domain)

    @cached_property
    def _weakest(self) -> list[tuple[float, float]]:
        places = (
            pair.weakest_at or largest(_shortfall(band, self.margin), band.domain, band.kind)[1]
            for pair, band in zip(self._pairs, self._bands)
        )
        return [band.estimate_at(place) for band, place in zip(self._bands, places)]

    def _alike(self) -> tuple[list[Any], Array] | None:
        """The levels, and which two are shown equivalent; None unless every pair was tested so."""
        targets = [pair.limits.target for pair in self._pairs]
        if self.alternative != "equivalence" or not all(map(is_pair, targets)):
            return None
        low, high = self._pairs[0].limits.link.linear(np.array(self.margin))
        if not np.isclose(-low, high, 1e-2, 0):  # the sets would depend on the order of the levels
            return None
        names = [
            n for n in dict.fromkeys([*self._by, *targets[0].compared]) if n not in self._implied
        ]
        ends = [[tuple(cell[n] for n in names) for cell, _ in target.cells] for target in targets]
        place = {
            cell: i for i, cell in enumerate(sorted({cell for cells in ends for cell in cells}))
        }
        # Groups in different levels of by= are not compared, so they share no set.
        strata = np.array(list(place))[:, : len(self._by)]
        verdicts = np.where((strata[:, None] == strata).all(axis=2), np.nan, 0.0)
        np.fill_diagonal(verdicts, 1.0)
        adjusted = _holm(np.array([pair.pvalue for pair in self._pairs]))
        for (one, other), pvalue in zip(ends, adjusted):
            i, j = place[one], place[other]
            verdicts[i, j] = verdicts[j, i] = np.fmax(verdicts[i, j], pvalue < self.alpha)
        variables = [targets[0].model.design.variables[name] for name in names]
        levels = [tuple(v.value(x) for v, x in zip(variables, cell)) for cell in place]
        named = [level if len(level) > 1 else level[0] for level in levels]
        return None if np.isnan(verdicts).any() else (named, verdicts > 0)

    def groups(self) -> list[tuple[Any, ...]]:
        """Return the largest sets of levels that are shown equivalent to each other.

        The chance that any set holds two levels that are not equivalent is at most `alpha`. The
        pairs are those that `to_frame` picks out, by Holm's method. Equivalence is not transitive,
        so sets may overlap; and levels that share no set are not shown to differ.

        Returns
        -------
        list of tuple
            The larger sets first. A level that is shown equivalent to no other stands alone.
            Under ``by=``, each member is ``(level, group)``, and a set lies within one level.

        Examples
        --------
        >>> fit = sc.ols("content ~ years * C(batch)", sc.datasets.load("drug_stability"))
        >>> fit.equivalence_test("batch", {"years": (0, 2)}, margin=1.2).groups()
        [(1, 2, 4), (1, 3), (5,), (6,)]
        """
        if (found := self._alike()) is None:
            raise SimconfError(
                "Sets of equivalent groups need a two-sided verdict on every pair. Test again with "
                "contrasts='pairwise', alternative='equivalence' and a symmetric margin."
            )
        return [tuple(found[0][i] for i in clique) for clique in largest_sets(found[1])]

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each pair, indexed by its label.

        Returns
        -------
        DataFrame
            ``lower``, ``upper`` and ``smallest_margin``; ``pvalue``, adjusted by Holm's method,
            and ``equivalent``, which picks out pairs with the familywise error held;
            ``pvalue_unadjusted``; and ``lower_at`` and ``upper_at``, where the extremes lie.
            Then ``estimate`` and ``se``, where the evidence is weakest; and ``level`` and
            ``baseline``, the groups of a pair, or None for another contrast.

        Examples
        --------
        >>> equivalence.to_frame()[["lower", "upper", "equivalent"]].round(2)
                       lower  upper  equivalent
        contrast
        male - female   5.27  21.06        True
        """
        pairs, raw = self._pairs, np.array([pair.pvalue for pair in self._pairs])
        targets, adjusted = [pair.limits.target for pair in pairs], _holm(raw)
        estimate, se = np.array(self._weakest).T
        columns = {
            "lower": [pair.shown(pair.lower) for pair in pairs],
            "upper": [pair.shown(pair.upper) for pair in pairs],
            "smallest_margin": [pair.smallest_margin for pair in pairs],
            "pvalue": adjusted,
            "equivalent": adjusted < self.alpha,
            "pvalue_unadjusted": raw,
            **{name: [dict(getattr(p, name)) for p in pairs] for name in ("lower_at", "upper_at")},
            "estimate": estimate,
            "se": se,
            **pair_columns(targets, self._by + self._implied),
        }
        return pd.DataFrame(columns, index=self._index)

    def plot(
        self,
        ax: AxesLike = None,
        *,
        along: str | None = None,
        at: Mapping[str, Level] | None = None,
        panels: bool = False,
    ) -> Any:
        """Draw each difference with its one-sided limits and the margins.

        With several numeric variables it draws slices, which may miss the extremes.

        Parameters
        ----------
        ax, along, at, panels
            As for `Comparison.plot`.

        Examples
        --------
        >>> equivalence.plot().get_xlabel()
        'age'
        """
        figure = equivalence_figure(self._bands, self._constant, self._index, self._outcome)
        return figure.plot(ax, along, at, check_flag("panels", panels))

    @property
    def _outcome(self) -> Outcome:
        worst, place = self._worst()
        found = (self.equivalent, self.pvalue, self.smallest_margin)
        return Outcome(self.alternative, self.margin, *found, worst.limits.target.label, place)

    def _entries(self) -> Entries:
        level = f"{interval_words(self._constant)}s, each by itself"
        return band_entries(keys_of(self._index), self._bands, level, self.margin)

    def _report(self) -> Report:
        sets: list[tuple[Any, ...]] = []
        if len(self._pairs) > 1 and not self.equivalent:
            with contextlib.suppress(SimconfError):  # not all pairs were tested
                sets = self.groups()
        return equivalence_report(
            self.to_frame(), self._bands, self._constant, self._outcome, sets, self._notes
        )

    def __repr__(self) -> str:
        margin = f"smallest margin {self.smallest_margin:.4g}"
        return f"<Equivalence test: {self._outcome.verdict}, p = {self.pvalue:.3g}, {margin}>"


def _read_margin(margin: Any, side: str) -> tuple[float, float]:
    """Both margins; the one that a one-sided test lacks is infinite."""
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


def _read_ratio_margin(margin: Any, side: str) -> tuple[float, float]:
    """One ratio m stands for (1/m, m). Below 1 it could be a share, unless it is a lower end."""
    if is_number(margin) and (1 < margin < np.inf or (side == "lower" and 0 < margin < 1)):
        margin = sorted((1 / margin, margin))
    low, high = _read_margin(margin, side) if np.ndim(margin) else (-1.0, -1.0)
    if high <= 0 or (low <= 0 and side != "upper"):
        raise SimconfError(
            f"For a ratio, margin must be two positive ratios such as (0.8, 1.25), or one "
            f"above 1 such as 1.25, not {margin!r}."
        )
    return max(low, 0.0), high


def _check_probability_margin(target: Target, margins: tuple[float, float]) -> None:
    distance = max(map(abs, target.quantity.bounds(target.model)))
    finite = [abs(margin) for margin in margins if np.isfinite(margin)]
    if min(finite) > distance:
        raise SimconfError(
            f"margin={min(finite):g} exceeds any difference of probabilities. Give a proportion, "
            "such as 0.1 for ten points."
        )


def _check_has_sigma(model: Model, scale: str) -> None:
    check_has_sigma(model, "A standardized margin")
    if scale not in ("link", "response"):
        raise SimconfError(
            f"A margin is either on scale={scale!r} or in units of sigma. Leave out that scale or "
            "standardized=True."
        )
