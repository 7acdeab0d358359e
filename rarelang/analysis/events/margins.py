"""How close a path has come to an event: a margin that is negative outside it, and at least 0 inside.

Margins only guide learning and splitting. Whether the event happened is always decided by the event as written.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from rarelang.analysis.events.deadlines import Timing, one_stop_at_a_time
from rarelang.analysis.events.normal_form import Atom, Inequality, NormalForm, as_condition
from rarelang.analysis.structure.dynamics import Dynamics
from rarelang.errors import NotApplicable
from rarelang.ir.bounds import Bounds
from rarelang.ir.expr import INF, ZERO, Expr, constant, select
from rarelang.ir.graph import Substitution, postorder, reads, variables
from rarelang.ir.maths import equal, every, isnan, largest, minimum, some, total
from rarelang.ir.operations import COMPARISONS, CONNECTIVES
from rarelang.support.records import record

FAR = 1e3  # a sentinel: the margin of a condition that no draw can change

Conjunction = tuple[Atom, ...]


@record
class Passage:
    """A stop must fire by `deadline`; or with `must_wait`, not by then."""

    stop: Expr
    deadline: float
    must_wait: bool = False


@record
class Route:
    """One way to the event. `passages` pair each demand with the conditions that would meet it."""

    passages: tuple[tuple[Passage, tuple[Conjunction, ...]], ...]
    atoms: Conjunction  # on readings, and on the draws of time 0


def _all_of(margins: Sequence[Expr]) -> Expr:
    """Short of the event the shortfalls add up, so that each of them has a slope."""
    if len(margins) < 2:
        return margins[0] if margins else ZERO
    least = -largest(-margin for margin in margins)
    return select(least >= 0, least, total(minimum(margin, 0) for margin in margins))


class EventMargins:
    """`scales` give the size of a typical shortfall of each gap, so that margins of different units can be combined."""

    def __init__(self, dynamics: Dynamics, event: Expr) -> None:
        self.model = model = dynamics.model
        supports = dynamics.supports
        self._waiting = {*model.stops, *(var for var, each in model.readings.items() if not each.time.known)}
        bounds = Bounds({**supports.at_end.ranges, **supports.state_during(1, math.inf)})

        def is_of_start(node: Expr) -> bool:
            return dynamics.start_draws.issuperset(variables(node))

        def is_timing(test: Expr) -> bool:
            return test.op in COMPARISONS and reads(test, model.stops)

        self._normal_form = NormalForm(model.clock, bounds, supports.whole - self._waiting, is_timing, is_of_start)
        self.routes = [self._route(atoms) for atoms in self._union(one_stop_at_a_time(event, model.stops))]
        self.scales: Mapping[Expr, float] = {}
        if not self.routes:
            raise NotApplicable("no path can reach the event")

    def _union(self, condition: Expr) -> list[Conjunction]:
        try:
            return self._normal_form.union(condition)
        except NotApplicable:
            return [(condition,)]  # too many cases: its margin is built from the condition as it stands

    def _route(self, atoms: Conjunction) -> Route:
        stops, readings = self.model.stops, self.model.readings
        timing, others = Timing(stops), list[Atom]()
        for atom in atoms:
            if isinstance(atom, Inequality):
                for time in (readings[var].time for var in variables(atom.small, atom.large) if var in readings):
                    if time in stops:
                        timing.must_fire(time)
            elif reads(atom, stops) and ((own := Timing(stops).add(atom)).deadlines or own.not_before):
                timing.add(atom)
                continue
            others.append(atom)
        wanted = [Passage(stop, deadline) for stop, deadline in timing.deadlines.items()]
        # A stop that must fire at one given step is aimed at by its deadline alone.
        waits = {stop: first for stop, first in timing.not_before.items() if first != timing.deadlines.get(stop)}
        wanted += [Passage(stop, first - 1, must_wait=True) for stop, first in waits.items()]
        return Route(
            tuple((each, tuple(self._union(self.model.stops[each.stop].condition))) for each in wanted), tuple(others)
        )

    @property
    def deadlines(self) -> list[float]:
        """Of every passage of every route."""
        return [passage.deadline for route in self.routes for passage, _ in route.passages]

    @property
    def whole(self) -> Route | None:
        """All the routes as one, if none of them needs a stop."""
        if self.deadlines:
            return None
        return Route((), (some(every(map(as_condition, route.atoms)) for route in self.routes),))

    @property
    def gaps(self) -> list[Expr]:
        """Every quantity that must reach 0, in terms of the present state."""
        groups = [atoms for route in self.routes for _, union in route.passages for atoms in union] + [
            route.atoms for route in self.routes
        ]
        tests = [test for atoms in groups for atom in atoms for test in _inequalities(atom)]
        return list(dict.fromkeys(self._now(test.gap) for test in tests if self._is_graded(test)))

    def _now(self, root: Expr) -> Expr:
        return Substitution({var: each.source for var, each in self.model.readings.items()})(root)

    def _so_far(self, root: Expr) -> Expr:
        """A reading that has not come stands for the present value."""
        readings = self.model.readings.items()
        return Substitution({var: select(equal(var, var), var, each.source) for var, each in readings})(root)

    def _is_graded(self, test: Inequality) -> bool:
        is_finite = math.inf not in (abs(test.small.value or 0), abs(test.large.value or 0))
        return is_finite and any(
            var is not self.model.clock and var not in self.model.stops for var in variables(test.gap)
        )

    def _margin(self, atom: Atom) -> Expr:
        if isinstance(atom, Inequality):
            if not self._is_graded(atom):
                return select(as_condition(atom), FAR, -FAR)
            return atom.gap / constant(self.scales.get(self._now(atom.gap), 1.0), "scale")
        margins: dict[Expr, tuple[Expr, Expr]] = {}  # of each condition's failing, and of its holding
        for node in _logic_of(atom):
            if node.op == "not":
                margins[node] = margins[node.args[0]][::-1]
            elif node.op in ("and", "or"):
                fails, holds = zip(*(margins[arg] for arg in node.args), strict=True)
                margins[node] = (
                    (largest(fails), _all_of(holds)) if node.op == "and" else (_all_of(fails), largest(holds))
                )
            elif node.op in ("lt", "le") and not reads(node, self.model.stops):
                small, large = node.args
                margins[node] = self._margin(Inequality(large, small)), self._margin(Inequality(small, large))
            else:
                margins[node] = select(node, -1, FAR), select(node, FAR, -1)
        return margins[atom][1]

    def of_stop(self, union: Sequence[Conjunction]) -> Expr:
        """The margin of a stop's condition: that of the conjunction which is nearest to holding."""
        margins = [_all_of(list(map(self._margin, atoms))) for atoms in union]
        return _defined(largest(margins)) if margins else constant(-FAR)

    def of_route(self, route: Route, peaks: Mapping[Passage, Expr]) -> Expr:
        """At the end of a path. `peaks` hold the highest margin that each stop's condition reached in time."""
        margins = [
            self._waited(passage)
            if passage.must_wait
            else select(passage.stop <= min(passage.deadline, 1e300), FAR, peaks[passage])
            for passage, _ in route.passages
        ]
        return _defined(_all_of([*margins, *(self._so_far(self._margin(atom)) for atom in route.atoms)]))

    def _waited(self, passage: Passage) -> Expr:
        return minimum(passage.stop, self.model.clock + 1) / max(passage.deadline, 1) - 1

    def now(self, routes: Sequence[Route] | None = None) -> Expr:
        """The margin of the present state, were the path to end here."""
        margins = []
        for route in routes or self.routes:
            margins.append(self.of_route(route, {passage: self.of_stop(union) for passage, union in route.passages}))
        return largest(margins)

    def of_state(self, routes: Sequence[Route] | None = None) -> Expr:
        """As `now`, of the model's state alone: no stop has fired, and each reading is taken at once."""
        model = self.model
        blank = dict.fromkeys(model.stops, INF) | {var: each.source for var, each in model.readings.items()}
        return Substitution(blank)(self.now(routes))

    def split_routes(self) -> list[Route]:
        """The routes, with each way to meet a stop's condition taken apart."""
        found = []
        for route in self.routes:
            first = next((place for place, (passage, _) in enumerate(route.passages) if not passage.must_wait), None)
            if first is None:
                found.append(route)
                continue
            passage, union = route.passages[first]
            found += [
                Route((*route.passages[:first], (passage, (atoms,)), *route.passages[first + 1 :]), route.atoms)
                for atoms in union
            ]
        return found


def _defined(margin: Expr) -> Expr:
    return select(isnan(margin), -FAR, margin)


def _inequalities(atom: Atom) -> list[Inequality]:
    if isinstance(atom, Inequality):
        return [atom]
    tests = [node.args for node in _logic_of(atom) if node.op in ("lt", "le")]
    return [Inequality(*pair) for small, large in tests for pair in ((small, large), (large, small))]


def _logic_of(condition: Expr) -> list[Expr]:
    return postorder([condition], lambda node: node.op not in CONNECTIVES)
