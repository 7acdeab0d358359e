"""One layout for a model's text. It keeps the line breaks and comments, and sets the indentation and spacing."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import NamedTuple

import lark

from rarelang.errors import ModelError, Span
from rarelang.syntax import tree
from rarelang.syntax.parser import parse, tokens
from rarelang.syntax.source import Source
from rarelang.syntax.typography import OPERATORS

_SPELLINGS = OPERATORS | {"**": "^", "∞": "inf"}
_OPENING, _CLOSING = ("(", "[", "{"), (")", "]", "}")
_INDENT = 2


class _Piece(NamedTuple):
    text: str
    kind: str  # operand, sign, comment, or the lexer's name for it
    breaks: int  # line breaks before it


def _comments_as_typed(source: Source) -> Iterator[str]:
    """With the invisible characters that some scripts need."""
    for seen, code, typed in zip(
        source.lines, source.code.split("\n"), re.split("\r\n?|\n", source.as_typed), strict=True
    ):
        if comment := re.match(r'(?:[^"#]|"[^"]*")*#', code):
            yield "#" + typed.split("#", seen[: comment.end()].count("#"))[-1].rstrip()


def _pieces(source: Source) -> Iterator[_Piece]:
    comments, end, last = _comments_as_typed(source), 0, ""
    final = lark.Token("END", "", start_pos=len(source.code), end_pos=len(source.code))
    for token in [*(each for each in tokens(source) if each.type != "_END" or each == ";"), final]:
        *befores, rest = re.split("#.*", source.code[end : token.start_pos])
        for before in befores:
            yield _Piece(next(comments), "comment", before.count("\n"))
        text = source.code[token.start_pos : token.end_pos]
        kind = "operand" if token.type in ("NAME", "NUMBER", "STRING") or text in (")", "]", "∞") else token.type
        kind = "sign" if text in ("+", "-") and last != "operand" else kind
        if token is not final:
            yield _Piece(_SPELLINGS.get(text, text), kind, rest.count("\n"))
        end, last = token.end_pos or 0, kind


def _space(before: _Piece, piece: _Piece) -> str:
    if piece.kind == "comment":
        return "  "
    if piece.text in ("(", "[") and (before.kind == "operand" or before.text == "first"):
        return ""
    if before.text in ("(", "[", "^", ":") or before.kind == "sign" or piece.text in (")", "]", ",", ";", "^"):
        return ""
    return "" if (piece.text == ":" and before.text != ",") or (before.text, piece.text) == ("{", "}") else " "


@dataclass
class _Bracket:
    outside: int  # the indentation of the statement or item in which it opens
    inside: int  # that of the lines within it


def _laid_out(source: Source) -> str:
    lines: list[str] = []
    opened: list[_Bracket] = []
    before, indent = None, 0
    for piece in _pieces(source):
        if before is None or (piece.breaks and not _joins(before, piece)):
            indent = 0 if not opened else opened[-1].outside if piece.text in _CLOSING else opened[-1].inside
            if before is not None and piece.breaks > 1 and before.text not in _OPENING and piece.text not in _CLOSING:
                lines.append("")
            lines.append(" " * indent + piece.text)
        else:
            if before.text in ("(", "[") and piece.kind != "comment":  # later lines stand under the first item
                opened[-1].inside = len(lines[-1])
            lines[-1] += _space(before, piece) + piece.text
        if piece.text in _OPENING:
            opened.append(_Bracket(indent, indent + _INDENT))
        elif piece.text in _CLOSING:
            indent = opened.pop().outside
        before = piece
    return "".join(f"{line}\n" for line in lines)


def _joins(before: _Piece, piece: _Piece) -> bool:
    return before.kind != "comment" and (piece.text == "{" or (before.text, piece.text) == ("}", "else"))


def _meaning(declarations: tuple[tree.Node, ...]) -> Iterator[object]:
    waiting: list[object] = [declarations]
    while waiting:
        item = waiting.pop()
        if isinstance(item, tree.Node):
            waiting += [getattr(item, each.name) for each in fields(item) if each.name != "span"]
        elif isinstance(item, tuple):
            waiting += item
        yield type(item) if isinstance(item, tree.Node) else len(item) if isinstance(item, tuple) else item


def formatted(source: Source) -> str:
    """With the file's own kind of line break and byte order mark. What comes out is parsed again, and compared."""
    meaning, text = list(_meaning(parse(source))), _laid_out(source)
    try:
        is_same = list(_meaning(parse(Source(source.name, text)))) == meaning
    except ModelError:
        is_same = False
    if not is_same:
        raise ModelError("a new layout would change the meaning, so the file is left as it is", Span(source.name))
    text = text.replace("\n", "\r\n") if "\r\n" in source.as_typed else text
    return "\ufeff" * source.as_typed.startswith("\ufeff") + text
