"""The plans that need no scouts, because no path can have a term that their run would seldom see."""

from __future__ import annotations

import math
from collections.abc import Sequence

from rarelang.ir.statements import flatten
from rarelang.model.model import Draw
from rarelang.planning.candidate import Candidate
from rarelang.planning.pilots import Pilots
from rarelang.planning.plan import Strategy
from rarelang.planning.problem import Problem
from rarelang.queries.scouting.yardstick import Yardstick, paths_for
from rarelang.queries.strata import Stratum

_SPARE = 3.0  # a bound may exceed the threshold by this, since few paths come near it


def can_be_weighed(strategy: Strategy) -> bool:
    """Whether it gives a weight to each path of the model as it is written."""
    return strategy.splitting is None and all(
        policy.model is None and policy.subject is None for policy in strategy.policies
    )


def is_proved_complete(problem: Problem, strata: Sequence[Stratum], pilots: Pilots) -> bool:
    """The value of a probability or a quantile is 0 or 1, so a bound on the weights bounds the terms."""
    # Beside another stratum, plain paths that never meet the condition would go unnoticed.
    is_plain_enough = len(strata) == 1 or problem.query.given.known or pilots.plain_paths(problem)["given"].any()
    return problem.query.kind != "expect" and all(
        (each.strategy.is_plain and is_plain_enough)
        or each.strategy.is_scouted
        or each.strategy.is_complete
        or _has_even_weights(problem, each.candidate, pilots)
        for each in strata
    )


def _has_even_weights(problem: Problem, candidate: Candidate, pilots: Pilots) -> bool:
    strategy, trial = candidate.strategy, candidate.trial
    if not strategy.verdict.has_bounded_weights:
        return False
    if not can_be_weighed(
        strategy
    ):  # the theorems on heavy tails are silent on what a light draw or a condition may do
        dynamics = problem.dynamics(problem.query.given & (problem.query.subject > 0))
        sites = (each for each in flatten(dynamics.start + dynamics.step) if isinstance(each, Draw))
        return not problem.sides.conditions and all(problem.tails(site.target).size.is_heavy for site in sites)
    if strategy.log_bound == math.inf:  # an exact solution, under which all hits weigh the same
        return True
    if trial is None and problem.asks_only_probability:
        trial = pilots.trial(problem, strategy, problem.query.subject, 1024)
    if trial is None or not trial.is_healthy:
        return False
    # Efficiency is a limit. At this level the bound may still be far above the answer.
    summary, paths = trial.summary, paths_for(trial.summary, problem.goal)
    log_error = summary.log_value + math.log(max(summary.cv, 1) / math.sqrt(paths))
    return strategy.log_bound <= Yardstick(summary.log_value, log_error, paths).log_threshold + math.log(_SPARE)


def is_bounded_plain_mean(problem: Problem, strata: Sequence[Stratum], yardstick: Yardstick) -> bool:
    """No value lies far enough from the mean to be missed."""
    low, high = problem.supports.at_end(problem.query.subject)
    largest = max(high - yardstick.centre, yardstick.centre - low) + yardstick.offset
    is_plain = all(each.strategy.is_plain for each in strata)
    return is_plain and (largest <= 0 or math.log(largest) <= yardstick.log_threshold + math.log(_SPARE))
