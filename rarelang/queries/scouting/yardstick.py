"""What a path is worth to a query, and how large a miss its final run could overlook.

Every kind of query is the mean of some gain. For a ratio that is its linear term, by the delta method, and for a
quantile it is that of the mass beyond it.
"""

from __future__ import annotations

import math
from dataclasses import replace

from rarelang.ir.evaluate import Function
from rarelang.ir.expr import ZERO, Array, Expr, constant, number, variable
from rarelang.ir.maths import log
from rarelang.planning.execution import fewest_paths, tally_for
from rarelang.planning.pilots import Pilots, pilot_limit
from rarelang.planning.plan import Plan
from rarelang.planning.problem import Problem
from rarelang.sampling.rounds import FEWEST_SAMPLES, Goal
from rarelang.sampling.summary import Summary
from rarelang.support.budget import OPERATIONS_PER_SECOND
from rarelang.support.records import record

_SEEN = 1 / 3  # of a standard error: a path that would move the result by more is too rare to count on
_UNUSUAL = 10.0  # times the usual term, below which none is missed. Less mends plans that are all but exact
_OVERLOOKED = 0.5  # of a standard error: the mass that may be missed. Less mends more plans that hardly need it
_PILOT, _PILOT_WORK = 1024, 1e8  # paths, or fewer if they are long
_LARGEST_PILOT, _LARGEST_WORK = 300_000, 2e9  # to which one with too few hits may grow
_FEWEST_HITS = 10


@record
class Yardstick:
    """The default is for a query of which nothing has been seen, so that any path with a value counts."""

    log_size: float = -math.inf  # of the answer, in the units of the gain
    log_error: float = -math.inf  # that the final run will have
    paths: float = 1.0  # of the final run
    centre: float = 0.0
    offset: float = 0.0  # so that a path counts for meeting the condition, even if its value is the mean
    quantile: float | None = None
    is_upper: bool = False
    log_usual: float = -math.inf  # of a steered path's term. However even a plan is, it sees terms of that size

    def gain(self, value: Expr) -> Expr:
        if self.quantile is not None:
            point = constant(self.quantile, "quantile")
            value = number(value >= point if self.is_upper else value <= point)
        return log(abs(value - constant(self.centre, "centre")) + constant(self.offset, "offset"))

    def log_gains(self, values: Array) -> Array:
        return Function([value := variable("value")], [self.gain(value)])(values)[0]

    def within(self, log_chance: float) -> Yardstick:
        """For paths that are drawn given an event of that chance, and so weigh that much."""
        size, error, usual = (each - log_chance for each in (self.log_size, self.log_error, self.log_usual))
        return replace(self, log_size=size, log_error=error, log_usual=usual)

    def claimed_gain(self, value: Expr) -> Expr:
        """By which paths are shared out. A quantile is still to be found, so its paths all count alike."""
        return ZERO if self.quantile is not None and not self.offset else self.gain(value)

    @property
    def is_known(self) -> bool:
        return self.log_size > -math.inf

    @property
    def log_threshold(self) -> float:
        """Of a path's term, above which the final run would see too few of them."""
        return max(self.log_error + math.log(_SEEN * self.paths), self.log_usual + math.log(_UNUSUAL))

    @property
    def log_tolerance(self) -> float:
        return self.log_error + math.log(_OVERLOOKED)


def paths_for(summary: Summary, goal: Goal, fewest: float = 0.0, most: float = math.inf) -> float:
    """That the final run will take, by a pilot of it."""
    if goal.samples is not None:
        return goal.samples
    wanted = summary.samples * (summary.rel_error / (goal.rel_error or 1)) ** 2
    return max(min(wanted if wanted >= 0 else math.inf, most), fewest, FEWEST_SAMPLES)


def yardstick_of(problem: Problem, summary: Summary, paths: float, *, is_plain: bool) -> Yardstick:
    """For a final run of that many paths, of which `summary` is a sample."""
    query, log_given = problem.query, summary.log_given
    is_conditional, shrinkage = not query.given.known, 0.5 * math.log(summary.samples / paths)
    if query.kind == "quantile":
        tail = min(query.level, 1 - query.level)
        log_size, centre = math.log(tail) + log_given, tail * is_conditional
        log_error = log_size - 0.5 * math.log(summary.effective_hits) + shrinkage
        return Yardstick(log_size, log_error, paths, centre, centre, summary.value, query.level > 0.5, log_size)
    log_error = math.log(summary.error) + summary.log_scale + log_given
    log_size = max(summary.log_value + log_given, log_error)
    value, error = summary.unscaled(summary.value), summary.unscaled(summary.error)
    centre = value if is_conditional or (is_plain and query.kind == "expect") else 0.0
    offset = min(max(abs(value), error), error * math.sqrt(summary.met_condition)) * is_conditional
    log_usual = -math.inf if is_plain else math.log(offset) + log_given if offset else log_size
    return Yardstick(log_size, log_error + shrinkage, paths, centre, offset, log_usual=log_usual)


def is_telling(summary: Summary) -> bool:
    """Whether a pilot has hits enough to foretell a run."""
    return summary.hits >= _FEWEST_HITS and summary.effective_hits > 0 and math.isfinite(summary.value)


def pilot_of(problem: Problem, plan: Plan, pilots: Pilots, count: float, most_work: float) -> tuple[Summary, float]:
    """Of the whole plan, with the work of a path."""
    parts = [
        replace(part, step_limit=pilot_limit(problem, part.step_limit, part.steps_per_path))
        for part in (*plan.parts, *problem.other_parts)
    ]
    work = max(part.kernel.work(1, part.steps_per_path) for part in parts)
    return pilots.tallied(parts, tally_for(problem, len(parts)), int(max(min(count, most_work / work), 128)))


def measured(problem: Problem, plan: Plan, pilots: Pilots) -> Yardstick:
    """From the quieter of two pilots. One lucky path would promise a long run, which might not come about."""
    summary, work = pilot_of(problem, plan, pilots, _PILOT, _PILOT_WORK)
    while not (is_telling(summary) or summary.undecided) and 8 * summary.samples < min(
        _LARGEST_PILOT, _LARGEST_WORK / work
    ):
        summary, work = pilot_of(problem, plan, pilots, 8 * summary.samples, _LARGEST_WORK)
    if not is_telling(summary):
        return Yardstick(offset=float(not problem.query.given.known))
    other, _ = pilot_of(problem, plan, pilots, summary.samples, math.inf)
    if is_telling(other) and other.error and other.unscaled(other.error) < summary.unscaled(summary.error):
        summary = other
    affordable = 0.3 * pilots.engine.deadline.seconds * OPERATIONS_PER_SECOND / work
    paths = paths_for(summary, problem.goal, fewest_paths(plan), affordable)
    return yardstick_of(problem, summary, paths, is_plain=plan.is_plain and not problem.other_parts)
