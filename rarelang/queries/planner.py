"""From strategies for events to the plan of a query: a probability, a mean or a quantile, with or without `given`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rarelang.errors import ModelError, NotApplicable
from rarelang.ir.expr import TRUE, Expr
from rarelang.ir.maths import some
from rarelang.methods.selection.attempts import attempt
from rarelang.methods.selection.choice import Choice
from rarelang.methods.selection.registry import PLAIN_METHOD
from rarelang.methods.shared import naive
from rarelang.planning.candidate import Candidate, Refusal
from rarelang.planning.pilots import Pilots
from rarelang.planning.plan import Plan
from rarelang.planning.problem import Problem
from rarelang.queries.assembly import assembled, lead_of
from rarelang.queries.decided import decided_plan
from rarelang.queries.means.level_sets import in_layers
from rarelang.queries.means.moments_exist import missing_moment
from rarelang.queries.means.rare_outcomes import has_rare_outcomes, unseen_outcomes, with_outcomes
from rarelang.queries.means.support import cases_of, support_of
from rarelang.queries.quantiles import aim_at_quantile
from rarelang.queries.strata import Stratum, is_common, plain_candidate, rarest_first

_CLOSER_LOOK = 65_536  # paths
_MODEST_RANGE = 5.0  # times the mean


def plan_query(problem: Problem, choice: Choice, pilots: Pilots, *, is_known_skewed: bool = False) -> Plan:
    """Plain paths come first, outside the budget. From then on there is always a plan."""
    if (settled := decided_plan(problem, pilots)) is not None:
        return settled
    pilots.plain_paths(problem)
    missing = missing_moment(problem)
    with pilots.engine.deadline.planning():
        if missing is not None or (choice.method is not None and not choice.method.steers):
            found: tuple[Problem, list[Stratum]] | Refusal = problem, [Stratum(plain_candidate(problem, pilots))]
        else:
            found = attempt("the search for a method", lambda: _planned(problem, choice, pilots, is_known_skewed), 1.0)
        if isinstance(found, Refusal):
            found = problem, _after_refusal(problem, choice, pilots, found)
    plan = assembled(*found)
    return plan if missing is None else replace(plan, concerns=(missing,), is_futile=True)  # no method can help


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


def _planned(problem: Problem, choice: Choice, pilots: Pilots, is_known_skewed: bool) -> tuple[Problem, list[Stratum]]:
    is_mean, outcomes = problem.query.kind == "expect", list[Expr]()
    if is_mean and not _cannot_hide_much(problem, pilots):
        problem, outcomes = unseen_outcomes(problem, pilots)
    strata = _strata(problem, choice, pilots)
    if outcomes:
        return problem, with_outcomes(problem, pilots, strata, outcomes)
    if choice.is_automatic and is_mean and len(strata) == 1 and strata[0].counted.known:
        strata = in_layers(problem, pilots, strata[0].candidate, is_known_skewed)
    return problem, strata


def _strata(problem: Problem, choice: Choice, pilots: Pilots) -> list[Stratum]:
    """Between them they count every path that meets the condition."""
    query = problem.query
    base = None if query.given.known else _for_condition(problem, choice, pilots.under("condition"))
    if query.kind == "quantile":
        return aim_at_quantile(problem, choice, pilots, base)
    if strata := _by_cases(problem, choice, pilots, base):
        return strata
    event = support_of(query.subject)
    if event.known and base is None and choice.is_automatic:
        event = _where_seldom_nonzero(problem, pilots)
    if event.known:
        if base is None and not choice.is_automatic:
            raise NotApplicable("the mean has no rare event to aim at")
        return [Stratum(base or plain_candidate(problem, pilots))]
    if base is None:
        return [Stratum(choice.steer(problem, event, pilots))]
    if is_common(problem, event, pilots, base.strategy) and (choice.is_automatic or not base.strategy.is_plain):
        return [Stratum(base)]
    return [Stratum(choice.after(base).steer(problem, event & query.given, pilots), event), Stratum(base, ~event)]


def _where_seldom_nonzero(problem: Problem, pilots: Pilots) -> Expr:
    """For a value whose expression shows no zeros, such as the size of a population that mostly dies out."""
    paths, subject = pilots.plain_paths(problem), problem.query.subject
    if paths.undecided.any() or np.count_nonzero(paths["value"]) > 1 or has_rare_outcomes(problem):
        return TRUE
    if np.count_nonzero(pilots.weighted_values(problem, naive.strategy(problem, pilots), _CLOSER_LOOK)[0]) > 2:
        return TRUE  # plain paths will do
    low, high = problem.supports.at_end(subject)
    return some([*([subject > 0] if high > 0 else []), *([subject < 0] if low < 0 else [])])


def _by_cases(problem: Problem, choice: Choice, pilots: Pilots, base: Candidate | None) -> list[Stratum]:
    """A sample for each rare case of a value that has several. One aimed at them all would starve the rarest."""
    query = problem.query
    cases = [case for case in cases_of(query.subject) if problem.supports.at_end(case & query.given).high]
    if len(cases) < 2 or _cannot_hide_much(problem, pilots):
        return []
    rare = [
        case
        for case in cases
        if not case.known and not is_common(problem, case, pilots, base.strategy if base else None)
    ]
    aims = {case: case & query.given for case in rare}
    strata, left = rarest_first(
        {case: pilots.trial(problem, choice.steer(problem, aim, pilots).strategy, aim) for case, aim in aims.items()}
    )
    if strata and (base is not None or len(rare) < len(cases)):
        strata.append(Stratum(base or plain_candidate(problem, pilots), left))
    return strata


def _cannot_hide_much(problem: Problem, pilots: Pilots) -> bool:
    """The value is bounded near its plain mean, so what plain paths never see is too little to matter."""
    (low, high), mean = problem.supports.at_end(problem.query.subject), pilots.plain_paths(problem)["value"].mean()
    return problem.query.given.known and max(-low, high) <= _MODEST_RANGE * abs(mean)


def _for_condition(problem: Problem, choice: Choice, pilots: Pilots) -> Candidate:
    """A named method is for the rare part of a query. A condition that is common needs none."""
    given = problem.query.given
    return (choice.automatic if naive.is_common(problem, given, pilots) else choice).steer(problem, given, pilots)
