"""The range of one operation, rounded outwards so that it holds both the true value and the computed one."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from rarelang.ir.bounds import ANY, Bounds, Range
from rarelang.ir.expr import Expr

_NEVER_ROUNDED = {"neg", "abs", "min", "max", "floor", "ceil", "rint", "number", "select", "lt", "and", "or", "not"}
_RATIONAL = {"add": operator.add, "sub": operator.sub, "mul": operator.mul, "div": operator.truediv}
_SLIP = 1e-12  # of a library function, relative. Less decides closer calls, and trusts each target's last digits
_LEAST = 1e-300  # below which a target may give 0


def enclosure(node: Expr, args: Sequence[Range]) -> Range:
    """`args` are the ranges of the node's arguments. NumPy's warnings must be off."""
    if node.op == "lookup":
        return _entries(node, args)
    if node.op == "div" and args[1].high == 0:  # the sign of a zero is not kept
        return ANY
    low, high = Bounds(dict(zip(node.args, args, strict=True))).of_operation(node)
    low, high = -math.inf if math.isnan(low) else low, math.inf if math.isnan(high) else high
    if node.op in _NEVER_ROUNDED:
        return Range(low, high)
    if node.op in _RATIONAL:
        return _outwards(node.op, args[0], args[1], low, high)
    if node.op == "pow" and 0 <= args[1].low == args[1].high and all(map(_is_small_whole, (*args[0], *args[1], high))):
        return Range(low, high) if _is_small_whole(low) else ANY
    is_positive = node.op in ("exp", "ndtr", "sqrt") or (node.op == "pow" and (args[0].low >= 0 or low > 0))
    is_positive = is_positive or (node.op == "pow" and args[1].low == args[1].high and args[1].low % 2 == 0)
    low, high = min(low, 1 / _LEAST), max(high, -1 / _LEAST)
    low, high = low - _SLIP * abs(low) - _LEAST, high + _SLIP * abs(high) + _LEAST
    return Range(max(low, 0.0) if is_positive else low, high)


def _is_small_whole(value: float) -> bool:
    return abs(value) < 2**26 and value % 1 == 0


def _outwards(op: str, a: Range, b: Range, low: float, high: float) -> Range:
    """An end moves by one place if some corner was rounded inwards to it."""
    if op != "div" and all(map(_is_small_whole, (*a, *b))):
        return Range(low, high)
    corners = [
        _RATIONAL[op](Fraction(x), Fraction(y))
        for x in {*a}
        for y in {*b}
        if math.isfinite(x) and math.isfinite(y) and (y or op != "div")
    ]
    if corners and min(corners) < low:
        low = math.nextafter(low, -math.inf)
    if corners and max(corners) > high:
        high = math.nextafter(high, math.inf)
    return Range(low, high)


def _entries(node: Expr, indices: Sequence[Range]) -> Range:
    table = node.data.values
    cuts = [[int(min(max(end, 0), size - 1)) for end in ends] for ends, size in zip(indices, table.shape, strict=True)]
    entries = table[tuple(slice(first, last + 1) for first, last in cuts)]
    return ANY if np.isnan(entries).any() else Range(float(entries.min()), float(entries.max()))
