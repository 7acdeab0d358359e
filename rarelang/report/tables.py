"""Rows of results as CSV, HTML and data frames. A model's text stays text in each."""

from __future__ import annotations

import csv
import html
import io
from collections.abc import Iterable, Sequence
from typing import Any

from rarelang.errors import extra
from rarelang.report.fields import Shown
from rarelang.report.numbers import percent, value_and_interval

FIELDS = ("value", "log10_value", "std_error", "rel_error", "low", "high", "samples", "method", "status", "warnings")
SHOWN = ("value", "95% interval", "error", "method", "status")


def fields_of(estimate: Shown) -> list[Any]:
    flat = vars(estimate) | dict(zip(("low", "high"), estimate.interval, strict=True))
    return [*(flat[name] for name in FIELDS[:-1]), "; ".join(estimate.warnings)]


def shown_of(estimate: Shown) -> list[str]:
    return [*value_and_interval(estimate), percent(estimate.rel_error), estimate.method, estimate.status]


def _inert(cell: Any) -> Any:
    """A spreadsheet would run a text that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip()[:1] in tuple("=+-@") else cell


def as_csv(titles: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_inert, titles))
    writer.writerows(map(_inert, row) for row in rows)
    return text.getvalue()


def as_html(titles: Sequence[str], rows: Iterable[Sequence[str]], notes: Iterable[str]) -> str:
    """The classes keep MathJax from reading a dollar sign as the start of a formula."""

    def line(tag: str, cells: Sequence[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

    body = "".join(line("td", row) for row in rows)
    table = f"<table><thead>{line('th', titles)}</thead><tbody>{body}</tbody></table>"
    below = "".join(f'<pre style="white-space: pre-wrap">{html.escape(note)}</pre>' for note in notes)
    return f'<div class="tex2jax_ignore mathjax_ignore">{table}{below}</div>'


def as_frame(titles: Sequence[str], rows: Iterable[Sequence[Any]]) -> Any:
    frame = extra("pandas", "notebook", "to_pandas").DataFrame(list(rows), columns=list(titles))
    return frame.astype(dict.fromkeys(FIELDS[:6], float))
