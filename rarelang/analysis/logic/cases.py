"""Whether a formula can be satisfied: a split into cases, after Davis, Putnam, Logemann and Loveland.

Each case is simplified by what it must assume. Equal expressions are one object, so a remainder that two cases share
is searched once.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from rarelang.analysis.logic.enclosures import enclosure
from rarelang.analysis.logic.formula import Formula
from rarelang.analysis.logic.inequalities import contradict
from rarelang.ir.bounds import ANY, Range
from rarelang.ir.expr import FALSE, TRUE, Expr, constant, rebuild, variable
from rarelang.ir.graph import is_known, postorder, variables
from rarelang.ir.maths import every
from rarelang.support.budget import PYTHON_STEP, spend

_MOST_OUTCOMES = 4096  # of an unknown that is split into its values. More decides wider counts, and gives up later
_MOST_ROUNDS = 8  # of simplifying one case. More spares some splits, and creeps longer where x < y and y < x
_COST_OF_A_NODE = 24 * PYTHON_STEP


class Case(NamedTuple):
    root: Expr
    ranges: dict[Expr, Range]  # of its unknowns


def unrefuted_case(formula: Formula) -> Case | None:
    """None if nothing satisfies the formula. A case whose root is `TRUE` does; any other may."""
    search, waiting, seen = _Search(formula), [Case(formula.root, formula.ranges)], set[Hashable]()
    with np.errstate(all="ignore"):
        while waiting:
            case = search.simplified(waiting.pop())
            if case is None or (key := (case.root, *case.ranges.values())) in seen:
                continue
            seen.add(key)
            if not (halves := search.halves(case)):
                return case
            waiting += halves
    return None


def _demands(root: Expr) -> dict[Expr, bool] | None:
    """The parts that must hold, or must fail, for `root` to hold. None if one must do both."""
    found, seen, stack = {}, set(), [(root, True)]
    while stack:
        node, truth = part = stack.pop()
        if (node, not truth) in seen:
            return None
        if part in seen:
            continue
        seen.add(part)
        if node.op == "not":
            stack.append((node.args[0], not truth))
        elif node.op == ("and" if truth else "or"):
            stack += [(arg, truth) for arg in reversed(node.args)]
        else:
            found[node] = truth
    return found


class _Search:
    def __init__(self, formula: Formula) -> None:
        self._formula = formula
        self._rounded: dict[Hashable, Expr] = {}  # a result that no double holds stays an unknown, in a narrow range
        self._narrow: set[Expr] = set()

    def simplified(self, case: Case) -> Case | None:
        """None if it is refuted."""
        root, ranges = case.root, dict(case.ranges)
        for _ in range(_MOST_ROUNDS):
            if root is FALSE or (demands := _demands(root)) is None:
                return None
            before, known = (root, dict(ranges)), dict[Expr, Range]()
            atoms = {node: truth for node, truth in demands.items() if node.op == "lt"}
            if not all(self._narrow_by(atom, truth, ranges, known) for atom, truth in atoms.items()):
                return None
            root = self._rewritten(demands, ranges, known)
            if not all(self._narrow_by(atom, truth, ranges, known) for atom, truth in atoms.items()):
                return None
            if (root, ranges) == before:
                break
        if root is FALSE or contradict(atoms, known, self._formula):
            return None
        return Case(root, {var: ranges[var] for var in variables(root)})

    def _rewritten(self, demands: dict[Expr, bool], ranges: dict[Expr, Range], known: dict[Expr, Range]) -> Expr:
        """The demands, each given the others and the ranges. Fills `known` with the range of every node."""
        done: dict[Expr, Expr] = {}
        kept = []
        nodes = postorder(demands, is_known)
        spend(_COST_OF_A_NODE * len(nodes))
        for node in nodes:
            if node.value is not None:
                span = ANY if math.isnan(node.value) else Range(node.value, node.value)
            else:
                span = enclosure(node, [known[arg] for arg in node.args]) if node.args else ranges[node]
            new = node if node.known else self._node(node, span, done, ranges)
            if node in demands:
                kept.append(new if demands[node] else ~new)
                new = TRUE if demands[node] else FALSE
            done[node], known[node] = new, Range(float(new), float(new)) if new.is_bool and new.known else span
        return every(kept)

    def _node(self, node: Expr, span: Range, done: dict[Expr, Expr], ranges: dict[Expr, Range]) -> Expr:
        if span.low == span.high:
            return (TRUE if span.low else FALSE) if node.is_bool else constant(span.low)
        args = tuple(done[arg] for arg in node.args)
        if args == node.args:
            return node
        if node.is_bool or not all(arg.known or arg in self._narrow for arg in args):
            return rebuild(node, args)
        stand_in = self._rounded.setdefault((node.op, node.data, args), variable("rounded"))
        self._narrow.add(stand_in)
        ranges[stand_in] = span
        return stand_in

    def _narrow_by(self, atom: Expr, truth: bool, ranges: dict[Expr, Range], known: dict[Expr, Range]) -> bool:
        """Draws in the ranges of the unknowns that the atom limits. False if one is left with no value."""
        lower, upper = atom.args if truth else atom.args[::-1]

        def span(node: Expr) -> Range:
            return Range(float(node), float(node)) if node.known else ranges.get(node) or known.get(node, ANY)

        stack = [(lower, 1, span(upper).high), (upper, -1, -span(lower).low)]  # each says sign * node <= limit
        seen = set()
        while stack:
            node, sign, limit = part = stack.pop()
            if node.known or not limit < math.inf or part in seen:
                continue
            seen.add(part)
            if node.op == "neg":
                stack.append((node.args[0], -sign, limit))
            elif node.op == ("max" if sign > 0 else "min"):
                stack += [(arg, sign, limit) for arg in node.args]
            elif node.op == "abs" and sign > 0:
                stack += [(node.args[0], side, limit) for side in (1, -1)]
            elif node.op == "var" and node not in self._narrow:
                if node in self._formula.whole and abs(limit) < 2**52:
                    limit = float(math.ceil(limit) - 1 if truth else math.floor(limit))
                low, high = ranges[node]
                ranges[node] = new = Range(low, min(high, limit)) if sign > 0 else Range(max(low, -limit), high)
                if new.low > new.high or (new.low == new.high and low < high and node in self._formula.smooth):
                    return False
        return True

    def halves(self, case: Case) -> list[Case]:
        """Cases that cover this one, or none if there is nothing left to split. The last is tried first."""
        root, ranges = case
        nodes = postorder([root], is_known)
        uses = Counter(arg for node in nodes for arg in node.args)
        for node in nodes:  # a flag is read wherever its test is
            if node.op == "lt":
                uses.update(dict.fromkeys(node.args, uses[node] - 1))
        counts = [var for var in ranges if var in self._formula.whole and max(map(abs, ranges[var])) < 2**52]
        if few := [var for var in counts if 0 < ranges[var].high - ranges[var].low < _MOST_OUTCOMES]:
            var = max(few, key=uses.__getitem__)  # only what is read twice can be at odds with itself
            low, high = ranges[var]
            middle = float(math.floor((low + high) / 2))
            return [Case(root, ranges | {var: half}) for half in (Range(low, middle), Range(middle + 1, high))]
        demands = _demands(root) or {}
        if atoms := [node for node in nodes if node.op == "lt" and node not in demands]:
            atom = max(atoms, key=uses.__getitem__)
            return [Case(root & ~atom, ranges), Case(root & atom, ranges)]
        return []
