"""Every reachable state of a discrete model, as the nodes of a value function."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from rarelang.errors import NotApplicable
from rarelang.ir.expr import ZERO, Array, Expr, Table
from rarelang.ir.statements import Builder
from rarelang.support.lazy import lazy
from rarelang.support.records import entity

_LARGEST_INDEX = 4_000_000  # entries of a direct index. More spares the kernel a search, and takes more memory


@entity
class Lattice:
    """`states` has a row for each state. One is looked up by the ranks of its values, read as digits of a code."""

    states: Array
    is_exact = True

    @lazy
    def _levels(self) -> list[Array]:
        levels = [np.unique(column) for column in self.states.T]
        if math.prod(map(len, levels)) > 2**52:
            raise NotApplicable("the states are too varied to number")
        return levels

    @lazy
    def _codes(self) -> tuple[Array, Array]:
        codes = self._code(list(self.states.T))
        order = np.argsort(codes)
        return codes[order], order

    def _code(self, values: Sequence[Array]) -> Array:
        code = np.zeros(len(values[0]) if len(values) else len(self.states))
        for column, levels in zip(values, self._levels, strict=True):
            code = code * len(levels) + np.searchsorted((levels[1:] + levels[:-1]) / 2, column)
        return code

    def spread(self, values: Sequence[Array]) -> tuple[Array, Array]:
        codes, order = self._codes
        found = order[np.minimum(np.searchsorted(codes, self._code(values)), len(codes) - 1)]
        return found[:, None], np.ones((len(found), 1))

    def nearest(self, code: Builder, values: Sequence[Expr]) -> Expr:
        number = ZERO
        for value, levels in zip(values, self._levels, strict=True):
            if np.array_equal(levels, levels[0] + np.arange(len(levels))):
                place = value - levels[0]
            else:
                place = code.search(Table("levels", np.append(-np.inf, (levels[1:] + levels[:-1]) / 2)), (), value)
            number = number * len(levels) + place
        codes, order = self._codes
        if codes[-1] >= _LARGEST_INDEX:
            return Table("node_of_code", 1.0 * order)[code.search(Table("codes", codes), (), number)]
        dense = np.zeros(int(codes[-1]) + 1)
        dense[codes.astype(np.intp)] = order
        return Table("node_of_code", dense)[number]

    def smoothed(self, log_values: Array) -> Array:
        return log_values
