"""A report as plain text within 80 columns."""

from __future__ import annotations

import itertools
import unicodedata
from collections.abc import Sequence

from simconf.report.table import Column, Report, Table

WIDTH = 78
_WIDEST_COLUMN = 36
_GAP = "  "


def _width(text: str) -> int:
    """Columns on a terminal, where East Asian characters take two."""
    return sum(1 + (unicodedata.east_asian_width(character) in "WF") for character in text)


def _wrap(text: str, width: int) -> list[str]:
    printable = "".join(c if c.isprintable() else " " for c in text)
    lines = [""]
    for word in printable.split():
        if lines[-1] and _width(f"{lines[-1]} {word}") > width:
            lines.append("")
        lines[-1] += " " * bool(lines[-1])
        for character in word:
            if _width(lines[-1] + character) > width:
                lines.append("")
            lines[-1] += character
    return lines


def as_text(report: Report) -> str:
    lines = [line.center(WIDTH) for line in _wrap(report.title, WIDTH)] + ["=" * WIDTH]
    indent = max(len(name) for name, _ in report.facts) + 2
    for name, value in report.facts:
        starts = itertools.chain([f"{name}:".ljust(indent)], itertools.repeat(" " * indent))
        lines += [start + line for start, line in zip(starts, _wrap(value, WIDTH - indent))]
    for table in report.tables:
        lines += ["-" * WIDTH, *_wrap(table.caption, WIDTH), *_table(table)]
    lines.append("=" * WIDTH)
    for paragraph in report.paragraphs:
        lines += _wrap(paragraph, WIDTH)
    return "\n".join(line.rstrip() for line in lines)


def _column_width(column: Column) -> int:
    return min(max(map(_width, (column.heading, *column.cells))), _WIDEST_COLUMN) or 1


def _table(table: Table) -> list[str]:
    """The table, continued below itself under its first column when it is too wide."""
    first, *rest = table.columns
    groups = [[first]]
    for column in rest:
        if sum(_column_width(c) + len(_GAP) for c in groups[-1]) + _column_width(column) > WIDTH:
            groups.append([first])
        groups[-1].append(column)
    return [line for group in groups for line in ("", *_grid(group))]


def _grid(columns: Sequence[Column]) -> list[str]:
    widths = [_column_width(column) for column in columns]
    lines = []
    for row in zip(*((column.heading, *column.cells) for column in columns)):
        for parts in itertools.zip_longest(*map(_wrap, row, widths), fillvalue=""):
            padded = []
            for part, width, column in zip(parts, widths, columns):
                space = " " * (width - _width(part))
                padded.append(part + space if column.values is None else space + part)
            lines.append(_GAP.join(padded))
    return lines
