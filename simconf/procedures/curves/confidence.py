"""Simultaneous confidence bands for the regression function, a part of it, or its slope.

The band is estimate(x) -/+ c * w(x), where w is the standard error for the usual hyperbolic shape,
and c is the 1 - alpha quantile of the largest |error(x)| / w(x) over the region (Liu 2010). Under a
link, the band is made for the linear predictor and then mapped, which keeps its level.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from simconf.bands.claims import MeanClaim
from simconf.bands.family import Family, family_for
from simconf.bands.limits.band import Limits
from simconf.bands.settings import Settings
from simconf.bands.shapes import read_shape
from simconf.bands.shapes.plain import check_bounded
from simconf.errors import SimconfError, check_choice, listed, unknown, warn
from simconf.estimands.nesting import parents_of, with_parents
from simconf.estimands.quantity import Mean, Predictor, Quantity, Transformed
from simconf.estimands.scales import Rescaling, curve_scale, is_ratio, read_effect, slope_of_means
from simconf.estimands.sums import Difference, Reference, without_added
from simconf.estimands.target import Target
from simconf.fits.links import Link
from simconf.fits.model import Model
from simconf.formulas.design import Design, Term
from simconf.procedures.curves.band import Band
from simconf.regions.parse import parse_region, with_others_averaged


def confidence_band(
    target: Target,
    region: Any,
    others: str,
    shape: Any,
    settings: Settings,
    link: Link | None = None,
    defaults: Mapping[str, Any] | None = None,
    kind: type[Family] = Family,
) -> Band:
    """The band, mapped by `link`. `defaults` are as for `parse_region`."""
    link, target = link or Link(), with_others_averaged(target, region, others, defaults or ())
    domain = parse_region(region, others, target, defaults)
    if target.of_means:
        check_bounded(domain, "A difference or an average on the response scale")
    shape = read_shape(shape)
    domain = shape.resolved(target, domain)
    family = kind.of_one(target, domain, shape, settings)
    constant = family.constant() if link.increasing else family.mirrored_constant()
    shares = Limits.shares_for(settings.side, link)
    limits = Limits(
        target, domain, family.shape, constant.critical.value, shares, link, asked=kind.asked
    )
    _warn_past_the_link(limits)
    check_ratio_is_bounded(limits)
    return Band(limits, constant, MeanClaim(family))


def curve_target(
    model: Model, region: Any, others: str, scale: str, kept: Collection[str] = ()
) -> tuple[Target, Link]:
    """The regression function with any averaging, and the map to the scale that is asked for."""
    link, whole = curve_scale(model, scale), Target.mean(model)
    target = with_others_averaged(whole, region, others, kept)
    if others != "population" or not target.averaged or scale == "link" or model.link.is_identity:
        return target, link
    if link is not model.link:
        raise SimconfError(
            f"An average of means of {model.response} has no counterpart on the original scale. "
            "Use scale='response', or others='average'."
        )
    means = replace(whole, quantity=Mean(whole.quantity))
    return with_others_averaged(means, region, others, kept), Link()


def sim_band(
    model: Model,
    region: Any,
    reference: Any,
    scale: str,
    others: str,
    shape: Any,
    settings: Settings,
) -> Band:
    if reference is None:
        target, link = curve_target(model, region, others, scale)
        return confidence_band(target, region, others, shape, settings, link)
    target, link, values = reference_target(model, reference, scale, others)
    kind, named = family_for(scale, settings.method), dict.fromkeys(values)
    return confidence_band(target, region, others, shape, settings, link, named, kind)


def reference_target(
    model: Model, reference: Any, scale: str, others: str
) -> tuple[Target, Link, dict[str, float]]:
    """The curve against its value at a point, the map to the scale asked for, and that point."""
    if not model.has_level and isinstance(scale, str) and scale == "response":
        scale = "link"  # the default must mean a difference that the model determines
    model, link, means = read_effect(model, scale, others)
    values = _read_reference(model.design, reference)
    place = model.design.describe({name: np.array([x]) for name, x in values.items()}, 0)
    # An average over nested levels differs between their parents, so their terms do not cancel.
    nested = [name for name in model.design.variables if values.keys() & parents_of(model, name)]
    values = with_parents(model, values)
    relative = Reference.at(means or varying_with(model, [*values, *nested]), values)
    undone = means.link if isinstance(means, Transformed) else None
    label = undone.subject if isinstance(undone, Rescaling) else model.response
    label = f"{label} less its value at {place}"
    if not model.has_level and not model.link.is_identity:
        label = f"{model.link.label} {label}"
    if isinstance(link, Rescaling):
        label = f"{link.subject} against {place}"
    return Target(model, relative, label), link, values


def slope_target(model: Model, name: str, scale: str, others: str) -> Target:
    check_choice("scale", scale, ("link", "response", "original"))
    target = Target.derivative(model, name)
    model, _, means = read_effect(model, scale, others)
    if means is None:
        return target
    undone = curve_scale(model, scale)
    subject = undone.subject if isinstance(undone, Rescaling) else model.response
    slope = slope_of_means(model, means, name, others)
    return Target(model, slope, f"slope of {subject} in {name}")


def varying_with(model: Model, names: Collection[str]) -> Quantity:
    """The terms that do not cancel from a contrast in some variables, on the link scale."""
    terms = (model.predictors and model.predictors.added_terms(names)) or model.design.terms
    varying = Predictor(tuple(term for term in terms if term.variables & set(names)))
    return without_added(model, varying, names)


def check_ratio_is_bounded(limits: Limits) -> None:
    """Limits of 0 or infinity for a ratio are true only if no mean can be negative."""
    step, model = limits.target.step(Transformed), limits.target.model
    if step is None or not is_ratio(step.link) or model.link.range[0] >= 0:
        return
    if model.samples and all((sample.response >= 0).all() for sample in model.samples):
        return
    for upper in (side for side in (False, True) if limits.shares[side]):
        reach, where = limits.extreme(upper)
        if np.isinf(reach):
            at = f" at {model.design.describe(where, 0)}" if where else ""
            raise SimconfError(
                f"{limits.target.label} has no bounded limits{at}: a mean of {model.response} may "
                "be zero or negative there. Compare differences, with scale='response', or keep "
                "to a region where the means are clearly positive."
            )


def _read_reference(design: Design, reference: Any) -> dict[str, float]:
    if isinstance(reference, pd.DataFrame) and len(reference) == 1:
        reference = {name: column.iloc[0] for name, column in reference.items()}
    if not isinstance(reference, Mapping) or not reference:
        raise SimconfError(
            f"reference must be a dict with one value for some of {listed(design.variables)}, not "
            f"{reference!r}."
        )
    values = {}
    for name, value in reference.items():
        variable = design.variable(name)
        values[name] = float(variable.encode([value])[0]) if np.ndim(value) == 0 else np.nan
        if not np.isfinite(values[name]):
            raise SimconfError(f"reference must give {name!r} one finite value, not {value!r}.")
    return values


def _warn_past_the_link(limits: Limits) -> None:
    """Some links, such as the inverse, give a mean for only some linear predictors."""
    fit, link = replace(limits, c=0.0, shares=(1.0, 1.0)), limits.link
    for upper, end in zip((False, True), link.domain):
        reach, where = fit.extreme(upper) if np.isfinite(end) else (end, {})
        if reach > end if upper else reach < end:
            warn(
                f"At {limits.target.model.design.describe(where, 0)} the fit gives no valid mean "
                f"under the {link.label} link, so the band there is at the end of the response's "
                "range. Choose a narrower region, or another link."
            )


def _spelling(name: str) -> frozenset[str]:
    """A term's name without its spacing or the order of its factors."""
    return frozenset("".join(name.split()).replace("'", '"').split(":"))


