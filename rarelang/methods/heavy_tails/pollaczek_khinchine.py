"""Ruin with no horizon, when claims arrive as a Poisson stream: the Pollaczek-Khinchine formula.

The highest point that the walk ever reaches is a geometric sum of ladder heights, whose density is the claims' tail
over their mean. That is a static problem, and no path has to wait for a jump that may come at any time. Asmussen and
Kroese (2006) estimate such sums.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from rarelang.analysis.structure.dynamics import Dynamics
from rarelang.analysis.structure.finite_chain import finite_sites
from rarelang.analysis.structure.listing import joint_outcomes
from rarelang.errors import NotApplicable
from rarelang.ir.evaluate import evaluate
from rarelang.ir.expr import ONE, TRUE, ZERO, Expr, constant, outcome, variable
from rarelang.ir.graph import Substitution
from rarelang.ir.linear import linear_form
from rarelang.ir.maths import dot, equal, pick
from rarelang.ir.params import params_in
from rarelang.ir.statements import Block, expressions
from rarelang.laws import SCALAR_LAWS
from rarelang.laws.base import Discrete, Invertible
from rarelang.laws.categorical import Categorical
from rarelang.laws.gamma import Exponential
from rarelang.laws.integration import Chart, integrate
from rarelang.laws.numerical import Numerical
from rarelang.methods.heavy_tails.jump_analysis import structure_of
from rarelang.methods.heavy_tails.structure import JumpStructure, factor_of
from rarelang.methods.shared.tail_derivation import tails_section
from rarelang.model.model import CompoundSum, Draw, Query
from rarelang.planning.candidate import Candidate
from rarelang.planning.pilots import Pilots
from rarelang.planning.plan import Section
from rarelang.planning.problem import Problem
from rarelang.support.numbers import format_number
from rarelang.support.records import record

_MOST_KINDS = 16  # of claim. More takes larger mixtures, and each kind costs an integration


@record
class _Claim:
    """With probability `chance`, a step's claim is `factor` times this draw."""

    chance: float
    factor: float
    site: Draw


@record
class _Surplus:
    claims: list[_Claim]
    premium: float  # the mean of what comes in between two claims
    capital: Expr
    fixed: frozenset[str]  # the params behind the claims and the premium


def applies(problem: Problem, event: Expr) -> bool:
    """Whether the query is the chance of ruin with no horizon, under exponential waits and a steady premium."""
    return problem.asks_only_probability and _as_surplus(structure_of(problem, event)) is not None


def _as_surplus(structure: JumpStructure) -> _Surplus | None:
    dynamics, deadline, clock = structure.dynamics, structure.deadline, structure.dynamics.model.clock
    is_endless = structure.stop is not None and deadline.time == math.inf and deadline.rival is None
    if not (structure.is_exact and is_endless and len(dynamics.walks) == len(dynamics.state)):
        return None
    threshold = structure.thresholds[0]
    total = threshold.sign * structure.totals[0]
    factors = [factor_of(total, var) for var in [*dynamics.walks, clock]]
    start = dynamics.model.at_time_zero(total)
    if (
        any(factor is None or not factor.known for factor in factors)
        or not start.known
        or float(start) > threshold.level
    ):
        return None
    loss = dot([factor for factor in factors if factor is not None], [*dynamics.walks.values(), ONE])
    form = linear_form(loss, lambda node: not node.known)
    for wait in dynamics.step:
        if not (isinstance(wait, Draw) and isinstance(wait.law, Exponential) and wait.guard is TRUE):
            continue
        premium = -form.get(wait.target, ZERO) * wait.args[0]
        if premium.known and float(premium) > 0:
            rest = {term: factor for term, factor in form.items() if term is not wait.target}
            claims = _claims(dynamics, dot(rest, rest.values()), wait)
            fixed = frozenset(structure.fixed | params_in(loss, *expressions(dynamics.step)))
            return _Surplus(claims, float(premium), threshold.edge - start, fixed) if claims else None
    return None


