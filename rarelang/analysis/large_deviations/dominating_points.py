"""The most likely points of regions with flat sides, and the most likely time to reach them."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from rarelang.analysis.cumulants.path_cumulant import Cumulant
from rarelang.analysis.large_deviations.polyhedra import Polyhedra, Rows, Solution, Surface, solve
from rarelang.analysis.structure.warm_start import WarmStart, guess_from
from rarelang.ir.expr import Array
from rarelang.support.records import record

LONGEST_TIME = 2.0**36  # a sentinel: the time that stands for no deadline
RELEVANT = 18.0  # in rate, above the least. More keeps points that add ever less, and each costs a tilt


@record
class Points(Rows):
    """Where the event can happen, when, how unlikely that is, and the tilt that makes it typical."""

    rate: Array
    time: Array
    theta: Array
    y: Array
    surface: Array  # its place among the search's surfaces
    is_optimum: Array  # the best of its region, or of its part of the region


def doubling_times(first: float, last: float) -> Array:
    """`first`, `last`, and the powers of 2 between them."""
    last = min(last, LONGEST_TIME)
    doubling = 2.0 ** np.arange(math.ceil(math.log2(max(last, 1))) + 1)
    return np.array(sorted({first, last, *doubling[(doubling > first) & (doubling < last)]}), dtype=float)


def spread_times(first: float, last: float, count: int) -> Array:
    """Every step if there are few, and otherwise some that are evenly spread and some that are geometrically so."""
    if last - first < 2 * count:
        return np.arange(first, last + 1)
    return np.unique(
        np.round(np.concatenate([np.linspace(first, last, count), np.geomspace(max(first, 1), last, count)]))
    )


def relevant_window(times: Array, rates: Array, margin: float = RELEVANT) -> tuple[float, float]:
    """The times at which the rate is within `margin` of its least, and one more on either side."""
    near = np.flatnonzero(rates <= rates.min() + margin)
    return float(times[max(near[0] - 1, 0)]), float(times[min(near[-1] + 1, len(times) - 1)])


def solve_near(
    warm_start: WarmStart | None, kind: str, cumulant: Cumulant, problems: Polyhedra, start: Array | None = None
) -> Solution:
    """As `solve`, trying the multipliers of the last point of a sweep as a start."""
    guess = guess_from(warm_start, (kind, problems.levels.shape))
    solved = solve(cumulant, problems, start, guess=guess.start)
    guess.found = np.where(np.isfinite(solved.rate)[:, None], solved.multipliers, 0)
    return solved


def solve_each(
    cumulant: Cumulant, surfaces: Sequence[Surface], times: Sequence[Array], warm_start: WarmStart | None = None
) -> list[Solution]:
    """Each surface at each of its times. Those with as many constraints are solved in one batch."""
    solutions: dict[int, Solution] = {}
    for size in {len(surface.region.gaps) for surface in surfaces}:
        members = [i for i, surface in enumerate(surfaces) if len(surface.region.gaps) == size]
        problems = Polyhedra.joined([surfaces[i].tangents(times[i]) for i in members])
        solved = solve_near(warm_start, "points", cumulant, problems)
        ends = np.cumsum([len(times[i]) for i in members])
        solutions |= {i: solved[end - len(times[i]) : end] for i, end in zip(members, ends, strict=True)}
    return [solutions[i] for i in range(len(surfaces))]


def best_times(
    cumulant: Cumulant, surfaces: Sequence[Surface], times: Sequence[Array], solutions: Sequence[Solution]
) -> tuple[Array, Solution]:
    """Narrows the best time of each grid to where the rate is flat in time. For a fixed barrier, there ψ(θ) = 0.

    All surfaces have the same number of constraints.
    """

    def problems(rows: Array, moments: Array) -> Polyhedra:
        return Polyhedra.joined([surfaces[i].tangents(np.array([t])) for i, t in zip(rows, moments, strict=True)])

    def slope(rows: Array, moments: Array, solved: Solution) -> Array:
        """Of the rate, in log time."""
        ends = Polyhedra.joined([problems(rows, moments * side) for side in (1.001, 0.999)])
        later, earlier = np.split(ends.dual(cumulant, np.tile(solved.multipliers, (2, 1))[:, None])[:, 0], 2)
        return np.where(np.isfinite(solved.rate), np.nan_to_num((later - earlier) / 0.002), -np.inf)

    def on_grid(places: Sequence[int]) -> tuple[Array, Solution, Array]:
        moments = np.array([grid[i] for grid, i in zip(times, places, strict=True)])
        solved = Solution.joined([each[[i]] for each, i in zip(solutions, places, strict=True)])
        return moments, solved, slope(np.arange(len(surfaces)), moments, solved)

    best = [int(np.argmin(each.rate)) for each in solutions]
    time, found, here = on_grid(best)
    downhill = [int(np.clip(i - np.sign(s), 0, len(grid) - 1)) for grid, i, s in zip(times, best, here, strict=True)]
    other, _, there = on_grid(downhill)
    is_open = (here * there < 0) & (np.minimum(time, other) > 0) & np.isfinite(found.rate) & (found.rate > 1e-9)
    for _ in range(25):  # the Illinois method (Dowell and Jarratt 1971), in log time
        is_open &= (np.abs(here) > 2e-8 * (1 + found.rate)) & (np.abs(time - other) > 1e-9 * time)
        rows = np.flatnonzero(is_open)
        if not len(rows):
            break
        share = np.where(np.isfinite(there[rows]), here[rows] / (here[rows] - there[rows]), 0.5)
        trial = time[rows] * (other[rows] / time[rows]) ** share
        solved = solve(cumulant, problems(rows, trial), found.multipliers[rows], found.scales[rows])
        for place, (row, moment, value) in enumerate(zip(rows, trial, slope(rows, trial, solved), strict=True)):
            # Just short of the soonest possible time the multipliers run off, and would be no start for the next turn.
            if not np.isfinite(value) or (value * here[row] < 0 and solved.rate[place] > found.rate[row] + 1e-3):
                other[row], there[row] = moment, value
                continue
            other[row], there[row] = (time[row], here[row]) if value * here[row] < 0 else (other[row], there[row] / 2)
            time[row], here[row] = moment, value
            for name, column in vars(found).items():
                column[row] = getattr(solved, name)[place]
    return time, found
