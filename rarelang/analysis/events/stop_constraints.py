"""What an event asks of a path: conditions on the state, each at a fixed time or within a window of times."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field

from rarelang.analysis.events.deadlines import Timing
from rarelang.analysis.events.normal_form import Atom, Inequality, as_condition
from rarelang.ir.expr import Expr
from rarelang.ir.graph import Substitution, postorder, reads, variables
from rarelang.model.model import Model
from rarelang.support.records import record


@record
class Requirement:
    """All of `tests` hold together. A passage tests the state at some time of its window; others test readings."""

    tests: list[Expr]
    first: float = 0
    last: float = 0
    is_passage: bool = False
    rivals: tuple[Expr, ...] = ()  # conditions that must not hold on the way


@dataclass
class StopConstraints(Timing):
    """What one conjunction asks of the stops and of the readings."""

    at_moment: dict[Expr, list[Expr]] = field(default_factory=dict)  # on the state, at a stop or at a fixed time
    fixed: list[Expr] = field(default_factory=list)

    def requirements(
        self, conditions: dict[Expr, Expr], is_of_start: Callable[[Expr], bool]
    ) -> tuple[list[Requirement], bool]:
        """Things that must each happen, and whether there is just one and it is all. `conditions` define the stops."""
        of_start = [test for test in self.fixed if is_of_start(test)]
        waiting = {stop: time for stop, time in self.not_before.items() if time > 0}
        at_time = {float(moment): tests for moment, tests in self.at_moment.items() if moment.known}
        found = [self._passage(stop, conditions, waiting, of_start) for stop in self.deadlines if stop in conditions]
        for stop, time in waiting.items():  # to wait, a path must at least be clear of the stop just before
            if stop in conditions and stop not in self.deadlines and time > 1:
                tests = [~conditions[stop], *at_time.pop(time - 1, []), *of_start]
                found.append(Requirement(tests, time - 1, time - 1, True, (conditions[stop],)))
        found += [Requirement([*tests, *of_start], time, time, True) for time, tests in at_time.items()]
        if len(self.fixed) > len(of_start) or not found:
            found.append(Requirement(self.fixed))
        named = {*self.deadlines, *waiting, *(loser for _, loser, _ in self.races)}
        return found, self.is_exact and len(found) == 1 and conditions.keys() >= named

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
    """Sorts the atoms of a conjunction into demands on stops, on the state at a stop, and on fixed readings."""

    def __init__(self, model: Model) -> None:
        self._clock, self._stops, self._readings = model.clock, model.stops, model.readings

    def _random_times(self, root: Expr) -> list[Expr]:
        found = [self._readings[var].time for var in variables(root) if var in self._readings]
        return list(dict.fromkeys(time for time in found if not time.known))

    def reads_stops(self, root: Expr) -> bool:
        """Whether `root` reads a stop, or a value at a time that is not fixed."""
        return reads(root, self._stops) or bool(self._random_times(root))

    def __call__(self, atoms: tuple[Atom, ...]) -> list[StopConstraints]:
        """A value read at min(a, b) is read at a or at b, so one conjunction may give several."""
        times = list(dict.fromkeys(time for atom in atoms for time in self._random_times(as_condition(atom))))
        options = [[each for each in postorder([time], lambda n: n.op != "min") if each.op != "min"] for time in times]
        found = []
        for choice in itertools.product(*options):
            constraints = StopConstraints(self._stops)
            for atom in atoms:
                self._add_atom(constraints, atom, dict(zip(times, choice, strict=True)))
            for moment, others in zip(choice, options, strict=True):
                for other in others:
                    if other is not moment and not (other.known and moment.known):
                        # A stop that fires at the fixed time counts as the stop.
                        constraints.add(Inequality(moment, other, is_strict=moment.known))
            found.append(constraints)
        return found

    def _add_atom(self, constraints: StopConstraints, atom: Atom, chosen: dict[Expr, Expr]) -> None:
        condition = as_condition(atom)
        times = self._random_times(condition)
        readings = [self._readings[var] for var in variables(condition) if var in self._readings]
        if not self.reads_stops(condition):
            constraints.fixed.append(condition)
        elif not readings and isinstance(atom, Inequality):
            constraints.add(atom)
        elif len(times) == 1 and all(each.time is times[0] for each in readings):
            moment = chosen[times[0]]
            now = {each.var: each.source for each in readings} | {times[0]: self._clock}
            as_state = Substitution(now if moment.known else now | {moment: self._clock})(condition)
            if reads(as_state, self._stops) or not (moment.known or moment in self._stops):
                constraints.is_exact = False
                return
            constraints.at_moment.setdefault(moment, []).append(as_state)
            if not moment.known:
                constraints.must_fire(moment)
        else:
            constraints.is_exact = False
