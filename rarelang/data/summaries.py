"""Rows that sum up others. Read as data, a total would be the largest claim."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence

from rarelang.data.sheet import DataError, Row, shown

_WORDS = (
    r"(sub-?)?totals?|sum|summe|gesamt|ergebnis|somme|totaal|totale|average|mean|median|max(imum)?|min(imum)?|count"
)
_ALONE = re.compile(rf"(grand )?({_WORDS})[: ]*", re.IGNORECASE)
_WITHIN = re.compile(rf"\b({_WORDS})\b", re.IGNORECASE)


def _is_total(value: float, parts: Sequence[float], fewest: int = 2) -> bool:
    return len(parts) >= fewest and value != 0 and math.isclose(value, sum(parts), rel_tol=1e-6)


def _label(cells: list[object]) -> str:
    return next((cell for cell in cells if isinstance(cell, str) and len(cell) < 60 and _WITHIN.search(cell)), "")


def check_summaries(rows: Sequence[Row], values: Sequence[float], warn: Callable[[str, str], None]) -> None:
    """Such a word may also be a category, as in a total loss. So the figures must bear it out, or its place."""
    labels = [_label(cells) for _, cells in rows]
    is_bare = [sum(cell != "" for cell in cells) == 1 for _, cells in rows]
    has_details = sum(is_bare) < 0.7 * len(rows)
    suspects = [place for place, label in enumerate(labels) if label or (is_bare[place] and has_details)]
    skipped = set(suspects)
    whole = math.fsum(value for place, value in enumerate(values) if place not in skipped)
    for before, place, after in zip([-1, *suspects], suspects, [*suspects[1:], len(rows)], strict=False):
        value, label = values[place], labels[place]
        sums = (values[before + 1 : place], values[place + 1 : after], [whole, 0] * (len(rows) - len(suspects) > 1))
        is_unique = bool(label) and len(suspects) < 20 and labels.count(label) == 1
        is_at_an_end = skipped.issuperset(range(place, len(rows))) if is_unique else False
        if any(_is_total(value, parts) for parts in sums) or (is_at_an_end and _ALONE.fullmatch(label)):
            name = f", {shown(label)}," if label else ""
            raise DataError(f"row {rows[place][0]}{name} sums up other rows", "delete it")
        if is_unique:
            warn(f"row {rows[place][0]}, {shown(label)}, is read as data", "if it sums up other rows, delete it")
    for place, rest in ((0, values[1:]), (-1, values[:-1])):
        if _is_total(values[place], rest, fewest=4):
            warn(f"row {rows[place][0]} is the sum of the others", "if it is a total, delete it")
