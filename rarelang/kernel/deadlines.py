"""Moves that end at a real time, so that what comes after it adds nothing to a weight."""

from __future__ import annotations

from dataclasses import replace

from rarelang.ir.expr import Expr, select, variable
from rarelang.ir.maths import is_finite, log
from rarelang.ir.statements import Builder
from rarelang.kernel.moves import Move
from rarelang.model.model import Draw
from rarelang.support.records import record


@record
class TiltedWait:
    """An exponential wait whose rate is less by θ for the time that is `left`, and is its own from then on."""

    theta: Expr
    left: Expr

    def _usable(self, site: Draw) -> tuple[Expr, Expr]:
        theta = select((self.theta * site.args[0] < 1) & is_finite(self.theta) & (self.left > 0), self.theta, 0)
        return theta, select(self.left > 0, self.left, 0)

    def draw(self, code: Builder, site: Draw) -> Expr:
        (theta, left), (mean,), hazard = self._usable(site), site.args, code.exponential()
        rate = 1 / mean - theta
        wait = select(hazard < rate * left, hazard / rate, left + (hazard - rate * left) * mean)
        code.assign(site.target, wait, f"{site.span.text}, tilted up to the deadline")
        return self.weigh(code, site)

    def weigh(self, code: Builder, site: Draw) -> Expr:
        (theta, left), wait = self._usable(site), site.target
        return select(wait < left, -log(1 - theta * site.args[0]) - theta * wait, -theta * left)


@record
class While:
    """Another move where a condition holds, and a plain draw elsewhere."""

    move: Move
    holds: Expr

    def draw(self, code: Builder, site: Draw) -> Expr:
        log_ratio = self.move.draw(code, steered := replace(site, target=variable("steered")))
        code.assign(site.target, select(self.holds, steered.target, site.law.sample(code, *site.args)), site.span.text)
        return select(self.holds, log_ratio, 0)

    def weigh(self, code: Builder, site: Draw) -> Expr:
        return select(self.holds, self.move.weigh(code, site), 0)
