"""The types of the public functions' arguments."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from simconf.regions.ellipsoid import Ellipsoid
from simconf.regions.hull import Hull

Side = Literal["two-sided", "lower", "upper"]
ResponseScale = Literal["response", "original"]
CurveScale = Literal[ResponseScale, "link"]
DifferenceScale = Literal[
    "response",
    "link",
    "ratio",
    "risk-ratio",
    "mean-ratio",
    "odds-ratio",
    "original",
    "standardized",
]
Scale = Literal[CurveScale, DifferenceScale]
Others = Literal["observed", "typical", "average", "population"]
Offset: TypeAlias = float | Literal["observed"]
Alternative = Literal["equivalence", "non-inferiority", "non-superiority"]
PercentileForm: TypeAlias = Literal["UV", "TT", "V", "SB", "TBU", "TBE", "OM"] | tuple[float, float]

DesignCriterion = Literal["max", "mean", "D"]

BandMethod = Literal["exact", "scheffe", "tube", "pointwise"]
PredictionMethod = Literal["exact", "bonferroni", "sidak", "scheffe", "pointwise"]
IntervalMethod = Literal[PredictionMethod, "tukey"]
ComparisonMethod = Literal[BandMethod, IntervalMethod, "separate"]
ToleranceMethod = Literal[
    "exact",
    "constant",
    "mee",
    "mee-exact",
    "lieberman-miller",
    "scheffe",
    "limam-thomas",
    "wilson",
    "modified-wilson",
    "chvostekova",
    "odeh-mee",
]


class Fit(Protocol):
    """A fitted statsmodels model, attached or not."""

    @property
    def params(self) -> Any: ...


class ConvertsToPandas(Protocol):
    """A table of another library, such as polars."""

    def to_pandas(self) -> pd.DataFrame: ...


class StatsmodelsFamily(Protocol):
    def deviance(self, *args: Any) -> Any: ...


class StatsmodelsLink(Protocol):
    def inverse(self, *args: Any) -> Any: ...


class Axes(Protocol):
    """matplotlib's, which is not imported until the first plot."""

    def set_title(self, *args: Any) -> Any: ...


#: A table with the data's own columns.
TableLike: TypeAlias = pd.DataFrame | pd.Series | Mapping[str, Any] | ConvertsToPandas
#: A level of a factor, or a tuple of levels for the cell of several.
Level: TypeAlias = Hashable
#: For one variable: an interval, a value or a level, a list of those, or None for as observed.
Extent: TypeAlias = Level | Collection[Any]
RegionLike: TypeAlias = (
    str | Sequence[str] | Mapping[str, Extent] | TableLike | Ellipsoid | Hull | None
)
#: In a comparison, each pair may also be taken only where both of its groups have data.
PairRegion: TypeAlias = RegionLike | Literal["overlap"]
#: From a table of points to a number for each.
PointFunction: TypeAlias = Callable[[pd.DataFrame], ArrayLike]
ShapeName = Literal["hyperbolic", "constant", "three-segment", "two-segment"]
ShapeLike: TypeAlias = ShapeName | PointFunction
#: A number for each row of a table, or the name of such a column.
RowValues: TypeAlias = ArrayLike | str
ContrastFamily = Literal[
    "pairwise",
    "control",
    "successive",
    "all",
    "grand-mean",
    "williams",
    "changepoint",
    "polynomial",
    "interaction",
]
GroupContrasts: TypeAlias = (
    ContrastFamily
    | Sequence[Sequence[Level]]
    | Mapping[Any, Mapping[Any, float] | Sequence[float]]
    | pd.DataFrame
    | NDArray[Any]
)
#: Functions of the coefficients: rows of weights or strings, perhaps by label, or callables.
LinearFunctions: TypeAlias = ArrayLike | pd.DataFrame | Sequence[str] | Mapping[Any, Any] | None
#: By shape: None, a guess, a range, a list of those, or a function of the dose.
DoseShapes: TypeAlias = Mapping[str, Any]
#: One number for each coefficient or function, in order or by name.
NamedValues: TypeAlias = ArrayLike | Mapping[str, float]
#: Coefficients, or the mean as a function of the points; or several such truths by name.
TruthLike: TypeAlias = (
    NamedValues | PointFunction | Mapping[Any, NamedValues | PointFunction] | None
)
#: Weights for a design's rows, or by variable for its levels.
Allocation: TypeAlias = RowValues | Mapping[Any, Any] | None
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
Workers: TypeAlias = int | Executor | None
FamilyName = Literal["gaussian", "binomial", "poisson", "gamma", "inverse_gaussian"]
FamilyLike: TypeAlias = FamilyName | StatsmodelsFamily | type[StatsmodelsFamily]
LinkName = Literal[
    "identity",
    "log",
    "logit",
    "probit",
    "cloglog",
    "loglog",
    "cauchy",
    "logc",
    "inverse",
    "inverse_squared",
    "sqrt",
]
LinkLike: TypeAlias = LinkName | StatsmodelsLink | type[StatsmodelsLink] | None
#: One Axes, or one for each panel.
AxesLike: TypeAlias = Axes | Sequence[Axes] | NDArray[Any] | None
