"""What a method hands on: a strategy for one event, and the frozen plan of a whole query."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import field, replace
from typing import Any, NamedTuple

from rarelang.diagnostics.concerns import Concern
from rarelang.diagnostics.verdict import Verdict
from rarelang.ir.expr import Expr
from rarelang.kernel.policy import PLAIN, Policy
from rarelang.sampling.ratios import Role
from rarelang.sampling.replicas import Splitting
from rarelang.sampling.rounds import Part
from rarelang.sampling.summary import Summary
from rarelang.support.records import entity, record

STEP_LIMIT = 1e6  # after which a path counts as undecided. Higher serves longer paths, and wastes more on endless ones


@record
class Section:
    """A piece of a derivation. `facts` hold its figures for programs."""

    title: str
    lines: list[str]
    facts: dict[str, Any] = field(default_factory=dict)


Derivation = Callable[[], list[Section]]
"""Written out only on request, since that needs sympy."""


class Tilts(NamedTuple):
    """Policies that are the exponential tilts of an event and no more, so that formulas can take their place."""

    event: Expr
    policies: tuple[Policy, ...]


@entity
class Strategy:
    """Policies that make an event common. Each is sampled apart, and their means add up."""

    method: str
    policies: tuple[Policy, ...]
    verdict: Verdict
    derivation: Derivation = list
    shares: tuple[float, ...] = (1.0,)
    step_limit: float = STEP_LIMIT
    steps_per_path: float = 100
    typical_steps: float = math.inf  # the first so many stand for all, since it treats every stretch of a wait alike
    forgotten_steps: int = 0  # of which the value at the end of a path keeps no trace
    log_bound: float = math.inf  # no path in the event weighs more, so it also bounds the probability
    concerns: tuple[Concern, ...] = ()
    splitting: Splitting | None = None
    may_miss: bool = False  # its derivation is known to overlook some ways, so a good pilot shows little
    is_scouted: bool = False  # scouts have searched all of its event, and it holds what they found
    is_complete: bool = False  # the method has shown by itself that it misses no part of its event
    reached: frozenset[Expr] = frozenset()  # the sides of the query that its scouts saw hold
    overlooked: float = 0.0  # the share of the answer that its search was too coarse to rule out
    better_method: str = "auto"  # what to use if the verdict is against it
    tilts: Tilts | None = None

    @property
    def is_plain(self) -> bool:
        """Whether its paths follow the model's own law."""
        return self.policies == (PLAIN,) and self.splitting is None

    def tilting(self, event: Expr) -> Strategy:
        return replace(self, tilts=Tilts(event, self.policies))

    def flagged(self, concern: Concern) -> Strategy:
        return replace(self, concerns=(*self.concerns, concern))

    @property
    def is_distrusted(self) -> bool:
        """Whether its result will be unreliable, however the run goes."""
        return self.verdict.is_against or any(concern.is_fatal for concern in self.concerns)


class Opinion(NamedTuple):
    """Another method's estimate of the same quantity."""

    method: str
    summary: Summary


@entity
class Plan:
    method: str
    parts: tuple[Part, ...]
    verdict: Verdict
    derivation: Derivation
    concerns: tuple[Concern, ...] = ()
    log_bound: float = math.inf
    is_futile: bool = False  # more paths cannot make the result trustworthy
    exact: float | None = None  # the answer, where the supports alone give it
    solved: Summary | None = None  # or where the chain was solved, with the bound on its error
    roles: tuple[Role, ...] = ()  # of the parts, if the answer is a ratio over cycles
    pilot_samples: int = 0
    pilot_steps: int = 0
    plain_work: float = 1.0  # of one plain path
    second_opinion: Opinion | None = None
    is_plain: bool = False  # all its paths follow the model's own law
    is_cut_short: bool = False  # by the clock, so that another run may plan otherwise
    fewest_paths: int = 0  # on which scouts relied, when they left a rare way to the plan
    overlooked: float = 0.0  # the share of the answer that a search was too coarse to rule out; part of the error
    causes: tuple[tuple[str, float], ...] = ()  # the text of each, and its share of the probability

    def flagged(self, *concerns: Concern) -> Plan:
        return replace(self, concerns=(*self.concerns, *concerns))
