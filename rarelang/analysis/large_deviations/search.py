"""Finds the most likely points of regions, whether flat or curved, at a fixed time or over a window of times."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rarelang.analysis.cumulants.path_cumulant import Cumulant, FiniteHorizon, LongRun
from rarelang.analysis.large_deviations.curved_regions import CurvedSearch
from rarelang.analysis.large_deviations.dominating_points import (
    LONGEST_TIME,
    Points,
    best_times,
    doubling_times,
    relevant_window,
    solve_each,
    spread_times,
)
from rarelang.analysis.large_deviations.newton import natural_scales
from rarelang.analysis.large_deviations.polyhedra import NO_CUMULANT, Solution, Surface
from rarelang.analysis.large_deviations.regions import Region
from rarelang.analysis.structure.warm_start import WarmStart
from rarelang.errors import NotApplicable
from rarelang.ir.expr import Array
from rarelang.support.records import record

_CLOUD = 1600  # points along the curved boundaries. More leaves smaller gaps, and slows their planning


class NoCumulant(NotApplicable):
    """The event lies on a side on which an increment is heavy-tailed."""


@record
class RegionMinimum:
    """`rate` is the least of a region, or a lower bound on it if `obstacle` says why no tilt attains it."""

    surface: Surface
    points: Points
    rate: float
    obstacle: str = ""


class Search:
    """`long_run` serves the first passages. Without it they are aimed at time by time, with `exact`."""

    def __init__(self, exact: FiniteHorizon, long_run: LongRun | None, warm_start: WarmStart | None = None) -> None:
        self.exact, self.long_run, self.warm_start = exact, long_run, warm_start
        self.coordinates, self.dynamics = exact.coordinates, exact.recursion.dynamics
        self.surfaces: list[Surface] = []
        self.unsettled: set[Surface] = set()  # passages for which the best time was not pinned down
        self._units: dict[Cumulant, Array] = {}

    def cumulant_of(self, surface: Surface) -> Cumulant:
        """That of the long run for a passage, if there is one, and otherwise the exact one."""
        return self.long_run if surface.region.is_passage and self.long_run else self.exact

    def is_timed(self, surface: Surface) -> bool:
        """Whether a passage is aimed at time by time."""
        return surface.region.is_passage and self.long_run is None

    def means(self, surface: Surface, theta: Array, time: Array) -> Array:
        """Where each tilt puts the mean of the coordinates: ∇Λ(θ, t)."""
        cumulant = self.cumulant_of(surface)
        return cumulant.means(theta, time, self._units[cumulant])

    def explore(self, regions: Sequence[Region]) -> list[RegionMinimum]:
        """The least rate and the likely points of each region. Each adds a surface to `surfaces`."""
        clock, first = self.dynamics.model.clock, len(self.surfaces)
        self.surfaces += [
            Surface(each, self.coordinates, clock, confines_at_hit=self.long_run is None) for each in regions
        ]
        numbers = range(first, len(self.surfaces))
        # If the step changes with time, each time that is tried costs a pass over all the steps before it.
        is_cheap = self.dynamics.is_homogeneous or max(each.last for each in regions) <= 200
        found: dict[int, RegionMinimum] = {}
        with np.errstate(all="ignore"):
            for cumulant in dict.fromkeys(self.cumulant_of(self.surfaces[i]) for i in numbers):
                own = [i for i in numbers if self.cumulant_of(self.surfaces[i]) is cumulant]
                times = {i: self._times(self.surfaces[i], 64 if is_cheap and len(regions) <= 4 else 16) for i in own}
                self._measure_units(cumulant, [self.surfaces[i] for i in own])
                found |= self._flat(cumulant, {i: times[i] for i in own if self.surfaces[i].is_linear})
                found |= {i: self._curved(i) for i in own if not self.surfaces[i].is_linear}
        return [found[i] for i in numbers]

    def _measure_units(self, cumulant: Cumulant, surfaces: Sequence[Surface]) -> None:
        """For each coordinate that a constraint reads, the size at which its tilt begins to matter."""
        units = self._units.setdefault(cumulant, np.zeros(len(self.coordinates)))
        used = sorted({place for surface in surfaces for place in surface.used if not units[place]})
        if not used:
            return
        time = np.array(1.0 if cumulant is self.long_run else max(surface.region.last for surface in surfaces))
        if not np.isfinite(cumulant(np.zeros((1, len(units))), time)).all():
            raise NotApplicable("the model is undefined for some values of its draws, so it has no cumulant")
        axes = np.eye(len(units))[used]
        sides = np.vstack([axes, -axes])
        scales = natural_scales(
            lambda rows, sizes: -cumulant(sizes * sides[rows, None], time), len(sides), 1, np.zeros((len(sides), 1))
        ).reshape(2, -1)
        units[used] = np.where(scales.min(axis=0) > NO_CUMULANT, scales.min(axis=0), scales.max(axis=0))

    def _times(self, surface: Surface, count: int) -> Array:
        region = surface.region
        first = region.first if self.dynamics.start or not region.is_passage else max(region.first, min(region.last, 1))
        if not self.is_timed(surface):
            return doubling_times(first, region.last)
        if region.last == math.inf:
            raise NotApplicable(
                "with no deadline, a tilt needs a barrier on a walk whose increments settle to a steady law"
            )
        return spread_times(first, region.last, count)

    def _flat(self, cumulant: Cumulant, times: dict[int, Array]) -> dict[int, RegionMinimum]:
        solutions = solve_each(cumulant, [self.surfaces[i] for i in times], list(times.values()), self.warm_start)
        solved = dict(zip(times, solutions, strict=True))
        for i in times:
            self._require_light(self.surfaces[i], times[i], solved[i])
        if cumulant is not self.long_run:
            obstacle = "no tilt puts the mean on the event: the cumulant becomes infinite first"
            return {i: self._minimum(i, times[i], solved[i], obstacle) for i in times}
        found = {}
        for size in {len(self.surfaces[i].region.gaps) for i in times}:
            numbers = [i for i in times if len(self.surfaces[i].region.gaps) == size]
            surfaces, grids = [self.surfaces[i] for i in numbers], [times[i] for i in numbers]
            moments, best = best_times(cumulant, surfaces, grids, [solved[i] for i in numbers])
            for row, i in enumerate(numbers):
                found[i] = self._passage(i, moments[[row]], best[[row]], relevant_window(times[i], solved[i].rate))
        return found

    def _passage(self, number: int, moment: Array, best: Solution, window: tuple[float, float]) -> RegionMinimum:
        assert self.long_run is not None
        if not self.long_run.is_irreducible:  # ψ is the largest of several roots, and its optimum may be at a kink
            best = replace(best, is_stationary=np.isfinite(self.long_run(1.001 * best.theta, moment)))
        obstacle = "there is no Lundberg root: the cumulant becomes infinite before it returns to 0"
        surface, found = self.surfaces[number], self._minimum(number, moment, best, obstacle)
        if moment[0] >= LONGEST_TIME / 1e3 and found.rate < 0.01:
            obstacle = "there is no Lundberg root: the walk has no drift, and arrives after a time of infinite mean"
            return replace(found, obstacle=obstacle)
        if surface.is_polyhedral and len(found.points) and not self._serves_all_times(surface, moment, best):
            self.unsettled.add(surface)
        if surface.is_polyhedral or not len(found.points):
            return found
        times = spread_times(*window, 24)  # the boundary bends with time, so other times may matter
        (solved,) = solve_each(self.cumulant_of(surface), [surface], [times])
        others = self._minimum(number, times, solved, obstacle).points
        return replace(found, points=Points.joined([found.points, replace(others, is_optimum=others.rate < 0)]))

    def _serves_all_times(self, surface: Surface, moment: Array, best: Solution) -> bool:
        """The bound that a tilt puts on the weights is linear in the time of the hit, so two ends decide it."""
        region = surface.region
        ends = np.array([max(region.first, min(moment[0], 1)), min(region.last, 100 * moment[0])])
        bounds = surface.tangents(ends).dual(self.cumulant_of(surface), np.tile(best.multipliers, (2, 1))[:, None])
        return bool(bounds.min() > 0.999 * best.rate[0] - 0.05)

    def _minimum(self, number: int, times: Array, solved: Solution, obstacle: str) -> RegionMinimum:
        surface, least = self.surfaces[number], max(float(solved.rate.min()), 0)
        kept = np.isfinite(solved.rate) & solved.is_stationary
        times, solved = times[kept], solved[kept]
        y = self.means(surface, solved.theta, times) if len(times) else solved.theta
        rates = np.maximum(solved.rate, 0)
        points = Points(rates, times, solved.theta, y, np.full(len(times), number), np.full(len(times), True))
        is_attained = rates.min(initial=math.inf) <= least + 1
        return RegionMinimum(surface, points, least, "" if is_attained else obstacle)

    def _require_light(self, surface: Surface, times: Array, solved: Solution) -> None:
        """A constraint that no tilt can push towards is harmless only if it holds anyway."""
        if solved.is_heavy.any():
            gaps = surface.gaps(self.means(surface, solved.theta, times), times)
            is_met = ((gaps >= 0) | ~solved.is_heavy).all(axis=1) & np.isfinite(solved.rate)
            if not is_met.any() or solved.rate[is_met].min() > 1e-9 + solved.rate.min():
                raise NoCumulant("the tail towards the event is heavy, so it has no cumulant and no exponential tilt")

    def _curved(self, number: int) -> RegionMinimum:
        surface = self.surfaces[number]
        cumulant, is_timed = self.cumulant_of(surface), self.is_timed(surface)
        units = self._units[cumulant]
        axes = np.eye(len(units))[surface.used] * units * 1e-3
        if not np.isfinite(cumulant(np.vstack([axes, -axes]), np.array(min(surface.region.last, 1e3)))).all():
            raise NoCumulant("a tail is heavy, so it has no cumulant and no exponential tilt")
        search = CurvedSearch(cumulant, surface, number, units)
        times = self._times(surface, 8)
        times = times[times > 0] if surface.region.is_passage and times.max() > 0 else times
        optima = search.optima(times if len(times) < 18 or is_timed else times[::2])
        if len(times) > 1 and len(optima):
            times = spread_times(*_likely_window(times, optima), 64 if is_timed else 12)
            if not is_timed:
                distances = np.abs(np.log(times / optima.time[np.argmin(optima.rate)]))
                optima = Points.joined([optima, search.optima(times[np.argsort(distances)[:10:2]])])
        cloud = search.cloud(times, max(_CLOUD // sum(not each.is_linear for each in self.surfaces), 200))
        points = Points.joined([optima, cloud])
        points = replace(points, rate=np.maximum(points.rate, 0))
        return RegionMinimum(surface, points, float(points.rate.min(initial=math.inf)))


def _likely_window(times: Array, optima: Points) -> tuple[float, float]:
    """The times at which the rate is near its least. It reaches back to those just before the first with an optimum."""
    least = np.array([optima.rate[optima.time == time].min(initial=np.inf) for time in times])
    seen = np.isfinite(least)
    first, last = relevant_window(times[seen], least[seen], 10)
    if first == times[seen][0]:
        first = times[max(int(np.searchsorted(times, first)) - 2, 0)]
    return first, last
