"""The parts of a query that could each bring it about alone, and that no search may happen on: a needle among them
would go unseen, so each must be seen to hold, or be ruled out."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from rarelang.analysis.events.as_logic import as_logic
from rarelang.ir.expr import Expr, variable
from rarelang.ir.graph import Substitution, postorder, variables
from rarelang.model.model import Model, Query, Stop


class Sides(NamedTuple):
    model: Model  # the query's own, with a stop for each side of a stop's condition
    conditions: tuple[Expr, ...]


def sides_of(model: Model, query: Query) -> Sides:
    """The sides of each `or`, also within a stop that must come by some time, and the conditions within a value."""
    roots = [query.given, *[query.subject] * query.subject.is_bool]
    found, tests = _within(roots)
    stops: list[Stop] = []
    for test in tests:
        stop = model.stops.get(test.args[0]) if test.op in ("lt", "le") and test.args[1].known else None
        if stop is None or as_logic(stop.condition).op != "or":
            continue
        for side in _within([stop.condition])[0]:
            if any(var is not model.clock for var in variables(side)):
                stops.append(Stop(variable(f"{stop.var.data}, by one side"), side, ()))
                found.append(Substitution({test.args[0]: stops[-1].var})(test))
    nodes = postorder([query.subject, query.given], lambda node: node.known)
    used = [node.args[0] for node in nodes if node.op in ("number", "select") and not _is_about_an_end(node.args[0])]
    watching = replace(model, observers=(*model.observers, *stops)) if stops else model
    return Sides(watching, tuple(each for each in dict.fromkeys(found + used) if not each.known))


def _within(roots: list[Expr]) -> tuple[list[Expr], list[Expr]]:
    """The sides, and the tests whose holding helps the roots to hold."""
    sides, tests, seen = list[Expr](), list[Expr](), set[tuple[Expr, bool, bool]]()
    waiting = [(as_logic(root), True, False) for root in roots]
    while waiting:
        node, is_wanted, is_side = entry = waiting.pop()
        if entry in seen:
            continue
        seen.add(entry)
        is_choice = node.op == ("or" if is_wanted else "and")
        if node.op == "not":
            waiting.append((node.args[0], not is_wanted, is_side))
            continue
        if is_side and not is_choice:
            sides.append(node if is_wanted else ~node)
        if node.op in ("and", "or"):
            waiting += [(arg, is_wanted, is_choice) for arg in reversed(node.args)]
        elif is_wanted:
            tests.append(node)
    return sides, tests


def _is_about_an_end(condition: Expr) -> bool:
    """No path can show that a stop never comes."""
    return any(node.value == math.inf for node in postorder([condition], lambda node: not node.is_bool))
