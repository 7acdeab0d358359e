"""Planning a rare quantile: pilots find about where it lies, and the strategy aims at the event beyond that."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rarelang.errors import NotApplicable, figure
from rarelang.ir.expr import TRUE, Array, Expr, constant
from rarelang.methods import auto, naive
from rarelang.methods.job import Job
from rarelang.methods.plan import Strategy
from rarelang.methods.registry import Steer

_PLAIN_IS_ENOUGH = 0.02
_PAST = 0.7  # in the log of the tail
_PILOT = 4096
_MOST_ROUNDS = 14


class _Tail:
    """A pilot's estimate of P(sign * X <= x, and the condition), at each value that it saw."""

    def __init__(self, job: Job, strategy: Strategy, sign: float) -> None:
        values, logs = [], []
        limit = min(strategy.step_limit, 50 * strategy.steps_per_path + job.latest_time + 1e3)
        for policy, share in zip(strategy.policies, strategy.shares, strict=True):
            count = max(round(min(_PILOT, 2e7 / max(strategy.steps_per_path, 1)) * share / sum(strategy.shares)), 64)
            paths = job.engine.pilot(job.kernel(policy), count, limit, strategy.steps_per_path)
            kept = (paths["given"] != 0) & np.isfinite(paths["log_weight"]) & ~paths.undecided
            values.append(sign * paths["value"][kept])
            logs.append(paths["log_weight"][kept] - math.log(count))
        order = np.argsort(np.concatenate(values))
        self.x: Array = np.concatenate(values)[order]
        self.log_below: Array = np.logaddexp.accumulate(np.concatenate(logs)[order])

    def point(self, log_mass: float) -> float:
        return float(self.x[min(int(np.searchsorted(self.log_below, log_mass)), len(self.x) - 1)])

    def log_mass(self, x: float) -> float:
        below = np.searchsorted(self.x, x, side="right")
        return float(self.log_below[below - 1]) if below else -math.inf


def aim_at_quantile(job: Job, steer: Steer, base: Strategy | None) -> list[tuple[Strategy, Expr]]:
    query = job.query
    sign, tail = (1.0, query.level) if query.level <= 0.5 else (-1.0, 1 - query.level)
    plain = base or naive.steer(job)
    if tail >= _PLAIN_IS_ENOUGH and (steer is auto.steer or plain.method != "naive"):
        return [(plain, TRUE)]

    def beyond(x: float) -> Expr:
        threshold = constant(sign * x, "threshold")
        return query.subject <= threshold if sign > 0 else query.subject >= threshold

    seen = _Tail(job, plain, sign)
    if len(seen.x) < 50:
        return [(plain, TRUE)]
    # The aim is a little past the quantile, since a strategy need not draw any path short of its event.
    target = math.log(tail) + _PAST + (float(seen.log_below[-1]) if base else 0.0)
    known = [(float(seen.x[len(seen.x) // 2]), seen.log_mass(seen.x[len(seen.x) // 2]))]
    strategy, too_far, aimed = plain, -math.inf, math.inf
    for _ in range(_MOST_ROUNDS):
        edge = float(seen.x[min(15, len(seen.x) - 1)])  # the pilot is to be trusted down to here
        is_within = seen.log_mass(edge) <= target or edge <= too_far
        if strategy is not plain and is_within and -0.4 < seen.log_mass(aimed) - target < 1.0:
            break
        known.append((edge, seen.log_mass(edge)))
        x = seen.point(target) if is_within else _extrapolated(known, target, too_far)
        x = max(x, min(sign * end for end in job.supports.at_end(query.subject)))
        if x == aimed:
            break
        notes = len(job.notes)
        try:
            attempt = steer(job, beyond(x) & query.given)
        except NotApplicable:
            if strategy is plain and (is_within or too_far > -math.inf):
                raise
            too_far = x
            continue
        del job.notes[:notes]
        pilot = _Tail(job, attempt, sign)
        if np.count_nonzero(pilot.x <= x) < 15:
            too_far = x
        elif pilot.log_mass(x) < target - 3 and np.count_nonzero(pilot.x > pilot.point(target)) < 50:
            too_far, known = x, [*known, (x, pilot.log_mass(x))]
        else:
            strategy, seen, aimed = attempt, pilot, x
    if strategy is plain or strategy.method == "naive":
        return [(plain, TRUE)]
    job.notes.append(f"pilots put the quantile just beyond {figure(sign * aimed)}, so the plan aims there")
    return [(replace(strategy, log_bound=math.inf), beyond(aimed)), (plain, ~beyond(aimed))]


def _extrapolated(known: list[tuple[float, float]], target: float, too_far: float) -> float:
    """Where the log of the tail would reach `target`, from points (x, log mass) whose first is the median."""
    (median, top), (x, log_mass) = (
        known[0],
        min((each for each in known if each[1] > target), key=lambda each: each[1], default=known[0]),
    )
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
