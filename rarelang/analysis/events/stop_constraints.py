"""What an event asks of a path: conditions on the state, each at a fixed time or within a window of times."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

from rarelang.analysis.events.normal_form import Atom, Inequality, as_condition
from rarelang.ir.expr import ONE, ZERO, Expr
from rarelang.ir.graph import Substitution, dependents, postorder, reads, variables
from rarelang.ir.linear import linear_form
from rarelang.model.model import Model


@dataclass(frozen=True)
class Requirement:
    """All of `tests` hold together. A passage tests the state at some time of its window; others test readings."""

    tests: list[Expr]
    first: float = 0
    last: float = 0
    is_passage: bool = False
    rivals: tuple[Expr, ...] = ()  # conditions that must not hold on the way


@dataclass
class StopConstraints:
    """What one conjunction asks of the stops and of the readings."""

    deadlines: dict[Expr, float] = field(default_factory=dict)  # for the stops that must fire
    not_before: dict[Expr, float] = field(default_factory=dict)
    races: list[tuple[Expr, Expr, bool]] = field(default_factory=list)  # the winner, the loser, and whether a tie wins
    at_moment: dict[Expr, list[Expr]] = field(default_factory=dict)  # on the state, at a stop or at a fixed time
    fixed: list[Expr] = field(default_factory=list)
    is_exact: bool = True  # no condition was left out

    def must_fire(self, stop: Expr, deadline: float = math.inf) -> None:
        self.deadlines[stop] = min(self.deadlines.get(stop, math.inf), deadline)

    def asks(self, conditions: dict[Expr, Expr], is_of_start: Callable[[Expr], bool]) -> tuple[list[Requirement], bool]:
        """Things that must each happen, and whether there is just one and it is all. `conditions` define the stops."""
        of_start = [test for test in self.fixed if is_of_start(test)]
        waiting = {stop: time for stop, time in self.not_before.items() if time > 0}
        at_time = {float(moment): tests for moment, tests in self.at_moment.items() if moment.known}
        asks = [self._passage(stop, conditions, waiting, of_start) for stop in self.deadlines if stop in conditions]
        for stop, time in waiting.items():  # to wait, a path must at least be clear of the stop just before
            if stop in conditions and stop not in self.deadlines and time > 1:
                tests = [~conditions[stop], *at_time.pop(time - 1, []), *of_start]
                asks.append(Requirement(tests, time - 1, time - 1, True, (conditions[stop],)))
        asks += [Requirement([*tests, *of_start], time, time, True) for time, tests in at_time.items()]
        if len(self.fixed) > len(of_start) or not asks:
            asks.append(Requirement(self.fixed))
        named = {*self.deadlines, *waiting, *(loser for _, loser, _ in self.races)}
        return asks, self.is_exact and len(asks) == 1 and conditions.keys() >= named

    def _passage(
        self, stop: Expr, conditions: dict[Expr, Expr], waiting: dict[Expr, float], of_start: list[Expr]
    ) -> Requirement:
        tests, rivals = [conditions[stop], *self.at_moment.get(stop, [])], []
        for winner, loser, tie_wins in self.races:
            if winner is stop and loser in conditions:
                rivals.append(conditions[loser])
                tests += [] if tie_wins else [~conditions[loser]]
        if stop in self.at_moment:  # the stop must not have fired sooner, where the other tests failed
            rivals.append(conditions[stop])
        rivals += [conditions[other] for other in waiting if other in conditions]
        return Requirement([*tests, *of_start], waiting.get(stop, 0), self.deadlines[stop], True, tuple(rivals))


class ConstraintReader:
    def __init__(self, model: Model) -> None:
        self._clock, self._stops, self._readings = model.clock, model.stops, model.readings

    def _random_times(self, root: Expr) -> list[Expr]:
        found = [self._readings[var].time for var in variables(root) if var in self._readings]
        return list(dict.fromkeys(time for time in found if not time.known))

    def reads_stops(self, root: Expr) -> bool:
        return reads(root, self._stops) or bool(self._random_times(root))

    def __call__(self, atoms: tuple[Atom, ...]) -> list[StopConstraints]:
        """A value read at min(a, b) is read at a or at b, so one conjunction may give several."""
        times = list(dict.fromkeys(time for atom in atoms for time in self._random_times(as_condition(atom))))
        options = [[each for each in postorder([time], lambda n: n.op != "min") if each.op != "min"] for time in times]
        found = []
        for choice in itertools.product(*options):
            demands = StopConstraints()
            for atom in atoms:
                self._add_atom(demands, atom, dict(zip(times, choice, strict=True)))
            for moment, others in zip(choice, options, strict=True):
                for other in others:
                    if other is not moment and not (other.known and moment.known):
                        # A stop that fires at the fixed time counts as the stop.
                        self._add_time(demands, Inequality(moment, other, is_strict=moment.known))
            found.append(demands)
        return found

    def _add_atom(self, demands: StopConstraints, atom: Atom, chosen: dict[Expr, Expr]) -> None:
        condition = as_condition(atom)
        times = self._random_times(condition)
        readings = [self._readings[var] for var in variables(condition) if var in self._readings]
        if not self.reads_stops(condition):
            demands.fixed.append(condition)
        elif not readings and isinstance(atom, Inequality):
            self._add_time(demands, atom)
        elif len(times) == 1 and all(each.time is times[0] for each in readings):
            moment = chosen[times[0]]
            now = {each.var: each.source for each in readings} | {times[0]: self._clock}
            as_state = Substitution(now if moment.known else now | {moment: self._clock})(condition)
            if reads(as_state, self._stops) or not (moment.known or moment in self._stops):
                demands.is_exact = False
                return
            demands.at_moment.setdefault(moment, []).append(as_state)
            if not moment.known:
                demands.must_fire(moment)
        else:
            demands.is_exact = False

    def _add_time(self, demands: StopConstraints, atom: Inequality) -> None:
        if atom.large.value == math.inf:
            if atom.is_strict:
                for stop in variables(atom.small):
                    if stop in self._stops:
                        demands.must_fire(stop)
            return
        form = linear_form(atom.gap, dependents([atom.gap], self._stops).__contains__)
        rest = form.pop(ONE, ZERO).value
        factors = {stop: factor.value or 0 for stop, factor in form.items() if stop in self._stops}
        early, late = ([stop for stop, factor in factors.items() if factor * sign > 0] for sign in (-1, 1))
        if rest is None or not math.isfinite(rest) or len(early) + len(late) != len(form):
            demands.is_exact = False
        elif len(early) == len(late) == 1:
            is_plain_race = rest == 0 and factors[early[0]] == -factors[late[0]]
            # Two stops that never fire are tied, and no region holds those paths.
            demands.is_exact &= is_plain_race and (atom.is_strict or early[0] in demands.deadlines)
            demands.must_fire(early[0])
            if is_plain_race:
                demands.races.append((early[0], late[0], not atom.is_strict))
        elif early and not late:
            demands.is_exact &= len(early) == 1
            for stop in early:
                limit, is_open = rest / -factors[stop], atom.is_strict and factors[stop] == -1
                demands.must_fire(stop, math.ceil(limit) - 1 if is_open else math.floor(limit + 1e-9))
        elif len(late) == 1 and not early:
            limit, is_open = -rest / factors[late[0]], atom.is_strict and factors[late[0]] == 1
            least = math.floor(limit) + 1 if is_open else math.ceil(limit - 1e-9)
            demands.not_before[late[0]] = max(demands.not_before.get(late[0], 0), least)
        else:
            demands.is_exact = False
