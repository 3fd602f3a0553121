"""The ways to get a critical constant, by the name that ``method=`` gives them.

The constant c is the upper alpha point of the largest standardised error over the family. "exact"
has the engine compute that. The rest are bounds or approximations: Scheffé's (1953), for the whole
span of the rows; Bonferroni's and Šidák's (1967), for a finite list; that of Tukey (1953) and
Kramer (1956), for all pairs; and the volume of a tube (Naiman, 1986; Sun and Loader, 1994). A
method sees a family only as a `Rowset`. To add one, write its function and list it in `METHODS`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from simconf.bands.settings import Settings
from simconf.engine.arrays import Array, unit
from simconf.engine.distributions.classical import Student, StudentizedRange, scheffe
from simconf.engine.distributions.geometric import tube
from simconf.engine.distributions.protocol import Accuracy, Critical, RadiusLaw
from simconf.engine.geometries.choose import choose_geometry
from simconf.engine.geometries.protocol import Geometry
from simconf.engine.rowmaps import Piece
from simconf.engine.score import HYPERBOLIC, LINEAR, Score
from simconf.engine.simulation.critical_value import critical_value
from simconf.errors import SimconfError

#: The entries in one block of standardised errors, which keeps memory flat.
ENTRIES_AT_ONCE = 2**21


class Rowset(ABC):
    """The rows a(x) of a family, whose errors are to be bounded together, in several forms.

    If the rows lack a form, as a curve lacks a finite list, the error names the asking `method`.
    """

    hyperbolic: bool = True
    all_contrasts: bool = False

    @property
    @abstractmethod
    def dimension(self) -> int: ...

    @abstractmethod
    def listed(self, method: str) -> Array:
        """The whitened rows, if they are finitely many."""

    def count(self, method: str) -> int:
        return len(self.listed(method))

    def groups(self, method: str) -> int:
        """The number of groups if the rows are known to be differences of pairs of them, or 0."""
        return 0

    @abstractmethod
    def pieces(self, method: str) -> tuple[list[Piece], int]:
        """The rows for the engine, and the dimension in which they are given."""

    def nodes(self) -> list[Array]:
        """For each member, rows on a grid over its region, whitened by the full covariance."""
        return [self.listed("exact")]

    @property
    def working(self) -> Rowset:
        """The same rows, whitened by the covariance of a correction's working model."""
        raise NotImplementedError

    def placement(self) -> Array:
        """The matrix from whitened errors of all the coefficients to the geometry's coordinates."""
        raise NotImplementedError

    def curved_errors(self, draws: Array) -> Iterator[Array] | None:
        """Each member's standardised errors at its nodes, a row for each draw; None if linear."""
        return None

    @property
    def fills_spans(self) -> bool:
        """Whether the members have too many dimensions for nodes to come near every row."""
        return False

    @property
    def score(self) -> Score:
        return HYPERBOLIC if self.hyperbolic else LINEAR

    def geometry(self, method: str, accuracy: Accuracy) -> tuple[Geometry, int]:
        pieces, dimension = self.pieces(method)
        return choose_geometry(pieces, self.score, accuracy.tolerance(dimension)), dimension


class Found(NamedTuple):
    """A critical value, the dimension of its family, and its method in words."""

    critical: Critical
    dimension: int
    words: str


@dataclass(frozen=True)
class Method:
    """A way to get the constant, from the rows, the settings and the degrees of freedom."""

    find: Callable[[Rowset, Settings, float], Found]
    #: Whether it follows the rows themselves, and so is as exact as the model, under any shape.
    exact: bool = False
    #: Whether it serves continuous regions, finitely many rows, and every contrast at once.
    for_regions: bool = True
    for_lists: bool = True
    for_all_contrasts: bool = False
    #: Whether it gives an upper bound on the exact constant.
    bound: bool = False
    #: What a small-sample correction must allow for: the noise of the variance at "one" point, at
    #: "each" of finitely many, over the "family", or over its whole linear "span".
    noise_of: Literal["one", "each", "family", "span"] = "family"


def computed_by(critical: Critical) -> str:
    return f"by simulation of {critical.draws:,} directions" if critical.draws else "by quadrature"


def _exact(rowset: Rowset, settings: Settings, df: float) -> Found:
    # A contrast's negative is a contrast too, so all contrasts have no one-sided gain.
    two_sided = settings.two_sided or rowset.all_contrasts
    with settings.accuracy() as accuracy:
        geometry, dimension = rowset.geometry(settings.method, accuracy)
        law = RadiusLaw(dimension, df)
        critical = critical_value(
            geometry, law, two_sided, settings.alpha, accuracy, rowset.hyperbolic
        )
    return Found(critical, dimension, computed_by(critical))


_CORRELATIONS_AT_ONCE = 256


def _scheffe(rowset: Rowset, settings: Settings, df: float) -> Found:
    critical = Critical.of(scheffe(rowset.dimension, df), settings.alpha)
    return Found(critical, rowset.dimension, "Scheffé (conservative)")


