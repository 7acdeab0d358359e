"""Turns the ways of a search into strata: alone, or beside the plan that missed them."""

from __future__ import annotations

import functools
import math
import sys
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rarelang.diagnostics.concerns import Concern
from rarelang.diagnostics.verdict import Verdict
from rarelang.ir.expr import constant, number
from rarelang.ir.maths import maximum
from rarelang.kernel.policy import PLAIN, Policy
from rarelang.methods.scouts.ground import Ground
from rarelang.methods.scouts.method import (
    DEFENCE,
    doubts_about,
    is_exhausted,
    precision_of,
    steps_to_follow,
    strategy_of,
)
from rarelang.methods.scouts.sampler import Claim, Mixture
from rarelang.methods.scouts.search import Search
from rarelang.methods.shared import naive
from rarelang.planning.candidate import Candidate
from rarelang.planning.pilots import Pilots
from rarelang.planning.problem import Problem
from rarelang.queries.assembly import assembled, policies_of
from rarelang.queries.scouting.yardstick import Yardstick, measured
from rarelang.queries.strata import Stratum, plain_candidate

_LARGE = 4.0  # times the usual size, from which a value is left to the ways. Lower needs more ways, for less variance
_MOST_PLAIN = 0.9  # the share of plain paths, where the ways add little
_AIMS = 3  # at a ratio or a quantile, since what is found moves the gain itself
_MOVED = 0.3  # the share of the answer that must have been found for that


def typical_steps(strata: Sequence[Stratum]) -> int:
    """Where a plan treats all of a long wait alike, its first steps stand for the rest."""
    steered = [each.strategy for each in strata if not each.strategy.is_plain]
    steps = max((each.typical_steps for each in steered), default=math.inf)
    return math.ceil(steps) if any(each.steps_per_path > steps for each in steered) else sys.maxsize


def search_for(problem: Problem, pilots: Pilots, yardstick: Yardstick, strata: Sequence[Stratum]) -> Search:
    """For what those strata miss. With none, it is for what plain paths do."""
    policies: list[Policy] = [policy for each in strata for policy in policies_of(each)]
    steps = steps_to_follow(problem, pilots, max((each.strategy.steps_per_path for each in strata), default=0))
    followed = min(steps, typical_steps(strata))
    skipped = min((each.strategy.forgotten_steps for each in strata if not each.strategy.is_plain), default=0)
    ground = Ground(problem, pilots, followed, problem.sides, policies or [PLAIN], skipped=skipped)
    ground.seek(yardstick.gain)
    log_threshold = yardstick.log_threshold if strata else _log_large(problem, pilots, yardstick)
    log_tolerance = yardstick.log_tolerance + (math.log(followed / steps) if followed < steps else 0)
    return Search(ground, log_threshold, log_tolerance, precision_of(problem))


def _log_bulk(problem: Problem, pilots: Pilots, yardstick: Yardstick) -> float:
    """The mean size that plain paths see, short of their few largest."""
    paths = pilots.plain_paths(problem)
    sizes = np.abs(paths["value"]) if yardstick.quantile is None else np.full(paths.count, yardstick.offset)
    sizes = np.sort((sizes + yardstick.offset) * (paths["given"] != 0))[:-3]
    return math.log(size) if len(sizes) and (size := sizes.mean()) > 0 else -math.inf


def _log_large(problem: Problem, pilots: Pilots, yardstick: Yardstick) -> float:
    return min(_log_bulk(problem, pilots, yardstick) + math.log(_LARGE), yardstick.log_threshold)


