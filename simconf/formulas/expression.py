"""One expression of a formula, such as ``bs(age, df=4)``, with what it learned from the data.

patsy's objects cannot be pickled, and parsing a formula again would learn new knots and centres.
So the code and the learned state are copied out of the fit once, and evaluated here. The caller's
values and functions are copied too: reassigning ``knot`` must not change ``I(x > knot)``.
"""

from __future__ import annotations

import ast
import contextlib
import copy
import functools
import re
import sys
import types
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from simconf.engine.arrays import Array
from simconf.formulas.dates import is_time
from simconf.formulas.variables import floats
from simconf.storage.schema import stored

PATSY_NAMES = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}


def names_in(code: str) -> list[str]:
    """The names that the code reads, those quoted with Q() or backticks too."""
    if code.isidentifier():
        return [code]
    names = re.findall(r"`([^`]*)`", code)
    for node in ast.walk(ast.parse(re.sub(r"`[^`]*`", "None", code).strip(), mode="eval")):
        if isinstance(node, ast.Name):
            names.append(node.id)
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q":
            names += [str(arg.value) for arg in node.args if isinstance(arg, ast.Constant)]
    return list(dict.fromkeys(names))


def sole_column(code: str, frame: pd.DataFrame) -> Array | None:
    """The numbers of the one column that the code is a function of, if there is just one."""
    if code not in frame:
        with contextlib.suppress(SyntaxError, TypeError, ValueError):
            (name,) = (name for name in names_in(code) if name in frame)
            return floats(frame[name])
    return None


@stored("expression")
@dataclass(frozen=True, eq=False)
class Expression:
    """Code to evaluate on the data's columns.

    `names` holds what it takes from the caller. `state` holds patsy's transforms as
    ``{name: (class, attributes)}``, or formulaic's transform state.
    """

    code: str
    names: dict[str, Any]
    state: dict[str, Any]
    formulaic: bool = False
    #: Whether the code calls methods of pandas, so that plain arrays, which are faster, won't do.
    needs_series: bool = False

    def remembering(self, name: str, column: pd.Series) -> Expression:
        """The expression with origins such as ``date.min()`` fixed at their fitted values."""
        escaped, names = re.escape(name), dict(self.names)
        origin = (
            rf"{escaped}\.(?:(?:min|max|mean|median)\(\)|iloc\[-?\d+\])|(?:min|max)\({escaped}\)"
        )

        def fixed(match: re.Match[str]) -> str:
            key = "_" + re.sub(r"\W", "_", match[0].replace("-", "last"))
            with contextlib.suppress(TypeError, ValueError, IndexError):
                if is_time(value := eval(match[0], {name: column})):
                    names[key] = value
            return key if key in names else match[0]

        def rewritten(code: str) -> str:
            return re.sub(rf"""(?<![\w.'"`])(?:{origin})""", fixed, code)

        # formulaic files what a transform learned under the text of its call.
        state = {rewritten(key): value for key, value in self.state.items()}
        return replace(self, code=rewritten(self.code), names=names, state=state)

    def knots_in(self, name: str) -> Array:
        """The distinct knots, if the code is one of patsy's splines in a bare variable."""
        for key, (_, attributes) in () if self.formulaic else self.state.items():
            call = rf"{key}\.transform\({re.escape(name)}(,[^()]*(\([^()]*\)[^()]*)*)?\)"
            if re.fullmatch(call, self.code.strip()):
                return np.unique(attributes.get("_all_knots", []))
        return np.empty(0)

    @cached_property
    def _frozen_names(self) -> dict[str, Any]:
        """The names as they stood at the first evaluation. A pickle names the originals."""
        return frozen(self.names, {})

    @cached_property
    def _patsy_program(self) -> tuple[types.CodeType, dict[str, Any]]:
        scope = {**PATSY_NAMES, **self._frozen_names}
        for name, (cls, attributes) in self.state.items():
            scope[name] = cls.__new__(cls)
            vars(scope[name]).update(attributes)
        return compile(self.code.strip(), "<formula>", "eval"), scope

    def __call__(self, columns: Mapping[str, Any]) -> Any:
        """The values: an array or a Series, with a column each for a basis."""
        if self.needs_series:
            columns = {name: pd.Series(values) for name, values in columns.items()}
        with np.errstate(all="ignore"):
            if self.formulaic:
                return self._by_formulaic(columns)
            program, scope = self._patsy_program
            scope = {**scope, **columns}
            if scope["Q"] is PATSY_NAMES["Q"]:
                scope["Q"] = scope.__getitem__
            values = eval(program, scope)
        # C() wraps its data together with a coding, which the design already holds.
        return values.data if type(values).__name__ == "_CategoricalBox" else values

    def _by_formulaic(self, columns: Mapping[str, Any]) -> Any:
        from formulaic.transforms import TRANSFORMS
        from formulaic.utils.layered_mapping import LayeredMapping
        from formulaic.utils.stateful_transforms import stateful_eval

        scope = LayeredMapping(LayeredMapping(columns, name="data"), self._frozen_names, TRANSFORMS)
        values = stateful_eval(self.code, scope, None, copy.deepcopy(self.state), None)
        values = getattr(values, "__wrapped__", values)
        if isinstance(values, dict):
            return np.column_stack([v for k, v in values.items() if not str(k).startswith("__")])
        return values


