"""The importance sampler, which makes a constant affordable in many dimensions or at tiny alpha.

Uniform directions u then seldom contribute to the tail, so u is drawn from a *proposal* density q.
Take 60 independent means and alpha = 1e-8, so that the rows are the coordinate axes and c = 6.4.
A coordinate of a uniform direction u is about 0.13, but where the pivot exceeds c, one of them is
about 0.65. Drawing u with a density proportional to ``sum(u**32)`` puts it there.

In general each *component* of the proposal is concentrated about a subspace: a row, or the span of
some rows. Its density is a *kernel* g of the length t of u's projection on that subspace. The
kernels are powers ``t**k``, and ``t**k / (t**k + saturation)``, which flattens as the tail does.
With q_j the density, relative to the uniform one, of all the components with kernel j,

    q = share_0 + sum(share_j * q_j),    and a draw has the weight 1 / q.

The uniform share bounds the weights (a defensive mixture; Hesterberg 1995). Each ``q_j / q`` has
mean one, and serves as a control variate (Owen and Zhou 2000); so do products of two q_j, divided
by their means. The kernels are our own choice, a smooth form of the mixtures that Owen, Maximov
and Chertkov (2019) use for a union of rare events.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from simconf.engine import costs
from simconf.engine.arrays import Array, batch_size, consecutive_slices, in_batches, norms, unit
from simconf.engine.geometries.protocol import COARSER, SPACING, Outline, thinned
from simconf.engine.sampler import REPLICATES

POWERS = (4, 8, 16, 32, 64)  # Each is one more squaring. The last suits a tail of about 1e-15.
_MIDDLE_POWER = 32  # t is scaled to be about one under this kernel, to fit single precision.
#: By power, the range to which values are clipped before squaring, to avoid overflow and subnormal
#: numbers, which are a hundred times slower.
_BOUNDS = {4: (np.float32(3e-5), np.float32(12)), 32: (np.float32(1e-9), np.float32(1e9))}
_SHORTEST = 1e-4  # The least relative length of a row, so that its powers do not underflow.
_CELLS = 1024  # Cells in a table of t's distribution, which then biases a tail by under 1e-5.
_TABLE_END = 7  # Standard deviations past its mode at which that distribution has vanished.
_LENGTH_RATIO = 3.0  # Rows whose length**k agree within this factor can share a table.
_LENGTH_CLASSES = 8  # Rows shorter by more than this many such factors share the last table.
_MOST_PAIRED = 1200  # The pairs of more rows would take longer to list than their controls save.
_ANGLE_STEPS = 4096  # Steps in half a turn. Interpolating between them errs by under 1e-6.
_MOST_GAP = 6.0  # The most for k * gap**2, since between rows q falls by exp(k * gap**2 / 2).
_MOST_SCATTERED = 12_000  # More scattered rows would take longer to thin than a run takes.
_FEWEST_KEPT = 8  # So few components cost nothing, so thinning stops there.
_FEW_LISTED = 400  # So few listed rows are cheap enough to keep them all.
_CROWDED = 0.25  # Thinning listed rows adds variance, and pays only if it leaves under this share.
_GOLDEN = (np.sqrt(5) - 1) / 2  # Its multiples mod 1 spread evenly, to stratify the subspaces.


@dataclass(frozen=True)
class Components:
    """A group of mixture components: one for each subspace and each kernel.

    `bases` has the shape (rank, subspaces, d): orthonormal bases, padded with zeros. Projections
    are multiplied by `lengths`, so that short rows draw less. With `signed`, the subspaces are
    rows, and only directions on their positive side count. With `normal`, draws are standard
    normal vectors, and otherwise unit directions.
    """

    bases: Array
    lengths: Array
    powers: tuple[int, ...]
    normal: bool
    signed: bool = False
    saturation: float | None = None

    @classmethod
    def of_rows(cls, rows: Array, powers: Sequence[int], normal: bool, signed: bool) -> Components:
        rows = rows[norms(rows) > 0]
        lengths = norms(rows).astype(float)
        bases = unit(rows)[None].astype(np.float32)
        return cls(bases, (lengths / lengths.max()).clip(_SHORTEST), tuple(powers), normal, signed)

    @classmethod
    def of_spans(cls, spans: Sequence[Array], powers: Sequence[int], normal: bool) -> Components:
        bases = np.zeros((max(map(len, spans)), len(spans), spans[0].shape[1]), np.float32)
        for rank in set(map(len, spans)):
            alike = [i for i, span in enumerate(spans) if len(span) == rank]
            bases[:rank, alike] = np.linalg.qr([spans[i].T for i in alike])[0].transpose(2, 0, 1)
        return cls(bases, np.ones(len(spans)), tuple(powers), normal)

    @property
    def kernels(self) -> int:
        return len(self.powers) + (self.saturation is not None)

    @property
    def _scale(self) -> float:
        rank, _, dimension = self.bases.shape
        return (1 if self.normal else dimension + _MIDDLE_POWER) / (rank + _MIDDLE_POWER)

    @cached_property
    def _classes(self) -> Array:
        """Each row's length**k at the top power k, rounded so that rows share tables."""
        if self.saturation is None:
            return np.ones(len(self.lengths))
        logs = self.powers[-1] * np.log(self.lengths) / np.log(_LENGTH_RATIO)
        return _LENGTH_RATIO ** np.maximum(np.rint(logs), -_LENGTH_CLASSES)

    @cached_property
    def tables(self) -> tuple[Array, Array, Array]:
        """The distribution of the projection's length t under each kernel, tabulated.

        It is t's density for a uniform u, times the kernel, in `_CELLS` cells of equal width in t
        or, on the sphere, in arcsin(t). Subspaces of one *kind* (rank and class of length) share a
        table. The three results are indexed by kernel and kind. They are the upper end of the
        range, the unnormalised mass of each cell, and the weight of each subspace (zero if of
        another kind).
        """
        # Pack the two keys as rank + 1j * class, so that `unique` finds the distinct pairs.
        kind = np.rint((norms(self.bases) ** 2).sum(axis=0)) + 1j * self._classes
        kinds = np.unique(kind)[:, None]
        rank, rest = kinds.real, self.bases.shape[2] - kinds.real
        ends = np.sqrt(rank + self.powers[-1]) + _TABLE_END
        if not self.normal:
            ends = np.minimum(ends / np.sqrt(np.maximum(rest - 1, 1)), np.pi / 2)
        t = ends * (np.arange(_CELLS) + 0.5) / _CELLS
        if self.normal:  # t has the chi distribution
            logs = (1 - rank / 2) * np.log(2) - special.gammaln(rank / 2) - t**2 / 2
        else:  # t**2 has the beta distribution
            t = np.sin(t)
            logs = np.log(2) - special.betaln(rank / 2, rest / 2)
            logs = logs + (rest - 1) / 2 * np.log1p(-t * t)
        masses = np.exp(logs + (rank - 1) * np.log(t)) * ends / _CELLS / (1 + self.signed)
        raised = {2: self._scale * t * t}
        for power in POWERS:
            raised[power] = np.square(raised[power // 2])
        kernels, weights = [raised[k] for k in self.powers], [self.lengths**k for k in self.powers]
        if self.saturation is not None:
            kernels.append(kernels[-1] / (kernels[-1] + self.saturation / kinds.imag))
            weights.append(weights[-1] / self._classes)
        by_kind = np.array(weights)[:, None] * (kind == kinds)
        return np.broadcast_to(ends[:, 0], by_kind.shape[:2]), np.array(kernels) * masses, by_kind

    @cached_property
    def means(self) -> Array:
        """The normalising constants: the uniform mean of each kernel's sum over the subspaces."""
        _, masses, weights = self.tables
        return (masses.sum(axis=2) * weights.sum(axis=2)).sum(axis=1)

    @cached_property
    def _scaled_rows(self) -> Array:
        rows = self.bases * (np.sqrt(self._scale) * self.lengths[:, None])
        return rows.reshape(-1, rows.shape[2]).astype(np.float32)

    def densities(self, directions: Array) -> Array:
        """The density q_j, indexed by kernel j and then by direction."""
        sums = in_batches(self._kernel_sums, directions, batch_size(2 * len(self._scaled_rows))).T
        return np.divide(sums, self.means[:, None], order="C")

    def _kernel_sums(self, directions: Array) -> Array:
        rank, count, _ = self.bases.shape
        squares, ones = self._scaled_rows @ directions.T, np.ones(count, np.float32)
        if self.signed:
            squares.clip(np.float32(0), _BOUNDS[4][1], out=squares)
        squares *= squares
        for later in squares.reshape(rank, count, -1)[1:]:
            squares[:count] += later
        raised, sums = squares[:count], np.empty((self.kernels, len(directions)), np.float32)
        for power in POWERS[: POWERS.index(self.powers[-1]) + 1]:
            if power in _BOUNDS:
                raised.clip(*_BOUNDS[power], out=raised)
            raised *= raised
            if power in self.powers:
                np.matmul(ones, raised, out=sums[self.powers.index(power)])
        if self.saturation is not None:
            weights = (self.lengths ** self.powers[-1] / self._classes).astype(np.float32)
            raised /= raised + np.float32(self.saturation) * weights[:, None]
            np.matmul(weights, raised, out=sums[-1])
        return sums.T

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The pairs (i, j) of kernels for which q_i * q_j serves as a control variate."""
        rank, count, _ = self.bases.shape
        paired = self.saturation is not None and rank == 1 and 1 < count <= _MOST_PAIRED
        last = len(self.powers) if paired else 0
        # Higher products of the top power add nothing but rare huge values.
        return [(i, j) for j in range(last) for i in range(j + 1) if j < last - 1 or i == 0]

    @cached_property
    def pair_means(self) -> Array:
        powers = [(self.powers[i], self.powers[j]) for i, j in self.pairs]
        lengths = np.sqrt(self._scale) * self.lengths
        means = product_means(self.bases[0], lengths, powers, self.signed, self.normal)
        return means / self.means[np.array(self.pairs)].prod(axis=1)


@cache
def _circle_means(first: int, second: int, signed: bool) -> Array:
    """The mean over x of ``cos(x)**first * cos(x - angle)**second`` by angle, and its steps."""
    cosine = np.cos(np.arange(2 * _ANGLE_STEPS) * np.pi / _ANGLE_STEPS)
    cosine = np.maximum(cosine, 0) if signed else abs(cosine)
    spectra = np.fft.rfft(cosine**first) * np.fft.rfft(cosine**second)
    means = np.fft.irfft(spectra)[: _ANGLE_STEPS + 2] / (2 * _ANGLE_STEPS)
    return np.array([means[:-1], np.diff(means)], np.float32)


def product_means(
    rows: Array, lengths: Array, powers: Sequence[tuple[int, int]], signed: bool, normal: bool
) -> Array:
    """The mean of ``sum((a @ u)**k) * sum((b @ u)**l)``, for a and b among ``lengths * rows``.

    Each pair of rows sees only the part of u in its plane. The length of that part has a known
    moment, and its angle is uniform, so what remains is a function of the angle between the rows.
    """
    places = np.arccos((rows @ rows.T).clip(-1, 1)) * np.float32(_ANGLE_STEPS / np.pi)
    steps = places.astype(np.intp)
    beyond, size, means = places - steps.astype(np.float32), float(lengths.max()), []
    for first, second in powers:
        by_angle, slopes = _circle_means(first, second, signed)
        pairs = by_angle.take(steps, mode="clip") + beyond * slopes.take(steps, mode="clip")
        half = (first + second) / 2
        log_moment = special.gammaln(1 + half) + 2 * half * np.log(size)
        log_moment += half * np.log(2) if normal else -np.log(special.poch(rows.shape[1] / 2, half))
        total = (lengths / size) ** first @ pairs @ (lengths / size) ** second
        means.append(np.exp(log_moment) * total)
    return np.array(means)


def components_of(
    outline: Outline, powers: Sequence[int], normal: bool, signed: bool, most: float
) -> list[Components]:
    """The components for an outline's rows, spans and centres; `most` limits scattered rows."""
    groups = []
    listed = [np.vstack(outline.listed)] if outline.listed else []
    scattered = [np.vstack(outline.scattered)] if outline.scattered else []
    size = max((float(norms(rows).max()) for rows in listed + scattered), default=0.0)
    if size > 0:
        chosen, spacing = [], SPACING
        for rows in (rows / size for rows in listed):
            kept = thinned(rows, SPACING) if len(rows) > _FEW_LISTED else None
            chosen.append(kept if kept is not None and len(kept) < _CROWDED * len(rows) else rows)
        for rows in scattered:
            rows = rows[:: len(rows) // _MOST_SCATTERED + 1] / size
            # Keep at most a third of the sample. The dropped rows all lie within `spacing` of a
            # kept one, which is the evidence that the unsampled rows do too.
            limit = max(min(most, len(rows) / 3), _FEWEST_KEPT)
            while (kept := thinned(rows, spacing, limit)) is None:
                spacing *= COARSER
            chosen.append(kept)
        if gapless := [k for k in powers if k * spacing**2 <= _MOST_GAP]:
            groups.append(Components.of_rows(np.vstack(chosen), gapless, normal, signed))
    if spans := [span for span in outline.spans if 0 < len(span) < span.shape[1]]:
        groups.append(Components.of_spans(spans, powers, normal))
    if any(rows.any() for rows in outline.centres):
        groups.append(Components.of_rows(unit(np.vstack(outline.centres)), powers, normal, signed))
    return groups


class _Inverse(NamedTuple):
    """All the groups' tables end to end, for sampling by inversion."""

    cdf: Array  # At each cell's edge. It starts at the uniform share.
    ends: Array  # Of each table.
    subspace_cdf: Array  # For each table and subspace: the table's number, plus the cdf within it.
    subspace: Array  # The subspace that each of those entries stands for.
    bases: Array  # Of shape (rank, d, subspaces).
    signed: Array


@dataclass(frozen=True)
class Proposal:
    """The mixture q. `shares` has the uniform one, and then one for each kernel of each group."""

    groups: tuple[Components, ...]
    shares: Array

    @classmethod
    def of(cls, *groups: Components) -> Proposal:
        """The mixture in equal shares. With no groups, it is the uniform distribution."""
        count = 1 + sum(group.kernels for group in groups)
        return cls(groups, np.full(count, 1 / count))

    @property
    def cost(self) -> float:
        if not self.groups:
            return 0.0
        move = costs.move(max(group.bases[:, 0].size for group in self.groups))
        return move + sum(costs.densities(g.bases.shape, g.kernels) for g in self.groups)

    @property
    def slices(self) -> list[slice]:
        """Where each group's kernels are, among the shares and the densities."""
        return consecutive_slices((group.kernels for group in self.groups), start=1)

    @cached_property
    def _inverse(self) -> _Inverse:
        ends: list[float] = []
        masses, cdfs, subspaces = [self.shares[:1]], [], []
        ranks, counts, dimensions = zip(*(group.bases.shape for group in self.groups))
        bases, first = np.zeros((max(ranks), dimensions[0], sum(counts)), np.float32), 0
        for group, kernels, count in zip(self.groups, self.slices, counts):
            table_ends, cells, weights = group.tables
            factors = weights.sum(axis=2) * (self.shares[kernels] / group.means)[:, None]
            masses.append((cells * factors[:, :, None]).ravel())
            for end, sums in zip(table_ends.ravel(), weights.reshape(-1, count).cumsum(axis=1)):
                cdfs.append(len(ends) + sums / sums[-1])
                subspaces.append(first + np.arange(count))
                ends.append(end)
            bases[: len(group.bases), :, first : first + count] = group.bases.transpose(0, 2, 1)
            first += count
        cdf, signed = np.cumsum(np.hstack(masses)), [group.signed for group in self.groups]
        by_table = np.array(ends), np.hstack(cdfs), np.hstack(subspaces)
        return _Inverse(cdf, *by_table, bases, np.repeat(signed, counts))

    def transform(self, directions: Array, rng: np.random.Generator) -> None:
        """Turn uniform draws into draws from q, in place.

        A stratified uniform number, put through the cdf of all the tables end to end, picks a table
        and a length t in it, or else leaves the draw uniform. A second number picks one of that
        table's subspaces. The draw is then moved so that its projection there has length t.
        """
        if not self.groups:
            return
        inverse, strata = self._inverse, np.arange(len(directions) // REPLICATES)[:, None]
        chance = ((strata + rng.random(REPLICATES)) / len(strata)).ravel()
        # The strata are in order, so all draws before `first` fall in the uniform share.
        first = int(inverse.cdf[0] * len(strata)) * REPLICATES
        place = np.interp(chance[first:], inverse.cdf, np.arange(len(inverse.cdf)) / _CELLS)
        table = np.minimum(place.astype(np.intp), len(inverse.ends) - 1)
        choice = (strata * _GOLDEN % 1 + rng.random(REPLICATES)).ravel()[first:]
        choice += table - (choice >= 1)
        entry = np.searchsorted(inverse.subspace_cdf, choice, "right")
        subspace = inverse.subspace.take(entry, mode="clip")
        uniform = first + np.flatnonzero(chance[first : first + REPLICATES] < inverse.cdf[0])
        kept = directions[uniform]
        self._move(directions[first:].T, subspace, (place - table) * inverse.ends[table])
        directions[uniform] = kept

    def _move(self, u: Array, subspace: Array, place: Array) -> None:
        """Rescale each direction's parts in and off its subspace, to give the length t drawn."""
        bases, length = self._inverse.bases.take(subspace, axis=2), place.astype(np.float32)
        along = np.einsum("kjn,jn->kn", bases, u)
        for vector, coordinate in zip(bases, along):
            u -= vector * coordinate
        if not self.groups[0].normal:
            u *= np.cos(length) / np.maximum(np.sqrt(np.einsum("jn,jn->n", u, u)), 1e-30)
            length = np.sin(length)
        along[0, ~along.any(axis=0) | self._inverse.signed[subspace]] = 1
        along *= length / np.sqrt(np.einsum("kn,kn->n", along, along))
        for vector, coordinate in zip(bases, along):
            vector *= coordinate
            u += vector

    def densities(self, directions: Array) -> Array:
        """The uniform density 1 and then each q_j, stacked so that q = ``shares @ densities``."""
        parts = [group.densities(directions) for group in self.groups]
        return np.vstack([np.ones(len(directions)), *parts])

    def controls(self, densities: Array) -> Array:
        """The control variates less their means, indexed by control and then by draw."""
        parts = list(densities[1:])
        for group, kernels in zip(self.groups, self.slices):
            if group.pairs:
                q = densities[kernels]
                parts += [q[i] * q[j] / mean for (i, j), mean in zip(group.pairs, group.pair_means)]
        controls = np.array(parts)
        controls /= self.shares @ densities
        controls -= 1
        return controls
