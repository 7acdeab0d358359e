"""One query to be planned, with what its methods share: the facts found so far, and pilot runs."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from rarelang.analysis.structure.dynamics import Dynamics
from rarelang.analysis.structure.supports import Supports
from rarelang.analysis.structure.tail_classes import TailClasses
from rarelang.analysis.structure.warm_start import WarmStart
from rarelang.diagnostics.concerns import HEAVIEST_TAIL, falls_short
from rarelang.errors import ModelError, NotApplicable
from rarelang.ir.expr import Array, Expr
from rarelang.ir.graph import dependents, postorder
from rarelang.ir.statements import flatten
from rarelang.kernel.build import build_kernel, observers_of
from rarelang.kernel.policy import PLAIN, Policy
from rarelang.kernel.program import Kernel
from rarelang.model.model import Draw, Model, Query, Reading
from rarelang.planning.plan import Strategy
from rarelang.sampling.engine import Engine
from rarelang.sampling.moments import MeanTally
from rarelang.sampling.rounds import Goal, Part
from rarelang.sampling.summary import Summary
from rarelang.support.lazy import lazy
from rarelang.targets.executable import Paths

T = TypeVar("T")

PLAIN_PATHS = 1024
_PLAIN_STEPS = {"native": 4e6, "numpy": 1e6}
_SHARP, _SHARP_WORK = 0.015, 1e9
_FAR_BELOW = 5.0
_FEWEST_HITS, _PLENTY_OF_HITS = 15, 400
_STEPS_IN_A_TRIAL = 3e7


@dataclass(frozen=True, eq=False)
class Trial:
    """A strategy's pilot run."""

    strategy: Strategy
    summary: Summary
    work_per_path: float

    @property
    def is_healthy(self) -> bool:
        summary = self.summary
        is_decided = not summary.undecided or summary.undecided_doubt < summary.error
        is_even = self.strategy.verdict.has_bounded_weights or summary.tail_index < HEAVIEST_TAIL + 0.2
        is_even = is_even or summary.effective_hits >= _PLENTY_OF_HITS  # a few tied weights can look like a tail
        return summary.effective_hits >= _FEWEST_HITS and is_even and is_decided

    @property
    def deserves_more_paths(self) -> bool:
        """Far out, even an efficient plan needs thousands of paths for a handful of effective hits."""
        is_sound = self.strategy.verdict.efficiency == "efficient" and not self.strategy.is_doomed
        return is_sound and self.summary.hits > 0 and self.summary.effective_hits < _FEWEST_HITS

    def is_contradicted_by(self, other: Trial) -> bool:
        """A plan that misses part of the event errs low, and does not know it. Another plan may see more."""
        if other.is_healthy or other.summary.effective_hits >= _PLENTY_OF_HITS / 4:
            return falls_short(self.summary, other.summary)
        # Even an uneven pilot is unbiased, and so is seldom far too high once its largest term is left out.
        rest = 1 - other.summary.largest_share
        is_telling = other is not self and other.summary.hits >= 50 and rest > 0.5
        return is_telling and other.summary.log_value + math.log(rest / _FAR_BELOW) > self.summary.log_value

    @property
    def cost(self) -> float:
        """Variance times counted work: the work for a relative error of 1."""
        return max(self.summary.cv**2, 0.4) * self.work_per_path if self.is_healthy else math.inf


