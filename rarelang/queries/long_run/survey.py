"""Plain paths that run until they have forgotten their start, and then show where the chain spends its steps."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rarelang.analysis.structure.dynamics import Dynamics
from rarelang.errors import NotApplicable
from rarelang.ir.expr import FALSE, INF, ZERO, Array, Expr, number, variable
from rarelang.ir.statements import Carried
from rarelang.kernel.build import build_kernel
from rarelang.kernel.policy import Policy
from rarelang.model.model import Query, Stop
from rarelang.planning.pilots import Pilots
from rarelang.planning.plan import STEP_LIMIT
from rarelang.planning.problem import Problem
from rarelang.support import budget
from rarelang.targets.executable import Paths

_CHAINS, _LOOKS = 512, 48
_MEMORY = 0.2  # the correlation, and the shift in standard deviations, under which two looks count as unrelated
_LONGEST = 1 << 21  # steps. More waits for slower chains, and longer before it refuses one that has no steady state
_CLEAR_FROM = 1 << 17  # steps, from which a steady drift counts as having no end


class NoSteadyState(NotApplicable):
    pass


class EndlessPaths:
    """Paths with no end, whose latents can be watched."""

    def __init__(self, problem: Problem, pilots: Pilots, latents: Sequence[Expr], count: int, policy: Policy) -> None:
        never = Stop(variable("never"), FALSE, ())
        model = replace(problem.model, observers=(never,), at_rest=FALSE)
        query, self._gauges = (
            Query("long run", "prob", never.var < INF, problem.query.span),
            [variable("gauge") for _ in latents],
        )
        self.kernel = build_kernel(model, query, replace(policy, gauges=dict(zip(self._gauges, latents, strict=True))))
        self._executable, self._pilots, self.paths = pilots.executable(self.kernel), pilots, Paths(self.kernel, count)
        self._generator = self._executable.generator(pilots.streams.seed(), budget.current().halt)
        self._executable.run_stage("start", self.paths, self._generator)
        pilots.record(count, 0)

    def advance(self, steps: Array | float, *, may_resume: bool = True) -> Array:
        """By at most that many steps each. Returns the states."""
        counter = self.paths[self.kernel.steps]
        counter[:] = np.max(steps) - steps
        if may_resume:  # those that have paused
            self.paths[self.kernel.going][:] = 1
        before = counter.sum()
        self._executable.run_stage("step", self.paths, self._generator, float(np.max(steps)))
        self._pilots.record(0, made := int(counter.sum() - before))
        budget.spend(self.kernel.work(0, made))
        return np.column_stack([self.paths[each] for each in self._gauges] or [np.zeros((self.paths.count, 0))])


class Survey:
    """`states` are those of its steps in the long run. It has forgotten its start after `burn_in` steps."""

    def __init__(self, problem: Problem, dynamics: Dynamics, pilots: Pilots) -> None:
        self._problem, self._pilots, self.latents = problem, pilots, [each.var for each in dynamics.state]
        if not dynamics.is_homogeneous:
            raise NoSteadyState("its step changes with time, so it has no steady state")
        if drawn := [var for var in self.latents if var in dynamics.start_draws]:
            raise NotApplicable(
                f"its steady state depends on {drawn[0].data}, a draw of time 0, which only exact can follow"
            )
        chains, rng = (
            EndlessPaths(problem, pilots, self.latents, _CHAINS, Policy()),
            np.random.default_rng(pilots.streams.seed()),
        )

        def look(steps: int) -> Array:
            return chains.advance(rng.integers(steps // 2, steps + 1, _CHAINS) * 1.0)  # unevenly, in case of a period

        steps, looks, passed = 16, [look(16)], 0
        while passed < 2:
            is_last = steps >= _LONGEST or chains.kernel.work(0, 3 * _CHAINS * steps) > budget.current().left
            self._require_bounded(looks, steps, is_last=is_last)
            looks.append(look(steps := 2 * steps))
            passed = passed + 1 if _has_forgotten(*looks[-2:]) else 0
        self.burn_in = 2 * steps
        self.states = np.concatenate([look(max(steps // 8, 4)) for _ in range(_LOOKS)])

    def _require_bounded(self, looks: list[Array], steps: int, *, is_last: bool) -> None:
        with np.errstate(all="ignore"):
            sizes = np.array([np.median(np.abs(each - np.median(looks[0], axis=0)), axis=0) for each in looks[-5:]])
            growth = np.where(np.isfinite(looks[-1]).all(axis=0), np.nan_to_num(sizes[-1] / sizes[0], posinf=0), np.inf)
        fastest = float(growth.max(initial=0))
        if fastest == math.inf or (steps >= _CLEAR_FROM and fastest > 13) or (is_last and fastest > 2.5):
            name = self.latents[int(growth.argmax())].data
            doubt = "; or it is slow, and needs a higher --max-time" * (fastest < math.inf and steps < _CLEAR_FROM)
            raise NoSteadyState(
                f"it seems to have no steady state: {name} is still growing after {2 * steps:,} steps{doubt}"
            )
        if is_last:
            raise NotApplicable(
                f"it has not settled into one steady state after {2 * steps:,} steps, and may have several"
            )

    def entries(self, inside: Expr, count: int, groups: int) -> list[Array]:
        """States at which paths enter a set, in independent tables. Of a model with components, they are those."""
        model, entered = self._problem.model, variable("entered")
        is_late = variable("is_late")
        memory = (Carried(entered, ZERO, number(model.after_step(inside) & ~inside)), Carried(is_late, ZERO, is_late))
        policy = Policy(memory=memory, pause=(entered > 0) & (is_late > 0))
        chains = EndlessPaths(self._problem, self._pilots, self.latents, _CHAINS, policy)
        chains.advance(self.burn_in)
        chains.paths[is_late][:] = 1
        found = []
        for _ in range(_LOOKS // 4 + -(-count // _CHAINS)):  # the first few still favour long cycles
            states = chains.advance(STEP_LIMIT)
            found.append(
                chains.paths.array(np.arange(_CHAINS), 0, model.components.size) if model.components else states
            )
            if np.any(chains.paths[chains.kernel.going] > 0):
                raise NotApplicable("some paths do not come back to its usual states")
        table = np.stack(found[_LOOKS // 4 :], axis=1)
        return [each.reshape(-1, table.shape[-1]) for each in np.split(table, groups)]


def _has_forgotten(earlier: Array, later: Array) -> bool:
    with np.errstate(all="ignore"):
        ranks = np.vstack([earlier, later])
        for column in ranks.T:  # so that a heavy tail cannot hide a memory
            ordered = np.sort(column)
            column[:] = np.searchsorted(ordered, column) + np.searchsorted(ordered, column, "right")
        spread = ranks.std(axis=0)
        before, after = np.split((ranks - ranks.mean(axis=0)) / np.where(spread > 0, spread, 1), 2)
    is_shifted = np.abs(after.mean(axis=0) - before.mean(axis=0)) > 1.5 * _MEMORY
    is_wider = np.abs(after.std(axis=0) - before.std(axis=0)) > _MEMORY + 3 * _noise(before, after)
    remembers = np.abs((before * after).mean(axis=0)) > _MEMORY
    return bool(np.isfinite(later).all() and not np.any(is_shifted | is_wider | remembers))


def _noise(before: Array, after: Array) -> Array:
    """Of a standard deviation. It is large for a latent that is seldom other than 0."""
    return np.sqrt((before**4 + after**4).mean(axis=0) / len(before)) / 2
