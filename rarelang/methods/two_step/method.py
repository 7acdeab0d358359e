"""The two-step sampler of Glasserman and Li (2005): steer the factors, and then tilt the plate given them.

Given the factors, no path in the event weighs more than Chernoff's bound. So only the factors can hide a way, and
scouts need search only those.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rarelang.analysis.printing.expressions import phrase
from rarelang.diagnostics.concerns import Concern
from rarelang.diagnostics.verdict import Verdict
from rarelang.errors import NotApplicable
from rarelang.ir.expr import FALSE, INF, ZERO, Expr, constant, select
from rarelang.ir.statements import flatten
from rarelang.kernel.policy import Policy
from rarelang.methods.scouts.method import doubts_about
from rarelang.methods.scouts.phrases import ways_section
from rarelang.methods.two_step import walks
from rarelang.methods.two_step.aims import Aim, aims_of
from rarelang.methods.two_step.factors import FEW_ROWS, given_factors, policy_of, searched
from rarelang.methods.two_step.saddle import log_chance, saddle_of
from rarelang.methods.two_step.sums import Sums
from rarelang.model.model import Draw
from rarelang.planning.candidate import Candidate
from rarelang.planning.pilots import Pilots
from rarelang.planning.plan import Section, Strategy
from rarelang.planning.problem import Problem
from rarelang.support.numbers import format_number

NAME = "two-step"


class _Steered(NamedTuple):
    aim: Aim
    policy: Policy
    log_mass: float  # about
    is_exact: bool
    sections: list[Section]
    concerns: tuple[Concern, ...] = ()
    log_overlooked: float = -math.inf
    log_bound: float = math.inf


def steer(problem: Problem, event: Expr, pilots: Pilots) -> Candidate:
    """Each region of the event is sampled apart, by its rarest bound."""
    if not problem.model.has_plates and problem.dynamics(event).parameters:
        return walks.steer(problem, event, pilots)
    regions = [
        min(
            (_steered(problem, aim, pilots.under(f"aim {number} {place}")) for place, aim in enumerate(options)),
            key=lambda each: each.log_mass,
        )
        for number, options in enumerate(aims_of(problem, event))
    ]
    regions.sort(key=lambda each: -each.log_mass)
    if regions[0].log_mass == -math.inf:
        raise NotApplicable("no value of the factors that scouts found gives the event a chance")
    masses, policies, earlier = np.exp([each.log_mass - regions[0].log_mass for each in regions]), [], FALSE
    for each in regions:
        counts = ~earlier if each is regions[-1] else each.aim.region & ~earlier
        policies.append(replace(each.policy, log_share=each.policy.log_share + select(counts, 0, -INF)))
        earlier |= each.aim.region
    is_complete = all(each.is_exact and each.aim.is_whole and each.log_mass > -math.inf for each in regions)
    is_proved = is_complete and all(each.log_bound < math.inf for each in regions)
    reason = "given the factors, Chernoff's bound holds for the weight of every path in the event"
    verdict = Verdict("efficient", reason.removeprefix("given the factors, " * is_proved), is_proved)
    if not is_complete:
        verdict = Verdict("undetermined", "the tilt leaves a part of the event, or of each item, to chance")
    strategy = Strategy(
        NAME,
        tuple(policies),
        verdict,
        lambda: [section for each in regions for section in each.sections],
        tuple(np.maximum(masses, 0.05).tolist()),
        steps_per_path=problem.fixed_length or 0,
        log_bound=regions[0].log_bound if is_proved and len(regions) == 1 else math.inf,
        concerns=tuple(dict.fromkeys(concern for each in regions for concern in each.concerns)),
        is_complete=is_complete,
        overlooked=min(sum(math.exp(min(each.log_overlooked - regions[0].log_mass, 0)) for each in regions), 1),
    )
    return Candidate(strategy)


def _steered(problem: Problem, aim: Aim, pilots: Pilots) -> _Steered:
    sums = Sums(aim, problem.supports.start) if aim.terms else None
    if not any(isinstance(each, Draw) for each in flatten(aim.factors)):
        if sums is None:
            raise NotApplicable("a part of the event depends on no draw")
        return _without_factors(problem, aim, sums, pilots)
    search, is_complete, rows, offset = searched(problem, aim, sums, pilots)
    slots, ways, log_mass = search.ground.slots, search.ways, search.log_mass
    policy = policy_of(search) if ways else Policy()
    sections = [
        _section(problem, aim, "each path finds its own θ, which puts the mean there given its factors")
    ] * bool(sums)
    if ways:
        sections.append(ways_section(slots, ways, log_mass, "scouts found these among the factors, by their share:"))
    if sums is not None:
        saddle = saddle_of(sums, rows, offset=ZERO if offset is None else offset)
        saddle = saddle_of(sums, sums.size, 2.0, saddle) if offset is None else saddle
        first = min((term.repetition.writes()[0] for term in aim.terms), key=lambda var: var.rank)
        policy = replace(policy, moves={**policy.moves, **sums.moves(saddle.theta)}, preludes={first: saddle.block})
    concerns = doubts_about(search, is_complete)
    return _Steered(aim, policy, log_mass, sums is None or sums.is_exact, sections, concerns, search.log_resolution)


def _without_factors(problem: Problem, aim: Aim, sums: Sums, pilots: Pilots) -> _Steered:
    """One tilt serves every path."""
    saddle = saddle_of(sums, FEW_ROWS if sums.is_exact_in(FEW_ROWS) else sums.size, within=0.05)
    own = given_factors(problem, aim, saddle.block, log_chance(saddle.score))
    found = pilots.paths(own.kernel(Policy(extras={"theta": saddle.theta, "rate": saddle.rate})), 1, 0, 0)
    theta, rate, log_mass = (float(found[name][0]) for name in ("theta", "rate", "value"))
    section = _section(
        problem, aim, f"θ = {format_number(theta)} puts the mean there, at the rate {format_number(rate)}"
    )
    return _Steered(
        aim, Policy(sums.moves(constant(theta, "theta"))), log_mass, sums.is_exact, [section], log_bound=0.01 - rate
    )


def _section(problem: Problem, aim: Aim, tilt: str) -> Section:
    names, factors = problem.model.names, [each.target.data for each in flatten(aim.factors) if isinstance(each, Draw)]
    listed = ", ".join(dict.fromkeys(name.partition("[")[0] for name in factors))
    lines = [f"given {listed}, the items are independent:" if factors else "the items are independent:"]
    for node, _ in aim.terms:
        own = ", ".join(dict.fromkeys(each.target.data for each in flatten(node.body) if isinstance(each, Draw)))
        lines.append(f"  {phrase(node.control, names)} items, with a draw of {own} for each (line {node.span.line})")
    return Section("Tilt of the plate", [*lines, f"their sum must reach {phrase(aim.level, names)}", tilt])
