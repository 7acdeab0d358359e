"""Reads every value under a heading, or says why not."""

from __future__ import annotations

import functools
import itertools
import weakref
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rarelang.data import layout
from rarelang.data.files import DataFile
from rarelang.data.numbers import is_missing, numbers_of, without_digits
from rarelang.data.sheet import MOST_ROWS, DataError, Indices, Sheet, shown, too_many_rows
from rarelang.data.summaries import check_summaries
from rarelang.data.tables import Table


class Request(NamedTuple):
    column: str
    sheet: str | None = None
    decimal: str | None = None
    skips_missing: bool = False


class Column(NamedTuple):
    values: NDArray[np.float64]
    sheet: Sheet
    rows: Indices  # the number of each value's row
    skipped: Indices  # and of those that were left out for a missing value
    warnings: tuple[tuple[str, str], ...]  # each with its hint


_READ: weakref.WeakKeyDictionary[DataFile, dict[Request, Column]] = weakref.WeakKeyDictionary()


def read_column(file: DataFile, request: Request) -> Column:
    read = _READ.setdefault(file, {})
    if request not in read:
        read[request] = _column(file, request)
    return read[request]


def side_by_side(columns: Sequence[Column], headings: Sequence[str]) -> Column:
    """A matrix. A row that one column leaves out is left out of all."""
    first, skipped = columns[0], functools.reduce(np.union1d, (each.skipped for each in columns))
    kept = [~np.isin(each.rows, skipped) for each in columns]
    for heading, each, own in zip(headings, columns, kept, strict=True):
        if each.sheet is not first.sheet or not np.array_equal(each.rows[own], first.rows[kept[0]]):
            raise DataError(f"{shown(headings[0])} and {shown(heading)} do not fill the same rows", "read them apart")
    if not kept[0].any():
        raise DataError("every row has a missing value", "")
    values = np.column_stack([each.values[own] for each, own in zip(columns, kept, strict=True)])
    warnings = list(dict.fromkeys(warning for each in columns for warning in each.warnings))
    if all(len(each.skipped) < len(skipped) for each in columns):
        warnings.append((f"in all, {len(skipped):,} rows are left out, which leaves {len(values):,}", ""))
    return Column(values, first.sheet, first.rows[kept[0]], skipped, tuple(warnings))


def _column(file: DataFile, request: Request) -> Column:
    warnings: list[tuple[str, str]] = []

    def warn(message: str, hint: str) -> None:
        warnings.append((message, hint))

    table = layout.body_of(file.table(request.column, request.sheet, request.decimal, warn), warn)
    if len(table) > MOST_ROWS:
        raise too_many_rows()
    if not len(table):
        raise DataError(f"there is no value under the heading {shown(request.column)}", "")
    cells = table.column(table.place)
    wordy = without_digits(cells)
    layout.require_one_table(table, cells, wordy, warn)
    layout.require_width(table)
    warnings += itertools.islice(layout.doubts(table), 5)
    missing = [position for position in wordy if is_missing(cells[position])] if request.skips_missing else []
    skipped = np.union1d(table.numbers[missing], _empty_cells(table)).astype(np.intp)
    if missing:
        is_kept = np.ones(len(cells), bool)
        is_kept[missing] = False
        table, cells = table.only(np.flatnonzero(is_kept)), list(itertools.compress(cells, is_kept.tolist()))
    if not cells:
        raise DataError(f"every value under the heading {shown(request.column)} is missing", "")
    if len(skipped):
        count = (
            "1 row has a missing value and is"
            if len(skipped) == 1
            else f"{len(skipped):,} rows have a missing value and are"
        )
        listing = ", ".join(map(str, skipped[:5])) + ", ..." * (len(skipped) > 5)
        warn(f"in {shown(request.column)}, {count} left out, which leaves {len(cells):,}", f"see row {listing}")
    values = numbers_of(cells, table.numbers, request.decimal, table.separator or "", warn)
    check_summaries(table, values, warn)
    values.flags.writeable = False
    return Column(values, table.sheet, table.numbers, skipped, tuple(warnings))


def _empty_cells(table: Table) -> Indices:
    """In a file of one column, pandas writes a missing value as `""`, which makes an empty row."""
    sheet, within = table.sheet, slice(table.top, None)
    if len(table.headings) > 1 or table.separator is None:
        return table.rows[:0]
    return sheet.numbers[within][(sheet.widths[within] == 1) & (sheet.filled[within] == 0)]
