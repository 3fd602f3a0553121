"""What all plots share: their axes, colours, titles and legend."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from simconf.errors import SimconfError

#: Okabe and Ito's colours, which readers with any kind of colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
ACCENT, GREY, INK = COLOURS[1], "#555555", "#222222"
#: Enough for all pairs of 12 groups.
MOST_PANELS = 66
#: The inches of height that A4 and letter paper both have within their margins.
PAGE = 10.0
#: What the drawing may take of that, so that titles and a legend have room.
TALLEST_FRAME = 8.4
#: More rows of panels than this would be too flat on a page.
_MOST_ROWS = 6
#: Keeps dollar signs and backslashes in the user's labels from being read as mathematics.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
#: The width of a typical letter, as a multiple of the font's size.
_LETTER = 0.56
#: The height of a line, likewise.
_LINE = 1.25


def _inches(size: str) -> float:
    from matplotlib.font_manager import FontProperties

    return FontProperties(size=size).get_size_in_points() / 72


def letter_width(size: str = "medium") -> float:
    return _LETTER * _inches(size)


def line_height(size: str = "medium") -> float:
    return _LINE * _inches(size)


def wrapped(text: str, inches: float, size: str = "medium") -> str:
    """The text in lines that fit a width, and are about equally long."""
    most = max(int(inches / letter_width(size)), 12)

    def even(line: str) -> str:
        lines = textwrap.wrap(line, most, break_on_hyphens=False)
        longest_word = max(map(len, line.split()), default=0)
        width = max(len(line) // max(len(lines), 1) + 6, longest_word)
        shorter = textwrap.wrap(line, min(width, most), break_on_hyphens=False)
        return "\n".join(shorter if len(shorter) == len(lines) else lines)

    return "\n".join(map(even, text.split("\n")))


def size_of(axes: Any) -> tuple[float, float]:
    """The width and the height of the axes in inches, before a layout engine has moved them."""
    width, height = axes.bbox.size / axes.figure.dpi
    return float(width), float(height)


def get_axes(
    ax: Any, count: int, size: tuple[float, float] = (6.8, 4.4), columns: int | None = None
) -> list[Any]:
    """`count` axes: the given ones, or those of a new figure. `size` is for a figure with one."""
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes

    if ax is not None:
        given = list(np.ravel(np.array(ax, dtype=object)))
        if not all(isinstance(item, Axes) for item in given) or len(given) < count:
            raise SimconfError(f"ax must be {count} matplotlib Axes, or None for a new figure.")
        return given[:count]
    check_panels(count)
    step = columns or 1
    columns = columns or (count if count <= 3 else math.ceil(math.sqrt(count)))
    while (rows := math.ceil(count / columns)) > _MOST_ROWS:
        columns += step
    shrink = min(TALLEST_FRAME / (2.4 * rows), 1)
    size = size if count == 1 else (3.2 * shrink * columns + 0.7, 2.4 * shrink * rows + 0.9)
    figure = plt.figure(figsize=size, layout="constrained")
    axes = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    # The frames take no room beyond their ticks, and measuring each lays out all the ticks again.
    for spine in (spine for subplot in axes for spine in subplot.spines.values()):
        spine.set_in_layout(False)
    return axes


def check_panels(count: int) -> None:
    if count > MOST_PANELS:
        raise SimconfError(
            f"The plot would have {count} panels, and up to {MOST_PANELS} are drawn. Plot the "
            "differences one by one, compare fewer groups, or choose a level with at=."
        )


def is_blank(axes: Any) -> bool:
    """Whether nothing is drawn in the axes, nor in any that share a scale with them."""
    groups = axes.get_shared_x_axes(), axes.get_shared_y_axes()
    return not any(sibling.has_data() for group in groups for sibling in group.get_siblings(axes))


def make_room(figure: Any, inches: float) -> None:
    figure.set_figheight(min(figure.get_figheight() + inches, PAGE))


def returned(axes: list[Any]) -> Any:
    """One Axes, or an array of them."""
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object)


def set_labels(
    axes: Any, title: str, xlabel: str, ylabel: str, size: tuple[float, float] | None = None
) -> None:
    """Labels that fit the axes' `size`, by default the present one."""
    width, height = size or size_of(axes)
    axes.set_title(wrapped(title, 1.1 * width), fontsize="medium", **LITERAL)
    axes.set_xlabel(wrapped(xlabel, 1.1 * width), **LITERAL)
    axes.set_ylabel(wrapped(ylabel, 1.1 * height), **LITERAL)


