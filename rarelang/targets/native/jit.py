"""Compiles a kernel's LLVM text, and calls it without the GIL."""

from __future__ import annotations

import ctypes
import functools
import threading
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from rarelang.ir.expr import Array
from rarelang.kernel.kernel import Kernel
from rarelang.targets.executable import LANES, Executable, Halt, Halted, Paths
from rarelang.targets.native import foreign
from rarelang.targets.native.emitter import CONTEXT_SLOTS, FAULT_VALUES, HALT_FLAG, HALTED, Linkage
from rarelang.targets.native.stages import module_text

_OPTIMISE_UP_TO = 600_000  # characters of text; beyond this, compiling well costs more than it saves
_POINTER, _INTEGER = ctypes.c_void_p, ctypes.c_int64
_STAGE = ctypes.CFUNCTYPE(_INTEGER, _POINTER, _INTEGER, _INTEGER, _POINTER, _POINTER, _POINTER, ctypes.c_double)
_LLVM_LOCK = threading.Lock()


@functools.cache
def host() -> tuple[str, str]:
    """The name and the features of the processor to build for."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


@functools.lru_cache(maxsize=64)
def _compile(text: str, cpu: str, features: str) -> tuple[Any, dict[str, Any]]:
    """The engine, which owns the code, and its entry points. Numbers are data, so a text often recurs."""
    level = 2 if len(text) < _OPTIMISE_UP_TO else 0
    machine = llvm.Target.from_default_triple().create_target_machine(cpu, features, opt=level, jit=True)
    # In the global context: the collector could free a context of its own before the engine that needs it.
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    passes = llvm.create_new_module_pass_manager()
    passes.add_always_inliner_pass()
    passes.add_sroa_pass()
    if level:
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=level)))
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return engine, {name: _STAGE(engine.get_function_address(name)) for name in ("start", "step", "finish")}


def _aligned(size: int) -> Array:
    spare = np.zeros(size + LANES, dtype=np.uint64)
    skipped = -spare.ctypes.data % (8 * LANES) // 8
    return spare[skipped : skipped + size]


class NativeExecutable(Executable):
    def __init__(self, kernel: Kernel) -> None:
        super().__init__(kernel)
        linkage = Linkage()
        text = module_text(kernel, linkage)
        with _LLVM_LOCK:
            for op, arity in linkage.foreign.items():
                llvm.add_symbol(f"foreign.{op}", foreign.address_of(op, arity))
            self._engine, self._stages = _compile(text, *host())
        self._checks = linkage.checks
        self._data = np.array(list(linkage.data.values()), dtype=float)
        self._tables = [np.ascontiguousarray(table.values, dtype=float) for table in linkage.tables]
        self._addresses = np.array([table.ctypes.data for table in self._tables], dtype=np.uint64)

    def generator(self, seed: np.random.SeedSequence, halt: Halt) -> tuple[Array, Halt]:
        context = _aligned(CONTEXT_SLOTS)
        context[: 4 * LANES] = seed.generate_state(4 * LANES, np.uint64)
        context[HALT_FLAG] = ctypes.addressof(halt.flag)
        return context, halt  # the flag must outlive its address

    def run_stage(self, stage: str, paths: Paths, generator: tuple[Array, Halt], step_limit: float = 0) -> None:
        context, table = generator[0], paths.table
        pointers = (self._data.ctypes.data, self._addresses.ctypes.data, context.ctypes.data)
        status = self._stages[stage](table.ctypes.data, table.shape[1], paths.count, *pointers, step_limit)
        if status == HALTED:
            raise Halted
        if status:
            check = self._checks[status - 1]
            raise check.error(context[FAULT_VALUES:][: len(check.values)].view(float))
