"""What a law declares. Both targets and the analysis are generated from it, so they cannot disagree.

Every method takes the law's arguments last, in the order of `parameters`. They are typed loosely here because each
law names its own.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import field
from typing import Any

from rarelang.ir.expr import INF, Expr, Number, apply, select
from rarelang.ir.maths import equal, exp, floor, is_finite, log_complement, minimum
from rarelang.ir.statements import Builder
from rarelang.laws.tails import EXPONENTIAL
from rarelang.support.records import record

Formula = Callable[..., Any]
Interval = tuple[Number, Number]


@record
class Constraint:
    wording: str
    holds: Callable[[Expr], Expr]


REAL = Constraint("a finite number", is_finite)
POSITIVE = Constraint("positive and finite", lambda x: (x > 0) & (x < INF))
NON_NEGATIVE = Constraint("finite and not negative", lambda x: (x >= 0) & (x < INF))
PROBABILITY = Constraint("between 0 and 1", lambda x: (x >= 0) & (x <= 1))
POSITIVE_PROBABILITY = Constraint("above 0 and at most 1", lambda x: (x > 0) & (x <= 1))
COUNTABLE = Constraint("between 0 and 1e15", lambda x: (x >= 0) & (x <= 1e15))
COUNT = Constraint("a whole number from 0 to 1e15", lambda x: COUNTABLE.holds(x) & equal(floor(x), x))


@record
class Spelling:
    """Another way to give a parameter. Where there is one, a model must name the one that it means."""

    name: str
    constraint: Constraint
    convert: Callable[[Expr], Expr]


@record
class Relation:
    """A constraint among several arguments."""

    holds: Expr
    message: str
    values: Sequence[Expr] = field(default=())


def normal_score(log_cdf: Expr, log_tail: Expr) -> Expr:
    below = apply("ndtri_exp", minimum(log_cdf, log_tail))
    return select(log_cdf < log_tail, below, -below)


def from_nearer_tail(lower: str, upper: str, args: Sequence[Expr], log_cdf: Expr, log_tail: Expr) -> Expr:
    """A quantile by one of two slow inverses. The other is asked for a mass of 0, which it answers at once."""
    is_low = log_cdf < log_tail
    below, above = select(is_low, exp(log_cdf), 0), select(is_low, 0, exp(log_tail))
    return select(is_low, apply(lower, *args, below), apply(upper, *args, above))


class Law:
    parameters: Mapping[str, Constraint] = {}
    defaults: Mapping[str, float] = {}
    spellings: Mapping[str, Spelling] = {}

    sample: Formula
    """(noise, *args): a draw, made from the variates of a `Builder`."""

    support: Formula = staticmethod(lambda *args: (-INF, INF))
    """(*args): the least and the greatest value."""

    density: Formula
    """(x, *args): the density or the mass within the support, as a textbook has it. It serves formulas, not kernels."""

    relations: Formula = staticmethod(lambda *args: ())
    """(*args): each `Relation` that the arguments must meet."""

    tails: Formula = staticmethod(lambda *ranges: (EXPONENTIAL, EXPONENTIAL))
    """(*ranges of the args): the heaviest that the left and the right `Tail` can be, where the support is open."""

    @property
    def name(self) -> str:
        return type(self).__name__


class Invertible(Law):
    """A continuous law with a quantile function. Through it, a law without a cumulant can still be steered."""

    log_tail: Formula
    """(x, *args): log P(X > x), for any x."""

    quantile: Formula
    """(log_cdf, log_tail, *args): the point with those probabilities. Both are given, so both ends are accurate."""

    def at_score(self, z: Expr, /, *args: Any) -> Expr:
        """The point with the same tail as `z` has under the standard normal law."""
        smaller = apply("log_ndtr", -abs(z))
        larger = log_complement(smaller)
        return self.quantile(select(z < 0, smaller, larger), select(z < 0, larger, smaller), *args)

    def score_at(self, x: Expr, /, *args: Any) -> Expr:
        """The inverse of `at_score`."""
        return normal_score(self.log_cdf(x, *args), self.log_tail(x, *args))

    def log_cdf(self, x: Expr, /, *args: Any) -> Expr:
        return log_complement(self.log_tail(x, *args))


class Discrete(Law):
    """A law on whole numbers."""

    log_mass: Formula
    """(k, *args): log P(X = k), for k in the support."""

    def mass(self, k: Expr, /, *args: Any) -> Expr:
        return exp(self.log_mass(k, *args))


class ExponentialFamily(Law):
    """A law whose tilt by exp(θx - ψ(θ)) can be drawn directly."""

    cumulant: Formula
    """(theta, *args): ψ(θ) = log E exp(θX). Outside the domain it is inf or NaN."""

    tilted: Formula
    """(theta, *args): the arguments of the tilted law. A law whose tilt is of another family has `sample_tilted`."""

    in_domain: Formula = staticmethod(lambda theta, *args: is_finite(theta))
    """(theta, *args): whether ψ(θ) is finite."""

    def textbook_cumulant(self, theta: Expr, /, *args: Any) -> Expr:
        """For people to read, where `cumulant` has branches that only keep it accurate."""
        return self.cumulant(theta, *args)

    def sample_tilted(self, noise: Builder, theta: Expr, /, *args: Any) -> Expr:
        return self.sample(noise, *self.tilted(theta, *args))


class ByMean(ExponentialFamily):
    """A law with no quantile function, whose tilts can be told by their means. Scouts steer it that way."""

    moments: Formula
    """(*args): the mean and the variance."""

    tilt_to_mean: Formula
    """(mean, *args): the θ whose tilted law has that mean, which lies strictly inside the support."""
