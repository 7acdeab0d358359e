"""Reading and writing elements, with indices that may be known only at run time."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from rarelang.errors import ModelError, Span
from rarelang.ir.expr import Expr, Table, select
from rarelang.ir.maths import equal, every, pick
from rarelang.model.context import Context
from rarelang.model.long_vectors import LongVector, of_table
from rarelang.model.tensors import Tensor, describe, known_values, scalar, tensor

Subscript = tuple[Expr | slice, Span]


def read(context: Context, base: Tensor, subscripts: Sequence[Subscript]) -> Tensor:
    indices = _checked(context, base, subscripts)
    if all(isinstance(index, slice) or index.known for index in indices):
        return base[(*map(_fixed, indices, base.shape), ...)]
    positions = _positions(base, indices)
    values = known_values(base)
    shape = tuple(len(axis) for axis in positions if isinstance(axis, range))
    context.work.spend(base.size, subscripts[0][1])
    items = []
    for place in np.ndindex(shape):
        free = iter(place)
        full = [axis[next(free)] if isinstance(axis, range) else axis for axis in positions]
        items.append(_element(base, full) if values is None else context.work.table(values)[tuple(full)])
    return tensor(items, shape)


def read_long(context: Context, base: LongVector, subscripts: Sequence[Subscript]) -> Tensor | LongVector:
    (index,) = _checked(context, base.values, subscripts)
    if isinstance(index, slice):
        return of_table(Table(base.table.name, base.values[index]))
    return scalar(base.table[_fixed(index, len(base.values)) if index.known else index])  # type: ignore[index]


def write(
    context: Context,
    base: Tensor,
    subscripts: Sequence[Subscript],
    value: Tensor,
    combine: Callable[[Expr, Expr], Expr],
) -> Tensor:
    """`base` with `combine(old, new)` at the subscripts. `value` spreads to the shape that `read` gives.

    Each element is combined with its own old value, so that `x[i] += 1` is plainly additive for every `i`.
    """
    positions = _positions(base, _checked(context, base, subscripts))
    context.work.spend(base.size // 8, subscripts[0][1])
    updated = base.copy()
    shape = tuple(len(axis) for axis in positions if isinstance(axis, range))
    candidates = [
        axis if isinstance(axis, range) else [_fixed(axis, size)] if axis.known else range(size)
        for axis, size in zip(positions, base.shape, strict=True)
    ]
    spread = np.broadcast_to(value, shape)
    for choice in np.ndindex(*map(len, candidates)):
        place = tuple(axis[i] for axis, i in zip(candidates, choice, strict=True))
        hit = every(equal(axis, i) for axis, i in zip(positions, place, strict=True) if isinstance(axis, Expr))
        source = tuple(i for axis, i in zip(positions, choice, strict=True) if isinstance(axis, range))
        updated[place] = select(hit, combine(base[place], spread[source]), base[place])
    return updated


def _checked(context: Context, base: Tensor, subscripts: Sequence[Subscript]) -> list[Expr | slice]:
    if len(subscripts) > base.ndim:
        most = {0: "no index", 1: "1 index"}.get(base.ndim, f"{base.ndim} indices")
        raise ModelError(f"{describe(base.shape)} takes {most}", subscripts[base.ndim][1])
    for (index, span), size in zip(subscripts, base.shape, strict=False):
        if isinstance(index, Expr):
            message = f"the index {{}} is out of range: it must be a whole number from 0 to {size - 1}"
            context.require_whole(index, 0, size - 1, message, span)
        elif not 0 <= (index.start or 0) < (size if index.stop is None else index.stop) <= size:
            raise ModelError(f"a slice must hold at least one of the indices 0 to {size - 1}, and no other", span)
    return [index for index, _ in subscripts]


def _positions(base: Tensor, indices: Sequence[Expr | slice]) -> list[Expr | range]:
    padded = [*indices, *[slice(None)] * (base.ndim - len(indices))]
    return [range(size)[i] if isinstance(i, slice) else i for i, size in zip(padded, base.shape, strict=True)]


def _fixed(index: Expr | slice, size: int) -> int | slice:
    """An index out of range can stand only where a check guards it, so any element will do."""
    if isinstance(index, slice):
        return index
    return int(float(index)) if 0 <= float(index) < size else 0


def _element(base: Tensor, indices: Sequence[Expr | int]) -> Expr:
    if not indices:
        return base.item()
    first, *rest = indices
    if isinstance(first, int) or first.known:
        return _element(base[first if isinstance(first, int) else _fixed(first, len(base)), ...], rest)
    return pick(first, [_element(base[row, ...], rest) for row in range(len(base))])