@dataclass(eq=False)
class Job:
    model: Model
    query: Query
    engine: Engine
    goal: Goal
    is_forced: bool = False  # the caller named the method
    is_cross_check: bool = False  # it checks another estimate, and needs no check of its own
    warm_start: WarmStart | None = None
    second_summary: tuple[str, Summary] | None = None
    barred: str = ""  # a method that has had an unsound run
    is_known_skewed: bool = False  # a run has shown that a few large values decide the mean
    notes: list[str] = field(default_factory=list)  # what `auto` tried, for the derivation
    stray: ModelError | None = None  # a fault that a search for a plan ran into
    _facts: dict[Hashable, Any] = field(default_factory=dict)

    def once(self, key: Hashable, find: Callable[[], T]) -> T:
        """Remembers a result, or the reason why there is none."""
        if key not in self._facts:
            try:
                self._facts[key] = find()
            except NotApplicable as reason:
                self._facts[key] = reason
        if isinstance(self._facts[key], NotApplicable):
            raise self._facts[key]
        return self._facts[key]

    @lazy
    def supports(self) -> Supports:
        return Supports(self.model)

    @lazy
    def tails(self) -> TailClasses:
        return TailClasses(self.model, self.supports)

    def on(self, model: Model, query: Query | None = None) -> Job:
        """The same job on a model that was derived from this one."""
        return replace(
            self, model=model, query=query or self.query, second_summary=None, notes=[], stray=None, _facts={}
        )

    @property
    def asks_only_probability(self) -> bool:
        return self.query.kind == "prob" and self.query.given.known

    def dynamics(self, event: Expr) -> Dynamics:
        return self.once(("dynamics", event), lambda: Dynamics(self.model, self.supports, [event]))

    @lazy
    def _observers(self) -> list[Any]:
        return observers_of(self.model, [self.query.subject, self.query.given])

    @lazy
    def fixed_length(self) -> float | None:
        """The number of steps of every path, where the query reads only fixed times."""
        if all(isinstance(each, Reading) and each.time.known for each in self._observers):
            return max((float(each.time) for each in self._observers), default=0)
        return None

    @lazy
    def latest_time(self) -> float:
        """The latest time that the query names."""
        roots = [
            self.query.subject,
            self.query.given,
            *(each.time for each in self._observers if isinstance(each, Reading)),
        ]
        stops = self.model.stops
        times = [root.value for root in roots[2:]]
        of_stops = {node for node in dependents(roots, stops) if node in stops or node.op in ("min", "max")}
        times += [arg.value for node in postorder(roots) if not of_stops.isdisjoint(node.args) for arg in node.args]
        return max((time for time in times if time is not None and time < math.inf), default=0)

    def kernel(self, policy: Policy, event: Expr | None = None) -> Kernel:
        """Of the query, or of the probability of an event."""
        is_query = event is None or (
            self.query.kind == "prob" and event is self.query.subject and self.query.given.known
        )
        query = self.query if is_query else Query(self.query.name, "prob", event, self.query.span)  # type: ignore[arg-type]
        return self.once(
            ("kernel", policy, None if is_query else event), lambda: build_kernel(self.model, query, policy)
        )

    @lazy
    def plain_paths(self) -> Paths:
        """The plain paths with which every run starts. They find a model's faults, and show what is not rare."""
        return self._plain(self.kernel(PLAIN))

    def _plain(self, kernel: Kernel) -> Paths:
        budget = _PLAIN_STEPS[self.engine.target]
        limit = min(max(self.latest_time + 1, budget / PLAIN_PATHS), budget / 16)
        return self.engine.pilot(
            kernel, int(min(PLAIN_PATHS, budget / limit)), limit, min(self.latest_time or limit, limit)
        )

    def plain_paths_with(self, extras: Mapping[str, Expr]) -> Paths:
        return self._plain(self.kernel(Policy(extras=extras)))

    def plain_paths_for(self, event: Expr) -> Paths:
        kernel = self.kernel(PLAIN, event)
        return (
            self.plain_paths
            if kernel is self.kernel(PLAIN)
            else self.once(("plain", event), lambda: self._plain(kernel))
        )

    def trial(self, strategy: Strategy, event: Expr, count: int = 2048) -> Trial:
        count = int(max(min(count, _STEPS_IN_A_TRIAL / max(strategy.steps_per_path, 1)), 256))
        tally, work = MeanTally(len(strategy.policies), is_mean=False, is_conditional=False), 0.0
        limit = min(strategy.step_limit, max(300 * strategy.steps_per_path, 1e4, self.latest_time + 1))
        for number, (policy, share) in enumerate(zip(strategy.policies, strategy.shares, strict=True)):
            part = Part(self.kernel(policy, event), limit, strategy.steps_per_path, splitting=strategy.splitting)
            size = max(round(count * share / sum(strategy.shares)), part.fewest_paths // 2)
            for digest in part.digests(self.engine, size, tally.digest):
                tally.add(number, digest)
                self.engine.count_pilot(digest.paths, digest.steps)
                work += counted_work(part.kernel, digest.paths, digest.steps)
        summary = tally.summary()
        return Trial(strategy, summary, work / summary.samples)

    def pilot_limit(self, step_limit: float, steps_per_path: float) -> float:
        """The steps after which a pilot gives up on a path."""
        return min(step_limit, 50 * steps_per_path + self.latest_time + 1e3)

    def weighted_values(self, strategy: Strategy, count: int) -> tuple[Array, Array]:
        """The query's value on each pilot path that meets its condition, and the log of the mass that it stands for."""
        values, logs = [], []
        limit = self.pilot_limit(strategy.step_limit, strategy.steps_per_path)
        affordable = min(count, 2e7 / max(strategy.steps_per_path, 1))
        for policy, share in zip(strategy.policies, strategy.shares, strict=True):
            size = max(round(affordable * share / sum(strategy.shares)), 64)
            paths = self.engine.pilot(self.kernel(policy), size, limit, strategy.steps_per_path)
            kept = (paths["given"] != 0) & np.isfinite(paths["log_weight"]) & ~paths.undecided
            values.append(paths["value"][kept])
            logs.append(paths["log_weight"][kept] - math.log(size))
        return np.concatenate(values), np.concatenate(logs)

    def sharpened(self, trial: Trial, event: Expr) -> Trial:
        """The trial again with enough paths to show a missed tenth, if that is cheap."""
        count = min((trial.summary.cv / _SHARP) ** 2, _SHARP_WORK / trial.work_per_path)
        is_worth_it = trial.is_healthy and count > 2 * trial.summary.samples
        return self.trial(trial.strategy, event, int(count)) if is_worth_it else trial

    def witness(self, event: Expr, trial: Trial) -> None:
        """Keeps an independent pilot, for the final figure to be held against."""
        if self.asks_only_probability and event is self.query.subject:
            self.second_summary = (trial.strategy.method, trial.summary)

    @lazy
    def sites(self) -> list[Draw]:
        return [each for each in flatten(self.model.start + self.model.step) if isinstance(each, Draw)]


def counted_work(kernel: Kernel, paths: int, steps: int) -> float:
    """Operations, roughly. Plans are compared by this and not by the clock, so that a seed decides the result."""
    return paths * (200 + kernel.start.size + kernel.finish.size) + steps * kernel.step.size
