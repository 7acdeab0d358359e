"""Ways that a plain draw would seldom hit: a narrow window, a corner, or a thin band across several draws."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rarelang.ir.expr import Array
from rarelang.methods.scouts.ground import Ground, Scouts
from rarelang.methods.scouts.shrinking import Wanted
from rarelang.methods.scouts.slots import Slots
from rarelang.methods.scouts.ways import UNLINKED, Links, Way

NARROW = 0.55  # the deviation of a score below which it gets a Laplace law. Higher narrows more, at more risk

_NUDGES = 0.5 * 0.2 ** np.arange(14)  # in scores, by which the room about a point is measured
_MOST_NUDGED = 256  # draws. Beyond, only those of the way are
_MOST_LINKED = 12  # draws of one way. More follows a band across more of them, and needs more hits
_DEEPER, _DEEPENINGS = 1.4, 2  # the factor on the tilt of a way's counts, and how often it is applied
_SPARE = 0.1  # on the spreads for each child, since a band has corners that their tails would starve
_WIDER = 2.5  # more runs along a band faster, and loses more hits where it bends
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
    return _with_entries(way, choices, (1 - 0.5 / max(len(choices), 5)) * ones, place, place, ones)


def _with_entries(way: Way, own: Array, *columns: Array) -> Way:
    """Those of `own` take the place of any that it has there."""
    kept = ~np.isin(way.slots, own)
    olds = (way.slots, way.chance, way.centre, way.shift, way.spread)
    joined = [np.concatenate([old[kept], new]) for old, new in zip(olds, (own, *columns), strict=True)]
    own, chance, centre, shift, spread = (each[np.argsort(joined[0])] for each in joined)
    return replace(way, slots=own, chance=chance, centre=centre, shift=shift, spread=spread)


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
    return _with_entries(way, own, np.ones(len(own)), centre, centre, room)


def linked(slots: Slots, before: Way, way: Way, hits: Scouts, weights: Array) -> Way:
    """Each draw that was narrow is regressed on those before it, by the Cholesky factor of their covariance."""
    own = np.union1d(before.slots[before.spread < 1], before.links.parent)
    own = slots.in_order(own[~np.isnan(hits.score[:, own]).any(axis=0)]) if len(own) <= _MOST_LINKED else own[:0]
    count = 1 / (weights @ weights)
    if len(own) < 2 or count < len(own) + 4:
        return before if len(own) > 1 and len(before.links.child) else replace(way, links=UNLINKED)
    mean = weights @ hits.score[:, own]
    # The triangular factor of the hits themselves keeps a width of 1e-9, which their covariance would round away.
    factor = np.asarray(np.linalg.qr(np.sqrt(weights)[:, None] * (hits.score[:, own] - mean), mode="r")).T
    if not (residual := np.abs(np.diag(factor))).all():
        return before
    slopes = np.eye(len(own)) - np.diag(factor)[:, None] * np.linalg.inv(factor)
    deviation = np.sqrt((factor**2).sum(axis=1))
    residual = residual * np.sqrt(count / (count - 1 - np.arange(len(own))))
    is_child = (residual < NARROW / 2) & (residual < 0.85 * deviation)
    child, parent = np.nonzero(np.tril(np.ones_like(slopes), -1) * is_child[:, None])
    spread = np.where(
        is_child, (1 + _SPARE * min(is_child.sum(), 4)) * residual, np.where(deviation < NARROW, deviation, 1.0)
    )
    # A draw whose hits are as wide as its law has room to spare.
    given = before.spread[np.searchsorted(before.slots, own)]
    has_room = ~is_child & (hits.score[:, own].std(axis=0) > given) & is_child.any()
    spread = np.where(has_room, np.maximum(spread, np.where(_WIDER * given < NARROW, _WIDER * given, 0)), spread)
    way = _with_entries(way, own, np.ones(len(own)), mean, mean, spread)
    return replace(way, links=Links(own[child], own[parent], slopes[child, parent], mean[parent]))
