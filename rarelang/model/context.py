"""What the checking of one model shares, and the place that an expression stands in."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from rarelang.errors import ModelError, Span
from rarelang.ir.bounds import Bounds, Range, is_whole
from rarelang.ir.expr import FALSE, INF, TRUE, Array, Expr, Table, number, outcome, select, variable
from rarelang.ir.externs import Functions
from rarelang.ir.graph import postorder
from rarelang.ir.maths import equal, floor, isnan, unequal
from rarelang.ir.params import assume, current_assumptions, params_in
from rarelang.ir.statements import Builder, Check
from rarelang.laws.base import Discrete, Law
from rarelang.laws.gamma import Exponential
from rarelang.model.long_arrays import AXES, KnownArray, LongArray, Value, is_value, of_table
from rarelang.model.model import Cause, Draw, Reading, Stop
from rarelang.model.scope import Scope
from rarelang.model.tensors import Tensor, describe, element_name, known_values, tabled, tensor
from rarelang.support.records import record

COST_OF_A_DRAW = 20
LARGEST_EXPANSION = 2_000_000


@dataclass(eq=False)
class Workspace:
    clock: Expr = field(default_factory=lambda: variable("time"))
    observers: list[Stop | Reading] = field(default_factory=list)
    initial: dict[Expr, Expr] = field(default_factory=dict)  # of each state variable
    names: dict[Expr, str] = field(default_factory=dict)
    causes: dict[Expr, tuple[Cause, ...]] = field(default_factory=dict)  # of each `or`
    bounds: Bounds = field(default_factory=Bounds)
    whole: set[Expr] = field(default_factory=lambda: set(AXES))
    elastic: set[Expr] = field(default_factory=set)  # draws whose range depends on a param
    later_names: dict[str, int] = field(default_factory=dict)  # the line on which each top-level name is declared
    estimates: dict[str, tuple[int, ...]] = field(default_factory=dict)  # the shape of each so far
    ranks: dict[Expr, Any] = field(default_factory=dict)  # of each probability that is known with both its tails
    functions: Functions = field(default_factory=Functions)
    _tables: dict[tuple[Any, ...], Table] = field(default_factory=dict)
    expanded: int = 0
    inputs: list[Any] = field(default_factory=list)  # the texts and data that were read
    files: list[Path] = field(default_factory=list)  # where they came from
    opened: dict[Path, Any] = field(default_factory=dict)  # the data files
    skipped_rows: dict[Any, dict[str, Array]] = field(default_factory=dict)  # of each of their sheets, by column
    folders: dict[str, Path] = field(default_factory=dict)  # of each source, by its name
    textbook: dict[Expr, Expr] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    has_sealed: bool = False
    is_continuous: bool = False  # whether time is
    keeps_arrays: bool = True  # or else all that is not known is written out
    start: Builder = field(default_factory=Builder)  # the code of time 0
    folds: dict[Hashable, Expr] = field(default_factory=dict)  # so that equal ones are one
    invariants: dict[Any, Any] = field(default_factory=dict)  # calls that each turn of a loop repeats, and their values
    loop_spans: dict[Expr, Span] = field(default_factory=dict)  # by the index of each fold

    def spend(self, elements: int, span: Span) -> None:
        self.foresee(elements, span)
        self.expanded += elements

    def foresee(self, elements: float, span: Span) -> None:
        """Refuses before the work is done, so that the error comes at once."""
        if self.expanded + elements > LARGEST_EXPANSION:
            message = f"with its loops and functions written out, the model has over {LARGEST_EXPANSION:,} terms"
            raise ModelError(message, span)

    def table(self, values: Array, name: str | None = None) -> Table:
        """A table with these values. Without a name, it is the model's own where there is one."""
        key = (values.shape, values.tobytes())
        if name is not None:
            self._tables[key] = Table(name, values)
        return self._tables.setdefault(key, Table("table", values))

    def table_of(self, value: Tensor, name: str | None = None) -> Table | None:
        """None unless its elements are known."""
        if (values := known_values(value)) is None:
            return None
        if not any(item.is_parametric for item in value.flat):
            return self.table(values, name)
        key = (values.shape, *value.flat)
        if name is not None or key not in self._tables:
            table = self._tables[key] = Table(name or "table", values, tuple(map(number, value.flat)))
            self._tables[values.shape, *tabled(table).flat] = table
        return self._tables[key]

    def named(self, name: str, value: Value) -> Value:
        """Records the model's name for a value, for generated code and derivations."""
        if isinstance(value, LongArray):
            return (
                KnownArray(replace(value.table, name=name), value.is_bool) if isinstance(value, KnownArray) else value
            )
        if value.ndim and not any(item.is_bool for item in value.flat) and (table := self.table_of(value, name)):
            return of_table(table)
        for index, item in np.ndenumerate(value):
            if item.args:
                self.names.setdefault(item, element_name(name, index))
        return value


