"""Rounds of scouts: throw, shrink, measure, and throw again for what the ways so far do not cover."""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rarelang.ir.evaluate import log_sum_exp
from rarelang.ir.expr import Array
from rarelang.methods.scouts.densities import Densities
from rarelang.methods.scouts.fitting import GOOD, fitted
from rarelang.methods.scouts.ground import Gain, Ground, Scouts
from rarelang.methods.scouts.homing import homed
from rarelang.methods.scouts.likenesses import leaning, pooled, signature, translated, twisted
from rarelang.methods.scouts.shrinking import log_worth, shrunk
from rarelang.methods.scouts.slots import Slots
from rarelang.methods.scouts.throws import thrown
from rarelang.methods.scouts.ways import Way, chances_of, sampled, way_at
from rarelang.support.lazy import lazy

_COVERED = 30.0  # times the whole mass that a path's term may be. Lower finds more ways, each of less use
_UNEVEN = 4.0  # or this over the efficiency of the best way
_SAME = 4.0  # the same, for a way's own point; below it the way is one that is known already
_NEGLIGIBLE = 1e-3  # of what is tolerated: a way with less is dropped. Lower keeps more ways, and slows each path
_MAY_GROW = 12.0  # in logs, by how much a way's mass may exceed its first guess
_MOST_WAYS, _MOST_ENTRIES, _LARGEST_TABLE = 2000, 8000, 1e6  # more cover more, and slow each path of the final run
_PRIOR_PATHS = 12.0  # that a way's known mass is worth. More steadies light ways, and keeps a wrong mass for longer
_FEWEST_PATHS, _MOST_PATHS = 96, 400  # of a way, in each fit. More finds slighter shifts, and so needs fewer ways
_POOLS, _LEANINGS = 6, 2  # pooled ways of each kind in a round. Each has all the slots of its groups, and is slow
_MAY_SHRINK = 4.0  # and by how much that guess is taken to be too high. More flags fewer ways that cannot be sampled
_NUDGE = 1e-7  # in scores, which breaks a tie
_ROUGH = 0.02  # of what is tolerated: a way with less is not refitted. Lower samples light ways better, more slowly
_LIGHT_KINDS = 16  # signatures that are tried though they seem too light. More catches more wrong guesses
_FRINGE = 9.0  # the log excess up to which a point is taken to lie at the edge of a known way, which bounds its mass
_UNFOUND = 0.25  # of what is tolerated. More widens the intervals of long runs
_TRIES = 12  # changes of each scout in a pass of shrinking


@dataclass(frozen=True)
class Effort:
    """The slots that each stage may run. More finds fainter ways, and takes longer."""

    cells: float
    most_scouts: int
    most_shrunk: int
    fewest_scouts: int


GLANCE = Effort(2.5e5, 6000, 96, 240)  # at a plan that has shown no fault
SEARCH = Effort(1e6, 16_000, 300, 400)


@dataclass(frozen=True)
class Measure:
    """A sample of the ways' mixture. `log_terms` add up to the mass of what the plan does not cover."""

    scouts: Scouts
    log_terms: Array
    has_overflow: bool  # some of its values were infinite

    @lazy
    def log_least_mass(self) -> float:
        """Without the largest term, which may be one lucky path."""
        return float(np.logaddexp.reduce(np.sort(self.log_terms)[:-1], initial=-np.inf))


