"""The table, as a notebook shows it."""

from collections.abc import Iterable
from html import escape

from funfer.runtime.errors import printable
from funfer.runtime.results.as_table import FOOTNOTE, result_rows
from funfer.runtime.results.report import LabelledResult


def as_html(results: Iterable[LabelledResult], remarks: Iterable[str] = ()) -> str:
    rows = [row for result in results for row in result_rows(result)]
    body = "".join(
        _line("td", row.name, row.mean, row.sd, f"{row.lower} to {row.upper} {row.mark}".strip() if row.lower else "")
        for row in rows
    )
    head = _line("th", "name", "mean", "sd", "95% interval")
    footnotes = [FOOTNOTE] if any(row.mark for row in rows) else []
    notes = "".join(f"<p><small>{_text(note)}</small></p>\n" for note in (*footnotes, *remarks))
    # These classes keep MathJax from typesetting what lies between two dollars.
    opening = '<div class="tex2jax_ignore mathjax_ignore">'
    return f"{opening}\n<table>\n<thead>{head}</thead>\n<tbody>\n{body}</tbody>\n</table>\n{notes}</div>"


def _line(tag: str, name: str, *numbers: str) -> str:
    cells = "".join(f'<{tag} style="text-align: right">{_text(cell)}</{tag}>' for cell in numbers)
    return f'<tr><{tag} style="text-align: left">{_text(name)}</{tag}>{cells}</tr>\n'


def _text(text: str) -> str:
    return escape(printable(text))
