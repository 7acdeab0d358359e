"""Text to tree, with lark."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import re
import sys
import unicodedata
from collections.abc import Iterator
from typing import Any

import lark
from lark.lark import PostLex

from rarelang.errors import ModelError, Span
from rarelang.support import resources
from rarelang.syntax import tables, tree
from rarelang.syntax.complaints import complaint
from rarelang.syntax.source import Source
from rarelang.syntax.typography import OPERATORS

DEEPEST_NESTING = 100
MOST_TOKENS = 300_000

_ROUGH_TOKEN = re.compile(r"#.*|[\w.]+|\S")
_WORD = re.compile(r"\w+")
_DECIMAL_DOT = re.compile(r"(?<=[0-9])·(?!10\s*(\^|\*\*))[0-9]")
_PERCENTAGE = re.compile(r"(?<=[0-9])%(?![\w(.*])|% *(?![\w(.\[ *-])")  # or 5% + x would be 5 % x
_AS_A_FRACTION = "write a percentage as a fraction, such as 0.05"
_CHAINS = ("disjunction", "conjunction", "comparison", "sum", "product")
_DEFINITIONS = ("param", "let", "draw", "latent", "latent_draw", "walk", "stop", "event")
_PLAIN = {
    "slice": tree.Slice,
    "index": tree.Index,
    "prefix": tree.Prefix,
    "choice": tree.Choice,
    "reading": tree.Reading,
    "conditional": tree.Conditional,
}


class _BadToken(Exception):
    """Its arguments are a message, the token and a hint."""


class _PostLexer(PostLex):
    """Joins the lines inside () and [], and checks what the grammar's patterns cannot."""

    always_accept = ("_END",)

    def process(self, stream: Iterator[lark.Token]) -> Iterator[lark.Token]:
        opened: list[str] = []
        for token in stream:
            if token.type in ("LPAR", "LSQB", "LBRACE"):
                opened.append(token.type)
                if len(opened) > DEEPEST_NESTING:
                    raise _BadToken(f"brackets are nested more than {DEEPEST_NESTING} deep", token, "")
            elif token.type in ("RPAR", "RSQB", "RBRACE"):
                del opened[-1:]
            if token.type == "NAME":
                yield _normalised(token)
            elif token.type != "_END" or token == ";" or not opened or opened[-1] == "LBRACE":
                yield token


def _normalised(name: lark.Token) -> lark.Token:
    """An accent may be typed as part of its letter or after it, and the name is the same."""
    for letter in name:
        if not (letter.isalnum() or f"_{letter}".isidentifier()):
            raise _BadToken(f"a name cannot hold {letter!r}", name, "")
    return name.update(value=unicodedata.normalize("NFC", name))


def _whole_words(tokens: Iterator[lark.Token], text: str) -> Iterator[lark.Token]:
    """Where no name can stand, the contextual lexer would read `order` as `or der`."""
    for token in tokens:
        start = token.start_pos or 0
        if token == "·" and _DECIMAL_DOT.match(text, start):
            raise _BadToken("this dot may be a decimal point or a product", token, "write . or *")
        if token == "%" and _PERCENTAGE.match(text, start):
            raise _BadToken("% is the remainder, and needs a value on each side", token, _AS_A_FRACTION)
        if token.type != "NAME" and token.isalpha() and (word := _WORD.match(text, start)) and word[0] != token:
            whole = lark.Token.new_borrow_pos("NAME", word[0], token)
            whole.end_column = (token.column or 1) + len(word[0])
            raise _BadToken(f"unexpected {word[0]!r}", whole, f"if you mean {token}, put a space after it")
        yield token


@functools.cache
def build_parser(*, strict: bool = False) -> lark.Lark:
    build = functools.partial(
        lark.Lark, tables.grammar(), parser="lalr", postlex=_PostLexer(), propagate_positions=True, strict=strict
    )
    if strict:
        return build()
    with _without_collision_check():
        if (stored := tables.stored_parser(postlex=_PostLexer())) is not None:
            return stored
        if (cache := resources.private_cache()) is not None:
            with contextlib.suppress(OSError):
                return build(cache=str(cache / f"parser-{sys.implementation.cache_tag}-{lark.__version__}"))
        return build()


@contextlib.contextmanager
def _without_collision_check() -> Iterator[None]:
    """Where interegular is installed, lark would spend seconds on a check that the tests have made."""
    settings = vars(lark.lexer)
    before, settings["has_interegular"] = settings.get("has_interegular", False), False
    try:
        yield
    finally:
        settings["has_interegular"] = before


def tokens(source: Source) -> list[lark.Token]:
    return _read(source)[1]


