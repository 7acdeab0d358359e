"""Finds a column under its heading, and reads every value in it or says why not."""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from rarelang.data.delimited import HEADER_WITHIN, read_delimited
from rarelang.data.numbers import is_number, numbers_of
from rarelang.data.sheet import DataError, Row, Sheet, label_of, places_of, shown
from rarelang.data.summaries import check_summaries
from rarelang.errors import nearest

LARGEST_FILE = 50_000_000  # bytes

_NOTE = re.compile(r"#.*|[^\W\d].*[ :].*", re.DOTALL)


class Column(NamedTuple):
    values: tuple[float, ...]
    warnings: tuple[tuple[str, str], ...]  # each with its hint


def read_column(path: Path, column: str, sheet: str | None, decimal: str | None) -> Column:
    try:
        if not path.is_file():
            others = [each.name for each in itertools.islice(path.parent.glob("*"), 1000)]
            raise DataError(
                "there is no such file", nearest(path.name, others) or "a path starts from the model's folder"
            )
        if path.stat().st_size > LARGEST_FILE:
            raise DataError(
                f"the file is larger than {LARGEST_FILE // 10**6} MB", "save the column in a file of its own"
            )
        raw = path.read_bytes()
    except (OSError, ValueError) as error:
        raise DataError(f"cannot read it: {str(getattr(error, 'strerror', error)).lower()}", "") from None
    return _column(raw, column, sheet, decimal)


@functools.lru_cache(maxsize=8)  # each point of a sweep reads the file again
def _column(raw: bytes, column: str, sheet_name: str | None, decimal: str | None) -> Column:
    sheet, start = _locate(_sheets(raw, column, sheet_name), column)
    (number, header), rows = sheet.rows[start], sheet.rows[start + 1 :]
    place, *twins = places_of(column, header)
    if twins:
        raise DataError(f"row {number} has two columns called {shown(column)}", "rename one")
    warnings = []
    while rows and _is_note(rows[-1][1], place, len(header)):
        number, cells = rows.pop()
        warnings.append((f"row {number}, {shown(cells[0])}, is taken as a note and left out", ""))
    if not rows:
        raise DataError(f"there is no value under the heading {shown(column)}", "")
    if sheet.separator:
        _require_width(rows, len(header))
    cells = [(number, cells[place] if place < len(cells) else "") for number, cells in rows]
    values = numbers_of(cells, decimal, sheet.separator, lambda *warning: warnings.append(warning))
    check_summaries(rows, values, lambda *warning: warnings.append(warning))
    warnings += itertools.islice(_doubts_about_layout(sheet, sheet.rows[start], rows, place), 5)
    return Column(tuple(values), tuple(warnings))


def _sheets(raw: bytes, column: str, name: str | None) -> list[Sheet]:
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError("the file is an xls workbook, or has a password", "save it as xlsx with no password, or as CSV")
    if not raw.startswith(b"PK\x03\x04"):
        return [read_delimited(raw, column)]
    from rarelang.data.workbooks import read_workbook  # openpyxl is slow to import

    sheets = read_workbook(raw)
    if name is None:
        return sheets
    if not (places := places_of(name, [each.name for each in sheets])):
        raise DataError(f"there is no sheet {shown(name)}", f"it has {', '.join(shown(each.name) for each in sheets)}")
    return [sheets[places[0]]]


def _header_of(sheet: Sheet, column: str) -> int | None:
    """A title may hold the same word as the heading, so it is the last such row above the numbers."""
    found = place = None
    for position, (_, cells) in enumerate(sheet.rows[:HEADER_WITHIN]):
        if place is not None and place < len(cells) and is_number(cells[place]):
            break
        if places := places_of(column, cells):
            found, place = position, places[0]
    return found


def _locate(sheets: list[Sheet], column: str) -> tuple[Sheet, int]:
    found = [(sheet, start) for sheet in sheets if (start := _header_of(sheet, column)) is not None]
    if len(found) > 1:
        names = ", ".join(shown(sheet.name) for sheet, _ in found)
        raise DataError(f"the sheets {names} each have a column {shown(column)}", 'choose one: add sheet = "..."')
    if found:
        return found[0]
    tops = [[cells for _, cells in sheet.rows[:20]] for sheet in sheets if sheet.rows]
    if not tops:
        raise DataError("the file is empty", "")
    widest = [max(rows, key=lambda cells: sum(cell != "" for cell in cells)) for rows in tops]
    headings = [label_of(cell) for cells in widest for cell in cells if cell != ""]
    listing = f"its headings are {', '.join(map(shown, headings[:12]))}"
    if all(map(is_number, headings)):
        listing = "it has no headings, so add a row with them"
    raise DataError(
        f"there is no column {shown(column)}", "; ".join(filter(None, [listing, nearest(column, headings)]))
    )


def _is_note(cells: list[object], place: int, width: int) -> bool:
    """A line of prose under the table, which has nothing where the value would be."""
    is_prose = bool(_NOTE.fullmatch(str(cells[0]))) and all(cell == "" for cell in cells[1:])
    return is_prose and ((place > 0 and width > 1) or str(cells[0]).startswith("# "))


def _require_width(rows: list[Row], width: int) -> None:
    widest = max(width, min(len(cells) for _, cells in rows))  # every row may end in a separator
    for number, cells in rows:
        if any(cells[width:]) or len(cells) > widest:
            message = f"row {number} has {len(cells)} cells, and the headings have {width}"
            raise DataError(message, "a value that holds the separator needs quotes around it")


def _doubts_about_layout(sheet: Sheet, header: Row, rows: list[Row], place: int) -> Iterator[tuple[str, str]]:
    (number, headings), beside = header, place + 1
    if headings[beside : beside + 1] in ([], [""]) and all(
        is_number(cell) for _, cells in rows[:2] for cell in cells[beside : beside + 1] or [""]
    ):
        message = f"the column to the right has numbers and no heading in row {number}, and is left out"
        yield message, "if the heading spans several columns or rows, give each column one of its own"
    for number, cells in rows if sheet.separator else ():
        if any("\n" in cell and cell.count(sheet.separator) >= len(headings) - 1 for cell in cells):
            yield f"a quote in row {number} takes in the lines after it", "if they are rows, close the quote"
