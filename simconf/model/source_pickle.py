"""Pickle a statsmodels fit so that it loads anywhere.

Loading a fit runs its formula again: on its DataFrame, with the names in sight, and with whichever
formula library is then the default. So all three are stored as they stood at the fit.
"""

from __future__ import annotations

import contextlib
import copy
import importlib
import io
import pickle
import types
from collections.abc import Iterator, Mapping
from typing import Any

import statsmodels.formula

from ..errors import SimconfError


def _dumps(value: Any, original: Any = None, frame: Any = None) -> bytes:
    class Pickler(pickle.Pickler):
        def reducer_override(self, item: Any) -> Any:
            if isinstance(item, types.ModuleType):
                return importlib.import_module, (item.__name__,)
            swap = frame is not None and item is original
            return (copy.copy, (frame,)) if swap else NotImplemented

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
        with _formula_engine(engine):
            # statsmodels seeks the formula's names in the few frames above its own.
            nested = "(lambda: (lambda: (lambda: _load[0](_load[1]))())())()"
            return eval(nested, {**known, **names, "_load": (pickle.loads, fit)}), names
    except Exception as error:
        raise SimconfError(
            f"statsmodels cannot restore the stored fit ({error}). simconf's own methods still "
            "work; for the fit's attributes, fit the model again."
        ) from error


@contextlib.contextmanager
def _formula_engine(engine: str) -> Iterator[None]:
    options = getattr(statsmodels.formula, "options", None)
    if options is None:
        if engine != "patsy":
            raise ValueError("it was made with formulaic, which needs statsmodels 0.15")
        yield
        return
    before, options.formula_engine = options.formula_engine, engine
    try:
        yield
    finally:
        options.formula_engine = before
