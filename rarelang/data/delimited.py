"""Text to rows of cells."""

from __future__ import annotations

import csv
import io
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rarelang.data.headings import HEADINGS_WITHIN
from rarelang.data.sheet import BLOCK, Cells, DataError, Indices, Sheet

_NO_SEPARATOR, _LAST_ROW = "\x1f", "\x1e"
_PIECE = 1 << 16  # characters


class Dialect(NamedTuple):
    separator: str  # empty for a file of one column
    is_aligned: bool = False  # any run of spaces and tabs is one separator


class Row(NamedTuple):
    number: int
    cells: Cells
    line: str  # its first, as the file has it


def _lines(text: str, dialect: Dialect) -> Iterator[str]:
    def pieces() -> Iterator[Iterator[str]]:
        start = 0
        while start < len(text):
            end = text.find("\n", start + _PIECE) + 1 or len(text)
            if dialect.is_aligned:
                yield (f"{line.strip()}\n" for line in io.StringIO(text[start:end].replace("\t", " ")))
            else:
                yield io.StringIO(text[start:end])
            start = end

    return itertools.chain.from_iterable(pieces())


def _reader(lines: Iterator[str], dialect: Dialect) -> Iterator[list[str]]:
    is_padded = dialect.is_aligned or dialect.separator != " "
    return csv.reader(lines, delimiter=dialect.separator or _NO_SEPARATOR, skipinitialspace=is_padded)


def _numbers(rows: list[list[str]], first: int) -> Indices:
    """The line on which each row starts, and then the next. A quoted cell may hold line ends."""
    return np.cumsum([first, *(1 + "".join(cells).count("\n") for cells in rows)])


def _blocks(text: str, dialect: Dialect) -> Iterator[tuple[Indices, list[list[str]]]]:
    reader, first = _reader(itertools.chain(_lines(text, dialect), [_LAST_ROW]), dialect), 1
    while True:
        rows: list[list[str]] = []
        try:
            rows.extend(itertools.islice(reader, BLOCK))
        except csv.Error as error:
            message = f"row {_numbers(rows, first)[-1]} cannot be read: {error}"
            raise DataError(message, "look for a quote that is never closed") from None
        if not rows:
            return
        following = reader.line_num + 1  # type: ignore[attr-defined]
        numbers = np.arange(first, following) if following - first == len(rows) else _numbers(rows, first)[:-1]
        if rows[-1] == [_LAST_ROW]:
            rows[-1] = []
        elif rows[-1] and rows[-1][-1].endswith(f"\n{_LAST_ROW}"):
            raise DataError(f"row {numbers[-1]} opens a quote that is never closed", "")
        yield numbers, rows
        first = following


def read_delimited(text: str, dialect: Dialect) -> Sheet:
    """Each line of `text` ends in a line feed."""
    return Sheet(_blocks(text, dialect))


def first_rows(text: str, dialect: Dialect, most: int = 2 * HEADINGS_WITHIN) -> list[Row]:
    """Those that are not empty, up to any fault, which is raised when the whole text is read."""
    lines, copies = itertools.tee(_lines(text, dialect))
    found: list[Row] = []
    number = 1
    try:
        for cells in _reader(lines, dialect):
            taken = list(itertools.islice(copies, 1 + "".join(cells).count("\n")))
            if any(cells := [cell.strip() for cell in cells]):
                found.append(Row(number, cells, taken[0].rstrip("\n")))
            if len(found) == most:
                break
            number += len(taken)
    except csv.Error:
        pass
    return found
