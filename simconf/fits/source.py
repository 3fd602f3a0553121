"""Keep the user's statsmodels fit beside its `Model`: its fitted rows, and a way to copy it.

simconf's numbers come from the `Model` alone. The fit is kept for its attributes, and its data for
`combine` and the lack-of-fit test.

A fit that is loaded or copied runs its formula again: on the caller's DataFrame, with the names
then in sight, and with whichever formula library is the default. So all three are stored as they
stood at the fit, and the formula is run here instead.
"""

from __future__ import annotations

import contextlib
import copy
import copyreg
import importlib
import io
import pickle
import re
import sys
import types
from collections import ChainMap
from collections.abc import Mapping, Sized
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.data import ModelData

from simconf.engine.arrays import Array
from simconf.errors import SimconfError
from simconf.fits.model import Model
from simconf.fits.readers.extract import read_model, reader_for
from simconf.fits.readers.protocol import Reader
from simconf.formulas.checks import check_rebuild
from simconf.formulas.design import Design, formula_terms
from simconf.formulas.evaluate import right_hand_side
from simconf.formulas.expression import sole_column
from simconf.formulas.translate import array_design, formula_design, outside_names
from simconf.formulas.variables import as_frame, floats

#: From pandas 3 a shallow copy is safe from later edits, and costs nothing.
_DEEP = int(pd.__version__.partition(".")[0]) < 3
#: Where statsmodels 0.14 and 0.15 keep the formula's state.
_SPECS = ("design_info", "model_spec")
#: A GLMGam keeps that of its linear part itself, and each cyclic smoother has one too.
_LINEAR_SPECS = tuple(f"{key}_linear" for key in _SPECS)


def caller_names() -> Mapping[str, Any]:
    """The names in sight where the public function that calls this was called."""
    frame = sys._getframe(2)
    return ChainMap(dict(frame.f_locals), frame.f_globals)


class Source:
    """A statsmodels fit, with a copy of its data as they stood at attach.

    `frame` has the columns that the formula mentions, which are all that a pickle needs.
    """

    def __init__(self, results: Any) -> None:
        self.results = results
        data = results.model.data
        self.spec = _formula_spec(results.model)
        self._original = getattr(data, "frame", None)
        self.frame: pd.DataFrame | None = None
        self._whole = pd.DataFrame()
        #: What the formula reads from a dict of data, besides its columns.
        self._constants: dict[Any, Any] = {}
        #: The caller's names that the formula needs and the design does not hold.
        self._names: dict[str, Any] = {}
        if self.spec is None:
            return
        if self._original is None:
            raise SimconfError(
                "The fit has lost the DataFrame that its formula read. Attach before calling "
                "remove_data(), or use simconf.from_estimates."
            )
        text = f"{_formula_text(results.model)} {' '.join(self.spec.column_names)}"

        def mentioned(name: Any) -> bool:
            # Inside Q(), quotes and backslashes are escaped.
            return re.sub(r"[\\'\"]", "", repr(str(name))) in bare or str(name) in text

        bare = re.sub(r"[\\'\"]", "", text)
        if isinstance(self._original, Mapping):
            used = {name: column for name, column in self._original.items() if mentioned(name)}
            frame = _table_of(used)
            self._whole = _table_of(self._original, len(frame))
            self._constants = {k: copy.copy(v) for k, v in used.items() if k not in frame}
        else:
            frame = as_frame(self._original, "The fit's data")
            self._whole = frame.copy(deep=_DEEP)
        self.frame = frame.loc[:, list(map(mentioned, frame.columns))].copy()

    def __deepcopy__(self, memo: dict[int, Any]) -> Source:
        twin = copy.copy(self)
        twin.results = _copy_fit(self.results, memo)
        twin._original = getattr(twin.results.model.data, "frame", None)
        return twin

    @cached_property
    def fitted(self) -> Array:
        assert self.frame is not None
        return fitted_rows(self.results.model, self.frame)

    def design(self, columns: Array, caller: Mapping[str, Any], reader: Reader) -> Design:
        """The design that gave the fit's leading `columns`."""
        model = self.results.model
        if self.frame is None:
            return array_design(columns, reader.column_names[: columns.shape[1]])
        design = formula_design(self.spec, self.frame, self.fitted, caller)
        check_rebuild(design, columns, self.frame)
        response = _formula_text(model).partition("~")[0]
        names, in_design = outside_names(self.spec, response, self.frame, caller), _names_of(design)
        self._names = {name: value for name, value in names.items() if name not in in_design}
        return design

    def labels(self) -> pd.Index | None:
        """The index of the fitted rows."""
        if self.frame is not None:
            return self.frame.index[self.fitted]
        data = self.results.model.data
        if data.row_labels is not None:
            return pd.Index(data.row_labels)
        dropped = getattr(data, "missing_row_idx", None) or []
        return pd.RangeIndex(len(data.endog) + len(dropped)).delete(dropped)

    def untransformed(self, response: str) -> Array | None:
        """The one column from which the left of the formula makes the response, if it does."""
        column = None if self.frame is None else sole_column(response, self.frame)
        return None if column is None else column[self.fitted]

    def fitted_frame(self, caller: Mapping[str, Any]) -> pd.DataFrame | None:
        """The fitted rows, with every column that is known to belong to them.

        Columns that were added after attach do, if the rows have not moved since.
        """
        if self.frame is None:
            return None
        frame = self._whole.loc[:, ~self._whole.columns.duplicated(keep=False)].copy(deep=False)
        if not self._gives_the_response(caller):
            return self.frame.iloc[self.fitted].reset_index(drop=True)
        if isinstance(self._original, Mapping):
            now = _table_of(self._original, len(frame))
        else:
            now = as_frame(self._original, "The fit's data")
        added = [name for name in now.columns.drop_duplicates(keep=False) if name not in frame]
        kept = (name in now and self.frame[name].equals(now[name]) for name in self.frame)
        if added and now.index.equals(frame.index) and all(kept):
            frame = pd.concat([t.reset_index(drop=True) for t in (frame, now[added])], axis=1)
        return frame.iloc[self.fitted].reset_index(drop=True)

    def _gives_the_response(self, caller: Mapping[str, Any]) -> bool:
        """Whether the data still give the fit's response, which shows that no row has moved."""
        assert self.frame is not None
        model, names = self.results.model, ChainMap(self._names, dict(caller))
        left = _formula_text(model).partition("~")[0]
        with contextlib.suppress(SimconfError):
            now = right_hand_side(f"0 + {left}", self.frame, names)
            found = now.reindex(np.flatnonzero(self.fitted)).to_numpy()
            given = model.data.orig_endog  # a truncated model drops rows from this afterwards
            fitted = floats(given if len(given) == len(found) else model.endog)
            fitted = fitted.reshape(len(found), -1)
            if found.shape == fitted.shape:
                return np.allclose(found, fitted, 1e-6, 0)
        return True

    def dumps(self) -> bytes:
        by_patsy = self.spec is None or isinstance(self.spec, patsy.DesignInfo)
        engine = "patsy" if by_patsy else "formulaic"
        data: Any = self.frame
        if data is not None and isinstance(self._original, Mapping):
            data = {**self._constants, **dict(self._whole.items())}
        return _dump_fit(self.results, self._original, data, engine, self._names)

    @classmethod
    def loads(cls, pickled: bytes, design: Design) -> Source:
        results, names = _load_fit(pickled, {"np": np, "pd": pd, **_names_of(design)})
        source = cls(results)
        source._names = names
        return source


