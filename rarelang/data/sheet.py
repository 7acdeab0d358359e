"""A grid of cells, whatever file it came from. Every cell is a text, and an empty cell is an empty text."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

MOST_ROWS = 5_000_000
BLOCK = 500  # rows that are packed together
STORED = "\t"  # marks a number that a workbook holds as one. Other cells are stripped, so none starts like that.
GAP = "\0"  # joins cells, and is in none

_MOST_CELLS = 250_000_000

Cells: TypeAlias = Sequence[str]
Indices: TypeAlias = NDArray[np.intp]
Warn: TypeAlias = Callable[[str, str], None]
"""Takes a message and a hint."""


class DataError(Exception):
    """Its arguments are a message and a hint."""


def too_many_rows() -> DataError:
    return DataError(f"it has over {MOST_ROWS:,} rows under its headings", "take a sample of them, or split the file")


class Sheet:
    """Each column of a block of rows is kept as one text, since an object per cell would take ten times the file."""

    def __init__(self, blocks: Iterable[tuple[Indices, Sequence[Cells]]], tidy: Callable[[str], str] = str.strip):
        """A block has `BLOCK` rows unless it is the last, and comes with their numbers as an editor shows them."""
        self._blocks: list[list[str]] = []
        self._unpacked: dict[int, list[tuple[str, ...]]] = {}
        counts, size = [np.zeros((3, 0), np.intp)], 0
        for numbers, rows in blocks:
            widths, filled = np.fromiter(map(len, rows), np.intp, len(rows)), np.zeros(len(rows), np.intp)
            size += widths.max() * len(rows)
            if size > _MOST_CELLS:
                raise DataError(f"it has over {_MOST_CELLS:,} cells", "save the column in a file of its own")
            columns = [list(map(tidy, cells)) for cells in itertools.zip_longest(*rows, fillvalue="")]
            for cells in columns:
                filled += 1 if all(cells) else np.fromiter(map(bool, cells), bool, len(cells))
            self._blocks.append([GAP.join(cells) for cells in columns] or [GAP * (len(rows) - 1)])
            counts.append(np.array([numbers, widths, filled]))
        self.numbers, self.widths, self.filled = np.concatenate(counts, axis=1)
        self.rows = np.flatnonzero(self.filled)  # those that are not empty

    def row(self, index: int) -> Cells:
        block, within = divmod(int(index), BLOCK)
        if (rows := self._unpacked.get(block)) is None:
            rows = list(zip(*(column.split(GAP) for column in self._blocks[block]), strict=True))
            self._unpacked = {**dict(list(self._unpacked.items())[-3:]), block: rows}
        return rows[within][: self.widths[index]]

    def column(self, place: int, rows: Indices) -> list[str]:
        parts = (block[place] if place < len(block) else GAP * block[0].count(GAP) for block in self._blocks)
        cells = GAP.join(parts).split(GAP)
        if len(rows) and rows[-1] - rows[0] == len(rows) - 1:  # they follow one another
            return cells[rows[0] : rows[-1] + 1]
        return [cells[index] for index in rows.tolist()]

    def holds(self, letter: str) -> bool:
        return any(letter in column for block in self._blocks for column in block)


def cell_at(cells: Cells, place: int) -> str:
    return cells[place] if place < len(cells) else ""


def shown(cell: str) -> str:
    text = cell.removeprefix(STORED)
    return repr(text if len(text) <= 40 else f"{text[:37]}...")
