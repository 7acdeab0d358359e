"""A draw that is plain, but for a small chance of lying deep in a tail. The depth is minus the log of that tail."""

from __future__ import annotations

import math

import numpy as np

from rarelang.ir.expr import ZERO, Array, Expr, Table, constant, select
from rarelang.ir.maths import floor, log1p, log_complement
from rarelang.ir.statements import Builder
from rarelang.laws.base import Invertible
from rarelang.laws.categorical import mass_below
from rarelang.model.model import Draw
from rarelang.support.records import entity

CELLS = 200  # in each tail, each one unit of depth wide. Further out, weights underflow beside those of plain paths
_IN_A_CELL = -math.expm1(-1)  # of the mass beyond its inner edge


def masses_from(depth: float) -> Array:
    """Of each cell of the upper tail, and then of the lower."""
    return np.tile(_IN_A_CELL * np.exp(-depth - np.arange(CELLS)), 2)


def _signed(cell: Expr, is_upper: Expr) -> Expr:
    """Counted from 1 up in the upper tail, and from -1 down in the lower."""
    return select(is_upper, cell + 1, -cell - 1)


@entity
class Far:
    """`chances` are those of being sent to each cell. The ledger notes the deepest cells that come, in `deepest`."""

    depth: float  # of the first cell
    chances: Array
    deepest: tuple[Expr, ...] = ()

    def _at(self, site: Draw, depth: Expr, is_upper: Expr) -> Expr:
        assert isinstance(site.law, Invertible)
        rest = log_complement(-depth)
        return site.law.quantile(select(is_upper, rest, -depth), select(is_upper, -depth, rest), *site.args)

    def draw(self, code: Builder, site: Draw) -> Expr:
        def far(inner: Builder) -> list[Expr]:
            place = inner.search(Table("mass_below", mass_below(self.chances)), (), inner.uniform())
            is_upper = place < CELLS
            cell = select(is_upper, place, place - CELLS)
            value = self._at(site, self.depth + cell - log1p(-_IN_A_CELL * inner.uniform()), is_upper)
            return [value, _signed(cell, is_upper)]

        is_far = code.uniform() < constant(self.chances.sum(), "chance_of_far")
        value, sent_to = code.seldom(is_far, far, {"draw": site.law.sample(code, *site.args), "sent_to": 0})
        code.assign(site.target, value, f"{site.span.text}, or far out")
        return self.weigh(code, site, sent_to)

    def weigh(self, code: Builder, site: Draw, sent_to: Expr = ZERO) -> Expr:
        """A far draw goes by the cell it was sent to: near the end of a bounded law, a double no longer tells it."""
        law, x, rest = site.law, site.target, 1 - self.chances.sum()
        assert isinstance(law, Invertible)
        high, low = (self._at(site, constant(self.depth), side) for side in (ZERO <= 0, ZERO < 0))
        log_ratios = Table("log_ratio", -np.log(rest + np.append(self.chances / masses_from(self.depth), 0)))
        is_sent = abs(sent_to) > 0

        def far(_: Builder) -> list[Expr]:
            depth = -select(x > high, law.log_tail(x, *site.args), law.log_cdf(x, *site.args))
            read = select(depth < math.inf, floor(depth - self.depth), CELLS - 1)
            signed = select(is_sent, sent_to, _signed(select(read > 0, read, 0), x > high))
            place = select(signed > 0, signed, CELLS - signed) - 1
            return [log_ratios[select(abs(signed) <= CELLS, place, 2 * CELLS)], signed]

        is_out = is_sent | (x > high) | (x < low)
        log_ratio, cell = code.seldom(is_out, far, {"log_ratio": constant(-math.log(rest), "log_ratio"), "cell": 0})
        for var in self.deepest:
            is_deeper = code.guard & (abs(cell) > abs(before := code.ledger[var]))
            code.ledger[var], cell = select(is_deeper, cell, before), select(is_deeper, before, cell)
        return log_ratio
