"""What the readers of other libraries share: finding the fitted rows in `data`, and their design.

These fits do not all keep their data, so the user gives them again. Nothing is taken on trust: the
formula, evaluated on those rows, must give the numbers that the fit itself holds.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from simconf.engine.arrays import Array
from simconf.errors import SimconfError
from simconf.fits.model import Model, check_size
from simconf.fits.readers.extract import read_model
from simconf.fits.readers.protocol import Reader
from simconf.formulas.checks import check_rebuild
from simconf.formulas.design import Design, matrix
from simconf.formulas.translate import Layout, Operand, laid_out, read_spec
from simconf.formulas.variables import floats


class LibraryReader(Reader):
    """A reader that is given the parts of a fit, and holds them as statsmodels' results would."""

    def __init__(
        self, name: str, formula: str | None, response: str, exog: Array, params: Any, **more: Any
    ) -> None:
        model = SimpleNamespace(formula=formula, endog_names=response, exog=exog)
        parts = {"use_t": False, "df_resid": np.inf, **more}
        Reader.__init__(self, SimpleNamespace(model=model, params=params, **parts))
        self.name = name

    def as_model(self, design: Design, small_sample: bool) -> Model:
        return read_model(self, design, small_sample)


#: What each library's `read` returns: a reader, the design, and the fitted rows of the data.
Reading = tuple[LibraryReader, Design, pd.DataFrame]


def class_name(thing: Any, library: str) -> str:
    """The name of the nearest class that is the library's own."""
    return next(c.__name__ for c in type(thing).__mro__ if c.__module__.startswith(library))


def wrong_data(cause: str) -> SimconfError:
    return SimconfError(
        f"data is not the table that was fitted: {cause}. Give the DataFrame that the fit was "
        "given, with the same values, index and order of rows, or refit."
    )


def given(frame: pd.DataFrame | None) -> pd.DataFrame:
    if frame is None:
        raise SimconfError(
            "This fit needs the table that it was fitted to. Use simconf.attach(fit, data=frame)."
        )
    return frame


def rows_at(frame: pd.DataFrame, labels: pd.Index) -> pd.DataFrame:
    """The rows with the fit's labels, in the fit's order."""
    if frame.index.equals(labels):
        return frame
    if not frame.index.is_unique:
        raise SimconfError(
            "The index of data repeats, so the fitted rows cannot be found. Use reset_index(), and "
            "refit."
        )
    if frame.index.nlevels != labels.nlevels or (at := frame.index.get_indexer(labels)).min() < 0:
        raise wrong_data("its index lacks some of the fitted rows")
    return frame.iloc[at]


def check_same(found: Any, fitted: Any, what: str, tolerance: float = 1e-6) -> None:
    """Refuse values from `data` that differ from the fit's own, relative to each column's size."""
    found, fitted = floats(found), floats(fitted)
    allowed = tolerance * np.maximum(abs(fitted).max(axis=0), 1e-300)
    if found.shape != fitted.shape or not (abs(found - fitted) <= allowed).all():
        raise wrong_data(f"it does not give the fit's {what}")


@contextmanager
def evaluating() -> Iterator[None]:
    """Explain an error in running the fit's formula on `data`."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (SimconfError, AttributeError):
        raise
    except Exception as error:  # the formula is the user's code, and may raise anything
        raise wrong_data(f"the fit's formula fails on it ({error})") from error


def described(specs: Sequence[Any], caller: Mapping[str, Any]) -> tuple[list[Operand], Layout]:
    """The operands and terms of formulaic's specifications, one after another."""
    each = [read_spec(spec, caller) for spec in specs]
    operands = {operand.name: operand for found, _ in each for operand in found}
    return list(operands.values()), [term for _, layout in each for term in layout]


def design_on(
    rows: pd.DataFrame, operands: list[Operand], layout: Layout, columns: pd.DataFrame
) -> Design:
    """The design that gives the library's `columns` on the fitted rows."""
    check_size(columns.shape[1])
    design = laid_out(operands, layout, list(columns), rows, np.ones(len(rows), dtype=bool))
    check_rebuild(design, floats(columns), rows)
    return design


def fitted_matrix(design: Design, rows: int) -> Array:
    return np.broadcast_to(matrix(design.terms, design.fitted), (rows, len(design.column_names)))