def _table_of(data: Mapping[Any, Any], rows: int | None = None) -> pd.DataFrame:
    """The columns of a dict, by position. It may hold knots and other things besides."""
    sized = {k: v for k, v in data.items() if isinstance(v, Sized)}
    others = (str, dict, set)
    flat = {k: v for k, v in sized.items() if getattr(v, "ndim", 1) == 1 and type(v) not in others}
    rows = max(map(len, flat.values()), default=0) if rows is None else rows
    return pd.DataFrame({k: getattr(v, "array", v) for k, v in flat.items() if len(v) == rows})


def _names_of(design: Design) -> dict[str, Any]:
    expressions = (f.expression for term in formula_terms(design.terms) for f in term.factors)
    return {name: value for e in expressions if e for name, value in e.names.items()}


def fitted_rows(model: Any, frame: pd.DataFrame) -> Array:
    """Mark the rows that were fitted. The index may repeat, so positions come first."""
    if model.exog is None:
        raise SimconfError("The fit's data were removed, as by remove_data(). Fit it again.")
    wanted = len(model.exog)
    kept = np.ones(len(frame), dtype=bool)
    dropped = np.asarray(getattr(model.data, "missing_row_idx", None) or [], dtype=np.intp)
    kept[dropped[dropped < len(frame)]] = False
    if hasattr(model, "truncation") and kept.sum() == len(model.data.endog):
        kept[kept] = model.data.endog > model.truncation
    # GEE keeps no list of the rows that it dropped.
    if kept.sum() != wanted and frame.index.is_unique:
        kept = frame.index.isin(model.data.row_labels)
    if kept.sum() != wanted:
        kept = frame.notna().all(axis=1).to_numpy()
    if kept.sum() != wanted:
        # The frame may have columns whose names are only part of those that the formula reads.
        text = _formula_text(model)
        read = [bool(re.search(rf"(?<!\w){re.escape(str(n))}(?!\w)", text)) for n in frame.columns]
        kept = frame.loc[:, read].notna().all(axis=1).to_numpy()
    if kept.sum() != wanted:
        raise SimconfError(
            f"The fit has {wanted} rows, which cannot be found among the {len(frame)} of its "
            "DataFrame. If that was edited in place after the fit, refit; otherwise drop the "
            "incomplete rows before fitting."
        )
    return kept


