"""A mean, a condition or a quantile with a rare module, such as a default that adds to an unrelated loss.

The paths on which the module holds are planned as for its probability. The others are a simpler query of their own.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from rarelang.diagnostics.verdict import Verdict
from rarelang.errors import NotApplicable
from rarelang.ir.expr import FALSE, TRUE, Expr
from rarelang.methods.selection.attempts import attempt
from rarelang.methods.selection.choice import Choice
from rarelang.methods.shared import naive
from rarelang.model.model import Query
from rarelang.planning.candidate import Refusal
from rarelang.planning.pilots import Pilots
from rarelang.planning.plan import Plan
from rarelang.planning.problem import Problem
from rarelang.queries.assembly import assembled, parts_of, side_by_side
from rarelang.queries.decided import may_hold
from rarelang.queries.modules import assuming, modules_of, most_overlap
from rarelang.queries.scouting.causes import text_of, unreached
from rarelang.queries.scouting.earning import earned
from rarelang.queries.scouting.yardstick import is_telling, measured, pilot_of
from rarelang.queries.strata import Stratum, plain_candidate

_PILOT, _PILOT_WORK = 8192, 1e9


def rare_module(problem: Problem, pilots: Pilots) -> Expr | None:
    """One that may hold, and does on no plain path."""
    if problem.asks_only_probability or problem.query.causes:
        return None
    for module in modules_of(problem):
        paths, given = pilots.plain_paths(problem, module), assuming(problem, module, FALSE).query.given
        stays_a_ratio = problem.query.given.known or given is not TRUE
        if stays_a_ratio and not (paths["value"].any() or paths.undecided.any()) and may_hold(problem, module):
            return module
    return None


def by_cases(
    problem: Problem, module: Expr, choice: Choice, pilots: Pilots, plan: Callable[[Problem, Pilots], Plan]
) -> Plan:
    """Raises `NotApplicable` if the module is not rare enough, or if its paths need their other draws steered too."""
    text = text_of(problem, module)
    own, log_chance = _where_it_holds(problem, module, choice, pilots.under("module"))
    if log_chance > math.log(most_overlap(problem)):
        raise NotApplicable
    plans = [own] if log_chance > -math.inf else []
    rest = replace(assuming(problem, module, FALSE), other_parts=problem.other_parts + own.parts * len(plans))
    if may_hold(rest, rest.query.given) and (other := plan(rest, pilots.under("remainder"))).exact != 0:
        plans.append(other)
    if not plans:
        return own.flagged(unreached([text]))
    lead = next((each for each in reversed(plans) if not each.is_plain), plans[0])
    note = f"the paths with {text} are planned apart from the rest, which shares no draw with it"
    whole = side_by_side(plans, lead, Verdict("undetermined", note), note, overlap=math.exp(log_chance))
    if log_chance == -math.inf:
        return whole.flagged(unreached([text]))
    if any(concern.is_fatal for concern in whole.concerns):
        return whole
    with pilots.engine.deadline.planning():
        paths = attempt("scouts", partial(_paths_needed, problem, module, whole, log_chance, pilots.under("given")))
    if isinstance(paths, Refusal):
        raise NotApplicable
    return replace(whole, fewest_paths=max(whole.fewest_paths, paths))


def _where_it_holds(problem: Problem, module: Expr, choice: Choice, pilots: Pilots) -> tuple[Plan, float]:
    """The plan for those paths of the query, and the log of their chance."""
    with pilots.engine.deadline.planning() as methods:
        found = attempt("the search for a method", partial(choice.steer, problem, module, pilots), 1.0)
        if isinstance(found, Refusal):
            found = replace(plain_candidate(problem, pilots), refusals=(found,))
        lengths = naive.strategy(problem, pilots)
    alone = replace(problem, query=Query(problem.query.name, "prob", module, problem.query.span), other_parts=())
    alone, strata, plan = earned(alone, choice, pilots, [Stratum(found)], methods.spent)
    summary, _ = pilot_of(alone, plan, pilots, _PILOT, _PILOT_WORK)
    whole = problem if alone.model is problem.model else problem.on(alone.model)
    parts = [
        # A path goes on after the module is decided.
        replace(
            part,
            step_limit=max(part.step_limit, lengths.step_limit),
            steps_per_path=max(part.steps_per_path, lengths.steps_per_path),
        )
        for each in strata
        for part in parts_of(whole, Stratum(each.candidate, each.counted & module))
    ]
    if any(policy.subject is not None for each in strata for policy in each.strategy.policies):
        raise NotApplicable
    if is_telling(summary):
        return replace(plan, parts=tuple(parts)), summary.log_value
    if summary.hits:
        raise NotApplicable
    return assembled(problem, [Stratum(found)]), -math.inf


def _paths_needed(problem: Problem, module: Expr, plan: Plan, log_chance: float, pilots: Pilots) -> int:
    """For plain draws to see all that matters where the module holds. Raises `NotApplicable` if they would not."""
    with pilots.engine.compiling():
        from rarelang.queries.scouting.judging import is_seen_by_plain_paths

    yardstick = measured(problem, plan, pilots)
    if not yardstick.is_known:
        raise NotApplicable
    if not is_seen_by_plain_paths(assuming(problem, module, TRUE), pilots, yardstick.within(log_chance)):
        raise NotApplicable
    return int(yardstick.paths / 2)
