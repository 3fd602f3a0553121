"""Array tools that the whole engine shares: batching, lengths, grids and quadrature nodes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Function = Callable[[Array], Array]
_GAUSS = np.polynomial.legendre.leggauss(10)  # ten points integrate a smooth panel to rounding
BATCH = 2**17  # elements in a batch's largest temporary array, few enough to stay in the cache
LEAST_BATCH = 64  # in smaller batches Python's cost for a call outweighs any cache
_LONG_BATCH = 512  # a maximum over rows is several times faster with this many directions
_MOST_ELEMENTS = 2**21  # the largest temporary array that is allowed for the sake of a long batch
_SAME_ROW = 1e-5  # rows within this relative squared distance count as one


def batch_size(footprint: int) -> int:
    """How many directions to take at once, if each needs `footprint` temporary elements."""
    return max(BATCH // footprint, min(_LONG_BATCH, _MOST_ELEMENTS // footprint), LEAST_BATCH)


def in_batches(function: Function, rows: Array, size: int) -> Array:
    """Apply a function to `size` rows at a time, so that memory stays flat."""
    if len(rows) <= max(size, 1):
        return function(rows)
    return np.concatenate([function(rows[part]) for part in batch_slices(len(rows), size)])


def batch_slices(count: int, size: int) -> Iterator[slice]:
    """Slices that take `size` of `count` items at a time, or one if `size` is less."""
    size = max(size, 1)
    return (slice(start, start + size) for start in range(0, count, size))


def consecutive_slices(lengths: Iterable[int], start: int = 0) -> list[slice]:
    """Where parts of these lengths lie, when they are laid end to end."""
    return [slice(*ends) for ends in pairwise(accumulate(lengths, initial=start))]


def dots(first: Array, second: Array) -> Array:
    return np.einsum("...j,...j->...", first, second)


def norms(rows: Array) -> Array:
    return np.sqrt(dots(rows, rows))


def unit(rows: Array, floor: float = 0.0) -> Array:
    """The rows at length one. A row no longer than `floor` has no direction, and becomes zero."""
    length = norms(rows)[..., None]
    return rows / np.where(length > floor, length, np.inf)


def farthest_points(rows: Array, most: int) -> Array:
    """Indices of rows, each the farthest from those before it (Gonzalez 1985)."""
    squares = norms(rows) ** 2
    # One product then gives the squared distances, less the square of the last row.
    columns, last = np.vstack([-2 * rows.T, squares]), np.ones(rows.shape[1] + 1, rows.dtype)
    chosen, distance, same = [0], np.full(len(rows), np.inf, rows.dtype), _SAME_ROW * squares.max()
    for _ in range(most - 1):
        last[:-1] = rows[chosen[-1]]
        np.minimum(distance, last @ columns + squares[chosen[-1]], out=distance)
        if distance[farthest := int(distance.argmax())] <= same:
            break
        chosen.append(farthest)
    return np.array(chosen)


def solve_batched(matrices: Array, sides: Array, least_pivot: float) -> tuple[Array, Array]:
    """Solve small systems, stacked on the last axis, by Gauss-Jordan elimination without pivoting.

    Also says which were safely positive definite; the others' solutions mean nothing.
    """
    system = np.concatenate([matrices, sides[:, None]], axis=1)
    sound = np.ones(sides.shape[1], bool)
    for j, equation in enumerate(system):
        sound &= equation[j] > least_pivot
        pivot = equation[j:] / np.where(sound, equation[j], np.inf)
        system[:, j:] -= system[:, j, None] * pivot
        equation[j:] = pivot
    return system[:, -1], sound


def product(columns: Sequence[Array]) -> Array:
    """Every combination of the values, as an array of points; the last changes fastest."""
    if not columns:
        return np.empty((1, 0))
    if len(columns) == 1:
        return np.array(columns[0])[:, None]
    return np.stack(np.meshgrid(*columns, indexing="ij"), axis=-1).reshape(-1, len(columns))


def gauss_rule(edges: Array) -> tuple[Array, Array]:
    """Nodes and weights of a Gauss-Legendre rule on each panel between the edges."""
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + _GAUSS[0])).ravel(), (half * _GAUSS[1]).ravel()
