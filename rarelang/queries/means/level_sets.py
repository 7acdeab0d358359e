"""A mean that rests on rare large values, as that of exp(5 z) does. Each band of sizes gets a sample aimed at it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rarelang.diagnostics.concerns import Concern
from rarelang.diagnostics.verdict import Verdict
from rarelang.ir.evaluate import log_sum_exp
from rarelang.ir.expr import TRUE, Array, Expr, constant
from rarelang.methods.selection import race
from rarelang.planning.candidate import Candidate
from rarelang.planning.pilots import Pilots
from rarelang.planning.plan import Strategy
from rarelang.planning.problem import Problem
from rarelang.queries.means.rare_outcomes import has_rare_outcomes
from rarelang.queries.strata import Stratum
from rarelang.sampling.rounds import Goal
from rarelang.support.numbers import format_number

_SKEWED = 0.25  # the share of the mean that the largest 1% of the values must hold
_NEGLIGIBLE, _DECISIVE = 1e-3, 0.01  # shares of the mean
_PILOT = 4096
_BEYOND = 30  # paths of a pilot, at or over the next level
_MOST_LAYERS = 16


def in_layers(problem: Problem, pilots: Pilots, first: Candidate, is_known_skewed: bool) -> list[Stratum]:
    """`base` for the ordinary values, and then strategies for ever larger ones. Each comes with the paths it counts."""
    base = first.strategy
    if base.splitting is not None or not (is_known_skewed or _is_skewed(problem, pilots, base)):
        return [Stratum(first)]
    if has_rare_outcomes(problem):  # pilots would not see what those pay, and an even run would hide that
        return [Stratum(first)]
    strategies, levels, log_total = [base], [0.0], -math.inf
    eager = replace(problem, goal=Goal(None, _PILOT))  # plain paths may reach a level cheaply, but not the next
    sizes, log_terms = _terms(problem, pilots, base, _PILOT, 0.0)
    share = 1.0  # of the sum so far, beyond what the last pilot saw well
    while len(sizes) > _BEYOND:
        if not len(larger := sizes[sizes > sizes[0]]):  # all alike, so nothing larger is in sight
            share = 0.0
            break
        level = float(larger[-_BEYOND:][0])
        log_total = float(np.logaddexp(log_total, log_sum_exp(log_terms[sizes < level])))
        share = math.exp(-np.logaddexp(0, log_total - log_sum_exp(log_terms[sizes >= level])))
        if share < _NEGLIGIBLE or len(levels) > _MOST_LAYERS or level == math.inf:
            break
        event = _at_least(problem, level) & problem.query.given
        strategy = race.choose(eager, event, pilots).strategy
        if strategy.is_plain or strategy.splitting is not None or not pilots.trial(problem, strategy, event).is_healthy:
            break
        strategies.append(strategy)
        levels.append(level)
        sizes, log_terms = _terms(problem, pilots, strategy, _PILOT, level)
    if len(levels) == 1:
        return [Stratum(first)]
    if not strategies[-1].verdict.is_against:
        verdict = Verdict("undetermined", "the bands of sizes end where pilots saw the mean stop growing")
        strategies[-1] = replace(strategies[-1], verdict=verdict)
    if share > _DECISIVE:
        text = (
            f"values beyond {format_number(levels[-1])} still add to the mean, and no plan follows them; cap the value"
        )
        strategies[-1] = replace(strategies[-1], concerns=(*strategies[-1].concerns, Concern("missed-region", text)))
    reaches = [TRUE, *(_at_least(problem, level) for level in levels[1:]), ~TRUE]
    return [Stratum(Candidate(each), reaches[place] & ~reaches[place + 1]) for place, each in enumerate(strategies)][
        ::-1
    ]


def _is_skewed(problem: Problem, pilots: Pilots, base: Strategy) -> bool:
    if base.is_plain:
        sizes = np.sort(np.abs(pilots.plain_paths(problem)["value"]))
        log_terms = np.log(sizes[sizes > 0])
    else:
        log_terms = _terms(problem, pilots, base, _PILOT // 4, 0.0)[1]
    largest = log_terms[-max(len(log_terms) // 100, 3) :]
    return len(log_terms) > _BEYOND and float(log_sum_exp(largest) - log_sum_exp(log_terms)) > math.log(_SKEWED)


def _terms(problem: Problem, pilots: Pilots, strategy: Strategy, count: int, level: float) -> tuple[Array, Array]:
    """The sizes from `level` on that a pilot saw, in order, and the log of what each adds to their mean."""
    values, log_weights = pilots.weighted_values(problem, strategy, count)
    order = np.argsort(np.abs(values))
    sizes, log_weights = np.abs(values[order]), log_weights[order]
    kept = (sizes >= level) & (sizes > 0)
    return sizes[kept], np.log(sizes[kept]) + log_weights[kept]


def _at_least(problem: Problem, size: float) -> Expr:
    subject = problem.query.subject
    low, high = problem.supports.at_end(subject)
    above, below = subject >= constant(size, "level"), subject <= constant(-size, "level")
    return above if low > -size else below if high < size else above | below
