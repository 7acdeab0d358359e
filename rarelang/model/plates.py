"""Long arrays of independent draws. One turn stands for all the elements."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from rarelang.errors import Span
from rarelang.ir.bounds import is_whole, range_of_fold
from rarelang.ir.expr import Expr, number, outcome
from rarelang.ir.graph import variables
from rarelang.ir.maths import pick
from rarelang.ir.statements import Block, Check
from rarelang.model.broadcasting import naming_the_element, require_at_once
from rarelang.model.context import Context
from rarelang.model.long_arrays import LARGEST_DRAW, LongArray, Value, axes_of, is_long, require_room, written_out
from rarelang.model.model import Output, plate
from rarelang.model.storage import Layout, new_index, ravelled
from rarelang.model.tensors import element_name


def stays_a_plate(context: Context, shape: Sequence[int]) -> bool:
    return is_long(shape) and context.work.keeps_arrays


def turn_of(context: Context) -> Context:
    """For the body of a plate, which takes the guard in force with it."""
    inner = context.inside()
    inner.code.guard = context.code.guard
    return inner


def output(context: Context, name: str, fold: str, item: Expr, size: int) -> Output:
    """With what is known of its values noted."""
    work, target, item = context.work, outcome(name), number(item)
    work.bounds.ranges[target] = range_of_fold(fold, work.bounds(item), size, size)
    if is_whole(item, work.whole):
        work.whole.add(target)
    return Output(target, fold, item)


def with_checks_settled(context: Context, block: Block, index: Expr, size: int) -> Block:
    """Those that read only the index are made at once, for every turn."""
    settled = {each for each in block if isinstance(each, Check) and set(variables(*each.reads())) == {index}}
    for check in (each for each in block if isinstance(each, Check) and each in settled):
        require_at_once(context, check, {index: np.arange(size, dtype=float)}, [size])
    return tuple(each for each in block if each not in settled)


def drawn_in_a_plate(
    context: Context,
    name: str,
    shape: tuple[int, ...],
    draw: Callable[[Context, str, Sequence[Expr]], Value],
    span: Span,
) -> LongArray:
    """`draw` is told the indices of an element. If it gives a vector, that adds a last axis."""
    require_room(shape, span, LARGEST_DRAW)
    layout, inner = Layout(shape), turn_of(context)
    index, code, drawn = new_index(context, layout.length, span), inner.code, []
    for place in layout.places(index):
        before, fixed = len(code.statements), [int(each.value) for each in place if each.value is not None]
        drawn.append(written_out(draw(inner, element_name(name, fixed), place), span))
        made = code.statements[before:]
        code.statements[before:] = [
            naming_the_element(each, place) if isinstance(each, Check) else each for each in made
        ]
    own = drawn[0].shape
    require_room(shape + own, span, LARGEST_DRAW)
    parts = [[output(context, name, "keep", each[at], layout.length) for each in drawn] for at in np.ndindex(own)]
    body = with_checks_settled(context, code.block, index, layout.length)
    context.code.statements.append(plate(index, layout.length, body, [each for part in parts for each in part], span))
    axes = axes_of(shape + own)
    options = [layout.element([each.target for each in part], axes[: len(shape)]) for part in parts]
    return LongArray(shape + own, pick(ravelled(axes[len(shape) :], own), options))
