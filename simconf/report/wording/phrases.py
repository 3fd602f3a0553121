"""What summaries share: phrases on the model, the constant, the region and the scale of the limits.

A function named ``*_facts`` gives the (name, value) pairs at the head of a summary, ``*_notes``
gives paragraphs for its foot, and ``*_words`` gives a part of a sentence.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from simconf.bands.constant import Constant
from simconf.bands.limits.band import Limits, Values
from simconf.bands.limits.extremes import Extremes
from simconf.bands.limits.protocol import Wald
from simconf.bands.shapes.plain import Hyperbolic
from simconf.bands.slices import Slice, free_variables, read_at
from simconf.engine.distributions.empirical import Empirical
from simconf.engine.distributions.protocol import DEFAULT_RTOL
from simconf.engine.search.extremes import Stretches
from simconf.estimands.average import Average
from simconf.estimands.quantity import Transformed
from simconf.estimands.scales import CONDITIONAL, Rescaling, is_ratio, no_effect
from simconf.estimands.slope import Slope
from simconf.estimands.target import Target
from simconf.estimands.transforms import is_transformed
from simconf.fits.checks import delta_method_cautions
from simconf.fits.links import Link
from simconf.fits.model import LATENT, LATENT_LOGIT, Model
from simconf.formulas.variables import Points, show
from simconf.regions.domain import Domain
from simconf.regions.grids import spread_points
from simconf.regions.parts import Listed
from simconf.report.table import Column, number, pvalue, resolution_for, stretches

_TANGENT = (
    "These limits come from the curve's tangent (the delta method), and cover too seldom where a "
    "parameter is poorly determined."
)
_LINKED_TANGENT = (
    "The search for them takes the mean, on its link scale, to be linear in the coefficients. So "
    "they may cover too seldom where a parameter is poorly determined."
)
#: The links whose slope changes several times over within one unit of the predictor, and the
#: standard error of the predictor from which the delta method's curves then cover too seldom.
_EXPONENTIAL = ("log", "logit", "probit", "cloglog", "loglog")
_POORLY_KNOWN = 0.5
_PROFILE = (
    "These are profile limits: the extremes over every curve that fits nearly as well as the best. "
    "So they are not symmetric, and are unbounded if the data set no bound."
)
#: A relative change below this is not worth a word.
_VISIBLE_CHANGE = 5e-4
WHERE = {
    "two-sided": "between the limits",
    "lower": "above the lower limit",
    "upper": "below the upper limit",
}


def percent(share: float) -> str:
    return f"{100 * share:.{6 if 1e-3 < share < 0.9999 else 12}g}%"


def model_facts(model: Model) -> list[tuple[str, str]]:
    rows = sum(len(sample.response) for sample in model.samples) // (model.imputations or 1)
    return [("Model", model.formula), ("Fit", model.kind + (f", {rows:,} rows" if rows else ""))]


def model_notes(model: Model, limits: Limits | None = None) -> list[str]:
    """How to read the fit and why to doubt it; with `limits`, how those treat its curvature."""
    notes, cautions = list(model.notes), list(model.cautions)
    if limits and (note := limits.kind.note):
        notes.append(f"Small-sample correction: {note}." if model.small_sample else f"Here {note}.")
        cautions += delta_method_cautions(model, True) if limits.target.averaged else []
        notes += [_LINKED_TANGENT] * (limits.kind is Extremes and not model.is_linear)
    elif limits:
        notes += tangent_notes(model)
        if limits.target.of_means and limits.asked != "separate":
            cautions = [*(delta_method_cautions(model) or _curvature_cautions(limits)), *cautions]
    return [*notes, *warning_words(cautions)]


def _curvature_cautions(limits: Limits) -> list[str]:
    """Whatever the sample's size, the delta method fails where a predictor is poorly known."""
    target, model = limits.target, limits.target.model
    link = model.link
    if model.has_draws or (link.name not in _EXPONENTIAL and link.onto_its_range):
        return []
    # An average is more precise than its worst row, so it is judged at typical values.
    typical = {name: np.array([model.design.variables[name].typical]) for name in target.averaged}
    places = target.quantity.places(spread_points(limits.domain, 5, 50))
    each = (Target.mean(model).evaluate(at | typical) for at in places)
    # Other links bend on a scale that shrinks toward their pole or edge.
    errors = (se * (1 if link.onto_its_range else abs(link.bend(eta))) for eta, se in each)
    if not any((se > _POORLY_KNOWN).any() for se in errors):
        return []
    return [
        "These limits are by the delta method, and in part of the region the linear predictor is "
        "too poorly known for it, so they may cover far less often than stated. "
        + (
            "Attach the fit with small_sample=True, and keep the default shape."
            if model.samples and (link.onto_its_range or not model.small_sample)
            else "Give draws of the coefficients to from_draws, or use scale='link'."
        )
    ]


