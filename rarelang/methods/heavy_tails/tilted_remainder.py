"""Tilts of the draws that do not jump, for conditional Monte Carlo.

At a moderate threshold the rest of the sum helps too, or does it all. A ladder of tilts on a total with capped jumps
spans every share between those ends. Further tilts serve heavy draws that are themselves seldom made.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from rarelang.analysis.large_deviations.dominating_points import Points
from rarelang.analysis.large_deviations.rate_analysis import RateAnalysis
from rarelang.errors import NotApplicable
from rarelang.ir.expr import TRUE, Array, Expr, variable
from rarelang.ir.maths import log_add, some
from rarelang.kernel.jumps import log_beyond
from rarelang.kernel.policy import PLAIN, Policy
from rarelang.methods.heavy_tails.jump_analysis import JumpAnalysis
from rarelang.methods.heavy_tails.structure import Threshold
from rarelang.methods.shared import mixture_weights
from rarelang.methods.tilting.policy import TiltPolicies
from rarelang.methods.tilting.rates import rate_analysis_of

_CAP = 0.5  # of the distance, so two capped draws reach the threshold. Less tilts the bulk, and misses second jumps
_LOW_CAP = 0.2  # the same where untilted paths can carry a second jump, so that the tilts go to the bulk
_MOST_RUNGS = 14  # more leaves smaller gaps between the tilts, and each costs a search
_NEGLIGIBLE = 9.0  # in logs, below the rung that matters most. More keeps rungs that add less, and spreads the paths
_HARMLESS = 4.0  # a gain, in logs, that untilted paths may carry. More needs fewer tilts, and allows heavier weights
# The log of its chance under a tilt, from which that is how the tilt gets there. Lower discounts the gain of more
# rungs, and may drop one that matters.
_SECOND_JUMP = -3.0
_WORTH_A_TILT = 0.7  # the least gain, in logs, of a rung. Less removes more variance, with more tilts to search
_RIVALS_A_JUMP = -2.0  # the score from which a passage is refused. Lower misses less of the bulk, and refuses more


class _BulkPassage(Exception):
    """A tilt ends at the first rung that a path passes, so no ladder leads a passage all the way."""


class TiltedRemainder:
    """A mixture of such tilts on the model `view`. `weights` are the chances that theory gives them."""

    def __init__(self, analysis: JumpAnalysis) -> None:
        self._analysis = analysis
        try:
            self._derive(_CAP)
            if self.is_tilted and not any(map(self._second_jump_matters, analysis.structure.thresholds)):
                self._derive(_LOW_CAP)
        except _BulkPassage:
            raise NotApplicable("the barrier is so near that many small steps reach it as well as one jump") from None
        except NotApplicable as reason:
            raise NotApplicable(f"the draws that do not jump cannot be tilted: {reason}") from None

    def _second_jump_matters(self, threshold: Threshold) -> bool:
        shifts = np.array([1 - _CAP, 1]) * self._analysis.distance[threshold]
        return bool(self._gains(threshold, shifts, np.empty(0))[0] > _HARMLESS)

    def _reaches(self, test: Expr) -> Expr:
        """For a passage: `test` comes true before the deadline."""
        deadline, stop = self._analysis.structure.deadline, self.view.stop_when(test)
        in_time = stop <= deadline.time if deadline.time < math.inf else TRUE
        return in_time if deadline.rival is None else in_time & (stop < deadline.rival)

    def _at_end(self, var: Expr) -> Expr:
        structure = self._analysis.structure
        return self.view.read_at(var, max(structure.horizon, 1)) if structure.stop is None else var

    def _derive(self, cap: float) -> None:
        self._cap, self.view = cap, self._analysis.counting(capped=self._analysis.limits(cap))
        self.weights, self.is_tilted, self._tilts_a_count = np.ones(1), False, False
        self._tilts: TiltPolicies | None = None
        analysis, view = self._analysis, self.view
        is_passage = analysis.structure.stop is not None
        log_totals = analysis.survey(view).log_totals
        ladders = {threshold: self._ladder(threshold, log_totals) for threshold in analysis.structure.thresholds}
        # The first passage of a count that is common would end its tilt at once.
        count_tilts = [each for each in analysis.count_tilts if not (is_passage and each.plain_count > 0.5)]
        capped = self._at_end(view.capped_total)
        counts = [self._at_end(view.counts[each.stratum]) for each in count_tilts]
        tests = [count >= each.count for count, each in zip(counts, count_tilts, strict=True)]
        for threshold, (levels, gains) in ladders.items():
            tests += [threshold.sign * capped >= level for level in levels[gains > _WORTH_A_TILT]]
        event = some(map(self._reaches, tests) if is_passage else tests)
        # The paths outlast this event, so the query must be another.
        query = replace(analysis.problem.query, kind="expect", subject=event, given=TRUE, checks=())
        problem = analysis.problem.on(view.model, query)
        if not tests or not problem.supports.at_end(event).high:
            return
        rate_analysis = rate_analysis_of(problem, event, by_draw=False)
        points = rate_analysis.points
        points = points[np.flatnonzero(points.theta.any(axis=1))] if points.theta.any() else points[[0]]
        # A tilt may act on a count that the rate analysis keeps itself, so it is known by leaving the total alone.
        self._tilts_a_count = bool(
            count_tilts and points.theta[_column(rate_analysis, points.theta, capped) == 0].any()
        )
        if not self._tilts_a_count or any(each.is_seldom for each in count_tilts):
            plain = replace(points[[0]], theta=np.zeros_like(points.theta[:1]), rate=np.zeros(1))
            points = Points.joined([plain, points])

        # A score is the log of what a tilt's paths add to the probability, relative to those with none on the total.
        tilts = _column(rate_analysis, points.theta, capped)
        gains = self._gains_of_tilts(tilts, _column(rate_analysis, points.y, capped), points.rate, ladders, log_totals)
        scores = np.where(tilts == 0, 0, gains - points.rate)
        # The rest reaches a rung with the chance exp(-rate), and the estimate is exp(gain) times larger there. Left to
        # untilted paths, the rung adds exp(2 gain - rate) = exp(score + gain) to the relative second moment. Below
        # exp(-_HARMLESS) that is not worth a tilt.
        matters = (scores > scores.max() - _NEGLIGIBLE) & (scores + gains > -_HARMLESS) & (gains > 0)
        kept = np.flatnonzero((tilts == 0) | matters)
        self.is_tilted = bool(tilts[kept].any())
        if self.is_tilted or self._tilts_a_count:
            weights = np.exp(scores[kept] - scores.max())
            self.weights = 0.99 * weights / weights.sum() + 0.01 / len(kept)
            self._tilts = TiltPolicies(problem, event, rate_analysis, points[kept])

    def _gains_of_tilts(
        self,
        tilts: Array,
        totals: Array,
        rates: Array,
        ladders: Mapping[Threshold, tuple[Array, Array]],
        log_totals: Array,
    ) -> Array:
        structure, gains = self._analysis.structure, np.zeros(len(tilts))
        for threshold, (levels, on_rungs) in ladders.items():
            rows, distance = threshold.sign * tilts > 0, self._analysis.distance[threshold]
            gains[rows] = np.interp(threshold.sign * totals[rows], levels, on_rungs)
            if structure.stop is not None and np.any(rows & (gains > _HARMLESS) & (gains - rates > _RIVALS_A_JUMP)):
                raise _BulkPassage
            if any(structure.pushes(jump, threshold) for jump in structure.jumps):
                # A strong tilt gets there by a second jump. The first must be larger still, which limits the gain.
                at_cap, at_threshold = self._gains(threshold, np.array([1 - self._cap, 1]) * distance, log_totals)
                by_jump = rows & (threshold.sign * tilts * self._cap * distance + at_cap - at_threshold > _SECOND_JUMP)
                gains[by_jump] = np.minimum(gains[by_jump], at_cap if at_cap > _HARMLESS else 0)
        return gains

    def _ladder(self, threshold: Threshold, log_totals: Array) -> tuple[Array, Array]:
        """Levels on the way to a threshold, and the gain on each."""
        distance = self._analysis.distance[threshold]
        count = int(np.clip(distance / (1.5 * self._analysis.spread[threshold] + 1e-300), 2, _MOST_RUNGS))
        shifts = distance * np.arange(1, count + 1) / count
        return self._analysis.typical[threshold] + shifts, self._gains(threshold, shifts, log_totals)

    def _gains(self, threshold: Threshold, shifts: Array, log_totals: Array) -> Array:
        """By how much, in logs, a jump gets likelier once the rest has moved towards the threshold."""
        analysis, distance = self._analysis, variable("distance")
        ceiling = -float(np.median(log_totals[np.isfinite(log_totals)])) if np.isfinite(log_totals).any() else 50.0
        pushing = [jump for jump in analysis.structure.jumps if analysis.structure.pushes(jump, threshold)]
        if not pushing:  # the threshold is on a light side, which only the bulk reaches
            return np.where(shifts >= shifts[-1], ceiling, 0.0)
        limits = analysis.limits(distances=dict.fromkeys(analysis.structure.thresholds, distance))
        left = np.append(
            analysis.distance[threshold],
            np.maximum(analysis.distance[threshold] - shifts, 1e-3 * analysis.distance[threshold]),
        )
        best = np.full(len(left), -np.inf)
        for jump in pushing[:50]:
            best = np.maximum(
                best, analysis.largest(log_add(*log_beyond(jump.site, *limits[jump.site.target])), distance, left)
            )
        gains = np.nan_to_num(best[1:] - best[0], nan=0.0, posinf=ceiling)
        return np.minimum(np.append(gains[:-1], math.inf), ceiling)

    def policy(self, weights: Array) -> Policy:
        """The mixture with these chances, or plain paths if no tilt is needed."""
        if self._tilts is None:
            return PLAIN
        return self._tilts.mixture(weights) if len(weights) > 1 else self._tilts.single()

    def fitted(self, conditioned: Callable[[Policy], Policy]) -> Array:
        """The chances with the least variance on a pilot of the estimator that `conditioned` makes of a policy."""
        if self._tilts is None or len(self.weights) == 1:
            return self.weights
        policy = replace(
            conditioned(self.policy(self.weights)), extras=mixture_weights.end_values(self._tilts.log_ratio)
        )
        return mixture_weights.fitted_weights(self._analysis.paths(policy), self._tilts.log_ratio, self.weights)

    def lines(self, weights: Array) -> list[str]:
        """What was tilted and why, for `explain`."""
        lines = []
        if self.is_tilted:
            lines.append(f"the rest of the sum matters too, and is drawn from a mixture of {len(weights)} tilts")
        if self._tilts_a_count:
            lines.append("the heavy draws are made only now and then, so a tilt makes them common")
        return lines


def _column(rate_analysis: RateAnalysis, values: Array, reading: Expr) -> Array:
    return values @ [each.end is reading for each in rate_analysis.coordinates]
