"""All the ways in which a light-tailed event happens: its regions, their dominating points, and their rates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rarelang.analysis.cumulants.affine_transform import Recursion
from rarelang.analysis.cumulants.coordinates import Coordinate, Space
from rarelang.analysis.cumulants.path_cumulant import Cumulant, FiniteHorizon, LongRun
from rarelang.analysis.large_deviations.dominating_points import RELEVANT, Points
from rarelang.analysis.large_deviations.polyhedra import Surface
from rarelang.analysis.large_deviations.rare_counts import Counter
from rarelang.analysis.large_deviations.regions import EventGeometry, Region
from rarelang.analysis.large_deviations.search import NoCumulant, RegionMinimum, Search
from rarelang.analysis.structure.dynamics import Dynamics
from rarelang.analysis.structure.warm_start import WarmStart
from rarelang.errors import NotApplicable
from rarelang.ir.expr import Expr, variable
from rarelang.ir.graph import variables

__all__ = ["NoCumulant", "RateAnalysis"]

_MOST_SPLITS = 24  # by counts of rare outcomes. More tells more ways apart, and each costs up to six searches
_WORTH_A_SPLIT = 1.0  # the least gain in rate. Less tightens the bound on the weights, with more tilts
_UNEVEN = 4.0  # the log of the eigenfunction's range. Less distrusts the long run sooner, and plans more slowly
_MAY_MATTER = 5.0  # in rate, above the least. More splits less likely regions too, and takes longer


class RateAnalysis:
    """`points` are the dominating points, likeliest first, and `reached` the surfaces that have any.

    With `by_time`, a first passage is aimed at time by time, even where one eigenfunction would serve for all.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        event: Expr,
        *,
        by_draw: bool = False,
        by_time: bool = False,
        boxes: bool = False,
        counters: Sequence[Counter] = (),
        warm_start: WarmStart | None = None,
        most_cost: float = math.inf,
        is_hurried: bool = False,
    ) -> None:
        geometry = EventGeometry(dynamics, event, by_draw=by_draw, boxes=boxes)
        regions = geometry.regions
        if not regions:
            raise NotApplicable("no path can reach the event, so it is impossible")
        if not any(region.gaps or region.violations for region in regions):
            raise NotApplicable("the event sets no bound on a draw, or on the state at a fixed time or at a stop")
        self._counts = {region: _count_coordinates(geometry.space, region, counters) for region in regions}
        coordinates = geometry.space.coordinates
        if not coordinates:
            raise NotApplicable("the draws cancel out of the event")
        self.recursion = _recursion(dynamics, coordinates, regions, confines=bool(counters), is_hurried=is_hurried)
        if self.recursion.start_cost > most_cost:
            raise NotApplicable("the cumulant needs a double integral for each outcome, which takes too long to search")
        self.has_rare_outcomes = bool(counters)
        self.dynamics, self.coordinates = dynamics, coordinates
        self.long_run = None if by_time else _long_run(self.recursion, coordinates, regions)
        self.search = Search(FiniteHorizon(self.recursion, coordinates), self.long_run, warm_start)

        found = dict(zip(regions, self.search.explore(regions), strict=True))
        unions = [max(way, key=lambda union: min(found[each].rate for each in union)) for way in geometry.ways]
        minima = self._split_by_count([found[region] for union in unions for region in union])
        _require_attained(minima)
        points = Points.joined([each.points for each in minima])
        self.points = points[np.argsort(np.round(points.rate, 6), kind="stable")]
        self.reached = [self.surfaces[number] for number in dict.fromkeys(self.points.surface.tolist())]
        # A flat region with no point is empty, or too unlikely to matter. Of a curved one, nothing is known.
        self.unreached = [each.surface for each in minima if not len(each.points) and not each.surface.is_linear]
        self.is_split = any(each.surface.region.counts for each in minima)
        self.is_uneven = self._is_uneven([*found.values(), *minima])

    @property
    def surfaces(self) -> list[Surface]:
        """All that were searched, in the order in which points number them."""
        return self.search.surfaces

    def cumulant_of(self, surface: Surface) -> Cumulant:
        """The cumulant by which the surface was searched."""
        return self.search.cumulant_of(surface)

    def is_timed(self, surface: Surface) -> bool:
        """Whether the surface is a passage that is aimed at time by time."""
        return self.search.is_timed(surface)

    @property
    def blurs_outcomes(self) -> bool:
        """A search along a curved side takes a rare outcome for a matter of degree, and may not find its way."""
        return self.has_rare_outcomes and not all(each.is_linear for each in self.surfaces)

    @property
    def _has_regimes_in_the_long_run(self) -> bool:
        return self.long_run is not None and len(self.dynamics.frozen) < len(self.dynamics.finite)

    def _is_uneven(self, minima: Sequence[RegionMinimum]) -> bool:
        """Whether the long run misjudges a passage, because so much turns on the regime in which it ends."""
        if self.long_run is None or not self._has_regimes_in_the_long_run:
            return False
        tilts = [each.points.theta[:8] for each in minima if each.surface.region.is_passage and len(each.points)]
        return self.is_split or any(self.long_run.unevenness(each).max() > _UNEVEN for each in tilts)

    def _split_by_count(self, minima: list[RegionMinimum]) -> list[RegionMinimum]:
        """Branch and bound: the likeliest region is split at a whole count, as long as that raises its rate."""
        waiting = list(minima)
        done: list[RegionMinimum] = []
        is_open_ended = any(each.surface.region.last == math.inf for each in minima)
        # Among regimes the long run is a poor guide to a count, so it gets only enough splits to show that.
        for _ in range(_MOST_SPLITS if not self._has_regimes_in_the_long_run else 6 if is_open_ended else 2):
            likeliest = min(waiting, key=lambda each: each.rate, default=None)
            if likeliest is None or likeliest.rate >= min((each.rate for each in done), default=math.inf) + _MAY_MATTER:
                break
            waiting = [each for each in waiting if each is not likeliest]
            halves = self._best_halves(likeliest)
            waiting += halves
            done += [] if halves else [likeliest]
        return done + waiting

    def _best_halves(self, whole: RegionMinimum) -> list[RegionMinimum]:
        region = whole.surface.region
        counts = {name: each for name, each in self._counts[region].items() if each not in region.violations}
        if not counts or not whole.surface.is_linear:
            return []
        means = dict(zip(counts, self._mean_counts(whole, list(counts.values())), strict=True))
        best, least = [], whole.rate + (0 if whole.obstacle else _WORTH_A_SPLIT)
        for name in sorted(counts, key=lambda name: -round(abs(means[name] - round(means[name])), 3))[:3]:
            parts = _halves(region, name, counts[name], math.floor(means[name] + 1e-6))
            self._counts |= dict.fromkeys(parts, self._counts[region])
            halves = self.search.explore(parts)
            # Two empty halves are more likely a search that broke down than an empty whole.
            is_lost = bool(len(whole.points)) and not any(len(each.points) for each in halves)
            if (rate := min(each.rate for each in halves)) > least and not is_lost:
                best, least = halves, rate
            if least > whole.rate + _MAY_MATTER:
                break
        return best

    def _mean_counts(self, minimum: RegionMinimum, counts: Sequence[Coordinate]) -> list[float]:
        if not len(minimum.points):
            return [0.0] * len(counts)
        point = minimum.points[[int(np.argmin(minimum.points.rate))]]
        units = np.array([float(each in counts) for each in self.coordinates])
        (means,) = self.cumulant_of(minimum.surface).means(point.theta, point.time, units)
        return [max(float(np.nan_to_num(means[self.coordinates.index(each)])), 0) for each in counts]


