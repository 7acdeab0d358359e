"""Long vectors of known numbers, such as a column of data. They stay numbers for as long as they can.

A tensor has an expression for each element, which costs microseconds and hundreds of bytes.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from rarelang.errors import ModelError, Span
from rarelang.ir.expr import Array, Table
from rarelang.ir.operations import implementation
from rarelang.model.tensors import LARGEST_TENSOR, Tensor, describe, known_values, tabled
from rarelang.support.lazy import lazy

LONG, LONGEST = 1000, 5_000_000  # elements

_ELEMENTS_PER_TERM = 250
_WHAT_WORKS = (
    "a longer one takes an index, a slice, Empirical, len, sum, mean, sd, min and max, "
    "and arithmetic, comparisons and functions with known numbers"
)


class LongVector:
    def __init__(self, table: Table) -> None:
        self.table, self.values, self.shape = table, table.values, table.values.shape
        self._tensor: Tensor | None = None

    @property
    def cost(self) -> int:
        """Of one pass over it, in the terms that a model may write out."""
        return len(self.values) // _ELEMENTS_PER_TERM

    @lazy
    def in_order(self) -> Table:
        """NaN comes last."""
        return Table(f"{self.table.name}_in_order", np.sort(self.values))

    def tensor(self, span: Span) -> Tensor:
        if len(self.values) > LARGEST_TENSOR:
            message = f"{describe(self.shape)} is too large here: the limit is {LARGEST_TENSOR:,} elements"
            raise ModelError(message, span, _WHAT_WORKS)
        if self._tensor is None:
            self._tensor = tabled(self.table)
        return self._tensor


def of_table(table: Table) -> Tensor | LongVector:
    return LongVector(table) if table.values.ndim == 1 and table.values.size >= LONG else tabled(table)


def written_out(value: Any, span: Span) -> Any:
    return value.tensor(span) if isinstance(value, LongVector) else value


def numbers_of(value: Tensor | LongVector) -> Array | None:
    return value.values if isinstance(value, LongVector) else known_values(value)


def computed(operation: str, operands: Sequence[Any]) -> LongVector | None:
    """An operation on each element, if an operand is a long vector and all are known. A condition becomes 0 or 1."""
    shapes = {operand.shape for operand in operands if isinstance(operand, LongVector)}
    if len(shapes) != 1 or any(getattr(operand, "shape", None) not in ((), *shapes) for operand in operands):
        return None
    numbers = list(map(numbers_of, operands))
    if any(each is None or np.isnan(each).any() for each in numbers):  # written out, the fault gets its message
        return None
    with np.errstate(all="ignore"):
        return LongVector(Table("table", implementation(operation)(*numbers).astype(float, copy=False)))