@record
class Context:
    """`place` is start, step, stop, query, reading (inside `... at t`) or function."""

    work: Workspace
    scope: Scope
    code: Builder
    place: str
    read_state: Callable[[Expr], Expr] | None = None  # what a state variable stands for, where it may be read
    depth: int = 0
    keeps_only_checks: bool = False  # of what is added to `code`

    def nested(self) -> Context:
        return replace(self, scope=Scope(self.scope))

    def inside(self) -> Context:
        """For the body of a repetition."""
        return replace(self, code=Builder(), keeps_only_checks=False)

    def require(self, holds: Expr, message: str, values: Sequence[Expr], span: Span, hint: str = "") -> None:
        """Fails now if `holds` is known to be false and is always reached, and otherwise when a path finds it so."""
        self.code.check(~holds, message, values, span, hint)
        if (noted := current_assumptions()) is not None and self.code.guard is TRUE and all(v.known for v in values):
            noted.attribute(values, Check(FALSE, message, tuple(values), span, hint))
        if holds.value == 0 and self.code.guard is TRUE and all(value.known for value in values):
            raise Check(TRUE, message, tuple(values), span, hint).error(map(float, values))

    def require_defined(self, value: Expr, span: Span) -> None:
        if not (
            value.is_bool or value in self.work.whole or (value.op == "element" and value.args[0] in self.work.whole)
        ):
            culprit, operands = _likely_culprit(value)
            self.require(~isnan(value), f"this value is undefined{culprit}", operands, span)

    def require_whole(self, value: Expr, low: float, high: float, message: str, span: Span, hint: str = "") -> None:
        is_open = current_assumptions() is not None and bool(params_in(value))  # a param may be set to a fraction
        if is_whole(value, self.work.whole) and not is_open:
            least, greatest = self.work.bounds(value)
            if low <= least and greatest <= high and value.op in ("var", "element") and value not in self.work.elastic:
                return
            holds = (value >= low) & (value <= high)
        else:
            holds = (value >= low) & (value <= high) & equal(floor(value), value)
        self.require(holds, message, [value], span, hint)

    def condition(self, value: Expr, span: Span) -> Expr:
        if value.is_bool:
            return value
        message = "a condition must be true or false, or 1 or 0, but this is {}"
        self.require_whole(value, 0, 1, message, span, "compare it with something, as in x > 0")
        return unequal(value, 0)

    def draw(self, name: str, law: Law, args: Sequence[Expr], span: Span) -> Expr:
        if (
            isinstance(law, Exponential)
            and not self.work.bounds(args[0]).high < math.inf
            and (rate := law.rate_in(*args)) is not None
        ):
            # A wait at rate 0 never ends. No move has to know, since the draw itself keeps a finite mean.
            return select(rate > 0, self._draw(name, law, [select(rate > 0, args[0], 1)], span), INF)
        return self._draw(name, law, args, span)

    def _draw(self, name: str, law: Law, args: Sequence[Expr], span: Span) -> Expr:
        self.work.spend(COST_OF_A_DRAW, span)
        target = outcome(name)
        self.code.statements.append(Draw(target, law, tuple(args), self.code.guard, span))
        low, high = map(self.work.bounds, ends := list(map(number, law.support(*args))))
        self.work.elastic.update([target] * any(end.is_parametric for end in ends))
        self.work.bounds.ranges[target] = Range(low.low, high.high)
        if isinstance(law, Discrete):
            self.work.whole.add(target)
        return target


def _likely_culprit(value: Expr) -> tuple[str, list[Expr]]:
    """Words for the one operation under `value` that can be undefined, if there is just one."""
    wording = {"sqrt": "sqrt({})", "log": "log({})", "log1p": "log1p({})", "ndtri": "normal_quantile({})"}
    nodes = postorder([value], lambda node: node.op in ("fold", "element"))
    if len(nodes) < 200:
        wording |= {"div": "{} / {}", "pow": "{} ^ {}"}
        risky = [n for n in nodes if n.op in wording and not n.known and not _is_harmless(n)]
        if len(risky) == 1:
            return f"; it computes {wording[risky[0].op]}", list(risky[0].args)
    return " (not a number)", []


def _is_harmless(node: Expr) -> bool:
    last = node.args[-1].value
    if last is None:
        return False
    return (node.op == "div" and 0 < abs(last) < float(INF)) or (node.op == "pow" and last % 1 == 0)


def as_scalar(value: Any, span: Span, what: str = "a number") -> Expr:
    if not is_value(value):
        raise ModelError(f"expected {what} here", span)
    if value.ndim:
        hint = "pick an element, or combine them with sum, min or max"
        raise ModelError(f"expected {what}, but this is {describe(value.shape)}", span, hint)
    return value.item()


def as_size(value: Any, span: Span, what: str) -> int:
    """A whole number that fixes a shape or the turns of a loop."""
    size = as_scalar(value, span).value
    if size is None:
        raise ModelError(f"{what} must be known before any draw", span)
    if size % 1 != 0:
        raise ModelError(f"{what} must be a whole number, but is {size:g}", span)
    assume([equal(as_scalar(value, span), size)])
    return int(size)


def numeric(value: Tensor) -> Tensor:
    return tensor(map(number, value.flat), value.shape)
