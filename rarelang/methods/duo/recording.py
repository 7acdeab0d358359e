"""Pilots that record each draw's statistics step by step, and the fit of a family to stretches of their paths."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rarelang.ir.expr import FALSE, ZERO, Array, Expr, variable
from rarelang.ir.graph import variables
from rarelang.ir.statements import Carried
from rarelang.kernel.policy import Policy
from rarelang.kernel.proposal_families import ControlledMove
from rarelang.methods.duo.family import Fit, SiteFeatures, controls, outcomes_of
from rarelang.methods.duo.fit import Draws, effective_sample_size, fit, is_gaussian
from rarelang.planning.pilots import Pilots
from rarelang.planning.problem import Problem
from rarelang.sampling.traces import Trace
from rarelang.support import budget
from rarelang.targets.executable import Room

_FEWEST_FITTED = 150  # paths. More steadies the fits on long paths, and learns more slowly
_ENTRIES_PER_FIT = 5e6  # more fits to more of the elite paths, and takes more time and memory
_NEWTON_STEPS = 3  # not tuned: what a fit costs, against one of normal draws alone
_COST_OF_AN_ENTRY = 3 * budget.ARRAY_CELL  # not tuned: of a fit, for the budget
_EXPLORING = 0.2  # the share of paths that keep unlikely outcomes alive. More finds late ways, and spreads the weights


class Recorder:
    """A caller may add to its `memory` and `gauges`. `work` counts the entries of its traces and fits."""

    def __init__(self, problem: Problem, event: Expr, pilots: Pilots, groups: list[list[SiteFeatures]]) -> None:
        self._problem, self._event, self._pilots, self._room = problem, event, pilots, Room()
        self.groups, self.members = groups, [member for group in groups for member in group]
        self.gauges, self.work = dict[Expr, Expr](), 0
        self._slots = {member: [variable("sum") for _ in range(member.family.size + 1)] for member in self.members}
        self.memory = [Carried(slot, slot, slot) for slots in self._slots.values() for slot in slots]
        self._sums = {member: list(map(self.watch, slots)) for member, slots in self._slots.items()}
        self._needs = {member: _inputs(member) for member in self.members}
        in_step = {var for statement in problem.dynamics(event).step for var in statement.writes()}
        self._drawn: dict[Expr, Expr] = {}
        self._before: dict[Expr, Expr] = {}
        for var in dict.fromkeys(var for needs in self._needs.values() for var in needs):
            if var in in_step:
                self.memory.append(Carried(variable("last"), ZERO, var))
                self._drawn[var] = self.watch(self.memory[-1].var)
            elif var is not problem.model.clock:
                self._before[var] = self.watch(var)

    def watch(self, value: Expr) -> Expr:
        column = variable("gauge")
        self.gauges[column] = value
        return column

    def exploring(self, fits: list[Fit], length: float) -> list[Fit]:
        choices = sum(outcomes_of(each.family) * (max(length, 1) if each.is_in_step else 1) for each in self.members)
        return [replace(each, least_chance=_EXPLORING / max(choices, 1)) for each in fits]

    def run(self, fits: list[Fit], count: int, longest: float, until: Expr = FALSE) -> tuple[Trace, Expr | None]:
        """With the column of the log weight so far."""
        moves = {}
        for members, each in zip(self.groups, fits, strict=True):
            for member, own in zip(members, controls(members, each), strict=True):
                moves[member.family.site.target] = ControlledMove(
                    member.family, own, sums=self._slots[member][:-1], count=self._slots[member][-1]
                )
        ledger = {slot: ZERO for slots in self._slots.values() for slot in slots}
        policy = Policy(moves, memory=tuple(self.memory), ledger=ledger, gauges=self.gauges, pause=until)
        kernel = self._problem.kernel(policy, self._event)
        weight = kernel.running_weight
        watched = [*self.gauges, *([] if weight is None else [weight])]
        seen = self._pilots.trace(kernel, count, watched, longest, room=self._room)
        self.work += len(seen.path) * len(seen.columns) // 2
        return seen, weight

    def refit(self, seen: Trace, rows: Array, is_start: Array, log_weights: Array, *, by_variance: bool) -> list[Fit]:
        """`rows` run stretch by stretch. Each begins with the state before its first draw, and has one weight."""
        path = np.cumsum(is_start) - 1
        width = sum((member.size + 8) * member.family.size for member in self.members)
        width *= 1 if all(is_gaussian(member.family) for member in self.members) else _NEWTON_STEPS
        kept = max(int(len(log_weights) * _ENTRIES_PER_FIT / (len(rows) * width)), _FEWEST_FITTED)
        rows, is_start, path, log_weights = *(each[path < kept] for each in (rows, is_start, path)), log_weights[:kept]
        budget.reserve(8 * len(rows) * width)
        self.work += len(rows) * width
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
            self.groups, [list(map(draws, group)) for group in self.groups], log_weights, by_variance=by_variance
        )


def _inputs(member: SiteFeatures) -> list[Expr]:
    return variables(
        *(value for base in member.bases for value in base),
        *member.shapes,
        *member.modulators,
        *member.family.site.args,
    )


def tempered(log_weights: Array, fewest: float) -> Array:
    """Weights so uneven that a few paths would decide the fit are flattened."""
    power = 1.0
    while power > 0.01 and effective_sample_size(power * log_weights) < min(fewest, len(log_weights) / 3):
        power *= 0.8
    return power * log_weights
