"""The summaries of a band and of a study of its coverage, and the claim that a band makes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from simconf.bands.claims import Claim, ContentClaim, MeanClaim, PercentileClaim
from simconf.bands.constant import Constant
from simconf.bands.limits.band import Limits
from simconf.bands.widths import against_pointwise_percentiles, half_width_in_se
from simconf.engine.rowmaps import combinations
from simconf.estimands.scales import Rescaling, is_ratio, no_effect
from simconf.formulas.variables import count, show
from simconf.regions.grids import is_a_box, spread_points
from simconf.regions.parts import Listed
from simconf.report.table import Column, Report, Table, number
from simconf.report.wording import phrases


class ClaimWords(NamedTuple):
    """The kind of band, what it is for, and the start of a sentence on where that lies."""

    kind: str
    subject: str
    lies: str


def claim_words(claim: Claim, limits: Limits) -> ClaimWords:
    target, label = limits.target, phrases.subject_words(limits)
    if isinstance(claim, ContentClaim):
        share = phrases.percent(claim.content)
        lie = (
            f"{'the central' if claim.central else 'at least'} {share} of the values of {label} lie"
        )
        return ClaimWords("tolerance", f"{'the central ' * claim.central}{share} of {label}", lie)
    if isinstance(claim, PercentileClaim):
        subject = f"the {claim.q if limits.link.increasing else 1 - claim.q:g} quantile of {label}"
        return ClaimWords("confidence", subject, f"{subject} lies")
    plain = target.is_mean and target.model.predicts == "mean"
    centre = f"{phrases.centre_words(limits)} of "
    compared = "true ratio " if is_ratio(limits.link) else "true difference "
    kind = centre if plain else compared if target.compared else "true "
    return ClaimWords("confidence", label, f"the {kind}{label}{phrases.offset_words(limits)} lies")


def band_null(limits: Limits, constant: Constant, claim: Claim, value: float | None) -> str:
    """The null hypothesis of a band's test: a value, or else a function."""
    relation = {"lower": "is at most", "upper": "is at least"}.get(constant.settings.side, "equals")
    null = "the given function" if value is None else show(value)
    return f"{claim_words(claim, limits).subject} {relation} {null} over the whole region"


def band_facts(limits: Limits, constant: Constant) -> tuple[tuple[str, str], ...]:
    """What a test or a study says of the band behind it."""
    return (*phrases.curve_facts(limits.target, limits.domain), ("Method", constant.method))


def _table(limits: Limits) -> Table:
    small_box = limits.domain.n_continuous <= 2 and is_a_box(limits.domain)
    points = spread_points(limits.domain, 5, 20 if small_box else 8)
    columns = []
    for name, variable in limits.target.model.design.variables.items():
        if name not in points or name in limits.domain.fixed:
            continue
        values = np.broadcast_to(points[name], count(points))
        if not variable.is_number:
            columns.append(Column.of_text(name, map(variable.words, values)))
        else:
            # Listed values may crowd together, and must still print apart.
            listed = isinstance(limits.domain.part_of(name), Listed)
            gap = np.diff(np.unique(values)).min(initial=np.inf) if listed else np.inf
            whole = (values == values.round()).all()
            columns.append(
                Column.of_numbers(name, values, 1 if whole else min(np.ptp(values) / 100, gap))
            )
    axes = limits.domain.axes
    whole = all(axis.discrete for axis in axes) and count(points) == combinations(axes)
    caption = "The limits" if whole else "The band at some points of the region"
    return Table(caption, [*columns, *phrases.limits_columns(limits.values(points))])


def band_report(
    limits: Limits, constant: Constant, claim: Claim, constants: tuple[float, float]
) -> Report:
    model, together = limits.target.model, constant.simultaneous
    words = claim_words(claim, limits)
    unequal = np.isfinite(constants).all() and constants[0] != constants[1]
    value = f"{number(constants[0])} lower, {number(constants[1])} upper" if unequal else None
    facts = [*phrases.model_facts(model), *phrases.setting_facts(limits)]
    where = phrases.WHERE[constant.settings.side] + phrases.scale_words(limits, " ({})")
    at_once, alone = "every point of the region at once", "any one point chosen beforehand"
    confidence = phrases.with_confidence(model, constant, constant.conservative)
    where += f" at {at_once if together else alone}" * bool(limits.domain.axes)
    paragraphs = [f"{confidence}, {words.lies} {where}."]
    if isinstance(claim, MeanClaim):
        facts += phrases.shape_facts(limits)
        facts += [("Weight", f"{limits.weight:g} times the constant")] * bool(claim.family.weights)
        mapped = (
            "Before it is mapped," if isinstance(limits.link, Rescaling) else "On the link scale"
        )
        opening = "The band is" if limits.link.is_identity else f"{mapped} the band is"
        paragraphs += phrases.width_notes(constant, opening, half_width_in_se(limits))
        if len(claim.family.members) > 1 and together:
            paragraphs.append("That confidence holds jointly with the comparison's other bands.")
        if not limits.target.is_mean and (name := phrases.only_free_variable(limits)):
            found = f"{name}: {phrases.where_excluded(limits)}"
            facts.append((f"Excludes {no_effect(limits.link):g} at", found))
    else:
        facts.append(("Average width", number(limits.average_width())))
    if isinstance(claim, PercentileClaim) and limits.domain.axes:
        change = phrases.change_words(against_pointwise_percentiles(limits, constant, claim.q))
        paragraphs.append(f"The band is on average {change} pointwise limits.")
    title = f"{'Simultaneous' if together else 'Pointwise'} {words.kind} band for {words.subject}"
    paragraphs += phrases.band_notes(limits, constant, isinstance(claim, MeanClaim))
    facts += phrases.constant_facts(constant, value)
    return Report(title, facts, [_table(limits)], paragraphs)


SIMULATED_AS_INDEPENDENT = (
    "The combined fits look like the same subjects, but are simulated as independent, so this "
    "study does not show the true coverage."
)


def study_report(
    study: pd.Series, gap: float, about: Sequence[tuple[str, str]], notes: Sequence[str]
) -> Report:
    """`gap` is the coverage less the nominal level, in standard errors."""
    facts = [
        *about,
        ("Data sets", f"{study.n_sim:,.0f}, of which {study.failed:,.0f} could not be fitted"),
        ("Nominal level", phrases.percent(study.nominal)),
        ("Coverage", f"{study.coverage:.2%} (simulation standard error {study.se:.2%})"),
    ]
    if not np.isnan(study.pointwise):
        facts.append(("Pointwise limits", f"{study.pointwise:.2%} over the whole region"))
    verdict = (
        "less often than" if gap < -3 else "more often than" if gap > 3 else "about as often as"
    )
    sentence = (
        f"If the simulated model were true, the band would cover the whole region {verdict} its "
        "nominal level."
    )
    return Report("Coverage by simulation", facts, [], [sentence, *notes])


def truth_notes(
    dependent: bool, other_params: bool, correlations: Sequence[float]
) -> tuple[str, ...]:
    """How the simulated truth differs from the fit, or goes beyond what the fit says."""
    notes = [f"Warning: {SIMULATED_AS_INDEPENDENT}"] * dependent
    notes += ["The data were simulated at the given params, not the fitted ones."] * other_params
    if correlations:
        notes.append(
            "The rows of a cluster were simulated as exchangeable, from normal scores with a "
            f"correlation of {' and '.join(f'{r:.2f}' for r in correlations)}, as the residuals "
            "suggest."
        )
    return tuple(notes)
