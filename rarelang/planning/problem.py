"""One query to be planned, with the facts about it that need no sampling."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, TypeVar

from rarelang.analysis.events.sides import Sides, sides_of
from rarelang.analysis.structure.dynamics import Dynamics
from rarelang.analysis.structure.supports import Supports
from rarelang.analysis.structure.tail_classes import TailClasses
from rarelang.analysis.structure.warm_start import WarmStart
from rarelang.errors import NotApplicable
from rarelang.ir.expr import Expr
from rarelang.ir.graph import dependents, postorder
from rarelang.ir.statements import flatten
from rarelang.kernel.build import build_kernel, observers_of
from rarelang.kernel.policy import Policy
from rarelang.kernel.program import Kernel
from rarelang.model.model import Draw, Model, Query, Reading, Stop
from rarelang.sampling.rounds import Goal, Part
from rarelang.support.lazy import lazy
from rarelang.support.records import entity

T = TypeVar("T")


class Memo:
    """Remembers each result, or the reason why there is none. Work that was cut is not remembered."""

    def __init__(self) -> None:
        self._found: dict[Hashable, Any] = {}

    def __call__(self, key: Hashable, find: Callable[[], T]) -> T:
        if key not in self._found:
            try:
                self._found[key] = find()
            except NotApplicable as reason:
                self._found[key] = reason
        if isinstance(self._found[key], NotApplicable):
            raise self._found[key].with_traceback(None)
        return self._found[key]


@entity
class Problem:
    model: Model
    query: Query
    goal: Goal
    is_method_named: bool = False  # then no other method is waiting, and a slow search is worth its time
    warm_start: WarmStart | None = None
    other_parts: tuple[Part, ...] = ()  # where the query is what remains of a larger one: they sample the rest of that

    def on(self, model: Model, query: Query | None = None) -> Problem:
        """The same problem on a model that was derived from this one."""
        return replace(self, model=model, query=query or self.query)

    @lazy
    def once(self) -> Memo:
        """For facts that several methods need."""
        return Memo()

    @lazy
    def supports(self) -> Supports:
        return Supports(self.model)

    @lazy
    def tails(self) -> TailClasses:
        return TailClasses(self.model, self.supports)

    @lazy
    def sites(self) -> list[Draw]:
        return [each for each in flatten(self.model.start + self.model.step) if isinstance(each, Draw)]

    @lazy
    def sides(self) -> Sides:
        return sides_of(self.model, self.query)

    def dynamics(self, event: Expr) -> Dynamics:
        """The part of the model that an event depends on."""
        return self.once(("dynamics", event), lambda: Dynamics(self.model, self.supports, [event]))

    @property
    def asks_only_probability(self) -> bool:
        return self.query.kind == "prob" and self.query.given.known

    def asks_only_for(self, event: Expr) -> bool:
        """Whether the query is the probability of this event, so that a path ends when the event is decided."""
        return self.asks_only_probability and event is self.query.subject

    @lazy
    def _observers(self) -> list[Stop | Reading]:
        return observers_of(self.model, [self.query.subject, self.query.given])

    @lazy
    def fixed_length(self) -> float | None:
        """The number of steps of every path, where the query reads only fixed times."""
        times = [each.time.value if isinstance(each, Reading) else None for each in self._observers]
        return None if None in times else max((time or 0 for time in times), default=0)

    @lazy
    def latest_time(self) -> float:
        """The latest time that the query names."""
        read_at, stops = [each.time for each in self._observers if isinstance(each, Reading)], self.model.stops
        roots, times = [self.query.subject, self.query.given, *read_at], [time.value for time in read_at]
        of_stops = {node for node in dependents(roots, stops) if node in stops or node.op in ("min", "max")}
        times += [arg.value for node in postorder(roots) if not of_stops.isdisjoint(node.args) for arg in node.args]
        return max((time for time in times if time is not None and time < math.inf), default=0)

    def kernel(self, policy: Policy, event: Expr | None = None) -> Kernel:
        """Of the query, or of the probability of an event."""
        event = None if event is None or self.asks_only_for(event) else event
        query = self.query if event is None else Query(self.query.name, "prob", event, self.query.span)
        return self.once(("kernel", policy, event), lambda: build_kernel(self.model, query, policy))
