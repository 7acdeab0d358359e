"""Whether tilts cover an event.

For one tilt, by the Varadhan conditions (Dieker and Mandjes, Theorem 1). For several, by the covering of Chan and Lai
(2007, Corollaries 3 and 4).
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rarelang.analysis.cumulants.path_cumulant import Cumulant
from rarelang.analysis.large_deviations.dominating_points import (
    LONGEST_TIME,
    RELEVANT,
    Points,
    doubling_times,
    solve_near,
)
from rarelang.analysis.large_deviations.polyhedra import Surface
from rarelang.analysis.large_deviations.rate_analysis import RateAnalysis
from rarelang.analysis.structure.warm_start import WarmStart
from rarelang.ir.evaluate import Function
from rarelang.ir.expr import Array
from rarelang.ir.graph import variables
from rarelang.ir.maths import NEVER, some
from rarelang.support.records import record

_FEW_REGIONS = 8  # more names the worst of them more often, and each takes a search
_NEGLIGIBLE = 2 * RELEVANT  # beyond twice the least rate. More tilts towards regions that add ever less variance


def unconfined(theta: Array) -> Array:
    """The tilt without its entries of `NEVER`, which only confine paths."""
    return np.where(theta < NEVER / 2, 0, theta)


@record
class SecondMoment:
    """The second moment of one tilt is about exp(-(`own` + `other`)). Efficiency asks for twice the least rate."""

    own: float  # inf [I(x) - θ·x] = -Λ(θ)
    other: float  # inf over the event of [I(x) + θ·x]
    surface: Surface  # where that infimum is

    @property
    def rate(self) -> float:
        return self.own + self.other


def single_tilt(analysis: RateAnalysis, theta: Array) -> Array:
    """A tilt that is on its own may confine paths to its region only if there is no other."""
    return theta if len(analysis.reached) == 1 else unconfined(theta)


def second_moment(
    analysis: RateAnalysis, theta: Array, cumulant: Cumulant | None = None, enough: float = -math.inf
) -> SecondMoment:
    """The two infima of Dieker and Mandjes's (5) for the single tilt `theta`, on the region where their sum is least.

    They are exact for regions with flat sides, and searched on the points for others. For a first passage, see
    Collamore (2002, §3.1). Of many regions, it is content with the first few if their sum is below `enough`.
    """
    found: list[SecondMoment] = []
    for surface in analysis.reached:
        if len(found) >= _FEW_REGIONS and min(each.rate for each in found) < enough:
            break
        own_cumulant, region = cumulant or analysis.cumulant_of(surface), surface.region
        points = analysis.points[analysis.points.surface == analysis.surfaces.index(surface)]
        if surface.is_linear:
            times = np.union1d(doubling_times(max(region.first, min(region.last, 1)), region.last), points.time)
            other = _shifted_rates(
                own_cumulant, surface, times, unconfined(theta), unconfined(points.theta[0]), analysis.search.warm_start
            )
        else:
            times, other = points.time, points.rate + points.y @ unconfined(theta)
        own = -own_cumulant(np.tile(theta, (len(times), 1)), times)
        own = np.where(np.abs(own) < 1e-6 * times / max(points.time[0], 1), 0, own)  # a Lundberg root, to rounding
        with np.errstate(invalid="ignore"):
            rates = np.nan_to_num(own + other, nan=np.inf, posinf=np.inf, neginf=-np.inf)
            worst = int(np.argmin(rates - 1e-6 * (times == points.time[0])))  # of equals, the likeliest time
            is_unbounded = times[worst] >= LONGEST_TIME and own[worst] + other[worst] < 0
        found.append(SecondMoment(float(own[worst]), -math.inf if is_unbounded else float(other[worst]), surface))
    return min(found, key=lambda each: each.rate)


def _shifted_rates(
    cumulant: Cumulant, surface: Surface, times: Array, theta: Array, own_theta: Array, warm_start: WarmStart | None
) -> Array:
    problems = surface.tangents(times)
    problems = replace(problems, offset=problems.offset - theta)
    # The search must start inside the domain. If the shift can be undone, that is a safe place; else try a ladder.
    inverse = np.linalg.pinv(np.nan_to_num(problems.normals))
    undone, own = (np.maximum(np.einsum("ndm,d->nm", inverse, tilt), 0) for tilt in (theta + own_theta, own_theta))
    ladder = np.concatenate([undone[:, None], own[:, None] * np.array([0, 0.25, 0.5, 1, 2, 4, 16])[:, None]], axis=1)
    with np.errstate(all="ignore"):
        start = ladder[np.arange(len(times)), np.argmax(problems.dual(cumulant, ladder), axis=1)]
    return solve_near(warm_start, "shifted", cumulant, problems, start).rate


def losses(analysis: RateAnalysis, points: Points, centres: Points) -> Array:
    """[j, k]: by how much, in log likelihood ratio, the tilt of centre k serves point j worse than j's own."""
    result = np.full((len(points), len(centres)), np.inf)
    families = [
        (each.region.is_passage, 0 if each.region.is_passage else each.region.last, each.offset.tobytes())
        for each in analysis.surfaces
    ]
    for family in dict.fromkeys(families):
        numbers = [number for number, each in enumerate(families) if each == family]
        rows, columns = np.isin(points.surface, numbers), np.isin(centres.surface, numbers)
        if not rows.any() or not columns.any():
            continue
        cumulant = analysis.cumulant_of(analysis.surfaces[numbers[0]])
        theta, time = centres.theta[columns], points.time[rows, None]
        if cumulant is analysis.long_run:
            with np.errstate(all="ignore"):
                growth, start = analysis.long_run.parts(theta)
            normaliser = start + time * growth
        else:
            normaliser = np.where(time == centres.time[columns], cumulant(theta, centres.time[columns]), np.inf)
        # Only the confinement that the whole family shares drops out. Any other tilt counts, however steep.
        steering = np.where(analysis.surfaces[numbers[0]].offset < 0, 0, theta)
        with np.errstate(all="ignore"):
            loss = points.rate[rows, None] - (points.y[rows] @ steering.T - normaliser)
        result[np.ix_(rows, columns)] = np.nan_to_num(loss, nan=np.inf, posinf=np.inf)
    return result


