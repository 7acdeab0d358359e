"""From a kernel to an executable, on the target of that name. Each target loads on first use."""

from __future__ import annotations

from rarelang.kernel.program import Kernel
from rarelang.targets.executable import Executable

TARGETS = ("native", "numpy")


def prepare(kernel: Kernel, target: str, *, is_brief: bool = False) -> Executable:
    """A kernel that `is_brief` runs so little that tuning it would not pay."""
    if target == "native" and not kernel.externs:  # those want whole batches
        from rarelang.targets.native.jit import NativeExecutable

        return NativeExecutable(kernel, is_brief)
    from rarelang.targets.numpy.running import NumpyExecutable

    return NumpyExecutable(kernel)
