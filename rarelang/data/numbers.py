"""Cells to numbers. A column has one way of writing them, which all its cells must fit.

Patterns run over a whole column at a time, as one text with a `GAP` on either side of each cell.
"""

from __future__ import annotations

import functools
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rarelang.data.sheet import GAP, STORED, Cells, DataError, Indices, Warn, shown

UNCOMPUTED = "a formula that was never calculated"  # stands in a workbook's cell in place of a value
RECALCULATE = "open the file in a spreadsheet, have it recalculate everything, and save it"

_MISSING = frozenset(("", "na", "nan", "null", ".", "n/a", "#n/a"))
_CURRENCY = r"[A-Z]{0,2}[$€£¥₹₩]|USD|EUR|GBP|CHF|JPY|CAD|AUD|CNY|SEK|NOK|DKK|PLN|INR|BRL|kr\.?|zł"
_POWER = "[eE][-+]?[0-9]{1,4}"
_DRESSED = re.compile(
    rf"(?P<sign>[-+])? ?(?P<before>{_CURRENCY})? ?(?P<inner>[-+])?(?P<digits>[0-9.,][0-9.,' _]*?)"
    rf"(?P<power>{_POWER})?(?P<last>-)? ?(?P<after>%|{_CURRENCY})?"
)
_IN_BRACKETS = re.compile(rf"({_CURRENCY})? ?\( ?(.*?) ?\)")
_TWO_CELLS = re.compile(r"[0-9](\s*[\t\n]\s*|  +)[0-9]")
_LOOKALIKES = str.maketrans("−–‒’‘０１２３４５６７８９．，－", "---''0123456789.,-")
_MARK_NAMES = {".": "point", ",": "comma"}
_GROUP_MARKS = {".": ",' _", ",": ".' _"}


def _bare_number(mark: str) -> str:
    point, gaps = re.escape(mark), list(map(re.escape, _GROUP_MARKS[mark]))
    thousands = "|".join(f"(?:{gap}[0-9]{{3}})+" for gap in gaps)
    grouped = f"[1-9][0-9]{{0,2}}(?:{thousands})|[1-9][0-9]?(?:{gaps[0]}[0-9]{{2}})+{gaps[0]}[0-9]{{3}}"
    return f"[-+]?+(?:[0-9]++|{grouped}|(?={point}[0-9]))(?:{point}[0-9]*+|)(?:{_POWER}|)"


_BARE = {mark: re.compile(_bare_number(mark)) for mark in _MARK_NAMES}
_MISFIT = {mark: re.compile(rf"{GAP}(?!{bare.pattern}{GAP}|\Z)") for mark, bare in _BARE.items()}
_NEITHER = re.compile(rf"{GAP}(?!{_BARE['.'].pattern}{GAP}|{_BARE[','].pattern}{GAP}|\Z)")
_NO_DIGIT = re.compile(rf"{GAP}[^0-9{GAP}]*+(?={GAP})")
_MARK = re.compile("[.,]")


def _joined(cells: Cells) -> str:
    return f"{GAP}{GAP.join(cells)}{GAP}"


def _positions(pattern: re.Pattern[str], joined: str) -> Iterator[int]:
    """Of the cells in which a match starts, or just before which."""
    position, counted = -1, 0
    for match in pattern.finditer(joined):
        position, counted = position + joined.count(GAP, counted, match.start() + 1), match.start() + 1
        yield position


def _first(pattern: re.Pattern[str], joined: str) -> int | None:
    return next(_positions(pattern, joined), None)


def _undressed(cell: str) -> tuple[str, str]:
    """The sign, digits and power of a cell, and its unit. For what is no number, the first is empty."""
    if _TWO_CELLS.search(cell):
        return "", ""
    text = " ".join((cell if cell.isascii() else unicodedata.normalize("NFC", cell).translate(_LOOKALIKES)).split())
    if text.startswith('="') and text.endswith('"'):  # how spreadsheets keep a number as text
        text = text[2:-1]
    text = text.removeprefix("'")
    if in_brackets := _IN_BRACKETS.fullmatch(text):
        text = f"-{in_brackets[1] or ''}{in_brackets[2]}"
    if (parts := _DRESSED.fullmatch(text)) is None:
        return "", ""
    sign, before, inner, digits, power, last, after = parts.groups("")
    if after == "%":
        power = f"e{int(power[1:] or 0) - 2}"
    return "" if before and after else f"{sign}{inner}{last}{digits}{power}", before or after


def marks_of(cell: str) -> set[str]:
    """The decimal marks with which a cell is a number."""
    bare = "0" if cell.startswith(STORED) else _undressed(cell)[0]
    return {mark for mark, pattern in _BARE.items() if pattern.fullmatch(bare)}


@functools.lru_cache(maxsize=1024)  # each column of a file looks at the same last rows
def is_number(cell: str) -> bool:
    return bool(marks_of(cell))


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def without_digits(cells: Cells) -> list[int]:
    return list(_positions(_NO_DIGIT, _joined(cells)))


