"""Cells to numbers. A column has one way of writing them, which all its cells must fit."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from rarelang.data.sheet import UNCOMPUTED, DataError, shown

Cell = tuple[int, Any]  # with the number of its row

_CURRENCY = r"[A-Z]{0,2}[$€£¥₹₩]|USD|EUR|GBP|CHF|JPY|CAD|AUD|CNY|SEK|NOK|DKK|PLN|INR|BRL|kr\.?|zł"
_DRESSED = re.compile(
    rf"(?P<sign>[-+])? ?(?P<before>{_CURRENCY})? ?(?P<inner>[-+])?(?P<digits>[0-9.,][0-9.,' _]*?)"
    rf"(?P<power>[eE][-+]?[0-9]{{1,4}})?(?P<last>-)? ?(?P<after>%|{_CURRENCY})?"
)
_LOOKALIKES = str.maketrans("−–‒’‘０１２３４５６７８９．，－", "---''0123456789.,-")
_GROUPED = r"[1-9][0-9]{{0,2}}(?P<gap>[{0}' _])([0-9]{{3}}(?P=gap))*[0-9]{{3}}|[1-9][0-9]?({0}[0-9]{{2}})+{0}[0-9]{{3}}"
_WAYS = {
    mark: re.compile(rf"(?P<whole>[0-9]*|{_GROUPED.format(re.escape(other))})({re.escape(mark)}(?P<part>[0-9]*))?")
    for mark, other in (".,", ",.")
}
_MARK_NAMES = {".": "point", ",": "comma"}


class _Reading(NamedTuple):
    row: int
    text: Any
    values: dict[str, float]  # by decimal mark
    unit: str = ""


def _read_text(row: int, cell: str) -> _Reading:
    text = " ".join(unicodedata.normalize("NFC", cell).translate(_LOOKALIKES).split())
    text = re.sub(r'^="(.*)"$', r"\1", text).removeprefix("'")  # how spreadsheets keep a number as text
    if in_brackets := re.fullmatch(rf"({_CURRENCY})? ?\( ?(.*?) ?\)", text):
        text = f"-{in_brackets[1] or ''}{in_brackets[2]}"
    parts = _DRESSED.fullmatch(text)
    if parts is None or (parts["before"] and parts["after"]):
        return _Reading(row, cell, {})
    signs = "".join(parts[name] or "" for name in ("sign", "inner", "last"))
    values = {}
    for mark, way in _WAYS.items():
        if len(signs) < 2 and (number := way.fullmatch(parts["digits"])) and (number["whole"] or number["part"]):
            digits = f"{re.sub('[^0-9]', '', number['whole'])}.{number['part'] or 0}"
            power = int((parts["power"] or "e0")[1:]) - 2 * (parts["after"] == "%")
            value = float(f"{signs}{digits}e{power}")
            if math.isfinite(value) and (value or not digits.strip("0.")):
                values[mark] = value
    return _Reading(row, cell, values, parts["before"] or parts["after"] or "")


def _read(row: int, cell: Any) -> _Reading:
    if isinstance(cell, str):
        return _read_text(row, cell)
    is_number = type(cell) in (int, float) and abs(cell) < 1.7e308
    return _Reading(row, cell, dict.fromkeys(_WAYS, float(cell)) if is_number else {})


def is_number(cell: Any) -> bool:
    return bool(_read(0, cell).values)


def _differ(first: _Reading, second: _Reading, cause: str) -> DataError:
    rows = f"row {first.row} has {shown(first.text)} and row {second.row} has {shown(second.text)}"
    return DataError(f"{rows}, which {cause}", "write all the numbers of a column in one way")


def _require_one_unit(readings: Sequence[_Reading]) -> None:
    """A bare number may stand among amounts of money, but not among percentages."""
    first = next((each for each in readings if each.unit), None)
    for each in readings:
        if (
            first is not None
            and each.unit != first.unit
            and (each.unit or (first.unit == "%" and each.values.get(".")))
        ):
            raise _differ(first, each, "are in different units")


def _decimal_mark(readings: Sequence[_Reading], separator: str, warn: Callable[[str, str], None]) -> str:
    telling = {next(iter(each.values)): each for each in reversed(readings) if len(each.values) == 1}
    if len(telling) > 1:
        raise _differ(telling["."], telling[","], "have different decimal marks")
    doubtful = next((each for each in readings if len(set(each.values.values())) > 1), None)
    if telling or doubtful is None:
        return next(iter(telling), ".")
    either = " or ".join(f"{value:.15g}" for value in sorted(doubtful.values.values()))
    message = f"row {doubtful.row} has {shown(doubtful.text)}, which could be {either}"
    hint = 'say which mark the decimals follow: add decimal = "." or decimal = ","'
    texts = [str(each.text) for each in readings]
    # Three decimals throughout is also what a program writes, and no spreadsheet pairs it with semicolons.
    is_plain = all(re.fullmatch(r"-?[0-9]+\.[0-9]{3}" + r"|-?[0-9]+" * (separator == ","), text) for text in texts)
    if not is_plain or separator == ";":
        raise DataError(message, hint)
    warn(f"{message}, and is taken as {doubtful.values['.']:.15g}", hint)
    return "."


def numbers_of(
    cells: Sequence[Cell], decimal: str | None, separator: str, warn: Callable[[str, str], None]
) -> list[float]:
    readings = [_read(*cell) for cell in cells]
    for each in readings:
        if each.text == "":
            raise DataError(f"row {each.row} has no value", "fill it in, or delete the row")
        if each.text == UNCOMPUTED:
            raise DataError(f"row {each.row} has {UNCOMPUTED}", "open the file in a spreadsheet, and save it")
        if not each.values:
            raise DataError(
                f"row {each.row} has {shown(each.text)}, which is not a number", "correct it, or delete the row"
            )
        if decimal is not None and decimal not in each.values:
            message = (
                f"row {each.row} has {shown(each.text)}, which is not a number with a decimal {_MARK_NAMES[decimal]}"
            )
            raise DataError(message, "")
    _require_one_unit(readings)
    mark = decimal or _decimal_mark(readings, separator, warn)
    return [each.values[mark] for each in readings]
