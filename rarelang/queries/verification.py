"""`--verify`: the query once more, by a method that shares no derivation with the first."""

from __future__ import annotations

import math
from dataclasses import replace

from rarelang.diagnostics.concerns import Concern
from rarelang.errors import ModelError
from rarelang.methods.selection.registry import independent_of
from rarelang.planning.execution import Outcome, Verification, execute
from rarelang.planning.job import Job
from rarelang.planning.plan import Plan
from rarelang.queries.planner import plan_query
from rarelang.sampling.rounds import Goal
from rarelang.sampling.summary import Summary
from rarelang.support.numbers import format_number
from rarelang.targets.executable import Halted

DISAGREEMENT = 4.0  # standard errors
_COARSER = 2.0  # than the first estimate, the second may be
_PLAIN_WORK = 2e10


def standard_errors_apart(first: Summary, second: Summary) -> float:
    shift = math.exp(max(min(second.log_scale - first.log_scale, 700), -700))
    gap, error = second.value * shift - first.value, math.hypot(first.error, second.error * shift)
    return gap / error if error else 0.0 if abs(gap) <= 1e-12 * abs(first.value) else math.copysign(math.inf, gap)


def second_opinion(job: Job, plan: Plan, outcome: Outcome) -> Outcome:
    first = outcome.summary
    if not math.isfinite(first.error) or plan.exact is not None:
        return outcome
    wanted = min(max(_COARSER * first.rel_error, 0.02 if job.query.kind == "prob" else 1e-4), 0.1)
    job.goal, job.is_cross_check = Goal(wanted), True
    log_plain_work = (
        first.log_plain_paths + 2 * math.log((first.rel_error or wanted) / wanted) + math.log(plan.plain_work)
    )
    is_plain_feasible = plan.method != "naive" and log_plain_work < math.log(_PLAIN_WORK)
    for method in ["naive"] * is_plain_feasible + independent_of(plan.method):
        try:
            found = job.engine.supervise(lambda method=method: _by(job, method, plan))  # type: ignore[misc]
        except Halted:
            break
        if found is not None:
            return _compared(outcome, *found)
    text = "no independent method gave a sound estimate in the time allowed, so this one stands alone"
    return replace(outcome, concerns=(*outcome.concerns, Concern("not-verified", text, is_fatal=False)))


def _by(job: Job, method: str, first: Plan) -> tuple[str, Summary] | None:
    try:
        plan = plan_query(job, method)
        if plan.method == first.method or any(concern.is_fatal for concern in plan.concerns):
            return None
        outcome = execute(job, plan)
    except (ModelError, FloatingPointError):
        return None
    job.engine.count_pilot(outcome.summary.samples, outcome.summary.steps)
    return None if outcome.status == "unreliable" else (plan.method, outcome.summary)


def _compared(outcome: Outcome, method: str, second: Summary) -> Outcome:
    apart = standard_errors_apart(outcome.summary, second)
    outcome = replace(outcome, verification=Verification(method, second, apart, abs(apart) < DISAGREEMENT))
    if abs(apart) < DISAGREEMENT:
        return outcome
    text = (
        f"{method} gives {format_number(second.unscaled(second.value))}, which is {abs(apart):.0f} standard "
        "errors away; the lower of two estimates has usually missed part of the event, so try the other's method"
    )
    return replace(outcome, status="unreliable", concerns=(*outcome.concerns, Concern("verification-failed", text)))
