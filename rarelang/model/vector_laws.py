"""Dirichlet and Multinomial, each made of scalar draws."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rarelang.errors import Span
from rarelang.ir.expr import INF, ZERO, Expr, number, select, variable
from rarelang.ir.maths import exp, log, minimum
from rarelang.ir.statements import Carried
from rarelang.laws import SCALAR_LAWS
from rarelang.laws.base import COUNT, NON_NEGATIVE
from rarelang.model.arguments import Given, bind
from rarelang.model.broadcasting import mapped
from rarelang.model.context import Context, as_scalar
from rarelang.model.distributions import Distribution, constrain, sized, standard, vector_in
from rarelang.model.long_arrays import AXES, LongArray, Value, element_at, numbers_of, of_numbers, written_out
from rarelang.model.matrices import SUM_TOLERANCE
from rarelang.model.model import plate
from rarelang.model.plates import output, stays_a_plate, turn_of
from rarelang.model.reductions import rearranged, reduced
from rarelang.model.storage import Layout, new_index
from rarelang.model.tensors import element_name, scalar, tensor

_SAFE_SHAPE = 0.5  # from which a gamma draw cannot underflow


def dirichlet(name: str, arguments: Sequence[Given], span: Span) -> Distribution:
    bound = bind(name, ["weights"], arguments, span, optional=["size"])
    weights, where = vector_in(bound["weights"], "the weights of Dirichlet"), bound["weights"].span

    def draw(context: Context, name: str) -> Value:
        constrain(context, weights, NON_NEGATIVE, "each of the weights of Dirichlet", where)
        largest = element_at(reduced(context, "max", weights, None, span), [], span)
        context.require(largest > 0, "the weights of Dirichlet are all 0", [], where)
        known = numbers_of(weights)
        if known is not None and known.min() >= _SAFE_SHAPE:
            parts = standard(context, "Gamma", f"{name}_part", span, shape=weights, scale=1)
        else:  # a gamma of shape a is one of shape a + 1, times a uniform to the power 1 / a. In logs none underflows
            raised = mapped(context, lambda weight: weight + 1, [weights], span)
            bases = standard(context, "Gamma", f"{name}_part", span, shape=raised, scale=1)
            drops = standard(context, "Exponential", f"{name}_drop", span, mean=1, size=weights.size)
            logs = mapped(context, lambda g, e, a: select(a > 0, log(g) - e / a, -INF), [bases, drops, weights], span)
            parts = mapped(
                context, lambda x, top: exp(x - top), [logs, reduced(context, "max", logs, None, span)], span
            )
        whole = reduced(context, "sum", parts, None, span)
        return context.work.named(name, mapped(context, Expr.__truediv__, [parts, whole], span))

    return sized(Distribution(draw), bound.get("size"))


def _reversed(value: Value, span: Span) -> Value:
    if isinstance(value, np.ndarray):
        return value[::-1]
    known = numbers_of(value)
    return (
        LongArray(value.shape, element_at(value, [value.size - 1 - AXES[0]], span))
        if known is None
        else of_numbers(known[::-1])
    )


def multinomial(name: str, arguments: Sequence[Given], span: Span) -> Distribution:
    """Each count is binomial, of the trials that the ones before it have left."""
    bound = bind(name, ["n", "probs"], arguments, span, optional=["size"])
    trials = number(as_scalar(bound["n"].value, bound["n"].span, "one number of trials"))
    probs, where, binomial = (
        vector_in(bound["probs"], "the probs of Multinomial"),
        bound["probs"].span,
        SCALAR_LAWS["Binomial"],
    )

    def draw(context: Context, name: str) -> Value:
        constrain(context, scalar(trials), COUNT, "the n of Multinomial", bound["n"].span)
        constrain(context, probs, NON_NEGATIVE, "each of the probs of Multinomial", where)
        rests = _reversed(rearranged(context, "cumsum", _reversed(probs, span), 0, span), span)
        whole = element_at(rests, [ZERO], span)
        message = "the probs of Multinomial must sum to 1, but sum to {}, which is off by {}"
        context.require(abs(whole - 1) <= SUM_TOLERANCE, message, [whole, whole - 1], where)
        chances = mapped(context, lambda p, rest: select(rest > 0, minimum(p / rest, 1), 0), [probs, rests], span)
        if isinstance(chances, LongArray) and stays_a_plate(context, chances.shape):
            return in_a_plate(context, name, chances)
        counts, left = [], trials
        for place, chance in enumerate(written_out(chances, span)):
            counts.append(context.draw(element_name(name, [place]), binomial, [left, chance], span))
            left -= counts[-1]
        return tensor(counts)

    def in_a_plate(context: Context, name: str, chances: LongArray) -> Value:
        inner, left, index = turn_of(context), variable("trials_left"), new_index(context, chances.size, span)
        count = inner.draw(name, binomial, [left, element_at(chances, [index], span)], span)
        kept = output(context, name, "keep", count, chances.size)
        made = plate(index, chances.size, inner.code.block, [kept], span)
        context.code.statements.append(replace(made, carried=(Carried(left, trials, left - count),)))
        return Layout(chances.shape).array([kept.target])

    return sized(Distribution(draw), bound.get("size"))
