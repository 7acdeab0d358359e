"""Every side of an `or` is accounted for, and the result says how much of the event each one holds."""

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
from rarelang.ir.statements import flatten
from rarelang.kernel.build import observers_of
from rarelang.methods.selection import race
from rarelang.methods.selection.attempts import attempt
from rarelang.model.model import Draw, Reading
from rarelang.planning.candidate import Candidate, Refusal
from rarelang.planning.pilots import Pilots, pilot_limit
from rarelang.planning.problem import Problem
from rarelang.queries.assembly import policies_of
from rarelang.queries.decided import may_hold
from rarelang.queries.scouting.proofs import can_be_weighed
from rarelang.queries.strata import Stratum, with_stratum

_MOST_PLANNED = 4  # sides that get a race each. The rest are flagged
_PATHS, _WORK = 30_000, 3e8  # for the shares, which are then good to about 0.01
_SELDOM_BOTH = 0.005  # the probability below which independent causes are taken not to overlap
_NEGLIGIBLE = 1e-4  # of the answer: a side with less needs no sample


def _sample(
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


def _on_its_own(problem: Problem, pilots: Pilots, event: Expr) -> Candidate:
    candidate = race.choose(problem, event, pilots)
    return replace(candidate, trial=candidate.trial or pilots.trial(problem, candidate.strategy, event, 16_384))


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
        unseen = list(itertools.compress(unseen, _sample(problem, pilots, strata, unseen, 2048)[0] == -np.inf))
    watching = problem if sides.model is problem.model or not unseen else problem.on(sides.model)
    around = query.given & query.subject if query.kind == "prob" and query.given.known else query.given
    unseen = [each for each in unseen if may_hold(watching, each & around)]
    texts = {side: text_of(problem, side) for side in unseen}  # now, since a race may use up the time
    strata, lost = list(strata), unseen[_MOST_PLANNED:]
    for place, side in enumerate(unseen[:_MOST_PLANNED]):
        found = attempt("a side", partial(_on_its_own, watching, pilots.under(f"side {place}"), side & around))
        if isinstance(found, Refusal) or found.trial is None or not found.trial.is_healthy:
            is_beyond_all = (
                isinstance(found, Candidate)
                and not (any(each.kind == "cut" for each in found.refusals))
                and not (found.trial and found.trial.summary.hits)
            )
            lost += [side] * (side not in sides.guards or not is_beyond_all)
        elif query.kind == "expect" or found.trial.summary.log_value > log_size + math.log(_NEGLIGIBLE):
            if not may_steer or not all(
                policy.subject is None for each in (*strata, Stratum(found)) for policy in each.strategy.policies
            ):
                lost.append(side)
                continue
            strata = with_stratum(strata, found, side)
    return watching, strata, [unreached([texts[side] for side in lost])] if lost else []


def text_of(problem: Problem, side: Expr) -> str:
    texts, model = {condition: text for text, condition in problem.query.causes}, problem.sides.model
    stop = model.stops.get(side.args[0]) if side.args and side.args[0] not in problem.model.stops else None
    return texts.get(side) or phrase(side if stop is None else stop.condition, model.names)


def unreached(texts: Sequence[str]) -> Concern:
    listed = " or ".join(f"`{text}`" for text in texts[:3]) + f" or {len(texts) - 3} more" * (len(texts) > 3)
    advice = "estimate it apart, or drop it if it cannot happen"
    return Concern("unreached-cause", f"no path reached {listed}, and nothing bounds its chance; {advice}")


def _are_decided_together(problem: Problem, conditions: Sequence[Expr]) -> bool:
    def last_time(condition: Expr) -> float:
        observers = observers_of(problem.model, [condition])
        times = [each.time.value if isinstance(each, Reading) else None for each in observers]
        return math.nan if None in times or len(set(times)) > 1 else max((time or 0 for time in times), default=0)

    return all(last_time(each) == last_time(conditions[0]) for each in conditions)


def _are_independent(problem: Problem, conditions: Sequence[Expr]) -> bool:
    blocks = (flatten(each.start + each.step) for each in map(problem.dynamics, conditions))
    draws = [each.target for block in blocks for each in block if isinstance(each, Draw)]
    return problem.query.given.known and len(draws) == len(set(draws))


def shares_of(problem: Problem, pilots: Pilots, strata: Sequence[Stratum]) -> tuple[tuple[str, float], ...]:
    """A path ends with its first cause. Where another might have followed, each is estimated on its own."""
    query, conditions = problem.query, [condition for _, condition in problem.query.causes]
    if all(can_be_weighed(each.strategy) for each in strata):
        logs, log_total = _sample(problem, pilots, strata, conditions, _PATHS)
        is_rare = log_total < math.log(_SELDOM_BOTH)
        is_whole = _are_decided_together(problem, conditions) or (is_rare and _are_independent(problem, conditions))
    else:
        event, is_whole = query.subject & query.given, False
        logs = np.full(len(conditions), -np.inf)
        log_total = pilots.trial(problem, strata[0].strategy, event, 8192).summary.log_value
    if log_total == -math.inf:
        return ()
    for place, condition in enumerate(() if is_whole else conditions):
        own, event = pilots.under(f"cause {place}"), condition & query.given
        if not may_hold(problem, event):
            continue
        found = attempt("a cause", partial(_on_its_own, problem, own, event), 1 / (len(conditions) - place + 1))
        if not isinstance(found, Refusal) and found.trial is not None and found.trial.is_healthy:
            logs[place] = own.sharpened(problem, found.trial, event).summary.log_value
    shares = np.exp(np.minimum(logs - log_total, 0))
    shares /= min(shares.sum(), 1) or 1  # they cover the event, so less than 1 is noise
    return tuple((text, float(f"{share:.3g}")) for (text, _), share in zip(query.causes, shares, strict=True))
