"""Formulas that differ only in their cells and their numbers, as one formula over the rows of a table."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from rarelang.ir.evaluate import Function
from rarelang.ir.expr import Array, Expr, Table, constant, rebuild, variable
from rarelang.ir.graph import is_known, postorder


class Template:
    """Each member has a row in `cells`, where it reads, and one in `numbers`."""

    def __init__(self, nodes: list[Expr], shape: list[Any], roots: list[int], label: Any) -> None:
        self._nodes, self._shape, self._roots, self.label = nodes, shape, roots, label
        self.members, self.cells, self.numbers = list[int](), list[list[int]](), list[list[float]]()

    @property
    def size(self) -> int:
        return len(self._nodes)

    @property
    def arity(self) -> int:
        return len(self.cells[0])

    def formulas(self, loaded: Sequence[Expr], row: Expr, own: Mapping[Expr, Expr] | None = None) -> list[Expr]:
        """Of the member in that row, whose cells hold `loaded`. `own` renames the first member's other variables."""
        columns = np.array(self.numbers).T
        numbers = [constant(x[0]) if (x == x[0]).all() else Table("own_number", x.copy())[row] for x in columns]
        made: list[Expr] = []
        cells = iter(loaded)

        def at(reference: Any) -> Expr:
            return (
                reference if isinstance(reference, Expr) else numbers[~reference] if reference < 0 else made[reference]
            )

        for node, entry in zip(self._nodes, self._shape, strict=True):
            if node.args:
                made.append(rebuild(node, tuple(map(at, entry[2]))))
            else:
                made.append(next(cells) if entry == "cell" else (own or {}).get(node, node))
        return list(map(at, self._roots))

    def values(self, memory: Array) -> Array:
        """A row for each member and a column for each formula. Any other variable counts as 1."""
        loaded, row = [variable("cell") for _ in range(self.arity)], variable("row")
        others = {node: constant(1) for node in self._nodes if not node.args}
        columns = memory[np.array(self.cells, dtype=int)].T
        rows = np.arange(len(self.members), dtype=float)
        return Function([row, *loaded], self.formulas(loaded, row, others)).stacked(rows, *columns)


class Templates:
    """Sorts members by the shape of their formulas. `places` has each member's template and row."""

    def __init__(self, addresses: Mapping[Expr, int]) -> None:
        self._addresses, self._numbers = addresses, dict[Hashable, int]()
        self.all, self.places = list[Template](), list[tuple[int, int]]()

    def add(
        self, roots: Sequence[Expr], kind: Hashable = None, label: Any = None, own: Sequence[Expr] = ()
    ) -> list[int]:
        """Returns the cells that it reads. Members of one `kind` correspond in their `own` variables."""
        nodes = [node for node in postorder(roots, is_known) if not node.known]
        position, numbers = {node: place for place, node in enumerate(nodes)}, list[float]()
        cells = [self._addresses[node] for node in nodes if node in self._addresses]

        def reference(node: Expr) -> Any:
            if node.value is None or node.is_bool:
                return position.get(node, node)
            numbers.append(node.value)
            return -len(numbers)

        def entry(node: Expr) -> Any:
            if node.args:
                return node.op, node.data, tuple(map(reference, node.args))
            return "cell" if node in self._addresses else next((k for k, x in enumerate(own) if x is node), node)

        shape, ends = list(map(entry, nodes)), list(map(reference, roots))
        number = self._numbers.setdefault((kind, *shape, *ends), len(self.all))
        if number == len(self.all):
            self.all.append(Template(nodes, shape, ends, label))
        template = self.all[number]
        template.members.append(len(self.places))
        self.places.append((number, len(template.cells)))
        template.cells.append(cells)
        template.numbers.append(numbers)
        return cells
