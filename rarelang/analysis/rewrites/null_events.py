"""A continuous value equals a given number with probability 0, but a double does so about once in 1e16 draws.

A method would find that chance and report it. So such comparisons are settled before any method sees them.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

from rarelang.analysis.structure.supports import Supports
from rarelang.ir.bounds import Bounds
from rarelang.ir.expr import FALSE, TRUE, Expr, number, select
from rarelang.ir.graph import dependents, postorder, substitute, variables
from rarelang.ir.statements import Block
from rarelang.laws.base import NON_NEGATIVE, Discrete
from rarelang.laws.truncated import Truncated
from rarelang.model.model import Draw, Model, Query, Stop

_COMPARISONS = ("eq", "ne", "le", "lt")
_NOWHERE_FLAT = ("neg", "abs", "exp", "expm1", "log", "log1p", "sqrt", "tanh", "arctan", "ndtr", "ndtri", "sin", "cos")


def without_null_events(model: Model, query: Query) -> tuple[Model, Query]:
    """The model and the query, with each test of a continuous value against a single point made true or false."""
    supports = Supports(model, rounding=0)
    stepped = model.after_step

    def is_continuous_in_step(value: Expr) -> bool:
        return _is_continuous(stepped(value), model.step, supports.in_step())

    def is_continuous_at_end(value: Expr) -> bool:
        read = [each for var in variables(value) if (each := model.readings.get(var) or model.stops.get(var))]
        if not read:
            return _is_continuous(value, model.start, supports.start)
        times = [None if isinstance(each, Stop) else each.time.value for each in read]
        if None in times or not (last := max(time or 0 for time in times)):
            return False
        latest = {var: each.source for var, each in model.readings.items() if each.time.value == last}
        return is_continuous_in_step(substitute(value, latest))

    def in_stop(stop: Stop) -> Stop:
        def after_a_step(value: Expr) -> bool:
            return not any(var in model.readings for var in variables(value)) and is_continuous_in_step(value)

        later = _settled(stop.condition, lambda: Bounds(supports.state_during(1, math.inf)), after_a_step)
        return (
            stop if later is stop.condition else replace(stop, condition=select(model.clock < 1, stop.condition, later))
        )

    observers = tuple(in_stop(each) if isinstance(each, Stop) else each for each in model.observers)
    query = query.rewritten(lambda root: _settled(root, lambda: supports.at_end, is_continuous_at_end))
    if observers != model.observers:
        model = replace(model, observers=observers)
    return model, query


def _settled(root: Expr, find_bounds: Callable[[], Bounds], is_continuous: Callable[[Expr], bool]) -> Expr:
    """Without the comparisons that turn only on whether a continuous value hits one point."""
    comparisons = [node for node in postorder([root]) if node.op in _COMPARISONS and not node.known]
    bounds = find_bounds() if comparisons else Bounds()
    settled = {}
    for node in comparisons:
        left, right = node.args
        is_decided = {
            "le": bounds(left).low >= bounds(right).high > -math.inf,
            "lt": bounds(left).high <= bounds(right).low < math.inf,
        }.get(node.op, True)
        # A range that has shrunk to a point, as that of exp(x) does below -746, says nothing of the order.
        has_given_out = node.op in ("le", "lt") and all(bounds(side).low == bounds(side).high for side in node.args)
        if is_decided and not has_given_out and is_continuous(left - right):
            settled[node] = TRUE if node.op in ("ne", "lt") else FALSE
    return substitute(root, settled)


def _is_continuous(value: Expr, block: Block, bounds: Bounds) -> bool:
    """Whether `value` is nowhere flat in some continuous draw on which its other draws do not depend."""
    read, uses = set(variables(value)), Counter(arg for node in postorder([value]) for arg in set(node.args))
    later_reads: set[Expr] = set()
    for statement in reversed(block):
        if read.isdisjoint(statement.writes()) and later_reads.isdisjoint(statement.writes()):
            continue
        if not isinstance(statement, Draw):
            return False
        is_free = statement.target not in later_reads and uses[statement.target] <= 1
        if is_free and has_a_density(statement, bounds) and _is_nowhere_flat(value, statement.target, bounds):
            return True
        later_reads.update(variables(*statement.reads()))
    return False


def has_a_density(draw: Draw, bounds: Bounds) -> bool:
    law, args = (draw.law.base, draw.args[2:]) if isinstance(draw.law, Truncated) else (draw.law, draw.args)
    if isinstance(law, Discrete) or draw.guard is not TRUE:
        return False
    low, high = (bounds(number(end)) for end in draw.law.support(*draw.args))
    spreads = [
        arg for arg, constraint in zip(args, law.parameters.values(), strict=False) if constraint is NON_NEGATIVE
    ]
    return low.high < high.low and all(bounds(spread).low > 0 for spread in spreads)


def _is_nowhere_flat(value: Expr, draw: Expr, bounds: Bounds) -> bool:
    moving = dependents([value], {draw})
    while value is not draw:
        inner = [arg for arg in dict.fromkeys(value.args) if arg in moving]
        fixed = [bounds(arg) for arg in value.args if arg not in moving]
        is_scaled = value.op == "mul" or (value.op in ("div", "pow") and value.args[0] is not value.args[1])
        keeps = value.op in ("add", "sub", *_NOWHERE_FLAT) and (fixed or value.op != "sub")
        keeps = keeps or (is_scaled and all(each.low > 0 or each.high < 0 for each in fixed))
        if len(inner) != 1 or not keeps or (value.op == "pow" and value.args[0] not in moving):
            return False
        value = inner[0]
    return True