def warning_words(cautions: Sequence[str]) -> list[str]:
    return [f"Warning: {caution}" for caution in cautions]


def tangent_notes(model: Model) -> list[str]:
    return [] if model.is_linear else [_TANGENT]


def change_words(ratio: float) -> str:
    if abs(ratio - 1) < _VISIBLE_CHANGE:
        return "as wide as"
    size = 100 * abs(ratio - 1)
    return f"{size:.{int(size < 10)}f}% {'wider' if ratio > 1 else 'narrower'} than"


def level_words(constant: Constant) -> str:
    return percent(1 - constant.settings.alpha)


def with_confidence(model: Model, constant: Constant, conservative: bool = False) -> str:
    """How a claim opens. Only an exact model's level is stated without a hedge."""
    hedge = "about " if model.accuracy != "exact" else "at least " * conservative
    return f"With {hedge}{level_words(constant)} confidence"


def error_rate_words(model: Model, constant: Constant) -> str:
    return f"{'at most' if model.accuracy == 'exact' else 'about'} {constant.settings.alpha:g}"


def level_heading(constant: Constant) -> str:
    """Such as "95% simultaneous", with the side if there is but one."""
    side = "" if constant.settings.two_sided else f" {constant.settings.side}"
    return (
        f"{level_words(constant)} {'simultaneous' if constant.simultaneous else 'pointwise'}{side}"
    )


def degrees(df: float) -> str:
    """Degrees of freedom. Those that are not whole are estimates, so one decimal is enough."""
    return f"{df:.1f}".removesuffix(".0")


def constant_facts(constant: Constant, value: str | None = None) -> list[tuple[str, str]]:
    side = constant.settings.side + " limits" * (not constant.settings.two_sided)
    critical = constant.critical
    value = value or number(critical.value, abs(critical.value) / 1e4)
    df = "normal" if np.isinf(constant.df) else f"{degrees(constant.df)} df"
    df = "from the draws" if isinstance(critical.distribution, Empirical) else df
    return [
        ("Level", f"{level_words(constant)}, {side}"),
        ("Method", constant.method),
        ("Critical value", f"{value} (error at most {critical.error:.1e}; {df})"),
    ]


def width_notes(constant: Constant, what: str, half_width: float | None = None) -> list[str]:
    """How the limits compare in width with pointwise ones and with Scheffé's."""
    if not constant.simultaneous:
        apart = "The limits hold one at a time, not together: jointly their confidence is lower."
        return [apart] * (constant.dimension > 1)
    if constant.settings.method == "separate":
        return [
            "Each limit is one group's upper limit less the other's lower one. The constant is "
            "that of the groups' own bands on the link scale, which hold together."
        ]
    width = constant.critical.value if half_width is None else half_width
    what += " on average" * (half_width is not None)
    if min(width, constant.pointwise) <= 0 or constant.dimension == 1:
        return []
    changes = [change_words(width / constant.pointwise), change_words(width / constant.widest)]
    return [f"{what} {changes[0]} pointwise intervals and {changes[1]} Scheffé's."]


def constant_notes(constant: Constant) -> list[str]:
    """How the constant stands to Student's t, how accurate it is, and why to doubt its limits."""
    notes, relative, rtol = _factor_notes(constant), constant.relative_error, constant.settings.rtol
    # Neither a correction nor a fit's own draws can be made to reach the default.
    limited = constant.drawn or constant.corrected
    usual = max(DEFAULT_RTOL, constant.settings.enough)
    if constant.misses_rtol:
        notes.append(constant.missed_rtol_words)
    elif constant.critical.draws and not (rtol or limited) and relative > 1.5 * usual:
        notes.append(
            f"The simulation stopped at a relative error of {relative:.1e}; set rtol for less."
        )
    return [*notes, *warning_words(constant.cautions)]


def band_notes(limits: Limits, constant: Constant, of_mean: bool = True) -> list[str]:
    """The notes that end the summary of anything made from bands."""
    notes = [*estimand_notes(limits, of_mean), *constant_notes(constant)]
    return [*notes, *model_notes(limits.target.model, limits)]


