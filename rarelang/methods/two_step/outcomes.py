"""A draw as a few outcomes, and the move that reweighs them. Within its outcome a draw keeps its own law."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rarelang.analysis.rewrites.cuts import Edge, cuts_of, edge_at, masses_between
from rarelang.errors import NotApplicable
from rarelang.ir.bounds import Bounds
from rarelang.ir.expr import FALSE, INF, TRUE, ZERO, Expr, constant, select
from rarelang.ir.graph import Substitution
from rarelang.ir.maths import clip, exp, largest, log, maximum, pick, total
from rarelang.ir.statements import Builder
from rarelang.kernel.moves import Cells, point_at_depth
from rarelang.laws.base import Discrete, ExponentialFamily, Invertible
from rarelang.laws.categorical import choose
from rarelang.model.model import Draw
from rarelang.support.records import entity

_MOST_LISTED = 32  # outcomes of a discrete draw
_STEEPEST = 600.0  # the largest difference between two scores, whose exponential a double still holds
# Edges of the cells in a tail. At the depth that a tilt favours, the item's score grows about as the depth does.
_DEPTHS = (0.6, 1.4, 2.4, 3.7, 5.3, 7.2, 9.5, 12, 15, 18, 21.5, 25, 29, 34, 40)
_TOWARDS_AN_END = 4  # of those, where the support is bounded


class Outcomes(NamedTuple):
    masses: list[Expr]
    cases: list[Callable[[Expr], Expr]]  # each rewrites an expression as it stands in one outcome
    value: Callable[[Builder, Expr], Expr]  # of the draw, given its outcome
    outcome: Expr  # given the draw
    is_exact: bool = True  # or else an expression varies within an outcome


def has_few_outcomes(site: Draw, bounds: Bounds) -> bool:
    low, high = bounds(site.target)
    return isinstance(site.law, Discrete) and high - low < (
        2 if isinstance(site.law, ExponentialFamily) else _MOST_LISTED
    )


def outcomes_of(site: Draw, readers: Sequence[Expr], later: set[Expr], bounds: Bounds) -> Outcomes:
    x, law, (low, high) = site.target, site.law, bounds(site.target)
    if isinstance(law, Discrete) and high - low < _MOST_LISTED:
        values = list(map(constant, range(int(low), int(high) + 1)))
        cases = [Substitution({x: value}) for value in values]
        return Outcomes([law.mass(value, *site.args) for value in values], [*cases], lambda _, k: k + low, x - low)
    if not isinstance(law, Invertible):
        raise NotApplicable(f"{x.data} is used nonlinearly, and has neither few outcomes nor a quantile function")
    if (cuts := cuts_of(site, readers, later, bounds)) is not None:
        cases = [cuts.in_cell(constant(k)) for k in range(len(cuts.points) + 1)]
        return _cells(site, law, cuts.edges, cases, total(x > cut for cut in cuts.points), is_exact=True)
    below, above = (_DEPTHS[: _TOWARDS_AN_END if math.isfinite(end) else None] for end in (low, high))
    cells = Cells(np.array([-np.inf, *(-depth for depth in below[::-1]), 0, *above, np.inf]))
    edges = [Edge(constant(math.exp(-abs(depth)) / 2), TRUE if depth > 0 else FALSE) for depth in cells.edges[1:-1]]
    cases = [Substitution({x: point_at_depth(law, constant(depth), site.args)}) for depth in cells.medians]
    own = edge_at(site, x)
    beyond = (own.above < each.above if each.is_upper is TRUE else own.below > each.below for each in edges)
    return _cells(site, law, edges, cases, total(beyond), is_exact=False)


def _cells(
    site: Draw, law: Invertible, edges: Sequence[Edge], cases: Sequence[Substitution], outcome: Expr, *, is_exact: bool
) -> Outcomes:
    masses = masses_between(edges)

    def value(code: Builder, cell: Expr) -> Expr:
        mass, u = pick(cell, masses), code.uniform()
        below = pick(cell, [ZERO, *(each.below for each in edges)]) + (1 - u) * mass
        above = pick(cell, [*(each.above for each in edges), ZERO]) + u * mass
        return law.quantile(log(below), log(above), *site.args)

    return Outcomes(masses, [*cases], value, outcome, is_exact)


class Weighed(NamedTuple):
    weights: list[Expr]  # each mass times exp(its score - `top`)
    gaps: list[Expr]  # of each score, below `top`
    top: Expr

    @property
    def log_mean(self) -> Expr:
        return self.top + log(total(self.weights))


def weighed(masses: Sequence[Expr], scores: Sequence[Expr]) -> Weighed:
    """Two outcomes take only one exponential."""
    if len(scores) == 2:
        rise = clip(scores[1] - scores[0], -_STEEPEST, _STEEPEST)
        lesser, is_rising = exp(-abs(rise)), rise > 0
        weights = [masses[0] * select(is_rising, lesser, 1), masses[1] * select(is_rising, 1, lesser)]
        top = select(masses[0] * masses[1] > 0, largest(scores), scores[0] + maximum(rise, 0))
        return Weighed(weights, [maximum(rise, 0), maximum(-rise, 0)], top)
    top = largest(select(mass > 0, score, -INF) for mass, score in zip(masses, scores, strict=True))
    gaps = [clip(top - score, 0, _STEEPEST) for score in scores]
    return Weighed([mass * exp(-gap) for mass, gap in zip(masses, gaps, strict=True)], gaps, top)


@entity
class ByOutcome:
    """The chance of each outcome times exp(its score)."""

    outcomes: Outcomes
    scores: tuple[Expr, ...]

    @property
    def _tilted(self) -> Weighed:
        return weighed(self.outcomes.masses, [select(abs(score) < INF, score, 0) for score in self.scores])

    def draw(self, code: Builder, site: Draw) -> Expr:
        weights, u = self._tilted.weights, code.uniform()
        # A uniform has most digits near 0, so the last outcome, which is mostly the rare one, lies there.
        outcome = code.let("outcome", len(weights) - 1 - choose(u, weights[::-1]))
        code.assign(site.target, self.outcomes.value(code, outcome), f"{site.span.text}, reweighed")
        return self._log_ratio(outcome)

    def weigh(self, code: Builder, site: Draw) -> Expr:
        return self._log_ratio(self.outcomes.outcome)

    def _log_ratio(self, outcome: Expr) -> Expr:
        tilted = self._tilted
        return log(total(tilted.weights)) + pick(outcome, tilted.gaps)
