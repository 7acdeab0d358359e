"""A long `for` loop stays a loop. One turn is made on stand-ins, to see what it does to each variable."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

import numpy as np

from rarelang.errors import ModelError, Span
from rarelang.ir.bounds import is_whole
from rarelang.ir.expr import FALSE, ONE, TRUE, ZERO, Expr, constant, element, number, outcome, select, variable
from rarelang.ir.folds import FOLDS
from rarelang.ir.graph import Substitution, dependents, postorder, substitute, variables
from rarelang.ir.linear import linear_form
from rarelang.ir.statements import Carried, expressions, flatten, rewritten
from rarelang.model.compound_laws import MOST_ITEMS
from rarelang.model.context import Context
from rarelang.model.long_arrays import (
    AXES,
    LARGEST_DRAW,
    LONG,
    LongArray,
    MustWriteOut,
    Value,
    as_numbers,
    axes_of,
    element_at,
    elements_of,
    is_value,
)
from rarelang.model.model import CompoundSum, Draw, Output, Plate, plate
from rarelang.model.plates import output, turn_of, with_checks_settled
from rarelang.model.scope import Binding
from rarelang.model.storage import new_index, ravelled
from rarelang.model.tensors import element_name, tensor

_LONG_SUM = 500  # turns, from which even a model that is written out keeps a sum of like draws
_FARTHEST_BACK = 16  # elements behind the one that a turn sets, which it may read


class _NoLoop(Exception):
    """A turn does what a plate cannot."""


def keep_as_loop(
    context: Context, changeable: Mapping[str, Binding], turns: range, turn: Callable[[Context, Expr], None], span: Span
) -> bool:
    """For another kind of loop it changes nothing."""
    if not (LONG if context.work.keeps_arrays else _LONG_SUM) <= len(turns) <= MOST_ITEMS:
        return False
    loop = _Loop(context, {name: each for name, each in changeable.items() if is_value(each.value)}, turns, span)
    try:
        loop.try_a_turn(turn)
        return loop.as_compound_sum() or (context.work.keeps_arrays and loop.as_plate())
    except (ModelError, MustWriteOut, _NoLoop):  # written out, it may be sound, or else gives its own error
        return False


class _Loop:
    def __init__(self, context: Context, changeable: Mapping[str, Binding], turns: range, span: Span) -> None:
        self._context, self._turns, self._span = context, turns, span
        self._index, self._inner = new_index(context, len(turns), span), turn_of(context)
        self._before = {binding: binding.value for binding in changeable.values()}
        self._stand_ins = {binding: _stand_in(name, binding.value) for name, binding in changeable.items()}
        self._starts: dict[Expr, Expr] = {}  # of the scalars' stand-ins
        for binding, value in self._stand_ins.items():
            if isinstance(value, np.ndarray):
                self._starts |= zip(value.flat, elements_of(as_numbers(binding.value)), strict=True)
        self._after: dict[Expr, Expr] = {}  # by each stand-in
        self._outputs: list[Output] = []
        self._carried: list[Carried] = []

    def try_a_turn(self, turn: Callable[[Context, Expr], None]) -> None:
        try:
            for binding, value in self._stand_ins.items():
                binding.value = value
            turn(self._inner, self._index * self._turns.step + self._turns.start)
            for binding, value in self._stand_ins.items():
                if isinstance(binding.value, LongArray) != isinstance(value, LongArray):
                    raise _NoLoop
                self._after |= zip(elements_of(value), elements_of(as_numbers(binding.value)), strict=True)
        finally:
            for binding, value in self._before.items():
                binding.value = value

    @property
    def _changed(self) -> dict[Expr, Expr]:
        return {old: new for old, new in self._after.items() if new is not old}

    @property
    def _drawn(self) -> set[Expr]:
        return {var for statement in flatten(self._inner.code.block) for var in statement.writes()}

    def _increment(self, old: Expr, new: Expr) -> Expr | None:
        """What a turn adds, if summing that apart gives the same."""
        through = dependents([new], {old})
        form = linear_form(new, through.__contains__)
        if form.get(old) is not ONE or set(form) != {old, ONE}:
            return None
        is_in_order = self._starts[old].value == 0 and sum(node.op in ("add", "sub") for node in through) == 1
        return form[ONE] if is_in_order or may_be_reordered(form[ONE], self._drawn, self._context.work.whole) else None

    def as_compound_sum(self) -> bool:
        """If it only adds up like draws. Every method can read that."""
        context, block, changed = self._context, self._inner.code.block, self._changed
        if (
            len(self._turns) < _LONG_SUM
            or not set(changed) <= set(self._starts)
            or len(self._after) > len(self._starts)
        ):
            return False
        added = {old: item for old, new in changed.items() if (item := self._increment(old, new)) is not None}
        read = set(variables(*added.values(), *expressions(block)))
        is_drawn = any(isinstance(each, Draw) for each in flatten(block))
        if context.work.keeps_arrays and len(self._turns) <= LARGEST_DRAW:
            return False
        if not (added and is_drawn and len(added) == len(changed) and read.isdisjoint([self._index, *added])):
            return False
        restore, sums = Substitution(self._starts), {old: outcome(f"{old.data}_added") for old in added}
        body, items = rewritten(block, restore), tuple(map(restore, added.values()))
        count, unguarded = constant(len(self._turns)), Substitution({context.code.guard: TRUE})
        body = rewritten(body, unguarded)
        context.code.statements.append(
            CompoundSum(tuple(sums.values()), body, items, count, context.code.guard, self._span)
        )
        context.work.whole.update(sums[old] for old, item in added.items() if is_whole(item, context.work.whole))
        self._set({old: self._starts[old] + whole for old, whole in sums.items()})
        return True

    def _set(self, finals: Mapping[Expr, Expr]) -> None:
        for binding, value in self._stand_ins.items():
            if isinstance(value, LongArray):
                binding.value = (
                    LongArray(value.shape, finals[value.element]) if value.element in finals else binding.value
                )
            elif any(old in finals for old in value.flat):
                binding.value = tensor((finals.get(old, self._starts[old]) for old in value.flat), value.shape)

    def as_plate(self) -> bool:
        context, block, changed = self._context, self._inner.code.block, self._changed
        restore = {old: start for old, start in self._starts.items() if old not in changed}
        folds = {old: found for old in self._starts if old in changed and (found := self._fold(old, changed[old]))}
        read = set(
            variables(*expressions(block), *(folds[old][1] if old in folds else new for old, new in changed.items()))
        )
        finals = {}
        for old in (each for each in changed if each in self._starts):
            if old in folds and old not in read:
                finals[old] = FOLDS[folds[old][0]].step(self._starts[old], self._output(old.data, *folds[old]))
            else:
                self._carried.append(Carried(old, self._starts[old], changed[old]))
                finals[old] = self._output(old.data, "final", changed[old])
        arrays = [
            _Array(self, value, self._before[each])
            for each, value in self._stand_ins.items()
            if isinstance(value, LongArray)
        ]
        finals |= {each.stand_in: each.final() for each in arrays if each.stand_in in changed}
        made = replace(
            plate(self._index, len(self._turns), block, self._outputs, self._span), carried=tuple(self._carried)
        )
        for each in arrays:
            made = each.resolved(made)
        made = made.rewritten(Substitution(restore))
        outside = set(variables(*expressions([made]))) - {var for each in flatten([made]) for var in each.writes()}
        if len(self._turns) > LARGEST_DRAW or not (outside or any(isinstance(each, Draw) for each in flatten(block))):
            return False  # written out, a loop over known numbers gives known numbers
        code = context.work.start if context.keeps_only_checks else context.code
        if context.keeps_only_checks and not outside <= {var for each in code.statements for var in each.writes()}:
            return False
        body = with_checks_settled(context, made.body, self._index, len(self._turns))
        code.statements.append(replace(made, statements=body))
        self._set(finals)
        return True

    def _fold(self, old: Expr, new: Expr) -> tuple[str, Expr] | None:
        if (added := self._increment(old, new)) is not None:
            return "sum", added
        if new.op == "select" and old in new.args[1:]:  # a branch that leaves it as it is
            is_chosen = new.args[2] is old
            inner = self._fold(old, new.args[1 if is_chosen else 2])
            return inner and (
                inner[0],
                select(new.args[0] if is_chosen else ~new.args[0], inner[1], FOLDS[inner[0]].neutral),
            )
        fold = {"min": "min", "max": "max", "mul": "prod"}.get(new.op)
        is_exact = fold != "prod" or self._starts[old].value == 1
        return (fold, new.args[new.args[0] is old]) if fold and is_exact and old in new.args else None

    def _output(self, name: str, fold: str, item: Expr) -> Expr:
        self._outputs.append(output(self._context, name, fold, item, len(self._turns)))
        return self._outputs[-1].target


class _Array:
    """A long vector of which each turn sets the next element, and reads that or its neighbours."""

    def __init__(self, loop: _Loop, stand_in: LongArray, before: Value) -> None:
        self._loop, self._before, self.stand_in = loop, before, stand_in.element
        self._handle, new = self.stand_in.args[0], loop._after[self.stand_in]
        self._offset: int | None = None  # of the element that is set, from the turn
        if new is self.stand_in:
            return
        tests = [node for node in postorder([new]) if node.op == "eq" and node.args[0] is AXES[0]]
        if len(tests) != 1 or before.ndim != 1 or substitute(new, {tests[0]: FALSE}) is not self.stand_in:
            raise _NoLoop
        self._offset = self._offset_of(position := tests[0].args[1])
        self._value = substitute(substitute(new, {tests[0]: TRUE}), {AXES[0]: position})

    def _offset_of(self, position: Expr) -> int:
        index = self._loop._index
        form = linear_form(position, lambda node: not node.known)
        offset = form.pop(ONE, ZERO).value
        if set(form) != {index} or form[index].value != 1 or offset is None or offset % 1:
            raise _NoLoop
        return int(offset)

    def _old(self, position: Expr) -> Expr:
        return number(element_at(self._before, [position], self._loop._span))

    def final(self) -> Expr:
        loop, first = self._loop, self._offset or 0
        size, axis = len(loop._turns), AXES[0]
        if first < 0 or first + size > self._before.size:
            raise _NoLoop
        is_set = (axis >= first if first else TRUE) & (
            axis < first + size if first + size < self._before.size else TRUE
        )
        return select(
            is_set, element(loop._output(self._handle.data, "keep", self._value), axis - first, size), self._old(axis)
        )

    def resolved(self, made: Plate) -> Plate:
        """With no reads of the stand-in left. An element that an earlier turn set is carried from there."""
        if self._before.ndim != 1:
            raise _NoLoop
        roots = expressions([made])
        found = [node for node in postorder(roots) if node.op == "element" and node.args[0] is self._handle]
        lags = {node: 0 if self._offset is None else self._offset - self._offset_of(node.args[1]) for node in found}
        if (deepest := max(lags.values(), default=0)) > _FARTHEST_BACK:
            raise _NoLoop
        earlier, carried = [variable(f"{self._handle.data}_before") for _ in range(deepest)], list(made.carried)
        for lag, var in enumerate(earlier, start=1):
            carried.append(
                Carried(
                    var, self._old(constant((self._offset or 0) - lag)), earlier[lag - 2] if lag > 1 else self._value
                )
            )
        values = {node: earlier[lag - 1] if lag > 0 else self._old(node.args[1]) for node, lag in lags.items()}
        made = replace(made, carried=tuple(carried)).rewritten(Substitution(values))
        if self._handle in variables(*expressions([made])):
            raise _NoLoop
        return made


def _stand_in(name: str, value: Value) -> Value:
    if isinstance(value, LongArray):
        return LongArray(value.shape, element(variable(name), ravelled(axes_of(value.shape), value.shape), value.size))
    return tensor((variable(element_name(name, index)) for index in np.ndindex(value.shape)), value.shape)


def may_be_reordered(item: Expr, drawn: Collection[Expr], whole: Collection[Expr]) -> bool:
    """The sum is made apart and then added. For tenths, say, that could round it across a threshold."""
    smooth = postorder([item], lambda node: node.is_bool or node.op in ("floor", "ceil", "lookup"))
    return is_whole(item, whole) or any(node in drawn and node not in whole for node in smooth)
