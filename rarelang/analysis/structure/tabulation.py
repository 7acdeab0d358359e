"""Variables that take few values, so that an expression of them can be worked out in advance, as a table."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from rarelang.errors import NotApplicable
from rarelang.ir.evaluate import Function
from rarelang.ir.expr import Array, Expr
from rarelang.ir.graph import variables
from rarelang.support.records import entity

LARGEST_TABLE = 6_000_000  # entries. More gives more models a tilt by quadrature, and takes more memory


@entity
class Axis:
    """`position` counts from 0, and `values` says what each variable is at each position."""

    position: Expr
    values: Mapping[Expr, Array]

    @classmethod
    def counting(cls, var: Expr, size: int, first: float = 0) -> Axis:
        """The axis on which `var` takes `size` whole values from `first` on."""
        return cls(var - first, {var: first + np.arange(size, dtype=float)})

    def __len__(self) -> int:
        return len(next(iter(self.values.values())))


def axes_of(root: Expr, axes: Sequence[Axis]) -> list[Axis] | None:
    """The axes that `root` varies along, or None if it reads something else."""
    needed = set(variables(root))
    used = [axis for axis in axes if not needed.isdisjoint(axis.values)]
    return used if needed <= {var for axis in used for var in axis.values} else None


def tabulate(root: Expr, axes: Sequence[Axis]) -> Array:
    """The value of `root` at each combination of positions, with an array axis for each of `axes`."""
    shape = [len(axis) for axis in axes]
    if math.prod(shape) > LARGEST_TABLE:
        raise NotApplicable("the table of a tilt by quadrature would be too large")
    inputs = {
        var: values.reshape(-1, *[1] * (len(axes) - 1 - place))
        for place, axis in enumerate(axes)
        for var, values in axis.values.items()
    }
    return np.broadcast_to(Function(list(inputs), [root])(*inputs.values())[0], shape).astype(float)
