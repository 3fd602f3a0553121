"""Evaluate formula text with patsy, where there is no fit to copy it from; explain its errors.

This serves estimates that come from elsewhere, and hypotheses written as ``"a - b = 1"``.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any, Literal

import numpy as np
import pandas as pd
import patsy

from simconf.engine.arrays import Array
from simconf.errors import SimconfError, listed, unknown
from simconf.formulas.checks import check_finite, not_finite

_IMPORTS = {
    "np": "import numpy as np",
    "pd": "import pandas as pd",
    "sm": "import statsmodels.api as sm",
    "stats": "from scipy import stats",
    "special": "from scipy import special",
}
#: What may follow the column in ``C()`` without reducing the number of its contrasts.
_FULL_CODING = re.compile(r"\s*($|Treatment|Sum|Helmert|Poly|Diff)")


def right_hand_side(
    formula: Any,
    frame: pd.DataFrame,
    caller: Mapping[str, Any],
    divide: Literal["ignore", "raise"] = "ignore",
) -> pd.DataFrame:
    """The model matrix of a formula's terms, on the complete rows; indexed by their positions."""
    if not isinstance(formula, str):
        raise SimconfError(f"formula must be a string such as 'y ~ x', not {formula!r}.")
    try:
        terms = patsy.ModelDesc([], patsy.ModelDesc.from_formula(formula).rhs_termlist)
        scope = patsy.EvalEnvironment([dict(caller), {"np": np}])
        with np.errstate(all="ignore", divide=divide):
            rows = patsy.dmatrix(terms, frame.reset_index(drop=True), scope, "drop", "dataframe")
    except Exception as error:  # the formula is the user's code, and may raise anything
        raise SimconfError(
            f"The formula {formula!r} cannot be evaluated: {error}\n"
            + (power_cure(formula) or f"The data's columns are {listed(frame.columns)}.")
        ) from error
    check_finite(rows, rows.columns, frame.index[rows.index])
    return rows


def power_cure(formula: str) -> str:
    """The cure for a formula that failed, if it writes a power as R does."""
    return "Python's ^ is no power: write one as in I(x**2)." * bool(re.search(r"\^\s*\d", formula))


def undefined_name(name: str, formula: str, columns: Iterable[Any]) -> SimconfError:
    """The error for a name that is not in sight: a module, a function or a column, by its use."""
    use = re.search(rf"(?<![\w.]){re.escape(name)}\s*([.(])", formula)
    dotted = [c for c in map(str, columns) if c.startswith(f"{name}.") and c in formula]
    if dotted:
        cure = f"Write the column {dotted[0]!r} as Q({dotted[0]!r})."
    elif (
        use
        and use[1] == "."
        and (name in _IMPORTS or not get_close_matches(name, map(str, columns)))
    ):
        cure = f"Add `{_IMPORTS.get(name, f'import {name}')}` to the code that fits the model."
    elif use and use[1] == "(" and name == "poly":
        cure = "Write the powers out, as in x + I(x**2), or use a spline such as bs(x, df=4)."
    elif use and use[1] == "(" and hasattr(np, name):
        cure = f"Write np.{name}, after `{_IMPORTS['np']}`."
    elif use and use[1] == "(":
        cure = "Define or import that function in the code that fits the model."
    else:
        return unknown("name in the formula:", name, columns)
    return SimconfError(f"The formula uses {name!r}, which is not defined. {cure}")


def least_columns(formula: Any, frame: pd.DataFrame, rows: Array | slice = slice(None)) -> int:
    """A lower bound on the model matrix's columns, from its factors' levels, without making it."""

    def contrasts(code: str) -> int:
        found = re.fullmatch(r"""(C\()?(?:(\w+)|Q\(["'](.*?)["']\))(?(1)(?:,(.*))?\))""", code)
        column = frame.get(found[2] or found[3]) if found else None
        if not found or not isinstance(column, pd.Series) or not _FULL_CODING.match(found[4] or ""):
            return 1
        is_factor = found[1] or column.dtype.kind == "O"
        return max(column.iloc[rows].nunique() - 1, 1) if is_factor else 1

    try:
        terms = patsy.ModelDesc.from_formula(formula).rhs_termlist
        return sum(math.prod(contrasts(factor.code) for factor in term.factors) for term in terms)
    except Exception:  # whatever evaluates the formula will say what is wrong
        return 0


def caused_by(error: BaseException | None, kind: type) -> BaseException | None:
    """The first error of a kind in the chain of causes."""
    while error is not None and not isinstance(error, kind):
        error = error.__cause__ or error.__context__
    return error


def hidden_infinity(
    terms: str, frame: pd.DataFrame, caller: Mapping[str, Any]
) -> SimconfError | None:
    """The error for an infinite value that a spline or a scaling spreads to every row, as NaN."""
    try:
        right_hand_side(terms, frame, caller, divide="raise")
    except SimconfError as error:
        if caused_by(error, FloatingPointError):
            return not_finite(f"A part of {terms.strip()!r}")
    return None


def linear_constraint(names: Sequence[str], text: str) -> tuple[Array, Array]:
    """The weights and right sides of equations such as ``"a - b = 1"``. Raises ValueError."""
    try:
        with np.errstate(all="ignore"):
            constraint = patsy.DesignInfo(list(names)).linear_constraint(text)
    except patsy.PatsyError as error:
        raise ValueError(str(error)) from error
    if not (np.isfinite(constraint.coefs).all() and np.isfinite(constraint.constants).all()):
        raise ValueError("its numbers are not finite")
    return constraint.coefs, constraint.constants[:, 0] + 0.0
