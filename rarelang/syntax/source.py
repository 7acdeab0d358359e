"""A model's text, from bytes as editors save them."""

from __future__ import annotations

from pathlib import Path

from rarelang.errors import ModelError, Span
from rarelang.support.decoding import decodings
from rarelang.support.lazy import lazy
from rarelang.syntax.typography import as_seen, plain_code

LARGEST_FILE = 2_000_000


def _too_long(name: str) -> ModelError:
    return ModelError(f"the model is longer than {LARGEST_FILE:,} characters", Span(name))


class Source:
    def __init__(self, name: str, text: str, encoding: str = "utf-8") -> None:
        if len(text) > LARGEST_FILE:
            raise _too_long(name)
        self.name, self.as_typed, self.encoding = name, text, encoding
        self.text = as_seen(text)
        self.code = plain_code(self.text)

    @classmethod
    def read(cls, path: Path) -> Source:
        with path.open("rb") as file:
            return cls.decoded(str(path), file.read(4 * LARGEST_FILE + 8))

    @classmethod
    def decoded(cls, name: str, raw: bytes) -> Source:
        if len(raw) > 4 * LARGEST_FILE + 4:
            raise _too_long(name)
        for text, encoding in decodings(raw, ["cp1252"]):
            return cls(name, text, encoding)
        raise ModelError("the file is not text in an encoding that can be told", Span(name), "save it as UTF-8")

    @lazy
    def lines(self) -> list[str]:
        return self.text.split("\n")

    def span(self, line: int, column: int, end_line: int, end_column: int) -> Span:
        text = self.lines[line - 1]
        return Span(self.name, line, column, end_column if end_line == line else len(text) + 1, text)