class _Source(NamedTuple):
    """The cells as the file has them, for messages."""

    cells: Cells
    rows: Indices

    def quote(self, position: int) -> str:
        return f"row {self.rows[position]} has {shown(self.cells[position])}"

    def no_number(self, position: int) -> DataError:
        row, cell = self.rows[position], self.cells[position]
        if cell == UNCOMPUTED:
            return DataError(f"row {row} has {UNCOMPUTED}, so the file does not hold its value", RECALCULATE)
        message = f"{self.quote(position)}, which is not a number" if cell else f"row {row} has no value"
        if is_missing(cell):
            return DataError(message, 'to leave out the rows with a missing value, add missing = "skip"')
        return DataError(message, "correct it, or delete the row")

    def clash(self, first: int, second: int, cause: str) -> DataError:
        message = f"{self.quote(first)} and {self.quote(second)}, which {cause}"
        return DataError(message, "write all the numbers of a column in one way")


def _floats(joined: str, mark: str) -> NDArray[np.float64]:
    for gap in _GROUP_MARKS[mark]:
        joined = joined.replace(gap, "")
    texts = joined.replace(",", ".").split(GAP)[1:-1]
    values = np.fromiter(map(float, texts), float, len(texts))
    if "e-" in joined or "E-" in joined or "0" * 300 in joined:
        for position in np.flatnonzero(values == 0):
            if re.match("[^eE]*[1-9]", texts[position]):  # too small for a double
                values[position] = np.nan
    return values


def _doubtful_mark(source: _Source, joined: str, position: int, separator: str, warn: Warn) -> str:
    """For a column that is a list of numbers under either mark."""
    bare = _joined([joined.split(GAP, position + 2)[position + 1]])
    readings = {mark: _floats(bare, mark)[0] for mark in _MARK_NAMES}
    message = f"{source.quote(position)}, which could be {' or '.join(f'{x:.15g}' for x in sorted(readings.values()))}"
    hint = 'say which mark the decimals follow: add decimal = "." or decimal = ","'
    # Three decimals throughout is also what a program writes, and no spreadsheet pairs it with semicolons.
    fraction = r"(\.[0-9]{3})" + "?" * (separator in (",", " "))
    if separator == ";" or re.search(rf"{GAP}(?!{STORED}?-?[0-9]+{fraction}{GAP}|\Z)", _joined(source.cells)):
        raise DataError(message, hint)
    warn(f"{message}, and is taken as {readings['.']:.15g}", hint)
    return "."


def _decimal_mark(source: _Source, joined: str, misfits: dict[str, int | None], separator: str, warn: Warn) -> str:
    fitting = [mark for mark, misfit in misfits.items() if misfit is None]
    if len(fitting) == 2 and (position := _first(_MARK, joined)) is not None:
        return _doubtful_mark(source, joined, position, separator, warn)
    if fitting:
        return fitting[0]
    if (position := _first(_NEITHER, joined)) is not None:
        raise source.no_number(position)
    if len(misfits) == 2:
        raise source.clash(misfits[","] or 0, misfits["."] or 0, "have different decimal marks")
    ((mark, misfit),) = misfits.items()
    raise DataError(f"{source.quote(misfit or 0)}, which is not a number with a decimal {_MARK_NAMES[mark]}", "")


def _misfits(joined: str, marks: str) -> dict[str, int | None]:
    """The first cell that is no bare number, for each decimal mark that is worth trying."""
    if "." not in joined and "," not in joined:
        marks = marks[0]
    return {mark: _first(_MISFIT[mark], joined) for mark in marks}


def _require_one_unit(source: _Source, units: dict[int, str], values: NDArray[np.float64]) -> None:
    """A bare number may stand among amounts of money, but not among percentages."""
    first, unit = next(iter(units.items()))
    differs = values != 0 if unit == "%" else np.zeros(len(values), bool)
    differs[list(units)] = [each != unit for each in units.values()]
    if differs.any():
        raise source.clash(first, int(differs.argmax()), "are in different units")


def numbers_of(cells: Cells, rows: Indices, decimal: str | None, separator: str, warn: Warn) -> NDArray[np.float64]:
    """`rows` has the number of each cell's row."""
    source, bare, joined, marks = _Source(cells, rows), cells, _joined(cells), decimal or ".,"
    stored = [place for place, cell in enumerate(cells) if cell.startswith(STORED)] if STORED in joined else []
    if stored:
        joined = _joined(bare := ["0" if cell.startswith(STORED) else cell for cell in cells])
    misfits, units = _misfits(joined, marks), {}
    if None not in misfits.values():
        bare = list(bare)
        for position in _positions(_NEITHER, joined):
            bare[position], unit = _undressed(cells[position])
            if not bare[position]:
                break
            if unit:
                units[position] = unit
        misfits = _misfits(joined := _joined(bare), marks)
    values = _floats(joined, _decimal_mark(source, joined, misfits, separator, warn))
    values[stored] = [float(cells[position]) for position in stored]
    if not np.isfinite(values).all():
        raise source.no_number(int(np.isfinite(values).argmin()))
    if units:
        _require_one_unit(source, units, values)
    return values
