"""Planning a rare quantile: pilots find about where it lies, and the strategy aims at the event beyond that."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace

import numpy as np

from rarelang.errors import ModelError, NotApplicable
from rarelang.ir.expr import TRUE, Array, Expr, constant
from rarelang.methods.selection import race as auto
from rarelang.methods.selection.registry import Steer, unchecked
from rarelang.methods.shared import naive
from rarelang.planning.job import Job
from rarelang.planning.plan import Strategy
from rarelang.queries.strata import Stratum
from rarelang.support.numbers import format_number

_PLAIN_IS_ENOUGH = 0.02
_PAST, _SHORT = 0.7, 2.0  # in the log of the tail: the aim, and how much more of it will do
_FEWEST_BEYOND = 15
_PILOT = 4096
_MOST_ROUNDS = 14

Point = tuple[float, float]
"""A value, and the log of the mass up to it."""


class _Tail:
    """A pilot's estimate of P(sign * X <= x, and the condition), at each value that it saw."""

    def __init__(self, job: Job, strategy: Strategy, sign: float) -> None:
        values, log_weights = job.weighted_values(strategy, _PILOT)
        order = np.argsort(sign * values)
        self.x: Array = sign * values[order]
        self.log_below: Array = np.logaddexp.accumulate(log_weights[order])

    def at(self, rank: int) -> Point:
        x = float(self.x[min(rank, len(self.x) - 1)])
        return x, self.log_mass(x)

    def point(self, log_mass: float) -> float:
        return float(self.x[min(int(np.searchsorted(self.log_below, log_mass)), len(self.x) - 1)])

    def log_mass(self, x: float) -> float:
        below = np.searchsorted(self.x, x, side="right")
        return float(self.log_below[below - 1]) if below else -math.inf


def aim_at_quantile(job: Job, steer: Steer, base: Strategy | None) -> list[Stratum]:
    level, plain = job.query.level, base or naive.steer(job)
    if min(level, 1 - level) >= _PLAIN_IS_ENOUGH and (steer is auto.steer or plain.method != "naive"):
        return [(plain, TRUE)]
    search = _Search(job, steer, plain)
    strategy, aimed = search.run()
    if strategy is plain or strategy.method == "naive":
        return [(plain, TRUE)]
    job.notes.append(
        f"pilots put the quantile just beyond {format_number(search.sign * aimed)}, so the plan aims there"
    )
    return [(replace(strategy, log_bound=math.inf), search.beyond(aimed)), (plain, ~search.beyond(aimed))]


class _Search:
    """For a threshold a little short of the quantile, since a strategy need not draw any path outside its event.

    The nearer tail is mirrored to the left.
    """

    def __init__(self, job: Job, steer: Steer, plain: Strategy) -> None:
        self._job, self._steer, self._plain = job, steer, plain
        self._favoured: str | None = None
        self.sign = 1.0 if job.query.level <= 0.5 else -1.0
        self._least = min(self.sign * end for end in job.supports.at_end(job.query.subject))

    def beyond(self, x: float) -> Expr:
        subject, threshold = self._job.query.subject, constant(self.sign * x, "threshold")
        return subject <= threshold if self.sign > 0 else subject >= threshold

    def run(self) -> tuple[Strategy, float]:
        job, query = self._job, self._job.query
        strategy, too_far, aimed = self._plain, -math.inf, math.inf
        seen = _Tail(job, strategy, self.sign)
        if len(seen.x) < 50:
            return strategy, aimed
        log_given = 0.0 if query.given.known else float(seen.log_below[-1])
        target = math.log(min(query.level, 1 - query.level)) + log_given + _PAST
        known = [seen.at(len(seen.x) // 2)]
        for _ in range(_MOST_ROUNDS):
            edge, log_edge = seen.at(_FEWEST_BEYOND)  # the pilot is to be trusted down to here
            is_within = log_edge <= target or edge <= too_far
            if strategy is not self._plain and is_within and -0.4 < seen.log_mass(aimed) - target < _SHORT:
                break
            known.append((edge, log_edge))
            x = max(seen.point(target) if is_within else self._guess(known, target, too_far), self._least)
            if x == aimed:
                break
            try:
                attempt = self._aimed_at(x)
            except NotApplicable:
                if strategy is self._plain and (is_within or too_far > -math.inf):
                    raise
                too_far = x
                continue
            pilot = _Tail(job, attempt, self.sign)
            if np.count_nonzero(pilot.x <= x) < _FEWEST_BEYOND:
                too_far = x
            elif pilot.log_mass(x) < target - 3 and np.count_nonzero(pilot.x > pilot.point(target)) < 50:
                too_far, known = x, [*known, (x, pilot.log_mass(x))]
            else:
                strategy, seen, aimed = attempt, pilot, x
        return strategy, aimed

    def _aimed_at(self, x: float) -> Strategy:
        """A method that theory favoured at one threshold is tried alone at the next, which saves a race."""
        job, event = self._job, self.beyond(x) & self._job.query.given
        if self._favoured is not None:
            with contextlib.suppress(NotApplicable, ModelError):
                strategy = unchecked(self._favoured)(job, event)
                if strategy.verdict.efficiency == "efficient" and job.trial(strategy, event).is_healthy:
                    return strategy
        notes = len(job.notes)
        strategy = self._steer(job, event)
        del job.notes[:notes]
        is_favoured = strategy.verdict.efficiency == "efficient" and strategy.method != "naive"
        self._favoured = strategy.method if is_favoured else None
        return strategy

    def _guess(self, known: list[Point], target: float, too_far: float) -> float:
        """Towards an end of the support a tail has no room to be normal, so the log of the distance is used."""
        least = self._least
        if least == -math.inf or min(x for x, _ in known) <= least:
            return _extrapolated(known, target, too_far)
        logs = [(math.log(x - least), log_mass) for x, log_mass in known]
        return least + math.exp(
            _extrapolated(logs, target, math.log(too_far - least) if too_far > least else -math.inf)
        )


def _extrapolated(known: list[Point], target: float, too_far: float) -> float:
    """Where the log of the tail would reach `target`. The first point is the median."""
    median, top = known[0]
    x, log_mass = min((each for each in known if each[1] > target), key=lambda each: each[1], default=known[0])
    past = max((each for each in known if each[1] <= target), key=lambda each: each[1], default=None)
    if past is not None:
        return x + (past[0] - x) * float(np.clip((log_mass - target) / (log_mass - past[1]), 0.1, 0.9))
    if too_far > -math.inf:
        return (x + too_far) / 2
    if x == median:
        return x - max(abs(x), 1.0) * 1e-9
    # Fit depth = c * distance^power to the two deepest points; a normal tail has power 2.
    power, deeper = 2.0, sorted(each for each in known if each[0] < median and each[1] < top)
    if len(deeper) > 1 and deeper[1][0] > x and deeper[1][1] > log_mass:
        power = math.log((top - log_mass) / (top - deeper[1][1])) / math.log((median - x) / (median - deeper[1][0]))
    return median - (median - x) * min((top - target) / (top - log_mass), 1e3) ** (1 / max(power, 0.15))
