"""Confidence bands for the regression function, a part of it, or its slope."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from simconf.bands.claims import MeanClaim
from simconf.bands.family import Family
from simconf.bands.limits import Limits
from simconf.bands.settings import Settings
from simconf.bands.shapes import read_shape
from simconf.errors import SimconfError, check_choice, unknown, warn
from simconf.estimands.predictor import Mean, Predictor
from simconf.estimands.sums import Difference
from simconf.estimands.target import Target
from simconf.fits.links import Link
from simconf.fits.model import Model
from simconf.formulas.design import Design, Term
from simconf.procedures.curves.band import Band
from simconf.regions.parse import parse_region

SCALES = ("response", "link")


def confidence_band(
    target: Target, region: Any, others: str, shape: Any, settings: Settings, scale: str = "link"
) -> Band:
    check_choice("scale", scale, SCALES)
    link = target.model.link if scale == "response" else Link()
    domain = parse_region(region, others, target)
    family = Family.of_one(target, domain, read_shape(shape), settings)
    constant = family.constant()
    shares = Limits.shares_for(settings.side, link)
    limits = Limits(target, domain, family.shape, constant.critical.value, shares, link)
    _warn_past_the_link(limits)
    return Band(limits, constant, MeanClaim(family))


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
    """The sum of the named terms."""
    given = list(terms) if isinstance(terms, list | tuple | set) else [terms]
    if not given:
        raise SimconfError("terms is empty. Name at least one term of the formula.")
    chosen = {term for name in given for term in _find_terms(model.design, name)}
    own = tuple(term for term in model.design.terms if term in chosen)
    names = dict.fromkeys(term.name for term in own)
    return Target(model, Predictor(own), f"contribution of {' + '.join(names)}")


def change_of_mean(target: Target) -> Target:
    """What a target's terms add to the mean: the mean with them, less the mean without."""
    every = target.model.design.terms
    rest = tuple(term for term in every if term not in target.terms)
    return replace(target, quantity=Difference(Mean(Predictor(every)), Mean(Predictor(rest))))