def interval_notes(model: Model, constant: Constant, profiled: bool = False) -> list[str]:
    """The notes that end a summary of intervals, which are Wald's unless `profiled`."""
    kind = [_PROFILE] if profiled else tangent_notes(model)
    return [*constant_notes(constant), *kind, *model_notes(model)]


def caption_words(noun: str, count: int, most: int) -> str:
    """What a table of `count` things lists, if it takes no more than `most`."""
    return noun.capitalize() if count <= most else f"The first {most} of {count:,} {noun}"


def _factor_notes(constant: Constant) -> list[str]:
    """Why a corrected constant is not that of the degrees of freedom beside it."""
    factor = constant.factor
    if abs(factor - 1) < _VISIBLE_CHANGE:
        return []
    cause = (
        f"The estimated covariance is expected to be too {'large' if factor < 1 else 'small'} in "
        "this design, and the critical value makes up for that"
    )
    if constant.joint == (factor, constant.df) and constant.dimension > 1:
        return [f"{cause}: it is {factor:.3f} times the usual one on {degrees(constant.df)} df."]
    t = constant.pointwise / factor
    return [
        f"{cause}: a single estimate gets {factor:.3f} times Student's t on "
        f"{degrees(constant.df)} df ({t:.3f}), or {constant.pointwise:.3f}."
    ]


def own_regions(bands: Sequence[Limits]) -> bool:
    """Whether the bands' regions differ."""
    return len({limits.domain.identity for limits in bands}) > 1


def region_columns(bands: Sequence[Limits]) -> list[Column]:
    regions = (str(band.domain) for band in bands)
    return [Column.of_text("region", regions)] if own_regions(bands) else []


def setting_facts(limits: Limits, among: Sequence[Limits] = ()) -> list[tuple[str, str]]:
    """The region, if any variable makes one; what is averaged over; and the scale."""
    where = "each row's own" if own_regions(among) else str(limits.domain)
    region = [("Region", where)] * bool(limits.domain.stated)
    return [*region, *average_facts(limits.target), *scale_facts(limits)]


def curve_facts(target: Target, domain: Domain) -> list[tuple[str, str]]:
    return [*model_facts(target.model), ("Region", str(domain)), *average_facts(target)]


def shape_facts(limits: Limits) -> list[tuple[str, str]]:
    """Plain intervals at a few points have no shape to speak of."""
    plain = isinstance(limits.shape, Hyperbolic) and not limits.domain.n_continuous
    return [] if plain else [("Shape", limits.shape.name)]


def index_columns(index: pd.Index) -> list[Column]:
    return [
        Column.of_text(str(name), map(show, index.get_level_values(i).tolist()))
        for i, name in enumerate(index.names)
    ]


def limits_columns(values: Values, each: bool = False) -> list[Column]:
    """Estimates and limits, to the digits that their errors warrant: `each` row or all alike."""
    resolution = values.se / 100 if each else resolution_for(values.se)
    return [
        Column.of_numbers(name, column, resolution) for name, column in values._asdict().items()
    ]


def brief(limits: Limits, name: str, point: float) -> str:
    """A value in words; a date, to no more detail than the data's range warrants."""
    variable = limits.target.model.design.variables[name]
    return variable.words(point, np.ptp(variable.range) / 200)


def value_words(limits: Limits, name: str, x: float) -> str:
    variable = limits.target.model.design.variables[name]
    if variable.clock and not isinstance(limits.domain.part_of(name), Listed):
        return brief(limits, name, x)
    if variable.levels or variable.clock:
        return variable.words(x)
    return f"{x:.0f}" if 1e4 <= abs(x) < 1e9 else f"{x:.4g}"


def point_words(limits: Limits, point: Points) -> str:
    return ", ".join(f"{name} = {value_words(limits, name, x[0])}" for name, x in point.items())


def stretch_words(line: Slice, found: Stretches, resolution: float | None) -> str:
    """Stretches of a slice, as numbers or as dates."""
    if line.variable.clock is None:
        return stretches(found, resolution)
    within = 10 * (resolution or 0.0)
    return stretches(found, write=lambda x: line.variable.words(x, within))


def only_free_variable(limits: Limits) -> str | None:
    """The numeric variable that ranges over an interval, if nothing else varies."""
    numeric, factors = free_variables(limits, read_at(limits, None))
    return numeric[0] if len(numeric) == 1 and not factors and limits.domain.n_continuous else None


