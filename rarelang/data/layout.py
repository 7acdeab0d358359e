"""Tells the rows of data from more headings, from notes and from a second table."""

from __future__ import annotations

import contextlib
import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from rarelang.data.headings import places_of
from rarelang.data.numbers import UNCOMPUTED, is_missing, is_number
from rarelang.data.sheet import Cells, DataError, Warn, cell_at, shown
from rarelang.data.tables import Table, is_out_of_kind

_MOST_HEADING_ROWS = 5
_SAMPLE = 20  # rows that show what a column holds
_MOST_SUSPECTS = 200
_UNIT = re.compile(r"[(\[][^\d].*[)\]]|(in )?([A-Z]{0,2}[$€£¥₹₩%]|USD|EUR|GBP|CHF|JPY)( ?[^\W\d]+\.?)?")
_THOUSANDS = re.compile(r"(?!000$)\(?[A-Z]{0,3}[$€£¥]? ?['’]?000s?\)?")  # which would pass for the number 0
_RULER = re.compile("[-=:+ ]{3,}")
_ERROR = re.compile(r"#[^\W\d]\S+|[-+]?inf(inity)?|true|false", re.IGNORECASE)
_MISTYPED_NUMBER = re.compile(r"\d.*|.*\d.*(?<![^\W\d][23])", re.DOTALL)  # m2 and m3 are units


def _out_of_kind(cells: Cells, columns: Sequence[Cells]) -> set[int]:
    return {place for place, pair in enumerate(zip(cells, columns, strict=False)) if is_out_of_kind(*pair)}


def _is_figure(cell: str) -> bool:
    return is_number(cell) and not _THOUSANDS.fullmatch(cell)


def _without_more_headings(table: Table, warn: Warn) -> Table:
    """Further headings and units have no number, and have words above the figures of other columns too."""
    top = range(min(len(table), _MOST_HEADING_ROWS + 1))
    first = next((position for position in top if any(map(_is_figure, table.row(position)))), 0)
    columns = table.sample(range(first, min(len(table), first + _SAMPLE)))
    for position in range(first):
        cells = table.row(position)
        cell, is_borne_out = cell_at(cells, table.place), bool(_out_of_kind(cells, columns) - {table.place})
        if (cell and is_missing(cell)) or _ERROR.fullmatch(cell) or UNCOMPUTED in cells:
            return table.only(slice(position, None))
        is_marked = any(pattern.fullmatch(cell) for pattern in (_UNIT, _THOUSANDS, _RULER))
        if is_borne_out or is_marked or table.is_note(position, may_be_prose=False):
            continue
        if not cell or _MISTYPED_NUMBER.fullmatch(cell):
            return table.only(slice(position, None))
        message = f"row {table.number(position)} has {shown(cell)}, which is taken as a unit or a heading and left out"
        warn(message, "if it stands for a value, correct it")
    return table.only(slice(first, None))


def _without_notes(table: Table, warn: Warn) -> Table:
    end = len(table)
    while end and table.is_note(end - 1, table.place > 0):
        end -= 1
    if end < len(table):
        note, more = shown(" ".join(table.row(end)).strip()), len(table) - end - 1
        others = f", with {more:,} more" if more else ""
        warn(f"row {table.number(end)}, {note}, is taken as a note and left out{others}", "")
    return table.only(slice(end))


def body_of(table: Table, warn: Warn) -> Table:
    return _without_more_headings(_without_notes(table, warn), warn)


def _of_wrong_width(table: Table) -> Iterator[int]:
    if table.separator:
        widths, width = table.sheet.widths[table.rows], len(table.headings)
        if table.is_rigid:
            yield from np.flatnonzero(widths != width).tolist()
        elif widths.min() <= width:
            yield from np.flatnonzero(widths > width).tolist()
        else:  # every row may end in a separator
            beyond = [list(map(bool, table.column(place))) for place in range(width, widths.min())]
            yield from np.flatnonzero((widths > widths.min()) | np.any(beyond, axis=0)).tolist()


def require_one_table(table: Table, cells: Cells, wordy: Sequence[int], warn: Warn) -> None:
    """`cells` is the wanted column, and `wordy` has the positions in it that hold no digit."""
    heading, gaps = table.headings[table.place], table.after_gaps()[:_MOST_SUSPECTS].tolist()
    words = (position for position in wordy if not is_missing(cells[position]))
    titled = (position + 1 for position in wordy if table.sheet.filled[table.rows[position]] == 1 < len(table.headings))
    apart = {*gaps, *itertools.islice(titled, _MOST_SUSPECTS)}
    suspects = {*apart, *itertools.islice(words, _MOST_SUSPECTS), *itertools.islice(_of_wrong_width(table), 2)}
    with contextlib.suppress(ValueError):
        suspects.add(cells.index(heading))
    for position in sorted(suspects):
        if not 0 < position < len(table) - 1:
            continue
        row = table.row(position)
        has_numbers, is_full = any(map(is_number, row)), sum(map(bool, row)) >= min(2, sum(map(bool, table.headings)))
        out_of_kind = position in apart and is_full and _out_of_kind(row, table.sample(range(min(position, _SAMPLE))))
        is_marked_missing = cells[position] and is_missing(cells[position])
        if not has_numbers and (places_of(heading, row) or (out_of_kind and not is_marked_missing)):
            message = f"row {table.number(position)} has the headings of a second table"
            raise DataError(message, "save each table in a file or a sheet of its own")
        if out_of_kind and is_number(cells[position]):
            warn(f"{table.name(position)} is read as data", "if it heads a second table, save that on its own")
            return


def require_width(table: Table) -> None:
    for position in _of_wrong_width(table):
        count, width = table.sheet.widths[table.rows[position]], len(table.headings)
        hint = "a value that holds the separator needs quotes around it" if count > width else "write NA in a gap"
        raise DataError(f"row {table.number(position)} has {count} cells, and the headings have {width}", hint)


def doubts(table: Table) -> Iterator[tuple[str, str]]:
    beside, sheet = table.place + 1, table.sheet
    columns = table.sample(range(1, min(len(table), _SAMPLE)))
    if not cell_at(table.headings, beside) and all(
        is_number(cell_at(table.row(position), beside)) for position in range(min(len(table), 2))
    ):
        message = (
            f"the column to the right has numbers and no heading in row {sheet.numbers[table.top]}, and is left out"
        )
        yield message, "if the heading spans several columns or rows, give each column one of its own"
    if len(table) > 2 and _out_of_kind(table.row(0), columns) and is_number(cell_at(table.row(0), table.place)):
        yield f"{table.name(0)} is unlike the rows below, and is read as data", "if it holds headings, delete it"
    if table.separator and sheet.holds("\n"):
        spans = np.flatnonzero(sheet.numbers[table.rows + 1] - table.numbers > 1)
        for position in spans[:20_000].tolist():
            long_cells = (cell for cell in table.row(position) if "\n" in cell)
            if any(cell.count(table.separator) >= len(table.headings) - 1 for cell in long_cells):
                message = f"a quote in row {table.number(position)} takes in the lines after it"
                yield message, "if they are rows, close the quote"
