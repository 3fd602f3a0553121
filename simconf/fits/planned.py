"""The model of a study that has not been run, from its formula, its design and a supposed truth.

A *template* is a `Model` of which only the formula, the link and the family count. It fixes the
knots, centres, levels and observed ranges. `planned_model` then gives it the true means as its
responses, at the design's distinct points with their counts as frequencies. Fitting such an
*exemplary data set* returns the truth, with the covariance that the design's information gives.
"""

from __future__ import annotations

import ast
import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from simconf.engine.arrays import Array, norms
from simconf.errors import SimconfError, is_number, listed, unknown, warn
from simconf.fits.elsewhere import external_model
from simconf.fits.estimates import Directions
from simconf.fits.families import traits_of
from simconf.fits.formula_api import read_family
from simconf.fits.links import Link
from simconf.fits.model import Model, check_size
from simconf.fits.readers.nonlinear import nonlinear_model
from simconf.fits.refitting.estimation import correction_for
from simconf.fits.refitting.likelihood import Likelihood
from simconf.fits.refitting.nonlinear import minimise
from simconf.fits.sample import Sample
from simconf.fits.squares import Squares
from simconf.formulas.design import Design, matrix
from simconf.formulas.evaluate import least_columns, right_hand_side
from simconf.formulas.expression import names_in
from simconf.formulas.nonlinear.named import NAMED
from simconf.formulas.nonlinear.parse import parse_curve
from simconf.formulas.variables import Points, Variable, count, decoded, floats

#: A misfit below this share of the truth's own variation is rounding; above the next, it matters.
_EXACT, _NEAR = 1e-6, 0.05
#: The column that stands for the response while a nonlinear curve is set up.
_RESPONSE = "_response_"


@dataclass(frozen=True, eq=False)
class _Moved(Variable):
    """A variable at another design's points, which keeps the range and centre of the `first`."""

    first: Any = None

    range = property(lambda self: self.first.range)
    choices = property(lambda self: self.first.choices)
    typical = property(lambda self: self.first.typical)


def _design_at(template: Model, points: Points, params: Array, frozen: bool = True) -> Design:
    variables: dict[str, Variable] = {}
    for name, first in template.design.variables.items():
        own = {f.name: getattr(first, f.name) for f in fields(Variable)}
        own["values"] = np.asarray(points[name], float if first.levels is None else np.int32)
        variables[name] = _Moved(**own, first=first) if frozen else Variable(**own)
    if template.squares is None:
        return replace(template.design, variables=variables)
    curve = replace(template.squares.curve, variables=tuple(variables.values()), estimates=params)
    return curve.design(template.coefficient_names)


def _columns(design: Design, points: Points, size: int) -> Array:
    rows = matrix(design.terms, {n: v.at(points[n]) for n, v in design.variables.items()})
    if not (defined := np.isfinite(rows).all(axis=1)).all():
        raise SimconfError(
            f"The formula is undefined at {design.describe(points, int(defined.argmin()))}, as a "
            "spline is beyond its first design's range. Leave that point out of the design."
        )
    return np.broadcast_to(rows, (size, rows.shape[1]))


def planned_model(
    template: Model,
    points: Points,
    counts: Array,
    params: Array,
    absorbed: int = 0,
    row_each: bool = False,
) -> Model:
    """The model with `counts` runs at the points; `row_each` gives every run a row of its own.

    `absorbed` counts further effects that the analysis will fit, such as those of more subjects.
    """
    rows = np.repeat(np.arange(len(counts)), counts) if row_each else np.flatnonzero(counts)
    points, link = {name: x[rows] for name, x in points.items()}, template.link
    design = _design_at(template, points, params)
    exog = _columns(design, points, len(rows))
    rest = None if template.is_linear else exog[:, -1]
    exog = exog[:, : len(params)]
    means = link.mean(exog @ params + (0 if rest is None else rest))
    if not (valid := (means > link.range[0]) & (means < link.range[1])).all():
        raise SimconfError(
            f"The truth gives a mean of {means[valid.argmin()]:.4g} at "
            f"{design.describe(points, int(valid.argmin()))}, which the response cannot have. "
            f"Coefficients are on the {link.label} scale, and a function gives the mean itself."
        )
    frequencies = None if row_each else counts[rows].astype(float)
    sample = replace(
        template.samples[0], response=means, frequencies=frequencies, absorbed=float(absorbed)
    )
    weighted = Likelihood(replace(sample, offset=rest), link, exog).linearised(params)[0]
    directions, sigma = Directions.of(weighted, norms(weighted.T)), np.sqrt(sample.dispersion)
    rank = directions.basis.shape[1]
    df = sample.size - rank - absorbed if sample.least_squares else np.inf
    estimates = directions.estimates(params, sigma * np.eye(rank), df)
    estimates = replace(estimates, sigma=float(sigma) if sample.least_squares else 1.0)
    if template.small_sample:
        estimates = estimates.corrected(correction_for(sample, link, exog, estimates))
    model = replace(template, design=design, estimates=estimates, samples=(sample,))
    if template.squares is None:
        return model
    if rank < len(params):
        raise SimconfError(
            f"At this truth the design determines {rank} of the curve's {len(params)} parameters. "
            "Add doses where the curve bends, or suppose a curve that is not flat."
        )
    curve = replace(
        template.squares.curve, variables=tuple(design.variables.values()), estimates=params
    )
    squares = Squares.of(curve, means, sample.total_weights, template.squares.bounds)
    return replace(model, estimates=estimates.with_constant(), squares=squares)


