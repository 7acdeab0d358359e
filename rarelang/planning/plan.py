"""What a method hands on: a strategy for one event, and the frozen plan of a whole query."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from rarelang.diagnostics.concerns import Concern
from rarelang.diagnostics.verdict import Verdict
from rarelang.kernel.policy import Policy
from rarelang.sampling.replicas import Splitting
from rarelang.sampling.rounds import Part
from rarelang.sampling.summary import Summary

STEP_LIMIT = 1e6


@dataclass(frozen=True)
class Section:
    """A piece of a derivation. `facts` hold its figures for programs."""

    title: str
    lines: list[str]
    facts: dict[str, Any] = field(default_factory=dict)


Derivation = Callable[[], list[Section]]
"""Written out only on request, since that needs sympy."""


@dataclass(frozen=True, eq=False)
class Strategy:
    """Policies that make an event common. Each is sampled apart, and their means add up."""

    method: str
    policies: tuple[Policy, ...]
    verdict: Verdict
    derivation: Derivation = list
    shares: tuple[float, ...] = (1.0,)
    step_limit: float = STEP_LIMIT
    steps_per_path: float = 100
    log_bound: float = math.inf  # no path in the event weighs more, so it also bounds the probability
    concerns: tuple[Concern, ...] = ()
    splitting: Splitting | None = None
    pilot: tuple[Summary, float] | None = None  # of a smaller run that shaped it, with the work for each path
    may_miss: bool = False  # its derivation is known to overlook some ways, so a good pilot shows little
    better_method: str = "auto"  # what to use if the verdict is against it

    @property
    def is_doomed(self) -> bool:
        """Whether its result will be unreliable, however the run goes."""
        return self.verdict.is_against or any(concern.is_fatal for concern in self.concerns)


@dataclass(frozen=True, eq=False)
class Plan:
    method: str
    parts: tuple[Part, ...]
    verdict: Verdict
    derivation: Derivation
    concerns: tuple[Concern, ...] = ()
    log_bound: float = math.inf
    is_futile: bool = False  # more paths cannot make the result trustworthy
    exact: float | None = None  # the answer, where the supports alone give it
    pilot_samples: int = 0
    pilot_steps: int = 0
    plain_work: float = 1.0  # of one plain path
    witness: tuple[str, Summary] | None = None  # a pilot of an independent method, for the same probability
