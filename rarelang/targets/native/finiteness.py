"""Drops from a step the tests for undefined and infinite values that can never fail.

Each value gets a bound on its size, where inf also stands for "may be undefined". Rounding is monotone, so bounds that
are computed in floating point hold in floating point. State is assumed to be below `_HUGE`, which is proved by
induction: a walk stays there, because an increment is lost in rounding at that size.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from rarelang.ir.expr import FALSE, TRUE, Expr
from rarelang.ir.graph import Substitution, is_known, postorder
from rarelang.ir.statements import Assign, Noise, expressions, rewritten
from rarelang.kernel.program import Kernel, Stage

_HUGE = 1e100
_NOISE = {"uniform": 1.0, "normal": 10.0, "exponential": 50.0}  # from 64 bits
_MOST_ROUNDS = 4


class _Sizes:
    def __init__(self, stage: Stage, state: Iterable[Expr]) -> None:
        self._sizes = dict.fromkeys(state, _HUGE)
        for statement in stage.body:
            if isinstance(statement, Assign):
                self._sizes[statement.target] = self(statement.value)
            elif isinstance(statement, Noise):
                self._sizes[statement.target] = _NOISE.get(statement.kind, math.inf)

    def __call__(self, root: Expr) -> float:
        sizes = self._sizes
        for node in postorder([root], lambda node: node.known or node.is_bool or node in sizes):
            if node not in sizes:
                size = 1.0 if node.is_bool else abs(float(node)) if node.known else self._of(node)
                sizes[node] = math.inf if math.isnan(size) else size
        return sizes[root]

    def _of(self, node: Expr) -> float:
        args = [self._sizes[arg] for arg in node.args]
        match node.op:
            case "add" | "sub":
                return args[0] + args[1]
            case "mul":
                return args[0] * args[1]
            case "div" if node.args[1].value:
                return args[0] / abs(float(node.args[1]))
            case "abs" | "neg" | "min" | "max" | "select" | "number":
                return max(args)
            case "lookup":
                return float(np.abs(node.data.values).max())
        return math.inf


def _sizes_in_step(kernel: Kernel) -> _Sizes:
    at_start, step = _Sizes(kernel.start, ()), kernel.step
    bounded = [var for var, value in kernel.start.results.items() if at_start(value) <= _HUGE]
    for _ in range(_MOST_ROUNDS):
        sizes = _Sizes(step, bounded)
        kept = [var for var in bounded if sizes(step.results.get(var, var)) <= _HUGE]
        if len(kept) == len(bounded):
            return sizes
        bounded = kept
    return _Sizes(step, ())


def without_idle_tests(kernel: Kernel) -> Kernel:
    step, sizes, settled = kernel.step, _sizes_in_step(kernel), {}
    for node in postorder([*expressions(step.body), *step.results.values()], is_known):
        is_finite_test = node.op == "lt" and node.args[1].value == math.inf
        if (is_finite_test or node.op == "isnan") and sizes(node.args[0]) < math.inf:
            settled[node] = TRUE if is_finite_test else FALSE
    rewrite = Substitution(settled)
    results = {var: rewrite(value) for var, value in step.results.items()}
    return replace(kernel, step=Stage(rewritten(step.body, rewrite), results))
