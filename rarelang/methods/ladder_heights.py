"""Ruin with no horizon, when claims arrive as a Poisson stream: the Pollaczek-Khinchine formula.

The highest point that the walk ever reaches is a geometric sum of ladder heights, whose density is the claims' tail
over their mean. That is a static problem, and no path has to wait for a jump that may come at any time.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from rarelang.analysis.jump_structure import JumpStructure, factor_of
from rarelang.errors import NotApplicable, figure
from rarelang.ir.evaluate import evaluate
from rarelang.ir.expr import ONE, TRUE, ZERO, Expr, constant, outcome, variable
from rarelang.ir.graph import Substitution
from rarelang.ir.linear import linear_form
from rarelang.ir.maths import dot
from rarelang.laws import SCALAR_LAWS
from rarelang.laws.base import Invertible
from rarelang.laws.gamma import Exponential
from rarelang.laws.integration import Chart, integrate
from rarelang.laws.numerical import Numerical
from rarelang.methods.heavy import structure_of
from rarelang.methods.job import Job
from rarelang.methods.plan import Section, Strategy
from rarelang.methods.registry import Steer
from rarelang.methods.tail_derivation import tails_section
from rarelang.model.model import CompoundSum, Draw, Query


@dataclass(frozen=True)
class _Surplus:
    claim: Draw
    factor: float
    premium: float  # the mean of what comes in between two claims
    capital: float


def applies(job: Job, event: Expr) -> bool:
    return job.asks_only_probability and _as_surplus(structure_of(job, event)) is not None


def _as_surplus(structure: JumpStructure) -> _Surplus | None:
    dynamics, deadline = structure.dynamics, structure.deadline
    is_endless = structure.stop is not None and deadline.time == math.inf and deadline.rival is None
    if not (
        structure.is_exact and is_endless and len(dynamics.step) == 2 and len(dynamics.walks) == len(dynamics.state)
    ):
        return None
    total = structure.bars[0].sign * structure.totals[0]
    factors = [factor_of(total, var) for var in [*dynamics.walks, dynamics.model.clock]]
    start = Substitution({dynamics.model.clock: ZERO} | {each.var: each.initial for each in dynamics.state})(total)
    if any(factor is None or not factor.known for factor in factors) or not start.known:
        return None
    form = linear_form(
        dot([f for f in factors if f is not None], [*dynamics.walks.values(), ONE]), lambda node: not node.known
    )
    claim = structure.jumps[0].site
    (wait,) = (each for each in dynamics.step if each is not claim)
    if not (isinstance(wait, Draw) and isinstance(wait.law, Exponential)) or form.pop(ONE, ZERO).value != 0:
        return None
    is_fixed = all(each.guard is TRUE and all(arg.known for arg in each.args) for each in (claim, wait))
    if not is_fixed or set(form) != {claim.target, wait.target} or dynamics.supports.in_step()(claim.target).low < 0:
        return None
    surplus = _Surplus(
        claim,
        float(form[claim.target]),
        -float(form[wait.target] * wait.args[0]),
        structure.bars[0].level - float(start),
    )
    return surplus if min(surplus.factor, surplus.premium) > 0 and surplus.capital >= 0 else None


def steer(job: Job, event: Expr, inner: Steer) -> Strategy:
    surplus = _as_surplus(structure_of(job, event))
    assert surplus is not None and isinstance(surplus.claim.law, Invertible)
    x, chart, span = variable("x"), Chart(True, False), surplus.claim.span
    log_tail = surplus.claim.law.log_tail(x, *surplus.claim.args)
    odds = integrate(lambda points: evaluate(log_tail, {x: points}), chart, 0.0, math.inf)
    load = surplus.factor * float(np.exp(min(odds.log_total, 700))) / surplus.premium
    if not load < 1:
        raise NotApplicable("the walk drifts towards the barrier, so it is sure to reach it")

    count, height, peak = outcome("ladder_steps"), outcome("ladder_height"), outcome("peak")
    heights = (Draw(height, Numerical("LadderHeight", chart, [(0.0, math.inf)], [odds]), (ZERO,), TRUE, span),)
    start = (
        Draw(count, SCALAR_LAWS["NegativeBinomial"], (ONE, constant(1 - load, "last_step")), TRUE, span),
        CompoundSum((peak,), heights, (surplus.factor * height,), count, TRUE, span),
    )
    ruin = peak > constant(surplus.capital, "capital")
    query = Query(job.query.name, "prob", ruin, job.query.span)
    model = replace(
        job.model, start=start, step=(), state=(), observers=(), queries={query.name: query}, links=(), score=None
    )
    strategy = inner(job.on(model, query), ruin)

    def derivation() -> list[Section]:
        lines = [
            f"claims are {figure(load)} of the premium, and the waits between them are exponential",
            "so the walk's peak is a geometric sum of ladder heights, with density P(claim > x) / E claim",
        ]
        later = [section for section in strategy.derivation() if section.title != "Tails"]
        return [*tails_section(job, event), Section("Pollaczek-Khinchine", lines), *later]

    policies = tuple(
        replace(each, model=each.model or model, subject=ruin if each.subject is None else each.subject)
        for each in strategy.policies
    )
    return replace(strategy, policies=policies, derivation=derivation)
