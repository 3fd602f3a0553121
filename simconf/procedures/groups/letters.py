"""Compact letters: two levels share one exactly when their difference is not significant."""

from __future__ import annotations

import string

import numpy as np

from simconf.engine.arrays import Array

_ALPHABET = string.ascii_lowercase + string.ascii_uppercase


def _cover(alike: Array) -> list[list[int]]:
    """Largest sets of levels that are all alike, enough to hold each such pair, and none spare."""
    times, sets = np.zeros(alike.shape, dtype=int), []
    for first, second in np.argwhere(np.triu(alike)).tolist():
        if times[first, second]:
            continue
        own, open_to = sorted({first, second}), alike[first] & alike[second]
        open_to[own] = False
        while open_to.any():
            gain = (times[own] == 0).sum(axis=0)
            own.append(int(np.where(open_to, gain, -1).argmax()))
            open_to &= alike[own[-1]]
            open_to[own[-1]] = False
        times[np.ix_(own, own)] += 1
        sets.append(sorted(own))
    for own in sorted(sets, key=len):
        if (times[np.ix_(own, own)] > 1).all():
            times[np.ix_(own, own)] -= 1
            sets.remove(own)
    return sorted(sets)


def compact_letters(alike: Array) -> list[str]:
    """Each level's letters, from a symmetric matrix. After z and Z come a1, b1 and so on."""
    letters = [""] * len(alike)
    for number, own in enumerate(_cover(alike)):
        turn, place = divmod(number, len(_ALPHABET))
        for level in own:
            letters[level] += f"{_ALPHABET[place]}{turn or ''}"
    return letters
