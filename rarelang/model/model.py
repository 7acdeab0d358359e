"""A checked model: its state, the draws of time 0 and of one step, and the queries."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import field, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple, Protocol, Self

from rarelang.errors import Span
from rarelang.ir.bounds import Range
from rarelang.ir.expr import FALSE, TRUE, ZERO, Expr, constant, variable
from rarelang.ir.externs import Meter
from rarelang.ir.graph import Substitution
from rarelang.ir.statements import Block, Builder, Carried, Check, Rewrite, Statement, flatten, rewritten
from rarelang.laws.base import Law
from rarelang.support.lazy import lazy
from rarelang.support.records import entity


@entity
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


@entity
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


@entity
class Plate(Repetition):
    """A turn for each `index` below `control`, which is at most `size`. Each target is a fold of one of the items.

    Given what came before, the turns are independent, unless there are `carried` variables.
    """

    index: Expr
    size: int
    folds: tuple[str, ...]
    carried: tuple[Carried, ...] = ()  # `control` may read these, to end the turns early
    usual_turns: float | None = None  # if it does

    def reads(self) -> Sequence[Expr]:
        return (*super().reads(), *(part for each in self.carried for part in (each.initial, each.next)))

    def writes(self) -> Sequence[Expr]:
        return (*self.targets, self.index, *(each.var for each in self.carried))

    def rewritten(self, rewrite: Rewrite) -> Self:
        return replace(super().rewritten(rewrite), carried=tuple(each.rewritten(rewrite) for each in self.carried))

    def sources(self) -> Mapping[Expr, Sequence[Expr]]:
        found = {target: (item, self.index) for target, item in zip(self.targets, self.items, strict=True)}
        return {**found, self.index: (self.control,), **{c.var: (c.initial, c.next, self.index) for c in self.carried}}

    def essentials(self) -> Sequence[Expr]:
        return (self.index,)

    def narrowed(self, live: set[Expr], body: Block) -> Self:
        outputs = [each for each in self.outputs if each.target in live]
        carried = tuple(each for each in self.carried if each.var in live)
        if len(outputs) == len(self.targets) and carried == self.carried and body == self.body:
            return self
        return replace(self.giving(outputs), statements=body, carried=carried)

    @property
    def outputs(self) -> list[Output]:
        return list(map(Output, self.targets, self.folds, self.items))

    def giving(self, outputs: Sequence[Output]) -> Self:
        targets, folds, items = zip(*outputs, strict=True) if outputs else ((), (), ())
        return replace(self, targets=targets, folds=folds, items=items)


class Output(NamedTuple):
    target: Expr
    fold: str
    item: Expr


def plate(index: Expr, size: int, body: Block, outputs: Sequence[Output], span: Span) -> Plate:
    return Plate((), body, (), constant(size), TRUE, span, index, size, ()).giving(outputs)


@entity
class Fetch(Statement):
    """Reads an element of an array that a plate has kept."""

    target: Expr
    array: Expr
    position: Expr
    size: int

    def reads(self) -> Sequence[Expr]:
        return self.array, self.position

    def writes(self) -> Sequence[Expr]:
        return (self.target,)

    def rewritten(self, rewrite: Rewrite) -> Self:
        return replace(self, array=rewrite(self.array), position=rewrite(self.position))


class Memory(Protocol):
    """That of a path."""

    def reserve(self, cells: int) -> None: ...
    def load(self, code: Builder, name: str, array: Expr, position: Expr) -> Expr: ...
    def store(self, code: Builder, array: Expr, position: Expr, value: Expr) -> None: ...


@entity
class Routine(Statement):
    """Code on the path's memory, into which no analysis looks. `run(code, memory, *inputs)` gives its values."""

    targets: tuple[Expr, ...]
    inputs: tuple[Expr, ...]
    guard: Expr
    run: Callable[..., Sequence[Expr]]
    ranges: tuple[Range, ...]
    whole: frozenset[Expr] = frozenset()  # the targets that are whole numbers
    about: tuple[Expr, ...] = ()  # a guess at each target, to steer by

    def reads(self) -> Sequence[Expr]:
        return (*self.inputs, self.guard)

    def writes(self) -> Sequence[Expr]:
        return self.targets

    def rewritten(self, rewrite: Rewrite) -> Self:
        inputs, about = tuple(map(rewrite, self.inputs)), tuple(map(rewrite, self.about))
        return replace(self, inputs=inputs, guard=rewrite(self.guard), about=about)


@entity
class Stop:
    """`var` is the first time at which `condition` holds, and inf until then."""

    var: Expr
    condition: Expr
    checks: tuple[Check, ...]


@entity
class Reading:
    """`var` is the value of the state variable `source` at `time`."""

    var: Expr
    source: Expr
    time: Expr
    span: Span