def information_rows(model: Model, points: Points) -> Array:
    """The rows f(x) for which one more run at x adds f f' to a planned model's information."""
    size, link = len(model.coefficient_names), model.link
    exog = _columns(model.design, points, count(points))[:, :size]
    if model.samples[0].least_squares:
        return exog
    linear = exog @ model.estimates.params
    means = link.mean(linear)
    valid = (linear >= link.domain[0]) & (linear <= link.domain[1])
    if not (valid := valid & (means >= link.range[0]) & (means <= link.range[1])).all():
        place = model.design.describe(points, int(valid.argmin()))
        raise SimconfError(f"The truth gives no valid mean at {place}. Choose a narrower region.")
    sample = replace(model.samples[0], response=means, frequencies=None)
    return Likelihood(sample, link, exog).linearised(model.estimates.params)[0]


def _bare(model: Model, sample: Sample) -> Model:
    """The model without its responses, or what was said of them."""
    sample = replace(sample, response=np.empty(0), weights=None, frequencies=None, trials=None)
    squares = model.squares and replace(model.squares, labels=())
    dropped: dict[str, Any] = {"notes": (), "cautions": (), "untransformed": None}
    return replace(model, samples=(sample,), squares=squares, **dropped)


def pilot_template(pilot: Model) -> Model:
    """The pilot's own formula, knots and error variance."""
    plain = pilot.has_level and pilot.has_observations and (pilot.is_linear or pilot.squares)
    sample = pilot.samples[0] if plain and pilot.has_likelihood else None
    if (
        sample is None
        or sample.cluster is not None
        or sample.absorbed
        or sample.offset is not None
        or (sample.weights is not None and not sample.traits.binomial)
    ):
        raise SimconfError(
            "A pilot must be a least squares fit or a GLM with independent rows, the default "
            "covariance, no weights or offset and no estimated overdispersion, and this one "
            f"({pilot.kind}) is not. Describe the study with simconf.plan, and take its truth=, "
            "and its sigma= or a negative binomial family's alpha, from the pilot."
        )
    if sample.least_squares:
        sample = replace(sample, dispersion=pilot.estimates.sigma**2)
    return _bare(pilot, sample)


def observed_at(template: Model, points: Points) -> Model:
    """The template with these points as the rows that make the observed region."""
    params = template.estimates.params[: len(template.coefficient_names)]
    return replace(template, design=_design_at(template, points, params, frozen=False))


