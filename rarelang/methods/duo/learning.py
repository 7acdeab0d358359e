"""Learns a duo tilt for one route to an event, through levels of the margin that pilots can reach.

This is the multilevel cross-entropy method (Rubinstein 1997; Rubinstein and Kroese 2004).
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence

import numpy as np

from rarelang.analysis.events.margins import Route
from rarelang.analysis.structure.warm_start import guess_from
from rarelang.errors import ModelError, NotApplicable
from rarelang.ir.evaluate import log_sum_exp
from rarelang.ir.expr import INF, Array, Expr, variable
from rarelang.ir.maths import largest, maximum
from rarelang.ir.statements import Carried
from rarelang.methods.duo.family import Fit, SiteFeatures, build_family, controls
from rarelang.methods.duo.fit import effective_sample_size
from rarelang.methods.duo.recording import Recorder, tempered
from rarelang.methods.shared.levels import next_level
from rarelang.methods.shared.plain_survey import PlainSurvey
from rarelang.planning.pilots import Pilots
from rarelang.planning.problem import Problem
from rarelang.sampling.moments import tail_index
from rarelang.sampling.traces import MOST_CELLS, Trace
from rarelang.support.records import record

_ELITE = 0.1  # the share of paths that set the next level. More steadies each fit, and needs more levels
_FEWEST_ELITE = 25  # hits, from which the event itself is the level. More steadies that fit, and takes more rounds
_FEWEST_PATHS = 600  # in a round. More steadies the fits on long paths, and learns more slowly
_MOST_LEVELS = 70  # more reaches rarer events, and wastes longer on levels that creep
_REFINEMENTS = 3  # rounds on the event itself. More lowers the variance, and plans more slowly
_ROWS_PER_ROUND = 6e5  # paths times steps times sites. More steadies each level, and learns more slowly
# Entries over all the fits for one route, after which refining ends, and learning. More finishes harder routes, and
# delays other methods.
_REFINING_WORK, _MOST_WORK = 4e7, 2e8
_EVEN_TAIL = 0.25  # the Pareto k up to which refining may end early. More saves rounds, and keeps worse tilts
_LIKELY_GAIN = 0.3  # the share of the variance that a round should remove. More refines longer, for a shorter run
_COST_OF_LEARNING = 25  # of a path, in paths of the final run. More ends refining sooner, for a longer run
_PATIENCE = 6  # levels that may get no rarer. More outlasts a plateau, and wastes longer on a poor family


class Stalled(NotApplicable):
    """`log_chance` is about that of the last level reached, and so bounds that of the route."""

    def __init__(self, log_chance: float) -> None:
        super().__init__("learning stalled: no pilot path got closer to the event than those before it")
        self.log_chance = log_chance


@record
class FittedTilt:
    """The fits for one route, with the log of its chance and the rounds that learning took."""

    groups: list[list[SiteFeatures]]
    fits: list[Fit]
    log_chance: float
    levels: int
    steps_per_path: float

    def controls(self) -> dict[Expr, tuple[SiteFeatures, list[Expr]]]:
        """For each site's variable, its features and its fitted controls."""
        found: dict[Expr, tuple[SiteFeatures, list[Expr]]] = {}
        for members, each in zip(self.groups, self.fits, strict=True):
            found |= {
                member.family.site.target: (member, own)
                for member, own in zip(members, controls(members, each), strict=True)
            }
        return found


