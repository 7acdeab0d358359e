"""All the ways in which a light-tailed event happens: its regions, their dominating points, and their rates."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from rarelang.analysis.cumulants import Cumulant, Exact, Stationary
from rarelang.analysis.curved import CurvedSearch
from rarelang.analysis.dual import natural_scales
from rarelang.analysis.dynamics import Dynamics
from rarelang.analysis.halfspaces import NO_CUMULANT, Solution, Surface
from rarelang.analysis.points import (
    LONGEST_TIME,
    Points,
    best_times,
    doubling_times,
    relevant_window,
    solve_each,
    spread_times,
)
from rarelang.analysis.recursion import Recursion
from rarelang.analysis.regions import EventGeometry, Region
from rarelang.errors import NotApplicable
from rarelang.ir.expr import Array, Expr

_CLOUD = 1600


class NoCumulant(NotApplicable):
    """The event lies on a side on which an increment is heavy-tailed."""


class Landscape:
    """With `by_time`, a first passage is aimed at time by time, even where one eigenfunction would serve for all."""

    def __init__(
        self,
        dynamics: Dynamics,
        event: Expr,
        on_progress: Callable[[], None],
        *,
        by_draw: bool = False,
        by_time: bool = False,
    ) -> None:
        self.dynamics, self.on_progress = dynamics, on_progress
        geometry = EventGeometry(dynamics, event, by_draw=by_draw)
        self.coordinates = geometry.space.coordinates
        self.recursion = Recursion(dynamics, [each.source for each in self.coordinates if each.kind == "start"])
        regions = [region for way in geometry.ways for union in way for region in union]
        if not any(region.gaps or region.violations for region in regions):
            raise NotApplicable(
                "the event sets no bound on a walk or a draw" if regions else "no path can reach the event"
            )
        self.exact = Exact(self.recursion, self.coordinates, on_progress)
        self.stationary = None if by_time else self._stationary([region for region in regions if region.is_passage])
        clock = dynamics.model.clock
        self.surfaces = [
            Surface(each, self.coordinates, clock, confines_at_hit=self.stationary is None) for each in regions
        ]
        with np.errstate(all="ignore"):
            found = dict(zip(regions, self._search(), strict=True))

        def rarity(union: list[Region]) -> float:
            return min(found[region].rate.min(initial=math.inf) for region in union)

        chosen = [region for way in geometry.ways for region in max(way, key=rarity)]
        points = Points.joined([found[region] for region in chosen])
        self.points = points[np.argsort(np.round(points.rate, 6), kind="stable")]
        if not len(points):
            raise NotApplicable("no tilt takes a path to the event, which may be impossible")
        self.reached = [self.surfaces[number] for number in dict.fromkeys(self.points.surface.tolist())]

    def cumulant_of(self, surface: Surface) -> Cumulant:
        return self.stationary if surface.region.is_passage and self.stationary else self.exact

    def is_timed(self, surface: Surface) -> bool:
        """Whether a passage is aimed at time by time."""
        return surface.region.is_passage and self.stationary is None

    def _stationary(self, passages: Sequence[Region]) -> Stationary | None:
        if not passages or not self.dynamics.is_homogeneous:
            return None
        clock = self.dynamics.model.clock
        used = {
            place for each in passages for place in Surface(each, self.coordinates, clock, confines_at_hit=False).used
        }
        if not used or not all(
            self.coordinates[i].kind == "start" or self.coordinates[i].source in self.dynamics.walks for i in used
        ):
            return None
        cumulant = Stationary(self.recursion, self.coordinates, self.on_progress)
        with np.errstate(all="ignore"):
            has_fixed_point = np.isfinite(
                cumulant.fixed_slopes(1e-20 * np.eye(len(self.coordinates))[sorted(used)])
            ).all()
        has_deadline = all(region.last < math.inf for region in passages)
        return cumulant if has_fixed_point and (cumulant.is_irreducible or not has_deadline) else None

    @cached_property
    def _units(self) -> dict[Cumulant, Array]:
        """For each coordinate that a constraint reads, the size at which its tilt begins to matter."""
        units = {}
        for cumulant in dict.fromkeys(map(self.cumulant_of, self.surfaces)):
            surfaces = [surface for surface in self.surfaces if self.cumulant_of(surface) is cumulant]
            used = sorted({place for surface in surfaces for place in surface.used})
            time = 1.0 if cumulant is self.stationary else max(surface.region.last for surface in surfaces)
            axes = np.eye(len(self.coordinates))[used]
            sides = np.vstack([axes, -axes])

            def objective(
                rows: Array, sizes: Array, cumulant: Cumulant = cumulant, sides: Array = sides, time: float = time
            ) -> Array:
                return -cumulant(sizes * sides[rows, None], np.array(time))

            up, down = (
                np.split(natural_scales(objective, len(sides), 1, np.zeros((len(sides), 1)))[:, 0], 2)
                if used
                else (axes[:, :1],) * 2
            )
            units[cumulant] = np.zeros(len(self.coordinates))
            units[cumulant][used] = np.where(
                np.minimum(up, down) > NO_CUMULANT, np.minimum(up, down), np.maximum(up, down)
            ).ravel()
        return units

    def means(self, surface: Surface, theta: Array, time: Array) -> Array:
        cumulant = self.cumulant_of(surface)
        return cumulant.means(theta, time, self._units[cumulant])

    def _times(self, surface: Surface, count: int = 24) -> Array:
        region = surface.region
        first = region.first if self.dynamics.start or not region.is_passage else max(region.first, min(region.last, 1))
        if not self.is_timed(surface):
            return doubling_times(first, region.last)
        if region.last == math.inf:
            raise NotApplicable(
                "with no deadline, a tilt needs a barrier on a walk whose increments settle to a steady law"
            )
        return spread_times(first, region.last, count)

    def _search(self) -> list[Points]:
        times = [self._times(surface, 64 if len(self.surfaces) <= 4 else 16) for surface in self.surfaces]
        found = {i: self._curved(i) for i, surface in enumerate(self.surfaces) if not surface.is_linear}
        for cumulant in dict.fromkeys(map(self.cumulant_of, self.surfaces)):
            numbers = [
                i for i, each in enumerate(self.surfaces) if each.is_linear and self.cumulant_of(each) is cumulant
            ]
            solutions = solve_each(cumulant, [self.surfaces[i] for i in numbers], [times[i] for i in numbers])
            solved = dict(zip(numbers, solutions, strict=True))
            for i in numbers:
                self._require_light(self.surfaces[i], times[i], solved[i])
            if cumulant is self.stationary:
                found |= self._over_time(cumulant, times, solved)
            else:
                found |= {i: self._points(i, times[i], solved[i], is_optimum=True) for i in numbers}
        return [found[i] for i in range(len(self.surfaces))]

    def _over_time(self, cumulant: Cumulant, times: list[Array], solved: dict[int, Solution]) -> dict[int, Points]:
        found = {}
        for size in {len(self.surfaces[i].region.gaps) for i in solved}:
            numbers = [i for i in solved if len(self.surfaces[i].region.gaps) == size]
            surfaces, grids = [self.surfaces[i] for i in numbers], [times[i] for i in numbers]
            moments, best = best_times(cumulant, surfaces, grids, [solved[i] for i in numbers])
            for row, i in enumerate(numbers):
                if moments[row] >= LONGEST_TIME / 1e3 and best.rate[row] < 0.01:
                    raise NotApplicable(
                        "there is no Lundberg root: the walk has no drift, and arrives after a time of infinite mean"
                    )
                if np.isfinite(best.rate[row]) and not best.is_stationary[row]:
                    raise NotApplicable(
                        "there is no Lundberg root: the cumulant becomes infinite before it returns to 0"
                    )
                found[i] = self._points(i, moments[[row]], best[[row]], is_optimum=True)
                if not self.surfaces[i].is_polyhedral and len(
                    found[i]
                ):  # the boundary moves, so other times may matter
                    finer = spread_times(*relevant_window(times[i], solved[i].rate), 24)
                    others = self._points(
                        i, finer, solve_each(cumulant, [self.surfaces[i]], [finer])[0], is_optimum=False
                    )
                    found[i] = Points.joined([found[i], others])
        return found

    def _points(self, number: int, times: Array, solved: Solution, *, is_optimum: bool) -> Points:
        kept = np.isfinite(solved.rate) & solved.is_stationary
        if not kept.any() and np.isfinite(solved.rate).any() and solved.rate.min() < 60:
            raise NotApplicable("no tilt puts the mean on the event: the cumulant becomes infinite first")
        times, solved = times[kept], solved[kept]
        y = self.means(self.surfaces[number], solved.theta, times) if len(times) else solved.theta
        return Points(
            np.maximum(solved.rate, 0),
            times,
            solved.theta,
            y,
            np.full(len(times), number),
            np.full(len(times), is_optimum),
        )

    def _require_light(self, surface: Surface, times: Array, solved: Solution) -> None:
        """A constraint that no tilt can push towards is harmless only if it holds anyway."""
        if solved.is_heavy.any():
            gaps = surface.gaps(self.means(surface, solved.theta, times), times)
            is_met = ((gaps >= 0) | ~solved.is_heavy).all(axis=1) & np.isfinite(solved.rate)
            if not is_met.any() or solved.rate[is_met].min() > 1e-9 + solved.rate.min():
                raise NoCumulant("the tail towards the event is heavy, so it has no cumulant and no exponential tilt")

    def _curved(self, number: int) -> Points:
        surface = self.surfaces[number]
        cumulant = self.cumulant_of(surface)
        units = self._units[cumulant]
        axes = np.eye(len(units))[surface.used] * units * 1e-3
        if not np.isfinite(cumulant(np.vstack([axes, -axes]), np.array(min(surface.region.last, 1e3)))).all():
            raise NoCumulant("a tail is heavy, so it has no cumulant and no exponential tilt")
        search = CurvedSearch(cumulant, surface, number, units)
        times = self._times(surface, 8)
        times = times[times > 0] if surface.region.is_passage and times.max() > 0 else times
        optima = search.optima(times if len(times) < 18 or self.is_timed(surface) else times[::2])
        if len(times) > 1 and len(optima):
            least = np.array([optima.rate[optima.time == time].min(initial=np.inf) for time in times])
            seen = np.isfinite(least)
            first, last = relevant_window(times[seen], least[seen], 10)
            times = spread_times(
                times[max(np.searchsorted(times, first) - (first == times[seen][0]) * 2, 0)],
                last,
                64 if self.is_timed(surface) else 12,
            )
            if len(optima) and not self.is_timed(surface):
                nearby = times[np.argsort(np.abs(np.log(times / optima.time[np.argmin(optima.rate)])))[:10:2]]
                optima = Points.joined([optima, search.optima(nearby)])
        cloud = search.cloud(times, max(_CLOUD // sum(not each.is_linear for each in self.surfaces), 200))
        points = Points.joined([optima, cloud])
        return replace(points, rate=np.maximum(points.rate, 0))
