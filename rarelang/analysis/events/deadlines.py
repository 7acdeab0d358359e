"""What a comparison of stopping times asks of each stop. Every method reads deadlines and races from here."""

from __future__ import annotations

import math
import sys
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from rarelang.analysis.events.normal_form import Atom, Inequality, as_condition
from rarelang.ir.bounds import Bounds, Range
from rarelang.ir.expr import ONE, Expr, rebuild
from rarelang.ir.graph import dependents, postorder, variables
from rarelang.ir.linear import linear_form

_FINITE = Range(-sys.float_info.max, sys.float_info.max)


class Race(NamedTuple):
    """`winner` must fire before `loser`, or at the same step if `allows_tie`."""

    winner: Expr
    loser: Expr
    allows_tie: bool


@dataclass
class Timing:
    """What some comparisons ask together."""

    stops: Collection[Expr]
    deadlines: dict[Expr, float] = field(default_factory=dict)  # the last step for each stop that must fire
    not_before: dict[Expr, float] = field(default_factory=dict)  # the first step at which a stop may fire
    races: list[Race] = field(default_factory=list)
    is_exact: bool = True  # they ask for no more than that

    def must_fire(self, stop: Expr, deadline: float = math.inf) -> None:
        """Asks that the stop fire by `deadline`, unless an earlier one was asked."""
        self.deadlines[stop] = min(self.deadlines.get(stop, math.inf), deadline)

    def add(self, atom: Atom) -> Timing:
        """Takes in what one more comparison asks, and returns itself."""
        if isinstance(atom, Inequality):
            self._add_inequality(atom)
            return self
        test, holds = (atom.args[0], False) if atom.op == "not" else (atom, True)
        if test.op in ("lt", "le"):
            small, large = test.args if holds else test.args[::-1]
            self._add_inequality(Inequality(small, large, (test.op == "lt") == holds))
        elif test.op in ("eq", "ne") and (test.op == "eq") == holds:
            self._add_inequality(Inequality(test.args[0], test.args[1]))
            self._add_inequality(Inequality(test.args[1], test.args[0]))
        else:
            self._add_other(atom)
        return self

    def _add_other(self, condition: Expr) -> None:
        """Of any other form, all that is read is which stops it cannot do without."""
        self.is_exact = False
        read = variables(condition)
        others = {var: Range(0, math.inf) if var in self.stops else _FINITE for var in read}
        for stop in read:
            if stop in self.stops and not Bounds(others | {stop: Range(math.inf, math.inf)})(condition).high:
                self.must_fire(stop)

    def _add_inequality(self, atom: Inequality) -> None:
        if atom.large.value == math.inf:
            if atom.is_strict and atom.small in self.stops:
                self.must_fire(atom.small)
            elif atom.is_strict:
                self._add_other(as_condition(atom))
            return
        form = linear_form(atom.gap, dependents([atom.gap], self.stops).__contains__)
        rest = form.pop(ONE).value if ONE in form else 0.0
        factors = {stop: factor.value or 0 for stop, factor in form.items() if stop in self.stops}
        early, late = ([stop for stop, factor in factors.items() if factor * sign > 0] for sign in (-1, 1))
        if rest is None or not math.isfinite(rest) or len(early) + len(late) != len(form):
            self._add_other(as_condition(atom))
        elif len(early) == len(late) == 1:
            is_plain_race = rest == 0 and factors[early[0]] == -factors[late[0]]
            # Two stops that never fire are tied, and no deadline or race describes those paths.
            self.is_exact &= is_plain_race and (atom.is_strict or early[0] in self.deadlines)
            self.must_fire(early[0])
            self.races += [Race(early[0], late[0], not atom.is_strict)] * is_plain_race
        elif early and not late:
            self.is_exact &= len(early) == 1
            for stop in early:
                limit, is_open = rest / -factors[stop], atom.is_strict and factors[stop] == -1
                self.must_fire(stop, math.ceil(limit) - 1 if is_open else math.floor(limit + 1e-9))
        elif len(late) == 1 and not early:
            limit, is_open = -rest / factors[late[0]], atom.is_strict and factors[late[0]] == 1
            least = math.floor(limit) + 1 if is_open else math.ceil(limit - 1e-9)
            self.not_before[late[0]] = max(self.not_before.get(late[0], 0), least)
        else:
            self._add_other(as_condition(atom))


def one_stop_at_a_time(event: Expr, stops: Collection[Expr]) -> Expr:
    """Writes `max(a, b) <= 9` as `a <= 9 and b <= 9`, and so on, which shows each stop's own deadline."""
    timed, done = dependents([event], stops), dict[Expr, Expr]()

    def is_extreme(node: Expr) -> bool:
        return node.op in ("min", "max") and node in timed

    def spread(test: Expr, place: int) -> Expr:
        """Over the extremes on that side, and then over those on the next."""
        tests: dict[Expr, Expr] = {}
        for node in postorder([test.args[place]], lambda node: not is_extreme(node)):
            if is_extreme(node):
                first, second = (tests[arg] for arg in node.args)
                tests[node] = first & second if (node.op == "max") == (place == 0) else first | second
            else:
                single = rebuild(test, (*test.args[:place], node, *test.args[place + 1 :]))
                tests[node] = single if place or single.known else spread(single, 1)
        return tests[test.args[place]]

    for node in postorder([event], lambda node: node.op not in ("and", "or", "not")):
        if node.op in ("and", "or", "not"):
            done[node] = rebuild(node, tuple(done[arg] for arg in node.args))
        else:
            done[node] = spread(node, 0) if node.op in ("lt", "le") else node
    return done[event]
