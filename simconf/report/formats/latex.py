"""A report as LaTeX that needs no package."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable

from simconf.report.table import Report, Table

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
_ROWS_A_PAGE = 40
_LONG_CELL = 28


def _character(character: str) -> str:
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


def _escape(raw: str) -> str:
    text = unicodedata.normalize("NFC", " ".join(raw.split()))
    return "".join(map(_character, text)).replace("--", "-{}-").replace("--", "-{}-")


def _tabular(specification: str, head: str, rows: Iterable[Iterable[str]]) -> str:
    body = [" & ".join(map(_escape, row)) + r" \\" for row in rows]
    lines = [rf"\begin{{tabular}}{{{specification}}}", r"\hline", head + r" \\", r"\hline", *body]
    return "\n".join([r"\medskip\noindent{\small", *lines, r"\hline", r"\end{tabular}}\medskip"])


def _table(table: Table) -> list[str]:
    specification = "".join(
        "r"
        if c.values is not None
        else r"p{0.25\linewidth}"
        if max(map(len, c.cells), default=0) > _LONG_CELL
        else "l"
        for c in table.columns
    )
    head, rows = " & ".join(map(_escape, table.headings)), table.rows
    pages = [rows[i : i + _ROWS_A_PAGE] for i in range(0, len(rows), _ROWS_A_PAGE)]
    return [
        rf"\noindent {_escape(table.caption)}\par\nopagebreak",
        *(_tabular(specification, head, p) for p in pages),
    ]


def as_latex(report: Report) -> str:
    title = rf"\multicolumn{{2}}{{p{{0.9\linewidth}}}}{{\textbf{{{_escape(report.title)}}}}}"
    parts = [_tabular(r"lp{0.68\linewidth}", title, report.facts)]
    for table in report.tables:
        parts += _table(table)
    parts += [rf"\noindent {_escape(paragraph)}" for paragraph in report.paragraphs]
    return "\n\n".join(parts) + "\n"