def new_template(
    formula: Any,
    frame: pd.DataFrame,
    family: Any,
    sigma: float | None,
    truth: Any,
    curves: tuple[Any, Any],
    caller: Mapping[str, Any],
) -> Model:
    """The template for a formula, whose knots and levels are those that the rows give it.

    `curves` are `by` and `shared` of a nonlinear curve, which is set up at one `truth`.
    """
    if not isinstance(formula, str) or "~" not in formula:
        raise SimconfError(f"formula must be a string such as 'y ~ x', not {formula!r}.")
    family = read_family("gaussian" if family is None else family)
    name = type(family).__name__
    traits = traits_of(name)
    if traits.law is None:
        raise SimconfError(
            f"A plan cannot take the {name} family. Use 'gaussian', 'binomial', 'poisson', "
            "'gamma', 'inverse_gaussian' or statsmodels' NegativeBinomial."
        )
    if traits.counts and sigma is not None:
        raise SimconfError(f"The {name} variance follows from the mean. Leave sigma out.")
    if sigma is None and not (traits.counts or traits.normal):
        raise SimconfError(f"The {name} family needs sigma=, the square root of its dispersion.")
    link = Link.of(family.link, traits.range)
    plain = traits.normal and link.is_identity
    sample = Sample(name, np.empty(0), dispersion=(sigma or 1.0) ** 2, least_squares=plain)
    shape = float(family.alpha) if traits.has_shape else None
    sample = replace(sample, shape=shape, use_t=plain, estimates_dispersion=not traits.counts)
    if curve := _curve_in(formula, frame, truth):
        if not plain:
            raise SimconfError("A nonlinear curve is fitted by least squares. Leave family out.")
        return _bare(_curve_template(formula, curve, frame, truth, curves, caller), sample)
    if curves[0] is not None or curves[1]:
        raise SimconfError(
            "by= and shared= are for nonlinear curves. Put the factor in the formula, as in x * g."
        )
    check_size(least_columns(formula, frame), at_least=True)
    size = right_hand_side(formula, frame, caller).shape[1]
    model = external_model(np.zeros(size), np.eye(size), formula, frame, np.inf, None, None, caller)
    kind = "OLS" if plain else f"GLM ({name}, {link.label} link)"
    accuracy = "exact" if plain else "asymptotic"
    return _bare(replace(model, link=link, kind=kind, accuracy=accuracy, small_sample=True), sample)


def _curve_in(formula: str, frame: pd.DataFrame, truth: Any) -> str | None:
    """The call of a named curve; or the right side, if it has parameters that the truth names."""
    try:
        tree = ast.parse(formula.partition("~")[2].strip())
    except SyntaxError:
        return None
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") in NAMED:
            return ast.unparse(node)
    given = {key.partition("[")[0] for key in _by_name(truth)} - set(frame.columns)
    return ast.unparse(tree) if given & set(names_in(ast.unparse(tree))) else None


def _by_name(truth: Any) -> dict[str, Any]:
    named = hasattr(truth, "items") and all(isinstance(key, str) for key, _ in truth.items())
    return dict(truth.items()) if named else {}


def _true_curve(
    curve: str, frame: pd.DataFrame, truth: Any, by: str | None, caller: Mapping[str, Any]
) -> tuple[Array, dict[str, Any]]:
    """The curve's values in the rows, and its parameters in the form of `nls`'s start."""
    given, named = _by_name(truth), NAMED.get(curve.partition("(")[0])
    if named and not by and not given and np.ndim(truth) == 1:
        given = dict(zip(named.parameters, truth))
    started = [] if named else list(dict.fromkeys(key.partition("[")[0] for key in given))
    parsed = parse_curve(f"0 ~ {curve}", started, list(frame.columns), caller)
    group = Variable.factor("", frame[by] if by else pd.Series(0, frame.index))
    start = {
        name: [given.get(f"{name}[{label}]", given.get(name)) for label in group.labels]
        for name in parsed.parameters
    }
    if not all(is_number(value) for each in start.values() for value in each):
        raise SimconfError(
            "The precision of a nonlinear curve depends on its parameters. Give truth= a dict with "
            f"a number for each of {listed(parsed.parameters)}."
        )
    columns = {name: frame[name] for name in names_in(parsed.right.code) if name in frame}
    with np.errstate(all="ignore"):
        means = parsed.right(columns | {n: floats(each)[group.values] for n, each in start.items()})
    levels = group.levels or ()
    return floats(means), {n: dict(zip(levels, x)) if by else x[0] for n, x in start.items()}


def _curve_template(
    formula: str,
    curve: str,
    frame: pd.DataFrame,
    truth: Any,
    curves: tuple[Any, Any],
    caller: Mapping[str, Any],
) -> Model:
    """The curve is fitted to responses that lie just above and below the truth."""
    (left, _, right), (by, shared) = (side.strip() for side in formula.partition("~")), curves
    if by is not None and not (isinstance(by, str) and by in frame):
        raise unknown("column for by:", by, frame.columns)
    if callable(truth):
        means, start = _called(truth, frame), None
    else:
        means, start = _true_curve(curve, frame, truth, by, caller)
    if not np.isfinite(means).all():
        raise SimconfError(f"At this truth, {curve} is not finite at some of the design's points.")
    noise = 1e-3 * (np.ptp(means) or 1.0)
    halves = [frame.assign(**{_RESPONSE: means + sign * noise}) for sign in (-1, 1)]
    both, options = pd.concat(halves, ignore_index=True), (start, by, shared, None)
    try:
        model = nonlinear_model(f"{_RESPONSE} ~ {right}", both, options, None, caller, True)
    except SimconfError as error:
        raise SimconfError(
            f"The curve could not be fitted even to the true means of this design. {error}"
        ) from error
    return replace(model, formula=formula, response=left, responses=(left,))


