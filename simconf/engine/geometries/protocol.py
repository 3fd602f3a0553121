"""The interface through which the distributions see a band's rows: a `Geometry`.

The support function of a set A is ``h(u) = sup a'u`` over a in A (Rockafellar 1970, section 13).
Here A holds the whitened rows divided by the band's width. So when u is the standardised error in
the coefficients, h(u) is the least constant with which the band covers the truth.

A costly geometry offers a `coarser` one, which may offer another; they are the levels of multilevel
Monte Carlo. The outline says roughly where the rows lie, for aiming the importance proposal.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from simconf.engine.arrays import Array, batch_size, in_batches, norms, unit

SPACING = 0.3  # the distance between listed unit rows, small enough for the steepest proposal
SCATTERED = 3000  # rows sampled from a set that has too many dimensions to list
QUICK = 0  # the effort at which a search only climbs its best start, and roughly
COARSER = 1.3  # the factor by which a spacing grows until few enough rows are kept
_FIRST_BLOCK = 32  # rows that `thinned` takes in its first batch; so few are seldom neighbours
_LARGEST_BLOCK = 128  # batches double up to this size, since their cost grows as its square
_LEAST_THINNING = 1.2  # unless each kept row stands for this many, thinning does not pay


@dataclass(frozen=True)
class Outline:
    """Where a geometry's rows lie; each field holds arrays of rows.

    `listed` rows follow their set to within `SPACING`, and `scattered` ones are a sample of
    theirs. Each of `spans` spans one part of the set, and `centres` are the middles of the parts.
    """

    listed: tuple[Array, ...] = ()
    scattered: tuple[Array, ...] = ()
    spans: tuple[Array, ...] = ()
    centres: tuple[Array, ...] = ()

    @classmethod
    def joined(cls, parts: Sequence[Outline]) -> Outline:
        fields = zip(*((p.listed, p.scattered, p.spans, p.centres) for p in parts))
        return cls(*(tuple(rows for part in field for rows in part) for field in fields))

    @classmethod
    def of_cone(cls, generators: Array, size: int) -> Outline:
        """The cone over some rows: those, and mixtures of two to four of them."""
        rng, generators = np.random.default_rng(0), unit(generators)
        picks = generators[rng.integers(len(generators), size=(4, size))]
        mixtures = np.einsum("ki,kij->ij", rng.random((4, size)) ** 3, picks)
        rows = np.vstack([rng.permutation(generators)[:size], unit(mixtures)])
        whole = np.eye(generators.shape[1])
        return cls((), (rows,), (whole,), (unit(generators.mean(axis=0))[None],))

    @property
    def rows(self) -> Array:
        return np.vstack([*self.listed, *self.scattered])

    def mapped(self, function: Callable[[Array], Array]) -> Outline:
        fields = (self.listed, self.scattered, self.spans, self.centres)
        return Outline(*(tuple(map(function, field)) for field in fields))

    def moved(self, factor: float, shift: Array) -> Outline:
        """The rows times a factor, plus a shift. A span holds no single rows, so it stays."""
        moved = self.mapped(lambda rows: factor * rows + shift)
        return replace(moved, spans=self.spans if factor > 0 else ())


def thinned(rows: Array, spacing: float, most: float = np.inf) -> Array | None:
    """A greedy subset with every row within `spacing` of it, or None if that exceeds `most`.

    This is an epsilon-net. If `most` is infinite and thinning removes few rows, the rest are kept.
    """
    rows = rows[np.random.default_rng(0).permutation(len(rows))].astype(np.float32)
    kept, count, block = [], 0, _FIRST_BLOCK

    def near(some: Array, others: Array) -> Array:
        room = (norms(some) ** 2 - np.float32(spacing**2))[:, None] / 2
        return some @ others.T - room > norms(others) ** 2 / 2

    while len(rows):
        head = rows[:block]
        head = head[~np.tril(near(head, head), -1).any(axis=1)]
        rest = rows[~near(head, rows).any(axis=0)]
        kept.append(head)
        count += len(head)
        if count > most:
            return None
        futile = count > 2 * block and len(rows) - len(rest) < _LEAST_THINNING * len(head)
        if futile and np.isinf(most):
            return np.vstack([*kept, rest])
        rows, block = rest, min(2 * block, _LARGEST_BLOCK)
    return np.vstack(kept)


class Geometry(ABC):
    """The support function of a set of rows."""

    cost: float  # counted work for one direction, in units of about a nanosecond
    footprint: int = 8  # elements of temporary arrays for one direction
    error: float = 0.0  # a bound on the relative error, apart from maxima that a search misses
    searches: bool = False  # whether the support comes from a search, which `effort` can improve
    coarser: Geometry | None = None  # a much cheaper geometry of some of the rows
    slack: float = np.inf  # how far the coarser one's support can fall short, in a unit direction

    def support(self, directions: Array, two_sided: bool, effort: int = 1) -> Array:
        """h(u) for each direction u, or the larger of h(u) and h(-u)."""
        size = batch_size(self.footprint)
        return in_batches(lambda u: self._support(u, two_sided, effort), directions, size)

    @abstractmethod
    def _support(self, directions: Array, two_sided: bool, effort: int) -> Array: ...

    @abstractmethod
    def outline(self, size: int = SCATTERED) -> Outline:
        """Where the rows lie, with about `size` scattered ones if they cannot be listed."""


def margin(directions: Array, effort: int) -> Array:
    """The factor for a `slack`: |u|, times the effort, since a search's slack is an estimate."""
    return norms(directions) * (effort or 1e-9)  # not zero, as a slack may be infinite
