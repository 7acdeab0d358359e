"""What the methods for light tails share: the landscape of an event, and the verdicts on twisting towards it."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from rarelang.analysis.large_deviations.efficiency import (
    Cover,
    lacks_a_root,
    meets_a_rival,
    second_moment,
    single_twist,
)
from rarelang.analysis.large_deviations.polyhedra import Surface
from rarelang.analysis.large_deviations.rare_counts import Counter, with_counters
from rarelang.analysis.large_deviations.rate_analysis import Landscape, NoCumulant
from rarelang.analysis.printing.regions import describe_region
from rarelang.analysis.rewrites.log_walks import in_logs
from rarelang.analysis.structure.dynamics import Dynamics
from rarelang.diagnostics.concerns import Concern
from rarelang.diagnostics.verdict import Verdict
from rarelang.errors import NotApplicable, figure
from rarelang.ir.expr import Expr
from rarelang.ir.graph import postorder
from rarelang.laws.base import Discrete
from rarelang.model.model import Draw
from rarelang.planning.job import Job
from rarelang.planning.plan import Strategy

_SLACK = 0.05  # in the log of the second moment
_COVERED, _MISSED = 3.0, 8.0
_PILOT_PATHS = 512
_CHEAP_CUMULANT = 1e5  # operations
_LOOSE = 100.0  # the bound on the weights over the weight of a typical hit, from which 1% of the answer could hide


def landscape_of(job: Job, event: Expr, *, by_draw: bool | None = None, by_time: bool = False) -> Landscape:
    """A function of the draws of time 0 is tilted as a whole if it has a cumulant, and else draw by draw."""
    dynamics = job.dynamics(event)
    has_choices = any(isinstance(site.law, Discrete) for site in dynamics.start if isinstance(site, Draw))
    has_quicker_methods = has_choices and not dynamics.step and not job.is_forced

    def build(by_draw: bool, boxes: bool = False) -> Landscape:
        make = partial(
            Landscape,
            on_progress=job.engine.halt.check,
            by_draw=by_draw,
            by_time=by_time,
            boxes=boxes,
            neighbour=job.neighbour,
            most_cost=_CHEAP_CUMULANT if has_quicker_methods else math.inf,
        )
        key = ("landscape", event, by_draw, by_time, boxes)
        found = job.once(key, lambda: _surveyed(*in_logs(dynamics, event), make))
        if found.is_uneven and all(each.region.last < math.inf for each in found.surfaces):
            with contextlib.suppress(NotApplicable):
                return landscape_of(job, event, by_draw=by_draw, by_time=True)
        return found

    if by_draw is not None or not dynamics.start:
        return build(bool(by_draw))
    with contextlib.suppress(NotApplicable):
        return build(False, boxes=True)
    try:
        return build(False)
    except NotApplicable as reason:
        try:
            return build(True)
        except NotApplicable:
            raise reason from None


def _surveyed(dynamics: Dynamics, event: Expr, make: Callable[..., Landscape]) -> Landscape:
    """The landscape, with its regions split by the counts of rare outcomes where that shows another way."""

    counted, counters = dynamics, list[Counter]()
    with contextlib.suppress(NotApplicable):
        counted, counters = with_counters(dynamics, event)

    def split() -> Landscape | None:
        with contextlib.suppress(NotApplicable):
            if counters and (found := make(counted, event, counters=counters)).is_split:
                return found
        return None

    try:
        whole = make(dynamics, event)
    except NotApplicable as reason:
        if isinstance(reason, NoCumulant) or (found := split()) is None:
            raise
        return found
    whole.has_rare_outcomes = bool(counters)
    return (split() if any(each.is_linear for each in whole.surfaces) else None) or whole


def _name(landscape: Landscape, surface: Surface) -> str:
    return describe_region(surface.region, landscape.dynamics.model)


def _is_proved(landscape: Landscape) -> bool:
    """Whether duality bounds the weight of every path in the event, from a cumulant in closed form."""
    if landscape.recursion.is_by_quadrature or not landscape.unsettled.isdisjoint(landscape.reached):
        return False
    for each in landscape.reached:
        if not each.is_polyhedral or not each.region.is_exact or each.region.rivals or landscape.is_timed(each):
            return False
        if each.region.is_passage and not landscape.recursion.is_additive:  # exp(a·state) has no bound
            return False
    return True


def _doubt(landscape: Landscape) -> str | None:
    """The bounds on the second moment hold for the regions. They say less where the event is a small part of those."""
    best = landscape.reached[0]
    name, is_passage = _name(landscape, best), best.region.is_passage
    if landscape.points.rate[0] < 1e-6:
        drifts = "the walk drifts towards the barrier" if is_passage else "the mean already lies in the region"
        return f"{drifts} ({name}), so there is nothing to tilt towards"
    if lacks_a_root(landscape):
        return "there is no Lundberg root: the cumulant ends before it returns to 0, so the twist aims at one big step"
    if not best.region.is_exact:
        return f"the twist aims at {name}, and leaves the rest of the event to chance"
    if meets_a_rival(landscape):
        return "the likeliest way to the region may be cut short by a stop that the event must avoid"
    if is_passage and landscape.stationary is not None and not landscape.stationary.is_irreducible:
        return "the chain has states that it never returns to, where the eigenfunction is a poor guide"
    if landscape.is_uneven:
        return "the regimes differ so much that the long-run rate is a poor guide"
    if landscape.blurs_outcomes:
        return "the event has a curved side and turns on rare outcomes, so the search may miss a way"
    return None


def _in_favour(landscape: Landscape, reason: str) -> Verdict:
    doubt = _doubt(landscape)
    return Verdict("undetermined", doubt) if doubt else Verdict("efficient", reason, _is_proved(landscape))


def single_verdict(landscape: Landscape) -> Verdict:
    points, best = landscape.points, landscape.reached[0]
    twice = 2 * float(points.rate[0])
    others = [each for each in landscape.reached if landscape.cumulant_of(each) is not landscape.cumulant_of(best)]
    if others:
        reason = f"one twist misses {_name(landscape, others[0])}, which is an event of another kind"
        return Verdict("not efficient", reason)
    if landscape.is_timed(best) and len(np.unique(points.time[points.rate < twice - 1e-6])) > 1:
        reason = f"one twist aims at time {points.time[0]:g}, and misses {_name(landscape, best)} at other times"
        return Verdict("not efficient", reason)
    moment = second_moment(landscape, single_twist(landscape, points.theta[0]))
    missed = f"one twist misses {'part of ' * (moment.surface is best)}{_name(landscape, moment.surface)}"
    if moment.rate == -math.inf:
        return Verdict("infinite variance", f"{missed}, where its weights are unbounded", _is_proved(landscape))
    slack = 1e-5 * twice + (_SLACK if all(each.is_polyhedral for each in landscape.reached) else 0.5)
    if best.region.scenario:  # one twist also picks the scenario, at a cost that does not grow with the rarity
        slack += 1.0
    if moment.rate < twice - slack and points.rate[0] > 1e-6:
        rates = f"the second moment's rate is {figure(moment.rate)}, short of twice the least rate, {figure(twice)}"
        return Verdict("not efficient", f"{missed}: {rates}", _is_proved(landscape))
    reason = f"the Varadhan conditions hold: the second moment's rate is twice the least rate, {figure(twice)}"
    return _in_favour(landscape, reason)


def cover_verdict(landscape: Landscape, found: Cover) -> Verdict:
    count = len(found.centres)
    twists = "one twist covers" if count == 1 else f"{count} twists cover"
    if found.shortfall > _MISSED:
        curved = next((each for each in landscape.reached if not each.is_polyhedral), landscape.reached[0])
        return Verdict("not efficient", f"{twists} too little of {_name(landscape, curved)}")
    if found.shortfall > _COVERED:
        return Verdict("undetermined", f"{twists} the boundary only coarsely")
    reason = f"each dominating point has a twist of its own ({count} in all), which bounds the weights on its region"
    if not all(each.is_polyhedral for each in landscape.reached):
        reason = f"{twists} all {len(landscape.points)} points that the search found on the boundary"
    return _in_favour(landscape, reason)


def checked(job: Job, event: Expr, landscape: Landscape, strategy: Strategy) -> Strategy:
    """The strategy, with its verdict withdrawn if a pilot shows that the theory's bound is far from tight.

    Theory bounds each weight by exp(-rate). If hits weigh about that much, whatever N paths miss is worth no more than
    a few hits. If they weigh far less, a way that is never sampled could hold most of the probability.
    """
    if strategy.verdict.is_against:
        return strategy
    strategy = replace(strategy, may_miss=landscape.is_uneven or landscape.blurs_outcomes)
    pilot = job.trial(strategy, event, _PILOT_PATHS).figure
    excess = _looseness(landscape, pilot.log_value, pilot.cv) if pilot.hits else 0.0
    if landscape.unreached:
        doubt = f"the search found no point of {_name(landscape, landscape.unreached[0])}, so no twist aims at it"
        return _distrusted(strategy, "region-not-found", doubt)
    if excess > math.log(_LOOSE):
        doubt = f"hits weigh 1e{excess / math.log(10):.0f} times less than the rate allows, so a way may be missed"
        return _distrusted(strategy, "loose-bound", doubt)
    if strategy.verdict.efficiency == "undetermined":
        return strategy
    if not pilot.hits:
        doubt = f"none of {pilot.samples:,} twisted paths hit the event, which is a small part of its region, or empty"
        return replace(strategy, verdict=Verdict("undetermined", doubt))
    if _value_may_outgrow(job, landscape):
        doubt = "the twist aims at where the value is not 0, and ignores that it grows exponentially from there"
        return replace(strategy, verdict=Verdict("undetermined", doubt))
    return strategy


def _distrusted(strategy: Strategy, name: str, doubt: str) -> Strategy:
    concern = Concern(name, f"{doubt}; estimate the ways to the event one by one")
    return replace(strategy, verdict=Verdict("undetermined", doubt), concerns=(*strategy.concerns, concern))


def _looseness(landscape: Landscape, log_value: float, cv: float) -> float:
    """The log of exp(-rate) over E[w²] / E[w]. Each side of a corner halves the typical weight, which is no fault."""
    typical = log_value + math.log1p(cv**2 if math.isfinite(cv) else 0)
    best, point = landscape.reached[0], landscape.points[[0]]
    bound, cumulant = -float(point.rate[0]), landscape.cumulant_of(best)
    if cumulant is landscape.stationary and not landscape.recursion.is_additive:
        # The twist moves affine state far from its start, and the eigenfunction then scales every weight alike.
        time = np.ceil(point.time)
        factor = float(landscape.exact(point.theta, time)[0] - cumulant(point.theta, time)[0])
        bound += min(factor, 0) if math.isfinite(factor) else 0
    return bound - typical - len(best.region.gaps) * math.log(2)


def _value_may_outgrow(job: Job, landscape: Landscape) -> bool:
    """A value that grows as a polynomial changes no rate, but an exponential one can."""
    query = job.query
    if query.kind != "expect" or all(map(math.isfinite, job.supports.at_end(query.subject))):
        return False
    nodes = [node for node in postorder([query.subject]) if not node.known]
    is_exponential = any(node.op in ("exp", "expm1") or (node.op == "pow" and not node.args[1].known) for node in nodes)
    is_in_logs = landscape.dynamics.model.readings.keys() != job.model.readings.keys()
    return is_exponential or is_in_logs
