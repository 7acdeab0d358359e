"""Expressions as functions of NumPy arrays, for planning."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from rarelang.ir.expr import Array, Expr
from rarelang.ir.graph import dependents, postorder
from rarelang.ir.operations import implementation
from rarelang.support.budget import ARRAY_CELL, PYTHON_STEP, reserve, spend

_LARGEST_BLOCK = 2_000_000
_CHARGE_EVERY = 200_000  # cells


def log_sum_exp(values: Array, axis: int = -1) -> Array:
    top = np.max(values, axis=axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0.0)
    with np.errstate(all="ignore"):
        return np.log(np.sum(np.exp(values - top), axis=axis)) + np.squeeze(top, axis)


class Function:
    """Computes `outputs` from arrays for `inputs`, which broadcast against each other."""

    def __init__(self, inputs: Sequence[Expr], outputs: Sequence[Expr]) -> None:
        slots = {node: slot for slot, node in enumerate(inputs)}
        self._arity = len(inputs)
        self._template: list[Any] = [None] * len(inputs)
        self._program: list[tuple[int, Callable[..., Any], list[int]]] = []
        for node in postorder(outputs, lambda node: node in slots or node.known or node.op == "integral"):
            self._add(node, slots)
        self._outputs = [slots[node] for node in outputs]
        self._steps = self._with_lifetimes()

    def _with_lifetimes(self) -> list[tuple[int, Callable[..., Any], list[int], list[int], int]]:
        """Each instruction, with the results that it is the last to read, and how many are held while it runs."""
        needed, steps = {*self._outputs}, []
        computed = {slot for slot, _, _ in self._program}
        held = len(needed & computed)
        for slot, compute, operands in reversed(self._program):
            last = [each for each in dict.fromkeys(operands) if each in computed and each not in needed]
            needed.update(last)
            held += len(last)
            steps.append((slot, compute, operands, last, held))
            held -= 1
        return steps[::-1]

    def _add(self, node: Expr, slots: dict[Expr, int]) -> None:
        if node in slots:
            return
        if node.op == "var":
            raise KeyError(f"no value for {node.data}")
        operands: Sequence[Expr] = node.args
        compute: Callable[..., Any]
        if node.op == "integral":
            operands, compute = _integrator(node)
            for inner in postorder(operands, lambda n: n in slots or n.known or n.op == "integral"):
                self._add(inner, slots)
        elif not node.known:
            compute = node.data.read if node.op == "lookup" else implementation(node.op)
        slots[node] = len(self._template)
        self._template.append(None if node.value is None else np.float64(node.value))
        if not node.known:
            self._program.append((slots[node], compute, [slots[arg] for arg in operands]))

    def __call__(self, *inputs: Any) -> list[Array]:
        values = [*inputs, *self._template[self._arity :]]
        cells = 0
        with np.errstate(all="ignore"):
            for slot, compute, operands, last, held in self._steps:
                values[slot] = result = compute(*[values[operand] for operand in operands])
                for each in last:
                    values[each] = None
                if (cells := cells + result.size) > _CHARGE_EVERY:
                    reserve(8 * result.size * held)
                    spend(ARRAY_CELL * cells)
                    cells = 0
        spend(ARRAY_CELL * cells + 2 * PYTHON_STEP * (len(self._steps) + 4))
        return [values[slot] for slot in self._outputs]

    def stacked(self, *inputs: Any) -> Array:
        """The outputs along a last axis, each broadcast to the shape of the inputs."""
        shape = (*np.broadcast_shapes(*map(np.shape, inputs)), len(self._outputs))
        reserve(8 * math.prod(shape))
        result = np.empty(shape)
        for position, output in enumerate(self(*inputs)):
            result[..., position] = output
        return result


def evaluate(root: Expr, values: Mapping[Expr, Any]) -> Array:
    return np.asarray(Function(list(values), [root])(*values.values())[0])


def _integrator(node: Expr) -> tuple[list[Expr], Callable[..., Array]]:
    """The parts of an integral that are fixed while its index runs, and the function of them that it is."""
    (body,), (index, size, in_logs) = node.args, node.data
    inner_indices = [inner.data[0] for inner in postorder([body]) if inner.op == "integral"]
    varying = dependents([body], {index, *inner_indices})
    fixed = [n for n in postorder([body], lambda n: n not in varying) if n not in varying and not n.known]
    terms = Function([index, *fixed], [body])
    positions = np.arange(size, dtype=float)

    def integrate(*values: Any) -> Array:
        shape = np.broadcast_shapes(*map(np.shape, values))
        if shape and shape[0] > 1 and np.prod(shape) * size > _LARGEST_BLOCK:
            halves = zip(*(np.array_split(np.broadcast_to(value, shape), 2) for value in values), strict=True)
            return np.concatenate([integrate(*half) for half in halves])
        (log_terms,) = terms(positions, *(np.asarray(value)[..., None] for value in values))
        log_terms = np.broadcast_to(log_terms, (*shape, size))
        return log_sum_exp(log_terms) if in_logs else log_terms.sum(axis=-1)

    return fixed, integrate
