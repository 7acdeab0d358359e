"""Planning a rare quantile: pilots find about where it lies, and the strategy aims at the event beyond that."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from rarelang.errors import NotApplicable
from rarelang.ir.expr import Array, Expr, constant
from rarelang.methods.selection.attempts import attempt
from rarelang.methods.selection.choice import Choice
from rarelang.methods.selection.registry import Method, named
from rarelang.methods.shared.levels import next_level
from rarelang.planning.candidate import Candidate, Refusal
from rarelang.planning.pilots import Pilots
from rarelang.planning.plan import Strategy
from rarelang.planning.problem import Problem
from rarelang.queries.strata import Stratum, plain_candidate
from rarelang.support.budget import OverBudget
from rarelang.support.numbers import format_number

_PLAIN_IS_ENOUGH = 0.02  # the tail from which nothing is steered. Lower saves planning, and samples longer
_PAST, _SHORT = 0.7, 2.0  # in the log of the tail: the aim, and how much more of it will do. Wider saves rounds
_FEWEST_BEYOND = 15  # paths beyond the deepest value at which a pilot is believed. Fewer climbs faster, and less surely
_PILOT = 4096  # paths in each round; more see deeper, so that fewer rounds are needed
_MOST_ROUNDS = 14  # after which the best threshold so far must do

Point = tuple[float, float]
"""A value, and the log of the mass up to it."""


class _Tail:
    """A pilot's estimate of P(sign * X <= x, and the condition), at each value that it saw."""

    def __init__(self, problem: Problem, pilots: Pilots, strategy: Strategy, sign: float) -> None:
        values, log_weights = pilots.weighted_values(problem, strategy, _PILOT)
        order = np.argsort(sign * values)
        self.x: Array = sign * values[order]
        self.log_below: Array = np.logaddexp.accumulate(log_weights[order])

    def at(self, x: float) -> Point:
        return x, self.log_mass(x)

    @property
    def edge(self) -> Point:
        """Down to which the pilot is to be trusted."""
        level = next_level(-self.x, -math.inf, 0.0, _FEWEST_BEYOND + 1)
        return self.at(float(self.x[-1]) if level is None else -level)

    def point(self, log_mass: float) -> float:
        return float(self.x[min(int(np.searchsorted(self.log_below, log_mass)), len(self.x) - 1)])

    def log_mass(self, x: float) -> float:
        below = np.searchsorted(self.x, x, side="right")
        return float(self.log_below[below - 1]) if below else -math.inf


def aim_at_quantile(problem: Problem, choice: Choice, pilots: Pilots, base: Candidate | None) -> list[Stratum]:
    """A sample aimed just beyond the quantile, and `base` or plain paths for the rest."""
    level, plain = problem.query.level, base or plain_candidate(problem, pilots)
    if min(level, 1 - level) >= _PLAIN_IS_ENOUGH and (choice.is_automatic or not plain.strategy.is_plain):
        return [Stratum(plain)]
    search = _Search(problem, choice, pilots, plain)
    try:
        search.run()
    except OverBudget as lack:
        search.refusals.append(Refusal("the search for a threshold", "cut", str(lack)))
    best, aimed, plain = search.best, search.aimed, replace(plain, refusals=(*plain.refusals, *search.refusals))
    if aimed == math.inf or best.strategy.is_plain:
        return [Stratum(plain.noting(*search.notes))]
    note = f"pilots put the quantile just beyond {format_number(search.sign * aimed)}, so the plan aims there"
    return [Stratum(best.noting(note), search.beyond(aimed)), Stratum(plain, ~search.beyond(aimed))]


