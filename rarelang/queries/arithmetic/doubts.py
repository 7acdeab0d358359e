"""Arrays of doubles that know where arithmetic has given out, and between which ends the true value then lies.

Ordinary rounding is not followed. A range opens only where a result underflows, overflows, reaches a limit that its
function never does, or loses a whole term of a sum. It closes again where that makes no difference.
"""

from __future__ import annotations

import itertools
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rarelang.ir.expr import Array, Expr
from rarelang.ir.operations import implementation

TINY, HUGE = sys.float_info.min, sys.float_info.max
_LAST_PLACES = 4 * sys.float_info.epsilon  # a lost term's range. Less can be rounded shut; more doubts near misses

_ORIGINS = itertools.count(1)

UNDERFLOWS = {"mul", "div", "pow", "exp", "ndtr", "gammaincinv", "gammainccinv", "betaincinv", "betainccinv"}
_OVERFLOWS = {"mul", "div", "pow", "exp", "expm1", "add", "sub"}
LIMITS = {"ndtr": (1,), "tanh": (-1, 1), "expm1": (-1,), "betaincinv": (1,), "betainccinv": (1,), "exp": (1,)}


class Value(NamedTuple):
    computed: Any
    low: Any
    high: Any
    cause: Expr | None = None  # where the arithmetic gave out; None if it did on no path
    origin: Any = 0  # on each path, a number that a value in doubt shares only with its copies

    @classmethod
    def sure(cls, computed: Any) -> Value:
        return cls(computed, computed, computed)

    @classmethod
    def between(cls, computed: Any, low: Any, high: Any, cause: Expr | None, origin: Any = None) -> Value:
        is_open = low < high
        if not is_open.any():
            return cls.sure(computed)
        low, high = np.where(is_open, low, computed), np.where(is_open, high, computed)
        return cls(computed, low, high, cause, next(_ORIGINS) if origin is None else origin)

    @property
    def doubted(self) -> int:
        return 0 if self.cause is None else int(np.count_nonzero(self.low < self.high))

    def at(self, rows: Array) -> Value:
        if self.cause is None:
            return Value.sure(self.computed[rows])
        origin = self.origin[rows] if np.ndim(self.origin) else self.origin
        return Value(self.computed[rows], self.low[rows], self.high[rows], self.cause, origin)


def operate(node: Expr, args: Sequence[Value]) -> Value:
    """NumPy's warnings must be off."""
    function = node.data.read if node.op == "lookup" else implementation(node.op)
    inputs = [arg.computed for arg in args]
    computed, unsure = function(*inputs), [arg for arg in args if arg.cause is not None]
    if not unsure:
        ends = _given_out(node.op, inputs, computed)
        return Value.sure(computed) if ends is None else Value.between(computed, *ends, node)
    cause = max(unsure, key=lambda arg: arg.doubted).cause if len(unsure) > 1 else unsure[0].cause
    return Value.between(computed, *_spread(node, function, args), cause, _copied(node.op, args))


def _copied(op: str, args: Sequence[Value]) -> Any:
    """The origin of a result that is surely one of its arguments, so that `x == max(x, y)` is no doubtful tie."""
    if op not in ("select", "min", "max"):
        return None
    a, b = args[-2:]
    if op == "select":
        is_first, is_second = args[0].low != 0, args[0].high == 0
    else:
        is_first, is_second = (a.low >= b.high, b.low >= a.high)[:: 1 if op == "max" else -1]
    return np.where(is_first | _are_copies(a, b), a.origin, np.where(is_second, b.origin, next(_ORIGINS)))


def _are_copies(a: Value, b: Value) -> Any:
    return (a.origin == b.origin) & (a.low < a.high) & (b.low < b.high)


def _given_out(op: str, inputs: Sequence[Any], result: Any) -> tuple[Any, Any] | None:
    """The ends of the true result of exact inputs, if on some path they are not the computed one."""
    if op not in UNDERFLOWS and op not in _OVERFLOWS and op not in LIMITS:
        return None
    size, low, high = np.abs(result), result, result
    under, over = size < TINY if op in UNDERFLOWS else False, size > HUGE if op in _OVERFLOWS else False
    if op in ("add", "sub"):
        stuck = (result == inputs[0]) | (size == np.abs(inputs[1]))
    else:
        stuck = size == 1 if op in LIMITS else False
    if not np.any(under | over | stuck):
        return None
    is_ordinary = np.True_  # a 0 or an infinity that goes in may come out
    for each in inputs:
        is_ordinary = is_ordinary & np.isfinite(each) & ((each != 0) | (op == "ndtr"))
    if not np.any(is_ordinary & (under | over | stuck)):
        return None
    if op in ("add", "sub"):
        first, second = inputs[0], inputs[1] if op == "add" else -inputs[1]
        lost = np.where(result == first, second, np.where(result == second, first, 0))
    else:
        lost = inputs[0] if op == "exp" else -result * np.isin(result, LIMITS.get(op, ()))
    other = np.where(stuck, result + np.sign(lost) * size * _LAST_PLACES, result)
    other = np.where(under, np.copysign(TINY, result), np.where(over, np.copysign(HUGE, result), other))
    own = np.where(under, np.copysign(0.0, result), result)
    low, high = np.where(own < other, own, other), np.where(own < other, other, own)
    return np.where(is_ordinary, low, result), np.where(is_ordinary, high, result)


def _spread(node: Expr, function: Any, args: Sequence[Value]) -> tuple[Any, Any]:
    """The ends of a result whose arguments are in doubt."""
    a, b = args[0], args[-1]
    match node.op:
        case "select":
            chosen = args[1]
            low = np.where(a.low, chosen.low, np.where(a.high, np.fmin(chosen.low, b.low), b.low))
            return low, np.where(a.low, chosen.high, np.where(a.high, np.fmax(chosen.high, b.high), b.high))
        case "lt" | "le" | "eq" | "ne":
            return _compared(node, a, b)
        case "isnan":
            return np.zeros_like(a.low, bool), np.isnan(a.computed) & (a.low < a.high)
        case "and" | "or" | "min" | "max" | "number":
            return function(*(arg.low for arg in args)), function(*(arg.high for arg in args))
    low, high = np.array(np.nan), np.array(np.nan)
    for corner in itertools.product(*([arg.low] if arg.cause is None else [arg.low, arg.high] for arg in args)):
        result = function(*corner)
        least, most = _given_out(node.op, corner, result) or (result, result)
        low, high = np.fmin(low, least), np.fmax(high, most)
    if node.op == "not":
        return low > 0, high > 0
    if node.op in ("abs", "pow"):
        low = np.where((a.low < 0) & (a.high > 0), np.fmin(low, 0), low)
    elif node.op == "sub":
        copies = _are_copies(a, b)
        low, high = np.where(copies, 0, low), np.where(copies, 0, high)
    elif node.op == "div":
        has_pole = (b.low < 0) & (b.high > 0)
        low, high = np.where(has_pole, -np.inf, low), np.where(has_pole, np.inf, high)
    return low, high


def _compared(node: Expr, a: Value, b: Value) -> tuple[Any, Any]:
    copies = _are_copies(a, b)
    if node.op == "lt":
        return a.high < b.low, (a.low < b.high) & ~copies
    if node.op == "le":
        return (a.high <= b.low) | copies, a.low <= b.high
    same, may_meet = (a.high <= b.low) & (b.high <= a.low) | copies, (a.low <= b.high) & (b.low <= a.high)
    return (same, may_meet) if node.op == "eq" else (~may_meet, ~same)