def _read(source: Source) -> tuple[lark.Tree[lark.Token], list[lark.Token]]:
    rough = (match for match in _ROUGH_TOKEN.finditer(source.code) if not match[0].startswith("#"))
    if len(source.code) > MOST_TOKENS and next(itertools.islice(rough, MOST_TOKENS, None), None):
        raise ModelError(f"the model has over {MOST_TOKENS:,} names, numbers and signs", Span(source.name))
    reader, seen = build_parser().parse_interactive(source.code), []
    try:
        for token in _whole_words(reader.lexer_thread.lex(reader.parser_state), source.code):
            reader.feed_token(token)
            seen.append(token)
        return reader.feed_eof(seen[-1] if seen else None), seen
    except lark.UnexpectedInput as error:
        error.interactive_parser = reader  # lets the error tell which tokens would have fitted
        raise complaint(error, source, build_parser()) from None
    except _BadToken as error:
        message, token, hint = error.args
        raise ModelError(message, _TreeBuilder(source).span(token), hint) from None


@functools.lru_cache(maxsize=2)  # each point of a sweep checks the same source
def parse(source: Source) -> tuple[tree.Node, ...]:
    parsed = _read(source)[0]
    built: dict[int, Any] = {}
    builder = _TreeBuilder(source)
    for subtree in parsed.iter_subtrees():
        parts = [built.pop(id(child)) if isinstance(child, lark.Tree) else child for child in subtree.children]
        built[id(subtree)] = builder.node(subtree, parts)
    return built[id(parsed)]


def _number(span: Span, text: str) -> tree.Number:
    value, digits = float(text), text.lower().partition("e")[0]
    if math.isinf(value) or (value == 0 and digits.strip("0._")):
        raise ModelError("this number is out of range", span, "a number is 0, or from 5e-324 to 1.7e308")
    return tree.Number(span, value)


class _TreeBuilder:
    def __init__(self, source: Source) -> None:
        self._source = source

    def span(self, place: Any) -> Span:
        return self._source.span(place.line, place.column, place.end_line, place.end_column)

    def name(self, token: lark.Token) -> tree.Name:
        return tree.Name(self.span(token), str(token))

    def node(self, subtree: lark.Tree[lark.Token], parts: list[Any]) -> Any:
        rule = str(subtree.data)
        if rule in ("start", "block", "transition_block", "parameters", "subscripts"):
            return tuple(parts)
        if rule.endswith("_operator"):
            return OPERATORS.get(parts[0], str(parts[0]))
        if rule == "group" or rule.endswith("_word"):
            return parts[0]
        span = self.span(subtree.meta)
        if rule in _CHAINS:
            return tree.Chain(span, tuple(parts[::2]), tuple(parts[1::2]))
        if rule in _DEFINITIONS:
            return tree.Definition(span, rule, self.name(parts[-2]), parts[-1])
        return self._expression(rule, span, parts) or self._statement(rule, span, parts)

    def _expression(self, rule: str, span: Span, parts: list[Any]) -> tree.Node | None:
        match rule:
            case "number":
                return _number(span, parts[0])
            case "string":
                return tree.String(span, parts[0][1:-1])
            case "infinity":
                return tree.Name(span, "inf")
            case "name":
                return self.name(parts[0])
            case "vector":
                return tree.Vector(span, tuple(parts))
            case "argument":
                return tree.Argument(span, str(parts[0]) if len(parts) == 2 else None, parts[-1])
            case "call":
                return tree.Call(span, self.name(parts[0]), tuple(parts[1:]))
            case "power":
                return tree.Chain(span, tuple(parts), ("^",))
        return _PLAIN[rule](span, *parts) if rule in _PLAIN else None

    def _statement(self, rule: str, span: Span, parts: list[Any]) -> tree.Node:
        match rule:
            case "update" | "flow":
                subscripts = tuple(subscript for group in parts[1:-2] for subscript in group)
                update = tree.Update(span, self.name(parts[0]), subscripts, *parts[-2:])
                return update if rule == "update" else tree.Flow(span, update)
            case "transitions":
                return tree.Transitions(self.span(parts[0]), parts[1])
            case "rate":
                return tree.Rate(span, *parts)
            case "if":
                otherwise = (parts[2],) if isinstance(parts[2], tree.If) else parts[2] or ()
                return tree.If(span, parts[0], parts[1], otherwise)
            case "return":
                return tree.Return(span, parts[0])
            case "support":
                ends = parts[1]
                if len(ends) != 2 or any(isinstance(end, tree.Slice) for end in ends):
                    raise ModelError("a support has two ends", span, "write support [low, high]")
                return tree.Support(span, *ends)
            case "formula":
                return tree.Formula(span, self.name(parts[0]), self.name(parts[1]), parts[2])
            case "step":
                return tree.Step(self.span(parts[0]), parts[1])
            case "estimate":
                return tree.Estimate(span, self.name(parts[0]), parts[1])
            case "extern":
                return tree.Extern(span, self.name(parts[1]), parts[2])
            case "parameter":
                return tree.Parameter(span, str(parts[0]), parts[1])
            case "link" | "score":
                return tree.Hint(span, rule, tuple(parts[1:]))
            case "import":
                token = parts[0]
                quoted = token.type == "STRING"
                return tree.Import(span, tree.String(self.span(token), token[1:-1]) if quoted else self.name(token))
        return {"fn": tree.Fn, "dist": tree.Dist}.get(rule, tree.For)(span, self.name(parts[0]), *parts[1:])


if __name__ == "__main__":
    tables.store(build_parser(strict=True))
