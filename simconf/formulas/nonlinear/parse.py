"""Read a nonlinear formula: its response, its parameters and the data's columns in it."""

from __future__ import annotations

import ast
import builtins
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import patsy
from patsy.parse_formula import parse_formula

from simconf.errors import SimconfError, unknown
from simconf.formulas.evaluate import undefined_name
from simconf.formulas.expression import PATSY_NAMES, Expression, detached, names_in
from simconf.formulas.nonlinear.named import NAMED, Named

_FUNCTIONS = {"np": np} | {
    name: getattr(np, name)
    for name in (
        "exp",
        "expm1",
        "log",
        "log10",
        "log2",
        "log1p",
        "sqrt",
        "sin",
        "cos",
        "tanh",
        "arctan",
    )
}


class Parsed(NamedTuple):
    """`named` and its `argument` are there if the curve has a name."""

    left: Expression
    right: Expression
    parameters: tuple[str, ...]
    named: Named | None = None
    argument: Expression | None = None


def _tree(code: str, formula: str) -> ast.expr:
    try:
        tree = ast.parse(code.strip(), mode="eval").body
    except SyntaxError as error:
        raise SimconfError(
            f"The formula {formula!r} cannot be read: {error.msg}. Write each side as in Python, "
            "with Q('name') for a column whose name has spaces."
        ) from error
    if any(isinstance(node, ast.BitXor) for node in ast.walk(tree)):
        raise SimconfError(f"The formula {formula!r} has a ^. Write a power as **.")
    return tree


def _name_of_call(node: ast.AST) -> str:
    return getattr(node.func, "id", "") if isinstance(node, ast.Call) else ""


def split_linear_terms(
    formula: Any, started: Collection[str], caller: Collection[str]
) -> tuple[Any, str | None]:
    """The formula with its named curve alone, and any other terms as a formula of their own."""
    left, _, right = str(formula).partition("~")
    called = set(re.findall(r"(?<![\w.])(\w+)\s*\(", right)) & NAMED.keys()
    if len(called) != 1 or (name := called.pop()) in caller:
        return formula, None
    try:
        terms = patsy.ModelDesc.from_formula(right).rhs_termlist
    except patsy.PatsyError:
        return formula, None
    curves = [t for t in terms if any(re.search(rf"\b{name}\(", f.name()) for f in t.factors)]
    rest = [term for term in terms if term not in curves]
    alone = len(curves) == 1 and len(curves[0].factors) == 1 and any(t.factors for t in rest)
    named = NAMED[name]
    # No "- 1" can take away a curve's own constant.
    keeps_constant = named.template.startswith(f"{named.parameters[0]} + ")
    alone &= patsy.INTERCEPT in rest or not keeps_constant
    if not alone or set(started) - set(named.parameters):
        return formula, None
    for power in _lost_powers(parse_formula(right)):
        if f"{name}(" in power:
            return formula, None
        raise SimconfError(
            f"Beside a named curve, terms are read as for ols, where {power} is no power. Write "
            f"I({power})."
        )
    return f"{left}~ {curves[0].name()}", patsy.ModelDesc([], rest).describe()


def _lost_powers(node: Any) -> list[str]:
    """Terms such as ``z**2``, which is a square in a written curve but plain z to patsy."""
    if node.type == "**" and node.args[0].type == "PYTHON_EXPR":
        return [node.origin.relevant_code()]
    return [power for part in node.args for power in _lost_powers(part)]


def parse_curve(
    formula: Any, started: Sequence[str], columns: Collection[Any], caller: Mapping[str, Any]
) -> Parsed:
    """`started` are the names that have starting values."""
    if not isinstance(formula, str) or "~" not in formula:
        raise SimconfError(f"formula must be a string such as 'y ~ emax(dose)', not {formula!r}.")
    left, right = (_tree(side, formula) for side in formula.split("~", 1))
    named, parameters = NAMED.get(_name_of_call(right)), tuple(started)

    def expression(code: str, free: Collection[str] = ()) -> Expression:
        names, known = {}, {**_FUNCTIONS, **caller, **({"np": np} if named else {})}
        for name in (n for n in names_in(code) if n not in free and n not in columns):
            if name in known:
                names[name] = detached(known[name])
            elif name in NAMED:
                template = NAMED[name].template.format(x="dose")
                raise SimconfError(
                    f"{name}() starts itself only alone, or plus linear terms with no start, as "
                    f"in 'y ~ {name}(dose) + sex + age'. Otherwise write it out, as in "
                    f"'y ~ {template} + b * age', and give each parameter a value in start=. Or "
                    "let a factor have its own curves, with by=."
                )
            elif name not in PATSY_NAMES and not hasattr(builtins, name):
                if re.search(rf"\b{name}\.", code):
                    raise undefined_name(name, formula, columns)
                raise SimconfError(
                    f"{unknown('name in the formula:', name, [*columns, *parameters, *NAMED])} A "
                    f"parameter needs a starting value, as in start={{{name!r}: 1.0}}."
                )
        return Expression(code, names, {})

    argument, code = None, ast.unparse(right)
    if named and isinstance(right, ast.Call):
        if len(right.args) != 1 or right.keywords:
            raise SimconfError(
                f"{_name_of_call(right)}() takes the dose alone. Use start= for more."
            )
        argument, parameters = expression(ast.unparse(right.args[0])), named.parameters
        code = named.template.format(x=f"({argument.code})")
    for name in (name for name in started if name not in (parameters if named else names_in(code))):
        raise unknown("parameter in start:", name, parameters if named else names_in(code))
    taken = names_in(argument.code) if argument else columns
    if clash := [name for name in parameters if name in taken]:
        raise SimconfError(f"{clash[0]!r} is both a parameter and a column. Rename one of them.")
    found = Parsed(
        expression(ast.unparse(left)), expression(code, parameters), parameters, named, argument
    )
    if not parameters:
        raise SimconfError(
            "The formula has no parameters. Name them in start=, or use simconf.ols."
        )
    return found


def denominators(right: Expression) -> tuple[Expression, ...]:
    nodes = ast.walk(ast.parse(right.code, mode="eval"))
    below = (n.right for n in nodes if isinstance(n, ast.BinOp) and isinstance(n.op, ast.Div))
    return tuple(replace(right, code=code) for code in dict.fromkeys(map(ast.unparse, below)))


def looks_nonlinear(formula: str, missing: str) -> bool:
    """Whether a formula that lacks a name may have been meant as a nonlinear curve."""
    right = formula.partition("~")[2]
    return missing in NAMED or bool(re.search(r"/\s*\(|\bexp\(|\*\*\s*[A-Za-z(]", right))
