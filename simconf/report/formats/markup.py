"""A report as HTML, Markdown or CSV. In each, the user's text stays text."""

from __future__ import annotations

import csv
import html
import io
import re
from collections.abc import Iterable

from simconf.report.table import Report, Table


def as_html(report: Report) -> str:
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
    for own in report.tables:
        aligns = ["left" if column.values is None else "right" for column in own.columns]
        rows = [("th", own.headings), *(("td", row) for row in own.rows)]
        lines = ("".join(cell(tag, *pair) for pair in zip(row, aligns)) for tag, row in rows)
        parts.append(table(own.caption, lines))
    parts += [f"<p>{text(paragraph)}</p>" for paragraph in report.paragraphs]
    return '<div class="simconf tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"


def _markdown(raw: str) -> str:
    escaped = re.sub(r"([\\`*_\[\]|$~#!@]|(?<=:)/|(?<=www)\.)", r"\\\1", " ".join(raw.split()))
    return html.escape(escaped, quote=False)


def _markdown_table(table: Table) -> str:
    rule = [":--" if column.values is None else "--:" for column in table.columns]
    rows = [map(_markdown, table.headings), rule, *(map(_markdown, row) for row in table.rows)]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def as_markdown(report: Report) -> str:
    facts = "\n".join(f"- **{name}:** {_markdown(value)}" for name, value in report.facts)
    parts = [f"### {_markdown(report.title)}", facts]
    for table in report.tables:
        parts += [f"**{_markdown(table.caption)}**", _markdown_table(table)]
    # A paragraph that began like a list item or a rule would become one.
    parts += [re.sub(r"^(\d*)([-+=.)])", r"\1\\\2", _markdown(p)) for p in report.paragraphs]
    return "\n\n".join(parts) + "\n"


def _inert(raw: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    risky = raw.lstrip().startswith(("=", "+", "-", "@")) or raw.startswith(("\t", "\r"))
    return f"'{raw}" if risky else raw


def as_csv(report: Report) -> str:
    stream = io.StringIO()
    # With this terminator the writer quotes either kind of line break inside a cell.
    writer = csv.writer(stream, lineterminator="\r\n")
    writer.writerow([_inert(report.title)])
    writer.writerows([name, _inert(value)] for name, value in report.facts)
    for table in report.tables:
        writer.writerows([[], [_inert(table.caption)], map(_inert, table.headings)])
        cells = [
            map(_inert, c.cells) if c.values is None else map(repr, c.values) for c in table.columns
        ]
        writer.writerows(zip(*cells))
    writer.writerows([[], *([_inert(paragraph)] for paragraph in report.paragraphs)])
    return stream.getvalue()
