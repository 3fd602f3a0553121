"""The note that variables which the user did not name range freely, and the call to hold them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from simconf.fits.model import Model
from simconf.formulas.design import formula_terms
from simconf.regions.domain import Region

#: Without a region, this many free variables are more than a curve for each group, or a surface.
_TOO_MANY = 3
#: An argument whose repr is longer, such as a table of contrasts, is shown as dots.
_LONGEST_ARGUMENT = 80


def adjusted_call(model: Model, call: str, given: Mapping[str, Any], region: Region) -> str:
    """Advice for a `call` with the arguments `given`, whose result holds over `region`; or none."""
    named = given.get("region")
    if given.get("others") or not (named is None or isinstance(named, Mapping)):
        return ""
    asked = {
        *(named or ()),
        *given.get("reference", ()),
        *filter(None, map(given.get, ("variable", "slope"))),
    }
    free = [
        name
        for name, extent in region.items()
        if isinstance(extent, tuple | list) and name not in (*asked, model.outcome)
    ]
    compares = call in ("compare_groups", "equivalence_test")
    # A difference in each cell of the other factors is seldom meant by a bare comparison.
    in_cells = compares and any(isinstance(region[name], list) for name in free)
    if len(free) < (1 if named else _TOO_MANY - in_cells):
        return ""
    given = dict(given)
    if not (named or compares or asked):
        # The variable with the most columns, as in a spline, is likely to be the one of interest.
        terms = formula_terms(model.design.terms)
        numeric = [name for name in free if model.design.variables[name].choices is None]
        given["region"] = max(
            numeric or free, key=lambda n: sum(t.width for t in terms if n in t.variables)
        )
    elif not (named or compares):
        given["region"] = sorted(asked)
    given["others"] = "typical" if call in ("percentile_band", "tolerance_band") else "average"
    arguments = ", ".join(f"{name}={shown_argument(value)}" for name, value in given.items())
    ranging = "was not named, so it ranges over all its"
    ranging = ranging if len(free) == 1 else "were not named, so they range over all their"
    return (
        f"{', '.join(free)} {ranging} observed values, which widens the limits. For the adjusted "
        f"answer, call {call}({arguments})."
    )


def shown_argument(value: Any) -> str:
    text = repr(value)
    return (
        text
        if len(text) <= _LONGEST_ARGUMENT and not text.startswith("<") and "\n" not in text
        else "..."
    )
