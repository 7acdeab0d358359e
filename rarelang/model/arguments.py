"""Matching the arguments of a call with the parameters of a function or a distribution."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

from rarelang.errors import ModelError, Span, nearest
from rarelang.model.long_arrays import Value, is_value, written_out
from rarelang.model.tensors import Tensor
from rarelang.support.records import record


@record
class Given:
    """An argument with its value: a tensor, a long array, a distribution, or a list of distributions."""

    keyword: str | None
    value: Any
    span: Span

    @property
    def tensor(self) -> Tensor:
        return as_tensor(self.value, self.span)

    @property
    def array(self) -> Value:
        return as_array(self.value, self.span)


def as_array(value: Any, span: Span) -> Value:
    if not is_value(value):
        hint = "" if isinstance(value, str | tuple) else "draw from it first, with ~, and pass the draw"
        raise ModelError("expected a number, a vector or a matrix here", span, hint)
    return value


def as_tensor(value: Any, span: Span) -> Tensor:
    return written_out(as_array(value, span), span)


def bind(
    callee: str,
    positional: Sequence[str],
    arguments: Sequence[Given],
    span: Span,
    *,
    optional: Collection[str] = (),
) -> dict[str, Given]:
    """The arguments by parameter name. An optional name that is not in `positional` goes by keyword only."""
    accepted = list(dict.fromkeys([*positional, *optional]))
    signature = f"{callee} takes {', '.join(accepted) or 'no arguments'}"
    bound: dict[str, Given] = {}
    named = False
    for position, argument in enumerate(arguments):
        if argument.keyword is None:
            if named:
                raise ModelError("an argument without a name cannot follow one with a name", argument.span)
            if position >= len(positional):
                raise ModelError(f"{callee} has too many arguments", argument.span, signature)
        elif argument.keyword not in accepted:
            hint = nearest(argument.keyword, accepted) or signature
            raise ModelError(f"{callee} has no argument called {argument.keyword}", argument.span, hint)
        named = named or argument.keyword is not None
        name = argument.keyword or positional[position]
        if name in bound:
            raise ModelError(f"{name} is given twice", argument.span)
        bound[name] = argument
    for name in positional:
        if name not in bound and name not in optional:
            raise ModelError(f"{callee} needs {name}", span, signature)
    return bound
