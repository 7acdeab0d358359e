"""Reading and writing elements, with indices that may be known only at run time, and with vectors of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from rarelang.errors import ModelError, Span
from rarelang.ir.expr import TRUE, Array, Expr, Table, constant, select
from rarelang.ir.maths import equal, every, pick
from rarelang.ir.params import assume
from rarelang.model.broadcasting import check_each, common_shape, mapped, stays_long
from rarelang.model.context import Context
from rarelang.model.long_arrays import (
    KnownArray,
    LongArray,
    Value,
    as_numbers,
    axes_of,
    element_at,
    elements_of,
    holds_conditions,
    is_long,
    is_parametric,
    numbers_of,
    of_element,
    of_numbers,
    require_room,
    typed_numbers_of,
    written_out,
)
from rarelang.model.tensors import Tensor, describe, tensor

Subscript = tuple["Value | slice", Span]


class _Selection:
    """NumPy's rule: the vectors of indices broadcast, and their axes come first unless they stand side by side."""

    def __init__(self, context: Context, base: Value, subscripts: Sequence[Subscript]) -> None:
        if len(subscripts) > base.ndim:
            most = {0: "no index", 1: "1 index"}.get(base.ndim, f"{base.ndim} indices")
            raise ModelError(f"{describe(base.shape)} takes {most}", subscripts[base.ndim][1])
        self.span = subscripts[0][1]
        self.indices = [_checked(context, *each, size) for each, size in zip(subscripts, base.shape, strict=False)]
        self.indices += map(range, base.shape[len(subscripts) :])
        picked = [place for place, each in enumerate(self.indices) if not isinstance(each, range)]
        self.arrays: list[Value] = [each for each in self.indices if not isinstance(each, range)]
        self._picked = common_shape(self.arrays, self.span)
        self._first = picked[0] if picked and picked[-1] - picked[0] < len(picked) else 0
        lengths = [len(each) for each in self.indices if isinstance(each, range)]
        self.shape = (*lengths[: self._first], *self._picked, *lengths[self._first :])
        require_room(self.shape, self.span)

    def in_numbers(self, shape: Sequence[int]) -> tuple[object, ...] | None:
        """For NumPy. An index out of range can stand only where a check guards it, so any element will do."""
        found: list[object] = []
        for each, size in zip(self.indices, shape, strict=True):
            if isinstance(each, range):
                found.append(slice(each.start, each.stop))
            elif (known := numbers_of(each)) is not None:
                assume(equal(item, float(item)) for item in elements_of(each) if item.is_parametric)
                found.append(np.where((known >= 0) & (known < size), known, 0).astype(np.intp))
            else:
                return None
        return (*found, ...)

    def source(self, place: Sequence[Expr]) -> list[Expr]:
        """The indices in the base of one element of the selection."""
        last = self._first + len(self._picked)
        free, picked = iter([*place[: self._first], *place[last:]]), place[self._first : last]
        return [
            next(free) + each.start if isinstance(each, range) else element_at(each, picked, self.span)
            for each in self.indices
        ]


def _checked(context: Context, index: Value | slice, span: Span, size: int) -> Value | range:
    if isinstance(index, slice):
        if not 0 <= (index.start or 0) < (size if index.stop is None else index.stop) <= size:
            raise ModelError(f"a slice must hold at least one of the indices 0 to {size - 1}, and no other", span)
        return range(size)[index]
    if index.ndim and holds_conditions(index):
        return _where_it_holds(index, size, span)
    index, message = (
        as_numbers(index),
        f"the index {{}} is out of range: it must be a whole number from 0 to {size - 1}",
    )
    if isinstance(index, LongArray):
        check_each(context, lambda item: context.require_whole(item, 0, size - 1, message, span), [index], span)
        return index
    for place, item in np.ndenumerate(index):
        context.require_whole(
            item, 0, size - 1, message + f" (element {', '.join(map(str, place))})" * bool(place), span
        )
    return index


def _where_it_holds(mask: Value, size: int, span: Span) -> Value:
    known = numbers_of(mask)
    if known is None:
        hint = "the length would be random; multiply by the conditions, as in sum(x * (x > 0))"
        raise ModelError("conditions that depend on a draw cannot pick elements", span, hint)
    if known.shape != (size,):
        raise ModelError(
            f"the conditions are {describe(known.shape)}, but there are {size} elements to pick from", span
        )
    if not known.any():
        raise ModelError("none of these conditions holds, and a vector needs at least one element", span)
    return of_numbers(np.flatnonzero(known))