_LIBRARIES = {"numpy", "scipy", "pandas", "patsy", "formulaic", "statsmodels"}
_PLAIN = (int, float, str, date, timedelta, np.generic, np.ndarray, pd.Series, np.ufunc, type(None))


def detached(value: Any) -> Any:
    """A copy of plain data, in portable number types."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype == np.longdouble:
        return value.astype(float)
    if type(value) is dict:
        return {key: detached(item) for key, item in value.items()}
    if isinstance(value, list | set | np.ndarray | pd.Series):
        return copy.deepcopy(value)
    return value


def may_change(value: Any) -> bool:
    """Whether a detached value may still read something of the caller's."""
    if type(value) in (dict, list, tuple, set):
        return any(map(may_change, value.values() if type(value) is dict else value))
    if isinstance(value, _PLAIN):
        return False
    if not isinstance(value, types.ModuleType | types.FunctionType | types.BuiltinFunctionType):
        return not (callable(value) and type(value).__module__.partition(".")[0] == "numpy")
    module = value.__name__ if isinstance(value, types.ModuleType) else value.__module__
    package = str(module).partition(".")[0]
    return package not in _LIBRARIES and package not in sys.stdlib_module_names


def frozen(value: Any, seen: dict[int, Any]) -> Any:
    """A copy in which functions keep the present values of the names that they read."""
    if id(value) in seen:
        return seen[id(value)]
    if not may_change(value) or _is_installed(value):
        return detached(value)
    if isinstance(value, types.FunctionType):
        return _frozen_function(value, seen)
    seen[id(value)] = value  # a container may hold itself
    result = value
    if type(value) is dict:
        result = {key: frozen(item, seen) for key, item in value.items()}
    elif type(value) in (list, tuple):
        result = type(value)(frozen(item, seen) for item in value)
    elif isinstance(value, functools.partial):
        function, args, keywords = (
            frozen(p, seen) for p in (value.func, value.args, value.keywords)
        )
        result = functools.partial(function, *args, **keywords)
    else:
        with contextlib.suppress(Exception):  # the user's object may refuse in any way
            result = copy.deepcopy(value) if vars(value) else value
    seen[id(value)] = result
    return result


def _is_installed(value: Any) -> bool:
    """Another library's code may rely on the identity of its objects, so it is not copied."""
    module = sys.modules.get(str(getattr(value, "__module__", "")))
    return "-packages" in str(getattr(module, "__file__", ""))


def _frozen_function(function: types.FunctionType, seen: dict[int, Any]) -> Any:
    """A function with the same code, and frozen copies of its globals, closure and defaults."""
    outer, cells = function.__globals__, function.__closure__ or ()
    names = {name: value for name, value in outer.items() if name.startswith("__")}
    new_cells = tuple(types.CellType() for _ in cells)
    twin = types.FunctionType(function.__code__, names, function.__name__, None, new_cells)
    seen[id(function)] = twin
    names.update({n: frozen(outer[n], seen) for n in _names_of(function.__code__) if n in outer})
    for cell, new_cell in zip(cells, new_cells):
        with contextlib.suppress(ValueError):  # a name that has no value yet
            new_cell.cell_contents = frozen(cell.cell_contents, seen)
    twin.__defaults__ = frozen(function.__defaults__, seen)
    twin.__kwdefaults__ = frozen(function.__kwdefaults__, seen)
    vars(twin).update(vars(function))
    return twin


def _names_of(code: types.CodeType) -> set[str]:
    inner = (item for item in code.co_consts if isinstance(item, types.CodeType))
    return set(code.co_names).union(*map(_names_of, inner))
