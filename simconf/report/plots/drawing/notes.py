"""Labels for the points at which a band crosses a value, and lines from them down to the axis.

The labels are placed one by one, each at the candidate offset with the least penalty for its
distance and for what it hides. That is done at each drawing, so it follows a change of size.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.collections import PathCollection
from matplotlib.patches import ConnectionPatch
from matplotlib.text import Text

from simconf.engine.arrays import Array, product
from simconf.report.plots.drawing.canvas import GREY, LITERAL

#: Where a label's near corner may lie, in points from what it labels.
_STEPS = np.array([-90, -60, -40, -24, -7, 7, 24, 40, 60, 90])
_OFFSETS = product([_STEPS, _STEPS])
#: The penalty, in points of distance, for leaving the axes or covering another label.
_FORBIDDEN = 1e4
#: The penalties for crossing another label's leader line, covering a line and hiding a dot.
_TANGLE = 150
_LINE = 60
_DOT = 25
#: Lines are tested at this many points or more, so that no label fits between two.
_SAMPLES = 400
#: More dots than this are thinned, for speed.
_MOST_DOTS = 1000


class Drop(ConnectionPatch):
    """A line from a point down to the axis."""

    def __init__(self, axes: Any, x: float, y: float, colour: str) -> None:
        ends = axes.transData, axes.get_xaxis_transform()
        super().__init__((x, y), (x, 0), *ends, color=colour, linewidth=0.7, alpha=0.6)
        self.set_in_layout(False)

    def __getstate__(self) -> dict[str, Any]:
        # matplotlib 3.7 keeps the last renderer here, and that of a PDF cannot be pickled.
        return {**vars(self), "stale_callback": None, "_renderer": None}


def add_notes(axes: Any, notes: Sequence[tuple[float, float, str, str]]) -> None:
    """Each note is a place, a text and a colour."""
    style = {
        "textcoords": "offset points",
        "fontsize": "small",
        "multialignment": "center",
        "zorder": 6,
        "in_layout": False,
        "bbox": {"boxstyle": "round,pad=0.15", "facecolor": "white", "alpha": 0.8, "lw": 0},
        "arrowprops": {"arrowstyle": "-", "color": GREY, "lw": 0.6, "shrinkA": 0, "shrinkB": 3},
    }
    if notes:
        labels = [
            axes.annotate(text, (x, y), (7, 7), color=colour, **style, **LITERAL)
            for x, y, text, colour in notes
        ]
        axes.add_artist(_Arranger(labels))


def _pixels_along(line: Any) -> Array:
    pixels = line.get_transform().transform(line.get_xydata())
    pixels = pixels[np.isfinite(pixels).all(axis=1)]
    if len(pixels) < 2 or line.get_linestyle() == "None":
        return pixels
    at = np.linspace(0, len(pixels) - 1, max(_SAMPLES, len(pixels)))
    return np.column_stack([np.interp(at, np.arange(len(pixels)), column) for column in pixels.T])


def _covered(low: Array, high: Array, pixels: Array) -> Array:
    """How many of the pixels each box holds."""
    across, up = ((x >= a[:, None]) & (x <= b[:, None]) for x, a, b in zip(pixels.T, low.T, high.T))
    return (across & up).sum(axis=1)


def _crosses(start: Array, ends: Array, other: tuple[Array, Array]) -> Array:
    """Whether the segments from `start` to each of `ends` cross another."""

    def side(a: Array, b: Array, c: Array) -> Array:
        u, v = (b - a).T, (c - a).T
        return u[0] * v[1] - u[1] * v[0]

    apart = side(*other, start) * side(*other, ends) < 0
    return apart & (side(start, ends, other[0]) * side(start, ends, other[1]) < 0)


class _Arranger(Artist):
    """Draws nothing, but comes before the labels, when the size and the scales are settled."""

    def __init__(self, labels: list[Any]) -> None:
        super().__init__()
        self._labels = labels
        self.set_in_layout(False)

    def draw(self, renderer: Any) -> None:
        axes: Any = self.axes
        point, frame = renderer.points_to_pixels(1.0), axes.bbox
        lines = [_pixels_along(line) for line in axes.lines if len(line.get_xydata())]
        clouds = [c.get_offsets() for c in axes.collections if isinstance(c, PathCollection)]
        dots = axes.transData.transform(np.vstack([np.empty((0, 2)), *clouds]))
        dots = dots[:: len(dots) // _MOST_DOTS + 1]
        legend = axes.get_legend()
        taken = [legend.get_window_extent(renderer).get_points()] if legend else []
        leaders: list[tuple[Array, Array]] = []
        for label in (note for note in self._labels if note.axes is axes):
            size = Text.get_window_extent(label, renderer).size
            anchor = axes.transData.transform(label.xy)
            corners = anchor + point * _OFFSETS
            low = corners - size * (_OFFSETS < 0)
            low, high = low - 3 * point, low + size + 3 * point
            cost = np.hypot(*_OFFSETS.T) + _DOT * _covered(low, high, dots)
            cost += _LINE * sum(_covered(low, high, line) > 0 for line in lines)
            cost += _FORBIDDEN * ((low < frame.min) | (high > frame.max)).any(axis=1)
            for first, last in taken:
                cost += _FORBIDDEN * ((low < last) & (high > first)).all(axis=1)
            cost += _TANGLE * sum(_crosses(anchor, corners, leader) for leader in leaders)
            best = int(cost.argmin())
            across, up = _OFFSETS[best]
            label.xyann = across, up
            label.set(ha="left" if across > 0 else "right", va="bottom" if up > 0 else "top")
            label.arrowprops["relpos"] = float(across < 0), float(up < 0)
            taken.append((low[best], high[best]))
            leaders.append((anchor, corners[best]))
            lines.append(np.linspace(anchor, corners[best]))
