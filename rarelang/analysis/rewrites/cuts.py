"""A continuous draw that is only compared with things matters only by the cell, between two cuts, in which it lies."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from rarelang.analysis.rewrites.null_events import has_a_density
from rarelang.ir.bounds import Bounds
from rarelang.ir.expr import INF, ONE, TRUE, ZERO, Expr, apply, select
from rarelang.ir.graph import Substitution, dependents, is_known, postorder
from rarelang.ir.linear import linear_form
from rarelang.ir.maths import clip, exp, log, maximum, minimum, pick
from rarelang.laws.base import Invertible
from rarelang.laws.normal import Normal
from rarelang.model.model import Draw

_MOST_CUTS = 15  # more serves finer rating scales, and the work for each draw grows with the square
_INVERSES: dict[str, Callable[[Expr], Expr]] = {
    "exp": lambda y: log(maximum(y, 0)),
    "ndtr": lambda y: apply("ndtri", clip(y, 0, 1)),
}

Above = Callable[[Expr], Expr]
"""Whether the draw lies above a cut."""


class Edge(NamedTuple):
    """The mass on the smaller side of a cut. Its complement would lose the digits that a rare event needs."""

    smaller: Expr
    is_upper: Expr

    @property
    def below(self) -> Expr:
        return select(self.is_upper, 1 - self.smaller, self.smaller)

    @property
    def above(self) -> Expr:
        return select(self.is_upper, self.smaller, 1 - self.smaller)


def edge_at(site: Draw, cut: Expr) -> Edge:
    assert isinstance(site.law, Invertible)
    if isinstance(site.law, Normal):
        score = site.law.score_at(cut, *site.args)
        return Edge(apply("ndtr", -abs(score)), score > 0)
    below, above = site.law.log_cdf(cut, *site.args), site.law.log_tail(cut, *site.args)
    return Edge(exp(minimum(below, above)), above < below)


def masses_between(edges: Sequence[Edge]) -> list[Expr]:
    """Of the cells that edges in rising order make."""
    inner = (select(a.is_upper, a.above - b.above, b.below - a.below) for a, b in itertools.pairwise(edges))
    return [edges[0].below, *(maximum(mass, 0) for mass in inner), edges[-1].above]


class _NoCut(Exception):
    pass


class Cuts:
    """`points` are in rising order. Cell k lies below the k-th of them."""

    def __init__(self, site: Draw, tests: Sequence[Expr], later: set[Expr], bounds: Bounds) -> None:
        self._site, self._tests, self._later, self._bounds = site, tests, later, bounds
        found: dict[Expr, None] = {}
        self._solved(lambda cut: found.setdefault(cut) or site.target > cut)
        self.points = list(found)
        if not 0 < len(found) <= _MOST_CUTS:
            raise _NoCut
        for low, high in itertools.combinations(range(len(found)), 2):
            a, b = self.points[low], self.points[high]
            self.points[low], self.points[high] = minimum(a, b), maximum(a, b)

    @property
    def edges(self) -> list[Edge]:
        return [edge_at(self._site, cut) for cut in self.points]

    def in_cell(self, cell: Expr) -> Substitution:
        """Rewrites the comparisons as they stand in that cell."""
        if len(self.points) == 1:
            return self.given(lambda _: cell > 0)
        return self.given(lambda cut: (cell > 0) & (cut <= pick(cell, [-INF, *self.points])))

    def given(self, above: Above) -> Substitution:
        site = self._site
        assert isinstance(site.law, Invertible)
        return Substitution(self._solved(above) | {site.target: site.law.at_score(ZERO, *site.args)})

    def _solved(self, above: Above) -> dict[Expr, Expr]:
        return {test: self._exceeds(test.args[1] - test.args[0], ZERO, test.op, above) for test in self._tests}

    def _exceeds(self, value: Expr, level: Expr, op: str, above: Above) -> Expr:
        if value is self._site.target:
            return above(level)
        form = linear_form(value, dependents([value], self._later).__contains__)
        rest = form.pop(ONE, ZERO)
        if len(form) != 1:
            raise _NoCut
        ((term, factor),) = form.items()
        if term is not value:
            (low, high), beyond = self._bounds(factor), self._exceeds(term, (level - rest) / factor, op, above)
            if low > 0 or high < 0:
                return beyond if low > 0 else ~beyond
            return select(factor > 0, beyond, select(factor < 0, ~beyond, apply(op, level, rest)))
        if value.op == "abs":
            return self._exceeds(value.args[0], level, op, above) | ~self._exceeds(value.args[0], -level, op, above)
        if value.op not in _INVERSES:
            raise _NoCut
        return self._exceeds(value.args[0], _INVERSES[value.op](level), op, above)


def tests_of(x: Expr, roots: Sequence[Expr]) -> list[Expr] | None:
    """The comparisons through which the roots read a draw. None if they also read it in another way."""
    reading = dependents(roots, {x})
    nodes = postorder(roots, lambda node: is_known(node) or node not in reading or _is_test(node, reading))
    return (
        None
        if x in set(nodes)
        else [node for node in nodes if node in reading and node.op != "isnan" and _is_test(node, reading)]
    )


def _is_test(node: Expr, reading: set[Expr]) -> bool:
    """An innermost one. Whether a value is defined does not turn on a draw that can be solved for."""
    if node.op not in ("lt", "le", "eq", "ne", "isnan"):
        return False
    return not any(each.is_bool for each in postorder(node.args, lambda each: each not in reading) if each in reading)


def cuts_of(site: Draw, roots: Sequence[Expr], later: set[Expr], bounds: Bounds) -> Cuts | None:
    """None unless each comparison can be solved for the draw, in terms of what is not `later`, as the draw is."""
    if not isinstance(site.law, Invertible) or not has_a_density(replace(site, guard=TRUE), bounds):
        return None
    tests = tests_of(site.target, roots)
    try:
        return Cuts(site, tests, later, bounds) if tests and all(test.op in ("lt", "le") for test in tests) else None
    except _NoCut:
        return None
