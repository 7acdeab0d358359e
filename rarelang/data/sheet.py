"""A grid of cells, whatever file it came from."""

from __future__ import annotations

import unicodedata
from dataclasses import dataclass
from typing import Any

UNCOMPUTED = "a formula with no saved value"

Row = tuple[int, list[Any]]
"""Its number as an editor shows it, and its cells. An empty cell is an empty text."""


class DataError(Exception):
    """Its arguments are a message and a hint."""


@dataclass(frozen=True)
class Sheet:
    rows: list[Row]  # without the empty ones
    name: str = ""  # in a workbook
    separator: str = ""  # in a text file with several columns


def label_of(cell: Any) -> str:
    """A heading without what a reader would not notice."""
    text = f"{cell:.15g}" if isinstance(cell, float) else str(cell)
    visible = (letter for letter in unicodedata.normalize("NFKC", text) if unicodedata.category(letter) != "Cf")
    return " ".join("".join(visible).split())


def places_of(column: str, cells: list[Any]) -> list[int]:
    """Where a row has this heading. Letter case counts only if it tells two apart."""
    wanted, labels = label_of(column), list(map(label_of, cells))
    exact = [place for place, label in enumerate(labels) if label == wanted]
    return exact or [place for place, label in enumerate(labels) if label.casefold() == wanted.casefold()]


def shown(cell: Any) -> str:
    text = str(cell)
    return repr(text if len(text) <= 40 else f"{text[:37]}...")
