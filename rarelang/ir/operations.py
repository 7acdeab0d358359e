"""The primitive operations, each with its NumPy or SciPy meaning."""

from __future__ import annotations

import functools
import importlib
from collections.abc import Callable
from typing import Any

import numpy as np

COMPARISONS = {"lt": "less", "le": "less_equal", "eq": "equal", "ne": "not_equal"}
CONNECTIVES = {"and": "logical_and", "or": "logical_or", "not": "logical_not"}
BOOLEAN = {*COMPARISONS, *CONNECTIVES, "isnan"}

IN_NUMPY = {
    **COMPARISONS,
    **CONNECTIVES,
    "add": "add",
    "sub": "subtract",
    "mul": "multiply",
    "div": "divide",
    "neg": "negative",
    "pow": "power",
    "min": "minimum",
    "max": "maximum",
    "select": "where",
    "number": "float64",
    **{name: name for name in ("abs", "sqrt", "exp", "log", "log1p", "expm1", "floor", "ceil", "rint", "isnan")},
    **{name: name for name in ("sin", "cos", "tan", "tanh", "arctan", "arctan2", "log10", "mod", "fmod")},
}


@functools.cache
def implementation(operation: str) -> Callable[..., Any]:
    """Any operation that NumPy lacks is the function of that name in `scipy.special`, which is slow to import."""
    if operation in IN_NUMPY:
        return getattr(np, IN_NUMPY[operation])
    return getattr(importlib.import_module("scipy.special"), operation)
