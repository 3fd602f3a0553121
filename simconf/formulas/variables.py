"""The data's columns as variables, and the conversion of the user's values to numbers and back.

Inside the package every value is a float: a number is itself, a level is its position among the
levels, and a date is a count of days. So with levels ``("female", "male")``, the user's
``{"sex": "male", "age": 40}`` becomes the `Points` ``{"sex": [1.0], "age": [40.0]}``.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from simconf.engine.arrays import Array
from simconf.errors import SimconfError, listed, unknown
from simconf.formulas.dates import Clock, is_time
from simconf.storage.schema import stored

#: Values by variable: floats, or for a factor the positions of levels. Length one broadcasts.
Points = dict[str, Array]


class Instants(np.ndarray):
    """Days that stand for particular dates, at which a formula is evaluated as it is written.

    Other days lie along an interval, where the formula's steps are interpolated (see `dates`).
    Indexing keeps this type, and arithmetic drops it.
    """

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if "out" in options:
            options["out"] = tuple(map(np.asarray, options["out"]))
        plain = (np.asarray(x) if isinstance(x, Instants) else x for x in inputs)
        return getattr(ufunc, method)(*plain, **options)


def count(points: Points) -> int:
    return max((len(values) for values in points.values()), default=1)


def take(points: Points, which: Array | slice) -> Points:
    return {name: values if len(values) == 1 else values[which] for name, values in points.items()}


def cell_numbers(columns: Iterable[Any], size: int) -> Array:
    """Number the combinations of values in some columns of `size` rows, in order of appearance."""
    cell = np.zeros(size, dtype=np.int64)
    for column in columns:
        codes, found = pd.factorize(column, use_na_sentinel=False)
        cell = pd.factorize(cell * len(found) + codes)[0]
    return cell


def show(value: Any) -> str:
    """A value as a reader would write it."""
    if isinstance(value, datetime):
        return str(value).removesuffix(" 00:00:00")
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def decoded(variables: Iterable[Variable], points: Points) -> pd.DataFrame:
    """The points as a table of the user's values, for those of the variables that they have."""
    size, used = count(points), [variable for variable in variables if variable.name in points]
    columns = {v.name: v.decode(np.array(np.broadcast_to(points[v.name], size))) for v in used}
    return pd.DataFrame(columns, index=range(size))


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
    expression such as ``grade > "low"`` depends. Dates and durations that the formula uses as
    numbers are held in days, and have a `clock`.
    """

    name: str
    values: Array
    levels: tuple[Any, ...] | None = None
    categories: tuple[Any, ...] | None = None
    ordered: bool = False
    clock: Clock | None = None

    @classmethod
    def factor(cls, name: str, column: pd.Series, order: Iterable[Any] = ()) -> Variable:
        """The levels that occur in the column, in the given order if that has them all."""
        try:
            codes, found = pd.factorize(column, sort=True)
        except TypeError:
            codes, found = pd.factorize(column)
        levels = found.tolist()
        position = {level: i for i, level in enumerate(order)}
        if all(level in position for level in levels):
            by_position = np.argsort([position[level] for level in levels])
            codes, levels = np.argsort(by_position)[codes], [levels[i] for i in by_position]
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
        if self.clock is not None:
            return None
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

    @cached_property
    def labels(self) -> list[str]:
        """A factor's levels in words, no two alike."""
        levels = self.levels or ()
        return distinct_labels(list(map(show, levels)), list(map(repr, levels)))

    @property
    def is_number(self) -> bool:
        """Whether the user's values are plain numbers, and not levels or dates."""
        return self.levels is None and self.clock is None

    @property
    def bounds(self) -> tuple[float, float]:
        """The values beyond which its type cannot go. Only dates and durations have any."""
        return self.clock.inner_bounds if self.clock else (-np.inf, np.inf)

    def at(self, values: Array) -> Array:
        """The values as particular points, at which the steps of a date are not interpolated."""
        return values if self.clock is None else values.view(Instants)

    def shown(self, extent: Any) -> Any:
        """A part's extent, with a range of days as the user's dates."""
        dated = self.clock is not None and isinstance(extent, tuple)
        return tuple(map(self.value, extent)) if dated else extent

    def on_clock_of(self, other: Variable) -> Variable:
        """The variable with its days counted from the origin of another's."""
        mine, theirs = self.clock, other.clock
        kinds = [clock and (clock.what, clock.zone is None) for clock in (mine, theirs)]
        if kinds[0] != kinds[1]:
            raise SimconfError(
                f"The fits hold {self.name!r} in different types. Make it numbers, durations, "
                "dates with a time zone or dates without in all of them, and refit."
            )
        if mine is None or theirs is None:
            return self
        clock = replace(mine, origin=theirs.origin)
        return replace(self, values=clock.days(pd.Series(mine.times(self.values))), clock=clock)

    def encode(self, given: Any) -> Array:
        """The user's values as points; what is missing becomes NaN."""
        column = given if isinstance(given, pd.Series) else pd.Series(given, dtype=object)
        if self.clock is not None:
            try:
                return self.at(self.clock.days(column))
            except (TypeError, ValueError, OverflowError) as error:
                raise SimconfError(
                    f"{self.name!r} holds {self.clock.what}, but was given "
                    f"{listed(column.iloc[:3])} ({error}). Give {self.clock.what} such as "
                    f"{self.words(self.range[1])!r}."
                ) from error
        if self.levels is None:
            try:
                if column.dtype.kind in "mMc" or any(map(is_time, column.iloc[:2])):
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
        position = {level: i for i, level in enumerate(self.levels)}
        position |= {show(level): i for level, i in position.items() if is_time(level)}
        for level in found.tolist():
            if level not in position:
                raise unknown(f"level of {self.name!r}:", level, self.levels)
        return np.array([*(position[level] for level in found.tolist()), np.nan])[codes]

    def decode(self, values: Array) -> Any:
        """Points as the user's values."""
        if self.levels is None:
            return values if self.clock is None else self.clock.column(values)
        levels = pd.Series(self.levels)
        if self.categories is not None:
            levels = levels.astype(pd.CategoricalDtype(list(self.categories), self.ordered))
        return levels.iloc[values.astype(int)].array

    def value(self, point: float) -> Any:
        """One point as the user's value."""
        if self.levels is not None:
            return self.levels[int(point)]
        if self.clock is not None:
            return self.clock.value(point)
        return int(point) if self.choices is not None and point in (0, 1) else float(point)

    def words(self, point: float, within: float = 0.0) -> str:
        """One point as a reader would write it. A date may be rounded `within` so many days."""
        if self.levels is not None:
            return self.labels[int(point)]
        if self.clock is None or not np.isfinite(point):
            return show(self.value(point))
        value = self.value(self.clock.rounded(np.array([point]), within)[0] if within else point)
        if isinstance(value, timedelta):
            return str(value).removesuffix(" 00:00:00")
        if isinstance(value, datetime) and value.tzinfo is not None:
            # The offset is needed only in an hour that the clocks repeat.
            local = pd.Timestamp(value).tz_localize(None)
            value = local if self.value(self.encode([local])[0]) == value else value
        return show(value)


def distinct_labels(plain: Sequence[str], explicit: Sequence[str]) -> list[str]:
    """The plain labels; where two collide the explicit ones, numbered if they must be."""
    counts = Counter(plain)
    taken, labels = {label for label in plain if counts[label] == 1}, []
    for label, fuller in zip(plain, explicit):
        if counts[label] > 1:
            label, number = fuller, 1
            while label in taken:
                number += 1
                label = f"{fuller} #{number}"
            taken.add(label)
        labels.append(label)
    return labels
