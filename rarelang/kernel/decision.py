"""When a path may end, and what its query is worth then.

A stop that has not fired holds inf, and lies somewhere in [now + 1, inf]. A query is decided once every such
completion gives the same answer. It can then be computed as if the waiting stops never fired.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from rarelang.ir.expr import INF, TRUE, Expr, number, rebuild, select
from rarelang.ir.graph import dependents, is_known, postorder
from rarelang.ir.maths import equal, every, maximum, minimum
from rarelang.ir.operations import COMPARISONS
from rarelang.model.model import Reading, Stop


class Outlook(NamedTuple):
    value: Expr  # with each comparison of a value that never came made false
    decided: Expr
    came: Expr  # whether the readings in a number have been made
    low: Expr
    high: Expr


class Decider:
    def __init__(self, observers: Sequence[Stop | Reading], now: Expr) -> None:
        self._observed = {each.var: each for each in observers}
        self._now = now
        self._outlooks: dict[Expr, Outlook] = {}

    def __call__(self, root: Expr) -> Outlook:
        done = self._outlooks
        waiting = dependents([root], self._observed)
        for node in postorder([root], lambda node: node in done or node not in waiting):
            if node in done:
                continue
            if node not in waiting:
                done[node] = Outlook(node, TRUE, TRUE, node, node)
            elif node.op == "var":
                done[node] = self._observer(self._observed[node])
            else:
                done[node] = self._operation(node, [done[arg] for arg in node.args])
        return done[root]

    def _observer(self, observer: Stop | Reading) -> Outlook:
        var = observer.var
        if isinstance(observer, Stop):
            return Outlook(var, var < INF, TRUE, minimum(var, self._now + 1), var)
        time = self(observer.time)
        came = time.decided & time.came & (time.value <= self._now)
        may_be_never = not (time.value.known or time.high.known)
        never = time.decided & (~time.came | equal(time.value, INF))
        return _unbounded(var, came | never if may_be_never else came, came)

    def _operation(self, node: Expr, args: list[Outlook]) -> Outlook:
        a, b = args[0], args[-1]
        if node.op == "mul":  # a condition times a value needs the value only where the condition holds
            for position, factor in enumerate(node.args):
                if factor.op == "number":
                    return _selection(self(factor.args[0]), args[1 - position], self(number(0)))
        if node.op == "select":
            return _selection(*args)
        value = rebuild(node, tuple(arg.value for arg in args))
        decided, came = every(arg.decided for arg in args), every(arg.came for arg in args)
        if node.op in ("and", "or"):
            if a.decided is not b.decided:
                for side in args:
                    decided = decided | (side.decided & (side.value if node.op == "or" else ~side.value))
        elif node.op in COMPARISONS and came is TRUE:
            decided = _comparison_decided(node.op, a, b, decided)
            if node.op in ("lt", "le") and _may_be_undefined(a.value, b.value):
                value = value | (a.high < b.low if node.op == "lt" else a.high <= b.low)
        elif node.op in COMPARISONS or node.op == "isnan":
            value, came = value & came, TRUE
        elif came is TRUE and (ends := _ends(node, a, b)) is not None:
            if node.op in ("min", "max"):
                decided = decided | equal(*ends)
                value = select(equal(*ends), ends[0], value) if _may_be_undefined(value) else value
            return Outlook(value, decided, TRUE, *ends)
        return _unbounded(value, decided, came)


def _may_be_undefined(*values: Expr) -> bool:
    """While two stops wait, their difference is inf - inf. Its range may settle a query all the same."""
    return any(not node.known and node.op not in ("var", "min", "max", "add") for node in postorder(values, is_known))


def _unbounded(value: Expr, decided: Expr, came: Expr) -> Outlook:
    return Outlook(value, decided, came, select(decided, value, -INF), select(decided, value, INF))


def _selection(condition: Outlook, chosen: Outlook, otherwise: Outlook) -> Outlook:
    holds, sure = condition.value, condition.decided
    return Outlook(
        select(holds, chosen.value, otherwise.value),
        sure & select(holds, chosen.decided, otherwise.decided),
        select(holds, chosen.came, otherwise.came),
        select(sure, select(holds, chosen.low, otherwise.low), minimum(chosen.low, otherwise.low)),
        select(sure, select(holds, chosen.high, otherwise.high), maximum(chosen.high, otherwise.high)),
    )


def _comparison_decided(op: str, a: Outlook, b: Outlook, both_decided: Expr) -> Expr:
    if op not in ("lt", "le"):
        return (a.high < b.low) | (a.low > b.high) | both_decided
    if a.value.op == "var" and b.value is INF and op == "lt":
        return a.decided
    by_range = (a.high < b.low) | (a.low >= b.high) if op == "lt" else (a.high <= b.low) | (a.low > b.high)
    is_computed = any(side.value.args and not side.value.known for side in (a, b))
    return by_range | both_decided if is_computed else by_range


def _ends(node: Expr, a: Outlook, b: Outlook) -> tuple[Expr, Expr] | None:
    """The range of arithmetic on times."""
    match node.op:
        case "add" | "min" | "max":
            return rebuild(node, (a.low, b.low)), rebuild(node, (a.high, b.high))
        case "floor" | "ceil" | "exp" | "expm1" | "tanh":
            return rebuild(node, (a.low,)), rebuild(node, (a.high,))
        case "sqrt" | "log" | "log1p":
            return _only_if(a.low >= 0, rebuild(node, (a.low,)), rebuild(node, (a.high,)))
        case "abs":
            return maximum(maximum(a.low, -a.high), 0), maximum(-a.low, a.high)
        case "pow" if (b.value.value or 0) > 0:
            return _only_if(a.low >= 0, a.low**b.value, a.high**b.value)
        case "pow" if (a.value.value or 0) > 0:
            ends = a.value**b.low, a.value**b.high
            return ends if float(a.value) >= 1 else ends[::-1]
        case "div" if (a.value.value or 0) > 0:
            return _only_if(b.low > 0, a.value / b.high, a.value / b.low)
        case "sub":
            return a.low - b.high, a.high - b.low
        case "neg":
            return -a.high, -a.low
        case "mul" | "div" if b.value.value or (node.op == "mul" and a.value.value):
            ends = rebuild(node, (a.low, b.low)), rebuild(node, (a.high, b.high))
            return ends if (b.value.value or float(a.value)) > 0 else ends[::-1]
    return None


def _only_if(is_monotone: Expr, low: Expr, high: Expr) -> tuple[Expr, Expr]:
    return select(is_monotone, low, -INF), select(is_monotone, high, INF)
