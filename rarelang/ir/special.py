"""The commonest functions of `scipy.special`, for a few values. That module takes as long to load as a short run."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

_ROOT_HALF, _LOG_ROOT_TWO_PI = math.sqrt(0.5), 0.5 * math.log(2 * math.pi)
_FACTORIALS = 4096
_FEW, _MANY = 12_000, 50_000  # values of a slow function and of a quick one, which take a tenth of that time


def _ndtr(x: float) -> float:
    return 0.5 * math.erfc(-_ROOT_HALF * x)


def _log_ndtr(x: float) -> float:
    if x > -37:
        return math.log1p(-_ndtr(-x)) if x > 0 else math.log(_ndtr(x))
    series = functools.reduce(lambda rest, odd: 1 - odd * rest / (x * x), (11, 9, 7, 5, 3, 1), 1.0)  # of Mills' ratio
    return -0.5 * x * x - math.log(-x) - _LOG_ROOT_TWO_PI + math.log(series)


@functools.cache
def _quantile_function() -> Callable[[float], float]:
    import statistics

    return statistics.NormalDist().inv_cdf


def _ndtri(p: float) -> float:
    return _quantile_function()(p) if 0 < p < 1 else {0.0: -math.inf, 1.0: math.inf}.get(p, math.nan)


def _ndtri_exp(y: float) -> float:
    if not y < -700:
        return _ndtri(math.exp(y)) if y < -1 else -_ndtri(-math.expm1(y)) if y <= 0 else math.nan
    x = -math.sqrt(2) * math.sqrt(-y)
    for _ in range(5 if x > -1e9 else 0):  # Newton's method
        x += (_log_ndtr(x) - y) / (x + 1 / x)
    return x


def _gammaln(x: float) -> float:
    try:
        return math.lgamma(x)
    except (ValueError, OverflowError):
        return math.inf


@functools.cache
def _log_factorials() -> Any:
    return np.fromiter(map(_gammaln, range(_FACTORIALS)), float)


ONE_BY_ONE = {"ndtr": _ndtr, "log_ndtr": _log_ndtr, "ndtri": _ndtri, "ndtri_exp": _ndtri_exp, "gammaln": _gammaln}


def of_a_few(operation: str, array: Any) -> Any | None:
    """None if they are too many. The choice goes by the values alone, so no digit depends on what has been imported."""
    if operation == "gammaln" and array.size > 16 and np.all((array < _FACTORIALS) & (array == np.floor(array))):
        return _log_factorials()[np.maximum(array, 0).astype(np.intp)]
    if array.size > (_MANY if operation in ("ndtr", "ndtri") else _FEW):
        return None
    return np.fromiter(map(ONE_BY_ONE[operation], array.ravel().tolist()), float).reshape(array.shape)[()]
