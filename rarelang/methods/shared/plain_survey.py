"""What the general methods learn from plain paths before they start: the scale of the margins, and of the state."""

from __future__ import annotations

import math

import numpy as np

from rarelang.analysis.events.margins import EventMargins
from rarelang.ir.expr import Array, Expr, variable
from rarelang.kernel.policy import Policy
from rarelang.planning.pilots import Pilots
from rarelang.planning.problem import Problem
from rarelang.sampling.traces import Trace
from rarelang.support.records import record

_PATHS = 1024  # more measures the scales better, and slows every general method
_MOST_LOOKS = 150  # times at which a path is recorded. More sees briefer peaks, and takes more memory
_MOST_WATCHED = 200  # state variables, and gaps. More scales larger models, and takes more memory


@record
class PlainSurvey:
    """Plain paths over time, with the event's margins scaled to them."""

    event_margins: EventMargins
    plain: Trace
    gauges: dict[Expr, Expr]  # for each state variable and gap, its column in `plain`
    horizon: float  # inf where the event has no deadline
    ends_by_itself: bool

    def seen(self, value: Expr) -> Array:
        """The finite values that a watched expression took, over all paths and times."""
        values = self.plain[self.gauges[value]]
        return values[np.isfinite(values)]


def plain_survey_of(problem: Problem, event: Expr, pilots: Pilots) -> PlainSurvey:
    """The survey of an event, made once for all the methods that ask."""
    return pilots.once("survey", (problem, event), lambda own: _survey(problem, event, own))


def _survey(problem: Problem, event: Expr, pilots: Pilots) -> PlainSurvey:
    dynamics = problem.dynamics(event)
    event_margins = EventMargins(dynamics, event)
    first = pilots.plain_paths(problem, event)
    longest = float(np.quantile(first[first.kernel.steps], 0.995))
    gaps = event_margins.gaps[:_MOST_WATCHED]
    watched = list(dict.fromkeys([*(each.var for each in dynamics.state[:_MOST_WATCHED]), *gaps, *problem.model.links]))
    gauges = {value: variable("gauge") for value in watched}
    kernel = problem.kernel(Policy(gauges={column: value for value, column in gauges.items()}), event)
    count = int(np.clip(4e6 / max(longest, 1), 128, _PATHS))
    plain = pilots.trace(kernel, count, list(gauges.values()), longest, max(math.ceil(longest / _MOST_LOOKS), 1))

    event_margins.scales = {gap: _scale(plain, plain[gauges[gap]], bool(dynamics.model.stops)) for gap in gaps}
    latest = max([problem.latest_time, *(time for time in event_margins.deadlines if time < math.inf)])
    all_end = not first.undecided.any()
    ends_on_time = 0 < longest <= latest and all_end and (first[first.kernel.steps] == longest).mean() > 0.3
    has_deadline = (math.inf not in event_margins.deadlines and longest <= latest + 1) or ends_on_time
    return PlainSurvey(event_margins, plain, gauges, latest if has_deadline else math.inf, all_end or has_deadline)


def _scale(plain: Trace, gap: Array, is_passage: bool) -> float:
    """How far a plain path falls short, or where that is small, how much paths differ."""
    peaks = plain.highest(np.nan_to_num(gap, nan=-np.inf)) if is_passage else gap[plain.time == plain.time.max()]
    low, middle, high = np.quantile(np.nan_to_num(peaks, nan=0, posinf=0, neginf=0), [0.16, 0.5, 0.84])
    return float(max(abs(middle), (high - low) / 2)) or 1.0
