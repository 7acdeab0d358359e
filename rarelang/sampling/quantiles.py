"""Quantiles of weighted paths, with an interval made by inverting a band around the distribution function.

All work is done from the nearer tail, which is mirrored to the left. Only the values near the quantile are kept; the
rest is summed into one point at either end, so memory does not grow with the sample.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from rarelang.ir.bounds import Range
from rarelang.ir.expr import Array
from rarelang.sampling.figure import Figure, Z
from rarelang.targets.executable import Paths

_KEPT_WITHIN = 12.0  # standard errors
_FAR = 4.5


@dataclass(frozen=True)
class Points:
    """Distinct values in order, each with its number of paths, and the logs of their Σw and Σw²."""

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
        return Points(*sums, *(np.concatenate(pair) for pair in zip(self._arrays, other._arrays, strict=True)))

    @property
    def _arrays(self) -> tuple[Array, Array, Array, Array]:
        return self.x, self.copies, self.log_weight, self.log_square

    def condensed(self, window: Range) -> Points:
        if not len(self.x):
            return self
        x = np.where(self.x < window.low, -np.inf, np.where(self.x > window.high, np.inf, self.x))
        order = np.argsort(x, kind="stable")
        x = x[order]
        is_first = np.concatenate([[True], x[1:] != x[:-1]])
        starts, group = np.flatnonzero(is_first), np.cumsum(is_first) - 1

        def log_sums(logs: Array) -> Array:
            top = np.maximum.reduceat(logs[order], starts)
            return top + np.log(np.add.reduceat(np.exp(logs[order] - top[group]), starts))

        paths = np.add.reduceat(self.copies[order], starts)
        return replace(
            self, x=x[starts], copies=paths, log_weight=log_sums(self.log_weight), log_square=log_sums(self.log_square)
        )


class QuantileTally:
    def __init__(self, parts: int, level: float, support: Range, *, is_conditional: bool) -> None:
        self._sign = 1.0 if level <= 0.5 else -1.0
        self._tail = min(level, 1 - level)
        self._support = Range(*sorted(self._sign * end for end in support))
        self._is_conditional = is_conditional
        self._window = Range(-math.inf, math.inf)
        self._parts: list[list[Points]] = [[] for _ in range(parts)]

    def digest(self, paths: Paths) -> Points:
        log_weight, undecided = paths["log_weight"], paths.undecided
        kept = (paths["given"] != 0) & (log_weight != -np.inf)
        x = self._sign * np.where(undecided, np.inf, paths["value"])[kept]
        logs = log_weight[kept]
        return Points(paths.count, paths.steps, int(undecided.sum()), x, np.ones(len(x)), logs, 2 * logs).condensed(
            self._window
        )

    def add(self, part: int, points: Points) -> None:
        self._parts[part].append(points)

    def figure(self) -> Figure:
        """Also narrows the window, so call it only between rounds."""
        parts = []
        for pieces in filter(None, self._parts):
            while len(pieces) > 1:
                pieces[:] = [a.merged(b) for a, b in zip(pieces[::2], pieces[1::2], strict=False)] + pieces[
                    len(pieces) // 2 * 2 :
                ]
            pieces[0] = pieces[0].condensed(self._window)
            parts.append(pieces[0])
        counted = Figure(
            samples=sum(part.count for part in parts),
            steps=sum(part.steps for part in parts),
            met_condition=int(sum(part.copies.sum() for part in parts)),
            undecided=sum(part.undecided for part in parts),
        )
        if len(parts) < len(self._parts) or not counted.met_condition:
            return counted
        with np.errstate(all="ignore"):
            return self._estimate(parts, counted)

    def _estimate(self, parts: list[Points], counted: Figure) -> Figure:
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
        if effective > 200 and math.isfinite(value):
            self._window = Range(max(self._window.low, kept.low), min(self._window.high, kept.high))
        low, high = sorted(self._sign * end for end in near)
        spread = math.sqrt(variances[:, at].sum())
        return replace(
            counted,
            value=self._sign * value + 0.0,
            error=error,
            low=low + 0.0,
            high=high + 0.0,
            hits=int(paths[:, at].sum()),
            effective_hits=effective,
            undecided_doubt=math.inf if counted.undecided else 0.0,
            log_plain_paths=math.log((1 - self._tail) / self._tail) - log_mass - 2 * float(np.log(spread)),
            spreads=tuple(np.sqrt(variances[:, at] * counts[:, 0]).tolist()),
        )
