"""From the strata that methods gave to a plan that has earned its `ok`, or says why it has not."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from rarelang.diagnostics.concerns import Concern
from rarelang.ir.externs import FEW_CALLS
from rarelang.methods.selection.attempts import attempt
from rarelang.methods.selection.choice import Choice
from rarelang.planning.candidate import Refusal
from rarelang.planning.pilots import Pilots
from rarelang.planning.plan import Plan
from rarelang.planning.problem import Problem
from rarelang.queries.assembly import assembled
from rarelang.queries.scouting.causes import accounted_for
from rarelang.queries.scouting.proofs import is_proved_complete
from rarelang.queries.scouting.shares import shares_of
from rarelang.queries.strata import Stratum
from rarelang.support import faults

if TYPE_CHECKING:
    from rarelang.queries.scouting.judging import Judgement

_SHARE = 0.65  # of the time that the methods have left. More finishes longer searches, and leaves less for sampling
_MOST_STRATA = 8  # each new one brings a new search
_TOO_MANY = Concern("not-searched", "the query has too many rare parts for scouts to search them all; split it up")
_FOR_CAUSES = 0.1  # of the time that is then left, for their shares


class Earned(NamedTuple):
    problem: Problem  # which may have gained stops that watch its sides
    strata: Sequence[Stratum]
    plan: Plan


def earned(problem: Problem, choice: Choice, pilots: Pilots, strata: Sequence[Stratum], spent: float) -> Earned:
    """The methods have `spent` that much work. A plan that is flagged already is left as it is."""
    plan, deadline = assembled(problem, strata), pilots.engine.deadline
    before = problem.model.meter.count if problem.model.meter else 0
    if not any(concern.is_fatal for concern in plan.concerns):
        with deadline.planning(_SHARE, spent):
            found = attempt("scouts", lambda: searched(problem, choice, pilots.under("scouting"), strata, plan), 1.0)
        if isinstance(found, Refusal):
            is_late = plan.is_cut_short or found.reason == "time"
            return Earned(problem, strata, replace(plan.flagged(_not_searched(found)), is_cut_short=is_late))
        problem, strata, plan = found
        if (meter := problem.model.meter) is not None and meter.cap < FEW_CALLS and meter.count > before:
            text = f"scouts had only {meter.count - before:,} calls, and may overlook a way that few wide paths meet"
            plan = plan.flagged(Concern("limited-search", f"{text}; raise --max-calls", is_fatal=False))
    if problem.query.causes and not choice.is_cross_check:
        with deadline.planning(_FOR_CAUSES):
            shares = attempt("the shares", lambda: shares_of(problem, pilots.under("shares"), strata), 1.0)
        is_late = isinstance(shares, Refusal) and shares.reason == "time"
        plan = replace(
            plan, causes=() if isinstance(shares, Refusal) else shares, is_cut_short=plan.is_cut_short or is_late
        )
    return Earned(problem, strata, plan)


def _not_searched(refusal: Refusal) -> Concern:
    advice = {
        "cut": f"; raise --max-{'calls' if refusal.reason == 'calls' else 'time'}",
        "broke": f"; {faults.ADVICE}",
    }.get(refusal.kind, "")
    return Concern("not-searched", f"the search for what the plan may miss {str(refusal).partition(' ')[2]}{advice}")


def _is_left_plain(choice: Choice, strata: Sequence[Stratum]) -> bool:
    """For want of time. Scouts come last in a race, and may have had next to none of it."""
    was_cut = any(refusal.kind == "cut" for each in strata for refusal in each.candidate.refusals)
    return was_cut and choice.may_steer and all(each.strategy.is_plain for each in strata)


def _judgement(
    problem: Problem, choice: Choice, pilots: Pilots, strata: Sequence[Stratum], plan: Plan
) -> Judgement | None:
    """None if a proof covers the plan. Beside other parts, the want of hits on plain paths would go unnoticed."""

    def judge() -> Judgement:
        with pilots.engine.compiling():
            from rarelang.queries.scouting.judging import judged  # most plans with a proof never load the scouts

        return judged(problem, choice, pilots, strata, plan)

    if (plan.is_plain and problem.other_parts) or not is_proved_complete(problem, strata, pilots):
        return judge()
    if not _is_left_plain(choice, strata) or isinstance(found := attempt("scouts", judge, 1.0), Refusal):
        return None
    is_sound = not found.concerns and not any(each.strategy.is_distrusted for each in found.strata)
    return found if is_sound else None


def searched(problem: Problem, choice: Choice, pilots: Pilots, strata: Sequence[Stratum], plan: Plan) -> Earned:
    """After scouts, and with every side accounted for."""
    reached = frozenset(side for each in strata for side in each.strategy.reached)
    log_size = min((each.candidate.trial.summary.log_value for each in strata if each.candidate.trial), default=-1e9)
    if (found := _judgement(problem, choice, pilots, strata, plan)) is not None:
        strata, reached, log_size = found.strata, reached | found.reached, found.yardstick.log_size
        if found.is_mended:
            plan = replace(assembled(problem, strata), is_cut_short=plan.is_cut_short)
        opinion = found.second_opinion or plan.second_opinion
        plan = replace(plan, fewest_paths=int(found.yardstick.paths / 2), second_opinion=opinion).flagged(
            *found.concerns
        )
    elif not any(each.strategy.is_scouted for each in strata):
        return Earned(problem, strata, plan)
    if any(concern.is_fatal for concern in plan.concerns):
        return Earned(problem, strata, plan)
    watching, whole, concerns = accounted_for(problem, pilots, strata, reached, log_size, choice.may_steer)
    if whole != list(strata) and not concerns and len(whole) <= _MOST_STRATA:
        # The plan for a side may itself miss a way.
        return searched(watching, choice, pilots.under("with a side"), whole, assembled(watching, whole))
    if whole != list(strata):
        return Earned(watching, whole, assembled(watching, whole).flagged(*concerns or [_TOO_MANY]))
    return Earned(problem, strata, plan.flagged(*concerns))