def read(context: Context, base: Value, subscripts: Sequence[Subscript]) -> Value:
    chosen = _Selection(context, base, subscripts)
    span, fixed = chosen.span, chosen.in_numbers(base.shape)
    if fixed is not None and isinstance(base, KnownArray) and chosen.shape:
        found = typed_numbers_of(base)[fixed]  # type: ignore[index]
        return context.work.named(base.table.name, of_numbers(found))
    is_listed = not is_long(chosen.shape) or not stays_long(context, [base, *chosen.arrays])
    if fixed is not None and isinstance(base, np.ndarray):
        if is_long(chosen.shape) and (known := typed_numbers_of(base)) is not None:
            return _picked(known[fixed], base, chosen)  # type: ignore[index]
        if is_listed:
            return base[fixed]  # type: ignore[index]
    if not is_listed:
        return LongArray(chosen.shape, element_at(base, chosen.source(axes_of(chosen.shape)), span))
    places = (chosen.source(list(map(constant, place))) for place in np.ndindex(chosen.shape))
    if isinstance(base, LongArray):
        context.work.spend(math.prod(chosen.shape), span)
        return tensor((element_at(base, place, span) for place in places), chosen.shape)
    table, picks = context.work.table_of(base), math.prod(max((each.shape for each in chosen.arrays), key=math.prod))
    context.work.spend(base.size * (picks if table is None else 1), span)
    return tensor((_element(base, place) if table is None else table[tuple(place)] for place in places), chosen.shape)


def _picked(found: Array, base: Tensor, chosen: _Selection) -> Value:
    """A long array of elements of a short one."""
    if not is_parametric(base):
        return of_numbers(found)
    axes = axes_of(chosen.shape)
    return KnownArray(Table("table", found, (element_at(base, chosen.source(axes), chosen.span),), axes))


def write(
    context: Context, base: Value, subscripts: Sequence[Subscript], value: Value, combine: Callable[[Expr, Expr], Expr]
) -> Value:
    """`base` with `combine(old, new)` at the subscripts. `value` spreads to the shape that `read` gives.

    Each element is combined with its own old value, so that `x[i] += 1` is plainly additive for every `i`.
    """
    chosen = _Selection(context, base, subscripts)
    span, fixed = chosen.span, chosen.in_numbers(base.shape)
    if any(each.ndim for each in chosen.arrays):
        raise ModelError("a vector of indices can only be read", span, "set the elements in a loop")
    positions = [each if isinstance(each, range) else element_at(each, [], span) for each in chosen.indices]
    if isinstance(base, KnownArray) and fixed is not None and numbers_of(value) is not None:
        changed, updated = mapped(context, combine, [of_numbers(base.values[fixed]), value], span), base.values.copy()  # type: ignore[index]
        context.work.spend(base.cost, span)
        updated[fixed] = numbers_of(changed)  # type: ignore[index]
        return of_numbers(updated)
    if not isinstance(base, LongArray) or not stays_long(context, [base, value]):
        return _write_elements(context, written_out(base, span), positions, written_out(value, span), combine, span)
    hit, within = TRUE, []
    for axis, own, size in zip(axes_of(base.shape), positions, base.shape, strict=True):
        if isinstance(own, range):
            hit &= (axis >= own.start if own.start else TRUE) & (axis < own.stop if own.stop < size else TRUE)
            within.append(axis - own.start)
        else:
            hit &= equal(axis, own)
    return of_element(base.shape, select(hit, combine(base.element, element_at(value, within, span)), base.element))


def _write_elements(
    context: Context,
    base: Tensor,
    positions: Sequence[Expr | range],
    value: Tensor,
    combine: Callable[[Expr, Expr], Expr],
    span: Span,
) -> Tensor:
    context.work.spend(base.size // 100, span)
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


def _fixed(index: Expr, size: int) -> int:
    return int(float(index)) if 0 <= float(index) < size else 0


def _element(base: Tensor, indices: Sequence[Expr]) -> Expr:
    if not indices:
        return base.item()
    first, *rest = indices
    if first.known:
        return _element(base[_fixed(first, len(base)), ...], rest)
    return pick(first, [_element(base[row, ...], rest) for row in range(len(base))])
