"""The ways in which `auto` tries tilts. One that has nothing to add to those before it declines without a reason."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace

from rarelang.analysis.large_deviations.rate_analysis import RateAnalysis
from rarelang.analysis.rewrites.capped_items import with_capped_items
from rarelang.analysis.rewrites.random_times import needed_stops
from rarelang.diagnostics.verdict import Verdict
from rarelang.errors import NotApplicable
from rarelang.ir.expr import INF, Expr
from rarelang.methods.shared import naive
from rarelang.methods.tilting import generator, mixture, single
from rarelang.methods.tilting.rates import rate_analysis_of
from rarelang.methods.tilting.verdicts import single_verdict
from rarelang.planning.candidate import Candidate
from rarelang.planning.pilots import Pilots
from rarelang.planning.problem import Problem


def single_or_mixture(problem: Problem, event: Expr, pilots: Pilots, analysis: RateAnalysis | None = None) -> Candidate:
    """One tilt, or a mixture where the verdict is against that."""
    analysis = analysis or rate_analysis_of(problem, event)
    if not (verdict := single_verdict(analysis)).is_against:
        return single.steer(problem, event, pilots, analysis, verdict)
    return mixture.steer(problem, event, pilots, analysis).noting(f"tilt: {verdict}")


def one_tilt(problem: Problem, event: Expr, pilots: Pilots) -> Candidate:
    """For a caller who names the method."""
    try:
        return single.steer(problem, event, pilots)
    except NotApplicable:
        with contextlib.suppress(NotApplicable):
            return generator.steer(problem, event, pilots)
        raise


def of_capped_items(problem: Problem, event: Expr, pilots: Pilots) -> Candidate:
    """For sums of rows from a table, in which a few remote rows would otherwise take the whole tilt."""
    if (capped := with_capped_items(problem.model, event, problem.supports.start)) is problem.model:
        raise NotApplicable
    found = single.steer(problem.on(capped), event, pilots)
    return found.noting("the tilt takes each item to be no larger than the event needs")


def _usual_analysis(problem: Problem, event: Expr) -> RateAnalysis | None:
    try:
        return rate_analysis_of(problem, event)
    except NotApplicable:
        return None


def draw_by_draw(problem: Problem, event: Expr, pilots: Pilots) -> Candidate:
    """Tilts each draw of time 0 apart, where the usual analysis tilted a function of them as a whole."""
    usual = _usual_analysis(problem, event)
    if usual is None or not any(each.kind == "start" and each.source.op != "var" for each in usual.coordinates):
        raise NotApplicable
    return single_or_mixture(problem, event, pilots, rate_analysis_of(problem, event, by_draw=True))


def time_by_time(problem: Problem, event: Expr, pilots: Pilots) -> Candidate:
    """Aims a tilt at each time, where the usual analysis had one eigenfunction for a passage with a deadline."""
    usual = _usual_analysis(problem, event)
    if usual is None or usual.long_run is None or any(each.region.last == math.inf for each in usual.reached):
        raise NotApplicable
    return single_or_mixture(problem, event, pilots, rate_analysis_of(problem, event, by_time=True))


def aimed_at_a_stop(problem: Problem, event: Expr, pilots: Pilots) -> Candidate:
    """Where theory cannot follow all of an event, it may still bring about a stop that the event needs."""
    trials, refusal = [], NotApplicable()
    for stop in () if _usual_analysis(problem, event) else needed_stops(problem.dynamics(event), event):
        if (fires := stop < INF) is event or naive.is_common(problem, fires, pilots):
            continue
        try:
            analysis = rate_analysis_of(problem, fires)
            if (verdict := single_verdict(analysis)).efficiency != "efficient":
                raise NotApplicable(verdict.reason)
            strategy = single.steer(problem, fires, pilots, analysis, verdict).strategy
        except NotApplicable as reason:
            refusal = reason
            continue
        doubt = Verdict("undetermined", f"the tilt aims at {stop.data}, and leaves the rest of the event to chance")
        trials.append(pilots.trial(problem, replace(strategy, verdict=doubt), event))
    if not trials:
        raise refusal
    best = min(trials, key=lambda trial: (trial.cost, -trial.summary.effective_hits))
    return Candidate(best.strategy, best)
