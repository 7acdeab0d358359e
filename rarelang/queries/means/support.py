"""Where a value is not 0, read from its expression."""

from __future__ import annotations

from rarelang.ir.expr import TRUE, Expr, select
from rarelang.ir.graph import postorder
from rarelang.ir.maths import unequal

_KEEPS_ZERO = ("div", "neg", "abs", "sqrt", "expm1", "log1p")


def support_of(value: Expr) -> Expr:
    """A condition outside of which `value` is 0, such as being in the money for a payoff."""
    supports: dict[Expr, Expr] = {}
    for node in postorder([value], lambda node: node.known or node.is_bool):
        supports[node] = _support(node, supports)
    return supports[value]


def _support(value: Expr, supports: dict[Expr, Expr]) -> Expr:
    if value.is_bool or value.known:
        return value if value.is_bool else unequal(value, 0)
    if (inner := _same_zeros(value)) is not None:
        return supports[inner]
    if (test := _in_the_money(value)) is not None:
        return test
    parts = [supports[arg] for arg in value.args]
    match value.op:
        case "mul":
            return parts[0] & parts[1]
        case "add" | "sub":
            return parts[0] | parts[1]
        case "select":
            return select(*parts)
    return TRUE


def _same_zeros(value: Expr) -> Expr | None:
    """The argument that is 0 wherever `value` is."""
    if value.op in ("number", *_KEEPS_ZERO) or (value.op == "pow" and (value.args[1].value or 0) > 0):
        return value.args[0]
    if value.op == "min":
        for capped, cap in (value.args, value.args[::-1]):
            if (cap.value or 0) > 0:
                return capped
    return None


def _in_the_money(value: Expr) -> Expr | None:
    if value.op in ("max", "min"):
        for other, bound in (value.args, value.args[::-1]):
            if bound.value == 0:
                return other > 0 if value.op == "max" else other < 0
    return None