STEADY = variable("steady")
"""The time of a reading in the long run."""


@entity
class Transition:
    """It fires at `rate`. Then `body` runs, and each variable of `changes` takes its new value."""

    rate: Expr
    body: Block
    changes: Mapping[Expr, Expr]
    span: Span
    check: Check | None = None  # of its rate, among those of the `Jumps`


@entity
class Jumps:
    """The dynamics in continuous time. The body of transition j is guarded by `choice` == j."""

    transitions: tuple[Transition, ...]
    flows: Mapping[Expr, Expr]  # the speed of each walk that has one
    checks: Block  # of the rates and the speeds
    wait: Expr
    choice: Expr
    span: Span


class Cause(NamedTuple):
    """A side of an `or`, with the text that the model has for it."""

    text: str
    condition: Expr


@entity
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
    long_run: Literal["", "state", "growth"] = ""
    """With "state", its expressions read the latents in the long run. With "growth", it asks for that of a walk."""
    others: tuple[Expr, ...] = ()  # further values of each path, which `figures` are made of
    width: int = 0  # if the last of them is an array of so many, and the one before it the sum of their sizes
    figures: Any = None  # a `sampling.columns.Figures`

    @property
    def shown_kind(self) -> str:
        return "long_run_rate" if self.long_run == "growth" else self.kind

    def rewritten(self, rewrite: Callable[[Expr], Expr]) -> Query:
        """The same object if the subject and the condition do not change."""
        subject, given = rewrite(self.subject), rewrite(self.given)
        others = tuple(map(rewrite, self.others))
        if subject is self.subject and given is self.given and all(map(operator.is_, others, self.others)):
            return self
        causes = tuple(Cause(text, rewrite(condition)) for text, condition in self.causes)
        return replace(self, subject=subject, given=given, causes=causes, others=others)


@entity
class Composite:
    """An estimate that takes several runs, or has several results. `inputs` are earlier results, by their names."""

    name: str
    kind: Literal["shortfall", "contribution", "expect", "derived", "derivative"]
    span: Span
    shape: tuple[int, ...] = ()
    inputs: tuple[str, ...] = ()
    formula: Expr = ZERO  # of variables that are named as the inputs
    param: str = ""


class Components(NamedTuple):
    """The latents that a model keeps in the first `size` cells of each path's memory."""

    source: Model  # which has them as its state, and still has its `jumps`
    size: int
    rates: frozenset[Expr]  # the state that holds the summed rate of each class of transitions
    restart: Callable[[Callable[[Expr, Expr], Expr], Expr], tuple[Routine, dict[Expr, Expr]]]
    """From a function of a row and a cell, and a row: the routine that sets them all, and the state that it gives."""


class Embedding(NamedTuple):
    """How a jump chain stands for a model in continuous time."""

    source: Model
    now: Expr  # the variable that holds the real time
    mean_wait: Expr  # for the next jump, given the state


@entity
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
    textbook: Mapping[Expr, Expr]  # what formulas show in place of guards that serve only rounding or singular cases
    warnings: tuple[str, ...]
    values: Mapping[str, Expr]  # the draws, the state and the stops that it declares, element by element
    places: Mapping[str, Span]  # where each name is declared
    files: tuple[Path, ...]  # that it imports, or takes data from
    defaults: Mapping[str, Expr]  # of the scalar params that follow others, unless they are set
    content: str  # a digest of every text and number that it was made from
    estimates: tuple[str, ...] = ()  # the names of the queries and the composites, in order
    composites: Mapping[str, Composite] = field(default_factory=dict)
    has_sealed: bool = False  # operations
    meter: Meter | None = None  # if it calls the user's own functions
    fixed: frozenset[str] = frozenset()  # params that a rewrite has taken at their values
    jumps: Jumps | None = None  # in place of a step. Then the clock, the stops and the readings are in real time
    embedding: Embedding | None = None  # if its step is one jump of a model with `jumps`
    components: Components | None = None
    at_rest: Expr = FALSE  # of the state: no stop can fire any more
    written_out: Callable[[], Model | None] | None = None
    """For a model with plates: the same one in scalars, or None if that is beyond the limits."""

    def queries_behind(self, result: str) -> list[str]:
        name = result.partition("[")[0]
        inputs = self.composites[name].inputs if name in self.composites else ()
        return [name] * (name in self.queries) + [query for each in inputs for query in self.queries_behind(each)]

    @lazy
    def has_plates(self) -> bool:
        return any(isinstance(each, Plate | Routine) for each in flatten(self.start + self.step))

    def rewritten(self, rewrite: Rewrite) -> Model:
        """Its draws and its state. The observers stay as they are."""
        start, step = rewritten(self.start, rewrite), rewritten(self.step, rewrite)
        return replace(self, start=start, step=step, state=tuple(each.rewritten(rewrite) for each in self.state))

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
