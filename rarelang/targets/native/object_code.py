"""From LLVM text to an object file. It imports nothing of rarelang, so that it also starts quickly as a script."""

from __future__ import annotations

import functools
import sys
from typing import Any

import llvmlite.binding as llvm

QUICK, TUNED = "quick", "tuned"  # the first builds in a quarter of the time. Both compute the same bits
_OPTIMISE_UP_TO = 600_000  # characters of text; beyond this, compiling well costs more than it saves


def machine_for(processor: str, features: str, level: int) -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_default_triple().create_target_machine(processor, features, opt=level, jit=True)


_kept_machine = functools.cache(machine_for)  # an engine, though, owns its machine


def object_code(text: str, processor: str, features: str, effort: str = TUNED) -> bytes:
    level = 2 if effort == TUNED and len(text) < _OPTIMISE_UP_TO else 0
    machine = _kept_machine(processor, features, level)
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


if __name__ == "__main__":
    sys.stdout.buffer.write(object_code(sys.stdin.buffer.read().decode(), *sys.argv[1:]))
