"""From LLVM text to code for this processor. Numbers are data, so a text often recurs, and its code is kept."""

from __future__ import annotations

import functools
import os
import threading
from collections.abc import Mapping
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from rarelang.errors import UsageError
from rarelang.support import cache
from rarelang.targets.native import foreign, runtime

PORTABLE = "generic"
_OPTIMISE_UP_TO = 600_000  # characters of text; beyond this, compiling well costs more than it saves
_LLVM_LOCK = threading.Lock()

Processor = tuple[str, str]  # its name and features


@functools.cache
def _host() -> Processor:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def processor() -> Processor:
    """The one to build for."""
    host, wanted = _host(), os.environ.get("RARELANG_CPU", "")
    if wanted not in ("", PORTABLE):
        raise UsageError(f"RARELANG_CPU must be {PORTABLE} or empty, not {wanted!r}")
    return (PORTABLE, "") if wanted else host


def _machine(built_for: Processor, level: int) -> Any:
    return llvm.Target.from_default_triple().create_target_machine(*built_for, opt=level, jit=True)


def _object_code(text: str, built_for: Processor) -> bytes:
    level = 2 if len(text) < _OPTIMISE_UP_TO else 0
    machine = _machine(built_for, level)
    # In the global context: the collector could free a context of its own before the module that needs it.
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    passes = llvm.create_new_module_pass_manager()
    passes.add_always_inliner_pass()
    passes.add_sroa_pass()
    if level:  # not instcombine, which is slow, and turns two range tests into ten operations on bits
        passes.add_simplify_cfg_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=level)))
    return machine.emit_object(module)


@functools.lru_cache(maxsize=64)
def _loaded(text: str, built_for: Processor) -> Any:
    key = cache.key_of("code", cache.fingerprint(), llvmlite.__version__, llvm.get_process_triple(), built_for, text)
    code = cache.load(key)
    if code is None:
        code = _object_code(text, built_for)
        cache.store(key, code)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(built_for, 0))
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine


@functools.cache
def _shared(name: str, built_for: Processor) -> Any:
    """Kept for good, since kernels hold its address."""
    return _loaded(runtime.shared_module(name), built_for)


def linked(text: str, foreign_functions: Mapping[str, int]) -> Any:
    """An engine that holds the code."""
    with _LLVM_LOCK:
        built_for = processor()
        for op, arity in foreign_functions.items():
            llvm.add_symbol(f"foreign.{op}", foreign.address_of(op, arity))
        for name in runtime.shared_in(text):
            llvm.add_symbol(f"shared.{name}", _shared(name, built_for).get_function_address(f"shared.{name}"))
        return _loaded(text, built_for)
