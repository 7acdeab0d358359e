"""Opens a data file, and keeps what was read of it for as long as its bytes stay the same."""

from __future__ import annotations

import functools
import itertools
from pathlib import Path
from typing import Protocol

from rarelang.data.sheet import DataError, Warn
from rarelang.data.tables import Table
from rarelang.data.text_files import TextFile
from rarelang.errors import nearest

LARGEST_FILE = 500_000_000  # bytes, or 100 for each of the most rows


class DataFile(Protocol):
    def table(self, column: str, sheet: str | None, decimal: str | None, warn: Warn) -> Table: ...


def _bytes_of(path: Path) -> bytes:
    try:
        if not path.is_file():
            others = [each.name for each in itertools.islice(path.parent.glob("*"), 1000)]
            hint = nearest(path.name, others) or "a path starts from the model's folder"
            raise DataError("there is no such file", hint)
        if path.stat().st_size > LARGEST_FILE:
            message = f"the file is larger than {LARGEST_FILE // 10**6} MB"
            raise DataError(message, "save the column in a file of its own")
        return path.read_bytes()
    except (OSError, ValueError) as error:
        raise DataError(f"cannot read it: {str(getattr(error, 'strerror', error)).lower()}", "") from None


def _parsed(raw: bytes) -> DataFile:
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError("the file is an xls workbook, or has a password", "save it as xlsx with no password, or as CSV")
    if not raw.startswith(b"PK\x03\x04"):
        return TextFile(raw)
    from rarelang.data.workbooks import Workbook

    return Workbook(raw)


@functools.lru_cache(maxsize=8)  # each point of a sweep opens its files again
def _latest(path: Path) -> dict[bytes, DataFile]:
    return {}


def open_file(path: Path) -> DataFile:
    raw, latest = _bytes_of(path), _latest(path.resolve())
    if (file := latest.get(raw)) is None:
        latest.clear()
        file = latest[raw] = _parsed(raw)
    return file
