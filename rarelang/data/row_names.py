"""R's `write.table` starts each row with a name, and gives the names no heading.

Such rows have one cell more than the headings. So have those in which a separator has split a number, as in `1,250`.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence

from rarelang.data.delimited import Row
from rarelang.data.numbers import is_missing, is_number, marks_of
from rarelang.data.sheet import DataError, Warn, shown

_NO_CHANCE = 10  # that the whole parts of so many numbers count the rows
_FEWEST_SHUFFLED = 5
_HINT = "have R write quotes around the names, or leave the names out with row.names = FALSE"


def _is_quoted(row: Row, separator: str) -> bool:
    """As R writes it: the name is in quotes, and no number is."""
    rest = re.fullmatch(rf' *"(?:[^"]|"")*" *{re.escape(separator)}(.*)', row.line)
    return rest is not None and not any(is_number(cell) and f'"{cell}"' in rest[1] for cell in row.cells[1:])


def _rise(names: Sequence[str]) -> bool:
    are_whole = all(re.fullmatch("[0-9]{1,18}", name) for name in names)
    return are_whole and all(int(before) < int(after) for before, after in itertools.pairwise(names))


def _count(names: Sequence[str]) -> bool:
    """From 0 or from 1. A table that has been sorted has them in another order."""
    if len(names) >= _FEWEST_SHUFFLED:
        names = sorted(names, key=lambda name: (len(name), name))
    return len(names) > 1 and _rise(names) and int(names[0]) <= 1 and int(names[-1]) - int(names[0]) == len(names) - 1


def _may_name_rows(names: Sequence[str]) -> bool:
    return _rise(names) or _count(names) or not any(map(is_number, names))


def _are_no_fractions(parts: Sequence[str]) -> bool:
    """Whoever writes decimals either pads them all with zeros, or pads none."""
    lengths = set(map(len, parts))
    is_padded = any(len(part) > 2 and part.endswith("0") for part in parts)
    return len(lengths) > 1 and is_padded and not any(re.match("0[0-9]", part) for part in parts)


def _may_be_split(rows: Sequence[Row], separator: str) -> bool:
    """Whether some two cells side by side may be one number in every row."""
    counts = _count([row.cells[0] for row in rows])  # such a name is no part of a number
    if separator not in ", " or (counts and separator == " ") or any('"' in row.line for row in rows):
        return False
    has_points = any(marks_of(cell) == {"."} for row in rows[:20] for cell in row.cells)
    for place in range(counts, len(rows[0].cells) - 1):
        joined = (marks_of(separator.join(row.cells[place : place + 2])) for row in rows)
        marks = ({"."} if has_points else {".", ","}).intersection(*joined)
        if marks and not _are_no_fractions([row.cells[place + 1] for row in rows]):
            return True
    return False


def _beside_one_column(rows: Sequence[Row], separator: str, decimal: str | None, warn: Warn) -> bool:
    """Without quotes, `1,250` and `1 250` are as good a name and a value as they are one number."""
    names, values = [row.cells[0] for row in rows], [row.cells[1] for row in rows]
    joined = sum(is_number(row.line.strip()) for row in rows)
    if not all(is_number(value) or is_missing(value) for value in values[:20]) or (separator == decimal and joined):
        return False
    if joined < len(rows):
        return _count(names) or (_may_name_rows(names) and joined <= len(rows) / 2)
    if len(rows) == 1 or any(re.match("0[0-9]", value) for value in values):
        return False
    if _count(names) and (_are_no_fractions(values) or (len(rows) >= _NO_CHANCE and len(set(values)) > 1)):
        return True
    if not (_count(names) or (len(rows) >= (3 if _rise(names) else _FEWEST_SHUFFLED) and _are_no_fractions(values))):
        return False
    message = f"row {rows[0].number} has {shown(rows[0].line)}, which could be one number, or a row's name and a value"
    hint = f'if it is one number, add decimal = "," or "."; otherwise {_HINT}'
    if decimal is not None and all(decimal in marks_of(row.line.strip()) for row in rows):
        return False
    if len(rows) > 2 and max(map(len, values)) > 2:
        raise DataError(message, hint)
    warn(f"{message}, and is taken as one number", hint)  # so few short numbers count up by chance
    return False


def has_row_names(width: int, rows: Sequence[Row], separator: str, decimal: str | None, warn: Warn) -> bool:
    """`rows` are the first under the headings, of which there are `width`."""
    if not rows or any(len(row.cells) != width + 1 for row in rows):
        return False
    names, are_quoted = [row.cells[0] for row in rows], all(_is_quoted(row, separator) for row in rows)
    if not any(row.cells[-1] for row in rows):
        if are_quoted and _count(names):
            warn("each row ends in a separator, which is left out", "if the rows have names, give those a heading")
        return False
    if are_quoted:
        return True
    if len(set(names)) < len(names) or not all(names):
        return False
    if width == 1:
        found = _beside_one_column(rows, separator, decimal, warn)
    else:
        found = _may_name_rows(names) and not _may_be_split(rows, separator)
    if found:
        message = f"each row has a cell more than the headings, so its first, as {shown(names[0])}, is taken as a name"
        warn(message, "to settle it, give every column a heading")
    return found
