"""Turns a model's draws into variates, with the log weight that a policy's moves call for."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

from rarelang.ir.expr import ZERO, Expr, Number, select
from rarelang.ir.maths import equal
from rarelang.ir.statements import Block, Builder, Statement, flatten
from rarelang.kernel.moves import Move, Plain
from rarelang.model.model import CompoundSum, Draw, Repetition

MOST_TRIALS = 1_000_000


def lower(code: Builder, block: Block, moves: Mapping[Expr, Move], log_weight: Expr) -> Expr:
    """Adds `block` to `code`, and returns the log weight after it."""
    for statement in block:
        log_weight = _lower(code, statement, moves, log_weight)
    return log_weight


def _lower(code: Builder, statement: Statement, moves: Mapping[Expr, Move], log_weight: Expr) -> Expr:
    if not isinstance(statement, Draw | Repetition):
        code.statements.append(statement)
        return log_weight
    with code.under(statement.guard):
        if isinstance(statement, Repetition):
            repeat = _compound_sum if isinstance(statement, CompoundSum) else _rejection
            log_ratio = repeat(code, statement, moves)
        else:
            log_ratio = moves.get(statement.target, Plain()).draw(code, statement)
    if log_ratio is ZERO:
        return log_weight
    note = f"log dP/dQ of {statement.writes()[0].data}"
    return code.let("log_weight", log_weight + select(statement.guard, log_ratio, 0), note)


def _repeated(
    code: Builder,
    node: Repetition,
    moves: Mapping[Expr, Move],
    initial: Mapping[str, Number],
    going: Callable[..., Expr],
    following: Callable[..., Sequence[Expr]],
) -> tuple[Expr, list[Expr]]:
    """Loops over the node's draws, carrying the log ratio and the ledger. Gives that ratio, and the other values."""
    is_moved = _is_moved(node, moves)
    ledger = dict(code.ledger) if is_moved else {}

    def turn(inner: Builder, index: Expr, log_ratio: Expr, *values: Expr) -> list[Expr]:
        inner.ledger, inner.items = dict(zip(ledger, values, strict=False)), (*code.items, index)
        log_ratio = lower(inner, node.body, moves, log_ratio)
        return [log_ratio, *inner.ledger.values(), *following(inner, index, *values[len(ledger) :])]

    carried = {"log_ratio": ZERO} | {f"{var.data} {place}": value for place, (var, value) in enumerate(ledger.items())}
    log_ratio, *values = code.loop(
        {**carried, **initial}, lambda index, *values: going(index, *values[len(carried) :]), turn, "item"
    )
    code.ledger.update(zip(ledger, values, strict=False))
    return log_ratio if is_moved else ZERO, values[len(ledger) :]


def _is_moved(node: Statement, moves: Mapping[Expr, Move]) -> bool:
    return any(var in moves for each in flatten([node]) for var in each.writes())


def _compound_sum(code: Builder, node: Repetition, moves: Mapping[Expr, Move]) -> Expr:
    def add_item(_: Builder, __: Expr, *sums: Expr) -> list[Expr]:
        return [partial + item for partial, item in zip(sums, node.items, strict=True)]

    initial = {f"sum_{target.data} {place}": ZERO for place, target in enumerate(node.targets)}
    log_ratio, sums = _repeated(code, node, moves, initial, lambda item, *_: item < node.control, add_item)
    for target, value in zip(node.targets, sums, strict=True):
        code.assign(target, value, node.span.text)
    return log_ratio


def _rejection(code: Builder, node: Repetition, moves: Mapping[Expr, Move]) -> Expr:
    def judge(inner: Builder, trial: Expr, *_: Expr) -> list[Expr]:
        message = f"Truncated found no value between its ends in {MOST_TRIALS:,} trials"
        hint = "truncate a built-in continuous law, or widen the ends"
        inner.check(trial >= MOST_TRIALS, message, [], node.span, hint)
        return [node.control, node.items[0]]

    initial = {"accepted": 0, "candidate": 0}
    log_ratio, (_, value) = _repeated(code, node, moves, initial, lambda _, accepted, __: equal(accepted, 0), judge)
    code.assign(node.targets[0], value, node.span.text)
    return log_ratio
