"""Make a `Design` from a patsy or formulaic specification and its data, or from a plain array.

Both libraries are first read into one form: the operands, such as ``np.log(dose)``, and the layout
of the terms that multiply them. Neither says whether a column is continuous, so each operand is
tried between the observed values. ``np.log(dose)`` has values there, which makes dose numeric;
``C(dose)`` has none, which makes it a factor.
"""

from __future__ import annotations

import contextlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from simconf.engine.arrays import Array
from simconf.errors import SimconfError
from simconf.formulas.checks import depends_on_other_rows
from simconf.formulas.dates import Clock, Steps
from simconf.formulas.design import Design, Product, Term
from simconf.formulas.expression import PATSY_NAMES, Expression, detached, may_change, names_in
from simconf.formulas.factor import Factor
from simconf.formulas.variables import Variable, floats, is_numeric


@dataclass(frozen=True)
class Operand:
    """A factor as either library describes it: the names it `reads`, and their `scope`."""

    name: str
    reads: list[str]
    scope: Any
    expression: Expression | None
    categories: tuple[Any, ...] | None


#: For each term, its name and its products as (operands' names, codings, scale). A coding is a
#: contrast matrix, a slice of the operand's columns, or None for all of them.
Layout = list[tuple[str, list[tuple[list[str], list[Any], float]]]]


def read_spec(spec: Any, caller: Mapping[str, Any]) -> tuple[list[Operand], Layout]:
    """formulaic does not note the functions that a formula used, so they are sought in `caller`."""
    if isinstance(spec, patsy.DesignInfo):
        return _from_patsy(spec)
    return _from_formulaic(spec, caller)


def outside_names(
    spec: Any, response: str, frame: pd.DataFrame, caller: Mapping[str, Any]
) -> dict[str, Any]:
    """What a formula with the given left side takes from its caller, not from the data."""
    scopes = [(operand.reads, operand.scope) for operand in read_spec(spec, caller)[0]]
    with contextlib.suppress(SyntaxError):
        scopes.insert(0, (names_in(response), caller))
    return {
        name: detached(scope[name])
        for reads, scope in scopes
        for name in reads
        if name not in frame and name in scope and scope[name] is not PATSY_NAMES.get(name, ...)
    }


def _from_patsy(spec: patsy.DesignInfo) -> tuple[list[Operand], Layout]:
    operands = []
    for factor, info in spec.factor_infos.items():
        if not isinstance(factor, patsy.EvalFactor):
            raise SimconfError(
                f"The term {factor.name()!r} is a custom patsy factor. Write the model as a "
                "formula string, or use simconf.from_estimates."
            )
        state = {n: (type(t), detached(vars(t))) for n, t in info.state["transforms"].items()}
        expression = Expression(info.state["eval_code"], {}, state)
        reads = [name for name in names_in(expression.code) if name not in state]
        scope = info.state["eval_env"].namespace
        operands.append(Operand(factor.name(), reads, scope, expression, info.categories))
    layout: Layout = []
    for term, subterms in spec.term_codings.items():
        products = []
        for subterm in subterms:
            codings = [subterm.contrast_matrices.get(factor) for factor in subterm.factors]
            names = [factor.name() for factor in subterm.factors]
            products.append((names, [c and np.array(c.matrix) for c in codings], 1.0))
        layout.append((term.name(), products))
    order = [name for _, products in layout for names, _, _ in products for name in names]
    return sorted(operands, key=lambda operand: order.index(operand.name)), layout


