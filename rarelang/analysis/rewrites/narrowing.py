"""A model with plates, cut down to what one query reads. An array that nothing reads is then never stored."""

from __future__ import annotations

from dataclasses import replace

from rarelang.ir.expr import TRUE
from rarelang.ir.graph import variables
from rarelang.ir.statements import Block, Statement, expressions, flatten, guarded_roots, live_variables, pruned
from rarelang.kernel.build import observers_of
from rarelang.model.model import CompoundSum, Draw, Model, Plate, Query, Reading


def narrowed(model: Model, query: Query) -> tuple[Model, Query]:
    if not model.has_plates:
        return model, query
    roots = [query.subject, query.given, *query.others, *expressions(query.checks), *model.links, model.at_rest]
    roots += [] if model.embedding is None else [model.embedding.now]
    roots += [] if model.score is None else [model.score]
    observers = observers_of(model, roots)
    for each in observers:
        roots += [each.source, each.time] if isinstance(each, Reading) else [each.condition, *expressions(each.checks)]
    blocks = model.start + model.step
    live = live_variables([*roots, *guarded_roots(blocks)], blocks, model.state)
    state = tuple(each for each in model.state if each.var in live)
    start, step = pruned(model.start, live), pruned(model.step, live)
    return replace(model, start=start, step=step, state=state, observers=tuple(observers), values={}), query


def with_like_sums(model: Model, query: Query) -> tuple[Model, Query]:
    if not model.has_plates:
        return model, query
    start, step = _with_like_sums(model.start, may_read=False), _with_like_sums(model.step, may_read=True)
    return replace(model, start=start, step=step), query


def _with_like_sums(block: Block, *, may_read: bool) -> Block:
    """A plate that only adds up like draws is a compound sum, which every method can read.

    At time 0, one that reads other draws stays, since it is better tilted given them.
    """

    def simplest(each: Statement) -> Statement:
        if not isinstance(each, Plate) or set(each.folds) != {"sum"} or each.carried:
            return each
        read = set(variables(*expressions([each])))
        own = {var for inner in flatten(each.body) for var in inner.writes()}
        is_plain = any(isinstance(inner, Draw) for inner in flatten(each.body)) and (may_read or read <= own)
        if each.index in read or not is_plain:
            return each
        return CompoundSum(each.targets, each.body, each.items, each.control, TRUE, each.span)

    return tuple(map(simplest, block))
