"""Which paths a plan misses, which of those the ways found so far account for, and what those ways hold."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rarelang.ir.evaluate import log_sum_exp
from rarelang.ir.expr import Array
from rarelang.methods.scouts.densities import Densities
from rarelang.methods.scouts.ground import Ground, Scouts
from rarelang.methods.scouts.ways import Way, chances_of, sampled
from rarelang.support.lazy import lazy
from rarelang.support.records import record

_COVERED = 30.0  # times the whole mass that a path's term may be. Lower finds more ways, each of less use
_UNEVEN = 4.0  # or this over the efficiency of the best way
_STILL_SEEN = 4.0  # times either, up to which the shortest run has enough such paths. Lower searches for longer
_FRINGE = 9.0  # the log excess up to which a point is taken to lie at the edge of a known way, which bounds its mass
_NO_LEADER, _LEAST_EFFICIENCY = 0.2, 0.05  # the largest chance of many like ways, and what any way's paths count for
_PRIOR_HITS = 6.0  # that a way's known mass is worth. More steadies light ways, and keeps a wrong mass for longer


@record
class Measure:
    """A sample of the ways' mixture. `log_terms` add up to the mass of what the plan does not cover."""

    scouts: Scouts
    log_terms: Array
    has_overflow: bool  # some of its values were infinite

    @lazy
    def log_least_mass(self) -> float:
        """Without the largest term, which may be one lucky path."""
        return float(np.logaddexp.reduce(np.sort(self.log_terms)[:-1], initial=-np.inf))


class Coverage:
    """For the paths to which the plan would give a term above exp(`log_threshold`), and so would seldom sample.

    exp(`log_tolerance`) is the mass that may be overlooked; or `precision` times what is found, if that is more.
    """

    def __init__(self, ground: Ground, log_threshold: float, log_tolerance: float, precision: float) -> None:
        self.ground, self.log_threshold = ground, log_threshold
        self._log_tolerance, self.precision = log_tolerance, precision
        self.ways: list[Way] = []
        self.measure: Measure | None = None
        self._densities: tuple[list[Way], Densities] | None = None

    @property
    def log_mass(self) -> float:
        return -math.inf if self.measure is None else self.measure.log_least_mass

    @property
    def rel_error(self) -> float:
        """Of the measured mass."""
        if self.measure is None or self.log_mass == -math.inf:
            return math.inf
        terms = np.exp(self.measure.log_terms - self.measure.log_terms.max())
        return float(np.sqrt(terms @ terms) / terms.sum())

    @property
    def log_covered(self) -> float:
        """Of how many times the whole mass a path's term may be. Far out, even the best way has uneven weights."""
        heavy = [way.efficiency for way in self.ways if way.log_mass > self.log_mass - 3 and way.is_sound]
        return math.log(min(max(_UNEVEN / max([*heavy, 1e-9]), _COVERED), 6 * _COVERED) if heavy else _COVERED)

    @property
    def log_tolerance(self) -> float:
        return max(self._log_tolerance, self.log_mass + math.log(self.precision))

    def is_missed(self, scouts: Scouts) -> Array:
        """By the plan."""
        with np.errstate(invalid="ignore"):
            return (scouts.log_gain > -np.inf) & (scouts.log_gain + scouts.log_plan_weight > self.log_threshold)

    def is_new(self, scouts: Scouts) -> Array:
        """Missed by the plan, and by the ways so far."""
        return self._log_excess(scouts) > self.log_covered

    def log_uncovered(self, by: Coverage) -> float:
        """The mass that a run of the ways of `by` would miss, by this sample, short of its one largest term."""
        if self.measure is None:
            return -math.inf
        hits = self.measure.scouts
        # A mean is held to more, since its run goes on until no one path gives much of the variance.
        log_seen = by.log_covered + math.log(_STILL_SEEN) * (len(np.unique(hits.log_gain)) == 1)
        terms = self.measure.log_terms[by._log_excess(hits) > log_seen]
        return float(np.logaddexp.reduce(np.sort(terms)[:-1], initial=-np.inf))

    def is_fringe(self, points: Scouts) -> Array:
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

    def remeasure(self, count: int) -> None:
        """Again if the masses were so far off that the paths were badly shared out."""
        for _ in range(3 if self.ways else 0):
            before = chances_of(self.ways)
            self.measure, self.ways = self._measured(count)
            if np.abs(chances_of(self.ways) - before).sum() < 0.5:
                break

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
        if chances.max() < _NO_LEADER and measure.log_least_mass > -np.inf:  # what all have wrong shows in their total
            masses += measure.log_least_mass - log_sum_exp(masses)
        efficiencies = np.maximum([way.efficiency for way in self.ways], _LEAST_EFFICIENCY)
        log_kept = -np.maximum(count * chances * efficiencies, 1e-6) / _PRIOR_HITS
        masses = np.logaddexp(masses + np.maximum(log_kept, -12), found + np.log(-np.expm1(log_kept)))
        return measure, [replace(way, log_mass=float(mass)) for way, mass in zip(self.ways, masses, strict=True)]
