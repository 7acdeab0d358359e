"""Interval arithmetic: a range that holds every defined value of an expression. A condition lies in [0, 1]."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from rarelang.ir.expr import Expr
from rarelang.ir.graph import postorder
from rarelang.ir.operations import implementation


class Range(NamedTuple):
    low: float
    high: float

    def join(self, other: Range) -> Range:
        return Range(min(self.low, other.low), max(self.high, other.high))


ANY, EITHER = Range(-math.inf, math.inf), Range(0.0, 1.0)

_ROUNDING = 1e-9  # a tolerance: a long sum may round to beyond the product that bounds it

# Increasing functions, with the least argument at which each is defined.
_INCREASING = {
    **dict.fromkeys(("exp", "expm1", "tanh", "arctan", "floor", "ceil", "rint", "ndtr", "number"), -math.inf),
    **{"sqrt": 0.0, "log": 0.0, "ndtri": 0.0, "log1p": -1.0, "log10": 0.0},
}


class Bounds:
    """The ranges of expressions, given those of their variables."""

    def __init__(self, ranges: Mapping[Expr, Range] | None = None) -> None:
        self.ranges = dict(ranges or {})

    def __call__(self, root: Expr) -> Range:
        ranges = self.ranges
        with np.errstate(all="ignore"):
            for node in postorder([root], lambda node: node in ranges or node.known):
                if node not in ranges:
                    low, high = self.of_operation(node)
                    ranges[node] = Range(-math.inf if math.isnan(low) else low, math.inf if math.isnan(high) else high)
        return ranges[root]

    def of_operation(self, node: Expr) -> tuple[float, float]:
        """From the ranges of its arguments, which must be known. An end may be NaN."""
        if (ends := getattr(node.op, "ends", None)) is not None:  # it is sealed
            return ends
        if node.value is not None:
            return node.value, node.value
        if node.op == "lookup":
            return node.data.ends
        if not node.args:
            return EITHER if node.is_bool else ANY
        a, b = self.ranges[node.args[0]], self.ranges[node.args[-1]]
        if node.op in _INCREASING:
            function, least = implementation(node.op), _INCREASING[node.op]
            low, high = float(function(max(a.low, least))), float(function(max(a.high, least)))
            return low, high
        match node.op:
            case "add":
                return a.low + b.low, a.high + b.high
            case "sub":
                return a.low - b.high, a.high - b.low
            case "neg":
                return -a.high, -a.low
            case "abs":
                return _magnitude(a)
            case "mul":
                return _power(a, Range(2, 2)) if node.args[0] is node.args[1] else _product(a, b)
            case "div":
                return _quotient(a, b)
            case "pow":
                return _power(a, b)
            case "min" | "and":
                return min(a.low, b.low), min(a.high, b.high)
            case "max" | "or":
                return max(a.low, b.low), max(a.high, b.high)
            case "not":
                return 1 - a.high, 1 - a.low
            case "lt":
                return float(a.high < b.low), float(a.low < b.high)
            case "le":
                return float(a.high <= b.low), float(a.low <= b.high)
            case "eq" | "ne":
                same, may_meet = a.low == a.high == b.low == b.high, a.low <= b.high and b.low <= a.high
                return (float(same), float(may_meet)) if node.op == "eq" else (float(not may_meet), float(not same))
            case "select":
                chosen = self.ranges[node.args[1]]
                return chosen if a.low else chosen.join(b) if a.high else b
            case "sin" | "cos":
                return -1.0, 1.0
            case "arctan2":
                return -math.pi, math.pi
            case "mod":
                return _remainder(a, b, is_whole(node, ()))
            case "element":
                return a
            case "fold":
                return range_of_fold(node.data[2], a, node.data[1], b.low)
        return EITHER if node.is_bool else ANY


def range_of_fold(fold: str, item: Range, most: float, fewest: float) -> Range:
    """Of between `fewest` and `most` items."""
    match fold:
        case "sum" | "cumsum":
            low, high = _product(Range(fewest if fold == "sum" else 1, most), item)
            slack = 0 if low % 1 == 0 and high % 1 == 0 and item.low % 1 == item.high % 1 == 0 else _ROUNDING
            return Range(
                *(end + side * slack * abs(end) if math.isfinite(end) else end for end, side in ((low, -1), (high, 1)))
            )
        case "prod":
            return Range(0.0, 1.0 if item.high <= 1 else math.inf) if item.low >= 0 else ANY
        case "argsort":
            return Range(0.0, most - 1.0)
    return item


def _remainder(a: Range, b: Range, is_of_whole_numbers: bool) -> Range:
    if a.low >= 0 and a.high < b.low:
        return a
    return Range(min(b.low + is_of_whole_numbers, 0.0), max(b.high - is_of_whole_numbers, 0.0))


def _magnitude(a: Range) -> Range:
    return Range(max(a.low, -a.high, 0.0), max(-a.low, a.high))


def _product(a: Range, b: Range) -> Range:
    corners = [x * y if x and y else 0.0 for x in a for y in b]
    return Range(min(corners), max(corners))


def _quotient(a: Range, b: Range) -> Range:
    if b.low < 0 <= b.high:
        return ANY
    corners = [float(np.divide(x, y + 0.0)) if x else 0.0 for x in a for y in b]
    defined = [corner for corner in corners if not math.isnan(corner)]
    return Range(min(defined), max(defined)) if defined else ANY


def _power(base: Range, exponent: Range) -> Range:
    if base.low < 0:
        if exponent.low != exponent.high:
            return ANY
        if exponent.low % 2 == 0:
            base = _magnitude(base)
        elif exponent.low % 1:
            base = Range(0.0, max(base.high, 0.0))
        elif exponent.low < 0:
            return ANY
    corners = [float(np.power(x, y, dtype=float)) for x in base for y in exponent]
    return Range(min(corners), max(corners))


_KEEPS_WHOLE = ("add", "sub", "mul", "neg", "abs", "min", "max", "mod", "fold")


def is_whole(root: Expr, whole_variables: Collection[Expr]) -> bool:
    """Whether every value of `root` is a whole number, given the variables of which that is so."""
    whole: dict[Expr, bool] = {}
    for node in postorder([root], lambda node: node.known or node.op not in (*_KEEPS_WHOLE, "select")):
        if node.value is not None:
            whole[node] = node.value % 1 == 0 or abs(node.value) == np.inf
        elif node.op == "lookup":
            whole[node] = node.data.is_whole
        elif node.op == "element":
            whole[node] = is_whole(node.args[0], whole_variables)
        elif node.op == "fold" and node.data[2] == "argsort":
            whole[node] = True
        elif node.op in (*_KEEPS_WHOLE, "select"):
            whole[node] = all(whole[arg] for arg in node.args)
        else:
            whole[node] = node.is_bool or node.op in ("floor", "ceil", "rint", "number") or node in whole_variables
    return whole[root]
