"""A distribution function from a density, accurate in both tails down to 1e-300.

The support is mapped onto the whole line, where every tail of interest falls at least exponentially. There the log
odds, log(F / (1 - F)), are smooth, and cubic pieces hold them and their inverse.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from rarelang.ir.evaluate import evaluate, log_sum_exp
from rarelang.ir.expr import Array, Expr, Number, number, select, variable
from rarelang.ir.maths import clip, exp, log, maximum, sqrt
from rarelang.support.records import record

LogDensity = Callable[[Array], Array]
T = TypeVar("T", Array, Expr)

_DEEPEST = 745.0
_TOLERANCE = 2e-8
_MOST_PANELS = 30_000
_FINEST = 1e-30  # on the whole line, the scale below which the map is linear
_NEAREST = 1e-7  # how close to an end, relative to its size, a formula can be trusted; beyond, a power law takes over


@record
class Chart:
    """The map between a support and the line. Which ends are finite is fixed; where they are may vary."""

    has_low: bool
    has_high: bool

    def point(self, t: Expr, low: Number, high: Number) -> Expr:
        low, high = number(low), number(high)
        if self.has_low and self.has_high:
            inwards = (high - low) / (1 + exp(abs(t)))
            return select(t < 0, low + inwards, high - inwards)
        if self.has_low or self.has_high:
            return low + exp(t) if self.has_low else high - exp(-t)
        size = exp(abs(t) + math.log(_FINEST / 2)) - exp(math.log(_FINEST / 2) - abs(t))
        return select(t < 0, -size, size)

    def place(self, x: Expr, low: Number, high: Number) -> Expr:
        above, below = log(maximum(x - low, 0)), log(maximum(high - x, 0))
        if self.has_low or self.has_high:
            return above - below if self.has_low and self.has_high else above if self.has_low else -below
        size = select(abs(x) > 1, log(abs(x)) + math.log(2), log(abs(x) + sqrt(x * x + _FINEST**2))) - math.log(_FINEST)
        return select(x < 0, -size, size)

    def log_stretch(self, t: Expr, low: Number, high: Number) -> Expr:
        """log dx/dt."""
        if self.has_low and self.has_high:
            return log(number(high) - low) - abs(t) - 2 * log(1 + exp(-abs(t)))
        if self.has_low or self.has_high:
            return t if self.has_low else -t
        return math.log(_FINEST / 2) + abs(t) + log(1 + exp(-2 * clip(abs(t), 0, 100)))

    def reach(self, low: float, high: float) -> tuple[float, float]:
        """The stretch of the line on which doubles can tell points apart."""
        if not self.has_low and not self.has_high:
            return -700 + math.log(_FINEST), 700 - math.log(_FINEST)
        width = high - low if self.has_low and self.has_high else 1.0
        ends = [
            min(max(_NEAREST * abs(end) / width, 1e-300), 1e-3 if self.has_low and self.has_high else math.inf)
            for end in (low, high)
        ]
        return math.log(ends[0]) if self.has_low else -700.0, -math.log(ends[1]) if self.has_high else 700.0


@record
class Odds:
    """At each place, the log odds; and for each piece between two places, their slope at its two ends."""

    places: Array
    log_odds: Array
    slopes: Array
    log_total: float


class _Integrand:
    def __init__(self, log_density: LogDensity, chart: Chart, low: float, high: float) -> None:
        self._log_density, self._t = log_density, variable("t")
        self._point, self._log_stretch = chart.point(self._t, low, high), chart.log_stretch(self._t, low, high)

    def __call__(self, t: Array) -> Array:
        return self._log_density(evaluate(self._point, {self._t: t})) + evaluate(self._log_stretch, {self._t: t})

    def panels(self, left: Array, right: Array) -> Array:
        """Columns: the ends; the log mass of the whole and of each half; the log density at the ends; its peak."""
        middle = (left + right) / 2
        starts, ends = np.stack([left, left, middle], axis=1), np.stack([right, middle, right], axis=1)
        nodes, weights = gauss_legendre(5)
        heights = self(starts[..., None] + (ends - starts)[..., None] * (nodes + 1) / 2)
        masses = log_sum_exp(heights + np.log(weights / 2)) + np.log(ends - starts)
        inside = 1e-9 * (right - left)  # so that a jump at the very end belongs to the neighbour
        edges = self(np.stack([left + inside, right - inside], axis=1))
        peak = np.maximum(heights.max(axis=(1, 2)), edges.max(axis=1))
        return np.column_stack([left, right, masses, edges, peak])

    def beyond(self, end: float, inwards: float) -> float:
        """The log mass past an end of the reach, where the density falls exponentially in t."""
        outer, near, far = self(np.array([end, end + 0.5 * inwards, end + inwards]))
        if outer == -np.inf or outer < -2 * _DEEPEST:
            return -math.inf
        fall = 4 * (near - outer) - (far - outer) if abs(far - 2 * near + outer) > 1e-5 else far - outer
        return outer - math.log(fall) if fall > 1e-9 else math.inf


def integrate(log_density: LogDensity, chart: Chart, low: float, high: float, spacing: float = 2.0) -> Odds:
    with np.errstate(all="ignore"):
        integrand = _Integrand(log_density, chart, low, high)
        first, last = chart.reach(low, high)
        outer = np.arange(math.ceil(first), last, 2.0)
        places = np.unique(np.concatenate([[first, last], outer, np.arange(-110, 110, spacing).clip(first, last)]))
        panels = integrand.panels(places[:-1], places[1:])
        ends = integrand.beyond(first, 1.0), integrand.beyond(last, -1.0)
        for _ in range(70):
            odds, is_rough = _measure(panels, ends)
            if not is_rough.any() or len(panels) > _MOST_PANELS or odds.log_total == math.inf:
                break
            left, right = panels[is_rough, 0], panels[is_rough, 1]
            middle = (left + right) / 2
            halves = integrand.panels(np.concatenate([left, middle]), np.concatenate([middle, right]))
            panels = np.vstack([panels[~is_rough], halves])
            panels = panels[np.argsort(panels[:, 0])]
        return _trimmed(odds)


def _measure(panels: Array, ends: tuple[float, float]) -> tuple[Odds, Array]:
    """The odds as the panels give them, and which panels need to be split."""
    left, right, whole, first_half, second_half, left_height, right_height, peak = panels.T
    masses = np.logaddexp(first_half, second_half)
    below = np.logaddexp.accumulate(np.concatenate([[ends[0]], masses]))
    above = np.logaddexp.accumulate(np.concatenate([[ends[1]], masses[::-1]]))[::-1]
    log_total, log_odds = float(np.logaddexp(below[-1], ends[1])), below - above
    spread = below + above - log_total
    slopes = np.exp(np.column_stack([left_height - spread[:-1], right_height - spread[1:]]))

    middle = np.logaddexp(below[:-1], first_half) - np.logaddexp(above[1:], second_half)
    rise, width = np.diff(log_odds), right - left
    share = (middle - log_odds[:-1]) / rise
    forward = (log_odds[:-1] + log_odds[1:]) / 2 + width * (slopes[:, 0] - slopes[:, 1]) / 8 - middle
    backward = (hermite(share, *limited(rise / width / slopes.T)) - 0.5) * rise
    smaller = np.minimum(below[1:], above[:-1])
    quadrature = np.abs(np.exp(whole - smaller) - np.exp(masses - smaller))
    error = np.maximum(np.maximum(np.abs(forward), np.abs(backward)), quadrature)
    matters = (smaller - log_total > -_DEEPEST) & ~(rise < _TOLERANCE)
    # A narrow peak may hide between the nodes, but in logs its slopes show from afar.
    padded = np.concatenate([[-np.inf], peak, [-np.inf]])
    may_hide_peak = (peak >= padded[:-2]) & (peak >= padded[2:]) & (peak - np.minimum(left_height, right_height) > 5)
    is_rough = (matters & ~(error < _TOLERANCE * (1 + np.abs(middle) / 10))) | (may_hide_peak & (peak > -1e250))
    places = np.append(left, right[-1])
    return Odds(places, log_odds, slopes, log_total), is_rough & (width > 2e-14 * np.maximum(np.abs(left), 1))


def _trimmed(odds: Odds) -> Odds:
    usable = np.flatnonzero(np.abs(odds.log_odds) < 2 * _DEEPEST)
    if len(usable) < 2:
        return odds
    first, last = usable[0], usable[-1]
    return Odds(odds.places[first : last + 1], odds.log_odds[first : last + 1], odds.slopes[first:last], odds.log_total)


def limited(relative_slopes: Array) -> Array:
    """Slopes, relative to the secant, under which a cubic piece is monotone (Fritsch and Carlson)."""
    return np.clip(np.nan_to_num(relative_slopes, nan=1.0), 0, 3)


def hermite(share: T, first_slope: T, last_slope: T) -> T:
    """The cubic from 0 to 1 with these slopes at its ends."""
    return share + share * (1 - share) * ((first_slope - 1) * (1 - share) - (last_slope - 1) * share)


@functools.cache
def gauss_legendre(count: int) -> tuple[Array, Array]:
    """Nodes and weights on [-1, 1]."""
    return np.polynomial.legendre.leggauss(count)
