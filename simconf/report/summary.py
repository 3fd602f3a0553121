"""`Summary`, which writes a `Report` as plain text, HTML, Markdown, CSV or LaTeX.

Names of variables and levels come from the user's data and may contain any character, so each
format escapes whatever it would otherwise read as markup or run as a formula.
"""

from __future__ import annotations

import csv
import html
import io
import itertools
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from simconf.report.table import Column, Report, Table
from simconf.storage.schema import stored
from simconf.storage.tree import Immutable


@stored("summary")
@dataclass(frozen=True, repr=False)
class Summary(Immutable):
    """What ``result.summary()`` returns. It prints as text and shows as a table in a notebook.

    Examples
    --------
    >>> print(band.summary())
    Simultaneous confidence band for sbp
    ===...
    Model:          sbp ~ age
    ...
    """

    _report: Report

    def as_text(self) -> str:
        """Return the summary as plain text, within 80 columns.

        Examples
        --------
        >>> max(map(len, band.summary().as_text().splitlines())) <= 80
        True
        """
        return _as_text(self._report)

    def as_html(self) -> str:
        """Return the summary as an HTML fragment.

        Examples
        --------
        >>> band.summary().as_html()[:19]
        '<div class="simconf'
        """
        return _as_html(self._report)

    def as_latex(self) -> str:
        r"""Return the summary as a LaTeX fragment, which needs no package.

        Examples
        --------
        >>> print(band.summary().as_latex())
        \medskip\noindent{\small
        \begin{tabular}...
        """
        return _as_latex(self._report)

    def as_markdown(self) -> str:
        """Return the summary as Markdown with pipe tables.

        Examples
        --------
        >>> band.summary().as_markdown().splitlines()[0]
        '### Simultaneous confidence band for sbp'
        """
        return _as_markdown(self._report)

    def as_csv(self) -> str:
        """Return the summary as CSV, with the tables' numbers in full.

        Text that a spreadsheet would run as a formula gets a leading apostrophe.

        Examples
        --------
        >>> band.summary().as_csv().splitlines()[1]
        'Model,sbp ~ age'
        """
        return _as_csv(self._report)

    def __str__(self) -> str:
        return self.as_text()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


#: The width of plain text, which leaves a margin on a terminal of 80 columns.
WIDTH = 78
#: Longer cells wrap, so that two columns always fit side by side.
_WIDEST_COLUMN = 36
_GAP = "  "


def _width(text: str) -> int:
    """Columns on a terminal, where East Asian characters take two."""
    if text.isascii():
        return len(text)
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


def _as_text(report: Report) -> str:
    lines = [line.center(WIDTH) for line in _wrap(report.title, WIDTH)] + ["=" * WIDTH]
    indent = max((len(name) for name, _ in report.facts), default=0) + 2
    lines = lines if report.title else []
    for name, value in report.facts:
        starts = itertools.chain([f"{name}:".ljust(indent)], itertools.repeat(" " * indent))
        lines += [start + line for start, line in zip(starts, _wrap(value, WIDTH - indent))]
    for table in report.tables:
        lines += ["-" * WIDTH, *_wrap(table.caption, WIDTH), *_text_table(table)]
    lines.append("=" * WIDTH)
    for paragraph in report.paragraphs:
        lines += _wrap(paragraph, WIDTH)
    return "\n".join(line.rstrip() for line in lines)


def _column_width(column: Column) -> int:
    return min(max(map(_width, (column.heading, *column.cells))), _WIDEST_COLUMN) or 1


def _text_table(table: Table) -> list[str]:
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


def _as_html(report: Report) -> str:
    def text(raw: str) -> str:
        # Notebooks would hand text between dollar signs to MathJax, which skips split elements.
        return html.escape(raw).replace("$", "<span>$</span>")

    def cell(tag: str, raw: str, align: str = "left") -> str:
        return f'<{tag} style="text-align: {align}; padding: 2px 8px">{text(raw)}</{tag}>'

    def table(caption: str, rows: Iterable[str]) -> str:
        head = f'<caption style="text-align: left"><strong>{text(caption)}</strong></caption>'
        body = "\n".join(f"<tr>{row}</tr>" for row in rows)
        return f'<table class="simpletable" style="margin: 0 0 1em">\n{head}\n{body}\n</table>'

    parts = [table(report.title, (cell("th", n) + cell("td", value) for n, value in report.facts))]
    parts = parts if report.title else []
    for listed in report.tables:
        aligns = ["left" if column.values is None else "right" for column in listed.columns]
        rows = [("th", listed.headings), *(("td", row) for row in listed.rows)]
        lines = ("".join(cell(tag, *pair) for pair in zip(row, aligns)) for tag, row in rows)
        parts.append(table(listed.caption, lines))
    parts += [f"<p>{text(paragraph)}</p>" for paragraph in report.paragraphs]
    return '<div class="simconf tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"


def _markdown(raw: str) -> str:
    escaped = re.sub(r"([\\`*_\[\]|$~#!@]|(?<=:)/|(?<=www)\.)", r"\\\1", " ".join(raw.split()))
    return html.escape(escaped, quote=False)


