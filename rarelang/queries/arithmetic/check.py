"""Replays paths of a plan, and flags it if arithmetic that has given out decides too many of them."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace

import numpy as np

from rarelang.diagnostics.concerns import Concern
from rarelang.errors import ModelError
from rarelang.ir.expr import Expr
from rarelang.ir.statements import Loop, flatten
from rarelang.kernel.policy import PLAIN
from rarelang.planning.pilots import Pilots, pilot_limit
from rarelang.planning.plan import Plan
from rarelang.planning.problem import Problem
from rarelang.queries.arithmetic.blame import ADVICE, described
from rarelang.queries.arithmetic.doubts import Value
from rarelang.queries.arithmetic.replay import Replay
from rarelang.queries.arithmetic.screening import far_out, may_give_out, own_columns, steps_look_safe
from rarelang.queries.arithmetic.weighing import Replayed, matters
from rarelang.sampling.rounds import Part
from rarelang.support import budget

NAME = "lost-precision"

_FIRST_PATHS = 1024  # of a replay. More see a rarer underflow, and cost every model that might have one
_SCREENED_PATHS = 256  # of a steered plan, whose ends are looked at; the same trade
_MOST_PATHS, _WORK_FOR_MORE = 65_536, 1e9  # once some path gives out. More weigh a smaller doubt, and take longer
_MOST_WORK = 2.4e10  # more follows longer paths to their ends, where otherwise the result is flagged unweighed
_WORK_IN_LOOPS = 3e6  # of the first paths. More sees rarer ties among the elements, and delays every long array
_OUTLASTING = 10  # times as long as the paths of the plan, for which endless plain ones are followed
_ITEMS = 8  # of a compound sum, which count as one path
_MOST_CELLS = 2e7  # held at once


def with_arithmetic_checked(problem: Problem, plan: Plan, pilots: Pilots) -> Plan:
    """The plan, flagged if underflow or overflow could move its answer."""
    if plan.exact is not None or not may_give_out(problem.kernel(PLAIN)):
        return plan
    check = _Check(problem, pilots.under("arithmetic"))
    try:
        with pilots.engine.deadline.planning(), budget.at_most(_MOST_WORK):
            check.weigh(plan)
        effect = "on enough paths to move the answer"
    except ModelError:  # a steered path has strayed; the run itself will say so if it matters
        return plan
    except budget.OverBudget:
        check.blame_what_is_lost()
        effect = "on paths too long to tell whether that moves the answer"
    if check.cause is None:
        return plan
    text = f"{described(problem, check.kernel, check.cause)} {effect}; {ADVICE}"
    return replace(plan, concerns=(Concern(NAME, text), *plan.concerns), is_futile=True)


def explained(problem: Problem, error: ModelError, pilots: Pilots) -> ModelError:
    """A path's fault, with its cause if that is arithmetic which gave out, as in 0 / 0."""
    kernel = problem.kernel(PLAIN)
    if not may_give_out(kernel):
        return error
    check = _Check(problem, pilots.under("arithmetic"))
    with contextlib.suppress(budget.OverBudget), pilots.engine.deadline.planning(), budget.at_most(_MOST_WORK):
        check.replayed(check.plain_part, _FIRST_PATHS)
    for fault, cause in check.replay.faults.items() if check.replay else ():
        if fault.span == error.span:
            return ModelError(error.message, error.span, f"{described(problem, kernel, cause)}; {ADVICE}")
    return error


