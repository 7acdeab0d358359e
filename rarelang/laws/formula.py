"""Checks that a density or a tail is a law, and makes its tables."""

from __future__ import annotations

import math

import numpy as np

from rarelang.errors import ModelError, Span
from rarelang.ir.evaluate import evaluate
from rarelang.ir.expr import Array, Expr, variable
from rarelang.ir.linear import gradient
from rarelang.ir.signed_log import signed_log
from rarelang.laws.integration import Chart, Odds, integrate
from rarelang.support.numbers import format_number
from rarelang.support.records import record

_TOLERANCE = 1e-5


@record
class Formula:
    """A density or a tail as an expression of `x` alone. `label` names the law, with its arguments."""

    label: str
    is_tail: bool
    value: Expr
    x: Expr
    ends: tuple[Expr, Expr]
    span: Span

    @property
    def low(self) -> float:
        return float(self.ends[0])

    @property
    def high(self) -> float:
        return float(self.ends[1])

    @property
    def chart(self) -> Chart:
        return Chart(self.low > -math.inf, self.high < math.inf)

    def odds(self) -> Odds:
        if not self.low < self.high:
            raise self._error(
                f"its support runs from {format_number(self.low)} to {format_number(self.high)}, which is empty"
            )
        if self.is_tail:
            self._check_tail()
        # A tail is differentiated, so that 1 - F(x) keeps its digits where F(x) rounds to 1.
        density = -gradient(self.value, [self.x])[0] if self.is_tail else self.value
        for spacing in (2.0, 0.02):  # a second, closer look finds a narrow bump
            odds = integrate(lambda x: self._log_density(density, x), self.chart, self.low, self.high, spacing)
            if abs(odds.log_total) <= _TOLERANCE:
                return odds
        mass = math.exp(odds.log_total) if odds.log_total < 230 else math.inf
        if self.is_tail:
            hint = "for a law with atoms, write a dist with draws, or a Mixture"
            raise self._error(
                f"its tail must be continuous, but {format_number(1 - mass)} of its fall is in jumps", hint
            )
        hint = f"divide it by {mass:.12g}" if 0 < mass < math.inf else "check the support"
        raise self._error(f"its density must integrate to 1, but integrates to {format_number(mass)}", hint)

    def _error(self, fault: str, hint: str = "") -> ModelError:
        return ModelError(f"{self.label} is not a law: {fault}", self.span, hint)

    def _log_density(self, density: Expr, x: Array) -> Array:
        plain, sign, log = (np.broadcast_to(part, x.shape) for part in signed_log(density, {self.x: x}))
        with np.errstate(all="ignore"):
            size = np.minimum(np.abs(x - self.low), np.abs(self.high - x)).clip(max=np.abs(x) + 1)
            is_negative = (sign < 0) & (log + np.log(size) > -25)  # more than rounding
        if is_negative.any():
            at = np.argmin(np.where(is_negative, np.abs(np.log(size + 1e-300)), np.inf).ravel())
            where, value = format_number(x.flat[at]), format_number(plain.flat[at])
            raise self._error(f"its tail rises at {where}" if self.is_tail else f"its density is {value} at {where}")
        is_undefined = (np.isnan(sign) | np.isnan(log)) & (size > 1e-12) & (size < 1e12)
        if is_undefined.sum() > 2:  # at a single point, such as 0 / 0 in the middle, it does not matter
            at = np.argmin(np.where(is_undefined, np.abs(np.log(size + 1e-300)), np.inf).ravel())
            raise self._error(
                f"its {'tail' if self.is_tail else 'density'} is undefined at {format_number(x.flat[at])}"
            )
        return np.where((sign > 0) & (log < np.inf), log, -np.inf)

    def _check_tail(self) -> None:
        t = variable("t")
        inner = evaluate(self.chart.point(t, self.low, self.high), {t: np.array([-700.0, -60, -30, 30, 60, 700])})
        if not (self.chart.has_low or self.chart.has_high):
            inner = np.array([-1e300, -1e30, -1e10, 1e10, 1e30, 1e300])
        values = np.broadcast_to(signed_log(self.value, {self.x: inner}).plain, 6)
        first, last = (
            next((value for value in side if not np.isnan(value)), math.nan) for side in (values[:3], values[:2:-1])
        )
        if not (abs(first - 1) <= _TOLERANCE and abs(last) <= _TOLERANCE):
            ends = "{} at {} to {} at {}".format(*map(format_number, (first, self.low, last, self.high)))
            raise self._error(f"its tail must fall from 1 to 0, but goes from {ends}", "tail(x) is P(X > x)")
