"""What is read from a comparison of stops, against trying every pair of times."""

import itertools
import math

import pytest
from planners import problem_of

from rarelang.analysis.events.deadlines import Timing, one_stop_at_a_time
from rarelang.ir.evaluate import evaluate

TIMES = list(itertools.product([*range(14), math.inf], repeat=2))
EXACT = ["a <= 7", "a < 7", "a < 6.5", "2 * a + 1 <= 9", "a > 4", "not a < 4", "a == 5", "a < inf", "a < b"]


def read(event):
    problem = problem_of(
        f"walk S = 0; step {{ S += 1 }}; stop a = first(S > 1); stop b = first(S > 2)\nestimate p = prob({event})"
    )
    stops, subject = list(problem.model.stops), problem.query.subject
    return stops, subject, [dict(zip(stops, times, strict=True)) for times in TIMES]


def allows(timing, times):
    return (
        all(times[stop] <= last and times[stop] < math.inf for stop, last in timing.deadlines.items())
        and all(times[stop] >= first for stop, first in timing.not_before.items())
        and all(times[a] < times[b] or (tie and times[a] == times[b]) for a, b, tie in timing.races)
    )


@pytest.mark.parametrize("event", [*EXACT, "a + b <= 9", "sqrt(a) < 2", "min(a, b) < inf", "a != inf", "a * b < 9"])
def test_a_timing_allows_every_path_in_the_event_and_if_exact_no_other(event):
    stops, subject, pairs = read(event)
    timing = Timing(stops).add(subject)
    assert timing.is_exact == (event in EXACT)
    for times in pairs:
        holds = bool(evaluate(subject, times))
        assert allows(timing, times) == holds or not (holds or timing.is_exact)


@pytest.mark.parametrize("event", ["max(a, b) <= 9", "not min(a, b, 11) < 3", "min(a, 5) < max(b, 2)"])
def test_taking_the_stops_apart_keeps_the_event(event):
    stops, subject, pairs = read(event)
    apart = one_stop_at_a_time(subject, stops)
    assert apart is not subject
    assert all(evaluate(apart, times) == evaluate(subject, times) for times in pairs)
