"""Statements, and a builder that collects them.

There are no branches. Both sides of an `if` run, a `select` picks the result, and whatever has an effect carries a
guard. Every variable is set once.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Self

from rarelang.errors import ModelError, Span
from rarelang.ir.expr import FALSE, TRUE, Expr, Number, Table, number, select, variable
from rarelang.ir.maths import floor
from rarelang.support.numbers import format_number
from rarelang.support.records import entity

Rewrite = Callable[[Expr], Expr]

SPACES = TAPE, NOTES, ARRAYS = "tape", "notes", "arrays"
"""The memory of a batch of paths: for scouts and their ways, for a plan that scouts may watch, and for the model."""

ABREAST = 8
"""In `ARRAYS` the cells of this many paths lie side by side, so that they load as one vector."""

_SELDOM = 0.1  # the share of vectors of paths that need a value which most paths do not


class Statement:
    def reads(self) -> Sequence[Expr]:
        raise NotImplementedError

    def writes(self) -> Sequence[Expr]:
        return ()

    def rewritten(self, rewrite: Rewrite) -> Self:
        raise NotImplementedError

    def sources(self) -> Mapping[Expr, Sequence[Expr]]:
        """What each variable that it sets depends on."""
        return dict.fromkeys(self.writes(), (*self.reads(), *self.writes()))

    def essentials(self) -> Sequence[Expr]:
        """What must be computed for its body to run."""
        return self.writes()

    def narrowed(self, live: set[Expr], body: Block) -> Self:
        """With that body, and if it can do without them, with no dead variables."""
        return self if body == self.body else replace(self, statements=body)  # type: ignore[type-var]

    @property
    def body(self) -> Block:
        """The statements nested in this one."""
        return ()


Block = tuple[Statement, ...]


@entity
class Assign(Statement):
    target: Expr
    value: Expr
    note: str = ""  # becomes a comment in readable source

    def reads(self) -> Sequence[Expr]:
        return (self.value,)

    def writes(self) -> Sequence[Expr]:
        return (self.target,)

    def rewritten(self, rewrite: Rewrite) -> Self:
        return replace(self, value=rewrite(self.value))


@entity
class Noise(Statement):
    """One of the six variates that a target supplies: uniform, normal, exponential, gamma, poisson, binomial.

    Or `path`, at time 0 only: the number of the path in its batch.
    """

    target: Expr
    kind: str
    args: tuple[Expr, ...]
    guard: Expr

    def reads(self) -> Sequence[Expr]:
        return (*self.args, self.guard) if self.args else ()

    def writes(self) -> Sequence[Expr]:
        return (self.target,)

    def rewritten(self, rewrite: Rewrite) -> Self:
        return replace(self, args=tuple(map(rewrite, self.args)), guard=rewrite(self.guard) if self.args else TRUE)


@entity
class Check(Statement):
    """Ends the run where `failed` holds. Each `{}` in the message takes one of `values`."""

    failed: Expr
    message: str
    values: tuple[Expr, ...]
    span: Span
    hint: str = ""

    def reads(self) -> Sequence[Expr]:
        return (self.failed, *self.values)

    def rewritten(self, rewrite: Rewrite) -> Self:
        return replace(self, failed=rewrite(self.failed), values=tuple(map(rewrite, self.values)))

    def error(self, values: Iterable[float]) -> ModelError:
        message = self.message
        for value in values:
            message = message.replace("{}", format_number(value), 1)
        return ModelError(message, self.span, self.hint)


@entity
class Assume(Statement):
    """A condition on the params, under which a module was compiled. It stands only in code that is to be read."""

    holds: Expr
    text: str

    def reads(self) -> Sequence[Expr]:
        return (self.holds,)


@entity
class Load(Statement):
    """Reads one of `SPACES`, which hold what is too much to keep in columns. Cell 0 is scratch."""

    target: Expr
    cell: Expr
    space: str = TAPE

    def reads(self) -> Sequence[Expr]:
        return (self.cell,)

    def writes(self) -> Sequence[Expr]:
        return (self.target,)

    def rewritten(self, rewrite: Rewrite) -> Self:
        return replace(self, cell=rewrite(self.cell))


@entity
class Store(Statement):
    """Writes to one of `SPACES`, where `guard` holds."""

    cell: Expr
    value: Expr
    guard: Expr
    space: str = TAPE

    def reads(self) -> Sequence[Expr]:
        return self.cell, self.value, self.guard

    def rewritten(self, rewrite: Rewrite) -> Self:
        return replace(self, cell=rewrite(self.cell), value=rewrite(self.value), guard=rewrite(self.guard))


@entity
class Carried:
    """A variable that passes from one step, or one turn of a loop, to the next."""

    var: Expr
    initial: Expr
    next: Expr

    def rewritten(self, rewrite: Rewrite) -> Carried:
        return Carried(self.var, rewrite(self.initial), rewrite(self.next))


@entity
class Loop(Statement):
    """Repeats while `going` holds, with `index` counting from 0. The carried variables keep their last values."""

    index: Expr
    going: Expr
    carried: tuple[Carried, ...]
    statements: Block
    turns: float | None = None  # about how many it makes, if that is known
    folds: tuple[str, ...] | None = None  # of each carried variable, if the turns are independent but for those
    usual_turns: float | None = None  # if their number is drawn

    @property
    def body(self) -> Block:
        return self.statements

    def reads(self) -> Sequence[Expr]:
        return (self.going, *(part for each in self.carried for part in (each.initial, each.next)))

    def writes(self) -> Sequence[Expr]:
        return (self.index, *(each.var for each in self.carried))

    def rewritten(self, rewrite: Rewrite) -> Self:
        carried = tuple(each.rewritten(rewrite) for each in self.carried)
        return replace(self, going=rewrite(self.going), carried=carried, statements=rewritten(self.body, rewrite))


class Search(Loop):
    """Bisects a sorted table. Readable source shows it as one call."""


@entity
class Call(Statement):
    """Draws by a function of `targets.numpy.helpers`. It stands only in kernels that are built to be read."""

    targets: tuple[Expr, ...]
    function: str
    args: tuple[tuple[Expr, ...], ...]  # each a list
    note: str = ""

    def reads(self) -> Sequence[Expr]:
        return [each for arg in self.args for each in arg]

    def writes(self) -> Sequence[Expr]:
        return self.targets

    def rewritten(self, rewrite: Rewrite) -> Self:
        return replace(self, args=tuple(tuple(map(rewrite, arg)) for arg in self.args))


def rewritten(block: Iterable[Statement], rewrite: Rewrite) -> Block:
    return tuple(statement.rewritten(rewrite) for statement in block)


def flatten(block: Iterable[Statement]) -> Iterator[Statement]:
    for statement in block:
        yield statement
        yield from flatten(statement.body)


def expressions(block: Iterable[Statement]) -> list[Expr]:
    return [read for statement in flatten(block) for read in statement.reads()]


def checks(block: Iterable[Statement]) -> list[Check]:
    return [statement for statement in flatten(block) if isinstance(statement, Check)]


def live_variables(roots: Iterable[Expr], block: Iterable[Statement], state: Iterable[Carried] = ()) -> set[Expr]:
    """Every variable that `roots` depend on, through the statements and from step to step."""
    sources: dict[Expr, Sequence[Expr]] = {each.var: (each.initial, each.next) for each in state}
    for statement in flatten(block):
        sources.update(statement.sources())
    seen: set[Expr] = set()
    stack = list(roots)
    while stack:
        node = stack.pop()
        if node not in seen:
            seen.add(node)
            stack.extend(sources.get(node, node.args))
    return {node for node in seen if node.op == "var"}


def guarded_roots(block: Iterable[Statement]) -> list[Expr]:
    """What must be computed for the checks and the stores of a block to run."""
    roots: list[Expr] = []
    for statement in block:
        if isinstance(statement, Check | Store):
            roots += statement.reads()
        elif any(isinstance(each, Check | Store) for each in flatten(statement.body)):
            roots += [*statement.essentials(), *guarded_roots(statement.body)]
    return roots


def pruned(block: Iterable[Statement], live: set[Expr], *, keep_checks: bool = True) -> Block:
    """The statements that set a live variable, the stores and the checks."""
    kept: list[Statement] = []
    for statement in block:
        if isinstance(statement, Check):
            kept += [statement] if keep_checks and statement.failed is not FALSE else []
        elif isinstance(statement, Store) or not live.isdisjoint(statement.writes()):
            kept.append(statement.narrowed(live, pruned(statement.body, live, keep_checks=keep_checks)))
    return tuple(kept)


class Builder:
    """Collects statements under the guard in force."""

    def __init__(self, space: str = TAPE) -> None:
        self.space = space  # that `load` and `store` use
        self.statements: list[Statement] = []
        self.guard: Expr = TRUE
        self.names: dict[Expr, str] = {}
        self.ledger: dict[Expr, Expr] = {}  # running totals that moves keep from draw to draw, with their values so far
        self.items: tuple[Expr, ...] = ()  # the index of each repetition of draws that this code lies in

    @property
    def block(self) -> Block:
        return tuple(self.statements)

    @contextmanager
    def under(self, condition: Expr) -> Iterator[None]:
        outer = self.guard
        self.guard = outer & condition
        try:
            yield
        finally:
            self.guard = outer

    def let(self, name: str, value: Number, note: str = "") -> Expr:
        """Gives a value a name in readable source."""
        value = value if isinstance(value, Expr) else number(value)
        if value.known and not note:
            return value
        target = variable(name, is_bool=value.is_bool)
        self.statements.append(Assign(target, value, note))
        return target

    def call(self, name: str, value: Expr) -> Expr:
        """Suggests a name for a value, and leaves it open to folding and hoisting."""
        self.names.setdefault(value, name)
        return value

    def assign(self, target: Expr, value: Number, note: str = "") -> None:
        self.statements.append(Assign(target, number(value), note))

    def check(self, failed: Expr, message: str, values: Sequence[Expr], span: Span, hint: str = "") -> None:
        if (self.guard & failed) is not FALSE:
            self.statements.append(Check(self.guard & failed, message, tuple(map(number, values)), span, hint))

    def noise(self, kind: str, *args: Number) -> Expr:
        target = variable(kind)
        self.statements.append(Noise(target, kind, tuple(map(number, args)), self.guard))
        return target

    def load(self, name: str, cell: Expr) -> Expr:
        target = variable(name)
        self.statements.append(Load(target, cell, self.space))
        return target

    def store(self, cell: Expr, value: Expr) -> None:
        self.statements.append(Store(cell, value, self.guard, self.space))

    def uniform(self) -> Expr:
        """Strictly between 0 and 1."""
        return self.noise("uniform")

    def normal(self) -> Expr:
        return self.noise("normal")

    def exponential(self) -> Expr:
        return self.noise("exponential")

    def gamma(self, shape: Number) -> Expr:
        return self.noise("gamma", shape)

    def poisson(self, mean: Number) -> Expr:
        return self.noise("poisson", mean)

    def binomial(self, trials: Number, p: Number) -> Expr:
        return self.noise("binomial", trials, p)

    def loop(
        self,
        initial: Mapping[str, Number],
        going: Callable[..., Expr],
        turn: Callable[..., Sequence[Number]],
        index_name: str = "turn",
        turns: float | None = None,
        folds: tuple[str, ...] | None = None,
    ) -> list[Expr]:
        """Adds a loop and returns its variables. `going(index, *vars)` tests; `turn(builder, index, *vars)` moves."""
        index, carried = variable(index_name), [variable(name) for name in initial]
        inner = Builder(self.space)
        inner.names = self.names
        updates = turn(inner, index, *carried)
        parts = zip(carried, map(number, initial.values()), map(number, updates), strict=True)
        condition = self.guard & going(index, *carried)
        self.statements.append(
            Loop(index, condition, tuple(Carried(*part) for part in parts), inner.block, turns, folds)
        )
        return carried

    def seldom(
        self, is_needed: Expr, find: Callable[[Builder], Sequence[Number]], otherwise: Mapping[str, Number]
    ) -> list[Expr]:
        """A loop of one turn or none, so that the values are computed only when some path needs them."""
        values = self.loop(otherwise, lambda turn, *_: (turn < 1) & is_needed, lambda inner, *_: find(inner))
        loop = self.statements[-1]
        assert isinstance(loop, Loop)
        self.statements[-1] = replace(loop, usual_turns=_SELDOM)
        return values

    @contextmanager
    def using(self, space: str) -> Iterator[None]:
        outer, self.space = self.space, space
        try:
            yield
        finally:
            self.space = outer

    def search(self, sorted_rows: Table, row: Sequence[Expr], value: Expr) -> Expr:
        """The last position in `sorted_rows[row]` whose entry is at most `value`, or 0."""
        size = sorted_rows.values.shape[-1]

        def halve(_: Builder, __: Expr, low: Expr, high: Expr) -> tuple[Expr, Expr]:
            middle = floor((low + high) * 0.5)
            passed = sorted_rows[(*row, middle)] <= value
            return select(passed, middle, low), select(passed, high, middle)

        turns = (size - 1).bit_length()
        position, _ = self.loop({"position": 0, "beyond": size}, lambda turn, *_: turn < turns, halve)
        self.statements[-1] = Search(**vars(self.statements[-1]))
        return position
