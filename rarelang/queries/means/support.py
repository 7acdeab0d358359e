"""Where a value is not 0, and the separate cases in which its parts switch on. Read from its expression."""

from __future__ import annotations

from rarelang.ir.expr import TRUE, Expr, select
from rarelang.ir.graph import postorder
from rarelang.ir.maths import every, unequal

MOST_CASES = 8

_Case = tuple[Expr, ...]  # conditions that all hold
_KEEPS_ZERO = ("div", "neg", "abs", "sqrt", "expm1", "log1p")


class _TooMany(Exception):
    pass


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


def cases_of(value: Expr) -> list[Expr]:
    """Conditions that between them cover the support. A rare one may pay enough to decide the mean."""
    try:
        done: dict[Expr, list[_Case]] = {}
        for node in postorder([value], lambda node: node.known or node.is_bool):
            _cases(node, done)
        return list(map(every, done[value]))
    except _TooMany:
        return [support_of(value)]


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


def _cases(value: Expr, done: dict[Expr, list[_Case]]) -> list[_Case]:
    if value not in done:
        done[value] = list({frozenset(case): case for case in _new_cases(value, done)}.values())
        if len(done[value]) > MOST_CASES:
            raise _TooMany
    return done[value]


def _new_cases(value: Expr, done: dict[Expr, list[_Case]]) -> list[_Case]:
    if value.known:
        return [] if value.value == 0 else [()]
    if (test := value if value.is_bool else _in_the_money(value)) is not None:
        return [(test,)]
    if (inner := _same_zeros(value)) is not None:
        return _cases(inner, done)
    if value.op == "select":
        test, chosen, otherwise = value.args
        return _both([(test,)], _cases(chosen, done)) + _both([(~test,)], _cases(otherwise, done))
    parts = [_cases(arg, done) for arg in value.args]
    if value.op == "mul":
        return _both(*parts)
    within = [case for part in parts for case in part]
    if value.op in ("add", "sub"):
        return within
    if value.op == "max" and any(arg.known for arg in value.args):  # a floor, which the other side may seldom pass
        floor, other = sorted(value.args, key=lambda arg: not arg.known)
        within.append((other > floor,))
    return [(), *within]


def _both(first: list[_Case], second: list[_Case]) -> list[_Case]:
    joined = [tuple(dict.fromkeys(one + other)) for one in first for other in second]
    return [case for case in joined if {~test for test in case}.isdisjoint(case)]
