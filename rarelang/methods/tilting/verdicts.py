"""The verdicts on tilting towards an event."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rarelang.analysis.large_deviations.efficiency import (
    Cover,
    lacks_a_root,
    meets_a_rival,
    second_moment,
    single_tilt,
)
from rarelang.analysis.large_deviations.polyhedra import Surface
from rarelang.analysis.large_deviations.rate_analysis import RateAnalysis
from rarelang.analysis.printing.regions import describe_region
from rarelang.diagnostics.concerns import Concern
from rarelang.diagnostics.verdict import Verdict
from rarelang.ir.expr import Expr
from rarelang.ir.graph import postorder
from rarelang.planning.pilots import Pilots
from rarelang.planning.plan import Strategy
from rarelang.planning.problem import Problem
from rarelang.support.numbers import format_number

_SLACK = 0.05  # in the log of the second moment. More keeps a single tilt more often, and lets it miss more
# Shortfalls of a cover up to which it is efficient, and from which it is not. Higher trusts more curved events, and
# coarser covers.
_COVERED, _MISSED = 3.0, 8.0
_PILOT_PATHS = 512  # more sees a loose bound more surely, and slows every tilt's plan
# The bound on the weights over that of a typical hit. Less catches more hidden ways, and flags more sound plans.
_LOOSE = 100.0


def _name(analysis: RateAnalysis, surface: Surface) -> str:
    return describe_region(surface.region, analysis.dynamics.model)


def _is_proved(analysis: RateAnalysis) -> bool:
    """Whether duality bounds the weight of every path in the event, from a cumulant in closed form."""
    if analysis.recursion.is_by_quadrature or not analysis.search.unsettled.isdisjoint(analysis.reached):
        return False
    for each in analysis.reached:
        if not each.is_polyhedral or not each.region.is_exact or each.region.rivals or analysis.is_timed(each):
            return False
        if each.region.is_passage and not analysis.recursion.is_additive:  # exp(a·state) has no bound
            return False
    return True


def _doubt(analysis: RateAnalysis) -> str | None:
    """The bounds on the second moment hold for the regions. They say less where the event is a small part of those."""
    best = analysis.reached[0]
    name, is_passage = _name(analysis, best), best.region.is_passage
    if analysis.points.rate[0] < 1e-6:
        drifts = "the walk drifts towards the barrier" if is_passage else "the mean already lies in the region"
        return f"{drifts} ({name}), so there is nothing to tilt towards"
    if lacks_a_root(analysis):
        return "there is no Lundberg root: the cumulant ends before it returns to 0, so the tilt aims at one big step"
    if not best.region.is_exact:
        return f"the tilt aims at {name}, and leaves the rest of the event to chance"
    if meets_a_rival(analysis):
        return "the likeliest way to the region may be cut short by a stop that the event must avoid"
    if is_passage and analysis.long_run is not None and not analysis.long_run.is_irreducible:
        return "the chain has states that it never returns to, where the eigenfunction is a poor guide"
    if analysis.is_uneven:
        return "the regimes differ so much that the long-run rate is a poor guide"
    if analysis.blurs_outcomes:
        return "the event has a curved side and turns on rare outcomes, so the search may miss a way"
    return None


def _in_favour(analysis: RateAnalysis, reason: str) -> Verdict:
    doubt = _doubt(analysis)
    return Verdict("undetermined", doubt) if doubt else Verdict("efficient", reason, _is_proved(analysis))


def single_verdict(analysis: RateAnalysis) -> Verdict:
    """Whether the likeliest point's tilt meets the Varadhan conditions (Dieker and Mandjes, Theorem 1)."""
    points, best = analysis.points, analysis.reached[0]
    twice = 2 * float(points.rate[0])
    others = [each for each in analysis.reached if analysis.cumulant_of(each) is not analysis.cumulant_of(best)]
    if others:
        reason = f"one tilt misses {_name(analysis, others[0])}, which is an event of another kind"
        return Verdict("not efficient", reason)
    if analysis.is_timed(best) and len(np.unique(points.time[points.rate < twice - 1e-6])) > 1:
        reason = f"one tilt aims at time {points.time[0]:g}, and misses {_name(analysis, best)} at other times"
        return Verdict("not efficient", reason)
    slack = 1e-5 * twice + (_SLACK if all(each.is_polyhedral for each in analysis.reached) else 0.5)
    if best.region.scenario:  # one tilt also picks the scenario, at a cost that does not grow with the rarity
        slack += 1.0
    moment = second_moment(analysis, single_tilt(analysis, points.theta[0]), enough=twice - slack)
    missed = f"one tilt misses {'part of ' * (moment.surface is best)}{_name(analysis, moment.surface)}"
    if moment.rate == -math.inf:
        return Verdict("infinite variance", f"{missed}, where its weights are unbounded", _is_proved(analysis))
    if moment.rate < twice - slack and points.rate[0] > 1e-6:
        found, needed = format_number(moment.rate), format_number(twice)
        rates = f"the second moment's rate is {found}, short of twice the least rate, {needed}"
        return Verdict("not efficient", f"{missed}: {rates}", _is_proved(analysis))
    reason = f"the Varadhan conditions hold: the second moment's rate is twice the least rate, {format_number(twice)}"
    return _in_favour(analysis, reason)