def _find_terms(design: Design, name: Any) -> list[Term]:
    if isinstance(name, str):
        if found := [term for term in design.terms if _spelling(term.name) == _spelling(name)]:
            return found
        # A variable's name will do for the one term that it makes up alone, such as its spline.
        found = [
            t for t in design.terms if {v.name for f in t.factors for v in f.variables} == {name}
        ]
        if len({term.name for term in found}) == 1:
            return found
    raise unknown("term", name, dict.fromkeys(term.name for term in design.terms))


def term_target(model: Model, terms: Any) -> Target:
    given = list(terms) if isinstance(terms, list | tuple | set) else [terms]
    if not given:
        raise SimconfError("terms is empty. Name at least one term of the formula.")
    if model.predictors:
        raise SimconfError(
            f"The mean of this fit, {model.kind}, is not a sum of terms, so no term has one "
            "contribution. Use sim_band with reference=, slope_band or compare_groups."
        )
    chosen = {term for name in given for term in _find_terms(model.design, name)}
    ordered = tuple(term for term in model.design.terms if term in chosen)
    names = dict.fromkeys(term.name for term in ordered)
    return Target(model, Predictor(ordered), f"contribution of {' + '.join(names)}")


def change_of_mean(target: Target) -> Target:
    """What a target's terms add to the mean: the mean with them, less the mean without."""
    every = target.model.design.terms
    rest = tuple(term for term in every if term not in target.terms)
    return replace(target, quantity=Difference(Mean(Predictor(every)), Mean(Predictor(rest))))
