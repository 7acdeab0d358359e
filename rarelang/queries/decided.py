"""Answers that the form of a model settles, with no sampling."""

from __future__ import annotations

from rarelang.analysis.logic.possibility import Possibility, possibility
from rarelang.diagnostics.concerns import Concern
from rarelang.diagnostics.verdict import Verdict
from rarelang.ir.expr import Expr
from rarelang.ir.maths import unequal
from rarelang.methods.selection.attempts import attempt
from rarelang.methods.selection.choice import Choice
from rarelang.methods.selection.registry import PLAIN_METHOD
from rarelang.planning.candidate import Refusal
from rarelang.planning.pilots import Pilots
from rarelang.planning.plan import Plan
from rarelang.planning.problem import Problem
from rarelang.sampling.rounds import Part


def may_hold(problem: Problem, condition: Expr) -> bool:
    """False only if no path can meet the condition."""
    return _possibility(problem, condition) != "impossible"


def _possibility(problem: Problem, condition: Expr) -> Possibility:
    return problem.once(("possibility", condition), lambda: possibility(problem.model, problem.supports, condition))


def decided_plan(problem: Problem, pilots: Pilots) -> Plan | None:
    """For an event that is impossible or certain, and for the mean of a value that is always 0."""
    query, paths = problem.query, pilots.plain_paths(problem)
    hits, met = (paths["value"] != 0).sum(), paths["given"].sum()
    if query.kind == "prob":
        upsets = {0.0: query.subject, 1.0: ~query.subject}  # what must be impossible for each answer
    elif query.kind == "expect" and not hits and _never_waits(problem):
        upsets = {0.0: unequal(query.subject, 0)}
    else:
        return None
    for answer, upset in upsets.items():
        if hits == answer * met and not may_hold(problem, upset & query.given):
            return _exact_plan(problem, pilots, answer) if met or _condition_can_hold(problem, pilots) else None
    return None


def _never_waits(problem: Problem) -> bool:
    """A test of a value that never comes is false, but its mean is a fault that paths must be left to find."""
    return problem.fixed_length is not None


def _condition_can_hold(problem: Problem, pilots: Pilots) -> bool:
    """Where logic cannot show it, one steered path that meets it does."""
    given = problem.query.given
    if (found := _possibility(problem, given)) != "unknown":
        return found == "possible"
    own = pilots.under("witness")

    def hits() -> int:
        return own.trial(problem, Choice().steer(problem, given, own).strategy, given).summary.hits

    with pilots.engine.deadline.planning():
        seen = attempt("the search for a path that meets the condition", hits)
    return not isinstance(seen, Refusal) and seen > 0


def _exact_plan(problem: Problem, pilots: Pilots, answer: float) -> Plan:
    word, reason = ("certain", "every") if answer else ("impossible", "no")
    text = f"the event is {word}: {reason} value that the draws can take leads to it"
    if problem.query.kind == "expect":
        text = "the value is 0, whatever values the draws take"
    part = Part(pilots.plain_paths(problem).kernel, min(problem.latest_time + 1, 100))
    concerns = (Concern(word, text, is_fatal=False),) if problem.query.kind == "prob" and not answer else ()
    verdict = Verdict("efficient", text, is_proved=True)
    return Plan(PLAIN_METHOD.name, (part,), verdict, list, concerns, exact=answer, is_plain=True)
