"""A language and compiler for rare-event simulation."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from rarelang.errors import ModelError, UsageError
from rarelang.version import __version__

if TYPE_CHECKING:
    from rarelang.api import Estimator, Model, load, loads
    from rarelang.report.results import Estimate, Results
    from rarelang.report.sweeps import Sweep

__all__ = [
    "Estimate",
    "Estimator",
    "Model",
    "ModelError",
    "Results",
    "Sweep",
    "UsageError",
    "__version__",
    "load",
    "loads",
]


def __getattr__(name: str) -> Any:
    """The compiler loads on first use, so that `rarelang --help` is quick."""
    if name in __all__:
        return getattr(importlib.import_module("rarelang.api"), name)
    raise AttributeError(f"module 'rarelang' has no attribute {name!r}")


def load_ipython_extension(shell: Any) -> None:
    """For `%load_ext rarelang`."""
    importlib.import_module("rarelang.cli.magic").register(shell)


def __dir__() -> list[str]:
    return __all__