def mended(
    problem: Problem, pilots: Pilots, search: Search, yardstick: Yardstick, strata: Sequence[Stratum], is_complete: bool
) -> list[Stratum]:
    """Plain paths, or none, give way to one mixture. Any other plan keeps the paths that it does not miss."""
    is_alone = all(each.strategy.is_plain for each in strata)
    is_moving = problem.query.kind == "quantile" or not problem.query.given.known
    found = _joined(problem, pilots, search, yardstick, () if is_alone else strata, is_complete)
    for aim in range(_AIMS):
        is_stale = is_moving and search.log_mass > yardstick.log_size + math.log(_MOVED) and bool(strata)
        if (is_stale or not is_alone) and (later := measured(problem, assembled(problem, found), pilots)).is_known:
            has_moved = abs(later.log_size - yardstick.log_size) > _MOVED or _has_moved(yardstick, later)
            # A mended plan may need a far shorter run, in which the first part no longer sees all that it did.
            is_stale = (is_stale and has_moved) or (not is_alone and later.log_threshold < search.log_threshold - 1)
            yardstick = later if is_stale else yardstick
        log_threshold = _log_large(problem, pilots, yardstick) if is_alone else yardstick.log_threshold
        if not is_stale and (aim or log_threshold >= search.log_threshold):
            break
        ways, measure = search.ways, search.measure
        search.retarget(yardstick.gain, log_threshold, yardstick.log_tolerance)
        is_complete = is_exhausted(search, int(is_complete))
        if search.log_mass == -math.inf:
            search.ways, search.measure = ways, measure
            break
        found = _joined(problem, pilots, search, yardstick, () if is_alone else strata, is_complete)
    return found


def _has_moved(before: Yardstick, after: Yardstick) -> bool:
    if before.quantile is not None and after.quantile is not None:
        return abs(after.quantile - before.quantile) > 0.03 * abs(before.quantile)
    return abs(after.centre - before.centre) > before.offset


def _joined(
    problem: Problem, pilots: Pilots, search: Search, yardstick: Yardstick, strata: Sequence[Stratum], is_complete: bool
) -> list[Stratum]:
    if search.measure is not None and search.measure.has_overflow:
        text = "the values that scouts find grow until they overflow, so there may be no mean; cap the value"
        return [Stratum(plain_candidate(problem, pilots).flagged(Concern("missed-region", text)))]
    log_room = yardstick.log_size + math.log(2 * precision_of(problem)) if yardstick.quantile is None else -math.inf
    ground, doubts, plain = search.ground, doubts_about(search, is_complete, log_room), naive.strategy(problem, pilots)
    if not strata:
        log_bulk = _log_bulk(problem, pilots, yardstick)
        log_total = float(np.logaddexp(log_bulk, search.log_mass))
        share = min(max(math.exp(log_bulk - log_total), DEFENCE), _MOST_PLAIN)
        if yardstick.quantile is not None:
            share = max(share, 0.2)
        policy, log_total = Mixture(ground.slots, search.ways, share).policy(), max(log_total, yardstick.log_size)
        lead = "scouts found these, which plain paths seldom take, by their share of the answer:"
        return [Stratum(Candidate(strategy_of(search, policy, plain, log_total, lead, doubts)))]
    mixture, value = Mixture(ground.slots, search.ways), number(problem.query.subject)
    log_floor = maximum(
        yardstick.claimed_gain(value) - constant(search.log_mass + search.log_covered, "log_covered"), -100
    )
    if pilots.plain_paths(problem).undecided.any():  # the mixture's paths must not run on beyond its slots
        plain = replace(plain, step_limit=ground.steps + 1, steps_per_path=min(plain.steps_per_path, ground.steps))
        claim = Claim(log_floor, problem.model.clock, ground.steps)
    else:
        claim = Claim(log_floor, problem.model.clock)
    log_total = float(np.logaddexp(yardstick.log_size, search.log_mass))
    lead = "scouts found these, which the plan would miss. They get a sample of their own, and hold these shares:"
    own = strategy_of(search, mixture.policy(claim), plain, log_total, lead, doubts)
    kept = [
        replace(
            each.strategy,
            policies=tuple(mixture.beside(policy, claim) for policy in each.strategy.policies),
            verdict=Verdict(
                "undetermined", f"{each.strategy.verdict.reason}; but scouts added ways that this overlooks"
            ),
            log_bound=math.inf,
        )
        for each in strata
    ]
    return [
        *(
            Stratum(replace(each.candidate, strategy=strategy, trial=None), each.counted)
            for each, strategy in zip(strata, kept, strict=True)
        ),
        Stratum(Candidate(own)),
    ]


def by_scouts_alone(problem: Problem, pilots: Pilots, search: Search, yardstick: Yardstick) -> list[Stratum]:
    """From a search for what plain paths miss. If that is nothing, plain paths are the plan."""
    is_complete = is_exhausted(search)
    if search.log_mass == -math.inf:
        plain = plain_candidate(problem, pilots)
        return [Stratum(functools.reduce(Candidate.flagged, doubts_about(search, is_complete), plain))]
    return mended(problem, pilots, search, yardstick, (), is_complete)
