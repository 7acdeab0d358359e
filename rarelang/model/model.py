"""A checked model: scalar state, the draws of time 0 and of one step, and the queries."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

from rarelang.errors import Span
from rarelang.ir.expr import TRUE, ZERO, Expr
from rarelang.ir.graph import Substitution
from rarelang.ir.statements import Block, Carried, Check, Rewrite, Statement, rewritten
from rarelang.laws.base import Law


@dataclass(frozen=True, eq=False)
class Draw(Statement):
    """A site: one scalar draw, made where `guard` holds."""

    target: Expr
    law: Law
    args: tuple[Expr, ...]
    guard: Expr
    span: Span

    def reads(self) -> Sequence[Expr]:
        return (*self.args, self.guard)

    def writes(self) -> Sequence[Expr]:
        return (self.target,)

    def rewritten(self, rewrite: Rewrite) -> Self:
        return replace(self, args=tuple(map(rewrite, self.args)), guard=rewrite(self.guard))


@dataclass(frozen=True, eq=False)
class Repetition(Statement):
    """Runs its statements again and again. Each run yields `items`, and `targets` get the outcome."""

    targets: tuple[Expr, ...]
    statements: Block
    items: tuple[Expr, ...]
    control: Expr
    guard: Expr
    span: Span

    @property
    def body(self) -> Block:
        return self.statements

    def reads(self) -> Sequence[Expr]:
        return (*self.items, self.control, self.guard)

    def writes(self) -> Sequence[Expr]:
        return self.targets

    def rewritten(self, rewrite: Rewrite) -> Self:
        items, statements = tuple(map(rewrite, self.items)), rewritten(self.statements, rewrite)
        control, guard = rewrite(self.control), rewrite(self.guard)
        return replace(self, statements=statements, items=items, control=control, guard=guard)


class CompoundSum(Repetition):
    """The sum of `control` items."""


class Rejection(Repetition):
    """The first item for which `control` holds."""


@dataclass(frozen=True, eq=False)
class Stop:
    """`var` is the first time at which `condition` holds, and inf until then."""

    var: Expr
    condition: Expr
    checks: tuple[Check, ...]


@dataclass(frozen=True, eq=False)
class Reading:
    """`var` is the value of the state variable `source` at `time`."""

    var: Expr
    source: Expr
    time: Expr
    span: Span


class Cause(NamedTuple):
    """A side of an `or`, with the text that the model has for it."""

    text: str
    condition: Expr


@dataclass(frozen=True, eq=False)
class Query:
    """Its expressions read stops, readings and the draws of time 0. For `prob` the subject is a condition."""

    name: str
    kind: Literal["prob", "expect", "quantile"]
    subject: Expr
    span: Span
    given: Expr = TRUE
    level: float = 0.0
    checks: tuple[Check, ...] = ()
    causes: tuple[Cause, ...] = ()  # if the event is an `or`

    def rewritten(self, rewrite: Callable[[Expr], Expr]) -> Query:
        """The same object if the subject and the condition do not change."""
        subject, given = rewrite(self.subject), rewrite(self.given)
        if subject is self.subject and given is self.given:
            return self
        causes = tuple(Cause(text, rewrite(condition)) for text, condition in self.causes)
        return replace(self, subject=subject, given=given, causes=causes)


@dataclass(frozen=True, eq=False)
class Model:
    file: str
    parameters: Mapping[str, Any]
    clock: Expr  # `time`: in the step and in a stop, the number of the step just made
    start: Block
    step: Block
    state: tuple[Carried, ...]
    observers: tuple[Stop | Reading, ...]  # each reads only those before it
    queries: Mapping[str, Query]
    links: tuple[Expr, ...]
    score: Expr | None
    names: Mapping[Expr, str]  # what the model calls its values
    warnings: tuple[str, ...]
    values: Mapping[str, Expr]  # the draws, the state and the stops that it declares, element by element
    files: tuple[Path, ...]  # that it imports, or takes data from
    content: str  # a digest of every text and number that it was made from

    @property
    def at_time_zero(self) -> Substitution:
        """Rewrites a function of the state and the clock as one of the draws of time 0."""
        return Substitution({self.clock: ZERO} | {each.var: each.initial for each in self.state})

    @property
    def after_step(self) -> Substitution:
        """Rewrites a function of the state after a step as one of the state before it, and of the step's draws."""
        return Substitution({each.var: each.next for each in self.state})

    @property
    def stops(self) -> dict[Expr, Stop]:
        return {each.var: each for each in self.observers if isinstance(each, Stop)}

    @property
    def readings(self) -> dict[Expr, Reading]:
        return {each.var: each for each in self.observers if isinstance(each, Reading)}
