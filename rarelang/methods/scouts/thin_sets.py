"""Ways that a plain draw would seldom hit: a narrow window, a corner, or a thin band across several draws."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from rarelang.ir.expr import Array
from rarelang.methods.scouts.densities import Densities
from rarelang.methods.scouts.ground import Ground, Scouts
from rarelang.methods.scouts.links import MOST_LINKED, linked
from rarelang.methods.scouts.shrinking import Wanted
from rarelang.methods.scouts.walkers import Walkers, spread_out
from rarelang.methods.scouts.ways import Way, sampled, with_entries

_NUDGES = 0.5 * 0.2 ** np.arange(14)  # in scores, by which the room about a point is measured
_MOST_NUDGED = 256  # draws. Beyond, only those of the way are
_WAVES, _AT_ONCE = 3, 24  # of walkers, and the sets in each. More follows more pieces in a round, and slows it
_POLISH = 1000  # paths for each linked draw. More fits the ends of a set better, and takes longer
_DEEPER, _DEEPENINGS = 1.4, 2  # the factor on the tilt of a way's counts, and how often it is applied
_TIGHTER, _TIGHTENINGS = 0.3, 3  # likewise for its spreads


def likelier(ground: Ground, way: Way, point: Scouts, wanted: Wanted, turn: int) -> Way | None:
    """For a way with too few hits. It is held closer to its point, and in the end so is every choice."""
    slots = ground.slots
    is_count = ~(slots.is_choice | slots.is_continuous)[way.slots]
    if way.is_pooled:
        return None
    if turn % 2 and turn < 2 * _DEEPENINGS and is_count.any():  # a count cannot be held tighter
        factor = np.where(is_count, _DEEPER, 1)
        return replace(way, centre=factor * way.centre, shift=factor * way.shift)
    if turn == 0:
        return _with_room(ground, way, point, wanted)
    if turn > _TIGHTENINGS + _DEEPENINGS * is_count.any():
        return None
    (choices,) = np.nonzero(slots.is_choice & ~np.isnan(point.score[0]))
    place, ones = point.place[0, choices], np.ones(len(choices))
    way = replace(way, spread=np.where(way.spread < 1, _TIGHTER * way.spread, way.spread))
    return with_entries(way, choices, (1 - 0.5 / max(len(choices), 5)) * ones, place, place, ones)


def _with_room(ground: Ground, way: Way, point: Scouts, wanted: Wanted) -> Way:
    """Each continuous draw is nudged alone, to see how far it may go on either side."""
    (own,) = np.nonzero(ground.slots.is_continuous & ~np.isnan(point.score[0]))
    own = own if len(own) <= _MOST_NUDGED else np.intersect1d(own, way.slots)[:_MOST_NUDGED]

    def passes(own: Array, nudges: Array) -> Array:
        """[slot, side, nudge]"""
        moves = np.outer([-1, 1], nudges).ravel()
        places = ground.places(point).repeat(len(own) * len(moves), axis=0)
        places[np.arange(len(places)), own.repeat(len(moves))] += np.tile(moves, len(own))
        return wanted(ground.run(ground.fixed(places))).reshape(len(own), 2, len(nudges))

    if not len(own) or not len(own := own[~passes(own, _NUDGES[:1]).all(axis=(1, 2))]):
        return way
    below, above = (passes(own, _NUDGES) * _NUDGES).max(axis=2).T
    # Where it is shut in on both sides, the room is shared with the other draws that are.
    is_shut = np.maximum(below, above) < _NUDGES[0]
    room = np.maximum(below + above, _NUDGES[-1]) / np.where(is_shut, 1 + is_shut.sum(), 1.5)
    centre = point.place[0, own] + np.sign(above - below) * room * np.where(is_shut, 0.5, 1.5)
    return with_entries(way, own, np.ones(len(own)), centre, centre, room)


def followed(ground: Ground, ways: Mapping[int, Way], points: Scouts, wanted: Wanted, cells: float) -> dict[int, Way]:
    """Those that are narrow in several draws are fitted to walkers. One stands for all whose points it covers."""
    narrow = {number: ground.slots.in_order(way.slots[way.spread < 1]) for number, way in ways.items()}
    waiting = [number for number in ways if 1 < len(narrow[number]) <= MOST_LINKED]
    found = {number: way for number, way in ways.items() if number not in waiting}
    for _ in range(_WAVES):
        leaders = list({tuple(narrow[number]): number for number in reversed(waiting)}.values())[-_AT_ONCE:]
        swarms = {number: _walkers(ground, ways[number], points[[number]], narrow[number]) for number in leaders}
        spread_out(ground, list(swarms.values()), wanted, cells)
        for number, swarm in swarms.items():
            even = np.full(len(swarm.scores), 1 / len(swarm.scores))
            way = linked(ways[number], swarm.own, swarm.scores, even) or ways[number]
            way = found[number] = _polished(ground, way, swarm.own, wanted) if len(way.links.child) else way
            # Within a set, a way's density over the plain one is about the same everywhere.
            density = Densities(ground.slots, [way])
            floor = density(ground.run(ground.fixed(swarm.places()[:32]))).min() - len(swarm.own)
            waiting = [
                each
                for each, is_covered in zip(waiting, density(points[waiting])[:, 0] > floor, strict=True)
                if each != number and not (is_covered and np.array_equal(ways[each].slots, ways[number].slots))
            ]
    return found


def _polished(ground: Ground, way: Way, own: Array, wanted: Wanted) -> Way:
    """Refitted to its own weighted hits, since walkers are slow to fill the far ends of a set."""
    for _ in range(2):
        sample = sampled(ground, [way], np.zeros(_POLISH * len(own), dtype=int))
        hits = sample[wanted(sample) & np.isfinite(sample.log_weight + sample.score[:, own].sum(axis=1))]
        if not len(hits):
            break
        terms = np.exp((logs := hits.log_gain + hits.log_weight) - logs.max())
        terms = np.minimum(terms, terms.mean() * len(terms) ** 0.5)  # Ionides (2008)
        way = linked(way, own, hits.score[:, own], terms / terms.sum()) or way
    return way


def _walkers(ground: Ground, way: Way, point: Scouts, own: Array) -> Walkers:
    return Walkers(ground.places(point)[0], own, way.spread[np.searchsorted(way.slots, own)])
