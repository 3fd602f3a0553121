"""The data's own columns, as they stood in the fitted rows."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..engine.pieces import Array
from ..errors import SimconfError, listed, unknown
from ..storage import stored

#: Values by variable: floats, or for a factor the positions of levels. Length one broadcasts.
Points = dict[str, Array]


def count(points: Points) -> int:
    return max((len(values) for values in points.values()), default=1)


def take(points: Points, which: Array | slice) -> Points:
    return {name: values if len(values) == 1 else values[which] for name, values in points.items()}


def show(value: Any) -> str:
    """A value as a reader would write it."""
    if isinstance(value, datetime):
        return str(value).removesuffix(" 00:00:00")
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def as_frame(data: Any, what: str) -> pd.DataFrame:
    """The user's table as a DataFrame. The result may be the user's own: never change it."""
    if isinstance(data, pd.DataFrame):
        return data
    try:
        if hasattr(data, "to_pandas"):
            return data.to_pandas()
        if isinstance(data, Mapping):
            scalars = all(np.ndim(values) == 0 for values in data.values())
            return pd.DataFrame(dict(data), index=[0] if scalars else None)
        if isinstance(data, pd.Series) and data.name is not None:
            return data.to_frame()
        if isinstance(data, np.ndarray) and data.dtype.names:
            return pd.DataFrame(data)
    except (ValueError, TypeError) as error:
        raise SimconfError(f"{what} is not a table of equally long columns: {error}.") from error
    raise SimconfError(
        f"{what} must be a DataFrame or a dict of columns, not {type(data).__name__}. "
        "Name each column as in the model's data."
    )


def is_numeric(column: pd.Series) -> bool:
    types = pd.api.types
    return types.is_numeric_dtype(column.dtype) and not types.is_bool_dtype(column.dtype)


def floats(column: Any) -> Array:
    """A fresh float64 array, with NaN for what is missing."""
    if isinstance(column, pd.Series | pd.DataFrame):
        return np.array(column.to_numpy(dtype=float, na_value=np.nan))
    return np.array(column, dtype=float)


@stored("variable")
@dataclass(frozen=True, eq=False)
class Variable:
    """A numeric variable, or with `levels` a factor.

    A Categorical column keeps its `categories` and whether they are `ordered`, on which an
    expression such as ``grade > "low"`` depends.
    """

    name: str
    values: Array
    levels: tuple[Any, ...] | None = None
    categories: tuple[Any, ...] | None = None
    ordered: bool = False

    @classmethod
    def factor(cls, name: str, column: pd.Series, order: Iterable[Any] = ()) -> Variable:
        """The levels that occur in the column, in the given order if that has them all."""
        try:
            codes, found = pd.factorize(column, sort=True)
        except TypeError:
            codes, found = pd.factorize(column)
        levels = found.tolist()
        place = {level: i for i, level in enumerate(order)}
        if all(level in place for level in levels):
            by_place = np.argsort([place[level] for level in levels])
            codes, levels = np.argsort(by_place)[codes], [levels[i] for i in by_place]
        variable = cls(name, codes.astype(np.int32), tuple(levels))
        if not isinstance(dtype := column.dtype, pd.CategoricalDtype):
            return variable
        return replace(variable, categories=tuple(dtype.categories), ordered=bool(dtype.ordered))

    @cached_property
    def range(self) -> tuple[float, float]:
        return float(self.values.min()), float(self.values.max())

    @cached_property
    def choices(self) -> Array | None:
        """The values to take one by one: a factor's levels, or those of a bare 0/1 column."""
        if self.levels is not None:
            return np.arange(len(self.levels), dtype=float)
        binary = self.range == (0, 1) and bool(((self.values == 0) | (self.values == 1)).all())
        return np.array([0.0, 1.0]) if binary else None

    @cached_property
    def typical(self) -> float:
        """The mean, or the commonest level."""
        if self.choices is None:
            return float(np.clip(self.values.mean(), *self.range))
        return float(np.bincount(self.values.astype(int)).argmax())

    @cached_property
    def distinct(self) -> Array:
        """Up to 512 of the distinct values, in order, with both extremes."""
        thinned = self.values[:: len(self.values) // 50_000 + 1]
        values = np.unique(np.append(thinned, self.range))
        return values[np.linspace(0, len(values) - 1, min(len(values), 512)).astype(int)]

    def encode(self, given: Any) -> Array:
        """The user's values as points; what is missing becomes NaN."""
        column = given if isinstance(given, pd.Series) else pd.Series(given, dtype=object)
        if self.levels is None:
            try:
                if column.dtype.kind in "mMc":
                    raise TypeError("dates and complex numbers would convert silently")
                return floats(column)
            except (TypeError, ValueError) as error:
                raise SimconfError(
                    f"{self.name!r} is numeric, but was given {listed(column.iloc[:3])}. "
                    "Give numbers."
                ) from error
        try:
            codes, found = pd.factorize(column)
        except TypeError as error:
            raise unknown(f"level of {self.name!r}:", column.iloc[0], self.levels) from error
        place = {level: i for i, level in enumerate(self.levels)}
        place |= {show(level): i for level, i in place.items() if isinstance(level, datetime)}
        for level in found.tolist():
            if level not in place:
                raise unknown(f"level of {self.name!r}:", level, self.levels)
        return np.array([*(place[level] for level in found.tolist()), np.nan], dtype=float)[codes]

    def decode(self, values: Array) -> Any:
        """Points as the user's values."""
        if self.levels is None:
            return values
        levels = pd.Series(self.levels)
        if self.categories is not None:
            levels = levels.astype(pd.CategoricalDtype(list(self.categories), self.ordered))
        return levels.iloc[values.astype(int)].array

    def value(self, point: float) -> Any:
        """One point as the user's value."""
        if self.levels is not None:
            return self.levels[int(point)]
        return int(point) if self.choices is not None and point in (0, 1) else float(point)
