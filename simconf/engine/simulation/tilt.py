"""Draw directions where the tail is, and weight them back to uniform ones.

In many dimensions the tail comes from the few directions that lie near some row. A *hub* is such
a row, or a subspace of them. With t the length of u's projection on a hub, a tilted direction has
the density ``sum(t**k)`` over the hubs, for a power k. Several powers and uniform directions are
mixed, so that no weight is large. Each density has a known mean, and so is a control variate too.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from simconf.engine import costs
from simconf.engine.arrays import BATCH, LEAST_BATCH, Array, in_batches, norms, unit
from simconf.engine.geometries.outline import COARSER, SPACING, Outline, thinned

#: Each is reached by squaring the one before. The last suits a tail of about 1e-15.
POWERS = (4, 8, 16, 32, 64)
#: Squares are scaled to be about one under this power, which keeps them in single precision.
_MIDDLE_POWER = 32
#: By power, a floor on what is squared to reach it. Subnormal numbers are a hundred times slower.
_FLOORS = {4: 3e-5, 32: 1e-9}
#: Between two hubs a power k thins the draws by exp(k * gap**2 / 2), which may reach exp(3).
_MOST_THINNING = 6.0
#: More scattered rows would take longer to thin than a run takes.
_MOST_SCATTERED = 12_000
#: So few hubs cost nothing.
_LEAST_HUBS = 8


@dataclass(frozen=True)
class Hubs:
    """Orthonormal `frames` of shape (rank, hubs, d), padded with zeros, and their `lengths`.

    With `signed`, the hubs are rows, and only directions on their own side count.
    """

    frames: Array
    lengths: Array
    powers: tuple[int, ...]
    signed: bool = False

    @classmethod
    def of_rows(cls, rows: Array, powers: Sequence[int], signed: bool) -> Hubs:
        rows = rows[norms(rows) > 0]
        lengths = norms(rows).astype(float)
        frames = unit(rows)[None].astype(np.float32)
        return cls(frames, lengths / lengths.max(), tuple(powers), signed)

    @classmethod
    def of_spans(cls, spans: Sequence[Array], powers: Sequence[int]) -> Hubs:
        frames = np.zeros((max(map(len, spans)), len(spans), spans[0].shape[1]), np.float32)
        for rank in set(map(len, spans)):
            own = [i for i, span in enumerate(spans) if len(span) == rank]
            bases = np.linalg.qr(np.array([spans[i].T for i in own]))[0]
            frames[:rank, own] = bases.transpose(2, 0, 1)
        return cls(frames, np.ones(len(spans)), tuple(powers))

    @cached_property
    def ranks(self) -> Array:
        return np.rint((norms(self.frames) ** 2).sum(axis=0))

    @property
    def cost(self) -> float:
        rank, count, dimension = self.frames.shape
        return costs.hubs(count, rank, dimension, len(self.powers))

    def up_to(self, power: int) -> Hubs:
        return replace(self, powers=tuple(k for k in self.powers if k <= power))


def hubs_of(outline: Outline, powers: Sequence[int], signed: bool, most: float) -> list[Hubs]:
    """The ways to aim at an outline; about `most` of its scattered rows can be afforded."""
    found = []
    listed = [np.vstack(outline.listed)] if outline.listed else []
    scattered = [np.vstack(outline.scattered)] if outline.scattered else []
    size = max((float(norms(rows).max()) for rows in listed + scattered), default=0.0)
    if size > 0:
        rows, spacing = [thinned(own / size, SPACING) for own in listed], SPACING
        for own in scattered:
            own = own[:: len(own) // _MOST_SCATTERED + 1] / size
            # Only rows to spare show how wide the gaps between the kept ones are.
            while (
                kept := thinned(own, spacing, max(min(most, len(own) / 3), _LEAST_HUBS))
            ) is None:
                spacing *= COARSER
            rows.append(kept)
        gapless = [k for k in powers if k * spacing**2 <= _MOST_THINNING]
        if gapless:
            found.append(
                Hubs.of_rows(np.vstack([r for r in rows if r is not None]), gapless, signed)
            )
    if spans := [span for span in outline.spans if 0 < len(span) < span.shape[1]]:
        found.append(Hubs.of_spans(spans, powers))
    if any(rows.any() for rows in outline.centres):
        found.append(Hubs.of_rows(unit(np.vstack(outline.centres)), powers, signed))
    return found


@dataclass(frozen=True)
class Tilt:
    """A mixture whose `shares` are the uniform one's, then one for each power of each of `hubs`.

    With `radius` it tilts standard normal vectors, and otherwise unit directions.
    """

    hubs: tuple[Hubs, ...]
    shares: Array
    radius: bool

    @classmethod
    def even(cls, hubs: Sequence[Hubs], radius: bool) -> Tilt:
        count = 1 + sum(len(own.powers) for own in hubs)
        return cls(tuple(hubs), np.full(count, 1 / count), radius)

    @property
    def cost(self) -> float:
        """Counted work for one direction: its random numbers, its move, and its densities."""
        if not self.hubs:
            return 0.0
        moved = max(own.frames[:, 0].size for own in self.hubs)
        return costs.tilt(moved) + sum(own.cost for own in self.hubs)

    def _scale(self, hubs: Hubs) -> float:
        rank, _, dimension = hubs.frames.shape
        return (1 if self.radius else dimension + _MIDDLE_POWER) / (rank + _MIDDLE_POWER)

    @cached_property
    def _means(self) -> list[Array]:
        """For each set of hubs, the uniform mean of each power on each hub."""
        means = []
        for hubs in self.hubs:
            half, dimension = np.array(hubs.powers)[:, None] / 2, hubs.frames.shape[2]
            logs = special.gammaln(hubs.ranks / 2 + half) - special.gammaln(hubs.ranks / 2)
            logs += half * np.log(self._scale(hubs) * hubs.lengths**2)
            if self.radius:
                logs += half * np.log(2)
            else:
                logs -= special.gammaln(dimension / 2 + half) - special.gammaln(dimension / 2)
            means.append(np.exp(logs) / (1 + hubs.signed))
        return means

    @cached_property
    def _choices(self) -> list[Array]:
        """For each set of hubs, the upper ends of the chances of each power on each hub."""
        ends, start, first = [], self.shares[0], 1
        for means in self._means:
            shares = self.shares[first : first + len(means), None]
            ends.append(start + np.cumsum(shares * means / means.sum(axis=1, keepdims=True)))
            start, first = ends[-1][-1], first + len(means)
        return ends

    @cached_property
    def _scaled_rows(self) -> list[Array]:
        scaled = (h.frames * (np.sqrt(self._scale(h)) * h.lengths[:, None]) for h in self.hubs)
        return [rows.reshape(-1, rows.shape[2]).astype(np.float32) for rows in scaled]

    def apply(self, directions: Array, rng: np.random.Generator) -> None:
        """Turn uniform draws into tilted ones, in place."""
        chance, start = rng.random(len(directions)), self.shares[0]
        for hubs, ends in zip(self.hubs, self._choices):
            which = np.flatnonzero((chance >= start) & (chance < ends[-1]))
            power, hub = np.divmod(np.searchsorted(ends, chance[which], "right"), len(hubs.ranks))
            inner = (np.array(hubs.powers)[power] + hubs.ranks[hub]) / 2
            directions[which] = self._moved(directions[which], hubs, hub, inner, rng)
            start = ends[-1]

    def _moved(
        self, u: Array, hubs: Hubs, hub: Array, inner: Array, rng: np.random.Generator
    ) -> Array:
        """Give each direction's part in its hub a new length; `inner` is its gamma shape."""
        frames = hubs.frames[:, hub]
        along = np.einsum("kij,ij->ki", frames, u)
        u -= np.einsum("kij,ki->ij", frames, along)
        squares = 2 * rng.standard_gamma(inner)
        if not self.radius:
            outer = 2 * rng.standard_gamma((u.shape[1] - hubs.ranks[hub]) / 2)
            squares /= squares + outer
            u *= (np.sqrt(1 - squares) / np.maximum(norms(u), 1e-30)).astype(np.float32)[:, None]
        along[0, ~along.any(axis=0) | hubs.signed] = 1
        along *= np.sqrt(squares) / norms(along.T)
        u += np.einsum("kij,ki->ij", frames, along)
        return u

    def densities(self, directions: Array) -> Array:
        """The density of each part of the mixture over the uniform one; a row for each draw."""
        columns = [np.ones((len(directions), 1))]
        for hubs, rows, means in zip(self.hubs, self._scaled_rows, self._means):
            sums = in_batches(
                lambda u, hubs=hubs, rows=rows: _power_sums(hubs, rows @ u.T),  # type: ignore[misc]
                directions,
                max(BATCH // len(rows), LEAST_BATCH),
            )
            columns.append(np.minimum(sums, 1e38) / means.sum(axis=1))
        return np.hstack(columns)


def _power_sums(hubs: Hubs, products: Array) -> Array:
    """For each draw and power, the sum over the hubs of the projection's length to that power."""
    if hubs.signed:
        np.maximum(products, 0, out=products)
    products *= products
    rank, count, _ = hubs.frames.shape
    squares = products if rank == 1 else products.reshape(rank, count, -1).sum(axis=0)
    ones, sums = np.ones(count, np.float32), []
    with np.errstate(over="ignore"):
        for power in hubs.powers:
            if power in _FLOORS:
                np.maximum(squares, np.float32(_FLOORS[power]), out=squares)
            squares *= squares
            sums.append(ones @ squares)
    return np.column_stack(sums)
