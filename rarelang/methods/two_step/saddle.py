"""Statements that find, on each path, the tilt which puts the mean of a sum at its level, given the factors."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from rarelang.ir.expr import INF, ONE, ZERO, Expr, constant, number, select, variable
from rarelang.ir.maths import equal, exp, is_finite, isnan, log, log1p, maximum, minimum, sqrt
from rarelang.ir.statements import Block, Carried
from rarelang.methods.two_step.sums import Sums
from rarelang.model.model import Output, plate

_MOST_STEPS, _USUAL_STEPS = 48, 4  # of Newton's method, with bisection where it leaves its bracket
_MOST_GROWTH = 4.0  # of the tilt in one step
_LEAST_KEPT = 0.85  # of the tilt in the last step, which nothing checks. From a flat stretch it would fall too far
_HOPELESS = 900.0  # the rate beyond which the factors leave the event no chance that a double could hold


class Saddle(NamedTuple):
    """Once `block` has run."""

    block: Block
    theta: Expr
    rate: Expr  # exp(-rate) bounds the chance of the level, and the weight of every path that reaches it
    score: Expr  # how far the level lies beyond the plain mean, as for a normal law


def log_chance(score: Expr) -> Expr:
    """About the normal tail: by Mills' ratio beyond the mean, and by a logistic curve short of it."""
    return select(score > 0, -0.5 * score * score - log(2 + 2.5 * abs(score)), -log1p(exp(1.7 * score)))


def saddle_of(
    sums: Sums, rows: int, within: float = 0.5, start: Saddle | None = None, is_on: Expr = ONE, offset: Expr = ZERO
) -> Saddle:
    """From that many rows of each plate, whose mean is too high by `offset` standard deviations.

    It ends with one more step, once it is `within` so many of the level.
    """
    names = ("theta", "too_low", "too_high", "going", "best_theta", "rate")
    theta, low, high, going, best, best_rate = state = list(map(variable, names))
    once, block, (value, mean, variance) = sums.summed(theta, rows, is_repeated=start is None)
    mean, value = mean - offset * sqrt(variance), value - theta * offset * sqrt(variance)
    short, rate, is_defined = sums.level - mean, theta * sums.level - value, is_finite(value) & is_finite(variance)
    # Up to the saddle the rate is not negative. Far beyond it Newton's steps would crawl from item to item.
    is_sound = is_defined & (rate > -1)
    is_low = is_sound & (short > 0)
    low_after, high_after = select(is_low, theta, low), select(is_low, high, theta)
    # The mean of rare outcomes grows exponentially in the tilt, so the step is made in its log.
    newton = maximum(theta + select(sums.level * mean > 0, log(sums.level / mean) * mean, short) / variance, 0)
    # Where a few large items have all come about and the rest have not begun, the mean is flat and the step endless.
    newton = select(theta > 0, minimum(newton, _MOST_GROWTH * theta), newton)
    is_inside = is_sound & (newton > low_after) & (newton < high_after)
    following = select(is_inside, newton, 0.5 * (maximum(low_after, 0) + high_after))
    is_near, is_met = is_sound & (short * short <= within**2 * variance), equal(theta, 0) & ~is_low
    ends = is_near | is_met | (is_defined & (rate > _HOPELESS)) | ~(following < INF)
    is_better = is_defined & (rate > best_rate)
    best_after, rate_after = select(is_better, theta, best), select(is_better, rate, best_rate)
    surplus = short / sqrt(variance)
    is_last_step = is_near & is_inside & ~is_met
    beyond = sqrt(2 * select(is_last_step, maximum(rate + 0.5 * short * (newton - theta), rate_after), rate_after))
    score = select(
        is_met,
        select(isnan(surplus), -INF, surplus),
        select(~(following < INF) & ~is_near, sqrt(constant(2 * _HOPELESS)), beyond),
    )
    finals = (select(is_last_step, maximum(newton, _LEAST_KEPT * theta), best_after), rate_after, score)
    outputs = [Output(variable(name), "final", item) for name, item in zip(Saddle._fields[1:], finals, strict=True)]
    firsts = [ZERO if start is None else start.theta, constant(-1), INF, is_on, ZERO, ZERO]
    nexts = [following, low_after, high_after, number(~ends), best_after, rate_after]
    made = replace(
        plate(variable("newton_step"), _MOST_STEPS, block, outputs, sums.span),
        control=going * _MOST_STEPS,
        carried=tuple(map(Carried, state, firsts, nexts)),
        usual_turns=_USUAL_STEPS if start is None else max(1.5 * float(is_on), 1e-3),
    )
    return Saddle((*(start.block if start else ()), *once, made), *made.targets)
