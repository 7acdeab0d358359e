"""Learned duo-exponential tilts, fitted to the least cross-entropy (Duo-CE)."""

from __future__ import annotations

from rarelang.ir.expr import Expr
from rarelang.methods import duo
from rarelang.methods.job import Job
from rarelang.methods.plan import Strategy


def steer(job: Job, event: Expr) -> Strategy:
    return duo.steer(job, event, by_variance=False)
