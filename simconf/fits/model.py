"""A fitted model as simconf holds it: plain data, independent of the fit that it came from.

A fit gives estimates with their sampling law, and a design that turns points into rows. The rows
times the estimates are the linear predictor, and the link maps that to the mean. A mean that is not
linear in its coefficients has its gradient for rows, so it needs nothing else.

The layers above never ask what kind of fit this was. They ask what it can do, by the properties
that begin with ``has_`` or ``is_``, and let it refuse by the methods that begin with ``check_``.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from simconf.engine.arrays import Array
from simconf.errors import SimconfError, warn
from simconf.fits.estimates import Estimates
from simconf.fits.links import Link
from simconf.fits.sample import Sample
from simconf.fits.squares import Squares
from simconf.formulas.design import Design, Term, columns_of
from simconf.formulas.nonlinear.predictors import Predictors
from simconf.formulas.nonlinear.tangent import COEFFICIENTS, Tangent
from simconf.formulas.variables import Points
from simconf.storage.schema import stored

MOST_COEFFICIENTS = 2000
#: What joined fits with different links predict.
MIXED_LINKS = "linear predictor"
SURVIVAL_TIME = "survival time"
#: What a model of categories predicts; and what an ordinal one does on its latent scale.
CATEGORY, LATENT, LATENT_LOGIT = "probability of a category", "latent value", "cumulative logit"
AGAINST_THE_REST = "Odds and logits are those of one category against all the others together."


def check_size(coefficients: int, at_least: bool = False) -> None:
    if coefficients > MOST_COEFFICIENTS:
        raise SimconfError(
            f"The model has {'at least ' * at_least}{coefficients:,} coefficients, and simconf "
            f"takes up to {MOST_COEFFICIENTS:,}. Check that no column of numbers was read as text, "
            "or fit the model elsewhere and pass the coefficients of interest and their block of "
            "the covariance to simconf.from_estimates, with a formula for those terms alone."
        )


def left_side(name: str, formula: str) -> str:
    """A response as patsy would write it. formulaic names it without its braces or backticks."""
    if re.match(rf"\s*`{re.escape(name)}`\s*~", formula):
        return f"Q({name!r})"
    code = re.sub(r"""(["']).*?\1|`([^`]*)`""", lambda m: m[0] if m[1] else f"Q({m[2]!r})", name)
    return f"I({code})" if re.search(r"\}\s*~", formula) else code


@stored("model")
@dataclass(frozen=True, eq=False)
class Model:
    """A design with estimates.

    `accuracy` is "exact" for the normal linear model, else "asymptotic" or "approximate". `notes`
    say how to read a result, and `cautions` why to doubt it. A combined model has one of `samples`
    for each level of the factor `combined_by`; it is `pooled` if they have one error variance, and
    `dependent` if they look like the same subjects.
    """

    design: Design
    estimates: Estimates
    link: Link
    formula: str
    response: str
    kind: str
    accuracy: str
    samples: tuple[Sample, ...] = ()
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    combined_by: str | None = None
    pooled: bool = False
    dependent: bool = False
    #: What the curve is of the response: its "mean", or something that `response` names in full.
    predicts: str = "mean"
    #: Whether combined fits share subjects and have their joint covariance.
    joint: bool = False
    #: For such fits: 1 / (the fits that hold each observation's subject); and if units agree.
    shares: Array | None = None
    one_scale: bool = True
    #: Whether joint fits give each subject the same weight and exposure.
    one_population: bool = True
    #: The data's own column, where the response is a function of one.
    untransformed: Array | None = None
    #: Whether limits are to hold their level at the sample's own size.
    small_sample: bool = False
    #: None if the intercept is identified. Otherwise, as for Cox, the variables that mark strata.
    baseline: tuple[str, ...] | None = None
    #: For a nonlinear fit, whose design is its tangent: the data that it was fitted to.
    squares: Squares | None = None
    #: The left of the formula as code, or of each combined fit's. `response` is only for display.
    responses: tuple[str, ...] = ()
    #: The quantile of the response that the curve gives, if it gives one.
    quantile: float | None = None
    #: Whether it belongs to a result stored in format 1 or 2. Results compute their limits when
    #: asked, so such a one keeps its numbers by using the methods that have since been corrected.
    retired_methods: bool = False
    #: Whether estimates from elsewhere were attached with ``small_sample=False``.
    uncorrected: bool = False
    #: For pooled fits, the completed data sets whose rows are held, one after another.
    imputations: int = 0
    #: For each absorbed effect, the variables that change only between its levels.
    absorbed: tuple[tuple[str, ...], ...] = ()
    #: The same for formats 1 to 3, and the limits and tests that were corrected after those.
    retired_effects: bool = False
    #: The offset at which it predicts, if that is not 0: a number or "observed". See `offsets`.
    offset: float | str | None = None

    @cached_property
    def is_linear(self) -> bool:
        """Whether the predictor is linear in the coefficients, and not only near the estimates."""
        return not any(isinstance(f, Tangent) for term in self.design.terms for f in term.factors)

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        """The estimated coefficients' names, without the last of a tangent or of an offset."""
        return self.design.column_names[: None if self.is_linear and self.offset is None else -1]

    @cached_property
    def predictors(self) -> Predictors | None:
        """The function that gives the mean, if it is one of several linear predictors."""
        factors = (factor for term in self.design.terms for factor in term.factors)
        return next((factor for factor in factors if isinstance(factor, Predictors)), None)

    @property
    def outcome(self) -> str | None:
        """The factor whose levels are the response's categories. It is never averaged or held."""
        return self.predictors.outcome if self.predictors else None

    @property
    def averages_means(self) -> bool:
        """Whether every average is of means, as the link is no scale on which effects add up."""
        return self.predictors is not None

    @property
    def is_ordinal(self) -> bool:
        """Whether the categories are stretches of one latent scale."""
        return self.predictors is not None and self.predictors.function == "ordinal"

    def for_differences(self, named: Collection[Any]) -> Model:
        """The model in which to take a difference or a slope, given the variables that are `named`.

        If those leave out an ordinal response, it is the model of the latent response: a linear
        predictor, whose level the thresholds absorb.
        """
        function = self.predictors
        if function is None or not self.is_ordinal or function.outcome in named:
            return self
        terms = function.each[0]
        variables = {n: v for n, v in self.design.variables.items() if n != function.outcome}
        logit = function.options == ("logistic",)
        note = (
            f"This is on the latent scale, where more means a higher {function.outcome}"
            + "; a difference is the conditional log odds ratio of exceeding any category" * logit
            + f". For the probability of each category, name {function.outcome!r} too."
        )
        return replace(
            self,
            design=Design(variables, terms, self.design.column_names[: len(columns_of(terms))]),
            link=Link(),
            response=f"latent {function.outcome}",
            predicts=LATENT_LOGIT if logit else LATENT,
            notes=(note, *(other for other in self.notes if other != AGAINST_THE_REST)),
            baseline=(),
        )

    def rows_in(self, cell: Mapping[str, Any]) -> Array:
        """Mark the fitted rows that have these values. A row informs every category alike."""
        variables, used = self.design.variables, self.row_counts() > 0
        each = (variables[name].values == x for name, x in cell.items() if name != self.outcome)
        return np.all([used, *each], axis=0)

    def at(self, estimates: Estimates) -> Model:
        """The model with other estimates. A tangent moves with them, so it is another design."""
        design = self.design if self.is_linear else replace(self.design)
        return replace(self, estimates=estimates, design=design)

    def placed(self, points: Points) -> Points:
        """The points, with the coefficients at which a tangent is to be taken."""
        if self.is_linear:
            return points
        return {COEFFICIENTS: self.estimates.params[None, :-1], **points}

    @property
    def has_level(self) -> bool:
        """Whether the curve itself is determined, and not only its differences."""
        return self.baseline is None

    @property
    def strata(self) -> tuple[tuple[str, ...], ...]:
        """Sets of variables, each of whose combinations of values has an unknown baseline."""
        return (self.baseline or (), *self.absorbed)

    @property
    def has_observations(self) -> bool:
        """Whether the samples' responses are data about the curve: not imputed, nor censored."""
        return bool(self.samples) and not self.imputations and self.predicts != SURVIVAL_TIME

    @property
    def has_draws(self) -> bool:
        return self.estimates.draws is not None

    @property
    def has_mixed_scales(self) -> bool:
        """Whether it joins endpoints whose averages and differences mean nothing."""
        return self.joint and not self.one_scale

    @property
    def independent_by(self) -> str | None:
        """The factor whose levels were fitted apart, to different subjects."""
        return None if self.joint else self.combined_by

    @property
    def has_offset(self) -> bool:
        return any(sample.offset is not None and sample.offset.any() for sample in self.samples)

    @property
    def row_labels(self) -> Array | tuple[Any, ...] | None:
        """The labels of the fitted rows, if simconf made the fit itself and so has its results."""
        return None if self.squares is None else self.squares.labels

    def added_variables(self, apart_from: Collection[str] = ()) -> tuple[str, ...]:
        """The variables that are only in linear terms beside a curve, and in none with these."""
        if self.squares is None:
            return ()
        curve = self.squares.curve
        kept = {v.name for v in curve.own_variables}
        kept.update(*(term.variables for term in curve.added if term.variables & set(apart_from)))
        return tuple(v.name for v in curve.variables if v.name not in kept)

    @property
    def has_profile(self) -> bool:
        """Whether limits are to come from the sum of squares, which `squares` gives."""
        return self.squares is not None and self.small_sample

    @property
    def bends_with_link(self) -> bool:
        """Whether limits for averages and differences of means are to follow the link."""
        drawn = self.has_draws and not self.retired_methods
        return (self.small_sample or drawn) and self.link.onto_its_range

    @property
    def follows_functions(self) -> bool:
        """Whether a function of the coefficients is to get better limits than the delta method's.

        Estimates from elsewhere have no sample to correct for, but their functions are as curved.
        """
        return self.small_sample or not (self.samples or self.squares or self.uncorrected)

    @property
    def has_likelihood(self) -> bool:
        """Whether its rows are independent, with a likelihood that a larger model can share."""
        sample = self.samples[0] if len(self.samples) == 1 and not self.joint else None
        return not (
            sample is None
            or sample.obstacle
            or sample.cov_type != "nonrobust"
            or sample.estimates_shape
            or sample.bias_reduced
            or sample.mixed is not None
            or sample.refitter is not None
        )

    @property
    def has_one_variance(self) -> bool:
        """Whether the errors are taken as normal, with one variance."""
        return self.accuracy == "exact" or self.pooled

    @cached_property
    def _roots(self) -> dict[tuple[Term, ...], Array]:
        return {}

    def root(self, terms: Sequence[Term]) -> Array:
        """A square root of the covariance of the terms' coefficients, no wider than it is tall."""
        key = tuple(terms)
        if key not in self._roots:
            root = self.estimates.root[columns_of(terms)]
            if len(root) < root.shape[1]:
                root = np.asarray(np.linalg.qr(root.T, mode="r")).T
            self._roots[key] = root
        return self._roots[key]

    def rotation(self, terms: Sequence[Term]) -> Array:
        """The matrix Q for which ``root(terms) @ Q`` is those terms' part of the full root."""
        root = self.estimates.root[columns_of(terms)]
        return np.linalg.qr(root.T)[0].T if len(root) < root.shape[1] else np.eye(root.shape[1])

    @cached_property
    def working(self) -> Model:
        """The model with the covariance that its `variability` takes as true, and as known."""
        variability = self.estimates.variability
        assert variability is not None
        known = replace(self.estimates, root=variability.root, df=np.inf, variability=None)
        return replace(self, estimates=known)

    def row_counts(self, trials: bool = True) -> Array:
        """The subjects that each fitted row stands for: its frequency, times its trials."""
        size = max((len(variable.values) for variable in self.design.variables.values()), default=1)
        counts = [np.empty(0)]
        for sample in self.samples:
            count = sample.total_weights
            if not sample.traits.binomial or not trials:
                count = (count > 0) * (1.0 if sample.frequencies is None else sample.frequencies)
            counts.append(count)
        found = np.concatenate(counts) if sum(map(len, counts)) == size else np.ones(size)
        return found if self.shares is None else found * self.shares

    def population_weights(self) -> Array:
        """How much each fitted row counts in an average over the population.

        A row of weight w is a mean of w rows, and a count stands for its exposure, which is any
        offset under the log link.
        """
        counts = self.row_counts()
        if self.retired_methods or not self.has_level:
            return counts
        if not self.one_population:
            raise SimconfError(
                "The endpoints weight their subjects differently, as by exposures of their own, so "
                "they have no one population. Average each fit by itself, or use others='average'."
            )
        samples = self.samples
        if self.offset == "observed":  # each row's exposure is then in its prediction already
            samples = tuple(replace(sample, offset=None, exposure=None) for sample in samples)
        each = np.concatenate([[], *(sample.stands_for(self.link) for sample in samples)])
        return counts * each if len(each) == len(counts) else counts

    def check_has_level(self, what: str) -> None:
        """Refuse what needs the level of the curve, if the model determines only differences."""
        if not self.has_level:
            raise SimconfError(
                f"{what} needs a baseline, and this fit, {self.kind}, has none: it determines only "
                "ratios or differences on the link scale. Use sim_band with reference=, such as "
                "reference={'age': 50}, or compare_groups, with scale='ratio' or 'link'."
            )

    def check_one_scale(self, mixed: Collection[str]) -> None:
        """Refuse to average or subtract over the variables `mixed`, if that mixes scales.

        Only a link or a transform is known to make another scale. Two plain responses may be in the
        same units, as before and after a treatment are, so they get a warning if they look unlike.
        """
        if not (self.joint and (name := self.combined_by) in mixed):
            return
        if self.one_scale and len(set(self.responses)) > 1 and self.link.is_identity:
            ranges = np.array([[s.response.min(), s.response.max()] for s in self.samples])
            widths = np.ptp(ranges, axis=1)
            if ranges[:, 0].max() > ranges[:, 1].min() or widths.max() > 3 * widths.min():
                warn(
                    f"The levels of {name!r} are averaged or subtracted, but their responses look "
                    f"to be in different units. If so, name {name!r} in the region or in by=."
                )
        if not self.one_scale:
            raise SimconfError(
                f"The levels of {name!r} are on different scales, so their averages and "
                f"differences mean nothing. Keep them apart: name {name!r} in the region, as "
                f"{{{name!r}: None}} does for all its levels, or in by=, and leave it out of "
                "reference= and of the groups compared."
            )

    def check_normal_errors(self, what: str) -> None:
        """Refuse a procedure for single responses unless they are normal with one variance."""
        if not self.has_one_variance:
            raise SimconfError(
                f"{what} needs normal errors with one variance, and this fit is {self.kind}. Fit "
                "by OLS or WLS with the default covariance, transforming the response if need be; "
                "or use sim_band, which is for the mean."
            )