def cover_verdict(analysis: RateAnalysis, found: Cover) -> Verdict:
    """Whether each point that matters has a tilt near enough (Chan and Lai 2007, Corollaries 3 and 4)."""
    count = len(found.centres)
    tilts = "one tilt covers" if count == 1 else f"{count} tilts cover"
    if found.shortfall > _MISSED:
        curved = next((each for each in analysis.reached if not each.is_polyhedral), analysis.reached[0])
        return Verdict("not efficient", f"{tilts} too little of {_name(analysis, curved)}")
    if found.shortfall > _COVERED:
        return Verdict("undetermined", f"{tilts} the boundary only coarsely")
    reason = f"each dominating point has a tilt of its own ({count} in all), which bounds the weights on its region"
    if not all(each.is_polyhedral for each in analysis.reached):
        reason = f"{tilts} all {len(analysis.points)} points that the search found on the boundary"
    return _in_favour(analysis, reason)


def checked(problem: Problem, event: Expr, pilots: Pilots, analysis: RateAnalysis, strategy: Strategy) -> Strategy:
    """The strategy, with its verdict withdrawn if a pilot shows that the theory's bound is far from tight.

    Theory bounds each weight by exp(-rate). If hits weigh about that much, whatever N paths miss is worth no more than
    a few hits. If they weigh far less, a way that is never sampled could hold most of the probability.
    """
    if strategy.verdict.is_against:
        return strategy
    strategy = replace(strategy, may_miss=analysis.is_uneven or analysis.blurs_outcomes)
    pilot = pilots.trial(problem, strategy, event, _PILOT_PATHS).summary
    excess = _looseness(analysis, pilot.log_value, pilot.cv) if pilot.hits else 0.0
    if analysis.unreached:
        doubt = f"the search found no point of {_name(analysis, analysis.unreached[0])}, so no tilt aims at it"
        return _distrusted(strategy, "region-not-found", doubt)
    if excess > math.log(_LOOSE):
        doubt = f"hits weigh 1e{excess / math.log(10):.0f} times less than the rate allows, so a way may be missed"
        return _distrusted(strategy, "loose-bound", doubt)
    if strategy.verdict.efficiency == "undetermined":
        return strategy
    if not pilot.hits:
        doubt = f"none of {pilot.samples:,} tilted paths hit the event, which is a small part of its region, or empty"
        return replace(strategy, verdict=Verdict("undetermined", doubt))
    if _value_may_outgrow(problem, analysis):
        doubt = "the tilt aims at where the value is not 0, and ignores that it grows exponentially from there"
        return replace(strategy, verdict=Verdict("undetermined", doubt))
    return strategy


def _distrusted(strategy: Strategy, name: str, doubt: str) -> Strategy:
    concern = Concern(name, f"{doubt}; estimate the ways to the event one by one")
    return replace(strategy, verdict=Verdict("undetermined", doubt), concerns=(*strategy.concerns, concern))


def _looseness(analysis: RateAnalysis, log_value: float, cv: float) -> float:
    """The log of exp(-rate) over E[w²] / E[w]. Each side of a corner halves the typical weight, which is no fault."""
    typical = log_value + math.log1p(cv**2 if math.isfinite(cv) else 0)
    best, point = analysis.reached[0], analysis.points[[0]]
    bound, cumulant = -float(point.rate[0]), analysis.cumulant_of(best)
    if cumulant is analysis.long_run and not analysis.recursion.is_additive:
        # The tilt moves affine state far from its start, and the eigenfunction then scales every weight alike.
        time = np.ceil(point.time)
        factor = float(analysis.search.exact(point.theta, time)[0] - cumulant(point.theta, time)[0])
        bound += min(factor, 0) if math.isfinite(factor) else 0
    return bound - typical - len(best.region.gaps) * math.log(2)


def _value_may_outgrow(problem: Problem, analysis: RateAnalysis) -> bool:
    """A value that grows as a polynomial changes no rate, but an exponential one can."""
    query = problem.query
    if query.kind != "expect" or all(map(math.isfinite, problem.supports.at_end(query.subject))):
        return False
    nodes = [node for node in postorder([query.subject]) if not node.known]
    is_exponential = any(node.op in ("exp", "expm1") or (node.op == "pow" and not node.args[1].known) for node in nodes)
    is_in_logs = analysis.dynamics.model.readings.keys() != problem.model.readings.keys()
    return is_exponential or is_in_logs
