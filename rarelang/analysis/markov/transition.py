"""One step of a model as its event sees it: where it leads, and whether that settles the event."""

from __future__ import annotations

import math
from collections.abc import Collection

from rarelang.analysis.events.deadlines import one_stop_at_a_time
from rarelang.analysis.structure.dynamics import Dynamics
from rarelang.ir.expr import INF, ONE, ZERO, Expr, number, select, variable
from rarelang.ir.graph import Substitution, postorder, reads, variables
from rarelang.ir.maths import minimum, some
from rarelang.ir.statements import Builder, Carried, expressions
from rarelang.kernel.observers import Observers
from rarelang.model.model import Reading, Stop
from rarelang.support.records import record


@record
class Successor:
    """After time 0 or after a step: the value of each variable, and what is known of the event."""

    values: list[Expr]
    is_hit: Expr
    is_open: Expr
    forgets: Expr  # the event stays open, though a reading has been made or a stop without a flag has fired


class Transition:
    """The state is the model's, plus a flag for each stop in `flagged`: it may fire and yet leave the event open."""

    def __init__(self, dynamics: Dynamics, event: Expr, flagged: Collection[Expr] = ()) -> None:
        self._event, self._clock = one_stop_at_a_time(event, dynamics.model.stops), dynamics.model.clock
        self._observers = Observers(dynamics.observers, self._clock)
        self._stops = [each for each in dynamics.observers if isinstance(each, Stop)]
        self._readings = [each for each in dynamics.observers if isinstance(each, Reading)]
        self._flags = {each.var: variable(f"{each.var.data}_fired") for each in self._stops if each.var in flagged}
        late = [event, *(each.condition for each in self._stops), *(each.time for each in self._readings)]
        known = {each.var for each in dynamics.state}
        kept = [Carried(var, var, var) for var in variables(*late) if var in dynamics.start_draws and var not in known]
        everything = dynamics.state + (kept if dynamics.step else [])
        # A variable that each step overwrites unread, such as the day's return, says nothing about the future.
        read = set(variables(*expressions(dynamics.step), *(each.next for each in everything)))
        self.state = [each for each in everything if each.var in read] or everything
        self.variables = [each.var for each in self.state] + list(self._flags.values())
        self.in_kernel = [each.var for each in self.state] + [number(stop < INF) for stop in self._flags]
        # Whether a stop has fired seldom depends on when, and a step that ignores the clock is laid out only once.
        timers = {self._clock, *self.stops, *(each.var for each in self._readings)}
        is_timed = not dynamics.is_homogeneous or any(reads(each.condition, timers) for each in self._stops)
        self._timeless = Substitution({} if is_timed else {self._clock: ONE})
        self.start = self._settle(
            {self._clock: ZERO} | {each.var: each.initial for each in everything}, self._observers.blank
        )
        before = self._observers.blank | {
            stop: select(flag > 0.5, self._when(stop), INF) for stop, flag in self._flags.items()
        }
        self.step = self._settle({self._clock: self._clock} | {each.var: each.next for each in everything}, before)

    @property
    def stops(self) -> list[Expr]:
        """The variables of the stops that the event depends on."""
        return [each.var for each in self._stops]

    def _when(self, stop: Expr) -> Expr:
        """A time at which a flagged stop may have fired. Any that left the event open will do."""
        limits = [
            arg.value for node in postorder([self._event]) if any(arg is stop for arg in node.args) for arg in node.args
        ]
        deadline = max((limit for limit in limits if limit is not None and limit < math.inf), default=math.inf)
        return minimum(self._clock - 1, math.ceil(deadline) - 1) if deadline < math.inf else self._clock - 1

    def _settle(self, now: dict[Expr, Expr], before: dict[Expr, Expr]) -> Successor:
        after = now | self._observers.update(Builder(), before, now)
        current, decider = Substitution(after), self._observers.decider
        outlook = decider(self._event)
        is_open = ~current(outlook.decided)
        lost = [current(decider(each.var).came) for each in self._readings]
        lost += [after[each.var] < INF for each in self._stops if each.var not in self._flags]
        values = [now[each.var] for each in self.state]
        values += [self._timeless(number(after[stop] < INF)) for stop in self._flags]
        return Successor(values, ~is_open & current(outlook.value), is_open, is_open & some(lost))
