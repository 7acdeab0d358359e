"""A long loop that only adds up independent draws is a compound sum. It stays a loop, open to the analysis."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

import numpy as np

from rarelang.errors import ModelError, Span
from rarelang.ir.bounds import is_whole
from rarelang.ir.expr import ONE, ZERO, Expr, constant, outcome, variable
from rarelang.ir.graph import Substitution, dependents, postorder, variables
from rarelang.ir.linear import linear_form
from rarelang.ir.statements import Block, Builder, expressions, flatten, rewritten
from rarelang.model.compound_laws import MOST_ITEMS
from rarelang.model.context import Context, numeric
from rarelang.model.model import CompoundSum
from rarelang.model.scope import Binding
from rarelang.model.tensors import Tensor, element_name, tensor

LONG = 500  # turns


def keep_as_loop(
    context: Context, changeable: Mapping[str, Binding], turns: int, turn: Callable[[Context, Expr], None], span: Span
) -> bool:
    """Makes one turn on stand-ins, to see what it does. For another kind of loop it changes nothing."""
    if not LONG <= turns <= MOST_ITEMS:
        return False
    before = {binding: binding.value for binding in changeable.values() if isinstance(binding.value, np.ndarray)}
    stand_ins = {binding: _stand_ins(name, binding.value) for name, binding in changeable.items() if binding in before}
    inner, index = replace(context, code=Builder()), variable("turn")
    try:
        for binding, value in stand_ins.items():
            binding.value = value
        turn(inner, index)
        after = {
            old: new
            for each, value in stand_ins.items()
            for old, new in zip(value.flat, numeric(each.value).flat, strict=True)
        }
    except ModelError:  # written out, it may be sound, or else gives its own error
        return False
    finally:
        for binding, value in before.items():
            binding.value = value
    added = _increments(context, after, index, inner.code.block)
    if not added:
        return False
    actual = {
        old: start
        for each, value in stand_ins.items()
        for old, start in zip(value.flat, numeric(each.value).flat, strict=True)
    }
    restore = Substitution(actual)  # what the loop only reads
    sums = {old: outcome(f"{old.data}_added") for old in added}
    statement = CompoundSum(
        tuple(sums.values()),
        rewritten(inner.code.block, restore),
        tuple(map(restore, added.values())),
        constant(turns),
        context.code.guard,
        span,
    )
    context.code.statements.append(statement)
    context.work.whole.update(sums[old] for old, item in added.items() if is_whole(item, context.work.whole))
    for binding, value in stand_ins.items():
        if any(old in sums for old in value.flat):
            pairs = zip(binding.value.flat, value.flat, strict=True)
            binding.value = tensor((start + sums.get(old, ZERO) for start, old in pairs), value.shape)
    return True


def _stand_ins(name: str, value: Tensor) -> Tensor:
    return tensor((variable(element_name(name, index)) for index in np.ndindex(value.shape)), value.shape)


def _increments(context: Context, after: Mapping[Expr, Expr], index: Expr, block: Block) -> dict[Expr, Expr] | None:
    drawn = {var for statement in flatten(block) for var in statement.writes()}
    added, whole = {}, context.work.whole
    for old, new in after.items():
        if new is not old:
            form = linear_form(new, dependents([new], {old}).__contains__)
            if form.get(old) is not ONE or set(form) != {old, ONE} or not may_be_reordered(form[ONE], drawn, whole):
                return None
            added[old] = form[ONE]
    read = set(variables(*added.values(), *expressions(block)))
    return added if drawn and read.isdisjoint([index, *added]) else None


def may_be_reordered(item: Expr, drawn: Collection[Expr], whole: Collection[Expr]) -> bool:
    """The sum is made apart and then added. For tenths, say, that could round it across a threshold."""
    smooth = postorder([item], lambda node: node.is_bool or node.op in ("floor", "ceil", "lookup"))
    return is_whole(item, whole) or any(node in drawn and node not in whole for node in smooth)
