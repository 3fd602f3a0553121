"""Ticks at the levels of a factor, and on log axes at plain numbers, such as 0.5, 1 and 2."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib import ticker

from simconf.engine.arrays import Array
from simconf.report.plots.drawing import canvas
from simconf.report.plots.drawing.plot_data import SYMLOG_LINSCALE, AxisScale

#: The ticks of a decade, from the most to the fewest.
_MULTIPLES = ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,))
#: Up to this ratio of its ends, a log axis is so nearly even that even steps read best.
_NEARLY_EVEN = 3
#: More ticks than this clutter even a long axis.
_MOST_TICKS = 9
#: The share of the usual number of ticks that fit side by side with five digits or more.
_LONG_LABELS = 0.6


def round_ratios(low: float, high: float, most: int) -> Array:
    """Up to `most` round numbers between two positive ones, at about even ratios."""
    if high / _NEARLY_EVEN < low:
        ticks = np.asarray(ticker.MaxNLocator(most - 1, steps=[1, 2, 5, 10]).tick_values(low, high))
        return ticks[(ticks >= low) & (ticks <= high)]
    powers = np.arange(math.floor(math.log10(low)), math.floor(math.log10(high)) + 1)
    for multiples in _MULTIPLES:
        ticks = np.outer(10.0**powers, multiples).ravel()
        if len(ticks := ticks[(ticks >= low) & (ticks <= high)]) <= most:
            return ticks
    ticks = 10.0 ** powers[powers % math.ceil(len(powers) / most) == 0]
    return ticks[ticks >= low]


class _RoundRatios(ticker.LogLocator):
    def __init__(self, linear_to: float) -> None:
        super().__init__()
        self._linear_to = linear_to

    def tick_values(self, vmin: float, vmax: float) -> Any:
        axis: Any = self.axis
        low, high = sorted((vmin, vmax))
        first, room = max(low, self._linear_to), axis.get_tick_space()
        if axis.axis_name == "x" and (high >= 1e4 or first <= 1e-3):
            room *= _LONG_LABELS
        most = int(np.clip(room, 3, _MOST_TICKS))
        ticks = round_ratios(first, high, most) if 0 < first < high else np.empty(0)
        return np.append([0.0] * bool(low <= 0), ticks)

    def nonsingular(self, vmin: float, vmax: float) -> tuple[float, float]:
        if self._linear_to:
            return ticker.Locator.nonsingular(self, vmin, vmax)
        return super().nonsingular(vmin, vmax)

    def view_limits(self, vmin: float, vmax: float) -> tuple[float, float]:
        return self.nonsingular(vmin, vmax)


class _PlainNumbers(ticker.Formatter):
    """Exponents only if some tick would be too long without, and then for all."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        axis: Any = self.axis
        return _label(x, axis.get_majorticklocs())

    def format_ticks(self, values: Any) -> list[str]:
        return [_label(x, values) for x in values]


def _label(x: float, ticks: Any) -> str:
    if x and any(tick and not 1e-6 < tick < 1e6 for tick in ticks):
        return np.format_float_scientific(x, 3, trim="-", exp_digits=1).replace("+", "")
    return np.format_float_positional(x, 9, fractional=False, trim="-")


def set_levels(axis: Any, scale: AxisScale) -> None:
    """Label a horizontal axis with the levels. Crowded words slant, and some labels give way."""
    places, labels = zip(*scale.ticks)
    on_page = scale.forward(places)
    inches = 0.85 * canvas.size_of(axis.axes)[0] * (on_page - on_page[0]) / (np.ptp(on_page) or 1)
    needs = canvas.letter_width() * (max(map(len, labels)) + 1)
    slanted = needs > 3 * canvas.line_height() and bool((np.diff(inches) < needs).any())
    needs, last, texts = canvas.line_height() * 1.3 if slanted else needs, -np.inf, []
    for at, label in zip(inches, labels):
        fits = at - last >= needs
        last = at if fits else last
        texts.append(label if fits else "")
    style = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
    axis.set_ticks(places, texts, **style, **canvas.LITERAL)
    axis.set_minor_locator(ticker.NullLocator())


def set_log_scale(axis: Any, linear_to: float) -> None:
    set_scale = getattr(axis.axes, f"set_{axis.axis_name}scale")
    if linear_to:
        set_scale("symlog", linthresh=linear_to, linscale=SYMLOG_LINSCALE, subs=range(2, 10))
    else:
        set_scale("log")
    axis.set_major_locator(_RoundRatios(linear_to))
    axis.set_major_formatter(_PlainNumbers())
    axis.set_minor_formatter(ticker.NullFormatter())
