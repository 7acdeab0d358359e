"""Takes a scout that has found something, and returns its draws to the typical while it keeps what it found.

This is delta debugging (Zeller and Hildebrandt 2002), with gain × density in the place of a test that fails.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rarelang.ir.expr import Array
from rarelang.methods.scouts.ground import Ground, Scouts

_MOST_PASSES = 30  # more leaves fewer needless draws in a way
_PATIENCE = 3  # passes without a gain, after which a scout is left as it is
_WORTH_A_PASS = 0.1  # the least gain, in logs, that counts as one

Wanted = Callable[[Scouts], Array]
"""Which scouts have found what is sought."""


def log_worth(ground: Ground, scouts: Scouts) -> Array:
    """Gain × density, with the density of the typical path as 1."""
    return scouts.log_gain - ground.rates(scouts).sum(axis=1)


def shrunk(ground: Ground, scouts: Scouts, wanted: Wanted, tries: int, hopeless: float) -> Scouts:
    """Each scout makes `tries` changes in a pass. One that will not get above the log worth `hopeless` is given up."""
    best, worth = Scouts.joined([scouts]), log_worth(ground, scouts)
    idle, pace, rows = np.zeros(len(best)), np.full(len(best), np.inf), np.arange(len(best))
    for turn in range(_MOST_PASSES):
        tried = ground.run(ground.fixed(_changed(ground, best[rows], tries)))
        worths = np.where(wanted(tried), log_worth(ground, tried), -np.inf).reshape(len(rows), tries)
        picked, gain = np.arange(len(rows)) * tries + worths.argmax(axis=1), worths.max(axis=1) - worth[rows]
        for name, column in vars(best).items():
            column[rows[gain > 0]] = getattr(tried, name)[picked[gain > 0]]
        gain = np.fmax(gain, 0)
        worth[rows] += gain
        idle[rows] = np.where(gain > _WORTH_A_PASS, 0, idle[rows] + 1)
        pace[rows] = gain if turn == 0 else np.maximum(gain, 0.7 * pace[rows])
        may_matter = worth[rows] + (_MOST_PASSES - turn) * pace[rows] > hopeless
        if not len(rows := rows[(idle[rows] < _PATIENCE) & (may_matter | (turn < _PATIENCE))]):
            break
    return best


def _changed(ground: Ground, scouts: Scouts, tries: int) -> Array:
    """For each scout, `tries` sets of places with a smaller rate, or nearby."""
    slots, rng, typical = ground.slots, ground.rng, ground.typical
    places, rates = ground.places(scouts), ground.rates(scouts)
    found = np.repeat(places, tries, axis=0)
    # Only the draws that are not typical are worked on, each as one entry of a flat list.
    rows, columns = np.nonzero(np.repeat((places != typical) & (slots.is_choice | (rates > 0)), tries, axis=0))
    count, owner = len(found), rows // tries
    sizes = np.bincount(rows, minlength=count)
    rank = np.arange(len(rows)) - (np.cumsum(sizes) - sizes)[rows]
    style = (np.arange(count) + rng.integers(8)) % 8
    is_single = rank == ((np.arange(count) // 2 + rng.integers(1 << 30)) % np.maximum(sizes, 1))[rows]
    share = np.maximum(sizes, 2) ** -rng.uniform(0.05, 1, count)
    least = rates.max(axis=1).repeat(tries) * rng.random(count) ** 2
    group = slots.group_of[columns]
    is_of_group = group == np.append(group, 0)[np.cumsum(sizes) - sizes + (rng.random(count) * sizes).astype(int)][rows]
    is_dropped = np.choose(
        style[rows],
        [
            is_single,
            rng.random(len(rows)) < share[rows],
            is_single,
            rates[owner, columns] < least[rows],
            False,
            False,
            rng.random(len(rows)) < np.sqrt(share[rows]),
            is_of_group & (rng.random(count) < 0.5)[rows],
        ],
    )
    factor = np.exp(rng.choice([-1, -1, -1, 0.4], count) * 0.02 * 50 ** rng.random(count))
    is_scaled = ~slots.is_choice[columns] & np.choose(style[rows], [0, 0, 0, 0, 1, is_single, 0, is_of_group]).astype(
        bool
    )
    scaled = np.where(is_scaled, found[rows, columns] * factor[rows], found[rows, columns])
    found[rows, columns] = np.where(is_dropped, typical[columns], scaled)
    return found
