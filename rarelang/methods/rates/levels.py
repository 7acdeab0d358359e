"""The chance of the event from each level of one way, by a small chain of the levels alone."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rarelang.analysis.markov.elimination import solved
from rarelang.ir.expr import Array
from rarelang.support import budget

_SMALLEST = 1e-280
_PER_DOUBLING = 8  # times at which the chances are worked out
_FIRST_SQUARINGS = 12  # so that the shortest time can cross many levels


class _Moves(NamedTuple):
    """The rates out of one state, by the change of level and by the new mode, which is 0 if it stays."""

    shifts: Array
    modes: Array
    masses: Array
    losing: float
    whole: float


class LevelChain:
    """Its states are a mode and a level. Its moves are means over the states of the model that were seen at each.

    An unseen level moves as the nearest, and an unseen mode as mode 0.
    """

    def __init__(self, modes: int, size: int, *, is_passage: bool) -> None:
        self.modes, self.size, self._is_passage = modes, size, is_passage  # then level 0 ends the path
        self._moves = [dict[int, _Moves]() for _ in range(modes)]
        self._at_0 = np.arange(modes * size) % size == 0

    def learn(
        self, mode: int, levels: Array, log_weights: Array, rates: Array, following: Array, ends: Array, modes: Array
    ) -> None:
        """A row for each state, and a column for each outcome. `ends` is where it loses, and `modes` what it sets."""
        order, speeds = np.argsort(levels, kind="stable"), rates.sum(axis=1)
        for rows in np.split(order, np.flatnonzero(np.diff(levels[order])) + 1):
            weights = np.exp(log_weights[rows] - log_weights[rows].max()) / speeds[rows]  # by the time spent there
            flows, level = weights[:, None] * rates[rows] / weights.sum(), int(levels[rows[0]])
            codes, places = np.unique((following[rows] - level) * self.modes + modes, return_inverse=True)
            masses = np.bincount(places.ravel(), np.where(ends[rows], 0, flows).ravel())
            if self._is_passage <= level < self.size:
                self._moves[mode][level] = _Moves(
                    *np.divmod(codes, self.modes), masses, flows[ends[rows]].sum(), flows.sum()
                )

    def _rates(self, ending: float) -> tuple[sparse.csr_array, Array]:
        """Between states, and of leaving each. A path also ends with the chance `ending` at each step."""
        entries, lost = [], np.zeros(len(self._at_0))
        for mode, level in itertools.product(range(self.modes), range(self._is_passage, self.size)):
            known, state = self._moves[mode] or self._moves[0], mode * self.size + level
            seen = np.fromiter(known, int)
            own = known[nearest := int(seen[np.abs(seen - level).argmin()])]
            targets = np.where(own.modes > 0, own.modes, mode) * self.size + np.clip(
                level + own.shifts, 0, self.size - 1
            )
            entries.append((np.full(len(targets), state), targets, own.masses * (targets != state)))
            lost[state] = own.losing * (level >= nearest) + ending * own.whole
        rows, columns, masses = map(np.concatenate, zip(*entries, strict=True))
        moves = sparse.csr_array((masses, (rows, columns)), (len(lost), len(lost)))
        return moves, moves.sum(axis=1) + lost

    def chances(self, ending: float) -> Array:
        """[mode, level]: of reaching level 0."""
        found, rest = np.ones(len(self._at_0)), np.flatnonzero(~self._at_0)
        if self._moves[0]:
            moves, leaving = self._rates(ending)
            system = sparse.diags(np.maximum(leaving[rest], _SMALLEST)) - moves[rest][:, rest]
            found[rest] = np.maximum(solved(system.tocsc(), moves[rest] @ (1.0 * self._at_0)), _SMALLEST)
        return found.reshape(self.modes, self.size)

    def chances_within(self, times: Array) -> Array:
        """[time, mode, level]: of being at level 0 after each of those times, by squaring the uniformised chain."""
        if not self._moves[0]:
            return np.ones((len(times), self.modes, self.size))
        moves, leaving = self._rates(0.0)
        span = min(times[0] / _PER_DOUBLING, 1e-2 / max(float(leaving.max()), 1 / times[0]))
        step = np.eye(len(leaving)) + span / 2**_FIRST_SQUARINGS * (moves.toarray() - np.diag(leaving))
        budget.spend((_FIRST_SQUARINGS + math.log2(times[-1] / span)) * len(leaving) ** 3 / 4)
        for _ in range(_FIRST_SQUARINGS):
            step = _squared(step)
        known, chances = [0.0], [1.0 * self._at_0]
        while known[-1] < times[-1]:
            known.append(known[-1] + span)
            chances.append(step @ chances[-1])
            if known[-1] >= 2 * _PER_DOUBLING * span:
                step, span = _squared(step), 2 * span
        logs = np.log(np.maximum(chances[1:], _SMALLEST))
        found = np.exp([np.interp(np.log(times), np.log(known[1:]), each) for each in logs.T])
        return found.T.reshape(-1, self.modes, self.size)


def _squared(step: Array) -> Array:
    """Without the entries whose products would underflow, which is slow."""
    return np.where((square := step @ step) > 1e-150, square, 0)