def set_heading(axes: list[Any], heading: str, own_figure: bool) -> None:
    """Head the panels, and make room for long titles. A figure that the user made is left alone."""
    if not own_figure:
        return
    figure = axes[0].figure
    rows = axes[0].get_gridspec().nrows
    lines = rows * max(panel.get_title().count("\n") for panel in axes)
    if len(axes) > 1:
        heading = wrapped(heading, 0.95 * figure.get_figwidth())
        figure.suptitle(heading, fontsize="medium", **LITERAL)
        lines += heading.count("\n")
    make_room(figure, lines * line_height())


#: The inches that a legend entry's handle takes, with the gaps around it.
_HANDLE = 0.5
#: The inches at which its label wraps.
_LONGEST = 2.4
#: The lines of text that the ticks and their labels take under the axes, and then some air.
_TICK_LINES = 2.0
#: A legend of so few entries finds a free corner.
_FITS_A_CORNER = 3
#: A longer one may take this share of the height of the axes.
_MOST_HEADROOM = 0.3


def _columns(labels: list[str], width: float) -> int:
    """As few rows as fit the width, and then as few columns as hold them."""
    needs = [_HANDLE + letter_width("small") * max(map(len, label.split("\n"))) for label in labels]
    for rows in range(1, len(labels)):
        columns = math.ceil(len(labels) / rows)
        if sum(sorted(needs)[-columns:]) <= width:
            return columns
    return 1


def add_legend(
    axes: list[Any],
    entries: Mapping[str, Any],
    own_figure: bool,
    may_stretch: bool = False,
    spare: Collection[str] = (),
) -> None:
    """One legend for all the axes, from handles by label. It goes under them if there is room.

    Where it must go inside, it gets room above the drawing if it `may_stretch` the vertical axis.
    Failing that, it goes without the `spare` entries.
    """
    from matplotlib.transforms import ScaledTranslation

    if not entries:
        return
    first, figure = axes[0], axes[0].figure.figure
    for_figure = len(axes) > 1 and set(figure.axes) == set(axes) and figure.get_constrained_layout()
    width = (
        0.95 * figure.get_figwidth()
        if for_figure
        else size_of(first)[0] * (1.1 if own_figure else 1)
    )
    labels = [wrapped(label, min(_LONGEST, width - _HANDLE), "small") for label in entries]
    columns = _columns(labels, width)
    height = line_height("small") * sum(label.count("\n") + 1.3 for label in labels) / columns
    options: dict[str, Any] = {"ncols": columns, "frameon": False, "columnspacing": 1.2}
    if for_figure:
        options["loc"] = "outside lower center"
    elif own_figure or (len(axes) == 1 and figure.get_layout_engine() is not None):
        drop = line_height() * (_TICK_LINES + 1 + first.get_xlabel().count("\n"))
        drop += _slanted_depth(first)
        below = first.transAxes + ScaledTranslation(0, -drop, figure.dpi_scale_trans)
        options |= {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
        options["borderaxespad"] = 0
    elif (
        may_stretch and len(labels) > _FITS_A_CORNER and height < _MOST_HEADROOM * size_of(first)[1]
    ):
        options["loc"] = "upper center"
        _add_headroom(first, height / size_of(first)[1])
    elif spare and len(labels) > _FITS_A_CORNER:
        needed = {label: handle for label, handle in entries.items() if label not in spare}
        add_legend(axes, needed, own_figure, may_stretch)
        return
    else:
        options = {"loc": "best", "framealpha": 0.85}
    # Labels are set afterward because matplotlib drops those that start with an underscore.
    legend = (figure if for_figure else first).legend(
        list(entries.values()), ["x"] * len(labels), fontsize="small", handlelength=2.5, **options
    )
    for text, label in zip(legend.get_texts(), labels):
        text.set(text=label, **LITERAL)
    if own_figure:
        make_room(figure, height)


def _slanted_depth(axes: Any) -> float:
    """The inches that slanted tick labels take under the axes."""
    if not (angle := axes.xaxis.majorTicks[0].label1.get_rotation()):
        return 0.0
    longest = max((len(label.get_text()) for label in axes.get_xticklabels()), default=0)
    return letter_width() * longest * math.sin(math.radians(angle))


def _add_headroom(axes: Any, share: float) -> None:
    """Free a share of the axes' height. Later drawings still rescale them."""
    scale = axes.yaxis.get_transform()
    low, high = scale.transform(axes.get_ylim())
    top = scale.inverted().transform([low + (high - low) / (1 - share)])[0]
    axes.update_datalim([(axes.get_xlim()[0], top)], updatex=False)
    axes.autoscale_view(scalex=False)
