"""Separate fits as one model, with a new factor that tells them apart.

This is the model with a full interaction: each fit's terms act at its own level only, and the
coefficients are stacked. Independent fits have a block diagonal covariance, with their variances
pooled or kept apart. Fits to the same subjects get theirs from `joint`.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from simconf.engine.threads import one_thread
from simconf.errors import SimconfError, listed, warn
from simconf.fits.estimates import Estimates, side_by_side
from simconf.fits.joining.joint import joint_estimates
from simconf.fits.joining.subjects import Subjects, shared_subjects
from simconf.fits.links import Link
from simconf.fits.model import MIXED_LINKS, Model, check_size
from simconf.formulas.design import Design, Term
from simconf.formulas.factor import Factor
from simconf.formulas.variables import Variable

#: About how often chance alone may make independent fits look like the same subjects.
_FALSE_ALARMS = 1e-3
#: Beyond all pairs of 25 fits, only those that are near each other in the order given are compared.
_MOST_PAIRS = 300


@one_thread
def combined_model(
    models: Mapping[Any, Model], subjects: Mapping[Any, Subjects], name: str, equal_var: bool
) -> Model:
    """For independent fits. `subjects` has the rows of those that were fitted to data."""
    parts = list(models.values())
    _check_joinable(parts, name)
    _check_alike(parts)
    least_squares = all(part.accuracy == "exact" for part in parts)
    pooled, small_sample = equal_var and least_squares, any(p.small_sample for p in parts)
    estimates = side_by_side([part.estimates for part in parts], pooled, small_sample)
    model = _joined(models, name, estimates, "pooled variance" if pooled else "separate variances")
    cautions, notes = list(model.cautions), [note for part in parts for note in part.notes]
    if dependence := _dependence(subjects):
        cautions.insert(0, dependence)
        warn(f"{dependence} Pass independent=False, with the subjects as the tables' index.")
    if small_sample and least_squares and not pooled:
        notes.append(
            "Small-sample correction: a constant that allows for the noise of each variance."
        )
    if len(responses := dict.fromkeys(part.response for part in parts)) > 1:
        notes.append(f"The fits have different responses, taken as one: {listed(responses)}.")
        if any(map(_transform, parts)):
            warn(f"{notes[-1]} Make sure that they are on one scale.")
    return replace(
        model,
        accuracy="exact" if pooled and not dependence else model.accuracy,
        notes=tuple(dict.fromkeys(notes)),
        cautions=tuple(cautions),
        pooled=pooled,
        dependent=bool(dependence),
    )


@one_thread
def joint_model(models: Mapping[Any, Model], subjects: Mapping[Any, Subjects], name: str) -> Model:
    """For fits to the same subjects, which may differ in their variables and their links."""
    parts = list(models.values())
    _check_joinable(parts, name)
    indexes = {level: rows.index for level, rows in subjects.items()}
    estimates, shares, words = joint_estimates(models, indexes, any(p.small_sample for p in parts))
    model = _joined(models, name, estimates, "a joint covariance")
    response = " or ".join(dict.fromkeys(part.response for part in parts))
    model = replace(model, response=response, notes=(words,), joint=True, shares=shares)
    each = [
        pd.Series(p.samples[0].stands_for(p.link), i.to_flat_index())
        for p, i in zip(parts, indexes.values())
    ]
    weights = pd.concat([rows.groupby(level=0, sort=False).mean() for rows in each], axis=1)
    alike = np.allclose(weights.min(axis=1), weights.max(axis=1), rtol=1e-6)
    model = replace(model, one_population=bool(alike))
    if all(same_link(part.link, model.link) for part in parts):
        return model
    links = ", ".join(f"{part.link.label} for {level}" for level, part in models.items())
    notes = (words, f"Each fit is on the scale of its own link: {links}.")
    model = replace(model, link=Link(), samples=(), notes=notes, one_scale=False)
    return replace(model, response=MIXED_LINKS, predicts=MIXED_LINKS)


def _joined(models: Mapping[Any, Model], name: str, estimates: Estimates, how: str) -> Model:
    parts = list(models.values())
    scales = {(part.predicts == "probability", _transform(part)) for part in parts}
    columns = [part.untransformed for part in parts if part.untransformed is not None]
    return Model(
        design=_combined_design(models, name),
        estimates=estimates,
        link=parts[0].link,
        formula=" | ".join(dict.fromkeys(part.formula for part in parts)),
        response=parts[0].response,
        kind=f"{' and '.join(dict.fromkeys(p.kind for p in parts))}, by {name}, with {how}",
        accuracy="approximate" if all(p.accuracy == "exact" for p in parts) else "asymptotic",
        samples=tuple(p.samples[0] for p in parts) if all(p.samples for p in parts) else (),
        cautions=tuple(f"{name} {k}: {c}" for k, part in models.items() for c in part.cautions),
        combined_by=name,
        small_sample=any(part.small_sample for part in parts),
        predicts=parts[0].predicts,
        quantile=parts[0].quantile,
        one_scale=len(scales) == 1,
        responses=tuple(part.responses[0] for part in parts),
        untransformed=np.concatenate(columns) if len(columns) == len(parts) else None,
    )


class _WithoutColumns(ast.NodeTransformer):
    """Rewrite an expression with one name for every column, and its functions without `np.`."""

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Name("y")

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = re.sub(r"^(np|numpy)\.", "", ast.unparse(node.func))
        arguments = [self.visit(argument) for argument in node.args]
        return ast.Name("y") if name == "Q" else ast.Call(ast.Name(name), arguments, node.keywords)


def _transform(model: Model) -> str:
    """What the formula does to its response, such as ``log(y)``; empty for a plain column."""
    try:
        left = ast.parse(model.responses[0].strip(), mode="eval").body
    except SyntaxError:  # a fit to arrays may have any name
        return ""
    if model.predicts == "probability" or not isinstance(left, ast.Call):
        return ""
    form = ast.unparse(_WithoutColumns().visit(left))
    return "" if form == "y" else form


def _pairs(fits: list[Any]) -> list[tuple[Any, Any]]:
    """The pairs to compare, neighbours first."""
    every = (pair for gap in range(1, len(fits)) for pair in zip(fits, fits[gap:]))
    return list(islice(every, max(_MOST_PAIRS, len(fits) - 1)))


def _dependence(subjects: Mapping[Any, Subjects]) -> str:
    """A caution about the first two fits that look like the same subjects, if any do."""
    pairs = _pairs(list(subjects))
    for one, other in pairs:
        if evidence := shared_subjects(subjects[one], subjects[other], _FALSE_ALARMS / len(pairs)):
            return (
                f"The fits {one!r} and {other!r} look like the same subjects: {evidence}. combine "
                "takes them as independent, so the true error rate may be far from alpha."
            )
    return ""


def _check_joinable(parts: list[Model], name: str) -> None:
    seen: dict[str, Any] = {}
    for part in parts:
        if part.combined_by is not None:
            raise SimconfError("A combined fit cannot be combined again. Combine all fits at once.")
        if part.imputations:
            raise SimconfError(
                "A pooled fit cannot be combined. Combine the fits within each imputation, and "
                "then pool the results."
            )
        if part.squares:
            raise SimconfError("Nonlinear fits cannot be combined. Fit them together, with by=.")
        if not part.is_linear:
            raise SimconfError(
                f"Fits by {part.kind} cannot be combined, as their mean is not one linear "
                "predictor. Fit one model with the groups as a factor, as in y ~ x * group."
            )
        if part.baseline is not None:
            raise SimconfError(
                "Fits without an intercept each have an unknown baseline, so their curves cannot "
                "be compared. Fit one model with the groups as strata and an interaction, and use "
                "compare_groups with slope=."
            )
        if part.estimates.draws is not None:
            raise SimconfError(
                "combine would lose the draws. Put them side by side, and give from_draws a "
                "formula with the groups, such as 'y ~ 0 + group + group:x'."
            )
        if name in part.design.variables:
            raise SimconfError(f"The fits already have a variable {name!r}. Choose another name.")
        for key, levels in _signature(part).items():
            if seen.setdefault(key, (levels, part))[0] != levels:
                raise _unlike(seen[key][1], part)
    check_size(sum(len(part.design.column_names) for part in parts))


def _unlike(one: Model, other: Model) -> SimconfError:
    return SimconfError(
        "The fits must have the same variables with the same levels, but one has "
        f"{_describe(one)} and another {_describe(other)}. Refit them alike."
    )


def _check_alike(parts: list[Model]) -> None:
    first = parts[0]
    by_response: dict[bytes, list[Model]] = {}
    for part in parts:
        if not same_link(part.link, first.link):
            raise SimconfError(
                f"The fits have different links, {first.link.label} and {part.link.label}, so "
                "their curves are not comparable. Refit them with one link."
            )
        if _signature(part) != _signature(first):
            raise _unlike(first, part)
        if part.samples:
            alike = by_response.setdefault(np.sort(part.samples[0].response).tobytes(), [])
            if any(_same_data(part, other) for other in alike):
                raise SimconfError(
                    "Two of the fits have the same data, so they are not independent. Combine "
                    "fits on separate rows, or pass independent=False."
                )
            alike.append(part)


def same_link(one: Link, other: Link) -> bool:
    """Links of one class may differ in a parameter, such as the distribution of a CDFLink."""
    linear = np.array([-1.3, -0.2, 0.4])
    return one.label == other.label and np.allclose(one.mean(linear), other.mean(linear))


def _same_data(one: Model, other: Model) -> bool:
    """Whether the fits have the same rows, in whatever order."""
    if len(one.samples[0].response) != len(other.samples[0].response):
        return False
    tables = []
    for model in (one, other):
        variables = [recoded(model.design.variables[n], v) for n, v in one.design.variables.items()]
        table = np.array([model.samples[0].response, *(variable.values for variable in variables)])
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
    first: dict[str, Variable] = {}
    for design in designs:
        first |= {key: found for key, found in design.variables.items() if key not in first}
    sizes = [
        len(m.samples[0].response)
        if m.samples
        else max(map(len, m.design.fitted.values()), default=1)
        for m in models.values()
    ]
    variables = {name: Variable(name, np.repeat(np.arange(len(sizes)), sizes), tuple(models))}
    for key, variable in first.items():
        # A fit that lacks the variable ignores it, so its rows may borrow another fit's values.
        values = [
            recoded(found, variable).values
            if (found := design.variables.get(key))
            else np.resize(variable.values, size)
            for design, size in zip(designs, sizes)
        ]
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


def recoded(variable: Variable, like: Variable) -> Variable:
    """The variable with its levels in the order of another's."""
    if variable.levels is None:
        return variable.on_clock_of(like)
    codes = like.encode(list(variable.levels)).astype(np.int32)
    return replace(variable, values=codes[variable.values], levels=like.levels)


def _recoded_factor(factor: Factor, like: dict[str, Variable]) -> Factor:
    table = factor.table
    if table is not None:
        original = factor.variables[0]
        table = table[original.encode(list(like[original.name].levels or ())).astype(np.intp)]
    variables = tuple(recoded(variable, like[variable.name]) for variable in factor.variables)
    return replace(factor, variables=variables, table=table)
