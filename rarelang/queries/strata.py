"""Separate samples of one query, each of which counts its own paths."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rarelang.diagnostics.concerns import Concern
from rarelang.ir.expr import TRUE, Expr
from rarelang.methods.shared import naive
from rarelang.planning.candidate import Candidate, Trial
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
    return Candidate(naive.strategy(problem, pilots))


def rarest_first(trials: Mapping[Expr, Trial]) -> tuple[list[Stratum], Expr]:
    """A stratum for each case, and the paths that none of them counts."""
    strata, left = [], TRUE
    # Where two cases overlap, the rarer counts the paths: they are a small part of the other.
    for case in sorted(trials, key=lambda case: trials[case].summary.log_value if trials[case].summary.hits else 0):
        candidate = Candidate(trials[case].strategy)
        if not trials[case].summary.hits:
            text = "no pilot path reached one of the cases in which the value pays; drop that case if it cannot happen"
            candidate = candidate.flagged(Concern("missed-region", text))
        strata.append(Stratum(candidate, left & case))
        left = left & ~case
    return strata, left


def is_common(problem: Problem, event: Expr, pilots: Pilots, base: Strategy | None) -> bool:
    """Among the paths that meet the condition, under the condition's own strategy."""
    if base is None:
        return naive.is_common(problem, event, pilots)
    limit = pilot_limit(problem, base.step_limit, base.steps_per_path)
    kernel = problem.kernel(replace(base.policies[0], extras={"event": event}))
    paths = pilots.paths(kernel, 1024, limit, base.steps_per_path)
    is_met = (paths["given"] != 0) & np.isfinite(paths["log_weight"])
    return bool(paths["event"][is_met].sum() >= max(_COMMON_GIVEN * is_met.sum(), _TELLING_HITS))
