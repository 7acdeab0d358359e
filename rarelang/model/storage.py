"""Loops over the axes of long arrays: folds, draws, and arrays that a path keeps in its memory."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from rarelang.errors import Span
from rarelang.ir.bounds import Range
from rarelang.ir.expr import ZERO, Expr, constant, element, folded, number, variable
from rarelang.ir.folds import FOLDS
from rarelang.ir.graph import Substitution
from rarelang.ir.maths import floor, pick
from rarelang.model.context import Context
from rarelang.model.long_arrays import AXES, LONG, LongArray, Value, axes_of, element_at
from rarelang.support.records import record


def new_index(context: Context, size: int, span: Span, name: str = "i") -> Expr:
    index, work = variable(name), context.work
    work.bounds.ranges[index], work.loop_spans[index] = Range(0, size - 1), span
    work.whole.add(index)
    return index


def fold_of(
    context: Context, fold: str, item: Callable[[Expr], Expr], size: int, span: Span, count: Expr | None = None
) -> Expr:
    """Of the item at each index. A short one is written out, and equal ones are one node."""
    if size < LONG and fold in FOLDS:
        return functools.reduce(FOLDS[fold].step, (number(item(constant(k))) for k in range(size)))
    key, made = (fold, item(_ANY_INDEX), size, count), context.work.folds
    if key not in made:
        index = new_index(context, size, span)
        made[key] = folded(fold, number(item(index)), index, size, count)
    return made[key]


_ANY_INDEX = variable("index")


def fold_over(context: Context, fold: str, item: Expr, axis: int, size: int, span: Span) -> Expr:
    """Along `AXES[axis]`, whose place the axes before it take."""
    shifted = dict(zip(AXES[axis + 1 :], AXES[axis:], strict=False))
    return fold_of(context, fold, lambda index: Substitution({**shifted, AXES[axis]: index})(item), size, span)


@record
class Layout:
    """An array as a few columns, which one loop fills side by side. Unless it is `flat`, they run along one axis."""

    shape: tuple[int, ...]

    @property
    def _axis(self) -> int | None:
        axis = int(np.argmax(self.shape))
        return axis if math.prod(self.shape) // self.shape[axis] < LONG else None

    @property
    def length(self) -> int:
        return math.prod(self.shape) if self._axis is None else self.shape[self._axis]

    def places(self, index: Expr) -> list[list[Expr]]:
        """The indices of each column's element at that turn."""
        axis = self._axis
        if axis is None:
            return [unravelled(index, self.shape)]
        others = (list(map(constant, place)) for place in np.ndindex(*self.shape[:axis], *self.shape[axis + 1 :]))
        return [[*place[:axis], index, *place[axis:]] for place in others]

    def element(self, columns: Sequence[Expr], indices: Sequence[Expr]) -> Expr:
        axis, shape = self._axis, self.shape
        if axis is None:
            return element(columns[0], ravelled(indices, shape), self.length)
        column = ravelled([*indices[:axis], *indices[axis + 1 :]], shape[:axis] + shape[axis + 1 :])
        return element(pick(column, columns), indices[axis], self.length)

    def array(self, columns: Sequence[Expr]) -> LongArray:
        return LongArray(self.shape, self.element(columns, axes_of(self.shape)))


def ravelled(indices: Sequence[Expr], shape: Sequence[int]) -> Expr:
    position = ZERO
    for index, size in zip(indices, shape, strict=True):
        position = position * size + (index if size > 1 else ZERO)
    return position


def unravelled(position: Expr, shape: Sequence[int]) -> list[Expr]:
    indices: list[Expr] = []
    for size in shape[:0:-1]:
        whole = floor(position / size)
        position, indices = whole, [position - whole * size, *indices]
    return [position, *indices]


def columns_of(context: Context, value: Value, span: Span) -> list[Expr]:
    """Those of its `Layout`, each kept in memory."""
    layout = Layout(value.shape)

    def column(place: int) -> Expr:
        return fold_of(context, "keep", lambda i: element_at(value, layout.places(i)[place], span), layout.length, span)

    return [column(place) for place in range(math.prod(value.shape) // layout.length)]


def kept(context: Context, value: Value, span: Span) -> Value:
    """The same array, computed once however often an element is read."""
    if type(value) is not LongArray or value.element.op == "element":
        return value
    return Layout(value.shape).array(columns_of(context, value, span))