@record
class Cover:
    """The points whose tilts are mixed, and how well they serve the others."""

    centres: Points
    shortfall: float  # the log of how much the worst point, of those held out, inflates the second moment


def cover(analysis: RateAnalysis, most: int, tolerance: float) -> Cover:
    """Picks tilts, likeliest first, until each point has one nearby. A less likely point may have it further off."""
    points = analysis.points
    excess = points.rate - points.rate[0]
    is_flat = np.array(
        [surface.is_polyhedral or (analysis.is_timed(surface) and surface.is_linear) for surface in analysis.surfaces]
    )[points.surface]
    is_best_of_region = np.zeros(len(points), dtype=bool)
    is_best_of_region[np.unique(points.surface, return_index=True)[1]] = True
    is_held_out = ~points.is_optimum & (np.arange(len(points)) % 5 == 4)
    relevant = (excess < RELEVANT) | (is_best_of_region & (excess < points.rate[0] + _NEGLIGIBLE))
    candidates = np.flatnonzero(relevant & ~is_held_out)
    loss = losses(analysis, points, points[candidates])
    nearest = np.full(len(points), np.inf)
    chosen: list[int] = []
    for column, row in enumerate(candidates.tolist()):
        if nearest[row] > (1e-6 if is_flat[row] else tolerance + 0.5 * excess[row]) and (
            is_flat[row] or len(chosen) < most
        ):
            chosen.append(row)
            nearest = np.minimum(nearest, loss[:, column])
    judged = relevant & ~is_flat & np.isfinite(nearest)
    return Cover(points[chosen], float((nearest - 2 * excess)[judged].max(initial=0)))


def lacks_a_root(analysis: RateAnalysis) -> bool:
    """Whether, towards a barrier with no deadline, ψ is still below 0 where it becomes infinite."""
    region, theta = analysis.reached[0].region, analysis.points.theta[0]
    if analysis.long_run is None or not region.is_passage or region.last < math.inf:
        return False
    further = theta + unconfined(theta) * 2.0 ** np.arange(-24, 4)[:, None]
    growth = analysis.long_run.eigen(further)[0]
    is_steep = np.isfinite(growth[0]) and not np.isfinite(growth[-1])
    return bool(is_steep and analysis.points.time[0] <= 1 and growth[np.isfinite(growth)].max() < 0)


def meets_a_rival(analysis: RateAnalysis) -> bool:
    """Whether the straight way to the likeliest point may be cut short by a stop that the event must avoid."""
    point = analysis.points[[0]]
    surface = analysis.surfaces[point.surface[0]]
    if not surface.region.rivals:
        return False
    walks = {each.source: place for place, each in enumerate(analysis.coordinates) if each.time is None}
    rival, clock = some(surface.region.rivals), analysis.dynamics.model.clock
    if not {*walks, clock}.issuperset(variables(rival)) or analysis.is_timed(surface):
        return True
    origin = analysis.search.means(surface, point.theta, np.zeros(1))[0]
    shares = np.linspace(0.02, 0.98, 49)
    way = origin + shares[:, None] * (point.y[0] - origin)
    return bool(np.any(Function([clock, *walks], [rival])(shares * point.time[0], *way[:, list(walks.values())].T)[0]))
