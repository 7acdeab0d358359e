"""A mean over a rare event that many coins bring about. Now and then, its plan sends one draw far out.

Scouts that set many coins overshoot such an event, and there the plan's weights are too small for a missed payment to
show. So the run itself looks, from the plan's own paths, by a defensive mixture (Hesterberg 1995).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rarelang.analysis.structure.dynamics import Dynamics
from rarelang.ir.expr import ONE, ZERO, Expr, constant, select, variable
from rarelang.ir.maths import equal, exp, floor, log
from rarelang.ir.statements import Builder
from rarelang.kernel.moves import Move, Reweigh, Tilt
from rarelang.kernel.policy import Policy
from rarelang.kernel.scouting import Control, draw_far
from rarelang.laws.counts import Bernoulli
from rarelang.methods.scouts.slots import Group, Slots
from rarelang.methods.two_step.outcomes import ByOutcome
from rarelang.model.model import Draw
from rarelang.planning.pilots import Pilots
from rarelang.planning.problem import Problem
from rarelang.queries.scouting.proofs import can_be_weighed
from rarelang.queries.strata import Stratum
from rarelang.support.records import record

_MANY_CHOICES = 24  # from which scouts seldom land at the edge of the event
_SHARE = 0.2  # of the paths have a far draw. More sees fainter payments, and adds as much variance
_SIGHTINGS = 24  # of each far draw. Half land as they would have, and about half of the rest meet the event
_USUAL_ERROR = 0.01  # for a run of a fixed size
_WIDE, _FARTHEST_COUNT = 5.0, 30.0  # in standard deviations


@record
class _Far:
    """For a draw that the plan leaves alone."""

    group: Group
    chance: float

    def draw(self, code: Builder, site: Draw) -> Expr:
        centre = floor(code.uniform() * self.group.outcomes) if self.group.outcomes else ZERO
        centre = _FARTHEST_COUNT * code.uniform() ** 2 if self.group.kind == "count" else centre
        spread = constant(_WIDE) if self.group.kind == "continuous" else ONE
        return -draw_far(code, site, Control(constant(self.chance), centre, spread), is_scout=False)[0]

    def weigh(self, code: Builder, site: Draw) -> Expr:
        return ZERO


@record
class _Tossed:
    """For a coin that the plan steers."""

    planned: Move
    chance: float

    def draw(self, code: Builder, site: Draw) -> Expr:
        self.planned.draw(code, own := replace(site, target=variable("planned")))
        (p,), u = site.args, code.uniform()
        chance = select((p > 0) & (p < 1), self.chance, 0)
        code.assign(site.target, select(u < chance, u < chance / 2, own.target), f"{site.span.text}, or a fair coin")
        fair = select(chance > 0, chance / 2 / select(equal(site.target, 1), p, 1 - p), 0)
        return -log((1 - chance) * exp(-self.planned.weigh(code, site)) + fair)

    def weigh(self, code: Builder, site: Draw) -> Expr:
        return self.planned.weigh(code, site)


class Defence(NamedTuple):
    strata: list[Stratum]
    fewest_paths: int  # in which each far draw comes up often enough to show what it pays


def defence(problem: Problem, strata: Sequence[Stratum], pilots: Pilots) -> Defence:
    """A stratum of another kind is left as it is."""
    defended, chances = zip(*(_defended(problem, each) for each in strata), strict=True)
    if (chance := min(chances)) == 1:
        return Defence([*defended], 0)
    return Defence([*defended], int(min(_SIGHTINGS / chance, _paths_that_bound_a_miss(problem, defended, pilots))))


def _paths_that_bound_a_miss(problem: Problem, strata: Sequence[Stratum], pilots: Pilots) -> float:
    """An outcome that n paths do not meet has a share of about 1/n, and the value is bounded."""
    largest = max(map(abs, problem.supports.at_end(problem.query.subject)))
    values, logs = pilots.under("defence").weighted_values(problem, strata[0].strategy, 256)
    if not values.any():
        return math.inf
    typical = abs(np.average(values, weights=np.exp(logs - logs.max())))
    return largest / max(typical * (problem.goal.rel_error or _USUAL_ERROR), 1e-300)


def _defended(problem: Problem, stratum: Stratum) -> tuple[Stratum, float]:
    """With the least chance that a draw is sent far."""
    strategy, query = stratum.strategy, problem.query
    if strategy.is_plain or strategy.is_scouted or not can_be_weighed(strategy):
        return stratum, 1
    dynamics = Dynamics(problem.model, problem.supports, [query.subject, query.given])
    groups = Slots(dynamics, max(int(strategy.steps_per_path), 1)).groups
    chances = [_SHARE / (len(groups) * math.prod(group.shape)) for group in groups]

    def of(policy: Policy) -> Policy:
        steered = [group for group in groups if group.kind != "continuous" and group.sites[0].target in policy.moves]
        if sum(math.prod(group.shape) for group in steered) < _MANY_CHOICES:
            return policy
        moves = dict(policy.moves)
        for group, chance in zip(groups, chances, strict=True):
            for site in group.sites:
                if site.target not in moves:
                    moves[site.target] = _Far(group, chance)
                elif isinstance(site.law, Bernoulli) and isinstance(moves[site.target], Tilt | Reweigh | ByOutcome):
                    moves[site.target] = _Tossed(moves[site.target], chance)
        return replace(policy, moves=moves)

    policies = tuple(map(of, strategy.policies))
    if policies == tuple(strategy.policies):
        return stratum, 1
    candidate = replace(stratum.candidate, strategy=replace(strategy, policies=policies))
    return stratum._replace(candidate=candidate), min(chances)
