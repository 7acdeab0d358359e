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

_FEW_VALUES = 50_000  # which Python works out in a small part of the time that SciPy takes to load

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
    return functools.partial(_by_size, operation) if operation in _IN_PYTHON else _in_scipy(operation)


def _in_scipy(operation: str) -> Callable[..., Any]:
    return getattr(importlib.import_module("scipy.special"), operation)


def _normal_quantile(p: float) -> float:
    import statistics

    return statistics.NormalDist().inv_cdf(p) if 0 < p < 1 else {0.0: -math.inf, 1.0: math.inf}.get(p, math.nan)


def _log_gamma(x: float) -> float:
    try:
        return math.lgamma(x)
    except (ValueError, OverflowError):
        return math.inf


_IN_PYTHON: dict[str, Callable[[float], float]] = {
    "ndtr": lambda x: 0.5 * math.erfc(-math.sqrt(0.5) * x),
    "ndtri": _normal_quantile,
    "gammaln": _log_gamma,
}


def _by_size(operation: str, values: Any) -> Any:
    """The choice goes by size alone, so that the digits do not depend on what has been imported."""
    if (array := np.asarray(values, dtype=float)).size > _FEW_VALUES:
        return _in_scipy(operation)(array)
    return np.fromiter(map(_IN_PYTHON[operation], array.ravel().tolist()), float).reshape(array.shape)[()]
