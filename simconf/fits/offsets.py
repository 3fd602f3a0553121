"""A model whose predictions are at a chosen offset, or at each fitted row's own.

A fit's curve is at offset 0. Any other offset becomes one more term, whose coefficient is known to
be 1, so every quantity includes it, and a population average takes it as it takes a covariate.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from simconf.errors import SimconfError, is_number
from simconf.fits.model import Model
from simconf.formulas.design import Design, Product, Term
from simconf.formulas.factor import Factor
from simconf.formulas.variables import Variable

#: The name of the term, and of the variable that holds the rows' own offsets.
_NAME = "(offset)"
#: Under these links, a larger offset must be an exposure that was not logged: e^50 is 5e21.
_LOGARITHMIC, _LARGEST = ("log", "logit", "cloglog"), 50
_AS_LOG = "For an exposure, give its logarithm: np.log(1000) gives rates per 1,000."
AT_ZERO = "Limits are at offset 0; with an exposure, they are rates per unit of it."


def at_offset(model: Model, offset: Any, others: str) -> Model:
    observed = isinstance(offset, str) and offset == "observed"
    if not (observed or (is_number(offset) and np.isfinite(offset))):
        raise SimconfError(
            f"offset must be a finite number or 'observed', not {offset!r:.40}. {_AS_LOG}"
        )
    if not observed and model.link.name in _LOGARITHMIC and abs(offset) > _LARGEST:
        raise SimconfError(f"offset={offset:g} is too large for the link scale. {_AS_LOG}")
    if offset == 0:
        return model
    model.check_has_level("offset=")
    if not model.has_offset and (observed or model.link.is_identity or model.predictors):
        raise SimconfError("This fit has no offset or exposure. Leave out offset=.")
    if not (model.is_linear or model.predictors):
        raise SimconfError(
            f"The mean of this fit, {model.kind}, is not one linear predictor under a link, so it "
            "is given only at offset 0. Leave out offset=."
        )
    design, product = model.design, Product((), (), 1.0 if observed else float(offset))
    variables = dict(design.variables)
    if observed:
        if others != "population":
            raise SimconfError(
                "offset='observed' averages over the fitted rows. Add others='population', or give "
                "offset a number."
            )
        values = np.concatenate([s.shift + np.zeros(len(s.response)) for s in model.samples])
        variables[_NAME] = Variable(_NAME, values)
        product = Product((Factor(_NAME, (variables[_NAME],)),), (None,))
    term = Term(_NAME, (product,), len(model.coefficient_names))
    design = Design(variables, (*design.terms, term), (*design.column_names, _NAME))
    if model.predictors:
        # The function's own variables have the rows of only the first of pooled imputations.
        design = model.predictors.with_offset(term).design((*model.coefficient_names, _NAME))
        design = replace(design, variables=variables)
    return replace(
        model,
        design=design,
        estimates=model.estimates.with_constant(),
        notes=tuple(note for note in model.notes if note != AT_ZERO),
        offset=offset if observed else float(offset),
    )
