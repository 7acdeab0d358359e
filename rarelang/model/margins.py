"""`cdf`, `survival` and `inverse_cdf`. A probability travels as the logs of both its tails, to keep its digits."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rarelang.errors import ModelError, Span
from rarelang.ir.evaluate import evaluate
from rarelang.ir.expr import INF, ZERO, Expr, Table, apply, constant, number, select, variable
from rarelang.ir.maths import LOG_HALF, exp, floor, log, log1p, log_complement, maximum
from rarelang.ir.sealed import sealed
from rarelang.laws.base import PROBABILITY, Invertible, Law
from rarelang.model.arguments import Given, bind
from rarelang.model.broadcasting import mapped
from rarelang.model.context import Context
from rarelang.model.distributions import Distribution, constrain
from rarelang.model.long_arrays import Value
from rarelang.model.tensors import Tensor

_BITS = 40  # of a count that is found by bisection
_MOST_TABLED = 1 << 20  # values of a count


class Rank(NamedTuple):
    """Where a value lies in its law. `score` is the normal one, if that is at hand."""

    log_cdf: Expr
    log_tail: Expr
    score: Expr | None = None
    inputs: tuple[Expr, ...] = ()  # of which it is a function

    @property
    def flipped(self) -> Rank:
        return Rank(self.log_tail, self.log_cdf, None if self.score is None else -self.score, self.inputs)

    def noted(self, context: Context) -> Expr:
        """As a probability, which `inverse_cdf` will know again."""
        context.work.has_sealed = True
        context.work.ranks[chance := sealed("cdf", exp(self.log_cdf), self.inputs, (0, 1))] = self
        return chance


def law_in(context: Context, value: object, what: str, span: Span) -> tuple[Law, list[Tensor]]:
    if isinstance(value, Distribution) and value.elements is not None:
        value = value.elements.written_out()
    if isinstance(value, Distribution) and value.primitive is not None:
        law, arguments = value.primitive
        if isinstance(law, Invertible) or law.name in _COUNTS:
            return law, arguments(context)
    hint = "use a built-in law such as Gamma(2, scale = 1), or a dist with a tail or a density"
    raise ModelError(f"{what} must be a law with a formula for its distribution function", span, hint)


def _beta(a: Expr, b: Expr, x: Expr) -> tuple[Expr, Expr]:
    return apply("betainc", a, b, x), apply("betainc", b, a, 1 - x)


# P(X <= k) and P(X > k), for a whole k within the support and below its end.
_COUNTS: dict[str, Callable[..., tuple[Expr, ...]]] = {
    "Bernoulli": lambda k, p: (1 - p, p),
    "Binomial": lambda k, n, p: _beta(k + 1, n - k, p)[::-1],
    "Poisson": lambda k, mean: (apply("gammaincc", k + 1, mean), apply("gammainc", k + 1, mean)),
    "Geometric": lambda k, p: (-apply("expm1", k * log1p(-p)), exp(k * log1p(-p))),
    "NegativeBinomial": lambda k, n, p: _beta(n, k + 1, p),
}


def rank_of(law: Law, x: Expr, *args: Expr) -> Rank:
    if isinstance(law, Invertible):
        return Rank(law.log_cdf(x, *args), law.log_tail(x, *args), None, (x, *args))
    (low, high), (below, above) = law.support(*args), _COUNTS[law.name](floor(x), *args)
    return Rank(
        select(x < low, -INF, select(x >= high, 0, log(below))),
        select(x < low, 0, select(x >= high, -INF, log(above))),
        None,
        (x, *args),
    )


def value_at(context: Context, law: Law, rank: Rank, *args: Expr) -> Expr:
    """The least value whose cdf reaches the rank's."""
    low, high = (context.work.bounds(number(each)) for each in law.support(*args))
    context.work.has_sealed = True
    found = sealed(f"inverse_cdf_{law.name}", _value_at(law, rank, *args), [*rank.inputs, *args], (low.low, high.high))
    return found if isinstance(law, Invertible) else floor(found)


def _value_at(law: Law, rank: Rank, *args: Expr) -> Expr:
    if isinstance(law, Invertible):
        return law.quantile(*rank[:2], *args) if rank.score is None else law.at_score(rank.score, *args)
    low, high = map(number, law.support(*args))
    own, bits = functools.partial(rank_of, law), _BITS
    if all(each.known for each in args) and (tables := _tabled(law, float(low), args)) is not None:
        bits = (len(tables[0].values) - 1).bit_length()
        own = lambda k, *_: Rank(tables[0][k - low], tables[1][k - low])  # type: ignore[assignment]  # noqa: E731
    found = ZERO
    for step in (2.0**bit for bit in reversed(range(bits))):
        at = own(low + found + (step - 1), *args)
        is_short = select(
            rank.log_cdf < LOG_HALF, at.log_cdf < rank.log_cdf - 1e-12, at.log_tail > rank.log_tail + 1e-12
        )
        found = found + step * number(is_short)
    return select(rank.log_tail > -INF, low + found, high)


def _tabled(law: Law, low: float, args: Sequence[Expr]) -> tuple[Table, Table] | None:
    """Its two tails at each value, up to where the upper one underflows."""
    rank = rank_of(law, count := variable("count"), *args)
    for size in (4**power for power in range(1, _MOST_TABLED.bit_length() // 2 + 1)):
        if evaluate(rank.log_tail, {count: low + size - 1.0}) == -np.inf:
            below, above = (evaluate(each, {count: low + np.arange(size, dtype=float)}) for each in rank[:2])
            return Table("log_cdf", below), Table("log_tail", above)
    return None


def call(name: str, context: Context, span: Span, arguments: Sequence[Given]) -> Value:
    second = "p" if name == "inverse_cdf" else "x"
    bound = bind(name, ["dist", second], arguments, span)
    law, args = law_in(context, bound["dist"].value, f"the first argument of {name}", bound["dist"].span)

    def chance(x: Expr, *own: Expr) -> Expr:
        rank = rank_of(law, number(x) if isinstance(law, Invertible) else floor(x), *own)
        return (rank if name == "cdf" else rank.flipped).noted(context)

    def inverse(p: Expr, *own: Expr) -> Expr:
        p = number(p)
        if p.op == "sub" and p.args[0].value == 1:  # whose digits a subtraction would lose
            return value_at(context, law, _rank_at(context, p.args[1]).flipped, *own)
        return value_at(context, law, _rank_at(context, p), *own)

    if name == "inverse_cdf":
        constrain(context, bound["p"].array, PROBABILITY, "the p of inverse_cdf", bound["p"].span)
    return mapped(context, inverse if name == "inverse_cdf" else chance, [bound[second].array, *args], span)


def _rank_at(context: Context, p: Expr) -> Rank:
    return context.work.ranks.get(p) or Rank(log(p), log1p(-p), None, (p,))


def of_hazard(log_hazard: Expr) -> Rank:
    """Of the uniform exp(-h). Where h underflows, so that it is 1, its log still gives the other tail."""
    return Rank(
        -exp(log_hazard), select(log_hazard < -40, log_hazard, log_complement(-exp(maximum(log_hazard, constant(-41)))))
    )