def take_apart(results: Any, caller: Mapping[str, Any], small_sample: bool) -> tuple[Model, Source]:
    """The `Model` of a statsmodels fit, and the `Source` that keeps the fit itself."""
    reader = reader_for(results)
    source = Source(results)
    design = reader.design(lambda columns: source.design(columns, caller, reader))
    design = reader.completed(design, lambda: source.fitted_frame(caller), caller)
    model = read_model(reader, design, small_sample)
    left = reader.response_name if model.predicts == "quantile" else model.response
    return replace(model, untransformed=source.untransformed(left)), source


def _formula_text(model: Any) -> str:
    return str(getattr(model, "formula", None) or getattr(model, "formula_linear", ""))


def _formula_spec(model: Any) -> Any:
    """The state of the model's formula; None for a fit on arrays."""
    if hasattr(model, "smoother"):
        specs = [getattr(model, key, None) for key in _LINEAR_SPECS if _formula_text(model)]
    else:
        specs = [getattr(model.data, key, None) for key in reversed(_SPECS)]
    return next(filter(None, specs), None)


def _gam_specs(model: Any) -> list[tuple[Any, str]]:
    """Where a GLMGam holds the state of formulas, apart from its data."""
    smoothers = getattr(getattr(model, "smoother", None), "smoothers", ())
    places = [(model, key) for key in _LINEAR_SPECS] + [(s, k) for s in smoothers for k in _SPECS]
    return [(holder, key) for holder, key in places if key in vars(holder)]


def _restore_gam_specs(model: Any, engine: str, names: dict[str, Any]) -> None:
    for holder, key in _gam_specs(model):
        if getattr(holder, key) is not None:
            continue
        if holder is not model:
            formula, frame = f"x ~ cc(x, df={holder.df}) - 1", pd.DataFrame({"x": holder.x})
            setattr(holder, key, _spec({"formula": formula, "frame": frame}, "patsy", {}))
        elif _formula_text(model):
            state = {"formula": _formula_text(model), "frame": model.data.frame}
            setattr(holder, key, _spec(state, engine, names))


def _dumps(value: Any, original: Any = None, frame: Any = None) -> bytes:
    class Pickler(pickle.Pickler):
        def reducer_override(self, item: Any) -> Any:
            if isinstance(item, types.ModuleType):
                return importlib.import_module, (item.__name__,)
            if isinstance(item, patsy.DesignInfo):  # it cannot be pickled, and is made again
                return type(None), ()
            if isinstance(item, patsy.DesignMatrix | np.flatiter):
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


def _dump_fit(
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


def _load_fit(pickled: bytes, known: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The fit and its stored names. The formula may use the `known` names too."""
    engine, stored_names, fit = pickle.loads(pickled)
    try:
        names = pickle.loads(stored_names)
        results = _loads(fit, engine, {**known, **names})
        _restore_gam_specs(results.model, engine, {**known, **names})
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
                state[key] = _as_fitted(_spec(state, engine, names), state) if has_frame else None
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


def _as_fitted(spec: Any, state: dict[str, Any]) -> Any:
    """The formula's state without its intercept, if the model dropped that, as an ordinal does."""
    fitted = list(getattr(state.get("orig_exog"), "columns", ()))
    if list(spec.column_names) != ["Intercept", *fitted] or not fitted:
        return spec
    return spec.subset(spec.term_names[1:] if hasattr(spec, "term_names") else list(spec.terms)[1:])


def _copy_fit(results: Any, memo: dict[int, Any]) -> Any:
    """A deep copy of the fit. It shares the formula's state, which nothing changes."""
    fits = (results, getattr(results, "results_constrained", None))
    for holder, key in _gam_specs(results.model):
        memo[id(getattr(holder, key))] = getattr(holder, key)
    for responses in getattr(results.model, "_endog_grp", ()):  # iterators, which cannot be copied
        memo[id(responses)] = np.array(responses)
    tables = [fit.model.data for fit in fits if fit is not None]
    for data in filter(None, [*tables, getattr(results.model, "data_linear", None)]):
        if id(data) not in memo:
            memo[id(data)] = twin = object.__new__(type(data))
            for key, value in vars(data).items():
                if key in (*_SPECS, "formula"):
                    memo[id(value)] = value
            vars(twin).update(copy.deepcopy(vars(data), memo))
    return copy.deepcopy(results, memo)
