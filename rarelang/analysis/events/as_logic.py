"""Comparisons that are logic in the dress of arithmetic, such as `c < max(a, b)` or `(x > 1) + (y > 1) >= 1`."""

from __future__ import annotations

from rarelang.ir.expr import ONE, ZERO, Expr, apply, rebuild
from rarelang.ir.graph import postorder

_CONNECTIVES = ("and", "or", "not")
_MOST_REWRITES = 400  # of one condition. More sees into wider sums, and makes longer expressions


def as_logic(condition: Expr) -> Expr:
    """The same condition wherever its values are defined, with as much of it in `and` and `or` as can be."""
    done: dict[Expr, Expr] = {}
    opened: dict[Expr, Expr] = {}
    waiting = [condition]
    while waiting:
        node = waiting[-1]
        if node.op in ("lt", "le") and node not in opened and len(opened) < _MOST_REWRITES:
            opened[node] = _opened(node)
        parts = (
            list(node.args) if node.op in _CONNECTIVES else [opened[node]] if opened.get(node, node) is not node else []
        )
        if todo := [each for each in parts if each not in done]:
            waiting += todo
            continue
        found = tuple(done[each] for each in parts)
        done[waiting.pop()] = rebuild(node, found) if node.op in _CONNECTIVES else found[0] if found else node
    return done[condition]


def _opened(test: Expr) -> Expr:
    for place, value in enumerate(test.args):
        other = test.args[1 - place]

        def compared(each: Expr, place: int = place, other: Expr = other) -> Expr:
            return apply(test.op, *((other, each) if place else (each, other)))

        if value.op in ("max", "min") and not any(arg.known for arg in value.args):
            one, two = map(compared, value.args)
            return one | two if (value.op == "max") == bool(place) else one & two
        if value.op == "select" and other.known and any(arg.known for arg in value.args[1:]):
            choice, one, two = value.args[0], *map(compared, value.args[1:])
            if one.known:
                return choice | two if one.value else ~choice & two
            if two.known:
                return ~choice | one if two.value else choice & one
        # A count of conditions is a whole number, so this asks whether it is above 0, or is 0.
        is_about_none = other.known and compared(ZERO).value != compared(ONE).value
        if is_about_none and (some := _is_positive(value)) is not None:
            return some if place else ~some
    return test


def _is_positive(count: Expr) -> Expr | None:
    """For sums and products of conditions that are used as numbers."""
    found: dict[Expr, Expr] = {}
    for node in postorder([count], lambda node: node.op not in ("add", "mul", "max", "min")):
        if node.op == "number":
            found[node] = node.args[0]
        elif node.op in ("add", "max", "mul", "min"):
            one, two = (found[arg] for arg in node.args)
            found[node] = one | two if node.op in ("add", "max") else one & two
        else:
            return None
    return found[count]
