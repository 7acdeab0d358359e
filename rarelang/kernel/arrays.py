"""Where the arrays of a path lie in its memory, and the code that reads, writes and sorts them."""

from __future__ import annotations

import numpy as np

from rarelang.ir.expr import ZERO, Expr, Table, constant, select, variable
from rarelang.ir.maths import equal, floor, minimum
from rarelang.ir.statements import ABREAST, ARRAYS, Block, Builder


class Arrays:
    """An array's variable holds its offset from the path's `first_cell`, so that a path can be copied."""

    def __init__(self) -> None:
        self.cells = 0
        self.first_cell = variable("first_cell")
        self.clock: Expr | None = None  # in the step, where an array must outlive the making of the next

    def opening(self, first_cell: Expr) -> Block:
        """Sets that variable, once all arrays have their place."""
        code = Builder()
        path = code.noise("path")
        row = floor(path / ABREAST) * ABREAST
        code.assign(first_cell, ABREAST + row * self.cells + (path - row), "of this path's arrays")
        return code.block

    def allocated(self, size: int) -> Expr:
        start, self.cells = constant(self.cells, "offset"), self.cells + size * (1 if self.clock is None else 2)
        return start if self.clock is None else start + size * (self.clock - 2 * floor(self.clock / 2))

    def reserve(self, cells: int) -> None:
        """The first ones, for a model that has no arrays."""
        self.cells = max(self.cells, cells)

    def _cell(self, array: Expr, position: Expr) -> Expr:
        return self.first_cell + ABREAST * (array + position)

    def load(self, code: Builder, name: str, array: Expr, position: Expr) -> Expr:
        with code.using(ARRAYS):
            return code.load(name, self._cell(array, position))

    def store(self, code: Builder, array: Expr, position: Expr, value: Expr) -> None:
        with code.using(ARRAYS):
            code.store(self._cell(array, position), value)

    def sort(self, code: Builder, keys: Expr, size: int, order: Expr | None = None) -> None:
        """In place, by Batcher's bitonic network, which is the same for all paths. `order` follows, and breaks ties."""
        widths = [(2**step, step == stage) for stage in range((size - 1).bit_length()) for step in range(stage, -1, -1)]
        half, is_mirrored = (
            Table(name, np.array(column, dtype=float))
            for name, column in zip(("half", "mirrored"), zip(*widths, strict=True), strict=True)
        )
        pairs = 2 ** ((size - 1).bit_length() - 1)

        def sweep(outer: Builder, number: Expr) -> list[Expr]:
            def exchange(inner: Builder, pair: Expr) -> list[Expr]:
                width = half[number]
                block = floor(pair / width) * width
                low = pair + block
                high = select(is_mirrored[number] > 0, 3 * block + 2 * width - 1 - pair, low + width)
                places = [minimum(each, size - 1) for each in (low, high)]
                arrays = [keys] if order is None else [keys, order]
                values = [[self.load(inner, "value", array, place) for place in places] for array in arrays]
                (a, b), (first, second) = values[0], values[-1]
                with inner.under(
                    (high < size) & (b < a if order is None else (b < a) | (equal(a, b) & (second < first)))
                ):
                    for array, both in zip(arrays, values, strict=True):
                        for place, value in zip(places, both[::-1], strict=True):
                            self.store(inner, array, place, value)
                return []

            return outer.loop({}, lambda pair: pair < pairs, exchange, "pair", pairs, folds=())

        code.loop({}, lambda number: number < len(widths), sweep, "sweep", len(widths))


def within(position: Expr, size: int) -> Expr:
    """A path on which a branch is not taken may hold any index."""
    return select(position > 0, minimum(position, size - 1), ZERO)
