"""What a plot goes along when the user does not say: the variables that the model is about.

They are those that the region names; failing that, those in a spline or an interaction; and
failing that, a time or a dose. The rest are taken for nuisance covariates, and are held.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

import numpy as np

from simconf.bands.limits.band import Limits
from simconf.errors import is_number
from simconf.formulas.dates import is_time
from simconf.formulas.design import formula_terms
from simconf.formulas.variables import Variable

#: The words by which a variable's name says that it is a time or a dose.
_TIME_OR_DOSE = re.compile(
    r"(a?visit|time(point)?|minute|hour|day|week|month|quarter|year|wave|lag|(log)?dose"
    r"|(log)?conc(entration)?)[sn]?"
)
#: Whole numbers that start from here on are codes, as of sites or subjects.
_FIRST_CODE = 100


def level_values(variable: Variable) -> list[float] | None:
    """A factor's levels, if they are all finite numbers."""
    levels = variable.levels or ()
    numbers = all(is_number(x) and not isinstance(x, bool) and np.isfinite(x) for x in levels)
    return [float(level) for level in levels] if levels and numbers else None


def _is_time_or_dose(variable: Variable) -> bool:
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+", variable.name)
    return variable.clock is not None or any(_TIME_OR_DOSE.fullmatch(w.lower()) for w in words)


def is_sequence(variable: Variable) -> bool:
    """Whether a factor's levels follow one another, as visits do, so that a line may join them."""
    if variable.levels is None or len(variable.levels) < 3:
        return False
    if (values := level_values(variable)) is not None:
        x = np.sort(values)
        # Batches and subjects are numbered too, but one by one, or by long codes.
        codes = (x % 1 == 0).all() and x[0] >= 0 and (x[0] >= _FIRST_CODE or max(np.diff(x)) == 1)
        return _is_time_or_dose(variable) or not codes
    if all(map(is_time, variable.levels)):
        return True
    # Text is sorted by the alphabet, which puts "week 12" before "week 4".
    numbers = [re.findall(r"\d+", label) for label in variable.labels]
    in_order = all(numbers) and all(np.diff([float(found[0]) for found in numbers]) > 0)
    chosen = variable.ordered or variable.labels != sorted(variable.labels)
    return _is_time_or_dose(variable) and (in_order or chosen)


def related(limits: Limits, names: Collection[str]) -> set[str]:
    """These variables, and those that interact with any of them."""
    core = set(names)
    each = (term.variables for term in formula_terms(limits.target.terms) if term.variables & core)
    return core.union(*each, filter(None, [limits.target.model.outcome]))


def _is_featured(limits: Limits, name: str) -> bool:
    """Whether a variable has a spline, a polynomial or an interaction in what is bounded."""
    terms = [term for term in formula_terms(limits.target.terms) if name in term.variables]
    numeric = limits.target.model.design.variables[name].levels is None
    return any(len(t.variables) > 1 for t in terms) or (numeric and sum(t.width for t in terms) > 1)


def subject_factors(limits: Limits, factors: Sequence[str]) -> list[str]:
    """The factors that the region names, with those that they interact with; else any that do."""
    if asked := set(factors) & set(limits.domain.asked):
        return [name for name in factors if name in related(limits, asked)]
    return [name for name in factors if _is_featured(limits, name) or name in related(limits, ())]


def choose_axes(limits: Limits, numeric: Sequence[str], factors: Sequence[str]) -> list[str]:
    """Numeric variables with a time or a dose first, or one factor, or none for a forest plot."""
    variables = limits.target.model.design.variables
    free = [*numeric, *(name for name in factors if is_sequence(variables[name]))]
    timed = [name for name in free if name not in numeric or _is_time_or_dose(variables[name])]
    asked = set(limits.domain.asked) & {*numeric, *factors}
    featured = [name for name in free if _is_featured(limits, name)]
    for subject in (asked, related(limits, asked)) if asked else (featured, timed):
        if found := [name for name in free if name in subject]:
            found.sort(key=lambda name: (not _is_time_or_dose(variables[name]), name in factors))
            # Beside one numeric variable, a factor that is merely adjusted for gives colours.
            if found[0] in factors and (subject is not timed or len(numeric) != 1):
                return found[:1]
            return [name for name in found if name in numeric] or list(numeric)
    return [] if len(numeric) > 1 and subject_factors(limits, factors) else list(numeric)
