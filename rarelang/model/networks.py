"""Whether two nodes of a network are joined, as a condition on its links."""

from __future__ import annotations

import itertools
from collections import defaultdict

import numpy as np

from rarelang.errors import ModelError, Span
from rarelang.ir.expr import FALSE, Expr, number
from rarelang.ir.maths import equal, some
from rarelang.model.context import Context, as_scalar
from rarelang.model.long_arrays import Value, numbers_of, written_out
from rarelang.model.tensors import describe, scalar
from rarelang.support.numbers import format_number

Links = dict[float, dict[float, Expr]]


def joined(
    context: Context, span: Span, up: Value, ends_a: Value, ends_b: Value, source: Value, target: Value
) -> Value:
    if up.ndim != 1 or not up.shape == ends_a.shape == ends_b.shape:
        shapes = f"{describe(up.shape)}, {describe(ends_a.shape)} and {describe(ends_b.shape)}"
        raise ModelError(f"the links and their two ends must be vectors of one length, but are {shapes}", span)
    a, b = numbers_of(ends_a), numbers_of(ends_b)
    if a is None or b is None:
        raise ModelError("the ends of the links must be known before any draw", span)
    for ends in (a, b):
        for (place,) in np.argwhere(~((ends >= 0) & (ends < np.inf) & (ends == np.floor(ends))))[:1]:
            raise ModelError(
                f"a node is a whole number from 0 on, but is {format_number(ends[place])} (element {place})", span
            )
    works = [context.condition(item, span) for item in written_out(up, span)]
    nodes, options = sorted({*a.tolist(), *b.tolist()}), []
    for end in (number(as_scalar(each, span, "one node")) for each in (source, target)):
        options.append({node: test for node in nodes if (test := equal(end, node)) is not FALSE})
        context.require(some(options[-1].values()), "no link has an end at the node {}", [end], span)
    links: Links = defaultdict(dict)
    # Two more nodes stand for the source and the target, which may be drawn.
    terminals = [(-1.0 - side, node, test) for side, own in enumerate(options) for node, test in own.items()]
    for one, other, holds in [*zip(a.tolist(), b.tolist(), works, strict=True), *terminals]:
        _add(links, one, other, holds)
    return scalar(_by_elimination(context, links, span))


def _add(links: Links, one: float, other: float, holds: Expr) -> None:
    if one != other:
        links[one][other] = links[other][one] = links[one].get(other, FALSE) | holds


def _by_elimination(context: Context, links: Links, span: Span) -> Expr:
    """Takes out the node with the fewest links, and joins its neighbours through it, until the two ends are left."""
    while inner := [node for node in links if node >= 0]:
        own = links.pop(node := min(inner, key=lambda each: len(links[each])))
        context.work.spend(len(own) ** 2 + len(inner) // 100, span)
        for neighbour in own:
            del links[neighbour][node]
        for (one, first), (other, second) in itertools.combinations(own.items(), 2):
            _add(links, one, other, first & second)
    return links[-1.0].get(-2.0, FALSE)
