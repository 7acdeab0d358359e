"""An intersection, by minimax tilting (Botev 2017).

In a rotated basis each bound limits one coordinate, given those before it. Each is drawn from a shifted normal law
within its limits, and the shifts make the largest weight as small as it can be.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from rarelang.errors import NotApplicable
from rarelang.ir.expr import ONE, TRUE, ZERO, Array, Expr, Table, select, variable
from rarelang.ir.maths import log_subtract
from rarelang.ir.statements import Block, Builder
from rarelang.kernel.moves import Move
from rarelang.kernel.policy import Policy
from rarelang.laws.normal import Normal
from rarelang.laws.truncated import Truncated
from rarelang.methods.half_spaces.geometry import HalfSpaces
from rarelang.model.model import Draw, Fetch, Output, plate
from rarelang.support import budget
from rarelang.support.records import record

_MOST_SHOCKS = 3000  # the rotation is a square table of them
_DEPENDENT = 1e-10  # the variance left, below which a bound is settled by those before it
_MOST_STEPS, _SOLVED = 100, 1e-7  # of Newton's method


class Minimax(NamedTuple):
    policy: Policy
    log_bound: float
    is_whole: bool  # or else more bounds than shocks leave some to chance


def _intervals(spaces: HalfSpaces) -> tuple[Array, Array, Array]:
    """Parallel bounds as one row, with both its ends."""
    probe = spaces.normals @ np.random.default_rng(0).standard_normal((spaces.normals.shape[1], 2))
    signs = np.where(probe[:, 0] < 0, -1.0, 1.0)
    _, rows, which = np.unique(np.round(probe * signs[:, None], 11), axis=0, return_index=True, return_inverse=True)
    low, high, which = np.full(len(rows), -np.inf), np.full(len(rows), np.inf), which.ravel()
    np.maximum.at(low, which[signs > 0], spaces.levels[signs > 0])
    np.minimum.at(high, which[signs < 0], -spaces.levels[signs < 0])
    if np.any(low >= high):
        raise NotApplicable("two of the event's bounds leave no room between them")
    return spaces.normals[rows] * signs[rows, None], low, high


def _truncated(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """The log mass, the mean and the variance of the standard normal law between two ends."""
    near, far = np.where(low > 0, -low, high), np.where(low > 0, -high, low)
    log_mass = special.log_ndtr(near) + np.log(-np.expm1(special.log_ndtr(far) - special.log_ndtr(near)))
    at_low, at_high = (np.exp(-0.5 * end**2 - log_mass) / math.sqrt(2 * math.pi) for end in (low, high))
    mean = at_low - at_high
    variance = 1 + np.nan_to_num(low * at_low) - np.nan_to_num(high * at_high) - mean**2
    return log_mass, mean, np.clip(variance, 1e-9, 1)


def _ordered(rows: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """A Cholesky factor and its order, in which the tightest bound given the earlier ones comes next (Genz)."""
    budget.spend(len(rows) ** 2 * (rows.shape[1] + 4 * len(rows)) / 2)
    cov, factor, order = rows @ rows.T, np.zeros((min(rows.shape), len(rows))), list[int]()
    left, centre = np.ones(len(rows)), np.zeros(len(rows))
    while len(order) < len(factor) and (is_open := left > _DEPENDENT).any():
        sd, done = np.sqrt(np.maximum(left, _DEPENDENT)), len(order)
        log_mass, mean, _ = _truncated((low - centre) / sd, (high - centre) / sd)
        order.append(row := int(np.argmin(np.where(is_open, np.nan_to_num(log_mass), np.inf))))
        factor[done] = np.where(is_open, cov[row] - factor[:done, row] @ factor[:done], 0) / sd[row]
        left, centre = left - factor[done] ** 2, centre + factor[done] * mean[row]
        left[row] = 0
    return factor[: len(order), order].T, np.array(order)


def _shifts(unit: Array, low: Array, high: Array) -> tuple[Array, float]:
    """At the saddle point, with the log of the largest weight. `unit` is lower triangular, with ones on its diagonal.

    The equations of Botev's (8) reduce to one for the truncated means m: m = mean(low - s, high - s), s = (UU' - I) m.
    """
    coupling = unit @ unit.T - np.eye(len(unit))

    def at(means: Array) -> tuple[Array, Array, Array]:
        log_mass, found, variance = _truncated(low - coupling @ means, high - coupling @ means)
        return log_mass, found - means, variance

    means = np.zeros(len(unit))
    log_mass, residual, variance = at(means)
    for _ in range(_MOST_STEPS):
        if (size := np.linalg.norm(residual)) < _SOLVED * (1 + np.linalg.norm(means)):
            point = unit.T @ means
            return point - means, float(log_mass.sum() + (point - means) @ (0.5 * (point - means) - point))
        budget.spend(len(unit) ** 3 / 6)
        step = np.linalg.solve(np.eye(len(unit)) + (1 - variance)[:, None] * coupling, residual)
        for length in 0.5 ** np.arange(30):
            if np.linalg.norm((tried := at(means + length * step))[1]) < size:
                break
        means, (log_mass, residual, variance) = means + length * step, tried
    raise NotApplicable("the search for the minimax tilt did not settle")


def within_all(spaces: HalfSpaces, first: Expr) -> Minimax:
    """`first` is a variable of the first statement that draws a shock."""
    size = spaces.normals.shape[1]
    if size > _MOST_SHOCKS:
        raise NotApplicable(f"it rotates at most {_MOST_SHOCKS:,} shocks")
    rows, low, high = _intervals(spaces)
    with np.errstate(all="ignore"):
        factor, order = _ordered(rows, low, high)
        scale = np.diag(factor)
        unit, low, high = factor / scale[:, None], low[order] / scale, high[order] / scale
        shifts, log_bound = _shifts(unit, low, high)
    budget.spend(size**3)
    basis, triangle = linalg.qr(rows[order].T)
    basis[:, : len(order)] *= np.sign(np.diag(triangle))
    free = size - len(order)
    low, high = np.append(low, [-np.inf] * free), np.append(high, [np.inf] * free)
    unit, shifts = np.pad(unit, ((0, free), (0, 0))), np.pad(shifts, (0, free))
    block, log_ratio, coordinates = _coordinates(unit, low, high, shifts, spaces.shocks[0].site)
    rotation, preludes, moves = Table("rotation", basis), {first: block}, dict[Expr, Move]()
    for site, position in spaces.shocks:
        summing, shock = _weighted_sum(rotation, position, coordinates, size, ZERO + size, site)
        preludes[site.target] = preludes.get(site.target, ()) + summing
        moves[site.target] = _AtShock(shock)
    return Minimax(Policy(moves, log_share=log_ratio, preludes=preludes), log_bound, len(order) == len(rows))


@record
class _AtShock:
    shock: Expr

    def draw(self, code: Builder, site: Draw) -> Expr:
        code.assign(site.target, site.args[0] + site.args[1] * self.shock, f"{site.span.text}, within the bounds")
        return ZERO

    def weigh(self, code: Builder, site: Draw) -> Expr:
        raise NotImplementedError("the weight belongs to the rotated coordinates")


def _weighted_sum(table: Table, row: Expr, array: Expr, size: int, count: Expr, like: Draw) -> tuple[Block, Expr]:
    column, entry, whole = variable("column"), variable("coordinate"), variable("sum")
    made = plate(
        column,
        table.values.shape[1],
        (Fetch(entry, array, column, size),),
        [Output(whole, "sum", table[row, column] * entry)],
        like.span,
    )
    return (replace(made, control=count),), whole


def _coordinates(unit: Array, low: Array, high: Array, shifts: Array, like: Draw) -> tuple[Block, Expr, Expr]:
    """Statements that draw them, the log of their weight, and their array."""
    index, array, drawn, log_ratio = map(variable, ("bound", "coordinates", "coordinate", "log_ratio"))
    block, earlier = _weighted_sum(
        Table("coupling", unit), index, array, len(low), select(index < unit.shape[1], index, 0), like
    )
    shift, law = Table("shift", shifts)[index], Normal()
    ends = Table("low", low)[index] - earlier, Table("high", high)[index] - earlier
    log_mass = select(
        ends[0] > shift,
        log_subtract(*(law.log_tail(end, shift, ONE) for end in ends)),
        log_subtract(*(law.log_cdf(end, shift, ONE) for end in ends[::-1])),
    )
    site = Draw(drawn, Truncated(law), (*ends, shift, ONE), TRUE, like.span)
    outputs = [Output(array, "keep", drawn), Output(log_ratio, "sum", log_mass + shift * (0.5 * shift - drawn))]
    return (plate(index, len(low), (*block, site), outputs, like.span),), log_ratio, array
