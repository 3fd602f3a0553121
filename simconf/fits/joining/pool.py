"""Fits to multiply imputed data as one model, by Rubin's (1987) rules.

The coefficients can be averaged only if they mean the same in every fit. So each fit's formula must
give the same columns as the first's, which fails where a spline took its knots from imputed values.
The pooled model holds the rows of all the completed data sets, for its ranges and its averages.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from simconf.engine.arrays import Array, norms
from simconf.engine.threads import one_thread
from simconf.errors import SimconfError, listed, warn
from simconf.fits.corrections.imputation import Imputations
from simconf.fits.corrections.variability import OneScale
from simconf.fits.joining.combine import recoded, same_link
from simconf.fits.model import Model
from simconf.formulas.design import matrix
from simconf.formulas.variables import count, take

#: The rows of each fit at which the formulas are compared.
_CHECKED_ROWS = 200
#: With fewer imputations, the variance among them is too rough for any degrees of freedom.
_FEWEST_IMPUTATIONS = 5


@one_thread
def pooled_model(parts: Sequence[Model]) -> Model:
    """For fits of one model, each to a completed data set."""
    for part in parts:
        _check_alike(parts[0], part)
    if len({sum(len(sample.response) for sample in part.samples) for part in parts}) > 1:
        warn(
            "The fits have different numbers of rows. pool is for completed copies of one data "
            "set; for separate data sets, use simconf.combine."
        )
    params, size = np.array([part.estimates.params for part in parts]), len(parts)
    between = (params - params.mean(axis=0)).T * np.sqrt((1 + 1 / size) / (size - 1))
    roots = [part.estimates.root for part in parts]
    return by_rubins_rules(parts, params.mean(axis=0), roots, between, size)


def by_rubins_rules(
    parts: Sequence[Model], params: Array, within: Sequence[Array], between: Array, size: int
) -> Model:
    """The model of `size` imputations, of which `parts` are at hand; roots are of U and of B."""
    first, each = parts[0], [part.estimates for part in parts]
    complete = each[0].variability or OneScale(each[0].root, min(one.df for one in each))
    variability = Imputations.of(within, between, size, complete)
    rows = variability.root[norms(variability.root) > 0]
    mean, variance = variability.moments(rows)
    with np.errstate(divide="ignore"):
        df, share = float(np.min(2 * mean**2 / variance)), variability.shares(rows).max()
    estimates = replace(
        each[0],
        params=params,
        root=variability.root,
        df=df,
        sigma=float(np.sqrt(np.mean([one.sigma**2 for one in each]))),
        noise=max(one.noise for one in each),
        null=_side_by_side([one.null for one in each]),
        column_scale=next((one.column_scale for one in each if one.null is not None), None),
        variances=(),
        variability=variability,
        unseen=_side_by_side([one.unseen for one in each], len(each)),
    )
    note = (
        "The fits are pooled by Rubin's rules, with Barnard and Rubin's degrees of freedom. "
        f"Missing values make up to {share:.0%} of a coefficient's variance."
    )
    # A caution that differs among the fits only in its numbers is given once.
    cautions = list({_wording(c): c for part in parts[::-1] for c in part.cautions}.values())
    if size < _FEWEST_IMPUTATIONS and between.any():
        cautions.append(
            f"With only {size} imputations, the true coverage may be a few points short. Make 20 "
            "or more."
        )
    return replace(
        _stacked(parts).at(estimates),
        kind=f"{first.kind}, pooled over {size} imputations",
        accuracy="approximate" if first.accuracy == "exact" else first.accuracy,
        notes=(note, *first.notes),
        cautions=tuple(cautions),
        pooled=False,
        squares=None,
        imputations=len(parts),
    )


def _side_by_side(roots: list[Array | None], divisor: int = 1) -> Array | None:
    found = [root for root in roots if root is not None]
    return np.hstack(found) / np.sqrt(divisor) if found else None


def _stacked(parts: Sequence[Model]) -> Model:
    """The first model, with the rows of all."""
    first, variables = parts[0], {}
    for name, variable in first.design.variables.items():
        values = [recoded(part.design.variables[name], variable).values for part in parts]
        variables[name] = replace(variable, values=np.concatenate(values))
    stripped = {"obstacle": "fits to imputed data", "refitter": None, "mixed": None}
    samples = tuple(replace(sample, **stripped) for part in parts for sample in part.samples)  # type: ignore[arg-type]
    columns = {
        name: [getattr(part, name) for part in parts] for name in ("shares", "untransformed")
    }
    joined = {n: None if c[0] is None else np.concatenate(c) for n, c in columns.items()}
    design = replace(first.design, variables=variables)
    return replace(first, design=design, samples=samples, **joined)  # type: ignore[arg-type]


def _wording(text: str) -> str:
    return re.sub(r"\d[\d,.]*", "", text)


def _check_alike(first: Model, other: Model) -> None:
    if other.imputations:
        raise SimconfError("A pooled fit cannot be pooled again. Pool all the fits at once.")
    if other.estimates.draws is not None:
        raise SimconfError(
            "pool would lose the draws. Put the draws of all the imputations one after another, "
            "and give them to simconf.from_draws."
        )
    one, two = ((_wording(m.kind), m.response, m.quantile, m.has_level) for m in (first, other))
    if one != two or not same_link(first.link, other.link):
        raise SimconfError(
            f"The fits are of different models: {first.kind} for {first.response}, and "
            f"{other.kind} for {other.response}. Fit the same model to each completed data set."
        )
    ours, theirs = first.design, other.design
    levels = [{n: v.levels for n, v in d.variables.items()} for d in (ours, theirs)]
    if ours.column_names != theirs.column_names or levels[0] != levels[1]:
        odd = set(ours.column_names) ^ set(theirs.column_names)
        odd = odd or {n for n in levels[0] | levels[1] if levels[0].get(n) != levels[1].get(n)}
        raise SimconfError(
            f"The fits' terms or levels differ, in {listed(sorted(odd)) or 'their order'}. Fit one "
            "formula to every data set. If a level is missing from some, merge it with another."
        )
    rows = np.linspace(0, count(theirs.fitted) - 1, _CHECKED_ROWS).astype(int)
    alike = {n: recoded(v, ours.variables[n]) for n, v in theirs.variables.items()}
    points = [take(d.fitted, rows) for d in (replace(theirs, variables=alike), theirs)]
    for terms in zip(ours.terms, theirs.terms):
        found, wanted = (matrix([t], first.placed(at)) for t, at in zip(terms, points))
        if not (abs(found - wanted) <= 1e-8 * abs(wanted).max()).all():
            raise SimconfError(
                f"{terms[0].name} differs among the fits, so its coefficients cannot be averaged: "
                "it took its knots or its centre from imputed values. Write them as numbers, as in "
                "bs(x, knots=[3, 5], lower_bound=0, upper_bound=9) or I(x - 4), and refit."
            )
