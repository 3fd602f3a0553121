"""Conversions of what older formats stored.

Each takes the values that were stored under one tag, whose own parts are converted already, and
builds today's object. A value that was added with a default needs no conversion.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from simconf.storage.schema import build

Conversion = Callable[[dict[str, Any]], Any]


def _target(fields: dict[str, Any]) -> Any:
    """Flags became steps."""
    terms, cells = fields["terms"], fields["cells"]

    def of(own_terms: tuple[Any, ...]) -> Any:
        quantity = build("predictor", own_terms=own_terms)
        return build("mean", inner=quantity) if fields["of_means"] else quantity

    quantity = of(terms)
    if fields["slope"] is not None:
        quantity = build("slope", inner=quantity, name=fields["slope"])
    if fields["held"]:
        quantity = build("held", inner=quantity, values=fields["held"])
    if fields["without"]:
        rest = tuple(term for term in terms if term not in fields["without"])
        quantity = build("difference", inner=quantity, less=of(rest))
    elif cells[0][0]:
        quantity = build("contrast", inner=quantity, cells=cells)
    return build("target", model=fields["model"], quantity=quantity, label=fields["label"])


def _groups(fields: dict[str, Any]) -> Any:
    of_means, names = fields.pop("of_means"), {variable.name for variable in fields["variables"]}
    terms = tuple(t for t in fields["model"].design.terms if of_means or t.variables & names)
    compared = build("predictor", own_terms=terms)
    return build(
        "groups", **fields, compared=build("mean", inner=compared) if of_means else compared
    )


def _sample(fields: dict[str, Any]) -> Any:
    """The name of the model's class became its traits."""
    name = fields.pop("model_class")
    return build(
        "sample",
        **fields,
        least_squares=name in ("OLS", "WLS", "GLS"),
        observed_information=name == "Probit",
        estimates_shape=name.startswith("NegativeBinomial"),
    )


def _model(fields: dict[str, Any]) -> Any:
    predicts = "probability" if fields["response"].startswith("P(") else "mean"
    predicts = "quantile" if fields["kind"] == "QuantReg" else predicts
    return _earlier_model({**fields, "predicts": predicts})


def _earlier_model(fields: dict[str, Any]) -> Any:
    """The response and its quantile were kept only as a label, and some methods have changed."""
    name, formula, quantile = fields["response"], fields["formula"], None
    if fields["predicts"] == "quantile" and " quantile of " in name:
        share, _, name = name.partition(" quantile of ")
        quantile = float(share)
    code = re.sub(r"""(["']).*?\1|`([^`]*)`""", lambda m: m[0] if m[1] else f"Q({m[2]!r})", name)
    responses = code.split(" or ") if fields.get("joint") else [code]
    if name.startswith("P(") or re.match(rf"\s*`{re.escape(name)}`\s*~", formula):
        responses = [f"Q({name!r})"]
    elif re.search(r"\}\s*~", formula):
        responses = [f"I({response})" for response in responses]
    added = {"responses": tuple(responses), "quantile": quantile, "retired_methods": True}
    return _third_model({**fields, **added})


def _third_model(fields: dict[str, Any]) -> Any:
    """The limits of averages and of slopes of means have changed since."""
    return build("model", **fields, retired_effects=True)


def _fit(fields: dict[str, Any]) -> Any:
    """A stored fit has no limits yet, so new calls on it get today's methods."""
    model = replace(fields["model"], retired_methods=False, retired_effects=False)
    return build("fit", **{**fields, "model": model})


def _mixture(fields: dict[str, Any]) -> Any:
    """A simulated tail was kept from falling below the pointwise one."""
    at_least = fields.pop("at_least")
    mixture = build("mixture", **fields)
    return mixture if at_least is None else build("floored", own=mixture, at_least=at_least)


def _constant(fields: dict[str, Any]) -> Any:
    """Two traits were kept only in the method's name."""
    traits = {trait: trait in fields["method"] for trait in ("corrected", "conservative")}
    return build("constant", **fields, **traits)


def _limits_asked(kind: str) -> Conversion:
    """Two kinds of limits were classes of their own."""
    return lambda fields: build("limits", **fields, asked=kind)


#: By the format that was stored, the conversion of each tag that has changed since.
_CONVERSIONS: dict[int, dict[str, Conversion]] = {
    1: {
        "target": _target,
        "groups": _groups,
        "sample": _sample,
        "model": _model,
        "mixture": _mixture,
        "fit": _fit,
        "constant": _constant,
    },
    2: {
        "model": _earlier_model,
        "fit": _fit,
        "constant": _constant,
        "separate-limits": _limits_asked("separate"),
        "standardised-limits": _limits_asked("standardised"),
    },
    3: {"model": _third_model, "fit": _fit},
}


def migrated(tag: str, fields: dict[str, Any], version: int) -> Any:
    """Today's object for what a format stored."""
    conversion = _CONVERSIONS.get(version, {}).get(tag)
    return conversion(fields) if conversion else build(tag, **fields)