def _claims(dynamics: Dynamics, amount: Expr, wait: Draw) -> list[_Claim] | None:
    """The kinds of claim, if each outcome of the step's discrete draws leaves a multiple of one draw, or nothing."""
    bounds = dynamics.supports.in_step()
    sites = {each.target: each for each in dynamics.step if isinstance(each, Draw) and each is not wait}
    switches = list(finite_sites(dynamics.step, bounds).values())
    if math.prod(len(values) for _, values in switches) > _MOST_KINDS or any(s.guard is not TRUE for s, _ in switches):
        return None
    claims = []
    for values in joint_outcomes(values for _, values in switches):
        fill = Substitution({site.target: constant(value) for (site, _), value in zip(switches, values, strict=True)})
        chance = ONE
        for site, _ in switches:
            assert isinstance(site.law, Discrete)
            chance *= fill(site.law.mass(site.target, *site.args))
        form = linear_form(fill(amount), lambda node: not node.known)
        if not chance.known or form.pop(ONE, ZERO).value != 0 or len(form) > 1 or not set(form) <= set(sites):
            return None
        for var, factor in form.items():
            site = sites[var].rewritten(fill)
            is_plain = isinstance(site.law, Invertible) and all(arg.known for arg in site.args)
            if not is_plain or bounds(var).low < 0 or float(factor) < 0:
                return None
            if float(chance * factor) > 0:
                claims.append(_Claim(float(chance), float(factor), site))
    return claims


def _ladder_law(site: Draw) -> tuple[Numerical, float]:
    """The law whose density is the draw's tail over its mean, and that mean."""
    assert isinstance(site.law, Invertible)
    x, high = variable("x"), float(site.law.support(*site.args)[1])
    log_tail, chart = site.law.log_tail(x, *site.args), Chart(True, high < math.inf)
    odds = integrate(lambda points: evaluate(log_tail, {x: points}), chart, 0.0, high)
    if not odds.log_total < 700:
        raise NotApplicable("the claims have no finite mean, so the walk is sure to reach the barrier")
    return Numerical("LadderHeight", chart, [(0.0, high)], [odds]), math.exp(odds.log_total)


def _ladder_height(surplus: _Surplus) -> tuple[Block, Expr, float]:
    """The draws of one ladder height, its value, and the load: the mean claim over the premium."""
    kind, span = outcome("kind_of_claim"), surplus.claims[0].site.span
    is_mixed = len(surplus.claims) > 1
    draws, heights, loads = [], [], []
    for number, claim in enumerate(surplus.claims):
        law, mean = _ladder_law(claim.site)
        height = outcome(f"ladder_height_{number}" if is_mixed else "ladder_height")
        draws.append(Draw(height, law, (ZERO,), equal(kind, number) if is_mixed else TRUE, claim.site.span))
        heights.append(claim.factor * height)
        loads.append(claim.chance * claim.factor * mean / surplus.premium)
    if is_mixed:
        draws.insert(0, Draw(kind, Categorical(), tuple(map(constant, loads)), TRUE, span))
    return tuple(draws), pick(kind, heights), sum(loads)


def steer(
    problem: Problem, event: Expr, pilots: Pilots, inner: Callable[[Problem, Expr, Pilots], Candidate]
) -> Candidate:
    """The plan of `inner` for P(H₁ + … + H_N > capital), with ladder heights H and P(N = k) = (1 - load) loadᵏ."""
    surplus = _as_surplus(structure_of(problem, event))
    assert surplus is not None
    count, span = outcome("ladder_steps"), surplus.claims[0].site.span
    draws, height, load = _ladder_height(surplus)
    if not load < 1:
        raise NotApplicable("the walk drifts towards the barrier, so it is sure to reach it")
    peak = outcome("peak")
    start = (
        Draw(count, SCALAR_LAWS["NegativeBinomial"], (ONE, constant(1 - load, "last_step")), TRUE, span),
        CompoundSum((peak,), draws, (height,), count, TRUE, span),
    )
    ruin = peak > surplus.capital
    query = Query(problem.query.name, "prob", ruin, problem.query.span)
    model = replace(
        problem.model, start=start, step=(), state=(), observers=(), queries={query.name: query}, links=(), score=None
    )
    strategy = inner(problem.on(model, query), ruin, pilots).strategy

    def derivation() -> list[Section]:
        lines = [
            f"claims are {format_number(load)} of the premium, and the waits between them are exponential",
            "so the walk's peak is a geometric sum of ladder heights, with density P(claim > x) / E claim",
        ]
        later = [section for section in strategy.derivation() if section.title != "Tails"]
        return [*tails_section(problem, event), Section("Pollaczek-Khinchine", lines), *later]

    policies = tuple(
        replace(
            each, model=each.model or model, subject=ruin if each.subject is None else each.subject, fixed=surplus.fixed
        )
        for each in strategy.policies
    )
    return Candidate(replace(strategy, policies=policies, derivation=derivation))
