"""No weight shows a region that was never visited. So a plan that theory does not vouch for is set against another."""

from __future__ import annotations

from dataclasses import replace

from rarelang.diagnostics.concerns import Concern, missed_region
from rarelang.errors import ModelError, NotApplicable
from rarelang.ir.expr import Expr
from rarelang.methods.selection.registry import independent_of, unchecked
from rarelang.planning.job import Job, Trial
from rarelang.planning.plan import Strategy


def probed(method: str, job: Job, event: Expr) -> Strategy:
    strategy = unchecked(method)(job, event)
    if job.is_cross_check or strategy.verdict.efficiency != "undetermined" or strategy.is_doomed:
        return strategy
    witness = _witness(job, event, method)
    if witness is None:
        job.notes.append("no independent method applies, so nothing has looked for ways that the plan may miss")
        if strategy.method == "doob" and strategy.may_miss:
            text = f"{strategy.verdict.reason}, and no other method could confirm the plan; try a link or a score"
            return replace(strategy, concerns=(*strategy.concerns, Concern("no-sound-plan", text)))
        return strategy
    job.notes.append(f"a pilot of {witness.strategy.method} looked for ways that the plan may miss")
    own = job.sharpened(job.trial(strategy, event), event)
    if own.is_healthy and own.is_contradicted_by(witness):
        return replace(
            strategy,
            concerns=(*strategy.concerns, missed_region(own.summary, witness.strategy.method, witness.summary)),
        )
    job.witness(event, witness)
    return strategy


def _witness(job: Job, event: Expr, method: str) -> Trial | None:
    plain = job.plain_paths_for(event)
    is_common = plain["value"].sum() >= 10 and not plain.undecided.any()
    for other in ["naive"] * bool(is_common) + independent_of(method):
        try:
            strategy = unchecked(other)(job, event)
            if not strategy.is_doomed and (trial := job.trial(strategy, event)).is_healthy:
                return job.sharpened(trial, event)
        except (NotApplicable, ModelError, FloatingPointError):
            continue
    return None
