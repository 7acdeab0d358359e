"""Ways that scouts reached and could not sample. Their mass is unknown, so they withhold `ok`."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from rarelang.methods.scouts.coverage import Coverage
from rarelang.methods.scouts.fitting import MAY_SHRINK
from rarelang.methods.scouts.ground import Scouts
from rarelang.methods.scouts.likenesses import signature
from rarelang.methods.scouts.shrinking import log_worth
from rarelang.methods.scouts.slots import Slots
from rarelang.methods.scouts.ways import Way, way_at

_NUDGE = 1e-7  # in scores, which breaks a tie
_MOST_POINTS = 16  # that are looked at. More may find a lost way behind the fringes of known ones


def lost_way(cover: Coverage, unsampled: Sequence[Scouts]) -> Way | None:
    """One that may matter. `unsampled` are points about which no path hit. A mere tie of continuous draws is none."""
    ground, slots = cover.ground, cover.ground.slots

    def switch_of(way: Way) -> int:
        return min(way.meets or [-1], key=lambda switch: ground.times_met[switch])

    sound = {(switch_of(way), signature(slots, way.slots, way.centre)) for way in cover.ways if way.is_sound}
    for way in cover.ways:
        is_unknown = way.log_most > max(cover.log_tolerance, way.log_mass + MAY_SHRINK)
        if is_unknown and switch_of(way) not in {switch for switch, _ in sound}:
            return way
    if not unsampled or not len(points := Scouts.joined(unsampled)):
        return None
    places = ground.places(points)
    points = ground.run(ground.fixed(places + _NUDGE * slots.is_continuous * ground.rng.standard_normal(places.shape)))
    worths, is_fringe = np.where(cover.is_new(points), log_worth(ground, points), -np.inf), cover.is_fringe(points)
    for row in np.argsort(-worths)[: min(np.isfinite(worths).sum(), _MOST_POINTS)]:
        way = way_at(ground, points[[row]])
        is_akin = is_fringe[row] or (switch_of(way), signature(slots, way.slots, way.centre)) in sound
        # The guess for a point of counts alone is the mass of that very point.
        margin = 0 if is_of_counts(slots, way) else math.inf if is_akin else MAY_SHRINK
        if way.log_mass > cover.log_tolerance + margin:
            return way
    return None


def is_of_counts(slots: Slots, way: Way) -> bool:
    """Several of them, which a tilt seldom sets all at once."""
    return not slots.is_continuous[way.slots].any() and bool(np.count_nonzero(~slots.is_choice[way.slots]) > 3)
