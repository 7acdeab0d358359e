"""What calamine would get wrong in a worksheet, found in its XML beforehand.

It gives an error, and a formula with no saved value, as an empty cell. It gives the 0 that a writer stores for a
formula that it cannot calculate as a number. And it fills the whole rectangle that the cells span.
"""

from __future__ import annotations

import re
from typing import NamedTuple

from rarelang.data.numbers import UNCOMPUTED
from rarelang.data.sheet import DataError

_LARGEST_AREA = 40_000_000  # cells
_ERROR_TYPE = re.compile(rb"""(<(?:\w+:)?c\s(?:[^>]*?\s)?t=["'])e(?=["'])""")
_FORMULA_CELL = re.compile(
    rb"<(?P<ns>\w+:|)c(?P<attributes>\s[^>]*+|)>\s*<(?P=ns)f(?P<formula>\s[^>]*+|/?)>(?:[^<]*</(?P=ns)f>)?\s*"
    rb"(?P<saved><(?P=ns)v(?:\s[^>]*+|/?)>(?:(?P<value>[^<]*)</(?P=ns)v>)?)?\s*</(?P=ns)c>"
)
_TYPE = re.compile(rb"""\st=["'](\w+)["']""")
_ADDRESS = re.compile(rb"""\sr=["']([A-Z]+)(\d+)""")
_ARRAY = re.compile(rb"""(?=.*\st=["']array).*\sref=["']([A-Z]+)(\d+):([A-Z]+)(\d+)""")
_FILLED_CELL = re.compile(rb"""c\s(?:[^>]*?\s)??r=["']([A-Z]+)(\d+)[^>]*+(?<!/)>""")


class Worksheet(NamedTuple):
    xml: bytes  # with text in the cells at fault
    arrays: list[tuple[range, range]]  # the rows and places of uncalculated array formulas, which hold a plain 0
    unsure: dict[int, int]  # by place, the first row with a formula saved as 0 among others that have values


def _place(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters))) - 1


def _require_small_area(xml: bytes) -> None:
    if found := _FILLED_CELL.findall(xml):
        right, bottom = max({letters for letters, _ in found}, key=_place), max(int(row) for _, row in found)
        if (_place(right) + 1) * bottom > _LARGEST_AREA:
            message = f"its cells reach column {right.decode()} and row {bottom}, which makes over {_LARGEST_AREA:,}"
            raise DataError(message, "delete any stray cell, or save the column in a file of its own")


def _saved(cell: re.Match[bytes]) -> str:
    """What a formula's cell holds: nothing, zero, another number, or text, which may be empty."""
    kind, value = _TYPE.search(cell["attributes"]), (cell["value"] or b"").strip()
    if kind is not None and kind[1] != b"n":
        return "text" if cell["saved"] else "nothing"
    return "number" if value.strip(b"0.") else "zero" if value else "nothing"


def _column(cell: re.Match[bytes]) -> bytes | None:
    return address[1] if (address := _ADDRESS.search(cell["attributes"])) else None


def mended(xml: bytes, is_calculated: bool) -> Worksheet:
    """A writer that does not calculate stores 0, unless its user gives it the value, as other rows then show."""

    def mend(cell: re.Match[bytes]) -> bytes:
        saved = _saved(cell)
        if saved in ("number", "text") or (saved == "zero" and is_calculated):
            return cell[0]
        if saved == "zero" and (address := _ADDRESS.search(cell["attributes"])) and address[1] in given:
            unsure.setdefault(_place(address[1]), int(address[2]))
            return cell[0]
        if array := _ARRAY.match(cell["formula"]):
            arrays.append((range(int(array[2]) - 1, int(array[4])), range(_place(array[1]), _place(array[3]) + 1)))
        prefix, attributes = cell["ns"], _TYPE.sub(b"", cell["attributes"])
        return b'<%bc%b t="str"><%bv>%b</%bv></%bc>' % (prefix, attributes, prefix, UNCOMPUTED.encode(), prefix, prefix)

    _require_small_area(xml)
    arrays: list[tuple[range, range]] = []
    unsure: dict[int, int] = {}
    if b'"e"' in xml or b"'e'" in xml:
        xml = _ERROR_TYPE.sub(rb"\1str", xml)
    if b"<f" in xml or b":f" in xml:
        given = {
            _column(cell) for cell in _FORMULA_CELL.finditer(b"" if is_calculated else xml) if _saved(cell) == "number"
        }
        xml = _FORMULA_CELL.sub(mend, xml)
    return Worksheet(xml, arrays, unsure)