def _pointwise(rowset: Rowset, settings: Settings, df: float) -> Found:
    critical = Critical.of(Student(df, settings.two_sided), settings.alpha)
    return Found(critical, rowset.dimension, "pointwise (not simultaneous)")


def _bonferroni(rowset: Rowset, settings: Settings, df: float) -> Found:
    largest = Student(df, settings.two_sided, rowset.count(settings.method))
    return Found(
        Critical.of(largest, settings.alpha), rowset.dimension, "Bonferroni (conservative)"
    )


def _sidak(rowset: Rowset, settings: Settings, df: float) -> Found:
    if not settings.two_sided:
        rows = unit(rowset.listed(settings.method))
        starts = range(0, len(rows), _CORRELATIONS_AT_ONCE)
        if any((rows[i : i + _CORRELATIONS_AT_ONCE] @ rows[i:].T).min() < -1e-9 for i in starts):
            raise SimconfError(
                "One-sided Šidák limits can undercover when estimates are negatively correlated, "
                "as these are. Use method='exact' or 'bonferroni'."
            )
    largest = Student(df, settings.two_sided, rowset.count(settings.method), sidak=True)
    return Found(Critical.of(largest, settings.alpha), rowset.dimension, "Šidák (conservative)")


#: The relative error that measuring the area of a surface leaves in the constant.
_SURFACE_ERROR = 1e-4
#: The same for the length of a curve, and for the integral of the studentized range.
_INTEGRAL_ERROR = 1e-7


def _tube(rowset: Rowset, settings: Settings, df: float) -> Found:
    pieces, dimension = rowset.pieces(settings.method)
    distribution = tube(pieces, df, settings.two_sided)
    error, words = _INTEGRAL_ERROR, "Naiman's tube bound"
    if distribution.area:
        error, words = _SURFACE_ERROR, "Sun and Loader's tube approximation"
    critical = Critical.of(distribution, settings.alpha, error)
    # The formula adds up pieces that overlap, and so may pass a constant that always holds.
    widest = Critical.of(scheffe(dimension, df), settings.alpha)
    if widest.value < critical.value - critical.error:
        return Found(widest, dimension, "Scheffé (conservative), as the tube formula is wider")
    return Found(critical, dimension, words)


def _tukey(rowset: Rowset, settings: Settings, df: float) -> Found:
    name = settings.method
    groups = rowset.groups(name) or _groups_of_pairs(rowset.listed(name), rowset.dimension)
    if not (groups and settings.two_sided):
        raise SimconfError(
            "method='tukey' is for two-sided limits on all pairwise differences of some "
            "groups. Use method='exact', which suits any family and is never wider."
        )
    critical = Critical.of(StudentizedRange(groups, df), settings.alpha, _INTEGRAL_ERROR, 1e-9)
    return Found(critical, rowset.dimension, "Tukey-Kramer")


def _groups_of_pairs(whitened: Array, rank: int) -> int:
    """The number of groups if the rows are all their pairwise differences, else zero.

    A - B is (A - C) + (C - B) for every other group C. A random projection is tested for that.
    """
    if len(whitened) != rank * (rank + 1) // 2:
        return 0
    marks = np.sort(abs(whitened @ np.random.default_rng(0).standard_normal(whitened.shape[1])))
    for mark in marks[:: len(marks) // 16 + 1]:
        wanted = np.concatenate([abs(marks - mark), marks + mark])
        nearest = marks[np.searchsorted(marks, wanted - 1e-9 * marks[-1]).clip(max=len(marks) - 1)]
        if np.count_nonzero(abs(nearest - wanted) <= 1e-9 * marks[-1]) < 2 * (rank - 1):
            return 0
    return rank + 1


def _separate(rowset: Rowset, settings: Settings, df: float) -> Found:
    found = _exact(rowset, settings, df)
    return found._replace(words=f"from separate bands (conservative), {found.words}")


#: The methods by the name that ``method=`` gives them.
METHODS = {
    "exact": Method(_exact, exact=True, for_all_contrasts=True),
    "scheffe": Method(_scheffe, bound=True, for_all_contrasts=True, noise_of="span"),
    "tube": Method(_tube, for_lists=False),
    "bonferroni": Method(_bonferroni, bound=True, for_regions=False, noise_of="each"),
    "sidak": Method(_sidak, bound=True, for_regions=False, noise_of="each"),
    "tukey": Method(_tukey, for_regions=False, noise_of="each"),
    "separate": Method(_separate, bound=True, for_regions=False, for_lists=False),
    "pointwise": Method(_pointwise, for_all_contrasts=True, noise_of="one"),
}
BAND_METHODS = tuple(name for name, method in METHODS.items() if method.for_regions)
FINITE_METHODS = tuple(name for name, method in METHODS.items() if method.for_lists)