class _Check:
    def __init__(self, problem: Problem, pilots: Pilots) -> None:
        self._problem, self._pilots = problem, pilots
        self._random = np.random.default_rng(pilots.streams.seed())
        self.kernel = self._plain = problem.kernel(PLAIN)
        self.plain_part = Part(self._plain, pilot_limit(problem, math.inf, 100))
        self.replay: Replay | None = None
        self.cause: Expr | None = None  # of a doubt that matters, in `kernel`
        self._has_given_out = False

    def weigh(self, plan: Plan) -> None:
        if self._problem.model.components or self._problem.model.meter:  # a replay would take seconds, or calls
            return
        has_plates = self._problem.model.has_plates
        is_replayable = all(part.splitting is None for part in plan.parts) and not has_plates
        parts = list(plan.parts) if is_replayable else [self.plain_part]
        # Steering may shun the paths that tie, so plain ones are replayed as well.
        spare = [] if any(part.kernel is self._plain for part in parts) and len(parts) == 1 else [self.plain_part]
        if spare and self._pilots.plain_paths(self._problem).undecided.mean() > 0.5:  # and would never end
            steps = max(_OUTLASTING * max(part.steps_per_path for part in parts), self._problem.latest_time + 1)
            spare = [replace(part, step_limit=min(part.step_limit, steps)) for part in spare]
        if self._plain.step.results:
            spare = [part for part in spare if not self._looks_safe(part)]
            if not spare and all(map(self._looks_safe, parts)):
                return
        count, before = _FIRST_PATHS, budget.current().left
        for _ in range(2):
            own, others = ([self.replayed(part, count) for part in group] for group in (parts, spare))
            found = [(each, part) for each, part in zip(own + others, parts + spare, strict=True)]
            found = [pair for pair in found if pair[0].cause is not None]
            if found and matters(self._problem, own, others):
                worst, part = max(found, key=lambda pair: pair[0].value.doubted + pair[0].given.doubted)
                self.cause, self.kernel = worst.cause, part.kernel
                return
            # Too few long paths are replayed to weigh a doubt, and one that is common in a loop moves any tail.
            if self.replay is not None and self.replay.unsure_fold is not None:
                self.cause = self.replay.unsure_fold
            if self.cause is not None or (has_plates and not found):
                return
            count = int(min(count * _WORK_FOR_MORE / max(before - budget.current().left, 1), _MOST_PATHS))
            if not self._has_given_out or count < 2 * _FIRST_PATHS:
                return

    def _looks_safe(self, part: Part) -> bool:
        problem, is_steered = self._problem, part.kernel is not self._plain
        paths = self._pilots.plain_paths(problem)
        if is_steered:
            limit = pilot_limit(problem, part.step_limit, part.steps_per_path)
            paths = self._pilots.paths(part.kernel, _SCREENED_PATHS, limit, part.steps_per_path)
        return far_out(problem, paths) is None and steps_look_safe(problem, paths, self._random, is_steered=is_steered)

    def replayed(self, part: Part, count: int) -> Replayed:
        self.kernel = kernel = part.kernel
        count = max(min(count, int(_MOST_CELLS / (kernel.length + sum(kernel.spaces.values())))), 64)
        if kernel.start.size > 100 * kernel.length:  # it has long loops
            count = max(int(count * min(_WORK_IN_LOOPS / (_FIRST_PATHS * kernel.start.size), 1)), 1)
        if turns := max((x.usual_turns or 0 for x in flatten(kernel.start.body) if isinstance(x, Loop)), default=0):
            count = min(count, max(int(count * _ITEMS / turns), 64))
        steered = () if kernel is self._plain else {site.target for site in self._problem.sites}
        self.replay = replay = Replay(kernel, count, self._random, steered)
        replay.start()
        ends = replay.to_the_end(pilot_limit(self._problem, part.step_limit, part.steps_per_path))
        log_weight, given, value = (
            Value.sure(np.full(count, var.value)) if var.known else ends[var]
            for var in (kernel.outputs[name] for name in ("log_weight", "given", "value"))
        )
        found = Replayed(log_weight.computed, given, value)
        self._has_given_out |= replay.has_given_out if kernel is self._plain else found.cause is not None
        return found

    def blame_what_is_lost(self) -> None:
        """For paths that could not be followed to their ends: a state that has lost all its digits is enough."""
        state = self.replay.state if self.replay else {}
        with np.errstate(all="ignore"):
            for value in (state[var] for var in own_columns(self._problem) if var in state):
                if value.cause is not None and np.any(value.high - value.low > np.abs(value.computed) / 2):
                    self.cause = value.cause
                    return
        # A floor or a fresh term may make an honest 0, so only a pure product counts.
        if (var := far_out(self._problem, self._pilots.plain_paths(self._problem), ("select",))) is not None:
            self.cause, self.kernel = self._plain.step.results.get(var, var), self._plain
