"""What the methods for light tails share: the landscape of an event, and the verdicts on twisting towards it."""

from __future__ import annotations

import math

import numpy as np

from rarelang.analysis.efficiency import Cover, meets_a_rival, second_moment, unconfined
from rarelang.analysis.halfspaces import Surface
from rarelang.analysis.landscape import Landscape
from rarelang.analysis.phrases import describe_region
from rarelang.diagnostics.verdict import Verdict
from rarelang.errors import NotApplicable, figure
from rarelang.ir.expr import Array, Expr
from rarelang.methods.job import Job

_SLACK = 0.05  # in the log of the second moment
_COVERED, _MISSED = 3.0, 8.0


def landscape_of(job: Job, event: Expr, *, by_draw: bool | None = None, by_time: bool = False) -> Landscape:
    """A function of the draws of time 0 is tilted as a whole if it has a cumulant, and else draw by draw."""

    def build(by_draw: bool) -> Landscape:
        key = ("landscape", event, by_draw, by_time)
        return job.once(
            key, lambda: Landscape(job.dynamics(event), event, job.engine.halt.check, by_draw=by_draw, by_time=by_time)
        )

    if by_draw is not None:
        return build(by_draw)
    try:
        return build(False)
    except NotApplicable as reason:
        if not job.dynamics(event).start:
            raise
        try:
            return build(True)
        except NotApplicable:
            raise reason from None


def _name(landscape: Landscape, surface: Surface) -> str:
    return describe_region(surface.region, landscape.dynamics.model)


def _is_proved(landscape: Landscape) -> bool:
    return all(
        each.is_polyhedral and not each.region.rivals and not landscape.is_timed(each) for each in landscape.reached
    )


def _doubt(landscape: Landscape) -> Verdict | None:
    """The bounds on the second moment hold for the regions. They say less where the event is a small part of those."""
    best = landscape.reached[0]
    if landscape.points.rate[0] < 1e-6:
        drifts = (
            "the walk drifts towards the barrier" if best.region.is_passage else "the mean already lies in the region"
        )
        return Verdict("undetermined", f"{drifts} ({_name(landscape, best)}), so there is nothing to tilt towards")
    if not best.region.is_exact:
        return Verdict(
            "undetermined", f"the twist aims at {_name(landscape, best)}, and leaves the rest of the event to chance"
        )
    if meets_a_rival(landscape):
        return Verdict(
            "undetermined", "the likeliest way to the region may be cut short by a stop that the event must avoid"
        )
    if best.region.is_passage and landscape.stationary is not None and not landscape.stationary.is_irreducible:
        return Verdict(
            "undetermined", "the chain has states that it never returns to, where the eigenfunction is a poor guide"
        )
    return None


def single_verdict(landscape: Landscape) -> Verdict:
    points = landscape.points
    best = landscape.reached[0]
    others = [each for each in landscape.reached if landscape.cumulant_of(each) is not landscape.cumulant_of(best)]
    if others:
        return Verdict(
            "not efficient", f"one twist misses {_name(landscape, others[0])}, which is an event of another kind"
        )
    if landscape.is_timed(best) and len(np.unique(points.time[points.rate < 2 * points.rate[0] - 1e-6])) > 1:
        reason = f"one twist aims at time {points.time[0]:g}, and misses {_name(landscape, best)} at other times"
        return Verdict("not efficient", reason)
    moment = second_moment(landscape, unconfined(points.theta[0]))
    is_flat = all(each.is_polyhedral for each in landscape.reached)
    twice = 2 * points.rate[0]
    if moment.rate == -math.inf:
        return Verdict(
            "infinite variance",
            f"one twist misses {_name(landscape, moment.surface)}, where its weights are unbounded",
            is_flat,
        )
    slack = _SLACK if is_flat else 0.5
    if moment.rate < twice - slack - 1e-5 * twice - _scenario_slack(landscape) and points.rate[0] > 1e-6:
        missed = f"{'part of ' * (moment.surface is best)}{_name(landscape, moment.surface)}"
        rates = f"the second moment's rate is {figure(moment.rate)}, short of twice the least rate, {figure(twice)}"
        return Verdict("not efficient", f"one twist misses {missed}: {rates}", is_flat)
    reason = f"the Varadhan conditions hold: the second moment's rate is twice the least rate, {figure(twice)}"
    return _doubt(landscape) or Verdict("efficient", reason, _is_proved(landscape))


def _scenario_slack(landscape: Landscape) -> float:
    """One twist also picks the scenario, at a cost that does not grow with the rarity."""
    return 1.0 if landscape.reached[0].region.scenario else 0.0


def cover_verdict(landscape: Landscape, found: Cover) -> Verdict:
    count = len(found.centres)
    if found.shortfall > _MISSED:
        curved = next((each for each in landscape.reached if not each.is_polyhedral), landscape.reached[0])
        return Verdict("not efficient", f"{count} twists are too few to cover {_name(landscape, curved)}")
    if found.shortfall > _COVERED:
        return Verdict("undetermined", f"{count} twists cover the boundary only coarsely")
    reason = f"each dominating point has a twist of its own ({count} in all), which bounds the weights on its region"
    if not all(each.is_polyhedral for each in landscape.reached):
        reason = f"{count} twists cover all {len(landscape.points)} points that the search found on the boundary"
    return _doubt(landscape) or Verdict("efficient", reason, _is_proved(landscape))


def chances(rates: Array) -> Array:
    """In proportion to exp(-rate), with a floor, as Chan and Lai's (4.8) allows."""
    weights = np.exp(rates.min() - rates)
    weights = np.maximum(weights / weights.sum(), 2e-3 / len(rates))
    return weights / weights.sum()
