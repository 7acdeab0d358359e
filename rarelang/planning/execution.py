"""Runs a frozen plan, and judges the figure that comes of it."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Literal

from rarelang.diagnostics.concerns import Concern, concerns_about, falls_short, missed_region, wants_more
from rarelang.ir.bounds import ANY, Range
from rarelang.planning.plan import Plan
from rarelang.planning.problem import Problem
from rarelang.sampling.columns import ColumnsTally
from rarelang.sampling.engine import Engine
from rarelang.sampling.moments import MeanTally
from rarelang.sampling.quantiles import QuantileTally
from rarelang.sampling.ratios import RatioTally
from rarelang.sampling.rounds import Tally, sample
from rarelang.sampling.summary import Summary
from rarelang.support.records import record

Status = Literal["ok", "imprecise", "unreliable"]

# The least run of a plan with no proof, and the most spent on it. More would show rarer heavy weights, and be slower.
_CAUTIOUS_PATHS, _CAUTIOUS_WORK = 50_000, 3e9
_CAUTIOUS_CALLS = 1000  # the least, where each path calls the user's own code


@record
class Verification:
    method: str
    summary: Summary
    standard_errors_apart: float
    agrees: bool


@record
class Outcome:
    summary: Summary
    status: Status
    concerns: tuple[Concern, ...]
    verification: Verification | None = None


def _support(problem: Problem) -> Range:
    if problem.query.kind == "prob":
        return Range(0, 1)
    return ANY if problem.query.long_run else problem.supports.at_end(problem.query.subject)


def tally_for(problem: Problem, parts: int) -> Tally:
    """An empty one for the query, from that many independent samples."""
    query, is_conditional = problem.query, not problem.query.given.known
    if query.kind == "quantile":
        return QuantileTally(parts, query.level, _support(problem), is_conditional=is_conditional)
    return MeanTally(parts, is_mean=query.kind == "expect", is_conditional=is_conditional)


def execute(problem: Problem, plan: Plan, engine: Engine) -> Outcome:
    """Samples until the goal is met or the time is up."""
    query, goal = problem.query, problem.goal
    if plan.solved is not None:
        return _solved(plan, plan.solved, goal.rel_error)
    support = _support(problem)
    tally: Tally = (
        RatioTally(plan.roles, is_probability=query.kind == "prob")
        if plan.roles
        else tally_for(problem, len(plan.parts))
    )
    if query.figures is not None:
        shape, is_conditional = (len(query.others), query.width), not query.given.known
        tally = ColumnsTally(len(plan.parts), query.figures, *shape, is_conditional=is_conditional)
    is_constant = support.low == support.high and (query.kind == "quantile" or math.isfinite(support.low))
    exact = support.low if is_constant else plan.exact
    exact = None if query.others and exact else exact
    overlooked = 0.0 if query.kind == "quantile" else min(plan.overlooked, 0.7 * (goal.rel_error or 1))
    aim = goal.rel_error and math.sqrt(goal.rel_error**2 - overlooked**2)
    is_flagged = any(concern.is_fatal for concern in plan.concerns)
    is_bounded = plan.verdict.has_bounded_weights and query.kind != "expect" and not plan.roles

    def judge(summary: Summary) -> bool | None:
        return False if exact is not None or plan.is_futile else wants_more(summary, is_bounded=is_bounded)

    summary, was_cut = sample(engine, plan.parts, tally, replace(goal, rel_error=aim, fewest=fewest_paths(plan)), judge)
    if exact is not None and not is_flagged and (summary.met_condition or plan.exact is not None):
        certain = Summary(float(exact), 0.0, float(exact), float(exact), samples=summary.samples, steps=summary.steps)
        return Outcome(certain, "ok", plan.concerns)
    if not summary.hits and plan.log_bound < 0:
        summary = replace(
            summary, log_scale=0.0, high=min(summary.unscaled(summary.high), math.exp(max(plan.log_bound, -744)))
        )

    advice = "let --method auto choose" if problem.is_method_named else "give a link or a score as a hint"
    concerns = [*plan.concerns, *concerns_about(summary, query.kind, advice, is_bounded=is_bounded)]
    elements = tuple(each.widened(overlooked, ANY) for each in summary.elements)
    summary = replace(summary.widened(overlooked, support), elements=elements)
    if plan.second_opinion is not None and summary.hits and falls_short(summary, plan.second_opinion.summary):
        concerns.append(missed_region(summary, *plan.second_opinion))
    if any(concern.is_fatal for concern in concerns):
        concerns.sort(
            key=lambda concern: concern.name in ("not-searched", "planning-cut", "method-failed")
        )  # the cause comes first
        return Outcome(summary, "unreliable", tuple(concerns))
    is_short = goal.rel_error is not None and not goal.error_of(summary) <= goal.rel_error
    if is_short or (was_cut and goal.samples is not None):
        if not was_cut:
            text = "the paths ran out first; raise --samples"
        elif engine.meter and not engine.deadline.halt.is_set:
            text = "the calls ran out first; raise --max-calls"
        else:
            text = "time ran out first; raise --max-time"
        return Outcome(
            summary, "imprecise", (*concerns, Concern("budget", f"the goal was not reached, because {text}", False))
        )
    return Outcome(summary, "ok", tuple(concerns))


def _solved(plan: Plan, summary: Summary, rel_error: float | None) -> Outcome:
    if any(each.is_fatal for each in plan.concerns):
        return Outcome(summary, "unreliable", plan.concerns)
    if rel_error is None or summary.rel_error <= rel_error or abs(summary.value) < summary.error:
        return Outcome(summary, "ok", plan.concerns)
    text = "the goal was not reached, because rounding allows no smaller bound"
    return Outcome(summary, "imprecise", (*plan.concerns, Concern("budget", text, False)))


def fewest_paths(plan: Plan) -> int:
    """Where no theorem bounds the weights, a small error may only mean that the heavy paths have not come yet."""
    if plan.verdict.is_proved or plan.is_plain:
        return plan.fewest_paths
    if any(part.kernel.externs for part in plan.parts):
        return min(max(plan.fewest_paths, _CAUTIOUS_CALLS), _CAUTIOUS_PATHS)
    work = max(part.kernel.work(1, part.steps_per_path) for part in plan.parts)
    return max(int(min(_CAUTIOUS_PATHS, _CAUTIOUS_WORK / work)), plan.fewest_paths)


def log_efficiency(plan: Plan, summary: Summary) -> float:
    """The log of Fuh, Jia and Kou's efficiency ratio: by what factor the error is below that of plain paths, for
    equal work. The pilots' paths count as work, and work is counted, not timed."""
    if not summary.samples:
        return math.nan
    kernel = max((part.kernel for part in plan.parts), key=lambda kernel: kernel.step.size + kernel.start.size)
    work = kernel.work(summary.samples + plan.pilot_samples, summary.steps + plan.pilot_steps)
    return 0.5 * (summary.log_plain_paths + math.log(plan.plain_work / work))