def _from_formulaic(spec: Any, caller: Mapping[str, Any]) -> tuple[list[Operand], Layout]:
    operands: dict[str, Operand] = {}
    layout: Layout = []
    for structure in spec.structure:
        products = []
        for scoped in structure.scoped_terms:
            names: list[str] = []
            codings: list[Any] = []
            for part in scoped.factors:
                factor = part.factor.factor
                contrasts = spec.encoder_state.get(factor.expr, (None, {}))[1].get("contrasts")
                reads, expression = [factor.expr], None
                if factor.eval_method.value != "lookup":
                    reads = names_in(factor.expr)
                    expression = Expression(factor.expr, {}, detached(spec.transform_state), True)
                scope = {n: caller[n] for n in reads if _is_callers(n, factor.expr, spec, caller)}
                levels = contrasts and tuple(contrasts.levels)
                operands[factor.expr] = Operand(factor.expr, reads, scope, expression, levels)
                names.append(factor.expr)
                if contrasts:
                    codings.append(floats(contrasts.get_coding_matrix(part.reduced)))
                else:
                    codings.append(slice(1, None) if part.reduced else None)
            products.append((names, codings, float(scoped.scale)))
        layout.append(
            ("Intercept" if str(structure.term) == "1" else str(structure.term), products)
        )
    return list(operands.values()), layout


def _is_callers(name: str, code: str, spec: Any, caller: Mapping[str, Any]) -> bool:
    """Whether formulaic took a name from the caller, whose names hide its own transforms."""
    from formulaic.transforms import TRANSFORMS

    if name not in caller or name not in TRANSFORMS:
        return name in caller
    # The fit may have been made elsewhere, out of sight of the caller's name.
    learned = any(key.startswith(f"{name}(") for key in spec.transform_state)
    used_as_one = callable(caller[name]) or not re.search(rf"\b{name}\s*[(.]", code)
    return caller[name] is not TRANSFORMS[name] and used_as_one and not learned


def array_design(exog: Array, names: Sequence[Any]) -> Design:
    """The design of a fit without a formula: each column that varies is a variable."""
    variables, terms = {}, []
    for j, name in enumerate(map(str, names)):
        column = floats(exog[:, j])
        if column.min() == column.max():
            product = Product((), (), float(column[0]))
        elif name in variables:
            raise SimconfError(f"Two columns of the fit are named {name!r}. Rename one and refit.")
        else:
            variables[name] = Variable(name, column)
            product = Product((Factor(name, (variables[name],)),), (None,))
        terms.append(Term(name, (product,), j))
    return Design(variables, tuple(terms), tuple(map(str, names)))


def formula_design(spec: Any, frame: Any, fitted: Array, caller: Mapping[str, Any]) -> Design:
    """The design that `spec` gave to the rows of `frame` marked in `fitted`."""
    return laid_out(*read_spec(spec, caller), spec.column_names, frame, fitted)


def laid_out(
    operands: list[Operand], layout: Layout, column_names: Sequence[str], frame: Any, fitted: Array
) -> Design:
    """The design of some operands and their terms."""
    columns: dict[str, pd.Series] = {}
    operands = [_bind(operand, frame, fitted, columns) for operand in operands]
    variables = {name: _variable(name, columns, operands) for name in columns}
    factors = {o.name: _factor(o, columns, variables) for o in operands}
    terms, start = [], 0
    for name, described in layout:
        products = []
        for names, codings, scale in described:
            multiplied = tuple(factors[name] for name in names)
            products.append(Product(multiplied, tuple(map(_coding, multiplied, codings)), scale))
        terms.append(Term(name, tuple(products), start))
        start += terms[-1].width
    return Design(variables, tuple(terms), tuple(column_names))


def _shape(value: Any) -> tuple[int, ...] | None:
    try:
        return value.shape if hasattr(value, "shape") else np.shape(value)
    except ValueError:  # a ragged list
        return None


def _coding(factor: Factor, coding: Any) -> Array | None:
    return np.eye(factor.width)[:, coding] if isinstance(coding, slice) else coding


