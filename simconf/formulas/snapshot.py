"""Copies of the caller's values and functions, which later edits by the caller cannot reach."""

from __future__ import annotations

import contextlib
import copy
import functools
import sys
import types
from datetime import date, timedelta
from typing import Any

import numpy as np
import pandas as pd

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
    outer, cells = function.__globals__, function.__closure__ or ()
    names = {name: value for name, value in outer.items() if name.startswith("__")}
    own_cells = tuple(types.CellType() for _ in cells)
    own = types.FunctionType(function.__code__, names, function.__name__, None, own_cells)
    seen[id(function)] = own
    names.update({n: frozen(outer[n], seen) for n in _names_of(function.__code__) if n in outer})
    for cell, own_cell in zip(cells, own_cells):
        with contextlib.suppress(ValueError):  # a name that has no value yet
            own_cell.cell_contents = frozen(cell.cell_contents, seen)
    own.__defaults__ = frozen(function.__defaults__, seen)
    own.__kwdefaults__ = frozen(function.__kwdefaults__, seen)
    vars(own).update(vars(function))
    return own


def _names_of(code: types.CodeType) -> set[str]:
    inner = (item for item in code.co_consts if isinstance(item, types.CodeType))
    return set(code.co_names).union(*map(_names_of, inner))
