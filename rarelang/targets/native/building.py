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
from rarelang.targets.native import foreign, object_code, runtime

PORTABLE = "generic"
_APART_FROM = 400_000  # characters. A process costs 0.1 s to start; a longer build in this one could not be stopped

_LLVM_LOCK = threading.RLock()  # held only for calls that are short
if hasattr(os, "register_at_fork"):  # or a child would be born with the lock of a thread that it does not have
    os.register_at_fork(before=_LLVM_LOCK.acquire, after_in_parent=_LLVM_LOCK.release)
    os.register_at_fork(after_in_child=_LLVM_LOCK._at_fork_reinit)  # type: ignore[attr-defined]

Processor = tuple[str, str]  # its name and features


@functools.cache
def _host() -> Processor:
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def processor() -> Processor:
    """The one to build for."""
    host, wanted = _host(), os.environ.get("RARELANG_CPU", "")
    if wanted not in ("", PORTABLE):
        raise UsageError(f"RARELANG_CPU must be {PORTABLE} or empty, not {wanted!r}")
    return (PORTABLE, "") if wanted else host


def _object_code(text: str, built_for: Processor, effort: str) -> bytes:
    if len(text) > _APART_FROM:
        from rarelang.support.apart import run_apart

        if (code := run_apart(object_code.__file__, (*built_for, effort), text.encode())) is not None:
            return code
    with _LLVM_LOCK:
        return object_code.object_code(text, *built_for, effort)


@functools.lru_cache(maxsize=64)
def _loaded(text: str, built_for: Processor, effort: str) -> Any:
    key = cache.key_of(
        "code", cache.fingerprint(), llvmlite.__version__, llvm.get_process_triple(), built_for, effort, text
    )
    code = cache.load(key)
    if code is None:
        code = _object_code(text, built_for, effort)
        cache.store(key, code)
    with _LLVM_LOCK:
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), object_code.machine_for(*built_for, 0))
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
    return engine


@functools.cache
def _shared(name: str, built_for: Processor) -> Any:
    """Kept for good, since kernels hold its address."""
    return _loaded(runtime.shared_module(name), built_for, object_code.TUNED)


def linked(text: str, foreign_functions: Mapping[str, int], effort: str) -> Any:
    """An engine that holds the code."""
    built_for = processor()
    addresses = {f"foreign.{op}": foreign.address_of(op, arity) for op, arity in foreign_functions.items()}
    with _LLVM_LOCK:
        for name in runtime.shared_in(text):
            addresses[f"shared.{name}"] = _shared(name, built_for).get_function_address(f"shared.{name}")
        for name, address in addresses.items():
            llvm.add_symbol(name, address)
    return _loaded(text, built_for, effort)
