"""Leads scouts to the conditions that they seldom meet, by a (1 + λ) evolution strategy on their shortfall."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rarelang.ir.expr import Array
from rarelang.kernel.scouting import DEEPEST
from rarelang.methods.scouts.ground import Ground, Orders, Scouts
from rarelang.methods.scouts.switches import MET

_MOST_TARGETS, _STARTS = 8, 3  # conditions in a round, and scouts for each. More finds more of a thin set's pieces
_MOST_PASSES, _PATIENCE = 60, 4  # in all, and in a row that come no nearer. More reaches thinner sets, and wastes more
_NEARER = 0.97  # of the shortfall, to count as nearer
_TRIES = 48
_DETOUR = 3.0  # by which a plain start's rate may rise. More lets it run to where two draws meet at an end of a support


class _Starts(NamedTuple):
    places: Array
    targets: Array  # columns of `_sought`
    nearness: Array
    most_rate: Array


def homed(ground: Ground, thrown: Scouts, most_cells: float) -> list[Scouts]:
    """Scouts that meet conditions which none of `thrown` does together with the event, and sides of the query.

    A throw may meet a side far out, while its mass lies in a thin set nearby. So sides are sought from plain paths.
    """
    may_be_thin = ground.sides and ground.slots.is_continuous.any()
    starts = [each for each in (_from_throws(ground, thrown), _from_plain(ground) if may_be_thin else None) if each]
    if not starts:
        return []
    return _approached(ground, _Starts(*map(np.concatenate, zip(*starts, strict=True))), ground.cells + most_cells)


def _from_plain(ground: Ground) -> _Starts | None:
    plain = ground.run(Orders(*np.zeros((3, _MOST_TARGETS * _STARTS, ground.slots.size))))
    nearest, farthest = (each(plain.nearness[:, : ground.sides], axis=0) for each in (np.max, np.min))
    if not len(sides := np.flatnonzero((nearest < MET) & (farthest < nearest))):
        return None
    targets = np.resize(ground.rng.permutation(sides), len(plain))
    nearness, rates = plain.nearness[np.arange(len(plain)), targets], ground.rates(plain).sum(axis=1)
    return _Starts(ground.places(plain), targets + plain.nearness.shape[1], nearness, rates + _DETOUR)


def _from_throws(ground: Ground, thrown: Scouts) -> _Starts | None:
    joint, rng = _joint(thrown), ground.rng
    nearest = joint.max(axis=0)
    is_sloped = (nearest < MET) & (joint.min(axis=0) < nearest)
    targets = rng.permutation(np.flatnonzero(is_sloped))[:_MOST_TARGETS].repeat(_STARTS)
    if not len(targets):
        return None
    # The event may follow from the condition, and would then only lead astray. So most seek the condition first.
    is_alone = (thrown.nearness.max(axis=0)[targets] < MET) & (np.arange(len(targets)) % _STARTS > 0)
    joint, targets = _sought(thrown), targets + is_alone * joint.shape[1]
    # Near the condition, and not far from the typical path: a thin set has its mass where the density is high.
    ranks = np.argsort(np.argsort(-joint[:, targets], axis=0), axis=0) / len(thrown)
    rates = np.argsort(np.argsort(ground.rates(thrown).sum(axis=1)))[:, None] / len(thrown)
    rows = (ranks + rates * rng.uniform(0, 2, len(targets)) + 0.05 * rng.random(ranks.shape)).argmin(axis=0)
    return _Starts(ground.places(thrown[rows]), targets, joint[rows, targets], np.full(len(rows), np.inf))


def _approached(ground: Ground, starts: _Starts, end: float) -> list[Scouts]:
    places, targets, nearness, most_rate = starts
    steps, idle, found = np.ones(len(places)), np.zeros(len(places)), list[Scouts]()
    for _ in range(_MOST_PASSES):
        sizes = np.minimum(steps.repeat(_TRIES) * 10 ** ground.rng.uniform(-1.5, 1, len(steps) * _TRIES), 4)
        tried = ground.run(ground.fixed(moved := _moved(ground, places.repeat(_TRIES, axis=0), sizes)))
        near = _sought(tried)[np.arange(len(tried)), targets.repeat(_TRIES)]
        near[ground.rates(tried).sum(axis=1) > most_rate.repeat(_TRIES)] = -np.inf
        best = np.arange(len(steps)) * _TRIES + near.reshape(-1, _TRIES).argmax(axis=1)
        found.append(tried[near == MET])
        is_nearer, idle = near[best] > nearness, np.where(near[best] > _NEARER * nearness, 0, idle + 1)
        places, steps = np.where(is_nearer[:, None], moved[best], places), np.where(is_nearer, sizes[best], steps / 10)
        nearness = np.maximum(nearness, near[best])
        going = (nearness < MET) & (idle < _PATIENCE)
        places, steps, idle, nearness, targets, most_rate = (
            each[going] for each in (places, steps, idle, nearness, targets, most_rate)
        )
        if not going.any() or ground.cells > end:
            break
    return found


def _joint(scouts: Scouts) -> Array:
    """The nearness to each switch and the event at once."""
    own, event = scouts.nearness, scouts.nearness[:, -1:]
    return np.where((own == MET) & (event == MET), MET, np.minimum(own, 0) + np.minimum(event, 0))


def _sought(scouts: Scouts) -> Array:
    return np.hstack([_joint(scouts), scouts.nearness])


def _moved(ground: Ground, places: Array, sizes: Array) -> Array:
    """One draw, a few or all of them: by about `sizes`, or to any outcome."""
    slots, rng, count = ground.slots, ground.rng, len(places)
    share = np.choose(rng.integers(3, size=count), [0, 2 / slots.size, 1])[:, None]
    is_moved = rng.random(places.shape) < np.where(slots.is_choice, np.minimum(share, 1 / slots.size), share)
    groups = rng.integers(len(slots.groups), size=count)
    is_moved[np.arange(count), slots.firsts[groups] + rng.integers(slots.shapes.prod(axis=1)[groups])] = True
    shifted = np.clip(places + sizes[:, None] * rng.standard_normal(places.shape), -DEEPEST, DEEPEST)
    return np.where(
        is_moved, np.where(slots.is_choice, np.floor(rng.random(places.shape) * slots.outcomes), shifted), places
    )
