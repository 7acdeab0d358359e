"""How much of an event each side of its `or` holds."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from rarelang.ir.expr import Expr
from rarelang.ir.statements import flatten
from rarelang.kernel.build import observers_of
from rarelang.methods.selection.attempts import attempt
from rarelang.model.model import Draw, Reading
from rarelang.planning.candidate import Refusal
from rarelang.planning.pilots import Pilots
from rarelang.planning.problem import Problem
from rarelang.queries.decided import may_hold
from rarelang.queries.scouting.causes import log_masses_by_side, on_its_own
from rarelang.queries.scouting.proofs import can_be_weighed
from rarelang.queries.strata import Stratum

_PATHS = 30_000  # more makes the shares better than 0.02, and delays the run
_SELDOM_BOTH = 0.005  # the probability below which independent causes are taken not to overlap


def _are_decided_together(problem: Problem, conditions: Sequence[Expr]) -> bool:
    def last_time(condition: Expr) -> float:
        observers = observers_of(problem.model, [condition])
        times = [each.time.value if isinstance(each, Reading) else None for each in observers]
        return math.nan if None in times or len(set(times)) > 1 else max((time or 0 for time in times), default=0)

    return all(last_time(each) == last_time(conditions[0]) for each in conditions)


def _are_independent(problem: Problem, conditions: Sequence[Expr]) -> bool:
    blocks = (flatten(each.start + each.step) for each in map(problem.dynamics, conditions))
    draws = [each.target for block in blocks for each in block if isinstance(each, Draw)]
    return problem.query.given.known and len(draws) == len(set(draws))


def shares_of(problem: Problem, pilots: Pilots, strata: Sequence[Stratum]) -> tuple[tuple[str, float], ...]:
    """A path ends with its first cause. Where another might have followed, each is estimated on its own."""
    query, conditions = problem.query, [condition for _, condition in problem.query.causes]
    if all(can_be_weighed(each.strategy) for each in strata):
        logs, log_total = log_masses_by_side(problem, pilots, strata, conditions, _PATHS)
        is_rare = log_total < math.log(_SELDOM_BOTH)
        is_whole = _are_decided_together(problem, conditions) or (is_rare and _are_independent(problem, conditions))
    else:
        event, is_whole = query.subject & query.given, False
        logs = np.full(len(conditions), -np.inf)
        log_total = pilots.trial(problem, strata[0].strategy, event, 8192).summary.log_value
    if log_total == -math.inf:
        return ()
    for place, condition in enumerate(() if is_whole else conditions):
        own, event = pilots.under(f"cause {place}"), condition & query.given
        if not may_hold(problem, event):
            continue
        found = attempt("a cause", partial(on_its_own, problem, own, event), 1 / (len(conditions) - place + 1))
        if not isinstance(found, Refusal) and found.trial is not None and found.trial.is_healthy:
            logs[place] = own.sharpened(problem, found.trial, event).summary.log_value
    shares = np.exp(np.minimum(logs - log_total, 0))
    shares /= min(shares.sum(), 1) or 1  # they cover the event, so less than 1 is noise
    return tuple((text, float(f"{share:.3g}")) for (text, _), share in zip(query.causes, shares, strict=True))
