"""Ways that scouts reached and could not sample. Their mass is unknown, so they withhold `ok`."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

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
_HUDDLE, _PATHS = range(12, 200), 200  # the draws that can be measured so, and the paths at each spread about them
_SPREADS = np.geomspace(0.9, 0.03, 14)
_MOST_POINTS = 16  # that are looked at. More may find a lost way behind the fringes of known ones


class _Vouchers:
    """The sound ways of a search. One vouches for a poor way of its own kind, which is then taken for its edge."""

    def __init__(self, cover: Coverage) -> None:
        self._ground, self._by_side = cover.ground, defaultdict[int, list[Way]](list)
        for way in cover.ways:
            if way.is_sound:
                self._by_side[self.side_of(way)].append(way)

    def side_of(self, way: Way) -> int:
        """The rarest that it meets, or -1."""
        met = [switch for switch in way.meets or () if switch < self._ground.sides]
        return min(met or [-1], key=lambda switch: self._ground.times_met[switch])

    def beside(self, way: Way) -> list[Way]:
        return self._by_side[self.side_of(way)]

    def has_its_kind(self, way: Way) -> bool:
        """Thin ways are alike only in the very same draws, since each such set must be found by itself."""
        if way.is_thin:
            return any(each.is_thin and _narrow(way) <= _narrow(each) for each in self.beside(way))
        own, *others = (signature(self._ground.slots, each.slots, each.centre) for each in (way, *self.beside(way)))
        return own in others


def _narrow(way: Way) -> set[int]:
    return {*way.slots[way.spread < 1].tolist(), *way.links.parent.tolist()}


def lost_way(cover: Coverage, unsampled: Sequence[Scouts]) -> Way | None:
    """One that may matter. `unsampled` are points about which no path hit."""
    vouchers = _Vouchers(cover)
    return next(itertools.chain(_poorly_sampled(cover, vouchers), _never_sampled(cover, vouchers, unsampled)), None)


def _poorly_sampled(cover: Coverage, vouchers: _Vouchers) -> Iterator[Way]:
    for way in cover.ways:
        if way.log_most > max(cover.log_tolerance, way.log_mass + MAY_SHRINK) and not vouchers.has_its_kind(way):
            yield way
        # Tilted counts that seldom hit can understate a mass by any factor, so a side needs a sound way.
        is_alone = vouchers.side_of(way) >= 0 and not vouchers.beside(way)
        if is_alone and _has_counts(cover.ground.slots, way) and way.log_mass + _UNDERSTATED > cover.log_tolerance:
            yield way


def _never_sampled(cover: Coverage, vouchers: _Vouchers, unsampled: Sequence[Scouts]) -> Iterator[Way]:
    """A mere tie of continuous draws is none."""
    ground, slots = cover.ground, cover.ground.slots
    if not unsampled or not len(points := Scouts.joined(unsampled)):
        return
    places = ground.places(points)
    points = ground.run(ground.fixed(places + _NUDGE * slots.is_continuous * ground.rng.standard_normal(places.shape)))
    worths, is_fringe = np.where(cover.is_new(points), log_worth(ground, points), -np.inf), cover.is_fringe(points)
    with np.errstate(invalid="ignore"):  # the edge of what a steered plan samples well is a fringe too
        is_fringe |= (points.log_plan_weight < 0) & (
            points.log_gain + points.log_plan_weight < cover.log_threshold + _EDGE
        )
    for row in np.argsort(-worths)[: min(np.isfinite(worths).sum(), _MOST_POINTS)]:
        way = way_at(ground, points[[row]])
        is_akin = is_fringe[row] or vouchers.has_its_kind(way) or any(each.is_thin for each in vouchers.beside(way))
        # The guess for a point of counts alone is the mass of that very point.
        margin = 0 if is_of_counts(slots, way) else math.inf if is_akin else MAY_SHRINK
        if way.log_mass > cover.log_tolerance + margin and not _is_a_light_huddle(cover, points[[row]]):
            yield way


def _is_a_light_huddle(cover: Coverage, point: Scouts) -> bool:
    """Many draws may all have to lie close to the point, as for a small variance. A narrower law measures such a set.

    It would understate a thin band. But one that holds most of the narrowest paths also holds some of the widest.
    """
    ground, (own,) = cover.ground, np.nonzero(cover.ground.slots.is_continuous & ~np.isnan(point.score[0]))
    if len(own) not in _HUDDLE:
        return False
    spreads = np.repeat(_SPREADS, _PATHS)
    noise, places = (
        ground.rng.standard_normal((len(spreads), len(own))),
        ground.places(point).repeat(len(spreads), axis=0),
    )
    places[:, own] += spreads[:, None] * noise
    scouts = ground.run(ground.fixed(places))
    log_weights = len(own) * np.log(spreads) + 0.5 * (noise**2 - places[:, own] ** 2).sum(axis=1)
    is_new = cover.is_new(scouts)
    log_mass = np.logaddexp.reduce((scouts.log_gain + log_weights)[is_new], initial=-np.inf) - math.log(_PATHS)
    return bool(is_new[-_PATHS:].mean() > 0.5 and log_mass + _EDGE < cover.log_tolerance)


def _has_counts(slots: Slots, way: Way) -> bool:
    """Several of them, which a tilt seldom sets all at once."""
    return bool(np.count_nonzero(~(slots.is_choice | slots.is_continuous)[way.slots]) > 3)


def is_of_counts(slots: Slots, way: Way) -> bool:
    """And of no continuous draw."""
    return _has_counts(slots, way) and not slots.is_continuous[way.slots].any()