def _bind(operand: Operand, frame: Any, fitted: Array, columns: dict[str, pd.Series]) -> Operand:
    """Sort what the operand reads into data, which join `columns`, and the caller's names."""
    data, names = [], {}
    for name in operand.reads:
        value = frame[name] if name in frame else operand.scope.get(name)
        if name in frame or _shape(value) == fitted.shape:
            if name not in columns:
                columns[name] = _fitted_column(name, value, fitted)
            data.append(name)
        elif name in operand.scope and value is not PATSY_NAMES.get(name, ...):
            names[name] = detached(value)
    if not data:
        raise SimconfError(
            f"The term {operand.name} reads no column of the data, so it cannot be evaluated at "
            "new points. Make it a column of the data, keep that column in place, and refit."
        )
    expression = None if operand.name in data else operand.expression
    if expression is not None:
        expression = replace(expression, names=names)
        for name in (name for name in data if name in frame and frame[name].dtype.kind in "mMO"):
            expression = expression.remembering(name, frame[name])
        needs_series = any(columns[name].dtype.kind in "mM" for name in data)
        try:
            expression({name: columns[name].to_numpy()[:16] for name in data})
        except Exception:  # the user's code may raise anything
            needs_series = True
        expression = replace(expression, needs_series=needs_series)
    return replace(operand, reads=data, expression=expression)


def _fitted_column(name: str, value: Any, fitted: Array) -> pd.Series:
    if np.shape(value) != fitted.shape:
        raise SimconfError(
            f"{name!r} is not one column with a value for each row of the data. Give every "
            "variable a column and a name of its own, and refit."
        )
    column = value if isinstance(value, pd.Series) else pd.Series(value)
    return column if fitted.all() else column.iloc[fitted]


def _evaluate(operand: Operand, columns: Mapping[str, Any]) -> Any:
    if operand.expression is None:
        return columns[operand.reads[0]]
    return operand.expression(columns)


def _rows(operand: Operand, columns: dict[str, pd.Series], which: Array) -> dict[str, pd.Series]:
    return {name: columns[name].iloc[which].reset_index(drop=True) for name in operand.reads}


def _variable(name: str, columns: dict[str, pd.Series], operands: list[Operand]) -> Variable:
    readers = [operand for operand in operands if name in operand.reads]
    if is_numeric(columns[name]):
        variable = Variable(name, floats(columns[name]))
        if not np.isfinite(variable.values).all():
            raise SimconfError(
                f"{name!r} has missing or infinite values in the fitted rows. If the data were "
                "edited after the fit, refit; otherwise fill them in the data, not in the formula."
            )
        if all(_defined_between(variable, operand, columns) for operand in readers):
            return variable
    elif columns[name].isna().any():
        raise SimconfError(f"{name!r} is missing in fitted rows. Make that a level, and refit.")
    elif all(operand.expression for operand in readers) and (clock := Clock.of(columns[name])):
        variable = Variable(name, clock.days(columns[name]), clock=clock)
        held = clock.bounds[0] <= variable.range[0] and variable.range[1] <= clock.bounds[1]
        if held and all(_is_continuous_in_time(variable, operand, columns) for operand in readers):
            return variable
    return Variable.factor(
        name, columns[name], next((o.categories for o in readers if o.categories), ())
    )


def _is_continuous_in_time(
    variable: Variable, operand: Operand, columns: dict[str, pd.Series]
) -> bool:
    """Whether the operand has values at new dates, whichever dates come with them."""
    if len(operand.reads) == 1 and len(operand.categories or ()) >= len(np.unique(variable.values)):
        return False  # a level for each date, as in C(date.dt.date)
    ends = np.array([variable.values.argmin(), variable.values.argmax()])
    try:
        together, first, last = (
            np.asarray(_evaluate(operand, _rows(operand, columns, rows)))
            for rows in (ends, ends[:1], ends[1:])
        )
        apart = np.concatenate([first, last])
        same = together == apart if operand.categories else np.isclose(together, apart, 1e-9)
    except NameError:
        return True  # reported when the factor is built
    except Exception:  # the user's code may raise anything
        return False
    return bool(same.all()) and _defined_between(variable, operand, columns)


