"""From strategies for events to the plan of a query: a probability, a mean or a quantile, with or without `given`."""

from __future__ import annotations

import contextlib
from dataclasses import replace

from rarelang.errors import ModelError, NotApplicable
from rarelang.ir.expr import TRUE
from rarelang.ir.maths import some
from rarelang.methods.selection.attempts import attempt
from rarelang.methods.selection.choice import Choice
from rarelang.methods.selection.registry import METHODS, PLAIN_METHOD
from rarelang.methods.shared import naive
from rarelang.planning.candidate import Candidate, Refusal
from rarelang.planning.pilots import Pilots
from rarelang.planning.plan import Plan
from rarelang.planning.problem import Problem
from rarelang.queries.assembly import assembled, lead_of
from rarelang.queries.cases import by_cases, rare_module
from rarelang.queries.decided import decided_plan
from rarelang.queries.means.moments_exist import index_of, missing_moment
from rarelang.queries.means.support import support_of
from rarelang.queries.quantiles import aim_at_quantile
from rarelang.queries.scouting.earning import earned
from rarelang.queries.strata import Stratum, is_common, plain_candidate
from rarelang.queries.unions import independent_parts, summed

_LEAST_INDEX = 1.04  # of a tail. Under it, over 0.05% of the mean lies deeper than a weight can follow


def plan_query(problem: Problem, choice: Choice, pilots: Pilots) -> Plan:
    """Plain paths come first, outside the budget. From then on there is always a plan."""
    is_part_of_a_ratio = bool(problem.other_parts) and not problem.query.given.known
    if not is_part_of_a_ratio and (settled := decided_plan(problem, pilots)) is not None:
        return settled
    pilots.plain_paths(problem)
    missing = missing_moment(problem)
    if choice.is_automatic and missing is None:
        with contextlib.suppress(NotApplicable):
            return _in_parts(problem, choice, pilots)
    with pilots.engine.deadline.planning() as methods:
        if missing is not None and (tamed := _tamed(problem, choice, pilots)) is not None:
            strata: list[Stratum] | Refusal = [Stratum(tamed)]
            missing = None
        elif missing is not None or not choice.may_steer:
            strata = [Stratum(plain_candidate(problem, pilots))]
        else:
            strata = attempt("the search for a method", lambda: _strata(problem, choice, pilots), 1.0)
        if isinstance(strata, Refusal):
            strata = _after_refusal(problem, choice, pilots, strata)
    if missing is not None:  # no method can help
        return replace(assembled(problem, strata), concerns=(missing,), is_futile=True)
    fewest_paths = 0
    if problem.query.kind == "expect" and not all(each.strategy.is_plain for each in strata):
        from rarelang.queries.defence import defence

        strata, fewest_paths = defence(problem, strata, pilots)
    plan = earned(problem, choice, pilots, strata, methods.spent).plan
    return replace(plan, fewest_paths=max(plan.fewest_paths, fewest_paths))


def _tamed(problem: Problem, choice: Choice, pilots: Pilots) -> Candidate | None:
    """For a value with a finite mean and an infinite variance."""
    method = choice.method or next(each for each in METHODS if each.tames_heavy_means)
    if not method.tames_heavy_means or index_of(problem) < _LEAST_INDEX:
        return None
    event = support_of(problem.query.subject) & problem.query.given
    found = attempt(method.name, lambda: method.candidate(problem, event, pilots.under(method.name)), 1.0)
    return None if isinstance(found, Refusal) else found


def _in_parts(problem: Problem, choice: Choice, pilots: Pilots) -> Plan:
    def plan(part: Problem, own: Pilots) -> Plan:
        return plan_query(part, choice, own)

    if parts := independent_parts(problem, pilots):
        return summed(problem, parts, pilots, plan)
    if (module := rare_module(problem, pilots)) is not None:
        return by_cases(problem, module, choice, pilots, plan)
    raise NotApplicable


def _after_refusal(problem: Problem, choice: Choice, pilots: Pilots, refusal: Refusal) -> list[Stratum]:
    if refusal.error is not None:
        raise refusal.error
    if refusal.kind == "does not apply" and choice.method is not None:
        hint = "" if choice.is_cross_check else _alternatives(problem, choice.method.name, pilots)
        raise ModelError(f"the method {choice.method.name} cannot apply: {refusal.reason}", problem.query.span, hint)
    return [Stratum(replace(plain_candidate(problem, pilots), refusals=(refusal,)))]


def _alternatives(problem: Problem, refused: str, pilots: Pilots) -> str:
    chosen = attempt("auto", lambda: lead_of(_strata(problem, Choice(), pilots)).method)
    options = dict.fromkeys([*([] if isinstance(chosen, Refusal) else [chosen]), PLAIN_METHOD.name])
    return f"use --method {' or '.join(each for each in options if each != refused)}, or leave the choice to auto"


def _strata(problem: Problem, choice: Choice, pilots: Pilots) -> list[Stratum]:
    """Between them they count every path that meets the condition."""
    query = problem.query
    base = None if query.given.known else _for_condition(problem, choice, pilots.under("condition"))
    if query.kind == "quantile":
        return aim_at_quantile(problem, choice, pilots, base)
    event = support_of(query.subject)
    if event.known and base is None and choice.is_automatic and _is_seldom_nonzero(problem, pilots):
        low, high = problem.supports.at_end(query.subject)
        event = some([query.subject > 0] * (high > 0) + [query.subject < 0] * (low < 0))
    if choice.method is not None and choice.method.serves_values and query.kind == "expect":
        event = TRUE
    if event.known:
        if base is None and choice.method is not None and not choice.method.serves_values:
            raise NotApplicable("the mean has no rare event to aim at")
        return [Stratum(base or plain_candidate(problem, pilots))]
    if base is None:
        return [Stratum(choice.steer(problem, event, pilots))]
    if is_common(problem, event, pilots, base.strategy) and (choice.is_automatic or not base.strategy.is_plain):
        return [Stratum(base)]
    return [Stratum(choice.after(base).steer(problem, event & query.given, pilots), event), Stratum(base, ~event)]


def _is_seldom_nonzero(problem: Problem, pilots: Pilots) -> bool:
    paths = pilots.plain_paths(problem)
    return not paths.undecided.any() and not paths["value"].any()


def _for_condition(problem: Problem, choice: Choice, pilots: Pilots) -> Candidate:
    """A named method is for the rare part of a query. A condition that is common needs none."""
    given = problem.query.given
    return (choice.automatic if naive.is_common(problem, given, pilots) else choice).steer(problem, given, pilots)
