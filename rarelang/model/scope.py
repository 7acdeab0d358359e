"""Names, and what they stand for."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from rarelang.errors import ModelError, Span
from rarelang.ir.statements import Check
from rarelang.syntax import tree

RESERVED = ("inf", "pi", "true", "false", "time", "and", "or", "not", "if", "else", "at", "given")


@dataclass(eq=False)
class Binding:
    """`kind` is the keyword that declared the name, or one of: draw, local, argument, index, outcome.

    An outcome is a `let` that reads a stop or a value at a time. Its checks, like an event's, run where it is used.
    """

    kind: str
    value: Any
    span: Span
    checks: tuple[Check, ...] = ()
    used: bool = False


class Scope:
    def __init__(self, parent: Scope | None = None) -> None:
        self.parent = parent
        self.bindings: dict[str, Binding] = {}
        self.expired: set[str] = set()  # names that were local to a branch or a loop

    def chain(self) -> Iterator[Scope]:
        scope: Scope | None = self
        while scope is not None:
            yield scope
            scope = scope.parent

    def find(self, name: str) -> Binding | None:
        return next((scope.bindings[name] for scope in self.chain() if name in scope.bindings), None)

    def find_callee(self, name: str) -> Binding | None:
        """A value of the same name does not hide a `fn` or a `dist`."""
        found = (scope.bindings[name] for scope in self.chain() if name in scope.bindings)
        return next((binding for binding in found if binding.kind in ("fn", "dist")), None)

    def visible(self) -> dict[str, Binding]:
        return {name: binding for scope in reversed(list(self.chain())) for name, binding in scope.bindings.items()}

    def frozen(self) -> Scope:
        """What is visible now, so that a function cannot see later names, or itself."""
        copy = Scope(self.parent.frozen() if self.parent else None)
        copy.bindings = dict(self.bindings)
        return copy

    def declare(self, name: tree.Name, binding: Binding) -> None:
        if name.name in RESERVED:
            raise ModelError(f"{name.name} is reserved", name.span, "choose another name")
        earlier = self.bindings.get(name.name)
        if earlier is not None:
            hint = f"to change it, write {name.name} = ..." if earlier.kind == "local" else "choose another name"
            raise ModelError(f"{name.name} is already declared, on line {earlier.span.line}", name.span, hint)
        self.bindings[name.name] = binding
