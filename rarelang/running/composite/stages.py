"""The runs that one estimate is made of. They share its time, and their work and their warnings add up."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from rarelang.diagnostics.concerns import Concern
from rarelang.model.model import Model, Query
from rarelang.planning.execution import Status
from rarelang.report.results import Estimate, diagnostics_of, figures_of
from rarelang.running.estimate import Run, estimate
from rarelang.running.options import Options
from rarelang.sampling.rounds import Goal
from rarelang.sampling.summary import Summary, Z
from rarelang.support import cache
from rarelang.support.deadline import Deadline
from rarelang.support.lazy import lazy

_LEAST_TIME = 1e-3  # seconds
_SHORT = Concern(
    "budget", "the goal was not reached, because time or calls ran out first; raise their limit", is_fatal=False
)


class Figure(NamedTuple):
    """One result. Those from the same paths have the same `source`, and `deviations` in their summaries."""

    summary: Summary
    concerns: tuple[Concern, ...]
    lead: Estimate  # the run whose method it shows
    source: object = None
    is_short: bool = False  # whether time or paths ran out

    @classmethod
    def of(cls, run: Run) -> Figure:
        concerns = tuple(each for each in run.outcome.concerns if each.name != "budget")
        return cls(run.outcome.summary, concerns, run.estimate, None, run.outcome.status == "imprecise")

    @property
    def value(self) -> float:
        return self.summary.unscaled(self.summary.value)

    @property
    def error(self) -> float:
        return self.summary.unscaled(self.summary.error)

    @property
    def is_sound(self) -> bool:
        return not any(each.is_fatal for each in self.concerns) and math.isfinite(
            self.summary.value + self.summary.error
        )

    def stating(self, value: float, error: float, log_scale: float = 0.0) -> Figure:
        ends = (
            {"low": value - Z * error, "high": value + Z * error}
            if error < math.inf
            else {"low": -math.inf, "high": math.inf}
        )
        own = {"log_scale": log_scale, "log_plain_paths": math.nan, "deviations": None}
        return self._replace(summary=replace(self.summary, value=value, error=error, **ends, **own), source=None)  # type: ignore[arg-type]

    def beside(self, others: Iterable[Figure]) -> Figure:
        """With the warnings of those that it rests on."""
        return self.flagged(*(concern for each in others for concern in each.concerns))

    def flagged(self, *concerns: Concern) -> Figure:
        both = sorted(dict.fromkeys([*self.concerns, *concerns]), key=lambda each: not each.is_fatal)
        return self._replace(concerns=tuple(both))

    def status(self, goal: Goal) -> Status:
        if not self.is_sound:
            return "unreliable"
        return (
            "imprecise"
            if (self.is_short if goal.rel_error is None else self.summary.rel_error > goal.rel_error)
            else "ok"
        )


class Ended(Exception):
    """By Ctrl-C or by the loss of a cluster, as the deadline tells."""

    def __init__(self, deadline: Deadline) -> None:
        self.deadline = deadline


class Stages:
    """`at` loads the model with other params. A stage that is `within` another has a share of its time."""

    def __init__(
        self,
        model: Model,
        at: Callable[[Mapping[str, Any]], Model],
        method: str,
        options: Options,
        watch: Callable[[Summary], None] | None,
        loading: float = 0.0,
    ) -> None:
        self.model, self.at, self.method, self.options, self._watch = model, at, method, options, watch
        self._end, self._purpose, self.runs = time.monotonic() + options.max_time - loading, "", list[Estimate]()
        self._last_call = options.max_calls or 0  # in the count of all the runs

    @property
    def _calls(self) -> int:
        return sum(each.calls or 0 for each in self.runs)

    @property
    def goal(self) -> Goal:
        return self.options.goal

    @property
    def is_late(self) -> bool:
        return time.monotonic() >= self._end

    def within(self, purpose: str, share: float, rel_error: float | None = None, model: Model | None = None) -> Stages:
        """Its share is of the whole time, so that plans do not depend on the clock unless that is running out."""
        seconds = max(min(share * self.options.max_time, self._end - time.monotonic()), _LEAST_TIME)
        goal = self.goal if rel_error is None or self.goal.samples else Goal(rel_error)
        cap = self.options.max_calls
        calls = None if cap is None else max(min(int(share * cap), self._last_call - self._calls), 0)
        options = replace(self.options, max_time=seconds, goal=goal, max_calls=calls)
        inner = Stages(model or self.model, self.at, self.method, options, self._watch)
        inner._purpose, inner.runs = f"{self._purpose}, {purpose}", self.runs
        inner._last_call = self._calls + (calls or 0)
        return inner

    def run(self, model: Model, name: str, **aims: Any) -> Run:
        """`aims` are further fields of the goal."""
        query, goal = model.queries[name], replace(self.goal, **aims)
        most_calls = None if self.options.max_calls is None else max(self._last_call - self._calls, 0)
        options = replace(
            self.options, goal=goal, verify=self.options.verify and not query.others, max_calls=most_calls
        )
        found = estimate(model, query, self.method, options, watch=self._watch, purpose=self._purpose)
        self.runs.append(found.estimate)
        if found.deadline.was_interrupted or found.deadline.failure:
            raise Ended(found.deadline)
        return found

    @lazy
    def _totals(self) -> dict[str, Any]:
        seconds: dict[str, float] = {}
        for phase, spent in (pair for each in self.runs for pair in each.seconds.items()):
            seconds[phase] = round(seconds.get(phase, 0) + spent, 6)
        counts = {key: sum(getattr(x, key) for x in self.runs) for key in ("samples", "pilot_samples", "steps")}
        calls = self._calls if self.model.meter else None
        return {**counts, "seconds": seconds, "calls": calls}

    def reported(self, name: str, kind: str, figure: Figure) -> Estimate:
        """Once all the runs are done. Each result states the work of them all."""
        status, concerns = figure.status(self.goal), figure.concerns
        if status == "imprecise" and all(each.name != "budget" for each in concerns):
            concerns = (*concerns, _SHORT)
        return replace(
            figure.lead,
            name=name,
            kind=kind,
            **figures_of(figure.summary),
            **self._totals,
            status=status,
            warnings=[str(each) for each in concerns if each.name != "budget" or status == "imprecise"],
            diagnostics=diagnostics_of(figure.summary),
            log10_plain_samples=None,
            efficiency_ratio=None,
            verification=None,
            causes=[],
        )


def staged(model: Model, name: str, tag: object, change: Callable[[Model, Query], tuple[Model, Query]]) -> Model:
    """The model with that query changed, in each of its forms. `tag` says how, to the cache."""
    made, query = change(model, model.queries[name])

    @functools.cache
    def in_scalars() -> Model | None:
        scalars = model.written_out and model.written_out()
        return scalars and staged(scalars, name, tag, change)

    embedding, components = model.embedding, model.components
    if not query.others:  # only then is the model in real time read
        embedding = embedding and embedding._replace(source=staged(embedding.source, name, tag, change))
        components = components and components._replace(source=staged(components.source, name, tag, change))
    return replace(
        made,
        queries={name: query},
        content=cache.key_of(model.content, tag),
        written_out=model.written_out and in_scalars,
        embedding=embedding,
        components=components,
    )
