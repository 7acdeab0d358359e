"""Faults of rarelang's own, as opposed to those of a model."""

from __future__ import annotations

import os

from rarelang.errors import ModelError, UsageError
from rarelang.support.budget import Halted, OverBudget

_DEBUG = "RARELANG_DEBUG"


def described(error: Exception) -> str:
    """Words for an exception that nothing expected. Any other is raised again, and with RARELANG_DEBUG so is this."""
    if isinstance(error, Halted | OverBudget | ModelError | UsageError) or os.environ.get(_DEBUG, "0") not in ("", "0"):
        raise error
    cause = str(error).partition("\n")[0][:120]
    return f"{type(error).__name__}: {cause}" if cause else type(error).__name__


ADVICE = f"that is a fault of rarelang, and {_DEBUG}=1 shows where"
