"""Pickle or copy a statsmodels fit without letting it run its formula again.

Left to itself, a fit that is loaded or copied does so on the caller's DataFrame, with the names in
sight, and with whichever formula library is then the default. So all three are stored as they
stood at the fit, and the formula is run here.
"""

from __future__ import annotations

import copy
import copyreg
import importlib
import io
import pickle
import types
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.data import ModelData

from simconf.errors import SimconfError

#: Where statsmodels 0.14 and 0.15 keep the formula's state.
_SPECS = ("design_info", "model_spec")
#: A GLMGam keeps that of its linear part itself, and each cyclic smoother has one too.
_LINEAR_SPECS = tuple(f"{key}_linear" for key in _SPECS)


def formula_text(model: Any) -> str:
    return str(getattr(model, "formula", None) or getattr(model, "formula_linear", ""))


def formula_spec(model: Any) -> Any:
    """The state of the model's formula; None for a fit on arrays."""
    if hasattr(model, "smoother"):
        specs = [getattr(model, key, None) for key in _LINEAR_SPECS if formula_text(model)]
    else:
        specs = [getattr(model.data, key, None) for key in reversed(_SPECS)]
    return next(filter(None, specs), None)


def _own_specs(model: Any) -> list[tuple[Any, str]]:
    """Where a GLMGam holds the state of formulas, apart from its data."""
    smoothers = getattr(getattr(model, "smoother", None), "smoothers", ())
    places = [(model, key) for key in _LINEAR_SPECS] + [(s, k) for s in smoothers for k in _SPECS]
    return [(holder, key) for holder, key in places if key in vars(holder)]


def _restore_own_specs(model: Any, engine: str, names: dict[str, Any]) -> None:
    for holder, key in _own_specs(model):
        if getattr(holder, key) is not None:
            continue
        if holder is not model:
            formula, frame = f"x ~ cc(x, df={holder.df}) - 1", pd.DataFrame({"x": holder.x})
            setattr(holder, key, _spec({"formula": formula, "frame": frame}, "patsy", {}))
        elif formula_text(model):
            state = {"formula": formula_text(model), "frame": model.data.frame}
            setattr(holder, key, _spec(state, engine, names))


def _dumps(value: Any, original: Any = None, frame: Any = None) -> bytes:
    class Pickler(pickle.Pickler):
        def reducer_override(self, item: Any) -> Any:
            if isinstance(item, types.ModuleType):
                return importlib.import_module, (item.__name__,)
            if isinstance(item, patsy.DesignInfo):  # it cannot be pickled, and is made again
                return type(None), ()
            if isinstance(item, patsy.DesignMatrix):
                return np.asarray, (np.asarray(item),)
            if frame is None:
                return NotImplemented
            if isinstance(item, ModelData) and getattr(item, "frame", None) is original:
                state = {**item.__getstate__(), "frame": frame}
                return copyreg.__newobj__, (type(item),), state  # type: ignore[attr-defined]
            return (copy.copy, (frame,)) if item is original else NotImplemented

    stream = io.BytesIO()
    Pickler(stream, protocol=4).dump(value)
    return stream.getvalue()


def dump_fit(
    results: Any, original: Any, frame: Any, engine: str, names: Mapping[str, Any]
) -> bytes:
    """Pickle the fit with `frame` in place of the caller's `original`."""
    try:
        return pickle.dumps((engine, _dumps(dict(names)), _dumps(results, original, frame)), 4)
    except Exception as error:
        raise SimconfError(
            f"This fit cannot be pickled ({error}). If its formula uses a local function, define "
            "that at the top level of a module, or compute the column before fitting."
        ) from error


def load_fit(pickled: bytes, known: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The fit and its stored names. The formula may use the `known` names too."""
    engine, stored_names, fit = pickle.loads(pickled)
    try:
        names = pickle.loads(stored_names)
        results = _loads(fit, engine, {**known, **names})
        _restore_own_specs(results.model, engine, {**known, **names})
        return results, names
    except Exception as error:
        raise SimconfError(
            f"statsmodels cannot restore the stored fit ({error}). simconf's own methods still "
            "work; for the fit's attributes, fit the model again."
        ) from error


def _loads(fit: bytes, engine: str, names: dict[str, Any]) -> Any:
    def set_state(data: Any, state: dict[str, Any]) -> None:
        data.__class__ = type(data).__base__
        for key in _SPECS:
            if state.pop(f"restore_{key}", False):
                # The inner fit of a constrained one is on arrays, and has no frame.
                has_frame = state.get("frame") is not None
                state[key] = _spec(state, engine, names) if has_frame else None
        vars(data).update(state)

    class Unpickler(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> Any:
            found = super().find_class(module, name)
            if isinstance(found, type) and issubclass(found, ModelData):
                return type(name, (found,), {"__setstate__": set_state})
            return found

    return Unpickler(io.BytesIO(fit)).load()


@np.errstate(all="ignore")
def _spec(state: dict[str, Any], engine: str, names: dict[str, Any]) -> Any:
    formula, frame = state["formula"], state["frame"]
    try:
        from statsmodels.formula._manager import FormulaManager
    except ImportError:
        if engine != "patsy":
            raise ValueError("it was made with formulaic, which needs statsmodels 0.15") from None
        return patsy.dmatrices(formula, frame, patsy.EvalEnvironment([names]))[1].design_info
    manager = FormulaManager(engine)
    manager.get_matrices(formula, frame, eval_env=names)
    return manager.spec


def copy_fit(results: Any, memo: dict[int, Any]) -> Any:
    """A deep copy of the fit. It shares the formula's state, which nothing changes."""
    fits = (results, getattr(results, "results_constrained", None))
    for holder, key in _own_specs(results.model):
        memo[id(getattr(holder, key))] = getattr(holder, key)
    own = [fit.model.data for fit in fits if fit is not None]
    for data in filter(None, [*own, getattr(results.model, "data_linear", None)]):
        if id(data) not in memo:
            memo[id(data)] = twin = object.__new__(type(data))
            for key, value in vars(data).items():
                if key in (*_SPECS, "formula"):
                    memo[id(value)] = value
            vars(twin).update(copy.deepcopy(vars(data), memo))
    return copy.deepcopy(results, memo)
