"""The wording of syntax errors."""

from __future__ import annotations

import re
import unicodedata

import lark

from rarelang.errors import ModelError, Span, nearest
from rarelang.syntax.habits import fix_for_habit
from rarelang.syntax.source import Source

_KEYWORDS = ("param", "let", "latent", "walk", "step", "stop", "event", "estimate", "fn", "dist", "import")
_KINDS = {"NAME": "a name", "NUMBER": "a number", "STRING": "a quoted name", "_END": "the end of the line"}
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


def complaint(error: lark.UnexpectedInput, source: Source, parser: lark.Lark) -> ModelError:
    token = getattr(error, "token", None)
    at_end = token is not None and token.type == "$END"
    offset = len(source.code.rstrip()) if at_end else error.pos_in_stream or 0
    found = "" if at_end else str(token) if token is not None else source.code[offset]
    span = _span_at(source, offset, 1 if found.isspace() else len(found))
    before = span.source_line[: span.column - 1]
    expected = set(getattr(error, "accepts", None) or getattr(error, "allowed", None) or ())

    habit = fix_for_habit(source.code, offset)
    opener = _unclosed(source.code[:offset])
    if opener is not None and not habit and (at_end or (source.code[opener] != "{" and not before.strip())):
        bracket = source.code[opener]
        return ModelError(f"this {bracket} is never closed", _span_at(source, opener, 1), f"add a {_CLOSERS[bracket]}")
    if token is None:
        name = unicodedata.name(found, f"U+{ord(found):04X}").lower()
        return ModelError(f"unexpected character {found!r} ({name})", span, habit)
    what = "end of the file" if at_end else "end of the line" if found.startswith("\n") else repr(found)
    hint = habit or _advice(before, found, expected, opener is None) or _expectation(expected, parser)
    return ModelError(f"unexpected {what}", span, hint)


def _advice(before: str, found: str, expected: set[str], at_top: bool) -> str:
    words = re.split("[;{]", before)[-1].split()
    if at_top and len(words) == 1 and words[0].isidentifier() and words[0] not in _KEYWORDS:
        if found == "=":
            return f"write let {words[0]} = ..., or param, latent or walk; for a draw, write {words[0]} ~ ..."
        if found in ("+=", "-=") or words[0] in ("if", "for"):
            return "statements belong inside step { ... }"
        return nearest(words[0], _KEYWORDS)
    if not at_top and len(words) == 1 and words[0] in _KEYWORDS:
        return f"{words[0]} is a declaration, and belongs outside the braces"
    if "FIRST" in expected:
        return "a stop is written stop name = first(condition)"
    if words[-1:] == ["at"] or found == "at":
        return "a time is a number, a name, a call or an expression in brackets, as in S at (n - 1)"
    if found.startswith("\n") and "NUMBER" in expected:
        return "expected a value; to go on in the next line, put the expression in brackets"
    if found == "=" and "PLUS" in expected:
        return "write == to compare"
    if found == "~" and words[:1] in (["let"], ["param"]):
        return f"a draw needs no keyword: write {words[-1]} ~ ..."
    if found == "~" and words[:1] == ["walk"]:
        return f"draw the start first: start ~ ...; walk {words[-1]} = start"
    if "STAR" in expected and before[-1:].isdigit() and (found.isidentifier() or found == "("):
        return "write * to multiply"
    return ""


def _expectation(expected: set[str], parser: lark.Lark) -> str:
    if "NUMBER" in expected:
        return "expected a value"
    if "PARAM" in expected:
        return f"expected a declaration: {', '.join(_KEYWORDS)}, or a draw"
    if "FOR" in expected:
        return "expected a statement"
    if "NAME" in expected and "TILDE" in expected:
        return "expected a name"
    options = []
    if "STAR" in expected:
        options.append("an operator")
        expected &= {"RPAR", "RSQB", "LBRACE", "COMMA", "_END", "ELSE"}
    for terminal in sorted(expected - {"$END"}):
        options.append(_KINDS.get(terminal) or repr(parser.get_terminal(terminal).pattern.value))
    return f"expected {' or '.join(options)}" if options else ""


def _span_at(source: Source, offset: int, length: int) -> Span:
    line = source.code.count("\n", 0, offset) + 1
    column = offset - source.code.rfind("\n", 0, offset)
    return source.span(line, column, line, column + length)


def _unclosed(text: str) -> int | None:
    """The offset of the innermost bracket that is still open."""
    opened: list[int] = []
    for match in re.finditer(r'#.*|"[^"\n]*"|[][(){}]', text):
        if match.group() in _CLOSERS:
            opened.append(match.start())
        elif match.group() in _CLOSERS.values():
            del opened[-1:]
    return opened[-1] if opened else None