def where_excluded(limits: Limits) -> str:
    """In words, where along its only free variable the band shows an effect."""
    line = Slice.choose(limits, None, None, "")
    found = line.excluding(no_effect(limits.link))
    return stretch_words(line, found, np.ptp(line.axis.core) / 1000)


def statistic_words(
    statistic: float, dfs: Sequence[float | None], p: float, simulated: bool
) -> str:
    finite = [df for df in dfs if df is not None and np.isfinite(df)]
    on = f" on {' and '.join(map(degrees, finite))} df" if finite else ""
    return f"{number(statistic)}{on}, p {pvalue(p, simulated, equals=True)}"


def verdict_words(p: float, alpha: float) -> str:
    verdict = "rejected" if p < alpha else "not rejected, which does not show that it holds"
    return f"At the {percent(alpha)} level the null hypothesis is {verdict}."


#: A quoted name that stands alone or is a whole argument. Beside an operator it needs its quotes.
_QUOTED = re.compile(r"""(?:^|(?<=\()|(?<= of ))Q\((['"])((?:(?!\1)[^\\])+)\1\)(?=$|\))""")


def unquoted(text: str, model: Model) -> str:
    """The text, with the response's column under its own name in place of ``Q("name")``."""
    return text.replace(model.response, _QUOTED.sub(r"\2", model.response))


def response_name(model: Model, link: Link) -> str:
    """The response as a curve mapped by `link` gives it."""
    name = link.subject if isinstance(link, Rescaling) and not is_ratio(link) else model.response
    return unquoted(name, model)


def subject_words(limits: Limits) -> str:
    target = limits.target
    if target.is_mean:
        return response_name(target.model, limits.link)
    if (slope := target.step(Slope)) and slope.name in target.averaged and not target.compared:
        return f"average {unquoted(target.label, target.model)}"
    return unquoted(target.label, target.model)


def difference_noun(limits: Limits) -> str:
    return "ratio" if is_ratio(limits.link) else "difference"


def back_transform(limits: Limits) -> Rescaling | None:
    """The map to the original units, where it is applied before means are subtracted."""
    link = step.link if (step := limits.target.step(Transformed)) else None
    return link if isinstance(link, Rescaling) and not is_ratio(link) else None


def compared_words(limits: Limits) -> str:
    """What a comparison is of: the response, or its slope."""
    model, slope = limits.target.model, limits.target.step(Slope)
    response = response_name(model, back_transform(limits) or Link())
    return f"the slope of {response} in {slope.name}" if slope else response


def scale_words(limits: Limits, layout: str) -> str:
    """The band's scale, where there is more than one."""
    link = limits.target.model.link
    if isinstance(limits.link, Rescaling):
        return layout.format(f"{limits.link.name} scale")
    if back_transform(limits):
        return layout.format("original scale")
    if link.is_identity:
        return ""
    on_link = limits.link.is_identity and not limits.target.of_means
    return layout.format(f"{link.label} scale" if on_link else "response scale")


def is_rate(model: Model) -> bool:
    """Whether the curve is at offset 0, and so a mean per unit of exposure."""
    proportions = any(s.traits.binomial or s.traits.hides_offset for s in model.samples)
    return model.has_offset and model.link.name == "log" and not (proportions or model.offset)


def offset_words(limits: Limits) -> str:
    """What follows the name of a curve whose level depends on an offset."""
    target = limits.target
    model, cancels = target.model, is_ratio(limits.link) and target.model.link.name == "log"
    if not (model.has_offset or model.offset) or not (target.is_mean or target.of_means):
        return ""
    if isinstance(model.offset, str):
        return " at each row's own offset"
    if cancels:
        return ""
    if model.offset and model.link.name == "log":
        return f" at offset {model.offset:.4g} (an exposure of {np.exp(model.offset):.6g})"
    return " per unit of exposure" if is_rate(model) else f" at offset {model.offset or 0:.4g}"


def written_units(model: Model) -> str:
    return f"in units of {model.response}" + ", as written in the formula" * is_transformed(model)


def rescaled_words(model: Model, link: Rescaling) -> str:
    if is_ratio(link):
        return link.subject
    return f"original, in units of {link.subject}; mapped from {model.response}"


