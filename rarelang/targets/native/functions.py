"""A function of arrays as native code, for a search that calls it thousands of times on a few hundred points."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rarelang.ir.expr import ZERO, Array, Expr, number, variable
from rarelang.kernel.program import Kernel, Stage
from rarelang.support.budget import Halt
from rarelang.targets.executable import Executable, Paths


class NativeFunction:
    """As `ir.evaluate.Function`, where the first input is a vector, and the others are like it or are numbers."""

    def __init__(
        self, inputs: Sequence[Expr], outputs: Sequence[Expr], prepare: Callable[[Kernel], Executable]
    ) -> None:
        steps, going = variable("steps"), variable("going")
        start = Stage((), dict.fromkeys([steps, going, *inputs], ZERO))
        finish = Stage((), {variable("output"): number(value) for value in outputs})
        self._kernel = Kernel(start, Stage((), {}), finish, steps, going, {}, {})
        self._executable = prepare(self._kernel)
        self._generator = self._executable.generator(np.random.SeedSequence(0), Halt())
        self._paths = Paths(self._kernel, 0)

    def __call__(self, *inputs: Any) -> list[Array]:
        if self._paths.count != len(inputs[0]):
            self._paths = Paths(self._kernel, len(inputs[0]))
        table = self._paths.table[2:, : self._paths.count]
        for row, values in enumerate(inputs):
            table[row] = values
        self._executable.run_stage("finish", self._paths, self._generator)
        return list(table[len(inputs) :].copy())
