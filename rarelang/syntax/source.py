"""A model's text, from bytes as editors save them."""

from __future__ import annotations

import codecs
from functools import cached_property
from pathlib import Path

from rarelang.errors import ModelError, Span

LARGEST_FILE = 2_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Source:
    def __init__(self, name: str, text: str) -> None:
        if len(text) > LARGEST_FILE:
            raise ModelError(f"the model is longer than {LARGEST_FILE:,} characters", Span(name))
        self.name = name
        self.text = text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")

    @classmethod
    def read(cls, path: Path) -> Source:
        with path.open("rb") as file:
            raw = file.read(4 * LARGEST_FILE + 8)
        encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
        for attempt in (encoding, "cp1252") if encoding == "utf-8" else (encoding,):
            try:
                text = raw.decode(attempt)
            except UnicodeDecodeError:
                continue
            if "\0" not in text:
                return cls(str(path), text)
        raise ModelError("the file is not text in an encoding that can be told", Span(str(path)), "save it as UTF-8")

    @cached_property
    def lines(self) -> list[str]:
        return self.text.split("\n")

    def span(self, line: int, column: int, end_line: int, end_column: int) -> Span:
        text = self.lines[line - 1]
        return Span(self.name, line, column, end_column if end_line == line else len(text) + 1, text)
