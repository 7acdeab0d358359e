"""Runs a kernel an operation at a time, on values that know where arithmetic has given out."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from rarelang.ir.expr import Array, Expr
from rarelang.ir.graph import postorder
from rarelang.ir.operations import IN_NUMPY
from rarelang.ir.statements import Assign, Block, Check, Load, Loop, Noise, Store
from rarelang.kernel.program import Kernel, Stage
from rarelang.queries.arithmetic.doubts import HUGE, TINY, Value, operate
from rarelang.support.budget import ARRAY_CELL, PYTHON_STEP, reserve, spend

Values = dict[Expr, Value]

_PASSES, _PASSES_IN_DOUBT = 2, 12  # what an operation costs here, in NumPy's passes over an array
_SPECIAL = 30  # and a function of SciPy's
_ONLY_ROUNDED = 1e-12  # a range this narrow, relative to its value, is of the last places


class Replay:
    """`steered` are draws that a policy may move. Any steering is right, so its arithmetic is not judged."""

    def __init__(self, kernel: Kernel, count: int, random: np.random.Generator, steered: Collection[Expr] = ()) -> None:
        reserve(8 * count * (kernel.length + kernel.tape))
        self.kernel, self.count, self._random, self._steered = kernel, count, random, steered
        self._tape = np.full(1 + count * kernel.tape, np.nan)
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

    def _evaluate(self, roots: Iterable[Expr], values: Values, count: int) -> list[Value]:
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
        spend(passes * (3 * PYTHON_STEP + ARRAY_CELL * count))
        return [values[root] for root in roots]

    def _block(self, block: Block, values: Values, count: int) -> None:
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
                values[statement.target] = Value.sure(self._tape[self._cells(read[0], count)])
            elif isinstance(statement, Store):
                self._tape[self._cells(read[0], count) * (read[2].computed != 0)] = read[1].computed
            elif isinstance(statement, Check) and (cause := read[0].cause) is not None:
                self.faults |= {statement: cause} if np.any(read[0].computed > read[0].low) else {}

    def _cells(self, cell: Value, count: int) -> Array:
        return np.broadcast_to(np.fmin(np.fmax(cell.computed, 0), len(self._tape) - 1), count).astype(np.intp)

    def _assigned(self, target: Expr, value: Value) -> Value:
        if value.cause is None or target not in self._steered:
            return value
        size = np.abs(value.computed)
        is_own = (size < TINY) | (size > HUGE) | (value.high - value.low <= _ONLY_ROUNDED * size)
        is_own &= (value.high - value.low != 1) | (size > 1)  # an outcome of a coin is no underflow
        return Value.between(value.computed, value.low, np.where(is_own, value.high, value.low), value.cause)

    def _noise(self, noise: Noise, read: list[Value], count: int) -> Value:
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
                return Value.sure(np.arange(count, dtype=float))
            case "uniform":
                return Value.sure(random.random(count))
            case "normal":
                return Value.sure(random.standard_normal(count))
        return Value.sure(random.standard_exponential(count))

    def _loop(self, loop: Loop, values: Values, count: int) -> None:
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
