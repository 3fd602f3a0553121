"""The probability that a planned analysis makes a claim: its power.

Whitened, the estimates are Z + d for a standard normal Z and the truth d. A limit excludes a value
somewhere when h(Z + d) > c S, where h is the support function of the band's rows and S = s / sigma.
So the power is the mean of F(h(Z + d) / c), where F is the distribution function of S. Claims about
several bands take the largest or the least of their h. The mean is over scrambled Sobol' points,
whose independent scramblings give its error. In one dimension Z is integrated exactly instead,
which gives the noncentral t distribution and, for two one-sided tests, Owen's (1965) Q function.

If sigma is known only from a pilot, d is multiplied by the pilot's own s / sigma, which has the
same kind of law as S. The result is then the expected power.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from simconf.engine.arrays import Array, unit
from simconf.engine.geometries.protocol import Geometry
from simconf.engine.sampler import sobol
from simconf.engine.span import RANK_NOISE, frame

_REPLICATES = 16
#: Student's t for a 99% bound from that many replicates.
_BOUND = 2.95
_FIRST_POINTS, _MOST_POINTS = 2**7, 2**14
_GOAL = 3e-4
#: Counted work after which the error reached is accepted, in the geometries' units.
_BUDGET = 2.5e8
_COST_OF_A_DRAW, _COST_OF_A_COORDINATE = 150, 40
#: The error of the trapezoid rule in one dimension, where the integrand may have a kink.
_QUADRATURE_ERROR = 1e-7
_PILOT_NODES = 241
_ENTRIES_AT_ONCE = 2**17
#: The normal scores at which s / sigma is tabulated.
_SCORES = np.linspace(-6.5, 6.5, 2401)


class Support(NamedTuple):
    """An event's statistic over a continuous region: the support at ``z @ into + centre``.

    If the event leaves out some of the geometry's rows, `left_out` has those on a grid.
    """

    geometry: Geometry
    into: Array
    centre: Array
    two_sided: bool
    left_out: Event | None = None


@dataclass(frozen=True, eq=False)
class Event:
    """That ``rows @ Z + shifts > thresholds * S`` in some row, or in all if it is `throughout`."""

    rows: Array
    shifts: Array
    thresholds: Array
    throughout: bool
    support: Support | None = None

    def within(self, basis: Array) -> Event:
        """The event in the coordinates of a basis that spans its rows."""
        support = self.support and self.support._replace(
            into=basis.T @ self.support.into,
            left_out=self.support.left_out and self.support.left_out.within(basis),
        )
        return replace(self, rows=self.rows @ basis, support=support)

    @property
    def span(self) -> Array:
        return self.rows if self.support is None else self.support.into.T

    @property
    def cost(self) -> float:
        if self.support is None:
            return 20 + 2.0 * len(self.rows)
        left_out = self.support.left_out
        return (
            self.support.geometry.cost
            + 20
            + (left_out.cost + 2 * len(self.rows) if left_out else 0)
        )

    def _on_grid(self, z: Array, weights: Array) -> Array:
        size, pick = max(_ENTRIES_AT_ONCE // len(weights), 1), np.min if self.throughout else np.max
        batches = (weights @ z[start : start + size].T for start in range(0, len(z), size))
        return np.concatenate([pick(batch, axis=0) for batch in batches])

    def holds(self, z: Array, pilot: Array, scale: Array) -> Array:
        weights = np.column_stack([self.rows, self.shifts, -self.thresholds])
        return self._on_grid(np.column_stack([z, pilot, scale]), weights) > 0

    def largest_scale(self, z: Array, pilot: Array) -> Array:
        """The S below which the event holds, for positive thresholds."""
        if self.support is None:
            weights = np.column_stack([self.rows, self.shifts]) / self.thresholds[:, None]
            return self._on_grid(np.column_stack([z, pilot]), weights)
        geometry, into, centre, two_sided, left_out = self.support
        sign = -1 if self.throughout else 1  # the least of a'z is minus the largest of -a'z
        at = sign * (z @ into + pilot[:, None] * centre)
        found = sign * np.linalg.norm(at, axis=1) * geometry.support(unit(at), two_sided)
        if left_out is None:
            return found / self.thresholds[0]
        # The exact supremum counts only where the grid shows it to be among the event's own rows.
        own = replace(self, support=None).largest_scale(z, pilot)
        return np.where(own >= left_out.largest_scale(z, pilot), found / self.thresholds[0], own)


@dataclass(frozen=True, eq=False)
class Claim:
    """It is made if all the events of some group hold; with `every`, of every group.

    `df` is that of S, and `pilot_df` that of the sigma at which the shifts were computed.
    """

    groups: Sequence[Sequence[Event]]
    every: bool
    df: float
    pilot_df: float

    def chance(self) -> tuple[float, float]:
        """The probability with a 99% bound on its error."""
        spans = (event.span for group in self.groups for event in group)
        basis = frame(np.vstack(list(spans)), RANK_NOISE)
        groups = [[event.within(basis) for event in group] for group in self.groups]
        events = [event for group in groups for event in group]
        # Where the claim needs all the rows to hold, or any, they are one event.
        one = len(groups) == 1
        each = (self.every or one) and all(e.throughout or len(e.rows) == 1 for e in events)
        some = (not self.every or one) and not any(e.throughout for e in events)
        if (each or some) and not any(event.support for event in events):
            parts = zip(*((event.rows, event.shifts, event.thresholds) for event in events))
            rows, shifts, thresholds = map(np.concatenate, parts)
            groups = [[Event(rows, shifts, thresholds, each)]]
            if basis.shape[1] == 1:
                return self._on_a_line(groups[0][0]), _QUADRATURE_ERROR
        return replace(self, groups=groups)._simulated(basis.shape[1])

    def _on_a_line(self, event: Event) -> float:
        """Given both scales, every row holds, or every row fails, for Z in an interval."""
        scale, weights = scale_rule(self.df)
        pilot, pilot_weights = scale_rule(self.pilot_df, _PILOT_NODES)
        low, high = np.full((len(pilot), len(scale)), -np.inf), np.inf
        table = np.column_stack([event.rows, event.shifts, event.thresholds])
        for row, shift, threshold in np.unique(table.round(12), axis=0):
            end = (threshold * scale - shift * pilot[:, None]) / row
            if (row > 0) == event.throughout:
                low = np.maximum(low, end)
            else:
                high = np.minimum(high, end)
        inside = pilot_weights @ (special.ndtr(high) - special.ndtr(low)).clip(0) @ weights
        return float(np.clip(inside if event.throughout else 1 - inside, 0, 1))

    def _given(self, normals: Array, dimension: int, smooth: bool) -> Array:
        """The probability given each draw. Further columns give the pilot's s, and then S."""
        z, pilot = normals[:, :dimension], _scale_at(self.pilot_df, normals[:, dimension:][:, :1])

        def each(event: Event) -> Array:
            if smooth:
                return event.largest_scale(z, pilot)
            return event.holds(z, pilot, _scale_at(self.df, normals[:, -1:]))

        groups = [np.min([each(event) for event in group], axis=0) for group in self.groups]
        found = np.min(groups, axis=0) if self.every else np.max(groups, axis=0)
        if not smooth or np.isinf(self.df):
            return found > (1 if smooth else 0)
        return special.ndtr(np.interp(found, _scales(self.df), _SCORES))

    def _simulated(self, dimension: int) -> tuple[float, float]:
        events = [event for group in self.groups for event in group]
        # A threshold that is not positive bounds S from below, so S is then drawn too.
        smooth = all((event.thresholds > 0).all() for event in events)
        columns = dimension + np.isfinite(self.pilot_df) + (not smooth)
        cost = _COST_OF_A_DRAW + _COST_OF_A_COORDINATE * columns + sum(e.cost for e in events)
        rng = np.random.default_rng(0)
        sequences = [sobol(int(columns), rng) for _ in range(_REPLICATES)]
        sums, done, size = np.zeros(_REPLICATES), 0, _FIRST_POINTS
        while True:
            normals = special.ndtri(np.vstack([each.random(size) for each in sequences]) + 2.0**-32)
            sums += self._given(normals, dimension, smooth).reshape(_REPLICATES, -1).sum(axis=1)
            size = done = done + size
            # Events too rare to have been drawn may still have about this probability.
            error = max(_BOUND * sums.std(ddof=1) / np.sqrt(_REPLICATES), 0.3) / done
            if error <= _GOAL or done >= _MOST_POINTS or 2 * done * _REPLICATES * cost > _BUDGET:
                return float(sums.mean() / done), float(error)


@lru_cache(maxsize=64)
def _scales(df: float) -> Array:
    """The quantiles of s / sigma at the normal scores."""
    return np.sqrt(special.chdtri(df, special.ndtr(-_SCORES)) / df)


def _scale_at(df: float, scores: Array) -> Array:
    return np.ones(len(scores)) if np.isinf(df) else np.interp(scores[:, 0], _SCORES, _scales(df))


def scale_rule(df: float, size: int = len(_SCORES)) -> tuple[Array, Array]:
    """Nodes and weights for an expectation over s / sigma: the trapezoid rule in its score."""
    if np.isinf(df):
        return np.ones(1), np.ones(1)
    kept = slice(None, None, (len(_SCORES) - 1) // (size - 1))
    weights = np.exp(-(_SCORES[kept] ** 2) / 2)
    return _scales(df)[kept], weights / weights.sum()
