"""A way is a few draws, or a pattern of many, that bring the event about: a minimal cut set, or a design point.

It is also a law to draw paths from, in which those draws are near the way and all others are plain.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rarelang.ir.expr import Array
from rarelang.ir.operations import implementation
from rarelang.methods.scouts.ground import Ground, Orders, Scouts
from rarelang.methods.scouts.slots import Slots
from rarelang.methods.scouts.switches import MET
from rarelang.support.records import entity

SURE = 0.999  # the chance of a choice that a way needs. The rest keeps its density above 0 beside the way
MOST_SWELL, WIDEST = 20.0, 0.99  # bounds on the log of the factor by which links change a spread, and on the result
_SLIGHT = 0.01  # the rate below which a draw counts as typical
_POOR = 0.012  # the efficiency below which a way is not believed. Higher flags more ways that are merely hard
_THIN = 0.1  # the spread from which a draw is shut in. Higher follows more sets for longer
_EVEN_SHARE = 0.2  # of the paths go by the root of a way's mass, in case a small mass was misjudged


class Links(NamedTuple):
    """They let a way follow a thin set which lies across the draws, and are in the order in which children are drawn.

    With d the distance of an earlier score from its `mean`, the centre of the `child` slot moves by `slope` × d, and
    the log of its spread by `swell` × d + `bend` × d².
    """

    child: Array
    parent: Array
    slope: Array
    mean: Array
    swell: Array
    bend: Array

    def changes(self, scores: Array) -> tuple[Array, Array]:
        """[scout, link]: of the centre, and of the log of the spread. `scores` has a column for each slot."""
        distance = np.nan_to_num(scores[:, self.parent] - self.mean)
        return self.slope * distance, (self.swell + self.bend * distance) * distance


UNLINKED = Links(*np.zeros((2, 0), dtype=int), *np.zeros((4, 0)))


def swollen(spread: Array, log_factor: Array) -> Array:
    """A linked draw keeps its Laplace law."""
    return np.minimum(spread * np.exp(np.clip(log_factor, -MOST_SWELL, MOST_SWELL)), np.maximum(spread, WIDEST))


@entity
class Way:
    """Each array has an entry for each of `slots`, which are in order."""

    slots: Array
    chance: Array
    centre: Array  # as a place
    shift: Array  # the same as a score; for a choice, again its outcome
    spread: Array
    log_mass: float  # what it adds to the estimate
    efficiency: float = 0.0  # of its own sample: the effective share of its paths
    is_pooled: bool = False  # it stands for the like ways in all the slots of its groups
    links: Links = UNLINKED
    twisted: frozenset[int] = frozenset()  # the groups whose hazard is twisted by `spread`, in place of a shift
    meets: frozenset[int] | None = None  # the switches that its point met
    log_most: float = -math.inf  # what it may add, if its sample cannot be trusted to show that

    @property
    def log_reach(self) -> float:
        return max(self.log_mass, self.log_most)

    @property
    def _is_shut_in(self) -> Array:
        """For each draw. One that is merely beyond a far threshold has a spread of about 1 over its score."""
        return (self.spread < _THIN) & (self.spread * np.abs(self.shift) < 4 * _THIN)

    @property
    def is_thin(self) -> bool:
        """Across several draws, so that its sample may show only a piece of the set that it lies in."""
        return bool(np.count_nonzero(self._is_shut_in) > 1) or len(self.links.child) > 0

    @property
    def is_sound(self) -> bool:
        """Whether its sample vouches for its mass. A thin way may have stalled, if it is poor or stays narrow."""
        may_stall = len(self.links.child) > 0 or np.count_nonzero(self._is_shut_in) > 2
        if not may_stall:
            return self.efficiency > _POOR
        return self.efficiency > 4 * _POOR and not self._is_shut_in[~np.isin(self.slots, self.links.child)].any()

    @property
    def log_whole(self) -> float:
        """Of a thin set, were it as thick as this piece wherever the draws that run along it may go."""
        if self.log_most == -math.inf or (self.spread >= 1).all():
            return self.log_reach
        along = np.sort(self.spread[~np.isin(self.slots, self.links.child)])[0 if len(self.links.child) else 1 :]
        return self.log_mass - float(np.log(along[along < _THIN]).sum())


def way_at(ground: Ground, point: Scouts) -> Way:
    """Through the one scout of `point`. Its mass is a guess, from the density there."""
    rates, is_choice = ground.rates(point)[0], ground.slots.is_choice
    slots = np.flatnonzero(rates > np.where(is_choice, 0, _SLIGHT))
    place, score, is_choice = point.place[0, slots], point.score[0, slots], is_choice[slots]
    # The chance of a count lies below exp(-rate) by about a factor of e, which tells where there are many.
    log_mass = point.log_gain[0] - rates.sum() - np.count_nonzero(~is_choice & ~ground.slots.is_continuous[slots])
    meets = frozenset(np.flatnonzero(point.nearness[0] == MET).tolist())
    chance, shift = np.where(is_choice, SURE, 1.0), np.where(is_choice, place, score)
    return Way(slots, chance, place, shift, np.ones(len(slots)), float(log_mass), meets=meets)


def with_entries(way: Way, own: Array, *columns: Array) -> Way:
    """Those of `own` take the place of any that it has there."""
    kept = ~np.isin(way.slots, own)
    olds = (way.slots, way.chance, way.centre, way.shift, way.spread)
    joined = [np.concatenate([old[kept], new]) for old, new in zip(olds, (own, *columns), strict=True)]
    own, chance, centre, shift, spread = (each[np.argsort(joined[0])] for each in joined)
    return replace(way, slots=own, chance=chance, centre=centre, shift=shift, spread=spread)


def is_twisted(slots: Slots, way: Way) -> Array:
    """For each slot of the way."""
    return (
        np.isin(slots.group_of[way.slots], list(way.twisted)) if way.twisted else np.zeros(len(way.slots), dtype=bool)
    )


def orders_of(slots: Slots, ways: Sequence[Way], picks: Array | None = None) -> Orders:
    """A row for each of the picked ways; by default for each."""
    chance, centre, spread = np.zeros((3, len(ways), slots.size))
    spread += 1
    for row, way in enumerate(ways):
        chance[row, way.slots], centre[row, way.slots], spread[row, way.slots] = way.chance, way.centre, way.spread
        if way.twisted:
            centre[row, way.slots[is_twisted(slots, way)]] = np.inf
    return Orders(chance, centre, spread) if picks is None else Orders(chance[picks], centre[picks], spread[picks])


def sampled(ground: Ground, ways: Sequence[Way], picks: Array) -> Scouts:
    """A path of each picked way. Linked and twisted scores are drawn here, and the kernel is told to fix them."""
    orders, log_weight, rng = orders_of(ground.slots, ways, picks), np.zeros(len(picks)), ground.rng
    for number, way in enumerate(ways):
        child, parent = way.links[:2]
        if not len(child):
            continue
        (rows,) = np.nonzero(picks == number)
        for slot in ground.slots.in_order(np.union1d(child, parent)) if len(rows) else ():
            moved, swell = (each[:, child == slot].sum(axis=1) for each in way.links.changes(orders.centre[rows]))
            is_normal, spread = orders.spread[rows[0], slot] == 1, swollen(orders.spread[rows, slot], swell)
            noise = rng.standard_normal(len(rows)) if is_normal else rng.laplace(size=len(rows))
            z = orders.centre[rows, slot] + moved + spread * noise
            log_own = -0.5 * noise**2 if is_normal else -np.abs(noise) - np.log(spread * math.sqrt(2 / math.pi))
            log_weight[rows] += -0.5 * z**2 - log_own
            orders.centre[rows, slot], orders.spread[rows, slot] = z, 0.0
    rows, columns = np.nonzero(orders.centre == np.inf) if any(way.twisted for way in ways) else (picks[:0], picks[:0])
    factor = orders.spread[rows, columns]
    hazard = factor * rng.exponential(size=len(rows))
    if len(rows):
        orders.centre[rows, columns], orders.spread[rows, columns] = -implementation("ndtri_exp")(-hazard), 0.0
    scouts = ground.run(orders)
    is_drawn = ~np.isnan(scouts.score[rows, columns])
    log_weight += np.bincount(rows, is_drawn * (np.log(factor) - (1 - 1 / factor) * hazard), len(picks))
    return replace(scouts, log_weight=scouts.log_weight + log_weight)


def chances_of(ways: Sequence[Way]) -> Array:
    """With which paths pick a way."""
    masses = np.array([way.log_mass for way in ways])
    masses = np.exp(masses - masses.max())
    return (1 - _EVEN_SHARE) * masses / masses.sum() + _EVEN_SHARE * np.sqrt(masses) / np.sqrt(masses).sum()
