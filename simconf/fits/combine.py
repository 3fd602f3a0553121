"""Separate fits on independent data as one model, with a factor that tells them apart."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from simconf.errors import SimconfError, listed, warn
from simconf.fits.estimates import side_by_side
from simconf.fits.links import Link
from simconf.fits.model import Model, check_size
from simconf.fits.subjects import Subjects, shared_subjects
from simconf.formulas.design import Design, Term
from simconf.formulas.factor import Factor
from simconf.formulas.variables import Variable

#: About how often chance alone may make independent fits look like the same subjects.
_FALSE_ALARMS = 1e-3


def combined_model(
    models: Mapping[Any, Model], subjects: Mapping[Any, Subjects], name: str, equal_var: bool
) -> Model:
    """`subjects` has the rows of those models that were fitted to data."""
    parts = list(models.values())
    _check_alike(parts, name)
    check_size(sum(len(part.design.column_names) for part in parts))
    first = parts[0]
    least_squares = all(part.accuracy == "exact" for part in parts)
    pooled = equal_var and least_squares
    cautions = [f"{name} {k}: {c}" for k, part in models.items() for c in part.cautions]
    if dependence := _dependence(subjects):
        cautions.insert(0, dependence)
        warn(
            f"{dependence} Fit one model to the stacked rows, with cov_type='cluster' and the "
            "subjects as its groups; or use each fit by itself, with alpha divided by the number "
            "of fits."
        )
    exact = pooled and not dependence
    accuracy = "exact" if exact else "approximate" if least_squares else "asymptotic"
    variance = "pooled variance" if pooled else "separate variances"
    notes = [note for part in parts for note in part.notes]
    if len(responses := dict.fromkeys(part.response for part in parts)) > 1:
        notes.append(f"The fits have different responses, taken as one: {listed(responses)}.")
        if any(re.match(r"(?!P\(|Q\()[\w.]+\(", response) for response in responses):
            warn(f"{notes[-1]} Make sure that they are on one scale.")
    return Model(
        design=_combined_design(models, name),
        estimates=side_by_side([part.estimates for part in parts], pooled),
        link=first.link,
        formula=" | ".join(dict.fromkeys(part.formula for part in parts)),
        response=first.response,
        kind=f"{' and '.join(dict.fromkeys(p.kind for p in parts))}, by {name}, with {variance}",
        accuracy=accuracy,
        samples=tuple(p.samples[0] for p in parts) if all(p.samples for p in parts) else (),
        notes=tuple(dict.fromkeys(notes)),
        cautions=tuple(cautions),
        combined_by=name,
        pooled=pooled,
        predicts=first.predicts,
        dependent=bool(dependence),
    )


def _dependence(subjects: Mapping[Any, Subjects]) -> str:
    """A caution about the first two fits that look like the same subjects, if any do."""
    pairs = list(combinations(subjects, 2))
    for one, other in pairs:
        if evidence := shared_subjects(subjects[one], subjects[other], _FALSE_ALARMS / len(pairs)):
            return (
                f"The fits {one!r} and {other!r} look like the same subjects: {evidence}. combine "
                "takes them as independent, so the true error rate may be far from alpha."
            )
    return ""


def _check_alike(parts: list[Model], name: str) -> None:
    first = parts[0]
    for i, part in enumerate(parts):
        if part.combined_by is not None:
            raise SimconfError("A combined fit cannot be combined again. Combine all fits at once.")
        if name in part.design.variables:
            raise SimconfError(f"The fits already have a variable {name!r}. Choose another name.")
        if not _same_link(part.link, first.link):
            raise SimconfError(
                f"The fits have different links, {first.link.label} and {part.link.label}, so "
                "their curves are not comparable. Refit them with one link."
            )
        if _signature(part) != _signature(first):
            raise SimconfError(
                "The fits must have the same variables with the same levels, but one has "
                f"{_describe(first)} and another {_describe(part)}. Refit them alike."
            )
        for other in parts[:i]:
            if part.samples and other.samples and _same_data(part, other):
                raise SimconfError(
                    "Two of the fits have the same data, so they are not independent. Combine "
                    "fits on separate rows, or fit one model to all of them."
                )


def _same_link(one: Link, other: Link) -> bool:
    """Links of one class may differ in a parameter, such as the distribution of a CDFLink."""
    linear = np.array([-1.3, -0.2, 0.4])
    return one.label == other.label and np.allclose(one.mean(linear), other.mean(linear))


def _same_data(one: Model, other: Model) -> bool:
    """Whether the fits have the same rows, in whatever order."""
    if len(one.samples[0].response) != len(other.samples[0].response):
        return False
    tables = []
    for model in (one, other):
        own = [_recoded(model.design.variables[n], v) for n, v in one.design.variables.items()]
        table = np.array([model.samples[0].response, *(variable.values for variable in own)])
        tables.append(table[:, np.lexsort(table)])
    # Small samples of counts may agree by chance, so for them the order must agree too.
    response, same = one.samples[0].response, np.array_equal(tables[0], tables[1])
    if (response == response.round()).all():
        return same and np.array_equal(response, other.samples[0].response)
    return same


def _signature(model: Model) -> dict[str, Any]:
    return {name: v.levels and set(v.levels) for name, v in model.design.variables.items()}


def _describe(model: Model) -> str:
    variables = model.design.variables.items()
    return ", ".join(f"{n} ({listed(v.levels)})" if v.levels else n for n, v in variables) or "none"


def _combined_design(models: Mapping[Any, Model], name: str) -> Design:
    designs = [model.design for model in models.values()]
    first = designs[0].variables
    sizes = [
        len(m.samples[0].response)
        if m.samples
        else max(map(len, m.design.fitted.values()), default=1)
        for m in models.values()
    ]
    variables = {name: Variable(name, np.repeat(np.arange(len(sizes)), sizes), tuple(models))}
    for key, variable in first.items():
        values = [_recoded(design.variables[key], variable).values for design in designs]
        variables[key] = replace(variable, values=np.concatenate(values))
    terms: list[Term] = []
    names: list[str] = []
    for level, (label, design) in enumerate(zip(models, designs)):
        factors = {f: _recoded_factor(f, first) for term in design.terms for f in term.factors}
        for term in design.terms:
            products = tuple(
                replace(p, factors=tuple(factors[f] for f in p.factors), only=(name, level))
                for p in term.products
            )
            terms.append(Term(term.name, products, term.start + len(names)))
        names += [f"{name}[{label}]:{column}" for column in design.column_names]
    return Design(variables, tuple(terms), tuple(names))


def _recoded(variable: Variable, like: Variable) -> Variable:
    """The variable with its levels in the order of another's."""
    if variable.levels is None:
        return variable.on_clock_of(like)
    codes = like.encode(list(variable.levels)).astype(np.int32)
    return replace(variable, values=codes[variable.values], levels=like.levels)


def _recoded_factor(factor: Factor, like: dict[str, Variable]) -> Factor:
    table = factor.table
    if table is not None:
        own = factor.variables[0]
        table = table[own.encode(list(like[own.name].levels or ())).astype(np.intp)]
    variables = tuple(_recoded(variable, like[variable.name]) for variable in factor.variables)
    return replace(factor, variables=variables, table=table)
