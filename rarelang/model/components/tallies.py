"""Finds the sums and the extremes over many components, so that each can be kept up to date term by term."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rarelang.ir.bounds import Bounds, Range, is_whole
from rarelang.ir.expr import ONE, ZERO, Expr, constant, number, rebuild, variable
from rarelang.ir.graph import Substitution, is_known, operands, postorder, substitute, variables
from rarelang.ir.linear import linear_form
from rarelang.ir.maths import total
from rarelang.model.long_arrays import LONG

FEW = 12  # conditions that methods follow one by one. With more, they follow how many are how near
_RUNGS = 20  # distances from its condition at which a component is counted
_DECIMALS = 7
_FAMILIES = {"add": "add", "sub": "add", "min": "min", "max": "max", "and": "and", "or": "or"}


class Tally(NamedTuple):
    var: Expr
    fold: str  # sum or max
    terms: list[Expr]


class Tallies:
    """`initial` has each cell's value at time 0. `roots` are all that will be rewritten."""

    def __init__(
        self, initial: Mapping[Expr, Expr], ranges: Mapping[Expr, Range], whole: set[Expr], roots: Iterable[Expr]
    ) -> None:
        self.all, self.bounds, self.whole = dict[tuple[object, ...], Tally](), Bounds(ranges), set(whole)
        self._at_start, self._seen = Substitution(initial), dict[Expr, Expr]()
        self.inner = Substitution({})
        """Rewrites a formula of the cells as one of few cells and of tallies."""
        nodes, widths = postorder(roots := list(roots), is_known), dict[Expr, int]()
        uses = Counter(arg for node in nodes for arg in node.args)
        inside = {x for node in nodes for x in node.args if _FAMILIES.get(x.op) == _FAMILIES.get(node.op, "")}
        inside -= set(roots)
        for node in (each for each in nodes if each.op in _FAMILIES and not each.known):
            is_like = [_FAMILIES.get(x.op) == _FAMILIES[node.op] and x in widths for x in node.args]
            width = sum(widths[x] if like else not x.known for x, like in zip(node.args, is_like, strict=True))
            if width < LONG or (node in inside and uses[node] == 1):
                widths[node] = width
            elif initial.keys() >= set(variables(node)):
                self.inner.add(node, self._of_nest(node))

    def _tally(self, fold: str, terms: Sequence[Expr], name: str = "") -> Expr:
        terms = [self.inner(number(each)) for each in terms]
        if (key := (fold, *terms)) not in self.all:
            array = variables(terms[0])[0].data.partition("[")[0]
            self.all[key] = Tally(var := variable(f"{name or fold}_of_{array}"), fold, terms)
            join: Callable[[Iterable[float]], float] = sum if fold == "sum" else max
            low, high = map(join, zip(*map(self.bounds, terms), strict=True))
            self.bounds.ranges[var] = Range(low if low == low else -math.inf, high if high == high else math.inf)
            self.whole.update([var] * all(is_whole(each, self.whole) for each in terms))
        return self.all[key].var

    def _of_nest(self, node: Expr) -> Expr:
        if _FAMILIES[node.op] == "add":
            form = linear_form(node, lambda each: not each.known)
            rest = form.pop(ONE, ZERO)
            form = {term: factor for term, factor in form.items() if factor.value != 0}
            factors = np.array([float(each) for each in form.values()])
            # Tenths are counted as whole numbers, so that the sum does not round across a threshold by its order.
            scales = (
                10**k for k in range(_DECIMALS) if np.allclose(factors * 10**k, np.rint(factors * 10**k), 1e-13, 0)
            )
            if (scale := next(scales, 1)) > 1:
                form = dict(zip(form, map(constant, np.rint(factors * scale)), strict=True))
            return rest + (
                self._tally("sum", [factor * term for term, factor in form.items()]) / scale if form else ZERO
            )
        parts = [each for each in operands(node) if not each.known]
        if node.is_bool:
            count = self._tally("sum", parts if node.op == "or" else [~each for each in parts], "count")
            return count > 0 if node.op == "or" else count <= 0
        extreme = self._tally("max", parts) if node.op == "max" else -self._tally("max", [-x for x in parts], "min")
        for fixed in (each for each in operands(node) if each.known):
            extreme = rebuild(node, (extreme, fixed))
        return extreme

    def outer(self, node: Expr) -> Expr:
        """As `inner`, with short sums as tallies too, so that a stop or a query reads as few numbers as it can."""
        if node.known or not node.args:
            return node
        if node not in self._seen:
            self._seen[node] = self._outer(node)
        return self._seen[node]

    def _outer(self, node: Expr) -> Expr:
        if len(ways := _ways(node)) > FEW and (ladder := self._ladder(ways)) is not None:
            return ladder
        if node.op not in _FAMILIES:
            return rebuild(node, tuple(map(self.outer, node.args)))
        parts = operands(node)
        if _FAMILIES[node.op] == "add" or len(parts) > FEW:
            return self._of_nest(node)
        return substitute(node, {each: self.outer(each) for each in parts})

    def _ladder(self, ways: Sequence[Expr]) -> Expr | None:
        """That any of many counts reaches its level, by how many are within 0, 1, 2, ... of theirs."""
        if not all(x.op in ("lt", "le") and all(is_whole(side, self.whole) for side in x.args) for x in ways):
            return None
        starts = (self._at_start(each.args[0] - each.args[1] + (each.op == "lt")).value for each in ways)
        furthest = max(_RUNGS if each is None else each for each in starts)
        shortfalls = [self.outer(each.args[0]) - self.outer(each.args[1]) + (each.op == "lt") for each in ways]
        rungs = range(int(min(max(furthest, 1), _RUNGS)))
        counts = [self._tally("sum", [each <= rung for each in shortfalls], f"within_{rung}") for rung in rungs]
        return total(count > 0 for count in counts) >= len(rungs)


def _ways(node: Expr) -> list[Expr]:
    """The conditions of which any one makes it hold."""
    if node.op == "or":
        return [way for each in operands(node) for way in _ways(each)]
    if node.op in ("lt", "le") and node.args[0].known and node.args[1].op == "max":
        return [rebuild(node, (node.args[0], each)) for each in operands(node.args[1])]
    if node.op in ("lt", "le") and node.args[1].known and node.args[0].op == "min":
        return [rebuild(node, (each, node.args[1])) for each in operands(node.args[0])]
    return [node]
