"""Turns a model's draws into variates, with the log weight that a policy's moves call for."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import field, replace

from rarelang.ir.expr import ZERO, Expr, Number, number, select
from rarelang.ir.folds import FOLDS, KEEPING
from rarelang.ir.graph import substitute
from rarelang.ir.maths import equal
from rarelang.ir.statements import Block, Builder, Loop, Statement, flatten
from rarelang.kernel.arrays import Arrays, within
from rarelang.kernel.moves import Move, Plain
from rarelang.laws.base import ByMean
from rarelang.model.model import CompoundSum, Draw, Fetch, Output, Plate, Repetition, Routine
from rarelang.support.records import record

MOST_TRIALS = 1_000_000
_LONGEST = 1.4  # standard deviations, by which the largest of eight counts exceeds their mean


@record
class Lowering:
    moves: Mapping[Expr, Move]
    preludes: Mapping[Expr, Block] = field(default_factory=dict)
    riders: Mapping[Expr, tuple[Output, ...]] = field(default_factory=dict)
    arrays: Arrays = field(default_factory=Arrays)
    means: dict[Expr, Expr] = field(default_factory=dict)  # of the counts so far, and of what they read

    def lower(self, code: Builder, block: Block, log_weight: Expr = ZERO) -> Expr:
        """Adds `block` to `code`, and returns the log weight after it."""
        for statement in block:
            log_weight = self._lower(code, statement, log_weight)
        return log_weight

    def _lower(self, code: Builder, statement: Statement, log_weight: Expr) -> Expr:
        if isinstance(statement, Fetch):
            position = within(statement.position, statement.size)
            code.assign(statement.target, self.arrays.load(code, "element", statement.array, position))
            return log_weight
        if isinstance(statement, Routine):
            with code.under(statement.guard):
                values = statement.run(code, self.arrays, *statement.inputs)
            for target, value in zip(statement.targets, values, strict=True):
                code.assign(target, value)
            return log_weight
        if not isinstance(statement, Draw | Repetition):
            code.statements.append(statement)
            return log_weight
        for var in statement.writes():
            self.lower(code, self.preludes.get(var, ()))
        with code.under(statement.guard):
            if isinstance(statement, Plate):
                log_ratio = self._plate(code, statement)
            elif isinstance(statement, Repetition):
                log_ratio = (self._compound_sum if isinstance(statement, CompoundSum) else self._rejection)(
                    code, statement
                )
            else:
                log_ratio = self.moves.get(statement.target, Plain()).draw(code, statement)
                if isinstance(statement.law, ByMean):
                    self.means[statement.target] = statement.law.moments(*statement.args)[0]
        if log_ratio is ZERO:
            return log_weight
        note = f"log dP/dQ of {statement.writes()[0].data}"
        return code.let("log_weight", log_weight + select(statement.guard, log_ratio, 0), note)

    def _repeated(
        self,
        code: Builder,
        node: Repetition,
        initial: Mapping[str, Number],
        going: Callable[..., Expr],
        following: Callable[..., Sequence[Expr]],
        leading: Callable[..., None] = lambda *_: None,
    ) -> tuple[Expr, list[Expr]]:
        """Loops over the node's draws, carrying the log ratio and the ledger. Gives that ratio, and the rest."""
        is_moved = any(var in self.moves for each in flatten([node]) for var in each.writes())
        ledger = dict(code.ledger) if is_moved else {}

        def turn(inner: Builder, index: Expr, log_ratio: Expr, *values: Expr) -> list[Expr]:
            inner.ledger, inner.items = dict(zip(ledger, values, strict=False)), (*code.items, index)
            leading(inner, index, *values[len(ledger) :])
            log_ratio = self.lower(inner, node.body, log_ratio)
            return [log_ratio, *inner.ledger.values(), *following(inner, index, *values[len(ledger) :])]

        carried = {"log_ratio": ZERO} | {
            f"{var.data} {place}": value for place, (var, value) in enumerate(ledger.items())
        }
        log_ratio, *values = code.loop(
            {**carried, **initial}, lambda index, *values: going(index, *values[len(carried) :]), turn, "item"
        )
        code.ledger.update(zip(ledger, values, strict=False))
        is_weighted = (
            is_moved and isinstance(loop := code.statements[-1], Loop) and loop.carried[0].next is not log_ratio
        )
        return log_ratio if is_weighted else ZERO, values[len(ledger) :]

    def _compound_sum(self, code: Builder, node: Repetition) -> Expr:
        def add_item(_: Builder, __: Expr, *sums: Expr) -> list[Expr]:
            return [partial + item for partial, item in zip(sums, node.items, strict=True)]

        initial = {f"sum_{target.data} {place}": ZERO for place, target in enumerate(node.targets)}
        log_ratio, sums = self._repeated(code, node, initial, lambda item, *_: item < node.control, add_item)
        self._describe_loop(code, node.control.value, ["sum"] * len(sums), self._usual(node.control))
        for target, value in zip(node.targets, sums, strict=True):
            code.assign(target, value, node.span.text)
        return log_ratio

    def _usual(self, count: Expr) -> float | None:
        """The turns of the longest of the paths that run abreast."""
        while (known := substitute(count, self.means)) is not count:
            count = known
        mean = count.value
        return mean + _LONGEST * math.sqrt(mean) if mean is not None and 0 < mean < math.inf else None

    def _rejection(self, code: Builder, node: Repetition) -> Expr:
        def judge(inner: Builder, trial: Expr, *_: Expr) -> list[Expr]:
            message = f"Truncated found no value between its ends in {MOST_TRIALS:,} trials"
            hint = "truncate a built-in continuous law, or widen the ends"
            inner.check(trial >= MOST_TRIALS, message, [], node.span, hint)
            return [node.control, node.items[0]]

        initial = {"accepted": 0, "candidate": 0}
        log_ratio, (_, value) = self._repeated(code, node, initial, lambda _, accepted, __: equal(accepted, 0), judge)
        code.assign(node.targets[0], value, node.span.text)
        return log_ratio

    def _plate(self, code: Builder, node: Plate) -> Expr:
        arrays, node = self.arrays, node.giving([*node.outputs, *self.riders.get(node.index, ())])
        kept, reduced = ([each for each in node.outputs if (each.fold in KEEPING) == keeps] for keeps in (True, False))
        for each in kept:
            code.assign(each.target, arrays.allocated(node.size), "where the array starts")
        keys = [arrays.allocated(node.size) if each.fold == "argsort" else each.target for each in kept]

        def begin(inner: Builder, index: Expr, *values: Expr) -> None:
            inner.assign(node.index, index)
            for each, value in zip(node.carried, values[len(reduced) :], strict=True):
                inner.assign(each.var, value)

        def end(inner: Builder, index: Expr, *values: Expr) -> list[Expr]:
            for each, array in zip(kept, keys, strict=True):
                arrays.store(inner, array, index, number(each.item))
                if each.fold == "argsort":
                    arrays.store(inner, each.target, index, index)
            folded = (FOLDS[each.fold].step(so_far, each.item) for each, so_far in zip(reduced, values, strict=False))
            return [*folded, *(each.next for each in node.carried)]

        initial: dict[str, Number] = {
            f"{each.target.data} {place}": FOLDS[each.fold].neutral for place, each in enumerate(reduced)
        }
        initial |= {f"{each.var.data} before {place}": each.initial for place, each in enumerate(node.carried)}

        def going(index: Expr, *values: Expr) -> Expr:
            now = {each.var: value for each, value in zip(node.carried, values[len(reduced) :], strict=True)}
            return index < substitute(node.control, now)

        log_ratio, values = self._repeated(code, node, initial, going, end, begin)
        self._describe_loop(
            code,
            node.control.value or node.usual_turns or node.size / 2,
            None if node.carried else [each.fold for each in reduced],
        )
        for each, value in zip(reduced, values, strict=False):
            code.assign(each.target, value, node.span.text)
        for each, array in zip(kept, keys, strict=True):
            if each.fold != "keep":
                arrays.sort(code, array, node.size, each.target if each.fold == "argsort" else None)
        return log_ratio

    @staticmethod
    def _describe_loop(
        code: Builder, turns: float | None, folds: Sequence[str] | None, usual: float | None = None
    ) -> None:
        """The one just added. Its first variable is the log ratio, and a ledger would tie its turns together."""
        loop = code.statements[-1]
        assert isinstance(loop, Loop)
        is_free = folds is not None and len(loop.carried) == len(folds) + 1
        code.statements[-1] = replace(
            loop, turns=turns, usual_turns=usual, folds=("sum", *(folds or ())) if is_free else None
        )
