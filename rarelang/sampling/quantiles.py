"""Quantiles of weighted paths, with an interval made by inverting a band around the distribution function.

All work is done from the nearer tail, which is mirrored to the left. Memory does not grow with the sample: values far
from the quantile are summed into one point at either end, and those near it are pooled with their close neighbours.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rarelang.ir.bounds import Range
from rarelang.ir.expr import Array
from rarelang.sampling.summary import Summary, Z
from rarelang.support.records import record
from rarelang.targets.executable import Paths

_KEPT_WITHIN = 12.0  # standard errors
_FAR = 4.5
_EVERYWHERE = Range(-math.inf, math.inf)
_RESOLUTION = 2000  # the first so many ranks stay apart, and a later pool spans 1 / this of its rank
_POOL_FROM = 30_000  # points


@record
class Points:
    """Values, each with its number of paths, and the logs of their Σw and Σw²."""

    count: int
    steps: int
    undecided: int
    x: Array
    copies: Array
    log_weight: Array
    log_square: Array

    @property
    def paths(self) -> int:
        return self.count

    def merged(self, other: Points) -> Points:
        sums = (self.count + other.count, self.steps + other.steps, self.undecided + other.undecided)
        both = Points(*sums, *(np.concatenate(pair) for pair in zip(self._arrays, other._arrays, strict=True)))
        return both.condensed()._pooled() if len(both.x) > _POOL_FROM else both

    @property
    def _arrays(self) -> tuple[Array, Array, Array, Array]:
        return self.x, self.copies, self.log_weight, self.log_square

    def condensed(self, window: Range = _EVERYWHERE) -> Points:
        """In order, with equal values as one point."""
        x = np.where(self.x < window.low, -np.inf, np.where(self.x > window.high, np.inf, self.x))
        order = np.argsort(x)
        x = x[order]
        ordered = Points(self.count, self.steps, self.undecided, x, *(each[order] for each in self._arrays[1:]))
        return ordered._summed(x) if len(x) else self

    def _pooled(self) -> Points:
        """A pool stands at its middle path, so that pooling again and again moves nothing in one direction."""
        copies = np.where(np.isfinite(self.x), self.copies, 0)
        ranks = np.cumsum(copies)
        cells = np.where(copies > 0, np.floor(_RESOLUTION * np.log1p((ranks - copies / 2) / _RESOLUTION)), self.x)
        cells[:_RESOLUTION] = -1 - np.arange(len(cells[:_RESOLUTION]))
        pools = self._summed(cells)
        middles = np.cumsum(pools.copies) - pools.copies / 2 + np.resize([-0.25, 0.25], len(pools.x))  # ties alternate
        return replace(pools, x=self.x[np.searchsorted(np.cumsum(self.copies), middles)])

    def _summed(self, labels: Array) -> Points:
        """Each run of equal labels as one point."""
        is_first = np.concatenate([[True], labels[1:] != labels[:-1]])
        starts, group = np.flatnonzero(is_first), np.cumsum(is_first) - 1

        def log_sums(logs: Array) -> Array:
            top = np.maximum.reduceat(logs, starts)
            return top + np.log(np.add.reduceat(np.exp(logs - top[group]), starts))

        sums = np.add.reduceat(self.copies, starts), log_sums(self.log_weight), log_sums(self.log_square)
        return Points(self.count, self.steps, self.undecided, self.x[starts], *sums)


def points_of(paths: Paths, sign: float, window: Range) -> Points:
    log_weight, undecided = paths["log_weight"], paths.undecided
    kept = (paths["given"] != 0) & (log_weight != -np.inf)
    x, logs = sign * np.where(undecided, np.inf, paths["value"])[kept], log_weight[kept]
    return Points(paths.count, paths.steps, int(undecided.sum()), x, np.ones(len(x)), logs, 2 * logs).condensed(window)


class QuantileTally:
    def __init__(self, parts: int, level: float, support: Range, *, is_conditional: bool) -> None:
        self._sign = 1.0 if level <= 0.5 else -1.0
        self._tail = min(level, 1 - level)
        self._support = Range(*sorted(self._sign * end for end in support))
        self._is_conditional = is_conditional
        self._window = _EVERYWHERE
        self._parts: list[Points | None] = [None] * parts

    @property
    def digest(self) -> Callable[[Paths], Points]:
        return functools.partial(points_of, sign=self._sign, window=self._window)

    def add(self, part: int, points: Points) -> None:
        earlier = self._parts[part]
        self._parts[part] = points if earlier is None else earlier.merged(points)

    def summary(self) -> Summary:
        return self._summary()[0]

    def end_round(self) -> Summary:
        summary, self._window = self._summary()
        self._parts = [part and part.condensed(self._window) for part in self._parts]
        return summary

    def _summary(self) -> tuple[Summary, Range]:
        """With the values that can still matter."""
        parts = [part.condensed() for part in self._parts if part is not None]
        counted = Summary(
            samples=sum(part.count for part in parts),
            steps=sum(part.steps for part in parts),
            met_condition=int(sum(part.copies.sum() for part in parts)),
            undecided=sum(part.undecided for part in parts),
        )
        if len(parts) < len(self._parts) or not counted.met_condition:
            return counted, self._window
        with np.errstate(all="ignore"):
            return self._estimate(parts, counted)

    def _estimate(self, parts: list[Points], counted: Summary) -> tuple[Summary, Range]:
        x = np.unique(np.concatenate([part.x for part in parts]))
        counts = np.array([[part.count] for part in parts], dtype=float)
        log_mass = np.logaddexp.reduce(np.concatenate([part.log_weight - math.log(part.count) for part in parts]))
        log_mass = float(log_mass) if self._is_conditional else 0.0
        unit = log_mass + math.log(self._tail)  # the quantile is where the mass below reaches 1
        mass, square, paths = (np.zeros((len(parts), len(x))) for _ in range(3))
        for row, part in enumerate(parts):
            places, shift = np.searchsorted(x, part.x), unit + math.log(part.count)
            mass[row, places] = np.exp(np.minimum(part.log_weight - shift, 300))
            square[row, places] = np.exp(np.minimum(part.log_square - 2 * shift, 600))
            paths[row, places] = part.copies
        mass, square, paths = mass.cumsum(axis=1), square.cumsum(axis=1), paths.cumsum(axis=1)
        pull = self._tail if self._is_conditional else 0.0
        second = square * (1 - pull) ** 2 + (square[:, -1:] - square) * pull**2
        variances = np.maximum(second - (mass - pull * mass[:, -1:]) ** 2 / counts, 0)
        below = mass.sum(axis=0)
        # Mirrored, "the least x with P(X <= x) >= q" is the first point whose mass below exceeds the tail.
        reached = below >= 1 - 1e-12 if self._sign > 0 else below > 1 + 1e-12
        at = int(np.argmax(reached)) if reached.any() else len(x) - 1
        typical = float(square[:, at].sum() / below[at]) if below[at] else math.inf  # the mass of one path here

        def band(z: float) -> Range:
            """Wilson's band, which stays valid where few paths lie below."""
            centre = below + z * z * typical * (0.5 - self._tail)
            width = z * np.sqrt(variances.sum(axis=0) + (z * typical / 2) ** 2)
            low = self._support.low if z * z * typical * (1 - self._tail) >= 1 else x[np.argmax(centre + width >= 1)]
            surely = np.flatnonzero(centre - width >= 1)
            return Range(float(low), float(x[surely[0]]) if len(surely) else self._support.high)

        near, far, kept = band(Z), band(_FAR), band(_KEPT_WITHIN)
        value = float(x[at]) if reached.any() else math.nan
        error = (near.high - near.low) / (2 * Z)
        if far.high - far.low < math.inf:  # on a lattice, the near band can be one point while a neighbour is plausible
            error = max(error, max(far.high - value, value - far.low) / _FAR if error == 0 else 0.0)
        effective = float(below[at] / typical)
        window = self._window
        if effective > 200 and math.isfinite(value):
            window = Range(max(window.low, kept.low), min(window.high, kept.high))
        low, high = sorted(self._sign * end for end in near)
        spread = math.sqrt(variances[:, at].sum())
        return replace(
            counted,
            value=self._sign * value + 0.0,
            error=error,
            low=low + 0.0,
            high=high + 0.0,
            log_given=log_mass,
            hits=int(paths[:, at].sum()),
            effective_hits=effective,
            undecided_doubt=math.inf if counted.undecided else 0.0,
            log_plain_paths=math.log((1 - self._tail) / self._tail) - log_mass - 2 * float(np.log(spread)),
            spreads=tuple(np.sqrt(variances[:, at] * counts[:, 0]).tolist()),
        ), window
