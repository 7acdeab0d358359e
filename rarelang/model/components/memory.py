"""The components in each path's memory, with trees of their rates and tallies (Gibson and Bruck 2000).

A tree with n leaves has its nodes at 1 to 2n - 1, and node k joins nodes 2k and 2k + 1. A node is always worked out
afresh from its two children, so nothing is ever subtracted, and a tiny rate beside a large one keeps its digits.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import chain

import numpy as np

from rarelang.ir.expr import INF, ONE, ZERO, Array, Expr, Number, Table, constant, number, select
from rarelang.ir.maths import equal, floor, maximum, pick
from rarelang.ir.statements import Builder, Check
from rarelang.model.components.templates import Template, Templates
from rarelang.model.model import Memory

_INDEX = re.compile(r"\{\}|(?<=[\[ ])\d+(?=[\],)])")
_ABREAST = 0.25  # of the counted work, for a turn whose loads and stores are whole vectors


def column(name: str, values: Iterable[float]) -> Table:
    return Table(name, np.array(list(values), dtype=float))


def columns(name: str, rows: Sequence[Sequence[int]], blank: int = 0) -> list[Table]:
    return [column(name, (x[k] if k < len(x) else blank for x in rows)) for k in range(max(map(len, rows), default=0))]


class Cells:
    """First the `latents`, then a spare cell, and then the trees in the order in which they were added."""

    def __init__(self, latents: Sequence[Expr]) -> None:
        self.latents, self.spare, self.size = latents, len(latents), len(latents) + 1
        self.addresses = {var: place for place, var in enumerate(latents)}
        self.leaves, self._checks = Templates(self.addresses), Templates(self.addresses)
        self.trees = dict[Expr, tuple[int, int]]()  # where each starts, and its leaves
        self._leaves = list[tuple[int, int, bool]]()  # each one's tree, its node there, and whether that takes a max
        self._read, self._readers = list[list[int]](), defaultdict[int, list[int]](list)
        self._depths = defaultdict[int, int](int)  # by its root: the trees between each tree and the latents

    def add_tree(self, var: Expr, fold: str, terms: Sequence[Expr]) -> None:
        base = self.size
        for node, term in enumerate(terms, start=len(terms)):
            self._read.append(read := self.leaves.add([term]))
            for cell in read:
                self._readers[cell].append(len(self._leaves))
            self._depths[base + 1] = max(self._depths[base + 1], 1 + max((self._depths[x] for x in read), default=0))
            self._leaves.append((base, node, fold == "max"))
        self.trees[var], self.addresses[var], self.size = (base, len(terms)), base + 1, base + 2 * len(terms)

    def add_checks(self, var: Expr, checks: Sequence[Check]) -> None:
        """A tree holds the number of one that fails. The indices in a message are among its values."""
        for check in checks:
            given = iter(check.values)
            values = [next(given) if x == "{}" else constant(int(x)) for x in _INDEX.findall(check.message)]
            like = Check(check.failed, _INDEX.sub("{}", check.message), (), check.span, check.hint)
            self._checks.add([check.failed, *values], (like.message, like.span), like)
        self.add_tree(var, "max", [select(each.failed, place + 1, 0) for place, each in enumerate(checks)])

    def touched(self, cells: Iterable[int]) -> list[int]:
        """The leaves that a change of those cells can change."""
        found, waiting = set[int](), set(cells)
        while waiting:
            found.update(fresh := [leaf for leaf in self._readers[waiting.pop()] if leaf not in found])
            waiting.update(self._leaves[leaf][0] + 1 for leaf in fresh)
        return sorted(found)

    def with_tallies(self, memory: Array) -> Array:
        """A copy, with the root of each tree worked out in NumPy as a sum."""
        memory, roots = memory.copy(), np.array([base + 1 for base, _, _ in self._leaves], dtype=int)
        for _ in range(max(self._depths.values(), default=0)):
            values = np.zeros(len(roots))
            for template in self.leaves.all:
                values[template.members] = template.values(memory)[:, 0]
            memory[roots] = np.bincount(roots, values)[roots]
        return memory

    def loaded(self, code: Builder, memory: Memory, cells: Iterable[Number]) -> list[Expr]:
        return [memory.load(code, "cell", ZERO, number(each)) for each in cells]

    def _own(self, code: Builder, memory: Memory, template: Template, row: Expr) -> list[Expr]:
        return template.formulas(self.loaded(code, memory, (x[row] for x in columns("reads", template.cells))), row)

    def fill(self, code: Builder, memory: Memory, latent: Callable[[Expr], Expr], others: dict[Expr, Expr]) -> None:
        """All of them, from each latent's value by its number, and from `others` for some."""
        _each(code, self.spare, lambda inner, k: memory.store(inner, ZERO, k, latent(k)))
        for var, value in others.items():
            memory.store(code, ZERO, constant(self.addresses[var]), value)
        for depth in sorted({self._depths[base + 1] for base, _ in self.trees.values()}):
            for template in self.leaves.all:
                rows = [k for k, x in enumerate(template.members) if self._depths[self._leaves[x][0] + 1] == depth]
                if rows:
                    self._fill_leaves(code, memory, template, rows)
            self._fill_nodes(code, memory, [x for x in self.trees.values() if self._depths[x[0] + 1] == depth])

    def _fill_leaves(self, code: Builder, memory: Memory, template: Template, rows: list[int]) -> None:
        row, cell = column("row", rows), column("leaf", (sum(self._leaves[template.members[k]][:2]) for k in rows))
        _each(
            code,
            len(rows),
            lambda inner, k: memory.store(inner, ZERO, cell[k], *self._own(inner, memory, template, row[k])),
        )

    def _fill_nodes(self, code: Builder, memory: Memory, trees: list[tuple[int, int]]) -> None:
        takes_max = {base: is_max for base, _, is_max in self._leaves}
        nodes = [(base + k, base + 2 * k, takes_max[base]) for base, size in trees for k in range(size - 1, 0, -1)]
        if nodes:
            parent, child, is_max = columns("node", nodes)

            def join(inner: Builder, k: Expr) -> None:
                left, right = self.loaded(inner, memory, (child[k], child[k] + 1))
                memory.store(inner, ZERO, parent[k], _joined(left, right, is_max, k))

            _each(code, len(nodes), join)

    def refresh(self, code: Builder, memory: Memory, touched: Sequence[Sequence[int]], which: Expr) -> None:
        """The leaves in one of those lists, and the nodes above them."""
        depths = [self._depths[base + 1] for base, _, _ in self._leaves]
        for depth in sorted(set(depths)):  # each has few templates, and a turn works out all that it may need
            own = [[leaf for leaf in each if depths[leaf] == depth] for each in touched]
            if any(own):
                self._refresh(code, memory, own, which)

    def _refresh(self, code: Builder, memory: Memory, touched: list[list[int]], which: Expr) -> None:
        ends, order = column("first_touched", np.cumsum([0, *map(len, touched)])), sorted({*chain(*touched)})
        listed = column("touched", np.searchsorted(order, [*chain(*touched)]))
        reads = columns("reads", [self._read[leaf] for leaf in order])
        used, numbers = np.unique([self.leaves.places[leaf][0] for leaf in order], return_inverse=True)
        kinds, rows = column("shape", numbers), column("row", (self.leaves.places[leaf][1] for leaf in order))
        bases, nodes, is_max = columns("tree", [self._leaves[leaf] for leaf in order])
        height = float(np.mean(np.log2(nodes.values)))

        def turn(outer: Builder, k: Expr) -> list[Expr]:
            leaf = listed[ends[which] + k]
            loaded, base = self.loaded(outer, memory, (each[leaf] for each in reads)), bases[leaf]
            value = pick(kinds[leaf], [self.leaves.all[each].formulas(loaded, rows[leaf])[0] for each in used])
            (old,) = self.loaded(outer, memory, [base + nodes[leaf]])
            memory.store(outer, ZERO, base + nodes[leaf], value)

            def climb(inner: Builder, _: Expr, node: Expr, below: Expr) -> list[Expr]:
                parent = floor(0.5 * node)
                (sibling,) = self.loaded(inner, memory, [base + (4 * parent + 1 - node)])
                memory.store(inner, ZERO, base + parent, joined := _joined(below, sibling, is_max, leaf))
                return [parent, joined]

            first = {"node": select(equal(value, old), 1, nodes[leaf]), "below": value}
            outer.loop(
                first, lambda _, node, __: node > 1, climb, "level", height / 3 + 1
            )  # most leaves keep their value
            return []

        usual = float(np.median(list(map(len, touched)))) + 1
        code.loop({}, lambda k: k < ends[which + 1] - ends[which], turn, "touch", usual)

    def picked(self, code: Builder, memory: Memory, trees: Sequence[Expr], which: Expr, u: Expr) -> Expr:
        """A leaf of one of those trees, by its share of the sum. Its number counts on from tree to tree."""
        bases, sizes = columns("tree", [self.trees[each] for each in trees])
        base, size, first = bases[which], sizes[which], column("first", np.cumsum(sizes.values) - sizes.values)[which]

        def descend(inner: Builder, _: Expr, node: Expr, rest: Expr) -> list[Expr]:
            left, right = self.loaded(inner, memory, (base + 2 * node, base + 2 * node + 1))
            goes_right = (rest >= left) & (right > 0)  # rounding must not lead to a rate of 0
            return [2 * node + goes_right, select(goes_right, rest - left, rest)]

        initial = {"node": ONE, "rest": u * self.loaded(code, memory, [base + 1])[0]}
        height = float(np.log2(sizes.values.max())) + 1
        node, _ = code.loop(initial, lambda _, node, __: node < size, descend, "level", height)
        return first + (node - size)

    def check(self, code: Builder, memory: Memory, var: Expr) -> None:
        """Raises the error of the check that the tree holds."""
        (failing,), (kinds, rows) = (
            self.loaded(code, memory, [self.addresses[var]]),
            columns("shape", self._checks.places),
        )

        def report(inner: Builder, _: Expr) -> list[Expr]:
            for kind, template in enumerate(self._checks.all):
                _, *values = self._own(inner, memory, template, rows[failing - 1])
                like = template.label
                inner.check(equal(kinds[failing - 1], kind), like.message, values, like.span, like.hint)
            return []

        code.loop({}, lambda turn: (turn < 1) & (failing > 0) & (failing < INF), report, "fault", 1e-3)


def _each(code: Builder, count: int, act: Callable[[Builder, Expr], None]) -> None:
    def turn(inner: Builder, index: Expr) -> list[Expr]:
        act(inner, index)
        return []

    code.loop({}, lambda index: index < count, turn, "item", _ABREAST * count)


def _joined(left: Expr, right: Expr, is_max: Table, row: Expr) -> Expr:
    return select(is_max[row] > 0, maximum(left, right), left + right) if is_max.values.any() else left + right
