"""The coordinates of an event: the few quantities of a path in whose space its regions lie."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Literal

from rarelang.analysis.structure.dynamics import Dynamics
from rarelang.errors import NotApplicable
from rarelang.ir.expr import ONE, ZERO, Expr, number, variable
from rarelang.ir.graph import Substitution, dependents, is_known, postorder, variables
from rarelang.ir.linear import linear_form
from rarelang.ir.maths import dot
from rarelang.support.records import entity

Kind = Literal["continuous", "finite", "start"]
Home = tuple[Kind, float | None]
_START: Home = ("start", 0.0)


@entity
class Coordinate:
    """A continuous state variable, a function of the finite chain, or a value of time 0.

    `time` is when it is read, or None for the moment of a first passage.
    """

    var: Expr  # stands for it in constraints
    kind: Kind
    time: float | None
    source: Expr  # in terms of the state, or of the draws of time 0
    end: Expr  # in terms of what a path holds at its end


class Space:
    """Makes coordinates as constraints call for them. With `by_draw`, each draw of time 0 is one of its own."""

    def __init__(self, dynamics: Dynamics, *, by_draw: bool) -> None:
        self._dynamics, self._by_draw = dynamics, by_draw
        self._readings = dynamics.model.readings
        self._finite = set(dynamics.chain.variables)
        self._made: dict[Hashable, Coordinate] = {}

    @property
    def coordinates(self) -> list[Coordinate]:
        """Those made so far, in order."""
        return list(self._made.values())

    def is_random(self, node: Expr) -> bool:
        """Whether it reads anything but the clock."""
        return any(var is not self._dynamics.model.clock for var in variables(node))

    def _homes(self, root: Expr) -> dict[Expr, Home | None]:
        """For each node that is not known, the one kind and time of all that it reads, or None."""
        homes: dict[Expr, Home | None] = {}
        kept_whole = ("finite",) if self._by_draw else ("finite", "start")
        for node in postorder([root], is_known):
            if node.op == "var":
                homes[node] = self._home_of(node)
            elif not node.known:
                found = {homes[arg] for arg in node.args if not arg.known}
                home = found.pop() if len(found) == 1 else None
                homes[node] = home if home and home[0] in kept_whole else None
        return homes

    def _home_of(self, var: Expr) -> Home | None:
        if var is self._dynamics.model.clock:
            return None
        if var in self._dynamics.start_draws:
            return _START
        if var in self._dynamics.model.stops:
            raise NotApplicable(f"the stop {var.data} enters the event as a number")
        reading = self._readings.get(var)
        if reading is not None and reading.time.value is None:
            raise NotApplicable(f"{var.data} is read at a random time")
        source, time = (var, None) if reading is None else (reading.source, reading.time.value)
        return "finite" if source in self._finite else "continuous", time

    def is_of_chain(self, condition: Expr) -> bool:
        """Whether it reads only the finite chain, at one time."""
        home = self._homes(condition).get(condition)
        return home is not None and home[0] == "finite"

    def is_of_start(self, node: Expr) -> bool:
        """Whether it reads only draws of time 0."""
        return self._dynamics.start_draws.issuperset(variables(node))

    def coordinate(self, end: Expr, home: Home, source: Expr | None = None) -> Coordinate:
        """The coordinate for a value at the end of a path, made when it is first asked for."""
        if (end, home) not in self._made:
            if source is None:
                source = Substitution({var: each.source for var, each in self._readings.items()})(end)
            unnamed = sum(each.end.op != "var" for each in self._made.values())
            name = end.data if end.op == "var" else self._dynamics.model.names.get(end, f"Y{unnamed + 1}")
            self._made[end, home] = Coordinate(variable(name), *home, source, end)
        return self._made[end, home]

    def violation(self, condition: Expr) -> Coordinate:
        """1 where a condition on the chain or on time 0 fails. A tilt of `NEVER` on it confines paths."""
        home = self._homes(condition)[condition]
        assert home is not None
        return self.coordinate(number(~condition), home)

    def in_coordinates(self, gap: Expr) -> Expr:
        """`gap` with its parts replaced by coordinates. Its terms of time 0 make one coordinate together."""
        homes = self._homes(gap)
        random = dependents([gap], set(variables(gap)) - {self._dynamics.model.clock})
        form = linear_form(gap, random.__contains__)
        rest = form.pop(ONE, ZERO)
        early = {term: factor for term, factor in form.items() if factor.known and homes[term] == _START}
        if len(early) > 1 and not self._by_draw:
            sign = -1 if float(next(iter(early.values()))) < 0 else 1
            together = dot(early, [factor if sign > 0 else -factor for factor in early.values()])
            form = {term: factor for term, factor in form.items() if term not in early} | {together: number(sign)}
            homes[together] = _START
        stand_ins = {}
        for node in postorder(form, lambda node: node.known or homes.get(node) is not None):
            if (home := homes.get(node)) is not None:
                var = self.coordinate(number(node), home).var
                stand_ins[node] = var > 0.5 if node.is_bool else var
        return rest + dot(list(map(Substitution(stand_ins), form)), form.values())
