"""The rate analysis of an event, in the first coordinates that have a cumulant."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from functools import partial

from rarelang.analysis.large_deviations.rare_counts import Counter, with_counters
from rarelang.analysis.large_deviations.rate_analysis import NoCumulant, RateAnalysis
from rarelang.analysis.rewrites.log_walks import in_logs
from rarelang.analysis.structure.dynamics import Dynamics
from rarelang.errors import NotApplicable
from rarelang.ir.expr import Expr
from rarelang.laws.base import Discrete
from rarelang.model.model import Draw
from rarelang.planning.problem import Problem

_CHEAP_CUMULANT = 1e5  # operations, where quicker methods are waiting. More finds tilts that take seconds to search


def rate_analysis_of(
    problem: Problem, event: Expr, *, by_draw: bool | None = None, by_time: bool = False
) -> RateAnalysis:
    """A function of the draws of time 0 is tilted as a whole if it has a cumulant, and else draw by draw."""
    dynamics = problem.dynamics(event)
    has_choices = any(isinstance(site.law, Discrete) for site in dynamics.start if isinstance(site, Draw))
    is_flat = not dynamics.step and not any(each.body for each in dynamics.start)
    has_quicker_methods = is_flat and not problem.is_method_named

    def build(by_draw: bool, boxes: bool = False) -> RateAnalysis:
        make = partial(
            RateAnalysis,
            by_draw=by_draw,
            by_time=by_time,
            boxes=boxes,
            warm_start=problem.warm_start,
            most_cost=_CHEAP_CUMULANT if has_quicker_methods and has_choices else math.inf,
            is_hurried=has_quicker_methods,
        )
        key = ("rate analysis", event, by_draw, by_time, boxes)
        found = problem.once(key, lambda: _surveyed(*in_logs(dynamics, event), make))
        if found.is_uneven and all(each.region.last < math.inf for each in found.surfaces):
            with contextlib.suppress(NotApplicable):
                return rate_analysis_of(problem, event, by_draw=by_draw, by_time=True)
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


def _surveyed(dynamics: Dynamics, event: Expr, make: Callable[..., RateAnalysis]) -> RateAnalysis:
    """The rate analysis, with its regions split by the counts of rare outcomes where that shows another way."""

    counted, counters = dynamics, list[Counter]()
    with contextlib.suppress(NotApplicable):
        counted, counters = with_counters(dynamics, event)

    def split() -> RateAnalysis | None:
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
