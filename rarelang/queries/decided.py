"""Probabilities that the form of a model settles, with no sampling."""

from __future__ import annotations

from rarelang.diagnostics.concerns import Concern
from rarelang.diagnostics.verdict import Verdict
from rarelang.ir.expr import Expr
from rarelang.methods.selection.registry import PLAIN_METHOD
from rarelang.planning.pilots import Pilots
from rarelang.planning.plan import Plan
from rarelang.planning.problem import Problem
from rarelang.sampling.rounds import Part


def may_hold(problem: Problem, condition: Expr) -> bool:
    """False only if no path can meet the condition."""
    return bool(problem.supports.at_end(condition).high)


def decided_plan(problem: Problem, pilots: Pilots) -> Plan | None:
    """For an event that is impossible or certain."""
    query, paths = problem.query, pilots.plain_paths(problem)
    if query.kind != "prob" or 0 < paths["value"].sum() < paths["given"].sum():
        return None
    bounds = problem.supports.at_end
    low, high = bounds(query.subject)
    if low != high or not paths["given"].any() or bool(paths["value"].any()) != bool(low):
        return None
    word, reason = ("certain", "every") if low else ("impossible", "no")
    text = f"the event is {word}: {reason} value that the draws can take leads to it"
    part = Part(paths.kernel, min(problem.latest_time + 1, 100))
    concerns = () if low else (Concern(word, text, is_fatal=False),)
    return Plan(
        PLAIN_METHOD.name, (part,), Verdict("efficient", text, is_proved=True), list, concerns, exact=low, is_plain=True
    )