def _markdown_table(table: Table) -> str:
    rule = [":--" if column.values is None else "--:" for column in table.columns]
    rows = [map(_markdown, table.headings), rule, *(map(_markdown, row) for row in table.rows)]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _as_markdown(report: Report) -> str:
    facts = "\n".join(f"- **{name}:** {_markdown(value)}" for name, value in report.facts)
    parts = [f"### {_markdown(report.title)}", facts] if report.title else []
    for table in report.tables:
        parts += [f"**{_markdown(table.caption)}**", _markdown_table(table)]
    # A paragraph that began like a list item or a rule would become one.
    parts += [re.sub(r"^(\d*)([-+=.)])", r"\1\\\2", _markdown(p)) for p in report.paragraphs]
    return "\n\n".join(parts) + "\n"


def _csv_cell(raw: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    risky = raw.lstrip().startswith(("=", "+", "-", "@")) or raw.startswith(("\t", "\r"))
    return f"'{raw}" if risky else raw


def _as_csv(report: Report) -> str:
    stream = io.StringIO()
    # With this terminator the writer quotes either kind of line break inside a cell.
    writer = csv.writer(stream, lineterminator="\r\n")
    writer.writerows([[_csv_cell(report.title)]] if report.title else [])
    writer.writerows([name, _csv_cell(value)] for name, value in report.facts)
    for table in report.tables:
        writer.writerows([[], [_csv_cell(table.caption)]] if report.title else [])
        writer.writerow(map(_csv_cell, table.headings))
        cells = [
            map(_csv_cell, c.cells) if c.values is None else map(repr, c.values)
            for c in table.columns
        ]
        writer.writerows(zip(*cells))
    writer.writerows([[], *([_csv_cell(paragraph)] for paragraph in report.paragraphs)])
    return stream.getvalue()


_SPECIAL = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*`"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "\N{MICRO SIGN}": r"\(\mu\)",
    "\N{LESS-THAN OR EQUAL TO}": r"\(\le\)",
    "\N{GREATER-THAN OR EQUAL TO}": r"\(\ge\)",
    "\N{MINUS SIGN}": r"\(-\)",
}
#: Characters beyond ASCII that plain pdflatex sets without an accent command.
_NATIVE = "ßæÆøØłŁœŒ°±²³·£€§" + "\N{MULTIPLICATION SIGN}\N{EN DASH}\N{EM DASH}"
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc")
)
_CAPITAL_GREEK = ("gamma", "delta", "theta", "lambda", "xi", "pi", "sigma", "phi", "psi", "omega")
#: A tabular cannot break across pages, so a longer table is written as several.
_ROWS_A_PAGE = 40
#: A column with a cell of more characters than this is set as a paragraph, which wraps.
_LONG_CELL = 28


def _latex_character(character: str) -> str:
    if character in _SPECIAL:
        return _SPECIAL[character]
    if " " <= character <= "~" or character in _NATIVE:
        return character
    base, *marks = list(unicodedata.normalize("NFD", character))
    if base.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    name = unicodedata.name(character, "").lower().replace("lamda", "lambda").split()
    if len(name) == 4 and "\u03b1" <= character <= "\u03c9":  # small Greek letters
        return "o" if name[3] == "omicron" else rf"\(\{name[3]}\)"
    if name[:3] == ["greek", "capital", "letter"] and name[3:] in [[n] for n in _CAPITAL_GREEK]:
        return rf"\(\{name[3].title()}\)"
    # pdflatex stops at a character that its fonts lack, so that is shown by its code.
    return f"{{[}}U+{ord(character):04X}{{]}}"


def _latex(raw: str) -> str:
    text = unicodedata.normalize("NFC", " ".join(raw.split()))
    return "".join(map(_latex_character, text)).replace("--", "-{}-").replace("--", "-{}-")


def _tabular(specification: str, head: str, rows: Iterable[Iterable[str]]) -> str:
    body = [" & ".join(map(_latex, row)) + r" \\" for row in rows]
    lines = [rf"\begin{{tabular}}{{{specification}}}", r"\hline", head + r" \\", r"\hline", *body]
    return "\n".join([r"\medskip\noindent{\small", *lines, r"\hline", r"\end{tabular}}\medskip"])


def _latex_table(table: Table) -> list[str]:
    def alignment(column: Column) -> str:
        if column.values is not None:
            return "r"
        return r"p{0.25\linewidth}" if max(map(len, column.cells), default=0) > _LONG_CELL else "l"

    specification = "".join(map(alignment, table.columns))
    head, rows = " & ".join(map(_latex, table.headings)), table.rows
    pages = [rows[i : i + _ROWS_A_PAGE] for i in range(0, len(rows), _ROWS_A_PAGE)]
    return [
        rf"\noindent {_latex(table.caption)}\par\nopagebreak",
        *(_tabular(specification, head, p) for p in pages),
    ]


def _as_latex(report: Report) -> str:
    title = rf"\multicolumn{{2}}{{p{{0.9\linewidth}}}}{{\textbf{{{_latex(report.title)}}}}}"
    parts = [_tabular(r"lp{0.68\linewidth}", title, report.facts)] if report.title else []
    for table in report.tables:
        parts += _latex_table(table)
    parts += [rf"\noindent {_latex(paragraph)}" for paragraph in report.paragraphs]
    return "\n\n".join(parts) + "\n"
