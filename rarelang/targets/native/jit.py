"""Calls a compiled kernel, without the GIL."""

from __future__ import annotations

import ctypes
import time
from typing import Any

import numpy as np

from rarelang.ir.expr import Array
from rarelang.kernel.program import Kernel
from rarelang.support.budget import OPERATIONS_PER_SECOND, Halt
from rarelang.targets.executable import LANES, Executable, Paths
from rarelang.targets.native.building import linked
from rarelang.targets.native.emitter import Linkage
from rarelang.targets.native.finiteness import without_idle_tests
from rarelang.targets.native.hoisting import hoisted
from rarelang.targets.native.layout import CONTEXT_SLOTS, FAULT_VALUES, GENERATOR_SLOTS, HALT_FLAG, HALTED, SPACE_AT
from rarelang.targets.native.object_code import QUICK, TUNED
from rarelang.targets.native.products import with_logs_of_products
from rarelang.targets.native.stages import lane_rows, module_text

_SECONDS_FOR_A_CHARACTER = 5e-7  # of a tuned build
_POINTER, _INTEGER = ctypes.c_void_p, ctypes.c_int64
_STAGE = ctypes.CFUNCTYPE(_INTEGER, _POINTER, _INTEGER, _INTEGER, _POINTER, _POINTER, _POINTER, ctypes.c_double)


def _aligned(size: int) -> Array:
    spare = np.zeros(size + LANES, dtype=np.uint64)
    skipped = -spare.ctypes.data % (8 * LANES) // 8
    return spare[skipped : skipped + size]


class NativeExecutable(Executable):
    """It starts with a quick build, and gets a tuned one once that would have paid for itself."""

    def __init__(self, kernel: Kernel, is_brief: bool) -> None:
        super().__init__(kernel)
        linkage = Linkage()
        tuned = kernel if is_brief else with_logs_of_products(hoisted(without_idle_tests(kernel)))
        self._text, self._foreign = module_text(tuned, linkage, is_brief=is_brief), linkage.foreign
        self._engines: dict[str, Any] = {}  # they own the code
        self._stages: dict[str, Any] = {}
        self._seconds_left = _SECONDS_FOR_A_CHARACTER * len(self._text)
        self._checks = linkage.checks
        self._data = np.array(list(linkage.data.values()), dtype=float)
        self._sections = linkage.sections
        self._addresses = np.array([section.ctypes.data for section in self._sections], dtype=np.uint64)
        self._inputs = (self._data.ctypes.data, self._addresses.ctypes.data)

    def expect(self, work: float) -> None:
        is_long = work / OPERATIONS_PER_SECOND > self._seconds_left
        if (effort := TUNED if is_long else QUICK) not in self._engines and TUNED not in self._engines:
            # Of two threads that build at once the first wins, since its code may already be running.
            engine = self._engines.setdefault(effort, linked(self._text, self._foreign, effort))
            self._stages = {name: _STAGE(engine.get_function_address(name)) for name in ("start", "step", "finish")}

    def generator(self, seed: np.random.SeedSequence, halt: Halt) -> tuple[Array, Halt]:
        context = _aligned(CONTEXT_SLOTS + LANES * lane_rows(self.kernel))
        context[:GENERATOR_SLOTS] = seed.generate_state(GENERATOR_SLOTS, np.uint64)
        context[HALT_FLAG] = ctypes.addressof(halt.flag)
        return context, halt  # the flag must outlive its address

    def run_stage(self, stage: str, paths: Paths, generator: tuple[Array, Halt], step_limit: float = 0) -> None:
        context, table = generator[0], paths.table
        for space, cells in paths.spaces.items():
            context[SPACE_AT[space]] = cells.ctypes.data
        columns, place = table.ctypes.data, context.ctypes.data
        if self._seconds_left < 0 and TUNED not in self._engines:
            self.expect(0)
        began = time.perf_counter()
        status = self._stages[stage](columns, table.shape[1], paths.count, *self._inputs, place, step_limit)
        self._seconds_left -= time.perf_counter() - began
        if status == HALTED:
            generator[1].check()
        if status:
            check = self._checks[status - 1]
            raise check.error(context[FAULT_VALUES:][: len(check.values)].view(float))
