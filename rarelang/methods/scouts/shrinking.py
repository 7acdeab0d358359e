"""Takes a scout that has found something, and returns its draws to the typical while it keeps what it found.

This is delta debugging (Zeller and Hildebrandt 2002), with gain × density in the place of a test that fails.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rarelang.ir.expr import Array
from rarelang.methods.scouts.ground import Ground, Scouts
from rarelang.methods.scouts.switches import MET

_MOST_PASSES = 36  # more leaves fewer needless draws in a way
_MOST_HELD = 8  # passes in which it keeps what it has found. More leaves fewer for the rest
_NEAR_TYPICAL = 0.6  # the place below which a draw is dropped or left, and not scaled
_MOST_TRIES = 96  # of one scout in a pass. More leaves fewer needless draws in the last few, more slowly
_PATIENCE = 3  # passes without a gain, after which a scout is left as it is
_WORTH_A_PASS = 0.1  # the least gain, in logs, that counts as one

Wanted = Callable[[Scouts], Array]
"""Which scouts have found what is sought."""


def log_worth(ground: Ground, scouts: Scouts) -> Array:
    """Gain × density, with the density of the typical path as 1."""
    return scouts.log_gain - ground.rates(scouts).sum(axis=1)


def shrunk(ground: Ground, scouts: Scouts, wanted: Wanted, tries: int, hopeless: float) -> Scouts:
    """Each makes `tries` changes in a pass, and more as others finish.

    One that will not get above the log worth `hopeless` is given up.

    At first it must keep its gain and the rarest switch that it meets. A scout that has two causes would otherwise
    always shrink to the one that is easier to reach.
    """
    best, worth = Scouts.joined([scouts]), log_worth(ground, scouts)
    idle, pace, rows = np.zeros(len(best)), np.full(len(best), np.inf), np.arange(len(best))
    rarest = ground.rarest_switch(scouts)
    is_held, least = np.ones(len(best), dtype=bool), scouts.log_gain - 1
    effort, is_needless = tries * len(best), np.zeros(best.place.shape, dtype=bool)
    for turn in range(_MOST_PASSES):
        tries = min(effort // len(rows), _MOST_TRIES)
        places = _changed(ground, best[rows], tries)
        places[::tries] = np.where(is_needless[rows], ground.typical, places[::tries])
        tried = ground.run(ground.fixed(places))
        owner = rows.repeat(tries)
        keeps = (tried.log_gain > least[owner]) & (tried.nearness[np.arange(len(tried)), rarest[owner]] == MET)
        worths = np.where(wanted(tried) & (keeps | ~is_held[owner]), log_worth(ground, tried), -np.inf).reshape(
            len(rows), tries
        )
        # What several changes could each do without is dropped all at once in the next pass.
        is_dropped = (places == ground.typical).reshape(len(rows), tries, -1) & (worths >= worth[rows, None])[..., None]
        is_needless[rows] = is_dropped.any(axis=1)
        picked, gain = np.arange(len(rows)) * tries + worths.argmax(axis=1), worths.max(axis=1) - worth[rows]
        for name, column in vars(best).items():
            column[rows[gain > 0]] = getattr(tried, name)[picked[gain > 0]]
        gain = np.fmax(gain, 0)
        worth[rows] += gain
        idle[rows] = np.where(gain > _WORTH_A_PASS, 0, idle[rows] + 1)
        is_freed = is_held[rows] & ((idle[rows] > 0) | (turn >= _MOST_HELD))
        is_held[rows[is_freed]], idle[rows[is_freed]] = False, 0
        pace[rows] = gain if turn == 0 else np.maximum(gain, 0.7 * pace[rows])
        may_matter = worth[rows] + (_MOST_PASSES - turn) * pace[rows] > hopeless
        if not len(rows := rows[(idle[rows] < _PATIENCE) & (may_matter | is_held[rows] | is_freed)]):
            break
    return best


def _changed(ground: Ground, scouts: Scouts, tries: int) -> Array:
    """For each scout, `tries` sets of places with a smaller rate, or nearby."""
    slots, rng, typical = ground.slots, ground.rng, ground.typical
    places, rates = ground.places(scouts), ground.rates(scouts)
    found = np.repeat(places, tries, axis=0)
    # Only the draws that are not typical are worked on, each as one entry of a flat list.
    rows, columns = np.nonzero(np.repeat((places != typical) & (slots.is_choice | (rates > 0)), tries, axis=0))
    if not len(rows):
        return found
    count, rate, group = len(found), rates[rows // tries, columns], slots.group_of[columns]

    def one_of_each_row(weights: Array) -> Array:
        """For each entry, the number of the one that its row has picked."""
        totals, ends = np.bincount(rows, weights, count), np.cumsum(weights)
        picked = np.searchsorted(ends, np.cumsum(totals) - totals * rng.random(count))
        return np.minimum(picked, len(rows) - 1)[rows]

    anyone, costly = one_of_each_row(np.ones(len(rows))), one_of_each_row(np.minimum(rate, 1e3))
    is_anyone, is_costly, is_of_group = (
        anyone == np.arange(len(rows)),
        costly == np.arange(len(rows)),
        group == group[costly],
    )
    share = (np.maximum(np.bincount(rows, minlength=count), 2) ** -rng.uniform(0.05, 1, count))[rows]
    is_slight = rate < (rates.max(axis=1).repeat(tries) * rng.random(count) ** 2)[rows]
    u, style = rng.random(len(rows)), ((np.arange(count) + rng.integers(12)) % 12)[rows]
    dropped = [is_anyone, is_costly, u < share, u < np.sqrt(share), is_slight, is_of_group]
    scaled = [is_costly, is_costly, is_anyone, is_of_group, True, True]
    is_dropped = np.choose(style, [*dropped, *[False] * 6])
    is_scaled = np.choose(style, [*[False] * 6, *scaled]) & ~slots.is_choice[columns]
    # The last style scales each by its own factor, which trades one draw against another.
    step = (0.02 * 50 ** rng.random(count))[rows]
    factor = np.exp(
        step * np.where(style == 11, 0.5 * rng.standard_normal(len(rows)), rng.choice([-1, -1, -1, 0.4], count)[rows])
    )
    # There is next to no rate left to save near the typical, and a set such as a cone has no room there.
    place = found[rows, columns]
    factor = np.where(
        is_scaled, np.maximum(factor, np.minimum(_NEAR_TYPICAL / np.maximum(np.abs(place), 1e-300), 1)), 1
    )
    found[rows, columns] = np.where(is_dropped, typical[columns], place * factor)
    return found
