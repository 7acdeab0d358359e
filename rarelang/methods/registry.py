"""The methods by name."""

from __future__ import annotations

import importlib
from collections.abc import Callable

from rarelang.ir.expr import Expr
from rarelang.methods.job import Job
from rarelang.methods.plan import Strategy

Steer = Callable[[Job, Expr], Strategy]

METHODS = (
    *("auto", "naive", "tilt", "mixture", "partition", "big-jump", "conditional"),
    *("doob", "duo", "duo-ce", "likely-paths", "splitting"),
)


def steering(method: str) -> Steer:
    return importlib.import_module(f"rarelang.methods.{method.replace('-', '_')}").steer
