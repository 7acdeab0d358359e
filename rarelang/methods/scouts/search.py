"""Rounds of scouts: throw, shrink, measure, and throw again for what the ways so far do not cover."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from rarelang.methods.scouts.coverage import Coverage
from rarelang.methods.scouts.fitting import GOOD, fitted
from rarelang.methods.scouts.ground import Gain, Ground, Scouts
from rarelang.methods.scouts.homing import homed
from rarelang.methods.scouts.likenesses import leaning, pooled, signature, translated, twisted
from rarelang.methods.scouts.losses import is_of_counts, lost_way
from rarelang.methods.scouts.shrinking import log_worth, shrunk
from rarelang.methods.scouts.sifting import (
    MAY_GROW,
    NEGLIGIBLE,
    affordable,
    centres,
    most_promising,
    worth_fitting,
    worthwhile,
)
from rarelang.methods.scouts.switches import MET
from rarelang.methods.scouts.throws import relatives, thrown
from rarelang.methods.scouts.ways import Way, way_at
from rarelang.support.records import record

_TRIES = 12  # changes of each scout in a pass of shrinking
_FEWEST_PATHS, _MOST_PATHS = 96, 400  # of a way, in each fit. More finds slighter shifts, and so needs fewer ways
_POOLS, _LEANINGS = 6, 2  # pooled ways of each kind in a round. Each has all the slots of its groups, and is slow
_ROUGH = 0.02  # of what is tolerated: a way with less is not refitted. Lower samples light ways better, more slowly
_UNFOUND = 0.25  # of what is tolerated. More widens the intervals of long runs
_QUICK = 3  # rounds with finds that matter. After more, the last of those counts as a measure of what is left
_GROWTH = 0.3  # the share that a round must add to what is found, while that is too little to matter
_OF_THE_CALLS = 0.15  # that are left for planning, for each stage, where the user's own functions are capped
_MEASURED = 200, 4000  # the fewest and the most paths by which all the ways are measured


@record
class Effort:
    """The slots that each stage may run. More finds fainter ways, and takes longer."""

    cells: float
    most_scouts: int
    most_shrunk: int
    fewest_scouts: int


GLANCE = Effort(2.5e5, 6000, 96, 240)  # at a plan that has shown no fault
SEARCH = Effort(1e6, 16_000, 300, 400)


class Search(Coverage):
    """Each round adds ways to it."""

    def __init__(self, ground: Ground, log_threshold: float, log_tolerance: float, precision: float) -> None:
        super().__init__(ground, log_threshold, log_tolerance, precision)
        self._drawn = np.ones(ground.slots.size)  # the share of paths on which each slot is
        self._log_added: list[float] = []  # by each round
        self._unsampled: list[Scouts] = []
        self._pooled: set[Hashable] = set()
        self.has_missed_side = np.zeros(ground.sides, dtype=bool)  # whether some path that was missed met each

    @property
    def log_reach(self) -> float:
        """What the ways may hold, where some could not be measured well."""
        return max([self.log_mass, *(way.log_most for way in self.ways), *(way.log_reach for way in self.lost_ways())])

    @property
    def log_resolution(self) -> float:
        """About what is still unfound: a part of what is tolerated, or more if finds were slow to die away."""
        is_slow = sum(each > self.log_tolerance for each in self._log_added) > _QUICK
        return max(self.log_tolerance + math.log(_UNFOUND), *self._log_added[-3 if is_slow else -1 :])

    def _count(self, cells: float, fewest: int, most: int) -> int:
        """Of scouts for that many slots. Long paths get more, up to a limit."""
        size = self.ground.slots.size
        count = int(np.clip(cells / size, max(min(fewest, 10 * cells / size), 8), most))
        return int(min(count, max(_OF_THE_CALLS * self.ground.calls_left, 8)))

    def round(self, effort: Effort) -> float:
        """Returns the log of the mass of the ways that it adds."""
        ground, count = self.ground, self._count(effort.cells, effort.fewest_scouts, effort.most_scouts)
        scouts = ground.run(thrown(ground, count, self._most_alone(effort, count)))
        self._drawn = (~np.isnan(scouts.score[-count // 2 :])).mean(axis=0)
        finds = [each[self.is_missed(each)] for each in (scouts, *homed(ground, scouts, 2 * effort.cells))]
        if self.measure is not None and len(hits := self.measure.scouts):
            variants = ground.run(relatives(ground, hits, max(count // 6, 8)))
            finds += [hits, variants[self.is_missed(variants)]]
        missed = Scouts.joined(finds)
        self.has_missed_side |= (missed.nearness[:, : ground.sides] == MET).any(axis=0)
        starts = most_promising(self, missed, self._count(effort.cells / 3 / _TRIES, 12, effort.most_shrunk))
        new = self._ways_from(starts, effort) if len(starts) else []
        fresh = {id(way.slots) for way in new}
        before = copy.copy(self)
        if new:
            self.ways = affordable(self, self.ways + new)
        self.remeasure(self._count(effort.cells / 2, *_MEASURED))
        added = [way for way in self.ways if id(way.slots) in fresh]
        log_added = float(np.logaddexp.reduce([-np.inf, *(way.log_mass for way in added)]))
        if before.ways:  # a new way's mass may lie mostly where known ones sample well
            log_added = min(log_added, self.log_uncovered(before))
        self._log_added.append(log_added := max(log_added, self.log_uncovered(self) - 1))
        return max([log_added, *(way.log_whole for way in added if way.log_whole > way.log_mass)])

    def sound_out(self, log_enough: float) -> None:
        """Goes on while what is found keeps growing, however little that is. A first find may be far from its best."""
        kept, quiet = (self._log_tolerance, self.precision), 0
        self._log_tolerance, self.precision = -math.inf, _GROWTH
        try:
            for _ in range(2 * _QUICK):
                if quiet == 2 or self.log_mass > log_enough:
                    return
                quiet = quiet + 1 if self.round(SEARCH) <= self.log_tolerance else 0
        finally:
            self._log_tolerance, self.precision = kept

    def retarget(self, gain: Gain, log_threshold: float, log_tolerance: float) -> None:
        """Keeps the ways, and measures them anew."""
        self.ground.seek(gain)
        self.log_threshold, self._log_tolerance, self.measure = log_threshold, log_tolerance, None
        self.remeasure(self._count(GLANCE.cells / 2, *_MEASURED))

    def lost_ways(self) -> list[Way]:
        return [way] if (way := lost_way(self, self._unsampled)) is not None else []

    def _most_alone(self, effort: Effort, count: int) -> int:
        """A first round tries each element of each group by itself, if it can afford to."""
        slots = self.ground.slots
        each_once = 2 * int(np.maximum(slots.outcomes[slots.firsts], 12) @ slots.shapes[:, 0])
        return count // 3 + min(each_once, 0 if self.ways else self._count(3 * effort.cells, 0, 1_000_000))

    def _ways_from(self, starts: Scouts, effort: Effort) -> list[Way]:
        ground, slots = self.ground, self.ground.slots
        is_cheap = sum(len(way.slots) for way in self.ways) * len(starts) * _TRIES < effort.cells
        wanted = self.is_new if is_cheap else self.is_missed
        points = shrunk(ground, starts, wanted, _TRIES, self.log_tolerance + math.log(NEGLIGIBLE) - MAY_GROW)
        points = points[self.is_new(points)]
        points = points[np.argsort(-log_worth(ground, points))]
        guesses = [way_at(ground, points[[row]]) for row in range(len(points))]
        if not guesses:
            return []
        rows = worth_fitting(self, guesses, points)[: max(int(effort.cells / (_FEWEST_PATHS * slots.size)), 4)]
        tried = [(guesses[row], row) for row in rows] + self._pools({row: guesses[row] for row in rows})
        leanings = ((leaning(slots, guesses[row], points[[row]]), row) for row in range(min(len(points), _LEANINGS)))
        tried += [(way, row) for way, row in leanings if way is not None]
        if not tried:
            return []
        paths = self._count(effort.cells / len(tried), _FEWEST_PATHS, _MOST_PATHS)
        ways, examples = [way for way, _ in tried], points[[row for _, row in tried]]
        negligible = self.log_tolerance + math.log(_ROUGH), math.log(self.precision * _ROUGH)
        fits = fitted(ground, ways, examples, (wanted, self.is_missed), paths, negligible, 4 * effort.cells)
        doubtful = [number for number in range(len(rows)) if number not in fits or is_of_counts(slots, ways[number])]
        self._unsampled.append(examples[doubtful[:4]])
        is_fringe = self.is_fringe(examples)
        found = [replace(way, log_most=-math.inf) if is_fringe[number] else way for number, way in fits.items()]
        found = worthwhile(self, found)
        return worthwhile(self, found + self._likes(found, effort))

    def _pools(self, ways: Mapping[int, Way]) -> list[tuple[Way, int]]:
        """A pooled way for each of the first few signatures that has had none, and the number of one that it pools."""
        families: dict[Hashable, list[int]] = {}
        for number, way in ways.items():
            families.setdefault(signature(self.ground.slots, way.slots, way.centre), []).append(number)
        pools = list[tuple[Way, int]]()
        for key, numbers in families.items():
            if key and key not in self._pooled and len(pools) < _POOLS:
                self._pooled.add(key)
                if (pool := pooled(self.ground.slots, [ways[number] for number in numbers], self._drawn)) is not None:
                    pools += [
                        (each, numbers[0]) for each in (pool, twisted(self.ground.slots, pool)) if each is not None
                    ]
        return pools

    def _likes(self, ways: Sequence[Way], effort: Effort) -> list[Way]:
        """Copies of the likeliest ways, where no pooled way samples them well."""
        ground, slots, found = self.ground, self.ground.slots, list[Way]()
        well_pooled = [
            set(slots.group_of[way.slots].tolist())
            for way in (*self.ways, *ways)
            if way.is_pooled and way.efficiency > GOOD / 2
        ]
        end, polished = ground.cells + 4 * effort.cells, 0
        for way in ways:
            is_sparse = 0 < len(way.slots) < max(slots.size / 2, 2) and not (way.is_pooled or len(way.links.child))
            if is_sparse and set(slots.group_of[way.slots].tolist()) not in well_pooled and ground.cells < end:
                if way.efficiency < GOOD / 2 and (polished := polished + 1) <= _POOLS:  # its faults would be copied too
                    fits = fitted(
                        ground,
                        [way],
                        centres(ground, [way]),
                        (self.is_new, self.is_missed),
                        _MOST_PATHS,
                        (-math.inf, -math.inf),
                        effort.cells,
                    )
                    way = max([way, *fits.values()], key=lambda each: each.efficiency)
                found += translated(ground, way, self.is_new, self._count(effort.cells / 4, 100, 500))
        return found
