"""Turns a model's draws into variates, with the log weight that a policy's moves call for."""

from __future__ import annotations

from collections.abc import Mapping

from rarelang.ir.expr import ZERO, Expr, select
from rarelang.ir.maths import equal
from rarelang.ir.statements import Block, Builder, Statement
from rarelang.kernel.moves import Move, Plain
from rarelang.model.model import CompoundSum, Draw, Rejection, Repetition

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


def _compound_sum(code: Builder, node: Repetition, moves: Mapping[Expr, Move]) -> Expr:
    is_moved = _is_moved(node, moves)
    ledger = dict(code.ledger) if is_moved else {}

    def add_item(inner: Builder, _: Expr, log_ratio: Expr, *values: Expr) -> list[Expr]:
        inner.ledger = dict(zip(ledger, values, strict=False))
        log_ratio = lower(inner, node.body, moves, log_ratio)
        sums = (partial + item for partial, item in zip(values[len(ledger) :], node.items, strict=True))
        return [log_ratio, *inner.ledger.values(), *sums]

    initial = {"log_ratio": ZERO} | {f"{var.data} {place}": value for place, (var, value) in enumerate(ledger.items())}
    initial |= {f"sum_{target.data} {place}": ZERO for place, target in enumerate(node.targets)}
    log_ratio, *values = code.loop(initial, lambda item, *_: item < node.control, add_item, "item")
    code.ledger.update(zip(ledger, values, strict=False))
    for target, value in zip(node.targets, values[len(ledger) :], strict=True):
        code.assign(target, value, node.span.text)
    return log_ratio if is_moved else ZERO


def _is_moved(node: Statement, moves: Mapping[Expr, Move]) -> bool:
    return any(var in moves for var in node.writes()) or any(_is_moved(inner, moves) for inner in node.body)


def _rejection(code: Builder, node: Repetition, _: Mapping[Expr, Move]) -> Expr:
    assert isinstance(node, Rejection)

    def attempt(inner: Builder, trial: Expr, *_: Expr) -> list[Expr]:
        message = f"Truncated found no value between its ends in {MOST_TRIALS:,} trials"
        inner.check(
            trial >= MOST_TRIALS, message, [], node.span, "truncate a built-in continuous law, or widen the ends"
        )
        lower(inner, node.body, {}, ZERO)
        return [node.control, node.items[0]]

    _accepted, value = code.loop(
        {"accepted": 0, "candidate": 0}, lambda _, accepted, __: equal(accepted, 0), attempt, "trial"
    )
    code.assign(node.targets[0], value, node.span.text)
    return ZERO
