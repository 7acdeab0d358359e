"""Spreads scouts over a thin set, from one point of it, by a Markov chain that stays within the set.

A walker moves by the difference of two others (ter Braak 2006). So the steps take the shape of the set, and grow
as the walkers spread along it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from rarelang.ir.expr import Array
from rarelang.methods.scouts.ground import Ground
from rarelang.methods.scouts.shrinking import Wanted

_WALKERS = 24  # for each draw that moves. More gives a closer fit, and slows each sweep
_MOST_SWEEPS = 500  # more follows a set further from where it was found
_SETTLED = 0.5  # in logs, the least rise in their volume or density, over the later sweeps, for which they go on


class Walkers:
    """They differ only in the slots `own`, where the first steps are of about the size `room`."""

    def __init__(self, start: Array, own: Array, room: Array) -> None:
        self._start, self.own, self._room = start, own, room
        self.scores = np.tile(start[own], (_WALKERS * (len(own) + 2), 1))
        self._log_density, self._marks = np.full(len(self.scores), -np.inf), list[Array]()
        self.is_settled, self._sweeps = False, 0

    def places(self, steps: Array | float = 0.0) -> Array:
        places = np.tile(self._start, (len(self.scores), 1))
        places[:, self.own] = self.scores + steps
        return places

    def offers(self, rng: np.random.Generator) -> Array:
        """The places of a scout for each."""
        count, size = self.scores.shape
        one, two = (self.scores[rng.permutation(count)] for _ in range(2))
        steps = (one - two) * 2.38 / math.sqrt(2 * size) * rng.lognormal(-0.2, 0.5, (count, 1))
        if self._sweeps < 2 * size + 2:  # one draw at a time, since the point may lie in a corner
            is_moved = np.arange(size) == rng.integers(size, size=(count, 1))
            steps = is_moved * self._room * rng.standard_normal((count, 1))
        return self.places(steps)

    def move(self, places: Array, log_gain: Array, rng: np.random.Generator) -> None:
        """By the rule of Metropolis, for the law of gain × density."""
        log_density = log_gain - 0.5 * (places[:, self.own] ** 2).sum(axis=1)
        is_taken = log_density + rng.exponential(size=len(places)) > self._log_density
        self.scores[is_taken], self._log_density[is_taken] = places[is_taken][:, self.own], log_density[is_taken]
        self._sweeps += 1
        if self._sweeps % (4 * len(self.own) + 8) == 0:
            widths = np.linalg.svd(self.scores - self.scores.mean(axis=0), compute_uv=False)
            self._marks.append(np.array([np.log(widths + 1e-300).sum(), max(np.median(self._log_density), -1e300)]))
            gain = self._marks[-1] - self._marks[len(self._marks) * 3 // 5 - 1]
            self.is_settled = len(self._marks) > 1 and bool((gain < _SETTLED).all())


def spread_out(ground: Ground, swarms: Sequence[Walkers], wanted: Wanted, most_cells: float) -> None:
    """Until each has settled. They share their runs, whose cost is mostly fixed."""
    end = ground.cells + most_cells
    for _ in range(_MOST_SWEEPS):
        if not (going := [each for each in swarms if not each.is_settled]) or ground.cells > end:
            return
        offers = [each.offers(ground.rng) for each in going]
        tried = ground.run(ground.fixed(np.concatenate(offers)))
        gains = np.split(np.where(wanted(tried), tried.log_gain, -np.inf), np.cumsum(list(map(len, offers)))[:-1])
        for each, places, log_gain in zip(going, offers, gains, strict=True):
            each.move(places, log_gain, ground.rng)
