"""The design of a second model matrix that was given as numbers, such as a fit's ``exog_infl``.

A band must move a variable in both parts of a model at once. So each column is tied to what gives
its values in every fitted row: the formula that made the matrix, a column of the first matrix, a
column of the data, the levels of a factor, or a product of two columns. A column that none of those
gives is a variable of its own, unless it plainly follows another in a way that cannot be recovered.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from simconf.engine.arrays import Array
from simconf.errors import SimconfError
from simconf.formulas.checks import check_rebuild
from simconf.formulas.design import Design, Product, Term, matrix
from simconf.formulas.factor import Factor
from simconf.formulas.translate import formula_design
from simconf.formulas.variables import Variable, floats, is_numeric

#: In the order of a variable, a column follows it if its steps are below this share of those in a
#: random order. Noise would need a correlation of 0.995 to do so.
_SMOOTH = 0.1
#: Fewer rows than this in a cell, on average, could agree by chance.
_ROWS_TO_VERIFY = 4


def matched_design(
    given: Any, prefix: str, first: Design, frame: pd.DataFrame | None, caller: Mapping[str, Any]
) -> Design:
    """The design of the matrix `given`, with the variables of the `first` design and its own.

    `frame` has the fitted rows, if there was a formula. A new variable that has no name of its own
    gets one that starts with `prefix`.
    """
    columns = floats(given).reshape(len(given), -1)
    if frame is not None and (design := _by_formula(given, columns, first, frame, caller)):
        return design
    variables, terms = dict(first.variables), list[Term]()
    products = _single_columns(first)
    known = np.broadcast_to(matrix(first.terms, first.fitted), (len(columns), len(products)))
    for j, column in enumerate(columns.T):
        label = str(given.columns[j]) if isinstance(given, pd.DataFrame) else None
        if not np.ptp(column):
            product = Product((), (), float(column[0]))
        elif equal := [p for p, x in zip(products, known.T) if _same(column, x)]:
            product = equal[0]
        elif factor := _tied(column, label, variables, frame):
            product = Product((factor,), (None,))
        elif pair := _interaction(column, list(zip(products, known.T)), variables, frame):
            product = pair
        else:
            free = label and label not in variables and (frame is None or label not in frame)
            name = str(label) if free else f"{prefix}{label or f'column_{j}'}"
            if frame is not None:
                _check_apart(column, label or f"number {j}", variables, first)
            product = _plain(Variable(name, column))
        variables |= {v.name: v for f in product.factors for v in f.variables}
        terms.append(Term(label or f"{prefix}{j}", (product,), j))
    return Design(variables, tuple(terms), tuple(term.name for term in terms))


def _same(one: Array, other: Array) -> bool:
    return bool((abs(one - other) <= 1e-7 * np.ptp(one)).all())


def _by_formula(
    given: Any, columns: Array, first: Design, frame: pd.DataFrame, caller: Mapping[str, Any]
) -> Design | None:
    """patsy and formulaic leave their formula's state on a matrix, though it may since be stale."""
    spec = getattr(given, "design_info", None) or getattr(given, "model_spec", None)
    if spec is None:
        return None
    with contextlib.suppress(SimconfError):
        design = formula_design(spec, frame, np.ones(len(frame), bool), caller)
        check_rebuild(design, columns, frame)
        shared = design.variables.keys() & first.variables.keys()
        pairs = ((design.variables[name], first.variables[name]) for name in shared)
        if all(a.levels == b.levels and np.array_equal(a.values, b.values) for a, b in pairs):
            return replace(design, variables=design.variables | first.variables)
    return None


def _single_columns(design: Design) -> list[Product]:
    """A product for each column of the design."""
    found = []
    for whole in (product for term in design.terms for product in term.products):
        pairs = zip(whole.factors, whole.codings)
        codings = [np.eye(factor.width) if coding is None else coding for factor, coding in pairs]
        for place in np.ndindex(*(coding.shape[1] for coding in reversed(codings))):
            picked = (coding[:, [j]] for coding, j in zip(codings, reversed(place)))
            found.append(replace(whole, codings=tuple(picked)))
    return found


