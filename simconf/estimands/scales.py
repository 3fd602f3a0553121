"""The scales on which limits are shown: each is a monotone map of limits on a nearly linear one.

For a curve, that is the link scale. A comparison's scale also says what is subtracted: linear
predictors, means, back-transformed means, or the logarithms or logits of means, whose difference is
then mapped to a ratio.
"""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from simconf.engine.arrays import Array
from simconf.errors import SimconfError, check_choice, warn
from simconf.estimands.quantity import Mean, Predictor, Quantity, Transformed
from simconf.estimands.slope import Slope
from simconf.estimands.transforms import (
    Operation,
    applied,
    is_transformed,
    read_transform,
    undone,
)
from simconf.fits.links import Link
from simconf.fits.model import CATEGORY, LATENT, LATENT_LOGIT, MIXED_LINKS, SURVIVAL_TIME, Model
from simconf.storage.schema import stored

RATIOS_OF_MEANS = ("risk-ratio", "mean-ratio", "odds-ratio")
DIFFERENCE_SCALES = ("response", "link", "ratio", *RATIOS_OF_MEANS, "original", "standardized")
#: The prefix for a ratio that is conditional on the covariates, though a population was asked for.
CONDITIONAL = "conditional "
#: The operations that take a logarithm and a logit back to the mean.
_FROM_LOG = (("exp", 0.0),)
_FROM_LOGIT = (("times", -1.0), ("exp", 0.0), ("add", 1.0), ("power", -1.0))


