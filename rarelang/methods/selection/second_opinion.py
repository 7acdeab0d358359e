"""No weight shows a region that was never visited. So a plan that theory does not vouch for is set against another."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

from rarelang.diagnostics.concerns import missed_region
from rarelang.errors import NotApplicable
from rarelang.ir.expr import Expr
from rarelang.methods.selection.attempts import attempt
from rarelang.methods.selection.race import confirmed
from rarelang.methods.selection.registry import PLAIN_METHOD, Method, independent_of
from rarelang.planning.candidate import Candidate, Refusal, Trial
from rarelang.planning.pilots import Pilots
from rarelang.planning.problem import Problem

T = TypeVar("T")

_PLAIN_HITS = 10  # from which plain paths serve as the second opinion. Fewer would be too rough to show a miss


def first_independent(name: str, ask: Callable[[Method], T], *, may_be_plain: bool) -> tuple[T | None, list[Refusal]]:
    """The first answer from a method that shares no derivation with the named one, and the refusals before it."""
    refusals: list[Refusal] = []
    for method in [PLAIN_METHOD] * may_be_plain + independent_of(name):
        if not isinstance(found := attempt(method.name, partial(ask, method)), Refusal):
            return found, refusals
        refusals.append(found)
    return None, refusals


def probed(candidate: Candidate, problem: Problem, event: Expr, pilots: Pilots) -> Candidate:
    """The candidate of a named method, with the check that the race gives to its own."""
    strategy = candidate.strategy
    if strategy.verdict.efficiency != "undetermined" or strategy.is_distrusted:
        return candidate

    def both_trials(method: Method) -> tuple[Trial, Trial]:
        theirs = pilots.under(f"probe by {method.name}")
        if (
            not method.suits(problem, event)
            or (rival := method.candidate(problem, event, theirs).strategy).is_distrusted
        ):
            raise NotApplicable
        if not (other := theirs.trial(problem, rival, event)).is_healthy:
            raise NotApplicable
        own = theirs.trial(problem, strategy, event)
        return theirs.sharpened(problem, own, event), theirs.sharpened(problem, other, event)

    plain = pilots.plain_paths(problem, event)
    is_common = bool(plain["value"].sum() >= _PLAIN_HITS and not plain.undecided.any())
    trials, refusals = first_independent(strategy.method, both_trials, may_be_plain=is_common)
    candidate = replace(candidate, refusals=(*candidate.refusals, *refusals))
    if trials is None:
        return confirmed(candidate.noting("no independent method applies, so none could confirm the plan"), None)
    own, other = trials
    candidate = candidate.noting(f"a pilot of {other.strategy.method} looked for ways that the plan may miss")
    if own.is_healthy and own.is_contradicted_by(other):
        return candidate.flagged(missed_region(own.summary, *other.opinion))
    return confirmed(candidate, other)