def _scale(limits: Limits) -> str:
    model = limits.target.model
    delta = ", by the delta method" * (limits.target.of_means and limits.kind is Wald)
    if isinstance(limits.link, Rescaling):
        return rescaled_words(model, limits.link) + delta + " on its logarithm" * bool(delta)
    if undone := back_transform(limits):
        return f"original{delta}, in units of {undone.subject}; undoing {model.response}"
    if limits.in_sigmas:
        sigma = number(model.estimates.sigma)
        at = " at a weight of 1" * any(
            (sample.total_weights != 1).any() for sample in model.samples
        )
        return f"in units of sigma, the errors' standard deviation{at} (estimated as {sigma})"
    if limits.asked == "separate":
        return f"response, from each group's own band, {written_units(model)}"
    if model.predicts in (LATENT, LATENT_LOGIT):
        return "latent" + ", in units of cumulative log odds" * (model.predicts == LATENT_LOGIT)
    if model.link.is_identity:
        return f"response, {written_units(model)}"
    if limits.target.of_means:
        return f"response{delta}, {written_units(model)}"
    if limits.link.is_identity:
        units = "log odds" if model.link.name == "logit" else f"{model.link.label} {model.response}"
        return f"link ({model.link.label}), in units of {units}"
    return f"response, mapped from the {limits.link.label} link, {written_units(model)}"


def scale_facts(limits: Limits) -> list[tuple[str, str]]:
    slope, variables = limits.target.step(Slope), limits.target.model.design.variables
    per = "" if not slope else "day" if variables[slope.name].clock else f"unit of {slope.name}"
    return [
        ("Scale", _scale(limits) + offset_words(limits)),
        *[("Slope", f"per {per}")] * bool(per),
    ]


def average_facts(target: Target) -> list[tuple[str, str]]:
    if (average := target.step(Average)) is None:
        return []
    how = "as in the fitted rows" if average.fitted else "with equal weights"
    on_link = average.additive and not (
        target.model.link.is_identity or target.model.averages_means
    )
    where = f", on the {target.model.link.label} scale" * on_link
    return [("Averaged over", f"{', '.join(average.names)}, {how}{where}")]


def _bends(link: Rescaling) -> bool:
    """Whether the map undoes a transform that is more than a change of units."""
    linear = (name in ("add", "times") or (name, k) == ("power", 1) for name, k in link.operations)
    return not is_ratio(link) and not all(linear)


def centre_words(limits: Limits) -> str:
    """What the curve of a mean is of the response, once it is on the limits' scale."""
    if not (isinstance(limits.link, Rescaling) and _bends(limits.link)):
        return "mean"
    # A mixture of rows is not symmetric, and nor are the errors of the other families.
    normal = all(sample.traits.normal for sample in limits.target.model.samples)
    return "median" if normal and not limits.target.step(Average) else "back-transformed mean"


def estimand_notes(limits: Limits, of_mean: bool = True) -> list[str]:
    """What an average or an undone transform does to the meaning of the limits."""
    target, link, notes = limits.target, limits.link, []
    model, average = target.model, target.step(Average)
    if average and average.fitted:
        counted = " Each counts as the rows that it stands for, by its weight, trials or exposure."
        notes.append(
            "The fitted rows count as fixed: the limits are for an average over these rows, and "
            "leave out the error of taking them for a wider population."
            + counted
            * bool((model.population_weights() != 1).any())
        )
    ratio = link.subject if isinstance(link, Rescaling) and is_ratio(link) else ""
    if ratio.startswith(CONDITIONAL):
        marginal = " For the ratio of the population's averages, use scale='risk-ratio'"
        marginal += " or 'odds-ratio'." if model.link.name == "logit" else "."
        notes.append(
            f"The {ratio} compares subjects who are alike in the other variables."
            + marginal * model.has_level
        )
    if (undone := back_transform(limits)) and model.predicts == "mean" and _bends(undone):
        notes.append(
            f"The means of {model.response} are transformed back. If the errors are symmetric, "
            f"that gives medians of {undone.subject}, and not its means."
        )
    if of_mean and model.predicts == "mean" and isinstance(link, Rescaling) and _bends(link):
        meaning = (
            f"the median of {link.subject} if the errors are symmetric, and is not its mean"
            if centre_words(limits) == "median"
            else f"in general neither the mean nor the median of {link.subject}"
        )
        notes.append(
            f"The curve is the mean of {model.response}, transformed back. That is {meaning}."
        )
    return notes
