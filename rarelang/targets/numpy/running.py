"""Runs the source that the printer writes, which is the printer of `compile` too."""

from __future__ import annotations

import importlib
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from rarelang.kernel.program import Kernel
from rarelang.support.budget import Halt
from rarelang.targets.executable import Executable, Paths
from rarelang.targets.numpy import harness, helpers, taping
from rarelang.targets.numpy.printer import STAGES, Printer, roots_of


class NumpyExecutable(Executable):
    def __init__(self, kernel: Kernel) -> None:
        super().__init__(kernel)
        printer = Printer(roots_of(kernel))
        columns = printer.columns_of(kernel)
        source = "\n\n".join(printer.stage(kernel, stage, stage, columns) for stage in STAGES)
        self._code, self._checks = compile(source, "<kernel>", "exec"), printer.checks
        self._columns = {var: name for name, var in (*kernel.outputs.items(), *columns)}
        self._globals: dict[str, Any] = vars(helpers) | {"fail_if": harness.fail_if, "require": harness.require}
        self._globals |= {name: np.float64(float(node)) for node, name in printer.constants.items()}
        self._globals |= {name: table.values for table, name in printer.tables.items()}
        self._globals |= {str(node.op): node.op for node in kernel.externs}
        if "special." in source:
            self._globals["special"] = importlib.import_module("scipy.special")

    def generator(self, seed: np.random.SeedSequence, halt: Halt) -> tuple[np.random.Generator, Halt]:
        return np.random.default_rng(seed), halt

    def run_stage(
        self, stage: str, paths: Paths, generator: tuple[np.random.Generator, Halt], step_limit: float = 0
    ) -> None:
        rng, halt = generator

        def turns(count: float = math.inf) -> Iterator[Any]:
            for turn in helpers.turns(count):
                halt.check()
                yield turn

        functions: dict[str, Any] = self._globals | {"turns": turns}
        functions |= {each.__name__: partial(each, memory=paths.spaces) for each in (taping.load, taping.store)}
        exec(self._code, functions)

        def step(*args: Any, **state: Any) -> dict[str, Any]:
            halt.check()
            return functions["step"](*args, **state)

        state = {self._columns[var]: paths[var] for var in self.kernel.start.results}
        try:
            with np.errstate(all="ignore"):
                if stage == "step":
                    harness.advance(step, rng, state, step_limit)
                    return
                results = functions[stage](rng, paths.count, **(state if stage == "finish" else {}))
        except harness.ModelFault as fault:
            place, message, values = fault.args
            raise self._checks[place, message].error(values) from None
        for var in getattr(self.kernel, stage).results:
            paths[var][:] = results[self._columns[var]]
