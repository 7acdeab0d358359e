"""Whether the doubt on replayed paths could move an answer by a fair part of its error."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rarelang.ir.expr import Array, Expr
from rarelang.planning.problem import Problem
from rarelang.queries.arithmetic.doubts import Value
from rarelang.sampling.rounds import FEWEST_SAMPLES

_TOLERATED = 0.25  # of a standard error. Less flags more answers that are sound; more lets a larger bias pass
_ONLY_ROUNDED = 1e-12  # of the answer, which no run can resolve


class Replayed(NamedTuple):
    """The paths of one part of a plan. The means of the parts add up."""

    log_weight: Array
    given: Value
    value: Value

    @property
    def cause(self) -> Expr | None:
        return self.value.cause if self.given.cause is None else self.given.cause


class _Pool:
    def __init__(self, parts: Sequence[Replayed]) -> None:
        logs = np.concatenate([part.log_weight - math.log(len(part.log_weight)) for part in parts])
        self.given, self.value = (
            np.concatenate([np.array(side[:3], dtype=float) for side in sides], axis=1)
            for sides in ([part.given for part in parts], [part.value for part in parts])
        )
        kept = np.isfinite(logs) & (self.given[2] > 0)
        self.logs, self.given, self.value = logs[kept], self.given[:, kept], self.value[:, kept]
        self.count = len(logs)

    def log_sum(self, terms: Array) -> float:
        return float(np.logaddexp.reduce((self.logs + np.log(terms))[terms > 0], initial=-np.inf))

    def widths(self) -> tuple[Array, Array]:
        _, low, high = self.value
        return self.given[2] - self.given[1], np.where(low < high, high - low, 0)


def matters(problem: Problem, own: Sequence[Replayed], others: Sequence[Replayed]) -> bool:
    """`own` are paths like the run's, which give the answer and its error. `others` may show further doubt."""
    goal, pool = problem.goal, _Pool(own)
    rel_error = goal.rel_error if goal.samples is None and goal.rel_error else (goal.samples or FEWEST_SAMPLES) ** -0.5
    with np.errstate(all="ignore"):
        pools, log_met = [pool, *([_Pool(others)] if others else [])], pool.log_sum(pool.given[0])
        if problem.query.kind == "quantile":
            log_unsure = max(each.log_sum(each.widths()[0]) for each in pools)
            is_condition_unsure = log_unsure > log_met + math.log(_TOLERATED * rel_error)
            return is_condition_unsure or _moves_quantile(pool, problem.query.level, rel_error)
        values = np.where(np.isfinite(pool.value[0]), pool.value[0], 0)
        log_size = pool.log_sum(np.abs(values))  # all in units in which the condition's mass is exp(log_met)
        above, below = (np.exp(pool.log_sum(side * values) - log_met) for side in (1, -1))
        mean = float(np.nan_to_num(above - below))
        deviations = np.abs(values - mean) * pool.given[0]
        log_spread = 0.5 * np.logaddexp.reduce(2 * (pool.logs + np.log(deviations)), initial=-np.inf)
        # A run goes on to its goal, and is never shorter than its first round.
        log_error = log_spread + 0.5 * math.log(pool.count / (goal.samples or FEWEST_SAMPLES))
        if goal.samples is None:
            log_error = min(log_error, log_size + math.log(rel_error))
        allowed = max(log_error + math.log(_TOLERATED), log_size + math.log(_ONLY_ROUNDED))
        return any(each.log_sum(each.widths()[1] + abs(mean) * each.widths()[0]) > allowed for each in pools)


def _moves_quantile(pool: _Pool, level: float, rel_error: float) -> bool:
    met = pool.given[0] > 0
    if not met.any():
        return False
    side, tail = (1, level) if level <= 0.5 else (-1, 1 - level)
    masses, ends = np.exp(pool.logs[met] - pool.log_sum(pool.given[0])), []
    for values in side * pool.value[1:, met]:
        order = np.argsort(values)
        ends.append(values[order][min(np.searchsorted(np.cumsum(masses[order]), tail), len(order) - 1)])
    return bool(ends[0] != ends[1] and not abs(ends[1] - ends[0]) <= _TOLERATED * rel_error * min(map(abs, ends)))