@stored("rescaling")
@dataclass(frozen=True, eq=False)
class Rescaling(Link):
    """The inverse of the link `first`, and then of `operations`.

    Its `name` is "original" or "ratio", and `subject` says what it then measures.
    """

    operations: tuple[Operation, ...] = ()
    subject: str = ""
    first: Link = field(default_factory=Link)

    @classmethod
    def undoing(
        cls, name: str, operations: tuple[Operation, ...], subject: str, first: Link
    ) -> Rescaling:
        low, high = np.sort(undone(operations, np.array(first.range, dtype=float))[0]).tolist()
        return cls(name, (low, high), operations=operations, subject=subject, first=first)

    @cached_property
    def increasing(self) -> bool:
        return self.first.increasing == (
            sum(k < 0 for o, k in self.operations if o != "add") % 2 == 0
        )

    @cached_property
    def domain(self) -> tuple[float, float]:
        return self.first.domain

    @property
    def onto_its_range(self) -> bool:
        edges = any(kind in ("power", "exp") for kind, _ in self.operations)
        return self.first.onto_its_range and not edges

    def mean(self, linear: Array) -> Array:
        return undone(self.operations, self.first.mean(np.asarray(linear, dtype=float)))[0]

    def slope(self, linear: Array) -> Array:
        return undone(self.operations, self.first.mean(linear))[1] * self.first.slope(linear)

    def linear(self, mean: Array) -> Array:
        linear = self.first.linear(applied(self.operations, np.clip(mean, *self.range)))
        beyond = np.inf if self.increasing else -np.inf
        return np.where(
            mean < self.range[0], -beyond, np.where(mean > self.range[1], beyond, linear)
        )

    def limits(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        low, high = (undone(self.operations, end)[0] for end in self.first.limits(lower, upper))
        return (low, high) if self.increasing == self.first.increasing else (high, low)


def _exponential(subject: str, *after_log: Operation) -> Rescaling:
    """The map from a difference of logarithms, or of their multiples, to a ratio."""
    return Rescaling.undoing("ratio", (("log", 0.0), *after_log), subject, Link())


def is_ratio(link: Link) -> bool:
    return isinstance(link, Rescaling) and link.name == "ratio"


def no_effect(link: Link) -> float:
    """What a difference of zero is on a band's scale."""
    return 1.0 if is_ratio(link) else 0.0


#: The names of odds ratios that are not those of a binary response, by what the model predicts.
_ODDS_RATIOS = {CATEGORY: "odds ratio of the category", LATENT_LOGIT: "cumulative odds ratio"}


def _check_one_link(model: Model, scale: str) -> None:
    if model.predicts == MIXED_LINKS and scale != "link":
        raise SimconfError(
            "The joined fits have different links, so their limits are each on its own link's "
            f"scale, and not on scale={scale!r}. Pass scale='link'."
        )


def curve_scale(model: Model, scale: str, valid: tuple[str, ...] = ("response", "link")) -> Link:
    """The map for limits on the curve itself; "original" is valid as well as `valid`."""
    if isinstance(scale, str) and scale in ("ratio", *RATIOS_OF_MEANS, "standardized"):
        raise SimconfError(
            f"scale={scale!r} needs something to compare with. Use sim_band with reference=, "
            "such as reference={'age': 50}, or compare_groups."
        )
    check_choice("scale", scale, (*valid, "original"))
    _check_one_link(model, scale)
    model.check_has_level("The curve itself")
    if scale != "original":
        return model.link if scale == "response" else Link()
    if (transform := read_transform(model)) is None:
        raise SimconfError(
            f"scale='original' cannot undo {model.response}. It undoes log, log10, log2, log1p, "
            "exp, sqrt and powers of one positive column, with shifts and factors that are written "
            "as numbers. Use scale='response', and map the limits yourself."
        )
    if not transform.operations:
        return model.link
    link = Rescaling.undoing("original", transform.operations, transform.name, model.link)
    if model.predicts == "M-quantile":
        return replace(link, subject=f"back-transformed M-quantile of {link.subject}")
    if (q := model.quantile) is None:
        return link
    return replace(link, subject=f"{q if link.increasing else 1 - q:g} quantile of {link.subject}")


class Effect(NamedTuple):
    """What a comparison on some scale is made of.

    `means` is the curve that is subtracted, or None for the linear predictor, whose shared terms
    cancel. `link` maps the limits, and `model` says whether they are still exact.
    """

    model: Model
    link: Link
    means: Quantity | None = None


def read_effect(model: Model, scale: str, others: str = "observed") -> Effect:
    check_choice("scale", scale, DIFFERENCE_SCALES)
    _check_one_link(model, scale)
    if scale == "standardized":
        check_has_sigma(model, "scale='standardized'")
        return Effect(as_approximate(model), Link())
    if scale == "link":
        return Effect(model, Link())
    marginal = others == "population" and not model.link.is_identity
    if scale == "ratio":
        link = _ratio(model)
        conditional = marginal and not model.averages_means
        return Effect(model, replace(link, subject=CONDITIONAL * conditional + link.subject))
    means: Quantity = Predictor(model.design.terms)
    if not model.link.is_identity or scale in RATIOS_OF_MEANS:
        model.check_has_level(f"scale={scale!r}")
        means = means if model.link.is_identity else Mean(means)
    original = model.link
    if scale in RATIOS_OF_MEANS or (scale == "original" and is_transformed(model)):
        original = curve_scale(model, "original")
    undoing = original.operations if isinstance(original, Rescaling) else ()
    subject = original.subject if isinstance(original, Rescaling) else model.response
    within = Link(range=model.link.range)
    if scale in RATIOS_OF_MEANS:
        odds = scale == "odds-ratio"
        subject = _ratio_words(model, odds, bool(undoing) and subject)
        link = _exponential("marginal " * marginal + subject)
        if not (undoing or marginal) and model.link.name == ("logit" if odds else "log"):
            return Effect(model, link)
        if model.link.is_identity and undoing[:1] == (("log", 0.0),) and not odds:
            with contextlib.suppress(SimconfError):  # the logarithm is not all that was done
                return Effect(model, _ratio(model))
        operations = (*(_FROM_LOGIT if odds else _FROM_LOG), *undoing)
        function = Rescaling.undoing("ratio", operations, subject, within)
        return Effect(as_approximate(model), link, Transformed(means, function))
    if not undoing:
        return Effect(model, Link(), None if means.additive else means)
    function = Rescaling.undoing("original", undoing, subject, within)
    return Effect(as_approximate(model), Link(), Transformed(means, function))


def as_approximate(model: Model) -> Model:
    """Even in a normal linear model, the constant of a nonlinear quantity rests on estimates."""
    exact = model.accuracy == "exact"
    return replace(model, accuracy="approximate", pooled=True) if exact else model


def _ratio_words(model: Model, odds: bool, transformed: str | bool) -> str:
    """The name of a ratio of means, or of their odds, which only a probability has."""
    responses = [sample.response for sample in model.samples]
    proportions = bool(responses) and all(((y >= 0) & (y <= 1)).all() for y in responses)
    if odds and (transformed or not (model.link.range == (0, 1) or proportions)):
        raise SimconfError(
            f"scale='odds-ratio' is for probabilities, and {model.response} is not one. Use "
            "scale='mean-ratio'."
        )
    if transformed:
        return f"ratio of back-transformed means of {transformed}"
    if odds:
        return "odds ratio"
    if model.predicts == SURVIVAL_TIME:
        return "time ratio"
    binary = bool(responses) and all(np.isin(y, (0, 1)).all() for y in responses)
    binary |= model.outcome is not None
    if binary or (model.link.range == (0, 1) and all(s.traits.binomial for s in model.samples)):
        return "risk ratio"
    if model.predicts in ("quantile", "M-quantile"):
        return f"ratio of {model.predicts}s"
    return "rate ratio" if model.samples and model.samples[0].traits.counts else "ratio of means"


def check_has_sigma(model: Model, what: str) -> None:
    if not (model.has_one_variance and model.link.is_identity and model.is_linear):
        raise SimconfError(
            f"{what} counts in the one standard deviation of normal errors, and this fit is "
            f"{model.kind}. Fit by OLS or WLS with the default covariance, or keep to the "
            "response's own units."
        )


def slope_of_means(model: Model, means: Quantity, name: str, others: str) -> Slope:
    """The derivative of a mean, or of its back-transform."""
    if not isinstance(means, Transformed):
        return Slope(means, name)
    if is_ratio(means.link):
        raise SimconfError(
            "Slopes are compared by their differences. Use scale='response' for the slopes of the "
            "means, or leave out slope=."
        )
    if others == "population":
        raise SimconfError(
            "A population's mean is back-transformed after it is averaged, so it has no average "
            "slope in the original units. Use others='average', or scale='response'."
        )
    return Slope(Transformed(Predictor(means.terms), curve_scale(model, "original")), name)


def _ratio(model: Model) -> Rescaling:
    if model.predicts in _ODDS_RATIOS:
        return _exponential(_ODDS_RATIOS[model.predicts])
    if model.predicts == LATENT:
        raise SimconfError(
            "scale='ratio' is the cumulative odds ratio, which only distr='logit' has. Use "
            "scale='link' for the latent scale, or name the response for each category's odds."
        )
    if model.link.name in ("log", "logit"):
        counts = model.samples and model.samples[0].traits.counts
        kind = ("risk" if model.samples[0].traits.binomial else "rate") if counts else None
        kind = "hazard" if model.predicts == "relative hazard" else kind
        kind = "time" if model.predicts == SURVIVAL_TIME else kind
        kind = "odds" if model.link.name == "logit" else kind
        return _exponential(f"{kind} ratio" if kind else "ratio of means")
    transform = read_transform(model) if model.link.is_identity else None
    kinds = [kind for kind, _ in transform.operations] if transform else []
    if transform and kinds.count("log") == 1 and set(kinds) <= {"log", "add", "times"}:
        inside, outside = transform.operations[: kinds.index("log")], kinds.index("log") + 1
        factor = float(
            np.prod([k for kind, k in transform.operations[outside:] if kind == "times"])
        )
        start, end = applied(inside, np.array([0.0, 1.0]))
        if factor > 0 and end > start:
            shift = f" {'+-'[int(start < 0)]} {abs(start) / (end - start):g}" * bool(start)
            q = model.quantile
            centres = "geometric means" if q is None else f"{q:g} quantiles"
            centres = "M-quantiles" if model.predicts == "M-quantile" else centres
            subject = f"ratio of {centres} of {transform.name}{shift}"
            return _exponential(subject, ("times", factor))
    has = f"the {model.link.label} link" if not model.link.is_identity else "neither"
    raise SimconfError(
        "scale='ratio' needs a log or logit link, or a logged response such as np.log(y), and "
        f"this model of {model.response} has {has}. Use scale='mean-ratio' for the ratio of the "
        "means, or scale='link' for differences."
    )


def warn_of_transformed_units(model: Model) -> None:
    """R's type="response" undoes a transform, and scale="response" does not."""
    if is_transformed(model):
        warn(
            f"scale='response' means the left of the formula as it is written, so differences and "
            f"margins are in units of {model.response}, not of the data's own column. Use "
            "scale='original', or for a logged response scale='ratio'; scale='link' does not warn."
        )