def _tied(
    column: Array, label: str | None, variables: Mapping[str, Variable], frame: pd.DataFrame | None
) -> Factor | None:
    """The column as a numeric variable of the model or the data, or as a function of a factor."""
    candidates, data = list(variables.values()), {} if frame is None else frame
    for name in sorted((n for n in data if n not in variables), key=lambda n: n != label):
        if not isinstance(name, str) or data[name].isna().any():
            continue
        if is_numeric(data[name]) and _same(column, floats(data[name])):
            candidates.append(Variable(name, column))
        elif label is None and is_numeric(data[name]):
            continue
        elif label is None or name in label:
            # Dummies are named after their factor. Numbers need more than that to be one.
            with contextlib.suppress(TypeError):
                if not is_numeric(data[name]) or np.isin(column, (0, 1)).all():
                    candidates.append(Variable.factor(name, data[name]))
    for variable in sorted(candidates, key=lambda v: (v.name not in variables, bool(v.levels))):
        if variable.is_number and _same(column, variable.values):
            return Factor(variable.name, (variable,))
        if variable.levels and len(variable.levels) * _ROWS_TO_VERIFY <= len(column):
            table = np.zeros(len(variable.levels))
            table[variable.values] = column
            if _same(column, table[variable.values]):
                return Factor(label or variable.name, (variable,), table=table[:, None])
    return None


def _plain(variable: Variable) -> Product:
    return Product((Factor(variable.name, (variable,)),), (None,))


def _interaction(
    column: Array,
    known: list[tuple[Product, Array]],
    variables: Mapping[str, Variable],
    frame: pd.DataFrame | None,
) -> Product | None:
    """The column as one of the model's columns or numbers, times another or one of the data's."""
    own = known + [(_plain(v), v.values) for v in variables.values() if v.is_number]
    data = {} if frame is None else frame.select_dtypes("number").dropna(axis=1)
    new = (Variable(n, floats(data[n])) for n in data if isinstance(n, str) and n not in variables)
    largest = abs(column).argmax()
    for (one, x), (other, y) in itertools.product(own, own + [(_plain(v), v.values) for v in new]):
        if abs(x[largest] * y[largest] / column[largest] - 1) < 1e-6 and _same(column, x * y):
            names = [{v.name for f in p.factors for v in f.variables} for p in (one, other)]
            if all(names) and not names[0] & names[1]:
                parts = one.factors + other.factors, one.codings + other.codings
                return Product(*parts, one.scale * other.scale)
    return None


def _check_apart(
    column: Array, label: str, variables: Mapping[str, Variable], first: Design
) -> None:
    """Refuse a column that follows a variable, alone or within the cells of the factors."""
    cells = [v.values for v in variables.values() if v.choices is not None]
    numbers = [v for v in variables.values() if v.choices is None]
    orders = [(v.name, keys) for v in numbers for keys in ([v.values], [v.values, *cells])]
    orders += [("the factors", cells)] * bool(cells)
    # Ties are broken at random, since the data may be sorted by the column itself.
    shuffled = np.random.default_rng(0).permutation(len(column))

    def roughness(keys: list[Array]) -> float:
        return float(abs(np.diff(column[np.lexsort([shuffled, *keys])])).mean())

    followed = [name for name, keys in orders if roughness(keys) < _SMOOTH * roughness([])]
    if followed or label in first.variables:
        cause = f"is a function of {followed[0]}" if followed else "differs from the data's own"
        raise SimconfError(
            f"Column {label} of exog_infl {cause}, so a band could not move the two together. "
            "Make exog_infl from the same rows by a formula, as in patsy.dmatrix('np.log(x) + "
            "group', data, return_type='dataframe'), and refit."
        )
