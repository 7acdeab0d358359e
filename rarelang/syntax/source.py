"""A model's text, from bytes as editors save them."""

from __future__ import annotations

import codecs
from functools import cached_property
from pathlib import Path

from rarelang.errors import ModelError, Span
from rarelang.syntax.typography import as_seen, plain_code

LARGEST_FILE = 2_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _encoding(raw: bytes) -> str:
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name
    even, odd = raw[0::2].count(0), raw[1::2].count(0)  # in UTF-16, every other byte of ASCII text is zero
    if max(even, odd) > len(raw) / 4 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _too_long(name: str) -> ModelError:
    return ModelError(f"the model is longer than {LARGEST_FILE:,} characters", Span(name))


class Source:
    def __init__(self, name: str, text: str) -> None:
        if len(text) > LARGEST_FILE:
            raise _too_long(name)
        self.name = name
        self.text = as_seen(text)
        self.code = plain_code(self.text)

    @classmethod
    def read(cls, path: Path) -> Source:
        with path.open("rb") as file:
            raw = file.read(4 * LARGEST_FILE + 8)
        if len(raw) > 4 * LARGEST_FILE + 4:
            raise _too_long(str(path))
        encoding = _encoding(raw)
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