def _defined_between(variable: Variable, operand: Operand, columns: dict[str, pd.Series]) -> bool:
    """Whether the operand has values between the observed ones; ``C(batch)`` has none."""
    if operand.expression is None:
        return operand.categories is None
    values = variable.distinct
    # Two values that differ by rounding alone have nothing between them.
    values = values[np.diff(values, prepend=-np.inf) > 1e-12 * abs(values)][:9]
    # Not halfway, where a level that was declared but not observed may lie.
    between = values[:-1] + np.diff(values) / np.e if len(values) > 1 else values + 1 / np.e
    # The other variables come from the rows on either side, near which the operand is defined.
    rows = np.array([abs(variable.values - value).argmin() for value in values])
    rows = np.concatenate([rows[: len(between)], rows[-len(between) :]])
    between = np.tile(between, 2)
    try:
        moved = between if variable.clock is None else pd.Series(variable.decode(between))
        raw = _evaluate(operand, {**_rows(operand, columns, rows), variable.name: moved})
        if operand.categories is None:
            return bool(np.isfinite(floats(raw)).any())
        codes = Factor("", (), categories=operand.categories).convert(raw)
        return bool(np.isfinite(codes).mean() > 0.4)
    except NameError:
        return True  # reported when the factor is built
    except Exception:  # the user's code may raise anything
        return len(values) == 1 and operand.categories is None


def _factor(
    operand: Operand, columns: dict[str, pd.Series], variables: dict[str, Variable]
) -> Factor:
    """The operand as a factor. A function of one categorical variable is tabulated by level."""
    inputs = tuple(variables[name] for name in operand.reads)
    by_level = len(inputs) == 1 and inputs[0].levels is not None
    if operand.expression is None and not by_level:
        return Factor(operand.name, inputs)
    factor = Factor(operand.name, inputs, 1, operand.expression, operand.categories)
    try:
        if by_level:
            firsts = np.flatnonzero(~pd.Index(inputs[0].values).duplicated())
            firsts = firsts[np.argsort(inputs[0].values[firsts])]  # the first row of each level
            sample = _rows(operand, columns, firsts)
        else:
            sample = {v.name: pd.Series(v.decode(v.values[:16])) for v in inputs}
        raw = _evaluate(operand, sample)
        if operand.categories is None:
            width = floats(raw).reshape(len(sample[inputs[0].name]), -1).shape[1]
            factor = replace(factor, width=width)
        if not by_level:
            return _with_steps_and_reference(factor)
        table = factor.convert(raw)
    except Exception as error:  # the user's code may raise anything
        raise SimconfError(
            f"{operand.name} cannot be evaluated on a few rows of the data: {error}. Compute it as "
            "a column before fitting, or call attach where the formula's names are defined."
        ) from error
    if is_numeric(columns[inputs[0].name]) and not _same_alone(operand, factor, sample, table):
        raise depends_on_other_rows(operand.name)
    return replace(factor, expression=None, table=table)


def _with_steps_and_reference(factor: Factor) -> Factor:
    """The factor with its steps in each date, and reference values if its code could change."""
    assert factor.expression is not None
    fitted, steps = [variable.values for variable in factor.variables], {}
    for j, variable in enumerate(factor.variables):
        clock = variable.clock if factor.categories is None else None
        if clock and (found := Steps.find(factor.along(j, fitted), clock, variable.values)):
            steps[variable.name] = found
    reference = factor.at_reference_rows() if may_change(factor.expression.names) else None
    if reference is not None and not np.isfinite(reference).all():
        reference = None  # the check against the fitted rows will say what is wrong
    return replace(factor, steps=steps or None, reference=reference)


def _same_alone(
    operand: Operand, factor: Factor, sample: dict[str, pd.Series], table: Array
) -> bool:
    """Whether the end levels keep their values by themselves; under ``pd.qcut`` they do not."""
    for i in (0, len(table) - 1):
        try:
            alone = factor.convert(_evaluate(operand, _rows(operand, sample, np.array([i]))))
        except Exception:  # the user's code may raise anything
            return False
        if not np.allclose(alone, table[i]):
            return False
    return True
