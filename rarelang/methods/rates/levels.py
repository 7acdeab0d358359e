"""The chance of the event from each level of one way, by a small chain of the levels alone."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from rarelang.analysis.markov.elimination import solved
from rarelang.ir.expr import Array
from rarelang.support import budget

_SMALLEST = 1e-280
_PER_DOUBLING = 8  # times at which the chances are worked out


class LevelChain:
    """Its moves are means over the states that were seen at each level. An unseen level moves as the nearest."""

    def __init__(self, size: int, *, is_passage: bool) -> None:
        self.size, self._is_passage = size, is_passage  # then level 0 ends the path
        self._moves = dict[int, tuple[Array, Array, float, float]]()

    def learn(self, levels: Array, log_weights: Array, rates: Array, following: Array, ends: Array) -> None:
        """A row for each state. The last three have a column for each outcome, and `ends` is where that loses."""
        order, speeds = np.argsort(levels, kind="stable"), rates.sum(axis=1)
        for rows in np.split(order, np.flatnonzero(np.diff(levels[order])) + 1):
            weights = np.exp(log_weights[rows] - log_weights[rows].max()) / speeds[rows]  # by the time spent there
            flows, level = weights[:, None] * rates[rows] / weights.sum(), int(levels[rows[0]])
            shifts, places = np.unique(following[rows] - level, return_inverse=True)
            masses = np.bincount(places.ravel(), np.where(ends[rows], 0, flows).ravel())
            if self._is_passage <= level < self.size:
                self._moves[level] = shifts, masses, float(flows[ends[rows]].sum()), float(flows.sum())

    def _rates(self, ending: float) -> tuple[sparse.csr_array, Array]:
        """Between levels, and of leaving each. A path also ends with the chance `ending` at each step."""
        seen, entries, lost = np.array(sorted(self._moves)), [], np.zeros(self.size)
        for level in range(self._is_passage, self.size):
            shifts, masses, losing, whole = self._moves[nearest := int(seen[np.abs(seen - level).argmin()])]
            targets = np.clip(level + shifts, 0, self.size - 1)
            entries.append((np.full(len(shifts), level), targets, masses * (targets != level)))
            lost[level] = losing * (level >= nearest) + ending * whole
        rows, columns, masses = map(np.concatenate, zip(*entries, strict=True))
        moves = sparse.csr_array((masses, (rows, columns)), (self.size, self.size))
        return moves, moves.sum(axis=1) + lost

    def chances(self, ending: float) -> Array:
        """Of reaching level 0."""
        if not self._moves:
            return np.ones(self.size)
        moves, leaving = self._rates(ending)
        system = sparse.diags(np.maximum(leaving[1:], _SMALLEST)) - moves[1:, 1:]
        return np.maximum(np.append(1, solved(system.tocsc(), moves[1:, [0]].toarray().ravel())), _SMALLEST)

    def chances_within(self, times: Array) -> Array:
        """[time, level]: of being at level 0 after each of those times, by squaring the uniformised chain."""
        if not self._moves:
            return np.ones((len(times), self.size))
        moves, leaving = self._rates(0.0)
        speed = max(float(leaving.max()), 1 / times[0])
        span = min(times[0] / _PER_DOUBLING, 1e-2 / speed)
        step = np.eye(self.size) + span / 2**12 * (moves.toarray() - np.diag(leaving))
        doublings = math.ceil(math.log2(times[-1] / span))
        budget.spend((12 + doublings) * self.size**3 / 4)
        for _ in range(12):  # so that the first span can cross many levels
            step = np.where((step := step @ step) > 1e-150, step, 0)
        known, chances = [0.0], [np.eye(self.size)[0]]
        while known[-1] < times[-1]:
            known.append(known[-1] + span)
            chances.append(step @ chances[-1])
            if known[-1] >= 2 * _PER_DOUBLING * span:
                step, span = np.where((step := step @ step) > 1e-150, step, 0), 2 * span
        logs = np.log(np.maximum(chances[1:], _SMALLEST))
        return np.exp([np.interp(np.log(times), np.log(known[1:]), each) for each in logs.T]).T
