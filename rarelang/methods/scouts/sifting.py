"""Chooses the finds to shrink, the guesses to fit and the ways to keep."""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from rarelang.ir.expr import Array
from rarelang.methods.scouts.coverage import Coverage
from rarelang.methods.scouts.densities import Densities
from rarelang.methods.scouts.fitting import GOOD
from rarelang.methods.scouts.ground import Ground, Scouts
from rarelang.methods.scouts.likenesses import signature
from rarelang.methods.scouts.shrinking import log_worth
from rarelang.methods.scouts.ways import Way

NEGLIGIBLE = 1e-3  # of what is tolerated: a way with less is dropped. Lower keeps more ways, and slows each path
MAY_GROW = 12.0  # in logs, by how much a way's mass may exceed its first guess
_SAME = 4.0  # times what the ways before it account for at its centre, from which a way is a new one
_LIGHT_KINDS = 16  # signatures that are tried though they seem too light. More catches more wrong guesses
_MOST_WAYS, _MOST_ENTRIES, _LARGEST_TABLE = 2000, 8000, 1e6  # more cover more, and slow each path of the final run


def most_promising(cover: Coverage, finds: Scouts, count: int) -> Scouts:
    """The likeliest of each kind in turn, so that none crowds out another.

    Finds differ in kind by the rarest switch that they meet, the size of their gain, and their signature.
    """
    ground = cover.ground
    order = np.argsort(-log_worth(ground, finds))
    # Past the likeliest, any find is as good as another: most of a wide scout's rate is idle.
    order[count * 4 :] = ground.rng.permutation(order[count * 4 :])
    entries = sum(len(way.slots) for way in cover.ways)
    finds = finds[order[: max(count * 8, int(2e6 / max(entries, ground.slots.size)))]]
    finds = finds[cover.is_new(finds)]
    rarest, sizes = ground.rarest_switch(finds), np.floor(np.log1p(finds.log_gain - finds.log_gain.min(initial=0)))
    by_switch = _turns(rarest.tolist()) + np.unique(ground.times_met[rarest], return_inverse=True)[1] / 4
    kinds = np.minimum(by_switch, _turns(sizes.tolist()))
    finds, kinds = finds[kept := np.argsort(kinds, kind="stable")[: count * 8]], kinds[kept]
    places, rates = ground.places(finds), ground.rates(finds)
    leading = [np.flatnonzero((row > 0) & (row >= 0.3 * row.max())) for row in rates]
    turns = _turns([signature(ground.slots, own, row[own]) for own, row in zip(leading, places, strict=True)])
    return finds[np.argsort(np.minimum(turns + 1, kinds / 2), kind="stable")[:count]]


def _turns(keys: Sequence[Hashable]) -> Array:
    """How many of its like come before each."""
    counters = defaultdict[Hashable, Iterator[int]](itertools.count)
    return np.array([next(counters[key]) for key in keys])


def worth_fitting(cover: Coverage, guesses: Sequence[Way], points: Scouts) -> list[int]:
    """The numbers of the guesses, which are in order of mass, that are distinct and may matter."""
    ground, log_heaviest = cover.ground, guesses[0].log_mass + math.log(cover.precision)
    floor = max(cover.log_tolerance, log_heaviest - MAY_GROW) + math.log(NEGLIGIBLE)
    log_light = max(cover.log_tolerance, log_heaviest) + math.log(NEGLIGIBLE)
    seen, rows = Counter[Hashable](), []
    for row in distinct(ground, guesses, points):
        if _may_reach(way := guesses[row], floor):
            # Of those that seem too light, a few of each signature show whether the guess is far off.
            seen[key := signature(ground.slots, way.slots, way.centre)] += 1
            if way.log_mass >= log_light or (seen[key] <= 2 and len(seen) <= _LIGHT_KINDS):
                rows.append(row)
    return rows


def _may_reach(way: Way, floor: float) -> bool:
    """A way of many draws has much to gain from fitting, since shrinking leaves their sizes uneven."""
    return way.log_mass + MAY_GROW > floor or (len(way.slots) > 2 and way.log_mass / 3 + MAY_GROW > floor)


def worthwhile(cover: Coverage, ways: list[Way]) -> list[Way]:
    """The heaviest first, without those that are too light, or that the ones before them cover."""
    ground, largest = cover.ground, max((way.log_mass for way in ways), default=-math.inf)
    floor = max(cover.log_tolerance, largest + math.log(cover.precision)) + math.log(NEGLIGIBLE)
    ways = [way for way in ways if way.log_reach > floor and (way.efficiency > GOOD / 10 or not way.is_pooled)]
    ways = sorted(ways, key=lambda way: -way.log_mass - 2 * math.log(way.efficiency))[:_MOST_WAYS]
    rows = distinct(ground, ways, centres(ground, ways), cover.log_covered) if len(ways) > 1 else range(len(ways))
    return [ways[row] for row in rows]


def affordable(cover: Coverage, ways: list[Way]) -> list[Way]:
    """Pooled ways come first: they also cover those that must be left out."""
    ways = sorted(ways, key=lambda way: -way.log_mass)
    floor = ways[0].log_mass + math.log(cover.precision * NEGLIGIBLE)
    sharp = [way for way in ways if not way.is_pooled and way.log_reach > floor]
    fits = np.cumsum([len(way.slots) for way in sharp]) <= _MOST_ENTRIES
    most = max(min(int(fits.sum()), _MOST_WAYS, int(_LARGEST_TABLE / cover.ground.slots.size)), 4)
    return [way for way in ways if way.is_pooled and way.log_mass > floor] + sharp[:most]


def centres(ground: Ground, ways: Sequence[Way]) -> Scouts:
    """A scout at the centre of each way."""
    places = np.tile(ground.typical, (len(ways), 1))
    for row, way in enumerate(ways):
        places[row, way.slots] = way.centre
    return ground.run(ground.fixed(places))


def distinct(ground: Ground, ways: Sequence[Way], points: Scouts, log_covered: float = -math.inf) -> list[int]:
    """The numbers of the ways whose points those before them do not cover as well.

    It is enough that a pooled way, which samples about as well, covers the point within `log_covered`.
    """
    covered = Densities(ground.slots, ways)(points) + [way.log_mass for way in ways]
    by_others, kept, pools = np.full(len(ways), -np.inf), list[int](), list[int]()
    for row, way in enumerate(ways):
        is_needless = any(
            way.efficiency < 1.5 * ways[pool].efficiency
            and -np.inf < points.log_gain[row] < covered[row, pool] + log_covered
            for pool in pools
        )
        if way.is_pooled or (by_others[row] + math.log(_SAME) < covered[row, row] and not is_needless):
            kept.append(row)
            pools += [row] * way.is_pooled
            by_others = np.logaddexp(by_others, covered[:, row])
    return kept
