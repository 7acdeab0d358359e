"""Separate samples of one query, each of which counts its own paths."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from rarelang.diagnostics.concerns import Concern
from rarelang.ir.expr import TRUE, Expr
from rarelang.methods.selection import race as auto
from rarelang.planning.job import Job, Trial
from rarelang.planning.plan import Strategy

_COMMON_GIVEN = 0.08
_TELLING_HITS = 8  # fewer may be chance, where few paths meet the condition

Stratum = tuple[Strategy, Expr]
"""A strategy, and the paths that it counts."""


def rarest_first(trials: Mapping[Expr, Trial]) -> tuple[list[Stratum], Expr]:
    """A stratum for each case, and the paths that none of them counts."""
    strata, left = [], TRUE
    # Where two cases overlap, the rarer counts the paths: they are a small part of the other.
    for case in sorted(trials, key=lambda case: trials[case].summary.log_value if trials[case].summary.hits else 0):
        strategy = trials[case].strategy
        if not trials[case].summary.hits:
            text = "no pilot path reached one of the cases in which the value pays; drop that case if it cannot happen"
            strategy = replace(strategy, concerns=(*strategy.concerns, Concern("missed-region", text)))
        strata.append((strategy, left & case))
        left = left & ~case
    return strata, left


def is_common(job: Job, event: Expr, base: Strategy | None) -> bool:
    """Among the paths that meet the condition, under the condition's own strategy."""
    if base is None:
        return auto.is_easy(job, event)
    limit = job.pilot_limit(base.step_limit, base.steps_per_path)
    kernel = job.kernel(replace(base.policies[0], extras={"event": event}))
    paths = job.engine.pilot(kernel, 1024, limit, base.steps_per_path)
    is_met = (paths["given"] != 0) & np.isfinite(paths["log_weight"])
    return bool(paths["event"][is_met].sum() >= max(_COMMON_GIVEN * is_met.sum(), _TELLING_HITS))