class Search:
    """For the paths to which the plan would give a term above exp(`log_threshold`), and so would seldom sample.

    exp(`log_tolerance`) is the mass that may be overlooked; or `precision` times what is found, if that is more.
    """

    def __init__(self, ground: Ground, log_threshold: float, log_tolerance: float, precision: float) -> None:
        self.ground, self.log_threshold = ground, log_threshold
        self._log_tolerance, self._precision = log_tolerance, precision
        self.ways: list[Way] = []
        self.measure: Measure | None = None
        self._drawn = np.ones(ground.slots.size)
        self._log_added = -math.inf
        self._densities: tuple[list[Way], Densities] | None = None
        self._unsampled: list[Scouts] = []
        self._pooled: set[Hashable] = set()

    @property
    def log_mass(self) -> float:
        return -math.inf if self.measure is None else self.measure.log_least_mass

    @property
    def log_reach(self) -> float:
        """What the ways may hold, where some could not be measured well."""
        return max([self.log_mass, *(way.log_most for way in self.ways), *(way.log_reach for way in self.lost_ways())])

    @property
    def log_resolution(self) -> float:
        """About what is still unfound: as much as the last round added, and at least a part of what is tolerated."""
        return min(max(self._log_added, self.log_tolerance + math.log(_UNFOUND)), self.log_tolerance)

    @property
    def log_covered(self) -> float:
        """Of how many times the whole mass a path's term may be. Far out, even the best way has uneven weights."""
        heavy = [way.efficiency for way in self.ways if way.log_mass > self.log_mass - 3 and not way.is_thin]
        return math.log(min(max(_UNEVEN / max([*heavy, 1e-9]), _COVERED), 6 * _COVERED) if heavy else _COVERED)

    @property
    def log_tolerance(self) -> float:
        return max(self._log_tolerance, self.log_mass + math.log(self._precision))

    def is_missed(self, scouts: Scouts) -> Array:
        """By the plan."""
        with np.errstate(invalid="ignore"):
            return (scouts.log_gain > -np.inf) & (scouts.log_gain + scouts.log_plan_weight > self.log_threshold)

    def _is_new(self, scouts: Scouts) -> Array:
        """Missed by the plan, and by the ways so far."""
        return self._log_excess(scouts) > self.log_covered

    def _is_fringe(self, points: Scouts) -> Array:
        """At the edge of a known way. A thin one falls off so fast that its edge reaches much further."""
        found, thin = self._log_excess(points) < _FRINGE, [way for way in self.ways if way.is_thin and way.is_sound]
        if thin and len(points):
            found |= points.log_gain < Densities(self.ground.slots, thin).log_covered_gain(points) + 3 * _FRINGE
        return found

    def _log_excess(self, scouts: Scouts) -> Array:
        """Of each missed path's gain, over what the ways account for there."""
        found = np.where(is_missed := self.is_missed(scouts), np.inf, -np.inf)
        if self.ways and is_missed.any():
            if self._densities is None or self._densities[0] is not self.ways:
                self._densities = self.ways, Densities(self.ground.slots, self.ways)
            hits = scouts[is_missed]
            found[is_missed] = hits.log_gain - self._densities[1].log_covered_gain(hits)
        return found

    def _count(self, cells: float, fewest: int, most: int) -> int:
        """Of scouts for that many slots. Long paths get more, up to a limit."""
        size = self.ground.slots.size
        return int(np.clip(cells / size, max(min(fewest, 10 * cells / size), 8), most))

    def round(self, effort: Effort) -> float:
        """Returns the log of the mass of the ways that it adds."""
        ground, count = self.ground, self._count(effort.cells, effort.fewest_scouts, effort.most_scouts)
        scouts = ground.run(thrown(ground, count, self._most_alone(effort, count)))
        self._drawn = (~np.isnan(scouts.score[-count // 2 :])).mean(axis=0)
        finds = [each[self.is_missed(each)] for each in (scouts, *homed(ground, scouts, 2 * effort.cells))]
        finds += [] if self.measure is None else [self.measure.scouts]
        starts = self._most_promising(
            Scouts.joined(finds), self._count(effort.cells / 3 / _TRIES, 12, effort.most_shrunk)
        )
        new = self._ways_from(starts, effort) if len(starts) else []
        fresh = {id(way.slots) for way in new}
        if new:
            self.ways = self._affordable(self.ways + new)
        self._remeasure(effort)
        added = [way for way in self.ways if id(way.slots) in fresh]
        self._log_added = float(np.logaddexp.reduce([-np.inf, *(way.log_mass for way in added)]))
        return float(np.logaddexp.reduce([-np.inf, *(way.log_whole for way in added)]))

    def retarget(self, gain: Gain, log_threshold: float, log_tolerance: float) -> None:
        """Keeps the ways, and measures them anew."""
        self.ground.seek(gain)
        self.log_threshold, self._log_tolerance, self.measure = log_threshold, log_tolerance, None
        self._remeasure(GLANCE)

    def lost_ways(self) -> list[Way]:
        """One that may matter, which scouts reached and could not sample. A mere tie of continuous draws is none."""
        ground, slots = self.ground, self.ground.slots

        def kind(way: Way) -> int:
            return min(way.meets or [-1], key=lambda switch: ground.times_met[switch])

        sound = {(kind(way), signature(slots, way.slots, way.centre)) for way in self.ways if way.is_sound}
        for way in self.ways:
            is_unknown = way.log_most > max(self.log_tolerance, way.log_mass + _MAY_SHRINK)
            if is_unknown and kind(way) not in {each for each, _ in sound}:
                return [way]
        if not self._unsampled or not len(points := Scouts.joined(self._unsampled)):
            return []
        orders = ground.fixed(ground.places(points))
        nudges = _NUDGE * slots.is_continuous * ground.rng.standard_normal(orders.centre.shape)
        points = ground.run(orders._replace(centre=orders.centre + nudges))
        worths, is_fringe = np.where(self._is_new(points), log_worth(ground, points), -np.inf), self._is_fringe(points)
        for row in np.argsort(-worths)[: min(np.isfinite(worths).sum(), 16)]:
            way = way_at(ground, points[[row]])
            is_akin = is_fringe[row] or (kind(way), signature(slots, way.slots, way.centre)) in sound
            # The guess for a point of counts alone is the mass of that very point.
            if way.log_mass > self.log_tolerance + (
                0 if _is_of_counts(slots, way) else math.inf if is_akin else _MAY_SHRINK
            ):
                return [way]
        return []

    def _most_alone(self, effort: Effort, count: int) -> int:
        """A first round tries each element of each group by itself, if it can afford to."""
        slots = self.ground.slots
        each_once = 2 * int(np.maximum(slots.outcomes[slots.firsts], 12) @ slots.shapes[:, 0])
        return count // 3 + min(each_once, 0 if self.ways else self._count(3 * effort.cells, 0, 1_000_000))

    def _remeasure(self, effort: Effort) -> None:
        """Again if the masses were so far off that the paths were badly shared out."""
        for _ in range(3 if self.ways else 0):
            before = chances_of(self.ways)
            self.measure, self.ways = self._measured(self._count(effort.cells / 2, 200, 4000))
            if np.abs(chances_of(self.ways) - before).sum() < 0.5:
                break

    def _most_promising(self, finds: Scouts, count: int) -> Scouts:
        """The likeliest of each kind in turn, so that none crowds out another.

        Finds differ in kind by the rarest switch that they meet, the size of their gain, and their signature.
        """
        ground = self.ground
        order = np.argsort(-log_worth(ground, finds))
        # Past the likeliest, any find is as good as another: most of a wide scout's rate is idle.
        order[count * 4 :] = ground.rng.permutation(order[count * 4 :])
        entries = sum(len(way.slots) for way in self.ways)
        finds = finds[order[: max(count * 8, int(2e6 / max(entries, ground.slots.size)))]]
        finds = finds[self._is_new(finds)]
        rarest, sizes = ground.rarest_switch(finds), np.floor(np.log1p(finds.log_gain - finds.log_gain.min(initial=0)))
        by_switch = _turns(rarest.tolist()) + np.unique(ground.times_met[rarest], return_inverse=True)[1] / 4
        kinds = np.minimum(by_switch, _turns(sizes.tolist()))
        finds, kinds = finds[kept := np.argsort(kinds, kind="stable")[: count * 8]], kinds[kept]
        places, rates = ground.places(finds), ground.rates(finds)
        leading = [np.flatnonzero((row > 0) & (row >= 0.3 * row.max())) for row in rates]
        turns = _turns([signature(ground.slots, own, row[own]) for own, row in zip(leading, places, strict=True)])
        return finds[np.argsort(np.minimum(turns + 1, kinds / 2), kind="stable")[:count]]

    def _ways_from(self, starts: Scouts, effort: Effort) -> list[Way]:
        ground, slots = self.ground, self.ground.slots
        is_cheap = sum(len(way.slots) for way in self.ways) * len(starts) * _TRIES < effort.cells
        wanted, floor = self._is_new if is_cheap else self.is_missed, self.log_tolerance + math.log(_NEGLIGIBLE)
        points = shrunk(ground, starts, wanted, _TRIES, floor - _MAY_GROW)
        points = points[self._is_new(points)]
        points = points[np.argsort(-log_worth(ground, points))]
        guesses = [way_at(ground, points[[row]]) for row in range(len(points))]
        if not guesses:
            return []
        floor = max(floor, guesses[0].log_mass + math.log(self._precision * _NEGLIGIBLE) - _MAY_GROW)
        rows = [row for row in _distinct(ground, guesses, points) if _may_reach(guesses[row], floor)]
        # Of those that seem too light, a few of each signature show whether the guess is far off.
        seen, log_light = Counter[Hashable](), max(self.log_tolerance, guesses[0].log_mass + math.log(self._precision))

        def is_tried(way: Way) -> bool:
            seen[key := signature(slots, way.slots, way.centre)] += 1
            is_light = way.log_mass < log_light + math.log(_NEGLIGIBLE)
            return not is_light or (seen[key] <= 2 and len(seen) <= _LIGHT_KINDS)

        rows = [row for row in rows if is_tried(guesses[row])][
            : max(int(effort.cells / (_FEWEST_PATHS * slots.size)), 4)
        ]
        tried = [(guesses[row], row) for row in rows] + self._pools({row: guesses[row] for row in rows})
        leanings = ((leaning(slots, guesses[row], points[[row]]), row) for row in range(min(len(points), _LEANINGS)))
        tried += [(way, row) for way, row in leanings if way is not None]
        if not tried:
            return []
        paths = self._count(effort.cells / len(tried), _FEWEST_PATHS, _MOST_PATHS)
        ways, examples = [way for way, _ in tried], points[[row for _, row in tried]]
        negligible = self.log_tolerance + math.log(_ROUGH), math.log(self._precision * _ROUGH)
        fits = fitted(ground, ways, examples, wanted, paths, negligible, 4 * effort.cells)
        self._unsampled.append(
            examples[
                [number for number in range(len(rows)) if number not in fits or _is_of_counts(slots, ways[number])][:4]
            ]
        )
        is_fringe = self._is_fringe(examples)
        found = self._worthwhile(
            [replace(way, log_most=-math.inf) if is_fringe[row] else way for row, way in fits.items()]
        )
        return self._worthwhile(found + self._likes(found, effort))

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
        end = ground.cells + 2 * effort.cells
        for way in ways:
            is_sparse = 0 < len(way.slots) < max(slots.size / 2, 2) and not (way.is_pooled or len(way.links.child))
            if is_sparse and set(slots.group_of[way.slots].tolist()) not in well_pooled and ground.cells < end:
                found += translated(ground, way, self._is_new, self._count(effort.cells / 4, 100, 500))
        return found

    def _worthwhile(self, ways: list[Way]) -> list[Way]:
        """The heaviest first, without those that are too light, or that the ones before them cover."""
        ground, largest = self.ground, max((way.log_mass for way in ways), default=-math.inf)
        floor = max(self.log_tolerance, largest + math.log(self._precision)) + math.log(_NEGLIGIBLE)
        ways = [way for way in ways if way.log_reach > floor and (way.efficiency > GOOD / 10 or not way.is_pooled)]
        ways = sorted(ways, key=lambda way: -way.log_mass - 2 * math.log(way.efficiency))[:_MOST_WAYS]
        rows = _distinct(ground, ways, centres(ground, ways), self.log_covered) if len(ways) > 1 else range(len(ways))
        return [ways[row] for row in rows]

    def _affordable(self, ways: list[Way]) -> list[Way]:
        """Pooled ways come first: they also cover those that must be left out."""
        ways = sorted(ways, key=lambda way: -way.log_mass)
        floor = ways[0].log_mass + math.log(self._precision * _NEGLIGIBLE)
        sharp = [way for way in ways if not way.is_pooled and way.log_reach > floor]
        fits = np.cumsum([len(way.slots) for way in sharp]) <= _MOST_ENTRIES
        most = max(min(int(fits.sum()), _MOST_WAYS, int(_LARGEST_TABLE / self.ground.slots.size)), 4)
        return [way for way in ways if way.is_pooled and way.log_mass > floor] + sharp[:most]

    def _measured(self, count: int) -> tuple[Measure, list[Way]]:
        """With the ways, each of whose masses has moved to its share of what the sample found."""
        ground, chances = self.ground, chances_of(self.ways)
        count = min(count, max(int(4e6 / max(sum(len(way.slots) for way in self.ways), 1)), 100))
        picks = np.searchsorted(np.cumsum(chances), (np.arange(count) + ground.rng.random()) / count)
        picks = np.minimum(picks, len(chances) - 1)
        overflows, sample = ground.overflows, sampled(ground, self.ways, picks)
        (hits,) = np.nonzero(self.is_missed(sample) & np.isfinite(sample.log_weight))
        sample = sample[hits]
        densities = Densities(ground.slots, self.ways)(sample)
        mixture = log_sum_exp(densities + np.log(chances))
        # As in the final run: the exact weight under the picked way, times that way's share of the path.
        log_weight = sample.log_weight + densities[np.arange(len(hits)), picks[hits]] - mixture
        measure = Measure(sample, sample.log_gain + log_weight - math.log(count), ground.overflows > overflows)
        # A step of expectation-maximisation (Cappé et al. 2008). A way with few paths keeps most of its mass.
        masses = np.array([way.log_mass for way in self.ways])
        shares = densities + masses - log_sum_exp(densities + masses)[:, None]
        found = np.logaddexp.reduce(measure.log_terms[:, None] + shares, axis=0, initial=-np.inf)
        kept = _PRIOR_PATHS / (_PRIOR_PATHS + np.maximum(count * chances, 1e-6))
        masses = np.logaddexp(masses + 2 * np.log(kept), found + np.log1p(-(kept**2)))
        return measure, [replace(way, log_mass=float(mass)) for way, mass in zip(self.ways, masses, strict=True)]


def _turns(keys: Sequence[Hashable]) -> Array:
    """How many of its like come before each."""
    counters = defaultdict[Hashable, Iterator[int]](itertools.count)
    return np.array([next(counters[key]) for key in keys])


def _is_of_counts(slots: Slots, way: Way) -> bool:
    """Several of them, which a tilt seldom sets all at once."""
    return not slots.is_continuous[way.slots].any() and bool(np.count_nonzero(~slots.is_choice[way.slots]) > 3)


def _may_reach(way: Way, floor: float) -> bool:
    """A way of many draws has much to gain from fitting, since shrinking leaves their sizes uneven."""
    return way.log_mass + _MAY_GROW > floor or (len(way.slots) > 2 and way.log_mass / 3 + _MAY_GROW > floor)


def centres(ground: Ground, ways: Sequence[Way]) -> Scouts:
    """Records of each way's own point, with the gain at which its mass is that of a perfect sampler there."""
    places = np.tile(ground.typical, (len(ways), 1))
    for row, way in enumerate(ways):
        places[row, way.slots] = way.centre
    return ground.run(ground.fixed(places))


def _distinct(ground: Ground, ways: Sequence[Way], points: Scouts, log_covered: float = -math.inf) -> list[int]:
    """The numbers of the ways whose points those before them do not cover as well.

    For a way that samples badly, it is enough that they cover its point within `log_covered`.
    """
    covered = Densities(ground.slots, ways)(points) + [way.log_mass for way in ways]
    by_others, kept = np.full(len(ways), -np.inf), list[int]()
    for row in range(len(ways)):
        is_poor = ways[row].efficiency < max(
            [GOOD / 3, *(0.7 * ways[each].efficiency for each in kept[:3] if ways[each].is_pooled)]
        )
        is_needless = is_poor and -np.inf < points.log_gain[row] < by_others[row] + log_covered
        if ways[row].is_pooled or (by_others[row] + math.log(_SAME) < covered[row, row] and not is_needless):
            kept.append(row)
            by_others = np.logaddexp(by_others, covered[:, row])
    return kept