def _count_coordinates(space: Space, region: Region, counters: Sequence[Counter]) -> dict[str, Coordinate]:
    """Each count, as it stands when a path enters the region."""
    found = {}
    for counter in counters:
        if not counter.is_walk:
            found[f"{counter.name} at time 0"] = space.coordinate(counter.value, ("start", 0.0))
        elif region.is_passage:
            found[counter.name] = space.coordinate(counter.value, ("continuous", None))
        elif region.last > 0:
            known = [each for each in space.coordinates if each.source is counter.value and each.time == region.last]
            end = known[0].end if known else variable(f"{counter.value.data} at {region.last:g}")
            found[counter.name] = space.coordinate(end, ("continuous", region.last), counter.value)
    return found


def _halves(region: Region, name: str, count: Coordinate, most: int) -> list[Region]:
    def limited(relation: str, gap: Expr) -> Region:
        return replace(
            region,
            gaps=(*region.gaps, gap),
            counts=(*region.counts, f"{name} {relation}"),
            count_gaps=region.count_gaps | {gap},
        )

    none = replace(region, violations=(*region.violations, count), counts=(*region.counts, f"{name} = 0"))
    fewer = limited(f"<= {most}", most - count.var) if most else none
    return [fewer, limited(f">= {most + 1}", count.var - (most + 1))]


def _require_attained(minima: Sequence[RegionMinimum]) -> None:
    least = min((each.rate for each in minima if not each.obstacle), default=math.inf)
    for each in minima:
        if each.obstacle and each.rate < min(least + RELEVANT, 1e6):
            raise NotApplicable(each.obstacle)
    if least == math.inf:
        raise NotApplicable("no tilt takes a path to the event, which may be impossible")


def _recursion(
    dynamics: Dynamics,
    coordinates: Sequence[Coordinate],
    regions: Sequence[Region],
    *,
    confines: bool,
    is_hurried: bool,
) -> Recursion:
    extras = [each.source for each in coordinates if each.kind == "start"]
    try:
        return Recursion(dynamics, extras, confines=confines, is_hurried=is_hurried)
    except NotApplicable:
        times = {each.time for each in coordinates if each.kind != "start"} | {each.last for each in regions}
        if len(times) > 1 or any(each.is_passage for each in regions) or not dynamics.parameters:
            raise
        return Recursion(dynamics, extras, confines=confines, horizon=regions[0].last)


def _long_run(recursion: Recursion, coordinates: Sequence[Coordinate], regions: Sequence[Region]) -> LongRun | None:
    """The cumulant in the long run, if it serves all the first passages."""
    dynamics, passages = recursion.dynamics, [region for region in regions if region.is_passage]
    read = set(variables(*(gap for region in passages for gap in region.gaps)))
    used = [place for place, each in enumerate(coordinates) if each.var in read]
    is_additive = all(coordinates[i].kind == "start" or coordinates[i].source in dynamics.walks for i in used)
    if not used or not is_additive or not dynamics.is_homogeneous:
        return None
    cumulant = LongRun(recursion, coordinates)
    with np.errstate(all="ignore"):
        has_fixed_point = np.isfinite(cumulant.fixed_slopes(1e-20 * np.eye(len(coordinates))[used])).all()
    has_deadline = all(region.last < math.inf for region in passages)
    return cumulant if has_fixed_point and (cumulant.is_irreducible or not has_deadline) else None
