"""Every side of an `or` is accounted for: seen to hold, ruled out, given a plan of its own, or named."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from rarelang.analysis.printing.expressions import phrase
from rarelang.diagnostics.concerns import Concern
from rarelang.ir.expr import Array, Expr
from rarelang.methods.selection import race
from rarelang.methods.selection.attempts import attempt
from rarelang.methods.shared import naive
from rarelang.planning.candidate import Candidate, Refusal
from rarelang.planning.pilots import Pilots, pilot_limit
from rarelang.planning.problem import Problem
from rarelang.queries.assembly import policies_of
from rarelang.queries.decided import may_hold
from rarelang.queries.scouting.proofs import can_be_weighed
from rarelang.queries.strata import Stratum, with_stratum

_MOST_PLANNED = 4  # sides that get a race each. The rest are flagged
_WORK = 3e8  # of a sample in which the sides are watched. More tells them apart better on long paths
_NEGLIGIBLE = 1e-4  # of the answer: a side with less needs no sample


def log_masses_by_side(
    problem: Problem, pilots: Pilots, strata: Sequence[Stratum], conditions: Sequence[Expr], count: int
) -> tuple[Array, float]:
    """The log of the event's mass in which each condition holds by the end of the path, and of its whole mass."""
    extras = {f"side_{place}": each for place, each in enumerate(conditions)}
    found = np.full(len(conditions) + 1, -np.inf)
    for stratum in strata:
        strategy = stratum.strategy
        limit = pilot_limit(problem, strategy.step_limit, strategy.steps_per_path)
        for policy in policies_of(stratum):
            kernel = problem.kernel(replace(policy, extras=extras, model=problem.sides.model))
            affordable = _WORK / kernel.work(1, strategy.steps_per_path)
            size = int(max(min(count, affordable) / (len(strata) * len(strategy.policies)), 256))
            paths = pilots.paths(kernel, size, limit, strategy.steps_per_path)
            is_hit = (paths["value"] != 0) & (paths["given"] != 0) & np.isfinite(paths["log_weight"])
            for place, holds in enumerate([*(paths[name] != 0 for name in extras), True]):
                own = np.logaddexp.reduce(paths["log_weight"][is_hit & holds], initial=-np.inf)
                found[place] = np.logaddexp(found[place], own - math.log(size))
    return found[:-1], float(found[-1])


def on_its_own(problem: Problem, pilots: Pilots, event: Expr) -> Candidate:
    """The winner of a race for that event, always with a trial."""
    candidate = race.choose(problem, event, pilots)
    return replace(candidate, trial=candidate.trial or pilots.trial(problem, candidate.strategy, event, 16_384))


def aim_for(problem: Problem, pilots: Pilots, condition: Expr) -> Expr:
    """The event for a stratum that counts the paths on which that holds. A common `given` would only blur it."""
    query = problem.query
    if problem.asks_only_probability:
        return condition & query.subject
    return condition if query.given.known or naive.is_common(problem, query.given, pilots) else condition & query.given


def accounted_for(
    problem: Problem,
    pilots: Pilots,
    strata: Sequence[Stratum],
    reached: Collection[Expr],
    log_size: float,
    may_steer: bool,
) -> tuple[Problem, list[Stratum], list[Concern]]:
    """A possible side that no path has hit gets a plan of its own. If none reaches it, it is named in a warning."""
    query, sides = problem.query, problem.sides
    unseen = [each for each in sides.conditions if each not in reached]
    if unseen and all(can_be_weighed(each.strategy) for each in strata):
        unseen = list(
            itertools.compress(unseen, log_masses_by_side(problem, pilots, strata, unseen, 2048)[0] == -np.inf)
        )
    watching = problem if sides.model is problem.model or not unseen else problem.on(sides.model)
    around = query.given & query.subject if query.kind == "prob" and query.given.known else query.given
    unseen = [each for each in unseen if may_hold(watching, each & around)]
    texts = {side: text_of(problem, side) for side in unseen}  # now, since a race may use up the time
    strata, lost = list(strata), unseen[_MOST_PLANNED:]
    for place, side in enumerate(unseen[:_MOST_PLANNED]):
        found = attempt(
            "a side", partial(on_its_own, watching, pilots.under(f"side {place}"), aim_for(problem, pilots, side))
        )
        if isinstance(found, Refusal) or found.trial is None or not found.trial.is_healthy:
            lost.append(side)
        elif query.kind == "expect" or found.trial.summary.log_value > log_size + math.log(_NEGLIGIBLE):
            policies = [*found.strategy.policies, *(policy for each in strata for policy in each.strategy.policies)]
            if not may_steer or any(policy.subject is not None for policy in policies):
                lost.append(side)
                continue
            strata = with_stratum(strata, found, side)
    return watching, strata, [unreached([texts[side] for side in lost])] if lost else []


def text_of(problem: Problem, side: Expr) -> str:
    """As the model has it, where that is known."""
    texts, model = {condition: text for text, condition in problem.query.causes}, problem.sides.model
    stop = model.stops.get(side.args[0]) if side.args and side.args[0] not in problem.model.stops else None
    return texts.get(side) or phrase(side if stop is None else stop.condition, model.names)


def unreached(texts: Sequence[str]) -> Concern:
    """The warning that names those sides."""
    listed = " or ".join(f"`{text}`" for text in texts[:3]) + f" or {len(texts) - 3} more" * (len(texts) > 3)
    advice = "estimate it apart, or drop it if it cannot happen"
    return Concern("unreached-cause", f"no path reached {listed}, and nothing bounds its chance; {advice}")
