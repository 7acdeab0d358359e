"""Ways that scouts reached and could not sample. Their mass is unknown, so they withhold `ok`."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence

import numpy as np

from rarelang.methods.scouts.coverage import Coverage
from rarelang.methods.scouts.fitting import MAY_SHRINK
from rarelang.methods.scouts.ground import Scouts
from rarelang.methods.scouts.likenesses import signature
from rarelang.methods.scouts.shrinking import log_worth
from rarelang.methods.scouts.slots import Slots
from rarelang.methods.scouts.ways import Way, way_at

_NUDGE = 1e-7  # in scores, which breaks a tie
_EDGE = 3.0  # in logs, beyond the threshold. More excuses ways that the plan only seems to sample
_UNDERSTATED = 14.0  # in logs, the most by which they are taken to. More flags more sides that are negligible
_MOST_POINTS = 16  # that are looked at. More may find a lost way behind the fringes of known ones


def lost_way(cover: Coverage, unsampled: Sequence[Scouts]) -> Way | None:
    """One that may matter. `unsampled` are points about which no path hit. A mere tie of continuous draws is none."""
    ground, slots = cover.ground, cover.ground.slots

    def side_of(way: Way) -> int:
        """The rarest that it meets."""
        met = [switch for switch in way.meets or () if switch < ground.sides]
        return min(met or [-1], key=lambda switch: ground.times_met[switch])

    def kind_of(way: Way) -> Hashable:
        if way.is_thin:
            return side_of(way), frozenset([*way.slots[way.spread < 1].tolist(), *way.links.parent.tolist()])
        return side_of(way), signature(slots, way.slots, way.centre)

    sound = [way for way in cover.ways if way.is_sound]
    kinds, thin_sides = set(map(kind_of, sound)), {side_of(way) for way in sound if way.is_thin}
    for way in cover.ways:
        if way.log_most > max(cover.log_tolerance, way.log_mass + MAY_SHRINK) and kind_of(way) not in kinds:
            return way
        # Tilted counts that seldom hit can understate a mass by any factor, so a side needs a sound way.
        has_counts = np.count_nonzero(~(slots.is_choice | slots.is_continuous)[way.slots]) > 3
        is_alone = side_of(way) >= 0 and all(side_of(each) != side_of(way) for each in sound)
        if has_counts and is_alone and way.log_mass + _UNDERSTATED > cover.log_tolerance:
            return way
    if not unsampled or not len(points := Scouts.joined(unsampled)):
        return None
    places = ground.places(points)
    points = ground.run(ground.fixed(places + _NUDGE * slots.is_continuous * ground.rng.standard_normal(places.shape)))
    worths, is_fringe = np.where(cover.is_new(points), log_worth(ground, points), -np.inf), cover.is_fringe(points)
    with np.errstate(invalid="ignore"):  # the edge of what a steered plan samples well is a fringe too
        is_fringe |= (points.log_plan_weight < 0) & (
            points.log_gain + points.log_plan_weight < cover.log_threshold + _EDGE
        )
    for row in np.argsort(-worths)[: min(np.isfinite(worths).sum(), _MOST_POINTS)]:
        way = way_at(ground, points[[row]])
        is_akin = is_fringe[row] or kind_of(way) in kinds or side_of(way) in thin_sides
        # The guess for a point of counts alone is the mass of that very point.
        margin = 0 if is_of_counts(slots, way) else math.inf if is_akin else MAY_SHRINK
        if way.log_mass > cover.log_tolerance + margin:
            return way
    return None


def is_of_counts(slots: Slots, way: Way) -> bool:
    """Several of them, which a tilt seldom sets all at once."""
    return not slots.is_continuous[way.slots].any() and bool(np.count_nonzero(~slots.is_choice[way.slots]) > 3)
