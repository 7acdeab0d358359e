"""The ways in which a loop makes one value of the items of its turns."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from rarelang.ir.expr import Expr, apply, select
from rarelang.ir.maths import isnan, maximum, minimum


class Fold(NamedTuple):
    neutral: float
    step: Callable[[Expr, Expr], Expr]  # from the value so far and an item. It is associative


FOLDS = {
    "sum": Fold(0.0, lambda so_far, item: apply("add", so_far, item)),
    "prod": Fold(1.0, lambda so_far, item: apply("mul", so_far, item)),
    "min": Fold(math.inf, minimum),
    "max": Fold(-math.inf, maximum),
    "last": Fold(math.nan, lambda so_far, item: select(isnan(item), so_far, item)),  # that is defined
    "final": Fold(math.nan, lambda _, item: item),
}

KEEPING = ("keep", "sort", "argsort")
"""These give an array. Its variable holds where the array starts, and has the range and the tails of an element."""