def _called(truth: Callable[..., Any], table: pd.DataFrame) -> Array:
    try:
        with np.errstate(all="ignore"):
            means = np.broadcast_to(floats(truth(table.copy())).reshape(-1), len(table))
    except Exception as error:  # the user's code may raise anything
        raise SimconfError(
            f"The truth function failed: {type(error).__name__}: {error}. It gets a DataFrame with "
            f"the columns {listed(table.columns)}, and must return the mean for each row."
        ) from error
    if not np.isfinite(means).all():
        raise SimconfError("The truth function is missing or infinite at some points. Correct it.")
    return means


def true_params(template: Model, truth: Any, points: Points, shares: Array) -> tuple[Array, str]:
    """The coefficients of a truth, and a caution if the formula can only come near it."""
    if callable(truth):
        return _nearest_params(template, truth, points, shares)
    names = template.coefficient_names
    if given := _by_name(truth):
        # A curve's parameter may be given once for all levels, and a linear term left out is zero.
        stems = names if template.is_linear else [name.partition("[")[0] for name in names]
        for name in (name for name in given if name not in (*names, *stems)):
            raise unknown("coefficient in truth:", name, names)
        missing = 0.0 if template.is_linear else np.nan
        truth = [given.get(name, given.get(stem, missing)) for name, stem in zip(names, stems)]
    with contextlib.suppress(TypeError, ValueError):
        if (params := floats(truth)).shape == (len(names),) and np.isfinite(params).all():
            return params, ""
    raise SimconfError(
        f"truth must be a finite number for each of {listed(names)}, in that order or by name; a "
        "function from a DataFrame of points to their means; or a dict of such truths."
    )


def _nearest_params(
    template: Model, truth: Callable[..., Any], points: Points, shares: Array
) -> tuple[Array, str]:
    design, link, size = template.design, template.link, len(shares)

    def wanted(at: Points) -> Array:
        means = _called(truth, decoded(design.variables.values(), at))
        if not ((means > link.range[0]) & (means < link.range[1])).all():
            raise SimconfError(
                f"The truth function must give the mean, between {link.range[0]:g} and "
                f"{link.range[1]:g}, and not its {link.label}. It gives values from "
                f"{means.min():.4g} to {means.max():.4g}."
            )
        return link.linear(means)

    values = wanted(points)
    if template.squares is None:
        rows = _columns(design, points, size) * np.sqrt(shares)[:, None]
        basis = Directions.of(rows, norms(rows.T)).basis
        params = basis @ ((rows @ basis).T @ (values * np.sqrt(shares)))
    else:
        squares = replace(template.squares, points=points, means=values, roots=np.sqrt(shares))
        params = minimise(squares, squares.curve.estimates)

    def misfit(at: Points, true: Array) -> float:
        rows = _columns(_design_at(template, points, params), at, count(at))
        gap = abs(rows @ np.append(params, 1.0)[: rows.shape[1]] - true).max()
        return float(gap / max(np.ptp(true), 1e-6 * abs(true).max(), 1e-300))

    gap, where = misfit(points, values), "at the design's points"
    if gap > _NEAR:
        raise SimconfError(
            f"{template.formula!r} cannot represent the truth: its nearest curve misses by "
            f"{gap:.0%} of the truth's range. Add the terms that are missing, or make the variable "
            f"a factor with C()."
            + f" The formula is linear in the {link.label} of the mean."
            * (not link.is_identity)
        )
    numeric = [name for name, variable in design.variables.items() if variable.choices is None]
    if gap <= _EXACT and numeric:
        # With as many coefficients as points, any truth fits at the points themselves.
        between = points | {
            name: (2 * points[name] + np.roll(points[name], 1)) / 3 for name in numeric
        }
        with contextlib.suppress(SimconfError):  # the function may know only the design's points
            gap, where = misfit(between, wanted(between)), "between the design's points"
    if gap <= _EXACT:
        return params, ""
    caution = (
        f"The formula cannot represent the truth, and misses it by up to {gap:.2%} of its range "
        f"{where}. The plan is for the formula's nearest curve."
    )
    warn(caution)
    return params, caution
