"""The rows of a sheet that lie under a heading, and what their cells look like."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from rarelang.data.headings import places_of
from rarelang.data.numbers import is_missing, is_number
from rarelang.data.sheet import Cells, DataError, Indices, Sheet, cell_at, shown
from rarelang.support.records import record

_PROSE = re.compile(r"#.*|[^\W\d].*[ :].*", re.DOTALL)
_DIGIT, _WORD = re.compile(r"\d"), re.compile(r"[^\W\d_]{2}|^[^\W\d_]")


@record
class Table:
    """A position counts the table's rows from 0. A place counts the cells of a row."""

    sheet: Sheet
    top: int  # the sheet's row with the headings
    headings: Cells
    place: int  # of the wanted column
    rows: Indices  # of the sheet, without the empty ones
    separator: str | None  # empty in a text file of one column, and None in a workbook
    is_rigid: bool  # a row that lacks a cell does not show which

    @staticmethod
    def under(
        sheet: Sheet, position: int, headings: Cells, column: str, separator: str | None = None, is_rigid: bool = False
    ) -> Table:
        """`position` is that of the headings, among the sheet's rows that are not empty."""
        top, named = sheet.rows[position], 1 if is_rigid and not headings[0] else 0
        place, *twins = (named + each for each in places_of(column, headings[named:]))
        if twins:
            are_apart = not all(headings[place : twins[0]])
            hint = "if they are two tables side by side, save each on its own" if are_apart else "rename one"
            raise DataError(f"row {sheet.numbers[top]} has two columns called {shown(column)}", hint)
        return Table(sheet, top, headings, place, sheet.rows[position + 1 :], separator, is_rigid)

    def __len__(self) -> int:
        return len(self.rows)

    def only(self, positions: slice | Indices) -> Table:
        return replace(self, rows=self.rows[positions])

    @property
    def numbers(self) -> Indices:
        """Of its rows, as an editor shows them."""
        return self.sheet.numbers[self.rows]

    def number(self, position: int) -> int:
        return self.sheet.numbers[self.rows[position]]

    def row(self, position: int) -> Cells:
        return self.sheet.row(self.rows[position])

    def column(self, place: int) -> list[str]:
        return self.sheet.column(place, self.rows)

    def after_gaps(self) -> Indices:
        """The positions that follow an empty row."""
        return np.flatnonzero(self.sheet.filled[self.rows[1:] - 1] == 0) + 1

    def sample(self, positions: Iterable[int]) -> list[Cells]:
        """The columns of some rows."""
        rows = list(map(self.row, positions))
        return [[cell_at(cells, place) for cells in rows] for place in range(len(self.headings))]

    def is_note(self, position: int, may_be_prose: bool) -> bool:
        cells = self.row(position)
        return is_note(cells, may_be_prose) or (self.separator == " " and cells[0] == "#")

    def name(self, position: int) -> str:
        """A row as a message calls it."""
        cells = (cell for place, cell in enumerate(self.row(position)) if place != self.place and _WORD.search(cell))
        label = next(cells, "")
        return f"row {self.number(position)}{f', {shown(label)},' if label else ''}"


def is_note(cells: Cells, may_be_prose: bool) -> bool:
    """A comment, or a line of prose with nothing beside it."""
    is_alone = bool(_PROSE.fullmatch(cells[0])) and not any(cells[1:])
    return is_alone and (may_be_prose or cells[0].startswith("# "))


def is_out_of_kind(cell: str, column: Sequence[str]) -> bool:
    """Whether a cell has words where its column has numbers, dates or codes."""
    known = [each for each in column if not is_missing(each)]
    if not known or is_missing(cell) or is_number(cell) or not all(map(_DIGIT.search, known)):
        return False
    if not any(map(_WORD.search, known)):
        return bool(_WORD.search(cell)) or not _DIGIT.search(cell)
    return not _DIGIT.search(cell) and len(set(known)) == len(known)  # codes that recur are categories, like any word
