"""From a kernel to an executable, on the target of that name. Each target loads on first use."""

from __future__ import annotations

import math

from rarelang.kernel.program import Kernel
from rarelang.targets.executable import Executable

TARGETS = ("native", "numpy")


def prepare(kernel: Kernel, target: str, *, work: float = math.inf, is_brief: bool = False) -> Executable:
    """For a first run of that much `work`. A kernel that `is_brief` runs so little that rewriting it would not pay."""
    if target == "native" and not kernel.externs:  # those want whole batches
        from rarelang.targets.native.jit import NativeExecutable

        (executable := NativeExecutable(kernel, is_brief)).expect(work)
        return executable
    from rarelang.targets.numpy.running import NumpyExecutable

    return NumpyExecutable(kernel)
