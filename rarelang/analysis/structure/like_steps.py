"""Whether a step depends on how long a path has run, by way of state that keeps growing."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable

from rarelang.analysis.structure.dynamics import Dynamics
from rarelang.ir.expr import Expr
from rarelang.ir.graph import is_known, postorder
from rarelang.ir.operations import COMPARISONS
from rarelang.ir.statements import expressions, live_variables


def has_like_steps(dynamics: Dynamics, drifting: Collection[Expr], watched: Iterable[Expr]) -> bool:
    """It has if nothing changes when the `drifting` variables all move by the same amount, as times of day do.

    No state may run by itself either, like a counter or a season.
    """
    draws = {site.target for site in dynamics.draws}
    moving = [each for each in dynamics.state if each.next is not each.var and each.var not in dynamics.walks]
    if any(draws.isdisjoint(live_variables([each.next], dynamics.step, dynamics.state)) for each in moving):
        return False
    wanted = dict.fromkeys([*watched, *expressions(dynamics.step)], 0.0)
    wanted |= {each.next: float(each.var in drifting) for each in moving}
    shifts: dict[Expr, float] = {}
    for node in postorder(wanted, is_known):
        own = math.nan if node in dynamics.walks or node is dynamics.model.clock else float(node in drifting)
        shifts[node] = own if node.known or not node.args else _shift(node, [shifts[arg] for arg in node.args])
    return all(shifts[root] == shift for root, shift in wanted.items())


def _shift(node: Expr, shifts: list[float]) -> float:
    """By how much its value moves; undefined if that is not the same everywhere."""
    if node.op in ("add", "sub"):
        return shifts[0] + (shifts[1] if node.op == "add" else -shifts[1])
    if node.op in ("min", "max", *COMPARISONS) or (node.op == "select" and shifts[0] == 0):
        return math.nan if shifts[-2] != shifts[-1] else 0.0 if node.op in COMPARISONS else shifts[-1]
    if node.op == "isnan":
        return 0.0
    return math.nan if any(shifts) else 0.0
