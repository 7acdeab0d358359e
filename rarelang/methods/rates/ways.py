"""The ways to an event, with how far each is from the present state, and from that after each outcome of the jump."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rarelang.analysis.events.margins import EventMargins
from rarelang.analysis.events.normal_form import Atom, Inequality
from rarelang.analysis.structure.dynamics import Dynamics
from rarelang.errors import NotApplicable
from rarelang.ir.evaluate import Function
from rarelang.ir.expr import TRUE, ZERO, Array, Expr, constant, number
from rarelang.ir.graph import Substitution, postorder, variables
from rarelang.ir.maths import log, maximum, some, total
from rarelang.laws.categorical import Categorical
from rarelang.model.model import Draw, Routine, Stop

_MOST_WAYS = 200  # more follows larger fault trees, and each adds a term to every rate


class Seen(NamedTuple):
    """By state, and then by outcome and by way."""

    rates: Array
    ends: Array  # whether a rival stop fires
    now: Array
    after: Array


def _shortfall(atoms: Sequence[Atom]) -> Expr:
    return total(maximum(-x.gap, 0) if isinstance(x, Inequality) else number(~x) for x in atoms)


class Ways:
    """`shortfalls` are 0 where a way holds. Each has whether it is a passage, or else a value at the `deadline`."""

    def __init__(self, dynamics: Dynamics, event: Expr) -> None:
        choices = [
            x for x in dynamics.step if isinstance(x, Draw) and isinstance(x.law, Categorical) and x.guard is TRUE
        ]
        if not choices:
            raise NotApplicable("no draw chooses among transitions")
        self.site = site = max(choices, key=lambda each: len(each.args))
        self._state, embedding = {x.var: x.next for x in dynamics.state}, dynamics.model.embedding
        stops = {x.var: x.condition for x in dynamics.observers if isinstance(x, Stop)}
        now = embedding and embedding.now
        self._expiries = {var: x.args[0].value for var, x in stops.items() if x.op == "lt" and x.args[1] is now}
        self.deadline = next(iter(self._expiries.values())) if len(self._expiries) == 1 else None
        aimed = self._find(EventMargins(dynamics, event))
        rivals = [x for var, x in stops.items() if var not in aimed and var not in self._expiries]
        if not self._state.keys() >= set(variables(*self.shortfalls, *site.args)):
            raise NotApplicable("the event or the rates read more than the state")
        routines = (each for each in dynamics.step if isinstance(each, Routine))
        self._guessed = Substitution(
            {x: y for each in routines for x, y in zip(each.targets, each.about, strict=False)}
        )
        self.after = self._after(list(self.shortfalls))
        if not self._state.keys() >= set(variables(*(each for row in self.after for each in row))):
            raise NotApplicable("the distance to the event changes with time, or with other draws than the transition")
        known = [x for x in rivals if self._state.keys() >= set(variables(*(row[0] for row in self._after([x]))))]
        self.has_unseen_end = len(known) < len(rivals) or bool(self._expiries) or not known
        outputs = [*site.args, *(row[0] for row in self._after([some(known)])), *self.shortfalls]
        outputs += [each for row in self.after for each in row]
        self.inputs, own = variables(*outputs), embedding and embedding.source.jumps
        self.may_fire = np.arange(len(site.args)) < len(own.transitions if own else site.args)  # or it stands for rest
        self._function = Function(self.inputs, list(map(number, outputs)))

    def _find(self, margins: EventMargins) -> set[Expr]:
        """Returns the stops that they aim at."""
        self.shortfalls, aimed = dict[Expr, bool](), set[Expr]()
        readings = margins.model.readings.values()
        at_once = Substitution({x.var: self._state[x.source] for x in readings if x.source in self._state})
        for route in margins.routes:
            passages = [(x, union) for x, union in route.passages if not (x.must_wait or x.stop in self._expiries)]
            aimed.update(passage.stop for passage, _ in passages)
            if passages:
                self.shortfalls |= dict.fromkeys(map(_shortfall, passages[0][1]), True)
            elif self.deadline is not None and route.atoms:
                self.shortfalls[at_once(_shortfall(route.atoms))] = False
            else:
                raise NotApplicable("the event is neither that a stop fires, nor the state at one real time")
        if not 0 < len(self.shortfalls) <= _MOST_WAYS:
            raise NotApplicable("the event has too many ways to follow each")
        return aimed

    def _after(self, roots: list[Expr]) -> list[list[Expr]]:
        read, found = [var for var in variables(*roots) if var in self._state], []
        for outcome in range(len(self.site.args)):
            at = Substitution({self.site.target: constant(outcome)})
            changes = {var: _plainly(at(self._guessed(self._state[var]))) for var in read}
            found.append(list(map(Substitution({var: x for var, x in changes.items() if x is not var}), roots)))
        return found

    def at(self, columns: Sequence[Array]) -> Seen:
        outcomes, ways = len(self.after), len(self.shortfalls)
        found = self._function.stacked(*columns)
        rates, ends, now, after = np.split(found, np.cumsum([outcomes, outcomes, ways]), axis=1)
        after = after.reshape(-1, outcomes, ways)
        return Seen(rates, (ends > 0) & (after.min(axis=2) > 0), now, after)

    def scores(self, chance: Callable[[int, Expr, Expr], Expr], mode: Expr, modes: Array) -> list[Expr]:
        """log h(next state) / h(state) for each outcome, given the chance of a way from a mode and its shortfall."""
        shortfalls = list(self.shortfalls)
        terms = [chance(way, mode, each) for way, each in enumerate(shortfalls)]
        whole, found = total(terms), []
        for row, new in zip(self.after, modes.tolist(), strict=True):
            moved = [way for way, each in enumerate(row) if new or each is not shortfalls[way]]
            rest = maximum(whole - total(terms[way] for way in moved), 0) if len(moved) < len(terms) else ZERO
            after = rest + total(chance(way, constant(new) if new else mode, row[way]) for way in moved)
            found.append(log(after / whole) if moved else ZERO)
        return found


def _plainly(value: Expr) -> Expr:
    """With an entry of a table as a number, so that a change of 0 is seen to be none."""
    entries = {
        x: constant(float(x))
        for x in postorder([value], lambda x: x.known)
        if x.op == "lookup" and x.known and not x.is_parametric
    }
    return Substitution(entries)(value)
