"""Twists of the draws that do not jump, for conditional Monte Carlo.

At a moderate threshold the rest of the sum helps too, or does it all. A ladder of twists on a total with capped jumps
spans every share between those ends. One more twist serves a heavy draw that is itself seldom made.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rarelang.analysis.jump_model import JumpModel
from rarelang.analysis.jump_structure import Bar
from rarelang.analysis.points import Points
from rarelang.errors import NotApplicable
from rarelang.ir.expr import TRUE, Array, Expr, variable
from rarelang.ir.maths import log_add, some
from rarelang.kernel.jumps import log_beyond
from rarelang.kernel.policy import PLAIN, Policy
from rarelang.methods import blend
from rarelang.methods.heavy import Setting
from rarelang.methods.light import landscape_of
from rarelang.methods.twists import Twists

_CAP = 0.5  # of the distance: two draws beyond it would be a second way to the bar
_MOST_RUNGS = 14
_NEGLIGIBLE = 9.0  # in logs, below the rung that matters most
_HARMLESS = 4.0  # a gain, in logs, that untwisted paths can carry
_SECOND_JUMP = -3.0  # the log of its chance under a twist, from which that is how the twist gets there
_WORTH_A_TWIST = 0.7  # the gain in the log of the conditional probability


class Bulk:
    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        self.view = JumpModel(setting.structure, capped=setting.limits(_CAP), chances=setting.relative_chances)
        self.weights, self.is_twisted, self._boosts = np.ones(1), False, False
        self._twists: Twists | None = None
        try:
            self._derive()
        except NotApplicable as reason:
            raise NotApplicable(f"the draws that do not jump cannot be twisted: {reason}") from None

    def _reaches(self, test: Expr) -> Expr:
        """For a passage: `test` comes true before the deadline."""
        deadline, stop = self._setting.structure.deadline, self.view.stop_when(test)
        in_time = stop <= deadline.time if deadline.time < math.inf else TRUE
        return in_time if deadline.rival is None else in_time & (stop < deadline.rival)

    def _derive(self) -> None:
        setting, view = self._setting, self.view
        log_totals, relative = setting.survey(view)
        wanted = setting.wanted_chances(relative)
        capped, chances = view.capped_total, view.chance_count
        if setting.structure.stop is None:
            capped, chances = (view.read_at(var, max(setting.structure.horizon, 1)) for var in (capped, chances))
        ladders = {bar: self._ladder(bar, log_totals) for bar in setting.structure.bars}
        tests = [] if wanted is None else [chances >= wanted]
        for bar, (levels, gains) in ladders.items():
            tests += [bar.sign * capped >= level for level in levels[gains > _WORTH_A_TWIST]]
        if setting.structure.stop is not None:  # the first passage of a count would end its twist at once
            tests = list(map(self._reaches, tests[wanted is not None and bool(relative.mean() > 0.5) :]))
        event = some(tests)
        # The paths outlast this event, so the query must be another.
        job = setting.job.on(
            view.model, replace(setting.job.query, kind="expect", subject=event, given=TRUE, checks=())
        )
        if not tests or not job.supports.at_end(event).high:
            return
        landscape = landscape_of(job, event, by_draw=False)
        points = landscape.points

        def column(values: Array, reading: Expr) -> Array:
            return values @ [each.end is reading for each in landscape.coordinates]

        self._boosts = bool(column(points.theta, chances).any())
        if not self._boosts:
            plain = replace(points[[0]], theta=np.zeros_like(points.theta[:1]), rate=np.zeros(1))
            points = Points.joined([plain, points])
        # The log of what each twist's paths add to the probability, relative to those with no twist on the total.
        tilts, gains = column(points.theta, capped), np.zeros(len(points))
        for bar, (levels, on_rungs) in ladders.items():
            rows = bar.sign * tilts > 0
            gains[rows] = np.interp(bar.sign * column(points.y, capped)[rows], levels, on_rungs)
            if any(setting.structure.pushes(jump, bar) for jump in setting.structure.jumps):
                # A strong twist gets there by a second jump. The first must be larger still, which limits the gain.
                at_cap = self._gains(bar, np.array([1 - _CAP, 1]) * setting.distance[bar], log_totals)
                is_by_jump = bar.sign * tilts * _CAP * setting.distance[bar] + at_cap[0] - at_cap[1] > _SECOND_JUMP
                gains[rows & is_by_jump] = np.minimum(gains, at_cap[0] if at_cap[0] > _HARMLESS else 0)[
                    rows & is_by_jump
                ]
        scores = np.where(tilts == 0, 0, gains - points.rate)
        is_foot = (tilts == 0) & ((column(points.theta, chances) != 0) | (np.arange(len(points)) == 0))
        matters = (scores > scores.max() - _NEGLIGIBLE) & (scores + gains > -_HARMLESS) & (gains > 0)
        kept = np.flatnonzero(is_foot | matters)
        self.is_twisted = bool(tilts[kept].any())
        if self.is_twisted or self._boosts:
            weights = np.exp(scores[kept] - scores.max())
            self.weights = 0.99 * weights / weights.sum() + 0.01 / len(kept)
            self._twists = Twists(job, event, landscape, points[kept])

    def _ladder(self, bar: Bar, log_totals: Array) -> tuple[Array, Array]:
        """Levels on the way to a bar, and the gain on each."""
        distance = self._setting.distance[bar]
        count = int(np.clip(distance / (1.5 * self._setting.spread[bar] + 1e-300), 2, _MOST_RUNGS))
        shifts = distance * np.arange(1, count + 1) / count
        return self._setting.typical[bar] + shifts, self._gains(bar, shifts, log_totals)

    def _gains(self, bar: Bar, shifts: Array, log_totals: Array) -> Array:
        """By how much, in logs, a jump gets likelier once the rest has moved towards the bar."""
        setting, distance = self._setting, variable("distance")
        ceiling = -float(np.median(log_totals[np.isfinite(log_totals)])) if np.isfinite(log_totals).any() else 50.0
        pushing = [jump for jump in setting.structure.jumps if setting.structure.pushes(jump, bar)]
        if not pushing:  # the bar is on a light side, which only the bulk reaches
            return np.where(shifts >= shifts[-1], ceiling, 0.0)
        limits = setting.limits(distances=dict.fromkeys(setting.structure.bars, distance))
        left = np.append(
            setting.distance[bar], np.maximum(setting.distance[bar] - shifts, 1e-3 * setting.distance[bar])
        )
        best = np.full(len(left), -np.inf)
        for jump in pushing[:50]:
            best = np.maximum(
                best, setting.largest(log_add(*log_beyond(jump.site, *limits[jump.site.target])), distance, left)
            )
        gains = np.nan_to_num(best[1:] - best[0], nan=0.0, posinf=ceiling)
        return np.minimum(np.append(gains[:-1], math.inf), ceiling)

    def policy(self, weights: Array) -> Policy:
        if self._twists is None:
            return PLAIN
        return self._twists.mixture(weights) if len(weights) > 1 else self._twists.single()

    def fitted(self, conditioned: Callable[[Policy], Policy]) -> Array:
        if self._twists is None or len(self.weights) == 1:
            return self.weights
        policy = replace(conditioned(self.policy(self.weights)), extras=blend.end_values(self._twists.log_ratio))
        return blend.fitted_weights(self._setting.paths(policy), self._twists.log_ratio, self.weights)

    def lines(self, weights: Array) -> list[str]:
        lines = [
            f"the rest of the sum matters too, and is drawn from a mixture of {len(weights)} twists"
        ] * self.is_twisted
        return lines + ["the heavy draws are made only now and then, so a twist makes them common"] * self._boosts
