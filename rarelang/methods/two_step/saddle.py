"""Statements that find, on each path, the tilt which puts the mean of a sum at its level, given the factors."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rarelang.errors import NotApplicable
from rarelang.ir.bounds import Bounds
from rarelang.ir.evaluate import Function
from rarelang.ir.expr import INF, ONE, ZERO, Array, Expr, Table, constant, number, select, variable
from rarelang.ir.graph import Substitution, postorder, substitute, variables
from rarelang.ir.maths import equal, exp, is_finite, isnan, log, log1p, maximum, minimum, sqrt, total
from rarelang.ir.statements import Block, Carried, expressions, flatten
from rarelang.kernel.moves import Move
from rarelang.methods.two_step.aims import Aim, Term
from rarelang.methods.two_step.turns import Cumulant, Turn
from rarelang.model.fusion import renumbered, with_rows_tabulated
from rarelang.model.model import Output, Plate, plate
from rarelang.support.clustering import Classes, classes_of

_MOST_STEPS, _USUAL_STEPS = 48, 4  # of Newton's method, with bisection where it leaves its bracket
_HOPELESS = 900.0  # the rate beyond which the factors leave the event no chance that a double could hold
_MOST_CLUSTERED = 20_000  # rows that are sorted into classes. Of more, the rest are represented by a sample
_OUTLIERS = 200  # at each end of each column, that such a sample always holds


class Saddle(NamedTuple):
    """Once `block` has run."""

    block: Block
    theta: Expr
    rate: Expr  # exp(-rate) bounds the chance of the level, and the weight of every path that reaches it
    log_chance: Expr  # about that chance


class _Sum:
    def __init__(self, term: Term, cap: Expr | None, bounds: Bounds) -> None:
        self.node, self.turn = term.repetition, Turn(term.repetition.body, term.item, bounds)
        is_capped = cap is not None and not self.turn.has_closed_forms and bounds(term.item).high > bounds(cap).low
        if cap is not None and is_capped:
            with contextlib.suppress(NotApplicable):
                self.turn = Turn(self.node.body, minimum(term.item, cap), bounds)
        self._digests: dict[int, Classes] = {}

    def digest(self, most: int) -> Classes:
        """Rows that stand for all, with how many each stands for."""
        if most not in self._digests:
            self._digests[most] = self._digest(most) if isinstance(self.node, Plate) else _all_rows(1)
        return self._digests[most]

    def _digest(self, most: int) -> Classes:
        node = self.node
        assert isinstance(node, Plate)
        if most >= node.size:
            return _all_rows(node.size)
        turns = np.arange(node.size, dtype=float)
        roots = [*expressions(self.turn.setting), *self.turn.cumulant(variable("theta"))]
        columns = _columns(roots, self.turn.setting, node.index)
        features = np.array(
            [np.broadcast_to(each, node.size) for each in Function([node.index], columns)(turns)], dtype=float
        )
        rows, masses = _distinct(features.reshape(-1, node.size))
        kept = _thinned(features.reshape(-1, node.size)[:, rows], masses)
        found = classes_of(features.reshape(-1, node.size)[:, rows[kept > 0]], kept[kept > 0], most)
        return found._replace(typical=rows[kept > 0][found.typical], is_exact=found.is_exact and bool(kept.all()))

    def cumulant(self, theta: Expr, most: int) -> tuple[Block, Cumulant]:
        node, rows, index = self.node, self.digest(most), variable("row")
        if isinstance(node, Plate) and len(rows.masses) == node.size:
            index, count, own = node.index, ONE, Substitution({})
        elif isinstance(node, Plate):
            count, own = (
                Table("rows_like", rows.masses)[index],
                Substitution({node.index: Table("typical_row", 1.0 * rows.typical)[index]}),
            )
        else:
            count, own = select(node.guard, node.control, 0), Substitution({})
        parts = self.turn.cumulant(theta)
        outputs = [
            Output(
                variable(name),
                "sum",
                select(count > 0, count * part, 0) if not isinstance(node, Plate) else count * part,
            )
            for name, part in zip(Cumulant._fields, parts, strict=True)
        ]
        made = plate(index, len(rows.masses), self.turn.setting, outputs, node.span).rewritten(own)
        block = renumbered((with_rows_tabulated(made),), Substitution({}), {})
        return block, Cumulant(*block[0].writes()[:3])


def _columns(roots: list[Expr], setting: Block, index: Expr) -> list[Expr]:
    """What tells the rows apart: their entries in tables, also those that an inner loop runs over, or the index."""
    inner = {each.index: each.size for each in flatten(setting) if isinstance(each, Plate)}
    found: list[Expr] = []
    for node in postorder(roots, lambda node: node.known or node.op == "lookup"):
        read = set(variables(node)) if node.op == "lookup" or node is index else set()
        if read == {index}:
            found.append(node)
        elif index in read and len(read) == 2 and (other := (read - {index}).pop()) in inner:
            found += [substitute(node, {other: constant(k)}) for k in range(inner[other])]
        elif index in read:
            found.append(index)
    return list(dict.fromkeys(found))


def _all_rows(size: int) -> Classes:
    return Classes(np.arange(size), np.arange(size), np.ones(size), True)


def _distinct(features: Array) -> tuple[Array, Array]:
    """One of each kind of row, and how many there are like it."""
    order = np.lexsort(features) if len(features) else np.arange(features.shape[1])
    (starts,) = np.nonzero(np.append(True, (features[:, order[1:]] != features[:, order[:-1]]).any(axis=0)))
    return order[starts], np.diff(starts, append=len(order)).astype(float)


def _thinned(features: Array, masses: Array) -> Array:
    """The masses of a systematic sample, with 0 for the rows that it leaves out."""
    if len(masses) <= _MOST_CLUSTERED:
        return masses
    is_outlier = np.zeros(len(masses), dtype=bool)
    is_outlier[np.argsort(features)[:, np.r_[:_OUTLIERS, -_OUTLIERS:0]]] = True
    shuffled = np.random.default_rng(0).permutation(np.flatnonzero(~is_outlier))
    stride, kept = masses.sum() / _MOST_CLUSTERED, masses * is_outlier
    kept[shuffled] = stride * np.diff(np.floor(np.cumsum(masses[shuffled]) / stride), prepend=0)
    return kept


class Sums:
    """The terms of an aim. An item that reaches the level by itself counts as no larger."""

    def __init__(self, aim: Aim, bounds: Bounds) -> None:
        is_rising = all(bounds(term.item).low >= 0 for term in aim.terms)
        cap = maximum(aim.level, 0) * (1 + 1e-6) if is_rising else None
        self._aim, self._sums = aim, [_Sum(term, cap, bounds) for term in aim.terms]
        self.is_exact = all(each.turn.is_exact for each in self._sums)
        self.size = max(each.node.size if isinstance(each.node, Plate) else 1 for each in self._sums)

    def moves(self, theta: Expr) -> dict[Expr, Move]:
        return {var: move for each in self._sums for var, move in each.turn.moves(theta).items()}

    def is_exact_in(self, rows: int) -> bool:
        return all(each.digest(rows).is_exact for each in self._sums)

    def saddle(self, rows: int, start: Expr = ZERO, within: float = 0.3) -> Saddle:
        """From that many rows of each plate. It ends `within` so many standard deviations of the level."""
        theta, low, high, going, best, best_rate = state = [
            variable(name) for name in ("theta", "too_low", "too_high", "going", "best_theta", "rate")
        ]
        blocks, parts = zip(*(each.cumulant(theta, rows) for each in self._sums), strict=True)
        value, mean, variance = map(total, zip(*parts, strict=True))
        level = self._aim.level
        short, rate, is_defined = level - mean, theta * level - value, is_finite(value) & is_finite(variance)
        is_low = is_defined & (short > 0)
        low_after, high_after = select(is_low, theta, low), select(is_low, high, theta)
        # The mean of rare outcomes grows exponentially in the tilt, so the step is made in its log.
        newton = maximum(theta + select(level * mean > 0, log(level / mean) * mean, short) / variance, 0)
        is_inside = is_defined & (newton > low_after) & (newton < high_after)
        following = select(is_inside, newton, 0.5 * (maximum(low_after, 0) + high_after))
        is_near = is_defined & (short * short <= within**2 * variance)
        is_met = equal(theta, 0) & ~is_low
        is_better = is_defined & (rate > best_rate)
        ends = is_near | is_met | (is_defined & (rate > _HOPELESS)) | ~(following < INF)
        best_after, rate_after = select(is_better, theta, best), select(is_better, rate, best_rate)
        nexts = [following, low_after, high_after, number(~ends), best_after, rate_after]
        firsts = [start, constant(-1), INF, ONE, ZERO, ZERO]
        # The normal tail, by Mills' ratio beyond the mean, and by a logistic curve short of it.
        score = short / sqrt(variance)
        log_chance = select(
            is_met,
            -log1p(exp(1.7 * select(isnan(score), -INF, score))),
            -rate_after - log(2 + 2.5 * sqrt(2 * rate_after)),
        )
        finals = {
            "theta": select(is_near & is_inside, newton, best_after),
            "rate": rate_after,
            "log_chance": log_chance,
        }
        outputs = [Output(variable(name), "final", item) for name, item in finals.items()]
        made = replace(
            plate(variable("newton_step"), _MOST_STEPS, sum(blocks, ()), outputs, self._sums[0].node.span),
            control=going * _MOST_STEPS,
            carried=tuple(map(Carried, state, firsts, nexts)),
            usual_turns=_USUAL_STEPS if start is ZERO else 1.5,
        )
        return Saddle((made,), *made.targets)
