"""Runs a kernel an operation at a time, on values that know where arithmetic has given out."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from rarelang.ir.expr import Array, Expr
from rarelang.ir.folds import FOLDS
from rarelang.ir.graph import postorder, variables
from rarelang.ir.operations import IN_NUMPY
from rarelang.ir.statements import Assign, Block, Check, Load, Loop, Noise, Store, expressions
from rarelang.kernel.program import Kernel, Stage
from rarelang.queries.arithmetic.doubts import HUGE, TINY, Value, operate
from rarelang.support.budget import ARRAY_CELL, PYTHON_STEP, foresee, reserve, spend

Values = dict[Expr, Value]
Shape = int | tuple[int, ...]  # the paths, after the turns of the loops that run all at once

_PASSES, _PASSES_IN_DOUBT = 2, 12  # what an operation costs here, in NumPy's passes over an array
_SPECIAL = 30  # and a function of SciPy's
_LONG_LOOP, _UNEVEN = 16, 4  # turns, and the most by which one path's may exceed the mean, to be run all at once
_UNSURE, _SLIGHT = 1e-6, 1e-200  # the range of a fold, relative and absolute, from which its items are in doubt
_ONLY_ROUNDED = 1e-12  # a range this narrow, relative to its value, is of the last places


class Replay:
    """`steered` are draws that a policy may move. Any steering is right, so its arithmetic is not judged."""

    def __init__(self, kernel: Kernel, count: int, random: np.random.Generator, steered: Collection[Expr] = ()) -> None:
        reserve(8 * count * (kernel.length + 3 * sum(kernel.spaces.values())))
        self.kernel, self.count, self._random, self._steered = kernel, count, random, steered
        self._memory = {space: np.full((3, kernel.room_in(space, count)), np.nan) for space in kernel.spaces}
        self._cause_in_memory: Expr | None = None
        self.unsure_fold: Expr | None = None  # why a long loop's result is in doubt, beyond its last places
        self.state: Values = {}
        self.has_given_out = False  # anywhere, whether or not it mattered
        self.faults: dict[Check, Expr] = {}  # checks that failed on values in doubt, each with the cause

    def start(self) -> None:
        self.state = self.run(self.kernel.start, {}, self.count)

    def to_the_end(self, step_limit: float) -> Values:
        """The columns of the paths, in no set order. Until it returns, `state` has those that are still going."""
        kernel, ended, steps = self.kernel, [], 0
        while True:
            going = (self.state[kernel.going].computed > 0) & (steps < step_limit)
            if not going.all():
                ended.append({var: value.at(~going) for var, value in self.state.items()})
                if not going.any():
                    break
                self.state = {var: value.at(going) for var, value in self.state.items()}
            self.state |= self.run(kernel.step, self.state, int(going.sum()))
            steps += 1
        ends = {var: _joined([part[var] for part in ended]) for var in self.state}
        return ends | self.run(kernel.finish, ends, self.count)

    def run(self, stage: Stage, columns: Mapping[Expr, Value], count: int) -> Values:
        values = dict(columns)
        with np.errstate(all="ignore"):
            self._block(stage.body, values, count)
            results = self._evaluate(stage.results.values(), values, count)
        return {var: _full(value, count) for var, value in zip(stage.results, results, strict=True)}

    def _evaluate(self, roots: Iterable[Expr], values: Values, count: Shape) -> list[Value]:
        roots, passes = list(roots), 0
        for node in postorder(roots, lambda node: node in values or node.known):
            if node in values:
                continue
            if node.value is not None:
                values[node] = Value.sure(np.bool_(node.value) if node.is_bool else np.float64(node.value))
                continue
            args = [values[arg] for arg in node.args]
            values[node] = value = operate(node, args)
            self.has_given_out |= value.cause is not None
            passes += _SPECIAL * (node.op not in IN_NUMPY and node.op != "lookup")
            passes += _PASSES if all(each.cause is None for each in (value, *args)) else _PASSES_IN_DOUBT
        spend(passes * (3 * PYTHON_STEP + ARRAY_CELL * float(np.prod(count))))
        return [values[root] for root in roots]

    def _block(self, block: Block, values: Values, count: Shape) -> None:
        for statement in block:
            if isinstance(statement, Loop):
                self._loop(statement, values, count)
                continue
            read = self._evaluate(statement.reads(), values, count)
            if isinstance(statement, Assign):
                values[statement.target] = self._assigned(statement.target, read[0])
            elif isinstance(statement, Noise):
                values[statement.target] = self._noise(statement, read, count)
            elif isinstance(statement, Load):
                held = self._memory[statement.space][:, self._cells(statement, read[0], count)]
                values[statement.target] = Value.between(held[0], held[1], held[2], self._cause_in_memory)
            elif isinstance(statement, Store):
                cells = self._cells(statement, read[0], count) * (read[2].computed != 0)
                for row, part in zip(self._memory[statement.space], read[1][:3], strict=True):
                    row[cells] = part
                self._cause_in_memory = self._cause_in_memory if read[1].cause is None else read[1].cause
            elif isinstance(statement, Check) and (cause := read[0].cause) is not None:
                self.faults |= {statement: cause} if np.any(read[0].computed > read[0].low) else {}

    def _cells(self, access: Load | Store, cell: Value, count: Shape) -> Array:
        last = self._memory[access.space].shape[1] - 1
        return np.broadcast_to(np.fmin(np.fmax(cell.computed, 0), last), count).astype(np.intp)

    def _assigned(self, target: Expr, value: Value) -> Value:
        if value.cause is None or target not in self._steered:
            return value
        size = np.abs(value.computed)
        is_own = (size < TINY) | (size > HUGE) | (value.high - value.low <= _ONLY_ROUNDED * size)
        is_own &= (value.high - value.low != 1) | (size > 1)  # an outcome of a coin is no underflow
        return Value.between(value.computed, value.low, np.where(is_own, value.high, value.low), value.cause)

    def _noise(self, noise: Noise, read: list[Value], count: Shape) -> Value:
        random = self._random
        args = [np.broadcast_to(np.fmin(np.fmax(arg.computed, 0), 1e15), count) for arg in read[:-1]]
        match noise.kind:
            case "gamma":
                drawn = random.standard_gamma(args[0])
                under = (drawn < TINY) & (read[0].high > 0)
                value = Value.between(drawn, np.where(under, 0, drawn), np.where(under, TINY, drawn), noise.target)
                self.has_given_out |= value.cause is not None
                return value
            case "poisson":
                return Value.sure(random.poisson(args[0]).astype(float))
            case "binomial":
                return Value.sure(random.binomial(args[0].astype(np.int64), np.fmin(args[1], 1)).astype(float))
            case "path":
                return Value.sure(np.arange(self.count, dtype=float))
            case "uniform":
                return Value.sure(random.random(count))
            case "normal":
                return Value.sure(random.standard_normal(count))
        return Value.sure(random.standard_exponential(count))

    def _loop(self, loop: Loop, values: Values, count: Shape) -> None:
        if loop.folds is not None and loop.going.op == "lt" and loop.going.args[0] is loop.index:
            is_fixed = set(variables(loop.going.args[1])).isdisjoint(loop.writes())
            limits = self._evaluate(loop.going.args[1:], values, count)[0].computed if is_fixed else np.zeros(())
            if _LONG_LOOP <= np.max(limits) <= _UNEVEN * np.mean(limits) < np.inf:
                self._all_turns(loop, loop.folds, values, count, limits)
                return
        names = [each.var for each in loop.carried]
        carried, turn = self._evaluate((each.initial for each in loop.carried), values, count), 0
        while True:
            inner = values | dict(zip(names, carried, strict=True)) | {loop.index: Value.sure(np.float64(turn))}
            spend(PYTHON_STEP * len(inner) / 20)
            going = self._evaluate([loop.going], inner, count)[0].computed
            if not np.any(going):
                break
            self._block(loop.body, inner, count)
            following = self._evaluate((each.next for each in loop.carried), inner, count)
            carried, turn = [_where(going, new, old) for new, old in zip(following, carried, strict=True)], turn + 1
        values.update(zip(names, carried, strict=True))

    def _all_turns(self, loop: Loop, folds: Sequence[str], values: Values, count: Shape, limits: Array) -> None:
        """At once, since they are independent. Each gives its item when what it is folded into is neutral."""
        shape = (int(np.max(limits)), *np.atleast_1d(count).tolist())
        foresee(_PASSES * ARRAY_CELL * np.prod(shape))
        reserve(8 * np.prod(shape) * (len(postorder(expressions([loop]))) + 1))
        inner = values | {loop.index: Value.sure(np.arange(shape[0], dtype=float).reshape(-1, *[1] * (len(shape) - 1)))}
        inner |= {
            each.var: Value.sure(np.float64(FOLDS[fold].neutral))
            for each, fold in zip(loop.carried, folds, strict=True)
        }
        self._block(loop.body, inner, shape)
        items = self._evaluate((each.next for each in loop.carried), inner, shape)
        for each, fold, item in zip(loop.carried, folds, items, strict=True):
            if np.ndim(limits):
                item = _where(inner[loop.index].computed < limits, item, inner[each.var])
            values[each.var] = value = _folded(fold, item, shape, each.next)
            if value.cause is not None and np.any(value.high - value.low > _UNSURE * np.abs(value.computed) + _SLIGHT):
                self.unsure_fold = value.cause


def _folded(fold: str, item: Value, shape: tuple[int, ...], node: Expr) -> Value:
    parts = np.array([np.broadcast_to(part, shape) for part in item[:3]], dtype=float)
    if fold in ("last", "final"):
        return Value.sure(np.fmax.reduce(parts[0]) if fold == "last" else parts[0, -1])
    computed, *ends = getattr(np, fold)(parts, axis=1)
    low, high, cause = np.fmin(*ends), np.fmax(*ends), item.cause
    if fold == "prod" and (under := (np.abs(computed) < TINY) & parts[0].all(axis=0)).any():
        low, high, cause = np.where(under, np.fmin(low, 0), low), np.where(under, TINY, high), node
    return Value.between(computed, low, high, cause)


def _where(condition: Any, a: Value, b: Value) -> Value:
    computed = np.where(condition, a.computed, b.computed)
    if a.cause is None and b.cause is None:
        return Value.sure(computed)
    low, high = np.where(condition, a.low, b.low), np.where(condition, a.high, b.high)
    return Value.between(computed, low, high, b.cause if a.cause is None else a.cause)


def _full(value: Value, count: int) -> Value:
    if all(np.ndim(part) for part in value[:3]):
        return value
    computed, low, high = (np.broadcast_to(part, count) for part in value[:3])
    return value._replace(computed=computed, low=low, high=high)


def _joined(parts: list[Value]) -> Value:
    rows = [np.broadcast_arrays(part.computed, part.low, part.high, part.origin) for part in parts]
    computed, low, high, origin = map(np.concatenate, zip(*rows, strict=True))
    return Value(computed, low, high, max(parts, key=lambda part: part.doubted).cause, origin)
