"""The primitive operations, each with its NumPy or SciPy meaning."""

from __future__ import annotations

import functools
import importlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

COMPARISONS = {"lt": "less", "le": "less_equal", "eq": "equal", "ne": "not_equal"}
CONNECTIVES = {"and": "logical_and", "or": "logical_or", "not": "logical_not"}
BOOLEAN = {*COMPARISONS, *CONNECTIVES, "isnan"}

_FEW_VALUES = 50_000  # of the normal law, which Python works out in a small part of the time that SciPy takes to load

_IN_PYTHON = ("ndtr", "ndtri")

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
    return functools.partial(_of_the_normal_law, operation) if operation in _IN_PYTHON else _in_scipy(operation)


def _in_scipy(operation: str) -> Callable[..., Any]:
    return getattr(importlib.import_module("scipy.special"), operation)


def _normal_quantile(p: float) -> float:
    import statistics

    return statistics.NormalDist().inv_cdf(p) if 0 < p < 1 else {0.0: -math.inf, 1.0: math.inf}.get(p, math.nan)


def _of_the_normal_law(operation: str, values: Any) -> Any:
    """The choice goes by size alone, so that the digits do not depend on what has been imported."""
    if (array := np.asarray(values, dtype=float)).size > _FEW_VALUES:
        return _in_scipy(operation)(array)
    if operation == "ndtr":
        found = 0.5 * np.fromiter(map(math.erfc, (-math.sqrt(0.5) * array).ravel().tolist()), float)
    else:
        found = np.fromiter(map(_normal_quantile, array.ravel().tolist()), float)
    return found.reshape(array.shape)[()]
