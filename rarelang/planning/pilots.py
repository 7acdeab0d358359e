"""Trial paths, which inform a plan and never enter an estimate. Each is charged to the budget in force."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from rarelang.errors import NotApplicable
from rarelang.ir.expr import Array, Expr
from rarelang.kernel.policy import PLAIN
from rarelang.kernel.program import Kernel
from rarelang.planning.candidate import Trial
from rarelang.planning.plan import Strategy
from rarelang.planning.problem import Memo, Problem
from rarelang.sampling.engine import Engine
from rarelang.sampling.moments import MeanTally
from rarelang.sampling.rounds import Part, Tally
from rarelang.sampling.summary import Summary
from rarelang.sampling.traces import Trace, trace
from rarelang.sampling.work import Streams
from rarelang.support import budget
from rarelang.support.records import entity
from rarelang.targets.executable import Executable, Paths, Room

T = TypeVar("T")

PLAIN_PATHS = 1024  # with which every run starts. More would find rarer faults, and delay every run
_PLAIN_STEPS = {"native": 4e6, "numpy": 1e6}  # between those paths, which bounds that delay for long ones
_PLAIN_WORK = 3e9  # and for large steps
_WORK_AT_START = 6e8  # and for long arrays
_WORK_IN_A_TRIAL = 4e9  # at time 0, which bounds a pilot on long arrays likewise
_STEPS_IN_A_TRIAL = 3e7  # more would judge long paths better, and slow each entrant of a race
_SHARP, _SHARP_WORK = 0.015, 1e9  # the error at which a missed tenth shows, and the most that is spent to reach it
_USUAL_RUN = 30_000  # paths
_PLAIN_CALLS = 128  # plain paths that call the user's own code
_OF_THE_CALLS = 0.08  # a pilot's share of the calls that are left
_COST_OF_BUILDING = 50 * budget.PYTHON_STEP  # for each operation of a kernel


@dataclass
class _Account:
    """What all the pilots of one estimate share."""

    samples: int = 0
    steps: int = 0
    built: set[Kernel] = field(default_factory=set)
    once: Memo = field(default_factory=Memo)


@entity
class Pilots:
    """A seed is keyed by its purpose, so one method's pilots do not depend on which methods ran before it."""

    engine: Engine
    streams: Streams
    account: _Account = field(default_factory=_Account)

    @classmethod
    def of(cls, engine: Engine) -> Pilots:
        return cls(engine, engine.pilot_streams)

    def under(self, purpose: str) -> Pilots:
        return replace(self, streams=self.streams.of(purpose))

    def once(self, purpose: str, key: Hashable, find: Callable[[Pilots], T]) -> T:
        """For what several methods learn from pilots. It is the same whichever of them asks first."""
        return self.account.once(
            (purpose, key), lambda: find(replace(self, streams=self.engine.pilot_streams.of(purpose)))
        )

    def record(self, samples: int, steps: int) -> None:
        """Adds paths to the count that a result reports."""
        self.account.samples += samples
        self.account.steps += steps

    def _charge_for_building(self, kernel: Kernel) -> None:
        """Whether or not the cache has the code, so that the cache cannot change a plan."""
        if kernel not in self.account.built:
            budget.spend(_COST_OF_BUILDING * kernel.length)
            self.account.built.add(kernel)

    def executable(self, kernel: Kernel, target: str | None = None, *, is_brief: bool = False) -> Executable:
        """For a method that drives a kernel itself."""
        self._charge_for_building(kernel)
        return self.engine.executable(kernel, target, is_brief=is_brief)

    def _within_calls(self, kernel: Kernel, count: int, steps_per_path: float, share: float = _OF_THE_CALLS) -> int:
        return int(min(count, max(self.engine.affordable(kernel, steps_per_path, share), 8)))

    def paths(self, kernel: Kernel, count: int, step_limit: float, steps_per_path: float = 100) -> Paths:
        """Whole paths, with every column."""
        count = self._within_calls(kernel, count, steps_per_path)
        budget.reserve(8 * count * len(kernel.columns))
        budget.foresee(kernel.work(count, count * steps_per_path))
        self._charge_for_building(kernel)
        paths, filled = Paths(kernel, count), 0
        for table in self.engine.chunks(kernel, count, step_limit, steps_per_path, None, self.streams):
            size, steps = table.shape[1], int(table[paths.rows[kernel.steps]].sum())
            paths.table[:, filled : filled + size], filled = table, filled + size
            self.record(size, steps)
            budget.spend(kernel.work(size, steps))
        return paths

    def trace(
        self,
        kernel: Kernel,
        count: int,
        watched: Sequence[Expr],
        longest: float,
        stride: int = 1,
        room: Room | None = None,
    ) -> Trace:
        """Paths that are watched step by step."""
        budget.spend(kernel.work(count, 0))
        seen = trace(self.executable(kernel, is_brief=True), self.streams.seed(), count, watched, longest, stride, room)
        self.record(count, seen.ends.steps)
        return seen

    def plain_paths(self, problem: Problem, event: Expr | None = None) -> Paths:
        """Of the query, or of an event. They find a model's faults, and show what is not rare."""
        kernel = problem.kernel(PLAIN, event)
        return self.once("plain", kernel, lambda own: own._plain(problem, kernel))

    def _plain(self, problem: Problem, kernel: Kernel) -> Paths:
        steps = min(_PLAIN_STEPS[self.engine.target], max(_PLAIN_WORK / max(kernel.step.size, 1), 64))
        limit = min(max(problem.latest_time + 1, steps / PLAIN_PATHS), steps / 16)
        length = min(problem.latest_time or limit, limit)
        count = min(PLAIN_PATHS, steps / limit, max(_WORK_AT_START / kernel.work(1, 0), 16))
        count = min(count, _PLAIN_CALLS) if kernel.externs else count
        return self.paths(kernel, int(count), limit, length)

    def trial(self, problem: Problem, strategy: Strategy, event: Expr, count: int = 2048) -> Trial:
        """A small estimate of the event's probability."""
        count = int(max(min(count, _affordable(problem.kernel(strategy.policies[0], event), strategy)), 256))
        limit = min(strategy.step_limit, max(300 * strategy.steps_per_path, 1e4, problem.latest_time + 1))
        parts = [
            Part(problem.kernel(policy, event), limit, strategy.steps_per_path, share, strategy.splitting)
            for policy, share in zip(strategy.policies, strategy.shares, strict=True)
        ]
        if strategy.verdict.efficiency == "efficient" and problem.asks_only_for(event):  # the run will reuse them
            for part in parts:
                self.engine.expect(part.kernel, _USUAL_RUN, part.steps_per_path)
        summary, work = self.tallied(parts, MeanTally(len(parts), is_mean=False, is_conditional=False), count)
        return Trial(strategy, summary, work)

    def tallied(self, parts: Sequence[Part], tally: Tally, count: int) -> tuple[Summary, float]:
        """Of about `count` paths between the parts, with the work of each path."""
        work = 0.0
        for number, part in enumerate(parts):
            size = max(round(count * part.share / sum(each.share for each in parts)), part.fewest_paths // 2)
            size = self._within_calls(part.kernel, size, part.steps_per_path, _OF_THE_CALLS / len(parts))
            self._charge_for_building(part.kernel)
            try:
                for digest in part.digests(self.engine, size, tally.digest, self.streams):
                    tally.add(number, digest)
                    self.record(digest.paths, digest.steps)
                    work += (spent := part.kernel.work(digest.paths, digest.steps))
                    budget.spend(spent)
            except FloatingPointError as error:
                raise NotApplicable(str(error)) from None
        summary = tally.summary()
        return summary, work / summary.samples

    def sharpened(self, problem: Problem, trial: Trial, event: Expr) -> Trial:
        """The trial again with enough paths to show a missed tenth, if that is cheap."""
        count = min((trial.summary.cv / _SHARP) ** 2, _SHARP_WORK / trial.work_per_path)
        is_worth_it = trial.is_healthy and count > 2 * trial.summary.samples
        return self.trial(problem, trial.strategy, event, int(count)) if is_worth_it else trial

    def weighted_values(self, problem: Problem, strategy: Strategy, count: int) -> tuple[Array, Array]:
        """The query's value on each pilot path that meets its condition, and the log of the mass that it stands for."""
        values, logs = [], []
        limit = pilot_limit(problem, strategy.step_limit, strategy.steps_per_path)
        affordable = min(count, max(_affordable(problem.kernel(strategy.policies[0]), strategy), 256))
        for policy, share in zip(strategy.policies, strategy.shares, strict=True):
            size = max(round(affordable * share / sum(strategy.shares)), 64)
            paths = self.paths(problem.kernel(policy), size, limit, strategy.steps_per_path)
            kept = (paths["given"] != 0) & np.isfinite(paths["log_weight"]) & ~paths.undecided
            values.append(paths["value"][kept])
            logs.append(paths["log_weight"][kept] - math.log(paths.count))
        return np.concatenate(values), np.concatenate(logs)


def _affordable(kernel: Kernel, strategy: Strategy) -> float:
    return min(_STEPS_IN_A_TRIAL / max(strategy.steps_per_path, 1), _WORK_IN_A_TRIAL / max(kernel.start.size, 1))


def pilot_limit(problem: Problem, step_limit: float, steps_per_path: float) -> float:
    """The steps after which a pilot gives up on a path."""
    return min(step_limit, 50 * steps_per_path + problem.latest_time + 1e3)
