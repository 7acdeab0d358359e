"""xlsx, by openpyxl."""

from __future__ import annotations

import io
import itertools
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import openpyxl

from rarelang.data.sheet import UNCOMPUTED, DataError, Row, Sheet

_LARGEST_UNPACKED = 300_000_000
_MOST_CELLS = 10_000_000


def _rows(values: Any, formulas: Any, budget: Iterator[int]) -> Iterator[Row]:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some writers state too small a range, which would hide rows
    for number, (row, written) in enumerate(zip(values.values, formulas.values, strict=True), start=1):
        cells = [
            (value.strip() if isinstance(value, str) else value) if value is not None else UNCOMPUTED * bool(formula)
            for value, formula, _ in zip(row, written, budget, strict=False)
        ]
        if len(cells) < len(row):
            raise DataError(f"the workbook has over {_MOST_CELLS:,} cells", "save the column in a file of its own")
        if any(cell != "" for cell in cells):
            yield number, cells


def read_workbook(raw: bytes) -> list[Sheet]:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which hold no values
            if sum(each.file_size for each in zipfile.ZipFile(io.BytesIO(raw)).infolist()) > _LARGEST_UNPACKED:
                raise DataError("the workbook is too large", "save the column in a file of its own")
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=only).worksheets
                for only in (True, False)
            )
            budget = itertools.repeat(0, _MOST_CELLS)
            return [Sheet(list(_rows(*pair, budget)), pair[0].title) for pair in zip(values, formulas, strict=True)]
    except DataError:
        raise
    except Exception:  # a damaged archive fails in too many ways to list
        raise DataError("the file is not an xlsx workbook, or is damaged", "save it again as xlsx or CSV") from None