class _Search:
    """For a threshold a little short of the quantile, since a strategy need not draw any path outside its event.

    The nearer tail is mirrored to the left. `best` is the plan so far, for the threshold `aimed`.
    """

    def __init__(self, problem: Problem, choice: Choice, pilots: Pilots, plain: Candidate) -> None:
        self._problem, self._choice, self._pilots = problem, choice.after(plain), pilots
        self._favoured: Method | None = None
        self.sign = 1.0 if problem.query.level <= 0.5 else -1.0
        self._least = min(self.sign * end for end in problem.supports.at_end(problem.query.subject))
        self.best, self.aimed = plain, math.inf
        self.refusals: list[Refusal] = []
        self.notes: tuple[str, ...] = ()  # of the last race

    def beyond(self, x: float) -> Expr:
        subject, threshold = self._problem.query.subject, constant(self.sign * x, "threshold")
        return subject <= threshold if self.sign > 0 else subject >= threshold

    def run(self) -> None:
        problem, query, too_far = self._problem, self._problem.query, -math.inf
        seen = _Tail(problem, self._pilots.under("tail"), self.best.strategy, self.sign)
        if len(seen.x) < 50:
            return
        log_given = 0.0 if query.given.known else float(seen.log_below[-1])
        target = math.log(min(query.level, 1 - query.level)) + log_given + _PAST
        known = [seen.at(float(seen.x[len(seen.x) // 2]))]
        for number in range(_MOST_ROUNDS):
            (edge, log_edge), pilots = seen.edge, self._pilots.under(f"threshold {number}")
            is_within, has_aim = log_edge <= target or edge <= too_far, self.aimed < math.inf
            if has_aim and is_within and -0.4 < seen.log_mass(self.aimed) - target < _SHORT:
                break
            known.append((edge, log_edge))
            x = max(seen.point(target) if is_within else self._guess(known, target, too_far), self._least)
            if x == self.aimed:
                break
            try:
                candidate = self._aimed_at(x, pilots)
            except NotApplicable:
                if not has_aim and (is_within or too_far > -math.inf):
                    raise
                too_far = x
                continue
            pilot = _Tail(problem, pilots, candidate.strategy, self.sign)
            if np.count_nonzero(pilot.x <= x) < _FEWEST_BEYOND:
                too_far = x
            elif pilot.log_mass(x) < target - 3 and np.count_nonzero(pilot.x > pilot.point(target)) < 50:
                too_far, known = x, [*known, pilot.at(x)]
            else:
                self.best, seen, self.aimed = replace(candidate, notes=self.notes), pilot, x

    def _aimed_at(self, x: float, pilots: Pilots) -> Candidate:
        """A method that theory favoured at one threshold is tried alone at the next, which saves a race."""
        problem, event = self._problem, self.beyond(x) & self._problem.query.given
        if self._favoured is not None:
            again = attempt(self._favoured.name, partial(self._favoured.candidate, problem, event, pilots))
            is_efficient = isinstance(again, Candidate) and again.strategy.verdict.efficiency == "efficient"
            if (
                isinstance(again, Candidate)
                and is_efficient
                and pilots.trial(problem, again.strategy, event).is_healthy
            ):
                return again
        found = self._choice.steer(problem, event, pilots)
        self._choice, self.notes = self._choice.after(found), found.notes
        self.refusals += found.refusals
        is_favoured = found.strategy.verdict.efficiency == "efficient" and not found.strategy.is_plain
        self._favoured = named(found.strategy.method) if is_favoured else None
        return found

    def _guess(self, known: list[Point], target: float, too_far: float) -> float:
        """Towards an end of the support a tail has no room to be normal, so the log of the distance is used."""
        least = self._least
        if least == -math.inf or min(x for x, _ in known) <= least:
            return _extrapolated(known, target, too_far)
        logs = [(math.log(x - least), log_mass) for x, log_mass in known]
        return least + math.exp(
            _extrapolated(logs, target, math.log(too_far - least) if too_far > least else -math.inf)
        )


def _extrapolated(known: list[Point], target: float, too_far: float) -> float:
    """Where the log of the tail would reach `target`. The first point is the median."""
    median, top = known[0]
    x, log_mass = min((each for each in known if each[1] > target), key=lambda each: each[1], default=known[0])
    past = max((each for each in known if each[1] <= target), key=lambda each: each[1], default=None)
    if past is not None:
        return x + (past[0] - x) * float(np.clip((log_mass - target) / (log_mass - past[1]), 0.1, 0.9))
    if too_far > -math.inf:
        return (x + too_far) / 2
    if x == median:
        return x - max(abs(x), 1.0) * 1e-9
    # Fit depth = c * distance^power to the two deepest points; a normal tail has power 2.
    power, deeper = 2.0, sorted(each for each in known if each[0] < median and each[1] < top)
    if len(deeper) > 1 and deeper[1][0] > x and deeper[1][1] > log_mass:
        power = math.log((top - log_mass) / (top - deeper[1][1])) / math.log((median - x) / (median - deeper[1][0]))
    return median - (median - x) * min((top - target) / (top - log_mass), 1e3) ** (1 / max(power, 0.15))