class Learner:
    """Refits the family to the best paths of each pilot."""

    def __init__(
        self,
        problem: Problem,
        event: Expr,
        pilots: Pilots,
        survey: PlainSurvey,
        routes: Sequence[Route],
        hints: Sequence[Expr],
    ) -> None:
        self._problem, self._survey, event_margins = problem, survey, survey.event_margins
        self._groups = build_family(problem.dynamics(event), event_margins.of_state(routes), hints, survey.horizon)
        self._recorder = recorder = Recorder(problem, event, pilots, self._groups)
        # Where only a passage counts, a path teaches nothing after it has reached the level.
        self._ends_at_level = all(
            not route.atoms and not any(passage.must_wait for passage, _ in route.passages) for route in routes
        )

        finals = []
        for route in routes:
            peaks = {}
            for passage, union in route.passages:
                peak = variable("peak")
                peaks[passage] = recorder.gauges[peak] = maximum(peak, event_margins.of_stop(union))
                recorder.memory.append(Carried(peak, -INF, peak))
            finals.append(event_margins.of_route(route, peaks))
        self._margin = recorder.watch(largest(finals))

    def learn(self, *, by_variance: bool) -> FittedTilt:
        """The tilt with the largest effective share of hits. It starts from a sweep's last fit, if there is one."""
        shape = tuple((group[0].size, len(group[0].modulators)) for group in self._groups)
        guess, fitted = guess_from(self._problem.warm_start, ("duo", shape)), None
        if guess.start is not None:
            with contextlib.suppress(Stalled, ModelError):
                fitted = self._climb(guess.start, by_variance)
        fitted = fitted or self._climb([Fit.plain(group[0]) for group in self._groups], by_variance)
        guess.found = fitted.fits
        return fitted

    def _climb(self, fits: list[Fit], by_variance: bool) -> FittedTilt:
        horizon, plain, recorder = self._survey.horizon, self._survey.plain.ends, self._recorder
        recorder.work = 0
        size = sum(len(each.coefficients) for each in fits)
        length = min(plain.steps / plain.count, 300) if horizon == math.inf else horizon
        if length * _FEWEST_PATHS * len(recorder.gauges) > MOST_CELLS:
            raise NotApplicable("its paths are too long to learn from step by step")
        level, stalls, log_chances = -math.inf, 0, [0.0]
        tilts: list[tuple[float, FittedTilt]] = []  # each with its effective share of hits
        for levels in range(1, _MOST_LEVELS + 1):
            count = self._paths_per_round(length, size, is_final=level == 0) * 3**stalls
            fits = recorder.exploring(fits, length)
            seen, weight = recorder.run(fits, count, horizon if horizon < math.inf else 30 * length + 300)
            order = np.argsort(seen.path, kind="stable")
            margins = self._margins(seen, order)
            reached = _next_level(margins, level)
            if reached is None:
                stalls += 1
                if stalls > 2 or recorder.work > _MOST_WORK:
                    break
                continue
            rows, log_weights = self._elite(seen, weight, order, margins >= reached, reached)
            log_chances.append(float(log_sum_exp(log_weights)) - math.log(count))
            level, stalls, length, hits = (
                reached,
                0,
                len(rows) / len(log_weights) - 1,
                effective_sample_size(log_weights),
            )
            if level == 0:
                tilts.append((hits / count, FittedTilt(self._groups, fits, log_chances[-1], levels, length)))
            if len(tilts) > 1 and self._is_good_enough(count, log_weights):
                break
            if self._has_done_enough(len(tilts), hits) or (not tilts and _is_creeping(log_chances)):
                break
            is_settled = len(tilts) > 1 and hits > 4 * size
            fits = recorder.refit(
                seen,
                rows,
                seen.time[rows] == 0,
                tempered(log_weights, max(30, size)),
                by_variance=by_variance and is_settled,
            )
        if not tilts:
            raise Stalled(log_chances[-1])
        return max(tilts, key=lambda each: each[0])[1]

    def _paths_per_round(self, length: float, coefficients: int, *, is_final: bool) -> int:
        members = self._recorder.members
        rows = max(length, 1) * max(sum(member.is_in_step for member in members), 1) + len(members) / 4
        return int(np.clip(_ROWS_PER_ROUND / rows, max(_FEWEST_PATHS, 12 * coefficients), 12000 if is_final else 2000))

    def _is_good_enough(self, count: int, log_weights: Array) -> bool:
        """Whether the weights are even, and the final run so short that one more round could not repay itself."""
        goal, hits = self._problem.goal, effective_sample_size(log_weights)
        if tail_index(log_weights, len(log_weights)) > _EVEN_TAIL:
            return False
        if goal.samples is not None or goal.rel_error is None or hits < 100:
            return False
        return (count / hits - 1) / goal.rel_error**2 * _LIKELY_GAIN < count * _COST_OF_LEARNING

    def _has_done_enough(self, final_rounds: int, hits: float) -> bool:
        if self._recorder.work > (_REFINING_WORK if final_rounds > 1 else _MOST_WORK):
            return True
        return final_rounds > _REFINEMENTS + 4 * (hits < 100)

    def _margins(self, seen: Trace, order: Array) -> Array:
        """At the end of each path: 0 only on a hit by this route."""
        last = order[np.cumsum(np.bincount(seen.path)) - 1]
        margins = np.minimum(seen[self._margin][last], np.where(seen.ends["value"] != 0, 0, -1e-12))
        margins[margins > -1e-12] = 0
        return np.where(np.isfinite(seen.ends["log_weight"]), margins, -np.inf)

    def _elite(
        self, seen: Trace, weight: Expr | None, order: Array, is_elite: Array, level: float
    ) -> tuple[Array, Array]:
        """The rows of the paths that reached the level, path by path, and the log weight of each such path."""
        rows = order[is_elite[seen.path[order]]]
        if not self._ends_at_level or weight is None or level == 0:
            return rows, seen.ends["log_weight"][is_elite]
        is_first = seen.time[rows] == 0
        rows = rows[is_first | (np.roll(seen[self._margin][rows], 1) < level)]
        return rows, seen[weight][rows[np.append(seen.time[rows[1:]] == 0, True)]]


def _next_level(margins: Array, current: float) -> float | None:
    """0 once enough paths hit. Otherwise what the best tenth reach, or on a lattice the next value that enough do."""
    hits = np.count_nonzero(margins == 0)
    if hits > (_FEWEST_ELITE if current == 0 else max(0.4 * _ELITE * len(margins), _FEWEST_ELITE)):
        return 0.0
    return next_level(margins, max(current, margins.min()), _ELITE, fewest=8)


def _is_creeping(log_chances: Sequence[float]) -> bool:
    """The levels still rise, but get no rarer: the family cannot follow the paths that reach them."""
    return len(log_chances) > _PATIENCE + 1 and min(log_chances[-_PATIENCE:]) > min(log_chances[:-_PATIENCE]) - 1
