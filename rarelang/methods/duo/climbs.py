"""Learns how a state that hovers about one level climbs from there to an event, by multilevel cross-entropy.

Only the climb is fitted, and not the wait before it, so the horizon does not matter.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rarelang.errors import NotApplicable
from rarelang.ir.evaluate import evaluate, log_sum_exp
from rarelang.ir.expr import Array, Expr, Table, variable
from rarelang.ir.graph import substitute, variables
from rarelang.ir.maths import clip, floor
from rarelang.methods.duo.family import Fit, SiteFeatures, build_family
from rarelang.methods.duo.fit import effective_sample_size
from rarelang.methods.duo.learning import FittedTilt, Stalled
from rarelang.methods.duo.recording import Recorder, tempered
from rarelang.methods.shared.levels import next_level
from rarelang.planning.problem import Problem

_PATHS, _ELITE = 800, 160  # of a round, and the climbs that set its level. More steadies each fit, and is slower
_FIRST_LENGTH, _ROOM = 40, 3.0  # steps of the first round; and of later ones, in lengths of a climb
_MOST_ROUNDS = 25  # more reaches rarer events, and wastes longer on levels that creep
_FINAL_ROUNDS = 7  # on the event itself, at most. More lowers the variance, and plans more slowly
_EVEN = 0.25  # the effective share of the climbs, from which one more fit ends the learning
_BINS = 64  # of the margin, in a table of a tilt
_KNOTS = 7  # of a tilt that follows the margin. More follows it more closely, and needs more climbs to fit


class Climb(NamedTuple):
    """The `log_chance` of its `tilt` is for each step. `spread` is that of the log of its length."""

    tilt: FittedTilt
    spread: float
    slowest: float  # the steps to the event, at the least pace of a climb to any level. Another way may take as long
    margin: Expr
    knots: Array  # margins between which it takes equally long

    def controls(self) -> dict[Expr, tuple[SiteFeatures, list[Expr]]]:
        """As those of the tilt. One that follows only the margin is read from a table, which is quicker."""
        height, low = variable("height"), float(self.knots[0])
        place = floor(clip((self.margin - low) * (_BINS / -low), 0, _BINS - 1))

        def tabled(control: Expr) -> Expr:
            if variables(own := substitute(control, {self.margin: height})) != [height]:
                return control
            return Table("control", evaluate(own, {height: low * (1 - (np.arange(_BINS) + 0.5) / _BINS)}))[place]

        return {var: (member, list(map(tabled, own))) for var, (member, own) in self.tilt.controls().items()}


def climbing_family(
    problem: Problem, event: Expr, margin: Expr, knots: Sequence[float], steady: Collection[Expr]
) -> list[list[SiteFeatures]]:
    """The draws of a step. Their tilts are piecewise linear in the margin, and may follow the `steady` variables."""
    ramps = [clip((margin - low) * (1 / (high - low)), 0, 1) for low, high in itertools.pairwise(knots)]
    allowed = {*steady, *(var for each in problem.dynamics(event).step for var in each.writes())} if steady else set()

    def held(member: SiteFeatures) -> SiteFeatures:
        kept = (each for each in member.modulators if each is not margin and allowed.issuperset(variables(each)))
        bases = tuple(base for base in member.bases if not variables(*base))
        return replace(member, modulators=(*ramps, *kept), bases=(bases or member.bases[:1])[: member.family.size])

    groups = build_family(problem.dynamics(event), margin, problem.model.links, math.inf)
    found = [list(map(held, group)) for group in groups if group[0].is_in_step]
    if not found or any(len({each.size for each in group}) > 1 for group in found):
        raise NotApplicable("the draws of its step cannot be tilted alike")
    return found


def learned_climb(recorder: Recorder, margin: Expr, base: float, horizon: float, start: Climb | None) -> Climb:
    """A climb runs from the last step with a margin of at most `base` to the first at the level.

    The family of `start` has the first features of this one.
    """
    height, fits = recorder.watch(margin), [Fit.plain(group[0]) for group in recorder.groups]
    level, length, log_chance, finals, is_even = base, _FIRST_LENGTH / _ROOM, 0.0, 0, False
    slowest = 0.0 if start is None else start.slowest
    if start is not None:
        fits, length = list(map(_carried_over, start.tilt.fits, fits)), start.tilt.steps_per_path
    for levels in range(1, _MOST_ROUNDS + 1):
        longest = min(max(_ROOM * length, _FIRST_LENGTH), horizon)
        seen, weight = recorder.run(fits, _PATHS, longest, until=margin >= 0)
        order = np.argsort(seen.path, kind="stable")
        heights = np.minimum(seen[height][order], 0)
        starts = np.flatnonzero((heights <= base) | (seen.time[order] == 0))
        peaks = np.maximum.reduceat(heights, starts)
        is_final = bool(np.count_nonzero(peaks == 0) > _ELITE / 3)
        reached = 0.0 if is_final else next_level(peaks, level, _ELITE / len(peaks), fewest=20)
        if reached is None or weight is None:
            break
        level, (firsts, lasts) = reached, _stretches(heights, starts, reached)
        log_weights, steps = seen[weight][order[lasts]] - seen[weight][order[firsts]], lasts - firsts
        log_chance = float(log_sum_exp(log_weights)) - math.log(len(starts))
        even = tempered(log_weights, 60)
        shares, logs = np.exp(even - log_sum_exp(even)), np.log(steps)
        length, spread = math.exp(shares @ logs), math.sqrt(shares @ (logs - shares @ logs) ** 2)
        slowest = max(slowest, length * base / (base - level))
        places = np.arange((steps + 1).sum()) - np.repeat(np.cumsum(steps + 1) - steps - 1, steps + 1)
        rows = np.repeat(firsts, steps + 1) + places
        # Where climbs are cut short, the slow ones are missing, and the tilt comes out too strong.
        is_whole = length * math.exp(2 * spread) < longest or longest >= horizon
        was_even, is_even = is_even, is_final and is_whole and effective_sample_size(log_weights) > _EVEN * len(steps)
        fits = recorder.refit(seen, order[rows], places == 0, even, by_variance=is_even)
        if (finals := finals + is_final) == _FINAL_ROUNDS or (is_even and was_even):
            knots = np.unique(np.quantile(heights[rows].clip(min=base), np.linspace(0, 1, _KNOTS)))
            return Climb(
                FittedTilt(recorder.groups, fits, log_chance, levels, length),
                spread,
                slowest,
                margin,
                knots,
            )
    raise Stalled(log_chance)


def _carried_over(known: Fit, blank: Fit) -> Fit:
    size, bases = known.scaling.shape[1], len(blank.coefficients) // (blank.scaling.shape[1] + 1)
    coefficients, scaling = blank.coefficients.copy(), blank.scaling.copy()
    coefficients[:bases], scaling[:, :size] = known.coefficients[:bases], known.scaling
    coefficients[bases:].reshape(bases, -1)[:, :size] = known.coefficients[bases:].reshape(bases, -1)
    return replace(known, coefficients=coefficients, scaling=scaling)


def _stretches(heights: Array, starts: Array, level: float) -> tuple[Array, Array]:
    """The first and the last row of each climb to the level."""
    above = np.flatnonzero(heights >= level)
    owners, places = np.unique(np.searchsorted(starts, above, side="right") - 1, return_index=True)
    firsts, lasts = starts[owners], above[places]
    if not np.any(is_climb := lasts > firsts):
        raise NotApplicable("its paths start as high as they get")
    return firsts[is_climb], lasts[is_climb]
