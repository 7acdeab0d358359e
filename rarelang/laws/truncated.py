"""A continuous law conditioned on an interval, exact however little mass the interval has."""

from __future__ import annotations

from rarelang.ir.bounds import Range
from rarelang.ir.expr import INF, Expr, select
from rarelang.ir.maths import clip, log, log1p, log_add, log_complement, log_subtract, maximum, minimum
from rarelang.ir.statements import Builder
from rarelang.laws.base import Interval, Invertible, Relation
from rarelang.laws.tails import Tail


class Truncated(Invertible):
    """Its arguments are the two ends, then those of the base law."""

    def __init__(self, base: Invertible) -> None:
        self.base = base

    @property
    def name(self) -> str:
        return f"Truncated {self.base.name}"

    def relations(self, low: Expr, high: Expr, *args: Expr) -> list[Relation]:
        # A law with no spread is one atom, which may sit on the lower end.
        is_atom = self._log_mass(low - 1e-15 * abs(low) - 1e-300, high, *args) > -1
        has_mass = (self._log_mass(low, high, *args) > -INF) | is_atom
        return [Relation(has_mass, "there is no mass between {} and {}", (low, high))]

    def sample(self, noise: Builder, *args: Expr) -> Expr:
        u = noise.uniform()
        return self.quantile(log1p(-u), log(u), *args)

    def support(self, low: Expr, high: Expr, *args: Expr) -> Interval:
        least, greatest = self.base.support(*args)
        return maximum(low, least), minimum(high, greatest)

    def tails(self, low: Range, high: Range, *ranges: Range) -> tuple[Tail, Tail]:
        return self.base.tails(*ranges)

    def log_tail(self, x: Expr, low: Expr, high: Expr, *args: Expr) -> Expr:
        return self._log_mass(clip(x, low, high), high, *args) - self._log_mass(low, high, *args)

    def log_cdf(self, x: Expr, low: Expr, high: Expr, *args: Expr) -> Expr:
        return self._log_mass(low, clip(x, low, high), *args) - self._log_mass(low, high, *args)

    def quantile(self, log_cdf: Expr, log_tail: Expr, low: Expr, high: Expr, *args: Expr) -> Expr:
        mass = self._log_mass(low, high, *args)
        below = log_add(self.base.log_cdf(low, *args), log_cdf + mass)
        above = log_add(self.base.log_tail(high, *args), log_tail + mass)
        # The larger of the two has lost its digits, so it is taken from the smaller.
        smaller = minimum(below, above)
        larger = log_complement(smaller)
        point = self.base.quantile(select(below < above, below, larger), select(below < above, larger, above), *args)
        return clip(point, low, high)

    def _log_mass(self, low: Expr, high: Expr, *args: Expr) -> Expr:
        above_low, below_high = self.base.log_tail(low, *args), self.base.log_cdf(high, *args)
        from_above = log_subtract(above_low, self.base.log_tail(high, *args))
        return select(above_low < below_high, from_above, log_subtract(below_high, self.base.log_cdf(low, *args)))
