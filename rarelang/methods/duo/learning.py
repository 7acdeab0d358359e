"""Learns a duo tilt for one route to an event, through levels of the margin that pilots can reach.

This is the multilevel cross-entropy method (Rubinstein 1997; Rubinstein and Kroese 2004).
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rarelang.analysis.events.margins import Route
from rarelang.analysis.structure.warm_start import guess_from
from rarelang.errors import ModelError, NotApplicable
from rarelang.ir.evaluate import log_sum_exp
from rarelang.ir.expr import INF, ZERO, Array, Expr, variable
from rarelang.ir.graph import variables
from rarelang.ir.maths import largest, maximum
from rarelang.ir.statements import Carried
from rarelang.kernel.policy import Policy
from rarelang.kernel.proposal_families import ControlledMove
from rarelang.methods.duo.family import Fit, SiteFeatures, build_family, controls, outcomes_of
from rarelang.methods.duo.fit import Draws, effective_sample_size, fit, is_gaussian
from rarelang.methods.shared.levels import next_level
from rarelang.methods.shared.plain_survey import PlainSurvey
from rarelang.planning.pilots import Pilots
from rarelang.planning.problem import Problem
from rarelang.sampling.moments import tail_index
from rarelang.sampling.traces import MOST_CELLS, Trace
from rarelang.support import budget
from rarelang.support.records import record
from rarelang.targets.executable import Room

_ELITE = 0.1  # the share of paths that set the next level. More steadies each fit, and needs more levels
_FEWEST_ELITE = 25  # hits, from which the event itself is the level. More steadies that fit, and takes more rounds
# In a round, and in a fit. More steadies the fits on long paths, and learns more slowly.
_FEWEST_PATHS, _FEWEST_FITTED = 600, 150
_MOST_LEVELS = 70  # more reaches rarer events, and wastes longer on levels that creep
_REFINEMENTS = 3  # rounds on the event itself. More lowers the variance, and plans more slowly
_ROWS_PER_ROUND = 6e5  # paths times steps times sites. More steadies each level, and learns more slowly
_ENTRIES_PER_FIT = 5e6  # more fits to more of the elite paths, and takes more time and memory
# Entries over all the fits for one route, after which refining ends, and learning. More finishes harder routes, and
# delays other methods.
_REFINING_WORK, _MOST_WORK = 4e7, 2e8
_NEWTON_STEPS = 3  # not tuned: what a fit costs, against one of normal draws alone
_COST_OF_AN_ENTRY = 3 * budget.ARRAY_CELL  # not tuned: of a fit, for the budget
_EVEN_TAIL = 0.25  # the Pareto k up to which refining may end early. More saves rounds, and keeps worse tilts
_LIKELY_GAIN = 0.3  # the share of the variance that a round should remove. More refines longer, for a shorter run
_COST_OF_LEARNING = 25  # of a path, in paths of the final run. More ends refining sooner, for a longer run
_PATIENCE = 6  # levels that may get no rarer. More outlasts a plateau, and wastes longer on a poor family
_EXPLORING = 0.2  # the share of paths that keep unlikely outcomes alive. More finds late ways, and spreads the weights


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
    """Runs pilots that record each draw's statistics step by step, and refits the family to the best paths."""

    def __init__(
        self,
        problem: Problem,
        event: Expr,
        pilots: Pilots,
        survey: PlainSurvey,
        routes: Sequence[Route],
        hints: Sequence[Expr],
    ) -> None:
        self._problem, self._event, self._survey = problem, event, survey
        self._pilots, self._work, self._room = pilots, 0, Room()
        dynamics, event_margins, clock = problem.dynamics(event), survey.event_margins, problem.model.clock
        self._groups = build_family(dynamics, event_margins.of_state(routes), hints, survey.horizon)
        self._members = [member for group in self._groups for member in group]
        # Where only a passage counts, a path teaches nothing after it has reached the level.
        self._ends_at_level = all(
            not route.atoms and not any(passage.must_wait for passage, _ in route.passages) for route in routes
        )

        self._memory, self._gauges, finals = [], {}, []
        for route in routes:
            peaks = {}
            for passage, union in route.passages:
                peak = variable("peak")
                peaks[passage] = self._gauges[peak] = maximum(peak, event_margins.of_stop(union))
                self._memory.append(Carried(peak, -INF, peak))
            finals.append(event_margins.of_route(route, peaks))
        self._margin = self._watch(largest(finals))

        self._slots = {member: [variable("sum") for _ in range(member.family.size + 1)] for member in self._members}
        self._memory += [Carried(slot, slot, slot) for slots in self._slots.values() for slot in slots]
        self._sums = {member: list(map(self._watch, slots)) for member, slots in self._slots.items()}
        self._needs = {member: _inputs(member) for member in self._members}
        in_step = {var for statement in dynamics.step for var in statement.writes()}
        self._drawn: dict[Expr, Expr] = {}
        self._before: dict[Expr, Expr] = {}
        for var in dict.fromkeys(var for needs in self._needs.values() for var in needs if var is not clock):
            if var in in_step:
                self._memory.append(Carried(variable("last"), ZERO, var))
                self._drawn[var] = self._watch(self._memory[-1].var)
            else:
                self._before[var] = self._watch(var)

    def _watch(self, value: Expr) -> Expr:
        column = variable("gauge")
        self._gauges[column] = value
        return column

    def _run(self, fits: list[Fit], count: int, longest: float) -> tuple[Trace, Expr | None]:
        moves = {}
        for members, each in zip(self._groups, fits, strict=True):
            for member, own in zip(members, controls(members, each), strict=True):
                moves[member.family.site.target] = ControlledMove(
                    member.family, own, sums=self._slots[member][:-1], count=self._slots[member][-1]
                )
        ledger = {slot: ZERO for slots in self._slots.values() for slot in slots}
        kernel = self._problem.kernel(
            Policy(moves, memory=tuple(self._memory), ledger=ledger, gauges=self._gauges), self._event
        )
        weight = kernel.running_weight
        return self._pilots.trace(
            kernel,
            count,
            [*self._gauges, *([] if weight is None else [weight])],
            longest,
            room=self._room,
        ), weight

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
        horizon, plain, self._work = self._survey.horizon, self._survey.plain.ends, 0
        size = sum(len(each.coefficients) for each in fits)
        length = min(plain.steps / plain.count, 300) if horizon == math.inf else horizon
        if length * _FEWEST_PATHS * len(self._gauges) > MOST_CELLS:
            raise NotApplicable("its paths are too long to learn from step by step")
        level, stalls, log_chances = -math.inf, 0, [0.0]
        tilts: list[tuple[float, FittedTilt]] = []  # each with its effective share of hits
        for levels in range(1, _MOST_LEVELS + 1):
            count = self._paths_per_round(length, size, is_final=level == 0) * 3**stalls
            fits = self._exploring(fits, length)
            seen, weight = self._run(fits, count, horizon if horizon < math.inf else 30 * length + 300)
            self._work += len(seen.path) * len(seen.columns) // 2
            order = np.argsort(seen.path, kind="stable")
            margins = self._margins(seen, order)
            reached = _next_level(margins, level)
            if reached is None:
                stalls += 1
                if stalls > 2 or self._work > _MOST_WORK:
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
            fits = self._refit(seen, rows, _tempered(log_weights, max(30, size)), by_variance and is_settled)
        if not tilts:
            raise Stalled(log_chances[-1])
        return max(tilts, key=lambda each: each[0])[1]

    def _paths_per_round(self, length: float, coefficients: int, *, is_final: bool) -> int:
        rows = max(length, 1) * max(sum(member.is_in_step for member in self._members), 1) + len(self._members) / 4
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
        if self._work > (_REFINING_WORK if final_rounds > 1 else _MOST_WORK):
            return True
        return final_rounds > _REFINEMENTS + 4 * (hits < 100)

    def _exploring(self, fits: list[Fit], length: float) -> list[Fit]:
        choices = sum(outcomes_of(each.family) * (max(length, 1) if each.is_in_step else 1) for each in self._members)
        return [replace(each, least_chance=_EXPLORING / max(choices, 1)) for each in fits]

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

    def _refit(self, seen: Trace, rows: Array, log_weights: Array, by_variance: bool) -> list[Fit]:
        path = np.cumsum(seen.time[rows] == 0) - 1
        width = sum((member.size + 8) * member.family.size for member in self._members)
        width *= 1 if all(is_gaussian(member.family) for member in self._members) else _NEWTON_STEPS
        kept = max(int(len(log_weights) * _ENTRIES_PER_FIT / (len(rows) * width)), _FEWEST_FITTED)
        rows, path, log_weights = rows[path < kept], path[path < kept], log_weights[:kept]
        budget.reserve(8 * len(rows) * width)
        self._work += len(rows) * width
        is_start = seen.time[rows] == 0
        views = {
            False: (rows[is_start], rows[is_start], path[is_start]),
            True: (rows[~is_start], np.roll(rows, 1)[~is_start], path[~is_start]),
        }

        def draws(member: SiteFeatures) -> Draws:
            now, before, owner = views[member.is_in_step]
            sums = np.column_stack(
                [seen[column][now] - member.is_in_step * seen[column][before] for column in self._sums[member]]
            )
            values = {self._problem.model.clock: seen.time[now]}
            for var in self._needs[member]:
                if var in self._drawn or var in self._before:
                    values[var] = seen[self._drawn[var]][now] if var in self._drawn else seen[self._before[var]][before]
            return Draws(owner, sums[:, -1], sums[:, :-1], values)

        budget.spend(_COST_OF_AN_ENTRY * len(rows) * width)
        return fit(
            self._groups, [list(map(draws, group)) for group in self._groups], log_weights, by_variance=by_variance
        )


def _inputs(member: SiteFeatures) -> list[Expr]:
    return variables(
        *(value for base in member.bases for value in base),
        *member.shapes,
        *member.modulators,
        *member.family.site.args,
    )


def _next_level(margins: Array, current: float) -> float | None:
    """0 once enough paths hit. Otherwise what the best tenth reach, or on a lattice the next value that enough do."""
    hits = np.count_nonzero(margins == 0)
    if hits > (_FEWEST_ELITE if current == 0 else max(0.4 * _ELITE * len(margins), _FEWEST_ELITE)):
        return 0.0
    return next_level(margins, max(current, margins.min()), _ELITE, fewest=8)


def _is_creeping(log_chances: Sequence[float]) -> bool:
    """The levels still rise, but get no rarer: the family cannot follow the paths that reach them."""
    return len(log_chances) > _PATIENCE + 1 and min(log_chances[-_PATIENCE:]) > min(log_chances[:-_PATIENCE]) - 1


def _tempered(log_weights: Array, fewest: float) -> Array:
    """Weights so uneven that a few paths would decide the fit are flattened."""
    power = 1.0
    while power > 0.01 and effective_sample_size(power * log_weights) < min(fewest, len(log_weights) / 3):
        power *= 0.8
    return power * log_weights
