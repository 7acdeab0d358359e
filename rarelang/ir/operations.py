"""The primitive operations, each with its NumPy or SciPy meaning."""

from __future__ import annotations

import functools
import importlib
from collections.abc import Callable
from typing import Any

import numpy as np

from rarelang.ir import special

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


def implementation(operation: str) -> Callable[..., Any]:
    return operation if callable(operation) else _built_in(operation)


@functools.cache
def _built_in(operation: str) -> Callable[..., Any]:
    """Any operation that NumPy lacks is the function of that name in `scipy.special`, which is slow to import."""
    if operation in IN_NUMPY:
        return getattr(np, IN_NUMPY[operation])
    return functools.partial(_by_size, operation) if operation in special.ONE_BY_ONE else _in_scipy(operation)


def _in_scipy(operation: str) -> Callable[..., Any]:
    return getattr(importlib.import_module("scipy.special"), operation)


def _by_size(operation: str, values: Any) -> Any:
    found = special.of_a_few(operation, array := np.asarray(values, dtype=float))
    return _in_scipy(operation)(array) if found is None else found
