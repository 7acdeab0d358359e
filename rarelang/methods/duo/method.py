"""Learned duo-exponential tilts (Fuh, Jia and Kou, §3.2). Each route to the event gets its own."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from rarelang.diagnostics.verdict import Verdict
from rarelang.ir.expr import ZERO, Expr
from rarelang.kernel.proposal_families import ProposalFamily, picked
from rarelang.methods.duo.learning import FittedTilt, Learner, Stalled
from rarelang.methods.shared.controlled_mixture import ControlledMixture, ControlsOf
from rarelang.methods.shared.mixture_weights import chances
from rarelang.methods.shared.plain_survey import plain_survey_of
from rarelang.planning.candidate import Candidate
from rarelang.planning.pilots import Pilots
from rarelang.planning.plan import STEP_LIMIT, Section, Strategy
from rarelang.planning.problem import Problem

_MOST_ROUTES = 8  # learned apart. More misses fewer, and each is learned from the start
_NEGLIGIBLE = 9.0  # in logs, below the likeliest route. More misses less, and refuses more often for a stalled route
_ROULETTE_BELOW = 25.0  # in logs, under the event's chance. Less ends hopeless paths sooner, and adds variance


def steer(problem: Problem, event: Expr, pilots: Pilots, *, by_variance: bool = True) -> Candidate:
    """Mixes a learned tilt for each route, fitted to the least second moment: the paper's Duo-V."""
    survey, links = plain_survey_of(problem, event, pilots), problem.model.links
    try:
        tilts = _fitted_tilts(problem, event, pilots, links, by_variance)
    except Stalled:
        if not links:
            raise
        links = ()
        tilts = _fitted_tilts(problem, event, pilots, links, by_variance)
    best = max(fitted.log_chance for fitted in tilts)
    floor = None if survey.ends_by_itself and survey.horizon < math.inf else best - _ROULETTE_BELOW
    mixture = ControlledMixture(problem, event, len(tilts), _families(tilts), log_floor=floor)
    length = max(max(fitted.steps_per_path for fitted in tilts), problem.fixed_length or 0)
    weights = mixture.fitted(chances(-np.array([fitted.log_chance for fitted in tilts])), length, pilots)

    def derivation() -> list[Section]:
        size = sum(len(each.coefficients) for each in tilts[0].fits)
        aim = "variance" if by_variance else "cross-entropy"
        hints = ", the model's own links" * bool(links)
        lines = [
            f"links: the margin to the event{hints}, the state, and the size of each draw's noise",
            f"{size} coefficients, fitted to the least {aim} in {tilts[0].levels} rounds",
        ]
        lines += [f"{len(tilts)} routes to the event, each with a tilt of its own"] * (len(tilts) > 1)
        return [Section("Learned tilt", lines, {"coefficients": size, "routes": len(tilts)})]

    strategy = Strategy(
        "duo" if by_variance else "duo-ce",
        (mixture.policy(weights),),
        Verdict("undetermined", "the tilt was learned from pilot paths, and knows only the ways that they found"),
        derivation,
        step_limit=max(STEP_LIMIT, problem.latest_time + 1),
        steps_per_path=length,
    )
    note = "learning stalled with the model's links, so it was done again without them"
    return Candidate(strategy, notes=() if links is problem.model.links else (note,))


def steer_by_cross_entropy(problem: Problem, event: Expr, pilots: Pilots) -> Candidate:
    """The same, fitted to the least cross-entropy: the paper's Duo-CE."""
    return steer(problem, event, pilots, by_variance=False)


def _fitted_tilts(
    problem: Problem, event: Expr, pilots: Pilots, links: Sequence[Expr], by_variance: bool
) -> list[FittedTilt]:
    """One for each route that matters. A route may stall only where it is already far rarer than another."""
    survey = plain_survey_of(problem, event, pilots)
    routes = survey.event_margins.split_routes()
    tilts, stalls = [], []
    for group in [[route] for route in routes] if len(routes) <= _MOST_ROUTES else [survey.event_margins.routes]:
        try:
            tilts.append(Learner(problem, event, pilots, survey, group, links).learn(by_variance=by_variance))
        except Stalled as stall:
            stalls.append(stall)
    best = max((fitted.log_chance for fitted in tilts), default=-math.inf)
    for each in stalls:
        if each.log_chance > best - _NEGLIGIBLE:
            raise each
    return [fitted for fitted in tilts if fitted.log_chance > best - 2 * _NEGLIGIBLE]


def _families(tilts: list[FittedTilt]) -> dict[ProposalFamily, ControlsOf]:
    tables = [fitted.controls() for fitted in tilts]

    def controls_of(target: Expr, size: int) -> ControlsOf:
        options = [table[target][1] if target in table else [ZERO] * size for table in tables]
        return lambda k: picked(k, options)

    return {member.family: controls_of(target, member.family.size) for target, (member, _) in tables[0].items()}
