"""The scales on which limits are shown: each is a monotone map of limits on the link scale."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from simconf.engine.arrays import Array
from simconf.errors import SimconfError, check_choice, warn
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

DIFFERENCE_SCALES = ("response", "link", "ratio")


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
    """The map for limits on the curve itself; "original" is valid besides."""
    if isinstance(scale, str) and scale == "ratio":
        raise SimconfError(
            "scale='ratio' needs something to divide by. Use sim_band with reference=, such as "
            "reference={'age': 50}, or compare_groups."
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


def difference_scale(model: Model, scale: str) -> Link:
    """The map for limits on a difference."""
    if isinstance(scale, str) and scale == "original":
        raise SimconfError(
            "scale='original' is for a curve: a difference of transformed values cannot be "
            "transformed back. For a logged response use scale='ratio'; otherwise scale='link', "
            "in the units of the left of the formula."
        )
    check_choice("scale", scale, DIFFERENCE_SCALES)
    _check_one_link(model, scale)
    if scale == "response" and not model.link.is_identity:
        model.check_has_level("A difference on the response scale")
    return _ratio(model) if scale == "ratio" else Link()


def _ratio(model: Model) -> Rescaling:
    if model.predicts in _ODDS_RATIOS:
        return Rescaling.undoing("ratio", (("log", 0.0),), _ODDS_RATIOS[model.predicts], Link())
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
        subject = f"{kind} ratio" if kind else "ratio of means"
        return Rescaling.undoing("ratio", (("log", 0.0),), subject, Link())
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
            return Rescaling.undoing("ratio", (("log", 0.0), ("times", factor)), subject, Link())
    has = f"the {model.link.label} link" if not model.link.is_identity else "neither"
    raise SimconfError(
        "scale='ratio' needs a log or logit link, or a logged response such as np.log(y), and "
        f"this model of {model.response} has {has}. Refit so, or use scale='link' for differences."
    )


def warn_of_transformed_units(model: Model) -> None:
    """R's type="response" undoes a transform, and scale="response" does not."""
    if is_transformed(model):
        warn(
            f"scale='response' means the left of the formula as it is written, so differences and "
            f"margins are in units of {model.response}, not of the data's own column. For a "
            "logged response use scale='ratio'; scale='link' gives no warning."
        )
