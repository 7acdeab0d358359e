"""Separate samples of one query, each of which counts its own paths."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rarelang.ir.expr import FALSE, TRUE, Expr
from rarelang.methods.shared import naive
from rarelang.planning.candidate import Candidate
from rarelang.planning.pilots import Pilots, pilot_limit
from rarelang.planning.plan import Strategy
from rarelang.planning.problem import Problem

_COMMON_GIVEN = 0.08  # the share of a condition's paths from which an event needs no sample of its own
_TELLING_HITS = 8  # fewer may be chance, where few paths meet the condition


class Stratum(NamedTuple):
    candidate: Candidate
    counted: Expr = TRUE  # the paths that it counts

    @property
    def strategy(self) -> Strategy:
        return self.candidate.strategy


def plain_candidate(problem: Problem, pilots: Pilots) -> Candidate:
    """Plain paths, with a step limit that suits the model."""
    return Candidate(naive.strategy(problem, pilots))


def with_stratum(strata: Sequence[Stratum], candidate: Candidate, condition: Expr) -> list[Stratum]:
    """The new one takes the paths that meet the condition from all the others."""
    rest = (Stratum(each.candidate, each.counted & ~condition) for each in strata)
    return [*(each for each in rest if each.counted is not FALSE), Stratum(candidate, condition)]


def is_common(problem: Problem, event: Expr, pilots: Pilots, base: Strategy | None) -> bool:
    """Among the paths that meet the condition, under the condition's own strategy."""
    if base is None:
        return naive.is_common(problem, event, pilots)
    limit = pilot_limit(problem, base.step_limit, base.steps_per_path)
    kernel = problem.kernel(replace(base.policies[0], extras={"event": event}))
    paths = pilots.paths(kernel, 1024, limit, base.steps_per_path)
    is_met = (paths["given"] != 0) & np.isfinite(paths["log_weight"])
    return bool(paths["event"][is_met].sum() >= max(_COMMON_GIVEN * is_met.sum(), _TELLING_HITS))
