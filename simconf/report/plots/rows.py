"""The rows of a forest plot, with each factor named once and not in every label.

Each row has a key, such as {"sex": "male", "dose": "10"}. Entries that are the same in all rows go
to the heading, the last varying entry labels the row, and the others head groups of rows.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from simconf.bands.limits.band import Limits, Values
from simconf.errors import SimconfError
from simconf.formulas.variables import Points, count, take
from simconf.regions.grids import spread_points
from simconf.report.plots.drawing.forest import MOST_INTERVALS, Row, check_rows
from simconf.report.plots.drawing.plot_data import Spans
from simconf.report.plots.observed import lies_beyond
from simconf.report.wording.phrases import point_words, value_words

#: What tells a row from the others: words by the name of a variable, the outermost first.
Key = Mapping[str, str]


class Shown(NamedTuple):
    """A band, with the title of its panel and the key of its rows.

    Compared means have `letters`, one for each cell that the first part of their region lists.
    """

    limits: Limits
    title: str = ""
    key: Key | None = None
    letters: Sequence[str] = ()

    def letters_at(self, point: Points) -> str:
        if not self.letters:
            return ""
        return self.letters[int(self.limits.domain.parts[0].nearest(point)[0, 0])]


def intervals(values: Values, side: str) -> list[tuple[float, Spans]]:
    """An absent limit is infinite, even where the response's range ends."""
    lower = values.lower - np.inf if side == "upper" else values.lower
    upper = values.upper + np.inf if side == "lower" else values.upper
    return [
        (e, [(a, b)]) for e, a, b in zip(values.estimate.tolist(), lower.tolist(), upper.tolist())
    ]


class Labelled(NamedTuple):
    """Rows, the label of their axis, and the part of the key that is the same in all."""

    rows: list[Row]
    names: str
    same: Key


def labelled(keys: Sequence[Key], found: Sequence[tuple[float, Spans]]) -> Labelled:
    """The rows go under their outer levels, where those form groups."""
    names = list(dict.fromkeys(name for key in keys for name in key))
    same = [n for n in names if len(keys) > 1 and len({key.get(n) for key in keys}) == 1]
    varying = [name for name in names if name not in same] or names

    def words(key: Key, which: Sequence[str]) -> str:
        return ", ".join(key[name] for name in which if name in key)

    outer, inner = varying[:-1], varying[-1:]
    groups = [words(key, outer) for key in keys]
    runs = len(list(itertools.groupby(groups)))
    if runs == len(keys) or runs > len(set(groups)) or not all(words(key, inner) for key in keys):
        outer, inner = [], varying
    rows = [
        Row(words(key, inner), *interval, words(key, outer)) for key, interval in zip(keys, found)
    ]
    title = ", by ".join(filter(None, (", ".join(filter(None, part)) for part in (inner, outer))))
    return Labelled(rows, title, {name: keys[0][name] for name in same if name not in varying})


def marked_beyond(rows: Sequence[Row], flags: Iterable[bool]) -> list[Row]:
    return [row._replace(beyond_data=flag) for row, flag in zip(rows, flags)]


def band_rows(bands: Sequence[Shown], conditioning: Sequence[Points]) -> tuple[list[Row], str, str]:
    """A row for each point of each band, the label of their axis, and how their heading ends."""
    check_rows(len(bands))
    shared = {
        name: x
        for name, x in conditioning[0].items()
        if all(np.array_equal(other.get(name, []), x) for other in conditioning)
    }
    keys, found, beyond, letters = [], [], [], []
    for band, band_conditioning in zip(bands, conditioning):
        key, limits = band.key or {}, band.limits
        points = _points(limits, band_conditioning)
        for i in range(count(points)):
            point = take(points, slice(i, i + 1))
            place = {n: value_words(limits, n, x[0]) for n, x in point.items() if n not in shared}
            keys.append({**key, **place} or {"": limits.target.label})
            beyond.append(lies_beyond(limits.target, point))
            letters.append(band.letters_at(point))
        below, above = limits.mapped_shares
        side = "upper" if below is None else "lower" if above is None else "two-sided"
        found += intervals(limits.values(points), side)
    rows, names, same = labelled(keys, found)
    rows = [row._replace(letters=text) for row, text in zip(rows, letters)]
    first_key = bands[0].key or {}
    placed = [f"{name} = {words}" for name, words in same.items() if name not in first_key]
    stated = ", ".join(filter(None, [point_words(bands[0].limits, shared), *placed]))
    compared = ", ".join(words for name, words in same.items() if name in first_key)
    ending = f", at {stated}" * bool(stated) + f"\n{compared}" * bool(compared)
    return marked_beyond(rows, beyond), names, ending


def _points(limits: Limits, conditioning: Points) -> Points:
    # A held variable need not be gone through, and one with an interval could not be.
    parts = [p for p in limits.domain.parts if not p.axes or set(p.names) - conditioning.keys()]
    points = spread_points(limits.domain.within(parts), 2, MOST_INTERVALS)
    points = {**points, **{n: x for n, x in conditioning.items() if n not in points}}
    keep = np.ones(count(points), dtype=bool)
    for name, value in conditioning.items():
        keep &= np.isclose(points[name], value, atol=0)
    keep &= limits.domain.excess(points) <= 0
    if not keep.any():
        raise SimconfError(
            f"No point of the region ({limits.domain}) has {point_words(limits, conditioning)}."
        )
    return take(points, keep)
