"""CSV and TSV. The encoding and the separator are those under which the wanted heading appears."""

from __future__ import annotations

import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterator

from rarelang.data.sheet import DataError, Row, Sheet, places_of
from rarelang.support.decoding import decodings

HEADER_WITHIN = 200  # rows

_SEPARATORS = ",;\t|"
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "mac_roman", "cp850", "cp1254", "cp1253", "cp932", "gbk", "cp949", "big5")
_NO_SEPARATOR, _LAST_ROW = "\x1f", "\x1e"


def _rows(text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(f"{text}\n{_LAST_ROW}", newline=None), delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if cells and cells[-1].endswith(_LAST_ROW):
                if cells != [_LAST_ROW]:
                    raise DataError(f"row {number} opens a quote that is never closed", "")
            elif any(cells := [cell.strip() for cell in cells]):
                yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"row {number} cannot be read: {error}", "look for a quote that is never closed") from None


def _first_rows(text: str, separator: str) -> list[Row]:
    found: list[Row] = []
    with contextlib.suppress(DataError):  # under the right separator, it is raised again
        found.extend(itertools.islice(_rows(text, separator), HEADER_WITHIN))
    return found


def _header_width(text: str, separator: str, column: str) -> int:
    return max((len(cells) for _, cells in _first_rows(text, separator) if places_of(column, cells)), default=0)


def _sheet(text: str, separator: str) -> Sheet:
    return Sheet(list(_rows(text, separator)), separator="" if separator == _NO_SEPARATOR else separator)


def read_delimited(raw: bytes, column: str) -> Sheet:
    fallback = None
    for text, _ in decodings(raw, _CODE_PAGES):
        text, separators = text.lstrip("\ufeff").rstrip("\x1a"), _SEPARATORS
        if declared := re.match(r'"?sep=([^"\r\n])"?(?=[\r\n])', text):  # Excel's own mark
            text, separators = text[declared.end() :], declared[1]
        widths = {separator: _header_width(text, separator, column) for separator in separators}
        best = max(widths, key=widths.__getitem__)
        if widths[best]:
            return _sheet(text, best if widths[best] > 1 else _NO_SEPARATOR)  # in one column, 1,5 is one number
        fallback = fallback or (text, max(separators, key=text[:10_000].count))
    if fallback is None:
        raise DataError("the file is not text in an encoding that can be told", "save it as CSV in UTF-8, or as xlsx")
    return _sheet(*fallback)
