"""The outcomes of a block of draws from many states at once: one array axis for the states, and one for each site."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rarelang.errors import NotApplicable
from rarelang.ir.bounds import Bounds, Range
from rarelang.ir.evaluate import evaluate, log_sum_exp
from rarelang.ir.expr import ZERO, Array, Expr, variable
from rarelang.ir.graph import dependents, postorder, substitute, variables
from rarelang.ir.linear import gradient
from rarelang.ir.operations import COMPARISONS
from rarelang.ir.statements import Block
from rarelang.kernel.moves import Cells, point_at_depth
from rarelang.laws.base import Discrete, ExponentialFamily, Invertible
from rarelang.model.model import Draw
from rarelang.support import budget
from rarelang.support.records import entity

MOST_LISTED = 4096  # counts of one site. More sums wider laws exactly, and takes more memory for each state
_ARRAYS_HELD = 12  # not tuned: arrays over all the outcomes that a sum holds at once, for the budget


@entity
class SummationRule:
    """How one site is summed over: by `cells`, by the counts from `first` on, or by a window around its mean."""

    site: Draw
    size: int
    cells: Cells | None = None
    first: float | None = None

    @property
    def is_listed(self) -> bool:
        """Whether it runs over the same counts in every state."""
        return self.first is not None


def sites_of(block: Block) -> list[Draw]:
    """The draws of a block, which must each have outcomes or a quantile function to sum over."""
    sites = [each for each in block if isinstance(each, Draw)]
    if len(sites) < len(block):
        raise NotApplicable("a compound or rejected draw has no list of outcomes")
    for site in sites:
        if not isinstance(site.law, Discrete | Invertible):
            raise NotApplicable(f"{site.law.name} has no quantile function to sum over")
    return sites


def tilted_mean(site: Draw, theta: Expr) -> tuple[Expr, Expr]:
    """The mean and the variance of a site under a tilt."""
    assert isinstance(site.law, ExponentialFamily)
    slot = variable("theta")
    (mean,) = gradient(
        site.law.textbook_cumulant(slot, *site.args)
        if isinstance(site.law, Discrete)
        else site.law.cumulant(slot, *site.args),
        [slot],
    )
    (variance,) = gradient(mean, [slot])
    return substitute(mean, {slot: theta}), substitute(variance, {slot: theta})


def even_cells(count: int, depth: float, is_heavy: bool) -> Cells:
    """Evenly spaced in the root of the depth, which for a normal law is nearly even in the draw."""
    side = np.linspace(0, 1, max(count // 2, 2))
    side = (
        np.sinh(side * math.asinh(depth / 3)) * 3
        if is_heavy
        else depth * side * (side + 1.1 / math.sqrt(depth)) / (1 + 1.1 / math.sqrt(depth))
    )
    return Cells(np.concatenate([[-np.inf], -side[:0:-1], side, [np.inf]]))


def threshold_cells(site: Draw, users: Sequence[Expr], values: Mapping[Expr, Array]) -> Cells | None:
    """For a draw that is only ever compared with things: a cell between each two of them, in which nothing changes."""
    x = site.target
    varying = dependents(users, {x})
    readers = [node for node in postorder(users) if any(arg is x for arg in node.args)]
    if (
        any(root is x for root in users)
        or not all(node.op in COMPARISONS for node in readers)
        or not all(arg.known for arg in site.args)
    ):
        return None
    assert isinstance(site.law, Invertible)
    edges = [np.array([-np.inf, 0, np.inf])]
    for node in readers:
        other = node.args[0] if node.args[1] is x else node.args[1]
        if other in varying or not set(values).issuperset(variables(other)):
            return None
        below, above = (
            evaluate(function(other, *site.args), values).ravel() for function in (site.law.log_cdf, site.law.log_tail)
        )
        edges.append(np.where(below < above, below - math.log(0.5), math.log(0.5) - above))
    found = np.unique(np.concatenate(edges))
    return Cells(found[~np.isnan(found)]) if len(found) < 256 else None


def count_range(site: Draw, bounds: Bounds) -> Range:
    """No count is negative, though bounds lose that when they cannot tell that its arguments are in range."""
    low, high = bounds(site.target)
    return Range(max(low, 0.0), high)


def listed_counts(site: Draw, bounds: Bounds, values: Mapping[Expr, Array], depth: float) -> SummationRule | None:
    """All counts up to the last whose mass is above exp(-depth) in any of the given states."""
    assert isinstance(site.law, Discrete)
    low, high = count_range(site, bounds)
    if high - low < 64:
        return SummationRule(site, int(high - low) + 1, first=low)
    if not set(values).issuperset(variables(*site.args)):
        return SummationRule(site, int(high - low) + 1, first=low) if high - low < MOST_LISTED else None
    high = float(np.nanmax(evaluate(ZERO + site.law.support(*site.args)[1], values), initial=low))
    count = variable("count")
    spread = {var: np.reshape(column, (-1, 1)) for var, column in values.items()}
    for size in (64, 256, 1024, MOST_LISTED):
        counts = low + np.arange(min(size, high - low + 1))
        log_masses = evaluate(site.law.log_mass(count, *site.args), spread | {count: counts}) + 0 * counts
        log_masses = log_masses.reshape(-1, len(counts))
        has_more = (log_masses[:, -1] > -depth) | (log_masses[:, -1] > log_masses[:, max(len(counts) - 2, 0)])
        if counts[-1] == high or not has_more.any():
            return SummationRule(
                site, int(np.flatnonzero((log_masses > -depth).any(axis=0)).max(initial=0)) + 1, first=low
            )
    return None


class Outcomes:
    """`values` holds the state and each site; `log_masses` holds each site's, given all before it."""

    def __init__(self, rules: Sequence[SummationRule], state: Mapping[Expr, Any], count: int) -> None:
        self.rules, self.shape = rules, (count, *(rule.size for rule in rules))
        budget.reserve(_ARRAYS_HELD * 8 * math.prod(self.shape))
        budget.spend(_ARRAYS_HELD * budget.ARRAY_CELL * math.prod(self.shape))
        self.values = {var: np.reshape(column, (-1, *[1] * len(rules))) for var, column in state.items()}
        self.log_masses: list[Array] = []
        with np.errstate(all="ignore"):
            for axis, rule in enumerate(rules, start=1):
                self._add(rule, axis)

    def _along(self, axis: int, values: Array) -> Array:
        return values.reshape([-1 if place == axis else 1 for place in range(len(self.shape))])

    def _add(self, rule: SummationRule, axis: int) -> None:
        site, positions = rule.site, self._along(axis, np.arange(rule.size, dtype=float))
        if rule.cells is not None:
            assert isinstance(site.law, Invertible)
            depth = variable("depth")
            points = evaluate(
                point_at_depth(site.law, depth, site.args), self.values | {depth: self._along(axis, rule.cells.medians)}
            )
            log_mass = self._along(axis, rule.cells.log_masses)
        else:
            assert isinstance(site.law, Discrete)
            points = positions + rule.first if rule.first is not None else self._window(site, positions, rule.size)
            log_mass = (
                evaluate(site.law.log_mass(site.target, *site.args), self.values | {site.target: points})
                + 0 * positions
            )
            log_mass = np.nan_to_num(log_mass, nan=-np.inf, neginf=-np.inf)
            if rule.first is None:
                log_mass = np.nan_to_num(
                    log_mass - np.expand_dims(log_sum_exp(log_mass, axis), axis), nan=-np.inf, neginf=-np.inf
                )
        if not site.guard.known:  # a draw that is not made has one outcome
            log_mass = np.where(evaluate(site.guard, self.values), log_mass, np.where(positions == 0, 0.0, -np.inf))
        self.values[site.target] = points
        self.log_masses.append(log_mass)

    def _window(self, site: Draw, positions: Array, size: int) -> Array:
        mean, variance = (np.nan_to_num(evaluate(part, self.values)) for part in tilted_mean(site, ZERO))
        stride = np.maximum(np.round(17 * np.sqrt(np.maximum(variance, 0)) / size), 1)
        least = site.law.support(*site.args)[0]
        low = evaluate(least, self.values) if isinstance(least, Expr) else least
        return np.maximum(np.round(mean - 0.45 * size * stride), low) + stride * positions

    @property
    def log_mass(self) -> Array:
        """Of each joint outcome, from each state."""
        return np.broadcast_to(sum(self.log_masses, np.zeros(1)), self.shape)
